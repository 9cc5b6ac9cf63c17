"""The parts of a report that sum up what was found: estimates and coefficients.

The part of a report that gives a quota.
"""

import contextlib
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _units as units
from ..._fitting import FitState
from ..._frames.groups import format_label
from ..._messages import DepletionError, DepletionWarning, collect_warnings, format_count
from ..projection import quota
from ..summary import (
    DisplayEstimate,
    format_coefficients,
    format_exact,
    format_rounded_down,
    format_unit_in_words,
)
from .html import (
    Markup,
    dash_if_missing,
    format_abundance_cells,
    format_abundance_headers,
    format_ci_label,
    format_header,
    html_list,
    html_note,
    html_section,
    html_table,
    html_tag,
    join_html,
    render_plot,
)
from .reliability import GRADES, PLOT_ALL_THRESHOLD, Verdicts, render_badge, select_groups_to_plot
from .totals import AreaAndWeight


def render_estimates(state: FitState, verdicts: Verdicts, measures: AreaAndWeight) -> Markup:
    """Give the main table, and say what it means."""
    keys, counts, linked = (
        state.keys,
        Counter(verdicts.grades),
        set(select_groups_to_plot(verdicts).tolist()),
    )
    figures = [_get_display_abundance(state, verdicts, group) for group in range(len(keys))]
    with warnings.catch_warnings(action="ignore"):  # a blank cell says as much
        more, rows = measures.format_group_columns(state, figures), []
    for group, key in enumerate(keys.astype(object).to_numpy()):
        labels = [format_label(value) for value in key]
        if labels and group in linked:
            labels[0] = html_tag("a", labels[0], href=f"#group-{group}")
        cells = [
            *format_abundance_cells(figures[group]),
            dash_if_missing(format_exact(state.estimate.removed[group])),
        ]
        verdict = join_html([render_badge(verdicts.grades[group]), " ", verdicts.reasons[group]])
        rows.append([*labels, *cells, *(column[group] for column in more.values()), verdict])
    names = [
        *format_abundance_headers(state, "Stock at the start"),
        format_header("Removed", state.model_frame.units.catch),
        *more,
    ]
    each = html_table(
        [*keys, *names, "Verdict"], rows, range(keys.shape[1], keys.shape[1] + len(names))
    )
    legend = (
        html_tag(
            "li",
            render_badge(grade),
            f" {format_count(counts[grade], 'group')}." * (len(keys) > 1),
            f" {it}",
        )
        for grade, (_, it) in GRADES.items()
        if counts[grade]
    )
    compared = None
    if 1 < len(keys) <= PLOT_ALL_THRESHOLD and state.is_fitted.any():
        kind = "estimates" if state.pools is None else "pooling"
        compared = render_plot(state, kind, (7.0, 1.2 + 0.22 * len(keys)))
    return html_section(
        "Estimates",
        html_tag("p", _format_lead_sentence(state, verdicts), class_="lead"),
        html_tag("ul", *legend, class_="key"),
        each,
        html_note(f"{_format_method_note(state)} {measures.source_note}".strip()),
        compared,
    )


def _get_display_abundance(state: FitState, verdicts: Verdicts, group: int) -> DisplayEstimate:
    figure = DisplayEstimate.from_group(state.estimate, group)
    return replace(figure, high=np.inf) if verdicts.grades[group] == "lower" else figure


def _format_lead_sentence(state: FitState, verdicts: Verdicts) -> str:
    size, passed = len(state.keys), int((verdicts.grades == "passed").sum())
    if size > 1:
        count = {0: "none passed its", 1: "one passed its", size: "each passed its"}
        return f"Of {size:,} groups, {count.get(passed, f'{passed:,} passed their')} checks."
    n0, grade = _get_display_abundance(state, verdicts, 0), verdicts.grades[0]
    unit = f" {format_unit_in_words(units.format_unit(state.model_frame.units.catch))}".rstrip()
    if grade in ("none", "broken"):
        return "These records give no estimate of the stock that can be used."
    if grade == "lower":
        return f"The stock at the start is put at {n0.low_text}{unit} or more."
    limits = f"{format_ci_label(state)} of {n0.ci_text}"
    return f"The stock at the start is put at {n0.value_text}{unit}, with {limits}."


def _format_method_note(state: FitState) -> str:
    level, ci = state.inference.conf_level, state.inference.ci
    source = "how the catch rate fell as animals were removed"
    wald = " These are Wald limits, which are often too narrow." * (ci == "wald")
    counted_in = " Catches by weight were turned into numbers of animals." * (
        state.model_frame.panel.inputs.mean_weight is not None
    )
    return (
        f"The stock is estimated from "
        f"{'the marks' if state.model.assumptions.q_by_pass else source}. "
        f"Where the model is right, such limits hold the true stock {level * 100:g} times in 100."
        f"{wald}{counted_in}"
    )


def render_coefficients(state: FitState) -> Markup | None:
    """Give a pool's coefficients."""
    if state.pools is None:
        return None
    rows = [[*map(dash_if_missing, row)] for row in format_coefficients(state)]
    scale = (
        "the log odds of capture in a pass" if state.model.data_needs.passes else "its logarithm"
    )
    captures = state.mixed and state.mixed.captures
    return html_section(
        "What the groups share",
        html_tag(
            "p",
            "The groups were fitted together, so each one's estimate draws on the others. These "
            f"pooled coefficients describe catchability (q), as {scale}. A term sd is how much "
            "the groups differ beyond that."
            + " Those of abundance describe the logarithm of the stock."
            * ("abundance" in state.mixed_formulas),
        ),
        html_table(["Part", "Term", "Estimate", format_ci_label(state)], rows, (2, 3)),
        _render_capture_plot(state) if captures else None,
    )


def _render_capture_plot(state: FitState) -> Markup | None:
    with contextlib.suppress(DepletionError):  # the terms may be of the pass alone
        return render_plot(state, "capture", (6.0, 3.6))
    return None


def render_quota(state: FitState, verdicts: Verdicts, target: Mapping[str, Any]) -> Markup | None:
    """Give what more can be taken, if there is a target."""
    aims = {"escapement": "leaves {}", "exploitation": "takes no more than {} of the stock in all"}
    usual = target["mean_weight"] is None and (target["risk"], target["periods"]) == (0.05, 0)
    if usual and all(target[name] is None for name in aims):  # else the quota asks for a target
        return None
    with (
        collect_warnings() as notes,
        warnings.catch_warnings(action="ignore", category=DepletionWarning),
    ):
        found = quota(state, **target)
    unit, keys = units.get_unit(found["quota"]), state.keys
    amounts = (units.get_magnitudes(found[name]) for name in ("stock", "stock_low", "quota"))
    rows = []
    for key, grade, stock, low, more in zip(
        keys.astype(object).to_numpy(), verdicts.grades, *amounts, strict=True
    ):
        usable = grade not in ("broken", "none")
        now = DisplayEstimate(stock, low, float("inf"), 0)
        cells = (
            now.value_text if grade in ("passed", "care") else "-",
            now.low_text,
            format_rounded_down(more),
        )
        rows.append(
            [
                *map(format_label, key),
                *(dash_if_missing(c if usable else "-") for c in cells),
                render_badge(grade),
            ]
        )
    risk, kept = (
        f"{target['risk'] * 100:g}%",
        [
            text.format(_format_target(n, target[n]))
            for n, text in aims.items()
            if target[n] is not None
        ],
    )
    names = [
        format_header(name, unit)
        for name in ("Stock now", f"At least, at a risk of {risk}", "Quota")
    ]
    later = f", after {target['periods']:g} more steps" * bool(target["periods"])
    return html_section(
        "Quota",
        html_tag(
            "p",
            f"The further catch that {' and '.join(kept)}{later}, with a risk of {risk} of "
            "missing that.",
        ),
        html_table(
            [*keys, *names, "Verdict on the stock"], rows, range(keys.shape[1], keys.shape[1] + 3)
        ),
        html_list(dict.fromkeys(notes)) if notes else None,
        html_note(
            "A quota is the most to take, rounded down; 0 means that the target may be passed "
            "already. The risk holds only if the model is right."
        ),
    )


def _format_target(name: str, value: Any) -> str:
    if name == "exploitation" and isinstance(value, float):
        return f"{value * 100:g}%"
    plain = isinstance(value, str | int | float) or hasattr(value, "units")
    return (
        f"{value:,}"
        if isinstance(value, int | float)
        else str(value)
        if plain
        else "each group's own target"
    )
