"""The protocol behind every estimator: a `Block` in, arrays out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from .._errors import FormulaError
from .._numerics.arrays import Array, Arrays
from .._numerics.distributions import t_tail
from .._numerics.least_squares import Solution
from .._numerics.line import Line
from .draws import Draws
from .panel import Block, Panel

Scale = Literal["rate", "log", "catch"]


@dataclass(frozen=True)
class Domain:
    """The numbers that an option accepts."""

    contains: Callable[[Array], Array]
    description: str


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


class Model(ABC):
    """An estimator. Subclasses are frozen dataclasses whose fields are its settings."""

    name: ClassVar[str]
    title: ClassVar[str]
    scale: ClassVar[Scale]
    # Options that take an expression over the rows, and those that take a literal.
    columns: ClassVar[Mapping[str, Domain]] = {}
    settings: ClassVar[Mapping[str, tuple[object, ...] | Domain]] = {}
    # Which of covariates, subset and bootstrap it cannot honour, and why.
    refusals: ClassVar[Mapping[str, str]] = {}
    # Its rows are passes of equal effort, and its catches are counts.
    passes: ClassVar[bool] = False
    # Nothing but removals changes its stock.
    closed: ClassVar[bool] = True
    # What `glance` shows for it beyond the common columns.
    extras: ClassVar[tuple[str, ...]] = ()

    @property
    def fewest_periods(self) -> int:
        """How many periods a group needs before `estimate` is worth calling."""
        return 3

    @property
    def most_periods(self) -> int | None:
        """How many periods it can use, if there is a limit."""
        return None

    @property
    def timed(self) -> bool:
        """Whether the time between periods enters the fit."""
        return False

    @property
    def drops_first(self) -> bool:
        """Whether the first period serves only as the second one's lag."""
        return False

    def refusal(self, feature: str) -> str | None:
        """Say why a feature cannot be honoured, or nothing if it can."""
        if feature == "share_q":  # a model that can share q says so itself
            return "only leslie() and delury() can share q"
        return self.refusals.get(feature)

    def conflict(self, options: set[str]) -> str | None:
        """Say why these options cannot be given together, or nothing if they can."""
        return None

    def require(self, feature: str) -> None:
        """Raise unless a feature can be honoured."""
        if reason := self.refusal(feature):
            raise FormulaError(f"{self.name}() cannot honour {feature}: {reason}.")

    @abstractmethod
    def estimate(self, block: Block, level: float | None) -> Arrays:
        """Fit each group, with profile limits unless `level` is None.

        Returns ``n0``, ``q`` and ``cpue0``, each with ``_se``, ``_low`` and ``_high``;
        ``covariance`` (of cpue0 and q), ``p_value``, ``df_resid``, ``mse``,
        ``r_squared``, ``log_likelihood``, ``aic``, and ``identified``. Optional:
        ``declined`` (default ``q > 0``), ``converged``, ``floor`` (the least stock
        that supplies the catch), ``least`` (the least lower limit, by default the
        floor), ``n_obs``, and ``coef`` with ``coef_se``.
        """

    @abstractmethod
    def trace(self, block: Block, found: Arrays) -> Trace:
        """Follow the fit that `estimate` found through the periods."""

    def estimate_shared(self, panel: Panel, pools: Array, level: float) -> Arrays:
        """Fit with one q in each pool of groups."""
        raise NotImplementedError

    def outlook(self, block: Block, found: Arrays, level: float, periods: float) -> Arrays:
        """Give an open stock's last ``stock`` and ``cpue``, and its ``surplus``."""
        raise NotImplementedError

    def to_scale(self, rate: Array) -> Array:
        """Put a catch rate on the scale on which a line is drawn through it."""
        return rate

    def to_rate(self, value: Array) -> Array:
        """Undo `to_scale`."""
        return value

    def wald_df(self, found: Arrays) -> Array:
        """Give the degrees of freedom of Wald limits."""
        return found["df_resid"]

    def resample(self, block: Block, found: Arrays, draws: Draws) -> Block:
        """Make bootstrap replicates: the fit plus resampled residuals."""
        trace = self.trace(block, found)
        noise = draws.residuals(
            trace.observed - trace.fitted, trace.root_weights, found["df_resid"]
        )
        copies = block.take(draws.groups(block.size))
        values = trace.fitted.take(draws.groups(block.size), axis=-1) + noise
        if self.scale == "catch":
            return replace(copies, catch=np.where(copies.used, values, copies.catch))
        return replace(copies, rate=self.to_rate(values))


def term(name: str, estimate: Array, se: Array, t: Array) -> Arrays:
    """Name an estimate, its standard error and its symmetric limits."""
    return {
        name: estimate,
        f"{name}_se": se,
        f"{name}_low": estimate - t * se,
        f"{name}_high": estimate + t * se,
    }


def read_line(line: Line, t: Array | None, df: Array) -> Arrays:
    """Read a stock off the line of catch rate on removals: ``rate = cpue0 - q K``.

    Without `t`, as in a bootstrap, the limits and the costly test are left out.
    """
    q, n0 = 0.0 - line.slope, line.zero
    p_value = np.full(q.shape, np.nan) if t is None else t_tail(line.fall, df)
    t = np.full(1, np.nan) if t is None else t
    low, high = line.zero_limits(t)
    return {
        "n0": n0,
        "n0_se": line.se(n0) / q,
        "n0_low": low,
        "n0_high": high,
        **term("q", q, np.sqrt(line.slope_var), t),
        **term("cpue0", line.at(0), line.se(0), t),
        "covariance": line.centre * line.slope_var,
        "p_value": p_value,
    }


def read_covariates(solution: Solution) -> Arrays:
    """Give the covariates' coefficients, with variances for errors of unit variance."""
    if len(solution.norms) == 2:
        return {}
    blank = np.where(solution.norms[:-2] > 0, 0, np.nan)
    return {"coef": solution.coefficients[:-2] + blank, "coef_var": solution.variances[:-2] + blank}


def closed_stock(block: Block, found: Arrays) -> Array:
    """Give a closed stock's size at the start of each period."""
    return np.maximum(found["n0"] - block.removed_before, 0)


def pearson_weights(block: Block, expected: Array) -> Array:
    """Give the root weights of catches whose variance is their expected value."""
    return np.where(block.used & (expected > 0), expected**-0.5, 0)


def r_squared(observed: Array, sse: Array, root_weights: Array) -> Array:
    """Give the share of the weighted variance about the mean that a fit explains."""
    weights = root_weights**2
    mean = (weights * observed).sum(axis=0) / weights.sum(axis=0)
    total = (weights * (observed - mean) ** 2).sum(axis=0)
    return np.where(total > 0, 1 - sse / total, np.nan)
