"""The plots that put several groups on one pair of axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from ..._engine.estimate import Term
from ..._engine.run import estimate
from ..._engine.status import Status
from ..._errors import DepletionError
from ..._fitting import Solved
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.groups import group
from ..._table.keys import describe
from .style import FAINT, PALETTE, STOCK, brief, finish, legend, name_axis, time_axis, times_of

Kinds = dict[str, tuple[Term, str, float]]  # by label: the stocks, a colour and an offset


def forest(axes: Axes, solved: Solved) -> None:
    """Draw each group's n0 with its limits; an arrow is a limit without bound."""
    _intervals(axes, solved, {"": (solved.found.n0, STOCK, 0.0)})


def pooling(axes: Axes, solved: Solved) -> None:
    """Draw each group's n0 as it would be alone, above what the pool makes of it."""
    if solved.pools is None:
        raise DepletionError(
            "These groups were fitted alone. Fit with q=, share_q= or abundance= to compare, or "
            "draw plot('estimates')."
        )
    alone = estimate(solved.model, solved.fitted_panel, solved.inference)
    # Without a decline, any n0 is the prior's, and would only stretch the axis.
    apart = alone.n0.only(alone.status != Status.no_decline)
    kinds = {"alone": (apart, FAINT, -0.17), "pooled": (solved.found.n0, STOCK, 0.17)}
    _intervals(axes, solved, kinds)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _intervals(axes: Axes, solved: Solved, kinds: Kinds) -> None:
    names = map(brief, describe(solved.keys, np.arange(len(solved.keys))))
    labels = [n if s == "ok" else f"{n} ({s})" for n, s in zip(names, solved.statuses, strict=True)]
    intervals(axes, solved, kinds, labels, "n0")
    finish(axes, "", f"{solved.inference.level * 100:g}% {solved.inference.ci} limits")


def intervals(axes: Axes, solved: Solved, kinds: Kinds, labels: list[str], name: str) -> None:
    """Draw a row for each label, with each kind of stock in its colour and at its offset."""
    known = np.concatenate([[n0.value, n0.low, n0.high] for n0, _, _ in kinds.values()], axis=None)
    known = known[np.isfinite(known)]
    rows, left, right = np.arange(len(labels)), 0.0, 1.0
    if len(known):
        left, right = 0, known.max() * 1.15 or 1
        if known.min() > 0 and known.max() > 30 * known.min():
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
            left, right = known.min() / 1.5, known.max() * 2
        elif known.min() == 0 and known.max() > 30 * max(np.median(known), 1):
            axes.set_xscale("symlog", linthresh=max(known[known > 0].min(), 1))
    for label, (n0, color, offset) in kinds.items():
        endless, y = np.isinf(n0.high) & ~np.isnan(n0.low), rows + offset
        axes.hlines(y, np.maximum(n0.low, 0), np.minimum(n0.high, right), color=color)
        if endless.any():  # an empty line that is not clipped stretches the layout to the corner
            axes.plot(np.full(endless.sum(), right), y[endless], ">", color=color, clip_on=False)
        axes.plot(n0.value, y, "D", color=color, markersize=6 - len(kinds), label=label)
    axes.set_yticks(rows, labels, parse_math=False)
    axes.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5))
    axes.grid(axis="x", alpha=0.3)
    name_axis(axes.xaxis, name, solved.logbook.units.catch)


FORESTS = {"estimates": forest, "pooling": pooling}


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
    np.add.at(catch, (panel.owners, ranks), panel.catch[panel.rows])
    total = catch.sum(axis=0)
    time = time_axis(axes, solved.logbook.time_name, times)[total > 0]
    layers = axes.stackplot(time, catch[:, total > 0] / total[total > 0], colors=PALETTE)
    names = describe(solved.keys.iloc[:, -1:], np.arange(panel.size))
    legend(axes, layers[::-1], names[::-1], loc="lower right")
    axes.set(ylabel="Share of the catch", ylim=(0, 1))
    axes.margins(x=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return ""
