"""What Leslie and DeLury share: a line through catch rate and cumulative fishing."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.abilities import SupportsBootstrap, SupportsSharedQ
from ..._engine.estimate import Estimate, Goodness, Point
from ..._engine.intervals.averaging import LineModel, describe
from ..._engine.panel import Block, Panel
from ..._engine.protocol import (
    NOT_NEGATIVE,
    Assumptions,
    DataNeeds,
    FormulaSyntax,
    Reporting,
    Trace,
)
from ..._numerics.arrays import Array, dot, running
from ..._numerics.distributions import t_critical
from ..._numerics.least_squares import least_squares
from ..._numerics.serial import durbin_watson
from ..._pooling.likelihood import Poolable
from ..._pooling.lines import Lines, Regressions
from ..._pooling.terms import Pool
from ..generalized.generalized import Generalized
from .autocorrelation import GRID, Series, averaged, describe_rho, settle_rho
from .sums import Sums


@dataclass(frozen=True)
class Regression(Poolable, SupportsSharedQ, SupportsBootstrap, LineModel):
    """A weighted regression with covariates; subclasses say of what, and on what."""

    cumulative: str = "midpoint"
    ar1: bool | str = False

    syntax: ClassVar = FormulaSyntax(
        numeric_options={"removals": NOT_NEGATIVE, "weights": NOT_NEGATIVE},
        settings={
            "cumulative": ("midpoint", "start"),
            "ar1": (True, False, "cochrane-orcutt", "prais-winsten", "durbin-watson"),
        },
        mixed_formulas={"q": False},
    )

    @property
    def data_needs(self) -> DataNeeds:
        """Autocorrelation depends on the time steps, and two of its methods need a lag."""
        return DataNeeds(
            regular_times=bool(self.ar1),
            drops_first_period=self.ar1 in ("cochrane-orcutt", "durbin-watson"),
            drops_zero_catches=self.scale == "log",
        )

    @property
    def assumptions(self) -> Assumptions:
        """A closed stock, with errors that may be autocorrelated."""
        return Assumptions(
            within_period_depletion=self.cumulative == "midpoint", autocorrelated=bool(self.ar1)
        )

    @property
    def reporting(self) -> Reporting:
        """With ar1=True, the fit averages over a grid of ρ."""
        averages = self.ar1 is True
        return Reporting(
            parameters={"rho": 0},
            statistics=("durbin_watson",),
            grid_bounds={"rho": (GRID[0], GRID[-1])} if averages else {},
            exact_fit_model=Generalized(ar1=False),
            checks_allowed_for=("durbin_watson", "runs") if averages else (),
        )

    @abstractmethod
    def fishing(self, block: Block) -> Array:
        """Give what each period adds to the predictor."""

    def unsupported_reason(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if self.ar1 and feature in ("share_q", "q"):
            return "ar1 gives each group errors of its own; drop it, or use generalized()"
        if self.ar1 and feature == "bootstrap":
            return "resampling destroys the order that ar1 models; use ci='profile'"
        return super().unsupported_reason(feature)

    def design(self, block: Block) -> list[Array]:
        """Give the covariates, the constant and the predictor."""
        share = 0.5 * self.assumptions.within_period_depletion
        return [*block.centred_covariates(), np.ones(1), running(self.fishing(block), share)]

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each group."""
        if not self.ar1:
            return self._conclude(self._ordinary(block), conf_level)
        series = Series.of(block, *self._weighted(block))
        if self.ar1 is True:
            average = averaged(series)
            mean = describe(average.mixture, GRID[:, None], conf_level)
            # The fit at the mean ρ supplies the goodness of fit.
            found = average.revise(self._serial(block, series, mean.value, None), self, conf_level)
            return replace(found, own={"rho": mean})
        rho, settled = settle_rho(series, str(self.ar1))
        return replace(self._serial(block, series, rho, conf_level), converged=settled)

    def point_estimate(self, block: Block) -> Point:
        """Fit without limits."""
        return self._conclude(self._ordinary(block), None).point

    def estimate_shared_q(self, panel: Panel, pools: Array, conf_level: float) -> Estimate:
        """Fit with one slope in each pool, from each group's own sums."""
        sums = panel.map(lambda block, _: self._ordinary(block), None)
        return self._conclude(
            sums.shared(pools, self.error_scale(sums.level, sums.removed / sums.n, pools)),
            conf_level,
        )

    def mixed_likelihood(self, panel: Panel, pool: Pool) -> Lines:
        """Reduce each group to its regression."""

        def reduce(block: Block, _: None) -> tuple[Regressions, Array]:
            solution = least_squares(*self._weighted(block))
            rate = dot(block.rate, block.used) / (n := block.used.sum(axis=0))
            return Regressions.of(solution, 0, n, block.log_scale), rate / block.removed

        (fits, most), pools = panel.map(reduce, None), pool.pools
        fits = fits.over(self.error_scale(fits.own[-1], panel.totals()[0] / fits.n, pools))
        variance, df = fits.variance(pools)
        design = Lines.laid_out(pool, np.log(most / 1.5))
        return Lines(design, df, fits.over(np.sqrt(variance)), pools, self.scale == "log")

    def error_scale(self, mean: Array, catch: Array, pools: Array) -> Array:
        """Give the relative size of each group's errors, from its mean response and removal."""
        return np.ones(len(mean))

    def fitted_values(self, block: Block, found: Estimate) -> Trace:
        """Follow the fitted line through the periods."""
        design = [np.broadcast_to(c, block.used.shape) for c in self.design(block)]
        fitted = self.to_scale(found.cpue0.value) - found.q.value * design[-1] + block.offset
        for column, coef in zip(design, found.coef, strict=False):
            fitted = fitted + column * np.nan_to_num(coef)
        return Trace.of(
            block,
            found,
            cumulative=design[-1],
            observed=self.to_scale(block.rate),
            fitted=fitted,
            used=block.used & (running(block.used, 0) >= self.data_needs.drops_first_period),
            root_weights=block.root_weights,
            design=design,
        )

    def _weighted(self, block: Block) -> tuple[list[Array], Array]:
        root = block.root_weights
        response = self.to_scale(block.rate)
        if block.inputs.offset is not None:
            response = response - block.offset
        return [c * root for c in self.design(block)], response * root

    def _ordinary(self, block: Block) -> Sums:
        columns, response = self._weighted(block)
        return Sums.of(block, least_squares(columns, response), columns[-2], response)

    def _serial(self, block: Block, series: Series, rho: Array, level: float | None) -> Estimate:
        whiten = series.whitener(rho, keep_first=not self.data_needs.drops_first_period)
        columns, response = [whiten(c) for c in series.columns], whiten(series.response)
        solution = least_squares(columns, response)
        sums = Sums.of(block, solution, columns[-2], response)
        n, log_scale = (
            sums.n - self.data_needs.drops_first_period,
            sums.log_scale + whiten.log_scale,
        )
        if self.data_needs.drops_first_period:
            log_scale -= np.log(series.columns[-2][0])
        found = self._conclude(replace(sums, n=n, n_obs=n, log_scale=log_scale), level)
        kept = whiten.scale > 0
        return replace(
            found,
            own={"rho": describe_rho(rho, found.goodness.df_resid, level or 0.95)},
            statistics={"durbin_watson": durbin_watson(solution.residual, kept[1:] & kept[:-1])},
        )

    def _conclude(self, sums: Sums, level: float | None) -> Estimate:
        explained = 1 - sums.sse / sums.syy
        goodness = Goodness.gaussian(sums.sse, sums.n, sums.rank, sums.log_scale, explained)
        df, mse = goodness.df_resid, goodness.mse
        t = None if level is None else t_critical(level, df)
        reading = self.read(sums.line.scaled(mse), t, df)
        declined = reading.q.value > 0
        return Estimate.of(
            sums.removed,
            sums.n_obs,
            replace(reading, n0=reading.n0.only(declined)),
            goodness=goodness,
            identified=(df > 0) & (sums.sxx > 0),
            declined=declined,
            coef=tuple(sums.coef),
            coef_se=tuple(np.sqrt(sums.coef_var * mse)),
            sharing=sums.sharing,
        )
