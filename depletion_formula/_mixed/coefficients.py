"""The parameters that a pool's groups share.

Over the posterior of τ, a coefficient has the mean θ̄ = Σ p(τ) θ(τ), and the variance::

    Σ p(τ) (var θ(τ) + (θ(τ) - θ̄)²)

That is its nominal variance, with var θ from the observed information. The full one is larger by
the ratio of the sandwich of `moments` to its bread. Limits are θ̄ ± t times the full error.

The coefficients of a pool's factors, and the levels and spreads of its random terms.

Over the posterior of τ, each has the mean and the variance of `coefficients`. A plain level whose
error is mostly that of the vast prior is not identified.

Test whether the groups of a key vary together, beyond what the formulas allow for.

With s a group's score for a term's level, once its own level is integrated out, S[l] the sum of s
over the groups of one level l of the key, and V[l] that of s²::

    T = Σ S[l]² / Σ V[l]        df T is about χ² on df = (Σ V)² / Σ V² degrees of freedom

It is the score test of a variance component, with the groups' own scatter for their variance, so
that variation which they do not share cannot set it off. A plain factor on that key leaves T at 0.
The p-value is corrected by Bonferroni's method for the terms that were tried.

References
----------
Lin (1997), Variance component testing in generalised linear models with random effects, Biometrika
84, 309-326, for the test. The empirical variance and Satterthwaite's χ² in it are our choice.

Predict the stocks of the groups that were not visited, from the formula for abundance.

With η the logarithm of a group's expected stock, s² its variance and a the negative binomial's
size::

    mean = exp(η + skew + s² / 2)
    own variance = mean + mean² (exp(s²) (1 + 1/a) - 1 - s²)

The rest of its variance, mean² s², is from errors that it shares with the other groups. `skew` is
that of `variances`. It cancels s² / 2 for a level that its own catches tell, and without a random
term neither is added. Arrays have a value for each such group.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from .._core.estimate import ParamEstimate
from .._numerics.arrays import Array, ArrayDict, dot, expand_by_mask, map_arrays, select_groups
from .._numerics.stats import t_critical, t_two_sided_p_value
from .abundance import PosteriorMoments
from .fit import MixedPosterior
from .likelihood import GroupingFactor, LinearPredictor
from .quadrature import CoefficientBasis, ConditionalFit, MarginalProblem
from .totals import ErrorComponents


@dataclass(frozen=True)
class CoefficientTable:
    """A value for each label or, under `share_q`, for each pool.

    A label's name comes from the user's columns, so only its kind says what it is: ``"fixed"`` for
    a fixed effect, ``"sd"`` for a random effect's standard deviation, ``"size"`` for the negative
    binomial's, or the name of an option of the season, such as ``"m"``.
    """

    labels: list[tuple[str, str]]
    estimates: ParamEstimate
    p_value: Array
    kinds: list[str]

    @classmethod
    def with_wald_ci(
        cls,
        design: LinearPredictor,
        value: Array,
        errors: tuple[Array, Array],
        df: Array,
        conf_level: float,
    ) -> CoefficientTable:
        """Give symmetric limits, from the second of a nominal and a full standard error."""
        se, full = errors
        terms = replace(ParamEstimate.with_wald_ci(value, full, t_critical(conf_level, df)), se=se)
        # Zero is no null hypothesis for a size, or for a season's options.
        kinds = [design.coef_kinds.get(at, "fixed") for at in range(len(design.labels))]
        logged = np.array([at in design.log_scale_coefs for at in range(len(kinds))] or [False])
        untested = np.array([kind != "fixed" for kind in kinds] or [False])
        terms = map_arrays(partial(np.where, logged), terms.exponentiate(), terms)
        p_value = np.where(untested, np.nan, t_two_sided_p_value(value / full, df))
        return cls(design.labels, terms, p_value, kinds)

    def insert_rows(
        self,
        part: str,
        kind: str,
        names: list[str],
        terms: ParamEstimate,
        p_value: Array | float = np.nan,
    ) -> CoefficientTable:
        """Put more after those of a formula, and before the negative binomial's size."""
        each = zip(self.labels, self.kinds, strict=True)
        at = sum(label[0] in ("q", part) and its_kind != "size" for label, its_kind in each)
        return CoefficientTable(
            [*self.labels[:at], *((part, name) for name in names), *self.labels[at:]],
            map_arrays(lambda ours, its: np.insert(ours, at, its), self.estimates, terms),
            np.insert(self.p_value, at, p_value + 0 * terms.value),
            [*self.kinds[:at], *[kind] * len(names), *self.kinds[at:]],
        )

    @property
    def distinct_labels(self) -> list[tuple[str, str]]:
        """The labels, with a suffix on any name of ours that one of the user's terms has too."""
        each = list(zip(self.labels, self.kinds, strict=True))
        taken = {label for label, kind in each if kind == "fixed"}
        suffixes = {"sd": "[random intercept]", "size": "[negative binomial]"}
        return [
            (part, name + suffixes.get(kind, "") * ((part, name) in taken))
            for (part, name), kind in each
        ]


def average_fixed_effects(
    problem: MarginalProblem,
    basis: CoefficientBasis,
    parts: list[tuple[float, ConditionalFit, PosteriorMoments]],
) -> tuple[Array, tuple[Array, Array]]:
    """Average the coefficients over τ, with their nominal and their full errors."""
    weights = np.array([weight for weight, _, _ in parts])
    values = np.array(
        [
            basis.start_coef + basis.to_original @ fit.coef[: len(basis.to_original)]
            for _, fit, _ in parts
        ]
    )
    mean = weights @ values

    def variances(covariances: list[Array]) -> Array:
        within = np.array(
            [(basis.to_original @ c * basis.to_original).sum(axis=1) for c in covariances]
        )
        return weights @ (within + (values - mean) ** 2)

    observed = variances([problem.fe_covariance(fit) for _, fit, _ in parts])
    excess = variances([moments.propagated.fe_cov for _, _, moments in parts])
    excess /= variances([moments.propagated.nominal_fe_cov for _, _, moments in parts])
    value, se, full = (
        expand_by_mask(v, basis.is_kept)
        for v in (mean, np.sqrt(observed), np.sqrt(observed * excess))
    )
    unknown = basis.confounded & basis.is_kept
    return np.where(unknown, np.nan, value), (np.where(unknown, np.inf, se), full)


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
            map_arrays(lambda v, f=factor: v / f.scale, term),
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


_OMITTED_TERM_ALPHA = 0.05  # the p-value under which a term is named


def score_test_omitted_terms(fits: MixedPosterior) -> tuple[ArrayDict, list[tuple[str, str]]]:
    """Give the worst test for every group, and the formula and term of each that fails."""
    if not fits.mixed_design.omitted_factors:
        return {}, []
    problem, design, (fit, _) = fits.problem, fits.problem.design, fits.modal_fit
    z, shares = problem.compute_z(fit.coef, fit.nodes), problem.expand_to_groups(fit.node_weights)
    whole, counts = (
        (problem.likelihood.loglik_and_score(z, problem.weight * capture)[1] * shares).sum(axis=1)
        for capture in (1, 0)
    )
    scores = {"q": design.re_design @ (whole - counts)}
    scores |= (
        {} if design.abundance_design is None else {"abundance": design.abundance_design @ whole}
    )
    tests = {}
    for term in fits.mixed_design.omitted_factors:
        codes, score = term.sampled[0].astype(int), scores[term.formula_name] * term.sampled[1]
        variances = np.bincount(codes, score**2)
        if 1 < np.count_nonzero(variances) < np.count_nonzero(score):
            statistic = (np.bincount(codes, score) ** 2).sum() / variances.sum()
            df = variances.sum() ** 2 / (variances**2).sum()
            tests[term.formula_name, term.formula_text] = (
                scipy.special.chdtrc(df, df * statistic),
                statistic,
            )
    if not tests:
        return {}, []
    p_value, statistic = min(tests.values())
    worst = {"statistic": statistic, "p_value": min(p_value * len(tests), 1)}
    failed = [
        term
        for term in sorted(tests, key=tests.__getitem__)
        if tests[term][0] * len(tests) < _OMITTED_TERM_ALPHA
    ]
    return {name: np.full(z.shape[-1], value) for name, value in worst.items()}, failed


def predict_unsampled(fits: MixedPosterior, loadings: Array, z: Array) -> ErrorComponents:
    """Give the stocks and their errors, from the loadings of η."""
    problem, known = fits.problem, fits.mixed_design.unsampled
    assert known is not None
    coef = np.asarray(sum(weight * fit.coef for weight, fit, _ in fits.weighted_fits))
    variance = np.minimum((loadings**2).sum(axis=0), problem.total_re_variance)
    skew = None if fits.variance_components is None else fits.variance_components.mean_minus_mode
    eta, blocks = problem.predict_unvisited(
        fits.basis.transform_abundance_rows(known)[1], coef, variance, skew
    )
    mean, spreads = np.exp(eta), problem.design.nb_size_design
    extra = 0.0 if spreads is None else np.exp(-spreads @ z[:, 0]) * spreads.any()
    own = np.sqrt(mean + mean**2 * (np.exp(variance) * (1 + extra) - 1 - variance))
    none = np.zeros(len(mean))
    common = np.vstack([none, mean * loadings])  # τ, the first source, hardly moves them
    return ErrorComponents(mean, own, none, none, common).split_block_sources(
        blocks, fits.block_width
    )
