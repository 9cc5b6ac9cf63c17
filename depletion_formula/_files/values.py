"""Give each column of cells its type: numbers, dates or text."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._table.dates import is_date, parse_dates
from .cells import Cells, Column, Kind, as_text, column_kind, is_blank
from .numerals import Spelling, decimal_marks, is_number, to_number

# Digits that name a thing: a number would lose their zeros, or their last places.
_CODE = re.compile(r"0\d+|\d{16,}")
_LABEL = re.compile(r"(\w*[_ ])?(bank|site|station|region|zone|stock|vessel|code|id)", re.I)
_DATE = re.compile(r"(.*[_ ])?(date|datum|dato|fecha)([_ ].*)?", re.I)


@dataclass(frozen=True)
class Style:
    """What is known of how a file's values are written."""

    decimal: str | None
    comma_separated: bool
    dayfirst: bool | None
    missing: frozenset[str]


def _values(column: Cells, missing: frozenset[str]) -> list[Any]:
    """Give the distinct cells, with None for those that mean "missing"."""
    return [None if c == "" or as_text(c).casefold() in missing else c for c in column.distinct]


def _is_code(column: Column, name: str) -> bool:
    """Tell whether a column holds names, though they look like numbers or blanks."""
    if not isinstance(column, Cells):
        return False
    texts = [cell for cell in column.distinct if isinstance(cell, str)]
    if "NA" in texts and (_LABEL.fullmatch(name) or column.distinct == ["NA"]):
        return True
    return any(map(_CODE.fullmatch, texts))


def _spelling(column: Column) -> Spelling:
    """Look at how a column of numbers is written."""
    if isinstance(column, Cells):
        return Spelling.of(
            [as_text(c) for c in column.distinct if not isinstance(c, float) or c % 1 == 0]
        )
    return Spelling({".": "0.5"} if column.dtype.kind == "f" else {})


def _as_texts(column: Cells) -> Any:
    """Keep cells as they were written; only an empty one is missing."""
    if column.original is not None:
        return column.original.array
    texts = [None if cell == "" else as_text(cell) for cell in column.distinct]
    return pd.Index(texts).take(column.codes)


def _as_numbers(column: Column, name: str, decimal: str, missing: frozenset[str]) -> Any:
    """Read numbers; whole ones without gaps are integers."""
    if isinstance(column, Cells):
        cells = _values(column, missing)
        for cell in cells:
            if not (cell is None or isinstance(cell, float) or is_number(as_text(cell))):
                return _kept_as_text(column, name, cell, "a number")
        values = np.array(
            [to_number(c, decimal) if isinstance(c, str) else c for c in cells], float
        )
        fraction = any(isinstance(cell, str) and decimal in cell for cell in cells)
        if not fraction and (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        column = values[column.codes]
    return _dates_as_numbers(column) if _DATE.fullmatch(name) else column


def _dates_as_numbers(values: Any) -> Any:
    """Read 19860611, or Excel's count of days, in a column that is called a date."""
    known = values[~np.isnan(values)]
    if len(known) and ((known > 10_000) & (known < 80_000)).all():
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    if len(known) and ((known > 17_000_000) & (known < 22_000_000)).all():
        digits = pd.Index(values).map("{:.0f}".format)
        dates = pd.to_datetime(digits, format="%Y%m%d", errors="coerce")
        return dates if dates.notna().sum() == len(known) else values
    return values


def _as_dates(column: Cells, name: str, dayfirst: bool | None, missing: frozenset[str]) -> Any:
    """Read dates, whether they are text, a workbook's own, or some of each."""
    cells = [c.isoformat() if isinstance(c, datetime.date) else c for c in _values(column, missing)]
    texts = [as_text(cell) for cell in cells if cell is not None]
    dates = parse_dates(texts, f"Column {name!r}", dayfirst)
    if dates is None:
        odd = (text for text in texts if not is_date(text))
        return _kept_as_text(column, name, next(odd, texts[0]), "a date")
    known = np.array([cell is not None for cell in cells])
    places = np.where(known, np.cumsum(known) - 1, -1)
    return dates.array.take(places, allow_fill=True).take(column.codes)


def _kept_as_text(column: Cells, name: str, cell: Any, wanted: str) -> pd.Index:
    warn(
        f"Column {name!r} stays text, because {as_text(cell)!r} is not {wanted}. Correct "
        f"it, list it in missing=, or accept the column with text=[{name!r}]."
    )
    return _as_texts(column)


def to_frame(
    columns: list[Column], names: list[str], verbatim: set[int], style: Style
) -> pd.DataFrame:
    """Read each column as the kind that most of its cells are, but the `verbatim` as text."""
    kinds: dict[int, Kind] = {}
    for i, (column, name) in enumerate(zip(columns, names, strict=True)):
        if name or not is_blank(column).all():
            kinds[i] = Kind.TEXT if i in verbatim else column_kind(column, style.missing)
            if kinds[i] in (Kind.NUMBER, Kind.EMPTY) and _is_code(column, name):
                kinds[i] = Kind.TEXT
    names = [name or f"column_{i + 1}" for i, name in enumerate(names)]
    numeric = [i for i, kind in kinds.items() if kind in (Kind.NUMBER, Kind.EMPTY)]
    spellings = [(names[i], _spelling(columns[i])) for i in numeric]
    marks = iter(decimal_marks(spellings, style.decimal, style.comma_separated))
    found = {}
    for i, kind in kinds.items():
        if kind is Kind.TEXT:
            found[i] = _as_texts(columns[i])
        elif kind is Kind.DATE:
            found[i] = _as_dates(columns[i], names[i], style.dayfirst, style.missing)
        else:
            found[i] = _as_numbers(columns[i], names[i], next(marks), style.missing)
    frame = pd.DataFrame(found, copy=False)
    frame.columns = pd.Index([names[i] for i in kinds])
    return frame
