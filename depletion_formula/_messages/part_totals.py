"""Part of the catalogue."""

from .errors import AssumptionWarning, ConvergenceWarning, DataWarning, DepletionWarning  # noqa: F401, RUF100

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {}
