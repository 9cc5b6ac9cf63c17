"""Columns that look like numbers or dates, but name things, and would lose by being read so."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from .._table.names import calendar_part, names_amounts, names_labels, names_passes
from .._table.time.calendar import is_day_and_month
from .cells import INITIALS, MISSING, Cells, Column, as_text
from .grid import Grid
from .numerals import to_number

_PADDED = re.compile(r"0\d+(\.\d+)?")
# Too long for a float; or a square of a chart, such as 37E5.
_CODE = re.compile(r"\d{16,}|\d\d+E\d+")
_SQUARE = re.compile(r"\d+E\d+|\d\de\d")  # a code if all of its column are like it
_RESPELLED = re.compile(r"\+.*|\d+[eE]\d+|\d+\.\d+0")


def is_label(name: str) -> bool:
    """Tell whether a column's name rules out amounts; a "stock" may be either."""
    return names_labels(name) and "stock" not in name.lower()


def is_amount(name: str) -> bool:
    """Tell whether a column's name rules out labels; an "area" without a unit may be either."""
    return names_amounts(name) and not name.lower().endswith("area")


def initials_in(column: Cells) -> set[str]:
    """Give the cells such as ND and NF, each of which may be a code or stand for no value."""
    return {c for c in column.distinct if isinstance(c, str) and c.casefold() in INITIALS}


def _may_be_numbered_codes(grid: Grid, position: int) -> bool:
    """Tell whether a column has only whole numbers and cells such as NA, and may hold labels."""
    column, name = grid.columns[position], grid.names[position]
    if not isinstance(column, Cells) or grid.missing is not MISSING:
        return False
    if is_amount(name) or calendar_part(name) or names_passes(name):
        return False
    initials = initials_in(column)
    others = [as_text(cell) for cell in column.distinct if cell not in initials]
    return bool(initials) and len(others) > 1 and all(text.isdecimal() for text in others)


def _repeats_every_value(column: Cells) -> bool:
    return bool(np.bincount(column.codes).min() > 1)


def is_coded_key(grid: Grid, position: int) -> bool:
    """Tell whether a column such as NA, 1, 2 is needed to tell the records apart.

    NA is then the code of a group. In any other column it is R's missing value.
    """
    if not _may_be_numbered_codes(grid, position):
        return False
    column = grid.columns[position]
    other_keys = {i: grid.columns[i] for i in grid.keys if i != position}
    if not other_keys:
        all_different = len(column.distinct) == len(column)
        is_regular = all_different or _repeats_every_value(column)
        return position == 0 and is_regular and grid.steps_by_one(position)
    keys = pd.DataFrame({i: c.codes if isinstance(c, Cells) else c for i, c in other_keys.items()})
    if not (_repeats_every_value(column) and keys.duplicated().any()):
        return False
    return not keys.assign(candidate=column.codes).duplicated().any()


def may_lose_codes(grid: Grid, position: int) -> bool:
    """Tell whether cells such as NA stand among numbers that repeat, as labels do."""
    column = grid.columns[position]
    if is_amount(grid.names[position]) or not (
        initials_in(column) and _repeats_every_value(column)
    ):
        return False
    is_among_keys = position <= max(grid.keys, default=0)
    return len(initials_in(column)) > 1 or (
        is_among_keys and _may_be_numbered_codes(grid, position)
    )


def is_code(column: Column, name: str, leading: bool) -> bool:
    """Tell whether a column holds names, though they look like numbers or blanks."""
    if not isinstance(column, Cells):
        return False
    texts = [cell for cell in column.distinct if isinstance(cell, str)]
    initials, filled = initials_in(column), set(column.distinct) - {""}
    if (initials and names_labels(name)) or column.distinct == ["NA"]:
        return True
    # A numbered column is a pass, which may well have been fished nowhere.
    if len(initials) > 1 and initials == filled and not (is_amount(name) or name[-1:].isdigit()):
        return True
    if is_amount(name):
        # 090 among numbers of other widths is what an unquoted 1,090 leaves behind.
        widths = {len(text) for text in texts if text.isdecimal()}
        return len(widths) > 1 and any(re.fullmatch(r"0\d\d", text) for text in texts)
    if any(_PADDED.fullmatch(text) or _CODE.fullmatch(text) for text in texts):
        return True
    if filled and all(_SQUARE.fullmatch(as_text(cell)) for cell in filled - initials or filled):
        return True
    if is_label(name) and any(map(_RESPELLED.fullmatch, texts)):
        return True
    dated = calendar_part(name) == "date"
    if dated and is_day_and_month([as_text(cell) for cell in column.distinct if cell != ""]):
        return True
    return _would_merge(column, surely=is_label(name) or leading)


def _would_merge(column: Cells, surely: bool) -> bool:
    """Tell whether two labels are one number, as sites 1.1 and 1.10 are.

    Measurements are typed both ways too, but do not come in blocks as labels do.
    """
    texts = [as_text(cell) for cell in column.distinct]
    if not any(text.endswith("0") and not text.isdecimal() for text in texts):
        return False
    spelled = {re.sub(r"[.,]0+$", "", text): code for code, text in enumerate(texts)}
    values = {code: to_number(text.replace(",", "."), ".") for text, code in spelled.items()}
    counts = Counter(value for value in values.values() if value is not None)
    twins = [code for code, value in values.items() if value is not None and counts[value] > 1]
    if not twins or surely:
        return bool(twins)
    rows = np.bincount(column.codes, minlength=len(texts))
    return bool((rows[twins] > 1).all() and np.mean(rows[column.codes] > 1) > 0.8)
