"""What body lengths say: has size shifted, and how fast do animals die?"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .. import _units as units
from .._errors import DataError, check_conf_level, warn
from .._numerics.arrays import Array
from .._numerics.distributions import t_critical, welch_df
from .._table.columns import Columns, NumericColumn
from .._table.groupings import is_column_name
from .._table.groups import By, as_key_list, group_rows
from .._table.keys import build_keyed_frame, format_group_list
from .._table.time.times import rank_times
from .arguments import read_row_amount
from .common import GroupedStats, build_estimate_columns, warn_if_rows_dropped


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
