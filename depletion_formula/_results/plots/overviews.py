"""The plots that put several groups on one pair of axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from ..._errors import DepletionError
from ..._logbook.solved import Solved
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.groups import group
from ..._table.keys import describe
from .style import PALETTE, STOCK, finish, name_axis, time_axis, times_of


def forest(axes: Axes, solved: Solved) -> None:
    """Draw each group's n0 with its limits; an arrow is a limit without bound."""
    n0, _, low, high = solved.found.n0.parts
    known = np.concatenate([n0, low, high])
    known = known[np.isfinite(known)]
    rows, left, right = np.arange(len(n0)), 0.0, 1.0
    if len(known):
        left, right = min(known.min(), 0), known.max() * 1.15
        if known.min() > 0 and known.max() > 30 * known.min():
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
            left, right = known.min() / 1.5, known.max() * 2
    endless = np.isinf(high) & ~np.isnan(low)
    axes.hlines(rows, low, np.minimum(high, right), color=STOCK)
    if endless.any():  # an empty line that is not clipped stretches the layout to the corner
        axes.plot(np.full(endless.sum(), right), rows[endless], ">", color=STOCK, clip_on=False)
    axes.plot(n0, rows, "D", color=STOCK, markersize=5)
    names = describe(solved.keys, rows)
    labels = [n if s == "ok" else f"{n} ({s})" for n, s in zip(names, solved.statuses, strict=True)]
    axes.set_yticks(rows, labels, parse_math=False)
    axes.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    name_axis(axes.xaxis, "n0", solved.logbook.units.catch)
    finish(axes, "", f"{solved.inference.level * 100:g}% {solved.inference.ci} limits")


def wholes(solved: Solved) -> tuple[pd.DataFrame, list[Array]]:
    """Gather the groups that differ in their last key alone: the category."""
    if not len(solved.keys.columns):
        raise DepletionError(
            "A composition needs categories. List them, as in leslie([legal, sublegal], "
            "effort), or name their column last in by=."
        )
    outer = group(Columns(solved.keys), list(solved.keys.columns[:-1]), quiet=True)
    return outer.keys, np.split(outer.sort(np.arange(len(solved.keys))), outer.starts[1:])


def composition(axes: Axes, solved: Solved) -> str:
    """Draw each category's share of the catch over time."""
    panel = solved.logbook.panel
    ranks, times = pd.factorize(times_of(solved), sort=True)
    catch = np.zeros((panel.size, len(times)))
    catch[panel.owners, ranks] = panel.catch[panel.rows]
    total = catch.sum(axis=0)
    time = time_axis(axes, solved.logbook.time_name, times)[total > 0]
    layers = axes.stackplot(time, catch[:, total > 0] / total[total > 0], colors=PALETTE)
    names = describe(solved.keys.iloc[:, -1:], np.arange(panel.size))
    legend = axes.legend(layers[::-1], names[::-1], fontsize="small", loc="lower right")
    for label in legend.get_texts():
        label.set_parse_math(False)
    axes.set(ylabel="Share of the catch", ylim=(0, 1))
    axes.margins(x=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return ""
