"""Chao and Chang (1999): a closed stock whose animals differ in catchability."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._engine.estimate import Estimate, LineEstimate, Term
from ..._engine.panel import Block
from ..._engine.protocol import DataNeeds, FormulaSyntax, Model, Reporting, Trace
from ..._engine.summaries import of_catches
from ..._numerics.arrays import Array, packing, pick, reorder
from ..._numerics.distributions import t_critical, t_tail
from ..generalized.generalized import Generalized
from .coverage import METHODS, stock
from .errors import Scatter
from .series import Series

_ASTRAY = 1.1  # the factor by which an estimate may lie outside its limits, and still be ok


@dataclass(frozen=True)
class ChaoChang(Model):
    """Each animal has a catchability of its own, so those left are ever harder to catch."""

    method: str = "heterogeneous"

    name: ClassVar = "chao_chang"
    title: ClassVar = "Chao-Chang"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(
        settings={"method": METHODS},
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

    def wald_df(self, found: Estimate) -> Array:
        """Use the normal distribution, as counts in three periods leave no degrees of freedom."""
        return np.full(len(found.n0.value), np.inf)

    def is_cpue_proportional(self, found: Estimate) -> Array:
        """Mark the groups whose animals are alike, so that those left are no harder to catch."""
        return ~(found.statistics["cv"] > 0)

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each group."""
        series = Series.of(block)
        # Rates that are equal can differ in their last digit.
        declined = pick(series.rate, series.last) < series.rate[0] * (1 - 1e-12)
        published, spread = stock(self.method, series)
        n0 = np.where(declined, series.earlier + published.value, np.nan)
        reading, dispersion = self._read(block, series, n0, conf_level)
        spread = np.where(declined, spread, np.nan)
        fitted = _expected(block, reading.cpue0.value, reading.q.value, spread)[0]
        return Estimate.of(
            block.removed,
            block.used.sum(axis=0),
            reading,
            goodness=of_catches(
                block, fitted, self.data_needs.min_periods, np.full(block.size, np.nan)
            ),
            identified=(series.last > 0) & ~np.isnan(dispersion),
            declined=declined,
            statistics={"cv": np.sqrt(spread), "dispersion": dispersion},
        )

    def _read(
        self, block: Block, series: Series, published: Array, level: float
    ) -> tuple[LineEstimate, Array]:
        """Give the estimates with their errors and limits, and the dispersion."""
        removed, declined, hazard = block.removed, ~np.isnan(published), series.hazard()
        # Uneven effort biases the published estimate, so the limits are set without that bias.
        even = series.evened(hazard)
        sound, scatter = stock(self.method, even)[0], Scatter.of(even, hazard, block.counted)
        se, fall = scatter.se(sound.slopes, sound.value), scatter.fall(series)
        t = t_critical(level, scatter.df)
        low, high = scatter.stock_limits(series.earlier + sound.value, se, removed, t)
        astray = (published * _ASTRAY < low) | (published > high * _ASTRAY)
        n0 = np.maximum(published, removed)
        low = np.where(declined, np.minimum(low, n0), removed)
        # An upper limit needs a clear fall, and a 1 / n0 that is clear of zero.
        bounded = declined & (fall > t) & (t * se < sound.value) & ~astray
        high = np.where(bounded, np.maximum(high, n0), np.inf)

        start, rate = n0 - series.earlier, series.rate[0]
        by_rate = (series.rows == 0) / series.effort[0]
        q = np.where(declined, rate / start, 0)
        by_q = (by_rate - q * sound.slopes) / start
        by_cpue0 = by_rate + np.nan_to_num(series.earlier * by_q)
        # Without a decline, the best that the model can do is a level rate.
        level_rate = series.catch.sum(axis=0) / series.effort.sum(axis=0)
        cpue0 = np.where(declined, q * n0, level_rate)
        # q is the first rate over the stock, so its limits take in the errors of both.
        blur = t * np.nan_to_num(scatter.se(by_rate, start) / rate)
        down, up = (np.abs(np.log((end - series.earlier) / start)) for end in (high, low))
        q_low = np.where(declined, q * np.exp(-np.hypot(down, blur)), 0)
        reading = LineEstimate(
            n0=Term(n0, se, low, high),
            q=Term(q, scatter.se(by_q, start), q_low, q * np.exp(np.hypot(up, blur))),
            cpue0=Term.symmetric(cpue0, scatter.se(by_cpue0, start), t),
            covariance=scatter.covariance(by_cpue0, by_q, start),
            p_value=t_tail(fall, scatter.df),
        )
        return reading, scatter.dispersion

    def fitted_values(self, block: Block, found: Estimate) -> Trace:
        """Follow the catches that the coverage before each period leads one to expect."""
        spread = found.statistics["cv"] ** 2
        fitted, design = _expected(block, found.cpue0.value, found.q.value, spread)
        if self.method == "homogeneous":
            design = design[1:]
        return Trace.of(block, found, fitted=fitted, design=design)


def _expected(block: Block, cpue0: Array, q: Array, spread: Array) -> tuple[Array, list[Array]]:
    """Give the expected catches, and their derivatives by -q γ², by cpue0 and by -q."""
    lag = reorder(Series.of(block).lag, np.argsort(packing(block.used), axis=0))
    depleted = block.removed_before + np.nan_to_num(spread) * lag
    fitted = block.effort * np.maximum(cpue0 - q * depleted, 0)
    return fitted, [block.effort * lag, block.effort, block.effort * depleted]
