"""Any fitted model as a linear regression with independent errors of equal variance.

For a trace's residuals e (T×G) and derivatives J, that is the regression of W e on W J, where W
weights each period and whitens AR(1) errors as Prais and Winsten do. It is exact for Leslie and
DeLury, and for the others it is the linear approximation of Bates and Watts (1988), Nonlinear
Regression Analysis and Its Applications, doi:10.1002/9780470316757. Leverage and the checks of
residuals are computed from it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._numerics.arrays import Array, packing, reorder
from .._numerics.least_squares import Solution, least_squares
from .._numerics.serial import Whitener
from .estimate import Estimate
from .panel import Block
from .protocol import Model, Trace


@dataclass(frozen=True)
class Linearised:
    """The periods used, moved to the front, weighted and whitened."""

    trace: Trace
    order: Array
    whiten: Whitener | None
    skipped: int  # leading periods that serve only as a lag

    @classmethod
    def of(cls, model: Model, block: Block, found: Estimate) -> Self:
        """Linearise a fit."""
        return cls.of_trace(
            model.fitted_values(block, found), block, model.data_needs.drops_first_period
        )

    @classmethod
    def of_trace(cls, trace: Trace, block: Block, skipped: int) -> Self:
        """Linearise a trace, whose first `skipped` periods serve only as a lag."""
        whiten = None
        order, gaps = trace.sequence or (packing(block.used), None)
        if trace.rho is not None:
            gaps = block.gaps(order) if gaps is None else gaps
            whiten = Whitener.of(trace.rho, gaps, keep_first=True)
        return cls(trace, order, whiten, min(skipped, len(order) - 1))

    def pack(self, values: Array) -> Array:
        """Move a value for each period into the rows of this regression."""
        return reorder(values, self.order)[self.skipped :]

    def unpack(self, values: Array) -> Array:
        """Undo `pack`, with NaN for the periods not used."""
        cells = np.full(self.order.shape, np.nan)
        np.put_along_axis(cells, self.rows, np.where(self.used, values, np.nan), axis=0)
        return cells

    def prepare(self, values: Array) -> Array:
        """Weight, pack and whiten a column."""
        root = self.trace.root_weights
        packed = reorder(np.where(root > 0, values * root, 0), self.order)
        return (self.whiten(packed) if self.whiten else packed)[self.skipped :]

    @property
    def rows(self) -> Array:
        """The period behind each row."""
        return self.order[self.skipped :]

    @cached_property
    def used(self) -> Array:
        """Which rows are periods."""
        return self.pack(self.trace.used)

    @cached_property
    def n(self) -> Array:
        """The number of periods."""
        return self.used.sum(axis=0)

    @cached_property
    def columns(self) -> list[Array]:
        """The design."""
        return [self.prepare(column) for column in self.trace.design]

    @cached_property
    def solution(self) -> Solution:
        """The fit's residuals, regressed on the design."""
        trace = self.trace
        residuals = trace.observed - trace.fitted if trace.residuals is None else trace.residuals
        return least_squares(self.columns, self.prepare(residuals))

    @property
    def df(self) -> Array:
        """The residual degrees of freedom."""
        return self.n - self.solution.rank

    @property
    def exact(self) -> Array:
        """Whether the residuals are only the error of rounding, or of a search."""
        size = (self.prepare(self.trace.observed) ** 2).sum(axis=0)
        return self.solution.sse <= 1e-16 * size
