"""How much the catches vary beyond a pooled fit: within groups, and between them.

With U a group's score for its own level and I the information about it, Pearson's X² splits as::

    between = I (U / I - its cluster's mean step)²        on 1 df, less what the fit spent
    within  = X² - U² / I                                 on the rest

``Σ (between / dispersion) / Σ df`` is an F test that the groups differ beyond the formula. The
split is the score test's, and its use here is our own. Every array has a value for each group.

Average over τ, the standard deviation between clusters, which a few of them leave uncertain.

Its posterior is::

    p(τ) ∝ exp(evidence(τ)) exp(-(τ / 0.5)² / 2)

The evidence is that of `marginal`. It is found at a few τ, and a cubic spline gives it between.
Each fit then has the weight of the mass that lies nearest to it.

References
----------
Gelman (2006), Prior distributions for variance parameters in hierarchical models, Bayesian Analysis
1, 515-534, doi:10.1214/06-BA117A, for the prior's family. Rue, Martino and Chopin (2009), Journal
of the Royal Statistical Society B 71, 319-392, doi:10.1111/j.1467-9868.2008.00700.x, for a grid of
Laplace approximations. The refinement of the grid is our own.

Fit a pool, in three stages.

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
import scipy

from .._core.estimate import ParamEstimate
from .._numerics.arrays import Array, ArrayDict, dot, safe_divide
from .abundance import PosteriorMoments
from .laplace import (
    CrossedProblem,
    SparseDesign,
    VarianceComponents,
    build_factor_columns,
    fit_variances,
)
from .likelihood import GroupLikelihood, MixedDesign, sum_within_pools
from .quadrature import DIFFUSE_PRIOR_SD, CoefficientBasis, ConditionalFit, MarginalProblem


@dataclass(frozen=True)
class PearsonDecomposition:
    """Each group's Pearson statistic, split at its own best level."""

    within: Array
    within_df: Array
    between: Array
    between_df: Array
    information: Array  # about its own level
    score_step: Array  # the first step from the fit's level to its own

    @classmethod
    def from_fit(cls, problem: MarginalProblem, fit: ConditionalFit, pools: Array) -> Self:
        """Split it. What a cluster's level, or else the coefficients, explain is left out."""
        likelihood, moved = problem.likelihood, problem.design.re_design
        z, ones = problem.compute_z(fit.coef, fit.re_mode), np.ones(len(pools))
        score = moved @ (
            likelihood.loglik_and_score(z, ones)[1] - likelihood.loglik_and_score(z, 0 * ones)[1]
        )
        own = likelihood.information(z, ones) - likelihood.information(z, 0 * ones)
        information = moved @ np.tensordot(moved, own, 1)
        statistic, df = likelihood.pearson_statistic(z)
        informative = (information > 0) & (df > 0)
        information = information * informative
        departure = step = safe_divide(score, information)
        within = np.maximum(statistic - information * departure**2, 0)
        if fit.tau:
            whole = problem.expand_to_groups(problem.sum_by_cluster(information))
            departure = departure - safe_divide(
                problem.expand_to_groups(problem.sum_by_cluster(score * informative)), whole
            )
            spent = safe_divide(information, whole)
        else:
            spent = problem.spent_df(fit, own, informative, pools)
        return cls(
            within,
            df - informative,
            information * departure**2,
            informative - spent,
            information,
            step,
        )

    @property
    def total(self) -> tuple[Array, Array]:
        """The statistic and its degrees of freedom."""
        return self.within + self.between, self.within_df + self.between_df

    def test_no_decline(self, fall: Array, dispersion: Array) -> Array:
        """Give a p-value against the formula's q for groups that show no decline of their own.

        `fall` is the change in level that would leave no decline.
        """
        se = np.sqrt(dispersion / self.information)
        return np.where(
            fall + self.score_step < se, scipy.special.ndtr(self.score_step / se), np.nan
        )

    def test_heterogeneity(self, problem: MarginalProblem, pools: Array) -> ArrayDict:
        """Test whether groups differ by more than the scatter within them allows."""
        likelihood = problem.likelihood
        df = sum_within_pools(self.between_df, pools)
        df = np.where(df > 0.5, df, np.nan)
        between = self.between / likelihood.estimate_dispersion(self.within, self.within_df)
        statistic = sum_within_pools(between, pools) / df
        p_value = scipy.special.fdtrc(df, np.minimum(likelihood.df, 1e6), statistic)
        return {"statistic": statistic, "p_value": p_value}


TAU_PRIOR_SCALE = 0.5  # its scale: groups that differ threefold in q are usual, and twentyfold rare
EXPECTED_TAU_FITS = 18  # about as many as it takes
_INITIAL_TAU_GRID = (0.15, 0.4, 0.8, 1.6, 3.2)  # they span the prior
_MAX_INTERVAL_MASS, _MAX_TAU_FITS = (
    0.25,
    40,
)  # between two fits, so that several carry the posterior
_POINTS_PER_INTERVAL = 32  # points of the spline between two fits
_LOGLIK_COMPRESSION = 10  # of the evidence under its peak, past which it is compressed
_MIN_FIT_WEIGHT = 1e-3  # a fit's weight


@dataclass(frozen=True)
class TauPosterior:
    """Fits at several τ, and the posterior between them."""

    fits: list[ConditionalFit]
    grid: Array
    masses: Array  # [interval between two fits, point of the grid]

    @classmethod
    def fit_adaptive_grid(
        cls, problem: MarginalProblem, flat: ConditionalFit, advance: Callable[[], None]
    ) -> Self:
        """Keep halving the interval that holds most, until none holds much."""
        fits = [flat]
        for tau in _INITIAL_TAU_GRID:
            fits.append(problem.fit(tau, fits[-1]))
            advance()
        while True:
            found = cls._from_spline(fits)
            # A wide interval counts for more, since the curve is less sure across it.
            widths = np.diff([fit.tau for fit in fits]) / found.sd_estimate(0.5).se
            masses = found.masses.sum(axis=1) * np.maximum(widths, 1) ** 2
            if masses.max() < _MAX_INTERVAL_MASS or len(fits) >= _MAX_TAU_FITS:
                return found
            at = int(masses.argmax())
            near = max(fits[at : at + 2], key=lambda fit: fit.penalised_loglik)
            fits.insert(at + 1, problem.fit((fits[at].tau + fits[at + 1].tau) / 2, near))
            advance()

    @classmethod
    def _from_spline(cls, fits: list[ConditionalFit]) -> Self:
        taus = np.array([fit.tau for fit in fits])
        evidence = np.array([fit.restricted_loglik for fit in fits])
        # Far below the peak its shape does not matter, and a cliff would make the spline swing.
        curve = scipy.interpolate.CubicSpline(
            taus, np.log1p((evidence.max() - evidence) / _LOGLIK_COMPRESSION)
        )
        widths = np.diff(taus)[:, None]
        grid = (
            taus[:-1, None]
            + widths * (np.arange(_POINTS_PER_INTERVAL) + 0.5) / _POINTS_PER_INTERVAL
        )
        density = -_LOGLIK_COMPRESSION * np.expm1(curve(grid)) - (grid / TAU_PRIOR_SCALE) ** 2 / 2
        masses = np.exp(density - density.max()) * widths
        return cls(fits, grid, masses / masses.sum())

    def weighted_fits(self) -> list[tuple[float, ConditionalFit]]:
        """Give the fits that matter, each with the mass that lies nearest to it."""
        lower, upper = self.masses.reshape(len(self.masses), 2, -1).sum(axis=2).T
        weights = np.append(lower, 0) + np.append(0, upper)
        weights *= weights > _MIN_FIT_WEIGHT
        return [(w / weights.sum(), f) for w, f in zip(weights, self.fits, strict=True) if w]

    def sd_estimate(self, conf_level: float) -> ParamEstimate:
        """Give τ's median, its standard deviation and its limits."""
        grid, masses = self.grid.ravel(), self.masses.ravel()
        probabilities = [[0.5], [(1 - conf_level) / 2], [(1 + conf_level) / 2]]
        median, low, high = np.interp(probabilities, masses.cumsum() - masses / 2, grid)
        return ParamEstimate(median, np.sqrt([masses @ (grid - masses @ grid) ** 2]), low, high)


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
