"""Write down how a fit was made."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pint

from .._fitting import CallRecord
from .._version import __version__

_MAX_RECORDED_ITEMS = 50


def record_call(
    function: Callable[..., Any], given: Mapping[str, Any], notes: list[str]
) -> CallRecord:
    """Keep the options that differ from a function's defaults, and the warnings."""
    options = inspect.signature(function).parameters
    arguments = {
        name: text
        for name, value in given.items()
        if options[name].default is not inspect.Parameter.empty
        and (text := _format_argument(value)) not in (repr(options[name].default), "{}")
    }
    return CallRecord(__version__, arguments, list(dict.fromkeys(notes)))


def _format_argument(value: Any) -> str:
    """Write a value as Python or, if it holds data, say what it was."""
    if isinstance(value, Mapping) and len(value) <= _MAX_RECORDED_ITEMS:
        return (
            "{"
            + ", ".join(f"{_format_argument(k)}: {_format_argument(v)}" for k, v in value.items())
            + "}"
        )
    if isinstance(value, list | tuple) and len(value) <= _MAX_RECORDED_ITEMS:
        return f"[{', '.join(map(_format_argument, value))}]"
    if isinstance(value, np.generic):
        return repr(value.item())
    if isinstance(value, pint.Unit) or (isinstance(value, pint.Quantity) and not np.ndim(value.m)):
        return repr(str(value))
    if isinstance(value, pd.Grouper):
        freq = getattr(value.freq, "freqstr", None)
        parts = {"key": value.key, "level": value.level, "freq": freq}
        return f"pd.Grouper({', '.join(f'{k}={v!r}' for k, v in parts.items() if v is not None)})"
    if isinstance(value, pd.Timestamp):
        return f"pd.{value!r}"
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    name = getattr(value, "name", None) or getattr(value, "__name__", None)
    return f"<{type(value).__name__}{f' {name}' if name else ''}>"
