"""Least squares by modified Gram-Schmidt, with a rank for each problem.

Orthogonalising against a constant column is centring, so no sum of squares is
ever formed from raw values, however large they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, dot, safe_divide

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
