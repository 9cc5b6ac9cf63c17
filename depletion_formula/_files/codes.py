"""Columns that look like numbers or dates, but name things, and would lose by being read so."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from .._table.names import infer_calendar_part, is_amount_name, is_label_name, is_pass_name
from .._table.time.calendar import is_day_and_month
from .cells import (
    AMBIGUOUS_MISSING_MARKERS,
    MISSING_MARKERS,
    FactorizedColumn,
    RawColumn,
    format_cell,
)
from .grid import Grid
from .numerals import parse_number

_ZERO_PADDED_PATTERN = re.compile(r"0\d+(\.\d+)?")
# Too long for a float; or a square of a chart, such as 37E5.
_CODE_PATTERN = re.compile(r"\d{16,}|\d\d+E\d+")
_GRID_SQUARE_PATTERN = re.compile(r"\d+E\d+|\d\de\d")  # a code if all of its column are like it
_NONCANONICAL_PATTERN = re.compile(r"\+.*|\d+[eE]\d+|\d+\.\d+0")


def has_label_name(name: str) -> bool:
    """Tell whether a column's name rules out amounts; a "stock" may be either."""
    return is_label_name(name) and "stock" not in name.lower()


def has_amount_name(name: str) -> bool:
    """Tell whether a column's name rules out labels; an "area" without a unit may be either."""
    return is_amount_name(name) and not name.lower().endswith("area")


def find_ambiguous_markers(column: FactorizedColumn) -> set[str]:
    """Give the cells such as ND and NF, each of which may be a code or stand for no value."""
    return {
        c
        for c in column.distinct
        if isinstance(c, str) and c.casefold() in AMBIGUOUS_MISSING_MARKERS
    }


def _may_be_numbered_codes(grid: Grid, position: int) -> bool:
    """Tell whether a column has only whole numbers and cells such as NA, and may hold labels."""
    column, name = grid.columns[position], grid.names[position]
    if not isinstance(column, FactorizedColumn) or grid.missing_markers is not MISSING_MARKERS:
        return False
    if has_amount_name(name) or infer_calendar_part(name) or is_pass_name(name):
        return False
    initials = find_ambiguous_markers(column)
    others = [format_cell(cell) for cell in column.distinct if cell not in initials]
    return bool(initials) and len(others) > 1 and all(text.isdecimal() for text in others)


def _repeats_every_value(column: FactorizedColumn) -> bool:
    return bool(np.bincount(column.codes).min() > 1)


def is_coded_key(grid: Grid, position: int) -> bool:
    """Tell whether a column such as NA, 1, 2 is needed to tell the records apart.

    NA is then the code of a group. In any other column it is R's missing value.
    """
    if not _may_be_numbered_codes(grid, position):
        return False
    column = grid.columns[position]
    other_keys = {i: grid.columns[i] for i in grid.key_positions if i != position}
    if not other_keys:
        all_different = len(column.distinct) == len(column)
        is_regular = all_different or _repeats_every_value(column)
        return position == 0 and is_regular and grid.steps_by_one(position)
    keys = pd.DataFrame(
        {i: c.codes if isinstance(c, FactorizedColumn) else c for i, c in other_keys.items()}
    )
    if not (_repeats_every_value(column) and keys.duplicated().any()):
        return False
    return not keys.assign(candidate=column.codes).duplicated().any()


def may_lose_codes(grid: Grid, position: int) -> bool:
    """Tell whether cells such as NA stand among numbers that repeat, as labels do."""
    column = grid.columns[position]
    if has_amount_name(grid.names[position]) or not (
        find_ambiguous_markers(column) and _repeats_every_value(column)
    ):
        return False
    is_among_keys = position <= max(grid.key_positions, default=0)
    return len(find_ambiguous_markers(column)) > 1 or (
        is_among_keys and _may_be_numbered_codes(grid, position)
    )


def is_code_column(column: RawColumn, name: str, leading: bool) -> bool:
    """Tell whether a column holds names, though they look like numbers or blanks."""
    if not isinstance(column, FactorizedColumn):
        return False
    texts = [cell for cell in column.distinct if isinstance(cell, str)]
    initials, filled = find_ambiguous_markers(column), set(column.distinct) - {""}
    if (initials and is_label_name(name)) or column.distinct == ["NA"]:
        return True
    # A numbered column is a pass, which may well have been fished nowhere.
    if (
        len(initials) > 1
        and initials == filled
        and not (has_amount_name(name) or name[-1:].isdigit())
    ):
        return True
    if has_amount_name(name):
        # 090 among numbers of other widths is what an unquoted 1,090 leaves behind.
        widths = {len(text) for text in texts if text.isdecimal()}
        return len(widths) > 1 and any(re.fullmatch(r"0\d\d", text) for text in texts)
    if any(_ZERO_PADDED_PATTERN.fullmatch(text) or _CODE_PATTERN.fullmatch(text) for text in texts):
        return True
    if filled and all(
        _GRID_SQUARE_PATTERN.fullmatch(format_cell(cell)) for cell in filled - initials or filled
    ):
        return True
    if has_label_name(name) and any(map(_NONCANONICAL_PATTERN.fullmatch, texts)):
        return True
    dated = infer_calendar_part(name) == "date"
    if dated and is_day_and_month([format_cell(cell) for cell in column.distinct if cell != ""]):
        return True
    return _labels_collide_as_numbers(column, surely=has_label_name(name) or leading)


def _labels_collide_as_numbers(column: FactorizedColumn, surely: bool) -> bool:
    """Tell whether two labels are one number, as sites 1.1 and 1.10 are.

    Measurements are typed both ways too, but do not come in blocks as labels do.
    """
    texts = [format_cell(cell) for cell in column.distinct]
    if not any(text.endswith("0") and not text.isdecimal() for text in texts):
        return False
    spelled = {re.sub(r"[.,]0+$", "", text): code for code, text in enumerate(texts)}
    values = {code: parse_number(text.replace(",", "."), ".") for text, code in spelled.items()}
    counts = Counter(value for value in values.values() if value is not None)
    twins = [code for code, value in values.items() if value is not None and counts[value] > 1]
    if not twins or surely:
        return bool(twins)
    rows = np.bincount(column.codes, minlength=len(texts))
    return bool((rows[twins] > 1).all() and np.mean(rows[column.codes] > 1) > 0.8)
