"""What an estimator must find. Every array has a value for each group.

Judge each group's estimate.

The parts of an estimate that several models work out alike.

A line ``rate = cpue0 - q K`` in the removals K gives n0 = cpue0 / q. Its standard error is that of
the line's height at n0, over q. Its limits are the K at which that height is t standard errors
from zero: Fieller (1954), Journal of the Royal Statistical Society B 16, 175-185,
doi:10.1111/j.2517-6161.1954.tb00159.x. Periods are T×G, and the rest has a value for each group.
"""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array, ArrayDict
from .._numerics.linalg import FittedLine, LeastSquaresFit
from .._numerics.stats import t_upper_tail
from .panel import Batch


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


class Status(IntEnum):
    """What became of a group. The first that applies is the one reported."""

    missing_catch = 0
    not_fished = 1
    no_removals = 2
    too_few_periods = 3
    no_decline = 4
    no_convergence = 5
    below_catch = 6
    weak = 7
    ok = 8


def is_below_minimum(stock: Array, floor: Array) -> Array:
    """Mark the stocks that could not have supplied their catch."""
    # An exact fit that empties the stock must not trip over its last digit.
    return stock < floor * (1 - 1e-9)


def assign_status(estimate: Estimate, removed: Array, fished: Array) -> Array:
    """Give each group's status."""
    loose = np.any([np.zeros(len(removed)), *estimate.unidentified_options.values()], axis=0)
    applies = {
        Status.missing_catch: np.isnan(removed),
        Status.not_fished: ~fished,
        Status.no_removals: (removed == 0) & ~estimate.identified,  # a pool can bound an empty site
        Status.too_few_periods: ~estimate.identified,
        Status.no_decline: ~estimate.declined & ~np.isnan(estimate.q.value),
        Status.no_convergence: ~(estimate.converged & (np.isfinite(estimate.n0.value) | loose)),
        Status.below_catch: is_below_minimum(estimate.n0.value, estimate.min_abundance),
        Status.weak: ~np.isfinite(estimate.n0.high) | loose,
    }
    return np.select(list(applies.values()), list(applies), Status.ok).astype(np.int8)


def has_fit(status: Array) -> Array:
    """Mark the groups to which a model was fitted, whether or not it declines."""
    return (status == Status.no_decline) | (status > Status.no_convergence)


def estimate_from_line(line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
    """Read a stock off the line of catch rate on removals: ``rate = cpue0 - q K``.

    Without `t`, as in a bootstrap, the limits and the costly test are left out.
    """
    q, n0 = 0.0 - line.slope, line.x_intercept
    p_value = np.full(q.shape, np.nan) if t is None else t_upper_tail(line.decline_t_statistic, df)
    t = np.full(1, np.nan) if t is None else t
    return LineEstimate(
        n0=ParamEstimate(n0, line.predict_se(n0) / q, *line.fieller_ci(t)),
        q=ParamEstimate.with_wald_ci(q, np.sqrt(line.slope_var), t),
        cpue0=ParamEstimate.with_wald_ci(line.predict(0), line.predict_se(0), t),
        covariance=line.centre * line.slope_var,
        p_value=p_value,
    )


def compute_r_squared(observed: Array, sse: Array, root_weights: Array) -> Array:
    """Give the share of the weighted variance about the mean that a fit explains."""
    weights = root_weights**2
    mean = (weights * observed).sum(axis=0) / weights.sum(axis=0)
    total = (weights * (observed - mean) ** 2).sum(axis=0)
    return np.where(total > 0, 1 - sse / total, np.nan)


def compute_catch_fit_stats(
    batch: Batch, expected: Array, rank: Array | int, log_likelihood: Array
) -> FitStatistics:
    """Say how well a model with `rank` parameters expects the catches."""
    df = batch.used.sum(axis=0) - rank
    sse = (np.where(batch.used, batch.catch - expected, 0) ** 2).sum(axis=0)
    mse = np.where(df > 0, sse / df, np.nan)
    explained = compute_r_squared(batch.catch, sse, batch.sqrt_weights)
    return FitStatistics(df, mse, explained, log_likelihood, 2 * (rank - log_likelihood))


def extract_covariate_coefs(solution: LeastSquaresFit) -> tuple[Array, Array]:
    """Give the covariates' coefficients, and their variances for errors of unit variance."""
    blank = np.where(solution.squared_norms[:-2] > 0, 0, np.nan)
    if not len(blank):
        return blank, blank
    return solution.coefficients[:-2] + blank, solution.unscaled_variances[:-2] + blank


@np.errstate(all="ignore")
def compute_cpue_se(estimate: Estimate, removed: Array) -> Array:
    """Give the standard error of ``cpue0 - q * removed``."""
    variance = estimate.cpue0.se**2 - 2 * removed * estimate.covariance
    return np.sqrt(np.maximum(variance + (removed * estimate.q.se) ** 2, 0))
