"""Which estimates to trust, and why, in plain words."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._diagnostics.checks import diagnose
from ..._logbook.solved import Solved
from ..._numerics.arrays import Array
from ..text import number

# With nine checks at 5%, a third of sound fits fail one. Only a clearer failure changes a verdict.
CLEAR = 0.01
WIDE = 5  # the upper limit over the estimate

GRADES = {
    "sound": ("Sound", "The catch rate clearly fell, and no check clearly failed."),
    "care": ("Use with care", "A check clearly failed, or the limits are very wide."),
    "lower": ("Lower limit only", "The data say how small the stock may be, but not how large."),
    "broken": ("Do not use", "The model does not describe this fishing."),
    "none": ("No estimate", "The records are not enough for one."),
}
_STATUSES = {
    "missing_catch": ("none", "A period was fished, but its catch is blank."),
    "no_removals": ("none", "Nothing was caught."),
    "too_few_periods": ("none", "Too few periods could be used."),
    "no_convergence": ("none", "The model found no best fit."),
    "no_decline": ("lower", "The catch rate did not fall with fishing."),
    "weak": ("lower", "The catch rate fell too faintly to set an upper limit."),
    "below_catch": ("broken", "More was caught than the estimate, so animals may have arrived."),
    "ok": ("sound", ""),
}
_LOOSE = {
    "m": "natural mortality",
    "ratio": "the stock's own growth",
    "alpha": "the effect of crowded gear",
    "beta": "changing catchability",
    "pulses": "an arrival of animals",
}
_FINDINGS = {
    "decline": "The catch rate did not clearly fall.",
    "durbin_watson": "Good and poor catches came in streaks.",
    "runs": "Good and poor catches came in streaks.",
    "goldfeld_quandt": "Catches were more erratic at one end of the season.",
    "spearman": "Catches were more erratic at one end of the season.",
    "curvature": "The catch rate did not fall in step with the stock.",
    "influence": "One unusual period sways the estimate.",
    "recruitment": "The catch rate jumped, as if animals had arrived.",
    "exploitation": "Too little of the stock was taken to measure it well.",
    "outside_knowledge": "The catches contradict a figure that was given from outside.",
    "covariate_effect": "Conditions changed catchability more than this model allows.",
    "mixed_rows": "Unlike fishing was added up within periods.",
    "even_effort": "Effort was too uneven for this model's limits.",
    "hyperstability": "The last few catches decide the estimate.",
    "zero_catches": "Many empty catches were left out.",
    "goodness_of_fit": "The catches did not fall by a steady share.",
    "first_pass": "The first pass caught another share than the rest.",
    "empty_passes": "Some empty passes may not have been fished.",
    "shared_q": "The groups differ in catchability more than the model allows.",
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
        failed = checks[~checks["passed"].fillna(True)]
        failed = failed.assign(finding=[_FINDINGS[name] for name in failed["check"]])
        clear = ~(failed["p_value"] >= CLEAR) | (failed["check"] == "decline")
        found = failed[clear & ~failed["check"].isin(_allowed_for(solved))]["finding"]
        doubts = found.groupby(level=0).agg(lambda each: " ".join(dict.fromkeys(each))).to_dict()
        grades, reasons, n0 = [], [], solved.found.n0
        for group, status in enumerate(solved.statuses):
            grade, reason = _STATUSES[status]
            loose = [_LOOSE[name] for name, marks in solved.found.loose.items() if marks[group]]
            if status == "weak" and loose:
                reason = f"The data cannot tell fishing from {' or '.join(loose)}."
            if grade == "sound" and group in doubts:
                grade, reason = "care", doubts[group]
            elif grade == "sound" and n0.high[group] > WIDE * max(n0.value[group], 1):
                grade, reason = "care", f"The stock could be over {WIDE} times the estimate."
            elif status == "weak" and np.isfinite(n0.value[group]):
                reason += f" The best guess, {number(n0.value[group])}, may be far off."
            grades.append(grade)
            reasons.append(reason)
        return cls(np.array(grades, dtype=object), reasons, failed)


def _allowed_for(solved: Solved) -> list[str]:
    """Name the checks whose failure the model's limits already allow for."""
    model = solved.model
    streaks = ["durbin_watson", "runs"] * (getattr(model, "ar1", False) is True)
    scatter = ["goldfeld_quandt", "spearman"] * ("mix" in solved.found.statistics)
    first = ["first_pass"] * (getattr(model, "method", "") in ("schnute", "otis"))
    return streaks + scatter + first
