"""A season's sum of squares, and its minimum from several starts.

For the vector x (n_x×G) of `parameters`, the residuals e of `errors` and their map W::

    SS(x) = |W e(x)|² + |prior residuals|² + (B min(lowest - floor, 0))²

Every term has a variance of 1, so a rise in SS is a likelihood-ratio statistic. The last term,
a barrier on the least share of the stock that is ever left, is our own. It is there only with β in
a season that is not driven: a small power of a stock that is all but gone could stand for any one
poor catch.

The search is that of Marquardt (1963), Journal of the Society for Industrial and Applied
Mathematics 11, 431-441, doi:10.1137/0111030.

One fit, linearised and solved again under each candidate model of its errors.

Let e (T×G) be the residuals at the fit, J (n_x×T×G) their derivatives, W the map of `errors` for a
candidate (w, ρ, c), and e₀, J₀ the same for the priors. With s² the mean square after a step::

    A    = J'W'W J / s² + J₀'J₀                      the inverse of the covariance
    step = -A⁻¹ (J'W'W e / s² + J₀'e₀)
    ln weight = ln prior + ln|W| - (n ln s² + ln|A| + Q) / 2

where Q is the whole sum of squares after the step, and n the rows used. s² is at least the f of
`errors`. That is the restricted likelihood of the linearised model: Harville (1974), Biometrika 61,
383-385, doi:10.1093/biomet/61.2.383.

The fit itself uses one map, at the weighted means of w and ρ. The candidates say how much wider,
and how far to one side, its limits are once no one of them is taken as known.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._numerics.arrays import Array, select_groups
from ..._numerics.optimize import cross_products, levenberg_marquardt, ridged_hessian
from ..._numerics.stats import TMixture
from .dynamics import DerivedQuantity, ParamValues, Season
from .error_model import PROCESS_FRACTIONS, ErrorModel, make_correlation_grid
from .parameters import ParamLayout, compute_prior_residuals

START_EXPLOITATIONS = (
    0.15,
    0.6,
    0.92,
)  # shares of the stock that the removals take: light, usual and heavy
FINE_PRECISION, ROUGH_PRECISION = (1e-11, 150), (1e-5, 40)  # the tolerance and the most steps
EXHAUSTED_FRACTION = 0.01  # the floor, if β is estimated; otherwise it is 0
_BARRIER_WEIGHT = 300  # B: taking the whole floor costs as much as a residual of 3
_CELLS_PER_EVALUATION = 2**15  # in one evaluation, so that it stays in the processor's cache


@dataclass(frozen=True)
class Optimum:
    """Parameters and the rows of the pulses, for some problems."""

    x: Array
    pulse_rows: Array
    sse: Array
    converged: Array


@dataclass(frozen=True)
class LeastSquaresProblem:
    """A season's least squares, under one map of its errors."""

    season: Season
    layout: ParamLayout
    error_model: ErrorModel

    def select_groups(self, group_index: Array, arrivals: Array) -> Self:
        """Make a problem for each of `owners`, with its own dates."""
        part = select_groups(self, group_index)
        return replace(part, season=replace(part.season, pulse_rows=arrivals))

    def residuals(
        self, x: Array, extra: DerivedQuantity | None = None, at: Array | None = None
    ) -> Array:
        """Give the terms of SS, unsquared, and any `extra` one."""
        season, values = self.season, self.layout.unpack(x)
        path, estimated = season.compute_trajectory(values), "beta" in values.options
        white = self.error_model(self.error_model.residuals(season.catch, path.catch))
        more = compute_prior_residuals(self.layout.priors, values, season.total_removals)
        if (estimated or "beta" in season.fixed_options) and not season.deterministic:
            more.append(
                _BARRIER_WEIGHT
                * np.minimum(path.min_relative_stock - EXHAUSTED_FRACTION * estimated, 0)
            )
        if extra is not None and at is not None:
            more.append(extra(season, values, path, at))
        return np.concatenate([white, *more], axis=-2) if more else white

    def minimise(
        self,
        start: Array,
        arrivals: Array,
        group_index: Array,
        precision: tuple[float, int] = FINE_PRECISION,
        extra: DerivedQuantity | None = None,
    ) -> Optimum:
        """Descend from each start, which belongs to one of the groups."""

        def residuals(x: Array, at: Array) -> Array:
            return self.select_groups(group_index[at], arrivals[:, at]).residuals(x, extra, at)

        width = max(_CELLS_PER_EVALUATION // (len(self.season.used) * (len(start) + 1)), 1)
        bounds = self.layout.bounds[..., group_index]
        x, sse, converged = levenberg_marquardt(residuals, start, bounds, *precision, width)
        return Optimum(x, arrivals, sse, converged)

    def starting_values(self, taken: float, arrivals: Array, group_index: Array) -> Array:
        """Give parameters under which the removals take a share of the stock."""
        part = self.select_groups(group_index, arrivals)
        season, parameters, ones = part.season, part.layout, np.ones((1, len(group_index)))
        # The stock is linear in u, so one try gives the u that empties it.
        trial = replace(parameters.starting_values(ones[0]), exploitation=ones)
        drawn = (
            1 - replace(season, deterministic=False).compute_trajectory(trial).min_relative_stock[0]
        )
        values, rows = parameters.starting_values(taken / drawn), part.error_model.fleet_mask
        seen, expected = (
            (rows * c).sum(1) for c in (season.catch, season.compute_trajectory(values).catch)
        )
        rate = np.nan_to_num(np.log(seen / expected), posinf=0, neginf=0)
        return parameters.pack(replace(values, rate=rate))

    def minimise_from_starts(
        self, starts: list[Array], arrivals: Array, group_index: Array
    ) -> Optimum:
        """Descend roughly from several starts, and keep the best."""
        count = len(starts)
        every = self.minimise(
            np.concatenate(starts, axis=1),
            np.tile(arrivals, count),
            np.tile(group_index, count),
            ROUGH_PRECISION,
        )
        best = every.sse.reshape(count, -1).argmin(axis=0)
        return select_groups(every, best * len(group_index) + np.arange(len(group_index)))

    def multistart(self, point: Optimum | None = None) -> Optimum:
        """Fit each group from every start, and from any point that was found before."""
        group_index = np.arange(self.season.used.shape[1])
        arrivals = self.season.pulse_rows if point is None else point.pulse_rows
        starts = [
            self.starting_values(taken, arrivals, group_index) for taken in START_EXPLOITATIONS
        ]
        return self.minimise_from_starts(
            starts + ([] if point is None else [point.x]), arrivals, group_index
        )


MIN_MSE = 1e-8  # an exact fit still needs a likelihood with a width


@dataclass(frozen=True)
class ErrorModelGrid:
    """The candidates, a row each, with their weights."""

    mixture: TMixture
    process_fractions: Array
    rhos: Array
    steps: Array  # by candidate, parameter and group
    covariances: Array

    @classmethod
    def from_linearised_fit(
        cls,
        season: Season,
        errors: ErrorModel,
        values: ParamValues,
        columns: Array,
        outside: Array,
        df: Array,
        rhos: dict[float, float],
    ) -> Self:
        """Take J and e in `columns`, and the cross-products of J₀ and e₀ in `outside`."""
        path, n, parts = season.compute_trajectory(values), season.used.sum(axis=0), []
        for mix in PROCESS_FRACTIONS if errors.noise == "mixed" else (1.0,):
            weighted, floor = errors.reweight_on_trajectory(season, values, path, mix, df)
            for wanted, common, prior in make_correlation_grid(rhos, len(season.fleet_mask)):
                # Sampling error is independent, so each is at most the share beyond it.
                rho = np.clip(wanted, floor - 1, 1 - floor)
                whiten = weighted.with_correlation(rho, common * (1 - floor))
                products = cross_products(whiten(columns))
                mse = np.fmax(_sse_after_step(products, outside) / df, np.maximum(floor, MIN_MSE))
                step, covariance, log_weight = solve_normal_equations(
                    products / mse[:, None, None] + outside
                )
                log_weight += whiten.log_jacobian - n / 2 * np.log(mse) + np.log(prior)
                parts.append((log_weight, np.full(len(n), mix), rho, step, covariance))
        log_weights, *rest = (np.stack(part) for part in zip(*parts, strict=True))
        log_weights = np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300)
        weights = np.exp(log_weights - log_weights.max(axis=0))
        return cls(TMixture(weights / weights.sum(axis=0), df), *rest)


def solve_normal_equations(products: Array) -> tuple[Array, Array, Array]:
    """Give the step, A⁻¹, and ``-(ln|A| + Q) / 2``."""
    curvature, slope = ridged_hessian(products), products[:, :-1, -1:]
    covariance = np.linalg.inv(curvature)
    step = -covariance @ slope
    left = products[:, -1, -1] + (step * slope).sum(axis=(1, 2))
    log_weight = -(np.linalg.slogdet(curvature)[1] + left) / 2
    return step[..., 0].T, covariance.transpose(1, 2, 0), log_weight


def _sse_after_step(products: Array, outside: Array) -> Array:
    """Give the catches' own sum of squares after a step."""
    step = solve_normal_equations(products + outside)[0]
    step = np.concatenate([step, np.ones((1, step.shape[1]))])
    return np.asarray(np.einsum("ig,gij,jg->g", step, products, step))
