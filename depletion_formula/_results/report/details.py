"""The part of a report that shows groups one by one: plots, course and failed checks."""

import numpy as np

from ... import _units as units
from ..._engine.abilities import has_own_forecast
from ..._engine.estimate import ParamEstimate
from ..._errors import format_count
from ..._fitting import FitState
from ..._numerics.arrays import Array
from ..._table.keys import format_group_labels, format_label
from ..._table.time.times import is_date_dtype
from ..figures import DisplayEstimate
from ..plots.style import get_period_times
from ..tables.predictions import predict_at_end
from ..text import format_parameters, format_unit_in_words
from .markup import Markup, html_list, html_note, html_section, html_tag, join_html
from .pictures import render_plot
from .verdicts import Verdicts, render_badge

PLOT_ALL_THRESHOLD, MAX_PLOTTED_GROUPS = (
    50,
    24,
)  # up to so many groups all have plots; of more, only so many
_MAX_STOCK_PLOTS = 6  # groups whose stock is drawn, where that takes a second each


def select_groups_to_plot(verdicts: Verdicts) -> Array:
    """Choose the groups to draw: those whose plots a reader most needs to see, in their order."""
    need = [("care", "broken", "passed", "lower", "none").index(grade) for grade in verdicts.grades]
    most = len(need) if len(need) <= PLOT_ALL_THRESHOLD else MAX_PLOTTED_GROUPS
    faults = np.bincount(verdicts.failed_checks.index, verdicts.failed_checks["grave"], len(need))
    return np.sort(np.lexsort(np.array([-faults, need]))[:most])


def render_group_details(state: FitState, verdicts: Verdicts) -> Markup:
    """Give some groups' plots and failed checks."""
    chosen, size = select_groups_to_plot(verdicts), len(state.keys)
    slow = has_own_forecast(state.model) and len(chosen) > _MAX_STOCK_PLOTS
    kinds = ["fit", "catch" if state.model.assumptions.closed or slow else "stock"]
    note = (
        f"These are {len(chosen)} of the {size:,} groups, chosen with the doubtful estimates "
        "first. The table above has every group's verdict."
    )
    return html_section(
        "Each group" if size > 1 else "The fit",
        html_tag("p", note) if len(chosen) < size else None,
        *(_render_group(state, verdicts, int(group), kinds) for group in chosen),
    )


def _render_group(state: FitState, verdicts: Verdicts, group: int, kinds: list[str]) -> Markup:
    one, name = (
        state.select(np.array([group])).without_keys(),
        format_group_labels(state.keys, [group])[0],
    )
    failed = verdicts.failed_checks[verdicts.failed_checks.index == group]
    checks = [
        _render_failed_check(row.finding, row.check, row.advice) for row in failed.itertuples()
    ]
    heading = (
        "Failed checks:" if failed["grave"].any() else "Failed checks, which were judged minor:"
    )
    return html_tag(
        "article",
        html_tag("h3", name, " ", render_badge(verdicts.grades[group]))
        if state.keys.shape[1]
        else None,
        html_tag("p", verdicts.reasons[group])
        if verdicts.grades[group] not in ("passed", "care")
        or (verdicts.reasons[group] and not checks)
        else None,
        _render_group_fit(one, kinds) if one.is_fitted[0] else None,
        join_html([html_tag("p", heading), html_list(checks)]) if checks else None,
        html_tag("p", "It failed no check that could be run.")
        if one.is_fitted[0] and not checks
        else None,
        id=f"group-{group}",
    )


def _render_failed_check(finding: object, name: object, advice: object) -> Markup:
    """Give a failed check in plain words, and then for the analyst."""
    return join_html(
        [finding, " ", html_tag("span", f"For the analyst, {name}: {advice}", class_="aside")]
    )


def _render_group_fit(one: FitState, kinds: list[str]) -> Markup:
    """Give a fitted group's plots, its course, and its parameters other than the stock."""
    plots = html_tag("div", *(render_plot(one, kind) for kind in kinds), class_="plots")
    course, rates = (
        _render_season_narrative(one, kinds[1] == "stock"),
        format_count(one.estimate.n_obs[0], "catch rate"),
    )
    terms = [f"{name} {text}" for name, text in format_parameters(one)[1:]]
    return join_html(
        [plots, course, html_note(f"For the analyst, from {rates}: {'; '.join(terms)}.")]
    )


def _format_approximate_amount(term: ParamEstimate, unit: str) -> str:
    """Give an amount, if its limits leave it any meaning."""
    value, low, high = (float(part[0]) for part in (term.value, term.low, term.high))
    if np.isinf(high) or low * high <= 0:
        return "An uncertain amount"
    return f"About {DisplayEstimate(value, low, high).value_text.lstrip('-')}{unit}"


def _render_season_narrative(one: FitState, refit: bool) -> Markup | None:
    """Say when the fishing was, what arrived, and what it left."""
    model_frame, unit, parts = (
        one.model_frame,
        f" {format_unit_in_words(units.format_unit(one.model_frame.units.catch))}".rstrip(),
        [],
    )
    times = get_period_times(one)
    named = "" if is_date_dtype(times.dtype) else f"{model_frame.time_name} "
    if model_frame.times is not None:
        parts.append(f"It covers {named}{format_label(times[0])} to {format_label(times[-1])}.")
    for pulse in one.estimate.indexed_params.get("pulse", ()):
        if np.isfinite(pulse.row[0] + (size := pulse.param.value[0])):
            when = f"{named}{format_label(times[int(pulse.row[0])])}"
            parts.append(
                f"{_format_approximate_amount(pulse.param, unit)} {'arrived' if size > 0 else 'left'} at {when}."
            )
    if "recruits" in one.estimate.extra_params and np.isfinite(
        (each := one.estimate.extra_params["recruits"]).value[0]
    ):
        parts.append(f"{_format_approximate_amount(each, unit)} arrived at each step.")
    if {"m", "ratio"} & set(one.estimate.extra_params):
        parts.append("The stock also changed by itself, through deaths or growth.")
    if refit or not has_own_forecast(one.model):
        end = {name: values[0] for name, values in predict_at_end(one).items()}
        if np.isfinite(end["stock"] + end["stock_high"]):
            left = DisplayEstimate(end["stock"], end["stock_low"], end["stock_high"], 0)
            parts.append(f"At the end, about {left.value_text}{unit} remained ({left.ci_text}).")
            if (weight := model_frame.panel.inputs.mean_weight) is not None:
                heavy = left.scale_by(weight[model_frame.panel.starts[0]]).format_with_ci(
                    units.format_unit(model_frame.units.weight)
                )
                parts.append(f"At the last mean weight, that is {heavy}.")
    return html_tag("p", " ".join(parts)) if parts else None
