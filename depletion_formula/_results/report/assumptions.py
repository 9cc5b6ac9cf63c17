"""The part of a report that says what no check can see, and how much each fault would matter."""

import warnings
from dataclasses import replace

import numpy as np

from ..._engine.abilities import has_own_forecast
from ..._engine.status import Status
from ..._errors import DepletionError, collect_warnings, format_count
from ..._fitting import FitState
from ..._table.labelling import drop_units
from ..figures import DisplayEstimate
from ..tables.predictions import predict_at_end
from ..tables.sensitivity import AS_FITTED, ViolationSizes, fit_scenarios
from ..tables.totals import total
from .markup import Markup, html_note, html_section, html_table, html_tag
from .tables import format_abundance_cells, format_abundance_headers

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
                list(notes),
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
