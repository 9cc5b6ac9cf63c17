"""Which estimates to trust, and why, in plain words."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._diagnostics.checks import ALPHA, CLEAR, confirmed_p_values, diagnose
from ..._engine.intervals.limits import Inference
from ..._engine.run import estimate
from ..._engine.status import Status
from ..._fitting import Solved
from ..._numerics.arrays import Array
from ..figures import rounded
from .markup import Markup, tag

WIDE = 5  # the upper limit over the estimate

GRADES = {
    "passed": (
        "Passed its checks",
        "Fishing clearly lowered the catch rate, and no check that could be run clearly failed. "
        "Some faults fail none: see below.",
    ),
    "care": ("Use with care", "There is a reason to doubt the estimate or its limits."),
    "lower": (
        "Lower limit only",
        "The data say how small the stock may be, if none arrived unseen, but not how large.",
    ),
    "broken": ("Do not use", "The model does not describe this fishing."),
    "none": ("No estimate", "The records are not enough for one."),
}
_STATUSES = {
    "missing_catch": ("none", "A period was fished, but some of what it removed is blank."),
    "not_fished": ("none", "It was not fished, so nothing is known of it."),
    "no_removals": ("none", "Nothing was taken out of the stock."),
    "too_few_periods": ("none", "Too few periods could be used."),
    "no_convergence": ("none", "The model found no best fit."),
    "no_decline": ("lower", "Fishing did not lower the catch rate, so no quota can be set."),
    "weak": ("lower", "The effect of fishing was too faint to set an upper limit."),
    "below_catch": ("broken", "More was caught than the estimate, so animals may have arrived."),
    "ok": ("passed", ""),
}
_UNDER_BY_CHANCE = (
    "The estimate is under the catch, but by no more than chance explains. The stock lies between "
    "the catch and the upper limit."
)
_RISING = "Its own catch rate did not fall, so it rests on the other groups."
_LOOSE = {
    "m": "natural mortality",
    "ratio": "the stock's own growth",
    "recruits": "the steady arrival of animals",
    "alpha": "the effect of crowded gear",
    "beta": "changing catchability",
    "pulses": "an arrival of animals",
    "search": "another term of the model",
}
_FINDINGS = {
    "decline": "Fishing did not clearly lower the catch rate.",
    "durbin_watson": "Good and poor catches came in streaks.",
    "runs": "Good and poor catches came in streaks.",
    "goldfeld_quandt": "Catches were more erratic at one end of the season.",
    "spearman": "Catches were more erratic at one end of the season.",
    "curvature": "The catch rate did not fall in step with the stock.",
    "influence": "One unusual period sways the estimate.",
    "recruitment": "The catch rate jumped, as if animals had arrived.",
    "exploitation": "Too little of the stock was taken to measure it well.",
    "outside_knowledge": "The catches contradict a figure that was given from outside.",
    "survey": "The catches contradict a figure that was given from outside.",
    "covariate_effect": "Conditions changed catchability more than this model allows.",
    "mixed_rows": "Dissimilar fishing was added up within periods.",
    "even_effort": "Effort was too uneven for this model's limits.",
    "hyperstability": "The last few catches decide the estimate.",
    "zero_catches": "Many empty catches were left out.",
    "goodness_of_fit": "The catches did not fall by a steady share.",
    "first_pass": "The first pass had a different capture probability from the later ones.",
    "marks": "Marked animals were not caught as the others were.",
    "tiny_capture": "Much of the estimate rests on a few animals that are hard to catch.",
    "empty_passes": "Some empty passes may not have been fished.",
    "shared_q": "The groups differ in catchability more than the model allows.",
    "omitted_term": "Whole years or places differ in ways that the model leaves out.",
    "poisson": "The stocks differ more than the model allows.",
}


@dataclass(frozen=True)
class Verdicts:
    """Each group's grade and reasons, and the checks that it failed."""

    grades: Array
    reasons: list[str]
    failed: pd.DataFrame  # indexed by group

    @classmethod
    def of(cls, solved: Solved) -> Self:
        """Judge every group."""
        checks, size = diagnose(solved.without_keys()), len(solved.keys)
        checks.index = pd.Index(np.repeat(np.arange(size), len(checks) // max(size, 1)))
        for name, p_value in confirmed_p_values(solved).items():
            checks.loc[checks["check"] == name, "p_value"] = np.nan_to_num(p_value, nan=1)
        failed = checks[~checks["passed"].fillna(True)]
        # Even a faint jump puts a lower limit in doubt, so the second opinion must see it too.
        failed = failed[~((failed["check"] == "recruitment") & (failed["p_value"] >= ALPHA))]
        # That check's words are for too little fishing, and do not suit too much.
        misfit = solved.found.status == Status.below_catch
        failed = failed[~((failed["check"] == "exploitation") & misfit[failed.index])]
        clear = ~(failed["p_value"] >= CLEAR) | (failed["check"] == "decline")
        failed = failed.assign(
            finding=[_finding(solved, name) for name in failed["check"]],
            shared=failed["check"].isin(_shared(solved)),
            grave=clear & ~failed["check"].isin(_allowed_for(solved)),
        )
        faults: list[dict[str, bool]] = [{} for _ in range(size)]
        for group, check, grave in zip(failed.index, failed["check"], failed["grave"], strict=True):
            faults[group][check] = grave
        each = zip(faults, _borrowed(solved), strict=True)
        grades, reasons = zip(*(_judge(solved, g, *own) for g, own in enumerate(each)), strict=True)
        return cls(np.array(grades, dtype=object), list(reasons), failed)


def _shared(solved: Solved) -> set[str]:
    """Name the checks that are of a whole pool, and of no one group."""
    return set() if solved.pooled is None else set(solved.pooled.tests) - {"tiny_capture", "survey"}


def _finding(solved: Solved, name: str) -> str:
    text = _FINDINGS[name]
    return (
        f"In the survey as a whole, {text[0].lower()}{text[1:]}"
        if name in _shared(solved)
        else text
    )


def _judge(solved: Solved, group: int, faults: dict[str, bool], borrowed: str) -> tuple[str, str]:
    """Give a group's grade and its reason, from its status and the checks that it failed."""
    status, found = Status(solved.found.status[group]).name, solved.found
    n0, _, low, high = (part[group] for part in found.n0.parts)
    if status == "ok" and solved.inference.ci == "wald" and "decline" in faults:
        status = "weak"  # such limits are finite whatever the data
    grave = {name: _finding(solved, name) for name in faults if faults[name]}
    if status == "below_catch" and high >= found.floor[group] and "recruitment" not in grave:
        status = "ok" if high < np.inf else "weak"
        borrowed = f"{_UNDER_BY_CHANCE} {borrowed}".strip()
    grade, reason = _STATUSES[status]
    if grade == "lower":
        if "recruitment" in faults or "outside_knowledge" in grave:
            finding = grave.get("outside_knowledge", _FINDINGS["recruitment"])
            return "broken", f"{finding} Even the lower limit may be far too high."
        if loose := [_LOOSE[name] for name, marks in found.loose.items() if marks[group]]:
            reason = f"The data cannot tell fishing from {' or '.join(loose)}."
        guessed = status == "weak" and n0 > 0
        guess = [f"The best guess, {rounded(n0, n0, 1)}, may be far off."] if guessed else []
        others = [text for name, text in grave.items() if name not in ("decline", "exploitation")]
        return grade, " ".join(dict.fromkeys([reason, *guess, *others]))
    if grade != "passed":
        return grade, reason
    doubts = list(dict.fromkeys(grave.values()))
    if low == high and solved.logbook.panel.inputs.n0:
        doubts.insert(0, "This stock was given to the model, not estimated.")
    if high > WIDE * max(n0, 1):
        doubts.append(f"The stock could be over {WIDE} times the estimate.")
    doubts += [borrowed] * (borrowed == _RISING)
    return ("care", " ".join(doubts)) if doubts else (grade, borrowed)


def _borrowed(solved: Solved) -> list[str]:
    """Say of each group in a pool whether its estimate rests on the others."""
    if solved.pools is None or solved.model.assumptions.q_by_pass:
        return [""] * len(solved.keys)
    alone = estimate(solved.model, solved.fitted_panel, Inference(solved.inference.level)).status
    words = {Status.ok: "", Status.no_decline: _RISING}
    return [words.get(status, "It rests on the decline in the other groups.") for status in alone]


def _allowed_for(solved: Solved) -> list[str]:
    """Name the checks whose failure the model's limits already allow for."""
    scatter = ["goldfeld_quandt", "spearman"] * ("mix" in solved.found.statistics)
    return [*solved.model.reporting.checks_allowed_for, *scatter]


def badge(grade: str) -> Markup:
    return tag("span", GRADES[grade][0], class_=f"grade {grade}")
