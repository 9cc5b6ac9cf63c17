"""Units as fisheries people write them, read and written."""

import re
from typing import Any

import pint

from .._errors import UnitError, suggestion
from .application import registry
from .multiples import name_of, parts_of

Unit = Any  # pint's Unit, whose class depends on the registry

_SPELLINGS = {
    "mt": "metric_ton",
    "MT": "metric_ton",
    "T": "metric_ton",
    "metric_tonne": "metric_ton",
    "%": "percent",
    **dict.fromkeys(("n", "N", "no", "No", "nos", "number", "numbers", "#"), "individual"),
}
_AMBIGUOUS = {
    **dict.fromkeys(("ton", "tons", "Mt"), "'tonne', 'short_ton' or 'long_ton'"),
    "nm": "'nautical_mile' or 'nanometer'",
}
_PLAIN = {"ton": "short_ton", "nanometer": "nanometer", "day": "day"}
_COMMON = [
    "kg",
    "g",
    "lb",
    "tonne",
    "ha",
    "acre",
    "km",
    "hour",
    "day",
    "individual",
    "fish",
    "lobster",
    "crab",
    "shrimp",
    "trap",
    "pot",
    "hook",
    "net",
    "line",
    "angler",
    "vessel",
    "haul",
    "tow",
    "set",
    "night",
    "trap_night",
    "trap_haul",
]
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁻–−", "01234---")
_NUMBER = re.compile(
    r"\s*(\d{1,3}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+(?:[eE][-+]?\d+)?)(?![\d,.]|'?s\b)"
)
_WORD = re.compile(r"[-\s*·×]*((?:[^\W\d]|[°%#])+)\.?(?:(?:\s*(?:\^|\*\*)\s*)?(-?\d)(?!\d))?")
_MULTIPLES = {"hundred": 100, "thousand": 1000, "thousands": 1000, "million": 1e6}


class AmbiguousUnitError(UnitError):
    """Text that names different units in different places."""


def parse(text: object) -> tuple[float, Unit]:
    """Read a unit, or an amount of one, as a factor and a unit.

    Hyphens and spaces bind tighter than a slash, so ``kg/1000 trap-nights`` is
    0.001 of ``kilogram / trap_night``. Nothing is handed to pint's evaluator.
    """
    if isinstance(text, pint.Quantity):
        return text.magnitude, adopt(text.units)
    if isinstance(text, pint.Unit):
        return 1.0, adopt(text)
    if not isinstance(text, str) or not text.strip() or len(text) > 200:
        raise UnitError(f"{text!r:.60} is not a unit. Write one as text, such as 'kg'.")
    plain = re.sub(r"[()]", " ", text.translate(_SUPERSCRIPTS)).strip()
    top, *bottom = re.split(r"/|\bper\b", plain)
    factor, unit = _product(top, text)
    for part in bottom:
        divisor, per = _product(part, text)
        if not (part.strip() and divisor):
            raise UnitError(f"The unit {text!r} is incomplete. Write it like 'kg/trap'.")
        factor, unit = factor / divisor, unit / per
    return factor, unit


def _product(part: str, text: str) -> tuple[float, Unit]:
    factor, position, part = 1.0, 0, part.strip()
    if number := _NUMBER.match(part):
        factor, position = float(number[1].replace(",", "")), number.end()
    words: list[tuple[str, int]] = []
    square = 1
    while word := _WORD.match(part, position):
        name, position = word[1], word.end()
        if name.lower() in _MULTIPLES:
            factor *= _MULTIPLES[name.lower()]
        elif name.lower() in ("sq", "square"):
            square = 2
        elif name != "of":
            words.append((name, int(word[2] or 1) * square))
    if position < len(part):
        raise UnitError(
            f"Cannot read {text!r} as a unit. Write it like 'kg/trap-night', "
            "'1000 hooks' or '312.5 ha'."
        )
    # "trap nights" and "metric ton" are each one unit, where the registry has it.
    if len(words) == 2 and words[0][1] in (1, words[1][1]):
        joined = _lookup(f"{words[0][0]}_{words[1][0]}")
        if joined is not None:
            return factor, joined ** words[1][1]
    unit = registry().dimensionless
    for name, power in words:
        unit = unit * _known(name, text) ** power
    return factor, unit


def _lookup(name: str) -> Unit | None:
    for spelling in (name, name.lower()):
        spelling = _SPELLINGS.get(spelling, spelling)
        if registry().parse_unit_name(spelling):
            try:
                return registry().Unit(registry().get_name(spelling))
            except pint.PintError:  # a prefix on a unit that takes none
                return None
    return None


def _known(name: str, text: str) -> Unit:
    if choices := _AMBIGUOUS.get(name) or _AMBIGUOUS.get(name.lower()):
        raise AmbiguousUnitError(f"The unit {name!r} is ambiguous. Write {choices}.")
    unit = registry().dimensionless if name == "dimensionless" else _lookup(name)
    if unit is None:
        where = "" if name == text else f" in {text!r}"
        raise UnitError(
            f"The unit {name!r}{where} is unknown. {suggestion(name, _COMMON)} "
            "Add your own with pint.get_application_registry().define(...)."
        )
    return unit


def powers(unit: Unit) -> list[tuple[str, Any]]:
    """List the names in a unit, with their exponents."""
    return list(pint.util.to_units_container(unit).items())


def adopt(unit: Unit) -> Unit:
    """Move a unit, which may come from another registry, to the application's."""
    return registry().Unit(pint.util.to_units_container(unit))


def label(unit: Unit | None) -> str:
    """Write a unit briefly, in a form that `parse` reads back."""
    if unit is None:
        return ""
    top: list[str] = []
    bottom: list[str] = []
    for name, power in powers(unit):
        (top if power > 0 else bottom).append(_symbol(name, abs(power)))
    return "/".join(["*".join(top) or "1", *bottom])


def _symbol(name: str, power: float) -> str:
    if parts := parts_of(name):
        return f"{parts[0] ** power:.12g} {_symbol(parts[1], parts[2] * power)}"
    symbol = _PLAIN.get(name) or registry().get_symbol(name)
    if symbol in _SPELLINGS or symbol in _AMBIGUOUS:
        symbol = name
    return symbol + ("" if power == 1 else f"^{power:g}")


def multiple(factor: float, unit: Unit) -> Unit:
    """Give the unit that is so many of a length or an area, such as 100 m²."""
    if factor == 1:
        return unit
    if len(parts := powers(unit)) != 1:
        raise UnitError(f"Write a multiple of one unit, such as '100 m2', not of {label(unit)}.")
    return registry().Unit(name_of(factor, parts[0][0], int(parts[0][1])))


def as_labelled(text: str) -> Unit | None:
    """Give the unit over a multiple whose label this is, as ``fish/100 m^2`` is."""
    top, _, bottom = text.rpartition("/")
    if not (top and re.fullmatch(r"[\d.]+ \w+(\^2)?", bottom)):
        return None
    unit = parse(top)[1] / multiple(*parse(bottom))
    return unit if label(unit) == text else None
