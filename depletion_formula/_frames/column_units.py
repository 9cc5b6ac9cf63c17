"""Attach units to a table's columns, convert them, and move them to and from the headers.

In memory a unit is part of a column's pint dtype. In a file it is part of the header, as in
``catch [kg]``. `attach_header_units` and `strip_units` convert between the two forms.
"""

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


def with_units(frame: pd.DataFrame, column_units: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a copy of the frame in which the named columns have the given units.

    A column that already has a unit is converted. An estimate's standard error and confidence
    limits get the estimate's unit, unless `column_units` names them too. A unit may be a Series
    that gives the unit of each row.
    """
    columns = Columns(frame)
    result = frame.assign()
    if {"term", "estimate", "unit"} <= set(frame.columns) and "estimate" in map(
        columns.find, column_units
    ):
        raise UnitError(
            "In this table each row has its own unit, in the column 'unit', so 'estimate' cannot "
            "be given one. Convert the result of estimates() instead."
        )
    for name, unit in (_infer_se_and_ci_units(columns, column_units) | dict(column_units)).items():
        column = columns.get_series(name)
        if column.name not in frame.columns:
            raise DataError(f"{name!r} is in the index. Call reset_index() first.")
        current_unit = None
        values = parse_durations(column) if _is_time_unit(unit) else None
        # "1:30" is read in the requested unit, but "1:30:00" is always in hours.
        if values is None or ":" in str(column.dropna().iloc[0]).partition(":")[2]:
            values, current_unit = columns.to_numeric(column, f"Column {name!r}")
        if isinstance(unit, pd.Series):
            values, target = _convert_row_units(columns, column, values, current_unit, unit)
        else:
            factor, target = units.parse_unit(unit, name)
            if current_unit is not None:
                values = units.convert(values * 1.0, current_unit, target, f"Column {name!r}")
            elif factor != 1:
                values = values * factor
        result[column.name] = units.attach_unit(values, target)
    return result


def attach_header_units(
    frame: pd.DataFrame, overrides: Mapping[Any, Any] | None = None
) -> pd.DataFrame:
    """Turn numeric columns with headers such as ``catch [kg]`` into pint columns named ``catch``.

    `overrides` maps a full header or a short name to a unit that replaces the header's unit.
    """
    overrides = dict(overrides or {})
    parsed = {}  # header -> (short name, unit)
    for header, column in frame.items():
        short_name = strip_brackets(header)
        names = [header] if short_name in frame.columns else [header, short_name]
        if keys := [key for key in overrides if normalize_name(key) in map(normalize_name, names)]:
            parsed[header] = short_name, overrides.pop(keys[0])
        elif _is_amount_column(column) and (parts := split_header(header)):
            if not (is_numeric_dtype(column.dtype) or _is_time_unit(parts[1])):
                continue
            if multiplier_may_be_note(header):
                warn("header-multiplier", column=header, factor=parse_header_multiplier(header))
            # A density such as fish/100 m² keeps its unit. Other multipliers scale the values.
            density_unit = (
                units.parse_per_multiple_label(parts[1]) if "density" in parts[0] else None
            )
            parsed[header] = parts if density_unit is None else (parts[0], density_unit)
    # With both "catch (kg)" and "catch (lb)", neither column can be renamed "catch".
    name_counts = Counter([*frame.columns, *(name for name, _ in parsed.values())])
    renamed = {header: name for header, (name, _) in parsed.items() if name_counts[name] == 1}
    header_units = {header: text for header, (_, text) in parsed.items()}
    if not (header_units or overrides):
        return frame.assign()
    return with_units(frame, header_units | overrides).rename(columns=renamed)


def strip_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert pint columns to floats, and add their units to the headers."""
    result, headers = frame.assign(), []
    for position, (name, column) in enumerate(frame.items()):
        unit = units.get_unit(column)
        if unit is not None:
            result.isetitem(position, units.get_magnitudes(column).astype(float))
        # A header still contains its unit if the short name was taken. Do not repeat the unit.
        headers.append(format_header(name if unit is None else strip_header_unit(name), unit))
    return result.set_axis(headers, axis="columns")


def drop_units(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert pint columns to floats, and leave the column names unchanged."""
    return strip_units(frame).set_axis(frame.columns, axis="columns")


def get_unit_labels(frame: pd.DataFrame) -> dict[Any, str]:
    """Return the unit, as text, of each column that has a unit."""
    by_column = {name: units.get_unit(column) for name, column in frame.items()}
    return {name: units.format_unit(unit) for name, unit in by_column.items() if unit is not None}


def _infer_se_and_ci_units(columns: Columns, column_units: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return units for the standard errors and confidence limits of the estimates being changed."""
    inferred: dict[Any, Any] = {}
    requested = {columns.find(name): unit for name, unit in column_units.items()}
    for estimate in (name for name in requested if name in _SE_AND_CI_COLUMNS):
        unit, current_unit = requested[estimate], units.get_unit(columns.get_series(estimate))
        companions = _SE_AND_CI_COLUMNS[estimate]
        present = [columns.get_series(name) for name in companions if name in columns.frame.columns]
        same_unit = [
            c.name for c in present if units.is_numeric(c) and units.get_unit(c) == current_unit
        ]
        # Converting a column keeps its meaning, so it is always safe. A column without a unit
        # gets one only if the names show that the table is one of this package's results.
        is_estimate = (
            current_unit is not None or estimate == "n0" or len(same_unit) == len(companions)
        )
        if is_estimate and not _is_temperature_unit(unit):
            inferred |= {name: unit for name in same_unit if name not in requested}
    return inferred


def _is_temperature_unit(unit: Any) -> bool:
    """Return whether a unit is a temperature, whose offset must not reach a standard error."""
    return not isinstance(unit, pd.Series) and units.parse_unit(unit)[1].is_compatible_with("K")


def _is_time_unit(unit: Any) -> bool:
    return not isinstance(unit, pd.Series) and units.parse_quantity(unit)[1].is_compatible_with(
        "hour"
    )


def _convert_row_units(
    columns: Columns, column: pd.Series, values: Any, current_unit: Any, row_units: pd.Series
) -> tuple[Any, units.Unit]:
    """Convert values whose unit varies by row to the most common unit. Return values and unit."""
    what, index = f"Column {column.name!r}", columns.frame.index
    if current_unit is not None:
        raise UnitError(f"{what} already has a unit, so it cannot be given a unit for each row.")
    if not row_units.index.equals(index):
        if not row_units.index.is_unique:
            raise DataError(f"The units for {column.name!r} must have the same index as the frame.")
        row_units = row_units.reindex(index)
    codes, texts = pd.factorize(row_units)
    lacks_unit = (codes < 0) & ~np.isnan(values)
    columns.check_rows(what, values, lacks_unit, "it has no unit. Fill in that row's unit.")
    if not len(texts):
        raise UnitError(f"No row of {column.name!r} has a unit. Give a unit as text, such as 'kg'.")
    parsed = [units.parse_unit(text) for text in texts]
    counts = pd.Series(np.bincount(codes[codes >= 0]))
    rows_per_unit = counts.groupby([str(unit) for _, unit in parsed], sort=False).transform("sum")
    target = parsed[int(rows_per_unit.to_numpy().argmax())][1]
    converted = np.full(len(values), np.nan)
    for code, (factor, unit) in enumerate(parsed):
        rows = codes == code
        part = f"Part of column {column.name!r}"
        converted[rows] = units.convert(values[rows] * factor, unit, target, part)
    return converted, target


def _is_amount_column(column: pd.Series) -> bool:
    """Return whether a column holds numbers or durations such as ``1:30``."""
    if is_numeric_dtype(column.dtype):
        return column.dtype.kind != "b"
    return parse_durations(column.head(200)) is not None and parse_durations(column) is not None
