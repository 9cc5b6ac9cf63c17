"""Each season of a pool as a regression, linearised about the pool's current fit.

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
"""

from dataclasses import replace

import numpy as np

from ...._engine.panel import Batch
from ...._numerics.arrays import Array, dot, safe_divide
from ...._numerics.least_squares import FINITE_DIFF_COLLINEAR_TOL, LeastSquaresFit, least_squares
from ...._pooling.lines import ProfiledRegressions
from ..dynamics import ParamValues, Season, sum_within_time
from ..errors import ErrorModel, compute_variance_components
from ..parameters import compute_prior_residuals
from .coordinates import LinearisationState, MixedSeasons, SeasonBatch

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
