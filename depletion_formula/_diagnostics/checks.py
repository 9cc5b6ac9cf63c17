"""Run the checks, and report them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._engine.abilities import run_extra_checks
from .._engine.estimate import Estimate
from .._engine.linearised import Linearised
from .._engine.panel import Block
from .._engine.protocol import Model
from .._errors import DepletionError
from .._fitting import Solved
from .._models.removal.base import PassModel
from .._numerics.arrays import Array, Arrays
from .._table.keys import keyed, show
from . import capture, errors, residuals, shape, suitability
from .advice import CHECKS, FEWEST_BEFORE, LEAST_EXPLOITATION, advise
from .grounds import grounds as check_grounds

ALPHA = 0.05
# With nine checks at 5%, a third of sound fits fail one. Only a clearer failure changes a verdict,
# or speaks against a quota.
CLEAR = 0.01
_TOO_NARROW = 1.25  # a true standard error over the stated one, at which 95% limits cover 88%
ENDS = 0.4  # the share of periods at each end that goldfeld_quandt compares


_NO_FIT = "Not checked: the group has no estimate; see its status."
_EMPTY = "Not checked: nothing was caught."
_EXACT = "Not checked: the fit is exact, and leaves no errors to test."
_SHORT = "Not checked: the series is too short; it needs more periods."


def diagnose(solved: Solved, grounds: Hashable | None = None, ends: float = ENDS) -> pd.DataFrame:
    """Run every check that applies to the model."""
    results = _results(solved, grounds, ends)
    names = list(results)
    verdicts = [_verdict(name, results[name], solved) for name in names]
    which = np.tile(np.arange(len(names)), len(solved.keys))
    statistic, p_value, passed, advice = (
        np.stack(part, axis=1).ravel() for part in zip(*verdicts, strict=True)
    )
    columns = {
        "check": pd.Index(names).take(which),
        "assumption": pd.Index([CHECKS[name] for name in names]).take(which),
        "statistic": statistic,
        "p_value": p_value,
        "passed": pd.arrays.BooleanArray(passed == 1, np.isnan(passed)),
        "advice": advice,
    }
    return keyed(solved.keys, columns, np.repeat(np.arange(len(solved.keys)), len(names)))


def failures(solved: Solved) -> pd.Index:
    """Name the checks that each group fails, joined by commas."""
    results = _results(solved, None, ENDS)
    failed = {name: _verdict(name, result, solved)[2] == 0 for name, result in results.items()}
    return joined(failed, len(solved.keys))


def joined(failed: Arrays, size: int) -> pd.Index:
    """Join the names under which each group is marked."""
    codes = np.zeros(size, dtype=int)
    for bit, marks in enumerate(failed.values()):
        codes |= marks << bit
    distinct, which = np.unique(codes, return_inverse=True)
    texts = [",".join(n for bit, n in enumerate(failed) if code >> bit & 1) for code in distinct]
    return pd.Index([*texts, ""]).take(which)


def of_projection(solved: Solved) -> Arrays:
    """Give the p-values of the checks whose faults carry into a later stock."""
    model = solved.model
    names = [
        "recruitment",
        "curvature",
        *["durbin_watson"] * (not model.assumptions.autocorrelated),
    ]

    confirmed = confirmed_p_values(solved)
    found = {name: confirmed[name] for name in names if name in confirmed}
    own = solved.over_fits(lambda block, _: run_extra_checks(model, block), "checking")
    found |= {name: test["p_value"] for name, test in own.items()}
    if solved.pools is not None and (weather := solved.weather(solved.fitted)):
        with np.errstate(all="ignore"):
            found["weather"] = weather.p_value(solved.found)
    if (pooled := solved.pooled) is None:
        return found
    survey = {name: test["p_value"] for name, test in pooled.tests.items() if name == "survey"}
    return {"decline": pooled.own_decline} | found | survey


def _results(solved: Solved, grounds: Hashable | None, ends: float) -> dict[str, Arrays]:
    if not (isinstance(ends, float) and 0 < ends <= 0.5):
        raise DepletionError(f"ends must be a share above 0 and at most 0.5, not {ends!r}.")
    found = solved.found
    with np.errstate(all="ignore"):
        results = _batched(solved, ends)
        fall = np.where(found.q.value == 0, 0, -found.q.value / found.q.se)
        results["decline"] = {"statistic": fall, "p_value": found.p_value}
        results["exploitation"] = {"statistic": found.exploitation}
        # Where each group has a level of its own, nothing is left to differ in.
        sharing, own_levels = found.sharing, solved.pooled is not None and solved.pooled.random
        if sharing is not None and not (own_levels and np.isnan(sharing.p_value).all()):
            results["shared_q"] = {"statistic": sharing.statistic, "p_value": sharing.p_value}
        results |= {} if solved.pooled is None else solved.pooled.tests
        if grounds is not None:
            results["grounds"] = check_grounds(solved.logbook, grounds)
    return {name: results[name] for name in CHECKS if name in results}


def _batched(solved: Solved, ends: float) -> dict[str, Arrays]:
    """Run the checks that read each group's periods."""
    model = solved.model

    def kernel(block: Block, found: Estimate) -> dict[str, Arrays]:
        if isinstance(model, PassModel):
            tests = capture.of_passes(model, block, found)
        else:
            tests = _of_residuals(_linearised(model, block, found), model, found, ends)
        return tests | suitability.measures(model, block, found) | run_extra_checks(model, block)

    return solved.over_fits(kernel, "checking")


def _linearised(model: Model, block: Block, found: Estimate) -> Linearised:
    return residuals.without_fished_out(Linearised.of(model, block, found), block)


def _of_residuals(
    local: Linearised, model: Model, found: Estimate, ends: float = ENDS
) -> dict[str, Arrays]:
    tests = {
        "durbin_watson": errors.durbin_watson(local),
        "goldfeld_quandt": errors.goldfeld_quandt(local, ends),
        "spearman": errors.spearman(local),
        "runs": errors.runs(local),
        "curvature": shape.curvature(local),
        "influence": shape.influence(local, found, model.scale == "log"),
        "recruitment": shape.recruitment(local),
    }
    exact = local.exact & (local.df > 0)
    return {name: test | {"exact": exact} for name, test in tests.items()}


def confirmed_p_values(solved: Solved) -> Arrays:
    """Give each test of residuals the larger of its p-value and that of a second opinion.

    The second opinion weights the periods by the variance that the data show. A test that fails
    only because the model assumes another variance says nothing against the stock. Unequal
    variance itself counts only where it makes the confidence interval of n0 clearly too narrow.
    """
    model = solved.model

    def kernel(block: Block, found: Estimate) -> Arrays:
        local = _linearised(model, block, found)
        better = residuals.reweighted(local, block, model.scale)
        first, second = (_of_residuals(each, model, found) for each in (local, better))
        by_slope = 1 / found.q.value if model.scale == "log" else found.n0.value
        gradient = np.stack([np.ones(block.size), by_slope])
        narrow = residuals.understatement(local, better, gradient) > _TOO_NARROW
        # Only the models that are fitted by least squares set their limits from this regression.
        # Once nearly all is caught, the catch bounds the error, whatever the regression says.
        harmful = (
            narrow
            & ("weights" in model.syntax.numeric_options)
            & (block.removed < 0.95 * found.n0.value)
        )
        for name in ("goldfeld_quandt", "spearman"):
            second[name]["p_value"] = np.where(harmful, 0.0, 1.0)
        return {
            name: np.where(test["exact"], np.nan, np.maximum(test["p_value"], again["p_value"]))
            for (name, test), again in zip(first.items(), second.values(), strict=True)
        }

    return {} if model.data_needs.passes else solved.over_fits(kernel, "checking")


def _verdict(name: str, result: Arrays, solved: Solved) -> tuple[Array, Array, Array, Array]:
    """Give the statistic, the p-value, passed as 1, 0 or NaN, and the advice."""
    found = solved.found
    exact = result.get("exact", np.zeros(len(solved.keys), dtype=bool))
    statistic = np.where(exact, np.nan, result["statistic"])
    p_value = np.where(exact, np.nan, result.get("p_value", np.nan))
    passed, tested = p_value >= ALPHA, ~np.isnan(p_value)
    overdrawn = np.zeros(len(passed), dtype=bool)
    if name == "decline":
        passed = (p_value < ALPHA) & found.declined
    elif name == "exploitation":
        overdrawn = solved.statuses == "below_catch"
        passed, tested = (statistic >= LEAST_EXPLOITATION) & ~overdrawn, solved.fitted
        tested = tested & (found.removed > 0)  # an empty site has no share that was removed
    elif name in suitability.MOST:
        passed, tested = statistic <= suitability.MOST[name], solved.fitted
    early = ~passed & (name == "recruitment") & (result.get("before", np.inf) < FEWEST_BEFORE)
    no_estimate = ~solved.fitted | ((name == "influence") & ~found.declined)
    empty = ~tested & (found.removed == 0)
    cases = [~tested & no_estimate, empty, exact, ~tested, overdrawn, early, ~passed]
    failed = [advise(kind, solved) for kind in ("overdrawn", "early_jump", name)]
    fine = "No action needed; {} moves n0 most." if name == "influence" else "No action needed."
    texts = [_NO_FIT, _EMPTY, _EXACT, _SHORT, *failed, fine]
    choice = np.select(cases, list(range(len(cases))), len(cases))
    if "row" in result:
        choice, texts = _name_periods(choice, texts, result["row"], solved)
    advice = np.array(texts, dtype=object)[choice]
    return statistic, p_value, np.where(tested, passed, np.nan), advice


def _name_periods(
    choice: Array, texts: list[str], rows: Array, solved: Solved
) -> tuple[Array, list[str]]:
    """Fill in each group's period, writing every distinct sentence once."""
    logbook = solved.logbook
    positions = logbook.panel.starts + np.nan_to_num(rows).astype(int)
    codes, times = pd.factorize(logbook.time_of(positions, np.arange(len(rows))))
    distinct, choice = np.unique(codes * len(texts) + choice, return_inverse=True)
    return choice, [
        texts[key % len(texts)].format(f"{logbook.time_name} {show(times[key // len(texts)])}")
        for key in distinct
    ]
