"""Allen (1966): least squares on catch, for a stock that dies and recruits.

Dividing every removal by the growth up to its period turns the model into a
Leslie regression. So a known ratio has a closed form, and an unknown one needs a
search in one dimension only.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.abilities import SupportsBootstrap, SupportsProjection
from ..._engine.estimate import Estimate, FitStatistics, ParamEstimate, PointEstimate
from ..._engine.panel import Batch, Panel
from ..._engine.projection import interpolate_stock_ci
from ..._engine.protocol import (
    NON_NEGATIVE,
    POSITIVE,
    Assumptions,
    DataNeeds,
    FittedValues,
    FormulaSyntax,
    OptionDomain,
    Reporting,
)
from ..._engine.summaries import compute_r_squared, estimate_from_line
from ..._numerics.arrays import Array, ArrayDict, cumulative_before
from ..._numerics.distributions import t_critical, t_upper_tail
from ..._numerics.least_squares import least_squares
from ..._numerics.line import FittedLine
from ..generalized.generalized import Generalized
from .growth import AllenData, FixedRatioFit, RatioSearch, search_ratio
from .region import ConfidenceRegion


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
