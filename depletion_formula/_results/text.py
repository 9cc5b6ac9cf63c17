"""Results as text for people: sensible digits, and units where they can be seen."""

import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._diagnostics.advice import suggest_fixing_option
from .._diagnostics.checks import diagnose
from .._errors import DataError, format_count, warn
from .._fitting import FitState
from .._table.keys import format_group_labels, format_group_list, format_label
from .._table.labelling import strip_units
from .figures import DisplayEstimate, format_exact, format_number
from .tables import frames
from .tables.coefficients import coefficients, get_coefficient_kinds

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
    table, kinds = frames.tidy_with_kinds(one)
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
    return format_cells(frames.estimates(shown)[wanted], len(state.keys.columns)), note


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
