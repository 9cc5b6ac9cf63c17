"""Rank the dates of one pulse by a score test, so that only the likely ones need a fit.

At parameters without that pulse, let r (R×G) be the residuals of `objective`, and z[d] their
derivative by a pulse at the date d. With both made orthogonal to the other derivatives, one
Gauss-Newton step leaves the sum of squares::

    SS[d] = r'r - min(z[d]'r, 0)² / z[d]'z[d]

A long season is tried coarsely, and then ever more finely where the sum is low, so the time for T
rows goes with T log T. That is our own.

Search for the dates of pulses, and allow for the search in the limits.

One pulse moves at a time. `screening` ranks its dates, and the best few are fitted in full. With
the errors' scale profiled out, date d then has the likelihood ``(min SS / SS[d])^(df / 2)``. No
pulse at all is one more date, with prior odds of its own. The season is refitted at evenly spaced
quantiles of that distribution, and `delta` and `profiles` average over those draws. This is our
own.

For T rows, n_x parameters, p pulses and G groups, `arrivals` is p×G, and a scan is n_x×(T+1)×G.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array, pick_rows, reorder_rows, safe_divide
from ..._numerics.linalg import FINITE_DIFF_COLLINEAR_TOL, least_squares
from ..._numerics.optimize import finite_diff_jacobian
from .objective import (
    FINE_PRECISION,
    ROUGH_PRECISION,
    START_EXPLOITATIONS,
    LeastSquaresProblem,
    Optimum,
)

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


_N_DATE_DRAWS = 16  # of the pulses' dates; each costs a profile
_NO_PULSE_PRIOR_ODDS = 3  # against a pulse at any date, whose size is fitted and so flatters it
_N_DATES_FITTED = 4  # the dates that a scan fits in full


@dataclass(frozen=True)
class PulseDateScan:
    """Fits with one pulse at each row in turn, and lastly at none. The others stay put."""

    x: Array  # by parameter, row and group
    sse: Array


def scan_pulse_dates(
    problem: LeastSquaresProblem, best: Optimum, slot: int
) -> tuple[Optimum, PulseDateScan]:
    """Move one pulse to its best date."""
    groups, none = np.arange(len(best.sse)), len(problem.season.used)
    arrivals = best.pulse_rows.copy()
    had, arrivals[slot] = best.pulse_rows[slot], none
    # A fit that lacks the pulse may be far from any that has it, so a usual start is tried too.
    usual = problem.starting_values(START_EXPLOITATIONS[1], arrivals, groups)
    without = problem.minimise_from_starts([best.x, usual], arrivals, groups)
    dates, screened, tried = screen_pulse_dates(problem, [without.x, usual], arrivals, slot)
    ranks = np.where(tried, screened, np.inf)
    listed = tried & (ranks.argsort(axis=0, kind="stable").argsort(axis=0) < _N_DATES_FITTED)
    places, group_index = np.nonzero(listed | ((dates == had) & (had < none)))
    moved = arrivals[:, group_index]
    moved[slot] = rows = dates[places, group_index]
    starts = [best.x[:, group_index]]
    starts += (
        [problem.starting_values(START_EXPLOITATIONS[1], moved, group_index)]
        if (had == none).any()
        else []
    )
    found = problem.minimise_from_starts(starts, moved, group_index)
    x, sse = (
        np.repeat(without.x[:, None], none + 1, axis=1),
        np.full((none + 1, len(groups)), np.inf),
    )
    x[:, rows, group_index], sse[rows, group_index] = found.x, found.sse
    arrivals[slot] = row = np.where(listed.any(axis=0), sse.argmin(axis=0), none)
    # The other dates lie between the last that was fitted and none, as their screened sums do.
    fitted, last = sse[dates, groups], np.where(listed, screened, -np.inf).argmax(axis=0)
    least, most = pick_rows(screened, last), np.where(tried, screened, 0).max(axis=0)
    way = safe_divide(screened - least, most - least).clip(0, 1)
    guessed = (
        pick_rows(fitted, last) * (1 - way) + np.maximum(without.sse, pick_rows(fitted, last)) * way
    )
    sse[dates, groups] = np.where(np.isinf(fitted), np.nan_to_num(guessed, nan=np.inf), fitted)
    sse[none] = without.sse
    return Optimum(x[:, row, groups], arrivals, pick_rows(sse, row), best.converged), PulseDateScan(
        x, sse
    )


def draw_pulse_dates(
    problem: LeastSquaresProblem, best: Optimum, scans: list[PulseDateScan], df: Array
) -> tuple[Optimum, Array, Array]:
    """Refit at evenly spaced quantiles of each pulse's date, so that limits allow for the search.

    Gives the distinct fits, the group of each, and which of them each draw is.
    """
    groups = np.arange(len(df))
    quantiles, drawn = (np.arange(_N_DATE_DRAWS) + 0.5) / _N_DATE_DRAWS, []
    for slot, scan in enumerate(scans):
        likelihood = np.nan_to_num((scan.sse.min(axis=0) / scan.sse) ** (df / 2))
        likelihood[-1] *= _NO_PULSE_PRIOR_ODDS * np.isfinite(scan.sse[:-1]).sum(axis=0).clip(1)
        reached = np.cumsum(likelihood, axis=0) / likelihood.sum(axis=0)
        # Powers of 5 put each pulse's quantiles in an order of its own.
        turned = quantiles[np.arange(_N_DATE_DRAWS) * pow(5, slot, _N_DATE_DRAWS) % _N_DATE_DRAWS]
        rows = (reached >= turned[:, None, None]).argmax(axis=1)
        drawn.append(np.vstack([best.pulse_rows[slot], rows]))
    x = np.repeat(best.x[:, None], _N_DATE_DRAWS + 1, axis=1)
    if len(scans) == 1:
        x = scans[0].x[:, drawn[0], groups]
    keys = np.stack([np.broadcast_to(groups, drawn[0].shape), *drawn]).reshape(len(scans) + 1, -1)
    keys, first, draws = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    group_index, same = keys[0], (keys[1:] == best.pulse_rows[:, keys[0]]).all(axis=0)
    x = np.where(same, best.x[:, group_index], x.reshape(len(x), -1)[:, first])
    others = problem.minimise(x, keys[1:], group_index, (ROUGH_PRECISION[0], FINE_PRECISION[1]))
    return others, group_index, draws.reshape(_N_DATE_DRAWS + 1, -1)
