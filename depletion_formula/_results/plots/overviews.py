"""The plots that put several groups on one pair of axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from ..._engine.estimate import ParamEstimate
from ..._engine.run import fit_panel
from ..._engine.status import Status
from ..._errors import DepletionError
from ..._fitting import FitState
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.groups import group_rows
from ..._table.keys import format_group_labels
from .style import (
    MUTED_COLOR,
    PALETTE,
    STOCK_COLOR,
    add_legend,
    finish_axes,
    get_period_times,
    label_axis,
    set_up_time_axis,
    shorten_label,
)

ForestSeries = dict[
    str, tuple[ParamEstimate, str, float]
]  # by label: the stocks, a colour and an offset


def plot_forest(axes: Axes, state: FitState) -> None:
    """Draw each group's n0 with its limits; an arrow is a limit without bound."""
    _draw_group_intervals(axes, state, {"": (state.estimate.n0, STOCK_COLOR, 0.0)})


def plot_shrinkage(axes: Axes, state: FitState) -> None:
    """Draw each group's n0 as it would be alone, above what the pool makes of it."""
    if state.pools is None:
        raise DepletionError(
            "These groups were fitted alone. Fit with q=, share_q= or abundance= to compare, or "
            "draw plot('estimates')."
        )
    alone = fit_panel(state.model, state.fitted_panel, state.inference)
    # Without a decline, any n0 is the prior's, and would only stretch the axis.
    apart = alone.n0.keep_value_where(alone.status != Status.no_decline)
    kinds = {"alone": (apart, MUTED_COLOR, -0.17), "pooled": (state.estimate.n0, STOCK_COLOR, 0.17)}
    _draw_group_intervals(axes, state, kinds)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _draw_group_intervals(axes: Axes, state: FitState, kinds: ForestSeries) -> None:
    names = map(shorten_label, format_group_labels(state.keys, np.arange(len(state.keys))))
    labels = [
        n if s == "ok" else f"{n} ({s})" for n, s in zip(names, state.status_labels, strict=True)
    ]
    draw_intervals(axes, state, kinds, labels, "n0")
    finish_axes(axes, "", f"{state.inference.conf_level * 100:g}% {state.inference.ci} limits")


def draw_intervals(
    axes: Axes, state: FitState, kinds: ForestSeries, labels: list[str], name: str
) -> None:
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
    label_axis(axes.xaxis, name, state.model_frame.units.catch)


FOREST_PLOTS = {"estimates": plot_forest, "pooling": plot_shrinkage}


def group_categories(state: FitState) -> tuple[pd.DataFrame, list[Array]]:
    """Gather the groups that differ in their last key alone: the category."""
    if not len(state.keys.columns):
        raise DepletionError(
            "A composition needs categories. List them, as in leslie([legal, sublegal], "
            "effort), or name their column last in by=."
        )
    outer = group_rows(Columns(state.keys), list(state.keys.columns[:-1]), quiet=True)
    return outer.keys, np.split(outer.sort(np.arange(len(state.keys))), outer.starts[1:])


def plot_composition(axes: Axes, state: FitState) -> str:
    """Draw each category's share of the catch over time."""
    panel = state.model_frame.panel
    ranks, times = pd.factorize(get_period_times(state), sort=True)
    catch = np.zeros((panel.n_groups, len(times)))
    np.add.at(catch, (panel.group_index, ranks), panel.catch[panel.period_index])
    total = catch.sum(axis=0)
    time = set_up_time_axis(axes, state.model_frame.time_name, times)[total > 0]
    layers = axes.stackplot(time, catch[:, total > 0] / total[total > 0], colors=PALETTE)
    names = format_group_labels(state.keys.iloc[:, -1:], np.arange(panel.n_groups))
    add_legend(axes, layers[::-1], names[::-1], loc="lower right")
    axes.set(ylabel="Share of the catch", ylim=(0, 1))
    axes.margins(x=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return ""
