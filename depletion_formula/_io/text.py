"""Read a delimited text file, such as CSV, from its bytes to columns of cells.

The bytes are decompressed if necessary and recoded to UTF-8. `DelimitedText` then detects the
separator and splits the text into cells.

Short or irregular files are split by the `csv` module. Long, regular files are read by pandas for
speed, but pandas may convert only the columns that can be nothing but numbers. All other columns
are read as text, so a file gives the same table by either route.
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
from .._messages import DataError, arg, format_list, warn
from .cells import (
    SAMPLE_ROWS,
    DecimalMarkEvidence,
    FactorizedColumn,
    RawColumn,
    Row,
    are_plain_integers,
)
from .infer_types import has_amount_name

FileSource = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 2**30
_MAX_COLUMNS = 2000
_CHUNK_BYTES = 2**18  # small enough to stay in the processor's cache

# File formats, by the patterns of their first bytes.
_DECOMPRESSORS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_RESAVE_ADVICE = "Open it in a spreadsheet program, and save it as .xlsx or CSV."
_UNSUPPORTED_FORMATS = {
    rb"RD[ABX]\d\n|[XAB]\n(\0\0\0[\2\3]|[23]\n\d{6}\n)": (
        "in R's own data format (.RData or .rds). Save the table from R with write.csv()."
    ),
    rb"(?is)\s*(<!doctype html|<html|<table|<meta|<head|<body|<style|<div|mime-version:)": (
        f"an HTML page, whatever its extension says. {_RESAVE_ADVICE}"
    ),
    rb"\s*<\?xml": f"XML or HTML, whatever its extension says. {_RESAVE_ADVICE}",
    rb"%PDF-": "a PDF. Copy its table into a spreadsheet.",
    rb"ARROW1|FEA1": "an Arrow or Feather file. Read it with pd.read_feather().",
    rb"SQLite format 3\0|.{4}Standard (Jet|ACE) DB": "a database. Export the table as CSV.",
}
_DECOMPRESSION_ERRORS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    RuntimeError,
)
# A zip archive that contains one of these is a workbook, and not a compressed file.
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}

# Encodings. UTF-32 comes first, because its byte order mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 949, 950)), "gb18030"]
# The characters beyond ASCII that are usual in Western European text.
_WESTERN_LETTERS = "ÀÁÂÄÅÆÇÈÉÊÍÎÑÓÔÖØÚÜÞßàáâãäåæçèéêëìíîïðñòóôõöøùúûüýþœ"
_WESTERN_SYMBOLS = "\xa0°²µ·×±–—‘’“”…€†‡§©®«»ºª"
# Signs that text was wrongly decoded as cp1252: an unusual character, three accented letters in
# a row, or a symbol directly before a letter.
_NON_WESTERN_PATTERN = re.compile(
    rf"[^\x00-\x7f{_WESTERN_LETTERS}{_WESTERN_SYMBOLS}¹³£½]|[{_WESTERN_LETTERS}]{{3}}|[¹³£][^\W\d]"
)

# Cells that pandas reads correctly as floats, and cells that it is sure to leave as text.
_PLAIN_DECIMAL_PATTERN = re.compile(r"|-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?")
_NON_NUMERIC_PATTERN = re.compile(r"(?!\s*(?:true|false)\s*$).*([^\W\de]{2}|\d[-/]\d)", re.I)


# Getting a file's bytes


def read_source(source: FileSource) -> bytes | str:
    """Return the content of a path or an open file, or raise an error if it is too large."""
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
            # A pipe or a device does not report its size, so reading from it needs a limit.
            content = file.read() if os.path.isfile(path) else file.read(MAX_BYTES + 1)
    else:
        raise DataError(f"Expected a path or an open file, not a {type(source).__name__}.")
    if len(content) > MAX_BYTES:
        raise too_large
    return content


def check_supported_format(first_bytes: bytes) -> None:
    """Raise an error that names the format, if it is a known one that cannot be read."""
    for signature, description in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, first_bytes.removeprefix(codecs.BOM_UTF8)):
            raise DataError(f"This file is {description}")


def decompress(content: bytes) -> bytes:
    """Return the file inside a gzip, bzip2, xz or zip archive, or other content unchanged."""
    try:
        for signature, opener in _DECOMPRESSORS.items():
            if re.match(signature, content):
                return _read_within_limit(opener(io.BytesIO(content)))  # type: ignore[operator]
        if content.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(content)):
            return _extract_from_zip(content)
    except _DECOMPRESSION_ERRORS as error:
        raise DataError(
            f"The file cannot be unpacked ({error}). Copy or download it again, or unpack it "
            "yourself."
        ) from None
    return content


def _extract_from_zip(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if not _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            return content
        # Ignore folders, and the hidden files that macOS adds to an archive.
        names = [n for n in archive.namelist() if not re.search(r"/$|__MACOSX|(^|/)\.[^/]*$", n)]
        if len(names) != 1:
            raise DataError(
                f"The archive must hold one file, and has {format_list(names) or 'none'}. Unpack "
                "it, and read the files that you need."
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


# Recoding to UTF-8


@dataclass(frozen=True)
class Utf8Text:
    """Text in UTF-8, which can be read any number of times."""

    source: str | bytes  # the path of a file that needs no recoding, or else the text itself

    @classmethod
    def from_utf8_file(cls, source: FileSource) -> Self | None:
        """Use a file in place if it is plain UTF-8, to avoid a copy. Otherwise return None."""
        if not isinstance(source, str | os.PathLike):
            return None
        path = os.path.expanduser(source)
        if not os.path.isfile(path) or os.path.getsize(path) > MAX_BYTES:
            return None
        text = cls(os.path.abspath(path))
        return text if all(map(_is_clean_utf8, text.iter_chunks())) else None

    def open(self) -> IO[bytes]:
        """Return a binary stream at the start of the text."""
        return (
            io.BytesIO(self.source) if isinstance(self.source, bytes) else open(self.source, "rb")
        )

    def iter_chunks(self) -> Iterator[bytes]:
        """Yield the text in chunks, each of which is extended to the end of a line."""
        with self.open() as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk + file.readline(_CHUNK_BYTES)


def to_utf8(content: bytes | str, encoding: str | None) -> Utf8Text:
    """Recode text to UTF-8. If `encoding` is None, it is detected."""
    if isinstance(content, bytes) and (encoding or not content.isascii() or b"\0" in content):
        encoding = encoding or _detect_encoding(content)
        try:
            content = content.decode(encoding)
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"The file cannot be read as {encoding!r} ({error}). Give the right encoding "
                f"with {arg('encoding')}."
            ) from None
    if isinstance(content, str):
        content = content.lstrip("\ufeff").encode(errors="replace")
    if b"\0" in content:
        line = _line_number_at(content, content.index(0))
        raise DataError(
            f"This is not a text file or a workbook: line {line} has a NUL byte. Unpack the file, "
            f"or save it as CSV or .xlsx. If it is text, give its encoding with {arg('encoding')}."
        )
    return Utf8Text(content.removesuffix(b"\x1a"))  # the end-of-file mark of DOS


def _is_clean_utf8(chunk: bytes) -> bool:
    """Return whether a chunk is valid UTF-8 that `to_utf8` would neither change nor refuse."""
    if b"\0" in chunk or chunk.endswith(b"\x1a") or chunk.startswith(codecs.BOM_UTF8):
        return False
    return chunk.isascii() or "\ufffd" not in chunk.decode(errors="replace")


def _line_number_at(content: bytes, position: int) -> int:
    return content.count(b"\n", 0, position) + 1


def _detect_encoding(content: bytes) -> str:
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(byte_order_mark):
            return encoding
    head = content[:4096]
    if b"\0" in head:  # in UTF-16, one byte of every digit and separator is zero
        if head.count(0) < len(head) / 8:
            return "latin-1"  # a binary file, which `to_utf8` then refuses
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        # If most of the non-ASCII characters are valid UTF-8, the file is UTF-8 with damage.
        decoded = content.decode(errors="replace")
        n_invalid = decoded.count("\ufffd")
        n_valid = len(decoded) - len(decoded.encode("ascii", "ignore")) - n_invalid
        if n_valid <= 5 * n_invalid:
            return _guess_code_page(content)
        raise DataError(
            f"The file is UTF-8, but line {_line_number_at(content, error.start)} has a stray "
            f"byte. Retype that line, or give another encoding with {arg('encoding')}."
        ) from None
    return "utf-8"


def _guess_code_page(content: bytes) -> str:
    """Return cp1252 if the text looks Western European. Otherwise guess, with a warning."""
    from charset_normalizer import from_bytes

    # Most of a logbook is digits, which say nothing about its language, so use only other cells.
    cells = re.split(rb"[,;\t\r\n]+", content)
    sample = b" ".join(list(dict.fromkeys(cell for cell in cells if not cell.isascii()))[:1000])
    if not _NON_WESTERN_PATTERN.search(sample.decode("cp1252", errors="replace")):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    encoding = best.encoding if best else "latin-1"
    example = sample.decode(encoding, errors="replace")[:40]
    warn("guessed-encoding", encoding=encoding, sample=example)
    return encoding


# Splitting text into cells


def check_column_count(width: int) -> None:
    """Raise an error if a table has too many columns."""
    if width > _MAX_COLUMNS:
        raise DataError(
            f"The table has over {_MAX_COLUMNS:,} columns. Arrange it with one row for each "
            f"period, or check {arg('sep')}."
        )


def rows_to_columns(rows: Sequence[Row]) -> list[RawColumn]:
    """Transpose rows into columns, padding short rows with empty cells."""
    check_column_count(max(map(len, rows), default=0))
    return [FactorizedColumn.from_values(cells) for cells in zip_longest(*rows, fillvalue="")]


class DelimitedText:
    """Text with a separator between its cells.

    In the methods, `start` is the number of rows before the first record, and `width` is the number
    of cells in the header. Rows and lines differ, because a quoted cell can span several lines.

    Attributes
    ----------
    text : Utf8Text
        The text, without any ``sep=`` line that Excel put at the top.
    sep : str
        The separator, as given or detected.
    sample : list of list of str
        The first `SAMPLE_ROWS` rows.
    """

    def __init__(self, text: Utf8Text, sep: str | None) -> None:
        with text.open() as file:
            if sep_line := re.match(rb'"?sep=(.)"?[\r\n]', file.read(8)):
                file.seek(sep_line.end() - 1)
                text = Utf8Text(file.read())
                sep = sep or sep_line[1].decode("latin-1")
        self.text = text
        self.sep = sep or self._sniff_separator()
        self.sample = list(islice(self._iter_rows(), SAMPLE_ROWS))
        check_column_count(max(map(len, self.sample), default=0))

    def read_columns(self, start: int, numeric_names: Sequence[str | None]) -> list[RawColumn]:
        """Return the columns of the records.

        `numeric_names` has the header of each column that pandas may read as numbers, and None for
        each column that must be read as text.
        """
        head = [row for row in self.sample[start:] if row]
        is_long = len(self.sample) == SAMPLE_ROWS
        if is_long and head and all(len(row) == len(numeric_names) for row in head):
            # If pandas fails, the slower reader below either succeeds or explains the problem.
            with contextlib.suppress(ValueError, OverflowError, TypeError):
                return _read_with_pandas(self._locate_body(start), head, numeric_names)
        return rows_to_columns(
            [row for row in islice(self._iter_rows(), start, None) if _is_record(row)]
        )

    def has_row_names(self, start: int, width: int) -> bool:
        """Return whether each record starts with a row name that has no header, as R writes it."""
        rows = [row for row in self.sample[start:] if row]
        if not rows or any(len(row) != width + 1 for row in rows) or not any(r[-1] for r in rows):
            return False
        # A comma in a number, or an unnamed column of notes, would also add a cell to each row.
        lines = next(self.text.iter_chunks()).splitlines()[start - 1 : start + 1]
        is_quoted = all(line.startswith(b'"') for line in lines)
        return (is_quoted or self.sep == " ") and len({row[0] for row in rows}) == len(rows)

    def find_overlong_line(self, start: int, width: int) -> int:
        """Return the line number of the first record that has content beyond the header."""
        with self._open_reader(self.sep) as reader:
            rows = islice(reader, start, None)
            return next(reader.line_num for row in rows if any(map(str.strip, row[width:])))

    def find_record_line(self, start: int, record: int) -> int:
        """Return the line on which a record begins, given its position in `read_columns`."""
        with self._open_reader(self.sep) as reader:
            list(islice(reader, start))  # skip the titles and the header
            line = reader.line_num + 1
            n_records = 0
            for row in reader:
                n_records += _is_record(row)
                if n_records > record:
                    break
                line = reader.line_num + 1
        return int(line)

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
        """Return the separator that splits the most rows into the same number of cells."""

        def count_regular_rows(sep: str) -> int:
            widths: Counter[int] = Counter()
            with self._open_reader(sep) as reader, contextlib.suppress(csv.Error):
                widths.update(map(len, islice(reader, SAMPLE_ROWS)))
            return max((count for width, count in widths.items() if width > 1), default=0)

        scores = {sep: count_regular_rows(sep) for sep in "\t;|,"}
        best_score = max(scores.values())
        if best_score == 0:
            if count_regular_rows(" ") > 2 or next(self.text.iter_chunks(), b"").count(b'" "') > 1:
                return " "
            return ","
        # Commas also occur in numbers and notes, so another separator wins if it comes close.
        rival = max("\t;|", key=scores.__getitem__)
        return rival if scores[rival] >= min(max(0.6 * best_score, 2), best_score) else ","

    def _locate_body(self, start: int) -> _CsvBody:
        with self._open_reader(self.sep) as reader:
            list(islice(reader, start))  # skip the titles and the header
        first_chunk = next(self.text.iter_chunks())
        lines = first_chunk.splitlines(keepends=True)[: reader.line_num + 1]
        if len(lines) <= reader.line_num:
            raise ValueError("the lines above the records are unusually long")
        offset = sum(map(len, lines[:-1]))
        has_spaces = self.sep == " " or f"{self.sep} ".encode() in first_chunk[offset:]
        return _CsvBody(self.text, reader.line_num, offset, self.sep, has_spaces)


def _is_record(row: list[str]) -> bool:
    """Return False for an empty line, which pandas also skips."""
    return len(row) > 1 or any(map(str.strip, row))


def _has_embedded_records(row: list[str], sep: str) -> bool:
    """Return whether a cell spans several lines, and its later lines look like records."""
    lines = (line for cell in row for line in cell.splitlines()[1:])
    min_separators = max(len(row) - 1, 1)
    return any(line.count(sep) >= min_separators and re.search(r"\d\W\d", line) for line in lines)


# Reading long files with pandas


@dataclass(frozen=True)
class _CsvBody:
    """The part of a text that holds the records."""

    text: Utf8Text
    header_lines: int  # the number of lines before the first record
    byte_offset: int  # the number of bytes before the first record
    sep: str
    has_space_after_sep: bool  # skipping spaces slows pandas by a third, so it is not the default

    def parse(
        self, width: int, text_positions: Sequence[int], usecols: list[int] | None = None
    ) -> pd.DataFrame:
        """Read the records, or only the columns in `usecols`, with some columns as text."""
        # pandas can read in parallel, but only from a path.
        source = self.text.source
        path = source if isinstance(source, str) and self.header_lines == 1 else ""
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
                dtype=dict.fromkeys(text_positions, str) or None,
                usecols=usecols,
            )

    def has_leading_zero(self) -> bool:
        """Return whether any cell is a code such as 007, which pandas would read as 7."""
        sep = self.sep.encode()
        boundary = re.escape(sep) + rb'\r\n" '
        pattern = re.compile(rb"(?<![^%s])0\d+(?![^%s])" % (boundary, boundary))
        for chunk in self.text.iter_chunks():
            # NumPy rules out most chunks twenty times faster than the pattern can. Line ends,
            # quotes and spaces all come before the comma in ASCII.
            data = np.frombuffer(chunk, np.uint8)
            starts = data[:-2] <= ord(",")
            if sep[-1] > ord(","):
                starts |= data[:-2] == sep[-1]
            starts &= data[1:-1] == ord("0")
            may_match = starts.any() and (starts & (data[2:] - ord("0") < 10)).any()
            if pattern.search(chunk) if may_match else pattern.match(chunk):
                return True
        return False


def _read_with_pandas(
    body: _CsvBody, head: Sequence[Row], numeric_names: Sequence[str | None]
) -> list[RawColumn]:
    """Read every record, using the first records (`head`) to decide which columns are numbers."""
    width = len(numeric_names)
    kinds = list(map(_expected_dtype_kind, zip(*head, strict=True), numeric_names, strict=False))
    # The search for leading zeros and the factorization of text both release the GIL.
    with ThreadPoolExecutor() as threads:
        has_leading_zero = threads.submit(lambda: "i" in kinds and body.has_leading_zero())
        table = body.parse(width, [i for i, kind in enumerate(kinds) if not kind])
        # Further down, a column of integers may turn out to hold 2.133, 007 or a word.
        misread = [
            i
            for i, kind in enumerate(kinds)
            if kind and (table[i].dtype.kind != kind or (kind == "i" and has_leading_zero.result()))
        ]
        if misread:
            table[misread] = body.parse(width, misread, usecols=misread)
        return list(threads.map(_to_raw_column, (column for _, column in table.items())))


def _expected_dtype_kind(cells: Sequence[str], name: str | None) -> str:
    """Return the dtype kind that pandas can be trusted to find, or "" to force text.

    `name` is None for a column that must not be read as numbers.
    """
    if any(map(_NON_NUMERIC_PATTERN.match, cells)):
        return "O"
    if name is not None and are_plain_integers(cells):
        return "i"
    if name is None or not all(map(_PLAIN_DECIMAL_PATTERN.fullmatch, cells)):
        return ""
    # Labels must not become floats, which would merge the sites 1.1 and 1.10.
    is_amount = has_amount_name(name) or len(set(cells)) > len(cells) / 2
    is_label = is_label_name(name) or infer_calendar_part(name)
    if is_amount and not is_label and DecimalMarkEvidence.from_texts(cells).example_by_mark:
        return "f"
    return ""


def _to_raw_column(series: pd.Series) -> RawColumn:
    if series.dtype.kind != "O":
        return np.array(series)
    column = FactorizedColumn.from_text_series(series)
    text = column.joined_text
    if any(char in text for char in '\r\n"') and re.search('[\r\n]|\0"', text):
        raise ValueError("a quote may have been left open, or come after a space")
    return column
