"""Does the catch rate follow the model: no bend, no jump, no stray period?"""

import numpy as np

from .._engine.estimate import Estimate
from .._engine.linearised import LinearisedFit
from .._numerics.arrays import Array, ArrayDict, dot, pick_rows, safe_divide
from .._numerics.distributions import t_two_sided_p_value, t_upper_tail
from .._numerics.least_squares import least_squares
from .errors import make_test_result


def _compute_added_term_t(gain: Array, local: LinearisedFit) -> Array:
    """Give the t statistic of one more term that explains ``gain**2`` of the errors."""
    return gain / np.sqrt(np.maximum(local.solution.sse - gain**2, 0) / (local.df_resid - 1))


def curvature_test(local: LinearisedFit) -> ArrayDict:
    """Test a quadratic term; it is positive if the fall in catch rate levels off."""
    constant, predictor = local.fitted_values.jacobian[-2:]
    square = local.weight_and_whiten(safe_divide(predictor**2, constant))
    fit = least_squares([*local.design_columns, square], local.solution.residual)
    t = _compute_added_term_t(fit.effects[-1] * np.sqrt(fit.squared_norms[-1]), local)
    return make_test_result(
        t,
        t_two_sided_p_value(t, local.df_resid - 1),
        (local.df_resid >= 2) & (fit.squared_norms[-1] > 0),
    )


def influential_period_test(
    local: LinearisedFit, estimate: Estimate, logarithmic: bool
) -> ArrayDict:
    """Find the period whose omission moves n0 most, and test it as an outlier.

    The statistic is the relative change in n0. Some period always moves it most, so
    the p-value is Bonferroni's, for the worst of them all.
    """
    fit, unexplained = local.solution, 1 - local.solution.leverage
    removable = local.used & (unexplained > 1e-9)
    dfbeta = (
        safe_divide(np.stack(fit.basis), fit.squared_norms[:, None]) * fit.residual / unexplained
    )
    intercept, slope = (-dot(row[:, None], dfbeta) for row in fit.r_inverse[-2:])
    cpue0 = np.exp(intercept) if logarithmic else 1 + intercept / estimate.cpue0.value
    q = 1 - slope / estimate.q.value
    change = np.where(q > 0, cpue0 / q - 1, np.inf)
    row = np.where(removable, np.abs(change), -1).argmax(axis=0)
    t = _compute_added_term_t(pick_rows(fit.residual / np.sqrt(unexplained), row), local)
    p_value = np.minimum(local.n_obs * t_two_sided_p_value(t, local.df_resid - 1), 1)
    possible = (local.df_resid >= 2) & estimate.declined
    return make_test_result(pick_rows(change, row), p_value, possible) | {
        "row": pick_rows(local.period_index, row)
    }


def recruitment_step_test(local: LinearisedFit) -> ArrayDict:
    """Find the period from which the catch rate steps up most clearly.

    The p-value allows for the search by Hotelling's tube formula: it adds a term for
    the length of the path that the candidate steps trace on the unit sphere.
    """

    def after(values: Array) -> Array:
        later = np.flip(np.cumsum(np.flip(values, -2), axis=-2), -2)
        return later - values

    # A step is the constant column from its period on; whitening spares its first row.
    fit, constant = local.solution, local.design_columns[-2]
    first = local.pack(local.fitted_values.jacobian[-2] * local.fitted_values.sqrt_weights)
    if local.whitener:
        first = first * local.whitener.scale[local.n_skipped :]
    explained = first * fit.orthonormal_basis + after(constant * fit.orthonormal_basis)
    tail = after(constant**2)
    length = first**2 + tail - dot(explained, explained)
    overlap = (first * constant + tail)[1:] - dot(explained[:, :-1], explained[:, 1:])

    rows = np.arange(len(first))[:, None]
    candidate = (rows >= 2) & (rows <= local.n_obs - 2) & (length > 1e-9 * (first**2 + tail))
    gain = (first * fit.residual + after(constant * fit.residual)) / np.sqrt(length)
    row = np.where(candidate, gain, -np.inf).argmax(axis=0)
    t, df = _compute_added_term_t(pick_rows(gain, row), local), local.df_resid - 1
    angles = np.arccos(np.clip(overlap / np.sqrt(length[1:] * length[:-1]), -1, 1))
    angles = np.where(candidate[:-1], angles, np.pi)  # after a break, assume the worst
    follows = candidate[1:] & (np.cumsum(candidate, axis=0)[:-1] > 0)
    path = np.where(follows, angles, 0).sum(axis=0)
    p_value = t_upper_tail(t, df) + path / (2 * np.pi) * (1 + t**2 / df) ** ((1 - df) / 2)
    possible = (df >= 2) & candidate.any(axis=0)
    place = {"row": pick_rows(local.period_index, row), "before": row}
    return make_test_result(t, np.minimum(p_value, 1), possible) | place
