"""Give each column of cells its type: numbers, dates, true or false, or text."""

import datetime
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, format_list, warn
from .._table.time.dates import is_date, parse_dates, parse_split_year
from .._units.headers import strip_header_unit
from .cells import (
    MISSING_MARKERS,
    SPREADSHEET_ERRORS,
    CellKind,
    FactorizedColumn,
    PercentCell,
    RawColumn,
    format_cell,
    is_empty_cell,
)
from .codes import (
    find_ambiguous_markers,
    has_label_name,
    is_code_column,
    is_coded_key,
    may_lose_codes,
)
from .grid import Grid
from .numerals import (
    DecimalMarkEvidence,
    choose_decimal_mark,
    infer_file_decimal_marks,
    is_number,
    parse_number,
)

# A "catch to date" is an amount, even where its numbers could be Excel's days.
_DATE_NAME_PATTERN = re.compile(
    r"(?!(.*[_ ])?to[_ ]date)(.*[_ ])?(date|datum|dato|fecha)([_ ].*)?", re.I
)


@dataclass(frozen=True)
class ValueFormat:
    """What is known of how a file's values are written."""

    decimal: str | None
    comma_separated: bool
    dayfirst: bool | None


def _distinct_with_missing(column: FactorizedColumn, missing: frozenset[str]) -> list[Any]:
    """Give the distinct cells, with None for those that mean "missing"."""
    return [None if c == "" or format_cell(c).casefold() in missing else c for c in column.distinct]


def _gather_decimal_evidence(column: RawColumn) -> DecimalMarkEvidence:
    """Look at how a column of numbers is written."""
    if isinstance(column, FactorizedColumn):
        return DecimalMarkEvidence.from_texts(
            [format_cell(c) for c in column.distinct if not isinstance(c, float) or c % 1 == 0]
        )
    return DecimalMarkEvidence({".": "0.5"} if column.dtype.kind == "f" else {})


def _to_text_column(column: FactorizedColumn) -> Any:
    """Keep cells as they were written; only an empty one is missing."""
    if column.source_series is not None:
        return column.source_series.array
    texts = [None if cell == "" else format_cell(cell) for cell in column.distinct]
    return pd.Index(texts).take(column.codes)


def _parse_number_column(
    column: RawColumn, name: str, decimal: str, missing: frozenset[str]
) -> Any:
    """Read numbers; whole ones without gaps are integers."""
    if isinstance(column, FactorizedColumn):
        cells = _distinct_with_missing(column, missing)
        for cell in cells:
            if not (cell is None or isinstance(cell, float) or is_number(format_cell(cell))):
                _raise_unreadable_cell(name, cell, "a number")
        values = np.array(
            [parse_number(c, decimal) if isinstance(c, str) else c for c in cells], float
        )
        fraction = any(isinstance(cell, str) and decimal in cell for cell in cells)
        if not fraction and (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        column = values[column.codes]
    return _parse_numeric_dates(column) if _DATE_NAME_PATTERN.fullmatch(name) else column


def _parse_numeric_dates(values: Any) -> Any:
    """Read 19860611, or Excel's count of days, in a column that is called a date."""
    known = values[~np.isnan(values)]
    if len(known) and ((known > 10_000) & (known < 80_000)).all():
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    if len(known) and ((known > 17_000_000) & (known < 22_000_000)).all():
        digits = pd.Index(values).map("{:.0f}".format)
        dates = pd.to_datetime(digits, format="%Y%m%d", errors="coerce")
        return dates if dates.notna().sum() == len(known) else values
    return values


def _parse_date_column(
    column: FactorizedColumn, name: str, dayfirst: bool | None, missing: frozenset[str]
) -> Any:
    """Read dates, whether they are text, a workbook's own, or some of each."""
    cells = [
        c.isoformat() if isinstance(c, datetime.date) else c
        for c in _distinct_with_missing(column, missing)
    ]
    texts = [format_cell(cell) for cell in cells if cell is not None]
    dates = parse_dates(texts, f"Column {name!r}", dayfirst)
    if dates is None:
        if all(map(parse_split_year, texts)):
            return _to_text_column(column)
        _raise_unreadable_cell(
            name, next((text for text in texts if not is_date(text)), texts[0]), "a date"
        )
    _warn_if_day_month_swapped(column, name)
    known = np.array([cell is not None for cell in cells])
    places = np.where(known, np.cumsum(known) - 1, -1)
    return dates.array.take(places, allow_fill=True).take(column.codes)


def _warn_if_day_month_swapped(column: FactorizedColumn, name: str) -> None:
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


def _raise_unreadable_cell(name: str, cell: Any, wanted: str) -> NoReturn:
    raise DataError(
        f"Column {name!r} has {format_cell(cell)!r}, which is not {wanted}. Correct it, list it in "
        f"missing=, or accept the column with text=[{name!r}]."
    )


def _parse_boolean_column(column: FactorizedColumn, missing: frozenset[str]) -> Any:
    """Read TRUE and FALSE; None if the column holds anything else."""
    if len(column.distinct) > 20:
        return None
    words = [cell and format_cell(cell).lower() for cell in _distinct_with_missing(column, missing)]
    if not any(words) or not set(words) <= {"true", "false", None}:
        return None
    distinct = pd.array([word == "true" if word else None for word in words], dtype="boolean")
    truths = distinct[column.codes]
    return truths if None in words else truths.to_numpy(dtype=bool)


def _strip_percent_signs(column: RawColumn, missing: frozenset[str]) -> FactorizedColumn | None:
    """Give the numbers that a column of percents shows; None for any other column."""
    if not isinstance(column, FactorizedColumn):
        return None
    if (
        not any(isinstance(c, PercentCell) for c in column.distinct)
        and "%" not in column.joined_text
    ):
        return None
    if not all(
        c in (None, 0, "0") or format_cell(c).endswith("%")
        for c in _distinct_with_missing(column, missing)
    ):
        return None
    cells = [c.percent if isinstance(c, PercentCell) else c for c in column.distinct]
    shown = [c.removesuffix("%").rstrip() if isinstance(c, str) else c for c in cells]
    return FactorizedColumn(column.codes, shown)


def _choose_column_kind(grid: Grid, position: int) -> CellKind:
    """Give the kind that most of a column's cells are, unless they are labels."""
    column, name, kind = grid.columns[position], grid.names[position], grid.kinds[position]
    if kind is CellKind.DATE:
        return CellKind.TEXT if has_label_name(name) and column.joined.strip("\0") else kind
    if (
        kind is CellKind.TEXT
        or is_code_column(column, name, position == 0)
        or is_coded_key(grid, position)
    ):
        return CellKind.TEXT
    return CellKind.NUMBER


def _warn_if_read_as_missing(grid: Grid, position: int, name: str) -> None:
    """Warn of cells that are read as missing, and may have been more than that."""
    column = grid.columns[position]
    if not isinstance(column, FactorizedColumn) or grid.missing_markers is not MISSING_MARKERS:
        return
    if errors := [error for error in SPREADSHEET_ERRORS.values() if error in column.joined_text]:
        warn(
            f"Column {name!r} has the spreadsheet error {errors[0]}, which is read as missing. "
            "Mend its formula, or list it in missing= if the value is unknown."
        )
    if may_lose_codes(grid, position):
        warn(
            f"Column {name!r} has cells with {format_list(sorted(find_ambiguous_markers(column)))}, which are all "
            "read as missing. If they are codes, their groups lose their names: pass "
            f"text=[{name!r}]. If they stand for missing values, list them in missing=."
        )


def grid_to_frame(
    grid: Grid, verbatim: set[int], keys: Mapping[int, bool], style: ValueFormat
) -> tuple[pd.DataFrame, dict[Hashable, pd.Series]]:
    """Read each column, but the `verbatim` as text. One that cannot be settled stays text.

    The `keys` are also given as they were typed. Doubts about their values are voiced
    only for those marked true, whose values are used.
    """
    kept = [
        i for i, name in enumerate(grid.names) if name or not is_empty_cell(grid.columns[i]).all()
    ]
    kinds = {i: CellKind.TEXT if i in verbatim else _choose_column_kind(grid, i) for i in kept}
    names = {i: grid.names[i] or f"column_{i + 1}" for i in kept}
    numeric = {
        i: grid.columns[i] for i in kept if kinds[i] is CellKind.NUMBER and i not in grid.units
    }
    percents = {
        i: shown
        for i in numeric
        if (shown := _strip_percent_signs(numeric[i], grid.missing_markers))
    }
    spellings = {i: _gather_decimal_evidence(column) for i, column in (numeric | percents).items()}
    of_file, found = infer_file_decimal_marks(list(spellings.values()), style.comma_separated), {}
    for i, kind in kinds.items():
        column, name, used = grid.columns[i], names[i], keys.get(i, True)
        try:
            if i in grid.units:
                found[i] = units.attach_unit(column, grid.units[i])
            elif kind is CellKind.TEXT:
                truths = (
                    None if i in verbatim else _parse_boolean_column(column, grid.missing_markers)
                )
                found[i] = _to_text_column(column) if truths is None else truths
            elif kind is CellKind.DATE:
                found[i] = _parse_date_column(column, name, style.dayfirst, grid.missing_markers)
            else:
                mark = choose_decimal_mark(name, spellings[i], style.decimal, of_file)
                found[i] = _parse_number_column(
                    percents.get(i, column), name, mark, grid.missing_markers
                )
                if i in percents and strip_header_unit(name) == name:
                    names[i] = f"{name} (%)"
            if used and found[i].dtype.kind not in "OU":
                _warn_if_read_as_missing(grid, i, name)
        except DataError as error:
            if used:
                warn(str(error).replace(f"{name!r} ", f"{name!r} stays text, as it ", 1))
            found[i] = _to_text_column(column)
    frame = pd.DataFrame(found, copy=False)
    frame.columns = pd.Index(list(names.values()))
    return frame, {
        names[i]: pd.Series(_to_text_column(grid.columns[i])) for i in keys if i in names
    }
