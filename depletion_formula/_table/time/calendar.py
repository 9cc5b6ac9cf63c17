"""Times that are not full dates: clocks, weeks, quarters, seasons, and days without a year.

Each reader takes a column's distinct texts. It gives values that sort and lie apart as
the times do, or None unless every text is of its kind.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError
from .dates import expand_two_digit_year, parse_month_name, parse_split_year, to_24_hour

_CLOCK_PATTERN = re.compile(
    r"(\d{1,4})(?:[:h]([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?|(?= ?[ap]))(?: ?([ap])\.?m\.?)?", re.I
)
_WEEK_PATTERNS = (
    re.compile(
        r"(?P<year>\d{4})[-_ ,/]*(?:w|wk|week)[-_ .]*(?P<n>\d\d?)(?:-(?P<day>[1-7]))?", re.I
    ),
    re.compile(r"(?:w|wk|week)[-_ .]*(?P<n>\d\d?)[-_ ,/]+(?P<year>\d{4})", re.I),
)
_QUARTER_PATTERNS = (
    re.compile(r"(?P<year>\d{4})[-_ /]*q(?P<n>[1-4])", re.I),
    re.compile(r"q(?P<n>[1-4])[-_ /]+(?P<year>\d{4})", re.I),
)
_SEASON_FRACTIONS = {"spring": 0.25, "summer": 0.5, "autumn": 0.75, "fall": 0.75, "winter": 1.0}
_NAMED_SEASON = re.compile(
    rf"([\d/–-]*?)[-_ .]*({'|'.join(_SEASON_FRACTIONS)})[-_ .]*([\d/–-]*)", re.I
)
_MONTH_AND_NUMBER = re.compile(
    r"(\d\d?)?(?:st|nd|rd|th)?[-. /']*([^\W\d]+)[-. /']*(\d\d?)?(?:st|nd|rd|th)?"
)
_TWO_NUMBERS = re.compile(r"(\d\d?)[./-](\d\d?)\.?")


@dataclass(frozen=True)
class ParsedTimes:
    """Values for texts, and how far they run before they start again, if they do."""

    values: pd.Index
    cycle_length: float | None = None


def parse_clock_hours(text: str) -> float | None:
    """Read ``9:30``, ``9:30:15`` or ``9 pm`` in hours."""
    match = _CLOCK_PATTERN.fullmatch(text)
    if match is None or not (match[2] or match[4]):
        return None
    hour = to_24_hour(int(match[1]), match[4])
    return hour + int(match[2] or 0) / 60 + float(match[3] or 0) / 3600


def _parse_all(read: Callable[[str], Any], texts: Sequence[str]) -> list[Any] | None:
    values = list(takewhile(lambda value: value is not None, map(read, texts)))
    return values if len(values) == len(texts) else None


def _match_date_fields(patterns: Sequence[re.Pattern[str]], text: str) -> dict[str, int] | None:
    match = next(filter(None, (pattern.fullmatch(text) for pattern in patterns)), None)
    return {name: int(n) for name, n in match.groupdict().items() if n} if match else None


def _try_make_date(make: Callable[..., datetime.date], *parts: int) -> datetime.date | None:
    try:
        return make(*parts)
    except ValueError:
        return None


def _parse_week_or_quarter(text: str) -> datetime.date | None:
    if week := _match_date_fields(_WEEK_PATTERNS, text):
        return _try_make_date(
            datetime.date.fromisocalendar, week["year"], week["n"], week.get("day", 1)
        )
    quarter = _match_date_fields(_QUARTER_PATTERNS, text)
    return (
        _try_make_date(datetime.date, quarter["year"], 3 * quarter["n"] - 2, 1) if quarter else None
    )


def _day_of_year(month: int, day: int, leap: bool) -> int | None:
    date = _try_make_date(datetime.date, 2000 if leap else 2001, month, day)
    return date.timetuple().tm_yday if date else None


def _to_days_of_year(pairs: list[tuple[int, int]]) -> ParsedTimes | None:
    """Give months and days as days of the year."""
    days = [_day_of_year(*pair, leap=(2, 29) in pairs) for pair in pairs]
    return None if None in days else ParsedTimes(pd.Index(days), 365)


def _parse_named_seasons(texts: Sequence[str], what: str) -> ParsedTimes | None:
    matches = _parse_all(_NAMED_SEASON.fullmatch, texts)
    if matches is None:
        return None
    parts, years = (
        [_SEASON_FRACTIONS[m[2].lower()] for m in matches],
        [m[1] or m[3] for m in matches],
    )
    if not any(years):
        return ParsedTimes(pd.Index(parts), 1)
    starts = _parse_all(
        lambda year: int(year) if re.fullmatch(r"\d{4}", year) else parse_split_year(year), years
    )
    if starts is None:
        return None
    for text, part, year in zip(texts, parts, years, strict=True):
        if len(set(parts)) > 1 and (part == 1) == year.isdecimal():
            raise DataError(
                f"{what} has {text!r}, which could come before or after the other seasons of its "
                "year. Write 'Winter 2020/21' beside 'Spring 2021', or use an ordered Categorical."
            )
    return ParsedTimes(pd.Index(np.add(starts, parts)))


def _compute_span_coverage(values: Any, cycle: float | None = None) -> float:
    """Give the share of the steps between the first and the last value that occur."""
    distinct = np.unique(values)
    span = distinct[-1] - distinct[0]
    if cycle:
        span = cycle - np.diff(distinct, append=distinct[0] + cycle).max()
    return len(distinct) / (span + 1)


def _has_same_order(a: pd.Index, b: pd.Index) -> bool:
    return np.array_equal(pd.factorize(a, sort=True)[0], pd.factorize(b, sort=True)[0])


def _parse_month_and_number(texts: Sequence[str], what: str) -> ParsedTimes | None:
    """Read ``28-Jun`` and ``Nov-20``, whose number may be a day or a year."""
    matches = _parse_all(_MONTH_AND_NUMBER.fullmatch, [text.lower() for text in texts])
    if matches is None or any(bool(m[1]) == bool(m[3]) for m in matches):
        return None
    months, numbers = (
        _parse_all(parse_month_name, [m[2] for m in matches]),
        [m[1] or m[3] for m in matches],
    )
    # "Set 12" is a haul, unless other months show that it is Italian.
    if months is None or {m[2] for m in matches} == {"set"}:
        return None
    days = _to_days_of_year(list(zip(months, map(int, numbers), strict=True)))
    ordinal = any(re.search(r"\d(st|nd|rd|th)", text) for text in texts)
    if ordinal or any(len(n) < 2 for n in numbers):
        return days
    counts = [
        12 * expand_two_digit_year(int(n)) + m - 1 for m, n in zip(months, numbers, strict=True)
    ]
    years = ParsedTimes(pd.DatetimeIndex([datetime.date(c // 12, c % 12 + 1, 1) for c in counts]))
    if days is None:
        return years
    # The true reading runs in the order of the rows, or else fills its span.
    in_order = _count_decreases(counts) == 0, _count_decreases(days.values, again=True) <= 1
    dense = (
        _compute_span_coverage(counts) >= 0.75,
        _compute_span_coverage(days.values, days.cycle_length) >= 1 / 8,
    )
    if all(in_order):
        return years if dense[0] or not (dense[1] or matches[0][1]) else days
    as_years, as_days = (a or b for a, b in zip(in_order, dense, strict=True))
    if as_years == as_days and not _has_same_order(days.values, years.values):
        raise DataError(
            f"{what} is ambiguous: the number in {texts[0]!r} could be a day or a year. Write "
            "full dates, or convert it with pd.to_datetime(format=...)."
        )
    return years if as_years and not as_days else days


def _count_decreases(values: Any, again: bool = False) -> int:
    """Count the steps back, and if the values come round `again`, that to the first."""
    return int((np.diff([*values, values[0]] if again else values) < 0).sum())


def is_day_and_month(texts: Sequence[str]) -> bool:
    """Tell whether texts such as ``30.6`` may be days of a year."""
    try:
        return any("." in text for text in texts) and parse_day_and_month(texts, "") is not None
    except DataError:
        return True


def parse_day_and_month(texts: Sequence[str], what: str) -> ParsedTimes | None:
    """Read ``30.6`` or ``6/30``, in a column that is known to hold dates."""
    matches = _parse_all(_TWO_NUMBERS.fullmatch, texts)
    if matches is None:
        return None
    first, second = (
        _to_days_of_year([(int(m[a]), int(m[b])) for m in matches]) for a, b in ((2, 1), (1, 2))
    )
    if first and second and not _has_same_order(first.values, second.values):
        raise DataError(
            f"{what} is ambiguous: {texts[0]!r} could have the day or the month first. Write "
            "full dates, or convert it with pd.to_datetime(format=...)."
        )
    found = [times for times in (first, second) if times]
    return max(found, key=lambda times: _compute_span_coverage(times.values, 365), default=None)


def parse_partial_dates(texts: Sequence[str], what: str) -> ParsedTimes | None:
    """Try each kind in turn."""
    if hours := _parse_all(parse_clock_hours, texts):
        return ParsedTimes(
            pd.to_timedelta(hours, unit="h").round("ms"), 1 if max(hours) <= 24 else None
        )
    if dates := _parse_all(_parse_week_or_quarter, texts):
        return ParsedTimes(pd.DatetimeIndex(dates))
    if years := _parse_all(parse_split_year, texts):
        return ParsedTimes(pd.Index(years))
    if months := _parse_all(
        lambda text: (
            parse_month_name(text.lower().rstrip(".")) if text.rstrip(".").isalpha() else None
        ),
        texts,
    ):
        return ParsedTimes(pd.Index(months), 12)
    return _parse_named_seasons(texts, what) or _parse_month_and_number(texts, what)
