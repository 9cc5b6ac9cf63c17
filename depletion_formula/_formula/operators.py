"""Arithmetic and comparisons in formulas, for values that may have units or differ in type.

Arithmetic follows pint, except for two kinds of unit on which pint would surprise the user:

- A percentage acts as a fraction, so ``1 + discard`` is 1.2 if the discard is 20%. If the formula
  itself divides the percentage by 100, the conversion is not applied a second time.
- A temperature in °C or °F has an arbitrary zero. Two temperatures are converted to one scale
  before they are combined, and any operation other than a shift gives a number without a unit.

A comparison converts one side to the type of the other, so that ``date > '2023-06'`` and
``depth > '70 cm'`` work. Sides that cannot be converted raise an error. They are never treated as
simply unequal, because a subset would then keep or drop every row without notice.

Operators are identified by the names of their `ast` classes, such as "Add" and "LtE".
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
# When two types are compared, the later type in this list is converted to the earlier type.
_TYPE_PRECEDENCE = ("dates", "durations", "logical values", "numbers", "text")


# Units


def strip_unit(value: Any) -> Any:
    """Return a quantity's magnitude, or any other value unchanged."""
    return value.magnitude if isinstance(value, pint.Quantity) else value


def strip_temperature_unit(value: Any) -> Any:
    """Drop the unit of a temperature, which pint cannot multiply, and keep any other unit."""
    return value.magnitude if _is_temperature(value) else value


def percent_to_fraction(value: Any) -> Any:
    """Convert a percentage to a fraction, and return any other value unchanged."""
    power = _get_percent_power(value)
    return _remove_percent_unit(value, 0.01**power) if power else value


def apply_in_common_unit(function: Callable[..., Any], a: Any, b: Any) -> Any:
    """Apply a function, such as a sum or a maximum, whose arguments and result share a unit."""
    a, b = _inherit_unit(a, b), _inherit_unit(b, a)
    if _is_temperature(a) or _is_temperature(b):
        b = b.to(a.units)
    if _is_temperature(a):
        return units.get_registry().Quantity(function(a.magnitude, b.magnitude), a.units)
    return function(a, b)


def _inherit_unit(value: Any, other: Any) -> Any:
    """Give the unit of `other` to a plain number, or to a plain column beside a temperature."""
    if not isinstance(other, pint.Quantity) or isinstance(value, pint.Quantity):
        return value
    if isinstance(value, int | float | np.number) or _is_temperature(other):
        return units.get_registry().Quantity(value, other.units)
    return value


def _is_temperature(value: Any) -> bool:
    """Return whether a value is on a temperature scale with an offset, such as °C but not K."""
    if not isinstance(value, pint.Quantity) or not value.check("[temperature]"):
        return False
    return bool(units.get_registry().Quantity(0.0, value.units).to_base_units().magnitude != 0)


def _get_percent_power(value: Any) -> float:
    """Return the exponent of percent in a value's unit, such as 1 for kg·%."""
    if not isinstance(value, pint.Quantity):
        return 0
    return dict(units.get_unit_powers(value.units)).get("percent", 0)


def _remove_percent_unit(value: Any, factor: float) -> Any:
    """Remove percent from a quantity's unit, and multiply its magnitude by `factor`."""
    unit = value.units / units.get_registry().percent ** _get_percent_power(value)
    amount = value.magnitude * factor
    return units.get_registry().Quantity(amount, unit) if units.get_unit_powers(unit) else amount


# Arithmetic


class ArithmeticChain:
    """The running value of an expression such as ``a * b / c + d``, evaluated from the left.

    Within a product, the chain counts the literal factors of 100 and 0.01. If they cancel a unit of
    percent, as in ``discard / 100``, the user has converted the percentage and the unit is dropped.
    """

    def __init__(self, first: Any) -> None:
        self._value = first
        self._power_of_hundred = _get_power_of_hundred(first)
        self._multiplies_columns = False

    @property
    def result(self) -> Any:
        """The value so far. A column times a percentage is that fraction of the column."""
        return percent_to_fraction(self._value) if self._multiplies_columns else self._value

    def apply(self, operator_name: str, right: Any) -> None:
        """Apply the next operator and its right operand."""
        if operator_name in _MULTIPLICATIVE_OPS:
            self._apply_multiplicative(operator_name, right)
            return
        left = self.result
        if operator_name in _ADDITIVE_OPS and any(
            _is_plain_number(side) and side == 1 for side in (left, right)
        ):
            left, right = percent_to_fraction(left), percent_to_fraction(right)
        value = apply_in_common_unit((_ADDITIVE_OPS | _MODULO_OPS)[operator_name], left, right)
        # A temperature plus a number is a temperature, but a sum or difference of two is not.
        if not (_is_plain_number(left) or _is_plain_number(right)):
            value = strip_temperature_unit(value)
        self._value = value
        self._power_of_hundred = 0
        self._multiplies_columns = False

    def _apply_multiplicative(self, operator_name: str, right: Any) -> None:
        left = self._value
        if operator_name == "Pow":
            left, right = self.result, percent_to_fraction(right)
            self._power_of_hundred = 0
        else:
            sign = 1 if operator_name == "Mult" else -1
            self._power_of_hundred += sign * _get_power_of_hundred(right)
            if np.ndim(strip_unit(left)) and np.ndim(strip_unit(right)):
                self._multiplies_columns = True
        self._value = _MULTIPLICATIVE_OPS[operator_name](
            strip_temperature_unit(left), strip_temperature_unit(right)
        )
        if self._power_of_hundred and _get_percent_power(self._value) == -self._power_of_hundred:
            self._value = _remove_percent_unit(self._value, 1)
            self._power_of_hundred = 0


def _is_plain_number(value: Any) -> bool:
    """Return whether a value is a scalar without a unit."""
    return not isinstance(value, pint.Quantity) and np.ndim(value) == 0


def _get_power_of_hundred(value: Any) -> int:
    """Return 1 for the number 100, -1 for 0.01, and 0 for anything else."""
    return {100: 1, 0.01: -1}.get(value, 0) if isinstance(value, int | float) else 0


# Comparisons


def compare(operator_name: str, left: Any, right: Any, n_rows: int) -> pd.Series:
    """Compare two values row by row, and return a nullable boolean Series of length `n_rows`.

    The result is missing where either side is missing, except for a test of membership.
    """
    if operator_name in ("In", "NotIn"):
        return _evaluate_membership(left, right, n_rows) ^ (operator_name == "NotIn")
    if left is None or right is None:
        raise ValueError("a value cannot be compared with None. To find missing values, use isna()")
    if isinstance(right, list) or (isinstance(left, list) and len(left) != n_rows):
        raise ValueError("a list can only follow 'in' or %in%")
    needs_order = operator_name not in ("Eq", "NotEq")
    a, b = (
        side if len(side) == n_rows else side.take(np.zeros(n_rows, int)).reset_index(drop=True)
        for side in _coerce_to_common_type(*_to_unitless_pair(left, right), needs_order)
    )
    return _COMPARISON_OPS[operator_name](a, b).astype("boolean").mask(a.isna() | b.isna())


def _evaluate_membership(left: Any, right: Any, n_rows: int) -> pd.Series:
    if not np.ndim(strip_unit(left)) and isinstance(right, pd.Series):
        raise ValueError("write the column first, as in moon in ['full', 'new']")
    # ('full') is one string rather than a list, and must not be split into its letters.
    is_collection = isinstance(right, list | set | frozenset | range) or np.ndim(strip_unit(right))
    # Items that differ in type, or in the resolution of a date, need separate conversions.
    items_by_type: dict[object, list[Any]] = {}
    for item in list(right) if is_collection else [right]:
        column, candidate = _to_unitless_pair(left, item)
        value = candidate.iloc[0]
        items_by_type.setdefault((type(value), _infer_date_resolution(value)), []).append(candidate)
    is_member = np.zeros(n_rows, dtype=bool)
    for items in items_by_type.values():
        a, b = _coerce_to_common_type(column, pd.concat(items, ignore_index=True), False)
        is_member |= a.isin(b.dropna()).to_numpy(dtype=bool)
        is_member |= column.isna().to_numpy() & b.isna().any()
    return pd.Series(is_member, dtype="boolean")


def _to_unitless_pair(left: Any, right: Any) -> tuple[pd.Series, pd.Series]:
    """Convert both sides to one unit, and drop it. A plain number is assumed to be in that unit."""
    sides = [_coerce_to_quantity(left, right), _coerce_to_quantity(right, left)]
    quantities = [side for side in sides if isinstance(side, pint.Quantity)]
    for position, side in enumerate(sides):
        if isinstance(side, pint.Quantity):
            sides[position] = _convert_and_round(side, quantities[0])
        elif quantities and np.ndim(side) and not _is_temperature(quantities[0]):
            # A column without a unit is dimensionless, so pint rejects it beside kilograms.
            dimensionless = units.get_registry().Quantity(np.asarray(side))
            sides[position] = dimensionless.m_as(quantities[0].units)
    return _coerce_to_series(sides[0]), _coerce_to_series(sides[1])


def _convert_and_round(quantity: Any, target: Any) -> Any:
    """Convert to the unit of `target`, to 12 significant digits so that 70 cm equals 0.7 m."""
    values = quantity.m_as(target.units)
    if quantity.units == target.units:
        return values
    # A temperature's rounding error comes from the scale's offset, and so persists near zero.
    size = np.abs(values) + (100 if _is_temperature(target) else 0)
    scale = 10.0 ** (12 - np.ceil(np.log10(np.where(size > 0, size, 1))))
    return np.round(values * scale) / scale


def _coerce_to_quantity(value: Any, other: Any) -> Any:
    """Convert a duration, or text such as '5 kg', to a quantity if `other` is a quantity."""
    if not isinstance(other, pint.Quantity):
        return value
    if isinstance(value, str) and value[:1].isdigit():
        amount, unit = units.parse_quantity(value)
        if not units.get_unit_powers(unit):
            return amount
        return units.get_registry().Quantity(amount, unit)
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        return units.get_registry().Quantity(np.asarray(value / pd.Timedelta(hours=1)), "hour")
    return value


def _coerce_to_series(value: Any) -> pd.Series:
    if not isinstance(value, pd.Series):
        is_array = isinstance(value, np.ndarray) or np.ndim(value)
        value = pd.Series(np.atleast_1d(value) if is_array else [value])
    return normalize_dtype(value)


def _classify_values(values: pd.Series) -> str:
    """Return the entry of `_TYPE_PRECEDENCE` that describes the values."""
    if is_date_dtype(values.dtype):
        return "dates"
    if values.dtype.kind == "b" or (values.dtype == object and infer_dtype(values) == "boolean"):
        return "logical values"
    if values.dtype.kind == "m":
        return "durations"
    return "numbers" if values.dtype.kind in "iuf" else "text"


def _coerce_to_common_type(
    a: pd.Series, b: pd.Series, needs_order: bool
) -> tuple[pd.Series, pd.Series]:
    """Convert one side to the type of the other. `needs_order` is true for <, <=, > and >=."""
    if a.isna().all() or b.isna().all():
        # Every result will be missing, so any comparable values will do.
        return a.isna().astype(float).mask(a.isna()), b.isna().astype(float).mask(b.isna())
    type_a, type_b = _classify_values(a), _classify_values(b)
    if _TYPE_PRECEDENCE.index(type_a) > _TYPE_PRECEDENCE.index(type_b):
        b, a = _coerce_to_common_type(b, a, needs_order)
        return a, b
    match type_a, type_b:
        case "text", "text":
            return _coerce_text_pair(a, b, needs_order)
        case "dates", "dates" | "text":
            return _coerce_date_pair(a, b, needs_order)
        case "logical values", "text":
            logical = b.astype(object).map(
                lambda word: _BOOLEAN_WORDS.get(str(word).strip().lower(), np.nan)
            )
            if logical.notna().equals(b.notna()):
                return _to_floats(a), logical
        case "logical values", _:
            return _to_floats(a), _to_floats(b)
        case "numbers", "text":
            numbers = pd.to_numeric(b.astype(object), errors="coerce")
            # Labels such as 1, 2 and 2b can be tested for equality with 2, but not ordered.
            if numbers.notna().any() and not needs_order:
                _warn_if_labels_equal_as_numbers(b[numbers.isin(a.dropna().unique())], numbers)
                return a, numbers.where(numbers.notna() | b.isna(), np.inf)
            if (times := _try_parse_times(b)) is not None and times.dtype.kind in "iuf":
                return a, times
        case "durations", "text":
            if (times := _try_parse_times(b)) is not None and times.dtype.kind == "m":
                return a, times
            return a, pd.to_timedelta(b)
        case "numbers", "numbers" if any(str(side.dtype).lower() == "float32" for side in (a, b)):
            # 0.3 in single precision differs from 0.3 in double precision.
            return _to_floats(a).astype("float32"), _to_floats(b).astype("float32")
        case _ if type_a == type_b:
            return a, b
    raise ValueError(
        f"{type_a} such as {a.dropna().tolist()[0]!r} and {type_b} such as "
        f"{b.dropna().tolist()[0]!r} cannot be compared. Use the same type on both sides, and put "
        "a date in quotes, as in '2023-06-05'"
    )


def _to_floats(values: pd.Series) -> pd.Series:
    return values.astype("Float64").astype(float)


def _try_parse_times(texts: pd.Series) -> pd.Series | None:
    """Parse text as dates, durations or numbers, or return None unless all of it can be parsed."""
    with contextlib.suppress(DataError):
        ranks, times = rank_time_values(texts)
        return pd.Series(times.array.take(ranks, allow_fill=True))
    return None


def _coerce_text_pair(a: pd.Series, b: pd.Series, needs_order: bool) -> tuple[pd.Series, pd.Series]:
    """Prepare text for comparison: labels as they are written, and times by their meaning."""
    for side in (a, b):
        if needs_order and isinstance(side.dtype, pd.CategoricalDtype):
            levels: Any = side.dtype.categories
            if not pd.concat([a, b]).dropna().isin(levels).all():
                raise ValueError(f"only the categories {list(levels)} can be put in order")
            a, b = (pd.Series(levels.get_indexer(v.astype(object))).mask(v.isna()) for v in (a, b))
            return a, b
    a, b = a.astype(object), b.astype(object)
    # The longer side is assumed to be the column, and the shorter side a literal.
    is_flipped = len(a) < len(b)
    column, literal = (b, a) if is_flipped else (a, b)
    all_times = _try_parse_times(pd.concat([a, b], ignore_index=True).rename(column.name))
    labels = [str(label).strip() for label in column.dropna().unique()]
    compare_as_times = needs_order or _is_time_text(labels)
    column_times = _try_parse_times(column) if compare_as_times else None
    if column_times is not None and column_times.dtype.kind == "M":
        # Parsed together with the column, a date such as 05/06/2023 takes its day-month order.
        if all_times is not None and not any(map(_infer_date_resolution, literal.unique())):
            times = all_times.array
            literal = pd.Series(times[: len(a)] if is_flipped else times[len(a) :])
        sides = _coerce_date_pair(column_times, literal, needs_order)
        return sides[::-1] if is_flipped else sides
    if compare_as_times and all_times is not None:
        return all_times[: len(a)], all_times[len(a) :].reset_index(drop=True)
    if needs_order:
        rank_time_values(column)  # raises a more specific error if the column is the problem
    if needs_order or (column_times is not None and not literal.isin(column).all()):
        raise ValueError(f"{literal.iloc[0]!r} is not a time of the same kind as {labels[0]!r}")
    a, b = (side.map(str, na_action="ignore") for side in (a, b))
    _warn_if_near_match(*sorted((a, b), key=len))
    return a, b


def _is_time_text(labels: list[str]) -> bool:
    with contextlib.suppress(DataError):
        return all(map(is_date, labels)) or parse_partial_dates(labels, "") is not None
    return False


def _infer_date_resolution(text: object) -> str | None:
    """Return "Y" for text that names a year, "M" for a year and month, and otherwise None."""
    parts = re.findall(r"\d+|[^\W\d]+", text) if isinstance(text, str) else []
    if not any(re.fullmatch(r"\d{4}", part) for part in parts):
        return None
    return {1: "Y", 2: "M"}.get(len(parts))


def _coerce_date_pair(a: pd.Series, b: pd.Series, needs_order: bool) -> tuple[pd.Series, pd.Series]:
    """Convert dates to one resolution and time zone. `b` may be text.

    A time without a zone is compared with the other side's local time.
    """
    text_resolution = None
    if _classify_values(b) == "text":
        codes, texts = pd.factorize(b.astype(object))
        dates: Any = parse_dates([str(text).strip() for text in texts], "A date in the comparison")
        if dates is not None or str(texts[0]).isdecimal():
            text_resolution = _infer_date_resolution(texts[0])
        if dates is None and isinstance(a.dtype, pd.PeriodDtype):
            dates = pd.PeriodIndex(texts, freq=a.dtype.freq)
        if dates is None and all(str(text).isdecimal() for text in texts):
            dates = pd.to_datetime(texts.astype(str), format="ISO8601")
        if dates is None:
            raise ValueError(f"{texts[0]!r} is not a full date. Write a date as '2023-06-05'")
        b = pd.Series(dates.array.take(codes, allow_fill=True))

    # A year, a month or a period covers every date within it, so compare at the coarsest
    # resolution, provided that it is a day or longer.
    resolutions: list[Any] = [s.dtype.freq for s in (a, b) if isinstance(s.dtype, pd.PeriodDtype)]
    if text_resolution:
        resolutions.append(text_resolution)
    by_duration = {_get_period_duration(resolution): resolution for resolution in resolutions}
    coarsest = None
    if by_duration and max(by_duration) > pd.Timedelta(hours=23):
        coarsest = by_duration[max(by_duration)]

    sides = [s.dt.to_timestamp() if isinstance(s.dtype, pd.PeriodDtype) else s for s in (a, b)]
    zones = [side.dt.tz for side in sides if side.dt.tz is not None]
    if len(zones) == 2 and coarsest is None:
        return sides[0], sides[1].dt.tz_convert(zones[0])
    sides = [side.dt.tz_localize(None).dt.as_unit("us") for side in sides]
    if coarsest is not None:
        sides = [side.dt.to_period(coarsest) for side in sides]
    elif not needs_order and any(s.dropna().equals(s.dropna().dt.normalize()) for s in sides):
        # One side has dates without times, and a haul at noon should equal its date.
        sides = [side.dt.normalize() for side in sides]
    return sides[0], sides[1]


def _get_period_duration(freq: Any) -> pd.Timedelta:
    period = pd.Period("2001-01-01", freq)
    return period.end_time - period.start_time


def _warn_if_labels_equal_as_numbers(labels: pd.Series, numbers: pd.Series) -> None:
    """Warn if distinct labels, such as '4.1' and '4.10', have the same numeric value."""
    values = numbers[labels.drop_duplicates().index]
    if len(repeated := values[values.duplicated()]):
        colliding = labels[values.index[values == repeated.iloc[0]]]
        warn("labels-equal-as-numbers", labels=format_list([repr(label) for label in colliding]))


def _warn_if_near_match(literals: pd.Series, column: pd.Series) -> None:
    """Warn if a literal differs from one of the column's labels only in case or outer spaces."""
    if len(literals) >= len(column):
        return
    labels = column.dropna().unique()
    for text in literals.dropna().unique():
        folded = text.strip().casefold()
        near = [label for label in labels if label != text and label.strip().casefold() == folded]
        if near and not literals.isin(near).any():
            warn("comparison-near-match", text=text, label=near[0])
