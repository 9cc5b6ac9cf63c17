"""Draw each animal's chance of capture against what was measured on it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ... import _units as units
from ..._errors import DepletionError
from ..._fitting import FitState
from ..._formula.across import MixedFormula
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.keys import format_label
from .style import MODEL_COLOR, STOCK_COLOR, finish_axes, get_foreground_color, label_axis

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
