"""The lower confidence limit of a stock whose catch rate rises instead of falling.

The lower limit of n0 belongs to the steepest decline that the data allow, ``q + t se(q)``. As the
estimate of q becomes more negative, that decline shrinks to nothing. The limit then grows without
bound, and once the rise is significant the confidence set is empty (Fieller 1954). Yet a rise is
no evidence of a large stock: it shows that something other than fishing moves the catch rate, and
could hide a decline. So, with z = q / se(q) below zero, the limit allows a decline of::

    max(q + t se(q), se(q) max(1, (z / 2)²))

A slight rise keeps the usual limit, and no limit is claimed beyond what one standard error of
decline would give. A rise of more than two standard errors speaks against the model, so from
there the limit falls smoothly to the catch, which is all that is certain. The second term does not
depend on the confidence level, so intervals at different levels stay nested. The rule is our own.
Every array has a value for each group.

References
----------
Fieller (1954), Some problems in interval estimation, Journal of the Royal Statistical Society B
16, 175-185, doi:10.1111/j.2517-6161.1954.tb00159.x.
"""

from dataclasses import replace

import numpy as np

from ..._numerics.arrays import Array
from ..estimate import Estimate

_SIGNIFICANT_RISE_Z = 2.0  # in standard errors


def compute_hidden_decline(slope: Array, se: Array) -> Array:
    """Give the decline that a rise could hide, or 0 where `slope` is itself a decline.

    `slope` is q, or anything proportional to it, and `se` is its standard error.
    """
    return np.where(slope < 0, np.fmax(se, (slope / _SIGNIFICANT_RISE_Z) ** 2 / se), 0)


def adjust_ci_for_rising_cpue(estimate: Estimate) -> Estimate:
    """Lower the lower limit of n0 in the groups whose catch rate rises."""
    n0, q = estimate.n0, estimate.q
    if not (rising := q.value < 0).any():
        return estimate
    # A missing limit means that the data allow every stock or, if the rise is significant, none.
    usual = np.where(np.isnan(n0.low) & (q.high <= 0), np.inf, n0.low)
    low = np.minimum(usual, estimate.cpue0.value / compute_hidden_decline(q.value, q.se))
    return replace(estimate, n0=n0.with_ci(np.where(rising, low, n0.low), n0.high))
