"""Simple analyses that check the assumptions of a depletion estimate against other field data.

=================  ================================================================
function           question
=================  ================================================================
`trend`            Did the catch rate change over time?
`fishing_power`    How does one gear or bait compare with another?
`size_shift`       Did body size change between samples?
`z_over_k`         How high is mortality relative to growth, judging by lengths?
`petersen`         What abundance does a mark-recapture experiment give?
=================  ================================================================

Each function's docstring gives its method. All groups are computed at once, from grouped sums.
"""

from collections.abc import Hashable
from dataclasses import dataclass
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
from .._messages import DataError, check_conf_level, format_count, suggest_choice, warn
from .._numerics.arrays import Array
from .._numerics.stats import t_critical, t_two_sided_p_value, welch_df
from .arguments import add_columns, build_estimate_columns, check_dimension, read_row_amount


def trend(
    data: pd.DataFrame,
    catch: Hashable,
    effort: Hashable,
    time: Hashable,
    by: By = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Fit a linear trend in catch rate over time, by least squares weighted by effort.

    Parameters
    ----------
    data : pandas.DataFrame
        The records of catch and effort.
    catch, effort : column name
        The catch and the effort of each row.
    time : column name
        Numbers or dates. Rows with the same time are added up.
    by : column name or list of column names, optional
        The keys of the groups.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row for each group, with ``slope``, ``slope_se``, ``slope_low`` and ``slope_high``, the
        slope's unit of time ``per``, the t ``statistic``, its two-sided ``p_value``, and
        ``n_obs``.

    Notes
    -----
    With dates, the slope is normally per day. If the dates are all first days or all last days
    of months, it is per month, or per year if they all fall in the same month of the year. If
    one of those days has several times of day, it is per hour.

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
    catches, efforts, has_rate = _read_catch_and_effort(columns, catch, effort)
    periods = build_periods(columns, by, time, None, has_rate)
    assert periods.times is not None
    period_catch, period_effort = (
        periods.sum_by_period(periods.groups.sort(np.where(has_rate, column.values, 0.0)))
        for column in (catches, efforts)
    )
    numeric_times, time_step = _to_numeric_time(periods.times, time)
    is_fished = period_effort > 0
    n_groups = len(periods.starts)
    by_group = _GroupedStats(periods.group_index[is_fished], n_groups)
    weights = period_effort[is_fished]
    df = np.maximum(by_group.count - 2, 0)

    def centre(values: Array) -> Array:
        return values - (by_group.sum(weights * values) / by_group.sum(weights))[by_group.codes]

    with np.errstate(all="ignore"):
        x = centre(numeric_times[periods.time_ranks][is_fished])
        y = centre(period_catch[is_fished] / weights)
        sxx = np.where(by_group.count > 1, by_group.sum(weights * x**2), np.nan)
        slope = by_group.sum(weights * x * y) / sxx
        sse = by_group.sum(weights * (y - slope[by_group.codes] * x) ** 2)
        se = np.where(df > 0, np.sqrt(sse / df / sxx), np.nan)
        margin = t_critical(level, df) * se
        statistic = slope / se

    rate_unit = units.divide_units(catches.unit, efforts.unit)
    if time_step:
        time_unit: units.Unit | None = units.parse_quantity(time_step)[1]
    else:
        time_unit = units.get_unit(columns.get_series(time))
    slope_unit = rate_unit and units.divide_units(rate_unit, time_unit)
    result = {
        **build_estimate_columns("slope", (slope, se, slope - margin, slope + margin), slope_unit),
        "per": np.full(n_groups, time_step or str(periods.time_name)),
        "statistic": statistic,
        "p_value": t_two_sided_p_value(statistic, df),
        "n_obs": by_group.count,
    }
    return build_keyed_frame(periods.groups.keys, result)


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
    """Estimate each gear's fishing power: its catch rate relative to that of a reference gear.

    A gear's catch rate is its total catch divided by its total effort. The confidence interval
    is Welch's, on the logarithm of the ratio, so the gears need not have the same variance.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each set, or each day, of each gear.
    catch, effort : column name
        The catch and the effort of each row.
    gear : column name
        The gear or the bait.
    reference : scalar
        The value of `gear` whose power is defined as 1.
    by : column name or list of column names, optional
        The keys of the groups.
    time : column name, optional
        The period. Give it if the stock fell during the comparison. Each gear is then compared
        with the reference only within the periods in which both were fished, by the
        Mantel-Haenszel rate ratio. The confidence interval comes from the variation between
        periods, and ``n_obs`` counts periods.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row for each group and gear, with ``cpue``, ``power``, ``power_se``, ``power_low``,
        ``power_high``, the two-sided ``p_value`` for a power of 1, and ``n_obs``.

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
    catches, efforts, has_rate = _read_catch_and_effort(columns, catch, effort)
    # A cell is one gear within one group, and becomes a row of the result.
    cells = group_rows(columns, [*as_key_list(by), gear])
    keys, n_cells = cells.keys, len(cells.keys)
    gears = keys.iloc[:, -1]
    # An Arrow column raises an error when it is searched for a value of another type.
    searchable_gears = gears.astype(object) if gears.dtype.kind in "OU" else gears
    is_reference = searchable_gears.isin([reference]).to_numpy()
    if n_cells and not is_reference.any():
        raise DataError(
            f"The reference gear {reference!r} does not occur in column {gear!r}. "
            f"{suggest_choice(reference, gears.unique())}"
        )
    groups = group_rows(Columns(keys), list(keys.columns[:-1]), quiet=True)
    reference_of_group = np.full(len(groups.keys), -1)
    reference_of_group[groups.codes[is_reference]] = np.flatnonzero(is_reference)
    if (lacks_reference := reference_of_group < 0).any():
        warn(
            "reference-gear-absent",
            reference=reference,
            groups=format_group_list(groups.keys, np.flatnonzero(lacks_reference)),
        )
    reference_of_cell = reference_of_group[groups.codes]

    def at_reference(values: Array) -> Array:
        """Return the value of each cell's reference gear, or NaN if its group has none."""
        return np.append(values, np.nan)[reference_of_cell]

    by_cell = _GroupedStats(cells.codes[has_rate], n_cells)
    row_catch, row_effort = catches.values[has_rate], efforts.values[has_rate]
    n_obs = by_cell.count
    with np.errstate(all="ignore"):
        rate = by_cell.sum(row_catch) / by_cell.sum(row_effort)
        # The variance of the logarithm of a ratio of totals, by the delta method.
        residuals = row_catch - rate[by_cell.codes] * row_effort
        log_variance = n_obs * by_cell.variance(residuals) / by_cell.sum(row_catch) ** 2
        power = rate / at_reference(rate)
        log_se = np.where(is_reference, 0, np.sqrt(log_variance + at_reference(log_variance)))
        df = welch_df(log_variance, n_obs - 1, at_reference(log_variance), at_reference(n_obs) - 1)
        if time is not None:
            period_index = group_rows(columns, [*as_key_list(by), time], quiet=True).codes
            is_used = has_rate & columns.get_series(time).notna().to_numpy()
            _warn_if_rows_incomplete(has_rate & ~is_used, time)
            power, log_se, n_obs, df = _mantel_haenszel_ratio(
                cells.codes[is_used],
                period_index[is_used],
                is_reference,
                catches.values[is_used],
                efforts.values[is_used],
            )
            log_se = np.where(is_reference, 0, log_se)
            if len(unpaired := np.flatnonzero((n_obs == 0) & (reference_of_cell >= 0))):
                warn(
                    "gears-never-paired",
                    reference=reference,
                    gears=format_group_list(keys, unpaired),
                )
        ci_factor = np.where(log_se == 0, 1, np.exp(t_critical(level, df) * log_se))
        result = {
            "cpue": units.attach_unit(rate, units.divide_units(catches.unit, efforts.unit)),
            **build_estimate_columns(
                "power", (power, power * log_se, power / ci_factor, power * ci_factor)
            ),
            "p_value": t_two_sided_p_value(np.log(power) / log_se, df),
            "n_obs": n_obs,
        }
    return build_keyed_frame(keys, result)


def size_shift(
    data: pd.DataFrame, length: Hashable, sample: Hashable, by: By = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Test whether mean body size changed between samples, and in which direction.

    A catch rate in weight can fall because the animals became smaller, and not fewer. This
    function compares the first and last samples by Welch's method, and all samples by a one-way
    analysis of variance.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each animal.
    length : column name
        The animal's size.
    sample : column name
        The sample that the animal belongs to: a number, a date, an ordered category or a label.
        Labels are taken in the order in which they first appear.
    by : column name or list of column names, optional
        The keys of the groups.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row for each group, with these columns:

        - ``mean_first`` and ``mean_last``: the mean sizes of the first and last samples.
        - ``shift``, ``shift_se``, ``shift_low`` and ``shift_high``: the last mean minus the first.
        - ``statistic``, ``df_between``, ``df_within`` and ``p_value``: the F test of all samples.
        - ``direction``: ``"larger"`` or ``"smaller"``, or ``"none"`` if the confidence interval
          of the shift includes zero.
        - ``n_obs``: the number of animals.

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
    length_column = columns.read_amounts(length)
    groups = group_rows(columns, by)
    sample_rank, sample_labels = _rank_samples(columns, sample)
    is_complete = (sample_rank >= 0) & ~np.isnan(length_column.values)
    _warn_if_rows_incomplete(~is_complete, length, sample)

    lengths, group_index = length_column.values[is_complete], groups.codes[is_complete]
    n_groups, n_ranks = len(groups.keys), max(len(sample_labels), 1)
    # Samples are numbered by group and then by time, so each group's samples are consecutive.
    sample_codes, sample_index = np.unique(
        group_index * n_ranks + sample_rank[is_complete], return_inverse=True
    )
    animals_by_sample = _GroupedStats(sample_index, len(sample_codes))
    animals_by_group = _GroupedStats(group_index, n_groups)
    samples_by_group = _GroupedStats(sample_codes // n_ranks, n_groups)
    n_samples = samples_by_group.count
    with np.errstate(all="ignore"):
        means, n = animals_by_sample.mean(lengths), animals_by_sample.count
        group_means = animals_by_group.mean(lengths)[samples_by_group.codes]
        ss_between = samples_by_group.sum(n * (means - group_means) ** 2)
        ss_within = animals_by_group.sum((lengths - means[sample_index]) ** 2)
        df_between = np.maximum(n_samples - 1, 0)
        df_within = animals_by_group.count - n_samples
        can_compare = df_between > 0
        statistic = np.where(can_compare, ss_between / df_between / (ss_within / df_within), np.nan)

        # A group with fewer than two samples gets the position -1, which selects an added NaN.
        ends = np.cumsum(n_samples)
        first = np.where(can_compare, ends - n_samples, -1)
        last = np.where(can_compare, ends - 1, -1)
        mean_variance = np.append(animals_by_sample.variance(lengths) / n, np.nan)
        means, n = np.append(means, np.nan), np.append(n, np.nan)
        shift = means[last] - means[first]
        se = np.sqrt(mean_variance[first] + mean_variance[last])
        df = welch_df(mean_variance[first], n[first] - 1, mean_variance[last], n[last] - 1)
        margin = t_critical(level, df) * se

    unit = length_column.unit
    result = {
        "mean_first": units.attach_unit(means[first], unit),
        "mean_last": units.attach_unit(means[last], unit),
        **build_estimate_columns("shift", (shift, se, shift - margin, shift + margin), unit),
        "statistic": statistic,
        "df_between": df_between,
        "df_within": df_within,
        "p_value": scipy.special.fdtrc(df_between, df_within, statistic),
        "direction": np.select([shift > margin, shift < -margin], ["larger", "smaller"], "none"),
        "n_obs": animals_by_group.count,
    }
    return build_keyed_frame(groups.keys, result)


def z_over_k(
    data: pd.DataFrame,
    length: Hashable,
    cutoff: Any,
    l_inf: Any = None,
    by: By = None,
    *,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate Z/K, the ratio of total mortality to the growth coefficient, from lengths.

    With `l_inf`, this is the estimator of Beverton and Holt (1956), which uses the mean length.
    Without it, this is the estimator of Powell (1979), which uses the mean and the variance. Both
    assume constant recruitment, constant mortality and von Bertalanffy growth.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each animal.
    length : column name
        The animal's length.
    cutoff : float, quantity, str or column name
        The length above which the gear catches all sizes equally well, such as ``"30 mm"``.
        Only longer animals are used.
    l_inf : float, quantity, str or column name, optional
        The asymptotic length.
    by : column name or list of column names, optional
        The keys of the groups.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A row for each group, with ``z_over_k``, ``z_over_k_se``, ``z_over_k_low`` and
        ``z_over_k_high``, the ``mean_length`` of the ``n_obs`` animals above the cutoff, and
        ``l_inf`` as given or as estimated.

    Notes
    -----
    Let x be a length minus the cutoff. With `l_inf`, ``Z/K = (l_inf - cutoff) / mean(x) - 1``.
    Without it, ``Z/K = 2 c / (1 - c)``, where ``c = var(x) / mean(x)**2``. The confidence
    interval is computed for ``mean(x)`` or ``log(c)``, which are nearly normal, and is then
    transformed to Z/K.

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
    lengths = columns.read_amounts(length)
    groups = group_rows(columns, by)
    _warn_if_rows_incomplete(np.isnan(lengths.values), length)
    cutoffs = _read_length_argument(columns, cutoff, "cutoff", lengths.unit, by)
    is_above = lengths.values > cutoffs
    by_group = _GroupedStats(groups.codes[is_above], len(groups.keys))
    excess = (lengths.values - cutoffs)[is_above]
    signs = np.array([[0], [-1], [1]])  # rows for the estimate, its lower and its upper limit
    with np.errstate(all="ignore"):
        n, mean, variance = by_group.count, by_group.mean(excess), by_group.variance(excess)
        t = t_critical(level, n - 1)
        mean_cutoff = by_group.mean(cutoffs[is_above])
        if l_inf is None:
            cv2 = variance / mean**2  # the squared coefficient of variation
            # The standard error of cv2 comes from each animal's influence on it (delta method).
            row_mean, row_variance = mean[by_group.codes], variance[by_group.codes]
            deviation = excess - row_mean
            influence = (deviation**2 - 2 * row_variance * deviation / row_mean) / row_mean**2
            cv2_se = np.sqrt(by_group.variance(influence) / n)
            cv2_values = cv2 * np.exp(signs * np.nan_to_num(t * cv2_se / cv2))
            ratios = np.where(cv2_values < 1, 2 * cv2_values / (1 - cv2_values), np.inf)
            se = 2 * cv2_se / (1 - cv2) ** 2
        else:
            asymptotes = _read_length_argument(columns, l_inf, "l_inf", lengths.unit, by)
            max_excess = by_group.mean(asymptotes[is_above]) - mean_cutoff
            mean_se = np.sqrt(variance / n)
            mean_values = mean - signs * np.nan_to_num(t * mean_se)
            ratios = np.where(mean_values > 0, max_excess / mean_values - 1, np.inf)
            se = max_excess * mean_se / mean**2
        is_valid = np.isfinite(ratios[0]) & (ratios[0] > 0)
        ratio, se = np.where(is_valid, [ratios[0], se], np.nan)
        low, high = np.where(np.isnan(se), np.nan, np.maximum(ratios[1:], 0))
    if not is_valid.all():
        warn("z-over-k-undefined", groups=format_group_list(groups.keys, np.flatnonzero(~is_valid)))
    if l_inf is None:
        max_excess = mean * (1 + ratio)
    result = {
        **build_estimate_columns("z_over_k", (ratio, se, low, high)),
        "mean_length": units.attach_unit(mean_cutoff + mean, lengths.unit),
        "l_inf": units.attach_unit(mean_cutoff + max_excess, lengths.unit),
        "n_obs": n,
    }
    return build_keyed_frame(groups.keys, result)


def petersen(
    data: pd.DataFrame, marked: Any, caught: Any, recaptured: Any, *, level: float = 0.95
) -> pd.DataFrame:
    """Estimate abundance by mark and recapture, with Chapman's form of the Petersen estimator.

    With m animals marked, c caught later and r of those recaptured, the estimate is
    ``(m + 1) (c + 1) / (r + 1) - 1``. The confidence interval is transformed from the
    Clopper-Pearson interval for the marked fraction of the catch. Its lower limit is never less
    than the number of distinct animals seen, and its upper limit is infinite if no animal was
    recaptured.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each experiment. This may be the result of `fit`.
    marked : column name or int
        The number of animals that were marked and released.
    caught : column name or int
        The number of animals that were later caught and examined for marks.
    recaptured : column name or int
        The number of those that had a mark.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    pandas.DataFrame
        A copy of `data` with the columns ``petersen``, ``petersen_se``, ``petersen_low`` and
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
    columns = Columns(data)
    counts = []
    unit = None
    for name, value in (("marked", marked), ("caught", caught), ("recaptured", recaptured)):
        count = read_row_amount(columns, value, name)
        check_dimension(count, "[individual]", "200 crab")
        is_fractional = np.floor(count.values) < count.values
        columns.check_rows(
            name, count.values, is_fractional, "it must be a whole number of animals."
        )
        counts.append(count.values.astype(float))
        unit = unit or count.unit
    m, c, r = counts
    problem = (
        "it cannot exceed the number marked or the number caught. Check the order of the arguments."
    )
    columns.check_rows("recaptured", r, r > np.minimum(m, c), problem)

    abundance = (m + 1) * (c + 1) / (r + 1) - 1
    se = np.sqrt((m + 1) * (c + 1) * (m - r) * (c - r) / ((r + 1) ** 2 * (r + 2)))
    tail = (1 - level) / 2
    fraction_low = scipy.special.betaincinv(r, c - r + 1, tail)
    fraction_high = np.where(r == c, 1, scipy.special.betaincinv(r + 1, c - r, 1 - tail))
    high = np.where(r == 0, np.inf, m / fraction_low)
    low = np.minimum(np.maximum(m / fraction_high, m + c - r), abundance)
    return add_columns(data, build_estimate_columns("petersen", (abundance, se, low, high), unit))


@dataclass(frozen=True)
class _GroupedStats:
    """Sums, means and variances by group, of arrays that are aligned with `codes`."""

    codes: Array  # the group of each value
    n_groups: int

    @property
    def count(self) -> Array:
        return np.bincount(self.codes, minlength=self.n_groups)

    def sum(self, values: Array) -> Array:
        return np.bincount(self.codes, values, minlength=self.n_groups).astype(float)

    def mean(self, values: Array) -> Array:
        return self.sum(values) / self.count

    def variance(self, values: Array) -> Array:
        """Return each group's sample variance, or NaN if it has fewer than two values."""
        sum_of_squares = self.sum((values - self.mean(values)[self.codes]) ** 2)
        return np.where(self.count > 1, sum_of_squares / (self.count - 1), np.nan)


def _read_catch_and_effort(
    columns: Columns, catch: Hashable, effort: Hashable
) -> tuple[NumericColumn, NumericColumn, Array]:
    """Return the catches, the efforts, and a mask of the rows that have a catch rate."""
    catches, efforts = columns.read_amounts(catch), columns.read_amounts(effort)
    has_rate = (efforts.values > 0) & ~np.isnan(catches.values)
    is_fished = (efforts.values > 0) | (catches.values > 0)
    if n_dropped := int((is_fished & ~has_rate).sum()):
        warn(
            "catch-rate-undefined", count=format_count(n_dropped, "row"), catch=catch, effort=effort
        )
    return catches, efforts, has_rate


def _warn_if_rows_incomplete(is_dropped: Array, *column_names: Hashable) -> None:
    if n_dropped := int(is_dropped.sum()):
        warn(
            "field-check-rows-dropped",
            count=format_count(n_dropped, "row"),
            columns=" or ".join(map(repr, column_names)),
        )


def _to_numeric_time(times: pd.Index, name: Hashable) -> tuple[Array, str | None]:
    """Return times as numbers, with the name of their unit if they are dates or durations."""
    if not is_date_dtype(times.dtype):
        return times_to_numbers(times), "day" if times.dtype.kind == "m" else None
    dates = times_to_dates(times, name, "trend")
    if not (dates.is_month_start.all() or dates.is_month_end.all()):
        return times_to_numbers(dates), "day"
    if dates.normalize().has_duplicates:  # times of day, which happen to be on such a date
        return 24 * times_to_numbers(dates), "hour"
    if dates.month.nunique() == 1:
        return dates.year.to_numpy(dtype=float), "year"
    return (12 * dates.year + dates.month).to_numpy(dtype=float), "month"


def _mantel_haenszel_ratio(
    cell_index: Array, period_index: Array, is_reference: Array, catch: Array, effort: Array
) -> tuple[Array, Array, Array, Array]:
    """Compute the Mantel-Haenszel ratio of each gear's catch rate to the reference gear's.

    The periods are the strata. With the catch C and the effort E of a gear, and C₀ and E₀ of the
    reference, the ratio is Σ C E₀ / (E + E₀) over Σ C₀ E / (E + E₀). Its standard error is a
    sandwich estimate from the periods' residuals.

    Parameters
    ----------
    cell_index, period_index : ndarray of shape (n_rows,)
        Each row's combination of group and gear, and its combination of group and time.
    is_reference : ndarray of shape (n_cells,)
        Which cells are the reference gear.
    catch, effort : ndarray of shape (n_rows,)

    Returns
    -------
    power, log_se, n_periods, df : ndarray of shape (n_cells,)
        The ratio, the standard error of its logarithm, the number of periods shared with the
        reference, and the effective degrees of freedom.
    """
    n_periods = period_index.max(initial=0) + 1
    pairs, pair_index = np.unique(cell_index * n_periods + period_index, return_inverse=True)
    cell, period = np.divmod(pairs, n_periods)
    gear_catch, gear_effort = np.bincount(pair_index, catch), np.bincount(pair_index, effort)
    reference_catch = np.bincount(period, gear_catch * is_reference[cell])[period]
    reference_effort = np.bincount(period, gear_effort * is_reference[cell])[period]
    is_paired = reference_effort > 0
    by_cell = _GroupedStats(cell[is_paired], len(is_reference))
    total_effort = gear_effort + reference_effort
    numerator = (gear_catch * reference_effort / total_effort)[is_paired]
    denominator = (reference_catch * gear_effort / total_effort)[is_paired]
    power = by_cell.sum(numerator) / by_cell.sum(denominator)
    # A period with much of the catch pulls the ratio toward itself, which shrinks its residual.
    leverage = (numerator + denominator) / by_cell.sum(numerator + denominator)[by_cell.codes]
    residuals = numerator - power[by_cell.codes] * denominator
    sum_of_squares = by_cell.sum(residuals**2 / (1 - leverage))
    df = np.maximum(1 / by_cell.sum(leverage**2) - 1, 1)
    return power, np.sqrt(sum_of_squares) / by_cell.sum(numerator), by_cell.count, df


def _rank_samples(columns: Columns, sample: Hashable) -> tuple[Array, pd.Index]:
    """Return the rank in time of each row's sample, or -1, and the samples in that order.

    Labels that cannot be read as times, such as "before" and "after", keep the order in which
    they first appear.
    """
    column = columns.get_series(sample)
    codes, labels = pd.factorize(column)
    are_words = all(isinstance(label, str) and label[:1].isalpha() for label in labels)
    if are_words and not getattr(column.dtype, "ordered", False):
        try:
            return rank_times(columns, column)
        except DataError:
            return codes, labels
    return rank_times(columns, column)


def _read_length_argument(
    columns: Columns, value: Any, name: str, unit: units.Unit | None, by: By
) -> Array:
    """Resolve the argument called `name` to a length for each row, in `unit`."""
    keys = [key for key in as_key_list(by) if is_column_name(columns, key)]
    amount = read_row_amount(columns, value, name, keys)
    return units.convert(amount.values, amount.unit, unit, name)
