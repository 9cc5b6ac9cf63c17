"""Allen's (1966) least-squares estimator for a population with mortality and recruitment.

With the net growth ratio r, abundance and the expected catch follow::

    N[t + 1] = r (N[t] - R[t]),    expected C[t] = q E[t] (N[t] - R[t] / 2)

Dividing each removal by the growth g[t] up to its period gives a Leslie regression::

    expected C[t] = E[t] g[t] (q n0 - q K[t]),    K[t] = Σ R / g, up to the middle of period t

So a known ratio has a closed form, with Fieller's interval, and an unknown ratio needs only a
one-dimensional search. At each ratio the confidence region of the line is an ellipse. A profile
confidence limit is the most extreme of the ellipses' limits over all ratios.

Least squares favours a high ratio, which lets each catch predict itself. On noisy data the
minimum can therefore be spurious, and intervals around it miss the true abundance. The
restricted likelihood (REML) does not have this bias. Where the two criteria disagree about the
ratio, the region is widened to include what REML allows. This widening is the package's own.

Arrays have shape (T, G) for T periods and G groups, or (G,). `at` holds positions of groups.

=======  ===============================================
symbol   name in the code
=======  ===============================================
C, E, R  ``catch``, ``effort``, ``removals``
r, ln r  ``ratio``, ``log_ratio``
g        ``growth``
E g      ``exposure``
R / g    ``discounted``
q n0     ``cpue0``, the intercept of ``line``
=======  ===============================================
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._core.abilities import SupportsBootstrap, SupportsProjection, interpolate_stock_ci
from .._core.estimate import (
    Estimate,
    FitStatistics,
    ParamEstimate,
    PointEstimate,
    compute_r_squared,
    estimate_from_line,
)
from .._core.model import (
    NON_NEGATIVE,
    POSITIVE,
    Assumptions,
    DataNeeds,
    FittedValues,
    FormulaSyntax,
    OptionDomain,
    Reporting,
)
from .._core.panel import Batch, Panel
from .._messages import arg
from .._numerics.arrays import (
    Array,
    ArrayDict,
    cumulative_before,
    dot,
    pick_rows,
    power_table,
    take_groups,
)
from .._numerics.linalg import FittedLine, least_squares
from .._numerics.optimize import find_root, minimise_brent
from .._numerics.stats import t_critical, t_upper_tail
from .generalized.model import Generalized

# As r grows, each catch comes to predict itself and the sum of squares can fall to zero, so an
# end of the search range never counts as a minimum. The range keeps r within a factor of 3 of 1,
# and total growth within e^15, beyond which the recursion for abundance loses too many digits.
_MAX_LOG_RATIO = np.log(3)
_MAX_LOG_GROWTH = 15.0
_LOG_RATIO_GRID = np.sinh(np.linspace(-2.5, 2.5, 37))[:, None] / np.sinh(2.5)
# REML and least squares disagree if the REML deviance differs by this much (0.7 standard errors).
_REML_DISAGREEMENT = 0.5
# As functions of ln r, limits have vertical tangents at the ends of the confidence region.
# They are smooth in an angle whose cosine is the relative distance from the centre.
_REGION_ANGLES = np.linspace(0, np.pi, 9)[:, None]

type _IntervalEnds = tuple[Array, Array]


@dataclass(frozen=True)
class Allen(SupportsBootstrap, SupportsProjection):
    """Allen's model: ``N' = (N - R) r``, with expected catch ``(N - R/2) q E``."""

    name: ClassVar = "allen"
    title: ClassVar = "Allen"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(
        numeric_options={
            "removals": NON_NEGATIVE,
            "weights": NON_NEGATIVE,
            "ratio": POSITIVE,
            "m": NON_NEGATIVE,
            "recruits": OptionDomain(
                lambda x: (x >= 0) & (x < 1), "a share from 0 to under 1", compounds_over_time=True
            ),
        },
        unsupported={
            "covariates": "the model has no covariates; use leslie() or gould_pollock() for them"
        },
    )
    data_needs: ClassVar = DataNeeds(regular_times=True)  # the stock grows with every step
    assumptions: ClassVar = Assumptions(closed=False)

    @property
    def reporting(self) -> Reporting:
        """With a known ratio, the profile interval is the same as Fieller's."""
        return Reporting(
            estimator="least squares",
            interval="profile likelihood",
            parameters={"ratio": 1},
            exact_fit_model=Generalized(ar1=False),
            time_effect_in_lower_bound=False,  # must match the totals in stored fits
            remedies={
                **dict.fromkeys(
                    ("durbin_watson", "runs"),
                    f"aggregate into longer periods with {arg('freq')}, "
                    "or use generalized() with ratio=",
                ),
                **dict.fromkeys(
                    ("goldfeld_quandt", "spearman", "even_effort"),
                    "use generalized() with ratio=; weights=1/effort^2 corrects most of it",
                ),
                "curvature": "check the ratio, or try generalized() with beta=estimate()",
            },
        )

    def option_conflict(self, options: set[str]) -> str | None:
        """Reject ratio= together with m= or recruits=, which determine the ratio."""
        if "ratio" in options and options & {"m", "recruits"}:
            return "Give ratio=, or its parts m= and recruits=, but not both."
        return None

    def extra_ci_parameters(self, panel: Panel) -> tuple[str, ...]:
        """Name the ratio if it is estimated, so that it gets a confidence interval."""
        return () if panel.inputs.options else ("ratio",)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Solve ``C = q E (N - C / 2)`` for C / N."""
        return np.minimum(q * effort / (1 + q * effort / 2), 1)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group, searching for the ratio unless it is given."""
        return _fit_allen(batch, conf_level)

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit each group without confidence intervals."""
        return _fit_allen(batch, None).point_estimate

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Return the expected catch and the abundance in each period."""
        growth = _compute_cumulative_growth(batch, estimate.extra_params["ratio"].value)
        cpue0, q, zeros = estimate.cpue0.value, estimate.q.value, np.zeros(batch.n_groups)
        jacobian = _compute_jacobian(batch, growth, FittedLine(zeros, cpue0, -q, zeros, zeros))
        discounted_stock = estimate.n0.value - cumulative_before(batch.removals / growth[:-1], 0)
        return FittedValues.with_defaults(
            batch,
            estimate,
            cumulative=cumulative_before(batch.removals, 0.5),
            fitted=cpue0 * jacobian[-2] - q * jacobian[-1],
            stock=np.maximum(discounted_stock * growth[:-1], 0),
            sqrt_weights=batch.sqrt_weights,
            jacobian=jacobian,
        )

    def stock_ci(self, batch: Batch, estimate: Estimate, conf_level: float) -> Array:
        """Project the limits of n0 forward or, if the ratio is estimated, profile over it."""
        if batch.inputs.options:
            ends = (
                replace(estimate, n0=ParamEstimate.without_uncertainty(n0))
                for n0 in (estimate.n0.low, estimate.n0.high)
            )
            return np.array([self.fitted_values(batch, end).stock[:, 0] for end in ends])
        df = estimate.fit_statistics.df_resid
        region = _ConfidenceRegion(
            _search_ratio(_AllenData.from_batch(batch)), t_critical(conf_level, df), df
        )

        def ci_at_row(row: int) -> tuple[Array, Array]:
            def ci_at_ratio(fit: _FixedRatioFit, t: Array) -> tuple[Array, Array]:
                growth = np.exp(fit.log_ratio * batch.elapsed_steps[: row + 1])
                discounted = (batch.removals[:row] / growth[:-1]).sum(axis=0)
                return replace(
                    fit, discounted_removals=discounted, total_growth=growth[-1]
                ).final_stock_ci(t)

            low, high = region.profile_ci(ci_at_ratio)
            return low, np.where(np.isinf(estimate.n0.high), np.inf, high)

        return interpolate_stock_ci(
            self.fitted_values(batch, estimate).stock, np.empty(0), ci_at_row
        )

    def projection(
        self, batch: Batch, estimate: Estimate, conf_level: float, periods: float
    ) -> ArrayDict:
        """Return the final abundance and catch rate, and the surplus production over `periods`."""
        data = _AllenData.from_batch(batch)
        ratio = estimate.extra_params["ratio"].value
        df = estimate.fit_statistics.df_resid
        growth = _compute_cumulative_growth(batch, ratio)
        fit = data.fit_at_growth(growth[:-1], growth[-1], np.log(ratio))
        t = t_critical(conf_level, df)
        region = None if batch.inputs.options else _ConfidenceRegion(_search_ratio(data), t, df)

        def final_stock_ci(fit: _FixedRatioFit, t: Array) -> tuple[Array, Array]:
            low, high = fit.final_stock_ci(t)
            if region:
                return low, high
            # Where the catch rate rises, the limit of n0 is no longer simply Fieller's.
            from_n0 = fit.total_growth * np.fmax(estimate.n0.low - fit.discounted_removals, 0)
            return np.where(estimate.declined, low, from_n0), high

        def surplus_ci(fit: _FixedRatioFit, t: Array) -> tuple[Array, Array]:
            net_growth = np.expm1(periods * fit.log_ratio)
            ends = np.where(net_growth == 0, 0, net_growth * np.stack(final_stock_ci(fit, t)))
            return ends.min(axis=0), ends.max(axis=0)

        final_stock = np.maximum(
            fit.total_growth * (estimate.n0.value - fit.discounted_removals), 0
        )
        results = {
            "stock": final_stock,
            "cpue": np.maximum(fit.total_growth * fit.line.predict(fit.discounted_removals), 0),
            "surplus": final_stock * np.expm1(periods * fit.log_ratio),
            "ratio": ratio,
        }
        for name, ci_at_ratio in (
            ("stock", final_stock_ci),
            ("cpue", _FixedRatioFit.final_cpue_ci),
            ("surplus", surplus_ci),
        ):
            results[f"{name}_low"], results[f"{name}_high"] = (
                region.profile_ci(ci_at_ratio)
                if region
                else ci_at_ratio(fit, t * np.sqrt(estimate.fit_statistics.mse))
            )
        unbounded = np.isinf(estimate.n0.high)
        results["stock_high"] = np.where(unbounded, np.inf, results["stock_high"])
        return results


def _fit_allen(batch: Batch, conf_level: float | None) -> Estimate:
    """Fit at the given ratio, or at the least-squares ratio if none is given.

    Standard errors come from the model linearised at the estimate. Confidence intervals are
    skipped if `conf_level` is None.
    """
    data = _AllenData.from_batch(batch)
    search = None if batch.inputs.options else _search_ratio(data)
    ratio = ParamEstimate.without_uncertainty(
        np.exp(search.log_ratio) if search else _compute_fixed_ratio(batch)
    )
    growth, n = _compute_cumulative_growth(batch, ratio.value), batch.used.sum(axis=0)
    fit = data.fit_at_growth(growth[:-1], growth[-1], np.log(ratio.value))
    jacobian = [c * batch.sqrt_weights for c in _compute_jacobian(batch, growth, fit.line)]
    linearised = least_squares(jacobian, data.catch)
    sse = fit.constrained_sse if search else fit.sse
    r_squared = compute_r_squared(batch.catch, sse, batch.sqrt_weights)
    fit_statistics = FitStatistics.from_least_squares(
        sse, n, np.full_like(n, len(jacobian)), batch.log_weight_jacobian, r_squared
    )
    df, mse = fit_statistics.df_resid, fit_statistics.mse
    line = (
        FittedLine.from_solution(linearised)
        .scale_variance(mse)
        .with_coefficients(fit.line.predict(0), fit.line.slope)
    )
    line_estimate = estimate_from_line(
        line, None if conf_level is None else t_critical(conf_level, df), df
    )
    declined, converged = line_estimate.q.value > 0, np.ones(batch.n_groups, dtype=bool)
    if search:
        log_ratio_se = np.sqrt(
            np.where(
                linearised.squared_norms[0] > 0, linearised.unscaled_variances[0] * mse, np.inf
            )
        )
        ratio = replace(ratio, se=ratio.value * log_ratio_se)
        # With constant effort, a change in q makes up for any change in the ratio.
        converged = search.is_interior & (linearised.rank == 3)
    estimate = Estimate.with_defaults(
        fit.discounted_removals,
        n,
        replace(line_estimate, n0=line_estimate.n0.keep_value_where(declined)),
        fit_statistics=fit_statistics,
        identified=(df > 0) & np.isfinite(fit.line.slope_var),
        declined=declined,
        converged=converged,
        extra_params={"ratio": ratio},
    )
    return (
        _add_profile_intervals(batch, estimate, search, conf_level)
        if search and conf_level
        else estimate
    )


def _add_profile_intervals(
    batch: Batch, estimate: Estimate, search: _RatioSearch, conf_level: float
) -> Estimate:
    """Replace the intervals and the test of a decline by versions profiled over the ratio."""
    df = estimate.fit_statistics.df_resid
    region = _ConfidenceRegion(search, t_critical(conf_level, df), df)
    ratio = estimate.extra_params["ratio"].with_ci(*region.ratio_ci)
    q = estimate.q.with_ci(*region.profile_ci(_FixedRatioFit.q_ci))
    low, high = region.profile_ci(_FixedRatioFit.n0_ci)
    # Where the search's range cuts the region short, the data set no limit.
    low = np.where(np.isinf(ratio.high), np.nan, low)
    high = np.where((q.low > 0) & (ratio.low > 0), high, np.inf)
    f_statistic = df * (search.minimise_null_sse() / region.centre_fit.constrained_sse - 1)
    return replace(
        estimate,
        n0=estimate.n0.with_ci(low, high),
        q=q,
        p_value=t_upper_tail(np.sqrt(np.fmax(f_statistic, 0)), df),
        min_ci_low=batch.removals[0],
        extra_params={"ratio": ratio},
    )


@dataclass(frozen=True)
class _FixedRatioFit:
    """The regression on discounted removals at one ratio, with unit error variance.

    In the ``_ci`` methods, `t` is the critical value times the error standard deviation.
    """

    line: FittedLine
    sse: Array
    discounted_removals: Array  # all the removals, discounted to the start
    total_growth: Array  # from the start to the end of the data
    log_ratio: Array

    @cached_property
    def null_sse(self) -> Array:
        """The residual sum of squares with zero slope, as if fishing did not affect abundance."""
        slope = self.line.slope
        return self.sse + np.where(slope == 0, 0, slope**2 / self.line.slope_var)

    @cached_property
    def constrained_sse(self) -> Array:
        """The minimum residual sum of squares subject to q ≥ 0."""
        return np.where(self.line.slope < 0, self.sse, self.null_sse)

    def reml_deviance(self, df: Array) -> Array:
        """Return -2 times the restricted log-likelihood of the ratio, up to a constant."""
        log_det_cov = np.log(self.line.height_var * self.line.slope_var)
        return (df + 1) * np.log(self.constrained_sse + 1e-300) - log_det_cov

    def q_ci(self, t: Array) -> _IntervalEnds:
        """Return the Wald interval for catchability."""
        margin = t * np.sqrt(self.line.slope_var)
        return -self.line.slope - margin, -self.line.slope + margin

    def n0_ci(self, t: Array) -> _IntervalEnds:
        """Return Fieller's interval for initial abundance, truncated at zero."""
        low, high = self.line.fieller_ci(t)
        return np.fmax(low, 0), high

    def final_stock_ci(self, t: Array) -> _IntervalEnds:
        """Return the confidence interval for abundance after the last period."""
        low, high = np.maximum(np.stack(self.n0_ci(t)) - self.discounted_removals, 0)
        return low * self.total_growth, high * self.total_growth

    def final_cpue_ci(self, t: Array) -> _IntervalEnds:
        """Return the confidence interval for the catch rate after the last period."""
        rate = self.line.predict(self.discounted_removals)
        margin = t * self.line.predict_se(self.discounted_removals)
        low, high = np.maximum([rate - margin, rate + margin], 0) * self.total_growth
        return low, high


@dataclass(frozen=True)
class _AllenData:
    """The data of a batch, with catch and effort multiplied by the root of the weights."""

    catch: Array
    effort: Array
    removals: Array
    n_steps: Array  # steps from the start to the end of the data
    elapsed: Array | None  # steps to each period's start; None if every row is one step

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        sqrt_weights, elapsed = batch.sqrt_weights, batch.elapsed_steps
        series = batch.catch * sqrt_weights, batch.effort * sqrt_weights, batch.removals
        return cls(*series, elapsed[-1] + 1, None if batch.step is None else elapsed)

    def fit_at_growth(self, growth: Array, total_growth: Array, log_ratio: Array) -> _FixedRatioFit:
        """Fit the line, given the growth up to the start of each period and to the end."""
        exposure, discounted = self.effort * growth, self.removals / growth
        predictor = cumulative_before(discounted, 0.5)
        total_discounted = predictor[-1] + discounted[-1] / 2
        predictor *= exposure
        solution = least_squares([exposure, predictor], self.catch)
        return _FixedRatioFit(
            FittedLine.from_solution(solution),
            solution.sse,
            total_discounted,
            total_growth,
            log_ratio,
        )

    def fit_at_ratio(self, log_ratio: Array, at: Array) -> _FixedRatioFit:
        """Fit the groups at positions `at`, each with a constant ratio."""
        catch, effort, removals = (
            take_groups(v, at) for v in (self.catch, self.effort, self.removals)
        )
        subset = _AllenData(catch, effort, removals, self.n_steps[at], None)
        if self.elapsed is None:
            growth = power_table(np.exp(log_ratio), len(subset.catch))
        else:
            growth = np.exp(log_ratio * take_groups(self.elapsed, at))
        return subset.fit_at_growth(growth, np.exp(log_ratio * subset.n_steps), log_ratio)


@dataclass(frozen=True)
class _RatioSearch:
    """The fits on a grid of ratios, and the least-squares estimate of the ratio."""

    data: _AllenData
    grid: Array  # values of ln r, one row per grid point
    grid_fits: list[_FixedRatioFit]
    log_ratio: Array  # the estimate of ln r
    is_interior: Array  # whether the estimate is a local minimum, and not an end of the range

    @cached_property
    def best_fit(self) -> _FixedRatioFit:
        """The fit at the best ratio."""
        return self.data.fit_at_ratio(self.log_ratio, np.arange(len(self.log_ratio)))

    def minimise_null_sse(self) -> Array:
        """Return the zero-slope residual sum of squares, minimised over the ratio."""
        values = np.stack([fit.null_sse for fit in self.grid_fits])
        fit_at_ratio = self.data.fit_at_ratio
        return minimise_brent(lambda x, at: fit_at_ratio(x, at).null_sse, self.grid, values, 1e-5)[
            1
        ]


def _search_ratio(data: _AllenData) -> _RatioSearch:
    """Find the least-squares ratio by a grid search followed by Brent's method."""
    grid = _LOG_RATIO_GRID * np.minimum(_MAX_LOG_RATIO, _MAX_LOG_GROWTH / data.n_steps)
    all_groups = np.arange(grid.shape[-1])
    fits = [data.fit_at_ratio(row, all_groups) for row in grid]
    sse = np.stack([fit.constrained_sse for fit in fits])

    # Refine the three lowest local minima: a narrow one can look shallow on the grid.
    local_minima = np.full(sse.shape, np.inf)
    local_minima[1:-1] = np.where(
        (sse[1:-1] < sse[:-2]) & (sse[1:-1] <= sse[2:]), sse[1:-1], np.inf
    )
    log_ratio, min_sse = pick_rows(grid, sse.argmin(axis=0)), np.full(len(all_groups), np.inf)
    for rows in np.argsort(local_minima, axis=0)[:3]:
        x, value = minimise_brent(
            lambda x, at: data.fit_at_ratio(x, at).constrained_sse,
            grid,
            np.where(np.isfinite(pick_rows(local_minima, rows)), sse, np.inf),
            tolerance=1e-8,
            start=rows,
        )
        log_ratio, min_sse = np.where(value < min_sse, x, log_ratio), np.fmin(value, min_sse)
    return _RatioSearch(data, grid, fits, log_ratio, np.isfinite(min_sse))


@dataclass(frozen=True)
class _ConfidenceRegion:
    """The joint confidence region of the ratio, abundance and catchability."""

    search: _RatioSearch
    t: Array  # the two-sided critical value of Student's t
    df: Array  # residual degrees of freedom

    @cached_property
    def _grid_reml_deviance(self) -> Array:
        """The REML deviance at each ratio on the search grid."""
        return np.stack([fit.reml_deviance(self.df) for fit in self.search.grid_fits])

    @cached_property
    def _reml_optimum(self) -> tuple[Array, Array, Array]:
        """The region's central ln r, the minimum REML deviance, and where the criteria disagree."""
        search, data = self.search, self.search.data
        log_ratio, min_deviance = minimise_brent(
            lambda x, at: data.fit_at_ratio(x, at).reml_deviance(self.df[at]),
            search.grid,
            self._grid_reml_deviance,
            tolerance=2e-4,
        )
        disagrees = search.best_fit.reml_deviance(self.df) > min_deviance + _REML_DISAGREEMENT
        return np.where(disagrees, log_ratio, search.log_ratio), min_deviance, disagrees

    @cached_property
    def centre_fit(self) -> _FixedRatioFit:
        """The fit at the centre: the least-squares ratio, or the REML ratio if they disagree."""
        return self.search.data.fit_at_ratio(self._reml_optimum[0], np.arange(len(self.df)))

    @cached_property
    def _sse_tolerance(self) -> Array:
        # With an exact fit, rounding error must not pass for information.
        return 1e-20 * dot(self.search.data.catch, self.search.data.catch)

    def _sse_threshold(self, fit: _FixedRatioFit, at: Array) -> Array:
        """Return the largest residual sum of squares inside the region, at the ratio of `fit`."""
        _, min_deviance, disagrees = self._reml_optimum
        df, sse = self.df[at], self.search.best_fit.constrained_sse[at]
        if disagrees[at].any():
            reml_equivalent_sse = fit.constrained_sse * np.exp(
                (min_deviance[at] - fit.reml_deviance(df)) / (df + 1)
            )
            sse = np.fmax(sse, reml_equivalent_sse * disagrees[at])
        return sse * (1 + self.t[at] ** 2 / df) + self._sse_tolerance[at]

    @cached_property
    def _log_ratio_ends(self) -> list[tuple[Array, Array]]:
        """The lower and upper limits of ln r, each with a flag for reaching the search range."""
        search, (centre, min_deviance, _) = self.search, self._reml_optimum
        all_groups = np.arange(len(centre))
        inside = np.stack(
            [
                fit.constrained_sse <= self._sse_threshold(fit, all_groups)
                for fit in search.grid_fits
            ]
        )
        credible = inside & (self._grid_reml_deviance <= min_deviance + 2 * self.t**2)

        def excess(x: Array, at: Array) -> Array:
            fit = search.data.fit_at_ratio(x, at)
            return fit.constrained_sse - self._sse_threshold(fit, at)

        ends = []
        for sign in (-1, 1):
            # Go outward from the last credible ratio, to the first that is outside.
            outward = sign * search.grid
            last_inside = np.where(credible, outward, -np.inf).max(axis=0)
            last_inside = np.max([last_inside, sign * search.log_ratio, sign * centre], axis=0)
            first_outside = np.where((outward > last_inside) & ~inside, outward, np.inf).min(axis=0)
            last_inside = np.maximum(
                last_inside, np.where(outward < first_outside, outward, -np.inf).max(axis=0)
            )
            edge = sign * np.minimum(first_outside, search.grid[-1])
            ends.append(
                (
                    find_root(excess, sign * last_inside, edge, tolerance=1e-7),
                    np.isinf(first_outside),
                )
            )
        return ends

    @property
    def ratio_ci(self) -> _IntervalEnds:
        """The confidence interval for the ratio. A limit that the data do not set is 0 or inf."""
        (low, no_low), (high, no_high) = self._log_ratio_ends
        return np.where(no_low, 0, np.exp(low)), np.where(no_high, np.inf, np.exp(high))

    def _slice_at_angle(self, angle: Array, at: Array) -> tuple[_FixedRatioFit, Array]:
        """Return the fit at the ratio for `angle`, and its ellipse's radius (NaN if outside)."""
        cosine, centre = np.cos(angle), self._reml_optimum[0][at]
        end = np.where(cosine > 0, self._log_ratio_ends[0][0][at], self._log_ratio_ends[1][0][at])
        # Both halves meet at the centre, so the grid cannot miss a narrow region.
        fit = self.search.data.fit_at_ratio(centre + np.abs(cosine) * (end - centre), at)
        bound = self._sse_threshold(fit, at)
        sse_slack = np.where(fit.constrained_sse <= bound, bound - fit.sse, np.nan)
        return fit, np.sqrt(sse_slack)

    @cached_property
    def _grid_slices(self) -> tuple[Array, list[tuple[_FixedRatioFit, Array]]]:
        grid = _REGION_ANGLES * np.ones(len(self.df))
        return grid, [self._slice_at_angle(row, np.arange(len(row))) for row in grid]

    def profile_ci(self, limits: Callable[[_FixedRatioFit, Array], _IntervalEnds]) -> _IntervalEnds:
        """Return the widest limits over all ratios, given a function for the limits at one."""
        grid, slices = self._grid_slices
        best = self.search.best_fit
        sse_slack = self._sse_threshold(best, np.arange(len(self.df))) - best.sse

        def extreme_limit(side: int, sign: int) -> Array:
            def signed_limit(fit: _FixedRatioFit, t: Array) -> Array:
                return np.where(np.isnan(t), np.inf, sign * limits(fit, t)[side])

            values = np.stack([signed_limit(*grid_slice) for grid_slice in slices])
            _, lowest = minimise_brent(
                lambda x, at: signed_limit(*self._slice_at_angle(x, at)), grid, values, 5e-4
            )
            return sign * np.minimum(lowest, signed_limit(best, np.sqrt(sse_slack)))

        return extreme_limit(0, 1), extreme_limit(1, -1)


def _split_log_growth(batch: Batch) -> tuple[Array, Array]:
    """Split the given log growth into a part per time step and a part that acts once per row."""
    inputs = {name: option.value for name, option in batch.inputs.options.items()}
    is_period = batch.is_period
    per_step = np.log(np.where(is_period, inputs.get("ratio", 1.0), 1)) - inputs.get("m", 0.0)
    recruits = -np.log1p(-np.asarray(inputs.get("recruits", 0.0)))
    # A moult entered in a column happens once, however long the gap after it.
    if recruits.ndim:
        return per_step, recruits * is_period
    return per_step + recruits, np.zeros(is_period.shape)


def _compute_fixed_ratio(batch: Batch) -> Array:
    """Return the ratio that the options fix, or NaN if it changes between periods."""
    log_ratios = np.add(*_split_log_growth(batch))
    constant = ((log_ratios == log_ratios[0]) | ~batch.is_period).all(axis=0)
    return np.where(constant, np.exp(log_ratios[0]), np.nan)


def _compute_cumulative_growth(batch: Batch, ratio: Array) -> Array:
    """Return the growth up to the start of each period, and to the end: shape (T + 1, G)."""
    elapsed = batch.elapsed_steps
    steps = np.concatenate([elapsed + ~batch.is_period, elapsed[-1:] + 1])
    if not batch.inputs.options:
        return ratio**steps
    per_step, per_row = _split_log_growth(batch)
    log_growth = np.diff(steps, axis=0) * per_step + per_row
    return np.exp(cumulative_before(np.concatenate([log_growth, log_growth[:1]]), 0))


def _compute_jacobian(batch: Batch, growth: Array, line: FittedLine) -> list[Array]:
    """Return the derivatives of expected catch by ln r (if estimated), cpue0 and -q."""
    growth = growth[:-1]
    exposure, discounted = batch.effort * growth, batch.removals / growth
    predictor = cumulative_before(discounted, 0.5)
    columns = [exposure, exposure * predictor]
    if batch.inputs.options:
        return columns
    steps = batch.elapsed_steps
    rate_derivative = steps * line.predict(predictor) - line.slope * cumulative_before(
        steps * discounted, 0.5
    )
    return [exposure * rate_derivative, *columns]
