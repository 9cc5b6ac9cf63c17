"""Fit a season: its parameters, its errors and its dates, each in turn.

The weights follow the fit, so the sum of squares of `objective` is minimised, and the errors are
taken again from `candidates`, four times over. The residual degrees of freedom are::

    df = n - round(trace(A⁻¹ J'W'W J)) - the dates searched for

in the symbols of `candidates`. The trace counts each parameter as far as the catches, and not a
prior, determine it. All arrays have the groups on their last axis.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..._core.panel import Batch
from ..._numerics.arrays import Array, ArrayDict
from ..._numerics.optimize import RIDGE, cross_products, finite_diff_jacobian
from .dynamics import Season
from .error_model import ErrorModel
from .objective import MIN_MSE, ErrorModelGrid, LeastSquaresProblem, Optimum, solve_normal_equations
from .parameters import GeneralizedSettings, ParamLayout, compute_prior_residuals
from .pulse_search import draw_pulse_dates, scan_pulse_dates

_INITIAL_PROCESS_FRACTION, _INITIAL_CV = (
    0.75,
    0.3,
)  # errors as logbooks usually have them, until there is a fit


@dataclass(frozen=True)
class NonlinearFit:
    """The best fit of each group, and those at other dates that the data allow."""

    problem: LeastSquaresProblem
    best: Optimum
    df: Array
    error_grid: ErrorModelGrid
    step: Array  # of the linearised fit, under the problem's own errors
    covariance: Array
    ridge: Array  # the curvature that a parameter has if the data give it none
    process_fraction: Array
    rho: Array
    # The distinct draws of dates, the group of each, and which of them each draw is. The
    # first draw is the best fit.
    draw_fits: Optimum
    group_index: Array
    draw_index: Array

    @property
    def season(self) -> Season:
        """The season, with its best dates."""
        return replace(self.problem.season, pulse_rows=self.best.pulse_rows)


def fit_nonlinear_season(batch: Batch, settings: GeneralizedSettings) -> NonlinearFit:
    """Fit each group."""
    (batch, season), rhos = settings.build_season(batch), settings.rho_prior
    errors, mean = (
        ErrorModel.from_batch(batch, settings.noise, season.time_row_bounds),
        np.maximum(season.exposure, 1e-12),
    )
    root = (
        batch.used
        / np.sqrt(errors.variance_function(mean, mean**2, _INITIAL_PROCESS_FRACTION))
        / _INITIAL_CV
    )
    problem = LeastSquaresProblem(
        season, ParamLayout.from_batch(batch), replace(errors, root_weights=root)
    )
    searched, groups = (
        batch.inputs.max_pulses * batch.inputs.searches_pulse_dates,
        np.arange(batch.n_groups),
    )
    best, scans = problem.multistart(), {}
    for slot in [*range(searched), *range(searched - 1)]:
        best, scans[slot] = scan_pulse_dates(problem, best, slot)
    for again in (False, True, False):
        problem = _update_error_model(problem, best, searched, rhos).problem
        if again:  # better weights may favour another valley, or another date
            best = problem.multistart(best)
            for slot in range(searched):
                best, scans[slot] = scan_pulse_dates(problem, best, slot)
        best = problem.minimise(best.x, best.pulse_rows, groups)
    fitted = _update_error_model(problem, best, searched, rhos)
    best = fitted.problem.minimise(best.x, best.pulse_rows, groups)
    fitted = replace(fitted, best=best, draw_fits=best)
    if not searched:
        return fitted
    df = fitted.error_grid.mixture.df
    others, group_index, draws = draw_pulse_dates(fitted.problem, best, [*scans.values()], df)
    return replace(fitted, draw_fits=others, group_index=group_index, draw_index=draws)


def _update_error_model(
    problem: LeastSquaresProblem, best: Optimum, searched: int, rhos: dict[float, float]
) -> NonlinearFit:
    """Take the errors from a fit."""
    groups, parameters, errors = np.arange(len(best.sse)), problem.layout, problem.error_model
    season, values = replace(problem.season, pulse_rows=best.pulse_rows), parameters.unpack(best.x)

    def residuals(x: Array) -> Array:
        values = parameters.unpack(x)
        own = errors.residuals(season.catch, season.compute_trajectory(values).catch) * season.used
        priors = compute_prior_residuals(parameters.priors, values, season.total_removals)
        return np.concatenate([own, *priors], axis=-2)

    columns, rest = np.split(finite_diff_jacobian(residuals, best.x), [len(season.used)], axis=1)
    columns[:-1] *= parameters.is_free[:, None]
    outside, products, n = cross_products(rest), cross_products(errors(columns)), season.used.sum(0)
    spent = np.einsum(
        "ijg,gij->g", solve_normal_equations(products + outside)[1], products[:, :-1, :-1]
    )
    df = n - np.round(np.nan_to_num(spent)).astype(int) - searched
    if "n0" in parameters.priors:  # it is one more observation, however little it weighs
        weight = parameters.priors["n0"][1, 0]
        df = np.where((weight > 0) & (weight < np.inf) & (df == 0) & (n > 1), 1, df)
    some = np.maximum(df, 1)
    candidates = ErrorModelGrid.from_linearised_fit(
        season, errors, values, columns, outside, some, rhos
    )
    mix, rho = map(candidates.mixture.mean, (candidates.process_fractions, candidates.rhos))
    errors, floor = errors.reweight_on_trajectory(
        season, values, season.compute_trajectory(values), mix, some
    )
    errors = errors.with_correlation(rho)
    mse = np.fmax((errors(columns[-1]) ** 2).sum(axis=0) / some, np.maximum(floor, MIN_MSE))
    errors = replace(errors, root_weights=errors.root_weights / np.sqrt(mse))
    products = cross_products(errors(columns)) + outside
    (step, covariance, _), ridge = solve_normal_equations(products), RIDGE * products[:, 0, 0]
    problem = replace(problem, error_model=errors)
    return NonlinearFit(
        problem, best, df, candidates, step, covariance, ridge, mix, rho, best, groups, groups[None]
    )


def detect_prior_conflict(alone: NonlinearFit, informed: ParamLayout) -> ArrayDict:
    """Test by F how much worse a fit gets once it must heed what is known from outside.

    The errors are those of the catches alone. Fitted again, they would pass the misfit off
    as autocorrelation.
    """
    problem, groups = replace(alone.problem, layout=informed), np.arange(len(alone.df))
    best = problem.multistart(alone.best)
    rise = problem.minimise(best.x, best.pulse_rows, groups).sse - alone.best.sse
    count = sum((~np.isnan(value)).sum(axis=0) for value, _ in informed.priors.values())
    statistic = np.maximum(rise, 0) / count
    return {"statistic": statistic, "p_value": scipy.special.fdtrc(count, alone.df, statistic)}
