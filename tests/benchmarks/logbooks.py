"""Do the intervals hold on logbooks like real ones? Run: python -m tests.benchmarks.logbooks

A full run writes docs/methods/tables/logbooks.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

import depletion_formula as dpl
from tests.benchmarks.running import markdown, run, span

NECKER = dpl.datasets.load("necker").depletion.strip_units().query("region == 'I'")
EFFORTS = {
    "even": np.ones(8),
    "taper": np.geomspace(10, 1, 15),
    "Necker": NECKER.filter(like="effort").to_numpy(float).ravel(),
    "Laysan": dpl.datasets.load("laysan")
    .depletion.strip_units()
    .filter(like="effort")
    .to_numpy(float)
    .ravel(),
}


@dataclass(frozen=True)
class Season:
    """A kind of season. Catches are binomial, with lognormal noise on catchability."""

    effort: str = "taper"
    size: int = 10_000
    removed: float = 0.7
    sigma: float = 0.2
    rho: float = 0.0
    covariate: str | None = None  # a hump in q, or q doubling late
    other_gear: float = 0.0  # its share of the fishing, which comes in bursts
    largest: int = 1  # every tenth stock is this many times the others

    def fish(self, replicates, seed=0):
        """Give the logbook, each stock, and q under average conditions."""
        rng, effort = np.random.default_rng(seed), EFFORTS[self.effort]
        n, when = len(effort), np.linspace(0, 1, len(effort))
        x = {None: 0 * when, "hump": np.sin(np.pi * when), "late": 1.0 * (when > 0.6)}[
            self.covariate
        ]
        exposure = effort * 2 ** (x - x.mean())
        total = -np.log1p(-self.removed)
        q = total * (1 - self.other_gear) / exposure.sum()
        bursts = np.arange(n) % 3 == 1
        others = total * self.other_gear * bursts / bursts.sum()
        stocks = self.size * np.where(np.arange(replicates) % 10 == 0, self.largest, 1)
        left, error, rows = stocks, rng.standard_normal(replicates), []
        for own, other in zip(q * exposure, others, strict=True):
            own = own * np.exp(self.sigma * error - self.sigma**2 / 2)
            taken = rng.binomial(left, -np.expm1(-own - other))
            rows.append([rng.binomial(taken, own / (own + other)), taken])
            left = left - taken
            error = self.rho * error + np.sqrt(1 - self.rho**2) * rng.standard_normal(replicates)
        catch, taken = np.transpose(rows, (1, 2, 0)).reshape(2, -1)
        stock = np.repeat(np.arange(replicates), n)
        log = pd.DataFrame({"pool": stock // 10, "stock": stock, "catch": catch, "taken": taken})
        return log.assign(effort=np.tile(effort, replicates), x=np.tile(x, replicates)), stocks, q


def seasons(**choices):
    return [Season(**dict(zip(choices, each, strict=True))) for each in product(*choices.values())]


SHARES = (0.2, 0.5, 0.8, 0.95)
CONDITIONS = {
    "uneven effort": seasons(effort=EFFORTS, removed=SHARES, sigma=(0, 0.2)),
    "small stocks": seasons(effort=EFFORTS, removed=SHARES[1:], size=(30, 100, 1000)),
    "covariate": seasons(effort=list(EFFORTS)[1:], removed=SHARES[1:3], covariate=("hump", "late")),
    "second gear": seasons(effort=EFFORTS, removed=SHARES[1:3], other_gear=[0.9]),
    "autocorrelated": seasons(effort=EFFORTS, removed=SHARES, size=(100, 10_000), rho=[0.5]),
}
UNEQUAL = seasons(effort=EFFORTS, removed=SHARES[1:], size=[1000], largest=[10])
MODELS = {
    "generalized": "generalized(catch, effort{})",
    "generalized, ar1=False": "generalized(catch, effort, ar1=False{})",
    "gould_pollock": "gould_pollock(catch, effort{})",
    "leslie": "leslie(catch, effort{})",
    "delury": "delury(catch, effort{})",
    "allen, ratio=1": "allen(catch, effort, ratio=1{})",
}


def score(found, stocks, q):
    """Give coverage, the median error and the median width. No interval is a miss."""
    width = ((found.n0_high - found.n0_low) / stocks).fillna(np.inf)
    return {
        "n0": ((found.n0_low <= stocks) & (stocks <= found.n0_high)).mean(),
        "q": ((found.q_low <= q) & (q <= found.q_high)).mean(),
        "bias": (found.n0.fillna(np.inf) / stocks).quantile(0.5, "higher") - 1,
        "width": width.quantile(0.5, "higher"),
    }


def cell(model, season, replicates, **options):
    """Score a model on a kind of season; of unequal stocks, on the large or the small ones."""
    log, stocks, q = season.fish(replicates)
    formula = MODELS[model].format(", removals=taken" * bool(season.other_gear))
    formula = f"~ {formula}{' + x' * bool(season.covariate)}"
    found = log.depletion.fit(formula, by=["pool", "stock"], errors="ignore", **options)
    scores = (score(found[stocks == size], size, q) for size in np.unique(stocks))
    return min(scores, key=lambda each: each["n0"])


def study(models, replicates):
    rows = [
        {"model": model, "condition": condition} | vars(season) | cell(model, season, replicates)
        for model, (condition, kinds) in product(models, CONDITIONS.items())
        for season in kinds
        if not (season.covariate and model.startswith("allen"))
    ]
    rows += [
        {"model": f"{model}, share_q", "condition": "unequal stocks"}
        | vars(season)
        | cell(model, season, 10 * replicates, share_q="pool")
        for model, season in product(models, UNEQUAL)
        if model in ("leslie", "delury")
    ]
    return pd.DataFrame(rows)


def tables(cells):
    """Give the worst coverage of n0 and q, then the ranges behind them."""
    groups = cells.groupby(["model", "condition"], sort=False)
    worst = groups.apply(lambda part: f"{100 * part.n0.min():.0f}; {100 * part.q.min():.0f}")
    alone = worst.drop("unequal stocks", level="condition", errors="ignore")
    independent = cells.query("rho == 0").groupby("model", sort=False)
    deep = cells.query("rho == 0 and removed >= 0.5").groupby("model", sort=False)
    ranges = {name: independent[name].apply(span) for name in ("n0", "q")}
    ranges["bias"] = deep.bias.apply(span, digits=0)
    return f"{markdown(alone.unstack(sort=False).fillna(''))}\n\n{markdown(pd.DataFrame(ranges))}"


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
        run("logbooks", __doc__, study, tables, MODELS, replicates=2000, chosen="models")
