"""Profile limits for an angle θ from 0 to π, such as an `ArctanTransform`.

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
"""

from dataclasses import replace

import numpy as np

from ...._engine.estimate import ParamEstimate
from ...._numerics.arrays import Array, pick_rows, reorder_rows, safe_divide, take_groups
from ...._numerics.distributions import t_critical
from ...._numerics.records import select_groups
from ..dynamics import DerivedQuantity, ParamValues, Season, Trajectory
from ..terms import UNBOUNDED_BETA
from .delta import DeltaMethod, add_row_axis
from .fitting import NonlinearFit
from .objective import ROUGH_PRECISION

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
