"""Sort rows into groups by their keys, once, and not at all if they are in order."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .. import _units as units
from .._errors import DataError, format_list, warn
from .._numerics.arrays import Array
from .columns import Columns
from .groupings import as_key_list as as_key_list
from .groupings import get_key_columns, resolve_keys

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
