"""What a fitted season says of the steps to come.

Each is a `DerivedQuantity` of the season, in shares of n0, and gets its limits from the fit. With N the
stock after the last period, A = n0 plus all that arrived, and g the logarithm of a step's
growth::

    surplus    N (exp(k g) - 1)                              after k steps
    quota      N - escapement exp(-k g)                      or that share of A
    quota      exploitation A - ΣR

A quota at a risk p is the lower limit of its quantity at the level 1 - 2p.

Each limit costs a profile. So a long forecast has them at a few steps, and between those their
ratio to the stock is interpolated over the effort so far.
"""

from functools import partial

import numpy as np

from ..._core.abilities import ForecastInputs, PredictionConditions, QuotaTarget
from ..._core.estimate import ParamEstimate
from ..._numerics.arrays import Array, ArrayDict, dot, safe_divide, select_groups, stack_records
from ..._numerics.stats import ci_widening_factor, z_critical
from .derived import SeasonIntervals
from .dynamics import DYNAMICS_OPTIONS, ParamValues, Season, Trajectory, soft_floor, sum_within_time

_MAX_PROFILED_STEPS = 24  # of a forecast, that get limits of their own


def _final_stock(
    season: Season, values: ParamValues, path: Trajectory, group_index: Array
) -> Array:
    return path.final_stock


def _is_growth_estimated(fit: SeasonIntervals) -> bool:
    return not all(
        DYNAMICS_OPTIONS[n].by_fleet or DYNAMICS_OPTIONS[n].is_amount for n in fit.values.options
    )


def _to_ci_columns(name: str, term: ParamEstimate) -> ArrayDict:
    # A catch rate that clearly rises fits no stock at all, and so bounds none.
    parts = np.maximum([term.value, np.nan_to_num(term.low, nan=np.nan, posinf=0), term.high], 0)
    return dict(zip((name, f"{name}_low", f"{name}_high"), parts, strict=True))


def project_cpue(fit: SeasonIntervals, at: PredictionConditions | None = None) -> ArrayDict:
    """Give the last catch rate."""

    def log_rate(
        season: Season, values: ParamValues, path: Trajectory, group_index: Array
    ) -> Array:
        rate, beta = map(
            season.of_reference_fleet,
            (season.initial_cpue(values), season.last_option_value(values, "beta")),
        )
        found = np.log(rate * season.total_removals * soft_floor(path.final_stock) ** beta)
        if at is None:
            return found
        covariates = season.transform_covariates(at.covariates[:, group_index])[:, None, None]
        return found + dot(covariates, values.effects) + (at.offset + at.log_q_shift)[group_index]

    term = fit.log_scale_ci(log_rate)
    if at is not None:
        further = z_critical(fit.conf_level) * at.log_q_shift_se
        down, up = ci_widening_factor(
            np.array([term.value / term.low, term.high / term.value]), further
        )
        term = term.with_ci(term.low / down, term.high * up)
    return _to_ci_columns("cpue", term)


def project_stock(fit: SeasonIntervals, periods: float) -> ArrayDict:
    """Give the last stock and catch rate, and what the stock adds to itself."""

    def surplus(season: Season, values: ParamValues, path: Trajectory, _: Array) -> Array:
        return path.final_stock * np.expm1(periods * season.future_log_growth(values))

    stock, step = (
        _to_ci_columns("stock", fit.projected_stock_ci(_final_stock)),
        fit.season.future_log_growth(fit.values),
    )
    found = stock | project_cpue(fit)
    if not periods:
        return found
    if _is_growth_estimated(fit):
        value, _, low, high = fit.abundance_ci(surplus).as_tuple
    else:
        gain = np.expm1(periods * step)
        value, *ends = (np.where(gain == 0, 0, gain * part) for part in stock.values())
        low, high = np.sort(ends, axis=0)
    surpluses = {"surplus": value, "surplus_low": low, "surplus_high": high}
    return found | surpluses | {"ratio": np.exp(step)}


def compute_quota(fit: SeasonIntervals, target: QuotaTarget) -> ArrayDict:
    """Give the stock now, and the lower limit of the catch that meets a target."""

    def excess(season: Season, values: ParamValues, path: Trajectory, group_index: Array) -> Array:
        needed = target.escapement[group_index] * np.exp(
            -target.periods * season.future_log_growth(values)
        )
        whole = (
            1 + season.total_arrivals(values)
            if target.is_relative
            else values.exploitation[0] / season.total_removals
        )
        return path.final_stock - needed * whole

    def unspent(season: Season, values: ParamValues, _: Trajectory, group_index: Array) -> Array:
        return (
            target.exploitation[group_index] * (1 + season.total_arrivals(values))
            - values.exploitation[0]
        )

    found = _to_ci_columns("stock", fit.projected_stock_ci(_final_stock))
    quota = found["stock_low"]
    if target.is_relative or (
        target.has_escapement and target.periods and _is_growth_estimated(fit)
    ):
        drifted = (
            np.maximum(fit.abundance_ci(_final_stock).low, 0) - quota
            if fit.season.deterministic
            else 0
        )
        quota = np.minimum(quota, fit.abundance_ci(excess).low - drifted)
    elif target.has_escapement:
        step = fit.season.future_log_growth(fit.values)
        quota = quota - target.escapement * np.exp(-target.periods * step)
    if target.has_exploitation_cap:
        quota = np.minimum(quota, fit.abundance_ci(unspent).low)
    return {"stock": found["stock"], "stock_low": found["stock_low"], "quota": quota}


def forecast_season(fit: SeasonIntervals, coming: ForecastInputs) -> ArrayDict:
    """Fish on."""

    def left(
        steps: int, season: Season, values: ParamValues, path: Trajectory, group_index: Array
    ) -> Array:
        effort, at = (
            coming.effort[:steps, :, group_index],
            select_groups(coming.conditions, group_index),
        )
        return (
            season.make_forecast_season(effort, at)
            .compute_trajectory(values, path.final_stock)
            .final_stock
        )

    season, (count, fleets, _) = (
        fit.season.make_forecast_season(coming.effort, coming.conditions),
        coming.effort.shape,
    )
    path, n0 = (
        season.compute_trajectory(fit.values, fit.trajectory.final_stock),
        season.total_removals / fit.values.exploitation[0],
    )
    hazard = sum_within_time(path.hazard, season.time_row_bounds)[::fleets]
    catch = np.maximum(
        path.escapement[::fleets] * np.minimum(season.caught_fraction(hazard), 1) * n0, 0
    )
    steps = np.arange(count)
    if count > _MAX_PROFILED_STEPS:
        steps = np.unique(np.geomspace(1, count, _MAX_PROFILED_STEPS).round().astype(int)) - 1
    found = stack_records(
        [
            _to_ci_columns("stock", fit.projected_stock_ci(partial(left, k + 1)))
            for k in steps.tolist()
        ]
    )
    if len(steps) < count:
        shares = np.vstack([path.stock[fleets::fleets], path.final_stock]).clip(0)
        effort = np.cumsum(
            sum_within_time(season.exposure, season.time_row_bounds)[::fleets], axis=0
        )
        found = {name: _interpolate_stock(v, steps, shares, effort) for name, v in found.items()}
    return {"catch": np.where(fit.n0_is_finite, catch, np.nan)} | found


def _interpolate_stock(known: Array, steps: Array, shares: Array, effort: Array) -> Array:
    """Give a stock at every step, from some `steps` and the `shares` of n0 that are left."""
    relative, after = (
        safe_divide(known, shares[steps]),
        np.searchsorted(steps, np.arange(len(shares))),
    )
    before = np.maximum(after - 1, 0)
    way = safe_divide(effort - effort[steps[before]], effort[steps[after]] - effort[steps[before]])
    found = shares * (relative[before] * (1 - way) + relative[after] * way)
    found = np.where(np.isinf(known[before] + known[after]), np.inf, found)
    found[steps] = known
    return found


def compute_stock_ci_at_row(fit: SeasonIntervals, row: int) -> tuple[Array, Array]:
    """Give the limits of the stock at a row."""
    term = fit.abundance_ci(lambda season, values, path, _: path.stock[..., row : row + 1, :])
    return np.nan_to_num(term.low, posinf=0), term.high
