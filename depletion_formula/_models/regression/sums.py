"""Each group's regression as a few sums, from which a pool can share one slope.

Sharing is the regression with a dummy for each group, at a cost linear in the groups.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from ..._engine.estimate import SharedQStatistics
from ..._engine.panel import Batch
from ..._engine.summaries import extract_covariate_coefs
from ..._numerics.arrays import Array, safe_divide
from ..._numerics.least_squares import LeastSquaresFit, least_squares
from ..._numerics.line import FittedLine


@dataclass(frozen=True)
class RegressionSums:
    """The numbers that inference needs."""

    x_mean: Array
    y_mean: Array
    slope: Array
    weight_sum: Array
    sxx: Array
    sse: Array
    syy: Array
    n: Array  # the periods behind the errors: the pool's, if the slope is shared
    rank: Array
    log_jacobian: Array
    coef: Array
    coef_var: Array
    coef_per_slope: Array
    n_obs: Array
    removed: Array
    sharing: SharedQStatistics | None = None

    @classmethod
    def from_solution(
        cls, batch: Batch, solution: LeastSquaresFit, constant: Array, response: Array
    ) -> Self:
        """Reduce a fit whose last columns are the constant and the predictor."""
        (level, slope), (weight, sxx) = solution.effects[-2:], solution.squared_norms[-2:]
        coef, coef_var = extract_covariate_coefs(solution)
        syy, per_slope = solution.sse + slope**2 * sxx, coef
        if len(coef):
            syy, per_slope = least_squares([constant], response).sse, solution.r_inverse[:-2, -1]
        n = batch.used.sum(axis=0)
        return cls(
            x_mean=solution.r_factor[-2, -1],
            y_mean=level,
            slope=slope,
            weight_sum=weight,
            sxx=sxx,
            sse=solution.sse,
            syy=syy,
            n=n,
            rank=solution.rank,
            log_jacobian=batch.log_weight_jacobian,
            coef=coef,
            coef_var=coef_var,
            coef_per_slope=per_slope,
            n_obs=n,
            removed=batch.total_removed,
        )

    @property
    def line(self) -> FittedLine:
        """The line, for errors of unit variance."""
        return FittedLine(self.x_mean, self.y_mean, self.slope, 1 / self.weight_sum, 1 / self.sxx)

    def with_common_slope(self, pools: Array, scale: Array) -> Self:
        """Replace each group's slope and errors by its pool's, and test the sharing.

        A group's errors are `scale` times the pool's, and its sums stay on that scale.
        """
        weight = scale**-2

        def count(values: Array) -> Array:
            return np.bincount(pools, weights=values)[pools]

        def pooled(values: Array) -> Array:
            return count(weight * values) / weight

        sxx = pooled(self.sxx)
        slope = safe_divide(count(weight * self.sxx * self.slope), count(weight * self.sxx))
        n, slopes = count(self.n), count(self.sxx > 0)
        separate_sse, separate_rank = pooled(self.sse), count(self.rank)
        cost = pooled(self.sxx * (self.slope - slope) ** 2)
        statistic = cost / (slopes - 1) / (separate_sse / (n - separate_rank))
        p_value = scipy.special.fdtrc(slopes - 1, n - separate_rank, statistic)
        grand_mean = pooled(self.weight_sum * self.y_mean) / pooled(self.weight_sum)
        per_slope, log_scale = self.coef_per_slope, np.log(scale)
        return replace(
            self,
            slope=slope,
            sxx=sxx,
            sse=separate_sse + cost,
            syy=pooled(self.syy + self.weight_sum * (self.y_mean - grand_mean) ** 2),
            n=n,
            rank=separate_rank - slopes + 1,
            log_jacobian=count(self.log_jacobian - self.n * log_scale) + n * log_scale,
            coef=self.coef + per_slope * (slope - self.slope),
            coef_var=self.coef_var - safe_divide(per_slope**2, self.sxx) + per_slope**2 / sxx,
            sharing=SharedQStatistics(self.sxx / sxx, scale, statistic, p_value),
        )
