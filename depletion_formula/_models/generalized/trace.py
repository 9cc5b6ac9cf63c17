"""Follow a season with further options through its rows, from what its estimate kept."""

from dataclasses import replace

import numpy as np

from ..._engine.estimate import Estimate
from ..._engine.panel import Batch
from ..._engine.protocol import FittedValues
from ..._numerics.arrays import Array, cumulative_before, reorder_rows, safe_divide
from ..._numerics.descent import finite_diff_jacobian
from .dynamics import sum_within_time
from .errors import ErrorModel
from .parameters import from_stored_params
from .settings import GeneralizedSettings

_BETWEEN_FLEET_GAP = 10_000  # a gap between one fleet's last row and the next one's first


def compute_season_fitted_values(
    batch: Batch, estimate: Estimate, settings: GeneralizedSettings
) -> FittedValues:
    """Give the stock, the expected catches and their derivatives, with the group's own errors."""
    batch, season = settings.build_season(batch, pooled=estimate.shared_q is not None)
    season, parameters, values = from_stored_params(batch, season, estimate.model_state)
    path, df = (
        season.compute_trajectory(values),
        np.minimum(estimate.fit_statistics.df_resid, estimate.n_obs),
    )
    errors, size = (
        ErrorModel.from_batch(batch, settings.noise, season.time_row_bounds),
        batch.total_removed,
    )
    errors = errors.reweight_on_trajectory(
        season, values, path, estimate.extra_statistics.get("mix", 1.0), df
    )[0]
    x, expected = parameters.pack(values), path.catch * size
    # Estimated recruits leave little of the removals but their noise, which the checks would test.
    steady = replace(season, deterministic=season.deterministic or "recruits" in values.options)
    columns = (
        finite_diff_jacobian(lambda x: steady.compute_trajectory(parameters.unpack(x)).catch, x)[
            :-1
        ]
        * size
    )
    by_rate, (by_u,), further = np.split(columns, [len(values.rate), len(values.rate) + 1])
    fleets = by_rate * ~season.reference_fleet[:, None]
    by_q = by_u * size / estimate.cpue0.value
    by_cpue0 = (by_rate.sum(axis=0) - by_u * values.exploitation[0]) / estimate.cpue0.value
    logarithmic, before = errors.noise == "lognormal", cumulative_before(batch.removals, 0)
    before = (
        before
        if season.time_row_bounds is None
        else reorder_rows(before, season.time_row_bounds[0])
    )
    residuals = errors.residuals(season.catch, path.catch)
    return FittedValues.with_defaults(
        batch,
        estimate,
        cumulative=before
        + sum_within_time(batch.removals, season.time_row_bounds)
        / 2
        * season.depletes_within_period,
        fitted=expected,
        stock=np.maximum(path.stock * estimate.n0.value, 0),
        sqrt_weights=safe_divide(errors.root_weights, expected if logarithmic else size),
        jacobian=[*further, *fleets[1:], by_cpue0, -by_q],
        residuals=expected * residuals if logarithmic else None,
        error_order=_order_by_fleet(errors),
    )


def _order_by_fleet(errors: ErrorModel) -> tuple[Array, Array]:
    """Put each fleet's rows in use after the last one's, and give the gaps between them."""
    fleet = np.where(errors.used, errors.fleet_mask.argmax(axis=0), len(errors.fleet_mask))
    order = np.argsort(fleet, axis=0, kind="stable")
    gaps = reorder_rows(
        np.where(errors.gaps > 0, errors.gaps, _BETWEEN_FLEET_GAP) * errors.used, order
    )
    gaps[0] = 0
    return order, gaps
