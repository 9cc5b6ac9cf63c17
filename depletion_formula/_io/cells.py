"""The cells of a table before their types are known: numbers, decimal marks and raw columns.

A cell from a text file is always a string. A cell from a workbook may also be a float, a date, a
`PercentCell` or a `MergedCell`. An empty cell is ``""``.

A number such as ``2,133`` is ambiguous: it is 2133 with a decimal point, and 2.133 with a decimal
comma. The decimal mark is taken from the caller, or else from the column's other numbers, or else
from the file's other columns. If none of those decides it, the column stays text.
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
from .._messages import arg

SAMPLE_ROWS = 200  # the number of rows from which a table's layout and column types are decided

# The errors that a spreadsheet shows, by their codes in the .xls and .xlsb formats.
SPREADSHEET_ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
# Markers of missing values that are also common as the codes of places.
AMBIGUOUS_MISSING_MARKERS = frozenset(["na", "nd", "nf", "nr"])
MISSING_MARKERS = AMBIGUOUS_MISSING_MARKERS.union(
    ["-", "--", "---", "–", "—", "−", ".", "..", "...", "…", "?"],
    ["n/a", "n.a.", "n.a", "nan", "n/d", "n.d.", "null", "none", "missing", "<na>", "#na"],
    map(str.casefold, SPREADSHEET_ERRORS.values()),
)

_DIGIT_GROUP_SEPARATORS = " \xa0\u202f\u2009'’"
_INTEGER_PATTERN = re.compile(r"0|-?[1-9][0-9]{0,14}")
_OTHER_DECIMAL_MARK = {".": ",", ",": "."}
# The two ways to keep a cell as text in a spreadsheet: ="007", and a leading apostrophe.
_ESCAPED_TEXT_PATTERN = re.compile(r"""="(.*)"|'([-=+@].*)""", re.DOTALL)
# Part of a horizontal rule across a table, as Markdown and SQL clients draw it.
_RULE_LINE_PATTERN = re.compile(r"[+:|┼╪ ]*(?:[-–—─]|[=_═]{2})[-–—─=_═+:|┼╪ ]*")
_WHITESPACE = " \t\r\n\xa0\u202f\u2009\u200b\u3000\ufeff"
_FULLWIDTH_TO_ASCII = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}

type Row = Sequence[Any]
# A `FactorizedColumn`, or a numeric array if pandas could safely read the column as numbers.
type RawColumn = Any


class UnreadableColumnError(Exception):
    """Signals that a column must stay text. It is always caught, and turned into a warning.

    `code` names the warning in the catalogue, and `fields` are the fields of its text.
    """

    def __init__(self, code: str, /, **fields: object) -> None:
        super().__init__(code)
        self.code = code
        self.fields = fields


# Numbers and decimal marks


def _compile_number_pattern(decimal: str) -> re.Pattern[str]:
    thousands, point = re.escape(_OTHER_DECIMAL_MARK[decimal]), re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{_DIGIT_GROUP_SEPARATORS}]\d{{3}})+|(?:{thousands}\d{{3}})+)"
    indian_grouping = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""  # as in 1,23,456
    digits = rf"(?:\d+|{grouped}{indian_grouping})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[iI]nf)")


# For each decimal mark: the pattern of a number, and a translation into text that float() reads.
_NUMBER_PATTERNS = {decimal: _compile_number_pattern(decimal) for decimal in _OTHER_DECIMAL_MARK}
_TO_PLAIN_NUMBER = {
    decimal: str.maketrans(f"{decimal}−", ".-", _DIGIT_GROUP_SEPARATORS + thousands)
    for decimal, thousands in _OTHER_DECIMAL_MARK.items()
}


def is_number(text: str) -> bool:
    """Return whether text is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


def are_plain_integers(texts: Iterable[object]) -> bool:
    """Return whether every text is an integer that would print unchanged, unlike 007 or +7."""
    return all(_INTEGER_PATTERN.fullmatch(str(text)) for text in texts)


def parse_number(text: str, decimal: str) -> float | None:
    """Read a number with the given decimal mark. Return None if the text is not such a number."""
    if _NUMBER_PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_TO_PLAIN_NUMBER[decimal]))
    return None


@dataclass(frozen=True)
class DecimalMarkEvidence:
    """What the numbers in one column show about its decimal mark.

    Attributes
    ----------
    example_by_mark : mapping of str to str
        For each decimal mark, a number that can be read only with that mark, if there is one.
    ambiguous_example : str or None
        A number such as ``2,133``, which can be read with either mark.
    suggests_thousands : bool
        Whether the column's other numbers suggest that the ambiguous ones are thousands.
    """

    example_by_mark: Mapping[str, str]
    ambiguous_example: str | None = None
    suggests_thousands: bool = False

    @classmethod
    def from_texts(cls, texts: Sequence[str]) -> Self:
        """Gather the evidence from a column's distinct cells."""
        example_by_mark: dict[str, str] = {}
        ambiguous, integers = [], []
        for text in texts:
            if text.isdecimal():
                integers.append(float(text))
            elif "." in text or "," in text:
                possible_marks = [
                    mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(text)
                ]
                if len(possible_marks) == 1:
                    example_by_mark.setdefault(possible_marks[0], text)
                elif possible_marks:
                    ambiguous.append(text)
        # If the comma were decimal, no number format would write both 805 and 1,120. A format
        # either pads every number with trailing zeros, or pads none.
        integers = [number for number in integers if number]
        if not (ambiguous and integers) or max(integers) >= 1000:
            suggests_thousands = False
        elif any(text.endswith("0") for text in ambiguous):
            suggests_thousands = max(integers) >= 100
        else:
            suggests_thousands = min(integers) >= 100 and len(integers) > 1
        return cls(example_by_mark, ambiguous[0] if ambiguous else None, suggests_thousands)

    @property
    def mark_if_thousands(self) -> str:
        """The decimal mark that follows if the ambiguous numbers are thousands."""
        return "." if "," in (self.ambiguous_example or "") else ","


def infer_file_decimal_marks(
    columns: Sequence[DecimalMarkEvidence], comma_separated: bool
) -> set[str]:
    """Return the decimal marks that a file's columns point to. Only a single mark is decisive."""
    proven = {mark for evidence in columns for mark in evidence.example_by_mark}
    implied = {evidence.mark_if_thousands for evidence in columns if evidence.suggests_thousands}
    # A comma-separated file usually has decimal points, unless its numbers prove otherwise.
    return proven or (implied | {"."} if comma_separated else implied)


def choose_decimal_mark(
    name: str, evidence: DecimalMarkEvidence, stated_mark: str | None, file_marks: set[str]
) -> str:
    """Return a column's decimal mark: the caller's, or else the column's, or else the file's.

    Raises `UnreadableColumnError` if the evidence is contradictory or does not decide the mark.
    """
    examples = evidence.example_by_mark
    column_marks = set(examples)
    if stated_mark is not None and column_marks - {stated_mark}:
        raise UnreadableColumnError(
            "wrong-decimal-mark",
            column=name,
            cell=examples[_OTHER_DECIMAL_MARK[stated_mark]],
            option=arg("decimal", stated_mark),
        )
    if len(column_marks) > 1:
        raise UnreadableColumnError(
            "mixed-decimal-marks",
            column=name,
            with_point=examples["."],
            with_comma=examples[","],
            option=arg("text", [name]),
        )
    if stated_mark:
        return stated_mark
    candidates = column_marks or (file_marks if evidence.ambiguous_example else {"."})
    if len(candidates) != 1:
        cell = str(evidence.ambiguous_example)
        raise UnreadableColumnError(
            "ambiguous-decimal-mark",
            column=name,
            cell=cell,
            with_point=parse_number(cell, "."),
            with_comma=parse_number(cell, ","),
        )
    return next(iter(candidates))


# Single cells


@dataclass(frozen=True)
class PercentCell:
    """A workbook cell that is formatted as a percentage."""

    percent: float  # the number that is shown, such as 80 for a stored 0.8

    def __str__(self) -> str:
        return f"{self.percent:.12g}%"


@dataclass(frozen=True)
class MergedCell:
    """A workbook cell that is covered by a number merged down from a row above."""

    def __str__(self) -> str:
        return ""


class CellKind(Enum):
    """The type of a cell's content. MISSING is a marker such as ``n/a``."""

    EMPTY = auto()
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    TEXT = auto()


def clean_cell(cell: Any) -> Any:
    """Trim, normalize and unescape a cell's text. Return any other cell unchanged."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip(_WHITESPACE)
    if not cell.isascii():
        # Unicode has several forms of spaces, digits and accented letters that look the same.
        cell = cell.replace("\xa0", " ").replace("\u202f", " ")
        narrow = cell.translate(_FULLWIDTH_TO_ASCII)
        cell = narrow if narrow.isascii() else unicodedata.normalize("NFC", cell)
    if cell[:1] in "='" and (escaped := _ESCAPED_TEXT_PATTERN.fullmatch(cell)):
        return escaped[1] or escaped[2] or ""
    return cell


@lru_cache(maxsize=1024)
def classify_cell(cell: Any, missing: frozenset[str]) -> CellKind:
    """Return the kind of a cleaned cell, given the markers of missing values."""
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
    """Return whether a cell is part of a horizontal rule, such as ``-----`` or ``:--:``."""
    return isinstance(cell, str) and bool(_RULE_LINE_PATTERN.fullmatch(cell))


def format_cell(cell: Any) -> str:
    """Return a cell's text as a spreadsheet would show it."""
    if not isinstance(cell, float):
        return str(cell)
    # A long whole number is usually a code, so every digit is kept.
    return f"{cell:.0f}" if cell.is_integer() and abs(cell) < 1e20 else f"{cell:.15g}"


def most_common_kind(kinds: Iterable[CellKind]) -> CellKind:
    """Return the most common of NUMBER, DATE and TEXT, or EMPTY if none of them occurs."""
    counts = Counter(kinds)
    most_common = max([CellKind.NUMBER, CellKind.DATE, CellKind.TEXT], key=counts.__getitem__)
    return most_common if counts[most_common] else CellKind.EMPTY


# Columns of cells


@dataclass(frozen=True)
class FactorizedColumn:
    """A column stored as its distinct cells, so that each of them is parsed only once.

    Attributes
    ----------
    codes : ndarray of int
        For each row, the position of its cell in `distinct`.
    distinct : list
        The distinct cells, after `clean_cell`.
    source_series : pandas.Series or None
        The text column that pandas read, if no cell has changed since. It can be reused as it is.
    """

    codes: Any
    distinct: list[Any]
    source_series: Any = None

    @classmethod
    def from_values(cls, values: Sequence[Any]) -> Self:
        """Build a column from cells of any type."""
        codes, distinct = pd.factorize(np.array(values, dtype=object))
        return cls(codes, [clean_cell(cell) for cell in distinct.tolist()])

    @classmethod
    def from_text_series(cls, series: pd.Series) -> Self:
        """Build a column from one that pandas has read. Raise TypeError unless it is all text."""
        codes, distinct = _factorize(series)
        column = cls(codes, distinct.tolist(), series)
        if infer_dtype(distinct) not in ("string", "empty"):
            raise TypeError("pandas has read some of the cells as numbers")
        # One search of the joined text shows that most columns need no cleaning at all.
        joined = column.joined_text
        unclean_edges = [f"\0{char}" for char in _WHITESPACE + "='" if char in joined]
        unclean_edges += [f"{char}\0" for char in _WHITESPACE if char in joined]
        if not joined.isascii() or any(edge in joined for edge in unclean_edges):
            column = cls(codes, [clean_cell(text) for text in column.distinct])
        if codes.min(initial=0) < 0:  # pandas gives empty cells the code -1
            codes = np.where(codes < 0, len(column.distinct), codes)
            column = cls(codes, [*column.distinct, ""], column.source_series)
        return column

    @cached_property
    def joined_text(self) -> str:
        """The distinct text cells in one string for fast searches, with NUL around each cell."""
        texts = self.distinct
        if self.source_series is None:
            texts = [cell for cell in texts if isinstance(cell, str)]
        return "\0".join(["", *texts, ""])

    @cached_property
    def empty_mask(self) -> Any:
        """A boolean mask of the rows whose cell is empty."""
        return self.isin({""})

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Self:
        """Select rows by a mask, a slice or an array of positions."""
        codes, old_codes = pd.factorize(self.codes[rows])
        return type(self)(codes, [self.distinct[code] for code in old_codes])

    def isin(self, texts: Collection[str]) -> Any:
        """Return a boolean mask of the rows whose cell is one of `texts`."""
        if not any(may_contain(self.joined_text, text) and text in self.distinct for text in texts):
            return np.zeros(len(self), dtype=bool)
        return np.array([cell in texts for cell in self.distinct])[self.codes]


def get_cell(column: RawColumn, row: int) -> Any:
    """Return the cell in one row of a column."""
    if isinstance(column, FactorizedColumn):
        return column.distinct[column.codes[row]]
    return "" if np.isnan(column[row]) else float(column[row])


def is_empty_cell(column: RawColumn) -> Any:
    """Return a boolean mask of a column's empty cells."""
    if isinstance(column, FactorizedColumn):
        return column.empty_mask
    return np.isnan(column)


def infer_column_kind(column: RawColumn, missing: frozenset[str]) -> CellKind:
    """Return the most common kind of cell in a sample of evenly spaced rows."""
    if not isinstance(column, FactorizedColumn):
        return CellKind.NUMBER
    codes = column.codes[:: len(column) // SAMPLE_ROWS + 1]
    kinds = {code: classify_cell(column.distinct[code], missing) for code in np.unique(codes)}
    kind = most_common_kind(kinds[code] for code in codes)
    if kind is CellKind.EMPTY:  # the sample may have missed the few values of a sparse column
        return most_common_kind(
            classify_cell(cell, missing) for cell in column.distinct[:SAMPLE_ROWS]
        )
    return kind


def may_contain(text: str, part: str) -> bool:
    """Return False if `text` lacks a character of `part`. This is faster than a full search."""
    return all(char in text for char in part)


def _factorize(column: pd.Series) -> tuple[Any, pd.Index]:
    """Do as `pandas.factorize` does, but faster if equal cells come in runs, as site names do."""

    def starts_run(values: Any) -> Any:
        return np.append(True, values[1:] != values[:-1])

    if column.dtype == object or starts_run(column.array[:SAMPLE_ROWS]).mean() > 0.2:
        return pd.factorize(column)
    starts = np.flatnonzero(starts_run(column.array))
    codes, distinct = pd.factorize(column.take(starts))
    return np.repeat(codes, np.diff(starts, append=len(column))), distinct
