"""Fit a pool, and give what it finds as an `Estimate` like any other."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._engine.estimate import Estimate, Outcome
from .._engine.inputs import Option
from .._engine.intervals.limits import Inference
from .._engine.panel import Block, Panel
from .._engine.run import conclude
from .._engine.summaries import r_squared
from .._numerics.arrays import Arrays, scatter
from .._numerics.distributions import t_critical, t_tail
from .._numerics.records import map_arrays
from .._progress import progress
from .fitting.posterior import Fits
from .fitting.random_sd import FITS
from .likelihood import Poolable
from .summaries.estimates import Pooled, nothing, report
from .terms import Pool

_STRICT = 0.999  # limits are skewed, so a survey is held against those near where it would warn


def estimate_pool(
    model: Poolable, panel: Panel, pool: Pool, inference: Inference
) -> tuple[Outcome, Pooled]:
    """Fit the groups that can be."""
    removed, n_used = panel.totals()
    viable = (n_used > 0) & ~np.isnan(removed) & pool.known
    if not model.data_needs.passes:
        viable &= (removed > 0) & panel.map(lambda block, _: (block.rate * block.used).any(0), None)
    chosen, pool = panel.select(viable), pool.select(viable)
    with np.errstate(all="ignore"), progress(panel.size, "pooling") as advance:
        found, shared = nothing(pool, len(panel.covariates))
        if viable.any():
            likelihood = model.mixed_likelihood(chosen, pool)
            fits = Fits.of(likelihood, pool, lambda: advance(panel.size // FITS))
            found, shared, effects = report(fits, removed[viable], n_used[viable], inference.level)
            if chosen.inputs.n0 is not None:
                shared.tests["survey"] = _against_surveys(model, chosen, pool, chosen.inputs.n0)
            # Periods of the groups that were not fitted get zero.
            spread = partial(np.bincount, chosen.rows, minlength=len(panel.used))
            shared = replace(shared, period_effects=map_arrays(spread, effects))
            panel = panel.with_effects(shared.period_effects)
            found = panel.select(viable).map(partial(_completed, model, inference.level), found)
    outcome = conclude(model, panel, found, viable, inference, (removed, n_used))
    return outcome, shared.by_group(lambda values: scatter(values, viable))


def _against_surveys(model: Poolable, panel: Panel, pool: Pool, given: Option) -> Arrays:
    """Test each n0 from outside against the pool that was told of none, on the log scale.

    A few days cannot contradict a survey alone, and a random intercept widens to take it in.
    """
    blind = replace(panel, inputs=replace(panel.inputs, n0=None))
    fits = Fits.of(model.mixed_likelihood(blind, pool), pool, lambda: None)
    found = report(fits, *panel.totals(), _STRICT)[0]
    value, sd = (np.broadcast_to(v, panel.used.shape)[panel.starts] for v in vars(given).values())
    n0, df = found.n0, found.goodness.df_resid
    se = np.log(np.where(value > n0.value, n0.high, n0.low) / n0.value) / t_critical(_STRICT, df)
    score = np.log(value / n0.value) / np.hypot(se, sd / value)
    p_value = 2 * t_tail(np.abs(score), df) * np.isfinite(score).sum()
    return {"statistic": score, "p_value": np.minimum(p_value, 1)}


def _completed(model: Poolable, level: float, block: Block, found: Estimate) -> Estimate:
    """Add the model's own terms, and how well each group's periods follow the pooled fit."""
    found = model.finish_mixed_estimate(block, found, level)
    trace = model.fitted_values(block, found)
    residuals = np.where(trace.used, trace.observed - trace.fitted, 0)
    root = block.root_weights
    sse, n = ((residuals * root) ** 2).sum(axis=0), found.n_obs
    own = {"mse": sse / np.where(n > 1, n - 1, np.nan)}
    own["r_squared"] = r_squared(trace.observed, sse, root)
    return replace(found, goodness=replace(found.goodness, **own))
