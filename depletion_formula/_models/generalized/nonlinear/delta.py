"""Limits by the delta method, averaged over the candidate errors and the dates of pulses.

For a quantity ψ with the gradient g (n_x×G) and the standard error s at the fit, candidate k has::

    shift[k] = g'(step[k] - step) / s          stretch[k] = sqrt(g' A[k]⁻¹ g) / s

in the symbols of `candidates`. With ψ[d] and s[d] those of the fit at draw d of the D in `dates`,
the limits are the y at which::

    Σ_d Σ_k weight[k] / D · F_df(((y - ψ[d]) / s[d] - shift[k]) / stretch[k]) = p, 1 - p     (1)

for the tail area p and Student's F_df. These are the model-averaged tail areas of Turek and
Fletcher (2012), Computational Statistics & Data Analysis 56, 2809-2815,
doi:10.1016/j.csda.2012.03.002. `profiles` goes on from them for what is far from linear.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._engine.estimate import ParamEstimate
from ...._numerics.arrays import Array, safe_divide
from ...._numerics.descent import cross_products, finite_diff_jacobian
from ...._numerics.distributions import t_critical
from ...._numerics.records import map_arrays
from ...._numerics.serial import TMixture
from ..dynamics import DerivedQuantity, ParamValues, Season, Trajectory
from ..intervals import compute_gradient, delta_covariance
from .candidates import solve_normal_equations
from .fitting import NonlinearFit

# An angle's scale puts the estimate near half a radian, but no nearer 0 than a light season's.
_TARGET_TANGENT, _LIGHT_EXPLOITATION = 0.5, 0.25
_MIN_EXPLOITATION, _MIN_UNFISHED_SHARE = (
    1e-3,
    1e-6,
)  # the one is divided by, and the other must leave a scale


@dataclass(frozen=True)
class DeltaMethod:
    """A quantity at each draw of dates, and what each candidate does to it."""

    best_value: Array
    draw_values: Array
    draw_se: Array
    gradient: Array  # at the best fit
    shift: Array
    se_ratio: Array
    draw_index: Array
    error_mixture: TMixture

    @classmethod
    def from_fit(cls, fitted: NonlinearFit, quantity: DerivedQuantity, covariances: Array) -> Self:
        """Linearise it, given the `covariances` of the fits at each draw."""
        groups, group_index, others = (
            np.arange(len(fitted.df)),
            fitted.group_index,
            fitted.draw_fits,
        )
        parameters, drawn = (
            fitted.problem.layout,
            fitted.problem.select_groups(group_index, others.pulse_rows),
        )
        g, best = compute_gradient(quantity, fitted.season, parameters, fitted.best.x, groups)
        slopes, value = compute_gradient(
            quantity, drawn.season, drawn.layout, others.x, group_index
        )
        candidates, se = fitted.error_grid, _delta_se(g, fitted.covariance)
        shift = safe_divide(((candidates.steps - fitted.step) * g).sum(axis=1), se)
        stretch = np.where(se > 0, _delta_se(g, candidates.covariances) / se, 1)
        each = _delta_se(slopes, covariances)
        return cls(best, value, each, g, shift, stretch, fitted.draw_index, candidates.mixture)

    @property
    def mixture(self) -> TMixture:
        """A component for each draw and candidate."""
        weights = np.tile(self.error_mixture.weights, (len(self.draw_index), 1)) / len(
            self.draw_index
        )
        return TMixture(weights, self.error_mixture.df)

    def estimate_with_ci(self, conf_level: float) -> ParamEstimate:
        """Solve (1)."""
        value, se = (
            self.draw_values[self.draw_index][:, None],
            self.draw_se[self.draw_index][:, None],
        )
        mixture, tail = self.mixture, (1 - conf_level) / 2
        shape, t = mixture.weights.shape, t_critical(conf_level, mixture.df)
        centres, ses = (value + se * self.shift).reshape(shape), (se * self.se_ratio).reshape(shape)
        low, high = (
            mixture.quantile(centres, ses + 1e-300, *side) for side in ((tail, -t), (1 - tail, t))
        )
        se = np.sqrt(mixture.covariance(centres, centres, ses**2))
        return ParamEstimate(
            self.best_value, se, np.fmin(low, self.best_value), np.fmax(high, self.best_value)
        )


def compute_draw_covariances(fitted: NonlinearFit) -> Array:
    """Give the covariance of the parameters at each draw of dates."""
    problem = fitted.problem.select_groups(fitted.group_index, fitted.draw_fits.pulse_rows)
    columns, free = (
        finite_diff_jacobian(problem.residuals, fitted.draw_fits.x),
        problem.layout.is_free,
    )
    columns[:-1] *= free[:, None]
    return solve_normal_equations(cross_products(columns))[1] * free * free[:, None]


def _delta_se(g: Array, matrix: Array) -> Array:
    return np.sqrt(np.abs(delta_covariance(g, g, matrix)))


@dataclass(frozen=True)
class ArctanTransform:
    """A number of animals, as the angle on which its limits are found.

    With its share of n0 written ``whole - cost u``, the number is ``ΣR (whole / u - cost)``: a
    ratio, as in Fieller's problem. The data tell the angle with the tangent ``scale u / whole``
    about as evenly as they do a slope, and an endless number is the ordinary point 0.
    """

    relative_quantity: DerivedQuantity
    removal_coef: Array
    scale: Array
    total_removals: Array

    @classmethod
    def from_estimate(cls, season: Season, values: ParamValues, relative: DerivedQuantity) -> Self:
        """Fit the angle to the estimate."""
        u, groups = (
            np.clip(values.exploitation, _MIN_EXPLOITATION, None),
            np.arange(len(season.total_removals)),
        )
        trials = (add_row_axis(replace(values, exploitation=each)) for each in (0 * u, u))
        whole, fished = (
            relative(season, v, season.compute_trajectory(v), groups)[0] for v in trials
        )
        scale = (
            (np.nan_to_num(np.abs(whole)) + _MIN_UNFISHED_SHARE)
            * _TARGET_TANGENT
            / np.maximum(u[0], _LIGHT_EXPLOITATION)
        )
        return cls(relative, np.nan_to_num((whole - fished) / u[0]), scale, season.total_removals)

    def __call__(
        self, season: Season, values: ParamValues, path: Trajectory, group_index: Array
    ) -> Array:
        """Give the angle."""
        u = values.exploitation[0]
        whole = (
            self.relative_quantity(season, values, path, group_index)
            + self.removal_coef[group_index] * u
        )
        return np.pi / 2 - np.arctan2(whole, u * self.scale[group_index])

    def to_abundance(self, angle: Array) -> Array:
        """Give the number at an angle."""
        number = self.total_removals * (self.scale / np.tan(angle) - self.removal_coef)
        return np.select([angle <= 0, angle >= np.pi], [np.inf, -np.inf], number)

    def back_transform(self, angle: ParamEstimate) -> ParamEstimate:
        """Give the number, which is blank if the best is endless."""
        value = self.to_abundance(angle.value)
        se = self.total_removals * self.scale * angle.se / np.sin(angle.value) ** 2
        term = ParamEstimate(value, se, self.to_abundance(angle.high), self.to_abundance(angle.low))
        return term.keep_value_where(np.isfinite(value))


def add_row_axis(values: ParamValues) -> ParamValues:
    """Give values an axis for the rows, as trial values have."""
    return map_arrays(lambda value: value[:, None], values)
