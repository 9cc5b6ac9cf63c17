"""The cells under a header, on their way to becoming a frame.

Columns that look like numbers or dates, but name things, and would lose by being read so.

Columns of cells such as ``98623.8 kilogram``, which is how pandas writes a pint column.

Give each column of cells its type: numbers, dates, true or false, or text.
"""

import datetime
import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._frames.name_heuristics import (
    infer_calendar_part,
    is_amount_name,
    is_label_name,
    is_pass_name,
)
from .._frames.parse_dates import is_date, is_day_and_month, parse_dates, parse_split_year
from .._messages import DataError, format_list, warn
from .._numerics.arrays import Array
from .._units import Unit
from .._units.parse import strip_header_unit
from .cells import (
    AMBIGUOUS_MISSING_MARKERS,
    MISSING_MARKERS,
    SAMPLE_ROWS,
    SPREADSHEET_ERRORS,
    CellKind,
    DecimalMarkEvidence,
    FactorizedColumn,
    PercentCell,
    RawColumn,
    choose_decimal_mark,
    format_cell,
    infer_column_kind,
    infer_file_decimal_marks,
    is_empty_cell,
    is_number,
    parse_number,
)


@dataclass(frozen=True)
class Grid:
    """Named columns, and where in the file each row came from."""

    names: list[str]
    columns: list[RawColumn]
    missing_markers: frozenset[str]
    source_rows: Array | None = None  # each row's place among those read; None while all are kept
    units: Mapping[int, Unit] = field(default_factory=dict)  # that were written in the cells

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def drop_rows(self, rows: Array) -> Self:
        """Drop the rows that a mask marks."""
        if not rows.any():
            return self
        records = np.flatnonzero(~rows) if self.source_rows is None else self.source_rows[~rows]
        return replace(
            self, columns=[column[~rows] for column in self.columns], source_rows=records
        )

    @cached_property
    def kinds(self) -> list[CellKind]:
        """What most of each column's cells are."""
        return [infer_column_kind(column, self.missing_markers) for column in self.columns]

    @cached_property
    def key_positions(self) -> list[int]:
        """The columns that say which record a row is: its labels and its times."""
        keys: list[int] = []
        leading = True  # past the first column of amounts, text is a remark
        for i, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            if kind is CellKind.NUMBER:
                named = infer_calendar_part(name) or is_pass_name(name)
                # A result's `stock` is an amount, although a logbook's would name the stock.
                is_amount = i in self.units or f"{name}_low" in self.names
                label = is_label_name(name) and not is_amount
                key = named or label or (leading and self._is_counter_column(i))
                keys += [i] * bool(key)
                leading &= bool(key)
            elif kind is CellKind.DATE or (
                kind is CellKind.TEXT and (leading or is_label_name(name))
            ):
                keys.append(i)
        return keys

    @property
    def has_time_key(self) -> bool:
        """Whether its records have days, passes or other numbers to tell them apart."""
        return any(self.kinds[position] is not CellKind.TEXT for position in self.key_positions)

    def _is_counter_column(self, position: int) -> bool:
        """Tell whether a column counts as days and years do, and is not named as an amount."""
        if position in self.units or is_amount_name(self.names[position]):
            return False
        return self.steps_by_one(position)

    def steps_by_one(self, position: int) -> bool:
        """Tell whether a column mostly stands still or goes up by one."""
        head = self.parse_numbers(position, ".", SAMPLE_ROWS)
        steps = np.diff(head[~np.isnan(head)])
        return bool(len(steps) and np.isin(steps, (0, 1)).mean() >= 0.6)

    def parse_numbers(self, position: int, decimal: str, rows: int | None = None) -> Array:
        """Read a column's first `rows` with a decimal mark; NaN for what is no number."""
        column = self.columns[position]
        if not isinstance(column, FactorizedColumn):
            return column[:rows]
        column = column if rows is None else column[:rows]
        values = [
            c if isinstance(c, float) else parse_number(format_cell(c), decimal)
            for c in column.distinct
        ]
        return np.array(values, dtype=float)[column.codes]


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


_QUANTITY_PATTERN = re.compile(r"(-?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf)|nan) (.{1,200})")


def read_quantities(grid: Grid, keep_as_text: Collection[int]) -> Grid:
    """Replace each column of quantities with its numbers, and record its unit in the grid."""
    columns, found = list(grid.columns), {}
    for position, column in enumerate(grid.columns):
        if position in keep_as_text or not isinstance(column, FactorizedColumn):
            continue
        if parts := _split_numbers_and_unit(column, grid.names[position], grid.missing_markers):
            columns[position], found[position] = parts
    return replace(grid, columns=columns, units=found) if found else grid


def _split_numbers_and_unit(
    column: FactorizedColumn, name: str, missing: frozenset[str]
) -> tuple[Array, units.Unit] | None:
    """Split the cells, if every one has the same unit and is spelled exactly as pint prints it.

    The spelling is strict so that labels such as ``1 m`` and ``3 pots`` stay text.
    """
    numbers, unit_text = [], None
    for cell in column.distinct:
        if not isinstance(cell, str) or cell in SPREADSHEET_ERRORS.values():
            return None
        if cell == "" or cell.casefold() in missing:
            numbers.append("nan")
            continue
        match = _QUANTITY_PATTERN.fullmatch(cell)
        if match is None or unit_text not in (None, match[2]):
            return None
        # pint prints a float with its decimal point, whereas "2 year" may be an age class.
        if match[1].isdecimal() and not has_amount_name(name):
            return None
        numbers.append(match[1])
        unit_text = match[2]
    unit = None if unit_text is None else units.parse_full_unit_names(unit_text)
    return None if unit is None else (np.array(numbers, dtype=float)[column.codes], unit)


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
        return CellKind.TEXT if has_label_name(name) and column.joined_text.strip("\0") else kind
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
