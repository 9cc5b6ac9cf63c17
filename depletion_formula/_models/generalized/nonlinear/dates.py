"""Search for the dates of pulses, and allow for the search in the limits.

One pulse moves at a time. `screening` ranks its dates, and the best few are fitted in full. With
the errors' scale profiled out, date d then has the likelihood ``(min SS / SS[d])^(df / 2)``. No
pulse at all is one more date, with prior odds of its own. The season is refitted at evenly spaced
quantiles of that distribution, and `delta` and `profiles` average over those draws. This is our
own.

For T rows, n_x parameters, p pulses and G groups, `arrivals` is p×G, and a scan is n_x×(T+1)×G.
"""

from dataclasses import dataclass

import numpy as np

from ...._numerics.arrays import Array, pick_rows, safe_divide
from .objective import (
    FINE_PRECISION,
    ROUGH_PRECISION,
    START_EXPLOITATIONS,
    LeastSquaresProblem,
    Optimum,
)
from .screening import screen_pulse_dates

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
