"""Refuse a tally that cannot fit, before any of it is built."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

import pandas as pd

from .._errors import DataError
from . import memory

MAX_TALLY_ROWS = 100_000_000
# Bytes of working arrays, beside the result: for a row, a period, and a visit's category.
_BYTES_PER_ROW, _BYTES_PER_PERIOD, _BYTES_PER_GROUP = 24, 64, 64
_MIN_BYTES_TO_CHECK = 2**24  # bytes, for which the system is not worth asking


def estimate_row_bytes(columns: Iterable[pd.Series]) -> float:
    """Give the bytes that a row of these columns takes."""
    return sum(max(column.array.nbytes / max(len(column), 1), 8) for column in columns)


@dataclass(frozen=True)
class TallySize:
    """What a tally's size depends on, but for its periods."""

    visits: pd.DataFrame  # their keys
    categories: pd.DataFrame
    time: pd.Series
    has_pass_counts: bool  # fished= gives numbers of passes
    n_computed_columns: int  # the columns that are worked out

    def check(self, periods: float, carried: Iterable[pd.Series] = ()) -> None:
        """Refuse so many periods if they make too many rows, or too many bytes."""
        rows = float(periods) * len(self.categories)
        if rows > MAX_TALLY_ROWS:
            self._raise_too_large(periods, f"and the limit is {MAX_TALLY_ROWS:,}")
        keys = [key for table in (self.visits, self.categories) for _, key in table.items()]
        each = (
            estimate_row_bytes([*keys, self.time, *carried])
            + 8 * self.n_computed_columns
            + _BYTES_PER_ROW
        )
        need = (
            rows * each
            + periods * _BYTES_PER_PERIOD
            + len(self.visits) * len(self.categories) * _BYTES_PER_GROUP
        )
        if need > _MIN_BYTES_TO_CHECK and need > (room := memory.get_available_memory()):
            self._raise_too_large(
                periods, f"which need {need / 1e9:.2f} GB of memory where {room / 1e9:.2f} are free"
            )

    def _raise_too_large(self, periods: float, problem: str) -> NoReturn:
        sizes = {f"visit={n!r} has": key.nunique() for n, key in self.visits.items()}
        sizes |= {f"by={n!r} has": key.nunique() for n, key in self.categories.items()}
        sizes[f"time={self.time.name!r} has"] = self.time.nunique()
        if self.has_pass_counts:
            sizes["fished= asks for"] = int(periods / len(self.visits))
        blamed = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"The tally would have {periods * len(self.categories):,.0f} rows, {problem}: {blamed} "
            f"{sizes[blamed]:,} values. Leave out a key that tells single animals apart, drop "
            "columns that need not be carried, or tally a part of the survey at a time."
        )
