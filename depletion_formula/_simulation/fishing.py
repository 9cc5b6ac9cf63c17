"""Step simulated stocks through a season, all replicates at once."""

from dataclasses import dataclass

import numpy as np

from .._numerics.arrays import Array, safe_divide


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
