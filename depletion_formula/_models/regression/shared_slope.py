"""One slope for a pool of groups, from each group's own sums.

This is the regression with a dummy for each group, at a cost linear in the groups.
"""

import numpy as np
import scipy

from ..._numerics.arrays import Array, Arrays, ratio


def share_slope(sums: Arrays, pools: Array) -> Arrays:
    """Replace each group's slope and errors by its pool's, and test the sharing."""

    def pooled(values: Array) -> Array:
        return np.bincount(pools, weights=values)[pools]

    own_slope, own_sxx, weight = sums["slope"], sums["sxx"], sums["weight"]
    sxx = pooled(own_sxx)
    slope = ratio(pooled(own_sxx * own_slope), sxx)
    n, slopes = pooled(sums["n"]), pooled(own_sxx > 0)
    separate_sse, separate_rank = pooled(sums["sse"]), pooled(sums["rank"])
    cost = pooled(own_sxx * (own_slope - slope) ** 2)
    statistic = cost / (slopes - 1) / (separate_sse / (n - separate_rank))
    grand_mean = pooled(weight * sums["level"]) / pooled(weight)
    shared = sums | {
        "slope": slope,
        "sxx": sxx,
        "sse": separate_sse + cost,
        "syy": pooled(sums["syy"] + weight * (sums["level"] - grand_mean) ** 2),
        "n": n,
        "rank": separate_rank - slopes + 1,
        "log_scale": pooled(sums["log_scale"]),
        "slope_share": own_sxx / sxx,
        "shared_q_statistic": statistic,
        "shared_q_p_value": scipy.special.fdtrc(slopes - 1, n - separate_rank, statistic),
    }
    if "coef" in sums:
        per_slope = sums["coef_per_slope"]
        shared["coef"] = sums["coef"] + per_slope * (slope - own_slope)
        shared["coef_var"] = sums["coef_var"] - ratio(per_slope**2, own_sxx) + per_slope**2 / sxx
    return shared
