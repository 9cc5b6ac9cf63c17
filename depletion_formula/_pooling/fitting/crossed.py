"""The problem of `marginal`, with the levels that groups share among its coefficients.

A level u of a random term with the variance σ² adds its normal prior as a penalty::

    Σ ln L[g](θ) - Σ u² / 2σ²

and is integrated out with the other coefficients, by Laplace's method. Only a group's own level
keeps its quadrature, so each group is a cluster. With I a group's expected information about z,
and d the numbers that its own level moves::

    P = 1 - τ² d d'I / (1 + τ² d'I d)        how z follows the coefficients
    curvature = M' (I P) M + diag(1 / σ²)

for the design M of `levels`. That is Fisher's scoring, and `_numerics.bordered` solves it.

References
----------
Breslow and Clayton (1993), Journal of the American Statistical Association 88, 9-25, for the
penalised likelihood. Kristensen et al. (2016), Journal of Statistical Software 70(5), and Bates et
al. (2015), 67(1), for Laplace's method on a sparse design.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from ..._numerics.arrays import Array, dot
from ..._numerics.bordered import Inverse, by_rows
from ..terms import Factor
from .levels import Levels
from .marginal import VAST, Conditional, Problem, far

LEAST_VARIANCE = 1e-6  # stands for none


@dataclass(frozen=True, kw_only=True)
class Crossed(Problem):
    """A problem with sparse levels, at some variances of its random terms."""

    levels: Levels
    variances: Array
    tilt: Array  # a slope added to the likelihood, for what `variances` finds of a spread
    further: Array  # the coefficients' loadings on the errors of the variances

    exact: ClassVar = 1e-6  # scoring converges more slowly than Newton's method

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return len(self.tilt)

    @cached_property
    def penalty(self) -> Array:
        """1 / σ² for each random level, and 0 for any other coefficient."""
        found = np.zeros(self.count)
        for at, variance in zip(self.levels.random, self.variances, strict=True):
            found[at] = 1 / variance
        return found

    @property
    def variance(self) -> float:
        """The sum of the σ²."""
        return float(self.variances.sum())

    def moves(self, coef: Array) -> Array:
        """Give what coefficients add to z."""
        return np.asarray(self.levels.matrix @ coef).reshape(self.design.offset.shape)

    def drawn(self, fit: Conditional) -> Array:
        """Give the random part of each group's level."""
        return super().drawn(fit) + self.moves(fit.coef * (self.penalty > 0))[0]

    def prior(self, coef: Array) -> tuple[float, Array]:
        """Give its logarithm, and the derivatives."""
        pulled = np.where(self.penalty > 0, coef * self.penalty, far(coef) / VAST**2)
        size = np.where(self.penalty > 0, coef, far(coef))
        return float(self.tilt @ coef - pulled @ size / 2), self.tilt - pulled

    def without_spread(self) -> Self:
        """Hold every random level still."""
        return replace(
            self, variances=0 * self.variances + LEAST_VARIANCE**2, further=0 * self.further
        )

    def following(self, information: Array, tau: float) -> Array:
        """Give P."""
        moved, along = self.design.moved, np.tensordot(self.design.moved, information, 1)
        share = tau**2 * along / (1 + tau**2 * np.maximum(moved @ along, 0))
        return np.asarray(np.eye(len(moved))[..., None] - np.multiply.outer(moved, share))

    def information(self, z: Array, tau: float) -> Array:
        """Give I P."""
        found = self.likelihood.information(z, self.weight)
        return np.einsum("deg,efg->dfg", found, self.following(found, tau)) if tau else found

    def inverse(self, z: Array, tau: float) -> Inverse:
        """Invert the curvature."""
        levels, prior = self.levels, np.where(self.penalty > 0, self.penalty, 1 / VAST**2)
        data = levels.transposed @ (by_rows(self.information(z, tau)) @ levels.matrix)
        return Inverse.of(data + scipy.sparse.diags(prior), levels.partition)

    def of_groups(self, loadings: Array) -> Array:
        """Give each group's covariance of z, from the coefficients' loadings."""
        rows = (self.levels.matrix @ loadings).reshape(*self.design.offset.shape, -1)
        return np.asarray(np.einsum("dgn,egn->deg", rows, rows))

    def covariance(self, fit: Conditional) -> Array:
        """Give that of the coefficients that are no levels."""
        rows = inverse_of(fit).loadings[: self.design.matrix.shape[1]]
        return np.asarray(rows @ rows.T)

    def leverage(self, fit: Conditional, information: Array) -> Array:
        """Give the share of each group's `information` on its level that the fit has spent."""
        along, moved = np.tensordot(self.design.moved, information, 1), self.design.moved
        spent = np.einsum("dg,deg,eg->g", along, self.of_groups(inverse_of(fit).loadings), along)
        return np.asarray(np.clip(spent / np.maximum(moved @ along, 1e-300), 0, 1))

    def spent_df(
        self, fit: Conditional, information: Array, informative: Array, pools: Array
    ) -> Array:
        """Return each group's leverage."""
        return informative * self.leverage(fit, information)

    @property
    def factor_levels(self) -> list[tuple[Factor, Array, Array]]:
        """Each factor, its levels' positions among the coefficients, and which have data."""
        places = zip(self.levels.factors, self.levels.places, strict=True)
        return [(factor, at, self.levels.seen[at]) for factor, at in places]

    @property
    def block_width(self) -> int:
        """The number of levels in each independent block of levels."""
        return int(self.levels.partition.blocks.shape[1])

    def group_blocks(self) -> Array:
        """Return each group's block of levels, with shape (G,)."""
        blocks = self.levels.blocks(self.levels.matrix)
        return np.asarray(blocks.reshape(-1, len(self.clusters)).max(axis=0))

    def uncentred(self, coef: Array) -> Array:
        """Return the coefficients with the starting values of the levels added back."""
        return coef + self.levels.origin

    def variance_gradient(self, along: Array) -> Array:
        """Return the derivatives of a contrast's variance by each random term's variance."""
        return np.array([((along * self.penalty)[at] ** 2).sum() for at in self.levels.random])

    def group_covariance(self, fit: Conditional, information: Array, covariance: Array) -> Array:
        """Return the covariance that the coefficients and levels give each group's z."""
        moves, root = self.following(information, fit.tau), inverse_of(fit).loadings
        return np.asarray(np.einsum("dkg,klg,elg->deg", moves, self.of_groups(root), moves))

    def predict_unvisited(
        self, eta: Array, coef: Array, variance: Array, skew: Array | None
    ) -> tuple[Array, Array]:
        """Add the levels too. A group whose fixed level has no data gets NaN."""
        rows, plain = self.levels.unvisited, self.penalty == 0
        eta = eta + rows @ self.uncentred(coef)
        if skew is not None:
            eta += np.clip(rows @ skew, -variance, variance) + variance / 2
        eta[abs(rows) @ (plain & ~self.levels.seen) > 0] = np.nan
        return eta, self.levels.blocks(rows)

    def integrated(self, fit: Conditional) -> tuple[float, int]:
        """Give what Laplace's method over the random levels adds, and the parameters' number."""
        random, z = self.penalty > 0, self.z(fit.coef, fit.mode)
        data = by_rows(self.information(z, fit.tau)) @ self.levels.matrix
        sds = scipy.sparse.diags(np.where(random, self.penalty**-0.5, 0))
        scaled = sds @ self.levels.transposed @ data @ sds + scipy.sparse.identity(self.count)
        added = Inverse.of(scaled, self.levels.partition).log_det - self.penalty @ fit.coef**2
        return float(added / 2), int((self.levels.seen & ~random).sum()) + len(self.variances)

    def _differentiated(self, found: Conditional, z: Array, score: Array) -> Conditional:
        mode, mean = self.z(found.coef, found.mode), (score * found.probabilities).sum(axis=1)
        if found.tau:
            # As in `marginal`, the level moves as its mode would, and the quadrature errs less.
            information, moved = self.likelihood.information(mode, self.weight), self.design.moved
            excess = moved @ mean - dot(found.nodes, found.probabilities) / found.tau**2
            along = np.tensordot(moved, information, 1) * found.tau**2
            mean = mean - along * excess / (1 + np.maximum(moved @ along, 0))
        gradient = self.levels.transposed @ mean.ravel() + self.prior(found.coef)[1]
        return replace(found, gradient=gradient, inverse=self.inverse(mode, found.tau))


def inverse_of(fit: Conditional) -> Inverse:
    """Give the inverse curvature of a crossed problem's fit."""
    assert isinstance(fit.inverse, Inverse)
    return fit.inverse
