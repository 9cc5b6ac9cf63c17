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

from ..._numerics.arrays import Array, ratio
from ..._numerics.bordered import by_rows
from ..fitting.basis import slopes
from ..fitting.crossed import Crossed
from ..fitting.marginal import VAST, Conditional, Problem, crossed


@dataclass(frozen=True)
class Carried:
    """What the coefficients' error does to the groups. Levels have a row each."""

    shared: Array  # the variance from the coefficients, or from a free cluster's level
    unshrunk: Array  # that, if the group's own catches had no influence on its level
    loadings: Array  # of the second level
    covariance: Array  # of the coefficients that are no levels; of free clusters, the variances
    nominal: Array  # that, if the groups varied no more than their weights say
    unvisited: Array  # the loadings of their ln stock
    variances: Array  # of the coefficients that are levels
    of_z: Array  # the loadings of any z that all groups share, a column each


@singledispatch
def carried(
    problem: Problem, fit: Conditional, dispersion: Array, z: Array, information: Array
) -> Carried:
    """Work it out for one fit, from the `information` at its mode `z`."""
    likelihood, moved = problem.likelihood, problem.design.moved
    slope = slopes(likelihood, z)
    excess = likelihood.information(z, problem.weight**2 * dispersion) - information
    matrix, _, left = problem.projected(information, fit.tau)
    bread = np.linalg.inv(left + (1e-15 * np.trace(left) + 1e-12) * np.eye(len(left)))
    covariance = bread + bread @ crossed(matrix, excess) @ bread
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    loadings, unshrunk = (
        root @ np.einsum("ldg,dkg->lkg", slope, m) for m in (matrix, problem.design.matrix)
    )
    shared, unshrunk = (loadings**2).sum(axis=1), (unshrunk**2).sum(axis=1)
    if fit.tau >= VAST:
        own, more = (problem.about_levels(i) for i in (information, excess))
        bread = 1 / np.maximum(own, 1e-12)
        covariance = bread * (1 + ratio(more, own))
        shared = unshrunk = (moved @ slope) ** 2 * problem.each(covariance)
    unvisited = root @ problem.unvisited.T
    of_z = root @ problem.design.matrix[..., 0].T
    return Carried(shared, unshrunk, loadings[1], covariance, bread, unvisited, np.empty(0), of_z)


@carried.register(Crossed)
def _of_levels(
    problem: Crossed, fit: Conditional, dispersion: Array, z: Array, information: Array
) -> Carried:
    """Put the errors of the variances first, and those of a group's own block last."""
    slope, following = slopes(problem.likelihood, z), problem.following(information, fit.tau)
    levels, count = problem.levels, problem.design.matrix.shape[1]
    root = replace(problem, weight=1 / dispersion).inverse(z, fit.tau).loadings
    root = np.hstack([problem.further, root])

    def load(slope: Array) -> Array:
        first = by_rows(np.broadcast_to(slope, following.shape))[: z.shape[1]]
        return np.asarray((first @ levels.matrix @ root).T)

    loadings = [load(each) for each in np.einsum("ldg,deg->leg", slope, following)]
    shared = np.array([(each**2).sum(axis=0) for each in loadings])
    unshrunk = np.array([(load(each) ** 2).sum(axis=0) for each in slope]) if fit.tau else shared
    covariance, variances = root[:count] @ root[:count].T, (root[count:] ** 2).sum(axis=1)
    unvisited = (levels.unvisited @ root).T
    nominal, of_z = problem.covariance(fit), (problem.design.matrix[..., 0] @ root[:count]).T
    return Carried(shared, unshrunk, loadings[1], covariance, nominal, unvisited, variances, of_z)
