"""Put units on a frame's columns, and move them to and from its headers."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .. import _units as units
from .._messages import DataError, UnitError, warn
from .._units.parse import (
    format_header,
    multiplier_may_be_note,
    parse_header_multiplier,
    split_header,
    strip_brackets,
    strip_header_unit,
)
from .columns import Columns, normalize_name, parse_durations

# The estimates in this package's results, each with the names of its standard error and its
# confidence limits. They are listed because a user's own "catch_low" may be a catch at low tide.
_SE_AND_CI_COLUMNS: dict[Hashable, tuple[str, ...]] = {
    "estimate": ("std_error", "conf_low", "conf_high"),
    **{
        name: (f"{name}_se", f"{name}_low", f"{name}_high")
        for name in (
            *("n0", "q", "stock", "cpue", "surplus", "change", "biomass", "mean_weight"),
            *("density", "biomass_density", "slope", "power", "shift", "z_over_k", "petersen"),
        )
    },
}


def with_units(frame: pd.DataFrame, wanted: Mapping[Any, Any]) -> pd.DataFrame:
    """Attach or convert units, in a copy of the frame.

    An estimate's standard error and limits follow it, unless they are given their own units.
    """
    columns = Columns(frame)
    result = frame.assign()
    if {"term", "estimate", "unit"} <= set(frame.columns) and "estimate" in map(
        columns.find, wanted
    ):
        raise UnitError(
            "In this table each row has its own unit, in the column 'unit', so 'estimate' cannot "
            "be given one. Convert the result of estimates() instead."
        )
    for name, unit in (_infer_se_and_ci_units(columns, wanted) | dict(wanted)).items():
        column = columns.get_series(name)
        if column.name not in frame.columns:
            raise DataError(f"{name!r} is in the index. Call reset_index() first.")
        values, own = parse_durations(column) if _is_time_unit(unit) else None, None
        if values is None or ":" in str(column.dropna().iloc[0]).partition(":")[2]:
            values, own = columns.to_numeric(column, f"Column {name!r}")
        if isinstance(unit, pd.Series):
            values, target = _convert_row_units(columns, column, values, own, unit)
        else:
            factor, target = units.parse_unit(unit, name)
            if own is not None:
                values = units.convert(values * 1.0, own, target, f"Column {name!r}")
            elif factor != 1:
                values = values * factor
        result[column.name] = units.attach_unit(values, target)
    return result


def _infer_se_and_ci_units(columns: Columns, wanted: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the unit for each standard error or limit that must follow an estimate in `wanted`."""
    found: dict[Any, Any] = {}
    named = {columns.find(name): unit for name, unit in wanted.items()}
    for estimate in (name for name in named if name in _SE_AND_CI_COLUMNS):
        unit, own = named[estimate], units.get_unit(columns.get_series(estimate))
        family = _SE_AND_CI_COLUMNS[estimate]
        present = [columns.get_series(name) for name in family if name in columns.frame.columns]
        alike = [c.name for c in present if units.is_numeric(c) and units.get_unit(c) == own]
        # Converting a column keeps its meaning, but giving it a first unit is a claim about it.
        is_sure = own is not None or estimate == "n0" or len(alike) == len(family)
        if is_sure and not _is_temperature_unit(unit):
            found |= {name: unit for name in alike if name not in named}
    return found


def _is_temperature_unit(unit: Any) -> bool:
    """Tell a temperature, whose conversion adds an offset that a standard error must not get."""
    return not isinstance(unit, pd.Series) and units.parse_unit(unit)[1].is_compatible_with("K")


def _is_time_unit(unit: Any) -> bool:
    return not isinstance(unit, pd.Series) and units.parse_quantity(unit)[1].is_compatible_with(
        "hour"
    )


def _convert_row_units(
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
    columns.check_rows(what, values, bare, "it has no unit. Fill in that row's unit.")
    if not len(texts):
        raise UnitError(f"No row of {column.name!r} has a unit. Give one as text.")
    parsed = [units.parse_unit(text) for text in texts]
    counts = pd.Series(np.bincount(codes[codes >= 0]))
    same = counts.groupby([str(unit) for _, unit in parsed], sort=False).transform("sum")
    target = parsed[int(same.to_numpy().argmax())][1]
    converted = np.full(len(values), np.nan)
    for code, (factor, unit) in enumerate(parsed):
        rows = codes == code
        part = f"Part of column {column.name!r}"
        converted[rows] = units.convert(values[rows] * factor, unit, target, part)
    return converted, target


def attach_header_units(
    frame: pd.DataFrame, given: Mapping[Any, Any] | None = None
) -> pd.DataFrame:
    """Turn numeric columns headed ``catch [kg]`` into pint columns named ``catch``.

    A unit `given` for a column, under either name, takes the place of its header's.
    """
    given, found = dict(given or {}), {}
    for header, column in frame.items():
        short = strip_brackets(header)
        names = [header] if short in frame.columns else [header, short]
        if keys := [key for key in given if normalize_name(key) in map(normalize_name, names)]:
            found[header] = short, given.pop(keys[0])
        elif _is_amount_column(column) and (parts := split_header(header)):
            if not (is_numeric_dtype(column.dtype) or _is_time_unit(parts[1])):
                continue
            if multiplier_may_be_note(header):
                warn(
                    f"The numbers in column {header!r} were multiplied by {parse_header_multiplier(header):g}, "
                    "because its brackets were read as a unit. If they hold a note, such as a size "
                    "class, take the note out of the header. To confirm the unit, put it in "
                    "square brackets."
                )
            # Other multiples are multiplied out, but a density is read as it was written.
            own = units.parse_per_multiple_label(parts[1]) if "density" in parts[0] else None
            found[header] = parts if own is None else (parts[0], own)
    # Of "catch (kg)" beside "catch (lb)", neither can have the short name.
    taken = Counter([*frame.columns, *(name for name, _ in found.values())])
    renamed = {header: name for header, (name, _) in found.items() if taken[name] == 1}
    wanted = {header: text for header, (_, text) in found.items()}
    if not (wanted or given):
        return frame.assign()
    return with_units(frame, wanted | given).rename(columns=renamed)


def _is_amount_column(column: pd.Series) -> bool:
    if is_numeric_dtype(column.dtype):
        return column.dtype.kind != "b"
    return parse_durations(column.head(200)) is not None and parse_durations(column) is not None


def get_unit_labels(frame: pd.DataFrame) -> dict[Any, str]:
    """Give the unit of each column that has one, as text."""
    found = {name: units.get_unit(column) for name, column in frame.items()}
    return {name: units.format_unit(unit) for name, unit in found.items() if unit is not None}


def drop_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn pint columns into floats under the same names."""
    return strip_units(frame).set_axis(frame.columns, axis="columns")


def strip_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn pint columns into floats, with their units in the headers."""
    result, headers = frame.assign(), []
    for position, (name, column) in enumerate(frame.items()):
        unit = units.get_unit(column)
        if unit is not None:
            result.isetitem(position, units.get_magnitudes(column).astype(float))
        # A header that kept its unit, to stay distinct, does not get it twice.
        headers.append(format_header(name if unit is None else strip_header_unit(name), unit))
    return result.set_axis(headers, axis="columns")
