"""The package's exceptions and warning categories, and checks of common arguments."""

import operator
from collections.abc import Sequence
from typing import Any

from .wording import suggest_choice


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
    r"""Base of every warning that this package issues. The result was computed all the same.

    Attributes
    ----------
    code : str
        A stable name for the kind of warning, such as ``"uneven-time"``. The text ends with the
        code in square brackets, and the troubleshooting page is indexed by it.

    Examples
    --------
    To silence one kind of warning, match its code:

    >>> import warnings
    >>> import depletion_formula as dpl
    >>> with warnings.catch_warnings():
    ...     warnings.filterwarnings("ignore", r".*\[uneven-time\]", dpl.DepletionWarning)
    """

    __module__ = "depletion_formula"

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code


class DataWarning(DepletionWarning):
    """Some data were left out or changed, or may not mean what they were taken to mean."""

    __module__ = "depletion_formula"


class AssumptionWarning(DepletionWarning):
    """The data contradict an assumption of the model, or a result rests on a doubtful one."""

    __module__ = "depletion_formula"


class ConvergenceWarning(DepletionWarning):
    """A fit failed or did not converge, or the data cannot identify some of its parameters."""

    __module__ = "depletion_formula"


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
