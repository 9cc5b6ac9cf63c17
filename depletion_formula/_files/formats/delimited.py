"""Split CSV and its relatives into columns."""

import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from typing import Any

from ..._errors import DataError
from ..cells import SAMPLE_ROWS, FactorizedColumn, RawColumn, Row
from .bulk import CsvBody, read_with_pandas
from .decoding import Utf8Text

MAX_COLUMNS = 2000


def check_column_count(width: int) -> None:
    """Refuse a table with too many columns."""
    if width > MAX_COLUMNS:
        raise DataError(
            f"The table has over {MAX_COLUMNS:,} columns. Keep a row for each period, "
            "or check sep=."
        )


def rows_to_columns(rows: Sequence[Row]) -> list[RawColumn]:
    """Turn rows of any lengths into columns."""
    check_column_count(max(map(len, rows), default=0))
    return [FactorizedColumn.from_values(cells) for cells in zip_longest(*rows, fillvalue="")]


class DelimitedText:
    """Text with a separator between its cells."""

    def __init__(self, text: Utf8Text, sep: str | None) -> None:
        with text.open() as file:
            if declared := re.match(rb'"?sep=(.)"?[\r\n]', file.read(8)):  # Excel's hint
                file.seek(declared.end() - 1)
                text, sep = Utf8Text(file.read()), sep or declared[1].decode("latin-1")
        self.text = text
        self.sep = sep or self._sniff_separator()
        self.sample = list(islice(self._iter_rows(), SAMPLE_ROWS))
        check_column_count(max(map(len, self.sample), default=0))

    @contextlib.contextmanager
    def _open_reader(self, sep: str) -> Iterator[Any]:
        with io.TextIOWrapper(self.text.open(), encoding="utf-8", newline="") as lines:
            yield csv.reader(lines, delimiter=sep, skipinitialspace=True)

    def _iter_rows(self) -> Iterator[list[str]]:
        line = 1
        with self._open_reader(self.sep) as reader:
            try:
                for row in reader:
                    # A quote that is never closed would swallow the records after it.
                    if reader.line_num > line and _has_embedded_records(row, self.sep):
                        raise csv.Error("a quote is not closed")
                    line = reader.line_num + 1
                    yield row
            except csv.Error as error:
                raise DataError(f"Line {line} cannot be read: {error}. Check its quotes.") from None

    def _sniff_separator(self) -> str:
        """Choose the separator that gives the most rows one width."""

        def agreement(sep: str) -> int:
            widths: Counter[int] = Counter()
            with self._open_reader(sep) as reader, contextlib.suppress(csv.Error):
                widths.update(map(len, islice(reader, SAMPLE_ROWS)))
            return max((count for width, count in widths.items() if width > 1), default=0)

        scores = {sep: agreement(sep) for sep in "\t;|,"}
        best = max(scores.values())
        if best == 0:
            spaced = agreement(" ") > 2 or next(self.text.iter_chunks(), b"").count(b'" "') > 1
            return " " if spaced else ","
        # Commas are in numbers and notes too, so any rival that comes close wins.
        rival = max("\t;|", key=scores.__getitem__)
        return rival if scores[rival] >= min(max(0.6 * best, 2), best) else ","

    def find_overlong_line(self, start: int, width: int) -> int:
        """Find the first line from row `start` on with a cell past `width`."""
        with self._open_reader(self.sep) as reader:
            rows = islice(reader, start, None)
            return next(reader.line_num for row in rows if any(map(str.strip, row[width:])))

    def has_row_names(self, start: int, width: int) -> bool:
        """Tell whether each record starts with a name that the header lacks, as R writes them."""
        rows = [row for row in self.sample[start:] if row]
        if not rows or any(len(row) != width + 1 for row in rows) or not any(r[-1] for r in rows):
            return False
        # A comma in a number, or a column of notes without a name, also adds a cell.
        lines = next(self.text.iter_chunks()).splitlines()[start - 1 : start + 1]
        quoted = all(line.startswith(b'"') for line in lines)
        return (quoted or self.sep == " ") and len({row[0] for row in rows}) == len(rows)

    def read_columns(self, start: int, plain: Sequence[str | None]) -> list[RawColumn]:
        """Give the columns from row `start` on. Those named in `plain` may be numbers."""
        head = [row for row in self.sample[start:] if row]
        if len(self.sample) == SAMPLE_ROWS and head and all(len(row) == len(plain) for row in head):
            # Anything that pandas cannot read, the careful reader below explains.
            with contextlib.suppress(ValueError, OverflowError, TypeError):
                return read_with_pandas(self._locate_body(start), head, plain)
        return rows_to_columns(
            [row for row in islice(self._iter_rows(), start, None) if _is_record(row)]
        )

    def find_record_line(self, start: int, record: int) -> int:
        """Find the line on which one of the rows that `columns` gave begins."""
        with self._open_reader(self.sep) as reader:
            list(islice(reader, start))
            line = reader.line_num + 1
            for row in reader:
                if (record := record - _is_record(row)) < 0:
                    break
                line = reader.line_num + 1
        return int(line)

    def _locate_body(self, start: int) -> CsvBody:
        with self._open_reader(self.sep) as reader:
            list(islice(reader, start))
        first = next(self.text.iter_chunks())
        above = first.splitlines(keepends=True)[: reader.line_num + 1]
        if len(above) <= reader.line_num:
            raise ValueError("the lines above the records are unusually long")
        offset = sum(map(len, above[:-1]))
        padded = self.sep == " " or f"{self.sep} ".encode() in first[offset:]
        return CsvBody(self.text, reader.line_num, offset, self.sep, padded)


def _is_record(row: list[str]) -> bool:
    """Pass over an empty line, as pandas does."""
    return len(row) > 1 or any(map(str.strip, row))


def _has_embedded_records(row: list[str], sep: str) -> bool:
    """Tell whether the later lines of a row's cells look like records themselves."""
    lines = (line for cell in row for line in cell.splitlines()[1:])
    least = max(len(row) - 1, 1)
    return any(line.count(sep) >= least and re.search(r"\d\W\d", line) for line in lines)
