"""Leslie and Davis (1939): catch rate falls in a line with cumulative catch."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.average import Crossing
from ..._engine.model import Scale
from ..._engine.panel import Block
from ..._numerics.arrays import Array
from .base import Regression


@dataclass(frozen=True)
class Leslie(Crossing, Regression):
    """``U = q (n0 - K)``: the stock is where the line reaches zero."""

    name: ClassVar = "leslie"
    title: ClassVar = "Leslie"
    scale: ClassVar[Scale] = "rate"

    def fishing(self, block: Block) -> Array:
        """Accumulate removals."""
        return block.removals

    def error_scale(self, mean: Array, pools: Array) -> Array:
        """Let errors grow with the catch rate. A group without one takes its pool's."""
        usual = (np.bincount(pools, np.maximum(mean, 0)) / np.bincount(pools))[pools]
        return np.where(mean > 0, mean / usual, 1)
