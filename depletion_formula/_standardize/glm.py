"""The catch rate of the average boat, after Maunder and Punt (2004).

Trip i of period t has the effort Eᵢ, the terms xᵢ, the offset oᵢ and the expected catch

    μᵢ = Eᵢ exp(aₜ) Pᵢ          Pᵢ = exp(xᵢγ + oᵢ), its fishing power
    cpueₜ = exp(aₜ) P̄           P̄ = Σ EᵢPᵢ / Σ Eᵢ, over the group

The fit is quasi-Poisson: the variance is φμ, with φ from Pearson's residuals. A capped trip
enters with its expected catch under a censored regression: the gamma model of `censoring` or, for
whole catches that it fits better, the model of `counts`. The variance of that catch is added to
the trip's squared residual, and the trip has only its share of the information. Standard errors
are by the delta method, and include the uncertainty of the censored model's dispersion.

Zeros and capped trips bound an effect on one side alone, so it is the other trips, the exact
ones, that decide what can be compared.

Maunder and Punt (2004), Fisheries Research 70: 141–159.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._numerics.arrays import Array, safe_divide
from .absorbed_design import AbsorbedDesign
from .censoring import CensoredFit, fit_censored_counts, fit_censored_gamma

# Each row's log likelihood, score and information, from its η.
RowLikelihood = Callable[[Array], tuple[Array, Array, Array]]

_ESTIMABILITY_TOL = 1e-8  # rounding, in a change of xγ that is about 1


@dataclass(frozen=True)
class StandardizedRates:
    """A value for each period."""

    cpue: Array
    se: Array
    effort: Array  # of the trips whose power is known, in the average boat's
    fit_failed: Array  # its group has too few exact trips for its capped ones, or did not converge


def fit_standardized_cpue(
    design: AbsorbedDesign, catch: Array, effort: Array, offset: Array, capped: Array
) -> StandardizedRates:
    """Fit trips with some effort, of which the `capped` are given as their limits."""
    periods, size = design.period_index, len(design.n_periods)
    group_index = np.repeat(np.arange(size), design.n_periods)
    exact = (catch > 0) & ~capped
    used, known = _find_comparable_trips(design, exact)
    rated = design.sum_by_period(known & exact) > 0
    empty = (design.sum_by_period(known) > 0) & (design.sum_by_period(catch) == 0)
    rank = design.take_rows(used & exact).find_aliasing()[1]

    exposure = np.log(effort) + offset
    limited = design.sum_by_group(used & capped) > 0
    settled = ~limited | (design.sum_by_group(used & exact) > rank)
    censored = used & (limited & settled)[design.group_index]
    whole = _impute_capped_catches(design, censored, catch, capped, exposure, rank)
    filled, extra, share, shift = (
        whole.mean,
        whole.variance,
        whole.relative_information,
        whole.dispersion_shift,
    )
    settled &= whole.converged
    # With next to nothing to fix the shape by, the tail beyond a limit could be anything.
    doubt = safe_divide(design.sum_by_period(shift), design.sum_by_period(filled))
    settled[group_index[rated & (np.abs(doubt) > 0.5)]] = False

    fitted, y = design.take_rows(used), filled[used]

    def poisson(eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta)
        return y * eta - mean, y - mean, mean

    start = safe_divide(fitted.sum_by_period(y), fitted.sum_by_period(np.exp(exposure[used])))
    eta, slopes, converged = fitted.maximise(poisson, exposure[used] + np.log(start[periods[used]]))
    settled &= converged

    # A boat that never caught anything has no power, and yet is one of the fleet.
    fleet = (rated | empty)[periods] & (known | (catch == 0))
    worth = np.exp(np.where(fleet & known, design.matrix @ slopes + exposure, -np.inf))
    worth *= safe_divide(design.sum_by_group(effort * fleet), design.sum_by_group(worth))[
        design.group_index
    ]
    mean, standard = np.exp(eta), design.sum_by_period(worth)
    cpue = np.where(
        (rated | empty) & settled[group_index],
        safe_divide(fitted.sum_by_period(y), standard),
        np.nan,
    )

    df = design.sum_by_group(used) - rank
    pearson = fitted.sum_by_group(((y - mean) ** 2 + extra[used]) / mean)
    dispersion = pearson / np.where(df > 0, df, np.nan)
    average = design.matrix.T @ safe_divide(worth, design.sum_by_group(worth)[design.group_index])
    variance = dispersion[group_index] * fitted.prediction_variances(mean * share[used], average)
    variance += doubt**2
    return StandardizedRates(
        cpue, np.where(rated, cpue * np.sqrt(variance), np.nan), standard, ~settled[group_index]
    )


def _impute_capped_catches(
    design: AbsorbedDesign, rows: Array, catch: Array, capped: Array, exposure: Array, rank: Array
) -> CensoredFit:
    """Complete the capped catches among some `rows`, by the model that fits each group best."""
    mean, information, (variance, shift) = (
        catch.copy(),
        np.ones(len(catch)),
        np.zeros((2, len(catch))),
    )
    converged, best = np.ones(len(rank), dtype=bool), np.full(len(rank), np.nan)

    def adopt(fit: CensoredFit, fitted: Array, groups: Array) -> None:
        to, chosen = fitted & groups[design.group_index], groups[design.group_index[fitted]]
        mean[to], variance[to] = fit.mean[chosen], fit.variance[chosen]
        information[to], shift[to] = fit.relative_information[chosen], fit.dispersion_shift[chosen]
        converged[groups], best[groups] = fit.converged[groups], fit.log_likelihood[groups]

    if (some := rows & (catch > 0)).any():
        gamma = fit_censored_gamma(
            design.take_rows(some), catch[some], capped[some], exposure[some], rank
        )
        adopt(gamma, some, design.sum_by_group(some) > 0)
    if (some := rows & np.isfinite(best)[design.group_index]).any():
        counts = fit_censored_counts(
            design.take_rows(some), catch[some], capped[some], exposure[some]
        )
        # The gamma model leaves out the zeros, so they get one probability for the whole group.
        # The two models then describe the same trips, with the same number of parameters.
        trips = np.array([design.sum_by_group(some & kind) for kind in (catch == 0, catch > 0)])
        hurdle = scipy.special.xlogy(trips, safe_divide(trips, trips.sum(axis=0))).sum(axis=0)
        adopt(counts, some, counts.log_likelihood > best + hurdle)
    return CensoredFit(mean, variance, information, shift, converged, best)


def _find_comparable_trips(design: AbsorbedDesign, exact: Array) -> tuple[Array, Array]:
    """Mark the trips whose power can be compared with that of exact trips.

    First with those of their own period, then with those of most of their group's periods.
    """
    if not exact.any():
        return exact, ~exact
    linking = design.take_rows(exact)
    moved = design.matrix @ linking.find_aliasing()[0]

    # The exact trips of a period all move alike, and so do periods that are linked.
    trips = np.bincount(linking.period_index, minlength=design.n_periods.sum())
    marks = np.full(len(trips), np.nan)
    marks[linking.period_index] = moved[exact]
    group_index = np.repeat(np.arange(len(design.n_periods)), design.n_periods)
    order = np.lexsort((marks, group_index))
    order = order[trips[order] > 0]
    new = (np.diff(marks[order]) > _ESTIMABILITY_TOL) | (np.diff(group_index[order]) > 0)
    starts = np.flatnonzero(np.append(True, new))
    # The set with most periods wins, then that with most trips, then the earliest.
    first = np.minimum.reduceat(order, starts)
    sizes = np.add.reduceat(trips[order], starts), np.diff(starts, append=len(order))
    ranked = first[np.lexsort((-first, *sizes, group_index[first]))]
    best = ranked[np.append(np.diff(group_index[ranked]) > 0, True)]
    main = np.zeros(len(design.n_periods))
    main[group_index[best]] = marks[best]
    return abs(moved - marks[design.period_index]) <= _ESTIMABILITY_TOL, abs(
        moved - main[design.group_index]
    ) <= _ESTIMABILITY_TOL
