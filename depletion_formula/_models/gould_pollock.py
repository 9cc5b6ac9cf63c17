"""The maximum likelihood estimator of Gould and Pollock (1997), for varying effort.

Each period's catch is a binomial sample of the animals still present::

    C[t] ~ Binomial(N[t], 1 - exp(-H[t])),    H[t] = q E[t] exp(x[t] β)

This chain of binomials has the same deviance as the multinomial model. Minimising the deviance
gives the estimates of the likelihood conditional on the total catch, and the chain can also
include removals that are not fitted.

Abundance is searched on the scale ``d = -ln(1 - total removals / n0)``. Zero corresponds to an
infinite abundance, and negative values continue the model smoothly to rising catch rates.

Real catches are overdispersed, so standard errors and confidence intervals come from the
generalized model with independent errors. That choice is the package's own.

Arrays have shape (T, G) for T periods and G groups, or (G,).

===========  ==========================
symbol       name in the code
===========  ==========================
C, E         ``catch``, ``effort``
x, β         ``covariates``, ``coef``
H            ``hazard``
N[t] - C[t]  ``survivors``
d            ``log_depletion``
===========  ==========================
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from .._core.abilities import BootstrapDraws, SupportsBootstrap
from .._core.estimate import (
    Estimate,
    ParamEstimate,
    PointEstimate,
    compute_catch_fit_stats,
    compute_cpue_se,
)
from .._core.model import NON_NEGATIVE, FittedValues, FormulaSyntax, Reporting
from .._core.panel import Batch
from .._numerics.arrays import Array, ArrayRecord, cumulative_before, dot, safe_divide, take_groups
from .._numerics.linalg import least_squares
from .._numerics.optimize import find_fixed_point, find_root
from .._numerics.stats import t_critical
from .generalized.model import Generalized

_INTERVAL_MODEL = Generalized(ar1=False)  # supplies the confidence intervals

# The search range of d. Values closer to zero than the minimum count as a flat catch rate.
_MIN_LOG_DEPLETION = 1e-6
_MAX_LOG_DEPLETION = 40.0
_MAX_RISE_LOG_DEPLETION = -15.0


@dataclass(frozen=True)
class GouldPollock(SupportsBootstrap):
    """The Gould-Pollock model: capture probability in a period is ``1 - exp(-q E)``."""

    name: ClassVar = "gould_pollock"
    title: ClassVar = "Gould-Pollock"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(numeric_options={"removals": NON_NEGATIVE})
    reporting: ClassVar = Reporting(
        estimator="conditional maximum likelihood",
        interval="model-averaged profile",
        statistics=("deviance", "dispersion"),
        exact_fit_model=_INTERVAL_MODEL,
    )

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit each group without confidence intervals."""
        chain = _BinomialChain.from_batch(batch)
        log_depletion = chain.fit_log_depletion()
        return _make_point_estimate(chain, log_depletion, chain.fit_catchability(log_depletion)[0])

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit by conditional maximum likelihood, with the generalized model's intervals."""
        chain = _BinomialChain.from_batch(batch)
        log_depletion = chain.fit_log_depletion()
        q, coef = chain.fit_catchability(log_depletion)
        point = _make_point_estimate(chain, log_depletion, q)
        total_catch = chain.catch.sum(axis=0)
        n0, expected = point.n0, _predict_catch(batch, point, coef)[0] * batch.used
        generalized = _INTERVAL_MODEL.estimate(batch, conf_level)
        squared_errors, df = (chain.catch - expected) ** 2, generalized.fit_statistics.df_resid
        dispersion = np.where(squared_errors > 0, squared_errors / expected, 0).sum(axis=0) / df
        log_likelihood = scipy.special.gammaln(total_catch + 1) + (
            scipy.special.xlogy(chain.catch, expected / expected.sum(axis=0))
            - scipy.special.gammaln(chain.catch + 1)
        ).sum(axis=0)
        fit_statistics = compute_catch_fit_stats(
            batch, expected, generalized.n_obs - df, log_likelihood
        )
        n0_estimate = replace(
            generalized.n0, value=n0, se=compute_cpue_se(generalized, n0) / point.q
        )
        q_limits = np.minimum(generalized.q.low, point.q), np.maximum(generalized.q.high, point.q)
        # The conditional likelihood does not contain n0, so the AIC has one parameter fewer.
        return replace(
            generalized,
            n0=n0_estimate.keep_value_where(point.declined),
            q=ParamEstimate(point.q, generalized.q.se, *q_limits),
            cpue0=ParamEstimate.with_wald_ci(
                point.cpue0, generalized.cpue0.se, t_critical(conf_level, df)
            ),
            fit_statistics=replace(fit_statistics, aic=fit_statistics.aic - 2),
            declined=point.declined,
            # A catch in the first period alone has no finite q, and no dispersion.
            converged=(dot(chain.catch, cumulative_before(batch.used, 0)) > 0)
            & np.isfinite(dispersion),
            coef=tuple(np.where(np.isnan(np.reshape(generalized.coef, coef.shape)), np.nan, coef)),
            extra_statistics={
                "deviance": np.maximum(chain.profile_deviance(log_depletion), 0),
                "dispersion": dispersion,
            },
        )

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Return the expected catch in each period."""
        fitted, jacobian = _predict_catch(batch, estimate.point_estimate, estimate.coef)
        return FittedValues.with_defaults(
            batch,
            estimate,
            cumulative=cumulative_before(batch.removals, 0.5),
            fitted=fitted,
            jacobian=jacobian,
        )

    def resample(self, batch: Batch, estimate: Estimate, draws: BootstrapDraws) -> Batch:
        """Resample Pearson residuals, and update the removals to match each replicate's catch."""
        replicates = super().resample(batch, estimate, draws)
        catch = np.maximum(replicates.catch, 0)
        other_removals = (batch.removals - batch.catch).take(
            draws.replicate_groups(batch.n_groups), axis=-1
        )
        return replace(replicates, catch=catch, removals=np.maximum(catch + other_removals, 0))


@dataclass(frozen=True)
class _BinomialChain(ArrayRecord):
    """The used periods of a batch, as a chain of binomial trials."""

    catch: Array
    effort: Array  # multiplied by exp(offset)
    later_removals: Array  # what is still to be removed after each period
    total_removals: Array  # the smallest abundance that could supply every catch
    covariates: Array  # centred, with shape (covariates, T, G)

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        catch = batch.catch * batch.used
        # Removals by other gear are spread over the period.
        removed_after = batch.removed_before + (batch.removals + catch) / 2
        total_removals = np.where(batch.used, removed_after, 0).max(axis=0)
        covariates = np.reshape(batch.centred_covariates(), batch.covariates.shape)
        later_removals = (total_removals - removed_after) * batch.used
        effort = batch.effort * np.exp(batch.centred_offset) * batch.used
        return cls(catch, effort, later_removals, total_removals, covariates)

    def survivors(self, log_depletion: Array) -> Array:
        """Return the number of animals left after each period."""
        return self.total_removals / np.expm1(log_depletion) + self.later_removals

    def fit_catchability(self, log_depletion: Array) -> tuple[Array, Array]:
        """Return q and the covariate coefficients at a fixed abundance, by Newton's method."""
        survivors, n_covariates = self.survivors(log_depletion), len(self.covariates)
        q = dot(survivors, np.log1p(self.catch / survivors)) / dot(survivors, self.effort)
        columns = np.concatenate([self.covariates, np.ones((1, *survivors.shape))])
        base_hazard = q * self.effort

        def newton(coef: Array, at: Array) -> Array:
            x, catch = take_groups(columns, at), take_groups(self.catch, at)
            hazard = take_groups(base_hazard, at) * np.exp(dot(x, coef[:, None]))
            expected = hazard * take_groups(survivors, at)
            hazard_over_expm1 = 1 / scipy.special.exprel(hazard)
            curvature = expected + catch * hazard_over_expm1 * (hazard_over_expm1 + hazard - 1)
            sqrt_curvature = np.sqrt(np.maximum(curvature, expected / 2))
            newton_fit = least_squares(
                list(x * sqrt_curvature),
                safe_divide(catch * hazard_over_expm1 - expected, sqrt_curvature),
            )
            step = newton_fit.coefficients
            # Shorten the step so that no period's log hazard changes by more than 2.
            return coef + step / np.maximum(np.abs(dot(x, step[:, None])).max(axis=0) / 2, 1)

        coef, _ = find_fixed_point(newton, np.zeros((len(columns), len(q))), 1e-7, 50)
        return q * np.exp(coef[n_covariates:].sum(axis=0)), coef[:n_covariates]

    def hazard(self, q: Array, coef: Array) -> Array:
        """Return each period's capture hazard, ``q E exp(x β)``."""
        if not len(coef):
            return q * self.effort
        return q * self.effort * np.exp(dot(self.covariates, coef[:, None]))

    def fit_log_depletion(self) -> Array:
        """Find the d that minimises the deviance, as the root of the profile score."""

        def score(log_depletion: Array, at: Array) -> Array:
            subset = self.take(at)
            hazard = subset.hazard(*subset.fit_catchability(log_depletion))
            hazard_excess = (np.log1p(subset.catch / subset.survivors(log_depletion)) - hazard).sum(
                axis=0
            )
            return np.sign(log_depletion) * hazard_excess / log_depletion**2

        n_groups = len(self.total_removals)
        near_zero = np.full(n_groups, _MIN_LOG_DEPLETION)
        # The small threshold classes a flat catch rate as not declining, despite rounding.
        sign = np.where(score(near_zero, np.arange(n_groups)) < -1e-7, 1.0, -1.0)
        end = np.where(sign > 0, _MAX_LOG_DEPLETION, _MAX_RISE_LOG_DEPLETION)
        return find_root(score, sign * near_zero, end, sign * 0.7, 1e-9)

    def profile_deviance(self, log_depletion: Array) -> Array:
        """Return the deviance at a fixed abundance, minimised over q and the coefficients."""
        survivors, hazard = (
            self.survivors(log_depletion),
            self.hazard(*self.fit_catchability(log_depletion)),
        )
        expected = -(survivors + self.catch) * np.expm1(-hazard)
        caught = scipy.special.xlogy(self.catch, safe_divide(self.catch, expected))
        escaped = survivors * (hazard - np.log1p(self.catch / survivors))
        return 2 * (caught + escaped).sum(axis=0)


def _make_point_estimate(chain: _BinomialChain, log_depletion: Array, q: Array) -> PointEstimate:
    """Convert d and q to estimates of abundance and the initial catch rate."""
    n0 = -chain.total_removals / np.expm1(-log_depletion)
    flat = (chain.catch.sum(axis=0) == 0) | (np.abs(log_depletion) <= _MIN_LOG_DEPLETION)
    return PointEstimate(n0, np.where(flat, 0, q), q * n0, ~flat & (q > 0))


def _predict_catch(
    batch: Batch, point: PointEstimate, coefs: Iterable[Array]
) -> tuple[Array, list[Array]]:
    """Return the unconditional expected catches, and their derivatives by β, cpue0 and -q."""
    q, covariates = point.q, batch.centred_covariates()
    exposure = batch.effort * np.exp(batch.centred_offset)
    for column, coef in zip(covariates, coefs, strict=True):
        exposure = exposure * np.exp(column * np.nan_to_num(coef))
    used_exposure = exposure * batch.used
    survival = np.exp(-q * cumulative_before(used_exposure, 0))
    # Removals that the fit does not explain leave the stock as they were counted.
    other_removals = batch.removals - batch.catch * batch.used
    cumulative_other = cumulative_before(other_removals, 0) + other_removals * batch.used / 2
    discounted_other = cumulative_before(np.diff(cumulative_other, axis=0, prepend=0) / survival)
    catch_per_cpue0 = survival * exposure * scipy.special.exprel(-q * exposure)
    fitted = np.maximum(catch_per_cpue0 * (point.cpue0 - q * discounted_other), 0)
    within_period_factor = 1 / scipy.special.exprel(q * exposure)
    midpoint_effort = cumulative_before(used_exposure, 0.5)
    return fitted, [
        *(
            fitted * (within_period_factor * x - q * cumulative_before(used_exposure * x, 0))
            for x in covariates
        ),
        catch_per_cpue0,
        fitted * midpoint_effort + catch_per_cpue0 * discounted_other,
    ]
