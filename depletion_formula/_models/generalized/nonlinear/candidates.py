"""One fit, linearised and solved again under each candidate model of its errors.

Let e (T×G) be the residuals at the fit, J (n_x×T×G) their derivatives, W the map of `errors` for a
candidate (w, ρ, c), and e₀, J₀ the same for the priors. With s² the mean square after a step::

    A    = J'W'W J / s² + J₀'J₀                      the inverse of the covariance
    step = -A⁻¹ (J'W'W e / s² + J₀'e₀)
    ln weight = ln prior + ln|W| - (n ln s² + ln|A| + Q) / 2

where Q is the whole sum of squares after the step, and n the rows used. s² is at least the f of
`errors`. That is the restricted likelihood of the linearised model: Harville (1974), Biometrika 61,
383-385, doi:10.1093/biomet/61.2.383.

The fit itself uses one map, at the weighted means of w and ρ. The candidates say how much wider,
and how far to one side, its limits are once no one of them is taken as known.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._numerics.arrays import Array
from ...._numerics.descent import cross_products, ridged_hessian
from ...._numerics.serial import TMixture
from ..dynamics import ParamValues, Season
from ..errors import PROCESS_FRACTIONS, ErrorModel, make_correlation_grid

MIN_MSE = 1e-8  # an exact fit still needs a likelihood with a width


@dataclass(frozen=True)
class ErrorModelGrid:
    """The candidates, a row each, with their weights."""

    mixture: TMixture
    process_fractions: Array
    rhos: Array
    steps: Array  # by candidate, parameter and group
    covariances: Array

    @classmethod
    def from_linearised_fit(
        cls,
        season: Season,
        errors: ErrorModel,
        values: ParamValues,
        columns: Array,
        outside: Array,
        df: Array,
        rhos: dict[float, float],
    ) -> Self:
        """Take J and e in `columns`, and the cross-products of J₀ and e₀ in `outside`."""
        path, n, parts = season.compute_trajectory(values), season.used.sum(axis=0), []
        for mix in PROCESS_FRACTIONS if errors.noise == "mixed" else (1.0,):
            weighted, floor = errors.reweight_on_trajectory(season, values, path, mix, df)
            for wanted, common, prior in make_correlation_grid(rhos, len(season.fleet_mask)):
                # Sampling error is independent, so each is at most the share beyond it.
                rho = np.clip(wanted, floor - 1, 1 - floor)
                whiten = weighted.with_correlation(rho, common * (1 - floor))
                products = cross_products(whiten(columns))
                mse = np.fmax(_sse_after_step(products, outside) / df, np.maximum(floor, MIN_MSE))
                step, covariance, log_weight = solve_normal_equations(
                    products / mse[:, None, None] + outside
                )
                log_weight += whiten.log_jacobian - n / 2 * np.log(mse) + np.log(prior)
                parts.append((log_weight, np.full(len(n), mix), rho, step, covariance))
        log_weights, *rest = (np.stack(part) for part in zip(*parts, strict=True))
        log_weights = np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)
        weights = np.exp(log_weights - log_weights.max(axis=0))
        return cls(TMixture(weights / weights.sum(axis=0), df), *rest)


def solve_normal_equations(products: Array) -> tuple[Array, Array, Array]:
    """Give the step, A⁻¹, and ``-(ln|A| + Q) / 2``."""
    curvature, slope = ridged_hessian(products), products[:, :-1, -1:]
    covariance = np.linalg.inv(curvature)
    step = -covariance @ slope
    left = products[:, -1, -1] + (step * slope).sum(axis=(1, 2))
    log_weight = -(np.linalg.slogdet(curvature)[1] + left) / 2
    return step[..., 0].T, covariance.transpose(1, 2, 0), log_weight


def _sse_after_step(products: Array, outside: Array) -> Array:
    """Give the catches' own sum of squares after a step."""
    step = solve_normal_equations(products + outside)[0]
    step = np.concatenate([step, np.ones((1, step.shape[1]))])
    return np.asarray(np.einsum("ig,gij,jg->g", step, products, step))
