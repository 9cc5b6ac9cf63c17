"""Do marks, lengths and avoidance cure unequal capture? Run: python -m tests.benchmarks.capture

A full run writes docs/methods/tables/capture.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import depletion_formula as dpl
from tests.benchmarks.running import by_kind, ranges, run

PASSES = "cbind(p1, p2, p3)"
MARKS = f"~ removal({PASSES}, marked=marked, recaptured=cbind(r1, r2, r3))"
HUGGINS = "~ huggins(pass, fished=3)"


@dataclass(frozen=True)
class Survey:
    """Sites that are fished in three passes, fish by fish."""

    capture: tuple = (0.5, 0.5, 0.5)
    sites: int = 40
    fish: float = 80.0  # at a usual site
    size: float = 3.0  # of the negative binomial
    marked_sites: int = 0
    marks: int = 25
    sd_site: float = 0.3  # of the logit of capture
    sd_fish: float = 0.0
    sd_learning: float = 0.0  # between sites, of the fall in the logit from pass to pass
    selectivity: float = 0.0
    measured: float = 1.0  # the share of the fish
    most_measured: float = np.inf  # at a site, in the order of capture
    formula: str = MARKS
    q: str | None = None

    def fished(self, seed):
        """Give a row for every fish, caught or not."""
        rng = np.random.default_rng(seed)
        marks = self.marks * (np.arange(self.sites) < self.marked_sites)
        stocks = np.maximum(
            rng.negative_binomial(self.size, 1 / (1 + self.fish / self.size), self.sites), marks
        )
        site = np.repeat(np.arange(self.sites), stocks)
        size = rng.normal(0, 0.15, self.sites)[site] + rng.normal(0, 0.3, len(site))
        ease = rng.normal(0, self.sd_site, self.sites)[site] + self.selectivity * size
        ease += rng.normal(0, self.sd_fish, len(site))
        learnt = np.outer(range(3), rng.normal(0, self.sd_learning, self.sites)[site])
        hits = rng.random((3, len(site))) < expit(logit(self.capture)[:, None] + ease - learnt)
        fish = pd.DataFrame({"site": site, "length": 120 * np.exp(size)})
        return fish.assign(
            **{"pass": np.where(hits.any(axis=0), hits.argmax(axis=0) + 1, np.nan)},
            grams=1e-5 * fish.length**3 * rng.lognormal(0, 0.1, len(site)),
            mark=fish.groupby("site").cumcount() < marks[site],
            measured=rng.random(len(site)) < self.measured,
        )

    def table(self, fish):
        """Give what the crew wrote down: a row a fish, or a row a site."""
        sites = pd.RangeIndex(self.sites, name="site")
        if "huggins" in self.formula:
            caught = fish.dropna().sort_values(["site", "pass"])
            measured = caught.measured & (caught.groupby("site").cumcount() < self.most_measured)
            caught["length"] = caught.length.where(measured)
            empty = sites.difference(caught.site).to_frame(name="site")
            return pd.concat(
                [caught[["site", "pass", "length", "grams"]], empty], ignore_index=True
            )
        counts = {f"p{n}": fish["pass"] == n for n in (1, 2, 3)}
        counts |= {f"r{n}": (fish["pass"] == n) & fish.mark for n in (1, 2, 3)}
        table = pd.DataFrame(counts | {"marked": fish.mark}).groupby(fish.site).sum()
        return table.reindex(sites, fill_value=0).reset_index()

    def fit(self, fish):
        return self.table(fish).depletion.model(self.formula, by="site", q=self.q, errors="ignore")


def with_marks(**options):
    return [Survey(marked_sites=sites, **options) for sites in (3, 8, 20)]


BY_LENGTH = Survey(selectivity=2, sd_site=0, formula=HUGGINS, q="~ log(length)")
BY_SITE = replace(BY_LENGTH, sd_site=0.3, q="~ log(length) + (1 | .)")
PLAIN = {"formula": f"~ removal({PASSES})", "q": "~ (1 | .)"}
AVOIDING = Survey(
    tuple(expit(0.2 - 0.3 * np.arange(3))), formula=f"~ removal({PASSES}, avoidance=0.3)"
)
KINDS = {
    "marks; capture 0.5 throughout": with_marks(),
    "marks; 0.55, 0.42, 0.35": with_marks(capture=(0.55, 0.42, 0.35)),
    "marks; 0.28, 0.16, 0.10": with_marks(capture=(0.28, 0.16, 0.10)),
    "marks; fish differ by 1 in the logit": with_marks(sd_fish=1),
    "marks; sites differ in how fish learn": with_marks(
        capture=(0.55, 0.42, 0.35), sd_learning=0.3
    ),
    "no marks; 0.55, 0.42, 0.35": [Survey((0.55, 0.42, 0.35), **PLAIN)],
    "the same, with `I(pass > 1)`": [
        Survey((0.55, 0.42, 0.35), **PLAIN | {"q": "~ I(pass > 1) + (1 | .)"})
    ],
    "no marks; 0.28, 0.16, 0.10": [Survey((0.28, 0.16, 0.10), **PLAIN)],
    "`avoidance=0.3`, rightly given": [replace(AVOIDING, q="~ (1 | .)")],
    "`huggins`, 8 or 40 sites": [replace(BY_LENGTH, sites=sites) for sites in (8, 40)],
    "`huggins`, with sites that differ": [replace(BY_SITE, sites=sites) for sites in (8, 40)],
    "`huggins`, six fish a site": [replace(BY_SITE, fish=6)],
    "`huggins`, half of the fish measured": [replace(BY_LENGTH, measured=0.5)],
    "`huggins`, each site's first 50 measured": [replace(BY_LENGTH, most_measured=50)],
    "the same fish, without their lengths": [replace(BY_LENGTH, q="~ 1")],
}


def cell(survey, replicates):
    """Score a kind of survey. A total without limits is a miss."""
    rows = []
    for seed in range(replicates):
        fish = survey.fished(seed)
        with warnings.catch_warnings(
            record=True, action="always", category=dpl.DepletionWarning
        ) as seen:
            fit = survey.fit(fish)
            found = fit.estimates()
            total = fit.total(weight="grams" if "huggins" in survey.formula else None).iloc[0]
        stock = np.bincount(fish.site, minlength=survey.sites)
        row = {
            "total": total.n0_low <= len(fish) <= total.n0_high,
            "bias": total.n0 / len(fish) - 1,
        }
        if "biomass" in total:
            row["weight"] = total.biomass_low <= fish.grams.sum() <= total.biomass_high
            row["its bias"] = total.biomass / fish.grams.sum() - 1
        sites = np.mean((found.n0_low <= stock) & (stock <= found.n0_high))
        rows.append(row | {"sites": sites, "warned": len(seen) > 0})
    rows = pd.DataFrame(rows).reindex(
        columns=["total", "bias", "weight", "its bias", "sites", "warned"]
    )
    return {n: v.median() if "bias" in n else v.mean() for n, v in rows.astype(float).items()}


if __name__ == "__main__":
    run("capture", __doc__, partial(by_kind, cell, KINDS), ranges, KINDS, replicates=400)
