"""Signs that a tally is not the one that was meant."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.animal_records import (
    find_possible_counts,
    warn_count_column_ignored,
    warn_if_empty_rows_counted,
    warn_if_no_fish_counted,
    warn_if_pass_count_differs,
)
from .._data.merged_visits import find_merged_visits
from .._data.missing_passes import CatchSummary
from .._frames.columns import Columns
from .._frames.group_values import GroupValues
from .._frames.groups import format_group_list, format_label
from .._frames.name_heuristics import (
    infer_calendar_part,
    is_count_name,
    is_effort_name,
    is_label_name,
    is_occasion_name,
    is_pass_count_name,
    is_site_condition_name,
    is_trait_name,
)
from .._messages import format_count, warn
from .._numerics.arrays import Array
from .tally_schedule import Schedule


def warn_if_count_column_unused(
    columns: Columns, others: list[Hashable], catch: Array, plan: Schedule
) -> None:
    """Warn if rows are taken for single animals, though a column seems to count them."""
    # Fish seldom come one to a pass throughout.
    single = catch.max(initial=0) == 1 and catch.sum() >= max(3, 0.8 * len(catch))
    for name in sorted(others, key=lambda name: not is_count_name(name)):
        named = is_count_name(name)
        other = is_trait_name(name) or is_site_condition_name(name) or is_label_name(name)
        if other and not named:
            continue
        column = columns.get_series(name)
        if (known := find_possible_counts(column, plan.period_of_row >= 0)) is None:
            continue
        values = units.get_magnitudes(column)[known].astype(float)
        if named or single or _looks_like_batch_counts(values, plan, plan.period_of_row[known]):
            warn_count_column_ignored(name, f"pass count={name!r}")
            return


def _looks_like_batch_counts(values: Array, plan: Schedule, period: Array) -> bool:
    """Tell whether whole numbers are often 1 yet reach far, or shrink as the stock does."""
    if (values % 1).any() or values.min() < 0:
        return False
    if np.mean(values == 1) > 0.3 and values.max() > 9:
        return True
    first = (np.diff(plan.visit_index, prepend=-1) > 0)[period]
    if first.all() or not first.any():
        return False
    early, late = np.log1p(values[first]), np.log1p(values[~first])
    error = np.log1p(values).std() * np.sqrt(1 / len(early) + 1 / len(late))
    return bool(early.mean() - late.mean() > max(0.3, 1.7 * error))


def warn_if_counts_missing(plan: Schedule, blank: Array) -> None:
    """Warn of the periods that have a `blank` count, though they were fished."""
    if blank.any():
        warn(
            f"A blank count leaves the catch of a fished pass unknown in "
            f"{format_group_list(plan.visit_keys, np.unique(plan.visit_index[blank]))}, and fit() takes a blank "
            "last pass as not fished. Fill it in, with 0 if nothing was caught."
        )


def warn_if_visits_merged(columns: Columns, varying: list[Hashable], plan: Schedule) -> None:
    """Warn if a period's rows are of several sites, boats or years."""
    inside = plan.period_of_row >= 0

    def differs(name: Hashable) -> bool:
        if infer_calendar_part(name) and not plan.has_numbered_passes:
            return False  # a date of landing, say, beside the date of fishing
        column = columns.get_series(name)[inside]
        if column.dtype.kind == "M":
            column = column.dt.normalize()
        return (
            GroupValues.values_if_constant(
                column, plan.period_of_row[inside], len(plan.visit_index)
            )
            is None
        )

    name = next(filter(differs, filter(is_occasion_name, varying)), None)
    if name is None and plan.has_numbered_passes:
        name, _ = find_merged_visits(columns, varying, plan.period_of_row, plan.visit_index) or (
            None,
            None,
        )
    if name is not None:
        warn(
            f"{name!r} differs within one visit and period. Those catches were added up, "
            f"but no area or effort was. If they are apart, add {name!r} to visit=."
        )


def warn_if_effort_not_summed(
    carried: Mapping[Hashable, pd.Series], plan: Schedule, cells: Array
) -> None:
    """Warn if several catches of a day were added up beside an effort that was not."""
    efforts = [name for name in carried if is_effort_name(name) and name not in plan.effort_columns]
    if efforts and np.bincount(cells).max(initial=0) > 1:
        warn(
            f"Some periods have several rows of one category. Their catches were added up, but "
            f"{efforts[0]!r} was taken once. If each row has its own, add the boat or the trip "
            "to visit=; if not, give the effort in fished=."
        )


def warn_if_schedule_conflicts(
    plan: Schedule, carried: Mapping[Hashable, pd.Series], total: Array
) -> None:
    """Warn if the table itself speaks against the passes that were taken as fished."""
    lengths = np.bincount(plan.visit_index)[plan.visit_index]
    for name in filter(is_pass_count_name, carried):
        column, remedy = carried[name], f"fished={name!r}"
        warn_if_pass_count_differs(name, column, lengths, plan.visit_index, plan.visit_keys, remedy)
    first = np.diff(plan.visit_index, prepend=-1) > 0
    if total.sum() >= 20 and not total[first].any():
        warn(
            f"No visit has a catch in pass {format_label(plan.time.iloc[0])}, which counts as fished "
            "and empty. If the passes start later, list them in a frame in fished=."
        )


def warn_if_tally_counts_empty_rows(
    columns: Columns, varying: list[Hashable], plan: Schedule, animals: Array
) -> None:
    """Warn of rows that were counted as an animal, but may only say that none was caught."""
    remedy = "give count= a column that is 0 there, or leave every column of by= blank"
    counted_rows = animals > 0
    if not warn_if_no_fish_counted(columns, plan.period_of_row, counted_rows, remedy):
        warn_if_empty_rows_counted(columns, varying, plan.period_of_row, counted_rows, remedy)


def warn_if_category_missing(
    columns: Columns, unnamed: Array, plan: Schedule, total: Array
) -> None:
    """Warn of rows without a category in periods that need no row to record them."""
    rows = np.flatnonzero(unnamed & (plan.period_of_row >= 0))
    if len(rows := rows[total[plan.period_of_row[rows]] > 0]):
        warn(
            f"Not counted: {format_count(len(rows), 'row')} without a category, in periods that "
            f"have a catch, such as row {columns.format_row_label(rows[0])}. If they are animals, name "
            "them, as with .fillna({'species': 'unknown'})."
        )


def warn_if_visits_end_early(
    plan: Schedule, total: Array, carried: Mapping[Hashable, pd.Series]
) -> None:
    """Warn if visits end at different passes, as they would if an empty one left no row."""
    lengths = np.bincount(plan.visit_index, minlength=len(plan.visit_keys))
    written = np.bincount(plan.period_of_row + 1, minlength=len(total) + 1)[1:] > 0
    rows = np.bincount(plan.visit_index[written], minlength=len(plan.visit_keys))
    ends = CatchSummary.from_catches(total[written], (np.cumsum(rows) - rows)[rows > 0])
    # A column of passes has a warning of its own.
    if not any(map(is_pass_count_name, carried)) and ends.has_omitted_zeros(lengths[rows > 0]):
        short = np.flatnonzero(lengths < lengths.max())
        warn(
            f"Some visits end at an earlier pass than others ({format_group_list(plan.visit_keys, short)}), "
            "as if empty ones had no row. If a last pass caught nothing, n0 will be too "
            "high or missing: say how many were fished with fished=."
        )


def warn_if_passes_lack_effort(
    plan: Schedule, columns: Mapping[Hashable, pd.Series], total: Array
) -> None:
    """Warn of passes that are listed with no effort, as a reshaped wide table has them."""
    for name, column in columns.items():
        if units.is_numeric(column) or column.dtype.kind == "b":
            values = units.get_magnitudes(column)
            idle = ~(values > 0) if name in plan.effort_columns else values == 0
            if not is_effort_name(name):  # a depth may well be missing for a whole visit
                idle &= (
                    np.bincount(plan.visit_index, ~idle, len(plan.visit_keys))[plan.visit_index] > 0
                )
            if idle.any() and not (total[idle] > 0).any():
                warn(
                    f"{name!r} is zero or blank only in passes without a catch "
                    f"({format_group_list(plan.visit_keys, np.unique(plan.visit_index[idle]))}), and these "
                    "count as fished and empty. If they were not fished, drop their rows first."
                )
