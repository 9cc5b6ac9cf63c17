"""Find the rows of a table that are not records: totals, footnotes and blanks."""

import re

import numpy as np

from ..._errors import format_count, format_list, warn
from ..._numerics.arrays import Array
from ..._table.names import is_label_name
from ..cells import (
    MISSING_MARKERS,
    CellKind,
    FactorizedColumn,
    classify_cell,
    format_cell,
    get_cell,
    is_empty_cell,
    is_rule_line,
    may_contain,
)
from ..codes import find_ambiguous_markers, is_coded_key
from ..grid import Grid
from .subtotals import TotalRowHints, find_total_rows, parse_amount_columns

# Words for a total: those that may come with others, and those that stand alone.
_TOTAL_WORDS = ("total", "totaux", "totaal", "summe", "gesamt", "итого", "合計")
_MEAN_WORDS = ("all", "overall", "mean", "average")
_STANDALONE_TOTAL_WORDS = ("sum", "suma", "summa", "soma", "somme", *_MEAN_WORDS)
_TOTAL_WORD_STEMS = {word[:4] for word in _TOTAL_WORDS} | {
    f"\0{word[:3]}" for word in _STANDALONE_TOTAL_WORDS
}
_TOTAL_WORD_REGEX = f"(?:sub|grand)?[- ]?(?:{'|'.join(_TOTAL_WORDS)})[set]?"
_TOTAL_LABEL_PATTERN = re.compile(
    rf"(?:{_TOTAL_WORD_REGEX}\b.{{0,25}}|.{{1,40}} {_TOTAL_WORD_REGEX}|{'|'.join(_STANDALONE_TOTAL_WORDS)})\W*",
    re.I,
)
_BARE_TOTAL_PATTERN = re.compile(
    rf"(?:{_TOTAL_WORD_REGEX}|{'|'.join(_STANDALONE_TOTAL_WORDS)})\W*", re.I
)
_FOOTNOTE_PATTERN = re.compile(r"[*†‡#¹²³]|\(?(?:source|note|remark)s?\b|.*: ", re.I)


def drop_blank_rows(grid: Grid) -> Grid:
    """Drop empty rows, lines drawn across the table, and the header where it is repeated."""
    blank, repeated = np.ones((2, len(grid)), dtype=bool)
    for column, name in zip(grid.columns, grid.names, strict=True):
        if blank.any():
            blank &= is_empty_cell(column)
        if repeated.any():
            repeated &= isinstance(column, FactorizedColumn) and column.isin({name})
    grid = grid.drop_rows(blank | repeated)
    return grid.drop_rows(_find_rule_lines(grid))


def _find_rule_lines(grid: Grid) -> Array:
    """Mark the rows that hold only dashes or the like, unless they are records without values."""
    candidates = np.ones(len(grid), dtype=bool)
    # Columns of numbers come first, since they rule out most rows at once.
    for column in sorted(grid.columns, key=lambda column: isinstance(column, FactorizedColumn)):
        if not candidates.any():
            break
        if not isinstance(column, FactorizedColumn):
            candidates &= is_empty_cell(column)
            continue
        codes = np.unique(column.codes[candidates]).tolist()
        drawn = [c for c in codes if column.distinct[c] == "" or is_rule_line(column.distinct[c])]
        candidates &= np.isin(column.codes, drawn) if drawn else False
    for row in np.flatnonzero(candidates).tolist():
        cells = [format_cell(get_cell(column, row)) for column in grid.columns]
        if all(
            cell == "" or cell in MISSING_MARKERS or cell in grid.missing_markers for cell in cells
        ):
            # Short dashes also stand for missing values. Without a label or a time, the order of
            # the rows is that of the passes, so a pass with an unknown catch must keep its place.
            is_full = all(cell for cell, name in zip(cells, grid.names, strict=True) if name)
            # A later row with a blank label may belong to the label above it. The first cannot.
            lacks_key = bool(grid.key_positions) and (is_full or row == 0)
            candidates[row] = lacks_key or (is_full and row == 0 and "---" in cells)
    return candidates


def drop_footer_rows(grid: Grid, footer: int | None) -> Grid:
    """Drop the last `footer` rows, or else the totals and footnotes, with a warning."""
    size = len(grid)
    if footer is not None or not size:
        return grid.drop_rows(np.arange(size) >= size - (footer or 0))
    nameless, unlabelled = _find_rows_missing_keys(grid)
    worded, extra, stale = _find_total_word_rows(grid, nameless | unlabelled)
    last = size - 1
    while last > 0 and (extra[last] or _is_footnote(grid, last)):
        extra[last] = True
        last -= 1
    totals, doubtful = find_total_rows(grid, TotalRowHints(worded, nameless, unlabelled), extra)
    if (extra := extra | totals).any():
        warn(
            f"Left out as totals or footnotes: {_describe_rows(grid, extra)}. To keep every row pass "
            "footer=0; to drop just the last n, footer=n."
        )
    if (doubtful := (doubtful | stale) & ~extra).any():
        warn(
            f"Kept, though it looks like a total or a mean: {_describe_rows(grid, doubtful)}. Delete it "
            "if it is a total, or pass footer=0 if it is a record."
        )
    return grid.drop_rows(extra)


def _describe_rows(grid: Grid, marked: Array) -> str:
    rows = np.flatnonzero(marked)
    texts = [" ".join(format_cell(get_cell(c, row)) for c in grid.columns) for row in rows[:3]]
    shown = format_list([repr(" ".join(text.split())[:40]) for text in texts], len(rows))
    return f"{format_count(len(rows), 'row')}, {shown}"


def _find_rows_missing_keys(grid: Grid) -> tuple[Array, Array]:
    """Mark the rows that are nameless, and those that lack a label, as `TotalRowHints` has them."""
    timeless, unlabelled, named = np.zeros((3, len(grid)), dtype=bool)
    bare = np.full(len(grid), bool(grid.key_positions) and not grid.has_time_key)
    for position in grid.key_positions:
        column, text = grid.columns[position], grid.kinds[position] is CellKind.TEXT
        lacking = is_empty_cell(column)
        if isinstance(column, FactorizedColumn) and not text:
            words = set(re.findall(r"\0([^\d\0]*)(?=\0)", column.joined_text))
            coded = is_label_name(grid.names[position]) or is_coded_key(grid, position)
            codes = find_ambiguous_markers(column) if coded else set()
            lacking = column.isin(words - codes)
        if np.count_nonzero(lacking) > 0.4 * len(grid):  # blanks are the rule here
            bare[:] = False
        elif text:
            unlabelled |= lacking
            bare &= lacking
            if len(column.distinct) > 0.8 * len(grid):  # each record's own name
                named |= ~lacking
        else:
            timeless |= lacking
    return timeless | bare, unlabelled & ~named


def _find_total_labels(column: FactorizedColumn) -> set[str]:
    everything = column.joined_text.lower()
    if not any(may_contain(everything, word) and word in everything for word in _TOTAL_WORD_STEMS):
        return set()
    return {
        cell
        for cell in column.distinct
        if isinstance(cell, str) and _TOTAL_LABEL_PATTERN.fullmatch(cell)
    }


def _find_total_word_rows(grid: Grid, nameless: Array) -> tuple[Array, Array, Array]:
    """Mark the rows with a word for a total, those that are no records, and those in doubt.

    A complete record stays unless it adds up, since a bank may be called "Total Bay".
    """
    worded, sure, alone = np.zeros((3, len(grid)), dtype=bool)
    for position, column in enumerate(grid.columns):
        if not isinstance(column, FactorizedColumn) or not (labels := _find_total_labels(column)):
            continue
        rows = column.isin(labels)
        if grid.kinds[position] is not CellKind.TEXT:
            sure |= rows
        elif position in grid.key_positions:
            worded |= rows
            sure |= rows & nameless
            if not grid.has_time_key:  # a row a site, where a mean looks as whole as any
                once = np.bincount(column.codes)[column.codes] == 1
                alone |= once & column.isin(set(filter(_BARE_TOTAL_PATTERN.fullmatch, labels)))
        else:
            sure |= rows & nameless & is_empty_cell(grid.columns[0])
    stale = np.zeros_like(alone)
    for row in np.flatnonzero(alone & ~sure).tolist():
        sure[row], stale[row] = _compare_to_sum_or_mean(grid, row, ~(alone | sure))
    return worded, sure, stale


def _compare_to_sum_or_mean(grid: Grid, row: int, records: Array) -> tuple[bool, bool]:
    """Tell whether a row is mostly the records' sum or mean, and whether it may once have been."""
    sums, means, larger = [], [], []
    for readings in parse_amount_columns(grid):
        pairs = [(v[row], v[records & np.isfinite(v)]) for v in readings if v[row] > 0]
        if pairs := [(cell, others) for cell, others in pairs if len(others)]:
            sums.append(any(_rounds_to(others.sum(), cell) for cell, others in pairs))
            means.append(any(_rounds_to(others.mean(), cell) for cell, others in pairs))
            larger.append(any(cell > others.max() for cell, others in pairs))
    said = {
        format_cell(get_cell(grid.columns[i], row)).lower().strip(" :.") for i in grid.key_positions
    }
    averaged = not said.isdisjoint(_MEAN_WORDS)
    agreed = max(sum(sums), averaged * sum(means))
    return 2 * agreed > len(sums), averaged or any(larger) or any("total" in s for s in said)


def _rounds_to(value: float, written: float) -> bool:
    places = len(np.format_float_positional(written).partition(".")[2])
    return bool(abs(value - written) <= 0.5 * 10.0**-places + 1e-9 * written)


def _is_footnote(grid: Grid, row: int) -> bool:
    columns, usual, missing = grid.columns, grid.kinds, grid.missing_markers
    cells = [get_cell(column, row) for column in columns]
    typed = [
        (c, kind)
        for c, kind in zip(cells, usual, strict=True)
        if kind in (CellKind.NUMBER, CellKind.DATE)
    ]
    values = sum(classify_cell(cell, missing) in (kind, CellKind.MISSING) for cell, kind in typed)
    lead = next(cell for cell in cells if cell != "")
    if values == len(typed) or classify_cell(lead, missing) is not CellKind.TEXT:
        return False
    column = columns[cells.index(lead)]
    if np.count_nonzero(column.codes == column.codes[row]) > 1:
        return False  # the name of a bank, on a row that is incomplete
    # A comma in a note can push a year into a column of numbers.
    return (
        values == 0
        or bool(_FOOTNOTE_PATTERN.match(lead))
        or (values == 1 and len(lead.split()) > 2)
    )
