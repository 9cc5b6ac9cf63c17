"""Arrow and Polars tables as pandas frames. They are known by their methods, not imported."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._errors import DataError

_MAX_EXACT_FLOAT_INT = 2**53  # from here on, neighbouring integers share a float


def is_arrow_or_polars(data: object) -> bool:
    """Tell a table, or a source of one, from those libraries' other objects."""
    return type(data).__module__.startswith(("polars", "pyarrow")) and any(
        hasattr(data, name) for name in ("with_columns", "column_names", "to_table", "read_all")
    )


def to_pandas(table: Any) -> pd.DataFrame:
    """Convert a table, a lazy frame, a dataset or a reader, so that no two values merge.

    Long integers beside nulls stay integers, and decimals become numbers.
    """
    try:
        for load in ("collect", "to_table", "read_all"):
            if hasattr(table, load):
                table = getattr(table, load)()
    except Exception as error:  # the libraries are not imported, so their errors cannot be named
        raise DataError(
            f"The table cannot be loaded ({error}). Check the query or the files behind it."
        ) from error
    try:
        return _convert_table(table)
    except Exception:
        # Polars has types that Arrow lacks, pyarrow may not be installed, and the pandas types
        # stored with a table may no longer fit it. The values themselves are still readable.
        names = table.column_names if hasattr(table, "column_names") else table.columns
        columns = {
            i: _convert_column(_get_column_at(table, i), name) for i, name in enumerate(names)
        }
        return pd.DataFrame(columns).set_axis(names, axis="columns")


def _get_column_at(table: Any, position: int) -> Any:
    return table.column(position) if hasattr(table, "column") else table.to_series(position)


def _to_python_list(source: Any) -> list[Any]:
    return source.to_pylist() if hasattr(source, "to_pylist") else source.to_list()


def _convert_column(source: Any, name: str) -> pd.Series:
    """Convert one column, through Python's own values if its library cannot convert it."""
    try:
        column = source.to_pandas()
    except Exception:
        try:
            cells = _to_python_list(source)
        except Exception as error:
            raise DataError(
                f"Column {name!r} has a type that pandas cannot hold ({error}). Drop the column, "
                "or cast it to numbers or text."
            ) from error
        is_whole = infer_dtype(cells) == "integer"
        column = pd.Series(_convert_losslessly(source) if is_whole else cells)
    return pd.Series(_convert_losslessly(source)) if _may_lose_precision(column) else column


def _convert_table(table: Any) -> pd.DataFrame:
    """Convert a whole table, with any index and types that pandas stored in it."""
    frame = table.to_pandas()
    about = getattr(table.schema, "pandas_metadata", None) or {}
    levels = [name for name in about.get("index_columns", ()) if name in table.schema.names]
    names = list(getattr(table.schema, "names", ())) if levels else [None] * frame.shape[1]
    for position, field in enumerate(i for i, name in enumerate(names) if name not in levels):
        if _may_lose_precision(frame.iloc[:, position]):
            frame.isetitem(position, _convert_losslessly(_get_column_at(table, field)))
    index = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    if levels and any(map(_may_lose_precision, index)):
        index = [
            pd.Index(_convert_losslessly(table.column(name)), name=level.name)
            if _may_lose_precision(level)
            else level
            for name, level in zip(levels, index, strict=True)
        ]
        frame = frame.set_index(index)
    return frame


def _may_lose_precision(column: pd.Series | pd.Index) -> bool:
    """Tell decimals, and floats that may have been rounded from integers."""
    if column.dtype == np.float64:
        return column.hasnans and bool((np.abs(column.to_numpy()) >= _MAX_EXACT_FLOAT_INT).any())
    return column.dtype.type is Decimal or infer_dtype(column) == "decimal"


def _convert_losslessly(source: Any) -> Any:
    """Give a column in the plainest type that keeps its values apart."""
    cells = _to_python_list(source)
    floats = np.array(cells, dtype=float)
    distinct = set(cells) - {None}
    if any(isinstance(cell, float) for cell in distinct):
        return floats
    if all(isinstance(cell, int) or cell.as_tuple().exponent >= 0 for cell in distinct):
        whole = np.array([None if cell is None else int(cell) for cell in cells], dtype=object)
        if not all(-(2**63) <= cell < 2**63 for cell in distinct):
            return whole
        if None not in cells:
            return whole.astype(np.int64)
        return (
            pd.array(whole, dtype="Int64")
            if (np.abs(floats) >= _MAX_EXACT_FLOAT_INT).any()
            else floats
        )
    merged = len(set(map(float, distinct))) < len(distinct)
    return np.array(cells, dtype=object) if merged else floats
