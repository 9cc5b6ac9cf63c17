"""The stock from sample coverage: the share of all catchability that has been removed.

The fall of the catch rate from the first period's estimates the coverage. Each method is
then ``Σ w (gone + γ² lag) / Σ w coverage``, where γ is the coefficient of variation of
catchability, and they differ in γ and in the weights alone.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import Array, cumulative_before, dot, safe_divide
from .series import CoverageSeries

COVERAGE_METHODS = ("heterogeneous", "homogeneous", "quasi-likelihood")


@dataclass(frozen=True)
class ValueWithGradient:
    """A value for each group, and its derivative by each period's catch."""

    value: Array
    gradient: Array


def estimate_by_coverage(method: str, series: CoverageSeries) -> tuple[ValueWithGradient, Array]:
    """Give the stock at the first period, and γ². They mean nothing without a decline."""
    none = ValueWithGradient(np.zeros(len(series.last_catch_row)), np.zeros(series.catch.shape))
    weights = 1.0 * (series.row_index == series.last_catch_row)
    alike = _solve_coverage_equation(series, weights, none)
    if method == "homogeneous":
        return alike, none.value
    if method == "quasi-likelihood":
        weights = safe_divide(series.effort**2, series.catch) * (series.cpue < series.cpue[0])
    spread = _estimate_cv_squared(series, alike)
    return _solve_coverage_equation(series, weights, spread), spread.value


def _solve_coverage_equation(
    series: CoverageSeries, weights: Array, spread: ValueWithGradient
) -> ValueWithGradient:
    """Solve the weighted equation. The slopes take the weights as fixed."""
    rate = series.cpue
    left = rate / rate[0]
    covered, lag = dot(weights, 1 - left), dot(weights, series.heterogeneity_term)
    n = (dot(weights, series.cumulative_removals) + spread.value * lag) / covered
    by_gone = weights.sum(axis=0) - cumulative_before(weights)
    by_lag = safe_divide(np.roll(weights * series.cumulative_effort, -1, axis=0), series.effort)
    by_covered = -safe_divide(weights, series.effort) / rate[0]
    by_covered[0] += dot(weights, left) / series.catch[0]
    slopes = by_gone + spread.value * by_lag + lag * spread.gradient - n * by_covered
    return ValueWithGradient(n, slopes / covered)


def _estimate_cv_squared(series: CoverageSeries, alike: ValueWithGradient) -> ValueWithGradient:
    """Read γ² from how much faster the rate falls at first than it does overall."""
    first, second = series.row_index == 0, series.row_index == 1
    one, gone = series.catch[0], dot(second, series.cumulative_removals)
    left = dot(second, series.cpue) / series.cpue[0]
    factor = alike.value * (1 - left) / gone
    by_fall = first * left / one - safe_divide(1.0 * second, series.effort) / series.cpue[0]
    slopes = (alike.gradient * (1 - left) + alike.value * by_fall - first * factor) / gone
    # The slopes stay where γ² is cut off at zero, for it is no better known there.
    return ValueWithGradient(np.maximum(factor - 1, 0), slopes)
