"""What a fit says about later on: the stock left, its recovery and its surplus."""

from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.abilities import SupportsProjection, has_own_forecast
from ..._engine.projection import PredictionConditions
from ..._engine.summaries import compute_cpue_se
from ..._errors import DataError, DepletionError
from ..._fitting import FitState
from ..._numerics.arrays import Array, ArrayDict
from ..._numerics.distributions import t_critical, t_two_sided_p_value, welch_df
from ..._numerics.records import select_groups
from ..._stock.common import build_estimate_columns
from ..._table.keys import build_keyed_frame
from ..arguments import is_number, parse_amounts, parse_group_amounts
from .at import adjust_cpue_to_conditions, parse_at_argument

_CI_SUFFIXES = ("", "_low", "_high")


@np.errstate(all="ignore")
def _predict_closed_stock(
    state: FitState, removed: Array, at: PredictionConditions | None = None
) -> ArrayDict:
    found, n0 = state.estimate, state.estimate.n0
    rate = found.cpue0.value - found.q.value * removed
    rate = np.where(state.model.is_cpue_proportional(found) | (removed == 0), rate, np.nan)
    t = t_critical(state.inference.conf_level, state.model.wald_df(found))
    se = compute_cpue_se(found, removed)
    rate, se = (rate, se) if at is None else adjust_cpue_to_conditions(state, at, removed, rate, se)
    margin = t * se
    rates = {"cpue": rate, "cpue_low": rate - margin, "cpue_high": rate + margin}
    starts = {"stock": n0.value, "stock_low": n0.low, "stock_high": n0.high}
    stocks = {name: start - removed for name, start in starts.items()}
    return {name: np.maximum(values, 0) for name, values in (rates | stocks).items()}


def _project_open_stock(state: FitState, periods: float = 0) -> ArrayDict:
    assert isinstance(state.model, SupportsProjection)  # as every model of an open stock does
    return state.project(state.model.projection, state.inference.conf_level, periods)


def predict_at_end(state: FitState, at: PredictionConditions | None = None) -> ArrayDict:
    """Give the stock and the catch rate after the last period, with their limits."""
    model = state.model
    if model.assumptions.closed and not has_own_forecast(model):
        return _predict_closed_stock(state, state.estimate.removed, at)
    if at is None or at.is_at_means or not has_own_forecast(model):
        return _project_open_stock(state)
    return _project_open_stock(state) | state.project(
        model.projected_cpue, state.inference.conf_level, at
    )


def predict(state: FitState, removed: Any, at: Any = None) -> pd.DataFrame:
    """Give the catch rate and the stock after each removal."""
    known, group_index, at = state.model_frame.units, None, parse_at_argument(state, at)
    if removed is None:
        found = predict_at_end(state, at) | {"removed": state.estimate.removed.copy()}
    elif not state.model.assumptions.closed:
        raise DepletionError(
            "An open stock depends on when it is fished, not only on how much. Call "
            "predict() without removed=, for the end of the data."
        )
    else:
        each = parse_amounts(removed, known.catch, "removed")
        group_index = np.repeat(np.arange(len(state.keys)), len(each))
        each = np.tile(each, len(state.keys))
        found = _predict_closed_stock(
            state.select(group_index), each, select_groups(at, group_index)
        ) | {"removed": each}
    unit_of = {"removed": known.catch}
    unit_of |= {f"cpue{part}": known.rate for part in _CI_SUFFIXES}
    unit_of |= {f"stock{part}": known.catch for part in _CI_SUFFIXES}
    columns = {name: units.attach_unit(found[name], unit) for name, unit in unit_of.items()}
    return build_keyed_frame(state.keys, columns, group_index)


def check_constant_growth(state: FitState) -> None:
    """Refuse to look ahead with a ratio that was given period by period."""
    options, own = state.model_frame.panel.inputs.options, state.estimate.extra_params
    for name in {"m", "ratio"} & set(own):
        estimated = name in options and options[name].is_estimated
        if not estimated and np.isnan(own[name].value[state.is_fitted]).any():
            raise DepletionError(
                "The ratio changes between periods, so the coming ones are unknown. Give "
                "ratio=, m= and recruits= as numbers, or leave the ratio to be estimated."
            )


def surplus(state: FitState, periods: float) -> pd.DataFrame:
    """Give what an open stock adds to itself over some periods."""
    if state.model.assumptions.closed:
        raise DepletionError(
            f"This {state.model.name}() fits a closed stock, which has no surplus. Use allen(), "
            "or generalized() with ratio=."
        )
    if not is_number(periods) or not 0 < periods < np.inf:
        raise DepletionError(f"periods must be a number above zero, not {periods!r}.")
    check_constant_growth(state)
    found, unit = _project_open_stock(state, periods), state.model_frame.units.catch
    columns = {
        "periods": np.full(len(state.keys), periods),
        "ratio": found["ratio"],
        "stock": units.attach_unit(found["stock"], unit),
        **{f"surplus{p}": units.attach_unit(found[f"surplus{p}"], unit) for p in _CI_SUFFIXES},
    }
    return build_keyed_frame(state.keys, columns)


def recovery(state: FitState, cpue: Any, sd: Any, n: Any) -> pd.DataFrame:
    """Compare a later survey with the catch rate at the end, by Welch's t test."""
    unit, level = state.model_frame.units.rate, state.inference.conf_level
    later, spread = (
        parse_group_amounts(state, v, k).to(unit) for k, v in (("cpue", cpue), ("sd", sd))
    )
    size = parse_group_amounts(state, n, "n").to(None)
    if (size < 2).any():
        raise DataError("n must be at least 2: the number of sets behind the survey's sd.")
    end, fit_df = predict_at_end(state), state.model.wald_df(state.estimate)
    with np.errstate(all="ignore"):
        end_var = ((end["cpue_high"] - end["cpue"]) / t_critical(level, fit_df)) ** 2
        later_var = spread**2 / size
        se = np.sqrt(end_var + later_var)
        df = welch_df(end_var, fit_df, later_var, size - 1)
        change, margin = later - end["cpue"], t_critical(level, df) * se
        statistic = change / se
    columns = {
        "cpue_end": units.attach_unit(end["cpue"], unit),
        "cpue_later": units.attach_unit(later, unit),
        **build_estimate_columns("change", (change, se, change - margin, change + margin), unit),
    }
    columns |= {"statistic": statistic, "df": df, "p_value": t_two_sided_p_value(statistic, df)}
    columns["recovered"] = pd.arrays.BooleanArray(change > margin, np.isnan(margin))
    return build_keyed_frame(state.keys, columns)


def check_growth_projectable(state: FitState) -> None:
    check_constant_growth(state)
    if "ratio" in state.model.extra_ci_parameters(state.model_frame.panel):
        raise DepletionError(
            "allen()'s estimated ratio is too unreliable to look ahead with. Give ratio=, or use "
            "generalized(catch, effort, ratio=estimate())."
        )


def get_growth_ratio(state: FitState) -> Array | float:
    return 1.0 if state.model.assumptions.closed else state.estimate.extra_params["ratio"].value
