"""Gould and Pollock (1997): maximum likelihood with varying effort."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from ..._engine.abilities import SupportsBootstrap
from ..._engine.estimate import Estimate, ParamEstimate, PointEstimate
from ..._engine.intervals.draws import BootstrapDraws
from ..._engine.panel import Batch
from ..._engine.protocol import (
    NON_NEGATIVE,
    FittedValues,
    FormulaSyntax,
    Reporting,
)
from ..._engine.summaries import compute_catch_fit_stats, compute_cpue_se
from ..._numerics.arrays import Array, cumulative_before, dot
from ..._numerics.distributions import t_critical
from ..generalized.generalized import Generalized
from .chain import MIN_LOG_DEPLETION, BinomialChain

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
