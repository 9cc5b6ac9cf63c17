"""Estimate what capped trips would have caught without their limit, by censored regression.

There are two right-censored regressions: a gamma model for weights and large counts, and a count
model for small whole catches, such as those under a bag limit. In both, the mean catch is
m = exp(η), where η has the offset, the period effects and the terms of the GLM in `glm`. That
module also chooses between the two.

======  ====================  ==========================================================
symbol  name in code          meaning
======  ====================  ==========================================================
y       ``catch``, ``y``      the catch, or the limit if the trip was capped
η, m    ``eta``, ``m``        linear predictor and mean catch
k       ``k``                 gamma shape or negative binomial size, one for each group
π       ``zero_inflation``    probability of an extra zero, one for each group
h       ``h``                 score for η of a capped trip
j       ``j``                 observed information for η of a capped trip
======  ====================  ==========================================================

Gamma model
-----------
A positive catch has a gamma distribution, and is censored as in Tobin (1958). Let Q be the
regularised upper incomplete gamma function, and let z = k y / m. A trip's log-likelihood is ::

    for a catch of y            k ln z − z − ln Γ(k) − ln y
    at its limit, y             ln Q(k, z)

Trips that caught nothing are left out, as in a hurdle model, because the frequency of zeros says
nothing about how far a catch would have exceeded the limit. As in REML, the estimate of k allows
for the r coefficients in η, by adding −(r/2) ln k to the log-likelihood. If a group's catches are
all whole numbers, a limit of y is treated as reached at y − ½.

For a capped trip, h = zᵏ exp(−z) / (Γ(k) Q(k, z)) and j = h (k − z + h). Its catch without the
limit has ::

    mean        m (1 + h/k)
    variance    m² (k + h − j) / k²

Count model
-----------
A catch is zero-inflated negative binomial, with the variance m + m²/k apart from the extra zeros.
It is fitted by maximum likelihood. Without the zero inflation, extra zeros would be mistaken for
evidence of a long tail. The censored Poisson regression of Terza (1985) is the case of π = 0 and
a very large k.

Let p = m / (m + k), let f(y) be the negative binomial probability of y, and let I be the
regularised incomplete beta function. A trip's probability is ::

    for a catch of 0            π + (1 − π) f(0)
    for a catch of y            (1 − π) f(y)
    at its limit, y             (1 − π) Iₚ(y, k)

For a capped trip, h = y f(y) / Iₚ(y, k) and j = h (h − (y − m)(1 − p)). Its catch without the
limit has ::

    mean        e = m + h / (1 − p)
    variance    ((e + k) p (1 − p) − j) / (1 − p)²

The search uses two parameters for each group: the overdispersion ln(1 + ȳ/k), where ȳ is the
group's mean catch, and π. Unlike ln k, the overdispersion is finite for Poisson counts, so the
search can reach that case.

References
----------
Terza (1985), A Tobit-type estimator for the censored Poisson regression model, Economics Letters
18: 361–365.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy

from .._numerics.arrays import Array, safe_divide
from .absorbed_design import AbsorbedDesign, RowLikelihood

_MAX_ITERATIONS = 50

# The gamma model.
_LOG_SHAPE_BOUNDS = np.log([0.02, 1e5])  # coefficients of variation from 700% down to 0.3%
_LOG_SHAPE_STEP = 1e-3  # the finite-difference step in ln k

# The count model is worth fitting if the mean catch is small, or if Poisson noise would make up at
# least this fraction of the variance. Otherwise the two models hardly differ.
_SMALL_MEAN_CATCH = 30
_MIN_POISSON_FRACTION = 0.25

# The count model. Each pair is for the overdispersion and π.
_COUNT_LOWER_BOUNDS = np.array([2e-3, 1e-6])
_COUNT_UPPER_BOUNDS = np.array([8.0, 0.99])
_MAX_NEWTON_STEP = np.array([0.7, 0.2])
_OVERDISPERSION_STEP = 1e-3  # the finite-difference step


@dataclass(frozen=True)
class CensoredFit:
    """The catches as they would have been without any limit."""

    # For each trip:
    mean: Array  # the expected catch of a capped trip, or the actual catch of any other
    variance: Array  # of that catch, which is 0 unless the trip was capped
    relative_information: Array  # observed information for η, over that expected without a limit
    dispersion_shift: Array  # the change in `mean` if the dispersion moves by one standard error

    # For each group:
    converged: Array
    log_likelihood: Array  # for comparing the two models; NaN if there is no need to compare them


def fit_censored_gamma(
    design: AbsorbedDesign, catch: Array, is_capped: Array, offset: Array, rank: Array
) -> CensoredFit:
    """Fit a right-censored gamma regression, by Newton's method on the profile likelihood of ln k.

    Parameters
    ----------
    design : AbsorbedDesign
        The terms and the periods of the trips.
    catch : ndarray of shape (n_trips,)
        The catch of each trip, or its limit if it was capped. It must be positive.
    is_capped : ndarray of shape (n_trips,)
        Which trips reached their limit.
    offset : ndarray of shape (n_trips,)
        The offset in η, including the logarithm of the effort.
    rank : ndarray of shape (n_groups,)
        The number of estimable coefficients in η.

    Returns
    -------
    CensoredFit
    """
    group_index, group_sum = design.group_index, design.sum_by_group
    is_count = group_sum(catch % 1) == 0
    log_catch = np.log(catch - 0.5 * (is_capped & is_count[group_index]))

    def make_likelihood(log_shape: Array) -> RowLikelihood:
        return partial(_censored_gamma_loglik, log_catch, is_capped, np.exp(log_shape), group_index)

    # Start from the least-squares fit to the log catches.
    eta = offset + design.newton_step(log_catch - offset, np.ones(len(catch)))[0]
    log_shape = np.ones(len(rank))
    shape_converged = group_sum(is_capped) == 0
    for _ in range(_MAX_ITERATIONS):
        likelihood = make_likelihood(log_shape)
        eta, _, eta_converged = design.maximise(likelihood, eta)
        loglik, score, information = likelihood(eta)
        loglik_below, score_below, _ = make_likelihood(log_shape - _LOG_SHAPE_STEP)(eta)
        loglik_above, score_above, _ = make_likelihood(log_shape + _LOG_SHAPE_STEP)(eta)
        # These slopes are derivatives with respect to ln k: of the score, and of the optimal η.
        score_slope = (score_above - score_below) / (2 * _LOG_SHAPE_STEP)
        eta_slope = design.newton_step(score_slope, information)[0]
        gradient = group_sum(loglik_above - loglik_below) / (2 * _LOG_SHAPE_STEP) - rank / 2
        curvature = group_sum(
            (2 * loglik - loglik_above - loglik_below) / _LOG_SHAPE_STEP**2
            - score_slope * eta_slope
        )
        step = np.clip(gradient / np.maximum(curvature, 1e-9), -1.5, 1.5) * ~shape_converged
        step = np.clip(log_shape + step, *_LOG_SHAPE_BOUNDS) - log_shape
        shape_converged |= np.abs(step) < 1e-5
        if shape_converged.all():
            break
        step[shape_converged] = 0
        log_shape = log_shape + step
        eta = eta + eta_slope * step[group_index]

    h, j = score, information
    k, m = np.exp(log_shape)[group_index], np.exp(eta)
    # The derivative of the imputed catch with respect to ln k, with η kept at its optimum.
    mean_slope = m * (eta_slope * (k + h - j) + score_slope - h) / k

    # To be compared with the count model, the gamma model must give whole catches a probability.
    mean_catch = safe_divide(group_sum(m), group_sum(np.ones(len(m))))
    try_counts = is_count & (
        mean_catch < np.maximum(_SMALL_MEAN_CATCH, np.exp(log_shape) / _MIN_POISSON_FRACTION)
    )
    rows = try_counts[group_index]
    log_prob = np.zeros(len(catch))
    log_prob[rows] = _rounded_gamma_log_prob(catch[rows], is_capped[rows], k[rows], m[rows])
    return CensoredFit(
        mean=np.where(is_capped, np.maximum(m * (1 + h / k), catch), catch),
        variance=np.where(is_capped, (m / k) ** 2 * (k + h - j), 0),
        relative_information=j / k,
        dispersion_shift=is_capped * mean_slope / np.sqrt(np.maximum(curvature, 0.5))[group_index],
        converged=eta_converged & shape_converged,
        log_likelihood=np.where(try_counts & (mean_catch > 0), group_sum(log_prob), np.nan),
    )


def _censored_gamma_loglik(
    log_catch: Array, is_capped: Array, shapes: Array, group_index: Array, eta: Array
) -> tuple[Array, Array, Array]:
    """Return each trip's log-likelihood, and its score and information for η.

    `shapes` has a value for each group. The constant −ln y is omitted.
    """
    k = shapes[group_index]
    log_z = np.log(shapes)[group_index] + log_catch - eta
    z = np.exp(log_z)
    loglik = k * log_z - z - scipy.special.gammaln(shapes)[group_index]
    score, information = z - k, z.copy()

    k, z, log_density = k[is_capped], z[is_capped], loglik[is_capped]
    tail = scipy.special.gammaincc(k, z)
    log_tail = np.log(np.maximum(tail, 1e-300))
    # Where Q underflows, the first terms of its continued fraction are accurate enough.
    underflows = tail < 1e-280
    excess = (z - k)[underflows]
    log_tail[underflows] = log_density[underflows] - np.log(
        excess + 1 + (k[underflows] - 1) / (excess + 3)
    )
    h = np.exp(log_density - log_tail)
    loglik[is_capped] = log_tail
    score[is_capped] = h
    information[is_capped] = np.clip(h * (k - z + h), 0, k + h)
    return loglik, score, information


def _rounded_gamma_log_prob(catch: Array, is_capped: Array, shape: Array, mean: Array) -> Array:
    """Return the log probability that a gamma catch rounds to the whole number recorded."""
    z_low = np.where(catch > 1, catch - 0.5, 0) * shape / mean
    z_high = np.where(is_capped, np.inf, catch + 0.5) * shape / mean
    survival, cdf = scipy.special.gammaincc, scipy.special.gammainc
    # The two differences are equal in theory, but each is precise in only one tail.
    in_upper_tail = survival(shape, z_low) - survival(shape, z_high)
    in_lower_tail = cdf(shape, z_high) - cdf(shape, z_low)
    return np.log(np.maximum(np.where(z_low > shape, in_upper_tail, in_lower_tail), 1e-300))


def fit_censored_counts(
    design: AbsorbedDesign, catch: Array, is_capped: Array, offset: Array
) -> CensoredFit:
    """Fit a right-censored, zero-inflated negative binomial regression by maximum likelihood.

    Newton's method is applied to the profile likelihood of the overdispersion and π.

    Parameters
    ----------
    design : AbsorbedDesign
        The terms and the periods of the trips.
    catch : ndarray of shape (n_trips,)
        The whole-number catch of each trip, including zeros, or its limit if it was capped.
    is_capped : ndarray of shape (n_trips,)
        Which trips reached their limit.
    offset : ndarray of shape (n_trips,)
        The offset in η, including the logarithm of the effort.

    Returns
    -------
    CensoredFit
    """
    group_index, group_sum = design.group_index, design.sum_by_group
    n_trips = group_sum(np.ones(len(catch)))
    mean_catch = safe_divide(group_sum(catch), n_trips)

    def make_model(params: Array) -> _CensoredCountModel:
        """Build the model from a row of (overdispersion, π) for each group."""
        size = (mean_catch / np.expm1(params[:, 0]))[group_index]
        return _CensoredCountModel.from_parameters(catch, is_capped, size, params[group_index, 1])

    # Start from the least-squares fit to the log catches, with half of the zeros as extra zeros.
    eta = offset + design.newton_step(np.log(catch + 0.5) - offset, np.ones(len(catch)))[0]
    zero_fraction = safe_divide(group_sum(catch == 0), n_trips)
    start = np.column_stack([np.full(len(n_trips), 0.3), zero_fraction / 2])
    params = np.clip(start, _COUNT_LOWER_BOUNDS, _COUNT_UPPER_BOUNDS)
    params_converged = n_trips == 0
    difference_step = np.array([_OVERDISPERSION_STEP, 0])
    for _ in range(_MAX_ITERATIONS):
        model = make_model(params)
        eta, _, eta_converged = design.maximise(model.log_likelihood, eta)
        model_below = make_model(params - difference_step)
        model_above = make_model(params + difference_step)
        gradient, curvature, eta_slopes = _differentiate_profile(
            design, eta, model, model_below, model_above
        )
        step = _bounded_newton_step(params, gradient, curvature)
        params_converged |= np.abs(step).max(axis=1) < 1e-5
        if params_converged.all():
            break
        step[params_converged] = 0
        params = params + step
        eta = eta + np.clip((eta_slopes * step[group_index]).sum(axis=1), -1, 1)

    loglik, _, information = model.log_likelihood(eta)
    mean, variance = model.uncensored_moments(eta)
    # Differentiate the imputed catch with respect to the overdispersion, keeping η and π at their
    # optimal values. A π that is practically zero stays there.
    inflation_slope = -safe_divide(curvature[:, 0, 1], curvature[:, 1, 1]) * (params[:, 1] > 1e-3)
    shift = _OVERDISPERSION_STEP * np.column_stack([np.ones(len(n_trips)), inflation_slope])
    shifted_eta = eta + (eta_slopes * shift[group_index]).sum(axis=1)
    shifted_mean, _ = make_model(params + shift).uncensored_moments(shifted_eta)
    mean_slope = (shifted_mean - mean) / _OVERDISPERSION_STEP
    precision = np.maximum(curvature[:, 0, 0] + inflation_slope * curvature[:, 0, 1], 0.5)
    return CensoredFit(
        mean=mean,
        variance=variance,
        relative_information=np.where(is_capped, information * (np.exp(-eta) + 1 / model.size), 1),
        dispersion_shift=mean_slope / np.sqrt(precision)[group_index],
        converged=eta_converged & params_converged,
        log_likelihood=group_sum(loglik),
    )


@dataclass(frozen=True)
class _CensoredCountModel:
    """The count model at fixed k and π, as a function of η. Arrays have a value for each trip."""

    catch: Array
    is_capped: Array
    size: Array  # k
    zero_inflation: Array  # π
    log_normalizer: Array  # the part of ln f(y) that does not depend on the mean

    @classmethod
    def from_parameters(
        cls, catch: Array, is_capped: Array, size: Array, zero_inflation: Array
    ) -> Self:
        """Compute the normalizing constant once, since the search for η evaluates f many times."""
        log_normalizer = -scipy.special.betaln(catch + 1, size) - np.log(catch + size)
        return cls(catch, is_capped, size, zero_inflation, log_normalizer)

    def log_likelihood(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return each trip's log-likelihood, and its score and information for η."""
        loglik, score, information = self._negative_binomial_loglik(eta)
        loglik += np.log1p(-self.zero_inflation)
        is_zero = self.catch == 0
        zero_loglik = np.logaddexp(loglik[is_zero], np.log(self.zero_inflation[is_zero]))
        # The probability that a zero came from the negative binomial, and is not an extra zero.
        posterior = np.exp(loglik[is_zero] - zero_loglik)
        zero_information = posterior * (
            information[is_zero] - (1 - posterior) * score[is_zero] ** 2
        )
        # A Newton step is sure to go uphill only if no trip has a negative weight.
        information[is_zero] = np.maximum(zero_information, 0)
        loglik[is_zero] = zero_loglik
        score[is_zero] = posterior * score[is_zero]
        return loglik, score, information

    def inflation_score(self, loglik: Array) -> Array:
        """Return each trip's score for π, given its log-likelihood."""
        is_zero = self.catch == 0
        return (np.exp(-loglik * is_zero) * is_zero - 1) / (1 - self.zero_inflation)

    def uncensored_moments(self, eta: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of what each trip would have caught without a limit."""
        _, h, j = self._negative_binomial_loglik(eta)
        m, k = np.exp(eta), self.size
        p = m / (m + k)
        mean = np.where(self.is_capped, np.maximum(m + h / (1 - p), self.catch), self.catch)
        variance = np.maximum((mean + k) * p * (1 - p) - j, 0) / (1 - p) ** 2
        return mean, variance * self.is_capped

    def _negative_binomial_loglik(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return each trip's log-likelihood, score and information, without zero inflation."""
        y, k, m, is_capped = self.catch, self.size, np.exp(eta), self.is_capped
        p = m / (m + k)
        loglik = self.log_normalizer + y * np.log(p) - k * np.log1p(m / k)
        score = (y - m) * (1 - p)
        information = (y + k) * p * (1 - p)

        y, k, p, log_f = y[is_capped], k[is_capped], p[is_capped], loglik[is_capped]
        tail = scipy.special.betainc(y, k, p)
        log_tail = np.log(np.maximum(tail, 1e-300))
        # Where the tail probability underflows, its terms are close to a geometric series.
        underflows = tail < 1e-280
        log_tail[underflows] = log_f[underflows] - np.log1p(-(p * (y + k) / (y + 1))[underflows])
        h = y * np.exp(log_f - log_tail)
        information[is_capped] = np.maximum(h * (h - score[is_capped]), 0)
        loglik[is_capped] = log_tail
        score[is_capped] = h
        return loglik, score, information


def _differentiate_profile(
    design: AbsorbedDesign,
    eta: Array,
    model: _CensoredCountModel,
    model_below: _CensoredCountModel,
    model_above: _CensoredCountModel,
) -> tuple[Array, Array, Array]:
    """Differentiate each group's profile log-likelihood in the overdispersion and π.

    Derivatives in π are analytic. Those in the overdispersion are central differences, from two
    models that lie `_OVERDISPERSION_STEP` below and above `model`.

    Returns
    -------
    gradient : ndarray of shape (n_groups, 2)
    curvature : ndarray of shape (n_groups, 2, 2)
        Minus the Hessian.
    eta_slopes : ndarray of shape (n_trips, 2)
        The derivatives of the optimal η.
    """
    group_sum, step = design.sum_by_group, _OVERDISPERSION_STEP
    loglik, score, information = model.log_likelihood(eta)
    loglik_below, score_below, _ = model_below.log_likelihood(eta)
    loglik_above, score_above, _ = model_above.log_likelihood(eta)
    inflation_score = model.inflation_score(loglik)
    gradient = [group_sum(loglik_above - loglik_below) / (2 * step), group_sum(inflation_score)]

    # Minus the second derivatives of each trip's log-likelihood, with η fixed.
    off_diagonal = (
        model_below.inflation_score(loglik_below) - model_above.inflation_score(loglik_above)
    ) / (2 * step)
    fixed_eta_curvature = [
        [(2 * loglik - loglik_above - loglik_below) / step**2, off_diagonal],
        [off_diagonal, inflation_score**2],
    ]
    # Profiling out η reduces the curvature, since the score for η changes with both parameters.
    score_slopes = [
        (score_above - score_below) / (2 * step),
        -score * (inflation_score + 1 / (1 - model.zero_inflation)),
    ]
    eta_slopes = [design.newton_step(slope, information)[0] for slope in score_slopes]
    curvature = [
        [group_sum(fixed_eta_curvature[a][b] - score_slopes[a] * eta_slopes[b]) for b in (0, 1)]
        for a in (0, 1)
    ]
    return np.transpose(gradient), np.transpose(curvature), np.transpose(eta_slopes)


def _bounded_newton_step(params: Array, gradient: Array, curvature: Array) -> Array:
    """Return an uphill Newton step that keeps each group's two parameters within their bounds."""
    # The curvature in π is huge near 0, so π would be slow to recover from a step that overshot.
    # One step may therefore reduce it to no less than 5% of its value.
    lower_bounds = np.maximum(_COUNT_LOWER_BOUNDS, params * [0, 0.05])
    at_bound = np.where(
        gradient < 0, params <= 1.001 * _COUNT_LOWER_BOUNDS, params >= _COUNT_UPPER_BOUNDS
    )
    both_free = ~at_bound[:, None] & ~at_bound[..., None]
    eigenvalues, eigenvectors = np.linalg.eigh(np.where(both_free, curvature, np.eye(2)))
    # Absolute eigenvalues keep the step uphill where the likelihood is not concave.
    rotated_gradient = np.einsum("gij,gi->gj", eigenvectors, gradient * ~at_bound)
    rotated_step = rotated_gradient / np.maximum(np.abs(eigenvalues), 1e-6)
    step = np.einsum("gij,gj->gi", eigenvectors, rotated_step)
    step /= np.maximum((np.abs(step) / _MAX_NEWTON_STEP).max(axis=1, keepdims=True), 1)
    return np.asarray(np.clip(params + step, lower_bounds, _COUNT_UPPER_BOUNDS) - params)
