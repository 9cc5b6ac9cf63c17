"""How much more can be taken.

What more fishing would catch, and leave.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.abilities import ForecastInputs, QuotaTarget, has_own_forecast
from .._core.estimate import Status
from .._core.run import fit_panel
from .._diagnostics.alarms import warn_if_projection_unreliable
from .._diagnostics.run import CLEAR_FAILURE_ALPHA, join_failed_names
from .._fitting import FitState, refit
from .._frames.group_values import coerce_to_series
from .._frames.groups import build_keyed_frame, format_group_list, format_label
from .._messages import (
    DepletionError,
    FormulaError,
    check_count,
    collect_warnings,
    format_count,
    format_list,
    warn,
)
from .._mixed.run import STORED_Z_SCORES
from .._numerics.arrays import Array, ArrayDict, dot, safe_divide
from .._numerics.stats import z_critical
from .arguments import (
    ReportingUnit,
    find_named_columns,
    is_number,
    parse_amounts,
    parse_group_amounts,
)
from .predict import check_growth_projectable, get_growth_ratio, parse_at_argument, predict_at_end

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


_MAX_FORECAST_ROWS = 20_000_000  # more would take gigabytes of memory


@np.errstate(all="ignore")
def forecast(state: FitState, effort: Any, periods: int, mean_weight: Any, at: Any) -> pd.DataFrame:
    """Give the catch and the stock in each coming period."""
    check_count("periods", periods, 1)
    if periods * max(len(state.keys), 1) > _MAX_FORECAST_ROWS:
        raise DepletionError(
            f"A forecast of {periods:,} periods for {format_count(len(state.keys), 'group')} would "
            f"have over {_MAX_FORECAST_ROWS:,} rows. Ask for fewer periods."
        )
    check_growth_projectable(state)
    model, level = state.model, state.inference.conf_level
    measure, spent = (
        ReportingUnit.from_fit(state, mean_weight),
        _parse_forecast_effort(state, effort, periods),
    )
    at = parse_at_argument(state, at)
    if has_own_forecast(model):
        found = state.project(model.forecast, level, ForecastInputs(spent, at))
    else:
        gain = (
            1.0
            if at.is_at_means
            else safe_divide(predict_at_end(state, at)["cpue"], predict_at_end(state)["cpue"])
        )
        found = _forecast_from_n0_ci(state, spent[:, 0] * gain)
    found = {name: values + 0 * at.offset for name, values in found.items()}
    warn_if_projection_unreliable(state, "forecast")
    size, steps = len(state.keys), len(spent)
    columns = {
        "step": np.tile(np.arange(1, steps + 1), size),
        "effort": units.attach_unit(spent.sum(axis=1).T.ravel(), state.model_frame.units.effort),
        **{name: measure.to_column(values) for name, values in found.items()},
    }
    return build_keyed_frame(state.keys, columns, np.repeat(np.arange(size), steps))


def _parse_forecast_effort(state: FitState, effort: Any, periods: int) -> Array:
    """Give the effort by step, fleet and group."""
    model_frame, panel = state.model_frame, state.model_frame.panel
    if model_frame.fleets is None:
        return _parse_effort_by_step(state, effort, periods)[:, None]
    names = model_frame.fleets.drop_duplicates().sort_values().tolist()
    if not isinstance(effort, Mapping) or set(effort) != set(names):
        raise DepletionError(
            f"Give each fleet's effort in a dict, with 0 for one that stays in port. The fleets "
            f"are {format_list([repr(name) for name in names], most=8)}."
        )
    each = [_parse_effort_by_step(state, effort[name], periods) for name in names]
    if len({len(steps) for steps in each} - {1}) > 1:
        raise DepletionError(
            "The fleets' efforts are for different numbers of periods. Match them."
        )
    spent = np.zeros((max(map(len, each)), panel.inputs.n_fleets, panel.n_groups))
    fleets, rows = model_frame.get_fleets(panel.period_index), panel.period_index
    for name, steps in zip(names, each, strict=True):
        theirs = (fleets == name).to_numpy() & panel.used[rows]
        groups, first = np.unique(panel.group_index[theirs], return_index=True)
        fleet = np.asarray(panel.inputs.fleet)[rows[theirs][first]].astype(int)
        spent[:, fleet, groups] = steps[:, groups]
        if len(idle := np.setdiff1d(np.flatnonzero(steps.any(axis=0) & state.is_fitted), groups)):
            warn(
                f"{format_label(name)} has no catch rate in {format_group_list(state.keys, idle)}, and is left "
                "out there, so the stock that is left is too high. Give its effort to "
                "another fleet."
            )
    return spent


def _parse_effort_by_step(state: FitState, effort: Any, periods: int) -> Array:
    """Read one effort, one for each step, or by key or in a column one for each group."""
    unit, size = state.model_frame.units.effort, len(state.keys)
    by_key = len(state.keys.columns) and coerce_to_series(effort, "effort", keyed=True) is not None
    if by_key or find_named_columns(state, effort):
        return np.tile(parse_group_amounts(state, effort, "effort").to(unit), (periods, 1))
    values = parse_amounts(effort, unit, "effort")
    if not len(values) or (len(values) > 1 and periods not in (1, len(values))):
        raise DepletionError(
            f"effort has {len(values)} values for {periods} periods. Give one, or one for each "
            "period; for one a group, give a Series indexed by their keys."
        )
    return np.broadcast_to(values[:, None], (max(periods, len(values)), size))


def _forecast_from_n0_ci(state: FitState, effort: Array) -> ArrayDict:
    """Fish the estimate and each of its limits, with the q that goes with it."""
    model, found, end = state.model, state.estimate, predict_at_end(state)
    if not model.is_cpue_proportional(found)[state.is_fitted].all():
        raise DepletionError(
            "The animals that are left are harder to catch than those taken, so this fit gives "
            "no later catch. Use quota(), or predict(removed=)."
        )
    per_rate = _compute_cpue_per_index(state)
    n0, q = found.n0, found.q.value * per_rate
    steepest = np.fmax(found.q.high * per_rate, q)
    # The line turns about the point at which its height and its slope are independent.
    pivot = np.clip(np.nan_to_num(found.covariance / found.q.se**2), 0, 0.9 * n0.low)
    height = np.where(found.declined, q * (n0.value - pivot), found.cpue0.value - q * pivot)
    results = {}
    for name, start in (("stock", n0.value), ("stock_low", n0.low), ("stock_high", n0.high)):
        rate = q if name == "stock" else height / (start - pivot)
        rate = np.clip(np.nan_to_num(rate, nan=np.inf), 0, steepest)
        taken = np.nan_to_num(model.exploitation_rate(rate, effort)) * np.isfinite(end[name])
        after = end[name] * np.cumprod((1 - taken) * get_growth_ratio(state), axis=0)
        if name == "stock":
            results["catch"] = np.concatenate([end[name][None], after[:-1]]) * taken
        results[name] = after
    return results


def _compute_cpue_per_index(state: FitState) -> Array | float:
    """Give catch over effort for a catch rate of 1, which differs if an index was fitted."""
    if state.model_frame.panel.rate is None or state.model.scale != "rate":
        return 1.0
    return state.model_frame.panel.map_batches(
        lambda b, _: safe_divide(dot(b.catch, b.used), dot(b.rate * b.effort, b.used)), None
    )
