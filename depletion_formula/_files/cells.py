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
SPREADSHEET_ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
# Marks for no value that are as often the codes of places.
AMBIGUOUS_MISSING_MARKERS = frozenset(["na", "nd", "nf", "nr"])
MISSING_MARKERS = AMBIGUOUS_MISSING_MARKERS.union(
    ["-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?"],
    ["n/a", "n.a.", "n.a", "nan", "n/d", "n.d.", "null", "none", "missing", "<na>", "#na"],
    map(str.casefold, SPREADSHEET_ERRORS.values()),
)
# A spreadsheet's two ways to keep a cell as text.
_ESCAPED_TEXT_PATTERN = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)
# Part of a line that is drawn across a table, as Markdown and SQL clients do.
_RULE_LINE_PATTERN = re.compile(r"[+:|┼╪ ]*(?:[-–—─]|[=_═]{2})[-–—─=_═+:|┼╪ ]*")
_WHITESPACE = " \t\r\n\xa0\u202f\u2009\u200b\u3000\ufeff"
_FULLWIDTH_TO_ASCII = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}

SAMPLE_ROWS = 200  # rows from which a table's layout and its columns' kinds are decided

Row = Sequence[Any]


@dataclass(frozen=True)
class PercentCell:
    """A workbook's cell that shows as a percent."""

    percent: float

    def __str__(self) -> str:
        return f"{self.percent:.12g}%"


@dataclass(frozen=True)
class MergedCell:
    """A workbook's cell that lies under a number merged down over it."""

    def __str__(self) -> str:
        return ""


class CellKind(Enum):
    """What a cell holds."""

    EMPTY = auto()
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    TEXT = auto()


def clean_cell(cell: Any) -> Any:
    """Trim text. Numbers and dates, which only a workbook has, stay as they are."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_WHITESPACE)
    if not cell.isascii():
        # An accent has two spellings that look the same, as a space and a digit do.
        cell = cell.replace("\xa0", " ").replace("\u202f", " ")
        narrow = cell.translate(_FULLWIDTH_TO_ASCII)
        cell = narrow if narrow.isascii() else unicodedata.normalize("NFC", cell)
    if cell[:1] in "='" and (guarded := _ESCAPED_TEXT_PATTERN.fullmatch(cell)):
        return guarded[1] or guarded[2] or ""
    return cell


@lru_cache(maxsize=1024)
def classify_cell(cell: Any, missing: frozenset[str]) -> CellKind:
    """Classify a cleaned cell."""
    if isinstance(cell, datetime.date):
        return CellKind.DATE
    if cell == "" or isinstance(cell, MergedCell):
        return CellKind.EMPTY
    if format_cell(cell).casefold() in missing:
        return CellKind.MISSING
    if not isinstance(cell, str) or is_number(cell.removesuffix("%").rstrip()):
        return CellKind.NUMBER
    return CellKind.DATE if len(cell) < 60 and is_date(cell) else CellKind.TEXT


def is_rule_line(cell: Any) -> bool:
    """Tell whether a cell holds only a drawn line, such as ``-----``, ``:--:`` or ``====``."""
    return isinstance(cell, str) and bool(_RULE_LINE_PATTERN.fullmatch(cell))


def format_cell(cell: Any) -> str:
    """Write a cell as a spreadsheet shows it."""
    if not isinstance(cell, float):
        return str(cell)
    # Long whole numbers are codes, and every digit of those counts.
    return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e20 else f"{cell:.15g}"


def most_common_kind(kinds: Iterable[CellKind]) -> CellKind:
    """Give the commonest kind of value among cells."""
    counts = Counter(kinds)
    usual = max([CellKind.NUMBER, CellKind.DATE, CellKind.TEXT], key=counts.__getitem__)
    return usual if counts[usual] else CellKind.EMPTY


def may_contain(text: str, part: str) -> bool:
    """Rule a part out of a long text by its letters, which are far quicker to look for."""
    return all(letter in text for letter in part)


def _factorize(column: pd.Series) -> tuple[Any, pd.Index]:
    """Code a column; if its cells come in runs, as banks do, by the first of each."""

    def changes(values: Any) -> Any:
        return np.append(True, values[1:] != values[:-1])

    if column.dtype == object or changes(column.array[:SAMPLE_ROWS]).mean() > 0.2:
        return pd.factorize(column)
    starts = np.flatnonzero(changes(column.array))
    codes, distinct = pd.factorize(column.take(starts))
    return np.repeat(codes, np.diff(starts, append=len(column))), distinct


@dataclass(frozen=True)
class FactorizedColumn:
    """A column as its distinct cells and a code for each row, so each is read once."""

    codes: Any
    distinct: list[Any]
    source_series: Any = None  # pandas' own text column, for as long as nothing has changed

    @classmethod
    def from_values(cls, values: Sequence[Any]) -> Self:
        """Take any cells."""
        codes, distinct = pd.factorize(np.array(values, dtype=object))
        return cls(codes, [clean_cell(cell) for cell in distinct.tolist()])

    @classmethod
    def from_text_series(cls, column: pd.Series) -> Self:
        """Take a column that pandas has read. Raises TypeError unless it is all text."""
        codes, distinct = _factorize(column)
        cells = cls(codes, distinct.tolist(), column)
        if infer_dtype(distinct) not in ("string", "empty"):
            raise TypeError("pandas has read some of the cells as numbers")
        joined = cells.joined_text
        # Searching all the text at once clears most columns of any need to trim.
        edges = [f"\0{mark}" for mark in _WHITESPACE + "='" if mark in joined]
        edges += [f"{mark}\0" for mark in _WHITESPACE if mark in joined]
        if not joined.isascii() or any(edge in joined for edge in edges):
            cells = cls(codes, [clean_cell(text) for text in cells.distinct])
        if codes.min(initial=0) < 0:
            codes = np.where(codes < 0, len(cells.distinct), codes)
            cells = cls(codes, [*cells.distinct, ""], cells.source_series)
        return cells

    @cached_property
    def joined_text(self) -> str:
        """All the text, with a NUL either side of each cell, to be searched at once."""
        texts = self.distinct
        if self.source_series is None:
            texts = [cell for cell in texts if isinstance(cell, str)]
        return "\0".join(["", *texts, ""])

    @cached_property
    def empty_mask(self) -> Any:
        """Which rows are empty."""
        return self.isin({""})

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Self:
        """Keep the rows that a mask marks, or take them by position."""
        codes, kept = pd.factorize(self.codes[rows])
        return type(self)(codes, [self.distinct[code] for code in kept])

    def isin(self, cells: Collection[str]) -> Any:
        """Mark the rows that hold any of these texts."""
        if not any(may_contain(self.joined_text, cell) and cell in self.distinct for cell in cells):
            return np.zeros(len(self), dtype=bool)
        return np.array([cell in cells for cell in self.distinct])[self.codes]


# A column that was plainly numeric has been read as numbers already.
RawColumn = Any


def get_cell(column: RawColumn, row: int) -> Any:
    """Give one cell."""
    if isinstance(column, FactorizedColumn):
        return column.distinct[column.codes[row]]
    return "" if np.isnan(column[row]) else float(column[row])


def is_empty_cell(column: RawColumn) -> Any:
    """Mark a column's empty cells."""
    if isinstance(column, FactorizedColumn):
        return column.empty_mask
    return np.isnan(column)


def infer_column_kind(column: RawColumn, missing: frozenset[str]) -> CellKind:
    """Judge a column by rows from all along it."""
    if not isinstance(column, FactorizedColumn):
        return CellKind.NUMBER
    codes = column.codes[:: len(column) // SAMPLE_ROWS + 1]
    kinds = {code: classify_cell(column.distinct[code], missing) for code in np.unique(codes)}
    kind = most_common_kind(kinds[code] for code in codes)
    if kind is CellKind.EMPTY:  # a sparse column, whose few values those rows missed
        return most_common_kind(
            classify_cell(cell, missing) for cell in column.distinct[:SAMPLE_ROWS]
        )
    return kind
