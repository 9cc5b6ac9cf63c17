"""What an estimator must find. Every array has a value for each group."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array, ArrayDict


@dataclass(frozen=True)
class ParamEstimate:
    """A parameter, with its standard error and its limits."""

    value: Array
    se: Array
    low: Array
    high: Array

    @classmethod
    def with_wald_ci(cls, value: Array, se: Array, t: Array) -> Self:
        """Set the limits `t` standard errors either side."""
        return cls(value, se, value - t * se, value + t * se)

    @classmethod
    def without_uncertainty(cls, value: Array) -> Self:
        """Give a value whose uncertainty is not known."""
        blank = np.full(value.shape, np.nan)
        return cls(value, blank, blank, blank)

    @property
    def as_tuple(self) -> tuple[Array, Array, Array, Array]:
        """The value, the standard error and the two limits."""
        return self.value, self.se, self.low, self.high

    def with_ci(self, low: Array, high: Array) -> Self:
        """Give it other limits."""
        return replace(self, low=low, high=high)

    def keep_value_where(self, known: Array) -> Self:
        """Blank the value where it is not known; the limits may still say something."""
        return replace(self, value=np.where(known, self.value, np.nan))

    def raise_to_minimum(self, floor: Array) -> Self:
        """Raise a stock to its catch if its limits allow, for then only chance put it under."""
        least = np.where(self.high >= floor, floor, -np.inf)
        return replace(self, value=np.maximum(self.value, least))

    def exponentiate(self) -> Self:
        """Give the quantity of which this is the logarithm."""
        value = np.exp(self.value)
        return type(self)(value, value * self.se, np.exp(self.low), np.exp(self.high))


@dataclass(frozen=True)
class IndexedParameter:
    """A term that is named after a row: a pulse by its time, or a fleet's by the fleet."""

    param: ParamEstimate
    row: Array  # within the group; NaN if the group has no such term


@dataclass(frozen=True)
class FitStatistics:
    """How well the model fits."""

    df_resid: Array
    mse: Array
    r_squared: Array
    log_likelihood: Array
    aic: Array

    @classmethod
    def from_least_squares(
        cls, sse: Array, n: Array, rank: Array, log_scale: Array, r2: Array
    ) -> Self:
        """Summarise least squares on rows that were scaled by ``exp(log_scale)``."""
        log_likelihood = log_scale - n / 2 * (np.log(2 * np.pi * sse / n) + 1)
        return cls(n - rank, sse / (n - rank), r2, log_likelihood, 2 * (rank - log_likelihood))


@dataclass(frozen=True)
class SharedQStatistics:
    """A group's part in a shared q, and its pool's test against separate ones."""

    information_share: Array
    error_scale: Array  # of its errors, beside those of the other groups
    statistic: Array
    p_value: Array


@dataclass(frozen=True)
class PointEstimate:
    """The values alone, as a bootstrap needs them."""

    n0: Array
    q: Array
    cpue0: Array
    declined: Array
    extra_params: ArrayDict = field(default_factory=dict)


@dataclass(frozen=True)
class LineEstimate:
    """What a decline says of a stock."""

    n0: ParamEstimate  # NaN, never negative, where the model gives no stock
    q: ParamEstimate
    cpue0: ParamEstimate
    covariance: Array  # of cpue0 and q
    p_value: Array  # one-sided, for a decline


@dataclass(frozen=True, kw_only=True)
class Estimate(LineEstimate):
    """A model's findings, with profile limits."""

    fit_statistics: FitStatistics
    n_obs: Array
    identified: Array  # the periods are enough to tell the parameters apart
    declined: Array
    converged: Array
    min_abundance: Array  # the least stock that supplies the catch
    min_ci_low: Array  # the least that a lower limit may be
    coef: tuple[Array, ...] = ()  # for each covariate; NaN where it drops out
    coef_se: tuple[Array, ...] = ()
    extra_params: dict[str, ParamEstimate] = field(default_factory=dict)  # among `Model.terms`
    extra_statistics: ArrayDict = field(default_factory=dict)  # among `Model.statistics`
    shared_q: SharedQStatistics | None = None
    indexed_params: dict[str, tuple[IndexedParameter, ...]] = field(default_factory=dict)
    unidentified_options: ArrayDict = field(
        default_factory=dict
    )  # by option: the data do not bound it
    model_state: ArrayDict = field(default_factory=dict)  # whatever else the model needs again

    @staticmethod
    def with_defaults(
        removed: Array, n_obs: Array, line: LineEstimate | None = None, **given: Any
    ) -> Estimate:
        """Fill in what most fits have: they converged, and their stock must supply the removals."""
        nan, yes = np.full(len(removed), np.nan), np.ones(len(removed), dtype=bool)
        line = line or LineEstimate(
            ParamEstimate.without_uncertainty(nan),
            ParamEstimate.without_uncertainty(nan),
            ParamEstimate.without_uncertainty(nan),
            nan,
            nan,
        )
        usual = {
            "fit_statistics": FitStatistics(nan, nan, nan, nan, nan),
            "min_abundance": removed,
            "min_ci_low": removed,
        }
        flags = dict.fromkeys(("identified", "declined", "converged"), yes)
        fields: dict[str, Any] = {**vars(line), **usual, **flags, **given}
        return Estimate(**fields, n_obs=n_obs)

    @property
    def point_estimate(self) -> PointEstimate:
        """The values alone."""
        own = {name: term.value for name, term in self.extra_params.items()}
        return PointEstimate(self.n0.value, self.q.value, self.cpue0.value, self.declined, own)


@dataclass(frozen=True, kw_only=True)
class CheckedEstimate(Estimate):
    """An estimate that has been judged, with the limits that were asked for."""

    removed: Array
    status: Array

    @property
    def exploitation_rate(self) -> Array:
        """The share that was removed of the stock, with all that joined it."""
        with np.errstate(all="ignore"):
            return self.removed / (self.n0.value + self.model_state.get("arrived", 0))
