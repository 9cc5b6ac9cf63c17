"""Warn of rows that were left out, and of steps that may not be what the user means."""

import contextlib

import numpy as np

from .._errors import DepletionError, format_count, format_list, warn
from .._numerics.arrays import Array
from .._table.columns import Columns
from .._table.groups import By
from .._table.keys import format_group_list
from .._table.names import infer_calendar_part
from .._table.time.periods import Periods, build_periods
from .rows import RowData


def report_excluded_rows(measured: list[RowData], columns: Columns) -> dict[str, Array]:
    """List them by reason, and warn of those that the user may not expect."""
    marked: dict[str, Array] = {}
    for rows in measured:
        for reason, mask in rows.excluded.items():
            marked[reason] = marked.get(reason, False) | mask
    parts, left_out = [], {reason: np.flatnonzero(mask) for reason, mask in marked.items()}
    for reason, found in left_out.items():
        if any(reason in rows.silent_reasons for rows in measured):
            continue
        labels = format_list([columns.format_row_label(row) for row in found[:3]], len(found))
        parts.append(f"{format_count(len(found), 'row')} with {reason} (index {labels})")
    if parts:
        warn(
            f"Left out of the fit, with any catch still counted as removed: "
            f"{'; '.join(parts)}. Correct such rows, or exclude them with subset=."
        )
    return left_out


def warn_if_time_uneven(periods: Periods) -> None:
    if len(uneven := periods.uneven_groups):
        names = format_group_list(periods.groups.keys, uneven)
        warn(
            f"{periods.time_name!r} is unevenly spaced in {names}, yet each period counts as "
            "one step. To count the time between them, aggregate dates with freq=, or add an "
            "empty row for each unfished period."
        )


def warn_if_rows_not_time_steps(columns: Columns, by: By) -> None:
    """Warn where each row is taken as a step of mortality, and a column of times says otherwise."""
    for name in columns.frame.columns:
        if columns.get_series(name).dtype.kind == "M" or infer_calendar_part(name) in (
            "date",
            "day",
            "week",
        ):
            with contextlib.suppress(DepletionError):
                periods = build_periods(columns, by, name, None, None, quiet=True)
                if periods.n_periods > len(periods.starts) and (
                    periods.first_rows is not None or len(periods.uneven_groups)
                ):
                    warn(
                        f"Each row counts as one step of m, ratio or recruits, but {name!r} "
                        f"repeats or has gaps. Give time={name!r}, and for dates freq='D'."
                    )
                return
