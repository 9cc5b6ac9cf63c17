"""Numbered passes: whether a time column holds them, and where each group's begin."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._numerics.arrays import Array
from ..names import infer_calendar_part, is_pass_name, is_unambiguous_pass_name
from .calendar import parse_partial_dates
from .ordinals import parse_ordinal, parse_ordinals
from .times import normalize_dtype

MAX_PLAUSIBLE_PASSES = 10  # that are believed without a row for most of them


def to_whole_numbers(times: pd.Index) -> Array | None:
    """Give distinct, ordered times as counting numbers, if they are or spell such."""
    values = np.asarray(times)
    if values.dtype.kind == "O" and (counted := parse_ordinals([str(time) for time in times])):
        values = np.array(counted[1], dtype=np.int64)
    if values.dtype.kind not in "iuf" or not len(values):
        return None
    plain = (values % 1 == 0).all() and values[0] >= 0 and values[-1] < 2**53
    return values.astype(np.int64) if plain and (values[1:] > values[:-1]).all() else None


def infer_time_kind(column: pd.Series) -> str:
    """Say what a column counts: "pass", "calendar", or "" if nothing tells."""
    known = column.head(1000).dropna()
    first = [str(value).strip() for value in normalize_dtype(known.head(1))]
    counted = parse_ordinals(first)
    if first and parse_partial_dates(first, ""):
        return "calendar"
    for name in (counted[0] if counted else "", column.name):
        if is_pass_name(name):
            return "pass"
        if infer_calendar_part(name) or units.get_unit(column) is not None:
            return "calendar"
    return ""


@dataclass(frozen=True)
class PassRange:
    """Each group's lowest and highest number."""

    low: Array
    high: Array

    @classmethod
    def from_numbers(cls, numbers: Array, starts: Array) -> Self:
        """Take the numbers of groups that lie end to end, each in order."""
        return cls(numbers[starts], numbers[np.append(starts, len(numbers))[1:] - 1])

    def infer_first_pass(self, named: bool) -> int | None:
        """Give the number at which every group's passes begin, or None if there is none.

        Days, years and hauls that are numbered on from site to site are whole numbers
        too, and a gap in those is no empty pass. Unless the column is `named` for
        passes, its numbers must therefore be small, and start at 0 or 1.
        """
        if not len(self.low):
            return None
        # A stray 0 is a marking run, and no reason to give the others an empty pass.
        counted = self.low if 2 * (self.low == 0).sum() > len(self.low) else self.low.clip(1)
        first = int(counted.min())
        if not named and (first > 1 or self.high.max() > MAX_PLAUSIBLE_PASSES):
            return None
        reach = max(self.high[counted == first].max(), first + 1)
        return None if 3 * (self.low > reach).sum() > len(self.low) else first

    def is_plausible(self, first: int, rows: Array) -> Array:
        """Mark the groups whose last number is a pass, not a slip or a code such as 99."""
        return self.high - first < np.maximum(MAX_PLAUSIBLE_PASSES, 2 * rows)


def has_ambiguous_gaps(column: pd.Series, rows: Array, passes: Array) -> bool:
    """Tell whether the numbers that a column skips may be something other than empty passes.

    `rows` counts the numbers that each group has, and `passes` those that it would have with the
    gaps filled. Days of fishing and runs that are numbered across sites have gaps too. Only two
    things rule those out: the word "pass", or a group that has every number up to the highest.
    """
    if (rows == passes).all() or rows.max() == passes.max():
        return False
    label = parse_ordinal(str(column.dropna().iloc[0])) or ("", 0)
    return not (label[0] == "p" or any(map(is_unambiguous_pass_name, (label[0], column.name))))
