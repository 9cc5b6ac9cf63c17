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
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from .._numerics.absorbed import AbsorbedDesign
from .._numerics.arrays import Array, safe_divide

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
