"""Read a long, regular file with pandas, without letting it guess.

pandas is left to read as numbers only the columns that can mean nothing else. All
others come back as text, and go the same way as those of any small file.
"""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .cells import Cells, Column, Row
from .numerals import Spelling

_INTEGER = re.compile(r"-?(0|[1-9]\d{0,14})")
_DECIMAL = re.compile(r"|-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?")
_WORDS = re.compile(r"(?!\s*(?:true|false)\s*$).*([^\W\de]{2}|\d[-/]\d)", re.I)


@dataclass(frozen=True)
class Body:
    """The records of a file: its bytes from `offset` on."""

    content: bytes
    offset: int
    sep: str
    path: str | None  # of a file with one line before them, which pandas reads faster

    def parse(self, width: int, texts: Sequence[int], **options: Any) -> pd.DataFrame:
        """Read the records, with some columns as text."""
        buffer = io.BytesIO(self.content)
        buffer.seek(self.offset)
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                self.path or buffer,
                skiprows=1 if self.path else 0,
                compression=None,
                sep=self.sep,
                names=range(width),
                index_col=False,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                dtype=dict.fromkeys(texts, str) or None,
                **options,
            )

    def has_leading_zero(self) -> bool:
        """Tell whether any cell is a code such as 007."""
        data, sep = np.frombuffer(self.content, np.uint8), self.sep.encode()
        code = re.compile(rb'[%s\r\n" ]0\d+(?![^%s\r\n" ])' % (re.escape(sep), re.escape(sep)))
        for start in range(max(self.offset - 1, 0), len(data), 2**17):
            # Arrays rule out most stretches twenty times faster than the pattern can.
            part = data[start : start + 2**17 + 2]
            before, digit = part[:-2], part[2:] - ord("0") < 10
            opens = (before <= ord(",")) | (before == sep[-1])
            if (opens & (part[1:-1] == ord("0")) & digit).any() and code.search(
                self.content, start, start + 2**17 + 100
            ):
                return True
        return False


def _expected(cells: Sequence[str], plain: bool) -> str:
    """Give the kind of dtype that pandas can be trusted to find, or "" for none."""
    if any(map(_WORDS.match, cells)):
        return "O"
    if plain and all(map(_INTEGER.fullmatch, cells)):
        return "i"
    decimals = plain and all(map(_DECIMAL.fullmatch, cells))
    return "f" if decimals and Spelling.of(cells).proofs else ""


def read_at_speed(body: Body, head: Sequence[Row], plain: Sequence[bool]) -> list[Column]:
    """Read every record, judging by the first ones which columns are numbers."""
    kinds = list(map(_expected, zip(*head, strict=True), plain))
    if "i" in kinds and body.has_leading_zero():
        kinds = [kind.replace("i", "") for kind in kinds]
    table = body.parse(len(plain), [i for i, kind in enumerate(kinds) if not kind])
    # Further down, a column of integers may turn out to hold 2.133, or a word.
    if again := [i for i, kind in enumerate(kinds) if kind and table[i].dtype.kind != kind]:
        table[again] = body.parse(len(plain), again, usecols=again)
    columns = [
        Cells.of_texts(column) if column.dtype.kind == "O" else np.array(column)
        for _, column in table.items()
    ]
    if b'"' in body.content:
        texts = "".join(cell for c in columns for cell in getattr(c, "distinct", ()))
        if "\n" in texts or "\r" in texts:
            raise ValueError("a cell of several lines may be a quote left open")
    return columns
