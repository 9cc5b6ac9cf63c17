"""Covariate terms into columns, by patsy.

Terms into a sparse design, for factors with too many levels for patsy.
"""

import re
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import scipy
from pandas.api.types import infer_dtype, is_list_like, is_scalar

from .. import _units as units
from .._frames.groups import compress_codes, warn_if_labels_similar
from .._frames.time_column import normalize_dtype
from .._messages import warn
from .._numerics.arrays import Array
from .evaluate import Scope
from .functions import CodedFactor, ReferenceLevel
from .operators import strip_unit
from .parser import Expression
from .splines import Basis
from .terms import MAX_DESIGN_COLUMNS, TOO_WIDE_MESSAGE, Term

_NUMERIC_DTYPES = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def build_design_matrix(
    terms: tuple[Term, ...], scope: Scope, intercept: bool = True
) -> tuple[list[str], Array]:
    """Give the columns' names, and their values: a row a column, NaN where unknown.

    They are coded to go with an `intercept`, which is not among them.
    """
    size = len(scope.columns.frame)
    if not terms or not size:
        return [], np.empty((0, size))
    terms = expand_nested_terms(terms, scope)
    factors = {factor.text: factor for term in terms for factor in term}
    data, levels, unknown = {}, {}, np.zeros(size, dtype=bool)
    for name, factor in factors.items():
        data[name], levels[name], missing = _to_patsy_factor(factor, scope)
        unknown |= missing
    # patsy's own work doubles with each factor of a term, so look before it starts.
    width = sum(prod(max(levels[f.text] - 1, 1) for f in term) for term in terms)
    if width >= MAX_DESIGN_COLUMNS or any(
        prod(levels[f.text] for f in term) > 2 * MAX_DESIGN_COLUMNS for term in terms
    ):
        max(factors.values(), key=lambda factor: levels[factor.text]).fail(TOO_WIDE_MESSAGE)
    # In backticks, which come off again below, no name can be patsy's own "Intercept".
    data = {f"`{name}`": values for name, values in data.items()}
    wanted = [patsy.Term([patsy.LookupFactor(f"`{f.text}`") for f in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT] * intercept + wanted],
            lambda: iter([data]),
            patsy.EvalEnvironment([]),
        )
        if len(info.column_names) > MAX_DESIGN_COLUMNS:
            terms[-1][0].fail(TOO_WIDE_MESSAGE)
        (matrix,) = patsy.build_design_matrices([info], data)
    except patsy.PatsyError as error:
        terms[0][0].fail(f"The covariates cannot be coded: {error.message}.")
    values = np.array(np.asarray(matrix).T[intercept:], order="C")
    values[:, unknown] = np.nan
    return [name.replace("`", "") for name in info.column_names[intercept:]], values


def expand_nested_terms(terms: tuple[Term, ...], scope: Scope) -> tuple[Term, ...]:
    """Read ``a %in% b`` as ``a:b``, which only the columns can tell from a test."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        factors = {f.text: f for factor in term for f in factor.split_nesting(scope.is_column)}
        found.setdefault(frozenset(factors), tuple(factors.values()))
    return tuple(found.values())


def _to_patsy_factor(factor: Expression, scope: Scope) -> tuple[Any, int, Array]:
    """Give a factor as patsy takes it, its number of levels, and its missing rows."""
    values, contrast, missing = evaluate_factor(factor, scope)
    if not isinstance(values, pd.Categorical):
        return values, values.shape[1] + 1 if values.ndim > 1 else 1, missing
    levels = values.categories.tolist()
    if len(levels) < 2:  # constant, so it drops out of every group
        return np.zeros(len(values)), 1, missing
    # No estimate depends on the coding, and a part of a table may lack the reference.
    contrast = None if scope.is_partition else contrast
    if isinstance(contrast, ReferenceLevel):
        contrast = contrast.to_contrast(levels, factor)
    return patsy.builtins.C(values, contrast), len(levels), missing


def evaluate_factor(factor: Expression, scope: Scope) -> tuple[Array | pd.Categorical, Any, Array]:
    """Give a factor's numbers or categories, any coding that it asks for, and its missing rows."""
    value = scope.evaluate(factor)
    if isinstance(value, Basis):
        unknown: Array = np.asarray(~np.isfinite(value.columns).all(axis=0))
        return np.where(unknown, 0, value.columns).T, None, unknown
    coded = value if isinstance(value, CodedFactor) else CodedFactor(value)
    if isinstance(coded.values, list | Basis | CodedFactor):
        factor.fail("This is not one value for each row. Join terms with +.")
    if np.ndim(strip_unit(coded.values)) > 1:
        factor.fail("This gives several columns. Compute each as a column of the frame first.")
    if not (
        isinstance(coded.contrast, ReferenceLevel | None)
        or hasattr(coded.contrast, "code_without_intercept")
    ):
        factor.fail("The coding must be Treatment or Sum, as in C(moon, Treatment('new')).")
    rows = scope.broadcast_to_rows(strip_unit(coded.values))
    if isinstance(rows.dtype, pd.ArrowDtype):
        rows = normalize_dtype(rows)
    missing = rows.isna().to_numpy()
    if coded is not value and infer_dtype(rows) in _NUMERIC_DTYPES:
        numbers = scope.validate_numbers(value, factor, signed=True).values
        return np.nan_to_num(numbers), None, missing | np.isnan(numbers)
    if coded is not value and rows.dtype.kind in "mM":
        factor.fail("Dates are not numbers. Use a column of days, or C() for categories.")
    try:
        codes, seen = pd.factorize(rows, sort=True)
    except TypeError:
        factor.fail("This mixes values of different kinds, such as dates and numbers.")
    if coded is not value and infer_dtype(seen) != "boolean":
        _check_not_numeric_text(factor, scope, rows, seen)
    levels = seen.tolist()
    warn_if_labels_similar(factor.text, pd.Index(levels), "The covariate")
    if any(isinstance(level, str) and not level.strip() for level in levels):
        warn(
            f"The covariate {factor.text!r} has blank text, which is fitted as a level. If it "
            "is unknown, make it NaN."
        )
    if coded.levels is not None:
        levels = list(coded.levels) if is_list_like(coded.levels) else [coded.levels]
        if not all(map(is_scalar, levels)) or len(set(levels)) < len(levels):
            factor.fail("levels= must list each level once.")
        codes = pd.Index(levels).get_indexer(rows)
        scope.columns.check_rows(factor.text, rows, (codes < 0) & ~missing, "levels= must list it.")
    known = pd.Categorical.from_codes(np.maximum(codes, 0), pd.Index(levels or [0], dtype=object))
    return known, coded.contrast, missing


def _check_not_numeric_text(
    factor: Expression, scope: Scope, rows: pd.Series, seen: pd.Index
) -> None:
    """Stop a column of measurements with one typo from turning into categories."""
    if not isinstance(rows.dtype, pd.CategoricalDtype):
        texts = pd.Series(seen, dtype=object).map(lambda text: re.sub("[,% ]", "", str(text)))
        numbers = pd.to_numeric(texts, errors="coerce")
        if numbers.notna().mean() > 0.5:
            scope.validate_numbers(rows, factor, signed=True)


def evaluate_offset(
    offsets: tuple[Expression, ...], scope: Scope, unit: units.Unit | None
) -> Array:
    """Add the offsets up, on a scale whose `unit` a bare number takes."""
    total = np.zeros(len(scope.columns.frame))
    for written in offsets:
        found = scope.evaluate_numbers(written, signed=True)
        target = None if found.unit is None else unit
        total += units.convert(found.values, found.unit, target, f"The offset {written.text}")
    return total


@dataclass(frozen=True)
class SparseTerm:
    """One number a row, and the level whose coefficient multiplies it."""

    name: str
    level_codes: Array | None  # None for a plain slope
    values: Array


def evaluate_sparse_terms(terms: tuple[Term, ...], scope: Scope) -> tuple[list[SparseTerm], Array]:
    """Give the terms' entries, and the rows on which any is unknown.

    No level is left out as a reference. The columns span what R's would, but are not independent.
    """
    size, terms = len(scope.columns.frame), expand_nested_terms(terms, scope)
    factors = {factor.text: factor for term in terms for factor in term}
    read = {name: evaluate_factor(factor, scope) for name, factor in factors.items()}
    entries, unknown = [], np.zeros(size, dtype=bool)
    for term in terms:
        levels, columns = None, [np.ones(size)]
        for values, _, missing in (read[factor.text] for factor in term):
            unknown |= missing
            if isinstance(values, pd.Categorical):
                levels = _cross_codes(levels, values.codes)[0]
            else:
                columns = [a * b for a in columns for b in np.atleast_2d(values.T)]
        name = ":".join(factor.text for factor in term)
        entries += [SparseTerm(name, levels, column) for column in columns]
    return entries, unknown


def build_sparse_design(
    entries: list[SparseTerm], group_index: Array, size: int
) -> tuple[Any, Array]:
    """Give a row for each row, and the number of columns in each of `size` groups.

    Each group numbers its own columns from 0, and has none for a level that it lacks.
    """
    rows, count = len(group_index), len(entries)
    places, values = np.empty((rows, count), dtype=np.int32), np.empty((rows, count))
    widths = np.zeros(size, dtype=int)
    for at, entry in enumerate(entries):
        codes, groups = _cross_codes(
            group_index, group_index * 0 if entry.level_codes is None else entry.level_codes
        )
        added = np.bincount(groups, minlength=size)
        places[:, at] = codes + (widths + added - np.cumsum(added))[group_index]
        values[:, at] = entry.values
        widths += added
    parts = values.ravel(), places.ravel(), np.arange(rows + 1) * count
    return scipy.sparse.csr_array(parts, shape=(rows, widths.max(initial=1))), widths


def _cross_codes(outer: Array | None, inner: Array) -> tuple[Array, Array]:
    """Rank the pairs of codes that occur, and give the outer code of each distinct pair."""
    width = int(inner.max(initial=0)) + 1
    pairs = inner.astype(np.int64) + (0 if outer is None else outer * width)
    codes, seen = compress_codes(pairs, int(pairs.max(initial=0)) + 1)
    return codes, seen // width
