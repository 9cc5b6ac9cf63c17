"""Fit a closed season without further options, by iteratively reweighted least squares.

For such a season, equation (3) of `dynamics` is ``μ = (n0 - K) (1 - exp(-q X))``. Write it as::

    μ = (a - b K) X'        b = (1 - exp(-q X̄)) / X̄,   a = b n0                (1)
    X' = (1 - exp(-q X)) / b

X' depends on b only to the extent that X is uneven, so μ is almost linear in a and b, even if one
period catches half of the stock. This is Leslie's line, corrected for depletion within each period.
The line reaches zero at K = n0, and an infinite stock is the ordinary point b = 0. A test checks μ
and its derivatives against `dynamics`.

======  =====  ======================  ====================================================
symbol  shape  name in the code        meaning
======  =====  ======================  ====================================================
K       T×G    cumulative_removals     earlier removals, plus half of any others meanwhile
X       T×G    effort                  ``E exp(o + x γ)``, once the covariates are applied
X'      T×G    ExpectedCatch.exposure  effective effort
X̄       G      typical_effort          ΣE²/ΣE; 0 for ``cumulative="start"``, where X' = X
a, b    G      intercept, decline      the line's intercept, and minus its slope
======  =====  ======================  ====================================================

`fit_closed_season` takes four steps.

1. For each process-error fraction w of `error_model`, fit (1) by reweighted Gauss-Newton steps.
2. Correct b for feedback. A large catch also raises K in every later period, so the predictor
   depends on earlier errors and the decline looks too steep: by a quarter in a stock of 30. Let z
   be the weighted Jacobian column of -b, made orthogonal to the other columns. The score ``z'e``
   should have a mean of zero, but to first order its mean is::

       -κ σ² Σ_j Σ_t h[t,j] g[t] Σ_{s<t} h[s,j] sd[s]                           (2)

   Here h[., j] are the other weighted columns made orthonormal, g is the weighted X', sd is one
   over each period's root weight, σ² is the weighted mean square, and κ is the fraction of the
   catch that is removed. The response is shifted along z by the amount that cancels (2).
3. Solve the linearised regression again for each autocorrelation ρ, which gives one line for each
   (w, ρ). For counts, the weighted mean square is at least 1, the value under sampling error alone.
4. `_core.model_averaging` weights the lines by prior and restricted likelihood, and averages the
   tail areas of their Fieller t statistics. n0 is the median of that average, and its confidence
   limits are quantiles. For one line, Fieller's interval is the profile interval of n0.

References
----------
The bias of step 2 is of the kind in Stambaugh (1999), Predictive regressions, Journal of
Financial Economics 54, 375-421, doi:10.1016/S0304-405X(99)00041-0. The parameterisation (1) and
the correction (2) are this package's own.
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

MAX_CAUGHT_FRACTION = 1 - 1e-9  # the cap on b X̄, a typical period's share; at 1, q is infinite
_MIN_HAZARD = -2.0  # a rising catch rate has a negative hazard; lower values would overflow
_MAX_STEP_FRACTION = 0.75  # one step may move b X̄ at most this fraction of the way to 1
# The fraction of a Gauss-Newton step that each iteration takes. The weights change with the fit,
# so full steps alone can oscillate.
_INITIAL_STEP_SIZES = (1, 1, 1, 1, 1)
_STEP_SIZES = (1, 0.5, 0.5, 1)


def fit_closed_season(
    batch: Batch, depletes_within_period: bool, rho_prior: dict[float, float], conf_level: float
) -> Estimate:
    """Fit each group by the four steps in the module docstring.

    Parameters
    ----------
    batch
        The T periods of G groups.
    depletes_within_period
        True for ``cumulative="midpoint"``.
    rho_prior
        The grid of autocorrelations, as {value: prior probability}.
    conf_level
        The confidence level, such as 0.95.

    Returns
    -------
    Estimate
        Model-averaged estimates and confidence intervals, each with shape (G,).
    """
    weights = _IrlsWeights(batch)
    flat_line = ClosedSeason.from_batch(batch, depletes_within_period)
    n = batch.used.sum(axis=0)
    line = weights.reweight_and_refit(flat_line, PROCESS_FRACTIONS[0], _INITIAL_STEP_SIZES)
    grid_rhos = []
    grid_fits = []
    for process_fraction in PROCESS_FRACTIONS:
        line = weights.reweight_and_refit(line, process_fraction, _STEP_SIZES)
        expected = line.predict()
        errors, floor_share = weights(line, expected, process_fraction)
        system = np.array([*expected.jacobian, line.working_response(expected)])
        weighted = errors(system)
        system[-1] += safe_divide(
            _compute_feedback_correction(batch, weighted, errors.sqrt_weights), errors.sqrt_weights
        )
        # Sampling error is independent, so |ρ| cannot exceed the rest of the variance's share.
        for rho in np.clip(np.array([*rho_prior])[:, None], floor_share - 1, 1 - floor_share):
            whiten = errors.with_correlation(rho)
            *columns, response = whiten(system)
            solution = least_squares(columns, response)
            min_mse = errors.catch_per_animal > 0  # 1 where sampling sets a floor, and else 0
            response_scale = weighted[-1] / np.sqrt(1 - rho**2)  # sets the scale of rounding error
            grid_fit = ErrorModelFit.from_solution(
                solution, n, whiten.log_jacobian, response_scale, min_mse
            )
            grid_fits.append(replace(grid_fit, coef=grid_fit.coef + line.coef))
            grid_rhos.append(rho)
    average = ModelAverage.from_fits(
        grid_fits, np.array([*rho_prior.values()] * len(PROCESS_FRACTIONS))
    )
    estimate = _convert_line_to_q(
        average.average_estimate(
            _make_base_estimate(batch, average), XInterceptModel(), conf_level
        ),
        flat_line,
    )
    mean_process_fraction = np.repeat(PROCESS_FRACTIONS, len(rho_prior)) @ average.mixture.weights
    df = average.mixture.df
    line = flat_line.with_estimate(estimate.cpue0.value, estimate.q.value, estimate.coef)
    return replace(
        estimate,
        fit_statistics=_compute_fit_statistics(line, weights, mean_process_fraction, df),
        extra_params={
            "rho": summarise_error_param(average.mixture, np.stack(grid_rhos), conf_level)
        }
        if len(rho_prior) > 1
        else {},
        extra_statistics={"mix": mean_process_fraction},
    )


def compute_closed_fitted_values(
    batch: Batch, estimate: Estimate, depletes_within_period: bool
) -> FittedValues:
    """Return the expected catches and their Jacobian, weighted at the model-averaged w."""
    cpue0 = estimate.cpue0.value
    q = estimate.q.value
    line = ClosedSeason.from_batch(batch, depletes_within_period).with_estimate(
        cpue0, q, estimate.coef
    )
    expected = line.predict()
    # The chain rule, from a and b to cpue0 and q.
    *covariates, by_intercept, by_slope = expected.jacobian
    survival = np.exp(-q * line.typical_effort)
    factor = mean_survival(q * line.typical_effort)
    factor_slope = np.where(q == 0, line.typical_effort / 2, (factor - survival) / q)
    by_q = survival * by_slope + cpue0 * factor_slope * by_intercept
    return FittedValues.with_defaults(
        batch,
        estimate,
        cumulative=cumulative_before(batch.removals, 0.5 * depletes_within_period),
        fitted=expected.catch,
        sqrt_weights=_IrlsWeights(batch)(line, expected, estimate.extra_statistics["mix"])[
            0
        ].sqrt_weights,
        jacobian=[*covariates, factor * by_intercept, by_q],
    )


def _compute_feedback_correction(batch: Batch, weighted: Array, sqrt_weights: Array) -> Array:
    """Return the shift in the weighted response that cancels the bias (2)."""
    *columns, response = weighted
    fit = least_squares(columns, response)
    mse = fit.sse / np.maximum(batch.used.sum(axis=0) - fit.rank, 1)
    retained_fraction = np.minimum(
        safe_divide(*(dot(v, batch.used) for v in (batch.removals, batch.catch))), 1
    )
    overlap = sum(
        dot(other * columns[-2], cumulative_before(safe_divide(other, sqrt_weights), 0))
        for other in fit.orthonormal_basis[:-1]
    )
    return safe_divide(retained_fraction * mse * overlap, fit.squared_norms[-1]) * fit.basis[-1]


def _make_base_estimate(batch: Batch, average: ModelAverage) -> Estimate:
    """Return the fields that model averaging leaves alone, such as whether b is identified."""
    # The decline is not identified if a covariate, such as time, is collinear with effort so far.
    used = 1.0 * batch.used
    columns = [
        x * used for x in (*batch.centred_covariates(), used, cumulative_before(batch.effort, 0.5))
    ]
    identified = (average.mixture.df > 0) & (least_squares(columns, used).squared_norms[-1] > 0)
    return Estimate.with_defaults(
        batch.total_removed, batch.used.sum(axis=0), identified=identified
    )


def _convert_line_to_q(estimate: Estimate, flat_line: ClosedSeason) -> Estimate:
    """Convert b and a, which `estimate` holds as q and cpue0, to the true q and cpue0.

    Standard errors use the delta method. The confidence limits of q are those of b, transformed.
    """
    decline = estimate.q
    intercept = estimate.cpue0
    n0 = estimate.n0
    typical_effort = flat_line.typical_effort
    # If nothing was removed before the last period, no decline can be observed.
    no_depletion = np.isnan(decline.value) & (
        dot(flat_line.cumulative_removals, flat_line.used) == 0
    )
    a = np.where(no_depletion, flat_line.intercept, intercept.value)
    b = np.where(no_depletion, 0, decline.value)
    # If the first period catches the whole stock, the estimate of q is infinite.
    converged = b < MAX_CAUGHT_FRACTION / typical_effort
    b = np.minimum(b, MAX_CAUGHT_FRACTION / typical_effort)
    q = q_from_slope(b, typical_effort)
    q_by_b = 1 / (1 - b * typical_effort)
    # These are the derivatives of cpue0 = a q / b.
    by_a = np.where(q == 0, 1, q / b)
    by_b = a * np.where(q == 0, typical_effort / 2, safe_divide(q_by_b - by_a, b))
    cov_with_b = by_a * estimate.covariance + by_b * decline.se**2
    rate_se = np.sqrt((by_a * intercept.se) ** 2 + by_b * (by_a * estimate.covariance + cov_with_b))
    stock = n0.raise_to_minimum(estimate.min_abundance)
    rate = np.where(estimate.declined, q * stock.value, by_a * a)
    limits = rate + rate_se / intercept.se * (np.stack([intercept.low, intercept.high]) - a)
    return replace(
        estimate,
        n0=stock,
        q=ParamEstimate(
            q,
            q_by_b * decline.se,
            *q_from_slope(np.stack([decline.low, decline.high]), typical_effort),
        ),
        cpue0=ParamEstimate(rate, rate_se, *limits),
        covariance=q_by_b * cov_with_b,
        converged=converged,
    )


def _compute_fit_statistics(
    line: ClosedSeason, weights: _IrlsWeights, process_fraction: Array, df: Array
) -> FitStatistics:
    """Return fit statistics at the model-averaged w, treating the errors as independent."""
    expected = line.predict()
    n = line.used.sum(axis=0)
    errors = weights(line, expected, process_fraction)[0]
    residuals = line.catch - expected.catch
    sse = (errors(residuals) ** 2).sum(axis=0)
    r_squared = compute_r_squared(line.catch, sse, errors.sqrt_weights)
    statistics = FitStatistics.from_least_squares(sse, n, n - df, errors.log_jacobian, r_squared)
    return replace(statistics, mse=dot(residuals**2, line.used) / df)


def compute_typical_effort(effort: Array) -> Array:
    """Return X̄ = ΣE²/ΣE, the effort-weighted mean effort. `effort` has shape (T, G)."""
    return safe_divide(dot(effort, effort), effort.sum(axis=0))


@dataclass(frozen=True)
class ExpectedCatch:
    """Equation (1) evaluated in each period. Every array has shape (T, G).

    Attributes
    ----------
    catch, exposure, hazard
        μ, X' and q X.
    jacobian
        The derivatives of μ with respect to each γ, then a, then -b.
    """

    catch: Array
    exposure: Array
    hazard: Array
    jacobian: list[Array]


@dataclass(frozen=True)
class ClosedSeason:
    """A batch's data, with the current a, b and γ (`coef`). See the module's table of symbols."""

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
    def from_batch(cls, batch: Batch, depletes_within_period: bool) -> Self:
        """Start from an infinite stock: a flat line at the mean catch rate."""
        effort = batch.effort * np.exp(batch.centred_offset)
        catch = batch.catch * batch.used
        covariates = np.reshape(batch.centred_covariates(), batch.covariates.shape)
        return cls(
            catch=catch,
            effort=effort,
            used=batch.used,
            cumulative_removals=batch.removed_before
            + depletes_within_period * (batch.removals - batch.catch) / 2,
            covariates=covariates,
            typical_effort=depletes_within_period * compute_typical_effort(effort * batch.used),
            intercept=safe_divide(catch.sum(axis=0), dot(effort, batch.used)),
            decline=np.zeros(batch.n_groups),
            coef=np.zeros((len(covariates), batch.n_groups)),
        )

    def with_estimate(self, cpue0: Array, q: Array, coef: tuple[Array, ...]) -> Self:
        """Return a copy whose line corresponds to the given cpue0, q and coefficients."""
        factor = mean_survival(q * self.typical_effort)
        coef_array = np.reshape(coef, self.coef.shape)
        return replace(
            self, intercept=cpue0 * factor, decline=q * factor, coef=np.nan_to_num(coef_array)
        )

    def predict(self) -> ExpectedCatch:
        """Evaluate (1) and its analytic derivatives."""
        caught_fraction = np.minimum(self.decline * self.typical_effort, MAX_CAUGHT_FRACTION)
        typical_hazard = np.maximum(-np.log1p(-caught_fraction), _MIN_HAZARD)
        effort = self.effort
        if len(self.coef):
            effort = effort * np.exp(dot(self.covariates, self.coef[:, None]))
        hazard = np.maximum(safe_divide(typical_hazard, self.typical_effort) * effort, _MIN_HAZARD)
        exposure = effort * mean_survival(hazard) / mean_survival(typical_hazard)
        catch = (self.intercept - self.decline * self.cumulative_removals) * exposure
        elasticity = catch_elasticity(hazard)
        # Divided by 1 - b X̄, this is the derivative of ln X' with respect to b.
        log_exposure_slope = effort * _log_survival_derivative(
            hazard, elasticity
        ) - self.typical_effort * _log_survival_derivative(
            typical_hazard, catch_elasticity(typical_hazard)
        )
        by_slope = self.cumulative_removals * exposure - catch * log_exposure_slope * (
            (self.typical_effort > 0) / (1 - caught_fraction)
        )
        columns = [*(self.covariates * (catch * elasticity)), exposure, by_slope]
        return ExpectedCatch(catch, exposure, hazard, columns)

    def working_response(self, expected: ExpectedCatch) -> Array:
        """Return the Gauss-Newton response, whose coefficients are the change in γ, a and -b."""
        by_intercept, by_slope = expected.jacobian[-2:]
        return self.catch - expected.catch + self.intercept * by_intercept - self.decline * by_slope

    def step_toward(self, solution: LeastSquaresFit, step_size: float) -> Self:
        """Move `step_size` of the way to a regression's solution, or less if that is too far."""
        coefficients = solution.coefficients
        intercept = coefficients[-2]
        decline = -coefficients[-1]
        coef = coefficients[:-2]
        # A factor level with no catch has an effect of minus infinity, so limit each change.
        max_log_q_change = np.abs(dot(self.covariates, coef[:, None]) * self.used).max(
            axis=0, initial=0
        )
        max_fraction_change = _MAX_STEP_FRACTION * (1 - self.decline * self.typical_effort)
        step = step_size / np.maximum(
            np.fmax(
                max_log_q_change,
                (decline - self.decline) * self.typical_effort / max_fraction_change,
            ),
            1,
        )
        return replace(
            self,
            intercept=self.intercept + step * (intercept - self.intercept),
            decline=self.decline + step * (decline - self.decline),
            coef=self.coef + step * coef,
        )


def _log_survival_derivative(hazard: Array, elasticity: Array) -> Array:
    """Return the derivative of the logarithm of `mean_survival`, using its series near 0."""
    return np.where(np.abs(hazard) < 1e-4, hazard / 12 - 0.5, (elasticity - 1) / hazard)


class _IrlsWeights:
    """Computes the weights of a batch's catches for any line, and iterates the weighted fit."""

    def __init__(self, batch: Batch) -> None:
        self.error_model = ErrorModel.from_batch(batch, "mixed")
        self.total_removals = batch.total_removed
        self.later_removals = batch.total_removed - batch.removed_before
        self.df = np.maximum(batch.used.sum(axis=0) - len(batch.covariates) - 2, 1)

    def __call__(
        self, line: ClosedSeason, expected: ExpectedCatch, process_fraction: Array | float
    ) -> tuple[ErrorModel, Array]:
        """Return the error model at `line`, and the sampling floor's share f of the variance.

        For the variances, the stock is taken to be at least what was later removed from it.
        """
        rate = np.maximum(
            line.intercept - line.decline * line.cumulative_removals,
            line.decline * self.later_removals,
        )
        rate = (
            rate / self.total_removals
            + np.maximum(line.decline, 0) * self.error_model.stock_padding
        )
        residuals = (line.catch - expected.catch) / self.total_removals
        mean = rate * expected.exposure
        errors, floor_share = self.error_model.reweight(
            residuals, mean, expected.hazard, process_fraction, self.df
        )
        return replace(errors, sqrt_weights=errors.sqrt_weights / self.total_removals), floor_share

    def reweight_and_refit(
        self, line: ClosedSeason, process_fraction: float, step_sizes: tuple[float, ...]
    ) -> ClosedSeason:
        """Update the weights and take a Gauss-Newton step, once for each of `step_sizes`."""
        for step_size in step_sizes:
            expected = line.predict()
            errors = self(line, expected, process_fraction)[0]
            columns = [errors(column) for column in expected.jacobian]
            line = line.step_toward(
                least_squares(columns, errors(line.working_response(expected))), step_size
            )
        return line
