"""A time that is kept in several columns, as one.

Do the order of the rows and their times agree?

Order each group's rows in time, and find the rows that make up each period.
"""

import contextlib
import datetime
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._messages import DataError, DepletionError, warn
from .._numerics.arrays import Array, forward_fill_index
from .columns import Columns, normalize_name
from .groups import By, Groups, factorize_groups, format_group_list, format_label, group_rows
from .name_heuristics import CALENDAR_WORDS, infer_calendar_part, infer_cycle_length, is_pass_name
from .parse_dates import ParsedTimes, parse_dates
from .time_column import (
    is_date_dtype,
    parse_time_column,
    rank_time_values,
    rank_times,
    times_to_dates,
    times_to_numbers,
)

type TimeSpec = Hashable | Sequence[Hashable] | None

_PART_BY_CYCLE_LENGTH = {366: "yday", 24: "hour"}  # by how many there are in a round


def list_time_columns(columns: Columns, time: Any) -> list[Hashable]:
    """List the columns that `time` names."""
    several = isinstance(time, list | pd.Index) or (
        isinstance(time, tuple) and time not in columns.names
    )
    return list(time) if several else [time] * (time is not None)


def combine_time_columns(frame: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, Hashable | None]:
    """Give a frame that has the time in one column, and that column's name."""
    columns = Columns(frame)
    if len(names := list_time_columns(columns, time)) < 2:
        return frame, names[0] if names else None
    parts = [columns.get_series(name) for name in names]
    name = "_".join(str(part.name) for part in parts)
    while columns.find(name) is not None:
        name += "_"
    return frame.assign(**{name: _join_time_parts(columns, parts).array}), name


def _join_time_parts(columns: Columns, parts: list[pd.Series]) -> pd.Series:
    """Give the dates that the parts spell, or else labels in the order of the parts."""
    read = [(part, *rank_times(columns, part)) for part in parts]
    if all(infer_calendar_part(part.name) for part in parts):  # day, month, year is an order too
        read.sort(key=lambda each: _rank_calendar_part(each[0].name, each[2]))
    parts, ranks, times = (list(each) for each in zip(*read, strict=True))
    known = np.min(ranks, axis=0) >= 0
    if not known.any():
        return pd.Series(pd.NaT, range(len(known)), "datetime64[ns]")
    table = pd.DataFrame(np.transpose(ranks)[known])
    codes = np.full(len(known), -1)
    codes[known], seen = factorize_groups(Columns(table), list(table.columns), quiet=True)
    values = [each.take(seen[place]) for place, each in enumerate(times)]
    roles = [_infer_date_role(part.name, each) for part, each in zip(parts, times, strict=True)]
    dates = (
        _assemble_dates(dict(zip(roles, values, strict=True)))
        if len(set(roles)) == len(roles)
        else None
    )
    labels = [" / ".join(map(_format_time_part, row)) for row in zip(*values, strict=True)]
    if dates is None:
        return pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object), ordered=True)
        )
    if dates.hasnans:
        rows = pd.Series(labels).reindex(codes)
        bad = known & dates.isna()[codes]
        what = " / ".join(str(part.name) for part in parts)
        columns.raise_for_rows(what, rows, bad, "there is no such date. Correct it.")
    return pd.Series(dates.array.take(codes, allow_fill=True))


def _rank_calendar_part(name: Hashable, times: pd.Index) -> int:
    """Place a column among the parts of the calendar, from the coarsest to the finest."""
    part = str(infer_calendar_part(name))
    # A "date" such as 28, 30.6 or 1231 has no year, and must sort after the year and the month.
    if part == "date" and times.dtype.kind in "iuf" and (times <= 3112).all():
        part = "day"
    return list(CALENDAR_WORDS).index(part)


def _format_time_part(value: Any) -> str:
    return normalize_name(value) if isinstance(value, float) else format_label(value)


def _infer_date_role(name: Hashable, times: pd.Index) -> str | None:
    """Say which part of a date a column holds, if any."""
    if times.dtype.kind in "mM":
        return "date" if times.dtype.kind == "M" else "clock"
    if times.dtype.kind not in "iuf" or (times.to_numpy() % 1).any():
        return None
    part = _PART_BY_CYCLE_LENGTH.get(infer_cycle_length(name) or 0) or infer_calendar_part(name)
    if part == "date" or (part == "hour" and not all(0 <= hour <= 24 for hour in times)):
        return None  # an "hour" of 930 is half past nine, and must not move the date by 38 days
    return None if part == "year" and not all(1700 <= year <= 2200 for year in times) else part


def _assemble_dates(parts: dict[str | None, Any]) -> pd.DatetimeIndex | None:
    """Put parts together, with a blank for a date that there is not; None if they spell none."""
    clock = parts.pop("clock", None)
    if clock is None and "hour" in parts:
        clock = pd.to_timedelta(parts.pop("hour"), unit="h")
    if set(parts) == {"date"}:
        dates = pd.DatetimeIndex(parts["date"]).tz_localize(None).normalize()
    elif set(parts) - {"day"} == {"year", "month"}:
        days = parts.get("day", np.ones(len(parts["year"])))
        fields = zip(parts["year"], parts["month"], days, strict=True)
        texts = [f"{year:.0f}-{month:.0f}-{day:.0f}" for year, month, day in fields]
        dates = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
    elif set(parts) == {"year", "yday"}:
        dates = pd.to_datetime(parts["year"].astype(int).astype(str), format="%Y")
        dates += pd.to_timedelta(parts["yday"] - 1, unit="D")
        dates = dates.where(dates.year == parts["year"])
    elif set(parts) == {"year", "week"}:
        weeks = zip(parts["year"].astype(int), parts["week"].astype(int), strict=True)
        with contextlib.suppress(ValueError):  # weeks of another kind still have an order
            return pd.DatetimeIndex([datetime.date.fromisocalendar(y, w, 1) for y, w in weeks])
        return None
    else:
        return None
    return dates if clock is None else dates + clock


def warn_if_rows_out_of_order(
    columns: Columns, groups: Groups, amounts: Collection[str], passes: bool
) -> None:
    """Warn if a column of passes or dates, other than the `amounts`, belies the rows' order.

    If the rows are `passes`, their numbers must also follow on, one a row.
    """
    skipped = {normalize_name(name) for name in amounts}
    found: dict[str, list[tuple[Hashable, Array]]] = {
        part: [] for part in ("pass", *CALENDAR_WORDS)
    }
    dated = {name for name, dtype in columns.frame.dtypes.items() if is_date_dtype(dtype)}
    index = columns.frame.index
    if is_date_dtype(index.dtype) and index.name is None:
        found["date"].append(("the index", groups.sort(_to_numeric_times(pd.Series(index)))))
    dated |= {index.name} if is_date_dtype(index.dtype) else set()
    for name in columns.names:
        part = (
            "date" if name in dated else "pass" if is_pass_name(name) else infer_calendar_part(name)
        )
        if part and normalize_name(name) not in skipped:
            found[part] += [
                (name, groups.sort(clock)) for clock in parse_time_candidates(columns, name, part)
            ]
    if not any(found.values()):
        return
    follows = np.ones(groups.n_rows, dtype=bool)
    follows[groups.starts] = False
    for name, wrong, fault in _iter_order_violations(found, follows, passes):
        if wrong.any():
            group_index = np.unique(
                np.searchsorted(groups.starts, np.flatnonzero(wrong), "right") - 1
            )
            cure = "sort_index()" if name == "the index" else f"time={name!r}"
            warn(
                f"{name!r} {fault} in {format_group_list(groups.keys, group_index)}, yet each row is taken "
                f"as a period, in the order given. Order them with {cure}, and check that "
                "by= tells the experiments apart."
            )
            return


def warn_if_time_wraps(
    name: Hashable, groups: Groups, ranks: Array, times: ParsedTimes, shuffled: bool
) -> None:
    """Warn if sorting by time seems to have moved the end of a series to its start.

    That happens past midnight or New Year, when the times do not say which day or year.
    The order of rows that Dask has `shuffled` says nothing.
    """
    if (
        is_pass_name(name)
        or not groups.n_rows
        or (groups.order is None and times.cycle_length is None)
    ):
        return
    first, last = groups.starts, groups.starts + groups.lengths - 1
    turns = np.zeros(len(first), dtype=np.intp)
    wrapped = turns > 0
    if groups.order is not None and not shuffled:
        back = np.diff(groups.order, prepend=0) < 0
        back[first] = False
        turns = np.add.reduceat(back, first, dtype=np.intp) * (groups.lengths > 2)
        wrapped = (turns == 1) & (groups.order[last] < groups.order[first])
        # Among shuffled rows, a few short groups look like that by chance.
        wrapped &= 2 * wrapped.sum() >= (turns > 0).sum()
    if times.cycle_length is None and not wrapped.any():
        return
    clock = times_to_numbers(times.values)[ranks]
    gaps = np.diff(clock, prepend=0)
    gaps[first] = 0
    widest, span = np.maximum.reduceat(gaps, first), clock[last] - clock[first]
    # A few rows in a wrap leave a leap between them; many may fill the whole round.
    wrapped &= (groups.lengths > 6) | (widest > 0.7 * span)
    if times.cycle_length is not None:
        wrapped |= widest > 1.5 * (times.cycle_length - span)
    if wrapped.any():
        warn(
            f"{name!r} seems to start again, as at midnight or New Year, in "
            f"{format_group_list(groups.keys, np.flatnonzero(wrapped))}, and sorting by it puts the later "
            "rows first. If so, give full dates, or leave out time= to keep the rows' order."
        )


def _iter_order_violations(
    found: dict[str, list[tuple[Hashable, Array]]], follows: Array, passes: bool
) -> Iterator[tuple[Hashable, Array, str]]:
    """Yield each column with the rows at which it goes wrong, and how."""
    for name, clock in found["pass"]:
        step = np.diff(clock, prepend=np.nan)
        yield name, follows & (step < 0), "runs out of order"
        # A column that never changes holds the number of passes, not of a pass.
        if passes and (follows & (step > 0)).any():
            first = max(np.nanmin(clock), 1)
            yield name, follows & (step == 0), "repeats"
            yield name, np.where(follows, step > 1, clock > first), "skips a pass"
    tied = follows  # a finer part of the calendar speaks only where the coarser stand still
    for part in CALENDAR_WORDS:
        steps = [(name, np.diff(clock, prepend=np.nan) * tied) for name, clock in found[part]]
        steps = [(name, step) for name, step in steps if (np.abs(step) > 0).any()]
        if steps:
            # Of the dates of fishing and of data entry, it is enough that one is in order.
            name, step = min(steps, key=lambda pair: (pair[1] < 0).sum())
            yield name, step < 0, "runs out of order"
            tied = tied & (step == 0)


def _to_numeric_times(column: pd.Series) -> Array:
    if column.dtype.kind in "iuf":
        return units.get_magnitudes(column).astype(float)
    ranks, times = rank_time_values(column)
    return np.append(times_to_numbers(times), np.nan)[ranks]


def parse_time_candidates(columns: Columns, name: Hashable, part: str) -> list[Array]:
    """Give each way to read a column as times; none if it holds something else."""
    with contextlib.suppress(DataError, TypeError):
        column = columns.get_series(name)
        if units.get_unit(column) is not None:
            return []
        with contextlib.suppress(DataError):
            return [_to_numeric_times(column)]
        codes, texts = pd.factorize(column)
        both = (parse_dates(list(map(str, texts)), "", first) for first in (True, False))
        if part == "date":  # day and month are not settled, but the order may be wrong either way
            return [np.append(times_to_numbers(d), np.nan)[codes] for d in both if d is not None]
    return []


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
