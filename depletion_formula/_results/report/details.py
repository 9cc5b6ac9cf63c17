"""The part of a report that shows groups one by one: plots, course and failed checks."""

import numpy as np

from ... import _units as units
from ..._engine.abilities import has_own_forecast
from ..._engine.estimate import Term
from ..._errors import counted
from ..._fitting import Solved
from ..._numerics.arrays import Array
from ..._table.keys import describe, show
from ..._table.time.times import holds_dates
from ..figures import Figure
from ..plots.style import times_of
from ..tables.predictions import at_end
from ..text import in_words, terms_of
from .markup import Markup, aside, bullets, join, section, tag
from .pictures import picture
from .verdicts import Verdicts, badge

ALL_DRAWN, MOST_DRAWN = 50, 24  # up to so many groups all have plots; of more, only so many
_MOST_REFITTED = 6  # groups whose stock is drawn, where that takes a second each


def drawn(verdicts: Verdicts) -> Array:
    """Choose the groups to draw: those whose plots a reader most needs to see, in their order."""
    need = [("care", "broken", "passed", "lower", "none").index(grade) for grade in verdicts.grades]
    most = len(need) if len(need) <= ALL_DRAWN else MOST_DRAWN
    faults = np.bincount(verdicts.failed.index, verdicts.failed["grave"], len(need))
    return np.sort(np.lexsort(np.array([-faults, need]))[:most])


def groups(solved: Solved, verdicts: Verdicts) -> Markup:
    """Give some groups' plots and failed checks."""
    chosen, size = drawn(verdicts), len(solved.keys)
    slow = has_own_forecast(solved.model) and len(chosen) > _MOST_REFITTED
    kinds = ["fit", "catch" if solved.model.assumptions.closed or slow else "stock"]
    note = (
        f"These are {len(chosen)} of the {size:,} groups, chosen with the doubtful estimates "
        "first. The table above has every group's verdict."
    )
    return section(
        "Each group" if size > 1 else "The fit",
        tag("p", note) if len(chosen) < size else None,
        *(_group(solved, verdicts, int(group), kinds) for group in chosen),
    )


def _group(solved: Solved, verdicts: Verdicts, group: int, kinds: list[str]) -> Markup:
    one, name = solved.select(np.array([group])).without_keys(), describe(solved.keys, [group])[0]
    failed = verdicts.failed[verdicts.failed.index == group]
    checks = [_check(row.finding, row.check, row.advice) for row in failed.itertuples()]
    heading = (
        "Failed checks:" if failed["grave"].any() else "Failed checks, which were judged minor:"
    )
    return tag(
        "article",
        tag("h3", name, " ", badge(verdicts.grades[group])) if solved.keys.shape[1] else None,
        tag("p", verdicts.reasons[group])
        if verdicts.grades[group] not in ("passed", "care")
        or (verdicts.reasons[group] and not checks)
        else None,
        _fit(one, kinds) if one.fitted[0] else None,
        join([tag("p", heading), bullets(checks)]) if checks else None,
        tag("p", "It failed no check that could be run.") if one.fitted[0] and not checks else None,
        id=f"group-{group}",
    )


def _check(finding: object, name: object, advice: object) -> Markup:
    """Give a failed check in plain words, and then for the analyst."""
    return join([finding, " ", tag("span", f"For the analyst, {name}: {advice}", class_="aside")])


def _fit(one: Solved, kinds: list[str]) -> Markup:
    """Give a fitted group's plots, its course, and its parameters other than the stock."""
    plots = tag("div", *(picture(one, kind) for kind in kinds), class_="plots")
    course, rates = _course(one, kinds[1] == "stock"), counted(one.found.n_obs[0], "catch rate")
    terms = [f"{name} {text}" for name, text in terms_of(one)[1:]]
    return join([plots, course, aside(f"For the analyst, from {rates}: {'; '.join(terms)}.")])


def _about(term: Term, unit: str) -> str:
    """Give an amount, if its limits leave it any meaning."""
    value, low, high = (float(part[0]) for part in (term.value, term.low, term.high))
    if np.isinf(high) or low * high <= 0:
        return "An uncertain amount"
    return f"About {Figure(value, low, high).estimate.lstrip('-')}{unit}"


def _course(one: Solved, refit: bool) -> Markup | None:
    """Say when the fishing was, what arrived, and what it left."""
    logbook, unit, parts = (
        one.logbook,
        f" {in_words(units.label(one.logbook.units.catch))}".rstrip(),
        [],
    )
    times = times_of(one)
    named = "" if holds_dates(times.dtype) else f"{logbook.time_name} "
    if logbook.times is not None:
        parts.append(f"It covers {named}{show(times[0])} to {show(times[-1])}.")
    for pulse in one.found.placed.get("pulse", ()):
        if np.isfinite(pulse.row[0] + (size := pulse.term.value[0])):
            when = f"{named}{show(times[int(pulse.row[0])])}"
            parts.append(
                f"{_about(pulse.term, unit)} {'arrived' if size > 0 else 'left'} at {when}."
            )
    if "recruits" in one.found.own and np.isfinite((each := one.found.own["recruits"]).value[0]):
        parts.append(f"{_about(each, unit)} arrived at each step.")
    if {"m", "ratio"} & set(one.found.own):
        parts.append("The stock also changed by itself, through deaths or growth.")
    if refit or not has_own_forecast(one.model):
        end = {name: values[0] for name, values in at_end(one).items()}
        if np.isfinite(end["stock"] + end["stock_high"]):
            left = Figure(end["stock"], end["stock_low"], end["stock_high"], 0)
            parts.append(f"At the end, about {left.estimate}{unit} remained ({left.limits}).")
            if (weight := logbook.panel.inputs.mean_weight) is not None:
                heavy = left.times(weight[logbook.panel.starts[0]]).text(
                    units.label(logbook.units.weight)
                )
                parts.append(f"At the last mean weight, that is {heavy}.")
    return tag("p", " ".join(parts)) if parts else None
