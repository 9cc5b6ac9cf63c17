"""Read a workbook's sheets as rows of cells."""

import contextlib
import datetime
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import ParseError

from ..._errors import DataError, counted, listing, suggestion, warn
from ..cells import Merged, Percent, Row
from .binary import scan_xls
from .marks import MOST_EMPTY, Marks, check_reach, place_name
from .markup import Markup

Sheets = str | int | Sequence[str | int] | None

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, KeyError, ParseError)
# How OpenDocument writes a duration, which calamine reads only if it is under a day.
_DURATION = re.compile(r"P(?:(\d+)D)?T(\d+)H(\d+)M(\d+(?:\.\d+)?)S")


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since an extension may lie."""
    return content.startswith(_SIGNATURES)


def read_sheets(content: bytes, wanted: Sheets) -> dict[str, list[Row]]:
    """Give the rows of the sheets named, of all with a table for "*", or of the only one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        with contextlib.ExitStack() as stack:
            markup = None
            if content.startswith(b"PK"):
                markup = Markup(stack.enter_context(zipfile.ZipFile(io.BytesIO(content))))
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
            names = [
                sheet.name
                for sheet in book.sheets_metadata
                if sheet.visible == SheetVisibleEnum.Visible
                and sheet.typ == SheetTypeEnum.WorkSheet
            ]
            named = wanted is not None and wanted != "*"
            if named:
                listed: Any = wanted if isinstance(wanted, list | tuple) else [wanted]
                names = [_find(sheet, book.sheet_names) for sheet in listed]
            old = {} if markup else dict(zip(book.sheet_names, scan_xls(content), strict=False))
            marks = {n: markup.of_sheet(n) if markup else old.get(n, Marks()) for n in names}
            sheets = {}
            for name in names:
                # calamine cannot list the merged cells of an .ods file, so `Markup` finds those.
                is_ods = markup is not None and markup.is_ods
                loaded = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
                if not is_ods and loaded.merged_cell_ranges:
                    marks[name].merged = loaded.merged_cell_ranges
                sheets[name] = _rows(loaded, marks[name])
    except (CalamineError, struct.error, *_DAMAGE) as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). If it has a password, remove it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None
    sheets = sheets if named else _choose(sheets, several=wanted == "*")
    for name in sheets:
        if unsaved := marks[name].unsaved:
            warn(
                f"Sheet {name!r} has {counted(len(unsaved), 'formula')} without a saved value, as "
                f"in {place_name(unsaved[0])}. Open the workbook in a spreadsheet, and save it."
            )
    return sheets


def _find(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if str(sheet) not in names:
        hint = f"{suggestion(sheet, names)} For all, give sheet='*'."
        raise DataError(f"The workbook has no sheet {sheet!r}. {hint}")
    return str(sheet)


def _choose(sheets: dict[str, list[Row]], several: bool) -> dict[str, list[Row]]:
    """Take the visible sheets with a table, and say so if another might have been meant."""
    tables = [name for name, rows in sheets.items() if _rows_with(rows, values=1) > 1]
    if len(tables) > 1 and not several:
        raise DataError(
            f"The workbook has tables on the sheets {listing([repr(n) for n in tables], most=8)}. "
            "Choose one with sheet=, or stack them with sheet='*'."
        )
    if not sheets:
        raise DataError("The workbook has no visible sheet. Name a hidden one with sheet=.")
    tables = tables or [max(sheets, key=lambda name: len(sheets[name]))]
    others = [
        repr(name)
        for name, rows in sheets.items()
        if name not in tables
        and (_rows_with(rows, values=0) > 1 or _rows_with(rows, 1, cells=1) > 2)
    ]
    if others:
        warn(
            f"Read {listing([repr(name) for name in tables])}, and passed over {listing(others)}, "
            "with no table of numbers. To choose for yourself, give sheet=."
        )
    return {name: sheets[name] for name in tables}


def _rows_with(rows: list[Row], values: int, cells: int = 2) -> int:
    """Count the rows with so many cells filled, and so many numbers or dates among them."""

    def is_value(cell: Any) -> bool:
        return not isinstance(cell, str) or cell[:1].isdigit()

    filled = ([cell for cell in row if cell != ""] for row in rows[:300])
    return sum(len(row) >= cells and sum(map(is_value, row)) >= values for row in filled)


def _rows(sheet: Any, marks: Marks) -> list[Row]:
    height, width = (end + 1 for end in sheet.end or (0, 0))
    if height * width > MOST_EMPTY:  # an .xls has no markup to have looked at first
        check_reach(height, width, sum(len(row) - row.count("") for row in sheet.iter_rows()))
    rows = [[_plain(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    for row, column in marks.percents:
        if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], float):
            rows[row][column] = Percent(float(f"{100 * rows[row][column]:.15g}"))
    # As text, neither can pass for a blank.
    unsaved = {place: f"=({place_name(place)})" for place in marks.unsaved}
    for (row, column), text in (unsaved | marks.errors).items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    for (top, left), (bottom, _) in marks.merged:
        if top < len(rows) and left < len(rows[top]):
            # A name merged down its rows belongs to each of them; a number may not.
            cell = Merged() if isinstance(rows[top][left], float) else rows[top][left]
            for below in rows[top + 1 : bottom + 1]:
                below += [""] * (left - len(below))
                below[left : left + 1] = [cell]
    return list(rows)


def _plain(cell: Any) -> Any:
    if isinstance(cell, str) and (parts := _DURATION.fullmatch(cell)):
        days, hours, minutes, rest = (float(part or 0) for part in parts.groups())
        cell = datetime.timedelta(days, rest, minutes=minutes, hours=hours)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, bool | datetime.time):
        return str(cell)
    return float(cell) if isinstance(cell, int) else cell
