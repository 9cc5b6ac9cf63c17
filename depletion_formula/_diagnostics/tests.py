"""Prepare a fit's residuals for the tests, which assume normal errors of equal variance.

Two ordinary features of depletion data break that assumption, although nothing is wrong with the
stock. A stock that is fished out ends in catches of zero or one, whose errors are far from normal.
And the variance of a catch with mean μ falls with the stock, roughly as::

    var = σ² (μ + κ μ²)

which is sampling error plus variation in catchability. Leslie's and the other classical models
assume another variance. `reweighted` chooses κ from a grid by restricted likelihood, so that a
test can be repeated under the variance that the data show. Arrays are periods × groups.

Are the errors independent, and of one variance?

Does the catch rate follow the model: no bend, no jump, no stray period?

Is the probability of capture the same in every pass?

Did the effort move to other grounds between the early and the late season?

Is this a logbook on which the model, as it was published, can be trusted?

These are not tests. Each measures the data against the point at which the model's limits
begin to fail in simulations.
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
from .._messages import DepletionError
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

# A stock is as good as gone once this few animals, and this small a share, are still to be caught.
_FISHED_OUT_COUNT, _FISHED_OUT_FRACTION = 10, 0.1
# κ times the mean catch: from sampling error alone to varying catchability alone.
_OVERDISPERSION_GRID = (0, 0.5, 3, 20, 1e6)


def reverse_cumsum(values: Array) -> Array:
    """Give each period the total of its own value and the later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def find_fished_out_periods(batch: Batch) -> Array:
    """Mark the last periods of a stock that is all but gone, if any of them caught nothing."""
    catch = batch.catch * (batch.effort > 0)
    # Among catches in weight, the smallest is the best guess at one animal.
    animal = np.where(batch.catch_is_count, 1, np.where(catch > 0, catch, np.inf).min(axis=0))
    to_come = reverse_cumsum(catch)
    last = to_come < np.minimum(_FISHED_OUT_COUNT * animal, _FISHED_OUT_FRACTION * to_come[0])
    return last & (last & (batch.effort > 0) & (catch == 0)).any(axis=0)


def drop_fished_out_periods(local: LinearisedFit, batch: Batch) -> LinearisedFit:
    """Leave the periods of `find_fished_out_periods` out of a regression."""
    trace, keep = local.fitted_values, ~find_fished_out_periods(batch)
    if keep.all():
        return local
    used, sequence = trace.used & keep, trace.error_order
    if sequence is not None:
        order = packing_order(reorder_rows(used, sequence[0]))
        sequence = reorder_rows(sequence[0], order), reorder_rows(sequence[1], order)
    trace = replace(trace, used=used, sqrt_weights=trace.sqrt_weights * keep, error_order=sequence)
    return LinearisedFit.from_fitted_values(
        trace, replace(batch, used=batch.used & keep), local.n_skipped
    )


def reweight_by_reml(local: LinearisedFit, batch: Batch, scale: ResponseScale) -> LinearisedFit:
    """Weight a regression by the likeliest of the model's own variance and those above."""
    trace, effort = local.fitted_values, batch.effort * local.fitted_values.used
    fitted_rate = {
        "catch": safe_divide(trace.fitted, effort),
        "rate": trace.fitted,
        "log": np.exp(trace.fitted),
    }[scale]
    # A line may reach zero early, but the catch rate was at least what it later averaged.
    rate = safe_divide(batch.catch, effort) if scale == "catch" else batch.rate
    later_rate = safe_divide(reverse_cumsum(rate * effort), reverse_cumsum(effort))
    mean = np.fmax(fitted_rate, later_rate) * effort
    relative = mean * trace.used.sum(axis=0) / mean.sum(axis=0)
    per_catch = {"catch": 1.0 * trace.used, "rate": effort, "log": mean}[scale]
    roots = [
        safe_divide(per_catch, np.sqrt(relative + k * relative**2)) for k in _OVERDISPERSION_GRID
    ]
    roots.append(trace.sqrt_weights)

    def weighted(root: Array) -> LinearisedFit:
        return replace(local, fitted_values=replace(trace, sqrt_weights=root))

    def restricted_likelihood(root: Array) -> Array:
        fit, log_weights = weighted(root).solution, np.log(local.pack(root) + ~local.used)
        return log_weights.sum(axis=0) - (fit.log_det + local.df_resid * np.log(fit.sse)) / 2

    likelihoods = np.nan_to_num([restricted_likelihood(root) for root in roots], nan=-np.inf)
    best = np.broadcast_to(likelihoods.argmax(axis=0), effort.shape)
    return weighted(pick_rows(np.array(roots), best))


def compute_se_ratio(local: LinearisedFit, better: LinearisedFit, gradient: Array) -> Array:
    """Give an estimate's true standard error over its stated one, if `better` has the variance.

    `gradient` holds the estimate's derivatives by the last two coefficients of the regression.
    """
    fit = local.solution
    by_effect = dot(fit.r_inverse[-2:], gradient[:, None])
    influence = dot(safe_divide(by_effect, fit.squared_norms)[:, None], np.stack(fit.basis)) ** 2
    variance = (
        local.pack(safe_divide(local.fitted_values.sqrt_weights, better.fitted_values.sqrt_weights))
        ** 2
    )
    return np.sqrt(
        better.solution.sse * dot(influence, variance) / (fit.sse * influence.sum(axis=0))
    )


_RUNS_NORMAL_APPROX_MIN_N = (
    50  # periods, from which the normal approximation to the runs test serves
)


def make_test_result(statistic: Array, p_value: Array, possible: Array) -> ArrayDict:
    """Report a test, or NaN where the series is too short for it."""
    blank = np.where(possible, 0, np.nan)
    return {"statistic": statistic + blank, "p_value": p_value + blank}


def durbin_watson_test(local: LinearisedFit) -> ArrayDict:
    """Test for positive autocorrelation.

    The p-value is from the beta distribution with the statistic's exact mean and
    variance for this design (Durbin and Watson 1971).
    """
    pairs, n, df = local.used[1:], local.n_obs, local.df_resid
    statistic = durbin_watson(local.solution.residual, pairs)
    # With A = D'D for the differencing matrix D, and Q the basis of the design:
    dq = np.diff(local.solution.orthonormal_basis, axis=1) * pairs
    aq = np.diff(dq, axis=1, prepend=0, append=0)
    qaq = np.einsum("itg,jtg->ijg", dq, dq)
    trace = 2 * (n - 1) - np.einsum("iig->g", qaq)
    square = 6 * n - 8 - 2 * (aq**2).sum(axis=(0, 1)) + (qaq**2).sum(axis=(0, 1))
    variance = 2 * (df * square - trace**2) / (df**2 * (df + 2))
    return make_test_result(
        statistic, beta_cdf(statistic / 4, trace / df / 4, variance / 16), df >= 3
    )


def goldfeld_quandt_test(local: LinearisedFit, ends: float) -> ArrayDict:
    """Compare the variances of separate fits to the last and the first periods."""
    rows = np.arange(len(local.used))[:, None]
    count = np.minimum(np.floor(ends * local.n_obs + 0.5), local.n_obs // 2)
    variances, dfs = [], []
    for part in (local.used & (rows >= local.n_obs - count), rows < count):
        fit = least_squares(
            [c * part for c in local.design_columns], local.solution.residual * part
        )
        dfs.append(count - fit.rank)
        variances.append(fit.sse / dfs[-1])
    statistic = variances[0] / variances[1]
    tail = np.minimum(scipy.special.fdtr(*dfs, statistic), scipy.special.fdtrc(*dfs, statistic))
    return make_test_result(statistic, 2 * tail, np.minimum(*dfs) >= 1)


def spearman_test(local: LinearisedFit) -> ArrayDict:
    """Correlate the ranks of the absolute residual and of the predictor."""
    a, b = (
        (scipy.stats.rankdata(np.where(local.used, v, np.inf), axis=0) - (local.n_obs + 1) / 2)
        * local.used
        for v in (np.abs(local.solution.residual), local.pack(local.fitted_values.cumulative))
    )
    r, df = dot(a, b) / np.sqrt(dot(a, a) * dot(b, b)), local.n_obs - 2
    t = r * np.sqrt(df / np.maximum(1 - r**2, 0))
    # With fewer periods, the t approximation raises too many false alarms.
    return make_test_result(r, t_two_sided_p_value(t, df), local.df_resid >= 8)


def runs_test(local: LinearisedFit) -> ArrayDict:
    """Count the runs of residuals of one sign.

    The statistic is their plain z score. The p-value is exact for a short series,
    and for a long one normal with a continuity correction.
    """
    n, above = local.n_obs, (local.solution.residual >= 0) & local.used
    count = 1 + ((above[1:] != above[:-1]) & local.used[1:]).sum(axis=0)
    a = above.sum(axis=0)
    pairs = 2.0 * a * (n - a)
    sd = np.sqrt(pairs * (pairs - n) / (n**2 * (n - 1.0)))
    z = (count - 1 - pairs / n) / sd
    tail = scipy.special.ndtr(0.5 / sd - np.abs(z))
    short = n < _RUNS_NORMAL_APPROX_MIN_N
    tail[short] = _compute_exact_runs_tail(count[short], a[short], (n - a)[short])
    return make_test_result(z, np.minimum(2 * tail, 1), n >= 8)


def _compute_exact_runs_tail(count: Array, a: Array, b: Array) -> Array:
    """Give the smaller tail of the number of runs, among all orders of the signs."""
    sizes = np.arange(_RUNS_NORMAL_APPROX_MIN_N)
    cuts = scipy.special.comb(sizes[:, None] - 1, sizes - 1)  # of so many into so many
    possible = sizes[2:, None]
    fewer, more = possible // 2, (possible + 1) // 2
    ways = cuts[a, fewer] * cuts[b, more] + cuts[a, more] * cuts[b, fewer]
    tails = [(ways * side).sum(axis=0) for side in (possible <= count, possible >= count)]
    return np.minimum(*tails) / ways.sum(axis=0)


def _compute_added_term_t(gain: Array, local: LinearisedFit) -> Array:
    """Give the t statistic of one more term that explains ``gain**2`` of the errors."""
    return gain / np.sqrt(np.maximum(local.solution.sse - gain**2, 0) / (local.df_resid - 1))


def curvature_test(local: LinearisedFit) -> ArrayDict:
    """Test a quadratic term; it is positive if the fall in catch rate levels off."""
    constant, predictor = local.fitted_values.jacobian[-2:]
    square = local.weight_and_whiten(safe_divide(predictor**2, constant))
    fit = least_squares([*local.design_columns, square], local.solution.residual)
    t = _compute_added_term_t(fit.effects[-1] * np.sqrt(fit.squared_norms[-1]), local)
    return make_test_result(
        t,
        t_two_sided_p_value(t, local.df_resid - 1),
        (local.df_resid >= 2) & (fit.squared_norms[-1] > 0),
    )


def influential_period_test(
    local: LinearisedFit, estimate: Estimate, logarithmic: bool
) -> ArrayDict:
    """Find the period whose omission moves n0 most, and test it as an outlier.

    The statistic is the relative change in n0. Some period always moves it most, so
    the p-value is Bonferroni's, for the worst of them all.
    """
    fit, unexplained = local.solution, 1 - local.solution.leverage
    removable = local.used & (unexplained > 1e-9)
    dfbeta = (
        safe_divide(np.stack(fit.basis), fit.squared_norms[:, None]) * fit.residual / unexplained
    )
    intercept, slope = (-dot(row[:, None], dfbeta) for row in fit.r_inverse[-2:])
    cpue0 = np.exp(intercept) if logarithmic else 1 + intercept / estimate.cpue0.value
    q = 1 - slope / estimate.q.value
    change = np.where(q > 0, cpue0 / q - 1, np.inf)
    row = np.where(removable, np.abs(change), -1).argmax(axis=0)
    t = _compute_added_term_t(pick_rows(fit.residual / np.sqrt(unexplained), row), local)
    p_value = np.minimum(local.n_obs * t_two_sided_p_value(t, local.df_resid - 1), 1)
    possible = (local.df_resid >= 2) & estimate.declined
    return make_test_result(pick_rows(change, row), p_value, possible) | {
        "row": pick_rows(local.period_index, row)
    }


def recruitment_step_test(local: LinearisedFit) -> ArrayDict:
    """Find the period from which the catch rate steps up most clearly.

    The p-value allows for the search by Hotelling's tube formula: it adds a term for
    the length of the path that the candidate steps trace on the unit sphere.
    """

    def after(values: Array) -> Array:
        later = np.flip(np.cumsum(np.flip(values, -2), axis=-2), -2)
        return later - values

    # A step is the constant column from its period on; whitening spares its first row.
    fit, constant = local.solution, local.design_columns[-2]
    first = local.pack(local.fitted_values.jacobian[-2] * local.fitted_values.sqrt_weights)
    if local.whitener:
        first = first * local.whitener.scale[local.n_skipped :]
    explained = first * fit.orthonormal_basis + after(constant * fit.orthonormal_basis)
    tail = after(constant**2)
    length = first**2 + tail - dot(explained, explained)
    overlap = (first * constant + tail)[1:] - dot(explained[:, :-1], explained[:, 1:])

    rows = np.arange(len(first))[:, None]
    candidate = (rows >= 2) & (rows <= local.n_obs - 2) & (length > 1e-9 * (first**2 + tail))
    gain = (first * fit.residual + after(constant * fit.residual)) / np.sqrt(length)
    row = np.where(candidate, gain, -np.inf).argmax(axis=0)
    t, df = _compute_added_term_t(pick_rows(gain, row), local), local.df_resid - 1
    angles = np.arccos(np.clip(overlap / np.sqrt(length[1:] * length[:-1]), -1, 1))
    angles = np.where(candidate[:-1], angles, np.pi)  # after a break, assume the worst
    follows = candidate[1:] & (np.cumsum(candidate, axis=0)[:-1] > 0)
    path = np.where(follows, angles, 0).sum(axis=0)
    p_value = t_upper_tail(t, df) + path / (2 * np.pi) * (1 + t**2 / df) ** ((1 - df) / 2)
    possible = (df >= 2) & candidate.any(axis=0)
    place = {"row": pick_rows(local.period_index, row), "before": row}
    return make_test_result(t, np.minimum(p_value, 1), possible) | place


def run_capture_tests(model: PassModel, batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
    """Run the checks of one group. That of the first pass is against capture that is steady."""
    tests = {"goodness_of_fit": pearson_chi2_test(model, batch, estimate)}
    return (
        tests
        if model.avoidance or model.assumptions.q_by_pass
        else tests | {"first_pass": first_pass_lr_test(batch)}
    )


def pearson_chi2_test(model: PassModel, batch: Batch, estimate: Estimate) -> ArrayDict:
    """Compare the passes that share q with their expected shares, by Pearson's χ²."""
    catch, expected, df = _compute_expected_catches(
        model, batch, estimate.point_estimate, count_free_passes(estimate)
    )
    statistic = safe_divide((catch - expected) ** 2, expected).sum(axis=0)
    return make_test_result(statistic, scipy.special.chdtrc(df, statistic), df >= 1)


def conservative_gof_test(
    model: PassModel, batch: Batch, point: PointEstimate, free: Array
) -> ArrayDict:
    """Give a p-value of the goodness of fit that can be trusted far out in its tail.

    One animal in a pass that expects almost none makes Pearson's χ² enormous. The deviance has no
    such flaw, so this takes the smaller of the two. ``last_excess`` is how many more animals the
    last pass caught than expected.
    """
    catch, expected, df = _compute_expected_catches(model, batch, point, free)
    pearson = safe_divide((catch - expected) ** 2, expected).sum(axis=0)
    # The rest is costly, and a statistic this small has a p-value of over 0.005 on any df.
    large, p_value = (pearson > df + 6) & (df >= 1), np.ones(batch.n_groups)
    seen, due = catch[:, large], expected[:, large]
    deviance = 2 * scipy.special.xlogy(seen, safe_divide(seen, due)).sum(axis=0)
    p_value[large] = scipy.special.chdtrc(df[large], np.minimum(pearson[large], deviance))
    return {"p_value": p_value, "last_excess": pick_rows(catch - expected, batch.lengths - 1)}


def _compute_expected_catches(
    model: PassModel, batch: Batch, point: PointEstimate, free: Array
) -> tuple[Array, Array, Array]:
    """Give the catches of the passes that share q, their expected catches, and the df."""
    number = np.arange(len(batch.used))[:, None] - free
    passes = batch.used & (number >= 0)
    catch, shares = (batch.catch * passes, (1 - point.q) ** np.maximum(number, 0) * passes)
    pooled = batch.effects.capture_prob is not None  # and so q was hardly fitted to these catches
    if batch.effects.capture_prob is not None:
        shares = batch.effects.capture_prob * passes
    elif model.avoidance:
        shares = model.expected_catch(batch, point, free) * passes
    expected = safe_divide(shares * catch.sum(axis=0), shares.sum(axis=0))
    return catch, expected, (passes.sum(axis=0) - 2 + pooled) * catch.any(axis=0)


def first_pass_lr_test(batch: Batch) -> ArrayDict:
    """Test Schnute's model against Moran's, by their likelihood ratio."""
    catch = batch.catch * batch.used
    schnute, moran = (RemovalStatistics.from_catches(catch, batch.used, free) for free in (1, 0))
    gain = schnute.max_log_likelihood(schnute.abundance_mle()) - moran.max_log_likelihood(
        moran.abundance_mle()
    )
    statistic = 2 * np.maximum(gain, 0)
    return make_test_result(
        statistic, scipy.special.chdtrc(1, statistic), batch.used.sum(axis=0) >= 3
    )


def effort_shift_test(model_frame: ModelFrame, name: Hashable) -> ArrayDict:
    """Compare where the first and the second half of the periods spent their effort.

    The statistic is the share of effort that moved. Effort is not a count, so the
    periods are the sample: the test asks whether the halves differ more than two
    random halves would. It takes the beta distribution with the mean and variance
    that the halves' share of the sum of squares has under random splits.
    """
    origin, panel = model_frame.source_rows, model_frame.panel
    if origin is None or origin.effort is None:
        raise DepletionError("grounds= needs a row for each pass; use the long form.")
    ground, seen = pd.factorize(Columns(origin.frame).get_series(name))
    known = (ground >= 0) & (origin.effort > 0)
    effort = scipy.sparse.csr_array(
        (origin.effort[known].astype(float), (origin.period_index[known], ground[known])),
        shape=(origin.n_periods, len(seen)),
    )[panel.period_index % max(origin.n_periods, 1)]
    totals = effort.sum(axis=1)
    fished = totals > 0
    effort, owner, totals = effort[fished].tocoo(), panel.group_index[fished], totals[fished]
    # A column for each ground of each group keeps the groups apart in one matrix.
    pairs, column = np.unique(owner[effort.row] * len(seen) + effort.col, return_inverse=True)
    column_owner = pairs // max(len(seen), 1)
    shares = scipy.sparse.csr_array(
        (effort.data / totals[effort.row], (effort.row, column)), (len(owner), len(pairs))
    )

    def by_group(values: Array, group_index: Array) -> Array:
        return np.bincount(group_index, values, minlength=panel.n_groups)

    n = by_group(np.ones(len(owner)), owner)
    late = np.arange(len(owner)) - (np.cumsum(n) - n)[owner] >= n[owner] // 2
    early_sum, late_sum = ((totals * half) @ shares for half in (~late, late))
    early_share, late_share = (
        safe_divide(sums, by_group(sums, column_owner)[column_owner])
        for sums in (early_sum, late_sum)
    )
    moved = by_group(np.abs(early_share - late_share), column_owner) / 2

    contrast = np.where(late, 1 / (n - n // 2)[owner], -1 / (n // 2)[owner])
    between = by_group((contrast @ shares) ** 2, column_owner) / by_group(contrast**2, owner)
    mean = shares.sum(axis=0) / n[column_owner]
    cross, length = shares.T @ shares, by_group(mean**2, column_owner)
    total = by_group(cross.diagonal(), column_owner) - n * length
    square = by_group((cross * cross).sum(axis=0), column_owner) + (n * length) ** 2
    square -= 2 * n * by_group((shares @ mean) ** 2, owner)
    variance = 2 * ((n - 1) * square / total**2 - 1) / ((n - 1) ** 2 * (n + 1))
    p_value = 1 - beta_cdf(between / total, 1 / (n - 1), variance)
    # Effort that keeps its shares has not moved; a new ground every period always has.
    p_value = np.where(total < 1e-12 * n, 1, np.where(variance < 1e-12 / n**2, 0, p_value))
    return make_test_result(moved, p_value, n >= 4)


SUITABILITY_THRESHOLDS = {
    "covariate_effect": 0.3,
    "mixed_rows": 0.05,
    "even_effort": 0.4,
    "zero_catches": 0.1,
    "hyperstability": 0.5,
    "tiny_capture": 0.25,
}


def measure_suitability(model: Model, batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
    """Take the measures that bear on a model."""
    taken = {}
    if has_additive_effects(model, batch):
        taken["covariate_effect"] = measure_covariate_effect(model, batch, estimate)
    if batch.inputs.within_period_var is not None:
        taken["mixed_rows"] = measure_aggregation_bias(model, batch, estimate)
    if (
        model.scale == "catch" and "weights" in model.syntax.numeric_options
    ):  # least squares on catch
        taken["even_effort"] = _compute_effort_cv(batch)
    if (beta := batch.inputs.beta) and beta.is_estimated and not beta.has_prior:
        each = [one.param for one in estimate.indexed_params.get("beta", ())] or [
            estimate.extra_params["beta"]
        ]
        taken["hyperstability"] = np.fmax.reduce([1 - np.fmin(term.value, 1) for term in each])
    if model.data_needs.drops_zero_catches:
        dropped = (batch.effort > 0) & (batch.catch == 0) & ~batch.used
        zeros = (dropped & ~find_fished_out_periods(batch)).sum(axis=0)
        taken["zero_catches"] = zeros / (zeros + batch.used.sum(axis=0))
    return {name: {"statistic": statistic} for name, statistic in taken.items()}


def has_additive_effects(model: Model, periods: Panel | Batch) -> bool:
    """Tell whether a fit's terms shift its line, and leave the slope as it is."""
    terms = len(periods.covariates) > 0 or periods.inputs.offset is not None
    return terms and model.scale != "catch"


def measure_covariate_effect(
    model: Model, batch: Batch, estimate: Estimate, risk: float = 0.05
) -> Array:
    """Give the range of the terms' effect, over the catch rate; 0 unless it is clear."""
    effect, clear = np.zeros(batch.used.shape), np.zeros(batch.n_groups, dtype=bool)
    t = t_critical(1 - risk, estimate.fit_statistics.df_resid)
    for x, coef, se in zip(
        batch.centred_covariates(), estimate.coef, estimate.coef_se, strict=True
    ):
        effect += x * np.nan_to_num(coef)
        clear |= np.abs(coef) > t * se
    effect = effect * clear + batch.centred_offset
    span = np.ptp(effect * batch.used, axis=0)  # it is centred, so zero lies within it
    if model.scale == "log":
        return span
    return span * batch.used.sum(axis=0) / dot(batch.rate, batch.used)


def measure_aggregation_bias(
    model: Model, batch: Batch, estimate: Estimate, risk: float = 0.05
) -> Array:
    """Give the share by which n0 moves for averaging each period's covariates, if that is clear.

    The mean of exp(effect) exceeds exp of the mean by half the effect's variance. Where that
    only comes and goes, as boats do, it is noise, and the limits allow for it.
    """
    coef, se = np.array(estimate.coef), np.array(estimate.coef_se)
    clear = np.where(
        np.abs(coef) > t_critical(0.95, estimate.fit_statistics.df_resid) * se, coef, 0
    )
    error = dot(np.asarray(batch.inputs.within_period_var), clear[:, None] ** 2) / 2
    local, logarithmic = LinearisedFit.from_estimate(model, batch, estimate), model.scale == "log"
    moved = local.weight_and_whiten(error * (1 if logarithmic else local.fitted_values.fitted))
    trend = least_squares(local.design_columns[-2:], moved)
    intercept, slope = trend.coefficients[-2:]
    shift = np.abs(
        intercept / (1 if logarithmic else estimate.cpue0.value) + slope / estimate.q.value
    )
    se = np.sqrt(trend.unscaled_variances[-1] * trend.sse / local.df_resid)
    return np.where(np.abs(slope) > t_critical(1 - risk, local.df_resid) * se, shift, 0)


def _compute_effort_cv(batch: Batch) -> Array:
    """Give the coefficient of variation of the weighted catches that effort alone leads to."""
    size, n = batch.effort * batch.sqrt_weights, batch.used.sum(axis=0)
    return np.sqrt(np.maximum(n * dot(size, size) / size.sum(axis=0) ** 2 - 1, 0))
