"""Find removal passes that have no row, because a catch of zero was not written down.

If the passes are numbered, a gap in the numbers reveals an empty pass, and `FilledPasses` inserts
it. An empty *last* pass leaves no gap, so it looks the same as an experiment that ended early.
Omitting that zero makes the abundance estimate too high. It cannot be restored, but
`CatchSummary.has_omitted_zeros` decides whether to warn, by a heuristic that is the package's own.

Suppose that each pass is expected to catch r times as much as the pass before. If T animals are
caught in K passes, the probability that none is caught after pass k is

    ((1 - r^k) / (1 - r^K))^T.

This gives two signs of omitted zeros, and either is enough for a warning:

- Far fewer groups end with a catch of zero than expected, by a Poisson test.
- The groups that end early are those that would probably have caught nothing more. A likelihood
  ratio compares this explanation with numbers of passes that are unrelated to the catch.

======  ====================  ===============================================================
Symbol  Name in the code      Meaning
======  ====================  ===============================================================
r       ``r``                 Ratio of successive catches, pooled over the groups.
T       ``total``             A group's total catch.
k       ``k``, ``k_capped``   A group's last recorded pass.
K       ``usual_passes``      A candidate for the number of passes that were really fished.
======  ====================  ===============================================================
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

# The likelihood ratio in favour of omitted zeros above which a warning is issued.
_MIN_LIKELIHOOD_RATIO = 3
# Each group that does record a zero multiplies that ratio by this factor.
_RECORDED_ZERO_PENALTY = 0.25
# If no zero is recorded at all, it is enough that the absent passes are this likely to be empty.
_MIN_EMPTY_PASS_PROB = 0.2
# The significance level of the Poisson test for too few final zeros.
_ZERO_TEST_ALPHA = 0.01


def fill_missing_passes(
    columns: Columns,
    time: Hashable | None,
    periods: Periods,
    catches: list[Array],
    table_summary: PassSummary | None,
) -> FilledPasses | None:
    """Insert the absent passes that the pass numbers reveal, and warn about any others.

    Parameters
    ----------
    columns : Columns
        The user's table.
    time : column name or None
        The column that orders the passes.
    periods : Periods
        The passes that have rows.
    catches : list of ndarray, each with shape (n_rows,)
        The catches of each category, in the order of the table.
    table_summary : PassSummary or None
        The summary of the whole table, if `columns` is only one partition of it.

    Returns
    -------
    FilledPasses or None
        The completed passes, or None if no pass was inserted.
    """
    keys = periods.groups.keys
    column = None if time is None else columns.get_series(time)
    summary = PassSummary.from_table(columns, time, periods, catches)
    table_summary = table_summary or summary
    first_pass = None
    filled = None
    if column is not None and (numbers := _get_pass_numbers(column, periods)) is not None:
        pass_range = PassRange(table_summary.first_pass_number, table_summary.last_pass_number)
        first_pass = pass_range.infer_first_pass(infer_time_kind(column) == "pass")
        filled = FilledPasses.from_pass_numbers(column, periods, numbers, first_pass)
        if filled and has_ambiguous_gaps(
            column, table_summary.n_rows, table_summary.count_passes(first_pass)
        ):
            lengthened = np.flatnonzero(filled.periods.lengths > periods.lengths)
            warn("pass-gaps-filled", column=column.name, groups=format_group_list(keys, lengthened))

    n_passes = table_summary.count_passes(first_pass)
    if table_summary.has_omitted_zeros(n_passes):
        ends_early = summary.count_passes(first_pass) < n_passes.max()
        _warn_if_zeros_omitted(ends_early & ~summary.end_is_stated, keys)

    if periods.first_rows is not None:  # some passes have several rows
        period = periods.groups.unsort(periods.period_index)
        used_names = [*keys, periods.time_name]
        has_warned = warn_if_visits_merged(columns, used_names, period, periods.group_index, keys)
        # If the rows are mostly single fish, later passes are bound to have fewer rows.
        if not has_warned and periods.step is None and np.mean(catches[0] == 1) < 0.5:
            _warn_if_row_counts_decline(columns, periods)
    return filled


def warn_if_missing_means_zero(table: Array, keys: pd.DataFrame) -> None:
    """Warn if the missing values that end the rows of a pivot table seem to stand for zeros.

    `table` holds the catches, with shape (n_groups, n_passes).
    """
    is_recorded = ~np.isnan(table)
    last_pass = (is_recorded * np.arange(1, table.shape[1] + 1)).max(axis=1, initial=0)
    was_fished = last_pass > 0
    n_recorded = is_recorded.sum(axis=1)[was_fished]
    summary = CatchSummary.from_catches(table[is_recorded], np.cumsum(n_recorded) - n_recorded)
    if summary.has_omitted_zeros(last_pass[was_fished]):
        _warn_if_zeros_omitted(was_fished & (last_pass < last_pass.max()), keys)


@dataclass(frozen=True)
class CatchSummary:
    """The statistics from which omitted zeros are detected, with one value per group.

    All the values are whole numbers, so that Dask can collect them in one table of integers.

    Attributes
    ----------
    n_rows : ndarray
        The number of recorded passes.
    total_catch, first_catch, last_catch : ndarray
        The catch of all the recorded passes, of the first and of the last.
    has_zero : ndarray
        Whether any catch is recorded as zero.
    end_is_stated : ndarray
        Whether the table says that no further pass was fished.
    """

    n_rows: Array
    total_catch: Array
    first_catch: Array
    last_catch: Array
    has_zero: Array
    end_is_stated: Array

    @classmethod
    def from_catches(cls, catch: Array, starts: Array, stated: Array | bool = False) -> Self:
        """Summarise the catches of groups that lie end to end and begin at `starts`.

        `stated` marks the groups whose number of passes is known. A missing last catch also states
        where a group ended, because it records a pass that was not fished.
        """
        n_groups = len(starts)
        n_rows = np.diff(starts, append=len(catch))
        group_index = np.repeat(np.arange(n_groups), n_rows)
        ends = starts + n_rows - 1
        catch_or_zero = np.nan_to_num(catch)
        return cls(
            n_rows=n_rows,
            total_catch=np.bincount(group_index, catch_or_zero, n_groups).astype(np.int64),
            first_catch=catch_or_zero[starts].astype(np.int64),
            last_catch=catch_or_zero[ends].astype(np.int64),
            has_zero=(np.bincount(group_index, catch == 0, n_groups) > 0).astype(np.int64),
            end_is_stated=np.isnan(catch[ends]) | stated,
        )

    def has_omitted_zeros(self, passes: Array) -> bool:
        """Return whether empty last passes seem to be omitted, by the module's two tests.

        `passes` is the number of each group's last recorded pass, with shape (n_groups,).
        """
        unstated = self.end_is_stated == 0
        if not (unstated & (passes < passes.max(initial=0))).any():
            return False
        n_with_zero = (self.has_zero > 0)[unstated].sum()
        # If earlier empty passes are more often skipped than recorded, so are the last ones.
        if (passes > self.n_rows)[unstated].sum() > n_with_zero:
            return True

        k = passes[unstated]
        total = self.total_catch[unstated]
        after_first = (self.total_catch - self.first_catch)[unstated]
        before_last = (self.total_catch - self.last_catch)[unstated]
        r = np.clip((after_first.sum() + 1) / (before_last.sum() + 2), 0.05, 0.9)

        informative = (k > 1) & (total > 0)
        expected_zeros = (((1 - r ** (k - 1)) / (1 - r**k)) ** total)[informative].sum()
        observed_zeros = (informative & (self.last_catch[unstated] == 0)).sum()
        if pdtr(observed_zeros, expected_zeros) < _ZERO_TEST_ALPHA:
            return True

        # A few sites may have had an extra pass, so try each length as the usual number of passes.
        for usual_passes in np.unique(passes)[1:][-MAX_PLAUSIBLE_PASSES:]:
            k_capped = np.minimum(k, usual_passes)
            counts = np.unique(np.minimum(passes, usual_passes), return_counts=True)[1]
            loglik_by_design = counts @ np.log(counts / len(passes)) * unstated.mean()
            penalty = n_with_zero * np.log(_RECORDED_ZERO_PENALTY)
            loglik_omitted = total @ np.log((1 - r**k_capped) / (1 - r**usual_passes)) + penalty
            threshold = np.log(_MIN_LIKELIHOOD_RATIO) + loglik_by_design
            if not n_with_zero:
                threshold = min(threshold, np.log(_MIN_EMPTY_PASS_PROB))
            if (k_capped < usual_passes).any() and loglik_omitted > threshold:
                return True
        return False


@dataclass(frozen=True)
class PassSummary(CatchSummary):
    """A `CatchSummary` that also records how the passes are numbered.

    Attributes
    ----------
    first_pass_number, last_pass_number : ndarray
        Each group's lowest and highest pass number, or 0 if the passes are not numbered.
    """

    first_pass_number: Array
    last_pass_number: Array

    @classmethod
    def from_table(
        cls, columns: Columns, time: Hashable | None, periods: Periods, catches: list[Array]
    ) -> Self:
        """Summarise a table. The arguments are those of `fill_missing_passes`."""
        numbers = None if time is None else _get_pass_numbers(columns.get_series(time), periods)
        if numbers is None:
            numbers = np.zeros(periods.n_periods, int)
        pass_range = PassRange.from_numbers(numbers, periods.starts)
        catch = periods.sum_by_period(periods.groups.sort(np.sum(catches, axis=0, dtype=float)))
        stated = _has_stated_pass_count(columns, periods, pass_range.high, periods.lengths)
        summary = CatchSummary.from_catches(catch, periods.starts, stated)
        return cls(
            **vars(summary), first_pass_number=pass_range.low, last_pass_number=pass_range.high
        )

    def count_passes(self, first_pass: int | None) -> Array:
        """Count each group's passes, including those without a row if `first_pass` is known."""
        if first_pass is None:
            return self.n_rows
        with_gaps = np.maximum(self.last_pass_number - first_pass + 1, self.n_rows)
        pass_range = PassRange(self.first_pass_number, self.last_pass_number)
        return np.where(pass_range.is_plausible(first_pass, self.n_rows), with_gaps, self.n_rows)


@dataclass(frozen=True)
class FilledPasses:
    """The passes of every group, after those without a row have been inserted.

    Attributes
    ----------
    periods : Periods
        All the passes.
    recorded_index : ndarray of int
        The position in `periods` of each pass that has a row.
    """

    periods: Periods
    recorded_index: Array

    @classmethod
    def from_pass_numbers(
        cls, column: pd.Series, periods: Periods, numbers: Array, first_pass: int | None
    ) -> Self | None:
        """Make a period for every pass from `first_pass` to each group's last recorded pass.

        `numbers` is the pass number of each of `periods`. Return None if nothing is inserted.
        """
        keys = periods.groups.keys
        pass_range = PassRange.from_numbers(numbers, periods.starts)
        if first_pass is None:
            with_gaps = np.flatnonzero(pass_range.high - pass_range.low >= periods.lengths)
            if len(with_gaps) and infer_time_kind(column) == "pass":
                _warn_gaps_not_filled(column, keys, with_gaps)
            return None
        if len(starting_early := np.flatnonzero(pass_range.low < first_pass)):
            warn("pass-zero", column=column.name, groups=format_group_list(keys, starting_early))
        is_plausible = pass_range.is_plausible(first_pass, periods.lengths)
        if not is_plausible.all():
            _warn_gaps_not_filled(column, keys, np.flatnonzero(~is_plausible))

        low = np.minimum(pass_range.low, first_pass)
        lengths = np.where(is_plausible, pass_range.high - low + 1, periods.lengths)
        if (lengths == periods.lengths).all():
            return None
        starts = np.cumsum(lengths) - lengths
        group_index = periods.group_index
        # Where the numbers are implausible as passes, they only put the rows in order.
        rank_in_group = np.arange(periods.n_periods) - periods.starts[group_index]
        recorded_index = starts[group_index] + np.where(
            is_plausible[group_index], numbers - low[group_index], rank_in_group
        )
        all_numbers = concat_ranges(low, lengths)
        all_numbers[recorded_index] = numbers
        ranks, times = pd.factorize(all_numbers, sort=True)
        filled = replace(
            periods,
            starts=starts,
            n_periods=len(all_numbers),
            times=pd.Index(times),
            time_ranks=ranks,
        )
        return cls(filled, recorded_index)

    def insert_zero_catches(self, panel: Panel) -> Panel:
        """Return the panel with a zero for each absent pass before a group's last known catch."""
        periods, recorded = self.periods, self.recorded_index
        last_fished = np.maximum.reduceat(np.where(panel.used, recorded, -1), panel.starts)
        fished = np.arange(periods.n_periods) <= np.repeat(last_fished, periods.lengths)
        removals = np.where(fished, 0.0, np.nan)
        removals[recorded] = panel.removals
        catch = np.zeros(periods.n_periods)
        catch[recorded] = panel.catch
        fished[recorded] = panel.used
        return Panel(
            starts=periods.starts,
            lengths=periods.lengths,
            catch=catch,
            effort=1.0 * fished,
            removals=removals,
            used=fished,
            covariates=np.empty((0, periods.n_periods)),
        )


def _get_pass_numbers(column: pd.Series, periods: Periods) -> Array | None:
    """Return each period's pass number, or None if the times cannot be pass numbers."""
    if periods.times is None or periods.step is not None or infer_time_kind(column) == "calendar":
        return None
    numbers = to_whole_numbers(periods.times)
    return None if numbers is None else numbers[periods.time_ranks]


def _has_stated_pass_count(columns: Columns, periods: Periods, *pass_counts: Array) -> Array:
    """Return a mask of the groups for which a column confirms the number of passes.

    Each of `pass_counts` is one way of counting every group's passes. A numeric column confirms a
    count if it matches on every row of the table, or if it has a name such as ``n_passes``.
    """
    stated = np.zeros(len(periods.starts), dtype=bool)
    if all((counts == counts[:1]).all() for counts in pass_counts):
        return stated
    codes = periods.groups.codes
    for name, column in columns.frame.items():
        if column.dtype.kind in "iuf":
            values = units.get_magnitudes(column)
            for counts in pass_counts:
                matches = values == counts[codes]
                if matches.all() or is_pass_count_name(name):
                    stated[codes[matches]] = True
    return stated


def _warn_if_zeros_omitted(ends_early: Array, keys: pd.DataFrame) -> None:
    if ends_early.any():
        warn("zero-catches-omitted", groups=format_group_list(keys, np.flatnonzero(ends_early)))


def _warn_gaps_not_filled(column: pd.Series, keys: pd.DataFrame, groups: Array) -> None:
    warn("pass-gaps-not-filled", column=column.name, groups=format_group_list(keys, groups))


def _warn_if_row_counts_decline(columns: Columns, periods: Periods) -> None:
    """Warn if a group may add up sites that were fished for different numbers of passes."""
    n_rows = periods.sum_by_period(np.ones(periods.groups.n_rows))
    declines = n_rows[periods.starts + periods.lengths - 1] < n_rows[periods.starts]
    if declines.any() and _may_combine_sites(columns, periods.groups):
        groups = format_group_list(periods.groups.keys, np.flatnonzero(declines))
        warn("unequal-passes-added-up", groups=groups)


def _may_combine_sites(columns: Columns, groups: Groups) -> bool:
    """Return whether a group's rows may be several sites, and not species or sizes at one site."""

    def varies(name_test: Callable[[object], bool]) -> bool:
        """Return whether any column whose name passes the test varies within a group."""
        return any(
            GroupValues.values_if_constant(column, groups.codes, len(groups.keys)) is None
            for column in map(columns.get_series, filter(name_test, columns.names))
        )

    if varies(is_place_name) or varies(is_occasion_name):
        return True
    return not (any(map(is_occasion_name, groups.keys)) or varies(is_category_name))
