"""Choose a pool's errors. One season says little about them, but a pool says much.

Each candidate (w, ρ, c) of `errors` has the weight::

    ln weight = ln prior + Σ (ln|W| - ln|J'W'W J| / 2) - Σdf ln(Σ sse) / 2

with the sums over the pool's groups, each regressed with every coordinate free. That is the
restricted likelihood of Harville (1974), Biometrika 61, 383-385, doi:10.1093/biomet/61.2.383.
The pool takes the weighted means of w, of c and of (1 + ρ) / (1 - ρ). Its λ is the geometric mean
of its groups' mean catches. Counts whose λ is under ten have the least w, and ρ = c = 0.
"""

from dataclasses import replace

import numpy as np

from ...._engine.panel import Batch
from ...._numerics.arrays import Array, safe_divide
from ...._pooling.terms import sum_within_pools
from ..errors import make_correlation_grid
from .coordinates import LinearisationState, MixedSeasons
from .regressions import WorkingRegression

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
