"""Each method's stock, and the large-sample errors that they share."""

import numpy as np

from ..._numerics.arrays import Array
from ..._numerics.search import find_first_integer
from .likelihood import RemovalStatistics

PASSES_NEEDED = {"seber2": 2, "robson-regier": 2, "seber3": 3}
REMOVAL_METHODS = ("carle-strub", "zippin", "moran", "schnute", "otis", "burnham", *PASSES_NEEDED)
# The integer methods stop at a strict inequality, which a tie must not satisfy.
_TIE_TOLERANCE = 4 * np.finfo(float).eps


def estimate_abundance(
    method: str, whole: RemovalStatistics, catch: Array, best: Array, prior: tuple[float, float]
) -> Array:
    """Apply a method, given the most likely stock (NaN without a decline)."""
    total, x = whole.total_catch, whole.removed_before_sum[0]
    one, two = catch[0], total - catch[0]
    blank = 0 * best
    match method:
        case "carle-strub":
            return _solve_carle_strub(whole, best, *prior)
        case "zippin":
            return _solve_zippin(whole, best)
        case "burnham":
            down = np.floor(best)
            return down + (whole.log_likelihood(down + 1) > whole.log_likelihood(down))
        case "seber2":
            return one**2 / (one - two) + blank
        case "robson-regier":
            return (one**2 - two) / (one - two) + blank
        case "seber3":
            root = np.sqrt(total**2 + 6 * x * total - 3 * x**2)
            top = 6 * x**2 - 3 * x * total - total**2 + total * root
            return top / (18 * (x - total)) + blank
    return best


def _solve_carle_strub(whole: RemovalStatistics, best: Array, alpha: float, beta: float) -> Array:
    """Maximise the likelihood weighted by a beta prior on q (Carle and Strub 1978)."""
    total, k, x = whole.total_catch, whole.n_passes[0], whole.removed_before_sum[0]

    def past_peak(n: Array, at: Array) -> Array:
        gain = np.log1p(total[at] / (n - total[at] + 1))
        trials = k[at] * n - x[at] - total[at] + beta
        loss = sum(
            (i < k[at]) * np.log1p((total[at] + alpha) / (trials + i))
            for i in range(int(k.max(initial=0)))
        )
        return gain * (1 + _TIE_TOLERANCE) < loss

    return find_first_integer(past_peak, total, np.floor(np.fmax(best, total)))


def _solve_zippin(whole: RemovalStatistics, best: Array) -> Array:
    """Solve Zippin's (1956) equation in the integers."""
    total, k, x = whole.total_catch, whole.n_passes[0], whole.removed_before_sum[0]

    def past_peak(n: Array, at: Array) -> Array:
        gain = np.log1p(total[at] / (n - total[at] + 0.5))
        loss = k[at] * np.log1p(total[at] / (k[at] * n - x[at] - total[at]))
        return (gain * (1 + _TIE_TOLERANCE) < loss) | np.isnan(best[at])

    return find_first_integer(past_peak, total, np.ceil(np.fmax(best, total))) + 0 * best


def compute_asymptotic_errors(
    n0: Array, p: Array, first: Array, k: Array
) -> tuple[Array, Array, Array, Array]:
    """Give the errors of n0, q and cpue0, and the covariance of the last two.

    They are for `k` passes after `first` animals were taken.
    """
    n, miss = n0 - first, 1 - p
    escape = miss**k
    information = (1 - escape) ** 2 - (k * p) ** 2 * miss ** (k - 1)
    # For a tiny p those two terms cancel, and their series takes over.
    information = np.where(k * p < 1e-3, k**2 * (k**2 - 1) * p**4 / 12, information)
    n_var = n * escape * (1 - escape) / information
    p_var = p**2 * miss * (1 - escape) / (n * information)
    both = -k * p**2 * escape / information
    return (
        np.sqrt(np.where(n == 0, 0, n_var)),
        np.sqrt(np.where(n == 0, 0, p_var)),
        np.sqrt(np.maximum(p**2 * n_var + 2 * p * n0 * both + n0**2 * p_var, 0)),
        p * both + n0 * p_var,
    )
