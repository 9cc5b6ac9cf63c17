"""What more fishing would catch, and leave."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._diagnostics.alarms import doubt_projection
from ..._engine.abilities import has_own_forecast
from ..._engine.projection import Coming
from ..._errors import DepletionError, check_count, counted, listing, warn
from ..._fitting import Solved
from ..._numerics.arrays import Array, Arrays, dot, ratio
from ..._table.alignment import as_series
from ..._table.keys import keyed, name_some, show
from ..arguments import Measure, amounts, columns_named, for_groups
from .at import read_at
from .predictions import at_end, check_ratio, growth

_MOST_ROWS = 20_000_000  # more would take gigabytes of memory


@np.errstate(all="ignore")
def forecast(solved: Solved, effort: Any, periods: int, mean_weight: Any, at: Any) -> pd.DataFrame:
    """Give the catch and the stock in each coming period."""
    check_count("periods", periods, 1)
    if periods * max(len(solved.keys), 1) > _MOST_ROWS:
        raise DepletionError(
            f"A forecast of {periods:,} periods for {counted(len(solved.keys), 'group')} would "
            f"have over {_MOST_ROWS:,} rows. Ask for fewer periods."
        )
    check_ratio(solved)
    model, level = solved.model, solved.inference.level
    measure, spent = Measure.of(solved, mean_weight), _effort(solved, effort, periods)
    at = read_at(solved, at)
    if has_own_forecast(model):
        found = solved.project(model.forecast, level, Coming(spent, at))
    else:
        gain = 1.0 if at.are_usual else ratio(at_end(solved, at)["cpue"], at_end(solved)["cpue"])
        found = _fish_on(solved, spent[:, 0] * gain)
    found = {name: values + 0 * at.offset for name, values in found.items()}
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
    spent = np.zeros((max(map(len, each)), panel.inputs.fleets, panel.size))
    fleets, rows = logbook.fleet_of(panel.rows), panel.rows
    for name, steps in zip(names, each, strict=True):
        theirs = (fleets == name).to_numpy() & panel.used[rows]
        groups, first = np.unique(panel.owners[theirs], return_index=True)
        fleet = np.asarray(panel.inputs.fleet)[rows[theirs][first]].astype(int)
        spent[:, fleet, groups] = steps[:, groups]
        if len(idle := np.setdiff1d(np.flatnonzero(steps.any(axis=0) & solved.fitted), groups)):
            warn(
                f"{show(name)} has no catch rate in {name_some(solved.keys, idle)}, and is left "
                "out there, so the stock that is left is too high. Give its effort to "
                "another fleet."
            )
    return spent


def _steps(solved: Solved, effort: Any, periods: int) -> Array:
    """Read one effort, one for each step, or by key or in a column one for each group."""
    unit, size = solved.logbook.units.effort, len(solved.keys)
    by_key = len(solved.keys.columns) and as_series(effort, "effort", keyed=True) is not None
    if by_key or columns_named(solved, effort):
        return np.tile(for_groups(solved, effort, "effort").to(unit), (periods, 1))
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
    if not model.is_cpue_proportional(found)[solved.fitted].all():
        raise DepletionError(
            "The animals that are left are harder to catch than those taken, so this fit gives "
            "no later catch. Use quota(), or predict(removed=)."
        )
    per_rate = _catch_per_rate(solved)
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
        after = end[name] * np.cumprod((1 - taken) * growth(solved), axis=0)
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
