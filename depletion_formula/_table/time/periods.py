"""Order each group's rows in time, and find the rows that make up each period."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._errors import DataError, DepletionError
from ..._numerics.arrays import Array, last_known
from ..columns import Columns
from ..groups import By, Groups, group
from .order import warn_of_wrap
from .times import as_dates, as_numbers, read_column


@dataclass(frozen=True)
class Periods:
    """The periods of every group, end to end."""

    groups: Groups
    starts: Array  # each group's first period
    size: int
    first_rows: Array | None = None  # in sorted rows; None if each row is a period
    name: Hashable = "period"
    times: pd.Index | None = None  # the distinct times; None if periods are numbered
    ranks: Array | None = None  # each period's place in `times`
    step: Array | None = None
    moments: Array | None = None  # the first sorted row of each time, if freq aggregates them
    days: Array | float | None = None  # the length of each period's step, if it is known
    unsplit: Periods | None = None  # the periods before `split`, if that made these

    @property
    def lengths(self) -> Array:
        """The number of periods in each group."""
        return np.diff(self.starts, append=self.size)

    @property
    def owners(self) -> Array:
        """The group of each period."""
        return np.repeat(np.arange(len(self.starts)), self.lengths)

    @property
    def of_rows(self) -> Array:
        """The period of each sorted row."""
        if self.first_rows is None:
            return np.arange(self.size)
        return np.repeat(np.arange(self.size), np.diff(self.first_rows, append=self.groups.size))

    def total(self, values: Array) -> Array:
        """Sum sorted rows by period."""
        if self.first_rows is None:
            return values
        return np.add.reduceat(values, self.first_rows, axis=-1, dtype=float)

    def split(self, codes: Array) -> Self:
        """Make a period of each time's rows that have the same code. They share a step."""
        groups, whole = self.groups, self.of_rows
        codes = groups.sort(codes)
        within = np.lexsort((codes, whole))
        new = np.ones(groups.size, dtype=bool)
        new[1:] = (np.diff(whole) > 0) | (np.diff(codes[within]) != 0)
        first = np.flatnonzero(new)
        step = np.arange(self.size) if self.step is None else self.step
        return replace(
            self,
            groups=replace(groups, order=within if groups.order is None else groups.order[within]),
            starts=np.searchsorted(first, groups.starts),
            size=len(first),
            first_rows=first,
            ranks=None if self.ranks is None else self.ranks[whole[first]],
            step=step[whole[first]],
            moments=None,
            unsplit=self,
            days=self.days[whole[first]] if isinstance(self.days, np.ndarray) else self.days,
        )

    def measured(self, freq: str | None, unit: units.Unit | None) -> Self:
        """Work out how long a step is, if the times say: by `freq`, or by their spacing."""
        if freq is not None:
            multiple, name = _step(freq)
            first = pd.Period("2001", _alias(name))
            # Months and years differ in length, and 48 of either have the mean.
            length = ((first + 48).start_time - first.start_time) / pd.Timedelta(days=48)
            return replace(self, days=length * multiple)
        times, day = self.times, units.registry().day
        if times is None or self.ranks is None or len(self.uneven) or not self.size:
            return self
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        days = as_numbers(times)[self.ranks]
        if unit is not None and unit.is_compatible_with(day):
            days = units.convert(days, unit, day, "time")
        elif times.dtype.kind not in "mM":
            return self
        span = days[self.starts + self.lengths - 1] - days[self.starts]
        return replace(self, days=np.repeat(span / np.maximum(self.lengths - 1, 1), self.lengths))

    @property
    def uneven(self) -> Array:
        """The groups whose times are not evenly spaced; months count as even."""
        if self.times is None or self.ranks is None or self.step is not None or not self.size:
            return np.empty(0, dtype=int)
        gaps = np.diff(as_numbers(self.times)[self.ranks], prepend=np.nan)
        gaps[self.starts] = np.nan
        longest, shortest = (f.reduceat(gaps, self.starts) for f in (np.fmax, np.fmin))
        return np.flatnonzero(longest > 1.15 * shortest)


def arrange(
    columns: Columns,
    by: By,
    time: Hashable | None,
    freq: str | None,
    fished: Array | None,
    quiet: bool = False,
    shuffled: bool = False,
) -> Periods:
    """Group and order the rows. Only a row that was not `fished` may lack a time."""
    if time is None:
        if freq is not None:
            raise DepletionError("freq aggregates by date, so it needs time= to name the dates.")
        groups = group(columns, by, quiet=quiet)
        return Periods(groups, groups.starts, groups.size)
    column = columns.series(time)
    ranks, read = read_column(columns, column)
    times = read.values
    if (undated := ranks < 0).any():
        lost = undated if fished is None or not len(times) else undated & fished
        problem = "its catch has no place in time. Fill it in, or drop the row."
        columns.forbid(f"Column {column.name!r}", column, lost, problem)
        ranks = np.where(undated, len(times), ranks)
    groups = group(columns, by, (ranks, len(times) + 1), quiet)
    ranks = groups.sort(ranks)
    if not quiet and not undated.any():
        warn_of_wrap(column.name, groups, ranks, read, shuffled)
    if undated.any():
        # Blank rows sort last, and vanish into their group's last period.
        ranks = np.minimum(ranks[last_known(ranks < len(times))], len(times) - 1)
    step = moments = None
    if freq is not None:
        moments = np.flatnonzero(_changes(ranks, groups))
        step, ranks, times = _intervals(as_dates(times, column.name, "freq"), ranks, groups, freq)
    new = _changes(ranks, groups)
    if new.all():
        return Periods(groups, groups.starts, groups.size, None, column.name, times, ranks, step)
    first = np.flatnonzero(new)
    starts = np.searchsorted(first, groups.starts)
    step = None if step is None else step[first]
    return Periods(
        groups, starts, len(first), first, column.name, times, ranks[first], step, moments
    )


def _changes(ranks: Array, groups: Groups) -> Array:
    """Mark the sorted rows at which a group or a time begins."""
    new = np.ones(groups.size, dtype=bool)
    new[1:] = ranks[1:] != ranks[:-1]
    new[groups.starts] = True
    return new


def _step(freq: str) -> tuple[int, str]:
    """Split an alias into a whole multiple and its unit; ``1.5D`` is 36 hours."""
    if match := re.fullmatch(r"([1-9]\d{0,5})? ?([A-Za-z][-A-Za-z]*)", freq):
        return int(match[1] or 1), match[2]
    length = pd.Timedelta(freq)
    for unit in ("D", "h", "min", "s"):
        multiple, rest = divmod(length, pd.Timedelta(1, unit))
        if multiple > 0 and not rest:
            return multiple, unit
    raise ValueError(freq)


def _alias(unit: str) -> str:
    return re.sub(r"^([MQY])[ES]$", r"\1", unit)


def _intervals(
    dates: pd.DatetimeIndex, ranks: Array, groups: Groups, freq: str
) -> tuple[Array, Array, pd.Index]:
    """Put rows in calendar intervals; those of several units start with each group."""
    try:
        multiple, unit = _step(freq)
        calendar: Any = dates.to_period(_alias(unit))
    except ValueError, AttributeError, TypeError, OverflowError:
        raise DataError(
            f"freq cannot be {freq!r}. Give a pandas period alias: 'D', 'W', '2W', 'M', 'Y'."
        ) from None
    ordinals = calendar.asi8[ranks]
    first = np.repeat(ordinals[groups.starts], groups.lengths)
    step = (ordinals - first) // multiple
    ranks, starts = pd.factorize(first + step * multiple, sort=True)
    return (step, ranks, pd.PeriodIndex.from_ordinals(starts, freq=calendar.freq).to_timestamp())
