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

from ..._engine.estimate import Term
from ..._numerics.arrays import Array
from .crossed import LEAST_VARIANCE, Crossed, inverse_of
from .marginal import Conditional, Problem

_MOST_STEPS = 100
_GAIN = 1e-3  # in the restricted likelihood, that ends the search
_MOST_VARIANCE = 100.0
_SHRINK, _VANISHED = 16, 1e-4  # the most that a step divides σ² by, until it is under this
_UNSEEN = 1e-3  # edf / n, at the usual σ², of a term that only repeats others
_NUDGE = 1e-5  # of a difference in z


@dataclass(frozen=True)
class Variances:
    """What a fit says of each random term's σ²."""

    values: Array
    gradient: Array
    information: Array  # A
    share: Array  # edf / n
    following: Array  # dθ
    skew: Array
    tilt: Array
    unseen: Array | bool = False
    converged: bool = True

    @classmethod
    def at(cls, problem: Crossed, fit: Conditional) -> Self:
        """Differentiate the restricted likelihood."""
        inverse, values, levels = inverse_of(fit), problem.variances, problem.levels
        terms = np.zeros((len(values), problem.count))
        for row, at in zip(terms, levels.random, strict=True):
            row[at] = levels.seen[at]
        bend, spread = _bend(problem, fit)
        skew, counts = -inverse.solve(bend * ~spread) / 2, terms.sum(axis=1)
        w = terms * (fit.coef + inverse.solve(fit.gradient)) * problem.penalty
        edf = np.maximum(terms @ (1 - inverse.variances * problem.penalty), 0)
        following = np.reshape([inverse.solve(row * problem.penalty) for row in w], w.shape)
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
        seen = np.broadcast_to(np.logical_not(self.unseen), self.values.shape)
        return np.asarray(np.linalg.inv(self.information) * np.outer(seen, seen))

    @property
    def loadings(self) -> Array:
        """The coefficients' further errors, a column each."""
        values, vectors = np.linalg.eigh(np.nan_to_num(2 * self.covariance))
        return np.asarray(self.following.T @ (vectors * np.sqrt(values.clip(0)) @ vectors.T))

    def df(self, problem: Problem, fit: Conditional, contrast: Array) -> float:
        """Give the degrees of freedom of a sum of the first coefficients."""
        contrast = np.pad(contrast, (0, problem.count - len(contrast)))
        along = inverse_of(fit).solve(contrast)
        g = problem.variance_gradient(along)
        return float(np.maximum(2 * (contrast @ along) ** 2 / (g @ self.covariance @ g), 1))

    def term(self, level: float) -> Term:
        """Give each σ."""
        whole, error = self.values / self.share.clip(1e-12), np.sqrt(np.diag(self.covariance))
        df, tails = (
            np.maximum(2 * (whole / error) ** 2, 1),
            np.array([[1 - level], [1 + level]]) / 2,
        )
        limits = self.values + whole * (df / scipy.special.chdtri(df, tails) - 1)
        sd, blank = np.sqrt(self.values), np.where(self.unseen, np.nan, 0)
        se, vanished = np.minimum(error / (2 * sd), np.sqrt(error)), self.values <= LEAST_VARIANCE
        return Term(sd * ~vanished + blank, se + blank, *(np.sqrt(limits.clip(0)) + blank))


def _bend(problem: Crossed, fit: Conditional) -> tuple[Array, Array]:
    """Give ``M' ∂tr(C I P)/∂z``, and mark the coefficients that are spreads."""
    z, levels = problem.z(fit.coef, fit.mode), problem.levels
    spreads = np.zeros(len(z)) if problem.design.spreads is None else problem.design.spreads
    means = np.outer(1 - spreads, 1 - spreads)[..., None]
    covariance, here = (
        problem.of_groups(inverse_of(fit).loadings) * means,
        problem.information(z, fit.tau),
    )
    changes = (problem.information(z + e[:, None], fit.tau) - here for e in _NUDGE * np.eye(len(z)))
    bend = np.array([(covariance * change).sum(axis=(0, 1)) for change in changes]) / _NUDGE
    if fit.tau:
        own = problem.likelihood.information(z, problem.weight)
        bend = np.einsum("deg,dg->eg", problem.following(own, fit.tau), bend)
    marked = abs(levels.transposed) @ np.repeat(spreads, z.shape[1]) > 0
    return levels.transposed @ bend.ravel(), marked


@singledispatch
def fit_variances(
    problem: Problem, fit: Conditional, advance: Callable[[], None], earlier: Variances | None
) -> tuple[Problem, Conditional, Variances | None]:
    """Estimate the variances of any random terms among the coefficients, and refit at them."""
    return problem, fit, None


@fit_variances.register(Crossed)
def estimate(
    problem: Crossed, fit: Conditional, advance: Callable[[], None], earlier: Variances | None
) -> tuple[Crossed, Conditional, Variances | None]:
    """Climb from the problem's own variances, or from an `earlier` climb's."""
    if not len(problem.variances):
        return problem, fit, None
    found, last, damping = Variances.at(problem, fit), 0 * problem.variances, 1.0
    unseen = found.share < _UNSEEN if earlier is None else np.asarray(earlier.unseen)
    for _ in range(_MOST_STEPS):
        values, slope = found.values, found.gradient
        if not np.isfinite(found.information).all():
            break
        held = unseen | np.where(slope < 0, values <= LEAST_VARIANCE, values >= _MOST_VARIANCE)
        free, step = np.flatnonzero(~held), np.zeros(len(values))
        step[free] = np.linalg.solve(found.information[np.ix_(free, free)], slope[free])
        change = found.tilt - problem.tilt
        gain = step @ slope + change @ inverse_of(fit).solve(change)
        # A σ² on its way to zero has ever less to gain, and is seen to the end.
        settled = (values[unseen] <= LEAST_VARIANCE).all() and (values + step > 0).all()
        if gain < _GAIN and settled:
            level = fit.inverse.solve(fit.gradient) @ fit.gradient < 10 * _GAIN
            bounded = (values < _MOST_VARIANCE).all()
            found = replace(found, unseen=unseen, converged=bool(level and bounded))
            return replace(problem, further=found.loadings), fit, found
        damping = (
            damping / 2 if step @ found.information @ last < -gain / 2 else min(1.5 * damping, 1)
        )
        least = np.where(values < _VANISHED, LEAST_VARIANCE, values / _SHRINK)
        wanted = np.clip(
            values + damping * step, least, np.minimum(4 * values + 0.2, _MOST_VARIANCE)
        )
        wanted[unseen] = LEAST_VARIANCE
        problem, last = replace(problem, variances=wanted, tilt=found.tilt), wanted - values
        fit = problem.fit(fit.tau, fit)
        found = Variances.at(problem, fit)
        advance()
    return problem, fit, replace(found, unseen=unseen, converged=False)
