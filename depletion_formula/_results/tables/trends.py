"""The trend that a formula for abundance has, and how to say it."""

import re
from typing import Any

import numpy as np

from ..._fitting import FitState
from ..._numerics.arrays import Array
from ..._table.columns import normalize_name
from ..._table.names import infer_calendar_part
from ..figures import format_rounded
from .coefficients import coefficients, get_coefficient_kinds


def find_trend_coefficient(state: FitState, key: Any) -> Array | None:
    """Find the coefficient of a key and its limits, if no other plain term reads that key."""
    if "abundance" not in state.mixed_formulas:
        return None
    table, name = coefficients(state), re.escape(normalize_name(key))
    table = table[(table["part"] == "abundance") & np.equal(get_coefficient_kinds(state), "fixed")]
    reads = table[table["term"].map(normalize_name).astype(str).str.contains(rf"\b{name}\b")]
    linear = rf"{name}|i\({name} *[-+] *[\d.]+\)"
    if len(reads) != 1 or not re.fullmatch(linear, normalize_name(reads["term"].iloc[0])):
        return None
    found = reads[["estimate", "conf_low", "conf_high"]].to_numpy()[0]
    return found if np.isfinite(found).all() else None


def describe_trend(found: Array, key: Any) -> str:
    """Say what a stock does, as in "falls 4% a year (1 to 7%)"."""
    value, low, high = 100 * np.expm1(found)
    step = (
        f"a {infer_calendar_part(key)}" if infer_calendar_part(key) else f"for each unit of {key}"
    )
    middle, least, most = (
        format_rounded(abs(each), (high - low) / 2, 1) for each in (value, low, high)
    )
    if low <= 0 <= high:
        return f"has no clear trend (from a fall of {least}% to a rise of {most}% {step})"
    if value < 0:
        return f"falls {middle}% {step} ({most} to {least}%)"
    return f"rises {middle}% {step} ({least} to {most}%)"
