"""What an estimator must find. Every array has a value for each group."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array, Arrays


@dataclass(frozen=True)
class Term:
    """A parameter, with its standard error and its limits."""

    value: Array
    se: Array
    low: Array
    high: Array

    @classmethod
    def symmetric(cls, value: Array, se: Array, t: Array) -> Self:
        """Set the limits `t` standard errors either side."""
        return cls(value, se, value - t * se, value + t * se)

    @classmethod
    def bare(cls, value: Array) -> Self:
        """Give a value whose uncertainty is not known."""
        blank = np.full(value.shape, np.nan)
        return cls(value, blank, blank, blank)

    @property
    def parts(self) -> tuple[Array, Array, Array, Array]:
        """The value, the standard error and the two limits."""
        return self.value, self.se, self.low, self.high

    def within(self, low: Array, high: Array) -> Self:
        """Give it other limits."""
        return replace(self, low=low, high=high)

    def only(self, known: Array) -> Self:
        """Blank the value where it is not known; the limits may still say something."""
        return replace(self, value=np.where(known, self.value, np.nan))

    def at_least(self, floor: Array) -> Self:
        """Raise a stock to its catch if its limits allow, for then only chance put it under."""
        least = np.where(self.high >= floor, floor, -np.inf)
        return replace(self, value=np.maximum(self.value, least))

    def exponential(self) -> Self:
        """Give the quantity of which this is the logarithm."""
        value = np.exp(self.value)
        return type(self)(value, value * self.se, np.exp(self.low), np.exp(self.high))


@dataclass(frozen=True)
class Placed:
    """A term that is named after a row: a pulse by its time, or a fleet's by the fleet."""

    term: Term
    row: Array  # within the group; NaN if the group has no such term


@dataclass(frozen=True)
class Goodness:
    """How well the model fits."""

    df_resid: Array
    mse: Array
    r_squared: Array
    log_likelihood: Array
    aic: Array

    @classmethod
    def gaussian(cls, sse: Array, n: Array, rank: Array, log_scale: Array, r2: Array) -> Self:
        """Summarise least squares on rows that were scaled by ``exp(log_scale)``."""
        log_likelihood = log_scale - n / 2 * (np.log(2 * np.pi * sse / n) + 1)
        return cls(n - rank, sse / (n - rank), r2, log_likelihood, 2 * (rank - log_likelihood))


@dataclass(frozen=True)
class Sharing:
    """A group's part in a shared q, and its pool's test against separate ones."""

    share: Array
    scale: Array  # of its errors, beside those of the other groups
    statistic: Array
    p_value: Array


@dataclass(frozen=True)
class Point:
    """The values alone, as a bootstrap needs them."""

    n0: Array
    q: Array
    cpue0: Array
    declined: Array
    own: Arrays = field(default_factory=dict)


@dataclass(frozen=True)
class LineEstimate:
    """What a decline says of a stock."""

    n0: Term  # NaN, never negative, where the model gives no stock
    q: Term
    cpue0: Term
    covariance: Array  # of cpue0 and q
    p_value: Array  # one-sided, for a decline


@dataclass(frozen=True, kw_only=True)
class Estimate(LineEstimate):
    """A model's findings, with profile limits."""

    goodness: Goodness
    n_obs: Array
    identified: Array  # the periods are enough to tell the parameters apart
    declined: Array
    converged: Array
    floor: Array  # the least stock that supplies the catch
    least: Array  # the least that a lower limit may be
    coef: tuple[Array, ...] = ()  # for each covariate; NaN where it drops out
    coef_se: tuple[Array, ...] = ()
    own: dict[str, Term] = field(default_factory=dict)  # among `Model.terms`
    statistics: Arrays = field(default_factory=dict)  # among `Model.statistics`
    sharing: Sharing | None = None
    placed: dict[str, tuple[Placed, ...]] = field(default_factory=dict)
    loose: Arrays = field(default_factory=dict)  # by option: the data do not bound it
    parameters: Arrays = field(default_factory=dict)  # whatever else the model needs again

    @staticmethod
    def of(
        removed: Array, n_obs: Array, line: LineEstimate | None = None, **given: Any
    ) -> Estimate:
        """Fill in what most fits have: they converged, and their stock must supply the removals."""
        nan, yes = np.full(len(removed), np.nan), np.ones(len(removed), dtype=bool)
        line = line or LineEstimate(Term.bare(nan), Term.bare(nan), Term.bare(nan), nan, nan)
        usual = {"goodness": Goodness(nan, nan, nan, nan, nan), "floor": removed, "least": removed}
        flags = dict.fromkeys(("identified", "declined", "converged"), yes)
        fields: dict[str, Any] = {**vars(line), **usual, **flags, **given}
        return Estimate(**fields, n_obs=n_obs)

    @property
    def point(self) -> Point:
        """The values alone."""
        own = {name: term.value for name, term in self.own.items()}
        return Point(self.n0.value, self.q.value, self.cpue0.value, self.declined, own)


@dataclass(frozen=True, kw_only=True)
class Outcome(Estimate):
    """An estimate that has been judged, with the limits that were asked for."""

    removed: Array
    status: Array

    @property
    def exploitation(self) -> Array:
        """The share that was removed of the stock, with all that joined it."""
        with np.errstate(all="ignore"):
            return self.removed / (self.n0.value + self.parameters.get("arrived", 0))
