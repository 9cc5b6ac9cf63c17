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

from .._formula.mixed_formula import MixedFormula
from .._frames.columns import Columns, normalize_name
from .._frames.group_values import GroupValues, take_rows
from .._frames.groups import factorize_groups, format_group_list, match_keys
from .._frames.name_heuristics import infer_calendar_part
from .._frames.time_column import is_date_dtype, times_to_dates
from .._messages import DataError, format_list
from .._numerics.arrays import Array
from .model_frame import ModelFrame

_MAX_CELLS_PER_GROUP = (
    50  # combinations for each group; beyond that, the keys were hardly meant as a grid
)
# A key that tells apart fewer than this share of the groups only labels some repeat visits.
_REPEAT_VISIT_FRACTION = 0.25
_ONE_VISIT_REMEDY = "Fit one visit for each place and time, with keys such as by=['site', 'year']."
_NAME_TIME_REMEDY = "Call that key year, or make it a date."


def is_time_column(column: pd.Series) -> bool:
    """Tell a column of times by its type or its name."""
    return is_date_dtype(column.dtype) or infer_calendar_part(column.name) is not None


@dataclass(frozen=True)
class SiteTimeGrid:
    """Every site in every period."""

    visits: pd.DataFrame  # each group's site and period
    axes: list[list[Hashable]]  # the sets of columns that are crossed; the times come first
    has_time_axis: bool  # the first side is known to be the period
    main_effect_columns: set[str]  # the columns that are a term of abundance= by themselves

    @classmethod
    def from_model_frame(cls, model_frame: ModelFrame, formula: MixedFormula) -> Self:
        """Find the sites and the periods, or raise a `DataError` that says what is unclear."""
        clusters = [
            {normalize_name(key.name) for key in term.keys} for term in formula.random_terms
        ]
        plain = {
            normalize_name(n)
            for term in formula.terms
            for part in term
            for n in part.variable_names
        }
        visits = _select_identifying_columns(
            model_frame.keys, _get_formula_columns(model_frame, formula), clusters
        )
        times = [name for name in visits if is_time_column(visits[name])]
        sites = [name for name in visits if name not in times]
        sides = [times, sites] if times and sites else [[name] for name in visits]
        alone = plain.union(*(names for names in clusters if len(names) == 1))
        grid = cls(visits, sides, bool(times and sites), alone)
        for side in (side for side in sides if len(side) > 1):
            if (
                set(map(normalize_name, side)) not in clusters
            ):  # (1 | river:site) says what a site is
                grid._check_no_repeat_visits(side)
        return grid

    def list_unsampled(self, fished: Array) -> pd.DataFrame:
        """List the combinations that none of the `fished` groups covers."""
        visits = self.visits
        if not visits.size:
            return visits.iloc[:0]
        numbered = [_factorize_columns(visits, side) for side in self.axes]
        shape = [len(levels) for _, levels in numbered]
        if prod(shape) > _MAX_CELLS_PER_GROUP * len(visits):
            _raise_grid_error(
                f"The keys have {prod(shape):,} combinations for {len(visits):,} groups.",
                _ONE_VISIT_REMEDY,
            )
        missed = np.ones(shape, dtype=bool)
        for axis, (_, levels) in enumerate(numbered):  # a blank row is no site, and no period
            np.moveaxis(missed, axis, 0)[levels.isna().all(axis=1).to_numpy()] = False
        missed[tuple(codes[fished] for codes, _ in numbered)] = False
        places = zip(numbered, np.nonzero(missed), strict=True)
        parts = [levels.take(at).reset_index(drop=True) for (_, levels), at in places]
        unvisited = pd.concat(parts, axis=1)[list(visits)]
        if len(unvisited):
            self._check_no_spurious_cells(pd.concat([visits[fished], unvisited]))
        return unvisited

    def check_totals(self, labels: pd.DataFrame, predicts: bool) -> None:
        """Refuse totals, by these `labels` of the groups, that the grid cannot be trusted for."""
        named = self.main_effect_columns | set(map(normalize_name, labels))
        if self.has_time_axis and any(is_time_column(labels[name]) for name in labels):
            sums, totals = factorize_groups(Columns(labels), list(labels), quiet=True)
            periods = factorize_groups(Columns(self.visits), [*self.axes[0], sums], quiet=True)[1]
            if len(periods) > len(totals):
                _raise_grid_error(
                    f"A total would count each site once for each {_format_names(self.axes[0])}.",
                    _ONE_VISIT_REMEDY,
                )
        # Sites that are only numbered within each river look just like sites in several years.
        if predicts and not self.has_time_axis and len(self.axes) == 2:
            timed = any(is_time_column(self.visits[name]) for name in self.visits)
            if not timed and not named >= set(map(normalize_name, self.visits)):
                self._raise_unknown_time()

    def _check_no_repeat_visits(self, side: list[Hashable]) -> None:
        for name in side:
            others = [other for other in self.visits if other != name]
            if len(_factorize_columns(self.visits, others)[1]) > (1 - _REPEAT_VISIT_FRACTION) * len(
                self.visits
            ):
                _raise_grid_error(
                    f"Some sites have several visits in one period, which differ only in {name!r}.",
                    _ONE_VISIT_REMEDY,
                )

    def _check_no_spurious_cells(self, every: pd.DataFrame) -> None:
        """Stop a grid with places that do not exist, or with more dates than any site has."""
        visits = self.visits
        if len(self.axes) > 2 and any(
            len(_factorize_columns(visits, a + b)[1]) < len(_factorize_columns(every, a + b)[1])
            for a, b in combinations(self.axes, 2)
        ):
            self._raise_unknown_time()
        for name in (name for name in visits if is_date_dtype(visits[name].dtype)):
            if _count_max_yearly_visits(every, name) > _count_max_yearly_visits(visits, name):
                _raise_grid_error(
                    f"Crossed with the sites, {name!r} would count each more often in a year than "
                    "any was visited.",
                    _ONE_VISIT_REMEDY,
                )

    def _raise_unknown_time(self) -> NoReturn:
        _raise_grid_error(
            f"It is not clear which of {_format_names(list(self.visits))} is the time.",
            _NAME_TIME_REMEDY,
        )


def _raise_grid_error(problem: str, remedy: str) -> NoReturn:
    raise DataError(f"{problem} {remedy}")


def _format_names(names: Sequence[Hashable]) -> str:
    return format_list([repr(name) for name in names], most=6)


def _factorize_columns(table: pd.DataFrame, names: list[Hashable]) -> tuple[Array, pd.DataFrame]:
    return factorize_groups(Columns(table), names, quiet=True)


def _count_max_yearly_visits(table: pd.DataFrame, date: Hashable) -> int:
    years = table.copy()
    years[date] = times_to_dates(pd.Index(table[date]), date, "A total").year
    return int(np.bincount(_factorize_columns(years, list(years))[0]).max())


def _get_formula_columns(model_frame: ModelFrame, formula: MixedFormula) -> dict[str, pd.Series]:
    """Give each group's value of the columns that a formula reads, other than the keys."""
    names = {name for part in formula.expressions() for name in part.variable_names}
    keys = set(map(normalize_name, model_frame.keys))
    return {
        name: model_frame.get_group_values(name).values
        for name in sorted(names)
        if normalize_name(name) not in keys and model_frame.has_column(name)
    }


def _select_identifying_columns(
    keys: pd.DataFrame, read: dict[str, pd.Series], clusters: list[set[str]]
) -> pd.DataFrame:
    """Keep only the columns that it takes to tell the groups apart.

    A visit's own date, crew or habitat is then no part of the grid. A time that the formula has
    `read` can stand in for the dates among the keys. The columns of its random effects can stand
    in only for a key that is different at every visit.
    """
    serial = keys.shape[1] == 1 and any(map(is_time_column, read.values()))
    grouping = set().union(*clusters) if serial else set()
    extra = {n: c for n, c in read.items() if is_time_column(c) or normalize_name(n) in grouping}
    table = keys.assign(**extra)

    def dispensable_first(name: Hashable) -> tuple[bool, bool, int]:
        count = table[name].nunique(dropna=False)
        own_label = count == len(table) or is_date_dtype(table[name].dtype)
        # Of the formula's columns, a crew has fewer values than the site, so it goes first.
        return (not own_label, name in keys, -count if name in keys or own_label else count)

    # Dates may only label the visits, but a year, or a time with an effect, is meant as a period.
    times = [n for n in table if is_time_column(table[n]) and table[n].nunique() > 1]
    periods = [name for name in times if name in extra or not is_date_dtype(table[name].dtype)]
    for name in sorted(table, key=dispensable_first):
        rest = table.drop(columns=[name])
        if rest.shape[1] and len(_factorize_columns(rest, list(rest))[1]) == len(keys):
            table = rest
    if periods and not any(name in table for name in times):
        _raise_grid_error(
            f"{_format_names(list(table))} alone tells the groups apart, so it is not clear which sites "
            f"to count in each {periods[0]!r}.",
            _ONE_VISIT_REMEDY,
        )
    return table


def build_unsampled_covariates(
    model_frame: ModelFrame, unvisited: pd.DataFrame, table: pd.DataFrame
) -> pd.DataFrame:
    """Give the units that were not visited the columns of a `table` of the groups.

    A column that they lack comes from the groups of the same site, or of the same period.
    """
    columns, keys = Columns(unvisited), list(model_frame.keys)
    names = keys if set(keys) <= set(unvisited) else list(unvisited)
    visits = pd.DataFrame({name: model_frame.get_group_values(name).values for name in names})
    return pd.DataFrame(
        {
            name: _fill_from_sampled_groups(visits, unvisited[names], column)
            if columns.find(name) is None
            else columns.get_series(name)
            for name, column in table.items()
        },
        index=unvisited.index,
    )


def _fill_from_sampled_groups(
    visits: pd.DataFrame, wanted: pd.DataFrame, column: pd.Series
) -> pd.Series:
    """Take a column's value from the groups that match each wanted row in some of the keys."""
    sources = []
    for count in range(1, visits.shape[1] + 1):
        for names in combinations(visits, count):
            codes, levels = _factorize_columns(visits, list(names))
            constant = GroupValues.from_column(column, codes, len(levels))
            varies = np.unique(codes[constant.conflict_rows])
            repeated = (np.bincount(codes, column.notna()) > 1).sum()
            # An area belongs to its site even if a few sites were measured again.
            if 2 * len(varies) < max(repeated, 1):
                rows = np.append(constant.value_rows, -1)
                rows[varies] = -1
                sources.append((len(varies) > 0, rows[match_keys(levels, wanted[list(names)])]))
    rows = np.full(len(wanted), -1)
    for _, known in sorted(sources, key=lambda source: source[0]):
        rows = np.where(rows < 0, known, rows)
    if (rows < 0).any():
        raise DataError(
            f"{column.name!r} is not known for {format_group_list(wanted, np.flatnonzero(rows < 0))}, "
            "which had no visit, since it changes from visit to visit or is blank. Give it one "
            "value for each site, or add a row with blank catches and its value for each such "
            "visit."
        )
    return take_rows(column, rows)
