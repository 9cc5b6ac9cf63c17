"""Order each group's rows in time, and find the rows that make up each period."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._errors import DataError, DepletionError
from ..._numerics.arrays import Array, forward_fill_index
from ..columns import Columns
from ..groups import By, Groups, group_rows
from .order import warn_if_time_wraps
from .times import parse_time_column, times_to_dates, times_to_numbers


@dataclass(frozen=True)
class Periods:
    """The periods of every group, end to end."""

    groups: Groups
    starts: Array  # each group's first period
    n_periods: int
    first_rows: Array | None = None  # in sorted rows; None if each row is a period
    time_name: Hashable = "period"
    times: pd.Index | None = None  # the distinct times; None if periods are numbered
    time_ranks: Array | None = None  # each period's place in `times`
    step: Array | None = None
    time_first_rows: Array | None = (
        None  # the first sorted row of each time, if freq aggregates them
    )
    step_days: Array | float | None = None  # the length of each period's step, if it is known
    before_split: Periods | None = None  # the periods before `split`, if that made these

    @property
    def lengths(self) -> Array:
        """The number of periods in each group."""
        return np.diff(self.starts, append=self.n_periods)

    @property
    def group_index(self) -> Array:
        """The group of each period."""
        return np.repeat(np.arange(len(self.starts)), self.lengths)

    @property
    def period_index(self) -> Array:
        """The period of each sorted row."""
        if self.first_rows is None:
            return np.arange(self.n_periods)
        return np.repeat(
            np.arange(self.n_periods), np.diff(self.first_rows, append=self.groups.n_rows)
        )

    def sum_by_period(self, values: Array) -> Array:
        """Sum sorted rows by period."""
        if self.first_rows is None:
            return values
        return np.add.reduceat(values, self.first_rows, axis=-1, dtype=float)

    def split(self, codes: Array) -> Self:
        """Make a period of each time's rows that have the same code. They share a step."""
        groups, whole = self.groups, self.period_index
        codes = groups.sort(codes)
        within = np.lexsort((codes, whole))
        new = np.ones(groups.n_rows, dtype=bool)
        new[1:] = (np.diff(whole) > 0) | (np.diff(codes[within]) != 0)
        first = np.flatnonzero(new)
        step = np.arange(self.n_periods) if self.step is None else self.step
        return replace(
            self,
            groups=replace(groups, order=within if groups.order is None else groups.order[within]),
            starts=np.searchsorted(first, groups.starts),
            n_periods=len(first),
            first_rows=first,
            time_ranks=None if self.time_ranks is None else self.time_ranks[whole[first]],
            step=step[whole[first]],
            time_first_rows=None,
            before_split=self,
            step_days=self.step_days[whole[first]]
            if isinstance(self.step_days, np.ndarray)
            else self.step_days,
        )

    def with_step_days(self, freq: str | None, unit: units.Unit | None) -> Self:
        """Work out how long a step is, if the times say: by `freq`, or by their spacing."""
        if freq is not None:
            multiple, name = _parse_freq(freq)
            first = pd.Period("2001", _to_period_alias(name))
            # Months and years differ in length, and 48 of either have the mean.
            length = ((first + 48).start_time - first.start_time) / pd.Timedelta(days=48)
            return replace(self, step_days=length * multiple)
        times, day = self.times, units.get_registry().day
        if (
            times is None
            or self.time_ranks is None
            or len(self.uneven_groups)
            or not self.n_periods
        ):
            return self
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        days = times_to_numbers(times)[self.time_ranks]
        if unit is not None and unit.is_compatible_with(day):
            days = units.convert(days, unit, day, "time")
        elif times.dtype.kind not in "mM":
            return self
        span = days[self.starts + self.lengths - 1] - days[self.starts]
        return replace(
            self, step_days=np.repeat(span / np.maximum(self.lengths - 1, 1), self.lengths)
        )

    @property
    def uneven_groups(self) -> Array:
        """The groups whose times are not evenly spaced; months count as even."""
        if (
            self.times is None
            or self.time_ranks is None
            or self.step is not None
            or not self.n_periods
        ):
            return np.empty(0, dtype=int)
        gaps = np.diff(times_to_numbers(self.times)[self.time_ranks], prepend=np.nan)
        gaps[self.starts] = np.nan
        longest, shortest = (f.reduceat(gaps, self.starts) for f in (np.fmax, np.fmin))
        return np.flatnonzero(longest > 1.15 * shortest)


def build_periods(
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
        groups = group_rows(columns, by, quiet=quiet)
        return Periods(groups, groups.starts, groups.n_rows)
    column = columns.get_series(time)
    ranks, read = parse_time_column(columns, column)
    times = read.values
    if (undated := ranks < 0).any():
        lost = undated if fished is None or not len(times) else undated & fished
        problem = "its catch has no place in time. Fill it in, or drop the row."
        columns.check_rows(f"Column {column.name!r}", column, lost, problem)
        ranks = np.where(undated, len(times), ranks)
    groups = group_rows(columns, by, (ranks, len(times) + 1), quiet)
    ranks = groups.sort(ranks)
    if not quiet and not undated.any():
        warn_if_time_wraps(column.name, groups, ranks, read, shuffled)
    if undated.any():
        # Blank rows sort last, and vanish into their group's last period.
        ranks = np.minimum(ranks[forward_fill_index(ranks < len(times))], len(times) - 1)
    step = moments = None
    if freq is not None:
        moments = np.flatnonzero(_mark_period_starts(ranks, groups))
        step, ranks, times = _bin_dates(
            times_to_dates(times, column.name, "freq"), ranks, groups, freq
        )
    new = _mark_period_starts(ranks, groups)
    if new.all():
        return Periods(groups, groups.starts, groups.n_rows, None, column.name, times, ranks, step)
    first = np.flatnonzero(new)
    starts = np.searchsorted(first, groups.starts)
    step = None if step is None else step[first]
    return Periods(
        groups, starts, len(first), first, column.name, times, ranks[first], step, moments
    )


def _mark_period_starts(ranks: Array, groups: Groups) -> Array:
    """Mark the sorted rows at which a group or a time begins."""
    new = np.ones(groups.n_rows, dtype=bool)
    new[1:] = ranks[1:] != ranks[:-1]
    new[groups.starts] = True
    return new


def _parse_freq(freq: str) -> tuple[int, str]:
    """Split an alias into a whole multiple and its unit; ``1.5D`` is 36 hours."""
    if match := re.fullmatch(r"([1-9]\d{0,5})? ?([A-Za-z][-A-Za-z]*)", freq):
        return int(match[1] or 1), match[2]
    length = pd.Timedelta(freq)
    for unit in ("D", "h", "min", "s"):
        multiple, rest = divmod(length, pd.Timedelta(1, unit))
        if multiple > 0 and not rest:
            return multiple, unit
    raise ValueError(freq)


def _to_period_alias(unit: str) -> str:
    return re.sub(r"^([MQY])[ES]$", r"\1", unit)


def _bin_dates(
    dates: pd.DatetimeIndex, ranks: Array, groups: Groups, freq: str
) -> tuple[Array, Array, pd.Index]:
    """Put rows in calendar intervals; those of several units start with each group."""
    try:
        multiple, unit = _parse_freq(freq)
        calendar: Any = dates.to_period(_to_period_alias(unit))
    except ValueError, AttributeError, TypeError, OverflowError:
        raise DataError(
            f"freq cannot be {freq!r}. Give a pandas period alias: 'D', 'W', '2W', 'M', 'Y'."
        ) from None
    ordinals = calendar.asi8[ranks]
    first = np.repeat(ordinals[groups.starts], groups.lengths)
    step = (ordinals - first) // multiple
    ranks, starts = pd.factorize(first + step * multiple, sort=True)
    return (step, ranks, pd.PeriodIndex.from_ordinals(starts, freq=calendar.freq).to_timestamp())
