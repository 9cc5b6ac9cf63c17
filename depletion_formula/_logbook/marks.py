"""The options that label rows or pick them out: fleets, and the dates of pulses."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype

from .._errors import listing
from .._formula.arithmetic import bare
from .._formula.evaluate import Scope
from .._formula.expression import Expression
from .._formula.functions import Coded
from .._numerics.arrays import Array
from .._table.columns import Columns
from .._table.groups import number
from .._table.keys import show
from .._table.periods import Periods
from .._table.times import rank_times

Inputs = dict[str, Array | float]

MOST_FLEETS = 20  # in a group
MOST_SEARCHED = 6
MOST_DATED = 30


def fleets(
    written: Expression, scope: Scope, periods: Periods, fished: Array | None
) -> tuple[Periods, pd.Series, Inputs]:
    """Split each time by fleet. Also gives each period's fleet, by name and by number."""
    if periods.times is None:
        written.fail("Fleets need time=, to say which rows fished at the same time.")
    value = scope.value(written)
    labels = scope.per_row(value.values if isinstance(value, Coded) else bare(value))
    labels = labels.rename(written.name or "fleet")
    if not written.names:
        written.fail("fleet is the column that names each row's fleet. Give it without quotes.")
    if (blank := labels.isna().to_numpy()).any():
        if (lost := blank if fished is None else blank & fished).any():
            scope.columns.refuse(f"Column {labels.name!r}", labels, lost, "name its fleet.")
        labels = labels.ffill().bfill()
    codes, names = number(Columns(labels.to_frame()), labels.name)
    periods = periods.split(codes)
    codes = periods.groups.sort(codes)[periods.first_rows]
    # Each group numbers its own fleets, so that it carries no parameters for the others'.
    owners = np.repeat(np.arange(len(periods.starts)), periods.lengths)
    pairs, local = np.unique(owners * len(names) + codes, return_inverse=True)
    local = local - np.searchsorted(pairs, owners * len(names))
    if (most := local.max(initial=0) + 1) > MOST_FLEETS:
        written.fail(
            f"A group has {most} fleets, and {MOST_FLEETS} is the most. Merge those that fish "
            "alike, or give their power as an offset(), as from fishing_power()."
        )
    named = names.iloc[:, 0].take(codes).reset_index(drop=True)
    return periods, named, {"fleet": 1.0 * local, "fleets": float(most)}


def pulses(written: Expression, scope: Scope, periods: Periods, time: Hashable | None) -> Inputs:
    """Give the number of pulses and, unless they are to be searched for, their periods."""
    value = bare(scope.value(written))
    if np.ndim(value) == 0 and isinstance(value, int | float | np.number | np.bool_):
        if isinstance(value, bool | np.bool_) or value not in range(MOST_SEARCHED + 1):
            written.fail(
                f"A number is how many pulses to search for, up to {MOST_SEARCHED}. For a pulse "
                f"at a known time, give a list, as in pulses=[{written.text}]."
            )
        return {"pulses": float(value)}
    of_rows = any(scope.columns.find(name) is not None for name in written.names)
    if (of_rows and not written.is_list) or is_bool_dtype(getattr(value, "dtype", None)):
        marked = _starts(_condition(written, scope, value), periods)
        if not (marked.any() or scope.partial):
            written.fail("This is true nowhere after a group's first period, so there is no pulse.")
    else:
        marked = _dated(written, scope, periods, time, value)
    most = np.add.reduceat(marked, periods.starts).max() if periods.size else 0
    if most > MOST_DATED:
        written.fail(f"This makes {most} pulses in a group. For steady arrivals, use ratio=.")
    return {"pulses": float(most), "arrivals": 1.0 * marked}


def _condition(written: Expression, scope: Scope, value: object) -> Array:
    rows = scope.per_row(value)
    if rows.dtype.kind in "iuf" and rows.dropna().isin([0, 1]).all():
        return np.asarray(rows == 1)
    return np.asarray(scope.mask(written))


def _starts(rows: Array, periods: Periods) -> Array:
    """Mark the first period of each run of times at which any row is true."""
    if not periods.size:
        return np.zeros(0, dtype=bool)
    opens = np.ones(periods.size, dtype=bool)
    if periods.step is not None:
        opens[1:] = np.diff(periods.step) != 0
        opens[periods.starts] = True
    first = np.flatnonzero(opens)
    true = np.add.reduceat(periods.total(1.0 * periods.groups.sort(rows)), first) > 0
    marked = np.zeros(periods.size, dtype=bool)
    marked[first[1:]] = true[1:] & ~true[:-1]
    marked[periods.starts] = False  # what arrives then is part of n0
    return marked


def _dated(
    written: Expression, scope: Scope, periods: Periods, time: Hashable | None, value: Any
) -> Array:
    """Mark the first period that is fished at or after each time."""
    given = pd.Series(list(value) if np.ndim(value) else [value], name=periods.name)
    if time is None:
        groups = periods.groups
        ranks = groups.unsort(np.arange(groups.size) - np.repeat(groups.starts, groups.lengths))
        times = pd.Index(np.arange(ranks.max(initial=0) + 1) + 1)
    else:
        ranks, times = rank_times(scope.columns, scope.columns.series(time))
    marked, idle = np.zeros(periods.size, dtype=bool), []
    for moment, rank in zip(given, _ranks(written, given, times), strict=True):
        marked |= (own := _starts(ranks >= rank, periods))
        idle += [] if own.any() else [show(moment)]
    if idle and periods.size and not scope.partial:
        written.fail(
            f"No group is fished both before {listing(idle)} and from then on, so a pulse there "
            "cannot be seen. Correct the time, or drop it."
        )
    return marked


def _ranks(written: Expression, given: pd.Series, times: pd.Index) -> Array:
    """Give the rank of the first of `times` that is not before each one given."""
    if not len(given) or not len(times):
        return np.zeros(len(given), dtype=int)
    if isinstance(times, pd.CategoricalIndex):
        found = times.categories.get_indexer(given)
        if (found >= 0).all():
            return np.searchsorted(times.codes, found)
    elif given.notna().all():
        order, wanted = rank_times(Columns(given.to_frame()), given)
        ours, theirs = (_comparable(index) for index in (times, wanted))
        if ours.dtype.kind.replace("i", "f") == theirs.dtype.kind.replace("i", "f"):
            return np.searchsorted(ours.to_numpy(), theirs.to_numpy())[order]
    written.fail(
        f"The times of pulses must be like those of time=, such as {show(times[len(times) // 2])}. "
        "Put dates in quotes; without time=, periods are numbered from 1."
    )


def _comparable(times: pd.Index) -> pd.Index:
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp(how="end")
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times
