"""pint's application registry, with the fisheries units added to it."""

import threading
from importlib.resources import files
from typing import Any

import pint
from pint.registry import LazyRegistry
from pint_pandas import PintType

from .multiples import register_multiples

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
