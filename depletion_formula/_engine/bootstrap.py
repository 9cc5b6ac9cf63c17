"""Percentile limits from refitted replicates, in bounded memory."""

import numpy as np

from .._numerics.arrays import Arrays
from .draws import Draws
from .model import Model
from .panel import Block, Panel, size_class

_CELLS = 2**18  # of replicates fitted at once


def bootstrap(
    model: Model,
    panel: Panel,
    found: Arrays,
    terms: list[str],
    level: float,
    replicates: int,
    seed: int,
) -> Arrays:
    """Give the limits of `terms` for groups that all have an estimate."""
    # The order statistic with (1 - level) / 2 of the distribution expected beyond it.
    tail = max(round((replicates + 1) * (1 - level) / 2) - 1, 0)

    def limits(block: Block, known: Arrays) -> Arrays:
        height = len(block.used)
        batch = max(_CELLS // int(size_class(np.array(height))), 1)
        samples = np.empty((len(terms), block.size, replicates))
        for first in range(0, replicates, batch):
            count = min(batch, replicates - first)
            draws = Draws.make(seed, first, count, height)
            again = model.estimate(model.resample(block, known, draws), None)
            bounded = again.get("declined", again["q"] > 0) & np.isfinite(again["n0"])
            again["n0"] = np.where(bounded, again["n0"], np.inf)
            again["q"] = np.nan_to_num(again["q"])
            for sample, name in zip(samples, terms, strict=True):
                sample[:, first : first + count] = again[name].reshape(block.size, count)
        samples.sort(axis=-1)
        return {
            f"{name}_{side}": sample[:, position]
            for name, sample in zip(terms, samples, strict=True)
            for side, position in (("low", tail), ("high", -1 - tail))
        }

    return panel.map(limits, found, cells=_CELLS // replicates, label="bootstrap")
