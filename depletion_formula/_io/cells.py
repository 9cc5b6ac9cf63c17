"""What one cell of a table holds, and a column of cells by its distinct values."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Self

import numpy as np
import pandas as pd

from .dates import is_date
from .numerals import is_number

MISSING = frozenset(
    [
        "-",
        "--",
        "---",
        "–",
        "—",
        "−",
        ".",
        "..",
        "...",
        "…",
        "?",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "nf",
        "nd",
        "n/d",
        "n.d.",
        "nr",
        "null",
        "none",
        "missing",
        "<na>",
        "#n/a",
        "#na",
        "#value!",
        "#div/0!",
        "#ref!",
        "#num!",
        "#null!",
        "#name?",
    ]
)
# A spreadsheet's two ways to keep a cell as text.
_GUARDED = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)
_BLANKS = " \t\r\n\xa0\u202f\u2009\u200b\u3000\ufeff"
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}

Row = Sequence[Any]


class Kind(Enum):
    """What a cell holds."""

    EMPTY = auto()
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    TEXT = auto()


def clean(cell: Any) -> Any:
    """Trim text. Numbers and dates, which only a workbook has, stay as they are."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_BLANKS)
    if not cell.isascii():
        # An accent has two spellings that look the same, and a digit has a wide twin.
        narrow = cell.translate(_NARROW)
        cell = narrow if narrow.isascii() else unicodedata.normalize("NFC", cell)
    if cell[:1] in "='" and (guarded := _GUARDED.fullmatch(cell)):
        return guarded[1] or guarded[2] or ""
    return cell


def kind_of(cell: Any, missing: Collection[str]) -> Kind:
    """Classify a cleaned cell."""
    if isinstance(cell, datetime.date):
        return Kind.DATE
    if cell == "":
        return Kind.EMPTY
    if as_text(cell).casefold() in missing:
        return Kind.MISSING
    if not isinstance(cell, str) or is_number(cell):
        return Kind.NUMBER
    return Kind.DATE if len(cell) < 60 and is_date(cell) else Kind.TEXT


def as_text(cell: Any) -> str:
    """Write a cell as a spreadsheet shows it."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def usual_kind(kinds: Iterable[Kind]) -> Kind:
    """Give the commonest kind of value among cells."""
    counts: Counter[Kind] = Counter(
        kind for kind in kinds if kind not in (Kind.EMPTY, Kind.MISSING)
    )
    return (
        max([Kind.NUMBER, Kind.DATE, Kind.TEXT], key=lambda kind: counts[kind])
        if counts
        else Kind.EMPTY
    )


@dataclass(frozen=True)
class Cells:
    """A column as its distinct cells and a code for each row, so each is read once."""

    codes: Any
    distinct: list[Any]
    original: Any = None  # pandas' own text column, for as long as nothing has changed

    @classmethod
    def of(cls, values: Sequence[Any]) -> Self:
        """Take any cells."""
        codes, distinct = pd.factorize(np.array(values, dtype=object))
        return cls(codes, [clean(cell) for cell in distinct.tolist()])

    @classmethod
    def of_texts(cls, column: pd.Series) -> Self:
        """Take a column that pandas has read. Raises TypeError unless it is all text."""
        codes, distinct = pd.factorize(column)
        texts = distinct.tolist()
        joined = "\0".join(["", *texts, ""])
        # Searching all the text at once clears most columns of any need to trim.
        edges = [f"\0{mark}" for mark in _BLANKS + "='\0" if mark in joined]
        edges += [f"{mark}\0" for mark in _BLANKS if mark in joined]
        tidy = joined.isascii() and not any(edge in joined for edge in edges)
        cells = texts if tidy else [clean(text) for text in texts]
        if codes.min(initial=0) < 0:
            codes, cells = np.where(codes < 0, len(cells), codes), [*cells, ""]
        return cls(codes, cells, column if tidy else None)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Self:
        """Keep the rows that a mask marks."""
        codes, kept = pd.factorize(self.codes[rows])
        return type(self)(codes, [self.distinct[code] for code in kept])

    def holding(self, cells: Collection[Any]) -> Any:
        """Mark the rows that hold any of these cells."""
        if not any(cell in self.distinct for cell in cells):
            return np.zeros(len(self), dtype=bool)
        return np.array([cell in cells for cell in self.distinct])[self.codes]


# A column that was plainly numeric has been read as numbers already.
Column = Any


def cell_at(column: Column, row: int) -> Any:
    """Give one cell."""
    if isinstance(column, Cells):
        return column.distinct[column.codes[row]]
    return "" if np.isnan(column[row]) else float(column[row])


def is_blank(column: Column) -> Any:
    """Mark a column's empty cells."""
    if isinstance(column, Cells):
        return column.holding({""})
    return np.isnan(column)
