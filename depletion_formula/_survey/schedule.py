"""Which periods were fished at each visit."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._errors import DataError, check_count, warn
from .._numerics.arrays import Array, ranges
from .._table.columns import Columns
from .._table.constants import Constant, taken
from .._table.groups import any_row, compress, number
from .._table.keys import describe, match, name_some, show
from .._table.time.numbering import Spans, may_not_be_passes, subject, whole_numbers
from .._table.time.times import rank_times
from .size import Size


@dataclass(frozen=True)
class Recorded:
    """The visits and times of a table's rows."""

    columns: Columns
    keys: pd.DataFrame  # a row a visit
    visit: Array
    time: pd.Series
    times: pd.Index
    rank: Array  # -1 without a time

    @classmethod
    def of(cls, columns: Columns, visit: list[Any], time: Hashable) -> Recorded:
        """Read them."""
        codes, keys = number(columns, visit)
        column = columns.series(time)
        rank, times = rank_times(columns, column)
        return cls(columns, keys, codes, column, times, rank)

    def pairs(self) -> tuple[Array, Array, Array]:
        """Give each row's period, or -1, and each period's visit and rank of time."""
        width, dated = len(self.times) + 1, self.rank >= 0
        codes = self.visit * width + self.rank
        period = np.full(len(codes), -1)
        period[dated], seen = compress(codes[dated], len(self.keys) * width)
        return period, *np.divmod(seen, width)


@dataclass(frozen=True)
class Schedule:
    """The periods fished, in order of visit and time, and the one behind each record."""

    keys: pd.DataFrame  # a row a visit
    visit: Array
    time: pd.Series
    of_rows: Array  # -1 for a record outside it
    visit_of_rows: Array
    numbered: bool
    joined: dict[Hashable, pd.Series] = field(default_factory=dict)  # a value a period


def schedule(recorded: Recorded, fished: Any, size: Size) -> Schedule:
    """Find the periods, unless they would be too many.

    Without a table of them, they are those that have rows and, if they are numbered
    passes, those between.
    """
    if isinstance(fished, pd.DataFrame):
        return _from_table(recorded, fished)
    period, visit, rank = recorded.pairs()
    keys, name = recorded.keys, recorded.time.name
    numbers = whole_numbers(recorded.times) if len(visit) else np.zeros(0, dtype=int)
    seen, starts = np.unique(visit, return_index=True)
    first = None
    if numbers is not None:
        spans, about = Spans.of(numbers[rank], starts), subject(recorded.time)
        if fished is not None or (about == "pass" and not len(visit)):
            first = 0 if spans.first_pass(True) == 0 else 1
        elif about != "calendar" and (first := spans.first_pass(about == "pass")) is not None:
            first = min(first, 1)
            if len(odd := seen[~spans.believable(first, np.diff(starts, append=len(visit)))]):
                raise DataError(
                    f"{name!r} jumps to {spans.high[seen == odd[0]][0]} in {name_some(keys, odd)}, "
                    "and every lower pass would count as empty. Correct it, or say what was "
                    "fished with fished=."
                )
    if first is None or numbers is None:
        if fished is not None:
            raise DataError(
                f"fished= gives a number of passes, but {name!r} does not number them. "
                "Give fished= a frame with a row for each visit and period instead."
            )
        if len(lost := np.setdiff1d(np.arange(len(keys)), seen)):
            warn(
                f"Left out, since no row has a time: {name_some(keys, lost)}. List them in fished=."
            )
        return Schedule(keys, visit, _times(recorded, rank), period, recorded.visit, False)

    # A visit whose rows have no pass still had a first one.
    last = np.full(len(keys), float(first))
    last[seen] = np.maximum(spans.high, first)
    if fished is not None:
        given = _passes_fished(recorded, fished)
        last = np.where(np.isnan(given), last, given + first - 1)
    size.check((last - first + 1).sum())
    lengths = (last - first + 1).astype(np.int64)
    written = np.bincount(visit, minlength=len(keys)).clip(1)
    if fished is None and may_not_be_passes(recorded.time, written, lengths):
        warn(
            f"{name!r} was taken to number the passes, and each number that it skips in "
            f"{name_some(keys, np.flatnonzero(lengths > written))} got a catch of 0. If nothing "
            "was fished then, those zeros make n0 wrong. Say what was fished with fished=."
        )
    passes = numbers[rank]
    place = (np.cumsum(lengths) - lengths)[visit] + passes - first
    place = np.where((passes >= first) & (passes <= last[visit]), place, -1)
    return Schedule(
        keys=keys,
        visit=np.repeat(np.arange(len(keys)), lengths),
        time=pd.Series(ranges(np.full(len(keys), int(first)), lengths), name=name),
        of_rows=np.append(place, -1)[period],
        visit_of_rows=recorded.visit,
        numbered=True,
    )


def _times(recorded: Recorded, rank: Array) -> pd.Series:
    """Give times as they were written, so that "Day 3" stays a day."""
    rows = any_row(recorded.rank, len(recorded.times), recorded.rank >= 0)[rank]
    if recorded.times.dtype.kind in "mM":
        return pd.Series(recorded.times.take(rank), name=recorded.time.name)
    return taken(recorded.time, rows)


def _passes_fished(recorded: Recorded, fished: Any) -> Array:
    """Give each visit's number of passes, NaN where it is blank."""
    columns, keys = recorded.columns, recorded.keys
    if not isinstance(fished, str):
        if not np.isscalar(fished):
            raise DataError("fished= takes a number of passes, a column's name, or a frame.")
        check_count("fished", fished, 1)
        return np.full(len(keys), float(fished))  # type: ignore[arg-type]
    values = columns.amounts(fished).values
    broken = np.floor(values) < values
    columns.forbid(f"Column {fished!r}", values, broken, "it must be a number of passes.")
    found = Constant.of(pd.Series(values), recorded.visit, len(keys))
    if len(found.clashes):
        raise DataError(
            f"Column {fished!r} has two numbers of passes in "
            f"{name_some(keys, np.unique(recorded.visit[found.clashes]))}. Correct it, or add "
            "to visit= the key that tells the visits apart."
        )
    return found.values.to_numpy(dtype=float)


def _from_table(recorded: Recorded, table: pd.DataFrame) -> Schedule:
    """Take the periods from the effort table, and match the records to them."""
    columns, names = Columns(table), list(recorded.keys.columns)
    for name in (*names, recorded.time.name):
        if columns.find(name) is None:
            raise DataError(
                f"fished= needs a row for each visit and period, and has no column {name!r}. "
                "Name it as the records do; if each pass has a column, melt them first."
            )
    listed = Recorded.of(columns, names, recorded.time.name)
    problem = "each period needs a time. Fill it in, or drop the row."
    columns.forbid(f"In fished=, {listed.time.name!r}", listed.time, listed.rank < 0, problem)
    period, visit, rank = listed.pairs()
    rows = any_row(period, len(visit))
    if len(twice := np.flatnonzero(np.bincount(period) > 1)[:1]):
        raise DataError(
            f"fished= has several rows for {describe(listed.keys, visit[twice])[0]} at "
            f"{listed.time.name} {show(listed.times[rank[twice[0]]])}. Add to visit= the key "
            "that tells them apart, or sum their effort first."
        )
    visits = match(listed.keys, recorded.keys)
    ranks = match(_comparable(listed.times), _comparable(recorded.times))
    own_period, own_visit, own_rank = recorded.pairs()
    wanted = pd.MultiIndex.from_arrays([visits[own_visit], ranks[own_rank]])
    place = pd.MultiIndex.from_arrays([visit, rank]).get_indexer(wanted)
    numbers = None if subject(listed.time) == "calendar" else whole_numbers(listed.times)
    time = _times(listed, rank) if numbers is None else pd.Series(numbers[rank])
    others = [n for n in columns.names if n not in (*listed.keys.columns, listed.time.name)]
    return Schedule(
        keys=_as_recorded(listed.keys.set_axis(names, axis="columns"), recorded.keys, visits),
        visit=visit,
        time=time.rename(recorded.time.name),
        of_rows=np.append(place, -1)[own_period],
        visit_of_rows=visits[recorded.visit],
        numbered=numbers is not None,
        joined={name: taken(columns.series(name), rows) for name in others},
    )


def _as_recorded(listed: pd.DataFrame, recorded: pd.DataFrame, places: Array) -> pd.DataFrame:
    """Keep a key that is text in the records as it was typed, whatever `fished=` holds."""
    keys, found = listed.copy(), places >= 0
    for name, own in recorded.items():
        if listed[name].dtype.kind != "O" and infer_dtype(own.astype(object)) == "string":
            texts = np.array([_spelled(value) for value in listed[name]], dtype=object)
            texts[places[found]] = own.to_numpy(dtype=object)[found]
            keys[name] = texts
    return keys


def _spelled(value: Any) -> str | None:
    return None if pd.isna(value) else show(value).removesuffix(".0")


def _comparable(times: pd.Index) -> pd.DataFrame:
    numbers = whole_numbers(times)
    return pd.DataFrame({"time": times if numbers is None else numbers})
