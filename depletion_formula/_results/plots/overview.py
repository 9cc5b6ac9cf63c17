"""The plots that put several groups on one pair of axes.

Draw one group's stock under each fault that no check can see.

Draw totals over time, with the trend that the formula for abundance has.
"""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from ... import _units as units
from ..._core.estimate import ParamEstimate, Status
from ..._core.run import fit_panel
from ..._fitting import FitState
from ..._frames.columns import Columns
from ..._frames.groups import By, as_key_list, factorize_groups, format_group_labels, group_rows
from ..._messages import DepletionError
from ..._numerics.arrays import Array
from ..sampling_frame import TotalScope
from ..sensitivity import AS_FITTED, sensitivity
from ..totals import describe_trend, find_trend_coefficient, total
from .style import (
    MODEL_COLOR,
    MUTED_COLOR,
    PALETTE,
    STOCK_COLOR,
    add_legend,
    draw_ci_band,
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
    alone = fit_panel(state.model, state.model_frame.panel, state.inference)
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


def plot_sensitivity(axes: Axes, fits: dict[str, FitState]) -> None:
    """Draw n0 with its limits, and what is left of it, in a row for each scenario."""
    found = sensitivity({name: fit.without_keys() for name, fit in fits.items()})
    n0, low, high, left = (
        units.get_magnitudes(found[n]) for n in ("n0", "n0_low", "n0_high", "stock")
    )
    labels = [n if s == "ok" else f"{n} ({s})" for n, s in zip(fits, found["status"], strict=True)]
    kinds = {
        "n0": (ParamEstimate(n0, n0, low, high), STOCK_COLOR, -0.12),
        "left now": (ParamEstimate.without_uncertainty(left), MODEL_COLOR, 0.12),
    }
    draw_intervals(axes, fits[AS_FITTED], kinds, labels, "Stock")
    if np.isfinite(n0[0]):
        axes.axvline(n0[0], color=MUTED_COLOR, linewidth=1, zorder=1)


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
    if not others and (slope := find_trend_coefficient(state, last)) is not None and (n0 > 0).any():
        _draw_trend_line(axes, x[n0 > 0], n0[n0 > 0], slope)
        note += f"; the stock {describe_trend(slope, last)}"
    axes.set_ylim(0, top)
    label_axis(axes.yaxis, "Total n0", state.model_frame.units.catch)
    finish_axes(axes, "", note)


def _draw_trend_line(axes: Axes, x: Array, n0: Array, slope: Array) -> None:
    """Draw it through the middle of the totals, and shade the slopes within its limits."""
    along = np.linspace(x.min(), x.max(), 100)
    line, *edges = np.exp(np.log(n0).mean() + np.outer(slope, along - x.mean()))
    draw_ci_band(axes, along, np.minimum(*edges), np.maximum(*edges))
    axes.plot(along, line, color=MODEL_COLOR, label="trend")
