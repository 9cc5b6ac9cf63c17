"""The error that weather adds to a sum of groups which were fished at the same times.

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
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy

from ..._engine.estimate import CheckedEstimate, Estimate
from ..._engine.linearised import LinearisedFit
from ..._engine.panel import Batch, Panel
from ..._engine.protocol import Model
from ..._numerics.arrays import Array, safe_divide
from ..._numerics.distributions import t_critical, z_critical
from ..terms import sum_within_pools
from .components import ErrorComponents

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
