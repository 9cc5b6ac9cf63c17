"""Do the order of the rows and their times agree?"""

import contextlib
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from ... import _units as units
from ..._errors import DataError, warn
from ..._numerics.arrays import Array
from ..columns import Columns, normalize_name
from ..groups import Groups
from ..keys import format_group_list
from ..names import CALENDAR_WORDS, infer_calendar_part, is_pass_name
from .calendar import ParsedTimes
from .dates import parse_dates
from .times import is_date_dtype, rank_time_values, times_to_numbers


def warn_if_rows_out_of_order(
    columns: Columns, groups: Groups, amounts: Collection[str], passes: bool
) -> None:
    """Warn if a column of passes or dates, other than the `amounts`, belies the rows' order.

    If the rows are `passes`, their numbers must also follow on, one a row.
    """
    skipped = {normalize_name(name) for name in amounts}
    found: dict[str, list[tuple[Hashable, Array]]] = {
        part: [] for part in ("pass", *CALENDAR_WORDS)
    }
    dated = {name for name, dtype in columns.frame.dtypes.items() if is_date_dtype(dtype)}
    index = columns.frame.index
    if is_date_dtype(index.dtype) and index.name is None:
        found["date"].append(("the index", groups.sort(_to_numeric_times(pd.Series(index)))))
    dated |= {index.name} if is_date_dtype(index.dtype) else set()
    for name in columns.names:
        part = (
            "date" if name in dated else "pass" if is_pass_name(name) else infer_calendar_part(name)
        )
        if part and normalize_name(name) not in skipped:
            found[part] += [
                (name, groups.sort(clock)) for clock in parse_time_candidates(columns, name, part)
            ]
    if not any(found.values()):
        return
    follows = np.ones(groups.n_rows, dtype=bool)
    follows[groups.starts] = False
    for name, wrong, fault in _iter_order_violations(found, follows, passes):
        if wrong.any():
            group_index = np.unique(
                np.searchsorted(groups.starts, np.flatnonzero(wrong), "right") - 1
            )
            cure = "sort_index()" if name == "the index" else f"time={name!r}"
            warn(
                f"{name!r} {fault} in {format_group_list(groups.keys, group_index)}, yet each row is taken "
                f"as a period, in the order given. Order them with {cure}, and check that "
                "by= tells the experiments apart."
            )
            return


def warn_if_time_wraps(
    name: Hashable, groups: Groups, ranks: Array, times: ParsedTimes, shuffled: bool
) -> None:
    """Warn if sorting by time seems to have moved the end of a series to its start.

    That happens past midnight or New Year, when the times do not say which day or year.
    The order of rows that Dask has `shuffled` says nothing.
    """
    if (
        is_pass_name(name)
        or not groups.n_rows
        or (groups.order is None and times.cycle_length is None)
    ):
        return
    first, last = groups.starts, groups.starts + groups.lengths - 1
    turns = np.zeros(len(first), dtype=np.intp)
    wrapped = turns > 0
    if groups.order is not None and not shuffled:
        back = np.diff(groups.order, prepend=0) < 0
        back[first] = False
        turns = np.add.reduceat(back, first, dtype=np.intp) * (groups.lengths > 2)
        wrapped = (turns == 1) & (groups.order[last] < groups.order[first])
        # Among shuffled rows, a few short groups look like that by chance.
        wrapped &= 2 * wrapped.sum() >= (turns > 0).sum()
    if times.cycle_length is None and not wrapped.any():
        return
    clock = times_to_numbers(times.values)[ranks]
    gaps = np.diff(clock, prepend=0)
    gaps[first] = 0
    widest, span = np.maximum.reduceat(gaps, first), clock[last] - clock[first]
    # A few rows in a wrap leave a leap between them; many may fill the whole round.
    wrapped &= (groups.lengths > 6) | (widest > 0.7 * span)
    if times.cycle_length is not None:
        wrapped |= widest > 1.5 * (times.cycle_length - span)
    if wrapped.any():
        warn(
            f"{name!r} seems to start again, as at midnight or New Year, in "
            f"{format_group_list(groups.keys, np.flatnonzero(wrapped))}, and sorting by it puts the later "
            "rows first. If so, give full dates, or leave out time= to keep the rows' order."
        )


def _iter_order_violations(
    found: dict[str, list[tuple[Hashable, Array]]], follows: Array, passes: bool
) -> Iterator[tuple[Hashable, Array, str]]:
    """Yield each column with the rows at which it goes wrong, and how."""
    for name, clock in found["pass"]:
        step = np.diff(clock, prepend=np.nan)
        yield name, follows & (step < 0), "runs out of order"
        # A column that never changes holds the number of passes, not of a pass.
        if passes and (follows & (step > 0)).any():
            first = max(np.nanmin(clock), 1)
            yield name, follows & (step == 0), "repeats"
            yield name, np.where(follows, step > 1, clock > first), "skips a pass"
    tied = follows  # a finer part of the calendar speaks only where the coarser stand still
    for part in CALENDAR_WORDS:
        steps = [(name, np.diff(clock, prepend=np.nan) * tied) for name, clock in found[part]]
        steps = [(name, step) for name, step in steps if (np.abs(step) > 0).any()]
        if steps:
            # Of the dates of fishing and of data entry, it is enough that one is in order.
            name, step = min(steps, key=lambda pair: (pair[1] < 0).sum())
            yield name, step < 0, "runs out of order"
            tied = tied & (step == 0)


def _to_numeric_times(column: pd.Series) -> Array:
    if column.dtype.kind in "iuf":
        return units.get_magnitudes(column).astype(float)
    ranks, times = rank_time_values(column)
    return np.append(times_to_numbers(times), np.nan)[ranks]


def parse_time_candidates(columns: Columns, name: Hashable, part: str) -> list[Array]:
    """Give each way to read a column as times; none if it holds something else."""
    with contextlib.suppress(DataError, TypeError):
        column = columns.get_series(name)
        if units.get_unit(column) is not None:
            return []
        with contextlib.suppress(DataError):
            return [_to_numeric_times(column)]
        codes, texts = pd.factorize(column)
        both = (parse_dates(list(map(str, texts)), "", first) for first in (True, False))
        if part == "date":  # day and month are not settled, but the order may be wrong either way
            return [np.append(times_to_numbers(d), np.nan)[codes] for d in both if d is not None]
    return []
