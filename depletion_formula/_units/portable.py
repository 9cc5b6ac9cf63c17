"""Definitions that travel with a unit, to a process where the user never made it."""

from collections.abc import Iterable, Mapping

from .application import registry
from .text import Unit, powers


def definitions(units: Iterable[Unit | None]) -> dict[str, str]:
    """Define each name in some units by base units, and those by their dimensions."""
    known, bases, derived = registry(), {}, {}
    for name in [name for unit in units if unit is not None for name, _ in powers(unit)]:
        factor, root = known.get_root_units(name)
        for base, _ in powers(root):
            bases[base] = str(known.Unit(base).dimensionality).replace("dimensionless", "[]")
        if name not in bases and factor is not None:
            parts = (f"{base} ** {power!r}" for base, power in powers(root))
            derived[name] = " * ".join([repr(factor), *parts])
    return bases | derived


def define(wanted: Mapping[str, str]) -> None:
    """Add those of `definitions` that the registry lacks."""
    for name, definition in wanted.items():
        if not registry().parse_unit_name(name):
            registry().define(f"{name} = {definition}")
