"""The faults that are too grave to wait for `diagnose`, and so warn at the fit."""

from functools import partial

import numpy as np

from .._core.abilities import has_own_forecast, run_extra_checks
from .._core.estimate import Estimate, Status
from .._core.intervals import has_zero_width_ci
from .._core.model import from_response
from .._core.panel import Batch
from .._fitting import FitState
from .._frames.groups import format_group_list
from .._messages import format_list, warn
from .._mixed.coefficients import CoefficientTable
from .._models.removal.model import PassModel, count_free_passes
from .._numerics.arrays import Array, ArrayDict
from .advice import format_advice, suggest_fixing_option
from .run import compute_projection_p_values, compute_robust_p_values
from .tests import (
    SUITABILITY_THRESHOLDS,
    conservative_gof_test,
    has_additive_effects,
    measure_aggregation_bias,
    measure_covariate_effect,
    reverse_cumsum,
)

WARNING_ALPHA = (
    0.005  # the p-value, over all of a fit's pools, under which a pool's fault draws a warning
)
_STRICT_WARNING_ALPHA = 1e-6  # the same, for a misfit that may not make n0 too low
_MAX_LOW_CAPTURE_FRACTION = (
    0.1  # the share of a pool's stock on its least catchable animals that draws a warning
)
_FISHED_OUT_RATIO = 1.01  # a stock under this multiple of its catch is estimated as fished out
_LATE_CATCH_EXCESS_RATIO = (
    1.5  # late catches contradict that if they are this many times those expected
)
_MIN_LATE_CATCH_FRACTION, _MIN_LATE_CATCH_COUNT = (
    0.03,
    10,
)  # and if they reach this share of the catch, and this count
_MAX_LOG_GROWTH_CI_WIDTH = (
    2.0  # the width of limits that put a season's growth within a factor of e, either way
)

_PROJECTION_WARNINGS = {
    "quota": {
        Status.no_decline: "There is no quota for {}, where the catch rate does not fall with "
        "fishing: a vast stock and one that animals keep joining look alike. Fish for longer, or "
        "see summary() for what this fit lacks.",
        Status.below_catch: "There is no quota for {}, where more was caught than the estimate, "
        "so the model does not hold. See diagnose() for the cure.",
        Status.weak: "The fit is weak in {}, so the quota there rests wholly on no animals having "
        "arrived unseen. If some did, it may be several times too large.",
    },
    "forecast": {
        Status.no_decline: "The catch rate does not fall in {}, so the forecast there rests on a "
        "lower limit alone. That holds only if catchability did not rise and no animals arrived.",
    },
}
_OTHER_REMOVALS_NOTES = {
    "quota": "The quota is for all removals, so take other gear and discards off it.",
    "forecast": "The forecast removes only the catch of this effort.",
}


def _warn_for_groups(state: FitState, marked: Array, message: str) -> None:
    """Warn of any groups that are marked. The first {} stands for their names."""
    if marked.any():
        warn(message.replace("{}", format_group_list(state.keys, np.flatnonzero(marked)), 1))


def warn_if_fit_unreliable(state: FitState) -> None:
    """Warn of estimates that look sound, and are not."""
    _warn_if_covariate_bias(state)
    _warn_if_catch_not_removed(state)
    _warn_if_exact_fit(state)
    if isinstance(state.model, PassModel):
        _warn_if_passes_reject_model(state, state.model)
    else:
        _warn_if_n0_at_total_catch(state)
    if has_own_forecast(state.model):
        _warn_if_pulse_spurious(state)
        _warn_if_recruits_fractional(state)
        _warn_if_model_checks_fail(state)
    if state.model.assumptions.q_by_pass and state.is_fitted.any():
        _warn_if_no_recaptures(state)
    if state.pools is not None:
        _warn_if_joint_fit_unreliable(state, state.pools)


def _warn_if_covariate_bias(state: FitState) -> None:
    model, panel = state.model, state.model_frame.panel
    measures = {}
    if has_additive_effects(model, panel):
        measures["covariate_effect"] = measure_covariate_effect
    if panel.inputs.within_period_var is not None:
        measures["mixed_rows"] = measure_aggregation_bias
    # Among many groups and terms, some are always significant by chance.
    risk = 0.05 / max(panel.n_groups * len(panel.covariates), 1)
    for name, measure in measures.items():
        effect = state.map_fitted_groups(partial(measure, model, risk=risk), "checking")
        message = f"In {{}}, the covariates have a large effect. {format_advice(name, state)}"
        _warn_for_groups(state, effect > SUITABILITY_THRESHOLDS[name], message)


def _compute_total_catch(state: FitState) -> Array:
    return state.model_frame.panel.map_batches(lambda batch, _: batch.catch.sum(axis=0), None)


def _warn_if_catch_not_removed(state: FitState) -> None:
    panel, found = state.model_frame.panel, state.estimate
    if panel.removals is panel.catch or not state.model.assumptions.closed:
        return
    _warn_for_groups(
        state,
        (found.status >= Status.weak) & (found.n0.value < _compute_total_catch(state) * (1 - 1e-9)),
        "In {}, more was caught than n0. That is right only if animals were put back and caught "
        "again. removals= is all that left the stock, so for a second gear write "
        "removals=catch + other.",
    )


def _warn_if_exact_fit(state: FitState) -> None:
    exact, panel = np.flatnonzero(has_zero_width_ci(state.estimate.n0)), state.model_frame.panel
    likelihood = state.model.data_needs.passes and state.inference.ci != "wald"  # needs no scatter
    if not len(exact) or likelihood or panel.inputs.n0:
        return

    def by_chance(batch: Batch, df: Array) -> Array:
        """Tell records from catches that were worked out, as in a trial of the method."""
        digits = np.where(df > 1, 1, 1000)
        return np.asarray((np.abs((batch.catch * digits + 0.5) % 1 - 0.5) < 1e-9).all(axis=0))

    recorded = panel.select(exact).map_batches(
        by_chance, state.estimate.fit_statistics.df_resid[exact]
    )
    if recorded.any():
        warn(
            f"In {format_group_list(state.keys, exact[recorded])}, the catches fit exactly, so no scatter "
            "is left to set limits by, and they are far too narrow. For counts use ci='profile'; "
            "otherwise fish more periods, or pool with q=."
        )


def _warn_if_passes_reject_model(state: FitState, model: PassModel) -> None:
    """Warn of groups whose passes reject the model."""
    known = (
        state.estimate.point_estimate,
        count_free_passes(state.estimate),
    )  # copying the whole estimate is slow
    misfit = state.map_fitted_groups(
        lambda batch, k: conservative_gof_test(model, batch, *k), "checking", known
    )
    # A good last catch means that more animals are left than n0 says. A poor one does less harm.
    risk = np.where(misfit["last_excess"] > 0, WARNING_ALPHA, _STRICT_WARNING_ALPHA) / max(
        len(state.keys), 1
    )
    rejected = (misfit["p_value"] < risk) & (state.estimate.status >= Status.weak)
    if state.mixed is not None:
        # A pool widens its limits for scatter, but not for a misfit that most of its sites share.
        rejected &= misfit["last_excess"] > 0
        first_pass = state.mixed.tests.get("first_pass", {"p_value": np.zeros(1)})["p_value"]
        if (
            2 * rejected.sum() <= (state.estimate.n_obs > 2).sum()
            or (first_pass < WARNING_ALPHA).any()
        ):
            return
    _warn_for_groups(
        state,
        rejected,
        "The passes in {} clearly reject the model, so n0 may be far off (usually too low) and "
        f"its confidence interval too narrow. {format_advice('goodness_of_fit', state)}",
    )


def _warn_if_n0_at_total_catch(state: FitState) -> None:
    """Warn of stocks that are estimated as fished out, although they still gave good catches."""
    model, found = state.model, state.estimate
    pinned = (found.status >= Status.weak) & (
        found.n0.value <= _FISHED_OUT_RATIO * found.min_abundance
    )
    if not pinned.any():
        return

    some = state.select(np.flatnonzero(pinned))
    p_values = compute_robust_p_values(some)
    p_value = np.fmin.reduce([p_values[name] for name in ("curvature", "influence", "recruitment")])

    def still_catching(batch: Batch, known: tuple[Estimate, Array]) -> Array:
        """Compare what was caught from each period on with what the fit expects."""
        trace, misfits = model.fitted_values(batch, known[0]), known[1]
        per_rate = 1 if model.scale == "catch" else batch.effort
        both = (
            from_response(model.scale, values) * per_rate
            for values in (trace.observed, trace.fitted)
        )
        observed, expected, caught, effort = (
            reverse_cumsum(np.where(trace.used, np.maximum(values, 0), 0))
            for values in (*both, batch.catch, batch.effort)
        )
        end = (batch.elapsed_steps * trace.used).max(axis=0)
        large = caught >= np.maximum(
            _MIN_LATE_CATCH_FRACTION * batch.total_removed,
            _MIN_LATE_CATCH_COUNT * batch.catch_is_count,
        )
        large &= 3 * batch.elapsed_steps >= 2 * end  # late means in the last third of the season
        # An imprecise estimate may sit at the catch by chance, so ask for a further sign: a
        # failed test, late catch rates above the average, or all this in the very last period.
        clear = misfits | (caught / effort >= caught[0] / effort[0]) | (batch.elapsed_steps == end)
        return np.asarray(
            ((observed > _LATE_CATCH_EXCESS_RATIO * expected) & large & clear).any(axis=0)
        )

    known = some.estimate, p_value < WARNING_ALPHA / len(pinned)
    _warn_for_groups(
        some,
        some.fitted_panel.map_batches(still_catching, known, label="checking"),
        "In {}, n0 is no more than the catch, yet the last periods caught far more than an empty "
        "stock could give. Animals probably arrived or became easier to catch, so n0 and its "
        "limits are not reliable. Look at plot('catch'), and fit the earlier periods alone or give "
        "generalized() the time of the change in pulses=.",
    )


def _warn_if_model_checks_fail(state: FitState) -> None:
    checks = state.map_fitted_groups(
        lambda batch, _: run_extra_checks(state.model, batch), "checking"
    )
    for name, check in checks.items():
        failed = check["p_value"] < WARNING_ALPHA / max(len(state.keys), 1)
        _warn_for_groups(state, failed, f"In {{}}: {format_advice(name, state)}")


def _warn_if_pulse_spurious(state: FitState) -> None:
    if state.model_frame.panel.inputs.searches_pulse_dates:
        faint = np.any(
            [one.param.low <= 0 for one in state.estimate.indexed_params.get("pulse", ())], axis=0
        )
        _warn_for_groups(
            state,
            faint & (state.estimate.status >= Status.weak),
            "In {}, a pulse that was searched for may be only noise, which makes n0 too low. "
            "Compare a fit with fewer pulses=.",
        )


def _warn_if_recruits_fractional(state: FitState) -> None:
    """Warn of what looks like the share that allen() takes."""
    recruits, panel = state.model_frame.panel.inputs.recruits, state.model_frame.panel
    if recruits is not None and 0 < (most := np.nan_to_num(recruits.value).max(initial=0)) < 1:
        _warn_for_groups(
            state,
            state.estimate.removed > 1000 * most * panel.lengths,
            "recruits= is the animals that arrive at each step, and in {} they are next to none. "
            "For a share of the stock, use ratio=.",
        )


def _warn_if_no_recaptures(state: FitState) -> None:
    """Warn where the share caught does not come from the marks after all."""
    marked, recaptured = state.model_frame.panel.map_batches(
        lambda b, _: (
            np.asarray(b.inputs.n_marked)[0],
            np.asarray(b.inputs.n_recaptured).sum(axis=0),
        ),
        None,
    )
    # Marks at a site that was not fished, or that has a missing catch, are no part of the fit.
    marked, recaptured = marked * state.is_fitted, recaptured * state.is_fitted
    _warn_if_marks_single_pass(state, marked > 0)
    if not recaptured.any():
        warn(
            "No marked animal was recaptured in any group that could be fitted, so nothing bounds "
            "the share that was missed. Check marked= and recaptured=, or fit without them."
        )
    else:
        share = recaptured.sum() / marked[recaptured > 0].sum()
        _warn_for_groups(
            state,
            (recaptured == 0)
            & ((1 - share) ** marked < WARNING_ALPHA / max(int(np.count_nonzero(marked)), 1)),
            "None of the marked animals was recaptured in {}, which raises every n0. If they "
            "escaped, or were not looked for, leave marked= blank there.",
        )


def _warn_if_marks_single_pass(state: FitState, marked: Array) -> None:
    """Warn if only the marked sites lack a second pass, so that nothing compares the two kinds."""
    repeated = state.is_fitted & (state.estimate.n_obs > 1)
    if marked.any() and not (marked & repeated).any():
        _warn_for_groups(
            state,
            repeated,
            "Every site with marks was fished only once, so nothing shows whether animals were "
            "as easy to catch at the sites with several passes ({}). Their n0 assumes so, and may "
            "be far off. Fit the two kinds of site separately, or mark animals at both.",
        )


def _warn_if_joint_fit_unreliable(state: FitState, pools: Array) -> None:
    sharing, pooled = state.estimate.shared_q, state.mixed
    tests = {} if sharing is None else {"shared_q": sharing.p_value}
    tests |= {name: test["p_value"] for name, test in (pooled.tests if pooled else {}).items()}
    count = pools.max(initial=0) + 1
    for name, p_value in tests.items():
        where = " That is so in the pools of {}." if count > 1 else ""
        where = " That is so in {}." if name == "survey" else where
        _warn_for_groups(state, p_value < WARNING_ALPHA / count, format_advice(name, state) + where)
    if pooled is not None and "tiny_capture" in pooled.tests:
        # Among many small sites one always has such an animal, and its own limits show that.
        share, n0 = pooled.tests["tiny_capture"]["statistic"], state.estimate.n0.value
        carried = (share > SUITABILITY_THRESHOLDS["tiny_capture"]) & (
            np.nansum(share * n0) > _MAX_LOW_CAPTURE_FRACTION * np.nansum(n0)
        )
        _warn_for_groups(state, carried, f"In {{}}: {format_advice('tiny_capture', state)}")
    if pooled is not None and not (state.estimate.status == Status.no_convergence).all():
        known = pooled.coefficients
        blank = np.isnan(known.estimates.value) & ~np.isinf(known.estimates.se)
        names = [
            term if part == "season" else f"{term} in {part}="
            for (part, term), b in zip(known.distinct_labels, blank, strict=False)
            if b
        ]
        if names:
            warn(
                f"The data cannot identify {format_list(names, most=6)}, which is not fitted: it "
                "repeats other terms, or too few groups with enough catch vary in it. Any "
                "estimate that depends on it is NaN. Drop the term, merge its levels, or give a "
                "known effect as an offset()."
            )
        _warn_if_growth_imprecise(state, known)


def _warn_if_growth_imprecise(state: FitState, known: CoefficientTable) -> None:
    """Warn where a pool hardly knows how its stocks change, for its limits are linearised in it."""
    if all(part != "season" for part, _ in known.labels):
        return
    span = state.model_frame.panel.map_batches(lambda batch, _: batch.elapsed_steps[-1], None).max(
        initial=0
    )
    each = zip(known.labels, known.kinds, *known.estimates.as_tuple[2:], strict=False)
    for (_, term), name, low, high in each:
        gains = name == "m" and high < 0
        if gains or (name in ("m", "ratio") and (high - low) * span > _MAX_LOG_GROWTH_CI_WIDTH):
            warn(
                f"The catches say little of {term}, or it is not the cause of their fall: its "
                f"limits are {low:.3g} and {high:.3g}. A fit that is ok then tends to run low. "
                + suggest_fixing_option(name, state)
            )


def warn_if_projection_unreliable(state: FitState, verb: str) -> ArrayDict:
    """Warn where a later stock rests on a doubtful fit, and give the p-values of its checks."""
    # An estimated option may leave a fit weak even though its best stock is infinite.
    no_stock = (state.estimate.status == Status.weak) & np.isnan(state.estimate.n0.value)
    statuses = np.where(no_stock, Status.no_decline, state.estimate.status)
    for status, message in _PROJECTION_WARNINGS[verb].items():
        _warn_for_groups(state, statuses == status, message)
    more = state.estimate.removed > 1.001 * _compute_total_catch(state)
    _warn_for_groups(
        state, more, "In {}, more was removed than caught. " + _OTHER_REMOVALS_NOTES[verb]
    )
    p_values = compute_projection_p_values(state)
    for name, p_value in p_values.items():
        cause = f"the {name} check clearly fails. See diagnose() for the cure."
        if name == "decline":
            cause = "the catch rate does not fall as the pool's does. Animals may be arriving."
        tests = len(p_value)
        if name == "weather":
            cause = (
                "the groups' errors move together, as in one weather, so the pool's limits are "
                "too narrow. Fit them apart, or add the weather as a term of q=."
            )
            tests = np.asarray(state.pools).max() + 1
        failed = p_value < WARNING_ALPHA / max(tests, 1)
        if verb == "quota":  # the other groups have no quota, and were warned of above
            failed &= np.isin(statuses, (Status.ok, Status.weak))
        _warn_for_groups(state, failed, f"The {verb} may be far off in {{}}, where {cause}")
    return p_values
