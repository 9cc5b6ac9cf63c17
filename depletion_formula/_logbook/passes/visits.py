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

from ... import _units as units
from ..._errors import DataError, warn
from ..._numerics.arrays import Array
from ..._table import names
from ..._table.columns import Columns
from ..._table.constants import Constant
from ..._table.keys import name_some
from ..._table.time.calendar import clock_hours, read_calendar
from ..._table.time.dates import is_date
from ..._table.time.order import read_clocks
from ..._table.time.ordinals import read_ordinal
from ..._table.time.periods import Periods
from ..._table.time.times import holds_dates, plain

_YEARS = 1900, 2100
_NEXT_YEAR = 300  # days, beyond any delay between fishing and landing


def find_merged_visits(
    columns: Columns, candidates: Iterable[Hashable], period: Array, owners: Array
) -> tuple[Hashable, Array] | None:
    """Give the first column that shows several visits in a group, and the groups where it does.

    `period` numbers each row's group and pass in order, and is -1 for a row without a pass.
    `owners` gives the group of each period.
    """
    for name in candidates:
        if names.names_other_dates(name) or (column := _column(columns, name)) is None:
            continue
        if _holds_times(column) and (clocks := read_clocks(columns, name, "date")):
            # If day and month can be read in two orders, both must show it.
            merged = np.all([_out_of_sequence(clock, period, owners) for clock in clocks], axis=0)
        elif _holds_visits(column):
            merged = _several_series(column, period, owners)
        else:
            continue
        if merged.any():
            return name, np.unique(owners[merged])
    return None


def warn_of_merged_visits(
    columns: Columns, used: list[Hashable], period: Array, owners: Array, keys: pd.DataFrame
) -> bool:
    """Warn if a column that is not `used` already shows several visits. Tell whether one does."""
    others = [name for name in columns.names if name not in used]
    if found := find_merged_visits(columns, others, period, owners):
        warn_of_one_stock(found[0], keys, found[1])
    return found is not None


def warn_of_merged_years(columns: Columns, amounts: set[str], periods: Periods) -> None:
    """Warn if a logbook's days or weeks of different years were added up.

    Boats and grounds are rightly added up in a logbook, since their effort is added too. The
    `amounts` are the columns of catch and effort, whose values may look like years by chance.
    """
    if periods.times is None or holds_dates(periods.times.dtype):
        return
    groups = periods.groups
    used = [*groups.keys, periods.name, *map(columns.find, amounts)]
    for name in columns.names:
        if name in used or names.names_other_dates(name):
            continue
        if (column := _column(columns, name)) is None or not _holds_times(column):
            continue
        dated = holds_dates(plain(column.dropna().head(1)).dtype) or is_date(_first(column))
        if not (dated or _holds_years(column) or names.names_visits(name)):
            continue
        period, least = groups.unsort(periods.of_rows), _NEXT_YEAR * dated
        for clock in read_clocks(columns, name, "date")[:1]:
            if (merged := _out_of_sequence(clock, period, periods.owners, least)).any():
                warn_of_one_stock(name, groups.keys, np.unique(periods.owners[merged]))
                return


def warn_of_one_stock(name: Hashable, keys: pd.DataFrame, groups: Array) -> None:
    """Warn that some `groups` hold several visits, which the column `name` tells apart."""
    missing = "the site" if names.names_places(name) else repr(name)
    warn(
        f"Rows with different values of {name!r} were added up as one stock in "
        f"{name_some(keys, groups)}. If they are separate years, visits or sites, n0 is roughly "
        f"their sum and describes none of them: add {missing} to by=. If you mean to add them up, "
        f"drop {name!r}."
    )


def _column(columns: Columns, name: Hashable) -> pd.Series | None:
    """Give a column, unless it is a measurement with a unit or shares its name with another."""
    with contextlib.suppress(DataError):
        column = columns.series(name)
        return column if units.unit_of(column) is None else None
    return None


def _first(column: pd.Series) -> str:
    """Give the first value that is not blank, as text."""
    known = column.head(1000).dropna()
    return str(known.iloc[0]).strip() if len(known) else ""


def _holds_years(column: pd.Series) -> bool:
    """Tell whether every value could be a year, unless the name says it is something else."""
    if names.calendar_part(column.name) == "year":
        return True
    first = _first(column).removesuffix(".0")
    if not (first.isdecimal() and _YEARS[0] <= int(first) <= _YEARS[1]):
        return False
    if any(
        kind(column.name) for kind in (names.names_amounts, names.names_kinds, names.names_labels)
    ):
        return False
    years = pd.to_numeric(pd.Series(column.dropna().unique(), dtype=object), errors="coerce")
    return bool((years.between(*_YEARS) & (years % 1 == 0)).all())


def _holds_times(column: pd.Series) -> bool:
    """Tell whether a column holds dates, years, months or seasons."""
    if holds_dates(column.dtype) or names.calendar_part(column.name) or _holds_years(column):
        return True
    if column.dtype.kind in "iufbm" or names.names_kinds(column.name):
        return False
    if not (first := _first(column)) or clock_hours(first) is not None:
        return False
    try:
        return is_date(first) or read_calendar([first], "") is not None
    except DataError:  # it is a time, though it can be read in two ways
        return True


def _holds_visits(column: pd.Series) -> bool:
    """Tell whether a column's name, or the word in labels such as "Visit 2", is one for visits."""
    word, _ = read_ordinal(_first(column)) or ("", 0)
    kinds = names.names_places, names.names_visits, names.calendar_part
    return any(kind(name) for kind in kinds for name in (column.name, word))


def _out_of_sequence(clock: Array, period: Array, owners: Array, least: float = 0) -> Array:
    """Mark the periods of the groups in which several times share a period and overlap the next.

    The times must be more than `least` apart.
    """
    known = (period >= 0) & ~np.isnan(clock)
    early, late = np.full(len(owners), np.inf), np.full(len(owners), -np.inf)
    np.minimum.at(early, period[known], clock[known])
    np.maximum.at(late, period[known], clock[known])
    dated = np.flatnonzero(np.isfinite(early))
    before, after = dated[:-1], dated[1:]
    overlap = (owners[before] == owners[after]) & (late[before] - early[after] > least)
    return (late - early > least) & np.isin(owners, owners[before[overlap]])


def _several_series(column: pd.Series, period: Array, owners: Array) -> Array:
    """Mark the periods with several of a column's values, if some value has several periods."""
    inside = period >= 0
    column, period, mixed = column[inside], period[inside], np.zeros(len(owners), dtype=bool)
    mixed[period[Constant.of(column, period, len(owners)).clashes]] = True
    if not mixed.any():
        return mixed
    cells = pd.DataFrame({"period": period, "value": pd.factorize(column.astype(str))[0]})
    cells = cells[column.notna().to_numpy()].drop_duplicates()
    cells["period"] = owners[cells["period"]]
    return mixed & np.isin(owners, cells["period"][cells.duplicated()])
