"""Rows that add up others, known by their arithmetic.

Some row is always the sum of a few others by chance, so the run that it sums must be a
whole block: from the top of the table, from the last total, or all the rows of one label.
And the more a row looks like a record, the more digits must agree.

Find the rows of a table that are not records: totals, footnotes and blanks.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._frames.name_heuristics import is_label_name
from .._messages import format_count, format_list, warn
from .._numerics.arrays import Array, forward_fill_index, select_groups
from .cells import (
    MISSING_MARKERS,
    CellKind,
    FactorizedColumn,
    RawColumn,
    classify_cell,
    format_cell,
    get_cell,
    is_empty_cell,
    is_rule_line,
    may_contain,
)
from .infer_types import Grid, find_ambiguous_markers, is_coded_key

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
