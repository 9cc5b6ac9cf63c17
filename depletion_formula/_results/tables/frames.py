"""The tidy frames: a row a group, a row a parameter, or a row a period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import Estimate, Outcome, Term
from ..._engine.linearised import Linearised
from ..._engine.panel import Block
from ..._engine.run import estimate
from ..._errors import DataError, DepletionError, UnitError
from ..._fitting import Solved
from ..._numerics.arrays import Array, Arrays
from ..._numerics.distributions import t_critical, t_two_sided
from ..._numerics.records import map_arrays
from ..._stock.common import with_limits
from ..._table.keys import keyed, show

HEADERS = ("estimate", "std_error", "conf_low", "conf_high", "statistic", "p_value")


def repeated(text: str, count: int) -> pd.Index:
    """Make a column of one text."""
    return pd.Index([text]).take(np.zeros(count, dtype=np.intp))


def _estimate_columns(solved: Solved, formula: bool = False) -> dict[Any, Any]:
    found, known, size = solved.found, solved.logbook.units, len(solved.found.status)
    return {
        "model": repeated(solved.model.name, size),
        **({"formula": repeated(solved.formula, size)} if formula else {}),
        **with_limits("n0", map_arrays(np.copy, found.n0.parts), known.catch),
        **with_limits("q", map_arrays(np.copy, found.q.parts), known.q),
        "cpue0": units.attach(found.cpue0.value.copy(), known.rate),
        "removed": units.attach(found.removed.copy(), known.catch),
        "exploitation": found.exploitation,
        "n_obs": found.n_obs.copy(),
        "r_squared": found.goodness.r_squared.copy(),
        "p_value": found.p_value.copy(),
        "status": solved.statuses,
    }


def estimates(solved: Solved, formula: bool = False) -> pd.DataFrame:
    """Give a row for each group."""
    columns, kept = _estimate_columns(solved, formula), solved.logbook.kept
    for name, column in () if kept is None else kept.items():
        if name in columns:
            raise DataError(
                f"keep= names {name!r}, and the estimates have such a column. Rename it."
            )
        columns[name] = column.copy()
    return keyed(solved.keys, columns)


def stack(fits: list[Solved]) -> pd.DataFrame:
    """Stack the estimates of several formulas, in the first one's units."""
    frames = [estimates(solved, formula=True) for solved in fits]
    for solved, frame in zip(fits[1:], frames[1:], strict=True):
        for name in frame.columns.difference(solved.keys.columns):
            unit, target = units.unit_of(frame[name]), units.unit_of(frames[0][name])
            if unit is None and target is None:
                continue
            if unit is None or target is None or not unit.is_compatible_with(target):
                raise UnitError(
                    f"{solved.formula!r} gives {name} in {units.label(unit) or 'plain numbers'}, "
                    f"and the first formula in {units.label(target) or 'plain numbers'}. Fit "
                    "each with model(), and stack their tidy() tables."
                )
            values = units.convert(units.magnitudes(frame[name]), unit, target, name)
            frame[name] = units.attach(values, target)
    order = max(frames, key=lambda frame: len(frame.columns)).columns
    return pd.concat(frames, ignore_index=True)[order]


def tidy(solved: Solved) -> pd.DataFrame:
    """Give a row for each parameter of each group."""
    return tidy_with_kinds(solved)[0]


def tidy_with_kinds(solved: Solved) -> tuple[pd.DataFrame, Array]:
    """Also give each row's kind: ``"covariate"``, or the model's name for the parameter.

    A covariate may have any name, even ``q``, so the name alone does not tell.
    """
    found, known = solved.found, solved.logbook.units
    df, size = solved.model.wald_df(found), len(solved.keys)
    terms: list[tuple[str, str, list[Array]]] = []
    places: dict[int, Array] = {}

    def add(name: str, unit: Any, term: Term, null: float = 0) -> None:
        statistic = (term.value - null) / term.se
        p_value = found.p_value if term is found.q else t_two_sided(statistic, df)
        terms.append((name, units.label(unit), [*term.parts, statistic, p_value]))

    with np.errstate(all="ignore"):
        add("n0", known.catch, found.n0, null=np.nan)
        add("q", known.q, found.q)
        add("cpue0", known.rate, found.cpue0)
        t = t_critical(solved.inference.level, df)
        for name, coef, se in zip(
            solved.logbook.covariates, found.coef, found.coef_se, strict=True
        ):
            add(name, None, Term.symmetric(coef, se, t))
        for name, term in found.own.items():
            add(name, _unit_of_term(solved, name), term, solved.model.reporting.parameters[name])
        for name, each in found.placed.items():
            for one in each:
                places[len(terms)] = one.row
                unit = {"pulse": known.catch, "q": known.q}.get(name)
                add(name, unit, one.term, solved.model.reporting.parameters.get(name, 0))
    names, labels, values = zip(*terms, strict=True)
    which = np.tile(np.arange(len(terms)), size)
    table = np.array(values).transpose(1, 2, 0).reshape(len(HEADERS), len(which))
    columns = {
        "term": pd.Index(names).take(which),
        **dict(zip(HEADERS, table, strict=True)),
        "unit": pd.Index(labels).take(which),
    }
    frame = keyed(solved.keys, columns, np.repeat(np.arange(size), len(terms)))
    kinds = np.array(names, dtype=object)
    kinds[3 : 3 + len(found.coef)] = "covariate"  # after n0, q and cpue0
    if not places:
        return frame, kinds[which]
    frame = _name_by_rows(frame, solved, names, places)
    return frame.reset_index(drop=True), kinds[which[frame.index]]


def _unit_of_term(solved: Solved, name: str) -> units.Unit | None:
    domain = solved.model.syntax.numeric_options.get(name)
    return solved.logbook.units.catch if domain and domain.amount else None


def _name_by_rows(
    frame: pd.DataFrame, solved: Solved, names: tuple[str, ...], places: dict[int, Array]
) -> pd.DataFrame:
    """Add its time or its fleet to each term that has one, and drop those that a group lacks."""
    logbook, texts = solved.logbook, frame["term"].to_numpy(dtype=object, copy=True)
    for position, rows in places.items():
        groups = np.flatnonzero(~np.isnan(rows))
        at, name = logbook.panel.starts[groups] + rows[groups].astype(int), names[position]
        codes, seen = pd.factorize(
            logbook.time_of(at, groups) if name == "pulse" else logbook.fleet_of(at)
        )
        texts[position :: len(names)] = ""
        terms = np.array([f"{name}[{show(each)}]" for each in seen])
        texts[groups * len(names) + position] = terms[codes]
    named = frame.assign(term=pd.Index(texts.tolist(), dtype=frame["term"].dtype))
    return named[texts != ""]


def glance(solved: Solved) -> pd.DataFrame:
    """Give each group's goodness of fit."""
    found = solved.found
    measures = vars(found.goodness) | found.point.own | found.statistics
    columns = {"n_obs": found.n_obs.astype(int)}
    columns |= {n: units.attach(1.0 * v, _unit_of_term(solved, n)) for n, v in measures.items()}
    # Weights give the errors a scale of their own, which has no name.
    if solved.fitted_unit is not None and solved.logbook.panel.weights is None:
        columns["mse"] = units.attach(columns["mse"], solved.fitted_unit**2)
    return keyed(solved.keys, columns)


def by_period(solved: Solved) -> Arrays:
    """Follow every group's fit through its periods."""
    model = solved.model

    def kernel(block: Block, found: Estimate) -> Arrays:
        local = Linearised.of(model, block, found)
        trace, fit = local.trace, local.solution
        # Under share_q, a group bears only its share of the slope.
        spared = (1 - (found.sharing.share if found.sharing else 1)) * fit.orthonormal[-1] ** 2
        rate = np.where(block.effort > 0, block.rate, np.nan)
        lacks_catch = np.isnan(block.removals)
        rate = np.where(~block.used & (block.rate == 0) & (block.catch > 0), np.nan, rate)
        rate = np.where(lacks_catch, np.nan, rate)
        unseen = np.isnan(rate) | ((rate == 0) & (model.scale == "log"))
        observed = np.where(unseen, np.nan, trace.observed)
        fitted = np.where(np.isnan(block.covariates).any(axis=0), np.nan, trace.fitted)
        return {
            "catch": np.where(lacks_catch & (block.catch == 0), np.nan, block.catch),
            "effort": np.where((block.effort == 0) & (block.catch > 0), np.nan, block.effort),
            "cpue": rate,
            "cumulative": trace.cumulative,
            "fitted": fitted,
            "residual": observed - fitted,
            "leverage": local.unpack(fit.leverage - spared) + 0 * found.q.value,
            "stock": trace.stock,
            "used": trace.used,
        }

    return solved.fitted_panel.map(kernel, solved.found, by_period=True, label="tracing")


def _with_time(solved: Solved, columns: dict[str, Any], by_fleet: bool) -> pd.DataFrame:
    """Make a frame with a row for each period, or for each fleet in it."""
    logbook, panel = solved.logbook, solved.logbook.panel
    if logbook.time_name in columns:
        raise DataError(
            f"The time column {logbook.time_name!r} has the name of a column of this "
            "result. Rename it."
        )
    chosen = slice(None) if by_fleet else panel.closing
    rows, owners = panel.rows[chosen], panel.owners[chosen]
    # A Grouper's key has the name of the dates that it bins.
    name = "period" if logbook.time_name in solved.keys.columns else logbook.time_name
    time: dict[Any, Any] = {name: logbook.time_of(rows, owners)}
    if by_fleet and logbook.fleets is not None:
        clash = logbook.fleets.name in (name, *columns, *solved.keys.columns)
        time["fleet" if clash else logbook.fleets.name] = logbook.fleet_of(rows)
    return keyed(solved.keys, time | columns, owners)


def augment(solved: Solved) -> pd.DataFrame:
    """Give a row for each period."""
    known = solved.logbook.units
    unit_of = {
        "catch": known.catch,
        "effort": known.effort,
        "cpue": known.rate,
        "cumulative": solved.cumulative_unit,
        "fitted": solved.fitted_unit,
        "residual": solved.fitted_unit,
        "stock": known.catch,
    }
    columns = by_period(solved).items()
    return _with_time(solved, {n: units.attach(v, unit_of.get(n)) for n, v in columns}, True)


def hindsight(solved: Solved) -> Outcome:
    """Refit each group as it stood after each of its periods."""
    if solved.pools is not None:
        raise DepletionError(
            "In a pool every estimate rests on the other groups, which have no "
            "common moment to look back from. Refit without share_q=, q= or abundance=."
        )
    return estimate(solved.model, solved.logbook.panel.prefixes(), solved.inference)


def retrospective(solved: Solved) -> pd.DataFrame:
    """Give a row of estimates for each period."""
    return _with_time(solved, _estimate_columns(replace(solved, found=hindsight(solved))), False)
