"""Do an open season's limits and quotas hold? Run: python -m tests.benchmarks.seasons

A full run writes docs/methods/tables/seasons.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

import depletion_formula as dpl
from tests.benchmarks.running import by_kind, ranges, run


@dataclass(frozen=True)
class Season:
    """A kind of season, and the options with which it is fitted."""

    options: str = "m=0.01"
    periods: int = 40
    stock: int = 1_000_000
    hazard: float = 1.5  # of the whole season's fishing, on a stock of n0
    m: float = 0.01
    ratio: float = 1.0
    pulses: tuple = ()  # each is a period and a share of n0
    duration: int = 1  # of each pulse
    growth: float = 0.0  # in an animal's weight, over the season; the catch is then weighed
    recruits: float = 0.0  # the share of n0 that arrives at each step after the first
    beta: float = 1.0
    fleets: int = 1
    effort: str = "lognormal"
    sigma: float = 0.2
    rho: float = 0.0
    shared: float = 0.0  # the correlation of the fleets' process errors

    def efforts(self, rng, count):
        if self.effort == "Necker":
            series = dpl.datasets.load("necker").query("region == 'I'").effort.to_numpy()[1:]
        else:
            series = np.where(np.arange(self.periods) // 6 % 2, 0.05, 1.0)
        shape = (len(series), self.fleets, count)
        if self.effort == "lognormal":
            return rng.lognormal(0, 0.4, shape)
        return np.broadcast_to(series[:, None, None], shape)

    def fish(self, count, seed=0):
        """Give the logbooks of some seasons, and the stock that each leaves."""
        rng = np.random.default_rng(seed)
        effort = self.efforts(rng, count)
        power = 3.0 ** np.arange(self.fleets)[:, None]
        q = self.hazard * power / (effort * power).sum(axis=(0, 1)).mean()

        def noise():
            own, common = rng.standard_normal(effort.shape[1:]), rng.standard_normal(count)
            return np.sqrt(1 - self.shared) * own + np.sqrt(self.shared) * common

        left, catches, error = np.full(count, self.stock), [], noise()
        sigma = self.sigma * (1 + np.arange(self.fleets)[:, None] / 2)
        for period, spent in enumerate(effort, 1):
            arriving = sum(size for at, size in self.pulses if 0 <= period - at < self.duration)
            left = left + round(
                self.stock * (arriving / self.duration + self.recruits * (period > 1))
            )
            hazard = q * spent * np.exp(sigma * error - sigma**2 / 2)
            hazard = hazard * (np.maximum(left, 1) / self.stock) ** (self.beta - 1)
            left, total = rng.binomial(left, np.exp(-self.m / 2)), hazard.sum(axis=0)
            caught = rng.multinomial(rng.binomial(left, -np.expm1(-total)), (hazard / total).T).T
            left = rng.binomial(left - caught.sum(axis=0), np.exp(-self.m / 2))
            left = np.round(left * self.ratio).astype(int)
            catches.append(caught)
            error = self.rho * error + np.sqrt(1 - self.rho**2) * noise()
        period, fleet, season = np.indices(effort.shape).reshape(3, -1)
        columns = {"season": season, "period": period + 1, "gear": fleet}
        log = pd.DataFrame(columns | {"catch": np.ravel(catches), "effort": effort.ravel()})
        if self.growth:  # every fifth period is sampled, to within 2%
            weight = (1 + self.growth) ** (period / period.max())
            sampled = np.where(period % 5 == 2, weight * rng.normal(1, 0.02, len(log)), np.nan)
            log = log.assign(catch=log.catch * weight, weight=sampled)
        return log, left

    @property
    def formula(self):
        return f"~ generalized(catch, effort, {self.options})".replace(", )", ")")


def variations(season):
    """Fish it lightly and hard, with autocorrelation, and with a small stock."""
    changes = {"hazard": 0.8}, {}, {"hazard": 2.5}, {"rho": 0.5}, {"stock": 500}
    return [replace(season, **change) for change in changes]


ONE, TWO = ((20, 0.5),), ((14, 0.5), (28, 0.3))
YEARLY = tuple((4 + 12 * year, size) for year, size in enumerate((1.5, 2.5, 1, 2, 3, 1.2)))
GROWING = Season("ratio=estimate()", m=0, ratio=1.03)
KINDS = {
    "closed": variations(Season("", m=0)),
    "no pulse": variations(Season()),
    "one pulse, dated": variations(Season("m=0.01, pulses=[20]", pulses=ONE)),
    "two pulses, dated": variations(Season("m=0.01, pulses=[14, 28]", pulses=TWO)),
    "one pulse, searched for": variations(Season("m=0.01, pulses=1", pulses=ONE)),
    "two pulses, searched for": variations(Season("m=0.01, pulses=2", pulses=TWO)),
    "a faint pulse, or none, searched for": [
        Season("m=0.01, pulses=1", pulses=((20, size),), rho=rho)
        for size in (0, 0.1)
        for rho in (0, 0.5)
    ],
    "a pulse over ten steps": variations(
        Season("m=0.01, pulses=[15], duration=10", pulses=((15, 0.8),), duration=10)
    ),
    "recruits estimated": [
        each
        for a in (0, 0.02)
        for each in variations(Season("m=0.01, recruits=estimate()", recruits=a))
    ],
    "growth": [Season("m=0.01, mean_weight=weight", growth=g) for g in (0.16, 0.49)],
    "many years": [
        Season(f"m={m}, pulses=period %% 12 == 4", periods=72, hazard=4.5, m=0.08, pulses=YEARLY)
        for m in ("0.08", "estimate(0.08, sd=0.02)", "estimate()")
    ],
    "β estimated": [
        each
        for beta in (0.6, 1.0)
        for each in variations(Season("m=0.01, beta=estimate()", beta=beta, hazard=1.2))
        if each.beta == 1 or each.hazard < 2  # that would take the whole stock
    ],
    "two fleets": [
        *variations(Season("m=0.01, fleet=gear", fleets=2)),
        Season("m=0.01, fleet=gear", fleets=2, shared=0.7),
    ],
    "ratio estimated, Necker's effort": variations(replace(GROWING, effort="Necker")),
    "ratio estimated, effort in blocks": variations(replace(GROWING, effort="blocks")),
}


def cell(season, replicates):
    """Score a kind of season. A fit without limits is a miss."""
    log, left = season.fish(replicates)
    with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
        fit = log.depletion.model(season.formula, by="season", time="period", errors="ignore")
        found, end = fit.estimates(), fit.predict()
        # An escapement so low that nearly every season has a quota is the hardest test.
        escapement = np.median(left) / 20
        each = 1 if season.growth else None  # so that the quota is in animals
        quota = fit.quota(escapement, risk=0.05, periods=5, mean_weight=each).quota.fillna(0)
    after = (left - quota) * (season.ratio * np.exp(-season.m)) ** 5
    return vars(season) | {
        "n0": np.mean((found.n0_low <= season.stock) & (season.stock <= found.n0_high)),
        "final stock": np.mean((end.stock_low <= left) & (left <= end.stock_high)),
        "overfished": np.mean((after < escapement) & (quota > 0)),
        "ok": np.mean(found.status == "ok"),
        "no_convergence": np.mean(found.status == "no_convergence"),
        "bias": found.n0.fillna(np.inf).median() / season.stock - 1,
    }


def table(cells):
    return ranges(cells[["kind", "n0", "final stock", "overfished", "ok", "no_convergence"]])


if __name__ == "__main__":
    run("seasons", __doc__, partial(by_kind, cell, KINDS), table, KINDS, replicates=1000)
