"""Catches as a chain of binomial trials, each out of the animals still there.

The chain's deviance is the multinomial's. Written so, it has the estimates of the
likelihood conditional on the total catch, and also takes removals that are not fitted.

Gould and Pollock (1997): maximum likelihood with varying effort.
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

# The stock is searched as a depth, -ln(1 - taken / n0). Zero is an endless stock,
# and a negative depth continues the model smoothly into rising catch rates.
MIN_LOG_DEPLETION, _MAX_LOG_DEPLETION, _MAX_RISE_LOG_DEPLETION = 1e-6, 40.0, -15.0


@dataclass(frozen=True)
class BinomialChain(ArrayRecord):
    """The periods used, as binomial trials."""

    catch: Array
    effort: Array
    later_removals: Array  # what is yet to be taken after each period
    total_removals: Array  # the least stock that supplies every catch
    covariates: Array

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Take them from a block."""
        catch = batch.catch * batch.used
        # Removals by other gear are spread over the period.
        after = batch.removed_before + (batch.removals + catch) / 2
        taken = np.where(batch.used, after, 0).max(axis=0)
        covariates = np.reshape(batch.centred_covariates(), batch.covariates.shape)
        later = (taken - after) * batch.used
        effort = batch.effort * np.exp(batch.centred_offset) * batch.used
        return cls(catch, effort, later, taken, covariates)

    def survivors(self, depth: Array) -> Array:
        """Give the animals left after each period."""
        return self.total_removals / np.expm1(depth) + self.later_removals

    def fit_catchability(self, depth: Array) -> tuple[Array, Array]:
        """Fit q and the covariates at a depth."""
        left, count = self.survivors(depth), len(self.covariates)
        q = dot(left, np.log1p(self.catch / left)) / dot(left, self.effort)
        columns = np.concatenate([self.covariates, np.ones((1, *left.shape))])
        base = q * self.effort

        def newton(coef: Array, at: Array) -> Array:
            x, catch = take_groups(columns, at), take_groups(self.catch, at)
            hazard = take_groups(base, at) * np.exp(dot(x, coef[:, None]))
            expected = hazard * take_groups(left, at)
            odds = 1 / scipy.special.exprel(hazard)
            bend = expected + catch * odds * (odds + hazard - 1)
            root = np.sqrt(np.maximum(bend, expected / 2))
            move = least_squares(list(x * root), safe_divide(catch * odds - expected, root))
            step = move.coefficients
            return coef + step / np.maximum(np.abs(dot(x, step[:, None])).max(axis=0) / 2, 1)

        coef, _ = find_fixed_point(newton, np.zeros((len(columns), len(q))), 1e-7, 50)
        return q * np.exp(coef[count:].sum(axis=0)), coef[:count]

    def hazard(self, q: Array, coef: Array) -> Array:
        """Give each period's instantaneous catch: ``q E exp(x β)``."""
        if not len(coef):
            return q * self.effort
        return q * self.effort * np.exp(dot(self.covariates, coef[:, None]))

    def fit_log_depletion(self) -> Array:
        """Find the depth with the least deviance."""

        def slope(depth: Array, at: Array) -> Array:
            part = self.take(at)
            hazard = part.hazard(*part.fit_catchability(depth))
            gap = (np.log1p(part.catch / part.survivors(depth)) - hazard).sum(axis=0)
            return np.sign(depth) * gap / depth**2

        size = len(self.total_removals)
        shallow = np.full(size, MIN_LOG_DEPLETION)
        # A flat catch rate leans a hair toward rising, from either side of zero.
        sign = np.where(slope(shallow, np.arange(size)) < -1e-7, 1.0, -1.0)
        end = np.where(sign > 0, _MAX_LOG_DEPLETION, _MAX_RISE_LOG_DEPLETION)
        return find_root(slope, sign * shallow, end, sign * 0.7, 1e-9)

    def profile_deviance(self, depth: Array) -> Array:
        """Give the least deviance at a depth."""
        left, hazard = self.survivors(depth), self.hazard(*self.fit_catchability(depth))
        expected = -(left + self.catch) * np.expm1(-hazard)
        caught = scipy.special.xlogy(self.catch, safe_divide(self.catch, expected))
        escaped = left * (hazard - np.log1p(self.catch / left))
        return 2 * (caught + escaped).sum(axis=0)


_MIXED_NOISE = Generalized(ar1=False)  # supplies the confidence intervals


@dataclass(frozen=True)
class GouldPollock(SupportsBootstrap):
    """An animal is caught in a period with probability ``1 - exp(-q E)``."""

    name: ClassVar = "gould_pollock"
    title: ClassVar = "Gould-Pollock"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(numeric_options={"removals": NON_NEGATIVE})
    reporting: ClassVar = Reporting(
        statistics=("deviance", "dispersion"), exact_fit_model=_MIXED_NOISE
    )

    def point_estimate(self, batch: Batch) -> PointEstimate:
        """Fit without limits."""
        chain = BinomialChain.from_batch(batch)
        depth = chain.fit_log_depletion()
        return _make_point_estimate(chain, depth, chain.fit_catchability(depth)[0])

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group by likelihood, with the limits of mixed noise."""
        chain = BinomialChain.from_batch(batch)
        depth = chain.fit_log_depletion()
        q, coef = chain.fit_catchability(depth)
        point, total = _make_point_estimate(chain, depth, q), chain.catch.sum(axis=0)
        n0, expected = point.n0, _predict_catch(batch, point, coef)[0] * batch.used
        mixed = _MIXED_NOISE.estimate(batch, conf_level)
        squares, df = (chain.catch - expected) ** 2, mixed.fit_statistics.df_resid
        dispersion = np.where(squares > 0, squares / expected, 0).sum(axis=0) / df
        log_likelihood = scipy.special.gammaln(total + 1) + (
            scipy.special.xlogy(chain.catch, expected / expected.sum(axis=0))
            - scipy.special.gammaln(chain.catch + 1)
        ).sum(axis=0)
        goodness = compute_catch_fit_stats(batch, expected, mixed.n_obs - df, log_likelihood)
        stock = replace(mixed.n0, value=n0, se=compute_cpue_se(mixed, n0) / point.q)
        q_limits = np.minimum(mixed.q.low, point.q), np.maximum(mixed.q.high, point.q)
        return replace(
            mixed,
            n0=stock.keep_value_where(point.declined),
            q=ParamEstimate(point.q, mixed.q.se, *q_limits),
            cpue0=ParamEstimate.with_wald_ci(
                point.cpue0, mixed.cpue0.se, t_critical(conf_level, df)
            ),
            fit_statistics=replace(goodness, aic=goodness.aic - 2),  # n0 is conditioned away
            declined=point.declined,
            # A catch in the first period alone has no finite q, and no dispersion.
            converged=(dot(chain.catch, cumulative_before(batch.used, 0)) > 0)
            & np.isfinite(dispersion),
            coef=tuple(np.where(np.isnan(np.reshape(mixed.coef, coef.shape)), np.nan, coef)),
            extra_statistics={
                "deviance": np.maximum(chain.profile_deviance(depth), 0),
                "dispersion": dispersion,
            },
        )

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the expected catches through the periods."""
        fitted, design = _predict_catch(batch, estimate.point_estimate, estimate.coef)
        return FittedValues.with_defaults(
            batch,
            estimate,
            cumulative=cumulative_before(batch.removals, 0.5),
            fitted=fitted,
            jacobian=design,
        )

    def resample(self, batch: Batch, estimate: Estimate, draws: BootstrapDraws) -> Batch:
        """Resample Pearson residuals; what a replicate catches, it removes."""
        copies = super().resample(batch, estimate, draws)
        catch = np.maximum(copies.catch, 0)
        others = (batch.removals - batch.catch).take(
            draws.replicate_groups(batch.n_groups), axis=-1
        )
        return replace(copies, catch=catch, removals=np.maximum(catch + others, 0))


def _make_point_estimate(chain: BinomialChain, depth: Array, q: Array) -> PointEstimate:
    """Read the stock off its depth."""
    n0 = -chain.total_removals / np.expm1(-depth)
    flat = (chain.catch.sum(axis=0) == 0) | (np.abs(depth) <= MIN_LOG_DEPLETION)
    return PointEstimate(n0, np.where(flat, 0, q), q * n0, ~flat & (q > 0))


def _predict_catch(
    batch: Batch, point: PointEstimate, coefs: Iterable[Array]
) -> tuple[Array, list[Array]]:
    """Give the catches expected at the start of the experiment, and their derivatives."""
    q, covariates = point.q, batch.centred_covariates()
    exposure = batch.effort * np.exp(batch.centred_offset)
    for column, coef in zip(covariates, coefs, strict=True):
        exposure = exposure * np.exp(column * np.nan_to_num(coef))
    fished = exposure * batch.used
    survival = np.exp(-q * cumulative_before(fished, 0))
    # Removals that the fit does not explain leave the stock as they were counted.
    others = batch.removals - batch.catch * batch.used
    gone = cumulative_before(others, 0) + others * batch.used / 2
    lost = cumulative_before(np.diff(gone, axis=0, prepend=0) / survival)
    exposed = survival * exposure * scipy.special.exprel(-q * exposure)
    fitted = np.maximum(exposed * (point.cpue0 - q * lost), 0)
    own = 1 / scipy.special.exprel(q * exposure)
    midway = cumulative_before(fished, 0.5)
    return fitted, [
        *(fitted * (own * x - q * cumulative_before(fished * x, 0)) for x in covariates),
        exposed,
        fitted * midway + exposed * lost,
    ]
