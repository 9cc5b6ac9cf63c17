"""Rows that add up others, known by their arithmetic.

Some row is always the sum of a few others by chance, so the run that it sums must be a
whole block: from the top of the table, from the last total, or all the rows of one label.
And the more a row looks like a record, the more digits must agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..._numerics.arrays import Array, last_known
from ..._numerics.records import select
from ..cells import Cells, Column, Kind, is_blank
from ..grid import Grid

_THOROUGH = 5000  # rows of a long table, by which its subtotals would have shown
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Signs:
    """What sets each row apart from a record."""

    worded: Array  # it has a word such as "total"
    nameless: Array  # it lacks the time that others have, or without times every label
    unlabelled: Array  # it lacks some label


@dataclass(frozen=True)
class _Rows:
    """The rows still taken for records, read downward or upward."""

    amounts: tuple[tuple[Array, ...], ...]  # each column, in each way that it can be read
    blocks: tuple[Array, ...]  # each key, with its blanks as above
    labels: tuple[Array, ...]  # each key that is text
    timed: bool
    signs: Signs
    opens: Array  # a total was found just before it


def amounts_of(grid: Grid) -> tuple[tuple[Array, ...], ...]:
    """Give each column of amounts, in each way that it can be read."""
    return tuple(
        tuple(grid.numbers(i, mark) for mark in (".," if _has_marks(grid.columns[i]) else "."))
        for i, kind in enumerate(grid.kinds)
        if kind is Kind.NUMBER and i not in grid.keys
    )


def find_totals(grid: Grid, signs: Signs, gone: Array) -> tuple[Array, Array]:
    """Mark the totals among the rows not yet `gone`, and records that only may be such."""
    totals, doubtful = np.zeros((2, len(grid)), dtype=bool)
    amounts = amounts_of(grid)
    if not amounts or len(grid) < 3:
        return totals, doubtful
    blocks = tuple(_codes(grid.columns[i]) for i in grid.keys)
    labels = tuple(grid.columns[i].codes for i in grid.keys if grid.kinds[i] is Kind.TEXT)
    everything = _Rows(amounts, blocks, labels, grid.timed, signs, gone)
    head = select(everything, slice(_THOROUGH))
    for upward in (False, True):
        way = slice(None, None, -1 if upward else 1)
        thorough = len(grid) <= _THOROUGH or bool(np.any(_search(select(head, way), True, upward)))
        for _ in range(_MOST_LEVELS):
            out = gone | totals
            rows = replace(everything, opens=np.roll(out, -1 if upward else 1))
            kept = np.flatnonzero(~out) if out.any() else slice(None)
            found, maybe = _search(select(select(rows, kept), way), thorough, upward)
            if maybe.any():
                doubtful[kept] |= maybe[way]
            if not found.any():
                break
            totals[kept] = found[way]
    return totals, (doubtful | _strays(everything, gone | totals)) & ~(gone | totals)


def _strays(rows: _Rows, out: Array) -> Array:
    """Mark rows without a time that end the table or dwarf the rest, as a stale total does."""
    stray = rows.signs.nameless & ~out
    if not stray.any() or not (records := np.flatnonzero(~rows.signs.nameless & ~out)).size:
        return stray & False
    columns = [readings[0] for readings in rows.amounts]
    filled = np.any([values > 0 for values in columns], axis=0)
    larger = np.sum([values > np.fmax.reduce(values[records]) for values in columns], axis=0)
    last = (np.arange(len(out)) > records[-1]) & ~stray[: records[-1]].any()
    return stray & filled & (last | (larger >= min(len(columns), 2)))


def _has_marks(column: Column) -> bool:
    return isinstance(column, Cells) and ("," in column.joined or "." in column.joined)


def _codes(column: Column) -> Array:
    """Give a key's rows a number each, that of the row above if they are blank."""
    codes, blank = column.codes if isinstance(column, Cells) else column, is_blank(column)
    if not blank.any():
        return codes
    return codes[last_known(~blank)]


@np.errstate(invalid="ignore", over="ignore")  # a column of limits may hold infinities
def _search(rows: _Rows, thorough: bool, upward: bool) -> tuple[Array, Array]:
    """Mark the rows that add up the block before them: surely, and only perhaps."""
    signs, size = rows.signs, len(rows.opens)
    sure, maybe = np.zeros((2, size), dtype=bool)
    suspect = (
        np.ones(size, dtype=bool) if thorough else signs.worded | signs.nameless | signs.unlabelled
    )
    if not thorough and size:  # only a grand total is left to find, and that dwarfs any record
        heads = (v for readings in rows.amounts for v in readings)
        suspect[-1] |= any(v[-1] >= np.nansum(v[: _THOROUGH // 2]) > 0 for v in heads)
    if not suspect.any():
        return sure, maybe
    at = np.flatnonzero(suspect[1:]) + 1
    # A total is no smaller than the row before it, nor, unless nameless, than the last two.
    two = (at > 1) & ~signs.nameless[at]
    large = [
        v[at] * 1.001 >= np.nan_to_num(v[at - 1]) + two * np.nan_to_num(v[at - 2])
        for readings in rows.amounts
        for v in readings
    ]
    if not len(at := at[np.any(large, axis=0)]):
        return sure, maybe
    worded, nameless, own = signs.worded[at], signs.nameless[at], _has_own_label(rows, at)
    filled = sum(np.any([v[at] > 0 for v in readings], axis=0) for readings in rows.amounts)
    sums = [[np.append(0, np.nancumsum(v)) for v in readings] for readings in rows.amounts]
    evidence = np.zeros(size)
    terms = [np.append(0, np.cumsum(np.any(np.abs(v) > 0, axis=0))) for v in rows.amounts]
    for opening in _openings(rows):
        places = np.append(0, np.flatnonzero(opening))
        start = places[np.searchsorted(places, at - 1, "right") - 1]
        each = [
            np.max(
                [_agreement(v[at], c[at] - c[start]) for v, c in zip(*pair, strict=True)], axis=0
            )
            for pair in zip(rows.amounts, sums, strict=True)
        ]
        matched, digits, run = np.count_nonzero(each, axis=0), np.sum(each, axis=0), at - start
        whole, several = matched == filled, matched > 1
        foot = (at == size - 1) & (start == 0)
        found = worded & (run > 1) & (digits >= 1)
        found |= nameless & (run > 1) & (digits >= np.where(foot & (whole | several), 1, 2))
        found |= nameless & several & whole & (digits >= 3)
        # A row that looks like a record needs real sums. A value that merely repeats the only
        # one in its block, as a mean weight does over a visit's passes, shows nothing.
        summed = np.multiply(each, [count[at] - count[start] > 1 for count in terms])
        summed_columns, summed_digits = np.count_nonzero(summed, axis=0), summed.sum(axis=0)
        # Falling catches often start with the sum of the rest, so upward needs more.
        needed = np.where(upward & ~foot, 4.5, 3)
        full = (summed_columns > 1) & (summed_digits >= needed) & (run > 2 + upward)
        if not rows.timed:
            found |= signs.unlabelled[at] & whole & (run > 1) & (digits >= 3)
            if not upward:
                full |= whole & foot & (run > 2) & (digits >= 1.7)
                found |= own & several & (run > 1) & (digits >= 2.5)
            found |= full & whole
        sure[at] |= found
        # Any pair of columns could have agreed, in any block, so ask for more where there are many.
        ways = np.maximum(scipy.special.comb(filled, matched), 1)
        spare_digits = summed_digits - needed - np.log10(ways)
        maybe[at] |= _beyond_chance(opening, at, full & (whole | (spare_digits >= 0)), spare_digits)
        evidence[at] = np.maximum(evidence[at], digits * ((run > 1) & (whole | several)))
    return sure | _by_habit(rows, evidence), maybe


def _by_habit(rows: _Rows, evidence: Array) -> Array:
    """Mark the rows of a label, such as "Fleet", that adds up its block time after time."""
    marked, adds = np.zeros(len(evidence), dtype=bool), evidence > 0
    if not adds.any():
        return marked
    caught = np.any([readings[0] > 0 for readings in rows.amounts], axis=0)
    for codes in rows.labels:
        often, digits, rows_of = (np.bincount(codes, w) for w in (adds, evidence, caught))
        marked |= ((often > 1) & (often >= 0.8 * rows_of) & (digits >= 4))[codes] & (adds | ~caught)
    return marked


def _beyond_chance(opening: Array, at: Array, adds_up: Array, spare_digits: Array) -> Array:
    """Mark those of the rows `at` that add up their blocks too well, or too often, for chance.

    A total is usually the last row of its block. Among 100 blocks, one such row needs two more
    digits to agree than it would in a single block, unless many other blocks end in one too.
    A row inside a block is judged against the number of rows instead.
    """
    ends_block = np.append(opening[1:], True)
    is_last, blocks = ends_block[at], np.count_nonzero(ends_block)
    is_usual = np.count_nonzero(adds_up & is_last) >= (1 if blocks == 1 else max(2, blocks / 4))
    chances = np.where(is_last, blocks, len(opening))
    return adds_up & ((is_last & is_usual) | (spare_digits >= np.log10(chances)))


def _openings(rows: _Rows) -> Iterator[Array]:
    """Yield each way to split the rows into blocks, as a mask of the rows that start one."""
    yield np.zeros_like(rows.opens)
    yield rows.opens | np.roll(rows.signs.nameless | rows.signs.worded, 1)
    yield rows.opens
    for codes in rows.blocks:
        yield np.append(True, codes[1:] != codes[:-1])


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
