"""Units such as 100 m², which pint has no way to write.

Each has a name that spells its definition, and is defined when that name is first
read. So it comes back from a pickle in any process that has imported the package.

pint's application registry, with the fisheries units added to it.
"""

import re
import threading
from importlib.resources import files
from typing import Any

import pint
from pint.registry import LazyRegistry
from pint_pandas import PintType

_MULTIPLE_NAME_PATTERN = re.compile(r"\bx(\d+(?:p\d+)?)_([a-z_]+?)(\d?)\b")


def encode_multiple_name(factor: float, unit: str, power: int) -> str:
    """Name a multiple of one of pint's units, raised to a power."""
    digits = f"{factor:.12f}".rstrip("0").rstrip(".")
    return f"x{digits.replace('.', 'p')}_{unit}{power if power != 1 else ''}"


def decode_multiple_name(name: str) -> tuple[float, str, int] | None:
    """Undo `encode_multiple_name`; None for any other unit."""
    match = _MULTIPLE_NAME_PATTERN.fullmatch(name)
    return (float(match[1].replace("p", ".")), match[2], int(match[3] or 1)) if match else None


def register_multiples(registry: Any) -> None:
    """Have a registry define each multiple that it is asked to read."""

    def define(text: str) -> str:
        for match in _MULTIPLE_NAME_PATTERN.finditer(text):
            if not registry.parse_unit_name(match[0]) and registry.parse_unit_name(match[2]):
                factor = match[1].replace("p", ".")
                registry.define(f"{match[0]} = {factor} * {match[2]} ** {match[3] or 1}")
        return text

    registry.preprocessors.append(define)


_prepared_registry: Any = None
_registry_lock = threading.Lock()


def get_registry() -> Any:
    """Give the application registry, adding the units to it if it is a new one."""
    global _prepared_registry
    with _registry_lock:  # a Dask worker's threads may all ask at once
        current = pint.get_application_registry().get()  # type: ignore[no-untyped-call]
        if current is not _prepared_registry:
            _define_fisheries_units(current)
            # pint-pandas caches dtypes by name, and these belong to the old registry.
            getattr(PintType, "_cache", {}).clear()
            _prepared_registry = current
    return current


def _define_fisheries_units(target: Any) -> None:
    text = files(__package__).joinpath("definitions.txt").read_text(encoding="utf-8")
    for line in text.splitlines():
        # A name that the user has defined keeps the user's meaning.
        if "=" in line and not target.parse_unit_name(line.split()[0]):
            target.define(line)
    register_multiples(target)


def install_units() -> None:
    """Make the units available to other code, without loading pint's own just yet.

    Loading takes as long as importing pandas, so pint puts it off until first use,
    and ours wait for that moment too.
    """
    current = pint.get_application_registry().get()  # type: ignore[no-untyped-call]
    if not isinstance(current, LazyRegistry):
        get_registry()
        return

    def after_loading() -> None:
        del vars(current)["_after_init"]
        current._after_init()
        _define_fisheries_units(current)

    vars(current)["_after_init"] = after_loading
