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

from ..._engine.estimate import Estimate, PointEstimate
from ..._engine.panel import Batch, Panel
from ..._engine.protocol import (
    Assumptions,
    DataNeeds,
    FittedValues,
    OptionDomain,
    Reporting,
)
from ..._engine.summaries import compute_catch_fit_stats
from ..._numerics.arrays import Array, cumulative_before, safe_divide
from ..._pooling.fitting.posterior import MixedPosterior
from ..._pooling.likelihood import Poolable
from ..._pooling.summaries.estimates import make_empty_result, summarise_mixed_fit
from ..._pooling.terms import FixedEffects, MixedDesign
from .pooled import RemovalLikelihood

AVOIDANCE_DOMAIN = OptionDomain(
    lambda x: (x >= 0) & (x <= 5), "from 0 to 5: the fall in the logit of capture"
)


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

    def wald_df(self, estimate: Estimate) -> Array:
        """Use the normal."""
        return np.full(len(estimate.n0.value), np.inf)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Take the share q in each pass."""
        return 1 - (1 - np.minimum(q, 1)) ** effort

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Mark every group, unless the animals that are left have learnt."""
        return np.full(len(estimate.n_obs), not self.avoidance)

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group as a pool of its own."""
        catch, used = batch.catch.T.ravel(), batch.used.T.ravel()
        starts, none = np.arange(batch.n_groups) * len(batch.used), np.zeros((1, len(used)))
        panel = Panel(starts, batch.lengths, catch, 1.0 * used, catch, used, none[:0])
        pool = MixedDesign(
            FixedEffects.from_period_values([], none, panel),
            share_q_pools=np.arange(batch.n_groups),
        )
        if not batch.n_groups:
            return make_empty_result(pool, 0)[0]
        fits = MixedPosterior.fit(
            RemovalLikelihood.from_panel(panel, pool, self.avoidance), pool, lambda: None
        )
        found = summarise_mixed_fit(fits, batch.total_removed, batch.used.sum(axis=0), conf_level)[
            0
        ]
        expected = self.expected_catch(batch, found.point_estimate, count_free_passes(found))
        goodness = compute_catch_fit_stats(batch, expected, 2, found.fit_statistics.log_likelihood)
        return replace(found, fit_statistics=goodness, shared_q=None, extra_statistics={})

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the expected catch through the passes."""
        free = count_free_passes(estimate)
        fitted = self.expected_catch(batch, estimate.point_estimate, free)
        if batch.effects.capture_prob is not None:  # a pool's, in which capture may differ by pass
            fitted = np.where(
                estimate.declined, estimate.n0.value * batch.effects.capture_prob, fitted
            )
        number = np.arange(len(fitted))[:, None]
        own = [fitted * ((number == row) & (row < free)) for row in range(free.max(initial=0))]
        return FittedValues.with_defaults(
            batch, estimate, fitted=fitted, jacobian=[*own, fitted, fitted * number]
        )

    def capture_probabilities(self, batch: Batch, point: PointEstimate, free: Array) -> Array:
        """Give the capture probability of each pass."""
        own = np.minimum(safe_divide(batch.catch, point.n0 - batch.removed_before), 1)
        number, q = np.arange(len(own))[:, None], point.q
        if self.avoidance:
            q = q / (q + (1 - q) * np.exp(self.avoidance * number))
        return np.where((number < free) & ~np.isnan(point.q), own, q)

    def expected_catch(self, batch: Batch, point: PointEstimate, free: Array) -> Array:
        """Give the expected catch of each pass."""
        p = self.capture_probabilities(batch, point, free)
        share = p * np.exp(cumulative_before(np.log1p(-p), 0))
        # Without a decline, the best that the model can do is catches that only avoidance lowers.
        shape = np.exp(-(self.avoidance or 0) * np.arange(len(p)))[:, None]
        flat = shape * (batch.catch * batch.used).sum(axis=0) / (shape * batch.used).sum(axis=0)
        stocked = np.where(free > 0, ~np.isnan(point.n0), point.q > 0)
        return np.where(stocked, point.n0 * share, flat)


def count_free_passes(estimate: Estimate) -> Array:
    """Give the number of each group's passes that had a probability of their own."""
    # Only Otis's method reports it; among the others, `q_first` marks Schnute's.
    implied = np.full(len(estimate.n_obs), "q_first" in estimate.extra_params)
    return np.nan_to_num(estimate.extra_statistics.get("free", implied)).astype(int)
