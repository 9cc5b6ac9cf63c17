"""List the visits that a complete total counts, and describe those that were not made.

``complete=True`` stands for every site in every period. The columns that make a site and a period
are worked out from the keys, and a table is refused unless only one reading is possible.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import NoReturn, Self

import numpy as np
import pandas as pd

from .._errors import DataError, listing
from .._formula.across import Across
from .._numerics.arrays import Array
from .._table.columns import Columns, folded
from .._table.constants import Constant, taken
from .._table.groups import number
from .._table.keys import match, name_some
from .._table.names import calendar_part
from .._table.time.times import as_dates, holds_dates
from .tabulate import Logbook

_SPARSEST = 50  # combinations for each group; beyond that, the keys were hardly meant as a grid
# A key that tells apart fewer than this share of the groups only labels some repeat visits.
_REPEATS = 0.25
_ONE_VISIT = "Fit one visit for each place and time, with keys such as by=['site', 'year']."
_NAME_THE_TIME = "Call that key year, or make it a date."


def is_time(column: pd.Series) -> bool:
    """Tell a column of times by its type or its name."""
    return holds_dates(column.dtype) or calendar_part(column.name) is not None


@dataclass(frozen=True)
class Grid:
    """Every site in every period."""

    visits: pd.DataFrame  # each group's site and period
    sides: list[list[Hashable]]  # the sets of columns that are crossed; the times come first
    timed: bool  # the first side is known to be the period
    alone: set[str]  # the columns that are a term of abundance= by themselves

    @classmethod
    def of(cls, logbook: Logbook, formula: Across) -> Self:
        """Find the sites and the periods, or raise a `DataError` that says what is unclear."""
        clusters = [{folded(key.name) for key in term.keys} for term in formula.random]
        plain = {folded(n) for term in formula.terms for part in term for n in part.names}
        visits = _identifying(logbook.keys, _group_columns(logbook, formula), clusters)
        times = [name for name in visits if is_time(visits[name])]
        sites = [name for name in visits if name not in times]
        sides = [times, sites] if times and sites else [[name] for name in visits]
        alone = plain.union(*(names for names in clusters if len(names) == 1))
        grid = cls(visits, sides, bool(times and sites), alone)
        for side in (side for side in sides if len(side) > 1):
            if set(map(folded, side)) not in clusters:  # (1 | river:site) says what a site is
                grid._refuse_repeat_visits(side)
        return grid

    def missed(self, fished: Array) -> pd.DataFrame:
        """List the combinations that none of the `fished` groups covers."""
        visits = self.visits
        if not visits.size:
            return visits.iloc[:0]
        numbered = [_numbered(visits, side) for side in self.sides]
        shape = [len(levels) for _, levels in numbered]
        if prod(shape) > _SPARSEST * len(visits):
            _refuse(
                f"The keys have {prod(shape):,} combinations for {len(visits):,} groups.",
                _ONE_VISIT,
            )
        missed = np.ones(shape, dtype=bool)
        for axis, (_, levels) in enumerate(numbered):  # a blank row is no site, and no period
            np.moveaxis(missed, axis, 0)[levels.isna().all(axis=1).to_numpy()] = False
        missed[tuple(codes[fished] for codes, _ in numbered)] = False
        places = zip(numbered, np.nonzero(missed), strict=True)
        parts = [levels.take(at).reset_index(drop=True) for (_, levels), at in places]
        unvisited = pd.concat(parts, axis=1)[list(visits)]
        if len(unvisited):
            self._refuse_invented(pd.concat([visits[fished], unvisited]))
        return unvisited

    def check_totals(self, labels: pd.DataFrame, predicts: bool) -> None:
        """Refuse totals, by these `labels` of the groups, that the grid cannot be trusted for."""
        named = self.alone | set(map(folded, labels))
        if self.timed and any(is_time(labels[name]) for name in labels):
            sums, totals = number(Columns(labels), list(labels), quiet=True)
            periods = number(Columns(self.visits), [*self.sides[0], sums], quiet=True)[1]
            if len(periods) > len(totals):
                _refuse(
                    f"A total would count each site once for each {_names(self.sides[0])}.",
                    _ONE_VISIT,
                )
        # Sites that are only numbered within each river look just like sites in several years.
        if predicts and not self.timed and len(self.sides) == 2:
            timed = any(is_time(self.visits[name]) for name in self.visits)
            if not timed and not named >= set(map(folded, self.visits)):
                self._refuse_unknown_time()

    def _refuse_repeat_visits(self, side: list[Hashable]) -> None:
        for name in side:
            others = [other for other in self.visits if other != name]
            if len(_numbered(self.visits, others)[1]) > (1 - _REPEATS) * len(self.visits):
                _refuse(
                    f"Some sites have several visits in one period, which differ only in {name!r}.",
                    _ONE_VISIT,
                )

    def _refuse_invented(self, every: pd.DataFrame) -> None:
        """Stop a grid with places that do not exist, or with more dates than any site has."""
        visits = self.visits
        if len(self.sides) > 2 and any(
            len(_numbered(visits, a + b)[1]) < len(_numbered(every, a + b)[1])
            for a, b in combinations(self.sides, 2)
        ):
            self._refuse_unknown_time()
        for name in (name for name in visits if holds_dates(visits[name].dtype)):
            if _most_in_a_year(every, name) > _most_in_a_year(visits, name):
                _refuse(
                    f"Crossed with the sites, {name!r} would count each more often in a year than "
                    "any was visited.",
                    _ONE_VISIT,
                )

    def _refuse_unknown_time(self) -> NoReturn:
        _refuse(
            f"It is not clear which of {_names(list(self.visits))} is the time.", _NAME_THE_TIME
        )


def _refuse(problem: str, remedy: str) -> NoReturn:
    raise DataError(f"{problem} {remedy}")


def _names(names: Sequence[Hashable]) -> str:
    return listing([repr(name) for name in names], most=6)


def _numbered(table: pd.DataFrame, names: list[Hashable]) -> tuple[Array, pd.DataFrame]:
    return number(Columns(table), names, quiet=True)


def _most_in_a_year(table: pd.DataFrame, date: Hashable) -> int:
    years = table.copy()
    years[date] = as_dates(pd.Index(table[date]), date, "A total").year
    return int(np.bincount(_numbered(years, list(years))[0]).max())


def _group_columns(logbook: Logbook, formula: Across) -> dict[str, pd.Series]:
    """Give each group's value of the columns that a formula reads, other than the keys."""
    names = {name for part in formula.expressions() for name in part.names}
    keys = set(map(folded, logbook.keys))
    return {
        name: logbook.constant(name).values
        for name in sorted(names)
        if folded(name) not in keys and logbook.has(name)
    }


def _identifying(
    keys: pd.DataFrame, read: dict[str, pd.Series], clusters: list[set[str]]
) -> pd.DataFrame:
    """Keep only the columns that it takes to tell the groups apart.

    A visit's own date, crew or habitat is then no part of the grid. A time that the formula has
    `read` can stand in for the dates among the keys. The columns of its random effects can stand
    in only for a key that is different at every visit.
    """
    serial = keys.shape[1] == 1 and any(map(is_time, read.values()))
    grouping = set().union(*clusters) if serial else set()
    extra = {n: c for n, c in read.items() if is_time(c) or folded(n) in grouping}
    table = keys.assign(**extra)

    def dispensable_first(name: Hashable) -> tuple[bool, bool, int]:
        count = table[name].nunique(dropna=False)
        own_label = count == len(table) or holds_dates(table[name].dtype)
        # Of the formula's columns, a crew has fewer values than the site, so it goes first.
        return (not own_label, name in keys, -count if name in keys or own_label else count)

    # Dates may only label the visits, but a year, or a time with an effect, is meant as a period.
    times = [n for n in table if is_time(table[n]) and table[n].nunique() > 1]
    periods = [name for name in times if name in extra or not holds_dates(table[name].dtype)]
    for name in sorted(table, key=dispensable_first):
        rest = table.drop(columns=[name])
        if rest.shape[1] and len(_numbered(rest, list(rest))[1]) == len(keys):
            table = rest
    if periods and not any(name in table for name in times):
        _refuse(
            f"{_names(list(table))} alone tells the groups apart, so it is not clear which sites "
            f"to count in each {periods[0]!r}.",
            _ONE_VISIT,
        )
    return table


def columns_of_unvisited(
    logbook: Logbook, unvisited: pd.DataFrame, table: pd.DataFrame
) -> pd.DataFrame:
    """Give the units that were not visited the columns of a `table` of the groups.

    A column that they lack comes from the groups of the same site, or of the same period.
    """
    columns, keys = Columns(unvisited), list(logbook.keys)
    names = keys if set(keys) <= set(unvisited) else list(unvisited)
    visits = pd.DataFrame({name: logbook.constant(name).values for name in names})
    return pd.DataFrame(
        {
            name: _looked_up(visits, unvisited[names], column)
            if columns.find(name) is None
            else columns.series(name)
            for name, column in table.items()
        },
        index=unvisited.index,
    )


def _looked_up(visits: pd.DataFrame, wanted: pd.DataFrame, column: pd.Series) -> pd.Series:
    """Take a column's value from the groups that match each wanted row in some of the keys."""
    sources = []
    for count in range(1, visits.shape[1] + 1):
        for names in combinations(visits, count):
            codes, levels = _numbered(visits, list(names))
            constant = Constant.of(column, codes, len(levels))
            varies = np.unique(codes[constant.clashes])
            repeated = (np.bincount(codes, column.notna()) > 1).sum()
            # An area belongs to its site even if a few sites were measured again.
            if 2 * len(varies) < max(repeated, 1):
                rows = np.append(constant.rows, -1)
                rows[varies] = -1
                sources.append((len(varies) > 0, rows[match(levels, wanted[list(names)])]))
    rows = np.full(len(wanted), -1)
    for _, known in sorted(sources, key=lambda source: source[0]):
        rows = np.where(rows < 0, known, rows)
    if (rows < 0).any():
        raise DataError(
            f"{column.name!r} is not known for {name_some(wanted, np.flatnonzero(rows < 0))}, "
            "which had no visit, since it changes from visit to visit or is blank. Give it one "
            "value for each site, or add a row with blank catches and its value for each such "
            "visit."
        )
    return taken(column, rows)
