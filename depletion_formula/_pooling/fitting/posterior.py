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

from ..._numerics.arrays import Array, ArrayDict, dot
from ..likelihood import GroupLikelihood
from ..summaries.moments import PosteriorMoments
from ..terms import MixedDesign, sum_within_pools
from .basis import CoefficientBasis
from .crossed import CrossedProblem
from .dispersion import PearsonDecomposition
from .levels import SparseDesign, build_factor_columns
from .marginal import DIFFUSE_PRIOR_SD, ConditionalFit, MarginalProblem
from .random_sd import TauPosterior
from .variances import VarianceComponents, fit_variances

_INITIAL_TAU = 0.4  # at which the dispersion is estimated; that hardly depends on it


@dataclass(frozen=True)
class MixedPosterior:
    """All that was fitted to a pool."""

    mixed_design: MixedDesign
    basis: CoefficientBasis
    problem: MarginalProblem
    dispersion: Array
    heterogeneity_test: ArrayDict  # the test that the groups differ beyond the formula
    zero_tau_moments: PosteriorMoments  # of the fit without a random level
    weighted_fits: list[tuple[float, ConditionalFit, PosteriorMoments]]  # each with its weight
    tau_posterior: TauPosterior | None
    variance_components: VarianceComponents | None  # of the random terms among the coefficients

    @property
    def modal_fit(self) -> tuple[ConditionalFit, PosteriorMoments]:
        """The part with the most weight."""
        return max(self.weighted_fits, key=lambda part: part[0])[1:]

    @classmethod
    def fit(
        cls, likelihood: GroupLikelihood, pool: MixedDesign, advance: Callable[[], None]
    ) -> Self:
        """Fit it."""
        basis, problem = _build_problem(likelihood, pool)
        fit = problem.fit(
            DIFFUSE_PRIOR_SD
            if pool.has_free_q_per_pool
            else _INITIAL_TAU * pool.has_random_intercept
        )
        while revised := problem.likelihood.relinearise(
            problem.compute_z(fit.coef, fit.re_mode), problem.group_random_effects(fit)
        ):
            problem = replace(problem, likelihood=revised)
            fit = problem.fit(fit.tau, fit)

        problem, fit, variances = fit_variances(problem, fit, advance, None)
        pearson, taus = PearsonDecomposition.from_fit(problem, fit, pool.pools), None
        dispersion = problem.likelihood.estimate_dispersion(*pearson.total)
        difference = pearson.test_heterogeneity(problem, pool.pools)
        # Unless q has a random term, the estimates are the plain likelihood's.
        if of_q := pool.has_random_intercept or any(
            f.is_random and f.formula_name == "q" for f in pool.factors
        ):
            problem = replace(problem, weight=1 / dispersion)
            fit = problem.fit(0.0, fit)
        weighted = [(1.0, fit)]
        if pool.has_random_intercept:
            taus = TauPosterior.fit_adaptive_grid(problem, fit, advance)
            weighted = taus.weighted_fits()
        if variances is not None and of_q:
            best = max(weighted, key=lambda part: part[0])[1]
            problem, best, variances = fit_variances(problem, best, advance, variances)
            weighted = [(w, problem.fit(each.tau, best)) for w, each in weighted]
            fit = problem.fit(0.0, best)
        parts = [
            (w, each, PosteriorMoments.from_fit(problem, each, dispersion)) for w, each in weighted
        ]
        flat = parts[0][2]
        if pool.has_random_intercept or variances is not None:
            flat = PosteriorMoments.from_fit(problem.without_random_effects(), fit, dispersion)
        return cls(pool, basis, problem, dispersion, difference, flat, parts, taus, variances)

    @property
    def converged(self) -> bool:
        """Whether the search for the variances did."""
        return self.variance_components is None or self.variance_components.converged

    @property
    def block_width(self) -> int:
        """The number of loadings, the last ones, that are of a group's own block of levels."""
        return self.problem.block_width

    def z_covariance(self) -> Array:
        """Give that of each group's z, from the coefficients, its level and τ."""
        problem, moved, total = self.problem, self.problem.design.re_design, np.zeros(1)
        mean = sum(weight * moments.z for weight, _, moments in self.weighted_fits)
        for weight, fit, moments in self.weighted_fits:
            between, level = moments.z - mean, moments.propagated.fe_cov
            shared: Array | int = 0
            if (
                not self.mixed_design.has_free_q_per_pool
            ):  # if it is, that covariance is its levels'
                level = dot(fit.node_weights, (fit.nodes - dot(fit.node_weights, fit.nodes)) ** 2)
                information = problem.likelihood.information(moments.z, problem.weight)
                shared = problem.group_covariance(fit, information, moments.propagated.fe_cov)
            own = np.multiply.outer(np.outer(moved, moved), problem.expand_to_groups(level))
            total = total + weight * (shared + own + between * between[:, None])
        return total

    def test_no_decline(self) -> Array:
        """Test each group that shows no decline of its own against the pool with τ = 0."""
        fit = self.weighted_fits[0][1] if self.tau_posterior is None else self.tau_posterior.fits[0]
        fall = self.problem.likelihood.distance_to_zero_q(self.zero_tau_moments.mean[0])
        return PearsonDecomposition.from_fit(
            self.problem, fit, self.mixed_design.pools
        ).test_no_decline(fall, self.dispersion)

    def log_likelihood(self) -> tuple[Array, Array]:
        """Give that of each group's pool, at the best τ, and its number of parameters."""
        problem, fit = self.problem, self.weighted_fits[0][1]
        if self.tau_posterior is not None:
            fit = max(self.tau_posterior.fits, key=lambda each: each.penalised_loglik)
        if (problem.weight != 1).any() or self.tau_posterior is not None:
            problem = replace(problem, weight=np.ones(len(problem.weight)))
            fit = problem.fit(fit.tau, fit)
        values, (added, rank) = (
            problem.expand_to_groups(fit.cluster_loglik),
            problem.laplace_correction(fit),
        )
        if self.mixed_design.has_random_intercept or self.mixed_design.factors:
            values = np.full(len(values), fit.cluster_loglik.sum() + added)
        (whole, own), count = (
            problem.likelihood.full_log_likelihood(values),
            self.mixed_design.pools.max() + 1,
        )
        return whole, own + rank / count + (
            self.mixed_design.has_random_intercept or self.mixed_design.has_free_q_per_pool
        )


def _build_problem(
    likelihood: GroupLikelihood, pool: MixedDesign
) -> tuple[CoefficientBasis, MarginalProblem]:
    """Give the coefficients that can be told apart, and the problem of finding them."""
    plain = [
        build_factor_columns(likelihood.design, factor)
        for factor in pool.factors
        if not factor.is_random
    ]
    basis, pools = CoefficientBasis.from_likelihood(likelihood, plain), pool.pools
    design, ones = basis.design, np.ones(len(pools))
    later = basis.transform_abundance_rows(
        np.empty((1, 0)) if pool.unsampled is None else pool.unsampled
    )[0]
    if pool.has_free_q_per_pool:
        start = (
            sum_within_pools(design.start[0] - design.offset[0], pools) / np.bincount(pools)[pools]
        )
        design = replace(design, offset=design.offset + np.outer(design.re_design, start))
        information = likelihood.information(design.start, ones)[0, 0]
        basis = replace(basis, estimable=sum_within_pools(information, pools) > 1e-9)
    if not pool.factors:
        return basis, MarginalProblem(likelihood, design, pool.cluster_index, ones, later)
    levels = SparseDesign.from_factors(design, pool, later)
    start = (levels.matrix @ levels.start_coef).reshape(design.offset.shape)
    count, variances = len(levels.start_coef), np.full(len(levels.random_columns), _INITIAL_TAU**2)
    known = (
        likelihood,
        replace(design, offset=design.offset + start),
        pool.cluster_index,
        ones,
        later,
    )
    tilt, further = np.zeros(count), np.zeros((count, len(variances)))
    return basis, CrossedProblem(
        *known,
        sparse_design=levels,
        variances=variances,
        reml_gradient_shift=tilt,
        variance_error_root=further,
    )
