"""A Series of values for groups, matched to rows by its keys and not by its order."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from .._numerics.arrays import Array
from .columns import Columns
from .constants import Constant, taken
from .groups import number
from .keys import match, name_some


def is_positional(index: pd.Index) -> bool:
    """Tell whether an index only counts its rows."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def as_series(values: pd.Series | dict[Any, Any]) -> pd.Series:
    """Take a dict's keys for keys, even if they happen to count from 0."""
    series = pd.Series(values)
    return (
        series.rename_axis("key")
        if isinstance(values, dict) and series.index.nlevels == 1
        else series
    )


def by_key(
    values: pd.Series, columns: Columns, keys: Sequence[Hashable], what: str
) -> pd.Series | None:
    """Give each row the value for its keys, blank if there is none.

    The index names its columns, or else holds the values of some of the `keys`. None
    if it does neither.
    """
    index = values.index
    if is_positional(index):
        return None
    named = [columns.find(name) for name in index.names]
    options: list[Sequence[Hashable]] = [named]
    if None in named:
        options = [[key] for key in keys] if index.nlevels == 1 else [keys[: index.nlevels]]
    labels = index.to_frame(index=False).set_axis(range(index.nlevels), axis="columns")
    codes, distinct = number(Columns(labels), list(labels.columns), quiet=True)
    found: list[tuple[Array, Sequence[Hashable]]] = [
        (match(distinct, pd.DataFrame(dict(enumerate(map(columns.series, names))))), names)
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
            f"{name_some(distinct, np.arange(len(distinct)))}. Spell the keys alike."
        )
    each = Constant.of(values.reset_index(drop=True), codes, len(distinct))
    if len(clashes := np.intersect1d(codes[each.clashes], rows)):
        raise DataError(
            f"{what} has several values for {name_some(distinct, clashes)}. Index it by "
            "enough keys to tell them apart."
        )
    return taken(each.values, rows)


def warn_of_position(values: pd.Series, what: str, cure: str) -> None:
    """Warn that a Series was matched by position, unless its order cannot matter."""
    if values.nunique(dropna=False) > 1:
        warn(
            f"{what} has no keys in its index, so it was matched to the groups by position, "
            f"and they come out sorted. Index it by the keys, as with .set_index('site'){cure}."
        )
