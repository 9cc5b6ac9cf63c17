"""The functions that any formula may call."""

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
    """Values marked as categories by ``C()``."""

    values: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class ReferenceLevel:
    """The ``ref=`` of ``relevel``. As in R, text names a level, and a number is a place."""

    ref: Any

    def to_contrast(self, levels: list[Any], written: Expression) -> Any:
        """Give the coding that has it for a reference."""
        ref, texts = self.ref, list(map(_format_level_like_r, levels))
        if not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1):
            place = int(ref) - 1
            if ref in levels and levels[place] != ref:
                warn(
                    f"In {written.text}, the number is a place, as in R, so the reference is "
                    f"{texts[place]}. For the level of that name, put it in quotes."
                )
            return patsy.Treatment(levels[place])
        if _format_level_like_r(ref) in texts:
            return patsy.Treatment(levels[texts.index(_format_level_like_r(ref))])
        if ref in levels or ref in map(str, levels):
            return patsy.Treatment(next(level for level in levels if ref in (level, str(level))))
        written.fail(
            f"ref= is neither a level nor a place among them. {suggest_choice(ref, texts)}"
        )


def _format_level_like_r(level: Any) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def _round_like_r(values: Any, digits: Any = 0) -> Any:
    """Take the nearer neighbour, as R 4 does. NumPy scales first, which makes false ties."""
    values = strip_temperature_unit(values)
    x, scale = (
        np.abs(strip_unit(values)),
        np.float64(10) ** np.clip(np.floor(digits + 0.5), -300, 300),
    )
    below = np.floor(x * scale)
    low, high = below / scale, np.ceil(x * scale) / scale
    down = (x - low < high - x) | ((x - low == high - x) & (below % 2 == 0))
    found = np.copysign(
        np.where(x * scale < 2**52, np.where(down, low, high), x), strip_unit(values)
    )
    return found if values is strip_unit(values) else found * values.units


def _where(condition: Any, yes: Any, no: Any) -> Any:
    unknown = pd.isna(condition)
    chosen = np.where(unknown, False, condition).astype(bool)
    if any(np.asarray(strip_unit(side)).dtype.kind not in "iuf" for side in (yes, no)):
        labels = np.where(chosen, *(np.asarray(side, dtype=object) for side in (yes, no)))
        labels = np.where(unknown, np.array(None), labels)
        return pd.Series(labels).infer_objects() if labels.ndim else labels[()]
    blank = np.where(unknown, np.nan, 1)

    def choose(a: Any, b: Any) -> Any:
        return np.where(chosen, a, b) * blank if np.any(unknown) else np.where(chosen, a, b)

    return apply_in_common_unit(choose, yes, no)


def _fillna(values: Any, value: Any) -> Any:
    if isinstance(values, pd.Series) and isinstance(value, str):
        return values.astype(object).where(values.notna(), value)
    return _where(pd.isna(strip_unit(values)), value, values)


def _make_pmin_pmax(
    function: Callable[..., Any], skipping: Callable[..., Any]
) -> Callable[..., Any]:
    def extreme(first: Any, *rest: Any, **options: Any) -> Any:
        if set(options) - {"na.rm"}:
            raise ValueError("its only option is na.rm")
        return reduce(
            _wrap_common_unit(skipping if options.get("na.rm") else function), rest, first
        )

    return extreme


def _concatenate_values(*items: Any) -> list[Any]:
    joined = [one for item in items for one in (item if isinstance(item, list) else [item])]
    if len(joined) > _MAX_LIST_LENGTH or any(np.ndim(strip_unit(one)) for one in joined):
        raise ValueError(f"c() lists up to {_MAX_LIST_LENGTH:,} single values")
    return joined


def _make_range(first: Any, last: Any) -> list[Any]:
    if np.ndim(first) or np.ndim(last) or not abs(last - first) < _MAX_LIST_LENGTH:
        raise ValueError(f"a range needs two numbers, under {_MAX_LIST_LENGTH:,} apart")
    return list(first + np.sign(last - first) * np.arange(int(abs(last - first)) + 1))


def _as_factor(values: Any, levels: Any = None) -> CodedFactor:
    coded = values if isinstance(values, CodedFactor) else CodedFactor(values)
    return coded if levels is None else replace(coded, levels=levels)


def _relevel(values: Any, ref: Any) -> CodedFactor:
    if not pd.api.types.is_scalar(ref):
        raise ValueError("ref must be one level, as in relevel(moon, ref='new')")
    return replace(_as_factor(values), contrast=ReferenceLevel(ref))


def _strip_time_of_day(values: Any) -> Any:
    """Drop the time from written dates. They stay text, which comparisons read themselves."""
    if isinstance(values, list):
        return list(map(_strip_time_of_day, values))
    if not isinstance(values, str):
        raise ValueError("as.Date() takes a column, or a date in quotes such as '2023-06-05'")
    return re.sub(r"[ T]\d+:\d\d.*", "", values)


def _wrap_unitless(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda values: function(strip_unit(values))


def _wrap_common_unit(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: apply_in_common_unit(function, a, b)


# These take numbers; text among their arguments is the data's fault.
NUMERIC_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _wrap_unitless(getattr(np, name)) for name in ("log2", "log10", "sin", "cos", "sqrt")},
    "exp": lambda values: np.exp(strip_unit(percent_to_fraction(values))),
    "log1p": lambda values: np.log1p(strip_unit(percent_to_fraction(values))),
    "qlogis": lambda values: np.log(p := strip_unit(percent_to_fraction(values))) - np.log1p(-p),
    "abs": lambda values: abs(strip_temperature_unit(values)),
    # Wrapped, because NumPy would take a second argument as an array to overwrite.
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

CONTRASTS = ("Sum", "Treatment")  # functions that may be named without a call
# R's names for constants. A column or an entry of `env` comes first.
R_CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    "NA": np.nan,
    "Inf": np.inf,
    "pi": np.pi,
}
