"""Polynomial and spline bases, each built from the values of one group alone.

Values lie along one axis with the group of each, since a basis is made before the rows
are sorted. A missing value takes no part, and gets NaN. Every basis has a row a column.

`scale`, `poly`, `bs` and `ns`: R's arguments, checked, for bases built group by group.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._numerics.arrays import Array, safe_divide
from .operators import strip_unit


@dataclass(frozen=True)
class GroupedValues:
    """Values, and the group of each."""

    values: Array
    group_index: Array
    defines_basis: Array | bool = (
        True  # the others get a value of the basis, but take no part in it
    )

    @cached_property
    def is_included(self) -> Array:
        """Which values take part."""
        return ~np.isnan(self.values) & self.defines_basis

    def group_sum(self, values: Array) -> Array:
        """Give each row its group's sum, over the rows that are known."""
        return np.bincount(self.group_index, np.where(self.is_included, values, 0))[
            self.group_index
        ]

    def quantiles(self, shares: Array, among: Array | None = None) -> Array:
        """Give each group's quantiles, a row a share, interpolated as NumPy's and R's are."""
        rows = self.is_included if among is None else self.is_included & among
        values, codes = self.values[rows], self.group_index[rows]
        ordered = np.append(values[np.lexsort((values, codes))], np.nan)
        counts = np.bincount(codes, minlength=self.group_index.max(initial=-1) + 1)
        place = shares[:, None] * np.maximum(counts - 1, 0)
        first = np.where(counts > 0, np.cumsum(counts) - counts, len(values))
        low, high = (ordered[first + side(place).astype(int)] for side in (np.floor, np.ceil))
        return low + (high - low) * (place % 1)


def standardise_by_group(x: GroupedValues, centre: bool | float, scale: bool | float) -> Array:
    """Centre on the group's mean and divide by its spread, or use the numbers given."""
    n = x.group_sum(np.ones(1))
    centred = x.values - (x.group_sum(x.values) / n if centre is True else float(centre))
    if scale is not True:
        return centred / (float(scale) or 1)
    squares = x.group_sum(centred**2)
    varies = squares > 1e-24 * x.group_sum(x.values**2)
    return safe_divide(centred, np.sqrt(safe_divide(squares * varies, n - 1)))


def orthogonal_polynomials(x: GroupedValues, degree: int) -> Array:
    """Give polynomials of unit length, orthogonal to each other and to a constant.

    Those that a group's distinct values are too few for are zero.
    """
    z = standardise_by_group(x, True, True)
    basis = [x.group_sum(np.ones(1)) ** -0.5 + 0 * x.values]
    for _ in range(degree):
        column = z * basis[-1]
        for earlier in (*basis, *basis):  # twice, to be rid of rounding error
            column = column - earlier * x.group_sum(earlier * column)
        norm = np.sqrt(x.group_sum(column**2))
        basis.append(safe_divide(column, norm * (norm > 1e-9)))
    return np.array(basis[1:])


def compute_knots(x: GroupedValues, degree: int, inner: Array | int, ends: Array | None) -> Array:
    """Give each group's knots: so many quantiles or those given, within the repeated ends."""
    size = x.group_index.max(initial=-1) + 1
    low, high = x.quantiles(np.array([0.0, 1.0])) if ends is None else np.tile(ends[:, None], size)
    if isinstance(inner, int):
        inside = (x.values >= low[x.group_index]) & (x.values <= high[x.group_index])
        middle = x.quantiles(np.arange(1, inner + 1) / (inner + 1), inside)
    else:
        middle = np.sort(inner)[:, None]
    return np.array([*[low] * (degree + 1), *np.clip(middle, low, high), *[high] * (degree + 1)])


def b_splines(x: Array, knots: Array, degree: int, derivative: int = 0) -> Array:
    """Give B-splines by Cox and de Boor's recursion; past the ends, the end pieces go on."""
    # Start from the piece that holds x, among those that have a width.
    wide = knots[1:] > knots[:-1]
    begun = wide & ((knots[:-1] <= x) | (np.cumsum(wide, axis=0) == 1))
    basis = 1.0 * (begun & (np.cumsum(begun[::-1], axis=0)[::-1] == 1))
    for order in range(1, degree + 1):
        scaled = safe_divide(basis, knots[order:] - knots[:-order])
        if order > degree - derivative:
            basis = order * (scaled[:-1] - scaled[1:])
        else:
            basis = (x - knots[: -order - 1]) * scaled[:-1] + (knots[order + 1 :] - x) * scaled[1:]
    return basis


def natural_splines(x: GroupedValues, knots: Array) -> Array:
    """Give cubic splines that are straight at and past the ends, and zero at the first."""
    own = knots[:, x.group_index]
    inside = np.clip(x.values, own[0], own[-1])
    basis = b_splines(inside, own, 3) + (x.values - inside) * b_splines(inside, own, 3, 1)
    bends = np.nan_to_num([b_splines(end, knots, 3, 2)[1:] for end in (knots[0], knots[-1])])
    # The last columns of Q span the mixtures that do not bend at either end.
    straight = np.linalg.qr(bends.T, mode="complete")[0][:, :, 2:]
    return np.array(
        [
            (basis[1:] * column.T[:, x.group_index]).sum(axis=0)
            for column in straight.transpose(2, 0, 1)
        ]
    )


_MAX_BASIS_COLUMNS = 30  # columns; a season of depletion has no use for more


@dataclass(frozen=True)
class Basis:
    """Several columns that are one term, a row a column."""

    columns: Array


def _validate_integer(name: str, value: Any, least: int) -> int:
    if (
        np.ndim(value)
        or isinstance(value, str)
        or value not in range(least, _MAX_BASIS_COLUMNS + 1)
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {_MAX_BASIS_COLUMNS}")
    return int(value)


def _validate_knots(name: str, values: Any, count: int | None = None) -> Array:
    points = np.atleast_1d(np.asarray(strip_unit(values), dtype=float))
    sized = points.ndim == 1 and len(points) <= _MAX_BASIS_COLUMNS and count in (None, len(points))
    if not (sized and np.isfinite(points).all()):
        raise ValueError(f"{name} must be {count or 'a few'} numbers, as in c(10, 20)")
    return np.sort(points)


def _resolve_knots(
    x: GroupedValues, degree: int, spare: int, df: Any, knots: Any, others: dict[str, Any]
) -> Array:
    """Place the knots for `df` columns, of which `spare` come without any inner knot."""
    ends = others.pop("Boundary.knots", None)
    if others:
        raise ValueError(f"there is no argument {min(others)!r}; use df, knots or Boundary.knots")
    inner: int | Array
    if knots is None:
        inner = _validate_integer("df", spare if df is None else df, spare) - spare
    else:
        inner = _validate_knots("knots", knots)
    ends = None if ends is None else _validate_knots("Boundary.knots", ends, 2)
    return compute_knots(x, degree, inner, ends)


def scale(x: GroupedValues, center: Any = True, scale: Any = True) -> Array:
    """Standardise."""
    center, scale = (bool(v) if isinstance(v, np.bool_) else v for v in (center, scale))
    return standardise_by_group(x, center, scale)


def poly(x: GroupedValues, degree: Any = 1, raw: Any = False) -> Basis:
    """Give orthogonal polynomials, or plain powers if `raw`."""
    count = _validate_integer("degree", degree, 1)
    if raw:
        return Basis(x.values ** np.arange(1, count + 1)[:, None])
    return Basis(orthogonal_polynomials(x, count))


def bs(
    x: GroupedValues, df: Any = None, knots: Any = None, degree: Any = 3, **others: Any
) -> Basis:
    """Give B-splines, but for the first, whose place the intercept takes."""
    order = _validate_integer("degree", degree, 1)
    placed = _resolve_knots(x, order, order, df, knots, others)
    return Basis(b_splines(x.values, placed[:, x.group_index], order)[1:])


def ns(x: GroupedValues, df: Any = None, knots: Any = None, **others: Any) -> Basis:
    """Give natural cubic splines."""
    return Basis(natural_splines(x, _resolve_knots(x, 3, 1, df, knots, others)))


BASIS_FUNCTIONS: dict[str, Callable[..., Any]] = {"scale": scale, "poly": poly, "bs": bs, "ns": ns}
