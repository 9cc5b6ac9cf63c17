"""The likelihood of catches from passes of equal effort (Moran 1951, Otis et al. 1978).

It is written so that no two terms of the size of N cancel, which keeps it exact
for counts in the millions and for the huge stocks that an unbounded limit tries.

Each method's stock, and the large-sample errors that they share.

Choose the number of free passes by AIC, with errors and limits that allow for the choice.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._core.estimate import LineEstimate, ParamEstimate
from ..._numerics.arrays import (
    Array,
    ArrayRecord,
    cumulative_before,
    dot,
    map_arrays,
    pick_rows,
    safe_divide,
)
from ..._numerics.optimize import find_first_integer, find_root_secant

_MIN_CAUGHT_FRACTION = 1e-10  # a share caught that stands for a stock without bound
_ASYMPTOTIC_THRESHOLD = 16  # from which the series below are good to 1e-14


def stirling_error(z: Array) -> Array:
    """Give what Stirling's formula misses of ``ln Γ(z)``."""
    inverse = 1 / z
    square = inverse * inverse
    error = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    small = np.flatnonzero(z < _ASYMPTOTIC_THRESHOLD)
    if not len(small):
        return error
    z = z[small]
    stirling = (z - 0.5) * np.log(z) - z + np.log(2 * np.pi) / 2
    error[small] = scipy.special.gammaln(z) - stirling
    return error


def digamma_error(z: Array) -> Array:
    """Give ``ψ(z) - ln z``."""
    inverse = 1 / z
    square = inverse * inverse
    error = -inverse / 2 - square * (
        1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240))
    )
    small = np.flatnonzero(z < _ASYMPTOTIC_THRESHOLD)
    error[small] = scipy.special.digamma(z[small]) - np.log(z[small])
    return error


def _sum_over_stages(values: Array) -> Array:
    return values[0] if len(values) == 1 else values.sum(axis=0)


@dataclass(frozen=True)
class RemovalStatistics(ArrayRecord):
    """Experiments reduced to their sufficient statistics.

    Each row is a stage with a capture probability of its own: one for Moran's
    model, and for Otis's each free pass and then the rest. Schnute's has one free pass.
    """

    caught: Array  # T
    n_passes: Array  # k
    removed_before_sum: Array  # X: summed over a stage's passes, the animals already removed

    @classmethod
    def from_catches(cls, catch: Array, used: Array, free: int = 0) -> Self:
        """Reduce the passes used to a stage for each of the first `free`, and one for the rest."""
        before = cumulative_before(catch, 0)
        parts = catch * used, 1.0 * used, before * used
        return cls(*(np.vstack([part[:free], part[free:].sum(axis=0)]) for part in parts))

    @property
    def total_catch(self) -> Array:
        """The whole catch."""
        return _sum_over_stages(self.caught)

    def find_unique(self) -> tuple[Array, Array]:
        """Give an experiment of each distinct kind, and the kind of every experiment."""
        key: Array = np.zeros(len(self.total_catch))
        for row in np.concatenate(list(vars(self).values())):
            key = key * (row.max(initial=0) + 1) + row
        if key.max(initial=0) >= 2**53:  # too large to be exact, and unlikely to repeat
            key = np.arange(len(key), dtype=float)
        return np.unique(key, return_index=True, return_inverse=True)[1:]

    def capture_probability(self, n: Array) -> Array:
        """Give each stage's best capture probability for a stock of `n`."""
        trials = self.n_passes * n - self.removed_before_sum
        return self.caught / np.maximum(trials, np.maximum(self.caught, 1e-300))

    def _log_falling_factorial(self, n: Array) -> Array:
        """Give ``ln(n! / (n - T)! / (n + 1)^T)``."""
        total = self.total_catch
        start, left = n + 1, n - total + 1
        return (
            (left - 0.5) * np.log1p(total / left)
            - total
            + (stirling_error(start) - stirling_error(left))
        )

    def log_likelihood(self, n: Array, p: Array | None = None) -> Array:
        """Give it at the best probabilities or at `p`, less ``ln Π catch!``."""
        escapes = np.maximum(self.n_passes * n - self.removed_before_sum - self.caught, 0)
        p = self.caught / (escapes + self.caught + 1e-300) if p is None else p
        # The floors turn 0 × log 0 into 0.
        stages = self.caught * np.log(np.maximum(p * (n + 1), 1e-300))
        stages += escapes * np.log1p(-np.minimum(p, 1 - 1e-16))
        return self._log_falling_factorial(n) + _sum_over_stages(stages)

    def abundance_mle(self, guess: Array | None = None, tolerance: float = 1e-9) -> Array:
        """Find the most likely stock, which may be infinite."""
        total = self.total_catch
        # The likelihood approaches its limit as lean / N.
        spent = self.caught * (2 * self.removed_before_sum + self.caught) / self.n_passes
        lean = (spent.sum(axis=0) - total * (total - 1)) / 2
        finite = lean > 1e-12 * total**2

        def rise(share: Array, at: Array) -> Array:
            part = self.take(at)
            n = total[at] / share
            left = n - total[at] + 1
            escape = np.log1p(-np.minimum(part.capture_probability(n), 1 - 1e-16))
            slope = np.log1p(total[at] / left) + dot(part.n_passes, escape)
            slope += digamma_error(n + 1) - digamma_error(left)
            return slope * n * n

        ones = np.ones(len(total))
        guess = ones / 2 if guess is None else guess
        share = find_root_secant(rise, _MIN_CAUGHT_FRACTION * ones, ones, guess, tolerance, -lean)
        return np.where(finite, total / share, np.inf)

    def max_log_likelihood(self, best: Array) -> Array:
        """Give the log-likelihood at the most likely stock, finite or not."""
        return self.log_likelihood(np.minimum(best, self.total_catch / _MIN_CAUGHT_FRACTION))

    def abundance_ci(self, best: Array, z: Array, se: Array) -> tuple[Array, Array]:
        """Give the profile limits: never under the catch, infinite without a bound."""
        total, peak = self.total_catch, self.max_log_likelihood(best)

        def excess(share: Array, at: Array) -> Array:
            drop = peak[at] - self.take(at).log_likelihood(total[at] / share)
            return np.sqrt(2 * np.maximum(drop, 0)) - z[at]

        ones = np.ones(len(total))
        share = np.maximum(total / best, _MIN_CAUGHT_FRACTION)
        reach = z * se / best * share
        low = find_root_secant(excess, share, ones, share + reach, 1e-7, -z)
        high = find_root_secant(excess, share, _MIN_CAUGHT_FRACTION * ones, share - reach, 1e-7, -z)
        return total / low, np.where(high > _MIN_CAUGHT_FRACTION, total / high, np.inf)

    def capture_probability_ci(self, best: Array, z: Array, se: Array) -> tuple[Array, Array]:
        """Give the profile limits of a single stage's capture probability."""
        total, peak = self.total_catch, self.max_log_likelihood(best)

        def excess(p: Array, at: Array) -> Array:
            part = self.take(at)
            # The best stock for p, to within a hundredth of an animal or at the catch.
            caught = -np.expm1(part.n_passes[0] * np.log1p(-p))
            n = np.maximum(total[at] / caught - 0.5, total[at])
            drop = peak[at] - part.log_likelihood(n, p[None])
            return np.sqrt(2 * np.maximum(drop, 0)) - z[at]

        ones = np.ones(len(total))
        p = np.maximum(self.capture_probability(best)[0], _MIN_CAUGHT_FRACTION)
        low = find_root_secant(excess, p, _MIN_CAUGHT_FRACTION * ones, p - z * se, 1e-5, -z)
        high = find_root_secant(excess, p, ones, p + z * se, 1e-5, -z)
        return np.where(low > _MIN_CAUGHT_FRACTION, low, 0), high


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


@dataclass(frozen=True)
class AicSelection:
    """How the candidates rank in each experiment."""

    free_pass_counts: range
    delta_aic: Array  # of AIC over the best, a row a candidate; infinite if it needs more passes

    @classmethod
    def from_log_likelihoods(cls, frees: range, peaks: list[Array], passes: Array) -> Self:
        """Rank the candidates by their log-likelihoods."""
        if len(frees) == 1:
            return cls(frees, np.zeros((1, len(passes))))
        free = np.array(frees)[:, None]
        aic = 2 * (free - np.array(peaks))
        aic = np.where((free <= passes - 2) & ~np.isnan(aic), aic, np.inf)
        return cls(frees, aic - aic.min(axis=0))

    @property
    def best_n_free(self) -> Array:
        """The number chosen; of two that tie, the smaller."""
        return self.free_pass_counts[0] + self.delta_aic.argmin(axis=0)

    def select_best[Record](self, records: list[Record]) -> Record:
        """Take each experiment's values from its best candidate's record."""
        if len(records) == 1:
            return records[0]
        rows = self.delta_aic.argmin(axis=0)
        return map_arrays(lambda *values: pick_rows(np.array(values), rows), *records)

    def critical_values(self, z: float) -> Array:
        """Give each candidate's critical value, or NaN if it is out of the running.

        Together their limits are the profile of AIC, with the number of free passes as one
        more parameter: a candidate has already spent its excess of the χ² that is allowed.
        """
        return np.sqrt(z * z - self.delta_aic)

    def combine_estimates(self, readings: list[LineEstimate], criticals: Array) -> LineEstimate:
        """Give the best candidate's values, with the errors and the limits of them all."""
        if len(readings) == 1:
            return readings[0]
        best, running = self.select_best(readings), ~np.isnan(criticals)
        n0 = self._combine_parameter([reading.n0 for reading in readings], running)
        q = self._combine_parameter([reading.q for reading in readings], running)
        cpue0 = self._combine_parameter([reading.cpue0 for reading in readings], running)
        correlation = safe_divide(best.covariance, best.q.se * best.cpue0.se)
        return LineEstimate(n0, q, cpue0, correlation * q.se * cpue0.se, best.p_value)

    def _combine_parameter(self, terms: list[ParamEstimate], running: Array) -> ParamEstimate:
        best = self.select_best(terms).value
        value, se, low, high = np.array([term.as_tuple for term in terms]).swapaxes(0, 1)
        # Each candidate's error about the estimate, averaged with Akaike's weights.
        error = np.hypot(se, value - best)
        weights = np.exp(-self.delta_aic / 2) * np.isfinite(error)
        return ParamEstimate(
            best,
            np.where(weights > 0, weights * error, 0).sum(axis=0) / weights.sum(axis=0),
            np.fmin.reduce(np.where(running, low, np.nan)),
            np.fmax.reduce(np.where(running, high, np.nan)),
        )
