"""Which estimates to trust, and why, in plain words."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._diagnostics.checks import (
    CHECK_ALPHA,
    CLEAR_FAILURE_ALPHA,
    compute_robust_p_values,
    diagnose,
)
from ..._engine.intervals.limits import IntervalSettings
from ..._engine.run import fit_panel
from ..._engine.status import Status
from ..._fitting import FitState
from ..._numerics.arrays import Array
from ..figures import format_rounded
from .markup import Markup, html_tag

WIDE_CI_RATIO = 5  # the upper limit over the estimate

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
_STATUS_VERDICTS = {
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
_BELOW_CATCH_BY_CHANCE_NOTE = (
    "The estimate is under the catch, but by no more than chance explains. The stock lies between "
    "the catch and the upper limit."
)
_NO_GROUP_DECLINE_NOTE = "Its own catch rate did not fall, so it rests on the other groups."
_UNIDENTIFIED_DESCRIPTIONS = {
    "m": "natural mortality",
    "ratio": "the stock's own growth",
    "recruits": "the steady arrival of animals",
    "alpha": "the effect of crowded gear",
    "beta": "changing catchability",
    "pulses": "an arrival of animals",
    "search": "another term of the model",
}
_PLAIN_FINDINGS = {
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
    failed_checks: pd.DataFrame  # indexed by group

    @classmethod
    def from_fit(cls, state: FitState) -> Self:
        """Judge every group."""
        checks, size = diagnose(state.without_keys()), len(state.keys)
        checks.index = pd.Index(np.repeat(np.arange(size), len(checks) // max(size, 1)))
        for name, p_value in compute_robust_p_values(state).items():
            checks.loc[checks["check"] == name, "p_value"] = np.nan_to_num(p_value, nan=1)
        failed = checks[~checks["passed"].fillna(True)]
        # Even a faint jump puts a lower limit in doubt, so the second opinion must see it too.
        failed = failed[~((failed["check"] == "recruitment") & (failed["p_value"] >= CHECK_ALPHA))]
        # That check's words are for too little fishing, and do not suit too much.
        misfit = state.estimate.status == Status.below_catch
        failed = failed[~((failed["check"] == "exploitation") & misfit[failed.index])]
        clear = ~(failed["p_value"] >= CLEAR_FAILURE_ALPHA) | (failed["check"] == "decline")
        failed = failed.assign(
            finding=[_describe_failed_check(state, name) for name in failed["check"]],
            shared=failed["check"].isin(_list_survey_wide_checks(state)),
            grave=clear & ~failed["check"].isin(_list_tolerated_checks(state)),
        )
        faults: list[dict[str, bool]] = [{} for _ in range(size)]
        for group, check, grave in zip(failed.index, failed["check"], failed["grave"], strict=True):
            faults[group][check] = grave
        each = zip(faults, _describe_borrowed_strength(state), strict=True)
        grades, reasons = zip(
            *(_grade_group(state, g, *own) for g, own in enumerate(each)), strict=True
        )
        return cls(np.array(grades, dtype=object), list(reasons), failed)


def _list_survey_wide_checks(state: FitState) -> set[str]:
    """Name the checks that are of a whole pool, and of no one group."""
    return set() if state.mixed is None else set(state.mixed.tests) - {"tiny_capture", "survey"}


def _describe_failed_check(state: FitState, name: str) -> str:
    text = _PLAIN_FINDINGS[name]
    return (
        f"In the survey as a whole, {text[0].lower()}{text[1:]}"
        if name in _list_survey_wide_checks(state)
        else text
    )


def _grade_group(
    state: FitState, group: int, faults: dict[str, bool], borrowed: str
) -> tuple[str, str]:
    """Give a group's grade and its reason, from its status and the checks that it failed."""
    status, found = Status(state.estimate.status[group]).name, state.estimate
    n0, _, low, high = (part[group] for part in found.n0.as_tuple)
    if status == "ok" and state.inference.ci == "wald" and "decline" in faults:
        status = "weak"  # such limits are finite whatever the data
    grave = {name: _describe_failed_check(state, name) for name in faults if faults[name]}
    if (
        status == "below_catch"
        and high >= found.min_abundance[group]
        and "recruitment" not in grave
    ):
        status = "ok" if high < np.inf else "weak"
        borrowed = f"{_BELOW_CATCH_BY_CHANCE_NOTE} {borrowed}".strip()
    grade, reason = _STATUS_VERDICTS[status]
    if grade == "lower":
        if "recruitment" in faults or "outside_knowledge" in grave:
            finding = grave.get("outside_knowledge", _PLAIN_FINDINGS["recruitment"])
            return "broken", f"{finding} Even the lower limit may be far too high."
        if loose := [
            _UNIDENTIFIED_DESCRIPTIONS[name]
            for name, marks in found.unidentified_options.items()
            if marks[group]
        ]:
            reason = f"The data cannot tell fishing from {' or '.join(loose)}."
        guessed = status == "weak" and n0 > 0
        guess = [f"The best guess, {format_rounded(n0, n0, 1)}, may be far off."] if guessed else []
        others = [text for name, text in grave.items() if name not in ("decline", "exploitation")]
        return grade, " ".join(dict.fromkeys([reason, *guess, *others]))
    if grade != "passed":
        return grade, reason
    doubts = list(dict.fromkeys(grave.values()))
    if low == high and state.model_frame.panel.inputs.n0:
        doubts.insert(0, "This stock was given to the model, not estimated.")
    if high > WIDE_CI_RATIO * max(n0, 1):
        doubts.append(f"The stock could be over {WIDE_CI_RATIO} times the estimate.")
    doubts += [borrowed] * (borrowed == _NO_GROUP_DECLINE_NOTE)
    return ("care", " ".join(doubts)) if doubts else (grade, borrowed)


def _describe_borrowed_strength(state: FitState) -> list[str]:
    """Say of each group in a pool whether its estimate rests on the others."""
    if state.pools is None or state.model.assumptions.q_by_pass:
        return [""] * len(state.keys)
    alone = fit_panel(
        state.model, state.fitted_panel, IntervalSettings(state.inference.conf_level)
    ).status
    words = {Status.ok: "", Status.no_decline: _NO_GROUP_DECLINE_NOTE}
    return [words.get(status, "It rests on the decline in the other groups.") for status in alone]


def _list_tolerated_checks(state: FitState) -> list[str]:
    """Name the checks whose failure the model's limits already allow for."""
    scatter = ["goldfeld_quandt", "spearman"] * ("mix" in state.estimate.extra_statistics)
    return [*state.model.reporting.checks_allowed_for, *scatter]


def render_badge(grade: str) -> Markup:
    return html_tag("span", GRADES[grade][0], class_=f"grade {grade}")
