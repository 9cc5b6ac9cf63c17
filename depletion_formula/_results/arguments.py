"""Read what a fit's methods are given: amounts, a value a group, or a column's name."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount, find_referenced_columns, parse_amount, resolve_row_amounts
from .._fitting import FitState
from .._frames.columns import Columns
from .._frames.group_values import align_to_rows, coerce_to_series
from .._frames.groups import format_group_list
from .._messages import DataError, warn
from .._numerics.arrays import Array
from .._tools.density import convert_to_individuals, normalize_weight_unit

# Marks the rows of a fit that was stored without the units of their columns.
UNITS_LOST_ATTR = "depletion_formula.units_lost"


def is_number(value: object) -> bool:
    """Tell a plain number, which NumPy's durations only claim to be."""
    return isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "biuf"


def parse_amounts(value: Any, unit: units.Unit | None, name: str) -> Array:
    """Read one amount or a list; a bare number is in the unit that the fit itself has."""
    values = np.atleast_1d(parse_amount(value, name).to(unit))
    if not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{name} must be finite numbers that are not negative, not {value!r:.60}.")
    return values


def parse_group_amounts(
    state: FitState,
    value: Any,
    name: str,
    labels: pd.DataFrame | None = None,
    needed: Array | bool = True,
) -> Amount:
    """Give every group an amount. Values may come by key, or by further `labels` of the groups."""
    keys = add_new_columns(state.keys, labels)
    named, model_frame = find_named_columns(state, value), state.model_frame
    table = add_new_columns(keys, get_group_constants(state, named, f"{name}="))
    kept = Columns(add_new_columns(keys, model_frame.kept_columns))
    bare = [column for column in named if kept.find(column) is None]
    if (
        bare
        and model_frame.source_rows
        and model_frame.source_rows.frame.attrs.get(UNITS_LOST_ATTR)
    ):
        warn(
            f"This fit was stored without any unit that {bare[0]!r} had, so it is read as bare "
            f"numbers. If it had one, fit again, or give {name} as amounts by key."
        )
    found = resolve_row_amounts(Columns(table), value, name, list(keys.columns), groups=True)
    if len(lacking := np.flatnonzero(np.isnan(found.values) & needed)):
        raise DataError(
            f"{name} has no value for {format_group_list(state.keys, lacking)}. Fill it in."
        )
    return found


def add_new_columns(table: pd.DataFrame, more: pd.DataFrame | None) -> pd.DataFrame:
    """Add the columns that a table of the groups does not have yet."""
    if more is None:
        return table
    table = table.assign()
    for name, column in more.items():
        if name not in table or not column.equals(table[name]):
            table[f"{name}_2" if name in table else name] = column
    return table


def get_group_constants(state: FitState, names: list[Any], need: str) -> pd.DataFrame:
    """Give each group's value of some columns, or of labels that are given by key."""
    table, keys = {}, state.keys
    for position, name in enumerate(names, 1):
        if (given := coerce_to_series(name, "A label", keyed=True)) is not None:
            own = f"key_{position}" if given.name is None or given.name in table else given.name
            labels = align_to_rows(
                given, Columns(keys), list(keys.columns), f"The label {own!r}", True
            )
            if len(labels) != len(keys) or not all(map(_is_label, labels)):
                raise DataError(f"{need} needs a label for each group. Give one for each key.")
            table[own] = labels.set_axis(keys.index)
            continue
        if not (_is_label(name) or isinstance(name, tuple)):
            raise DataError(f"{need} takes columns' names, or labels by key, not {name!r:.60}.")
        constant = state.model_frame.get_group_values(name)
        if len(constant.conflict_rows):
            raise DataError(
                f"{need} needs one value of {name!r} in each group, and it has several in "
                "some. Give one for each, or add it to by= in the fit."
            )
        table[constant.values.name] = constant.values
    return pd.DataFrame(table, index=keys.index)


def _is_label(value: object) -> bool:
    return pd.api.types.is_scalar(value) and not pd.isna(value)


def find_named_columns(state: FitState, value: Any) -> list[str]:
    """Name the columns that an amount reads."""
    model_frame = state.model_frame
    frames = [
        state.keys,
        model_frame.kept_columns,
        model_frame.source_rows.frame if model_frame.source_rows else None,
    ]
    known = [Columns(frame) for frame in frames if frame is not None and isinstance(value, str)]
    return [name for columns in known for name in find_referenced_columns(columns, value)]


@dataclass(frozen=True)
class ReportingUnit:
    """The unit in which stocks are given and reported, and how much of it the fit's own is."""

    unit: units.Unit | None
    factor: Array

    @classmethod
    def from_fit(cls, state: FitState, mean_weight: Any, like: Amount | None = None) -> Self:
        """Weigh a stock in numbers, in the unit of `like` if that has one."""
        known, panel = state.model_frame.units, state.model_frame.panel
        unit, ones = known.catch, np.ones(len(state.keys))
        if mean_weight is None and panel.inputs.mean_weight is not None:
            last = Amount(
                "mean_weight", panel.inputs.mean_weight[panel.starts], known.weight, False
            )
            unit = (
                last.unit
                if like is None or like.is_percent or not last.unit
                else like.unit or last.unit
            )
            return cls(unit, last.to(unit))
        if mean_weight is None:
            return cls(unit, ones)
        # Where nothing was caught, nothing was weighed, and the weights of its results are blank.
        caught = state.estimate.removed > 0
        weight = normalize_weight_unit(
            parse_group_amounts(state, mean_weight, "mean_weight", needed=caught)
        )
        if len(lacking := np.flatnonzero(weight.values == 0)):
            raise DataError(
                f"mean_weight is zero in {format_group_list(state.keys, lacking)}. Fill it in."
            )
        factor = convert_to_individuals(ones, unit, "mean_weight") * weight.values
        if weight.unit is None or like is None or like.is_percent:
            return cls(weight.unit, factor)
        if like.unit is None:
            warn(
                f"{like.name} has no unit, and is taken in {units.format_unit(weight.unit)}. Give it one."
            )
            return cls(weight.unit, factor)
        return cls(like.unit, units.convert(factor, weight.unit, like.unit, "mean_weight"))

    def to_column(self, values: Array) -> Any:
        """Report stocks, which have the groups on their last axis."""
        return units.attach_unit((values * self.factor).T.ravel(), self.unit)
