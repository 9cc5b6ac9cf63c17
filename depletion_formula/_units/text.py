"""Units as fisheries people write them, read and written."""

import contextlib
import re
from collections.abc import Mapping
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import pint

from .._errors import UnitError, setting, suggestion
from .application import registry
from .multiples import name_of, parts_of

Unit = Any  # pint's Unit, whose class depends on the registry

_SPELLINGS = {
    "mt": "metric_ton",
    "MT": "metric_ton",
    "T": "metric_ton",
    "metric_tonne": "metric_ton",
    "kt": "kilometric_ton",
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
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻–−", "0123456789---")
_NUMBER = re.compile(
    r"\s*([1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+(?:[eE][-+]?\d+)?)(?![\d,.]|'?s\b)"
)
_POWER = r"(?:\s*(?:\^|\*\*)\s*(-?\d{1,2}(?:\.\d+)?)|(-?\d))?(?!\d)"
_WORD = re.compile(rf"[-\s*·×]*((?:[^\W\d]|[°%#])+)\.?{_POWER}")
# Some of pint's own names hold digits or signs, as those of its constants do.
_NAME = re.compile(rf"[-\s*·×]*([^\W\d]\w*){_POWER}")
_MULTIPLES = {"hundred": 100, "thousand": 1000, "million": 1e6}
# Powers of ten as tables write them: 10³, x1000, 1 000, '000 and 000s.
_TENS = re.compile(
    r"""(?<![^\s*·×,]) (?:[x×*]\s*)?
    (?: 10 \s* (?:\^|\*\*) \s* (-?\d\d?)
      | ( (?:1?0*['’]?|10{0,2}[,\ ]) 000 (?:[,.'’\ ]000)* | (?<=[x×*])10+ | (?<=[x×*]\ )10+ ) )
    (?![\d,.]?\d)
    (?: ['’]?s\b(?=\s*\S) | (?!['’]?s\b) )  # 1000s alone could be seconds
    """,
    re.VERBOSE,
)
_FULL_NAME = r"[^\W\d]\w*(?: \*\* \d{1,2}(?:\.\d+)?)?"
_FULL_NAMES = re.compile(rf"(?:/ )?{_FULL_NAME}(?: [*/] {_FULL_NAME})*")


_words: ContextVar[Any] = ContextVar("words", default=None)


def vocabulary(given: Mapping[str, Unit]) -> contextlib.AbstractContextManager[dict[str, Unit]]:
    """Read some words as the units given, and collect what any others are read as."""
    return setting(_words, dict(given))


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
    plain = re.sub(r"(?<=\d)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻])", "^", text).translate(_SUPERSCRIPTS)
    plain = re.sub(r"[()]", " ", plain).strip()
    top, *bottom = re.split(r"/|\bper\b", plain)
    factor, unit = _product(top, text)
    for part in bottom:
        divisor, per = _product(part, text)
        if not (part.strip() and divisor):
            raise UnitError(f"The unit {text!r} is incomplete. Write it like 'kg/trap'.")
        factor, unit = factor / divisor, unit / per
    return factor, unit


def parse_unit(text: object, column: object = "") -> tuple[float, Unit]:
    """Read the unit of a column, in which any number is a multiplier."""
    if isinstance(text, str):
        text = re.sub(r"(?<![\d.])1((?:\.000)+)(?!\d)", lambda m: "1" + m[1].replace(".", ""), text)
        if text.strip() == "kt" and re.search("speed|wind|current", str(column), re.IGNORECASE):
            text = "knot"
    factor, unit = parse(text)
    if not factor > 0:
        raise UnitError(f"The unit {text!r} would multiply by zero. Write it like '1000 kg'.")
    return factor, unit


def from_full_names(text: str) -> Unit | None:
    """Read a unit as pint prints it after a number, such as ``kilogram / meter ** 2``.

    Return None for any other spelling, such as a symbol or a plural.
    """
    if not _FULL_NAMES.fullmatch(text):
        return None
    unit = registry().dimensionless
    for operator, name, power in re.findall(r"(/?) ?([^\W\d]\w*)(?: \*\* ([\d.]+))?", text):
        try:
            part = registry().Unit(name)
        except pint.PintError, ValueError:
            return None
        if name != "dimensionless" and powers(part) != [(name, 1)]:
            return None
        exponent = float(power) if "." in power else int(power or 1)
        unit *= part ** (-exponent if operator else exponent)
    return unit


def _product(part: str, text: str) -> tuple[float, Unit]:
    factor, position, part = 1.0, 0, part.strip()
    if tens := _TENS.search(part):
        factor = 10.0 ** int(tens[1] or tens[2].count("0"))
        part = f"{part[: tens.start()]} {part[tens.end() :]}".strip(" ,")
    if number := _NUMBER.match(part):
        factor, position = factor * float(number[1].replace(",", "")), number.end()
    words: list[tuple[str, float]] = []
    square = 1
    while word := _next_word(part, position):
        name, position = word[1], word.end()
        if (stem := name.lower().removesuffix("s")) in _MULTIPLES:
            factor *= _MULTIPLES[stem]
        elif name.lower() in ("sq", "square"):
            square = 2
        elif name not in ("of", "x") and (
            name != "in" or not part[position:].strip()[:1].isalpha()
        ):
            power = float(word[2] or word[3] or 1) * square
            words.append((name, int(power) if power.is_integer() else power))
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


def _next_word(part: str, position: int) -> re.Match[str] | None:
    whole = _NAME.match(part, position)
    if whole and not whole[1].replace("_", "").isalpha() and _is_own_name(whole[1]):
        return whole
    return _WORD.match(part, position)


def _is_own_name(name: str) -> bool:
    return any(prefix + unit == name for prefix, unit, _ in registry().parse_unit_name(name))


def _lookup(name: str) -> Unit | None:
    if (words := _words.get()) is None:
        return _registered(name)
    return words[name] if name in words else words.setdefault(name, _registered(name))


def _registered(name: str) -> Unit | None:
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
    return _short_name(registry(), name) + ("" if power == 1 else f"^{power:g}")


@lru_cache(maxsize=1024)
def _short_name(known: Any, name: str) -> str:
    """Give a unit's symbol, unless that would be read back as another unit."""
    symbol = _PLAIN.get(name) or known.get_symbol(name)
    spellings = [] if symbol in _SPELLINGS else [symbol]
    for spelling in (*spellings, name):
        with contextlib.suppress(UnitError), vocabulary({}):
            if parse(spelling) == (1, known.Unit(name)):
                return str(spelling)
    return name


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
