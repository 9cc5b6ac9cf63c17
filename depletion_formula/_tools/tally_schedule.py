"""Which periods were fished at each visit."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from .._frames.columns import Columns
from .._frames.group_values import GroupValues, take_rows
from .._frames.groups import (
    compress_codes,
    factorize_groups,
    find_row_per_code,
    format_group_labels,
    format_group_list,
    format_label,
    match_keys,
)
from .._frames.time_column import (
    PassRange,
    has_ambiguous_gaps,
    infer_time_kind,
    rank_times,
    to_whole_numbers,
)
from .._messages import DataError, check_count, warn
from .._numerics.arrays import Array, concat_ranges
from .tally_size import TallySize


@dataclass(frozen=True)
class VisitTimes:
    """The visits and times of a table's rows."""

    columns: Columns
    visit_keys: pd.DataFrame  # a row a visit
    visit_index: Array
    time: pd.Series
    unique_times: pd.Index
    time_rank: Array  # -1 without a time

    @classmethod
    def from_columns(cls, columns: Columns, visit: list[Any], time: Hashable) -> VisitTimes:
        """Read them."""
        codes, keys = factorize_groups(columns, visit)
        column = columns.get_series(time)
        rank, times = rank_times(columns, column)
        return cls(columns, keys, codes, column, times, rank)

    def index_periods(self) -> tuple[Array, Array, Array]:
        """Give each row's period, or -1, and each period's visit and rank of time."""
        width, dated = len(self.unique_times) + 1, self.time_rank >= 0
        codes = self.visit_index * width + self.time_rank
        period = np.full(len(codes), -1)
        period[dated], seen = compress_codes(codes[dated], len(self.visit_keys) * width)
        return period, *np.divmod(seen, width)


@dataclass(frozen=True)
class Schedule:
    """The periods fished, in order of visit and time, and the one behind each record."""

    visit_keys: pd.DataFrame  # a row a visit
    visit_index: Array
    time: pd.Series
    period_of_row: Array  # -1 for a record outside it
    visit_of_row: Array
    has_numbered_passes: bool
    effort_columns: dict[Hashable, pd.Series] = field(default_factory=dict)  # a value a period


def build_schedule(recorded: VisitTimes, fished: Any, size: TallySize) -> Schedule:
    """Find the periods, unless they would be too many.

    Without a table of them, they are those that have rows and, if they are numbered
    passes, those between.
    """
    if isinstance(fished, pd.DataFrame):
        return _schedule_from_effort_table(recorded, fished)
    period, visit, rank = recorded.index_periods()
    keys, name = recorded.visit_keys, recorded.time.name
    numbers = to_whole_numbers(recorded.unique_times) if len(visit) else np.zeros(0, dtype=int)
    seen, starts = np.unique(visit, return_index=True)
    first = None
    if numbers is not None:
        spans, about = PassRange.from_numbers(numbers[rank], starts), infer_time_kind(recorded.time)
        if fished is not None or (about == "pass" and not len(visit)):
            first = 0 if spans.infer_first_pass(True) == 0 else 1
        elif about != "calendar" and (first := spans.infer_first_pass(about == "pass")) is not None:
            first = min(first, 1)
            if len(odd := seen[~spans.is_plausible(first, np.diff(starts, append=len(visit)))]):
                raise DataError(
                    f"{name!r} jumps to {spans.high[seen == odd[0]][0]} in {format_group_list(keys, odd)}, "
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
                f"Left out, since no row has a time: {format_group_list(keys, lost)}. List them in fished=."
            )
        return Schedule(
            keys, visit, _take_original_times(recorded, rank), period, recorded.visit_index, False
        )

    # A visit whose rows have no pass still had a first one.
    last = np.full(len(keys), float(first))
    last[seen] = np.maximum(spans.high, first)
    if fished is not None:
        given = _read_pass_counts(recorded, fished)
        last = np.where(np.isnan(given), last, given + first - 1)
    size.check((last - first + 1).sum())
    lengths = (last - first + 1).astype(np.int64)
    written = np.bincount(visit, minlength=len(keys)).clip(1)
    if fished is None and has_ambiguous_gaps(recorded.time, written, lengths):
        warn(
            f"{name!r} was taken to number the passes, and each number that it skips in "
            f"{format_group_list(keys, np.flatnonzero(lengths > written))} got a catch of 0. If nothing "
            "was fished then, those zeros make n0 wrong. Say what was fished with fished=."
        )
    passes = numbers[rank]
    place = (np.cumsum(lengths) - lengths)[visit] + passes - first
    place = np.where((passes >= first) & (passes <= last[visit]), place, -1)
    return Schedule(
        visit_keys=keys,
        visit_index=np.repeat(np.arange(len(keys)), lengths),
        time=pd.Series(concat_ranges(np.full(len(keys), int(first)), lengths), name=name),
        period_of_row=np.append(place, -1)[period],
        visit_of_row=recorded.visit_index,
        has_numbered_passes=True,
    )


def _take_original_times(recorded: VisitTimes, rank: Array) -> pd.Series:
    """Give times as they were written, so that "Day 3" stays a day."""
    rows = find_row_per_code(
        recorded.time_rank, len(recorded.unique_times), recorded.time_rank >= 0
    )[rank]
    if recorded.unique_times.dtype.kind in "mM":
        return pd.Series(recorded.unique_times.take(rank), name=recorded.time.name)
    return take_rows(recorded.time, rows)


def _read_pass_counts(recorded: VisitTimes, fished: Any) -> Array:
    """Give each visit's number of passes, NaN where it is blank."""
    columns, keys = recorded.columns, recorded.visit_keys
    if not isinstance(fished, str):
        if not np.isscalar(fished):
            raise DataError("fished= takes a number of passes, a column's name, or a frame.")
        check_count("fished", fished, 1)
        return np.full(len(keys), float(fished))  # type: ignore[arg-type]
    values = columns.read_amounts(fished).values
    broken = np.floor(values) < values
    columns.check_rows(f"Column {fished!r}", values, broken, "it must be a number of passes.")
    found = GroupValues.from_column(pd.Series(values), recorded.visit_index, len(keys))
    if len(found.conflict_rows):
        raise DataError(
            f"Column {fished!r} has two numbers of passes in "
            f"{format_group_list(keys, np.unique(recorded.visit_index[found.conflict_rows]))}. Correct it, or add "
            "to visit= the key that tells the visits apart."
        )
    return found.values.to_numpy(dtype=float)


def _schedule_from_effort_table(recorded: VisitTimes, table: pd.DataFrame) -> Schedule:
    """Take the periods from the effort table, and match the records to them."""
    columns, names = Columns(table), list(recorded.visit_keys.columns)
    for name in (*names, recorded.time.name):
        if columns.find(name) is None:
            raise DataError(
                f"fished= needs a row for each visit and period, and has no column {name!r}. "
                "Name it as the records do; if each pass has a column, melt them first."
            )
    listed = VisitTimes.from_columns(columns, names, recorded.time.name)
    problem = "each period needs a time. Fill it in, or drop the row."
    columns.check_rows(
        f"In fished=, {listed.time.name!r}", listed.time, listed.time_rank < 0, problem
    )
    period, visit, rank = listed.index_periods()
    rows = find_row_per_code(period, len(visit))
    if len(twice := np.flatnonzero(np.bincount(period) > 1)[:1]):
        raise DataError(
            f"fished= has several rows for {format_group_labels(listed.visit_keys, visit[twice])[0]} at "
            f"{listed.time.name} {format_label(listed.unique_times[rank[twice[0]]])}. Add to visit= the key "
            "that tells them apart, or sum their effort first."
        )
    visits = match_keys(listed.visit_keys, recorded.visit_keys)
    ranks = match_keys(
        _to_time_key_frame(listed.unique_times), _to_time_key_frame(recorded.unique_times)
    )
    own_period, own_visit, own_rank = recorded.index_periods()
    wanted = pd.MultiIndex.from_arrays([visits[own_visit], ranks[own_rank]])
    place = pd.MultiIndex.from_arrays([visit, rank]).get_indexer(wanted)
    numbers = (
        None
        if infer_time_kind(listed.time) == "calendar"
        else to_whole_numbers(listed.unique_times)
    )
    time = _take_original_times(listed, rank) if numbers is None else pd.Series(numbers[rank])
    others = [n for n in columns.names if n not in (*listed.visit_keys.columns, listed.time.name)]
    return Schedule(
        visit_keys=_restore_text_keys(
            listed.visit_keys.set_axis(names, axis="columns"), recorded.visit_keys, visits
        ),
        visit_index=visit,
        time=time.rename(recorded.time.name),
        period_of_row=np.append(place, -1)[own_period],
        visit_of_row=visits[recorded.visit_index],
        has_numbered_passes=numbers is not None,
        effort_columns={name: take_rows(columns.get_series(name), rows) for name in others},
    )


def _restore_text_keys(listed: pd.DataFrame, recorded: pd.DataFrame, places: Array) -> pd.DataFrame:
    """Keep a key that is text in the records as it was typed, whatever `fished=` holds."""
    keys, found = listed.copy(), places >= 0
    for name, own in recorded.items():
        if listed[name].dtype.kind != "O" and infer_dtype(own.astype(object)) == "string":
            texts = np.array([_format_key(value) for value in listed[name]], dtype=object)
            texts[places[found]] = own.to_numpy(dtype=object)[found]
            keys[name] = texts
    return keys


def _format_key(value: Any) -> str | None:
    return None if pd.isna(value) else format_label(value).removesuffix(".0")


def _to_time_key_frame(times: pd.Index) -> pd.DataFrame:
    numbers = to_whole_numbers(times)
    return pd.DataFrame({"time": times if numbers is None else numbers})
