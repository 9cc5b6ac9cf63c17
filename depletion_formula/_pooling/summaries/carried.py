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
"""

from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from ..._numerics.arrays import Array, safe_divide
from ..._numerics.bordered import to_sparse_block_matrix
from ..fitting.basis import eta_jacobian
from ..fitting.crossed import CrossedProblem
from ..fitting.marginal import DIFFUSE_PRIOR_SD, ConditionalFit, MarginalProblem, coef_information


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
