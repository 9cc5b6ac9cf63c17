"""Arithmetic on amounts, with the two kinds that pint would get wrong for people.

A percent is a share, so ``1 + discard`` is a little over 1; but whoever divides it by
100 has made it a share already. And a temperature has a zero of its own: two are put
on one scale before they meet, and anything but a shift leaves a bare number.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pint

from ... import _units as units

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
