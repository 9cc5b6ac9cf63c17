"""Make each option that is estimated a coefficient of the pool, unless it is of animals.

Groups have the same coefficient if they are in one pool and were told the same of the option;
α and β also go by fleet. A value from outside is wrong by the same amount in all of them, so its
prior must count once: each of the n groups that share it has the sd ``s sqrt(n)``.

Read a season's own parameters, and their covariance, off a pooled fit.

The `coordinates` vary through z, and the own ones also given z, as
``(J'W'W J)⁻¹`` for their own columns. The sum of the two (C×C×G) is carried over to the vector of
`parameters` by the delta method.

The likelihood of pooled seasons: their regressions, drawn again about each better fit.

It is that of `_pooling.lines`. z (Z×G, for G groups) goes on with the options of `design`: m and
α as they are, and ln r and ln β, whose x is ``exp(-z)``.

An option is confounded with the fall b: a change Δx in it acts as a change s Δx in b. Taken
literally under a random intercept, that would read the option off the *skew* of the groups'
falls, which their noise distorts, and leave β a quarter too low. So there it scales the fall::

    x[0] = b exp(h Δx) - s Δx        h = s / b̂, less its cubic regression on the groups' levels

The two agree at the point of linearisation, where the fall is b̂. The option is then told only by
the shape of each season, and by what the formula says of q. This is our own.

Limits for what follows from a pooled season, from the pool's own limits of n0.

The pool leaves each group the vector x (n_x×G) of `parameters`, with its covariance V (n_x×n_x×G).
The error of u = ΣR / n0 is far from normal, and the pool has found its limits. Given u, the rest is
taken as normal, with::

    mean        x + V[:, u] (u - x[u]) / V[u, u]
    covariance  V' = V - V[:, u] V[u, :] / V[u, u]

A quantity with the gradient g moves most along ``d = V' g / sqrt(g' V' g)``. Its limits are its
extremes on the circle of the two errors::

    u(θ) = û + |cos θ| (its upper or lower limit - û)        x(θ) = mean + t sin θ d

Student's t has the pool's degrees of freedom.

So a stock that follows from n0 alone has the limits that follow from those of n0. This is the
method of variance estimates recovery, taken round a circle, which is our own: Zou and Donner
(2008), Statistics in Medicine 27, 1693-1702, doi:10.1002/sim.3095.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..._core.estimate import Estimate, ParamEstimate
from ..._core.panel import Batch, PeriodEffects
from ..._messages import FormulaError
from ..._mixed.gaussian import RegressionLikelihood
from ..._mixed.likelihood import (
    MAX_AUTO_TERMS,
    LinearPredictor,
    MixedDesign,
    ModelDetails,
    sum_within_pools,
)
from ..._numerics.arrays import Array, ArrayDict, dot, safe_divide
from ..._numerics.stats import t_critical
from .derived import (
    SeasonIntervals,
    compute_abundance_bounds,
    compute_gradient,
    delta_covariance,
    evaluate_quantity,
)
from .dynamics import DYNAMICS_OPTIONS, DerivedQuantity, Season
from .linearization import (
    MAX_SHRINK_FACTOR,
    LinearisationState,
    MixedSeasons,
    WorkingRegression,
    average_error_models,
    fit_working_regressions,
    update_fleet_variances,
)
from .parameters import ParamLayout, from_stored_params, to_stored_params


def add_option_coefficients(
    design: LinearPredictor, pool: MixedDesign, priors: ArrayDict, fleets: Array
) -> tuple[LinearPredictor, ArrayDict, Array]:
    """Add the coefficients, given the name of each of a group's `fleets` or "" if it lacks it.

    Also gives the divided priors, and how many observations they are for each group.
    """
    priors, observations = dict(priors), np.zeros(fleets.shape[1])
    for name, (value, weight) in priors.items():
        among = np.ones(value.shape)
        if name in DYNAMICS_OPTIONS and not DYNAMICS_OPTIONS[name].is_amount:
            names = _name_option_coefficients(name, value, weight, pool, fleets)
            distinct, which, count = np.unique(names, return_inverse=True, return_counts=True)
            if len(distinct) > MAX_AUTO_TERMS:
                raise FormulaError(
                    f"A pool estimates one {name} for each value that estimate() is given, and "
                    f"here that is over {MAX_AUTO_TERMS}. Round the values, or drop estimate()."
                )
            among = count[which].reshape(value.shape)
            design = _extend_design(design, name, names, distinct[distinct != ""], value)
        priors[name] = np.array([value, weight / np.sqrt(among)])
        observations += ((weight > 0) / among).sum(axis=0)
    return design, priors, observations


def _name_option_coefficients(
    name: str, value: Array, weight: Array, pool: MixedDesign, fleets: Array
) -> Array:
    """Name the coefficient of each row of an option, by whatever tells it from the others."""
    by_fleet = DYNAMICS_OPTIONS[name].by_fleet and pool.fleet_names is not None
    has = fleets != "" if by_fleet else np.ones(value.shape, dtype=bool)
    told = np.char.mod("%.6g", value).astype(object) + np.char.mod(" ± %.6g", 1 / weight)
    names = np.full(value.shape, name, dtype=object) + ("[" + fleets + "]" if by_fleet else "")
    for key in (
        np.where(weight > 0, told, "unknown"),
        "" if pool.pool_names is None else pool.pool_names,
    ):
        longer = names + "[" + key + "]"
        names = longer if len(set(longer[has])) > len(set(names[has])) else names
    return np.where(has, names, "")


def _extend_design(
    design: LinearPredictor, name: str, names: Array, distinct: Array, value: Array
) -> LinearPredictor:
    """Add a row of z for each row of an option. One that a group lacks stays where it starts."""
    shape, labels = DYNAMICS_OPTIONS[name], [("season", text) for text in distinct]
    start = np.nan_to_num(value, nan=shape.neutral_value)
    start, (depth, count, _) = np.log(start) if shape.logarithmic else start, design.matrix.shape
    matrix = np.pad(design.matrix, ((0, len(names)), (0, len(labels)), (0, 0)))
    matrix[depth:, count:] = names[:, None] == distinct[:, None]
    positions = range(count, count + len(labels))
    return replace(
        design,
        labels=design.labels + labels,
        matrix=matrix,
        offset=np.vstack([design.offset, start * (names == "")]),
        re_design=np.pad(design.re_design, (0, len(names))),
        start=np.vstack([design.start, start]),
        log_scale_coefs=design.log_scale_coefs.union(positions if shape.logarithmic else ()),
        coef_kinds=design.coef_kinds | dict.fromkeys(positions, name),
    )


def extract_season_params(
    seasons: MixedSeasons,
    batch: Batch,
    state: LinearisationState,
    point: Array,
    through_z: Array,
    variance: Array,
) -> tuple[Array, ArrayDict, ArrayDict]:
    """Give the covariates' coefficients and errors, the stored parameters, and the least n0.

    The `variance` of the intercept given z sets the scale of the errors.
    """
    local, own, count = (
        WorkingRegression(seasons, batch, state),
        seasons.n_group_params,
        seasons.counts["effects"],
    )
    fit = local.solve(
        local.make_error_model(state.process_fraction, state.rho, state.fleet_correlation)
    )
    inverse, to_coef = fit.r_inverse[:own, :own], local.season.effects_to_coef
    given_z = np.einsum("ikg,jkg->ijg", safe_divide(inverse, fit.squared_norms[:own]), inverse)
    given_z *= variance / given_z[-1, -1]
    blank = np.where((fit.squared_norms[:count] > 0) & (np.diagonal(to_coef).T != 0), 0, np.nan)
    coef = np.einsum("ijg,jg->ig", to_coef, point[:count])
    se = np.sqrt(np.einsum("ijg,jkg,ikg->ig", to_coef, given_z[:count, :count], to_coef))

    # From here on, the effect of the terms of q= is an offset.
    effect = dot(local.q_terms, seasons.split(point)["terms"][:, None]) + batch.centred_offset
    batch = replace(local.batch, inputs=replace(batch.inputs, offset=effect))
    season = seasons.settings.build_season(batch, pooled=True)[1]
    parameters = replace(ParamLayout.from_batch(batch), scaled_by_beta=False)

    def vector(point: Array) -> Array:
        return parameters.pack(local.unpack(point, season)[1])[:, :, 0].swapaxes(0, 1)

    jacobian, values = local.compute_jacobian(vector, point)[:-1], local.unpack(point, season)[1]
    through_z[:own, :own] += given_z
    covariance = np.einsum("cig,cdg,djg->ijg", jacobian, through_z, jacobian, optimize=True)
    stored = to_stored_params(season, values) | {"covariance": covariance}
    return (
        np.array([coef, se]) + blank,
        stored,
        compute_abundance_bounds(season, values, searched=False),
    )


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


_CIRCLE_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)[
    :, None
]  # within 0.5% of a half-width
_ZERO_EXPLOITATION = 1e-12  # a u that is only the rounding of 0


class MixedIntervals(SeasonIntervals):
    """A pooled fit, whose limits of n0 are at the level that is wanted."""

    def __init__(self, batch: Batch, season: Season, estimate: Estimate, conf_level: float) -> None:
        self.season, self.layout, values = from_stored_params(batch, season, estimate.model_state)
        self.conf_level, self.t = (
            conf_level,
            t_critical(conf_level, estimate.fit_statistics.df_resid),
        )
        self.n0_is_finite, self.groups = np.isfinite(estimate.n0.value), np.arange(len(self.t))
        self.u_row, n0 = self.layout.slice_of("exploitation").start, estimate.n0
        stocks = np.array([n0.high, n0.value, np.fmax(n0.low, estimate.min_ci_low)])
        self.u_low, self.u, self.u_high = np.nan_to_num(self.season.total_removals / stocks)
        self.covariance = matrix = estimate.model_state["covariance"]
        self.slopes_on_u = safe_divide(matrix[self.u_row], matrix[self.u_row, self.u_row])
        self.covariance_given_u = matrix - self.slopes_on_u[:, None] * matrix[self.u_row]
        x = self.layout.pack(values)
        self.x = self._clip_to_bounds(x + self.slopes_on_u * (self.u - x[self.u_row]), x)
        self.values = self.layout.unpack(self.x)
        self.trajectory = self.season.compute_trajectory(self.values)

    def _clip_to_bounds(self, x: Array, centre: Array) -> Array:
        """Keep the options in their ranges, unless the estimate itself is outside."""
        (low, high), shape = self.layout.bounds.copy(), (len(x), *[1] * (x.ndim - 2), -1)
        low[self.u_row], high[self.u_row] = 0, np.inf
        return np.clip(x, np.fmin(low, centre).reshape(shape), np.fmax(high, centre).reshape(shape))

    def _gradient(self, quantity: DerivedQuantity) -> tuple[Array, Array]:
        return compute_gradient(quantity, self.season, self.layout, self.x, self.groups)

    def delta_ci(self, quantity: DerivedQuantity) -> ParamEstimate:
        """Give a quantity by the delta method."""
        g, value = self._gradient(quantity)
        return ParamEstimate.with_wald_ci(
            value, np.sqrt(np.abs(delta_covariance(g, g, self.covariance))), self.t
        )

    def abundance_ci(self, relative: DerivedQuantity) -> ParamEstimate:
        """Give a number of animals, with its extremes on the circle."""
        (g, value), size, cosine = (
            self._gradient(relative),
            self.season.total_removals,
            np.cos(_CIRCLE_ANGLES),
        )
        moves = np.einsum("ijg,jg->ig", self.covariance_given_u, g)
        direction = safe_divide(
            moves, np.sqrt(np.abs(delta_covariance(g, g, self.covariance_given_u)))
        )
        change = np.abs(cosine) * (np.where(cosine > 0, self.u_high, self.u_low) - self.u)
        x = self.x[:, None] + self.slopes_on_u[:, None] * change
        x = self._clip_to_bounds(x + direction[:, None] * self.t * np.sin(_CIRCLE_ANGLES), self.x)
        shares = evaluate_quantity(relative, self.season, self.layout, x[:, :, None], self.groups)[
            :, 0
        ]
        u = self.u + change
        animals = safe_divide(shares, u * (u > _ZERO_EXPLOITATION)) * size
        animals = np.where((u > _ZERO_EXPLOITATION) | (shares == 0), animals, shares * np.inf)
        g[self.u_row] -= value / self.u * self.layout.is_free[self.u_row]
        se = np.sqrt(np.abs(delta_covariance(g, g, self.covariance))) * size / self.u
        found = ParamEstimate(value * size / self.u, se, animals.min(axis=0), animals.max(axis=0))
        return found.keep_value_where(self.n0_is_finite)

    def is_unidentified(self, kind: str) -> Array:
        """Mark the parameters that the pool dropped, and so gave no variance."""
        return ~(np.diagonal(self.covariance).T[self.layout.slice_of(kind)] > 0)
