"""Judge each group's estimate."""

from enum import IntEnum

import numpy as np

from .._numerics.arrays import Array
from .estimate import Estimate


class Status(IntEnum):
    """What became of a group. The first that applies is the one reported."""

    missing_catch = 0
    not_fished = 1
    no_removals = 2
    too_few_periods = 3
    no_decline = 4
    no_convergence = 5
    below_catch = 6
    weak = 7
    ok = 8


def is_below_minimum(stock: Array, floor: Array) -> Array:
    """Mark the stocks that could not have supplied their catch."""
    # An exact fit that empties the stock must not trip over its last digit.
    return stock < floor * (1 - 1e-9)


def assign_status(estimate: Estimate, removed: Array, fished: Array) -> Array:
    """Give each group's status."""
    loose = np.any([np.zeros(len(removed)), *estimate.unidentified_options.values()], axis=0)
    applies = {
        Status.missing_catch: np.isnan(removed),
        Status.not_fished: ~fished,
        Status.no_removals: (removed == 0) & ~estimate.identified,  # a pool can bound an empty site
        Status.too_few_periods: ~estimate.identified,
        Status.no_decline: ~estimate.declined & ~np.isnan(estimate.q.value),
        Status.no_convergence: ~(estimate.converged & (np.isfinite(estimate.n0.value) | loose)),
        Status.below_catch: is_below_minimum(estimate.n0.value, estimate.min_abundance),
        Status.weak: ~np.isfinite(estimate.n0.high) | loose,
    }
    return np.select(list(applies.values()), list(applies), Status.ok).astype(np.int8)


def has_fit(status: Array) -> Array:
    """Mark the groups to which a model was fitted, whether or not it declines."""
    return (status == Status.no_decline) | (status > Status.no_convergence)
