"""Read the arguments of the tools, and read and extend the tables that they work on.

Several tools take a table of estimates, such as the result of ``fit()``, and return a copy with
more columns. Such a table has a row for each group. An estimate takes four columns: its value,
its standard error and its two confidence limits.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount, resolve_row_amounts
from .._frames.columns import Columns
from .._frames.groups import format_group_list
from .._messages import DataError, UnitError, Wording, format_count, format_rows, use_wording, warn
from .._numerics.arrays import Array

ESTIMATE_SUFFIXES = ("", "_se", "_low", "_high")
_MAX_KEYS_IN_MESSAGE = 4


def read_row_amount(
    columns: Columns, value: Any, name: str, keys: Sequence[Hashable] = ()
) -> Amount:
    """Resolve the argument called `name` to an amount for each row.

    A Series is matched to the rows by `keys`, which by default are inferred from the table.
    """
    return resolve_row_amounts(columns, value, name, keys or _infer_key_columns(columns))


def check_dimension(amount: Amount, dimension: str, example: str) -> None:
    """Raise if the amount has a unit of another dimension. An amount without a unit passes."""
    if amount.unit is not None and not units.get_registry().Quantity(1, amount.unit).check(
        dimension
    ):
        raise UnitError(
            f"{amount.name} is in {units.format_unit(amount.unit)}, which is the wrong kind of "
            f"unit. Give it like {example!r}."
        )


def mask_zero_amounts(columns: Columns, amount: Amount, is_needed: Array) -> Array:
    """Return areas or weights with zeros as NaN, and warn of the needed rows that have none.

    A single zero that was given for all rows is an error.
    """
    is_zero = amount.values == 0
    columns.check_rows(
        amount.name, amount.values, is_zero & amount.is_scalar, "it must be above zero."
    )
    values = np.where(is_zero, np.nan, amount.values)
    if (is_missing := np.isnan(values) & is_needed).any():
        warn("missing-area-or-weight", name=amount.name, rows=describe_rows(columns, is_missing))
    return values


def read_result_column(
    columns: Columns, name: str, made_by: str
) -> tuple[Array, units.Unit | None]:
    """Return the values and the unit of a column that the method `made_by` should have added."""
    if columns.find(name) is None:
        raise DataError(
            f"This method works on the result of {made_by}. {columns.format_not_found(name)}"
        )
    return columns.to_numeric(columns.get_series(name), f"Column {name!r}")


def build_estimate_columns(
    name: str, parts: tuple[Array, Array, Array, Array], unit: units.Unit | None = None
) -> dict[str, Any]:
    """Return the four columns of an estimate, from its value, standard error and two limits."""
    return {
        name + suffix: units.attach_unit(values, unit)
        for suffix, values in zip(ESTIMATE_SUFFIXES, parts, strict=True)
    }


def add_columns(frame: pd.DataFrame, new_columns: Mapping[str, Any]) -> pd.DataFrame:
    """Return a copy of the frame with new columns. Raise if one would overwrite a column."""
    if clashes := [name for name in new_columns if name in frame.columns]:
        raise DataError(
            f"The table already has a column {clashes[0]!r}, which the result would overwrite. "
            "Rename or drop that column."
        )
    return frame.assign(**new_columns)


def warn_if_no_decline(columns: Columns, is_used: Array | None = None) -> None:
    """Warn if any row of estimates, or any that `is_used`, has the status ``no_decline``."""
    if "status" not in columns.names:
        return
    no_decline = columns.get_series("status").isin(["no_decline"]).to_numpy()
    if is_used is not None:
        no_decline = no_decline & is_used
    if no_decline.any():
        warn("no-decline-estimate-used", rows=describe_rows(columns, no_decline))


def describe_rows(columns: Columns, mask: Array) -> str:
    """Refer to rows of a table of estimates by their keys, or else by their index labels."""
    positions = np.flatnonzero(mask)
    if key_names := _infer_key_columns(columns)[:_MAX_KEYS_IN_MESSAGE]:
        keys = pd.DataFrame({name: columns.get_series(name) for name in key_names})
        return f"{format_count(len(positions), 'row')} ({format_group_list(keys, positions)})"
    # Rows of a result are not lines of the input file, so they are not translated to lines.
    with use_wording(Wording()):
        return format_rows([columns.row_label(row) for row in positions[:3]], len(positions))


def _infer_key_columns(columns: Columns) -> list[Hashable]:
    """Return the names of the columns that identify a row.

    In a table of estimates, these are the index levels and the columns before ``model``. In any
    other table, they are the columns of labels or dates.
    """
    names = list(columns.frame.columns)
    if "model" in names and "n0" in names:
        return [*columns.names[len(names) :], *names[: names.index("model")]]
    return [name for name in columns.names if _is_label_column(columns.get_series(name))]


def _is_label_column(column: pd.Series) -> bool:
    return column.dtype.kind in "OM" and units.get_unit(column) is None
