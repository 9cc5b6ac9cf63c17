"""The functions and constants that a formula may use, under their R and NumPy names.

The tables at the end of this module list them. Polynomials and splines are in `splines`. A formula
can pass any argument by name, so the parameter names here are part of the public interface.

A function reports a bad argument by raising `ValueError` with a clause in lower case, which the
evaluator turns into a full message that points at the call.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._messages import suggest_choice, warn
from .operators import apply_in_common_unit, percent_to_fraction, strip_temperature_unit, strip_unit
from .parser import Expression

_MAX_LIST_LENGTH = 10_000


@dataclass(frozen=True)
class CodedFactor:
    """Values that ``C()``, ``factor()`` or ``relevel()`` has marked as categorical."""

    values: Any
    contrast: Any = None  # a patsy contrast or a ReferenceLevel; None for treatment contrasts
    levels: Any = None  # the levels in order; None to sort the values that occur


@dataclass(frozen=True)
class ReferenceLevel:
    """The ``ref=`` of ``relevel()``. As in R, text names a level and a number gives a position."""

    ref: Any

    def to_contrast(self, levels: list[Any], expression: Expression) -> Any:
        """Return patsy's treatment contrasts, with this level as the reference."""
        ref = self.ref
        labels = [_format_level_like_r(level) for level in levels]
        if not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1):
            index = int(ref) - 1
            if ref in levels and levels[index] != ref:
                warn("reference-level-position", expression=expression.text, level=labels[index])
            return patsy.Treatment(levels[index])
        if _format_level_like_r(ref) in labels:
            return patsy.Treatment(levels[labels.index(_format_level_like_r(ref))])
        if ref in levels or ref in map(str, levels):
            return patsy.Treatment(next(level for level in levels if ref in (level, str(level))))
        expression.fail(
            f"ref= is neither a level nor the position of a level. {suggest_choice(ref, labels)}"
        )


def _format_level_like_r(level: Any) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _as_factor(values: Any, levels: Any = None) -> CodedFactor:
    coded = values if isinstance(values, CodedFactor) else CodedFactor(values)
    return coded if levels is None else replace(coded, levels=levels)


def _relevel(values: Any, ref: Any) -> CodedFactor:
    if not pd.api.types.is_scalar(ref):
        raise ValueError("ref must be one level, as in relevel(moon, ref='new')")
    return replace(_as_factor(values), contrast=ReferenceLevel(ref))


def _round_like_r(values: Any, digits: Any = 0) -> Any:
    """Round to the nearer of the two candidates, and to the even one in a tie, as R 4 does.

    NumPy multiplies by a power of ten first, which can create a tie where there was none.
    """
    values = strip_temperature_unit(values)
    magnitudes = strip_unit(values)
    x = np.abs(magnitudes)
    scale = np.float64(10) ** np.clip(np.floor(digits + 0.5), -300, 300)
    scaled_floor = np.floor(x * scale)
    low, high = scaled_floor / scale, np.ceil(x * scale) / scale
    rounds_down = (x - low < high - x) | ((x - low == high - x) & (scaled_floor % 2 == 0))
    # From 2**52 upward, a float has no fractional part to round.
    rounded = np.where(x * scale < 2**52, np.where(rounds_down, low, high), x)
    rounded = np.copysign(rounded, magnitudes)
    return rounded if values is magnitudes else rounded * values.units


def _where(condition: Any, yes: Any, no: Any) -> Any:
    """Choose `yes` or `no` for each row. The result is missing where the condition is missing."""
    is_missing = pd.isna(condition)
    is_true = np.where(is_missing, False, condition).astype(bool)
    if any(np.asarray(strip_unit(side)).dtype.kind not in "iuf" for side in (yes, no)):
        labels = np.where(is_true, np.asarray(yes, dtype=object), np.asarray(no, dtype=object))
        labels = np.where(is_missing, np.array(None), labels)
        return pd.Series(labels).infer_objects() if labels.ndim else labels[()]

    def choose(if_true: Any, if_false: Any) -> Any:
        chosen = np.where(is_true, if_true, if_false)
        # Multiplying by NaN keeps any unit.
        return chosen * np.where(is_missing, np.nan, 1) if np.any(is_missing) else chosen

    return apply_in_common_unit(choose, yes, no)


def _fillna(values: Any, value: Any) -> Any:
    if isinstance(values, pd.Series) and isinstance(value, str):
        return values.astype(object).where(values.notna(), value)
    return _where(pd.isna(strip_unit(values)), value, values)


def _make_pmin_pmax(
    propagating_nan: Callable[..., Any], ignoring_nan: Callable[..., Any]
) -> Callable[..., Any]:
    """Build R's ``pmin`` or ``pmax`` from NumPy's two versions of the pairwise function."""

    def extreme(first: Any, *rest: Any, **options: Any) -> Any:
        if set(options) - {"na.rm"}:
            raise ValueError("the only option of pmin() and pmax() is na.rm")
        pairwise = ignoring_nan if options.get("na.rm") else propagating_nan
        return reduce(_wrap_common_unit(pairwise), rest, first)

    return extreme


def _concatenate_values(*items: Any) -> list[Any]:
    """Join values and lists into one list, as R's ``c()`` does."""
    values = [value for item in items for value in (item if isinstance(item, list) else [item])]
    if len(values) > _MAX_LIST_LENGTH or any(np.ndim(strip_unit(value)) for value in values):
        raise ValueError(f"c() takes up to {_MAX_LIST_LENGTH:,} single values, and no columns")
    return values


def _make_range(first: Any, last: Any) -> list[Any]:
    """Return R's ``first:last``, which includes both ends and may count downward."""
    if np.ndim(first) or np.ndim(last) or not abs(last - first) < _MAX_LIST_LENGTH:
        raise ValueError(f"a range needs two numbers that are less than {_MAX_LIST_LENGTH:,} apart")
    return list(first + np.sign(last - first) * np.arange(int(abs(last - first)) + 1))


def _strip_time_of_day(values: Any) -> Any:
    """Apply ``as.Date()`` to quoted dates. They remain text, which a comparison will parse."""
    if isinstance(values, list):
        return [_strip_time_of_day(value) for value in values]
    if not isinstance(values, str):
        raise ValueError("as.Date() takes a column, or a date in quotes such as '2023-06-05'")
    return re.sub(r"[ T]\d+:\d\d.*", "", values)


def _qlogis(values: Any) -> Any:
    p = strip_unit(percent_to_fraction(values))
    return np.log(p) - np.log1p(-p)


def _wrap_unitless(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda values: function(strip_unit(values))


def _wrap_common_unit(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: apply_in_common_unit(function, a, b)


# The evaluator converts these functions' arguments to numbers, and reports any text as bad data.
# NumPy's functions are wrapped, because NumPy would overwrite a second argument with the result.
NUMERIC_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _wrap_unitless(getattr(np, name)) for name in ("log2", "log10", "sin", "cos", "sqrt")},
    "exp": lambda values: np.exp(strip_unit(percent_to_fraction(values))),
    "log1p": lambda values: np.log1p(strip_unit(percent_to_fraction(values))),
    "qlogis": _qlogis,
    "abs": lambda values: abs(strip_temperature_unit(values)),
    "floor": lambda values: np.floor(strip_temperature_unit(values)),
    "ceil": lambda values: np.ceil(strip_temperature_unit(values)),
    "minimum": _wrap_common_unit(np.minimum),
    "maximum": _wrap_common_unit(np.maximum),
    "log": lambda values, base=np.e: np.log(strip_unit(values)) / np.log(base),
    "ceiling": lambda values: np.ceil(strip_temperature_unit(values)),
    "round": _round_like_r,
    "pmin": _make_pmin_pmax(np.minimum, np.fmin),
    "pmax": _make_pmin_pmax(np.maximum, np.fmax),
    "as.numeric": lambda values: values,
    ":": _make_range,
}

# An expression that calls one of these functions is always read with R's operator precedence.
R_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "c": _concatenate_values,
    "factor": _as_factor,
    "as.factor": _as_factor,
    "relevel": _relevel,
    "ifelse": lambda test, yes, no: _where(test, yes, no),
    "is.na": _wrap_unitless(pd.isna),
    "as.Date": _strip_time_of_day,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NUMERIC_FUNCTIONS,
    "fillna": _fillna,
    "isna": _wrap_unitless(pd.isna),
    "notna": _wrap_unitless(pd.notna),
    "where": _where,
    "I": lambda values: values,
    "C": CodedFactor,
    "Treatment": patsy.Treatment,
    "Sum": patsy.Sum,
    **R_FUNCTIONS,
}

CONTRASTS = ("Sum", "Treatment")  # these may be named without a call, as in C(moon, Sum)

# A column or an entry of env= with the same name takes priority over these constants.
R_CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
}
