"""Keys for people: at the front of result frames, as names, and looked up."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, format_list, suggest_choice, warn
from .._numerics.arrays import Array
from .time.times import rank_time_values


def build_keyed_frame(
    keys: pd.DataFrame, columns: Mapping[Any, Any], group_index: Any = None
) -> pd.DataFrame:
    """Make a result frame: the keys of `owners`, or of every group, then `columns`."""
    for name in keys.columns:
        if name in columns:
            raise DataError(
                f"The key {name!r} has the name of a column of this result. Rename it, "
                f"as with .rename(columns={{{name!r}: '{name}_id'}})."
            )
    if group_index is not None:
        keys = keys.take(group_index).reset_index(drop=True)
    own = {name: column.copy() for name, column in keys.items()}
    return pd.DataFrame(own | dict(columns), index=keys.index, copy=False)


def locate_groups(keys: pd.DataFrame, wanted: object) -> Array:
    """Find the groups with a key; with several keys, a tuple of the first so many."""
    values = wanted if isinstance(wanted, tuple) else (wanted,)
    found = np.full(len(keys), len(values) <= len(keys.columns))
    for (_, column), value in zip(keys.items(), values, strict=False):
        same = column.isna() if pd.isna(value) is True else column == value
        found &= same.to_numpy(dtype=bool, na_value=False)
    if not found.any():
        names = format_group_labels(keys, np.arange(min(len(keys), 1000)))
        raise DataError(f"There is no group {wanted!r}. {suggest_choice(wanted, names)}")
    return np.flatnonzero(found)


def match_keys(known: pd.DataFrame, wanted: pd.DataFrame) -> Array:
    """Find each wanted row among distinct ones, column by column; -1 if it is not there."""
    codes = np.zeros(len(known) + len(wanted), dtype=np.int64)
    for (_, ours), (_, theirs) in zip(known.items(), wanted.items(), strict=True):
        if ours.dtype != theirs.dtype:
            ours, theirs = _coerce_key_type(ours, theirs), _coerce_key_type(theirs, ours)
        more, seen = pd.factorize(pd.concat([ours, theirs]))
        codes = pd.factorize(codes * (len(seen) + 1) + more + 1)[0]
    rows = np.full(len(codes), -1)
    rows[codes[: len(known)]] = np.arange(len(known))
    return rows[codes[len(known) :]]


def _coerce_key_type(column: pd.Series, other: pd.Series) -> pd.Series:
    """Read text as the dates or numbers that the other table has for the same key."""
    if column.dtype.kind != "O" or other.dtype.kind not in "Miuf":
        return column.astype(object)
    codes, labels = pd.factorize(column.astype(object))
    read = list(labels)
    if other.dtype.kind == "M":
        with contextlib.suppress(DataError):
            ranks, times = rank_time_values(pd.Series(labels, name=column.name))
            read = list(times.array.take(ranks, allow_fill=True))
    else:
        read = list(map(_try_parse_number, labels))
    if len(set(read)) < len(labels):  # two codes would become one
        return column.astype(object)
    numbers = set(other.dropna().tolist()) if other.dtype.kind != "M" else set()
    for label, value in zip(labels, read, strict=True):
        if isinstance(label, str) and value in numbers and label != str(value):
            warn(
                f"The code {label!r} was matched to the number {value} in the other table. "
                "If they are not the same, or to be rid of this warning, store that column as text "
                "in both tables."
            )
            break
    return pd.Series(np.array([*read, None], dtype=object)[codes], dtype=object)


def _try_parse_number(label: object) -> object:
    """Read a numeral, a whole one to its last digit; leave anything else."""
    if not isinstance(label, str) or not re.fullmatch(r" *-?\d{1,99}(\.\d+)? *", label):
        return label
    return float(label) if "." in label else int(label)


def format_group_labels(keys: pd.DataFrame, groups: Any) -> list[str]:
    """Name groups for people."""
    if not len(keys.columns):
        return ["all rows"] * len(groups)
    rows = keys.iloc[groups].astype(object).to_numpy()
    return [" / ".join(map(format_label, row)) for row in rows]


def format_label(value: object) -> str:
    """Write a key or a time briefly."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.strftime("%Y-%m-%d")
    return "(missing)" if pd.isna(value) is True else str(value)


def format_group_list(keys: pd.DataFrame, groups: Array | pd.Index) -> str:
    """Name the first few of some groups, and count the rest."""
    return format_list(format_group_labels(keys, groups[:3]), len(groups))
