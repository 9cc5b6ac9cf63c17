"""Each group's stock as a part of a sum, with the errors that it shares.

With independent standard normal e, the error of group g in cluster c is::

    own[g] e[g] + clustered[g] e[c] + Σ_k common[k, g] e[k]

so its covariance with a sum is ``own² + clustered Σ_cluster clustered + Σ_k common Σ common``.
`common` is K×G, for K coefficients and τ, and the rest have a value for each of G groups.
Levels that only a block of groups shares, as a site's visits do, are `local` sources of that block.

An estimate of n0 goes with 1/q, and so is skewed. For fits that are apart, ``q / (q² + var q)``
takes the place of 1/q, which removes the bias to first order. That is our own.

The error that weather adds to a sum of groups which were fished at the same times.

The errors of any two groups at one time have the correlation ρ. For values x[g, t] of the groups g
of a sum, at times t, let ``pairs(x) = Σ_t ((Σ_g x)² - Σ_g x²)``, which takes time linear in the
rows. If one standard deviation of a group's error at a time moves the sum by a[g, t], then::

    added variance = ρ (1 + φ) / (1 - φ) pairs(a)                                        (1)
    a = own · height + pull · slope

`height` and `slope` are the unit vectors along which errors move the group's line, and `own` and
`pull` what each does to the sum: see `Components.influences`. With u the standardised residuals,
m² one less their leverage, and w the length of a group's a::

    ρ = pairs(w u) / pairs(w m)         its variance without weather = 2 pairs(w² m) / pairs(w m)²

ρ is taken as 0 unless it is significant, against a standardised χ² whose degrees of freedom are
the times that were shared, less what the fits took. Student's t for a pool has those too. φ is the
autocorrelation that is left in Σ_g w u, for weather comes in longer spells than a group's own
noise. It is raised by 2 / (df + 2), about what fitting a line takes off it.

A sum that holds part of a pool also feels the weather of the rest, through q. If δ² is (1) for the
whole pool, as a variance of ln q, that adds ``(D² - I²) δ²``. D is the sum's change with the ln q
of all the pool's groups, and I its change with that of its own groups alone, which (1) has counted.

All of this is our own.

Add stocks up, or expand a sample of them to the whole that they were drawn from.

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
from functools import partial
from typing import Any, Self

import numpy as np
import scipy

from .._core.estimate import CheckedEstimate, Estimate, ParamEstimate, Status
from .._core.intervals import IntervalSettings
from .._core.model import Model
from .._core.panel import Batch, Panel
from .._core.run import LinearisedFit
from .._numerics.arrays import Array, dot, safe_divide
from .._numerics.stats import t_critical, z_critical
from .likelihood import sum_within_pools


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


_TIME_EFFECT_ALPHA = 0.05  # the share of sums without weather that are widened
_MIN_TIME_EFFECT_DF = 1.5  # one alone cannot tell weather from a bend, and its t is 12.7
_MAX_PHI = 0.85  # the gain has no bound at 1


@dataclass(frozen=True)
class SharedTimeEffect:
    """How the groups' errors fell in time. Arrays have a value for each group and time fished."""

    group_index: Array
    time_index: Array
    std_residual: Array  # u
    residual_sd: Array  # m
    height_direction: Array
    slope_direction: Array
    pools: Array | None  # of every group, fitted or not

    @classmethod
    def from_fits(
        cls,
        model: Model,
        panel: Panel,
        estimate: CheckedEstimate,
        groups: Array,
        times: Array,
        pools: Array | None,
    ) -> Self:
        """Linearise some fits, given the number of each row's group and the rank of its time."""

        def kernel(batch: Batch, estimate: Estimate) -> tuple[Array, ...]:
            local = LinearisedFit.from_estimate(model, batch, estimate)
            fit = local.solution
            parts = (
                local.used,
                fit.residual * ~local.is_exact_fit,
                1 - fit.leverage,
                *fit.orthonormal_basis[-2:],
            )
            return tuple(np.nan_to_num(local.unpack(part)) for part in parts)

        rows = panel.map_batches(
            kernel, estimate, by_period=True, cells=model.data_needs.batch_cells, label="tracing"
        )
        # A group's fleets meet one weather, and its own limits allow for that already.
        new = (np.diff(groups, prepend=-1) != 0) | (np.diff(times, prepend=-1) != 0)
        used, residual, left, height, slope = (np.bincount(new.cumsum() - 1, v) for v in rows)
        groups, left = groups[new], np.maximum(safe_divide(left, used), 0)

        def unit(values: Array) -> Array:
            return safe_divide(values, np.sqrt(sum_within_pools(values**2, groups)))

        residual = unit(residual) * np.sqrt(sum_within_pools(left, groups))
        spared = np.sqrt(left) * (sum_within_pools(residual**2, groups) > 1e-6)
        return cls(groups, times[new], residual, spared, unit(height), unit(slope), pools)

    def added_variance(
        self,
        estimate: CheckedEstimate,
        components: ErrorComponents,
        sums: Array,
        se: Array,
        conf_level: float,
    ) -> Array:
        """Give the variance that weather adds to each sum, of stocks with these errors."""
        own, shared, pull = components.compute_influences(estimate, sums, se)
        within = self._variance_and_p_value(estimate, sums, own, pull, conf_level)[0]
        if self.pools is None or estimate.shared_q is None:
            return within
        pools, precision = self.pools, np.nan_to_num(safe_divide(estimate.q.value, estimate.q.se))
        whole = self._variance_and_p_value(
            estimate, pools, own, components.compute_influences(estimate, pools, se)[2], conf_level
        )[0]
        delta = safe_divide(np.sqrt(whole)[pools], sum_within_pools(shared * precision, pools))
        inside = pull * np.sqrt(np.nan_to_num(estimate.shared_q.information_share))
        every, counted = (np.bincount(sums, v * precision * delta) ** 2 for v in (shared, inside))
        return within + np.maximum(every - counted, 0)

    def compute_p_value(self, estimate: CheckedEstimate) -> Array:
        """Test each group's pool for any."""
        assert self.pools is not None
        alike = np.ones(len(self.pools))
        return np.asarray(
            self._variance_and_p_value(estimate, self.pools, alike, alike, 0.95)[1][self.pools]
        )

    def _variance_and_p_value(
        self, estimate: CheckedEstimate, sums: Array, own: Array, pull: Array, conf_level: float
    ) -> tuple[Array, Array]:
        """Give (1), and the p-value of ρ."""
        groups, span = self.group_index, self.time_index.max(initial=0) + 1
        # A cell is one time of one sum.
        labels, cells = np.unique(sums[groups] * span + self.time_index, return_inverse=True)
        group_index, by_cell = labels // span, partial(np.bincount, cells)

        def total(values: Array) -> Array:
            return np.bincount(group_index, values, sums.max() + 1)

        def pairs(values: Array) -> Array:
            return by_cell(values) ** 2 - by_cell(values**2)

        w = np.hypot(own, pull)[groups]
        u, m = w * self.std_residual, w * self.residual_sd
        seen, expected = total(pairs(u)), pairs(m)
        # Satterthwaite's count of the times, each of which has m² degrees of freedom.
        left = safe_divide(by_cell(m * self.residual_sd**2), by_cell(m))
        df = np.fmax(total(expected) ** 2 / total(safe_divide(expected**2, left)), 1)
        statistic = df + seen * np.sqrt(df / total(pairs(w * m)))
        p_value = np.where(
            df > _MIN_TIME_EFFECT_DF, scipy.special.chdtrc(df, np.maximum(statistic, 0)), np.nan
        )
        rho = np.where(
            p_value < _TIME_EFFECT_ALPHA, np.minimum(safe_divide(seen, total(expected)), 1), 0
        )

        series = by_cell(u)
        lagged = np.roll(series, 1) * (np.diff(group_index, prepend=-1) == 0)
        phi = (safe_divide(total(series * lagged), total(series**2)) + 2 / (df + 2)).clip(
            0, _MAX_PHI
        )
        a = own[groups] * self.height_direction + pull[groups] * self.slope_direction
        if self.pools is not None:
            # The pool's t counts every row, but all its groups saw the same few days.
            theirs = np.fmax(
                t_critical(conf_level, estimate.fit_statistics.df_resid), z_critical(conf_level)
            )
            a = a * np.maximum(t_critical(conf_level, df)[sums] / theirs, 1)[groups]
        # Seasons that overlap end to start err in opposite ways, but limits never narrow.
        return rho * (1 + phi) / (1 - phi) * np.maximum(total(pairs(a)), 0), p_value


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
