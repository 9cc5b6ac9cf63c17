"""The plots of one group. Each draws on its axes, and returns a note for the title."""

from collections.abc import Callable
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from ... import _units as units
from ..._engine.protocol import from_response, to_response
from ..._engine.summaries import rate_se
from ..._fitting import Solved
from ..._numerics.arrays import Array, Arrays
from ..._numerics.distributions import t_critical
from ..._table.keys import show
from ..tables.frames import by_period, hindsight
from .style import (
    FAINT,
    MARKERS,
    MODEL,
    PALETTE,
    STOCK,
    band,
    caption,
    ink,
    legend,
    name_axis,
    points,
    time_axis,
    times_of,
)


def _name_predictor(axes: Axes, one: Solved) -> None:
    what = "effort" if one.model.scale == "log" else "catch"
    name_axis(axes.xaxis, f"Cumulative {what}", one.cumulative_unit)


def _over_time(axes: Axes, one: Solved) -> Array:
    return time_axis(axes, one.logbook.time_name, times_of(one))


def _by_fleet(
    axes: Axes, one: Solved, x: Array, y: Array, used: Array, curve: Array | None = None
) -> None:
    """Draw the periods and any curve through them, with a look of its own for each fleet."""
    logbook = one.logbook
    if logbook.fleets is None:
        points(axes, x, y, used)
        if curve is not None:
            axes.plot(x, curve, color=MODEL)
    else:
        codes, names = pd.factorize(logbook.fleet_of(logbook.panel.rows), sort=True)
        marks = []
        for code, color, marker in zip(range(len(names)), cycle(PALETTE), cycle(MARKERS)):
            rows = codes == code
            marks.append(points(axes, x[rows], y[rows], used[rows], color, marker))
            if curve is not None:
                rows &= np.isfinite(curve)
                axes.plot(x[rows], curve[rows], color=color, linewidth=1)
        legend(axes, marks, [show(name) for name in names], frameon=False)
    _mark_pulses(axes, one, x)


def _mark_pulses(axes: Axes, one: Solved, x: Array) -> None:
    """Draw a line just before the first period with each pulse."""
    for pulse in one.found.placed.get("pulse", ()):
        if not np.isnan(pulse.row[0]):
            row = int(pulse.row[0])
            place = x[row - 1] + (x[row] - x[row - 1]) / 2
            axes.axvline(place, color=FAINT, linestyle="--", linewidth=1, zorder=1)
            words: Any = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "x-small"}
            axes.text(place, 1, "pulse", transform=axes.get_xaxis_transform(), **words)


def fit(axes: Axes, one: Solved) -> str:
    """Draw catch rate against cumulative fishing, with the line and its band."""
    periods, log = by_period(one), one.model.scale == "log"
    x, rate = periods["cumulative"], periods["cpue"]
    with np.errstate(all="ignore"):
        y = np.log(np.where(rate > 0, rate, np.nan)) if log else rate
        straight = (
            one.model.assumptions.closed
            and one.logbook.fleets is None
            and "alpha" not in one.found.own
        )
        straight = straight and one.model.is_cpue_proportional(one.found)[0]
        curve = None if straight else periods["fitted"] / periods["effort"]
        _by_fleet(axes, one, x, y, periods["used"], curve)
        if one.fitted[0] and straight:
            _line(axes, one, periods)
    _name_predictor(axes, one)
    name = (
        "Catch per pass"
        if one.model.data_needs.passes
        else "ln catch rate"
        if log
        else "Catch rate"
    )
    name_axis(axes.yaxis, name, one.logbook.units.rate)
    axes.set_xlim(left=0)
    if not log:
        axes.set_ylim(bottom=0)
    return caption(one)


def _line(axes: Axes, one: Solved, periods: Arrays) -> None:
    found, log = one.found, one.model.scale == "log"
    n0, _, low, high = (part[0] for part in found.n0.parts)
    last = np.nanmax(periods["cumulative"])
    to_zero = np.isfinite(n0) and not log
    # A far upper limit would squeeze the data into a corner; an arrow stands for it.
    end = 1.06 * (max(min(high, 1.6 * n0), last) if to_zero else last)
    x = np.linspace(0, end, 200)
    if log:
        relative = replace(found.cpue0, se=found.cpue0.se / found.cpue0.value)
        found = replace(found, cpue0=relative, covariance=found.covariance / relative.value)
    y = to_response(one.model.scale, found.cpue0.value) - found.q.value * x
    reach = t_critical(one.inference.level, one.model.wald_df(found)) * rate_se(found, x)
    band(axes, x, y - reach, y + reach)
    fished = x <= last
    axes.plot(x[fished], y[fished], color=MODEL)
    if to_zero:
        beyond = np.array([min(last, n0), n0])
        axes.plot(beyond, found.cpue0.value - found.q.value * beyond, color=MODEL, linestyle="--")
        mark: dict[str, Any] = {"color": STOCK, "clip_on": False, "zorder": 4}
        axes.plot([max(low, 0), min(high, end)], [0, 0], linewidth=2.5, **mark)
        axes.plot([n0], [0], "D", markersize=6, **mark)
        axes.plot([max(low, 0)], [0], "|", markersize=10, **mark)
        axes.plot([min(high, end)], [0], "|" if high <= end else ">", markersize=8, **mark)
        highest = np.nanmax([*periods["cpue"], min(y[0] + reach[0], 1.5 * y[0])])
        axes.set_ylim(0, 1.08 * highest or 1)
    axes.set_xlim(0, end or 1)


def residuals(axes: Axes, one: Solved) -> str:
    """Draw the residuals against cumulative fishing."""
    periods = by_period(one)
    axes.axhline(0, color=MODEL, linewidth=1)
    _by_fleet(axes, one, periods["cumulative"], periods["residual"], periods["used"])
    _name_predictor(axes, one)
    name = "Residual of ln catch rate" if one.model.scale == "log" else "Residual"
    name_axis(axes.yaxis, name, one.fitted_unit)
    return "" if one.fitted[0] else caption(one)


def catch(axes: Axes, one: Solved) -> str:
    """Draw the observed and the predicted catch over time."""
    periods, time = by_period(one), _over_time(axes, one)
    predicted = periods["fitted"]
    if one.model.scale != "catch":
        predicted = from_response(one.model.scale, predicted) * periods["effort"]
    predicted = np.where(np.isnan(periods["effort"]), np.nan, predicted)
    marks, lines = len(axes.collections), len(axes.lines)  # the user's axes may have some
    _by_fleet(axes, one, time, periods["catch"], periods["used"], np.maximum(predicted, 0))
    if one.logbook.fleets is None:
        axes.collections[marks].set_label("observed")
        axes.lines[lines].set_label("predicted")
    name_axis(axes.yaxis, "Catch", one.logbook.units.catch)
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    return "" if one.fitted[0] else caption(one)


def stock(axes: Axes, one: Solved) -> str:
    """Draw the stock at the start of each period, with its limits."""
    left, time, panel = by_period(one)["stock"], _over_time(axes, one), one.fitted_panel
    low = high = left
    if one.fitted[0]:
        (layout,) = panel.layouts()
        with np.errstate(all="ignore"):
            low, high = one.model.stock_ci(panel.block(layout), one.found, one.inference.level)
    axes.plot(time, left, color=STOCK, marker="o", markersize=3 * (len(time) < 60))
    band(axes, time, low, high, STOCK)
    _mark_pulses(axes, one, time)
    _frame_stock(axes, time, np.where(np.isnan(left), low, left), high, one.logbook.units.catch)
    return caption(one)


def retrospective(axes: Axes, one: Solved) -> str:
    """Draw the estimate of n0 as it stood after each period."""
    found, time = hindsight(one), _over_time(axes, one)[one.logbook.panel.closing]
    band(axes, time, found.n0.low, found.n0.high, STOCK)
    axes.plot(time, found.n0.value, color=STOCK, marker="o", markersize=3)
    axes.plot(time, found.removed, color=ink(axes), linestyle=":", label="removed so far")
    final = np.fmax(np.fmax(found.n0.value, found.n0.low), found.removed)[-1:]
    _frame_stock(axes, time, final, found.n0.high, one.logbook.units.catch, "n0")
    # A band whose lower edge left the frame would seem to break.
    top = max(axes.get_ylim()[1], 1.25 * np.nanmax(found.n0.low, initial=0))
    axes.set_ylim(top=top)
    if top > 4 * final[0] > 0:
        axes.set_ylim(final[0] / 30, 2 * top)
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(NullFormatter())
        name_axis(axes.yaxis, "n0", one.logbook.units.catch)
    return caption(one)


def _frame_stock(
    axes: Axes, time: Array, typical: Array, high: Array, unit: units.Unit, name: str = "Stock"
) -> None:
    """Scale the axes to the estimate, not to a limit that may be endless."""
    size = np.nanmax(typical, initial=0)
    top = np.clip(np.nanmax(high, initial=0), size, 2.5 * size)
    axes.set_ylim(0, 1.08 * top or 1)
    axes.update_datalim([(axes.convert_xunits(time[i]), 0) for i in (0, -1)])  # type: ignore[no-untyped-call]
    axes.autoscale_view(scaley=False)
    name_axis(axes.yaxis, name, unit)


KINDS: dict[str, Callable[[Axes, Solved], str]] = {
    "fit": fit,
    "residuals": residuals,
    "catch": catch,
    "stock": stock,
    "retrospective": retrospective,
}
