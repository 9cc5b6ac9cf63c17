"""Is the probability of capture the same in every pass?"""

import numpy as np
import scipy

from .._engine.estimate import Estimate, Point
from .._engine.panel import Block
from .._models.removal.base import PassModel, free_passes
from .._models.removal.likelihood import Passes
from .._numerics.arrays import Array, Arrays, pick, ratio
from .errors import outcome


def of_passes(model: PassModel, block: Block, found: Estimate) -> dict[str, Arrays]:
    """Run the checks of one group. That of the first pass is against capture that is steady."""
    tests = {"goodness_of_fit": goodness_of_fit(model, block, found)}
    return (
        tests
        if model.avoidance or model.assumptions.q_by_pass
        else tests | {"first_pass": first_pass(block)}
    )


def goodness_of_fit(model: PassModel, block: Block, found: Estimate) -> Arrays:
    """Compare the passes that share q with their expected shares, by Pearson's χ²."""
    catch, expected, df = _steady_passes(model, block, found.point, free_passes(found))
    statistic = ratio((catch - expected) ** 2, expected).sum(axis=0)
    return outcome(statistic, scipy.special.chdtrc(df, statistic), df >= 1)


def misfit(model: PassModel, block: Block, point: Point, free: Array) -> Arrays:
    """Give a p-value of the goodness of fit that can be trusted far out in its tail.

    One animal in a pass that expects almost none makes Pearson's χ² enormous. The deviance has no
    such flaw, so this takes the smaller of the two. ``last_excess`` is how many more animals the
    last pass caught than expected.
    """
    catch, expected, df = _steady_passes(model, block, point, free)
    pearson = ratio((catch - expected) ** 2, expected).sum(axis=0)
    # The rest is costly, and a statistic this small has a p-value of over 0.005 on any df.
    large, p_value = (pearson > df + 6) & (df >= 1), np.ones(block.size)
    seen, due = catch[:, large], expected[:, large]
    deviance = 2 * scipy.special.xlogy(seen, ratio(seen, due)).sum(axis=0)
    p_value[large] = scipy.special.chdtrc(df[large], np.minimum(pearson[large], deviance))
    return {"p_value": p_value, "last_excess": pick(catch - expected, block.lengths - 1)}


def _steady_passes(
    model: PassModel, block: Block, point: Point, free: Array
) -> tuple[Array, Array, Array]:
    """Give the catches of the passes that share q, their expected catches, and the df."""
    number = np.arange(len(block.used))[:, None] - free
    passes = block.used & (number >= 0)
    catch, shares = (block.catch * passes, (1 - point.q) ** np.maximum(number, 0) * passes)
    pooled = block.effects.capture is not None  # and so q was hardly fitted to these catches
    if block.effects.capture is not None:
        shares = block.effects.capture * passes
    elif model.avoidance:
        shares = model.expected(block, point, free) * passes
    expected = ratio(shares * catch.sum(axis=0), shares.sum(axis=0))
    return catch, expected, (passes.sum(axis=0) - 2 + pooled) * catch.any(axis=0)


def first_pass(block: Block) -> Arrays:
    """Test Schnute's model against Moran's, by their likelihood ratio."""
    catch = block.catch * block.used
    schnute, moran = (Passes.of(catch, block.used, free) for free in (1, 0))
    gain = schnute.peak(schnute.best()) - moran.peak(moran.best())
    statistic = 2 * np.maximum(gain, 0)
    return outcome(statistic, scipy.special.chdtrc(1, statistic), block.used.sum(axis=0) >= 3)
