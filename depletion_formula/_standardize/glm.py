"""Estimate the catch rate of the average boat in each period, by a quasi-Poisson GLM.

This is CPUE standardization as reviewed by Maunder and Punt (2004). Trip i of period t has the
expected catch μᵢ, and the standardized catch rate is that of a boat with average fishing power::

    μᵢ = Eᵢ exp(aₜ) Pᵢ          Pᵢ = exp(xᵢγ + oᵢ)
    cpueₜ = exp(aₜ) P̄           P̄ = Σ EᵢPᵢ / Σ Eᵢ, over the trips of the group

========  ===================  =================================================
symbol    name in code         meaning
========  ===================  =================================================
Eᵢ        ``effort``           effort of the trip
xᵢ        ``design.matrix``    the trip's terms, such as its boat and depth
γ         ``coef``             coefficients of the terms
oᵢ        ``offset``           offset
aₜ        (within ``eta``)     period effect, which is never stored separately
μᵢ        ``mean``             expected catch, exp(η)
EᵢPᵢ / P̄  ``standard_effort``  the trip's effort in units of the average boat
φ         ``dispersion``       the variance of a catch is φμ
========  ===================  =================================================

φ is estimated from Pearson residuals, and standard errors come from the delta method.

Trip limits are handled in two steps, which are this package's own method. First, a censored
regression from `censoring` imputes the catch that each capped trip would have had. Second, the
trip enters the GLM with that catch. The variance of the imputed catch is added to the trip's
squared residual, and the trip's weight is reduced to the information that it really carries. The
standard errors also include the uncertainty in the censored regression's dispersion.

A trip is called exact if it caught something and was not capped. Zero catches and capped catches
bound an effect on one side only, so the exact trips alone decide which effects are estimable.

References
----------
Maunder and Punt (2004), Fisheries Research 70: 141–159.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from .._numerics.arrays import Array, safe_divide
from .absorbed_design import AbsorbedDesign
from .censoring import CensoredFit, fit_censored_counts, fit_censored_gamma

_ESTIMABILITY_TOL = 1e-8  # the rounding error allowed in a change of xγ whose size is about 1
# A group gets no rates if the dispersion's uncertainty alone gives one a larger relative error.
_MAX_IMPUTATION_CV = 0.5


@dataclass(frozen=True)
class StandardizedRates:
    """The fitted catch rates. Each array has a value for each period."""

    cpue: Array  # NaN where it cannot be estimated
    se: Array
    effort: Array  # in units of the average boat, summed over the trips whose power is estimable
    fit_failed: Array  # the group has too few exact trips for its capped ones, or did not converge


def fit_standardized_cpue(
    design: AbsorbedDesign, catch: Array, effort: Array, offset: Array, is_capped: Array
) -> StandardizedRates:
    """Fit the quasi-Poisson GLM to every group, after imputing the catches of capped trips.

    Parameters
    ----------
    design : AbsorbedDesign
        The terms and the periods of the trips.
    catch : ndarray of shape (n_trips,)
        The catch of each trip, or its limit if it was capped.
    effort : ndarray of shape (n_trips,)
        The effort of each trip, which must be positive.
    offset : ndarray of shape (n_trips,)
        The offset on the log scale, not including the effort.
    is_capped : ndarray of shape (n_trips,)
        Which trips reached their limit.

    Returns
    -------
    StandardizedRates
    """
    period_index, group_of_period = design.period_index, design.group_of_period
    is_exact = (catch > 0) & ~is_capped
    is_fitted, is_linked = _find_comparable_trips(design, is_exact)
    has_rate = design.sum_by_period(is_linked & is_exact) > 0
    is_empty = (design.sum_by_period(is_linked) > 0) & (design.sum_by_period(catch) == 0)
    _, rank = design.take_rows(is_fitted & is_exact).find_aliasing()

    # Impute the capped catches, in the groups that have more exact trips than parameters.
    log_exposure = np.log(effort) + offset
    has_capped = design.sum_by_group(is_fitted & is_capped) > 0
    group_ok = ~has_capped | (design.sum_by_group(is_fitted & is_exact) > rank)
    in_censored_fit = is_fitted & (has_capped & group_ok)[design.group_index]
    imputed = _impute_capped_catches(design, in_censored_fit, catch, is_capped, log_exposure, rank)
    group_ok &= imputed.converged
    # If the data hardly determine the dispersion, the tail beyond a limit could be any length.
    imputation_cv = safe_divide(
        design.sum_by_period(imputed.dispersion_shift), design.sum_by_period(imputed.mean)
    )
    group_ok[group_of_period[has_rate & (np.abs(imputation_cv) > _MAX_IMPUTATION_CV)]] = False

    # Fit the GLM, starting from each period's raw catch rate.
    fitted_design = design.take_rows(is_fitted)
    y, fitted_exposure = imputed.mean[is_fitted], log_exposure[is_fitted]

    def poisson_loglik(eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta)
        return y * eta - mean, y - mean, mean

    period_catch = fitted_design.sum_by_period(y)
    raw_rate = safe_divide(period_catch, fitted_design.sum_by_period(np.exp(fitted_exposure)))
    eta, coef, converged = fitted_design.maximise(
        poisson_loglik, fitted_exposure + np.log(raw_rate[period_index[is_fitted]])
    )
    group_ok &= converged

    # A boat that never caught anything has zero power, but still counts toward the average boat.
    has_estimate = has_rate | is_empty
    in_fleet = has_estimate[period_index] & (is_linked | (catch == 0))
    standard_effort = np.exp(
        np.where(in_fleet & is_linked, design.matrix @ coef + log_exposure, -np.inf)
    )
    inverse_mean_power = safe_divide(
        design.sum_by_group(effort * in_fleet), design.sum_by_group(standard_effort)
    )
    standard_effort *= inverse_mean_power[design.group_index]
    period_effort = design.sum_by_period(standard_effort)
    period_ok = group_ok[group_of_period]
    cpue = np.where(has_estimate & period_ok, safe_divide(period_catch, period_effort), np.nan)

    # The variance of log(cpue) is that of aₜ + x̄γ, where x̄ is the mean of x weighted by EᵢPᵢ.
    mean = np.exp(eta)
    df = design.sum_by_group(is_fitted) - rank
    pearson = fitted_design.sum_by_group(((y - mean) ** 2 + imputed.variance[is_fitted]) / mean)
    dispersion = pearson / np.where(df > 0, df, np.nan)
    mean_terms = design.matrix.T @ safe_divide(
        standard_effort, design.sum_by_group(standard_effort)[design.group_index]
    )
    log_variance = dispersion[group_of_period] * fitted_design.prediction_variances(
        mean * imputed.relative_information[is_fitted], mean_terms
    )
    log_variance += imputation_cv**2
    se = np.where(has_rate, cpue * np.sqrt(log_variance), np.nan)
    return StandardizedRates(cpue=cpue, se=se, effort=period_effort, fit_failed=~period_ok)


def _impute_capped_catches(
    design: AbsorbedDesign,
    is_included: Array,
    catch: Array,
    is_capped: Array,
    log_exposure: Array,
    rank: Array,
) -> CensoredFit:
    """Impute the capped catches of the included trips, by the model that fits each group better.

    The result covers all trips. Those that are not included keep their catches.
    """
    n_trips, n_groups = len(catch), len(rank)
    result = CensoredFit(
        mean=catch.copy(),
        variance=np.zeros(n_trips),
        relative_information=np.ones(n_trips),
        dispersion_shift=np.zeros(n_trips),
        converged=np.ones(n_groups, dtype=bool),
        log_likelihood=np.full(n_groups, np.nan),
    )

    def copy_groups(fit: CensoredFit, in_fit: Array, group_mask: Array) -> None:
        """Copy some groups into the result, from a fit to the trips that are marked `in_fit`."""
        target = in_fit & group_mask[design.group_index]
        source = group_mask[design.group_index[in_fit]]
        result.mean[target] = fit.mean[source]
        result.variance[target] = fit.variance[source]
        result.relative_information[target] = fit.relative_information[source]
        result.dispersion_shift[target] = fit.dispersion_shift[source]
        result.converged[group_mask] = fit.converged[group_mask]
        result.log_likelihood[group_mask] = fit.log_likelihood[group_mask]

    if (rows := is_included & (catch > 0)).any():
        gamma_fit = fit_censored_gamma(
            design.take_rows(rows), catch[rows], is_capped[rows], log_exposure[rows], rank
        )
        copy_groups(gamma_fit, rows, design.sum_by_group(rows) > 0)
    # The gamma fit has a log-likelihood only for the groups where a count model is worth trying.
    if (rows := is_included & np.isfinite(result.log_likelihood)[design.group_index]).any():
        count_fit = fit_censored_counts(
            design.take_rows(rows), catch[rows], is_capped[rows], log_exposure[rows]
        )
        # The gamma model leaves out the zeros, so give it one probability of a zero for each
        # group. Both models then describe the same trips, with the same number of parameters.
        counts = np.array([design.sum_by_group(rows & mask) for mask in (catch == 0, catch > 0)])
        proportions = safe_divide(counts, counts.sum(axis=0))
        hurdle_loglik = scipy.special.xlogy(counts, proportions).sum(axis=0)
        is_better = count_fit.log_likelihood > result.log_likelihood + hurdle_loglik
        copy_groups(count_fit, rows, is_better)
    return result


def _find_comparable_trips(design: AbsorbedDesign, is_exact: Array) -> tuple[Array, Array]:
    """Find the trips whose fishing power can be estimated relative to that of exact trips.

    The test moves γ in a direction that the exact trips cannot detect. The relative power of two
    trips is estimable if and only if that move shifts xγ by the same amount for both.

    Returns
    -------
    within_period : ndarray of shape (n_trips,)
        The trips that can be compared with the exact trips of their own period.
    within_group : ndarray of shape (n_trips,)
        The trips that can be compared with their group's largest set of linked periods. Periods
        are linked when they share boats, or other levels of the terms.
    """
    if not is_exact.any():
        return is_exact, ~is_exact
    exact_design = design.take_rows(is_exact)
    null_direction, _ = exact_design.find_aliasing()
    trip_shift = design.matrix @ null_direction

    # All the exact trips of a period have the same shift, and so do periods that are linked.
    n_exact = np.bincount(exact_design.period_index, minlength=design.n_periods.sum())
    period_shift = np.full(len(n_exact), np.nan)
    period_shift[exact_design.period_index] = trip_shift[is_exact]
    group_of_period = design.group_of_period
    order = np.lexsort((period_shift, group_of_period))
    order = order[n_exact[order] > 0]
    shift_changes = np.diff(period_shift[order]) > _ESTIMABILITY_TOL
    group_changes = np.diff(group_of_period[order]) > 0
    set_starts = np.flatnonzero(np.append(True, shift_changes | group_changes))

    # Each group's main set has the most periods, then the most trips, then the earliest period.
    first_period = np.minimum.reduceat(order, set_starts)
    set_trips = np.add.reduceat(n_exact[order], set_starts)
    set_periods = np.diff(set_starts, append=len(order))
    ranked = first_period[
        np.lexsort((-first_period, set_trips, set_periods, group_of_period[first_period]))
    ]
    main_period = ranked[np.append(np.diff(group_of_period[ranked]) > 0, True)]
    main_shift = np.zeros(len(design.n_periods))
    main_shift[group_of_period[main_period]] = period_shift[main_period]

    within_period = abs(trip_shift - period_shift[design.period_index]) <= _ESTIMABILITY_TOL
    within_group = abs(trip_shift - main_shift[design.group_index]) <= _ESTIMABILITY_TOL
    return within_period, within_group
