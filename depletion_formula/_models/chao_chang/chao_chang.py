"""Chao and Chang (1999): a closed stock whose animals differ in catchability."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.estimate import Estimate, LineEstimate, ParamEstimate
from ..._engine.panel import Batch
from ..._engine.protocol import DataNeeds, FittedValues, FormulaSyntax, Model, Reporting
from ..._engine.summaries import compute_catch_fit_stats
from ..._numerics.arrays import Array, packing_order, pick_rows, reorder_rows
from ..._numerics.distributions import t_critical, t_upper_tail
from ..generalized.generalized import Generalized
from .coverage import COVERAGE_METHODS, estimate_by_coverage
from .errors import CatchVariance
from .series import CoverageSeries

_OUTSIDE_CI_FACTOR = (
    1.1  # the factor by which an estimate may lie outside its limits, and still be ok
)


@dataclass(frozen=True)
class ChaoChang(Model):
    """Each animal has a catchability of its own, so those left are ever harder to catch."""

    method: str = "heterogeneous"

    name: ClassVar = "chao_chang"
    title: ClassVar = "Chao-Chang"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(
        settings={"method": COVERAGE_METHODS},
        unsupported={
            "covariates": "each animal keeps one catchability throughout; use "
            "generalized() for them",
            "subset": "it needs every period from the first; to shorten the season, filter the "
            "frame first, as with .query(), or to leave a period out use generalized()",
            "removals": "it learns which animals are left from the catch of one gear, all of it "
            "kept; use generalized() for a second gear or for releases",
            "weights": "each method has its own weights for the periods; drop it, or use leslie()",
            "bootstrap": "it reads a few catches, and fits no curve whose errors could be "
            "resampled; use ci='profile'",
        },
    )
    reporting: ClassVar = Reporting(
        statistics=("cv", "dispersion"),
        exact_fit_model=Generalized(ar1=False),
        # The model takes no subset, and has one kind of noise.
        remedies={
            "overdrawn": "drop the last rows, or give generalized() pulses=1 or ratio=",
            "goldfeld_quandt": "the limits may be too narrow, so compare with generalized()",
            "spearman": "the limits may be too narrow, so compare with generalized()",
            "curvature": "try another method=, or give generalized() the covariate behind it",
            "influence": "check its record, and those of the first two and the last two periods",
            "recruitment": "drop the rows from then on, or give generalized() pulses=",
        },
    )

    @property
    def data_needs(self) -> DataNeeds:
        """Two periods give the stock, and a third the spread of catchability."""
        return DataNeeds(min_periods=2 if self.method == "homogeneous" else 3)

    def wald_df(self, estimate: Estimate) -> Array:
        """Use the normal distribution, as counts in three periods leave no degrees of freedom."""
        return np.full(len(estimate.n0.value), np.inf)

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Mark the groups whose animals are alike, so that those left are no harder to catch."""
        return ~(estimate.extra_statistics["cv"] > 0)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group."""
        series = CoverageSeries.from_batch(batch)
        # Rates that are equal can differ in their last digit.
        declined = pick_rows(series.cpue, series.last_catch_row) < series.cpue[0] * (1 - 1e-12)
        published, spread = estimate_by_coverage(self.method, series)
        n0 = np.where(declined, series.prior_removals + published.value, np.nan)
        reading, dispersion = self._estimate_with_ci(batch, series, n0, conf_level)
        spread = np.where(declined, spread, np.nan)
        fitted = _predict_catch(batch, reading.cpue0.value, reading.q.value, spread)[0]
        return Estimate.with_defaults(
            batch.total_removed,
            batch.used.sum(axis=0),
            reading,
            fit_statistics=compute_catch_fit_stats(
                batch, fitted, self.data_needs.min_periods, np.full(batch.n_groups, np.nan)
            ),
            identified=(series.last_catch_row > 0) & ~np.isnan(dispersion),
            declined=declined,
            extra_statistics={"cv": np.sqrt(spread), "dispersion": dispersion},
        )

    def _estimate_with_ci(
        self, batch: Batch, series: CoverageSeries, published: Array, conf_level: float
    ) -> tuple[LineEstimate, Array]:
        """Give the estimates with their errors and limits, and the dispersion."""
        removed, declined, hazard = (
            batch.total_removed,
            ~np.isnan(published),
            series.solve_homogeneous_q(),
        )
        # Uneven effort biases the published estimate, so the limits are set without that bias.
        even = series.with_effective_effort(hazard)
        sound, scatter = (
            estimate_by_coverage(self.method, even)[0],
            CatchVariance.from_series(even, hazard, batch.catch_is_count),
        )
        se, fall = scatter.se(sound.gradient, sound.value), scatter.decline_statistic(series)
        t = t_critical(conf_level, scatter.df)
        low, high = scatter.abundance_ci(series.prior_removals + sound.value, se, removed, t)
        astray = (published * _OUTSIDE_CI_FACTOR < low) | (published > high * _OUTSIDE_CI_FACTOR)
        n0 = np.maximum(published, removed)
        low = np.where(declined, np.minimum(low, n0), removed)
        # An upper limit needs a clear fall, and a 1 / n0 that is clear of zero.
        bounded = declined & (fall > t) & (t * se < sound.value) & ~astray
        high = np.where(bounded, np.maximum(high, n0), np.inf)

        start, rate = n0 - series.prior_removals, series.cpue[0]
        by_rate = (series.row_index == 0) / series.effort[0]
        q = np.where(declined, rate / start, 0)
        by_q = (by_rate - q * sound.gradient) / start
        by_cpue0 = by_rate + np.nan_to_num(series.prior_removals * by_q)
        # Without a decline, the best that the model can do is a level rate.
        level_rate = series.catch.sum(axis=0) / series.effort.sum(axis=0)
        cpue0 = np.where(declined, q * n0, level_rate)
        # q is the first rate over the stock, so its limits take in the errors of both.
        blur = t * np.nan_to_num(scatter.se(by_rate, start) / rate)
        down, up = (np.abs(np.log((end - series.prior_removals) / start)) for end in (high, low))
        q_low = np.where(declined, q * np.exp(-np.hypot(down, blur)), 0)
        reading = LineEstimate(
            n0=ParamEstimate(n0, se, low, high),
            q=ParamEstimate(q, scatter.se(by_q, start), q_low, q * np.exp(np.hypot(up, blur))),
            cpue0=ParamEstimate.with_wald_ci(cpue0, scatter.se(by_cpue0, start), t),
            covariance=scatter.covariance(by_cpue0, by_q, start),
            p_value=t_upper_tail(fall, scatter.df),
        )
        return reading, scatter.dispersion

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the catches that the coverage before each period leads one to expect."""
        spread = estimate.extra_statistics["cv"] ** 2
        fitted, design = _predict_catch(batch, estimate.cpue0.value, estimate.q.value, spread)
        if self.method == "homogeneous":
            design = design[1:]
        return FittedValues.with_defaults(batch, estimate, fitted=fitted, jacobian=design)


def _predict_catch(
    batch: Batch, cpue0: Array, q: Array, spread: Array
) -> tuple[Array, list[Array]]:
    """Give the expected catches, and their derivatives by -q γ², by cpue0 and by -q."""
    lag = reorder_rows(
        CoverageSeries.from_batch(batch).heterogeneity_term,
        np.argsort(packing_order(batch.used), axis=0),
    )
    depleted = batch.removed_before + np.nan_to_num(spread) * lag
    fitted = batch.effort * np.maximum(cpue0 - q * depleted, 0)
    return fitted, [batch.effort * lag, batch.effort, batch.effort * depleted]
