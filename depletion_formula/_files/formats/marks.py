"""What a workbook says of a sheet and calamine does not, whatever its format."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ..._errors import DataError

MAX_SHEET_CELLS = 50_000_000
MAX_SPARSE_CELLS = 1_000_000  # cells that a sheet may span, however few of them are filled

SHEET_SIZE_ADVICE = "Delete what is not the logbook, or save the sheet as CSV."

CellPosition = tuple[int, int]


@dataclass
class SpecialCells:
    """One sheet's cells of note, by row and column from 0."""

    percents: list[CellPosition] = field(default_factory=list)
    uncached_formulas: list[CellPosition] = field(
        default_factory=list
    )  # formulas that were never worked out
    errors: dict[CellPosition, str] = field(default_factory=dict)  # which calamine gives as blanks
    merged_ranges: list[tuple[CellPosition, CellPosition]] = field(
        default_factory=list
    )  # the first and last cells


def find_percent_styles(format_ids: Iterable[int], custom_formats: Mapping[int, str]) -> set[int]:
    """Return the positions of the cell styles that show a number as a percentage.

    `format_ids` has each style's number format. `custom_formats` has the code, such as
    ``0.0%``, of each format that the workbook defines for itself.
    """
    codes = {9: "0%", 10: "0.00%", **custom_formats}  # Excel's two built-in percentages
    return {
        position
        for position, format_id in enumerate(format_ids)
        # A % that is quoted, escaped or in brackets is only printed, and scales nothing.
        if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", codes.get(format_id, ""))
    }


def check_sheet_extent(rows: int, columns: int, filled: int) -> None:
    """Refuse a sheet that is too large, or that a stray cell makes so."""
    if rows * columns > min(max(MAX_SPARSE_CELLS, 20 * filled), MAX_SHEET_CELLS):
        raise DataError(
            f"A sheet reaches to {format_cell_address((rows - 1, columns - 1))}, over "
            f"{rows * columns:,} cells. {SHEET_SIZE_ADVICE}"
        )


def format_cell_address(place: CellPosition) -> str:
    """Name a cell as a spreadsheet does."""
    letters, column = "", place[1] + 1
    while column:
        column, rest = divmod(column - 1, 26)
        letters = chr(65 + rest) + letters
    return f"{letters}{place[0] + 1}"
