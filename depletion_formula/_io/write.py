"""Write a table of results as CSV, JSON or an Excel workbook.

Labels come from the user's data, and a spreadsheet program would run a label such as ``=A1`` as a
formula. The CSV and workbook writers therefore mark such labels as text.
"""

import datetime
import io
import json
import math
import re
from typing import Any

import pandas as pd

from .._frames.column_units import get_unit_labels, strip_units
from .._frames.groups import format_label
from .._messages import DataError

# The start of any text that a spreadsheet would take for a formula. Negative numbers are safe.
_FORMULA_START_PATTERN = re.compile(r"[=+@\t\r]|-(?!\d+(\.\d+)?\Z)")
_MAX_SHEET_ROWS = 2**20  # including the header


def to_csv(frame: pd.DataFrame, sep: str = ",") -> str:
    """Return a table as CSV, with the units in the headers."""
    table = strip_units(frame)
    for name in table.columns[[dtype.kind in "OU" for dtype in table.dtypes]]:
        table[name] = table[name].astype(object).map(_escape_formula)
    return table.rename(columns=_escape_formula).to_csv(index=False, sep=sep, lineterminator="\n")


def to_json(frame: pd.DataFrame) -> str:
    """Return a table as a JSON list of records, each with its units under "units".

    JSON has no infinite numbers, so infinity is written as the text "Infinity".
    """
    frame = frame.rename(columns=str)
    unit_labels = get_unit_labels(frame)
    if unit_labels and "units" in frame.columns:
        raise DataError(
            "The result has a column 'units', but JSON output uses that name for the units of "
            "measurement. Rename the column."
        )
    unit_entry = {"units": unit_labels} if unit_labels else {}
    records = [
        dict(zip(frame.columns, row, strict=True)) | unit_entry
        for row in _to_plain_rows(frame, "Infinity")
    ]
    return json.dumps(records, indent=2, allow_nan=False, default=str) + "\n"


def to_xlsx(frame: pd.DataFrame) -> bytes:
    """Return a table as the content of an .xlsx file, with the units in the headers."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) >= _MAX_SHEET_ROWS:
        raise DataError(f"A sheet cannot hold {len(frame):,} rows. Write a .csv file instead.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def make_cell(value: Any) -> Any:
        if _is_native_cell_value(value):
            return value
        text = format_label(value) if getattr(value, "tzinfo", None) is None else str(value)
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
        cell.data_type = "s"
        cell.quotePrefix = bool(_FORMULA_START_PATTERN.match(text))
        return cell

    for row in [list(strip_units(frame).columns), *_to_plain_rows(frame, "inf")]:
        sheet.append([make_cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA_START_PATTERN.match(cell) else cell


def _to_plain_rows(frame: pd.DataFrame, infinity_text: str) -> list[list[Any]]:
    """Return the rows as lists, without units, and with None for each missing value."""
    rows = strip_units(frame).astype(object).to_numpy().tolist()
    return [[_encode_nonfinite(cell, infinity_text) for cell in row] for row in rows]


def _encode_nonfinite(cell: Any, infinity_text: str) -> Any:
    if pd.isna(cell):
        return None
    if isinstance(cell, float) and math.isinf(cell):
        return infinity_text if cell > 0 else f"-{infinity_text}"
    return cell


def _is_native_cell_value(value: Any) -> bool:
    """Return whether a spreadsheet can store a value exactly. Other values are written as text."""
    if getattr(value, "tzinfo", None) is not None:
        return False
    if isinstance(value, datetime.date):
        # Excel's calendar starts in 1900, and wrongly has a leap day in that year.
        return (value.year, value.month) >= (1900, 3)
    if isinstance(value, int):
        return abs(value) < 10**15  # Excel keeps 15 significant digits
    return isinstance(value, float | datetime.time | datetime.timedelta | None)
