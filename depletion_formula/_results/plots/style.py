"""The colours, axes, labels and marks that the plots share.

Any text that comes from the user's data is drawn with ``parse_math=False``, so that matplotlib does
not take a dollar sign for the start of a mathematical expression.
"""

from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import Formatter, MaxNLocator

from ... import _units as units
from ..._fitting import FitState
from ..._frames.time_column import is_date_dtype, times_to_dates
from ..._numerics.arrays import Array
from ..summary import LARGE_NUMBER_WORDS, DisplayEstimate, format_unit_in_words

# The Okabe-Ito palette, which readers with colour blindness can also tell apart.
MUTED_COLOR = "#999999"
MODEL_COLOR = "#0072B2"
STOCK_COLOR = "#D55E00"
PALETTE = (
    MODEL_COLOR,
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    STOCK_COLOR,
    "#F0E442",
    MUTED_COLOR,
)
MARKERS = "os^DvPX"
_CHARACTERS_PER_INCH = 12.5  # roughly, at the default font size


def get_foreground_color(axes: Axes) -> str:
    """Return a colour for data and notes that contrasts with the background of the axes."""
    *rgb, opacity = to_rgba(axes.get_facecolor())
    return "#DDDDDD" if opacity > 0.5 and np.mean(rgb) < 0.4 else "#222222"


class _AmountFormatter(Formatter):
    """Format ticks as 500 or 20k, or in millions or billions with that word at the axis's end."""

    def _choose_scale(self) -> tuple[float, str]:
        """Return the divisor that all ticks share and its name, or 1 and "" if there is none."""
        is_linear = getattr(self.axis, "get_scale", str)() == "linear"
        largest = np.abs(self.axis.get_view_interval()).max() if self.axis and is_linear else 0
        for divisor, word in LARGE_NUMBER_WORDS:
            if largest >= divisor:
                return divisor, f"{word}s"
        return 1, ""

    def __call__(self, x: float, pos: int | None = None) -> str:
        shared_divisor = self._choose_scale()[0]
        if shared_divisor == 1:
            for divisor, word in LARGE_NUMBER_WORDS:
                if abs(x) >= divisor:
                    return f"{x / divisor:g} {word}".replace("-", "−")
            if abs(x) >= 1e3:
                return f"{x / 1e3:g}k".replace("-", "−")
        # Adding zero turns a negative zero into zero.
        return f"{round(x / shared_divisor, 12) + 0.0:g}".replace("-", "−")

    def get_offset(self) -> str:
        return self._choose_scale()[1]


def label_axis(axis: Any, name: str, unit: units.Unit | None = None) -> None:
    """Give an axis of amounts its label, unit and ticks. Set the axis's scale first."""
    axis.set_label_text(f"{name} [{units.format_unit(unit)}]" if unit else name, parse_math=False)
    axis.set_major_formatter(_AmountFormatter())
    axis.get_offset_text().set(fontsize="small", ha="right")
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def get_period_times(state: FitState) -> pd.Index:
    """Return the time of every period, group by group."""
    panel = state.model_frame.panel
    return state.model_frame.get_times(panel.period_index, panel.group_index)


def set_up_time_axis(axes: Axes, name: object, times: pd.Index) -> Array:
    """Set up the x axis for dates, numbers or labels, and return the x coordinate of each time."""
    axes.set_xlabel(str(name), parse_math=False)
    if is_date_dtype(times.dtype):
        # UTC shows the clock times unchanged, whatever time zone matplotlib is configured with.
        locator = AutoDateLocator(UTC, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC))  # type: ignore[no-untyped-call]
        return times_to_dates(times, name, "plot()").to_numpy()
    if times.dtype.kind in "iuf":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        return times.to_numpy(dtype=float)
    positions = np.arange(len(times))
    stride = len(times) // 7 + 1
    axes.set_xticks(positions[::stride], [str(time) for time in times[::stride]], parse_math=False)
    return positions


def draw_points(
    axes: Axes, x: Array, y: Array, used: Array, color: str = "", marker: str = "o"
) -> Any:
    """Draw filled points where `used` and hollow points elsewhere, and return a legend handle."""
    color = color or get_foreground_color(axes)
    style: Any = {"s": 18 if len(x) < 60 else 9, "marker": marker, "zorder": 3}
    filled = axes.scatter(x[used], y[used], color=color, clip_on=False, **style)
    if not used.all():
        axes.scatter(x[~used], y[~used], facecolors="none", edgecolors=color, **style)
    return filled


def add_legend(axes: Axes, handles: list[Any], labels: list[str], **style: Any) -> None:
    """Add a legend whose labels come from the user's data."""
    for text in axes.legend(handles, labels, fontsize="small", **style).get_texts():
        text.set_parse_math(False)


def draw_ci_band(axes: Axes, x: Array, low: Array, high: Array, color: str = MODEL_COLOR) -> None:
    """Shade a confidence band. Where the upper limit is infinite, the band runs off the top."""
    ceiling = 100 * np.nanmax(np.where(np.isfinite(high), high, low), initial=1)
    axes.fill_between(x, low, np.minimum(high, ceiling), color=color, alpha=0.15, linewidth=0)


def format_caption(state: FitState) -> str:
    """Return a single group's n0 with its confidence interval, and its status unless "ok"."""
    n0, status = DisplayEstimate.from_group(state.estimate, 0), state.status_labels[0]
    if np.isnan(n0.value):
        return status if np.isnan(n0.low) else f"{status}: n0 above {n0.low_text}"
    unit = format_unit_in_words(units.format_unit(state.model_frame.units.catch))
    caption = f"n0 {n0.format_with_ci(unit)}"
    return caption if status == "ok" else f"{caption}, {status}"


def shorten_label(label: str, max_length: int = 36) -> str:
    """Replace the middle of a long label with an ellipsis."""
    if len(label) <= max_length:
        return label
    return f"{label[: max_length // 2]}…{label[1 - max_length // 2 :]}"


def finish_axes(axes: Axes, title: str, subtitle: str) -> None:
    """Add a panel's title and subtitle, and wrap or shorten any text that is too long to fit."""
    axes.spines[["top", "right"]].set_visible(False)
    width, height = _measure_in_characters(axes)
    for label, max_length in ((axes.xaxis.label, width), (axes.yaxis.label, height)):
        if len(text := label.get_text()) > max_length:
            label.set_text(text.replace(" [", "\n[", 1))
    if len(subtitle) > 1.15 * width:  # its font is smaller
        subtitle = subtitle.replace(" (", "\n(", 1)
    pad = 6 + 11 * len(subtitle.splitlines())
    axes.set_title(
        shorten_label(title, width), loc="center", fontsize="medium", pad=pad, parse_math=False
    )
    if subtitle:
        axes.annotate(
            subtitle,
            (0.5, 1),
            (0, 4),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            fontsize="small",
            color=get_foreground_color(axes),
            alpha=0.77,
        )


def _measure_in_characters(axes: Axes) -> tuple[int, int]:
    """Return the approximate width and height of a panel in characters, before layout."""
    figure: Any = axes.figure
    width, height = axes.get_position().size * figure.bbox.size / figure.dpi
    return max(round(_CHARACTERS_PER_INCH * width), 12), round(_CHARACTERS_PER_INCH * height)
