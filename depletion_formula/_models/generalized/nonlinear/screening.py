"""Rank the dates of one pulse by a score test, so that only the likely ones need a fit.

At parameters without that pulse, let r (R×G) be the residuals of `objective`, and z[d] their
derivative by a pulse at the date d. With both made orthogonal to the other derivatives, one
Gauss-Newton step leaves the sum of squares::

    SS[d] = r'r - min(z[d]'r, 0)² / z[d]'z[d]

A long season is tried coarsely, and then ever more finely where the sum is low, so the time for T
rows goes with T log T. That is our own.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._numerics.arrays import Array, reorder_rows, safe_divide
from ...._numerics.descent import finite_diff_jacobian
from ...._numerics.least_squares import FINITE_DIFF_COLLINEAR_TOL, least_squares
from .objective import LeastSquaresProblem

_MIN_TIMES_EACH_SIDE = (
    2  # the times fished before a pulse, and from it on; it would fit just one exactly
)
_DATES_PER_ROUND, _REFINEMENT_FACTOR = (
    64,
    4,
)  # the dates in one round, and how much closer the next round's are
_FINITE_DIFFERENCE_STEP = 1e-5  # the pulse whose effect stands for z


def screen_pulse_dates(
    problem: LeastSquaresProblem, points: list[Array], arrivals: Array, slot: int
) -> tuple[Array, Array, Array]:
    """Give the rows that are allowed, their least SS from some `points`, and which were tried.

    One that was passed over has the sum of the one before. Each is T×G, padded with T and infinity.
    """
    dates, count = _list_allowed_dates(problem, arrivals)
    places, groups = np.arange(len(dates))[:, None], np.arange(len(count))
    sse, tried = np.zeros(dates.shape), np.zeros(dates.shape, dtype=bool)
    linear, latest = [_make_linearised_sse(problem, x, arrivals, slot) for x in points], 0 * dates
    stride = np.maximum(-(-count // _DATES_PER_ROUND), 1)
    while True:
        lowest = np.minimum(
            sse, reorder_rows(sse, np.minimum(latest + _REFINEMENT_FACTOR * stride, count - 1))
        )
        wanted = (places % stride == 0) & (places < count) & ~tried
        chosen = np.lexsort((lowest, ~wanted), axis=0)[:_DATES_PER_ROUND]
        sse[chosen, groups] = np.min([each(dates[chosen, groups]) for each in linear], axis=0)
        tried[chosen, groups] |= wanted[chosen, groups]
        latest = np.maximum.accumulate(places * tried, axis=0)
        sse = reorder_rows(sse, latest)
        if (stride == 1).all():
            return dates, np.where(places < count, sse, np.inf), tried
        stride = -(-stride // _REFINEMENT_FACTOR)


def _list_allowed_dates(problem: LeastSquaresProblem, taken: Array) -> tuple[Array, Array]:
    """List the first rows of the times at which a pulse may arrive, and count them."""
    season = problem.season
    rows, time = np.arange(len(season.used))[:, None], np.where(season.used, season.time, -1)
    earlier = np.concatenate([np.full_like(time[:1], -1), np.maximum.accumulate(time, axis=0)[:-1]])
    fished, first = (
        time > earlier,
        rows if season.time_row_bounds is None else season.time_row_bounds[0],
    )
    before: Array = np.cumsum(fished, axis=0) - fished
    allowed = (
        fished
        & (before >= _MIN_TIMES_EACH_SIDE)
        & (fished.sum(axis=0) - before >= _MIN_TIMES_EACH_SIDE)
    )
    allowed &= (taken[:, None] != first).all(axis=0)
    return np.sort(np.where(allowed, first, len(rows)), axis=0), allowed.sum(axis=0)


def _make_linearised_sse(
    problem: LeastSquaresProblem, x: Array, arrivals: Array, slot: int
) -> Callable[[Array], Array]:
    """Make the function that gives SS at D×G dates."""

    def dated(arrivals: Array) -> LeastSquaresProblem:
        return replace(problem, season=replace(problem.season, pulse_rows=arrivals))

    x, row = x.copy(), problem.layout.slice_of("pulses").start + slot
    x[row] = _FINITE_DIFFERENCE_STEP
    *columns, residuals = np.nan_to_num(finite_diff_jacobian(dated(arrivals).residuals, x))
    fit = least_squares(
        list(columns * problem.layout.is_free[:, None]), residuals, FINITE_DIFF_COLLINEAR_TOL
    )

    def sse(dates: Array) -> Array:
        each, trials = (np.repeat(v[:, None, None], len(dates), 1) for v in (arrivals, x))
        each[slot, :, 0] = dates
        z = np.nan_to_num(dated(each).residuals(trials) - residuals)
        explained = (np.einsum("drg,irg->idg", z, fit.orthonormal_basis) ** 2).sum(axis=0)
        score = np.minimum((z * fit.residual).sum(axis=1), 0)
        return fit.sse - safe_divide(
            score**2, (z**2).sum(axis=1) * (1 + FINITE_DIFF_COLLINEAR_TOL) - explained
        )

    return sse
