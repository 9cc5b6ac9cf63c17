"""The model's face: its options, and which fit answers each thing that the engine asks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from ..._engine.abilities import SupportsExtraChecks, SupportsForecast
from ..._engine.estimate import Estimate, Term
from ..._engine.panel import CELLS, Block, Panel
from ..._engine.projection import Coming, Conditions, Target, along_season
from ..._engine.protocol import (
    NOT_NEGATIVE,
    POSITIVE,
    Assumptions,
    DataNeeds,
    Domain,
    FormulaSyntax,
    Reporting,
    Scale,
    Trace,
)
from ..._errors import FormulaError
from ..._numerics.arrays import Array, Arrays
from ..._numerics.records import map_arrays
from ..._pooling.likelihood import Poolable
from ..._pooling.terms import Pool
from . import outlook as ahead
from .closed import fitting as closed
from .dynamics import OPTIONS
from .intervals import Intervals
from .nonlinear.estimates import estimate
from .nonlinear.fitting import disagreement, fit
from .nonlinear.intervals import ProfileIntervals
from .parameters import Parameters
from .pooled.coordinates import Seasons
from .pooled.intervals import PooledIntervals
from .pooled.likelihood import LinearisedSeasons
from .settings import Settings
from .terms import with_terms
from .trace import trace

_OPENING = {"pulses", *(name for name, shape in OPTIONS.items() if not shape.by_fleet)}
_NEUTRAL = {name: shape.neutral for name, shape in OPTIONS.items()}
_NONLINEAR_CELLS = 2**15  # each is evaluated for every parameter, start and date


@dataclass(frozen=True)
class Generalized(Settings, Poolable, SupportsForecast, SupportsExtraChecks):
    """Catches against the stock that is left, with whatever noise the data support."""

    name: ClassVar = "generalized"
    title: ClassVar = "Generalized depletion"
    scale: ClassVar[Scale] = "catch"
    syntax: ClassVar = FormulaSyntax(
        numeric_options={
            "removals": NOT_NEGATIVE,
            **{name: shape.domain for name, shape in OPTIONS.items()},
            "n0": replace(POSITIVE, estimable=True, amount=True, of_stock=True),
        },
        special_options=("pulses", "fleet", "mean_weight"),
        settings={
            "ar1": (True, False),
            "cumulative": ("midpoint", "start"),
            "noise": ("mixed", "lognormal", "normal"),
            "duration": Domain(lambda x: (x >= 1) & (x % 1 == 0), "of whole steps, from 1 up"),
        },
        neutral_values=_NEUTRAL | {"pulses": 0, "duration": 1},
        unsupported={
            "bootstrap": "resampling takes the kind of noise as known, and its own limits do "
            "not; use ci='profile'",
        },
        mixed_formulas={"q": True},
    )

    @property
    def data_needs(self) -> DataNeeds:
        """With the stock known from outside, two periods give q and its error."""
        return DataNeeds(
            min_periods=2 if self.variant else 3,
            # Days off are usual, and autocorrelation is the default, so a closed stock is exempt.
            regular_times=not self.assumptions.closed,
            drops_zero_catches=self.noise == "lognormal",
            batch_cells=_NONLINEAR_CELLS if self.variant else CELLS,
        )

    @property
    def assumptions(self) -> Assumptions:
        """The stock is closed unless an option adds or removes animals."""
        return Assumptions(
            closed=self.variant in ("", "extended"),
            within_period_depletion=self.cumulative == "midpoint",
            autocorrelated=bool(self.ar1),
        )

    @property
    def reporting(self) -> Reporting:
        """An exact fit borrows from the plain model, which always allows for sampling."""
        remedies: dict[str, str] = {}
        if self.ar1 is not True:
            remedy = "drop ar1=False, so that the limits allow for that"
            remedies |= dict.fromkeys(("durbin_watson", "runs"), remedy)
        if self.noise != "mixed":
            remedy = "drop noise=, so that the scatter is fitted too"
            remedies |= dict.fromkeys(("goldfeld_quandt", "spearman", "even_effort"), remedy)
        return Reporting(
            parameters=_NEUTRAL | {"rho": 0},
            statistics=("mix",),
            grid_bounds={"rho": (min(self.rhos), max(self.rhos))},
            exact_fit_model=Generalized(ar1=False),
            checks_allowed_for=("durbin_watson", "runs") if self.ar1 is True else (),
            remedies=remedies,
        )

    @property
    def needs_own_forecast(self) -> bool:
        """With further options, n0 and q do not give the later stocks."""
        return bool(self.variant)

    def with_options(self, options: set[str]) -> Self:
        """Choose the variant."""
        further = self.noise != "mixed" or options - {
            "removals",
            "mean_weight",
            *self.syntax.settings,
        }
        variant = "open" if _OPENING & options else "extended" if further else ""
        return replace(self, variant="renewed" if {"m", "pulses"} <= options else variant)

    def option_conflict(self, options: set[str]) -> str | None:
        """Refuse two ways of saying how the stock changes, and a duration of nothing."""
        if {"m", "ratio"} <= options:
            return "Give m= or ratio=, but not both. The ratio is net of mortality."
        if "duration" in options and "pulses" not in options:
            return (
                "duration= is that of each pulse. Give pulses=, or for steady arrivals recruits=."
            )
        return None

    def is_cpue_proportional(self, found: Estimate) -> Array:
        """Mark the groups whose catch rate follows no power of the stock."""
        return np.full(len(found.n_obs), "beta" not in found.own and "beta" not in found.placed)

    def estimate(self, block: Block, conf_level: float) -> Estimate:
        """Fit each group alone."""
        if not self.variant:
            return closed.estimate(
                block, self.assumptions.within_period_depletion, self.rhos, conf_level
            )
        return estimate(block, ProfileIntervals(fit(block, self), conf_level), self.ar1)

    def fitted_values(self, block: Block, found: Estimate) -> Trace:
        """Follow the stock and the expected catches through the rows."""
        if not self.variant:
            return closed.trace(block, found, self.assumptions.within_period_depletion)
        return trace(block, found, self)

    def mixed_likelihood(self, panel: Panel, pool: Pool) -> LinearisedSeasons:
        """Reduce each group to a regression."""
        if panel.inputs.searches:
            raise FormulaError(
                "A pool cannot search for pulses. Date them first: fit each season alone, read "
                "the dates in tidy(), and give them as pulses=[...] or as a condition on the rows."
            )
        return LinearisedSeasons.of(Seasons.of(panel, pool.q, self), pool)

    def finish_mixed_estimate(self, block: Block, found: Estimate, conf_level: float) -> Estimate:
        """Give a pooled fit its further terms."""
        if not self.variant:
            return found
        if block.inputs.n0 is not None and not np.any(block.inputs.n0.sd):
            known = np.broadcast_to(block.inputs.n0.value, block.used.shape)[0]
            exact = Term(known, 0 * known, known, known)
            found = replace(found, n0=map_arrays(partial(np.where, known > 0), exact, found.n0))
        return with_terms(found, block, self._intervals(block, found, conf_level))

    def extra_checks(self, block: Block) -> dict[str, Arrays]:
        """Test what is known from outside against the group's catches alone."""
        inputs = block.inputs
        for name, option in inputs.options.items():
            if option.informed:
                inputs = inputs.with_option(name, replace(option, value=np.nan))
        if inputs is block.inputs:
            return {}
        alone = fit(replace(block, inputs=inputs), self)
        return {"outside_knowledge": disagreement(alone, Parameters.of(self.season(block)[0]))}

    def projection(
        self, block: Block, found: Estimate, conf_level: float, periods: float
    ) -> Arrays:
        """Give the stock and catch rate after the last period, and any surplus."""
        return ahead.outlook(self._intervals(block, found, conf_level), periods)

    def projected_cpue(
        self, block: Block, found: Estimate, conf_level: float, at: Conditions
    ) -> Arrays:
        """Give the catch rate after the last period, under some conditions."""
        return ahead.catch_rate(self._intervals(block, found, conf_level), at)

    def quota(self, block: Block, found: Estimate, conf_level: float, target: Target) -> Arrays:
        """Give the stock now, and what more can be taken."""
        return ahead.allowance(self._intervals(block, found, conf_level), target)

    def forecast(self, block: Block, found: Estimate, conf_level: float, coming: Coming) -> Arrays:
        """Fish on."""
        return ahead.forecast(self._intervals(block, found, conf_level), coming)

    def stock_ci(self, block: Block, found: Estimate, conf_level: float) -> Array:
        """Give the limits of the stock along the season."""
        if not self.variant:
            return super().stock_ci(block, found, conf_level)
        limits = partial(ahead.stock_at, self._intervals(block, found, conf_level))
        stock, jumps = self.fitted_values(block, found).stock, found.parameters["arrivals"][:, 0]
        low, high = along_season(stock, jumps, limits)
        gains = len(jumps) or block.inputs.ratio or block.inputs.recruits
        if not (gains or (stock[0] < found.floor).any()):
            low = np.maximum(low, (block.removed - block.removed_before)[:, 0])
        return np.array([low, high])

    def _intervals(self, block: Block, found: Estimate, level: float) -> Intervals:
        """Read a pool's fit off its estimate. A fit alone is found again, to be profiled."""
        if found.sharing is None:
            return ProfileIntervals(fit(block, self), level)
        return PooledIntervals(*self.season(block, pooled=True), found, level)
