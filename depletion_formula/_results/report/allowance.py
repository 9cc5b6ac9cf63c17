"""The part of a report that gives a quota."""

import warnings
from collections.abc import Mapping
from typing import Any

from ... import _units as units
from ..._errors import DepletionWarning, collect_warnings
from ..._fitting import FitState
from ..._table.keys import format_label
from ..figures import DisplayEstimate, format_rounded_down
from ..tables.quotas import quota
from .markup import Markup, html_list, html_note, html_section, html_table, html_tag
from .tables import dash_if_missing, format_header
from .verdicts import Verdicts, render_badge


def render_quota(state: FitState, verdicts: Verdicts, target: Mapping[str, Any]) -> Markup | None:
    """Give what more can be taken, if there is a target."""
    aims = {"escapement": "leaves {}", "exploitation": "takes no more than {} of the stock in all"}
    usual = target["mean_weight"] is None and (target["risk"], target["periods"]) == (0.05, 0)
    if usual and all(target[name] is None for name in aims):  # else the quota asks for a target
        return None
    with (
        collect_warnings() as notes,
        warnings.catch_warnings(action="ignore", category=DepletionWarning),
    ):
        found = quota(state, **target)
    unit, keys = units.get_unit(found["quota"]), state.keys
    amounts = (units.get_magnitudes(found[name]) for name in ("stock", "stock_low", "quota"))
    rows = []
    for key, grade, stock, low, more in zip(
        keys.astype(object).to_numpy(), verdicts.grades, *amounts, strict=True
    ):
        usable = grade not in ("broken", "none")
        now = DisplayEstimate(stock, low, float("inf"), 0)
        cells = (
            now.value_text if grade in ("passed", "care") else "-",
            now.low_text,
            format_rounded_down(more),
        )
        rows.append(
            [
                *map(format_label, key),
                *(dash_if_missing(c if usable else "-") for c in cells),
                render_badge(grade),
            ]
        )
    risk, kept = (
        f"{target['risk'] * 100:g}%",
        [
            text.format(_format_target(n, target[n]))
            for n, text in aims.items()
            if target[n] is not None
        ],
    )
    names = [
        format_header(name, unit)
        for name in ("Stock now", f"At least, at a risk of {risk}", "Quota")
    ]
    later = f", after {target['periods']:g} more steps" * bool(target["periods"])
    return html_section(
        "Quota",
        html_tag(
            "p",
            f"The further catch that {' and '.join(kept)}{later}, with a risk of {risk} of "
            "missing that.",
        ),
        html_table(
            [*keys, *names, "Verdict on the stock"], rows, range(keys.shape[1], keys.shape[1] + 3)
        ),
        html_list(dict.fromkeys(notes)) if notes else None,
        html_note(
            "A quota is the most to take, rounded down; 0 means that the target may be passed "
            "already. The risk holds only if the model is right."
        ),
    )


def _format_target(name: str, value: Any) -> str:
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
