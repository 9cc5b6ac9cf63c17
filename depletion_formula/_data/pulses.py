"""Find the periods in which pulses of recruits arrive, for the formula option ``pulses=``.

The option takes one of three forms:

- A number, such as ``pulses=2``. The model searches for the dates of that many pulses.
- A list of times. Each pulse goes in the first period that was fished at or after its time.
- A condition on the rows, such as ``pulses=moulting``. A pulse arrives wherever the condition
  changes from false to true.

A pulse in a group's first period is ignored, because its animals are part of the initial stock.

Two arrays describe pulses at known times, each with one value per period:

=================  ==============================================================================
``pulse_marks``    0 for a period without a pulse. Otherwise 1, plus the number of steps since the
                   pulse if the pulse arrived during a step that was not fished.
``effort_before``  The fraction of the period's effort that was spent before its pulse. It can be
                   positive only if ``freq=`` has put several dates into one period.
=================  ==============================================================================
"""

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
from .._messages import DataError, DepletionError, arg, format_list, warn
from .._numerics.arrays import Array, concat_ranges, forward_fill_index, safe_divide
from .options import UNIT_TYPES, is_amount, parse_amount

_MAX_SEARCHED_PULSES = 6
_MAX_DATED_PULSES = 60
# A fraction of a step that is ignored in rounding up, because some months are longer than average.
_STEP_TOLERANCE = 0.1


def locate_pulses(
    expression: Expression, scope: Scope, periods: Periods, time: Hashable | None, effort: Array
) -> ModelInputs:
    """Read ``pulses=``, and return the number of pulses and any known periods of arrival.

    `effort` has one value per row, in the table's order. The result sets only `max_pulses`,
    `pulse_marks` and `effort_before_pulse`.
    """
    quantity = scope.evaluate(expression)
    value = strip_unit(quantity)
    has_unit = (
        isinstance(quantity, UNIT_TYPES) and parse_amount(quantity, "pulses").unit is not None
    )
    if not has_unit and isinstance(value, int | float | np.number | np.bool_):
        if isinstance(value, bool | np.bool_):
            expression.fail("Say how many pulses to search for, as in pulses=1.")
        if value not in range(_MAX_SEARCHED_PULSES + 1):
            expression.fail(
                f"A single number says how many pulses to search for, up to {_MAX_SEARCHED_PULSES}"
                f". For a pulse at a known time, give a list, as in pulses=[{expression.text}]."
            )
        return ModelInputs(max_pulses=int(value))
    if not periods.n_periods:
        return ModelInputs()

    row_times = RowTimes.from_columns(scope.columns, periods, time, effort)
    columns_read = {scope.columns.find(name) for name in expression.variable_names} - {None}
    if (columns_read and not expression.is_list) or is_bool_dtype(getattr(value, "dtype", object)):
        is_true, has_value = _evaluate_pulse_condition(expression, scope, value)
        pulse_marks, effort_before = row_times.find_onsets(is_true, has_value)
        # A condition on time alone can also be evaluated on dates that have no row.
        if time is not None and columns_read == {scope.columns.find(time)}:
            pulse_marks = np.maximum(
                pulse_marks, _find_pulses_in_gaps(expression, scope, row_times)
            )
        if not (pulse_marks.any() or scope.is_partition):
            expression.fail(
                "This condition turns true nowhere after a group's first period, so there is no "
                "pulse. Correct the condition, or drop pulses=."
            )
    else:
        pulse_marks, effort_before = _locate_dated_pulses(expression, scope, row_times, quantity)

    n_pulses = np.add.reduceat(pulse_marks > 0, periods.starts)
    if n_pulses.max() > _MAX_DATED_PULSES:
        expression.fail(
            f"This makes {n_pulses.max()} pulses in a group, and the maximum is "
            f"{_MAX_DATED_PULSES}. For steady arrivals, use recruits=."
        )
    if scope.is_partition and len(without_pulse := np.flatnonzero(n_pulses == 0)):
        warn("group-without-pulse", groups=format_group_list(periods.groups.keys, without_pulse))
    return ModelInputs(
        max_pulses=int(n_pulses.max()),
        pulse_marks=1.0 * pulse_marks,
        effort_before_pulse=effort_before if effort_before.any() else None,
    )


@dataclass(frozen=True)
class _StepCalendar:
    """The time steps into which ``freq=`` has divided the dates.

    Attributes
    ----------
    step_start : DatetimeIndex
        The start of each period's step.
    step_gaps : ndarray of int
        The number of steps since the previous period, or 0 for a group's first period.
    step_days : float
        The length of a step, in days.
    """

    step_start: pd.DatetimeIndex
    step_gaps: Array
    step_days: float


@dataclass(frozen=True)
class RowTimes:
    """The time of each row, before ``freq=`` aggregates the rows into periods.

    Attributes
    ----------
    periods : Periods
        The periods into which the rows are aggregated.
    column : Series or None
        The time column, or None if the rows of each group are simply numbered.
    ranks : ndarray of int
        Each row's position in `times`, in the table's order, or -1 if its time is missing.
    times : Index
        The distinct times, in order.
    effort : ndarray
        Each row's effort, in the table's order.
    """

    periods: Periods
    column: pd.Series | None
    ranks: Array
    times: pd.Index
    effort: Array

    @classmethod
    def from_columns(
        cls, columns: Columns, periods: Periods, time: Hashable | None, effort: Array
    ) -> Self:
        """Read the column `time`, or number each group's rows from 1 if `time` is None."""
        if time is not None:
            column = columns.get_series(time)
            return cls(periods, column, *rank_times(columns, column), effort)
        groups = periods.groups
        ranks = groups.unsort(np.arange(groups.n_rows) - np.repeat(groups.starts, groups.lengths))
        return cls(periods, None, ranks, pd.Index(np.arange(ranks.max() + 1) + 1), effort)

    @cached_property
    def unit(self) -> units.Unit | None:
        """The unit of the times, as declared or as implied by a label or name such as "week"."""
        if self.times.dtype.kind == "m":
            return units.get_registry().hour
        if self.column is None or self.times.dtype.kind not in "iuf":
            return None
        if (unit := units.get_unit(self.column)) is not None:
            return unit
        word, _ = parse_ordinal(str(self.column.dropna().iloc[0])) or ("", 0)
        calendar_part = infer_calendar_part(word) or infer_calendar_part(self.column.name)
        return None if calendar_part in (None, "date") else units.parse_quantity(calendar_part)[1]

    @property
    def numeric_times(self) -> Array:
        """Each row's time as a number, or NaN if it is missing."""
        return np.append(times_to_numbers(self.times), np.nan)[self.ranks]

    @cached_property
    def calendar(self) -> _StepCalendar | None:
        """The periods' time steps, or None unless ``freq=`` made them."""
        periods = self.periods
        if (
            periods.times is None
            or periods.step is None
            or not isinstance(periods.step_days, float)
        ):
            return None
        step_gaps = np.diff(periods.step, prepend=0)
        step_gaps[periods.starts] = 0
        step_start = pd.DatetimeIndex(periods.times)[np.asarray(periods.time_ranks)]
        return _StepCalendar(step_start, step_gaps, periods.step_days)

    def compute_accrual(self) -> Array | None:
        """Return `ModelInputs.recruit_accrual`, or None unless some step holds several dates.

        Steady recruits keep arriving between the dates of a step. A date's *phase* is the fraction
        of its step that has passed. The result has shape (2, n_periods). Its first row is the phase
        of a step's last date minus that of the previous period. Its second row is the phase of the
        last date minus the mean phase of the period's rows, weighted by effort.
        """
        if (calendar := self.calendar) is None:
            return None
        periods = self.periods
        sort, sum_by_period = periods.groups.sort, periods.sum_by_period
        dates = times_to_dates(self.times, periods.time_name, "freq")[sort(self.ranks)]
        step_start = calendar.step_start[periods.period_index]
        phase = np.asarray((dates - step_start) / pd.Timedelta(days=calendar.step_days)).clip(0, 1)

        # A group that never has two dates in one step needs no adjustment.
        row_group = periods.group_index[periods.period_index]
        by_step = pd.Series(phase).groupby([row_group, step_start])
        is_adjusted = (by_step.transform("nunique") > 1).groupby(row_group).transform("any")
        last_phase = by_step.transform("max").to_numpy() * is_adjusted.to_numpy()
        phase = phase * is_adjusted.to_numpy()

        last_phase = safe_divide(sum_by_period(last_phase), sum_by_period(np.ones(len(phase))))
        phase_change = np.diff(last_phase, prepend=0)
        phase_change[periods.starts] = last_phase[periods.starts]
        effort = np.nan_to_num(sort(self.effort))
        mean_phase = safe_divide(sum_by_period(phase * effort), sum_by_period(effort))
        return np.array([phase_change, last_phase - mean_phase]) if last_phase.any() else None

    def count_steps_since(self, pulse_time: Any) -> Array | float:
        """Count the steps from a date to each period, up to the unfished steps before that period.

        The count is 0 without ``freq=``, because the unfished steps are then unknown.
        """
        if (calendar := self.calendar) is not None:
            with contextlib.suppress(DataError):
                _, times = rank_time_values(pd.Series([pulse_time]))
                date = times_to_dates(times, "pulses", "freq")[0]
                elapsed = (calendar.step_start - date) / pd.Timedelta(days=calendar.step_days)
                steps = np.ceil(np.asarray(elapsed) - _STEP_TOLERANCE)
                return np.clip(steps, 0, np.maximum(calendar.step_gaps - 1, 0))
        return 0.0

    def find_onsets(self, is_true: Array, has_value: Array) -> tuple[Array, Array]:
        """Find the time steps at which a condition changes from false to true.

        Parameters
        ----------
        is_true, has_value : ndarray of bool, shape (n_rows,)
            Whether the condition is true on each row, and whether it has a value there. The
            condition holds in a step if it is true on any row of that step.

        Returns
        -------
        has_onset : ndarray of bool, shape (n_periods,)
            True for the first period of each such step.
        effort_before : ndarray, shape (n_periods,)
            The fraction of each period's effort that was spent before the onset.
        """
        periods, sort = self.periods, self.periods.groups.sort
        # Several periods share a step if there are fleets.
        starts_step = np.ones(periods.n_periods, dtype=bool)
        if periods.step is not None:
            starts_step[1:] = np.diff(periods.step) != 0
            starts_step[periods.starts] = True
        row_step = (np.cumsum(starts_step) - 1)[periods.period_index]
        step_first_rows = find_run_starts(row_step)
        first_steps = row_step[periods.groups.starts]
        ranks = sort(self.ranks)
        onset_rank = np.minimum.reduceat(np.where(sort(is_true), ranks, np.inf), step_first_rows)

        # A step without a value, such as a closed day, keeps the state of the step before.
        step_has_value = np.logical_or.reduceat(sort(has_value), step_first_rows)
        step_has_value[first_steps] = True
        step_is_true = np.isfinite(onset_rank)[forward_fill_index(step_has_value)]
        turns_true = step_is_true & ~np.roll(step_is_true, 1)
        turns_true[first_steps] = False  # animals that arrive in the first step are part of n0
        has_onset = np.zeros(periods.n_periods, dtype=bool)
        has_onset[starts_step] = turns_true

        effort = np.nan_to_num(sort(self.effort))
        is_before = turns_true[row_step] & (ranks < onset_rank[row_step])
        effort_before = periods.sum_by_period(effort * is_before)
        return has_onset, safe_divide(effort_before, periods.sum_by_period(effort))


def _evaluate_pulse_condition(
    expression: Expression, scope: Scope, value: object
) -> tuple[Array, Array]:
    """Return masks of the rows where a condition is true, and where it is not missing."""
    values = scope.broadcast_to_rows(value)
    is_zero_or_one = values.dtype.kind in "iuf" and values.dropna().isin([0, 1]).all()
    is_true = np.asarray(values == 1) if is_zero_or_one else scope.evaluate_mask(expression)
    return is_true, values.notna().to_numpy()


def _find_pulses_in_gaps(expression: Expression, scope: Scope, row_times: RowTimes) -> Array:
    """Return the pulse marks for a condition on dates that turns true during unfished steps."""
    periods = row_times.periods
    pulse_marks = np.zeros(periods.n_periods)
    if (calendar := row_times.calendar) is None:
        return pulse_marks
    gaps = calendar.step_gaps
    if not len(after_gap := np.flatnonzero(gaps > 1)):
        return pulse_marks

    # List the steps of each gap, beginning with the fished step that precedes it.
    next_period = np.repeat(after_gap, gaps[after_gap])
    steps_back = -concat_ranges(-gaps[after_gap], gaps[after_gap])
    # A step longer than a day is represented by its middle, because months vary in length.
    days_back = (steps_back - 0.5 * (calendar.step_days > 1)) * calendar.step_days
    dates = calendar.step_start[next_period] - pd.to_timedelta(days_back, "D")
    if zone := getattr(row_times.times, "tz", None):
        dates = dates.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")

    gap_scope = replace(scope, columns=Columns(pd.DataFrame({periods.time_name: dates})), by=None)
    with contextlib.suppress(DepletionError):  # the condition may not treat the times as dates
        is_true = gap_scope.evaluate_mask(expression)
        turns_true = is_true & ~np.roll(is_true, 1) & (steps_back < gaps[next_period])
        np.maximum.at(pulse_marks, next_period[turns_true], 1.0 + steps_back[turns_true])
    return pulse_marks


def _locate_dated_pulses(
    expression: Expression, scope: Scope, row_times: RowTimes, value: Any
) -> tuple[Array, Array]:
    """Return ``pulse_marks`` and ``effort_before`` for one time or a list of times."""
    if isinstance(value, Mapping | pd.DataFrame):
        expression.fail(
            "Give the times in a list. If they differ between groups, give a condition on the rows."
        )
    periods = row_times.periods
    values = value if np.iterable(value) and not isinstance(value, str) else [value]
    pulse_times = pd.Series(
        [_convert_pulse_time(expression, item, row_times) for item in values],
        name=periods.time_name,
    )
    pulse_ranks = _rank_pulse_times(expression, pulse_times, row_times)

    pulse_marks = np.zeros(periods.n_periods)
    effort_before = np.zeros(periods.n_periods)
    undetectable = []
    for pulse_time, rank in zip(pulse_times, pulse_ranks, strict=True):
        has_onset, fraction = row_times.find_onsets(row_times.ranks >= rank, row_times.ranks >= 0)
        steps_since = row_times.count_steps_since(pulse_time)
        pulse_marks = np.maximum(pulse_marks, has_onset * (1 + steps_since))
        effort_before = np.maximum(effort_before, fraction)
        if not has_onset.any():
            undetectable.append(format_label(pulse_time))
    if undetectable and not scope.is_partition:
        expression.fail(
            f"No group is fished both before {format_list(undetectable)} and from then on, so a "
            "pulse at that time cannot be seen. Correct the time, or leave it out until the season "
            "has reached it."
        )
    return pulse_marks, effort_before


def _convert_pulse_time(expression: Expression, pulse_time: Any, row_times: RowTimes) -> Any:
    """Convert a time such as "2 week" or "week 2" to the unit, or time zone, of the rows' times."""
    not_flat = "Give the times in one flat list."
    if isinstance(pulse_time, str):
        word, count = parse_ordinal(pulse_time) or ("", 0)
        text = pulse_time if is_amount(pulse_time) else f"{count} {word}"
        unit = parse_amount(text, "pulses").unit if is_amount(text) else None
        if (
            unit is None
            or not unit.is_compatible_with("day")
            or row_times.times.dtype.kind not in "iufm"
        ):
            return pulse_time
        # The word may only repeat part of the time column's name, and then it is just a label.
        if row_times.unit is None and word and word in str(row_times.periods.time_name).casefold():
            return pulse_time
        pulse_time = text
    elif not isinstance(pulse_time, UNIT_TYPES):
        if not is_scalar(pulse_time):
            expression.fail(not_flat)
        zone = getattr(pulse_time, "tzinfo", None) and getattr(row_times.times, "tz", None)
        return pd.Timestamp(pulse_time).tz_convert(zone) if zone else pulse_time

    amount = parse_amount(pulse_time, f"The pulse at {pulse_time}")
    if not amount.is_scalar:
        expression.fail(not_flat)
    if amount.unit is not None and row_times.unit is None:
        expression.fail(
            f"The pulse at {pulse_time} has a unit, but the times have no unit to convert it to. "
            f"Declare the unit of the time column with {arg('units')}, or give the pulse as one of "
            "that column's values."
        )
    # Without rounding, a conversion could land just after the time that is meant.
    number = round(float(amount.to(row_times.unit)), 9)
    return pd.Timedelta(hours=number) if row_times.times.dtype.kind == "m" else number


def _rank_pulse_times(expression: Expression, pulse_times: pd.Series, row_times: RowTimes) -> Array:
    """Return, for each pulse, the rank of the first time in the table that is not before it."""
    times: Any = row_times.times
    if not len(pulse_times) or not len(times):
        return np.zeros(len(pulse_times), dtype=int)
    column = row_times.column
    if column is not None and column.dtype.kind == "O" and not units.is_numeric(column):
        rank_by_label = dict(zip(column, row_times.ranks, strict=True))
        if all(label in rank_by_label for label in pulse_times):
            return np.array([rank_by_label[label] for label in pulse_times])
    if isinstance(times, pd.CategoricalIndex):
        codes = times.categories.get_indexer(pd.Index(pulse_times))
        if (codes >= 0).all():
            return np.searchsorted(times.codes, codes)
    elif pulse_times.notna().all() and all(str(label).strip() for label in pulse_times):
        with contextlib.suppress(DataError):
            order, distinct_pulses = rank_time_values(pulse_times)
            table_axis = _make_times_comparable(times, distinct_pulses)
            pulse_axis = _make_times_comparable(distinct_pulses, times)
            if (
                getattr(distinct_pulses, "tz", None)
                and times.dtype.kind == "M"
                and times.tz is None
            ):
                warn("pulse-time-zone")
            if table_axis.dtype.kind == pulse_axis.dtype.kind:
                return np.searchsorted(table_axis.to_numpy(), pulse_axis.to_numpy())[order]

    example = format_label(times[len(times) // 2])
    if column is not None and times.dtype.kind != "M":
        example = format_label(column.dropna().iloc[-1])
    expression.fail(
        f"The times of pulses must be like those of {arg('time')}, such as {example}. Put dates in "
        f"quotes. Without {arg('time')}, the periods are numbered from 1."
    )


def _make_times_comparable(times: Any, others: pd.Index) -> pd.Index:
    """Return `times` in a form that can be compared with `others`.

    Numbers of every type become floats. Timestamps are converted to UTC if both sets have a time
    zone. Otherwise any time zone is dropped, which leaves the local clock time.
    """
    if times.dtype.kind in "iuf":
        # A 32-bit 0.1 is greater than a 64-bit 0.1, so convert through the decimal digits.
        return pd.Index(times.to_numpy().astype(str).astype(float))
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp(how="end")
    if getattr(times, "tz", None) is None:
        return times
    return times.tz_convert(None) if getattr(others, "tz", None) else times.tz_localize(None)
