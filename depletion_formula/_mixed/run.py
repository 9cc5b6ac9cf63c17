"""Put a pool's fits in the form that every result is made from.

n0, q and their limits come from `moments`. The test of a decline is::

    T = (the change in level that leaves no decline) / se(level)

in the fit without a random intercept, and no stock has an upper limit unless T exceeds t. The
errors of cpue0 = q n0 follow by the delta method. Every array has a value for each group.

Fit a pool, and give what it finds as an `Estimate` like any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from .._core.estimate import (
    CheckedEstimate,
    Estimate,
    FitStatistics,
    ParamEstimate,
    SharedQStatistics,
    compute_r_squared,
)
from .._core.intervals import IntervalSettings, compute_hidden_decline
from .._core.panel import Batch, NumericOption, Panel, PeriodEffects
from .._core.run import finalise_estimate
from .._numerics.arrays import Array, ArrayDict, expand_by_mask, map_arrays, safe_divide
from .._numerics.stats import t_critical, t_upper_tail, z_critical
from .._utils import progress_bar
from .abundance import PosteriorSummary
from .coefficients import (
    CoefficientTable,
    RandomEffects,
    build_coefficient_table,
    extract_random_effects,
    predict_unsampled,
    score_test_omitted_terms,
)
from .fit import EXPECTED_TAU_FITS, MixedPosterior
from .likelihood import AnimalCaptures, MixedDesign, Poolable, sum_within_pools
from .totals import ErrorComponents

# The normal scores at which a season's lower limit is kept. They are part of the stored format.
STORED_Z_SCORES = (0.0, 0.675, 1.282, 1.645, 1.96, 2.326, 3.09, 4.5)
_MIN_DECLINE_Z = 0.1  # standard errors; the vast prior leaves catches that do not fall under this
_FINITE_DIFF_STEP = 1e-4  # of a central difference in a level
_UNBOUNDED_CATCH_MULTIPLE = 1e15  # times the catch: a stock beyond it is only the vast prior's


@dataclass(frozen=True)
class MixedResult:
    """What a pooled fit has beyond its groups' estimates."""

    coefficients: CoefficientTable
    components: ErrorComponents
    tests: dict[str, ArrayDict]  # of each group's whole pool, by check
    has_random_intercept: bool
    no_decline_p_value: (
        Array  # a p-value against the pool's q, where a group's own catches do not fall
    )
    random_effects: list[RandomEffects] | None = None  # None in a fit that was stored without them
    omitted_terms: list[tuple[str, str]] = field(
        default_factory=list
    )  # formulas, and terms they lack
    unsampled: ErrorComponents | None = None
    captures: AnimalCaptures | None = None
    period_effects: PeriodEffects = field(default_factory=PeriodEffects)  # for the whole panel

    @property
    def q_is_fixed(self) -> bool:
        """Whether q was given, and not estimated."""
        known = self.coefficients
        return len(known.labels) == len(known.p_value) and all(p != "q" for p, _ in known.labels)

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        return self.map_group_arrays(lambda values: values[..., groups])

    def map_group_arrays(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to all that has a value for each group."""
        parts = {name: vars(self)[name] for name in ("components", "tests", "no_decline_p_value")}
        return replace(self, **map_arrays(function, parts))


def summarise_mixed_fit(
    fits: MixedPosterior, removed: Array, n_obs: Array, conf_level: float
) -> tuple[Estimate, MixedResult, PeriodEffects]:
    """Give the estimates, the rest, and the effects on each of the panel's `rows`."""
    likelihood = fits.problem.likelihood
    summary = PosteriorSummary.average_over_tau(
        fits.problem, fits.weighted_fits, fits.zero_tau_moments
    )
    df, z = likelihood.df, summary.find_matching_z(likelihood)
    t = t_critical(conf_level, df)
    # With no decline there is no τ to speak of, so the test is of the fit without one.
    fall = likelihood.distance_to_zero_q(fits.zero_tau_moments.mean[0]) / np.sqrt(
        fits.zero_tau_moments.propagated.unshrunk_eta_var[0]
    )
    fall *= likelihood.can_bound_abundance
    declined, bounded = (fall > _MIN_DECLINE_Z) | (not fits.converged), fall > t

    of_q, of_stock = likelihood.compute_eta(z)
    q = likelihood.q_from_eta(of_q)
    q_se = _central_difference(likelihood.q_from_eta, of_q) * np.hypot(
        summary.q_eta.sampling_sd, summary.q_eta.remaining_sd
    )
    q_low, q_high = (
        likelihood.q_from_eta(summary.q_eta.quantile(likelihood, sign * t)) for sign in (-1, 1)
    )
    components = _build_error_components(fits, summary, of_stock, t / z_critical(conf_level))
    hidden = _hidden_decline(fits, ~declined)

    def limits_at(t: Array) -> tuple[Array, Array]:
        low, high = summary.abundance_ci(likelihood, t, fits.dispersion)
        return low * np.where(hidden > t, t / hidden, 1), high

    low, high = limits_at(t)
    details = likelihood.compute_details(z, fits.dispersion, fits.z_covariance)
    floor, least = (details.abundance_bounds.get(name, removed) for name in ("floor", "least"))
    if details.captures is not None:
        # Terms that the animals do not pin may give some any expansion, so only the catch is sure.
        low = np.where(bounded, low, least)
    n0 = ParamEstimate(components.value, components.se, low, high).raise_to_minimum(floor).value
    components = replace(components, value=n0)
    # n0 is shrunk for bias, so at a low confidence level it can lie just under the lower limit.
    low = np.where(declined & (low >= n0) & np.isfinite(low), n0 * (1 - 1e-9), low)
    se = components.se * z_critical(conf_level) / t

    # cpue0 is q times n0, and the two errors partly cancel.
    by_q = n0 + _central_difference(
        likelihood.expected_abundance, of_stock
    ) * q / _central_difference(likelihood.q_from_eta, of_q)
    least_se = components.independent_se * se / components.se
    alone = np.maximum(se**2 - ((n0 - by_q) * q_se / q) ** 2, least_se**2)
    rate_se = np.sqrt((by_q * q_se) ** 2 + q**2 * alone)
    (log_likelihood, rank), blank = fits.log_likelihood(), np.full(len(q), np.nan)
    information = likelihood.information(z, fits.problem.weight)[0, 0]
    if parameters := details.model_state:  # for a quota at any risk
        each = (t_critical(2 * scipy.special.ndtr(score) - 1, df) for score in STORED_Z_SCORES)
        lows = [limits_at(t)[0] for t in each]
        parameters["lows"] = np.array(lows)
    found = Estimate(
        n0=ParamEstimate(n0, se, low, np.where(bounded, high, np.inf)).keep_value_where(declined),
        q=ParamEstimate(q * declined, q_se, q_low * bounded, q_high),
        cpue0=ParamEstimate(
            q * n0, rate_se, np.maximum(q * n0 - t * rate_se, 0), q * n0 + t * rate_se
        ),
        covariance=by_q * q_se**2,
        p_value=t_upper_tail(fall * declined, df),
        fit_statistics=FitStatistics(df, blank, blank, log_likelihood, 2 * (rank - log_likelihood)),
        n_obs=n_obs,
        identified=fits.basis.estimable
        & (df > 0)
        & (~np.isnan(fall) | (not fits.converged))
        & (declined | (removed > 0)),
        declined=declined,
        converged=~declined
        | (
            (n0 < _UNBOUNDED_CATCH_MULTIPLE * (removed + 1))
            & np.isfinite(q_se)
            & details.converged
            & fits.converged
        ),
        min_abundance=floor,
        min_ci_low=least,
        model_state=parameters,
        coef=details.coef,
        coef_se=details.coef_se,
        extra_params=details.extra_params,
        extra_statistics=details.extra_statistics,
        shared_q=SharedQStatistics(
            information_share=np.minimum(
                information * (summary.q_eta.sampling_sd**2 + summary.q_eta.remaining_sd**2), 1
            ),
            error_scale=np.ones(len(q)),
            **fits.heterogeneity_test,
        ),
    )
    (test, lacking), later = (
        score_test_omitted_terms(fits),
        summary.moments.propagated.unsampled_cov_root,
    )
    # τ is the first of the common sources, and hardly moves what all groups share.
    of_z = np.pad(summary.moments.propagated.z_cov_root, ((1, 0), (0, 0)))[
        : len(components.common_se), 1:
    ]
    shared = MixedResult(
        build_coefficient_table(fits, conf_level),
        components,
        tests=details.tests | ({"omitted_term": test} if test else {}),
        has_random_intercept=fits.mixed_design.has_random_intercept,
        no_decline_p_value=fits.test_no_decline(),
        random_effects=extract_random_effects(fits),
        omitted_terms=lacking,
        unsampled=None
        if fits.mixed_design.unsampled is None
        else predict_unsampled(fits, later, z),
        captures=details.captures and replace(details.captures, cov_root=of_z),
    )
    return found, shared, details.period_effects


def _hidden_decline(fits: MixedPosterior, at_zero: Array) -> Array:
    """Give the decline that a rise in catch rate could hide, in standard errors of q.

    A mixed model cannot make q negative, so a rise leaves the groups marked `at_zero` with q = 0.
    The score statistic of those groups measures the rise instead.
    """
    if not at_zero.any():
        return np.zeros(len(at_zero))
    likelihood, z, weight = fits.problem.likelihood, fits.zero_tau_moments.z, 1 / fits.dispersion
    score, information = (
        sum_within_pools(np.where(at_zero, np.nan_to_num(values), 0), fits.mixed_design.pools)
        for values in (
            likelihood.loglik_and_score(z, weight)[1][0],
            likelihood.information(z, weight)[0, 0],
        )
    )
    return at_zero * compute_hidden_decline(
        safe_divide(score, np.sqrt(information)), np.ones(len(score))
    )


def _central_difference(function: Callable[[Array], Array], at: Array) -> Array:
    return (function(at + _FINITE_DIFF_STEP) - function(at - _FINITE_DIFF_STEP)) / (
        2 * _FINITE_DIFF_STEP
    )


def _build_error_components(
    fits: MixedPosterior, summary: PosteriorSummary, level: Array, stretch: Array
) -> ErrorComponents:
    """Split each stock's error by its source, stretched from t's scale to the normal's."""
    likelihood, moments = fits.problem.likelihood, summary.moments
    slope, root = (
        _central_difference(likelihood.expected_abundance, level) * stretch,
        np.sqrt(fits.dispersion),
    )
    least, most = (likelihood.abundance_quantile(level, sign * root, moments.z) for sign in (-1, 1))
    clustered = np.sqrt(
        moments.propagated.eta_var[1]
        if fits.mixed_design.has_free_q_per_pool
        else moments.variance[1]
    )
    return ErrorComponents(
        value=moments.abundance,
        independent_se=(most - least) / 2 * stretch,
        cluster_se=slope * clustered,
        cluster_index=fits.problem.cluster_index,
        common_se=np.vstack([summary.tau_sensitivity, slope * summary.cov_root]),
    ).split_block_sources(fits.problem.group_blocks(), fits.block_width)


def make_empty_result(pool: MixedDesign, covariates: int) -> tuple[Estimate, MixedResult]:
    """Report a pool in which no group could be fitted."""
    none, term = np.empty(0), ParamEstimate.without_uncertainty(np.empty(0))
    found = Estimate.with_defaults(
        none, none, coef=(none,) * covariates, coef_se=(none,) * covariates
    )
    components = ErrorComponents(none, none, none, none, np.empty((0, 0)))
    return found, MixedResult(
        CoefficientTable([], term, none, []), components, {}, pool.has_random_intercept, none, []
    )


_SURVEY_CONF_LEVEL = (
    0.999  # limits are skewed, so a survey is held against those near where it would warn
)


def fit_mixed_model(
    model: Poolable, panel: Panel, pool: MixedDesign, inference: IntervalSettings
) -> tuple[CheckedEstimate, MixedResult]:
    """Fit the groups that can be."""
    removed, n_used = panel.compute_totals()
    viable = (n_used > 0) & ~np.isnan(removed) & pool.has_all_covariates
    if not model.data_needs.passes:
        viable &= (removed > 0) & panel.map_batches(
            lambda batch, _: (batch.rate * batch.used).any(0), None
        )
    chosen, pool = panel.select(viable), pool.select(viable)
    with np.errstate(all="ignore"), progress_bar(panel.n_groups, "pooling") as advance:
        found, shared = make_empty_result(pool, len(panel.covariates))
        if viable.any():
            likelihood = model.mixed_likelihood(chosen, pool)
            fits = MixedPosterior.fit(
                likelihood, pool, lambda: advance(panel.n_groups // EXPECTED_TAU_FITS)
            )
            found, shared, effects = summarise_mixed_fit(
                fits, removed[viable], n_used[viable], inference.conf_level
            )
            if chosen.inputs.n0 is not None:
                shared.tests["survey"] = _test_survey_conflict(
                    model, chosen, pool, chosen.inputs.n0
                )
            # Periods of the groups that were not fitted get zero.
            spread = partial(np.bincount, chosen.period_index, minlength=len(panel.used))
            shared = replace(shared, period_effects=map_arrays(spread, effects))
            panel = panel.with_effects(shared.period_effects)
            found = panel.select(viable).map_batches(
                partial(_complete_group_estimates, model, inference.conf_level), found
            )
    outcome = finalise_estimate(model, panel, found, viable, inference, (removed, n_used))
    return outcome, shared.map_group_arrays(lambda values: expand_by_mask(values, viable))


def _test_survey_conflict(
    model: Poolable, panel: Panel, pool: MixedDesign, given: NumericOption
) -> ArrayDict:
    """Test each n0 from outside against the pool that was told of none, on the log scale.

    A few days cannot contradict a survey alone, and a random intercept widens to take it in.
    """
    blind = replace(panel, inputs=replace(panel.inputs, n0=None))
    fits = MixedPosterior.fit(model.mixed_likelihood(blind, pool), pool, lambda: None)
    found = summarise_mixed_fit(fits, *panel.compute_totals(), _SURVEY_CONF_LEVEL)[0]
    value, sd = (np.broadcast_to(v, panel.used.shape)[panel.starts] for v in vars(given).values())
    n0, df = found.n0, found.fit_statistics.df_resid
    se = np.log(np.where(value > n0.value, n0.high, n0.low) / n0.value) / t_critical(
        _SURVEY_CONF_LEVEL, df
    )
    score = np.log(value / n0.value) / np.hypot(se, sd / value)
    p_value = 2 * t_upper_tail(np.abs(score), df) * np.isfinite(score).sum()
    return {"statistic": score, "p_value": np.minimum(p_value, 1)}


def _complete_group_estimates(
    model: Poolable, conf_level: float, batch: Batch, estimate: Estimate
) -> Estimate:
    """Add the model's own terms, and how well each group's periods follow the pooled fit."""
    estimate = model.finish_mixed_estimate(batch, estimate, conf_level)
    trace = model.fitted_values(batch, estimate)
    residuals = np.where(trace.used, trace.observed - trace.fitted, 0)
    root = batch.sqrt_weights
    sse, n = ((residuals * root) ** 2).sum(axis=0), estimate.n_obs
    own = {"mse": sse / np.where(n > 1, n - 1, np.nan)}
    own["r_squared"] = compute_r_squared(trace.observed, sse, root)
    return replace(estimate, fit_statistics=replace(estimate.fit_statistics, **own))
