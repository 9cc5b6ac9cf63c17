"""Passes of equal effort: the wide form, and which passes were fished."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.panel import Panel
from ..._engine.protocol import Model
from ..._errors import DataError, warn
from ..._formula.evaluation.arithmetic import bare
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import Spec
from ..._formula.syntax.expression import Expression
from ..._table.groups import By, Groups, group
from ..._table.keys import name_some
from ..._table.names import names_pass_count
from ..rows import Units, check_counts, in_unit
from .zeros import doubt_blank_passes


def from_wide(spec: Spec, scope: Scope, by: By) -> tuple[Groups, Panel, Units]:
    """Make each row an experiment, named by its keys or else by the frame's index."""
    for written in spec.passes:
        if _is_constant(written, scope):
            written.fail("A pass must be a column. This is the same number for every row.")
    counts = [scope.numbers(written) for written in spec.passes]
    unit = counts[0].unit
    for position, written in enumerate(spec.passes):
        check_counts(counts[position], written, scope)
        counts[position] = in_unit(counts[position], unit, written)
    table = np.array([count.values for count in counts], dtype=float)
    index = scope.columns.frame.index
    if by is None:
        keys = index.to_frame(index=False)
        if index.names == [None]:
            keys.columns = ["row"]
        groups = Groups(keys, None, np.arange(len(keys)), len(keys))
    else:
        groups = group(scope.columns, by)
        keys, table = groups.keys, groups.sort(table)
        if len(repeated := np.flatnonzero(groups.lengths > 1)):
            raise DataError(
                "With passes() each row is one experiment, but several rows are "
                f"{name_some(keys, repeated)}. Add the keys that tell them apart "
                "to by=, or sum them first."
            )
    if all((written.name or "").isdecimal() for written in spec.passes) and not any(
        map(names_pass_count, scope.columns.names)
    ):
        # Such columns come from a pivot, which leaves a blank where nothing was caught.
        doubt_blank_passes(table.T, keys)
    removals = table.T.ravel()
    known = ~np.isnan(removals)
    starts, lengths = np.arange(len(keys)) * len(table), np.full(len(keys), len(table))
    none = np.empty((0, len(removals)))
    panel = Panel(starts, lengths, np.nan_to_num(removals), 1.0 * known, removals, known, none)
    return groups, panel, Units(unit, None, unit)


def _is_constant(written: Expression, scope: Scope) -> bool:
    return not any(np.ndim(bare(scope.value(part))) for part in written.walk() if part.name)


def refuse_constant_catch(spec: Spec, scope: Scope) -> None:
    """Stop a row a fish from being taken for a row a pass."""
    for category in spec.categories:
        if _is_constant(category.catch, scope):
            category.catch.fail(
                "This makes each row a pass with the same catch. If each row is a fish, "
                "count them by pass first, with .depletion.tally()."
            )


def as_passes(panel: Panel, model: Model, keys: pd.DataFrame) -> Panel:
    """End each experiment at its last catch, and at the passes the method can use."""
    panel = replace(panel, effort=1.0 * panel.used)
    if panel.used.all() and model.data_needs.max_periods is None:
        return panel
    rows, owners = panel.rows, panel.owners
    number = rows - panel.starts[owners] + 1
    fished = np.zeros(panel.size, dtype=int)
    np.maximum.at(fished, owners, number * panel.used[rows])
    # A blank before the last catch is a missing catch; one after it is no pass at all.
    removals, used = panel.removals.astype(float), panel.used.copy()
    removals[rows[number > fished[owners]]] = 0
    if model.data_needs.max_periods and len(
        longer := np.flatnonzero(fished > model.data_needs.max_periods)
    ):
        used[rows[number > model.data_needs.max_periods]] = False
        warn(
            f"This method uses the first {model.data_needs.max_periods} passes only, and "
            f"{name_some(keys, longer)} had more. Their catch "
            "counts as removed; method='carle-strub' uses every pass."
        )
    return replace(panel, lengths=np.maximum(fished, 1), removals=removals, used=used)
