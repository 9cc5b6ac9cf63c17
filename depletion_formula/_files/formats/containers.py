"""Tell what a file is by its first bytes, and unpack it if it is compressed."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO

from ..._errors import DataError, format_list
from .decoding import MAX_BYTES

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
