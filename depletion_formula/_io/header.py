"""Find a table's header, and fill in labels that are written once for a block of rows.

A field sheet often has titles and notes above its header, and the header may take several rows:
species above pass numbers, or units below names. `find_header` reduces these to one name for each
column. Rows are numbered from 0, and a *text row* is a row without any number or date.

A site or a date is often written only on the first of its rows, with ditto marks, merged cells or
empty cells below it. `fill_dittos_and_merged` and `fill_block_labels` copy such labels down.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest

import numpy as np

from .._frames.name_heuristics import (
    infer_calendar_part,
    is_amount_name,
    is_effort_name,
    is_label_name,
    is_occasion_name,
    is_pass_name,
)
from .._messages import DataError, arg, format_list, warn
from .._numerics.arrays import Array, forward_fill_index
from .._units.parse import parse_header_multiplier, strip_brackets, strip_header_unit
from .cells import (
    SAMPLE_ROWS,
    CellKind,
    FactorizedColumn,
    MergedCell,
    RawColumn,
    Row,
    classify_cell,
    clean_cell,
    format_cell,
    is_empty_cell,
    is_number,
    is_rule_line,
    most_common_kind,
)
from .infer_types import Grid

# A description of a date format, such as dd/mm/yyyy, which may appear in a row of units.
_DATE_FORMAT_PATTERN = re.compile(
    r"[dmyhs]{1,4}([-/.: ][dmyhs]{1,4})+(?<=[dmyhs]{2})|yyyy", re.IGNORECASE
)
_DITTO_MARKS = frozenset(
    ['"', "''", "〃", "″", "”", "“", "„", ",,", "-''-", '-"-', "ditto", "Ditto"]
)


# Finding the header


def find_header(
    sample: Sequence[Row], header: int | None, missing: frozenset[str]
) -> tuple[list[str], int]:
    """Find the column names. By default they come from the fullest text row above the records.

    Parameters
    ----------
    sample : sequence of rows
        The first rows of the table.
    header : int, False or None
        The row of the header, False if there is no header, or None to detect it.
    missing : frozenset of str
        The texts that mark a missing value.

    Returns
    -------
    names : list of str
        The name of each column, or "" for a column without one.
    start : int
        The row at which the records start.
    """
    rows = [[clean_cell(cell) for cell in row] for row in sample]
    # A horizontal rule is neither a header nor the first record.
    rows = [[""] * len(row) if _is_drawn_line(row) else row for row in rows]
    kinds = [[classify_cell(cell, missing) for cell in row] for row in rows]
    filled = [{i for i, kind in enumerate(row) if kind is not CellKind.EMPTY} for row in kinds]
    if not any(filled):
        raise DataError("The file is empty. Check that it is the right file and that it was saved.")
    if header is False:
        used_columns = set().union(*filled)
        width = max(map(len, rows))
        return [f"column_{i + 1}" if i in used_columns else "" for i in range(width)], 0
    if header is None:
        return _detect_header(rows, kinds, filled)
    if header >= len(rows) or not filled[header]:
        raise DataError(f"{arg('header', header)} names an empty row. Rows are counted from 0.")
    return _clean_header_row(rows[header]), header + 1


def _detect_header(
    rows: Sequence[Row], kinds: list[list[CellKind]], filled: list[set[int]]
) -> tuple[list[str], int]:
    """Detect the header, given each cell's kind and the positions of each row's filled cells."""
    # Titles and notes fill few cells, so only rows over half the table's width are considered.
    nonempty_rows = [row for row, cells in enumerate(filled) if cells]
    width = sorted(len(filled[row]) for row in nonempty_rows)[-min(2, len(nonempty_rows))]
    wide_rows = [row for row in nonempty_rows if 2 * len(filled[row]) > width]
    text_rows = {
        row for row in nonempty_rows if not {CellKind.NUMBER, CellKind.DATE} & set(kinds[row])
    }
    data_rows = [row for row in wide_rows if row not in text_rows]
    kinds_by_column = zip_longest(*(kinds[row] for row in data_rows), fillvalue=CellKind.EMPTY)
    value_columns = [
        i
        for i, column in enumerate(kinds_by_column)
        if most_common_kind(column) in (CellKind.NUMBER, CellKind.DATE)
    ]

    def is_record(row: int) -> bool:
        cells = [kinds[row][i] for i in value_columns if i in filled[row]]
        return bool(cells) and CellKind.TEXT not in cells

    first_record = next((row for row in wide_rows if is_record(row)), None)
    # What looks like the first record may be pass numbers, under a row of species.
    if (
        first_record
        and (names := _join_numbered_header(rows[first_record - 1], rows[first_record]))
        and first_record - 1 in text_rows
    ):
        return names, first_record + 1

    rows_above = [row for row in wide_rows if first_record is None or row < first_record]
    candidates = [row for row in rows_above if row in text_rows] or rows_above
    candidates[1:] = [row for row in candidates[1:] if not _is_units_row(rows[row])]
    if first_record is None:
        header_row = max(candidates, key=lambda row: len(filled[row]))
        return _clean_header_row(rows[header_row]), header_row + 1
    if not candidates:
        if not _is_numbered_header(rows[first_record]):
            raise DataError(
                f"No header was found above the data. Give its row with {arg('header')}, counting "
                f"from 0, or give {arg('header', False)} if there is no header."
            )
        candidates = [first_record]
    labels = {(i, rows[row][i]) for row in data_rows for i in filled[row] if i not in value_columns}

    def is_text_record(row: int) -> bool:
        """Recognize a record such as "A, Jan, closed, closed" by its label or its repeated word."""
        words = [rows[row][i] for i in value_columns if i in filled[row]]
        has_label = any((i, rows[row][i]) in labels for i in filled[row])
        return has_label or (len(words) > 1 and len(set(words)) == 1 and 0 in filled[row])

    def score(row: int) -> tuple[float, ...]:
        """Rank a candidate for the header. Earlier criteria take precedence over later ones."""
        names = [_clean_header_cell(rows[row][i]) for i in filled[row]]
        n_familiar = sum(
            is_amount_name(name) or is_label_name(name) or bool(infer_calendar_part(name))
            for name in names
        )
        brevity = -int(_mean_words_per_cell(rows[row]) // 2)
        is_unique = not _has_duplicate_names(names)
        return len(names), not is_text_record(row), is_unique, brevity, n_familiar, row

    header_row = max(candidates, key=score)
    names = _clean_header_row(rows[header_row])
    above = _clean_header_row(rows[header_row - 1]) if header_row - 1 in text_rows else []
    if _has_duplicate_names(names) and above:
        names = _prefix_spanning_labels(above, names)

    # Text rows below the header may hold units, more names or descriptions of the columns.
    start = header_row + 1
    while start < first_record and start in text_rows:
        below = _clean_header_row(rows[start])
        if _is_units_row(below):
            names = _append_units(names, below)
        elif _has_duplicate_names(below) and (
            _has_duplicate_names(names) or not filled[start] <= filled[header_row]
        ):
            names = _prefix_spanning_labels(names, below)
        elif is_text_record(start) or len(filled[start]) == 1:
            break
        elif _mean_words_per_cell(below) >= 3 or (
            filled[start] >= filled[header_row] and not _has_duplicate_names(names)
        ):
            warn("dropped-description-row", text=", ".join(filter(None, below))[:60])
        else:
            names = [_join_header_cells(*pair) for pair in zip_longest(names, below, fillvalue="")]
        start += 1
    # A column without a name takes the label above it, unless that row is just a title.
    if sum(map(bool, above)) > 1:
        pairs = zip_longest(names, above[: len(names)], fillvalue="")
        names = [name or label for name, label in pairs]
    return _apply_spanning_units(above, names), start


def _append_units(names: Sequence[str], units_row: Sequence[str]) -> list[str]:
    """Add the units from a row of units to the names that have none, as in ``catch (kg)``."""
    return [
        f"{name} ({unit})"
        if name and _is_unit(unit) and strip_header_unit(name) == name
        else name or unit
        for name, unit in zip_longest(names, map(_strip_unit_brackets, units_row), fillvalue="")
    ]


def _apply_spanning_units(upper: Sequence[str], names: list[str]) -> list[str]:
    """Give the unit of an upper label, such as ``Catch (kg)``, to the amounts that it spans."""
    new_names = []
    unit = ""
    spanned: list[str] = []  # the later columns that have taken the current unit
    for position, (label, name) in enumerate(zip_longest(upper[: len(names)], names, fillvalue="")):
        if label:
            # A label in the first column is the title of the whole table.
            unit = label.removeprefix(str(strip_header_unit(label))) if position else ""
            spanned = []
        elif is_effort_name(name) or is_label_name(name) or infer_calendar_part(name):
            unit = ""
        lacks_unit = name and strip_brackets(name) == name and unit not in name
        new_names.append(name + unit if lacks_unit else name)
        if lacks_unit and unit and not label:
            spanned.append(repr(name))
    # No label follows the last one, so nothing shows how far its unit is meant to reach.
    if unit and spanned and (factor := parse_header_multiplier(f"x{unit}")) != 1:
        warn("spanning-unit", unit=unit.strip(), columns=format_list(spanned), factor=factor)
    return new_names


def _prefix_spanning_labels(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Put each label of the upper row, such as a species, before the repeated names it spans."""
    counts = Counter(lower)
    names = []
    label = ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        label = above or label
        if not below:
            prefix = above
        elif counts[below] > 1:
            prefix = label
        else:
            prefix = ""
        names.append(_join_header_cells(prefix, below))
    return names


def _join_numbered_header(upper: Row, lower: Row) -> list[str] | None:
    """Join labels to the runs of numbers below them, such as species to the passes 1, 2, 3.

    Returns None unless every run has at least two consecutive numbers and exactly one label.
    """
    pairs = list(zip_longest(_clean_header_row(upper), _clean_header_row(lower), fillvalue=""))
    runs: list[list[int]] = []  # the column positions of each run
    for position, (_, text) in enumerate(pairs):
        if text.isdecimal():
            is_adjacent = runs and runs[-1][-1] == position - 1
            if not (is_adjacent and int(pairs[position - 1][1]) + 1 == int(text)):
                runs.append([])
            runs[-1].append(position)
        elif is_number(text):
            return None
    if not runs:
        return None
    # A full row with a single run is a complete header, and the row above it is only a title.
    is_lower_full = all(text for _, text in pairs)
    if len(runs) == 1 and is_lower_full and not all(pairs[i][0] for i in runs[0]):
        return None
    names = [_join_header_cells(*pair) for pair in pairs]
    for run in runs:
        labels = {pairs[position][0] for position in run} - {""}
        if len(run) < 2 or len(labels) != 1:
            return None
        (label,) = labels
        for position in run:
            names[position] = _join_header_cells(label, pairs[position][1])
    return names


def _join_header_cells(upper: str, lower: str) -> str:
    return lower if upper == lower else f"{upper} {lower}".strip()


def _clean_header_row(row: Row) -> list[str]:
    return [_clean_header_cell(cell) for cell in row]


def _clean_header_cell(cell: object) -> str:
    return " ".join(format_cell(cell).split())


def _strip_unit_brackets(cell: object) -> str:
    """Remove the brackets around a unit, and any dash that stands for "no unit"."""
    return _clean_header_cell(cell).strip("()[]-–—")


def _has_duplicate_names(names: Sequence[str]) -> bool:
    return max(Counter(filter(None, names)).values(), default=0) > 1


def _mean_words_per_cell(row: Row) -> float:
    """Return the mean number of words in a row's filled cells, not counting units in brackets."""
    texts = [str(strip_brackets(text)) for text in _clean_header_row(row) if text]
    return sum(len(text.split()) for text in texts) / len(texts)


def _is_drawn_line(row: Row) -> bool:
    """Return whether a row is a horizontal rule. Short dashes alone may mean missing values."""
    cells = [cell for cell in row if cell != ""]
    return all(map(is_rule_line, cells)) and any(len(cell) > 2 for cell in cells)


def _is_unit(text: str) -> bool:
    header = f"x ({text})"
    return (
        bool(text)
        and not _DATE_FORMAT_PATTERN.fullmatch(text)
        and strip_header_unit(header) != header
    )


def _is_units_row(row: Row) -> bool:
    """Return whether at least half of a row is units and formats, such as kg and dd/mm/yyyy."""
    texts = [text for text in map(_strip_unit_brackets, row) if text]
    if not texts:
        return any(row)
    unit_texts = [text for text in texts if _DATE_FORMAT_PATTERN.fullmatch(text) or _is_unit(text)]
    # "day", "hours" and "traps" are units, but beside a familiar column name they are names too.
    has_column_name = any(
        infer_calendar_part(text) or is_amount_name(text)
        for text in texts
        if text not in unit_texts
    )
    return 2 * len(unit_texts) >= len(texts) and not has_column_name


def _is_numbered_header(row: Row) -> bool:
    """Return whether a row is a header such as ``site, 1, 2, 3``."""
    numbers = [int(text) for text in _clean_header_row(row) if text.isdecimal()]
    return 1 < len(numbers) < len(row) and all(b == a + 1 for a, b in pairwise(numbers))


# Filling labels down


def fill_dittos_and_merged(grid: Grid, label_positions: Collection[int]) -> Grid:
    """Fill the cells that the file itself marks as repeats: ditto marks and merged cells.

    A merged number is repeated only in the grid's keys and in `label_positions`. In other columns
    it counts once, because a catch that is merged over two days was not caught twice.
    """
    columns = list(grid.columns)
    merged_amounts = []
    for position, column in enumerate(grid.columns):
        if not isinstance(column, FactorizedColumn):
            continue
        gaps = column.isin(_DITTO_MARKS)
        if column.source_series is None and MergedCell() in column.distinct:
            if position in grid.key_positions or position in label_positions:
                gaps = gaps | (column.codes == column.distinct.index(MergedCell()))
            else:
                cells = ["" if cell == MergedCell() else cell for cell in column.distinct]
                column = FactorizedColumn.from_values([cells[code] for code in column.codes])
                columns[position] = column
                merged_amounts.append(grid.names[position])
        if gaps.any():
            columns[position] = _fill_down(column, gaps)
    if merged_amounts:
        warn(
            "merged-number",
            columns=format_list([repr(name) for name in merged_amounts]),
            option=arg("fill", merged_amounts),
        )
    has_changed = any(new is not old for new, old in zip(columns, grid.columns, strict=True))
    return replace(grid, columns=columns) if has_changed else grid


def fill_block_labels(grid: Grid, positions: Collection[int] | None) -> Grid:
    """Fill empty cells from above in the given columns, or in detected ones if None is given."""
    if positions is None:
        positions = _detect_block_labels(grid)
    if not positions:
        return grid
    columns = list(grid.columns)
    # A row that has nothing but a label is the heading of a block, and not a record.
    is_heading = np.all(
        [is_empty_cell(column) for i, column in enumerate(columns) if i not in positions], axis=0
    )
    for position in positions:
        columns[position] = _fill_down(columns[position], is_empty_cell(columns[position]))
    is_heading = np.broadcast_to(is_heading & (len(positions) < len(columns)), len(grid))
    return replace(grid, columns=columns).drop_rows(is_heading)


def _detect_block_labels(grid: Grid) -> list[int]:
    """Return the columns that clearly hold block labels, and warn about these and doubtful ones."""
    candidates = [i for i in grid.key_positions if _looks_like_block_labels(grid, i)]
    positions = [
        i
        for i in candidates
        if _is_named_leading_key(grid, i) or _counter_resets_at_labels(grid, i)
    ]
    if positions:
        warn("filled-labels", columns=format_list([repr(grid.names[i]) for i in positions]))
    if unfilled := [grid.names[i] for i in candidates if i not in positions]:
        warn("unfilled-labels", column=unfilled[0], option=arg("fill", unfilled))
    return positions


def _fill_down(column: RawColumn, gaps: Array) -> RawColumn:
    """Replace each cell where `gaps` is True with the nearest cell above that is not a gap."""
    column = column[forward_fill_index(~gaps)]
    is_integer = not isinstance(column, FactorizedColumn) and (column % 1 == 0).all()
    return column.astype(np.int64) if is_integer else column


def _looks_like_block_labels(grid: Grid, position: int) -> bool:
    """Return whether a column starts with a label, is often empty, and seldom repeats a label."""
    column = grid.columns[position]
    is_empty = is_empty_cell(column)[: 25 * SAMPLE_ROWS]
    if len(is_empty) < 3 or is_empty[0] or is_empty.mean() < 0.3:
        return False
    cells = (column.codes if isinstance(column, FactorizedColumn) else column)[: len(is_empty)]
    n_repeats = ((cells[1:] == cells[:-1]) & ~is_empty[1:]).sum()
    return bool(n_repeats <= 0.1 * (~is_empty).sum())


def _is_named_leading_key(grid: Grid, position: int) -> bool:
    """Return whether a column is among the leading keys and is named for a place or a time.

    Other labels, such as tag numbers, are often empty simply because there is no value.
    """
    name = grid.names[position]
    is_place_or_time = is_occasion_name(name) or is_pass_name(name) or infer_calendar_part(name)
    is_leading = grid.key_positions[: position + 1] == list(range(position + 1))
    return bool(is_place_or_time) and is_leading


def _counter_resets_at_labels(grid: Grid, position: int) -> bool:
    """Return whether a count of days or passes restarts, and only where this column has a label."""
    has_label = ~is_empty_cell(grid.columns[position])
    for other in grid.key_positions:
        if other != position and grid.kinds[other] is CellKind.NUMBER:
            counter = grid.parse_numbers(other, ".")
            rows = np.flatnonzero(~np.isnan(counter))
            restarts = np.diff(counter[rows]) < 0
            if restarts.any() and (np.diff(np.cumsum(has_label)[rows]) > 0)[restarts].all():
                return True
    return False
