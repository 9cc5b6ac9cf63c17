"""What `by=` may hold, as a column of keys: names, parts of dates, and what groupby takes.

Sort rows into groups by their keys, once, and not at all if they are in order.

Keys for people: at the front of result frames, as names, and looked up.
"""

import contextlib
import copy
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like, is_scalar

from .. import _units as units
from .._messages import DataError, format_list, suggest_choice, warn
from .._numerics.arrays import Array
from .columns import Columns
from .time_column import DATE_PARTS, extract_date_part, rank_time_values, rank_times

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


# A name, a Grouper and a function are all Hashable.
type Key = Hashable | pd.Series | pd.Index | Array | Mapping[Any, Any]
type By = Key | list[Any] | None


@dataclass(frozen=True)
class Groups:
    """Where each group lies once the rows are sorted."""

    keys: pd.DataFrame  # a row a group
    order: Array | None  # None if the rows are sorted already
    starts: Array
    n_rows: int  # the number of rows

    @property
    def lengths(self) -> Array:
        """The number of rows in each group."""
        return np.diff(self.starts, append=self.n_rows)

    @property
    def group_index(self) -> Array:
        """The group of each sorted row."""
        return np.repeat(np.arange(len(self.starts)), self.lengths)

    @property
    def codes(self) -> Array:
        """The group of each row, in the rows' own order."""
        return self.unsort(self.group_index)

    def sort(self, values: Array) -> Array:
        """Put a value for each row in the sorted order."""
        return values if self.order is None else values.take(self.order, axis=-1)

    def unsort(self, values: Array) -> Array:
        """Undo `sort`."""
        if self.order is None:
            return values
        original = np.empty_like(values)
        original[self.order] = values
        return original


def group_rows(
    columns: Columns, by: By, within: tuple[Array, int] | None = None, quiet: bool = False
) -> Groups:
    """Sort by keys, then by ranks `within` each group; ties keep their order.

    Keys that look alike draw a warning, unless `quiet`.
    """
    keys, codes, span = _encode_keys(columns, by, quiet)
    order = _compute_sort_order(
        *(_combine_codes([(codes, span), within]) if within else (codes, span))
    )
    if order is not None:
        codes = codes.take(order)
    starts = find_run_starts(codes)
    first = starts if order is None else order[starts]
    return Groups(_build_key_frame(keys, first), order, starts, len(codes))


def factorize_groups(columns: Columns, by: By, quiet: bool = False) -> tuple[Array, pd.DataFrame]:
    """Give each row's group and the sorted keys, as `group` would, but sort no rows."""
    keys, codes, span = _encode_keys(columns, by, quiet)
    codes, seen = compress_codes(codes, span)
    return codes, _build_key_frame(keys, find_row_per_code(codes, len(seen)))


def compress_codes(codes: Array, span: int) -> tuple[Array, Array]:
    """Give each code its rank among the distinct ones, and list those."""
    if span > 4 * len(codes):
        return pd.factorize(codes, sort=True)
    seen = np.zeros(span, dtype=bool)
    seen[codes] = True
    return (np.cumsum(seen) - 1)[codes], np.flatnonzero(seen)


def find_row_per_code(codes: Array, size: int, among: Array | None = None) -> Array:
    """Give a row with each code, or -1 if there is none `among` those marked."""
    rows = np.arange(len(codes)) if among is None else np.flatnonzero(among)
    found = np.full(size, -1)
    found[codes if among is None else codes[rows]] = rows
    return found


def _encode_keys(columns: Columns, by: By, quiet: bool) -> tuple[list[pd.Series], Array, int]:
    keys = get_key_columns(columns, resolve_keys(columns, by))
    if not keys:
        return keys, np.zeros(len(columns.frame), dtype=np.int8), 1
    return keys, *_combine_codes([_rank_key(key, quiet) for key in keys])


def _build_key_frame(keys: list[pd.Series], rows: Array) -> pd.DataFrame:
    table = {key.name: key.take(rows).reset_index(drop=True) for key in keys}
    return pd.DataFrame(table, index=pd.RangeIndex(len(rows)))


def find_run_starts(codes: Array) -> Array:
    """Find where each run of equal values starts."""
    changes = np.flatnonzero(codes[1:] != codes[:-1]) + 1
    return np.concatenate([np.zeros(min(len(codes), 1), dtype=np.intp), changes])


def _rank_key(key: pd.Series, quiet: bool) -> tuple[Array, int]:
    """Give whole numbers that sort as the key does, and a bound on them."""
    if isinstance(key.dtype, np.dtype) and key.dtype.kind == "i" and len(key):
        values = key.to_numpy()
        if values.min() >= 0 and (span := int(values.max()) + 1) < 2**31:
            return values, span  # no hashing needed
    try:
        if isinstance(key.dtype, pd.ArrowDtype) and hasattr(key.dtype.pyarrow_dtype, "index_type"):
            key = key.astype(object)  # Arrow cannot sort a dictionary
        plain = key if units.get_unit(key) is None else units.get_magnitudes(key)
        codes, seen = pd.factorize(plain, sort=True)
    except TypeError as error:
        raise DataError(
            f"The values of key {key.name!r} cannot be sorted ({error}). Make them all "
            "one type, as with .astype(str)."
        ) from None
    if not quiet:
        categorical = isinstance(key.dtype, pd.CategoricalDtype)
        warn_if_labels_similar(key.name, pd.Index(np.asarray(seen)) if categorical else seen)
    return np.where(codes < 0, len(seen), codes), len(seen) + 1


def warn_if_labels_similar(name: Hashable, seen: Any, role: str = "Key") -> None:
    """Warn of distinct values that differ only by case or surrounding space."""
    if infer_dtype(seen) not in ("string", "mixed-integer"):
        return
    folded = pd.Index(seen).astype(str).str.replace("\xa0", " ").str.strip().str.lower()
    if not folded.is_unique:
        alike = seen[folded == folded[folded.duplicated()][0]]
        warn(
            f"{role} {name!r} has values that differ only by case or surrounding space: "
            f"{format_list([repr(value) for value in alike])}. They are kept apart; if "
            "they are one, tidy the column with .str.strip().str.title()."
        )


def _combine_codes(ranked: list[tuple[Array, int]]) -> tuple[Array, int]:
    codes, span = ranked[0]
    for more, width in ranked[1:]:
        if span * width >= 2**62:
            seen, codes = np.unique(codes, return_inverse=True)
            span = len(seen)
        codes, span = codes.astype(np.int64) * width + more, span * width
    return codes, span


def _compute_sort_order(codes: Array, span: int) -> Array | None:
    if (codes[1:] >= codes[:-1]).all():
        return None
    bits = len(codes).bit_length()
    if span << bits >= 2**63:
        return np.argsort(codes, kind="stable")
    # With the row number in the low bits, a plain sort is a stable argsort, and faster.
    packed = codes.astype(np.int64) << bits
    packed |= np.arange(len(codes))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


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
