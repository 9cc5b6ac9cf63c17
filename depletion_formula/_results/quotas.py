"""How much more can be taken."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._diagnostics.alarms import doubt_projection
from .._engine.projection import Projecting, Target
from .._engine.run import estimate
from .._errors import DepletionError
from .._logbook.solved import Solved
from .._numerics.arrays import Array, Arrays
from .._numerics.distributions import z_critical
from .._stock.arguments import amount
from .._table.columns import Columns
from .._table.keys import keyed
from .arguments import Measure, columns_named, constants, for_each_group
from .predictions import at_end, check_ratio, growth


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
        raise DepletionError(f"risk must be a chance above 0 and under 0.5, not {risk!r}.")
    if not isinstance(periods, int | float | np.number) or not 0 <= periods < np.inf:
        raise DepletionError(f"periods must be a number, zero or more, not {periods!r}.")
    escapement, exploitation = (_looked_up(solved, v) for v in (escapement, exploitation))
    measure = Measure.of(solved, mean_weight, "quota", escapement)
    left = _each(solved, escapement, measure.unit, "escapement")
    share = _each(solved, exploitation, None, "exploitation")
    if ((left > 0) & (left < 1) & (left < 0.01 * solved.found.removed * measure.factor)).any():
        raise DepletionError(
            "escapement is the stock to leave, not a share. To leave 40% of n0, give "
            "exploitation=0.6, or an escapement worked out from estimates()."
        )
    if (share > 1).any():
        raise DepletionError("exploitation is a share of the stock, such as 0.4 for 40%.")
    if periods:
        check_ratio(solved)
    model, target, level = solved.model, Target(left / measure.factor, share, periods), 1 - 2 * risk
    if isinstance(model, Projecting):
        found = solved.over_fits(lambda b, t: model.allowance(b, t, level), "projecting", target)
    else:
        found = _allowance(_at_level(solved, level), target)
    doubt_projection(solved, "quota")
    found["quota"] = np.maximum(found["quota"], 0)
    columns = {name: measure.column(values) for name, values in found.items()}
    return keyed(solved.keys, columns | {"status": solved.statuses})


def _looked_up(solved: Solved, value: Any) -> Any:
    """Put each group's value in place of a column's name."""
    if not (named := columns_named(solved, [value])):
        return value
    found = amount(Columns(constants(solved, list(named), "quota")), value, value)
    return (
        found.values if found.unit is None else units.registry().Quantity(found.values, found.unit)
    )


def _each(solved: Solved, value: Any, unit: units.Unit | None, name: str) -> Array:
    if value is None:
        return np.full(len(solved.keys), np.nan)
    return for_each_group(solved, value, unit, name)


def _allowance(solved: Solved, target: Target) -> Arrays:
    end, found = at_end(solved), solved.found
    low = end["stock_low"]
    most = low - np.nan_to_num(target.escapement) / growth(solved) ** target.periods
    most = np.fmin(most, target.exploitation * found.n0.low - found.removed) + 0 * low
    return {"stock": end["stock"], "stock_low": low, "quota": most}


def _at_level(solved: Solved, level: float) -> Solved:
    """Give a fit the limits of another level."""
    inference, found = replace(solved.inference, level=level), solved.found
    if solved.pooled is None:
        again = estimate(solved.model, solved.logbook.panel, inference, solved.pools)
        n0 = found.n0.within(again.n0.low, again.n0.high)
    else:
        # The pool's formulas are not kept. But 1/n0 goes with q, and is about as normal.
        n0, further = found.n0, z_critical(level) / z_critical(solved.inference.level)
        centre = np.nan_to_num(1 / n0.value, posinf=0)
        low = np.maximum(1 / (centre + further * (1 / n0.low - centre)), found.least)
        n0 = n0.within(np.where(n0.low <= found.least, n0.low, low), n0.high)
    return replace(solved, inference=inference, found=replace(found, n0=n0))
