"""What a fit says about later on: the stock left, its recovery and its surplus."""

from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.abilities import SupportsProjection, has_own_forecast
from ..._engine.projection import Conditions
from ..._engine.summaries import rate_se
from ..._errors import DataError, DepletionError
from ..._fitting import Solved
from ..._numerics.arrays import Array, Arrays
from ..._numerics.distributions import t_critical, t_two_sided, welch_df
from ..._numerics.records import select
from ..._stock.common import with_limits
from ..._table.keys import keyed
from ..arguments import amounts, for_groups, is_number
from .at import moved_rate, read_at

_LIMITS = ("", "_low", "_high")


@np.errstate(all="ignore")
def _closed(solved: Solved, removed: Array, at: Conditions | None = None) -> Arrays:
    found, n0 = solved.found, solved.found.n0
    rate = found.cpue0.value - found.q.value * removed
    rate = np.where(solved.model.is_cpue_proportional(found) | (removed == 0), rate, np.nan)
    t = t_critical(solved.inference.level, solved.model.wald_df(found))
    se = rate_se(found, removed)
    rate, se = (rate, se) if at is None else moved_rate(solved, at, removed, rate, se)
    margin = t * se
    rates = {"cpue": rate, "cpue_low": rate - margin, "cpue_high": rate + margin}
    starts = {"stock": n0.value, "stock_low": n0.low, "stock_high": n0.high}
    stocks = {name: start - removed for name, start in starts.items()}
    return {name: np.maximum(values, 0) for name, values in (rates | stocks).items()}


def _open(solved: Solved, periods: float = 0) -> Arrays:
    assert isinstance(solved.model, SupportsProjection)  # as every model of an open stock does
    return solved.project(solved.model.projection, solved.inference.level, periods)


def at_end(solved: Solved, at: Conditions | None = None) -> Arrays:
    """Give the stock and the catch rate after the last period, with their limits."""
    model = solved.model
    if model.assumptions.closed and not has_own_forecast(model):
        return _closed(solved, solved.found.removed, at)
    if at is None or at.are_usual or not has_own_forecast(model):
        return _open(solved)
    return _open(solved) | solved.project(model.projected_cpue, solved.inference.level, at)


def predict(solved: Solved, removed: Any, at: Any = None) -> pd.DataFrame:
    """Give the catch rate and the stock after each removal."""
    known, owners, at = solved.logbook.units, None, read_at(solved, at)
    if removed is None:
        found = at_end(solved, at) | {"removed": solved.found.removed.copy()}
    elif not solved.model.assumptions.closed:
        raise DepletionError(
            "An open stock depends on when it is fished, not only on how much. Call "
            "predict() without removed=, for the end of the data."
        )
    else:
        each = amounts(removed, known.catch, "removed")
        owners = np.repeat(np.arange(len(solved.keys)), len(each))
        each = np.tile(each, len(solved.keys))
        found = _closed(solved.select(owners), each, select(at, owners)) | {"removed": each}
    unit_of = {"removed": known.catch}
    unit_of |= {f"cpue{part}": known.rate for part in _LIMITS}
    unit_of |= {f"stock{part}": known.catch for part in _LIMITS}
    columns = {name: units.attach(found[name], unit) for name, unit in unit_of.items()}
    return keyed(solved.keys, columns, owners)


def check_steady(solved: Solved) -> None:
    """Refuse to look ahead with a ratio that was given period by period."""
    options, own = solved.logbook.panel.inputs.options, solved.found.own
    for name in {"m", "ratio"} & set(own):
        estimated = name in options and options[name].estimated
        if not estimated and np.isnan(own[name].value[solved.fitted]).any():
            raise DepletionError(
                "The ratio changes between periods, so the coming ones are unknown. Give "
                "ratio=, m= and recruits= as numbers, or leave the ratio to be estimated."
            )


def surplus(solved: Solved, periods: float) -> pd.DataFrame:
    """Give what an open stock adds to itself over some periods."""
    if solved.model.assumptions.closed:
        raise DepletionError(
            f"This {solved.model.name}() fits a closed stock, which has no surplus. Use allen(), "
            "or generalized() with ratio=."
        )
    if not is_number(periods) or not 0 < periods < np.inf:
        raise DepletionError(f"periods must be a number above zero, not {periods!r}.")
    check_steady(solved)
    found, unit = _open(solved, periods), solved.logbook.units.catch
    columns = {
        "periods": np.full(len(solved.keys), periods),
        "ratio": found["ratio"],
        "stock": units.attach(found["stock"], unit),
        **{f"surplus{p}": units.attach(found[f"surplus{p}"], unit) for p in _LIMITS},
    }
    return keyed(solved.keys, columns)


def recovery(solved: Solved, cpue: Any, sd: Any, n: Any) -> pd.DataFrame:
    """Compare a later survey with the catch rate at the end, by Welch's t test."""
    unit, level = solved.logbook.units.rate, solved.inference.level
    later, spread = (for_groups(solved, v, k).to(unit) for k, v in (("cpue", cpue), ("sd", sd)))
    size = for_groups(solved, n, "n").to(None)
    if (size < 2).any():
        raise DataError("n must be at least 2: the number of sets behind the survey's sd.")
    end, fit_df = at_end(solved), solved.model.wald_df(solved.found)
    with np.errstate(all="ignore"):
        end_var = ((end["cpue_high"] - end["cpue"]) / t_critical(level, fit_df)) ** 2
        later_var = spread**2 / size
        se = np.sqrt(end_var + later_var)
        df = welch_df(end_var, fit_df, later_var, size - 1)
        change, margin = later - end["cpue"], t_critical(level, df) * se
        statistic = change / se
    columns = {
        "cpue_end": units.attach(end["cpue"], unit),
        "cpue_later": units.attach(later, unit),
        **with_limits("change", (change, se, change - margin, change + margin), unit),
    }
    columns |= {"statistic": statistic, "df": df, "p_value": t_two_sided(statistic, df)}
    columns["recovered"] = pd.arrays.BooleanArray(change > margin, np.isnan(margin))
    return keyed(solved.keys, columns)


def check_ratio(solved: Solved) -> None:
    check_steady(solved)
    if "ratio" in solved.model.extra_ci_parameters(solved.logbook.panel):
        raise DepletionError(
            "allen()'s estimated ratio is too unreliable to look ahead with. Give ratio=, or use "
            "generalized(catch, effort, ratio=estimate())."
        )


def growth(solved: Solved) -> Array | float:
    return 1.0 if solved.model.assumptions.closed else solved.found.own["ratio"].value
