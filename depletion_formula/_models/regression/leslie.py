"""Leslie and Davis (1939): catch rate falls in a line with cumulative catch."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.panel import Block
from ..._engine.parts import Reading, read_line
from ..._numerics.arrays import Array
from ..._numerics.line import Line
from .base import Regression


@dataclass(frozen=True)
class Leslie(Regression):
    """``U = q (n0 - K)``: the stock is where the line reaches zero."""

    name: ClassVar = "leslie"
    title: ClassVar = "Leslie"
    scale: ClassVar = "rate"

    def fishing(self, block: Block) -> Array:
        """Accumulate removals."""
        return block.removals

    def read(self, line: Line, t: Array | None, df: Array) -> Reading:
        """Read the stock off the line, with Fieller's limits."""
        return read_line(line, t, df)

    def evidence(self, line: Line, n0: Array) -> Array:
        """Give the height of the line at `n0`, in standard errors."""
        return line.at(n0) / line.se(n0)

    def least_stock(self, line: Line, removed: Array) -> Array:
        """Stop at the centre of the data, where the band is at its narrowest."""
        return np.maximum(line.centre, removed / 1000)
