"""Fit regressions with an intercept for each period and sparse terms, for all groups at once.

The linear predictor of row i in period t is ::

    ηᵢ = aₜ + xᵢγ

The intercepts aₜ are absorbed, as fixed effects are in panel regression, so they never need
columns in the design matrix. With weights wᵢ, let Dₜ = Σ wᵢ and x̄ₜ = Σ wᵢxᵢ / Dₜ over the rows
of period t. The intercepts form a diagonal block of the normal equations, and eliminating that
block leaves the Schur complement ::

    S = Σ wᵢ xᵢ'xᵢ − Σ Dₜ x̄ₜ'x̄ₜ

which has only as many rows as one group has coefficients. For scores uᵢ, with Uₜ = Σ uᵢ, the
Newton step is ::

    S Δγ = Σ uᵢxᵢ' − Σ Uₜ x̄ₜ'       Δaₜ = Uₜ / Dₜ − x̄ₜ Δγ

S may be singular. Groups of similar size are stacked and solved together.

======  ==================  ==========================================================
symbol  name in code        meaning
======  ==================  ==========================================================
η       ``eta``             linear predictor
x       ``matrix``          design matrix of the terms
γ       ``coef``            coefficients of the terms
u       ``scores``          derivative of a row's log-likelihood with respect to η
w       ``weights``         minus the second derivative, which is the information
Dₜ      ``period_weights``  total weight of a period
Uₜ      ``period_scores``   total score of a period
x̄ₜ      ``period_means``    weighted mean of x in a period
S       ``schur``           Schur complement
======  ==================  ==========================================================

Stacked groups are padded with the index -1. Arrays of periods and of columns therefore carry one
extra element at the end, which the padding selects.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from .._numerics.arrays import Array, safe_divide

# A function from each row's η to its log-likelihood, its score and its information.
type RowLikelihood = Callable[[Array], tuple[Array, Array, Array]]

_NULL_EIGENVALUE = 1e-11  # smaller eigenvalues of S count as zero; its columns have unit length
_MAX_ITERATIONS = 100
_MAX_STEP_HALVINGS = 30
_MAX_ETA_STEP = 3


@dataclass(frozen=True)
class _NormalEquations:
    """The normal equations of a stack of groups, after the intercepts have been eliminated."""

    groups: Array  # the index of each group in the stack
    periods: Array  # (groups, periods): the indices of each group's periods, padded with -1
    columns: Array  # (groups, columns): the indices of each group's columns, padded with -1
    column_scale: Array  # (groups, columns): the factor that gives each column unit length
    period_means: Array  # (groups, periods, columns): x̄ₜ of the scaled columns
    schur: Array  # (groups, columns, columns): S of the scaled columns


@dataclass(frozen=True)
class AbsorbedDesign:
    """The design of every group's regression, with rows in order of group and period."""

    terms: Any  # a sparse matrix, in which each group numbers its own columns from 0
    period_index: Array  # the period of each row
    n_periods: Array  # the number of periods in each group
    n_columns: Array  # the number of columns in each group

    @cached_property
    def group_of_period(self) -> Array:
        return np.repeat(np.arange(len(self.n_periods)), self.n_periods)

    @cached_property
    def group_index(self) -> Array:
        """The group of each row."""
        return self.group_of_period[self.period_index]

    @cached_property
    def matrix(self) -> Any:
        """The sparse block-diagonal design matrix, with an empty last column for the padding."""
        terms = self.terms
        first_column = np.cumsum(self.n_columns) - self.n_columns
        indices = terms.indices + np.repeat(first_column[self.group_index], np.diff(terms.indptr))
        return scipy.sparse.csr_array(
            (terms.data, indices, terms.indptr), shape=(terms.shape[0], self.n_columns.sum() + 1)
        )

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T.tocsr()

    def take_rows(self, mask: Array) -> Self:
        """Return the design of the masked rows. It keeps all the periods and columns."""
        return replace(
            self, terms=self.terms[np.flatnonzero(mask)], period_index=self.period_index[mask]
        )

    def sum_by_group(self, values: Array) -> Array:
        return np.bincount(self.group_index, values, len(self.n_periods)).astype(float)

    def sum_by_period(self, values: Array) -> Array:
        return np.bincount(self.period_index, values, self.n_periods.sum()).astype(float)

    def maximise(self, likelihood: RowLikelihood, eta: Array) -> tuple[Array, Array, Array]:
        """Maximise each group's concave log-likelihood, by Newton's method with step halving.

        Parameters
        ----------
        likelihood : callable
            Maps η to each row's log-likelihood, score and information.
        eta : ndarray of shape (n_rows,)
            The starting linear predictor, including any offset.

        Returns
        -------
        eta : ndarray of shape (n_rows,)
            The fitted linear predictor.
        coef : ndarray with a value for each column of `matrix`
            The change in γ from its starting value.
        converged : ndarray of shape (n_groups,)
        """
        coef = np.zeros(self.matrix.shape[1])
        converged = np.zeros(len(self.n_periods), dtype=bool)
        loglik, scores, weights = likelihood(eta)
        for _ in range(_MAX_ITERATIONS):
            eta_step, coef_step = self.newton_step(scores, weights)
            largest_step = np.zeros(len(converged))
            np.maximum.at(largest_step, self.group_index, np.abs(eta_step))
            step_size = ~converged / np.maximum(largest_step / _MAX_ETA_STEP, 1)
            min_loglik = self.sum_by_group(loglik - 1e-9 * np.abs(loglik))  # allows for rounding
            for _ in range(_MAX_STEP_HALVINGS):
                trial_eta = eta + step_size[self.group_index] * eta_step
                loglik, scores, weights = likelihood(trial_eta)
                is_accepted = self.sum_by_group(loglik) >= min_loglik  # False for NaN
                needs_halving = ~is_accepted & (step_size * largest_step > 1e-4)
                if not needs_halving.any():
                    break
                step_size[needs_halving] /= 2
            eta = trial_eta
            coef[:-1] += np.repeat(step_size, self.n_columns) * coef_step[:-1]
            converged |= largest_step < 1e-5  # the error left after a step is about its square
            if converged.all():
                break
        return eta, coef, converged

    def newton_step(self, scores: Array, weights: Array) -> tuple[Array, Array]:
        """Compute one Newton step, which is a weighted least-squares fit of scores / weights.

        Parameters
        ----------
        scores, weights : ndarray of shape (n_rows,)
            Each row's score and information for η.

        Returns
        -------
        eta_step : ndarray of shape (n_rows,)
        coef_step : ndarray with a value for each column of `matrix`
        """
        gradient = self.matrix.T @ scores
        period_scores = np.append(self.sum_by_period(scores), 0)
        coef_step = np.zeros(len(gradient))
        for stack in self._iter_normal_equations(weights):
            right_side = (
                gradient[stack.columns] * stack.column_scale
                - (period_scores[stack.periods][:, None] @ stack.period_means)[:, 0]
            )
            # A small ridge makes a singular S solvable. It does not move the optimum, where the
            # right side is zero.
            ridged = stack.schur + 1e-9 * np.eye(right_side.shape[1])
            solution = np.linalg.solve(ridged, right_side[..., None])[..., 0]
            coef_step[stack.columns] = solution * stack.column_scale
        terms_step = self.matrix @ coef_step
        intercept_step = safe_divide(
            self.sum_by_period(scores - weights * terms_step), self.sum_by_period(weights)
        )
        return terms_step + intercept_step[self.period_index], coef_step

    def find_aliasing(self) -> tuple[Array, Array]:
        """Find which combinations of coefficients the rows cannot estimate.

        Returns
        -------
        null_direction : ndarray with a value for each column of `matrix`
            A change in γ that the intercepts can cancel exactly. It is a pseudo-random vector in
            the null space of S, so a difference in xγ is estimable if and only if this change
            leaves it the same.
        rank : ndarray of shape (n_groups,)
            The rank of each group's design, including its intercepts.
        """
        unit_weights = np.ones(len(self.period_index))
        has_rows = self.sum_by_period(unit_weights) > 0
        rank = np.bincount(self.group_of_period[has_rows], minlength=len(self.n_periods))
        random_vector = np.random.default_rng(0).uniform(1, 2, self.n_columns.max(initial=0))
        null_direction = np.zeros(self.matrix.shape[1])
        for stack in self._iter_normal_equations(unit_weights):
            eigenvalues, eigenvectors = np.linalg.eigh(stack.schur)
            is_null = eigenvalues < _NULL_EIGENVALUE
            coordinates = (random_vector[: is_null.shape[1]] @ eigenvectors) * is_null
            projection = (eigenvectors @ coordinates[..., None])[..., 0]
            # An empty column has a scale of 0, but it is aliased and must stay in the direction.
            scale = np.where(stack.column_scale, stack.column_scale, 1)
            null_direction[stack.columns] = projection * scale
            rank[stack.groups] += (~is_null).sum(axis=1)
        return null_direction, rank

    def prediction_variances(self, weights: Array, point: Array) -> Array:
        """Return the variance of aₜ + zγ in each period, for a dispersion of 1.

        The variance is 1/Dₜ + (z − x̄ₜ) S⁻ (z − x̄ₜ)', where S⁻ is the pseudo-inverse of S.

        Parameters
        ----------
        weights : ndarray of shape (n_rows,)
            Each row's information for η.
        point : ndarray with a value for each column of `matrix`
            The values z of the terms at which to predict.
        """
        variances = np.append(safe_divide(np.ones(1), self.sum_by_period(weights)), 0)
        for stack in self._iter_normal_equations(weights):
            eigenvalues, eigenvectors = np.linalg.eigh(stack.schur)
            eigenvalues = np.where(eigenvalues < _NULL_EIGENVALUE, 0, eigenvalues)
            scaled_point = point[stack.columns] * stack.column_scale
            coordinates = (scaled_point[:, None] - stack.period_means) @ eigenvectors
            variances[stack.periods] += safe_divide(coordinates**2, eigenvalues[:, None]).sum(2)
        return variances[:-1]

    def _iter_normal_equations(self, weights: Array) -> Iterator[_NormalEquations]:
        """Yield the normal equations of the groups that have terms, in stacks of similar size."""
        n_periods, n_rows = self.n_periods.sum(), len(weights)
        period_bounds = np.searchsorted(self.period_index, np.arange(n_periods + 2))
        summing_matrix = scipy.sparse.csr_array(
            (weights, np.arange(n_rows), period_bounds), (n_periods + 1, n_rows)
        )
        period_sums = summing_matrix @ self.terms  # Σ wᵢxᵢ
        period_weights = np.append(self.sum_by_period(weights), 0)
        xt = self._transposed
        xtw = scipy.sparse.csr_array(
            (xt.data * weights[xt.indices], xt.indices, xt.indptr), xt.shape
        )
        xtwx = xtw @ self.terms

        active = np.flatnonzero((self.n_columns > 0) & (self.sum_by_group(weights) > 0))
        # Groups share a stack if their columns and their periods are within a factor of √2.
        log_sizes = np.ceil(2 * np.log2([self.n_columns[active], self.n_periods[active]]))
        size_classes = log_sizes.T @ [100, 1]
        for size_class in np.unique(size_classes):
            groups = active[size_classes == size_class]
            periods = _padded_indices(self.n_periods, groups)
            columns = _padded_indices(self.n_columns, groups)
            gram = _extract_dense_blocks(xtwx, columns, columns)
            sums = _extract_dense_blocks(period_sums, periods, columns)
            scale = safe_divide(np.ones(1), np.sqrt(np.einsum("gii->gi", gram)))
            sums *= scale[:, None]
            period_means = safe_divide(sums, period_weights[periods][..., None])
            schur = gram * scale[:, None] * scale[..., None] - sums.swapaxes(1, 2) @ period_means
            yield _NormalEquations(groups, periods, columns, scale, period_means, schur)


def _padded_indices(counts: Array, groups: Array) -> Array:
    """Return a row for each of `groups` with the indices of its items, padded with -1.

    The items of all groups lie end to end, and `counts` says how many each group has.
    """
    positions = np.arange(counts[groups].max())
    starts = (np.cumsum(counts) - counts)[groups, None]
    return np.where(positions < counts[groups, None], starts + positions, -1)


def _extract_dense_blocks(matrix: Any, rows: Array, columns: Array) -> Array:
    """Return each group's `rows` of a sparse matrix, with shape (groups, rows, columns)."""
    width = columns.shape[1]
    return matrix[rows.ravel()][:, :width].toarray().reshape(*rows.shape, width)
