"""What Leslie and DeLury share: a line through catch rate and cumulative fishing."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.abilities import SupportsBootstrap, SupportsSharedQ
from ..._engine.estimate import Estimate, FitStatistics, PointEstimate
from ..._engine.intervals.averaging import LineModel, summarise_error_param
from ..._engine.panel import Batch, Panel
from ..._engine.protocol import (
    NON_NEGATIVE,
    Assumptions,
    DataNeeds,
    FittedValues,
    FormulaSyntax,
    Reporting,
)
from ..._numerics.arrays import Array, cumulative_before, dot
from ..._numerics.distributions import t_critical
from ..._numerics.least_squares import least_squares
from ..._numerics.serial import durbin_watson
from ..._pooling.likelihood import Poolable
from ..._pooling.lines import ProfiledRegressions, RegressionLikelihood
from ..._pooling.terms import MixedDesign
from ..generalized.generalized import Generalized
from .autocorrelation import (
    RHO_GRID,
    SerialRegression,
    average_over_rho,
    compute_rho_wald_ci,
    fit_rho,
)
from .sums import RegressionSums


@dataclass(frozen=True)
class DepletionRegression(Poolable, SupportsSharedQ, SupportsBootstrap, LineModel):
    """A weighted regression with covariates; subclasses say of what, and on what."""

    cumulative: str = "midpoint"
    ar1: bool | str = False

    syntax: ClassVar = FormulaSyntax(
        numeric_options={"removals": NON_NEGATIVE, "weights": NON_NEGATIVE},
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
            grid_bounds={"rho": (RHO_GRID[0], RHO_GRID[-1])} if averages else {},
            exact_fit_model=Generalized(ar1=False),
            checks_allowed_for=("durbin_watson", "runs") if averages else (),
        )

    @abstractmethod
    def predictor_increments(self, batch: Batch) -> Array:
        """Give what each period adds to the predictor."""

    def unsupported_reason(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if self.ar1 and feature in ("share_q", "q"):
            return "ar1 gives each group errors of its own; drop it, or use generalized()"
        if self.ar1 and feature == "bootstrap":
            return "resampling destroys the order that ar1 models; use ci='profile'"
        return super().unsupported_reason(feature)

    def design_columns(self, batch: Batch) -> list[Array]:
        """Give the covariates, the constant and the predictor."""
        share = 0.5 * self.assumptions.within_period_depletion
        return [
            *batch.centred_covariates(),
            np.ones(1),
            cumulative_before(self.predictor_increments(batch), share),
        ]

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group."""
        if not self.ar1:
            return self._estimate_from_sums(self._fit_independent_errors(batch), conf_level)
        series = SerialRegression.from_batch(batch, *self._build_weighted_system(batch))
        if self.ar1 is True:
            average = average_over_rho(series)
            mean = summarise_error_param(average.mixture, RHO_GRID[:, None], conf_level)
            # The fit at the mean ρ supplies the goodness of fit.
            found = average.average_estimate(
                self._fit_ar1_errors(batch, series, mean.value, None), self, conf_level
            )
            return replace(found, extra_params={"rho": mean})
        rho, settled = fit_rho(series, str(self.ar1))
        return replace(self._fit_ar1_errors(batch, series, rho, conf_level), converged=settled)

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit without limits."""
        return self._estimate_from_sums(self._fit_independent_errors(batch), None).point_estimate

    def estimate_shared_q(self, panel: Panel, pools: Array, conf_level: float) -> Estimate:
        """Fit with one slope in each pool, from each group's own sums."""
        sums = panel.map_batches(lambda batch, _: self._fit_independent_errors(batch), None)
        return self._estimate_from_sums(
            sums.with_common_slope(
                pools, self.error_scale(sums.y_mean, sums.removed / sums.n, pools)
            ),
            conf_level,
        )

    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> RegressionLikelihood:
        """Reduce each group to its regression."""

        def reduce(batch: Batch, _: None) -> tuple[ProfiledRegressions, Array]:
            solution = least_squares(*self._build_weighted_system(batch))
            rate = dot(batch.rate, batch.used) / (n := batch.used.sum(axis=0))
            return ProfiledRegressions.from_solution(
                solution, 0, n, batch.log_weight_jacobian
            ), rate / batch.total_removed

        (fits, most), pools = panel.map_batches(reduce, None), pool.pools
        fits = fits.rescale_errors(
            self.error_scale(fits.group_coef[-1], panel.compute_totals()[0] / fits.n_obs, pools)
        )
        variance, df = fits.pooled_variance(pools)
        design = RegressionLikelihood.build_predictor(pool, np.log(most / 1.5))
        return RegressionLikelihood(
            design, df, fits.rescale_errors(np.sqrt(variance)), pools, self.scale == "log"
        )

    def error_scale(self, mean: Array, catch: Array, pools: Array) -> Array:
        """Give the relative size of each group's errors, from its mean response and removal."""
        return np.ones(len(mean))

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the fitted line through the periods."""
        design = [np.broadcast_to(c, batch.used.shape) for c in self.design_columns(batch)]
        fitted = (
            self.to_scale(estimate.cpue0.value)
            - estimate.q.value * design[-1]
            + batch.centred_offset
        )
        for column, coef in zip(design, estimate.coef, strict=False):
            fitted = fitted + column * np.nan_to_num(coef)
        return FittedValues.with_defaults(
            batch,
            estimate,
            cumulative=design[-1],
            observed=self.to_scale(batch.rate),
            fitted=fitted,
            used=batch.used
            & (cumulative_before(batch.used, 0) >= self.data_needs.drops_first_period),
            sqrt_weights=batch.sqrt_weights,
            jacobian=design,
        )

    def _build_weighted_system(self, batch: Batch) -> tuple[list[Array], Array]:
        root = batch.sqrt_weights
        response = self.to_scale(batch.rate)
        if batch.inputs.offset is not None:
            response = response - batch.centred_offset
        return [c * root for c in self.design_columns(batch)], response * root

    def _fit_independent_errors(self, batch: Batch) -> RegressionSums:
        columns, response = self._build_weighted_system(batch)
        return RegressionSums.from_solution(
            batch, least_squares(columns, response), columns[-2], response
        )

    def _fit_ar1_errors(
        self, batch: Batch, series: SerialRegression, rho: Array, level: float | None
    ) -> Estimate:
        whiten = series.make_whitener(rho, keep_first=not self.data_needs.drops_first_period)
        columns, response = [whiten(c) for c in series.columns], whiten(series.response)
        solution = least_squares(columns, response)
        sums = RegressionSums.from_solution(batch, solution, columns[-2], response)
        n, log_scale = (
            sums.n - self.data_needs.drops_first_period,
            sums.log_jacobian + whiten.log_det,
        )
        if self.data_needs.drops_first_period:
            log_scale -= np.log(series.columns[-2][0])
        found = self._estimate_from_sums(replace(sums, n=n, n_obs=n, log_jacobian=log_scale), level)
        kept = whiten.scale > 0
        return replace(
            found,
            extra_params={
                "rho": compute_rho_wald_ci(rho, found.fit_statistics.df_resid, level or 0.95)
            },
            extra_statistics={
                "durbin_watson": durbin_watson(solution.residual, kept[1:] & kept[:-1])
            },
        )

    def _estimate_from_sums(self, sums: RegressionSums, level: float | None) -> Estimate:
        explained = 1 - sums.sse / sums.syy
        goodness = FitStatistics.from_least_squares(
            sums.sse, sums.n, sums.rank, sums.log_jacobian, explained
        )
        df, mse = goodness.df_resid, goodness.mse
        t = None if level is None else t_critical(level, df)
        reading = self.estimate_from_line(sums.line.scale_variance(mse), t, df)
        declined = reading.q.value > 0
        return Estimate.with_defaults(
            sums.removed,
            sums.n_obs,
            replace(reading, n0=reading.n0.keep_value_where(declined)),
            fit_statistics=goodness,
            identified=(df > 0) & (sums.sxx > 0),
            declined=declined,
            coef=tuple(sums.coef),
            coef_se=tuple(np.sqrt(sums.coef_var * mse)),
            shared_q=sums.sharing,
        )
