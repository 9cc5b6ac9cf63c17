"""HTML in which every text is escaped, unless it was made here.

Plots as images within the page.

The cells and headers that the tables of a report share.
"""

import base64
import html
import io
import math
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from matplotlib import rcParams, style
from matplotlib.figure import Figure

from ... import _units as units
from ..._fitting import FitState
from ..plots import plot
from ..summary import DisplayEstimate

_MAX_UNFOLDED_ROWS = 200  # rows of a table that is not folded away


class Markup(str):
    """Text that is HTML already."""


def join_html(parts: Iterable[object]) -> Markup:
    """Join parts, leaving out those that are None."""
    return Markup(
        "".join(p if isinstance(p, Markup) else html.escape(str(p)) for p in parts if p is not None)
    )


def html_tag(name: str, /, *content: object, **attributes: object) -> Markup:
    """Make an element. An attribute's ``_`` is a hyphen, or at its end nothing."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in ("img", "meta", "br") else f"{join_html(content)}</{name}>"
    return Markup(f"<{name}{written}>{end}")


def html_section(heading: str, *content: object) -> Markup:
    """Make a part of the page."""
    return html_tag("section", html_tag("h2", heading), *content)


def html_note(text: str) -> Markup:
    """Make a paragraph of small print."""
    return html_tag("p", text, class_="aside")


def html_table(
    headers: Sequence[object], rows: Iterable[Sequence[object]], numeric: Collection[int]
) -> Markup:
    """Make a table. Its cells carry their headers, so that on a phone each row can be a card."""
    kinds = ["n" if place in numeric else None for place in range(len(headers))]
    head = html_tag(
        "tr",
        *(html_tag("th", h, class_=k, scope="col") for h, k in zip(headers, kinds, strict=True)),
    )

    def cell(content: object, header: object, kind: str | None) -> Markup:
        return html_tag("td", html_tag("span", content), class_=kind, data_label=header)

    body = [html_tag("tr", *map(cell, row, headers, kinds, strict=True)) for row in rows]
    whole = html_tag(
        "div", html_tag("table", html_tag("thead", head), html_tag("tbody", *body)), class_="wide"
    )
    folded = len(body) > _MAX_UNFOLDED_ROWS
    return (
        html_tag("details", html_tag("summary", f"Show all {len(body):,} rows"), whole)
        if folded
        else whole
    )


def html_list(items: Iterable[object]) -> Markup:
    """Make a list."""
    return html_tag("ul", *(html_tag("li", item) for item in items))


_DPI = 150
_FONT_RCPARAMS_PATTERN = r"^font\.(family|serif|sans-serif)$"
_PLOT_CAPTIONS = {
    "fit": "Catch rate as the stock was fished, with the fitted model",
    "catch": "Observed and expected catch over time",
    "stock": "The stock over time, with its limits",
    "estimates": "Each group's stock, with its limits",
    "pooling": "Each group's stock alone and pooled, with limits",
    "totals": "The total over time, with its limits",
    "capture": "The chance that an animal is caught, by what was measured on it",
}


def render_plot(
    state: FitState, kind: str, size: tuple[float, float] = (4.4, 3.0), *options: Any
) -> Markup:
    """Draw a plot on a figure of its own, which pyplot never sees."""
    # The page has one look under any style, but the user's fonts may have the labels' letters.
    fonts: Any = dict(rcParams.find_all(_FONT_RCPARAMS_PATTERN))
    # A letter that the font lacks is in the page's own text too, where the browser has it.
    with warnings.catch_warnings(), style.context(["default", fonts]):
        figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plot(state, kind, None, figure.subplots(), *options)
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    width, height = (round(inches * 96) for inches in size)
    image = html_tag("img", src=source, alt=_PLOT_CAPTIONS[kind], width=width, height=height)
    return html_tag("figure", image, html_tag("figcaption", f"{_PLOT_CAPTIONS[kind]}."))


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
