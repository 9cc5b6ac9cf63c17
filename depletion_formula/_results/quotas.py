"""How much more can be taken, and what more fishing would leave."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._diagnostics.alarms import doubt_projection
from .._engine.projection import Projecting, Target
from .._engine.run import estimate
from .._errors import DataError, DepletionError, check_count, listing, warn
from .._logbook.solved import Solved
from .._numerics.arrays import Array, Arrays, dot, ratio
from .._numerics.distributions import z_critical
from .._stock.arguments import amount
from .._stock.weights import as_animals, each_weight
from .._table.columns import Columns
from .._table.keys import keyed, name_some, show
from .arguments import amounts, columns_named, constants, for_each_group
from .forecasts import at_end, check_steady


@dataclass(frozen=True)
class Measure:
    """The unit in which stocks are given and reported, and how much of it the fit's own is."""

    unit: units.Unit | None
    factor: Array

    @classmethod
    def of(cls, solved: Solved, mean_weight: Any, verb: str, like: Any = None) -> Self:
        """Weigh a stock in numbers, in the unit of `like` if that has one."""
        unit, ones = solved.logbook.units.catch, np.ones(len(solved.keys))
        if mean_weight is None:
            return cls(unit, ones)
        keys = list(solved.keys.columns)
        known = constants(solved, [*keys, *columns_named(solved, [mean_weight])], verb)
        weight = each_weight(amount(Columns(known), mean_weight, "mean_weight", keys))
        if len(lacking := np.flatnonzero(~(weight.values > 0))):
            raise DataError(
                f"mean_weight is blank or zero in {name_some(solved.keys, lacking)}. Fill it in."
            )
        factor = as_animals(ones, unit, "mean_weight") * weight.values
        if weight.unit is None or like is None:
            return cls(weight.unit, factor)
        if isinstance(like, dict) or (wanted := units.split(like)[1]) is None:
            warn(
                f"escapement has no unit, and is taken in {units.label(weight.unit)}. Give it one."
            )
            return cls(weight.unit, factor)
        return cls(wanted, units.convert(factor, weight.unit, wanted, "mean_weight"))

    def column(self, values: Array) -> Any:
        """Report stocks, which have the groups on their last axis."""
        return units.attach((values * self.factor).T.ravel(), self.unit)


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
        _check_ratio(solved)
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


def _check_ratio(solved: Solved) -> None:
    check_steady(solved)
    if "ratio" in solved.model.inferred(solved.logbook.panel):
        raise DepletionError(
            "allen()'s estimated ratio is too unreliable to look ahead with. Give ratio=, or use "
            "generalized(catch, effort, ratio=estimate())."
        )


def _growth(solved: Solved) -> Array | float:
    return 1.0 if solved.model.closed else solved.found.own["ratio"].value


def _allowance(solved: Solved, target: Target) -> Arrays:
    end, found = at_end(solved), solved.found
    low = end["stock_low"]
    most = low - np.nan_to_num(target.escapement) / _growth(solved) ** target.periods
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


@np.errstate(all="ignore")
def forecast(solved: Solved, effort: Any, periods: int, mean_weight: Any) -> pd.DataFrame:
    """Give the catch and the stock in each coming period."""
    check_count("periods", periods, 1)
    _check_ratio(solved)
    model, level = solved.model, solved.inference.level
    measure, spent = Measure.of(solved, mean_weight, "forecast"), _effort(solved, effort, periods)
    if isinstance(model, Projecting):
        found = solved.over_fits(lambda b, e: model.forecast(b, e, level), "projecting", spent)
    else:
        found = _fish_on(solved, spent[:, 0])
    doubt_projection(solved, "forecast")
    size, steps = len(solved.keys), len(spent)
    columns = {
        "step": np.tile(np.arange(1, steps + 1), size),
        "effort": units.attach(spent.sum(axis=1).T.ravel(), solved.logbook.units.effort),
        **{name: measure.column(values) for name, values in found.items()},
    }
    return keyed(solved.keys, columns, np.repeat(np.arange(size), steps))


def _effort(solved: Solved, effort: Any, periods: int) -> Array:
    """Give the effort by step, fleet and group."""
    logbook, panel = solved.logbook, solved.logbook.panel
    if logbook.fleets is None:
        return _steps(solved, effort, periods)[:, None]
    names = logbook.fleets.drop_duplicates().sort_values().tolist()
    if not isinstance(effort, Mapping) or set(effort) != set(names):
        raise DepletionError(
            f"Give each fleet's effort in a dict, with 0 for one that stays in port. The fleets "
            f"are {listing([repr(name) for name in names], most=8)}."
        )
    each = [_steps(solved, effort[name], periods) for name in names]
    if len({len(steps) for steps in each} - {1}) > 1:
        raise DepletionError(
            "The fleets' efforts are for different numbers of periods. Match them."
        )
    spent = np.zeros((max(map(len, each)), int(panel.inputs["fleets"]), panel.size))
    fleets, rows = logbook.fleet_of(panel.rows), panel.rows
    for name, steps in zip(names, each, strict=True):
        theirs = (fleets == name).to_numpy() & panel.used[rows]
        groups, first = np.unique(panel.owners[theirs], return_index=True)
        spent[:, np.asarray(panel.inputs["fleet"])[rows[theirs][first]].astype(int), groups] = (
            steps[:, groups]
        )
        if len(idle := np.setdiff1d(np.flatnonzero(steps.any(axis=0) & solved.fitted), groups)):
            warn(
                f"{show(name)} has no catch rate in {name_some(solved.keys, idle)}, and is left "
                "out there."
            )
    return spent


def _steps(solved: Solved, effort: Any, periods: int) -> Array:
    """Read one effort, one for each step, or in a Series or a dict one for each group."""
    unit, size = solved.logbook.units.effort, len(solved.keys)
    if isinstance(effort, pd.Series | dict) and len(solved.keys.columns):
        return np.tile(for_each_group(solved, effort, unit, "effort"), (periods, 1))
    values = amounts(effort, unit, "effort")
    if not len(values) or (len(values) > 1 and periods not in (1, len(values))):
        raise DepletionError(
            f"effort has {len(values)} values for {periods} periods. Give one, or one for each "
            "period; for one a group, give a Series indexed by their keys."
        )
    return np.broadcast_to(values[:, None], (max(periods, len(values)), size))


def _fish_on(solved: Solved, effort: Array) -> Arrays:
    """Fish the estimate and each of its limits, with the q that goes with it."""
    model, found, end = solved.model, solved.found, at_end(solved)
    if not model.proportional(found)[solved.fitted].all():
        raise DepletionError(
            "The animals that are left are harder to catch than those taken, so this fit gives "
            "no later catch. Use quota(), or predict(removed=)."
        )
    n0, q = found.n0, found.q.value * _catch_per_rate(solved)
    # The line turns about the point at which its height and its slope are independent.
    pivot = np.clip(np.nan_to_num(found.covariance / found.q.se**2), 0, 0.9 * n0.low)
    height = np.where(found.declined, q * (n0.value - pivot), found.cpue0.value - q * pivot)
    results = {}
    for name, start in (("stock", n0.value), ("stock_low", n0.low), ("stock_high", n0.high)):
        rate = q if name == "stock" else height / (start - pivot)
        rate = np.clip(
            np.nan_to_num(rate, nan=np.inf), 0, np.fmax(found.q.high * _catch_per_rate(solved), q)
        )
        taken = np.nan_to_num(model.taken(rate, effort)) * np.isfinite(end[name])
        after = end[name] * np.cumprod((1 - taken) * _growth(solved), axis=0)
        if name == "stock":
            results["catch"] = np.concatenate([end[name][None], after[:-1]]) * taken
        results[name] = after
    return results


def _catch_per_rate(solved: Solved) -> Array | float:
    """Give catch over effort for a catch rate of 1, which differs if an index was fitted."""
    if solved.logbook.panel.rate is None or solved.model.scale != "rate":
        return 1.0
    return solved.logbook.panel.map(
        lambda b, _: ratio(dot(b.catch, b.used), dot(b.rate * b.effort, b.used)), None
    )
