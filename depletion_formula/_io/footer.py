"""Drop the rows of a table that are not records: empty rows, totals and footnotes.

A total that is fitted as a record counts the catch twice, and a record that is dropped as a total
loses a catch. The rules here are the package's own heuristics. They use two kinds of evidence:

- Appearance: the row has a word such as "total", or lacks the date or label that records have.
- Arithmetic: the row's amounts are the sums of the rows next to it.

In a long table, some row always equals the sum of a few others by chance. So the summed rows must
be a whole *block*: all rows since the top of the table, since the previous total, or since a key
changed. The strength of a match is measured in *matching digits*, which is about log10 of the
matched number, added over the columns. A chance match of d digits has a probability of roughly
10**-d. The more a row looks like a record, the more digits must match.

Rows that are clearly totals are dropped, and doubtful rows are kept. Both cases issue a warning.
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

# In a longer table, every row is tested only if these first rows contain a possible total.
_FULL_SEARCH_ROWS = 5000
_MAX_SUBTOTAL_DEPTH = 100

# These words mark a total even within a longer label, such as "Laysan total".
_TOTAL_WORDS = ("total", "totaux", "totaal", "summe", "gesamt", "итого", "合計")
# These words mark a total or a mean only if they are the whole label.
_MEAN_WORDS = ("all", "overall", "mean", "average")
_STANDALONE_TOTAL_WORDS = ("sum", "suma", "summa", "soma", "somme", *_MEAN_WORDS)
# The starts of those words, for a fast first search of a column's joined text.
_TOTAL_WORD_STEMS = {word[:4] for word in _TOTAL_WORDS} | {
    f"\0{word[:3]}" for word in _STANDALONE_TOTAL_WORDS
}
_TOTAL_REGEX = f"(?:sub|grand)?[- ]?(?:{'|'.join(_TOTAL_WORDS)})[set]?"
_STANDALONE_REGEX = "|".join(_STANDALONE_TOTAL_WORDS)
_TOTAL_LABEL_PATTERN = re.compile(
    rf"(?:{_TOTAL_REGEX}\b.{{0,25}}|.{{1,40}} {_TOTAL_REGEX}|{_STANDALONE_REGEX})\W*", re.I
)
_BARE_TOTAL_PATTERN = re.compile(rf"(?:{_TOTAL_REGEX}|{_STANDALONE_REGEX})\W*", re.I)
_FOOTNOTE_PATTERN = re.compile(r"[*†‡#¹²³]|\(?(?:source|note|remark)s?\b|.*: ", re.I)

# For each column of amounts, its values under each decimal mark that the column might have.
type _Amounts = tuple[tuple[Array, ...], ...]


@dataclass(frozen=True)
class _TotalRowHints:
    """How each row differs in appearance from a record. Each field is a boolean mask."""

    has_total_word: Array  # a key of the row has a word such as "total"
    lacks_identity: Array  # the row lacks its time or, in a table without times, all its labels
    lacks_label: Array  # the row lacks at least one label


@dataclass(frozen=True)
class _CandidateRows:
    """The rows that still count as records, in downward or upward order."""

    amounts: _Amounts
    key_codes: tuple[Array, ...]  # a code for each key, with empty cells filled from above
    label_codes: tuple[Array, ...]  # a code for each key that is text
    has_time_key: bool
    hints: _TotalRowHints
    follows_total: Array  # whether the previous row has been dropped as a total or a footnote


def drop_blank_rows(grid: Grid) -> Grid:
    """Drop empty rows, horizontal rules, and rows that repeat the header."""
    is_empty, is_header = np.ones((2, len(grid)), dtype=bool)
    for column, name in zip(grid.columns, grid.names, strict=True):
        if is_empty.any():
            is_empty &= is_empty_cell(column)
        if is_header.any():
            is_header &= isinstance(column, FactorizedColumn) and column.isin({name})
    grid = grid.drop_rows(is_empty | is_header)
    return grid.drop_rows(_find_rule_lines(grid))


def drop_footer_rows(grid: Grid, footer: int | None) -> Grid:
    """Drop the last `footer` rows or, if that is None, any totals and footnotes that are found."""
    n_rows = len(grid)
    if footer is not None or not n_rows:
        return grid.drop_rows(np.arange(n_rows) >= n_rows - (footer or 0))
    lacks_identity, lacks_label = _find_rows_missing_keys(grid)
    has_word, dropped, doubtful_words = _find_total_word_rows(grid, lacks_identity | lacks_label)
    last = n_rows - 1
    while last > 0 and (dropped[last] or _is_footnote(grid, last)):
        dropped[last] = True
        last -= 1
    hints = _TotalRowHints(has_word, lacks_identity, lacks_label)
    totals, doubtful_sums = _find_total_rows(grid, hints, dropped)
    dropped = dropped | totals
    if dropped.any():
        warn("dropped-total-rows", rows=_quote_rows(grid, dropped))
    doubtful = (doubtful_sums | doubtful_words) & ~dropped
    if doubtful.any():
        warn("possible-total-rows", rows=_quote_rows(grid, doubtful))
    return grid.drop_rows(dropped)


def _quote_rows(grid: Grid, mask: Array) -> str:
    """Count the marked rows, and quote the start of the first three."""
    rows = np.flatnonzero(mask)
    texts = [" ".join(format_cell(get_cell(c, row)) for c in grid.columns) for row in rows[:3]]
    examples = format_list([repr(" ".join(text.split())[:40]) for text in texts], len(rows))
    return f"{format_count(len(rows), 'row')}, {examples}"


# Evidence from a row's appearance


def _find_rule_lines(grid: Grid) -> Array:
    """Mark the rows that hold only dashes or the like, unless they are records without values."""
    is_rule = np.ones(len(grid), dtype=bool)
    # Columns of numbers come first, since they rule out most rows at once.
    for column in sorted(grid.columns, key=lambda column: isinstance(column, FactorizedColumn)):
        if not is_rule.any():
            break
        if not isinstance(column, FactorizedColumn):
            is_rule &= is_empty_cell(column)
            continue
        rule_codes = [
            code
            for code in np.unique(column.codes[is_rule]).tolist()
            if column.distinct[code] == "" or is_rule_line(column.distinct[code])
        ]
        is_rule &= np.isin(column.codes, rule_codes) if rule_codes else False
    for row in np.flatnonzero(is_rule).tolist():
        cells = [format_cell(get_cell(column, row)) for column in grid.columns]
        if all(
            cell == "" or cell in MISSING_MARKERS or cell in grid.missing_markers for cell in cells
        ):
            # Short dashes also stand for missing values. Without a label or a time, the order of
            # the rows is that of the passes, so a pass with an unknown catch must keep its place.
            is_full = all(cell for cell, name in zip(cells, grid.names, strict=True) if name)
            # A later row with an empty label may belong to the label above it. The first cannot.
            lacks_key = bool(grid.key_positions) and (is_full or row == 0)
            is_rule[row] = lacks_key or (is_full and row == 0 and "---" in cells)
    return is_rule


def _find_rows_missing_keys(grid: Grid) -> tuple[Array, Array]:
    """Return the masks `lacks_identity` and `lacks_label` of `_TotalRowHints`."""
    lacks_time, lacks_label, has_unique_name = np.zeros((3, len(grid)), dtype=bool)
    lacks_all_labels = np.full(len(grid), bool(grid.key_positions) and not grid.has_time_key)
    for position in grid.key_positions:
        column = grid.columns[position]
        is_text = grid.kinds[position] is CellKind.TEXT
        is_missing = is_empty_cell(column)
        if isinstance(column, FactorizedColumn) and not is_text:
            # Among numbers or dates, any cell without a digit is missing, unless it is a code.
            words = set(re.findall(r"\0([^\d\0]*)(?=\0)", column.joined_text))
            has_codes = is_label_name(grid.names[position]) or is_coded_key(grid, position)
            codes = find_ambiguous_markers(column) if has_codes else set()
            is_missing = column.isin(words - codes)
        if np.count_nonzero(is_missing) > 0.4 * len(grid):  # gaps are normal in this column
            lacks_all_labels[:] = False
        elif is_text:
            lacks_label |= is_missing
            lacks_all_labels &= is_missing
            if len(column.distinct) > 0.8 * len(grid):  # nearly every record has a different name
                has_unique_name |= ~is_missing
        else:
            lacks_time |= is_missing
    return lacks_time | lacks_all_labels, lacks_label & ~has_unique_name


def _find_total_word_rows(grid: Grid, lacks_key: Array) -> tuple[Array, Array, Array]:
    """Find the rows that have a word such as "total".

    The word alone does not make a complete record a total, since a site may be called "Total Bay".

    Returns
    -------
    has_word, is_total, is_doubtful : ndarray of bool
        The rows with such a word in a text key, the rows that are certainly not records, and the
        rows that may be totals or means that no longer match the records.
    """
    has_word, is_total, has_bare_word = np.zeros((3, len(grid)), dtype=bool)
    for position, column in enumerate(grid.columns):
        if not isinstance(column, FactorizedColumn) or not (labels := _find_total_labels(column)):
            continue
        rows = column.isin(labels)
        if grid.kinds[position] is not CellKind.TEXT:
            is_total |= rows
        elif position in grid.key_positions:
            has_word |= rows
            is_total |= rows & lacks_key
            # In a table with one row for each site, a row of means looks just like a record.
            if not grid.has_time_key:
                occurs_once = np.bincount(column.codes)[column.codes] == 1
                bare_labels = set(filter(_BARE_TOTAL_PATTERN.fullmatch, labels))
                has_bare_word |= occurs_once & column.isin(bare_labels)
        else:
            is_total |= rows & lacks_key & is_empty_cell(grid.columns[0])
    is_doubtful = np.zeros_like(has_bare_word)
    for row in np.flatnonzero(has_bare_word & ~is_total).tolist():
        is_record = ~(has_bare_word | is_total)
        is_total[row], is_doubtful[row] = _compare_to_sum_or_mean(grid, row, is_record)
    return has_word, is_total, is_doubtful


def _find_total_labels(column: FactorizedColumn) -> set[str]:
    """Return the cells of a column that read like the label of a total."""
    text = column.joined_text.lower()
    if not any(may_contain(text, stem) and stem in text for stem in _TOTAL_WORD_STEMS):
        return set()
    return {
        cell
        for cell in column.distinct
        if isinstance(cell, str) and _TOTAL_LABEL_PATTERN.fullmatch(cell)
    }


def _is_footnote(grid: Grid, row: int) -> bool:
    """Return whether a row starts with unique text and lacks values that a record would have."""
    missing = grid.missing_markers
    cells = [get_cell(column, row) for column in grid.columns]
    value_cells = [
        (cell, kind)
        for cell, kind in zip(cells, grid.kinds, strict=True)
        if kind in (CellKind.NUMBER, CellKind.DATE)
    ]
    n_values = sum(
        classify_cell(cell, missing) in (kind, CellKind.MISSING) for cell, kind in value_cells
    )
    first_cell = next(cell for cell in cells if cell != "")
    if n_values == len(value_cells) or classify_cell(first_cell, missing) is not CellKind.TEXT:
        return False
    column = grid.columns[cells.index(first_cell)]
    if np.count_nonzero(column.codes == column.codes[row]) > 1:
        return False  # other rows have this label too, so this is an incomplete record
    # A note may have one value, since a comma in it can push a year into a column of numbers.
    return (
        n_values == 0
        or bool(_FOOTNOTE_PATTERN.match(first_cell))
        or (n_values == 1 and len(first_cell.split()) > 2)
    )


# Evidence from arithmetic


def _find_total_rows(grid: Grid, hints: _TotalRowHints, dropped: Array) -> tuple[Array, Array]:
    """Among the rows not yet `dropped`, mark the totals and the rows that may be totals."""
    totals, doubtful = np.zeros((2, len(grid)), dtype=bool)
    amounts = _parse_amount_columns(grid)
    if not amounts or len(grid) < 3:
        return totals, doubtful
    key_codes = tuple(_fill_key_codes(grid.columns[i]) for i in grid.key_positions)
    label_codes = tuple(
        grid.columns[i].codes for i in grid.key_positions if grid.kinds[i] is CellKind.TEXT
    )
    all_rows = _CandidateRows(amounts, key_codes, label_codes, grid.has_time_key, hints, dropped)
    first_rows = select_groups(all_rows, slice(_FULL_SEARCH_ROWS))
    for upward in (False, True):  # a total may stand below its block or above it
        order = slice(None, None, -1 if upward else 1)
        test_every_row = len(grid) <= _FULL_SEARCH_ROWS or bool(
            np.any(_find_block_sums(select_groups(first_rows, order), True, upward))
        )
        # Removing subtotals can reveal a grand total, so repeat until nothing more is found.
        for _ in range(_MAX_SUBTOTAL_DEPTH):
            excluded = dropped | totals
            rows = replace(all_rows, follows_total=np.roll(excluded, -1 if upward else 1))
            kept = np.flatnonzero(~excluded) if excluded.any() else slice(None)
            is_total, is_doubtful = _find_block_sums(
                select_groups(select_groups(rows, kept), order), test_every_row, upward
            )
            if is_doubtful.any():
                doubtful[kept] |= is_doubtful[order]
            if not is_total.any():
                break
            totals[kept] = is_total[order]
    excluded = dropped | totals
    return totals, (doubtful | _find_stale_totals(all_rows, excluded)) & ~excluded


@np.errstate(invalid="ignore", over="ignore")  # a column of confidence limits may hold infinities
def _find_block_sums(
    rows: _CandidateRows, test_every_row: bool, upward: bool
) -> tuple[Array, Array]:
    """Mark the rows that certainly add up the block before them, and those that may do so.

    Unless `test_every_row` is set, only rows that differ in appearance from a record are tested.
    `upward` says that `rows` are in reverse order.
    """
    hints, n_rows = rows.hints, len(rows.follows_total)
    is_total, is_doubtful = np.zeros((2, n_rows), dtype=bool)
    tested = _select_rows_to_test(rows, test_every_row)
    if not len(tested):
        return is_total, is_doubtful
    has_word = hints.has_total_word[tested]
    lacks_identity = hints.lacks_identity[tested]
    has_unique_label = _has_unique_label(rows, tested)
    n_positive_columns = sum(
        np.any([values[tested] > 0 for values in readings], axis=0) for readings in rows.amounts
    )
    # With these cumulative sums, the sum over any block is a single subtraction.
    cumulative_sums = [
        [np.append(0, np.nancumsum(values)) for values in readings] for readings in rows.amounts
    ]
    cumulative_nonzero = [
        np.append(0, np.cumsum(np.any(np.abs(readings) > 0, axis=0))) for readings in rows.amounts
    ]
    best_digits = np.zeros(n_rows)
    for starts_block in _iter_block_starts(rows):
        block_starts = np.append(0, np.flatnonzero(starts_block))
        start = block_starts[np.searchsorted(block_starts, tested - 1, "right") - 1]
        block_size = tested - start
        digits_by_column = [
            np.max(
                [
                    _count_matching_digits(values[tested], cumulative[tested] - cumulative[start])
                    for values, cumulative in zip(readings, sums, strict=True)
                ],
                axis=0,
            )
            for readings, sums in zip(rows.amounts, cumulative_sums, strict=True)
        ]
        digits = np.sum(digits_by_column, axis=0)
        n_matched = np.count_nonzero(digits_by_column, axis=0)
        all_match = n_matched == n_positive_columns
        several_match = n_matched > 1
        ends_table = (tested == n_rows - 1) & (start == 0)

        # A row that does not look like a record needs only a few matching digits.
        accepted = has_word & (block_size > 1) & (digits >= 1)
        min_digits = np.where(ends_table & (all_match | several_match), 1, 2)
        accepted |= lacks_identity & (block_size > 1) & (digits >= min_digits)
        accepted |= lacks_identity & several_match & all_match & (digits >= 3)

        # A row that looks like a record needs sums of at least two terms. A value that repeats the
        # only value in its block, as a mean weight does over a visit's passes, is no evidence.
        has_two_terms = [count[tested] - count[start] > 1 for count in cumulative_nonzero]
        summed_by_column = np.multiply(digits_by_column, has_two_terms)
        n_summed = np.count_nonzero(summed_by_column, axis=0)
        summed_digits = summed_by_column.sum(axis=0)
        # The first of a series of falling catches is often the sum of the rest, so a total above
        # its block needs more evidence.
        required_digits = np.where(upward & ~ends_table, 4.5, 3)
        adds_up = (n_summed > 1) & (summed_digits >= required_digits) & (block_size > 2 + upward)
        if not rows.has_time_key:
            accepted |= hints.lacks_label[tested] & all_match & (block_size > 1) & (digits >= 3)
            if not upward:
                adds_up |= all_match & ends_table & (block_size > 2) & (digits >= 1.7)
                accepted |= has_unique_label & several_match & (block_size > 1) & (digits >= 2.5)
            accepted |= adds_up & all_match
        is_total[tested] |= accepted

        # Any subset of the columns could have matched by chance, so allow for their number.
        n_subsets = np.maximum(scipy.special.comb(n_positive_columns, n_matched), 1)
        spare_digits = summed_digits - required_digits - np.log10(n_subsets)
        is_doubtful[tested] |= _is_beyond_chance(
            starts_block, tested, adds_up & (all_match | (spare_digits >= 0)), spare_digits
        )
        is_match = (block_size > 1) & (all_match | several_match)
        best_digits[tested] = np.maximum(best_digits[tested], digits * is_match)
    return is_total | _find_recurring_totals(rows, best_digits), is_doubtful


def _select_rows_to_test(rows: _CandidateRows, test_every_row: bool) -> Array:
    """Return the positions of the rows that are large enough to be totals and are worth testing."""
    hints, n_rows = rows.hints, len(rows.follows_total)
    all_readings = [values for readings in rows.amounts for values in readings]
    if test_every_row:
        is_suspect = np.ones(n_rows, dtype=bool)
    else:
        is_suspect = hints.has_total_word | hints.lacks_identity | hints.lacks_label
        if n_rows:  # the last row may be a grand total, which is far larger than any record
            is_suspect[-1] |= any(
                values[-1] >= np.nansum(values[: _FULL_SEARCH_ROWS // 2]) > 0
                for values in all_readings
            )
    suspects = np.flatnonzero(is_suspect[1:]) + 1
    if not len(suspects):
        return suspects
    # A total is at least as large as the previous row. If it has a record's keys, it must be at
    # least the sum of the previous two rows.
    needs_two = (suspects > 1) & ~hints.lacks_identity[suspects]
    is_large = [
        values[suspects] * 1.001
        >= np.nan_to_num(values[suspects - 1]) + needs_two * np.nan_to_num(values[suspects - 2])
        for values in all_readings
    ]
    return suspects[np.any(is_large, axis=0)]


def _iter_block_starts(rows: _CandidateRows) -> Iterator[Array]:
    """Yield each way to split the rows into blocks, as a mask of the rows that start a block."""
    yield np.zeros_like(rows.follows_total)
    yield rows.follows_total | np.roll(rows.hints.lacks_identity | rows.hints.has_total_word, 1)
    yield rows.follows_total
    for codes in rows.key_codes:
        yield np.append(True, codes[1:] != codes[:-1])


def _count_matching_digits(written: Array, summed: Array) -> Array:
    """Return about how many digits each written number has, or 0 where it differs from the sum."""
    matches = (written > 0) & np.isfinite(written) & np.isclose(written, summed, rtol=1e-4, atol=0)
    written = np.where(matches, written, 0)
    # Up to two decimal places count as digits.
    scale = np.select([written % 1 == 0, np.isclose(written * 10 % 1, 0)], [1, 10], 100)
    return np.log10(written * scale + 1)


def _has_unique_label(rows: _CandidateRows, tested: Array) -> Array:
    """Mark the tested rows whose label occurs only once, in a column where most labels repeat."""
    is_unique = np.zeros(len(tested), dtype=bool)
    for codes in rows.label_codes:
        counts = np.bincount(codes)
        is_unique |= (counts[codes[tested]] == 1) & (np.mean(counts[codes] > 1) > 0.6)
    return is_unique


def _is_beyond_chance(
    starts_block: Array, tested: Array, adds_up: Array, spare_digits: Array
) -> Array:
    """Mark the tested rows that add up their blocks too exactly, or too often, for chance.

    A total is usually the last row of its block. Among 100 blocks, one such row needs two more
    matching digits than it would in a single block, unless many other blocks also end in a sum.
    A row inside a block is judged against the number of rows instead.
    """
    ends_block = np.append(starts_block[1:], True)
    is_last = ends_block[tested]
    n_blocks = np.count_nonzero(ends_block)
    min_count = 1 if n_blocks == 1 else max(2, n_blocks / 4)
    is_common = np.count_nonzero(adds_up & is_last) >= min_count
    n_chances = np.where(is_last, n_blocks, len(starts_block))
    return adds_up & ((is_last & is_common) | (spare_digits >= np.log10(n_chances)))


def _find_recurring_totals(rows: _CandidateRows, digits: Array) -> Array:
    """Mark the rows of a label, such as "Fleet", that adds up its block in most of its rows."""
    is_total = np.zeros(len(digits), dtype=bool)
    adds_up = digits > 0
    if not adds_up.any():
        return is_total
    has_amount = np.any([readings[0] > 0 for readings in rows.amounts], axis=0)
    for codes in rows.label_codes:
        n_sums = np.bincount(codes, adds_up)
        n_rows = np.bincount(codes, has_amount)
        is_total_label = (n_sums > 1) & (n_sums >= 0.8 * n_rows) & (np.bincount(codes, digits) >= 4)
        is_total |= is_total_label[codes] & (adds_up | ~has_amount)
    return is_total


def _find_stale_totals(rows: _CandidateRows, excluded: Array) -> Array:
    """Mark rows without a time that end the table or exceed every record.

    Such a row may be a total that was not updated when the records were corrected.
    """
    is_suspect = rows.hints.lacks_identity & ~excluded
    if not is_suspect.any():
        return is_suspect
    records = np.flatnonzero(~rows.hints.lacks_identity & ~excluded)
    if not records.size:
        return np.zeros_like(is_suspect)
    columns = [readings[0] for readings in rows.amounts]
    has_amount = np.any([values > 0 for values in columns], axis=0)
    n_larger = np.sum([values > np.fmax.reduce(values[records]) for values in columns], axis=0)
    ends_table = (np.arange(len(excluded)) > records[-1]) & ~is_suspect[: records[-1]].any()
    return is_suspect & has_amount & (ends_table | (n_larger >= min(len(columns), 2)))


def _compare_to_sum_or_mean(grid: Grid, row: int, is_record: Array) -> tuple[bool, bool]:
    """Compare a row that is labelled as a total or a mean with the records.

    Returns whether most of the row's amounts are the records' sums or means, and whether the row
    deserves a warning even if they are not.
    """
    is_sum, is_mean, is_larger = [], [], []  # one entry for each column that can be compared
    for readings in _parse_amount_columns(grid):
        pairs = [(v[row], v[is_record & np.isfinite(v)]) for v in readings if v[row] > 0]
        if pairs := [(cell, records) for cell, records in pairs if len(records)]:
            is_sum.append(any(_rounds_to(records.sum(), cell) for cell, records in pairs))
            is_mean.append(any(_rounds_to(records.mean(), cell) for cell, records in pairs))
            is_larger.append(any(cell > records.max() for cell, records in pairs))
    labels = {
        format_cell(get_cell(grid.columns[i], row)).lower().strip(" :.") for i in grid.key_positions
    }
    has_mean_word = not labels.isdisjoint(_MEAN_WORDS)
    n_matched = max(sum(is_sum), sum(is_mean) if has_mean_word else 0)
    is_doubtful = has_mean_word or any(is_larger) or any("total" in label for label in labels)
    return 2 * n_matched > len(is_sum), is_doubtful


def _rounds_to(value: float, written: float) -> bool:
    """Return whether `value` equals `written` when rounded to the decimals that `written` has."""
    decimals = len(np.format_float_positional(written).partition(".")[2])
    return bool(abs(value - written) <= 0.5 * 10.0**-decimals + 1e-9 * written)


def _parse_amount_columns(grid: Grid) -> _Amounts:
    """Parse each column of amounts with both decimal marks, since the mark is not yet known."""
    return tuple(
        tuple(
            grid.parse_numbers(i, decimal)
            for decimal in (".," if _has_comma_or_point(grid.columns[i]) else ".")
        )
        for i, kind in enumerate(grid.kinds)
        if kind is CellKind.NUMBER and i not in grid.key_positions
    )


def _has_comma_or_point(column: RawColumn) -> bool:
    return isinstance(column, FactorizedColumn) and (
        "," in column.joined_text or "." in column.joined_text
    )


def _fill_key_codes(column: RawColumn) -> Array:
    """Return a code for each row of a key. An empty cell takes the code of the row above."""
    codes = column.codes if isinstance(column, FactorizedColumn) else column
    is_empty = is_empty_cell(column)
    return codes[forward_fill_index(~is_empty)] if is_empty.any() else codes
