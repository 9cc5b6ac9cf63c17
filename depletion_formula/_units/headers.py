"""Units in column headers, as ``catch [kg]`` or ``catch (kg)``."""

import math
import re

from .._errors import UnitError
from .application import get_registry
from .text import AmbiguousUnitError, Unit, format_unit, get_unit_powers, parse_unit

_HEADER_PATTERN = re.compile(r"(.*\S)\s*(?:\[([^\[\]]+)\]|\(([^()]+)\))\s*", re.DOTALL)
# pint finds a unit in almost any note: (a) is a year, (est) an exastere. Round
# brackets hold notes as often as units, so there only these count.
_FISHERIES_UNITS = {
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
_FOOTNOTE_LETTERS = frozenset("abcdef")
_COUNT_DIMENSIONS = frozenset(
    f"[{name}]"
    for name in ["individual", "trap", "hook", "net", "line", "angler", "vessel", "haul"]
)


def format_header(name: object, unit: Unit | None) -> object:
    """Write a header."""
    return name if unit is None else f"{name} [{format_unit(unit)}]"


def strip_brackets(header: object) -> object:
    """Give a header without the brackets at its end, whatever they hold."""
    match = _HEADER_PATTERN.fullmatch(header) if isinstance(header, str) else None
    return match[1] if match else header


def strip_header_unit(header: object) -> object:
    """Give a header without a unit at its end, even one that is ambiguous."""
    try:
        return header if split_header(header) is None else strip_brackets(header)
    except UnitError:
        return strip_brackets(header)


def is_header_unambiguous(header: object) -> bool:
    """Tell whether a header has no brackets, or a clear unit in them."""
    try:
        return strip_brackets(header) == header or split_header(header) is not None
    except UnitError:
        return False


def split_header(header: object) -> tuple[str, str] | None:
    """Separate a header into a name and unit text, if its brackets hold a unit."""
    match = _HEADER_PATTERN.fullmatch(header) if isinstance(header, str) else None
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
    names = [name for name, _ in get_unit_powers(unit)]
    if not names or (
        match[3] and (text in _FOOTNOTE_LETTERS or not all(map(is_fisheries_unit, names)))
    ):
        return None
    return None if match[3] and _is_header_note(name, text, unit) else (name, text)


def parse_header_multiplier(header: object) -> float:
    """Return the number at the start of a header's unit, as in ``catch (1000 kg)``, or else 1."""
    try:
        parts = split_header(header)
    except UnitError:
        return 1
    return 1 if parts is None else _parse_numerator(parts[1])[0]


def multiplier_may_be_note(header: object) -> bool:
    """Tell whether a header's multiplier could be a note instead, as in ``length (5 mm)``.

    Square brackets always hold a unit, and tables are often in hundreds or thousands.
    """
    factor = parse_header_multiplier(header)
    is_usual = factor == 1 or (factor >= 100 and math.log10(factor) % 1 == 0)
    return str(header).rstrip().endswith(")") and not is_usual


def _parse_numerator(text: str) -> tuple[float, Unit]:
    return parse_unit(re.split(r"/|\bper\b", text)[0].strip() or "1")


def _is_header_note(name: str, text: str, unit: Unit) -> bool:
    """Tell a year, a mesh or a duration, as in ``catch (30 min)``, from a multiplier."""
    factor, top = _parse_numerator(text)
    kinds = set(top.dimensionality)
    if (not kinds and top != unit and re.search(r"/ *\d", text)) or kinds == {"[mass]", "[length]"}:
        return True
    if factor == 1 or (factor >= 1000 and math.log10(factor) % 1 == 0):
        return False
    if 1900 < factor < 2100 and "," not in text:
        return True
    counted = kinds in ({"[mass]"}, {"[individual]"})
    return not counted and not re.search("effort|area|length|hooks|traps", name, re.IGNORECASE)


def is_fisheries_unit(name: str) -> bool:
    """Tell a unit that fisheries use from the many others that pint knows."""
    return name in _FISHERIES_UNITS or not _COUNT_DIMENSIONS.isdisjoint(
        get_registry().Unit(name).dimensionality
    )
