"""Split formula text into names, numbers, texts and signs, each with its place."""

import re
from dataclasses import dataclass

from .source import FormulaSource

_LETTER = r"[^\s\x00-@\[-^`{-\x7f]"  # an ASCII letter, _, or anything beyond ASCII
# R's packages may be named, and are passed over.
_TOKEN_PATTERN = re.compile(
    rf"""\s*(?:(?:base|stats|splines|lubridate)::)?(?:
    (?P<text>[rRuU]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    |(?P<number>0[xX][0-9a-fA-F]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>`[^`]+`|\.?{_LETTER}(?:{_LETTER}|[0-9.])*)
    |(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S)
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    """One piece. The last of any list has the kind "end"."""

    kind: str
    text: str
    start: int
    end: int


def tokenise(source: FormulaSource, start: int, end: int) -> list[Token]:
    """Split a part of the source."""
    tokens = []
    for match in _TOKEN_PATTERN.finditer(source.text, start, end):
        kind = str(match.lastgroup)
        tokens.append(Token(kind, match[kind], *match.span(kind)))
    last = tokens[-1].end if tokens else start
    return [*tokens, Token("end", "", last, last)]


def get_depth_change(token: Token) -> int:
    """Give 1 for a bracket that opens, and -1 for one that closes."""
    return (token.text in (*"([{",)) - (token.text in (*")]}",))
