"""Rows of one time that fish one stock, each with its own gear."""

import numpy as np
import pandas as pd

from ..._formula.evaluation.evaluate import Scope
from ..._formula.syntax.expression import Expression
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.groups import factorize_groups
from ..._table.time.periods import Periods
from ..rows import RowData

MAX_FLEETS = 20  # in a group


def split_periods_by_fleet(
    written: Expression, scope: Scope, periods: Periods, fished: Array | None
) -> tuple[Periods, pd.Series, Array]:
    """Split each time by fleet. Also gives each period's fleet, by name and by number."""
    if periods.times is None:
        written.fail("Fleets need time=, to say which rows fished at the same time.")
    labels = scope.evaluate_labels(written).rename(written.name or "fleet")
    if not written.variable_names:
        written.fail("fleet is the column that names each row's fleet. Give it without quotes.")
    if (blank := labels.isna().to_numpy()).any():
        if (lost := blank if fished is None else blank & fished).any():
            scope.columns.raise_for_rows(f"Column {labels.name!r}", labels, lost, "name its fleet.")
        labels = labels.ffill().bfill()
    codes, names = factorize_groups(Columns(labels.to_frame()), labels.name)
    periods = periods.split(codes)
    codes = periods.groups.sort(codes)[periods.first_rows]
    # Each group numbers its own fleets, so that it carries no parameters for the others'.
    group_index = periods.group_index
    pairs, local = np.unique(group_index * len(names) + codes, return_inverse=True)
    local = local - np.searchsorted(pairs, group_index * len(names))
    if (most := local.max(initial=0) + 1) > MAX_FLEETS:
        written.fail(
            f"A group has {most} fleets, and {MAX_FLEETS} is the most. Merge those that fish "
            "alike, or give their power as an offset(), as from fishing_power()."
        )
    named = names.iloc[:, 0].take(codes).reset_index(drop=True)
    return periods, named, local


def exclude_zero_catch_fleets(rows: RowData, periods: Periods, fleet: Array) -> None:
    """Leave out a fleet that caught nothing in a group, where others did: it has no q."""
    by_period = periods.group_index * MAX_FLEETS + fleet
    pairs = periods.groups.unsort(by_period[periods.period_index])
    caught = rows.catch * (rows.effort > 0) * (True if rows.usable is None else rows.usable)
    own, whole = (np.bincount(codes, caught)[codes] for codes in (pairs, pairs // MAX_FLEETS))
    rows.keep_only((own > 0) | (whole == 0), "a fleet that caught nothing")
