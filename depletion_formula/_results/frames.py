"""The tidy frames: a row a group, a row a parameter, or a row a period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.linearised import Linearised
from .._engine.panel import Block
from .._engine.run import estimate
from .._errors import DataError, DepletionError, UnitError
from .._logbook.solved import Solved
from .._numerics.arrays import Array, Arrays
from .._numerics.distributions import t_critical, t_two_sided
from .._table.keys import keyed

_PARTS = ("", "_se", "_low", "_high")


def repeated(text: str, count: int) -> pd.Index:
    """Make a column of one text."""
    return pd.Index([text]).take(np.zeros(count, dtype=np.intp))


def _estimate_columns(solved: Solved, formula: bool = False) -> dict[str, Any]:
    found, known, size = solved.found, solved.logbook.units, len(solved.found["n0"])
    unit_of = {f"n0{part}": known.catch for part in _PARTS}
    unit_of |= {f"q{part}": known.q for part in _PARTS}
    unit_of |= {"cpue0": known.rate, "removed": known.catch}
    unit_of |= dict.fromkeys(("exploitation", "n_obs", "r_squared", "p_value"))
    return {
        "model": repeated(solved.model.name, size),
        **({"formula": repeated(solved.formula, size)} if formula else {}),
        **{name: units.attach(found[name].copy(), unit) for name, unit in unit_of.items()},
        "status": solved.statuses,
    }


def estimates(solved: Solved, formula: bool = False) -> pd.DataFrame:
    """Give a row for each group."""
    return keyed(solved.keys, _estimate_columns(solved, formula))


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
    found, known = solved.found, solved.logbook.units
    df, blank = solved.model.wald_df(found), np.full(len(solved.keys), np.nan)
    terms: list[tuple[str, str, list[Array]]] = []

    def add(name: str, unit: Any, parts: list[Array], null: float = 0) -> None:
        statistic = (parts[0] - null) / parts[1]
        p_value = found["p_value"] if name == "q" else t_two_sided(statistic, df)
        terms.append((name, units.label(unit), [*parts, statistic, p_value]))

    def reported(name: str) -> list[Array]:
        return [found.get(name + part, blank) for part in _PARTS]

    with np.errstate(all="ignore"):
        add("n0", known.catch, reported("n0"), null=np.nan)
        add("q", known.q, reported("q"))
        add("cpue0", known.rate, reported("cpue0"))
        t = t_critical(solved.inference.level, df)
        for row, name in enumerate(solved.logbook.covariates):
            coef, se = found["coef"][row], found["coef_se"][row]
            add(name, None, [coef, se, coef - t * se, coef + t * se])
        for name, null in (("rho", 0), ("ratio", 1), ("q_first", 0)):
            if name in found:
                add(name, None, reported(name), null)
    names, labels, values = zip(*terms, strict=True)
    which = np.tile(np.arange(len(terms)), len(blank))
    headers = ("estimate", "std_error", "conf_low", "conf_high", "statistic", "p_value")
    table = np.array(values).transpose(1, 2, 0).reshape(len(headers), len(which))
    columns = {
        "term": pd.Index(names).take(which),
        **dict(zip(headers, table, strict=True)),
        "unit": pd.Index(labels).take(which),
    }
    return keyed(solved.keys, columns, np.repeat(np.arange(len(blank)), len(terms)))


def glance(solved: Solved) -> pd.DataFrame:
    """Give each group's goodness of fit."""
    names = ("n_obs", "df_resid", "mse", "r_squared", "log_likelihood", "aic")
    columns = {
        name: solved.found[name].astype(int if name == "n_obs" else float)
        for name in (*names, *solved.model.extras)
        if name in solved.found
    }
    # Weights give the errors a scale of their own, which has no name.
    if solved.fitted_unit is not None and solved.logbook.panel.weights is None:
        columns["mse"] = units.attach(columns["mse"], solved.fitted_unit**2)
    return keyed(solved.keys, columns)


def by_period(solved: Solved) -> Arrays:
    """Follow every group's fit through its periods."""
    model = solved.model

    def kernel(block: Block, found: Arrays) -> Arrays:
        local = Linearised.of(model, block, found)
        trace, fit = local.trace, local.solution
        # Under share_q, a group bears only its share of the slope.
        spared = (1 - found.get("slope_share", 1)) * fit.orthonormal[-1] ** 2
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
            "leverage": local.unpack(fit.leverage - spared) + 0 * found["q"],
            "stock": trace.stock,
            "used": trace.used,
        }

    return solved.logbook.panel.map(kernel, solved.found, by_period=True, label="tracing")


def _with_time(solved: Solved, columns: dict[str, Any]) -> pd.DataFrame:
    """Make a frame with a row for each period."""
    logbook, panel = solved.logbook, solved.logbook.panel
    if logbook.time_name in columns:
        raise DataError(
            f"The time column {logbook.time_name!r} has the name of a column of this "
            "result. Rename it."
        )
    owners = panel.owners
    time = {logbook.time_name: logbook.time_of(panel.rows, owners)}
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
    return _with_time(solved, {n: units.attach(v, unit_of.get(n)) for n, v in columns})


def hindsight(solved: Solved) -> Arrays:
    """Refit each group as it stood after each of its periods."""
    if solved.pools is not None:
        raise DepletionError(
            "With share_q every estimate rests on the other groups, which have no "
            "common moment to look back from. Refit without share_q."
        )
    return estimate(solved.model, solved.logbook.panel.prefixes(), solved.inference)


def retrospective(solved: Solved) -> pd.DataFrame:
    """Give a row of estimates for each period."""
    return _with_time(solved, _estimate_columns(replace(solved, found=hindsight(solved))))
