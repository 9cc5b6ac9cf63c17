"""Gould and Pollock (1997): maximum likelihood with varying effort."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from ..._engine.draws import Draws
from ..._engine.estimate import Estimate, Goodness, Point, Term
from ..._engine.model import NOT_NEGATIVE, Model, Trace
from ..._engine.panel import Block
from ..._engine.parts import closed_stock, pearson_weights, r_squared
from ..._numerics.arrays import Array, dot, running
from ..._numerics.distributions import t_critical, t_tail
from ..._numerics.least_squares import least_squares
from .chain import SHALLOWEST, Chain, profile


@dataclass(frozen=True)
class GouldPollock(Model):
    """An animal is caught in a period with probability ``1 - exp(-q E)``."""

    name: ClassVar = "gould_pollock"
    title: ClassVar = "Gould-Pollock"
    scale: ClassVar = "catch"
    columns: ClassVar = {"removals": NOT_NEGATIVE}
    statistics: ClassVar = ("deviance", "dispersion")

    def refit(self, block: Block) -> Point:
        """Fit without limits."""
        chain = Chain.of(block)
        depth = chain.depth()
        return _point(chain, depth, chain.fit(depth)[0])

    def estimate(self, block: Block, level: float) -> Estimate:
        """Fit each group by quasi-likelihood."""
        chain = Chain.of(block)
        depth = chain.depth()
        q, coef = chain.fit(depth)
        point, total = _point(chain, depth, q), chain.catch.sum(axis=0)
        n0, expected = point.n0, _expected(block, point, coef)[0] * block.used
        miss = (chain.catch - expected) ** 2
        information = chain.information(depth, q, coef)
        kept = information.norms[:-2] > 0
        rank = kept.sum(axis=0) + 2
        n = block.used.sum(axis=0)
        df = n - rank
        dispersion = np.where(miss > 0, miss / expected, 0).sum(axis=0) / df
        t, later = t_critical(level, df), dot(chain.catch, running(block.used, 0))
        # Through the gradients of q, n0 and cpue0 in (ln q, n0):
        loading, (own, stock) = (information.loadings[-2, -1], dispersion / information.norms[-2:])
        q_var = q**2 * (own + loading**2 * stock)
        rate_var = q**2 * (n0**2 * own + (1 - n0 * loading) ** 2 * stock)
        log_likelihood = scipy.special.gammaln(total + 1) + (
            scipy.special.xlogy(chain.catch, expected / expected.sum(axis=0))
            - scipy.special.gammaln(chain.catch + 1)
        ).sum(axis=0)
        deviance, q_se = np.maximum(chain.deviance(depth), 0), np.sqrt(q_var)
        limits = profile(chain, depth, point.q, q_se, deviance, dispersion, t)
        sse = miss.sum(axis=0)
        variance = np.where(kept, information.variances[:-2] * dispersion, np.nan)
        return Estimate(
            n0=Term(n0, np.sqrt(stock), *limits.n0).only(point.declined),
            q=Term(point.q, q_se, *limits.q),
            cpue0=Term.symmetric(point.cpue0, np.sqrt(rate_var), t),
            covariance=q**2 * (n0 * own - loading * (1 - n0 * loading) * stock),
            p_value=t_tail(limits.fall, df),
            goodness=Goodness(
                df_resid=df,
                mse=sse / df,
                r_squared=r_squared(chain.catch, sse, block.root_weights),
                log_likelihood=log_likelihood,
                aic=2 * (rank - 1 - log_likelihood),
            ),
            n_obs=n,
            identified=(df > 0) & _separable(block, chain),
            declined=point.declined,
            # A catch in the first period alone has no finite q, and no dispersion.
            converged=(later > 0) & np.isfinite(dispersion),
            floor=block.removed,
            least=block.removed,
            coef=tuple(np.where(kept, coef, np.nan)),
            coef_se=tuple(np.sqrt(variance)),
            statistics={"deviance": deviance, "dispersion": dispersion},
        )

    def trace(self, block: Block, found: Estimate) -> Trace:
        """Follow the expected catches through the periods."""
        fitted, design = _expected(block, found.point, found.coef)
        return Trace(
            cumulative=running(block.removals, 0.5),
            observed=block.catch,
            fitted=fitted,
            stock=closed_stock(block, found),
            used=block.used,
            root_weights=pearson_weights(block, fitted),
            design=design,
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
    reach = survival * exposure * scipy.special.exprel(-q * exposure)
    fitted = np.maximum(reach * (point.cpue0 - q * lost), 0)
    own = 1 / scipy.special.exprel(q * exposure)
    midway = running(fished, 0.5)
    return fitted, [
        *(fitted * (own * x - q * running(fished * x, 0)) for x in covariates),
        reach,
        fitted * midway + reach * lost,
    ]


def _separable(block: Block, chain: Chain) -> Array:
    """Tell whether a decline can be told from the covariates, as it cannot from time."""
    used = 1.0 * block.used
    columns = [*chain.covariates * used, used, running(block.effort, 0.5) * used]
    return least_squares(columns, used).norms[-1] > 0
