"""Add stocks up, or expand a sample of them to the whole that they were drawn from.

Each side of a total has the half-width h that the groups' own half-widths on that side give, when
they are added with the correlations of `components`. Skew fades as independent errors add, so::

    half-width = z se + κ (h - z se)        κ = min(Σ (cov[g]² / se[g]) / se³, 1)

for cov[g] a group's covariance with the total. Fits that are apart keep κ = 1 on the upper side.

The variance v that `weather` adds is an error in q, and so widens each limit L of a total N by::

    (N / widened - 1)² = (N / L - 1)² + z² v / N²

A stratum of which n sites, a share f by size x, were fished has the ratio estimate ``Σ N / f``::

    var = (1 - f) / f² · n / (n - 1) · Σ (N - x ΣN / Σx)²

That adds to each side in quadrature, as t limits on the logarithm, with Satterthwaite's degrees of
freedom. Every array has a value for each group or for each total.

References
----------
Zou and Donner (2008), Statistics in Medicine 27, 1693-1702, doi:10.1002/sim.3095, for h; κ and the
widening are our own. Bohlin et al. (1989), Hydrobiologia 173, 9-43, doi:10.1007/BF00008596, for
sampling a stream. Satterthwaite (1946), Biometrics Bulletin 2, 110-114, doi:10.2307/3002019.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._engine.estimate import CheckedEstimate, ParamEstimate
from ..._engine.intervals.limits import IntervalSettings
from ..._engine.panel import Batch, Panel
from ..._engine.status import Status
from ..._numerics.arrays import Array, safe_divide
from ..._numerics.distributions import t_critical, z_critical
from ..terms import sum_within_pools
from .components import ErrorComponents
from .weather import SharedTimeEffect


@dataclass(frozen=True)
class StratifiedSample:
    """Groups as a random sample of each stratum (Bohlin et al. 1989)."""

    strata: Array
    sizes: Array
    sampling_fraction: Array  # of each group's stratum, by size, that was sampled
    is_count: bool  # the stocks are numbers of animals

    @classmethod
    def from_extents(cls, strata: Array, sizes: Array, extents: Array, counted: bool) -> Self:
        """Take each group's stratum, its size and its stratum's."""
        return cls(strata, sizes, np.minimum(sum_within_pools(sizes, strata) / extents, 1), counted)

    def stratum_total(self, values: Array) -> Array:
        """Give each group the total of its stratum."""
        return sum_within_pools(values, self.strata)

    def empty_stratum_upper_bound(self, values: Array, up: Array, conf_level: float) -> Array:
        """Give what a stratum may hold, at each of its sites, if none of them held anything."""
        most = (
            (up - np.log((1 - conf_level) / 2))
            * (1 - self.sampling_fraction)
            / self.sampling_fraction
        )
        return np.where(
            self.stratum_total(values) == 0, most / self.stratum_total(np.ones(len(up))), 0
        )

    def between_site_variance(self, values: Array, sums: Array) -> tuple[Array, Array]:
        """Give the ratio estimator's variance between sites, and Satterthwaite's df for it."""
        each = self.stratum_total
        n = each(np.ones(len(values)))
        residuals = values - self.sizes * each(values) / each(self.sizes)
        parts = np.where(n > 1, residuals**2 * n / (n - 1), np.inf)
        # Sites that agree by chance do not show that animals are spread more evenly than at random.
        parts = np.where(self.is_count & (each(parts) < each(values)), values, parts)
        parts = parts * (1 - self.sampling_fraction) / self.sampling_fraction**2
        parts = np.where(self.sampling_fraction > 1 - 1e-9, 0, parts)
        variance = np.bincount(sums, parts)
        df = variance**2 / np.bincount(sums, parts * each(parts) / np.maximum(n - 1, 1))
        return variance, np.where(np.isfinite(df), df, 1)


@np.errstate(all="ignore")
def fill_zero_catch_groups(
    estimate: CheckedEstimate, panel: Panel, pools: Array, conf_level: float
) -> CheckedEstimate:
    """Give a stock of 0 to a pool's groups that were fished and gave nothing.

    The upper limit is the stock that would all escape with the probability of one tail, at the
    least q that any group of its pool may have. For weights, an animal is the least catch.
    """

    def measure(batch: Batch, _: None) -> Array:
        smallest = np.where(batch.catch > 0, batch.catch, np.inf).min(axis=0)
        effort = batch.effort.sum(axis=0) * ~batch.catch.any(axis=0)
        return np.stack([np.where(batch.catch_is_count, np.minimum(smallest, 1), smallest), effort])

    empty = (estimate.status == Status.no_removals) & np.isnan(estimate.n0.value)
    if not empty.any():
        return estimate
    (animal, effort), least = (
        panel.map_batches(measure, None),
        np.full((pools.max() + 1, 2), np.nan),
    )
    np.fmin.at(least, pools, np.column_stack([estimate.q.low, np.where(empty, np.nan, animal)]))
    q, animal = np.maximum(least[pools].T, 0)
    high = animal * np.maximum(-np.log((1 - conf_level) / 2) / (q * effort), 1)
    empty &= (effort > 0) & ~np.isnan(high)
    parts = (
        np.where(empty, *pair) for pair in zip((0, 0, 0, high), estimate.n0.as_tuple, strict=True)
    )
    return replace(estimate, n0=ParamEstimate(*parts))


@np.errstate(all="ignore")
def estimate_totals(
    estimate: CheckedEstimate,
    components: ErrorComponents,
    sums: Array,
    sample: StratifiedSample | None,
    weather: SharedTimeEffect | None,
    inference: IntervalSettings,
) -> tuple[ParamEstimate, Array]:
    """Give the total in each of `sums`, and its status."""

    def total(values: Array) -> Array:
        return np.bincount(sums, values).astype(float)

    def largest(values: Array) -> Array:
        most = np.zeros(sums.max(initial=-1) + 1)
        np.maximum.at(most, sums, values)
        return most

    level = inference.conf_level
    n0, z, share = (
        estimate.n0,
        z_critical(level),
        1.0 if sample is None else sample.sampling_fraction,
    )
    removed = np.nan_to_num(estimate.removed)
    known = ~np.isnan(n0.value) & (estimate.status != Status.no_decline)
    bounded = known & np.isfinite(n0.high)
    least = np.where(np.isnan(n0.low), removed, np.maximum(n0.low, 0))
    values = np.where(total(known + 0.0)[sums] == 1, n0.value, components.value)
    values = np.where(n0.value == 0, 0, values)
    # A stock without an upper limit can be far off, so only its lower limit is counted on.
    firm = np.where(bounded, values, least)
    se, down, up = (
        np.where(bounded, np.nan_to_num(part), 0) / share
        for part in (components.se, n0.value - least, n0.high - n0.value)
    )
    # The scatter between sampled sites holds most of their own errors already.
    covariances = components.covariance_with_total(sums, se, share)
    variance = total(covariances)
    sides = np.sqrt(
        [total(components.covariance_with_total(sums, side, share)) for side in (down, up)]
    )
    # Skew fades as independent errors add up. Separate fits keep it on the upper side, for
    # the bias that is left in each does not fade.
    skew = np.minimum(safe_divide(total(safe_divide(covariances**2, se)), variance**1.5), 1)
    separate = not (components.cluster_se.any() or len(components.common_se))
    below, above = (
        side + (z * np.sqrt(variance) - side) * (1 - kept)
        for side, kept in zip(sides, (skew, 1 if separate else skew), strict=True)
    )
    below = np.clip(below, largest(down * np.sqrt(share)), total(down))
    above = np.clip(above, largest(up * np.sqrt(share)), total(up))

    value, centre = total(np.where(known, values, np.nan) / share), total(firm / share)
    floor = total(np.where(sample is None, least, removed))
    if weather is not None:
        # A pool's lower limits rest on its q even where it has no upper ones.
        felt = bounded if separate else known
        errors = np.where(felt, np.nan_to_num(components.se), 0) / share
        # Separate fits can at worst err as one. A pool's own limits are too narrow as well.
        most = [total(part) if separate else np.inf for part in (se, down, up)]
        added = weather.added_variance(estimate, components, sums, errors, level)
        added = added.clip(max=np.maximum(most[0] ** 2 - variance, 0))
        middle = total(np.where(felt, values, least) / share)
        lower, upper = (
            _widen_ci_limit(middle, limit, sign * z * np.sqrt(added))
            for sign, limit in ((-1, centre - below), (1, centre + above))
        )
        below = np.where(added > 0, np.minimum(centre - lower, most[1]), below)
        above = np.where(added > 0, np.minimum(upper - centre, most[2]), above)
        variance, floor = variance + added, np.where((added > 0) & (not separate), 0, floor)
    if sample is not None:
        between, df = sample.between_site_variance(firm, sums)
        # Stocks are skewed from site to site, so the limits are those of the logarithm.
        half_width = t_critical(level, df) * safe_divide(between**0.5, centre)
        half_width = np.where(np.isinf(between), np.inf, half_width)
        below = np.hypot(below, centre * np.expm1(-half_width))
        upward = np.where(np.isinf(half_width), np.inf, centre * np.expm1(half_width))
        above = np.hypot(above, upward)
        above = np.hypot(above, total(sample.empty_stratum_upper_bound(firm, up * share, level)))
        # A sample without one animal says nothing of how they might be clumped.
        above = np.where((centre == 0) & (total(sample.sampling_fraction < 1) > 0), np.inf, above)
        variance = variance + between
    closed = total(~bounded) == 0
    low = np.maximum(centre - below, floor)
    # Whatever its groups' estimates, the whole supplied the catch. Wald limits stay unadjusted.
    caught = total(np.where(np.isnan(estimate.min_ci_low), removed, estimate.min_ci_low))
    value, low = np.maximum(value, caught), low if inference.ci == "wald" else np.fmax(low, caught)
    high = np.where(closed, np.maximum(centre, caught) + above, np.inf)
    status = np.where(np.isfinite(high), Status.ok, Status.weak).astype(np.int8)
    np.minimum.at(status, sums, np.where(known & (removed == 0), Status.ok, estimate.status))
    se = np.where(np.isfinite(high), np.sqrt(variance), np.nan)
    return ParamEstimate(value, se, np.fmin(low, value), high), status


def _widen_ci_limit(value: Array, limit: Array, margin: Array) -> Array:
    """Move a limit out by another error's signed margin, on the scale of 1 / n0."""
    away = np.hypot(value / np.maximum(limit, 0) - 1, margin / value)
    return value / np.maximum(1 - np.sign(margin) * away, 0)
