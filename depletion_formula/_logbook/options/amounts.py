"""The one reader of amounts, in every form that an argument or an option may take."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import pint

from ... import _units as units
from ..._errors import DataError, FormulaError, UnitError, warn
from ..._formula.evaluation.evaluate import Scope
from ..._formula.syntax.expression import Expression
from ..._numerics.arrays import Array
from ..._table.alignment import align_to_rows, coerce_to_series
from ..._table.columns import Columns

UNIT_TYPES = (pint.Quantity, pint.Unit, timedelta, np.timedelta64)
_TEXT_OR_UNIT_TYPES = (str, *UNIT_TYPES)


@dataclass(frozen=True)
class Amount:
    """One number or a row of them, with any unit."""

    name: str
    values: Array
    unit: units.Unit | None
    is_scalar: bool  # it was given as one value for all

    @property
    def is_percent(self) -> bool:
        """Whether it is a part of something, as a percent or a permille is."""
        return self.unit is not None and not self.unit.dimensionality

    def to(self, unit: units.Unit | None) -> Array:
        """Give the numbers in a unit. Bare ones are in it already, and a percent never is."""
        if self.unit is None:
            return self.values
        return units.convert(self.values, self.unit, unit, self.name)

    def as_fraction(self) -> Array:
        """Give plain numbers, of which 40% is 0.4."""
        return self.to(units.get_registry().dimensionless if self.is_percent else None)


def parse_amount(value: Any, name: str, rows: Columns | None = None) -> Amount:
    """Read a number, text such as "312 ha", a quantity, a unit, a duration, or several of them.

    A fault among several is named by its place in `rows`, if they are as many.
    """
    values: Any
    if isinstance(value, Mapping):
        raise DataError(f"{name} takes no dict. Give one amount, or a list of them.")
    if isinstance(value, timedelta | np.timedelta64):
        values, unit = pd.Timedelta(value) / pd.Timedelta(hours=1), units.get_registry().hour
    elif isinstance(value, _TEXT_OR_UNIT_TYPES):
        values, unit = units.parse_quantity(value)
    elif (cells := coerce_to_series(value, name)) is None:
        values, unit = Columns(pd.DataFrame()).to_numeric(value, name)
    else:
        if rows is None or len(rows.frame) != len(cells):
            rows = Columns(pd.DataFrame(index=cells.index))
        values, unit = _parse_cells_with_units(cells, name) or rows.to_numeric(cells, name)
    if np.ndim(values) > 1 or np.iscomplexobj(values):
        raise DataError(f"{name} must be one amount or a row of them, not {value!r:.60}.")
    if unit is not None and not unit.dimensionality and (1 * unit).m_as("") == 1:
        unit = None
    return Amount(name, np.asarray(values, dtype=float), unit, np.ndim(values) == 0)


def _parse_cells_with_units(cells: pd.Series, name: str) -> tuple[Array, units.Unit] | None:
    """Put cells that each have a unit in that of the first; None if they do not read so."""
    if cells.dtype.kind != "O" or units.get_unit(cells) is not None:
        return None
    if not any(isinstance(cell, _TEXT_OR_UNIT_TYPES) for cell in cells):
        return None
    if not all(is_amount(cell) for cell in cells if isinstance(cell, str)):
        return None
    parts = [
        parse_amount(np.nan if blank else c, name)
        for c, blank in zip(cells, cells.isna(), strict=True)
    ]
    unit = next((part.unit for part in parts if part.unit is not None), None)
    if unit is None or not all(part.is_scalar for part in parts):
        return None
    # Nothing, and a blank, are the same in every unit.
    if any(part.unit is None and abs(part.values) > 0 for part in parts):
        raise UnitError(f"Only some values of {name} have a unit. Give each one, or none.")
    return np.array([part.to(unit) for part in parts]), unit


def is_amount(text: str) -> bool:
    """Tell so much of a unit from a name, which pint may well know as a unit too."""
    with contextlib.suppress(UnitError):
        return units.parse_quantity(text)[0] != 1 or text.lstrip(" ([")[:1].isdigit()
    return False


def resolve_row_amounts(
    columns: Columns, value: Any, name: str, keys: Sequence[Hashable], *, groups: bool = False
) -> Amount:
    """Give each row an amount that is not negative, or a blank.

    Besides what `read` takes, it may be a column's name, an expression in the columns, or
    values by some of the `keys`. The rows may be a fit's `groups`, and not the user's own.
    """
    if isinstance(value, str):
        value = _resolve_amount_text(columns, value, name)
    elif (values := coerce_to_series(value, name, keyed=True)) is not None:
        value = align_to_rows(values, columns, keys, name, groups)
    given = parse_amount(value, name, columns)
    each = given.values.item() if given.values.size == 1 else given.values
    if groups and np.ndim(each) and len(each) != len(columns.frame):
        raise DataError(
            f"{name} has {len(each)} values, and the groups number {len(columns.frame)}. Give "
            "one, or one for each."
        )
    return replace(given, values=columns.validate_numbers(each, name).values)


def find_referenced_columns(columns: Columns, text: str) -> list[str]:
    """Name the columns that an amount given as text would read."""
    return [
        name for name in _try_parse_expression(columns, text)[1] if columns.find(name) is not None
    ]


def _try_parse_expression(columns: Columns, text: str) -> tuple[Expression | None, list[str]]:
    if columns.find(text) is None:
        with contextlib.suppress(FormulaError):
            written = Expression.from_text(text)
            return written, sorted(written.variable_names)
    return None, [text]


def _resolve_amount_text(columns: Columns, text: str, name: str) -> Any:
    """Work out a column or an expression in the columns; leave text that is an amount."""
    written, names = _try_parse_expression(columns, text)
    absent = [part for part in names if columns.find(part) is None]
    if absent == names and (any(map(str.isdigit, text.strip()[:2])) or is_amount(text)):
        return text
    if absent or not names:
        raise DataError(f"For {name}: {columns.format_not_found(absent[0] if absent else text)}")
    bare = [part for part in names if units.get_unit(columns.get_series(part)) is None]
    if 0 < len(bare) < len(names):
        warn(
            f"In {text!r}, {bare[0]!r} has no unit, and only scales the rest. "
            "If it is a size, give it one."
        )
    found = (
        columns.read_amounts(text)
        if written is None
        else Scope(columns, {}).evaluate_numbers(written)
    )
    return units.attach_unit(found.values, found.unit)
