"""Figures for people: the digits that their limits justify, and no limit that is impossible."""

import math
from dataclasses import dataclass
from typing import Self

from .._engine.estimate import CheckedEstimate

LARGE_NUMBER_WORDS = ((1e12, "trillion"), (1e9, "billion"), (1e6, "million"))
_SCIENTIFIC_THRESHOLD = 1e15
# A digit is shown if it is worth a third of the distance to the nearest limit, or less.
_ERROR_TO_DIGIT_RATIO, _MAX_DIGITS = 3, 6
_ZERO_WIDTH_RTOL = 1e-4  # of a value: limits so close are those of an exact fit


def format_number(value: float, digits: int = 4) -> str:
    """Write a number to a few significant digits, but with all of its whole part."""
    if math.isnan(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def _choose_significant_digits(value: float, error: float, fewest: int = 2) -> int:
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return 3
    first, last = (
        math.floor(math.log10(each)) for each in (abs(value), error / _ERROR_TO_DIGIT_RATIO)
    )
    return min(max(first - last + 1, fewest), _MAX_DIGITS)


def _format_significant(value: float, digits: int) -> str:
    if not math.isfinite(value) or value == 0:
        return format_number(value)
    whole, value = value % 1 == 0, float(f"{value:.{digits}g}")
    places = digits - 1 - math.floor(math.log10(abs(value)))
    if not 1e-4 <= abs(value) < _SCIENTIFIC_THRESHOLD:
        return f"{value:.{digits - 1}e}"
    for size, word in LARGE_NUMBER_WORDS:
        if abs(value) >= size:
            return f"{value / size:.{max(places + round(math.log10(size)), 0)}f} {word}"
    return f"{value:,.{0 if whole else max(places, 0)}f}"


def format_rounded(value: float, error: float = math.nan, fewest: int = 2) -> str:
    """Write a figure that is known to within `error`; without one, to three digits."""
    return _format_significant(value, _choose_significant_digits(value, error, fewest))


def format_rounded_down(value: float) -> str:
    """Write an amount that must not be exceeded, to two digits."""
    if not 0 < value < math.inf:
        return format_number(value)
    place = 10.0 ** (math.floor(math.log10(value)) - 1)
    return format_rounded(math.floor(value / place + 1e-9) * place, value)


def format_exact(value: float) -> str:
    """Write what was counted or weighed, in words if it is large."""
    return (
        format_number(value)
        if not abs(value) >= LARGE_NUMBER_WORDS[-1][0]
        else format_rounded(value)
    )


@dataclass(frozen=True)
class DisplayEstimate:
    """An estimate with its limits, and the values that it can take."""

    value: float
    low: float
    high: float
    lower_bound: float = -math.inf
    upper_bound: float = math.inf

    @classmethod
    def from_group(cls, estimate: CheckedEstimate, group: int) -> Self:
        """Take a group's n0, which is not under its catch unless the estimate is."""
        value, _, low, high = (float(part[group]) for part in estimate.n0.as_tuple)
        return cls.from_abundance(value, low, high, float(estimate.min_ci_low[group]))

    @classmethod
    def from_abundance(cls, value: float, low: float, high: float, caught: float) -> Self:
        """Take any stock, likewise."""
        supplied = caught > 0 and not value < caught * (1 - 1e-9)
        low = caught if math.isnan(low) and high == math.inf else low
        return cls(value, low, high, caught if supplied else 0)

    def scale_by(self, factor: float) -> Self:
        """Scale it. Only zero is then a limit that must be written exactly."""
        return type(self)(self.value * factor, self.low * factor, self.high * factor, 0)

    def _clip_to_bounds(self, value: float) -> float:
        return value if math.isnan(value) else min(max(value, self.lower_bound), self.upper_bound)

    def _format_within_bounds(self, value: float, error: float) -> str:
        """Round, but never past the end of the range, as to a stock under its catch."""
        ends = (
            math.isclose(value, end, rel_tol=_ZERO_WIDTH_RTOL)
            for end in (self.lower_bound, self.upper_bound)
        )
        if any(ends) or self.high - self.low < _ZERO_WIDTH_RTOL * abs(value):
            return format_exact(value)
        digits = _choose_significant_digits(value, error)
        while (
            digits < _MAX_DIGITS
            and self._clip_to_bounds(near := float(f"{value:.{digits}g}")) != near
        ):
            digits += 1
        return _format_significant(value, digits)

    @property
    def value_text(self) -> str:
        """The estimate."""
        value = self._clip_to_bounds(self.value)
        if self.ci_text == "-":
            return format_exact(value)
        errors = [abs(self._clip_to_bounds(limit) - value) for limit in (self.low, self.high)]
        # A limit at the end of the range says nothing of how well the estimate is known.
        free = [
            e
            for e, end in zip(errors, (self.lower_bound, self.upper_bound), strict=True)
            if e < abs(end - value)
        ]
        return self._format_within_bounds(
            value, min((e for e in free or errors if 0 < e < math.inf), default=abs(value))
        )

    @property
    def low_text(self) -> str:
        """The lower limit."""
        return self._format_limit(self.low)

    def _format_limit(self, limit: float) -> str:
        limit, value = self._clip_to_bounds(limit), self._clip_to_bounds(self.value)
        error = abs(limit - value) if math.isfinite(value) else abs(limit)
        return self._format_within_bounds(limit, error)

    @property
    def ci_text(self) -> str:
        """The limits, in words where one is missing."""
        no_low = not self._clip_to_bounds(self.low) > -math.inf
        no_high = not self._clip_to_bounds(self.high) < math.inf
        if math.isnan(self.low) and math.isnan(self.high):
            return "-"
        if no_low:
            return "no limits" if no_high else f"up to {self._format_limit(self.high)}"
        return (
            f"{self.low_text} or more"
            if no_high
            else f"{self.low_text} to {self._format_limit(self.high)}"
        )

    def format_with_ci(self, unit: str = "") -> str:
        """Write it all, as ``1,700 kg (1,100 to 6,000)``."""
        if math.isnan(self.value):
            return self.ci_text
        value = f"{self.value_text} {unit}".strip()
        return value if self.ci_text == "-" else f"{value} ({self.ci_text})"
