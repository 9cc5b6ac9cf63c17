"""The part of a report that says what no check can see, and how much each fault would matter."""

import warnings
from dataclasses import replace

import numpy as np

from ..._engine.abilities import has_own_forecast
from ..._engine.status import Status
from ..._errors import DepletionError, counted, noting
from ..._fitting import Solved
from ..._table.labelling import drop_units
from ..figures import Figure
from ..tables.predictions import at_end
from ..tables.sensitivity import AS_FITTED, Faults, scenarios
from ..tables.totals import total
from .markup import Markup, aside, section, table, tag
from .tables import headers, stock_cells

_SUPPOSES = {
    AS_FITTED: "The model is right",
    "arrivals": f"Animals kept arriving, {Faults.arrivals:.0%} as many as were removed",
    "losses": f"Animals died, left or went unreported, {Faults.losses:.0%} as many as were removed",
    "q rising": f"Animals became {Faults.drift:.0%} easier to catch as time went on",
    "q falling": "Animals became harder to catch by as much",
    "avoidance": "Animals learnt to avoid capture, as from 50% in one pass to 43% in the next",
}
_OF_EFFORT = (
    "No check can see animals that arrive or leave steadily{untold}, unreported catch, or a steady "
    "change in how easily animals are caught. Nor can any see animals on grounds that were not "
    "fished. Arrivals make the stock and any quota too high."
)
_OF_PASSES = (
    "A few passes cannot show that animals learn, or that the easiest are caught first. Both are "
    "usual, and make the estimate too low, often by 10% and sometimes far more. Marking some "
    "animals before the first pass would measure that."
)
_OF_MARKS = (
    "The share caught comes from the marks. No check can see marks that were lost, or marked "
    "animals that left, which make the estimate too high; nor whether the marked ones were the "
    "easy ones to catch, which makes it too low."
)


def assumptions(solved: Solved, summed: bool) -> Markup:
    """Give the stock, the total if the groups are `summed`, or a typical group under each fault."""
    model, heading = solved.model, "What the checks cannot see"
    untold = "" if model.assumptions.closed else " beyond what the model was told"
    closed = "The model takes it that no animal died, left or arrived. " * model.assumptions.closed
    unseen = _OF_PASSES if model.data_needs.passes else closed + _OF_EFFORT.format(untold=untold)
    lead = tag("p", _OF_MARKS if model.assumptions.q_by_pass else unseen)
    if model.assumptions.q_by_pass or not solved.fitted.any():
        return section(heading, lead)
    # Resampling each scenario would take long, and only its estimate is compared.
    quick = replace(solved.inference, ci=solved.inference.ci.replace("bootstrap", "profile"))
    try:
        with noting() as notes, warnings.catch_warnings(action="ignore"):
            fits = scenarios(replace(solved, inference=quick), Faults())
            doubts, shown = list(notes), _table(fits, summed)  # the page has said all the rest
    except DepletionError as error:
        return section(heading, lead, aside(str(error)))
    caution = "These are examples, not bounds. The limits elsewhere do not allow for them."
    return section(heading, lead, shown, aside(" ".join([caution, *doubts])))


def _percent(change: float) -> str:
    if not np.isfinite(change):
        return "–"
    return f"{change:+.0%}".replace("-", "−") if round(change, 2) else "0%"


def _table(fits: dict[str, Solved], summed: bool) -> Markup:
    solved = fits[AS_FITTED]
    columns: dict[str, tuple[str, ...]] = {}
    if (alone := len(solved.keys) == 1) or summed:
        figures = [Figure.of_stock(fit.found, 0) if alone else _total(fit) for fit in fits.values()]
        names = headers(solved, "Stock at the start" if alone else "Total stock")
        columns |= dict(zip(names, zip(*map(stock_cells, figures), strict=True), strict=True))
    bounded = np.array([fit.found.status == Status.ok for fit in fits.values()])
    shown = {"Change at the start": [fit.found.n0.value for fit in fits.values()]}
    # What passes leave is too little to matter, and many open stocks would take too long.
    if not solved.model.data_needs.passes and (alone or not has_own_forecast(solved.model)):
        shown["Change in what is left"] = [at_end(fit)["stock"] for fit in fits.values()]
    for name, stocks in shown.items():
        known = np.where(bounded, stocks, np.nan)
        typical = np.nanmedian(known / known[0] - 1, axis=1)
        columns[name + ", typical group" * (not alone)] = tuple(map(_percent, typical))
    if not alone and (lost := (bounded[0] & ~bounded).sum(axis=1)).any():
        columns["Then without an upper limit"] = tuple(counted(n, "group") * bool(n) for n in lost)
    rows = zip(map(_SUPPOSES.get, fits), *columns.values(), strict=True)
    return table(["Suppose that", *columns], rows, range(1, 1 + len(columns)))


def _total(fit: Solved) -> Figure:
    return Figure.of_total(
        *drop_units(total(fit, None)[["n0", "n0_low", "n0_high", "removed"]]).iloc[0]
    )
