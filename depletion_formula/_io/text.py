"""A file's bytes, and from any encoding to UTF-8.

Tell what a file is by its first bytes, and unpack it if it is compressed.

Read a long, regular file with pandas, without letting it guess.

pandas is left to read as numbers only the columns that can mean nothing else. All
others come back as text, and go the same way as those of any small file.

Split CSV and its relatives into columns.
"""

import bz2
import codecs
import contextlib
import csv
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from .._frames.name_heuristics import infer_calendar_part, is_label_name
from .._messages import DataError, format_list, warn
from .cells import (
    SAMPLE_ROWS,
    DecimalMarkEvidence,
    FactorizedColumn,
    RawColumn,
    Row,
    are_plain_integers,
)
from .infer_types import has_amount_name

MAX_BYTES = 2**30

FileSource = str | os.PathLike[str] | IO[Any]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 949, 950)), "gb18030"]
# What Western European text is made of, beyond ASCII.
_WESTERN_LETTERS = "ÀÁÂÄÅÆÇÈÉÊÍÎÑÓÔÖØÚÜÞßàáâãäåæçèéêëìíîïðñòóôõöøùúûüýþœ"
_WESTERN_SYMBOLS = "\xa0°²µ·×±–—‘’“”…€†‡§©®«»ºª"
_NON_WESTERN_PATTERN = re.compile(
    rf"[^\x00-\x7f{_WESTERN_LETTERS}{_WESTERN_SYMBOLS}¹³£½]|[{_WESTERN_LETTERS}]{{3}}|[¹³£][^\W\d]"
)


def read_source(source: FileSource) -> bytes | str:
    """Read a path or an open file, unless it is too large."""
    too_large = DataError(
        f"The file is over the limit of {MAX_BYTES // 2**30} GiB. Split it, or read it with Dask."
    )
    if hasattr(source, "read"):
        content = source.read(MAX_BYTES + 1)
    elif isinstance(source, str | os.PathLike):
        path = os.path.expanduser(source)
        if os.path.getsize(path) > MAX_BYTES:
            raise too_large
        with open(path, "rb") as file:
            content = file.read() if os.path.isfile(path) else file.read(MAX_BYTES + 1)
    else:
        raise DataError(f"Expected a path or an open file, not a {type(source).__name__}.")
    if len(content) > MAX_BYTES:
        raise too_large
    return content


@dataclass(frozen=True)
class Utf8Text:
    """UTF-8 text: in a file, if that needs no recoding, or else in memory."""

    source: str | bytes

    @classmethod
    def from_utf8_file(cls, source: FileSource) -> Self | None:
        """Take a file as it lies if it is all UTF-8, as large ones mostly are."""
        if not isinstance(source, str | os.PathLike):
            return None
        path = os.path.expanduser(source)
        if not os.path.isfile(path) or os.path.getsize(path) > MAX_BYTES:
            return None
        text = cls(os.path.abspath(path))
        return text if all(map(_is_clean_utf8, text.iter_chunks())) else None

    def open(self) -> IO[bytes]:
        """Start reading it."""
        return (
            io.BytesIO(self.source) if isinstance(self.source, bytes) else open(self.source, "rb")
        )

    def iter_chunks(self) -> Iterator[bytes]:
        """Give it in pieces that stay in the cache, each ending with a line."""
        with self.open() as file:
            while piece := file.read(2**18):
                yield piece + file.readline(2**18)


def to_utf8(content: bytes | str, encoding: str | None) -> Utf8Text:
    """Recode text, detecting its encoding unless it is given."""
    if isinstance(content, bytes) and (encoding or not content.isascii() or b"\0" in content):
        encoding = encoding or _detect_encoding(content)
        try:
            content = content.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"The file cannot be read as {encoding!r} ({error}). Name the right one "
                "with encoding=."
            ) from None
    if isinstance(content, str):
        content = content.lstrip("\ufeff").encode(errors="replace")
    if b"\0" in content:
        line = _line_number_at(content, content.index(0))
        raise DataError(
            f"This is not a text file or a workbook: line {line} has a NUL byte. Unpack "
            "it, or save it as CSV or .xlsx; if it is text, name its encoding with encoding=."
        )
    return Utf8Text(content.removesuffix(b"\x1a"))  # the end-of-file mark of DOS


def _is_clean_utf8(piece: bytes) -> bool:
    if b"\0" in piece or piece.endswith(b"\x1a") or piece.startswith(codecs.BOM_UTF8):
        return False
    return piece.isascii() or "\ufffd" not in piece.decode(errors="replace")


def _line_number_at(content: bytes, position: int) -> int:
    return content.count(b"\n", 0, position) + 1


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if b"\0" in start:  # in UTF-16, half of each digit and separator
        if start.count(0) < len(start) / 8:
            return "latin-1"  # binary, and refused as such
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        mended = content.decode(errors="replace")
        broken = mended.count("\ufffd")
        if len(mended) - len(mended.encode("ascii", "ignore")) - broken <= 5 * broken:
            return _guess_code_page(content)
        raise DataError(
            f"The file is UTF-8, but line {_line_number_at(content, error.start)} has a stray byte. "
            "Retype that line, or name another encoding with encoding=."
        ) from None
    return "utf-8"


def _guess_code_page(content: bytes) -> str:
    """Take Western text as such; for anything else, guess, and say so."""
    from charset_normalizer import from_bytes

    # The digits that make up most of a logbook say nothing about its language.
    cells = re.split(rb"[,;\t\r\n]+", content)
    sample = b" ".join(list(dict.fromkeys(c for c in cells if not c.isascii()))[:1000])
    if not _NON_WESTERN_PATTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = best.encoding if best else "latin-1"
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives "
        f"{sample.decode(encoding, errors='replace')[:40]!r}. If that is garbled, name "
        "its code page with encoding=."
    )
    return encoding


_DECOMPRESSORS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_DECOMPRESSION_ERRORS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_RESAVE_ADVICE = "Open it in a spreadsheet, and save it as .xlsx or CSV."
_UNSUPPORTED_FORMATS = {
    rb"RD[ABX]\d\n|[XAB]\n(\0\0\0[\2\3]|[23]\n\d{6}\n)": (
        "R's own data (.RData or .rds). Save it from R with write.csv()."
    ),
    rb"(?is)\s*(<!doctype html|<html|<table|<meta|<head|<body|<style|<div|mime-version:)": (
        f"an HTML page, whatever its name says. {_RESAVE_ADVICE}"
    ),
    rb"\s*<\?xml": f"XML or HTML, whatever its name says. {_RESAVE_ADVICE}",
    rb"%PDF-": "a PDF. Copy its table into a spreadsheet.",
    rb"ARROW1|FEA1": "an Arrow or Feather file. Read it with pd.read_feather().",
    rb"SQLite format 3\0|.{4}Standard (Jet|ACE) DB": "a database. Export the table as CSV.",
}


def check_supported_format(start: bytes) -> None:
    """Name a format that cannot be read, rather than fail to make sense of it."""
    for signature, what in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, start.removeprefix(b"\xef\xbb\xbf")):
            raise DataError(f"This file is {what}")


def decompress(content: bytes) -> bytes:
    """Give the one file inside gzip, bzip2, xz or a zip; anything else as it is."""
    try:
        for signature, opener in _DECOMPRESSORS.items():
            if re.match(signature, content):
                return _read_within_limit(opener(io.BytesIO(content)))  # type: ignore[operator]
        if content.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(content)):
            return _extract_from_zip(content)
    except _DECOMPRESSION_ERRORS as error:
        raise DataError(
            f"The file cannot be unpacked ({error}). Fetch it again, or unpack it yourself."
        ) from None
    return content


def _extract_from_zip(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            return content
        # macOS adds files of its own to every archive.
        names = [n for n in archive.namelist() if not re.search(r"/$|__MACOSX|(^|/)\.[^/]*$", n)]
        if len(names) != 1:
            raise DataError(
                f"The archive must hold one file, and has {format_list(names) or 'none'}. Unpack it, "
                "and read the files that you need."
            )
        return _read_within_limit(archive.open(names[0]))


def _read_within_limit(file: IO[bytes]) -> bytes:
    with file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise DataError(
            f"The file unpacks to over {MAX_BYTES // 2**30} GiB. Split it, or read it with Dask."
        )
    return content


_PLAIN_DECIMAL_PATTERN = re.compile(r"|-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?")
_NON_NUMERIC_PATTERN = re.compile(r"(?!\s*(?:true|false)\s*$).*([^\W\de]{2}|\d[-/]\d)", re.I)


@dataclass(frozen=True)
class CsvBody:
    """The records of a text: what follows its first `lines`, or `offset` bytes."""

    text: Utf8Text
    header_lines: int
    byte_offset: int
    sep: str
    has_space_after_sep: bool  # spaces follow the separators; skipping them slows pandas by a third

    def parse(
        self, width: int, texts: Sequence[int], only: list[int] | None = None
    ) -> pd.DataFrame:
        """Read the records, or `only` some columns of them, with some as text."""
        # pandas can read in parallel, but only from a path.
        path = (
            self.text.source if isinstance(self.text.source, str) and self.header_lines == 1 else ""
        )
        quiet = warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning)
        with self.text.open() as file, quiet:
            file.seek(self.byte_offset)
            return pd.read_csv(
                path or file,
                skiprows=1 if path else 0,
                compression=None,
                sep=self.sep,
                names=range(width),
                index_col=False,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=self.has_space_after_sep,
                dtype=dict.fromkeys(texts, str) or None,
                usecols=only,
            )

    def has_leading_zero(self) -> bool:
        """Tell whether any cell is a code such as 007."""
        sep = self.sep.encode()
        edge = re.escape(sep) + rb'\r\n" '
        code = re.compile(rb"(?<![^%s])0\d+(?![^%s])" % (edge, edge))
        for piece in self.text.iter_chunks():
            # Arrays rule out most pieces twenty times faster than the pattern can.
            data = np.frombuffer(piece, np.uint8)
            starts = data[:-2] <= ord(",")
            if sep[-1] > ord(","):
                starts |= data[:-2] == sep[-1]
            starts &= data[1:-1] == ord("0")
            suspect = starts.any() and (starts & (data[2:] - ord("0") < 10)).any()
            if code.search(piece) if suspect else code.match(piece):
                return True
        return False


def _expected_dtype_kind(cells: Sequence[str], name: str | None) -> str:
    """Give the kind of dtype that pandas can be trusted to find, or "" for none.

    A column that must not be read as plain numbers comes without its `name`.
    """
    if any(map(_NON_NUMERIC_PATTERN.match, cells)):
        return "O"
    if name is not None and are_plain_integers(cells):
        return "i"
    if name is None or not all(map(_PLAIN_DECIMAL_PATTERN.fullmatch, cells)):
        return ""
    # As floats, sites 1.1 and 1.10 would be one.
    measured = has_amount_name(name) or len(set(cells)) > len(cells) / 2
    labelled = is_label_name(name) or infer_calendar_part(name)
    return (
        "f"
        if measured and not labelled and DecimalMarkEvidence.from_texts(cells).example_by_mark
        else ""
    )


def read_with_pandas(
    body: CsvBody, head: Sequence[Row], plain: Sequence[str | None]
) -> list[RawColumn]:
    """Read every record, judging by the first ones which columns are numbers."""
    kinds = list(map(_expected_dtype_kind, zip(*head, strict=True), plain, strict=False))
    # The search for codes and the coding of text both let other threads run.
    with ThreadPoolExecutor() as threads:
        coded = threads.submit(lambda: "i" in kinds and body.has_leading_zero())
        table = body.parse(len(plain), [i for i, kind in enumerate(kinds) if not kind])
        # Further down, a column of integers may turn out to hold 2.133, 007 or a word.
        again = [
            i
            for i, kind in enumerate(kinds)
            if kind and (table[i].dtype.kind != kind or (kind == "i" and coded.result()))
        ]
        if again:
            table[again] = body.parse(len(plain), again, only=again)
        return list(threads.map(_to_raw_column, (column for _, column in table.items())))


def _to_raw_column(column: pd.Series) -> RawColumn:
    if column.dtype.kind != "O":
        return np.array(column)
    cells = FactorizedColumn.from_text_series(column)
    if any(mark in cells.joined_text for mark in '\r\n"') and re.search(
        '[\r\n]|\0"', cells.joined_text
    ):
        raise ValueError("a quote may have been left open, or come after a space")
    return cells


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
