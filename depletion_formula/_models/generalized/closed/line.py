"""The closed season as a line: a fast path for `Season.follow` and its derivatives.

Without further options, equation (3) of `dynamics` is ``μ = (n0 - K) (1 - exp(-q X))``. Write it::

    μ = (a - b K) X'        b = (1 - exp(-q X̄)) / X̄,   a = b n0                (1)
    X' = (1 - exp(-q X)) / b

X' depends on b only as far as X is uneven. So μ is as good as linear in a and b, even where one
period takes half of the stock; n0 is where the line reaches zero; and an endless stock is the
ordinary point b = 0. This is Leslie's line, with each period's own depletion allowed for.

====  ====  =============================================================================
K     T×G   the removals before a period, and half of any others during it
X     T×G   the exposure, ``E exp(o + x γ)``
X̄     G     the typical effort, ΣE²/ΣE; 0 under ``cumulative="start"``, where X' = X
a, b  G     the line's intercept and its fall
====  ====  =============================================================================

The parameterisation is our own. A test holds μ and its derivatives to those of `dynamics`.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._engine.panel import Batch
from ...._numerics.arrays import Array, dot, safe_divide
from ...._numerics.least_squares import LeastSquaresFit
from ..dynamics import catch_elasticity, mean_survival

MAX_CAUGHT_FRACTION = 1 - 1e-9  # of the stock, by a typical period; at 1, q is infinite
_MIN_HAZARD = -2.0  # as a period's hazard; steeper only overflows
_MAX_STEP_FRACTION = 0.75  # that one step may add to what a typical period takes


def compute_typical_effort(effort: Array) -> Array:
    """Give X̄: the effort of the period in which a unit of effort is spent, on average."""
    return safe_divide(dot(effort, effort), effort.sum(axis=0))


@dataclass(frozen=True)
class ExpectedCatch:
    """Each period's expected catch."""

    catch: Array
    exposure: Array  # X'
    hazard: Array
    jacobian: list[Array]  # its derivatives: by γ, by a, and by -b


@dataclass(frozen=True)
class ClosedSeason:
    """A block's catches, and the current line through them."""

    catch: Array
    effort: Array
    used: Array
    cumulative_removals: Array  # K
    covariates: Array
    typical_effort: Array  # X̄
    intercept: Array
    decline: Array
    coef: Array

    @classmethod
    def from_batch(cls, batch: Batch, own_depletion: bool) -> Self:
        """Begin from an endless stock."""
        effort, catch = batch.effort * np.exp(batch.centred_offset), batch.catch * batch.used
        covariates = np.reshape(batch.centred_covariates(), batch.covariates.shape)
        return cls(
            catch=catch,
            effort=effort,
            used=batch.used,
            cumulative_removals=batch.removed_before
            + own_depletion * (batch.removals - batch.catch) / 2,
            covariates=covariates,
            typical_effort=own_depletion * compute_typical_effort(effort * batch.used),
            intercept=safe_divide(catch.sum(axis=0), dot(effort, batch.used)),
            decline=np.zeros(batch.n_groups),
            coef=np.zeros((len(covariates), batch.n_groups)),
        )

    def with_estimate(self, cpue0: Array, q: Array, coef: tuple[Array, ...]) -> Self:
        """Move the line to an estimate."""
        factor, known = mean_survival(q * self.typical_effort), np.reshape(coef, self.coef.shape)
        return replace(
            self, intercept=cpue0 * factor, decline=q * factor, coef=np.nan_to_num(known)
        )

    def predict(self) -> ExpectedCatch:
        """Work out (1) and its derivatives."""
        taken = np.minimum(self.decline * self.typical_effort, MAX_CAUGHT_FRACTION)
        usual = np.maximum(-np.log1p(-taken), _MIN_HAZARD)
        effort = self.effort
        if len(self.coef):
            effort = effort * np.exp(dot(self.covariates, self.coef[:, None]))
        hazard = np.maximum(safe_divide(usual, self.typical_effort) * effort, _MIN_HAZARD)
        exposure = effort * mean_survival(hazard) / mean_survival(usual)
        catch, by_log_q = (
            (self.intercept - self.decline * self.cumulative_removals) * exposure,
            catch_elasticity(hazard),
        )
        # This is the derivative of ln X' by b.
        bend = effort * _log_survival_derivative(
            hazard, by_log_q
        ) - self.typical_effort * _log_survival_derivative(usual, catch_elasticity(usual))
        by_fall = self.cumulative_removals * exposure - catch * bend * (
            (self.typical_effort > 0) / (1 - taken)
        )
        columns = [*(self.covariates * (catch * by_log_q)), exposure, by_fall]
        return ExpectedCatch(catch, exposure, hazard, columns)

    def working_response(self, expected: ExpectedCatch) -> Array:
        """Give Gauss-Newton's working response: for the change in γ, and for a and -b whole."""
        by_intercept, by_fall = expected.jacobian[-2:]
        return self.catch - expected.catch + self.intercept * by_intercept - self.decline * by_fall

    def step_toward(self, solution: LeastSquaresFit, share: float) -> Self:
        """Go a share of the way to a regression's answer."""
        found = solution.coefficients
        intercept, fall, coef = found[-2], -found[-1], found[:-2]
        # A level without any catch has an effect of minus infinity, so go there slowly.
        leap = np.abs(dot(self.covariates, coef[:, None]) * self.used).max(axis=0, initial=0)
        room = _MAX_STEP_FRACTION * (1 - self.decline * self.typical_effort)
        step = share / np.maximum(
            np.fmax(leap, (fall - self.decline) * self.typical_effort / room), 1
        )
        return replace(
            self,
            intercept=self.intercept + step * (intercept - self.intercept),
            decline=self.decline + step * (fall - self.decline),
            coef=self.coef + step * coef,
        )


def _log_survival_derivative(hazard: Array, by_log_q: Array) -> Array:
    """Differentiate the logarithm of `mean_survival`; near 0, by its series."""
    return np.where(np.abs(hazard) < 1e-4, hazard / 12 - 0.5, (by_log_q - 1) / hazard)
