"""Catches as a chain of binomial trials, each out of the animals still there.

The chain's deviance is the multinomial's. Written so, it has the estimates of the
likelihood conditional on the total catch, and also takes removals that are not fitted.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._engine.panel import Batch
from ..._numerics.arrays import Array, ArrayRecord, dot, safe_divide, take_groups
from ..._numerics.least_squares import least_squares
from ..._numerics.search import find_fixed_point, find_root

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
