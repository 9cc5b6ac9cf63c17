"""The periods that sample coverage is read from, with the gaps closed up."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from ..._engine.panel import Batch
from ..._numerics.arrays import (
    Array,
    cumulative_before,
    packing_order,
    pick_rows,
    reorder_rows,
    safe_divide,
)
from ..._numerics.search import find_root


@dataclass(frozen=True)
class CoverageSeries:
    """Each group's periods with effort, moved to the front."""

    catch: Array
    effort: Array
    cumulative_removals: Array  # removed from the first of these periods until each one
    prior_removals: Array  # removed before the first of them
    last_catch_row: Array  # the row of the last catch; the zeros after it are dropped

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Close up the gaps. A catch without effort is only a removal."""
        order = packing_order(batch.used)
        catch, effort = (reorder_rows(v * batch.used, order) for v in (batch.catch, batch.effort))
        before = reorder_rows(batch.removed_before, order)
        last = (np.arange(len(catch))[:, None] * (catch > 0)).max(axis=0)
        return cls(catch, effort, before - before[0], before[0], last)

    @property
    def row_index(self) -> Array:
        """The number of each row, as a column."""
        return np.arange(len(self.catch))[:, None]

    @property
    def up_to_last_catch(self) -> Array:
        """Which rows are periods up to the last catch."""
        return self.row_index <= self.last_catch_row

    @property
    def cpue(self) -> Array:
        """The catch rate."""
        return safe_divide(self.catch, self.effort)

    @property
    def cumulative_effort(self) -> Array:
        """The effort before each period."""
        return cumulative_before(self.effort, 0)

    @property
    def heterogeneity_term(self) -> Array:
        """The effort before each period, times the catch rate of the one before."""
        return self.cumulative_effort * np.roll(self.cpue, 1, axis=0)

    def solve_homogeneous_q(self) -> Array:
        """Give the q at which like animals would fall from the first catch to the last."""
        first, last = self.effort[0], pick_rows(self.effort, self.last_catch_row)
        spent = pick_rows(self.cumulative_effort, self.last_catch_row)
        fall = np.log(self.cpue[0] / pick_rows(self.cpue, self.last_catch_row))

        def excess(q: Array, at: Array) -> Array:
            own = scipy.special.exprel(-q * first[at]) / scipy.special.exprel(-q * last[at])
            return q * spent[at] + np.log(own) - fall[at]

        # The first period's own depletion offsets at most half of `spent`.
        q = find_root(excess, np.zeros(len(fall)), 2 * fall / spent, fall / spent)
        return np.where(fall > 0, q, 0)

    def with_effective_effort(self, q: Array) -> Self:
        """Discount each effort for the depletion within its own period.

        The estimators take a catch to be in proportion to its effort, so they read the lower
        rate of a long period as a fall in the stock. Equal efforts stay equal.
        """
        return replace(self, effort=self.effort * scipy.special.exprel(-q * self.effort))
