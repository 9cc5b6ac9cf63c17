"""The cells and headers that the tables of a report share."""

import math

from ... import _units as units
from ..._fitting import Solved
from ..figures import Figure


def with_unit(header: str, unit: units.Unit | str | None) -> str:
    """Put a unit after a header."""
    return f"{header} ({unit if isinstance(unit, str) else units.label(unit)})" if unit else header


def limits_of(solved: Solved) -> str:
    """Name the limits."""
    return f"{solved.inference.level * 100:g}% limits"


def headers(solved: Solved, stock: str) -> list[str]:
    """Head the cells of `stock_cells`."""
    return [with_unit(name, solved.logbook.units.catch) for name in (stock, limits_of(solved))]


def dashed(text: str) -> str:
    """Write a blank as a dash."""
    return "–" if text == "-" else text


def stock_cells(figure: Figure) -> list[str]:
    """Write a stock and its limits. One without an upper limit would be read as if it had one."""
    return [dashed(figure.estimate if math.isfinite(figure.high) else "-"), dashed(figure.limits)]


def in_one_cell(figure: Figure) -> str:
    """Write the same in one cell."""
    return dashed(figure.text() if math.isfinite(figure.high) else figure.limits)
