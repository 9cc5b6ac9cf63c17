"""Choose the groups and the axes for a plot; `panels` and `overviews` draw it."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from ..._fitting import FitState
from ..._frames.groups import format_group_labels, locate_groups
from ..._messages import DataError, DepletionError, check_choice, format_count, warn
from ..._numerics.arrays import Array
from ..sampling_frame import TotalScope
from ..sensitivity import ViolationSizes, fit_scenarios
from .overview import (
    FOREST_PLOTS,
    group_categories,
    plot_composition,
    plot_sensitivity,
    plot_totals,
)
from .single import PANEL_PLOTS, plot_capture_probability
from .style import finish_axes

MAX_PANELS = 24
MAX_FOREST_ROWS = 60  # of a forest plot


def plot(
    state: FitState,
    kind: str,
    groups: Any,
    ax: Any,
    by: Any = None,
    counted: TotalScope | None = None,
) -> Any:
    """Draw one kind of plot."""
    check_choice(
        "kind",
        kind,
        [
            *PANEL_PLOTS,
            *FOREST_PLOTS,
            "composition",
            "totals",
            "capture",
            "sensitivity",
        ],
    )
    if by is not None and kind not in ("totals", "capture"):
        raise DepletionError(
            "by= is for 'totals' and 'capture'. Choose the other plots' groups with groups=."
        )
    whole, chosen = state, np.arange(len(state.keys))
    if groups is not None:
        wanted = groups if np.ndim(groups) and not isinstance(groups, tuple) else [groups]
        found = [position for one in wanted for position in locate_groups(state.keys, one)]
        state = state.select(chosen := np.array(list(dict.fromkeys(found)), dtype=int))
    if state.keys.shape[0] == 0:
        raise DataError("There are no groups to draw: the frame had no rows.")
    if kind == "totals":
        (axes,) = _get_or_create_axes(ax, 1)
        if counted is None and groups is None and by is not None:
            counted = TotalScope.complete_if_possible(state, by)
        plot_totals(axes, state, by, counted or False)
        return axes
    if kind == "capture":
        (axes,) = _get_or_create_axes(ax, 1)
        plot_capture_probability(axes, state, by)
        return axes
    if kind in FOREST_PLOTS:
        shown = state.select(_limit_group_count(len(state.keys), MAX_FOREST_ROWS))
        (axes,) = _get_or_create_axes(ax, 1, height=1.2 + 0.3 * len(shown.keys))
        FOREST_PLOTS[kind](axes, shown)
        return axes

    members: list[Array] | Array
    draw: Callable[[Axes, FitState], str]
    if kind == "composition":
        (keys, members), draw = group_categories(state), plot_composition
    elif kind == "sensitivity":
        return _plot_sensitivity_panels(
            whole, chosen[_limit_group_count(len(chosen), MAX_PANELS)], ax
        )
    else:
        keys, members, draw = (
            state.keys,
            np.arange(len(state.keys))[:, None],
            PANEL_PLOTS[kind],
        )
    names = (
        format_group_labels(keys, _limit_group_count(len(keys), MAX_PANELS))
        if keys.shape[1]
        else [""]
    )
    grid = _get_or_create_axes(ax, len(names))
    for axes, name, groups_in_panel in zip(grid, names, members, strict=False):
        note = draw(axes, state.select(groups_in_panel))
        finish_axes(axes, name, note)
    if kind != "composition":
        _add_shared_legend(grid[-1])
    return grid[0] if len(grid) == 1 else grid


def _plot_sensitivity_panels(state: FitState, chosen: Array, ax: Any) -> Any:
    names = format_group_labels(state.keys, chosen) if state.keys.shape[1] else [""]
    if state.pools is None:  # no other group needs refitting
        state, chosen = state.select(chosen), np.arange(len(chosen))
    fits, grid = fit_scenarios(state, ViolationSizes()), _get_or_create_axes(ax, len(chosen))
    for axes, name, group in zip(grid, names, chosen[:, None], strict=True):
        plot_sensitivity(axes, {scenario: fit.select(group) for scenario, fit in fits.items()})
        finish_axes(axes, name, "" if state.is_fitted[group[0]] else state.status_labels[group[0]])
    _add_shared_legend(grid[-1])
    return grid[0] if len(grid) == 1 else grid


def _add_shared_legend(axes: Axes) -> None:
    """Name what every panel has, once, under the last one and clear of its data."""
    if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
        under = axes.transAxes + ScaledTranslation(0, -0.5, axes.figure.dpi_scale_trans)
        place: Any = {"loc": "upper right", "bbox_to_anchor": (1, 0), "bbox_transform": under}
        axes.legend(fontsize="small", frameon=False, ncols=2, borderpad=0, **place)


def _limit_group_count(count: int, most: int) -> Array:
    if count > most:
        warn(f"Drawing the first {most} of {count:,} groups. Choose others with groups=.")
    return np.arange(min(count, most))


def _get_or_create_axes(given: Any, count: int, height: float | None = None) -> Array:
    """Give a flat array of axes: the user's, or those of a new figure."""
    if given is not None:
        axes = np.ravel(np.array(given, dtype=object))
        if len(axes) < count or not all(isinstance(one, Axes) for one in axes):
            raise DepletionError(
                f"This plot has {format_count(count, 'panel')}, so ax= needs that many "
                "matplotlib axes. Give more, or choose fewer groups with groups=."
            )
        return axes[:count]
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 4)
    rows = math.ceil(count / columns)
    size = (6.0, height or 4.0) if count == 1 else (3.8 * columns, 3.0 * rows)
    _, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.ravel()[:count]
