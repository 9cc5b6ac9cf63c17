"""An open stock fitted at one ratio, and the search for the best ratio."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._engine.panel import Batch
from ..._numerics.arrays import Array, cumulative_before, pick_rows, power_table, take_groups
from ..._numerics.least_squares import least_squares
from ..._numerics.line import FittedLine
from ..._numerics.search import minimise_brent

# As r grows, each catch comes to predict itself and the sum of squares can fall to
# nothing, so an end of the range never counts as a minimum. The range keeps r within
# a factor of 3, and its product over a series within e^15, past which the stock's
# recursion loses too many digits.
MAX_LOG_RATIO = np.log(3)
MAX_LOG_GROWTH = 15.0
_LOG_RATIO_GRID = np.sinh(np.linspace(-2.5, 2.5, 37))[:, None] / np.sinh(2.5)

IntervalEnds = tuple[Array, Array]


@dataclass(frozen=True)
class FixedRatioFit:
    """The fit at one ratio: a line in discounted removals, for unit error variance."""

    line: FittedLine
    sse: Array
    discounted_removals: Array  # all the removals, discounted to the start
    total_growth: Array  # from the start to the end of the data
    log_ratio: Array

    @cached_property
    def null_sse(self) -> Array:
        """The sum of squares if fishing had no effect on the stock."""
        slope = self.line.slope
        return self.sse + np.where(slope == 0, 0, slope**2 / self.line.slope_var)

    @cached_property
    def constrained_sse(self) -> Array:
        """The least sum of squares with a q that is not negative."""
        return np.where(self.line.slope < 0, self.sse, self.null_sse)

    def reml_deviance(self, df: Array) -> Array:
        """Give -2 ln of the ratio's restricted likelihood, for a fit with `df` left."""
        spread = np.log(self.line.height_var * self.line.slope_var)
        return (df + 1) * np.log(self.constrained_sse + 1e-300) - spread

    def q_ci(self, t: Array) -> IntervalEnds:
        """Bound the catchability."""
        margin = t * np.sqrt(self.line.slope_var)
        return -self.line.slope - margin, -self.line.slope + margin

    def n0_ci(self, t: Array) -> IntervalEnds:
        """Bound the first stock."""
        low, high = self.line.fieller_ci(t)
        return np.fmax(low, 0), high

    def final_stock_ci(self, t: Array) -> IntervalEnds:
        """Bound the last stock."""
        low, high = np.maximum(np.stack(self.n0_ci(t)) - self.discounted_removals, 0)
        return low * self.total_growth, high * self.total_growth

    def final_cpue_ci(self, t: Array) -> IntervalEnds:
        """Bound the last catch rate."""
        rate, margin = (
            self.line.predict(self.discounted_removals),
            t * self.line.predict_se(self.discounted_removals),
        )
        low, high = np.maximum([rate - margin, rate + margin], 0) * self.total_growth
        return low, high


@dataclass(frozen=True)
class AllenData:
    """The arrays that a fit needs, with catch and effort already weighted."""

    catch: Array
    effort: Array
    removals: Array
    n_steps: Array  # steps from the start to the end of the data
    elapsed: Array | None  # steps to each period's start; None if that is its row

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Take them from a block."""
        root, elapsed = batch.sqrt_weights, batch.elapsed_steps
        series = batch.catch * root, batch.effort * root, batch.removals
        return cls(*series, elapsed[-1] + 1, None if batch.step is None else elapsed)

    def fit_at_growth(self, growth: Array, final: Array, log_ratio: Array) -> FixedRatioFit:
        """Fit, given the growth up to each period's start and to the end."""
        exposure, discounted = self.effort * growth, self.removals / growth
        before = cumulative_before(discounted, 0.5)
        supplied = before[-1] + discounted[-1] / 2
        before *= exposure
        solution = least_squares([exposure, before], self.catch)
        return FixedRatioFit(
            FittedLine.from_solution(solution), solution.sse, supplied, final, log_ratio
        )

    def fit_at_ratio(self, log_ratio: Array, at: Array) -> FixedRatioFit:
        """Fit some of the groups at a constant ratio."""
        catch, effort, removals = (
            take_groups(v, at) for v in (self.catch, self.effort, self.removals)
        )
        part = AllenData(catch, effort, removals, self.n_steps[at], None)
        if self.elapsed is None:
            growth = power_table(np.exp(log_ratio), len(part.catch))
        else:
            growth = np.exp(log_ratio * take_groups(self.elapsed, at))
        return part.fit_at_growth(growth, np.exp(log_ratio * part.n_steps), log_ratio)


@dataclass(frozen=True)
class RatioSearch:
    """Fits along a grid of ratios, and the one with the least sum of squares."""

    data: AllenData
    grid: Array
    grid_fits: list[FixedRatioFit]
    log_ratio: Array
    is_interior: Array  # whether that is a true minimum, not an end of the range

    @cached_property
    def best_fit(self) -> FixedRatioFit:
        """The fit at the best ratio."""
        return self.data.fit_at_ratio(self.log_ratio, np.arange(len(self.log_ratio)))

    def minimise_null_sse(self) -> Array:
        """Find the least sum of squares if fishing had no effect on the stock."""
        values = np.stack([section.null_sse for section in self.grid_fits])
        try_ratio = self.data.fit_at_ratio
        return minimise_brent(lambda x, at: try_ratio(x, at).null_sse, self.grid, values, 1e-5)[1]


def search_ratio(stock: AllenData) -> RatioSearch:
    """Find the ratio with the least sum of squares, without a starting value."""
    grid = _LOG_RATIO_GRID * np.minimum(MAX_LOG_RATIO, MAX_LOG_GROWTH / stock.n_steps)
    everything = np.arange(grid.shape[-1])
    sections = [stock.fit_at_ratio(row, everything) for row in grid]
    sse = np.stack([section.constrained_sse for section in sections])

    # A narrow valley can be the deepest and still look shallow from the grid.
    valleys = np.full(sse.shape, np.inf)
    valleys[1:-1] = np.where((sse[1:-1] < sse[:-2]) & (sse[1:-1] <= sse[2:]), sse[1:-1], np.inf)
    log_ratio, least = pick_rows(grid, sse.argmin(axis=0)), np.full(len(everything), np.inf)
    for rows in np.argsort(valleys, axis=0)[:3]:
        x, value = minimise_brent(
            lambda x, at: stock.fit_at_ratio(x, at).constrained_sse,
            grid,
            np.where(np.isfinite(pick_rows(valleys, rows)), sse, np.inf),
            tolerance=1e-8,
            start=rows,
        )
        log_ratio, least = np.where(value < least, x, log_ratio), np.fmin(value, least)
    return RatioSearch(stock, grid, sections, log_ratio, np.isfinite(least))
