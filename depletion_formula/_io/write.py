"""Write a result as CSV, JSON or a workbook."""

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

_FORMULA_START_PATTERN = re.compile(r"[=+@\t\r]|-(?!\d+(\.\d+)?\Z)")


def _escape_formula(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA_START_PATTERN.match(cell) else cell


def to_csv(frame: pd.DataFrame, sep: str = ",") -> str:
    """Write CSV, with units in the headers."""
    plain = strip_units(frame)
    for name in plain.columns[[dtype.kind in "OU" for dtype in plain.dtypes]]:
        plain[name] = plain[name].astype(object).map(_escape_formula)
    return plain.rename(columns=_escape_formula).to_csv(index=False, sep=sep, lineterminator="\n")


def _encode_nonfinite(cell: Any, infinity: str) -> Any:
    if pd.isna(cell):
        return None
    if isinstance(cell, float) and math.isinf(cell):
        return infinity if cell > 0 else f"-{infinity}"
    return cell


def _to_plain_rows(frame: pd.DataFrame, infinity: str) -> list[list[Any]]:
    rows = strip_units(frame).astype(object).to_numpy().tolist()
    return [[_encode_nonfinite(cell, infinity) for cell in row] for row in rows]


def to_json(frame: pd.DataFrame) -> str:
    """Write a list of records. JSON has no infinity, so that is the text "Infinity"."""
    frame = frame.rename(columns=str)
    labels = get_unit_labels(frame)
    if labels and "units" in frame.columns:
        raise DataError(
            "JSON records keep their units under 'units'. Rename your column of that name."
        )
    records = [
        dict(zip(frame.columns, row, strict=True)) | ({"units": labels} if labels else {})
        for row in _to_plain_rows(frame, "Infinity")
    ]
    return json.dumps(records, indent=2, allow_nan=False, default=str) + "\n"


def _is_native_cell_value(value: Any) -> bool:
    """Tell whether a spreadsheet holds a value as it is; anything else is written as text."""
    if getattr(value, "tzinfo", None) is not None:
        return False
    if isinstance(value, datetime.date):  # its days start in 1900, with a leap day that never was
        return (value.year, value.month) >= (1900, 3)
    if isinstance(value, int):
        return abs(value) < 10**15
    return isinstance(value, float | datetime.time | datetime.timedelta | None)


def to_xlsx(frame: pd.DataFrame) -> bytes:
    """Write a workbook in which every label is text."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) >= 2**20:
        raise DataError(f"A sheet cannot hold {len(frame):,} rows. Write a .csv file instead.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def cell(value: Any) -> Any:
        if _is_native_cell_value(value):
            return value
        shown = format_label(value) if getattr(value, "tzinfo", None) is None else str(value)
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", shown))
        text.data_type = "s"
        text.quotePrefix = bool(_FORMULA_START_PATTERN.match(shown))
        return text

    for row in [list(strip_units(frame).columns), *_to_plain_rows(frame, "inf")]:
        sheet.append([cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
