"""Gould and Pollock (1997): maximum likelihood with varying effort."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from ..._engine.abilities import SupportsBootstrap
from ..._engine.estimate import Estimate, Point, Term
from ..._engine.intervals.draws import Draws
from ..._engine.panel import Block
from ..._engine.protocol import (
    NOT_NEGATIVE,
    FormulaSyntax,
    Reporting,
    Trace,
)
from ..._engine.summaries import of_catches, rate_se
from ..._numerics.arrays import Array, dot, running
from ..._numerics.distributions import t_critical
from ..generalized.generalized import Generalized
from .chain import SHALLOWEST, Chain

_MIXED_NOISE = Generalized(ar1=False)  # supplies the confidence intervals


@dataclass(frozen=True)
class GouldPollock(SupportsBootstrap):
    """An animal is caught in a period with probability ``1 - exp(-q E)``."""

    name: ClassVar = "gould_pollock"
    title: ClassVar = "Gould-Pollock"
    scale: ClassVar = "catch"
    syntax: ClassVar = FormulaSyntax(numeric_options={"removals": NOT_NEGATIVE})
    reporting: ClassVar = Reporting(
        statistics=("deviance", "dispersion"), exact_fit_model=_MIXED_NOISE
    )

    def point_estimate(self, block: Block) -> Point:
        """Fit without limits."""
        chain = Chain.of(block)
        depth = chain.depth()
        return _point(chain, depth, chain.fit(depth)[0])

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each group by likelihood, with the limits of mixed noise."""
        chain = Chain.of(block)
        depth = chain.depth()
        q, coef = chain.fit(depth)
        point, total = _point(chain, depth, q), chain.catch.sum(axis=0)
        n0, expected = point.n0, _expected(block, point, coef)[0] * block.used
        mixed = _MIXED_NOISE.estimate(block, conf_level)
        squares, df = (chain.catch - expected) ** 2, mixed.goodness.df_resid
        dispersion = np.where(squares > 0, squares / expected, 0).sum(axis=0) / df
        log_likelihood = scipy.special.gammaln(total + 1) + (
            scipy.special.xlogy(chain.catch, expected / expected.sum(axis=0))
            - scipy.special.gammaln(chain.catch + 1)
        ).sum(axis=0)
        goodness = of_catches(block, expected, mixed.n_obs - df, log_likelihood)
        stock = replace(mixed.n0, value=n0, se=rate_se(mixed, n0) / point.q)
        q_limits = np.minimum(mixed.q.low, point.q), np.maximum(mixed.q.high, point.q)
        return replace(
            mixed,
            n0=stock.only(point.declined),
            q=Term(point.q, mixed.q.se, *q_limits),
            cpue0=Term.symmetric(point.cpue0, mixed.cpue0.se, t_critical(conf_level, df)),
            goodness=replace(goodness, aic=goodness.aic - 2),  # n0 is conditioned away
            declined=point.declined,
            # A catch in the first period alone has no finite q, and no dispersion.
            converged=(dot(chain.catch, running(block.used, 0)) > 0) & np.isfinite(dispersion),
            coef=tuple(np.where(np.isnan(np.reshape(mixed.coef, coef.shape)), np.nan, coef)),
            statistics={"deviance": np.maximum(chain.deviance(depth), 0), "dispersion": dispersion},
        )

    def fitted_values(self, block: Block, found: Estimate) -> Trace:
        """Follow the expected catches through the periods."""
        fitted, design = _expected(block, found.point, found.coef)
        return Trace.of(
            block, found, cumulative=running(block.removals, 0.5), fitted=fitted, design=design
        )

    def resample(self, block: Block, found: Estimate, draws: Draws) -> Block:
        """Resample Pearson residuals; what a replicate catches, it removes."""
        copies = super().resample(block, found, draws)
        catch = np.maximum(copies.catch, 0)
        others = (block.removals - block.catch).take(draws.groups(block.size), axis=-1)
        return replace(copies, catch=catch, removals=np.maximum(catch + others, 0))


def _point(chain: Chain, depth: Array, q: Array) -> Point:
    """Read the stock off its depth."""
    n0 = -chain.taken / np.expm1(-depth)
    flat = (chain.catch.sum(axis=0) == 0) | (np.abs(depth) <= SHALLOWEST)
    return Point(n0, np.where(flat, 0, q), q * n0, ~flat & (q > 0))


def _expected(block: Block, point: Point, coefs: Iterable[Array]) -> tuple[Array, list[Array]]:
    """Give the catches expected at the start of the experiment, and their derivatives."""
    q, covariates = point.q, block.centred_covariates()
    exposure = block.effort * np.exp(block.offset)
    for column, coef in zip(covariates, coefs, strict=True):
        exposure = exposure * np.exp(column * np.nan_to_num(coef))
    fished = exposure * block.used
    survival = np.exp(-q * running(fished, 0))
    # Removals that the fit does not explain leave the stock as they were counted.
    others = block.removals - block.catch * block.used
    gone = running(others, 0) + others * block.used / 2
    lost = running(np.diff(gone, axis=0, prepend=0) / survival)
    exposed = survival * exposure * scipy.special.exprel(-q * exposure)
    fitted = np.maximum(exposed * (point.cpue0 - q * lost), 0)
    own = 1 / scipy.special.exprel(q * exposure)
    midway = running(fished, 0.5)
    return fitted, [
        *(fitted * (own * x - q * running(fished * x, 0)) for x in covariates),
        exposed,
        fitted * midway + exposed * lost,
    ]
