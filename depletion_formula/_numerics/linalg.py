"""Least squares by modified Gram-Schmidt, with a rank for each problem.

Orthogonalising against a constant column is centring, so no sum of squares is
ever formed from raw values, however large they are.

A fitted straight line with its uncertainty, and where it crosses zero.

Invert a sparse matrix that is small blocks on its diagonal, but for a narrow border.

For the blocks D, the border's own part A and what joins them, B, the Schur complement is
``S = A - B'D⁻¹B``. With Cholesky's ``D⁻¹ = RR'`` and ``S⁻¹ = TT'``, the inverse is::

    [R 0]'s product with itself, plus that of [-D⁻¹B T; T]

So each of the K unknowns has a loading on each of the n columns of the border, and on the b columns
of its own block. Time and memory go with K (n + b)², not with K².
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from .arrays import Array, ArrayRecord, dot, safe_divide

# A column that keeps less than this share of its sum of squares repeats earlier ones.
COLLINEARITY_TOL = 1e-19
# The same for derivatives by differences, which have six digits, so that a repeat keeps 1e-12.
FINITE_DIFF_COLLINEAR_TOL = 1e-10
# Below this share of the response's sum of squares, a part of it is rounding error.
ROUNDING_TOL = 1e-26


@dataclass(frozen=True)
class LeastSquaresFit:
    """Columns made orthogonal in the order given, and a response projected on them.

    A column that repeats earlier ones has a norm of zero, and takes no part.
    """

    basis: list[Array]
    squared_norms: Array  # squared length of each basis vector
    r_factor: Array  # [i, j]: how much of basis vector i is in column j
    effects: Array  # how much of each basis vector is in the response
    residual: Array
    sse: Array

    @property
    def rank(self) -> Array:
        """The number of columns that take part."""
        return (self.squared_norms > 0).sum(axis=0)

    @property
    def log_det(self) -> Array:
        """The logarithm of the determinant of those columns' cross-products."""
        return np.log(np.where(self.squared_norms > 0, self.squared_norms, 1)).sum(axis=0)

    @cached_property
    def r_inverse(self) -> Array:
        """The matrix that turns effects into the columns' coefficients."""
        inverse = np.zeros_like(self.r_factor)
        for i in reversed(range(len(inverse))):
            inverse[i, i] = 1
            inverse[i] -= dot(self.r_factor[i, i + 1 :, None], inverse[i + 1 :])
        return inverse

    @property
    def coefficients(self) -> Array:
        """The coefficient of each column."""
        return (self.r_inverse * self.effects).sum(axis=1)

    @property
    def unscaled_variances(self) -> Array:
        """The variance of each coefficient, for errors of unit variance."""
        return safe_divide(self.r_inverse**2, self.squared_norms).sum(axis=1)

    @cached_property
    def orthonormal_basis(self) -> Array:
        """The basis vectors at unit length."""
        return safe_divide(np.stack(self.basis), np.sqrt(self.squared_norms)[:, None])

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return dot(self.orthonormal_basis, self.orthonormal_basis)


def least_squares(
    columns: Sequence[Array], response: Array, collinear: float = COLLINEARITY_TOL
) -> LeastSquaresFit:
    """Regress `response` on `columns`. Rows that are all zero take no part."""
    size, shape = len(columns), response.shape[1:]
    basis: list[Array] = []
    norms = np.zeros((size + 1, *shape))
    loadings = np.zeros((size + 1, size + 1, *shape))
    for j, column in enumerate([*columns, response]):
        for i, earlier in enumerate(basis):
            loadings[i, j] = safe_divide(dot(earlier, column), norms[i])
            part = loadings[i, j] * earlier
            column = np.subtract(column, part, out=part)
        basis.append(column)
        left = dot(column, column)
        parts = loadings[:j, j] ** 2 * norms[:j]
        noise = (left + parts.sum(axis=0)) * (collinear if j < size else ROUNDING_TOL)
        norms[j] = left * (left > noise)
    # A flat response must give a slope of exactly zero, not one of 1e-20.
    effects = loadings[:size, size] * (parts > noise)
    residual = basis.pop()
    return LeastSquaresFit(
        basis, norms[:size], loadings[:size, :size], effects, residual, norms[size]
    )


def orthonormalise(columns: Array, used: Array) -> tuple[Array, Array, Array]:
    """Make columns uncorrelated over the rows `used`, each with a mean square of 1.

    A search over their coefficients is then blind to the scale and centre of the originals. Also
    gives the matrices that turn the originals' coefficients into theirs, and back.
    """
    fit = least_squares(list(columns * used), np.zeros(used.shape))
    size = np.sqrt(fit.squared_norms / used.sum(axis=0))
    forth = (fit.r_factor + np.eye(len(columns))[..., None]) * size[:, None]
    back = safe_divide(fit.r_inverse, size)
    return np.einsum("itg,ijg->jtg", columns, back), forth, back


@dataclass(frozen=True)
class FittedLine(ArrayRecord):
    """A line, held at the centre where its level and its slope are uncorrelated."""

    centre: Array
    height: Array
    slope: Array
    height_var: Array
    slope_var: Array

    @classmethod
    def from_solution(cls, solution: LeastSquaresFit) -> Self:
        """Read the line off a fit whose last columns are the constant and x.

        Its variances are those for errors of unit variance: see `scaled`.
        """
        level, slope = solution.effects[-2:]
        level_var, slope_var = 1 / solution.squared_norms[-2:]
        return cls(solution.r_factor[-2, -1], level, slope, level_var, slope_var)

    def scale_variance(self, mse: Array) -> Self:
        """Give the line for errors of variance `mse`."""
        return replace(self, height_var=self.height_var * mse, slope_var=self.slope_var * mse)

    def with_coefficients(self, intercept: Array, slope: Array) -> Self:
        """Give another line with this one's uncertainty."""
        return replace(self, height=intercept + slope * self.centre, slope=slope)

    def predict(self, x: Array | float) -> Array:
        """Give the height at `x`."""
        return self.height + self.slope * (x - self.centre)

    def predict_se(self, x: Array | float) -> Array:
        """Give the standard error of the height at `x`."""
        return np.sqrt(self.height_var + self.slope_var * (x - self.centre) ** 2)

    @property
    def decline_t_statistic(self) -> Array:
        """The t statistic for a negative slope; zero for a flat line, even if exact."""
        return np.where(self.slope == 0, 0.0, -self.slope / np.sqrt(self.slope_var))

    @property
    def x_intercept(self) -> Array:
        """Where the line crosses zero."""
        return self.centre - self.height / self.slope

    def fieller_ci(self, t: Array) -> tuple[Array, Array]:
        """Find where the band of `t` standard errors crosses zero (Fieller, 1954).

        The upper limit is infinite unless the line falls significantly. The lower
        is then the crossing beyond the centre, or NaN if there is none.
        """
        level_var, slope_var = t**2 * self.height_var, t**2 * self.slope_var
        bounded = (self.slope < 0) & (self.slope**2 > slope_var)
        reach = self.slope**2 * level_var + (self.height**2 - level_var) * slope_var
        # Each root is taken in the form that subtracts no two like numbers.
        pivot = np.sqrt(reach) - self.slope * self.height
        near = safe_divide(self.height**2 - level_var, pivot)
        far = pivot / (self.slope**2 - slope_var)
        exists = bounded | ((near > 0) & (pivot > 0))
        return (
            np.where(exists, self.centre + near, np.nan),
            np.where(bounded, self.centre + far, np.inf),
        )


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
