"""Draw each animal's chance of capture against what was measured on it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ... import _units as units
from ..._errors import DepletionError
from ..._fitting import Solved
from ..._formula.across import Across
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.keys import show
from .style import MODEL, STOCK, finish, ink, name_axis

_MOST_DOTS, _BINS = 3000, 8


def capture(axes: Axes, solved: Solved, by: object) -> None:
    """Draw the fitted chances and, as a check, the share of the catch in the first pass."""
    captures, origin = solved.pooled and solved.pooled.captures, solved.logbook.origin
    if not captures or origin is None:
        raise DepletionError(
            "plot('capture') needs animals that differ, as in huggins(pass, fished=3) with "
            "q='~ log(length)'."
        )
    column = _measured(solved, by)
    owners = solved.logbook.panel.owner_of(captures.period)
    at = np.flatnonzero((origin.period[captures.row] == captures.period) & (owners >= 0))
    at = at[column.notna().to_numpy()[captures.row[at]]]
    values = column.iloc[captures.row[at]]
    if units.is_numeric(column):
        x = units.magnitudes(values) * 1.0
        bins = np.searchsorted(np.quantile(x, np.arange(1, _BINS) / _BINS), x) if len(x) else at
        name_axis(axes.xaxis, str(column.name), units.unit_of(column))
    else:
        bins, levels = pd.factorize(values, sort=True)
        x = 1.0 * bins
        axes.set_xticks(range(len(levels)), [show(level) for level in levels], parse_math=False)
        axes.set(xlim=(-0.5, len(levels) - 0.5))
        axes.set_xlabel(str(column.name), parse_math=False)
    bins = np.unique(bins, return_inverse=True)[1]
    dots = np.argsort(x, kind="stable")[:: len(x) // _MOST_DOTS + 1]
    chance = 1 / captures.expansion[at]
    axes.plot(x[dots], chance[dots], ".", color=STOCK, markersize=3, label="caught in any pass")

    def mean(values: Array) -> Array:
        return np.bincount(bins, values * captures.count[at]) / np.bincount(
            bins, captures.count[at]
        )

    seen = mean(captures.period[at] == solved.logbook.panel.starts[owners[at]])
    fitted = mean(captures.first[at] / chance)
    margin = 2 * np.sqrt(fitted * (1 - fitted) / np.bincount(bins))
    line = "-" if units.is_numeric(column) else "_"
    axes.plot(
        mean(x), fitted, line, color=MODEL, markersize=20, label="share of the catch in pass 1"
    )
    axes.errorbar(
        mean(x), seen, margin, fmt="o", color=ink(axes), markersize=4, label="the same, observed"
    )
    axes.set(ylim=(0, 1.02), ylabel="Probability")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(fontsize="small", frameon=False, loc="lower right", markerscale=1)
    finish(axes, "", "")


def _measured(solved: Solved, by: object) -> pd.Series:
    """Give the column named, or the first number in q= that differs within a group."""
    assert solved.logbook.origin is not None
    columns = Columns(solved.logbook.origin.frame)
    if by is not None:
        return columns.series(by)
    written = Across.parse("q", solved.formulas["q"], solved.env).expressions()
    read = [part.name for each in written for part in each.walk() if part.name]
    found = [columns.series(name) for name in read if columns.find(name) is not None]
    own = [column for column in found if len(solved.logbook.constant(column.name).clashes)]
    if not own:
        raise DepletionError("Name the column to draw against, as in plot('capture', by='length').")
    return min(own, key=lambda column: not units.is_numeric(column))
