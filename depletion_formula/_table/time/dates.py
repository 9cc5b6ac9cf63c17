"""Dates written as text. The order of day and month is never guessed."""

import datetime
import functools
import re
import unicodedata
import zoneinfo
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import pandas as pd

from ..._errors import DataError, warn

_ISO_PATTERN = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d[\d:.,]* ?(Z|UTC|[-+][\d:]{2,5})?)?)?")
_UTC_OFFSET_PATTERN = re.compile(r"(?<=:\d\d)(?:\.\d+)? ?(Z|UTC|[-+][\d:]{2,5})$")
_SPLIT_YEAR_PATTERN = re.compile(r"((?:1[7-9]|2[01])\d\d) ?[-/–] ?(\d\d|\d{4})")
_TWO_DIGIT_DATE = re.compile(r"(\d\d)([-/.])(\d\d)\2(\d\d)(?!\d)(.*)")
_TRAILING_TIME_PATTERN = re.compile(
    r"[\sT,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([AaPp])\.?[Mm]\.?)?$"
)
_SET_NUMBER_PATTERN = re.compile(r"set\W*\d{1,3}$", re.IGNORECASE)  # a haul, not a September
_DATE_TOKENS = re.compile(r"\d+|[^\W\d_]+")
_DATE_FILLER_WORDS = re.compile(
    r"st|nd|rd|th|of|de|er|[年月日]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
)
# English, French, Spanish, Portuguese, Italian, German, Dutch and Nordic names.
_MONTH_NAMES = (
    "january janvier enero janeiro gennaio januari",
    "february fevrier febrero fevereiro febbraio februari",
    "march mars marzo marco marz mrz maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maio maggio mei maj",
    "june juin junio junho giugno",
    "july juillet julio julho luglio",
    "august aout agosto augustus augusti",
    "september septembre septiembre setembro settembre",
    "october octobre octubre outubro ottobre oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dicembre dezember desember",
)

ParsedDate = datetime.datetime | None


@functools.lru_cache(maxsize=256)
def parse_month_name(word: str) -> int | None:
    """Give the month that a name in lower case, or its start, stands for."""
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(plain) >= 3 and any(name.startswith(plain) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def _try_make_datetime(
    year: str, month: int | str, day: int | str, clock: datetime.timedelta
) -> ParsedDate:
    if len(year) not in (2, 4) or len(str(month)) > 2 or len(str(day)) > 2:
        return None
    number = int(year)
    if len(year) == 2:
        number = expand_two_digit_year(number)
    if not 1700 <= number <= 2200:
        return None
    try:
        return datetime.datetime(number, int(month), int(day)) + clock
    except ValueError:
        return None


def parse_date_both_orders(text: str) -> tuple[ParsedDate, ParsedDate]:
    """Read one date with the day first, and with the month first."""
    clock = datetime.timedelta()
    if time := _TRAILING_TIME_PATTERN.search(text):
        hour = to_24_hour(int(time[1]), time[4])
        clock = datetime.timedelta(hours=hour, minutes=int(time[2]), seconds=float(time[3] or 0))
        text = text[: time.start()]
    if ":" in text:  # a time of day, or a duration
        return None, None
    tokens = [t for t in _DATE_TOKENS.findall(text.lower()) if not _DATE_FILLER_WORDS.fullmatch(t)]
    numbers = [token for token in tokens if token.isdecimal()]
    months = [parse_month_name(token) for token in tokens if not token.isdecimal()]
    only: ParsedDate = None
    match months, numbers:
        case [], [a, b, c] if len(a) == 4 or (len(a) == 2 and int(a) > 31):
            only = _try_make_datetime(a, b, c, clock)
        case [], [a, b, c]:
            return _try_make_datetime(c, b, a, clock), _try_make_datetime(c, a, b, clock)
        case [], [a, b] if 4 in (len(a), len(b)) and not re.search("[., ]", text):
            only = (
                _try_make_datetime(a, b, 1, clock)
                if len(a) == 4
                else _try_make_datetime(b, a, 1, clock)
            )
        case [int(month)], [a, b]:
            day, year = (b, a) if len(a) > 2 or int(a) > 31 else (a, b)
            only = _try_make_datetime(year, month, day, clock)
        case [int(month)], [year] if (
            len(year) <= 4 and int(year) > 31 and not _SET_NUMBER_PATTERN.match(text)
        ):
            only = _try_make_datetime(year, month, 1, clock)
    return only, only


def parse_split_year(text: str) -> int | None:
    """Give the first year of a season such as 2019/20."""
    match = _SPLIT_YEAR_PATTERN.fullmatch(text)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else None


def is_date(text: str) -> bool:
    """Tell whether text is a date in either order."""
    return any(parse_date_both_orders(text[:10] if _ISO_PATTERN.fullmatch(text) else text))


def parse_dates(
    texts: Sequence[str], what: str, dayfirst: bool | None = None
) -> pd.DatetimeIndex | None:
    """Read distinct texts as dates, all in one order. None if any is not a date."""
    if len(texts) and all(map(parse_split_year, texts)):  # 2008/09 is no September
        return None
    if len(texts) and all(_ISO_PATTERN.fullmatch(text) for text in texts):
        return _parse_iso_dates(texts, what)
    pairs = list(takewhile(any, map(parse_date_both_orders, texts)))
    if len(pairs) < len(texts):
        return None
    days, months = ([pair[side] for pair in pairs] for side in (0, 1))
    if not dayfirst and (
        years := _try_year_first(texts, [months] if dayfirst is False else [days, months])
    ):
        if dayfirst is None:
            raise DataError(
                f"{what} is ambiguous: {texts[0]!r} could have the day or the year first. Say "
                "dayfirst=True or, for the year, dayfirst=False in dpl.read(); or give "
                "the column four-digit years."
            )
        return pd.DatetimeIndex(years)
    if dayfirst is not None:
        chosen = days if dayfirst else months
        if None in chosen:
            raise DataError(
                f"{what} has {texts[chosen.index(None)]!r}, which is no date with "
                f"dayfirst={dayfirst}. Correct it, or change dayfirst."
            )
        return pd.DatetimeIndex(chosen)
    if None in days and None in months:
        raise DataError(
            f"{what} has the day first in {texts[months.index(None)]!r} and the month "
            f"first in {texts[days.index(None)]!r}. Write every date the same way."
        )
    if None not in days and None not in months and days != months:
        example = next(t for t, pair in zip(texts, pairs, strict=True) if pair[0] != pair[1])
        raise DataError(
            f"{what} is ambiguous: {example!r} could have the day or the month first. "
            "Say which with dayfirst=True or dayfirst=False in dpl.read() or "
            "pd.to_datetime()."
        )
    return pd.DatetimeIndex(months if None in days else days)


def _try_year_first(
    texts: Sequence[str], rivals: list[list[ParsedDate]]
) -> list[ParsedDate] | None:
    """Read 21-06-28 as a day in 2021, if the other readings scatter the dates far more."""
    matches = [match for text in texts if (match := _TWO_DIGIT_DATE.fullmatch(text))]
    years = [parse_date_both_orders(f"{m[4]}/{m[3]}/{m[1]}{m[5]}")[0] for m in matches]
    if not texts or len(matches) < len(texts) or None in years:
        return None

    def span(dates: list[Any]) -> datetime.timedelta:
        return max(dates) - min(dates)

    spans = [span(dates) for dates in rivals if None not in dates]
    return years if all(other > 3 * span(years) for other in spans) else None


def _parse_iso_dates(texts: Sequence[str], what: str) -> pd.DatetimeIndex | None:
    """Read ISO times. Offsets that change, as clocks do, get a zone that changes alike."""
    offsets = [match[1] if (match := _UTC_OFFSET_PATTERN.search(text)) else "" for text in texts]
    changing = len(set(offsets)) > 1
    if changing and "" in offsets:
        raise DataError(
            f"{what} has an offset from UTC in some times, but not in "
            f"{texts[offsets.index('')]!r}. Write them all one way."
        )
    try:
        in_iso: list[str] = [text.replace("UTC", "Z") for text in texts]
        moments = pd.DatetimeIndex(pd.to_datetime(in_iso, format="ISO8601", utc=changing))
        if not changing:
            return moments
        without_offsets: list[str] = [_UTC_OFFSET_PATTERN.sub("", text) for text in texts]
        local = pd.to_datetime(without_offsets, format="ISO8601")
    except ValueError:
        return None
    whole = moments.floor("s")
    for zone in _list_time_zones():
        ends = (slice(None, None, len(texts) // 8 + 1), slice(None))  # most fail on a few
        if all((whole[at].tz_convert(zone).tz_localize(None) == local[at]).all() for at in ends):
            return moments.tz_convert(zone)
    warn(
        f"{what} has offsets that no one time zone has, so it is in UTC, and freq= aggregates "
        "by UTC days. For local ones, convert it with .dt.tz_convert()."
    )
    return moments


@functools.cache
def _list_time_zones() -> list[str]:
    known = zoneinfo.available_timezones()
    usual = [
        *(f"Europe/{city}" for city in ("London", "Berlin", "Helsinki")),
        *(f"America/{city}" for city in ("New_York", "Chicago", "Los_Angeles", "Halifax")),
        "Australia/Sydney",
        "Pacific/Auckland",
    ]
    return [zone for zone in usual if zone in known] + sorted(z for z in known if "/" in z)


def expand_two_digit_year(digits: int) -> int:
    """Give two digits their century. A logbook is not about the future."""
    latest = datetime.date.today().year + 1
    return latest - (latest - digits) % 100


def to_24_hour(hour: int, half: str | None) -> int:
    """Put an hour that may be "a" or "p" on the 24-hour clock."""
    return hour % 12 + 12 * (half.lower() == "p") if half else hour
