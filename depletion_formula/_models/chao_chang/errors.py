"""How far the catches scatter, and the errors and limits that follow. Nothing is random."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._numerics.arrays import Array, dot, pick_rows, safe_divide
from ..._numerics.least_squares import least_squares
from .series import CoverageSeries


@dataclass(frozen=True)
class CatchVariance:
    """Multinomial sampling, with its variance multiplied by a dispersion."""

    catch: Array
    dispersion: Array  # NaN for weights in too few periods
    df: Array

    @classmethod
    def from_series(cls, even: CoverageSeries, q: Array, counted: Array) -> Self:
        """Measure the scatter about a parabola in the removals, which unlike animals follow."""
        total, kept = even.catch.sum(axis=0), even.up_to_last_catch
        # The chance of an animal's being caught in each period, times that of its escape.
        shares = even.effort * np.exp(-q * even.cumulative_effort) * kept
        escape = np.maximum(1 - q * even.effort, 1e-3)
        variance = total * shares / shares.sum(axis=0) * escape
        root, x = np.sqrt(safe_divide(1.0 * kept, variance)), even.cumulative_removals / total
        fit = least_squares(
            [root * even.effort * x**power for power in range(3)], root * even.catch
        )
        df = kept.sum(axis=0) - fit.rank
        measured = np.where(df > 0, fit.sse / df, np.nan)
        # Counts are never taken as steadier than sampling; weights have no such measure.
        dispersion = np.where(counted, np.fmax(measured, 1), measured)
        return cls(even.catch, dispersion, np.where(counted, np.inf, df))

    def covariance(self, a: Array, b: Array, stock: Array) -> Array:
        """Give the covariance of two values, from their slopes by each catch."""
        size = np.fmax(stock, self.catch.sum(axis=0))
        fixed = dot(a, self.catch) * dot(b, self.catch) / size
        return self.dispersion * (dot(a * b, self.catch) - fixed)

    def se(self, slopes: Array, stock: Array) -> Array:
        """Give the standard error of a value, from its slopes by each catch."""
        return np.sqrt(np.maximum(self.covariance(slopes, slopes, stock), 0))

    def decline_statistic(self, series: CoverageSeries) -> Array:
        """Give the score statistic for a last catch rate that is under the first."""
        one, last = series.catch[0], pick_rows(series.catch, series.last_catch_row)
        share = series.effort[0] / (
            series.effort[0] + pick_rows(series.effort, series.last_catch_row)
        )
        variance = self.dispersion * (one + last) * share * (1 - share)
        return (one - share * (one + last)) / np.sqrt(variance)

    def abundance_ci(self, n0: Array, se: Array, removed: Array, t: Array) -> tuple[Array, Array]:
        """Give limits that are never under the catch.

        The upper one is lognormal for the animals left. The lower one is not, since the
        error of γ² is symmetric, and a lognormal limit grows without bound as a decline fades.
        """
        # Half an animal keeps a stock that seems fished out from having no error.
        left = np.maximum(n0 - removed, 0) + np.maximum(self.dispersion / 2, 1e-12 * removed)
        skewed = left * np.expm1(t * np.sqrt(np.log1p((se / left) ** 2)))
        high = np.maximum(n0, removed) + np.maximum(skewed, t * se)
        return np.maximum(n0 - t * se, removed), high
