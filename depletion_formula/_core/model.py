"""The interface of every estimator: a `Batch` in, an `Estimate` out.

`Model` is what every estimator provides. What only some estimators can do is in `abilities`, and
in `Poolable` for mixed models. In array shapes, T is the number of periods in a block and G is the
number of groups.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self

import numpy as np

from .._messages import FormulaError
from .._numerics.arrays import Array
from .estimate import Estimate
from .panel import BATCH_CELLS, Batch, Panel

ResponseScale = Literal["rate", "log", "catch"]


@dataclass(frozen=True)
class OptionDomain:
    """The numbers that an option accepts."""

    contains: Callable[[Array], Array]
    description: str
    compounds_over_time: bool = False  # it is a share that each time within a period adds
    estimable: bool = False  # it takes estimate()
    is_rate: bool = False  # it is a rate, and may be given with a unit of time
    in_catch_units: bool = False  # it is in the unit of the catch
    is_per_group: bool = False  # it has one value for each group


POSITIVE = OptionDomain(lambda x: x > 0, "above zero")
NON_NEGATIVE = OptionDomain(lambda x: x >= 0, "zero or more")


@dataclass(frozen=True)
class FittedValues:
    """A fitted model period by period, on the scale on which it was fitted."""

    cumulative: Array
    observed: Array
    fitted: Array
    stock: Array
    used: Array
    sqrt_weights: Array
    # Derivatives of `fitted`: by any further terms, then the intercept, then -q.
    jacobian: list[Array]
    rho: Array | None = None  # of errors that were taken to be autocorrelated
    residuals: Array | None = None  # if they are not `observed` less `fitted`
    # The order in which errors follow each other, with the gaps, if it is not that of the rows.
    error_order: tuple[Array, Array] | None = None

    @classmethod
    def with_defaults(cls, batch: Batch, estimate: Estimate, **given: Any) -> Self:
        """Fill in what most models have: a closed stock's catches, each with Pearson's weight."""
        fitted, before = given["fitted"], batch.removed_before
        usual = {
            "cumulative": before,
            "observed": batch.catch,
            "stock": np.maximum(estimate.n0.value - before, 0),
            "used": batch.used,
            "sqrt_weights": np.where(batch.used & (fitted > 0), fitted**-0.5, 0),
            "rho": estimate.extra_params["rho"].value if "rho" in estimate.extra_params else None,
        }
        return cls(**usual | given)


@dataclass(frozen=True, kw_only=True)
class FormulaSyntax:
    """What a model's call accepts in a formula. It is known before the settings are read."""

    # The positional arguments.
    arguments: tuple[str, ...] = ("catch", "effort")
    # Options that take a numeric expression over the rows, each with the values that it accepts.
    numeric_options: Mapping[str, OptionDomain] = field(default_factory=dict)
    # Options that have a reader of their own, such as fleet labels and the dates of pulses.
    special_options: tuple[str, ...] = ()
    # Options that take a literal. Each is a field of the model's dataclass.
    settings: Mapping[str, tuple[object, ...] | OptionDomain] = field(default_factory=dict)
    # For each option, the value that means the same as leaving the option out.
    neutral_values: Mapping[str, object] = field(default_factory=dict)
    # The reason that an option, or "covariates", "subset" or "bootstrap", is not supported.
    unsupported: Mapping[str, str] = field(default_factory=dict)
    # The mixed-model formulas ("q", "abundance"), and whether their terms may vary within a group.
    mixed_formulas: Mapping[str, bool] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class DataNeeds:
    """The data that a model needs, given its settings."""

    passes: bool = False  # the periods are passes of equal effort, and the catches are counts
    individuals: bool = False  # each row is an animal, with the pass that caught it
    min_periods: int = 3  # a group with fewer periods is not fitted
    max_periods: int | None = None  # later periods are not used
    regular_times: bool = False  # uneven time steps change the fit, and so draw a warning
    drops_first_period: bool = False  # the first period is only the lag of the second
    drops_zero_catches: bool = False  # the model takes the logarithm of each catch
    abundance_formula: bool = False  # the settings have no meaning without abundance=
    batch_cells: int = BATCH_CELLS  # the size T×G of the blocks in which groups are fitted


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What a model assumes about the population and the errors, given its settings."""

    closed: bool = True  # only removals change the stock
    within_period_depletion: bool = True  # a catch lowers the stock during its own period
    autocorrelated: bool = False  # the errors are AR(1)
    q_by_pass: bool = False  # marked animals give each pass its own capture probability
    avoidance: float | None = None  # the known fall in logit capture probability after each pass


@dataclass(frozen=True, kw_only=True)
class Reporting:
    """What a model's results hold beyond n0, q and cpue0, and how to present them."""

    # How a group that is fitted separately gets its estimate, such as "weighted least squares".
    estimator: str = "maximum likelihood"
    # How that group gets its confidence interval for n0 under ci="profile", such as "Fieller".
    interval: str = "profile likelihood"
    # Further parameters that the model may estimate, each with its value under the null hypothesis.
    parameters: Mapping[str, float] = field(default_factory=dict)
    # The names of the fit statistics that the model may add.
    statistics: tuple[str, ...] = ()
    # The first and last grid point of each parameter whose interval is read from a grid.
    grid_bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    # The n0 of a group that was fished and caught nothing.
    n0_without_catch: float = math.nan
    # The model that supplies intervals where counts fit exactly, and leave no residual variance.
    exact_fit_model: Model | None = None
    # Whether a total that is only a lower bound allows for time effects that the groups share.
    time_effect_in_lower_bound: bool = True
    # The diagnostic checks whose failure the confidence intervals already allow for.
    checks_allowed_for: tuple[str, ...] = ()
    # For each failed check, any advice that replaces the general advice.
    remedies: Mapping[str, str] = field(default_factory=dict)


class Model(ABC):
    """An estimator. Subclasses are frozen dataclasses whose fields are its settings.

    `block` holds the periods of G groups, and `found` is what `estimate` returned for that block.
    `conf_level` is the confidence level of intervals, such as 0.95.
    """

    name: ClassVar[str]  # of the function in a formula
    title: ClassVar[str]  # for headings
    scale: ClassVar[ResponseScale]  # the response: the catch rate, its logarithm, or the catch
    syntax: ClassVar[FormulaSyntax]

    @property
    def data_needs(self) -> DataNeeds:
        """The data that the model needs."""
        return DataNeeds()

    @property
    def assumptions(self) -> Assumptions:
        """What the model assumes about the population and the errors."""
        return Assumptions()

    @property
    def reporting(self) -> Reporting:
        """What the model's results hold, and how to present them."""
        return Reporting()

    def with_options(self, options: set[str]) -> Self:
        """Return the model adapted to a formula, given the names of the formula's options."""
        return self

    def option_conflict(self, options: set[str]) -> str | None:
        """Return an error message if the named options cannot be combined, and otherwise None."""
        return None

    def unsupported_reason(self, feature: str) -> str | None:
        """Return the reason that a feature is not supported, or None if it is supported.

        `feature` is "covariates", "subset", "bootstrap", "share_q", "q" or "abundance".
        """
        if feature in ("share_q", "q") and not self.syntax.mixed_formulas:
            names = "removal(), huggins(), generalized(), leslie() and delury()"
            return f"only {names} can pool their groups"
        if feature == "abundance" and feature not in self.syntax.mixed_formulas:
            return "only removal() models its stocks across groups"
        return self.syntax.unsupported.get(feature)

    @abstractmethod
    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group separately, with profile intervals. Each array has shape (G,)."""

    @abstractmethod
    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Return the fitted values and their derivatives, each with shape (T, G)."""

    def wald_df(self, estimate: Estimate) -> Array:
        """Return the degrees of freedom of Wald intervals, with shape (G,)."""
        return estimate.fit_statistics.df_resid

    def extra_ci_parameters(self, panel: Panel) -> tuple[str, ...]:
        """Name the further parameters that get a Wald or bootstrap interval when n0 does."""
        return ()

    def stock_ci(self, batch: Batch, estimate: Estimate, conf_level: float) -> Array:
        """Return the lower and upper limits of the stock before each period, with shape (2, T).

        The block must hold a single group.
        """
        return np.maximum(
            np.array([estimate.n0.low, estimate.n0.high]) - batch.removed_before[:, 0], 0
        )

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Return whether each group's catch rate stays q times its stock, with shape (G,)."""
        return np.ones(len(estimate.n_obs), dtype=bool)

    def exploitation_rate(self, q: Array, effort: Array) -> Array:
        """Return the fraction of the stock that one period's `effort` catches.

        `q` has shape (G,). `effort` and the result have shape (T, G).
        """
        if self.assumptions.within_period_depletion:
            return -np.expm1(-q * effort)
        return np.minimum(q * effort, 1)


def require_support(model: Model, feature: str) -> None:
    """Raise `FormulaError` unless the model supports a feature."""
    if reason := model.unsupported_reason(feature):
        raise FormulaError(f"{model.name}() cannot honour {feature}: {reason}.")


def to_response(scale: ResponseScale, cpue: Array) -> Array:
    """Put catch rates on a model's scale. On the log scale, an unused rate of zero stays zero."""
    return np.log(cpue + (cpue == 0)) if scale == "log" else cpue


def from_response(scale: ResponseScale, response: Array) -> Array:
    """Undo `to_response`."""
    return np.exp(response) if scale == "log" else response
