"""Other tables as pandas frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pint
from pandas.api.typing import DataFrameGroupBy

from .. import _units as units
from .._errors import DataError
from .._table.arrow import is_arrow_or_polars, to_pandas
from .._table.columns import Columns
from .._table.groups import By, as_key_list


def as_frame(data: Any, by: By) -> tuple[pd.DataFrame, By]:
    """Give the frame, and the keys: those asked for, or those that it was grouped by."""
    if isinstance(data, DataFrameGroupBy):
        if by is not None:
            raise DataError("The frame is grouped already. Put every key in groupby(), or in by=.")
        levels = [pd.Grouper(level=level) for level in as_key_list(data.level)]
        return data.obj, levels if data.keys is None else data.keys
    if any(type(key).__module__.startswith(("polars", "pyarrow")) for key in as_key_list(by)):
        raise DataError("by= takes no Polars or Arrow object. Add it as a column, and name that.")
    library = type(data).__module__.partition(".")[0]
    if is_arrow_or_polars(data):
        data = to_pandas(data)
    elif isinstance(data, Mapping) and library != "xarray":
        data = _frame_from_columns(data)
    elif library in ("dask", "dask_expr", "xarray"):
        front = library.partition("_")[0]
        raise DataError(f"For {front}, import depletion_formula.{front} and call .depletion.fit().")
    return Columns(data).frame, by


def _frame_from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {k: pd.Series(v) if isinstance(v, Mapping) else v for k, v in columns.items()}
    sizes = {
        name: len(values)
        for name, values in columns.items()
        if np.ndim(getattr(values, "m", values))
    }
    if len(set(sizes.values())) != 1:
        raise DataError(f"Give each column a value for each row; their lengths are {sizes}.")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.sort_values().equals(indexes[0].sort_values()) for index in indexes):
        raise DataError(
            "The columns are Series with different indexes. Align them, or give arrays."
        )
    size, plain = max(sizes.values()), dict(columns)
    for name, values in columns.items():
        if isinstance(values, pint.Quantity):
            plain[name] = units.attach_unit(np.broadcast_to(values.magnitude, size), values.units)
    return pd.DataFrame(plain)
