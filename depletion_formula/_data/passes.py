"""Prepare the data of removal experiments, whose periods are passes of equal effort.

This module reads tables that have a column for each pass, finds the last pass that each group
fished, and adds the counts of animals that were marked before the first pass and then recaptured.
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
from .._messages import DataError, accessor_method, arg, by_interface, warn
from .._numerics.arrays import Array, safe_divide
from .missing_passes import warn_if_missing_means_zero
from .rows import DataUnits, check_counts, convert_to_unit


def build_panel_from_wide(
    spec: ModelFormula, scope: Scope, by: By
) -> tuple[Groups, Panel, DataUnits]:
    """Read a table with one row per experiment and one column per pass, as ``passes()`` lists.

    Each experiment is labelled by the columns in `by`, or by the table's index if `by` is None.
    """
    for pass_column in spec.pass_columns:
        if _is_constant(pass_column, scope):
            pass_column.fail("A pass must be a column, but this is the same number for every row.")
    counts = [scope.evaluate_numbers(pass_column) for pass_column in spec.pass_columns]
    unit = counts[0].unit
    for position, pass_column in enumerate(spec.pass_columns):
        check_counts(counts[position], pass_column, scope)
        counts[position] = convert_to_unit(counts[position], unit, pass_column)
    catches = np.array([count.values for count in counts], dtype=float)  # (n_passes, n_rows)

    if by is None:
        index = scope.columns.frame.index
        keys = index.to_frame(index=False)
        if index.names == [None]:
            keys.columns = ["row"]
        groups = Groups(keys, None, np.arange(len(keys)), len(keys))
    else:
        groups = group_rows(scope.columns, by)
        keys = groups.keys
        catches = groups.sort(catches)
        if len(repeated := np.flatnonzero(groups.lengths > 1)):
            raise DataError(
                "With passes(), each row is one experiment, but there are several rows for "
                f"{format_group_list(keys, repeated)}. Add the columns that tell those rows apart "
                f"to {arg('by')}, or sum the rows first."
            )

    # Columns named 1, 2, 3 usually come from a pivot, which leaves a missing value for a pass
    # without any records.
    looks_pivoted = all((pass_column.name or "").isdecimal() for pass_column in spec.pass_columns)
    if looks_pivoted and not any(map(is_pass_count_name, scope.columns.names)):
        warn_if_missing_means_zero(catches.T, keys)

    n_passes = len(catches)
    removals = catches.T.ravel()
    used = ~np.isnan(removals)
    panel = Panel(
        starts=np.arange(len(keys)) * n_passes,
        lengths=np.full(len(keys), n_passes),
        catch=np.nan_to_num(removals),
        effort=1.0 * used,
        removals=removals,
        used=used,
        covariates=np.empty((0, len(removals))),
    )
    return groups, panel, DataUnits(catch=unit, rate=unit)


def check_catch_not_constant(spec: ModelFormula, scope: Scope) -> None:
    """Reject a formula such as ``removal(1)``, which would treat each fish's row as a pass."""
    for category in spec.categories:
        if _is_constant(category.catch, scope):
            category.catch.fail(
                "This makes each row a pass with the same catch. If each row is a fish, first "
                f"count the fish in each pass with {accessor_method('tally')}."
            )


def trim_to_fished_passes(panel: Panel, model: Model, keys: pd.DataFrame) -> Panel:
    """End each experiment at its last recorded catch, and drop passes that the model cannot use.

    A missing value before the last recorded catch is an unknown catch. A missing value after it is
    a pass that was not fished.
    """
    max_passes = model.data_needs.max_periods
    panel = replace(panel, effort=1.0 * panel.used)
    if panel.used.all() and max_passes is None:
        return panel
    period, group_index = panel.period_index, panel.group_index
    pass_number = period - panel.starts[group_index] + 1
    n_fished = np.zeros(panel.n_groups, dtype=int)
    np.maximum.at(n_fished, group_index, pass_number * panel.used[period])
    removals = panel.removals.astype(float)
    removals[period[pass_number > n_fished[group_index]]] = 0
    used = panel.used.copy()
    if max_passes and len(too_long := np.flatnonzero(n_fished > max_passes)):
        used[period[pass_number > max_passes]] = False
        warn("later-passes-unused", n_passes=max_passes, groups=format_group_list(keys, too_long))
    return replace(panel, lengths=np.maximum(n_fished, 1), removals=removals, used=used)


def add_mark_recapture(
    panel: Panel, category: CatchCategory, scope: Scope, period: Array, keys: pd.DataFrame
) -> Panel:
    """Validate the formula's ``marked=`` and ``recaptured=``, and add them to the panel's inputs.

    `period` is each row's position in the panel, with shape (n_rows,). For a row that holds all
    the passes of an experiment, it is the position of the first pass.
    """
    if not category.mark_columns:
        return panel
    group_index, n_periods = panel.group_index, len(panel.used)

    def reject(groups: Array, template: str) -> None:
        if len(groups):
            raise DataError(template.format(groups=format_group_list(keys, np.unique(groups))))

    def sum_by_group(values: Array) -> Array:
        return np.bincount(group_index, values, panel.n_groups)

    # Each array has shape (n_columns, n_rows).
    row_marked, row_recaptured = (
        _read_mark_counts(expressions, scope) for expressions in category.mark_columns
    )
    codes = np.tile(group_index[period], len(row_marked))
    positive = pd.Series(np.where(row_marked > 0, row_marked, np.nan).ravel())
    marked_by_group = GroupValues.from_column(positive, codes, panel.n_groups)
    reject(
        codes[marked_by_group.conflict_rows],
        "marked= has several values in {groups}. It is the number of marked animals present before "
        "the first pass, so give it once, or give the same value on every row. Treat animals that "
        "were marked later as unmarked.",
    )
    n_marked = marked_by_group.values.fillna(0).to_numpy()

    cell_period = (period + np.arange(len(row_recaptured))[:, None]).ravel()
    is_missing = np.bincount(cell_period, np.isnan(row_recaptured).ravel(), n_periods) > 0
    n_recaptured = np.bincount(cell_period, np.nan_to_num(row_recaptured).ravel(), n_periods)
    total_recaptured = sum_by_group(n_recaptured)
    total_catch = sum_by_group(panel.catch)
    if len(row_recaptured) == 1 and category.catch.function_name in ("passes", "cbind"):
        # One column gives the total for all the passes. Only that total matters to the fit, so it
        # is spread over the passes in proportion to their catches.
        n_recaptured = panel.catch * safe_divide(total_recaptured, total_catch)[group_index]
        is_missing = is_missing[panel.starts][group_index]

    # A 0/1 indicator in marked= cannot safely be summed. The table may list only the marked
    # animals that were caught again, or it may list each animal once for every pass.
    flags_per_period = np.bincount(period, row_marked[0] == 1, n_periods)
    rows_per_period = np.bincount(period, minlength=n_periods)
    n_flags = sum_by_group(flags_per_period)
    all_rows_flagged = n_flags == sum_by_group(rows_per_period)
    several_flags_in_pass = sum_by_group(flags_per_period > 1) > 0
    several_rows_in_pass = sum_by_group(rows_per_period > 1) > 0
    is_indicator = (several_flags_in_pass & ~all_rows_flagged) | (
        several_rows_in_pass & (n_flags > 1) & (total_recaptured > 1)
    )
    example = by_interface(", as with df.groupby(keys)[column].transform('sum')", "")
    reject(
        np.flatnonzero(is_indicator),
        "marked= is 0 or 1 on each animal's row in {groups}, but it must be the group's total: all "
        "the animals marked before the first pass, including those never caught again. If each "
        f"marked animal has one row, add them up first{example}. Otherwise give their number. "
        "recaptured= can stay as 0 or 1.",
    )
    reject(
        group_index[is_missing & (panel.catch > 0) & (n_marked[group_index] > 0)],
        "recaptured= is blank beside a catch in {groups}, where animals were marked. If no marked "
        "animal was caught, write 0, as with recaptured=fillna(column, 0). If the number is "
        "unknown, leave marked= blank for that group.",
    )
    reject(
        np.flatnonzero(total_recaptured > n_marked),
        "More were recaptured than marked in {groups}. Fill in marked= if it is blank. Check that "
        "recaptured= counts the marked animals in each pass and is not a running total, because "
        "each animal is removed only once.",
    )
    exceeds_pass_catch = (n_recaptured > panel.catch + 1e-9) & panel.used
    reject(
        group_index[exceeds_pass_catch | (total_recaptured > total_catch)[group_index]],
        "More were recaptured than caught in {groups}. The catch must include marked animals. If "
        "it counts only unmarked animals, write removal(unmarked + recaptured, ...).",
    )

    # Several rows in a pass may be separate sites, each with its own marked animals. That is ruled
    # out if no row holds more than one animal.
    may_be_sites = rows_per_period > 1
    if may_be_sites.any():
        row_catch = scope.evaluate_numbers(category.catch).values
        may_be_sites &= np.bincount(period, row_catch > 1, n_periods) > 0
    if len(affected := np.unique(group_index[may_be_sites & (n_marked[group_index] > 0)])):
        warn("marks-not-added-up", groups=format_group_list(keys, affected))
    inputs = replace(panel.inputs, n_marked=n_marked[group_index], n_recaptured=n_recaptured)
    return replace(panel, inputs=inputs)


def _read_mark_counts(expressions: tuple[Expression, ...], scope: Scope) -> Array:
    """Evaluate and validate counts of marked animals, with shape (n_columns, n_rows)."""
    counts = [scope.evaluate_numbers(expression) for expression in expressions]
    for count, expression in zip(counts, expressions, strict=True):
        check_counts(
            count, expression, scope, "Give marked= and recaptured= as numbers of animals."
        )
    return np.array([count.values for count in counts], dtype=float)


def _is_constant(expression: Expression, scope: Scope) -> bool:
    """Return whether every variable in an expression is a scalar."""
    return not any(
        np.ndim(strip_unit(scope.evaluate(part))) for part in expression.walk() if part.name
    )
