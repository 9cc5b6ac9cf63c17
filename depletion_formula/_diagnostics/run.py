"""Run the checks, and report them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.abilities import run_extra_checks
from .._core.estimate import Estimate
from .._core.model import Model
from .._core.panel import Batch
from .._core.run import LinearisedFit
from .._fitting import FitState
from .._frames.groups import build_keyed_frame, format_label
from .._messages import DepletionError
from .._models.removal.model import PassModel
from .._numerics.arrays import Array, ArrayDict
from .advice import CHECK_ASSUMPTIONS, MIN_EXPLOITATION, MIN_PERIODS_BEFORE_JUMP, format_advice
from .tests import (
    SUITABILITY_THRESHOLDS,
    compute_se_ratio,
    curvature_test,
    drop_fished_out_periods,
    durbin_watson_test,
    goldfeld_quandt_test,
    influential_period_test,
    measure_suitability,
    recruitment_step_test,
    reweight_by_reml,
    run_capture_tests,
    runs_test,
    spearman_test,
)
from .tests import effort_shift_test as check_grounds

CHECK_ALPHA = 0.05
# With nine checks at 5%, a third of sound fits fail one. Only a clearer failure changes a verdict,
# or speaks against a quota.
CLEAR_FAILURE_ALPHA = 0.01
_MAX_SE_RATIO = 1.25  # a true standard error over the stated one, at which 95% limits cover 88%
DEFAULT_END_FRACTION = 0.4  # the share of periods at each end that goldfeld_quandt compares


_NO_ESTIMATE_MESSAGE = "Not checked: the group has no estimate; see its status."
_NO_CATCH_MESSAGE = "Not checked: nothing was caught."
_EXACT_FIT_MESSAGE = "Not checked: the fit is exact, and leaves no errors to test."
_TOO_SHORT_MESSAGE = "Not checked: the series is too short; it needs more periods."


def diagnose(
    state: FitState, grounds: Hashable | None = None, ends: float = DEFAULT_END_FRACTION
) -> pd.DataFrame:
    """Run every check that applies to the model."""
    results = _run_all_checks(state, grounds, ends)
    names = list(results)
    verdicts = [_interpret_check(name, results[name], state) for name in names]
    which = np.tile(np.arange(len(names)), len(state.keys))
    statistic, p_value, passed, advice = (
        np.stack(part, axis=1).ravel() for part in zip(*verdicts, strict=True)
    )
    columns = {
        "check": pd.Index(names).take(which),
        "assumption": pd.Index([CHECK_ASSUMPTIONS[name] for name in names]).take(which),
        "statistic": statistic,
        "p_value": p_value,
        "passed": pd.arrays.BooleanArray(passed == 1, np.isnan(passed)),
        "advice": advice,
    }
    return build_keyed_frame(state.keys, columns, np.repeat(np.arange(len(state.keys)), len(names)))


def list_failed_checks(state: FitState) -> pd.Index:
    """Name the checks that each group fails, joined by commas."""
    results = _run_all_checks(state, None, DEFAULT_END_FRACTION)
    failed = {
        name: _interpret_check(name, result, state)[2] == 0 for name, result in results.items()
    }
    return join_failed_names(failed, len(state.keys))


def join_failed_names(failed: ArrayDict, size: int) -> pd.Index:
    """Join the names under which each group is marked."""
    codes = np.zeros(size, dtype=int)
    for bit, marks in enumerate(failed.values()):
        codes |= marks << bit
    distinct, which = np.unique(codes, return_inverse=True)
    texts = [",".join(n for bit, n in enumerate(failed) if code >> bit & 1) for code in distinct]
    return pd.Index([*texts, ""]).take(which)


def compute_projection_p_values(state: FitState) -> ArrayDict:
    """Give the p-values of the checks whose faults carry into a later stock."""
    model = state.model
    names = [
        "recruitment",
        "curvature",
        *["durbin_watson"] * (not model.assumptions.autocorrelated),
    ]

    confirmed = compute_robust_p_values(state)
    found = {name: confirmed[name] for name in names if name in confirmed}
    own = state.map_fitted_groups(lambda batch, _: run_extra_checks(model, batch), "checking")
    found |= {name: test["p_value"] for name, test in own.items()}
    if state.pools is not None and (weather := state.estimate_time_effect(state.is_fitted)):
        with np.errstate(all="ignore"):
            found["weather"] = weather.compute_p_value(state.estimate)
    if (pooled := state.mixed) is None:
        return found
    survey = {name: test["p_value"] for name, test in pooled.tests.items() if name == "survey"}
    return {"decline": pooled.no_decline_p_value} | found | survey


def _run_all_checks(state: FitState, grounds: Hashable | None, ends: float) -> dict[str, ArrayDict]:
    if not (isinstance(ends, float) and 0 < ends <= 0.5):
        raise DepletionError(f"ends must be a share above 0 and at most 0.5, not {ends!r}.")
    found = state.estimate
    with np.errstate(all="ignore"):
        results = _run_batch_checks(state, ends)
        fall = np.where(found.q.value == 0, 0, -found.q.value / found.q.se)
        results["decline"] = {"statistic": fall, "p_value": found.p_value}
        results["exploitation"] = {"statistic": found.exploitation_rate}
        # Where each group has a level of its own, nothing is left to differ in.
        sharing, own_levels = (
            found.shared_q,
            state.mixed is not None and state.mixed.has_random_intercept,
        )
        if sharing is not None and not (own_levels and np.isnan(sharing.p_value).all()):
            results["shared_q"] = {"statistic": sharing.statistic, "p_value": sharing.p_value}
        results |= {} if state.mixed is None else state.mixed.tests
        if grounds is not None:
            results["grounds"] = check_grounds(state.model_frame, grounds)
    return {name: results[name] for name in CHECK_ASSUMPTIONS if name in results}


def _run_batch_checks(state: FitState, ends: float) -> dict[str, ArrayDict]:
    """Run the checks that read each group's periods."""
    model = state.model

    def kernel(batch: Batch, estimate: Estimate) -> dict[str, ArrayDict]:
        if isinstance(model, PassModel):
            tests = run_capture_tests(model, batch, estimate)
        else:
            tests = _run_residual_tests(
                _linearize_for_tests(model, batch, estimate), model, estimate, ends
            )
        return tests | measure_suitability(model, batch, estimate) | run_extra_checks(model, batch)

    return state.map_fitted_groups(kernel, "checking")


def _linearize_for_tests(model: Model, batch: Batch, estimate: Estimate) -> LinearisedFit:
    return drop_fished_out_periods(LinearisedFit.from_estimate(model, batch, estimate), batch)


def _run_residual_tests(
    local: LinearisedFit, model: Model, estimate: Estimate, ends: float = DEFAULT_END_FRACTION
) -> dict[str, ArrayDict]:
    tests = {
        "durbin_watson": durbin_watson_test(local),
        "goldfeld_quandt": goldfeld_quandt_test(local, ends),
        "spearman": spearman_test(local),
        "runs": runs_test(local),
        "curvature": curvature_test(local),
        "influence": influential_period_test(local, estimate, model.scale == "log"),
        "recruitment": recruitment_step_test(local),
    }
    exact = local.is_exact_fit & (local.df_resid > 0)
    return {name: test | {"exact": exact} for name, test in tests.items()}


def compute_robust_p_values(state: FitState) -> ArrayDict:
    """Give each test of residuals the larger of its p-value and that of a second opinion.

    The second opinion weights the periods by the variance that the data show. A test that fails
    only because the model assumes another variance says nothing against the stock. Unequal
    variance itself counts only where it makes the confidence interval of n0 clearly too narrow.
    """
    model = state.model

    def kernel(batch: Batch, estimate: Estimate) -> ArrayDict:
        local = _linearize_for_tests(model, batch, estimate)
        better = reweight_by_reml(local, batch, model.scale)
        first, second = (_run_residual_tests(each, model, estimate) for each in (local, better))
        by_slope = 1 / estimate.q.value if model.scale == "log" else estimate.n0.value
        gradient = np.stack([np.ones(batch.n_groups), by_slope])
        narrow = compute_se_ratio(local, better, gradient) > _MAX_SE_RATIO
        # Only the models that are fitted by least squares set their limits from this regression.
        # Once nearly all is caught, the catch bounds the error, whatever the regression says.
        harmful = (
            narrow
            & ("weights" in model.syntax.numeric_options)
            & (batch.total_removed < 0.95 * estimate.n0.value)
        )
        for name in ("goldfeld_quandt", "spearman"):
            second[name]["p_value"] = np.where(harmful, 0.0, 1.0)
        return {
            name: np.where(test["exact"], np.nan, np.maximum(test["p_value"], again["p_value"]))
            for (name, test), again in zip(first.items(), second.values(), strict=True)
        }

    return {} if model.data_needs.passes else state.map_fitted_groups(kernel, "checking")


def _interpret_check(
    name: str, result: ArrayDict, state: FitState
) -> tuple[Array, Array, Array, Array]:
    """Give the statistic, the p-value, passed as 1, 0 or NaN, and the advice."""
    found = state.estimate
    exact = result.get("exact", np.zeros(len(state.keys), dtype=bool))
    statistic = np.where(exact, np.nan, result["statistic"])
    p_value = np.where(exact, np.nan, result.get("p_value", np.nan))
    passed, tested = p_value >= CHECK_ALPHA, ~np.isnan(p_value)
    overdrawn = np.zeros(len(passed), dtype=bool)
    if name == "decline":
        passed = (p_value < CHECK_ALPHA) & found.declined
    elif name == "exploitation":
        overdrawn = state.status_labels == "below_catch"
        passed, tested = (statistic >= MIN_EXPLOITATION) & ~overdrawn, state.is_fitted
        tested = tested & (found.removed > 0)  # an empty site has no share that was removed
    elif name in SUITABILITY_THRESHOLDS:
        passed, tested = statistic <= SUITABILITY_THRESHOLDS[name], state.is_fitted
    early = (
        ~passed & (name == "recruitment") & (result.get("before", np.inf) < MIN_PERIODS_BEFORE_JUMP)
    )
    no_estimate = ~state.is_fitted | ((name == "influence") & ~found.declined)
    empty = ~tested & (found.removed == 0)
    cases = [~tested & no_estimate, empty, exact, ~tested, overdrawn, early, ~passed]
    failed = [format_advice(kind, state) for kind in ("overdrawn", "early_jump", name)]
    fine = "No action needed; {} moves n0 most." if name == "influence" else "No action needed."
    texts = [
        _NO_ESTIMATE_MESSAGE,
        _NO_CATCH_MESSAGE,
        _EXACT_FIT_MESSAGE,
        _TOO_SHORT_MESSAGE,
        *failed,
        fine,
    ]
    choice = np.select(cases, list(range(len(cases))), len(cases))
    if "row" in result:
        choice, texts = _insert_period_labels(choice, texts, result["row"], state)
    advice = np.array(texts, dtype=object)[choice]
    return statistic, p_value, np.where(tested, passed, np.nan), advice


def _insert_period_labels(
    choice: Array, texts: list[str], rows: Array, state: FitState
) -> tuple[Array, list[str]]:
    """Fill in each group's period, writing every distinct sentence once."""
    model_frame = state.model_frame
    positions = model_frame.panel.starts + np.nan_to_num(rows).astype(int)
    codes, times = pd.factorize(model_frame.get_times(positions, np.arange(len(rows))))
    distinct, choice = np.unique(codes * len(texts) + choice, return_inverse=True)
    return choice, [
        texts[key % len(texts)].format(
            f"{model_frame.time_name} {format_label(times[key // len(texts)])}"
        )
        for key in distinct
    ]
