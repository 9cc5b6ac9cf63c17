"""Passes in a pool: the likelihood given each total catch, and with it if stocks are modelled.

z is the logit of a pass's capture probability, or of each pass's if they differ. With a
formula for abundance, the logarithms of the expected stock and of the size follow.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from ..._engine.panel import Layout, Panel, PeriodEffects
from ..._numerics.arrays import Array, Arrays, dot, ratio, running
from ..._numerics.search import crossing
from ..._pooling.likelihood import Design, Details, Likelihood
from ..._pooling.terms import Pool, pooled
from .likelihood import digamma_error, stirling_error
from .pool_tests import falling_capture, uneven_stocks, unfished_zeros

_POISSON = 1e12  # a size that leaves nothing but the Poisson


def by_pass(panel: Panel, values: Array) -> Array:
    """Lay a value for each period out with a row a pass."""
    return Layout(np.arange(panel.size), panel.starts, panel.lengths).reader()(values)


@dataclass(frozen=True)
class Sites(Likelihood):
    """The catches of many sites, a row a pass."""

    design: Design
    df: Array
    catch: Array
    used: Array
    pools: Array
    stages: int  # the capture probabilities in z
    q_is_first: bool  # q is the first pass's, and not the steady one that takes the same share

    nominal_errors: ClassVar = True

    @classmethod
    def of(cls, panel: Panel, pool: Pool, avoidance: float | None, poisson: bool = False) -> Self:
        """Lay the sites out."""
        used, q, stock = by_pass(panel, panel.used), pool.q, pool.abundance
        catch, terms = 1.0 * by_pass(panel, panel.catch) * used, q.means[None]
        if len(q.varying) or avoidance:
            terms = terms * used[:, None]
            terms[:, q.varying] += by_pass(panel, q.changes).swapaxes(0, 1)
            terms[:, -1] -= (avoidance or 0) * np.arange(len(used))[:, None] * used
        labels, stages = [("q", name) for name in q.names], len(terms)
        kinds: dict[int, str] = {}
        extra = 0 if stock is None else 2 - poisson
        if stock is not None:
            labels += [("abundance", name) for name in stock.names]
            if not poisson:
                kinds[len(labels)] = "size"
                labels.append(("abundance", "size"))
        matrix = np.zeros((stages + extra, len(labels), panel.size))
        offset, start = np.zeros((2, stages + extra, panel.size))
        matrix[:stages, : len(q.names)], offset[:stages] = terms[:, :-1], terms[:, -1]
        if stock is not None:
            matrix[stages, len(q.names) :][: len(stock.names)] = stock.means[:-1]
            matrix[stages + 1 :, -1:] = 1
            offset[stages], start[stages] = stock.means[-1], np.log(catch.sum(axis=0) + 1)
        moved = 1.0 * (np.arange(len(start)) < stages)
        stocked, spreads = np.eye(stages + 2, len(start))[stages:] if extra else (None, None)
        design = Design(
            labels, matrix, offset, moved, start, frozenset(kinds), stocked, spreads, kinds
        )
        df = np.full(panel.size, np.inf)
        return cls(design, df, catch, used, pool.pools, stages, avoidance is not None)

    @cached_property
    def total(self) -> Array:
        """Each site's whole catch."""
        return self.catch.sum(axis=0)

    @property
    def unmarked(self) -> Array:
        """The animals that are known only because they were caught."""
        return self.total

    @property
    def missed(self) -> Array | float:
        """Those that are known, though they were never caught."""
        return 0.0

    @property
    def known(self) -> Array:
        """The animals that are sure to have been there."""
        return self.total

    @cached_property
    def sums(self) -> Array:
        """For each stage: its catch, the escapes of the animals that are known, and its passes."""
        escapes = (self.total + self.missed - running(self.catch)) * self.used
        sums = np.stack([self.catch, escapes, self.used])
        return sums if self.stages > 1 else sums.sum(axis=1, keepdims=True)

    def _hazards(self, z: Array) -> tuple[Array, Array]:
        """Give each stage's hazard in a pass, and the hazard of all the passes."""
        logit = z[: self.stages]
        hazard = np.maximum(logit, 0) + np.log1p(np.exp(-np.abs(logit)))  # logaddexp, but quicker
        return hazard, np.einsum("sg,s...g->...g", self.sums[2], hazard)

    def hazard(self, z: Array) -> Array:
        """Give the hazard of all the passes."""
        return self._hazards(z)[1]

    def first(self, z: Array) -> Array:
        """Give the logit of the share of the stock that the first pass takes."""
        return z[0]

    def _size(self, z: Array) -> Array:
        return np.exp(z[-1]) if len(z) > self.stages + 1 else np.full(1, _POISSON)

    def score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Give the multinomial log-likelihood, and the total's if stocks are modelled."""
        total, logit = self.total, z[: self.stages]
        caught, later, passes = self.sums[:, :, None] if z.ndim > 2 else self.sums
        hazard, whole = self._hazards(z)
        p, share = -np.expm1(-hazard), -np.expm1(-whole)
        by_share = passes * p * ((1 - share) / share)  # of its logarithm
        value = (caught * logit - (caught + later) * hazard).sum(axis=0)
        value -= self.unmarked * np.log(share)
        score = np.empty(z.shape)
        score[: self.stages] = weight * (caught - (caught + later) * p - self.unmarked * by_share)
        if len(z) == self.stages:
            return weight * value, score
        mean, size = np.exp(z[self.stages]) * share, self._size(z)
        extra_poisson = np.log1p(mean / size)
        counts = total * np.log(mean) - (size + total) * extra_poisson
        score[self.stages] = by_mean = (total - mean) / (1 + mean / size)
        score[: self.stages] += by_mean * by_share
        if len(z) > self.stages + 1:
            gain, slope = _rising_factorial(size.reshape(-1, len(total))[0], total)
            counts += gain
            score[-1] = slope + total - size * extra_poisson - by_mean
        return weight * value + counts, score

    def shares(self, z: Array) -> Array:
        """Give each pass's share of the total catch."""
        hazard = self._hazards(z)[0] * self.used
        taken = -np.expm1(-hazard) * np.exp(-running(hazard, 0))
        return taken / taken.sum(axis=0)

    def capture_information(self, shares: Array, moves: Array, by_share: Array, z: Array) -> Array:
        """Give the information about the logits, from how they move the ln shares and ln P."""
        return self.total * np.einsum("jg,jsg,jrg->srg", shares, moves, moves)

    def information(self, z: Array, weight: Array) -> Array:
        """Give the covariance of the scores."""
        shares, passes = self.shares(z), len(self.used)
        p = -np.expm1(-self._hazards(z)[0] * self.used)
        # How the logarithm of each pass's catch moves with each pass's logit.
        moves = np.eye(passes)[..., None] - np.tri(passes)[..., None] * p
        moves = moves if self.stages > 1 else (np.tri(passes) @ -p + 1)[:, None]
        by_share = dot(shares[:, None], moves)
        moves = moves - by_share
        found = np.zeros((len(z), *z.shape))
        capture = self.capture_information(shares, moves, by_share, z)
        found[: self.stages, : self.stages] = weight * capture
        if len(z) > self.stages:
            mean, size = np.exp(z[self.stages]) * -np.expm1(-self.hazard(z)), self._size(z)
            along = np.vstack([by_share, np.ones(len(mean))])
            upto = slice(self.stages + 1)
            found[upto, upto] += along * along[:, None] * mean / (1 + mean / size)
            if len(z) > self.stages + 1:  # as for a normal variance, which is near enough
                found[-1, -1] = (mean / (mean + size)) ** 2 / 2
        return found

    def pearson(self, z: Array) -> tuple[Array, Array]:
        """Give Pearson's χ² for the split of each total."""
        expected = self.shares(z) * self.total
        statistic = ratio((self.catch - expected) ** 2, expected).sum(axis=0)
        return statistic, (self.used.sum(axis=0) - 1) * (self.total > 0)

    def dispersion(self, statistic: Array, df: Array) -> Array:
        """Take each pool's catches as Dirichlet-multinomial, by Williams's (1982) method."""
        others, pools = np.maximum(self.total - 1, 0), self.pools
        # One fish says nothing of how fish go together, and a handful not much.
        weight, count = np.minimum(others, 10), pools.max() + 1
        wanted = np.bincount(pools, weight * df)

        def excess(together: Array, at: Array) -> Array:
            every = np.zeros(count)
            every[at] = together
            found = np.bincount(pools, weight * statistic / (1 + every[pools] * others))
            return (wanted - found)[at]

        together = crossing(excess, np.zeros(count), np.ones(count), tolerance=1e-6)
        return 1 + np.where(wanted > 0.5, together, 0)[pools] * others

    def levels(self, z: Array) -> Array:
        """Give the logit of a steady capture probability that takes the same share.

        The second leaves as many uncaught, where the stock is modelled.
        """
        whole, passes = self.hazard(z), self.used.sum(axis=0)
        second = whole
        if len(z) > self.stages:
            stock, size = np.exp(z[self.stages]), self._size(z)
            left = stock * np.exp(-whole) * (size + self.total) / (size - stock * np.expm1(-whole))
            second = np.log1p((self.total + 0.5) / left)
        levels = np.log(np.expm1(np.stack([whole, second]) / passes))
        return np.stack([self.first(z), levels[1]]) if self.q_is_first else levels

    def shifted(self, level: Array, change: Array) -> Array:
        """Move ``1 - sqrt(1 - p)``, whose variance is nearly steady from p = 0 to p = 1."""
        steady = -np.expm1(-np.logaddexp(0, level) / 2) * (1 + change / self.to_zero(level))
        return np.log(np.expm1(-2 * np.log1p(-np.clip(steady, 0, 1 - 1e-9))))

    def to_zero(self, level: Array) -> Array:
        """Give that over its derivative."""
        return 2 * np.expm1(np.logaddexp(0, level) / 2) / self.q(level)

    def q(self, level: Array) -> Array:
        """Give the capture probability."""
        return scipy.special.expit(level)

    def _odds(self, level: Array) -> Array:
        """Give the odds that a fish was missed."""
        return 1 / np.expm1(self.used.sum(axis=0) * np.logaddexp(0, level))

    @property
    def models_stock(self) -> bool:
        """Whether there is a formula for abundance."""
        return len(self.design.moved) > self.stages

    def expected(self, level: Array) -> Array:
        """Give the catch over the share caught, or the stock's conditional mean."""
        return self.known + (self.unmarked + 0.5 * self.models_stock) * self._odds(level)

    def clumping(self, z: Array) -> Array:
        """Give the size of the negative binomial that the uncaught follow."""
        return self.unmarked + (self._size(z) if self.models_stock else 0.5)

    def stock(self, level: Array, normal: Array, z: Array) -> Array:
        """Take the uncaught as negative binomial, by Wilson and Hilferty's approximation."""
        mean = (self.unmarked + 0.5) * self._odds(level)
        extra_poisson = mean / self.clumping(z)
        sd = np.sqrt(mean * (1 + extra_poisson))
        skew = np.minimum((1 + 2 * extra_poisson) / sd, 3) / 6
        left = mean + sd * (np.maximum(1 + skew * (normal - skew), 0) ** 3 - 1) / (3 * skew)
        return self.known + np.maximum(left, 0)

    def rounded(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Give whole fish. It is never certain that none was missed."""
        return np.round(low), np.maximum(np.round(high), self.known + 1)

    def information_power(self, dispersion: Array) -> Array | float:
        """Let every fish tell, as far as they do not go together."""
        return 1 / dispersion

    def complete(self, value: Array) -> tuple[Array, Array]:
        """Add the multinomial coefficients."""
        ways = (not self.models_stock) * scipy.special.gammaln(self.total + 1)
        ways = ways - scipy.special.gammaln(self.catch + 1).sum(axis=0)
        return value + pooled(ways, self.pools), np.zeros(len(value))

    def tests(self, z: Array, dispersion: Array) -> dict[str, Arrays]:
        """Test the pool."""
        tests = {"first_pass": falling_capture(self.catch, self.shares(z), dispersion, self.pools)}
        tests["empty_passes"] = unfished_zeros(self.catch, self.used, self.pools)
        if len(z) == self.stages + 1:
            tests["poisson"] = uneven_stocks(self.total, np.exp(z[-1]) * -np.expm1(-self.hazard(z)))
        return tests

    def details(self, z: Array, dispersion: Array, covariance: Callable[[], Array]) -> Details:
        """Give each pass's share of the stock, and test the pool."""
        capture = self.shares(z) * -np.expm1(-self.hazard(z))
        return Details(
            statistics={"dispersion": dispersion},
            supply=dict.fromkeys(("floor", "least"), self.known),
            period_effects=PeriodEffects(capture=capture.T[self.used.T]),
            tests=self.tests(z, dispersion),
        )


def _rising_factorial(size: Array, count: Array) -> tuple[Array, Array]:
    """Give ``ln(Γ(size + count) / Γ(size) / size^count)``, and its derivative by ln size."""
    after = size + count
    value = (after - 0.5) * np.log1p(count / size) - count
    slope = np.log1p(count / size) + digamma_error(after) - digamma_error(size)
    return value + stirling_error(after) - stirling_error(size), size * slope - count
