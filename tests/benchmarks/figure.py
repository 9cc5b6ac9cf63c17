"""Draw the calibration figure from the tables. Run: python -m tests.benchmarks.figure"""

import re

import pandas as pd
from matplotlib.figure import Figure

from tests.benchmarks.running import PAGES, read

PICTURE = PAGES.parent / "calibration.png"
ENOUGH = 90  # the least coverage, in percent, of a situation that holds
CAPPED = r"\d+% (of trips )?capped"
# Each has its page, a pattern for the names of its rows, and its column.
SITUATIONS = {
    "Real effort series, small stocks: generalized": ("logbooks", "generalized", "n0"),
    "Autocorrelation: Leslie, ar1=True": ("calibration", "leslie, ar1=True/auto.*", "coverage"),
    "Pulses of recruits, dated": ("seasons", ".* pulses?, dated", "n0"),
    "Steady arrivals, estimated": ("seasons", "recruits estimated", "n0"),
    "A season's first six days, with past seasons": ("in_season", "m known.*", "n0"),
    "Trip limits, usual noise, standardised": ("trips", CAPPED, "standardised coverage"),
    "Total of three-pass sites, pooled": ("pools", "removal", "total"),
    "Trend over years": ("monitoring", "10 to 300 sites.*", "trend"),
    "Capture falls by pass, with marked fish": ("capture", r"marks; 0\..*", "total"),
    "Real effort series, small stocks: Leslie": ("logbooks", "leslie", "n0"),
    "Autocorrelation, ignored: Leslie": ("calibration", "leslie/autocorrelated", "coverage"),
    "Pooled total, q far from normal": ("pools", "removal, odd q", "total"),
    "Trip limits, ignored": ("trips", CAPPED, "raw coverage"),
    "Capture falls by pass, ignored": ("capture", r"no marks; .*", "total"),
    "Steady arrivals, ignored": ("arrivals", ".* arrive each step", "n0"),
    "Steady losses, ignored": ("arrivals", ".* die each step", "n0"),
}


def coverage(page, rows, column):
    """Give the least and the greatest figure in some rows of a column."""
    table = next(table for table in read(page) if column in table)
    names = table.iloc[:, :1].join(table.filter(["noise"])).agg("/".join, axis=1)
    entries = " ".join(table[column][names.str.fullmatch(rows)])
    figures = [float(figure) for figure in re.findall(r"[\d.]+", entries)]
    return min(figures), max(figures)


def ends():
    found = {name: coverage(*where) for name, where in SITUATIONS.items()}
    return pd.DataFrame(found, index=["low", "high"]).T


def draw(found):
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    axes.set_yticks(range(len(found)), found.index)
    found = found.reset_index()
    for part, colour, marker, label in (
        (found[found.low >= ENOUGH], "#0072b2", "o", f"holds: {ENOUGH}% or more in every case"),
        (found[found.low < ENOUGH], "#d55e00", "X", "fails"),
    ):
        axes.hlines(part.index, part.low, part.high, colour, linewidth=2.5)
        axes.plot([*part.low, *part.high], [*part.index] * 2, marker, color=colour, label=label)
    axes.axvline(95, color="black", linewidth=1, linestyle="--", zorder=1)
    axes.set(xlim=(-2, 102), xticks=[0, 25, 50, 75, 95], ylim=(len(found) - 0.5, -0.5))
    axes.set_xlabel("Coverage of the 95% limits (%), worst to best case")
    axes.grid(axis="y", color="0.92")
    axes.tick_params(left=False)
    axes.spines[["left", "top", "right"]].set_visible(False)
    axes.legend(loc="upper left", framealpha=1)
    return figure


if __name__ == "__main__":
    found = ends()
    # The picture carries its figures, so that a test can tell when it is out of date.
    draw(found).savefig(PICTURE, dpi=100, metadata={"Description": found.to_json()})
