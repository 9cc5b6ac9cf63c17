"""Choose the groups and the axes for a plot; `panels` and `overviews` draw it."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from ..._errors import DataError, DepletionError, check_choice, counted, warn
from ..._fitting import Solved
from ..._numerics.arrays import Array
from ..._table.keys import describe, locate
from ..tables.complete import Counted
from ..tables.sensitivity import Faults, scenarios
from . import overviews, panels, trend
from .capture import capture
from .faults import under_faults
from .style import finish

MOST_PANELS = 24
MOST_ROWS = 60  # of a forest plot


def plot(
    solved: Solved, kind: str, groups: Any, ax: Any, by: Any = None, counted: Counted | None = None
) -> Any:
    """Draw one kind of plot."""
    check_choice(
        "kind",
        kind,
        [*panels.KINDS, *overviews.FORESTS, "composition", "totals", "capture", "sensitivity"],
    )
    if by is not None and kind not in ("totals", "capture"):
        raise DepletionError(
            "by= is for 'totals' and 'capture'. Choose the other plots' groups with groups=."
        )
    whole, chosen = solved, np.arange(len(solved.keys))
    if groups is not None:
        wanted = groups if np.ndim(groups) and not isinstance(groups, tuple) else [groups]
        found = [position for one in wanted for position in locate(solved.keys, one)]
        solved = solved.select(chosen := np.array(list(dict.fromkeys(found)), dtype=int))
    if solved.keys.shape[0] == 0:
        raise DataError("There are no groups to draw: the frame had no rows.")
    if kind == "totals":
        (axes,) = _axes(ax, 1)
        if counted is None and groups is None and by is not None:
            counted = Counted.if_possible(solved, by)
        trend.totals(axes, solved, by, counted or False)
        return axes
    if kind == "capture":
        (axes,) = _axes(ax, 1)
        capture(axes, solved, by)
        return axes
    if kind in overviews.FORESTS:
        shown = solved.select(_capped(len(solved.keys), MOST_ROWS))
        (axes,) = _axes(ax, 1, height=1.2 + 0.3 * len(shown.keys))
        overviews.FORESTS[kind](axes, shown)
        return axes

    members: list[Array] | Array
    draw: Callable[[Axes, Solved], str]
    if kind == "composition":
        (keys, members), draw = overviews.wholes(solved), overviews.composition
    elif kind == "sensitivity":
        return _under_faults(whole, chosen[_capped(len(chosen), MOST_PANELS)], ax)
    else:
        keys, members, draw = solved.keys, np.arange(len(solved.keys))[:, None], panels.KINDS[kind]
    names = describe(keys, _capped(len(keys), MOST_PANELS)) if keys.shape[1] else [""]
    grid = _axes(ax, len(names))
    for axes, name, groups_in_panel in zip(grid, names, members, strict=False):
        note = draw(axes, solved.select(groups_in_panel))
        finish(axes, name, note)
    if kind != "composition":
        _key(grid[-1])
    return grid[0] if len(grid) == 1 else grid


def _under_faults(solved: Solved, chosen: Array, ax: Any) -> Any:
    names = describe(solved.keys, chosen) if solved.keys.shape[1] else [""]
    if solved.pools is None:  # no other group needs refitting
        solved, chosen = solved.select(chosen), np.arange(len(chosen))
    fits, grid = scenarios(solved, Faults()), _axes(ax, len(chosen))
    for axes, name, group in zip(grid, names, chosen[:, None], strict=True):
        under_faults(axes, {scenario: fit.select(group) for scenario, fit in fits.items()})
        finish(axes, name, "" if solved.fitted[group[0]] else solved.statuses[group[0]])
    _key(grid[-1])
    return grid[0] if len(grid) == 1 else grid


def _key(axes: Axes) -> None:
    """Name what every panel has, once, under the last one and clear of its data."""
    if axes.get_legend() is None and axes.get_legend_handles_labels()[0]:
        under = axes.transAxes + ScaledTranslation(0, -0.5, axes.figure.dpi_scale_trans)
        place: Any = {"loc": "upper right", "bbox_to_anchor": (1, 0), "bbox_transform": under}
        axes.legend(fontsize="small", frameon=False, ncols=2, borderpad=0, **place)


def _capped(count: int, most: int) -> Array:
    if count > most:
        warn(f"Drawing the first {most} of {count:,} groups. Choose others with groups=.")
    return np.arange(min(count, most))


def _axes(given: Any, count: int, height: float | None = None) -> Array:
    """Give a flat array of axes: the user's, or those of a new figure."""
    if given is not None:
        axes = np.ravel(np.array(given, dtype=object))
        if len(axes) < count or not all(isinstance(one, Axes) for one in axes):
            raise DepletionError(
                f"This plot has {counted(count, 'panel')}, so ax= needs that many "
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
