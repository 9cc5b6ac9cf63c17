"""The coefficients of a pool's factors, and the levels and spreads of its random terms.

Over the posterior of τ, each has the mean and the variance of `coefficients`. A plain level whose
error is mostly that of the vast prior is not identified.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._engine.estimate import Term
from ..._numerics.arrays import Array, dot, scatter
from ..._numerics.distributions import t_critical, t_two_sided
from ..._numerics.records import map_arrays, select
from ..fitting.posterior import Fits
from ..terms import Factor
from .coefficients import Coefficients, averaged

_UNSEEN = 10.0  # the standard error of a level that only the vast prior holds


@dataclass(frozen=True)
class Effects:
    """The levels of one random term."""

    part: str
    term: str
    levels: list[str]
    value: Array
    se: Array

    @classmethod
    def of(cls, factor: Factor, value: Array, se: Array, at: Array) -> Self:
        """Take those of some levels."""
        names = [factor.levels[level] for level in at]
        return cls(factor.part, factor.name, names, value / factor.scale, se / factor.scale)


def _mixed(fits: Fits, means: list[Array], variances: list[Array]) -> tuple[Array, Array]:
    weights = np.array([weight for weight, _, _ in fits.parts])
    mean = weights @ np.array(means)
    return mean, np.sqrt(weights @ (np.array(variances) + (means - mean) ** 2))


def _levels(fits: Fits) -> list[tuple[Factor, Array, Array, Array]]:
    """Give each factor with its levels' values and errors, and which of them have any group."""
    if not (factors := fits.problem.factor_levels):
        return []
    count = len(fits.basis.back)
    means = [fits.problem.uncentred(fit.coef) for _, fit, _ in fits.parts]
    value, se = _mixed(
        fits, means, [np.pad(m.carried.variances, (count, 0)) for *_, m in fits.parts]
    )
    return [(factor, value[at], se[at], seen) for factor, at, seen in factors]


def random_effects(fits: Fits) -> list[Effects]:
    """Give the levels of each random term, in the order of the formulas."""
    found = [
        Effects.of(factor, value[seen], se[seen], np.flatnonzero(seen))
        for factor, value, se, seen in _levels(fits)
        if factor.random
    ]
    if (factor := fits.pool.intercept) is not None:
        means = [dot(fit.nodes, fit.probabilities) for _, fit, _ in fits.parts]
        variances = []
        for mean, (_, fit, moments) in zip(means, fits.parts, strict=True):
            # A level takes up what of the coefficients' error its own catches undo.
            errors = np.sqrt(moments.carried.unshrunk[0]) - np.sqrt(moments.carried.shared[0])
            undone = fits.problem.totals(errors**2) / fits.problem.totals(np.ones(len(errors)))
            variances.append(dot((fit.nodes - mean) ** 2, fit.probabilities) + undone)
        first = np.unique(fits.problem.clusters, return_index=True)[1]
        found.append(
            Effects.of(
                factor, *_mixed(fits, means, variances), factor.visited[0, first].astype(int)
            )
        )
    blank = 0.0 if fits.converged else np.nan
    found = [replace(each, value=each.value + blank, se=each.se + blank) for each in found]
    return sorted(found, key=lambda each: each.part != "q")


def coefficients(fits: Fits, level: float) -> Coefficients:
    """Give all that the groups share."""
    problem, (fit, moments) = fits.problem, fits.likeliest
    df = own_df = problem.likelihood.df[:1]
    if fits.pool.free:
        first = np.unique(problem.clusters, return_index=True)[1]
        value, df = problem.z(fit.coef, fit.mode)[0, first], problem.likelihood.df[first]
        se, full = np.sqrt(moments.carried.nominal), np.sqrt(moments.carried.covariance)
    else:
        value, (se, full) = averaged(problem, fits.basis, fits.parts)
    if fits.variances is not None and fits.converged:
        between = np.array([fits.variances.df(problem, fit, row) for row in fits.basis.back])
        df = 1 / (1 / df + 1 / scatter(between, fits.basis.kept))
    errors = se if problem.likelihood.nominal_errors else full, full
    found = Coefficients.normal(problem.design, value, errors, df, level)
    for factor, value, se, _ in _levels(fits):
        if not factor.random:
            value, se = (np.where(se < _UNSEEN, each, np.nan) for each in (value, se))
            terms = Term.symmetric(value, se, t_critical(level, own_df))
            found = found.with_terms(
                factor.part, "fixed", factor.levels, terms, t_two_sided(value / se, own_df)
            )
    for factor, term in _spreads(fits, level):
        found = found.with_terms(
            factor.part, "sd", [factor.name], map_arrays(lambda v, f=factor: v / f.scale, term)
        )
    return found if fits.converged else map_arrays(lambda values: values * np.nan, found)


def _spreads(fits: Fits, level: float) -> list[tuple[Factor, Term]]:
    """Give each random term's standard deviation. A lone intercept of q has the plain name."""
    found = []
    if fits.variances is not None:
        sds, random = fits.variances.term(level), [f for f in fits.pool.factors if f.random]
        found = [(factor, select(sds, slice(at, at + 1))) for at, factor in enumerate(random)]
    if fits.pool.intercept is not None and fits.taus is not None:
        found.append((fits.pool.intercept, fits.taus.term(level)))
    of_q = [factor for factor, _ in found if factor.part == "q"]
    lone = of_q[0] if len(of_q) == 1 and not of_q[0].is_slope else None
    return [(replace(f, name="sd" if f is lone else f"sd[{f.name}]"), term) for f, term in found]
