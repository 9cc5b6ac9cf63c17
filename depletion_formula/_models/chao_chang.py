"""The estimators of Chao and Chang (1999), for animals that differ in catchability.

The population is closed. The sample coverage is the fraction of its total catchability that has
been removed, and is estimated from the fall in the catch rate U since the first period::

    coverage[t] = 1 - U[t] / U[1]
    n0 = Σ w[t] (K[t] + γ² F[t] U[t - 1]) / Σ w[t] coverage[t]                     (1)

K and F are the removals and the effort before period t, and γ is the coefficient of variation of
catchability. With n0' the estimate for γ = 0::

    γ² = max(0, n0' coverage[2] / K[2] - 1)                                        (2)

The "homogeneous" method sets γ = 0. That method and "heterogeneous" put all the weight w on the
last period with a catch. The "quasi-likelihood" method has w = effort² / catch wherever the
coverage is positive.

Standard errors come from the delta method for overdispersed multinomial catches, without
simulation. The form of the confidence interval, and its correction for uneven effort, are the
package's own. Arrays have shape (T, G) for T periods and G groups, or (G,).

=============  ===============================================
symbol         name in the code
=============  ===============================================
U              ``cpue``
K, F           ``cumulative_removals``, ``cumulative_effort``
F[t] U[t - 1]  ``heterogeneity_term``
γ²             ``cv_squared``
w              ``weights``
=============  ===============================================
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from .._core.estimate import Estimate, LineEstimate, ParamEstimate, compute_catch_fit_stats
from .._core.model import DataNeeds, FittedValues, FormulaSyntax, Model, Reporting
from .._core.panel import Batch
from .._messages import arg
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

_COVERAGE_METHODS = ("heterogeneous", "homogeneous", "quasi-likelihood")
# An estimate further outside its confidence interval than this factor gets no upper limit.
_OUTSIDE_CI_FACTOR = 1.1


@dataclass(frozen=True)
class ChaoChang(Model):
    """The Chao-Chang model: catchability varies, so the animals left become harder to catch."""

    method: str = "heterogeneous"

    name: ClassVar = "chao_chang"
    title: ClassVar = "Chao-Chang"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(
        settings={"method": _COVERAGE_METHODS},
        unsupported={
            "covariates": "each animal keeps one catchability throughout; use "
            "generalized() for them",
            "subset": "the model needs every period from the first; to shorten the season, filter "
            "the rows before fitting, or to leave a period out use generalized()",
            "removals": "the model needs the catch of a single gear, with nothing released; "
            "use generalized() for a second gear or for releases",
            "weights": "each method sets the weights of the periods; drop weights=, or use "
            "leslie()",
        },
    )

    def unsupported_reason(self, feature: str) -> str | None:
        """Rule out the bootstrap, in the wording of Python or of the command line."""
        if feature == "bootstrap":
            return (
                "the estimator uses only a few catches, and fits no curve whose residuals could "
                f"be resampled; use {arg('ci', 'profile')}"
            )
        return super().unsupported_reason(feature)

    @property
    def reporting(self) -> Reporting:
        """The name of the estimator depends on `method`."""
        return Reporting(
            estimator=f"{self.method} sample coverage",
            interval="Wald-lognormal",
            statistics=("cv", "dispersion"),
            exact_fit_model=Generalized(ar1=False),
            # The general advice relies on subsets and weights, which this model lacks.
            remedies={
                "overdrawn": "drop the last rows, or give generalized() pulses=1 or ratio=",
                "goldfeld_quandt": "the limits may be too narrow, so compare with generalized()",
                "spearman": "the limits may be too narrow, so compare with generalized()",
                "curvature": "try another method=, or give generalized() the covariate behind it",
                "influence": "check its record, and those of the first two and the last two "
                "periods",
                "recruitment": "drop the rows from then on, or give generalized() pulses=",
            },
        )

    @property
    def data_needs(self) -> DataNeeds:
        """Abundance needs two periods, and the variation in catchability needs a third."""
        return DataNeeds(min_periods=2 if self.method == "homogeneous" else 3)

    def wald_df(self, estimate: Estimate) -> Array:
        """Use the normal distribution, as counts in three periods leave no degrees of freedom."""
        return np.full(len(estimate.n0.value), np.inf)

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Catch rate stays proportional to abundance only where the estimated γ is zero."""
        return ~(estimate.extra_statistics["cv"] > 0)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Estimate each group's abundance from its sample coverage."""
        series = _CoverageSeries.from_batch(batch)
        # Rates that are equal can differ in their last digit.
        declined = pick_rows(series.cpue, series.last_catch_row) < series.cpue[0] * (1 - 1e-12)
        published, cv_squared = _estimate_by_coverage(self.method, series)
        n0 = np.where(declined, series.prior_removals + published.value, np.nan)
        line_estimate, dispersion = self._estimate_with_ci(batch, series, n0, conf_level)
        cv_squared = np.where(declined, cv_squared, np.nan)
        fitted = _predict_catch(
            batch, line_estimate.cpue0.value, line_estimate.q.value, cv_squared
        )[0]
        return Estimate.with_defaults(
            batch.total_removed,
            batch.used.sum(axis=0),
            line_estimate,
            fit_statistics=compute_catch_fit_stats(
                batch, fitted, self.data_needs.min_periods, np.full(batch.n_groups, np.nan)
            ),
            identified=(series.last_catch_row > 0) & ~np.isnan(dispersion),
            declined=declined,
            extra_statistics={"cv": np.sqrt(cv_squared), "dispersion": dispersion},
        )

    def _estimate_with_ci(
        self, batch: Batch, series: _CoverageSeries, published: Array, conf_level: float
    ) -> tuple[LineEstimate, Array]:
        """Return the estimates with standard errors and intervals, and the dispersion.

        `published` is n0 by the published formula, or NaN where the catch rate does not decline.
        """
        removed = batch.total_removed
        declined = ~np.isnan(published)
        homogeneous_q = series.solve_homogeneous_q()
        # Uneven effort biases the published estimate, so the limits are set without that bias.
        adjusted_series = series.with_effective_effort(homogeneous_q)
        adjusted_n0 = _estimate_by_coverage(self.method, adjusted_series)[0]
        variance = _CatchVariance.from_series(adjusted_series, homogeneous_q, batch.catch_is_count)
        se = variance.se(adjusted_n0.gradient, adjusted_n0.value)
        decline_statistic = variance.decline_statistic(series)
        t = t_critical(conf_level, variance.df)
        low, high = variance.abundance_ci(series.prior_removals + adjusted_n0.value, se, removed, t)
        outside_ci = (published * _OUTSIDE_CI_FACTOR < low) | (
            published > high * _OUTSIDE_CI_FACTOR
        )
        n0 = np.maximum(published, removed)
        low = np.where(declined, np.minimum(low, n0), removed)
        # An upper limit needs a significant decline, and 1 / n0 significantly above zero.
        bounded = declined & (decline_statistic > t) & (t * se < adjusted_n0.value) & ~outside_ci
        high = np.where(bounded, np.maximum(high, n0), np.inf)

        first_abundance, rate = n0 - series.prior_removals, series.cpue[0]
        d_rate = (series.row_index == 0) / series.effort[0]
        q = np.where(declined, rate / first_abundance, 0)
        d_q = (d_rate - q * adjusted_n0.gradient) / first_abundance
        d_cpue0 = d_rate + np.nan_to_num(series.prior_removals * d_q)
        # Without a decline, the best fit is a constant catch rate.
        mean_rate = series.catch.sum(axis=0) / series.effort.sum(axis=0)
        cpue0 = np.where(declined, q * n0, mean_rate)
        # q is the first catch rate divided by abundance, so its interval combines both errors.
        rate_margin = t * np.nan_to_num(variance.se(d_rate, first_abundance) / rate)
        down, up = (
            np.abs(np.log((end - series.prior_removals) / first_abundance)) for end in (high, low)
        )
        q_low = np.where(declined, q * np.exp(-np.hypot(down, rate_margin)), 0)
        line_estimate = LineEstimate(
            n0=ParamEstimate(n0, se, low, high),
            q=ParamEstimate(
                q, variance.se(d_q, first_abundance), q_low, q * np.exp(np.hypot(up, rate_margin))
            ),
            cpue0=ParamEstimate.with_wald_ci(cpue0, variance.se(d_cpue0, first_abundance), t),
            covariance=variance.covariance(d_cpue0, d_q, first_abundance),
            p_value=t_upper_tail(decline_statistic, variance.df),
        )
        return line_estimate, variance.dispersion

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Return the expected catches, given the coverage before each period."""
        cv_squared = estimate.extra_statistics["cv"] ** 2
        fitted, jacobian = _predict_catch(batch, estimate.cpue0.value, estimate.q.value, cv_squared)
        if self.method == "homogeneous":
            jacobian = jacobian[1:]
        return FittedValues.with_defaults(batch, estimate, fitted=fitted, jacobian=jacobian)


@dataclass(frozen=True)
class _CoverageSeries:
    """Each group's periods with effort, moved to the first rows."""

    catch: Array
    effort: Array
    cumulative_removals: Array  # removed from the first of these periods until each one
    prior_removals: Array  # removed before the first of them
    last_catch_row: Array  # the row of the last catch; the zeros after it are dropped

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Drop the unused periods. A catch without effort counts only as a removal."""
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
        """The cumulative effort before each period, times the previous period's catch rate."""
        return self.cumulative_effort * np.roll(self.cpue, 1, axis=0)

    def solve_homogeneous_q(self) -> Array:
        """Return the constant q that explains the fall from the first catch rate to the last."""
        first_effort, last_effort = self.effort[0], pick_rows(self.effort, self.last_catch_row)
        effort_between = pick_rows(self.cumulative_effort, self.last_catch_row)
        log_decline = np.log(self.cpue[0] / pick_rows(self.cpue, self.last_catch_row))

        def excess(q: Array, at: Array) -> Array:
            within_period_ratio = scipy.special.exprel(
                -q * first_effort[at]
            ) / scipy.special.exprel(-q * last_effort[at])
            return q * effort_between[at] + np.log(within_period_ratio) - log_decline[at]

        # The first period's own depletion offsets at most half of the effort between.
        q = find_root(
            excess,
            np.zeros(len(log_decline)),
            2 * log_decline / effort_between,
            log_decline / effort_between,
        )
        return np.where(log_decline > 0, q, 0)

    def with_effective_effort(self, q: Array) -> Self:
        """Discount each effort for the depletion within its period.

        The estimators assume that catch is proportional to effort, so they mistake the lower
        catch rate of a long period for a fall in abundance. Equal efforts stay equal.
        """
        return replace(self, effort=self.effort * scipy.special.exprel(-q * self.effort))


@dataclass(frozen=True)
class _ValueWithGradient:
    """A value for each group, and its derivative by each period's catch."""

    value: Array
    gradient: Array


def _estimate_by_coverage(method: str, series: _CoverageSeries) -> tuple[_ValueWithGradient, Array]:
    """Return abundance at the first period, and γ². Both are meaningless without a decline."""
    zero = _ValueWithGradient(np.zeros(len(series.last_catch_row)), np.zeros(series.catch.shape))
    weights = 1.0 * (series.row_index == series.last_catch_row)
    homogeneous = _solve_coverage_equation(series, weights, zero)
    if method == "homogeneous":
        return homogeneous, zero.value
    if method == "quasi-likelihood":
        weights = safe_divide(series.effort**2, series.catch) * (series.cpue < series.cpue[0])
    cv_squared = _estimate_cv_squared(series, homogeneous)
    return _solve_coverage_equation(series, weights, cv_squared), cv_squared.value


def _solve_coverage_equation(
    series: _CoverageSeries, weights: Array, cv_squared: _ValueWithGradient
) -> _ValueWithGradient:
    """Evaluate equation (1). The gradient treats the weights as fixed."""
    rate = series.cpue
    relative_rate = rate / rate[0]
    coverage, heterogeneity = (
        dot(weights, 1 - relative_rate),
        dot(weights, series.heterogeneity_term),
    )
    n0 = (dot(weights, series.cumulative_removals) + cv_squared.value * heterogeneity) / coverage
    d_removals = weights.sum(axis=0) - cumulative_before(weights)
    d_heterogeneity = safe_divide(
        np.roll(weights * series.cumulative_effort, -1, axis=0), series.effort
    )
    d_coverage = -safe_divide(weights, series.effort) / rate[0]
    d_coverage[0] += dot(weights, relative_rate) / series.catch[0]
    gradient = (
        d_removals
        + cv_squared.value * d_heterogeneity
        + heterogeneity * cv_squared.gradient
        - n0 * d_coverage
    )
    return _ValueWithGradient(n0, gradient / coverage)


def _estimate_cv_squared(
    series: _CoverageSeries, homogeneous: _ValueWithGradient
) -> _ValueWithGradient:
    """Evaluate equation (2), which compares the initial decline with the overall decline."""
    first, second = series.row_index == 0, series.row_index == 1
    first_catch, first_removals = series.catch[0], dot(second, series.cumulative_removals)
    relative_rate = dot(second, series.cpue) / series.cpue[0]
    factor = homogeneous.value * (1 - relative_rate) / first_removals
    d_coverage = (
        first * relative_rate / first_catch
        - safe_divide(1.0 * second, series.effort) / series.cpue[0]
    )
    gradient = (
        homogeneous.gradient * (1 - relative_rate) + homogeneous.value * d_coverage - first * factor
    ) / first_removals
    # Keep the gradient where γ² is truncated at zero, because γ² is no less uncertain there.
    return _ValueWithGradient(np.maximum(factor - 1, 0), gradient)


@dataclass(frozen=True)
class _CatchVariance:
    """The multinomial covariance of the catches, multiplied by a dispersion factor."""

    catch: Array
    dispersion: Array  # NaN if catches are weights and the periods are too few to estimate it
    df: Array  # infinite for counts

    @classmethod
    def from_series(cls, series: _CoverageSeries, q: Array, is_count: Array) -> Self:
        """Estimate the dispersion about a quadratic in the removals, to allow for heterogeneity."""
        total, kept = series.catch.sum(axis=0), series.up_to_last_catch
        # Binomial variance: the expected catch times the probability of escaping capture.
        shares = series.effort * np.exp(-q * series.cumulative_effort) * kept
        escape = np.maximum(1 - q * series.effort, 1e-3)
        variance = total * shares / shares.sum(axis=0) * escape
        sqrt_weights, x = (
            np.sqrt(safe_divide(1.0 * kept, variance)),
            series.cumulative_removals / total,
        )
        fit = least_squares(
            [sqrt_weights * series.effort * x**power for power in range(3)],
            sqrt_weights * series.catch,
        )
        df = kept.sum(axis=0) - fit.rank
        pearson_dispersion = np.where(df > 0, fit.sse / df, np.nan)
        # Counts vary at least as much as multinomial sampling implies. Weights have no such floor.
        dispersion = np.where(is_count, np.fmax(pearson_dispersion, 1), pearson_dispersion)
        return cls(series.catch, dispersion, np.where(is_count, np.inf, df))

    def covariance(self, gradient_a: Array, gradient_b: Array, stock: Array) -> Array:
        """Return the delta-method covariance of two statistics, from their gradients by catch."""
        size = np.fmax(stock, self.catch.sum(axis=0))
        multinomial_correction = dot(gradient_a, self.catch) * dot(gradient_b, self.catch) / size
        return self.dispersion * (dot(gradient_a * gradient_b, self.catch) - multinomial_correction)

    def se(self, gradient: Array, stock: Array) -> Array:
        """Return the delta-method standard error of a statistic, from its gradient by catch."""
        return np.sqrt(np.maximum(self.covariance(gradient, gradient, stock), 0))

    def decline_statistic(self, series: _CoverageSeries) -> Array:
        """Return the score statistic for the last catch rate being lower than the first."""
        first, last = series.catch[0], pick_rows(series.catch, series.last_catch_row)
        effort_fraction = series.effort[0] / (
            series.effort[0] + pick_rows(series.effort, series.last_catch_row)
        )
        variance = self.dispersion * (first + last) * effort_fraction * (1 - effort_fraction)
        return (first - effort_fraction * (first + last)) / np.sqrt(variance)

    def abundance_ci(self, n0: Array, se: Array, removed: Array, t: Array) -> tuple[Array, Array]:
        """Return a confidence interval for n0 whose limits are at least the removals.

        The upper limit is lognormal for the uncaught animals, and at least the Wald limit. The
        lower limit is Wald's, because the error of γ² is symmetric, and a lognormal lower limit
        would grow without bound as the decline weakens.
        """
        # Add half an animal, so that a population that seems fished out still has an interval.
        uncaught = np.maximum(n0 - removed, 0) + np.maximum(self.dispersion / 2, 1e-12 * removed)
        lognormal_margin = uncaught * np.expm1(t * np.sqrt(np.log1p((se / uncaught) ** 2)))
        high = np.maximum(n0, removed) + np.maximum(lognormal_margin, t * se)
        return np.maximum(n0 - t * se, removed), high


def _predict_catch(
    batch: Batch, cpue0: Array, q: Array, cv_squared: Array
) -> tuple[Array, list[Array]]:
    """Return the expected catches, and their derivatives by -q γ², cpue0 and -q."""
    heterogeneity = reorder_rows(
        _CoverageSeries.from_batch(batch).heterogeneity_term,
        np.argsort(packing_order(batch.used), axis=0),
    )
    depleted = batch.removed_before + np.nan_to_num(cv_squared) * heterogeneity
    fitted = batch.effort * np.maximum(cpue0 - q * depleted, 0)
    return fitted, [batch.effort * heterogeneity, batch.effort, batch.effort * depleted]
