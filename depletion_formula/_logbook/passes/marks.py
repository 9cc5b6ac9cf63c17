"""Read the animals that were marked before the first pass, and those of them caught again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.panel import Panel
from ..._errors import DataError, warn
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import CatchCategory
from ..._formula.syntax.expression import Expression
from ..._numerics.arrays import Array, safe_divide
from ..._table.constants import GroupValues
from ..._table.keys import format_group_list
from ..rows import check_counts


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
