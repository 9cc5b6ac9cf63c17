"""Pools with a known truth."""

import numpy as np
import pandas as pd
from scipy.special import expit

REMOVAL = "~ removal(catch)"


def sites(n=40, size=40, tau=0.0, later=0.0, passes=3, seed=0):
    """Fish two species, whose logit of capture is -0.2 + 0.6 trout - 0.4 z, in long form."""
    rng = np.random.default_rng(seed)
    z, stock = rng.normal(size=n).repeat(2), rng.poisson(size * rng.lognormal(0, 0.5, 2 * n))
    trout = np.tile([0, 1], n)
    logit, left, catch = -0.2 + 0.6 * trout - 0.4 * z + tau * rng.normal(size=2 * n), stock, []
    for number in range(passes):
        catch.append(rng.binomial(left, expit(logit + later * (number > 0))))
        left = left - catch[-1]
    each = {"site": np.arange(n).repeat(2), "species": np.where(trout, "trout", "eel")}
    table = pd.DataFrame(each | {"z": z, "stock": stock}).loc[np.arange(2 * n).repeat(passes)]
    table = table.assign(
        catch=np.ravel(catch, "F"), **{"pass": np.tile(range(1, passes + 1), 2 * n)}
    )
    return table.reset_index(drop=True)


def pool(table, formula=REMOVAL, **options):
    return table.depletion.model(formula, by=["site", "species"], time="pass", **options)


def banks(n=12, periods=10, noise=0.0, tau=0.0, warmth=0.0, seed=0):
    """Fish banks whose q is 0.05 over their area, times ``exp(warmth * temp)``."""
    rng = np.random.default_rng(seed)
    area, shape = rng.lognormal(0, 0.8, (n, 1)), (n, periods)
    stock, effort = 5000.5 * area, area * rng.uniform(0.5, 2, shape)
    temp = rng.normal(size=(n, 1)) + rng.normal(size=shape)
    luck = warmth * temp + tau * rng.normal(size=(n, 1)) + noise * rng.normal(size=shape)
    left = stock * np.exp(-np.cumsum(0.05 / area * effort * np.exp(luck - noise**2 / 2), axis=1))
    bank, day = np.indices(shape)
    columns = {"bank": bank, "day": day, "area": area, "stock": stock, "effort": effort}
    columns |= {"temp": temp, "catch": -np.diff(left, prepend=stock)}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})
