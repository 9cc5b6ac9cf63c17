"""Percentile limits from refitted replicates, in bounded memory.

Of B replicates in order, the limits are those at ``(B + 1) p`` and ``(B + 1) (1 - p)``, for the
tail area p. A replicate without a decline has an endless stock. See Davison and Hinkley (1997),
Bootstrap Methods and Their Application, doi:10.1017/CBO9780511802843. Samples are terms×G×B.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._numerics.arrays import Arrays
from ..estimate import Estimate
from ..panel import Block, Panel, size_class
from ..protocol import Model
from .draws import Draws

if TYPE_CHECKING:
    from .limits import Inference

_CELLS = 2**18  # of replicates fitted at once


def bootstrap(
    model: Model, panel: Panel, found: Estimate, terms: list[str], inference: Inference
) -> Arrays:
    """Give the lower and upper limits of `terms` for groups that all have an estimate."""
    level, replicates = inference.level, inference.n_boot
    # The order statistic with (1 - level) / 2 of the distribution expected beyond it.
    tail = max(round((replicates + 1) * (1 - level) / 2) - 1, 0)

    def limits(block: Block, known: Estimate) -> Arrays:
        height = len(block.used)
        batch = max(_CELLS // int(size_class(np.array(height))), 1)
        samples = np.empty((len(terms), block.size, replicates))
        for first in range(0, replicates, batch):
            count = min(batch, replicates - first)
            draws = Draws.make(inference.seed, first, count, height)
            again = model.refit(model.resample(block, known, draws))
            n0 = np.where(again.declined & np.isfinite(again.n0), again.n0, np.inf)
            values = {"n0": n0, "q": np.nan_to_num(again.q), "cpue0": again.cpue0} | again.own
            for sample, name in zip(samples, terms, strict=True):
                sample[:, first : first + count] = values[name].reshape(block.size, count)
        samples.sort(axis=-1)
        return dict(zip(terms, samples[..., [tail, -1 - tail]].swapaxes(1, 2), strict=True))

    return panel.map(limits, found, cells=_CELLS // replicates, label="bootstrap")
