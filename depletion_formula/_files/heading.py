"""Find a table's header among the titles and notes above it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from .._errors import DataError, UnitError
from .._units.headers import split_header
from .cells import Kind, Row, as_text, clean, kind_of, usual_kind


@dataclass(frozen=True)
class Heading:
    """The columns' names, and the row at which the data start."""

    names: list[str]
    start: int


def find_heading(sample: Sequence[Row], header: int | None, missing: frozenset[str]) -> Heading:
    """Take the fullest row of words above the data, unless `header` names a row."""
    rows = [[clean(cell) for cell in row] for row in sample]
    kinds = [[kind_of(cell, missing) for cell in row] for row in rows]
    filled = [{i for i, kind in enumerate(row) if kind is not Kind.EMPTY} for row in kinds]
    if not any(filled):
        raise DataError("The file is empty. Check that it is the right one, and was saved.")
    if header is not None:
        if header >= len(rows) or not filled[header]:
            raise DataError(f"header={header} names an empty row. Rows count from 0.")
        return Heading([_name(cell) for cell in rows[header]], header + 1)

    # Titles are few, so most of the rows speak for the table.
    occupied = [row for row, cells in enumerate(filled) if cells]
    widest = sorted(len(filled[row]) for row in occupied)[-min(2, len(occupied))]
    wide = [row for row in occupied if 2 * len(filled[row]) > widest]
    wordy = {row for row in occupied if not {Kind.NUMBER, Kind.DATE} & set(kinds[row])}
    data = [row for row in wide if row not in wordy]
    columns = zip_longest(*(kinds[row] for row in data), fillvalue=Kind.EMPTY)
    usual = [usual_kind(column) for column in columns]
    typed = [i for i, kind in enumerate(usual) if kind in (Kind.NUMBER, Kind.DATE)]

    def is_record(row: int) -> bool:
        cells = [kinds[row][i] for i in typed if i in filled[row]]
        return bool(cells) and Kind.TEXT not in cells

    first = next((row for row in wide if is_record(row)), None)
    above = [row for row in wide if first is None or row < first]
    titles = [row for row in above if row in wordy] or above
    if len(titles) > 1:
        titles = [row for row in titles if not _are_units(rows[row])] or titles
    if first is None:
        chosen = max(titles, key=lambda row: len(filled[row]))
        return Heading([_name(cell) for cell in rows[chosen]], chosen + 1)
    if not titles:
        if not _are_numbered(rows[first]):
            raise DataError(
                "No header was found above the data. Add a row of column names, or name "
                "the header's row with header=, counting from 0."
            )
        titles = [first]
    chosen = max(reversed(titles), key=lambda row: len(filled[row]))
    names, start = [_name(cell) for cell in rows[chosen]], chosen + 1
    # A header may spill over: into a row of units below, or group labels either side.
    spills = start < first and start in wordy
    if spills and (len(filled[start]) > 1 or _are_units(rows[start])):
        form = "{} ({})" if _are_units(rows[start]) else "{} {}"
        below = map(_unit_text, rows[start])
        pairs = zip_longest(names, below, fillvalue="")
        names = [form.format(a, b) if a and b else a or b for a, b in pairs]
        start += 1
    if chosen - 1 in wordy and len(filled[chosen - 1]) > 1:
        names = [
            a or _name(b)
            for a, b in zip(names, [*rows[chosen - 1], *[""] * len(names)], strict=False)
        ]
    return Heading(names, start)


def _name(cell: object) -> str:
    return " ".join(as_text(cell).split())


def _unit_text(cell: object) -> str:
    """Take off the brackets, and the dash that stands for no unit."""
    return _name(cell).strip("()[]-–—")


def _are_units(row: Row) -> bool:
    texts = [text for text in map(_unit_text, row) if text]
    try:
        return bool(texts) and all(split_header(f"x ({text})") for text in texts)
    except UnitError:
        return True


def _are_numbered(row: Row) -> bool:
    """Tell whether a row is a header such as ``site, 1, 2, 3``."""
    numbers = [int(text) for cell in row if (text := _name(cell)).isdecimal()]
    return 1 < len(numbers) < len(row) and numbers == list(
        range(numbers[0], numbers[0] + len(numbers))
    )
