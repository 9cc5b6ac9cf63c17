"""Terms into a sparse design, for factors with too many levels for patsy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..._numerics.arrays import Array
from ..._table.groups import compress_codes
from ..terms import Term
from .design import evaluate_factor, expand_nested_terms
from .evaluate import Scope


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
