"""How much more can be taken."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics.alarms import warn_if_projection_unreliable
from ..._diagnostics.checks import CLEAR_FAILURE_ALPHA, join_failed_names
from ..._engine.abilities import has_own_forecast
from ..._engine.projection import QuotaTarget
from ..._engine.run import fit_panel
from ..._engine.status import Status
from ..._errors import DepletionError, FormulaError, collect_warnings
from ..._fitting import FitState, refit
from ..._numerics.arrays import ArrayDict
from ..._numerics.distributions import z_critical
from ..._pooling.summaries.estimates import STORED_Z_SCORES
from ..._table.keys import build_keyed_frame
from ..arguments import ReportingUnit, is_number, parse_group_amounts
from .predictions import check_growth_projectable, get_growth_ratio, predict_at_end

_MAX_Z_GAP_WITHOUT_REFIT = (
    0.35  # between two normal scores, as between a 95% interval and a risk of 5%
)


@np.errstate(all="ignore")
def quota(
    state: FitState,
    escapement: Any,
    exploitation: Any,
    risk: float,
    periods: float,
    mean_weight: Any,
) -> pd.DataFrame:
    """Give the further catch that keeps to a target."""
    if escapement is None and exploitation is None:
        raise DepletionError(
            "Say what the quota must keep to: escapement=, the stock to leave, or "
            "exploitation=, the most of it to take."
        )
    if not (isinstance(risk, float) and 0 < risk < 0.5):
        raise DepletionError(f"risk must be a probability above 0 and under 0.5, not {risk!r}.")
    if not is_number(periods) or not 0 <= periods < np.inf:
        raise DepletionError(f"periods must be a number, zero or more, not {periods!r}.")
    leave, take = (
        None if value is None else parse_group_amounts(state, value, name)
        for name, value in (("escapement", escapement), ("exploitation", exploitation))
    )
    measure, unset = (
        ReportingUnit.from_fit(state, mean_weight, leave),
        np.full(len(state.keys), np.nan),
    )
    relative = leave is not None and leave.is_percent
    left = unset if leave is None else leave.as_fraction() if relative else leave.to(measure.unit)
    share = unset if take is None else take.as_fraction()
    tiny = (left > 0) & (left < 1) & (left < 0.01 * state.estimate.removed * measure.factor)
    if tiny.any() and not relative:
        raise DepletionError(
            'A number in escapement is the stock to leave, not a share. To leave 40%, write "40%".'
        )
    if (share > 1).any():
        raise DepletionError("exploitation is a share of the stock, such as 0.4 for 40%.")
    if relative and (left > 1).any() and state.model.assumptions.closed:
        raise DepletionError("A closed stock cannot leave over 100% of itself. Lower escapement.")
    if periods:
        check_growth_projectable(state)
    model, level = state.model, 1 - 2 * risk
    target = QuotaTarget(left if relative else left / measure.factor, relative, share, periods)
    if has_own_forecast(model):
        source = state if state.mixed is None else _recompute_ci_at_level(state, level)
        found = source.project(model.quota, level, target)
    else:
        found = _compute_quota_from_ci(_recompute_ci_at_level(state, level), target)
    p_values = warn_if_projection_unreliable(state, "quota")
    failed = {
        name: p < CLEAR_FAILURE_ALPHA for name, p in p_values.items() if name != "durbin_watson"
    }
    supported = (state.estimate.status >= Status.weak) & ~np.isnan(state.estimate.n0.value)
    found["quota"] = np.where(supported, np.maximum(found["quota"], 0), np.nan)
    columns = {name: measure.to_column(values) for name, values in found.items()}
    columns |= {"status": state.status_labels, "failed": join_failed_names(failed, len(state.keys))}
    return build_keyed_frame(state.keys, columns)


def _compute_quota_from_ci(state: FitState, target: QuotaTarget) -> ArrayDict:
    end, found = predict_at_end(state), state.estimate
    low = end["stock_low"]
    needed = np.nan_to_num(target.escapement) / get_growth_ratio(state) ** target.periods
    most = low - needed
    if target.is_relative and "ratio" in state.model.extra_ci_parameters(state.model_frame.panel):
        most = low - needed * found.n0.high  # the least stock now need not come from the least n0
    elif target.is_relative:  # the stock now is a line in n0, so the worst is at one of its limits
        most = np.fmin(low - needed * found.n0.low, end["stock_high"] - needed * found.n0.high)
    most = np.fmin(most, target.exploitation * found.n0.low - found.removed) + 0 * low
    return {"stock": end["stock"], "stock_low": low, "quota": most}


def _recompute_ci_at_level(state: FitState, conf_level: float) -> FitState:
    """Give a fit the limits of another level."""
    inference, found = replace(state.inference, conf_level=conf_level), state.estimate
    if state.mixed is None:
        again = fit_panel(state.model, state.model_frame.panel, inference, state.pools)
        n0 = found.n0.with_ci(again.n0.low, again.n0.high)
    elif "lows" in found.model_state:
        weights = [
            np.interp(z_critical(conf_level), STORED_Z_SCORES, row)
            for row in np.eye(len(STORED_Z_SCORES))
        ]
        low = np.fmax(1 / (weights @ (1 / found.model_state["lows"])), found.min_ci_low)
        n0 = found.n0.with_ci(np.fmin(low, found.n0.value), found.n0.high)
    else:
        # 1/n0 goes with q, and is about as normal. That spares a refit for a nearby level.
        n0, further = found.n0, z_critical(conf_level) / z_critical(state.inference.conf_level)
        centre = np.nan_to_num(1 / n0.value, posinf=0)
        low = np.maximum(1 / (centre + further * (1 / n0.low - centre)), found.min_ci_low)
        n0 = n0.with_ci(np.where(n0.low <= found.min_ci_low, n0.low, low), n0.high)
        if (
            abs(z_critical(conf_level) - z_critical(state.inference.conf_level))
            > _MAX_Z_GAP_WITHOUT_REFIT
        ):
            # A stored fit whose formulas need env= cannot be refitted, and keeps the scaled limit.
            with (
                suppress(FormulaError),
                warnings.catch_warnings(action="ignore"),
                collect_warnings(),
            ):
                at_level = replace(state, inference=inference)
                n0 = refit(at_level, state.model, state.model_frame.panel).estimate.n0
    return replace(state, inference=inference, estimate=replace(found, n0=n0))
