"""The Leslie and DeLury regression estimators of the abundance of a closed population.

Leslie estimator
----------------
Leslie and Davis (1939) regress the catch rate U on the cumulative removals K::

    U = q (n0 - K) + error

Weighted least squares gives the line ``U = h + b (K - c)``, where c is the weighted mean of K.
At c, the height h and the slope b are uncorrelated. Abundance is where the line reaches zero::

    q = -b,    n0 = c - h / b,    se(n0) = sqrt(var h + (n0 - c)² var b) / q       (1)

The confidence interval of Fieller (1954) holds every abundance N at which the height of the line
is within t standard errors of zero::

    (h + b (N - c))² ≤ t² (var h + (N - c)² var b)                                 (2)

The limits are the roots of this quadratic in N::

    N = c + (-b h ± sqrt(D)) / (b² - t² var b)                                     (3)
    D = t² (b² var h + h² var b - t² var h var b)

Unless the decline is significant (b < 0 and b² > t² var b), there is no upper limit.

`_estimate_leslie`, the first function below, applies (1) and takes (3) from
`FittedLine.fieller_ci` in `_numerics.linalg`. `DepletionRegression.estimate` fits the line. Later,
`_core.intervals` keeps the lower limit from falling below the total removals, and adjusts the
limits of groups whose catch rate rises or whose fit is exact.

DeLury estimator
----------------
DeLury (1947) regresses the log catch rate on the cumulative effort F::

    ln U = ln(q n0) - q F + error

The profile interval is the range of n0 over the confidence ellipse of the line, with radius t.

Extensions
----------
Both models accept covariates, which shift the line, a slope that several groups share, and AR(1)
errors. With ``ar1=True``, the fit is averaged over a grid of the autocorrelation ρ, as
`_core.model_averaging` describes. Two rules are the package's own: `Leslie.error_scale` for a
shared slope, and `DeLury.predictor_increments` for removals without effort.

Notation
--------
Arrays have shape (T, G) for T periods and G groups, or (G,) for one value per group.

============  ==========================================================
symbol        name in the code
============  ==========================================================
U             ``batch.rate``
K, F          the last of ``design_columns``, called the predictor
c, h, b       ``line.centre``, ``line.height``, ``line.slope``
var h, var b  ``line.height_var`` = s² / Σw, ``line.slope_var`` = s² / Sxx
s², Σw, Sxx   ``mse``, ``weight_sum``, ``sxx``
t             ``t``, Student's critical value on ``df`` degrees of freedom
q n0          ``cpue0``, the initial catch rate
ρ             ``rho``
============  ==========================================================
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from .._core.abilities import SupportsBootstrap, SupportsSharedQ
from .._core.estimate import (
    Estimate,
    FitStatistics,
    LineEstimate,
    ParamEstimate,
    PointEstimate,
    SharedQStatistics,
    estimate_from_line,
    extract_covariate_coefs,
)
from .._core.model import (
    NON_NEGATIVE,
    Assumptions,
    DataNeeds,
    FittedValues,
    FormulaSyntax,
    Reporting,
    ResponseScale,
    from_response,
    to_response,
)
from .._core.model_averaging import (
    ErrorModelFit,
    LineModel,
    ModelAverage,
    XInterceptModel,
    summarise_error_param,
)
from .._core.panel import Batch, Panel
from .._messages import arg
from .._mixed.gaussian import ProfiledRegressions, RegressionLikelihood
from .._mixed.likelihood import MixedDesign, Poolable, sum_within_pools
from .._numerics.arrays import (
    Array,
    cumulative_before,
    dot,
    packing_order,
    reorder_rows,
    safe_divide,
    take_groups,
)
from .._numerics.linalg import FittedLine, LeastSquaresFit, least_squares
from .._numerics.optimize import evaluate_on_grid, find_fixed_point, minimise_brent
from .._numerics.stats import AR1Whitener, durbin_watson, estimate_rho, t_critical, t_upper_tail
from .generalized.model import Generalized

_RHO_GRID = np.linspace(-0.95, 0.95, 20)
_EFFORT_ITERATIONS = 30  # to convert removals without effort into DeLury's predictor
_ESTIMATOR_NAMES: dict[bool | str, str] = {  # by the value of ar1
    False: "least squares",
    True: "model-averaged Prais-Winsten regression",
    "prais-winsten": "Prais-Winsten regression",
    "cochrane-orcutt": "Cochrane-Orcutt regression",
    "durbin-watson": "Durbin-Watson two-step regression",
}


def _estimate_leslie(line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
    """Return the Leslie estimates from the regression of catch rate on cumulative removals.

    Parameters
    ----------
    line
        The fitted line of each group, with variances that include the residual variance.
    t
        The two-sided critical value of Student's t, with shape (G,). None skips the confidence
        intervals and the test of a decline, which bootstrap replicates do not need.
    df
        The residual degrees of freedom, with shape (G,).
    """
    # Other models share these steps through `_core.estimate.estimate_from_line`.
    q = 0.0 - line.slope  # unlike -slope, this is never a negative zero
    n0 = line.centre - line.height / line.slope  # equation (1)
    n0_se = line.predict_se(n0) / q  # by the delta method
    if t is None:
        t, p_value = np.full(1, np.nan), np.full(q.shape, np.nan)
    else:
        p_value = t_upper_tail(line.decline_t_statistic, df)
    n0_low, n0_high = line.fieller_ci(t)  # equation (3)
    return LineEstimate(
        n0=ParamEstimate(n0, n0_se, n0_low, n0_high),
        q=ParamEstimate.with_wald_ci(q, np.sqrt(line.slope_var), t),
        cpue0=ParamEstimate.with_wald_ci(line.predict(0), line.predict_se(0), t),
        covariance=line.centre * line.slope_var,
        p_value=p_value,
    )


@dataclass(frozen=True)
class DepletionRegression(Poolable, SupportsSharedQ, SupportsBootstrap, LineModel):
    """The weighted regression of catch rate on cumulative fishing that Leslie and DeLury share.

    Subclasses choose the response scale and the predictor, and convert the line to an abundance.
    """

    cumulative: str = "midpoint"  # accumulate the predictor to each period's midpoint or start
    ar1: bool | str = False  # True averages over ρ; a string names a method that estimates ρ

    interval_name: ClassVar[str]  # of the confidence interval for n0 at a single value of ρ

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
        """AR(1) errors need regular time steps, and two methods use the first period as a lag."""
        return DataNeeds(
            regular_times=bool(self.ar1),
            drops_first_period=self.ar1 in ("cochrane-orcutt", "durbin-watson"),
            drops_zero_catches=self.scale == "log",
        )

    @property
    def assumptions(self) -> Assumptions:
        """The population is closed, and the errors may be autocorrelated."""
        return Assumptions(
            within_period_depletion=self.cumulative == "midpoint", autocorrelated=bool(self.ar1)
        )

    @property
    def reporting(self) -> Reporting:
        """The names of the estimator and the interval depend on `ar1`."""
        averages_over_rho = self.ar1 is True
        return Reporting(
            estimator=_ESTIMATOR_NAMES[self.ar1],
            interval="model-averaged profile" if averages_over_rho else self.interval_name,
            parameters={"rho": 0},
            statistics=("durbin_watson",),
            grid_bounds={"rho": (_RHO_GRID[0], _RHO_GRID[-1])} if averages_over_rho else {},
            exact_fit_model=Generalized(ar1=False),
            checks_allowed_for=("durbin_watson", "runs") if averages_over_rho else (),
        )

    @abstractmethod
    def predictor_increments(self, batch: Batch) -> Array:
        """Return what each period adds to the cumulative predictor, with shape (T, G)."""

    def unsupported_reason(self, feature: str) -> str | None:
        """Rule out pooling and the bootstrap when the errors are autocorrelated."""
        if self.ar1 and feature in ("share_q", "q"):
            return "ar1 models the errors of each group separately; drop ar1, or use generalized()"
        if self.ar1 and feature == "bootstrap":
            return f"resampling destroys the time order that ar1 models; use {arg('ci', 'profile')}"
        return super().unsupported_reason(feature)

    def design_columns(self, batch: Batch) -> list[Array]:
        """Return the centred covariates, the constant and the predictor, in that order."""
        current_fraction = 0.5 if self.assumptions.within_period_depletion else 0.0
        return [
            *batch.centred_covariates(),
            np.ones(1),
            cumulative_before(self.predictor_increments(batch), current_fraction),
        ]

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group by least squares, or by generalized least squares if `ar1` is set."""
        if not self.ar1:
            sums = self._fit_independent_errors(batch)
            return self._estimate_from_sums(sums, conf_level)
        series = _SerialRegression.from_batch(batch, *self._build_weighted_system(batch))
        if self.ar1 is True:
            average = _average_over_rho(series)
            mean_rho = summarise_error_param(average.mixture, _RHO_GRID[:, None], conf_level)
            # The fit at the mean ρ supplies the goodness of fit.
            estimate = average.average_estimate(
                self._fit_ar1_errors(batch, series, mean_rho.value, None), self, conf_level
            )
            return replace(estimate, extra_params={"rho": mean_rho})
        rho, converged = _fit_rho(series, str(self.ar1))
        return replace(self._fit_ar1_errors(batch, series, rho, conf_level), converged=converged)

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit each group without confidence intervals."""
        return self._estimate_from_sums(self._fit_independent_errors(batch), None).point_estimate

    def estimate_shared_q(self, panel: Panel, pools: Array, conf_level: float) -> Estimate:
        """Fit one slope per pool, from the sufficient statistics of its groups."""
        sums = panel.map_batches(lambda batch, _: self._fit_independent_errors(batch), None)
        return self._estimate_from_sums(
            sums.with_common_slope(
                pools, self.error_scale(sums.y_mean, sums.removed / sums.n, pools)
            ),
            conf_level,
        )

    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> RegressionLikelihood:
        """Return the likelihood of a mixed model for q, built from each group's regression."""

        def reduce(batch: Batch, _: None) -> tuple[ProfiledRegressions, Array]:
            solution = least_squares(*self._build_weighted_system(batch))
            n = batch.used.sum(axis=0)
            mean_rate = dot(batch.rate, batch.used) / n
            fits = ProfiledRegressions.from_solution(solution, 0, n, batch.log_weight_jacobian)
            # Abundance is at least the removals, which puts a rough upper bound on q.
            return fits, mean_rate / batch.total_removed

        fits, max_q = panel.map_batches(reduce, None)
        pools = pool.pools
        fits = fits.rescale_errors(
            self.error_scale(fits.group_coef[-1], panel.compute_totals()[0] / fits.n_obs, pools)
        )
        variance, df = fits.pooled_variance(pools)
        design = RegressionLikelihood.build_predictor(pool, np.log(max_q / 1.5))
        return RegressionLikelihood(
            design, df, fits.rescale_errors(np.sqrt(variance)), pools, self.scale == "log"
        )

    def error_scale(self, mean: Array, catch: Array, pools: Array) -> Array:
        """Return each group's error standard deviation relative to its pool's: 1 by default.

        `mean` is the group's mean response, and `catch` is its mean removal per period.
        """
        return np.ones(len(mean))

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Evaluate the fitted regression in each period."""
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
        """Return the design columns and the response, multiplied by the root of the weights."""
        sqrt_weights = batch.sqrt_weights
        response = self.to_scale(batch.rate)
        if batch.inputs.offset is not None:
            response = response - batch.centred_offset
        return [
            column * sqrt_weights for column in self.design_columns(batch)
        ], response * sqrt_weights

    def _fit_independent_errors(self, batch: Batch) -> _RegressionSums:
        columns, response = self._build_weighted_system(batch)
        return _RegressionSums.from_solution(
            batch, least_squares(columns, response), columns[-2], response
        )

    def _fit_ar1_errors(
        self, batch: Batch, series: _SerialRegression, rho: Array, conf_level: float | None
    ) -> Estimate:
        """Fit by generalized least squares, treating `rho` as known."""
        whiten = series.make_whitener(rho, keep_first=not self.data_needs.drops_first_period)
        columns, response = [whiten(c) for c in series.columns], whiten(series.response)
        solution = least_squares(columns, response)
        sums = _RegressionSums.from_solution(batch, solution, columns[-2], response)
        n = sums.n - self.data_needs.drops_first_period
        log_jacobian = sums.log_jacobian + whiten.log_det
        if self.data_needs.drops_first_period:
            log_jacobian -= np.log(series.columns[-2][0])
        estimate = self._estimate_from_sums(
            replace(sums, n=n, n_obs=n, log_jacobian=log_jacobian), conf_level
        )
        kept = whiten.scale > 0
        return replace(
            estimate,
            extra_params={
                "rho": _compute_rho_wald_ci(
                    rho, estimate.fit_statistics.df_resid, conf_level or 0.95
                )
            },
            extra_statistics={
                "durbin_watson": durbin_watson(solution.residual, kept[1:] & kept[:-1])
            },
        )

    def _estimate_from_sums(self, sums: _RegressionSums, conf_level: float | None) -> Estimate:
        """Estimate the residual variance, then convert the line to n0, q and cpue0.

        Confidence intervals are skipped if `conf_level` is None.
        """
        r_squared = 1 - sums.sse / sums.syy
        fit_statistics = FitStatistics.from_least_squares(
            sums.sse, sums.n, sums.rank, sums.log_jacobian, r_squared
        )
        df, mse = fit_statistics.df_resid, fit_statistics.mse
        t = None if conf_level is None else t_critical(conf_level, df)
        line_estimate = self.estimate_from_line(sums.line.scale_variance(mse), t, df)
        declined = line_estimate.q.value > 0
        return Estimate.with_defaults(
            sums.removed,
            sums.n_obs,
            replace(line_estimate, n0=line_estimate.n0.keep_value_where(declined)),
            fit_statistics=fit_statistics,
            identified=(df > 0) & (sums.sxx > 0),
            declined=declined,
            coef=tuple(sums.coef),
            coef_se=tuple(np.sqrt(sums.coef_var * mse)),
            shared_q=sums.sharing,
        )


@dataclass(frozen=True)
class Leslie(XInterceptModel, DepletionRegression):
    """The Leslie model, ``U = q (n0 - K)``: catch rate is linear in cumulative removals."""

    name: ClassVar = "leslie"
    title: ClassVar = "Leslie"
    scale: ClassVar[ResponseScale] = "rate"
    interval_name: ClassVar = "Fieller"

    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Return the Leslie estimates, with Fieller's interval for n0."""
        return _estimate_leslie(line, t, df)

    def predictor_increments(self, batch: Batch) -> Array:
        """Return the removals, which accumulate to K."""
        return batch.removals

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Solve ``C = q E (N - C / 2)`` for C / N, or ``C = q E N`` if cumulative="start"."""
        return np.minimum(
            q * effort / (1 + q * effort / 2 * self.assumptions.within_period_depletion), 1
        )

    def error_scale(self, mean: Array, catch: Array, pools: Array) -> Array:
        """Make each group's error standard deviation proportional to its mean catch rate.

        Where catches are under 1/50 of the pool's mean, the sampling noise of a few animals
        dominates, so the error follows the square root instead. A group without a positive mean
        catch rate gets the error of its pool.
        """
        pool_size = np.bincount(pools)[pools]

        variance_inflation = np.maximum(
            sum_within_pools(catch, pools) / pool_size / (50 * catch), 1
        )
        return np.where(
            mean > 0,
            mean
            * variance_inflation**0.5
            * pool_size
            / sum_within_pools(np.maximum(mean, 0), pools),
            1,
        )


@dataclass(frozen=True)
class DeLury(DepletionRegression):
    """The DeLury model, ``ln U = ln(q n0) - q F``: log catch rate is linear in total effort."""

    name: ClassVar = "delury"
    title: ClassVar = "DeLury"
    scale: ClassVar = "log"
    interval_name: ClassVar = "profile likelihood"

    def to_scale(self, rate: Array) -> Array:
        """Return the log catch rate. Periods with a zero rate are not used, and get zero."""
        return to_response(self.scale, rate)

    def to_rate(self, value: Array) -> Array:
        """Convert a log catch rate back to a catch rate."""
        return from_response(self.scale, value)

    def predictor_increments(self, batch: Batch) -> Array:
        """Return the effort that is equivalent to each period's removals.

        This is the recorded effort, unless animals were released, taken by other gear, or taken
        on a day of unknown effort. Removals without effort count as the effort that would have
        taken them at the fitted catch rate.
        """
        removals, effort = batch.removals, batch.effort
        catch = np.where(effort > 0, batch.catch, 0)
        if np.array_equal(removals, catch):
            return effort
        # Releasing a fraction of the catch cancels the same fraction of the effort.
        retained_effort = np.where(removals < catch, effort * safe_divide(removals, catch), effort)
        other_removals = np.maximum(removals - catch, 0)
        rows = np.where(catch > 0, np.arange(len(catch))[:, None], -1)
        last_catch_row = np.maximum.accumulate(rows, axis=0)
        last_catch_row = np.where(last_catch_row < 0, (catch > 0).argmax(axis=0), last_catch_row)
        effort_per_catch = np.take_along_axis(safe_divide(effort, catch), last_catch_row, axis=0)
        # The latest observed rate is only a starting value, because one poor day would turn a
        # small removal into a large effort. Iterate towards the fitted rate.
        sqrt_weights = batch.sqrt_weights * (catch > 0)
        base_columns = [*batch.centred_covariates(), np.ones(1)]
        response = (self.to_scale(safe_divide(catch, effort)) - batch.centred_offset) * sqrt_weights
        for _ in range(0 if batch.inputs.legacy_delury_predictor else _EFFORT_ITERATIONS):
            cumulative_effort = cumulative_before(
                retained_effort + other_removals * effort_per_catch, 0.5
            )
            line = FittedLine.from_solution(
                least_squares(
                    [c * sqrt_weights for c in (*base_columns, cumulative_effort)], response
                )
            )
            inverse_rate = np.exp(
                -np.clip(line.predict(cumulative_effort), line.height - 10, line.height + 10)
            )
            # Damp the update: a steeper line adds effort, which in turn flattens the line.
            effort_per_catch = np.where(
                np.isfinite(inverse_rate),
                np.sqrt(effort_per_catch * inverse_rate),
                effort_per_catch,
            )
        return retained_effort + other_removals * effort_per_catch

    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Return ``n0 = exp(intercept) / q``, with a delta-method SE and a profile interval."""
        log_estimate = estimate_from_line(line, t, df)
        q, intercept = log_estimate.q.value, log_estimate.cpue0
        cpue0 = np.exp(intercept.value)
        n0 = replace(log_estimate.n0, value=cpue0 / q, se=cpue0 / q * line.predict_se(1 / q))
        if t is not None:
            bounded = log_estimate.q.low > 0
            n0 = n0.with_ci(
                _find_n0_ci_bound(line, t, -1),
                np.where(bounded, _find_n0_ci_bound(line, t, 1), np.inf),
            )
        cpue0_estimate = intercept.exponentiate()
        return replace(
            log_estimate, n0=n0, cpue0=cpue0_estimate, covariance=cpue0 * log_estimate.covariance
        )

    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Return the signed root of the rise in SSE / MSE when abundance is fixed at `n0`."""
        fitted_q, offset = -line.slope, line.height - np.log(n0)
        constants = np.broadcast_arrays(
            offset, line.centre, fitted_q, 1 / line.height_var, 1 / line.slope_var
        )
        # The lines with this n0 form a curve in (height, slope), which can approach the fitted
        # line in two places. Search from a starting value of ln q near each.
        starts = offset, np.log(np.maximum(fitted_q, np.sqrt(line.slope_var)))
        min_increase = np.fmin(
            *(_minimise_sse_increase(np.reshape(constants, (5, -1)), x.ravel()) for x in starts)
        )
        estimate_is_larger = (fitted_q <= 0) | (np.exp(line.predict(0)) > fitted_q * n0)
        return np.where(estimate_is_larger, 1, -1) * np.sqrt(min_increase).reshape(offset.shape)

    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Search far below the removals, because effort alone does not bound abundance."""
        return removed / 1000


def _minimise_sse_increase(constants: Array, log_q: Array) -> Array:
    """Minimise the rise in SSE / MSE over ln q at a fixed n0, by Newton's method.

    The rise is ``(h - ln(q n0) + q c)² / var h + (q + b)² / var b``. The rows of `constants` are
    h - ln n0, c, -b, 1 / var h and 1 / var b. `log_q` is the starting value.
    """
    result, at = np.empty(len(log_q)), np.arange(len(log_q))
    minimum = np.full(len(log_q), np.inf)
    for _ in range(10):
        offset, centre, fitted_q, height_weight, slope_weight = constants
        q = np.exp(log_q)
        centre_q = centre * q
        height_gap = offset - log_q + centre_q
        q_gap = q - fitted_q
        height_derivative = centre_q - 1
        height_term, slope_term = height_gap * height_weight, q_gap * slope_weight
        minimum = np.fmin(minimum, height_term * height_gap + slope_term * q_gap)
        slope_term *= q
        gauss_newton = height_derivative * height_derivative * height_weight + q * q * slope_weight
        gradient = height_term * height_derivative + slope_term
        step = gradient / np.maximum(
            gauss_newton + height_term * centre_q + slope_term, gauss_newton / 2
        )
        log_q = log_q - np.minimum(np.maximum(step, -1), 1)
        # Most problems converge in three steps. Dropping them copies the arrays, so wait until
        # at least half have converged.
        if 2 * (unconverged := step * gradient > 1e-14 * minimum + 1e-20).sum() <= len(at):
            result[at] = minimum
            at, constants, log_q, minimum = (
                v.compress(unconverged, -1) for v in (at, constants, log_q, minimum)
            )
            if not len(at):
                break
    result[at] = minimum
    return result


def _find_n0_ci_bound(line: FittedLine, t: Array, sign: int) -> Array:
    """Return the largest (`sign` = 1) or smallest (-1) n0 on the line's confidence ellipse.

    The search is over the angle around the ellipse, with ``ln n0 = h + q c - ln q``.
    """
    q_margin, height_margin = t * np.sqrt(line.slope_var), t * np.sqrt(line.height_var)
    constants = np.stack([-line.slope, q_margin, height_margin, line.centre])

    def objective(angle: Array, at: Array) -> Array:
        fitted_q, q_margin, height_margin, centre = take_groups(constants, at)
        cosine = np.cos(angle)
        q = fitted_q + q_margin * cosine
        value = sign * (np.log(q) - q * centre) - height_margin * np.sqrt(1 - cosine**2)
        return np.where(q > 0, value, np.inf)

    # Only the part of the ellipse with a positive q corresponds to an abundance.
    arc = np.arccos(np.clip(np.nan_to_num(line.slope / q_margin), -1, 1))
    grid = np.linspace(0, 1, 9)[:, None] * arc
    _, lowest = minimise_brent(objective, grid, evaluate_on_grid(objective, grid), tolerance=1e-6)
    return np.exp(line.height - sign * lowest)


@dataclass(frozen=True)
class _RegressionSums:
    """The sufficient statistics of each group's weighted regression.

    A shared slope needs only these sums. The result equals that of one regression with a dummy
    variable for each group, at a cost that is linear in the number of groups.
    """

    x_mean: Array  # weighted mean of the predictor
    y_mean: Array  # weighted mean of the response
    slope: Array
    weight_sum: Array
    sxx: Array  # sum of squares of the predictor, adjusted for the constant and covariates
    sse: Array  # residual sum of squares
    syy: Array  # sum of squares of the response about its mean
    n: Array  # periods behind `sse`: those of the whole pool if the slope is shared
    rank: Array  # coefficients behind `sse`
    log_jacobian: Array  # what weighting and whitening add to the log-likelihood
    coef: Array  # covariate coefficients, one row per covariate
    coef_var: Array  # their variances, for errors of unit variance
    coef_per_slope: Array  # the change in `coef` per unit change in the slope
    n_obs: Array  # periods used in this group
    removed: Array  # total removals
    sharing: SharedQStatistics | None = None

    @classmethod
    def from_solution(
        cls, batch: Batch, solution: LeastSquaresFit, constant: Array, response: Array
    ) -> Self:
        """Summarise a fit whose last two columns are the constant and the predictor."""
        y_mean, slope = solution.effects[-2:]
        weight_sum, sxx = solution.squared_norms[-2:]
        coef, coef_var = extract_covariate_coefs(solution)
        syy, per_slope = solution.sse + slope**2 * sxx, coef
        if len(coef):
            syy = least_squares([constant], response).sse
            per_slope = solution.r_inverse[:-2, -1]
        n = batch.used.sum(axis=0)
        return cls(
            x_mean=solution.r_factor[-2, -1],
            y_mean=y_mean,
            slope=slope,
            weight_sum=weight_sum,
            sxx=sxx,
            sse=solution.sse,
            syy=syy,
            n=n,
            rank=solution.rank,
            log_jacobian=batch.log_weight_jacobian,
            coef=coef,
            coef_var=coef_var,
            coef_per_slope=per_slope,
            n_obs=n,
            removed=batch.total_removed,
        )

    @property
    def line(self) -> FittedLine:
        """The line, for errors of unit variance."""
        return FittedLine(self.x_mean, self.y_mean, self.slope, 1 / self.weight_sum, 1 / self.sxx)

    def with_common_slope(self, pools: Array, scale: Array) -> Self:
        """Return the sums for one slope per pool, with an F test against separate slopes.

        `pools` numbers each group's pool. A group's error standard deviation is `scale` times
        that of its pool, and the returned sums stay on the group's scale.
        """
        weight = scale**-2

        def pool_sum(values: Array) -> Array:
            return np.bincount(pools, weights=values)[pools]

        def scaled_pool_sum(values: Array) -> Array:
            return pool_sum(weight * values) / weight

        sxx = scaled_pool_sum(self.sxx)
        slope = safe_divide(pool_sum(weight * self.sxx * self.slope), pool_sum(weight * self.sxx))
        n, n_slopes = pool_sum(self.n), pool_sum(self.sxx > 0)
        separate_sse, separate_rank = scaled_pool_sum(self.sse), pool_sum(self.rank)
        sse_increase = scaled_pool_sum(self.sxx * (self.slope - slope) ** 2)
        f_statistic = sse_increase / (n_slopes - 1) / (separate_sse / (n - separate_rank))
        p_value = scipy.special.fdtrc(n_slopes - 1, n - separate_rank, f_statistic)
        grand_mean = scaled_pool_sum(self.weight_sum * self.y_mean) / scaled_pool_sum(
            self.weight_sum
        )
        per_slope, log_scale = self.coef_per_slope, np.log(scale)
        return replace(
            self,
            slope=slope,
            sxx=sxx,
            sse=separate_sse + sse_increase,
            syy=scaled_pool_sum(self.syy + self.weight_sum * (self.y_mean - grand_mean) ** 2),
            n=n,
            rank=separate_rank - n_slopes + 1,
            log_jacobian=pool_sum(self.log_jacobian - self.n * log_scale) + n * log_scale,
            coef=self.coef + per_slope * (slope - self.slope),
            coef_var=self.coef_var - safe_divide(per_slope**2, self.sxx) + per_slope**2 / sxx,
            sharing=SharedQStatistics(self.sxx / sxx, scale, f_statistic, p_value),
        )


@dataclass(frozen=True)
class _SerialRegression:
    """A weighted regression prepared for AR(1) errors, with the used periods in the first rows."""

    columns: list[Array]
    response: Array
    gaps: Array  # time steps since the previous used period; 0 in the first row and in padding

    @classmethod
    def from_batch(cls, batch: Batch, columns: list[Array], response: Array) -> Self:
        """Move each group's used periods to the first rows, and record the gaps between them."""
        order = packing_order(batch.used)
        packed = [reorder_rows(column, order) for column in columns]
        return cls(packed, reorder_rows(response, order), batch.compute_gaps(order))

    def make_whitener(self, rho: Array, keep_first: bool = True) -> AR1Whitener:
        """Return the transformation that makes AR(1) errors independent."""
        return AR1Whitener.from_rho(rho, self.gaps, keep_first)

    def solve(self, whiten: AR1Whitener) -> LeastSquaresFit:
        """Fit the whitened regression, which is generalized least squares."""
        return least_squares([whiten(c) for c in self.columns], whiten(self.response))


def _fit_rho(series: _SerialRegression, method: str) -> tuple[Array, Array]:
    """Estimate ρ by a classical method, and return it with a convergence flag.

    The Durbin-Watson method takes one step. Cochrane-Orcutt and Prais-Winsten alternate between
    fitting the regression and estimating ρ from its residuals.
    """
    ols = least_squares(series.columns, series.response)
    is_exact_fit = ols.sse == 0  # the residuals are then only rounding error
    rho = estimate_rho(ols.residual * ~is_exact_fit, series.gaps, method == "durbin-watson")
    if method == "durbin-watson":
        return rho, np.isfinite(rho)

    def update(rho: Array, at: Array) -> Array:
        columns = [take_groups(column, at) for column in series.columns]
        part = _SerialRegression(
            columns, take_groups(series.response, at), take_groups(series.gaps, at)
        )
        solution = part.solve(part.make_whitener(rho, method == "prais-winsten"))
        fitted = (solution.coefficients[:, None] * np.stack(columns)).sum(axis=0)
        return estimate_rho((part.response - fitted) * ~is_exact_fit[at], part.gaps, False)

    return find_fixed_point(update, rho, tolerance=1e-10, max_steps=1000)


def _compute_rho_wald_ci(rho: Array, df: Array, conf_level: float) -> ParamEstimate:
    """Return ρ with its large-sample Wald interval, truncated to [-1, 1]."""
    wald = ParamEstimate.with_wald_ci(rho, np.sqrt((1 - rho**2) / df), t_critical(conf_level, df))
    return wald.with_ci(np.maximum(wald.low, -1), np.minimum(wald.high, 1))


def _average_over_rho(series: _SerialRegression) -> ModelAverage:
    """Fit Prais-Winsten regressions on a grid of ρ, and weight them by restricted likelihood."""
    n = 1 + (series.gaps > 0).sum(axis=0)
    fits = []
    for rho in _RHO_GRID:
        whiten = series.make_whitener(np.full(len(n), rho))
        fits.append(
            ErrorModelFit.from_solution(series.solve(whiten), n, whiten.log_det, series.response)
        )
    return ModelAverage.from_fits(fits)
