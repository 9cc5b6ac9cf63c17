"""Put the page together, and write it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from ..._errors import DataError, DepletionError, format_count
from ..._fitting import FitState
from ..._saving import is_stream, write_files_atomically
from ..._table.groups import By
from . import details, findings, provenance, sums
from .allowance import render_quota
from .assumptions import render_assumptions
from .markup import Markup, html_note, html_tag
from .measures import AreaAndWeight
from .provenance import CliInvocation
from .verdicts import Verdicts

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
    names = sums.choose_total_keys(state, wishes.total_by, wishes.place, wishes.complete)
    each = findings.render_estimates(state, verdicts, measures)
    whole = None
    if names is not None:
        whole = sums.render_totals(state, verdicts, measures, names, wishes.place, wishes.complete)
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
        *((whole, each) if len(state.keys) > details.PLOT_ALL_THRESHOLD else (each, whole)),
        render_quota(state, verdicts, wishes.quota_kwargs),
        provenance.render_warnings(state, command),
        render_assumptions(
            state, names == [] and (wishes.complete is None or wishes.complete is False)
        ),
        findings.render_coefficients(state),
        details.render_group_details(state, verdicts),
        provenance.render_excluded_rows(state, command),
        provenance.render_reproduction(state, command),
    )
    text = f"<!doctype html>\n{html_tag('html', head, body, lang='en')}\n"
    return text.encode("utf-8", errors="replace")
