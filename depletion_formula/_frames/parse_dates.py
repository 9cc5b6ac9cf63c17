"""Labels that count: ``Pass 2``, ``P1``, ``3rd run``, ``II`` and ``first``.

Dates written as text. The order of day and month is never guessed.

Times that are not full dates: clocks, weeks, quarters, seasons, and days without a year.

Each reader takes a column's distinct texts. It gives values that sort and lie apart as
the times do, or None unless every text is of its kind.
"""

import datetime
import functools
import re
import unicodedata
import zoneinfo
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from .._messages import DataError, warn
from .name_heuristics import FILLER_WORDS, is_pass_name

_ORDINAL_WORDS = (
    "first",
    "second",
    "third",
    "fourth",
    "fifth",
    "sixth",
    "seventh",
    "eighth",
    "ninth",
)
_ROMAN_DIGITS = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN_NUMERALS = {"x" * (n // 10) + _ROMAN_DIGITS[n % 10]: n for n in range(1, 40)}
_ORDINAL_VALUES = _ROMAN_NUMERALS | {word: n for n, word in enumerate(_ORDINAL_WORDS, start=1)}
_ORDINAL_TOKENS = re.compile(
    r"(\d{1,6})(?:st|nd|rd|th|ere|er|re|e|º|ª|°)?(?![^\W_])|(\d+)|([^\W\d_]+)"
)


def parse_ordinal(text: str) -> tuple[str, int] | None:
    """Split a label into the words that it has, and its one number."""
    tokens = [a or b or c for a, b, c in _ORDINAL_TOKENS.findall(text.casefold())]
    numbers = [token for token in tokens if token.isdecimal()]
    numbers = numbers or [token for token in tokens if token in _ORDINAL_VALUES]
    if len(numbers) != 1 or len(numbers[0]) > 9 or re.search(r"(?<![^\W\d])-\d", text):
        return None
    stem = " ".join(token for token in tokens if token not in (numbers[0], *FILLER_WORDS))
    return stem, _ORDINAL_VALUES.get(numbers[0]) or int(numbers[0])


def parse_ordinals(texts: Sequence[str]) -> tuple[str, list[int]] | None:
    """Give what labels count, and their numbers; None unless they all count one thing."""
    found = [parts for text in texts if (parts := parse_ordinal(text))]
    stems = {"pass" if stem in ("p", "r") or is_pass_name(stem) else stem for stem, _ in found}
    if len(found) < len(texts) or len(stems - {""}) > 1:
        return None
    return max(stems, default=""), [number for _, number in found]


def warn_if_pass_labels_mixed(texts: Sequence[str], name: object) -> None:
    """Warn if labels with different words, such as ``P1`` and ``R1``, are taken as one time."""
    first: dict[int, tuple[str, str]] = {}
    for text in texts:
        stem, number = parse_ordinal(text) or ("", 0)
        if not stem:
            continue
        known, label = first.setdefault(number, (stem, text))
        # An abbreviation is the same word: "P1" is "Pass 1", and so is "EFPass 1".
        if stem not in known and known not in stem:
            warn(
                f"{name!r} has both {label!r} and {text!r}, which were taken as the same pass, so "
                "their catches are added up within a group. If they are the same, spell them "
                "alike. If not, number the passes in the order in which they were fished."
            )
            return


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
