"""Read a long, regular file with pandas, without letting it guess.

pandas is left to read as numbers only the columns that can mean nothing else. All
others come back as text, and go the same way as those of any small file.
"""

import re
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._table.names import infer_calendar_part, is_label_name
from ..cells import FactorizedColumn, RawColumn, Row
from ..codes import has_amount_name
from ..numerals import DecimalMarkEvidence, are_plain_integers
from .decoding import Utf8Text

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
