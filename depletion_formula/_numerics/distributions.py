"""Quantiles and tail areas, from ``scipy.special`` so that ``scipy.stats`` stays out."""

import numpy as np
import scipy

from .arrays import Array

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
