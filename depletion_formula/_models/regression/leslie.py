"""Leslie and Davis (1939): catch rate falls in a line with cumulative catch."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.intervals.averaging import XInterceptModel
from ..._engine.panel import Batch
from ..._engine.protocol import ResponseScale
from ..._numerics.arrays import Array
from ..._pooling.terms import sum_within_pools
from .base import DepletionRegression


@dataclass(frozen=True)
class Leslie(XInterceptModel, DepletionRegression):
    """``U = q (n0 - K)``: the stock is where the line reaches zero."""

    name: ClassVar = "leslie"
    title: ClassVar = "Leslie"
    scale: ClassVar[ResponseScale] = "rate"

    def predictor_increments(self, batch: Batch) -> Array:
        """Accumulate removals."""
        return batch.removals

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Solve for the catch, half of which is gone at a period's midpoint."""
        return np.minimum(
            q * effort / (1 + q * effort / 2 * self.assumptions.within_period_depletion), 1
        )

    def error_scale(self, mean: Array, catch: Array, pools: Array) -> Array:
        """Let errors grow with the catch rate. A group without one takes its pool's."""
        count = np.bincount(pools)[pools]
        # A bank that gave next to nothing has the noise of its few animals instead.
        sparse = np.maximum(sum_within_pools(catch, pools) / count / (50 * catch), 1)
        return np.where(
            mean > 0, mean * sparse**0.5 * count / sum_within_pools(np.maximum(mean, 0), pools), 1
        )
