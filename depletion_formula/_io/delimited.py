"""Split CSV and its relatives into columns."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from typing import Any

from .._errors import DataError
from .bulk import Body, read_at_speed
from .cells import Cells, Column, Row
from .heading import SAMPLE

MOST_COLUMNS = 2000


def transpose(rows: Sequence[Row]) -> list[Column]:
    """Turn rows of any lengths into columns."""
    if max(map(len, rows), default=0) > MOST_COLUMNS:
        raise DataError(
            f"The table has over {MOST_COLUMNS:,} columns. Keep a row for each period, "
            "or check sep=."
        )
    return [Cells.of(cells) for cells in zip_longest(*rows, fillvalue="")]


class Delimited:
    """UTF-8 text with a separator between its cells, and a file that holds just that."""

    def __init__(self, content: bytes, sep: str | None, path: str | None) -> None:
        declared = re.match(rb'"?sep=(.)"?[\r\n]', content)  # Excel's hint
        if declared:
            content, sep = (content[declared.end() - 1 :], sep or declared[1].decode("latin-1"))
        self.content, self.path = content, None if declared else path
        self.sep = sep or self._sniff()
        self.sample = list(islice(self._rows(self.sep), SAMPLE))

    def _reader(self, sep: str) -> Any:
        text = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        return csv.reader(text, delimiter=sep, skipinitialspace=True)

    def _rows(self, sep: str) -> Iterator[list[str]]:
        reader, line = self._reader(sep), 1
        try:
            for row in reader:
                # A quote that is never closed would swallow the records after it.
                if reader.line_num > line and any(_holds_records(c, sep, row) for c in row):
                    raise csv.Error("a quote is not closed")
                line = reader.line_num + 1
                yield row
        except csv.Error as error:
            raise DataError(f"Line {line} cannot be read: {error}. Check its quotes.") from None

    def _sniff(self) -> str:
        """Choose the separator that gives the most rows one width."""

        def agreement(sep: str) -> int:
            try:
                widths = Counter(len(row) for row in islice(self._reader(sep), SAMPLE))
            except csv.Error:
                return 0
            return max((count for width, count in widths.items() if width > 1), default=0)

        scores = {sep: agreement(sep) for sep in "\t;|,"}
        # Commas are in numbers and notes too, so any rival that comes close wins.
        best = max(scores.values())
        if best == 0:
            return " " if agreement(" ") > 2 else ","
        rival = max("\t;|", key=scores.__getitem__)
        return rival if scores[rival] >= min(max(0.6 * best, 2), best) else ","

    def line_of(self, start: int, width: int) -> int:
        """Find the first line from row `start` on with a cell past `width`."""
        reader = self._reader(self.sep)
        rows = islice(reader, start, None)
        return next(reader.line_num for row in rows if any(map(str.strip, row[width:])))

    def columns(self, start: int, width: int, plain: Sequence[bool]) -> list[Column]:
        """Give the columns from row `start` on. Those marked `plain` may be numbers."""
        head = [row for row in self.sample[start:] if row]
        if len(self.sample) == SAMPLE and all(len(row) == width for row in head):
            # Anything that pandas cannot read, the careful reader below explains.
            with contextlib.suppress(ValueError, OverflowError, TypeError):
                return read_at_speed(self._body(start), head, plain)
        return transpose(list(islice(self._rows(self.sep), start, None)))

    def _body(self, start: int) -> Body:
        reader = self._reader(self.sep)
        list(islice(reader, start))
        lines = rb"(?:[^\r\n]*(?:\r\n?|\n)){%d}" % reader.line_num
        above = re.match(lines, self.content)
        assert above is not None
        return Body(
            self.content, above.end(), self.sep, self.path if reader.line_num == 1 else None
        )


def _holds_records(cell: str, sep: str, row: list[str]) -> bool:
    lines = cell.splitlines()[1:]
    return any(
        line.count(sep) >= max(len(row) - 1, 1) and re.search(r"\d\W\d", line) for line in lines
    )
