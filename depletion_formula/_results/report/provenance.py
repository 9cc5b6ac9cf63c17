"""The parts of a report that say what went into it: rows left out, warnings and the call."""

import numpy as np

from ..._errors import counted
from ..._logbook.solved import Solved
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.keys import describe, show
from ..._version import __version__
from .markup import Markup, bullets, table, tag

MOST_ROWS = 200


def warnings(solved: Solved) -> Markup | None:
    """Repeat what the analyst was warned of."""
    if solved.record is None or not solved.record.warnings:
        return None
    return tag("section", tag("h2", "Warnings from the fit"), bullets(solved.record.warnings))


def left_out(solved: Solved) -> Markup:
    """Count the rows that were not fitted by their reasons, and list the first."""
    logbook, origin = solved.logbook, solved.logbook.origin
    heading = tag("h2", "Rows left out")
    if origin is None:
        return tag("section", heading, tag("p", "This fit did not keep its rows."))
    reasons = origin.left_out
    if reasons is None:  # stored format 1 tells only which periods were not used
        unused = np.flatnonzero(~logbook.panel.used[origin.period])
        reasons = {"a period that was not used": unused} if len(unused) else {}
    if not reasons:
        return tag("section", heading, tag("p", f"None: all {len(origin.frame):,} were used."))
    each = max(MOST_ROWS // len(reasons), 1)
    listed = [row for reason, rows in reasons.items() for row in _rows(solved, rows[:each], reason)]
    count = sum(map(len, reasons.values()))
    headers = ["Row's index", "Group", logbook.time_name, "It has"]
    return tag(
        "section",
        heading,
        tag("p", "These were not fitted. Any catch in them still counts as removed."),
        bullets(f"{counted(len(rows), 'row')} with {reason}" for reason, rows in reasons.items()),
        tag("p", f"The first {len(listed):,} are listed.") if len(listed) < count else None,
        table(headers, listed, ()),
    )


def _rows(solved: Solved, rows: Array, reason: str) -> list[list[str]]:
    logbook, origin = solved.logbook, solved.logbook.origin
    assert origin is not None
    periods, columns = origin.period[rows], Columns(origin.frame)
    owners = logbook.owners[periods]
    # Categories share their rows, so a row belongs to no one of them.
    listed = len(logbook.panel.used) > origin.periods
    names = describe(solved.keys.iloc[:, : -1 if listed else None], owners)
    return [
        [str(columns.row(row)), name, show(time), reason]
        for row, name, time in zip(rows, names, logbook.time_of(periods, owners), strict=True)
    ]


def redo(solved: Solved) -> Markup:
    """Give the call and the version that make this fit again."""
    record, inference = solved.record, solved.inference
    known = {"level": repr(inference.level), "ci": repr(inference.ci)}
    arguments = record.arguments if record else known
    lines = [f"    {text}," for text in ("data", repr(solved.formula))]
    lines += [f"    {name}={text}," for name, text in arguments.items()]
    code = ["import depletion_formula as dpl", "", "fit = dpl.model(", *lines, ")"]
    origin, made = solved.logbook.origin, "an earlier release, which kept no other options"
    notes = [f"Fitted with {f'depletion-formula {record.version}' if record else made}."]
    if record is None or record.version != __version__:
        notes.append(f"Reported with depletion-formula {__version__}.")
    if origin is not None:
        notes.append(f"The data had {counted(len(origin.frame), 'row')}.")
    if inference.ci == "bootstrap" and "seed" not in arguments:
        notes.append("The bootstrap had no seed, so its limits will differ a little.")
    return tag(
        "section",
        tag("h2", "How to redo it"),
        tag("p", "Formula: ", tag("code", solved.formula)),
        tag("pre", "\n".join(code)),
        tag("p", " ".join(notes)),
    )
