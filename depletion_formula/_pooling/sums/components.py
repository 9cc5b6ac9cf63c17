"""Each group's stock as a part of a sum, with the errors that it shares.

With independent standard normal e, the error of group g in cluster c is::

    own[g] e[g] + clustered[g] e[c] + Σ_k common[k, g] e[k]

so its covariance with a sum is ``own² + clustered Σ_cluster clustered + Σ_k common Σ common``.
`common` is K×G, for K coefficients and τ, and the rest have a value for each of G groups.
Levels that only a block of groups shares, as a site's visits do, are `local` sources of that block.

An estimate of n0 goes with 1/q, and so is skewed. For fits that are apart, ``q / (q² + var q)``
takes the place of 1/q, which removes the bias to first order. That is our own.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._engine.estimate import CheckedEstimate
from ..._engine.protocol import Model
from ..._numerics.arrays import Array, dot, safe_divide
from ..._numerics.distributions import z_critical


@dataclass(frozen=True)
class ErrorComponents:
    """A stock without bias, and its standard errors from independent sources."""

    value: Array
    independent_se: Array
    cluster_se: Array  # from a source that its cluster has in common
    cluster_index: Array
    common_se: Array  # a row for each source that all groups have
    block_se: Array | None = None  # a row for each source that the groups of a block have
    block_index: Array | None = None

    @classmethod
    @np.errstate(all="ignore")
    def from_estimate(
        cls, model: Model, estimate: CheckedEstimate, pools: Array | None, conf_level: float
    ) -> Self:
        """Work them out for fits that are independent, or have one slope in each pool."""
        n0, q, none = estimate.n0, estimate.q, np.empty((0, len(estimate.status)))
        through_q = _se_due_to_q(estimate)
        if pools is not None:
            own = np.sqrt(np.maximum(n0.se**2 - through_q**2, 0))
            return cls(n0.value, own, np.nan_to_num(through_q), pools, none)
        # Estimates are skewed, and in a sum the few that are far too high would add up. So
        # take q / (q² + var q) for 1 / q. The removal methods are too low if anything.
        error = q.se / q.value
        bias = 0 if model.data_needs.passes else np.nan_to_num(through_q * error / (1 + error**2))
        value = np.clip(n0.value - bias, np.fmin(n0.low, n0.value), n0.value)
        own = 2 / (1 / (n0.value - n0.low) + 1 / (n0.high - n0.value)) / z_critical(conf_level)
        return cls(value, own, np.zeros(len(own)), np.zeros(len(own)), none)

    def split_block_sources(self, blocks: Array | None, count: int) -> Self:
        """Take so many of the common sources, the last ones, as each block's own."""
        if blocks is None:
            return self
        return replace(
            self,
            common_se=self.common_se[:-count],
            block_se=self.common_se[-count:],
            block_index=blocks,
        )

    def correct_lognormal_bias(self, mse: Array) -> Self:
        """Raise stocks that were read off the mean logarithm of catch rates, which is too low."""
        return replace(self, value=self.value * np.exp(np.nan_to_num(mse) / 2))

    @property
    def se(self) -> Array:
        """The standard error from all sources."""
        shared = (self.common_se**2).sum(axis=0) + (
            0 if self.block_se is None else dot(self.block_se, self.block_se)
        )
        return np.sqrt(self.independent_se**2 + self.cluster_se**2 + shared)

    def covariance_with_total(
        self, sums: Array, se: Array, independent: Array | float = 1.0
    ) -> Array:
        """Give each stock's covariance with its sum, if their standard errors were `se`.

        Only the share `independent` of each one's own variance is counted.
        """
        scale = safe_divide(se, np.nan_to_num(self.se))
        # A stock whose error is not known shares none.
        found = (
            np.where(scale > 0, np.nan_to_num(self.independent_se) * scale, se) ** 2 * independent
        )
        sources: list[tuple[Any, Any]] = [
            ([self.cluster_se], self.cluster_index),
            (self.common_se, 0 * sums),
        ]
        for rows, sets in sources + (
            [] if self.block_se is None else [(self.block_se, self.block_index)]
        ):
            sets = np.nan_to_num(sets).astype(np.int64)
            cells = np.unique(sums * (sets.max(initial=0) + 1) + sets, return_inverse=True)[1]
            for row in rows:
                row = np.nan_to_num(row) * scale
                found += row * np.bincount(cells, row)[cells]
        return found

    def compute_influences(
        self, estimate: CheckedEstimate, sums: Array, se: Array
    ) -> tuple[Array, Array, Array]:
        """Split errors `se` into that of the line's height and that of q, and give the pull.

        The pull is what one standard error in the group's own slope does to its sum. In a pool
        that is the sum's covariance with the group's q, over the error of that slope alone.
        """
        if estimate.shared_q is None:
            by_q = se * np.fmin(_se_due_to_q(estimate) / estimate.n0.se, 1).clip(-1)
            return np.sqrt(se**2 - by_q**2), by_q, by_q
        own = se * np.nan_to_num(self.independent_se / self.se)
        by_q = np.sqrt(np.maximum(se**2 - own**2, 0))
        pull = safe_divide(self.covariance_with_total(sums, se, 0), by_q) * np.sqrt(
            estimate.shared_q.information_share
        )
        return own, by_q, np.nan_to_num(pull)


def _se_due_to_q(estimate: CheckedEstimate) -> Array:
    """Give the part of a stock's standard error that comes with that of q."""
    q = estimate.q
    return (estimate.n0.value * q.se - estimate.covariance / q.se) / q.value
