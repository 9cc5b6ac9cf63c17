"""Do totals hold when banks share their weather? Run: python -m tests.benchmarks.weather

A full run writes docs/methods/tables/weather.md. The simulator shares no code with the package.
"""

import warnings
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pandas as pd

import depletion_formula as dpl
from depletion_formula._fitting import FitState
from tests.benchmarks.running import markdown, run

FITS = {"separate": {}, "share_q": {"share_q": "survey"}, "random": {"q": "~ (1 | .)"}}


@dataclass(frozen=True)
class Banks:
    """A kind of survey of several banks, and the model with which it is fitted."""

    model: str = "generalized(catch, effort)"
    banks: int = 8
    days: int = 20
    hazard: float = 1.2  # of the whole season's fishing
    weather: float = 0.2  # the standard deviation of ln q from day to day, which all banks share
    own: float = 0.1  # and of what each has to itself
    rho: float = 0.0  # the weather's autocorrelation
    stagger: int = 0  # the days by which the last bank opens after the first
    unequal: float = 0.0  # the standard deviation of ln stock; half of it is that of ln effort
    m: float = 0.0
    fleets: int = 1
    tau: float = 0.0  # the standard deviation of ln q between banks

    def fish(self, count, seed=0):
        """Give the logbooks of some surveys, and each bank's true stock."""
        rng, shape = np.random.default_rng(seed), (count, self.banks)
        sky = rng.standard_normal((self.days + self.stagger, count))
        for day in range(1, len(sky)):
            sky[day] = self.rho * sky[day - 1] + np.sqrt(1 - self.rho**2) * sky[day]
        opens = np.linspace(0, self.stagger, self.banks).round().astype(int)
        stock = (20_000 * rng.lognormal(0, self.unequal, shape)).astype(int)
        effort = rng.lognormal(-0.045, 0.3, (self.days, *shape, self.fleets))
        effort *= rng.lognormal(0, self.unequal / 2, shape)[..., None]
        q = self.hazard / self.days / self.fleets * rng.lognormal(0, self.tau, shape)[..., None]
        left, catches = stock, []
        for day, spent in enumerate(effort):
            luck = self.weather * sky[day + opens].T[..., None]
            luck = luck + self.own * rng.standard_normal(spent.shape)
            hazard = q * spent * np.exp(luck - (self.weather**2 + self.own**2) / 2)
            left, total = rng.binomial(left, np.exp(-self.m / 2)), hazard.sum(axis=-1)
            caught = rng.binomial(left, -np.expm1(-total))
            catches.append(rng.multinomial(caught, hazard / total[..., None]))
            left = rng.binomial(left - caught, np.exp(-self.m / 2))
        day, survey, bank, gear = np.indices(effort.shape).reshape(4, -1)
        columns = {"survey": survey, "bank": bank, "day": day + opens[bank], "gear": gear}
        columns |= {"catch": np.ravel(catches), "effort": effort.ravel()}
        return pd.DataFrame(columns), stock

    def fit(self, log, how):
        """Fit the surveys in batches. A random intercept joins all, so there each goes alone."""
        parts = [part for _, part in log.groupby(log.survey // (1 if how == "random" else 100))]
        options = {"by": ["survey", "bank"], "time": "day", "errors": "ignore", **FITS[how]}
        return [part.depletion.model(f"~ {self.model}", **options) for part in parts]


LESLIE = Banks("leslie(catch, effort)")
KINDS = {
    "8 banks": Banks(),
    "2 banks": Banks(banks=2),
    "3 banks": Banks(banks=3),
    "40 banks": Banks(banks=40),
    "10 days": Banks(days=10, hazard=1.5),
    "5 days": Banks(days=5, hazard=2.5),
    "light fishing": Banks(hazard=0.6),
    "faint weather": Banks(weather=0.07, own=0.2),
    "weather in spells": Banks(rho=0.5),
    "seasons partly overlap": Banks(stagger=20),
    "unequal banks": Banks(unequal=0.8),
    "open": Banks("generalized(catch, effort, m=0.01)", m=0.01),
    "open, two fleets": Banks("generalized(catch, effort, m=0.01, fleet=gear)", m=0.01, fleets=2),
    "Leslie": LESLIE,
    "DeLury": Banks("delury(catch, effort)"),
    "Leslie, in spells": replace(LESLIE, rho=0.5),
}


def unaware(fit, *by, **options):
    """Give the total that takes no account of weather."""
    with mock.patch.object(FitState, "estimate_time_effect", return_value=None):
        return fit.total(*by, **options)


def covers(table, truth):
    return np.mean((table.n0_low <= truth) & (truth <= table.n0_high))


def intercepts(fit):
    """Give the limits of ln q in each pool, if the fit has any."""
    try:
        return fit.coefficients().query("part == 'q' and term != 'sd'")
    except dpl.DepletionError:
        return pd.DataFrame({"conf_low": [], "conf_high": []})


def cell(banks, how, replicates):
    """Score a kind of survey as it is, and with the same noise but none of it shared."""
    if how == "random":  # these are fitted one by one
        banks, replicates = replace(banks, tau=0.2), replicates // 5

    def tables(banks, *methods):
        log, stock = banks.fish(replicates)
        fits = banks.fit(log, how)
        return stock, *(pd.concat(map(method, fits), ignore_index=True) for method in methods)

    both = (lambda fit: fit.total("survey")), (lambda fit: unaware(fit, "survey"))
    each = (lambda fit: fit.estimates()), (lambda fit: fit.total(["survey", "bank"]))
    with warnings.catch_warnings(action="ignore", category=dpl.DepletionWarning):
        stock, found, before, groups, alone, shared = tables(banks, *both, *each, intercepts)
        _, calm, plain = tables(
            replace(banks, weather=0, own=np.hypot(banks.own, banks.weather)), *both
        )
    ln_q = np.log(banks.hazard / banks.days) if banks.fleets == 1 else np.nan
    # Where there is no upper limit, the width is that of the lower side.
    bounded = calm.n0_high < np.inf
    wide, usual = (t.n0_high.where(bounded, t.n0) - t.n0_low for t in (calm, plain))
    return {
        "total": covers(found, stock.sum(axis=1)),
        "unaware": covers(before, stock.sum(axis=1)),
        "too high": np.mean(found.n0_low > stock.sum(axis=1)),
        "bounded": np.mean(found.n0_high < np.inf),
        "group": covers(groups, stock.ravel()),
        "group too high": np.mean(groups.n0_low > stock.ravel()),
        "ln q": ((shared.conf_low <= ln_q) & (ln_q <= shared.conf_high)).mean() + 0 * ln_q,
        "group by total": covers(alone, stock.ravel()),
        "widened": np.mean(calm.n0_low != plain.n0_low),
        "width": (wide / usual).mean() - 1,
        "unbounded": np.mean(calm.status != plain.status),
    }


def study(kinds, replicates):
    every = [(kind, how) for kind in kinds for how in FITS]
    return pd.DataFrame(
        {"kind": kind, "fit": how} | cell(KINDS[kind], how, replicates) for kind, how in every
    )


def report(cells):
    """Give the main figures of each kind for the three fits, then each fit's means, in percent."""
    kinds = cells.groupby("kind", sort=False)[["total", "unaware", "bounded", "group", "width"]]
    kinds = kinds.agg(lambda values: " / ".join(f"{100 * v:.0f}" for v in values))
    means = cells.drop(columns="kind").groupby("fit", sort=False)
    return f"{markdown(kinds)}\n\n{markdown(means.agg(lambda v: f'{100 * v.mean():.1f}'))}"


if __name__ == "__main__":
    run("weather", __doc__, study, report, KINDS, replicates=500)
