"""Do past seasons bound this one's first days? Run: python -m tests.benchmarks.in_season

A full run writes docs/methods/tables/in_season.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import depletion_formula as dpl
from tests.benchmarks.running import by_kind, ranges, run


@dataclass(frozen=True)
class Fishery:
    """Full seasons of 30 days, and some that have only begun."""

    options: str = "m=0.01"
    full: int = 60
    begun: int = 10
    days: int = 6  # of a season that has begun
    tau: float = 0.25  # the sd of ln q between seasons
    stock: int = 1_000_000
    hazard: float = 1.2  # of a full season's fishing, on a stock of n0
    m: float = 0.01
    ratio: float = 1.0
    alpha: float = 1.0
    beta: float = 1.0
    pulse: int = 0  # its day
    recruits: float = 0.0  # the most that arrive in a day, as a share of n0
    fleets: int = 1
    blocks: bool = False  # five days' hard fishing, then five days' rest
    sigma: float = 0.2
    rho: float = 0.0
    shared: float = 0.0  # the correlation of the fleets' process errors

    def fish(self, seed):
        """Give the logbook, and each season's first and last stock."""
        rng, count, day = np.random.default_rng(seed), self.full + self.begun, np.arange(30)
        n0 = np.round(self.stock * rng.lognormal(0, 0.4, count)).astype(int)
        effort = rng.lognormal(0, 0.4, (len(day), self.fleets, count))
        effort *= np.where(day // 5 % 2, 0.1, 1.9)[:, None, None] if self.blocks else 1
        last = np.where(np.arange(count) < self.full, len(day), self.days)
        usual = (effort * (day[:, None, None] < last)).sum(axis=0) / last
        power = 3.0 ** np.arange(self.fleets)[:, None]
        q = self.hazard / len(day) * power / power.sum() * rng.lognormal(0, self.tau, count)
        sigma = self.sigma * (1 + np.arange(self.fleets)[:, None] / 2)

        def noise():
            own, common = rng.standard_normal(effort.shape[1:]), rng.standard_normal(count)
            return np.sqrt(1 - self.shared) * own + np.sqrt(self.shared) * common

        left, final, catches, error = n0, n0, [], noise()
        steady = (n0 * self.recruits * (np.arange(count) % 5) / 4).astype(int)
        for today, spent in enumerate(effort, 1):
            left = left + steady * (today > 1)
            left = left + (n0 * rng.uniform(0.3, 0.7, count) * (today == self.pulse)).astype(int)
            hazard = q * spent * (spent / usual) ** (self.alpha - 1)
            hazard *= (np.maximum(left, 1) / n0) ** (self.beta - 1)
            hazard *= np.exp(sigma * error - sigma**2 / 2)
            left, total = rng.binomial(left, np.exp(-self.m / 2)), hazard.sum(axis=0)
            caught = rng.multinomial(rng.binomial(left, -np.expm1(-total)), (hazard / total).T).T
            left = rng.binomial(left - caught.sum(axis=0), np.exp(-self.m / 2))
            left = np.round(left * self.ratio).astype(int)
            catches.append(caught)
            final = np.where(today == last, left, final)
            error = self.rho * error + np.sqrt(1 - self.rho**2) * noise()
        when, fleet, season = np.indices(effort.shape).reshape(3, -1)
        log = pd.DataFrame({"season": season, "day": when + 1, "gear": fleet})
        log = log.assign(catch=np.ravel(catches), effort=effort.ravel())
        # What is known from outside: a survey of every third season, and one study of m.
        survey = np.where(np.arange(count) % 3, np.nan, n0 * rng.normal(1, 0.1, count))
        log = log.assign(survey=survey[season], study=abs(rng.normal(self.m, 0.003)))
        return log[when < last[season]], n0, final

    def fit(self, log):
        formula = f"~ generalized(catch, effort, {self.options})"
        pool = {"q": "~ (1 | .)"} if self.tau else {"share_q": True}
        return log.depletion.model(formula, by="season", time="day", errors="ignore", **pool)


def variations(fishery):
    """Let the seasons differ in q, or share one."""
    return [fishery, replace(fishery, tau=0)]


KNOWN = Fishery()
KINDS = {
    "m known": [
        *variations(KNOWN),
        *(replace(KNOWN, **change) for change in ({"rho": 0.5}, {"stock": 500}, {"tau": 0.5})),
    ],
    "m known, 8 past seasons": variations(replace(KNOWN, full=8)),
    "m from a study": variations(Fishery("m=estimate(study, sd=0.003)")),
    "m estimated": variations(Fishery("m=estimate()", blocks=True)),
    "ratio estimated": variations(Fishery("ratio=estimate()", m=0, ratio=1.02, blocks=True)),
    "a dated pulse": [Fishery(f"m=0.01, pulses=[{day}]", pulse=day) for day in (4, 15)],
    "recruits estimated": variations(Fishery("m=0.01, recruits=estimate()", recruits=0.03)),
    "α estimated": variations(Fishery("m=0.01, alpha=estimate()", alpha=0.7)),
    "β estimated": variations(Fishery("m=0.01, beta=estimate()", beta=0.7, hazard=1)),
    "two fleets": variations(Fishery("m=0.01, fleet=gear", fleets=2, shared=0.5)),
    "some seasons surveyed": variations(Fishery("m=0.01, n0=estimate(survey, sd=survey / 10)")),
    "lognormal noise": variations(Fishery("m=0.01, noise='lognormal'")),
}


def cell(fishery, replicates):
    """Score a kind of fishery. A season that has begun counts only if its limits are finite."""
    rows, begun = [], slice(fishery.full, None)
    for seed in range(replicates):
        log, n0, final = fishery.fish(seed)
        escapement = np.median(final) / 20  # so low that nearly every season has a quota
        with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
            fit = fishery.fit(log)
            found, end, total = fit.estimates(), fit.predict(), fit.total()
            quota = fit.quota(escapement, risk=0.05).quota.fillna(0).to_numpy()
        bounded = np.isfinite(found.n0_high).to_numpy()
        holds = ((found.n0_low <= n0) & (n0 <= found.n0_high)).to_numpy()
        stock = ((end.stock_low <= final) & (final <= end.stock_high)).to_numpy()
        scores = {
            "bounded": bounded[begun],
            "n0": (holds & bounded)[begun],
            "stock now": (stock & bounded)[begun],
            "overfished": ((final - quota < escapement) & (quota > 0))[begun],
            "n0, full seasons": holds[: fishery.full],
            "total": (total.n0_low <= n0.sum()) & (n0.sum() <= total.n0_high),
        }
        rows.append({name: np.mean(values) for name, values in scores.items()})
    return pd.DataFrame(rows).mean().to_dict()


if __name__ == "__main__":
    run("in_season", __doc__, partial(by_kind, cell, KINDS), ranges, KINDS, replicates=100)
