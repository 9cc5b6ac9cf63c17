"""An open stock fitted at one ratio, and the search for the best ratio.

The confidence region of an open stock whose ratio is estimated.

At one ratio the region is an ellipse about a straight line, and every limit has a
closed form. A profile limit is the most extreme of those over all ratios.

Least squares rewards a high ratio for letting catches predict themselves, so on
noisy data its minimum is a false one, and limits measured from it miss the truth.
The restricted likelihood has no such flaw. Where the two disagree about the best
ratio, the region takes in what the restricted likelihood allows as well.

Allen (1966): least squares on catch, for a stock that dies and recruits.

Dividing every removal by the growth up to its period turns the model into a
Leslie regression. So a known ratio has a closed form, and an unknown one needs a
search in one dimension only.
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

# As r grows, each catch comes to predict itself and the sum of squares can fall to
# nothing, so an end of the range never counts as a minimum. The range keeps r within
# a factor of 3, and its product over a series within e^15, past which the stock's
# recursion loses too many digits.
MAX_LOG_RATIO = np.log(3)
MAX_LOG_GROWTH = 15.0
_LOG_RATIO_GRID = np.sinh(np.linspace(-2.5, 2.5, 37))[:, None] / np.sinh(2.5)

IntervalEnds = tuple[Array, Array]


@dataclass(frozen=True)
class FixedRatioFit:
    """The fit at one ratio: a line in discounted removals, for unit error variance."""

    line: FittedLine
    sse: Array
    discounted_removals: Array  # all the removals, discounted to the start
    total_growth: Array  # from the start to the end of the data
    log_ratio: Array

    @cached_property
    def null_sse(self) -> Array:
        """The sum of squares if fishing had no effect on the stock."""
        slope = self.line.slope
        return self.sse + np.where(slope == 0, 0, slope**2 / self.line.slope_var)

    @cached_property
    def constrained_sse(self) -> Array:
        """The least sum of squares with a q that is not negative."""
        return np.where(self.line.slope < 0, self.sse, self.null_sse)

    def reml_deviance(self, df: Array) -> Array:
        """Give -2 ln of the ratio's restricted likelihood, for a fit with `df` left."""
        spread = np.log(self.line.height_var * self.line.slope_var)
        return (df + 1) * np.log(self.constrained_sse + 1e-300) - spread

    def q_ci(self, t: Array) -> IntervalEnds:
        """Bound the catchability."""
        margin = t * np.sqrt(self.line.slope_var)
        return -self.line.slope - margin, -self.line.slope + margin

    def n0_ci(self, t: Array) -> IntervalEnds:
        """Bound the first stock."""
        low, high = self.line.fieller_ci(t)
        return np.fmax(low, 0), high

    def final_stock_ci(self, t: Array) -> IntervalEnds:
        """Bound the last stock."""
        low, high = np.maximum(np.stack(self.n0_ci(t)) - self.discounted_removals, 0)
        return low * self.total_growth, high * self.total_growth

    def final_cpue_ci(self, t: Array) -> IntervalEnds:
        """Bound the last catch rate."""
        rate, margin = (
            self.line.predict(self.discounted_removals),
            t * self.line.predict_se(self.discounted_removals),
        )
        low, high = np.maximum([rate - margin, rate + margin], 0) * self.total_growth
        return low, high


@dataclass(frozen=True)
class AllenData:
    """The arrays that a fit needs, with catch and effort already weighted."""

    catch: Array
    effort: Array
    removals: Array
    n_steps: Array  # steps from the start to the end of the data
    elapsed: Array | None  # steps to each period's start; None if that is its row

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Take them from a block."""
        root, elapsed = batch.sqrt_weights, batch.elapsed_steps
        series = batch.catch * root, batch.effort * root, batch.removals
        return cls(*series, elapsed[-1] + 1, None if batch.step is None else elapsed)

    def fit_at_growth(self, growth: Array, final: Array, log_ratio: Array) -> FixedRatioFit:
        """Fit, given the growth up to each period's start and to the end."""
        exposure, discounted = self.effort * growth, self.removals / growth
        before = cumulative_before(discounted, 0.5)
        supplied = before[-1] + discounted[-1] / 2
        before *= exposure
        solution = least_squares([exposure, before], self.catch)
        return FixedRatioFit(
            FittedLine.from_solution(solution), solution.sse, supplied, final, log_ratio
        )

    def fit_at_ratio(self, log_ratio: Array, at: Array) -> FixedRatioFit:
        """Fit some of the groups at a constant ratio."""
        catch, effort, removals = (
            take_groups(v, at) for v in (self.catch, self.effort, self.removals)
        )
        part = AllenData(catch, effort, removals, self.n_steps[at], None)
        if self.elapsed is None:
            growth = power_table(np.exp(log_ratio), len(part.catch))
        else:
            growth = np.exp(log_ratio * take_groups(self.elapsed, at))
        return part.fit_at_growth(growth, np.exp(log_ratio * part.n_steps), log_ratio)


@dataclass(frozen=True)
class RatioSearch:
    """Fits along a grid of ratios, and the one with the least sum of squares."""

    data: AllenData
    grid: Array
    grid_fits: list[FixedRatioFit]
    log_ratio: Array
    is_interior: Array  # whether that is a true minimum, not an end of the range

    @cached_property
    def best_fit(self) -> FixedRatioFit:
        """The fit at the best ratio."""
        return self.data.fit_at_ratio(self.log_ratio, np.arange(len(self.log_ratio)))

    def minimise_null_sse(self) -> Array:
        """Find the least sum of squares if fishing had no effect on the stock."""
        values = np.stack([section.null_sse for section in self.grid_fits])
        try_ratio = self.data.fit_at_ratio
        return minimise_brent(lambda x, at: try_ratio(x, at).null_sse, self.grid, values, 1e-5)[1]


def search_ratio(stock: AllenData) -> RatioSearch:
    """Find the ratio with the least sum of squares, without a starting value."""
    grid = _LOG_RATIO_GRID * np.minimum(MAX_LOG_RATIO, MAX_LOG_GROWTH / stock.n_steps)
    everything = np.arange(grid.shape[-1])
    sections = [stock.fit_at_ratio(row, everything) for row in grid]
    sse = np.stack([section.constrained_sse for section in sections])

    # A narrow valley can be the deepest and still look shallow from the grid.
    valleys = np.full(sse.shape, np.inf)
    valleys[1:-1] = np.where((sse[1:-1] < sse[:-2]) & (sse[1:-1] <= sse[2:]), sse[1:-1], np.inf)
    log_ratio, least = pick_rows(grid, sse.argmin(axis=0)), np.full(len(everything), np.inf)
    for rows in np.argsort(valleys, axis=0)[:3]:
        x, value = minimise_brent(
            lambda x, at: stock.fit_at_ratio(x, at).constrained_sse,
            grid,
            np.where(np.isfinite(pick_rows(valleys, rows)), sse, np.inf),
            tolerance=1e-8,
            start=rows,
        )
        log_ratio, least = np.where(value < least, x, log_ratio), np.fmin(value, least)
    return RatioSearch(stock, grid, sections, log_ratio, np.isfinite(least))


# The rise in -2 ln restricted likelihood that is a disagreement: 0.7 standard errors.
REML_DISAGREEMENT = 0.5
# Limits have a vertical tangent at the region's ends; in this angle they are smooth.
_REGION_ANGLES = np.linspace(0, np.pi, 9)[:, None]


@dataclass(frozen=True)
class ConfidenceRegion:
    """The ratios, stocks and catchabilities that the data allow."""

    search: RatioSearch
    t: Array
    df: Array

    @cached_property
    def _grid_reml_deviance(self) -> Array:
        """The restricted deviance along the search's grid."""
        return np.stack([section.reml_deviance(self.df) for section in self.search.grid_fits])

    @cached_property
    def _reml_optimum(self) -> tuple[Array, Array, Array]:
        """Give the region's centre, the least restricted deviance, and who disagrees."""
        search, stock = self.search, self.search.data
        ratio, least = minimise_brent(
            lambda x, at: stock.fit_at_ratio(x, at).reml_deviance(self.df[at]),
            search.grid,
            self._grid_reml_deviance,
            tolerance=2e-4,
        )
        disputed = search.best_fit.reml_deviance(self.df) > least + REML_DISAGREEMENT
        return np.where(disputed, ratio, search.log_ratio), least, disputed

    @cached_property
    def centre_fit(self) -> FixedRatioFit:
        """The fit from which the region is measured."""
        return self.search.data.fit_at_ratio(self._reml_optimum[0], np.arange(len(self.df)))

    @cached_property
    def _sse_tolerance(self) -> Array:
        # With an exact fit, rounding error must not pass for information.
        return 1e-20 * dot(self.search.data.catch, self.search.data.catch)

    def _sse_threshold(self, section: FixedRatioFit, at: Array) -> Array:
        """Give the largest sum of squares that is allowed at a section's ratio."""
        _, least, disputed = self._reml_optimum
        df, sse = self.df[at], self.search.best_fit.constrained_sse[at]
        if disputed[at].any():
            own = section.constrained_sse * np.exp(
                (least[at] - section.reml_deviance(df)) / (df + 1)
            )
            sse = np.fmax(sse, own * disputed[at])
        return sse * (1 + self.t[at] ** 2 / df) + self._sse_tolerance[at]

    @cached_property
    def _log_ratio_ends(self) -> list[tuple[Array, Array]]:
        """Find the lowest and the highest ln r, and whether the range cut each short."""
        search, (centre, least, _) = self.search, self._reml_optimum
        everything = np.arange(len(centre))
        inside = np.stack(
            [s.constrained_sse <= self._sse_threshold(s, everything) for s in search.grid_fits]
        )
        credible = inside & (self._grid_reml_deviance <= least + 2 * self.t**2)

        def excess(x: Array, at: Array) -> Array:
            section = search.data.fit_at_ratio(x, at)
            return section.constrained_sse - self._sse_threshold(section, at)

        ends = []
        for sign in (-1, 1):
            # Go outward from the last credible ratio, to the first that is outside.
            outward = sign * search.grid
            known = np.where(credible, outward, -np.inf).max(axis=0)
            known = np.max([known, sign * search.log_ratio, sign * centre], axis=0)
            beyond = np.where((outward > known) & ~inside, outward, np.inf).min(axis=0)
            known = np.maximum(known, np.where(outward < beyond, outward, -np.inf).max(axis=0))
            edge = sign * np.minimum(beyond, search.grid[-1])
            ends.append((find_root(excess, sign * known, edge, tolerance=1e-7), np.isinf(beyond)))
        return ends

    @property
    def ratio_ci(self) -> IntervalEnds:
        """The limits of the ratio: 0 or infinite where the data set none."""
        (low, no_low), (high, no_high) = self._log_ratio_ends
        return np.where(no_low, 0, np.exp(low)), np.where(no_high, np.inf, np.exp(high))

    def _slice_at_angle(self, angle: Array, at: Array) -> tuple[FixedRatioFit, Array]:
        """Cut the region at a ratio, and give the ellipse's size there."""
        share, centre = np.cos(angle), self._reml_optimum[0][at]
        end = np.where(share > 0, self._log_ratio_ends[0][0][at], self._log_ratio_ends[1][0][at])
        # Both halves meet at the centre, so that even a narrow region is hit.
        section = self.search.data.fit_at_ratio(centre + np.abs(share) * (end - centre), at)
        bound = self._sse_threshold(section, at)
        room = np.where(section.constrained_sse <= bound, bound - section.sse, np.nan)
        return section, np.sqrt(room)

    @cached_property
    def _grid_slices(self) -> tuple[Array, list[tuple[FixedRatioFit, Array]]]:
        grid = _REGION_ANGLES * np.ones(len(self.df))
        return grid, [self._slice_at_angle(row, np.arange(len(row))) for row in grid]

    def profile_ci(self, limits: Callable[[FixedRatioFit, Array], IntervalEnds]) -> IntervalEnds:
        """Find the lowest lower limit and the highest upper one over all ratios."""
        grid, cuts = self._grid_slices
        best = self.search.best_fit
        room = self._sse_threshold(best, np.arange(len(self.df))) - best.sse

        def furthest(side: int, sign: int) -> Array:
            def value(section: FixedRatioFit, t: Array) -> Array:
                return np.where(np.isnan(t), np.inf, sign * limits(section, t)[side])

            values = np.stack([value(*cut) for cut in cuts])
            _, lowest = minimise_brent(
                lambda x, at: value(*self._slice_at_angle(x, at)), grid, values, 5e-4
            )
            return sign * np.minimum(lowest, value(best, np.sqrt(room)))

        return furthest(0, 1), furthest(1, -1)


@dataclass(frozen=True)
class Allen(SupportsBootstrap, SupportsProjection):
    """``N' = (N - R) r``, with expected catch ``(N - R/2) q E``."""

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
        unsupported={"covariates": "it has none; use leslie() or gould_pollock() for them"},
    )
    data_needs: ClassVar = DataNeeds(regular_times=True)  # the stock grows with every step
    assumptions: ClassVar = Assumptions(closed=False)
    reporting: ClassVar = Reporting(
        parameters={"ratio": 1},
        exact_fit_model=Generalized(ar1=False),
        time_effect_in_lower_bound=False,  # as released, since stored fits hold such totals
        remedies={
            **dict.fromkeys(
                ("durbin_watson", "runs"),
                "aggregate into longer periods with freq=, or use generalized() with ratio=",
            ),
            **dict.fromkeys(
                ("goldfeld_quandt", "spearman", "even_effort"),
                "use generalized() with ratio=; weights=1/effort^2 mends most of it",
            ),
            "curvature": "check the ratio, or try generalized() with beta=estimate()",
        },
    )

    def option_conflict(self, options: set[str]) -> str | None:
        """Refuse the ratio beside its parts."""
        if "ratio" in options and options & {"m", "recruits"}:
            return "Give ratio=, or its parts m= and recruits=, but not both."
        return None

    def extra_ci_parameters(self, panel: Panel) -> tuple[str, ...]:
        """Give the ratio limits only if it is estimated."""
        return () if panel.inputs.options else ("ratio",)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Solve for the catch, half of which is gone while it is taken."""
        return np.minimum(q * effort / (1 + q * effort / 2), 1)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group, searching for the ratio unless it is given."""
        return _fit_allen(batch, conf_level)

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit without limits."""
        return _fit_allen(batch, None).point_estimate

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the stock through the periods."""
        growth = _compute_cumulative_growth(batch, estimate.extra_params["ratio"].value)
        cpue0, q, zeros = estimate.cpue0.value, estimate.q.value, np.zeros(batch.n_groups)
        design = _compute_jacobian(batch, growth, FittedLine(zeros, cpue0, -q, zeros, zeros))
        left = estimate.n0.value - cumulative_before(batch.removals / growth[:-1], 0)
        return FittedValues.with_defaults(
            batch,
            estimate,
            cumulative=cumulative_before(batch.removals, 0.5),
            fitted=cpue0 * design[-2] - q * design[-1],
            stock=np.maximum(left * growth[:-1], 0),
            sqrt_weights=batch.sqrt_weights,
            jacobian=design,
        )

    def stock_ci(self, batch: Batch, estimate: Estimate, conf_level: float) -> Array:
        """Follow the limits of n0 or, if the ratio is estimated, those of the whole region."""
        if batch.inputs.options:
            ends = (
                replace(estimate, n0=ParamEstimate.without_uncertainty(n0))
                for n0 in (estimate.n0.low, estimate.n0.high)
            )
            return np.array([self.fitted_values(batch, end).stock[:, 0] for end in ends])
        df = estimate.fit_statistics.df_resid
        region = ConfidenceRegion(
            search_ratio(AllenData.from_batch(batch)), t_critical(conf_level, df), df
        )

        def limits(row: int) -> tuple[Array, Array]:
            def until(section: FixedRatioFit, t: Array) -> tuple[Array, Array]:
                growth = np.exp(section.log_ratio * batch.elapsed_steps[: row + 1])
                supplied = (batch.removals[:row] / growth[:-1]).sum(axis=0)
                return replace(
                    section, discounted_removals=supplied, total_growth=growth[-1]
                ).final_stock_ci(t)

            low, high = region.profile_ci(until)
            return low, np.where(np.isinf(estimate.n0.high), np.inf, high)

        return interpolate_stock_ci(self.fitted_values(batch, estimate).stock, np.empty(0), limits)

    def projection(
        self, batch: Batch, estimate: Estimate, conf_level: float, periods: float
    ) -> ArrayDict:
        """Give the stock and catch rate after the last period, and the surplus."""
        stock, ratio, df = (
            AllenData.from_batch(batch),
            estimate.extra_params["ratio"].value,
            estimate.fit_statistics.df_resid,
        )
        growth = _compute_cumulative_growth(batch, ratio)
        section = stock.fit_at_growth(growth[:-1], growth[-1], np.log(ratio))
        t = t_critical(conf_level, df)
        region = None if batch.inputs.options else ConfidenceRegion(search_ratio(stock), t, df)

        def last_stock(section: FixedRatioFit, t: Array) -> tuple[Array, Array]:
            low, high = section.final_stock_ci(t)
            if region:
                return low, high
            # Where the catch rate rises, the limit of n0 is no longer simply Fieller's.
            from_n0 = section.total_growth * np.fmax(
                estimate.n0.low - section.discounted_removals, 0
            )
            return np.where(estimate.declined, low, from_n0), high

        def surplus(section: FixedRatioFit, t: Array) -> tuple[Array, Array]:
            gain = np.expm1(periods * section.log_ratio)
            ends = np.where(gain == 0, 0, gain * np.stack(last_stock(section, t)))
            return ends.min(axis=0), ends.max(axis=0)

        end = np.maximum(
            section.total_growth * (estimate.n0.value - section.discounted_removals), 0
        )
        results = {
            "stock": end,
            "cpue": np.maximum(
                section.total_growth * section.line.predict(section.discounted_removals), 0
            ),
            "surplus": end * np.expm1(periods * section.log_ratio),
            "ratio": ratio,
        }
        for name, limits in (
            ("stock", last_stock),
            ("cpue", FixedRatioFit.final_cpue_ci),
            ("surplus", surplus),
        ):
            results[f"{name}_low"], results[f"{name}_high"] = (
                region.profile_ci(limits)
                if region
                else limits(section, t * np.sqrt(estimate.fit_statistics.mse))
            )
        unbounded = np.isinf(estimate.n0.high)
        results["stock_high"] = np.where(unbounded, np.inf, results["stock_high"])
        return results


def _fit_allen(batch: Batch, level: float | None) -> Estimate:
    """Fit at the ratio that is given, or else at the best one. Limits need a `level`."""
    stock = AllenData.from_batch(batch)
    searched = None if batch.inputs.options else search_ratio(stock)
    ratio = ParamEstimate.without_uncertainty(
        np.exp(searched.log_ratio) if searched else _compute_fixed_ratio(batch)
    )
    growth, n = _compute_cumulative_growth(batch, ratio.value), batch.used.sum(axis=0)
    section = stock.fit_at_growth(growth[:-1], growth[-1], np.log(ratio.value))
    design = [c * batch.sqrt_weights for c in _compute_jacobian(batch, growth, section.line)]
    local = least_squares(design, stock.catch)
    sse = section.constrained_sse if searched else section.sse
    explained = compute_r_squared(batch.catch, sse, batch.sqrt_weights)
    goodness = FitStatistics.from_least_squares(
        sse, n, np.full_like(n, len(design)), batch.log_weight_jacobian, explained
    )
    df, mse = goodness.df_resid, goodness.mse
    line = (
        FittedLine.from_solution(local)
        .scale_variance(mse)
        .with_coefficients(section.line.predict(0), section.line.slope)
    )
    reading = estimate_from_line(line, None if level is None else t_critical(level, df), df)
    declined, converged = reading.q.value > 0, np.ones(batch.n_groups, dtype=bool)
    if searched:
        spread = np.sqrt(
            np.where(local.squared_norms[0] > 0, local.unscaled_variances[0] * mse, np.inf)
        )
        ratio = replace(ratio, se=ratio.value * spread)
        # With constant effort, a change in q makes up for any change in the ratio.
        converged = searched.is_interior & (local.rank == 3)
    found = Estimate.with_defaults(
        section.discounted_removals,
        n,
        replace(reading, n0=reading.n0.keep_value_where(declined)),
        fit_statistics=goodness,
        identified=(df > 0) & np.isfinite(section.line.slope_var),
        declined=declined,
        converged=converged,
        extra_params={"ratio": ratio},
    )
    return _add_profile_intervals(batch, found, searched, level) if searched and level else found


def _add_profile_intervals(
    batch: Batch, estimate: Estimate, searched: RatioSearch, conf_level: float
) -> Estimate:
    """Widen the limits to every ratio that the data allow."""
    df = estimate.fit_statistics.df_resid
    region = ConfidenceRegion(searched, t_critical(conf_level, df), df)
    ratio = estimate.extra_params["ratio"].with_ci(*region.ratio_ci)
    q = estimate.q.with_ci(*region.profile_ci(FixedRatioFit.q_ci))
    low, high = region.profile_ci(FixedRatioFit.n0_ci)
    # Where the search's range cuts the region short, the data set no limit.
    low = np.where(np.isinf(ratio.high), np.nan, low)
    high = np.where((q.low > 0) & (ratio.low > 0), high, np.inf)
    gain = df * (searched.minimise_null_sse() / region.centre_fit.constrained_sse - 1)
    return replace(
        estimate,
        n0=estimate.n0.with_ci(low, high),
        q=q,
        p_value=t_upper_tail(np.sqrt(np.fmax(gain, 0)), df),
        min_ci_low=batch.removals[0],
        extra_params={"ratio": ratio},
    )


def _split_log_growth(batch: Batch) -> tuple[Array, Array]:
    """Split the given growth into what every step brings, and what one period does."""
    inputs = {name: option.value for name, option in batch.inputs.options.items()}
    present = batch.is_period
    every = np.log(np.where(present, inputs.get("ratio", 1.0), 1)) - inputs.get("m", 0.0)
    recruits = -np.log1p(-np.asarray(inputs.get("recruits", 0.0)))
    # A moult entered in a column happens once, however long the gap after it.
    if recruits.ndim:
        return every, recruits * present
    return every + recruits, np.zeros(present.shape)


def _compute_fixed_ratio(batch: Batch) -> Array:
    """Give the ratio that the options fix, or NaN if it changes between periods."""
    logs = np.add(*_split_log_growth(batch))
    constant = ((logs == logs[0]) | ~batch.is_period).all(axis=0)
    return np.where(constant, np.exp(logs[0]), np.nan)


def _compute_cumulative_growth(batch: Batch, ratio: Array) -> Array:
    """Give the growth up to each period's start, and lastly to the end of the data."""
    elapsed = batch.elapsed_steps
    steps = np.concatenate([elapsed + ~batch.is_period, elapsed[-1:] + 1])
    if not batch.inputs.options:
        return ratio**steps
    every, once = _split_log_growth(batch)
    logs = np.diff(steps, axis=0) * every + once
    return np.exp(cumulative_before(np.concatenate([logs, logs[:1]]), 0))


def _compute_jacobian(batch: Batch, growth: Array, line: FittedLine) -> list[Array]:
    """Differentiate the expected catch: by a free ln r, by cpue0 and by -q."""
    growth = growth[:-1]
    exposure, discounted = batch.effort * growth, batch.removals / growth
    supplied = cumulative_before(discounted, 0.5)
    columns = [exposure, exposure * supplied]
    if batch.inputs.options:
        return columns
    steps = batch.elapsed_steps
    change = steps * line.predict(supplied) - line.slope * cumulative_before(
        steps * discounted, 0.5
    )
    return [exposure * change, *columns]
