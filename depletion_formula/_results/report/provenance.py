"""The parts of a report that say what went into it: rows left out, warnings and the call."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import format_count
from ..._fitting import FitState
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.keys import format_group_labels, format_label
from ..._version import __version__
from .markup import Markup, html_list, html_section, html_table, html_tag

MAX_EXCLUDED_ROWS = 200


@dataclass(frozen=True)
class CliInvocation:
    """The command line that asked for a report, and how it names things."""

    command_line: str
    locate_row: Callable[[int], str]  # a row, by its place in the file
    reword_message: Callable[[str], str]


def render_warnings(state: FitState, command: CliInvocation | None) -> Markup | None:
    """Repeat what the analyst was warned of."""
    if state.call_record is None or not (said := state.call_record.warnings):
        return None
    items = html_list(map(command.reword_message, said) if command else said)
    return html_section("Warnings from the fit", items)


def render_excluded_rows(state: FitState, command: CliInvocation | None) -> Markup:
    """Count the rows that were not fitted by their reasons, and list the first."""
    model_frame, origin = state.model_frame, state.model_frame.source_rows
    heading = "Rows left out"
    if origin is None:
        return html_section(heading, html_tag("p", "This fit did not keep its rows."))
    reasons = dict(origin.excluded or {})
    # As for a weight of zero, a pass that the method has no use for, or stored format 1.
    unused = ~model_frame.panel.used[origin.period_index]
    for rows in reasons.values():
        unused[rows] = False
    reasons |= {"not used by this model": np.flatnonzero(unused)} if unused.any() else {}
    if not reasons:
        return html_section(heading, html_tag("p", f"None of the {len(origin.frame):,}."))
    each = max(MAX_EXCLUDED_ROWS // len(reasons), 1)
    listed = [
        [*row, reason]
        for reason, rows in reasons.items()
        for row in _describe_rows(state, rows[:each], command)
    ]
    count = sum(map(len, reasons.values()))
    headers = ["Place" if command else "Row's index", "Group", model_frame.time_name, "Why"]
    return html_section(
        heading,
        html_tag("p", "These were not fitted. Any catch in them still counts as removed."),
        html_list(
            f"{format_count(len(rows), 'row')}: {reason}" for reason, rows in reasons.items()
        ),
        html_tag("p", f"The first {len(listed):,} are listed.") if len(listed) < count else None,
        html_table(headers, listed, ()),
    )


def _describe_rows(state: FitState, rows: Array, command: CliInvocation | None) -> list[list[str]]:
    model_frame, origin = state.model_frame, state.model_frame.source_rows
    assert origin is not None
    periods, columns = origin.period_index[rows], Columns(origin.frame)
    group_index = model_frame.group_index[periods]
    # Categories share their rows, so a row belongs to no one of them.
    listed = len(model_frame.panel.used) > origin.n_periods
    names = format_group_labels(state.keys.iloc[:, : -1 if listed else None], group_index)
    times = list(model_frame.get_times(periods, group_index))
    if model_frame.times is not None and columns.find(model_frame.time_name) is not None:
        times = list(columns.get_series(model_frame.time_name).iloc[rows])  # before any aggregation
    return [
        [
            command.locate_row(row) if command else columns.format_row_label(row),
            name,
            format_label(time),
        ]
        for row, name, time in zip(rows.tolist(), names, times, strict=True)
    ]


def render_reproduction(state: FitState, command: CliInvocation | None) -> Markup:
    """Give the call and the version that make this fit again."""
    record, inference = state.call_record, state.inference
    known = {"level": repr(inference.conf_level), "ci": repr(inference.ci)}
    arguments = record.arguments if record else known
    lines = [f"    {text}," for text in ("data", repr(state.formula))]
    lines += [f"    {name}={text}," for name, text in arguments.items()]
    pandas = ["import pandas as pd"] * any("pd." in text for text in arguments.values())
    code = [*pandas, "import depletion_formula as dpl", "", "fit = dpl.model(", *lines, ")"]
    origin, made = state.model_frame.source_rows, "an earlier release, which kept no other options"
    notes = [f"Fitted with {f'depletion-formula {record.version}' if record else made}."]
    if record is None or record.version != __version__:
        notes.append(f"Reported with depletion-formula {__version__}.")
    if any(re.search(r"(^|[\[ ])<\w+[^'\"]*>", text) for text in arguments.values()):
        notes.append("What stands in <> was data or code, and must be supplied again.")
    if origin is not None:
        notes.append(f"The data had {format_count(len(origin.frame), 'row')}.")
    if inference.ci == "bootstrap" and "seed" not in arguments:
        notes.append("The bootstrap had no seed, so its limits will differ a little.")
    return html_section(
        "How to redo it",
        html_tag("p", "Formula: ", html_tag("code", state.formula)),
        html_tag("pre", command.command_line if command else "\n".join(code)),
        html_tag("p", " ".join(notes)),
    )
