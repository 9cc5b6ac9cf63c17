"""Put a pool's fits in the form that every result is made from.

n0, q and their limits come from `moments`. The test of a decline is::

    T = (the change in level that leaves no decline) / se(level)

in the fit without a random intercept, and no stock has an upper limit unless T exceeds t. The
errors of cpue0 = q n0 follow by the delta method. Every array has a value for each group.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy

from ..._engine.estimate import Estimate, Goodness, Sharing, Term
from ..._engine.intervals.no_decline import hidden_decline
from ..._engine.panel import PeriodEffects
from ..._numerics.arrays import Array, Arrays, ratio
from ..._numerics.distributions import t_critical, t_tail, z_critical
from ..._numerics.records import map_arrays
from ..fitting.posterior import Fits
from ..likelihood import Captures
from ..sums.components import Components
from ..terms import Pool, pooled
from .coefficients import Coefficients
from .effects import Effects, coefficients, random_effects
from .moments import Summary
from .omitted import omitted
from .unvisited import predicted

# The normal scores at which a season's lower limit is kept. They are part of the stored format.
SCORES = (0.0, 0.675, 1.282, 1.645, 1.96, 2.326, 3.09, 4.5)
_NO_FALL = 0.1  # standard errors; the vast prior leaves catches that do not fall under this
_NUDGE = 1e-4  # of a central difference in a level
_ENDLESS = 1e15  # times the catch: a stock beyond it is only the vast prior's


@dataclass(frozen=True)
class Pooled:
    """What a pooled fit has beyond its groups' estimates."""

    coefficients: Coefficients
    components: Components
    tests: dict[str, Arrays]  # of each group's whole pool, by check
    random: bool
    own_decline: Array  # a p-value against the pool's q, where a group's own catches do not fall
    effects: list[Effects] | None = None  # None in a fit that was stored without them
    omitted: list[tuple[str, str]] = field(default_factory=list)  # formulas, and terms they lack
    unvisited: Components | None = None
    captures: Captures | None = None
    period_effects: PeriodEffects = field(default_factory=PeriodEffects)  # for the whole panel

    @property
    def given(self) -> bool:
        """Whether q was given, and not estimated."""
        known = self.coefficients
        return len(known.labels) == len(known.p_value) and all(p != "q" for p, _ in known.labels)

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        return self.by_group(lambda values: values[..., groups])

    def by_group(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function to all that has a value for each group."""
        parts = {name: vars(self)[name] for name in ("components", "tests", "own_decline")}
        return replace(self, **map_arrays(function, parts))


def report(
    fits: Fits, removed: Array, n_obs: Array, level: float
) -> tuple[Estimate, Pooled, PeriodEffects]:
    """Give the estimates, the rest, and the effects on each of the panel's `rows`."""
    likelihood = fits.problem.likelihood
    summary = Summary.of(fits.problem, fits.parts, fits.flat)
    df, z = likelihood.df, summary.centre(likelihood)
    t = t_critical(level, df)
    # With no decline there is no τ to speak of, so the test is of the fit without one.
    fall = likelihood.to_zero(fits.flat.mean[0]) / np.sqrt(fits.flat.carried.unshrunk[0])
    fall *= likelihood.bounds_stock
    declined, bounded = (fall > _NO_FALL) | (not fits.converged), fall > t

    of_q, of_stock = likelihood.levels(z)
    q = likelihood.q(of_q)
    q_se = _slope(likelihood.q, of_q) * np.hypot(summary.q.sampling, summary.q.rest)
    q_low, q_high = (likelihood.q(summary.q.at(likelihood, sign * t)) for sign in (-1, 1))
    components = _components(fits, summary, of_stock, t / z_critical(level))
    hidden = _hidden_decline(fits, ~declined)

    def limits_at(t: Array) -> tuple[Array, Array]:
        low, high = summary.limits(likelihood, t, fits.dispersion)
        return low * np.where(hidden > t, t / hidden, 1), high

    low, high = limits_at(t)
    details = likelihood.details(z, fits.dispersion, fits.covariance)
    floor, least = (details.supply.get(name, removed) for name in ("floor", "least"))
    if details.captures is not None:
        # Terms that the animals do not pin may give some any expansion, so only the catch is sure.
        low = np.where(bounded, low, least)
    n0 = Term(components.value, components.se, low, high).at_least(floor).value
    components = replace(components, value=n0)
    # n0 is shrunk for bias, so at a low confidence level it can lie just under the lower limit.
    low = np.where(declined & (low >= n0) & np.isfinite(low), n0 * (1 - 1e-9), low)
    se = components.se * z_critical(level) / t

    # cpue0 is q times n0, and the two errors partly cancel.
    by_q = n0 + _slope(likelihood.expected, of_stock) * q / _slope(likelihood.q, of_q)
    least_se = components.own * se / components.se
    alone = np.maximum(se**2 - ((n0 - by_q) * q_se / q) ** 2, least_se**2)
    rate_se = np.sqrt((by_q * q_se) ** 2 + q**2 * alone)
    (log_likelihood, rank), blank = fits.log_likelihood(), np.full(len(q), np.nan)
    information = likelihood.information(z, fits.problem.weight)[0, 0]
    if parameters := details.parameters:  # for a quota at any risk
        each = (t_critical(2 * scipy.special.ndtr(score) - 1, df) for score in SCORES)
        lows = [limits_at(t)[0] for t in each]
        parameters["lows"] = np.array(lows)
    found = Estimate(
        n0=Term(n0, se, low, np.where(bounded, high, np.inf)).only(declined),
        q=Term(q * declined, q_se, q_low * bounded, q_high),
        cpue0=Term(q * n0, rate_se, np.maximum(q * n0 - t * rate_se, 0), q * n0 + t * rate_se),
        covariance=by_q * q_se**2,
        p_value=t_tail(fall * declined, df),
        goodness=Goodness(df, blank, blank, log_likelihood, 2 * (rank - log_likelihood)),
        n_obs=n_obs,
        identified=fits.basis.estimable
        & (df > 0)
        & (~np.isnan(fall) | (not fits.converged))
        & (declined | (removed > 0)),
        declined=declined,
        converged=~declined
        | (
            (n0 < _ENDLESS * (removed + 1)) & np.isfinite(q_se) & details.converged & fits.converged
        ),
        floor=floor,
        least=least,
        parameters=parameters,
        coef=details.coef,
        coef_se=details.coef_se,
        own=details.own,
        statistics=details.statistics,
        sharing=Sharing(
            share=np.minimum(information * (summary.q.sampling**2 + summary.q.rest**2), 1),
            scale=np.ones(len(q)),
            **fits.difference,
        ),
    )
    (test, lacking), later = omitted(fits), summary.moments.carried.unvisited
    # τ is the first of the common sources, and hardly moves what all groups share.
    of_z = np.pad(summary.moments.carried.of_z, ((1, 0), (0, 0)))[: len(components.common), 1:]
    shared = Pooled(
        coefficients(fits, level),
        components,
        tests=details.tests | ({"omitted_term": test} if test else {}),
        random=fits.pool.random,
        own_decline=fits.own_decline(),
        effects=random_effects(fits),
        omitted=lacking,
        unvisited=None if fits.pool.unvisited is None else predicted(fits, later, z),
        captures=details.captures and replace(details.captures, loadings=of_z),
    )
    return found, shared, details.period_effects


def _hidden_decline(fits: Fits, at_zero: Array) -> Array:
    """Give the decline that a rise in catch rate could hide, in standard errors of q.

    A mixed model cannot make q negative, so a rise leaves the groups marked `at_zero` with q = 0.
    The score statistic of those groups measures the rise instead.
    """
    if not at_zero.any():
        return np.zeros(len(at_zero))
    likelihood, z, weight = fits.problem.likelihood, fits.flat.z, 1 / fits.dispersion
    score, information = (
        pooled(np.where(at_zero, np.nan_to_num(values), 0), fits.pool.pools)
        for values in (likelihood.score(z, weight)[1][0], likelihood.information(z, weight)[0, 0])
    )
    return at_zero * hidden_decline(ratio(score, np.sqrt(information)), np.ones(len(score)))


def _slope(function: Callable[[Array], Array], at: Array) -> Array:
    return (function(at + _NUDGE) - function(at - _NUDGE)) / (2 * _NUDGE)


def _components(fits: Fits, summary: Summary, level: Array, stretch: Array) -> Components:
    """Split each stock's error by its source, stretched from t's scale to the normal's."""
    likelihood, moments = fits.problem.likelihood, summary.moments
    slope, root = _slope(likelihood.expected, level) * stretch, np.sqrt(fits.dispersion)
    least, most = (likelihood.stock(level, sign * root, moments.z) for sign in (-1, 1))
    clustered = np.sqrt(moments.carried.shared[1] if fits.pool.free else moments.variance[1])
    return Components(
        value=moments.stock,
        own=(most - least) / 2 * stretch,
        clustered=slope * clustered,
        clusters=fits.problem.clusters,
        common=np.vstack([summary.by_tau, slope * summary.loadings]),
    ).in_blocks(fits.problem.group_blocks(), fits.width)


def nothing(pool: Pool, covariates: int) -> tuple[Estimate, Pooled]:
    """Report a pool in which no group could be fitted."""
    none, term = np.empty(0), Term.bare(np.empty(0))
    found = Estimate.of(none, none, coef=(none,) * covariates, coef_se=(none,) * covariates)
    components = Components(none, none, none, none, np.empty((0, 0)))
    return found, Pooled(Coefficients([], term, none, []), components, {}, pool.random, none, [])
