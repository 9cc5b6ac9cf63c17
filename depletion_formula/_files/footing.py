"""Find the rows of a table that are not records: totals, footnotes and blanks."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import counted, listing, warn
from .cells import Cells, Column, Kind, as_text, cell_at, is_blank, kind_of
from .numerals import to_number

# Words for a total: those that may come with others, and those that stand alone.
_LONG = ("total", "totaux", "totaal", "summe", "gesamt", "итого", "合計")
_SHORT = ("sum", "suma", "summa", "soma", "somme", "all", "overall", "mean", "average")
_STEMS = {word[:4] for word in _LONG} | {f"\0{word[:3]}" for word in _SHORT}
_WORD = f"(?:sub|grand)?[- ]?(?:{'|'.join(_LONG)})[set]?"
_TOTAL = re.compile(rf"(?:{_WORD}\b.{{0,25}}|.{{1,40}} {_WORD}|{'|'.join(_SHORT)})\W*", re.I)
_NOTE = re.compile(r"[*†‡#¹²³]|\(?(?:source|note|remark)s?\b|.*: ", re.I)


def drop_blank_rows(columns: list[Column], names: Sequence[str]) -> list[Column]:
    """Drop empty rows, and the header where it is repeated."""
    blank, repeated = (np.ones(len(columns[0]), dtype=bool) for _ in range(2))
    for column, name in zip(columns, names, strict=True):
        if blank.any():
            blank &= is_blank(column)
        if repeated.any():
            text = isinstance(column, Cells)
            repeated &= text and column.holding({name})
    return _without(columns, blank | repeated)


def drop_footing(
    columns: list[Column], usual: Sequence[Kind], footer: int | None, missing: frozenset[str]
) -> list[Column]:
    """Drop the last `footer` rows, or else the totals and footnotes, with a warning."""
    size = len(columns[0])
    if footer is not None:
        return _without(columns, np.arange(size) >= size - footer)
    extra, last = _labelled_totals(columns, usual), size - 1
    while last > 0 and (extra[last] or _is_note(columns, usual, last, missing)):
        extra[last] = True
        last -= 1
    if last >= 3 and _is_sum(columns, usual, last, ~extra, missing):
        extra[last] = True
    if extra.any():
        rows = np.flatnonzero(extra)
        texts = [" ".join(as_text(cell_at(c, row)) for c in columns) for row in rows[:3]]
        shown = listing([repr(" ".join(text.split())[:40]) for text in texts], len(rows))
        warn(
            f"Left out as totals or footnotes: {counted(len(rows), 'row')}, {shown}. To "
            "keep every row pass footer=0; to drop just the last n, footer=n."
        )
    return _without(columns, extra)


def _without(columns: list[Column], rows: Any) -> list[Column]:
    return [column[~rows] for column in columns] if rows.any() else columns


def _total_labels(column: Cells) -> set[str]:
    everything = column.joined.lower()
    if not any(word in everything for word in _STEMS):
        return set()
    return {cell for cell in column.distinct if isinstance(cell, str) and _TOTAL.fullmatch(cell)}


def _labelled_totals(columns: list[Column], usual: Sequence[Kind]) -> Any:
    totals = np.zeros(len(columns[0]), dtype=bool)
    measured = False  # past the first column of numbers, text is a remark
    for column, kind in zip(columns, usual, strict=True):
        if isinstance(column, Cells):
            labels = _total_labels(column)
            rows = column.holding(labels)
            if kind is Kind.TEXT and labels:
                # A bank called "Total Bay" comes back, in rows as complete as any.
                blanks = [is_blank(other) for other in columns]
                short = np.any([blank & (blank.mean() < 0.5) for blank in blanks], axis=0)
                once = np.bincount(column.codes)[column.codes] == 1
                rows &= blanks[0] if measured else short | once
            totals |= rows
        measured |= kind is Kind.NUMBER
    return totals


def _is_note(
    columns: list[Column], usual: Sequence[Kind], row: int, missing: frozenset[str]
) -> bool:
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


def _is_sum(
    columns: list[Column], usual: Sequence[Kind], row: int, kept: Any, missing: frozenset[str]
) -> bool:
    """Tell whether the last row adds up the others, under any label or none."""
    lead_column, lead_kind = next(
        p for p in zip(columns, usual, strict=True) if p[1] is not Kind.EMPTY
    )
    lead = cell_at(lead_column, row)
    unnamed = kind_of(lead, missing) is not lead_kind
    if not unnamed and not (
        lead_kind is Kind.TEXT
        and np.count_nonzero(lead_column.codes == lead_column.codes[row]) == 1
    ):
        return False
    matches = []
    for column, kind in zip(columns, usual, strict=True):
        if kind is Kind.NUMBER and kind_of(cell_at(column, row), missing) is Kind.NUMBER:
            readings = (_numbers(column, decimal)[kept] for decimal in ".,")
            matches.append(
                any(v[-1] > 9 and np.isclose(np.nansum(v[:-1]), v[-1], rtol=1e-4) for v in readings)
            )
    return any(matches) if unnamed else len(matches) > 1 and all(matches)


def _numbers(column: Column, decimal: str) -> Any:
    if not isinstance(column, Cells):
        return column
    values = [
        c if isinstance(c, float) else to_number(as_text(c), decimal) for c in column.distinct
    ]
    return np.array(values, dtype=float)[column.codes]
