"""The random numbers of a bootstrap.

A replicate's error in period t is ``e* / (w[t] sqrt(χ²))``. e* is drawn from the group's weighted
residuals, centred and scaled to a mean square equal to their sum of squares; w is the root weight;
and χ² has the fit's degrees of freedom, and is drawn once for the replicate. To resample residuals
is standard, and the χ² is our own. Uniform numbers are T×B, for T periods and B replicates.

Every group gets the same ones, so its limits depend on its own data and the seed
alone: not on its key, its position, or the groups beside it.

Stocks after n0, for the models in which n0 and q alone do not give them.

What only some estimators can do. Callers test for an ability with `isinstance`.

These are base classes, since `isinstance` is slow on a structural protocol. The ability to fit a
mixed model is `Poolable`, in `_pooling.likelihood`. Arguments and shapes are as in `Model`.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeGuard

import numpy as np
import scipy

from .._numerics.arrays import Array, ArrayDict, dot, packing_order, reorder_rows, safe_divide
from .estimate import Estimate, PointEstimate
from .model import Model, from_response
from .panel import Batch, Panel


@dataclass(frozen=True)
class BootstrapDraws:
    """Uniform numbers for some replicates: one each, and one for each period."""

    replicate_uniforms: Array
    period_uniforms: Array

    @classmethod
    def from_seed(cls, seed: int, first: int, count: int, height: int) -> Self:
        """Draw `count` replicates from number `first` on; more rows add to the end."""
        generator = np.random.default_rng([seed, first])
        return cls(generator.random(count), generator.random((height, count)))

    def replicate_groups(self, size: int) -> Array:
        """Give the group of each replicate column."""
        return np.repeat(np.arange(size), len(self.replicate_uniforms))

    def tile_uniforms(self, size: int) -> Array:
        """Give a number for each period of each replicate column."""
        return np.tile(self.period_uniforms, size)

    def resample_residuals(self, residual: Array, root_weights: Array, df: Array) -> Array:
        """Resample each group's residuals, on the scale of each period.

        A replicate's errors are stretched by ``sqrt(df / χ²)``. That carries the
        uncertainty of the variance, without which short series get limits as narrow
        as if t were normal.
        """
        used = root_weights > 0
        n = used.sum(axis=0)
        scaled = np.where(used, residual * root_weights, 0)
        centred = (scaled - scaled.sum(axis=0) / n) * used
        stretch = np.sqrt(safe_divide(n * dot(scaled, scaled), dot(centred, centred)))
        pool = reorder_rows(centred * stretch, packing_order(used))
        groups = self.replicate_groups(len(n))
        rows = (self.tile_uniforms(len(n)) * n[groups]).astype(int)
        distinct, which = np.unique(df, return_inverse=True)
        chi2 = scipy.special.chdtri(distinct[:, None], self.replicate_uniforms)[which].ravel()
        scale = safe_divide(np.ones(1), root_weights).take(groups, axis=-1) / np.sqrt(chi2)
        return pool[rows, groups] * scale


_MAX_PROFILED_ROWS = 10  # each costs a profile, and the limits are smooth between pulses
_INFINITY_PROXY = 1e100  # stands for infinity, which cannot be interpolated


@dataclass(frozen=True)
class QuotaTarget:
    """What a quota must keep to, for each group. What is not asked for is NaN."""

    escapement: Array
    is_relative: bool  # the escapement is a share of n0 and the pulses
    exploitation: Array
    periods: float

    @property
    def has_escapement(self) -> bool:
        """Whether a stock must be left."""
        return not np.isnan(self.escapement).all()

    @property
    def has_exploitation_cap(self) -> bool:
        """Whether the share taken is limited."""
        return not np.isnan(self.exploitation).all()


@dataclass(frozen=True)
class PredictionConditions:
    """How far each group's terms are to be from their means."""

    covariates: Array
    offset: Array  # NaN if the group does not show the effect of its terms
    log_q_shift: Array  # the change in ln q that a pool's terms make
    log_q_shift_se: Array

    @classmethod
    def at_means(cls, panel: Panel) -> Self:
        """Leave them at their means."""
        return cls(
            np.zeros((len(panel.covariates), panel.n_groups)), *np.zeros((3, panel.n_groups))
        )

    @property
    def is_at_means(self) -> bool:
        """Whether nothing is changed."""
        return not (self.covariates.any() or self.offset.any() or self.log_q_shift.any())


@dataclass(frozen=True)
class ForecastInputs:
    """The fishing of a forecast."""

    effort: Array  # by step, fleet and group
    conditions: PredictionConditions


def interpolate_stock_ci(
    stock: Array, jumps: Array, limits: Callable[[int], tuple[Array, Array]]
) -> Array:
    """Find one group's limits at a few rows and about its `jumps`, and draw them between."""
    every = np.arange(len(stock))
    rows = np.concatenate([np.linspace(0, every[-1], _MAX_PROFILED_ROWS).round(), jumps - 1, jumps])
    rows = np.intersect1d(every, rows).astype(int)
    found = np.clip([limits(row) for row in rows], 0, _INFINITY_PROXY)[..., 0]
    base = np.nan_to_num(stock[:, 0])
    drawn = np.array([base + np.interp(every, rows, side - base[rows]) for side in found.T])
    return np.where(drawn > _INFINITY_PROXY / len(stock) / 2, np.inf, np.maximum(drawn, 0))


class SupportsSharedQ(Model):
    """A model that can estimate one q for several groups in closed form."""

    @abstractmethod
    def estimate_shared_q(self, panel: Panel, pools: Array, conf_level: float) -> Estimate:
        """Fit all groups. Groups with the same number in `pools`, of shape (G,), share q."""


class SupportsBootstrap(Model):
    """A model whose confidence intervals can come from the bootstrap."""

    # Whether bootstrap intervals are too narrow, and so are widened to cover the profile intervals.
    bootstrap_undercovers: ClassVar[bool] = False

    def resample(self, batch: Batch, estimate: Estimate, draws: BootstrapDraws) -> Batch:
        """Return a block with a column for each replicate of each group.

        By default a replicate is the fitted values plus residuals, which `draws` selects.
        """
        trace = self.fitted_values(batch, estimate)
        residuals, df = trace.observed - trace.fitted, estimate.fit_statistics.df_resid
        noise = draws.resample_residuals(residuals, trace.sqrt_weights, df)
        copies = batch.take(draws.replicate_groups(batch.n_groups))
        values = trace.fitted.take(draws.replicate_groups(batch.n_groups), axis=-1) + noise
        if self.scale == "catch":
            return replace(copies, catch=np.where(copies.used, values, copies.catch))
        return replace(copies, rate=from_response(self.scale, values))

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit the replicates. Override this method to skip the work of the intervals."""
        return self.estimate(batch, 0.95).point_estimate


class SupportsProjection(Model):
    """A model in which the final stock need not be n0 less the removals."""

    @abstractmethod
    def projection(
        self, batch: Batch, estimate: Estimate, conf_level: float, periods: float
    ) -> ArrayDict:
        """Return the final ``stock`` and ``cpue``, with their ``_low`` and ``_high`` limits.

        An open stock also has its growth ``ratio``, and its ``surplus`` over a number of further
        `periods`. Each array has shape (G,).
        """


class SupportsForecast(SupportsProjection):
    """A model that computes its own quotas and forecasts. Test for it with `has_own_forecast`."""

    @property
    @abstractmethod
    def needs_own_forecast(self) -> bool:
        """Whether the model has options with which n0 and q alone do not give later stocks."""

    @abstractmethod
    def projected_cpue(
        self, batch: Batch, estimate: Estimate, conf_level: float, at: PredictionConditions
    ) -> ArrayDict:
        """Return the final ``cpue`` and its limits at the covariates `at`, with shape (G,)."""

    @abstractmethod
    def quota(
        self, batch: Batch, estimate: Estimate, conf_level: float, target: QuotaTarget
    ) -> ArrayDict:
        """Return the final ``stock``, its ``stock_low``, and the ``quota`` that meets `target`.

        The quota is a lower confidence limit. Each array has shape (G,).
        """

    @abstractmethod
    def forecast(
        self, batch: Batch, estimate: Estimate, conf_level: float, coming: ForecastInputs
    ) -> ArrayDict:
        """Return the ``catch`` and ``stock`` under the `coming` effort, with shape (steps, G)."""


class SupportsExtraChecks(Model):
    """A model with diagnostic checks that no other model has."""

    @abstractmethod
    def extra_checks(self, batch: Batch) -> dict[str, ArrayDict]:
        """Return each check's ``statistic`` and ``p_value``, with shape (G,), by its name."""


def has_own_forecast(model: Model) -> TypeGuard[SupportsForecast]:
    """Return whether later stocks must come from the model, and not from n0 and q alone."""
    return isinstance(model, SupportsForecast) and model.needs_own_forecast


def run_extra_checks(model: Model, batch: Batch) -> dict[str, ArrayDict]:
    """Return the results of the model's extra checks, if it has any."""
    return model.extra_checks(batch) if isinstance(model, SupportsExtraChecks) else {}
