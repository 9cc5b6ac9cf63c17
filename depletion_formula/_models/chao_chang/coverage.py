"""The stock from sample coverage: the share of all catchability that has been removed.

The fall of the catch rate from the first period's estimates the coverage. Each method is
then ``Σ w (gone + γ² lag) / Σ w coverage``, where γ is the coefficient of variation of
catchability, and they differ in γ and in the weights alone.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays import Array, dot, ratio, running
from .series import Series

METHODS = ("heterogeneous", "homogeneous", "quasi-likelihood")


@dataclass(frozen=True)
class Sensitive:
    """A value for each group, and its derivative by each period's catch."""

    value: Array
    slopes: Array


def stock(method: str, series: Series) -> tuple[Sensitive, Array]:
    """Give the stock at the first period, and γ². They mean nothing without a decline."""
    none = Sensitive(np.zeros(len(series.last)), np.zeros(series.catch.shape))
    weights = 1.0 * (series.rows == series.last)
    alike = _solve(series, weights, none)
    if method == "homogeneous":
        return alike, none.value
    if method == "quasi-likelihood":
        weights = ratio(series.effort**2, series.catch) * (series.rate < series.rate[0])
    spread = _spread(series, alike)
    return _solve(series, weights, spread), spread.value


def _solve(series: Series, weights: Array, spread: Sensitive) -> Sensitive:
    """Solve the weighted equation. The slopes take the weights as fixed."""
    rate = series.rate
    left = rate / rate[0]
    covered, lag = dot(weights, 1 - left), dot(weights, series.lag)
    n = (dot(weights, series.gone) + spread.value * lag) / covered
    by_gone = weights.sum(axis=0) - running(weights)
    by_lag = ratio(np.roll(weights * series.spent, -1, axis=0), series.effort)
    by_covered = -ratio(weights, series.effort) / rate[0]
    by_covered[0] += dot(weights, left) / series.catch[0]
    slopes = by_gone + spread.value * by_lag + lag * spread.slopes - n * by_covered
    return Sensitive(n, slopes / covered)


def _spread(series: Series, alike: Sensitive) -> Sensitive:
    """Read γ² from how much faster the rate falls at first than it does overall."""
    first, second = series.rows == 0, series.rows == 1
    one, gone = series.catch[0], dot(second, series.gone)
    left = dot(second, series.rate) / series.rate[0]
    factor = alike.value * (1 - left) / gone
    by_fall = first * left / one - ratio(1.0 * second, series.effort) / series.rate[0]
    slopes = (alike.slopes * (1 - left) + alike.value * by_fall - first * factor) / gone
    # The slopes stay where γ² is cut off at zero, for it is no better known there.
    return Sensitive(np.maximum(factor - 1, 0), slopes)
