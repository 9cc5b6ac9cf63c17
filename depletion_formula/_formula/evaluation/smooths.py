"""`scale`, `poly`, `bs` and `ns`: R's arguments, checked, for bases built group by group."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._numerics import bases
from ..._numerics.arrays import Array
from ..._numerics.bases import GroupedValues
from .arithmetic import strip_unit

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
    return bases.compute_knots(x, degree, inner, ends)


def scale(x: GroupedValues, center: Any = True, scale: Any = True) -> Array:
    """Standardise."""
    center, scale = (bool(v) if isinstance(v, np.bool_) else v for v in (center, scale))
    return bases.standardise_by_group(x, center, scale)


def poly(x: GroupedValues, degree: Any = 1, raw: Any = False) -> Basis:
    """Give orthogonal polynomials, or plain powers if `raw`."""
    count = _validate_integer("degree", degree, 1)
    if raw:
        return Basis(x.values ** np.arange(1, count + 1)[:, None])
    return Basis(bases.orthogonal_polynomials(x, count))


def bs(
    x: GroupedValues, df: Any = None, knots: Any = None, degree: Any = 3, **others: Any
) -> Basis:
    """Give B-splines, but for the first, whose place the intercept takes."""
    order = _validate_integer("degree", degree, 1)
    placed = _resolve_knots(x, order, order, df, knots, others)
    return Basis(bases.b_splines(x.values, placed[:, x.group_index], order)[1:])


def ns(x: GroupedValues, df: Any = None, knots: Any = None, **others: Any) -> Basis:
    """Give natural cubic splines."""
    return Basis(bases.natural_splines(x, _resolve_knots(x, 3, 1, df, knots, others)))


BASIS_FUNCTIONS: dict[str, Callable[..., Any]] = {"scale": scale, "poly": poly, "bs": bs, "ns": ns}
