"""Rows that add up others, known by their arithmetic.

Some row is always the sum of a few others by chance, so the run that it sums must be a
whole block: from the top of the table, from the last total, or all the rows of one label.
And the more a row looks like a record, the more digits must agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..._numerics.arrays import Array, forward_fill_index
from ..._numerics.records import select_groups
from ..cells import CellKind, FactorizedColumn, RawColumn, is_empty_cell
from ..grid import Grid

_FULL_SEARCH_ROWS = 5000  # rows of a long table, by which its subtotals would have shown
_MAX_SUBTOTAL_DEPTH = 100


@dataclass(frozen=True)
class TotalRowHints:
    """What sets each row apart from a record."""

    has_total_word: Array  # it has a word such as "total"
    lacks_identity: Array  # it lacks the time that others have, or without times every label
    lacks_label: Array  # it lacks some label


@dataclass(frozen=True)
class _CandidateRows:
    """The rows still taken for records, read downward or upward."""

    amounts: tuple[tuple[Array, ...], ...]  # each column, in each way that it can be read
    key_codes: tuple[Array, ...]  # each key, with its blanks as above
    label_codes: tuple[Array, ...]  # each key that is text
    has_time_key: bool
    hints: TotalRowHints
    follows_total: Array  # a total was found just before it


def parse_amount_columns(grid: Grid) -> tuple[tuple[Array, ...], ...]:
    """Give each column of amounts, in each way that it can be read."""
    return tuple(
        tuple(
            grid.parse_numbers(i, mark)
            for mark in (".," if _has_comma_or_point(grid.columns[i]) else ".")
        )
        for i, kind in enumerate(grid.kinds)
        if kind is CellKind.NUMBER and i not in grid.key_positions
    )


def find_total_rows(grid: Grid, signs: TotalRowHints, gone: Array) -> tuple[Array, Array]:
    """Mark the totals among the rows not yet `gone`, and records that only may be such."""
    totals, doubtful = np.zeros((2, len(grid)), dtype=bool)
    amounts = parse_amount_columns(grid)
    if not amounts or len(grid) < 3:
        return totals, doubtful
    blocks = tuple(_fill_key_codes(grid.columns[i]) for i in grid.key_positions)
    labels = tuple(
        grid.columns[i].codes for i in grid.key_positions if grid.kinds[i] is CellKind.TEXT
    )
    everything = _CandidateRows(amounts, blocks, labels, grid.has_time_key, signs, gone)
    head = select_groups(everything, slice(_FULL_SEARCH_ROWS))
    for upward in (False, True):
        way = slice(None, None, -1 if upward else 1)
        thorough = len(grid) <= _FULL_SEARCH_ROWS or bool(
            np.any(_find_block_sums(select_groups(head, way), True, upward))
        )
        for _ in range(_MAX_SUBTOTAL_DEPTH):
            out = gone | totals
            rows = replace(everything, follows_total=np.roll(out, -1 if upward else 1))
            kept = np.flatnonzero(~out) if out.any() else slice(None)
            found, maybe = _find_block_sums(
                select_groups(select_groups(rows, kept), way), thorough, upward
            )
            if maybe.any():
                doubtful[kept] |= maybe[way]
            if not found.any():
                break
            totals[kept] = found[way]
    return totals, (doubtful | _find_stale_totals(everything, gone | totals)) & ~(gone | totals)


def _find_stale_totals(rows: _CandidateRows, out: Array) -> Array:
    """Mark rows without a time that end the table or dwarf the rest, as a stale total does."""
    stray = rows.hints.lacks_identity & ~out
    if not stray.any() or not (records := np.flatnonzero(~rows.hints.lacks_identity & ~out)).size:
        return stray & False
    columns = [readings[0] for readings in rows.amounts]
    filled = np.any([values > 0 for values in columns], axis=0)
    larger = np.sum([values > np.fmax.reduce(values[records]) for values in columns], axis=0)
    last = (np.arange(len(out)) > records[-1]) & ~stray[: records[-1]].any()
    return stray & filled & (last | (larger >= min(len(columns), 2)))


def _has_comma_or_point(column: RawColumn) -> bool:
    return isinstance(column, FactorizedColumn) and (
        "," in column.joined_text or "." in column.joined_text
    )


def _fill_key_codes(column: RawColumn) -> Array:
    """Give a key's rows a number each, that of the row above if they are blank."""
    codes, blank = (
        column.codes if isinstance(column, FactorizedColumn) else column,
        is_empty_cell(column),
    )
    if not blank.any():
        return codes
    return codes[forward_fill_index(~blank)]


@np.errstate(invalid="ignore", over="ignore")  # a column of limits may hold infinities
def _find_block_sums(rows: _CandidateRows, thorough: bool, upward: bool) -> tuple[Array, Array]:
    """Mark the rows that add up the block before them: surely, and only perhaps."""
    signs, size = rows.hints, len(rows.follows_total)
    sure, maybe = np.zeros((2, size), dtype=bool)
    suspect = (
        np.ones(size, dtype=bool)
        if thorough
        else signs.has_total_word | signs.lacks_identity | signs.lacks_label
    )
    if not thorough and size:  # only a grand total is left to find, and that dwarfs any record
        heads = (v for readings in rows.amounts for v in readings)
        suspect[-1] |= any(v[-1] >= np.nansum(v[: _FULL_SEARCH_ROWS // 2]) > 0 for v in heads)
    if not suspect.any():
        return sure, maybe
    at = np.flatnonzero(suspect[1:]) + 1
    # A total is no smaller than the row before it, nor, unless nameless, than the last two.
    two = (at > 1) & ~signs.lacks_identity[at]
    large = [
        v[at] * 1.001 >= np.nan_to_num(v[at - 1]) + two * np.nan_to_num(v[at - 2])
        for readings in rows.amounts
        for v in readings
    ]
    if not len(at := at[np.any(large, axis=0)]):
        return sure, maybe
    worded, nameless, own = (
        signs.has_total_word[at],
        signs.lacks_identity[at],
        _has_unique_label(rows, at),
    )
    filled = sum(np.any([v[at] > 0 for v in readings], axis=0) for readings in rows.amounts)
    sums = [[np.append(0, np.nancumsum(v)) for v in readings] for readings in rows.amounts]
    evidence = np.zeros(size)
    terms = [np.append(0, np.cumsum(np.any(np.abs(v) > 0, axis=0))) for v in rows.amounts]
    for opening in _iter_block_starts(rows):
        places = np.append(0, np.flatnonzero(opening))
        start = places[np.searchsorted(places, at - 1, "right") - 1]
        each = [
            np.max(
                [
                    _count_matching_digits(v[at], c[at] - c[start])
                    for v, c in zip(*pair, strict=True)
                ],
                axis=0,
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
        if not rows.has_time_key:
            found |= signs.lacks_label[at] & whole & (run > 1) & (digits >= 3)
            if not upward:
                full |= whole & foot & (run > 2) & (digits >= 1.7)
                found |= own & several & (run > 1) & (digits >= 2.5)
            found |= full & whole
        sure[at] |= found
        # Any pair of columns could have agreed, in any block, so ask for more where there are many.
        ways = np.maximum(scipy.special.comb(filled, matched), 1)
        spare_digits = summed_digits - needed - np.log10(ways)
        maybe[at] |= _is_beyond_chance(
            opening, at, full & (whole | (spare_digits >= 0)), spare_digits
        )
        evidence[at] = np.maximum(evidence[at], digits * ((run > 1) & (whole | several)))
    return sure | _find_recurring_totals(rows, evidence), maybe


def _find_recurring_totals(rows: _CandidateRows, evidence: Array) -> Array:
    """Mark the rows of a label, such as "Fleet", that adds up its block time after time."""
    marked, adds = np.zeros(len(evidence), dtype=bool), evidence > 0
    if not adds.any():
        return marked
    caught = np.any([readings[0] > 0 for readings in rows.amounts], axis=0)
    for codes in rows.label_codes:
        often, digits, rows_of = (np.bincount(codes, w) for w in (adds, evidence, caught))
        marked |= ((often > 1) & (often >= 0.8 * rows_of) & (digits >= 4))[codes] & (adds | ~caught)
    return marked


def _is_beyond_chance(opening: Array, at: Array, adds_up: Array, spare_digits: Array) -> Array:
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


def _iter_block_starts(rows: _CandidateRows) -> Iterator[Array]:
    """Yield each way to split the rows into blocks, as a mask of the rows that start one."""
    yield np.zeros_like(rows.follows_total)
    yield rows.follows_total | np.roll(rows.hints.lacks_identity | rows.hints.has_total_word, 1)
    yield rows.follows_total
    for codes in rows.key_codes:
        yield np.append(True, codes[1:] != codes[:-1])


def _count_matching_digits(written: Array, summed: Array) -> Array:
    """Give how many digits a total has where it is right, and 0 where it is not."""
    right = (written > 0) & np.isfinite(written) & np.isclose(written, summed, rtol=1e-4, atol=0)
    written = np.where(right, written, 0)
    scale = np.select([written % 1 == 0, np.isclose(written * 10 % 1, 0)], [1, 10], 100)
    return np.log10(written * scale + 1)


def _has_unique_label(rows: _CandidateRows, at: Array) -> Array:
    """Mark the rows whose label stands nowhere else, in a column whose others repeat."""
    own = np.zeros(len(at), dtype=bool)
    for codes in rows.label_codes:
        counts = np.bincount(codes)
        own |= (counts[codes[at]] == 1) & (np.mean(counts[codes] > 1) > 0.6)
    return own
