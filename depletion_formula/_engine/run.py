"""Run any model over a panel: fit, set the limits, then judge each estimate."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array, expand_by_mask
from .._numerics.records import map_arrays
from .abilities import SupportsSharedQ
from .estimate import CheckedEstimate, Estimate, ParamEstimate
from .intervals.limits import IntervalSettings, apply_ci_method
from .panel import Batch, Panel
from .protocol import Model
from .status import Status, assign_status, has_fit


def fit_panel(
    model: Model, panel: Panel, inference: IntervalSettings, pools: Array | None = None
) -> CheckedEstimate:
    """Fit every group, with one q in each of `pools` if they are given."""
    removed, n_used = panel.compute_totals()
    viable = (removed > 0) & (n_used >= (model.data_needs.min_periods if pools is None else 1))
    chosen = panel.select(viable)
    with np.errstate(all="ignore"):
        if pools is None:
            found = chosen.map_batches(
                lambda batch, _: model.estimate(batch, inference.conf_level),
                None,
                cells=model.data_needs.batch_cells,
            )
        else:
            assert isinstance(model, SupportsSharedQ)
            found = model.estimate_shared_q(chosen, pools[viable], inference.conf_level)
    return finalise_estimate(model, panel, found, viable, inference, (removed, n_used))


def finalise_estimate(
    model: Model,
    panel: Panel,
    estimate: Estimate,
    viable: Array,
    inference: IntervalSettings,
    totals: tuple[Array, Array],
) -> CheckedEstimate:
    """Set the limits of what was found for the `viable` groups, and judge every group."""
    removed, n_used = totals
    with np.errstate(all="ignore"):
        # Summed in another block, the removals can differ in their last digit.
        same = np.abs(estimate.min_ci_low / removed[viable] - 1) < 1e-12
        estimate = replace(
            estimate, min_ci_low=np.where(same, removed[viable], estimate.min_ci_low)
        )
        estimate = apply_ci_method(model, panel.select(viable), estimate, inference)
    if not viable.all():
        estimate = map_arrays(lambda values: expand_by_mask(values, viable), estimate)
    fished = (removed != 0) | (n_used > 0)
    if not fished.all():
        fished[~fished] = panel.select(~fished).map_batches(_has_fishing, None)
    status = assign_status(estimate, removed, fished)
    n_obs = np.where(viable, estimate.n_obs, n_used).astype(np.int64)
    if not (fitted := has_fit(status)).all():
        estimate = map_arrays(
            lambda v: v if v.dtype == bool else np.where(fitted, v, np.nan), estimate
        )
        empty, stock = (
            (status == Status.no_removals) & (n_used > 0),
            model.reporting.n0_without_catch,
        )
        # Nothing tells how catchable an empty site's animals are, so nothing bounds them.
        nothing = stock, np.nan, stock, stock + np.inf
        parts = (np.where(empty, *pair) for pair in zip(nothing, estimate.n0.as_tuple, strict=True))
        estimate = replace(estimate, n0=ParamEstimate(*parts))
    return CheckedEstimate(**vars(replace(estimate, n_obs=n_obs)), removed=removed, status=status)


def _has_fishing(batch: Batch, _: None) -> Array:
    return np.asarray(((batch.effort > 0) | (batch.catch > 0)).any(axis=0))
