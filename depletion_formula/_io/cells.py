"""Numbers written as text, and which mark in them is the decimal one.

What one cell of a table holds, and a column of cells by its distinct values.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._frames.parse_dates import is_date
from .._messages import DataError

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
