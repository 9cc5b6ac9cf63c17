"""The likelihood of catches from passes of equal effort (Moran 1951, Otis et al. 1978).

It is written so that no two terms of the size of N cancel, which keeps it exact
for counts in the millions and for the huge stocks that an unbounded limit tries.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._numerics.arrays import Array, ArrayRecord, cumulative_before, dot
from ..._numerics.search import find_root_secant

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
