"""Columns of cells such as ``98623.8 kilogram``, which is how pandas writes a pint column."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .. import _units as units
from .._numerics.arrays import Array
from .cells import SPREADSHEET_ERRORS, FactorizedColumn
from .codes import has_amount_name
from .grid import Grid

_QUANTITY_PATTERN = re.compile(r"(-?(?:\d+(?:\.\d+)?(?:e[-+]\d+)?|inf)|nan) (.{1,200})")


def read_quantities(grid: Grid, keep_as_text: Collection[int]) -> Grid:
    """Replace each column of quantities with its numbers, and record its unit in the grid."""
    columns, found = list(grid.columns), {}
    for position, column in enumerate(grid.columns):
        if position in keep_as_text or not isinstance(column, FactorizedColumn):
            continue
        if parts := _split_numbers_and_unit(column, grid.names[position], grid.missing_markers):
            columns[position], found[position] = parts
    return replace(grid, columns=columns, units=found) if found else grid


def _split_numbers_and_unit(
    column: FactorizedColumn, name: str, missing: frozenset[str]
) -> tuple[Array, units.Unit] | None:
    """Split the cells, if every one has the same unit and is spelled exactly as pint prints it.

    The spelling is strict so that labels such as ``1 m`` and ``3 pots`` stay text.
    """
    numbers, unit_text = [], None
    for cell in column.distinct:
        if not isinstance(cell, str) or cell in SPREADSHEET_ERRORS.values():
            return None
        if cell == "" or cell.casefold() in missing:
            numbers.append("nan")
            continue
        match = _QUANTITY_PATTERN.fullmatch(cell)
        if match is None or unit_text not in (None, match[2]):
            return None
        # pint prints a float with its decimal point, whereas "2 year" may be an age class.
        if match[1].isdecimal() and not has_amount_name(name):
            return None
        numbers.append(match[1])
        unit_text = match[2]
    unit = None if unit_text is None else units.parse_full_unit_names(unit_text)
    return None if unit is None else (np.array(numbers, dtype=float)[column.codes], unit)
