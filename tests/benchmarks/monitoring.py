"""Do trends and annual totals hold? Run: python -m tests.benchmarks.monitoring

A full run writes docs/methods/tables/monitoring.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import depletion_formula as dpl
from tests.benchmarks.running import by_kind, ranges, run

REMOVAL = "~ removal(cbind(p1, p2, p3))"
ABUNDANCE = "~ year + (1 | site) + (1 | year) + offset(log(area))"


@dataclass(frozen=True)
class Programme:
    """Sites that are fished in three passes, year after year."""

    sites: int = 60
    years: int = 14
    missed: float = 0.3  # the share of visits
    fish: float = 30.0  # at a usual site
    trend: float = -0.04
    sd_site: float = 0.8
    sd_year: float = 0.25
    size: float = 8.0
    sd_capture: float = 0.35  # of logit p, between years
    sd_crew: float = 0.0  # and between sites
    sd_own: float = 0.0  # and between visits
    drift: float = 0.0  # in logit p, each year
    q: str = "~ (1 | year)"
    abundance: str = ABUNDANCE

    def survey(self, seed):
        """Give a row for every site and year, with its stock, and whether it was visited."""
        rng, shape = np.random.default_rng(seed), (self.sites, self.years)
        site, year = np.indices(shape).reshape(2, -1)
        time, area = year - (self.years - 1) / 2, rng.lognormal(5, 0.3, self.sites)[site]

        def effects(by_site, by_year):
            return (
                rng.normal(0, by_site, self.sites)[site] + rng.normal(0, by_year, self.years)[year]
            )

        mean = (
            self.fish * area / 150 * np.exp(self.trend * time + effects(self.sd_site, self.sd_year))
        )
        left = stock = rng.negative_binomial(self.size, self.size / (self.size + mean))
        logit = self.drift * time + effects(self.sd_crew, self.sd_capture)
        p, passes = 1 / (1 + np.exp(-rng.normal(logit + 0.2, self.sd_own))), {}
        for name in ("p1", "p2", "p3"):
            passes[name] = rng.binomial(left, p)
            left = left - passes[name]
        # Every site is seen once, and every year has a site.
        sure = (year == site % self.years) | (site == year % self.sites)
        visited = (rng.random(len(site)) >= self.missed) | sure
        table = pd.DataFrame({"site": site, "year": 2005 + year, "area": area, **passes})
        return table.assign(stock=stock, visited=visited)

    def fit(self, table):
        options = {"by": ["site", "year"], "q": self.q, "abundance": self.abundance}
        return table[table.visited].depletion.model(REMOVAL, errors="ignore", **options)


USUAL = Programme()
SIZES = [(10, 8), (10, 30), (60, 8), (60, 14), (300, 8), (300, 30)]
KINDS = {
    "10 to 300 sites, 8 to 30 years": [replace(USUAL, sites=s, years=y) for s, y in SIZES],
    "years that differ little, or not at all": [
        replace(USUAL, sites=sites, years=8, sd_year=sd, sd_capture=sd)
        for sites in (10, 60)
        for sd in (0, 0.1)
    ],
    "no trend, and capture drifts": [
        replace(USUAL, years=years, trend=0, drift=0.08, q="~ year + (1 | year)")
        for years in (8, 14)
    ],
    "four fish a site": [replace(USUAL, sites=sites, fish=4) for sites in (10, 60)],
    "capture differs by site": [replace(USUAL, sd_crew=0.4, q="~ (1 | site) + (1 | year)")],
    "capture differs by visit": [replace(USUAL, sd_own=0.4, q="~ (1 | year) + (1 | .)")],
}


def cell(programme, replicates):
    """Score a kind of programme. A fit without limits is a miss."""
    rows = []
    for seed in range(replicates):
        table = programme.survey(seed)
        with warnings.catch_warnings(
            record=True, action="always", category=dpl.DepletionWarning
        ) as seen:
            fit = programme.fit(table)
            totals, found = fit.total("year", complete=True), fit.estimates()
        slope = fit.coefficients().query("part == 'abundance' and term == 'year'").iloc[0]
        truth, stock = (
            table.groupby("year").stock.sum().to_numpy(),
            table.stock[table.visited].to_numpy(),
        )
        rows.append(
            {
                "trend": slope.conf_low <= programme.trend <= slope.conf_high,
                "annual totals": np.mean((totals.n0_low <= truth) & (truth <= totals.n0_high)),
                "their bias": np.median(totals.n0 / truth - 1),
                "visits": np.mean((found.n0_low <= stock) & (stock <= found.n0_high)),
                "warned": len(seen) > 0,
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


if __name__ == "__main__":
    run("monitoring", __doc__, partial(by_kind, cell, KINDS), ranges, KINDS, replicates=400)
