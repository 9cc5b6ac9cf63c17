"""The parts of a report that say what went into it: rows left out, warnings and the call.

Put the page together, and write it.
"""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._fitting import FitState
from ..._frames.columns import Columns
from ..._frames.groups import By, format_group_labels, format_label
from ..._messages import DataError, DepletionError, format_count
from ..._numerics.arrays import Array
from ..._utils import is_stream, write_files_atomically
from ..._version import __version__
from .estimates import render_coefficients, render_estimates, render_quota
from .html import Markup, html_list, html_note, html_section, html_table, html_tag
from .reliability import PLOT_ALL_THRESHOLD, Verdicts, render_assumptions, render_group_details
from .totals import AreaAndWeight, choose_total_keys, render_totals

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


# Whatever a label holds, the browser runs and fetches nothing.
_CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class ReportOptions:
    """What is asked of a report."""

    title: str | None
    total_by: By
    quota_kwargs: Mapping[str, Any]  # the arguments of a quota
    command: CliInvocation | None = None
    area: Any = None
    place: By = None
    weight: Any = None
    weight_se: Any = None
    complete: bool | pd.DataFrame | None = None


def write_report(state: FitState, path: object, wishes: ReportOptions) -> Path:
    """Save the page."""
    if not isinstance(path, str | os.PathLike):
        raise DepletionError(f"path must name a file, such as 'report.html', not {path!r:.60}.")
    place = Path(os.path.expanduser(path))
    if place.suffix.lower() not in (".html", ".htm") and not is_stream(place):  # it may be the data
        raise DepletionError(f"A report is a web page, so end {place} in .html.")
    write_files_atomically({place: render_report(state, wishes)})
    return place


def render_report(state: FitState, wishes: ReportOptions) -> bytes:
    """Make the page."""
    if not len(state.keys):
        raise DataError("There are no groups to report: the frame had no rows.")
    verdicts, title = Verdicts.from_fit(state), wishes.title or "Stock estimates"
    measures, command = (
        AreaAndWeight.from_fit(state, wishes.area, wishes.weight, wishes.weight_se),
        wishes.command,
    )
    names = choose_total_keys(state, wishes.total_by, wishes.place, wishes.complete)
    each = render_estimates(state, verdicts, measures)
    whole = None
    if names is not None:
        whole = render_totals(state, verdicts, measures, names, wishes.place, wishes.complete)
    head = html_tag(
        "head",
        html_tag("meta", charset="utf-8"),
        html_tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        html_tag("meta", http_equiv="Content-Security-Policy", content=_CONTENT_SECURITY_POLICY),
        html_tag("title", title),
        html_tag(
            "style", Markup(resources.files(__package__).joinpath("style.css").read_text("utf-8"))
        ),
    )
    about = f"{state.model.title} model; {format_count(len(state.keys), 'group')}"
    body = html_tag(
        "body",
        html_tag("h1", title),
        html_note(about),
        # Nobody reads hundreds of groups before their sum.
        *((whole, each) if len(state.keys) > PLOT_ALL_THRESHOLD else (each, whole)),
        render_quota(state, verdicts, wishes.quota_kwargs),
        render_warnings(state, command),
        render_assumptions(
            state, names == [] and (wishes.complete is None or wishes.complete is False)
        ),
        render_coefficients(state),
        render_group_details(state, verdicts),
        render_excluded_rows(state, command),
        render_reproduction(state, command),
    )
    text = f"<!doctype html>\n{html_tag('html', head, body, lang='en')}\n"
    return text.encode("utf-8", errors="replace")
