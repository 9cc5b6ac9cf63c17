"""Quantiles and tail areas, from ``scipy.special`` so that ``scipy.stats`` stays out.

First-order autocorrelation across gaps: whitening, and estimates of ρ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from .arrays import Array, dot, map_arrays, safe_divide, take_groups
from .optimize import find_root_secant

_MIN_SIZE_FOR_SERIES = 200  # values, from which a series is quicker than one call of SciPy


def z_critical(conf_level: float) -> float:
    """Give the two-sided critical value of the normal distribution."""
    return float(scipy.special.ndtri((1 + conf_level) / 2))


def ci_widening_factor(factor: Array, margin: Array) -> Array:
    """Give how much further a limit lies once another error's `margin` is added to its own.

    The limit is `factor` from its estimate. The two add in quadrature on the log scale,
    which keeps the skew of a stock's limits.
    """
    own = np.nan_to_num(np.log(factor), nan=0, posinf=0)
    return np.exp(np.hypot(own, margin) - own)


def t_critical(conf_level: float, df: Array) -> Array:
    """Give the two-sided critical values of t, computing each distinct one once."""
    distinct, which = np.unique(df, return_inverse=True)
    return scipy.special.stdtrit(distinct.astype(float), (1 + conf_level) / 2)[which]


def t_upper_tail(statistic: Array, df: Array) -> Array:
    """Give the probability that t exceeds `statistic`, to a relative error of 1e-10."""
    df = np.asarray(df, dtype=float)
    if np.size(statistic) < _MIN_SIZE_FOR_SERIES or not _is_small_integer_df(df):
        return scipy.special.stdtr(df, -statistic)
    tail = _t_cdf_series(-statistic, df)
    far = tail < 1e-5  # the series gives a tail by subtraction, which loses its digits
    tail[far] = scipy.special.stdtr(*(np.broadcast_to(v, far.shape)[far] for v in (df, -statistic)))
    return tail


def t_two_sided_p_value(statistic: Array, df: Array) -> Array:
    """Give the probability that t lies further from zero than `statistic`."""
    return 2 * t_upper_tail(np.abs(statistic), df)


def t_cdf(statistic: Array, df: Array) -> Array:
    """Give t's distribution function, to an absolute error of 1e-15."""
    return (
        _t_cdf_series(statistic, df) if _is_small_integer_df(df) else t_upper_tail(-statistic, df)
    )


def _is_small_integer_df(df: Array) -> bool:
    return bool(((df <= 200) & (df % 1 == 0)).all())


def _t_cdf_series(statistic: Array, df: Array) -> Array:
    """Sum the finite series for whole `df` (Abramowitz and Stegun 26.7.3-4).

    It is ten times faster than SciPy's general routine.
    """
    if df.size and df.min() == df.max():  # numbers multiply faster than arrays do
        statistic, df = np.broadcast_arrays(statistic, df)[0], df.max()
    tangent = np.minimum(np.maximum(statistic, -1e100), 1e100) / np.sqrt(df)
    cos2, odd, terms = 1 / (1 + tangent * tangent), df % 2, [np.ones(np.shape(df))]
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
    """Give the degrees of freedom of the sum of two variances."""
    return (a + b) ** 2 / (a**2 / a_df + b**2 / b_df)


def beta_cdf(x: Array, mean: Array, variance: Array) -> Array:
    """Give the distribution function of the beta with that mean and variance."""
    size = mean * (1 - mean) / variance - 1
    return scipy.special.betainc(mean * size, (1 - mean) * size, np.clip(x, 0, 1))


MAX_RHO = 0.99  # at 1 the constant column vanishes


def ar1_lag_correlations(rho: Array, gaps: Array) -> Array:
    """Give ρ to the power of each gap, and 0 where there is none."""
    lag = np.where(gaps == 1, rho, 0.0)
    if (wide := gaps > 1).any():  # powers are slow, and gaps are few
        lag[wide] = np.broadcast_to(rho, gaps.shape)[wide] ** gaps[wide]
    return lag


@dataclass(frozen=True)
class AR1Whitener:
    """The map from AR(1) errors to independent ones: ``scale * (e - lag * e_before)``."""

    lag: Array
    scale: Array

    @classmethod
    def from_rho(cls, rho: Array, gaps: Array, keep_first: bool) -> Self:
        """Build it for rows that each lie `gaps` steps after the one before.

        The first row has no gap. Later rows with a gap of zero are padding.
        """
        lag = ar1_lag_correlations(rho, gaps)
        scale = np.sqrt((1 - rho**2) / (1 - lag**2))
        scale[1:] *= gaps[1:] > 0
        scale[0] *= keep_first
        return cls(lag, scale)

    def __call__(self, values: Array) -> Array:
        """Whiten one column."""
        white = values.copy()
        white[1:] -= self.lag[1:] * values[:-1]
        return white * self.scale

    @property
    def log_det(self) -> Array:
        """The logarithm of the map's determinant, over the rows that it keeps."""
        return np.log(np.where(self.scale > 0, self.scale, 1)).sum(axis=0)


def durbin_watson(residual: Array, pairs: Array) -> Array:
    """Compute the statistic over the marked pairs of neighbouring rows."""
    change = np.diff(residual, axis=0) * pairs
    return dot(change, change) / dot(residual, residual)


def estimate_rho(residual: Array, gaps: Array, from_durbin_watson: bool) -> Array:
    """Estimate ρ from the pairs of rows that lie closest together."""
    present = gaps[1:] > 0
    closest = np.where(present, gaps[1:], np.inf).min(axis=0, initial=np.inf)
    pairs = gaps[1:] == closest
    if from_durbin_watson:
        share = pairs.sum(axis=0) / present.sum(axis=0)
        lagged = np.nan_to_num(1 - durbin_watson(residual, pairs) / share / 2)
    else:
        before = residual[:-1] * pairs
        lagged = safe_divide(dot(before, residual[1:]), dot(before, before))
    # Across an even gap, no ρ gives a negative correlation.
    lagged = np.where(closest % 2 == 0, np.maximum(lagged, 0), lagged)
    rho = np.sign(lagged) * np.abs(lagged) ** (1 / closest)
    return np.clip(rho, -MAX_RHO, MAX_RHO)


@dataclass(frozen=True)
class TMixture:
    """A weighted average of t distributions, one for each row of `weights`.

    Where a scale was `raised` to a known least, a statistic is no more extreme than t
    makes it on the scale that was seen, nor than the normal makes it on the least.
    """

    weights: Array
    df: Array
    scale_inflation: Array | None = None

    def _component_cdfs(self, cdf: Callable[[Array, Array], Array], statistic: Array) -> Array:
        if self.scale_inflation is None:
            return cdf(statistic, self.df)
        seen, least = cdf(statistic * self.scale_inflation, self.df), scipy.special.ndtr(statistic)
        return np.where(statistic > 0, np.minimum(seen, least), np.maximum(seen, least))

    def upper_tail(self, statistic: Array) -> Array:
        """Give the averaged probability of exceeding a statistic."""
        return self.mean(self._component_cdfs(lambda x, df: t_upper_tail(-x, df), -statistic))

    def mean(self, values: Array) -> Array:
        """Average over the components."""
        return dot(self.weights, values)

    def covariance(self, a: Array, b: Array, within: Array | float) -> Array:
        """Add the covariance between the components to that within them."""
        return self.mean(within + (a - self.mean(a)) * (b - self.mean(b)))

    def solve_for_probability(
        self,
        statistic: Callable[[Array, Array], Array],
        probability: float,
        low: Array,
        high: Array,
        start: Array,
    ) -> Array:
        """Find where the averaged probability of a rising statistic reaches a value."""

        def excess(x: Array, at: Array) -> Array:
            part = map_arrays(lambda values: take_groups(values, at), self)
            averaged = part.mean(part._component_cdfs(t_cdf, statistic(x, at)))
            # On the normal's scale the probability is nearly a straight line.
            return scipy.special.ndtri(np.clip(averaged, 1e-15, 1 - 1e-15)) - wanted

        wanted = scipy.special.ndtri(probability)
        return find_root_secant(excess, low, high, start, 1e-9, excess(low, np.arange(len(low))))

    def quantile(self, values: Array, se: Array, probability: float, t: Array) -> Array:
        """Find a quantile, given the same quantile `t` of a single component."""
        each = values + t * se
        return self.solve_for_probability(
            lambda x, at: (x - take_groups(values, at)) / take_groups(se, at),
            probability,
            np.minimum(each, values).min(axis=0),
            np.maximum(each, values).max(axis=0),
            self.mean(each),
        )
