"""Catches as a chain of binomial trials, each out of the animals still there.

The chain's deviance is the multinomial's. Written so, it has the estimates of the
likelihood conditional on the total catch, and also takes removals that are not fitted.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._engine.panel import Block
from ..._numerics.arrays import Array, dot, ratio, take
from ..._numerics.least_squares import Solution, least_squares
from ..._numerics.search import crossing, fixed_point

# The stock is searched as a depth, -ln(1 - taken / n0). Zero is an endless stock,
# and a negative depth continues the model smoothly into rising catch rates.
SHALLOWEST, _DEEPEST, _STEEPEST_RISE = 1e-6, 40.0, -15.0


@dataclass(frozen=True)
class Chain:
    """The periods used, as binomial trials."""

    catch: Array
    effort: Array
    later: Array  # what is yet to be taken after each period
    taken: Array  # the least stock that supplies every catch
    covariates: Array

    @classmethod
    def of(cls, block: Block) -> Self:
        """Take them from a block."""
        catch = block.catch * block.used
        # Removals by other gear are spread over the period.
        after = block.removed_before + (block.removals + catch) / 2
        taken = np.where(block.used, after, 0).max(axis=0)
        covariates = np.reshape(block.centred_covariates(), block.covariates.shape)
        later = (taken - after) * block.used
        return cls(
            catch, block.effort * np.exp(block.offset) * block.used, later, taken, covariates
        )

    def take(self, at: Array) -> Self:
        """Select groups."""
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
        shallow = np.full(size, SHALLOWEST)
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
class Profile:
    """The limits of n0 and q, and the t statistic for a decline."""

    n0: tuple[Array, Array]
    q: tuple[Array, Array]
    fall: Array


def profile(
    chain: Chain, depth: Array, q: Array, q_se: Array, least: Array, dispersion: Array, t: Array
) -> Profile:
    """Find where the deviance has risen from `least` by t² times the dispersion."""
    # An exact fit has no dispersion, but its deviance still has rounding error.
    dispersion = np.maximum(dispersion, 1e-14 * chain.taken)

    def root(deviance: Array, at: Array) -> Array:
        return np.sqrt(np.maximum(deviance - least[at], 0) / dispersion[at])

    def by_depth(x: Array, at: Array) -> Array:
        return root(chain.take(at).deviance(x), at) - t[at]

    def by_q(x: Array, at: Array) -> Array:
        part, x = chain.take(at), np.where(np.abs(x) < tiny[at], tiny[at], x)
        return root(part.deviance(part.depth(x), x), at) - t[at]

    shallow, deep = np.full(len(q), SHALLOWEST), np.full(len(q), _DEEPEST)
    start = np.maximum(depth, shallow)
    effort = chain.effort.sum(axis=0)
    tiny, reach = 2 * shallow / effort, np.fmin(t * q_se * effort, 100)
    deepest = crossing(by_depth, start, deep, start + reach, 1e-8)
    shallowest = crossing(by_depth, start, shallow, start - reach, 1e-8)
    low, high = -chain.taken / np.expm1(-np.stack([deepest, shallowest]))
    flat = root(chain.deviance(shallow), np.arange(len(q)))
    lowest, highest = np.minimum(q, _STEEPEST_RISE / effort), q + (deep + 10 * reach) / effort
    return Profile(
        n0=(np.where(deepest > shallow, low, np.nan), np.where(shallowest > shallow, high, np.inf)),
        q=(
            crossing(by_q, q, lowest, q - reach / effort, 1e-7, -t),
            crossing(by_q, q, highest, q + reach / effort, 1e-7, -t),
        ),
        fall=np.sign(q) * flat,
    )
