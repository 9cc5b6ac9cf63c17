"""Fit a pool, and give what it finds as an `Estimate` like any other."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._engine.estimate import CheckedEstimate, Estimate
from .._engine.inputs import NumericOption
from .._engine.intervals.limits import IntervalSettings
from .._engine.panel import Batch, Panel
from .._engine.run import finalise_estimate
from .._engine.summaries import compute_r_squared
from .._numerics.arrays import ArrayDict, expand_by_mask
from .._numerics.distributions import t_critical, t_upper_tail
from .._numerics.records import map_arrays
from .._progress import progress_bar
from .fitting.posterior import MixedPosterior
from .fitting.random_sd import EXPECTED_TAU_FITS
from .likelihood import Poolable
from .summaries.estimates import MixedResult, make_empty_result, summarise_mixed_fit
from .terms import MixedDesign

_SURVEY_CONF_LEVEL = (
    0.999  # limits are skewed, so a survey is held against those near where it would warn
)


def fit_mixed_model(
    model: Poolable, panel: Panel, pool: MixedDesign, inference: IntervalSettings
) -> tuple[CheckedEstimate, MixedResult]:
    """Fit the groups that can be."""
    removed, n_used = panel.compute_totals()
    viable = (n_used > 0) & ~np.isnan(removed) & pool.has_all_covariates
    if not model.data_needs.passes:
        viable &= (removed > 0) & panel.map_batches(
            lambda batch, _: (batch.rate * batch.used).any(0), None
        )
    chosen, pool = panel.select(viable), pool.select(viable)
    with np.errstate(all="ignore"), progress_bar(panel.n_groups, "pooling") as advance:
        found, shared = make_empty_result(pool, len(panel.covariates))
        if viable.any():
            likelihood = model.mixed_likelihood(chosen, pool)
            fits = MixedPosterior.fit(
                likelihood, pool, lambda: advance(panel.n_groups // EXPECTED_TAU_FITS)
            )
            found, shared, effects = summarise_mixed_fit(
                fits, removed[viable], n_used[viable], inference.conf_level
            )
            if chosen.inputs.n0 is not None:
                shared.tests["survey"] = _test_survey_conflict(
                    model, chosen, pool, chosen.inputs.n0
                )
            # Periods of the groups that were not fitted get zero.
            spread = partial(np.bincount, chosen.period_index, minlength=len(panel.used))
            shared = replace(shared, period_effects=map_arrays(spread, effects))
            panel = panel.with_effects(shared.period_effects)
            found = panel.select(viable).map_batches(
                partial(_complete_group_estimates, model, inference.conf_level), found
            )
    outcome = finalise_estimate(model, panel, found, viable, inference, (removed, n_used))
    return outcome, shared.map_group_arrays(lambda values: expand_by_mask(values, viable))


def _test_survey_conflict(
    model: Poolable, panel: Panel, pool: MixedDesign, given: NumericOption
) -> ArrayDict:
    """Test each n0 from outside against the pool that was told of none, on the log scale.

    A few days cannot contradict a survey alone, and a random intercept widens to take it in.
    """
    blind = replace(panel, inputs=replace(panel.inputs, n0=None))
    fits = MixedPosterior.fit(model.mixed_likelihood(blind, pool), pool, lambda: None)
    found = summarise_mixed_fit(fits, *panel.compute_totals(), _SURVEY_CONF_LEVEL)[0]
    value, sd = (np.broadcast_to(v, panel.used.shape)[panel.starts] for v in vars(given).values())
    n0, df = found.n0, found.fit_statistics.df_resid
    se = np.log(np.where(value > n0.value, n0.high, n0.low) / n0.value) / t_critical(
        _SURVEY_CONF_LEVEL, df
    )
    score = np.log(value / n0.value) / np.hypot(se, sd / value)
    p_value = 2 * t_upper_tail(np.abs(score), df) * np.isfinite(score).sum()
    return {"statistic": score, "p_value": np.minimum(p_value, 1)}


def _complete_group_estimates(
    model: Poolable, conf_level: float, batch: Batch, estimate: Estimate
) -> Estimate:
    """Add the model's own terms, and how well each group's periods follow the pooled fit."""
    estimate = model.finish_mixed_estimate(batch, estimate, conf_level)
    trace = model.fitted_values(batch, estimate)
    residuals = np.where(trace.used, trace.observed - trace.fitted, 0)
    root = batch.sqrt_weights
    sse, n = ((residuals * root) ** 2).sum(axis=0), estimate.n_obs
    own = {"mse": sse / np.where(n > 1, n - 1, np.nan)}
    own["r_squared"] = compute_r_squared(trace.observed, sse, root)
    return replace(estimate, fit_statistics=replace(estimate.fit_statistics, **own))
