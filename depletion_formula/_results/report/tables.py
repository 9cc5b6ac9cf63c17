"""The cells and headers that the tables of a report share."""

import math

from ... import _units as units
from ..._fitting import FitState
from ..figures import DisplayEstimate


def format_header(header: str, unit: units.Unit | str | None) -> str:
    """Put a unit after a header."""
    return (
        f"{header} ({unit if isinstance(unit, str) else units.format_unit(unit)})"
        if unit
        else header
    )


def format_ci_label(state: FitState) -> str:
    """Name the limits."""
    return f"{state.inference.conf_level * 100:g}% limits"


def format_abundance_headers(state: FitState, stock: str) -> list[str]:
    """Head the cells of `format_abundance_cells`."""
    return [
        format_header(name, state.model_frame.units.catch)
        for name in (stock, format_ci_label(state))
    ]


def dash_if_missing(text: str) -> str:
    """Write a blank as a dash."""
    return "–" if text == "-" else text


def format_abundance_cells(figure: DisplayEstimate) -> list[str]:
    """Write a stock and its limits. One without an upper limit would be read as if it had one."""
    return [
        dash_if_missing(figure.value_text if math.isfinite(figure.high) else "-"),
        dash_if_missing(figure.ci_text),
    ]


def format_estimate_cell(figure: DisplayEstimate) -> str:
    """Write the same in one cell."""
    return dash_if_missing(
        figure.format_with_ci() if math.isfinite(figure.high) else figure.ci_text
    )
