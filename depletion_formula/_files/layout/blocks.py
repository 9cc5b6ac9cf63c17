"""Labels that are written once for a block of rows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._errors import format_list, warn
from ..._numerics.arrays import Array, forward_fill_index
from ..._table import names as naming
from ..cells import SAMPLE_ROWS, CellKind, FactorizedColumn, MergedCell, RawColumn, is_empty_cell
from ..grid import Grid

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
    named = (
        naming.is_occasion_name(name)
        or naming.is_pass_name(name)
        or naming.infer_calendar_part(name)
    )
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
