"""Catch rates, and their trend over time.

Catch rates compared between gears.

What body lengths say: has size shifted, and how fast do animals die?

A tagging estimate, to set beside a depletion estimate.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .. import _units as units
from .._frames.columns import Columns, NumericColumn
from .._frames.groups import (
    By,
    as_key_list,
    build_keyed_frame,
    format_group_list,
    group_rows,
    is_column_name,
)
from .._frames.periods import build_periods
from .._frames.time_column import is_date_dtype, rank_times, times_to_dates, times_to_numbers
from .._messages import DataError, check_conf_level, suggest_choice, warn
from .._numerics.arrays import Array
from .._numerics.stats import t_critical, t_two_sided_p_value, welch_df
from .arguments import (
    GroupedStats,
    add_columns,
    build_estimate_columns,
    check_dimension,
    read_row_amount,
    warn_if_rows_dropped,
)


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


def _rank_samples(columns: Columns, sample: Hashable) -> tuple[Array, pd.Index]:
    """Order samples in time; labels such as "before" and "after" keep the rows' order."""
    column = columns.get_series(sample)
    codes, labels = pd.factorize(column)
    words = all(isinstance(label, str) and label[:1].isalpha() for label in labels)
    if words and not getattr(column.dtype, "ordered", False):
        try:
            return rank_times(columns, column)
        except DataError:
            return codes, labels
    return rank_times(columns, column)


def size_shift(
    data: pd.DataFrame, length: Hashable, sample: Hashable, by: By = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Test whether body size changed between samples, and say which way.

    A catch rate in weight can fall because animals got smaller, not fewer.

    Parameters
    ----------
    data : pandas.DataFrame
        A row an animal.
    length : column name
        Its size.
    sample : column name
        Its sample: a number, a date, an ordered category, or a label, taken in
        order of first appearance.
    by : column name or list of them, optional
        The keys of the groups.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row a group: ``mean_first``, ``mean_last``; their difference ``shift`` with
        Welch's ``_se``, ``_low`` and ``_high``; the analysis of variance of all
        samples as ``statistic``, ``df_between``, ``df_within`` and ``p_value``;
        ``direction`` (``"larger"``, ``"smaller"`` or ``"none"``, by the limits of the
        shift); and ``n_obs``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> shrimp = pd.DataFrame({"day": [1, 1, 1, 9, 9, 9], "mm": [35, 36, 37, 40, 41, 42]})
    >>> shrimp.depletion.size_shift("mm", "day")[["shift", "statistic", "direction"]]
       shift  statistic direction
    0    5.0       37.5    larger
    """
    check_conf_level(level)
    columns = Columns(data)
    sizes, groups = columns.read_amounts(length), group_rows(columns, by)
    ranks, labels = _rank_samples(columns, sample)
    kept = (ranks >= 0) & ~np.isnan(sizes.values)
    warn_if_rows_dropped(~kept, "without a length or a sample")
    values, size, width = sizes.values[kept], len(groups.keys), max(len(labels), 1)
    pairs, codes = np.unique(groups.codes[kept] * width + ranks[kept], return_inverse=True)
    samples, animals = GroupedStats(codes, len(pairs)), GroupedStats(groups.codes[kept], size)
    owners = GroupedStats(pairs // width, size)
    with np.errstate(all="ignore"):
        means, n = samples.mean(values), samples.count
        between = owners.sum(n * (means - animals.mean(values)[owners.codes]) ** 2)
        within = animals.sum((values - means[codes]) ** 2)
        dfs = np.maximum(owners.count - 1, 0), animals.count - owners.count
        statistic = np.where(dfs[0] > 0, between / dfs[0] / (within / dfs[1]), np.nan)
        ends = np.cumsum(owners.count)
        first, last = (np.where(dfs[0] > 0, at, -1) for at in (ends - owners.count, ends - 1))
        means, variance, n = (
            np.append(v, np.nan) for v in (means, samples.variance(values) / n, n)
        )
        shift, se = (means[last] - means[first], np.sqrt(variance[first] + variance[last]))
        df = welch_df(variance[first], n[first] - 1, variance[last], n[last] - 1)
        reach = t_critical(level, df) * se
    return build_keyed_frame(
        groups.keys,
        {
            "mean_first": units.attach_unit(means[first], sizes.unit),
            "mean_last": units.attach_unit(means[last], sizes.unit),
            **build_estimate_columns(
                "shift", (shift, se, shift - reach, shift + reach), sizes.unit
            ),
            "statistic": statistic,
            "df_between": dfs[0],
            "df_within": dfs[1],
            "p_value": scipy.special.fdtrc(*dfs, statistic),
            "direction": np.select([shift > reach, shift < -reach], ["larger", "smaller"], "none"),
            "n_obs": animals.count,
        },
    )


def z_over_k(
    data: pd.DataFrame,
    length: Hashable,
    cutoff: Any,
    l_inf: Any = None,
    by: By = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate total mortality over the growth coefficient, from lengths.

    With `l_inf` this is Beverton and Holt's (1956) estimator; without it, Powell's
    (1979), from the mean and the variance. Both assume steady recruitment and
    mortality, and von Bertalanffy growth.

    Parameters
    ----------
    data : pandas.DataFrame
        A row an animal.
    length : column name
        Its size.
    cutoff : float, quantity, str or column name
        The size above which the gear takes all sizes alike, such as ``"30 mm"``.
    l_inf : float, quantity, str or column name, optional
        The asymptotic size.
    by : column name or list of them, optional
        The keys of the groups.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row a group: ``z_over_k`` with ``_se``, ``_low`` and ``_high``;
        ``mean_length``, ``l_inf`` as given or implied, and ``n_obs`` above the cutoff.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> shrimp = pd.DataFrame({"mm": [28, 32, 35, 38]})
    >>> shrimp.depletion.z_over_k("mm", 30, l_inf=45)[["z_over_k", "n_obs"]]
       z_over_k  n_obs
    0       2.0      3
    """
    check_conf_level(level)
    columns = Columns(data)
    sizes, groups = columns.read_amounts(length), group_rows(columns, by)
    warn_if_rows_dropped(np.isnan(sizes.values), "without a length")
    least = _read_length_argument(columns, cutoff, "cutoff", sizes, by)
    above = sizes.values > least
    cells, excess = (
        GroupedStats(groups.codes[above], len(groups.keys)),
        (sizes.values - least)[above],
    )
    with np.errstate(all="ignore"):
        n, mean, variance = cells.count, cells.mean(excess), cells.variance(excess)
        t, start = t_critical(level, n - 1), cells.mean(least[above])
        # Limits are set on a statistic that is nearly normal, and carried over.
        if l_inf is None:
            c, m, v = variance / mean**2, mean[cells.codes], variance[cells.codes]
            effect = ((excess - m) ** 2 - 2 * v * (excess - m) / m) / m**2
            spread = np.sqrt(cells.variance(effect) / n)
            bounds = c * np.exp(np.array([[0], [-1], [1]]) * np.nan_to_num(t * spread / c))
            found = np.where(bounds < 1, 2 * bounds / (1 - bounds), np.inf)
            se = 2 * spread / (1 - c) ** 2
        else:
            room = (
                cells.mean(_read_length_argument(columns, l_inf, "l_inf", sizes, by)[above]) - start
            )
            spread = np.sqrt(variance / n)
            bounds = mean - np.array([[0], [-1], [1]]) * np.nan_to_num(t * spread)
            found = np.where(bounds > 0, room / bounds - 1, np.inf)
            se = room * spread / mean**2
        valid = np.isfinite(found[0]) & (found[0] > 0)
        ratio, se = np.where(valid, [found[0], se], np.nan)
        low, high = np.where(np.isnan(se), np.nan, np.maximum(found[1:], 0))
    if not valid.all():
        warn(
            f"No Z/K for {format_group_list(groups.keys, np.flatnonzero(~valid))}: too few lengths "
            "above the cutoff, too wide a spread, or a mean past l_inf. Check both sizes."
        )
    largest = start + (mean * (1 + ratio) if l_inf is None else room)
    lengths = {"mean_length": start + mean, "l_inf": largest}
    result = build_estimate_columns("z_over_k", (ratio, se, low, high))
    result |= {name: units.attach_unit(values, sizes.unit) for name, values in lengths.items()}
    return build_keyed_frame(groups.keys, result | {"n_obs": n})


def _read_length_argument(
    columns: Columns, value: Any, name: str, like: NumericColumn, by: By
) -> Array:
    size = read_row_amount(
        columns, value, name, [k for k in as_key_list(by) if is_column_name(columns, k)]
    )
    return units.convert(size.values, size.unit, like.unit, name)


def petersen(
    data: pd.DataFrame, marked: Any, caught: Any, recaptured: Any, *, level: float = 0.95
) -> pd.DataFrame:
    """Estimate each row's stock from marks and recaptures, in Chapman's form.

    The limits carry over Clopper and Pearson's for the marked share of the catch.
    They are never under the number of animals seen, and without a recapture there
    is no upper one.

    Parameters
    ----------
    data : pandas.DataFrame
        A row an experiment; the result of `fit` will do.
    marked, caught, recaptured : column name or int
        The animals marked and released, those examined later, and the marked ones
        among them.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        The frame, with ``petersen``, ``petersen_se``, ``petersen_low`` and
        ``petersen_high``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> tags = pd.DataFrame({"marked": [199], "caught": [299], "back": [29]})
    >>> tags.depletion.petersen("marked", "caught", "back")["petersen"].tolist()
    [1999.0]
    """
    check_conf_level(level)
    columns, counts, unit = Columns(data), [], None
    for name, value in (("marked", marked), ("caught", caught), ("recaptured", recaptured)):
        count = read_row_amount(columns, value, name)
        check_dimension(count, "[individual]", "200 crab")
        broken = np.floor(count.values) < count.values
        columns.check_rows(name, count.values, broken, "it must be a whole count.")
        counts.append(count.values.astype(float))
        unit = unit or count.unit
    m, c, r = counts
    problem = "it cannot exceed those marked or caught. Check the order of the arguments."
    columns.check_rows("recaptured", r, r > np.minimum(m, c), problem)
    stock, tail = (m + 1) * (c + 1) / (r + 1) - 1, (1 - level) / 2
    se = np.sqrt((m + 1) * (c + 1) * (m - r) * (c - r) / ((r + 1) ** 2 * (r + 2)))
    most = np.where(r == c, 1, scipy.special.betaincinv(r + 1, c - r, 1 - tail))
    high = np.where(r == 0, np.inf, m / scipy.special.betaincinv(r, c - r + 1, tail))
    low = np.minimum(np.maximum(m / most, m + c - r), stock)
    return add_columns(data, build_estimate_columns("petersen", (stock, se, low, high), unit))
