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

from .._engine.linearised import Linearised
from .._engine.panel import Block
from .._engine.protocol import Scale
from .._numerics.arrays import Array, dot, packing, pick, ratio, reorder

# A stock is as good as gone once this few animals, and this small a share, are still to be caught.
_LAST_ANIMALS, _LAST_SHARE = 10, 0.1
# κ times the mean catch: from sampling error alone to varying catchability alone.
_EXTRA_VARIANCES = (0, 0.5, 3, 20, 1e6)


def from_here_on(values: Array) -> Array:
    """Give each period the total of its own value and the later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def fished_out(block: Block) -> Array:
    """Mark the last periods of a stock that is all but gone, if any of them caught nothing."""
    catch = block.catch * (block.effort > 0)
    # Among catches in weight, the smallest is the best guess at one animal.
    animal = np.where(block.counted, 1, np.where(catch > 0, catch, np.inf).min(axis=0))
    to_come = from_here_on(catch)
    last = to_come < np.minimum(_LAST_ANIMALS * animal, _LAST_SHARE * to_come[0])
    return last & (last & (block.effort > 0) & (catch == 0)).any(axis=0)


def without_fished_out(local: Linearised, block: Block) -> Linearised:
    """Leave the periods of `fished_out` out of a regression."""
    trace, keep = local.trace, ~fished_out(block)
    if keep.all():
        return local
    used, sequence = trace.used & keep, trace.sequence
    if sequence is not None:
        order = packing(reorder(used, sequence[0]))
        sequence = reorder(sequence[0], order), reorder(sequence[1], order)
    trace = replace(trace, used=used, root_weights=trace.root_weights * keep, sequence=sequence)
    return Linearised.of_trace(trace, replace(block, used=block.used & keep), local.skipped)


def reweighted(local: Linearised, block: Block, scale: Scale) -> Linearised:
    """Weight a regression by the likeliest of the model's own variance and those above."""
    trace, effort = local.trace, block.effort * local.trace.used
    fitted_rate = {
        "catch": ratio(trace.fitted, effort),
        "rate": trace.fitted,
        "log": np.exp(trace.fitted),
    }[scale]
    # A line may reach zero early, but the catch rate was at least what it later averaged.
    rate = ratio(block.catch, effort) if scale == "catch" else block.rate
    later_rate = ratio(from_here_on(rate * effort), from_here_on(effort))
    mean = np.fmax(fitted_rate, later_rate) * effort
    relative = mean * trace.used.sum(axis=0) / mean.sum(axis=0)
    per_catch = {"catch": 1.0 * trace.used, "rate": effort, "log": mean}[scale]
    roots = [ratio(per_catch, np.sqrt(relative + k * relative**2)) for k in _EXTRA_VARIANCES]
    roots.append(trace.root_weights)

    def weighted(root: Array) -> Linearised:
        return replace(local, trace=replace(trace, root_weights=root))

    def restricted_likelihood(root: Array) -> Array:
        fit, log_weights = weighted(root).solution, np.log(local.pack(root) + ~local.used)
        return log_weights.sum(axis=0) - (fit.log_det + local.df * np.log(fit.sse)) / 2

    likelihoods = np.nan_to_num([restricted_likelihood(root) for root in roots], nan=-np.inf)
    best = np.broadcast_to(likelihoods.argmax(axis=0), effort.shape)
    return weighted(pick(np.array(roots), best))


def understatement(local: Linearised, better: Linearised, gradient: Array) -> Array:
    """Give an estimate's true standard error over its stated one, if `better` has the variance.

    `gradient` holds the estimate's derivatives by the last two coefficients of the regression.
    """
    fit = local.solution
    by_effect = dot(fit.inverse[-2:], gradient[:, None])
    influence = dot(ratio(by_effect, fit.norms)[:, None], np.stack(fit.basis)) ** 2
    variance = local.pack(ratio(local.trace.root_weights, better.trace.root_weights)) ** 2
    return np.sqrt(
        better.solution.sse * dot(influence, variance) / (fit.sse * influence.sum(axis=0))
    )
