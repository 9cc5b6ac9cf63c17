"""Fit a pool, in three stages.

1. Fit θ by `marginal` at a usual τ, and revise the likelihood until it has converged.
2. Estimate each group's dispersion from that fit.
3. With a random intercept, weight each group by 1 over its dispersion, and fit along the grid of
   `random_sd`. Without one, the estimates stay the plain likelihood's, and only their errors grow.

Any further random terms make it a `crossed` problem. Their `variances` are estimated before stage
2, and again at the likeliest τ after stage 3.

By the law of total variance, the covariance of a group's z (Z×Z×G) is then::

    Σ_τ p(τ) (M cov(θ) M' + d d' var(ξ) + (z(τ) - z̄)(z(τ) - z̄)')

where M is the design once each level is profiled out, and d is `moved`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._numerics.arrays import Array, Arrays, dot
from ..likelihood import Likelihood
from ..summaries.moments import Moments
from ..terms import Pool, pooled
from .basis import Basis
from .crossed import Crossed
from .dispersion import Pearson
from .levels import Levels, columns
from .marginal import VAST, Conditional, Problem
from .random_sd import TauPosterior
from .variances import Variances, fit_variances

_USUAL_TAU = 0.4  # at which the dispersion is estimated; that hardly depends on it


@dataclass(frozen=True)
class Fits:
    """All that was fitted to a pool."""

    pool: Pool
    basis: Basis
    problem: Problem
    dispersion: Array
    difference: Arrays  # the test that the groups differ beyond the formula
    flat: Moments  # of the fit without a random level
    parts: list[tuple[float, Conditional, Moments]]  # each with its weight
    taus: TauPosterior | None
    variances: Variances | None  # of the random terms among the coefficients

    @property
    def likeliest(self) -> tuple[Conditional, Moments]:
        """The part with the most weight."""
        return max(self.parts, key=lambda part: part[0])[1:]

    @classmethod
    def of(cls, likelihood: Likelihood, pool: Pool, advance: Callable[[], None]) -> Self:
        """Fit it."""
        basis, problem = _laid_out(likelihood, pool)
        fit = problem.fit(VAST if pool.free else _USUAL_TAU * pool.random)
        while revised := problem.likelihood.revised(
            problem.z(fit.coef, fit.mode), problem.drawn(fit)
        ):
            problem = replace(problem, likelihood=revised)
            fit = problem.fit(fit.tau, fit)

        problem, fit, variances = fit_variances(problem, fit, advance, None)
        pearson, taus = Pearson.of(problem, fit, pool.pools), None
        dispersion = problem.likelihood.dispersion(*pearson.whole)
        difference = pearson.test(problem, pool.pools)
        # Unless q has a random term, the estimates are the plain likelihood's.
        if of_q := pool.random or any(f.random and f.part == "q" for f in pool.factors):
            problem = replace(problem, weight=1 / dispersion)
            fit = problem.fit(0.0, fit)
        weighted = [(1.0, fit)]
        if pool.random:
            taus = TauPosterior.of(problem, fit, advance)
            weighted = taus.weighted()
        if variances is not None and of_q:
            best = max(weighted, key=lambda part: part[0])[1]
            problem, best, variances = fit_variances(problem, best, advance, variances)
            weighted = [(w, problem.fit(each.tau, best)) for w, each in weighted]
            fit = problem.fit(0.0, best)
        parts = [(w, each, Moments.of(problem, each, dispersion)) for w, each in weighted]
        flat = parts[0][2]
        if pool.random or variances is not None:
            flat = Moments.of(problem.without_spread(), fit, dispersion)
        return cls(pool, basis, problem, dispersion, difference, flat, parts, taus, variances)

    @property
    def converged(self) -> bool:
        """Whether the search for the variances did."""
        return self.variances is None or self.variances.converged

    @property
    def width(self) -> int:
        """The number of loadings, the last ones, that are of a group's own block of levels."""
        return self.problem.block_width

    def covariance(self) -> Array:
        """Give that of each group's z, from the coefficients, its level and τ."""
        problem, moved, total = self.problem, self.problem.design.moved, np.zeros(1)
        mean = sum(weight * moments.z for weight, _, moments in self.parts)
        for weight, fit, moments in self.parts:
            between, level = moments.z - mean, moments.carried.covariance
            shared: Array | int = 0
            if not self.pool.free:  # if it is, that covariance is its levels'
                level = dot(fit.probabilities, (fit.nodes - dot(fit.probabilities, fit.nodes)) ** 2)
                information = problem.likelihood.information(moments.z, problem.weight)
                shared = problem.group_covariance(fit, information, moments.carried.covariance)
            own = np.multiply.outer(np.outer(moved, moved), problem.each(level))
            total = total + weight * (shared + own + between * between[:, None])
        return total

    def own_decline(self) -> Array:
        """Test each group that shows no decline of its own against the pool with τ = 0."""
        fit = self.parts[0][1] if self.taus is None else self.taus.fits[0]
        fall = self.problem.likelihood.to_zero(self.flat.mean[0])
        return Pearson.of(self.problem, fit, self.pool.pools).test_decline(fall, self.dispersion)

    def log_likelihood(self) -> tuple[Array, Array]:
        """Give that of each group's pool, at the best τ, and its number of parameters."""
        problem, fit = self.problem, self.parts[0][1]
        if self.taus is not None:
            fit = max(self.taus.fits, key=lambda each: each.value)
        if (problem.weight != 1).any() or self.taus is not None:
            problem = replace(problem, weight=np.ones(len(problem.weight)))
            fit = problem.fit(fit.tau, fit)
        values, (added, rank) = problem.each(fit.values), problem.integrated(fit)
        if self.pool.random or self.pool.factors:
            values = np.full(len(values), fit.values.sum() + added)
        (whole, own), count = problem.likelihood.complete(values), self.pool.pools.max() + 1
        return whole, own + rank / count + (self.pool.random or self.pool.free)


def _laid_out(likelihood: Likelihood, pool: Pool) -> tuple[Basis, Problem]:
    """Give the coefficients that can be told apart, and the problem of finding them."""
    plain = [columns(likelihood.design, factor) for factor in pool.factors if not factor.random]
    basis, pools = Basis.of(likelihood, plain), pool.pools
    design, ones = basis.design, np.ones(len(pools))
    later = basis.rows(np.empty((1, 0)) if pool.unvisited is None else pool.unvisited)[0]
    if pool.free:
        start = pooled(design.start[0] - design.offset[0], pools) / np.bincount(pools)[pools]
        design = replace(design, offset=design.offset + np.outer(design.moved, start))
        information = likelihood.information(design.start, ones)[0, 0]
        basis = replace(basis, estimable=pooled(information, pools) > 1e-9)
    if not pool.factors:
        return basis, Problem(likelihood, design, pool.clusters, ones, later)
    levels = Levels.of(design, pool, later)
    start = (levels.matrix @ levels.origin).reshape(design.offset.shape)
    count, variances = len(levels.origin), np.full(len(levels.random), _USUAL_TAU**2)
    known = likelihood, replace(design, offset=design.offset + start), pool.clusters, ones, later
    tilt, further = np.zeros(count), np.zeros((count, len(variances)))
    return basis, Crossed(*known, levels=levels, variances=variances, tilt=tilt, further=further)
