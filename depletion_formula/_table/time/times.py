"""A column that orders rows, as ranks and the distinct times they stand for."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from ... import _units as units
from ..._errors import DataError, warn
from ..columns import Columns
from ..names import infer_calendar_part, infer_cycle_length
from .calendar import ParsedTimes, parse_day_and_month, parse_partial_dates
from .dates import is_date, parse_dates
from .ordinals import parse_ordinals, warn_if_pass_labels_mixed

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
