"""Quantiles and tail areas, from ``scipy.special`` so that ``scipy.stats`` stays out."""

import numpy as np
import scipy

from .arrays import Array


def z_critical(level: float) -> float:
    """Give the two-sided critical value of the normal distribution."""
    return float(scipy.special.ndtri((1 + level) / 2))


def t_critical(level: float, df: Array) -> Array:
    """Give the two-sided critical values of t, computing each distinct one once."""
    distinct, which = np.unique(df, return_inverse=True)
    return scipy.special.stdtrit(distinct.astype(float), (1 + level) / 2)[which]


def t_tail(statistic: Array, df: Array) -> Array:
    """Give the chance that t exceeds `statistic`."""
    return scipy.special.stdtr(np.asarray(df, dtype=float), -statistic)


def t_two_sided(statistic: Array, df: Array) -> Array:
    """Give the chance that t lies further from zero than `statistic`."""
    return 2 * t_tail(np.abs(statistic), df)


def t_cdf(statistic: Array, df: Array) -> Array:
    """Give t's distribution function for whole `df`, to an absolute error of 1e-15.

    The finite series (Abramowitz and Stegun 26.7.3-4) is ten times faster than
    SciPy's general routine, which matters inside a search over a mixture.
    """
    if df.max(initial=0) > 200:
        return t_tail(-statistic, df)
    tangent = np.clip(statistic, -1e100, 1e100) / np.sqrt(df)
    cos2, odd = 1 / (1 + tangent**2), df % 2
    series = np.zeros(cos2.shape)
    for j in range(int(df.max(initial=0)) // 2, 0, -1):
        series *= cos2
        series *= (2 * j - 1 + odd) / (2 * j + odd)
        series += j <= df // 2
    series *= tangent
    return 0.5 + np.where(
        odd, (np.arctan(tangent) + series * cos2) / np.pi, series * np.sqrt(cos2) / 2
    )


def welch_df(a: Array, a_df: Array, b: Array, b_df: Array) -> Array:
    """Give the degrees of freedom of the sum of two variances."""
    return (a + b) ** 2 / (a**2 / a_df + b**2 / b_df)


def beta_cdf(x: Array, mean: Array, variance: Array) -> Array:
    """Give the distribution function of the beta with that mean and variance."""
    size = mean * (1 - mean) / variance - 1
    return scipy.special.betainc(mean * size, (1 - mean) * size, np.clip(x, 0, 1))
