"""R's ``scale``, ``poly``, ``bs`` and ``ns``, computed separately for each group.

Each group's mean, standard deviation and knots come from that group's values alone, so that its
estimate does not depend on the other groups in the table. The rows have not yet been sorted when a
basis is built, so the values are in one flat array, with a second array for each row's group. A
missing value does not affect the basis, and gets NaN.

======  ==============================================================
symbol  meaning
======  ==============================================================
n       number of rows, ``len(x.values)``
G       number of groups
K       number of knots, including the repeats of the boundary knots
B       number of basis functions; `Basis.columns` has shape (B, n)
======  ==============================================================
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array, safe_divide
from .operators import strip_unit

_MAX_BASIS_COLUMNS = 30  # more than one season of data could support


@dataclass(frozen=True)
class Basis:
    """The columns of the design matrix that one polynomial or spline term makes."""

    columns: Array  # shape (B, n)


@dataclass(frozen=True)
class GroupedValues:
    """The values of a covariate, with the group of each value."""

    values: Array  # shape (n,)
    group_index: Array  # shape (n,), numbered from 0
    # The rows that determine the basis. The basis is only evaluated at the other rows.
    defines_basis: Array | bool = True

    @cached_property
    def is_included(self) -> Array:
        """Whether each row determines the basis and has a value."""
        return ~np.isnan(self.values) & self.defines_basis

    def group_sum(self, values: Array) -> Array:
        """Sum `values` over each group's included rows, and return the sum at each of its rows."""
        sums = np.bincount(self.group_index, np.where(self.is_included, values, 0))
        return sums[self.group_index]

    def quantiles(self, probs: Array, among: Array | None = None) -> Array:
        """Return each group's quantiles, with shape (len(probs), G).

        The interpolation is linear, which is the default in R and NumPy. `among` is a mask that
        restricts the rows further. A group without any values gets NaN.
        """
        rows = self.is_included if among is None else self.is_included & among
        values, groups = self.values[rows], self.group_index[rows]
        ordered = np.append(values[np.lexsort((values, groups))], np.nan)
        counts = np.bincount(groups, minlength=self.group_index.max(initial=-1) + 1)
        ranks = probs[:, None] * np.maximum(counts - 1, 0)
        starts = np.where(counts > 0, np.cumsum(counts) - counts, len(values))
        low = ordered[starts + np.floor(ranks).astype(int)]
        high = ordered[starts + np.ceil(ranks).astype(int)]
        return low + (high - low) * (ranks % 1)


# Formulas call the next four functions, so their parameters have R's names.


def _scale(x: GroupedValues, center: Any = True, scale: Any = True) -> Array:
    center, scale = (bool(v) if isinstance(v, np.bool_) else v for v in (center, scale))
    return _standardise(x, center, scale)


def _poly(x: GroupedValues, degree: Any = 1, raw: Any = False) -> Basis:
    """Return orthogonal polynomials, or plain powers if `raw` is true."""
    degree = _validate_integer("degree", degree, 1)
    if raw:
        return Basis(x.values ** np.arange(1, degree + 1)[:, None])
    return Basis(_orthogonal_polynomials(x, degree))


def _bs(
    x: GroupedValues, df: Any = None, knots: Any = None, degree: Any = 3, **options: Any
) -> Basis:
    """Return a B-spline basis, without the first function because the model has an intercept."""
    degree = _validate_integer("degree", degree, 1)
    all_knots = _resolve_knots(x, degree, degree, df, knots, options)
    return Basis(_b_splines(x.values, all_knots[:, x.group_index], degree)[1:])


def _ns(x: GroupedValues, df: Any = None, knots: Any = None, **options: Any) -> Basis:
    """Return a natural cubic spline basis."""
    return Basis(_natural_splines(x, _resolve_knots(x, 3, 1, df, knots, options)))


BASIS_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
}


def _standardise(x: GroupedValues, center: bool | float, scale: bool | float) -> Array:
    """Subtract the group's mean and divide by its standard deviation.

    As in R, False skips a step, and a number replaces the mean or the standard deviation. A
    covariate that is constant within a group becomes zero.
    """
    counts = x.group_sum(np.ones(1))
    centred = x.values - (x.group_sum(x.values) / counts if center is True else float(center))
    if scale is not True:
        return centred / (float(scale) or 1)
    sum_squares = x.group_sum(centred**2)
    varies = sum_squares > 1e-24 * x.group_sum(x.values**2)  # by more than rounding error
    return safe_divide(centred, np.sqrt(safe_divide(sum_squares * varies, counts - 1)))


def _orthogonal_polynomials(x: GroupedValues, degree: int) -> Array:
    """Return orthonormal polynomials by the Gram-Schmidt process, with shape (degree, n).

    Each polynomial is also orthogonal to a constant. It is zero in a group that has too few
    distinct values for its degree.
    """
    z = _standardise(x, True, True)
    basis = [x.group_sum(np.ones(1)) ** -0.5 + 0 * x.values]  # the constant, NaN where x is
    for _ in range(degree):
        column = z * basis[-1]
        for earlier in (*basis, *basis):  # the second pass removes rounding error
            column = column - earlier * x.group_sum(earlier * column)
        norm = np.sqrt(x.group_sum(column**2))
        basis.append(safe_divide(column, norm * (norm > 1e-9)))
    return np.array(basis[1:])


def _b_splines(x: Array, knots: Array, degree: int, derivative: int = 0) -> Array:
    """Evaluate B-splines, or one of their derivatives, by the Cox-de Boor recursion.

    `x` has shape (n,), `knots` has shape (K, n), and the result has shape (K - degree - 1, n).
    Beyond the boundary knots, the first and last polynomial pieces are extrapolated.
    """
    # Degree 0 marks the last non-empty interval that starts at or below x, or else the first.
    has_width = knots[1:] > knots[:-1]
    is_reached = has_width & ((knots[:-1] <= x) | (np.cumsum(has_width, axis=0) == 1))
    basis = 1.0 * (is_reached & (np.cumsum(is_reached[::-1], axis=0)[::-1] == 1))
    for order in range(1, degree + 1):
        scaled = safe_divide(basis, knots[order:] - knots[:-order])
        if order > degree - derivative:
            basis = order * (scaled[:-1] - scaled[1:])
        else:
            basis = (x - knots[: -order - 1]) * scaled[:-1] + (knots[order + 1 :] - x) * scaled[1:]
    return basis


def _natural_splines(x: GroupedValues, knots: Array) -> Array:
    """Return cubic splines that are linear beyond the boundary knots, and zero at the first knot.

    `knots` has shape (K, G), and the result has shape (B, n).
    """
    row_knots = knots[:, x.group_index]
    clipped = np.clip(x.values, row_knots[0], row_knots[-1])
    slopes = _b_splines(clipped, row_knots, 3, 1)
    basis = _b_splines(clipped, row_knots, 3) + (x.values - clipped) * slopes
    curvature = np.nan_to_num([_b_splines(end, knots, 3, 2)[1:] for end in (knots[0], knots[-1])])
    # The last columns of Q span the combinations whose second derivative is zero at both ends.
    null_space = np.linalg.qr(curvature.T, mode="complete")[0][:, :, 2:]
    return np.array(
        [
            (basis[1:] * weights.T[:, x.group_index]).sum(axis=0)
            for weights in null_space.transpose(2, 0, 1)
        ]
    )


def _resolve_knots(
    x: GroupedValues, degree: int, min_df: int, df: Any, knots: Any, options: dict[str, Any]
) -> Array:
    """Check the arguments of ``bs`` or ``ns``, and return each group's knots, with shape (K, G).

    `min_df` is the number of basis functions that the spline has without any interior knot.
    """
    boundary = options.pop("Boundary.knots", None)
    if options:
        raise ValueError(f"there is no argument {min(options)!r}; use df, knots or Boundary.knots")
    interior: int | Array
    if knots is None:
        interior = _validate_integer("df", min_df if df is None else df, min_df) - min_df
    else:
        interior = _validate_knots("knots", knots)
    if boundary is not None:
        boundary = _validate_knots("Boundary.knots", boundary, 2)
    return _place_knots(x, degree, interior, boundary)


def _place_knots(
    x: GroupedValues, degree: int, interior: Array | int, boundary: Array | None
) -> Array:
    """Return each group's knots, with each boundary knot repeated ``degree + 1`` times.

    `interior` is either the interior knots, or a number of them to place at quantiles. The default
    `boundary` is the range of the group's values.
    """
    if boundary is None:
        low, high = x.quantiles(np.array([0.0, 1.0]))
    else:
        low, high = np.tile(boundary[:, None], x.group_index.max(initial=-1) + 1)
    if isinstance(interior, int):
        inside = (x.values >= low[x.group_index]) & (x.values <= high[x.group_index])
        middle = x.quantiles(np.arange(1, interior + 1) / (interior + 1), inside)
    else:
        middle = np.sort(interior)[:, None]
    return np.array([*[low] * (degree + 1), *np.clip(middle, low, high), *[high] * (degree + 1)])


def _validate_integer(name: str, value: Any, minimum: int) -> int:
    allowed = range(minimum, _MAX_BASIS_COLUMNS + 1)
    if np.ndim(value) or isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be a whole number from {minimum} to {_MAX_BASIS_COLUMNS}")
    return int(value)


def _validate_knots(name: str, values: Any, count: int | None = None) -> Array:
    """Return the knots in ascending order. If `count` is given, there must be that many."""
    knots = np.atleast_1d(np.asarray(strip_unit(values), dtype=float))
    size_ok = knots.ndim == 1 and len(knots) <= _MAX_BASIS_COLUMNS and count in (None, len(knots))
    if not (size_ok and np.isfinite(knots).all()):
        how_many = count or f"at most {_MAX_BASIS_COLUMNS}"
        raise ValueError(f"{name} must be {how_many} finite numbers, as in c(10, 20)")
    return np.sort(knots)
