"""Read an `Estimate` off a season that was fitted alone."""

from dataclasses import replace

import numpy as np

from ...._engine.estimate import Estimate, FitStatistics, ParamEstimate
from ...._engine.intervals.averaging import summarise_error_param
from ...._engine.panel import Batch
from ...._engine.summaries import compute_r_squared
from ...._numerics.arrays import Array, ArrayDict, dot, safe_divide
from ..dynamics import DerivedQuantity, ParamValues, Season
from ..intervals import delta_covariance
from ..parameters import to_stored_params
from ..terms import add_season_params, compute_abundance_bounds
from .intervals import ProfileIntervals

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
