"""Draw totals over time, with the trend that the formula for abundance has."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ... import _units as units
from ..._errors import DepletionError
from ..._fitting import Solved
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.groups import By, key_names, number
from ..._table.keys import describe
from ..tables import trends
from ..tables.complete import Counted
from ..tables.totals import total
from .style import MODEL, PALETTE, STOCK, band, finish, legend, name_axis, time_axis


def totals(axes: Axes, solved: Solved, by: By, complete: bool | Counted) -> None:
    """Draw the totals along the last of `by`, with a series for each level of any others."""
    if not key_names(by):
        raise DepletionError("Say what the totals go by, as in plot('totals', by='year').")
    found = total(solved, by, complete=complete)
    *others, last = found.columns[: found.columns.get_loc("n_groups")]
    ranks, times = pd.factorize(found[last], sort=True, use_na_sentinel=False)
    x, (series, names) = time_axis(axes, last, times)[ranks], number(Columns(found), others, True)
    n0, low, high = (units.magnitudes(found[name]) for name in ("n0", "n0_low", "n0_high"))
    top, marks = 1.1 * np.nanmax([*high[np.isfinite(high)], *n0, *low, 1]), []
    for level, color in zip(range(len(names)), cycle(PALETTE if others else [STOCK])):
        at = series == level
        axes.vlines(x[at], low[at], np.minimum(high[at], top), color=color)
        marks += axes.plot(x[at], n0[at], "D", color=color, markersize=5)
    if others:
        legend(axes, marks, describe(names, np.arange(len(names))), frameon=False)
    counted = "all" if "n_predicted" in found else "visited"
    note = f"{solved.inference.level * 100:g}% limits; {counted} groups"
    if not others and (slope := trends.slope(solved, last)) is not None and (n0 > 0).any():
        _line(axes, x[n0 > 0], n0[n0 > 0], slope)
        note += f"; the stock {trends.in_words(slope, last)}"
    axes.set_ylim(0, top)
    name_axis(axes.yaxis, "Total n0", solved.logbook.units.catch)
    finish(axes, "", note)


def _line(axes: Axes, x: Array, n0: Array, slope: Array) -> None:
    """Draw it through the middle of the totals, and shade the slopes within its limits."""
    along = np.linspace(x.min(), x.max(), 100)
    line, *edges = np.exp(np.log(n0).mean() + np.outer(slope, along - x.mean()))
    band(axes, along, np.minimum(*edges), np.maximum(*edges))
    axes.plot(along, line, color=MODEL, label="trend")
