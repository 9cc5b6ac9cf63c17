"""Give each column of cells its type: numbers, dates, true or false, or text."""

import datetime
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, listing, warn
from .._table.time.dates import is_date, parse_dates, season_of
from .._units.headers import without_unit
from .cells import ERRORS, MISSING, Cells, Column, Kind, Percent, as_text, is_blank
from .codes import initials_in, is_code, is_coded_key, is_label, may_lose_codes
from .grid import Grid
from .numerals import Spelling, decimal_mark, is_number, marks_of_file, to_number

# A "catch to date" is an amount, even where its numbers could be Excel's days.
_DATE = re.compile(r"(?!(.*[_ ])?to[_ ]date)(.*[_ ])?(date|datum|dato|fecha)([_ ].*)?", re.I)


@dataclass(frozen=True)
class Style:
    """What is known of how a file's values are written."""

    decimal: str | None
    comma_separated: bool
    dayfirst: bool | None


def _values(column: Cells, missing: frozenset[str]) -> list[Any]:
    """Give the distinct cells, with None for those that mean "missing"."""
    return [None if c == "" or as_text(c).casefold() in missing else c for c in column.distinct]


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
                _refuse(name, cell, "a number")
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
        if all(map(season_of, texts)):
            return _as_texts(column)
        _refuse(name, next((text for text in texts if not is_date(text)), texts[0]), "a date")
    _warn_of_swaps(column, name)
    known = np.array([cell is not None for cell in cells])
    places = np.where(known, np.cumsum(known) - 1, -1)
    return dates.array.take(places, allow_fill=True).take(column.codes)


def _warn_of_swaps(column: Cells, name: str) -> None:
    """Warn where a spreadsheet of another country took what it could for dates."""
    taken = [cell for cell in column.distinct if isinstance(cell, datetime.date)]
    left = [
        c for c in column.distinct if isinstance(c, str) and re.match(r"\d\d?[-/.]\d\d?[-/.]", c)
    ]
    swappable = [date for date in taken if date.day != date.month]
    if left and swappable and all(date.day <= 12 for date in taken):
        warn(
            f"Column {name!r} has text such as {left[0]!r} beside the workbook's own dates, such "
            f"as {swappable[0]:%d %B %Y}, whose day and month may have been swapped as they "
            "were typed. Check those, and enter them all one way."
        )


def _refuse(name: str, cell: Any, wanted: str) -> NoReturn:
    raise DataError(
        f"Column {name!r} has {as_text(cell)!r}, which is not {wanted}. Correct it, list it in "
        f"missing=, or accept the column with text=[{name!r}]."
    )


def _as_truths(column: Cells, missing: frozenset[str]) -> Any:
    """Read TRUE and FALSE; None if the column holds anything else."""
    if len(column.distinct) > 20:
        return None
    words = [cell and as_text(cell).lower() for cell in _values(column, missing)]
    if not any(words) or not set(words) <= {"true", "false", None}:
        return None
    distinct = pd.array([word == "true" if word else None for word in words], dtype="boolean")
    truths = distinct[column.codes]
    return truths if None in words else truths.to_numpy(dtype=bool)


def _without_percents(column: Column, missing: frozenset[str]) -> Cells | None:
    """Give the numbers that a column of percents shows; None for any other column."""
    if not isinstance(column, Cells):
        return None
    if not any(isinstance(c, Percent) for c in column.distinct) and "%" not in column.joined:
        return None
    if not all(c in (None, 0, "0") or as_text(c).endswith("%") for c in _values(column, missing)):
        return None
    cells = [c.shown if isinstance(c, Percent) else c for c in column.distinct]
    shown = [c.removesuffix("%").rstrip() if isinstance(c, str) else c for c in cells]
    return Cells(column.codes, shown)


def _kind(grid: Grid, position: int) -> Kind:
    """Give the kind that most of a column's cells are, unless they are labels."""
    column, name, kind = grid.columns[position], grid.names[position], grid.kinds[position]
    if kind is Kind.DATE:
        return Kind.TEXT if is_label(name) and column.joined.strip("\0") else kind
    if kind is Kind.TEXT or is_code(column, name, position == 0) or is_coded_key(grid, position):
        return Kind.TEXT
    return Kind.NUMBER


def _warn_of_lost_cells(grid: Grid, position: int, name: str) -> None:
    """Warn of cells that are read as missing, and may have been more than that."""
    column = grid.columns[position]
    if not isinstance(column, Cells) or grid.missing is not MISSING:
        return
    if errors := [error for error in ERRORS.values() if error in column.joined]:
        warn(
            f"Column {name!r} has the spreadsheet error {errors[0]}, which is read as missing. "
            "Mend its formula, or list it in missing= if the value is unknown."
        )
    if may_lose_codes(grid, position):
        warn(
            f"Column {name!r} has cells with {listing(sorted(initials_in(column)))}, which are all "
            "read as missing. If they are codes, their groups lose their names: pass "
            f"text=[{name!r}]. If they stand for missing values, list them in missing=."
        )


def to_frame(
    grid: Grid, verbatim: set[int], keys: Mapping[int, bool], style: Style
) -> tuple[pd.DataFrame, dict[Hashable, pd.Series]]:
    """Read each column, but the `verbatim` as text. One that cannot be settled stays text.

    The `keys` are also given as they were typed. Doubts about their values are voiced
    only for those marked true, whose values are used.
    """
    kept = [i for i, name in enumerate(grid.names) if name or not is_blank(grid.columns[i]).all()]
    kinds = {i: Kind.TEXT if i in verbatim else _kind(grid, i) for i in kept}
    names = {i: grid.names[i] or f"column_{i + 1}" for i in kept}
    numeric = {i: grid.columns[i] for i in kept if kinds[i] is Kind.NUMBER and i not in grid.units}
    percents = {i: shown for i in numeric if (shown := _without_percents(numeric[i], grid.missing))}
    spellings = {i: _spelling(column) for i, column in (numeric | percents).items()}
    of_file, found = marks_of_file(list(spellings.values()), style.comma_separated), {}
    for i, kind in kinds.items():
        column, name, used = grid.columns[i], names[i], keys.get(i, True)
        try:
            if i in grid.units:
                found[i] = units.attach(column, grid.units[i])
            elif kind is Kind.TEXT:
                truths = None if i in verbatim else _as_truths(column, grid.missing)
                found[i] = _as_texts(column) if truths is None else truths
            elif kind is Kind.DATE:
                found[i] = _as_dates(column, name, style.dayfirst, grid.missing)
            else:
                mark = decimal_mark(name, spellings[i], style.decimal, of_file)
                found[i] = _as_numbers(percents.get(i, column), name, mark, grid.missing)
                if i in percents and without_unit(name) == name:
                    names[i] = f"{name} (%)"
            if used and found[i].dtype.kind not in "OU":
                _warn_of_lost_cells(grid, i, name)
        except DataError as error:
            if used:
                warn(str(error).replace(f"{name!r} ", f"{name!r} stays text, as it ", 1))
            found[i] = _as_texts(column)
    frame = pd.DataFrame(found, copy=False)
    frame.columns = pd.Index(list(names.values()))
    return frame, {names[i]: pd.Series(_as_texts(grid.columns[i])) for i in keys if i in names}
