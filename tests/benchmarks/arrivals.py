"""What do arrivals and losses do to a quota? Run: python -m tests.benchmarks.arrivals

A full run writes docs/methods/tables/arrivals.md.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

import depletion_formula as dpl
from tests.benchmarks.running import by_kind, markdown, run
from tests.benchmarks.seasons import Season

ESCAPEMENT = 10_000
CLOSED = Season("", periods=30, stock=100_000, hazard=1.2, m=0, sigma=0.15)
ALLOWED = replace(CLOSED, options="recruits=estimate()")
KINDS = {
    "closed": [CLOSED],
    "2,000 arrive each step": [replace(CLOSED, recruits=0.02)],
    "3,500 arrive each step": [replace(CLOSED, recruits=0.035)],
    "one pulse of 40,000": [replace(CLOSED, pulses=((16, 0.4),))],
    "2% die each step": [replace(CLOSED, m=0.02)],
    "closed; `recruits=estimate()`": [ALLOWED],
    "2,000 each step; the same": [replace(ALLOWED, recruits=0.02)],
    "3,500 each step; the same": [replace(ALLOWED, recruits=0.035)],
    "2,000 each step, effort in blocks; the same": [
        replace(ALLOWED, recruits=0.02, effort="blocks")
    ],
    "2,000 each step until halfway; the same": [replace(ALLOWED, pulses=((2, 0.28),), duration=14)],
    "80,000 over ten steps; `pulses=1, duration=10`": [
        replace(CLOSED, options="pulses=1, duration=10", pulses=((11, 0.8),), duration=10)
    ],
}


def cell(season, replicates):
    log, left = season.fish(replicates)
    with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
        fit = log.depletion.model(season.formula, by="season", time="period", errors="ignore")
        found, limits = fit.quota(ESCAPEMENT), fit.estimates()
    share = found.quota / (left - ESCAPEMENT)
    held = (limits.n0_low <= season.stock) & (season.stock <= limits.n0_high)
    return {
        "n0": f"{held.mean():.0%}",
        "no quota": f"{share.isna().mean():.0%}",
        "overfishes": f"{np.mean(share.dropna() > 1):.0%}",
        "quota over the true surplus": f"{share.median():.2f}",
        "flagged": f"{np.mean((found.status != 'ok') | (found.failed != '')):.0%}",
    }


def table(cells):
    return markdown(cells.set_index("kind").rename_axis("truth"))


if __name__ == "__main__":
    run("arrivals", __doc__, partial(by_kind, cell, KINDS), table, KINDS, replicates=1000)
