"""Array types, and small operations down the first axis.

Records of arrays: dataclasses, dicts and tuples, nested to any depth.
"""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type ArrayDict = dict[str, Array]


def dot(a: Array, b: Array) -> Array:
    """Sum the products down the first axis, without a temporary."""
    return np.einsum("i...,i...->...", a, b)


def safe_divide(top: Array, bottom: Array) -> Array:
    """Divide, with zero where the divisor is zero."""
    return top / np.where(bottom == 0, np.inf, bottom)


def cumulative_before(values: Array, share: float = 1.0) -> Array:
    """Total the earlier values, plus `share` of the current one."""
    before = np.empty(values.shape)
    before[:1] = 0
    if values[:1].size > 200:
        # Adding whole rows is several times faster than NumPy's strided cumsum.
        for row in range(1, len(values)):
            np.add(before[row - 1], values[row - 1], out=before[row])
    else:
        np.cumsum(values[:-1], axis=0, out=before[1:])
    if share:
        before += share * values
    return before


def power_table(base: Array, count: int) -> Array:
    """Give the first `count` powers from the 0th, doubling the rows known each time."""
    table, known = np.ones((count, len(base))), 1
    while known < count:
        more = min(known, count - known)
        np.multiply(table[:more], base, out=table[known : known + more])
        base, known = base * base, known + more
    return table


def take_groups(values: Array, at: Array) -> Array:
    """Select problems by increasing position, without a copy when all are kept."""
    return values if len(at) == values.shape[-1] else values.take(at, axis=-1)


class ArrayRecord:
    """A record whose fields are all arrays, with the problems along their last axis."""

    def take(self, at: Array) -> Self:
        """Select problems by increasing position."""
        return type(self)(*(take_groups(values, at) for values in vars(self).values()))


def pick_rows(values: Array, rows: Array) -> Array:
    """Select one row of each problem."""
    return np.take_along_axis(values, rows[None], axis=0)[0]


def packing_order(mask: Array) -> Array:
    """Order each problem's rows so that the marked ones come first."""
    return np.argsort(~mask, axis=0, kind="stable")


def reorder_rows(values: Array, order: Array) -> Array:
    """Put each problem's rows in an order from `packing`."""
    if order.shape != values.shape[-2:]:
        return np.take_along_axis(values, np.broadcast_to(order, values.shape), axis=-2)
    # One flat index serves every leading axis, which is several times faster.
    cells = order * order.shape[1] + np.arange(order.shape[1])
    return values.reshape(*values.shape[:-2], order.size).take(cells, axis=-1)


def expand_by_mask(values: Array, mask: Array) -> Array:
    """Spread values over the marked problems; the rest get NaN or False."""
    if values.shape[-1] == len(mask):
        return values
    blank = False if values.dtype == bool else np.nan
    spread = np.full((*values.shape[:-1], len(mask)), blank)
    spread[..., mask] = values
    return spread


def concat_ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate ``arange(start, start + length)`` for every pair."""
    offsets = np.cumsum(lengths) - lengths
    return np.repeat(starts - offsets, lengths) + np.arange(lengths.sum())


def forward_fill_index(known: Array) -> Array:
    """Give the position of the latest marked row, at or before each; 0 if there is none."""
    return np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))


def map_arrays[Record](function: Callable[..., Any], record: Record, *alike: Any) -> Record:
    """Rebuild a record with `function` of each array, and of its twins in `alike`.

    Whatever is not an array is kept as it is.
    """
    found: Any = record
    if isinstance(record, np.ndarray):
        found = function(record, *alike)
    elif isinstance(record, dict):
        found = {k: map_arrays(function, v, *(a[k] for a in alike)) for k, v in record.items()}
    elif isinstance(record, tuple):
        found = tuple(map_arrays(function, *parts) for parts in zip(record, *alike, strict=True))
    elif is_dataclass(type(found)):
        found = type(found)(**map_arrays(function, vars(record), *map(vars, alike)))
    return found


def stack_records[Record](records: Sequence[Record]) -> Record:
    """Join records that are alike into one, whose arrays have a row for each."""
    return map_arrays(lambda *each: np.stack(each), *records)


def select_groups[Record](record: Record, problems: Array | slice) -> Record:
    """Keep some problems, by position or by a mask."""
    if isinstance(problems, np.ndarray) and problems.dtype.kind == "i":
        return map_arrays(lambda values: values.take(problems, axis=-1), record)  # far quicker
    return map_arrays(lambda values: values[..., problems], record)
