"""Say which animals made up a closed stock's simulated catches.

Step simulated stocks through a season, all replicates at once.

Simulate the logbooks of depletion experiments.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount, parse_amount
from .._messages import DepletionError, check_choice, check_count, format_list, warn
from .._numerics.arrays import Array, safe_divide
from .._tools.density import convert_to_individuals, normalize_weight_unit


def lower_hazard_on_logit(hazard: Array, fall: Array) -> Array:
    """Give the hazard at which the logit of the share caught is less by `fall`."""
    return np.log1p(np.expm1(hazard) * np.exp(-fall))


def draw_recaptures(
    stocks: Array, catches: Array, marked: int, generator: np.random.Generator
) -> Array:
    """Draw the marked animals in each catch, by period and replicate."""
    found, left = np.zeros(catches.shape, dtype=np.int64), np.full(catches.shape[1], marked)
    for period, (stock, catch) in enumerate(np.stack([stocks, catches], 1).astype(np.int64)):
        found[period] = generator.hypergeometric(left, stock - left, catch)
        left = left - found[period]
    return found


def draw_individual_captures(
    hazards: Array, lengths: Amount, selectivity: float, generator: np.random.Generator
) -> pd.DataFrame:
    """Give a row for each animal caught, from the median one's hazards by period and replicate."""
    ease = selectivity * np.log(lengths.values / np.median(lengths.values))
    endured = lower_hazard_on_logit(hazards[..., None], -ease).cumsum(axis=0)
    period = (endured < generator.exponential(size=endured.shape[1:])).sum(axis=0)
    replicate, animal = np.nonzero(period < len(hazards))
    log = {"replicate": replicate + 1, "period": period[replicate, animal] + 1}
    frame = pd.DataFrame(log | {"length": units.attach_unit(lengths.values[animal], lengths.unit)})
    return frame.sort_values(list(log), kind="stable", ignore_index=True)


@dataclass(frozen=True)
class SimulatedFleet:
    """One fleet's fishing, period by period."""

    effort: Array
    hazard: Array  # on a stock of n0, without noise
    beta: float
    sigma: float
    normal_deviates: Array  # by period and replicate


@dataclass(frozen=True)
class NaturalDynamics:
    """What becomes of the stock in each period, apart from fishing."""

    arrivals: Array
    survival_before: Array  # the share that survives to be fished
    survival_after: Array  # and that survives the rest of the period
    survivor_fraction: Array  # the survivors' share of the next stock

    @property
    def is_closed(self) -> bool:
        """Whether nothing does."""
        return not self.arrivals.any() and bool(
            (np.array([self.survival_after, self.survivor_fraction]) == 1).all()
        )


def simulate_season(
    n0: float,
    life: NaturalDynamics,
    fleets: list[SimulatedFleet],
    noise: str,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """Give the stock by period and replicate, and the catches by fleet as well."""
    whole, shape = noise == "binomial", fleets[0].normal_deviates.shape
    stock, stocks, catches = np.full(shape[1], n0), np.empty(shape), np.empty((len(fleets), *shape))

    def part(animals: Array, share: Array) -> Array:
        return generator.binomial(animals.astype(np.int64), share) if whole else animals * share

    for period in range(len(stocks)):
        stocks[period] = stock = stock + (np.round if whole else np.asarray)(life.arrivals[period])
        relative = safe_divide(stock, np.array(n0))
        hazards = np.array(
            [compute_fishing_hazard(fleet, period, relative, noise) for fleet in fleets]
        )
        if life.survival_before[period] < 1:
            stock = part(stock, life.survival_before[period])
        caught = part(stock, -np.expm1(-hazards.sum(axis=0)))
        for place, fleet in enumerate(fleets):
            own = caught  # the last fleet has all that is left
            if place < len(fleets) - 1:
                own = part(caught, safe_divide(hazards[place], hazards[place:].sum(axis=0)))
            caught = caught - own
            if noise == "normal" and fleet.effort[period]:
                size = -n0 * np.expm1(-fleet.hazard[fleet.effort > 0].mean())
                own = np.clip(own + fleet.sigma * size * fleet.normal_deviates[period], 0, stock)
            catches[place, period], stock = own, stock - own
        stock = part(stock, life.survival_after[period]) / life.survivor_fraction[period]
        stock = np.round(stock) if whole else stock
    return stocks, catches


def compute_fishing_hazard(
    fleet: SimulatedFleet, period: int, relative: Array, noise: str
) -> Array:
    sigma = fleet.sigma * (noise != "normal")
    process_error = np.exp(sigma * fleet.normal_deviates[period] - sigma**2 / 2)
    return fleet.hazard[period] * process_error * np.maximum(relative, 1e-12) ** (fleet.beta - 1)


DEFAULT_SIGMA = 0.2

_MAX_SIMULATED_ROWS = 500_000_000  # more would take tens of gigabytes of memory


def simulate(
    n0: Any,
    q: Any,
    effort: Any,
    *,
    periods: int | None = None,
    replicates: int = 1,
    noise: str = "binomial",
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
    timing: str = "start",
    duration: int = 1,
    mean_weight: Any = None,
    avoidance: float = 0.0,
    marked: int = 0,
    lengths: Any = None,
    selectivity: float = 0.0,
) -> pd.DataFrame:
    """Simulate depletion experiments.

    A period catches the share ``1 - exp(-q * effort)`` of the stock. What is left
    then changes by ``ratio * exp(-m) / (1 - recruits)``, as in ``allen``. Arguments that can
    vary take one number, one for each period, or ``{period: value}`` for a few.

    Parameters
    ----------
    n0 : float, quantity or str
        The stock at the start.
    q : float, quantity or a sequence
        The catchability, per unit of `effort`. It is not the capture probability ``p`` that
        ``removal`` reports: for passes with an effort of 1, give ``q = -log(1 - p)``.
    effort : float, quantity, str or a sequence
        The effort in each period. A dict of these by name makes fleets; `q`, `sigma`,
        `alpha` and `beta` may then be dicts by the same names.
    periods : int, optional
        How many periods, if `effort` does not say.
    replicates : int, default 1
        How many experiments.
    noise : {"binomial", "lognormal", "normal", "none"}, default "binomial"
        Whole animals caught at random; a random catchability; errors of one size, which
        is `sigma` times the catch of the mean effort from n0; or exact catches.
    sigma : float, optional
        The standard deviation of log catchability: by default 0.2 for lognormal
        or normal noise and 0 otherwise. Binomial noise can take it as well.
    rho : float, default 0
        The autocorrelation of log catchability.
    m : float, sequence or dict, default 0
        Natural mortality in a period.
    recruits : float, sequence or dict, default 0
        The share of the next period's stock that recruits in this one. With a unit, or over
        1, it is the animals that arrive at each period after the first, as in ``generalized``.
    q_trend : float, default 0
        The change in log catchability from one period to the next.
    reporting : float, sequence or dict, default 1
        The share of the catch that reaches the logbook.
    seed : int, optional
        Makes the result repeatable.
    ratio : float, sequence or dict, default 1
        The net growth in a period.
    pulses : sequence or dict, optional
        What arrives at the start of each period, in the unit of `n0`.
    alpha, beta : float, default 1
        The powers of effort and of stock, as in ``generalized``.
    timing : {"start", "midpoint"}, default "start"
        Whether a period is fished before its mortality, as in ``allen``, or halfway
        through it, as in ``generalized``.
    duration : int, default 1
        The periods over which each pulse arrives, evenly.
    mean_weight : float, quantity, str or a sequence, optional
        The weight of an animal in each period. `n0` is then in animals, and the catch in weight.
    avoidance : float, default 0
        The fall in the logit of the share caught, from each period to the next.
    marked : int, default 0
        How many of the `n0` animals are marked. Adds ``marked`` and ``recaptured``.
    lengths : sequence, optional
        One for each of the `n0` animals. The result then has a row for each one caught, with
        ``replicate``, ``period`` and ``length``.
    selectivity : float, default 0
        With `lengths`: the rise in the logit of capture for a unit of log length. `q` is that of
        the median animal.

    Returns
    -------
    pandas.DataFrame
        A row a replicate and period, both counted from 1: ``replicate``, ``period``,
        ``catch``, ``effort``, and ``true_stock`` at the period's start. With fleets, a row
        for each in every period, and ``fleet``. With `mean_weight`, that column too.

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
    stock, generator = _check_not_percent(_parse_period_amounts("n0", n0, 1)), make_rng(seed)
    start, stock_unit = stock.values[0], stock.unit
    q_trend, rho = _parse_signed_number("q_trend", q_trend), _parse_signed_number("rho", rho)
    named = isinstance(effort, Mapping) and any(isinstance(name, str) for name in effort)
    options = {"q": q, "effort": effort, "sigma": sigma, "alpha": alpha, "beta": beta}
    given = _split_options_by_fleet(options) if named else [options]
    efforts = [each["effort"] for each in given]
    shapes = [
        () if isinstance(e, Mapping) else parse_amount(e, "effort").values.shape for e in efforts
    ]
    if periods is None and len(max(shapes)) != 1:
        raise DepletionError("Say how long to fish: give periods=, or an effort for each.")
    periods = max(shapes)[0] if periods is None else periods
    check_count("periods", periods, 1)
    if int(periods) * int(replicates) > _MAX_SIMULATED_ROWS:
        raise DepletionError(
            f"The logbook would have over {_MAX_SIMULATED_ROWS:,} rows. Ask for fewer periods or replicates."
        )
    effort_unit = _check_not_percent(_parse_period_amounts("effort", efforts[0], periods)).unit
    fleets = [
        _build_fleet(each, effort_unit, q_trend, noise, rho, (periods, replicates), generator)
        for each in given
    ]
    if fall := _parse_period_numbers("avoidance", avoidance, 1)[0]:
        fleets = [
            replace(f, hazard=lower_hazard_on_logit(f.hazard, fall * np.arange(periods)))
            for f in fleets
        ]
    if noise == "binomial" and (start % 1 or start > 2**53 or units.is_weight(stock_unit)):
        raise DepletionError("Binomial noise needs n0 in whole animals. Use noise='lognormal'.")
    if not (ratios := _parse_period_numbers("ratio", ratio, periods, rest=1)).all():
        raise DepletionError("ratio must be above zero.")
    mortality, early = _parse_period_numbers("m", m, periods), 0.5 * (timing == "midpoint")
    arrivals, shares = _compute_arrivals(pulses, duration, recruits, stock_unit, periods)
    life = NaturalDynamics(
        arrivals=arrivals,
        survival_before=np.exp(-early * mortality),
        survival_after=np.exp((early - 1) * mortality),
        survivor_fraction=(1 - _parse_period_numbers("recruits", shares, periods, below=1))
        / ratios,
    )
    check_count("marked", marked, 0)
    selectivity = _parse_signed_number("selectivity", selectivity)
    if marked or lengths is not None or selectivity:
        plain = noise == "binomial" and not named and fleets[0].beta == 1 and mean_weight is None
        whole = _parse_period_numbers("reporting", reporting, periods, rest=1)
        if not (plain and life.is_closed and (whole == 1).all() and marked <= start):
            raise DepletionError(
                "marked= and lengths= need one fleet, binomial noise, and a closed stock of at "
                "least as many animals, counted in full. Drop the other options."
            )
    if lengths is not None or selectivity:
        sizes = (
            None
            if lengths is None or marked
            else _parse_period_amounts("lengths", lengths, int(start))
        )
        if sizes is None or not sizes.values.all():
            raise DepletionError("Give selectivity= with lengths= above zero, and without marked=.")
        hazards = [
            compute_fishing_hazard(fleets[0], t, np.ones(replicates), noise) for t in range(periods)
        ]
        return draw_individual_captures(np.array(hazards), sizes, selectivity, generator)
    stocks, catches = simulate_season(start, life, fleets, noise, generator)
    catches *= _parse_period_numbers("reporting", reporting, periods, rest=1)[:, None]
    replicate, period, fleet = np.indices((replicates, periods, len(fleets))).reshape(3, -1)
    caught = catches[fleet, period, replicate]
    log = pd.DataFrame(
        {
            "replicate": replicate + 1,
            "period": period + 1,
            **({"fleet": pd.Index(list(effort)).take(fleet)} if named else {}),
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
        again = draw_recaptures(stocks, catches[0], marked, generator)
        log = log.assign(marked=marked, recaptured=again[period, replicate])
    return (
        log
        if mean_weight is None
        else _convert_catch_to_weight(
            log, _parse_period_amounts("mean_weight", mean_weight, periods)
        )
    )


def _convert_catch_to_weight(log: pd.DataFrame, given: Amount) -> pd.DataFrame:
    """Record the catches by weight."""
    weight, catch = normalize_weight_unit(given), log["catch"]
    if not weight.values.all():
        raise DepletionError("mean_weight must be above zero in every period.")
    each = weight.values[log["period"] - 1]
    animals = convert_to_individuals(
        units.get_magnitudes(catch), units.get_unit(catch), "mean_weight"
    )
    columns = {"catch": animals * each, "mean_weight": each}
    return log.assign(**{name: units.attach_unit(v, weight.unit) for name, v in columns.items()})


def _split_options_by_fleet(options: dict[str, Any]) -> list[dict[str, Any]]:
    """Give each fleet's own options."""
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
    given: dict[str, Any],
    unit: units.Unit | None,
    q_trend: float,
    noise: str,
    rho: float,
    shape: tuple[int, int],
    generator: np.random.Generator,
) -> SimulatedFleet:
    """Check a fleet's options, and draw standard normal errors that are AR(1) over periods."""
    spent, q = _parse_period_amounts("effort", given["effort"], shape[0]), given["q"]
    if isinstance(q, Mapping) and len(q) < shape[0]:
        raise DepletionError(
            "q would be 0 in the periods that it does not name. Give one for each."
        )
    q = _parse_period_amounts("q", q, shape[0]).to(units.divide_units(None, unit))
    effort = units.convert(spent.values, spent.unit, unit, "effort")
    alpha, beta = (_parse_period_numbers(name, given[name], 1)[0] for name in ("alpha", "beta"))
    hazard = q * effort * np.exp(q_trend * np.arange(shape[0]))
    if (fished := effort > 0).any():
        hazard[fished] *= (effort[fished] / effort[fished].mean()) ** (alpha - 1)
    sigma = _resolve_sigma(noise, given["sigma"], rho)
    errors = generator.standard_normal(shape)
    for period in range(1, len(errors)):
        errors[period] = rho * errors[period - 1] + np.sqrt(1 - rho**2) * errors[period]
    return SimulatedFleet(effort, hazard, beta, sigma, errors)


def _compute_arrivals(
    pulses: Any, duration: int, recruits: Any, unit: units.Unit | None, periods: int
) -> tuple[Array, Any]:
    """Give the animals that arrive in each period, and the recruits that are a share."""
    check_count("duration", duration, 1)
    sizes, steady = (
        _parse_period_amounts("pulses", pulses, periods),
        _parse_period_amounts("recruits", recruits, periods),
    )
    if sizes.is_scalar and sizes.values.any():
        raise DepletionError("pulses says what arrives when, as in pulses={8: 5000}.")
    arrivals = np.convolve(sizes.to(unit), np.ones(min(duration, periods)))[:periods] / duration
    if steady.is_percent or (steady.unit is None and steady.values.max() <= 1):
        return arrivals, recruits
    return arrivals + steady.to(unit) * (np.arange(periods) > 0), 0.0


def capture_probability_to_q(q: Any, effort: Any, periods: int) -> Any:
    """Turn the capture probability of a pass into the catchability that `simulate` takes."""
    given, spent = (
        _parse_period_amounts("q", q, periods),
        _parse_period_amounts("effort", effort, periods).values,
    )
    if isinstance(q, Mapping) and len(q) < periods:
        return q  # simulate() refuses this, and says why
    if given.unit is not None and not given.is_percent:
        return q
    if given.unit is None and (spent != 1).any():
        warn(
            "The effort is not 1, so q was read as a catchability per unit of effort, and a pass "
            f"catches {-np.expm1(-(given.values * spent).mean()):.1%} of the animals. If q is the "
            "capture probability that removal() reports, this plan is wrong: give effort=1. If "
            "it is a catchability, give q and effort their units."
        )
        return q
    if ((probability := given.as_fraction()) >= 1).any():
        raise DepletionError(
            "For removal(), q is the capture probability of one pass, so it must be under 1. "
            f"It is {probability.max():g}. Write 60% as 0.6."
        )
    return -np.log1p(-probability) / np.where(spent > 0, spent, 1)


def make_rng(seed: int | None) -> np.random.Generator:
    """Check a seed, and start from it."""
    if seed is not None:
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def _parse_period_amounts(name: str, value: Any, periods: int, rest: float = 0) -> Amount:
    """Give a checked amount for each period."""
    if isinstance(value, Mapping):
        if not set(value) <= set(range(1, periods + 1)):
            raise DepletionError(f"{name} names a period outside 1 to {periods}.")
        # A default is a share, and is written as the given ones are.
        percent = parse_amount(list(value.values()), name).is_percent
        value = [value.get(p, f"{100 * rest}%" if percent else rest) for p in range(1, periods + 1)]
    given = parse_amount(value, name)
    if given.values.size not in (1, periods):
        wanted = "one number" + (f", or {periods} of them" if periods > 1 else "")
        raise DepletionError(f"{name} must be {wanted}, not {value!r:.60}.")
    if not ((given.values >= 0) & (given.values < np.inf)).all():
        raise DepletionError(f"{name} must be finite and not negative.")
    return replace(given, values=np.broadcast_to(given.values, periods))


def _check_not_percent(given: Amount) -> Amount:
    if given.is_percent:
        raise DepletionError(f"{given.name} is an amount, not a share. Give it like 500 or '2 t'.")
    return given


def _parse_period_numbers(
    name: str, value: Any, periods: int, rest: float = 0, below: float = np.inf
) -> Array:
    """Give a checked plain number for each period."""
    values = _parse_period_amounts(name, value, periods, rest).as_fraction()
    if (values >= below).any():
        raise DepletionError(f"{name} must be under {below} and not negative.")
    return values


def _parse_signed_number(name: str, value: Any) -> float:
    values = parse_amount(value, name).as_fraction()
    if np.ndim(values) or not np.isfinite(values):
        raise DepletionError(f"{name} must be one number, not {value!r:.60}.")
    return float(values)


def _resolve_sigma(noise: str, sigma: float | None, rho: float) -> float:
    """Give sigma, if the noise and rho can go with it."""
    sigma = (
        DEFAULT_SIGMA * ("normal" in noise)
        if sigma is None
        else _parse_period_numbers("sigma", sigma, 1)[0]
    )
    if noise == "none" and sigma:
        raise DepletionError("noise='none' cannot honour sigma. Use noise='lognormal'.")
    if not -1 < rho < 1 or (rho and not sigma):
        raise DepletionError(
            "rho must lie between -1 and 1, and needs noise='lognormal' or a sigma above 0."
        )
    return float(sigma)
