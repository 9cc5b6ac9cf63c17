"""Simulate the logbooks of depletion experiments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DepletionError, check_choice, check_count
from .._numerics.arrays import Array

USUAL_SIGMA = 0.2


def simulate(
    n0: Any,
    q: Any,
    effort: Any,
    *,
    periods: int | None = None,
    replicates: int = 1,
    noise: str = "binomial",
    sigma: float | None = None,
    rho: float = 0.0,
    m: Any = 0.0,
    recruits: Any = 0.0,
    q_trend: float = 0.0,
    reporting: Any = 1.0,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate depletion experiments.

    A period catches the share ``1 - exp(-q * effort)`` of the stock. What is left
    then changes by ``exp(-m) / (1 - recruits)``, as in ``allen``. Arguments that can
    vary take one number, one for each period, or ``{period: value}`` for a few.

    Parameters
    ----------
    n0 : float, quantity or str
        The stock at the start.
    q : float, quantity or a sequence
        The catchability, per unit of `effort`.
    effort : float, quantity, str or a sequence
        The effort in each period.
    periods : int, optional
        How many periods, if `effort` does not say.
    replicates : int, default 1
        How many experiments.
    noise : {"binomial", "lognormal", "none"}, default "binomial"
        Whole animals caught at random; a random catchability; or exact catches.
    sigma : float, optional
        The standard deviation of log catchability: by default 0.2 for lognormal
        noise and 0 otherwise. Binomial noise can take it as well.
    rho : float, default 0
        The autocorrelation of log catchability.
    m : float, sequence or dict, default 0
        Natural mortality in a period.
    recruits : float, sequence or dict, default 0
        The share of the next period's stock that recruits in this one.
    q_trend : float, default 0
        The change in log catchability from one period to the next.
    reporting : float, sequence or dict, default 1
        The share of the catch that reaches the logbook.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    pandas.DataFrame
        A row a replicate and period, both counted from 1: ``replicate``, ``period``,
        ``catch``, ``effort``, and ``true_stock`` at the period's start.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> log = dpl.simulate(1000, 0.001, 100, periods=8, noise="none")
    >>> log.depletion.fit("~ gould_pollock(catch, effort)")[["n0", "q"]].round(4)
           n0      q
    0  1000.0  0.001
    """
    check_choice("noise", noise, ("binomial", "lognormal", "none"))
    check_count("replicates", replicates, 1)
    (start, stock_unit), (effort, effort_unit), (q, q_unit) = map(units.split, (n0, effort, q))
    if q_unit is not None:
        q = units.convert(q, q_unit, units.quotient(None, effort_unit), "q")
    if periods is None and np.ndim(effort) != 1:
        raise DepletionError("Say how long to fish: give periods=, or an effort for each.")
    periods = len(effort) if periods is None else periods
    check_count("periods", periods, 1)
    effort, q = _each("effort", effort, periods), _each("q", q, periods)
    survival = np.exp(-_each("m", m, periods))
    share = _each("recruits", recruits, periods, below=1)
    reported = _each("reporting", reporting, periods, rest=1)
    stock = np.repeat(_each("n0", start, 1), replicates)
    whole = noise == "binomial"
    if whole and (stock[0] % 1 or stock[0] > 2**53 or units.is_weight(stock_unit)):
        raise DepletionError("Binomial noise needs n0 in whole animals. Use noise='lognormal'.")

    generator = random_generator(seed)
    luck = _luck(noise, sigma, rho, (periods, replicates), generator)
    hazard = (q * effort * np.exp(q_trend * np.arange(periods)))[:, None] * luck
    stocks, catches = np.empty((2, periods, replicates))
    for period, chance in enumerate(-np.expm1(-hazard)):
        stocks[period] = stock
        if whole:
            catches[period] = generator.binomial(stock.astype(np.int64), chance)
            left = generator.binomial((stock - catches[period]).astype(np.int64), survival[period])
            stock = np.round(left / (1 - share[period]))
        else:
            catches[period] = stock * chance
            stock = (stock - catches[period]) * survival[period] / (1 - share[period])
    catches *= reported[:, None]
    return pd.DataFrame(
        {
            "replicate": np.repeat(np.arange(1, replicates + 1), periods),
            "period": np.tile(np.arange(1, periods + 1), replicates),
            "catch": units.attach((catches.round() if whole else catches).T.ravel(), stock_unit),
            "effort": units.attach(np.tile(effort, replicates), effort_unit),
            "true_stock": units.attach(stocks.T.ravel(), stock_unit),
        }
    )


def random_generator(seed: int | None) -> np.random.Generator:
    """Check a seed, and start from it."""
    if seed is not None:
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def _each(name: str, value: Any, periods: int, rest: float = 0, below: float = np.inf) -> Array:
    """Give a checked value for each period."""
    if isinstance(value, Mapping):
        if not set(value) <= set(range(1, periods + 1)):
            raise DepletionError(f"{name} names a period outside 1 to {periods}.")
        value = [value.get(period, rest) for period in range(1, periods + 1)]
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), periods)
    except (TypeError, ValueError):
        wanted = "one number" + (f", or {periods} of them" if periods > 1 else "")
        raise DepletionError(f"{name} must be {wanted}, not {value!r:.60}.") from None
    if not ((values >= 0) & (values < below)).all():
        limit = "finite" if below == np.inf else f"under {below}"
        raise DepletionError(f"{name} must be {limit} and not negative.")
    return values


def _luck(
    noise: str,
    sigma: float | None,
    rho: float,
    shape: tuple[int, int],
    generator: np.random.Generator,
) -> Array:
    """Draw factors on catchability: lognormal with mean 1, and AR(1) over periods."""
    sigma = USUAL_SIGMA * (noise == "lognormal") if sigma is None else _each("sigma", sigma, 1)[0]
    if noise == "none" and sigma:
        raise DepletionError("noise='none' cannot honour sigma. Use noise='lognormal'.")
    if not -1 < rho < 1 or (rho and not sigma):
        raise DepletionError(
            "rho must lie between -1 and 1, and needs noise='lognormal' or a sigma above 0."
        )
    errors = generator.standard_normal(shape)
    for period in range(1, len(errors)):
        errors[period] = rho * errors[period - 1] + np.sqrt(1 - rho**2) * errors[period]
    return np.exp(sigma * errors - sigma**2 / 2)
