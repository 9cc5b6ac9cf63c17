"""Passes that have no row, because nobody writes down a catch of nothing."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.panel import Panel
from .._errors import warn
from .._numerics.arrays import Array, ranges
from .._table.columns import Columns
from .._table.keys import name_some
from .._table.numbering import Spans, subject, whole_numbers
from .._table.periods import Periods


def numbers_of(column: pd.Series, periods: Periods) -> Array | None:
    """Give each period's number, if the times may be those of passes."""
    if periods.times is None or periods.step is not None or subject(column) == "calendar":
        return None
    numbers = whole_numbers(periods.times)
    return None if numbers is None else numbers[periods.ranks]


@dataclass(frozen=True)
class Survey:
    """What a table shows of how its passes were recorded, with a value for each group."""

    low: Array  # the first and last number; 0 if the passes have none
    high: Array
    rows: Array
    zero: Array  # whether any catch at all is written as zero

    @classmethod
    def of(cls, column: pd.Series | None, periods: Periods, catches: list[Array]) -> Self:
        """Look at a table's times, if it has any, and its catches."""
        numbers = None if column is None else numbers_of(column, periods)
        spans = Spans.of(
            np.zeros(periods.size, int) if numbers is None else numbers, periods.starts
        )
        zero = np.full(len(periods.starts), any((catch == 0).any() for catch in catches))
        return cls(spans.low, spans.high, periods.lengths, zero)


def complete(
    columns: Columns,
    time: Hashable | None,
    periods: Periods,
    catches: list[Array],
    whole: Survey | None,
) -> "Completed | None":
    """Find the absent passes that can be known, and warn of those that cannot.

    A part of a table brings the survey of the `whole`.
    """
    column = None if time is None else columns.series(time)
    own = Survey.of(column, periods, catches)
    whole, first, completed = whole or own, None, None
    if column is not None and (numbers := numbers_of(column, periods)) is not None:
        named = subject(column) == "pass"
        first = Spans(whole.low, whole.high).first_pass(named)
        completed = Completed.of(column, periods, numbers, first)
    if not whole.zero.any():
        ends, furthest = (own.rows, whole.rows) if first is None else (own.high, whole.high)
        short = ends < furthest.max(initial=0)
        if short.any() and not _is_stated(columns, ends[periods.groups.codes]):
            warn_of_missing_zeros(short, periods.groups.keys)
    # Single fish, or batches of them, have no reason to come in equal numbers of rows.
    if periods.first_rows is not None and periods.step is None and np.mean(catches[0] == 1) < 0.5:
        _warn_of_uneven_pooling(periods)
    return completed


def _is_stated(columns: Columns, ends: Array) -> bool:
    """Tell whether a column gives each row's last pass, and so shows that none is lost."""
    numeric = (column for _, column in columns.frame.items() if column.dtype.kind in "iuf")
    return any(np.array_equal(units.magnitudes(column), ends) for column in numeric)


def _warn_of_uneven_pooling(periods: Periods) -> None:
    rows = periods.total(np.ones(periods.groups.size))
    fewer = rows[periods.starts + periods.lengths - 1] < rows[periods.starts]
    if fewer.any():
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


def warn_of_missing_zeros(short: Array, keys: pd.DataFrame) -> None:
    """Warn of the experiments that end early, in a table that has no zero."""
    if short.any():
        names = name_some(keys, np.flatnonzero(short))
        warn(
            f"Some groups end at an earlier pass than others ({names}), "
            "and no catch in the table is zero. That is right if those passes were not "
            "fished. If they caught nothing, n0 is too high or missing: put the zeros in "
            "with .depletion.tally()."
        )
