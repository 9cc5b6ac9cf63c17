"""Units as fisheries people write them, read and written.

Units in column headers, as ``catch [kg]`` or ``catch (kg)``.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import pint

from .._messages import UnitError, suggest_choice
from .registry import decode_multiple_name, encode_multiple_name, get_registry

Unit = Any  # pint's Unit, whose class depends on the registry

_UNIT_ALIASES = {
    "mt": "metric_ton",
    "MT": "metric_ton",
    "T": "metric_ton",
    "metric_tonne": "metric_ton",
    "kt": "kilometric_ton",
    "%": "percent",
    **dict.fromkeys(("n", "N", "no", "No", "nos", "number", "numbers", "#"), "individual"),
}
_AMBIGUOUS_UNITS = {
    **dict.fromkeys(("ton", "tons", "Mt"), "'tonne', 'short_ton' or 'long_ton'"),
    "nm": "'nautical_mile' or 'nanometer'",
}
_SYMBOL_OVERRIDES = {"ton": "short_ton", "nanometer": "nanometer", "day": "day"}
_SUGGESTED_UNITS = [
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
_NUMBER_PATTERN = re.compile(
    r"\s*([1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+(?:[eE][-+]?\d+)?)(?![\d,.]|'?s\b)"
)
_EXPONENT_REGEX = r"(?:\s*(?:\^|\*\*)\s*(-?\d{1,2}(?:\.\d+)?)|(-?\d))?(?!\d)"
_WORD_PATTERN = re.compile(rf"[-\s*·×]*((?:[^\W\d]|[°%#])+)\.?{_EXPONENT_REGEX}")
# Some of pint's own names hold digits or signs, as those of its constants do.
_PINT_NAME_PATTERN = re.compile(rf"[-\s*·×]*([^\W\d]\w*){_EXPONENT_REGEX}")
_NUMBER_WORDS = {"hundred": 100, "thousand": 1000, "million": 1e6}
# Powers of ten as tables write them: 10³, x1000, 1 000, '000 and 000s.
_POWER_OF_TEN_PATTERN = re.compile(
    r"""(?<![^\s*·×,]) (?:[x×*]\s*)?
    (?: 10 \s* (?:\^|\*\*) \s* (-?\d\d?)
      | ( (?:1?0*['’]?|10{0,2}[,\ ]) 000 (?:[,.'’\ ]000)* | (?<=[x×*])10+ | (?<=[x×*]\ )10+ ) )
    (?![\d,.]?\d)
    (?: ['’]?s\b(?=\s*\S) | (?!['’]?s\b) )  # 1000s alone could be seconds
    """,
    re.VERBOSE,
)
_FULL_NAME_REGEX = r"[^\W\d]\w*(?: \*\* \d{1,2}(?:\.\d+)?)?"
_FULL_NAMES_PATTERN = re.compile(rf"(?:/ )?{_FULL_NAME_REGEX}(?: [*/] {_FULL_NAME_REGEX})*")


_active_vocabulary: ContextVar[Any] = ContextVar("words", default=None)


@contextlib.contextmanager
def use_vocabulary(given: Mapping[str, Unit]) -> Iterator[dict[str, Unit]]:
    """Read some words as the units given, and collect what any others are read as."""
    vocabulary = dict(given)
    with _active_vocabulary.set(vocabulary):
        yield vocabulary


class AmbiguousUnitError(UnitError):
    """Text that names different units in different places."""


def parse_quantity(text: object) -> tuple[float, Unit]:
    """Read a unit, or an amount of one, as a factor and a unit.

    Hyphens and spaces bind tighter than a slash, so ``kg/1000 trap-nights`` is
    0.001 of ``kilogram / trap_night``. Nothing is handed to pint's evaluator.
    """
    if isinstance(text, pint.Quantity):
        return text.magnitude, to_application_registry(text.units)
    if isinstance(text, pint.Unit):
        return 1.0, to_application_registry(text)
    if not isinstance(text, str) or not text.strip() or len(text) > 200:
        raise UnitError(f"{text!r:.60} is not a unit. Write one as text, such as 'kg'.")
    plain = re.sub(r"(?<=\d)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻])", "^", text).translate(_SUPERSCRIPTS)
    plain = re.sub(r"[()]", " ", plain).strip()
    top, *bottom = re.split(r"/|\bper\b", plain)
    factor, unit = _parse_product(top, text)
    for part in bottom:
        divisor, per = _parse_product(part, text)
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
    factor, unit = parse_quantity(text)
    if not factor > 0:
        raise UnitError(f"The unit {text!r} would multiply by zero. Write it like '1000 kg'.")
    return factor, unit


def parse_full_unit_names(text: str) -> Unit | None:
    """Read a unit as pint prints it after a number, such as ``kilogram / meter ** 2``.

    Return None for any other spelling, such as a symbol or a plural.
    """
    if not _FULL_NAMES_PATTERN.fullmatch(text):
        return None
    unit = get_registry().dimensionless
    for operator, name, power in re.findall(r"(/?) ?([^\W\d]\w*)(?: \*\* ([\d.]+))?", text):
        try:
            part = get_registry().Unit(name)
        except pint.PintError, ValueError:
            return None
        if name != "dimensionless" and get_unit_powers(part) != [(name, 1)]:
            return None
        exponent = float(power) if "." in power else int(power or 1)
        unit *= part ** (-exponent if operator else exponent)
    return unit


def _parse_product(part: str, text: str) -> tuple[float, Unit]:
    factor, position, part = 1.0, 0, part.strip()
    if tens := _POWER_OF_TEN_PATTERN.search(part):
        factor = 10.0 ** int(tens[1] or tens[2].count("0"))
        part = f"{part[: tens.start()]} {part[tens.end() :]}".strip(" ,")
    if number := _NUMBER_PATTERN.match(part):
        factor, position = factor * float(number[1].replace(",", "")), number.end()
    words: list[tuple[str, float]] = []
    square = 1
    while word := _match_next_word(part, position):
        name, position = word[1], word.end()
        if (stem := name.lower().removesuffix("s")) in _NUMBER_WORDS:
            factor *= _NUMBER_WORDS[stem]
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
        joined = _lookup_unit(f"{words[0][0]}_{words[1][0]}")
        if joined is not None:
            return factor, joined ** words[1][1]
    unit = get_registry().dimensionless
    for name, power in words:
        unit = unit * _require_unit(name, text) ** power
    return factor, unit


def _match_next_word(part: str, position: int) -> re.Match[str] | None:
    whole = _PINT_NAME_PATTERN.match(part, position)
    if whole and not whole[1].replace("_", "").isalpha() and _is_canonical_name(whole[1]):
        return whole
    return _WORD_PATTERN.match(part, position)


def _is_canonical_name(name: str) -> bool:
    return any(prefix + unit == name for prefix, unit, _ in get_registry().parse_unit_name(name))


def _lookup_unit(name: str) -> Unit | None:
    if (words := _active_vocabulary.get()) is None:
        return _lookup_in_registry(name)
    return words[name] if name in words else words.setdefault(name, _lookup_in_registry(name))


def _lookup_in_registry(name: str) -> Unit | None:
    for spelling in (name, name.lower()):
        spelling = _UNIT_ALIASES.get(spelling, spelling)
        if get_registry().parse_unit_name(spelling):
            try:
                return get_registry().Unit(get_registry().get_name(spelling))
            except pint.PintError:  # a prefix on a unit that takes none
                return None
    return None


def _require_unit(name: str, text: str) -> Unit:
    if choices := _AMBIGUOUS_UNITS.get(name) or _AMBIGUOUS_UNITS.get(name.lower()):
        raise AmbiguousUnitError(f"The unit {name!r} is ambiguous. Write {choices}.")
    unit = get_registry().dimensionless if name == "dimensionless" else _lookup_unit(name)
    if unit is None:
        where = "" if name == text else f" in {text!r}"
        raise UnitError(
            f"The unit {name!r}{where} is unknown. {suggest_choice(name, _SUGGESTED_UNITS)} "
            "Add your own with pint.get_application_registry().define(...)."
        )
    return unit


def get_unit_powers(unit: Unit) -> list[tuple[str, Any]]:
    """List the names in a unit, with their exponents."""
    return list(pint.util.to_units_container(unit).items())


def to_application_registry(unit: Unit) -> Unit:
    """Move a unit, which may come from another registry, to the application's."""
    return get_registry().Unit(pint.util.to_units_container(unit))


def format_unit(unit: Unit | None) -> str:
    """Write a unit briefly, in a form that `parse` reads back."""
    if unit is None:
        return ""
    top: list[str] = []
    bottom: list[str] = []
    for name, power in get_unit_powers(unit):
        (top if power > 0 else bottom).append(_format_symbol(name, abs(power)))
    return "/".join(["*".join(top) or "1", *bottom])


def _format_symbol(name: str, power: float) -> str:
    if parts := decode_multiple_name(name):
        return f"{parts[0] ** power:.12g} {_format_symbol(parts[1], parts[2] * power)}"
    return _get_safe_symbol(get_registry(), name) + ("" if power == 1 else f"^{power:g}")


@lru_cache(maxsize=1024)
def _get_safe_symbol(known: Any, name: str) -> str:
    """Give a unit's symbol, unless that would be read back as another unit."""
    symbol = _SYMBOL_OVERRIDES.get(name) or known.get_symbol(name)
    spellings = [] if symbol in _UNIT_ALIASES else [symbol]
    for spelling in (*spellings, name):
        with contextlib.suppress(UnitError), use_vocabulary({}):
            if parse_quantity(spelling) == (1, known.Unit(name)):
                return str(spelling)
    return name


def make_multiple_unit(factor: float, unit: Unit) -> Unit:
    """Give the unit that is so many of a length or an area, such as 100 m²."""
    if factor == 1:
        return unit
    if len(parts := get_unit_powers(unit)) != 1:
        raise UnitError(
            f"Write a multiple of one unit, such as '100 m2', not of {format_unit(unit)}."
        )
    return get_registry().Unit(encode_multiple_name(factor, parts[0][0], int(parts[0][1])))


def parse_per_multiple_label(text: str) -> Unit | None:
    """Give the unit over a multiple whose label this is, as ``fish/100 m^2`` is."""
    top, _, bottom = text.rpartition("/")
    if not (top and re.fullmatch(r"[\d.]+ \w+(\^2)?", bottom)):
        return None
    unit = parse_quantity(top)[1] / make_multiple_unit(*parse_quantity(bottom))
    return unit if format_unit(unit) == text else None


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
