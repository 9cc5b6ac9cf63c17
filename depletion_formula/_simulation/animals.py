"""Say which animals made up a closed stock's simulated catches."""

import numpy as np
import pandas as pd

from .. import _units as units
from .._logbook.options.amounts import Amount
from .._numerics.arrays import Array


def lower_hazard_on_logit(hazard: Array, fall: Array) -> Array:
    """Give the hazard at which the logit of the share caught is less by `fall`."""
    return np.log1p(np.expm1(hazard) * np.exp(-fall))


def draw_recaptures(
    stocks: Array, catches: Array, marked: int, generator: np.random.Generator
) -> Array:
    """Draw the marked animals in each catch, by period and replicate."""
    found, left = np.zeros(catches.shape, dtype=np.int64), np.full(catches.shape[1], marked)
    for period, (stock, catch) in enumerate(np.stack([stocks, catches], 1).astype(np.int64)):
        found[period] = generator.hypergeometric(left, stock - left, catch)
        left = left - found[period]
    return found


def draw_individual_captures(
    hazards: Array, lengths: Amount, selectivity: float, generator: np.random.Generator
) -> pd.DataFrame:
    """Give a row for each animal caught, from the median one's hazards by period and replicate."""
    ease = selectivity * np.log(lengths.values / np.median(lengths.values))
    endured = lower_hazard_on_logit(hazards[..., None], -ease).cumsum(axis=0)
    period = (endured < generator.exponential(size=endured.shape[1:])).sum(axis=0)
    replicate, animal = np.nonzero(period < len(hazards))
    log = {"replicate": replicate + 1, "period": period[replicate, animal] + 1}
    frame = pd.DataFrame(log | {"length": units.attach_unit(lengths.values[animal], lengths.unit)})
    return frame.sort_values(list(log), kind="stable", ignore_index=True)
