"""Catch rates compared between gears."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, check_conf_level, suggest_choice, warn
from .._numerics.arrays import Array
from .._numerics.distributions import t_critical, t_two_sided_p_value, welch_df
from .._table.columns import Columns
from .._table.groups import By, as_key_list, group_rows
from .._table.keys import build_keyed_frame, format_group_list
from .common import GroupedStats, build_estimate_columns, warn_if_rows_dropped
from .rates import read_catch_and_effort


def fishing_power(
    data: pd.DataFrame,
    catch: Hashable,
    effort: Hashable,
    gear: Hashable,
    reference: Any,
    by: By = None,
    *,
    time: Hashable | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Give each gear's catch rate relative to that of a reference gear.

    A catch rate is total catch over total effort. Limits are Welch's on the
    logarithm of the ratio, so each gear keeps its own variance between rows.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each set, or each day, of each gear.
    catch, effort : column name
        The amounts.
    gear : column name
        The gear or the bait.
    reference : value
        The gear whose power is 1.
    by : column name or list of them, optional
        The keys of the groups.
    time : column name, optional
        Compares gears only within the periods in which both were fished, by Mantel
        and Haenszel's ratio. Give it if the stock fell while they were fished. Limits
        then come from the spread between periods, which ``n_obs`` counts.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row a group and gear: ``cpue``, ``power`` with ``_se``, ``_low`` and
        ``_high``, the two-sided ``p_value``, and ``n_obs``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> sets = pd.DataFrame({"bait": ["chopped", "whole"] * 2, "kg": [9, 4, 11, 6], "traps": 5})
    >>> sets.depletion.fishing_power("kg", "traps", "bait", "chopped")[["bait", "power"]]
          bait  power
    0  chopped    1.0
    1    whole    0.5
    """
    check_conf_level(level)
    columns = Columns(data)
    caught, spent, usable = read_catch_and_effort(columns, catch, effort)
    groups = group_rows(columns, [*as_key_list(by), gear])
    keys, size = groups.keys, len(groups.keys)
    gears = keys.iloc[:, -1]
    # Arrow's columns raise when they are searched for what Arrow cannot hold.
    searchable = gears.astype(object) if gears.dtype.kind in "OU" else gears
    is_reference = searchable.isin([reference]).to_numpy()
    if size and not is_reference.any():
        hint = suggest_choice(reference, gears.unique())
        raise DataError(f"Column {gear!r} has no reference {reference!r}. {hint}")
    outer = group_rows(Columns(keys), list(keys.columns[:-1]), quiet=True)
    base = np.full(len(outer.keys), -1)
    base[outer.codes[is_reference]] = np.flatnonzero(is_reference)
    if (base < 0).any():
        names = format_group_list(outer.keys, np.flatnonzero(base < 0))
        warn(
            f"{reference!r} was not fished in {names}, so no power is given there. "
            "Choose a reference that every group used."
        )

    def of_reference(values: Array) -> Array:
        return np.append(values, np.nan)[base[outer.codes]]

    cells = GroupedStats(groups.codes[usable], size)
    c, e, n = caught.values[usable], spent.values[usable], cells.count
    with np.errstate(all="ignore"):
        rate = cells.sum(c) / cells.sum(e)
        # The variance of a ratio of totals, relative to its square.
        variance = n * cells.variance(c - rate[cells.codes] * e) / cells.sum(c) ** 2
        power = rate / of_reference(rate)
        se = np.where(is_reference, 0, np.sqrt(variance + of_reference(variance)))
        df = welch_df(variance, n - 1, of_reference(variance), of_reference(n) - 1)
        if time is not None:
            periods = group_rows(columns, [*as_key_list(by), time], quiet=True).codes
            dated = usable & columns.get_series(time).notna().to_numpy()
            warn_if_rows_dropped(usable & ~dated, "without a time")
            amounts = caught.values[dated], spent.values[dated]
            power, se, n, df = _mantel_haenszel_ratio(
                groups.codes[dated], periods[dated], is_reference, *amounts
            )
            se = np.where(is_reference, 0, se)
            if len(apart := np.flatnonzero((n == 0) & (base[outer.codes] >= 0))):
                warn(
                    f"No period has both {reference!r} and {format_group_list(keys, apart)}: no power. "
                    "Make the periods longer, or leave out time=."
                )
        factor = np.where(se == 0, 1, np.exp(t_critical(level, df) * se))
        p_value = t_two_sided_p_value(np.log(power) / se, df)
        found = {"cpue": units.attach_unit(rate, units.divide_units(caught.unit, spent.unit))}
        found |= build_estimate_columns(
            "power", (power, power * se, power / factor, power * factor)
        )
    return build_keyed_frame(keys, found | {"p_value": p_value, "n_obs": n})


def _mantel_haenszel_ratio(
    gears: Array, periods: Array, is_reference: Array, catch: Array, effort: Array
) -> tuple[Array, Array, Array, Array]:
    """Give each gear's power within periods, its relative error, its periods and their df."""
    size, count = len(is_reference), periods.max(initial=0) + 1
    pairs, which = np.unique(gears * count + periods, return_inverse=True)
    gear, period = np.divmod(pairs, count)
    own_catch, own_effort = (np.bincount(which, amount) for amount in (catch, effort))
    base_catch, base_effort = (
        np.bincount(period, amount * is_reference[gear])[period]
        for amount in (own_catch, own_effort)
    )
    both = base_effort > 0
    cells, total = GroupedStats(gear[both], size), own_effort + base_effort
    top, bottom = (own_catch * base_effort / total)[both], (base_catch * own_effort / total)[both]
    power = cells.sum(top) / cells.sum(bottom)
    # A period with much of the catch draws the ratio to itself, which hides its own error.
    share = (top + bottom) / cells.sum(top + bottom)[cells.codes]
    spread = cells.sum((top - power[cells.codes] * bottom) ** 2 / (1 - share))
    df = np.maximum(1 / cells.sum(share**2) - 1, 1)
    return power, np.sqrt(spread) / cells.sum(top), cells.count, df
