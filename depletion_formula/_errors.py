"""The package's exceptions and warning, and the phrases their messages share."""

import difflib
import operator
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any


class DepletionError(ValueError):
    """Base of every error that this package raises on purpose.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> dpl.datasets.load("atlantis")
    Traceback (most recent call last):
    depletion_formula.DepletionError: There is no dataset 'atlantis'. ...
    """

    __module__ = "depletion_formula"


class FormulaError(DepletionError):
    """A formula that cannot be read, or an option that its model cannot honour."""

    __module__ = "depletion_formula"


class DataError(DepletionError):
    """A column, a value or a file that cannot be used as it is."""

    __module__ = "depletion_formula"


class UnitError(DepletionError):
    """A unit that is unknown, ambiguous, missing or of the wrong kind."""

    __module__ = "depletion_formula"


class FormulaDataError(FormulaError, DataError):
    """A part of a formula that its columns do not suit. Either may be at fault."""


class FormulaUnitError(FormulaError, UnitError):
    """A part of a formula whose units do not fit together."""


class DepletionWarning(UserWarning):
    """Something was left out or assumed, and the result stands without it."""

    __module__ = "depletion_formula"


@contextmanager
def set_context_var[Value](variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    """Give a context variable a value for the length of a block."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


_collected_warnings: ContextVar[Any] = ContextVar("noted", default=None)


def collect_warnings() -> AbstractContextManager[list[str]]:
    """Collect the warnings that are issued, after those of any enclosing call."""
    return set_context_var(_collected_warnings, list(_collected_warnings.get() or ()))


SourceLocation = tuple[str, int, str]  # a file, a line of it, and its module

_warning_location: ContextVar[SourceLocation | None] = ContextVar("origin", default=None)
# What may stand between the user's call and ours.
_LIBRARY_MODULES = sys.stdlib_module_names | {
    *(__package__, "pandas", "numpy", "scipy", "xarray", "matplotlib", "patsy", "polars"),
    *("pint", "pint_pandas", "dask", "distributed", "toolz", "cytoolz", "tqdm", "joblib"),
}


def _find_user_frame() -> FrameType | None:
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARY_MODULES:
        frame = frame.f_back
    return frame


def find_caller_location() -> SourceLocation | None:
    """Find the user's line, past this package and any library that called it for them."""
    if (frame := _find_user_frame()) is None:
        return None
    return frame.f_code.co_filename, frame.f_lineno, str(frame.f_globals.get("__name__"))


def attribute_warnings_to(line: SourceLocation | None) -> AbstractContextManager[object]:
    """Have warnings point at the line that asked for lazy work, wherever that is done."""
    return set_context_var(_warning_location, line)


def warn(message: str) -> None:
    """Issue a warning from the user's line."""
    if (notes := _collected_warnings.get()) is not None:
        notes.append(message)
    frame = _find_user_frame()
    file, line, module = (
        _warning_location.get() or find_caller_location() or (__file__, 0, __name__)
    )
    seen = frame.f_globals.setdefault("__warningregistry__", {}) if frame else None
    warnings.warn_explicit(message, DepletionWarning, file, line, module, seen)


def format_list(names: Sequence[object], total: int | None = None, most: int = 3) -> str:
    """Join the first few of `total` names, and count the rest."""
    shown = [str(name) for name in names[:most]]
    rest = (len(names) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


def format_count(count: int, noun: str) -> str:
    """Give a count with its noun: ``1 row``, ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggest_choice(name: object, choices: Iterable[object]) -> str:
    """Propose the choice nearest to `name`, or else list the choices."""
    known = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]!r}?"
    if not known:
        return "There are none to choose from."
    return f"Choose from {format_list([repr(c) for c in known.values()], most=12)}."


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse an argument that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise DepletionError(f"{name} cannot be {value!r}. {suggest_choice(value, choices)}")


def check_conf_level(level: object) -> None:
    """Refuse a confidence level that is not a probability."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise DepletionError(f"level must lie between 0 and 1, such as 0.95; it is {level!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    try:
        whole = not isinstance(value, bool) and operator.index(value) >= least
    except TypeError:
        whole = False
    if not whole:
        raise DepletionError(f"{name} must be a whole number of at least {least}; it is {value!r}.")
