"""What the trips that reached their limit would have caught.

A catch above zero is gamma, with a shape k for the group and a mean m = exp(η), where η has the
offset, the periods and the terms of `rates`. The likelihood is right-censored, after Tobin
(1958). With Q the regularised upper incomplete gamma function, and z = k y / m:

    a catch of y            k ln z − z − ln Γ(k) − ln y
    at its limit, y         ln Q(k, z)

Trips that caught nothing stay out, as in a hurdle model: how often that happens says nothing of
how far a catch would have passed the limit. As restricted likelihood does, k allows for the
p coefficients of η, by −(p/2) ln k. Where a group's catches are all whole numbers, a limit is
reached from y − ½. Such a group may be fitted better by the model in `counts`.

For a capped trip, let h = zᵏ exp(−z) / (Γ(k) Q(k, z)). Its score for η is h, its information
is j = h (k − z + h), and its catch without the limit has

    mean        m (1 + h/k)
    variance    m² (k + h − j) / k²

Estimate how many animals the trips that reached a bag limit would have caught.

The model is a right-censored count regression, fitted by maximum likelihood. Terza (1985) gives
the Poisson case. Here a count is negative binomial, with the mean m = exp(η) and the variance
m + m²/k, where η has the offset, the periods and the terms of `rates`. A share π of a group's
trips catch nothing whatever their mean (zero inflation), because otherwise such zeros would be
taken as evidence of a long tail. Poisson counts are the case of π = 0 and a very large k.

Let p = m / (m + k), let f(y) be the negative binomial probability of y, and let I be the
regularised incomplete beta function. A trip's probability is

    for a catch of 0            π + (1 − π) f(0)
    for a catch of y            (1 − π) f(y)
    at its limit, y             (1 − π) Iₚ(y, k)

For a capped trip, the score for η is h = y f(y) / Iₚ(y, k), and the observed information is
j = h (h − (y − m)(1 − p)). Its catch without the limit has

    mean        e = m + h / (1 − p)
    variance    ((e + k) p (1 − p) − j) / (1 − p)²

Terza (1985), A Tobit-type estimator for the censored Poisson regression model, Economics Letters
18: 361–365.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy

from .._numerics.arrays import Array, safe_divide
from .absorbed_design import AbsorbedDesign

_LOG_SHAPE_BOUNDS = np.log([0.02, 1e5])  # a catch's error is then from 700% down to 0.3%
_LOG_SHAPE_STEP = 1e-3  # in ln k, for derivatives
# A count model is worth fitting if the mean catch is small, or if Poisson noise would make up at
# least this share of the variance. Otherwise the two models hardly differ.
_SMALL_MEAN_CATCH, _MIN_POISSON_FRACTION = 30, 0.25


@dataclass(frozen=True)
class CensoredFit:
    """Each trip's catch as if there were no limit."""

    mean: Array
    variance: Array  # 0 unless it was capped
    relative_information: Array  # observed, as a share of what is expected without a limit
    dispersion_shift: Array  # in the mean, were ln k higher by its standard error
    converged: Array  # for each group
    # For each group of whole catches, to compare this fit with another; NaN if there is no need.
    log_likelihood: Array


def fit_censored_gamma(
    design: AbsorbedDesign, catch: Array, capped: Array, offset: Array, rank: Array
) -> CensoredFit:
    """Fit catches above zero, of which the `capped` are given as their limits."""
    group_index, total = design.group_index, design.sum_by_group
    counted = total(catch % 1) == 0
    log_catch = np.log(catch - 0.5 * (capped & counted[group_index]))

    def at(log_shape: Array) -> partial[tuple[Array, Array, Array]]:
        return partial(_censored_gamma_loglik, log_catch, capped, np.exp(log_shape), group_index)

    eta = offset + design.newton_step(log_catch - offset, np.ones(len(catch)))[0]
    log_shape, done = np.ones(len(rank)), total(capped) == 0
    for _ in range(50):
        eta, _, converged = design.maximise(at(log_shape), eta)
        below, here, above = (at(log_shape + side * _LOG_SHAPE_STEP)(eta) for side in (-1, 0, 1))
        # Newton's step on the profile likelihood, along which η follows k.
        cross = (above[1] - below[1]) / (2 * _LOG_SHAPE_STEP)
        follows = design.newton_step(cross, here[2])[0]
        slope = total(above[0] - below[0]) / (2 * _LOG_SHAPE_STEP) - rank / 2
        curvature = total(
            (2 * here[0] - above[0] - below[0]) / _LOG_SHAPE_STEP**2 - cross * follows
        )
        step = np.clip(slope / np.maximum(curvature, 1e-9), -1.5, 1.5) * ~done
        step = np.clip(log_shape + step, *_LOG_SHAPE_BOUNDS) - log_shape
        done |= np.abs(step) < 1e-5
        if done.all():
            break
        step[done] = 0
        log_shape, eta = log_shape + step, eta + follows * step[group_index]
    (_, h, j), k, m = here, np.exp(log_shape)[group_index], np.exp(eta)
    # The mean's derivative in ln k, with η following.
    drift = m * (follows * (k + h - j) + cross - h) / k
    typical = safe_divide(total(m), total(np.ones(len(m))))
    small = counted & (
        typical < np.maximum(_SMALL_MEAN_CATCH, np.exp(log_shape) / _MIN_POISSON_FRACTION)
    )
    rows, rounded = small[group_index], np.zeros(len(catch))
    rounded[rows] = _rounded_gamma_log_prob(catch[rows], capped[rows], k[rows], m[rows])
    return CensoredFit(
        mean=np.where(capped, np.maximum(m * (1 + h / k), catch), catch),
        variance=np.where(capped, (m / k) ** 2 * (k + h - j), 0),
        relative_information=j / k,
        dispersion_shift=capped * drift / np.sqrt(np.maximum(curvature, 0.5))[group_index],
        converged=converged & done,
        log_likelihood=np.where(small & (typical > 0), total(rounded), np.nan),
    )


def _rounded_gamma_log_prob(catch: Array, capped: Array, shape: Array, mean: Array) -> Array:
    """Give the log probability that a gamma catch is rounded to the whole number recorded."""
    low = np.where(catch > 1, catch - 0.5, 0) * shape / mean
    high = np.where(capped, np.inf, catch + 0.5) * shape / mean
    upper, lower = scipy.special.gammaincc, scipy.special.gammainc
    # Each difference loses its precision in the opposite tail.
    either = upper(shape, low) - upper(shape, high), lower(shape, high) - lower(shape, low)
    return np.log(np.maximum(np.where(low > shape, *either), 1e-300))


def _censored_gamma_loglik(
    log_catch: Array, capped: Array, shapes: Array, group_index: Array, eta: Array
) -> tuple[Array, Array, Array]:
    k, log_z = shapes[group_index], np.log(shapes)[group_index] + log_catch - eta
    z = np.exp(log_z)
    value = k * log_z - z - scipy.special.gammaln(shapes)[group_index]
    score, information = z - k, z.copy()
    k, z, density = k[capped], z[capped], value[capped]
    tail = scipy.special.gammaincc(k, z)
    log_tail = np.log(np.maximum(tail, 1e-300))
    # Where Q underflows, the start of its continued fraction is as good.
    far = tail < 1e-280
    gap = (z - k)[far]
    log_tail[far] = density[far] - np.log(gap + 1 + (k[far] - 1) / (gap + 3))
    h = np.exp(density - log_tail)
    value[capped], score[capped] = log_tail, h
    information[capped] = np.clip(h * (k - z + h), 0, k + h)
    return value, score, information


# Each group has two parameters beside η. The first is its overdispersion, ln(1 + ȳ/k) for the mean
# catch ȳ. Unlike ln k, it is finite for Poisson counts, so the search can get there. The second
# is π.
_COUNT_LOWER_BOUNDS, _COUNT_UPPER_BOUNDS = np.array([2e-3, 1e-6]), np.array([8.0, 0.99])
_MAX_NEWTON_STEP = np.array([0.7, 0.2])
_OVERDISPERSION_STEP = 1e-3  # in the overdispersion, for derivatives


def fit_censored_counts(
    design: AbsorbedDesign, catch: Array, capped: Array, offset: Array
) -> CensoredFit:
    """Fit whole catches, zeros included. The `capped` ones are given as their limits."""
    group_index, total = design.group_index, design.sum_by_group
    trips = total(np.ones(len(catch)))
    mean_catch = safe_divide(total(catch), trips)

    def at(parameters: Array) -> _CensoredCountModel:
        size = (mean_catch / np.expm1(parameters[:, 0]))[group_index]
        return _CensoredCountModel.from_parameters(catch, capped, size, parameters[group_index, 1])

    eta = offset + design.newton_step(np.log(catch + 0.5) - offset, np.ones(len(catch)))[0]
    start = np.column_stack([np.full(len(trips), 0.3), safe_divide(total(catch == 0), trips) / 2])
    parameters, done = np.clip(start, _COUNT_LOWER_BOUNDS, _COUNT_UPPER_BOUNDS), trips == 0
    for _ in range(50):
        model = at(parameters)
        eta, _, converged = design.maximise(model.log_likelihood, eta)
        neighbours = (
            at(parameters + np.array([side * _OVERDISPERSION_STEP, 0])) for side in (-1, 1)
        )
        gradient, curvature, eta_slopes = _differentiate_profile(design, eta, model, *neighbours)
        step = _bounded_newton_step(parameters, gradient, curvature)
        done |= np.abs(step).max(axis=1) < 1e-5
        if done.all():
            break
        step[done] = 0
        parameters = parameters + step
        eta = eta + np.clip((eta_slopes * step[group_index]).sum(axis=1), -1, 1)

    value, _, information = model.log_likelihood(eta)
    mean, variance = model.uncensored_moments(eta)
    # The mean's derivative in the overdispersion, while η and π follow at their best values.
    follows = -safe_divide(curvature[:, 0, 1], curvature[:, 1, 1]) * (parameters[:, 1] > 1e-3)
    nudge = _OVERDISPERSION_STEP * np.column_stack([np.ones(len(trips)), follows])
    nudged = at(parameters + nudge).uncensored_moments(
        eta + (eta_slopes * nudge[group_index]).sum(axis=1)
    )[0]
    precision = np.maximum(curvature[:, 0, 0] + follows * curvature[:, 0, 1], 0.5)
    return CensoredFit(
        mean=mean,
        variance=variance,
        relative_information=np.where(capped, information * (np.exp(-eta) + 1 / model.size), 1),
        dispersion_shift=(nudged - mean) / _OVERDISPERSION_STEP / np.sqrt(precision)[group_index],
        converged=converged & done,
        log_likelihood=total(value),
    )


@dataclass(frozen=True)
class _CensoredCountModel:
    """The catches and their distribution, apart from its mean. Each array has a value a trip."""

    catch: Array
    capped: Array
    size: Array  # k
    zero_inflation: Array  # π
    log_normalizer: Array  # the part of ln f(y) that does not depend on the mean

    @classmethod
    def from_parameters(cls, catch: Array, capped: Array, size: Array, inflation: Array) -> Self:
        """Work out the constant once, since the search for η evaluates f many times."""
        constant = -scipy.special.betaln(catch + 1, size) - np.log(catch + size)
        return cls(catch, capped, size, inflation, constant)

    def _negative_binomial_loglik(self, eta: Array) -> tuple[Array, Array, Array]:
        """Give each trip's log likelihood, score and information without zero inflation."""
        y, k, m, capped = self.catch, self.size, np.exp(eta), self.capped
        p = m / (m + k)
        value = self.log_normalizer + y * np.log(p) - k * np.log1p(m / k)
        score, information = (y - m) * (1 - p), (y + k) * p * (1 - p)
        y, k, p, log_f = y[capped], k[capped], p[capped], value[capped]
        tail = scipy.special.betainc(y, k, p)
        log_tail = np.log(np.maximum(tail, 1e-300))
        # Where the tail underflows, its terms fall almost as a geometric series does.
        far = tail < 1e-280
        log_tail[far] = log_f[far] - np.log1p(-(p * (y + k) / (y + 1))[far])
        h = y * np.exp(log_f - log_tail)
        information[capped] = np.maximum(h * (h - score[capped]), 0)
        value[capped], score[capped] = log_tail, h
        return value, score, information

    def log_likelihood(self, eta: Array) -> tuple[Array, Array, Array]:
        """Give each trip's log likelihood, and its score and information for η."""
        value, score, information = self._negative_binomial_loglik(eta)
        value += np.log1p(-self.zero_inflation)
        zero = self.catch == 0
        either = np.logaddexp(value[zero], np.log(self.zero_inflation[zero]))
        by_chance = np.exp(value[zero] - either)  # the probability that a zero is not an extra one
        observed = by_chance * (information[zero] - (1 - by_chance) * score[zero] ** 2)
        # Newton's step goes uphill only if no trip has a negative weight.
        information[zero] = np.maximum(observed, 0)
        value[zero], score[zero] = either, by_chance * score[zero]
        return value, score, information

    def inflation_score(self, value: Array) -> Array:
        """Give each trip's score for π, from its log likelihood."""
        return (np.exp(-value * (self.catch == 0)) * (self.catch == 0) - 1) / (
            1 - self.zero_inflation
        )

    def uncensored_moments(self, eta: Array) -> tuple[Array, Array]:
        """Give the mean and the variance of what each trip would have caught without a limit."""
        _, h, j = self._negative_binomial_loglik(eta)
        m, k = np.exp(eta), self.size
        p = m / (m + k)
        mean = np.where(self.capped, np.maximum(m + h / (1 - p), self.catch), self.catch)
        variance = np.maximum((mean + k) * p * (1 - p) - j, 0) / (1 - p) ** 2
        return mean, variance * self.capped


def _differentiate_profile(
    design: AbsorbedDesign,
    eta: Array,
    model: _CensoredCountModel,
    lower: _CensoredCountModel,
    higher: _CensoredCountModel,
) -> tuple[Array, Array, Array]:
    """Differentiate the profile likelihood of each group's overdispersion and π.

    Returns its gradient (groups, 2), minus its Hessian (groups, 2, 2), and the derivatives of
    the best η (trips, 2). `lower` and `higher` differ from `model` by `_OVERDISPERSION_STEP` in overdispersion.
    """
    total = design.sum_by_group
    below, (value, score, information), above = (
        m.log_likelihood(eta) for m in (lower, model, higher)
    )
    for_inflation = model.inflation_score(value)
    gradient = [total(above[0] - below[0]) / (2 * _OVERDISPERSION_STEP), total(for_inflation)]
    mixed = lower.inflation_score(below[0]) - higher.inflation_score(above[0])
    direct = [
        [
            (2 * value - above[0] - below[0]) / _OVERDISPERSION_STEP**2,
            mixed / (2 * _OVERDISPERSION_STEP),
        ],
        [mixed / (2 * _OVERDISPERSION_STEP), for_inflation**2],
    ]
    # How the score for η changes with each of the two parameters.
    cross = [
        (above[1] - below[1]) / (2 * _OVERDISPERSION_STEP),
        -score * (for_inflation + 1 / (1 - model.zero_inflation)),
    ]
    slopes = [design.newton_step(each, information)[0] for each in cross]
    curvature = [[total(direct[a][b] - cross[a] * slopes[b]) for b in (0, 1)] for a in (0, 1)]
    return np.transpose(gradient), np.transpose(curvature), np.transpose(slopes)


def _bounded_newton_step(parameters: Array, gradient: Array, curvature: Array) -> Array:
    """Give a step uphill that keeps each group's two parameters within their bounds."""
    # The curvature in π soars near 0, so a step that overshot to there would be slow to return.
    lowest = np.maximum(_COUNT_LOWER_BOUNDS, parameters * [0, 0.05])
    held = np.where(
        gradient < 0, parameters <= 1.001 * _COUNT_LOWER_BOUNDS, parameters >= _COUNT_UPPER_BOUNDS
    )
    free = ~held[:, None] & ~held[..., None]
    values, vectors = np.linalg.eigh(np.where(free, curvature, np.eye(2)))
    along = np.einsum("gij,gi->gj", vectors, gradient * ~held) / np.maximum(np.abs(values), 1e-6)
    step = np.einsum("gij,gj->gi", vectors, along)
    step /= np.maximum((np.abs(step) / _MAX_NEWTON_STEP).max(axis=1, keepdims=True), 1)
    return np.asarray(np.clip(parameters + step, lowest, _COUNT_UPPER_BOUNDS) - parameters)
