"""Estimate by simulation how long a depletion experiment must run to reach a given precision.

One set of experiments is simulated for the longest duration. The intended model is then fitted to
the first periods of each experiment, once for each duration, so all durations share the same random
numbers.
"""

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
from .simulate import DEFAULT_SIGMA, Noise, capture_probability_to_q, simulate


def plan(
    n0: Any,
    q: Any,
    effort: Any,
    *,
    periods: int | Iterable[int] | None = None,
    precision: float = 0.25,
    formula: str = "cpue ~ leslie(catch, effort)",
    noise: Noise = "lognormal",
    sigma: float | None = None,
    rho: float = 0.0,
    replicates: int = 1000,
    level: float = 0.95,
    seed: int | None = None,
) -> pd.DataFrame:
    """Find how long to fish for a target precision, by simulating experiments of each duration.

    Parameters
    ----------
    n0, q : float, quantity or str
        Your best guesses of the initial abundance and the catchability. For ``removal``, `q` is the
        capture probability of one pass, which is the ``q`` that ``removal`` reports. If the stock
        is a weight, give `n0` its unit, so that it is not treated as a number of animals with
        binomial sampling error.
    effort : float, quantity, str or a sequence
        The effort in each period. For ``removal``, give 1. With any other effort, or if `q` has a
        unit, `q` is a catchability per unit of effort, as in `simulate`.
    periods : int or a sequence of int, optional
        The longest duration to try, or a list of durations. The default is every duration up to 30
        periods, or up to the length of `effort` if that is a sequence.
    precision : float, default 0.25
        The target half-width of the confidence interval, as a fraction of `n0`.
    formula : str, default "cpue ~ leslie(catch, effort)"
        The model that you intend to fit, in terms of the columns ``catch`` and ``effort``.
    noise, sigma, rho
        As in `simulate`. The default noise is lognormal, because real catches vary more than
        binomial catches do. If `n0` is a whole number of animals, binomial sampling error is added
        to the lognormal noise.
    replicates : int, default 1000
        The number of simulated experiments.
    level : float, default 0.95
        The confidence level.
    seed : int, optional
        A seed for the random numbers, which makes the result reproducible.

    Returns
    -------
    pandas.DataFrame
        One row for each duration, with these columns:

        - ``periods``: the duration.
        - ``effort``: the total effort.
        - ``exploitation``: the mean catch as a fraction of `n0`.
        - ``p_bounded``: the probability that the confidence interval has a finite upper limit.
        - ``precision``: the median half-width of the interval, as a fraction of `n0`.
        - ``p_precise``: the probability of reaching the target precision.
        - ``coverage``: the probability that the interval contains `n0`.

        In ``precision`` and ``p_precise``, an interval that misses `n0` counts as infinitely wide.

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
    model_formula = parse_formula(formula, {})
    if model_formula.has_catch_list or model_formula.pass_columns or model_formula.group_keys:
        raise DepletionError("Plan for one catch at a time, as in '~ leslie(catch, effort)'.")
    if implied_q_formula(model_formula.model):
        raise DepletionError(
            "Marks and huggins() need a mixed model of several groups, which plan() does not fit. "
            "Generate data with simulate(), and fit those data instead."
        )
    if isinstance(effort, Mapping):
        raise DepletionError("Plan for one fleet: give one effort, or a sequence of them.")
    efforts = parse_amount(effort, "effort").values
    n_efforts = len(efforts) if np.ndim(efforts) else None
    min_periods = model_formula.model.data_needs.min_periods
    durations = np.array(_list_durations(periods, n_efforts, min_periods))
    if n_efforts is not None and durations.max() > n_efforts:
        raise DepletionError(
            f"effort covers {n_efforts} periods, but the longest duration is {durations.max()}. "
            "Give an effort for each period, or one effort for all periods."
        )

    if model_formula.model.data_needs.passes:
        q = capture_probability_to_q(q, effort, n_efforts or int(durations.max()))
    abundance = parse_amount(n0, "n0")
    is_count = (
        abundance.is_scalar and float(abundance.values).is_integer() and abundance.values <= 2**53
    )
    if is_count and str(noise) == "lognormal" and not units.is_weight(abundance.unit):
        # Binomial noise with a sigma has both lognormal catchability and sampling error.
        noise = "binomial"
        sigma = DEFAULT_SIGMA if sigma is None else sigma
    logbook = simulate(
        n0,
        q,
        effort,
        periods=n_efforts or int(durations.max()),
        replicates=replicates,
        noise=noise,
        sigma=sigma,
        rho=rho,
        seed=seed,
    )
    panel = build_model_frame(logbook, model_formula, by="replicate").panel
    # Each duration is the start of the same long experiments.
    starts = np.tile(panel.starts, len(durations))
    lengths = np.repeat(durations, replicates)
    estimate = fit_panel(
        model_formula.model, replace(panel, starts=starts, lengths=lengths), IntervalSettings(level)
    )
    true_n0 = units.get_magnitudes(logbook["true_stock"])[0]
    half_width = ((estimate.n0.high - estimate.n0.low) / (2 * true_n0)).reshape(len(durations), -1)
    covers = ((estimate.n0.low <= true_n0) & (true_n0 <= estimate.n0.high)).reshape(
        half_width.shape
    )
    bounded = np.isfinite(half_width)
    half_width = np.where(covers, half_width, np.inf)
    total_effort = np.cumsum(units.get_magnitudes(logbook["effort"])[: durations.max()])[
        durations - 1
    ]
    return pd.DataFrame(
        {
            "periods": durations,
            "effort": units.attach_unit(total_effort, units.get_unit(logbook["effort"])),
            "exploitation": estimate.removed.reshape(half_width.shape).mean(axis=1) / true_n0,
            "p_bounded": bounded.mean(axis=1),
            "precision": np.quantile(half_width, 0.5, axis=1, method="higher"),
            "p_precise": (half_width <= precision).mean(axis=1),
            "coverage": covers.mean(axis=1),
        }
    )


def _list_durations(periods: Any, n_efforts: int | None, min_periods: int) -> list[int]:
    """Return the validated durations to try. `n_efforts` is the length of a sequence of efforts."""
    if not np.iterable(periods):
        longest = (n_efforts or 30) if periods is None else periods
        check_count("periods", longest, min_periods)
        periods = range(min_periods, longest + 1)
    durations = list(periods)
    for duration in durations or [None]:  # an empty list is an error too
        check_count("Each duration in periods", duration, 1)
    return durations
