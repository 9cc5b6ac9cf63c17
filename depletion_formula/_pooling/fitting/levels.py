"""The levels of random terms, and of factors with many, as sparse columns of the design.

They follow the K_d coefficients of `basis`, factor by factor, for K in all. A level moves the
numbers z of its formula by its group's value: 1 for an intercept, and the covariate for a slope.
The matrix is (Z·G)×K, for G groups with Z numbers each.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy

from ..._errors import FormulaError
from ..._numerics.arrays import Array, safe_divide
from ..._numerics.bordered import BlockPartition
from ..likelihood import LinearPredictor
from ..terms import GroupingFactor, MixedDesign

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
