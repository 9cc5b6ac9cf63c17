"""Give any quantity of a season that was fitted alone the kind of limits that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._engine.estimate import Term
from ...._engine.intervals.no_decline import hidden_decline
from ...._numerics.arrays import Array, ratio
from ...._numerics.distributions import widening, z_critical
from ..dynamics import Quantity, Season, Values
from ..intervals import Intervals
from ..terms import ENDLESS_BETA
from .delta import Angle, Delta, covariances, with_row
from .fitting import Fitted
from .objective import EXHAUSTED
from .profiles import profile

_OF_THE_RIDGE = 0.01  # a parameter is unseen if the ridge gives over this share of its curvature
_MOST_EXPLOITATION = 1e3  # an exact fit has no standard error, and would give an infinite one
_LEAST_SCALE = 0.1  # of a pulse's angle, since a pulse may be nothing


class ProfileIntervals(Intervals):
    """Profiles for stocks and β, and the delta method for the rest."""

    def __init__(self, fitted: Fitted, level: float) -> None:
        self.fitted, self.level, self.covariances = fitted, level, covariances(fitted)
        self.season, self.parameters = fitted.season, fitted.problem.parameters
        self.errors = fitted.problem.errors
        self.values = values = self.parameters.read(fitted.best.x)
        self.path, self.curved = self.season.follow(values), "beta" in values.options
        # A fit that only the barrier holds back may have taken a poor day for an empty sea.
        self.pinned = (self.path.lowest[0] < EXHAUSTED) & (self.curved and not self.season.driven)
        self.finite = values.exploitation[0] > 0
        if self.parameters.coupled:
            self.finite &= ~(values.options["beta"][0] > ENDLESS_BETA)

    def delta(self, quantity: Quantity) -> Delta:
        """Linearise a quantity."""
        return Delta.of(self.fitted, quantity, self.covariances)

    def term(self, quantity: Quantity) -> Term:
        """Give a quantity by the delta method."""
        return self.delta(quantity).term(self.level)

    def stock(self, relative: Quantity) -> Term:
        """Give a number of animals with profile limits."""
        return self.tested(relative)[0]

    def tested(self, relative: Quantity) -> tuple[Term, Array]:
        """Give that, and the p-value of an endless one."""
        angle = Angle.of(self.season, self.values, relative)
        found, p_value = profile(self.fitted, angle, self.delta(angle), self.level)
        high = np.where(self.finite, found.high, np.fmax(found.high, self._hidden_angle(angle)))
        term = angle.term(found.within(found.low, high)).only(self.finite)
        return term.within(term.low, np.where(self.pinned, np.inf, term.high)), p_value

    def _hidden_angle(self, angle: Angle) -> Array | float:
        """Give the angle of the decline that a rising catch rate could hide: see `no_decline`."""
        if self.finite.all():
            return 0.0
        fitted = self.term(lambda s, v, *_: v.exploitation[0])
        exploitation = np.minimum(hidden_decline(fitted.value, fitted.se), _MOST_EXPLOITATION)
        values = with_row(replace(self.values, exploitation=exploitation[None]))
        groups = np.arange(len(exploitation))
        hidden = angle(self.season, values, self.season.follow(values), groups)[0]
        if not self.curved:
            return hidden
        # If nothing is known of β, a small one would hold the catch rate up at any stock.
        return np.where(self.parameters.priors["beta"][1].any(axis=0), hidden, np.pi)

    def later(self, relative: Quantity) -> Term:
        """Widen the limits of a driven stock, which leaves process error out.

        That adds ``z sqrt(Σ d² (1 + ρ) / (1 - ρ))`` in quadrature on the log scale, where d is the
        standard deviation of a catch over the stock that it leaves. This is our own.
        """
        term, season, path = self.stock(relative), self.season, self.path
        if not season.driven:
            return term
        sd = ratio(path.catch if self.errors.kind == "lognormal" else season.used, self.errors.root)
        left = np.maximum(path.stock * np.exp(-path.hazard), 1e-9)
        d, rho = season.kept * sd * self.values.exploitation[0] / left, self.fitted.rho.clip(0)
        further = z_critical(self.level) * np.sqrt((d**2).sum(axis=0) * (1 + rho) / (1 - rho))
        down, up = widening(np.array([term.value / term.low, term.high / term.value]), further)
        return term.within(term.low / down, term.high * up)

    def catchability(self, rate: Callable[[Season, Values], Array]) -> Term:
        """Give a q. It is about linear, unless β is estimated."""
        if self.curved:
            return super().catchability(rate)
        return self.term(lambda s, v, *_: rate(s, v) * v.exploitation[0])

    def arrival(self, relative: Quantity, steady: bool) -> Term:
        """Give a pulse by the delta method, on its angle. Recruits need a profile, as n0 does."""
        angle = Angle.of(self.season, self.values, relative)
        angle = replace(angle, scale=np.maximum(angle.scale, _LEAST_SCALE))
        delta = self.delta(angle)
        found = profile(self.fitted, angle, delta, self.level)[0] if steady else None
        return angle.term(found or delta.term(self.level))

    def power(self, fleet: int) -> Term:
        """Profile a fleet's β, whose limits are as uneven as those of n0."""

        def angle(season: Season, values: Values, *_: object) -> Array:
            return np.arctan(1 / values.options["beta"][fleet])

        found = profile(self.fitted, angle, self.delta(angle), self.level)[0]
        value, low = (1 / np.tan(np.minimum(a, np.pi / 2)) for a in (found.value, found.high))
        bounded = (found.low > 1 / ENDLESS_BETA) & ~self.pinned
        high = np.where(bounded, 1 / np.tan(found.low), np.inf)
        return Term(value, found.se * (1 + value**2), low * (low > 1e-9), high)

    def unseen(self, kind: str) -> Array:
        """Mark the parameters of a kind that only the ridge holds still."""
        variances = np.diagonal(self.fitted.covariance).T[self.parameters.place(kind)]
        return ~(variances * self.fitted.ridge < _OF_THE_RIDGE)
