"""Columns that have one value within each group of rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._numerics.arrays import Array
from .columns import Columns
from .groups import find_row_per_code
from .keys import match_keys


def take_rows(column: pd.Series, rows: Array) -> pd.Series:
    """Select rows by position, with a blank for -1, and keep the unit."""
    if (unit := units.get_unit(column)) is not None:
        values = np.append(units.get_magnitudes(column), np.nan)[rows]
        return pd.Series(units.attach_unit(values, unit), name=column.name)
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.Series(pd.api.extensions.take(values, rows, allow_fill=True), name=column.name)


@dataclass(frozen=True)
class GroupValues:
    """A value for each group, and the rows that hold another. Blanks are passed over."""

    values: pd.Series
    conflict_rows: Array
    value_rows: Array  # where each value was found; -1 for a blank

    @classmethod
    def from_column(cls, column: pd.Series, codes: Array, size: int) -> Self:
        """Reduce a column, given each row's group."""
        if units.is_numeric(column):
            cells = units.get_magnitudes(column)
            known = cells == cells
        else:
            try:
                cells = pd.factorize(column)[0]
            except TypeError:  # lists and the like
                cells = pd.factorize(column.map(repr, na_action="ignore"))[0]
            known = cells >= 0
        rows = find_row_per_code(codes, size, None if known.all() else known)
        same = cells == cells[rows][codes] if len(cells) else known
        return cls(take_rows(column, rows), np.flatnonzero(known & ~same), rows)

    @classmethod
    def values_if_constant(cls, column: pd.Series, codes: Array, size: int) -> pd.Series | None:
        """Give a value for each group, or None if some group has two."""
        # A column of lengths gives itself away at once, and need not be read to its end.
        for rows in (slice(20_000), slice(None))[len(codes) <= 20_000 :]:
            found = cls.from_column(column.iloc[rows], codes[rows], size)
            if len(found.conflict_rows):
                return None
        return found.values


def append_rows(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    """Put more rows under a table, in the types and the units of its own columns."""
    columns = {name: _append_to_column(column, more[name]) for name, column in table.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table) + len(more)))


def _append_to_column(column: pd.Series, more: pd.Series) -> pd.Series:
    name = str(column.name)
    if column.dtype.kind == "O" and units.get_unit(column) is None and more.dtype.kind in "iuf":
        # A spreadsheet drops the zeros of a code such as 007, and that is still the same site.
        labels = column.dropna().drop_duplicates().astype(object)
        rows = match_keys(labels.to_frame(name), more.to_frame(name))
        more = pd.Series(
            np.where(
                rows >= 0, take_rows(labels, rows), more.astype(object).map(str, na_action="ignore")
            )
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        new = pd.Index(more.dropna().astype(object).unique()).difference(column.cat.categories)
        column = column.cat.add_categories(new)
        more = more.astype(object).astype(column.dtype)
    elif units.is_numeric(column) and column.dtype.kind != "b":
        values, unit = Columns(more.to_frame(name)).to_numeric(more, name)
        if (own := units.get_unit(column)) is not None or unit is not None:
            values = values if unit is None else units.convert(values, unit, own, name)
            return pd.Series(
                units.attach_unit(np.append(units.get_magnitudes(column), values), own)
            )
        # A year must stay a whole number, for factor(year) names its levels by their spelling.
        whole = column.dtype.kind in "iu" and not (np.asarray(values) % 1).any()
        more = pd.Series(values).astype(np.int64 if whole else float)
    elif column.dtype.kind == "M" and more.dtype.kind != "M":
        more = pd.to_datetime(more)
    return pd.concat([column, more], ignore_index=True)
