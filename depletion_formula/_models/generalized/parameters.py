"""What is estimated, as one vector x with its bounds and its priors.

The rows of x (n_x×G) are: each fleet's rate, u, the pulses, the options that are estimated on the
scales that `DYNAMICS_OPTIONS` gives them, and the covariates' effects. The symbols are those of `dynamics`.

The catch rate goes with ``(N / n0)^β``, so the data tell β times u, the pulses and the growth far
better than any of them alone. Where β is estimated and n0 is not given, x holds those products
and 1/β, in which the valley of the sum of squares is straight. This is called *coupled*.

What is known from outside, ``estimate(v, sd=s)``, is one more observation with the residual
``(parameter - v) / s``. That is the mixed estimation of Theil and Goldberger (1961),
International Economic Review 2, 65-78, doi:10.2307/2525589.

The model's settings, which every way of fitting it reads.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.panel import Batch, NumericOption
from ..._numerics.arrays import Array, ArrayDict, dot, safe_divide
from .dynamics import DYNAMICS_OPTIONS, ParamValues, Season
from .error_model import AR1_PRIOR, INDEPENDENT_PRIOR

# These bounds only keep the search from overflowing. A fit that ends on one is weak.
_LARGE_BOUND = 1e3
_SEARCH_BOUNDS = {"rate": (-30, 30), "exploitation": (-30, _LARGE_BOUND), "effects": (-10, 10)}


@dataclass(frozen=True)
class ParamLayout:
    """The vector's layout and bounds, and what is known of it from outside."""

    counts: dict[str, int]  # of each kind, in order
    bounds: Array
    priors: ArrayDict  # v and 1/s, for n0 and each option that is estimated; NaN and 0 if unknown
    total_removals: Array  # ΣR
    n_steps: Array  # the season's steps
    scaled_by_beta: bool

    @classmethod
    def from_batch(cls, batch: Batch) -> Self:
        """Lay out what a block's options leave to be estimated."""
        inputs, span = batch.inputs, batch.elapsed_steps[-1] + 1.0
        priors = {
            name: _summarise_prior(
                batch, option, name in DYNAMICS_OPTIONS and DYNAMICS_OPTIONS[name].by_fleet
            )
            for name, option in inputs.options.items()
            if option.is_estimated
        }
        options = {name: priors[name].shape[1] for name in DYNAMICS_OPTIONS if name in priors}
        counts = {"rate": inputs.n_fleets, "exploitation": 1, "pulses": inputs.max_pulses} | options
        counts["effects"] = len(batch.covariates)
        ranges = {
            name: DYNAMICS_OPTIONS[name].search_bounds(span) for name in options
        } | _SEARCH_BOUNDS
        ranges["pulses"] = (0 if inputs.searches_pulse_dates else -_LARGE_BOUND, _LARGE_BOUND)
        if "n0" in priors:
            (stock,), (weight,) = priors["n0"]
            exact, u = np.isinf(weight), batch.total_removed / stock
            least = np.where(weight > 0, u / _LARGE_BOUND, _SEARCH_BOUNDS["exploitation"][0])
            ranges["exploitation"] = np.where(exact, u, least), np.where(exact, u, _LARGE_BOUND)
        bounds = np.empty((2, sum(counts.values()), batch.n_groups))
        for row, name in enumerate(np.repeat([*counts], [*counts.values()])):
            bounds[0, row], bounds[1, row] = ranges[name]
        coupled = "beta" in priors and "n0" not in priors
        return cls(counts, bounds, priors, batch.total_removed, span, coupled)

    @property
    def estimated_options(self) -> list[str]:
        """The options that are estimated."""
        return [name for name in self.counts if name in DYNAMICS_OPTIONS]

    @property
    def is_free(self) -> Array:
        """Which parameters are not fixed, as u is by an exact n0."""
        return self.bounds[0] < self.bounds[1]

    def slice_of(self, name: str) -> slice:
        """Give the rows of the vector that hold a kind of parameter."""
        before = sum([*self.counts.values()][: [*self.counts].index(name)])
        return slice(before, before + self.counts[name])

    def unpack(self, x: Array) -> ParamValues:
        """Give the values that a vector stands for."""
        parts = {name: x[self.slice_of(name)] for name in self.counts}
        parts |= {name: parts[name] * parts["beta"][0] for name in self._beta_scaled_names}
        options = {
            n: DYNAMICS_OPTIONS[n].from_search_scale(parts.pop(n), self.n_steps)
            for n in self.estimated_options
        }
        return ParamValues(**parts, options=options)

    def pack(self, values: ParamValues) -> Array:
        """Undo `read`."""
        options = {
            n: DYNAMICS_OPTIONS[n].to_search_scale(v, self.n_steps)
            for n, v in values.options.items()
        }
        parts = vars(values) | options
        parts |= {name: parts[name] / parts["beta"][0] for name in self._beta_scaled_names}
        return np.concatenate([parts[name] for name in self.counts])

    @property
    def _beta_scaled_names(self) -> list[str]:
        of_stock = [name for name in self.estimated_options if not DYNAMICS_OPTIONS[name].by_fleet]
        return ["exploitation", "pulses", *of_stock] if self.scaled_by_beta else []

    def is_at_bound(self, x: Array) -> Array:
        """Mark the fits that ended on a bound of the search, and not of the model, as 0 is."""
        low, high = self.bounds
        return np.asarray((((x <= low) | (x >= high)) & (x != 0) & self.is_free).any(axis=0))

    def starting_values(self, u: Array) -> ParamValues:
        """Start from an exploitation, with the rest as it is known or else at its default."""
        zeros = {name: np.zeros((count, len(u))) for name, count in self.counts.items()}
        known = {name: value for name, (value, _) in self.priors.items()}
        given = self.total_removals / known.get("n0", zeros["exploitation"] + np.nan)
        options = {
            n: np.nan_to_num(known[n], nan=DYNAMICS_OPTIONS[n].neutral_value)
            for n in self.estimated_options
        }
        u = np.where(np.isnan(given), u, given)
        options |= {
            n: v * u / self.total_removals
            for n, v in options.items()
            if DYNAMICS_OPTIONS[n].is_amount
        }
        return ParamValues(zeros["rate"], u, zeros["pulses"], options, zeros["effects"])


def compute_prior_residuals(priors: ArrayDict, values: ParamValues, size: Array) -> list[Array]:
    """Give how far the values lie from what is known of them, in standard deviations."""
    n0 = size / values.exploitation
    found = {
        n: v * n0 if DYNAMICS_OPTIONS[n].is_amount else v for n, v in values.options.items()
    } | {"n0": n0}
    return [
        np.where((weight > 0) & (weight < np.inf), (estimate - value) * weight, 0)
        for name, (given, weights) in priors.items()
        for estimate, value, weight in zip(found[name], given, weights, strict=True)
        if weight.any()
    ]


def _summarise_prior(batch: Batch, option: NumericOption, by_fleet: bool) -> Array:
    """Give an option's value and 1/sd, on average over the rows of a fleet or of the group."""
    value, sd = (np.broadcast_to(v, batch.used.shape) for v in vars(option).values())
    among = batch.fleet_mask if by_fleet else batch.used[None]
    rows = (among & batch.used & ~np.isnan(value + sd)).swapaxes(0, 1)
    count = rows.sum(axis=0)
    value, sd = (safe_divide(dot(np.nan_to_num(v)[:, None], rows), count) for v in (value, sd))
    return np.stack([np.where(count > 0, value, np.nan), np.where(count > 0, 1 / sd, 0)])


def to_stored_params(season: Season, values: ParamValues) -> ArrayDict:
    """Give a fit as an `Estimate` keeps it. These names are part of the stored format."""
    effects = np.einsum("ijg,jg->ig", season.effects_to_coef, values.effects) * season.covariate_sd
    named = {"rate": values.rate, "share": values.exploitation, "pulses": values.pulses}
    return named | values.options | {"effects": effects, "arrivals": 1.0 * season.pulse_rows}


def from_stored_params(
    batch: Batch, season: Season, stored: ArrayDict
) -> tuple[Season, ParamLayout, ParamValues]:
    """Undo `store`, and give the season its dates."""
    parameters, arrivals = (
        replace(ParamLayout.from_batch(batch), scaled_by_beta=False),
        stored["arrivals"],
    )
    season = replace(season, pulse_rows=np.where(arrivals < batch.lengths, arrivals, np.inf))
    coef = safe_divide(stored["effects"], season.covariate_sd)
    effects = np.einsum("ijg,jg->ig", season.coef_to_effects, coef)
    options = {name: stored[name] for name in parameters.estimated_options}
    values = ParamValues(stored["rate"], stored["share"], stored["pulses"], options, effects)
    return season, parameters, values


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
