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

from ...._engine.estimate import Term
from ...._engine.panel import PeriodEffects
from ...._numerics.arrays import Array, dot, ratio
from ...._pooling.likelihood import Details
from ...._pooling.lines import Lines
from ...._pooling.terms import Pool, pooled
from ..dynamics import OPTIONS
from .coordinates import STRIDE, Seasons, State
from .design import with_options
from .estimates import describe
from .noise import with_noise, with_scales
from .regressions import regress

_ITERATIONS, _MOST_ITERATIONS = 6, 30  # that a line takes, and that a season with options may take
# The χ² of a step that is not worth taking; and of one so short that the residuals tell the errors.
_NEAR, _NEAR_ENOUGH = 0.01, 1.0
_OPTION_STEP = 0.4  # the share by which it may change 1/r or 1/β; longer steps swing


@dataclass(frozen=True, kw_only=True)
class LinearisedSeasons(Lines):
    """Regressions that stand for the seasons, about a point."""

    seasons: Seasons
    state: State
    fleets: Array  # F×G: numbers each fleet of each pool
    options: Array  # the rows of z that are options
    inverted: Array  # those of them that are logarithms
    confounding: Array | None = None  # s and h, each Z×G
    iteration: int = 0
    errors_final: bool = False
    step: Array | float = 0.0  # the last one's χ², for each group

    @classmethod
    def of(cls, seasons: Seasons, pool: Pool) -> Self:
        """Begin from lightly fished stocks."""
        panel, pools, own = seasons.panel, pool.pools, seasons.own
        state, fished = seasons.begin(pools)
        names = np.full(fished.shape, "", dtype=object)
        if pool.fleets is not None and panel.inputs.fleet is not None:
            names[panel.inputs.fleet[panel.rows], panel.owners] = pool.fleets[panel.rows]
        # The search starts from twice that fall, where the decline is plain.
        design = Lines.laid_out(pool, np.log(-2 * state.point[own]))
        design.start[1:] = state.point[own + 1 : own + len(design.start)]
        design, priors, observations = with_options(design, pool, state.priors, names * fished)
        state = replace(state, priors=priors, observations=observations)
        kinds = np.repeat([*seasons.counts], [*seasons.counts.values()])[own:]
        begun = cls(
            design=design,
            df=observations,
            fits=panel.map(partial(regress, seasons), state),
            pools=pools,
            typical=state.typical,
            seasons=seasons,
            state=state,
            fleets=np.unique(names, return_inverse=True)[1].reshape(names.shape) * len(pools)
            + pools,
            options=np.isin(kinds, [*OPTIONS]),
            inverted=np.isin(kinds, [name for name in OPTIONS if OPTIONS[name].logarithmic]),
        )._scaled()
        # Priors are weighed against the errors' variance, which has only now been found.
        return begun._about(begun.state) if priors else begun

    def _about(self, state: State) -> Self:
        fits = self.seasons.panel.map(partial(regress, self.seasons), state)
        return replace(self, fits=fits, state=state)._scaled()

    def _scaled(self) -> Self:
        (variance, df), about = self.fits.variance(self.pools), self.state.point[self.seasons.own :]
        state = replace(self.state, variance=np.maximum(variance, self.fits.least))
        found = replace(self, df=df, fits=self.fits.over(variance**0.5), about=about, state=state)
        return found._drifting() if self.options.any() else found

    def _drifting(self) -> Self:
        """Find d, from the change in the options that best makes up for doubling every fall."""
        root, fall = self.fits.root, -self.state.point[self.seasons.own]
        columns = np.hstack([root[:, self.options], root[:, :1] * fall])
        products = np.einsum("jig,jkg->ikg", columns, columns)
        products = np.nan_to_num(np.apply_along_axis(pooled, -1, products, self.pools)).T
        change = -np.linalg.pinv(products[:, :-1, :-1]) @ products[:, :-1, -1:]
        lost = dot(self.fits.tilt[-1, self.options], change[..., 0].T)
        return replace(self, drift=(lost, lost / fall))

    def x(self, z: Array) -> Array:
        """Give the regressions' coefficients."""
        z = z.copy()
        z[self.inverted] = np.exp(-z[self.inverted])
        x = super().x(z)
        if self.confounding is not None:
            literal, scaling = np.einsum("kjg,j...g->k...g", self.confounding, x)
            x[0] = x[0] * np.exp(scaling) - literal
        return x

    def by_z(self, z: Array, by_x: Array) -> Array:
        """Turn derivatives by x into derivatives by z."""
        if self.confounding is not None:
            s, h = self.confounding[:, :, None] if z.ndim > 2 else self.confounding
            scale = np.exp(dot(h, self.x(z)))
            more = h * self.fall(z) * scale - s
            more[0] = scale - 1
            by_x = by_x + by_x[0] * more
        found = super().by_z(z, by_x)
        found[self.inverted] *= -np.exp(-z[self.inverted])
        return found

    @property
    def _confounded(self) -> Array:
        """s, which is 0 for all but the options."""
        return ratio(self.fits.root[0], self.fits.root[0, 0]) * self.options[:, None]

    def _point(self, x: Array) -> Array:
        """Give the coordinates that x stands for; 0 for one that repeats others."""
        return np.nan_to_num([*self.fits.own_at(x), -x[0], *(x + self.about)[1:]])

    def _length(self, x: Array) -> Array:
        """Give the χ² of a step from the point: of all the options, and of each group's a."""
        a = self.fits.own_at(x)[-1] - self.state.point[self.seasons.own - 1]
        options = np.einsum("ijg,jg->ig", self.fits.root[self.options], x)
        return (options**2).sum() + np.nan_to_num(a**2 / self.fits.own_var[-1])

    def revised(self, z: Array, levels: Array) -> Self | None:
        """Move the point, and regress again."""
        seasons, old, own, x = self.seasons, self.state.point, self.seasons.own, self.x(z)
        step, plain = self._length(x), not seasons.settings.variant
        converged = self.errors_final and step.mean() < _NEAR
        if self.iteration == _MOST_ITERATIONS or (
            self.iteration >= _ITERATIONS and (plain or converged)
        ):
            return None
        if self.options.any():
            # The first lines are too flat to say anything of the options. What a shorter step
            # leaves of their change goes back into the fall.
            steps = np.abs(x / old[own:])[self.inverted].max(axis=0, initial=0) / _OPTION_STEP
            share = (self.iteration > 0) / np.maximum(steps, 1)
            x[0] = np.maximum(x[0] + (1 - share) * dot(self._confounded, x), -old[own] / STRIDE)
            x[self.options] *= share
        target = self._point(x)
        target[own - 1] = np.maximum(target[own - 1], old[own - 1] / STRIDE)
        state = seasons.moved(self.state, target)
        # The errors are chosen on the second iteration and, with options, again once the fit is
        # near.
        final = not plain and self.iteration > 2 and step.mean() < _NEAR_ENOUGH
        if self.iteration == 1 or (final and not self.errors_final):
            if len(self.fleets) > 1:
                state = with_scales(seasons, state, self.pools, self.fleets)
            state = with_noise(seasons, state, self.pools)
            if state.priors:  # other weights have another variance
                state = self._about(state).state
        final = final or self.errors_final
        found = replace(self, iteration=self.iteration + 1, step=step, errors_final=final)._about(
            state
        )
        return found._scaling(levels) if self.options.any() and levels.any() else found

    def _scaling(self, levels: Array) -> Self:
        """Let the options scale the fall."""
        s = self._confounded
        h, seen = s / -self.state.point[self.seasons.own], s.any(axis=0)
        powers = levels[seen, None] ** np.arange(1, 4)
        powers -= powers.sum(axis=0) / max(len(powers), 1)
        h[:, seen] -= (powers @ np.linalg.lstsq(powers, h.T[seen], rcond=None)[0]).T
        return replace(self, confounding=np.array([s, h]))

    def details(self, z: Array, dispersion: Array, covariance: Callable[[], Array]) -> Details:
        """Give the errors, the terms' effect on each period, and the season's own parameters."""
        seasons, state, panel = self.seasons, self.state, self.seasons.panel
        point, offset, settings = self._point(self.x(z)), panel.inputs.offset, seasons.settings
        point[seasons.own] = -self.fall(z)
        terms = panel.covariates[seasons.counts["effects"] :, panel.rows]
        effect = dot(terms, seasons.split(point)["terms"][:, panel.owners])
        effect += 0 if offset is None else offset[panel.rows]
        found = Details(
            own={"rho": Term.bare(state.rho)} if settings.ar1 else {},
            statistics={"mix": state.mix} if settings.noise == "mixed" else {},
            converged=(self.iteration < _MOST_ITERATIONS) | (self.step < _NEAR_ENOUGH),
            period_effects=PeriodEffects(offset=effect if effect.any() else None),
        )
        if seasons.own == 1 and not settings.variant:
            return found
        # These are the derivatives of the coordinates by z, with the own ones profiled out.
        eye = np.eye(len(z))[..., None] + 0 * z
        x, fall = (f(z[:, None], eye).swapaxes(0, 1) for f in (self.by_z, super().by_z))
        moves = np.vstack([-np.einsum("ijg,jkg->ikg", self.fits.tilt, x), -fall[:1], x[1:]])
        through_z = np.einsum("ijg,jkg,lkg->ilg", moves, covariance(), moves, optimize=True)
        known = state, point, through_z, self.fits.own_var[-1] * dispersion
        (coef, se), parameters, least = panel.map(lambda b, k: describe(seasons, b, *k), known)
        found = replace(found, coef=tuple(coef), coef_se=tuple(se))
        return replace(found, parameters=parameters, supply=least) if settings.variant else found
