"""Which estimates to trust, and why, in plain words.

The part of a report that says what no check can see, and how much each fault would matter.

The part of a report that shows groups one by one: plots, course and failed checks.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._core.abilities import has_own_forecast
from ..._core.estimate import ParamEstimate, Status
from ..._core.intervals import IntervalSettings
from ..._core.run import fit_panel
from ..._diagnostics.run import CHECK_ALPHA, CLEAR_FAILURE_ALPHA, compute_robust_p_values, diagnose
from ..._fitting import FitState
from ..._frames.column_units import drop_units
from ..._frames.groups import format_group_labels, format_label
from ..._frames.time_column import is_date_dtype
from ..._messages import DepletionError, collect_warnings, format_count
from ..._numerics.arrays import Array
from ..plots.style import get_period_times
from ..predict import predict_at_end
from ..sensitivity import AS_FITTED, ViolationSizes, fit_scenarios
from ..summary import DisplayEstimate, format_parameters, format_rounded, format_unit_in_words
from ..totals import total
from .html import (
    Markup,
    format_abundance_cells,
    format_abundance_headers,
    html_list,
    html_note,
    html_section,
    html_table,
    html_tag,
    join_html,
    render_plot,
)

WIDE_CI_RATIO = 5  # the upper limit over the estimate

GRADES = {
    "passed": (
        "Passed its checks",
        "Fishing clearly lowered the catch rate, and no check that could be run clearly failed. "
        "Some faults fail none: see below.",
    ),
    "care": ("Use with care", "There is a reason to doubt the estimate or its limits."),
    "lower": (
        "Lower limit only",
        "The data say how small the stock may be, if none arrived unseen, but not how large.",
    ),
    "broken": ("Do not use", "The model does not describe this fishing."),
    "none": ("No estimate", "The records are not enough for one."),
}
_STATUS_VERDICTS = {
    "missing_catch": ("none", "A period was fished, but some of what it removed is blank."),
    "not_fished": ("none", "It was not fished, so nothing is known of it."),
    "no_removals": ("none", "Nothing was taken out of the stock."),
    "too_few_periods": ("none", "Too few periods could be used."),
    "no_convergence": ("none", "The model found no best fit."),
    "no_decline": ("lower", "Fishing did not lower the catch rate, so no quota can be set."),
    "weak": ("lower", "The effect of fishing was too faint to set an upper limit."),
    "below_catch": ("broken", "More was caught than the estimate, so animals may have arrived."),
    "ok": ("passed", ""),
}
_BELOW_CATCH_BY_CHANCE_NOTE = (
    "The estimate is under the catch, but by no more than chance explains. The stock lies between "
    "the catch and the upper limit."
)
_NO_GROUP_DECLINE_NOTE = "Its own catch rate did not fall, so it rests on the other groups."
_UNIDENTIFIED_DESCRIPTIONS = {
    "m": "natural mortality",
    "ratio": "the stock's own growth",
    "recruits": "the steady arrival of animals",
    "alpha": "the effect of crowded gear",
    "beta": "changing catchability",
    "pulses": "an arrival of animals",
    "search": "another term of the model",
}
_PLAIN_FINDINGS = {
    "decline": "Fishing did not clearly lower the catch rate.",
    "durbin_watson": "Good and poor catches came in streaks.",
    "runs": "Good and poor catches came in streaks.",
    "goldfeld_quandt": "Catches were more erratic at one end of the season.",
    "spearman": "Catches were more erratic at one end of the season.",
    "curvature": "The catch rate did not fall in step with the stock.",
    "influence": "One unusual period sways the estimate.",
    "recruitment": "The catch rate jumped, as if animals had arrived.",
    "exploitation": "Too little of the stock was taken to measure it well.",
    "outside_knowledge": "The catches contradict a figure that was given from outside.",
    "survey": "The catches contradict a figure that was given from outside.",
    "covariate_effect": "Conditions changed catchability more than this model allows.",
    "mixed_rows": "Dissimilar fishing was added up within periods.",
    "even_effort": "Effort was too uneven for this model's limits.",
    "hyperstability": "The last few catches decide the estimate.",
    "zero_catches": "Many empty catches were left out.",
    "goodness_of_fit": "The catches did not fall by a steady share.",
    "first_pass": "The first pass had a different capture probability from the later ones.",
    "marks": "Marked animals were not caught as the others were.",
    "tiny_capture": "Much of the estimate rests on a few animals that are hard to catch.",
    "empty_passes": "Some empty passes may not have been fished.",
    "shared_q": "The groups differ in catchability more than the model allows.",
    "omitted_term": "Whole years or places differ in ways that the model leaves out.",
    "poisson": "The stocks differ more than the model allows.",
}


@dataclass(frozen=True)
class Verdicts:
    """Each group's grade and reasons, and the checks that it failed."""

    grades: Array
    reasons: list[str]
    failed_checks: pd.DataFrame  # indexed by group

    @classmethod
    def from_fit(cls, state: FitState) -> Self:
        """Judge every group."""
        checks, size = diagnose(state.without_keys()), len(state.keys)
        checks.index = pd.Index(np.repeat(np.arange(size), len(checks) // max(size, 1)))
        for name, p_value in compute_robust_p_values(state).items():
            checks.loc[checks["check"] == name, "p_value"] = np.nan_to_num(p_value, nan=1)
        failed = checks[~checks["passed"].fillna(True)]
        # Even a faint jump puts a lower limit in doubt, so the second opinion must see it too.
        failed = failed[~((failed["check"] == "recruitment") & (failed["p_value"] >= CHECK_ALPHA))]
        # That check's words are for too little fishing, and do not suit too much.
        misfit = state.estimate.status == Status.below_catch
        failed = failed[~((failed["check"] == "exploitation") & misfit[failed.index])]
        clear = ~(failed["p_value"] >= CLEAR_FAILURE_ALPHA) | (failed["check"] == "decline")
        failed = failed.assign(
            finding=[_describe_failed_check(state, name) for name in failed["check"]],
            shared=failed["check"].isin(_list_survey_wide_checks(state)),
            grave=clear & ~failed["check"].isin(_list_tolerated_checks(state)),
        )
        faults: list[dict[str, bool]] = [{} for _ in range(size)]
        for group, check, grave in zip(failed.index, failed["check"], failed["grave"], strict=True):
            faults[group][check] = grave
        each = zip(faults, _describe_borrowed_strength(state), strict=True)
        grades, reasons = zip(
            *(_grade_group(state, g, *own) for g, own in enumerate(each)), strict=True
        )
        return cls(np.array(grades, dtype=object), list(reasons), failed)


def _list_survey_wide_checks(state: FitState) -> set[str]:
    """Name the checks that are of a whole pool, and of no one group."""
    return set() if state.mixed is None else set(state.mixed.tests) - {"tiny_capture", "survey"}


def _describe_failed_check(state: FitState, name: str) -> str:
    text = _PLAIN_FINDINGS[name]
    return (
        f"In the survey as a whole, {text[0].lower()}{text[1:]}"
        if name in _list_survey_wide_checks(state)
        else text
    )


def _grade_group(
    state: FitState, group: int, faults: dict[str, bool], borrowed: str
) -> tuple[str, str]:
    """Give a group's grade and its reason, from its status and the checks that it failed."""
    status, found = Status(state.estimate.status[group]).name, state.estimate
    n0, _, low, high = (part[group] for part in found.n0.as_tuple)
    if status == "ok" and state.inference.ci == "wald" and "decline" in faults:
        status = "weak"  # such limits are finite whatever the data
    grave = {name: _describe_failed_check(state, name) for name in faults if faults[name]}
    if (
        status == "below_catch"
        and high >= found.min_abundance[group]
        and "recruitment" not in grave
    ):
        status = "ok" if high < np.inf else "weak"
        borrowed = f"{_BELOW_CATCH_BY_CHANCE_NOTE} {borrowed}".strip()
    grade, reason = _STATUS_VERDICTS[status]
    if grade == "lower":
        if "recruitment" in faults or "outside_knowledge" in grave:
            finding = grave.get("outside_knowledge", _PLAIN_FINDINGS["recruitment"])
            return "broken", f"{finding} Even the lower limit may be far too high."
        if loose := [
            _UNIDENTIFIED_DESCRIPTIONS[name]
            for name, marks in found.unidentified_options.items()
            if marks[group]
        ]:
            reason = f"The data cannot tell fishing from {' or '.join(loose)}."
        guessed = status == "weak" and n0 > 0
        guess = [f"The best guess, {format_rounded(n0, n0, 1)}, may be far off."] if guessed else []
        others = [text for name, text in grave.items() if name not in ("decline", "exploitation")]
        return grade, " ".join(dict.fromkeys([reason, *guess, *others]))
    if grade != "passed":
        return grade, reason
    doubts = list(dict.fromkeys(grave.values()))
    if low == high and state.model_frame.panel.inputs.n0:
        doubts.insert(0, "This stock was given to the model, not estimated.")
    if high > WIDE_CI_RATIO * max(n0, 1):
        doubts.append(f"The stock could be over {WIDE_CI_RATIO} times the estimate.")
    doubts += [borrowed] * (borrowed == _NO_GROUP_DECLINE_NOTE)
    return ("care", " ".join(doubts)) if doubts else (grade, borrowed)


def _describe_borrowed_strength(state: FitState) -> list[str]:
    """Say of each group in a pool whether its estimate rests on the others."""
    if state.pools is None or state.model.assumptions.q_by_pass:
        return [""] * len(state.keys)
    alone = fit_panel(
        state.model, state.model_frame.panel, IntervalSettings(state.inference.conf_level)
    ).status
    words = {Status.ok: "", Status.no_decline: _NO_GROUP_DECLINE_NOTE}
    return [words.get(status, "It rests on the decline in the other groups.") for status in alone]


def _list_tolerated_checks(state: FitState) -> list[str]:
    """Name the checks whose failure the model's limits already allow for."""
    scatter = ["goldfeld_quandt", "spearman"] * ("mix" in state.estimate.extra_statistics)
    return [*state.model.reporting.checks_allowed_for, *scatter]


def render_badge(grade: str) -> Markup:
    return html_tag("span", GRADES[grade][0], class_=f"grade {grade}")


_SCENARIO_DESCRIPTIONS = {
    AS_FITTED: "The model is right",
    "arrivals": f"Animals kept arriving, {ViolationSizes.arrivals:.0%} as many as were removed",
    "losses": f"Animals died, left or went unreported, {ViolationSizes.losses:.0%} as many as were removed",
    "q rising": f"Animals became {ViolationSizes.drift:.0%} easier to catch as time went on",
    "q falling": "Animals became harder to catch by as much",
    "avoidance": "Animals learnt to avoid capture, as from 50% in one pass to 43% in the next",
}
_EFFORT_MODEL_CAVEAT = (
    "No check can see animals that arrive or leave steadily{untold}, unreported catch, or a steady "
    "change in how easily animals are caught. Nor can any see animals on grounds that were not "
    "fished. Arrivals make the stock and any quota too high."
)
_REMOVAL_MODEL_CAVEAT = (
    "A few passes cannot show that animals learn, or that the easiest are caught first. Both are "
    "usual, and make the estimate too low, often by 10% and sometimes far more. Marking some "
    "animals before the first pass would measure that."
)
_MARK_RECAPTURE_CAVEAT = (
    "The share caught comes from the marks. No check can see marks that were lost, or marked "
    "animals that left, which make the estimate too high; nor whether the marked ones were the "
    "easy ones to catch, which makes it too low."
)


def render_assumptions(state: FitState, summed: bool) -> Markup:
    """Give the stock, the total if the groups are `summed`, or a typical group under each fault."""
    model, heading = state.model, "What the checks cannot see"
    untold = "" if model.assumptions.closed else " beyond what the model was told"
    closed = "The model takes it that no animal died, left or arrived. " * model.assumptions.closed
    unseen = (
        _REMOVAL_MODEL_CAVEAT
        if model.data_needs.passes
        else closed + _EFFORT_MODEL_CAVEAT.format(untold=untold)
    )
    lead = html_tag("p", _MARK_RECAPTURE_CAVEAT if model.assumptions.q_by_pass else unseen)
    if model.assumptions.q_by_pass or not state.is_fitted.any():
        return html_section(heading, lead)
    # Resampling each scenario would take long, and only its estimate is compared.
    quick = replace(state.inference, ci=state.inference.ci.replace("bootstrap", "profile"))
    try:
        with collect_warnings() as notes, warnings.catch_warnings(action="ignore"):
            fits = fit_scenarios(replace(state, inference=quick), ViolationSizes())
            doubts, shown = (
                [str(note) for note in notes],
                _render_sensitivity_table(fits, summed),
            )  # the page has said all the rest
    except DepletionError as error:
        return html_section(heading, lead, html_note(str(error)))
    caution = "These are examples, not bounds. The limits elsewhere do not allow for them."
    return html_section(heading, lead, shown, html_note(" ".join([caution, *doubts])))


def _format_percent_change(change: float) -> str:
    if not np.isfinite(change):
        return "–"
    return f"{change:+.0%}".replace("-", "−") if round(change, 2) else "0%"


def _render_sensitivity_table(fits: dict[str, FitState], summed: bool) -> Markup:
    state = fits[AS_FITTED]
    columns: dict[str, tuple[str, ...]] = {}
    if (alone := len(state.keys) == 1) or summed:
        figures = [
            DisplayEstimate.from_group(fit.estimate, 0) if alone else _compute_grand_total(fit)
            for fit in fits.values()
        ]
        names = format_abundance_headers(state, "Stock at the start" if alone else "Total stock")
        columns |= dict(
            zip(names, zip(*map(format_abundance_cells, figures), strict=True), strict=True)
        )
    bounded = np.array([fit.estimate.status == Status.ok for fit in fits.values()])
    shown = {"Change at the start": [fit.estimate.n0.value for fit in fits.values()]}
    # What passes leave is too little to matter, and many open stocks would take too long.
    if not state.model.data_needs.passes and (alone or not has_own_forecast(state.model)):
        shown["Change in what is left"] = [predict_at_end(fit)["stock"] for fit in fits.values()]
    for name, stocks in shown.items():
        known = np.where(bounded, stocks, np.nan)
        typical = np.nanmedian(known / known[0] - 1, axis=1)
        columns[name + ", typical group" * (not alone)] = tuple(
            map(_format_percent_change, typical)
        )
    if not alone and (lost := (bounded[0] & ~bounded).sum(axis=1)).any():
        columns["Then without an upper limit"] = tuple(
            format_count(n, "group") * bool(n) for n in lost
        )
    rows = zip(map(_SCENARIO_DESCRIPTIONS.get, fits), *columns.values(), strict=True)
    return html_table(["Suppose that", *columns], rows, range(1, 1 + len(columns)))


def _compute_grand_total(fit: FitState) -> DisplayEstimate:
    return DisplayEstimate.from_abundance(
        *drop_units(total(fit, None)[["n0", "n0_low", "n0_high", "removed"]]).iloc[0]
    )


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
