"""Is this a logbook on which the model, as it was published, can be trusted?

These are not tests. Each measures the data against the point at which the model's limits
begin to fail in simulations.
"""

import numpy as np

from .._engine.estimate import Estimate
from .._engine.linearised import LinearisedFit
from .._engine.panel import Batch, Panel
from .._engine.protocol import Model
from .._numerics.arrays import Array, ArrayDict, dot
from .._numerics.distributions import t_critical
from .._numerics.least_squares import least_squares
from .residuals import find_fished_out_periods

SUITABILITY_THRESHOLDS = {
    "covariate_effect": 0.3,
    "mixed_rows": 0.05,
    "even_effort": 0.4,
    "zero_catches": 0.1,
    "hyperstability": 0.5,
    "tiny_capture": 0.25,
}


def measure_suitability(model: Model, batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
    """Take the measures that bear on a model."""
    taken = {}
    if has_additive_effects(model, batch):
        taken["covariate_effect"] = measure_covariate_effect(model, batch, estimate)
    if batch.inputs.within_period_var is not None:
        taken["mixed_rows"] = measure_aggregation_bias(model, batch, estimate)
    if (
        model.scale == "catch" and "weights" in model.syntax.numeric_options
    ):  # least squares on catch
        taken["even_effort"] = _compute_effort_cv(batch)
    if (beta := batch.inputs.beta) and beta.is_estimated and not beta.has_prior:
        each = [one.param for one in estimate.indexed_params.get("beta", ())] or [
            estimate.extra_params["beta"]
        ]
        taken["hyperstability"] = np.fmax.reduce([1 - np.fmin(term.value, 1) for term in each])
    if model.data_needs.drops_zero_catches:
        dropped = (batch.effort > 0) & (batch.catch == 0) & ~batch.used
        zeros = (dropped & ~find_fished_out_periods(batch)).sum(axis=0)
        taken["zero_catches"] = zeros / (zeros + batch.used.sum(axis=0))
    return {name: {"statistic": statistic} for name, statistic in taken.items()}


def has_additive_effects(model: Model, periods: Panel | Batch) -> bool:
    """Tell whether a fit's terms shift its line, and leave the slope as it is."""
    terms = len(periods.covariates) > 0 or periods.inputs.offset is not None
    return terms and model.scale != "catch"


def measure_covariate_effect(
    model: Model, batch: Batch, estimate: Estimate, risk: float = 0.05
) -> Array:
    """Give the range of the terms' effect, over the catch rate; 0 unless it is clear."""
    effect, clear = np.zeros(batch.used.shape), np.zeros(batch.n_groups, dtype=bool)
    t = t_critical(1 - risk, estimate.fit_statistics.df_resid)
    for x, coef, se in zip(
        batch.centred_covariates(), estimate.coef, estimate.coef_se, strict=True
    ):
        effect += x * np.nan_to_num(coef)
        clear |= np.abs(coef) > t * se
    effect = effect * clear + batch.centred_offset
    span = np.ptp(effect * batch.used, axis=0)  # it is centred, so zero lies within it
    if model.scale == "log":
        return span
    return span * batch.used.sum(axis=0) / dot(batch.rate, batch.used)


def measure_aggregation_bias(
    model: Model, batch: Batch, estimate: Estimate, risk: float = 0.05
) -> Array:
    """Give the share by which n0 moves for averaging each period's covariates, if that is clear.

    The mean of exp(effect) exceeds exp of the mean by half the effect's variance. Where that
    only comes and goes, as boats do, it is noise, and the limits allow for it.
    """
    coef, se = np.array(estimate.coef), np.array(estimate.coef_se)
    clear = np.where(
        np.abs(coef) > t_critical(0.95, estimate.fit_statistics.df_resid) * se, coef, 0
    )
    error = dot(np.asarray(batch.inputs.within_period_var), clear[:, None] ** 2) / 2
    local, logarithmic = LinearisedFit.from_estimate(model, batch, estimate), model.scale == "log"
    moved = local.weight_and_whiten(error * (1 if logarithmic else local.fitted_values.fitted))
    trend = least_squares(local.design_columns[-2:], moved)
    intercept, slope = trend.coefficients[-2:]
    shift = np.abs(
        intercept / (1 if logarithmic else estimate.cpue0.value) + slope / estimate.q.value
    )
    se = np.sqrt(trend.unscaled_variances[-1] * trend.sse / local.df_resid)
    return np.where(np.abs(slope) > t_critical(1 - risk, local.df_resid) * se, shift, 0)


def _compute_effort_cv(batch: Batch) -> Array:
    """Give the coefficient of variation of the weighted catches that effort alone leads to."""
    size, n = batch.effort * batch.sqrt_weights, batch.used.sum(axis=0)
    return np.sqrt(np.maximum(n * dot(size, size) / size.sum(axis=0) ** 2 - 1, 0))
