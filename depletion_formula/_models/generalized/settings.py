"""The model's settings, which every way of fitting it reads."""

from dataclasses import dataclass, replace

from ..._engine.panel import Batch
from .dynamics import DYNAMICS_OPTIONS, Season
from .errors import AR1_PRIOR, INDEPENDENT_PRIOR


@dataclass(frozen=True)
class GeneralizedSettings:
    """Those that a formula gives as literals, and the variant that its options call for."""

    ar1: bool = True
    cumulative: str = "midpoint"
    noise: str = "mixed"
    duration: float = 1
    # "" has no further option; "extended" has some, and a closed stock; "open" has an open one,
    # and "renewed" one with both mortality and pulses.
    variant: str = ""

    @property
    def rho_prior(self) -> dict[float, float]:
        """The prior on ρ."""
        return AR1_PRIOR if self.ar1 else INDEPENDENT_PRIOR

    def build_season(self, batch: Batch, pooled: bool = False) -> tuple[Batch, Season]:
        """Give a block's season, and the block less any fleet that has caught nothing yet."""
        if batch.inputs.fleet is not None:
            caught = (batch.fleet_mask * batch.catch * batch.used).sum(axis=1, keepdims=True) > 0
            used = batch.used & (batch.fleet_mask & caught).any(axis=0)
            batch = replace(batch, used=used, sqrt_weights=batch.sqrt_weights * used)
        # If observed catches drove a stock whose gains are estimated, each would come to predict
        # itself. So it would with mortality between pulses. A pool has instruments against that.
        gains = [name for name in DYNAMICS_OPTIONS if DYNAMICS_OPTIONS[name].adds_animals]
        gains += ["m"] * (self.variant == "renewed")
        driven = not pooled and any(
            o.is_estimated for n, o in batch.inputs.options.items() if n in gains
        )
        midpoint, logarithmic = self.cumulative == "midpoint", self.noise == "lognormal"
        return batch, Season.from_batch(batch, midpoint, logarithmic, driven, self.duration)
