"""Run any model over a panel: fit, set the limits, then judge each estimate."""

from dataclasses import replace

import numpy as np

from .._numerics.arrays import Array, scatter
from .._numerics.records import map_arrays
from .abilities import SupportsSharedQ
from .estimate import Estimate, Outcome, Term
from .intervals.limits import Inference, set_limits
from .panel import Block, Panel
from .protocol import Model
from .status import Status, has_fit, judge


def estimate(
    model: Model, panel: Panel, inference: Inference, pools: Array | None = None
) -> Outcome:
    """Fit every group, with one q in each of `pools` if they are given."""
    removed, n_used = panel.totals()
    viable = (removed > 0) & (n_used >= (model.data_needs.min_periods if pools is None else 1))
    chosen = panel.select(viable)
    with np.errstate(all="ignore"):
        if pools is None:
            found = chosen.map(
                lambda block, _: model.estimate(block, inference.level),
                None,
                cells=model.data_needs.batch_cells,
            )
        else:
            assert isinstance(model, SupportsSharedQ)
            found = model.estimate_shared_q(chosen, pools[viable], inference.level)
    return conclude(model, panel, found, viable, inference, (removed, n_used))


def conclude(
    model: Model,
    panel: Panel,
    found: Estimate,
    viable: Array,
    inference: Inference,
    totals: tuple[Array, Array],
) -> Outcome:
    """Set the limits of what was found for the `viable` groups, and judge every group."""
    removed, n_used = totals
    with np.errstate(all="ignore"):
        # Summed in another block, the removals can differ in their last digit.
        same = np.abs(found.least / removed[viable] - 1) < 1e-12
        found = replace(found, least=np.where(same, removed[viable], found.least))
        found = set_limits(model, panel.select(viable), found, inference)
    if not viable.all():
        found = map_arrays(lambda values: scatter(values, viable), found)
    fished = (removed != 0) | (n_used > 0)
    if not fished.all():
        fished[~fished] = panel.select(~fished).map(_has_fishing, None)
    status = judge(found, removed, fished)
    n_obs = np.where(viable, found.n_obs, n_used).astype(np.int64)
    if not (fitted := has_fit(status)).all():
        found = map_arrays(lambda v: v if v.dtype == bool else np.where(fitted, v, np.nan), found)
        empty, stock = (
            (status == Status.no_removals) & (n_used > 0),
            model.reporting.n0_without_catch,
        )
        # Nothing tells how catchable an empty site's animals are, so nothing bounds them.
        nothing = stock, np.nan, stock, stock + np.inf
        parts = (np.where(empty, *pair) for pair in zip(nothing, found.n0.parts, strict=True))
        found = replace(found, n0=Term(*parts))
    return Outcome(**vars(replace(found, n_obs=n_obs)), removed=removed, status=status)


def _has_fishing(block: Block, _: None) -> Array:
    return np.asarray(((block.effort > 0) | (block.catch > 0)).any(axis=0))
