"""The parts of a report that say what went into it: rows left out, warnings and the call."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import counted
from ..._fitting import Solved
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.keys import describe, show
from ..._version import __version__
from .markup import Markup, bullets, section, table, tag

MOST_ROWS = 200


@dataclass(frozen=True)
class Command:
    """The command line that asked for a report, and how it names things."""

    line: str
    locate: Callable[[int], str]  # a row, by its place in the file
    reword: Callable[[str], str]


def warnings(solved: Solved, command: Command | None) -> Markup | None:
    """Repeat what the analyst was warned of."""
    if solved.record is None or not (said := solved.record.warnings):
        return None
    items = bullets(map(command.reword, said) if command else said)
    return section("Warnings from the fit", items)


def left_out(solved: Solved, command: Command | None) -> Markup:
    """Count the rows that were not fitted by their reasons, and list the first."""
    logbook, origin = solved.logbook, solved.logbook.origin
    heading = "Rows left out"
    if origin is None:
        return section(heading, tag("p", "This fit did not keep its rows."))
    reasons = dict(origin.left_out or {})
    # As for a weight of zero, a pass that the method has no use for, or stored format 1.
    unused = ~logbook.panel.used[origin.period]
    for rows in reasons.values():
        unused[rows] = False
    reasons |= {"not used by this model": np.flatnonzero(unused)} if unused.any() else {}
    if not reasons:
        return section(heading, tag("p", f"None of the {len(origin.frame):,}."))
    each = max(MOST_ROWS // len(reasons), 1)
    listed = [
        [*row, reason]
        for reason, rows in reasons.items()
        for row in _rows(solved, rows[:each], command)
    ]
    count = sum(map(len, reasons.values()))
    headers = ["Place" if command else "Row's index", "Group", logbook.time_name, "Why"]
    return section(
        heading,
        tag("p", "These were not fitted. Any catch in them still counts as removed."),
        bullets(f"{counted(len(rows), 'row')}: {reason}" for reason, rows in reasons.items()),
        tag("p", f"The first {len(listed):,} are listed.") if len(listed) < count else None,
        table(headers, listed, ()),
    )


def _rows(solved: Solved, rows: Array, command: Command | None) -> list[list[str]]:
    logbook, origin = solved.logbook, solved.logbook.origin
    assert origin is not None
    periods, columns = origin.period[rows], Columns(origin.frame)
    owners = logbook.owners[periods]
    # Categories share their rows, so a row belongs to no one of them.
    listed = len(logbook.panel.used) > origin.periods
    names = describe(solved.keys.iloc[:, : -1 if listed else None], owners)
    times = list(logbook.time_of(periods, owners))
    if logbook.times is not None and columns.find(logbook.time_name) is not None:
        times = list(columns.series(logbook.time_name).iloc[rows])  # before any aggregation
    return [
        [command.locate(row) if command else columns.row(row), name, show(time)]
        for row, name, time in zip(rows.tolist(), names, times, strict=True)
    ]


def redo(solved: Solved, command: Command | None) -> Markup:
    """Give the call and the version that make this fit again."""
    record, inference = solved.record, solved.inference
    known = {"level": repr(inference.level), "ci": repr(inference.ci)}
    arguments = record.arguments if record else known
    lines = [f"    {text}," for text in ("data", repr(solved.formula))]
    lines += [f"    {name}={text}," for name, text in arguments.items()]
    pandas = ["import pandas as pd"] * any("pd." in text for text in arguments.values())
    code = [*pandas, "import depletion_formula as dpl", "", "fit = dpl.model(", *lines, ")"]
    origin, made = solved.logbook.origin, "an earlier release, which kept no other options"
    notes = [f"Fitted with {f'depletion-formula {record.version}' if record else made}."]
    if record is None or record.version != __version__:
        notes.append(f"Reported with depletion-formula {__version__}.")
    if any(re.search(r"(^|[\[ ])<\w+[^'\"]*>", text) for text in arguments.values()):
        notes.append("What stands in <> was data or code, and must be supplied again.")
    if origin is not None:
        notes.append(f"The data had {counted(len(origin.frame), 'row')}.")
    if inference.ci == "bootstrap" and "seed" not in arguments:
        notes.append("The bootstrap had no seed, so its limits will differ a little.")
    return section(
        "How to redo it",
        tag("p", "Formula: ", tag("code", solved.formula)),
        tag("pre", command.line if command else "\n".join(code)),
        tag("p", " ".join(notes)),
    )
