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
from ..._numerics.bordered import BorderedInverse, to_sparse_block_matrix
from ..terms import GroupingFactor
from .levels import SparseDesign
from .marginal import DIFFUSE_PRIOR_SD, ConditionalFit, MarginalProblem, excess_beyond_flat_prior

MIN_VARIANCE = 1e-6  # stands for none


@dataclass(frozen=True, kw_only=True)
class CrossedProblem(MarginalProblem):
    """A problem with sparse levels, at some variances of its random terms."""

    sparse_design: SparseDesign
    variances: Array
    reml_gradient_shift: (
        Array  # a slope added to the likelihood, for what `variances` finds of a spread
    )
    variance_error_root: Array  # the coefficients' loadings on the errors of the variances

    tolerance: ClassVar = 1e-6  # scoring converges more slowly than Newton's method

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return len(self.reml_gradient_shift)

    @cached_property
    def prior_precision(self) -> Array:
        """1 / σ² for each random level, and 0 for any other coefficient."""
        found = np.zeros(self.n_coef)
        for at, variance in zip(self.sparse_design.random_columns, self.variances, strict=True):
            found[at] = 1 / variance
        return found

    @property
    def total_re_variance(self) -> float:
        """The sum of the σ²."""
        return float(self.variances.sum())

    def apply_design(self, coef: Array) -> Array:
        """Give what coefficients add to z."""
        return np.asarray(self.sparse_design.matrix @ coef).reshape(self.design.offset.shape)

    def group_random_effects(self, fit: ConditionalFit) -> Array:
        """Give the random part of each group's level."""
        return (
            super().group_random_effects(fit)
            + self.apply_design(fit.coef * (self.prior_precision > 0))[0]
        )

    def log_prior_and_gradient(self, coef: Array) -> tuple[float, Array]:
        """Give its logarithm, and the derivatives."""
        pulled = np.where(
            self.prior_precision > 0,
            coef * self.prior_precision,
            excess_beyond_flat_prior(coef) / DIFFUSE_PRIOR_SD**2,
        )
        size = np.where(self.prior_precision > 0, coef, excess_beyond_flat_prior(coef))
        return float(
            self.reml_gradient_shift @ coef - pulled @ size / 2
        ), self.reml_gradient_shift - pulled

    def without_random_effects(self) -> Self:
        """Hold every random level still."""
        return replace(
            self,
            variances=0 * self.variances + MIN_VARIANCE**2,
            variance_error_root=0 * self.variance_error_root,
        )

    def profiling_matrix(self, information: Array, tau: float) -> Array:
        """Give P."""
        moved, along = self.design.re_design, np.tensordot(self.design.re_design, information, 1)
        share = tau**2 * along / (1 + tau**2 * np.maximum(moved @ along, 0))
        return np.asarray(np.eye(len(moved))[..., None] - np.multiply.outer(moved, share))

    def profiled_information(self, z: Array, tau: float) -> Array:
        """Give I P."""
        found = self.likelihood.information(z, self.weight)
        return np.einsum("deg,efg->dfg", found, self.profiling_matrix(found, tau)) if tau else found

    def invert_hessian(self, z: Array, tau: float) -> BorderedInverse:
        """Invert the curvature."""
        levels, prior = (
            self.sparse_design,
            np.where(self.prior_precision > 0, self.prior_precision, 1 / DIFFUSE_PRIOR_SD**2),
        )
        data = levels.transposed @ (
            to_sparse_block_matrix(self.profiled_information(z, tau)) @ levels.matrix
        )
        return BorderedInverse.from_matrix(data + scipy.sparse.diags(prior), levels.partition)

    def group_z_covariance(self, loadings: Array) -> Array:
        """Give each group's covariance of z, from the coefficients' loadings."""
        rows = (self.sparse_design.matrix @ loadings).reshape(*self.design.offset.shape, -1)
        return np.asarray(np.einsum("dgn,egn->deg", rows, rows))

    def fe_covariance(self, fit: ConditionalFit) -> Array:
        """Give that of the coefficients that are no levels."""
        rows = get_bordered_inverse(fit).cov_root[: self.design.matrix.shape[1]]
        return np.asarray(rows @ rows.T)

    def leverage(self, fit: ConditionalFit, information: Array) -> Array:
        """Give the share of each group's `information` on its level that the fit has spent."""
        along, moved = np.tensordot(self.design.re_design, information, 1), self.design.re_design
        spent = np.einsum(
            "dg,deg,eg->g",
            along,
            self.group_z_covariance(get_bordered_inverse(fit).cov_root),
            along,
        )
        return np.asarray(np.clip(spent / np.maximum(moved @ along, 1e-300), 0, 1))

    def spent_df(
        self, fit: ConditionalFit, information: Array, informative: Array, pools: Array
    ) -> Array:
        """Return each group's leverage."""
        return informative * self.leverage(fit, information)

    @property
    def factor_levels(self) -> list[tuple[GroupingFactor, Array, Array]]:
        """Each factor, its levels' positions among the coefficients, and which have data."""
        places = zip(self.sparse_design.factors, self.sparse_design.factor_columns, strict=True)
        return [(factor, at, self.sparse_design.is_observed[at]) for factor, at in places]

    @property
    def block_width(self) -> int:
        """The number of levels in each independent block of levels."""
        return int(self.sparse_design.partition.blocks.shape[1])

    def group_blocks(self) -> Array:
        """Return each group's block of levels, with shape (G,)."""
        blocks = self.sparse_design.block_index_of(self.sparse_design.matrix)
        return np.asarray(blocks.reshape(-1, len(self.cluster_index)).max(axis=0))

    def uncentred(self, coef: Array) -> Array:
        """Return the coefficients with the starting values of the levels added back."""
        return coef + self.sparse_design.start_coef

    def variance_gradient(self, along: Array) -> Array:
        """Return the derivatives of a contrast's variance by each random term's variance."""
        return np.array(
            [
                ((along * self.prior_precision)[at] ** 2).sum()
                for at in self.sparse_design.random_columns
            ]
        )

    def group_covariance(self, fit: ConditionalFit, information: Array, covariance: Array) -> Array:
        """Return the covariance that the coefficients and levels give each group's z."""
        moves, root = (
            self.profiling_matrix(information, fit.tau),
            get_bordered_inverse(fit).cov_root,
        )
        return np.asarray(
            np.einsum("dkg,klg,elg->deg", moves, self.group_z_covariance(root), moves)
        )

    def predict_unvisited(
        self, eta: Array, coef: Array, variance: Array, skew: Array | None
    ) -> tuple[Array, Array]:
        """Add the levels too. A group whose fixed level has no data gets NaN."""
        rows, plain = self.sparse_design.unsampled_rows, self.prior_precision == 0
        eta = eta + rows @ self.uncentred(coef)
        if skew is not None:
            eta += np.clip(rows @ skew, -variance, variance) + variance / 2
        eta[abs(rows) @ (plain & ~self.sparse_design.is_observed) > 0] = np.nan
        return eta, self.sparse_design.block_index_of(rows)

    def laplace_correction(self, fit: ConditionalFit) -> tuple[float, int]:
        """Give what Laplace's method over the random levels adds, and the parameters' number."""
        random, z = self.prior_precision > 0, self.compute_z(fit.coef, fit.re_mode)
        data = (
            to_sparse_block_matrix(self.profiled_information(z, fit.tau))
            @ self.sparse_design.matrix
        )
        sds = scipy.sparse.diags(np.where(random, self.prior_precision**-0.5, 0))
        scaled = sds @ self.sparse_design.transposed @ data @ sds + scipy.sparse.identity(
            self.n_coef
        )
        added = (
            BorderedInverse.from_matrix(scaled, self.sparse_design.partition).log_det
            - self.prior_precision @ fit.coef**2
        )
        return float(added / 2), int((self.sparse_design.is_observed & ~random).sum()) + len(
            self.variances
        )

    def _add_derivatives(self, found: ConditionalFit, z: Array, score: Array) -> ConditionalFit:
        mode, mean = (
            self.compute_z(found.coef, found.re_mode),
            (score * found.node_weights).sum(axis=1),
        )
        if found.tau:
            # As in `marginal`, the level moves as its mode would, and the quadrature errs less.
            information, moved = (
                self.likelihood.information(mode, self.weight),
                self.design.re_design,
            )
            excess = moved @ mean - dot(found.nodes, found.node_weights) / found.tau**2
            along = np.tensordot(moved, information, 1) * found.tau**2
            mean = mean - along * excess / (1 + np.maximum(moved @ along, 0))
        gradient = (
            self.sparse_design.transposed @ mean.ravel()
            + self.log_prior_and_gradient(found.coef)[1]
        )
        return replace(
            found, gradient=gradient, inverse_hessian=self.invert_hessian(mode, found.tau)
        )


def get_bordered_inverse(fit: ConditionalFit) -> BorderedInverse:
    """Give the inverse curvature of a crossed problem's fit."""
    assert isinstance(fit.inverse_hessian, BorderedInverse)
    return fit.inverse_hessian
