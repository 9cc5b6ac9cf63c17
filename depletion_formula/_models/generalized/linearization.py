"""The coordinates v (C×G, for G groups) in which a pool linearises its seasons.

======  ===================================================================================
own     γ, the pulses and the recruits, which are free in each group
line    a and -b of `closed.line`, for the first fleet; a is free in each group too
shared  each fleet's ln q less the first's; the coefficients of the terms of ``q=`` that
        vary within a fleet; and m, α, 1/r and 1/β, where they are estimated
======  ===================================================================================

`Local.read` turns them into the parameters of `dynamics`, whose symbols these are.

Each season of a pool as a regression, linearised about the pool's current fit.

With J (C×T×G) the derivatives of μ by the `coordinates` v, and e and W the residuals and the map
of `errors`, the regression is of::

    W (e + J_own v_own + J_line v_line)    on    W J                              (1)

So own and line come out as values, and the shared coordinates as increments. Priors are further
rows.
To alternate (1) with the pool's fit is the method of Lindstrom and Bates (1990), Biometrics 46,
673-687, doi:10.2307/2532087.

A large catch is also a larger removal before every later period. A J or a W that followed it
would bias each group a little, and a pool of them beyond its limits. So both are taken along the
catches that the driven season expects, which serve as instruments. That is our own.

Choose a pool's errors. One season says little about them, but a pool says much.

Each candidate (w, ρ, c) of `errors` has the weight::

    ln weight = ln prior + Σ (ln|W| - ln|J'W'W J| / 2) - Σdf ln(Σ sse) / 2

with the sums over the pool's groups, each regressed with every coordinate free. That is the
restricted likelihood of Harville (1974), Biometrika 61, 383-385, doi:10.1093/biomet/61.2.383.
The pool takes the weighted means of w, of c and of (1 + ρ) / (1 - ρ). Its λ is the geometric mean
of its groups' mean catches. Counts whose λ is under ten have the least w, and ρ = c = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.panel import Batch, Panel
from ..._mixed.gaussian import ProfiledRegressions, q_from_slope
from ..._mixed.likelihood import FixedEffects, sum_within_pools
from ..._numerics.arrays import Array, ArrayDict, dot, safe_divide
from ..._numerics.linalg import FINITE_DIFF_COLLINEAR_TOL, LeastSquaresFit, least_squares
from ..._numerics.optimize import finite_diff_jacobian
from .dynamics import (
    DYNAMICS_OPTIONS,
    ParamValues,
    Season,
    Trajectory,
    mean_survival,
    sum_within_time,
)
from .error_model import ErrorModel, compute_variance_components, make_correlation_grid
from .linear_fit import MAX_CAUGHT_FRACTION, compute_typical_effort
from .parameters import GeneralizedSettings, ParamLayout, compute_prior_residuals

_INITIAL_EXPLOITATION = 0.25  # light enough that no season runs out of stock
_INITIAL_PROCESS_FRACTION = 0.5  # even, until the residuals can choose
_EXACT_N0_RELATIVE_SD = 1e-4  # the relative sd that stands for an n0 that is known exactly
MAX_SHRINK_FACTOR = 3  # the factor by which one iteration may lower what must stay positive


@dataclass(frozen=True)
class LinearisationState:
    """Where each group is linearised, and its pool's errors in the symbols of `errors`."""

    point: Array
    typical_effort: Array  # X̄ of the first fleet
    priors: ArrayDict  # as in `ParamLayout`, with a shared one divided among its groups
    n_prior_obs: Array  # how many those add
    sampling_scale: Array  # λ
    process_fraction: Array
    rho: Array
    fleet_correlation: Array
    fleet_variance_ratios: Array  # F×G: each fleet's variance, relative to its pool's
    variance: Array  # σ², which puts the priors on the scale of the catches


@dataclass(frozen=True)
class MixedSeasons:
    """The periods of a pool. The terms of ``q=`` are the last of their covariates."""

    panel: Panel
    settings: GeneralizedSettings
    counts: dict[str, int]  # of each kind of coordinate, in order

    @classmethod
    def from_panel(cls, panel: Panel, terms: FixedEffects, settings: GeneralizedSettings) -> Self:
        """Lay the coordinates out."""
        inputs, covariates = (
            panel.inputs,
            np.vstack([panel.covariates, terms.orthonormal_deviations[0]]),
        )
        if len(terms.names) in terms.varying_columns:
            offset = terms.deviations[-1] + (0 if inputs.offset is None else inputs.offset)
            inputs = replace(inputs, offset=offset)
        estimated = [
            n
            for n, option in inputs.options.items()
            if n in DYNAMICS_OPTIONS and option.is_estimated
        ]
        sizes = {
            name: inputs.n_fleets if DYNAMICS_OPTIONS[name].by_fleet else 1 for name in estimated
        }
        counts = {"effects": len(panel.covariates), "pulses": inputs.max_pulses}
        counts |= {name: size for name, size in sizes.items() if DYNAMICS_OPTIONS[name].is_amount}
        counts |= {
            "line": 2,
            "fleets": len(terms.fleet_contrasts),
            "terms": len(terms.orthonormal_deviations[0]),
        } | sizes
        return cls(replace(panel, covariates=covariates, inputs=inputs), settings, counts)

    @property
    def n_group_params(self) -> int:
        """How many coordinates are free in each group. a is the last of them, and -b the next."""
        return sum([*self.counts.values()][: [*self.counts].index("line")]) + 1

    def split(self, point: Array) -> ArrayDict:
        """Give the coordinates of each kind, as views."""
        parts = np.split(point, np.cumsum([*self.counts.values()])[:-1])
        return dict(zip(self.counts, parts, strict=True))

    def initial_state(self, pools: Array) -> tuple[LinearisationState, Array]:
        """Give the first point, and mark the fleets that each group has."""

        def kernel(batch: Batch, _: None) -> tuple[LinearisationState, Array]:
            batch, season = self.settings.build_season(
                replace(batch, covariates=batch.covariates[:0])
            )
            parameters, zeros = ParamLayout.from_batch(batch), np.zeros(batch.n_groups)
            values, priors = (
                parameters.starting_values(zeros + _INITIAL_EXPLOITATION),
                parameters.priors,
            )
            if "n0" in priors:
                priors["n0"][1] = np.fmin(
                    priors["n0"][1], 1 / (_EXACT_N0_RELATIVE_SD * priors["n0"][0])
                )
            usual = season.of_reference_fleet(season.mean_cpue)
            effort = (
                season.of_reference_fleet(season.fleet_mask) * batch.used * season.exposure / usual
            )
            point = np.zeros((sum(self.counts.values()), batch.n_groups))
            part, rate = self.split(point), usual / (1 - _INITIAL_EXPLOITATION)
            part["line"][:] = rate * season.total_removals, -rate * values.exploitation[0]
            part["fleets"][:] = np.log(np.where(season.active_fleets, season.mean_cpue / usual, 1))
            for name, value in values.options.items():
                part[name][:] = _invert_if_logarithmic(name, value)
            typical = season.depletes_within_period * compute_typical_effort(effort)
            mean = dot(batch.catch, batch.used) / batch.used.sum(axis=0)
            noise = (
                zeros + _INITIAL_PROCESS_FRACTION,
                zeros,
                zeros,
                np.ones(season.active_fleets.shape),
                zeros,
            )
            return LinearisationState(
                point, typical, priors, zeros, mean, *noise
            ), season.active_fleets

        state, fished = self.panel.map_batches(kernel, None)
        balance = np.exp(
            sum_within_pools(np.log(state.sampling_scale), pools) / np.bincount(pools)[pools]
        )
        return replace(state, sampling_scale=balance), fished

    def step_toward(self, state: LinearisationState, target: Array) -> LinearisationState:
        """Go toward a point, but change no hazard or growth by more than a factor of e."""

        def kernel(batch: Batch, known: tuple[LinearisationState, Array]) -> Array:
            (state, target), line = known, slice(self.n_group_params - 1, self.n_group_params + 1)
            point, local = state.point.copy(), SeasonBatch(self, batch, state)
            point[line] = target[line]
            old, new = (
                local.compute_trajectory(point, driven=True),
                local.compute_trajectory(target, driven=True),
            )
            changes = np.log([new.hazard / old.hazard, new.unfished_stock / old.unfished_stock])
            leap = np.abs(np.where(local.batch.used, changes, 0)).max(axis=(0, 1))
            point += (target - point) / np.fmax(leap, 1)
            if (
                local.season.needs_positive_stock
            ):  # a straight step could pass the end of a logarithm
                was, left = (
                    local.compute_trajectory(state.point).min_relative_stock[0],
                    local.compute_trajectory(point).min_relative_stock[0],
                )
                point[self.n_group_params] /= np.fmax(
                    (1 - left) / (1 - np.clip(was, 0, 1) / MAX_SHRINK_FACTOR), 1
                )
            return point

        line = len(target) == 2 and not self.settings.variant
        return replace(
            state, point=target if line else self.panel.map_batches(kernel, (state, target))
        )


class SeasonBatch:
    """One block's seasons, as functions of the coordinates."""

    def __init__(self, seasons: MixedSeasons, batch: Batch, state: LinearisationState) -> None:
        own, self.q_terms = np.split(batch.covariates, [seasons.counts["effects"]])
        self.batch, self.season = seasons.settings.build_season(
            replace(batch, covariates=own), True
        )
        self.seasons, self.state = seasons, state

    def unpack(self, point: Array, season: Season | None = None) -> tuple[Season, ParamValues]:
        """Give the season, or another like it, and the parameters that coordinates stand for."""
        part, typical, season = (
            self.seasons.split(point),
            self.state.typical_effort,
            season or self.season,
        )
        q = q_from_slope(np.minimum(-part["line"][1], MAX_CAUGHT_FRACTION / typical), typical)
        rate = part["line"][:1] / mean_survival(q * typical) / season.total_removals
        each = rate * np.exp(part["fleets"]) if len(part["fleets"]) else rate
        usual = season.mean_cpue + ~season.active_fleets
        rates = np.log([own / mean for own, mean in zip(each, usual, strict=True)])
        options = {
            name: _invert_if_logarithmic(name, part[name])
            for name in part
            if name in DYNAMICS_OPTIONS
        }
        effect = sum(term * coef for term, coef in zip(self.q_terms, part["terms"], strict=True))
        values = ParamValues(rates, q / rate, part["pulses"], options, part["effects"])
        return replace(season, exposure=season.exposure * np.exp(effect)), values

    def compute_trajectory(self, point: Array, driven: bool = False) -> Trajectory:
        """Follow the season at some coordinates."""
        season, values = self.unpack(point)
        return replace(season, deterministic=driven).compute_trajectory(values)

    def compute_jacobian(self, f: Callable[[Array], Array], point: Array) -> Array:
        """Differentiate by the coordinates, with the value last. a and b are not of order one."""
        scale, a = np.ones(point.shape), self.seasons.n_group_params - 1
        scale[a], scale[a + 1] = point[a], point[a] / self.season.total_removals
        found = finite_diff_jacobian(
            lambda d: f(point[:, None, None] + d * scale[:, None, None]), 0 * point
        )
        found[:-1] /= scale[:, None]
        return found


def _invert_if_logarithmic(name: str, value: Array) -> Array:
    """Turn an option into its coordinate, or back."""
    return 1 / value if DYNAMICS_OPTIONS[name].logarithmic else value


_SMALL_COUNT = 10  # animals in a usual catch, under which sampling hides any other noise
# An instrument stays positive: other gear leaves this share of the stock, and no catch is
# under the second share of the largest.
_MIN_REMAINING_FRACTION, _MIN_RELATIVE_CATCH = 0.05, 1e-4


class WorkingRegression(SeasonBatch):
    """One block's (1), before it is weighted."""

    def __init__(self, seasons: MixedSeasons, batch: Batch, state: LinearisationState) -> None:
        super().__init__(seasons, batch, state)
        base, size, noise = self.season, batch.total_removed, seasons.settings.noise
        self.base_error_model = ErrorModel.from_batch(self.batch, noise, base.time_row_bounds)
        season, values = self.unpack(state.point)
        seen, mean = (
            season.compute_trajectory(values),
            _compute_instrument(season, values, seasons.settings.variant),
        )
        catch = np.where(base.used, mean, base.catch)
        removals = base.removals + base.retained_fraction * (catch - base.catch)
        steady = replace(
            base,
            removals=removals,
            other_removals=sum_within_time(removals, base.time_row_bounds) - catch,
        )

        def expected(point: Array) -> Array:
            season, values = self.unpack(point, steady)
            priors = compute_prior_residuals(state.priors, values, size)
            return np.concatenate(
                [season.compute_trajectory(values).catch * size, *priors], axis=-2
            )

        system, whole = (
            self.compute_jacobian(expected, state.point),
            slice(seasons.n_group_params + 1),
        )
        rows = len(batch.used)
        # A residual on the log scale is put on that of the catch, as J is. The cap is for a
        # point that leaves far more stock than its instrument does.
        factor = size * (np.minimum(seen.catch, 2 * mean) if noise == "lognormal" else 1)
        system[-1, :rows] = self.base_error_model.residuals(base.catch, seen.catch) * factor
        system[-1, rows:] *= -1
        system[-1] += dot(system[whole], state.point[whole, None])
        self.system, self.prior_rows = system[:, :rows] * base.used, system[:, rows:]

        self.mean_catch = np.maximum(mean, _MIN_RELATIVE_CATCH * mean.max(axis=0)) * size
        self.is_count = self.batch.catch_is_count & (noise == "mixed")
        self.has_small_counts = self.is_count & (state.sampling_scale < _SMALL_COUNT)
        sampling, self.process_variance = compute_variance_components(
            self.mean_catch, seen.hazard * base.depletes_within_period
        )
        # One more animal escapes, and one more is caught, or a steep fit would confirm itself.
        self.sampling_variance = sampling + (self.mean_catch - sampling) * self.has_small_counts / (
            size + 2
        )

    def make_error_model(self, mix: Array | float, rho: Array, common: Array) -> ErrorModel:
        """Give W."""
        errors, state = self.base_error_model, self.state
        shape = errors.variance_function(
            self.sampling_variance, self.process_variance, mix, state.sampling_scale
        )
        shape *= errors.expand_to_rows(state.fleet_variance_ratios) * (
            self.mean_catch**2 if errors.noise == "lognormal" else 1
        )
        return replace(errors, root_weights=errors.used / np.sqrt(shape)).with_correlation(
            rho, common
        )

    def solve(self, errors: ErrorModel, priors: bool = True) -> LeastSquaresFit:
        """Fit (1), with every coordinate free."""
        system = errors(self.system)
        if priors and self.prior_rows.size:
            system = np.concatenate(
                [system, self.prior_rows * np.sqrt(self.state.variance)], axis=1
            )
        return least_squares(list(system[:-1]), system[-1], FINITE_DIFF_COLLINEAR_TOL)


def fit_working_regressions(
    seasons: MixedSeasons, batch: Batch, state: LinearisationState
) -> ProfiledRegressions:
    """Reduce each group's (1) to what the pool needs."""
    local = WorkingRegression(seasons, batch, state)
    errors, n = (
        local.make_error_model(state.process_fraction, state.rho, state.fleet_correlation),
        local.batch.used.sum(axis=0),
    )
    shared = len(state.point) - seasons.n_group_params - 1
    fits = ProfiledRegressions.from_solution(
        local.solve(errors), shared, n + state.n_prior_obs, errors.log_jacobian
    )
    return replace(
        fits, min_variance=local.is_count * dot(local.sampling_variance, errors.root_weights**2) / n
    )


def _compute_instrument(season: Season, values: ParamValues, variant: str) -> Array:
    """Give the driven catch, times the share of the stock that other removals alone would leave.

    The plain model scales it to the total catch, which is steadier for a few animals; but that
    total goes with the residuals that tell an option, and would bias it. Nor does the plain model
    expect a decline here under ``cumulative="start"``, where its line has no hazard.
    """
    own, none = season.retained_fraction * season.catch * season.used, np.zeros(season.catch.shape)
    free = replace(season, removals=none, other_removals=none)
    declining = replace(free, removals=own, deterministic=True)
    mean = (
        (declining if variant or season.depletes_within_period else free)
        .compute_trajectory(values)
        .catch
    )
    if season.other_removals.any() or not np.array_equal(own, season.removals):
        rest = replace(season, removals=season.removals - own).compute_trajectory(values).catch
        mean = mean * np.maximum(
            safe_divide(rest, free.compute_trajectory(values).catch), _MIN_REMAINING_FRACTION
        )
    mean = np.maximum(mean, 0) * season.used
    return mean if variant else mean * dot(season.catch, season.used) / mean.sum(axis=0)


# Stocks in a pool differ in size, so the mixes reach further toward each end.
_MIXED_PROCESS_FRACTIONS = (0.01, 0.15, 0.5, 0.85, 0.99)


def update_fleet_variances(
    seasons: MixedSeasons, state: LinearisationState, pools: Array, fleets: Array
) -> LinearisationState:
    """Give each of a pool's `fleets` the variance of its residuals."""

    def kernel(batch: Batch, state: LinearisationState) -> Array:
        local = WorkingRegression(seasons, batch, state)
        errors = local.make_error_model(
            state.process_fraction, 0 * state.rho, 0 * state.fleet_correlation
        )
        fit, member = local.solve(errors, priors=False), errors.fleet_mask
        share = 1 - fit.rank / errors.used.sum(axis=0)
        return np.array([(member * fit.residual**2).sum(axis=1), member.sum(axis=1) * share])

    sse, df = seasons.panel.map_batches(kernel, state)
    overall = safe_divide(
        sum_within_pools(sse.sum(axis=0), pools), sum_within_pools(df.sum(axis=0), pools)
    )
    sse, df = (sum_within_pools(v.ravel(), fleets.ravel()).reshape(fleets.shape) for v in (sse, df))
    # As for a season alone, one more row has the overall variance.
    return replace(
        state,
        fleet_variance_ratios=state.fleet_variance_ratios
        * (safe_divide(sse, overall) + 1)
        / (df + 1),
    )


def average_error_models(
    seasons: MixedSeasons, state: LinearisationState, pools: Array
) -> LinearisationState:
    """Average w, ρ and c."""
    mixes = _MIXED_PROCESS_FRACTIONS if seasons.settings.noise == "mixed" else (1.0,)
    correlations = make_correlation_grid(seasons.settings.rho_prior, seasons.panel.inputs.n_fleets)

    def kernel(batch: Batch, state: LinearisationState) -> tuple[Array, Array]:
        local, parts, ones = WorkingRegression(seasons, batch, state), [], np.ones(batch.n_groups)
        for weighted in (local.make_error_model(mix, 0 * ones, 0 * ones) for mix in mixes):
            for rho, common, _ in correlations:
                errors = weighted.with_correlation(rho * ones, common * ones)
                fit = local.solve(errors, priors=False)
                df = errors.used.sum(axis=0) - fit.rank
                parts.append([errors.log_jacobian - fit.log_det / 2, fit.sse, df])
        return np.array(parts), local.has_small_counts

    parts, few = seasons.panel.map_batches(kernel, state)
    log_scale, sse, df = np.apply_along_axis(sum_within_pools, -1, parts, pools).swapaxes(0, 1)
    evidence = log_scale - df / 2 * np.log(sse + 1e-300)
    mix, rho, common, prior = np.array([(w, *each) for w in mixes for each in correlations]).T
    weights = np.exp(evidence - evidence.max(axis=0)).T * prior
    weights /= weights.sum(axis=1, keepdims=True)
    # Autocorrelation multiplies a variance by about (1 + ρ) / (1 - ρ), so that is averaged.
    gain = weights @ ((1 + rho) / (1 - rho))
    rho, common = (gain - 1) / (gain + 1) * ~few, weights @ common * ~few
    return replace(
        state,
        process_fraction=np.where(few, mixes[0], weights @ mix),
        rho=rho,
        fleet_correlation=common,
    )
