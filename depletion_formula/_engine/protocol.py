"""The protocol behind every estimator: a `Block` in, an `Estimate` out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from .._errors import FormulaError
from .._numerics.arrays import Array, Arrays
from .estimate import Estimate, Point
from .intervals.draws import Draws
from .panel import CELLS, Block, Panel
from .projection import Coming, Conditions, Target

Scale = Literal["rate", "log", "catch"]


@dataclass(frozen=True)
class Domain:
    """The numbers that an option accepts."""

    contains: Callable[[Array], Array]
    description: str
    compounds: bool = False  # it is a share that each time within a period adds
    estimable: bool = False  # it takes estimate()
    per_step: bool = False  # it is a rate, and may be given with a unit of time
    amount: bool = False  # it is in the unit of the catch
    of_stock: bool = False  # it has one value for each group


POSITIVE = Domain(lambda x: x > 0, "above zero")
NOT_NEGATIVE = Domain(lambda x: x >= 0, "zero or more")


@dataclass(frozen=True)
class Trace:
    """A fitted model period by period, on the scale on which it was fitted."""

    cumulative: Array
    observed: Array
    fitted: Array
    stock: Array
    used: Array
    root_weights: Array
    # Derivatives of `fitted`: by any further terms, then the intercept, then -q.
    design: list[Array]
    rho: Array | None = None  # of errors that were taken to be autocorrelated
    residuals: Array | None = None  # if they are not `observed` less `fitted`
    # The order in which errors follow each other, with the gaps, if it is not that of the rows.
    sequence: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, block: Block, found: Estimate, **given: Any) -> Self:
        """Fill in what most models have: a closed stock's catches, each with Pearson's weight."""
        fitted, before = given["fitted"], block.removed_before
        usual = {
            "cumulative": before,
            "observed": block.catch,
            "stock": np.maximum(found.n0.value - before, 0),
            "used": block.used,
            "root_weights": np.where(block.used & (fitted > 0), fitted**-0.5, 0),
            "rho": found.own["rho"].value if "rho" in found.own else None,
        }
        return cls(**usual | given)


class Model(ABC):
    """An estimator. Subclasses are frozen dataclasses whose fields are its settings."""

    name: ClassVar[str]
    neutral: ClassVar[Mapping[str, object]] = {}  # the values that are as good as not given
    title: ClassVar[str]
    scale: ClassVar[Scale]
    # Options that take an expression over the rows, and those that take a literal.
    columns: ClassVar[Mapping[str, Domain]] = {}
    settings: ClassVar[Mapping[str, tuple[object, ...] | Domain]] = {}
    # Options that pick rows out, or label them.
    marks: ClassVar[tuple[str, ...]] = ()
    # Which of covariates, subset and bootstrap it cannot honour, and why.
    refusals: ClassVar[Mapping[str, str]] = {}
    # Its rows are passes of equal effort, and its catches are counts.
    passes: ClassVar[bool] = False
    # Its rows are animals, each with the pass that caught it.
    individuals: ClassVar[bool] = False
    # Its replicates, drawn from a stock that is often too small, give limits too narrow.
    narrow_bootstrap: ClassVar[bool] = False
    # Its n0 for a group that was fished and gave nothing.
    stock_without_catch: ClassVar[float] = math.nan
    # The formulas across groups that it takes, each with whether its terms may vary by row.
    formulas: ClassVar[Mapping[str, bool]] = {}
    # One q for a pool has a closed form, which `estimate_shared` gives.
    shares_exactly: ClassVar[bool] = False
    # The parameters that it may add, each with the value that it is tested against.
    terms: ClassVar[Mapping[str, float]] = {}
    # The measures of fit that it may add.
    statistics: ClassVar[tuple[str, ...]] = ()

    @property
    def closed(self) -> bool:
        """Whether nothing but removals changes its stock."""
        return True

    @property
    def projects(self) -> bool:
        """Whether later stocks come from its `outlook`, `allowance` and `forecast`."""
        return False

    @property
    def own_depletion(self) -> bool:
        """Whether a period's catch is taken to lower the stock while that period is fished."""
        return getattr(self, "cumulative", "midpoint") == "midpoint"

    @property
    def of_counts(self) -> Model | None:
        """The model whose limits it borrows where counts fit exactly, and leave it no scatter."""
        return None

    @property
    def cells(self) -> int:
        """How many a block has."""
        return CELLS

    @property
    def fewest_periods(self) -> int:
        """How many periods a group needs before `estimate` is worth calling."""
        return 3

    @property
    def most_periods(self) -> int | None:
        """How many periods it can use, if there is a limit."""
        return None

    @property
    def needs_abundance(self) -> bool:
        """Whether its settings mean nothing without a formula for the stocks."""
        return False

    @property
    def grids(self) -> Mapping[str, tuple[float, float]]:
        """The ends of the grid of each term whose limits are read off one."""
        return {}

    @property
    def frees_passes(self) -> bool:
        """Whether each pass has a term in q without being written."""
        return False

    def usual_q(self, groups: int) -> str | None:
        """Give the formula for q that stands if none is written, in a model that needs one."""
        return None

    @property
    def timed(self) -> bool:
        """Whether the time between periods enters the fit."""
        return False

    @property
    def drops_first(self) -> bool:
        """Whether the first period serves only as the second one's lag."""
        return False

    @property
    def drops_zeros(self) -> bool:
        """Whether it takes the logarithm of each catch."""
        return self.scale == "log"

    def refusal(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if feature in ("share_q", "q") and not self.formulas:
            names = "removal(), huggins(), generalized(), leslie() and delury()"
            return f"only {names} can pool their groups"
        if feature == "abundance" and feature not in self.formulas:
            return "only removal() models its stocks across groups"
        return self.refusals.get(feature)

    def given(self, options: set[str]) -> Self:
        """Give the model that a formula with these options calls for."""
        return self

    def conflict(self, options: set[str]) -> str | None:
        """Say why these options cannot be given together, or nothing if they can."""
        return None

    def require(self, feature: str) -> None:
        """Raise unless a feature can be honoured."""
        if reason := self.refusal(feature):
            raise FormulaError(f"{self.name}() cannot honour {feature}: {reason}.")

    @abstractmethod
    def estimate(self, block: Block, level: float) -> Estimate:
        """Fit each group, with profile limits."""

    @abstractmethod
    def trace(self, block: Block, found: Estimate) -> Trace:
        """Follow the fit that `estimate` found through the periods."""

    def refit(self, block: Block) -> Point:
        """Fit bootstrap replicates. Override it to skip the work of the limits."""
        return self.estimate(block, 0.95).point

    def inferred(self, panel: Panel) -> tuple[str, ...]:
        """Name those of its own terms that get Wald or bootstrap limits, as n0 does."""
        return ()

    def estimate_shared(self, panel: Panel, pools: Array, level: float) -> Estimate:
        """Fit with one q in each pool of groups."""
        raise NotImplementedError

    def outlook(self, block: Block, found: Estimate, level: float, periods: float) -> Arrays:
        """Give an open stock's last ``stock`` and ``cpue``, and its ``surplus``."""
        raise NotImplementedError

    def rate_at(self, block: Block, found: Estimate, level: float, at: Conditions) -> Arrays:
        """Give the last ``cpue`` under other conditions than the mean ones."""
        raise NotImplementedError

    def allowance(self, block: Block, found: Estimate, level: float, target: Target) -> Arrays:
        """Give the last ``stock``, its ``stock_low``, and the lower limit of the ``quota``."""
        raise NotImplementedError

    def forecast(self, block: Block, found: Estimate, level: float, coming: Coming) -> Arrays:
        """Give each coming ``catch`` and ``stock``."""
        raise NotImplementedError

    def own_checks(self, block: Block) -> dict[str, Arrays]:
        """Run the checks that only this model has, by their names."""
        return {}

    def stock_limits(self, block: Block, found: Estimate, level: float) -> Array:
        """Give the lower and the upper limits of one group's stock, row by row."""
        return np.maximum(np.array([found.n0.low, found.n0.high]) - block.removed_before[:, 0], 0)

    def proportional(self, found: Estimate) -> Array:
        """Mark the groups whose catch rate stays q times their stock."""
        return np.ones(len(found.n_obs), dtype=bool)

    def taken(self, q: Array, effort: Array) -> Array:
        """Give the share of the stock that a period's effort takes."""
        return -np.expm1(-q * effort) if self.own_depletion else np.minimum(q * effort, 1)

    def to_scale(self, rate: Array) -> Array:
        """Put a catch rate on the scale on which a line is drawn through it."""
        return rate

    def to_rate(self, value: Array) -> Array:
        """Undo `to_scale`."""
        return value

    def wald_df(self, found: Estimate) -> Array:
        """Give the degrees of freedom of Wald limits."""
        return found.goodness.df_resid

    def resample(self, block: Block, found: Estimate, draws: Draws) -> Block:
        """Make bootstrap replicates: the fit plus resampled residuals."""
        trace = self.trace(block, found)
        residuals, df = trace.observed - trace.fitted, found.goodness.df_resid
        noise = draws.residuals(residuals, trace.root_weights, df)
        copies = block.take(draws.groups(block.size))
        values = trace.fitted.take(draws.groups(block.size), axis=-1) + noise
        if self.scale == "catch":
            return replace(copies, catch=np.where(copies.used, values, copies.catch))
        return replace(copies, rate=self.to_rate(values))
