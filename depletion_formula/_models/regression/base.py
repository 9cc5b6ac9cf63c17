"""What Leslie and DeLury share: a line through catch rate and cumulative fishing."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.model import NOT_NEGATIVE, Model, Trace, closed_stock, read_covariates
from ..._engine.panel import Block, Panel
from ..._numerics.arrays import Array, Arrays, running
from ..._numerics.distributions import gaussian_fit, t_critical
from ..._numerics.least_squares import Solution, least_squares
from ..._numerics.line import Line
from . import autocorrelation
from .shared_slope import share_slope


@dataclass(frozen=True)
class Regression(Model):
    """A weighted regression with covariates; subclasses say of what, and on what."""

    cumulative: str = "midpoint"
    ar1: bool | str = False

    columns: ClassVar = {"removals": NOT_NEGATIVE, "weights": NOT_NEGATIVE}
    settings: ClassVar = {
        "cumulative": ("midpoint", "start"),
        "ar1": (True, False, "cochrane-orcutt", "prais-winsten", "durbin-watson"),
    }
    extras: ClassVar = ("rho", "durbin_watson")

    @abstractmethod
    def fishing(self, block: Block) -> Array:
        """Give what each period adds to the predictor."""

    @abstractmethod
    def read(self, line: Line, t: Array | None, df: Array) -> Arrays:
        """Read the stock off the line, with profile limits unless `t` is None."""

    @abstractmethod
    def evidence(self, line: Line, n0: Array) -> Array:
        """Give the t statistic for a stock larger than `n0`."""

    @abstractmethod
    def least_stock(self, line: Line, removed: Array) -> Array:
        """Give the smallest stock that a search for limits should try."""

    @property
    def timed(self) -> bool:
        """Whether the time between periods enters the fit."""
        return bool(self.ar1)

    @property
    def drops_first(self) -> bool:
        """Whether the first period serves only as the second one's lag."""
        return self.ar1 in ("cochrane-orcutt", "durbin-watson")

    def refusal(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if self.ar1 and feature == "share_q":
            return "ar1 gives each group errors of its own; drop one of the two"
        if self.ar1 and feature == "bootstrap":
            return "resampling destroys the order that ar1 models; use ci='profile'"
        return None

    def design(self, block: Block) -> list[Array]:
        """Give the covariates, the constant and the predictor."""
        share = 0.5 if self.cumulative == "midpoint" else 0.0
        return [*block.centred_covariates(), np.ones(1), running(self.fishing(block), share)]

    def estimate(self, block: Block, level: float | None) -> Arrays:
        """Fit each group."""
        if not self.ar1:
            return self._conclude(self._ordinary(block), level)
        series = autocorrelation.Series.of(block, *self._weighted(block))
        if self.ar1 is True:
            average = autocorrelation.Average.of(series)
            # The fit at the mean ρ supplies the goodness of fit.
            found = self._serial(block, series, average.rho, None)
            return found | average.estimates(self, block, level or 0.95)
        rho, settled = series.estimate_rho(str(self.ar1))
        return self._serial(block, series, rho, level) | {"converged": settled}

    def estimate_shared(self, panel: Panel, pools: Array, level: float) -> Arrays:
        """Fit with one slope in each pool, from each group's own sums."""
        sums = panel.map(lambda block, _: self._ordinary(block))
        return self._conclude(share_slope(sums, pools), level)

    def trace(self, block: Block, found: Arrays) -> Trace:
        """Follow the fitted line through the periods."""
        design = [np.broadcast_to(c, block.used.shape) for c in self.design(block)]
        fitted = self.to_scale(found["cpue0"]) - found["q"] * design[-1]
        for column, coef in zip(design, found.get("coef", ()), strict=False):
            fitted = fitted + column * np.nan_to_num(coef)
        return Trace(
            cumulative=design[-1],
            observed=self.to_scale(block.rate),
            fitted=fitted,
            stock=closed_stock(block, found),
            used=block.used & (running(block.used, 0) >= self.drops_first),
            root_weights=block.root_weights,
            design=design,
        )

    def _weighted(self, block: Block) -> tuple[list[Array], Array]:
        root = block.root_weights
        return [c * root for c in self.design(block)], self.to_scale(block.rate) * root

    def _ordinary(self, block: Block) -> Arrays:
        columns, response = self._weighted(block)
        return _sums(block, least_squares(columns, response), columns, response)

    def _serial(
        self, block: Block, series: autocorrelation.Series, rho: Array, level: float | None
    ) -> Arrays:
        whiten = series.whitener(rho, keep_first=not self.drops_first)
        columns, response = [whiten(c) for c in series.columns], whiten(series.response)
        solution = least_squares(columns, response)
        sums = _sums(block, solution, columns, response)
        sums["n"] = sums["n_obs"] = sums["n"] - self.drops_first
        sums["log_scale"] = sums["log_scale"] + whiten.log_scale
        if self.drops_first:
            sums["log_scale"] -= np.log(series.columns[-2][0])
        return self._conclude(sums, level) | autocorrelation.describe(
            rho, solution, whiten, sums["n"] - sums["rank"], level or 0.95
        )

    def _conclude(self, sums: Arrays, level: float | None) -> Arrays:
        fit = gaussian_fit(sums["sse"], sums["n"], sums["rank"], sums["log_scale"])
        df, mse = fit["df_resid"], fit["mse"]
        line = Line(
            sums["centre"], sums["level"], sums["slope"], 1 / sums["weight"], 1 / sums["sxx"]
        )
        t = None if level is None else t_critical(level, df)
        found = fit | self.read(line.scaled(mse), t, df)
        found["r_squared"] = 1 - sums["sse"] / sums["syy"]
        found["identified"] = (df > 0) & (sums["sxx"] > 0)
        if "coef" in sums:
            found |= {"coef": sums["coef"], "coef_se": np.sqrt(sums["coef_var"] * mse)}
        kept = ("n_obs", "slope_share", "shared_q_statistic", "shared_q_p_value")
        return found | {name: sums[name] for name in kept if name in sums}


def _sums(block: Block, solution: Solution, columns: list[Array], response: Array) -> Arrays:
    """Reduce each group's regression to the numbers that inference needs."""
    (level, slope), (weight, sxx) = solution.effects[-2:], solution.norms[-2:]
    n = block.used.sum(axis=0)
    sums = {
        "centre": solution.loadings[-2, -1],
        "level": level,
        "slope": slope,
        "weight": weight,
        "sxx": sxx,
        "sse": solution.sse,
        "syy": solution.sse + slope**2 * sxx,
        "n": n,
        "rank": solution.rank,
        "log_scale": block.log_scale,
    }
    if len(columns) > 2:
        sums |= read_covariates(solution)
        sums["syy"] = least_squares([columns[-2]], response).sse
        sums["coef_per_slope"] = solution.inverse[:-2, -1]
    return sums
