"""One-dimensional searches: roots, minima, fixed points and integers.

The function searched is called as ``f(x, at)``, where `at` holds the positions of
the problems still open. Each problem stops when it is solved, so its answer does
not depend on the others, and a slow one costs the others nothing.

Nonlinear least squares within bounds, for many small problems at once.

The residuals are called as ``f(x, at)``, where `at` holds the positions of some problems.
`x` has a row a parameter, then axes for several trial points, for the residuals, and for the
problems. The parameters should be of order one, since derivatives are by differences.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Array, pick_rows

SearchFunction = Callable[[Array, Array], Array]

_MAX_ITERATIONS, _MAX_SECANT_STEPS = 200, 7
_GOLDEN_SECTION = (3 - 5**0.5) / 2


def find_root(
    f: SearchFunction,
    inside: Array,
    outside: Array,
    guess: Array | None = None,
    tolerance: float = 1e-11,
    at_inside: Array | float | None = None,
) -> Array:
    """Find where `f` turns positive on the way from `inside` to `outside`.

    The answer is `inside` if `f` is not negative there, and `outside` if it never
    turns positive. The method is Chandrupatla's (1997): inverse quadratic
    interpolation where that is safe, bisection elsewhere. `tolerance` is relative.
    `at_inside` is the value of `f` there, if it is known.
    """
    everything = np.arange(len(inside))
    fb = f(outside, everything)
    fa = f(inside, everything) if at_inside is None else np.full(fb.shape, at_inside)
    found = np.where(fa >= 0, inside, np.where(fb <= 0, outside, np.nan))
    at = np.flatnonzero((fa < 0) & (fb > 0))
    a, b, fa, fb = inside[at], outside[at], fa[at], fb[at]
    t = np.full(len(at), 0.5) if guess is None else (guess[at] - a) / (b - a)
    t = np.where((t > 0) & (t < 1), t, 0.5)
    for _ in range(_MAX_ITERATIONS):
        if not len(at):
            break
        x = a + t * (b - a)
        fx = f(x, at)
        # Keep the root between a, the newest point, and b; c is the one let go.
        same = (fx > 0) == (fa > 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        b, fb = np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        t = fa / (fb - fc) * (fc / (fb - fa) - (c - a) / (b - a) * fb / (fc - fa))
        t = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), t, 0.5)
        least = tolerance * np.abs(a / (b - a))
        done = (t < least) | (least > 0.5) | ~(np.abs(fa) > 0)
        found[at] = a + 0 * np.sign(fa)  # NaN where f is
        t = np.minimum(t, 1 - least)
        if done.any():
            keep = np.flatnonzero(~done)
            at, a, b, fa, fb, t = (v[keep] for v in (at, a, b, fa, fb, t))
    return found


def find_root_secant(
    f: SearchFunction,
    inside: Array,
    outside: Array,
    guess: Array,
    tolerance: float,
    at_inside: Array,
) -> Array:
    """Do as `crossing` does, for an `f` that turns positive once and is nearly straight.

    A few secants from a good guess need no bracket, and a third of its work. What they do not
    settle is left to `crossing`.
    """
    found = np.full(len(inside), np.nan)
    at: Array = np.arange(len(inside))
    low, high = np.minimum(inside, outside), np.maximum(inside, outside)
    a, fa, x = inside, at_inside, np.where(at_inside < 0, guess, np.nan)
    last: Array = np.zeros(len(inside))
    for _ in range(_MAX_SECANT_STEPS):
        going = np.flatnonzero((low < x) & (x < high))
        if len(going) < len(at):
            at, low, high, a, fa, x, last = (v[going] for v in (at, low, high, a, fa, x, last))
        if not len(at):
            break
        fx = f(x, at)
        step = fx * (a - x) / (fx - fa)
        a, fa, x = x, fx, x + step
        # Steps shrink ever faster, so the next is less than this one's share of the last.
        share = np.maximum(np.abs(step / last), 0.01)
        done = (np.abs(step) * np.fmin(share, 1) <= tolerance * np.abs(x)) & (low < x) & (x < high)
        found[at[done]], x[done], last = x[done], np.nan, step
    if len(rest := np.flatnonzero(np.isnan(found))):
        found[rest] = find_root(
            lambda x, at: f(x, rest[at]),
            inside[rest],
            outside[rest],
            guess[rest],
            tolerance,
            at_inside[rest],
        )
    return found


def minimise_brent(
    f: SearchFunction, grid: Array, values: Array, tolerance: float, start: Array | None = None
) -> tuple[Array, Array]:
    """Refine the lowest of `values`, or the one in row `start`, by Brent's method.

    Returns the position and the value. `tolerance` is a share of the grid's span.
    """
    row = values.argmin(axis=0) if start is None else start
    below, above = np.maximum(row - 1, 0), np.minimum(row + 1, len(grid) - 1)
    # x is the best point so far, w the second best and v the third.
    x, w, v = (pick_rows(grid, rows) for rows in (row, below, above))
    fx, fw, fv = (pick_rows(values, rows) for rows in (row, below, above))
    a, b, last, previous = w, v, v - w, v - w
    tol = tolerance * (grid[-1] - grid[0])
    best, lowest = x.copy(), fx.copy()
    at = np.arange(len(x))
    for _ in range(_MAX_ITERATIONS):
        keep = np.flatnonzero((np.maximum(x - a, b - x) > 2 * tol) & np.isfinite(fx))
        if len(keep) < len(at):
            state = (at, a, b, x, w, v, fx, fw, fv, last, previous, tol)
            at, a, b, x, w, v, fx, fw, fv, last, previous, tol = (array[keep] for array in state)
        if not len(at):
            break
        r, s = (x - w) * (fx - fv), (x - v) * (fx - fw)
        step = ((x - v) * s - (x - w) * r) / (2 * (r - s))
        wider = np.where(x - a > b - x, a - x, b - x)
        trusted = (np.abs(step) < np.abs(previous) / 2) & (a < x + step) & (x + step < b)
        previous = np.where(trusted, last, wider)
        last = np.where(trusted, step, _GOLDEN_SECTION * wider)
        # At an end of the grid, one short step inward shows if there is more to gain.
        short = (np.abs(last) < tol) | (x == a) | (x == b)
        u = x + np.where(short, np.copysign(tol, wider), last)
        fu = f(u, at)
        better = fu < fx
        second = ~better & ((fu <= fw) | (w == x))
        third = (fu <= fv) | (v == x) | (v == w)
        loser = np.where(better, x, u)
        left = better == (u > x)
        a, b = np.where(left, loser, a), np.where(left, b, loser)
        v = np.where(better | second, w, np.where(third, u, v))
        fv = np.where(better | second, fw, np.where(third, fu, fv))
        w = np.where(better, x, np.where(second, u, w))
        fw = np.where(better, fx, np.where(second, fu, fw))
        x, fx = np.where(better, u, x), np.where(better, fu, fx)
        best[at], lowest[at] = x, fx
    return best, lowest


def evaluate_on_grid(f: SearchFunction, grid: Array) -> Array:
    """Evaluate `f` at every row of a grid."""
    everything = np.arange(grid.shape[-1])
    return np.stack([f(x, everything) for x in grid])


def find_fixed_point(
    f: SearchFunction, start: Array, tolerance: float, most_steps: int
) -> tuple[Array, Array]:
    """Apply `f` until it changes nothing. Returns the point, and whether it settled."""
    x = start.copy()
    at = np.arange(x.shape[-1])
    for _ in range(most_steps):
        if not len(at):
            break
        old = x[..., at]
        x[..., at] = new = f(old, at)
        at = at[np.atleast_2d(np.abs(new - old) > tolerance).any(axis=0)]
    settled = np.ones(x.shape[-1], dtype=bool)
    settled[at] = False
    return x, settled


def find_first_integer(holds: SearchFunction, least: Array, guess: Array) -> Array:
    """Find the first integer from `least` on where `holds` turns true for good.

    Strides from `guess` double until they pass it; then the gap is bisected. The
    answer is infinite if it lies past the integers that a float can hold.
    """
    fails, passes = least - 1.0, np.full(len(least), np.inf)
    x, stride = np.maximum(guess, least), 1.0
    at = np.arange(len(least))
    while len(at):
        true = holds(x, at).astype(bool)
        low, high = np.where(true, fails[at], x), np.where(true, x, passes[at])
        fails[at], passes[at] = low, high
        middle = np.floor((low + high) / 2)
        x = np.where(true, np.maximum(x - stride, middle), np.minimum(x + stride, middle))
        keep = (high - low > 1) & (x < 2.0**53)
        at, x, stride = at[keep], x[keep], 2 * stride
    return passes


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
