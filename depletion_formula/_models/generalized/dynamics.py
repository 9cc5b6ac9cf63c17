"""The season: the stock, the hazard and the expected catch. This is their one statement.

For fleet f at time t::

    N[1]   = n0
    N[t+1] = (N[t] exp(-m/2) - R[t]) exp(-m/2) r + P[t+1] + a                   (1) stock
    H[t,f] = q[f] E (E / Ē[f])^(α[f] - 1) (N[t] / n0)^(β[f] - 1) exp(o + x γ)   (2) hazard
    μ[t,f] = (N[t] exp(-m/2) - O/2) (1 - exp(-H))                               (3) catch

With ``cumulative="start"``, (3) is ``N[t] exp(-m/2) H``. Across a gap, (1) acts once for
each step. Where a pulse falls within a row's time, only the effort from then on meets it, and
recruits come date by date within such a time.
If the season is *driven*, the kept catch within R is not the one observed but the one expected,
``κ N[t] exp(-m/2) (1 - exp(-Σ H))``.

The code divides stocks by n0, and catches by the group's removals ΣR. The parameters are then
``u = ΣR / n0`` and ``cpue0 = q n0``, and an endless stock is the ordinary point u = 0.
Derivatives are forward differences of `Season.follow`, by `_numerics.descent.linearise`.

Symbols, for T rows (a row is one fleet at one time), F fleets and G groups. Trial values of the
parameters put further axes in front.

====  ========  ==================================================================
E, Ē  T×G, F×G  effort, and each fleet's mean of it
R, O  T×G       the time's removals, and those of them that are not this row's catch
x, o  k×T×G     covariates and the offset, centred; γ is k×G
P     p×G       pulses; each arrives in equal parts, at the start of `duration` steps
a     G         recruits a step; none arrive after the last row
m, r  G         mortality and net growth a step, of which only one is given
α, β  F×G       the powers of effort and of stock
κ     G         the share of the catch that is removed
====  ========  ==================================================================

To add a term, give it a row in `DYNAMICS_OPTIONS`, and its place in `Season.follow` and, if it goes on after
the season, in `growth_ahead`. The fits, the pool, the limits and the forecast then have it. A new
option's name also needs its field in `ModelInputs`.

References
----------
The timing of (1) is that of Pope (1972), An investigation of the accuracy of virtual population
analysis using cohort analysis, ICNAF Research Bulletin 9, 65-74. Pulses and powers follow
Roa-Ureta (2012), ICES Journal of Marine Science 69, 1403-1415. The factor ``1 - exp(-H)`` in
place of H, the recruits and durations, the scaling by Ē and n0, and the driven season are our own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.abilities import PredictionConditions
from ..._core.model import NON_NEGATIVE, POSITIVE, OptionDomain
from ..._core.panel import Batch
from ..._numerics.arrays import Array, ArrayDict, dot, pick_rows, reorder_rows, safe_divide
from ..._numerics.linalg import orthonormalise

ALPHA_RANGE = (-3.0, 5.0)  # far wider than any crowding of gear; a fit that leaves it is weak
MAX_BETA = 1e4  # from here on, the catch rate falls as that of an endless stock could
_MIN_BETA = 0.05  # under it, the catch rate says nothing of the stock
_MAX_LOG_GROWTH = 15.0  # as a logarithm, over a whole season; more would only overflow
_MAX_LOG_DECAY = 300.0  # the same for a series of many years, which pulses keep from dying out
_MAX_RECRUITS = 1e3  # times n0, over a whole season
_EMPTY_STOCK_FRACTION = (
    1e-4  # of n0: under it, a stock that must stay positive is bent away from zero
)
_MIN_SURVIVAL = 1e-6  # of one time's fishing, so that it has a logarithm
# A driven stock depends on itself through β, so it is iterated. Each sweep makes one more time
# exact and shrinks the error in the rest; a forecast may run far, and so gets more.
_FIXED_POINT_SWEEPS, _FORECAST_SWEEPS = 5, 30


@dataclass(frozen=True)
class DynamicsOption:
    """An option that shapes the season, and the scale on which it is searched for.

    The functions also take the season's length in steps, to make that scale of order one.
    """

    domain: OptionDomain
    neutral_value: float  # the value that is as good as none
    to_search_scale: Callable[[Array, Array], Array]
    from_search_scale: Callable[[Array, Array], Array]
    search_bounds: Callable[[Array], tuple[Array | float, Array | float]]
    by_fleet: bool = False  # each fleet has its own; if not, it acts on the stock
    adds_animals: bool = False  # it may add animals, so that n0 need not cover the catch
    logarithmic: bool = False  # its error is nearer to normal as a logarithm

    @property
    def is_amount(self) -> bool:
        """Whether it is a number of animals. It is then each group's own, and a share of n0."""
        return self.domain.in_catch_units


DYNAMICS_OPTIONS = {
    "m": DynamicsOption(
        replace(NON_NEGATIVE, estimable=True, is_rate=True),
        neutral_value=0,
        to_search_scale=lambda m, span: -m * span,
        from_search_scale=lambda x, span: 0 - x / span,
        search_bounds=lambda span: (
            -np.minimum(np.clip(span / 4, _MAX_LOG_GROWTH, _MAX_LOG_DECAY), span),
            0,
        ),
    ),
    "ratio": DynamicsOption(
        replace(POSITIVE, estimable=True),
        neutral_value=1,
        to_search_scale=lambda r, span: np.log(r) * span,
        from_search_scale=lambda x, span: np.exp(x / span),
        search_bounds=lambda span: (
            -np.minimum(_MAX_LOG_GROWTH, span),
            np.minimum(_MAX_LOG_GROWTH, span),
        ),
        adds_animals=True,
        logarithmic=True,
    ),
    "recruits": DynamicsOption(
        replace(NON_NEGATIVE, estimable=True, is_rate=True, in_catch_units=True),
        neutral_value=0,
        to_search_scale=lambda a, span: a * span,
        from_search_scale=lambda x, span: x / span,
        search_bounds=lambda _: (0, _MAX_RECRUITS),
        adds_animals=True,
    ),
    "alpha": DynamicsOption(
        OptionDomain(
            lambda x: (x > ALPHA_RANGE[0]) & (x < ALPHA_RANGE[1]),
            "between -3 and 5",
            estimable=True,
        ),
        neutral_value=1,
        to_search_scale=lambda alpha, _: alpha,
        from_search_scale=lambda x, _: x,
        search_bounds=lambda _: ALPHA_RANGE,
        by_fleet=True,
    ),
    "beta": DynamicsOption(
        replace(POSITIVE, estimable=True),
        neutral_value=1,
        to_search_scale=lambda beta, _: 1 / beta,
        from_search_scale=lambda x, _: 1 / x,
        search_bounds=lambda _: (1 / MAX_BETA, 1 / _MIN_BETA),
        by_fleet=True,
        logarithmic=True,
    ),
}


@dataclass(frozen=True)
class ParamValues:
    """The parameters. Each has a row for each of its kind."""

    rate: Array  # of each fleet: ln(cpue0 / its mean catch rate)
    exploitation: Array  # u
    pulses: Array  # over n0
    options: ArrayDict  # those that are estimated
    effects: Array  # γ, for the covariates once they are orthonormal


# Animals that join the stock: a size over n0, and as multiples of it, what has joined at each row
# since the one before, and what of that the row's effort came too early for.
Arrival = tuple[Array, Array, Array | float]


@dataclass(frozen=True)
class Trajectory:
    """A season, row by row."""

    stock: Array  # N, at the start of the row's time
    final_stock: Array  # N, a step after the last time began
    catch: Array  # μ
    hazard: Array  # H
    escapement: Array  # the stock that the time's removals leave
    catch_per_stock: Array  # the derivative of μ by the stock that is exposed, at a fixed hazard
    unfished_stock: Array  # what that stock would be without fishing or pulses

    @property
    def min_relative_stock(self) -> Array:
        """The least that fishing ever leaves, as a share of the stock without it."""
        return np.asarray((self.escapement / self.unfished_stock).min(axis=-2, keepdims=True))


@dataclass(frozen=True)
class Season:
    """A block's fishing, and the options that were given as values."""

    total_removals: Array  # ΣR
    catch: Array
    removals: Array  # the row's own part of R
    other_removals: Array  # O
    retained_fraction: Array  # κ
    used: Array
    time: Array  # the steps since the first row
    steps_to_next: Array  # to the next row
    fleet_mask: Array  # F×T×G: which rows are each fleet's
    time_row_bounds: (
        Array | None
    )  # the first and the last row of each row's time, if there are fleets
    mean_effort: Array  # Ē
    mean_cpue: Array  # each fleet's mean catch rate
    exposure: Array  # E exp(o), times the fleet's mean catch rate
    log_relative_effort: Array  # ln(E / Ē)
    covariates: Array  # orthonormal
    covariate_sd: Array  # of each, as it was given
    coef_to_effects: Array  # from the coefficients of the covariates as they were given
    effects_to_coef: Array
    fixed_options: dict[str, Array | float]  # the options that are known, row by row
    last_fixed_options: ArrayDict  # their last values, for each fleet if it has its own
    pulse_rows: Array  # the row of each pulse; past the last if there is none
    pulse_onset: Array  # the time at which a pulse at each row began to arrive
    pulse_duration: float
    effort_before_pulse: (
        Array | None
    )  # the share of a row's effort that came before the pulse of its time
    accrual: Array | None  # as in `ModelInputs`
    depletes_within_period: bool  # cumulative="midpoint"
    needs_positive_stock: bool  # a logarithm or a power of the stock is taken
    deterministic: bool
    n_sweeps: int = _FIXED_POINT_SWEEPS

    @classmethod
    def from_batch(
        cls, batch: Batch, own_depletion: bool, logarithmic: bool, driven: bool, duration: float = 1
    ) -> Self:
        """Take it from a block."""
        inputs, used, size, elapsed = (
            batch.inputs,
            batch.used,
            batch.total_removed,
            batch.elapsed_steps,
        )
        catch, removals, member = batch.catch / size, batch.removals / size, batch.fleet_mask
        effort, fished = batch.effort * np.exp(batch.centred_offset), member & used
        usual_effort = safe_divide((fished * batch.effort).sum(axis=1), fished.sum(axis=1))
        usual_rate = safe_divide((fished * catch).sum(axis=1), (fished * effort).sum(axis=1))
        centred = np.reshape(batch.centred_covariates(), batch.covariates.shape)
        covariates, to_effects, to_coef = orthonormalise(centred, used)
        rows = np.arange(len(used))[:, None]
        steps = np.diff(elapsed, axis=0, append=elapsed[-1:]) + (rows == batch.lengths - 1)
        ends = _find_time_row_bounds((steps > 0) | ~batch.is_period) if len(member) > 1 else None
        given, latest = {}, {}
        for name, option in inputs.options.items():
            if name in DYNAMICS_OPTIONS and not option.is_estimated:
                each = np.where(batch.is_period, option.value, DYNAMICS_OPTIONS[name].neutral_value)
                among = member if DYNAMICS_OPTIONS[name].by_fleet else batch.is_period[None]
                given[name] = each if np.ndim(option.value) else option.value
                latest[name] = np.array([pick_rows(each, (own * rows).argmax(0)) for own in among])
        marked = np.full((len(used) + inputs.max_pulses, batch.n_groups), len(used))
        late: Array | float = 0.0
        if inputs.pulse_marks is not None:
            marked[: len(used)] = np.where(inputs.pulse_marks, rows, len(used))
            late = (inputs.pulse_marks - 1) * (duration > 1)
        return cls(
            total_removals=size,
            catch=catch,
            removals=removals,
            other_removals=sum_within_time(removals, ends) - catch,
            retained_fraction=np.minimum(safe_divide(dot(removals, used), dot(catch, used)), 1),
            used=used,
            time=1.0 * elapsed,
            steps_to_next=1.0 * steps,
            fleet_mask=member,
            time_row_bounds=ends,
            mean_effort=usual_effort,
            mean_cpue=usual_rate,
            exposure=effort * dot(member, usual_rate[:, None]),
            log_relative_effort=_log_relative_effort(
                batch.effort, dot(member, usual_effort[:, None])
            ),
            covariates=covariates,
            covariate_sd=np.sqrt((centred**2 * used).sum(axis=1) / used.sum(axis=0)),
            coef_to_effects=to_effects,
            effects_to_coef=to_coef,
            fixed_options=given,
            last_fixed_options=latest,
            pulse_rows=np.sort(marked, axis=0)[: inputs.max_pulses],
            pulse_onset=elapsed - late,
            pulse_duration=duration,
            effort_before_pulse=inputs.effort_before_pulse,
            accrual=inputs.recruit_accrual,
            depletes_within_period=own_depletion,
            needs_positive_stock=logarithmic or inputs.beta is not None,
            deterministic=driven,
        )

    def compute_trajectory(self, values: ParamValues, first: Array | float = 1.0) -> Trajectory:
        """Work out equations (1) to (3), from a `first` stock."""
        m, r, alpha, beta = (
            self._option_by_row(values, name) for name in ("m", "ratio", "alpha", "beta")
        )
        effect = self.expand_to_rows(values.rate)
        if np.any(alpha != 1):
            effect = effect + (alpha - 1) * self.log_relative_effort
        for covariate, coefficient in zip(self.covariates, values.effects, strict=True):
            effect = effect + covariate * coefficient
        exposure, u = self.exposure * np.exp(effect), values.exploitation[0]
        growth, half, curved = np.log(r) - m, np.exp(-m / 2), np.any(beta != 1)
        change, joining = growth * self.steps_to_next, [*self._iter_arrivals(values, growth)]

        def rate(stock: Array) -> Array:
            """Give H / u."""
            return exposure * soft_floor(stock) ** (beta - 1) if curved else exposure

        if self.deterministic:
            rest, stock = (
                self.removals - self.retained_fraction * self.catch * self.used,
                np.asarray(first),
            )
            for _ in range(self.n_sweeps if curved else 1):
                fishing = self.caught_fraction(
                    sum_within_time(u * rate(stock) * self.used, self.time_row_bounds)
                )
                survival = np.maximum(1 - self.retained_fraction * fishing, _MIN_SURVIVAL)
                net = change + np.log(survival) * (self.steps_to_next > 0)
                spared = (1 / survival - 1) * (self.steps_to_next > 0)
                loss = rest / survival / half
                stock, final, grown = self._solve_stock_recursion(
                    u, first, net, loss, joining, spared
                )
        else:
            stock, final, grown = self._solve_stock_recursion(
                u, first, change, self.removals / half, joining
            )
        per_stock, exposed = rate(stock), stock * half
        hazard, left = per_stock * u, exposed - u * (self.other_removals + self.catch)
        if self.depletes_within_period:
            per_stock = per_stock * mean_survival(hazard)
            exposed = (
                exposed - u / 2 * self.other_removals if self.other_removals.any() else exposed
            )
        catch = (soft_floor(exposed) if self.needs_positive_stock else exposed) * per_stock
        return Trajectory(stock, final, catch, hazard, left, per_stock, grown * half)

    def _solve_stock_recursion(
        self,
        u: Array,
        first: Array | float,
        change: Array,
        loss: Array,
        joining: list[Arrival],
        spared: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Solve (1): discounted to the start, every loss and arrival simply adds."""
        total = np.cumsum(change, axis=-2)
        grown = np.exp(total - change)
        lost = np.cumsum(loss / grown, axis=-2)
        before = lost - loss / grown
        if self.time_row_bounds is not None:
            before = reorder_rows(before, self.time_row_bounds[0])
        stock, final = (first - u * k for k in (before, lost[..., -1:, :]))
        for size, joins, missed in joining:
            there = np.cumsum(joins / grown, axis=-2)
            if spared is not None and np.any(missed):  # what the effort missed, it did not take
                saved = missed * spared / grown
                there, missed = there + np.cumsum(saved, axis=-2), missed * (1 + spared)
            stock, final = (
                stock + size * (there - missed / grown),
                final + size * there[..., -1:, :],
            )
        return stock * grown, final * np.exp(total[..., -1:, :]), grown

    def _iter_arrivals(self, values: ParamValues, growth: Array | float) -> Iterator[Arrival]:
        """Give the recruits and each pulse."""
        if "recruits" in values.options or "recruits" in self.fixed_options:
            gained, unmet = (0.0, 0.0) if self.accrual is None else self.accrual
            each = self.fixed_options.get("recruits", self.total_removals) / self.total_removals
            size = values.options.get("recruits", values.exploitation)[0]
            yield size, each * (self._surviving_arrivals(1, np.inf, growth) + gained), each * unmet
        for row, pulse in zip(self.pulse_rows, values.pulses, strict=True):
            here = np.arange(len(self.used))[:, None] == row
            onset = np.where(here, self.pulse_onset, np.inf).min(axis=-2, keepdims=True)
            missed = (
                0.0
                if self.effort_before_pulse is None
                else self.effort_before_pulse * sum_within_time(1.0 * here, self.time_row_bounds)
            )
            yield (
                pulse / self.pulse_duration,
                self._surviving_arrivals(onset, self.pulse_duration, growth),
                missed,
            )

    def _surviving_arrivals(
        self, onset: Array | float, duration: float, growth: Array | float
    ) -> Array:
        """Give what is left at each row of the animals that came since the row before.

        One arrives at each of `duration` steps from the `onset`.
        """
        gaps, past = np.diff(self.time, axis=0, prepend=0), self.time + 1 - onset
        ended = np.clip(past - duration, 0, gaps)
        count = np.clip(past, 0, gaps) - ended
        if gaps.max(initial=0) <= 1:
            return count
        growth = np.roll(growth, 1, axis=-2) if np.ndim(growth) > 1 else np.asarray(growth)
        return (
            count * mean_survival(-growth * count) / mean_survival(-growth) * np.exp(growth * ended)
        )

    def total_arrivals(self, values: ParamValues) -> Array:
        """Give all that has joined the stock, over n0. A departure does not count."""
        parts = (np.maximum(size, 0) * joins for size, joins, _ in self._iter_arrivals(values, 0.0))
        return np.asarray(sum(parts, 0 * self.time).sum(axis=-2, keepdims=True))

    def caught_fraction(self, hazard: Array) -> Array:
        """Give the share of the stock that a hazard takes."""
        return hazard * mean_survival(hazard) if self.depletes_within_period else hazard

    def make_forecast_season(self, effort: Array, at: PredictionConditions) -> Self:
        """Give the driven season of some coming effort, by step, fleet and group.

        All of its catch is removed, and nothing arrives.
        """
        fleet = np.tile(np.arange(effort.shape[1]), len(effort))
        effort = effort.reshape(len(fleet), -1)
        none = np.zeros(effort.shape)
        member = none + fleet[:, None] == np.arange(len(self.fleet_mask))[:, None, None]
        return replace(
            self,
            catch=none,
            removals=none,
            other_removals=none,
            retained_fraction=np.ones(1),
            used=none == 0,
            time=none,
            steps_to_next=1.0 * member[-1],
            fleet_mask=member,
            time_row_bounds=_find_time_row_bounds(member[-1]) if len(member) > 1 else None,
            exposure=effort * self.mean_cpue[fleet] * np.exp(at.offset + at.log_q_shift),
            log_relative_effort=_log_relative_effort(effort, self.mean_effort[fleet]),
            covariates=self.transform_covariates(at.covariates)[:, None] + none,
            fixed_options={
                name: last[fleet % len(last)] for name, last in self.last_fixed_options.items()
            },
            pulse_rows=self.pulse_rows + np.inf,
            pulse_onset=none,
            effort_before_pulse=None,
            accrual=None,
            deterministic=True,
            n_sweeps=min(len(fleet) // len(member), _FORECAST_SWEEPS),
        )

    def transform_covariates(self, covariates: Array) -> Array:
        """Put centred values of the covariates on the scale of `Values.effects`."""
        return np.asarray(np.einsum("ig,ijg->jg", covariates, self.effects_to_coef))

    def _option_by_row(self, values: ParamValues, name: str) -> Array | float:
        if name in values.options:
            return self.expand_to_rows(values.options[name])
        return self.fixed_options.get(name, DYNAMICS_OPTIONS[name].neutral_value)

    def last_option_value(self, values: ParamValues, name: str) -> Array:
        """Give an option as it stands at the end, with a row for each fleet if it has its own."""
        neutral = np.full((1, len(self.total_removals)), DYNAMICS_OPTIONS[name].neutral_value)
        return values.options.get(name, self.last_fixed_options.get(name, neutral))

    def future_log_growth(self, values: ParamValues) -> Array:
        """Give the logarithm of what a coming step without fishing makes of the stock."""
        return (
            np.log(self.last_option_value(values, "ratio")[0])
            - self.last_option_value(values, "m")[0]
        )

    def expand_to_rows(self, values: Array) -> Array:
        """Give each row its fleet's value."""
        return values[0] if len(values) == 1 else _weighted_sum(self.fleet_mask, values)

    @property
    def active_fleets(self) -> Array:
        """Which fleets have a row in use."""
        return np.asarray((self.fleet_mask & self.used).any(axis=1))

    @property
    def reference_fleet(self) -> Array:
        """Which fleet is the first with a row in use. The group's q and cpue0 are its."""
        return np.arange(len(self.fleet_mask))[:, None] == self.active_fleets.argmax(axis=0)

    def of_reference_fleet(self, values: Array) -> Array:
        """Take the leader's value."""
        return values[0] if len(values) == 1 else _weighted_sum(self.reference_fleet, values)

    def initial_cpue(self, values: ParamValues) -> Array:
        """Give each fleet's cpue0, over ΣR."""
        return np.array([a * np.exp(b) for a, b in zip(self.mean_cpue, values.rate, strict=True)])

    @property
    def pulse_has_row(self) -> Array:
        """Which pulses have a row."""
        return self.pulse_rows < len(self.used)

    def pulse_sizes(self, values: ParamValues) -> Array:
        """Give each pulse's size, which is 0 if it has no row."""
        return np.array(
            [size * has for size, has in zip(values.pulses, self.pulse_has_row, strict=True)]
        )


# Something that follows from a season, in one row. It is also told the group of each problem.
DerivedQuantity = Callable[[Season, ParamValues, Trajectory, Array], Array]


def mean_survival(hazard: Array) -> Array:
    """Give ``(1 - exp(-H)) / H``, several times faster than SciPy's `exprel` does."""
    lowered = -1e-300 - np.maximum(hazard, -20)  # a steeper rise would overflow, once squared
    return np.expm1(lowered) / lowered


def catch_elasticity(hazard: Array) -> Array:
    """Give the derivative of ln μ by ln H."""
    return np.exp(-hazard) / mean_survival(hazard)


def soft_floor(stock: Array) -> Array:
    """Leave a stock as it is, but for one that is empty or less. That keeps its derivative."""
    if stock.min(initial=1) >= _EMPTY_STOCK_FRACTION:
        return stock
    return np.where(
        stock < _EMPTY_STOCK_FRACTION,
        _EMPTY_STOCK_FRACTION
        / (2 - np.minimum(stock, _EMPTY_STOCK_FRACTION) / _EMPTY_STOCK_FRACTION),
        stock,
    )


def sum_within_time(values: Array, ends: Array | None) -> Array:
    """Give each row the total of its time."""
    if ends is None:
        return values
    total = np.cumsum(values, axis=-2)
    return reorder_rows(total, ends[1]) - reorder_rows(total - values, ends[0])


def _weighted_sum(weights: Array, values: Array) -> Array:
    return np.asarray(sum(weight * value for weight, value in zip(weights, values, strict=True)))


def _log_relative_effort(effort: Array, usual: Array) -> Array:
    """Give ln(E / Ē), without the rounding error that α would otherwise be fitted to."""
    relative = safe_divide(effort, usual)
    return np.log(np.where((relative > 0) & (np.abs(relative - 1) > 1e-12), relative, 1))


def _find_time_row_bounds(closes: Array) -> Array:
    rows = np.arange(len(closes))[:, None]
    opens = np.roll(closes, 1, axis=0)
    first = np.maximum.accumulate(np.where(opens, rows, 0), axis=0)
    last = np.minimum.accumulate(np.where(closes, rows, len(closes) - 1)[::-1], axis=0)[::-1]
    return np.stack([first, last])
