"""The mean weight of a catch, from animals that were weighed singly or in batches.

A batch of n animals has a mean weight w with the variance σ² / n. So k weighings give::

    mean = Σ n w / Σ n        var(mean) = Σ n (w - mean)² / (k - 1) / Σ n
"""

from collections.abc import Hashable

import numpy as np

from .. import _units as units
from .._errors import UnitError, format_count, warn
from .._numerics.arrays import Array
from .._table.columns import Columns, NumericColumn


def read_individual_weights(
    columns: Columns, single: Hashable | None, batch: Hashable | None, caught: NumericColumn
) -> tuple[NumericColumn | None, Array]:
    """Give the weight of one of each row's animals, and the number of weighings behind it."""
    one = None if single is None else _read_weight_column(columns, single, caught)
    if batch is None:
        return one, caught.values
    whole = _read_weight_column(columns, batch, caught)
    each = whole.values / np.where(caught.values > 0, caught.values, np.nan)
    others = np.nan if one is None else units.convert(one.values, one.unit, whole.unit, "weight")
    singly = np.isnan(each)
    return NumericColumn(np.where(singly, others, each), whole.unit, 0), np.where(
        singly, caught.values, 1
    )


def _read_weight_column(columns: Columns, name: Hashable, caught: NumericColumn) -> NumericColumn:
    """Read weights. No animal weighs nothing, so a zero stands for a blank."""
    if units.is_weight(caught.unit):
        raise UnitError("weight= is for counts of animals, and count= is a weight. Drop one.")
    weights = columns.read_amounts(name)
    if (zero := (weights.values == 0) & (caught.values > 0)).any():
        warn(
            f"Taken as not weighed: {format_count(int(zero.sum()), 'row')} where {name!r} is 0, such "
            f"as row {columns.format_row_label(int(zero.argmax()))}. Make them blank."
        )
    return NumericColumn(np.where(weights.values > 0, weights.values, np.nan), weights.unit, 0)


def compute_mean_weights(
    weights: Array, amounts: Array, weighings: Array, owner: Array, size: int
) -> tuple[Array, Array, Array]:
    """Give the mean weight, its standard error, and the number of animals that were weighed.

    A row stands for as many animals as it counts.
    """
    weighed = np.flatnonzero((amounts > 0) & ~np.isnan(weights))
    weights, amounts, owner = weights[weighed], amounts[weighed], owner[weighed]
    with np.errstate(all="ignore"):
        n, k = (np.bincount(owner, each, size) for each in (amounts, weighings[weighed]))
        mean = np.bincount(owner, amounts * weights, size) / n
        spread = np.bincount(owner, amounts * (weights - mean[owner]) ** 2, size)
        return mean, np.where(k > 1, np.sqrt(spread / (k - 1) / n), np.nan), n
