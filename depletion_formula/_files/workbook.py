"""Read one sheet of an Excel workbook as rows of cells."""

import datetime
import io
import re
import zipfile
import zlib
from typing import Any

from .._errors import DataError, listing, suggestion
from .cells import Row

MOST_UNPACKED = 2**29
MOST_CELLS = 50_000_000

_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,7})(\d{1,10})["'][^>]*(?<!/)>""")


def is_workbook(content: bytes) -> bool:
    """Tell by the first bytes, since an extension may lie."""
    return content.startswith(_SIGNATURES)


def read_sheet(content: bytes, sheet: str | int | None) -> list[Row]:
    """Give the rows of the sheet named, or of the only one that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if sheet is not None and sheet not in names:
            raise DataError(f"The workbook has no sheet {sheet!r}. {suggestion(sheet, names)}")
        sheets = {n: _rows(book.get_sheet_by_name(n)) for n in names if sheet in (None, n)}
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise DataError(
            f"The workbook cannot be opened ({error}). If it has a password, remove it; "
            "otherwise save it again as .xlsx or CSV."
        ) from None
    tables = [name for name, rows in sheets.items() if _holds_table(rows)]
    if len(tables) > 1:
        raise DataError(
            f"The workbook has tables on the sheets {listing([repr(n) for n in tables], most=8)}. "
            "Choose one with sheet=."
        )
    return sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[])


def _check_size(content: bytes) -> None:
    """Refuse what would exhaust memory, before the parser sees it."""
    cure = "Delete what is not the logbook, or save the sheet as CSV."
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MOST_UNPACKED:
            raise DataError(f"The workbook unpacks to over {MOST_UNPACKED // 2**20} MiB. {cure}")
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError("This archive is not an .xlsx workbook. Save it as one, or as CSV.")
        for part in parts:
            # Reading stops at the declared size, so a false one fails its checksum.
            with archive.open(part) as file:
                xml = file.read(part.file_size + 1)
            rows, letters = 0, {b"A"}
            for cell in _FILLED_CELL.finditer(xml):
                rows = max(rows, int(cell[2]))
                letters.add(cell[1])
            last = max(letters, key=lambda name: (len(name), name))
            width = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
            if rows * width > MOST_CELLS:
                raise DataError(
                    f"A sheet reaches to {last.decode()}{rows}, over {MOST_CELLS:,} cells. {cure}"
                )


def _rows(sheet: Any) -> list[Row]:
    rows = [[_plain(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    # A bank's name merged down its rows belongs to each of them; a catch does not.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], float):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return list(rows)


def _plain(cell: Any) -> Any:
    if isinstance(cell, bool | datetime.time | datetime.timedelta):
        return str(cell)
    return float(cell) if isinstance(cell, int) else cell


def _holds_table(rows: list[Row]) -> bool:
    """Tell a table from a cover sheet: it has rows with several numbers."""

    def numbers(row: Row) -> int:
        return sum(isinstance(c, float) or (isinstance(c, str) and c[:1].isdigit()) for c in row)

    return sum(numbers(row) > 1 for row in rows[:300]) > 1
