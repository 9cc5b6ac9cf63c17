"""Regressions with AR(1) errors: at one estimate of ρ, or averaged over ρ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._engine.estimate import ParamEstimate
from ..._engine.intervals.averaging import ErrorModelFit, ModelAverage
from ..._engine.panel import Batch
from ..._numerics.arrays import Array, packing_order, reorder_rows, take_groups
from ..._numerics.distributions import t_critical
from ..._numerics.least_squares import LeastSquaresFit, least_squares
from ..._numerics.search import find_fixed_point
from ..._numerics.serial import AR1Whitener, estimate_rho

RHO_GRID = np.linspace(-0.95, 0.95, 20)


@dataclass(frozen=True)
class SerialRegression:
    """A weighted regression with the periods used moved to the front."""

    columns: list[Array]
    response: Array
    gaps: Array

    @classmethod
    def from_batch(cls, batch: Batch, columns: list[Array], response: Array) -> Self:
        """Pack a block's regression."""
        order = packing_order(batch.used)
        packed = [reorder_rows(column, order) for column in columns]
        return cls(packed, reorder_rows(response, order), batch.compute_gaps(order))

    def make_whitener(self, rho: Array, keep_first: bool = True) -> AR1Whitener:
        """Give the transformation that makes the errors independent."""
        return AR1Whitener.from_rho(rho, self.gaps, keep_first)

    def solve(self, whiten: AR1Whitener) -> LeastSquaresFit:
        """Fit the transformed regression."""
        return least_squares([whiten(c) for c in self.columns], whiten(self.response))


def fit_rho(series: SerialRegression, method: str) -> tuple[Array, Array]:
    """Estimate ρ, and say whether the estimate settled."""
    ordinary = least_squares(series.columns, series.response)
    exact = ordinary.sse == 0  # rounding error has no ρ
    rho = estimate_rho(ordinary.residual * ~exact, series.gaps, method == "durbin-watson")
    if method == "durbin-watson":
        return rho, np.isfinite(rho)

    def update(rho: Array, at: Array) -> Array:
        columns = [take_groups(column, at) for column in series.columns]
        part = SerialRegression(
            columns, take_groups(series.response, at), take_groups(series.gaps, at)
        )
        solution = part.solve(part.make_whitener(rho, method == "prais-winsten"))
        fitted = (solution.coefficients[:, None] * np.stack(columns)).sum(axis=0)
        return estimate_rho((part.response - fitted) * ~exact[at], part.gaps, False)

    return find_fixed_point(update, rho, tolerance=1e-10, most_steps=1000)


def compute_rho_wald_ci(rho: Array, df: Array, conf_level: float) -> ParamEstimate:
    """Give ρ its large-sample limits."""
    term = ParamEstimate.with_wald_ci(rho, np.sqrt((1 - rho**2) / df), t_critical(conf_level, df))
    return term.with_ci(np.maximum(term.low, -1), np.minimum(term.high, 1))


def average_over_rho(series: SerialRegression) -> ModelAverage:
    """Weight Prais-Winsten fits along a grid of ρ by restricted likelihood."""
    n = 1 + (series.gaps > 0).sum(axis=0)
    parts = []
    for rho in RHO_GRID:
        whiten = series.make_whitener(np.full(len(n), rho))
        parts.append(
            ErrorModelFit.from_solution(series.solve(whiten), n, whiten.log_det, series.response)
        )
    return ModelAverage.from_fits(parts)
