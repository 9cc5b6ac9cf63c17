"""How much more can be taken."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics.alarms import doubt_projection
from ..._diagnostics.checks import CLEAR, joined
from ..._engine.abilities import has_own_forecast
from ..._engine.projection import Target
from ..._engine.run import estimate
from ..._engine.status import Status
from ..._errors import DepletionError, FormulaError, noting
from ..._fitting import Solved, refit
from ..._numerics.arrays import Arrays
from ..._numerics.distributions import z_critical
from ..._pooling.summaries.estimates import SCORES
from ..._table.keys import keyed
from ..arguments import Measure, for_groups, is_number
from .predictions import at_end, check_ratio, growth

_NEAR = 0.35  # between two normal scores, as between a 95% interval and a risk of 5%


@np.errstate(all="ignore")
def quota(
    solved: Solved,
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
        None if value is None else for_groups(solved, value, name)
        for name, value in (("escapement", escapement), ("exploitation", exploitation))
    )
    measure, unset = Measure.of(solved, mean_weight, leave), np.full(len(solved.keys), np.nan)
    relative = leave is not None and leave.is_percent
    left = unset if leave is None else leave.share() if relative else leave.to(measure.unit)
    share = unset if take is None else take.share()
    tiny = (left > 0) & (left < 1) & (left < 0.01 * solved.found.removed * measure.factor)
    if tiny.any() and not relative:
        raise DepletionError(
            'A number in escapement is the stock to leave, not a share. To leave 40%, write "40%".'
        )
    if (share > 1).any():
        raise DepletionError("exploitation is a share of the stock, such as 0.4 for 40%.")
    if relative and (left > 1).any() and solved.model.assumptions.closed:
        raise DepletionError("A closed stock cannot leave over 100% of itself. Lower escapement.")
    if periods:
        check_ratio(solved)
    model, level = solved.model, 1 - 2 * risk
    target = Target(left if relative else left / measure.factor, relative, share, periods)
    if has_own_forecast(model):
        source = solved if solved.pooled is None else _at_level(solved, level)
        found = source.project(model.quota, level, target)
    else:
        found = _allowance(_at_level(solved, level), target)
    p_values = doubt_projection(solved, "quota")
    failed = {name: p < CLEAR for name, p in p_values.items() if name != "durbin_watson"}
    supported = (solved.found.status >= Status.weak) & ~np.isnan(solved.found.n0.value)
    found["quota"] = np.where(supported, np.maximum(found["quota"], 0), np.nan)
    columns = {name: measure.column(values) for name, values in found.items()}
    columns |= {"status": solved.statuses, "failed": joined(failed, len(solved.keys))}
    return keyed(solved.keys, columns)


def _allowance(solved: Solved, target: Target) -> Arrays:
    end, found = at_end(solved), solved.found
    low = end["stock_low"]
    needed = np.nan_to_num(target.escapement) / growth(solved) ** target.periods
    most = low - needed
    if target.relative and "ratio" in solved.model.extra_ci_parameters(solved.logbook.panel):
        most = low - needed * found.n0.high  # the least stock now need not come from the least n0
    elif target.relative:  # the stock now is a line in n0, so the worst is at one of its limits
        most = np.fmin(low - needed * found.n0.low, end["stock_high"] - needed * found.n0.high)
    most = np.fmin(most, target.exploitation * found.n0.low - found.removed) + 0 * low
    return {"stock": end["stock"], "stock_low": low, "quota": most}


def _at_level(solved: Solved, level: float) -> Solved:
    """Give a fit the limits of another level."""
    inference, found = replace(solved.inference, level=level), solved.found
    if solved.pooled is None:
        again = estimate(solved.model, solved.logbook.panel, inference, solved.pools)
        n0 = found.n0.within(again.n0.low, again.n0.high)
    elif "lows" in found.parameters:
        weights = [np.interp(z_critical(level), SCORES, row) for row in np.eye(len(SCORES))]
        low = np.fmax(1 / (weights @ (1 / found.parameters["lows"])), found.least)
        n0 = found.n0.within(np.fmin(low, found.n0.value), found.n0.high)
    else:
        # 1/n0 goes with q, and is about as normal. That spares a refit for a nearby level.
        n0, further = found.n0, z_critical(level) / z_critical(solved.inference.level)
        centre = np.nan_to_num(1 / n0.value, posinf=0)
        low = np.maximum(1 / (centre + further * (1 / n0.low - centre)), found.least)
        n0 = n0.within(np.where(n0.low <= found.least, n0.low, low), n0.high)
        if abs(z_critical(level) - z_critical(solved.inference.level)) > _NEAR:
            # A stored fit whose formulas need env= cannot be refitted, and keeps the scaled limit.
            with suppress(FormulaError), warnings.catch_warnings(action="ignore"), noting():
                at_level = replace(solved, inference=inference)
                n0 = refit(at_level, solved.model, solved.logbook.panel).found.n0
    return replace(solved, inference=inference, found=replace(found, n0=n0))
