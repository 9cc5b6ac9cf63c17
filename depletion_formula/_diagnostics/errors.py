"""Are the errors independent, and of one variance?"""

import numpy as np
import scipy

from .._engine.linearised import LinearisedFit
from .._numerics import serial
from .._numerics.arrays import Array, ArrayDict, dot
from .._numerics.distributions import beta_cdf, t_two_sided_p_value
from .._numerics.least_squares import least_squares

_RUNS_NORMAL_APPROX_MIN_N = (
    50  # periods, from which the normal approximation to the runs test serves
)


def make_test_result(statistic: Array, p_value: Array, possible: Array) -> ArrayDict:
    """Report a test, or NaN where the series is too short for it."""
    blank = np.where(possible, 0, np.nan)
    return {"statistic": statistic + blank, "p_value": p_value + blank}


def durbin_watson_test(local: LinearisedFit) -> ArrayDict:
    """Test for positive autocorrelation.

    The p-value is from the beta distribution with the statistic's exact mean and
    variance for this design (Durbin and Watson 1971).
    """
    pairs, n, df = local.used[1:], local.n_obs, local.df_resid
    statistic = serial.durbin_watson(local.solution.residual, pairs)
    # With A = D'D for the differencing matrix D, and Q the basis of the design:
    dq = np.diff(local.solution.orthonormal_basis, axis=1) * pairs
    aq = np.diff(dq, axis=1, prepend=0, append=0)
    qaq = np.einsum("itg,jtg->ijg", dq, dq)
    trace = 2 * (n - 1) - np.einsum("iig->g", qaq)
    square = 6 * n - 8 - 2 * (aq**2).sum(axis=(0, 1)) + (qaq**2).sum(axis=(0, 1))
    variance = 2 * (df * square - trace**2) / (df**2 * (df + 2))
    return make_test_result(
        statistic, beta_cdf(statistic / 4, trace / df / 4, variance / 16), df >= 3
    )


def goldfeld_quandt_test(local: LinearisedFit, ends: float) -> ArrayDict:
    """Compare the variances of separate fits to the last and the first periods."""
    rows = np.arange(len(local.used))[:, None]
    count = np.minimum(np.floor(ends * local.n_obs + 0.5), local.n_obs // 2)
    variances, dfs = [], []
    for part in (local.used & (rows >= local.n_obs - count), rows < count):
        fit = least_squares(
            [c * part for c in local.design_columns], local.solution.residual * part
        )
        dfs.append(count - fit.rank)
        variances.append(fit.sse / dfs[-1])
    statistic = variances[0] / variances[1]
    tail = np.minimum(scipy.special.fdtr(*dfs, statistic), scipy.special.fdtrc(*dfs, statistic))
    return make_test_result(statistic, 2 * tail, np.minimum(*dfs) >= 1)


def spearman_test(local: LinearisedFit) -> ArrayDict:
    """Correlate the ranks of the absolute residual and of the predictor."""
    a, b = (
        (scipy.stats.rankdata(np.where(local.used, v, np.inf), axis=0) - (local.n_obs + 1) / 2)
        * local.used
        for v in (np.abs(local.solution.residual), local.pack(local.fitted_values.cumulative))
    )
    r, df = dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)), local.n_obs - 2
    t = r * np.sqrt(df / np.maximum(1 - r**2, 0))
    # With fewer periods, the t approximation raises too many false alarms.
    return make_test_result(r, t_two_sided_p_value(t, df), local.df_resid >= 8)


def runs_test(local: LinearisedFit) -> ArrayDict:
    """Count the runs of residuals of one sign.

    The statistic is their plain z score. The p-value is exact for a short series,
    and for a long one normal with a continuity correction.
    """
    n, above = local.n_obs, (local.solution.residual >= 0) & local.used
    count = 1 + ((above[1:] != above[:-1]) & local.used[1:]).sum(axis=0)
    a = above.sum(axis=0)
    pairs = 2.0 * a * (n - a)
    sd = np.sqrt(pairs * (pairs - n) / (n**2 * (n - 1.0)))
    z = (count - 1 - pairs / n) / sd
    tail = scipy.special.ndtr(0.5 / sd - np.abs(z))
    short = n < _RUNS_NORMAL_APPROX_MIN_N
    tail[short] = _compute_exact_runs_tail(count[short], a[short], (n - a)[short])
    return make_test_result(z, np.minimum(2 * tail, 1), n >= 8)


def _compute_exact_runs_tail(count: Array, a: Array, b: Array) -> Array:
    """Give the smaller tail of the number of runs, among all orders of the signs."""
    sizes = np.arange(_RUNS_NORMAL_APPROX_MIN_N)
    cuts = scipy.special.comb(sizes[:, None] - 1, sizes - 1)  # of so many into so many
    possible = sizes[2:, None]
    fewer, more = possible // 2, (possible + 1) // 2
    ways = cuts[a, fewer] * cuts[b, more] + cuts[a, more] * cuts[b, fewer]
    tails = [(ways * side).sum(axis=0) for side in (possible <= count, possible >= count)]
    return np.minimum(*tails) / ways.sum(axis=0)
