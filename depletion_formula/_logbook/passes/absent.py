"""Passes that have no row, because nobody writes down a catch of nothing."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.panel import Panel
from ..._errors import warn
from ..._numerics.arrays import Array, concat_ranges
from ..._table import names
from ..._table.columns import Columns
from ..._table.constants import GroupValues
from ..._table.groups import Groups
from ..._table.keys import format_group_list
from ..._table.time.numbering import (
    PassRange,
    has_ambiguous_gaps,
    infer_time_kind,
    to_whole_numbers,
)
from ..._table.time.periods import Periods
from .visits import warn_if_visits_merged
from .zeros import CatchSummary, warn_if_zeros_omitted


def get_pass_numbers(column: pd.Series, periods: Periods) -> Array | None:
    """Give each period's number, if the times may be those of passes."""
    if periods.times is None or periods.step is not None or infer_time_kind(column) == "calendar":
        return None
    numbers = to_whole_numbers(periods.times)
    return None if numbers is None else numbers[periods.time_ranks]


@dataclass(frozen=True)
class PassSummary(CatchSummary):
    """What a table shows of how its passes were recorded, with a value for each group."""

    first_pass_number: Array  # the first and last number; 0 if the passes have none
    last_pass_number: Array

    @classmethod
    def from_table(
        cls, columns: Columns, time: Hashable | None, periods: Periods, catches: list[Array]
    ) -> Self:
        """Look at a table's times, if it has any, and its catches."""
        numbers = None if time is None else get_pass_numbers(columns.get_series(time), periods)
        spans = PassRange.from_numbers(
            np.zeros(periods.n_periods, int) if numbers is None else numbers, periods.starts
        )
        catch = periods.sum_by_period(periods.groups.sort(np.sum(catches, axis=0, dtype=float)))
        stated = _has_stated_pass_count(columns, periods, spans.high, periods.lengths)
        ends = CatchSummary.from_catches(catch, periods.starts, stated)
        return cls(**vars(ends), first_pass_number=spans.low, last_pass_number=spans.high)

    def count_passes(self, first: int | None) -> Array:
        """Count each group's passes, with those that have no row if the `first` is known."""
        if first is None:
            return self.n_rows
        counted = np.maximum(self.last_pass_number - first + 1, self.n_rows)
        return np.where(
            PassRange(self.first_pass_number, self.last_pass_number).is_plausible(
                first, self.n_rows
            ),
            counted,
            self.n_rows,
        )


def fill_missing_passes(
    columns: Columns,
    time: Hashable | None,
    periods: Periods,
    catches: list[Array],
    whole: PassSummary | None,
) -> FilledPasses | None:
    """Find the absent passes that can be known, and warn of those that cannot.

    A part of a table brings the survey of the `whole`.
    """
    column = None if time is None else columns.get_series(time)
    own = PassSummary.from_table(columns, time, periods, catches)
    whole, first, completed = whole or own, None, None
    if column is not None and (numbers := get_pass_numbers(column, periods)) is not None:
        named = infer_time_kind(column) == "pass"
        first = PassRange(whole.first_pass_number, whole.last_pass_number).infer_first_pass(named)
        completed = FilledPasses.from_pass_numbers(column, periods, numbers, first)
        if completed and has_ambiguous_gaps(column, whole.n_rows, whole.count_passes(first)):
            filled = np.flatnonzero(completed.periods.lengths > periods.lengths)
            warn(
                f"{column.name!r} was taken to number the passes, and each number that it skips in "
                f"{format_group_list(periods.groups.keys, filled)} was fitted as a pass that caught "
                "nothing. If nothing was fished then, n0 is wrong: number each group's passes 1, "
                "2, 3. If those passes were empty, give each a row with a catch of 0."
            )
    if whole.has_omitted_zeros(passes := whole.count_passes(first)):
        warn_if_zeros_omitted(
            (own.count_passes(first) < passes.max()) & ~own.end_is_stated, periods.groups.keys
        )
    if periods.first_rows is None:
        return completed
    period = periods.groups.unsort(periods.period_index)
    skipped = [*periods.groups.keys, periods.time_name]
    merged = warn_if_visits_merged(
        columns, skipped, period, periods.group_index, periods.groups.keys
    )
    # Single fish, or batches of them, have no reason to come in equal numbers of rows.
    if not merged and periods.step is None and np.mean(catches[0] == 1) < 0.5:
        _warn_if_row_counts_decline(columns, periods)
    return completed


def _has_stated_pass_count(columns: Columns, periods: Periods, *lengths: Array) -> Array:
    """Mark the groups whose number of passes a column gives, which shows that none is lost."""
    stated = np.zeros(len(periods.starts), dtype=bool)
    if all((each == each[:1]).all() for each in lengths):
        return stated
    codes = periods.groups.codes
    for name, column in columns.frame.items():
        if column.dtype.kind in "iuf":
            values = units.get_magnitudes(column)
            for each in lengths:
                same = values == each[codes]
                if same.all() or names.is_pass_count_name(name):
                    stated[codes[same]] = True
    return stated


def _may_combine_sites(columns: Columns, groups: Groups) -> bool:
    """Tell whether a group's rows may be several sites, and not the species or sizes at one."""
    codes, size = groups.codes, len(groups.keys)

    def varies(kind: Callable[[object], bool]) -> bool:
        named = map(columns.get_series, filter(kind, columns.names))
        return any(GroupValues.values_if_constant(column, codes, size) is None for column in named)

    if varies(names.is_place_name) or varies(names.is_occasion_name):
        return True
    return not (any(map(names.is_occasion_name, groups.keys)) or varies(names.is_category_name))


def _warn_if_row_counts_decline(columns: Columns, periods: Periods) -> None:
    rows = periods.sum_by_period(np.ones(periods.groups.n_rows))
    fewer = rows[periods.starts + periods.lengths - 1] < rows[periods.starts]
    if fewer.any() and _may_combine_sites(columns, periods.groups):
        warn(
            "Rows of one pass were added up, and the last pass has fewer than the first in "
            f"{format_group_list(periods.groups.keys, np.flatnonzero(fewer))}. That is right if the "
            "others caught nothing. If they are sites that had fewer passes, n0 is too low: "
            "add the site to by=."
        )


@dataclass(frozen=True)
class FilledPasses:
    """Periods with the absent passes put in, and where the recorded ones now lie."""

    periods: Periods
    recorded_index: Array

    @classmethod
    def from_pass_numbers(
        cls, column: pd.Series, periods: Periods, numbers: Array, first: int | None
    ) -> Self | None:
        """Make room for every pass from the `first` on; None if there is no need."""
        spans, keys = PassRange.from_numbers(numbers, periods.starts), periods.groups.keys
        if first is None:
            gapped = np.flatnonzero(spans.high - spans.low >= periods.lengths)
            if len(gapped) and infer_time_kind(column) == "pass":
                _warn_gaps_not_filled(column, keys, gapped)
            return None
        if len(early := np.flatnonzero(spans.low < first)):
            warn(
                f"{column.name!r} starts at 0 in {format_group_list(keys, early)}, and at 1 elsewhere. "
                "Those rows are taken as a first pass; if they are none, filter them out."
            )
        believable = spans.is_plausible(first, periods.lengths)
        if not believable.all():
            _warn_gaps_not_filled(column, keys, np.flatnonzero(~believable))
        low = np.minimum(spans.low, first)
        lengths = np.where(believable, spans.high - low + 1, periods.lengths)
        if (lengths == periods.lengths).all():
            return None
        starts, group_index = np.cumsum(lengths) - lengths, periods.group_index
        as_given = np.arange(periods.n_periods) - periods.starts[group_index]
        places = starts[group_index] + np.where(
            believable[group_index], numbers - low[group_index], as_given
        )
        every = concat_ranges(low, lengths)
        every[places] = numbers
        ranks, times = pd.factorize(every, sort=True)
        filled = replace(
            periods, starts=starts, n_periods=len(every), times=pd.Index(times), time_ranks=ranks
        )
        return cls(filled, places)

    def insert_zero_catches(self, panel: Panel) -> Panel:
        """Give the absent passes a catch of zero, up to each group's last recorded one."""
        periods = self.periods
        last = np.maximum.reduceat(np.where(panel.used, self.recorded_index, -1), panel.starts)
        fished = np.arange(periods.n_periods) <= np.repeat(last, periods.lengths)
        removals, catch = np.where(fished, 0.0, np.nan), np.zeros(periods.n_periods)
        removals[self.recorded_index], catch[self.recorded_index] = panel.removals, panel.catch
        fished[self.recorded_index] = panel.used
        none = np.empty((0, periods.n_periods))
        return Panel(periods.starts, periods.lengths, catch, 1.0 * fished, removals, fished, none)


def _warn_gaps_not_filled(column: pd.Series, keys: pd.DataFrame, groups: Array) -> None:
    warn(
        f"{column.name!r} does not count passes from 1 in {format_group_list(keys, groups)}, so no "
        "empty pass was put in a gap there. Renumber the passes, or give each one a row."
    )
