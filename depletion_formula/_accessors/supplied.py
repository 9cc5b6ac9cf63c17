"""Make columns of what `env` has for each row, so that nothing later can tell them apart."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pint
from pandas.api.types import is_list_like, is_scalar

from .. import _units as units
from .._formula.syntax.expression import Expression
from .._table.columns import Columns

_LIST_VALUED_KEYWORDS = ("levels", "knots", "Boundary.knots")  # lists whose length says nothing


def collect_variable_names(expressions: Iterable[Expression]) -> set[str]:
    """List the names that stand where a column could."""
    names = set()
    for written in expressions:
        keywords = (k for part in written.walk() for k in getattr(part.node, "keywords", ()))
        lists = [keyword.value for keyword in keywords if keyword.arg in _LIST_VALUED_KEYWORDS]
        names |= {part.name for part in written.walk() if part.name and part.node not in lists}
    return names


def add_env_columns(frame: pd.DataFrame, env: Mapping[str, Any], names: set[Any]) -> pd.DataFrame:
    """Add those of `names` for which `env` has a value a row."""
    columns = Columns(frame)
    wanted = [name for name in env if name in names and name not in columns.names]
    found = {name: _env_value_to_column(columns, name, env[name]) for name in wanted}
    added = {name: column for name, column in found.items() if column is not None}
    return frame.assign(**added) if added else frame


def _env_value_to_column(columns: Columns, name: str, value: Any) -> pd.Series | None:
    index = columns.frame.index
    if isinstance(value, pd.Series):
        problem = (
            f"{name!r} in env does not have the frame's index. Align it, or "
            "pass its values as an array."
        )
        return columns.align_series(value, problem)
    plain = value.magnitude if isinstance(value, pint.Quantity) else value
    if isinstance(plain, Mapping) or not is_list_like(plain, allow_sets=False):
        return None
    if not hasattr(plain, "__len__") or len(plain) != len(index):
        return None
    if isinstance(plain, list | tuple):
        # A list of one is one value, even beside a frame of one row.
        return pd.Series(plain, index) if len(plain) > 1 and all(map(is_scalar, plain)) else None
    if np.ndim(plain) != 1:
        return None
    if isinstance(value, pint.Quantity):
        value = units.attach_unit(*units.parse_quantity(value))
    known = isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(value if known else np.asarray(value)).set_axis(index)
