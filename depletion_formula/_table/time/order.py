"""Do the order of the rows and their times agree?"""

import contextlib
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from ... import _units as units
from ..._errors import DataError, warn
from ..._numerics.arrays import Array
from ..columns import Columns, folded
from ..groups import Groups
from ..keys import name_some
from ..names import CALENDAR, calendar_part, names_passes
from .calendar import Times
from .dates import parse_dates
from .times import as_numbers, holds_dates, rank_alone


def warn_of_disorder(
    columns: Columns, groups: Groups, amounts: Collection[str], passes: bool
) -> None:
    """Warn if a column of passes or dates, other than the `amounts`, belies the rows' order.

    If the rows are `passes`, their numbers must also follow on, one a row.
    """
    skipped = {folded(name) for name in amounts}
    found: dict[str, list[tuple[Hashable, Array]]] = {part: [] for part in ("pass", *CALENDAR)}
    dated = {name for name, dtype in columns.frame.dtypes.items() if holds_dates(dtype)}
    index = columns.frame.index
    if holds_dates(index.dtype) and index.name is None:
        found["date"].append(("the index", groups.sort(_as_clock(pd.Series(index)))))
    dated |= {index.name} if holds_dates(index.dtype) else set()
    for name in columns.names:
        part = "date" if name in dated else "pass" if names_passes(name) else calendar_part(name)
        if part and folded(name) not in skipped:
            found[part] += [
                (name, groups.sort(clock)) for clock in read_clocks(columns, name, part)
            ]
    if not any(found.values()):
        return
    follows = np.ones(groups.size, dtype=bool)
    follows[groups.starts] = False
    for name, wrong, fault in _faults(found, follows, passes):
        if wrong.any():
            owners = np.unique(np.searchsorted(groups.starts, np.flatnonzero(wrong), "right") - 1)
            cure = "sort_index()" if name == "the index" else f"time={name!r}"
            warn(
                f"{name!r} {fault} in {name_some(groups.keys, owners)}, yet each row is taken "
                f"as a period, in the order given. Order them with {cure}, and check that "
                "by= tells the experiments apart."
            )
            return


def warn_of_wrap(
    name: Hashable, groups: Groups, ranks: Array, times: Times, shuffled: bool
) -> None:
    """Warn if sorting by time seems to have moved the end of a series to its start.

    That happens past midnight or New Year, when the times do not say which day or year.
    The order of rows that Dask has `shuffled` says nothing.
    """
    if names_passes(name) or not groups.size or (groups.order is None and times.cycle is None):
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
    if times.cycle is None and not wrapped.any():
        return
    clock = as_numbers(times.values)[ranks]
    gaps = np.diff(clock, prepend=0)
    gaps[first] = 0
    widest, span = np.maximum.reduceat(gaps, first), clock[last] - clock[first]
    # A few rows in a wrap leave a leap between them; many may fill the whole round.
    wrapped &= (groups.lengths > 6) | (widest > 0.7 * span)
    if times.cycle is not None:
        wrapped |= widest > 1.5 * (times.cycle - span)
    if wrapped.any():
        warn(
            f"{name!r} seems to start again, as at midnight or New Year, in "
            f"{name_some(groups.keys, np.flatnonzero(wrapped))}, and sorting by it puts the later "
            "rows first. If so, give full dates, or leave out time= to keep the rows' order."
        )


def _faults(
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
    for part in CALENDAR:
        steps = [(name, np.diff(clock, prepend=np.nan) * tied) for name, clock in found[part]]
        steps = [(name, step) for name, step in steps if (np.abs(step) > 0).any()]
        if steps:
            # Of the dates of fishing and of data entry, it is enough that one is in order.
            name, step = min(steps, key=lambda pair: (pair[1] < 0).sum())
            yield name, step < 0, "runs out of order"
            tied = tied & (step == 0)


def _as_clock(column: pd.Series) -> Array:
    if column.dtype.kind in "iuf":
        return units.magnitudes(column).astype(float)
    ranks, times = rank_alone(column)
    return np.append(as_numbers(times), np.nan)[ranks]


def read_clocks(columns: Columns, name: Hashable, part: str) -> list[Array]:
    """Give each way to read a column as times; none if it holds something else."""
    with contextlib.suppress(DataError, TypeError):
        column = columns.series(name)
        if units.unit_of(column) is not None:
            return []
        with contextlib.suppress(DataError):
            return [_as_clock(column)]
        codes, texts = pd.factorize(column)
        both = (parse_dates(list(map(str, texts)), "", first) for first in (True, False))
        if part == "date":  # day and month are not settled, but the order may be wrong either way
            return [np.append(as_numbers(d), np.nan)[codes] for d in both if d is not None]
    return []
