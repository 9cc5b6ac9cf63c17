"""Formula text with positions, so that every error can point at its cause."""

import re
from dataclasses import dataclass
from typing import NoReturn, Self

from ..._errors import FormulaError

MAX_FORMULA_LENGTH = 10_000
MAX_NESTING_DEPTH = 50

_DELIMITER_PATTERN = re.compile(r"""`[^`]+`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[][(){}~`"'#\\]""")
_CLOSING_BRACKETS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class FormulaSource:
    """The text as written, with its quotes and brackets known to pair up."""

    text: str
    tilde_position: int | None  # where the response ends

    @classmethod
    def from_text(cls, text: object, what: str = "formula") -> Self:
        """Check the size, the quotes and the brackets."""
        if not isinstance(text, str) or not text.strip():
            example = "cpue ~ leslie(catch, effort)" if what == "formula" else "day > 2"
            raise FormulaError(f"The {what} must be text, such as {example!r}, not {text!r:.60}.")
        if len(text) > MAX_FORMULA_LENGTH:
            raise FormulaError(
                f"The {what} has {len(text):,} characters, and the limit is "
                f"{MAX_FORMULA_LENGTH:,}. Compute long expressions as columns first."
            )
        text = re.sub(r"[\r\n\t\f]", " ", text).strip()
        source = cls(text, None)
        opened: list[int] = []
        tilde = None
        for match in _DELIMITER_PATTERN.finditer(text):
            piece, start = match[0], match.start()
            if piece in _CLOSING_BRACKETS:
                opened.append(start)
                if len(opened) > MAX_NESTING_DEPTH:
                    source.raise_too_deep(start)
            elif piece in _CLOSING_BRACKETS.values():
                if not opened or _CLOSING_BRACKETS[text[opened.pop()]] != piece:
                    source.fail("This bracket closes nothing. Remove it, or open it.", start)
            elif piece == "~":
                tilde = start if tilde is None and not opened else tilde
            elif piece in "#\\":
                source.fail("Put a name with this character in backticks.", start)
            elif len(piece) == 1:
                source.fail("This quote is never closed. Close it.", start)
        if opened:
            source.fail("This bracket is never closed. Close it.", opened[-1])
        return cls(text, tilde)

    def format_with_caret(self, message: str, start: int, end: int | None = None) -> str:
        """Follow a message with the text, and a caret under a part of it."""
        end = min(max(end or 0, start + 1), start + 100)
        first = max(start - 60, 0)
        shown = self.text[first : end + 40]
        return f"{message}\n    {shown}\n    {' ' * (start - first)}{'^' * (end - start)}"

    def fail(self, message: str, start: int, end: int | None = None) -> NoReturn:
        """Raise an error that points at a part of the text."""
        raise FormulaError(self.format_with_caret(message, start, end)) from None

    def raise_too_deep(self, start: int) -> NoReturn:
        """Refuse nesting past the limit."""
        self.fail(
            f"This is nested more than {MAX_NESTING_DEPTH} deep. Compute it as a column first.",
            start,
        )
