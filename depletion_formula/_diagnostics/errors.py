"""Are the errors independent, and of one variance?"""

import numpy as np
import scipy

from .._engine.linearised import Linearised
from .._numerics import serial
from .._numerics.arrays import Array, Arrays, dot
from .._numerics.distributions import beta_cdf, t_two_sided
from .._numerics.least_squares import least_squares

_LONG = 50  # periods, from which the normal approximation to the runs test serves


def outcome(statistic: Array, p_value: Array, possible: Array) -> Arrays:
    """Report a test, or NaN where the series is too short for it."""
    blank = np.where(possible, 0, np.nan)
    return {"statistic": statistic + blank, "p_value": p_value + blank}


def durbin_watson(local: Linearised) -> Arrays:
    """Test for positive autocorrelation.

    The p-value is from the beta distribution with the statistic's exact mean and
    variance for this design (Durbin and Watson 1971).
    """
    pairs, n, df = local.used[1:], local.n, local.df
    statistic = serial.durbin_watson(local.solution.residual, pairs)
    # With A = D'D for the differencing matrix D, and Q the basis of the design:
    dq = np.diff(local.solution.orthonormal, axis=1) * pairs
    aq = np.diff(dq, axis=1, prepend=0, append=0)
    qaq = np.einsum("itg,jtg->ijg", dq, dq)
    trace = 2 * (n - 1) - np.einsum("iig->g", qaq)
    square = 6 * n - 8 - 2 * (aq**2).sum(axis=(0, 1)) + (qaq**2).sum(axis=(0, 1))
    variance = 2 * (df * square - trace**2) / (df**2 * (df + 2))
    return outcome(statistic, beta_cdf(statistic / 4, trace / df / 4, variance / 16), df >= 3)


def goldfeld_quandt(local: Linearised, ends: float) -> Arrays:
    """Compare the variances of separate fits to the last and the first periods."""
    rows = np.arange(len(local.used))[:, None]
    count = np.minimum(np.floor(ends * local.n + 0.5), local.n // 2)
    variances, dfs = [], []
    for part in (local.used & (rows >= local.n - count), rows < count):
        fit = least_squares([c * part for c in local.columns], local.solution.residual * part)
        dfs.append(count - fit.rank)
        variances.append(fit.sse / dfs[-1])
    statistic = variances[0] / variances[1]
    tail = np.minimum(scipy.special.fdtr(*dfs, statistic), scipy.special.fdtrc(*dfs, statistic))
    return outcome(statistic, 2 * tail, np.minimum(*dfs) >= 1)


def spearman(local: Linearised) -> Arrays:
    """Correlate the ranks of the absolute residual and of the predictor."""
    a, b = (
        (scipy.stats.rankdata(np.where(local.used, v, np.inf), axis=0) - (local.n + 1) / 2)
        * local.used
        for v in (np.abs(local.solution.residual), local.pack(local.trace.cumulative))
    )
    r, df = dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)), local.n - 2
    t = r * np.sqrt(df / np.maximum(1 - r**2, 0))
    # With fewer periods, the t approximation raises too many false alarms.
    return outcome(r, t_two_sided(t, df), local.df >= 8)


def runs(local: Linearised) -> Arrays:
    """Count the runs of residuals of one sign.

    The statistic is their plain z score. The p-value is exact for a short series,
    and for a long one normal with a continuity correction.
    """
    n, above = local.n, (local.solution.residual >= 0) & local.used
    count = 1 + ((above[1:] != above[:-1]) & local.used[1:]).sum(axis=0)
    a = above.sum(axis=0)
    pairs = 2.0 * a * (n - a)
    sd = np.sqrt(pairs * (pairs - n) / (n**2 * (n - 1.0)))
    z = (count - 1 - pairs / n) / sd
    tail = scipy.special.ndtr(0.5 / sd - np.abs(z))
    short = n < _LONG
    tail[short] = _exact_tail(count[short], a[short], (n - a)[short])
    return outcome(z, np.minimum(2 * tail, 1), n >= 8)


def _exact_tail(count: Array, a: Array, b: Array) -> Array:
    """Give the smaller tail of the number of runs, among all orders of the signs."""
    sizes = np.arange(_LONG)
    cuts = scipy.special.comb(sizes[:, None] - 1, sizes - 1)  # of so many into so many
    possible = sizes[2:, None]
    fewer, more = possible // 2, (possible + 1) // 2
    ways = cuts[a, fewer] * cuts[b, more] + cuts[a, more] * cuts[b, fewer]
    tails = [(ways * side).sum(axis=0) for side in (possible <= count, possible >= count)]
    return np.minimum(*tails) / ways.sum(axis=0)
