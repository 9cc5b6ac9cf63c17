"""What the plots share: colours, labels, points and the time axis."""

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

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
MUTED_COLOR, MODEL_COLOR, STOCK_COLOR = "#999999", "#0072B2", "#D55E00"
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


def get_foreground_color(axes: Axes) -> str:
    """Give the colour of data and notes, which must stand out under any style."""
    *shade, opacity = to_rgba(axes.get_facecolor())
    return "#DDDDDD" if opacity > 0.5 and np.mean(shade) < 0.4 else "#222222"


class _AmountFormatter(Formatter):
    """Ticks in thousands or, with the word at the axis's end, in millions or billions."""

    def _choose_scale(self) -> tuple[float, str]:
        linear = getattr(self.axis, "get_scale", str)() == "linear"
        reach = np.abs(self.axis.get_view_interval()).max() if self.axis and linear else 0
        return next(
            ((size, f"{word}s") for size, word in LARGE_NUMBER_WORDS if reach >= size), (1, "")
        )

    def __call__(self, x: float, pos: int | None = None) -> str:
        if (size := self._choose_scale()[0]) == 1 and abs(x) >= 1e3:
            size, suffix = next((s, w) for s, w in (*LARGE_NUMBER_WORDS, (1e3, "k")) if abs(x) >= s)
            return f"{x / size:g}{' ' * (size > 1e3)}{suffix}".replace("-", "−")
        return f"{round(x / size, 12) + 0.0:g}".replace("-", "−")

    def get_offset(self) -> str:
        return self._choose_scale()[1]


def label_axis(axis: Any, name: str, unit: units.Unit | None = None) -> None:
    """Label an axis of amounts. A user's ``$`` is never the start of mathematics."""
    axis.set_label_text(f"{name} [{units.format_unit(unit)}]" if unit else name, parse_math=False)
    axis.set_major_formatter(_AmountFormatter())
    axis.get_offset_text().set(fontsize="small", ha="right")
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def get_period_times(state: FitState) -> pd.Index:
    """Give the time of every period."""
    panel = state.model_frame.panel
    return state.model_frame.get_times(panel.period_index, panel.group_index)


def set_up_time_axis(axes: Axes, name: object, times: pd.Index) -> Array:
    """Set up the x axis for these times, and give their positions on it."""
    axes.set_xlabel(str(name), parse_math=False)
    if is_date_dtype(times.dtype):
        # The times are as their own clock shows them, whatever zone matplotlib is set to.
        locator = AutoDateLocator(UTC, minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC))  # type: ignore[no-untyped-call]
        return times_to_dates(times, name, "plot()").to_numpy()
    if times.dtype.kind in "iuf":
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        return times.to_numpy(dtype=float)
    positions = np.arange(len(times))
    every = len(times) // 7 + 1
    axes.set_xticks(positions[::every], [str(t) for t in times[::every]], parse_math=False)
    return positions


def draw_points(
    axes: Axes, x: Array, y: Array, used: Array, color: str = "", marker: str = "o"
) -> Any:
    """Draw the periods: filled if they were fitted, hollow if not."""
    color = color or get_foreground_color(axes)
    look: Any = {"s": 18 if len(x) < 60 else 9, "marker": marker, "zorder": 3}
    filled = axes.scatter(x[used], y[used], color=color, clip_on=False, **look)
    if not used.all():
        axes.scatter(x[~used], y[~used], facecolors="none", edgecolors=color, **look)
    return filled


def add_legend(axes: Axes, marks: list[Any], names: list[str], **look: Any) -> None:
    """Name some marks. A user's ``$`` is never the start of mathematics."""
    for label in axes.legend(marks, names, fontsize="small", **look).get_texts():
        label.set_parse_math(False)


def draw_ci_band(axes: Axes, x: Array, low: Array, high: Array, color: str = MODEL_COLOR) -> None:
    """Shade between limits; an infinite one runs off the top."""
    ceiling = 100 * np.nanmax(np.where(np.isfinite(high), high, low), initial=1)
    axes.fill_between(x, low, np.minimum(high, ceiling), color=color, alpha=0.15, linewidth=0)


def format_caption(one: FitState) -> str:
    """Give one group's stock with its limits, and any status other than ok."""
    n0, status = DisplayEstimate.from_group(one.estimate, 0), one.status_labels[0]
    if np.isnan(n0.value):
        return status if np.isnan(n0.low) else f"{status}: n0 above {n0.low_text}"
    return (
        f"n0 {n0.format_with_ci(format_unit_in_words(units.format_unit(one.model_frame.units.catch)))}"
        + ("" if status == "ok" else f", {status}")
    )


def shorten_label(label: str, most: int = 36) -> str:
    """Cut the middle out of a label that would crowd out the plot."""
    return label if len(label) <= most else f"{label[: most // 2]}…{label[1 - most // 2 :]}"


def finish_axes(axes: Axes, title: str, note: str) -> None:
    """Title a panel with its group, and under that a note. Every text keeps to the panel."""
    axes.spines[["top", "right"]].set_visible(False)
    width, height = _count_fitting_characters(axes)
    for label, room in ((axes.xaxis.label, width), (axes.yaxis.label, height)):
        if len(text := label.get_text()) > room:
            label.set_text(text.replace(" [", "\n[", 1))
    note = note.replace(" (", "\n(", 1) if len(note) > 1.15 * width else note
    pad = 6 + 11 * len(note.splitlines())
    axes.set_title(
        shorten_label(title, width), loc="center", fontsize="medium", pad=pad, parse_math=False
    )
    if note:
        place: Any = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center"}
        axes.annotate(
            note,
            (0.5, 1),
            (0, 4),
            fontsize="small",
            color=get_foreground_color(axes),
            alpha=0.77,
            **place,
        )


def _count_fitting_characters(axes: Axes) -> tuple[int, int]:
    """Say about how many letters fit along each side of a panel, before it is laid out."""
    figure: Any = axes.figure
    inches = axes.get_position().size * figure.bbox.size / figure.dpi
    return max(round(12.5 * inches[0]), 12), round(12.5 * inches[1])
