"""The levels of random terms, and of factors with many, as sparse columns of the design.

They follow the K_d coefficients of `basis`, factor by factor, for K in all. A level moves the
numbers z of its formula by its group's value: 1 for an intercept, and the covariate for a slope.
The matrix is (Z·G)×K, for G groups with Z numbers each.

The problem of `marginal`, with the levels that groups share among its coefficients.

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

Estimate the variances σ² of the random terms, by restricted likelihood.

That is the `evidence` of a `crossed` fit, less ``½ Σ n ln σ²`` for terms of n levels. With Σ the
inverse curvature, and w[i] the levels u / σ² of term i, with zero for all other coefficients::

    edf[i]      = Σ (1 - Σ[k, k] / σ²)  over its levels k
    dθ[i]       = Σ w[i] / σ²                       how the fit follows σ²
    skew        = -½ Σ M' ∂tr(C I P)/∂z             its posterior mean, less its mode
    gradient[i] = ½ (w[i]'w[i] - edf[i] / σ²) + skew'w[i] / σ²
    A[i, j]     = ½ (w[i]'w[j] - w[i]'dθ[j]) / σ[i]²

where C is a group's covariance of z. A is the average information, and each step is A⁻¹ gradient.
Its diagonal is kept to at least ``½ edf² / (n σ⁴)``, which a balanced design expects; the observed
one is far less where σ² comes out at zero. A coefficient that is itself a spread, as the negative
binomial's size is, gets the slope ``-½ M' ∂tr(C I P)/∂z``, and so is restricted too.

A coefficient a'θ with the variance v has Satterthwaite's degrees of freedom::

    df = 2 v² / g'A⁻¹g          g[i] = Σ ((Σ a)[k] / σ²)²  over the levels k of term i

and ``2 dθ A⁻¹ dθ'`` is added to Σ, for the error of σ² in the levels and in their own variance.
σ² + s is taken as a multiple of χ², where s is a level's sampling variance; that gives its limits.

References
----------
Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450, for A. Satterthwaite (1946),
Biometrics Bulletin 2, 110-114, doi:10.2307/3002019. Prasad and Rao (1990), Journal of the American
Statistical Association 85, 163-171, for the added term. The floor of A and s are our own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from .._core.estimate import ParamEstimate
from .._messages import FormulaError
from .._numerics.arrays import Array, dot, safe_divide
from .._numerics.linalg import BlockPartition, BorderedInverse, to_sparse_block_matrix
from .likelihood import GroupingFactor, LinearPredictor, MixedDesign
from .quadrature import DIFFUSE_PRIOR_SD, ConditionalFit, MarginalProblem, excess_beyond_flat_prior

_MAX_BORDER_CELLS = 1.5e8  # the numbers z of every group, times the levels that are in no block
_SPARSE_ZERO_TOL = 1e-13  # that the orthogonal basis leaves where a column is zero


@dataclass(frozen=True)
class SparseDesign:
    """The whole design, and where each factor lies in it."""

    factors: tuple[GroupingFactor, ...]
    factor_columns: list[Array]
    matrix: Any
    unsampled_rows: Any  # a row for each, of the logarithm of its expected stock
    partition: BlockPartition
    start_coef: Array  # of each coefficient; a plain level starts where its groups do

    @classmethod
    def from_factors(cls, design: LinearPredictor, pool: MixedDesign, unvisited: Array) -> Self:
        """Add the pool's factors to a design, and to its rows for the groups not visited."""
        (depth, count, size), factors = design.matrix.shape, pool.factors
        dense = design.matrix.swapaxes(1, 2).reshape(depth * size, count)
        dense = scipy.sparse.csr_array(np.where(np.abs(dense) > _SPARSE_ZERO_TOL, dense, 0))
        matrix = scipy.sparse.hstack(
            [dense, *(build_factor_columns(design, f) for f in factors)], "csr"
        )
        later = [_incidence_matrix(f.unsampled, len(f.levels), len(unvisited)) for f in factors]
        later = scipy.sparse.hstack([scipy.sparse.csr_array(unvisited), *later], "csr")
        ends = np.cumsum([count, *(len(factor.levels) for factor in factors)])
        places = [np.arange(*pair) for pair in pairwise(ends)]
        # A group's levels of q and of abundance meet in its likelihood.
        groups = scipy.sparse.hstack([scipy.sparse.identity(size)] * depth) @ abs(matrix)
        partition = BlockPartition.from_sparsity(scipy.sparse.vstack([groups, later]), places)
        if len(partition.border) * max(depth * size, matrix.shape[1]) > _MAX_BORDER_CELLS:
            names = [f.name for f, at in zip(factors, places, strict=True) if len(at) > 50]
            raise FormulaError(
                f"{' and '.join(names)} have too many levels to be crossed in {size:,} groups. "
                "Merge some levels, or split the table."
            )
        origin, left = np.zeros(ends[-1]), (design.start - design.offset).ravel()
        for factor, at in zip(factors, places, strict=True):
            if not factor.is_random:
                own = matrix[:, at]
                origin[at] = safe_divide(own.T @ left, own.T @ np.ones(len(left)))
                left = left - own @ origin[at]
        return cls(factors, places, matrix, later, partition, origin)

    @cached_property
    def transposed(self) -> Any:
        """The matrix, a row a coefficient."""
        return self.matrix.T.tocsr()

    @cached_property
    def is_observed(self) -> Array:
        """Which coefficients have any group."""
        return np.asarray(np.diff(self.transposed.indptr) > 0)

    @property
    def random_columns(self) -> list[Array]:
        """The places of the random terms."""
        return [
            at
            for factor, at in zip(self.factors, self.factor_columns, strict=True)
            if factor.is_random
        ]

    def block_index_of(self, rows: Any) -> Array:
        """Give the block that each of some rows reaches into."""
        cells, found = rows.tocoo(), np.zeros(rows.shape[0], dtype=int)
        np.maximum.at(found, cells.row, self.partition.block_index[cells.col])
        return found


def build_factor_columns(design: LinearPredictor, factor: GroupingFactor) -> Any:
    """Give a factor's own columns."""
    moves = design.re_design if factor.formula_name == "q" else design.abundance_design
    own = _incidence_matrix(factor.sampled, len(factor.levels), design.start.shape[1])
    return scipy.sparse.kron(scipy.sparse.csr_array(np.asarray(moves)[:, None]), own, "csr")


def _incidence_matrix(entries: Array | None, count: int, size: int) -> Any:
    codes, values = np.full((2, size), -1.0) if entries is None else entries
    rows = np.flatnonzero(codes >= 0)
    return scipy.sparse.csr_array((values[rows], (rows, codes[rows].astype(int))), (size, count))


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


_MAX_REML_ITERATIONS = 100
_REML_TOLERANCE = 1e-3  # in the restricted likelihood, that ends the search
_MAX_VARIANCE = 100.0
_MAX_SHRINK_FACTOR, _NEGLIGIBLE_VARIANCE = (
    16,
    1e-4,
)  # the most that a step divides σ² by, until it is under this
_MIN_EDF_FRACTION = 1e-3  # edf / n, at the usual σ², of a term that only repeats others
_FINITE_DIFF_STEP = 1e-5  # of a difference in z


@dataclass(frozen=True)
class VarianceComponents:
    """What a fit says of each random term's σ²."""

    values: Array
    gradient: Array
    average_information: Array  # A
    edf_fraction: Array  # edf / n
    coef_sensitivity: Array  # dθ
    mean_minus_mode: Array
    reml_gradient_shift: Array
    unidentified: Array | bool = False
    converged: bool = True

    @classmethod
    def from_fit(cls, problem: CrossedProblem, fit: ConditionalFit) -> Self:
        """Differentiate the restricted likelihood."""
        inverse, values, levels = (
            get_bordered_inverse(fit),
            problem.variances,
            problem.sparse_design,
        )
        terms = np.zeros((len(values), problem.n_coef))
        for row, at in zip(terms, levels.random_columns, strict=True):
            row[at] = levels.is_observed[at]
        bend, spread = _suggest_for_curvature(problem, fit)
        skew, counts = -inverse.solve(bend * ~spread) / 2, terms.sum(axis=1)
        w = terms * (fit.coef + inverse.solve(fit.gradient)) * problem.prior_precision
        edf = np.maximum(terms @ (1 - inverse.variances * problem.prior_precision), 0)
        following = np.reshape([inverse.solve(row * problem.prior_precision) for row in w], w.shape)
        gradient = ((w**2).sum(axis=1) - edf / values) / 2 + w @ skew / values
        average = (w @ w.T - w @ following.T) / values[:, None] / 2
        average = (average + average.T) / 2
        # However little the data say, a σ² is not off by many times itself, or by much over 1.
        least = edf**2 / (2 * counts.clip(1) * values**2)
        added = np.maximum(least - np.diag(average), 0) + (0.5 + 2 * values) ** -2
        share, tilt = edf / counts.clip(1), -bend * spread / 2
        return cls(values, gradient, average + np.diag(added), share, following, skew, tilt)

    @property
    def covariance(self) -> Array:
        """A⁻¹, without the terms that the data do not show."""
        seen = np.broadcast_to(np.logical_not(self.unidentified), self.values.shape)
        return np.asarray(np.linalg.inv(self.average_information) * np.outer(seen, seen))

    @property
    def variance_error_root(self) -> Array:
        """The coefficients' further errors, a column each."""
        values, vectors = np.linalg.eigh(np.nan_to_num(2 * self.covariance))
        return np.asarray(self.coef_sensitivity.T @ (vectors * np.sqrt(values.clip(0)) @ vectors.T))

    def satterthwaite_df(
        self, problem: MarginalProblem, fit: ConditionalFit, contrast: Array
    ) -> float:
        """Give the degrees of freedom of a sum of the first coefficients."""
        contrast = np.pad(contrast, (0, problem.n_coef - len(contrast)))
        along = get_bordered_inverse(fit).solve(contrast)
        g = problem.variance_gradient(along)
        return float(np.maximum(2 * (contrast @ along) ** 2 / (g @ self.covariance @ g), 1))

    def sd_estimates(self, conf_level: float) -> ParamEstimate:
        """Give each σ."""
        whole, error = (
            self.values / self.edf_fraction.clip(1e-12),
            np.sqrt(np.diag(self.covariance)),
        )
        df, tails = (
            np.maximum(2 * (whole / error) ** 2, 1),
            np.array([[1 - conf_level], [1 + conf_level]]) / 2,
        )
        limits = self.values + whole * (df / scipy.special.chdtri(df, tails) - 1)
        sd, blank = np.sqrt(self.values), np.where(self.unidentified, np.nan, 0)
        se, vanished = np.minimum(error / (2 * sd), np.sqrt(error)), self.values <= MIN_VARIANCE
        return ParamEstimate(sd * ~vanished + blank, se + blank, *(np.sqrt(limits.clip(0)) + blank))


def _suggest_for_curvature(problem: CrossedProblem, fit: ConditionalFit) -> tuple[Array, Array]:
    """Give ``M' ∂tr(C I P)/∂z``, and mark the coefficients that are spreads."""
    z, levels = problem.compute_z(fit.coef, fit.re_mode), problem.sparse_design
    spreads = (
        np.zeros(len(z)) if problem.design.nb_size_design is None else problem.design.nb_size_design
    )
    means = np.outer(1 - spreads, 1 - spreads)[..., None]
    covariance, here = (
        problem.group_z_covariance(get_bordered_inverse(fit).cov_root) * means,
        problem.profiled_information(z, fit.tau),
    )
    changes = (
        problem.profiled_information(z + e[:, None], fit.tau) - here
        for e in _FINITE_DIFF_STEP * np.eye(len(z))
    )
    bend = (
        np.array([(covariance * change).sum(axis=(0, 1)) for change in changes]) / _FINITE_DIFF_STEP
    )
    if fit.tau:
        own = problem.likelihood.information(z, problem.weight)
        bend = np.einsum("deg,dg->eg", problem.profiling_matrix(own, fit.tau), bend)
    marked = abs(levels.transposed) @ np.repeat(spreads, z.shape[1]) > 0
    return levels.transposed @ bend.ravel(), marked


@singledispatch
def fit_variances(
    problem: MarginalProblem,
    fit: ConditionalFit,
    advance: Callable[[], None],
    earlier: VarianceComponents | None,
) -> tuple[MarginalProblem, ConditionalFit, VarianceComponents | None]:
    """Estimate the variances of any random terms among the coefficients, and refit at them."""
    return problem, fit, None


@fit_variances.register(CrossedProblem)
def fit_variance_components(
    problem: CrossedProblem,
    fit: ConditionalFit,
    advance: Callable[[], None],
    earlier: VarianceComponents | None,
) -> tuple[CrossedProblem, ConditionalFit, VarianceComponents | None]:
    """Climb from the problem's own variances, or from an `earlier` climb's."""
    if not len(problem.variances):
        return problem, fit, None
    found, last, damping = VarianceComponents.from_fit(problem, fit), 0 * problem.variances, 1.0
    unseen = (
        found.edf_fraction < _MIN_EDF_FRACTION
        if earlier is None
        else np.asarray(earlier.unidentified)
    )
    for _ in range(_MAX_REML_ITERATIONS):
        values, slope = found.values, found.gradient
        if not np.isfinite(found.average_information).all():
            break
        held = unseen | np.where(slope < 0, values <= MIN_VARIANCE, values >= _MAX_VARIANCE)
        free, step = np.flatnonzero(~held), np.zeros(len(values))
        step[free] = np.linalg.solve(found.average_information[np.ix_(free, free)], slope[free])
        change = found.reml_gradient_shift - problem.reml_gradient_shift
        gain = step @ slope + change @ get_bordered_inverse(fit).solve(change)
        # A σ² on its way to zero has ever less to gain, and is seen to the end.
        settled = (values[unseen] <= MIN_VARIANCE).all() and (values + step > 0).all()
        if gain < _REML_TOLERANCE and settled:
            level = fit.inverse_hessian.solve(fit.gradient) @ fit.gradient < 10 * _REML_TOLERANCE
            bounded = (values < _MAX_VARIANCE).all()
            found = replace(found, unidentified=unseen, converged=bool(level and bounded))
            return replace(problem, variance_error_root=found.variance_error_root), fit, found
        damping = (
            damping / 2
            if step @ found.average_information @ last < -gain / 2
            else min(1.5 * damping, 1)
        )
        least = np.where(values < _NEGLIGIBLE_VARIANCE, MIN_VARIANCE, values / _MAX_SHRINK_FACTOR)
        wanted = np.clip(
            values + damping * step, least, np.minimum(4 * values + 0.2, _MAX_VARIANCE)
        )
        wanted[unseen] = MIN_VARIANCE
        problem, last = (
            replace(problem, variances=wanted, reml_gradient_shift=found.reml_gradient_shift),
            wanted - values,
        )
        fit = problem.fit(fit.tau, fit)
        found = VarianceComponents.from_fit(problem, fit)
        advance()
    return problem, fit, replace(found, unidentified=unseen, converged=False)
