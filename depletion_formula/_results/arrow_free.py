"""Keep Arrow arrays out of a stored fit, so that it opens where pyarrow is not installed.

pandas holds text in Arrow arrays whenever it finds pyarrow, which this package does not require.
Each such array is stored as a plain one, beside its pickled dtype. That dtype comes back on a
machine that has pyarrow, and elsewhere the plain array serves as it is.
"""

import contextlib
import pickle
from typing import Any

import numpy as np
import pandas as pd

_ARROW_FREE_KEY = "without_arrow"  # the key of a dict that stands for a pandas object


def strip_arrow(state: Any) -> Any:
    """Replace the pandas objects, at any depth of dicts, that hold Arrow arrays."""
    if isinstance(state, dict):
        return {name: strip_arrow(value) for name, value in state.items()}
    if not isinstance(state, pd.DataFrame | pd.Series | pd.Index):
        return state
    dtypes: list[bytes | None] = []

    def plain(values: pd.Series) -> pd.Series:
        converted = _strip_arrow_from_series(values)
        dtypes.append(None if converted is values else pickle.dumps(values.dtype))
        return converted

    converted = _convert_all_arrays(state, plain)
    return {_ARROW_FREE_KEY: converted, "dtypes": dtypes} if any(dtypes) else state


def restore_arrow(state: Any) -> Any:
    """Undo `strip_arrow`, as far as this machine can."""
    if not isinstance(state, dict):
        return state
    if _ARROW_FREE_KEY not in state:
        return {name: restore_arrow(value) for name, value in state.items()}
    dtypes = iter(state["dtypes"])

    def original(values: pd.Series) -> pd.Series:
        if (dtype := next(dtypes)) is not None:
            # pyarrow may be missing, or be too old for the dtype.
            with contextlib.suppress(ImportError, TypeError, ValueError, NotImplementedError):
                return values.astype(pickle.loads(dtype))
        return values

    return _convert_all_arrays(state[_ARROW_FREE_KEY], original)


def _strip_arrow_from_series(values: pd.Series) -> pd.Series:
    """Give the same values without Arrow; the very same Series if it has none."""
    dtype = values.dtype
    if isinstance(dtype, pd.StringDtype) and dtype.storage != "python":
        if dtype.na_value is pd.NA:
            return values.astype(pd.StringDtype("python"))
        return values.astype(object).where(values.notna(), np.nan)
    if isinstance(dtype, pd.ArrowDtype):
        cells = values.astype(object).where(values.notna(), None)
        return cells.astype(object) if dtype.kind in "OUS" else pd.Series(pd.array(cells.tolist()))
    return values


def _convert_all_arrays(table: Any, convert: Any) -> Any:
    """Apply a function to every array of a pandas object: its labels, categories and values."""
    if isinstance(table, pd.MultiIndex):
        return table.set_levels([_convert_all_arrays(level, convert) for level in table.levels])
    if isinstance(table, pd.DataFrame):
        frame = table.set_axis(_convert_all_arrays(table.index, convert))
        frame.columns = _convert_all_arrays(table.columns, convert)
        for position in range(table.shape[1]):
            column = table.iloc[:, position]
            if (values := _convert_column_values(column, convert)) is not None:
                frame.isetitem(position, values.set_axis(frame.index))
        return frame
    values = _convert_column_values(pd.Series(table, dtype=table.dtype), convert)
    if isinstance(table, pd.Index):
        return table if values is None else pd.Index(values, dtype=values.dtype, name=table.name)
    values = table if values is None else values.rename(table.name)
    return values.set_axis(_convert_all_arrays(table.index, convert))


def _convert_column_values(column: pd.Series, convert: Any) -> pd.Series | None:
    """Convert a column, or the categories of one; None if that changes nothing."""
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        categories = _convert_all_arrays(dtype.categories, convert)
        if categories is dtype.categories:
            return None
        codes = column.cat.codes.to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, categories, dtype.ordered))
    converted = convert(column)
    return None if converted is column else converted
