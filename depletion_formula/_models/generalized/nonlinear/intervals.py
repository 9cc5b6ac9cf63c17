"""Give any quantity of a season that was fitted alone the kind of limits that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._engine.estimate import ParamEstimate
from ...._engine.intervals.no_decline import compute_hidden_decline
from ...._numerics.arrays import Array, safe_divide
from ...._numerics.distributions import ci_widening_factor, z_critical
from ..dynamics import DerivedQuantity, ParamValues, Season
from ..intervals import SeasonIntervals
from ..terms import UNBOUNDED_BETA
from .delta import ArctanTransform, DeltaMethod, add_row_axis, compute_draw_covariances
from .fitting import NonlinearFit
from .objective import EXHAUSTED_FRACTION
from .profiles import compute_profile_interval

_UNIDENTIFIED_RIDGE_SHARE = (
    0.01  # a parameter is unseen if the ridge gives over this share of its curvature
)
_MAX_EXPLOITATION = 1e3  # an exact fit has no standard error, and would give an infinite one
_MIN_ARCTAN_SCALE = 0.1  # of a pulse's angle, since a pulse may be nothing


class ProfileIntervals(SeasonIntervals):
    """Profiles for stocks and β, and the delta method for the rest."""

    def __init__(self, fitted: NonlinearFit, conf_level: float) -> None:
        self.nonlinear_fit, self.conf_level, self.draw_covariances = (
            fitted,
            conf_level,
            compute_draw_covariances(fitted),
        )
        self.season, self.layout = fitted.season, fitted.problem.layout
        self.error_model = fitted.problem.error_model
        self.values = values = self.layout.unpack(fitted.best.x)
        self.trajectory, self.estimates_beta = (
            self.season.compute_trajectory(values),
            "beta" in values.options,
        )
        # A fit that only the barrier holds back may have taken a poor day for an empty sea.
        self.at_barrier = (self.trajectory.min_relative_stock[0] < EXHAUSTED_FRACTION) & (
            self.estimates_beta and not self.season.deterministic
        )
        self.n0_is_finite = values.exploitation[0] > 0
        if self.layout.scaled_by_beta:
            self.n0_is_finite &= ~(values.options["beta"][0] > UNBOUNDED_BETA)

    def linearise_quantity(self, quantity: DerivedQuantity) -> DeltaMethod:
        """Linearise a quantity."""
        return DeltaMethod.from_fit(self.nonlinear_fit, quantity, self.draw_covariances)

    def delta_ci(self, quantity: DerivedQuantity) -> ParamEstimate:
        """Give a quantity by the delta method."""
        return self.linearise_quantity(quantity).estimate_with_ci(self.conf_level)

    def abundance_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a number of animals with profile limits."""
        return self.profile_abundance(relative)[0]

    def profile_abundance(self, relative: DerivedQuantity) -> tuple[ParamEstimate, Array]:
        """Give that, and the p-value of an endless one."""
        angle = ArctanTransform.from_estimate(self.season, self.values, relative)
        found, p_value = compute_profile_interval(
            self.nonlinear_fit, angle, self.linearise_quantity(angle), self.conf_level
        )
        high = np.where(
            self.n0_is_finite, found.high, np.fmax(found.high, self._hidden_decline_angle(angle))
        )
        term = angle.back_transform(found.with_ci(found.low, high)).keep_value_where(
            self.n0_is_finite
        )
        return term.with_ci(term.low, np.where(self.at_barrier, np.inf, term.high)), p_value

    def _hidden_decline_angle(self, angle: ArctanTransform) -> Array | float:
        """Give the angle of the decline that a rising catch rate could hide: see `no_decline`."""
        if self.n0_is_finite.all():
            return 0.0
        fitted = self.delta_ci(lambda s, v, *_: v.exploitation[0])
        exploitation = np.minimum(
            compute_hidden_decline(fitted.value, fitted.se), _MAX_EXPLOITATION
        )
        values = add_row_axis(replace(self.values, exploitation=exploitation[None]))
        groups = np.arange(len(exploitation))
        hidden = angle(self.season, values, self.season.compute_trajectory(values), groups)[0]
        if not self.estimates_beta:
            return hidden
        # If nothing is known of β, a small one would hold the catch rate up at any stock.
        return np.where(self.layout.priors["beta"][1].any(axis=0), hidden, np.pi)

    def projected_stock_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Widen the limits of a driven stock, which leaves process error out.

        That adds ``z sqrt(Σ d² (1 + ρ) / (1 - ρ))`` in quadrature on the log scale, where d is the
        standard deviation of a catch over the stock that it leaves. This is our own.
        """
        term, season, path = self.abundance_ci(relative), self.season, self.trajectory
        if not season.deterministic:
            return term
        sd = safe_divide(
            path.catch if self.error_model.noise == "lognormal" else season.used,
            self.error_model.root_weights,
        )
        left = np.maximum(path.stock * np.exp(-path.hazard), 1e-9)
        d, rho = (
            season.retained_fraction * sd * self.values.exploitation[0] / left,
            self.nonlinear_fit.rho.clip(0),
        )
        further = z_critical(self.conf_level) * np.sqrt((d**2).sum(axis=0) * (1 + rho) / (1 - rho))
        down, up = ci_widening_factor(
            np.array([term.value / term.low, term.high / term.value]), further
        )
        return term.with_ci(term.low / down, term.high * up)

    def catchability_ci(self, rate: Callable[[Season, ParamValues], Array]) -> ParamEstimate:
        """Give a q. It is about linear, unless β is estimated."""
        if self.estimates_beta:
            return super().catchability_ci(rate)
        return self.delta_ci(lambda s, v, *_: rate(s, v) * v.exploitation[0])

    def arrival_ci(self, relative: DerivedQuantity, steady: bool) -> ParamEstimate:
        """Give a pulse by the delta method, on its angle. Recruits need a profile, as n0 does."""
        angle = ArctanTransform.from_estimate(self.season, self.values, relative)
        angle = replace(angle, scale=np.maximum(angle.scale, _MIN_ARCTAN_SCALE))
        delta = self.linearise_quantity(angle)
        found = (
            compute_profile_interval(self.nonlinear_fit, angle, delta, self.conf_level)[0]
            if steady
            else None
        )
        return angle.back_transform(found or delta.estimate_with_ci(self.conf_level))

    def beta_ci(self, fleet: int) -> ParamEstimate:
        """Profile a fleet's β, whose limits are as uneven as those of n0."""

        def angle(season: Season, values: ParamValues, *_: object) -> Array:
            return np.arctan(1 / values.options["beta"][fleet])

        found = compute_profile_interval(
            self.nonlinear_fit, angle, self.linearise_quantity(angle), self.conf_level
        )[0]
        value, low = (1 / np.tan(np.minimum(a, np.pi / 2)) for a in (found.value, found.high))
        bounded = (found.low > 1 / UNBOUNDED_BETA) & ~self.at_barrier
        high = np.where(bounded, 1 / np.tan(found.low), np.inf)
        return ParamEstimate(value, found.se * (1 + value**2), low * (low > 1e-9), high)

    def is_unidentified(self, kind: str) -> Array:
        """Mark the parameters of a kind that only the ridge holds still."""
        variances = np.diagonal(self.nonlinear_fit.covariance).T[self.layout.slice_of(kind)]
        return ~(variances * self.nonlinear_fit.ridge < _UNIDENTIFIED_RIDGE_SHARE)
