"""The periods in which pulses arrive, from their times or from a condition."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype

from .._errors import DataError, listing, warn
from .._formula.arithmetic import bare
from .._formula.evaluate import Scope
from .._formula.expression import Expression
from .._numerics.arrays import Array, last_known, ratio
from .._table.columns import Columns
from .._table.groups import run_starts
from .._table.keys import name_some, show
from .._table.periods import Periods
from .._table.times import rank_alone, rank_times

MOST_SEARCHED = 6
MOST_DATED = 30


def mark_pulses(
    written: Expression, scope: Scope, periods: Periods, time: Hashable | None, effort: Array
) -> dict[str, Array | float]:
    """Give the number of pulses and, unless they are to be searched for, their periods.

    ``early`` is the share of a period's effort that came before its pulse.
    """
    value = bare(scope.value(written))
    if np.ndim(value) == 0 and isinstance(value, int | float | np.number | np.bool_):
        if isinstance(value, bool | np.bool_):
            written.fail("Say how many pulses to search for, as in pulses=1.")
        if value not in range(MOST_SEARCHED + 1):
            written.fail(
                f"A number is how many pulses to search for, up to {MOST_SEARCHED}. For a pulse "
                f"at a known time, give a list, as in pulses=[{written.text}]."
            )
        return {"pulses": float(value)}
    if not periods.size:
        return {"pulses": 0.0}
    clock = Clock.of(scope.columns, periods, time, effort)
    of_rows = any(scope.columns.find(name) is not None for name in written.names)
    if (of_rows and not written.is_list) or is_bool_dtype(getattr(value, "dtype", None)):
        marked, early = clock.starts(*_condition(written, scope, value))
        if not (marked.any() or scope.partial):
            written.fail("This is true nowhere after a group's first period, so there is no pulse.")
    else:
        marked, early = _dated(written, scope, clock, value)
    counts = np.add.reduceat(marked, periods.starts)
    if counts.max() > MOST_DATED:
        written.fail(
            f"This makes {counts.max()} pulses in a group. For steady arrivals, use ratio=."
        )
    if scope.partial and len(without := np.flatnonzero(counts == 0)):
        warn(
            f"No pulse falls within {name_some(periods.groups.keys, without)}. Check pulses=: "
            "one partition cannot tell a mistaken time from another group's."
        )
    inputs: dict[str, Array | float] = {"pulses": float(counts.max()), "arrivals": 1.0 * marked}
    return inputs | {"early": early} if early.any() else inputs


@dataclass(frozen=True)
class Clock:
    """The rows' own times, which `freq` may have pooled."""

    periods: Periods
    column: pd.Series | None
    ranks: Array
    times: pd.Index
    effort: Array

    @classmethod
    def of(cls, columns: Columns, periods: Periods, time: Hashable | None, effort: Array) -> Self:
        """Read the times, or number each group's rows."""
        if time is not None:
            column = columns.series(time)
            return cls(periods, column, *rank_times(columns, column), effort)
        groups = periods.groups
        ranks = groups.unsort(np.arange(groups.size) - np.repeat(groups.starts, groups.lengths))
        return cls(periods, None, ranks, pd.Index(np.arange(ranks.max() + 1) + 1), effort)

    def starts(self, true: Array, known: Array) -> tuple[Array, Array]:
        """Mark where each run of times with a true row begins, and give the early shares."""
        periods, sort = self.periods, self.periods.groups.sort
        opens = np.ones(periods.size, dtype=bool)
        if periods.step is not None:
            opens[1:] = np.diff(periods.step) != 0
            opens[periods.starts] = True
        step = (np.cumsum(opens) - 1)[periods.of_rows]
        first, ranks = run_starts(step), sort(self.ranks)
        onset = np.minimum.reduceat(np.where(sort(true), ranks, np.inf), first)
        # A time that does not say, such as a closed day, does not end a run.
        says = np.logical_or.reduceat(sort(known), first)
        says[step[periods.groups.starts]] = True
        on = np.isfinite(onset)[last_known(says)]
        begins = on & ~np.roll(on, 1)
        begins[step[periods.groups.starts]] = False  # what arrives then is part of n0
        marked = np.zeros(periods.size, dtype=bool)
        marked[opens] = begins
        effort = np.nan_to_num(sort(self.effort))
        early = periods.total(effort * (begins[step] & (ranks < onset[step])))
        return marked, ratio(early, periods.total(effort))


def _condition(written: Expression, scope: Scope, value: object) -> tuple[Array, Array]:
    """Give the rows that are true, and those that are not blank."""
    rows = scope.per_row(value)
    numbered = rows.dtype.kind in "iuf" and rows.dropna().isin([0, 1]).all()
    return np.asarray(rows == 1) if numbered else scope.mask(written), rows.notna().to_numpy()


def _dated(written: Expression, scope: Scope, clock: Clock, value: Any) -> tuple[Array, Array]:
    """Mark the first period that is fished at or after each time."""
    given = pd.Series(list(value) if np.ndim(value) else [value], name=clock.periods.name)
    marked, early, idle = np.zeros(clock.periods.size, dtype=bool), np.zeros(clock.periods.size), []
    for moment, rank in zip(given, _ranks(written, given, clock), strict=True):
        own, share = clock.starts(clock.ranks >= rank, clock.ranks >= 0)
        marked, early = marked | own, np.maximum(early, share)
        idle += [] if own.any() else [show(moment)]
    if idle and not scope.partial:
        written.fail(
            f"No group is fished both before {listing(idle)} and from then on, so a pulse there "
            "cannot be seen. Correct the time, or drop it."
        )
    return marked, early


def _ranks(written: Expression, given: pd.Series, clock: Clock) -> Array:
    """Give the rank of the first of `times` that is not before each one given."""
    times = clock.times
    if not len(given) or not len(times):
        return np.zeros(len(given), dtype=int)
    if clock.column is not None and clock.column.dtype.kind == "O":
        spelled = dict(zip(clock.column, clock.ranks, strict=True))
        if all(moment in spelled for moment in given):
            return np.array([spelled[moment] for moment in given])
    if isinstance(times, pd.CategoricalIndex):
        found = times.categories.get_indexer(given)
        if (found >= 0).all():
            return np.searchsorted(times.codes, found)
    elif given.notna().all():
        with contextlib.suppress(DataError):
            order, wanted = rank_alone(given)
            ours, theirs = (_comparable(index) for index in (times, wanted))
            if ours.dtype.kind.replace("i", "f") == theirs.dtype.kind.replace("i", "f"):
                return np.searchsorted(ours.to_numpy(), theirs.to_numpy())[order]
    like = show(times[len(times) // 2])
    if clock.column is not None and times.dtype.kind != "M":
        like = show(clock.column.dropna().iloc[-1])
    written.fail(
        f"The times of pulses must be like those of time=, such as {like}. "
        "Put dates in quotes; without time=, periods are numbered from 1."
    )


def _comparable(times: pd.Index) -> pd.Index:
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp(how="end")
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
