"""The model's face: its options, and which fit answers each thing that the engine asks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from ..._core.abilities import (
    ForecastInputs,
    PredictionConditions,
    QuotaTarget,
    SupportsExtraChecks,
    SupportsForecast,
    interpolate_stock_ci,
)
from ..._core.estimate import Estimate, ParamEstimate
from ..._core.model import (
    NON_NEGATIVE,
    POSITIVE,
    Assumptions,
    DataNeeds,
    FittedValues,
    FormulaSyntax,
    OptionDomain,
    Reporting,
    ResponseScale,
)
from ..._core.panel import BATCH_CELLS, Batch, Panel
from ..._messages import FormulaError
from ..._mixed.likelihood import MixedDesign, Poolable
from ..._numerics.arrays import Array, ArrayDict, map_arrays
from .derived import SeasonIntervals, add_season_params, compute_season_fitted_values
from .dynamics import DYNAMICS_OPTIONS
from .intervals import ProfileIntervals, summarise_nonlinear_fit
from .linear_fit import compute_closed_fitted_values, fit_closed_season
from .linearization import MixedSeasons
from .mixed import LinearisedSeasons, MixedIntervals
from .nonlinear_fit import detect_prior_conflict, fit_nonlinear_season
from .parameters import GeneralizedSettings, ParamLayout
from .projection import (
    compute_quota,
    compute_stock_ci_at_row,
    forecast_season,
    project_cpue,
    project_stock,
)

_OPEN_STOCK_OPTIONS = {
    "pulses",
    *(name for name, shape in DYNAMICS_OPTIONS.items() if not shape.by_fleet),
}
_NEUTRAL_VALUES = {name: shape.neutral_value for name, shape in DYNAMICS_OPTIONS.items()}
_NONLINEAR_BATCH_CELLS = 2**15  # each is evaluated for every parameter, start and date


@dataclass(frozen=True)
class Generalized(GeneralizedSettings, Poolable, SupportsForecast, SupportsExtraChecks):
    """Catches against the stock that is left, with whatever noise the data support."""

    name: ClassVar = "generalized"
    title: ClassVar = "Generalized depletion"
    scale: ClassVar[ResponseScale] = "catch"
    syntax: ClassVar = FormulaSyntax(
        numeric_options={
            "removals": NON_NEGATIVE,
            **{name: shape.domain for name, shape in DYNAMICS_OPTIONS.items()},
            "n0": replace(POSITIVE, estimable=True, in_catch_units=True, is_per_group=True),
        },
        special_options=("pulses", "fleet", "mean_weight"),
        settings={
            "ar1": (True, False),
            "cumulative": ("midpoint", "start"),
            "noise": ("mixed", "lognormal", "normal"),
            "duration": OptionDomain(
                lambda x: (x >= 1) & (x % 1 == 0), "of whole steps, from 1 up"
            ),
        },
        neutral_values=_NEUTRAL_VALUES | {"pulses": 0, "duration": 1},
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
            batch_cells=_NONLINEAR_BATCH_CELLS if self.variant else BATCH_CELLS,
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
            parameters=_NEUTRAL_VALUES | {"rho": 0},
            statistics=("mix",),
            grid_bounds={"rho": (min(self.rho_prior), max(self.rho_prior))},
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
        variant = "open" if _OPEN_STOCK_OPTIONS & options else "extended" if further else ""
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

    def is_cpue_proportional(self, estimate: Estimate) -> Array:
        """Mark the groups whose catch rate follows no power of the stock."""
        return np.full(
            len(estimate.n_obs),
            "beta" not in estimate.extra_params and "beta" not in estimate.indexed_params,
        )

    def estimate(self, batch: Batch, conf_level: float) -> Estimate:
        """Fit each group alone."""
        if not self.variant:
            return fit_closed_season(
                batch, self.assumptions.within_period_depletion, self.rho_prior, conf_level
            )
        return summarise_nonlinear_fit(
            batch, ProfileIntervals(fit_nonlinear_season(batch, self), conf_level), self.ar1
        )

    def fitted_values(self, batch: Batch, estimate: Estimate) -> FittedValues:
        """Follow the stock and the expected catches through the rows."""
        if not self.variant:
            return compute_closed_fitted_values(
                batch, estimate, self.assumptions.within_period_depletion
            )
        return compute_season_fitted_values(batch, estimate, self)

    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> LinearisedSeasons:
        """Reduce each group to a regression."""
        if panel.inputs.searches_pulse_dates:
            raise FormulaError(
                "A pool cannot search for pulses. Date them first: fit each season alone, read "
                "the dates in tidy(), and give them as pulses=[...] or as a condition on the rows."
            )
        return LinearisedSeasons.from_seasons(MixedSeasons.from_panel(panel, pool.q, self), pool)

    def finish_mixed_estimate(
        self, batch: Batch, estimate: Estimate, conf_level: float
    ) -> Estimate:
        """Give a pooled fit its further terms."""
        if not self.variant:
            return estimate
        if batch.inputs.n0 is not None and not np.any(batch.inputs.n0.sd):
            known = np.broadcast_to(batch.inputs.n0.value, batch.used.shape)[0]
            exact = ParamEstimate(known, 0 * known, known, known)
            estimate = replace(
                estimate, n0=map_arrays(partial(np.where, known > 0), exact, estimate.n0)
            )
        return add_season_params(estimate, batch, self._make_intervals(batch, estimate, conf_level))

    def extra_checks(self, batch: Batch) -> dict[str, ArrayDict]:
        """Test what is known from outside against the group's catches alone."""
        inputs = batch.inputs
        for name, option in inputs.options.items():
            if option.has_prior:
                inputs = inputs.with_option(name, replace(option, value=np.nan))
        if inputs is batch.inputs:
            return {}
        alone = fit_nonlinear_season(replace(batch, inputs=inputs), self)
        return {
            "outside_knowledge": detect_prior_conflict(
                alone, ParamLayout.from_batch(self.build_season(batch)[0])
            )
        }

    def projection(
        self, batch: Batch, estimate: Estimate, conf_level: float, periods: float
    ) -> ArrayDict:
        """Give the stock and catch rate after the last period, and any surplus."""
        return project_stock(self._make_intervals(batch, estimate, conf_level), periods)

    def projected_cpue(
        self, batch: Batch, estimate: Estimate, conf_level: float, at: PredictionConditions
    ) -> ArrayDict:
        """Give the catch rate after the last period, under some conditions."""
        return project_cpue(self._make_intervals(batch, estimate, conf_level), at)

    def quota(
        self, batch: Batch, estimate: Estimate, conf_level: float, target: QuotaTarget
    ) -> ArrayDict:
        """Give the stock now, and what more can be taken."""
        return compute_quota(self._make_intervals(batch, estimate, conf_level), target)

    def forecast(
        self, batch: Batch, estimate: Estimate, conf_level: float, coming: ForecastInputs
    ) -> ArrayDict:
        """Fish on."""
        return forecast_season(self._make_intervals(batch, estimate, conf_level), coming)

    def stock_ci(self, batch: Batch, estimate: Estimate, conf_level: float) -> Array:
        """Give the limits of the stock along the season."""
        if not self.variant:
            return super().stock_ci(batch, estimate, conf_level)
        limits = partial(compute_stock_ci_at_row, self._make_intervals(batch, estimate, conf_level))
        stock, jumps = (
            self.fitted_values(batch, estimate).stock,
            estimate.model_state["arrivals"][:, 0],
        )
        low, high = interpolate_stock_ci(stock, jumps, limits)
        gains = len(jumps) or batch.inputs.ratio or batch.inputs.recruits
        if not (gains or (stock[0] < estimate.min_abundance).any()):
            low = np.maximum(low, (batch.total_removed - batch.removed_before)[:, 0])
        return np.array([low, high])

    def _make_intervals(
        self, batch: Batch, estimate: Estimate, conf_level: float
    ) -> SeasonIntervals:
        """Read a pool's fit off its estimate. A fit alone is found again, to be profiled."""
        if estimate.shared_q is None:
            return ProfileIntervals(fit_nonlinear_season(batch, self), conf_level)
        return MixedIntervals(*self.build_season(batch, pooled=True), estimate, conf_level)
