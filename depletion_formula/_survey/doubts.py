"""Signs that a tally is not the one that was meant."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import counted, warn
from .._numerics.arrays import Array
from .._table.columns import Columns
from .._table.keys import name_some
from .schedule import Schedule

_COUNT = re.compile(
    r"n|no|num|number|qty|quantity|abundance|(?!.*pass).*(count|catch|caught)s?|(n|no|num)(of)?fish"
)


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" or units.unit_of(column) is not None


def warn_of_counts(columns: Columns, others: list[Hashable]) -> None:
    """Warn if rows are taken for single animals, though a column seems to count them."""
    for name in others:
        if _COUNT.fullmatch(re.sub(r"[\W_]", "", str(name).lower())):
            column = columns.series(name)
            values = units.magnitudes(column) if _is_numeric(column) else np.ones(1)
            if ((values != 1) & ~np.isnan(values)).any():
                warn(
                    f"Each row was counted as one animal, though there is a column {name!r}. "
                    f"To add it up, pass count={name!r}; if it is something else, drop it."
                )


def warn_of_blank_animals(
    columns: Columns, varying: list[Hashable], plan: Schedule, animals: Array
) -> None:
    """Warn of a period's only row that says nothing of its animal, as for "no fish"."""
    alone = np.flatnonzero(np.append(np.bincount(plan.of_rows + 1)[1:], 0)[plan.of_rows] == 1)
    blank = alone[animals[alone] > 0]
    for name in varying:
        blank = blank[columns.series(name).take(blank).isna().to_numpy()]
    if varying and len(blank):
        warn(
            f"Counted as one animal each: {counted(len(blank), 'row')} alone in a period and "
            f"with no {varying[0]!r}, such as row {columns.row(blank[0])}. If they only record "
            "that nothing was caught, give count= a column that is 0 there, or name in by= "
            "one that is blank."
        )


def warn_of_unnamed(columns: Columns, unnamed: Array, plan: Schedule, total: Array) -> None:
    """Warn of rows without a category in periods that need no row to record them."""
    rows = np.flatnonzero(unnamed & (plan.of_rows >= 0))
    if len(rows := rows[total[plan.of_rows[rows]] > 0]):
        warn(
            f"Not counted: {counted(len(rows), 'row')} without a category, in periods that "
            f"have a catch, such as row {columns.row(rows[0])}. If they are animals, name "
            "them, as with .fillna({'species': 'unknown'})."
        )


def warn_of_early_ends(plan: Schedule) -> None:
    """Warn if visits end at different passes, and an empty one would have left no row."""
    lengths = np.bincount(plan.visit, minlength=len(plan.keys))
    if len(short := np.flatnonzero(lengths < lengths.max(initial=0))):
        warn(
            f"Some visits end at an earlier pass than others ({name_some(plan.keys, short)}), "
            "and no row records an empty one. If a last pass caught nothing, n0 will be too "
            "high or missing: say how many were fished with fished=."
        )


def warn_of_idle_passes(
    plan: Schedule, columns: Mapping[Hashable, pd.Series], total: Array
) -> None:
    """Warn of passes that are listed with no effort, as a reshaped wide table has them."""
    for name, column in columns.items():
        if _is_numeric(column):
            values = units.magnitudes(column)
            idle = ~(values > 0) if name in plan.joined else values == 0
            fished = np.bincount(plan.visit, ~idle, len(plan.keys))[plan.visit] > 0
            if (idle & fished).any() and not (total[idle & fished] > 0).any():
                warn(
                    f"{name!r} is zero or blank only in passes without a catch "
                    f"({name_some(plan.keys, np.unique(plan.visit[idle & fished]))}), and these "
                    "count as fished and empty. If they were not fished, drop their rows first."
                )
