"""A fitted straight line with its uncertainty, and where it crosses zero."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .arrays import Array, ArrayRecord, safe_divide
from .least_squares import LeastSquaresFit


@dataclass(frozen=True)
class FittedLine(ArrayRecord):
    """A line, held at the centre where its level and its slope are uncorrelated."""

    centre: Array
    height: Array
    slope: Array
    height_var: Array
    slope_var: Array

    @classmethod
    def from_solution(cls, solution: LeastSquaresFit) -> Self:
        """Read the line off a fit whose last columns are the constant and x.

        Its variances are those for errors of unit variance: see `scaled`.
        """
        level, slope = solution.effects[-2:]
        level_var, slope_var = 1 / solution.squared_norms[-2:]
        return cls(solution.r_factor[-2, -1], level, slope, level_var, slope_var)

    def scale_variance(self, mse: Array) -> Self:
        """Give the line for errors of variance `mse`."""
        return replace(self, height_var=self.height_var * mse, slope_var=self.slope_var * mse)

    def with_coefficients(self, intercept: Array, slope: Array) -> Self:
        """Give another line with this one's uncertainty."""
        return replace(self, height=intercept + slope * self.centre, slope=slope)

    def predict(self, x: Array | float) -> Array:
        """Give the height at `x`."""
        return self.height + self.slope * (x - self.centre)

    def predict_se(self, x: Array | float) -> Array:
        """Give the standard error of the height at `x`."""
        return np.sqrt(self.height_var + self.slope_var * (x - self.centre) ** 2)

    @property
    def decline_t_statistic(self) -> Array:
        """The t statistic for a negative slope; zero for a flat line, even if exact."""
        return np.where(self.slope == 0, 0.0, -self.slope / np.sqrt(self.slope_var))

    @property
    def x_intercept(self) -> Array:
        """Where the line crosses zero."""
        return self.centre - self.height / self.slope

    def fieller_ci(self, t: Array) -> tuple[Array, Array]:
        """Find where the band of `t` standard errors crosses zero (Fieller, 1954).

        The upper limit is infinite unless the line falls significantly. The lower
        is then the crossing beyond the centre, or NaN if there is none.
        """
        level_var, slope_var = t**2 * self.height_var, t**2 * self.slope_var
        bounded = (self.slope < 0) & (self.slope**2 > slope_var)
        reach = self.slope**2 * level_var + (self.height**2 - level_var) * slope_var
        # Each root is taken in the form that subtracts no two like numbers.
        pivot = np.sqrt(reach) - self.slope * self.height
        near = safe_divide(self.height**2 - level_var, pivot)
        far = pivot / (self.slope**2 - slope_var)
        exists = bounded | ((near > 0) & (pivot > 0))
        return (
            np.where(exists, self.centre + near, np.nan),
            np.where(bounded, self.centre + far, np.inf),
        )
