"""Regressions with an intercept for each period and sparse terms, in every group at once.

    ηᵢ = aₜ + xᵢγ       for row i of period t

With weights wᵢ, let Dₜ = Σ wᵢ and x̄ₜ = Σ wᵢxᵢ / Dₜ over the rows of period t. The intercepts
are a diagonal block of the normal equations, and eliminating it leaves the Schur complement

    S = Σ wᵢ xᵢ'xᵢ − Σ Dₜ x̄ₜ'x̄ₜ

which is as wide as one group's γ. For scores uᵢ, with Uₜ = Σ uᵢ, Newton's step is

    S Δγ = Σ uᵢxᵢ' − Σ Uₜ x̄ₜ'       Δaₜ = Uₜ / Dₜ − x̄ₜ Δγ

S may be singular. Groups of like size are stacked and solved together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from .._numerics.arrays import Array, safe_divide

# Each row's log likelihood, score and information, from its η.
RowLikelihood = Callable[[Array], tuple[Array, Array, Array]]

_NULL_EIGENVALUE = 1e-11  # an eigenvalue of S that is rounding, once each column has a length of 1


@dataclass(frozen=True)
class _NormalEquations:
    """Some groups' equations. Those that are short of periods or columns are padded with -1."""

    groups: Array
    periods: Array  # (groups, periods)
    columns: Array  # (groups, columns)
    column_scale: Array  # (groups, columns), by which each column was multiplied
    period_means: Array  # x̄ₜ, (groups, periods, columns)
    schur: Array  # S, (groups, columns, columns)


@dataclass(frozen=True)
class AbsorbedDesign:
    """The rows of every group."""

    terms: Any  # sparse, a row a row; each group numbers its own columns from 0
    period_index: Array  # of each row, in order
    n_periods: Array  # the number of periods in each group
    n_columns: Array  # the number of columns in each group

    @cached_property
    def group_index(self) -> Array:
        """The group of each row."""
        return np.repeat(np.arange(len(self.n_periods)), self.n_periods)[self.period_index]

    @cached_property
    def matrix(self) -> Any:
        """The terms, with the groups' columns side by side and an empty one for padding."""
        x, first = self.terms, np.cumsum(self.n_columns) - self.n_columns
        places = x.indices + np.repeat(first[self.group_index], np.diff(x.indptr))
        return scipy.sparse.csr_array(
            (x.data, places, x.indptr), shape=(x.shape[0], self.n_columns.sum() + 1)
        )

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T.tocsr()

    def take_rows(self, rows: Array) -> Self:
        """Keep the marked rows, and every period and column."""
        return replace(
            self, terms=self.terms[np.flatnonzero(rows)], period_index=self.period_index[rows]
        )

    def sum_by_group(self, values: Array) -> Array:
        """Sum rows by group."""
        return np.bincount(self.group_index, values, len(self.n_periods)).astype(float)

    def sum_by_period(self, values: Array) -> Array:
        """Sum rows by period."""
        return np.bincount(self.period_index, values, self.n_periods.sum()).astype(float)

    def _iter_normal_equations(self, weights: Array) -> Iterator[_NormalEquations]:
        size, rows = self.n_periods.sum(), len(weights)
        bounds = np.searchsorted(self.period_index, np.arange(size + 2))
        summing = scipy.sparse.csr_array((weights, np.arange(rows), bounds), (size + 1, rows))
        sums, totals = summing @ self.terms, np.append(self.sum_by_period(weights), 0)
        x = self._transposed
        weighted = scipy.sparse.csr_array(
            (x.data * weights[x.indices], x.indices, x.indptr), x.shape
        )
        products = weighted @ self.terms
        wanted = np.flatnonzero((self.n_columns > 0) & (self.sum_by_group(weights) > 0))
        kinds = np.ceil(2 * np.log2([self.n_columns[wanted], self.n_periods[wanted]])).T @ [100, 1]
        for kind in np.unique(kinds):
            groups = wanted[kinds == kind]
            periods, columns = (
                _padded_indices(self.n_periods, groups),
                _padded_indices(self.n_columns, groups),
            )
            square, cross = (
                _extract_dense_blocks(products, columns, columns),
                _extract_dense_blocks(sums, periods, columns),
            )
            scale = safe_divide(np.ones(1), np.sqrt(np.einsum("gii->gi", square)))
            cross *= scale[:, None]
            means = safe_divide(cross, totals[periods][..., None])
            schur = square * scale[:, None] * scale[..., None] - cross.swapaxes(1, 2) @ means
            yield _NormalEquations(groups, periods, columns, scale, means, schur)

    def newton_step(self, scores: Array, weights: Array) -> tuple[Array, Array]:
        """Give Newton's step in each row's η, and in γ."""
        gradient, totals = self.matrix.T @ scores, np.append(self.sum_by_period(scores), 0)
        slopes = np.zeros(len(gradient))
        for s in self._iter_normal_equations(weights):
            right = (
                gradient[s.columns] * s.column_scale
                - (totals[s.periods][:, None] @ s.period_means)[:, 0]
            )
            # The ridge settles directions that change no η, and leaves the optimum where it is.
            ridged = s.schur + 1e-9 * np.eye(right.shape[1])
            slopes[s.columns] = np.linalg.solve(ridged, right[..., None])[..., 0] * s.column_scale
        moved = self.matrix @ slopes
        levels = safe_divide(
            self.sum_by_period(scores - weights * moved), self.sum_by_period(weights)
        )
        return moved + levels[self.period_index], slopes

    def maximise(self, likelihood: RowLikelihood, eta: Array) -> tuple[Array, Array, Array]:
        """Climb a concave likelihood. Give η, the change in γ, and the groups that converged."""
        slopes, done = np.zeros(self.matrix.shape[1]), np.zeros(len(self.n_periods), dtype=bool)
        here = likelihood(eta)
        for _ in range(100):
            move, change = self.newton_step(*here[1:])
            longest = np.zeros(len(done))
            np.maximum.at(longest, self.group_index, np.abs(move))
            share = ~done / np.maximum(longest / 3, 1)
            floor = self.sum_by_group(here[0] - 1e-9 * np.abs(here[0]))
            for _ in range(30):
                here = likelihood(trial := eta + share[self.group_index] * move)
                worse = ~(self.sum_by_group(here[0]) >= floor) & (share * longest > 1e-4)
                if not worse.any():
                    break
                share[worse] /= 2
            eta = trial
            slopes[:-1] += np.repeat(share, self.n_columns) * change[:-1]
            done |= longest < 1e-5  # the error after a step is about its square
            if done.all():
                break
        return eta, slopes, done

    def find_aliasing(self) -> tuple[Array, Array]:
        """Give a change in γ that the intercepts can wholly undo, and each group's rank.

        It is in no special direction, so the rows can compare two values of xγ just if it moves
        both alike.
        """
        size = len(self.n_periods)
        fished = self.sum_by_period(ones := np.ones(len(self.period_index))) > 0
        rank = np.bincount(np.repeat(np.arange(size), self.n_periods)[fished], minlength=size)
        draws = np.random.default_rng(0).uniform(1, 2, self.n_columns.max(initial=0))
        change = np.zeros(self.matrix.shape[1])
        for s in self._iter_normal_equations(ones):
            values, vectors = np.linalg.eigh(s.schur)
            null = values < _NULL_EIGENVALUE
            along = (draws[: null.shape[1]] @ vectors) * null
            change[s.columns] = (vectors @ along[..., None])[..., 0] * np.where(
                s.column_scale, s.column_scale, 1
            )
            rank[s.groups] += (~null).sum(axis=1)
        return change, rank

    def prediction_variances(self, weights: Array, at: Array) -> Array:
        """Give the variance of aₜ + zγ, which is 1/Dₜ + (z − x̄ₜ) S⁻ (z − x̄ₜ)', for z = `at`."""
        found = np.append(safe_divide(np.ones(1), self.sum_by_period(weights)), 0)
        for s in self._iter_normal_equations(weights):
            values, vectors = np.linalg.eigh(s.schur)
            apart = ((at[s.columns] * s.column_scale)[:, None] - s.period_means) @ vectors
            found[s.periods] += safe_divide(
                apart**2, np.where(values < _NULL_EIGENVALUE, 0, values)[:, None]
            ).sum(2)
        return found[:-1]


def _padded_indices(counts: Array, groups: Array) -> Array:
    """List the places of some groups' items, a row a group."""
    within = np.arange(counts[groups].max())
    first = (np.cumsum(counts) - counts)[groups, None]
    return np.where(within < counts[groups, None], first + within, -1)


def _extract_dense_blocks(matrix: Any, rows: Array, columns: Array) -> Array:
    width = columns.shape[1]
    return matrix[rows.ravel()][:, :width].toarray().reshape(*rows.shape, width)
