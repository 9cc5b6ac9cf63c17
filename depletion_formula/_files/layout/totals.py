"""Rows that add up others, known by their arithmetic.

Some row is always the sum of a few others by chance, so the run that it sums must be a
whole block: from the top of the table, from the last total, or all the rows of one label.
And the more a row looks like a record, the more digits must agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.arrays import Array
from ..cells import Cells, Column, Kind, is_blank
from ..grid import Grid

_THOROUGH = 5000  # rows of a long table, by which its subtotals would have shown
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Signs:
    """What sets each row apart from a record."""

    worded: Array  # it has a word such as "total"
    nameless: Array  # it lacks a label or a time that the others have


@dataclass(frozen=True)
class _Rows:
    """The rows still taken for records, read downward or upward."""

    amounts: list[list[Array]]  # each column, in each way that it can be read
    labels: list[Array]
    timed: bool
    worded: Array
    nameless: Array
    opens: Array  # a total was found just before it

    def take(self, rows: Array | slice) -> "_Rows":
        return _Rows(
            [[values[rows] for values in readings] for readings in self.amounts],
            [codes[rows] for codes in self.labels],
            self.timed,
            self.worded[rows],
            self.nameless[rows],
            self.opens[rows],
        )


def find_totals(grid: Grid, signs: Signs, gone: Array) -> tuple[Array, Array]:
    """Mark the totals among the rows not yet `gone`, and records that only may be such."""
    totals, doubtful = np.zeros((2, len(grid)), dtype=bool)
    amounts = [
        [grid.numbers(i, mark) for mark in (".," if _has_marks(grid.columns[i]) else ".")]
        for i, kind in enumerate(grid.kinds)
        if kind is Kind.NUMBER and i not in grid.keys
    ]
    if not amounts or len(grid) < 3:
        return totals, doubtful
    timed = any(grid.kinds[i] is not Kind.TEXT for i in grid.keys)
    labels = [_codes(grid.columns[i]) for i in grid.keys]
    everything = _Rows(amounts, labels, timed, signs.worded, signs.nameless, gone)
    thorough = (
        len(grid) <= _THOROUGH or _search(everything.take(slice(_THOROUGH)), True, False)[0].any()
    )
    for upward in (False, True):
        for _ in range(_MOST_LEVELS):
            out = gone | totals
            rows = replace(everything, opens=np.roll(out, -1 if upward else 1))
            kept = np.flatnonzero(~out) if out.any() else slice(None)
            way = slice(None, None, -1 if upward else 1)
            found, maybe = _search(rows.take(kept).take(way), bool(thorough), upward)
            if maybe.any():
                doubtful[kept] |= maybe[way]
            if not found.any():
                break
            totals[kept] = found[way]
    return totals, doubtful & ~totals


def _has_marks(column: Column) -> bool:
    return isinstance(column, Cells) and ("," in column.joined or "." in column.joined)


def _codes(column: Column) -> Array:
    """Give a key's rows a number each, that of the row above if they are blank."""
    codes, blank = column.codes if isinstance(column, Cells) else column, is_blank(column)
    if not blank.any():
        return codes
    return codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]


@np.errstate(invalid="ignore")  # a column of limits may hold infinities
def _search(rows: _Rows, thorough: bool, upward: bool) -> tuple[Array, Array]:
    """Mark the rows that add up the block before them: surely, and only perhaps."""
    size = len(rows.worded)
    sure, maybe = np.zeros((2, size), dtype=bool)
    suspect = np.ones(size, dtype=bool) if thorough else rows.worded | rows.nameless
    if not thorough and size:  # only a grand total is left to find, and that dwarfs any record
        heads = (v for readings in rows.amounts for v in readings)
        suspect[-1] |= any(v[-1] >= np.nansum(v[: _THOROUGH // 2]) > 0 for v in heads)
    at = np.flatnonzero(suspect[1:]) + 1
    # A total is no smaller than the row before it, nor, unless nameless, than the last two.
    two = (at > 1) & ~rows.nameless[at]
    large = [
        v[at] * 1.001 >= np.nan_to_num(v[at - 1]) + two * np.nan_to_num(v[at - 2])
        for readings in rows.amounts
        for v in readings
    ]
    if not len(at := at[np.any(large, axis=0)]):
        return sure, maybe
    worded, nameless = rows.worded[at], rows.nameless[at]
    filled = sum(np.any([v[at] > 0 for v in readings], axis=0) for readings in rows.amounts)
    sums = [[np.append(0, np.nancumsum(v)) for v in readings] for readings in rows.amounts]
    for start in _starts(rows, at):
        digits = np.array(
            [
                np.max(
                    [_agreement(v[at], c[at] - c[start]) for v, c in zip(*pair, strict=True)],
                    axis=0,
                )
                for pair in zip(rows.amounts, sums, strict=True)
            ]
        )
        matched, digits, run = (digits > 0).sum(axis=0), digits.sum(axis=0), at - start
        whole, several = matched == filled, matched > 1
        foot = (at == size - 1) & (start == 0)
        found = worded & (run > 1) & (digits >= 1)
        found |= nameless & (run > 1) & (digits >= np.where(whole | several, 1, 2))
        found |= nameless & several & whole & (digits >= 3)
        # Falling catches often start with the sum of the rest, so upward needs more.
        full = several & (digits >= 3) & ((run > 3) & foot if upward else run > 2)
        if not upward:
            full |= whole & foot & (run > 2) & (digits >= 1.7) & (not rows.timed)
            if (pair := several & (run > 1) & (digits >= 2.5)).any() and not rows.timed:
                found |= pair & _has_own_label(rows, at)
        sure[at] |= found | (full & whole & (not rows.timed))
        maybe[at] |= full
    return sure, maybe


def _starts(rows: _Rows, at: Array) -> Iterator[Array]:
    """Yield each place at which the blocks before these rows may start."""
    yield np.zeros_like(at)
    breaks = rows.opens | np.roll(rows.nameless | rows.worded, 1)
    for marks in (
        breaks,
        rows.opens,
        *(np.append(True, codes[1:] != codes[:-1]) for codes in rows.labels),
    ):
        places = np.append(0, np.flatnonzero(marks))
        yield places[np.searchsorted(places, at - 1, "right") - 1]


def _agreement(written: Array, summed: Array) -> Array:
    """Give how many digits a total has where it is right, and 0 where it is not."""
    right = (written > 0) & np.isfinite(written) & np.isclose(written, summed, rtol=1e-4, atol=0)
    written = np.where(right, written, 0)
    scale = np.select([written % 1 == 0, np.isclose(written * 10 % 1, 0)], [1, 10], 100)
    return np.log10(written * scale + 1)


def _has_own_label(rows: _Rows, at: Array) -> Array:
    """Mark the rows whose label stands nowhere else, in a column whose others repeat."""
    own = np.zeros(len(at), dtype=bool)
    for codes in rows.labels:
        counts = np.bincount(codes)
        own |= (counts[codes[at]] == 1) & (np.mean(counts[codes] > 1) > 0.6)
    return own
