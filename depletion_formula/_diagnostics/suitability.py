"""Is this a logbook on which the model, as it was published, can be trusted?

These are not tests. Each measures the data against the point at which the model's limits
begin to fail in simulations.
"""

import numpy as np

from .._engine.estimate import Estimate
from .._engine.linearised import Linearised
from .._engine.panel import Block, Panel
from .._engine.protocol import Model
from .._numerics.arrays import Array, Arrays, dot
from .._numerics.distributions import t_critical
from .._numerics.least_squares import least_squares
from .residuals import fished_out

MOST = {
    "covariate_effect": 0.3,
    "mixed_rows": 0.05,
    "even_effort": 0.4,
    "zero_catches": 0.1,
    "hyperstability": 0.5,
    "tiny_capture": 0.25,
}


def measures(model: Model, block: Block, found: Estimate) -> dict[str, Arrays]:
    """Take the measures that bear on a model."""
    taken = {}
    if has_added_effects(model, block):
        taken["covariate_effect"] = covariate_effect(model, block, found)
    if block.inputs.within is not None:
        taken["mixed_rows"] = mixed_rows(model, block, found)
    if (
        model.scale == "catch" and "weights" in model.syntax.numeric_options
    ):  # least squares on catch
        taken["even_effort"] = _unevenness(block)
    if (beta := block.inputs.beta) and beta.estimated and not beta.informed:
        each = [one.term for one in found.placed.get("beta", ())] or [found.own["beta"]]
        taken["hyperstability"] = np.fmax.reduce([1 - np.fmin(term.value, 1) for term in each])
    if model.data_needs.drops_zero_catches:
        dropped = (block.effort > 0) & (block.catch == 0) & ~block.used
        zeros = (dropped & ~fished_out(block)).sum(axis=0)
        taken["zero_catches"] = zeros / (zeros + block.used.sum(axis=0))
    return {name: {"statistic": statistic} for name, statistic in taken.items()}


def has_added_effects(model: Model, periods: Panel | Block) -> bool:
    """Tell whether a fit's terms shift its line, and leave the slope as it is."""
    terms = len(periods.covariates) > 0 or periods.inputs.offset is not None
    return terms and model.scale != "catch"


def covariate_effect(model: Model, block: Block, found: Estimate, risk: float = 0.05) -> Array:
    """Give the range of the terms' effect, over the catch rate; 0 unless it is clear."""
    effect, clear = np.zeros(block.used.shape), np.zeros(block.size, dtype=bool)
    t = t_critical(1 - risk, found.goodness.df_resid)
    for x, coef, se in zip(block.centred_covariates(), found.coef, found.coef_se, strict=True):
        effect += x * np.nan_to_num(coef)
        clear |= np.abs(coef) > t * se
    effect = effect * clear + block.offset
    span = np.ptp(effect * block.used, axis=0)  # it is centred, so zero lies within it
    if model.scale == "log":
        return span
    return span * block.used.sum(axis=0) / dot(block.rate, block.used)


def mixed_rows(model: Model, block: Block, found: Estimate, risk: float = 0.05) -> Array:
    """Give the share by which n0 moves for averaging each period's covariates, if that is clear.

    The mean of exp(effect) exceeds exp of the mean by half the effect's variance. Where that
    only comes and goes, as boats do, it is noise, and the limits allow for it.
    """
    coef, se = np.array(found.coef), np.array(found.coef_se)
    clear = np.where(np.abs(coef) > t_critical(0.95, found.goodness.df_resid) * se, coef, 0)
    error = dot(np.asarray(block.inputs.within), clear[:, None] ** 2) / 2
    local, logarithmic = Linearised.of(model, block, found), model.scale == "log"
    moved = local.prepare(error * (1 if logarithmic else local.trace.fitted))
    trend = least_squares(local.columns[-2:], moved)
    intercept, slope = trend.coefficients[-2:]
    shift = np.abs(intercept / (1 if logarithmic else found.cpue0.value) + slope / found.q.value)
    se = np.sqrt(trend.variances[-1] * trend.sse / local.df)
    return np.where(np.abs(slope) > t_critical(1 - risk, local.df) * se, shift, 0)


def _unevenness(block: Block) -> Array:
    """Give the coefficient of variation of the weighted catches that effort alone leads to."""
    size, n = block.effort * block.root_weights, block.used.sum(axis=0)
    return np.sqrt(np.maximum(n * dot(size, size) / size.sum(axis=0) ** 2 - 1, 0))
