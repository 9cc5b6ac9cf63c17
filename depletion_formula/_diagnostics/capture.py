"""Is the probability of capture the same in every pass?"""

import numpy as np
import scipy

from .._engine.estimate import Estimate, PointEstimate
from .._engine.panel import Batch
from .._models.removal.base import PassModel, count_free_passes
from .._models.removal.likelihood import RemovalStatistics
from .._numerics.arrays import Array, ArrayDict, pick_rows, safe_divide
from .errors import make_test_result


def run_capture_tests(model: PassModel, batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
    """Run the checks of one group. That of the first pass is against capture that is steady."""
    tests = {"goodness_of_fit": pearson_chi2_test(model, batch, estimate)}
    return (
        tests
        if model.avoidance or model.assumptions.q_by_pass
        else tests | {"first_pass": first_pass_lr_test(batch)}
    )


def pearson_chi2_test(model: PassModel, batch: Batch, estimate: Estimate) -> ArrayDict:
    """Compare the passes that share q with their expected shares, by Pearson's χ²."""
    catch, expected, df = _compute_expected_catches(
        model, batch, estimate.point_estimate, count_free_passes(estimate)
    )
    statistic = safe_divide((catch - expected) ** 2, expected).sum(axis=0)
    return make_test_result(statistic, scipy.special.chdtrc(df, statistic), df >= 1)


def conservative_gof_test(
    model: PassModel, batch: Batch, point: PointEstimate, free: Array
) -> ArrayDict:
    """Give a p-value of the goodness of fit that can be trusted far out in its tail.

    One animal in a pass that expects almost none makes Pearson's χ² enormous. The deviance has no
    such flaw, so this takes the smaller of the two. ``last_excess`` is how many more animals the
    last pass caught than expected.
    """
    catch, expected, df = _compute_expected_catches(model, batch, point, free)
    pearson = safe_divide((catch - expected) ** 2, expected).sum(axis=0)
    # The rest is costly, and a statistic this small has a p-value of over 0.005 on any df.
    large, p_value = (pearson > df + 6) & (df >= 1), np.ones(batch.n_groups)
    seen, due = catch[:, large], expected[:, large]
    deviance = 2 * scipy.special.xlogy(seen, safe_divide(seen, due)).sum(axis=0)
    p_value[large] = scipy.special.chdtrc(df[large], np.minimum(pearson[large], deviance))
    return {"p_value": p_value, "last_excess": pick_rows(catch - expected, batch.lengths - 1)}


def _compute_expected_catches(
    model: PassModel, batch: Batch, point: PointEstimate, free: Array
) -> tuple[Array, Array, Array]:
    """Give the catches of the passes that share q, their expected catches, and the df."""
    number = np.arange(len(batch.used))[:, None] - free
    passes = batch.used & (number >= 0)
    catch, shares = (batch.catch * passes, (1 - point.q) ** np.maximum(number, 0) * passes)
    pooled = batch.effects.capture_prob is not None  # and so q was hardly fitted to these catches
    if batch.effects.capture_prob is not None:
        shares = batch.effects.capture_prob * passes
    elif model.avoidance:
        shares = model.expected_catch(batch, point, free) * passes
    expected = safe_divide(shares * catch.sum(axis=0), shares.sum(axis=0))
    return catch, expected, (passes.sum(axis=0) - 2 + pooled) * catch.any(axis=0)


def first_pass_lr_test(batch: Batch) -> ArrayDict:
    """Test Schnute's model against Moran's, by their likelihood ratio."""
    catch = batch.catch * batch.used
    schnute, moran = (RemovalStatistics.from_catches(catch, batch.used, free) for free in (1, 0))
    gain = schnute.max_log_likelihood(schnute.abundance_mle()) - moran.max_log_likelihood(
        moran.abundance_mle()
    )
    statistic = 2 * np.maximum(gain, 0)
    return make_test_result(
        statistic, scipy.special.chdtrc(1, statistic), batch.used.sum(axis=0) >= 3
    )
