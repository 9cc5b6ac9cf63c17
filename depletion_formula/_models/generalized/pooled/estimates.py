"""Read a season's own parameters, and their covariance, off a pooled fit.

The `coordinates` vary through z, and the own ones also given z, as
``(J'W'W J)⁻¹`` for their own columns. The sum of the two (C×C×G) is carried over to the vector of
`parameters` by the delta method.
"""

from dataclasses import replace

import numpy as np

from ...._engine.panel import Batch
from ...._numerics.arrays import Array, ArrayDict, dot, safe_divide
from ..parameters import ParamLayout, to_stored_params
from ..terms import compute_abundance_bounds
from .coordinates import LinearisationState, MixedSeasons
from .regressions import WorkingRegression


def extract_season_params(
    seasons: MixedSeasons,
    batch: Batch,
    state: LinearisationState,
    point: Array,
    through_z: Array,
    variance: Array,
) -> tuple[Array, ArrayDict, ArrayDict]:
    """Give the covariates' coefficients and errors, the stored parameters, and the least n0.

    The `variance` of the intercept given z sets the scale of the errors.
    """
    local, own, count = (
        WorkingRegression(seasons, batch, state),
        seasons.n_group_params,
        seasons.counts["effects"],
    )
    fit = local.solve(
        local.make_error_model(state.process_fraction, state.rho, state.fleet_correlation)
    )
    inverse, to_coef = fit.r_inverse[:own, :own], local.season.effects_to_coef
    given_z = np.einsum("ikg,jkg->ijg", safe_divide(inverse, fit.squared_norms[:own]), inverse)
    given_z *= variance / given_z[-1, -1]
    blank = np.where((fit.squared_norms[:count] > 0) & (np.diagonal(to_coef).T != 0), 0, np.nan)
    coef = np.einsum("ijg,jg->ig", to_coef, point[:count])
    se = np.sqrt(np.einsum("ijg,jkg,ikg->ig", to_coef, given_z[:count, :count], to_coef))

    # From here on, the effect of the terms of q= is an offset.
    effect = dot(local.q_terms, seasons.split(point)["terms"][:, None]) + batch.centred_offset
    batch = replace(local.batch, inputs=replace(batch.inputs, offset=effect))
    season = seasons.settings.build_season(batch, pooled=True)[1]
    parameters = replace(ParamLayout.from_batch(batch), scaled_by_beta=False)

    def vector(point: Array) -> Array:
        return parameters.pack(local.unpack(point, season)[1])[:, :, 0].swapaxes(0, 1)

    jacobian, values = local.compute_jacobian(vector, point)[:-1], local.unpack(point, season)[1]
    through_z[:own, :own] += given_z
    covariance = np.einsum("cig,cdg,djg->ijg", jacobian, through_z, jacobian, optimize=True)
    stored = to_stored_params(season, values) | {"covariance": covariance}
    return (
        np.array([coef, se]) + blank,
        stored,
        compute_abundance_bounds(season, values, searched=False),
    )
