"""The functions that any formula may call, and the arithmetic they share."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import pint

from .. import _units as units


@dataclass(frozen=True)
class Coded:
    """Values marked as categories by ``C()``."""

    values: Any
    contrast: Any = None
    levels: Any = None


def bare(value: Any) -> Any:
    """Drop a unit."""
    return value.magnitude if isinstance(value, pint.Quantity) else value


def in_step(a: Any, b: Any) -> tuple[Any, Any]:
    """Let a bare number take the unit of the amounts that it is set against."""

    def match(value: Any, other: Any) -> Any:
        if isinstance(other, pint.Quantity) and isinstance(value, int | float | np.number):
            return units.registry().Quantity(value, other.units)
        return value

    return match(a, b), match(b, a)


def _where(condition: Any, yes: Any, no: Any) -> Any:
    unknown = pd.isna(condition)
    chosen = np.where(np.where(unknown, False, condition).astype(bool), *in_step(yes, no))
    return chosen * np.where(unknown, np.nan, 1) if np.any(unknown) else chosen


def _fillna(values: Any, value: Any) -> Any:
    if isinstance(values, pd.Series) and isinstance(value, str):
        return values.astype(object).where(values.notna(), value)
    return _where(pd.isna(bare(values)), value, values)


def _unitless(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda values: function(bare(values))


def _paired(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: function(*in_step(a, b))


# These take numbers; text among their arguments is the data's fault.
NUMERIC: dict[str, Callable[..., Any]] = {
    **{
        name: _unitless(getattr(np, name))
        for name in ("log", "log2", "log10", "log1p", "exp", "sin", "cos", "sqrt")
    },
    "abs": abs,
    # Wrapped, because NumPy would take a second argument as an array to overwrite.
    "floor": lambda values: np.floor(values),
    "ceil": lambda values: np.ceil(values),
    "minimum": _paired(np.minimum),
    "maximum": _paired(np.maximum),
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NUMERIC,
    "fillna": _fillna,
    "isna": _unitless(pd.isna),
    "notna": _unitless(pd.notna),
    "where": _where,
    "I": lambda values: values,
    "C": Coded,
    "Treatment": patsy.Treatment,
    "Sum": patsy.Sum,
}

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "Add": _paired(operator.add),
    "Sub": _paired(operator.sub),
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": _paired(operator.floordiv),
    "Mod": _paired(operator.mod),
    "Pow": operator.pow,
}

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
