"""A column that orders rows, as ranks and the distinct times they stand for.

Numbered passes: whether a time column holds them, and where each group's begin.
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


def normalize_dtype(column: pd.Series) -> pd.Series:
    """Undo the ways of storing a column that hide what its values are."""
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
        codes, seen = pd.factorize(column)
        texts = [value.isoformat() for value in seen]
        found = parse_times(texts, column.name)
        if found is not None:
            values = found.values.array.take(codes, allow_fill=True)
            return pd.Series(values, column.index, name=column.name)
    if kind in ("decimal", "mixed-integer-float", "integer", "floating"):
        return pd.to_numeric(column)
    if kind == "period":
        return pd.Series(pd.array(column.to_numpy()), column.index, name=column.name)
    return pd.to_timedelta(column) if kind == "timedelta" else column


def parse_times(texts: Sequence[str], name: object) -> ParsedTimes | None:
    """Read distinct texts as times of one kind; None if they are not all of one."""
    what = f"Column {name!r}"
    if infer_calendar_part(name) == "date" and (days := parse_day_and_month(texts, what)):
        return days
    if all(map(_NUMBER_PATTERN.fullmatch, texts)):
        numbers = pd.to_numeric(pd.Index(texts))
        if not texts:
            return ParsedTimes(numbers)
        # 01 is 1, but 1.10 beside 1.1 or 1.9 is the tenth of something.
        spelled = pd.Series(texts).str.lstrip("0").str.replace(r"\.0+$", "", regex=True)
        places = spelled.str.partition(".")[2]
        parts = places.str.fullmatch(r"\d+0").any() and (places.str.len() == 1).any()
        return (
            ParsedTimes(numbers) if spelled.nunique() == numbers.nunique() and not parts else None
        )
    if found := parse_partial_dates(texts, what):
        return found
    if (dates := parse_dates(texts, what)) is not None:
        return ParsedTimes(dates)
    counted = None if any(map(is_date, texts)) else parse_ordinals(texts)
    if counted and counted[0] == "pass":
        warn_if_pass_labels_mixed(texts, name)
    return ParsedTimes(pd.Index(counted[1])) if counted else None


def rank_times(columns: Columns, column: pd.Series) -> tuple[Any, pd.Index]:
    """Give each row's rank, or -1 without a time, and the times in order.

    Text is read for the times that it spells, never sorted as text.
    """
    ranks, times = parse_time_column(columns, column)
    return ranks, times.values


def rank_time_values(column: pd.Series) -> tuple[Any, pd.Index]:
    """Do as `rank_times` does, for values that are in no frame."""
    return rank_times(Columns(column.to_frame()), column)


def parse_time_column(columns: Columns, column: pd.Series) -> tuple[Any, ParsedTimes]:
    """Do as `rank_times` does, and say whether the times come round again."""
    if units.get_unit(column) is not None:
        column = pd.Series(units.get_magnitudes(column), name=column.name)
    codes, distinct = pd.factorize(column)
    found, cycle = (
        pd.Index(normalize_dtype(pd.Series(distinct, name=column.name))).rename(None),
        None,
    )
    if found.dtype.kind == "f" and np.isinf(found).any():
        problem = "a time must be finite. Correct it."
        columns.raise_for_rows(
            f"Column {column.name!r}", column, column.isin([np.inf, -np.inf]), problem
        )
    if infer_dtype(found) in ("string", "mixed", "mixed-integer") and len(found):
        texts = [" ".join(str(value).split()) for value in found]
        filled = np.flatnonzero([bool(text) for text in texts])
        read = parse_times([texts[i] for i in filled], column.name)
        if read is None:
            _raise_unparsable_time(columns, column, codes, texts)
        found = pd.Index(pd.Series(read.values, index=filled).reindex(range(len(texts))))
        cycle = read.cycle_length
    elif isinstance(found.dtype, pd.CategoricalDtype):
        _warn_if_alphabetical_order(found.categories, column.name)
    if cycle is None and found.dtype.kind in "iuf" and len(found):
        counted = parse_ordinals([str(distinct[0])])
        cycle = infer_cycle_length(counted[0] if counted else "") or infer_cycle_length(column.name)
        cycle = cycle if cycle and found.max() <= cycle else None
    ranks, times = pd.factorize(found, sort=True)
    return np.append(ranks, -1)[codes], ParsedTimes(times, cycle)


def _warn_if_alphabetical_order(labels: pd.Index, name: object) -> None:
    """Warn of categories that were left in pandas' order, against the times that they spell."""
    texts = [str(label) for label in labels]
    with contextlib.suppress(DataError):
        read = parse_times(texts, name) if texts == sorted(texts) else None
        if read is not None and not read.values.is_monotonic_increasing:
            warn(
                f"The categories of {name!r} are in alphabetical order, not that of the times "
                "they spell, and so are the rows. List them in order, or use .astype(str)."
            )


def _raise_unparsable_time(
    columns: Columns, column: pd.Series, codes: Any, texts: list[str]
) -> NoReturn:
    """Blame the odd one out: a text that is no time, or else one of the rarest kind."""

    def kind(text: str) -> object:
        try:
            found = parse_times([text], "")
        except DataError:  # a date, in one order or another
            return "M"
        return found and found.values.dtype.kind.replace("f", "i")

    kinds = {text: kind(text) for text in texts[:2000] if text}
    counts = Counter(kinds.values())
    strange = [text for text in kinds if kinds[text] is None]
    odd = strange[0] if strange else min(reversed(kinds), key=lambda text: counts[kinds[text]])
    columns.raise_for_rows(
        f"Column {column.name!r}",
        column,
        codes == texts.index(odd),
        "that is not a number or a full date, nor a label such as 'Pass 2' among its like, "
        "so it cannot order the rows. Correct it, or make the column an ordered Categorical.",
    )


def is_date_dtype(dtype: object) -> bool:
    """Tell the dtype of dates, whether they are moments or periods."""
    return getattr(dtype, "kind", "") == "M" or isinstance(dtype, pd.PeriodDtype)


def times_to_dates(times: pd.Index, name: object, need: str) -> pd.DatetimeIndex:
    """Give times as dates on the local calendar."""
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if times.dtype.kind != "M" and len(times):
        raise DataError(
            f"{need} needs dates, and column {name!r} holds {times.dtype}. Convert it "
            "with pd.to_datetime(), or use a column of your own."
        )
    return pd.DatetimeIndex(times).tz_localize(None)


def times_to_numbers(times: pd.Index) -> Any:
    """Give times as numbers: in days if they are dates, by position if labels."""
    if is_numeric_dtype(times.dtype):
        return times.to_numpy(dtype=float)
    if isinstance(times, pd.PeriodIndex):
        return times.asi8.astype(float)
    if times.dtype.kind in "mM" and len(times):
        return np.asarray((times - times[0]) / pd.Timedelta(days=1), dtype=float)
    return np.asarray(getattr(times, "codes", np.arange(len(times))), dtype=float)


DATE_PARTS: dict[str, Callable[[pd.DatetimeIndex], Any]] = {
    "year": lambda dates: dates.year,
    "month": lambda dates: dates.month,
    # As lubridate counts them: from 1 January, so that no week lies in two years.
    "week": lambda dates: (dates.day_of_year - 1) // 7 + 1,
    "yday": lambda dates: dates.day_of_year,
}


def extract_date_part(part: str, columns: Columns, column: pd.Series) -> pd.Series:
    """Give a part of each date, or for "as.Date" its day, on the local calendar."""
    ranks, times = rank_times(columns, column)
    dates = times_to_dates(times, column.name, f"{part}()")
    if part == "as.Date":
        return pd.Series(dates.normalize().array.take(ranks, allow_fill=True), name=column.name)
    values = np.asarray(DATE_PARTS[part](dates), np.int64)
    rows = values[ranks] if (ranks >= 0).all() else pd.array(values).take(ranks, allow_fill=True)
    return pd.Series(rows, name=part)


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
