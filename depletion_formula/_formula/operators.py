"""Arithmetic on amounts, with the two kinds that pint would get wrong for people.

A percent is a share, so ``1 + discard`` is a little over 1; but whoever divides it by
100 has made it a share already. And a temperature has a zero of its own: two are put
on one scale before they meet, and anything but a shift leaves a bare number.

Comparisons. Two sides of different kinds are converted or refused, never just unequal.
"""

import contextlib
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pint
from pandas.api.types import infer_dtype

from .. import _units as units
from .._frames.parse_dates import is_date, parse_dates, parse_partial_dates
from .._frames.time_column import is_date_dtype, normalize_dtype, rank_time_values
from .._messages import DataError, format_list, warn

_ADDITIVE_OPS = {"Add": operator.add, "Sub": operator.sub}
_MODULO_OPS = {"FloorDiv": operator.floordiv, "Mod": operator.mod}
_MULTIPLICATIVE_OPS = {"Mult": operator.mul, "Div": operator.truediv, "Pow": operator.pow}


def strip_unit(value: Any) -> Any:
    """Drop a unit."""
    return value.magnitude if isinstance(value, pint.Quantity) else value


def is_temperature(value: Any) -> bool:
    """Tell whether a value is in degrees on a scale with an offset."""
    if not isinstance(value, pint.Quantity) or not value.check("[temperature]"):
        return False
    return bool(units.get_registry().Quantity(0.0, value.units).to_base_units().magnitude != 0)


def strip_temperature_unit(value: Any) -> Any:
    """Drop the unit of a temperature, which cannot be multiplied; keep any other."""
    return value.magnitude if is_temperature(value) else value


def _get_percent_power(value: Any) -> float:
    """Give the power of percent in a value's unit."""
    return (
        dict(units.get_unit_powers(value.units)).get("percent", 0)
        if isinstance(value, pint.Quantity)
        else 0
    )


def _remove_percent_unit(value: Any, factor: float) -> Any:
    unit = value.units / units.get_registry().percent ** _get_percent_power(value)
    amount = value.magnitude * factor
    return units.get_registry().Quantity(amount, unit) if units.get_unit_powers(unit) else amount


def percent_to_fraction(value: Any) -> Any:
    """Turn a percent into a share."""
    return (
        _remove_percent_unit(value, 0.01 ** _get_percent_power(value))
        if _get_percent_power(value)
        else value
    )


def align_units(a: Any, b: Any) -> tuple[Any, Any]:
    """Let a bare number take the unit of the amounts that it is set against."""

    def match(value: Any, other: Any) -> Any:
        if not isinstance(other, pint.Quantity) or isinstance(value, pint.Quantity):
            return value
        if isinstance(value, int | float | np.number) or is_temperature(other):
            return units.get_registry().Quantity(value, other.units)
        return value

    a, b = match(a, b), match(b, a)
    return (a, b.to(a.units)) if is_temperature(a) or is_temperature(b) else (a, b)


def apply_in_common_unit(function: Callable[..., Any], a: Any, b: Any) -> Any:
    """Apply a function to two amounts of one kind, whose result is of that kind."""
    a, b = align_units(a, b)
    if is_temperature(a):
        return units.get_registry().Quantity(function(a.magnitude, b.magnitude), a.units)
    return function(a, b)


class ArithmeticChain:
    """The running value of ``a * b / c + d``, worked from the left."""

    def __init__(self, first: Any) -> None:
        self._value, self._hundreds, self._scaled = first, _get_power_of_hundred(first), False

    def apply(self, name: str, right: Any) -> None:
        """Take in one more operator and operand."""
        if name in _MULTIPLICATIVE_OPS:
            self._apply_multiplicative(name, right)
            return
        left, function = self.result, (_ADDITIVE_OPS | _MODULO_OPS)[name]
        if name in _ADDITIVE_OPS and any(
            np.ndim(v) == 0 and v is strip_unit(v) and v == 1 for v in (left, right)
        ):
            left, right = percent_to_fraction(left), percent_to_fraction(right)
        found = apply_in_common_unit(function, left, right)
        # The sum or the difference of two temperatures is no temperature.
        if all(np.ndim(strip_unit(v)) or v is not strip_unit(v) for v in (left, right)):
            found = strip_temperature_unit(found)
        self._value, self._hundreds, self._scaled = found, 0, False

    def _apply_multiplicative(self, name: str, right: Any) -> None:
        left = self._value
        if name == "Pow":
            left, right, self._hundreds = self.result, percent_to_fraction(right), 0
        else:
            self._hundreds += _get_power_of_hundred(right) * (1 if name == "Mult" else -1)
            self._scaled |= bool(np.ndim(strip_unit(left)) and np.ndim(strip_unit(right)))
        self._value = _MULTIPLICATIVE_OPS[name](
            strip_temperature_unit(left), strip_temperature_unit(right)
        )
        if self._hundreds and _get_percent_power(self._value) == -self._hundreds:
            self._value, self._hundreds = _remove_percent_unit(self._value, 1), 0

    @property
    def result(self) -> Any:
        """The value so far. A percent of a column is a part of that column."""
        return percent_to_fraction(self._value) if self._scaled else self._value


def _get_power_of_hundred(value: Any) -> int:
    """Give 1 for a bare 100, -1 for 0.01, and 0 for anything else."""
    return {100: 1, 0.01: -1}.get(value, 0) if isinstance(value, int | float) else 0


_COMPARISON_OPS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
_BOOLEAN_WORDS = dict.fromkeys(("true", "t", "yes", "y", "1"), 1.0)
_BOOLEAN_WORDS |= dict.fromkeys(("false", "f", "no", "n", "0"), 0.0)
# Of two kinds, the later is converted to the earlier.
_TYPE_PRECEDENCE = ("dates", "durations", "true or false", "numbers", "text")


def compare(test: str, left: Any, right: Any, size: int) -> pd.Series:
    """Compare for each of `size` rows; the result is missing where either side is."""
    if test in ("In", "NotIn"):
        return _evaluate_membership(left, right, size) ^ (test == "NotIn")
    if left is None or right is None:
        raise ValueError("nothing equals None; test for blanks with isna()")
    if isinstance(right, list) or (isinstance(left, list) and len(left) != size):
        raise ValueError("a list can only follow 'in' or %in%")
    a, b = _coerce_to_common_type(
        *_to_unitless_pair(left, right), ordering=test not in ("Eq", "NotEq")
    )
    a, b = (
        v if len(v) == size else v.take(np.zeros(size, int)).reset_index(drop=True) for v in (a, b)
    )
    return _COMPARISON_OPS[test](a, b).astype("boolean").mask(a.isna() | b.isna())


def _evaluate_membership(left: Any, right: Any, size: int) -> pd.Series:
    if not np.ndim(strip_unit(left)) and isinstance(right, pd.Series):
        raise ValueError("write the column first, as in moon in ['full', 'new']")
    # Python reads ('full') as one text, whose letters are not what was meant.
    several = isinstance(right, list | set | frozenset | range) or np.ndim(strip_unit(right))
    kinds: dict[object, list[Any]] = {}
    for item in list(right) if several else [right]:
        rows, item = _to_unitless_pair(left, item)
        kinds.setdefault((type(item.iloc[0]), _infer_date_resolution(item.iloc[0])), []).append(
            item
        )
    found = np.zeros(size, dtype=bool)
    for items in kinds.values():
        a, b = _coerce_to_common_type(rows, pd.concat(items, ignore_index=True), ordering=False)
        found |= a.isin(b.dropna()).to_numpy(dtype=bool)
        found |= rows.isna().to_numpy() & b.isna().any()
    return pd.Series(found, dtype="boolean")


def _to_unitless_pair(left: Any, right: Any) -> tuple[pd.Series, pd.Series]:
    """Give both sides without units. A written number is in the unit of the other side."""
    sides = [_coerce_to_quantity(left, right), _coerce_to_quantity(right, left)]
    amounts = [side for side in sides if isinstance(side, pint.Quantity)]
    for position, side in enumerate(sides):
        if isinstance(side, pint.Quantity):
            sides[position] = _convert_and_round(side, amounts[0])
        elif amounts and np.ndim(side) and not is_temperature(amounts[0]):
            sides[position] = units.get_registry().Quantity(np.asarray(side)).m_as(amounts[0].units)
    return _coerce_to_series(sides[0]), _coerce_to_series(sides[1])


def _convert_and_round(amount: Any, like: Any) -> Any:
    """Convert, and round off the error, so that 70 cm is 0.7 m."""
    values = amount.m_as(like.units)
    if amount.units == like.units:
        return values
    size = np.abs(values) + 100 * is_temperature(like)
    scale = 10.0 ** (12 - np.ceil(np.log10(np.where(size > 0, size, 1))))
    return np.round(values * scale) / scale


def _coerce_to_quantity(value: Any, other: Any) -> Any:
    """Read a duration, or text such as '5 kg', that is set against an amount."""
    if not isinstance(other, pint.Quantity):
        return value
    if isinstance(value, str) and value[:1].isdigit():
        factor, unit = units.parse_quantity(value)
        return (
            units.get_registry().Quantity(factor, unit) if units.get_unit_powers(unit) else factor
        )
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return units.get_registry().Quantity(np.asarray(value / pd.Timedelta(hours=1)), "hour")
    return value


def _coerce_to_series(value: Any) -> pd.Series:
    if not isinstance(value, pd.Series):
        value = pd.Series(
            np.atleast_1d(value) if isinstance(value, np.ndarray) or np.ndim(value) else [value]
        )
    return normalize_dtype(value)


def _classify_values(values: pd.Series) -> str:
    if is_date_dtype(values.dtype):
        return "dates"
    if values.dtype.kind == "b" or (values.dtype == object and infer_dtype(values) == "boolean"):
        return "true or false"
    return {"m": "durations", **dict.fromkeys("iuf", "numbers")}.get(values.dtype.kind, "text")


def _coerce_to_common_type(
    a: pd.Series, b: pd.Series, ordering: bool
) -> tuple[pd.Series, pd.Series]:
    """Convert one side to the other's kind."""
    if a.isna().all() or b.isna().all():
        return a.isna().astype(float).mask(a.isna()), b.isna().astype(float).mask(b.isna())
    first, second = _classify_values(a), _classify_values(b)
    if _TYPE_PRECEDENCE.index(first) > _TYPE_PRECEDENCE.index(second):
        b, a = _coerce_to_common_type(b, a, ordering)
        return a, b
    match first, second:
        case "text", "text":
            return _coerce_text_pair(a, b, ordering)
        case "dates", "dates" | "text":
            return _coerce_date_pair(a, b, ordering)
        case "true or false", "text":
            truths = b.astype(object).map(
                lambda v: _BOOLEAN_WORDS.get(str(v).strip().lower(), np.nan)
            )
            if truths.notna().equals(b.notna()):
                return _to_floats(a), truths
        case "true or false", _:
            return _to_floats(a), _to_floats(b)
        case "numbers", "text":
            numbers = pd.to_numeric(b.astype(object), errors="coerce")
            # Sites 1, 2 and 2b can be told from 2, though not put in order with it.
            if numbers.notna().any() and not ordering:
                _warn_if_codes_collide(b[numbers.isin(a.dropna().unique())], numbers)
                return a, numbers.where(numbers.notna() | b.isna(), np.inf)
            if (read := _try_parse_times(b)) is not None and read.dtype.kind in "iuf":
                return a, read
        case "durations", "text":
            if (read := _try_parse_times(b)) is not None and read.dtype.kind == "m":
                return a, read
            return a, pd.to_timedelta(b)
        case "numbers", "numbers" if any(str(v.dtype).lower() == "float32" for v in (a, b)):
            return _to_floats(a).astype("float32"), _to_floats(b).astype("float32")
        case _ if first == second:
            return a, b
    shown = (f"{_classify_values(side)} such as {side.dropna().tolist()[0]!r}" for side in (a, b))
    raise ValueError(
        f"{' and '.join(shown)} cannot be compared. Write both sides as one kind, and a date "
        "in quotes, as '2023-06-05'"
    )


def _warn_if_codes_collide(texts: pd.Series, numbers: pd.Series) -> None:
    read = numbers[texts.drop_duplicates().index]
    if len(twice := read[read.duplicated()]):
        codes = format_list([repr(code) for code in texts[read.index[read == twice.iloc[0]]]])
        warn(f"As numbers, {codes} are equal. To tell such codes apart, write one in quotes.")


def _to_floats(values: pd.Series) -> pd.Series:
    return values.astype("Float64").astype(float)


def _try_parse_times(texts: pd.Series) -> pd.Series | None:
    """Read text for the times or numbers that it spells, if it all does."""
    with contextlib.suppress(DataError):
        ranks, times = rank_time_values(texts)
        return pd.Series(times.array.take(ranks, allow_fill=True))
    return None


def _coerce_text_pair(a: pd.Series, b: pd.Series, ordering: bool) -> tuple[pd.Series, pd.Series]:
    """Compare labels as they are, but times by what they mean."""
    for side in (a, b):
        if ordering and isinstance(side.dtype, pd.CategoricalDtype):
            levels: Any = side.dtype.categories
            if not pd.concat([a, b]).dropna().isin(levels).all():
                raise ValueError(f"the categories have an order only among {list(levels)}")
            a, b = (pd.Series(levels.get_indexer(v.astype(object))).mask(v.isna()) for v in (a, b))
            return a, b
    a, b = a.astype(object), b.astype(object)
    both = pd.concat([a, b], ignore_index=True).rename(a.name if len(a) >= len(b) else b.name)
    read = _try_parse_times(both)
    flipped = len(a) < len(b)
    column, written = (b, a) if flipped else (a, b)
    labels = [str(label).strip() for label in column.dropna().unique()]
    timed = ordering or _is_time_text(labels)
    own = _try_parse_times(column) if timed else None
    if own is not None and own.dtype.kind == "M":
        # The column may settle a written date's order of day and month, or else not.
        other = written
        if read is not None and not any(map(_infer_date_resolution, written.unique())):
            other = pd.Series(read.array[: len(a)] if flipped else read.array[len(a) :])
        sides = _coerce_date_pair(own, other, ordering)
        return sides[::-1] if flipped else sides
    if timed and read is not None:
        return read[: len(a)], read[len(a) :].reset_index(drop=True)
    if ordering:
        rank_time_values(column)  # which says why, if it is to blame
    if ordering or (own is not None and not written.isin(column).all()):
        raise ValueError(f"{written.iloc[0]!r} is not a time of the same kind as {labels[0]!r}")
    a, b = (side.map(str, na_action="ignore") for side in (a, b))
    _warn_if_near_match(*sorted((a, b), key=len))
    return a, b


def _is_time_text(labels: list[str]) -> bool:
    with contextlib.suppress(DataError):
        return all(map(is_date, labels)) or parse_partial_dates(labels, "") is not None
    return False


def _infer_date_resolution(text: object) -> str | None:
    """Give "Y" or "M" for text that names a whole year or month."""
    parts = re.findall(r"\d+|[^\W\d]+", text) if isinstance(text, str) else []
    return (
        {1: "Y", 2: "M"}.get(len(parts)) if any(re.fullmatch(r"\d{4}", p) for p in parts) else None
    )


def _warn_if_near_match(written: pd.Series, column: pd.Series) -> None:
    labels = column.dropna().unique()
    for text in written.dropna().unique() if len(written) < len(column) else ():
        key = text.strip().casefold()
        near = [label for label in labels if label != text and label.strip().casefold() == key]
        if near and not written.isin(near).any():
            warn(f"{text!r} does not match {near[0]!r}, as case and spaces count. Tidy either.")


def _coerce_date_pair(a: pd.Series, b: pd.Series, ordering: bool) -> tuple[pd.Series, pd.Series]:
    """Put dates on one calendar; a time without a zone is a local one."""
    span = None
    if _classify_values(b) == "text":
        codes, texts = pd.factorize(b.astype(object))
        dates: Any = parse_dates([str(text).strip() for text in texts], "A date in the comparison")
        span = (
            _infer_date_resolution(texts[0])
            if dates is not None or str(texts[0]).isdecimal()
            else None
        )
        if dates is None and isinstance(a.dtype, pd.PeriodDtype):
            dates = pd.PeriodIndex(texts, freq=a.dtype.freq)
        if dates is None and all(str(text).isdecimal() for text in texts):
            dates = pd.to_datetime(texts.astype(str), format="ISO8601")
        if dates is None:
            raise ValueError(f"{texts[0]!r} is not a full date. Write one as '2023-06-05'")
        b = pd.Series(dates.array.take(codes, allow_fill=True))
    sides = [a, b]
    # A year, a month or a period stands for all of itself; the longer one sets the grain.
    grains = [side.dtype.freq for side in sides if isinstance(side.dtype, pd.PeriodDtype)]
    lengths = {_get_period_duration(grain): grain for grain in [*grains, *[span] * bool(span)]}
    periods = [lengths[max(lengths)]] if lengths and max(lengths) > pd.Timedelta(hours=23) else []
    sides = [s.dt.to_timestamp() if isinstance(s.dtype, pd.PeriodDtype) else s for s in sides]
    zones = [side.dt.tz for side in sides if side.dt.tz is not None]
    if len(zones) == 2 and not periods:
        return sides[0], sides[1].dt.tz_convert(zones[0])
    sides = [side.dt.tz_localize(None).dt.as_unit("us") for side in sides]
    if periods:
        sides = [side.dt.to_period(periods[0]) for side in sides]
    elif not ordering and any(s.dropna().equals(s.dropna().dt.normalize()) for s in sides):
        sides = [side.dt.normalize() for side in sides]  # a haul at noon was on that date
    return sides[0], sides[1]


def _get_period_duration(grain: Any) -> pd.Timedelta:
    period = pd.Period("2001-01-01", grain)
    return period.end_time - period.start_time
