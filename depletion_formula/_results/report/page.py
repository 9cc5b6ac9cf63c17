"""Put the page together, and write it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import pandas as pd

from ..._errors import DataError, DepletionError, counted
from ..._fitting import Solved
from ..._saving import is_stream, save
from ..._table.groups import By
from . import details, findings, provenance, sums
from .allowance import allowance
from .assumptions import assumptions
from .markup import Markup, aside, tag
from .measures import Measures
from .provenance import Command
from .verdicts import Verdicts

# Whatever a label holds, the browser runs and fetches nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Wishes:
    """What is asked of a report."""

    title: str | None
    total_by: By
    target: Mapping[str, Any]  # the arguments of a quota
    command: Command | None = None
    area: Any = None
    place: By = None
    weight: Any = None
    weight_se: Any = None
    complete: bool | pd.DataFrame | None = None


def write(solved: Solved, path: object, wishes: Wishes) -> Path:
    """Save the page."""
    if not isinstance(path, str | os.PathLike):
        raise DepletionError(f"path must name a file, such as 'report.html', not {path!r:.60}.")
    place = Path(os.path.expanduser(path))
    if place.suffix.lower() not in (".html", ".htm") and not is_stream(place):  # it may be the data
        raise DepletionError(f"A report is a web page, so end {place} in .html.")
    save({place: page(solved, wishes)})
    return place


def page(solved: Solved, wishes: Wishes) -> bytes:
    """Make the page."""
    if not len(solved.keys):
        raise DataError("There are no groups to report: the frame had no rows.")
    verdicts, title = Verdicts.of(solved), wishes.title or "Stock estimates"
    measures, command = (
        Measures.of(solved, wishes.area, wishes.weight, wishes.weight_se),
        wishes.command,
    )
    names = sums.kept_apart(solved, wishes.total_by, wishes.place, wishes.complete)
    each = findings.estimates(solved, verdicts, measures)
    whole = None
    if names is not None:
        whole = sums.totals(solved, verdicts, measures, names, wishes.place, wishes.complete)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        tag("style", Markup(resources.files(__package__).joinpath("style.css").read_text("utf-8"))),
    )
    about = f"{solved.model.title} model; {counted(len(solved.keys), 'group')}"
    body = tag(
        "body",
        tag("h1", title),
        aside(about),
        # Nobody reads hundreds of groups before their sum.
        *((whole, each) if len(solved.keys) > details.ALL_DRAWN else (each, whole)),
        allowance(solved, verdicts, wishes.target),
        provenance.warnings(solved, command),
        assumptions(solved, names == [] and (wishes.complete is None or wishes.complete is False)),
        findings.shared(solved),
        details.groups(solved, verdicts),
        provenance.left_out(solved, command),
        provenance.redo(solved, command),
    )
    text = f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
    return text.encode("utf-8", errors="replace")
