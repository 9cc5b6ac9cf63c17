"""The likelihood of pooled seasons: their regressions, drawn again about each better fit.

It is that of `_pooling.lines`. z (Z×G, for G groups) goes on with the options of `design`: m and
α as they are, and ln r and ln β, whose x is ``exp(-z)``.

An option is confounded with the fall b: a change Δx in it acts as a change s Δx in b. Taken
literally under a random intercept, that would read the option off the *skew* of the groups'
falls, which their noise distorts, and leave β a quarter too low. So there it scales the fall::

    x[0] = b exp(h Δx) - s Δx        h = s / b̂, less its cubic regression on the groups' levels

The two agree at the point of linearisation, where the fall is b̂. The option is then told only by
the shape of each season, and by what the formula says of q. This is our own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ...._engine.estimate import ParamEstimate
from ...._engine.panel import PeriodEffects
from ...._numerics.arrays import Array, dot, safe_divide
from ...._pooling.likelihood import ModelDetails
from ...._pooling.lines import RegressionLikelihood
from ...._pooling.terms import MixedDesign, sum_within_pools
from ..dynamics import DYNAMICS_OPTIONS
from .coordinates import MAX_SHRINK_FACTOR, LinearisationState, MixedSeasons
from .design import add_option_coefficients
from .estimates import extract_season_params
from .noise import average_error_models, update_fleet_variances
from .regressions import fit_working_regressions

_MIN_ITERATIONS, _MAX_ITERATIONS = (
    6,
    30,
)  # that a line takes, and that a season with options may take
# The χ² of a step that is not worth taking; and of one so short that the residuals tell the errors.
_CONVERGED_CHI2, _NEARLY_CONVERGED_CHI2 = 0.01, 1.0
_MAX_OPTION_STEP = 0.4  # the share by which it may change 1/r or 1/β; longer steps swing


@dataclass(frozen=True, kw_only=True)
class LinearisedSeasons(RegressionLikelihood):
    """Regressions that stand for the seasons, about a point."""

    seasons: MixedSeasons
    state: LinearisationState
    fleet_index: Array  # F×G: numbers each fleet of each pool
    is_option: Array  # the rows of z that are options
    is_log_option: Array  # those of them that are logarithms
    confounding: Array | None = None  # s and h, each Z×G
    iteration: int = 0
    error_model_final: bool = False
    step_chi2: Array | float = 0.0  # the last one's χ², for each group

    @classmethod
    def from_seasons(cls, seasons: MixedSeasons, pool: MixedDesign) -> Self:
        """Begin from lightly fished stocks."""
        panel, pools, own = seasons.panel, pool.pools, seasons.n_group_params
        state, fished = seasons.initial_state(pools)
        names = np.full(fished.shape, "", dtype=object)
        if pool.fleet_names is not None and panel.inputs.fleet is not None:
            names[panel.inputs.fleet[panel.period_index], panel.group_index] = pool.fleet_names[
                panel.period_index
            ]
        # The search starts from twice that fall, where the decline is plain.
        design = RegressionLikelihood.build_predictor(pool, np.log(-2 * state.point[own]))
        design.start[1:] = state.point[own + 1 : own + len(design.start)]
        design, priors, observations = add_option_coefficients(
            design, pool, state.priors, names * fished
        )
        state = replace(state, priors=priors, n_prior_obs=observations)
        kinds = np.repeat([*seasons.counts], [*seasons.counts.values()])[own:]
        begun = cls(
            design=design,
            df=observations,
            regressions=panel.map_batches(partial(fit_working_regressions, seasons), state),
            pools=pools,
            typical_effort=state.typical_effort,
            seasons=seasons,
            state=state,
            fleet_index=np.unique(names, return_inverse=True)[1].reshape(names.shape) * len(pools)
            + pools,
            is_option=np.isin(kinds, [*DYNAMICS_OPTIONS]),
            is_log_option=np.isin(
                kinds, [name for name in DYNAMICS_OPTIONS if DYNAMICS_OPTIONS[name].logarithmic]
            ),
        )._with_residual_variance()
        # Priors are weighed against the errors' variance, which has only now been found.
        return begun._linearise_at(begun.state) if priors else begun

    def _linearise_at(self, state: LinearisationState) -> Self:
        fits = self.seasons.panel.map_batches(partial(fit_working_regressions, self.seasons), state)
        return replace(self, regressions=fits, state=state)._with_residual_variance()

    def _with_residual_variance(self) -> Self:
        (variance, df), about = (
            self.regressions.pooled_variance(self.pools),
            self.state.point[self.seasons.n_group_params :],
        )
        state = replace(self.state, variance=np.maximum(variance, self.regressions.min_variance))
        found = replace(
            self,
            df=df,
            regressions=self.regressions.rescale_errors(variance**0.5),
            linearisation_point=about,
            state=state,
        )
        return found._with_drift() if self.is_option.any() else found

    def _with_drift(self) -> Self:
        """Find d, from the change in the options that best makes up for doubling every fall."""
        root, fall = self.regressions.r_factor, -self.state.point[self.seasons.n_group_params]
        columns = np.hstack([root[:, self.is_option], root[:, :1] * fall])
        products = np.einsum("jig,jkg->ikg", columns, columns)
        products = np.nan_to_num(np.apply_along_axis(sum_within_pools, -1, products, self.pools)).T
        change = -np.linalg.pinv(products[:, :-1, :-1]) @ products[:, :-1, -1:]
        lost = dot(self.regressions.group_coef_slope[-1, self.is_option], change[..., 0].T)
        return replace(self, confounding_drift=(lost, lost / fall))

    def shared_coef(self, z: Array) -> Array:
        """Give the regressions' coefficients."""
        z = z.copy()
        z[self.is_log_option] = np.exp(-z[self.is_log_option])
        x = super().shared_coef(z)
        if self.confounding is not None:
            literal, scaling = np.einsum("kjg,j...g->k...g", self.confounding, x)
            x[0] = x[0] * np.exp(scaling) - literal
        return x

    def chain_rule_to_z(self, z: Array, by_x: Array) -> Array:
        """Turn derivatives by x into derivatives by z."""
        if self.confounding is not None:
            s, h = self.confounding[:, :, None] if z.ndim > 2 else self.confounding
            scale = np.exp(dot(h, self.shared_coef(z)))
            more = h * self.decline_slope(z) * scale - s
            more[0] = scale - 1
            by_x = by_x + by_x[0] * more
        found = super().chain_rule_to_z(z, by_x)
        found[self.is_log_option] *= -np.exp(-z[self.is_log_option])
        return found

    @property
    def _confounding_slopes(self) -> Array:
        """s, which is 0 for all but the options."""
        return (
            safe_divide(self.regressions.r_factor[0], self.regressions.r_factor[0, 0])
            * self.is_option[:, None]
        )

    def _to_coordinates(self, x: Array) -> Array:
        """Give the coordinates that x stands for; 0 for one that repeats others."""
        return np.nan_to_num(
            [*self.regressions.group_coef_at(x), -x[0], *(x + self.linearisation_point)[1:]]
        )

    def _compute_step_chi2(self, x: Array) -> Array:
        """Give the χ² of a step from the point: of all the options, and of each group's a."""
        a = (
            self.regressions.group_coef_at(x)[-1]
            - self.state.point[self.seasons.n_group_params - 1]
        )
        options = np.einsum("ijg,jg->ig", self.regressions.r_factor[self.is_option], x)
        return (options**2).sum() + np.nan_to_num(a**2 / self.regressions.group_coef_var[-1])

    def relinearise(self, z: Array, levels: Array) -> Self | None:
        """Move the point, and regress again."""
        seasons, old, own, x = (
            self.seasons,
            self.state.point,
            self.seasons.n_group_params,
            self.shared_coef(z),
        )
        step, plain = self._compute_step_chi2(x), not seasons.settings.variant
        converged = self.error_model_final and step.mean() < _CONVERGED_CHI2
        if self.iteration == _MAX_ITERATIONS or (
            self.iteration >= _MIN_ITERATIONS and (plain or converged)
        ):
            return None
        if self.is_option.any():
            # The first lines are too flat to say anything of the options. What a shorter step
            # leaves of their change goes back into the fall.
            steps = (
                np.abs(x / old[own:])[self.is_log_option].max(axis=0, initial=0) / _MAX_OPTION_STEP
            )
            share = (self.iteration > 0) / np.maximum(steps, 1)
            x[0] = np.maximum(
                x[0] + (1 - share) * dot(self._confounding_slopes, x), -old[own] / MAX_SHRINK_FACTOR
            )
            x[self.is_option] *= share
        target = self._to_coordinates(x)
        target[own - 1] = np.maximum(target[own - 1], old[own - 1] / MAX_SHRINK_FACTOR)
        state = seasons.step_toward(self.state, target)
        # The errors are chosen on the second iteration and, with options, again once the fit is
        # near.
        final = not plain and self.iteration > 2 and step.mean() < _NEARLY_CONVERGED_CHI2
        if self.iteration == 1 or (final and not self.error_model_final):
            if len(self.fleet_index) > 1:
                state = update_fleet_variances(seasons, state, self.pools, self.fleet_index)
            state = average_error_models(seasons, state, self.pools)
            if state.priors:  # other weights have another variance
                state = self._linearise_at(state).state
        final = final or self.error_model_final
        found = replace(
            self, iteration=self.iteration + 1, step_chi2=step, error_model_final=final
        )._linearise_at(state)
        return found._with_confounding(levels) if self.is_option.any() and levels.any() else found

    def _with_confounding(self, levels: Array) -> Self:
        """Let the options scale the fall."""
        s = self._confounding_slopes
        h, seen = s / -self.state.point[self.seasons.n_group_params], s.any(axis=0)
        powers = levels[seen, None] ** np.arange(1, 4)
        powers -= powers.sum(axis=0) / max(len(powers), 1)
        h[:, seen] -= (powers @ np.linalg.lstsq(powers, h.T[seen], rcond=None)[0]).T
        return replace(self, confounding=np.array([s, h]))

    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Give the errors, the terms' effect on each period, and the season's own parameters."""
        seasons, state, panel = self.seasons, self.state, self.seasons.panel
        point, offset, settings = (
            self._to_coordinates(self.shared_coef(z)),
            panel.inputs.offset,
            seasons.settings,
        )
        point[seasons.n_group_params] = -self.decline_slope(z)
        terms = panel.covariates[seasons.counts["effects"] :, panel.period_index]
        effect = dot(terms, seasons.split(point)["terms"][:, panel.group_index])
        effect += 0 if offset is None else offset[panel.period_index]
        found = ModelDetails(
            extra_params={"rho": ParamEstimate.without_uncertainty(state.rho)}
            if settings.ar1
            else {},
            extra_statistics={"mix": state.process_fraction} if settings.noise == "mixed" else {},
            converged=(self.iteration < _MAX_ITERATIONS)
            | (self.step_chi2 < _NEARLY_CONVERGED_CHI2),
            period_effects=PeriodEffects(offset=effect if effect.any() else None),
        )
        if seasons.n_group_params == 1 and not settings.variant:
            return found
        # These are the derivatives of the coordinates by z, with the own ones profiled out.
        eye = np.eye(len(z))[..., None] + 0 * z
        x, fall = (
            f(z[:, None], eye).swapaxes(0, 1)
            for f in (self.chain_rule_to_z, super().chain_rule_to_z)
        )
        moves = np.vstack(
            [-np.einsum("ijg,jkg->ikg", self.regressions.group_coef_slope, x), -fall[:1], x[1:]]
        )
        through_z = np.einsum("ijg,jkg,lkg->ilg", moves, covariance(), moves, optimize=True)
        known = state, point, through_z, self.regressions.group_coef_var[-1] * dispersion
        (coef, se), parameters, least = panel.map_batches(
            lambda b, k: extract_season_params(seasons, b, *k), known
        )
        found = replace(found, coef=tuple(coef), coef_se=tuple(se))
        return (
            replace(found, model_state=parameters, abundance_bounds=least)
            if settings.variant
            else found
        )
