"""The parts of an estimate that several models work out alike.

A line ``rate = cpue0 - q K`` in the removals K gives n0 = cpue0 / q. Its standard error is that of
the line's height at n0, over q. Its limits are the K at which that height is t standard errors
from zero: Fieller (1954), Journal of the Royal Statistical Society B 16, 175-185,
doi:10.1111/j.2517-6161.1954.tb00159.x. Periods are T×G, and the rest has a value for each group.
"""

import numpy as np

from .._numerics.arrays import Array
from .._numerics.distributions import t_upper_tail
from .._numerics.least_squares import LeastSquaresFit
from .._numerics.line import FittedLine
from .estimate import Estimate, FitStatistics, LineEstimate, ParamEstimate
from .panel import Batch


def estimate_from_line(line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
    """Read a stock off the line of catch rate on removals: ``rate = cpue0 - q K``.

    Without `t`, as in a bootstrap, the limits and the costly test are left out.
    """
    q, n0 = 0.0 - line.slope, line.x_intercept
    p_value = np.full(q.shape, np.nan) if t is None else t_upper_tail(line.decline_t_statistic, df)
    t = np.full(1, np.nan) if t is None else t
    return LineEstimate(
        n0=ParamEstimate(n0, line.predict_se(n0) / q, *line.fieller_ci(t)),
        q=ParamEstimate.with_wald_ci(q, np.sqrt(line.slope_var), t),
        cpue0=ParamEstimate.with_wald_ci(line.predict(0), line.predict_se(0), t),
        covariance=line.centre * line.slope_var,
        p_value=p_value,
    )


def compute_r_squared(observed: Array, sse: Array, root_weights: Array) -> Array:
    """Give the share of the weighted variance about the mean that a fit explains."""
    weights = root_weights**2
    mean = (weights * observed).sum(axis=0) / weights.sum(axis=0)
    total = (weights * (observed - mean) ** 2).sum(axis=0)
    return np.where(total > 0, 1 - sse / total, np.nan)


def compute_catch_fit_stats(
    batch: Batch, expected: Array, rank: Array | int, log_likelihood: Array
) -> FitStatistics:
    """Say how well a model with `rank` parameters expects the catches."""
    df = batch.used.sum(axis=0) - rank
    sse = (np.where(batch.used, batch.catch - expected, 0) ** 2).sum(axis=0)
    mse = np.where(df > 0, sse / df, np.nan)
    explained = compute_r_squared(batch.catch, sse, batch.sqrt_weights)
    return FitStatistics(df, mse, explained, log_likelihood, 2 * (rank - log_likelihood))


def extract_covariate_coefs(solution: LeastSquaresFit) -> tuple[Array, Array]:
    """Give the covariates' coefficients, and their variances for errors of unit variance."""
    blank = np.where(solution.squared_norms[:-2] > 0, 0, np.nan)
    if not len(blank):
        return blank, blank
    return solution.coefficients[:-2] + blank, solution.unscaled_variances[:-2] + blank


@np.errstate(all="ignore")
def compute_cpue_se(estimate: Estimate, removed: Array) -> Array:
    """Give the standard error of ``cpue0 - q * removed``."""
    variance = estimate.cpue0.se**2 - 2 * removed * estimate.covariance
    return np.sqrt(np.maximum(variance + (removed * estimate.q.se) ** 2, 0))
