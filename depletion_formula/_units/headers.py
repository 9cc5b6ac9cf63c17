"""Units in column headers, as ``catch [kg]`` or ``catch (kg)``."""

import math
import re

from .._errors import UnitError
from .application import registry
from .text import AmbiguousUnitError, Unit, label, parse_unit, powers

_HEADER = re.compile(r"(.*\S)\s*(?:\[([^\[\]]+)\]|\(([^()]+)\))\s*", re.DOTALL)
# pint finds a unit in almost any note: (a) is a year, (est) an exastere. Round
# brackets hold notes as often as units, so there only these count.
_EVERYDAY = {
    "gram",
    "kilogram",
    "metric_ton",
    "kilometric_ton",
    "pound",
    "ounce",
    "ton",
    "long_ton",
    "millimeter",
    "centimeter",
    "meter",
    "kilometer",
    "inch",
    "foot",
    "fathom",
    "mile",
    "nautical_mile",
    "hectare",
    "acre",
    "liter",
    "second",
    "minute",
    "hour",
    "day",
    "night",
    "week",
    "month",
    "year",
    "degree_Celsius",
    "degree_Fahrenheit",
    "percent",
}
_FOOTNOTES = frozenset("abcdef")
_GEAR = frozenset(
    f"[{name}]"
    for name in ["individual", "trap", "hook", "net", "line", "angler", "vessel", "haul"]
)


def with_unit(name: object, unit: Unit | None) -> object:
    """Write a header."""
    return name if unit is None else f"{name} [{label(unit)}]"


def without_brackets(header: object) -> object:
    """Give a header without the brackets at its end, whatever they hold."""
    match = _HEADER.fullmatch(header) if isinstance(header, str) else None
    return match[1] if match else header


def without_unit(header: object) -> object:
    """Give a header without a unit at its end, even one that is ambiguous."""
    try:
        return header if split_header(header) is None else without_brackets(header)
    except UnitError:
        return without_brackets(header)


def is_readable(header: object) -> bool:
    """Tell whether a header has no brackets, or a clear unit in them."""
    try:
        return without_brackets(header) == header or split_header(header) is not None
    except UnitError:
        return False


def split_header(header: object) -> tuple[str, str] | None:
    """Separate a header into a name and unit text, if its brackets hold a unit."""
    match = _HEADER.fullmatch(header) if isinstance(header, str) else None
    if match is None:
        return None
    name, text = match[1], match[2] or match[3]
    try:
        _, unit = parse_unit(text, name)
    except AmbiguousUnitError as error:
        raise UnitError(
            f"Column {header!r}: {error} Name it with units={{{name!r}: ...}} in "
            "dpl.read(), or change the header."
        ) from None
    except UnitError:
        return None
    names = [name for name, _ in powers(unit)]
    if not names or (match[3] and (text in _FOOTNOTES or not all(map(is_everyday, names)))):
        return None
    return None if match[3] and _is_note(name, text, unit) else (name, text)


def multiplier(header: object) -> float:
    """Return the number at the start of a header's unit, as in ``catch (1000 kg)``, or else 1."""
    try:
        parts = split_header(header)
    except UnitError:
        return 1
    return 1 if parts is None else _numerator(parts[1])[0]


def may_be_note(header: object) -> bool:
    """Tell whether a header's multiplier could be a note instead, as in ``length (5 mm)``.

    Square brackets always hold a unit, and tables are often in hundreds or thousands.
    """
    factor = multiplier(header)
    is_usual = factor == 1 or (factor >= 100 and math.log10(factor) % 1 == 0)
    return str(header).rstrip().endswith(")") and not is_usual


def _numerator(text: str) -> tuple[float, Unit]:
    return parse_unit(re.split(r"/|\bper\b", text)[0].strip() or "1")


def _is_note(name: str, text: str, unit: Unit) -> bool:
    """Tell a year, a mesh or a duration, as in ``catch (30 min)``, from a multiplier."""
    factor, top = _numerator(text)
    kinds = set(top.dimensionality)
    if (not kinds and top != unit and re.search(r"/ *\d", text)) or kinds == {"[mass]", "[length]"}:
        return True
    if factor == 1 or (factor >= 1000 and math.log10(factor) % 1 == 0):
        return False
    if 1900 < factor < 2100 and "," not in text:
        return True
    counted = kinds in ({"[mass]"}, {"[individual]"})
    return not counted and not re.search("effort|area|length|hooks|traps", name, re.IGNORECASE)


def is_everyday(name: str) -> bool:
    """Tell a unit that fisheries use from the many others that pint knows."""
    return name in _EVERYDAY or not _GEAR.isdisjoint(registry().Unit(name).dimensionality)
