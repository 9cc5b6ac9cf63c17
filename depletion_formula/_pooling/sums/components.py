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

from ..._engine.estimate import Outcome
from ..._engine.protocol import Model
from ..._numerics.arrays import Array, dot, ratio
from ..._numerics.distributions import z_critical


@dataclass(frozen=True)
class Components:
    """A stock without bias, and its standard errors from independent sources."""

    value: Array
    own: Array
    clustered: Array  # from a source that its cluster has in common
    clusters: Array
    common: Array  # a row for each source that all groups have
    local: Array | None = None  # a row for each source that the groups of a block have
    blocks: Array | None = None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, found: Outcome, pools: Array | None, level: float) -> Self:
        """Work them out for fits that are independent, or have one slope in each pool."""
        n0, q, none = found.n0, found.q, np.empty((0, len(found.status)))
        through_q = _through_q(found)
        if pools is not None:
            own = np.sqrt(np.maximum(n0.se**2 - through_q**2, 0))
            return cls(n0.value, own, np.nan_to_num(through_q), pools, none)
        # Estimates are skewed, and in a sum the few that are far too high would add up. So
        # take q / (q² + var q) for 1 / q. The removal methods are too low if anything.
        error = q.se / q.value
        bias = 0 if model.data_needs.passes else np.nan_to_num(through_q * error / (1 + error**2))
        value = np.clip(n0.value - bias, np.fmin(n0.low, n0.value), n0.value)
        own = 2 / (1 / (n0.value - n0.low) + 1 / (n0.high - n0.value)) / z_critical(level)
        return cls(value, own, np.zeros(len(own)), np.zeros(len(own)), none)

    def in_blocks(self, blocks: Array | None, count: int) -> Self:
        """Take so many of the common sources, the last ones, as each block's own."""
        if blocks is None:
            return self
        return replace(self, common=self.common[:-count], local=self.common[-count:], blocks=blocks)

    def of_means(self, mse: Array) -> Self:
        """Raise stocks that were read off the mean logarithm of catch rates, which is too low."""
        return replace(self, value=self.value * np.exp(np.nan_to_num(mse) / 2))

    @property
    def se(self) -> Array:
        """The standard error from all sources."""
        shared = (self.common**2).sum(axis=0) + (
            0 if self.local is None else dot(self.local, self.local)
        )
        return np.sqrt(self.own**2 + self.clustered**2 + shared)

    def covariances(self, sums: Array, se: Array, independent: Array | float = 1.0) -> Array:
        """Give each stock's covariance with its sum, if their standard errors were `se`.

        Only the share `independent` of each one's own variance is counted.
        """
        scale = ratio(se, np.nan_to_num(self.se))
        # A stock whose error is not known shares none.
        found = np.where(scale > 0, np.nan_to_num(self.own) * scale, se) ** 2 * independent
        sources: list[tuple[Any, Any]] = [
            ([self.clustered], self.clusters),
            (self.common, 0 * sums),
        ]
        for rows, sets in sources + ([] if self.local is None else [(self.local, self.blocks)]):
            sets = np.nan_to_num(sets).astype(np.int64)
            cells = np.unique(sums * (sets.max(initial=0) + 1) + sets, return_inverse=True)[1]
            for row in rows:
                row = np.nan_to_num(row) * scale
                found += row * np.bincount(cells, row)[cells]
        return found

    def influences(self, found: Outcome, sums: Array, se: Array) -> tuple[Array, Array, Array]:
        """Split errors `se` into that of the line's height and that of q, and give the pull.

        The pull is what one standard error in the group's own slope does to its sum. In a pool
        that is the sum's covariance with the group's q, over the error of that slope alone.
        """
        if found.sharing is None:
            by_q = se * np.fmin(_through_q(found) / found.n0.se, 1).clip(-1)
            return np.sqrt(se**2 - by_q**2), by_q, by_q
        own = se * np.nan_to_num(self.own / self.se)
        by_q = np.sqrt(np.maximum(se**2 - own**2, 0))
        pull = ratio(self.covariances(sums, se, 0), by_q) * np.sqrt(found.sharing.share)
        return own, by_q, np.nan_to_num(pull)


def _through_q(found: Outcome) -> Array:
    """Give the part of a stock's standard error that comes with that of q."""
    q = found.q
    return (found.n0.value * q.se - found.covariance / q.se) / q.value
