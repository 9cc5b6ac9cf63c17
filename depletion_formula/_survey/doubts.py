"""Signs that a tally is not the one that was meant."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import counted, warn
from .._logbook.passes import records
from .._logbook.passes.records import warn_of_no_fish as warn_of_no_fish
from .._logbook.passes.visits import find_merged_visits
from .._logbook.passes.zeros import Endings
from .._numerics.arrays import Array
from .._table import names
from .._table.columns import Columns
from .._table.constants import Constant
from .._table.keys import name_some, show
from .schedule import Schedule


def warn_of_counts(columns: Columns, others: list[Hashable], catch: Array, plan: Schedule) -> None:
    """Warn if rows are taken for single animals, though a column seems to count them."""
    # Fish seldom come one to a pass throughout.
    single = catch.max(initial=0) == 1 and catch.sum() >= max(3, 0.8 * len(catch))
    for name in sorted(others, key=lambda name: not names.names_counts(name)):
        named = names.names_counts(name)
        other = names.names_traits(name) or names.names_setting(name) or names.names_labels(name)
        if other and not named:
            continue
        column = columns.series(name)
        if (known := records.possible_counts(column, plan.of_rows >= 0)) is None:
            continue
        values = units.magnitudes(column)[known].astype(float)
        if named or single or _like_batches(values, plan, plan.of_rows[known]):
            records.warn_of_batches(name, f"pass count={name!r}")
            return


def _like_batches(values: Array, plan: Schedule, period: Array) -> bool:
    """Tell whether whole numbers are often 1 yet reach far, or shrink as the stock does."""
    if (values % 1).any() or values.min() < 0:
        return False
    if np.mean(values == 1) > 0.3 and values.max() > 9:
        return True
    first = (np.diff(plan.visit, prepend=-1) > 0)[period]
    if first.all() or not first.any():
        return False
    early, late = np.log1p(values[first]), np.log1p(values[~first])
    error = np.log1p(values).std() * np.sqrt(1 / len(early) + 1 / len(late))
    return bool(early.mean() - late.mean() > max(0.3, 1.7 * error))


def warn_of_blank_counts(plan: Schedule, blank: Array) -> None:
    """Warn of the periods that have a `blank` count, though they were fished."""
    if blank.any():
        warn(
            f"A blank count leaves the catch of a fished pass unknown in "
            f"{name_some(plan.keys, np.unique(plan.visit[blank]))}, and fit() takes a blank "
            "last pass as not fished. Fill it in, with 0 if nothing was caught."
        )


def warn_of_merged_visits(columns: Columns, varying: list[Hashable], plan: Schedule) -> None:
    """Warn if a period's rows are of several sites, boats or years."""
    inside = plan.of_rows >= 0

    def differs(name: Hashable) -> bool:
        if names.calendar_part(name) and not plan.numbered:
            return False  # a date of landing, say, beside the date of fishing
        column = columns.series(name)[inside]
        if column.dtype.kind == "M":
            column = column.dt.normalize()
        return Constant.if_any(column, plan.of_rows[inside], len(plan.visit)) is None

    name = next(filter(differs, filter(names.names_occasions, varying)), None)
    if name is None and plan.numbered:
        name, _ = find_merged_visits(columns, varying, plan.of_rows, plan.visit) or (None, None)
    if name is not None:
        warn(
            f"{name!r} differs within one visit and period. Those catches were added up, "
            f"but no area or effort was. If they are apart, add {name!r} to visit=."
        )


def warn_of_repeated_effort(
    carried: Mapping[Hashable, pd.Series], plan: Schedule, cells: Array
) -> None:
    """Warn if several catches of a day were added up beside an effort that was not."""
    efforts = [name for name in carried if names.names_effort(name) and name not in plan.joined]
    if efforts and np.bincount(cells).max(initial=0) > 1:
        warn(
            f"Some periods have several rows of one category. Their catches were added up, but "
            f"{efforts[0]!r} was taken once. If each row has its own, add the boat or the trip "
            "to visit=; if not, give the effort in fished=."
        )


def warn_of_other_passes(
    plan: Schedule, carried: Mapping[Hashable, pd.Series], total: Array
) -> None:
    """Warn if the table itself speaks against the passes that were taken as fished."""
    lengths = np.bincount(plan.visit)[plan.visit]
    for name in filter(names.names_pass_count, carried):
        column, remedy = carried[name], f"fished={name!r}"
        records.warn_of_other_passes(name, column, lengths, plan.visit, plan.keys, remedy)
    first = np.diff(plan.visit, prepend=-1) > 0
    if total.sum() >= 20 and not total[first].any():
        warn(
            f"No visit has a catch in pass {show(plan.time.iloc[0])}, which counts as fished "
            "and empty. If the passes start later, list them in a frame in fished=."
        )


def warn_of_blank_animals(
    columns: Columns, varying: list[Hashable], plan: Schedule, animals: Array
) -> None:
    """Warn of rows that were counted as an animal, but may only say that none was caught."""
    remedy = "give count= a column that is 0 there, or leave every column of by= blank"
    counted_rows = animals > 0
    if not records.warn_of_counted_labels(columns, plan.of_rows, counted_rows, remedy):
        records.warn_of_blank_animals(columns, varying, plan.of_rows, counted_rows, remedy)


def warn_of_unnamed(columns: Columns, unnamed: Array, plan: Schedule, total: Array) -> None:
    """Warn of rows without a category in periods that need no row to record them."""
    rows = np.flatnonzero(unnamed & (plan.of_rows >= 0))
    if len(rows := rows[total[plan.of_rows[rows]] > 0]):
        warn(
            f"Not counted: {counted(len(rows), 'row')} without a category, in periods that "
            f"have a catch, such as row {columns.row(rows[0])}. If they are animals, name "
            "them, as with .fillna({'species': 'unknown'})."
        )


def warn_of_early_ends(plan: Schedule, total: Array, carried: Mapping[Hashable, pd.Series]) -> None:
    """Warn if visits end at different passes, as they would if an empty one left no row."""
    lengths = np.bincount(plan.visit, minlength=len(plan.keys))
    written = np.bincount(plan.of_rows + 1, minlength=len(total) + 1)[1:] > 0
    rows = np.bincount(plan.visit[written], minlength=len(plan.keys))
    ends = Endings.of(total[written], (np.cumsum(rows) - rows)[rows > 0])
    # A column of passes has a warning of its own.
    if not any(map(names.names_pass_count, carried)) and ends.lack_zeros(lengths[rows > 0]):
        short = np.flatnonzero(lengths < lengths.max())
        warn(
            f"Some visits end at an earlier pass than others ({name_some(plan.keys, short)}), "
            "as if empty ones had no row. If a last pass caught nothing, n0 will be too "
            "high or missing: say how many were fished with fished=."
        )


def warn_of_idle_passes(
    plan: Schedule, columns: Mapping[Hashable, pd.Series], total: Array
) -> None:
    """Warn of passes that are listed with no effort, as a reshaped wide table has them."""
    for name, column in columns.items():
        if units.is_numeric(column) or column.dtype.kind == "b":
            values = units.magnitudes(column)
            idle = ~(values > 0) if name in plan.joined else values == 0
            if not names.names_effort(name):  # a depth may well be missing for a whole visit
                idle &= np.bincount(plan.visit, ~idle, len(plan.keys))[plan.visit] > 0
            if idle.any() and not (total[idle] > 0).any():
                warn(
                    f"{name!r} is zero or blank only in passes without a catch "
                    f"({name_some(plan.keys, np.unique(plan.visit[idle]))}), and these "
                    "count as fished and empty. If they were not fished, drop their rows first."
                )
