"""Each group's regression as a few sums, from which a pool can share one slope.

Sharing is the regression with a dummy for each group, at a cost linear in the groups.

Regressions with AR(1) errors: at one estimate of ρ, or averaged over ρ.

What Leslie and DeLury share: a line through catch rate and cumulative fishing.

Leslie and Davis (1939): catch rate falls in a line with cumulative catch.

DeLury (1947): the logarithm of catch rate falls in a line with cumulative effort.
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
from .._numerics.stats import AR1Whitener, durbin_watson, estimate_rho, t_critical
from .generalized.model import Generalized


@dataclass(frozen=True)
class RegressionSums:
    """The numbers that inference needs."""

    x_mean: Array
    y_mean: Array
    slope: Array
    weight_sum: Array
    sxx: Array
    sse: Array
    syy: Array
    n: Array  # the periods behind the errors: the pool's, if the slope is shared
    rank: Array
    log_jacobian: Array
    coef: Array
    coef_var: Array
    coef_per_slope: Array
    n_obs: Array
    removed: Array
    sharing: SharedQStatistics | None = None

    @classmethod
    def from_solution(
        cls, batch: Batch, solution: LeastSquaresFit, constant: Array, response: Array
    ) -> Self:
        """Reduce a fit whose last columns are the constant and the predictor."""
        (level, slope), (weight, sxx) = solution.effects[-2:], solution.squared_norms[-2:]
        coef, coef_var = extract_covariate_coefs(solution)
        syy, per_slope = solution.sse + slope**2 * sxx, coef
        if len(coef):
            syy, per_slope = least_squares([constant], response).sse, solution.r_inverse[:-2, -1]
        n = batch.used.sum(axis=0)
        return cls(
            x_mean=solution.r_factor[-2, -1],
            y_mean=level,
            slope=slope,
            weight_sum=weight,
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
        """Replace each group's slope and errors by its pool's, and test the sharing.

        A group's errors are `scale` times the pool's, and its sums stay on that scale.
        """
        weight = scale**-2

        def count(values: Array) -> Array:
            return np.bincount(pools, weights=values)[pools]

        def pooled(values: Array) -> Array:
            return count(weight * values) / weight

        sxx = pooled(self.sxx)
        slope = safe_divide(count(weight * self.sxx * self.slope), count(weight * self.sxx))
        n, slopes = count(self.n), count(self.sxx > 0)
        separate_sse, separate_rank = pooled(self.sse), count(self.rank)
        cost = pooled(self.sxx * (self.slope - slope) ** 2)
        statistic = cost / (slopes - 1) / (separate_sse / (n - separate_rank))
        p_value = scipy.special.fdtrc(slopes - 1, n - separate_rank, statistic)
        grand_mean = pooled(self.weight_sum * self.y_mean) / pooled(self.weight_sum)
        per_slope, log_scale = self.coef_per_slope, np.log(scale)
        return replace(
            self,
            slope=slope,
            sxx=sxx,
            sse=separate_sse + cost,
            syy=pooled(self.syy + self.weight_sum * (self.y_mean - grand_mean) ** 2),
            n=n,
            rank=separate_rank - slopes + 1,
            log_jacobian=count(self.log_jacobian - self.n * log_scale) + n * log_scale,
            coef=self.coef + per_slope * (slope - self.slope),
            coef_var=self.coef_var - safe_divide(per_slope**2, self.sxx) + per_slope**2 / sxx,
            sharing=SharedQStatistics(self.sxx / sxx, scale, statistic, p_value),
        )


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


@dataclass(frozen=True)
class Leslie(XInterceptModel, DepletionRegression):
    """``U = q (n0 - K)``: the stock is where the line reaches zero."""

    name: ClassVar = "leslie"
    title: ClassVar = "Leslie"
    scale: ClassVar[ResponseScale] = "rate"

    def predictor_increments(self, batch: Batch) -> Array:
        """Accumulate removals."""
        return batch.removals

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Solve for the catch, half of which is gone at a period's midpoint."""
        return np.minimum(
            q * effort / (1 + q * effort / 2 * self.assumptions.within_period_depletion), 1
        )

    def error_scale(self, mean: Array, catch: Array, pools: Array) -> Array:
        """Let errors grow with the catch rate. A group without one takes its pool's."""
        count = np.bincount(pools)[pools]
        # A bank that gave next to nothing has the noise of its few animals instead.
        sparse = np.maximum(sum_within_pools(catch, pools) / count / (50 * catch), 1)
        return np.where(
            mean > 0, mean * sparse**0.5 * count / sum_within_pools(np.maximum(mean, 0), pools), 1
        )


_EFFORT_ITERATIONS = 30


@dataclass(frozen=True)
class DeLury(DepletionRegression):
    """``ln U = ln(q n0) - q F``."""

    name: ClassVar = "delury"
    title: ClassVar = "DeLury"
    scale: ClassVar = "log"

    def to_scale(self, rate: Array) -> Array:
        """Take the logarithm; a period without a rate is not used, and gets zero."""
        return to_response(self.scale, rate)

    def to_rate(self, value: Array) -> Array:
        """Undo the logarithm."""
        return from_response(self.scale, value)

    def predictor_increments(self, batch: Batch) -> Array:
        """Accumulate the effort that the removals stand for.

        That is the effort itself, unless something was removed without it: by other
        gear, or on a day whose effort is unknown. Such removals count as the effort
        that would have taken them at the fitted catch rate.
        """
        removals, effort = batch.removals, batch.effort
        catch = np.where(effort > 0, batch.catch, 0)
        if np.array_equal(removals, catch):
            return effort
        # Animals put back are a known share of the catch, and so of the effort.
        own = np.where(removals < catch, effort * safe_divide(removals, catch), effort)
        others = np.maximum(removals - catch, 0)
        rows = np.where(catch > 0, np.arange(len(catch))[:, None], -1)
        latest = np.maximum.accumulate(rows, axis=0)
        latest = np.where(latest < 0, (catch > 0).argmax(axis=0), latest)
        cost = np.take_along_axis(safe_divide(effort, catch), latest, axis=0)
        # The latest rate is only a start: one poor day would make much effort of a catch.
        root, known = batch.sqrt_weights * (catch > 0), [*batch.centred_covariates(), np.ones(1)]
        response = (self.to_scale(safe_divide(catch, effort)) - batch.centred_offset) * root
        for _ in range(0 if batch.inputs.legacy_delury_predictor else _EFFORT_ITERATIONS):
            spent = cumulative_before(own + others * cost, 0.5)
            line = FittedLine.from_solution(
                least_squares([c * root for c in (*known, spent)], response)
            )
            fitted = np.exp(-np.clip(line.predict(spent), line.height - 10, line.height + 10))
            # Half steps, since a steeper line adds effort, which makes it shallower.
            cost = np.where(np.isfinite(fitted), np.sqrt(cost * fitted), cost)
        return own + others * cost

    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Read the stock off the line, with profile limits."""
        found = estimate_from_line(line, t, df)
        q, start = found.q.value, found.cpue0
        cpue0 = np.exp(start.value)
        n0 = replace(found.n0, value=cpue0 / q, se=cpue0 / q * line.predict_se(1 / q))
        if t is not None:
            bounded = found.q.low > 0
            n0 = n0.with_ci(
                _find_n0_ci_bound(line, t, -1),
                np.where(bounded, _find_n0_ci_bound(line, t, 1), np.inf),
            )
        rate = start.exponentiate()
        return replace(found, n0=n0, cpue0=rate, covariance=cpue0 * found.covariance)

    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Give the signed root of the rise in the sum of squares at `n0`."""
        fitted_q, offset = -line.slope, line.height - np.log(n0)
        parts = np.broadcast_arrays(
            offset, line.centre, fitted_q, 1 / line.height_var, 1 / line.slope_var
        )
        # Lines for this stock lie on a curve, which may pass the fit on either side.
        starts = offset, np.log(np.maximum(fitted_q, np.sqrt(line.slope_var)))
        least = np.fmin(
            *(_minimise_sse_increase(np.reshape(parts, (5, -1)), x.ravel()) for x in starts)
        )
        larger = (fitted_q <= 0) | (np.exp(line.predict(0)) > fitted_q * n0)
        return np.where(larger, 1, -1) * np.sqrt(least).reshape(offset.shape)

    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Go far below the catch, since effort alone does not bound the stock."""
        return removed / 1000


def _minimise_sse_increase(parts: Array, log_q: Array) -> Array:
    """Find by Newton's method the least rise in the sum of squares along a stock's curve."""
    found, at = np.empty(len(log_q)), np.arange(len(log_q))
    least = np.full(len(log_q), np.inf)
    for _ in range(10):
        offset, centre, fitted_q, level_weight, slope_weight = parts
        q = np.exp(log_q)
        lean = centre * q
        level_gap, q_gap, tilt = offset - log_q + lean, q - fitted_q, lean - 1
        a, b = level_gap * level_weight, q_gap * slope_weight
        least = np.fmin(least, a * level_gap + b * q_gap)
        b *= q
        first, slope = tilt * tilt * level_weight + q * q * slope_weight, a * tilt + b
        step = slope / np.maximum(first + a * lean + b, first / 2)
        log_q = log_q - np.minimum(np.maximum(step, -1), 1)
        # Most are found in three steps. They are set aside once that is worth a copy.
        if 2 * (moving := step * slope > 1e-14 * least + 1e-20).sum() <= len(at):
            found[at] = least
            at, parts, log_q, least = (v.compress(moving, -1) for v in (at, parts, log_q, least))
            if not len(at):
                break
    found[at] = least
    return found


def _find_n0_ci_bound(line: FittedLine, t: Array, sign: int) -> Array:
    """Find the largest (1) or smallest (-1) stock on the line's confidence ellipse."""
    q_margin, level_margin = t * np.sqrt(line.slope_var), t * np.sqrt(line.height_var)
    parts = np.stack([-line.slope, q_margin, level_margin, line.centre])

    def objective(angle: Array, at: Array) -> Array:
        fitted_q, q_margin, level_margin, centre = take_groups(parts, at)
        cosine = np.cos(angle)
        q = fitted_q + q_margin * cosine
        value = sign * (np.log(q) - q * centre) - level_margin * np.sqrt(1 - cosine**2)
        return np.where(q > 0, value, np.inf)

    # Only the part of the ellipse with a positive q holds a stock.
    arc = np.arccos(np.clip(np.nan_to_num(line.slope / q_margin), -1, 1))
    grid = np.linspace(0, 1, 9)[:, None] * arc
    _, lowest = minimise_brent(objective, grid, evaluate_on_grid(objective, grid), tolerance=1e-6)
    return np.exp(line.height - sign * lowest)
