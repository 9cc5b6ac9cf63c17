"""How long must an experiment run?"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.intervals import IntervalSettings
from .._core.run import fit_panel
from .._data.model_frame import build_model_frame
from .._data.options import parse_amount
from .._formula.model_formula import parse_formula
from .._messages import DepletionError, check_conf_level, check_count
from .._mixed.likelihood import implied_q_formula
from .simulate import DEFAULT_SIGMA, capture_probability_to_q, simulate


def plan(
    n0: Any,
    q: Any,
    effort: Any,
    *,
    periods: int | Iterable[int] | None = None,
    precision: float = 0.25,
    formula: str = "cpue ~ leslie(catch, effort)",
    noise: str = "lognormal",
    sigma: float | None = None,
    rho: float = 0.0,
    replicates: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
) -> pd.DataFrame:
    """Find how long to fish for a wanted precision, by simulating each duration.

    Parameters
    ----------
    n0, q : float, quantity or str
        Your best guesses at the stock and its catchability. For ``removal``, give as `q` the
        capture probability of one pass, which is the ``q`` that ``removal`` reports.
    effort : float, quantity, str or a sequence
        The effort in each period. For ``removal``, give 1. With any other effort, or a `q` that
        has a unit, `q` is a catchability per unit of effort, as in `simulate`.
    periods : int or a sequence of them, optional
        The longest duration, or the durations to try. By default up to 30 periods,
        or as many as `effort` has.
    precision : float, default 0.25
        The wanted half-width of the interval, as a share of n0.
    formula : str, default "cpue ~ leslie(catch, effort)"
        The analysis that you intend, in terms of ``catch`` and ``effort``.
    noise, sigma, rho
        As in `simulate`. The default is lognormal, since real catches vary more
        than binomial ones. Unless n0 is a weight or a fraction, sampling adds to it.
    replicates : int, default 1000
        The number of simulated experiments.
    level : float, default 0.95
        The confidence level.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    pandas.DataFrame
        A row a duration: ``periods``; the total ``effort``; the expected
        ``exploitation``; ``p_bounded``, the probability of a finite upper limit;
        ``precision``, the median half-width over n0; ``p_precise``, the probability of
        reaching the precision wanted; and ``coverage``, the probability that the limits hold
        n0. Limits that miss it count as infinitely wide in the two of precision.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> days = dpl.plan(5000, 0.002, 20, periods=[5, 30], seed=1)
    >>> days[["periods", "exploitation", "p_bounded"]].round(1)
       periods  exploitation  p_bounded
    0        5           0.2        0.1
    1       30           0.7        1.0
    """
    check_conf_level(level)
    if not (isinstance(precision, int | float) and precision > 0):
        raise DepletionError(f"precision must be a share above 0, such as 0.25, not {precision!r}.")
    spec = parse_formula(formula, {})
    if spec.has_catch_list or spec.pass_columns or spec.group_keys:
        raise DepletionError("Plan for one catch at a time, as in '~ leslie(catch, effort)'.")
    if implied_q_formula(spec.model):
        raise DepletionError("Marks and huggins() pool their groups. Plan them with simulate().")
    if isinstance(effort, Mapping):
        raise DepletionError("Plan for one fleet: give one effort, or a sequence of them.")
    amounts = parse_amount(effort, "effort").values
    given = len(amounts) if np.ndim(amounts) else None
    if not np.iterable(periods):
        longest = (given or 30) if periods is None else periods
        check_count("periods", longest, spec.model.data_needs.min_periods)
        periods = range(spec.model.data_needs.min_periods, longest + 1)
    listed: list[Any] = list(periods)
    for duration in listed or [None]:
        check_count("Each duration in periods", duration, 1)
    durations = np.array(listed)
    if given is not None and durations.max() > given:
        raise DepletionError(f"effort covers {given} periods; give one for each, or one for all.")

    if spec.model.data_needs.passes:
        q = capture_probability_to_q(q, effort, given or int(durations.max()))
    stock = parse_amount(n0, "n0")
    whole = stock.is_scalar and float(stock.values).is_integer() and stock.values <= 2**53
    if whole and str(noise) == "lognormal" and not units.is_weight(stock.unit):
        noise, sigma = "binomial", DEFAULT_SIGMA if sigma is None else sigma
    log = simulate(
        n0,
        q,
        effort,
        periods=given or int(durations.max()),
        replicates=replicates,
        noise=noise,
        sigma=sigma,
        rho=rho,
        seed=seed,
    )
    panel = build_model_frame(log, spec, by="replicate").panel
    # Each duration is the start of the same long experiments.
    starts, lengths = (np.tile(panel.starts, len(durations)), np.repeat(durations, replicates))
    found = fit_panel(
        spec.model, replace(panel, starts=starts, lengths=lengths), IntervalSettings(level)
    )
    truth = units.get_magnitudes(log["true_stock"])[0]
    width = ((found.n0.high - found.n0.low) / (2 * truth)).reshape(len(durations), -1)
    held = ((found.n0.low <= truth) & (truth <= found.n0.high)).reshape(width.shape)
    bounded, width = np.isfinite(width), np.where(held, width, np.inf)
    spent = np.cumsum(units.get_magnitudes(log["effort"])[: durations.max()])[durations - 1]
    return pd.DataFrame(
        {
            "periods": durations,
            "effort": units.attach_unit(spent, units.get_unit(log["effort"])),
            "exploitation": found.removed.reshape(width.shape).mean(axis=1) / truth,
            "p_bounded": bounded.mean(axis=1),
            "precision": np.quantile(width, 0.5, axis=1, method="higher"),
            "p_precise": (width <= precision).mean(axis=1),
            "coverage": held.mean(axis=1),
        }
    )
