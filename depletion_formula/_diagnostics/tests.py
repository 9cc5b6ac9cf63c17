"""The statistical tests and measures behind `Fit.diagnose`, vectorised over groups.

There are four families:

* **Tests of residuals** ask whether the errors are independent and of equal variance, and whether
  the catch rate follows the model without a curve, a jump or an outlier. They use the model's
  `LinearisedFit`, a weighted and whitened linear regression whose last two columns are those of
  the intercept and the slope.
* **Tests of removal passes** ask whether capture probability is the same in every pass.
* **The test of fishing grounds** asks whether effort moved between the early and the late season.
* **Measures of suitability** are not significance tests. Each is compared with the value at which
  the model's confidence intervals begin to fail in this package's simulations.

The tests of residuals assume normal errors of equal variance. Two ordinary features of depletion
data break that assumption although nothing is wrong with the estimate, and the adjustments for
both are the package's own. First, a stock that is fished out ends in catches of zero or one, whose
errors are far from normal. `drop_fished_out_periods` leaves those out. Second, the variance of a
catch falls with the stock, roughly as::

    var = σ² (μ + κ μ²)

which is sampling error plus variation in catchability. Leslie's and the other classical models
assume a different variance. `reweight_by_reml` chooses κ from a grid by REML, so that a test can be
repeated under the variance that the data show.

======  =========================================  ===========================================
symbol  meaning                                    name in the code
======  =========================================  ===========================================
μ       expected catch                             ``expected_catch``
κ       overdispersion                             ``kappa``, scaled by the group's mean catch
σ²      dispersion                                 profiled out of the restricted likelihood
Q       orthonormal basis of the design            ``solution.orthonormal_basis``
T, G    number of periods, and number of groups    the two axes of a `Batch`'s arrays
======  =========================================  ===========================================

A test returns a dict with its ``statistic`` and ``p_value``. Both have shape (G,), and are NaN for
a group that is too short to test.

For models that are fitted to catch, the tests of residuals are valid to first order. In the
simulations of 6 to 40 periods in ``tests/diagnostics/test_diagnostics.py``, each test has a type I
error rate of at most 8%, and a power of over 80% against the violation that it targets.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from .._core.estimate import Estimate, PointEstimate
from .._core.model import Model, ResponseScale
from .._core.panel import Batch, Panel
from .._core.run import LinearisedFit
from .._data.model_frame import ModelFrame
from .._frames.columns import Columns
from .._messages import DepletionError, arg
from .._models.removal.estimators import RemovalStatistics
from .._models.removal.model import PassModel, count_free_passes
from .._numerics.arrays import (
    Array,
    ArrayDict,
    dot,
    packing_order,
    pick_rows,
    reorder_rows,
    safe_divide,
)
from .._numerics.linalg import least_squares
from .._numerics.stats import beta_cdf, durbin_watson, t_critical, t_two_sided_p_value, t_upper_tail

# The largest value of each measure of suitability that passes its check.
SUITABILITY_THRESHOLDS = {
    "covariate_effect": 0.3,
    "mixed_rows": 0.05,
    "even_effort": 0.4,
    "zero_catches": 0.1,
    "hyperstability": 0.5,
    "tiny_capture": 0.25,
}
# A stock is fished out once the catch still to come is under both this number of animals and this
# fraction of the total catch.
_FISHED_OUT_COUNT = 10
_FISHED_OUT_FRACTION = 0.1
# Values of κ times the mean catch, from sampling error alone to varying catchability alone.
_OVERDISPERSION_GRID = (0, 0.5, 3, 20, 1e6)
# The runs test is exact for fewer periods than this, and otherwise uses the normal approximation.
_RUNS_NORMAL_APPROX_MIN_N = 50


def reverse_cumsum(values: Array) -> Array:
    """Return the sum of each period's value and all later values, along the first axis."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def _make_test_result(statistic: Array, p_value: Array, testable: Array) -> ArrayDict:
    nan_if_untestable = np.where(testable, 0, np.nan)
    return {"statistic": statistic + nan_if_untestable, "p_value": p_value + nan_if_untestable}


# Preparing the residuals


def drop_fished_out_periods(regression: LinearisedFit, batch: Batch) -> LinearisedFit:
    """Return the regression without the last periods of any stock that was fished out."""
    keep = ~_find_fished_out_periods(batch)
    if keep.all():
        return regression
    fit = regression.fitted_values
    used = fit.used & keep
    error_order = fit.error_order
    if error_order is not None:
        order, gaps = error_order
        repacking = packing_order(reorder_rows(used, order))
        error_order = reorder_rows(order, repacking), reorder_rows(gaps, repacking)
    fit = replace(fit, used=used, sqrt_weights=fit.sqrt_weights * keep, error_order=error_order)
    return LinearisedFit.from_fitted_values(
        fit, replace(batch, used=batch.used & keep), regression.n_skipped
    )


def _find_fished_out_periods(batch: Batch) -> Array:
    """Mark the last periods of a nearly exhausted stock, provided that one has a zero catch."""
    catch = batch.catch * (batch.effort > 0)
    # If catches are weights, the smallest catch is the best guess at the weight of one animal.
    one_animal = np.where(batch.catch_is_count, 1, np.where(catch > 0, catch, np.inf).min(axis=0))
    catch_to_come = reverse_cumsum(catch)
    in_tail = catch_to_come < np.minimum(
        _FISHED_OUT_COUNT * one_animal, _FISHED_OUT_FRACTION * catch_to_come[0]
    )
    return in_tail & (in_tail & (batch.effort > 0) & (catch == 0)).any(axis=0)


def reweight_by_reml(
    regression: LinearisedFit, batch: Batch, scale: ResponseScale
) -> LinearisedFit:
    """Weight each group's regression by the variance function with the highest REML likelihood.

    The candidates are the model's own weights, and σ² (μ + κ μ²) for each κ on a grid.

    Parameters
    ----------
    regression
        The linearised fit of `batch`.
    batch
        The data, with shape (T, G).
    scale
        The model's response, to which the variance of the catch is converted by the delta method.
    """
    fit = regression.fitted_values
    effort = batch.effort * fit.used
    fitted_rate = {
        "catch": safe_divide(fit.fitted, effort),
        "rate": fit.fitted,
        "log": np.exp(fit.fitted),
    }[scale]
    # A fitted line can reach zero early, but the true catch rate was at least its later average.
    observed_rate = safe_divide(batch.catch, effort) if scale == "catch" else batch.rate
    later_rate = safe_divide(reverse_cumsum(observed_rate * effort), reverse_cumsum(effort))
    expected_catch = np.fmax(fitted_rate, later_rate) * effort
    relative_catch = expected_catch * fit.used.sum(axis=0) / expected_catch.sum(axis=0)
    catch_per_response = {"catch": 1.0 * fit.used, "rate": effort, "log": expected_catch}[scale]
    candidates = [
        safe_divide(catch_per_response, np.sqrt(relative_catch + kappa * relative_catch**2))
        for kappa in _OVERDISPERSION_GRID
    ]
    candidates.append(fit.sqrt_weights)

    def with_weights(sqrt_weights: Array) -> LinearisedFit:
        return replace(regression, fitted_values=replace(fit, sqrt_weights=sqrt_weights))

    def restricted_log_likelihood(sqrt_weights: Array) -> Array:
        solution = with_weights(sqrt_weights).solution
        log_jacobian = np.log(regression.pack(sqrt_weights) + ~regression.used).sum(axis=0)
        return log_jacobian - (solution.log_det + regression.df_resid * np.log(solution.sse)) / 2

    log_likelihoods = np.nan_to_num(list(map(restricted_log_likelihood, candidates)), nan=-np.inf)
    best = np.broadcast_to(log_likelihoods.argmax(axis=0), effort.shape)
    return with_weights(pick_rows(np.array(candidates), best))


def compute_se_ratio(
    regression: LinearisedFit, reweighted: LinearisedFit, gradient: Array
) -> Array:
    """Return the ratio of an estimate's true (sandwich) standard error to its reported one.

    Parameters
    ----------
    regression
        The regression that gave the estimate and its reported standard error.
    reweighted
        The same regression, with weights that are assumed to describe the true variance.
    gradient
        The derivatives of the estimate by the intercept and the slope, with shape (2, G).

    Returns
    -------
    Array
        The ratio, with shape (G,).
    """
    solution = regression.solution
    gradient_in_basis = dot(solution.r_inverse[-2:], gradient[:, None])
    basis_weights = safe_divide(gradient_in_basis, solution.squared_norms)
    squared_influence = dot(basis_weights[:, None], np.stack(solution.basis)) ** 2
    relative_sd = safe_divide(
        regression.fitted_values.sqrt_weights, reweighted.fitted_values.sqrt_weights
    )
    true_variance = reweighted.solution.sse * dot(
        squared_influence, regression.pack(relative_sd) ** 2
    )
    reported_variance = solution.sse * squared_influence.sum(axis=0)
    return np.sqrt(true_variance / reported_variance)


# Tests of independence and equal variance


def durbin_watson_test(regression: LinearisedFit) -> ArrayDict:
    """Test the residuals for positive autocorrelation.

    The p-value comes from the beta distribution that has the statistic's exact mean and variance
    for this design (Durbin and Watson 1971).
    """
    n, df = regression.n_obs, regression.df_resid
    is_pair = regression.used[1:]
    statistic = durbin_watson(regression.solution.residual, is_pair)
    # D is the differencing matrix, A = D'D, and M = I - QQ' projects onto the residuals.
    dq = np.diff(regression.solution.orthonormal_basis, axis=1) * is_pair
    aq = np.diff(dq, axis=1, prepend=0, append=0)
    qaq = np.einsum("itg,jtg->ijg", dq, dq)
    trace_ma = 2 * (n - 1) - np.einsum("iig->g", qaq)
    trace_mama = 6 * n - 8 - 2 * (aq**2).sum(axis=(0, 1)) + (qaq**2).sum(axis=(0, 1))
    variance = 2 * (df * trace_mama - trace_ma**2) / (df**2 * (df + 2))
    # The statistic lies between 0 and 4, and is scaled to the unit interval.
    p_value = beta_cdf(statistic / 4, trace_ma / df / 4, variance / 16)
    return _make_test_result(statistic, p_value, df >= 3)


def goldfeld_quandt_test(regression: LinearisedFit, end_fraction: float) -> ArrayDict:
    """Compare the residual variances of separate fits to the last and the first periods.

    Each fit takes `end_fraction` of the periods. The F test is two-sided.
    """
    n = regression.n_obs
    rows = np.arange(len(regression.used))[:, None]
    n_per_end = np.minimum(np.floor(end_fraction * n + 0.5), n // 2)
    variances, dfs = [], []
    for in_end in (regression.used & (rows >= n - n_per_end), rows < n_per_end):
        design = [column * in_end for column in regression.design_columns]
        solution = least_squares(design, regression.solution.residual * in_end)
        dfs.append(n_per_end - solution.rank)
        variances.append(solution.sse / dfs[-1])
    statistic = variances[0] / variances[1]
    tail = np.minimum(scipy.special.fdtr(*dfs, statistic), scipy.special.fdtrc(*dfs, statistic))
    return _make_test_result(statistic, 2 * tail, np.minimum(*dfs) >= 1)


def spearman_test(regression: LinearisedFit) -> ArrayDict:
    """Test the rank correlation of the absolute residuals with cumulative catch or effort."""

    def centred_ranks(values: Array) -> Array:
        ranks = scipy.stats.rankdata(np.where(regression.used, values, np.inf), axis=0)
        return (ranks - (regression.n_obs + 1) / 2) * regression.used

    y = centred_ranks(np.abs(regression.solution.residual))
    x = centred_ranks(regression.pack(regression.fitted_values.cumulative))
    correlation = dot(y, x) / np.sqrt(dot(y, y) * dot(x, x))
    df = regression.n_obs - 2
    t = correlation * np.sqrt(df / np.maximum(1 - correlation**2, 0))
    # With fewer periods, the t approximation raises too many false alarms.
    return _make_test_result(correlation, t_two_sided_p_value(t, df), regression.df_resid >= 8)


def runs_test(regression: LinearisedFit) -> ArrayDict:
    """Test the number of runs of residuals with the same sign (the Wald-Wolfowitz test).

    The statistic is the z score without a continuity correction. The two-sided p-value is exact
    for a short series. For a long series it is normal, with a continuity correction.
    """
    n = regression.n_obs
    is_positive = (regression.solution.residual >= 0) & regression.used
    n_runs = 1 + ((is_positive[1:] != is_positive[:-1]) & regression.used[1:]).sum(axis=0)
    n_positive = is_positive.sum(axis=0)
    n_negative = n - n_positive
    unlike_pairs = 2.0 * n_positive * n_negative
    sd = np.sqrt(unlike_pairs * (unlike_pairs - n) / (n**2 * (n - 1.0)))
    z = (n_runs - 1 - unlike_pairs / n) / sd
    tail = scipy.special.ndtr(0.5 / sd - np.abs(z))
    short = n < _RUNS_NORMAL_APPROX_MIN_N
    tail[short] = _compute_exact_runs_tail(n_runs[short], n_positive[short], n_negative[short])
    return _make_test_result(z, np.minimum(2 * tail, 1), n >= 8)


def _compute_exact_runs_tail(n_runs: Array, n_positive: Array, n_negative: Array) -> Array:
    """Return the smaller tail probability of the number of runs, over all orders of the signs."""
    sizes = np.arange(_RUNS_NORMAL_APPROX_MIN_N)
    # splits[i, j] is the number of ways to split i signs into j runs.
    splits = scipy.special.comb(sizes[:, None] - 1, sizes - 1)
    possible_runs = sizes[2:, None]
    fewer, more = possible_runs // 2, (possible_runs + 1) // 2  # runs of each sign
    n_orders = (
        splits[n_positive, fewer] * splits[n_negative, more]
        + splits[n_positive, more] * splits[n_negative, fewer]
    )
    lower_tail = (n_orders * (possible_runs <= n_runs)).sum(axis=0)
    upper_tail = (n_orders * (possible_runs >= n_runs)).sum(axis=0)
    return np.minimum(lower_tail, upper_tail) / n_orders.sum(axis=0)


# Tests of the shape of the decline


def curvature_test(regression: LinearisedFit) -> ArrayDict:
    """Test a quadratic term. Its t statistic is positive if the decline levels off."""
    constant, predictor = regression.fitted_values.jacobian[-2:]
    quadratic = regression.weight_and_whiten(safe_divide(predictor**2, constant))
    solution = least_squares([*regression.design_columns, quadratic], regression.solution.residual)
    effect = solution.effects[-1] * np.sqrt(solution.squared_norms[-1])
    t = _compute_added_term_t(effect, regression)
    testable = (regression.df_resid >= 2) & (solution.squared_norms[-1] > 0)
    return _make_test_result(t, t_two_sided_p_value(t, regression.df_resid - 1), testable)


def influential_period_test(
    regression: LinearisedFit, estimate: Estimate, is_log_scale: bool
) -> ArrayDict:
    """Find the period whose omission changes n0 most, and test whether it is an outlier.

    The statistic is the relative change in n0. The p-value is that of the period's studentised
    residual, with a Bonferroni correction because the period was selected from all of them. The
    result also has ``row``, the position of the period within its group.
    """
    solution = regression.solution
    one_minus_leverage = 1 - solution.leverage
    removable = regression.used & (one_minus_leverage > 1e-9)
    scaled_basis = safe_divide(np.stack(solution.basis), solution.squared_norms[:, None])
    dfbeta = scaled_basis * solution.residual / one_minus_leverage
    intercept_change, slope_change = (-dot(row[:, None], dfbeta) for row in solution.r_inverse[-2:])
    if is_log_scale:
        cpue0_ratio = np.exp(intercept_change)
    else:
        cpue0_ratio = 1 + intercept_change / estimate.cpue0.value
    q_ratio = 1 - slope_change / estimate.q.value
    n0_change = np.where(q_ratio > 0, cpue0_ratio / q_ratio - 1, np.inf)

    row = np.where(removable, np.abs(n0_change), -1).argmax(axis=0)
    effect = pick_rows(solution.residual / np.sqrt(one_minus_leverage), row)
    t = _compute_added_term_t(effect, regression)
    p_value = np.minimum(regression.n_obs * t_two_sided_p_value(t, regression.df_resid - 1), 1)
    testable = (regression.df_resid >= 2) & estimate.declined
    result = _make_test_result(pick_rows(n0_change, row), p_value, testable)
    return result | {"row": pick_rows(regression.period_index, row)}


def recruitment_step_test(regression: LinearisedFit) -> ArrayDict:
    """Find the period from which the catch rate steps up most clearly, and test that step.

    The statistic is the largest t of an upward step. The p-value allows for the search by
    Hotelling's tube formula, which adds a term for the length of the path that the candidate steps
    trace on the unit sphere. The result also has ``row``, the position of the period within its
    group, and ``before``, the number of fitted periods before it.
    """

    def sum_later(values: Array) -> Array:
        return np.flip(np.cumsum(np.flip(values, -2), axis=-2), -2) - values

    # The column for a step is zero before its period, and the intercept's column after it. Only
    # its first element differs, because whitening has no earlier value to subtract there.
    solution, fit = regression.solution, regression.fitted_values
    constant = regression.design_columns[-2]
    first = regression.pack(fit.jacobian[-2] * fit.sqrt_weights)
    if regression.whitener:
        first = first * regression.whitener.scale[regression.n_skipped :]
    # Project each step off the design, and find its inner products with itself and the next step.
    basis = solution.orthonormal_basis
    projection = first * basis + sum_later(constant * basis)
    later_squares = sum_later(constant**2)
    squared_norm = first**2 + later_squares - dot(projection, projection)
    overlap = (first * constant + later_squares)[1:] - dot(projection[:, :-1], projection[:, 1:])

    rows = np.arange(len(first))[:, None]
    is_candidate = (rows >= 2) & (rows <= regression.n_obs - 2)
    is_candidate &= squared_norm > 1e-9 * (first**2 + later_squares)
    residual = solution.residual
    effect = (first * residual + sum_later(constant * residual)) / np.sqrt(squared_norm)
    row = np.where(is_candidate, effect, -np.inf).argmax(axis=0)
    t = _compute_added_term_t(pick_rows(effect, row), regression)
    df = regression.df_resid - 1

    angles = np.arccos(np.clip(overlap / np.sqrt(squared_norm[1:] * squared_norm[:-1]), -1, 1))
    angles = np.where(is_candidate[:-1], angles, np.pi)  # across a gap, take the largest angle
    follows_candidate = is_candidate[1:] & (np.cumsum(is_candidate, axis=0)[:-1] > 0)
    path_length = np.where(follows_candidate, angles, 0).sum(axis=0)
    p_value = t_upper_tail(t, df) + path_length / (2 * np.pi) * (1 + t**2 / df) ** ((1 - df) / 2)
    result = _make_test_result(t, np.minimum(p_value, 1), (df >= 2) & is_candidate.any(axis=0))
    return result | {"row": pick_rows(regression.period_index, row), "before": row}


def _compute_added_term_t(effect: Array, regression: LinearisedFit) -> Array:
    """Return the t statistic of an added term that lowers the sum of squares by ``effect**2``."""
    remaining_sse = np.maximum(regression.solution.sse - effect**2, 0)
    return effect / np.sqrt(remaining_sse / (regression.df_resid - 1))


# Tests of removal passes


def run_capture_tests(model: PassModel, batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
    """Return the tests of a removal model, by the name of the check."""
    tests = {"goodness_of_fit": _pearson_chi2_test(model, batch, estimate)}
    # The null hypothesis of the first-pass test is constant capture probability.
    if not (model.avoidance or model.assumptions.q_by_pass):
        tests["first_pass"] = _first_pass_lr_test(batch)
    return tests


def conservative_gof_test(
    model: PassModel, batch: Batch, point: PointEstimate, n_free: Array
) -> ArrayDict:
    """Test goodness of fit with a p-value that can be trusted far out in the tail.

    One animal in a pass that expects almost none makes Pearson's χ² enormous. The deviance does
    not have that flaw, so the statistic is the smaller of the two.

    Parameters
    ----------
    model, batch, point
        The removal model, its data with shape (T, G), and its point estimates.
    n_free
        The number of leading passes with a separate capture probability, with shape (G,).

    Returns
    -------
    dict
        ``p_value``, which is 1 wherever it is clearly above 0.005, and ``last_excess``, the
        observed minus the expected catch of the last pass. Both have shape (G,).
    """
    catch, expected, df = _compute_expected_catches(model, batch, point, n_free)
    pearson = safe_divide((catch - expected) ** 2, expected).sum(axis=0)
    # The rest is costly, and a statistic of at most df + 6 has a p-value above 0.005 for any df.
    large = (pearson > df + 6) & (df >= 1)
    observed = catch[:, large]
    ratio = safe_divide(observed, expected[:, large])
    deviance = 2 * scipy.special.xlogy(observed, ratio).sum(axis=0)
    p_value = np.ones(batch.n_groups)
    p_value[large] = scipy.special.chdtrc(df[large], np.minimum(pearson[large], deviance))
    return {"p_value": p_value, "last_excess": pick_rows(catch - expected, batch.lengths - 1)}


def _pearson_chi2_test(model: PassModel, batch: Batch, estimate: Estimate) -> ArrayDict:
    """Compare the catches of the passes that share q with their expected values."""
    catch, expected, df = _compute_expected_catches(
        model, batch, estimate.point_estimate, count_free_passes(estimate)
    )
    statistic = safe_divide((catch - expected) ** 2, expected).sum(axis=0)
    return _make_test_result(statistic, scipy.special.chdtrc(df, statistic), df >= 1)


def _compute_expected_catches(
    model: PassModel, batch: Batch, point: PointEstimate, n_free: Array
) -> tuple[Array, Array, Array]:
    """Return the observed and expected catches of the passes that share q, and the test's df.

    The expected catches are conditional on the total of those passes.
    """
    pass_number = np.arange(len(batch.used))[:, None] - n_free
    shares_q = batch.used & (pass_number >= 0)
    catch = batch.catch * shares_q
    if batch.effects.capture_prob is not None:
        relative_catch = batch.effects.capture_prob * shares_q
    elif model.avoidance:
        relative_catch = model.expected_catch(batch, point, n_free) * shares_q
    else:
        relative_catch = (1 - point.q) ** np.maximum(pass_number, 0) * shares_q
    expected = safe_divide(relative_catch * catch.sum(axis=0), relative_catch.sum(axis=0))
    # The total costs one degree of freedom. So does q, unless a mixed model estimated it mostly
    # from other groups.
    n_constraints = 2 if batch.effects.capture_prob is None else 1
    return catch, expected, (shares_q.sum(axis=0) - n_constraints) * catch.any(axis=0)


def _first_pass_lr_test(batch: Batch) -> ArrayDict:
    """Test a separate first-pass capture probability (Schnute) against a constant one (Moran)."""
    catch = batch.catch * batch.used

    def max_log_likelihood(n_free: int) -> Array:
        statistics = RemovalStatistics.from_catches(catch, batch.used, n_free)
        return statistics.max_log_likelihood(statistics.abundance_mle())

    statistic = 2 * np.maximum(max_log_likelihood(1) - max_log_likelihood(0), 0)
    p_value = scipy.special.chdtrc(1, statistic)
    return _make_test_result(statistic, p_value, batch.used.sum(axis=0) >= 3)


# The test of fishing grounds


def effort_shift_test(model_frame: ModelFrame, grounds: Hashable) -> ArrayDict:
    """Test whether the first and the second half of the periods fished the same grounds.

    `grounds` names the column that says where each row was fished. The statistic is the fraction
    of the effort that moved (the total variation distance between the two halves).

    Effort is not a count, so a χ² test does not apply. Instead the periods are the sample, and
    each period is a vector of the fractions of its effort on each ground. The test asks whether
    the two halves differ more than two random halves would. The fraction of the sum of squares
    that lies between the halves is compared with the beta distribution that has its mean and
    variance under random splits. This test is the package's own.
    """
    source, panel = model_frame.source_rows, model_frame.panel
    if source is None or source.effort is None:
        raise DepletionError(
            f"{arg('grounds')} needs a row for each pass. Reshape the data to the long form, and "
            "fit again."
        )
    ground_index, ground_labels = pd.factorize(Columns(source.frame).get_series(grounds))
    n_grounds = len(ground_labels)
    valid = (ground_index >= 0) & (source.effort > 0)
    effort = scipy.sparse.csr_array(
        (source.effort[valid].astype(float), (source.period_index[valid], ground_index[valid])),
        shape=(source.n_periods, n_grounds),
    )[panel.period_index % max(source.n_periods, 1)]
    period_effort = effort.sum(axis=1)
    fished = period_effort > 0
    effort = effort[fished].tocoo()
    period_effort = period_effort[fished]
    row_group = panel.group_index[fished]
    # One matrix holds all the groups, with a column for each pair of a group and a ground.
    pairs, column = np.unique(row_group[effort.row] * n_grounds + effort.col, return_inverse=True)
    column_group = pairs // max(n_grounds, 1)
    fractions = scipy.sparse.csr_array(
        (effort.data / period_effort[effort.row], (effort.row, column)),
        (len(row_group), len(pairs)),
    )

    def sum_rows(values: Array) -> Array:
        return np.bincount(row_group, values, minlength=panel.n_groups)

    def sum_columns(values: Array) -> Array:
        return np.bincount(column_group, values, minlength=panel.n_groups)

    def effort_distribution(in_half: Array) -> Array:
        ground_effort = (period_effort * in_half) @ fractions
        return safe_divide(ground_effort, sum_columns(ground_effort)[column_group])

    n = sum_rows(np.ones(len(row_group)))
    is_late = np.arange(len(row_group)) - (np.cumsum(n) - n)[row_group] >= n[row_group] // 2
    statistic = (
        sum_columns(np.abs(effort_distribution(~is_late) - effort_distribution(is_late))) / 2
    )

    contrast = np.where(is_late, 1 / (n - n // 2)[row_group], -1 / (n // 2)[row_group])
    ss_between = sum_columns((contrast @ fractions) ** 2) / sum_rows(contrast**2)
    # With S as the centred cross-product matrix, these are the traces of S and of S².
    mean = fractions.sum(axis=0) / n[column_group]
    cross_product = fractions.T @ fractions
    mean_squared_norm = sum_columns(mean**2)
    ss_total = sum_columns(cross_product.diagonal()) - n * mean_squared_norm
    trace_of_square = sum_columns((cross_product * cross_product).sum(axis=0))
    trace_of_square = trace_of_square + (n * mean_squared_norm) ** 2
    trace_of_square -= 2 * n * sum_rows((fractions @ mean) ** 2)
    variance = 2 * ((n - 1) * trace_of_square / ss_total**2 - 1) / ((n - 1) ** 2 * (n + 1))
    p_value = 1 - beta_cdf(ss_between / ss_total, 1 / (n - 1), variance)
    # Two cases are degenerate. Effort with the same fractions in every period has not moved, and
    # effort on a new ground in every period has.
    p_value = np.where(ss_total < 1e-12 * n, 1, np.where(variance < 1e-12 / n**2, 0, p_value))
    return _make_test_result(statistic, p_value, n >= 4)


# Measures of suitability


def measure_suitability(model: Model, batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
    """Return the measures that apply to a model, each as a ``statistic`` with shape (G,)."""
    measures = {}
    if has_additive_effects(model, batch):
        measures["covariate_effect"] = measure_covariate_effect(model, batch, estimate)
    if batch.inputs.within_period_var is not None:
        measures["mixed_rows"] = measure_aggregation_bias(model, batch, estimate)
    fits_catch_by_least_squares = (
        model.scale == "catch" and "weights" in model.syntax.numeric_options
    )
    if fits_catch_by_least_squares:
        measures["even_effort"] = _compute_effort_cv(batch)
    if (beta := batch.inputs.beta) and beta.is_estimated and not beta.has_prior:
        fleet_betas = [fleet.param for fleet in estimate.indexed_params.get("beta", ())]
        betas = fleet_betas or [estimate.extra_params["beta"]]
        measures["hyperstability"] = np.fmax.reduce([1 - np.fmin(b.value, 1) for b in betas])
    if model.data_needs.drops_zero_catches:
        dropped = (batch.effort > 0) & (batch.catch == 0) & ~batch.used
        n_zeros = (dropped & ~_find_fished_out_periods(batch)).sum(axis=0)
        measures["zero_catches"] = n_zeros / (n_zeros + batch.used.sum(axis=0))
    return {name: {"statistic": statistic} for name, statistic in measures.items()}


def has_additive_effects(model: Model, periods: Panel | Batch) -> bool:
    """Return whether covariates or an offset shift the fitted line without changing its slope."""
    has_terms = len(periods.covariates) > 0 or periods.inputs.offset is not None
    return has_terms and model.scale != "catch"


def measure_covariate_effect(
    model: Model, batch: Batch, estimate: Estimate, alpha: float = 0.05
) -> Array:
    """Return the range of the effect of the covariates and any offset, with shape (G,).

    The range is on the log scale, or else relative to the mean catch rate. The covariates count
    only if at least one coefficient is significant at the level `alpha`.
    """
    effect = np.zeros(batch.used.shape)
    is_significant = np.zeros(batch.n_groups, dtype=bool)
    t = t_critical(1 - alpha, estimate.fit_statistics.df_resid)
    for covariate, coef, se in zip(
        batch.centred_covariates(), estimate.coef, estimate.coef_se, strict=True
    ):
        effect += covariate * np.nan_to_num(coef)
        is_significant |= np.abs(coef) > t * se
    effect = effect * is_significant + batch.centred_offset
    # The effect is centred, so the zeros of unused periods lie within its range.
    effect_range = np.ptp(effect * batch.used, axis=0)
    if model.scale == "log":
        return effect_range
    return effect_range * batch.used.sum(axis=0) / dot(batch.rate, batch.used)


def measure_aggregation_bias(
    model: Model, batch: Batch, estimate: Estimate, alpha: float = 0.05
) -> Array:
    """Return the relative bias in n0 from averaging covariates within periods, with shape (G,).

    The mean of exp(effect) exceeds exp(mean effect) by about half the variance of the effect. If
    that error only fluctuates, as when boats come and go, it is noise that the confidence interval
    allows for. So the result is zero unless the error has a trend that is significant at the level
    `alpha`.
    """
    coef, coef_se = np.array(estimate.coef), np.array(estimate.coef_se)
    t = t_critical(0.95, estimate.fit_statistics.df_resid)
    significant_coef = np.where(np.abs(coef) > t * coef_se, coef, 0)
    within_period_var = np.asarray(batch.inputs.within_period_var)
    relative_error = dot(within_period_var, significant_coef[:, None] ** 2) / 2

    regression = LinearisedFit.from_estimate(model, batch, estimate)
    is_log_scale = model.scale == "log"
    response_error = relative_error * (1 if is_log_scale else regression.fitted_values.fitted)
    trend = least_squares(
        regression.design_columns[-2:], regression.weight_and_whiten(response_error)
    )
    intercept, slope = trend.coefficients[-2:]
    cpue0_change = intercept / (1 if is_log_scale else estimate.cpue0.value)
    bias = np.abs(cpue0_change + slope / estimate.q.value)
    slope_se = np.sqrt(trend.unscaled_variances[-1] * trend.sse / regression.df_resid)
    return np.where(np.abs(slope) > t_critical(1 - alpha, regression.df_resid) * slope_se, bias, 0)


def _compute_effort_cv(batch: Batch) -> Array:
    """Return the coefficient of variation of effort times the square root of its weight."""
    effort = batch.effort * batch.sqrt_weights
    n = batch.used.sum(axis=0)
    return np.sqrt(np.maximum(n * dot(effort, effort) / effort.sum(axis=0) ** 2 - 1, 0))
