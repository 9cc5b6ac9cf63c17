"""The random numbers of a bootstrap.

A replicate's error in period t is ``e* / (w[t] sqrt(χ²))``. e* is drawn from the group's weighted
residuals, centred and scaled to a mean square equal to their sum of squares; w is the root weight;
and χ² has the fit's degrees of freedom, and is drawn once for the replicate. To resample residuals
is standard, and the χ² is our own. Uniform numbers are T×B, for T periods and B replicates.

Every group gets the same ones, so its limits depend on its own data and the seed
alone: not on its key, its position, or the groups beside it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._numerics.arrays import Array, dot, packing_order, reorder_rows, safe_divide


@dataclass(frozen=True)
class BootstrapDraws:
    """Uniform numbers for some replicates: one each, and one for each period."""

    replicate_uniforms: Array
    period_uniforms: Array

    @classmethod
    def from_seed(cls, seed: int, first: int, count: int, height: int) -> Self:
        """Draw `count` replicates from number `first` on; more rows add to the end."""
        generator = np.random.default_rng([seed, first])
        return cls(generator.random(count), generator.random((height, count)))

    def replicate_groups(self, size: int) -> Array:
        """Give the group of each replicate column."""
        return np.repeat(np.arange(size), len(self.replicate_uniforms))

    def tile_uniforms(self, size: int) -> Array:
        """Give a number for each period of each replicate column."""
        return np.tile(self.period_uniforms, size)

    def resample_residuals(self, residual: Array, root_weights: Array, df: Array) -> Array:
        """Resample each group's residuals, on the scale of each period.

        A replicate's errors are stretched by ``sqrt(df / χ²)``. That carries the
        uncertainty of the variance, without which short series get limits as narrow
        as if t were normal.
        """
        used = root_weights > 0
        n = used.sum(axis=0)
        scaled = np.where(used, residual * root_weights, 0)
        centred = (scaled - scaled.sum(axis=0) / n) * used
        stretch = np.sqrt(safe_divide(n * dot(scaled, scaled), dot(centred, centred)))
        pool = reorder_rows(centred * stretch, packing_order(used))
        groups = self.replicate_groups(len(n))
        rows = (self.tile_uniforms(len(n)) * n[groups]).astype(int)
        distinct, which = np.unique(df, return_inverse=True)
        chi2 = scipy.special.chdtri(distinct[:, None], self.replicate_uniforms)[which].ravel()
        scale = safe_divide(np.ones(1), root_weights).take(groups, axis=-1) / np.sqrt(chi2)
        return pool[rows, groups] * scale
