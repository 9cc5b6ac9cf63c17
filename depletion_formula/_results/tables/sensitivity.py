"""Refit under each fault that no check can see.

A fault is undone by changing the data. With R the removals, E the effort, s the share of the season
that a period spans, and x its place in the season from 0 to 1::

    arrivals a, losses l:   R' = R + (l - a) s ΣR
    drift d:                E' = E (1 + d)^±(x - ½)

A group's season runs from its first fishing to its last. The stock now is then that of the
changed removals. Avoidance is the model's own option, and acts on the passes that share q.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import Term
from ..._engine.panel import Panel
from ..._errors import DepletionError, FormulaError, noting, warn
from ..._fitting import Solved, refit
from ..._models.removal.base import AVOIDANCE, PassModel, free_passes
from ..._numerics.arrays import Array, ratio
from ..._table.columns import Columns
from ..._table.keys import keyed, name_some
from ..._table.time.times import as_dates, holds_dates, rank_times
from ..._version import __version__
from ..arguments import is_number
from .predictions import at_end

AS_FITTED = "as fitted"
_A_TRACE = 1e-9  # stands for the effort behind a catch that has none on record
_LONGEST = 0.75  # of a season; a longer gap is more likely a mistyped date than a closure


@dataclass(frozen=True)
class Faults:
    """How large each is taken to be."""

    arrivals: float = 0.25
    losses: float = 0.25
    drift: float = 0.2
    avoidance: float = 0.3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (is_number(value) and 0 <= value < np.inf):
                raise DepletionError(f"{name} must be a number, zero or more, not {value!r:.60}.")
        if self.arrivals >= 1:
            raise DepletionError(
                "arrivals is a share of the removals, such as 0.25. From 1 up they would replace "
                "the whole catch; to estimate them, fit generalized() with recruits=estimate()."
            )
        if not AVOIDANCE.contains(np.array(self.avoidance)):
            raise DepletionError(f"avoidance must be a number {AVOIDANCE.description}.")


def scenarios(solved: Solved, faults: Faults) -> dict[str, Solved]:
    """Give the fit, and a refit for each fault that its model can have."""
    model, panel = solved.model, solved.logbook.panel
    refits: dict[str, Callable[[], Solved]] = {}
    if isinstance(model, PassModel):
        if faults.avoidance and not model.assumptions.q_by_pass:
            learning = replace(model, avoidance=(model.avoidance or 0) + faults.avoidance)
            refits["avoidance"] = partial(_with_avoidance, solved, learning)
    else:
        span, place = _season(solved)
        for name, size, changed in (
            ("arrivals", -faults.arrivals, partial(_removing, span)),
            ("losses", faults.losses, partial(_removing, span)),
            ("q rising", np.log1p(faults.drift), partial(_catching, place)),
            ("q falling", -np.log1p(faults.drift), partial(_catching, place)),
        ):
            if size:
                refits[name] = partial(refit, solved, model, changed(panel, size))
    # An earlier release's method may have been corrected since, and that is no fault's doing.
    current = solved.record is not None and solved.record.version == __version__
    try:
        with warnings.catch_warnings(action="ignore"), noting():  # the fit has said it all
            fitted = solved if current else refit(solved, model, panel)
            return {AS_FITTED: fitted} | {name: run() for name, run in refits.items()}
    except FormulaError as error:
        raise DepletionError(
            f"The pool cannot be refitted. A stored fit does not keep env=, so fit anew. {error}"
        ) from None


def _with_avoidance(solved: Solved, learning: PassModel) -> Solved:
    """Refit with avoidance, but let the first passes stay free if the method left them so."""
    panel, free = solved.logbook.panel, free_passes(solved.found) * solved.fitted
    if not free.any():
        return refit(solved, learning, panel)
    # A pass with a probability of its own tells nothing of the rest: it only adds its catch.
    earlier = replace(panel, lengths=np.maximum(free, 1)).totals()[0] * (free > 0)
    later = replace(panel, starts=panel.starts + free, lengths=panel.lengths - free)
    refitted = refit(solved, learning, later)
    found, n0 = refitted.found, refitted.found.n0
    counts = {name: getattr(found, name) + earlier for name in ("removed", "floor", "least")}
    n0 = Term(n0.value + earlier, n0.se, n0.low + earlier, n0.high + earlier)
    return replace(refitted, found=replace(found, n0=n0, **counts))


def _moments(solved: Solved) -> tuple[Array, Array, Array]:
    """List the moments of fishing in order: each one's period, its time and its effort.

    They are the periods themselves, unless freq= has put several dates into one.
    """
    logbook, panel, origin = solved.logbook, solved.logbook.panel, solved.logbook.origin
    rows, times = panel.rows, logbook.time_of(panel.rows, panel.owners)
    effort = np.where(panel.effort > 0, panel.effort, _A_TRACE * (panel.removals > 0))
    columns = Columns(pd.DataFrame() if origin is None else origin.frame)
    if holds_dates(times.dtype) and origin and columns.find(logbook.time_name) is not None:
        ranks, dates = rank_times(columns, columns.series(logbook.time_name))
        if holds_dates(dates.dtype) and len(dates) > len(times.unique()) and (ranks >= 0).any():
            clock = as_dates(dates, logbook.time_name, "sensitivity()").to_numpy().astype(np.int64)
            own = np.fmax(origin.effort, 0) if origin.effort is not None else 1.0 * (ranks >= 0)
            # Categories of catch share their rows, and their periods lie end to end.
            firsts = np.arange(0, len(panel.used), origin.periods)[:, None]
            periods, size = (firsts + origin.period[ranks >= 0]).ravel(), len(firsts)
            clock, own = np.tile(clock[ranks[ranks >= 0]], size), np.tile(own[ranks >= 0], size)
            own = np.where(np.bincount(periods, own)[periods] > 0, own, effort[periods])
            order = np.lexsort((clock, logbook.owners[periods]))
            return periods[order], clock[order], own[order]
    if panel.step is not None and (logbook.fleets is None or logbook.times is None):
        clock = panel.step[rows]
    elif holds_dates(times.dtype):
        clock = as_dates(times, logbook.time_name, "sensitivity()").to_numpy().astype(np.int64)
    elif times.dtype.kind in "iuf":
        clock = times.to_numpy()
    else:
        clock = np.cumsum(panel.closing) - panel.closing
    return rows, clock, effort[rows]


def _season(solved: Solved) -> tuple[Array, Array]:
    """Give the share of its season that each period spans, and its place in it."""
    panel, (periods, clock, effort) = solved.logbook.panel, _moments(solved)
    # Rows before the first fishing or after the last are no part of the season.
    periods, clock, effort = (values[effort > 0] for values in (periods, clock, effort))
    groups, time = panel.owner_of(periods), pd.Series(1.0 * clock)
    time -= time.groupby(groups).transform("min")
    # A time lasts until the next, and the last as long as the shortest. Its fleets share it.
    gaps = -time.groupby(groups).diff(-1)
    shortest = gaps.where(gaps > 0).groupby(groups).transform("min").fillna(1)
    spans = gaps.fillna(shortest).groupby([groups, time]).transform("mean")
    places = (time / time.groupby(groups).transform("max")).fillna(0.5)
    total = partial(np.bincount, periods, minlength=len(panel.used))
    span = total(spans / spans.groupby(groups).transform("sum"))
    place, rows, owners = ratio(total(places * effort), total(effort)), panel.rows, panel.owners
    long = (span[rows] > _LONGEST) & (panel.lengths[owners] > 3)
    if long.any():
        warn(
            f"One gap is most of the season in {name_some(solved.keys, np.unique(owners[long]))}, "
            "so the faults are taken to act there. Check its dates."
        )
    return span, place


def _removing(span: Array, panel: Panel, share: float) -> Panel:
    removed = np.zeros(len(span))
    removed[panel.rows] = panel.totals()[0][panel.owners]
    return replace(panel, removals=panel.removals + share * np.nan_to_num(removed) * span)


def _catching(place: Array, panel: Panel, change: float) -> Panel:
    power = np.exp(change * (place - 0.5))
    rate = None if panel.rate is None else panel.rate / power
    return replace(panel, effort=panel.effort * power, rate=rate)


@np.errstate(all="ignore")
def sensitivity(fits: dict[str, Solved]) -> pd.DataFrame:
    """Give a row for each group and scenario."""
    solved, size = fits[AS_FITTED], len(fits[AS_FITTED].keys)
    n0, _, low, high = np.array([fit.found.n0.parts for fit in fits.values()]).swapaxes(0, 1)
    stock = np.array([at_end(fit)["stock"] for fit in fits.values()]) + 0 * n0
    change = np.where(stock == stock[0], 0, stock / np.where(stock[0] > 0, stock[0], np.nan) - 1)
    amounts = {"n0": n0, "n0_low": low, "n0_high": high, "stock": stock}
    statuses = np.array([fit.statuses for fit in fits.values()])
    columns = {
        "scenario": pd.Index(list(fits)).take(np.tile(np.arange(len(fits)), size)),
        **{n: units.attach(v.T.ravel(), solved.logbook.units.catch) for n, v in amounts.items()},
        "change": change.T.ravel(),
        "status": pd.Index(statuses.T.ravel().tolist(), dtype=solved.statuses.dtype),
    }
    return keyed(solved.keys, columns, np.repeat(np.arange(size), len(fits)))
