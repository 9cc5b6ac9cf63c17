"""Do limits hold when animals differ in catchability? Run: python -m tests.benchmarks.unequal

A full run writes docs/methods/tables/unequal.md. The simulator shares no code with the package.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize

import depletion_formula as dpl
from tests.benchmarks.running import markdown, run, span

STOCKS = (50, 200, 2000)
PERIODS = (4, 8)
REMOVED = (0.6, 0.85)
MODELS = {
    "moran": "~ removal(catch, method='moran')",
    "otis, free=2": "~ removal(catch, method='otis', free=2)",
    "otis": "~ removal(catch, method='otis')",
    "homogeneous": "~ chao_chang(catch, effort, method='homogeneous')",
    "heterogeneous": "~ chao_chang(catch, effort)",
    "quasi-likelihood": "~ chao_chang(catch, effort, method='quasi-likelihood')",
}


@dataclass(frozen=True)
class Fishery:
    """Animals that each keep a catchability, gamma distributed, until they are caught."""

    cv: float = 0.0
    first: float = 1.0  # the first period's catchability, beside the others'
    swing: float = 0.0  # of effort about its mean
    sigma: float = 0.0  # of lognormal noise on each period's catchability
    weighed: bool = False

    def left(self, hazard):
        """Give the share of the stock that outlasts a mean hazard."""
        return (1 + self.cv**2 * hazard) ** -(self.cv**-2) if self.cv else np.exp(-hazard)

    def fish(self, n0, periods, removed, replicates, seed=0):
        """Give a logbook, and each replicate's true stock."""
        rng = np.random.default_rng([seed, n0, periods])
        effort = 1 + self.swing * np.sin(2.4 * np.arange(periods))
        power = effort * np.r_[self.first, np.ones(periods - 1)]
        depth = optimize.brentq(lambda hazard: self.left(hazard) - 1 + removed, 0, 1e3)
        noise = rng.lognormal(0, self.sigma, (replicates, periods))
        left = self.left(np.cumsum(depth * power / power.sum() * noise, axis=1))
        # The animals are independent, so the periods in which they are caught are multinomial.
        fates = rng.multinomial(n0, -np.diff(left, axis=1, prepend=1, append=0))
        if self.weighed:  # an animal's weight has a coefficient of variation of 0.5
            fates = rng.gamma(4 * fates, 0.1)
        log = {"site": np.repeat(np.arange(replicates), periods), "catch": fates[:, :-1].ravel()}
        return pd.DataFrame(log | {"effort": np.tile(effort, replicates)}), fates.sum(axis=1)


FISHERIES = {
    "alike": Fishery(),
    "first pass doubled": Fishery(first=2),
    "CV 0.5": Fishery(cv=0.5),
    "CV 1": Fishery(cv=1),
    "alike, uneven effort": Fishery(swing=0.5),
    "CV 0.5, uneven effort": Fishery(cv=0.5, swing=0.5),
    "CV 0.5, weights": Fishery(cv=0.5, weighed=True),
    "CV 0.5, noisy q": Fishery(cv=0.5, sigma=0.2),
}


def cell(model, fishery, n0, periods, removed, replicates):
    """Simulate one kind of experiment, and score one model's intervals on it."""
    log, truth = FISHERIES[fishery].fish(n0, periods, removed, replicates)
    found = dpl.fit(log, MODELS[model], by="site", errors="ignore")
    # Weights that are summed in another order differ in their last digit.
    held = (found.n0_low <= truth * (1 + 1e-12)) & (truth <= found.n0_high)
    return {
        **{"model": model, "fishery": fishery, "n0": n0, "periods": periods, "removed": removed},
        "coverage": held.mean(),
        "bias": (found.n0.fillna(np.inf) / truth).quantile(0.5, "higher") - 1,
        "ok": (found.status == "ok").mean(),
    }


def study(fisheries, replicates):
    return pd.DataFrame(
        cell(model, name, *design, replicates)
        for name, model in product(fisheries, MODELS)
        if "effort" in MODELS[model] or not (FISHERIES[name].swing or FISHERIES[name].weighed)
        for design in product(STOCKS, PERIODS, REMOVED)
    )


def table(cells):
    """Give each figure's range over the cells of a fishery and a model, in percent."""
    rows = cells.groupby(["fishery", "model"], sort=False)[["coverage", "bias", "ok"]]
    return markdown(rows.agg(span, digits=0).rename_axis(["animals", "method"]))


if __name__ == "__main__":
    run("unequal", __doc__, study, table, FISHERIES, replicates=2000)
