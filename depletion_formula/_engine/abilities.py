"""What only some estimators can do. Callers test for an ability with `isinstance`.

These are base classes, since `isinstance` is slow on a structural protocol. The ability to fit a
mixed model is `Poolable`, in `_pooling.likelihood`. Arguments and shapes are as in `Model`.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, TypeGuard

import numpy as np

from .._numerics.arrays import Array, ArrayDict
from .estimate import Estimate, PointEstimate
from .intervals.draws import BootstrapDraws
from .panel import Batch, Panel
from .projection import ForecastInputs, PredictionConditions, QuotaTarget
from .protocol import Model, from_response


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
