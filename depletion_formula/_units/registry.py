"""Add the fisheries units in ``definitions.txt`` to pint's application registry.

The module also supports *multiples*: units such as 100 m², which pint cannot express. A multiple's
name encodes its definition, as in ``x100_meter2``, and the registry defines the unit when it first
reads that name. A pickled multiple can therefore be loaded by any process that has imported this
package.
"""

import re
import threading
from importlib.resources import files
from typing import Any

import pint
from pint.registry import LazyRegistry
from pint_pandas import PintType

_MULTIPLE_NAME_PATTERN = re.compile(r"\bx(\d+(?:p\d+)?)_([a-z_]+?)(\d?)\b")

_prepared_registry: Any = None
_registry_lock = threading.Lock()


def get_registry() -> Any:
    """Return pint's application registry, first adding the fisheries units if it is new."""
    global _prepared_registry
    with _registry_lock:  # a Dask worker's threads may all ask at once
        current = pint.get_application_registry().get()  # type: ignore[no-untyped-call]
        if current is not _prepared_registry:
            _define_fisheries_units(current)
            # pint-pandas caches dtypes by name, and these belong to the old registry.
            getattr(PintType, "_cache", {}).clear()
            _prepared_registry = current
    return current


def install_units() -> None:
    """Make the fisheries units available to other code, without forcing pint to load early.

    Loading pint's own definitions takes as long as importing pandas, so pint defers it until first
    use. The fisheries units are added at that same moment.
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


def _define_fisheries_units(registry: Any) -> None:
    text = files(__package__).joinpath("definitions.txt").read_text(encoding="utf-8")
    for line in text.splitlines():
        # A name that the user has defined keeps the user's meaning.
        if "=" in line and not registry.parse_unit_name(line.split()[0]):
            registry.define(line)
    _register_multiples(registry)


def _register_multiples(registry: Any) -> None:
    """Make a registry define each multiple when it first reads the multiple's name."""

    def define(text: str) -> str:
        for match in _MULTIPLE_NAME_PATTERN.finditer(text):
            if not registry.parse_unit_name(match[0]) and registry.parse_unit_name(match[2]):
                factor = match[1].replace("p", ".")
                registry.define(f"{match[0]} = {factor} * {match[2]} ** {match[3] or 1}")
        return text

    registry.preprocessors.append(define)


def encode_multiple_name(factor: float, unit: str, power: int) -> str:
    """Return the name of the unit ``factor * unit ** power``, such as ``x100_meter2``."""
    digits = f"{factor:.12f}".rstrip("0").rstrip(".")
    return f"x{digits.replace('.', 'p')}_{unit}{power if power != 1 else ''}"


def decode_multiple_name(name: str) -> tuple[float, str, int] | None:
    """Return the factor, unit and power in the name of a multiple, or None for any other name."""
    match = _MULTIPLE_NAME_PATTERN.fullmatch(name)
    return (float(match[1].replace("p", ".")), match[2], int(match[3] or 1)) if match else None
