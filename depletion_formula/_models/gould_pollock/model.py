"""Gould and Pollock (1997): maximum likelihood with varying effort."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from ..._engine.draws import Draws
from ..._engine.model import (
    NOT_NEGATIVE,
    Model,
    Trace,
    closed_stock,
    pearson_weights,
    r_squared,
    term,
)
from ..._engine.panel import Block
from ..._numerics.arrays import Array, Arrays, dot, running
from ..._numerics.distributions import t_critical
from ..._numerics.least_squares import least_squares
from .chain import SHALLOWEST, Chain, profile


@dataclass(frozen=True)
class GouldPollock(Model):
    """An animal is caught in a period with probability ``1 - exp(-q E)``."""

    name: ClassVar = "gould_pollock"
    title: ClassVar = "Gould-Pollock"
    scale: ClassVar = "catch"
    columns: ClassVar = {"removals": NOT_NEGATIVE}
    extras: ClassVar = ("deviance", "dispersion")

    def estimate(self, block: Block, level: float | None) -> Arrays:
        """Fit each group by quasi-likelihood."""
        chain = Chain.of(block)
        depth = chain.depth()
        q, coef = chain.fit(depth)
        n0, total = -chain.taken / np.expm1(-depth), chain.catch.sum(axis=0)
        flat = (total == 0) | (np.abs(depth) <= SHALLOWEST)
        found = {"n0": n0, "q": np.where(flat, 0, q), "cpue0": q * n0}
        if level is None:
            return found

        expected = self.trace(block, found | {"coef": coef}).fitted * block.used
        miss = (chain.catch - expected) ** 2
        information = chain.information(depth, q, coef)
        kept = information.norms[:-2] > 0
        rank = kept.sum(axis=0) + 2
        df = block.used.sum(axis=0) - rank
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
        found |= {
            **term("cpue0", q * n0, np.sqrt(rate_var), t),
            "n0_se": np.sqrt(stock),
            "q_se": np.sqrt(q_var),
            "covariance": q**2 * (n0 * own - loading * (1 - n0 * loading) * stock),
            "df_resid": df,
            "mse": miss.sum(axis=0) / df,
            "dispersion": dispersion,
            "deviance": np.maximum(chain.deviance(depth), 0),
            "r_squared": r_squared(chain.catch, miss.sum(axis=0), block.root_weights),
            "log_likelihood": log_likelihood,
            "aic": 2 * (rank - 1 - log_likelihood),
            "identified": (df > 0) & _separable(block, chain),
            # A catch in the first period alone has no finite q, and no dispersion.
            "converged": (later > 0) & np.isfinite(dispersion),
        }
        if len(coef):
            variance = np.where(kept, information.variances[:-2] * dispersion, np.nan)
            found |= {"coef": np.where(kept, coef, np.nan), "coef_se": np.sqrt(variance)}
        return found | profile(chain, depth, found, t)

    def trace(self, block: Block, found: Arrays) -> Trace:
        """Give the expected catches, as seen from the start of the experiment."""
        q, covariates = found["q"], block.centred_covariates()
        exposure = block.effort
        for column, coef in zip(covariates, found.get("coef", ()), strict=False):
            exposure = exposure * np.exp(column * np.nan_to_num(coef))
        fished = exposure * block.used
        survival = np.exp(-q * running(fished, 0))
        # Removals that the fit does not explain leave the stock as they were counted.
        others = block.removals - block.catch * block.used
        gone = running(others, 0) + others * block.used / 2
        lost = running(np.diff(gone, axis=0, prepend=0) / survival)
        reach = survival * exposure * scipy.special.exprel(-q * exposure)
        fitted = np.maximum(reach * (found["cpue0"] - q * lost), 0)
        own = 1 / scipy.special.exprel(q * exposure)
        midway = running(fished, 0.5)
        return Trace(
            cumulative=running(block.removals, 0.5),
            observed=block.catch,
            fitted=fitted,
            stock=closed_stock(block, found),
            used=block.used,
            root_weights=pearson_weights(block, fitted),
            design=[
                *(fitted * (own * x - q * running(fished * x, 0)) for x in covariates),
                reach,
                fitted * midway + reach * lost,
            ],
        )

    def resample(self, block: Block, found: Arrays, draws: Draws) -> Block:
        """Resample Pearson residuals; what a replicate catches, it removes."""
        copies = super().resample(block, found, draws)
        catch = np.maximum(copies.catch, 0)
        others = (block.removals - block.catch).take(draws.groups(block.size), axis=-1)
        return replace(copies, catch=catch, removals=np.maximum(catch + others, 0))


def _separable(block: Block, chain: Chain) -> Array:
    """Tell whether a decline can be told from the covariates, as it cannot from time."""
    used = 1.0 * block.used
    columns = [*chain.covariates * used, used, running(block.effort, 0.5) * used]
    return least_squares(columns, used).norms[-1] > 0
