"""Find a table's header among the titles and notes above it.

Labels that are written once for a block of rows.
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
from .._messages import DataError, format_list, warn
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

_DATE_FORMAT_PATTERN = re.compile(
    r"[dmyhs]{1,4}([-/.: ][dmyhs]{1,4})+(?<=[dmyhs]{2})|yyyy", re.IGNORECASE
)

Header = tuple[list[str], int]  # the columns' names, and the row at which the data start


def find_header(sample: Sequence[Row], header: int | None, missing: frozenset[str]) -> Header:
    """Take the fullest row of words above the data, unless `header` names a row or none."""
    rows = [[clean_cell(cell) for cell in row] for row in sample]
    # A line drawn across the table is neither a header nor the first record.
    rows = [[""] * len(row) if _is_drawn_line(row) else row for row in rows]
    kinds = [[classify_cell(cell, missing) for cell in row] for row in rows]
    filled = [{i for i, kind in enumerate(row) if kind is not CellKind.EMPTY} for row in kinds]
    if not any(filled):
        raise DataError("The file is empty. Check that it is the right one, and was saved.")
    if header is False:
        used = set().union(*filled)
        return [f"column_{i + 1}" * (i in used) for i in range(max(map(len, rows)))], 0
    if header is not None:
        if header >= len(rows) or not filled[header]:
            raise DataError(f"header={header} names an empty row. Rows count from 0.")
        return [_clean_header_cell(cell) for cell in rows[header]], header + 1

    # Titles are few, so most of the rows speak for the table.
    occupied = [row for row, cells in enumerate(filled) if cells]
    widest = sorted(len(filled[row]) for row in occupied)[-min(2, len(occupied))]
    wide = [row for row in occupied if 2 * len(filled[row]) > widest]
    wordy = {row for row in occupied if not {CellKind.NUMBER, CellKind.DATE} & set(kinds[row])}
    data = [row for row in wide if row not in wordy]
    columns = zip_longest(*(kinds[row] for row in data), fillvalue=CellKind.EMPTY)
    usual = [most_common_kind(column) for column in columns]
    typed = [i for i, kind in enumerate(usual) if kind in (CellKind.NUMBER, CellKind.DATE)]

    def is_record(row: int) -> bool:
        cells = [kinds[row][i] for i in typed if i in filled[row]]
        return bool(cells) and CellKind.TEXT not in cells

    first = next((row for row in wide if is_record(row)), None)
    if (
        first
        and (names := _join_numbered_header(rows[first - 1], rows[first]))
        and first - 1 in wordy
    ):
        return names, first + 1
    above = [row for row in wide if first is None or row < first]
    titles = [row for row in above if row in wordy] or above
    if len(titles) > 1:
        titles = [row for row in titles if row == titles[0] or not _is_units_row(rows[row])]
    if first is None:
        chosen = max(titles, key=lambda row: len(filled[row]))
        return [_clean_header_cell(cell) for cell in rows[chosen]], chosen + 1
    if not titles:
        if not _is_numbered_header(rows[first]):
            raise DataError(
                "No header was found above the data. Name its row with header=, counting from "
                "0, or pass header=False if there is none."
            )
        titles = [first]
    labels = {(i, rows[row][i]) for row in data for i in filled[row] if i not in typed}

    def is_unfished(row: int) -> bool:
        """Tell a record such as "A, Jan, closed, closed" by its known label or its echo."""
        words = [rows[row][i] for i in typed if i in filled[row]]
        known = any((i, rows[row][i]) in labels for i in filled[row])
        return known or (len(words) > 1 and len(set(words)) == 1 and 0 in filled[row])

    def merit(row: int) -> tuple[float, ...]:
        names = [_clean_header_cell(rows[row][i]) for i in filled[row]]
        familiar = sum(
            is_amount_name(n) or is_label_name(n) or bool(infer_calendar_part(n)) for n in names
        )
        terse = -int(_mean_words_per_cell(rows[row]) // 2)
        return (
            len(names),
            not is_unfished(row),
            not _has_duplicate_names(names),
            terse,
            familiar,
            row,
        )

    chosen = max(titles, key=merit)
    names, start = [_clean_header_cell(cell) for cell in rows[chosen]], chosen + 1
    above_it = (
        [_clean_header_cell(cell) for cell in rows[chosen - 1]] if chosen - 1 in wordy else []
    )
    if _has_duplicate_names(names) and above_it:
        names = _prefix_spanning_labels(above_it, names)
    # A header may spill over: into units, descriptions or more names below, or labels above.
    while start < first and start in wordy:
        below = [_clean_header_cell(cell) for cell in rows[start]]
        if _is_units_row(below):
            pairs = zip_longest(names, map(_strip_unit_brackets, below), fillvalue="")
            names = [
                f"{a} ({b})" if a and _is_unit(b) and strip_header_unit(a) == a else a or b
                for a, b in pairs
            ]
        elif _has_duplicate_names(below) and (
            _has_duplicate_names(names) or not filled[start] <= filled[chosen]
        ):
            names = _prefix_spanning_labels(names, below)
        elif is_unfished(start) or len(filled[start]) == 1:
            break
        elif _mean_words_per_cell(below) >= 3 or (
            filled[start] >= filled[chosen] and not _has_duplicate_names(names)
        ):
            shown = ", ".join(filter(None, below))
            warn(
                f"Left out as a description of the columns: {shown[:60]!r}. If it is none, "
                "give header=."
            )
        else:
            names = [_join_header_cells(a, b) for a, b in zip_longest(names, below, fillvalue="")]
        start += 1
    if sum(map(bool, above_it)) > 1:
        names = [a or b for a, b in zip(names, [*above_it, *[""] * len(names)], strict=False)]
    return _apply_spanning_units(above_it, names), start


def _is_drawn_line(row: Row) -> bool:
    """Tell a drawn line from a row of short dashes, which may stand for units or values."""
    cells = [cell for cell in row if cell != ""]
    return all(map(is_rule_line, cells)) and any(len(cell) > 2 for cell in cells)


def _apply_spanning_units(upper: Sequence[str], names: list[str]) -> list[str]:
    """Give the unit of a label such as ``Catch (kg)`` to the amounts that it spans."""
    found, unit = [], ""
    assumed: list[str] = []  # the columns that the current unit has spread to
    for position, (above, name) in enumerate(zip_longest(upper[: len(names)], names, fillvalue="")):
        if above:  # one in the first column is a title
            unit = above.removeprefix(str(strip_header_unit(above))) if position else ""
            assumed = []
        elif is_effort_name(name) or is_label_name(name) or infer_calendar_part(name):
            unit = ""
        bare = name and strip_brackets(name) == name and unit not in name
        found.append(name + unit if bare else name)
        assumed += [repr(name)] * bool(bare and unit and not above)
    if unit and assumed and (factor := parse_header_multiplier(f"x{unit}")) != 1:
        warn(
            f"The unit {unit.strip()} in the row above the header was also given to "
            f"{format_list(assumed)}, which multiplies the numbers by {factor:,.12g}. If the unit does "
            "not reach that far, write each column's unit in its own header."
        )
    return found


def _has_duplicate_names(names: Sequence[str]) -> bool:
    return max(Counter(filter(None, names)).values(), default=0) > 1


def _mean_words_per_cell(row: Row) -> float:
    """Give the mean number of words in a cell, apart from any unit in brackets."""
    texts = [str(strip_brackets(text)) for text in map(_clean_header_cell, row) if text]
    return sum(len(text.split()) for text in texts) / len(texts)


def _join_header_cells(upper: str, lower: str) -> str:
    return lower if upper == lower else f"{upper} {lower}".strip()


def _prefix_spanning_labels(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Put each label, such as a species, before the repeated names that it spans."""
    counts, names, label = Counter(lower), [], ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        spanned = bool(below) and counts[below] > 1
        label = above or label
        names.append(_join_header_cells(label if spanned else "" if below else above, below))
    return names


def _join_numbered_header(upper: Row, lower: Row) -> list[str] | None:
    """Join labels to the runs of numbers beneath them, as species to passes 1, 2, 3."""
    pairs = list(
        zip_longest(map(_clean_header_cell, upper), map(_clean_header_cell, lower), fillvalue="")
    )
    runs: list[list[int]] = []
    for position, (_, text) in enumerate(pairs):
        if text.isdecimal():
            adjacent = runs and runs[-1][-1] == position - 1
            if not (adjacent and int(pairs[position - 1][1]) + 1 == int(text)):
                runs.append([])
            runs[-1].append(position)
        elif is_number(text):
            return None
    # One run in a whole row is a header by itself, under a title.
    if not runs or (
        len(runs) == 1 and all(b for _, b in pairs) and not all(pairs[i][0] for i in runs[0])
    ):
        return None
    names = [_join_header_cells(*pair) for pair in pairs]
    for run in runs:
        labels = {pairs[position][0] for position in run} - {""}
        if len(run) < 2 or len(labels) != 1:
            return None
        for position in run:
            names[position] = _join_header_cells(min(labels), pairs[position][1])
    return names


def _clean_header_cell(cell: object) -> str:
    return " ".join(format_cell(cell).split())


def _strip_unit_brackets(cell: object) -> str:
    """Take off the brackets, and the dash that stands for no unit."""
    return _clean_header_cell(cell).strip("()[]-–—")


def _is_unit(text: str) -> bool:
    header = f"x ({text})"
    return (
        bool(text)
        and not _DATE_FORMAT_PATTERN.fullmatch(text)
        and strip_header_unit(header) != header
    )


def _is_units_row(row: Row) -> bool:
    """Tell whether most of a row is units and formats, such as kg and dd/mm/yyyy."""
    texts = [text for text in map(_strip_unit_brackets, row) if text]
    known = [text for text in texts if _DATE_FORMAT_PATTERN.fullmatch(text) or _is_unit(text)]
    # "day", "hours" and "traps" are as often the names of columns.
    named = sum(
        bool(infer_calendar_part(text)) or is_amount_name(text)
        for text in texts
        if text not in known
    )
    return (2 * len(known) >= len(texts) and not named) if texts else any(row)


def _is_numbered_header(row: Row) -> bool:
    """Tell whether a row is a header such as ``site, 1, 2, 3``."""
    numbers = [int(text) for cell in row if (text := _clean_header_cell(cell)).isdecimal()]
    return 1 < len(numbers) < len(row) and all(b == a + 1 for a, b in pairwise(numbers))


_DITTO_MARKS = frozenset(
    ['"', "''", "〃", "″", "”", "“", "„", ",,", "-''-", '-"-', "ditto", "Ditto"]
)


def _fill_down(column: RawColumn, gaps: Array) -> RawColumn:
    """Give the rows marked the cell of the last row above that is not."""
    column = column[forward_fill_index(~gaps)]
    whole = not isinstance(column, FactorizedColumn) and (column % 1 == 0).all()
    return column.astype(np.int64) if whole else column


def fill_dittos_and_merged(grid: Grid, wanted: Collection[int]) -> Grid:
    """Fill the cells that the file itself says are as above: dittos, and merged labels."""
    columns, spanning = list(grid.columns), []
    for position, column in enumerate(grid.columns):
        if not isinstance(column, FactorizedColumn):
            continue
        gaps = column.isin(_DITTO_MARKS)
        if column.source_series is None and MergedCell() in column.distinct:
            if position in grid.key_positions or position in wanted:
                gaps = gaps | (column.codes == column.distinct.index(MergedCell()))
            else:  # a catch merged over two days was not caught twice
                cells = ["" if cell == MergedCell() else cell for cell in column.distinct]
                columns[position] = column = FactorizedColumn.from_values(
                    [cells[code] for code in column.codes]
                )
                spanning.append(grid.names[position])
        if gaps.any():
            columns[position] = _fill_down(column, gaps)
    if spanning:
        warn(
            f"A number merged over several rows of {format_list([repr(n) for n in spanning])} stands "
            f"in the first alone. If it holds for each, pass fill={spanning!r}."
        )
    changed = any(new is not old for new, old in zip(columns, grid.columns, strict=True))
    return replace(grid, columns=columns) if changed else grid


def fill_block_labels(grid: Grid, wanted: Collection[int] | None) -> Grid:
    """Fill down the columns `wanted`, or else those that look like labels of blocks."""
    if wanted is None:
        likely = [
            position for position in grid.key_positions if _looks_like_block_labels(grid, position)
        ]
        wanted = [
            i
            for i in likely
            if _is_named_leading_key(grid, i) or _counter_resets_at_labels(grid, i)
        ]
        if wanted:
            warn(
                f"Blanks in {format_list([repr(grid.names[i]) for i in wanted])} were filled from "
                "above, as a label written once for its block. Name the columns to fill in "
                "fill=, or none with fill=False."
            )
        if others := [grid.names[position] for position in likely if position not in wanted]:
            warn(
                f"{others[0]!r} may be a label that is written once for its block. If so, pass "
                f"fill={others!r}; if its blanks are blanks, fill=False."
            )
    if not wanted:
        return grid
    columns = list(grid.columns)
    # A label on a row of its own heads the block, and is no record.
    heads = np.all([is_empty_cell(c) for i, c in enumerate(columns) if i not in wanted], axis=0)
    for position in wanted:
        columns[position] = _fill_down(columns[position], is_empty_cell(columns[position]))
    heads = np.broadcast_to(heads & (len(wanted) < len(columns)), len(grid))
    return replace(grid, columns=columns).drop_rows(heads)


def _looks_like_block_labels(grid: Grid, position: int) -> bool:
    """Tell whether a column starts with a label, is often blank, and seldom repeats one."""
    column = grid.columns[position]
    blank = is_empty_cell(column)[: 25 * SAMPLE_ROWS]
    if len(blank) < 3 or blank[0] or blank.mean() < 0.3:
        return False
    cells = (column.codes if isinstance(column, FactorizedColumn) else column)[: len(blank)]
    return bool(((cells[1:] == cells[:-1]) & ~blank[1:]).sum() <= 0.1 * (~blank).sum())


def _is_named_leading_key(grid: Grid, position: int) -> bool:
    """Tell whether a leading column is named for where or when; a tag is often just absent."""
    name = grid.names[position]
    named = is_occasion_name(name) or is_pass_name(name) or infer_calendar_part(name)
    return bool(named) and grid.key_positions[: position + 1] == list(range(position + 1))


def _counter_resets_at_labels(grid: Grid, position: int) -> bool:
    """Tell whether some count of days or passes goes back just where the labels stand."""
    labelled = ~is_empty_cell(grid.columns[position])
    for other in grid.key_positions:
        if other != position and grid.kinds[other] is CellKind.NUMBER:
            clock = grid.parse_numbers(other, ".")
            known = np.flatnonzero(~np.isnan(clock))
            back = np.diff(clock[known]) < 0
            if back.any() and (np.diff(np.cumsum(labelled)[known]) > 0)[back].all():
                return True
    return False
