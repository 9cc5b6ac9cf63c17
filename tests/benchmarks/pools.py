"""Do pooled limits and totals hold? Run: python -m tests.benchmarks.pools

A full run writes docs/methods/tables/pools.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import depletion_formula as dpl
from tests.benchmarks.running import by_kind, markdown, run, span

SHAPES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "two kinds": lambda rng, n: rng.choice([-1.0, 1.0], n),
    "long low tail": lambda rng, n: 1 - rng.exponential(size=n),
    "outliers": lambda rng, n: rng.standard_t(3, n) / 3**0.5,
}


@dataclass(frozen=True)
class Survey:
    """A kind of pool. Stocks are lognormal about `size`, and span about tenfold."""

    model: str = "removal"
    groups: int = 30
    tau: float = 0.3
    size: int = 10_000
    removed: float = 0.78  # by a typical group; that is p = 0.4 in three passes
    shape: str = "normal"
    once: float = 0.0  # the share of groups that were fished for one period
    sigma: float = 0.0  # of each period's catchability
    rho: float = 0.0
    abundance: str | None = None
    sampled: bool = False  # the groups are a tenth of a stream's

    def fish(self, seed):
        """Give the logbook, each stock, and the total that is sought."""
        rng, n, passes = np.random.default_rng(seed), self.groups, self.model == "removal"
        stream = rng.poisson(self.size * rng.lognormal(-0.18, 0.6, n * (10 if self.sampled else 1)))
        effort = np.ones((3, n)) if passes else rng.lognormal(0, 0.3, (10, n))
        hazard = -np.log1p(-self.removed) / effort.mean(axis=1).sum()
        level, left, catches = self.tau * SHAPES[self.shape](rng, n), stream[:n], []
        error = rng.standard_normal(n)
        for spent in effort:
            effect = level + self.sigma * error
            if passes:
                p = expit(logit(-np.expm1(-hazard)) + effect)
            else:
                p = -np.expm1(-hazard * spent * np.exp(effect - self.sigma**2 / 2))
            catches.append(rng.binomial(left, p))
            left = left - catches[-1]
            error = self.rho * error + np.sqrt(1 - self.rho**2) * rng.standard_normal(n)
        period, group = np.indices(effort.shape).reshape(2, -1)
        log = pd.DataFrame({"group": group, "catch": np.ravel(catches), "effort": effort.ravel()})
        return log[(period == 0) | (group >= self.once * n)], stream[:n], stream.sum()

    def fit(self, log, pooled):
        formula = f"~ {self.model}(catch{'' if self.model == 'removal' else ', effort'})"
        options = {"q": "~ (1 | .)", "abundance": self.abundance} if pooled else {}
        return log.depletion.model(formula, by="group", errors="ignore", **options)


def surveys(**choices):
    return [Survey(**dict(zip(choices, each, strict=True))) for each in product(*choices.values())]


GRID = {"groups": (6, 30, 200), "tau": (0, 0.3, 0.6)}
BANKS = {"removed": (0.3, 0.5), "sigma": [0.2]}
ODD = {"tau": [0.6], "groups": (30, 200), "shape": list(SHAPES)[1:]}
KINDS = {
    "removal": surveys(**GRID, size=(5, 20, 500)),
    "removal, half fished once": surveys(**GRID, size=[50], once=[0.5]),
    "removal, passes vary": surveys(**GRID, size=[200], sigma=[0.3]),
    "removal, abundance": surveys(**GRID, size=[20], abundance=["~ 1"]),
    "removal, a stream": surveys(groups=GRID["groups"], size=[50], sampled=[True]),
    **{
        name: surveys(model=[name], **GRID, **BANKS) for name in ("leslie", "delury", "generalized")
    },
    "generalized, autocorrelated": surveys(
        model=["generalized"], **GRID, **BANKS | {"removed": [0.5]}, rho=[0.5]
    ),
    "removal, odd q": surveys(**ODD, size=[50]),
    "leslie, odd q": surveys(model=["leslie"], **ODD, **BANKS | {"removed": [0.5]}),
}


def covered(found, truth):
    return np.mean((found.n0_low <= truth) & (truth <= found.n0_high))


def cell(survey, replicates):
    """Score a kind of pool, and its groups alone. A group without limits is a miss."""
    rows, errors = [], {True: [], False: []}
    sample = {"size": 1, "extent": 10 * survey.groups} if survey.sampled else {}
    for seed in range(replicates):
        (log, stocks, whole), row = survey.fish(seed), {}
        for pooled, prefix in ((True, ""), (False, "alone_")):
            with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
                fit = survey.fit(log, pooled)
                found, total = fit.estimates(), fit.total(**sample)
            scores = {"group": covered(found, stocks), "total": covered(total, whole)}
            scores |= {
                "bounded": np.isfinite(found.n0_high).mean(),
                "bias": total.n0[0] / whole - 1,
            }
            row |= {prefix + name: score for name, score in scores.items()}
            miss = (found.n0.fillna(np.inf) / stocks - 1).abs()
            errors[pooled].append(miss[stocks > 0])
        rows.append(row)
    table = pd.DataFrame(rows)
    errors = np.array([np.concatenate(errors[pooled]) for pooled in (True, False)])
    typical = np.quantile(errors, 0.5, axis=1, method="higher")
    if survey.model == "removal":  # small whole numbers leave a median meaningless
        typical = np.sqrt(np.mean(errors[:, np.isfinite(errors).all(axis=0)] ** 2, axis=1))
    bias = {name: table[name].dropna().median() for name in ("bias", "alone_bias")}
    return vars(survey) | table.mean().to_dict() | bias | {"error": typical[0] / typical[1]}


def table(cells):
    """Give each figure's range over the cells of a kind, in percent."""

    def row(part):
        poor = part[part.alone_bounded < 0.6]
        ranges = {"groups": part.group, "total": part.total, "total, alone": part.alone_total}
        ranges |= {"bounded": poor.bounded, "error": poor.error}
        return pd.Series({name: span(values, digits=0) for name, values in ranges.items()})

    return markdown(cells.groupby("kind", sort=False).apply(row))


if __name__ == "__main__":
    run("pools", __doc__, partial(by_kind, cell, KINDS), table, KINDS, replicates=200)
