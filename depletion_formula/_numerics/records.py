"""Records of arrays: dataclasses, dicts and tuples, nested to any depth."""

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from .arrays import Array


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
