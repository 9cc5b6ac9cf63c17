"""A time that is kept in several columns, as one."""

import contextlib
import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..columns import Columns, normalize_name
from ..groups import factorize_groups
from ..keys import format_label
from ..names import CALENDAR_WORDS, infer_calendar_part, infer_cycle_length
from .times import rank_times

type TimeSpec = Hashable | Sequence[Hashable] | None

_PART_BY_CYCLE_LENGTH = {366: "yday", 24: "hour"}  # by how many there are in a round


def list_time_columns(columns: Columns, time: Any) -> list[Hashable]:
    """List the columns that `time` names."""
    several = isinstance(time, list | pd.Index) or (
        isinstance(time, tuple) and time not in columns.names
    )
    return list(time) if several else [time] * (time is not None)


def combine_time_columns(frame: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, Hashable | None]:
    """Give a frame that has the time in one column, and that column's name."""
    columns = Columns(frame)
    if len(names := list_time_columns(columns, time)) < 2:
        return frame, names[0] if names else None
    parts = [columns.get_series(name) for name in names]
    name = "_".join(str(part.name) for part in parts)
    while columns.find(name) is not None:
        name += "_"
    return frame.assign(**{name: _join_time_parts(columns, parts).array}), name


def _join_time_parts(columns: Columns, parts: list[pd.Series]) -> pd.Series:
    """Give the dates that the parts spell, or else labels in the order of the parts."""
    read = [(part, *rank_times(columns, part)) for part in parts]
    if all(infer_calendar_part(part.name) for part in parts):  # day, month, year is an order too
        read.sort(key=lambda each: _rank_calendar_part(each[0].name, each[2]))
    parts, ranks, times = (list(each) for each in zip(*read, strict=True))
    known = np.min(ranks, axis=0) >= 0
    if not known.any():
        return pd.Series(pd.NaT, range(len(known)), "datetime64[ns]")
    table = pd.DataFrame(np.transpose(ranks)[known])
    codes = np.full(len(known), -1)
    codes[known], seen = factorize_groups(Columns(table), list(table.columns), quiet=True)
    values = [each.take(seen[place]) for place, each in enumerate(times)]
    roles = [_infer_date_role(part.name, each) for part, each in zip(parts, times, strict=True)]
    dates = (
        _assemble_dates(dict(zip(roles, values, strict=True)))
        if len(set(roles)) == len(roles)
        else None
    )
    labels = [" / ".join(map(_format_time_part, row)) for row in zip(*values, strict=True)]
    if dates is None:
        return pd.Series(
            pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object), ordered=True)
        )
    if dates.hasnans:
        rows = pd.Series(labels).reindex(codes)
        bad = known & dates.isna()[codes]
        what = " / ".join(str(part.name) for part in parts)
        columns.raise_for_rows(what, rows, bad, "there is no such date. Correct it.")
    return pd.Series(dates.array.take(codes, allow_fill=True))


def _rank_calendar_part(name: Hashable, times: pd.Index) -> int:
    """Place a column among the parts of the calendar, from the coarsest to the finest."""
    part = str(infer_calendar_part(name))
    # A "date" such as 28, 30.6 or 1231 has no year, and must sort after the year and the month.
    if part == "date" and times.dtype.kind in "iuf" and (times <= 3112).all():
        part = "day"
    return list(CALENDAR_WORDS).index(part)


def _format_time_part(value: Any) -> str:
    return normalize_name(value) if isinstance(value, float) else format_label(value)


def _infer_date_role(name: Hashable, times: pd.Index) -> str | None:
    """Say which part of a date a column holds, if any."""
    if times.dtype.kind in "mM":
        return "date" if times.dtype.kind == "M" else "clock"
    if times.dtype.kind not in "iuf" or (times.to_numpy() % 1).any():
        return None
    part = _PART_BY_CYCLE_LENGTH.get(infer_cycle_length(name) or 0) or infer_calendar_part(name)
    if part == "date" or (part == "hour" and not all(0 <= hour <= 24 for hour in times)):
        return None  # an "hour" of 930 is half past nine, and must not move the date by 38 days
    return None if part == "year" and not all(1700 <= year <= 2200 for year in times) else part


def _assemble_dates(parts: dict[str | None, Any]) -> pd.DatetimeIndex | None:
    """Put parts together, with a blank for a date that there is not; None if they spell none."""
    clock = parts.pop("clock", None)
    if clock is None and "hour" in parts:
        clock = pd.to_timedelta(parts.pop("hour"), unit="h")
    if set(parts) == {"date"}:
        dates = pd.DatetimeIndex(parts["date"]).tz_localize(None).normalize()
    elif set(parts) - {"day"} == {"year", "month"}:
        days = parts.get("day", np.ones(len(parts["year"])))
        fields = zip(parts["year"], parts["month"], days, strict=True)
        texts = [f"{year:.0f}-{month:.0f}-{day:.0f}" for year, month, day in fields]
        dates = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
    elif set(parts) == {"year", "yday"}:
        dates = pd.to_datetime(parts["year"].astype(int).astype(str), format="%Y")
        dates += pd.to_timedelta(parts["yday"] - 1, unit="D")
        dates = dates.where(dates.year == parts["year"])
    elif set(parts) == {"year", "week"}:
        weeks = zip(parts["year"].astype(int), parts["week"].astype(int), strict=True)
        with contextlib.suppress(ValueError):  # weeks of another kind still have an order
            return pd.DatetimeIndex([datetime.date.fromisocalendar(y, w, 1) for y, w in weeks])
        return None
    else:
        return None
    return dates if clock is None else dates + clock
