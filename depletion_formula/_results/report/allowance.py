"""The part of a report that gives a quota."""

import warnings
from collections.abc import Mapping
from typing import Any

from ... import _units as units
from ..._errors import DepletionWarning, noting
from ..._fitting import Solved
from ..._table.keys import show
from ..figures import Figure, rounded_down
from ..tables.quotas import quota
from .markup import Markup, aside, bullets, section, table, tag
from .tables import dashed, with_unit
from .verdicts import Verdicts, badge


def allowance(solved: Solved, verdicts: Verdicts, target: Mapping[str, Any]) -> Markup | None:
    """Give what more can be taken, if there is a target."""
    aims = {"escapement": "leaves {}", "exploitation": "takes no more than {} of the stock in all"}
    usual = target["mean_weight"] is None and (target["risk"], target["periods"]) == (0.05, 0)
    if usual and all(target[name] is None for name in aims):  # else the quota asks for a target
        return None
    with noting() as notes, warnings.catch_warnings(action="ignore", category=DepletionWarning):
        found = quota(solved, **target)
    unit, keys = units.unit_of(found["quota"]), solved.keys
    amounts = (units.magnitudes(found[name]) for name in ("stock", "stock_low", "quota"))
    rows = []
    for key, grade, stock, low, more in zip(
        keys.astype(object).to_numpy(), verdicts.grades, *amounts, strict=True
    ):
        usable = grade not in ("broken", "none")
        now = Figure(stock, low, float("inf"), 0)
        cells = now.estimate if grade in ("passed", "care") else "-", now.lower, rounded_down(more)
        rows.append([*map(show, key), *(dashed(c if usable else "-") for c in cells), badge(grade)])
    risk, kept = (
        f"{target['risk'] * 100:g}%",
        [text.format(_told(n, target[n])) for n, text in aims.items() if target[n] is not None],
    )
    names = [
        with_unit(name, unit) for name in ("Stock now", f"At least, at a risk of {risk}", "Quota")
    ]
    later = f", after {target['periods']:g} more steps" * bool(target["periods"])
    return section(
        "Quota",
        tag(
            "p",
            f"The further catch that {' and '.join(kept)}{later}, with a risk of {risk} of "
            "missing that.",
        ),
        table(
            [*keys, *names, "Verdict on the stock"], rows, range(keys.shape[1], keys.shape[1] + 3)
        ),
        bullets(dict.fromkeys(notes)) if notes else None,
        aside(
            "A quota is the most to take, rounded down; 0 means that the target may be passed "
            "already. The risk holds only if the model is right."
        ),
    )


def _told(name: str, value: Any) -> str:
    if name == "exploitation" and isinstance(value, float):
        return f"{value * 100:g}%"
    plain = isinstance(value, str | int | float) or hasattr(value, "units")
    return (
        f"{value:,}"
        if isinstance(value, int | float)
        else str(value)
        if plain
        else "each group's own target"
    )
