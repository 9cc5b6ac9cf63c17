"""Read the animals that were marked before the first pass, and those of them caught again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.panel import Panel
from ..._errors import DataError, warn
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import Category
from ..._formula.syntax.expression import Expression
from ..._numerics.arrays import Array, ratio
from ..._table.constants import Constant
from ..._table.keys import name_some
from ..rows import check_counts


def with_marks(
    panel: Panel, category: Category, scope: Scope, period: Array, keys: pd.DataFrame
) -> Panel:
    """Give a panel its category's marks. `period` is each row's, or its first if it has all."""
    if not category.marks:
        return panel

    def refuse(groups: Array, problem: str) -> None:
        if len(groups):
            raise DataError(problem.format(name_some(keys, np.unique(groups))))

    (given, again), owners = (_counts(each, scope) for each in category.marks), panel.owners
    codes = np.tile(owners[period], len(given))
    each = Constant.of(pd.Series(np.where(given > 0, given, np.nan).ravel()), codes, panel.size)
    refuse(
        codes[each.clashes],
        "marked= has several values in {}. It is the number that were there before the first "
        "pass: give it once, or alike on every row. Animals marked later count as any others.",
    )
    marked, size = each.values.fillna(0).to_numpy(), len(panel.used)
    places = (period + np.arange(len(again))[:, None]).ravel()
    blank = np.bincount(places, np.isnan(again).ravel(), size) > 0
    recaptured = np.bincount(places, np.nan_to_num(again).ravel(), size)
    totals, caught = (np.bincount(owners, v, panel.size) for v in (recaptured, panel.catch))
    if len(again) == 1 and category.catch.function in (
        "passes",
        "cbind",
    ):  # only their sum matters to the fit
        recaptured = panel.catch * ratio(totals, caught)[owners]
        blank = blank[panel.starts][owners]
    # A column of 0 and 1 cannot be added up safely: it may list only the marked animals that were
    # caught again, or list each animal once for every pass.
    ones = np.bincount(period, given[0] == 1, size)
    flagged, rows = np.bincount(owners, ones, panel.size), np.bincount(period, minlength=size)
    on_every_row = flagged == np.bincount(owners, rows, panel.size)
    in_one_pass, added_up = (np.bincount(owners, v > 1, panel.size) > 0 for v in (ones, rows))
    too_few = added_up & (flagged > 1) & (totals > 1)
    refuse(
        np.flatnonzero((in_one_pass & ~on_every_row) | too_few),
        "marked= is 0 or 1 on each animal's row in {}, but it must be the group's total: all the "
        "animals marked before the first pass, including those never caught again. If each of "
        "them has one row, add them up first, as with df.groupby(keys)[column].transform('sum'). "
        "Otherwise give their number. recaptured= can stay as 0 or 1.",
    )
    refuse(
        owners[blank & (panel.catch > 0) & (marked[owners] > 0)],
        "recaptured= is blank beside a catch in {}, where animals were marked. If none was caught "
        "again, write 0, as with recaptured=fillna(column, 0); if it is unknown, blank marked=.",
    )
    refuse(
        np.flatnonzero(totals > marked),
        "More were recaptured than marked in {}. Fill in marked= if it is blank. recaptured= is "
        "the marked animals in each pass, not their total, and each is removed once.",
    )
    refuse(
        owners[((recaptured > panel.catch + 1e-9) & panel.used) | (totals > caught)[owners]],
        "More were recaptured than caught in {}. The catch counts every animal, so if it has "
        "only the unmarked, write removal(unmarked + recaptured, ...).",
    )
    # Where each row is one animal, caught or not, the rows cannot be sites with their own marks.
    batches = rows > 1
    if batches.any():
        batches &= np.bincount(period, scope.numbers(category.catch).values > 1, size) > 0
    if len(added := np.unique(owners[batches & (marked[owners] > 0)])):
        warn(
            f"Rows of one pass were added up in {name_some(keys, added)}, but marked= is taken "
            "once for the whole group. If each row had marks of its own, add its key to by=."
        )
    return replace(
        panel, inputs=replace(panel.inputs, marked=marked[owners], recaptured=recaptured)
    )


def _counts(columns: tuple[Expression, ...], scope: Scope) -> Array:
    counts = [scope.numbers(written) for written in columns]
    for count, written in zip(counts, columns, strict=True):
        check_counts(count, written, scope, "Marks are numbers of animals.")
    return np.array([count.values for count in counts], dtype=float)
