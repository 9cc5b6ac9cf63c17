"""Figures for people: the digits that their limits justify, and no limit that is impossible.

Results as text for people: sensible digits, and units where they can be seen.
"""

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import CheckedEstimate
from .._diagnostics.advice import suggest_fixing_option
from .._diagnostics.run import diagnose
from .._fitting import FitState
from .._frames.column_units import strip_units
from .._frames.groups import format_group_labels, format_group_list, format_label
from .._messages import DataError, format_count, warn
from .tables import coefficients, estimates, get_coefficient_kinds, tidy_with_kinds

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


MAX_DISPLAYED_GROUPS = 20  # in a summary or a repr

STATUS_MEANINGS = {
    "missing_catch": "a period that was fished has a blank catch, so later removals are unknown; "
    "fill it in or drop the group, or for a gear that was not set write fillna(column, 0)",
    "not_fished": "it has neither catch nor effort, so nothing is known of it",
    "no_removals": "nothing was taken out",
    "too_few_periods": "the model needs more periods, or fewer covariates, and none that is blank "
    "or moves in step with the fishing, as the day does",
    "no_decline": "the catch rate does not fall, or not beyond what the model's other terms "
    "explain, so the stock has only a lower limit",
    "no_convergence": "the fit has no best value; give the model more, or use a simpler one; "
    "for allen(), give ratio= or use generalized(ratio=estimate())",
    "below_catch": "the estimate is under the catch, so an assumption is broken",
    "weak": "the decline is too faint to set an upper limit",
}
_NONNEGATIVE_PARAMETERS = ("q", "q_first", "cpue0", "m", "ratio", "recruits", "beta", "sd", "size")
_GRID_EDGE_TOLERANCE = 1e-9  # to the end of a grid
_UNBOUNDED_STOCK_MESSAGE = "an endless stock fits best; summary() says which option to fix"
_UNIDENTIFIED_MESSAGES = {
    "pulses": "A pulse has no period in use on one side of it. Drop it from pulses=.",
    "search": "The search ended at the edge of its range, so some term has no best value. Look "
    "in tidy() for one that is extreme, and fix or drop it.",
}


def format_unit_in_words(unit: str) -> str:
    """Write ``1/hook`` as ``per hook``, so that it can follow a number."""
    return f"per {unit[2:]}" if unit.startswith("1/") else unit.replace("individual", "animals")


def format_parameters(one: FitState) -> list[tuple[str, str]]:
    """Name each of a group's parameters, n0 first, and write it with its unit and any limits."""
    table, kinds = tidy_with_kinds(one)
    rows = table[["term", "unit", "estimate", "conf_low", "conf_high"]].to_numpy()
    return [
        (term, _format_parameter(one, kind, format_unit_in_words(unit), *figures))
        for (term, unit, *figures), kind in zip(rows, kinds, strict=True)
    ]


def _format_parameter(
    one: FitState, name: str, unit: str, value: float, low: float, high: float
) -> str:
    if name == "n0":
        return DisplayEstimate.from_group(one.estimate, 0).format_with_ci(unit)
    if name == "q" and value < 0:
        return "none: fishing did not lower the catch rate"
    first, last = one.model.reporting.grid_bounds.get(name, (-math.inf, math.inf))
    if high <= first + _GRID_EDGE_TOLERANCE or low >= last - _GRID_EDGE_TOLERANCE:
        return f"{last:g} or more" if high > first + _GRID_EDGE_TOLERANCE else f"{first:g} or less"
    # The end of a grid is no limit of the data's.
    low, high = (
        -math.inf if low <= first + _GRID_EDGE_TOLERANCE else low,
        math.inf if high >= last - _GRID_EDGE_TOLERANCE else high,
    )
    most = 1 if one.model.data_needs.passes and name in ("q", "q_first") else math.inf
    return DisplayEstimate(
        value, low, high, 0 if name in _NONNEGATIVE_PARAMETERS else -math.inf, most
    ).format_with_ci(unit)


def format_coefficients(state: FitState) -> list[list[str]]:
    """Write a pool's coefficients: the part, the term, the estimate and the limits."""
    rows = []
    each = zip(coefficients(state).to_numpy(), get_coefficient_kinds(state), strict=True)
    for (part, term, value, _, low, high, *_), kind in each:
        figure = DisplayEstimate(
            value, low, high, 0 if kind in _NONNEGATIVE_PARAMETERS else -math.inf
        )
        rows.append([part, term, figure.value_text, figure.ci_text])
    return rows


def format_cells(frame: pd.DataFrame, labels: int = 0) -> pd.DataFrame:
    """Write every cell as text, with units in the headers; `labels` lead it unrounded."""
    texts = {}
    for position, (name, column) in enumerate(strip_units(frame).items()):
        write: Any = (
            format_number if position >= labels and column.dtype.kind == "f" else format_label
        )
        texts[name] = [write(cell) for cell in column]
    return pd.DataFrame(texts)


def format_table(frame: pd.DataFrame) -> str:
    """Lay out a frame of text."""
    return frame.to_string(index=False) if len(frame) else "(no rows)"


def report_failed_groups(estimates: pd.DataFrame, errors: str) -> None:
    """Warn once, or raise, for the groups that were left without an estimate."""
    failed = np.flatnonzero(np.isnan(units.get_magnitudes(estimates["n0"])))
    if errors == "ignore" or not len(failed):
        return
    keys = estimates.iloc[:, : estimates.columns.get_loc("n0")].drop(columns="model")
    statuses = estimates["status"].to_numpy()[failed]
    meanings = STATUS_MEANINGS | {"weak": _UNBOUNDED_STOCK_MESSAGE}
    reasons = [
        f"{format_group_list(keys, failed[statuses == status])} ({status}: {meanings[status]})"
        for status in pd.unique(statuses)
    ]
    message = f"No estimate for {format_count(len(failed), 'group')}: {'; '.join(reasons)}."
    if errors == "raise":
        raise DataError(f"{message} Pass errors='warn' to keep the other results.")
    warn(f"{message} Pass errors='ignore' to rely on the status column.")


def _format_headline(state: FitState) -> str:
    inference = state.inference
    shared = ", shared q" if state.pools is not None else ""
    shared = "".join(f", {name}={text!r}" for name, text in state.mixed_formulas.items()) or shared
    return (
        f"{state.model.title} fit: {state.formula}\n{format_count(len(state.keys), 'group')}"
        f"{shared}; {inference.conf_level * 100:g}% {inference.ci} limits"
    )


def _select_displayed_groups(state: FitState) -> tuple[FitState, list[str]]:
    """Keep the groups that fit on a screen, and say how many more there are."""
    rest = len(state.keys) - MAX_DISPLAYED_GROUPS
    if rest <= 0:
        return state, []
    note = f"... and {format_count(rest, 'more group')}; see estimates() and diagnose()."
    return state.select(np.arange(MAX_DISPLAYED_GROUPS)), [note]


def _build_overview_table(state: FitState) -> tuple[pd.DataFrame, list[str]]:
    shown, note = _select_displayed_groups(state)
    wanted = [*state.keys.columns, "n0", "n0_low", "n0_high", "q", "n_obs", "status"]
    return format_cells(estimates(shown)[wanted], len(state.keys.columns)), note


def format_repr(state: FitState) -> str:
    """Give the repr."""
    overview, note = _build_overview_table(state)
    return "\n".join([_format_headline(state), format_table(overview), *note])


def format_repr_html(state: FitState) -> str:
    """Give the notebook's repr, with all of the user's text escaped."""
    overview, note = _build_overview_table(state)
    above = html.escape(_format_headline(state)).replace("\n", "<br>")
    cells = overview.to_html(index=False, escape=True, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{cells}{"".join(note)}</div>'


class Summary(str):
    """Text that shows as it prints, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def summary(state: FitState) -> Summary:
    """Describe each group, with the checks that it failed."""
    shown, note = _select_displayed_groups(state)
    parts = [_format_headline(state)]
    if state.mixed_formulas:
        names = ["part", "term", "estimate", "limits"]
        parts.append(format_table(pd.DataFrame(format_coefficients(state), columns=names)))
    for position, name in enumerate(format_group_labels(shown.keys, np.arange(len(shown.keys)))):
        one = shown.select(np.array([position])).without_keys()
        parts.append("\n  ".join([f"{name}: {one.status_labels[0]}", *_format_group_summary(one)]))
    return Summary("\n\n".join(parts + note))


def _format_group_summary(one: FitState) -> Iterator[str]:
    status = one.status_labels[0]
    loose = [
        name
        for name, marks in one.estimate.unidentified_options.items()
        if marks[0] and status == "weak"
    ]
    for name in loose:
        yield _UNIDENTIFIED_MESSAGES.get(name) or (
            f"The data cannot tell {name} from the stock. {suggest_fixing_option(name, one)}"
        )
    if status in STATUS_MEANINGS and not loose:
        yield f"{STATUS_MEANINGS[status][0].upper()}{STATUS_MEANINGS[status][1:]}."
    if not one.is_fitted[0]:
        return
    if "ratio" in one.model.extra_ci_parameters(one.model_frame.panel):
        yield "Allen's estimated ratio is unreliable; use generalized(ratio=estimate())."
    terms = format_parameters(one)
    width = max(len("removed"), *(len(name) for name, _ in terms)) + 2
    yield from (f"{name:{width}}{text}" for name, text in terms)
    found = one.estimate
    removed = f"{format_exact(found.removed[0])} {format_unit_in_words(units.format_unit(one.model_frame.units.catch))}".strip()
    share = "" if np.isnan(taken := found.exploitation_rate[0]) else f", {taken:.0%} of n0"
    arrivals = "pulse" in found.indexed_params or found.model_state.get("arrived", [0])[0] > 0
    share += " and the arrivals" * bool(share and arrivals)
    yield f"{'removed':{width}}{removed}{share}"
    yield (
        f"{'fit':{width}}{format_count(found.n_obs[0], 'period')}, r² "
        f"{format_number(found.fit_statistics.r_squared[0], 2)}, p {format_number(found.p_value[0], 2)} for a decline"
    )
    checks = diagnose(one)
    failed = checks[~checks["passed"].fillna(True)]
    for check in failed.itertuples():
        yield f"Failed {check.check}. {check.advice}"
    if failed.empty:
        yield f"Passed the {format_count(int(checks['passed'].count()), 'check')} that could be run."
