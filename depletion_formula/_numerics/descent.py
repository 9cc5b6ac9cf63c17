"""Nonlinear least squares within bounds, for many small problems at once.

The residuals are called as ``f(x, at)``, where `at` holds the positions of some problems.
`x` has a row a parameter, then axes for several trial points, for the residuals, and for the
problems. The parameters should be of order one, since derivatives are by differences.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Array

ResidualFunction = Callable[[Array, Array], Array]

RIDGE = 1e-10  # times the first parameter's curvature; it holds still what the data do not move
_FINITE_DIFF_STEP = 1e-6
_MAX_DAMPING = 1e7


def finite_diff_jacobian(f: Callable[[Array], Array], x: Array) -> Array:
    """Give the derivatives of `f` by each parameter, and lastly its value, in its own array."""
    size = len(x)
    nudge = _FINITE_DIFF_STEP * np.maximum(np.abs(x), 1)
    trials = x[:, None] + np.eye(size, size + 1)[:, :, None] * nudge[:, None]
    found = f(trials[:, :, None])
    found[:-1] -= found[-1]
    found[:-1] /= nudge[:, None]
    return found


def cross_products(columns: Array) -> Array:
    """Multiply every pair of columns. The result has a matrix for each problem, first."""
    rows = np.ascontiguousarray(columns.transpose(2, 0, 1))
    return rows @ rows.swapaxes(1, 2)


def ridged_hessian(products: Array) -> Array:
    """Give the parameters' part of the cross products, made safe to invert."""
    curvature = products[:, :-1, :-1]
    curvature = np.where(np.isfinite(curvature).all(axis=(1, 2), keepdims=True), curvature, 0)
    # A parameter that moves nothing gets a ridge that no weighting of the rows can change.
    ridge = RIDGE * curvature[:, :1, :1] * (curvature > 0) + 1e-13 * curvature + 1e-100
    return curvature + np.eye(curvature.shape[1]) * ridge


def levenberg_marquardt(
    f: ResidualFunction, start: Array, bounds: Array, tolerance: float, most_steps: int, width: int
) -> tuple[Array, Array, Array]:
    """Minimise by Levenberg and Marquardt's method, `width` problems to a call of `f`.

    Returns the point, its sum of squares, and whether less than the share `tolerance` of
    that was left to gain.
    """

    def products(x: Array, at: Array) -> Array:
        parts = [slice(first, first + width) for first in range(0, max(len(at), 1), width)]
        return np.concatenate(
            [
                cross_products(finite_diff_jacobian(lambda v, s=s: f(v, at[s]), x[:, s]))
                for s in parts
            ]  # type: ignore[misc]
        )

    x, at = np.clip(start, *bounds), np.arange(start.shape[1])
    known, damping = products(x, at), np.full(len(at), 1e-4)
    at = at[np.isfinite(known).all(axis=(1, 2))]
    settled = np.zeros(len(damping), dtype=bool)
    for _ in range(most_steps):
        sse = known[at, -1, -1]
        step, gain = _solve_bounded_step(
            known[at], damping[at], (bounds[..., at] - x[:, at]).swapaxes(1, 2)
        )
        # Damping shrinks the gain in sight too, so a damped step must show less.
        done = (np.abs(gain) * (1 + 1e3 * damping[at]) <= tolerance * sse) | (
            damping[at] > _MAX_DAMPING
        )
        settled[at[done]] = True
        at, step, gain, sse = at[~done], step[~done], gain[~done], sse[~done]
        if not len(at):
            break
        moved, (low, high) = x[:, at] + step.T, bounds[..., at]
        moved = np.select([moved < low + 1e-14, moved > high - 1e-14], [low, high], moved)
        found = products(moved, at)
        won = sse - found[:, -1, -1]
        better = (won > 0) & np.isfinite(found).all(axis=(1, 2))
        x[:, at[better]], known[at[better]] = moved[:, better], found[better]
        factor = np.select([~better, won > 0.7 * gain, won < 0.25 * gain], [10, 0.1, 3], 1)
        damping[at] = np.maximum(damping[at] * factor, np.where(better, 1e-12, 1e-4))
    return x, np.nan_to_num(known[:, -1, -1], nan=np.inf, posinf=np.inf), settled


def _solve_bounded_step(products: Array, damping: Array, room: Array) -> tuple[Array, Array]:
    """Solve for a step and its gain. A parameter that would pass a bound stops there."""
    curvature, slope = ridged_hessian(products), products[:, :-1, -1]
    eye = np.eye(slope.shape[1])
    damped = curvature * (1 + damping[:, None, None] * eye)
    held = ((room[0] >= 0) & (slope >= 0)) | ((room[1] <= 0) & (slope <= 0))
    step, at = np.zeros(slope.shape), np.arange(len(slope))
    for _ in range(3):
        system = np.where(held[at, :, None], eye, damped[at])
        wanted = np.where(held[at], step[at], -slope[at])
        free = np.linalg.solve(system, wanted[..., None])[..., 0]
        step[at] = np.clip(free, *room[:, at])
        stopped = (step[at] != free) & ~held[at]
        held[at] |= stopped
        if not len(at := at[stopped.any(axis=1)]):
            break
    return step, -(step * (2 * slope + (curvature @ step[..., None])[..., 0])).sum(axis=1)
