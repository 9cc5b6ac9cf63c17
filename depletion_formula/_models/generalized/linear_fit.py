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

Fit the closed season under each candidate model of its errors, and average the fits.

1. For each mix w of `errors`, fit `line` by iteratively reweighted least squares.
2. Correct the fall b for feedback. A large catch is also a larger removal before every later
   period, so the predictor K depends on earlier errors, and the decline looks steeper: by a
   quarter in a stock of 30. With z the weighted column of -b, made orthogonal to the others,
   the score ``z'e`` should have a mean of zero. To first order its mean is::

       -κ σ² Σ_j Σ_t h[t,j] g[t] Σ_{s<t} h[s,j] sd[s]                           (1)

   for h[., j] the other weighted columns made orthonormal, g the weighted X', sd one over each
   period's root weight, σ² the weighted mean square, and κ the share of the catch that is
   removed. The response is moved along z by as much as cancels that.
3. Solve that linearised regression again at each ρ. Each gives a line ``a - b K``. For counts,
   its mean square is taken as at least 1, which is what sampling gives.
4. `_engine.intervals.averaging` turns the lines into n0 and its limits.

Columns are T×G, and all else has a value for each of G groups.

References
----------
The bias of step 2 is of the kind in Stambaugh (1999), Predictive regressions, Journal of
Financial Economics 54, 375-421, doi:10.1016/S0304-405X(99)00041-0. Equation (1) is our own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.estimate import Estimate, FitStatistics, ParamEstimate, compute_r_squared
from ..._core.model import FittedValues
from ..._core.model_averaging import (
    ErrorModelFit,
    ModelAverage,
    XInterceptModel,
    summarise_error_param,
)
from ..._core.panel import Batch
from ..._mixed.gaussian import q_from_slope
from ..._numerics.arrays import Array, cumulative_before, dot, safe_divide
from ..._numerics.linalg import LeastSquaresFit, least_squares
from .dynamics import catch_elasticity, mean_survival
from .error_model import PROCESS_FRACTIONS, ErrorModel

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


# Shares of a Gauss-Newton step. Weights that follow the fit can make whole steps swing.
_INITIAL_STEP_SIZES, _STEP_SIZES = (1, 1, 1, 1, 1), (1, 0.5, 0.5, 1)


class _IrlsWeights:
    """The errors of a block's catches, about any line."""

    def __init__(self, batch: Batch) -> None:
        self.error_model, self.total_removals = (
            ErrorModel.from_batch(batch, "mixed"),
            batch.total_removed,
        )
        self.later_removals = batch.total_removed - batch.removed_before
        self.df = np.maximum(batch.used.sum(axis=0) - len(batch.covariates) - 2, 1)

    def __call__(
        self, line: ClosedSeason, expected: ExpectedCatch, mix: Array | float
    ) -> tuple[ErrorModel, Array]:
        """Take the stock as no less than was later removed. Also gives the floor's share."""
        rate = np.maximum(
            line.intercept - line.decline * line.cumulative_removals,
            line.decline * self.later_removals,
        )
        rate = (
            rate / self.total_removals
            + np.maximum(line.decline, 0) * self.error_model.stock_padding
        )
        residuals, mean = (
            (line.catch - expected.catch) / self.total_removals,
            rate * expected.exposure,
        )
        errors, floor = self.error_model.reweight(residuals, mean, expected.hazard, mix, self.df)
        return replace(errors, root_weights=errors.root_weights / self.total_removals), floor

    def reweight_and_refit(
        self, line: ClosedSeason, mix: float, steps: tuple[float, ...]
    ) -> ClosedSeason:
        """Reweight and refit, once for each of `steps`."""
        for share in steps:
            expected = line.predict()
            errors = self(line, expected, mix)[0]
            columns = [errors(column) for column in expected.jacobian]
            line = line.step_toward(
                least_squares(columns, errors(line.working_response(expected))), share
            )
        return line


def fit_closed_season(
    batch: Batch, own_depletion: bool, rhos: dict[float, float], conf_level: float
) -> Estimate:
    """Fit each group, with a prior over ρ."""
    weights, begun = _IrlsWeights(batch), ClosedSeason.from_batch(batch, own_depletion)
    n = batch.used.sum(axis=0)
    line, tried, candidates = (
        weights.reweight_and_refit(begun, PROCESS_FRACTIONS[0], _INITIAL_STEP_SIZES),
        [],
        [],
    )
    for mix in PROCESS_FRACTIONS:
        line = weights.reweight_and_refit(line, mix, _STEP_SIZES)
        expected = line.predict()
        errors, floor = weights(line, expected, mix)
        system = np.array([*expected.jacobian, line.working_response(expected)])
        weighted = errors(system)
        system[-1] += safe_divide(
            _compute_feedback_correction(batch, weighted, errors.root_weights), errors.root_weights
        )
        # Sampling error is independent, so ρ is at most the share of the variance beyond it.
        for rho in np.clip(np.array([*rhos])[:, None], floor - 1, 1 - floor):
            whiten = errors.with_correlation(rho)
            *columns, response = whiten(system)
            solution, least = least_squares(columns, response), errors.catch_per_animal > 0
            size = weighted[-1] / np.sqrt(1 - rho**2)  # of which rounding error is a share
            candidate = ErrorModelFit.from_solution(solution, n, whiten.log_jacobian, size, least)
            candidates.append(replace(candidate, coef=candidate.coef + line.coef))
            tried.append(rho)
    average = ModelAverage.from_fits(
        candidates, np.array([*rhos.values()] * len(PROCESS_FRACTIONS))
    )
    found = _convert_line_to_q(
        average.average_estimate(
            _make_base_estimate(batch, average), XInterceptModel(), conf_level
        ),
        begun,
    )
    mixes, df = (
        np.repeat(PROCESS_FRACTIONS, len(rhos)) @ average.mixture.weights,
        average.mixture.df,
    )
    line = begun.with_estimate(found.cpue0.value, found.q.value, found.coef)
    return replace(
        found,
        fit_statistics=_compute_fit_statistics(line, weights, mixes, df),
        extra_params={"rho": summarise_error_param(average.mixture, np.stack(tried), conf_level)}
        if len(rhos) > 1
        else {},
        extra_statistics={"mix": mixes},
    )


def compute_closed_fitted_values(
    batch: Batch, estimate: Estimate, own_depletion: bool
) -> FittedValues:
    """Follow the expected catches through the periods, at the mean mix and ρ."""
    cpue0, q = estimate.cpue0.value, estimate.q.value
    line = ClosedSeason.from_batch(batch, own_depletion).with_estimate(cpue0, q, estimate.coef)
    expected = line.predict()
    # The chain rule, from a and b to cpue0 and q.
    *covariates, by_intercept, by_fall = expected.jacobian
    survival, factor = np.exp(-q * line.typical_effort), mean_survival(q * line.typical_effort)
    shrink = np.where(q == 0, line.typical_effort / 2, (factor - survival) / q)
    by_q = survival * by_fall + cpue0 * shrink * by_intercept
    return FittedValues.with_defaults(
        batch,
        estimate,
        cumulative=cumulative_before(batch.removals, 0.5 * own_depletion),
        fitted=expected.catch,
        sqrt_weights=_IrlsWeights(batch)(line, expected, estimate.extra_statistics["mix"])[
            0
        ].root_weights,
        jacobian=[*covariates, factor * by_intercept, by_q],
    )


def _compute_feedback_correction(batch: Batch, weighted: Array, root: Array) -> Array:
    """Give what to add to the weighted response to cancel (1)."""
    *columns, response = weighted
    fit = least_squares(columns, response)
    mse = fit.sse / np.maximum(batch.used.sum(axis=0) - fit.rank, 1)
    kept = np.minimum(safe_divide(*(dot(v, batch.used) for v in (batch.removals, batch.catch))), 1)
    overlap = sum(
        dot(other * columns[-2], cumulative_before(safe_divide(other, root), 0))
        for other in fit.orthonormal_basis[:-1]
    )
    return safe_divide(kept * mse * overlap, fit.squared_norms[-1]) * fit.basis[-1]


def _make_base_estimate(batch: Batch, average: ModelAverage) -> Estimate:
    """Give what the average does not revise."""
    # A decline cannot be told from a covariate that follows the effort so far, as time does.
    used = 1.0 * batch.used
    columns = [
        x * used for x in (*batch.centred_covariates(), used, cumulative_before(batch.effort, 0.5))
    ]
    identified = (average.mixture.df > 0) & (least_squares(columns, used).squared_norms[-1] > 0)
    return Estimate.with_defaults(
        batch.total_removed, batch.used.sum(axis=0), identified=identified
    )


def _convert_line_to_q(estimate: Estimate, begun: ClosedSeason) -> Estimate:
    """Turn the line's fall and intercept into q and cpue0, by the delta method."""
    fall, intercept, n0, typical = estimate.q, estimate.cpue0, estimate.n0, begun.typical_effort
    # With no removal before the last period, there is no fall to see.
    unseen = np.isnan(fall.value) & (dot(begun.cumulative_removals, begun.used) == 0)
    a, b = np.where(unseen, begun.intercept, intercept.value), np.where(unseen, 0, fall.value)
    # If the first period takes all, no finite q is best.
    converged, b = b < MAX_CAUGHT_FRACTION / typical, np.minimum(b, MAX_CAUGHT_FRACTION / typical)
    q, q_by_b = q_from_slope(b, typical), 1 / (1 - b * typical)
    # These are the derivatives of cpue0 = a q / b.
    by_a = np.where(q == 0, 1, q / b)
    by_b = a * np.where(q == 0, typical / 2, safe_divide(q_by_b - by_a, b))
    with_b = by_a * estimate.covariance + by_b * fall.se**2
    rate_se = np.sqrt((by_a * intercept.se) ** 2 + by_b * (by_a * estimate.covariance + with_b))
    stock = n0.raise_to_minimum(estimate.min_abundance)
    rate = np.where(estimate.declined, q * stock.value, by_a * a)
    limits = rate + rate_se / intercept.se * (np.stack([intercept.low, intercept.high]) - a)
    return replace(
        estimate,
        n0=stock,
        q=ParamEstimate(
            q, q_by_b * fall.se, *q_from_slope(np.stack([fall.low, fall.high]), typical)
        ),
        cpue0=ParamEstimate(rate, rate_se, *limits),
        covariance=q_by_b * with_b,
        converged=converged,
    )


def _compute_fit_statistics(
    line: ClosedSeason, weights: _IrlsWeights, mix: Array, df: Array
) -> FitStatistics:
    """Describe the fit at the mean mix, as if its errors were independent."""
    expected, n = line.predict(), line.used.sum(axis=0)
    errors, residuals = weights(line, expected, mix)[0], line.catch - expected.catch
    sse = (errors(residuals) ** 2).sum(axis=0)
    explained = compute_r_squared(line.catch, sse, errors.root_weights)
    found = FitStatistics.from_least_squares(sse, n, n - df, errors.log_jacobian, explained)
    return replace(found, mse=dot(residuals**2, line.used) / df)
