"""Parse and format units as they are written in fisheries data.

The parser accepts spellings such as ``kg/1000 trap-nights``, ``fish per 100 m²`` and ``'000 t``.
It looks up single words in pint's registry, and never passes text to pint's expression evaluator.
Names that mean different things in different countries, such as "ton", are refused.

The second half of the module reads and writes units in column headers. Square brackets, as in
``catch [kg]``, may hold any unit. Round brackets often hold notes, so their contents count as a
unit only if that unit is common in fisheries.
"""

import contextlib
import math
import re
import shlex
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import pint

from .._messages import UnitError, by_interface, suggest_choice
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

_active_vocabulary: ContextVar[Any] = ContextVar("vocabulary", default=None)

_HEADER_PATTERN = re.compile(r"(.*\S)\s*(?:\[([^\[\]]+)\]|\(([^()]+)\))\s*", re.DOTALL)
# The units that are accepted in round brackets. pint would find a unit in almost any note: it reads
# "(a)" as a year and "(est)" as an exastere.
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


class _AmbiguousUnitError(UnitError):
    """A unit name has several common meanings, as "ton" does."""


def parse_quantity(text: object) -> tuple[float, Unit]:
    """Parse a unit, or an amount such as ``"2 t"``, into a factor and a unit.

    Hyphens and spaces bind more tightly than a slash, so ``kg/1000 trap-nights`` has the factor
    0.001 and the unit ``kilogram / trap_night``.
    """
    if isinstance(text, pint.Quantity):
        return text.magnitude, to_application_registry(text.units)
    if isinstance(text, pint.Unit):
        return 1.0, to_application_registry(text)
    if not isinstance(text, str) or not text.strip() or len(text) > 200:
        raise UnitError(f"{text!r:.60} is not a unit. Write one as text, such as 'kg'.")
    normalized = re.sub(r"(?<=\d)(?=[⁰¹²³⁴⁵⁶⁷⁸⁹⁻])", "^", text).translate(_SUPERSCRIPTS)
    normalized = re.sub(r"[()]", " ", normalized).strip()
    numerator, *denominators = re.split(r"/|\bper\b", normalized)
    factor, unit = _parse_product(numerator, text)
    for part in denominators:
        divisor, divisor_unit = _parse_product(part, text)
        if not (part.strip() and divisor):
            raise UnitError(f"The unit {text!r} is incomplete. Write it like 'kg/trap'.")
        factor, unit = factor / divisor, unit / divisor_unit
    return factor, unit


def parse_unit(text: object, column: object = "") -> tuple[float, Unit]:
    """Parse the unit of a column into a positive multiplier and a unit.

    Unlike `parse_quantity`, this reads ``1.000`` as a thousand. The name of the `column` decides
    whether "kt" means knots or kilotonnes.
    """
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


def parse_per_multiple_label(text: str) -> Unit | None:
    """Parse a label such as ``fish/100 m^2``, keeping the multiple as part of the unit.

    Return None unless the text is exactly what `format_unit` writes for such a unit.
    """
    numerator, _, denominator = text.rpartition("/")
    if not (numerator and re.fullmatch(r"[\d.]+ \w+(\^2)?", denominator)):
        return None
    unit = parse_quantity(numerator)[1] / make_multiple_unit(*parse_quantity(denominator))
    return unit if format_unit(unit) == text else None


@contextlib.contextmanager
def use_vocabulary(meanings: Mapping[str, Unit]) -> Iterator[dict[str, Unit]]:
    """Within the block, parse the words in `meanings` as those units.

    The dictionary that is yielded also collects the meaning of every other word that is looked up.
    """
    vocabulary = dict(meanings)
    with _active_vocabulary.set(vocabulary):
        yield vocabulary


def _parse_product(part: str, text: str) -> tuple[float, Unit]:
    """Parse the numerator or one denominator of a unit. `text` is the whole unit, for errors."""
    part = part.strip()
    factor = 1.0
    position = 0
    if power_of_ten := _POWER_OF_TEN_PATTERN.search(part):
        factor = 10.0 ** int(power_of_ten[1] or power_of_ten[2].count("0"))
        part = f"{part[: power_of_ten.start()]} {part[power_of_ten.end() :]}".strip(" ,")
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
    pint_name = _PINT_NAME_PATTERN.match(part, position)
    if (
        pint_name
        and not pint_name[1].replace("_", "").isalpha()
        and _is_canonical_name(pint_name[1])
    ):
        return pint_name
    return _WORD_PATTERN.match(part, position)


def _is_canonical_name(name: str) -> bool:
    return any(prefix + unit == name for prefix, unit, _ in get_registry().parse_unit_name(name))


def _lookup_unit(name: str) -> Unit | None:
    """Return the unit that a word names, preferring the active vocabulary. None if unknown."""
    if (vocabulary := _active_vocabulary.get()) is None:
        return _lookup_in_registry(name)
    return (
        vocabulary[name]
        if name in vocabulary
        else vocabulary.setdefault(name, _lookup_in_registry(name))
    )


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
    """Return the unit that a word names, and raise if the word is ambiguous or unknown."""
    if choices := _AMBIGUOUS_UNITS.get(name) or _AMBIGUOUS_UNITS.get(name.lower()):
        raise _AmbiguousUnitError(f"The unit {name!r} is ambiguous. Write {choices}.")
    unit = get_registry().dimensionless if name == "dimensionless" else _lookup_unit(name)
    if unit is None:
        where = "" if name == text else f" in {text!r}"
        raise UnitError(
            f"The unit {name!r}{where} is unknown. {suggest_choice(name, _SUGGESTED_UNITS)} "
            "Add your own with pint.get_application_registry().define(...)."
        )
    return unit


def get_unit_powers(unit: Unit) -> list[tuple[str, Any]]:
    """Return the (name, exponent) pairs that make up a unit."""
    return list(pint.util.to_units_container(unit).items())


def to_application_registry(unit: Unit) -> Unit:
    """Return the same unit in pint's application registry, whichever registry it came from."""
    return get_registry().Unit(pint.util.to_units_container(unit))


def format_unit(unit: Unit | None) -> str:
    """Return a short label for a unit, in a form that `parse_quantity` can read back."""
    if unit is None:
        return ""
    numerator: list[str] = []
    denominators: list[str] = []
    for name, power in get_unit_powers(unit):
        (numerator if power > 0 else denominators).append(_format_symbol(name, abs(power)))
    return "/".join(["*".join(numerator) or "1", *denominators])


def _format_symbol(name: str, power: float) -> str:
    if parts := decode_multiple_name(name):
        return f"{parts[0] ** power:.12g} {_format_symbol(parts[1], parts[2] * power)}"
    return _get_safe_symbol(get_registry(), name) + ("" if power == 1 else f"^{power:g}")


@lru_cache(maxsize=1024)
def _get_safe_symbol(registry: Any, name: str) -> str:
    """Return a unit's symbol, or its full name if the symbol would be parsed as another unit."""
    symbol = _SYMBOL_OVERRIDES.get(name) or registry.get_symbol(name)
    spellings = [] if symbol in _UNIT_ALIASES else [symbol]
    for spelling in (*spellings, name):
        with contextlib.suppress(UnitError), use_vocabulary({}):
            if parse_quantity(spelling) == (1, registry.Unit(name)):
                return str(spelling)
    return name


def make_multiple_unit(factor: float, unit: Unit) -> Unit:
    """Return a unit that is a multiple of a length or an area, such as 100 m²."""
    if factor == 1:
        return unit
    if len(parts := get_unit_powers(unit)) != 1:
        raise UnitError(
            f"Write a multiple of one unit, such as '100 m2', not of {format_unit(unit)}."
        )
    return get_registry().Unit(encode_multiple_name(factor, parts[0][0], int(parts[0][1])))


def format_header(name: object, unit: Unit | None) -> object:
    """Return a header such as ``catch [kg]``, or just the name if there is no unit."""
    return name if unit is None else f"{name} [{format_unit(unit)}]"


def strip_brackets(header: object) -> object:
    """Return a header without its final brackets, whatever they contain."""
    match = _HEADER_PATTERN.fullmatch(header) if isinstance(header, str) else None
    return match[1] if match else header


def strip_header_unit(header: object) -> object:
    """Return a header without its final brackets if they contain a unit, even an ambiguous one."""
    try:
        return header if split_header(header) is None else strip_brackets(header)
    except UnitError:
        return strip_brackets(header)


def is_header_unambiguous(header: object) -> bool:
    """Return whether a header has either no brackets, or an unambiguous unit in brackets."""
    try:
        return strip_brackets(header) == header or split_header(header) is not None
    except UnitError:
        return False


def split_header(header: object) -> tuple[str, str] | None:
    """Split a header into its name and the text of its unit. Return None if it has no unit."""
    match = _HEADER_PATTERN.fullmatch(header) if isinstance(header, str) else None
    if match is None:
        return None
    name, text = match[1], match[2] or match[3]
    try:
        _, unit = parse_unit(text, name)
    except _AmbiguousUnitError as error:
        example = by_interface(
            f"units={{{name!r}: ...}} in dpl.read()", f"--units {shlex.quote(f'{name}=...')}"
        )
        raise UnitError(
            f"Column {header!r}: {error} Give the unit with {example}, or change the header."
        ) from None
    except UnitError:
        return None
    names = [name for name, _ in get_unit_powers(unit)]
    if not names:
        return None
    in_round_brackets = bool(match[3])
    if in_round_brackets and (
        text in _FOOTNOTE_LETTERS
        or not all(map(is_fisheries_unit, names))
        or _is_header_note(name, text, unit)
    ):
        return None
    return name, text


def parse_header_multiplier(header: object) -> float:
    """Return the number at the start of a header's unit, as in ``catch (1000 kg)``, or else 1."""
    try:
        parts = split_header(header)
    except UnitError:
        return 1
    return 1 if parts is None else _parse_numerator(parts[1])[0]


def multiplier_may_be_note(header: object) -> bool:
    """Return whether a header's multiplier could be a note instead, as in ``length (5 mm)``.

    Square brackets always hold a unit, and tables are often in hundreds or thousands.
    """
    factor = parse_header_multiplier(header)
    is_usual = factor == 1 or (factor >= 100 and math.log10(factor) % 1 == 0)
    return str(header).rstrip().endswith(")") and not is_usual


def _parse_numerator(text: str) -> tuple[float, Unit]:
    return parse_unit(re.split(r"/|\bper\b", text)[0].strip() or "1")


def _is_header_note(name: str, text: str, unit: Unit) -> bool:
    """Return whether round brackets hold a note, as in ``catch (30 min)``, rather than a unit.

    Typical notes are a year, a mesh size or a duration.
    """
    factor, numerator = _parse_numerator(text)
    dimensions = set(numerator.dimensionality)
    if (not dimensions and numerator != unit and re.search(r"/ *\d", text)) or dimensions == {
        "[mass]",
        "[length]",
    }:
        return True
    if factor == 1 or (factor >= 1000 and math.log10(factor) % 1 == 0):
        return False
    if 1900 < factor < 2100 and "," not in text:
        return True
    is_catch_unit = dimensions in ({"[mass]"}, {"[individual]"})
    return not is_catch_unit and not re.search(
        "effort|area|length|hooks|traps", name, re.IGNORECASE
    )


def is_fisheries_unit(name: str) -> bool:
    """Return whether a unit is common in fisheries data, unlike most units that pint knows."""
    return name in _FISHERIES_UNITS or not _COUNT_DIMENSIONS.isdisjoint(
        get_registry().Unit(name).dimensionality
    )
