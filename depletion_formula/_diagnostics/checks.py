"""The checks, what each one's failure means, and the frame that reports them."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._engine.estimate import Estimate
from .._engine.linearised import Linearised
from .._engine.panel import Block
from .._errors import DepletionError
from .._logbook.solved import Solved
from .._numerics.arrays import Array, Arrays
from .._table.keys import keyed, show
from . import capture, errors, shape
from .grounds import grounds as check_grounds

ALPHA = 0.05
LEAST_EXPLOITATION = 0.25
ENDS = 0.4  # the share of periods at each end that goldfeld_quandt compares


@dataclass(frozen=True)
class Check:
    """What a check guards, and what to say about it. ``{}`` stands for a period."""

    assumption: str
    failed: str
    passed: str = "No action needed."


_WEIGHT = "The scatter changes as the stock falls: add weights=effort, or use delury()."
CHECKS = {
    "decline": Check(
        "fishing lowers the catch rate",
        "No clear decline: quote only n0_low, fish for longer, or borrow q with share_q=.",
    ),
    "durbin_watson": Check(
        "errors are independent",
        "Errors come in streaks, so the limits are too narrow: use ar1=True in leslie() "
        "or delury().",
    ),
    "goldfeld_quandt": Check("variance is the same early and late", _WEIGHT),
    "spearman": Check("variance does not drift with removals", _WEIGHT),
    "runs": Check(
        "errors fall at random about the fit",
        "The signs of the errors have a pattern: add the covariate behind it, or use "
        "ar1=True in leslie() or delury().",
    ),
    "curvature": Check(
        "catchability is constant",
        "The decline bends: add a covariate such as + temperature, or keep the straight "
        "part with subset=.",
    ),
    "influence": Check(
        "no single period decides n0",
        "An outlier at {} moves n0 most: check its record, or leave it out with subset=.",
        "No action needed; {} moves n0 most.",
    ),
    "recruitment": Check(
        "the stock is closed",
        "The catch rate jumps at {}: fit the periods before it with subset=, or enter "
        "the moult in allen(recruits=).",
    ),
    "exploitation": Check(
        "a good part of the stock, and no more than all, was removed",
        f"Under {LEAST_EXPLOITATION:.0%} was removed, so n0 is a long extrapolation: "
        "fish for longer (dpl.plan), or borrow q with share_q=.",
    ),
    "goodness_of_fit": Check(
        "capture probability is the same in every pass",
        "The catches do not fall by a constant share: try method='schnute', or "
        "gould_pollock() if effort varied.",
    ),
    "first_pass": Check(
        "the first pass is like the others",
        "The first pass has a capture probability of its own: use method='schnute'.",
    ),
    "shared_q": Check(
        "the groups have one catchability",
        "The groups differ in q: drop share_q=, or share it only among grounds of one size.",
    ),
    "grounds": Check(
        "effort stays on the same grounds",
        "Effort moved to other grounds: fit each with by=, or keep the constant ones with subset=.",
    ),
}
_OVERDRAWN = (
    "The catch exceeds n0, so animals arrived or catchability fell: use allen(), or "
    "shorten the season with subset=."
)
_NO_FIT = "Not checked: the group has no estimate; see its status."
_EXACT = "Not checked: the fit is exact, and leaves no errors to test."
_SHORT = "Not checked: the series is too short; it needs more periods."


def diagnose(solved: Solved, grounds: Hashable | None = None, ends: float = ENDS) -> pd.DataFrame:
    """Run every check that applies to the model."""
    if not (isinstance(ends, float) and 0 < ends <= 0.5):
        raise DepletionError(f"ends must be a share above 0 and at most 0.5, not {ends!r}.")
    found = solved.found
    with np.errstate(all="ignore"):
        results = _batched(solved, ends)
        fall = np.where(found.q.value == 0, 0, -found.q.value / found.q.se)
        results["decline"] = {"statistic": fall, "p_value": found.p_value}
        results["exploitation"] = {"statistic": found.exploitation}
        if (sharing := found.sharing) is not None:
            results["shared_q"] = {"statistic": sharing.statistic, "p_value": sharing.p_value}
        if grounds is not None:
            results["grounds"] = check_grounds(solved.logbook, grounds)
    names = [name for name in CHECKS if name in results]
    verdicts = [_verdict(name, results[name], solved) for name in names]
    which = np.tile(np.arange(len(names)), len(solved.keys))
    statistic, p_value, passed, advice = (
        np.stack(part, axis=1).ravel() for part in zip(*verdicts, strict=True)
    )
    columns = {
        "check": pd.Index(names).take(which),
        "assumption": pd.Index([CHECKS[name].assumption for name in names]).take(which),
        "statistic": statistic,
        "p_value": p_value,
        "passed": pd.arrays.BooleanArray(passed == 1, np.isnan(passed)),
        "advice": advice,
    }
    return keyed(solved.keys, columns, np.repeat(np.arange(len(solved.keys)), len(names)))


def _batched(solved: Solved, ends: float) -> dict[str, Arrays]:
    """Run the checks that read each group's periods."""
    model = solved.model

    def kernel(block: Block, found: Estimate) -> dict[str, Arrays]:
        if model.passes:
            tests = {
                "goodness_of_fit": capture.goodness_of_fit(block, found),
                "first_pass": capture.first_pass(block),
            }
        else:
            local = Linearised.of(model, block, found)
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
            tests = {name: test | {"exact": exact} for name, test in tests.items()}
        return tests

    return solved.over_fits(kernel, "checking")


def _verdict(name: str, result: Arrays, solved: Solved) -> tuple[Array, Array, Array, Array]:
    """Give the statistic, the p-value, passed as 1, 0 or NaN, and the advice."""
    check, found = CHECKS[name], solved.found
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
    no_estimate = ~solved.fitted | ((name == "influence") & ~found.declined)
    cases = [~tested & no_estimate, exact, ~tested, overdrawn, ~passed]
    texts = [_NO_FIT, _EXACT, _SHORT, _OVERDRAWN, check.failed, check.passed]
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
