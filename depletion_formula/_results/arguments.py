"""Read what a fit's methods are given: amounts, a value a group, or a column's name."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, counted, warn
from .._logbook.solved import Solved
from .._numerics.arrays import Array
from .._stock.arguments import amount, columns_in
from .._stock.weights import as_animals, each_weight
from .._table.alignment import as_series, by_key, warn_of_position
from .._table.columns import Columns
from .._table.keys import name_some


def amounts(value: Any, unit: units.Unit | None, name: str) -> Array:
    """Read an argument; a bare number is in the unit that the fit itself has."""
    magnitude, own = units.split(value)
    try:
        values = np.atleast_1d(np.asarray(magnitude, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"{name} must be finite numbers that are not negative, not {value!r:.60}.")
    if own is not None and not own.dimensionality and isinstance(value, str):  # "40%", or "500"
        return units.convert(values, own, units.registry().dimensionless, name)
    return values if own is None else units.convert(values, own, unit, name)


def for_each_group(solved: Solved, value: Any, unit: units.Unit | None, name: str) -> Array:
    """Read one value, or one a group: in order, or in a Series indexed by the keys."""
    keys = solved.keys
    if isinstance(value, pd.Series | dict) and len(keys.columns):
        given = as_series(value)
        value = by_key(given, Columns(keys), list(keys.columns), name)
        if value is None:
            index = given.index
            counted_off = index.equals(pd.RangeIndex(len(index))) or (
                len(index) == len(keys) and not keys.isin(index.tolist()).any(axis=None)
            )
            if index.dtype.kind not in "iu" or index.name is not None or not counted_off:
                raise DataError(f"The index of {name} does not hold the groups' keys. Make it so.")
            value = given
            warn_of_position(given, name, ", or give a list in the groups' order")
        if len(lacking := np.flatnonzero(value.isna())) and len(value) == len(keys):
            raise DataError(f"{name} has no value for {name_some(keys, lacking)}. Give it one.")
    values = amounts(value, unit, f"{name}, for every group,")
    if len(values) not in (1, len(keys)):
        raise DataError(
            f"{name} has {len(values)} values for {counted(len(keys), 'group')}. Give "
            "one, or one for each."
        )
    return np.broadcast_to(values, len(keys)).copy()


def constants(solved: Solved, names: list[Hashable], verb: str) -> pd.DataFrame:
    """Give each group's value of some columns."""
    table = {}
    for name in names:
        constant = solved.logbook.constant(name)
        if len(constant.clashes):
            raise DataError(
                f"{verb}() needs one value of {name!r} in each group, and it has several in "
                "some. Give one for each, or add it to by= in the fit."
            )
        table[constant.values.name] = constant.values
    return pd.DataFrame(table, index=solved.keys.index)


def columns_named(solved: Solved, amounts: list[Any]) -> list[str]:
    """Name the columns that some amounts read."""
    logbook, texts = solved.logbook, [text for text in amounts if isinstance(text, str)]
    frames = [solved.keys, logbook.kept, logbook.origin and logbook.origin.frame]
    return [n for t in texts for f in frames if f is not None for n in columns_in(Columns(f), t)]


@dataclass(frozen=True)
class Measure:
    """The unit in which stocks are given and reported, and how much of it the fit's own is."""

    unit: units.Unit | None
    factor: Array

    @classmethod
    def of(cls, solved: Solved, mean_weight: Any, verb: str, like: Any = None) -> Self:
        """Weigh a stock in numbers, in the unit of `like` if that has one."""
        unit, ones = solved.logbook.units.catch, np.ones(len(solved.keys))
        if mean_weight is None:
            return cls(unit, ones)
        keys = list(solved.keys.columns)
        known = constants(solved, [*keys, *columns_named(solved, [mean_weight])], verb)
        weight = each_weight(amount(Columns(known), mean_weight, "mean_weight", keys))
        if len(lacking := np.flatnonzero(~(weight.values > 0))):
            raise DataError(
                f"mean_weight is blank or zero in {name_some(solved.keys, lacking)}. Fill it in."
            )
        factor = as_animals(ones, unit, "mean_weight") * weight.values
        if weight.unit is None or like is None:
            return cls(weight.unit, factor)
        if isinstance(like, dict) or (wanted := units.split(like)[1]) is None:
            warn(
                f"escapement has no unit, and is taken in {units.label(weight.unit)}. Give it one."
            )
            return cls(weight.unit, factor)
        return cls(wanted, units.convert(factor, weight.unit, wanted, "mean_weight"))

    def column(self, values: Array) -> Any:
        """Report stocks, which have the groups on their last axis."""
        return units.attach((values * self.factor).T.ravel(), self.unit)
