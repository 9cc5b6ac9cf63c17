"""The functions that any formula may call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .arithmetic import bare, degrees, on_one_scale, share


@dataclass(frozen=True)
class Coded:
    """Values marked as categories by ``C()``."""

    values: Any
    contrast: Any = None
    levels: Any = None


def _where(condition: Any, yes: Any, no: Any) -> Any:
    unknown = pd.isna(condition)
    chosen = np.where(unknown, False, condition).astype(bool)
    blank = np.where(unknown, np.nan, 1)

    def choose(a: Any, b: Any) -> Any:
        return np.where(chosen, a, b) * blank if np.any(unknown) else np.where(chosen, a, b)

    return on_one_scale(choose, yes, no)


def _fillna(values: Any, value: Any) -> Any:
    if isinstance(values, pd.Series) and isinstance(value, str):
        return values.astype(object).where(values.notna(), value)
    return _where(pd.isna(bare(values)), value, values)


def _unitless(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda values: function(bare(values))


def _paired(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: on_one_scale(function, a, b)


# These take numbers; text among their arguments is the data's fault.
NUMERIC: dict[str, Callable[..., Any]] = {
    **{
        name: _unitless(getattr(np, name))
        for name in ("log", "log2", "log10", "sin", "cos", "sqrt")
    },
    "exp": lambda values: np.exp(bare(share(values))),
    "log1p": lambda values: np.log1p(bare(share(values))),
    "abs": lambda values: abs(degrees(values)),
    # Wrapped, because NumPy would take a second argument as an array to overwrite.
    "floor": lambda values: np.floor(degrees(values)),
    "ceil": lambda values: np.ceil(degrees(values)),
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
