"""Find the rows of a table that are not records: totals, footnotes and blanks."""

import re

import numpy as np

from ..._errors import counted, listing, warn
from ..._numerics.arrays import Array
from ..._table.names import names_labels
from ..cells import MISSING, Cells, Kind, as_text, cell_at, is_blank, is_rule, kind_of, may_hold
from ..codes import initials_in, is_coded_key
from ..grid import Grid
from .subtotals import Signs, amounts_of, find_totals

# Words for a total: those that may come with others, and those that stand alone.
_LONG = ("total", "totaux", "totaal", "summe", "gesamt", "итого", "合計")
_MEANS = ("all", "overall", "mean", "average")
_SHORT = ("sum", "suma", "summa", "soma", "somme", *_MEANS)
_STEMS = {word[:4] for word in _LONG} | {f"\0{word[:3]}" for word in _SHORT}
_WORD = f"(?:sub|grand)?[- ]?(?:{'|'.join(_LONG)})[set]?"
_TOTAL = re.compile(rf"(?:{_WORD}\b.{{0,25}}|.{{1,40}} {_WORD}|{'|'.join(_SHORT)})\W*", re.I)
_ALONE = re.compile(rf"(?:{_WORD}|{'|'.join(_SHORT)})\W*", re.I)
_NOTE = re.compile(r"[*†‡#¹²³]|\(?(?:source|note|remark)s?\b|.*: ", re.I)


def drop_blank_rows(grid: Grid) -> Grid:
    """Drop empty rows, lines drawn across the table, and the header where it is repeated."""
    blank, repeated = np.ones((2, len(grid)), dtype=bool)
    for column, name in zip(grid.columns, grid.names, strict=True):
        if blank.any():
            blank &= is_blank(column)
        if repeated.any():
            repeated &= isinstance(column, Cells) and column.holding({name})
    grid = grid.without(blank | repeated)
    return grid.without(_ruled_rows(grid))


def _ruled_rows(grid: Grid) -> Array:
    """Mark the rows that hold only dashes or the like, unless they are records without values."""
    candidates = np.ones(len(grid), dtype=bool)
    # Columns of numbers come first, since they rule out most rows at once.
    for column in sorted(grid.columns, key=lambda column: isinstance(column, Cells)):
        if not candidates.any():
            break
        if not isinstance(column, Cells):
            candidates &= is_blank(column)
            continue
        codes = np.unique(column.codes[candidates]).tolist()
        drawn = [c for c in codes if column.distinct[c] == "" or is_rule(column.distinct[c])]
        candidates &= np.isin(column.codes, drawn) if drawn else False
    for row in np.flatnonzero(candidates).tolist():
        cells = [as_text(cell_at(column, row)) for column in grid.columns]
        if all(cell == "" or cell in MISSING or cell in grid.missing for cell in cells):
            # Short dashes also stand for missing values. Without a label or a time, the order of
            # the rows is that of the passes, so a pass with an unknown catch must keep its place.
            is_full = all(cell for cell, name in zip(cells, grid.names, strict=True) if name)
            # A later row with a blank label may belong to the label above it. The first cannot.
            lacks_key = bool(grid.keys) and (is_full or row == 0)
            candidates[row] = lacks_key or (is_full and row == 0 and "---" in cells)
    return candidates


def drop_footing(grid: Grid, footer: int | None) -> Grid:
    """Drop the last `footer` rows, or else the totals and footnotes, with a warning."""
    size = len(grid)
    if footer is not None or not size:
        return grid.without(np.arange(size) >= size - (footer or 0))
    nameless, unlabelled = _lacking(grid)
    worded, extra, stale = _worded(grid, nameless | unlabelled)
    last = size - 1
    while last > 0 and (extra[last] or _is_note(grid, last)):
        extra[last] = True
        last -= 1
    totals, doubtful = find_totals(grid, Signs(worded, nameless, unlabelled), extra)
    if (extra := extra | totals).any():
        warn(
            f"Left out as totals or footnotes: {_shown(grid, extra)}. To keep every row pass "
            "footer=0; to drop just the last n, footer=n."
        )
    if (doubtful := (doubtful | stale) & ~extra).any():
        warn(
            f"Kept, though it looks like a total or a mean: {_shown(grid, doubtful)}. Delete it "
            "if it is a total, or pass footer=0 if it is a record."
        )
    return grid.without(extra)


def _shown(grid: Grid, marked: Array) -> str:
    rows = np.flatnonzero(marked)
    texts = [" ".join(as_text(cell_at(c, row)) for c in grid.columns) for row in rows[:3]]
    shown = listing([repr(" ".join(text.split())[:40]) for text in texts], len(rows))
    return f"{counted(len(rows), 'row')}, {shown}"


def _lacking(grid: Grid) -> tuple[Array, Array]:
    """Mark the rows that are nameless, and those that lack a label, as `Signs` has them."""
    timeless, unlabelled, named = np.zeros((3, len(grid)), dtype=bool)
    bare = np.full(len(grid), bool(grid.keys) and not grid.timed)
    for position in grid.keys:
        column, text = grid.columns[position], grid.kinds[position] is Kind.TEXT
        lacking = is_blank(column)
        if isinstance(column, Cells) and not text:
            words = set(re.findall(r"\0([^\d\0]*)(?=\0)", column.joined))
            coded = names_labels(grid.names[position]) or is_coded_key(grid, position)
            codes = initials_in(column) if coded else set()
            lacking = column.holding(words - codes)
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


def _total_labels(column: Cells) -> set[str]:
    everything = column.joined.lower()
    if not any(may_hold(everything, word) and word in everything for word in _STEMS):
        return set()
    return {cell for cell in column.distinct if isinstance(cell, str) and _TOTAL.fullmatch(cell)}


def _worded(grid: Grid, nameless: Array) -> tuple[Array, Array, Array]:
    """Mark the rows with a word for a total, those that are no records, and those in doubt.

    A complete record stays unless it adds up, since a bank may be called "Total Bay".
    """
    worded, sure, alone = np.zeros((3, len(grid)), dtype=bool)
    for position, column in enumerate(grid.columns):
        if not isinstance(column, Cells) or not (labels := _total_labels(column)):
            continue
        rows = column.holding(labels)
        if grid.kinds[position] is not Kind.TEXT:
            sure |= rows
        elif position in grid.keys:
            worded |= rows
            sure |= rows & nameless
            if not grid.timed:  # a row a site, where a mean looks as whole as any
                once = np.bincount(column.codes)[column.codes] == 1
                alone |= once & column.holding(set(filter(_ALONE.fullmatch, labels)))
        else:
            sure |= rows & nameless & is_blank(grid.columns[0])
    stale = np.zeros_like(alone)
    for row in np.flatnonzero(alone & ~sure).tolist():
        sure[row], stale[row] = _summarises(grid, row, ~(alone | sure))
    return worded, sure, stale


def _summarises(grid: Grid, row: int, records: Array) -> tuple[bool, bool]:
    """Tell whether a row is mostly the records' sum or mean, and whether it may once have been."""
    sums, means, larger = [], [], []
    for readings in amounts_of(grid):
        pairs = [(v[row], v[records & np.isfinite(v)]) for v in readings if v[row] > 0]
        if pairs := [(cell, others) for cell, others in pairs if len(others)]:
            sums.append(any(_rounds_to(others.sum(), cell) for cell, others in pairs))
            means.append(any(_rounds_to(others.mean(), cell) for cell, others in pairs))
            larger.append(any(cell > others.max() for cell, others in pairs))
    said = {as_text(cell_at(grid.columns[i], row)).lower().strip(" :.") for i in grid.keys}
    averaged = not said.isdisjoint(_MEANS)
    agreed = max(sum(sums), averaged * sum(means))
    return 2 * agreed > len(sums), averaged or any(larger) or any("total" in s for s in said)


def _rounds_to(value: float, written: float) -> bool:
    places = len(np.format_float_positional(written).partition(".")[2])
    return bool(abs(value - written) <= 0.5 * 10.0**-places + 1e-9 * written)


def _is_note(grid: Grid, row: int) -> bool:
    columns, usual, missing = grid.columns, grid.kinds, grid.missing
    cells = [cell_at(column, row) for column in columns]
    typed = [
        (c, kind) for c, kind in zip(cells, usual, strict=True) if kind in (Kind.NUMBER, Kind.DATE)
    ]
    values = sum(kind_of(cell, missing) in (kind, Kind.MISSING) for cell, kind in typed)
    lead = next(cell for cell in cells if cell != "")
    if values == len(typed) or kind_of(lead, missing) is not Kind.TEXT:
        return False
    column = columns[cells.index(lead)]
    if np.count_nonzero(column.codes == column.codes[row]) > 1:
        return False  # the name of a bank, on a row that is incomplete
    # A comma in a note can push a year into a column of numbers.
    return values == 0 or bool(_NOTE.match(lead)) or (values == 1 and len(lead.split()) > 2)
