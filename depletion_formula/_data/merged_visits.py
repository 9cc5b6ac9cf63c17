"""Notice separate visits that were added into one stock, because ``by=`` lacks a column.

Several rows in one pass are often right: single fish, species or size classes. A table of years
by passes has the same shape as a table of species by passes, so the shape cannot decide. The
evidence used here is of two kinds:

- Dates and years are known by their values, whatever the column is called. The passes of one
  visit follow each other, so if a row of one pass is later than a row of the next, there were
  several visits.
- Sites and numbered visits are known only by the name of the column, or by labels such as
  "Visit 2". One pass must have several of them, and one of them must have several passes.

Nothing here changes a result. It only decides whether to warn.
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
_MIN_YEAR_GAP_DAYS = 300  # days, beyond any delay between fishing and landing


def find_merged_visits(
    columns: Columns, candidates: Iterable[Hashable], period: Array, group_index: Array
) -> tuple[Hashable, Array] | None:
    """Give the first column that shows several visits in a group, and the groups where it does.

    `period` numbers each row's group and pass in order, and is -1 for a row without a pass.
    `owners` gives the group of each period.
    """
    for name in candidates:
        if (
            is_non_fishing_date_name(name)
            or (column := _get_unitless_column(columns, name)) is None
        ):
            continue
        if _is_calendar_column(column) and (clocks := parse_time_candidates(columns, name, "date")):
            # If day and month can be read in two orders, both must show it.
            merged = np.all(
                [_find_overlapping_times(clock, period, group_index) for clock in clocks], axis=0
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
    """Warn if a column that is not `used` already shows several visits. Tell whether one does."""
    others = [name for name in columns.names if name not in used]
    if found := find_merged_visits(columns, others, period, group_index):
        warn_merged_as_one_stock(found[0], keys, found[1])
    return found is not None


def warn_if_years_merged(columns: Columns, amounts: set[str], periods: Periods) -> None:
    """Warn if a logbook's days or weeks of different years were added up.

    Boats and grounds are rightly added up in a logbook, since their effort is added too. The
    `amounts` are the columns of catch and effort, whose values may look like years by chance.
    """
    if periods.times is None or is_date_dtype(periods.times.dtype):
        return
    groups = periods.groups
    used = [*groups.keys, periods.time_name, *map(columns.find, amounts)]
    for name in columns.names:
        if name in used or is_non_fishing_date_name(name):
            continue
        if (column := _get_unitless_column(columns, name)) is None or not _is_calendar_column(
            column
        ):
            continue
        dated = is_date_dtype(normalize_dtype(column.dropna().head(1)).dtype) or is_date(
            _get_first_text(column)
        )
        if not (dated or _is_year_column(column) or is_visit_name(name)):
            continue
        period, least = groups.unsort(periods.period_index), _MIN_YEAR_GAP_DAYS * dated
        for clock in parse_time_candidates(columns, name, "date")[:1]:
            if (merged := _find_overlapping_times(clock, period, periods.group_index, least)).any():
                warn_merged_as_one_stock(name, groups.keys, np.unique(periods.group_index[merged]))
                return


def warn_merged_as_one_stock(name: Hashable, keys: pd.DataFrame, groups: Array) -> None:
    """Warn that some `groups` hold several visits, which the column `name` tells apart."""
    missing = "the site" if is_place_name(name) else repr(name)
    warn(
        f"Rows with different values of {name!r} were added up as one stock in "
        f"{format_group_list(keys, groups)}. If they are separate years, visits or sites, n0 is roughly "
        f"their sum and describes none of them: add {missing} to by=. If you mean to add them up, "
        f"drop {name!r}."
    )


def _get_unitless_column(columns: Columns, name: Hashable) -> pd.Series | None:
    """Give a column, unless it is a measurement with a unit or shares its name with another."""
    with contextlib.suppress(DataError):
        column = columns.get_series(name)
        return column if units.get_unit(column) is None else None
    return None


def _get_first_text(column: pd.Series) -> str:
    """Give the first value that is not blank, as text."""
    known = column.head(1000).dropna()
    return str(known.iloc[0]).strip() if len(known) else ""


def _is_year_column(column: pd.Series) -> bool:
    """Tell whether every value could be a year, unless the name says it is something else."""
    if infer_calendar_part(column.name) == "year":
        return True
    first = _get_first_text(column).removesuffix(".0")
    if not (first.isdecimal() and _YEAR_RANGE[0] <= int(first) <= _YEAR_RANGE[1]):
        return False
    if any(kind(column.name) for kind in (is_amount_name, is_category_name, is_label_name)):
        return False
    years = pd.to_numeric(pd.Series(column.dropna().unique(), dtype=object), errors="coerce")
    return bool((years.between(*_YEAR_RANGE) & (years % 1 == 0)).all())


def _is_calendar_column(column: pd.Series) -> bool:
    """Tell whether a column holds dates, years, months or seasons."""
    if is_date_dtype(column.dtype) or infer_calendar_part(column.name) or _is_year_column(column):
        return True
    if column.dtype.kind in "iufbm" or is_category_name(column.name):
        return False
    if not (first := _get_first_text(column)) or parse_clock_hours(first) is not None:
        return False
    try:
        return is_date(first) or parse_partial_dates([first], "") is not None
    except DataError:  # it is a time, though it can be read in two ways
        return True


def _is_visit_column(column: pd.Series) -> bool:
    """Tell whether a column's name, or the word in labels such as "Visit 2", is one for visits."""
    word, _ = parse_ordinal(_get_first_text(column)) or ("", 0)
    kinds = is_place_name, is_visit_name, infer_calendar_part
    return any(kind(name) for kind in kinds for name in (column.name, word))


def _find_overlapping_times(
    clock: Array, period: Array, group_index: Array, least: float = 0
) -> Array:
    """Mark the periods of the groups in which several times share a period and overlap the next.

    The times must be more than `least` apart.
    """
    known = (period >= 0) & ~np.isnan(clock)
    early, late = np.full(len(group_index), np.inf), np.full(len(group_index), -np.inf)
    np.minimum.at(early, period[known], clock[known])
    np.maximum.at(late, period[known], clock[known])
    dated = np.flatnonzero(np.isfinite(early))
    before, after = dated[:-1], dated[1:]
    overlap = (group_index[before] == group_index[after]) & (late[before] - early[after] > least)
    return (late - early > least) & np.isin(group_index, group_index[before[overlap]])


def _find_multiple_series(column: pd.Series, period: Array, group_index: Array) -> Array:
    """Mark the periods with several of a column's values, if some value has several periods."""
    inside = period >= 0
    column, period, mixed = column[inside], period[inside], np.zeros(len(group_index), dtype=bool)
    mixed[period[GroupValues.from_column(column, period, len(group_index)).conflict_rows]] = True
    if not mixed.any():
        return mixed
    cells = pd.DataFrame({"period": period, "value": pd.factorize(column.astype(str))[0]})
    cells = cells[column.notna().to_numpy()].drop_duplicates()
    cells["period"] = group_index[cells["period"]]
    return mixed & np.isin(group_index, cells["period"][cells.duplicated()])
