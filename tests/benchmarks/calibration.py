"""How often do the intervals hold? Run: python -m tests.benchmarks.calibration

A full run writes docs/methods/tables/calibration.md.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import depletion_formula as dpl
from tests.benchmarks.running import markdown, run, span

N0 = 10_000
PASS_N0 = 200
REMOVED = (0.2, 0.45, 0.7)
PERIODS = (5, 8, 15, 30)
NOISES = {
    "binomial": {"noise": "binomial"},
    "lognormal": {"noise": "lognormal"},
    "autocorrelated": {"noise": "lognormal", "rho": 0.5},
}
MODELS = {
    "leslie": "~ leslie(catch, effort)",
    "delury": "~ delury(catch, effort)",
    "gould_pollock": "~ gould_pollock(catch, effort)",
    "allen, ratio known": "~ allen(catch, effort, ratio=1)",
    "allen, ratio known, weighted": "~ allen(catch, effort, ratio=1, weights=1 / effort)",
    "allen, ratio estimated": "~ allen(catch, effort)",
    "allen, ratio estimated, weighted": "~ allen(catch, effort, weights=1 / effort)",
    "leslie, ar1=True": "~ leslie(catch, effort, ar1=True)",
    "delury, ar1=True": "~ delury(catch, effort, ar1=True)",
}
METHODS = {
    **dict.fromkeys(("carle-strub", "zippin", "moran", "burnham"), (2, 3, 4, 5)),
    "schnute": (3, 4, 5),
    "seber2": (2,),
    "robson-regier": (2,),
    "seber3": (3,),
}


def cell(model, noise, periods, removed, replicates):
    """Simulate one kind of experiment, and score one model's intervals on it."""
    settings = NOISES[noise]
    if model in METHODS:
        n0, effort = PASS_N0, np.ones(periods)
        formula = f"~ removal(catch, method={model!r})"
        # Passes count whole animals, so their other noises go on top of the binomial.
        settings = settings | {"noise": "binomial", "sigma": 0.2 * (noise != "binomial")}
    else:
        # Effort swings between half and one and a half times its mean.
        n0, effort = N0, 1 + 0.5 * np.sin(2.4 * np.arange(periods))
        formula = MODELS[model]
    q = -np.log(1 - removed) / effort.sum()
    seed = 1000 * periods + round(100 * removed)
    log = dpl.simulate(n0, q, effort, replicates=replicates, seed=seed, **settings)
    row = {"model": model, "noise": noise, "periods": periods, "removed": removed}
    for ci in ("profile", "wald"):
        found = log.depletion.fit(formula, by="replicate", ci=ci, errors="ignore")
        row["failed"] = (found.status == "no_convergence").mean()
        # A fit that failed claims nothing; any other without an interval is a miss.
        found = found[found.status != "no_convergence"]
        row[f"{ci}_coverage"] = ((found.n0_low <= n0) & (n0 <= found.n0_high)).mean()
        row[f"{ci}_width"] = (
            ((found.n0_high - found.n0_low) / n0).fillna(np.inf).quantile(0.5, "higher")
        )
    estimates = found.n0.mask(found.status == "no_decline", found.n0.fillna(np.inf))
    row["bias"] = estimates.quantile(0.5, "higher") / n0 - 1
    return row


def study(models, replicates):
    return pd.DataFrame(
        cell(model, noise, periods, removed, replicates)
        for model, noise in product(models, NOISES)
        for periods, removed in product(METHODS.get(model, PERIODS), REMOVED)
    )


def tables(cells):
    """Give each figure's range over the cells of a model and a noise: for effort, then passes."""
    columns = {
        "coverage": ("profile_coverage", span),
        "Wald coverage": ("wald_coverage", span),
        "bias": ("bias", partial(span, digits=0)),
        "width": ("profile_width", partial(span, digits=0)),
        "Wald width": ("wald_width", partial(span, digits=0)),
    }
    return "\n\n".join(
        markdown(part.groupby(["model", "noise"], sort=False).agg(**columns))
        for _, part in cells.groupby(cells.model.isin(METHODS))
    )


if __name__ == "__main__":
    run("calibration", __doc__, study, tables, MODELS | METHODS, 10_000, chosen="models")
