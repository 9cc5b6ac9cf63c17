"""The periods that sample coverage is read from, with the gaps closed up.

The stock from sample coverage: the share of all catchability that has been removed.

The fall of the catch rate from the first period's estimates the coverage. Each method is
then ``Σ w (gone + γ² lag) / Σ w coverage``, where γ is the coefficient of variation of
catchability, and they differ in γ and in the weights alone.

How far the catches scatter, and the errors and limits that follow. Nothing is random.

Chao and Chang (1999): a closed stock whose animals differ in catchability.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from .._core.estimate import Estimate, LineEstimate, ParamEstimate, compute_catch_fit_stats
from .._core.model import DataNeeds, FittedValues, FormulaSyntax, Model, Reporting
from .._core.panel import Batch
from .._numerics.arrays import (
    Array,
    cumulative_before,
    dot,
    packing_order,
    pick_rows,
    reorder_rows,
    safe_divide,
)
from .._numerics.linalg import least_squares
from .._numerics.optimize import find_root
from .._numerics.stats import t_critical, t_upper_tail
from .generalized.model import Generalized


@dataclass(frozen=True)
class CoverageSeries:
    """Each group's periods with effort, moved to the front."""

    catch: Array
    effort: Array
    cumulative_removals: Array  # removed from the first of these periods until each one
    prior_removals: Array  # removed before the first of them
    last_catch_row: Array  # the row of the last catch; the zeros after it are dropped

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Close up the gaps. A catch without effort is only a removal."""
        order = packing_order(batch.used)
        catch, effort = (reorder_rows(v * batch.used, order) for v in (batch.catch, batch.effort))
        before = reorder_rows(batch.removed_before, order)
        last = (np.arange(len(catch))[:, None] * (catch > 0)).max(axis=0)
        return cls(catch, effort, before - before[0], before[0], last)

    @property
    def row_index(self) -> Array:
        """The number of each row, as a column."""
        return np.arange(len(self.catch))[:, None]

    @property
    def up_to_last_catch(self) -> Array:
        """Which rows are periods up to the last catch."""
        return self.row_index <= self.last_catch_row

    @property
    def cpue(self) -> Array:
        """The catch rate."""
        return safe_divide(self.catch, self.effort)

    @property
    def cumulative_effort(self) -> Array:
        """The effort before each period."""
        return cumulative_before(self.effort, 0)

    @property
    def heterogeneity_term(self) -> Array:
        """The effort before each period, times the catch rate of the one before."""
        return self.cumulative_effort * np.roll(self.cpue, 1, axis=0)

    def solve_homogeneous_q(self) -> Array:
        """Give the q at which like animals would fall from the first catch to the last."""
        first, last = self.effort[0], pick_rows(self.effort, self.last_catch_row)
        spent = pick_rows(self.cumulative_effort, self.last_catch_row)
        fall = np.log(self.cpue[0] / pick_rows(self.cpue, self.last_catch_row))

        def excess(q: Array, at: Array) -> Array:
            own = scipy.special.exprel(-q * first[at]) / scipy.special.exprel(-q * last[at])
            return q * spent[at] + np.log(own) - fall[at]

        # The first period's own depletion offsets at most half of `spent`.
        q = find_root(excess, np.zeros(len(fall)), 2 * fall / spent, fall / spent)
        return np.where(fall > 0, q, 0)

    def with_effective_effort(self, q: Array) -> Self:
        """Discount each effort for the depletion within its own period.

        The estimators take a catch to be in proportion to its effort, so they read the lower
        rate of a long period as a fall in the stock. Equal efforts stay equal.
        """
        return replace(self, effort=self.effort * scipy.special.exprel(-q * self.effort))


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
