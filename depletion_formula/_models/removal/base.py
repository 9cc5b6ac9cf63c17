"""What the models of passes share: the catches that they expect, and avoidance.

Animals that learn are harder to catch in each pass. For a known avoidance a, pass j has::

    logit p[j] = logit q - a (j - 1)        π[j] = p[j] Π (1 - p[l]) over l < j

A group alone is then a pool of one. q maximises the likelihood of its passes given their total T,
and n0 = T / Σπ. Periods are J×G, for J passes and G groups.

References
----------
Huggins (1989), Biometrika 76, 133-140, doi:10.1093/biomet/76.1.133, for the conditional estimate.
Peterson, Thurow and Guzevich (2004), Transactions of the American Fisheries Society 133, 462-475,
doi:10.1577/03-044, measured the fall.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..._engine.estimate import Estimate, Point
from ..._engine.panel import Block, Panel
from ..._engine.protocol import (
    Assumptions,
    DataNeeds,
    Domain,
    Reporting,
    Trace,
)
from ..._engine.summaries import of_catches
from ..._numerics.arrays import Array, ratio, running
from ..._pooling.fitting.posterior import Fits
from ..._pooling.likelihood import Poolable
from ..._pooling.summaries.estimates import nothing, report
from ..._pooling.terms import Pool, Terms
from .pooled import Sites

AVOIDANCE = Domain(lambda x: (x >= 0) & (x <= 5), "from 0 to 5: the fall in the logit of capture")


@dataclass(frozen=True)
class PassModel(Poolable):
    """Passes of equal effort through a closed stock."""

    avoidance: float | None = None

    scale: ClassVar = "catch"

    @property
    def data_needs(self) -> DataNeeds:
        """Two passes show a decline."""
        return DataNeeds(passes=True, min_periods=2)

    @property
    def assumptions(self) -> Assumptions:
        """A closed stock, whose animals may learn to avoid capture."""
        return Assumptions(avoidance=self.avoidance)

    @property
    def reporting(self) -> Reporting:
        """A site where nothing was caught has an estimate of zero."""
        return Reporting(
            statistics=("free", "dispersion"),
            n0_without_catch=0.0,
            remedies={"overdrawn": "check the counts, and the block nets"},
        )

    def wald_df(self, found: Estimate) -> Array:
        """Use the normal."""
        return np.full(len(found.n0.value), np.inf)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Take the share q in each pass."""
        return 1 - (1 - np.minimum(q, 1)) ** effort

    def is_cpue_proportional(self, found: Estimate) -> Array:
        """Mark every group, unless the animals that are left have learnt."""
        return np.full(len(found.n_obs), not self.avoidance)

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each group as a pool of its own."""
        catch, used = block.catch.T.ravel(), block.used.T.ravel()
        starts, none = np.arange(block.size) * len(block.used), np.zeros((1, len(used)))
        panel = Panel(starts, block.lengths, catch, 1.0 * used, catch, used, none[:0])
        pool = Pool(Terms.of([], none, panel), apart=np.arange(block.size))
        if not block.size:
            return nothing(pool, 0)[0]
        fits = Fits.of(Sites.of(panel, pool, self.avoidance), pool, lambda: None)
        found = report(fits, block.removed, block.used.sum(axis=0), conf_level)[0]
        expected = self.expected(block, found.point, free_passes(found))
        goodness = of_catches(block, expected, 2, found.goodness.log_likelihood)
        return replace(found, goodness=goodness, sharing=None, statistics={})

    def fitted_values(self, block: Block, found: Estimate) -> Trace:
        """Follow the expected catch through the passes."""
        free = free_passes(found)
        fitted = self.expected(block, found.point, free)
        if block.effects.capture is not None:  # a pool's, in which capture may differ by pass
            fitted = np.where(found.declined, found.n0.value * block.effects.capture, fitted)
        number = np.arange(len(fitted))[:, None]
        own = [fitted * ((number == row) & (row < free)) for row in range(free.max(initial=0))]
        return Trace.of(block, found, fitted=fitted, design=[*own, fitted, fitted * number])

    def probabilities(self, block: Block, point: Point, free: Array) -> Array:
        """Give the capture probability of each pass."""
        own = np.minimum(ratio(block.catch, point.n0 - block.removed_before), 1)
        number, q = np.arange(len(own))[:, None], point.q
        if self.avoidance:
            q = q / (q + (1 - q) * np.exp(self.avoidance * number))
        return np.where((number < free) & ~np.isnan(point.q), own, q)

    def expected(self, block: Block, point: Point, free: Array) -> Array:
        """Give the expected catch of each pass."""
        p = self.probabilities(block, point, free)
        share = p * np.exp(running(np.log1p(-p), 0))
        # Without a decline, the best that the model can do is catches that only avoidance lowers.
        shape = np.exp(-(self.avoidance or 0) * np.arange(len(p)))[:, None]
        flat = shape * (block.catch * block.used).sum(axis=0) / (shape * block.used).sum(axis=0)
        stocked = np.where(free > 0, ~np.isnan(point.n0), point.q > 0)
        return np.where(stocked, point.n0 * share, flat)


def free_passes(found: Estimate) -> Array:
    """Give the number of each group's passes that had a probability of their own."""
    # Only Otis's method reports it; among the others, `q_first` marks Schnute's.
    implied = np.full(len(found.n_obs), "q_first" in found.own)
    return np.nan_to_num(found.statistics.get("free", implied)).astype(int)
