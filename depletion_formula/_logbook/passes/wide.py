"""Passes of equal effort: the wide form, and which passes were fished."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.panel import Panel
from ..._engine.protocol import Model
from ..._errors import DataError, warn
from ..._formula.evaluation.arithmetic import strip_unit
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import ModelFormula
from ..._formula.syntax.expression import Expression
from ..._table.groups import By, Groups, group_rows
from ..._table.keys import format_group_list
from ..._table.names import is_pass_count_name
from ..rows import DataUnits, check_counts, convert_to_unit
from .zeros import warn_if_missing_means_zero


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
