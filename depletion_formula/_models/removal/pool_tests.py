"""What a whole pool of sites shows, that no one of them can."""

import numpy as np
import scipy

from ..._numerics.arrays import Array, ArrayDict, pick_rows, safe_divide
from ..._pooling.terms import sum_within_pools


def detect_falling_capture(
    catch: Array, shares: Array, dispersion: Array, pools: Array
) -> ArrayDict:
    """Test whether capture falls after the first pass, beyond what was fitted.

    At any steady probability, ``C1 C3`` and ``C2 (C2 - 1)`` have one mean. So sites that only
    differ from each other do not set it off.
    """
    if len(catch) < 3:
        return dict.fromkeys(("statistic", "p_value"), np.full(len(pools), np.nan))
    total = catch.sum(axis=0)
    (one, two, three), (a, b, c) = catch[:3], shares[:3] * total
    weight, steady = (
        safe_divide(1.0 * (c > 0), total) * (total > 1) / dispersion,
        safe_divide(b * b, a * c),
    )
    contrast = steady * one * three - two * (two - 1)
    variance = (steady**2 * a * c * (a + c + 1) + b * b * (4 * b + 2)) * dispersion
    statistic = sum_within_pools(weight * contrast, pools) / np.sqrt(
        sum_within_pools(weight**2 * variance, pools)
    )
    return {"statistic": statistic, "p_value": scipy.special.ndtr(-statistic)}


def detect_overdispersion(total: Array, mean: Array) -> ArrayDict:
    """Test whether catches vary more than a Poisson's, by Dean's (1992) score."""
    statistic = ((total - mean) ** 2 - total).sum() / np.sqrt(2 * (mean**2).sum())
    statistic = np.full(len(total), statistic)
    return {"statistic": statistic, "p_value": scipy.special.ndtr(-statistic)}


def detect_unfished_zeros(catch: Array, used: Array, pools: Array) -> ArrayDict:
    """Count the good passes that nothing followed, as if zero stood for not fished."""
    total = catch.sum(axis=0)
    later, went_on = total - catch[0], total > catch[0]
    chance = (
        1 - safe_divide(sum_within_pools(later, pools), sum_within_pools(total * went_on, pools))
    ) ** total
    telling = (used.sum(axis=0) > 1) & (chance < 0.02)
    count = sum_within_pools(telling & ~went_on, pools)
    # Some sites are far easier to fish than the rest, so allow for several times that chance.
    p_value = scipy.special.pdtrc(count - 1, 0.05 * sum_within_pools(telling, pools))
    p_value = np.where(count > 0, p_value, 1)
    if len(catch) > 2:
        last_count, of_last = _detect_empty_last_passes(catch, used, pools)
        count, p_value = np.where(
            2 * of_last < p_value, [last_count, 2 * of_last], [count, p_value]
        )
    return {"statistic": count, "p_value": p_value}


def _detect_empty_last_passes(catch: Array, used: Array, pools: Array) -> tuple[Array, Array]:
    """Count them where a site's own decline leads one to expect a catch, and test that count."""
    last = used.sum(axis=0) - 1
    one, two, three = (pick_rows(catch, np.maximum(last - back, 0)) for back in (2, 1, 0))
    # The last two passes take r + r² times the one before, and split that as 1 to r.
    escape = (np.sqrt(1 + 4 * np.maximum(two + three - 1, 0) / (one + 2)) - 1) / 2
    chance = (1 + np.minimum(escape, 1)) ** -(two + three)
    telling = (last > 1) & (chance < 0.1)
    count = sum_within_pools(telling & (three == 0), pools)
    # r is only estimated, so allow for twice that chance.
    p_value = scipy.special.pdtrc(count - 1, 2 * sum_within_pools(telling * chance, pools))
    return count, np.where(count > 0, p_value, 1)
