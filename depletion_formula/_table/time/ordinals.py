"""Labels that count: ``Pass 2``, ``P1``, ``3rd run``, ``II`` and ``first``."""

import re
from collections.abc import Sequence

from ..._errors import warn
from ..names import FILLER_WORDS, is_pass_name

_ORDINAL_WORDS = (
    "first",
    "second",
    "third",
    "fourth",
    "fifth",
    "sixth",
    "seventh",
    "eighth",
    "ninth",
)
_ROMAN_DIGITS = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN_NUMERALS = {"x" * (n // 10) + _ROMAN_DIGITS[n % 10]: n for n in range(1, 40)}
_ORDINAL_VALUES = _ROMAN_NUMERALS | {word: n for n, word in enumerate(_ORDINAL_WORDS, start=1)}
_ORDINAL_TOKENS = re.compile(
    r"(\d{1,6})(?:st|nd|rd|th|ere|er|re|e|º|ª|°)?(?![^\W_])|(\d+)|([^\W\d_]+)"
)


def parse_ordinal(text: str) -> tuple[str, int] | None:
    """Split a label into the words that it has, and its one number."""
    tokens = [a or b or c for a, b, c in _ORDINAL_TOKENS.findall(text.casefold())]
    numbers = [token for token in tokens if token.isdecimal()]
    numbers = numbers or [token for token in tokens if token in _ORDINAL_VALUES]
    if len(numbers) != 1 or len(numbers[0]) > 9 or re.search(r"(?<![^\W\d])-\d", text):
        return None
    stem = " ".join(token for token in tokens if token not in (numbers[0], *FILLER_WORDS))
    return stem, _ORDINAL_VALUES.get(numbers[0]) or int(numbers[0])


def parse_ordinals(texts: Sequence[str]) -> tuple[str, list[int]] | None:
    """Give what labels count, and their numbers; None unless they all count one thing."""
    found = [parts for text in texts if (parts := parse_ordinal(text))]
    stems = {"pass" if stem in ("p", "r") or is_pass_name(stem) else stem for stem, _ in found}
    if len(found) < len(texts) or len(stems - {""}) > 1:
        return None
    return max(stems, default=""), [number for _, number in found]


def warn_if_pass_labels_mixed(texts: Sequence[str], name: object) -> None:
    """Warn if labels with different words, such as ``P1`` and ``R1``, are taken as one time."""
    first: dict[int, tuple[str, str]] = {}
    for text in texts:
        stem, number = parse_ordinal(text) or ("", 0)
        if not stem:
            continue
        known, label = first.setdefault(number, (stem, text))
        # An abbreviation is the same word: "P1" is "Pass 1", and so is "EFPass 1".
        if stem not in known and known not in stem:
            warn(
                f"{name!r} has both {label!r} and {text!r}, which were taken as the same pass, so "
                "their catches are added up within a group. If they are the same, spell them "
                "alike. If not, number the passes in the order in which they were fished."
            )
            return
