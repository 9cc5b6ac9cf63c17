"""What `terms` and `outlook` ask of a fitted season: any quantity, with its limits."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._engine.estimate import ParamEstimate
from ..._numerics.arrays import Array
from ..._numerics.descent import finite_diff_jacobian
from .dynamics import DerivedQuantity, ParamValues, Season, Trajectory
from .parameters import ParamLayout


class SeasonIntervals(ABC):
    """A block's fit, alone or in a pool, and the level of its limits."""

    season: Season
    layout: ParamLayout
    values: ParamValues
    trajectory: Trajectory
    conf_level: float
    n0_is_finite: Array  # the best stock is not endless

    @abstractmethod
    def delta_ci(self, quantity: DerivedQuantity) -> ParamEstimate:
        """Give a quantity that is about linear in the parameters."""

    @abstractmethod
    def abundance_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a number of animals, from its share of n0."""

    @abstractmethod
    def is_unidentified(self, kind: str) -> Array:
        """Mark the parameters of a kind about which the data say nothing."""

    def log_scale_ci(self, logarithm: DerivedQuantity) -> ParamEstimate:
        """Give a quantity whose logarithm is about linear."""
        return self.delta_ci(logarithm).exponentiate()

    def catchability_ci(self, rate: Callable[[Season, ParamValues], Array]) -> ParamEstimate:
        """Give the q that goes with a cpue0. Its limits are those of n0 / cpue0, inverted."""
        found = self.delta_ci(lambda s, v, *_: rate(s, v) * v.exploitation[0])
        inverse, size = (
            self.abundance_ci(lambda s, v, *_: 1 / rate(s, v)),
            self.season.total_removals,
        )
        low = np.fmin(size / inverse.high, found.value)
        return found.with_ci(low, size / np.maximum(inverse.low, 0))

    def projected_stock_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a stock after the last period."""
        return self.abundance_ci(relative)

    def arrival_ci(self, relative: DerivedQuantity, steady: bool) -> ParamEstimate:
        """Give the size of a pulse, or of `steady` recruits."""
        return self.abundance_ci(relative)

    def beta_ci(self, fleet: int) -> ParamEstimate:
        """Give a fleet's β."""
        return self.log_scale_ci(lambda s, v, *_: np.log(v.options["beta"][fleet]))


def evaluate_quantity(
    quantity: DerivedQuantity, season: Season, parameters: ParamLayout, x: Array, group_index: Array
) -> Array:
    """Give a quantity at trial vectors, which have an axis for the rows."""
    values = parameters.unpack(x)
    return quantity(season, values, season.compute_trajectory(values), group_index) + 0 * x[0]


def compute_gradient(
    quantity: DerivedQuantity, season: Season, parameters: ParamLayout, x: Array, group_index: Array
) -> tuple[Array, Array]:
    """Give a quantity's derivatives by the parameters that are free, and its value."""
    found = finite_diff_jacobian(
        lambda x: evaluate_quantity(quantity, season, parameters, x, group_index), x
    )[:, 0]
    return found[:-1] * parameters.is_free, found[-1]


def delta_covariance(a: Array, b: Array, matrix: Array) -> Array:
    """Give the covariance of two quantities from their gradients, by the delta method."""
    return np.asarray(np.einsum("ig,...ijg,jg->...g", a, matrix, b))
