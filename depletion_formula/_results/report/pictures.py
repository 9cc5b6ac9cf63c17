"""Plots as images within the page."""

import base64
import io
import warnings
from typing import Any

from matplotlib import rcParams, style
from matplotlib.figure import Figure

from ..._fitting import FitState
from ..plots import plot
from .markup import Markup, html_tag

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
