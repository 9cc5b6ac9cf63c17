"""Columns that have one value within each group of rows.

A Series of values for groups, matched to rows by its keys and not by its order.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pint

from .. import _units as units
from .._messages import DataError, warn
from .._numerics.arrays import Array
from .columns import Columns, is_arrow_or_polars, to_pandas
from .groups import factorize_groups, find_row_per_code, format_group_list, match_keys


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


def _is_positional(index: pd.Index) -> bool:
    """Tell whether an index only counts its rows."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def coerce_to_series(values: Any, what: str, *, keyed: bool = False) -> pd.Series | None:
    """Give several values as a Series; None for one value or, if `keyed`, for a mere list."""
    if is_arrow_or_polars(values):
        values = to_pandas(values)
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise DataError(
                f"{what} is a frame of {values.shape[1]} columns. Give one, indexed by the keys, "
                "as with .set_index('site')['area']."
            )
        return values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, Mapping):  # its keys are keys, even if they happen to count from 0
        series = _to_object_series(values.values()).set_axis(pd.Index(list(values)))
        return series.rename_axis("key") if series.index.nlevels == 1 else series
    if type(values).__module__.startswith("xarray") and hasattr(values, "to_series"):
        plain, unit = values.data, values.attrs.get("units") or None
        if isinstance(plain, pint.Quantity):
            plain, unit = plain.magnitude, plain.units
        series = values.copy(data=plain).to_series() if values.ndim else pd.Series([plain.item()])
        if unit is None or not units.is_numeric(series):
            return series
        factor, unit = units.parse_unit(unit)
        return pd.Series(units.attach_unit(factor * series, unit), series.index, name=series.name)
    if keyed or not isinstance(values, Collection) or getattr(values, "ndim", 1) == 0:
        return None
    if isinstance(values, set | frozenset | bytes) or getattr(values, "ndim", 1) > 1:
        raise DataError(f"{what} must be one value or a row of them, not {values!r:.60}.")
    typed = isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(values) if typed else _to_object_series(values)


def _to_object_series(values: Collection[Any]) -> pd.Series:
    """Keep each value whole: NumPy would take a quantity for an array, and drop its unit."""
    return pd.Series(np.fromiter(values, dtype=object, count=len(values))).infer_objects()


def align_to_rows(
    values: pd.Series, columns: Columns, keys: Sequence[Hashable], what: str, groups: bool
) -> pd.Series:
    """Give each row its value: by key, or else by row. The rows may be a fit's `groups`."""
    frame, index = columns.frame, values.index
    in_our_order = groups or "n0" in columns.names

    def is_column(series: pd.Series) -> bool:
        return any(series.dtype == c.dtype and series.equals(c) for _, c in frame.items())

    if index.equals(frame.index) and index.names == frame.index.names:
        named = set(index.names) <= set(columns.names)
        if named or not in_our_order or is_column(values):
            return values
    if groups and not keys:
        return values
    if (found := _align_by_keys(values, columns, keys, what)) is not None:
        return found
    problem = f"{what} has neither the groups' keys nor the rows in its index. Index it by them."
    counted = groups and index.name is None and index.dtype.kind in "iu"
    if groups and not counted:
        raise DataError(problem)
    if counted and not (len(index) == len(frame) and frame.index.isin(index).all()):
        labels = len(index) == len(frame) and not frame[keys].isin(index.tolist()).any(axis=None)
        if not (labels or _is_positional(index)):
            raise DataError(problem)
    else:
        values = columns.align_series(values, problem)
    if in_our_order and not is_column(values) and values.astype(str).nunique(dropna=False) > 1:
        warn(
            f"{what} has no keys in its index, so it was matched to the groups by position, "
            "and they come out sorted. Index it by the keys, as with .set_index('site'), or "
            "carry the column through the fit with keep=."
        )
    return values


def _align_by_keys(
    values: pd.Series, columns: Columns, keys: Sequence[Hashable], what: str
) -> pd.Series | None:
    """Give each row the value for its keys, blank if there is none.

    The index names its columns, or else holds the values of some of the `keys`. None
    if it does neither.
    """
    index = values.index
    if _is_positional(index):
        return None
    named = [columns.find(name) for name in index.names]
    options: list[Sequence[Hashable]] = [named]
    if None in named:
        options = [[key] for key in keys] if index.nlevels == 1 else [keys[: index.nlevels]]
    labels = index.to_frame(index=False).set_axis(range(index.nlevels), axis="columns")
    codes, distinct = factorize_groups(Columns(labels), list(labels.columns), quiet=True)
    found: list[tuple[Array, Sequence[Hashable]]] = [
        (match_keys(distinct, pd.DataFrame(dict(enumerate(map(columns.get_series, names))))), names)
        for names in options
        if len(names) == index.nlevels
    ]
    rows, names = max(found, key=lambda pair: (pair[0] >= 0).sum(), default=(np.zeros(0), []))
    # Unnamed numbers may as well be the row labels of a table that was sorted or filtered.
    doubtful = index.name is None and index.dtype.kind in "iu"
    if None in named and not ((rows >= 0).all() if doubtful and found else (rows >= 0).any()):
        return None
    if doubtful and values.name is not None:
        if columns.frame.index.isin(index).all():
            return None
        warn(f"{what} was matched to {names[0]!r} by its index. Say so with rename_axis().")
    if len(rows) and not (rows >= 0).any():
        raise DataError(
            f"The index of {what} matches no value of {list(names)}: it has "
            f"{format_group_list(distinct, np.arange(len(distinct)))}. Spell the keys alike."
        )
    each = GroupValues.from_column(values.reset_index(drop=True), codes, len(distinct))
    if len(clashes := np.intersect1d(codes[each.conflict_rows], rows)):
        raise DataError(
            f"{what} has several values for {format_group_list(distinct, clashes)}. Index it by "
            "enough keys to tell them apart."
        )
    return take_rows(each.values, rows)
