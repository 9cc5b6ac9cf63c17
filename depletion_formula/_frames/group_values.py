"""Move values between a table's rows and its groups.

`GroupValues` reduces a column that should be constant within each group, such as the area of a
site, to one value per group. `coerce_to_series` and `align_to_rows` go the other way: they take
values that the user supplies for each group, and match them to rows by key rather than by position.
`take_rows` and `append_rows` select and add rows without losing units or dtypes.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pint

from .. import _units as units
from .._messages import DataError, format_list, warn
from .._numerics.arrays import Array
from .columns import Columns, is_arrow_or_polars, to_pandas
from .groups import (
    factorize_groups,
    find_row_per_code,
    format_group_labels,
    format_group_list,
    match_keys,
)

_PREVIEW_ROWS = 20_000


@dataclass(frozen=True)
class GroupValues:
    """One value of a column for each group. Missing values are ignored.

    Attributes
    ----------
    values : Series of length n_groups
        The value of each group, which is missing only if it is missing in all the group's rows.
    conflict_rows : ndarray
        The positions of the rows whose value differs from their group's entry in `values`.
    value_rows : ndarray of shape (n_groups,)
        The row that each value was taken from, or -1 if the value is missing.
    """

    values: pd.Series
    conflict_rows: Array
    value_rows: Array

    @classmethod
    def from_column(cls, column: pd.Series, codes: Array, n_groups: int) -> Self:
        """Reduce a column to one value per group. `codes` holds the group of each row."""
        if units.is_numeric(column):
            cells = units.get_magnitudes(column)
            is_present = cells == cells  # false only for NaN
        else:
            try:
                cells = pd.factorize(column)[0]
            except TypeError:  # unhashable cells, such as lists
                cells = pd.factorize(column.map(repr, na_action="ignore"))[0]
            is_present = cells >= 0
        rows = find_row_per_code(codes, n_groups, None if is_present.all() else is_present)
        agrees = cells == cells[rows][codes] if len(cells) else is_present
        return cls(take_rows(column, rows), np.flatnonzero(is_present & ~agrees), rows)

    @classmethod
    def values_if_constant(cls, column: pd.Series, codes: Array, n_groups: int) -> pd.Series | None:
        """Return the value of each group, or None if the column varies within any group."""
        # A column that varies, such as fish length, usually does so early. Checking the first rows
        # avoids reading all of a long table.
        if len(codes) > _PREVIEW_ROWS:
            preview = cls.from_column(column.iloc[:_PREVIEW_ROWS], codes[:_PREVIEW_ROWS], n_groups)
            if len(preview.conflict_rows):
                return None
        reduced = cls.from_column(column, codes, n_groups)
        return None if len(reduced.conflict_rows) else reduced.values


def coerce_to_series(values: Any, what: str, *, keyed: bool = False) -> pd.Series | None:
    """Convert an argument that holds several values to a Series. Return None for a single value.

    `what` names the argument in errors. If `keyed` is true, None is also returned for a list or an
    array, because neither has keys.
    """
    if is_arrow_or_polars(values):
        values = to_pandas(values)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise DataError(
                f"{what} is a frame of {values.shape[1]} columns. Give a single column that is "
                "indexed by the keys, such as .set_index('site')['area']."
            )
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, Mapping):
        # Naming the index marks it as group keys, even if the keys happen to be 0, 1, 2, ...
        series = _to_object_series(values.values()).set_axis(pd.Index(list(values)))
        return series.rename_axis("key") if series.index.nlevels == 1 else series
    if type(values).__module__.startswith("xarray") and hasattr(values, "to_series"):
        data, unit = values.data, values.attrs.get("units") or None
        if isinstance(data, pint.Quantity):
            data, unit = data.magnitude, data.units
        series = values.copy(data=data).to_series() if values.ndim else pd.Series([data.item()])
        if unit is None or not units.is_numeric(series):
            return series
        factor, unit = units.parse_unit(unit)
        return pd.Series(units.attach_unit(factor * series, unit), series.index, name=series.name)
    if keyed or not isinstance(values, Collection) or getattr(values, "ndim", 1) == 0:
        return None
    if isinstance(values, set | frozenset | bytes) or getattr(values, "ndim", 1) > 1:
        raise DataError(f"{what} must be one value or a flat sequence of them, not {values!r:.60}.")
    has_dtype = isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values) if has_dtype else _to_object_series(values)


def _to_object_series(values: Collection[Any]) -> pd.Series:
    """Build a Series item by item, because NumPy would drop the unit of a pint quantity."""
    return pd.Series(np.fromiter(values, dtype=object, count=len(values))).infer_objects()


def align_to_rows(
    values: pd.Series, columns: Columns, keys: Sequence[Hashable], what: str, groups: bool
) -> pd.Series:
    """Return a value for each row of a table, matched by key if possible and otherwise by row.

    Parameters
    ----------
    values : Series
        The user's values, indexed by group keys or by the table's row labels.
    columns : Columns
        The table.
    keys : sequence of column names
        The columns that an unnamed index of `values` may refer to.
    what : str
        The name of the argument, for messages.
    groups : bool
        Whether the rows of the table are the groups of a fit. Those are sorted by key, and so may
        not be in the order that the user expects.
    """
    frame, index = columns.frame, values.index
    is_result_table = groups or "n0" in columns.names

    def is_column(series: pd.Series) -> bool:
        return any(series.dtype == c.dtype and series.equals(c) for _, c in frame.items())

    if index.equals(frame.index) and index.names == frame.index.names:
        is_indexed_by_columns = set(index.names) <= set(columns.names)
        if is_indexed_by_columns or not is_result_table or is_column(values):
            return values
    if groups and not keys:
        return values
    if (aligned := _align_by_keys(values, columns, keys, what)) is not None:
        return aligned
    problem = (
        f"{what} has neither the groups' keys nor the rows in its index. Index it by the keys, "
        "for example with .set_index('site')."
    )
    has_row_numbers = groups and index.name is None and index.dtype.kind in "iu"
    if groups and not has_row_numbers:
        raise DataError(problem)
    if has_row_numbers and not (len(index) == len(frame) and frame.index.isin(index).all()):
        has_old_row_labels = len(index) == len(frame) and not frame[keys].isin(index.tolist()).any(
            axis=None
        )
        if not (has_old_row_labels or _is_positional(index)):
            raise DataError(problem)
    else:
        values = columns.align_series(values, problem)
    if is_result_table and not is_column(values) and values.astype(str).nunique(dropna=False) > 1:
        warn("matched-by-position", name=what)
    return values


def _align_by_keys(
    values: pd.Series, columns: Columns, keys: Sequence[Hashable], what: str
) -> pd.Series | None:
    """Return the value for each row's keys, or a missing value if the index lacks those keys.

    The index must either be named after columns of the table, or hold values of some of the `keys`.
    Otherwise the result is None.
    """
    index = values.index
    if _is_positional(index):
        return None
    index_columns = [columns.find(name) for name in index.names]
    candidates: list[Sequence[Hashable]] = [index_columns]
    if None in index_columns:
        candidates = [[key] for key in keys] if index.nlevels == 1 else [keys[: index.nlevels]]
    labels = index.to_frame(index=False).set_axis(range(index.nlevels), axis="columns")
    codes, distinct = factorize_groups(Columns(labels), list(labels.columns), quiet=True)
    matches: list[tuple[Array, Sequence[Hashable]]] = [
        (match_keys(distinct, pd.DataFrame(dict(enumerate(map(columns.get_series, names))))), names)
        for names in candidates
        if len(names) == index.nlevels
    ]
    rows, names = max(matches, key=lambda pair: (pair[0] >= 0).sum(), default=(np.zeros(0), []))
    # Unnamed numbers could also be the row labels of a table that was sorted or filtered.
    may_be_row_labels = index.name is None and index.dtype.kind in "iu"
    if None in index_columns and not (
        (rows >= 0).all() if may_be_row_labels and matches else (rows >= 0).any()
    ):
        return None
    if may_be_row_labels and values.name is not None:
        if columns.frame.index.isin(index).all():
            return None
        warn("unnamed-index", name=what, column=names[0])
    if len(rows) and not (rows >= 0).any():
        examples = format_group_labels(distinct, np.arange(min(len(distinct), 3)))
        raise DataError(
            f"The index of {what} matches no value of {list(names)}: it has "
            f"{format_list([repr(label) for label in examples], len(distinct))}. "
            "Spell the keys the same way in both places."
        )
    by_key = GroupValues.from_column(values.reset_index(drop=True), codes, len(distinct))
    if len(conflicts := np.intersect1d(codes[by_key.conflict_rows], rows)):
        named_keys = distinct.set_axis(list(names), axis="columns")
        raise DataError(
            f"{what} has several values for {format_group_list(named_keys, conflicts)}. "
            "Index it by enough keys to tell them apart."
        )
    return take_rows(by_key.values, rows)


def _is_positional(index: pd.Index) -> bool:
    """Return whether an index is just the unnamed row numbers 0, 1, 2, ..."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def take_rows(column: pd.Series, rows: Array) -> pd.Series:
    """Select rows by position and keep the column's unit. Position -1 yields a missing value."""
    if (unit := units.get_unit(column)) is not None:
        values = np.append(units.get_magnitudes(column), np.nan)[rows]
        return pd.Series(units.attach_unit(values, unit), name=column.name)
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.Series(pd.api.extensions.take(values, rows, allow_fill=True), name=column.name)


def append_rows(table: pd.DataFrame, new_rows: pd.DataFrame) -> pd.DataFrame:
    """Append rows to a table, converting them to the dtypes and units of its columns."""
    columns = {name: _append_to_column(column, new_rows[name]) for name, column in table.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table) + len(new_rows)))


def _append_to_column(column: pd.Series, appended: pd.Series) -> pd.Series:
    name = str(column.name)
    if column.dtype.kind == "O" and units.get_unit(column) is None and appended.dtype.kind in "iuf":
        # A spreadsheet turns the code 007 into the number 7, which is still the same site.
        labels = column.dropna().drop_duplicates().astype(object)
        rows = match_keys(labels.to_frame(name), appended.to_frame(name))
        appended = pd.Series(
            np.where(
                rows >= 0,
                take_rows(labels, rows),
                appended.astype(object).map(str, na_action="ignore"),
            )
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        new_categories = pd.Index(appended.dropna().astype(object).unique()).difference(
            column.cat.categories
        )
        column = column.cat.add_categories(new_categories)
        appended = appended.astype(object).astype(column.dtype)
    elif units.is_numeric(column) and column.dtype.kind != "b":
        values, unit = Columns(appended.to_frame(name)).to_numeric(appended, name)
        if (column_unit := units.get_unit(column)) is not None or unit is not None:
            values = values if unit is None else units.convert(values, unit, column_unit, name)
            return pd.Series(
                units.attach_unit(np.append(units.get_magnitudes(column), values), column_unit)
            )
        # A year must stay an integer, or factor(year) would name a level "2020.0".
        is_integer = column.dtype.kind in "iu" and not (np.asarray(values) % 1).any()
        appended = pd.Series(values).astype(np.int64 if is_integer else float)
    elif column.dtype.kind == "M" and appended.dtype.kind != "M":
        appended = pd.to_datetime(appended)
    return pd.concat([column, appended], ignore_index=True)
