"""Carry the error of the coefficients over to each group's two levels.

At one τ, they have the sandwich covariance ``B + B (Σ M' E M) B``: B is the inverse of the expected
information, M the design once each cluster's level is profiled out, and E what dispersion adds to a
group's information. That is too large to form for a `crossed` problem, which has the inverse of the
information over the dispersion instead.

A *loading* is the change in a quantity for one standard deviation of an independent error. For N
such errors, G groups and U that were not visited, they are N×G and N×U.

References
----------
White (1982), Econometrica 50, 1-25, doi:10.2307/1912526.

Read each group's catchability and stock off the pooled fits.

At one τ, a group's level y has a mean, a variance and a third moment over the nodes of its cluster,
and a further variance that is `carried` over from the coefficients. These are averaged over τ.

Three errors then reach a stock, each normal on a scale of its own::

    y = shifted(ȳ, s e₁) + r skewed(e₂)        N = stock(y, sqrt(dispersion) e₃)          (1)

s is the part of the coefficients' error that sampling alone would give, and acts on the scale of q
itself. r is all the rest, on the scale of the formula, and `skewed` has a lognormal's shape. The
limits are the least and the greatest N on the sphere::

    e₁² + e₂² + e₃² = t²                                                                 (2)

`shifted` and `stock` are the `Likelihood`'s, and Student's t has its degrees of freedom. With W a
level's whole standard deviation at each τ, r² is raised by ``mean W³ / mean W - mean W²``, against
a τ that comes out too small. For one line, r is 0 and (2) gives Fieller's interval.

The mean of N is infinite. So the estimate at one τ is ``(1 + (1 - η) cv²) / mean(1 / N)``, for cv
that of 1 / N over the nodes, which adds up without bias: see `_bias_factor`. Its harmonic mean over
τ is then shrunk, by taking ``q / (q² + var q)`` for 1 / q. cv² and the skew are capped.

Levels are 2×G, for G groups: that of q, and that of the stock. `loadings` is K×G.

References
----------
Morris and Tang (2011), Statistical Science 26, 271-287, for weighting τ upward. (1), (2) and the
estimate are our own.
"""

from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Self

import numpy as np

from .._numerics.arrays import Array, dot, map_arrays, safe_divide
from .._numerics.linalg import to_sparse_block_matrix
from .laplace import CrossedProblem
from .likelihood import GroupLikelihood
from .quadrature import (
    DIFFUSE_PRIOR_SD,
    ConditionalFit,
    MarginalProblem,
    coef_information,
    eta_jacobian,
)


@dataclass(frozen=True)
class PropagatedCovariance:
    """What the coefficients' error does to the groups. Levels have a row each."""

    eta_var: Array  # the variance from the coefficients, or from a free cluster's level
    unshrunk_eta_var: Array  # that, if the group's own catches had no influence on its level
    eta_cov_root: Array  # of the second level
    fe_cov: Array  # of the coefficients that are no levels; of free clusters, the variances
    nominal_fe_cov: Array  # that, if the groups varied no more than their weights say
    unsampled_cov_root: Array  # the loadings of their ln stock
    factor_level_var: Array  # of the coefficients that are levels
    z_cov_root: Array  # the loadings of any z that all groups share, a column each


@singledispatch
def propagate_covariance(
    problem: MarginalProblem, fit: ConditionalFit, dispersion: Array, z: Array, information: Array
) -> PropagatedCovariance:
    """Work it out for one fit, from the `information` at its mode `z`."""
    likelihood, moved = problem.likelihood, problem.design.re_design
    slope = eta_jacobian(likelihood, z)
    excess = likelihood.information(z, problem.weight**2 * dispersion) - information
    matrix, _, left = problem.profile_random_effects(information, fit.tau)
    bread = np.linalg.inv(left + (1e-15 * np.trace(left) + 1e-12) * np.eye(len(left)))
    covariance = bread + bread @ coef_information(matrix, excess) @ bread
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    loadings, unshrunk = (
        root @ np.einsum("ldg,dkg->lkg", slope, m) for m in (matrix, problem.design.matrix)
    )
    shared, unshrunk = (loadings**2).sum(axis=1), (unshrunk**2).sum(axis=1)
    if fit.tau >= DIFFUSE_PRIOR_SD:
        own, more = (problem.cluster_information(i) for i in (information, excess))
        bread = 1 / np.maximum(own, 1e-12)
        covariance = bread * (1 + safe_divide(more, own))
        shared = unshrunk = (moved @ slope) ** 2 * problem.expand_to_groups(covariance)
    unvisited = root @ problem.unsampled_rows.T
    of_z = root @ problem.design.matrix[..., 0].T
    return PropagatedCovariance(
        shared, unshrunk, loadings[1], covariance, bread, unvisited, np.empty(0), of_z
    )


@propagate_covariance.register(CrossedProblem)
def _propagate_crossed(
    problem: CrossedProblem, fit: ConditionalFit, dispersion: Array, z: Array, information: Array
) -> PropagatedCovariance:
    """Put the errors of the variances first, and those of a group's own block last."""
    slope, following = (
        eta_jacobian(problem.likelihood, z),
        problem.profiling_matrix(information, fit.tau),
    )
    levels, count = problem.sparse_design, problem.design.matrix.shape[1]
    root = replace(problem, weight=1 / dispersion).invert_hessian(z, fit.tau).cov_root
    root = np.hstack([problem.variance_error_root, root])

    def load(slope: Array) -> Array:
        first = to_sparse_block_matrix(np.broadcast_to(slope, following.shape))[: z.shape[1]]
        return np.asarray((first @ levels.matrix @ root).T)

    loadings = [load(each) for each in np.einsum("ldg,deg->leg", slope, following)]
    shared = np.array([(each**2).sum(axis=0) for each in loadings])
    unshrunk = np.array([(load(each) ** 2).sum(axis=0) for each in slope]) if fit.tau else shared
    covariance, variances = root[:count] @ root[:count].T, (root[count:] ** 2).sum(axis=1)
    unvisited = (levels.unsampled_rows @ root).T
    nominal, of_z = problem.fe_covariance(fit), (problem.design.matrix[..., 0] @ root[:count]).T
    return PropagatedCovariance(
        shared, unshrunk, loadings[1], covariance, nominal, unvisited, variances, of_z
    )


_SPHERE_ANGLES = np.linspace(0, np.pi / 2, 9)[:, None]  # within 0.5% of a limit's half-width
_MAX_CV2, _MAX_SKEW = 0.5, 1.5  # past these, a correction of first order no longer holds


@dataclass(frozen=True)
class PosteriorMoments:
    """What one fit, or an average of them, says of each group's two levels."""

    z: Array
    mean: Array  # a row a level
    variance: Array  # given the coefficients
    third_moment: Array
    abundance: Array
    propagated: PropagatedCovariance

    @classmethod
    def from_fit(cls, problem: MarginalProblem, fit: ConditionalFit, dispersion: Array) -> Self:
        """Summarise one fit, whose groups vary `dispersion` times as much as is nominal."""
        likelihood = problem.likelihood
        z, probabilities = (
            problem.compute_z(fit.coef, fit.re_mode),
            problem.expand_to_groups(fit.node_weights),
        )
        nodes = likelihood.compute_eta(problem.compute_z(fit.coef, fit.nodes))
        mean = (nodes * probabilities).sum(axis=1)
        apart = nodes - mean[:, None]
        weighted = apart * apart * probabilities

        # Expected information stays right where catchability is next to nothing.
        information = likelihood.information(z, problem.weight)
        own = problem.cluster_information(information)
        eta = (
            0.0 if likelihood.models_abundance else _bias_factor(problem, fit.tau, own, dispersion)
        )
        stocks = likelihood.expected_abundance(nodes[1])
        # The tail of 1 / share is endless, so the mean of it is taken to first order only.
        shares = np.where(stocks > 0, 1 / stocks, 1)
        share = dot(probabilities, shares)
        cv2 = dot(probabilities, (shares / share - 1) ** 2)
        stock = stocks.any(axis=0) * (1 + (1 - eta) * np.minimum(cv2, _MAX_CV2)) / share
        return cls(
            z=problem.compute_z(fit.coef, dot(fit.nodes, fit.node_weights)),
            mean=mean,
            variance=weighted.sum(axis=1),
            third_moment=(weighted * apart).sum(axis=1),
            abundance=stock,
            propagated=propagate_covariance(problem, fit, dispersion, z, information),
        )


def _bias_factor(
    problem: MarginalProblem, tau: float, information: Array, dispersion: Array
) -> Array:
    """Give η such that ``1 + (1 - η) cv²`` over the mean share caught leaves no bias in a sum.

    A stock is its catch over the share caught, so it is the share that must be averaged, and
    η is 1. But where a larger catch tells more, a catchable group is shrunk less than one
    that is not, and has more influence on the pool's mean. Each of those takes something off.
    """
    shrinkage = 1 / (1 + tau**2 * information)
    influence, shrinkage = (
        problem.expand_to_groups(information * shrinkage),
        problem.expand_to_groups(shrinkage),
    )
    power = problem.likelihood.information_power(dispersion)
    mean_power = safe_divide((influence * shrinkage * power).sum(), influence.sum())
    return 1 - power * (1 - shrinkage) - mean_power


@dataclass(frozen=True)
class EtaDistribution:
    """The distribution of a level: a sampling error about its mean, and a skewed rest."""

    mean: Array
    sampling_sd: Array  # standard deviations
    remaining_sd: Array
    skew: Array

    def quantile(self, likelihood: GroupLikelihood, score: Array) -> Array:
        """Give the quantile at a normal score."""
        if not self.remaining_sd.any():
            return likelihood.shift_eta(self.mean, self.sampling_sd * score)
        sign, furthest = np.sign(score), np.array(-np.inf)
        # A lognormal's shape, which keeps its order however skewed it is.
        skew = np.clip(self.skew, -_MAX_SKEW, _MAX_SKEW)
        shape = np.where(np.abs(skew) < 1e-6, 1e-6, skew / 3)
        scale = self.remaining_sd / (shape * np.sqrt(np.expm1(shape**2) / shape**2))
        for angle in _SPHERE_ANGLES:
            level = likelihood.shift_eta(self.mean, self.sampling_sd * score * np.cos(angle))
            level += scale * np.expm1(shape * score * np.sin(angle) - shape**2 / 2)
            furthest = np.maximum(furthest, np.where(sign < 0, -level, level))
        return np.where(sign < 0, -furthest, furthest)


@dataclass(frozen=True)
class PosteriorSummary:
    """The fits, averaged over τ."""

    moments: PosteriorMoments
    q_eta: EtaDistribution
    abundance_eta: EtaDistribution
    cov_root: Array  # as in `PosteriorMoments`
    tau_sensitivity: Array  # the stock's change for one standard deviation of τ

    @classmethod
    def average_over_tau(
        cls,
        problem: MarginalProblem,
        parts: list[tuple[float, ConditionalFit, PosteriorMoments]],
        flat: PosteriorMoments,
    ) -> Self:
        """Average, given also the fit with τ = 0."""
        likelihood, weights = problem.likelihood, np.array([weight for weight, _, _ in parts])
        every = map_arrays(lambda *each: np.stack(each), *(part for _, _, part in parts))
        mean = map_arrays(lambda values: np.tensordot(weights, values, 1), every)
        apart = every.mean - mean.mean
        variance = mean.variance + np.tensordot(weights, apart**2, 1)
        third = mean.third_moment + np.tensordot(weights, apart**3 + 3 * apart * every.variance, 1)
        # Only part of the coefficients' error is of sampling. The rest is of the clusters drawn.
        sampling = mean.propagated.eta_var * np.minimum(
            safe_divide(flat.propagated.unshrunk_eta_var, mean.propagated.unshrunk_eta_var), 1
        )
        rest = np.sqrt(np.maximum(variance + mean.propagated.eta_var - sampling, 0))
        # Limits from a τ that is too small lose more than those from one too large gain.
        # So for them, each fit also counts by its width, much as in Morris's adjusted likelihood.
        widths = np.sqrt(every.variance + every.propagated.eta_var)
        first, second, cubed = (np.tensordot(weights, widths**n, 1) for n in (1, 2, 3))
        wider = np.sqrt(rest**2 + np.maximum(safe_divide(cubed, first) - second, 0))
        # The clusters give a level the variance τ² of its own, and at most as much through the
        # coefficients. Any more is sampling error, which grows without end as q nears nothing.
        taus = np.array([fit.tau for _, fit, _ in parts])
        capped = np.minimum(wider, np.sqrt(2 * (taus.max() ** 2 + problem.total_re_variance)))
        both = (
            mean.mean,
            np.sqrt(sampling + wider**2 - capped**2),
            capped,
            safe_divide(third, rest**3),
        )
        q, stock = (EtaDistribution(*each) for each in zip(*both, strict=True))

        taus -= weights @ taus
        shares = safe_divide(np.ones(1), every.abundance)
        value = safe_divide(np.ones(1), weights @ shares)
        by_tau = safe_divide(-weights * taus @ shares * value**2, np.sqrt(weights @ taus**2))
        if taus.any():
            # As for separate fits in a total, take q / (q² + var q) for 1 / q.
            to_zero = likelihood.distance_to_zero_q(stock.mean)
            cv = np.minimum(stock.sampling_sd / to_zero, 1)
            raised = likelihood.shift_eta(stock.mean, to_zero * cv**2)
            value *= np.fmin(
                likelihood.expected_abundance(raised) / likelihood.expected_abundance(stock.mean), 1
            )
        gain = np.sqrt(
            safe_divide(mean.propagated.eta_var[1], (mean.propagated.eta_cov_root**2).sum(axis=0))
        )
        return cls(
            replace(mean, abundance=value), q, stock, mean.propagated.eta_cov_root * gain, by_tau
        )

    def find_matching_z(self, likelihood: GroupLikelihood) -> Array:
        """Give the z, near the mean, that leads to the stock which is reported."""
        moments, moved = self.moments, likelihood.design.re_design[:, None]
        most, shift = np.sqrt(moments.variance[0]), np.zeros(len(moments.abundance))
        for _ in range(3 * bool(most.any())):
            z = moments.z[:, None] + moved[..., None] * (shift + np.array([[0], [1e-4]]))
            here, near = likelihood.expected_abundance(likelihood.compute_eta(z)[1])
            shift = np.clip(
                shift + safe_divide(moments.abundance - here, near - here) * 1e-4, -most, most
            )
        return moments.z + moved * shift

    def abundance_ci(
        self, likelihood: GroupLikelihood, t: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        """Give the least and the greatest stock."""
        low, high, z = np.array(np.inf), np.array(0.0), self.moments.z
        for angle in (*_SPHERE_ANGLES, *(np.pi - _SPHERE_ANGLES[:-1])):
            level = self.abundance_eta.quantile(likelihood, t * np.cos(angle))
            own = t * np.sin(angle) * np.sqrt(dispersion)
            least, most = (likelihood.abundance_quantile(level, sign * own, z) for sign in (-1, 1))
            endless = np.isneginf(level)
            low = np.fmin(low, np.where(endless, np.inf, least))
            high = np.fmax(high, np.where(endless, np.inf, most))
        return likelihood.round_ci(low, high)
