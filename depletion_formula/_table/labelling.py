"""Put units on a frame's columns, and move them to and from its headers."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .. import _units as units
from .._errors import DataError, UnitError
from .._units.headers import split_header, with_unit, without_brackets
from .columns import Columns


def with_units(frame: pd.DataFrame, wanted: Mapping[Any, Any]) -> pd.DataFrame:
    """Attach or convert units, in a copy of the frame."""
    columns = Columns(frame)
    result = frame.assign()
    for name, unit in wanted.items():
        column = columns.series(name)
        if column.name not in frame.columns:
            raise DataError(f"{name!r} is in the index. Call reset_index() first.")
        values, own = columns.numeric(column, f"Column {name!r}")
        if isinstance(unit, pd.Series):
            values, target = _from_row_units(columns, column, values, own, unit)
        else:
            factor, target = units.parse(unit)
            if own is not None:
                values = units.convert(values * 1.0, own, target, f"Column {name!r}")
            elif factor != 1:
                values = values * factor
        result[column.name] = units.attach(values, target)
    return result


def _from_row_units(
    columns: Columns, column: pd.Series, values: Any, own: Any, by_row: pd.Series
) -> tuple[Any, units.Unit]:
    """Convert values that each have a unit of their own to the commonest one."""
    what, index = f"Column {column.name!r}", columns.frame.index
    if own is not None:
        raise UnitError(f"{what} already has a unit, so its rows cannot take others.")
    if not by_row.index.equals(index):
        if not by_row.index.is_unique:
            raise DataError(f"The units for {column.name!r} need the frame's own index.")
        by_row = by_row.reindex(index)
    codes, texts = pd.factorize(by_row)
    bare = (codes < 0) & ~np.isnan(values)
    if bare.any():
        columns.refuse(what, values, bare, "it has no unit. Fill in that row's unit.")
    if not len(texts):
        raise UnitError(f"No row of {column.name!r} has a unit. Give one as text.")
    parsed = [units.parse(text) for text in texts]
    counts = pd.Series(np.bincount(codes[codes >= 0]))
    same = counts.groupby([str(unit) for _, unit in parsed], sort=False).transform("sum")
    target = parsed[int(same.to_numpy().argmax())][1]
    converted = np.full(len(values), np.nan)
    for code, (factor, unit) in enumerate(parsed):
        rows = codes == code
        part = f"Part of column {column.name!r}"
        converted[rows] = units.convert(values[rows] * factor, unit, target, part)
    return converted, target


def from_headers(frame: pd.DataFrame, given: Mapping[Any, Any] | None = None) -> pd.DataFrame:
    """Turn numeric columns headed ``catch [kg]`` into pint columns named ``catch``.

    A unit `given` for a column, under either name, takes the place of its header's.
    """
    given, found = dict(given or {}), {}
    for header, dtype in frame.dtypes.items():
        short = without_brackets(header)
        if header in given or (short in given and short not in frame.columns):
            found[header] = short, given.pop(header if header in given else short)
        elif is_numeric_dtype(dtype) and (parts := split_header(header)):
            # Other multiples are multiplied out, but a density is read as it was written.
            own = units.as_labelled(parts[1]) if "density" in parts[0] else None
            found[header] = parts if own is None else (parts[0], own)
    # Of "catch (kg)" beside "catch (lb)", neither can have the short name.
    taken = Counter([*frame.columns, *(name for name, _ in found.values())])
    names = {header: name for header, (name, _) in found.items() if taken[name] == 1}
    wanted = {header: text for header, (_, text) in found.items()}
    return (
        with_units(frame, wanted | given).rename(columns=names)
        if wanted or given
        else frame.assign()
    )


def unit_labels(frame: pd.DataFrame) -> dict[Any, str]:
    """Give the unit of each column that has one, as text."""
    found = {name: units.unit_of(column) for name, column in frame.items()}
    return {name: units.label(unit) for name, unit in found.items() if unit is not None}


def drop_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn pint columns into floats under the same names."""
    return strip_units(frame).set_axis(frame.columns, axis="columns")


def strip_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn pint columns into floats, with their units in the headers."""
    result, headers = frame.assign(), []
    for position, (name, column) in enumerate(frame.items()):
        unit = units.unit_of(column)
        if unit is not None:
            result.isetitem(position, units.magnitudes(column).astype(float))
        # A header that kept its unit, to stay distinct, does not get it twice.
        parts = split_header(name) if unit is not None else None
        headers.append(with_unit(parts[0] if parts else name, unit))
    return result.set_axis(headers, axis="columns")
