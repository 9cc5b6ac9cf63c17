"""The coefficients of a pool's factors, and the levels and spreads of its random terms.

Over the posterior of τ, each has the mean and the variance of `coefficients`. A plain level whose
error is mostly that of the vast prior is not identified.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._engine.estimate import ParamEstimate
from ..._numerics.arrays import Array, dot, expand_by_mask
from ..._numerics.distributions import t_critical, t_two_sided_p_value
from ..._numerics.records import map_arrays, select_groups
from ..fitting.posterior import MixedPosterior
from ..terms import GroupingFactor
from .coefficients import CoefficientTable, average_fixed_effects

_UNIDENTIFIED_SE = 10.0  # the standard error of a level that only the vast prior holds


@dataclass(frozen=True)
class RandomEffects:
    """The levels of one random term."""

    formula_name: str
    term: str
    levels: list[str]
    value: Array
    se: Array

    @classmethod
    def from_factor(cls, factor: GroupingFactor, value: Array, se: Array, at: Array) -> Self:
        """Take those of some levels."""
        names = [factor.levels[level] for level in at]
        return cls(factor.formula_name, factor.name, names, value / factor.scale, se / factor.scale)


def _average_over_tau(
    fits: MixedPosterior, means: list[Array], variances: list[Array]
) -> tuple[Array, Array]:
    weights = np.array([weight for weight, _, _ in fits.weighted_fits])
    mean = weights @ np.array(means)
    return mean, np.sqrt(weights @ (np.array(variances) + (means - mean) ** 2))


def _summarise_factor_levels(
    fits: MixedPosterior,
) -> list[tuple[GroupingFactor, Array, Array, Array]]:
    """Give each factor with its levels' values and errors, and which of them have any group."""
    if not (factors := fits.problem.factor_levels):
        return []
    count = len(fits.basis.to_original)
    means = [fits.problem.uncentred(fit.coef) for _, fit, _ in fits.weighted_fits]
    value, se = _average_over_tau(
        fits,
        means,
        [np.pad(m.propagated.factor_level_var, (count, 0)) for *_, m in fits.weighted_fits],
    )
    return [(factor, value[at], se[at], seen) for factor, at, seen in factors]


def extract_random_effects(fits: MixedPosterior) -> list[RandomEffects]:
    """Give the levels of each random term, in the order of the formulas."""
    found = [
        RandomEffects.from_factor(factor, value[seen], se[seen], np.flatnonzero(seen))
        for factor, value, se, seen in _summarise_factor_levels(fits)
        if factor.is_random
    ]
    if (factor := fits.mixed_design.random_intercept) is not None:
        means = [dot(fit.nodes, fit.node_weights) for _, fit, _ in fits.weighted_fits]
        variances = []
        for mean, (_, fit, moments) in zip(means, fits.weighted_fits, strict=True):
            # A level takes up what of the coefficients' error its own catches undo.
            errors = np.sqrt(moments.propagated.unshrunk_eta_var[0]) - np.sqrt(
                moments.propagated.eta_var[0]
            )
            undone = fits.problem.sum_by_cluster(errors**2) / fits.problem.sum_by_cluster(
                np.ones(len(errors))
            )
            variances.append(dot((fit.nodes - mean) ** 2, fit.node_weights) + undone)
        first = np.unique(fits.problem.cluster_index, return_index=True)[1]
        found.append(
            RandomEffects.from_factor(
                factor,
                *_average_over_tau(fits, means, variances),
                factor.sampled[0, first].astype(int),
            )
        )
    blank = 0.0 if fits.converged else np.nan
    found = [replace(each, value=each.value + blank, se=each.se + blank) for each in found]
    return sorted(found, key=lambda each: each.formula_name != "q")


def build_coefficient_table(fits: MixedPosterior, conf_level: float) -> CoefficientTable:
    """Give all that the groups share."""
    problem, (fit, moments) = fits.problem, fits.modal_fit
    df = own_df = problem.likelihood.df[:1]
    if fits.mixed_design.has_free_q_per_pool:
        first = np.unique(problem.cluster_index, return_index=True)[1]
        value, df = problem.compute_z(fit.coef, fit.re_mode)[0, first], problem.likelihood.df[first]
        se, full = np.sqrt(moments.propagated.nominal_fe_cov), np.sqrt(moments.propagated.fe_cov)
    else:
        value, (se, full) = average_fixed_effects(problem, fits.basis, fits.weighted_fits)
    if fits.variance_components is not None and fits.converged:
        between = np.array(
            [
                fits.variance_components.satterthwaite_df(problem, fit, row)
                for row in fits.basis.to_original
            ]
        )
        df = 1 / (1 / df + 1 / expand_by_mask(between, fits.basis.is_kept))
    errors = se if problem.likelihood.reports_nominal_se else full, full
    found = CoefficientTable.with_wald_ci(problem.design, value, errors, df, conf_level)
    for factor, value, se, _ in _summarise_factor_levels(fits):
        if not factor.is_random:
            value, se = (np.where(se < _UNIDENTIFIED_SE, each, np.nan) for each in (value, se))
            terms = ParamEstimate.with_wald_ci(value, se, t_critical(conf_level, own_df))
            found = found.insert_rows(
                factor.formula_name,
                "fixed",
                factor.levels,
                terms,
                t_two_sided_p_value(value / se, own_df),
            )
    for factor, term in _summarise_random_sds(fits, conf_level):
        found = found.insert_rows(
            factor.formula_name,
            "sd",
            [factor.name],
            map_arrays(lambda v, f=factor: v / f.column_scale, term),
        )
    return found if fits.converged else map_arrays(lambda values: values * np.nan, found)


def _summarise_random_sds(
    fits: MixedPosterior, conf_level: float
) -> list[tuple[GroupingFactor, ParamEstimate]]:
    """Give each random term's standard deviation. A lone intercept of q has the plain name."""
    found = []
    if fits.variance_components is not None:
        sds, random = (
            fits.variance_components.sd_estimates(conf_level),
            [f for f in fits.mixed_design.factors if f.is_random],
        )
        found = [
            (factor, select_groups(sds, slice(at, at + 1))) for at, factor in enumerate(random)
        ]
    if fits.mixed_design.random_intercept is not None and fits.tau_posterior is not None:
        found.append(
            (fits.mixed_design.random_intercept, fits.tau_posterior.sd_estimate(conf_level))
        )
    of_q = [factor for factor, _ in found if factor.formula_name == "q"]
    lone = of_q[0] if len(of_q) == 1 and not of_q[0].is_slope else None
    return [(replace(f, name="sd" if f is lone else f"sd[{f.name}]"), term) for f, term in found]
