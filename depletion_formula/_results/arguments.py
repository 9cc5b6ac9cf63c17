"""Read what a fit's methods are given: amounts, a value a group, or a column's name."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, counted
from .._logbook.solved import Solved
from .._numerics.arrays import Array
from .._stock.arguments import columns_in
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
