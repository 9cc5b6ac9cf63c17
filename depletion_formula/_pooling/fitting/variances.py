"""Estimate the variances σ² of the random terms, by restricted likelihood.

That is the `evidence` of a `crossed` fit, less ``½ Σ n ln σ²`` for terms of n levels. With Σ the
inverse curvature, and w[i] the levels u / σ² of term i, with zero for all other coefficients::

    edf[i]      = Σ (1 - Σ[k, k] / σ²)  over its levels k
    dθ[i]       = Σ w[i] / σ²                       how the fit follows σ²
    skew        = -½ Σ M' ∂tr(C I P)/∂z             its posterior mean, less its mode
    gradient[i] = ½ (w[i]'w[i] - edf[i] / σ²) + skew'w[i] / σ²
    A[i, j]     = ½ (w[i]'w[j] - w[i]'dθ[j]) / σ[i]²

where C is a group's covariance of z. A is the average information, and each step is A⁻¹ gradient.
Its diagonal is kept to at least ``½ edf² / (n σ⁴)``, which a balanced design expects; the observed
one is far less where σ² comes out at zero. A coefficient that is itself a spread, as the negative
binomial's size is, gets the slope ``-½ M' ∂tr(C I P)/∂z``, and so is restricted too.

A coefficient a'θ with the variance v has Satterthwaite's degrees of freedom::

    df = 2 v² / g'A⁻¹g          g[i] = Σ ((Σ a)[k] / σ²)²  over the levels k of term i

and ``2 dθ A⁻¹ dθ'`` is added to Σ, for the error of σ² in the levels and in their own variance.
σ² + s is taken as a multiple of χ², where s is a level's sampling variance; that gives its limits.

References
----------
Gilmour, Thompson and Cullis (1995), Biometrics 51, 1440-1450, for A. Satterthwaite (1946),
Biometrics Bulletin 2, 110-114, doi:10.2307/3002019. Prasad and Rao (1990), Journal of the American
Statistical Association 85, 163-171, for the added term. The floor of A and s are our own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Self

import numpy as np
import scipy

from ..._engine.estimate import ParamEstimate
from ..._numerics.arrays import Array
from .crossed import MIN_VARIANCE, CrossedProblem, get_bordered_inverse
from .marginal import ConditionalFit, MarginalProblem

_MAX_REML_ITERATIONS = 100
_REML_TOLERANCE = 1e-3  # in the restricted likelihood, that ends the search
_MAX_VARIANCE = 100.0
_MAX_SHRINK_FACTOR, _NEGLIGIBLE_VARIANCE = (
    16,
    1e-4,
)  # the most that a step divides σ² by, until it is under this
_MIN_EDF_FRACTION = 1e-3  # edf / n, at the usual σ², of a term that only repeats others
_FINITE_DIFF_STEP = 1e-5  # of a difference in z


@dataclass(frozen=True)
class VarianceComponents:
    """What a fit says of each random term's σ²."""

    values: Array
    gradient: Array
    average_information: Array  # A
    edf_fraction: Array  # edf / n
    coef_sensitivity: Array  # dθ
    mean_minus_mode: Array
    reml_gradient_shift: Array
    unidentified: Array | bool = False
    converged: bool = True

    @classmethod
    def from_fit(cls, problem: CrossedProblem, fit: ConditionalFit) -> Self:
        """Differentiate the restricted likelihood."""
        inverse, values, levels = (
            get_bordered_inverse(fit),
            problem.variances,
            problem.sparse_design,
        )
        terms = np.zeros((len(values), problem.n_coef))
        for row, at in zip(terms, levels.random_columns, strict=True):
            row[at] = levels.is_observed[at]
        bend, spread = _suggest_for_curvature(problem, fit)
        skew, counts = -inverse.solve(bend * ~spread) / 2, terms.sum(axis=1)
        w = terms * (fit.coef + inverse.solve(fit.gradient)) * problem.prior_precision
        edf = np.maximum(terms @ (1 - inverse.variances * problem.prior_precision), 0)
        following = np.reshape([inverse.solve(row * problem.prior_precision) for row in w], w.shape)
        gradient = ((w**2).sum(axis=1) - edf / values) / 2 + w @ skew / values
        average = (w @ w.T - w @ following.T) / values[:, None] / 2
        average = (average + average.T) / 2
        # However little the data say, a σ² is not off by many times itself, or by much over 1.
        least = edf**2 / (2 * counts.clip(1) * values**2)
        added = np.maximum(least - np.diag(average), 0) + (0.5 + 2 * values) ** -2
        share, tilt = edf / counts.clip(1), -bend * spread / 2
        return cls(values, gradient, average + np.diag(added), share, following, skew, tilt)

    @property
    def covariance(self) -> Array:
        """A⁻¹, without the terms that the data do not show."""
        seen = np.broadcast_to(np.logical_not(self.unidentified), self.values.shape)
        return np.asarray(np.linalg.inv(self.average_information) * np.outer(seen, seen))

    @property
    def variance_error_root(self) -> Array:
        """The coefficients' further errors, a column each."""
        values, vectors = np.linalg.eigh(np.nan_to_num(2 * self.covariance))
        return np.asarray(self.coef_sensitivity.T @ (vectors * np.sqrt(values.clip(0)) @ vectors.T))

    def satterthwaite_df(
        self, problem: MarginalProblem, fit: ConditionalFit, contrast: Array
    ) -> float:
        """Give the degrees of freedom of a sum of the first coefficients."""
        contrast = np.pad(contrast, (0, problem.n_coef - len(contrast)))
        along = get_bordered_inverse(fit).solve(contrast)
        g = problem.variance_gradient(along)
        return float(np.maximum(2 * (contrast @ along) ** 2 / (g @ self.covariance @ g), 1))

    def sd_estimates(self, conf_level: float) -> ParamEstimate:
        """Give each σ."""
        whole, error = (
            self.values / self.edf_fraction.clip(1e-12),
            np.sqrt(np.diag(self.covariance)),
        )
        df, tails = (
            np.maximum(2 * (whole / error) ** 2, 1),
            np.array([[1 - conf_level], [1 + conf_level]]) / 2,
        )
        limits = self.values + whole * (df / scipy.special.chdtri(df, tails) - 1)
        sd, blank = np.sqrt(self.values), np.where(self.unidentified, np.nan, 0)
        se, vanished = np.minimum(error / (2 * sd), np.sqrt(error)), self.values <= MIN_VARIANCE
        return ParamEstimate(sd * ~vanished + blank, se + blank, *(np.sqrt(limits.clip(0)) + blank))


def _suggest_for_curvature(problem: CrossedProblem, fit: ConditionalFit) -> tuple[Array, Array]:
    """Give ``M' ∂tr(C I P)/∂z``, and mark the coefficients that are spreads."""
    z, levels = problem.compute_z(fit.coef, fit.re_mode), problem.sparse_design
    spreads = (
        np.zeros(len(z)) if problem.design.nb_size_design is None else problem.design.nb_size_design
    )
    means = np.outer(1 - spreads, 1 - spreads)[..., None]
    covariance, here = (
        problem.group_z_covariance(get_bordered_inverse(fit).cov_root) * means,
        problem.profiled_information(z, fit.tau),
    )
    changes = (
        problem.profiled_information(z + e[:, None], fit.tau) - here
        for e in _FINITE_DIFF_STEP * np.eye(len(z))
    )
    bend = (
        np.array([(covariance * change).sum(axis=(0, 1)) for change in changes]) / _FINITE_DIFF_STEP
    )
    if fit.tau:
        own = problem.likelihood.information(z, problem.weight)
        bend = np.einsum("deg,dg->eg", problem.profiling_matrix(own, fit.tau), bend)
    marked = abs(levels.transposed) @ np.repeat(spreads, z.shape[1]) > 0
    return levels.transposed @ bend.ravel(), marked


@singledispatch
def fit_variances(
    problem: MarginalProblem,
    fit: ConditionalFit,
    advance: Callable[[], None],
    earlier: VarianceComponents | None,
) -> tuple[MarginalProblem, ConditionalFit, VarianceComponents | None]:
    """Estimate the variances of any random terms among the coefficients, and refit at them."""
    return problem, fit, None


@fit_variances.register(CrossedProblem)
def fit_variance_components(
    problem: CrossedProblem,
    fit: ConditionalFit,
    advance: Callable[[], None],
    earlier: VarianceComponents | None,
) -> tuple[CrossedProblem, ConditionalFit, VarianceComponents | None]:
    """Climb from the problem's own variances, or from an `earlier` climb's."""
    if not len(problem.variances):
        return problem, fit, None
    found, last, damping = VarianceComponents.from_fit(problem, fit), 0 * problem.variances, 1.0
    unseen = (
        found.edf_fraction < _MIN_EDF_FRACTION
        if earlier is None
        else np.asarray(earlier.unidentified)
    )
    for _ in range(_MAX_REML_ITERATIONS):
        values, slope = found.values, found.gradient
        if not np.isfinite(found.average_information).all():
            break
        held = unseen | np.where(slope < 0, values <= MIN_VARIANCE, values >= _MAX_VARIANCE)
        free, step = np.flatnonzero(~held), np.zeros(len(values))
        step[free] = np.linalg.solve(found.average_information[np.ix_(free, free)], slope[free])
        change = found.reml_gradient_shift - problem.reml_gradient_shift
        gain = step @ slope + change @ get_bordered_inverse(fit).solve(change)
        # A σ² on its way to zero has ever less to gain, and is seen to the end.
        settled = (values[unseen] <= MIN_VARIANCE).all() and (values + step > 0).all()
        if gain < _REML_TOLERANCE and settled:
            level = fit.inverse_hessian.solve(fit.gradient) @ fit.gradient < 10 * _REML_TOLERANCE
            bounded = (values < _MAX_VARIANCE).all()
            found = replace(found, unidentified=unseen, converged=bool(level and bounded))
            return replace(problem, variance_error_root=found.variance_error_root), fit, found
        damping = (
            damping / 2
            if step @ found.average_information @ last < -gain / 2
            else min(1.5 * damping, 1)
        )
        least = np.where(values < _NEGLIGIBLE_VARIANCE, MIN_VARIANCE, values / _MAX_SHRINK_FACTOR)
        wanted = np.clip(
            values + damping * step, least, np.minimum(4 * values + 0.2, _MAX_VARIANCE)
        )
        wanted[unseen] = MIN_VARIANCE
        problem, last = (
            replace(problem, variances=wanted, reml_gradient_shift=found.reml_gradient_shift),
            wanted - values,
        )
        fit = problem.fit(fit.tau, fit)
        found = VarianceComponents.from_fit(problem, fit)
        advance()
    return problem, fit, replace(found, unidentified=unseen, converged=False)
