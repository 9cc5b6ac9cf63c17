"""The coordinates v (C×G, for G groups) in which a pool linearises its seasons.

======  ===================================================================================
own     γ, the pulses and the recruits, which are free in each group
line    a and -b of `closed.line`, for the first fleet; a is free in each group too
shared  each fleet's ln q less the first's; the coefficients of the terms of ``q=`` that
        vary within a fleet; and m, α, 1/r and 1/β, where they are estimated
======  ===================================================================================

`Local.read` turns them into the parameters of `dynamics`, whose symbols these are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._engine.panel import Batch, Panel
from ...._numerics.arrays import Array, ArrayDict, dot
from ...._numerics.descent import finite_diff_jacobian
from ...._pooling.lines import q_from_slope
from ...._pooling.terms import FixedEffects, sum_within_pools
from ..closed.line import MAX_CAUGHT_FRACTION, compute_typical_effort
from ..dynamics import DYNAMICS_OPTIONS, ParamValues, Season, Trajectory, mean_survival
from ..parameters import ParamLayout
from ..settings import GeneralizedSettings

_INITIAL_EXPLOITATION = 0.25  # light enough that no season runs out of stock
_INITIAL_PROCESS_FRACTION = 0.5  # even, until the residuals can choose
_EXACT_N0_RELATIVE_SD = 1e-4  # the relative sd that stands for an n0 that is known exactly
MAX_SHRINK_FACTOR = 3  # the factor by which one iteration may lower what must stay positive


@dataclass(frozen=True)
class LinearisationState:
    """Where each group is linearised, and its pool's errors in the symbols of `errors`."""

    point: Array
    typical_effort: Array  # X̄ of the first fleet
    priors: ArrayDict  # as in `ParamLayout`, with a shared one divided among its groups
    n_prior_obs: Array  # how many those add
    sampling_scale: Array  # λ
    process_fraction: Array
    rho: Array
    fleet_correlation: Array
    fleet_variance_ratios: Array  # F×G: each fleet's variance, relative to its pool's
    variance: Array  # σ², which puts the priors on the scale of the catches


@dataclass(frozen=True)
class MixedSeasons:
    """The periods of a pool. The terms of ``q=`` are the last of their covariates."""

    panel: Panel
    settings: GeneralizedSettings
    counts: dict[str, int]  # of each kind of coordinate, in order

    @classmethod
    def from_panel(cls, panel: Panel, terms: FixedEffects, settings: GeneralizedSettings) -> Self:
        """Lay the coordinates out."""
        inputs, covariates = (
            panel.inputs,
            np.vstack([panel.covariates, terms.orthonormal_deviations[0]]),
        )
        if len(terms.names) in terms.varying_columns:
            offset = terms.deviations[-1] + (0 if inputs.offset is None else inputs.offset)
            inputs = replace(inputs, offset=offset)
        estimated = [
            n
            for n, option in inputs.options.items()
            if n in DYNAMICS_OPTIONS and option.is_estimated
        ]
        sizes = {
            name: inputs.n_fleets if DYNAMICS_OPTIONS[name].by_fleet else 1 for name in estimated
        }
        counts = {"effects": len(panel.covariates), "pulses": inputs.max_pulses}
        counts |= {name: size for name, size in sizes.items() if DYNAMICS_OPTIONS[name].is_amount}
        counts |= {
            "line": 2,
            "fleets": len(terms.fleet_contrasts),
            "terms": len(terms.orthonormal_deviations[0]),
        } | sizes
        return cls(replace(panel, covariates=covariates, inputs=inputs), settings, counts)

    @property
    def n_group_params(self) -> int:
        """How many coordinates are free in each group. a is the last of them, and -b the next."""
        return sum([*self.counts.values()][: [*self.counts].index("line")]) + 1

    def split(self, point: Array) -> ArrayDict:
        """Give the coordinates of each kind, as views."""
        parts = np.split(point, np.cumsum([*self.counts.values()])[:-1])
        return dict(zip(self.counts, parts, strict=True))

    def initial_state(self, pools: Array) -> tuple[LinearisationState, Array]:
        """Give the first point, and mark the fleets that each group has."""

        def kernel(batch: Batch, _: None) -> tuple[LinearisationState, Array]:
            batch, season = self.settings.build_season(
                replace(batch, covariates=batch.covariates[:0])
            )
            parameters, zeros = ParamLayout.from_batch(batch), np.zeros(batch.n_groups)
            values, priors = (
                parameters.starting_values(zeros + _INITIAL_EXPLOITATION),
                parameters.priors,
            )
            if "n0" in priors:
                priors["n0"][1] = np.fmin(
                    priors["n0"][1], 1 / (_EXACT_N0_RELATIVE_SD * priors["n0"][0])
                )
            usual = season.of_reference_fleet(season.mean_cpue)
            effort = (
                season.of_reference_fleet(season.fleet_mask) * batch.used * season.exposure / usual
            )
            point = np.zeros((sum(self.counts.values()), batch.n_groups))
            part, rate = self.split(point), usual / (1 - _INITIAL_EXPLOITATION)
            part["line"][:] = rate * season.total_removals, -rate * values.exploitation[0]
            part["fleets"][:] = np.log(np.where(season.active_fleets, season.mean_cpue / usual, 1))
            for name, value in values.options.items():
                part[name][:] = _invert_if_logarithmic(name, value)
            typical = season.depletes_within_period * compute_typical_effort(effort)
            mean = dot(batch.catch, batch.used) / batch.used.sum(axis=0)
            noise = (
                zeros + _INITIAL_PROCESS_FRACTION,
                zeros,
                zeros,
                np.ones(season.active_fleets.shape),
                zeros,
            )
            return LinearisationState(
                point, typical, priors, zeros, mean, *noise
            ), season.active_fleets

        state, fished = self.panel.map_batches(kernel, None)
        balance = np.exp(
            sum_within_pools(np.log(state.sampling_scale), pools) / np.bincount(pools)[pools]
        )
        return replace(state, sampling_scale=balance), fished

    def step_toward(self, state: LinearisationState, target: Array) -> LinearisationState:
        """Go toward a point, but change no hazard or growth by more than a factor of e."""

        def kernel(batch: Batch, known: tuple[LinearisationState, Array]) -> Array:
            (state, target), line = known, slice(self.n_group_params - 1, self.n_group_params + 1)
            point, local = state.point.copy(), SeasonBatch(self, batch, state)
            point[line] = target[line]
            old, new = (
                local.compute_trajectory(point, driven=True),
                local.compute_trajectory(target, driven=True),
            )
            changes = np.log([new.hazard / old.hazard, new.unfished_stock / old.unfished_stock])
            leap = np.abs(np.where(local.batch.used, changes, 0)).max(axis=(0, 1))
            point += (target - point) / np.fmax(leap, 1)
            if (
                local.season.needs_positive_stock
            ):  # a straight step could pass the end of a logarithm
                was, left = (
                    local.compute_trajectory(state.point).min_relative_stock[0],
                    local.compute_trajectory(point).min_relative_stock[0],
                )
                point[self.n_group_params] /= np.fmax(
                    (1 - left) / (1 - np.clip(was, 0, 1) / MAX_SHRINK_FACTOR), 1
                )
            return point

        line = len(target) == 2 and not self.settings.variant
        return replace(
            state, point=target if line else self.panel.map_batches(kernel, (state, target))
        )


class SeasonBatch:
    """One block's seasons, as functions of the coordinates."""

    def __init__(self, seasons: MixedSeasons, batch: Batch, state: LinearisationState) -> None:
        own, self.q_terms = np.split(batch.covariates, [seasons.counts["effects"]])
        self.batch, self.season = seasons.settings.build_season(
            replace(batch, covariates=own), True
        )
        self.seasons, self.state = seasons, state

    def unpack(self, point: Array, season: Season | None = None) -> tuple[Season, ParamValues]:
        """Give the season, or another like it, and the parameters that coordinates stand for."""
        part, typical, season = (
            self.seasons.split(point),
            self.state.typical_effort,
            season or self.season,
        )
        q = q_from_slope(np.minimum(-part["line"][1], MAX_CAUGHT_FRACTION / typical), typical)
        rate = part["line"][:1] / mean_survival(q * typical) / season.total_removals
        each = rate * np.exp(part["fleets"]) if len(part["fleets"]) else rate
        usual = season.mean_cpue + ~season.active_fleets
        rates = np.log([own / mean for own, mean in zip(each, usual, strict=True)])
        options = {
            name: _invert_if_logarithmic(name, part[name])
            for name in part
            if name in DYNAMICS_OPTIONS
        }
        effect = sum(term * coef for term, coef in zip(self.q_terms, part["terms"], strict=True))
        values = ParamValues(rates, q / rate, part["pulses"], options, part["effects"])
        return replace(season, exposure=season.exposure * np.exp(effect)), values

    def compute_trajectory(self, point: Array, driven: bool = False) -> Trajectory:
        """Follow the season at some coordinates."""
        season, values = self.unpack(point)
        return replace(season, deterministic=driven).compute_trajectory(values)

    def compute_jacobian(self, f: Callable[[Array], Array], point: Array) -> Array:
        """Differentiate by the coordinates, with the value last. a and b are not of order one."""
        scale, a = np.ones(point.shape), self.seasons.n_group_params - 1
        scale[a], scale[a + 1] = point[a], point[a] / self.season.total_removals
        found = finite_diff_jacobian(
            lambda d: f(point[:, None, None] + d * scale[:, None, None]), 0 * point
        )
        found[:-1] /= scale[:, None]
        return found


def _invert_if_logarithmic(name: str, value: Array) -> Array:
    """Turn an option into its coordinate, or back."""
    return 1 / value if DYNAMICS_OPTIONS[name].logarithmic else value
