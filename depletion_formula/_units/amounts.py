"""Numbers with an optional unit: taken off columns, converted, and put back."""

from typing import Any

import numpy as np
import pandas as pd
import pint
from pint_pandas import PintArray, PintType

from .._errors import UnitError
from .application import get_registry
from .text import Unit, format_unit, get_unit_powers, to_application_registry


def get_unit(column: Any) -> Unit | None:
    """Give a column's unit, if it has one."""
    dtype = getattr(column, "dtype", None)
    return to_application_registry(dtype.units) if isinstance(dtype, PintType) else None


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, with a unit or without."""
    return column.dtype.kind in "iuf" or get_unit(column) is not None


def get_magnitudes(column: pd.Series) -> Any:
    """Give a numeric column as a NumPy array, with NaN for what is missing."""
    values = column.array.data if isinstance(column.dtype, PintType) else column.array
    if isinstance(values, pd.arrays.NumpyExtensionArray | np.ndarray):
        return np.asarray(values)
    return values.to_numpy(dtype=float, na_value=np.nan)


def attach_unit(values: Any, unit: Unit | None) -> Any:
    """Make a column of numbers: a pint one if there is a unit."""
    if unit is None:
        return values
    # NumPy's floats, unlike pandas' nullable ones, keep NaN and infinity as they are.
    return PintArray(
        np.array(values, dtype=float), PintType(to_application_registry(unit), "float64")
    )


def convert(values: Any, unit: Unit | None, target: Unit | None, what: str) -> Any:
    """Express values in another unit. A unit on one side alone is an error."""
    if unit is None and target is None:
        return values
    if (
        unit is not None
        and get_unit_powers(unit)
        and not unit.dimensionality
        and (target is None or target.dimensionality)
    ):
        raise UnitError(
            f"{what} is in {format_unit(unit)}, which is a share, where an amount is needed. Work out "
            "the amount, and give that."
        )
    if unit is None or target is None:
        has, needs = (f"is in {format_unit(unit)}", "plain numbers")
        if unit is None:
            has, needs = "has no unit", f"amounts in {format_unit(target)}"
        raise UnitError(
            f"{what} {has}, but is used with {needs}. Give both a unit, as in "
            f".depletion.with_units(column={format_unit(unit or target)!r}), or neither."
        )
    if unit == target:
        return values
    try:
        return get_registry().Quantity(values, unit).m_as(target)
    except pint.PintError:
        raise UnitError(
            f"{what} is in {format_unit(unit)}, which does not convert to {format_unit(target)}. "
            "Check its unit; numbers become weight only through a mean weight."
        ) from None


def is_weight(unit: Unit | None) -> bool:
    """Tell whether a unit, which may be absent, holds a weight."""
    return unit is not None and "[mass]" in unit.dimensionality


def divide_units(top: Unit | None, bottom: Unit | None) -> Unit | None:
    """Divide two units, either of which may be absent."""
    if bottom is None:
        return top
    return bottom**-1 if top is None else top / bottom
