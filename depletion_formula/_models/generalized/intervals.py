"""Limits by the delta method, averaged over the candidate errors and the dates of pulses.

For a quantity ψ with the gradient g (n_x×G) and the standard error s at the fit, candidate k has::

    shift[k] = g'(step[k] - step) / s          stretch[k] = sqrt(g' A[k]⁻¹ g) / s

in the symbols of `candidates`. With ψ[d] and s[d] those of the fit at draw d of the D in `dates`,
the limits are the y at which::

    Σ_d Σ_k weight[k] / D · F_df(((y - ψ[d]) / s[d] - shift[k]) / stretch[k]) = p, 1 - p     (1)

for the tail area p and Student's F_df. These are the model-averaged tail areas of Turek and
Fletcher (2012), Computational Statistics & Data Analysis 56, 2809-2815,
doi:10.1016/j.csda.2012.03.002. `profiles` goes on from them for what is far from linear.

Profile limits for an angle θ from 0 to π, such as an `ArctanTransform`.

The signed root of the rise in the sum of squares of `objective` is::

    r(θ) = sign(θ - θ̂) sqrt(min{SS(x): angle(x) = θ} - SS(x̂))

It takes the place of ``(y - ψ[d]) / s[d]`` in equation (1) of `delta`, so the limits solve::

    Σ_d Σ_k weight[k] / D · F_df((r[d](θ) - shift[k]) / stretch[k]) = p, 1 - p

and the same sum at θ = 0 is the p-value of an endless stock. With one candidate and no search,
that is ``r(θ) = ±t``. r is found at a few θ on each side, and is linear between them. The
constraint is a penalty, ``((angle(x) - θ) / slack)²``. A table is 2×points×fits: θ, then r.

References
----------
Bates and Watts (1988), Nonlinear Regression Analysis and Its Applications,
doi:10.1002/9780470316757, for r, their profile t. Fletcher and Turek (2012), Model-averaged
profile likelihood intervals, Journal of Agricultural, Biological, and Environmental Statistics
17, 38-51, doi:10.1007/s13253-011-0064-8. They profile every candidate; to shift and stretch one
profile is our own.

Give any quantity of a season that was fitted alone the kind of limits that suits it.

Read an `Estimate` off a season that was fitted alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.estimate import Estimate, FitStatistics, ParamEstimate, compute_r_squared
from ..._core.intervals import compute_hidden_decline
from ..._core.model_averaging import summarise_error_param
from ..._core.panel import Batch
from ..._numerics.arrays import (
    Array,
    ArrayDict,
    dot,
    map_arrays,
    pick_rows,
    reorder_rows,
    safe_divide,
    select_groups,
    take_groups,
)
from ..._numerics.optimize import cross_products, finite_diff_jacobian
from ..._numerics.stats import TMixture, ci_widening_factor, t_critical, z_critical
from .derived import (
    UNBOUNDED_BETA,
    SeasonIntervals,
    add_season_params,
    compute_abundance_bounds,
    compute_gradient,
    delta_covariance,
)
from .dynamics import DerivedQuantity, ParamValues, Season, Trajectory
from .nonlinear_fit import NonlinearFit
from .objective import EXHAUSTED_FRACTION, ROUGH_PRECISION, solve_normal_equations
from .parameters import to_stored_params

# An angle's scale puts the estimate near half a radian, but no nearer 0 than a light season's.
_TARGET_TANGENT, _LIGHT_EXPLOITATION = 0.5, 0.25
_MIN_EXPLOITATION, _MIN_UNFISHED_SHARE = (
    1e-3,
    1e-6,
)  # the one is divided by, and the other must leave a scale


@dataclass(frozen=True)
class DeltaMethod:
    """A quantity at each draw of dates, and what each candidate does to it."""

    best_value: Array
    draw_values: Array
    draw_se: Array
    gradient: Array  # at the best fit
    shift: Array
    se_ratio: Array
    draw_index: Array
    error_mixture: TMixture

    @classmethod
    def from_fit(cls, fitted: NonlinearFit, quantity: DerivedQuantity, covariances: Array) -> Self:
        """Linearise it, given the `covariances` of the fits at each draw."""
        groups, group_index, others = (
            np.arange(len(fitted.df)),
            fitted.group_index,
            fitted.draw_fits,
        )
        parameters, drawn = (
            fitted.problem.layout,
            fitted.problem.select_groups(group_index, others.pulse_rows),
        )
        g, best = compute_gradient(quantity, fitted.season, parameters, fitted.best.x, groups)
        slopes, value = compute_gradient(
            quantity, drawn.season, drawn.layout, others.x, group_index
        )
        candidates, se = fitted.error_grid, _delta_se(g, fitted.covariance)
        shift = safe_divide(((candidates.steps - fitted.step) * g).sum(axis=1), se)
        stretch = np.where(se > 0, _delta_se(g, candidates.covariances) / se, 1)
        each = _delta_se(slopes, covariances)
        return cls(best, value, each, g, shift, stretch, fitted.draw_index, candidates.mixture)

    @property
    def mixture(self) -> TMixture:
        """A component for each draw and candidate."""
        weights = np.tile(self.error_mixture.weights, (len(self.draw_index), 1)) / len(
            self.draw_index
        )
        return TMixture(weights, self.error_mixture.df)

    def estimate_with_ci(self, conf_level: float) -> ParamEstimate:
        """Solve (1)."""
        value, se = (
            self.draw_values[self.draw_index][:, None],
            self.draw_se[self.draw_index][:, None],
        )
        mixture, tail = self.mixture, (1 - conf_level) / 2
        shape, t = mixture.weights.shape, t_critical(conf_level, mixture.df)
        centres, ses = (value + se * self.shift).reshape(shape), (se * self.se_ratio).reshape(shape)
        low, high = (
            mixture.quantile(centres, ses + 1e-300, *side) for side in ((tail, -t), (1 - tail, t))
        )
        se = np.sqrt(mixture.covariance(centres, centres, ses**2))
        return ParamEstimate(
            self.best_value, se, np.fmin(low, self.best_value), np.fmax(high, self.best_value)
        )


def compute_draw_covariances(fitted: NonlinearFit) -> Array:
    """Give the covariance of the parameters at each draw of dates."""
    problem = fitted.problem.select_groups(fitted.group_index, fitted.draw_fits.pulse_rows)
    columns, free = (
        finite_diff_jacobian(problem.residuals, fitted.draw_fits.x),
        problem.layout.is_free,
    )
    columns[:-1] *= free[:, None]
    return solve_normal_equations(cross_products(columns))[1] * free * free[:, None]


def _delta_se(g: Array, matrix: Array) -> Array:
    return np.sqrt(np.abs(delta_covariance(g, g, matrix)))


@dataclass(frozen=True)
class ArctanTransform:
    """A number of animals, as the angle on which its limits are found.

    With its share of n0 written ``whole - cost u``, the number is ``ΣR (whole / u - cost)``: a
    ratio, as in Fieller's problem. The data tell the angle with the tangent ``scale u / whole``
    about as evenly as they do a slope, and an endless number is the ordinary point 0.
    """

    relative_quantity: DerivedQuantity
    removal_coef: Array
    scale: Array
    total_removals: Array

    @classmethod
    def from_estimate(cls, season: Season, values: ParamValues, relative: DerivedQuantity) -> Self:
        """Fit the angle to the estimate."""
        u, groups = (
            np.clip(values.exploitation, _MIN_EXPLOITATION, None),
            np.arange(len(season.total_removals)),
        )
        trials = (add_row_axis(replace(values, exploitation=each)) for each in (0 * u, u))
        whole, fished = (
            relative(season, v, season.compute_trajectory(v), groups)[0] for v in trials
        )
        scale = (
            (np.nan_to_num(np.abs(whole)) + _MIN_UNFISHED_SHARE)
            * _TARGET_TANGENT
            / np.maximum(u[0], _LIGHT_EXPLOITATION)
        )
        return cls(relative, np.nan_to_num((whole - fished) / u[0]), scale, season.total_removals)

    def __call__(
        self, season: Season, values: ParamValues, path: Trajectory, group_index: Array
    ) -> Array:
        """Give the angle."""
        u = values.exploitation[0]
        whole = (
            self.relative_quantity(season, values, path, group_index)
            + self.removal_coef[group_index] * u
        )
        return np.pi / 2 - np.arctan2(whole, u * self.scale[group_index])

    def to_abundance(self, angle: Array) -> Array:
        """Give the number at an angle."""
        number = self.total_removals * (self.scale / np.tan(angle) - self.removal_coef)
        return np.select([angle <= 0, angle >= np.pi], [np.inf, -np.inf], number)

    def back_transform(self, angle: ParamEstimate) -> ParamEstimate:
        """Give the number, which is blank if the best is endless."""
        value = self.to_abundance(angle.value)
        se = self.total_removals * self.scale * angle.se / np.sin(angle.value) ** 2
        term = ParamEstimate(value, se, self.to_abundance(angle.high), self.to_abundance(angle.low))
        return term.keep_value_where(np.isfinite(value))


def add_row_axis(values: ParamValues) -> ParamValues:
    """Give values an axis for the rows, as trial values have."""
    return map_arrays(lambda value: value[:, None], values)


_PENALTY_WIDTH = 0.05  # in standard errors; less makes the search stiff
_MAX_ANGLE_STEP = 0.2  # the longest, so that each fit starts near its answer
_MAX_PROFILE_POINTS = 16  # on each side; enough strides to cross the whole range
_ROOT_TOLERANCE = 0.003  # how close a point must come to the root that sets a limit
_FIRST_STEP_FRACTION = (
    0.6  # of the way to the linearised limit, so that the first point falls inside
)
_MIN_SIGNED_ROOT = 0.1  # a walk must leave the estimate, to have two points
_SMALL_ANGLE = 0.01  # under it, the slack no longer shrinks with the angle
_NEGLIGIBLE_EXPLOITATION = 1e-3  # the share taken of a start that is as good as endless
_SECANT_MARGIN, _BISECTION_FACTOR = (
    0.05,
    3,
)  # a secant keeps off the ends; at so many times the root, bisect instead
_PROFILE_EXTENSION = (
    1.5  # a date's profile counts this much further out, too, in the average over dates
)


def compute_profile_interval(
    fitted: NonlinearFit, angle_of: DerivedQuantity, delta: DeltaMethod, conf_level: float
) -> tuple[ParamEstimate, Array]:
    """Give an angle with its limits, and the p-value of its being 0."""
    tail, candidates = (1 - conf_level) / 2, delta.error_mixture
    t = t_critical(conf_level, candidates.df)
    sides = (tail, -t), (1 - tail, t)
    needed = np.abs([candidates.quantile(delta.shift, delta.se_ratio, *side) for side in sides])
    table = _Profiler(fitted, angle_of, delta).tabulate(np.maximum(needed, _MIN_SIGNED_ROOT))
    near = delta.estimate_with_ci(conf_level)
    # Dates that explain nothing are many, and must not outvote the best one's own limits.
    views = [delta, replace(delta, draw_index=delta.draw_index[:1])][: len(delta.draw_index)]
    low, high, p_value = np.stack(
        [_interpolate_profile(table, view, near, tail) for view in views], axis=1
    )
    low, high = np.fmin(low.min(axis=0), near.value), np.fmax(high.max(axis=0), near.value)
    exact = near.se == 0
    angle = near.with_ci(np.where(exact, near.value, low), np.where(exact, near.value, high))
    return angle, np.where(exact, 0, p_value.max(axis=0))


def _interpolate_profile(
    table: Array, delta: DeltaMethod, near: ParamEstimate, tail: float
) -> Array:
    """Find the θ at which the averaged probability reaches each tail, and give it at 0 too."""
    (angles, roots), mixture = table[..., delta.draw_index], delta.mixture

    def statistic(angle: Array, at: Array) -> Array:
        known, found = take_groups(angles, at), take_groups(roots, at)
        upper = np.clip((known <= angle).sum(axis=0), 1, len(known) - 1)
        (a, b), (ra, rb) = ([pick_rows(v, upper - 1), pick_rows(v, upper)] for v in (known, found))
        root = ra + (rb - ra) * safe_divide(angle - a, b - a)
        each = (root[:, None] - take_groups(delta.shift, at)) / take_groups(delta.se_ratio, at)
        return each.reshape(len(mixture.weights), len(at))

    zeros = np.zeros(len(near.value))
    limits = (
        mixture.solve_for_probability(statistic, probability, zeros, zeros + np.pi, start)
        for probability, start in ((tail, near.low), (1 - tail, near.high))
    )
    return np.stack([*limits, mixture.upper_tail(-statistic(zeros, np.arange(len(zeros))))])


class _Profiler:
    """Walks away from each fit, both ways, noting the root of the rise in its sum of squares."""

    def __init__(self, fitted: NonlinearFit, angle_of: DerivedQuantity, delta: DeltaMethod) -> None:
        self.problem, self.angle_of, self.n_fits = fitted.problem, angle_of, len(fitted.group_index)
        both = np.tile(np.arange(self.n_fits), 2)
        self.group_index, self.start = (
            fitted.group_index[both],
            select_groups(fitted.draw_fits, both),
        )
        self.direction, self.centre = np.repeat([-1, 1], self.n_fits), delta.draw_values[both]
        self.se = np.clip(delta.draw_se[both], 1e-9, _MAX_ANGLE_STEP / 2)
        self.penalty_width = _PENALTY_WIDTH * np.minimum(
            self.se, np.maximum(np.abs(self.centre), _SMALL_ANGLE)
        )
        # No limit lies past an endless stock, so the walk toward it stops there.
        self.max_distance = np.where(
            self.direction < 0, np.maximum(self.centre, 0) + 1e-6, np.pi - self.centre
        )
        self.dates_searched = len(fitted.draw_index) > 1
        self.points = [np.zeros((2, len(both)))]

    def tabulate(self, needed: Array) -> Array:
        """Give angles and their signed roots, in order, close about the roots that are `needed`."""
        needed = needed[:, self.group_index[: self.n_fits]].ravel()
        x, inner, outer = self.start.x.copy(), self.points[0].copy(), self.points[0] + np.inf
        at = np.flatnonzero(np.isfinite(self.start.sse + self.centre))
        distance = _FIRST_STEP_FRACTION * needed[at] * self.se[at]
        for _ in range(_MAX_PROFILE_POINTS):
            distance = np.minimum(distance, self.max_distance[at])
            found, root = self._fit_constrained(at, distance, x[:, at])
            within, before, point = root < needed[at], inner[:, at], np.stack([distance, root])
            x[:, at[within]], inner[:, at[within]] = found[:, within], point[:, within]
            outer[:, at[~within]] = point[:, ~within]
            ended = within & (distance >= self.max_distance[at])
            more = ~ended & (np.abs(root - needed[at]) > _ROOT_TOLERANCE)
            if not len(at := at[more]):
                break
            distance = _choose_next_distance(
                before[:, more], inner[:, at], outer[:, at], needed[at]
            )
        if self.dates_searched:
            at = np.flatnonzero(inner[0] > 0)
            furthest = np.minimum(np.max([p[0] for p in self.points], axis=0), outer[0])
            self._fit_constrained(
                at, np.minimum(_PROFILE_EXTENSION * furthest, self.max_distance)[at], x[:, at]
            )
        self._try_unbounded(x)
        return self._sort_points()

    def _fit_constrained(self, at: Array, distance: Array, x: Array) -> tuple[Array, Array]:
        """Fit with the angle held at a distance from its best, and note the point."""
        target = self.centre[at] + self.direction[at] * distance
        group_index, arrivals, slack = (
            self.group_index[at],
            self.start.pulse_rows[:, at],
            self.penalty_width[at],
        )

        def penalty(season: Season, values: ParamValues, path: Trajectory, some: Array) -> Array:
            return (self.angle_of(season, values, path, group_index[some]) - target[some]) / slack[
                some
            ]

        found = self.problem.minimise(x, arrivals, group_index, ROUGH_PRECISION, penalty)
        part = self.problem.select_groups(group_index, arrivals)
        season, values = part.season, add_row_axis(part.layout.unpack(found.x))
        # The fit stops short of its target, and the rest of the way costs twice its penalty.
        rest = (
            penalty(season, values, season.compute_trajectory(values), np.arange(len(at)))[0] ** 2
        )
        rise = np.nan_to_num(found.sse + rest - self.start.sse[at], nan=np.inf)
        root = np.sqrt(np.clip(rise, 0, 1e12))
        self.points.append(np.zeros(self.points[0].shape))
        self.points[-1][:, at] = distance, root
        return found.x, root

    def _try_unbounded(self, x: Array) -> None:
        """Try an endless stock from every side, since it may lie in a valley of its own."""
        at, parameters = np.arange(self.n_fits), self.problem.layout
        starts = [
            self.problem.starting_values(
                _NEGLIGIBLE_EXPLOITATION, self.start.pulse_rows[:, at], self.group_index[at]
            )
        ]
        if set(parameters.estimated_options) - {"alpha"}:
            starts.append(x[:, at])
        if parameters.scaled_by_beta:
            starts.append(x[:, at])
            starts[-1][parameters.slice_of("beta")] = 1 / UNBOUNDED_BETA
        for start in starts:
            self._fit_constrained(at, self.max_distance[at], start)

    def _sort_points(self) -> Array:
        far, risen = np.stack(self.points, axis=1)
        # Past the furthest point, the root goes on as it has.
        last = far.argmax(axis=0)
        beyond = (
            np.maximum(self.max_distance, pick_rows(far, last)) * 1.001
        )  # so that it sorts last
        further = safe_divide(pick_rows(risen, last) * beyond, pick_rows(far, last))
        far, risen = np.vstack([far, beyond]), np.vstack([risen, further])
        order = np.lexsort((-risen, far), axis=0)
        far, risen = reorder_rows(far, order), reorder_rows(risen, order)
        # Where the profile falls again further out, all that lies between is allowed too.
        risen = np.minimum.accumulate(risen[::-1], axis=0)[::-1]
        both = np.stack([self.centre + self.direction * far, self.direction * risen])
        return np.concatenate([both[:, ::-1, : self.n_fits], both[..., self.n_fits :]], axis=1)


def _choose_next_distance(before: Array, inner: Array, outer: Array, needed: Array) -> Array:
    """Guess how far out the root is as needed, from the points on either side or the last two."""
    (near, low), (far, high) = inner, outer
    share = np.clip((needed - low) / (high - low), _SECANT_MARGIN, 1 - _SECANT_MARGIN)
    between = near + (far - near) * np.where(high > _BISECTION_FACTOR * needed, 0.5, share)
    stride = (needed - low) * (near - before[0]) / np.maximum(low - before[1], 1e-9)
    onward = near + np.minimum(stride, np.minimum(2 * near, _MAX_ANGLE_STEP))
    return np.where(np.isfinite(far), between, onward)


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


_CONFOUNDED_R_SQUARED = (
    0.3  # the squared correlation with u from which an option is blamed for an unbounded n0
)
_ALIASED_RIDGE_SHARE = (
    1e-3  # a covariate repeats others if the ridge gives this share of its curvature
)


def _reference_cpue(season: Season, values: ParamValues) -> Array:
    return season.of_reference_fleet(season.initial_cpue(values))


def summarise_nonlinear_fit(batch: Batch, fit: ProfileIntervals, autocorrelated: bool) -> Estimate:
    """Describe each group."""
    fitted, season, values, searched = (
        fit.nonlinear_fit,
        fit.season,
        fit.values,
        batch.inputs.searches_pulse_dates,
    )
    batch = replace(batch, used=season.used)

    def log_rate(season: Season, values: ParamValues, *_: object) -> Array:
        return np.log(_reference_cpue(season, values) * season.total_removals)

    n0, p_value = fit.profile_abundance(lambda s, v, *_: np.ones(v.exploitation[0].shape))
    q, cpue0, coef = (
        fit.catchability_ci(_reference_cpue),
        fit.log_scale_ci(log_rate),
        _estimate_coefficients(fit),
    )
    tie = _delta_correlation(
        fit, log_rate, lambda s, v, *_: _reference_cpue(s, v) * v.exploitation[0]
    )
    rho, least = fitted.error_grid.rhos, compute_abundance_bounds(season, values, searched)
    found = Estimate(
        n0=n0,
        q=q,
        cpue0=cpue0,
        covariance=tie * q.se * cpue0.se,
        p_value=p_value,
        fit_statistics=_compute_fit_statistics(batch, fit),
        n_obs=batch.used.sum(axis=0),
        identified=(fitted.df > 0) & (season.pulse_has_row.all(axis=0) | (not searched)),
        declined=fit.n0_is_finite,
        converged=np.isfinite(fitted.best.sse) & fitted.best.converged,
        min_abundance=least["floor"],
        min_ci_low=least["least"],
        coef=tuple(term.value for term in coef),
        coef_se=tuple(term.se for term in coef),
        extra_params={"rho": summarise_error_param(fitted.error_grid.mixture, rho, fit.conf_level)}
        if autocorrelated
        else {},
        extra_statistics={"mix": fitted.process_fraction}
        if fit.error_model.noise == "mixed"
        else {},
        model_state=to_stored_params(season, values),
    )
    found = add_season_params(found, batch, fit)
    loose = _flag_unidentified(fit, n0, found.unidentified_options)
    stopped = loose["search"]  # so its profile says nothing
    n0 = n0.with_ci(np.where(stopped, np.nan, n0.low), np.where(stopped, np.inf, n0.high))
    declined = np.any([fit.n0_is_finite, *loose.values()], axis=0)
    return replace(
        found,
        n0=n0.raise_to_minimum(found.min_abundance),
        unidentified_options=loose,
        declined=declined,
    )


def _estimate_coefficients(fit: ProfileIntervals) -> list[ParamEstimate]:
    """Give the covariates' coefficients; NaN for one that repeats other terms."""
    season, terms = fit.season, []
    for i, unseen in enumerate(fit.is_unidentified("effects")):
        found = fit.delta_ci(lambda s, v, *_, i=i: dot(s.effects_to_coef[i], v.effects))
        of_ridge = (found.se * season.covariate_sd[i]) ** 2 * fit.nonlinear_fit.ridge
        repeats = (unseen & (of_ridge > _ALIASED_RIDGE_SHARE)) | (season.effects_to_coef[i, i] == 0)
        terms.append(ParamEstimate(*(np.where(repeats, np.nan, part) for part in found.as_tuple)))
    return terms


def _delta_correlation(
    fit: ProfileIntervals, one: DerivedQuantity, other: DerivedQuantity
) -> Array:
    a, b = fit.linearise_quantity(one).gradient, fit.linearise_quantity(other).gradient
    ab, aa, bb = (
        delta_covariance(*pair, fit.nonlinear_fit.covariance) for pair in ((a, b), (a, a), (b, b))
    )
    return safe_divide(ab, np.sqrt(aa * bb))


def _flag_unidentified(fit: ProfileIntervals, n0: ParamEstimate, loose: ArrayDict) -> ArrayDict:
    """Also mark the option that most keeps n0 from a bound, and a search that ended on one."""
    names, unbounded = fit.layout.estimated_options, np.isinf(n0.high)
    if names:
        each = [lambda s, v, *_, name=name: v.options[name][0] for name in names]
        ties = [
            _delta_correlation(fit, lambda s, v, *_: v.exploitation[0], own) ** 2 for own in each
        ]
        tied = np.nan_to_num(ties)
        worst = np.where(
            unbounded & (tied.max(axis=0) > _CONFOUNDED_R_SQUARED), tied.argmax(axis=0), -1
        )
        # A catch rate that never falls is not for want of knowing an option.
        falls = fit.n0_is_finite | (fit.trajectory.stock.min(axis=0) < 1)
        falls = (
            falls if "recruits" not in names else fit.n0_is_finite
        )  # which explain any that does not
        loose = loose | {n: falls & (loose[n] | (worst == i)) for i, n in enumerate(names)}
    explained = np.any([*(loose[name] for name in names), unbounded], axis=0)
    return loose | {
        "search": fit.layout.is_at_bound(fit.nonlinear_fit.best.x) & fit.n0_is_finite & ~explained
    }


def _compute_fit_statistics(batch: Batch, fit: ProfileIntervals) -> FitStatistics:
    """Describe the fit as if its errors were independent."""
    season, df, n, size = (
        fit.season,
        fit.nonlinear_fit.df,
        batch.used.sum(axis=0),
        batch.total_removed,
    )
    errors, expected = replace(fit.error_model, lag_correlation=None), fit.trajectory.catch
    sse = (errors(errors.residuals(season.catch, expected)) ** 2).sum(axis=0)
    observed, jacobian = season.catch, n * np.log(size)
    if errors.noise == "lognormal":
        observed = np.log(np.where(batch.used, batch.catch, 1))
        jacobian = observed.sum(axis=0)
    explained = compute_r_squared(observed, sse, errors.root_weights)
    found = FitStatistics.from_least_squares(
        sse, n, n - df, errors.log_jacobian - jacobian, explained
    )
    return replace(found, mse=dot((batch.catch - expected * size) ** 2, batch.used) / df)
