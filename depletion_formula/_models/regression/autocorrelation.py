"""Regressions with AR(1) errors: at one estimate of ρ, or averaged over ρ."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from ..._engine.estimate import Estimate, Term
from ..._engine.panel import Block
from ..._engine.parts import Reading
from ..._numerics.arrays import Array, packing, reorder, take
from ..._numerics.distributions import t_critical, t_tail
from ..._numerics.least_squares import ROUNDING, Solution, least_squares
from ..._numerics.line import Line
from ..._numerics.search import fixed_point
from ..._numerics.serial import Mixture, Whitener, estimate_rho
from .sums import read_covariates

GRID = np.linspace(-0.95, 0.95, 20)


class Reader(Protocol):
    """The part of a regression model that turns lines into stocks."""

    def read(self, line: Line, t: Array | None, df: Array) -> Reading:
        """Read the stock off the line."""

    def evidence(self, line: Line, n0: Array) -> Array:
        """Give the t statistic for a stock larger than `n0`."""

    def least_stock(self, line: Line, removed: Array) -> Array:
        """Give the smallest stock that a search for limits should try."""

    def to_scale(self, rate: Array) -> Array:
        """Put a catch rate on the scale fitted."""

    def to_rate(self, value: Array) -> Array:
        """Turn a value on the scale fitted into a catch rate."""


@dataclass(frozen=True)
class Series:
    """A weighted regression with the periods used moved to the front."""

    columns: list[Array]
    response: Array
    gaps: Array

    @classmethod
    def of(cls, block: Block, columns: list[Array], response: Array) -> Self:
        """Pack a block's regression."""
        order = packing(block.used)
        packed = [reorder(column, order) for column in columns]
        return cls(packed, reorder(response, order), block.gaps(order))

    def whitener(self, rho: Array, keep_first: bool = True) -> Whitener:
        """Give the transformation that makes the errors independent."""
        return Whitener.of(rho, self.gaps, keep_first)

    def solve(self, whiten: Whitener) -> Solution:
        """Fit the transformed regression."""
        return least_squares([whiten(c) for c in self.columns], whiten(self.response))

    def estimate_rho(self, method: str) -> tuple[Array, Array]:
        """Estimate ρ, and say whether the estimate settled."""
        ordinary = least_squares(self.columns, self.response)
        exact = ordinary.sse == 0  # rounding error has no ρ
        rho = estimate_rho(ordinary.residual * ~exact, self.gaps, method == "durbin-watson")
        if method == "durbin-watson":
            return rho, np.isfinite(rho)

        def update(rho: Array, at: Array) -> Array:
            columns = [take(column, at) for column in self.columns]
            part = Series(columns, take(self.response, at), take(self.gaps, at))
            solution = part.solve(part.whitener(rho, method == "prais-winsten"))
            fitted = (solution.coefficients[:, None] * np.stack(columns)).sum(axis=0)
            return estimate_rho((part.response - fitted) * ~exact[at], part.gaps, False)

        return fixed_point(update, rho, tolerance=1e-10, most_steps=1000)


def describe_rho(rho: Array, df: Array, level: float) -> Term:
    """Give ρ its large-sample limits."""
    term = Term.symmetric(rho, np.sqrt((1 - rho**2) / df), t_critical(level, df))
    return term.within(np.maximum(term.low, -1), np.minimum(term.high, 1))


@dataclass(frozen=True)
class Average:
    """Prais-Winsten fits along a grid of ρ, weighted by restricted likelihood."""

    mixture: Mixture
    lines: Line
    coef: Array
    coef_var: Array

    @classmethod
    def of(cls, series: Series) -> Self:
        """Fit at every ρ of the grid."""
        n = 1 + (series.gaps > 0).sum(axis=0)
        # An exact fit still needs a finite likelihood, and a band with a width.
        least_sse = ROUNDING * (series.response**2).sum(axis=0) + 1e-300
        log_weights, lines, covariates = [], [], []
        for rho in GRID:
            whiten = series.whitener(np.full(len(n), rho))
            solution = series.solve(whiten)
            df, sse = n - solution.rank, np.maximum(solution.sse, least_sse)
            log_det = np.log(np.where(solution.norms > 0, solution.norms, 1)).sum(axis=0)
            log_weights.append(whiten.log_scale - (log_det + df * np.log(sse)) / 2)
            lines.append(list(vars(Line.of(solution).scaled(sse / df)).values()))
            coef, coef_var = read_covariates(solution)
            covariates.append([coef, coef_var * sse / df])
        weights = np.exp(log_weights - np.max(log_weights, axis=0))
        return cls(
            Mixture(weights / weights.sum(axis=0), df),
            Line(*np.array(lines).swapaxes(0, 1)),
            *np.array(covariates).swapaxes(0, 1),
        )

    @property
    def rho(self) -> Array:
        """The weighted mean of ρ."""
        return GRID @ self.mixture.weights

    def revise(self, found: Estimate, model: Reader, level: float) -> Estimate:
        """Give each quantity's median and limits under the averaged distribution."""
        mixture, lines, df = self.mixture, self.lines, self.mixture.df
        t, tail = t_critical(level, df), (1 - level) / 2
        q, q_se = -lines.slope, np.sqrt(lines.slope_var)
        start, start_se = lines.at(0), lines.se(0)
        slope_var = mixture.covariance(q, q, q_se**2)
        centre = mixture.covariance(start, q, lines.centre * q_se**2) / slope_var
        level_var = mixture.covariance(lines.at(centre), lines.at(centre), lines.se(centre) ** 2)
        median_q = mixture.quantile(q, q_se, 0.5, np.zeros(1))
        summary = Line(centre, mixture.mean(lines.at(centre)), -median_q, level_var, slope_var)
        rough = model.read(summary, t, df).n0

        # The search is over removed / n0, in which an unbounded stock is just zero.
        removed = found.floor
        nothing = np.full(len(removed), 1e-12)
        most = removed / model.least_stock(summary, removed)

        def stock(probability: float, near: Array) -> Array:
            share = mixture.solve(
                lambda x, at: model.evidence(lines.take(at), removed[at] / x),
                probability,
                nothing,
                most,
                removed / near,
            )
            return np.where(share == nothing, np.inf, removed / share)

        n0 = stock(0.5, rough.value)
        declined = np.isfinite(n0) & (median_q > 0)
        # The line that is reported passes through the stock that is reported.
        intercept = np.where(declined, model.to_scale(median_q * n0), summary.at(0))
        reading = model.read(summary.moved(intercept, -median_q), None, df)
        limits = stock(1 - tail, rough.low), stock(tail, rough.high)

        sides = (tail, -t), (1 - tail, t)
        rates = (model.to_rate(mixture.quantile(start, start_se, *side)) for side in sides)
        reached = mixture.weights.cumsum(axis=0)
        rho_low, rho_high = (GRID[(reached >= chance).argmax(axis=0)] for chance, _ in sides)
        rho_se = np.sqrt(mixture.covariance(GRID[:, None], GRID[:, None], 0))
        each = Mixture(mixture.weights[:, None], df)
        return replace(
            found,
            n0=reading.n0.only(declined).within(*limits),
            q=reading.q.within(*(mixture.quantile(q, q_se, *side) for side in sides)),
            cpue0=reading.cpue0.within(*rates),
            covariance=reading.covariance,
            p_value=np.minimum(mixture.mean(t_tail(lines.fall, df)), 1),
            declined=declined,
            coef=tuple(each.mean(self.coef)),
            coef_se=tuple(np.sqrt(each.covariance(self.coef, self.coef, self.coef_var))),
            own={"rho": Term(self.rho, rho_se, rho_low, rho_high)},
        )
