"""The periods in which pulses arrive, from their times or from a condition."""

import contextlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_scalar

from .. import _units as units
from .._core.panel import ModelInputs
from .._formula.evaluate import Scope
from .._formula.operators import strip_unit
from .._formula.parser import Expression
from .._frames.columns import Columns
from .._frames.groups import find_run_starts, format_group_list, format_label
from .._frames.name_heuristics import infer_calendar_part
from .._frames.parse_dates import parse_ordinal
from .._frames.periods import Periods
from .._frames.time_column import rank_time_values, rank_times, times_to_dates, times_to_numbers
from .._messages import DataError, DepletionError, format_list, warn
from .._numerics.arrays import Array, concat_ranges, forward_fill_index, safe_divide
from .options import UNIT_TYPES, is_amount, parse_amount

MAX_SEARCHED_PULSES = 6
MAX_DATED_PULSES = 60
_STEP_TOLERANCE = 0.1  # of a step, by which some months are longer than their mean


def locate_pulses(
    written: Expression, scope: Scope, periods: Periods, time: Hashable | None, effort: Array
) -> ModelInputs:
    """Give the number of pulses and, unless they are to be searched for, their periods.

    A period's mark is 1, plus the steps by which it follows a date that has no period of its own.
    ``early`` is the share of a period's effort that came before its pulse.
    """
    given = scope.evaluate(written)
    value = strip_unit(given)
    timed = isinstance(given, UNIT_TYPES) and parse_amount(given, "pulses").unit is not None
    if not timed and isinstance(value, int | float | np.number | np.bool_):
        if isinstance(value, bool | np.bool_):
            written.fail("Say how many pulses to search for, as in pulses=1.")
        if value not in range(MAX_SEARCHED_PULSES + 1):
            written.fail(
                f"A number is how many pulses to search for, up to {MAX_SEARCHED_PULSES}. For a pulse "
                f"at a known time, give a list, as in pulses=[{written.text}]."
            )
        return ModelInputs(max_pulses=int(value))
    if not periods.n_periods:
        return ModelInputs()
    clock = RowTimes.from_columns(scope.columns, periods, time, effort)
    of_rows = any(scope.columns.find(name) is not None for name in written.variable_names)
    if (of_rows and not written.is_list) or is_bool_dtype(getattr(value, "dtype", object)):
        marked, early = clock.find_onsets(*_evaluate_pulse_condition(written, scope, value))
        if time is not None and {scope.columns.find(n) for n in written.variable_names} - {
            None
        } == {scope.columns.find(time)}:
            marked = np.maximum(marked, _find_pulses_in_gaps(written, scope, clock))
        if not (marked.any() or scope.is_partition):
            written.fail("This is true nowhere after a group's first period, so there is no pulse.")
    else:
        marked, early = _locate_dated_pulses(written, scope, clock, given)
    counts = np.add.reduceat(marked > 0, periods.starts)
    if counts.max() > MAX_DATED_PULSES:
        written.fail(
            f"This makes {counts.max()} pulses in a group. For steady arrivals, use recruits=."
        )
    if scope.is_partition and len(without := np.flatnonzero(counts == 0)):
        warn(
            f"No pulse falls within {format_group_list(periods.groups.keys, without)}. Check pulses=: "
            "one partition cannot tell a mistaken time from another group's."
        )
    return ModelInputs(
        max_pulses=int(counts.max()),
        pulse_marks=1.0 * marked,
        effort_before_pulse=early if early.any() else None,
    )


@dataclass(frozen=True)
class _StepCalendar:
    """The steps into which `freq` has cut the dates."""

    step_start: pd.DatetimeIndex  # when each period's step began
    step_gaps: Array  # the steps since the group's period before, or 0 for its first
    step_days: float  # in a step


@dataclass(frozen=True)
class RowTimes:
    """The rows' own times, which `freq` may have aggregated."""

    periods: Periods
    column: pd.Series | None
    ranks: Array
    times: pd.Index
    effort: Array

    @classmethod
    def from_columns(
        cls, columns: Columns, periods: Periods, time: Hashable | None, effort: Array
    ) -> Self:
        """Read the times, or number each group's rows."""
        if time is not None:
            column = columns.get_series(time)
            return cls(periods, column, *rank_times(columns, column), effort)
        groups = periods.groups
        ranks = groups.unsort(np.arange(groups.n_rows) - np.repeat(groups.starts, groups.lengths))
        return cls(periods, None, ranks, pd.Index(np.arange(ranks.max() + 1) + 1), effort)

    @cached_property
    def unit(self) -> units.Unit | None:
        """What the times count: by their unit or, if that is a day or the like, their label."""
        if self.times.dtype.kind == "m":
            return units.get_registry().hour
        if self.column is None or self.times.dtype.kind not in "iuf":
            return None
        if (unit := units.get_unit(self.column)) is not None:
            return unit
        label = parse_ordinal(str(self.column.dropna().iloc[0])) or ("", 0)
        part = infer_calendar_part(label[0]) or infer_calendar_part(self.column.name)
        return None if part in (None, "date") else units.parse_quantity(part)[1]

    @property
    def numeric_times(self) -> Array:
        """Each row's time as a number."""
        return np.append(times_to_numbers(self.times), np.nan)[self.ranks]

    @cached_property
    def calendar(self) -> _StepCalendar | None:
        """The periods' steps, if `freq` made them."""
        periods = self.periods
        if (
            periods.times is None
            or periods.step is None
            or not isinstance(periods.step_days, float)
        ):
            return None
        gaps = np.diff(periods.step, prepend=0)
        gaps[periods.starts] = 0
        opened = pd.DatetimeIndex(periods.times)[np.asarray(periods.time_ranks)]
        return _StepCalendar(opened, gaps, periods.step_days)

    def compute_accrual(self) -> Array | None:
        """Give `Inputs.accrual`, if `freq` has put several dates into a step."""
        periods, sort = self.periods, self.periods.groups.sort
        if (calendar := self.calendar) is None:
            return None
        dates = times_to_dates(self.times, periods.time_name, "freq")[sort(self.ranks)]
        opened = calendar.step_start[periods.period_index]
        into = np.asarray((dates - opened) / pd.Timedelta(days=calendar.step_days)).clip(0, 1)
        times = pd.Series(into).groupby([periods.group_index[periods.period_index], opened])
        merged = (times.transform("nunique") > 1).groupby(periods.group_index[periods.period_index])
        into, reached = (
            v * merged.transform("any").to_numpy()
            for v in (into, times.transform("max").to_numpy())
        )
        reached = safe_divide(
            periods.sum_by_period(reached), periods.sum_by_period(np.ones(len(into)))
        )
        effort, gained = np.nan_to_num(sort(self.effort)), np.diff(reached, prepend=0)
        gained[periods.starts] = reached[periods.starts]
        met = safe_divide(periods.sum_by_period(into * effort), periods.sum_by_period(effort))
        return np.array([gained, reached - met]) if reached.any() else None

    def count_steps_since(self, moment: Any) -> Array | float:
        """Count the steps from a date to each period, where `freq` knows of those unfished."""
        if (calendar := self.calendar) is not None:
            with contextlib.suppress(DataError):
                date = times_to_dates(rank_time_values(pd.Series([moment]))[1], "pulses", "freq")[0]
                since = (calendar.step_start - date) / pd.Timedelta(days=calendar.step_days)
                steps = np.ceil(np.asarray(since) - _STEP_TOLERANCE)
                return np.clip(steps, 0, np.maximum(calendar.step_gaps - 1, 0))
        return 0.0

    def find_onsets(self, true: Array, known: Array) -> tuple[Array, Array]:
        """Mark where each run of times with a true row begins, and give the early shares."""
        periods, sort = self.periods, self.periods.groups.sort
        opens = np.ones(periods.n_periods, dtype=bool)
        if periods.step is not None:
            opens[1:] = np.diff(periods.step) != 0
            opens[periods.starts] = True
        step = (np.cumsum(opens) - 1)[periods.period_index]
        first, ranks = find_run_starts(step), sort(self.ranks)
        onset = np.minimum.reduceat(np.where(sort(true), ranks, np.inf), first)
        # A time that does not say, such as a closed day, does not end a run.
        says = np.logical_or.reduceat(sort(known), first)
        says[step[periods.groups.starts]] = True
        on = np.isfinite(onset)[forward_fill_index(says)]
        begins = on & ~np.roll(on, 1)
        begins[step[periods.groups.starts]] = False  # what arrives then is part of n0
        marked = np.zeros(periods.n_periods, dtype=bool)
        marked[opens] = begins
        effort = np.nan_to_num(sort(self.effort))
        early = periods.sum_by_period(effort * (begins[step] & (ranks < onset[step])))
        return marked, safe_divide(early, periods.sum_by_period(effort))


def _evaluate_pulse_condition(
    written: Expression, scope: Scope, value: object
) -> tuple[Array, Array]:
    """Give the rows that are true, and those that are not blank."""
    rows = scope.broadcast_to_rows(value)
    numbered = rows.dtype.kind in "iuf" and rows.dropna().isin([0, 1]).all()
    return np.asarray(rows == 1) if numbered else scope.evaluate_mask(
        written
    ), rows.notna().to_numpy()


def _find_pulses_in_gaps(written: Expression, scope: Scope, clock: RowTimes) -> Array:
    """Mark the period after each step that has no row, where a condition on dates turns true."""
    periods, marks = clock.periods, np.zeros(clock.periods.n_periods)
    if (calendar := clock.calendar) is None:
        return marks
    gaps = calendar.step_gaps
    if not len(after := np.flatnonzero(gaps > 1)):
        return marks
    # Each gap runs from the period before it. A step is judged at its middle, as months vary.
    group_index, late = np.repeat(after, gaps[after]), -concat_ranges(-gaps[after], gaps[after])
    days = (late - 0.5 * (calendar.step_days > 1)) * calendar.step_days
    dates = calendar.step_start[group_index] - pd.to_timedelta(days, "D")
    zone = getattr(clock.times, "tz", None)
    dates = dates.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward") if zone else dates
    true = replace(scope, columns=Columns(pd.DataFrame({periods.time_name: dates})), by=None)
    with contextlib.suppress(DepletionError):  # the times are no dates to the formula
        on = true.evaluate_mask(written)
        begins = on & ~np.roll(on, 1) & (late < gaps[group_index])
        np.maximum.at(marks, group_index[begins], 1.0 + late[begins])
    return marks


def _locate_dated_pulses(
    written: Expression, scope: Scope, clock: RowTimes, value: Any
) -> tuple[Array, Array]:
    """Mark the first period that is fished at or after each time."""
    if isinstance(value, Mapping | pd.DataFrame):
        written.fail("Give the times in a list; for each group's own, a condition on its rows.")
    several = np.iterable(value) and not isinstance(value, str)
    moments = [
        _convert_pulse_time(written, moment, clock) for moment in (value if several else [value])
    ]
    given = pd.Series(moments, name=clock.periods.time_name)
    marked, early, idle = np.zeros(clock.periods.n_periods), np.zeros(clock.periods.n_periods), []
    for moment, rank in zip(given, _rank_pulse_times(written, given, clock), strict=True):
        own, share = clock.find_onsets(clock.ranks >= rank, clock.ranks >= 0)
        marked = np.maximum(marked, own * (1 + clock.count_steps_since(moment)))
        early = np.maximum(early, share)
        idle += [] if own.any() else [format_label(moment)]
    if idle and not scope.is_partition:
        written.fail(
            f"No group is fished both before {format_list(idle)} and from then on, so a pulse there "
            "cannot be seen. Correct the time, or drop it until its season has got there."
        )
    return marked, early


def _convert_pulse_time(written: Expression, moment: Any, clock: RowTimes) -> Any:
    """Put a time that has a unit, as "2 week" and "week 2" have, in that of the clock."""
    if isinstance(moment, str):
        stem, count = parse_ordinal(moment) or ("", 0)
        text = moment if is_amount(moment) else f"{count} {stem}"
        unit = parse_amount(text, "pulses").unit if is_amount(text) else None
        if (
            unit is None
            or not unit.is_compatible_with("day")
            or clock.times.dtype.kind not in "iufm"
        ):
            return moment
        if clock.unit is None and stem and stem in str(clock.periods.time_name).casefold():
            return moment
        moment = text
    elif not isinstance(moment, UNIT_TYPES):
        if not is_scalar(moment):
            written.fail("Give the times in one flat list.")
        zone = getattr(moment, "tzinfo", None) and getattr(clock.times, "tz", None)
        return pd.Timestamp(moment).tz_convert(zone) if zone else moment
    given = parse_amount(moment, f"The pulse at {moment}")
    if not given.is_scalar:
        written.fail("Give the times in one flat list.")
    if given.unit is not None and clock.unit is None:
        written.fail(
            f"The pulse at {moment} has a unit, and the times have none to convert it to. Give "
            "time= one with units=, or give the pulse as one of its values."
        )
    number = round(float(given.to(clock.unit)), 9)  # a conversion may land just after the time
    return pd.Timedelta(hours=number) if clock.times.dtype.kind == "m" else number


def _rank_pulse_times(written: Expression, given: pd.Series, clock: RowTimes) -> Array:
    """Give the rank of the first of `times` that is not before each one given."""
    times: Any = clock.times
    if not len(given) or not len(times):
        return np.zeros(len(given), dtype=int)
    column = clock.column
    if column is not None and column.dtype.kind == "O" and not units.is_numeric(column):
        spelled = dict(zip(column, clock.ranks, strict=True))
        if all(moment in spelled for moment in given):
            return np.array([spelled[moment] for moment in given])
    if isinstance(times, pd.CategoricalIndex):
        found = times.categories.get_indexer(pd.Index(given))
        if (found >= 0).all():
            return np.searchsorted(times.codes, found)
    elif given.notna().all() and all(str(moment).strip() for moment in given):
        with contextlib.suppress(DataError):
            order, wanted = rank_time_values(given)
            ours, theirs = (
                _make_times_comparable(times, wanted),
                _make_times_comparable(wanted, times),
            )
            if getattr(wanted, "tz", None) and times.dtype.kind == "M" and times.tz is None:
                warn(
                    "pulses= has a time zone and time= has none, so both are read off the same "
                    "clock. Give both a zone, or neither."
                )
            if ours.dtype.kind == theirs.dtype.kind:
                return np.searchsorted(ours.to_numpy(), theirs.to_numpy())[order]
    like = format_label(times[len(times) // 2])
    if column is not None and times.dtype.kind != "M":
        like = format_label(column.dropna().iloc[-1])
    written.fail(
        f"The times of pulses must be like those of time=, such as {like}. "
        "Put dates in quotes; without time=, periods are numbered from 1."
    )


def _make_times_comparable(times: Any, others: pd.Index) -> pd.Index:
    """Put times in a form that can be compared with `others`.

    Numbers of every type become floats. Moments are in UTC if both have a zone, and otherwise as
    their clocks show them.
    """
    if times.dtype.kind in "iuf":
        # A 32-bit 0.1 is above a 64-bit one, so go by the digits that each was written with.
        return pd.Index(times.to_numpy().astype(str).astype(float))
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp(how="end")
    if getattr(times, "tz", None) is None:
        return times
    return times.tz_convert(None) if getattr(others, "tz", None) else times.tz_localize(None)
