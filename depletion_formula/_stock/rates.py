"""Catch rates, and their trend over time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import check_conf_level
from .._numerics.arrays import Array
from .._numerics.distributions import t_critical, t_two_sided_p_value
from .._table.columns import Columns, NumericColumn
from .._table.groups import By
from .._table.keys import build_keyed_frame
from .._table.time.periods import build_periods
from .._table.time.times import is_date_dtype, times_to_dates, times_to_numbers
from .common import GroupedStats, build_estimate_columns, warn_if_rows_dropped


def read_catch_and_effort(
    columns: Columns, catch: Hashable, effort: Hashable
) -> tuple[NumericColumn, NumericColumn, Array]:
    """Read catch and effort, and mark the rows that have a catch rate."""
    caught, spent = columns.read_amounts(catch), columns.read_amounts(effort)
    usable = (spent.values > 0) & ~np.isnan(caught.values)
    fished = (spent.values > 0) | (caught.values > 0)
    warn_if_rows_dropped(fished & ~usable, "with only one of catch and effort")
    return caught, spent, usable


def _to_numeric_time(times: pd.Index, name: Hashable) -> tuple[Array, str | None]:
    """Count dates in the calendar unit that they are given in."""
    if not is_date_dtype(times.dtype):
        return times_to_numbers(times), "day" if times.dtype.kind == "m" else None
    dates = times_to_dates(times, name, "trend")
    if not (dates.is_month_start.all() or dates.is_month_end.all()):
        return times_to_numbers(dates), "day"
    if dates.normalize().has_duplicates:  # several times on one such day
        return 24 * times_to_numbers(dates), "hour"
    if dates.month.nunique() == 1:
        return dates.year.to_numpy(dtype=float), "year"
    return (12 * dates.year + dates.month).to_numpy(dtype=float), "month"


def trend(
    data: pd.DataFrame,
    catch: Hashable,
    effort: Hashable,
    time: Hashable,
    by: By = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Regress catch rate on time, weighted by effort.

    Parameters
    ----------
    data : pandas.DataFrame
        The logbook.
    catch, effort : column name
        The amounts.
    time : column name
        Numbers or dates; rows with the same time are added up. Dates count in days,
        or in months or years if they all start or all end one, unless such a day has
        several times; then in hours. ``per`` says which.
    by : column name or list of them, optional
        The keys of the groups.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row a group: ``slope`` with ``_se``, ``_low`` and ``_high``, ``per`` (the step
        of time), ``statistic``, the two-sided ``p_value``, and ``n_obs``.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> necker = dpl.datasets.load("necker").query("region == 'I' and month.dt.year == 1977")
    >>> necker.depletion.trend("catch", "effort", "month")[["slope", "per"]].round(3)
       slope    per
    0 -0.283  month
    """
    check_conf_level(level)
    columns = Columns(data)
    caught, spent, usable = read_catch_and_effort(columns, catch, effort)
    periods = build_periods(columns, by, time, None, usable)
    assert periods.times is not None
    total, weight = (
        periods.sum_by_period(periods.groups.sort(np.where(usable, amount.values, 0.0)))
        for amount in (caught, spent)
    )
    clock, step = _to_numeric_time(periods.times, time)
    kept, size = weight > 0, len(periods.starts)
    cells = GroupedStats(periods.group_index[kept], size)
    weight, df = weight[kept], np.maximum(cells.count - 2, 0)
    with np.errstate(all="ignore"):
        x, y = (
            v - (cells.sum(weight * v) / cells.sum(weight))[cells.codes]
            for v in (clock[periods.time_ranks][kept], total[kept] / weight)
        )
        sxx = np.where(cells.count > 1, cells.sum(weight * x**2), np.nan)
        slope = cells.sum(weight * x * y) / sxx
        sse = cells.sum(weight * (y - slope[cells.codes] * x) ** 2)
        se = np.where(df > 0, np.sqrt(sse / df / sxx), np.nan)
        reach, statistic = t_critical(level, df) * se, slope / se
    unit = units.divide_units(caught.unit, spent.unit)
    time_unit = units.parse_quantity(step)[1] if step else units.get_unit(columns.get_series(time))
    unit = unit and units.divide_units(unit, time_unit)
    found = build_estimate_columns("slope", (slope, se, slope - reach, slope + reach), unit)
    found["per"] = np.full(size, step or str(periods.time_name))
    found |= {
        "statistic": statistic,
        "p_value": t_two_sided_p_value(statistic, df),
        "n_obs": cells.count,
    }
    return build_keyed_frame(periods.groups.keys, found)
