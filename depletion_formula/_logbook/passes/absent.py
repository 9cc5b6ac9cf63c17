"""Passes that have no row, because nobody writes down a catch of nothing."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.panel import Panel
from ..._errors import warn
from ..._numerics.arrays import Array, ranges
from ..._table import names
from ..._table.columns import Columns
from ..._table.constants import Constant
from ..._table.groups import Groups
from ..._table.keys import name_some
from ..._table.time.numbering import Spans, may_not_be_passes, subject, whole_numbers
from ..._table.time.periods import Periods
from .visits import warn_of_merged_visits
from .zeros import Endings, warn_of_missing_zeros


def numbers_of(column: pd.Series, periods: Periods) -> Array | None:
    """Give each period's number, if the times may be those of passes."""
    if periods.times is None or periods.step is not None or subject(column) == "calendar":
        return None
    numbers = whole_numbers(periods.times)
    return None if numbers is None else numbers[periods.ranks]


@dataclass(frozen=True)
class Survey(Endings):
    """What a table shows of how its passes were recorded, with a value for each group."""

    low: Array  # the first and last number; 0 if the passes have none
    high: Array

    @classmethod
    def taken(
        cls, columns: Columns, time: Hashable | None, periods: Periods, catches: list[Array]
    ) -> Self:
        """Look at a table's times, if it has any, and its catches."""
        numbers = None if time is None else numbers_of(columns.series(time), periods)
        spans = Spans.of(
            np.zeros(periods.size, int) if numbers is None else numbers, periods.starts
        )
        catch = periods.total(periods.groups.sort(np.sum(catches, axis=0, dtype=float)))
        stated = _stated(columns, periods, spans.high, periods.lengths)
        ends = Endings.of(catch, periods.starts, stated)
        return cls(**vars(ends), low=spans.low, high=spans.high)

    def passes(self, first: int | None) -> Array:
        """Count each group's passes, with those that have no row if the `first` is known."""
        if first is None:
            return self.rows
        counted = np.maximum(self.high - first + 1, self.rows)
        return np.where(Spans(self.low, self.high).believable(first, self.rows), counted, self.rows)


def complete(
    columns: Columns,
    time: Hashable | None,
    periods: Periods,
    catches: list[Array],
    whole: Survey | None,
) -> Completed | None:
    """Find the absent passes that can be known, and warn of those that cannot.

    A part of a table brings the survey of the `whole`.
    """
    column = None if time is None else columns.series(time)
    own = Survey.taken(columns, time, periods, catches)
    whole, first, completed = whole or own, None, None
    if column is not None and (numbers := numbers_of(column, periods)) is not None:
        named = subject(column) == "pass"
        first = Spans(whole.low, whole.high).first_pass(named)
        completed = Completed.of(column, periods, numbers, first)
        if completed and may_not_be_passes(column, whole.rows, whole.passes(first)):
            filled = np.flatnonzero(completed.periods.lengths > periods.lengths)
            warn(
                f"{column.name!r} was taken to number the passes, and each number that it skips in "
                f"{name_some(periods.groups.keys, filled)} was fitted as a pass that caught "
                "nothing. If nothing was fished then, n0 is wrong: number each group's passes 1, "
                "2, 3. If those passes were empty, give each a row with a catch of 0."
            )
    if whole.lack_zeros(passes := whole.passes(first)):
        warn_of_missing_zeros((own.passes(first) < passes.max()) & ~own.stated, periods.groups.keys)
    if periods.first_rows is None:
        return completed
    period = periods.groups.unsort(periods.of_rows)
    skipped = [*periods.groups.keys, periods.name]
    merged = warn_of_merged_visits(columns, skipped, period, periods.owners, periods.groups.keys)
    # Single fish, or batches of them, have no reason to come in equal numbers of rows.
    if not merged and periods.step is None and np.mean(catches[0] == 1) < 0.5:
        _warn_of_uneven_aggregation(columns, periods)
    return completed


def _stated(columns: Columns, periods: Periods, *lengths: Array) -> Array:
    """Mark the groups whose number of passes a column gives, which shows that none is lost."""
    stated = np.zeros(len(periods.starts), dtype=bool)
    if all((each == each[:1]).all() for each in lengths):
        return stated
    codes = periods.groups.codes
    for name, column in columns.frame.items():
        if column.dtype.kind in "iuf":
            values = units.magnitudes(column)
            for each in lengths:
                same = values == each[codes]
                if same.all() or names.names_pass_count(name):
                    stated[codes[same]] = True
    return stated


def _may_add_up_sites(columns: Columns, groups: Groups) -> bool:
    """Tell whether a group's rows may be several sites, and not the species or sizes at one."""
    codes, size = groups.codes, len(groups.keys)

    def varies(kind: Callable[[object], bool]) -> bool:
        named = map(columns.series, filter(kind, columns.names))
        return any(Constant.if_any(column, codes, size) is None for column in named)

    if varies(names.names_places) or varies(names.names_occasions):
        return True
    return not (any(map(names.names_occasions, groups.keys)) or varies(names.names_kinds))


def _warn_of_uneven_aggregation(columns: Columns, periods: Periods) -> None:
    rows = periods.total(np.ones(periods.groups.size))
    fewer = rows[periods.starts + periods.lengths - 1] < rows[periods.starts]
    if fewer.any() and _may_add_up_sites(columns, periods.groups):
        warn(
            "Rows of one pass were added up, and the last pass has fewer than the first in "
            f"{name_some(periods.groups.keys, np.flatnonzero(fewer))}. That is right if the "
            "others caught nothing. If they are sites that had fewer passes, n0 is too low: "
            "add the site to by=."
        )


@dataclass(frozen=True)
class Completed:
    """Periods with the absent passes put in, and where the recorded ones now lie."""

    periods: Periods
    places: Array

    @classmethod
    def of(
        cls, column: pd.Series, periods: Periods, numbers: Array, first: int | None
    ) -> Self | None:
        """Make room for every pass from the `first` on; None if there is no need."""
        spans, keys = Spans.of(numbers, periods.starts), periods.groups.keys
        if first is None:
            gapped = np.flatnonzero(spans.high - spans.low >= periods.lengths)
            if len(gapped) and subject(column) == "pass":
                _warn_of_closing(column, keys, gapped)
            return None
        if len(early := np.flatnonzero(spans.low < first)):
            warn(
                f"{column.name!r} starts at 0 in {name_some(keys, early)}, and at 1 elsewhere. "
                "Those rows are taken as a first pass; if they are none, filter them out."
            )
        believable = spans.believable(first, periods.lengths)
        if not believable.all():
            _warn_of_closing(column, keys, np.flatnonzero(~believable))
        low = np.minimum(spans.low, first)
        lengths = np.where(believable, spans.high - low + 1, periods.lengths)
        if (lengths == periods.lengths).all():
            return None
        starts, owners = np.cumsum(lengths) - lengths, periods.owners
        as_given = np.arange(periods.size) - periods.starts[owners]
        places = starts[owners] + np.where(believable[owners], numbers - low[owners], as_given)
        every = ranges(low, lengths)
        every[places] = numbers
        ranks, times = pd.factorize(every, sort=True)
        filled = replace(
            periods, starts=starts, size=len(every), times=pd.Index(times), ranks=ranks
        )
        return cls(filled, places)

    def spread(self, panel: Panel) -> Panel:
        """Give the absent passes a catch of zero, up to each group's last recorded one."""
        periods = self.periods
        last = np.maximum.reduceat(np.where(panel.used, self.places, -1), panel.starts)
        fished = np.arange(periods.size) <= np.repeat(last, periods.lengths)
        removals, catch = np.where(fished, 0.0, np.nan), np.zeros(periods.size)
        removals[self.places], catch[self.places] = panel.removals, panel.catch
        fished[self.places] = panel.used
        none = np.empty((0, periods.size))
        return Panel(periods.starts, periods.lengths, catch, 1.0 * fished, removals, fished, none)


def _warn_of_closing(column: pd.Series, keys: pd.DataFrame, groups: Array) -> None:
    warn(
        f"{column.name!r} does not count passes from 1 in {name_some(keys, groups)}, so no "
        "empty pass was put in a gap there. Renumber the passes, or give each one a row."
    )
