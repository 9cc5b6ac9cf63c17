"""The plots of one group. Each draws on its axes, and returns a note for the title.

Draw each animal's chance of capture against what was measured on it.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from ... import _units as units
from ..._core.estimate import compute_cpue_se
from ..._core.model import from_response, to_response
from ..._fitting import FitState
from ..._formula.mixed_formula import MixedFormula
from ..._frames.columns import Columns
from ..._frames.groups import format_label
from ..._messages import DepletionError
from ..._numerics.arrays import Array, ArrayDict
from ..._numerics.stats import t_critical
from ..tables import compute_period_values, fit_retrospective
from .style import (
    MARKERS,
    MODEL_COLOR,
    MUTED_COLOR,
    PALETTE,
    STOCK_COLOR,
    add_legend,
    draw_ci_band,
    draw_points,
    finish_axes,
    format_caption,
    get_foreground_color,
    get_period_times,
    label_axis,
    set_up_time_axis,
)


def _label_cumulative_axis(axes: Axes, one: FitState) -> None:
    what = "effort" if one.model.scale == "log" else "catch"
    label_axis(axes.xaxis, f"Cumulative {what}", one.cumulative_unit)


def _set_up_period_axis(axes: Axes, one: FitState) -> Array:
    return set_up_time_axis(axes, one.model_frame.time_name, get_period_times(one))


def _draw_by_fleet(
    axes: Axes, one: FitState, x: Array, y: Array, used: Array, curve: Array | None = None
) -> None:
    """Draw the periods and any curve through them, with a look of its own for each fleet."""
    model_frame = one.model_frame
    if model_frame.fleets is None:
        draw_points(axes, x, y, used)
        if curve is not None:
            axes.plot(x, curve, color=MODEL_COLOR)
    else:
        codes, names = pd.factorize(
            model_frame.get_fleets(model_frame.panel.period_index), sort=True
        )
        marks = []
        for code, color, marker in zip(range(len(names)), cycle(PALETTE), cycle(MARKERS)):
            rows = codes == code
            marks.append(draw_points(axes, x[rows], y[rows], used[rows], color, marker))
            if curve is not None:
                rows &= np.isfinite(curve)
                axes.plot(x[rows], curve[rows], color=color, linewidth=1)
        add_legend(axes, marks, [format_label(name) for name in names], frameon=False)
    _draw_pulse_lines(axes, one, x)


def _draw_pulse_lines(axes: Axes, one: FitState, x: Array) -> None:
    """Draw a line just before the first period with each pulse."""
    for pulse in one.estimate.indexed_params.get("pulse", ()):
        if not np.isnan(pulse.row[0]):
            row = int(pulse.row[0])
            place = x[row - 1] + (x[row] - x[row - 1]) / 2
            axes.axvline(place, color=MUTED_COLOR, linestyle="--", linewidth=1, zorder=1)
            words: Any = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "x-small"}
            axes.text(place, 1, "pulse", transform=axes.get_xaxis_transform(), **words)


def plot_fit(axes: Axes, one: FitState) -> str:
    """Draw catch rate against cumulative fishing, with the line and its band."""
    periods, log = compute_period_values(one), one.model.scale == "log"
    x, rate = periods["cumulative"], periods["cpue"]
    with np.errstate(all="ignore"):
        y = np.log(np.where(rate > 0, rate, np.nan)) if log else rate
        straight = (
            one.model.assumptions.closed
            and one.model_frame.fleets is None
            and "alpha" not in one.estimate.extra_params
        )
        straight = straight and one.model.is_cpue_proportional(one.estimate)[0]
        curve = None if straight else periods["fitted"] / periods["effort"]
        _draw_by_fleet(axes, one, x, y, periods["used"], curve)
        if one.is_fitted[0] and straight:
            _draw_fitted_line(axes, one, periods)
    _label_cumulative_axis(axes, one)
    name = (
        "Catch per pass"
        if one.model.data_needs.passes
        else "ln catch rate"
        if log
        else "Catch rate"
    )
    label_axis(axes.yaxis, name, one.model_frame.units.rate)
    axes.set_xlim(left=0)
    if not log:
        axes.set_ylim(bottom=0)
    return format_caption(one)


def _draw_fitted_line(axes: Axes, one: FitState, periods: ArrayDict) -> None:
    found, log = one.estimate, one.model.scale == "log"
    n0, _, low, high = (part[0] for part in found.n0.as_tuple)
    last = np.nanmax(periods["cumulative"])
    to_zero = np.isfinite(n0) and not log
    # A far upper limit would squeeze the data into a corner; an arrow stands for it.
    end = 1.06 * (max(min(high, 1.6 * n0), last) if to_zero else last)
    x = np.linspace(0, end, 200)
    if log:
        relative = replace(found.cpue0, se=found.cpue0.se / found.cpue0.value)
        found = replace(found, cpue0=relative, covariance=found.covariance / relative.value)
    y = to_response(one.model.scale, found.cpue0.value) - found.q.value * x
    reach = t_critical(one.inference.conf_level, one.model.wald_df(found)) * compute_cpue_se(
        found, x
    )
    draw_ci_band(axes, x, y - reach, y + reach)
    fished = x <= last
    axes.plot(x[fished], y[fished], color=MODEL_COLOR)
    if to_zero:
        beyond = np.array([min(last, n0), n0])
        axes.plot(
            beyond, found.cpue0.value - found.q.value * beyond, color=MODEL_COLOR, linestyle="--"
        )
        mark: dict[str, Any] = {"color": STOCK_COLOR, "clip_on": False, "zorder": 4}
        axes.plot([max(low, 0), min(high, end)], [0, 0], linewidth=2.5, **mark)
        axes.plot([n0], [0], "D", markersize=6, **mark)
        axes.plot([max(low, 0)], [0], "|", markersize=10, **mark)
        axes.plot([min(high, end)], [0], "|" if high <= end else ">", markersize=8, **mark)
        highest = np.nanmax([*periods["cpue"], min(y[0] + reach[0], 1.5 * y[0])])
        axes.set_ylim(0, 1.08 * highest or 1)
    axes.set_xlim(0, end or 1)


def plot_residuals(axes: Axes, one: FitState) -> str:
    """Draw the residuals against cumulative fishing."""
    periods = compute_period_values(one)
    axes.axhline(0, color=MODEL_COLOR, linewidth=1)
    _draw_by_fleet(axes, one, periods["cumulative"], periods["residual"], periods["used"])
    _label_cumulative_axis(axes, one)
    name = "Residual of ln catch rate" if one.model.scale == "log" else "Residual"
    label_axis(axes.yaxis, name, one.fitted_unit)
    return "" if one.is_fitted[0] else format_caption(one)


def plot_catch(axes: Axes, one: FitState) -> str:
    """Draw the observed and the predicted catch over time."""
    periods, time = compute_period_values(one), _set_up_period_axis(axes, one)
    predicted = periods["fitted"]
    if one.model.scale != "catch":
        predicted = from_response(one.model.scale, predicted) * periods["effort"]
    predicted = np.where(np.isnan(periods["effort"]), np.nan, predicted)
    marks, lines = len(axes.collections), len(axes.lines)  # the user's axes may have some
    _draw_by_fleet(axes, one, time, periods["catch"], periods["used"], np.maximum(predicted, 0))
    if one.model_frame.fleets is None:
        axes.collections[marks].set_label("observed")
        axes.lines[lines].set_label("predicted")
    label_axis(axes.yaxis, "Catch", one.model_frame.units.catch)
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    return "" if one.is_fitted[0] else format_caption(one)


def plot_stock(axes: Axes, one: FitState) -> str:
    """Draw the stock at the start of each period, with its limits."""
    left, time, panel = (
        compute_period_values(one)["stock"],
        _set_up_period_axis(axes, one),
        one.fitted_panel,
    )
    low = high = left
    if one.is_fitted[0]:
        (layout,) = panel.iter_layouts()
        with np.errstate(all="ignore"):
            low, high = one.model.stock_ci(
                panel.make_batch(layout), one.estimate, one.inference.conf_level
            )
    axes.plot(time, left, color=STOCK_COLOR, marker="o", markersize=3 * (len(time) < 60))
    draw_ci_band(axes, time, low, high, STOCK_COLOR)
    _draw_pulse_lines(axes, one, time)
    _scale_stock_axes(
        axes, time, np.where(np.isnan(left), low, left), high, one.model_frame.units.catch
    )
    return format_caption(one)


def plot_retrospective(axes: Axes, one: FitState) -> str:
    """Draw the estimate of n0 as it stood after each period."""
    found, time = (
        fit_retrospective(one),
        _set_up_period_axis(axes, one)[one.model_frame.panel.is_last_at_time],
    )
    draw_ci_band(axes, time, found.n0.low, found.n0.high, STOCK_COLOR)
    axes.plot(time, found.n0.value, color=STOCK_COLOR, marker="o", markersize=3)
    axes.plot(
        time, found.removed, color=get_foreground_color(axes), linestyle=":", label="removed so far"
    )
    final = np.fmax(np.fmax(found.n0.value, found.n0.low), found.removed)[-1:]
    _scale_stock_axes(axes, time, final, found.n0.high, one.model_frame.units.catch, "n0")
    # A band whose lower edge left the frame would seem to break.
    top = max(axes.get_ylim()[1], 1.25 * np.nanmax(found.n0.low, initial=0))
    axes.set_ylim(top=top)
    if top > 4 * final[0] > 0:
        axes.set_ylim(final[0] / 30, 2 * top)
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
        label_axis(axes.yaxis, "n0", one.model_frame.units.catch)
    return format_caption(one)


def _scale_stock_axes(
    axes: Axes, time: Array, typical: Array, high: Array, unit: units.Unit, name: str = "Stock"
) -> None:
    """Scale the axes to the estimate, not to a limit that may be endless."""
    size = np.nanmax(typical, initial=0)
    top = np.clip(np.nanmax(high, initial=0), size, 2.5 * size)
    axes.set_ylim(0, 1.08 * top or 1)
    axes.update_datalim([(axes.convert_xunits(time[i]), 0) for i in (0, -1)])  # type: ignore[no-untyped-call]
    axes.autoscale_view(scaley=False)
    label_axis(axes.yaxis, name, unit)


PANEL_PLOTS: dict[str, Callable[[Axes, FitState], str]] = {
    "fit": plot_fit,
    "residuals": plot_residuals,
    "catch": plot_catch,
    "stock": plot_stock,
    "retrospective": plot_retrospective,
}


_MAX_POINTS, _N_BINS = 3000, 8


def plot_capture_probability(axes: Axes, state: FitState, by: object) -> None:
    """Draw the fitted chances and, as a check, the share of the catch in the first pass."""
    captures, origin = state.mixed and state.mixed.captures, state.model_frame.source_rows
    if not captures or origin is None:
        raise DepletionError(
            "plot('capture') needs animals that differ, as in huggins(pass, fished=3) with "
            "q='~ log(length)'."
        )
    column = _choose_capture_covariate(state, by)
    group_index = state.model_frame.panel.group_index_of(captures.period)
    at = np.flatnonzero((origin.period_index[captures.row] == captures.period) & (group_index >= 0))
    at = at[column.notna().to_numpy()[captures.row[at]]]
    values = column.iloc[captures.row[at]]
    if units.is_numeric(column):
        x = units.get_magnitudes(values) * 1.0
        bins = np.searchsorted(np.quantile(x, np.arange(1, _N_BINS) / _N_BINS), x) if len(x) else at
        label_axis(axes.xaxis, str(column.name), units.get_unit(column))
    else:
        bins, levels = pd.factorize(values, sort=True)
        x = 1.0 * bins
        axes.set_xticks(
            range(len(levels)), [format_label(level) for level in levels], parse_math=False
        )
        axes.set(xlim=(-0.5, len(levels) - 0.5))
        axes.set_xlabel(str(column.name), parse_math=False)
    bins = np.unique(bins, return_inverse=True)[1]
    dots = np.argsort(x, kind="stable")[:: len(x) // _MAX_POINTS + 1]
    chance = 1 / captures.inverse_capture_prob[at]
    axes.plot(
        x[dots], chance[dots], ".", color=STOCK_COLOR, markersize=3, label="caught in any pass"
    )

    def mean(values: Array) -> Array:
        return np.bincount(bins, values * captures.count[at]) / np.bincount(
            bins, captures.count[at]
        )

    seen = mean(captures.period[at] == state.model_frame.panel.starts[group_index[at]])
    fitted = mean(captures.first_pass_prob[at] / chance)
    margin = 2 * np.sqrt(fitted * (1 - fitted) / np.bincount(bins))
    line = "-" if units.is_numeric(column) else "_"
    axes.plot(
        mean(x),
        fitted,
        line,
        color=MODEL_COLOR,
        markersize=20,
        label="share of the catch in pass 1",
    )
    axes.errorbar(
        mean(x),
        seen,
        margin,
        fmt="o",
        color=get_foreground_color(axes),
        markersize=4,
        label="the same, observed",
    )
    axes.set(ylim=(0, 1.02), ylabel="Probability")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize="small", frameon=False, loc="lower right", markerscale=1)
    finish_axes(axes, "", "")


def _choose_capture_covariate(state: FitState, by: object) -> pd.Series:
    """Give the column named, or the first number in q= that differs within a group."""
    assert state.model_frame.source_rows is not None
    columns = Columns(state.model_frame.source_rows.frame)
    if by is not None:
        return columns.get_series(by)
    written = MixedFormula.parse("q", state.mixed_formulas["q"], state.env).expressions()
    read = [part.name for each in written for part in each.walk() if part.name]
    found = [columns.get_series(name) for name in read if columns.find(name) is not None]
    own = [
        column
        for column in found
        if len(state.model_frame.get_group_values(column.name).conflict_rows)
    ]
    if not own:
        raise DepletionError("Name the column to draw against, as in plot('capture', by='length').")
    return min(own, key=lambda column: not units.is_numeric(column))
