"""Prepare a fit's residuals for the tests, which assume normal errors of equal variance.

Two ordinary features of depletion data break that assumption, although nothing is wrong with the
stock. A stock that is fished out ends in catches of zero or one, whose errors are far from normal.
And the variance of a catch with mean μ falls with the stock, roughly as::

    var = σ² (μ + κ μ²)

which is sampling error plus variation in catchability. Leslie's and the other classical models
assume another variance. `reweighted` chooses κ from a grid by restricted likelihood, so that a
test can be repeated under the variance that the data show. Arrays are periods × groups.
"""

from dataclasses import replace

import numpy as np

from .._engine.linearised import LinearisedFit
from .._engine.panel import Batch
from .._engine.protocol import ResponseScale
from .._numerics.arrays import Array, dot, packing_order, pick_rows, reorder_rows, safe_divide

# A stock is as good as gone once this few animals, and this small a share, are still to be caught.
_FISHED_OUT_COUNT, _FISHED_OUT_FRACTION = 10, 0.1
# κ times the mean catch: from sampling error alone to varying catchability alone.
_OVERDISPERSION_GRID = (0, 0.5, 3, 20, 1e6)


def reverse_cumsum(values: Array) -> Array:
    """Give each period the total of its own value and the later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def find_fished_out_periods(batch: Batch) -> Array:
    """Mark the last periods of a stock that is all but gone, if any of them caught nothing."""
    catch = batch.catch * (batch.effort > 0)
    # Among catches in weight, the smallest is the best guess at one animal.
    animal = np.where(batch.catch_is_count, 1, np.where(catch > 0, catch, np.inf).min(axis=0))
    to_come = reverse_cumsum(catch)
    last = to_come < np.minimum(_FISHED_OUT_COUNT * animal, _FISHED_OUT_FRACTION * to_come[0])
    return last & (last & (batch.effort > 0) & (catch == 0)).any(axis=0)


def drop_fished_out_periods(local: LinearisedFit, batch: Batch) -> LinearisedFit:
    """Leave the periods of `find_fished_out_periods` out of a regression."""
    trace, keep = local.fitted_values, ~find_fished_out_periods(batch)
    if keep.all():
        return local
    used, sequence = trace.used & keep, trace.error_order
    if sequence is not None:
        order = packing_order(reorder_rows(used, sequence[0]))
        sequence = reorder_rows(sequence[0], order), reorder_rows(sequence[1], order)
    trace = replace(trace, used=used, sqrt_weights=trace.sqrt_weights * keep, error_order=sequence)
    return LinearisedFit.from_fitted_values(
        trace, replace(batch, used=batch.used & keep), local.n_skipped
    )


def reweight_by_reml(local: LinearisedFit, batch: Batch, scale: ResponseScale) -> LinearisedFit:
    """Weight a regression by the likeliest of the model's own variance and those above."""
    trace, effort = local.fitted_values, batch.effort * local.fitted_values.used
    fitted_rate = {
        "catch": safe_divide(trace.fitted, effort),
        "rate": trace.fitted,
        "log": np.exp(trace.fitted),
    }[scale]
    # A line may reach zero early, but the catch rate was at least what it later averaged.
    rate = safe_divide(batch.catch, effort) if scale == "catch" else batch.rate
    later_rate = safe_divide(reverse_cumsum(rate * effort), reverse_cumsum(effort))
    mean = np.fmax(fitted_rate, later_rate) * effort
    relative = mean * trace.used.sum(axis=0) / mean.sum(axis=0)
    per_catch = {"catch": 1.0 * trace.used, "rate": effort, "log": mean}[scale]
    roots = [
        safe_divide(per_catch, np.sqrt(relative + k * relative**2)) for k in _OVERDISPERSION_GRID
    ]
    roots.append(trace.sqrt_weights)

    def weighted(root: Array) -> LinearisedFit:
        return replace(local, fitted_values=replace(trace, sqrt_weights=root))

    def restricted_likelihood(root: Array) -> Array:
        fit, log_weights = weighted(root).solution, np.log(local.pack(root) + ~local.used)
        return log_weights.sum(axis=0) - (fit.log_det + local.df_resid * np.log(fit.sse)) / 2

    likelihoods = np.nan_to_num([restricted_likelihood(root) for root in roots], nan=-np.inf)
    best = np.broadcast_to(likelihoods.argmax(axis=0), effort.shape)
    return weighted(pick_rows(np.array(roots), best))


def compute_se_ratio(local: LinearisedFit, better: LinearisedFit, gradient: Array) -> Array:
    """Give an estimate's true standard error over its stated one, if `better` has the variance.

    `gradient` holds the estimate's derivatives by the last two coefficients of the regression.
    """
    fit = local.solution
    by_effect = dot(fit.r_inverse[-2:], gradient[:, None])
    influence = dot(safe_divide(by_effect, fit.squared_norms)[:, None], np.stack(fit.basis)) ** 2
    variance = (
        local.pack(safe_divide(local.fitted_values.sqrt_weights, better.fitted_values.sqrt_weights))
        ** 2
    )
    return np.sqrt(
        better.solution.sse * dot(influence, variance) / (fit.sse * influence.sum(axis=0))
    )
