"""A file's bytes, and from any encoding to UTF-8."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, Self

from ..._errors import DataError, warn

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
