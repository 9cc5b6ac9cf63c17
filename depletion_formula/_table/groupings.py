"""What `by=` may hold, as a column of keys: names, parts of dates, and what groupby takes."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like, is_scalar

from .._errors import DataError
from .columns import Columns
from .time.times import DATE_PARTS, extract_date_part, rank_times

_PANDAS_DATE_PARTS = ("year", "month", "quarter", "day_of_year", "day")
_DATE_PART_CALL = re.compile(rf"\s*({'|'.join(DATE_PARTS)})\(\s*`?(.+?)`?\s*\)\s*")


def as_key_list(by: Any) -> list[Any]:
    """Give one name, or several, as a list."""
    if by is None:
        return []
    several = isinstance(by, list | tuple | pd.Index) or (isinstance(by, np.ndarray) and by.ndim)
    return list(by) if several else [by]


def resolve_keys(columns: Columns, by: Any) -> list[Any]:
    """List the keys. As in pandas, a list with a value for each row may be one key."""
    given = as_key_list(by)
    if len(given) != len(columns.frame) or not all(map(is_scalar, given)) or not is_list_like(by):
        return given
    distinct = set(given)
    if len(distinct) == len(given) and any(_mentions_column(columns, key) for key in given[:20]):
        return given
    return [pd.Series(by, columns.frame.index)] if given else []


def _mentions_column(columns: Columns, key: Any) -> bool:
    worked = isinstance(key, str) and re.search("[(<>=%]", key)
    words = re.findall(r"[\w.]+", key) if worked else []
    return any(columns.find(word) is not None for word in (key, *words))


def get_key_columns(columns: Columns, keys: list[Any]) -> list[pd.Series]:
    """Give each key's value in every row, under a name of its own."""
    found: dict[Any, pd.Series] = {}
    for position, key in enumerate(keys):
        column = get_key_column(columns, key)
        name = "key" if column.name is None else column.name
        if name in found and is_column_name(columns, key) and found[name].equals(column):
            raise DataError(f"by= names the column {name!r} twice. Name each key once.")
        name = f"{name}_{position + 1}" if name in found else name
        found[name] = column.rename(name) if name != column.name else column
    return list(found.values())


def is_column_name(columns: Columns, key: Any) -> bool:
    """Tell whether a key only names a column."""
    derived = isinstance(key, pd.Grouper) or (is_list_like(key) and not isinstance(key, tuple))
    if derived or callable(key):
        return False
    return not (
        isinstance(key, str) and _DATE_PART_CALL.fullmatch(key) and columns.find(key) is None
    )


def get_key_source(columns: Columns, key: Any) -> Any:
    """Name the column that a name, a part of a date or a Grouper reads."""
    if isinstance(key, pd.Grouper):
        return key.key if key.key is not None else key.level
    return key if is_column_name(columns, key) else _DATE_PART_CALL.sub(r"\2", key)


def get_key_column(columns: Columns, key: Any) -> pd.Series:
    """Give one key's value in every row."""
    index = columns.frame.index
    if is_column_name(columns, key):
        return columns.get_series(key)
    if isinstance(key, str):
        return extract_date_part(
            _DATE_PART_CALL.sub(r"\1", key),
            columns,
            columns.get_series(get_key_source(columns, key)),
        )
    if isinstance(key, pd.Grouper):
        return _evaluate_grouper(columns, key)
    if isinstance(key, pd.Series):
        problem = f"The key {key.name!r} does not have the frame's index. Merge it in as a column."
        return _rename_date_part(columns, columns.align_series(key, problem).reset_index(drop=True))
    values = index.map(key) if callable(key) or isinstance(key, Mapping) else key
    if getattr(values, "ndim", 1) != 1 or len(values) != len(index):
        raise DataError(
            f"A key has {len(values):,} values for {len(index):,} rows. Give one for each."
        )
    return pd.Series(values)


def _rename_date_part(columns: Columns, key: pd.Series) -> pd.Series:
    """Call ``df.date.dt.year`` the year, where pandas leaves it the name of the date."""
    if key.name in columns.names and key.dtype.kind in "iuf":
        dates = columns.get_series(key.name)
        for part in _PANDAS_DATE_PARTS if dates.dtype.kind == "M" else ():
            if getattr(dates.dt, part).astype(float).equals(key.astype(float)):
                return key.rename("yday" if part == "day_of_year" else part)
    return key


def _evaluate_grouper(columns: Columns, grouper: pd.Grouper) -> pd.Series:
    """Label each row as pandas would label its bin."""
    if grouper.key is not None:
        column = columns.get_series(grouper.key)
    else:
        index: Any = columns.frame.index
        try:
            column = pd.Series(
                index if grouper.level is None else index.get_level_values(grouper.level)
            )
        except KeyError, IndexError:
            raise DataError(
                f"The index has no level {grouper.level!r}. Name a column with key=."
            ) from None
    if grouper.freq is None or not len(column):
        return column
    ranks, times = rank_times(columns, column)
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        raise DataError(f"A Grouper with freq needs dates, not {times.dtype}. Name them with key=.")
    on_index = copy.copy(grouper)
    on_index.key = on_index.level = None
    sizes = pd.Series(0, times).groupby(on_index).size()
    labels = sizes.index.repeat(sizes.to_numpy()).array
    return pd.Series(labels.take(ranks, allow_fill=True), name=column.name or "date")
