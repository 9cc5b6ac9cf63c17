"""Gould and Pollock (1997): maximum likelihood with varying effort.

The multinomial deviance is the sum of binomial deviances, each period's catch out
of the animals still there. Written so, it has the estimates of the likelihood
conditional on the total catch, and it also takes removals that are not fitted.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from .._numerics.arrays import Array, Arrays, dot, ratio, running, take
from .._numerics.distributions import t_critical, t_tail
from .._numerics.least_squares import Solution, least_squares
from .._numerics.search import crossing, fixed_point
from .base import NOT_NEGATIVE, Model, Trace, closed_stock, r_squared, term
from .draws import Draws
from .panel import Block

# The stock is searched as a depth, -ln(1 - taken / n0). Zero is an endless stock,
# and a negative depth continues the model smoothly into rising catch rates.
_SHALLOWEST, _DEEPEST, _STEEPEST_RISE = 1e-6, 40.0, -15.0


@dataclass(frozen=True)
class _Chain:
    """The periods used, as binomial trials."""

    catch: Array
    effort: Array
    later: Array  # what is yet to be taken after each period
    taken: Array  # the least stock that supplies every catch
    covariates: Array

    @classmethod
    def of(cls, block: Block) -> Self:
        catch = block.catch * block.used
        # Removals by other gear are spread over the period.
        after = block.removed_before + (block.removals + catch) / 2
        taken = np.where(block.used, after, 0).max(axis=0)
        covariates = np.reshape(block.centred_covariates(), block.covariates.shape)
        later = (taken - after) * block.used
        return cls(catch, block.effort * block.used, later, taken, covariates)

    def take(self, at: Array) -> Self:
        return type(self)(*(take(values, at) for values in vars(self).values()))

    def left(self, depth: Array) -> Array:
        """Give the animals left after each period."""
        return self.taken / np.expm1(depth) + self.later

    def fit(self, depth: Array, q: Array | None = None) -> tuple[Array, Array]:
        """Fit the covariates, and q unless given, at a depth. Returns q and coefs."""
        left, count = self.left(depth), len(self.covariates)
        columns = self.covariates
        if q is None:
            q = dot(left, np.log1p(self.catch / left)) / dot(left, self.effort)
            columns = np.concatenate([columns, np.ones((1, *left.shape))])
        if not len(columns):
            return q, np.zeros((0, len(q)))
        base = q * self.effort

        def newton(coef: Array, at: Array) -> Array:
            x, catch = take(columns, at), take(self.catch, at)
            hazard = take(base, at) * np.exp(dot(x, coef[:, None]))
            expected = hazard * take(left, at)
            odds = 1 / scipy.special.exprel(hazard)
            bend = expected + catch * odds * (odds + hazard - 1)
            root = np.sqrt(np.maximum(bend, expected / 2))
            move = least_squares(list(x * root), ratio(catch * odds - expected, root))
            step = move.coefficients
            return coef + step / np.maximum(np.abs(dot(x, step[:, None])).max(axis=0) / 2, 1)

        coef, _ = fixed_point(newton, np.zeros((len(columns), len(q))), 1e-7, 50)
        return q * np.exp(coef[count:].sum(axis=0)), coef[:count]

    def hazard(self, q: Array, coef: Array) -> Array:
        """Give each period's instantaneous catch: ``q E exp(x β)``."""
        if not len(coef):
            return q * self.effort
        return q * self.effort * np.exp(dot(self.covariates, coef[:, None]))

    def depth(self, q: Array | None = None) -> Array:
        """Find the depth with the least deviance, for a given q or the best one."""

        def slope(depth: Array, at: Array) -> Array:
            part = self.take(at)
            hazard = part.hazard(*part.fit(depth, None if q is None else q[at]))
            gap = (np.log1p(part.catch / part.left(depth)) - hazard).sum(axis=0)
            return np.sign(depth) * (gap if q is not None else gap / depth**2)

        size = len(self.taken)
        shallow = np.full(size, _SHALLOWEST)
        if q is None:
            # A flat catch rate leans a hair toward rising, from either side of zero.
            falls = slope(shallow, np.arange(size)) < -1e-7
            sign, guess = np.where(falls, 1.0, -1.0), np.full(size, 0.7)
        else:
            sign, guess = np.sign(q), np.abs(q) * self.effort.sum(axis=0)
        end = np.where(sign > 0, _DEEPEST, _STEEPEST_RISE)
        return crossing(slope, sign * shallow, end, sign * guess, 1e-9)

    def information(self, depth: Array, q: Array, coef: Array) -> Solution:
        """Factor Fisher's information about the covariates, ln q and n0."""
        hazard, at_risk = self.hazard(q, coef), self.left(depth) + self.catch
        caught, escaped = -np.expm1(-hazard), np.exp(-hazard)
        root = ratio(np.ones(1), np.sqrt(at_risk * caught * escaped))
        by_log_q = root * at_risk * escaped * hazard
        return least_squares([*self.covariates * by_log_q, by_log_q, root * caught], root)

    def deviance(self, depth: Array, q: Array | None = None) -> Array:
        """Give the least deviance at a depth."""
        left, hazard = self.left(depth), self.hazard(*self.fit(depth, q))
        expected = -(left + self.catch) * np.expm1(-hazard)
        caught = scipy.special.xlogy(self.catch, ratio(self.catch, expected))
        escaped = left * (hazard - np.log1p(self.catch / left))
        return 2 * (caught + escaped).sum(axis=0)


@dataclass(frozen=True)
class GouldPollock(Model):
    """An animal is caught in a period with probability ``1 - exp(-q E)``."""

    name: ClassVar = "gould_pollock"
    title: ClassVar = "Gould-Pollock"
    scale: ClassVar = "catch"
    columns: ClassVar = {"removals": NOT_NEGATIVE}
    refusals: ClassVar = {"share_q": "only leslie() and delury() can share q"}
    extras: ClassVar = ("deviance", "dispersion")

    def estimate(self, block: Block, level: float | None) -> Arrays:
        """Fit each group by quasi-likelihood."""
        chain = _Chain.of(block)
        depth = chain.depth()
        q, coef = chain.fit(depth)
        n0, total = -chain.taken / np.expm1(-depth), chain.catch.sum(axis=0)
        flat = (total == 0) | (np.abs(depth) <= _SHALLOWEST)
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
        return found | _profile(chain, depth, found, t)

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
            root_weights=np.where(block.used & (fitted > 0), fitted**-0.5, 0),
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


def _separable(block: Block, chain: _Chain) -> Array:
    """Tell whether a decline can be told from the covariates, as it cannot from time."""
    used = 1.0 * block.used
    columns = [*chain.covariates * used, used, running(block.effort, 0.5) * used]
    return least_squares(columns, used).norms[-1] > 0


def _profile(chain: _Chain, depth: Array, found: Arrays, t: Array) -> Arrays:
    """Find where the deviance has risen by t² times the dispersion."""
    least, q = found["deviance"], found["q"]
    # An exact fit has no dispersion, but its deviance still has rounding error.
    dispersion = np.maximum(found["dispersion"], 1e-14 * chain.taken)

    def root(deviance: Array, at: Array) -> Array:
        return np.sqrt(np.maximum(deviance - least[at], 0) / dispersion[at])

    def by_depth(x: Array, at: Array) -> Array:
        return root(chain.take(at).deviance(x), at) - t[at]

    def by_q(x: Array, at: Array) -> Array:
        part, x = chain.take(at), np.where(np.abs(x) < tiny[at], tiny[at], x)
        return root(part.deviance(part.depth(x), x), at) - t[at]

    shallow, deep = np.full(len(q), _SHALLOWEST), np.full(len(q), _DEEPEST)
    start = np.maximum(depth, shallow)
    effort = chain.effort.sum(axis=0)
    tiny, reach = 2 * shallow / effort, np.fmin(t * found["q_se"] * effort, 100)
    deepest = crossing(by_depth, start, deep, start + reach, 1e-8)
    shallowest = crossing(by_depth, start, shallow, start - reach, 1e-8)
    low, high = -chain.taken / np.expm1(-np.stack([deepest, shallowest]))
    flat = root(chain.deviance(shallow), np.arange(len(q)))
    return {
        "n0_low": np.where(deepest > shallow, low, np.nan),
        "n0_high": np.where(shallowest > shallow, high, np.inf),
        "q_low": crossing(
            by_q, q, np.minimum(q, _STEEPEST_RISE / effort), q - reach / effort, 1e-7, -t
        ),
        "q_high": crossing(by_q, q, q + (deep + 10 * reach) / effort, q + reach / effort, 1e-7, -t),
        "p_value": t_tail(np.sign(q) * flat, found["df_resid"]),
    }
