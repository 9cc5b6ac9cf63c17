"""Did experiments end early, or were their last, empty passes never written down?

Let r be the ratio of one pass's catch to that of the pass before. Of T animals caught in
K passes, none comes after pass k with probability ((1 - r^k) / (1 - r^K))^T. That gives
two signs of zeros left out, either of which is enough:

- The groups that end early are those that would have caught nothing more. This is set
  against lengths that have nothing to do with the catch, as a ratio of likelihoods.
- Far fewer groups end in a zero than should.

Passes that have no row, because nobody writes down a catch of nothing.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import pdtr

from .. import _units as units
from .._core.panel import Panel
from .._frames.columns import Columns
from .._frames.group_values import GroupValues
from .._frames.groups import Groups, format_group_list
from .._frames.name_heuristics import (
    is_category_name,
    is_occasion_name,
    is_pass_count_name,
    is_place_name,
)
from .._frames.periods import Periods
from .._frames.time_column import (
    MAX_PLAUSIBLE_PASSES,
    PassRange,
    has_ambiguous_gaps,
    infer_time_kind,
    to_whole_numbers,
)
from .._messages import warn
from .._numerics.arrays import Array, concat_ranges
from .merged_visits import warn_if_visits_merged

_MIN_LIKELIHOOD_RATIO = 3  # of the likelihoods, from which on zeros seem to be left out
_MIN_EMPTY_PASS_PROB = (
    0.2  # a probability of empty passes that is enough where no zero at all is written
)
_RECORDED_ZERO_PENALTY = 0.25  # what each group with a written zero multiplies that ratio by
_ZERO_TEST_ALPHA = 0.01  # of the test for too few zeros


@dataclass(frozen=True)
class CatchSummary:
    """How each group's passes end. All are whole numbers, so that Dask can carry them."""

    n_rows: Array
    total_catch: Array
    first_catch: Array  # the catch of its first row
    last_catch: Array
    has_zero: Array  # whether any of its catches is written as zero
    end_is_stated: Array  # whether the table says that it ended there

    @classmethod
    def from_catches(cls, catch: Array, starts: Array, stated: Array | bool = False) -> Self:
        """Take the catches of groups that lie end to end. A last blank is a pass not fished."""
        rows = np.diff(starts, append=len(catch))
        group_index, known = np.repeat(np.arange(len(starts)), rows), np.nan_to_num(catch)
        total, zeros = (np.bincount(group_index, v, len(starts)) for v in (known, catch == 0))
        ends = starts + rows - 1
        counts = (v.astype(np.int64) for v in (total, known[starts], known[ends], zeros > 0))
        total, first, last, zero = counts
        return cls(rows, total, first, last, zero, np.isnan(catch[ends]) | stated)

    def has_omitted_zeros(self, passes: Array) -> bool:
        """Tell whether empty last passes seem to be left out, given the number of each last."""
        open_ = self.end_is_stated == 0
        if not (open_ & (passes < passes.max(initial=0))).any():
            return False
        zeros = (self.has_zero > 0)[open_].sum()
        if (passes > self.n_rows)[open_].sum() > zeros:  # those before the last are left out
            return True
        later, earlier = (
            (self.total_catch - self.first_catch)[open_],
            (self.total_catch - self.last_catch)[open_],
        )
        k, total = passes[open_], self.total_catch[open_]
        r = np.clip((later.sum() + 1) / (earlier.sum() + 2), 0.05, 0.9)
        could = (k > 1) & (total > 0)
        expected = (((1 - r ** (k - 1)) / (1 - r**k)) ** total)[could].sum()
        if pdtr((could & (self.last_catch[open_] == 0)).sum(), expected) < _ZERO_TEST_ALPHA:
            return True
        # A few sites may have had an extra pass, so try each length as the usual one.
        for usual in np.unique(passes)[1:][-MAX_PLAUSIBLE_PASSES:]:
            ends = np.minimum(k, usual)
            counts = np.unique(np.minimum(passes, usual), return_counts=True)[1]
            by_design = counts @ np.log(counts / len(passes)) * open_.mean()
            left_out = total @ np.log((1 - r**ends) / (1 - r**usual)) + zeros * np.log(
                _RECORDED_ZERO_PENALTY
            )
            least = np.log(_MIN_LIKELIHOOD_RATIO) + by_design
            if (ends < usual).any() and left_out > (
                least if zeros else min(least, np.log(_MIN_EMPTY_PASS_PROB))
            ):
                return True
        return False


def warn_if_missing_means_zero(table: Array, keys: pd.DataFrame) -> None:
    """Warn of a pivot, a row a group, whose last blanks seem to stand for zeros."""
    known = ~np.isnan(table)
    passes = (known * np.arange(1, table.shape[1] + 1)).max(axis=1, initial=0)
    rows = known.sum(axis=1)[passes > 0]
    if CatchSummary.from_catches(table[known], np.cumsum(rows) - rows).has_omitted_zeros(
        passes[passes > 0]
    ):
        warn_if_zeros_omitted((passes > 0) & (passes < passes.max()), keys)


def warn_if_zeros_omitted(short: Array, keys: pd.DataFrame) -> None:
    """Warn of the experiments that end early, in a table that seems to lack its zeros."""
    if short.any():
        warn(
            f"Some groups end at an earlier pass than others "
            f"({format_group_list(keys, np.flatnonzero(short))}), as if catches of zero were left out. "
            "If so, n0 is too high or missing: put them in with .depletion.tally(). If those "
            "passes were not fished, say so in a column n_passes."
        )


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
                if same.all() or is_pass_count_name(name):
                    stated[codes[same]] = True
    return stated


def _may_combine_sites(columns: Columns, groups: Groups) -> bool:
    """Tell whether a group's rows may be several sites, and not the species or sizes at one."""
    codes, size = groups.codes, len(groups.keys)

    def varies(kind: Callable[[object], bool]) -> bool:
        named = map(columns.get_series, filter(kind, columns.names))
        return any(GroupValues.values_if_constant(column, codes, size) is None for column in named)

    if varies(is_place_name) or varies(is_occasion_name):
        return True
    return not (any(map(is_occasion_name, groups.keys)) or varies(is_category_name))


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
