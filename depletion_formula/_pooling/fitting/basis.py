"""The coefficients that the data can tell apart, in a basis that is safe to search.

With X the design, stacked to (Z·G)×K, and I a group's information about z at the start, column k
is *aliased* if ``I^(1/2) X`` gives it nothing beyond the earlier columns. It is dropped. A group is
*estimable* if no null vector of the dropped columns moves its levels. The rest are factored as
X = QR, and the search runs over φ::

    θ = origin + back φ

so that φ = 0 is the start, and a unit step in φ moves no z by more than 1. That makes every result
blind to the scale and the centre of a covariate. It is ordinary linear algebra.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from ..._numerics.arrays import Array, safe_divide
from ..._numerics.bordered import to_sparse_block_matrix
from ..likelihood import GroupLikelihood, LinearPredictor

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
