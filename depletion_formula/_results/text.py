"""Results as text for people: sensible digits, and units where they can be seen."""

import html
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._diagnostics.advice import how_to_fix_option
from .._diagnostics.checks import diagnose
from .._errors import DataError, counted, warn
from .._fitting import Solved
from .._table.keys import describe, name_some, show
from .._table.labelling import strip_units
from .figures import Figure, exact, number
from .tables import frames
from .tables.coefficients import coefficients, kinds_of_coefficients

MOST_GROUPS = 20  # in a summary or a repr

MEANINGS = {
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
_NOT_NEGATIVE = ("q", "q_first", "cpue0", "m", "ratio", "recruits", "beta", "sd", "size")
_NEAR = 1e-9  # to the end of a grid
_ENDLESS = "an endless stock fits best; summary() says which option to fix"
_UNBOUNDED = {
    "pulses": "A pulse has no period in use on one side of it. Drop it from pulses=.",
    "search": "The search ended at the edge of its range, so some term has no best value. Look "
    "in tidy() for one that is extreme, and fix or drop it.",
}


def in_words(unit: str) -> str:
    """Write ``1/hook`` as ``per hook``, so that it can follow a number."""
    return f"per {unit[2:]}" if unit.startswith("1/") else unit.replace("individual", "animals")


def terms_of(one: Solved) -> list[tuple[str, str]]:
    """Name each of a group's parameters, n0 first, and write it with its unit and any limits."""
    table, kinds = frames.tidy_with_kinds(one)
    rows = table[["term", "unit", "estimate", "conf_low", "conf_high"]].to_numpy()
    return [
        (term, _term(one, kind, in_words(unit), *figures))
        for (term, unit, *figures), kind in zip(rows, kinds, strict=True)
    ]


def _term(one: Solved, name: str, unit: str, value: float, low: float, high: float) -> str:
    if name == "n0":
        return Figure.of_stock(one.found, 0).text(unit)
    if name == "q" and value < 0:
        return "none: fishing did not lower the catch rate"
    first, last = one.model.reporting.grid_bounds.get(name, (-math.inf, math.inf))
    if high <= first + _NEAR or low >= last - _NEAR:
        return f"{last:g} or more" if high > first + _NEAR else f"{first:g} or less"
    # The end of a grid is no limit of the data's.
    low, high = (
        -math.inf if low <= first + _NEAR else low,
        math.inf if high >= last - _NEAR else high,
    )
    most = 1 if one.model.data_needs.passes and name in ("q", "q_first") else math.inf
    return Figure(value, low, high, 0 if name in _NOT_NEGATIVE else -math.inf, most).text(unit)


def shared_terms(solved: Solved) -> list[list[str]]:
    """Write a pool's coefficients: the part, the term, the estimate and the limits."""
    rows = []
    each = zip(coefficients(solved).to_numpy(), kinds_of_coefficients(solved), strict=True)
    for (part, term, value, _, low, high, *_), kind in each:
        figure = Figure(value, low, high, 0 if kind in _NOT_NEGATIVE else -math.inf)
        rows.append([part, term, figure.estimate, figure.limits])
    return rows


def readable(frame: pd.DataFrame, labels: int = 0) -> pd.DataFrame:
    """Write every cell as text, with units in the headers; `labels` lead it unrounded."""
    texts = {}
    for position, (name, column) in enumerate(strip_units(frame).items()):
        write: Any = number if position >= labels and column.dtype.kind == "f" else show
        texts[name] = [write(cell) for cell in column]
    return pd.DataFrame(texts)


def table(frame: pd.DataFrame) -> str:
    """Lay out a frame of text."""
    return frame.to_string(index=False) if len(frame) else "(no rows)"


def report_failures(estimates: pd.DataFrame, errors: str) -> None:
    """Warn once, or raise, for the groups that were left without an estimate."""
    failed = np.flatnonzero(np.isnan(units.magnitudes(estimates["n0"])))
    if errors == "ignore" or not len(failed):
        return
    keys = estimates.iloc[:, : estimates.columns.get_loc("n0")].drop(columns="model")
    statuses = estimates["status"].to_numpy()[failed]
    meanings = MEANINGS | {"weak": _ENDLESS}
    reasons = [
        f"{name_some(keys, failed[statuses == status])} ({status}: {meanings[status]})"
        for status in pd.unique(statuses)
    ]
    message = f"No estimate for {counted(len(failed), 'group')}: {'; '.join(reasons)}."
    if errors == "raise":
        raise DataError(f"{message} Pass errors='warn' to keep the other results.")
    warn(f"{message} Pass errors='ignore' to rely on the status column.")


def _headline(solved: Solved) -> str:
    inference = solved.inference
    shared = ", shared q" if solved.pools is not None else ""
    shared = "".join(f", {name}={text!r}" for name, text in solved.formulas.items()) or shared
    return (
        f"{solved.model.title} fit: {solved.formula}\n{counted(len(solved.keys), 'group')}"
        f"{shared}; {inference.level * 100:g}% {inference.ci} limits"
    )


def _first_groups(solved: Solved) -> tuple[Solved, list[str]]:
    """Keep the groups that fit on a screen, and say how many more there are."""
    rest = len(solved.keys) - MOST_GROUPS
    if rest <= 0:
        return solved, []
    note = f"... and {counted(rest, 'more group')}; see estimates() and diagnose()."
    return solved.select(np.arange(MOST_GROUPS)), [note]


def _overview(solved: Solved) -> tuple[pd.DataFrame, list[str]]:
    shown, note = _first_groups(solved)
    wanted = [*solved.keys.columns, "n0", "n0_low", "n0_high", "q", "n_obs", "status"]
    return readable(frames.estimates(shown)[wanted], len(solved.keys.columns)), note


def as_text(solved: Solved) -> str:
    """Give the repr."""
    overview, note = _overview(solved)
    return "\n".join([_headline(solved), table(overview), *note])


def as_html(solved: Solved) -> str:
    """Give the notebook's repr, with all of the user's text escaped."""
    overview, note = _overview(solved)
    above = html.escape(_headline(solved)).replace("\n", "<br>")
    cells = overview.to_html(index=False, escape=True, border=0)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{cells}{"".join(note)}</div>'


class Summary(str):
    """Text that shows as it prints, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def summary(solved: Solved) -> Summary:
    """Describe each group, with the checks that it failed."""
    shown, note = _first_groups(solved)
    parts = [_headline(solved)]
    if solved.formulas:
        names = ["part", "term", "estimate", "limits"]
        parts.append(table(pd.DataFrame(shared_terms(solved), columns=names)))
    for position, name in enumerate(describe(shown.keys, np.arange(len(shown.keys)))):
        one = shown.select(np.array([position])).without_keys()
        parts.append("\n  ".join([f"{name}: {one.statuses[0]}", *_lines(one)]))
    return Summary("\n\n".join(parts + note))


def _lines(one: Solved) -> Iterator[str]:
    status = one.statuses[0]
    loose = [name for name, marks in one.found.loose.items() if marks[0] and status == "weak"]
    for name in loose:
        yield _UNBOUNDED.get(name) or (
            f"The data cannot tell {name} from the stock. {how_to_fix_option(name, one)}"
        )
    if status in MEANINGS and not loose:
        yield f"{MEANINGS[status][0].upper()}{MEANINGS[status][1:]}."
    if not one.fitted[0]:
        return
    if "ratio" in one.model.extra_ci_parameters(one.logbook.panel):
        yield "Allen's estimated ratio is unreliable; use generalized(ratio=estimate())."
    terms = terms_of(one)
    width = max(len("removed"), *(len(name) for name, _ in terms)) + 2
    yield from (f"{name:{width}}{text}" for name, text in terms)
    found = one.found
    removed = f"{exact(found.removed[0])} {in_words(units.label(one.logbook.units.catch))}".strip()
    share = "" if np.isnan(taken := found.exploitation[0]) else f", {taken:.0%} of n0"
    arrivals = "pulse" in found.placed or found.parameters.get("arrived", [0])[0] > 0
    share += " and the arrivals" * bool(share and arrivals)
    yield f"{'removed':{width}}{removed}{share}"
    yield (
        f"{'fit':{width}}{counted(found.n_obs[0], 'period')}, r² "
        f"{number(found.goodness.r_squared[0], 2)}, p {number(found.p_value[0], 2)} for a decline"
    )
    checks = diagnose(one)
    failed = checks[~checks["passed"].fillna(True)]
    for check in failed.itertuples():
        yield f"Failed {check.check}. {check.advice}"
    if failed.empty:
        yield f"Passed the {counted(int(checks['passed'].count()), 'check')} that could be run."
