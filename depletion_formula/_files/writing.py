"""Write a result as CSV, JSON or a workbook."""

import io
import json
import math
from typing import Any

import pandas as pd

from .._errors import DataError
from .._table.labelling import strip_units, unit_labels

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _guarded(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def to_csv(frame: pd.DataFrame, sep: str = ",") -> str:
    """Write CSV, with units in the headers."""
    plain = strip_units(frame)
    for name in plain.columns[[dtype.kind == "O" for dtype in plain.dtypes]]:
        plain[name] = plain[name].astype(object).map(_guarded)
    return plain.rename(columns=_guarded).to_csv(index=False, sep=sep, lineterminator="\n")


def _portable(cell: Any, infinity: str) -> Any:
    if pd.isna(cell):
        return None
    if isinstance(cell, float) and math.isinf(cell):
        return infinity if cell > 0 else f"-{infinity}"
    return cell


def _records(frame: pd.DataFrame, infinity: str) -> list[list[Any]]:
    rows = strip_units(frame).astype(object).to_numpy().tolist()
    return [[_portable(cell, infinity) for cell in row] for row in rows]


def to_json(frame: pd.DataFrame) -> str:
    """Write a list of records. JSON has no infinity, so that is the text "Infinity"."""
    frame = frame.rename(columns=str)
    labels = unit_labels(frame)
    if labels and "units" in frame.columns:
        raise DataError(
            "JSON records keep their units under 'units'. Rename your column of that name."
        )
    records = [
        dict(zip(frame.columns, row, strict=True)) | ({"units": labels} if labels else {})
        for row in _records(frame, "Infinity")
    ]
    return json.dumps(records, indent=2, allow_nan=False, default=str) + "\n"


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
        if not isinstance(value, str) and getattr(value, "tzinfo", None) is None:
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"
        text.quotePrefix = str(value).startswith(_FORMULA_STARTS)
        return text

    for row in [list(strip_units(frame).columns), *_records(frame, "inf")]:
        sheet.append([cell(value) for value in row])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
