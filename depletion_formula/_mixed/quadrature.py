"""The coefficients that the data can tell apart, in a basis that is safe to search.

With X the design, stacked to (Z·G)×K, and I a group's information about z at the start, column k
is *aliased* if ``I^(1/2) X`` gives it nothing beyond the earlier columns. It is dropped. A group is
*estimable* if no null vector of the dropped columns moves its levels. The rest are factored as
X = QR, and the search runs over φ::

    θ = origin + back φ

so that φ = 0 is the start, and a unit step in φ moves no z by more than 1. That makes every result
blind to the scale and the centre of a covariate. It is ordinary linear algebra.

Fit the shared coefficients θ at one τ, with each cluster's level integrated out.

Write the level as ξ = τ v, for a standard normal v, so that τ = 0 is an ordinary case. Then::

    L[c](θ) = ∫ exp(Σ ℓ[g](z[g])) φ(v) dv  ≈  Σ_j width[j] exp(Σ ℓ[g]) φ(v[j])          (1)

over the groups g of cluster c. The nodes v[j] are centred on the mode and scaled by the curvature
there. With p[j] the share of node j in (1), and S and H the score and Hessian at a node::

    gradient = Σ p S        Hessian = Σ p H + var_p(S)                                  (2)

Newton's method maximises Σ ln L[c]. θ is then integrated out by Laplace's method, under a prior
that is flat within 4 of the start and diffuse beyond. That gives the `evidence` for τ, its
restricted likelihood. τ = `DIFFUSE_PRIOR_SD` stands for levels that are free, as under ``share_q``.

For K coefficients, C clusters and J nodes, θ is K, a mode is C, and nodes and p are J×C.

References
----------
Liu and Pierce (1994), Biometrika 81, 624-629, doi:10.1093/biomet/81.3.624, for adapting the nodes;
ours are the trapezoid rule's, not Gauss-Hermite's. Louis (1982), Journal of the Royal Statistical
Society B 44, 226-233, doi:10.1111/j.2517-6161.1982.tb01203.x, for (2). Tierney and Kadane (1986),
Journal of the American Statistical Association 81, 82-86, doi:10.1080/01621459.1986.10478240.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from .._numerics.arrays import Array, dot, safe_divide
from .._numerics.linalg import BorderedInverse, to_sparse_block_matrix
from .likelihood import GroupingFactor, GroupLikelihood, LinearPredictor, sum_within_pools

Z_DIFF_STEP = 1e-6  # of a finite difference in z
# A column repeats earlier ones if the data see less than this share of what is new in it, or if
# what is new is only rounding.
_ALIASING_TOL, _ALIASING_ROUNDING_TOL = 1e-7, 1e-11


def eta_jacobian(likelihood: GroupLikelihood, z: Array) -> Array:
    """Differentiate the two levels by z."""
    nudges = Z_DIFF_STEP * np.eye(len(z))[..., None]
    up, down = (likelihood.compute_eta(z[:, None] + sign * nudges) for sign in (1, -1))
    return (up - down) / (2 * Z_DIFF_STEP)


@dataclass(frozen=True)
class CoefficientBasis:
    """Orthogonal columns that reach 1 at most, with zero for the starting guess."""

    design: LinearPredictor
    is_kept: Array  # which of the formulas' coefficients are fitted
    to_original: Array  # turns a point in this basis into those
    start_coef: Array
    estimable: Array  # the groups whose stock does not depend on the others
    null_vectors: Array  # changes in the formulas' coefficients that the data cannot see
    confounded: Array  # the coefficients whose value depends on where a dropped one is held

    @classmethod
    def from_likelihood(cls, likelihood: GroupLikelihood, sparse: list[Any]) -> Self:
        """Drop each column about which the data say nothing new, beyond any `sparse` ones."""
        design = likelihood.design
        depth, count, size = design.matrix.shape
        if not count:
            none, square = np.empty(0), np.empty((0, 0))
            return cls(
                design,
                none.astype(bool),
                square,
                none,
                np.ones(size, bool),
                square,
                none.astype(bool),
            )
        # A covariate far from zero is mostly its mean, and must not pass for the intercept.
        plain = np.linalg.qr(
            np.vstack([_stack_design(design.matrix), np.zeros((count, count))]), "r"
        )
        new = safe_divide(np.abs(np.diag(plain)), np.linalg.norm(plain, axis=0))
        least = np.maximum(_ALIASING_TOL * new, _ALIASING_ROUNDING_TOL)
        # A dropped coefficient is held at zero. That suits a logit of capture, but a log stock of
        # zero is so far from the data that it would distort the other terms, so those come first.
        order = np.argsort([part != "abundance" for part, _ in design.labels], kind="stable")
        kept, nulls = _find_independent_columns(
            *_information_root(likelihood, sparse), least, order
        )
        nulls = nulls[: 0 if sparse else None]  # the sparse columns make up for them
        moves = np.einsum("ldg,dkg->lkg", eta_jacobian(likelihood, design.start), design.matrix)
        noise = 1e-6 * (np.abs(nulls) @ np.abs(design.matrix).max(axis=(0, 2)))
        estimable = (np.abs(nulls @ moves) <= noise[:, None]).all(axis=(0, 1))

        columns, triangle = np.linalg.qr(_stack_design(design.matrix[:, kept]))
        largest = np.abs(columns).max(axis=0, initial=0)
        start = columns.T @ (design.start - design.offset).ravel()
        own = replace(
            design,
            matrix=np.ascontiguousarray(
                (columns / largest).reshape(depth, size, -1).swapaxes(1, 2)
            ),
            offset=design.offset + (columns @ start).reshape(depth, size),
        )
        inverse = np.linalg.inv(triangle)
        confounded = _find_confounded(np.asarray(plain), nulls)
        return cls(own, kept, inverse / largest, inverse @ start, estimable, nulls, confounded)

    def transform_abundance_rows(self, terms: Array) -> tuple[Array, Array]:
        """Put values of the terms of abundance, and their offset, in this basis.

        Gives a row for each, and its value at the start, which is NaN if it is not estimable.
        """
        columns = np.zeros((len(self.is_kept), terms.shape[1]))
        places = np.flatnonzero([part == "abundance" for part, _ in self.design.labels])
        columns[places[: len(terms) - 1]] = terms[:-1]
        seen = np.abs(self.null_vectors @ columns) <= 1e-6 * (
            np.abs(self.null_vectors) @ np.abs(columns) + 1e-3
        )
        start = self.start_coef @ columns[self.is_kept] + terms[-1]
        return columns[self.is_kept].T @ self.to_original, np.where(seen.all(axis=0), start, np.nan)


def _stack_design(matrix: Array) -> Array:
    return matrix.swapaxes(1, 2).reshape(matrix.shape[0] * matrix.shape[2], matrix.shape[1])


def _information_root(likelihood: GroupLikelihood, sparse: list[Any]) -> tuple[Array, Array]:
    """Give a small matrix whose cross-products are the information that `sparse` columns leave.

    Also gives the lengths of its columns without those.
    """
    design = likelihood.design
    information = likelihood.information(design.start, np.ones(design.start.shape[-1]))
    values, vectors = np.linalg.eigh(information.T)
    values = np.where(values > 1e-12 * np.maximum(values[:, -1:], 1e-8), values, 0)
    root = (vectors * np.sqrt(values)[:, None]).T
    columns = _stack_design(np.einsum("edg,dkg->ekg", root, design.matrix))
    lengths = np.linalg.norm(columns, axis=0)
    if sparse:
        others = to_sparse_block_matrix(root) @ scipy.sparse.hstack(sparse, "csr")
        products = others.T @ others
        ridge = scipy.sparse.diags(1e-12 * products.diagonal() + 1e-100)
        solve = scipy.sparse.linalg.splu((products + ridge).tocsc()).solve
        columns = columns - others @ solve(others.T @ columns)
    return np.asarray(np.linalg.qr(columns, "r")), lengths


def _find_confounded(triangle: Array, nulls: Array) -> Array:
    """Mark the coefficients that trade off against a term which is new, but unseen by the data.

    A column that only repeats others is dropped without harm, as in any linear model. `triangle`
    is the R of the design's QR factorisation.
    """
    moves = np.abs(nulls) * np.linalg.norm(triangle, axis=0)
    largest = moves.max(axis=1, keepdims=True, initial=0)
    new = np.linalg.norm(nulls @ triangle.T, axis=1, keepdims=True) > 1e-6 * largest
    return np.asarray((new & (moves > 1e-6 * largest)).any(axis=0))


def _find_independent_columns(
    columns: Array, lengths: Array, least: Array, order: Array
) -> tuple[Array, Array]:
    """Mark the columns that repeat none before them in `order`, and give the null vectors."""
    count = columns.shape[1]
    lengths = np.where(lengths > 0, lengths, 1)
    columns, kept, nulls = columns / lengths, np.zeros(count, dtype=bool), []
    for position in order:
        null, column = np.eye(count)[position], columns[:, position]
        null[kept] = -np.linalg.lstsq(columns[:, kept], column, rcond=None)[0]
        kept[position] = np.linalg.norm(columns @ null) > least[position]
        if not kept[position]:
            nulls.append(null / lengths)
    return kept, np.reshape(nulls, (-1, count))


# Catches that do not fall have their best log q at minus infinity. A prior that is flat near
# the start, and beyond that a normal this wide, stops the search and moves no estimate.
DIFFUSE_PRIOR_SD, _FLAT_PRIOR_HALF_WIDTH = 50.0, 4.0

# The trapezoid rule, stretched for the long tail toward a catchability of nothing. Nodes 0.8
# standard deviations apart are all but exact for a normal, and the last lie 7 from the mode.
_QUADRATURE_GRID = 0.8 * np.arange(-6, 7)[:, None]
_QUADRATURE_NODES, _QUADRATURE_WEIGHTS = (
    3 * np.sinh(_QUADRATURE_GRID / 3),
    0.8 * np.cosh(_QUADRATURE_GRID / 3) / np.sqrt(2 * np.pi),
)
_MAX_NEWTON_ITERATIONS = 200  # far more than Newton's method takes, even out to the vast prior
_QUADRATURE_TOLERANCE = 1e-4  # in log-likelihood, that ends a search with quadrature
_MAX_NEWTON_STEP = 2  # step in any z, since the likelihood is far from quadratic further off


@dataclass(frozen=True)
class DenseInverse:
    """The inverse of minus the second derivatives, once they are turned downward."""

    neg_hessian: Array

    @cached_property
    def covariance(self) -> Array:
        """It, whole."""
        scale = np.sqrt(np.abs(np.diag(self.neg_hessian)))
        values, vectors = np.linalg.eigh(self.neg_hessian / np.outer(scale, scale))
        vectors = vectors / scale[:, None]
        return np.asarray(vectors / np.maximum(np.abs(values), 1e-14) @ vectors.T)

    @property
    def log_det(self) -> float:
        """The logarithm of its determinant."""
        return float(np.linalg.slogdet(self.covariance)[1])

    def solve(self, vector: Array) -> Array:
        """Multiply a vector by it."""
        return np.asarray(self.covariance @ vector)


@dataclass(frozen=True)
class ConditionalFit:
    """The posterior of the clusters' levels, at some coefficients."""

    tau: float
    coef: Array
    re_mode: Array  # of each cluster's level
    nodes: Array  # levels, a row a point of the quadrature
    node_weights: Array
    cluster_loglik: Array  # each cluster's log-likelihood, with its level integrated out
    log_prior: float  # the logarithm of the coefficients'
    gradient: Array
    inverse_hessian: DenseInverse | BorderedInverse

    @property
    def penalised_loglik(self) -> float:
        """The log-likelihood, with the prior."""
        return float(self.cluster_loglik.sum() + self.log_prior)

    @property
    def restricted_loglik(self) -> float:
        """The log-likelihood with the coefficients integrated out too, by Laplace's method."""
        return self.penalised_loglik + self.inverse_hessian.log_det / 2


@dataclass(frozen=True)
class MarginalProblem:
    """A likelihood, and how its groups are joined.

    This class fits dense coefficients. Its subclass `CrossedProblem` adds the sparse levels of factors,
    and overrides whatever they change, so that callers need not tell the two apart.
    """

    likelihood: GroupLikelihood
    design: LinearPredictor
    cluster_index: Array
    weight: Array
    unsampled_rows: Array  # the design's row for the ln stock of each group that is only predicted

    tolerance: ClassVar = 1e-12  # the gain that ends a search without quadrature

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return int(self.design.matrix.shape[1])

    @property
    def total_re_variance(self) -> float:
        """The sum of the variances of any random terms among the coefficients."""
        return 0.0

    def apply_design(self, coef: Array) -> Array:
        """Give what coefficients add to z."""
        return np.asarray(coef @ self.design.matrix)

    def group_random_effects(self, fit: ConditionalFit) -> Array:
        """Give the random part of each group's level."""
        return self.expand_to_groups(fit.re_mode)

    def log_prior_and_gradient(self, coef: Array) -> tuple[float, Array]:
        """Give its logarithm, and the derivatives."""
        return float(
            -(excess_beyond_flat_prior(coef) ** 2).sum() / (2 * DIFFUSE_PRIOR_SD**2)
        ), -excess_beyond_flat_prior(coef) / DIFFUSE_PRIOR_SD**2

    def without_random_effects(self) -> Self:
        """Hold any random coefficients still."""
        return self

    def fe_covariance(self, fit: ConditionalFit) -> Array:
        """Give that of the coefficients."""
        assert isinstance(fit.inverse_hessian, DenseInverse)
        return fit.inverse_hessian.covariance

    def laplace_correction(self, fit: ConditionalFit) -> tuple[float, int]:
        """Give what random coefficients add to the log-likelihood, and the parameters' number."""
        return 0.0, self.n_coef

    @property
    def factor_levels(self) -> list[tuple[GroupingFactor, Array, Array]]:
        """Each sparse factor, its levels' positions among the coefficients, and which have data."""
        return []

    @property
    def block_width(self) -> int:
        """The number of sparse levels in each independent block of levels."""
        return 0

    def group_blocks(self) -> Array | None:
        """Return each group's block of sparse levels, with shape (G,), or None without any."""
        return None

    def uncentred(self, coef: Array) -> Array:
        """Return the coefficients with the starting values of any sparse levels added back."""
        return coef

    def variance_gradient(self, along: Array) -> Array:
        """Return the derivatives of a contrast's variance by each random term's variance.

        `along` is the covariance of the coefficients times the contrast, with shape (K,).
        """
        return np.empty(0)

    def group_covariance(self, fit: ConditionalFit, information: Array, covariance: Array) -> Array:
        """Return the covariance that the coefficients give each group's z, with shape (Z, Z, G).

        `information` is about z, and `covariance` is that of the dense coefficients.
        """
        matrix = self.profile_random_effects(information, fit.tau)[0]
        return np.asarray(np.einsum("dkg,ekg->deg", covariance @ matrix, matrix))

    def spent_df(
        self, fit: ConditionalFit, information: Array, informative: Array, pools: Array
    ) -> Array:
        """Return the degrees of freedom that the coefficients take from each group's level.

        `information` is about z. `informative`, `pools` and the result have shape (G,).
        """
        design, ones = self.likelihood.design, np.ones(len(pools))
        # A fleet's term does not move the level of a group whose first fleet it is not.
        moves = np.tensordot(self.design.re_design, design.matrix, 1).any(axis=1)
        of_q = [part == "q" for part, _ in design.labels]
        count = np.sum(moves & np.array(of_q, dtype=bool)) / (pools.max() + 1)
        return informative * np.minimum(
            safe_divide(count * ones, sum_within_pools(informative, pools)), 1
        )

    def predict_unvisited(
        self, eta: Array, coef: Array, variance: Array, skew: Array | None
    ) -> tuple[Array, Array | None]:
        """Return the log abundance of the U unvisited groups, and their blocks of sparse levels.

        `eta` is the part that `coef` does not change, and `variance` is that of the prediction.
        Both have shape (U,). `skew` corrects the coefficients, if there are random terms.
        """
        return eta + self.unsampled_rows @ coef, None

    def cluster_information(self, information: Array) -> Array:
        """Turn information about z into that about each cluster's level."""
        return self.sum_by_cluster(
            self.design.re_design @ np.tensordot(self.design.re_design, information, 1)
        )

    @cached_property
    def _membership_matrix(self) -> scipy.sparse.csr_array:
        size = len(self.cluster_index)
        return scipy.sparse.csr_array((np.ones(size), (self.cluster_index, np.arange(size))))

    @cached_property
    def _has_singleton_clusters(self) -> bool:
        return np.array_equal(self.cluster_index, np.arange(len(self.cluster_index)))

    def sum_by_cluster(self, values: Array) -> Array:
        """Add a value for each group, or several, up by cluster."""
        return values if self._has_singleton_clusters else (self._membership_matrix @ values.T).T

    def expand_to_groups(self, values: Array) -> Array:
        """Give each group its cluster's value."""
        return values if self._has_singleton_clusters else values.take(self.cluster_index, axis=-1)

    def compute_z(self, coef: Array, levels: Array) -> Array:
        """Give the groups' numbers, for one level of each cluster or for several."""
        base = self.apply_design(coef) + self.design.offset
        base = base[:, None] if levels.ndim > 1 else base
        return base + np.multiply.outer(self.design.re_design, self.expand_to_groups(levels))

    def fit(self, tau: float, near: ConditionalFit | None = None) -> ConditionalFit:
        """Maximise by Newton's method."""
        if near is None:
            zeros = np.zeros(self.n_coef), np.zeros(self.cluster_index.max() + 1)
            found = self.evaluate(tau, *zeros)
        else:
            found = self.evaluate(tau, near.coef, near.re_mode)
        enough = self.tolerance if tau == 0 else _QUADRATURE_TOLERANCE
        for _ in range(_MAX_NEWTON_ITERATIONS):
            step = found.inverse_hessian.solve(found.gradient)
            if not step @ found.gradient > enough:
                break
            step /= max(np.abs(self.apply_design(step)).max() / _MAX_NEWTON_STEP, 1)
            slack = enough + 1e-13 * abs(found.penalised_loglik)
            for share in 0.25 ** np.arange(6):  # back off, to a thousandth of the step
                trial = self.evaluate(tau, found.coef + share * step, found.re_mode)
                if trial.penalised_loglik > found.penalised_loglik - slack:
                    break
            else:
                break
            found, last = trial, found
            if np.abs(found.coef - last.coef).max() < 1e-10:
                break
        return found

    def evaluate(self, tau: float, coef: Array, start: Array) -> ConditionalFit:
        """Integrate the levels out, and differentiate by the coefficients."""
        integrated = 0 < tau < DIFFUSE_PRIOR_SD
        mode, precision = self._find_re_modes(tau, coef, start, 1e-2 if integrated else 1e-9)
        nodes, widths = mode[None], np.zeros(1)
        if integrated:
            nodes = mode + tau * _QUADRATURE_NODES / np.sqrt(precision)
            widths = np.log(_QUADRATURE_WEIGHTS / np.sqrt(precision)) - (nodes / tau) ** 2 / 2
        z = self.compute_z(coef, nodes)
        value, score = self.likelihood.loglik_and_score(z, self.weight)
        joint = self.sum_by_cluster(value) + widths
        probabilities = np.exp(joint - joint.max(axis=0))
        total = probabilities.sum(axis=0)
        probabilities /= total
        nothing = self.log_prior_and_gradient(coef)[0], np.empty(0), DenseInverse(np.empty((0, 0)))
        values = joint.max(axis=0) + np.log(total)
        found = ConditionalFit(tau, coef, mode, nodes, probabilities, values, *nothing)
        return self._add_derivatives(found, z, score) if len(coef) else found

    def _find_re_modes(
        self, tau: float, coef: Array, start: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Give each cluster's most likely level, and the precision of v there."""
        if tau == 0:
            return 0 * start, np.ones(len(start))
        mode, low, high = start, start - np.inf, start + np.inf
        for _ in range(_MAX_NEWTON_ITERATIONS):
            z = self.compute_z(coef, mode + np.array([[0], [Z_DIFF_STEP]]))
            score = self.likelihood.loglik_and_score(z, self.weight)[1]
            here, near = self.sum_by_cluster(np.tensordot(self.design.re_design, score, 1))
            precision = 1 + tau**2 * np.maximum((here - near) / Z_DIFF_STEP, 0)
            penalty = excess_beyond_flat_prior(mode) if tau == DIFFUSE_PRIOR_SD else mode
            step = np.clip((tau**2 * here - penalty) / precision, -1, 1)
            moving = np.abs(step) > np.maximum(tolerance * tau / np.sqrt(precision), 1e-12)
            if not moving.any():
                break
            low, high = np.where(step > 0, mode, low), np.where(step < 0, mode, high)
            inside = (low < mode + step) & (mode + step < high)
            mode = np.where(moving, np.where(inside, mode + step, (low + high) / 2), mode)
        return mode, precision

    def _add_derivatives(self, found: ConditionalFit, z: Array, score: Array) -> ConditionalFit:
        """Apply Louis's identity, with each level moving as its mode would.

        Otherwise a cluster that is sure of its level gives large terms that nearly cancel.
        """
        probabilities = self.expand_to_groups(found.node_weights)
        hessians = []
        for nudge in Z_DIFF_STEP * np.eye(len(z))[..., None, None]:
            change = score - self.likelihood.loglik_and_score(z + nudge, self.weight)[1]
            hessians.append((change * probabilities).sum(axis=1) / Z_DIFF_STEP)
        hessian = np.stack(hessians)
        hessian = (hessian + hessian.swapaxes(0, 1)) / 2
        matrix, v_slope, curvature = self.profile_random_effects(hessian, found.tau)
        gradient = np.einsum("dkg,dg->k", matrix, (score * probabilities).sum(axis=1))
        if found.tau:
            v, mean = found.nodes / found.tau, dot(found.nodes, found.node_weights) / found.tau
            gradient += v_slope @ mean
            centred = score - (score * probabilities).sum(axis=1, keepdims=True)
            for node, probability in enumerate(found.node_weights):
                own = self.sum_by_cluster(dot(matrix, centred[:, node, None])) + v_slope * (
                    v[node] - mean
                )
                curvature -= own * probability @ own.T
        return replace(
            found,
            gradient=gradient + self.log_prior_and_gradient(found.coef)[1],
            inverse_hessian=DenseInverse(curvature + np.eye(len(gradient)) / DIFFUSE_PRIOR_SD**2),
        )

    def profile_random_effects(self, information: Array, tau: float) -> tuple[Array, Array, Array]:
        """Profile each level out of the coefficients, as far as its data pin it.

        Gives the change in z for each coefficient, the fall in v, and the information left.
        """
        matrix, moved = self.design.matrix, self.design.re_design
        along = np.tensordot(moved, information, 1)
        own = np.maximum(self.sum_by_cluster(moved @ along), 0)
        v_slope = tau * self.sum_by_cluster(dot(matrix, along[:, None])) / (1 + tau**2 * own)
        if tau:
            matrix = matrix - np.multiply.outer(moved, tau * self.expand_to_groups(v_slope))
        return matrix, v_slope, coef_information(matrix, information) + v_slope @ v_slope.T


def excess_beyond_flat_prior(values: Array) -> Array:
    """Give how far values lie beyond the flat part of the vast prior."""
    return values - np.clip(values, -_FLAT_PRIOR_HALF_WIDTH, _FLAT_PRIOR_HALF_WIDTH)


def coef_information(matrix: Array, information: Array) -> Array:
    """Carry information about z over to the coefficients."""
    weighted = np.einsum("deg,ekg->dkg", information, matrix)
    return (weighted @ matrix.swapaxes(1, 2)).sum(axis=0)
