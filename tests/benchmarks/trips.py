"""Do limits hold after `standardize`? Run: python -m tests.benchmarks.trips

A full run writes docs/methods/tables/trips.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import depletion_formula as dpl
from tests.benchmarks.running import markdown, run


@dataclass(frozen=True)
class Fleet:
    """A kind of season, fished by boats that differ."""

    boats: int = 12
    days: int = 30
    stock: float = 100_000
    hazard: float = 1.2  # of the whole season's fishing, were there no limit
    spread: float = 0.35  # of the boats' log power
    sigma: float = 0.4  # of a trip
    noise: str = "lognormal"
    capped: float = 0.0  # the share of trips
    zeros: float = 0.0  # the share of trips; they are commoner as the stock falls
    turnover: bool = False  # good boats come early, and poor ones late
    bag: float = np.inf  # a limit, where catches are whole numbers
    rounded: bool = False  # those are rounded weights, and not counts

    def fish(self, count, seed=0):
        """Give the trips of some seasons, under the limit that caps the share asked for."""
        low, high = 0, 10 * self.stock / (self.boats * self.days)
        for _ in range(20 if self.capped else 0):
            limit = (low + high) / 2
            share = np.mean(self._trips(min(count, 100), seed, limit).catch == limit)
            low, high = (limit, high) if share > self.capped else (low, limit)
        return self._trips(count, seed, high if self.capped else self.bag)

    def _trips(self, count, seed, limit):
        rng, shape = np.random.default_rng(seed), (self.days, count, self.boats)
        power = -np.sort(-rng.lognormal(0, self.spread, shape[1:]))
        pots = rng.integers(60, 141, shape)
        day, season, boat = np.indices(shape)
        out = rng.random(shape) < 0.85
        if self.turnover:
            out &= np.abs(day / (self.days - 1) - boat / (self.boats - 1)) < 0.6
        q = self.hazard / (pots * power * out).sum(axis=(0, 2))[:, None]
        if self.noise == "lognormal":
            error = rng.lognormal(-(self.sigma**2) / 2, self.sigma, shape)
        else:
            error = rng.gamma(self.sigma**-2, self.sigma**2, shape)
        left, catch, draws = np.full((count, 1), float(self.stock)), [], rng.random(shape)
        for hazard, noise, draw in zip(q * pots * power * out, error, draws, strict=True):
            total = np.maximum(hazard.sum(axis=1, keepdims=True), 1e-12)
            empty = self.zeros * (2 - 1.6 * left / self.stock)
            mean = left * -np.expm1(-total) * hazard / total * noise * (draw >= empty) / (1 - empty)
            if self.bag < np.inf:
                mean = mean.round() if self.rounded else rng.poisson(mean)
            catch.append(np.minimum(mean, limit))
            left = np.maximum(left - catch[-1].sum(axis=1, keepdims=True), 0)
        columns = {"season": season, "day": day + 1, "boat": boat, "pots": pots, "catch": catch}
        trips = pd.DataFrame({name: np.asarray(values)[out] for name, values in columns.items()})
        return trips.assign(limit=limit if limit < np.inf else np.nan)


KINDS = {
    "nothing amiss": Fleet(),
    "13% of trips capped": Fleet(capped=0.13),
    "35% capped": Fleet(capped=0.35),
    "the same, with gamma noise": Fleet(capped=0.35, noise="gamma"),
    "good boats come early, poor ones late": Fleet(turnover=True),
    "a fifth of trips catch nothing": Fleet(zeros=0.2),
    "the same, and 35% capped": Fleet(zeros=0.2, capped=0.35),
    "35% capped, and good boats early": Fleet(capped=0.35, turnover=True),
    "60% capped": Fleet(capped=0.6),
    "35% capped, three boats": Fleet(capped=0.35, boats=3),
    "35% capped, gamma noise of 100%": Fleet(capped=0.35, noise="gamma", sigma=1),
    "35% capped, gamma noise of 200%": Fleet(capped=0.35, noise="gamma", sigma=2),
    "counts, with a bag limit of 5": Fleet(boats=40, stock=6000, bag=5),
    "Poisson counts, limit 5": Fleet(boats=30, days=20, stock=5000, sigma=0, bag=5),
    "Poisson counts, limit 20": Fleet(boats=30, days=20, stock=15_000, sigma=0, bag=20),
    "Poisson counts, limit 2": Fleet(boats=30, days=20, stock=1200, sigma=0, bag=2),
    "negative binomial counts, limit 5": Fleet(
        boats=30, days=20, stock=5000, noise="gamma", sigma=0.7, bag=5
    ),
    "counts with extra zeros, limit 5": Fleet(boats=30, days=20, stock=4000, zeros=0.2, bag=5),
    "weights in whole kg, limit 10": Fleet(stock=4000, sigma=0.2, bag=10, rounded=True),
}


def cell(fleet, replicates):
    """Score a kind of season, raw and standardised. A fit without limits is a miss."""
    trips, options = fleet.fish(replicates), {"by": "season", "time": "day"}
    with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
        days = trips.depletion.standardize("catch ~ factor(boat)", "pots", limit="limit", **options)
        logs = {"raw": trips.rename(columns={"pots": "effort"}), "standardised": days}
        scores = {}
        for name, log in logs.items():
            found = log.depletion.fit("~ generalized(catch, effort)", errors="ignore", **options)
            held = (found.n0_low <= fleet.stock) & (fleet.stock <= found.n0_high)
            scores[f"{name} bias"] = found.n0.fillna(np.inf).median() / fleet.stock - 1
            scores[f"{name} coverage"] = held.mean()
    vague = ((days.cpue_se > days.cpue) & (days.n_capped > 0)).groupby(days.season).any()
    return scores | {"periods blank": days.cpue.isna().mean(), "warned as vague": vague.mean()}


def study(kinds, replicates):
    return pd.DataFrame([{"season": kind} | cell(KINDS[kind], replicates) for kind in kinds])


def table(cells):
    cells = cells.set_index("season")
    shown = {name: "{:+.1%}" if "bias" in name else "{:.1%}" for name in cells}
    texts = cells.apply(lambda column: column.map(shown[column.name].format))
    return markdown(texts.replace("+inf%", "most have no n0"))


if __name__ == "__main__":
    run("trips", __doc__, study, table, KINDS, replicates=1000)
