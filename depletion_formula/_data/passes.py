"""Passes of equal effort: the wide form, and which passes were fished.

Read the animals that were marked before the first pass, and those of them caught again.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.model import Model
from .._core.panel import Panel
from .._formula.evaluate import Scope
from .._formula.model_formula import CatchCategory, ModelFormula
from .._formula.operators import strip_unit
from .._formula.parser import Expression
from .._frames.group_values import GroupValues
from .._frames.groups import By, Groups, format_group_list, group_rows
from .._frames.name_heuristics import is_pass_count_name
from .._messages import DataError, warn
from .._numerics.arrays import Array, safe_divide
from .missing_passes import warn_if_missing_means_zero
from .rows import DataUnits, check_counts, convert_to_unit


def build_panel_from_wide(
    spec: ModelFormula, scope: Scope, by: By
) -> tuple[Groups, Panel, DataUnits]:
    """Make each row an experiment, named by its keys or else by the frame's index."""
    for written in spec.pass_columns:
        if _is_constant(written, scope):
            written.fail("A pass must be a column. This is the same number for every row.")
    counts = [scope.evaluate_numbers(written) for written in spec.pass_columns]
    unit = counts[0].unit
    for position, written in enumerate(spec.pass_columns):
        check_counts(counts[position], written, scope)
        counts[position] = convert_to_unit(counts[position], unit, written)
    table = np.array([count.values for count in counts], dtype=float)
    index = scope.columns.frame.index
    if by is None:
        keys = index.to_frame(index=False)
        if index.names == [None]:
            keys.columns = ["row"]
        groups = Groups(keys, None, np.arange(len(keys)), len(keys))
    else:
        groups = group_rows(scope.columns, by)
        keys, table = groups.keys, groups.sort(table)
        if len(repeated := np.flatnonzero(groups.lengths > 1)):
            raise DataError(
                "With passes() each row is one experiment, but several rows are "
                f"{format_group_list(keys, repeated)}. Add the keys that tell them apart "
                "to by=, or sum them first."
            )
    if all((written.name or "").isdecimal() for written in spec.pass_columns) and not any(
        map(is_pass_count_name, scope.columns.names)
    ):
        # Such columns come from a pivot, which leaves a blank where nothing was caught.
        warn_if_missing_means_zero(table.T, keys)
    removals = table.T.ravel()
    known = ~np.isnan(removals)
    starts, lengths = np.arange(len(keys)) * len(table), np.full(len(keys), len(table))
    none = np.empty((0, len(removals)))
    panel = Panel(starts, lengths, np.nan_to_num(removals), 1.0 * known, removals, known, none)
    return groups, panel, DataUnits(unit, None, unit)


def _is_constant(written: Expression, scope: Scope) -> bool:
    return not any(
        np.ndim(strip_unit(scope.evaluate(part))) for part in written.walk() if part.name
    )


def check_catch_not_constant(spec: ModelFormula, scope: Scope) -> None:
    """Stop a row a fish from being taken for a row a pass."""
    for category in spec.categories:
        if _is_constant(category.catch, scope):
            category.catch.fail(
                "This makes each row a pass with the same catch. If each row is a fish, "
                "count them by pass first, with .depletion.tally()."
            )


def trim_to_fished_passes(panel: Panel, model: Model, keys: pd.DataFrame) -> Panel:
    """End each experiment at its last catch, and at the passes the method can use."""
    panel = replace(panel, effort=1.0 * panel.used)
    if panel.used.all() and model.data_needs.max_periods is None:
        return panel
    rows, group_index = panel.period_index, panel.group_index
    number = rows - panel.starts[group_index] + 1
    fished = np.zeros(panel.n_groups, dtype=int)
    np.maximum.at(fished, group_index, number * panel.used[rows])
    # A blank before the last catch is a missing catch; one after it is no pass at all.
    removals, used = panel.removals.astype(float), panel.used.copy()
    removals[rows[number > fished[group_index]]] = 0
    if model.data_needs.max_periods and len(
        longer := np.flatnonzero(fished > model.data_needs.max_periods)
    ):
        used[rows[number > model.data_needs.max_periods]] = False
        warn(
            f"This method uses the first {model.data_needs.max_periods} passes only, and "
            f"{format_group_list(keys, longer)} had more. Their catch "
            "counts as removed; method='carle-strub' uses every pass."
        )
    return replace(panel, lengths=np.maximum(fished, 1), removals=removals, used=used)


def add_mark_recapture(
    panel: Panel, category: CatchCategory, scope: Scope, period: Array, keys: pd.DataFrame
) -> Panel:
    """Give a panel its category's marks. `period` is each row's, or its first if it has all."""
    if not category.mark_columns:
        return panel

    def refuse(groups: Array, problem: str) -> None:
        if len(groups):
            raise DataError(problem.format(format_group_list(keys, np.unique(groups))))

    (given, again), group_index = (
        (_read_mark_counts(each, scope) for each in category.mark_columns),
        panel.group_index,
    )
    codes = np.tile(group_index[period], len(given))
    each = GroupValues.from_column(
        pd.Series(np.where(given > 0, given, np.nan).ravel()), codes, panel.n_groups
    )
    refuse(
        codes[each.conflict_rows],
        "marked= has several values in {}. It is the number that were there before the first "
        "pass: give it once, or alike on every row. Animals marked later count as any others.",
    )
    marked, size = each.values.fillna(0).to_numpy(), len(panel.used)
    places = (period + np.arange(len(again))[:, None]).ravel()
    blank = np.bincount(places, np.isnan(again).ravel(), size) > 0
    recaptured = np.bincount(places, np.nan_to_num(again).ravel(), size)
    totals, caught = (
        np.bincount(group_index, v, panel.n_groups) for v in (recaptured, panel.catch)
    )
    if len(again) == 1 and category.catch.function_name in (
        "passes",
        "cbind",
    ):  # only their sum matters to the fit
        recaptured = panel.catch * safe_divide(totals, caught)[group_index]
        blank = blank[panel.starts][group_index]
    # A column of 0 and 1 cannot be added up safely: it may list only the marked animals that were
    # caught again, or list each animal once for every pass.
    ones = np.bincount(period, given[0] == 1, size)
    flagged, rows = (
        np.bincount(group_index, ones, panel.n_groups),
        np.bincount(period, minlength=size),
    )
    on_every_row = flagged == np.bincount(group_index, rows, panel.n_groups)
    in_one_pass, added_up = (
        np.bincount(group_index, v > 1, panel.n_groups) > 0 for v in (ones, rows)
    )
    too_few = added_up & (flagged > 1) & (totals > 1)
    refuse(
        np.flatnonzero((in_one_pass & ~on_every_row) | too_few),
        "marked= is 0 or 1 on each animal's row in {}, but it must be the group's total: all the "
        "animals marked before the first pass, including those never caught again. If each of "
        "them has one row, add them up first, as with df.groupby(keys)[column].transform('sum'). "
        "Otherwise give their number. recaptured= can stay as 0 or 1.",
    )
    refuse(
        group_index[blank & (panel.catch > 0) & (marked[group_index] > 0)],
        "recaptured= is blank beside a catch in {}, where animals were marked. If none was caught "
        "again, write 0, as with recaptured=fillna(column, 0); if it is unknown, blank marked=.",
    )
    refuse(
        np.flatnonzero(totals > marked),
        "More were recaptured than marked in {}. Fill in marked= if it is blank. recaptured= is "
        "the marked animals in each pass, not their total, and each is removed once.",
    )
    refuse(
        group_index[
            ((recaptured > panel.catch + 1e-9) & panel.used) | (totals > caught)[group_index]
        ],
        "More were recaptured than caught in {}. The catch counts every animal, so if it has "
        "only the unmarked, write removal(unmarked + recaptured, ...).",
    )
    # Where each row is one animal, caught or not, the rows cannot be sites with their own marks.
    batches = rows > 1
    if batches.any():
        batches &= np.bincount(period, scope.evaluate_numbers(category.catch).values > 1, size) > 0
    if len(added := np.unique(group_index[batches & (marked[group_index] > 0)])):
        warn(
            f"Rows of one pass were added up in {format_group_list(keys, added)}, but marked= is taken "
            "once for the whole group. If each row had marks of its own, add its key to by=."
        )
    return replace(
        panel, inputs=replace(panel.inputs, n_marked=marked[group_index], n_recaptured=recaptured)
    )


def _read_mark_counts(columns: tuple[Expression, ...], scope: Scope) -> Array:
    counts = [scope.evaluate_numbers(written) for written in columns]
    for count, written in zip(counts, columns, strict=True):
        check_counts(count, written, scope, "Marks are numbers of animals.")
    return np.array([count.values for count in counts], dtype=float)
