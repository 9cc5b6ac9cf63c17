"""Draw totals over time, with the trend that the formula for abundance has."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ... import _units as units
from ..._errors import DepletionError
from ..._fitting import FitState
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.groups import By, as_key_list, factorize_groups
from ..._table.keys import format_group_labels
from ..tables import trends
from ..tables.complete import TotalScope
from ..tables.totals import total
from .style import (
    MODEL_COLOR,
    PALETTE,
    STOCK_COLOR,
    add_legend,
    draw_ci_band,
    finish_axes,
    label_axis,
    set_up_time_axis,
)


def plot_totals(axes: Axes, state: FitState, by: By, complete: bool | TotalScope) -> None:
    """Draw the totals along the last of `by`, with a series for each level of any others."""
    if not as_key_list(by):
        raise DepletionError("Say what the totals go by, as in plot('totals', by='year').")
    found = total(state, by, complete=complete)
    *others, last = found.columns[: found.columns.get_loc("n_groups")]
    ranks, times = pd.factorize(found[last], sort=True, use_na_sentinel=False)
    x, (series, names) = (
        set_up_time_axis(axes, last, times)[ranks],
        factorize_groups(Columns(found), others, True),
    )
    n0, low, high = (units.get_magnitudes(found[name]) for name in ("n0", "n0_low", "n0_high"))
    top, marks = 1.1 * np.nanmax([*high[np.isfinite(high)], *n0, *low, 1]), []
    for level, color in zip(range(len(names)), cycle(PALETTE if others else [STOCK_COLOR])):
        at = series == level
        axes.vlines(x[at], low[at], np.minimum(high[at], top), color=color)
        marks += axes.plot(x[at], n0[at], "D", color=color, markersize=5)
    if others:
        add_legend(axes, marks, format_group_labels(names, np.arange(len(names))), frameon=False)
    counted = "all" if "n_predicted" in found else "visited"
    note = f"{state.inference.conf_level * 100:g}% limits; {counted} groups"
    if (
        not others
        and (slope := trends.find_trend_coefficient(state, last)) is not None
        and (n0 > 0).any()
    ):
        _draw_trend_line(axes, x[n0 > 0], n0[n0 > 0], slope)
        note += f"; the stock {trends.describe_trend(slope, last)}"
    axes.set_ylim(0, top)
    label_axis(axes.yaxis, "Total n0", state.model_frame.units.catch)
    finish_axes(axes, "", note)


def _draw_trend_line(axes: Axes, x: Array, n0: Array, slope: Array) -> None:
    """Draw it through the middle of the totals, and shade the slopes within its limits."""
    along = np.linspace(x.min(), x.max(), 100)
    line, *edges = np.exp(np.log(n0).mean() + np.outer(slope, along - x.mean()))
    draw_ci_band(axes, along, np.minimum(*edges), np.maximum(*edges))
    axes.plot(along, line, color=MODEL_COLOR, label="trend")
