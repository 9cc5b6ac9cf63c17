"""The t and normal distributions, mixtures of t distributions, and AR(1) errors.

Quantiles and tail areas come from ``scipy.special``, because ``scipy.stats`` is slow to import.

AR(1) errors that are g time steps apart have the correlation ρ^g, so a series may have gaps. In
the code, ρ is ``rho``, of shape (G,) for G groups, and g is ``gaps``, of shape (T, G).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from .arrays import Array, dot, map_arrays, safe_divide, take_groups
from .optimize import find_root_secant

_MIN_SIZE_FOR_SERIES = 200  # for fewer values, SciPy is faster than `_t_cdf_series`
_MAX_RHO = 0.99  # at ρ = 1, whitening turns the constant column into zeros


def z_critical(conf_level: float) -> float:
    """Return the two-sided critical value of the normal distribution."""
    return float(scipy.special.ndtri((1 + conf_level) / 2))


def ci_widening_factor(factor: Array, margin: Array) -> Array:
    """Return the multiplier that widens a confidence limit for a further, independent error.

    `factor` is the ratio, at least 1, between the limit and its estimate. `margin` is the
    further margin of error on the log scale. The two add in quadrature on the log scale, which
    keeps the skew of an interval for abundance.
    """
    log_factor = np.nan_to_num(np.log(factor), nan=0, posinf=0)
    return np.exp(np.hypot(log_factor, margin) - log_factor)


def t_critical(conf_level: float, df: Array) -> Array:
    """Return the two-sided critical value of Student's t for each of `df`."""
    distinct, inverse = np.unique(df, return_inverse=True)
    return scipy.special.stdtrit(distinct.astype(float), (1 + conf_level) / 2)[inverse]


def t_upper_tail(statistic: Array, df: Array) -> Array:
    """Return the probability that t exceeds `statistic`, to a relative error of 1e-10."""
    df = np.asarray(df, dtype=float)
    if np.size(statistic) < _MIN_SIZE_FOR_SERIES or not _is_small_integer_df(df):
        return scipy.special.stdtr(df, -statistic)
    tail = _t_cdf_series(-statistic, df)
    is_far_tail = tail < 1e-5  # the series gives a tail by subtraction, losing precision
    tail[is_far_tail] = scipy.special.stdtr(
        *(np.broadcast_to(v, is_far_tail.shape)[is_far_tail] for v in (df, -statistic))
    )
    return tail


def t_two_sided_p_value(statistic: Array, df: Array) -> Array:
    """Return the probability that t lies further from zero than `statistic`."""
    return 2 * t_upper_tail(np.abs(statistic), df)


def t_cdf(statistic: Array, df: Array) -> Array:
    """Return the distribution function of Student's t, to an absolute error of 1e-15."""
    return (
        _t_cdf_series(statistic, df) if _is_small_integer_df(df) else t_upper_tail(-statistic, df)
    )


def _is_small_integer_df(df: Array) -> bool:
    return bool(((df <= 200) & (df % 1 == 0)).all())


def _t_cdf_series(statistic: Array, df: Array) -> Array:
    """Return the t distribution function for integer `df` (Abramowitz and Stegun 26.7.3-4).

    This finite series is ten times faster than SciPy's general routine.
    """
    if df.size and df.min() == df.max():  # a scalar df makes the coefficients scalars too
        statistic, df = np.broadcast_arrays(statistic, df)[0], df.max()
    tangent = np.minimum(np.maximum(statistic, -1e100), 1e100) / np.sqrt(df)
    cos2 = 1 / (1 + tangent * tangent)
    odd = df % 2
    terms = [np.ones(np.shape(df))]
    for j in range(1, int(np.max(df, initial=0)) // 2):
        terms.append(terms[-1] * (2 * j - 1 + odd) / (2 * j + odd))
    series = np.zeros(cos2.shape)
    for j in reversed(range(len(terms))):
        series *= cos2
        series += terms[j] * (j < df // 2)
    series *= tangent
    if not odd.any():
        return 0.5 + series * np.sqrt(cos2) / 2
    angle = (np.arctan(tangent) + series * cos2) / np.pi
    return 0.5 + (angle if odd.all() else np.where(odd, angle, series * np.sqrt(cos2) / 2))


def welch_df(a: Array, a_df: Array, b: Array, b_df: Array) -> Array:
    """Return the Welch-Satterthwaite degrees of freedom of the sum of variances `a` and `b`."""
    return (a + b) ** 2 / (a**2 / a_df + b**2 / b_df)


def beta_cdf(x: Array, mean: Array, variance: Array) -> Array:
    """Return the distribution function of the beta distribution with this mean and variance."""
    concentration = mean * (1 - mean) / variance - 1
    return scipy.special.betainc(mean * concentration, (1 - mean) * concentration, np.clip(x, 0, 1))


def ar1_lag_correlations(rho: Array, gaps: Array) -> Array:
    """Return each row's correlation with the previous row: ρ^gap, or 0 where the gap is 0."""
    lag = np.where(gaps == 1, rho, 0.0)
    if (wide := gaps > 1).any():  # powers are slow, and gaps are few
        lag[wide] = np.broadcast_to(rho, gaps.shape)[wide] ** gaps[wide]
    return lag


@dataclass(frozen=True)
class AR1Whitener:
    """The transformation that makes AR(1) errors independent.

    Row t becomes ``scale[t] * (e[t] - lag[t] * e[t - 1])``.
    """

    lag: Array  # (T, G): the correlation with the previous row
    scale: Array  # (T, G): equalises the variances; zero for a row that is dropped

    @classmethod
    def from_rho(cls, rho: Array, gaps: Array, keep_first: bool) -> Self:
        """Build the transformation for rows that lie `gaps` time steps after the previous row.

        The first row has a gap of zero, and later rows with a gap of zero are padding.
        `keep_first` rescales the first row (Prais-Winsten) instead of dropping it
        (Cochrane-Orcutt).
        """
        lag = ar1_lag_correlations(rho, gaps)
        scale = np.sqrt((1 - rho**2) / (1 - lag**2))
        scale[1:] *= gaps[1:] > 0
        scale[0] *= keep_first
        return cls(lag, scale)

    def __call__(self, values: Array) -> Array:
        """Whiten one column, of shape (T, G)."""
        whitened = values.copy()
        whitened[1:] -= self.lag[1:] * values[:-1]
        return whitened * self.scale

    @property
    def log_det(self) -> Array:
        """The log determinant of the transformation, over the rows that are kept."""
        return np.log(np.where(self.scale > 0, self.scale, 1)).sum(axis=0)


def durbin_watson(residual: Array, pairs: Array) -> Array:
    """Return the Durbin-Watson statistic of `residual`, which has shape (T, G).

    `pairs`, of shape (T - 1, G), marks the pairs of adjacent rows to include in the numerator.
    """
    change = np.diff(residual, axis=0) * pairs
    return dot(change, change) / dot(residual, residual)


def estimate_rho(residual: Array, gaps: Array, from_durbin_watson: bool) -> Array:
    """Estimate ρ from the pairs of residuals with the shortest gap between them.

    Their correlation is 1 - DW / 2 if `from_durbin_watson`, and otherwise the slope of each
    residual on the previous residual. The result has shape (G,).
    """
    present = gaps[1:] > 0
    closest = np.where(present, gaps[1:], np.inf).min(axis=0, initial=np.inf)
    pairs = gaps[1:] == closest
    if from_durbin_watson:
        pair_fraction = pairs.sum(axis=0) / present.sum(axis=0)
        lag_correlation = np.nan_to_num(1 - durbin_watson(residual, pairs) / pair_fraction / 2)
    else:
        previous = residual[:-1] * pairs
        lag_correlation = safe_divide(dot(previous, residual[1:]), dot(previous, previous))
    # Across an even gap, no ρ gives a negative correlation.
    lag_correlation = np.where(closest % 2 == 0, np.maximum(lag_correlation, 0), lag_correlation)
    rho = np.sign(lag_correlation) * np.abs(lag_correlation) ** (1 / closest)
    return np.clip(rho, -_MAX_RHO, _MAX_RHO)


@dataclass(frozen=True)
class TMixture:
    """A weighted mixture of t distributions, for model-averaged tail areas.

    Where a component's error scale was raised to a known minimum, its tail area is the less
    extreme of two: Student's t on the observed scale, and the normal on the minimum scale. That
    rule is the package's own.
    """

    weights: Array  # (components, G), summing to 1 in each group
    df: Array  # (G,)
    scale_inflation: Array | None = None  # the raised scale divided by the observed scale

    def _component_cdfs(self, cdf: Callable[[Array, Array], Array], statistic: Array) -> Array:
        if self.scale_inflation is None:
            return cdf(statistic, self.df)
        t_prob = cdf(statistic * self.scale_inflation, self.df)
        normal_prob = scipy.special.ndtr(statistic)
        return np.where(
            statistic > 0, np.minimum(t_prob, normal_prob), np.maximum(t_prob, normal_prob)
        )

    def upper_tail(self, statistic: Array) -> Array:
        """Return the weighted mean of the upper tail areas, given each component's statistic."""
        return self.mean(self._component_cdfs(lambda x, df: t_upper_tail(-x, df), -statistic))

    def mean(self, values: Array) -> Array:
        """Average over the components."""
        return dot(self.weights, values)

    def covariance(self, a: Array, b: Array, within: Array | float) -> Array:
        """Return the total covariance of `a` and `b`: `within` components plus between them."""
        return self.mean(within + (a - self.mean(a)) * (b - self.mean(b)))

    def solve_for_probability(
        self,
        statistic: Callable[[Array, Array], Array],
        probability: float,
        low: Array,
        high: Array,
        start: Array,
    ) -> Array:
        """Return the x at which the weighted mean of the t CDFs equals `probability`.

        ``statistic(x, at)`` returns each component's t statistic for the groups at positions
        `at`, and must increase with x. The search is from `low` to `high`, and begins at
        `start`.
        """

        def excess(x: Array, at: Array) -> Array:
            subset = map_arrays(lambda values: take_groups(values, at), self)
            averaged = subset.mean(subset._component_cdfs(t_cdf, statistic(x, at)))
            # On the probit scale the function is nearly linear, which suits the secant method.
            return scipy.special.ndtri(np.clip(averaged, 1e-15, 1 - 1e-15)) - target_z

        target_z = scipy.special.ndtri(probability)
        return find_root_secant(excess, low, high, start, 1e-9, excess(low, np.arange(len(low))))

    def quantile(self, values: Array, se: Array, probability: float, t: Array) -> Array:
        """Return a quantile of the mixture with component locations `values` and scales `se`.

        `t` is the same quantile of the standard t distribution, and is used to bracket the search.
        """
        component_quantiles = values + t * se
        return self.solve_for_probability(
            lambda x, at: (x - take_groups(values, at)) / take_groups(se, at),
            probability,
            np.minimum(component_quantiles, values).min(axis=0),
            np.maximum(component_quantiles, values).max(axis=0),
            self.mean(component_quantiles),
        )
