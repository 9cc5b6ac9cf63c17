"""What one cell of a table holds, and a column of cells by its distinct values."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._table.time.dates import is_date
from .numerals import is_number

# A spreadsheet's errors, by their numbers in its binary formats.
ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
# Marks for no value that are as often the codes of places.
INITIALS = frozenset(["na", "nd", "nf", "nr"])
MISSING = INITIALS.union(
    ["-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?"],
    ["n/a", "n.a.", "n.a", "nan", "n/d", "n.d.", "null", "none", "missing", "<na>", "#na"],
    map(str.casefold, ERRORS.values()),
)
# A spreadsheet's two ways to keep a cell as text.
_GUARDED = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)
# Part of a line that is drawn across a table, as Markdown and SQL clients do.
_RULE = re.compile(r"[+:|┼╪ ]*(?:[-–—─]|[=_═]{2})[-–—─=_═+:|┼╪ ]*")
_BLANKS = " \t\r\n\xa0\u202f\u2009\u200b\u3000\ufeff"
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}

SAMPLE = 200  # rows from which a table's layout and its columns' kinds are decided

Row = Sequence[Any]


@dataclass(frozen=True)
class Percent:
    """A workbook's cell that shows as a percent."""

    shown: float

    def __str__(self) -> str:
        return f"{self.shown:.12g}%"


@dataclass(frozen=True)
class Merged:
    """A workbook's cell that lies under a number merged down over it."""

    def __str__(self) -> str:
        return ""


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
        # An accent has two spellings that look the same, as a space and a digit do.
        cell = cell.replace("\xa0", " ").replace("\u202f", " ")
        narrow = cell.translate(_NARROW)
        cell = narrow if narrow.isascii() else unicodedata.normalize("NFC", cell)
    if cell[:1] in "='" and (guarded := _GUARDED.fullmatch(cell)):
        return guarded[1] or guarded[2] or ""
    return cell


@lru_cache(maxsize=1024)
def kind_of(cell: Any, missing: frozenset[str]) -> Kind:
    """Classify a cleaned cell."""
    if isinstance(cell, datetime.date):
        return Kind.DATE
    if cell == "" or isinstance(cell, Merged):
        return Kind.EMPTY
    if as_text(cell).casefold() in missing:
        return Kind.MISSING
    if not isinstance(cell, str) or is_number(cell.removesuffix("%").rstrip()):
        return Kind.NUMBER
    return Kind.DATE if len(cell) < 60 and is_date(cell) else Kind.TEXT


def is_rule(cell: Any) -> bool:
    """Tell whether a cell holds only a drawn line, such as ``-----``, ``:--:`` or ``====``."""
    return isinstance(cell, str) and bool(_RULE.fullmatch(cell))


def as_text(cell: Any) -> str:
    """Write a cell as a spreadsheet shows it."""
    if not isinstance(cell, float):
        return str(cell)
    # Long whole numbers are codes, and every digit of those counts.
    return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e20 else f"{cell:.15g}"


def usual_kind(kinds: Iterable[Kind]) -> Kind:
    """Give the commonest kind of value among cells."""
    counts = Counter(kinds)
    usual = max([Kind.NUMBER, Kind.DATE, Kind.TEXT], key=counts.__getitem__)
    return usual if counts[usual] else Kind.EMPTY


def may_hold(text: str, part: str) -> bool:
    """Rule a part out of a long text by its letters, which are far quicker to look for."""
    return all(letter in text for letter in part)


def _factorize(column: pd.Series) -> tuple[Any, pd.Index]:
    """Code a column; if its cells come in runs, as banks do, by the first of each."""

    def changes(values: Any) -> Any:
        return np.append(True, values[1:] != values[:-1])

    if column.dtype == object or changes(column.array[:SAMPLE]).mean() > 0.2:
        return pd.factorize(column)
    starts = np.flatnonzero(changes(column.array))
    codes, distinct = pd.factorize(column.take(starts))
    return np.repeat(codes, np.diff(starts, append=len(column))), distinct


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
        codes, distinct = _factorize(column)
        cells = cls(codes, distinct.tolist(), column)
        if infer_dtype(distinct) not in ("string", "empty"):
            raise TypeError("pandas has read some of the cells as numbers")
        joined = cells.joined
        # Searching all the text at once clears most columns of any need to trim.
        edges = [f"\0{mark}" for mark in _BLANKS + "='" if mark in joined]
        edges += [f"{mark}\0" for mark in _BLANKS if mark in joined]
        if not joined.isascii() or any(edge in joined for edge in edges):
            cells = cls(codes, [clean(text) for text in cells.distinct])
        if codes.min(initial=0) < 0:
            codes = np.where(codes < 0, len(cells.distinct), codes)
            cells = cls(codes, [*cells.distinct, ""], cells.original)
        return cells

    @cached_property
    def joined(self) -> str:
        """All the text, with a NUL either side of each cell, to be searched at once."""
        texts = self.distinct
        if self.original is None:
            texts = [cell for cell in texts if isinstance(cell, str)]
        return "\0".join(["", *texts, ""])

    @cached_property
    def blank(self) -> Any:
        """Which rows are empty."""
        return self.holding({""})

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Self:
        """Keep the rows that a mask marks, or take them by position."""
        codes, kept = pd.factorize(self.codes[rows])
        return type(self)(codes, [self.distinct[code] for code in kept])

    def holding(self, cells: Collection[str]) -> Any:
        """Mark the rows that hold any of these texts."""
        if not any(may_hold(self.joined, cell) and cell in self.distinct for cell in cells):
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
        return column.blank
    return np.isnan(column)


def column_kind(column: Column, missing: frozenset[str]) -> Kind:
    """Judge a column by rows from all along it."""
    if not isinstance(column, Cells):
        return Kind.NUMBER
    codes = column.codes[:: len(column) // SAMPLE + 1]
    kinds = {code: kind_of(column.distinct[code], missing) for code in np.unique(codes)}
    kind = usual_kind(kinds[code] for code in codes)
    if kind is Kind.EMPTY:  # a sparse column, whose few values those rows missed
        return usual_kind(kind_of(cell, missing) for cell in column.distinct[:SAMPLE])
    return kind
