"""Detect separate visits that were added up as one stock because ``by=`` lacks a column.

Several rows in one pass are often correct: they may be single fish, species or size classes. A
table of years by passes has the same shape as a table of species by passes, so the shape cannot
show whether visits were merged. These heuristics, which are the package's own, use two other kinds
of evidence:

- Dates and years are recognised by their values, whatever the column is called. The passes of one
  visit follow each other in time. So if a row of one pass is later than a row of the next pass,
  there were several visits.
- Sites and numbered visits are recognised only by the column's name, or by labels such as
  "Visit 2". Some pass must have several values of the column, and some value must occur in
  several passes.

Nothing in this module changes a result. It only decides whether to warn.
"""

import contextlib
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from .. import _units as units
from .._frames.columns import Columns
from .._frames.group_values import GroupValues
from .._frames.groups import format_group_list
from .._frames.name_heuristics import (
    infer_calendar_part,
    is_amount_name,
    is_category_name,
    is_label_name,
    is_non_fishing_date_name,
    is_place_name,
    is_visit_name,
)
from .._frames.parse_dates import is_date, parse_clock_hours, parse_ordinal, parse_partial_dates
from .._frames.periods import Periods, parse_time_candidates
from .._frames.time_column import is_date_dtype, normalize_dtype
from .._messages import DataError, warn
from .._numerics.arrays import Array

_YEAR_RANGE = 1900, 2100
# Dates this far apart belong to different years. No delay between fishing and landing is as long.
_MIN_YEAR_GAP_DAYS = 300


def find_merged_visits(
    columns: Columns, candidates: Iterable[Hashable], period: Array, group_index: Array
) -> tuple[Hashable, Array] | None:
    """Find the first column that shows several visits within a group.

    Parameters
    ----------
    columns : Columns
        The user's table.
    candidates : iterable of column names
        The columns to examine, in order.
    period : ndarray of int, shape (n_rows,)
        Each row's period, numbered in order of group and pass, or -1 for a row without a pass.
    group_index : ndarray of int, shape (n_periods,)
        The group of each period.

    Returns
    -------
    tuple or None
        The column's name and the positions of the affected groups, or None if there is no column
        that shows several visits.
    """
    for name in candidates:
        if (column := _get_candidate_column(columns, name)) is None:
            continue
        if _is_calendar_column(column) and (
            readings := parse_time_candidates(columns, name, "date")
        ):
            # If the day and the month can be read in either order, both readings must agree.
            merged = np.all(
                [_find_overlapping_times(times, period, group_index) for times in readings], axis=0
            )
        elif _is_visit_column(column):
            merged = _find_multiple_series(column, period, group_index)
        else:
            continue
        if merged.any():
            return name, np.unique(group_index[merged])
    return None


def warn_if_visits_merged(
    columns: Columns, used: list[Hashable], period: Array, group_index: Array, keys: pd.DataFrame
) -> bool:
    """Warn if a column, other than those `used`, shows several visits. Return whether one does."""
    candidates = [name for name in columns.names if name not in used]
    merged = find_merged_visits(columns, candidates, period, group_index)
    if merged is None:
        return False
    name, groups = merged
    warn_merged_as_one_stock(name, keys, groups)
    return True


def warn_if_years_merged(columns: Columns, amount_names: set[str], periods: Periods) -> None:
    """Warn if a logbook's numbered days or weeks were added up across different years.

    Adding up boats or fishing grounds draws no warning, because their effort is added up too.
    `amount_names` are the columns of catch and effort. They are skipped, because their values may
    look like years by chance.
    """
    if periods.times is None or is_date_dtype(periods.times.dtype):
        return
    groups = periods.groups
    used_names = [*groups.keys, periods.time_name, *map(columns.find, amount_names)]
    for name in columns.names:
        if name in used_names:
            continue
        column = _get_candidate_column(columns, name)
        if column is None or not _is_calendar_column(column):
            continue
        first_dtype = normalize_dtype(column.dropna().head(1)).dtype
        has_dates = is_date_dtype(first_dtype) or is_date(_get_first_text(column))
        if not (has_dates or _is_year_column(column) or is_visit_name(name)):
            continue
        period = groups.unsort(periods.period_index)
        min_gap = _MIN_YEAR_GAP_DAYS if has_dates else 0
        for times in parse_time_candidates(columns, name, "date")[:1]:
            merged = _find_overlapping_times(times, period, periods.group_index, min_gap)
            if merged.any():
                warn_merged_as_one_stock(name, groups.keys, np.unique(periods.group_index[merged]))
                return


def warn_merged_as_one_stock(name: Hashable, keys: pd.DataFrame, groups: Array) -> None:
    """Warn that some `groups` contain several visits, which the column `name` tells apart."""
    warn(
        "visits-added-up",
        column=name,
        groups=format_group_list(keys, groups),
        key="the site" if is_place_name(name) else repr(name),
    )


def _get_candidate_column(columns: Columns, name: Hashable) -> pd.Series | None:
    """Return a column that could identify visits, or None.

    A column is ruled out if it is a date of something other than fishing, has a unit, or shares its
    name with another column.
    """
    if is_non_fishing_date_name(name):
        return None
    with contextlib.suppress(DataError):
        column = columns.get_series(name)
        return column if units.get_unit(column) is None else None
    return None


def _get_first_text(column: pd.Series) -> str:
    """Return the first value that is not missing, as text, from the first 1,000 rows."""
    values = column.head(1000).dropna()
    return str(values.iloc[0]).strip() if len(values) else ""


def _is_year_column(column: pd.Series) -> bool:
    """Return whether a column holds years, judging by its name and then by its values."""
    if infer_calendar_part(column.name) == "year":
        return True
    first = _get_first_text(column).removesuffix(".0")
    if not (first.isdecimal() and _YEAR_RANGE[0] <= int(first) <= _YEAR_RANGE[1]):
        return False
    if is_amount_name(column.name) or is_category_name(column.name) or is_label_name(column.name):
        return False
    years = pd.to_numeric(pd.Series(column.dropna().unique(), dtype=object), errors="coerce")
    return bool((years.between(*_YEAR_RANGE) & (years % 1 == 0)).all())


def _is_calendar_column(column: pd.Series) -> bool:
    """Return whether a column holds dates, years, months or seasons."""
    if is_date_dtype(column.dtype) or infer_calendar_part(column.name) or _is_year_column(column):
        return True
    if column.dtype.kind in "iufbm" or is_category_name(column.name):
        return False
    first = _get_first_text(column)
    if not first or parse_clock_hours(first) is not None:
        return False
    try:
        return is_date(first) or parse_partial_dates([first], "") is not None
    except DataError:  # the text is a date, but an ambiguous one
        return True


def _is_visit_column(column: pd.Series) -> bool:
    """Return whether the column's name, or the word in a label like "Visit 2", suggests visits."""
    word, _ = parse_ordinal(_get_first_text(column)) or ("", 0)
    name_tests = is_place_name, is_visit_name, infer_calendar_part
    return any(test(name) for test in name_tests for name in (column.name, word))


def _find_overlapping_times(
    times: Array, period: Array, group_index: Array, min_gap: float = 0
) -> Array:
    """Return a mask of the periods that span several times, in groups whose periods overlap.

    `times` has one value per row. Differences of `min_gap` or less are ignored.
    """
    valid = (period >= 0) & ~np.isnan(times)
    earliest = np.full(len(group_index), np.inf)
    latest = np.full(len(group_index), -np.inf)
    np.minimum.at(earliest, period[valid], times[valid])
    np.maximum.at(latest, period[valid], times[valid])
    dated = np.flatnonzero(np.isfinite(earliest))
    before, after = dated[:-1], dated[1:]
    same_group = group_index[before] == group_index[after]
    overlaps = same_group & (latest[before] - earliest[after] > min_gap)
    return (latest - earliest > min_gap) & np.isin(group_index, group_index[before[overlaps]])


def _find_multiple_series(column: pd.Series, period: Array, group_index: Array) -> Array:
    """Return a mask of the periods that have several values of a column.

    Only groups in which some value occurs in more than one period are included.
    """
    has_pass = period >= 0
    column, period = column[has_pass], period[has_pass]
    conflict_rows = GroupValues.from_column(column, period, len(group_index)).conflict_rows
    is_mixed = np.zeros(len(group_index), dtype=bool)
    is_mixed[period[conflict_rows]] = True
    if not is_mixed.any():
        return is_mixed
    pairs = pd.DataFrame({"period": period, "value": pd.factorize(column.astype(str))[0]})
    pairs = pairs[column.notna().to_numpy()].drop_duplicates()
    pairs = pd.DataFrame({"group": group_index[pairs["period"]], "value": pairs["value"]})
    return is_mixed & np.isin(group_index, pairs["group"][pairs.duplicated()])
