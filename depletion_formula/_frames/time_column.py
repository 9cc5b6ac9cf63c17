"""Interpret the column that orders a table's rows in time.

A time column is represented by `times`, its distinct values in chronological order, and `ranks`,
the position in `times` of each row's value (-1 for a missing time). Text is parsed by
`parse_dates` and is never sorted alphabetically.

The end of the module deals with numbered passes. A skipped pass number may be a pass that caught
nothing, whereas a skipped day or haul number is not, so the two cases have to be told apart.
"""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from .. import _units as units
from .._messages import DataError, warn
from .._numerics.arrays import Array
from .columns import Columns
from .name_heuristics import (
    infer_calendar_part,
    infer_cycle_length,
    is_pass_name,
    is_unambiguous_pass_name,
)
from .parse_dates import (
    ParsedTimes,
    is_date,
    parse_dates,
    parse_day_and_month,
    parse_ordinal,
    parse_ordinals,
    parse_partial_dates,
    warn_if_pass_labels_mixed,
)

_NUMBER_PATTERN = re.compile(r"-?\d{1,15}(\.\d+)?")

DATE_PARTS: dict[str, Callable[[pd.DatetimeIndex], Any]] = {
    "year": lambda dates: dates.year,
    "month": lambda dates: dates.month,
    # Weeks are counted from 1 January, as in R's lubridate, so that no week lies in two years.
    "week": lambda dates: (dates.day_of_year - 1) // 7 + 1,
    "yday": lambda dates: dates.day_of_year,
}

# A higher pass number is believed only if the data have rows for at least half of the passes.
MAX_PLAUSIBLE_PASSES = 10


def rank_times(columns: Columns, column: pd.Series) -> tuple[Any, pd.Index]:
    """Return each row's rank in time (-1 if missing), and the distinct times in order."""
    ranks, times = parse_time_column(columns, column)
    return ranks, times.values


def rank_time_values(column: pd.Series) -> tuple[Any, pd.Index]:
    """Apply `rank_times` to a Series that is not part of a table."""
    return rank_times(Columns(column.to_frame()), column)


def parse_time_column(columns: Columns, column: pd.Series) -> tuple[Any, ParsedTimes]:
    """Return the same as `rank_times`, but with the times' cycle length if they repeat."""
    if units.get_unit(column) is not None:
        column = pd.Series(units.get_magnitudes(column), name=column.name)
    codes, distinct = pd.factorize(column)
    values = pd.Index(normalize_dtype(pd.Series(distinct, name=column.name))).rename(None)
    cycle = None
    if values.dtype.kind == "f" and np.isinf(values).any():
        problem = "a time must be finite. Correct it."
        columns.raise_for_rows(
            f"Column {column.name!r}", column, column.isin([np.inf, -np.inf]), problem
        )
    if infer_dtype(values) in ("string", "mixed", "mixed-integer") and len(values):
        texts = [" ".join(str(value).split()) for value in values]
        nonempty = np.flatnonzero([bool(text) for text in texts])
        parsed = _parse_times([texts[i] for i in nonempty], column.name)
        if parsed is None:
            _raise_unparsable_time(columns, column, codes, texts)
        values = pd.Index(pd.Series(parsed.values, index=nonempty).reindex(range(len(texts))))
        cycle = parsed.cycle_length
    elif isinstance(values.dtype, pd.CategoricalDtype):
        _warn_if_alphabetical_order(values.categories, column.name)
    if cycle is None and values.dtype.kind in "iuf" and len(values):
        ordinals = parse_ordinals([str(distinct[0])])
        stem = ordinals[0] if ordinals else ""  # "week" in a label such as "Week 3"
        cycle = infer_cycle_length(stem) or infer_cycle_length(column.name)
        cycle = cycle if cycle and values.max() <= cycle else None
    ranks, times = pd.factorize(values, sort=True)
    return np.append(ranks, -1)[codes], ParsedTimes(times, cycle)


def normalize_dtype(column: pd.Series) -> pd.Series:
    """Convert a categorical, Arrow or object column to the natural dtype of its values."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.ordered and dtype.categories.dtype.kind == "O":
            return column  # labels whose order the user has set
        values = dtype.categories.array.take(column.cat.codes.to_numpy(), allow_fill=True)
        return normalize_dtype(pd.Series(values, column.index, name=column.name))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iufbU":
        column = column.astype(object).where(column.notna(), None)
    if column.dtype != object:
        return column
    kind = infer_dtype(column)
    if kind == "bytes":
        return column.str.decode("utf-8", errors="replace")
    if kind in ("date", "datetime", "time"):
        codes, distinct = pd.factorize(column)
        texts = [value.isoformat() for value in distinct]
        parsed = _parse_times(texts, column.name)
        if parsed is not None:
            values = parsed.values.array.take(codes, allow_fill=True)
            return pd.Series(values, column.index, name=column.name)
    if kind in ("decimal", "mixed-integer-float", "integer", "floating"):
        return pd.to_numeric(column)
    if kind == "period":
        return pd.Series(pd.array(column.to_numpy()), column.index, name=column.name)
    return pd.to_timedelta(column) if kind == "timedelta" else column


def _parse_times(texts: Sequence[str], name: object) -> ParsedTimes | None:
    """Parse the distinct texts of a column as times. Return None unless all are of one kind."""
    what = f"Column {name!r}"
    if infer_calendar_part(name) == "date" and (days := parse_day_and_month(texts, what)):
        return days
    if all(map(_NUMBER_PATTERN.fullmatch, texts)):
        numbers = pd.to_numeric(pd.Index(texts))
        if not texts:
            return ParsedTimes(numbers)
        # "01" is the number 1. But next to "1.1" or "1.9", "1.10" is item 10 and not a decimal.
        stripped = pd.Series(texts).str.lstrip("0").str.replace(r"\.0+$", "", regex=True)
        decimals = stripped.str.partition(".")[2]
        is_numbering = decimals.str.fullmatch(r"\d+0").any() and (decimals.str.len() == 1).any()
        if stripped.nunique() != numbers.nunique() or is_numbering:
            return None
        return ParsedTimes(numbers)
    if partial_dates := parse_partial_dates(texts, what):
        return partial_dates
    if (dates := parse_dates(texts, what)) is not None:
        return ParsedTimes(dates)
    ordinals = None if any(map(is_date, texts)) else parse_ordinals(texts)
    if ordinals and ordinals[0] == "pass":
        warn_if_pass_labels_mixed(texts, name)
    return ParsedTimes(pd.Index(ordinals[1])) if ordinals else None


def _warn_if_alphabetical_order(labels: pd.Index, name: object) -> None:
    """Warn if categories are in alphabetical order, and that is not their order in time."""
    texts = [str(label) for label in labels]
    with contextlib.suppress(DataError):
        parsed = _parse_times(texts, name) if texts == sorted(texts) else None
        if parsed is not None and not parsed.values.is_monotonic_increasing:
            warn("alphabetical-time-order", column=name)


def _raise_unparsable_time(
    columns: Columns, column: pd.Series, codes: Any, texts: list[str]
) -> NoReturn:
    """Raise for the first text that is not a time, or else for a text of the rarest kind."""

    def kind(text: str) -> object:
        try:
            parsed = _parse_times([text], "")
        except DataError:  # the text is a date, but the order of its fields is ambiguous
            return "M"
        return parsed and parsed.values.dtype.kind.replace("f", "i")

    kinds = {text: kind(text) for text in texts[:2000] if text}
    counts = Counter(kinds.values())
    unparsable = [text for text in kinds if kinds[text] is None]
    culprit = (
        unparsable[0] if unparsable else min(reversed(kinds), key=lambda text: counts[kinds[text]])
    )
    columns.raise_for_rows(
        f"Column {column.name!r}",
        column,
        codes == texts.index(culprit),
        "that is not a number, a full date or a label such as 'Pass 2' of the same kind as the "
        "other values, so it cannot order the rows. Correct it, or make the column an ordered "
        "Categorical.",
    )


def is_date_dtype(dtype: object) -> bool:
    """Return whether a dtype holds timestamps or pandas periods."""
    return getattr(dtype, "kind", "") == "M" or isinstance(dtype, pd.PeriodDtype)


def times_to_dates(times: pd.Index, name: object, needed_by: str) -> pd.DatetimeIndex:
    """Return times as local dates without a time zone, or raise if they are not dates.

    For the error, `name` is the column and `needed_by` is the option or function that needs dates.
    """
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if times.dtype.kind != "M" and len(times):
        raise DataError(
            f"{needed_by} needs dates, and column {name!r} holds {times.dtype}. Convert it "
            "with pd.to_datetime(), or compute the values that you need in a new column."
        )
    return pd.DatetimeIndex(times).tz_localize(None)


def times_to_numbers(times: pd.Index) -> Any:
    """Return times as floats.

    Dates and durations become days since the first time, pandas periods become their ordinals, and
    labels become their positions.
    """
    if is_numeric_dtype(times.dtype):
        return times.to_numpy(dtype=float)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8.astype(float)
    if times.dtype.kind in "mM" and len(times):
        return np.asarray((times - times[0]) / pd.Timedelta(days=1), dtype=float)
    return np.asarray(getattr(times, "codes", np.arange(len(times))), dtype=float)


def extract_date_part(part: str, columns: Columns, column: pd.Series) -> pd.Series:
    """Return one of the `DATE_PARTS` of each row's local date, or the day itself for "as.Date"."""
    ranks, times = rank_times(columns, column)
    dates = times_to_dates(times, column.name, f"{part}()")
    if part == "as.Date":
        return pd.Series(dates.normalize().array.take(ranks, allow_fill=True), name=column.name)
    values = np.asarray(DATE_PARTS[part](dates), np.int64)
    rows = values[ranks] if (ranks >= 0).all() else pd.array(values).take(ranks, allow_fill=True)
    return pd.Series(rows, name=part)


def to_whole_numbers(times: pd.Index) -> Array | None:
    """Return sorted, distinct times as increasing non-negative integers, or None if they are not.

    Labels such as ``Pass 2`` count as their numbers.
    """
    values = np.asarray(times)
    if values.dtype.kind == "O" and (ordinals := parse_ordinals([str(time) for time in times])):
        values = np.array(ordinals[1], dtype=np.int64)
    if values.dtype.kind not in "iuf" or not len(values):
        return None
    are_counts = (values % 1 == 0).all() and values[0] >= 0 and values[-1] < 2**53
    return values.astype(np.int64) if are_counts and (values[1:] > values[:-1]).all() else None


def infer_time_kind(column: pd.Series) -> str:
    """Return "pass" or "calendar" from a time column's name and first value, or "" if unclear."""
    present = column.head(1000).dropna()
    first = [str(value).strip() for value in normalize_dtype(present.head(1))]
    ordinals = parse_ordinals(first)
    if first and parse_partial_dates(first, ""):
        return "calendar"
    for name in (ordinals[0] if ordinals else "", column.name):
        if is_pass_name(name):
            return "pass"
        if infer_calendar_part(name) or units.get_unit(column) is not None:
            return "calendar"
    return ""


@dataclass(frozen=True)
class PassRange:
    """The lowest and highest pass number of each group, as arrays of shape (n_groups,)."""

    low: Array
    high: Array

    @classmethod
    def from_numbers(cls, numbers: Array, starts: Array) -> Self:
        """Find the ranges from numbers that are sorted within groups that begin at `starts`."""
        return cls(numbers[starts], numbers[np.append(starts, len(numbers))[1:] - 1])

    def infer_first_pass(self, is_named_pass: bool) -> int | None:
        """Return the number of the first pass in all groups, or None if the numbers are not passes.

        Days, years and hauls that are numbered consecutively across sites are integers too, but a
        gap in them is not an empty pass. Unless the column's name says that it holds passes
        (`is_named_pass`), the numbers must therefore be small and start at 0 or 1.
        """
        if not len(self.low):
            return None
        # If only a minority of groups have a pass 0, it is probably a marking run, and the other
        # groups must not be given an empty pass 0.
        lowest = self.low if 2 * (self.low == 0).sum() > len(self.low) else self.low.clip(1)
        first = int(lowest.min())
        if not is_named_pass and (first > 1 or self.high.max() > MAX_PLAUSIBLE_PASSES):
            return None
        # If over a third of the groups start after the first groups end, the numbering runs on
        # from one group to the next.
        latest_start = max(self.high[lowest == first].max(), first + 1)
        return None if 3 * (self.low > latest_start).sum() > len(self.low) else first

    def is_plausible(self, first: int, n_rows: Array) -> Array:
        """Mark the groups whose highest number could be a pass, not a typo or a code such as 99."""
        return self.high - first < np.maximum(MAX_PLAUSIBLE_PASSES, 2 * n_rows)


def has_ambiguous_gaps(column: pd.Series, n_recorded: Array, n_filled: Array) -> bool:
    """Return whether the numbers that a column skips may be something other than empty passes.

    `n_recorded` counts the numbers that each group has, and `n_filled` counts those that it would
    have with the gaps filled. Days of fishing, and runs that are numbered across sites, have gaps
    too. Only two things rule those out: the word "pass", or a group that has every number up to the
    highest.
    """
    if (n_recorded == n_filled).all() or n_recorded.max() == n_filled.max():
        return False
    label = parse_ordinal(str(column.dropna().iloc[0])) or ("", 0)
    return not (label[0] == "p" or any(map(is_unambiguous_pass_name, (label[0], column.name))))
