"""Limits for what follows from a pooled season, from the pool's own limits of n0.

The pool leaves each group the vector x (n_x×G) of `parameters`, with its covariance V (n_x×n_x×G).
The error of u = ΣR / n0 is far from normal, and the pool has found its limits. Given u, the rest is
taken as normal, with::

    mean        x + V[:, u] (u - x[u]) / V[u, u]
    covariance  V' = V - V[:, u] V[u, :] / V[u, u]

A quantity with the gradient g moves most along ``d = V' g / sqrt(g' V' g)``. Its limits are its
extremes on the circle of the two errors::

    u(θ) = û + |cos θ| (its upper or lower limit - û)        x(θ) = mean + t sin θ d

Student's t has the pool's degrees of freedom.

So a stock that follows from n0 alone has the limits that follow from those of n0. This is the
method of variance estimates recovery, taken round a circle, which is our own: Zou and Donner
(2008), Statistics in Medicine 27, 1693-1702, doi:10.1002/sim.3095.
"""

import numpy as np

from ...._engine.estimate import Estimate, ParamEstimate
from ...._engine.panel import Batch
from ...._numerics.arrays import Array, safe_divide
from ...._numerics.distributions import t_critical
from ..dynamics import DerivedQuantity, Season
from ..intervals import SeasonIntervals, compute_gradient, delta_covariance, evaluate_quantity
from ..parameters import from_stored_params

_CIRCLE_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)[
    :, None
]  # within 0.5% of a half-width
_ZERO_EXPLOITATION = 1e-12  # a u that is only the rounding of 0


class MixedIntervals(SeasonIntervals):
    """A pooled fit, whose limits of n0 are at the level that is wanted."""

    def __init__(self, batch: Batch, season: Season, estimate: Estimate, conf_level: float) -> None:
        self.season, self.layout, values = from_stored_params(batch, season, estimate.model_state)
        self.conf_level, self.t = (
            conf_level,
            t_critical(conf_level, estimate.fit_statistics.df_resid),
        )
        self.n0_is_finite, self.groups = np.isfinite(estimate.n0.value), np.arange(len(self.t))
        self.u_row, n0 = self.layout.slice_of("exploitation").start, estimate.n0
        stocks = np.array([n0.high, n0.value, np.fmax(n0.low, estimate.min_ci_low)])
        self.u_low, self.u, self.u_high = np.nan_to_num(self.season.total_removals / stocks)
        self.covariance = matrix = estimate.model_state["covariance"]
        self.slopes_on_u = safe_divide(matrix[self.u_row], matrix[self.u_row, self.u_row])
        self.covariance_given_u = matrix - self.slopes_on_u[:, None] * matrix[self.u_row]
        x = self.layout.pack(values)
        self.x = self._clip_to_bounds(x + self.slopes_on_u * (self.u - x[self.u_row]), x)
        self.values = self.layout.unpack(self.x)
        self.trajectory = self.season.compute_trajectory(self.values)

    def _clip_to_bounds(self, x: Array, centre: Array) -> Array:
        """Keep the options in their ranges, unless the estimate itself is outside."""
        (low, high), shape = self.layout.bounds.copy(), (len(x), *[1] * (x.ndim - 2), -1)
        low[self.u_row], high[self.u_row] = 0, np.inf
        return np.clip(x, np.fmin(low, centre).reshape(shape), np.fmax(high, centre).reshape(shape))

    def _gradient(self, quantity: DerivedQuantity) -> tuple[Array, Array]:
        return compute_gradient(quantity, self.season, self.layout, self.x, self.groups)

    def delta_ci(self, quantity: DerivedQuantity) -> ParamEstimate:
        """Give a quantity by the delta method."""
        g, value = self._gradient(quantity)
        return ParamEstimate.with_wald_ci(
            value, np.sqrt(np.abs(delta_covariance(g, g, self.covariance))), self.t
        )

    def abundance_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a number of animals, with its extremes on the circle."""
        (g, value), size, cosine = (
            self._gradient(relative),
            self.season.total_removals,
            np.cos(_CIRCLE_ANGLES),
        )
        moves = np.einsum("ijg,jg->ig", self.covariance_given_u, g)
        direction = safe_divide(
            moves, np.sqrt(np.abs(delta_covariance(g, g, self.covariance_given_u)))
        )
        change = np.abs(cosine) * (np.where(cosine > 0, self.u_high, self.u_low) - self.u)
        x = self.x[:, None] + self.slopes_on_u[:, None] * change
        x = self._clip_to_bounds(x + direction[:, None] * self.t * np.sin(_CIRCLE_ANGLES), self.x)
        shares = evaluate_quantity(relative, self.season, self.layout, x[:, :, None], self.groups)[
            :, 0
        ]
        u = self.u + change
        animals = safe_divide(shares, u * (u > _ZERO_EXPLOITATION)) * size
        animals = np.where((u > _ZERO_EXPLOITATION) | (shares == 0), animals, shares * np.inf)
        g[self.u_row] -= value / self.u * self.layout.is_free[self.u_row]
        se = np.sqrt(np.abs(delta_covariance(g, g, self.covariance))) * size / self.u
        found = ParamEstimate(value * size / self.u, se, animals.min(axis=0), animals.max(axis=0))
        return found.keep_value_where(self.n0_is_finite)

    def is_unidentified(self, kind: str) -> Array:
        """Mark the parameters that the pool dropped, and so gave no variance."""
        return ~(np.diagonal(self.covariance).T[self.layout.slice_of(kind)] > 0)
