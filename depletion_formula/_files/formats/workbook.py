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

from ..._errors import DataError, format_count, format_list, suggest_choice, warn
from ..cells import MergedCell, PercentCell, Row
from .binary import scan_xls
from .marks import MAX_SPARSE_CELLS, SpecialCells, check_sheet_extent, format_cell_address
from .markup import WorkbookArchive

SheetSelector = str | int | Sequence[str | int] | None

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CORRUPT_WORKBOOK_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    RuntimeError,
    KeyError,
    ParseError,
)
# How OpenDocument writes a duration, which calamine reads only if it is under a day.
_DURATION_PATTERN = re.compile(r"P(?:(\d+)D)?T(\d+)H(\d+)M(\d+(?:\.\d+)?)S")


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since an extension may lie."""
    return content.startswith(_WORKBOOK_SIGNATURES)


def read_sheets(content: bytes, wanted: SheetSelector) -> dict[str, list[Row]]:
    """Give the rows of the sheets named, of all with a table for "*", or of the only one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        with contextlib.ExitStack() as stack:
            markup = None
            if content.startswith(b"PK"):
                markup = WorkbookArchive(stack.enter_context(zipfile.ZipFile(io.BytesIO(content))))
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
                names = [_find_sheet(sheet, book.sheet_names) for sheet in listed]
            old = {} if markup else dict(zip(book.sheet_names, scan_xls(content), strict=False))
            marks = {
                n: markup.scan_sheet(n) if markup else old.get(n, SpecialCells()) for n in names
            }
            sheets = {}
            for name in names:
                # calamine cannot list the merged cells of an .ods file, so `WorkbookArchive` finds those.
                is_ods = markup is not None and markup.is_ods
                loaded = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
                if not is_ods and loaded.merged_cell_ranges:
                    marks[name].merged_ranges = loaded.merged_cell_ranges
                sheets[name] = _read_sheet_rows(loaded, marks[name])
    except (CalamineError, struct.error, *_CORRUPT_WORKBOOK_ERRORS) as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). If it has a password, remove it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None
    sheets = sheets if named else _choose_sheets(sheets, several=wanted == "*")
    for name in sheets:
        if unsaved := marks[name].uncached_formulas:
            warn(
                f"Sheet {name!r} has {format_count(len(unsaved), 'formula')} without a saved value, as "
                f"in {format_cell_address(unsaved[0])}. Open the workbook in a spreadsheet, and save it."
            )
    return sheets


def _find_sheet(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    if str(sheet) not in names:
        hint = f"{suggest_choice(sheet, names)} For all, give sheet='*'."
        raise DataError(f"The workbook has no sheet {sheet!r}. {hint}")
    return str(sheet)


def _choose_sheets(sheets: dict[str, list[Row]], several: bool) -> dict[str, list[Row]]:
    """Take the visible sheets with a table, and say so if another might have been meant."""
    tables = [name for name, rows in sheets.items() if _count_filled_rows(rows, values=1) > 1]
    if len(tables) > 1 and not several:
        raise DataError(
            f"The workbook has tables on the sheets {format_list([repr(n) for n in tables], most=8)}. "
            "Choose one with sheet=, or stack them with sheet='*'."
        )
    if not sheets:
        raise DataError("The workbook has no visible sheet. Name a hidden one with sheet=.")
    tables = tables or [max(sheets, key=lambda name: len(sheets[name]))]
    others = [
        repr(name)
        for name, rows in sheets.items()
        if name not in tables
        and (_count_filled_rows(rows, values=0) > 1 or _count_filled_rows(rows, 1, cells=1) > 2)
    ]
    if others:
        warn(
            f"Read {format_list([repr(name) for name in tables])}, and passed over {format_list(others)}, "
            "with no table of numbers. To choose for yourself, give sheet=."
        )
    return {name: sheets[name] for name in tables}


def _count_filled_rows(rows: list[Row], values: int, cells: int = 2) -> int:
    """Count the rows with so many cells filled, and so many numbers or dates among them."""

    def is_value(cell: Any) -> bool:
        return not isinstance(cell, str) or cell[:1].isdigit()

    filled = ([cell for cell in row if cell != ""] for row in rows[:300])
    return sum(len(row) >= cells and sum(map(is_value, row)) >= values for row in filled)


def _read_sheet_rows(sheet: Any, marks: SpecialCells) -> list[Row]:
    height, width = (end + 1 for end in sheet.end or (0, 0))
    if height * width > MAX_SPARSE_CELLS:  # an .xls has no markup to have looked at first
        check_sheet_extent(
            height, width, sum(len(row) - row.count("") for row in sheet.iter_rows())
        )
    rows = [
        [_normalize_cell(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)
    ]
    for row, column in marks.percents:
        if row < len(rows) and column < len(rows[row]) and isinstance(rows[row][column], float):
            rows[row][column] = PercentCell(float(f"{100 * rows[row][column]:.15g}"))
    # As text, neither can pass for a blank.
    unsaved = {place: f"=({format_cell_address(place)})" for place in marks.uncached_formulas}
    for (row, column), text in (unsaved | marks.errors).items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    for (top, left), (bottom, _) in marks.merged_ranges:
        if top < len(rows) and left < len(rows[top]):
            # A name merged down its rows belongs to each of them; a number may not.
            cell = MergedCell() if isinstance(rows[top][left], float) else rows[top][left]
            for below in rows[top + 1 : bottom + 1]:
                below += [""] * (left - len(below))
                below[left : left + 1] = [cell]
    return list(rows)


def _normalize_cell(cell: Any) -> Any:
    if isinstance(cell, str) and (parts := _DURATION_PATTERN.fullmatch(cell)):
        days, hours, minutes, rest = (float(part or 0) for part in parts.groups())
        cell = datetime.timedelta(days, rest, minutes=minutes, hours=hours)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, bool | datetime.time):
        return str(cell)
    return float(cell) if isinstance(cell, int) else cell
