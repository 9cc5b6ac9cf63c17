"""Simulate the catch and effort records of depletion experiments.

All replicates are stepped through the season together. In period t, counted from 0, a fleet has
the fishing hazard (instantaneous fishing mortality)::

    F[t] = q[t] E[t] exp(g t) (E[t] / mean(E))^(alpha - 1) (N[t] / N0)^(beta - 1)
           × exp(sigma z[t] - sigma² / 2)

where mean(E) is over the periods that were fished, and z is a standard normal AR(1) series. The
fleets together catch the fraction 1 - exp(-sum of F) of the animals, and share that catch in
proportion to their hazards. With normal noise, z adds an error to the catch instead of scaling the
hazard. Arrivals join at the start of a period. Natural mortality acts after fishing or, with
``timing="midpoint"``, half before and half after.

===========  ==========================  ==============================================
symbol       name in the code            meaning
===========  ==========================  ==============================================
N0           ``n0``                      initial abundance
N[t]         ``stocks``                  abundance at the start of period t
E[t]         ``effort``                  fishing effort
q[t]         ``q``                       catchability
g            ``q_trend``                 change in log catchability per period
alpha, beta  ``alpha``, ``beta``         exponents of effort and of abundance
sigma        ``sigma``                   standard deviation of log catchability
z[t]         ``normal_deviates``         errors with lag-1 autocorrelation ``rho``
F[t]         ``hazards``                 fishing hazard
===========  ==========================  ==============================================
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount, parse_amount
from .._messages import DepletionError, arg, check_choice, check_count, format_list, warn
from .._numerics.arrays import Array, safe_divide
from .._tools.density import convert_to_individuals, normalize_weight_unit

Noise = Literal["binomial", "lognormal", "normal", "none"]

DEFAULT_SIGMA = 0.2

_MAX_SIMULATED_ROWS = 500_000_000  # more would take tens of gigabytes of memory


def simulate(
    n0: Any,
    q: Any,
    effort: Any,
    *,
    periods: int | None = None,
    replicates: int = 1,
    noise: Noise = "binomial",
    sigma: Any = None,
    rho: float = 0.0,
    m: Any = 0.0,
    recruits: Any = 0.0,
    q_trend: float = 0.0,
    reporting: Any = 1.0,
    seed: int | None = None,
    ratio: Any = 1.0,
    pulses: Any = 0.0,
    alpha: Any = 1.0,
    beta: Any = 1.0,
    timing: Literal["start", "midpoint"] = "start",
    duration: int = 1,
    mean_weight: Any = None,
    avoidance: float = 0.0,
    marked: int = 0,
    lengths: Any = None,
    selectivity: float = 0.0,
) -> pd.DataFrame:
    """Simulate the catch and effort records of depletion experiments.

    In each period, fishing catches the fraction ``1 - exp(-q * effort)`` of the population. The
    abundance that remains is then multiplied by ``ratio * exp(-m) / (1 - recruits)``, as in
    ``allen``. An argument that can vary over time takes one number, a sequence with a number for
    each period, or a dict ``{period: value}`` for selected periods.

    Parameters
    ----------
    n0 : float, quantity or str
        The initial abundance.
    q : float, quantity or a sequence
        The catchability, per unit of `effort`. It is not the capture probability ``p`` that
        ``removal`` reports: for passes with an effort of 1, give ``q = -log(1 - p)``.
    effort : float, quantity, str or a sequence
        The effort in each period. For several fleets, give a dict from each fleet's name to its
        effort. `q`, `sigma`, `alpha` and `beta` may then be dicts with the same names.
    periods : int, optional
        The number of periods. It is required unless `effort` is a sequence.
    replicates : int, default 1
        The number of independent experiments.
    noise : {"binomial", "lognormal", "normal", "none"}, default "binomial"
        The source of random variation. "binomial" catches whole animals at random. "lognormal"
        varies the catchability between periods. "normal" adds errors to the catches, with a
        standard deviation of `sigma` times the catch that the mean effort would take from `n0`.
        "none" returns the expected catches.
    sigma : float, optional
        The standard deviation of log catchability, or the relative size of normal noise. The
        default is 0.2 for lognormal or normal noise, and otherwise 0. With binomial noise, a
        positive `sigma` adds lognormal variation in catchability.
    rho : float, default 0
        The lag-1 autocorrelation of the errors that `sigma` scales.
    m : float, sequence or dict, default 0
        The instantaneous natural mortality per period.
    recruits : float, sequence or dict, default 0
        The fraction of the next period's abundance that recruits during this period. A value that
        has a unit or exceeds 1 is instead the amount that arrives in each period after the first,
        as in ``generalized``.
    q_trend : float, default 0
        The change in log catchability from one period to the next.
    reporting : float, sequence or dict, default 1
        The fraction of the catch that is recorded.
    seed : int, optional
        A seed for the random numbers, which makes the result reproducible.
    ratio : float, sequence or dict, default 1
        The factor by which the population grows in a period.
    pulses : sequence or dict, optional
        The amount that arrives at the start of each period, in the unit of `n0`.
    alpha, beta : float, default 1
        The exponents of effort and of abundance, as in ``generalized``.
    timing : {"start", "midpoint"}, default "start"
        Whether fishing comes before a period's natural mortality, as in ``allen``, or halfway
        through it, as in ``generalized``.
    duration : int, default 1
        The number of periods over which each pulse is spread evenly.
    mean_weight : float, quantity, str or a sequence, optional
        The mean weight of an animal in each period. `n0` is then a number of animals, and the catch
        is a weight.
    avoidance : float, default 0
        The decrease in the logit of capture probability from each period to the next.
    marked : int, default 0
        The number of the `n0` animals that are marked. If it is positive, the result has the extra
        columns ``marked`` and ``recaptured``.
    lengths : sequence, optional
        The length of each of the `n0` animals. The result then has a row for each animal caught,
        with the columns ``replicate``, ``period`` and ``length``.
    selectivity : float, default 0
        The increase in the logit of capture probability per unit of log length. It requires
        `lengths`, and `q` then applies to an animal of median length.

    Returns
    -------
    pandas.DataFrame
        One row for each ``replicate`` and ``period``, both numbered from 1, with the ``catch``, the
        ``effort`` and ``true_stock``, the abundance at the start of the period. With fleets, each
        period has a row for each ``fleet``. With `mean_weight`, there is a column of that name.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> log = dpl.simulate(1000, 0.001, 100, periods=8, noise="none")
    >>> log.depletion.fit("~ gould_pollock(catch, effort)")[["n0", "q"]].round(4)
           n0      q
    0  1000.0  0.001
    """
    check_choice("noise", noise, ("binomial", "lognormal", "normal", "none"))
    check_choice("timing", timing, ("start", "midpoint"))
    check_count("replicates", replicates, 1)
    abundance = _check_not_percent(_parse_period_amounts("n0", n0, 1))
    initial, stock_unit = abundance.values[0], abundance.unit
    generator = make_rng(seed)
    q_trend = _parse_signed_number("q_trend", q_trend)
    rho = _parse_signed_number("rho", rho)

    has_fleets = isinstance(effort, Mapping) and any(isinstance(name, str) for name in effort)
    options = {"q": q, "effort": effort, "sigma": sigma, "alpha": alpha, "beta": beta}
    fleet_options = _split_options_by_fleet(options) if has_fleets else [options]
    efforts = [one_fleet["effort"] for one_fleet in fleet_options]
    shapes = [
        () if isinstance(e, Mapping) else parse_amount(e, "effort").values.shape for e in efforts
    ]
    if periods is None:
        longest_shape: tuple[int, ...] = max(shapes)
        if len(longest_shape) != 1:
            raise DepletionError(
                f"Say how long to fish: give {arg('periods')}, or an effort for each period."
            )
        periods = longest_shape[0]
    check_count("periods", periods, 1)
    if int(periods) * int(replicates) > _MAX_SIMULATED_ROWS:
        raise DepletionError(
            f"The logbook would have over {_MAX_SIMULATED_ROWS:,} rows. "
            "Ask for fewer periods or replicates."
        )
    effort_unit = _check_not_percent(_parse_period_amounts("effort", efforts[0], periods)).unit
    fleets = [
        _build_fleet(one_fleet, effort_unit, q_trend, noise, rho, (periods, replicates), generator)
        for one_fleet in fleet_options
    ]
    if logit_decrease := _parse_period_numbers("avoidance", avoidance, 1)[0]:
        fleets = [
            replace(f, hazard=_lower_hazard_on_logit(f.hazard, logit_decrease * np.arange(periods)))
            for f in fleets
        ]
    if noise == "binomial" and (initial % 1 or initial > 2**53 or units.is_weight(stock_unit)):
        raise DepletionError(
            f"Binomial noise needs n0 in whole animals. Use {arg('noise', 'lognormal')}."
        )

    if not (ratios := _parse_period_numbers("ratio", ratio, periods, default=1)).all():
        raise DepletionError("ratio must be above zero.")
    mortality = _parse_period_numbers("m", m, periods)
    share_before = 0.5 if timing == "midpoint" else 0.0  # of the mortality, before fishing
    arrivals, recruit_shares = _compute_arrivals(pulses, duration, recruits, stock_unit, periods)
    recruit_fraction = _parse_period_numbers("recruits", recruit_shares, periods, below=1)
    dynamics = _NaturalDynamics(
        arrivals=arrivals,
        survival_before=np.exp(-share_before * mortality),
        survival_after=np.exp((share_before - 1) * mortality),
        survivor_fraction=(1 - recruit_fraction) / ratios,
    )

    check_count("marked", marked, 0)
    selectivity = _parse_signed_number("selectivity", selectivity)
    if marked or lengths is not None or selectivity:
        is_simple = (
            noise == "binomial" and not has_fleets and fleets[0].beta == 1 and mean_weight is None
        )
        reported = _parse_period_numbers("reporting", reporting, periods, default=1)
        if not (is_simple and dynamics.is_closed and (reported == 1).all() and marked <= initial):
            raise DepletionError(
                f"{arg('marked')} and {arg('lengths')} need one fleet, binomial noise, a closed "
                "stock and a fully reported catch in numbers, and no more than n0 animals can be "
                "marked. Remove the options that conflict with this."
            )
    if lengths is not None or selectivity:
        animal_lengths = (
            None
            if lengths is None or marked
            else _parse_period_amounts("lengths", lengths, int(initial))
        )
        if animal_lengths is None or not animal_lengths.values.all():
            raise DepletionError(
                f"{arg('selectivity')} needs {arg('lengths')}. The lengths must be above zero, "
                f"and cannot be combined with {arg('marked')}."
            )
        hazards = [
            _compute_fishing_hazard(fleets[0], t, np.ones(replicates), noise)
            for t in range(periods)
        ]
        return _draw_individual_captures(np.array(hazards), animal_lengths, selectivity, generator)

    stocks, catches = _simulate_season(initial, dynamics, fleets, noise, generator)
    catches *= _parse_period_numbers("reporting", reporting, periods, default=1)[:, None]
    replicate, period, fleet = np.indices((replicates, periods, len(fleets))).reshape(3, -1)
    caught = catches[fleet, period, replicate]
    logbook = pd.DataFrame(
        {
            "replicate": replicate + 1,
            "period": period + 1,
            **({"fleet": pd.Index(list(effort)).take(fleet)} if has_fleets else {}),
            "catch": units.attach_unit(
                caught.round() if noise == "binomial" else caught, stock_unit
            ),
            "effort": units.attach_unit(
                np.array([f.effort for f in fleets])[fleet, period], effort_unit
            ),
            "true_stock": units.attach_unit(stocks[period, replicate], stock_unit),
        }
    )
    if marked:
        recaptures = _draw_recaptures(stocks, catches[0], marked, generator)
        logbook = logbook.assign(marked=marked, recaptured=recaptures[period, replicate])
    if mean_weight is None:
        return logbook
    weights = _parse_period_amounts("mean_weight", mean_weight, periods)
    return _convert_catch_to_weight(logbook, weights)


def capture_probability_to_q(q: Any, effort: Any, periods: int) -> Any:
    """Convert the capture probability p of a pass to the catchability ``-log(1 - p) / effort``.

    `q` is returned unchanged if it seems to be a catchability already: that is, if it has a unit,
    or if it is a plain number and the effort is not 1.
    """
    q_amount = _parse_period_amounts("q", q, periods)
    efforts = _parse_period_amounts("effort", effort, periods).values
    if isinstance(q, Mapping) and len(q) < periods:
        return q  # simulate() refuses this, and says why
    if q_amount.unit is not None and not q_amount.is_percent:
        return q
    if q_amount.unit is None and (efforts != 1).any():
        warn("q-read-as-catchability", probability=-np.expm1(-(q_amount.values * efforts).mean()))
        return q
    if ((probability := q_amount.as_fraction()) >= 1).any():
        raise DepletionError(
            "For removal(), q is the capture probability of one pass, so it must be under 1. "
            f"It is {probability.max():g}. Write 60% as 0.6."
        )
    return -np.log1p(-probability) / np.where(efforts > 0, efforts, 1)


def make_rng(seed: int | None) -> np.random.Generator:
    """Validate a seed, and return a random number generator that starts from it."""
    if seed is not None:
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


@dataclass(frozen=True)
class _SimulatedFleet:
    """One fleet's effort, catchability and random errors.

    Attributes
    ----------
    effort : ndarray of shape (periods,)
        The fishing effort.
    hazard : ndarray of shape (periods,)
        The fishing hazard at an abundance of n0, without noise.
    beta : float
        The exponent of abundance.
    sigma : float
        The scale of the errors.
    normal_deviates : ndarray of shape (periods, replicates)
        Standard normal errors, which are AR(1) over periods.
    """

    effort: Array
    hazard: Array
    beta: float
    sigma: float
    normal_deviates: Array


@dataclass(frozen=True)
class _NaturalDynamics:
    """The changes in abundance that are not due to fishing. Each array has shape (periods,).

    Attributes
    ----------
    arrivals : ndarray
        The amount that joins the population at the start of the period.
    survival_before, survival_after : ndarray
        The fractions that survive natural mortality before and after the period's fishing.
    survivor_fraction : ndarray
        The survivors as a fraction of the next period's abundance: (1 - recruits) / ratio.
    """

    arrivals: Array
    survival_before: Array
    survival_after: Array
    survivor_fraction: Array

    @property
    def is_closed(self) -> bool:
        """Whether the population is closed, so that only fishing changes its abundance."""
        return not self.arrivals.any() and bool(
            (np.array([self.survival_after, self.survivor_fraction]) == 1).all()
        )


def _simulate_season(
    n0: float,
    dynamics: _NaturalDynamics,
    fleets: list[_SimulatedFleet],
    noise: Noise,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """Step every replicate through the season.

    Return the abundance at the start of each period, with shape (periods, replicates), and the
    catches, with shape (fleets, periods, replicates).
    """
    is_binomial = noise == "binomial"
    n_periods, n_replicates = fleets[0].normal_deviates.shape
    stock = np.full(n_replicates, n0)
    stocks = np.empty((n_periods, n_replicates))
    catches = np.empty((len(fleets), n_periods, n_replicates))

    def thin(animals: Array, probability: Array) -> Array:
        if is_binomial:
            return generator.binomial(animals.astype(np.int64), probability)
        return animals * probability

    for period in range(n_periods):
        arrivals = dynamics.arrivals[period]
        stock = stock + (np.round(arrivals) if is_binomial else arrivals)
        stocks[period] = stock
        relative_stock = safe_divide(stock, np.array(n0))
        hazards = np.array(
            [_compute_fishing_hazard(fleet, period, relative_stock, noise) for fleet in fleets]
        )
        if dynamics.survival_before[period] < 1:
            stock = thin(stock, dynamics.survival_before[period])
        unallocated = thin(stock, -np.expm1(-hazards.sum(axis=0)))
        for i, fleet in enumerate(fleets):
            catch = unallocated  # the last fleet takes all that is left
            if i < len(fleets) - 1:
                catch = thin(unallocated, safe_divide(hazards[i], hazards[i:].sum(axis=0)))
            unallocated = unallocated - catch
            if noise == "normal" and fleet.effort[period]:
                typical_catch = -n0 * np.expm1(-fleet.hazard[fleet.effort > 0].mean())
                error = fleet.sigma * typical_catch * fleet.normal_deviates[period]
                catch = np.clip(catch + error, 0, stock)
            catches[i, period] = catch
            stock = stock - catch
        stock = thin(stock, dynamics.survival_after[period]) / dynamics.survivor_fraction[period]
        if is_binomial:
            stock = np.round(stock)
    return stocks, catches


def _compute_fishing_hazard(
    fleet: _SimulatedFleet, period: int, relative_stock: Array, noise: Noise
) -> Array:
    """Return a fleet's hazard F[t] in each replicate, where `relative_stock` is N[t] / N0."""
    sigma = 0.0 if noise == "normal" else fleet.sigma  # normal errors are added to the catch later
    process_error = np.exp(sigma * fleet.normal_deviates[period] - sigma**2 / 2)
    return (
        fleet.hazard[period] * process_error * np.maximum(relative_stock, 1e-12) ** (fleet.beta - 1)
    )


def _lower_hazard_on_logit(hazard: Array, logit_decrease: Array) -> Array:
    """Return the hazard whose capture probability is lower by `logit_decrease` in logits.

    The capture probability is p = 1 - exp(-hazard), so its odds are expm1(hazard).
    """
    return np.log1p(np.expm1(hazard) * np.exp(-logit_decrease))


def _draw_recaptures(
    stocks: Array, catches: Array, n_marked: int, generator: np.random.Generator
) -> Array:
    """Draw the number of marked animals in each catch from the hypergeometric distribution.

    `stocks`, `catches` and the result have shape (periods, replicates).
    """
    recaptures = np.zeros(catches.shape, dtype=np.int64)
    n_marked_left = np.full(catches.shape[1], n_marked)
    for period, (stock, catch) in enumerate(np.stack([stocks, catches], 1).astype(np.int64)):
        recaptures[period] = generator.hypergeometric(n_marked_left, stock - n_marked_left, catch)
        n_marked_left = n_marked_left - recaptures[period]
    return recaptures


def _draw_individual_captures(
    hazards: Array, lengths: Amount, selectivity: float, generator: np.random.Generator
) -> pd.DataFrame:
    """Return a row for each animal caught, with its replicate, period and length.

    `hazards` has shape (periods, replicates), and applies to an animal of median length. An animal
    is caught when its cumulative hazard reaches a standard exponential random variable.
    """
    logit_effect = selectivity * np.log(lengths.values / np.median(lengths.values))
    cumulative_hazard = _lower_hazard_on_logit(hazards[..., None], -logit_effect).cumsum(axis=0)
    period = (cumulative_hazard < generator.exponential(size=cumulative_hazard.shape[1:])).sum(
        axis=0
    )
    replicate, animal = np.nonzero(period < len(hazards))
    columns = {"replicate": replicate + 1, "period": period[replicate, animal] + 1}
    frame = pd.DataFrame(
        columns | {"length": units.attach_unit(lengths.values[animal], lengths.unit)}
    )
    return frame.sort_values(list(columns), kind="stable", ignore_index=True)


def _convert_catch_to_weight(logbook: pd.DataFrame, mean_weight: Amount) -> pd.DataFrame:
    """Convert the catches from numbers to weight, and add the column ``mean_weight``."""
    weight = normalize_weight_unit(mean_weight)
    catch = logbook["catch"]
    if not weight.values.all():
        raise DepletionError("mean_weight must be above zero in every period.")
    row_weights = weight.values[logbook["period"] - 1]
    animals = convert_to_individuals(
        units.get_magnitudes(catch), units.get_unit(catch), "mean_weight"
    )
    columns = {"catch": animals * row_weights, "mean_weight": row_weights}
    return logbook.assign(
        **{name: units.attach_unit(v, weight.unit) for name, v in columns.items()}
    )


def _split_options_by_fleet(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a dict of options for each fleet. A value that is not a dict applies to all fleets."""
    names = list(options["effort"])
    for option, value in options.items():
        if isinstance(value, Mapping) and set(value) != set(names):
            raise DepletionError(
                f"{option} must name the same fleets as effort: {format_list(names)}."
            )
    return [
        {key: v[name] if isinstance(v, Mapping) else v for key, v in options.items()}
        for name in names
    ]


def _build_fleet(
    options: dict[str, Any],
    effort_unit: units.Unit | None,
    q_trend: float,
    noise: Noise,
    rho: float,
    shape: tuple[int, int],
    generator: np.random.Generator,
) -> _SimulatedFleet:
    """Validate a fleet's options, and draw its errors with `shape` (periods, replicates)."""
    effort_amount = _parse_period_amounts("effort", options["effort"], shape[0])
    q = options["q"]
    if isinstance(q, Mapping) and len(q) < shape[0]:
        raise DepletionError(
            "q would be 0 in the periods that it does not name. Give q for every period."
        )
    q = _parse_period_amounts("q", q, shape[0]).to(units.divide_units(None, effort_unit))
    effort = units.convert(effort_amount.values, effort_amount.unit, effort_unit, "effort")
    alpha, beta = (_parse_period_numbers(name, options[name], 1)[0] for name in ("alpha", "beta"))
    hazard = q * effort * np.exp(q_trend * np.arange(shape[0]))
    if (fished := effort > 0).any():
        hazard[fished] *= (effort[fished] / effort[fished].mean()) ** (alpha - 1)
    sigma = _resolve_sigma(noise, options["sigma"], rho)
    errors = generator.standard_normal(shape)
    for period in range(1, len(errors)):
        errors[period] = rho * errors[period - 1] + np.sqrt(1 - rho**2) * errors[period]
    return _SimulatedFleet(effort, hazard, beta, sigma, errors)


def _compute_arrivals(
    pulses: Any, duration: int, recruits: Any, unit: units.Unit | None, periods: int
) -> tuple[Array, Any]:
    """Return the amount that arrives in each period, and the recruitment that is a fraction.

    `recruits` goes into the first result if it is an amount, and otherwise into the second.
    """
    check_count("duration", duration, 1)
    pulse_sizes = _parse_period_amounts("pulses", pulses, periods)
    recruitment = _parse_period_amounts("recruits", recruits, periods)
    if pulse_sizes.is_scalar and pulse_sizes.values.any():
        raise DepletionError(
            f"pulses must say how much arrives in which period, as in {arg('pulses', {8: 5000})}."
        )
    arrivals = (
        np.convolve(pulse_sizes.to(unit), np.ones(min(duration, periods)))[:periods] / duration
    )
    if recruitment.is_percent or (recruitment.unit is None and recruitment.values.max() <= 1):
        return arrivals, recruits
    return arrivals + recruitment.to(unit) * (np.arange(periods) > 0), 0.0


def _parse_period_amounts(name: str, value: Any, periods: int, default: float = 0) -> Amount:
    """Return an argument as a finite, non-negative amount for each period.

    If `value` is a dict, the periods that it does not name get the `default`.
    """
    if isinstance(value, Mapping):
        if not set(value) <= set(range(1, periods + 1)):
            raise DepletionError(f"{name} names a period outside 1 to {periods}.")
        # The default is a fraction. Write it as a percentage if the other values are percentages.
        percent = parse_amount(list(value.values()), name).is_percent
        value = [
            value.get(p, f"{100 * default}%" if percent else default) for p in range(1, periods + 1)
        ]
    amount = parse_amount(value, name)
    if amount.values.size not in (1, periods):
        expected = "one number" + (f", or {periods} of them" if periods > 1 else "")
        raise DepletionError(f"{name} must be {expected}, not {value!r:.60}.")
    if not ((amount.values >= 0) & (amount.values < np.inf)).all():
        raise DepletionError(f"{name} must be finite and not negative.")
    return replace(amount, values=np.broadcast_to(amount.values, periods))


def _check_not_percent(amount: Amount) -> Amount:
    if amount.is_percent:
        raise DepletionError(f"{amount.name} is an amount, not a share. Give it like 500 or '2 t'.")
    return amount


def _parse_period_numbers(
    name: str, value: Any, periods: int, default: float = 0, below: float = np.inf
) -> Array:
    """Return an argument as a non-negative number without a unit for each period."""
    values = _parse_period_amounts(name, value, periods, default).as_fraction()
    if (values >= below).any():
        raise DepletionError(f"{name} must be under {below} and not negative.")
    return values


def _parse_signed_number(name: str, value: Any) -> float:
    values = parse_amount(value, name).as_fraction()
    if np.ndim(values) or not np.isfinite(values):
        raise DepletionError(f"{name} must be one number, not {value!r:.60}.")
    return float(values)


def _resolve_sigma(noise: Noise, sigma: float | None, rho: float) -> float:
    """Return `sigma` or its default, after checking that it suits `noise` and `rho`."""
    if sigma is None:
        sigma = DEFAULT_SIGMA if noise in ("lognormal", "normal") else 0.0
    else:
        sigma = _parse_period_numbers("sigma", sigma, 1)[0]
    if noise == "none" and sigma:
        raise DepletionError(
            f"{arg('noise', 'none')} cannot honour sigma, because it adds no random errors. "
            f"Use {arg('noise', 'lognormal')}."
        )
    if not -1 < rho < 1 or (rho and not sigma):
        raise DepletionError(
            f"rho must lie between -1 and 1, and needs {arg('noise', 'lognormal')} or a sigma "
            "above 0."
        )
    return float(sigma)
