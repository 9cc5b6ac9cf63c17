"""Numbers written as text, and which mark in them is the decimal one."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from .._errors import DataError

_DIGIT_GROUP_SEPARATORS = " \xa0\u202f\u2009'’"
_INTEGER_PATTERN = re.compile(r"0|-?[1-9][0-9]{0,14}")
_OTHER_DECIMAL_MARK = {".": ",", ",": "."}


def _compile_number_pattern(decimal: str) -> re.Pattern[str]:
    mark, point = re.escape(_OTHER_DECIMAL_MARK[decimal]), re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{_DIGIT_GROUP_SEPARATORS}]\d{{3}})+|(?:{mark}\d{{3}})+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[iI]nf)")


_NUMBER_PATTERNS = {decimal: _compile_number_pattern(decimal) for decimal in _OTHER_DECIMAL_MARK}
_TO_PLAIN_NUMBER = {
    decimal: str.maketrans(f"{decimal}−", ".-", _DIGIT_GROUP_SEPARATORS + other)
    for decimal, other in _OTHER_DECIMAL_MARK.items()
}


def is_number(text: str) -> bool:
    """Tell whether text is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


def are_plain_integers(texts: Iterable[object]) -> bool:
    """Tell whether all are integers, written just as an integer is written back."""
    return all(_INTEGER_PATTERN.fullmatch(str(text)) for text in texts)


def parse_number(text: str, decimal: str) -> float | None:
    """Read text with this decimal mark, or give None."""
    return (
        float(text.translate(_TO_PLAIN_NUMBER[decimal]))
        if _NUMBER_PATTERNS[decimal].fullmatch(text)
        else None
    )


@dataclass(frozen=True)
class DecimalMarkEvidence:
    """What one column's numbers show about its decimal mark."""

    example_by_mark: Mapping[str, str]  # a decimal mark, and a number that reads only with it
    ambiguous_example: str | None = None  # a number such as 2,133, which reads with both
    suggests_thousands: bool = False  # the doubtful numbers look like thousands

    @classmethod
    def from_texts(cls, texts: Sequence[str]) -> Self:
        """Look at a column's distinct cells."""
        proofs: dict[str, str] = {}
        doubtful, bare = [], []
        for text in texts:
            if text.isdecimal():
                bare.append(float(text))
            elif "." in text or "," in text:
                fits = [
                    mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(text)
                ]
                if len(fits) == 1:
                    proofs.setdefault(fits[0], text)
                elif fits:
                    doubtful.append(text)
        # No format writes both 805 and 1,120 if the comma is decimal: it either pads
        # every number with zeros, or none.
        bare = [number for number in bare if number]
        padded = any(text.endswith("0") for text in doubtful)
        grouped = bool(doubtful and bare) and max(bare) < 1000
        grouped = grouped and (max(bare) >= 100 if padded else min(bare) >= 100 and len(bare) > 1)
        return cls(proofs, doubtful[0] if doubtful else None, grouped)

    @property
    def mark_if_thousands(self) -> str:
        """The decimal mark, if the doubtful numbers are thousands."""
        return "." if "," in (self.ambiguous_example or "") else ","


def infer_file_decimal_marks(
    spellings: Sequence[DecimalMarkEvidence], comma_separated: bool
) -> set[str]:
    """Give the decimal marks that a file's columns point to; one settles the doubtful."""
    proven = {mark for spelling in spellings for mark in spelling.example_by_mark}
    implied = {spelling.mark_if_thousands for spelling in spellings if spelling.suggests_thousands}
    # Commas between cells go with decimal points, unless the numbers say otherwise.
    return proven or (implied | {"."} if comma_separated else implied)


def choose_decimal_mark(
    name: str, spelling: DecimalMarkEvidence, given: str | None, of_file: set[str]
) -> str:
    """Decide a column's mark: from the column, else from the file, else refuse."""
    own = set(spelling.example_by_mark)
    if given is not None and own - {given}:
        raise DataError(
            f"Column {name!r} has {spelling.example_by_mark[_OTHER_DECIMAL_MARK[given]]!r}, which is no number "
            f"with decimal={given!r}. Correct it, or change decimal=."
        )
    if len(own) > 1:
        raise DataError(
            f"Column {name!r} has both {spelling.example_by_mark['.']!r} and "
            f"{spelling.example_by_mark[',']!r}. Write its numbers with one decimal mark, or "
            f"keep it as it is with text=[{name!r}]."
        )
    choices = {given} if given else own or (of_file if spelling.ambiguous_example else {"."})
    if len(choices) != 1:
        readings = [
            parse_number(str(spelling.ambiguous_example), mark) for mark in _OTHER_DECIMAL_MARK
        ]
        raise DataError(
            f"Column {name!r} is ambiguous: {spelling.ambiguous_example!r} is {readings[0]:g} "
            f"with decimal='.' and {readings[1]:g} with decimal=','. Pass one of them."
        )
    return next(iter(choices))
