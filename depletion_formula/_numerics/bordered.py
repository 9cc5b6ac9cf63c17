"""Invert a sparse matrix that is small blocks on its diagonal, but for a narrow border.

For the blocks D, the border's own part A and what joins them, B, the Schur complement is
``S = A - B'D⁻¹B``. With Cholesky's ``D⁻¹ = RR'`` and ``S⁻¹ = TT'``, the inverse is::

    [R 0]'s product with itself, plus that of [-D⁻¹B T; T]

So each of the K unknowns has a loading on each of the n columns of the border, and on the b columns
of its own block. Time and memory go with K (n + b)², not with K².
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from .arrays import Array

_MAX_BLOCK_WIDTH, _MAX_BLOCK_CELLS = (
    64,
    3e7,
)  # of a block, and in all of them once they are padded alike
_JITTER = 1e-12  # of the diagonal, against rounding


@dataclass(frozen=True)
class BlockPartition:
    """Which unknowns are in which block, and which in the border."""

    blocks: Array  # a row a block, padded with -1
    border: Array
    block_index: Array  # each unknown's block; 0 in the border

    @classmethod
    def from_sparsity(cls, pattern: Any, sets: list[Array]) -> Self:
        """Put sets of a design's columns in blocks, the largest first, while those stay small."""
        count, local, labels = pattern.shape[1], np.empty(0, dtype=int), np.empty(0, dtype=int)
        pattern = abs(pattern).tocsc()
        for more in sorted(sets, key=len, reverse=True):
            columns = pattern[:, tried := np.append(local, more)]
            number, found = scipy.sparse.csgraph.connected_components(columns.T @ columns)
            width = np.bincount(found).max(initial=0)
            if width <= _MAX_BLOCK_WIDTH and number * width**2 <= _MAX_BLOCK_CELLS:
                local, labels = tried, found
        sizes, order = np.bincount(labels, minlength=1), np.argsort(labels, kind="stable")
        blocks, group_index = (
            np.full((len(sizes), max(sizes.max(), 1)), -1),
            np.zeros(count, dtype=int),
        )
        blocks[np.arange(blocks.shape[1]) < sizes[:, None]], group_index[local] = (
            local[order],
            labels,
        )
        return cls(blocks, np.setdiff1d(np.arange(count), local), group_index)


@dataclass(frozen=True)
class BorderedInverse:
    """The inverse of a positive definite matrix, as loadings."""

    partition: BlockPartition
    cov_root: Array  # K×(n + b)
    log_det: float

    @classmethod
    def from_matrix(cls, matrix: Any, partition: BlockPartition) -> Self:
        """Factor a sparse matrix."""
        (count, width), border = partition.blocks.shape, partition.border
        places = np.flatnonzero(partition.blocks.ravel() >= 0)
        local = partition.blocks.ravel()[places]
        matrix = scipy.sparse.csr_array(matrix)
        rows = matrix[local]
        cells, blocks = rows[:, local].tocoo(), np.tile(np.eye(width), (count, 1))
        blocks[places[cells.row], places[cells.col] % width] = cells.data
        joins = np.zeros((count * width, len(border)))
        joins[places] = rows[:, border].toarray()
        own = _inverse_cholesky(blocks.reshape(count, width, width))
        joins = own.swapaxes(1, 2) @ joins.reshape(count, width, len(border))
        flat = joins.reshape(count * width, len(border))
        corner = matrix[border][:, border].toarray()
        common = _inverse_cholesky(corner + _JITTER * np.diag(np.diag(corner)) - flat.T @ flat)
        loadings = np.zeros((matrix.shape[0], len(border) + width))
        loadings[border, : len(border)] = common
        loadings[local] = np.dstack([-own @ joins @ common, own]).reshape(count * width, -1)[places]
        logs = (np.log(np.diagonal(root, 0, -2, -1)).sum() for root in (own, common))
        return cls(partition, loadings, 2 * float(sum(logs)))

    @cached_property
    def variances(self) -> Array:
        """Its diagonal."""
        return np.asarray(np.einsum("kn,kn->k", self.cov_root, self.cov_root))

    def solve(self, vector: Array) -> Array:
        """Multiply a vector by it."""
        common, own = np.hsplit(self.cov_root, [len(self.partition.border)])
        sums = np.vstack([own * vector[:, None], 0 * own[:1]])[self.partition.blocks].sum(axis=1)
        return np.asarray(
            common @ (vector @ common) + (own * sums[self.partition.block_index]).sum(1)
        )


def _inverse_cholesky(matrices: Array) -> Array:
    """Give R, for which RR' is the inverse; NaN if there is none."""
    try:
        lower = np.linalg.cholesky(matrices * (1 + _JITTER * np.eye(matrices.shape[-1])))
    except np.linalg.LinAlgError:
        return matrices * np.nan
    return np.asarray(np.linalg.inv(lower).swapaxes(-1, -2))


def to_sparse_block_matrix(matrices: Array) -> Any:
    """Make Z×Z×G matrices one sparse one, for vectors that are Z×G laid end to end."""
    depth, _, size = matrices.shape
    columns = np.tile((np.arange(size)[:, None] + size * np.arange(depth)).ravel(), depth)
    parts = matrices.swapaxes(1, 2).ravel(), columns, np.arange(depth * size + 1) * depth
    return scipy.sparse.csr_array(parts, shape=(depth * size, depth * size))
