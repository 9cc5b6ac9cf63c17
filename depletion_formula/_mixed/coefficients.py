"""A mixed model's coefficients, random effects, tests for omitted terms, and predictions.

**Coefficients** (`build_coefficient_table`, `extract_random_effects`). Over the posterior p(τ), a
fixed or random effect has the mean θ̄ = Σ p(τ) θ(τ) and the variance::

    Σ p(τ) (var θ(τ) + (θ(τ) - θ̄)²)                                                      (1)

For a fixed effect, (1) with var θ from the inverse Hessian is the *nominal* variance. The *full*
variance also allows for overdispersion: it is larger by the ratio of the sandwich covariance in
`abundance.py` to its bread. The confidence interval is θ̄ ± t times the full standard error. If
variances were estimated by REML, 1 / df for t is the sum of the reciprocals of the residual degrees
of freedom and Satterthwaite's.

**Omitted random terms** (`score_test_omitted_terms`). Let s be a group's score for the random
effect of a term that the formulas lack, with the group's random intercept integrated out. For each
level l of that term, let S[l] be the sum of s over the level's groups, and V[l] the sum of s²::

    T = Σ S[l]² / Σ V[l]        df T is about χ² on df = (Σ V)² / Σ V² degrees of freedom

This is Lin's (1997) score test of a variance component. Its variance is empirical, so variation
that the groups of a level do not share cannot cause a rejection. The empirical variance and
Satterthwaite's χ² approximation are the package's choice. A fixed factor with the same levels makes
T zero. The p-value has a Bonferroni correction for the number of terms tested.

**Unsampled groups** (`predict_unsampled`). Let m be the linear predictor of log abundance, v its
variance, and a the negative binomial's size. Then::

    mean                 = exp(m + δ + v / 2)
    independent variance = mean + mean² (exp(v) (1 + 1/a) - 1 - v)

The rest of the variance, mean² v, comes from errors that the group shares with other groups. δ is
the posterior mean minus the mode, from `laplace.py`. For a random effect that its catches determine
well, δ cancels v / 2. Without a random term, neither is added.

======  =========================================
symbol  name in the code
======  =========================================
p(τ)    ``weights``
s       ``score``
V       ``level_variances``
v       ``variance``
1 / a   ``inverse_size``
δ       `VarianceComponents.mean_minus_mode`
======  =========================================

References
----------
Lin (1997), Variance component testing in generalised linear models with random effects, Biometrika
84, 309-326.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from .._core.estimate import ParamEstimate
from .._numerics.arrays import Array, ArrayDict, dot, expand_by_mask, map_arrays, select_groups
from .._numerics.stats import t_critical, t_two_sided_p_value
from .fit import MixedPosterior
from .likelihood import GroupingFactor, LinearPredictor
from .totals import ErrorComponents

# A fixed level with at least this standard error is held only by the diffuse prior.
_UNIDENTIFIED_SE = 10.0
_OMITTED_TERM_ALPHA = 0.05  # the significance level at which an omitted term is reported


@dataclass(frozen=True)
class CoefficientTable:
    """The parameters that the groups share.

    The arrays have a value for each label or, if each pool has a free q, for each pool.
    """

    labels: list[tuple[str, str]]  # each parameter's formula and term
    estimates: ParamEstimate
    p_value: Array  # two-sided, against zero; NaN except for fixed effects
    # A user's column can have any name, so only the kind says what a parameter is: "fixed" for a
    # fixed effect, "sd" for a random term's standard deviation, "size" for the negative binomial's
    # size, or the name of an option of generalized(), such as "m".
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
        """Build the table of a design's coefficients, with Wald intervals on the fitted scale.

        `errors` holds the standard errors to report, and those for the intervals and p-values.
        """
        reported_se, full_se = errors
        estimates = ParamEstimate.with_wald_ci(value, full_se, t_critical(conf_level, df))
        estimates = replace(estimates, se=reported_se)
        positions = range(len(design.labels))
        kinds = [design.coef_kinds.get(position, "fixed") for position in positions]
        # Without labels there is a value for each pool, and a single False applies to them all.
        is_log = np.array([position in design.log_scale_coefs for position in positions] or [False])
        estimates = map_arrays(partial(np.where, is_log), estimates.exponentiate(), estimates)
        # Zero is not a meaningful null hypothesis for a size, or for an option of generalized().
        untested = np.array([kind != "fixed" for kind in kinds] or [False])
        p_value = np.where(untested, np.nan, t_two_sided_p_value(value / full_se, df))
        return cls(design.labels, estimates, p_value, kinds)

    def insert_rows(
        self,
        formula_name: str,
        kind: str,
        names: list[str],
        estimates: ParamEstimate,
        p_value: Array | float = np.nan,
    ) -> CoefficientTable:
        """Insert rows after those of a formula, but before the negative binomial's size."""
        row = sum(
            formula in ("q", formula_name) and row_kind != "size"
            for (formula, _), row_kind in zip(self.labels, self.kinds, strict=True)
        )
        return CoefficientTable(
            [*self.labels[:row], *((formula_name, name) for name in names), *self.labels[row:]],
            map_arrays(lambda old, new: np.insert(old, row, new), self.estimates, estimates),
            np.insert(self.p_value, row, p_value + 0 * estimates.value),
            [*self.kinds[:row], *[kind] * len(names), *self.kinds[row:]],
        )

    @property
    def distinct_labels(self) -> list[tuple[str, str]]:
        """The labels, with a suffix on "sd" or "size" if a fixed effect has the same name."""
        rows = list(zip(self.labels, self.kinds, strict=True))
        fixed_labels = {label for label, kind in rows if kind == "fixed"}
        suffixes = {"sd": "[random intercept]", "size": "[negative binomial]"}
        return [
            (formula, name + suffixes.get(kind, "") if (formula, name) in fixed_labels else name)
            for (formula, name), kind in rows
        ]


@dataclass(frozen=True)
class RandomEffects:
    """The predicted random effects of one term, with a value for each level."""

    formula_name: str  # "q" or "abundance"
    term: str
    levels: list[str]
    value: Array
    se: Array

    @classmethod
    def from_factor(cls, factor: GroupingFactor, value: Array, se: Array, codes: Array) -> Self:
        """Label the effects of the levels `codes`, and put a slope on its covariate's scale."""
        names = [factor.levels[code] for code in codes]
        return cls(factor.formula_name, factor.name, names, value / factor.scale, se / factor.scale)


def build_coefficient_table(posterior: MixedPosterior, conf_level: float) -> CoefficientTable:
    """Return the fixed effects and the random terms' standard deviations, with their intervals.

    Every number is NaN if the REML search did not converge.
    """
    problem, basis = posterior.problem, posterior.basis
    fit, moments = posterior.modal_fit
    df = residual_df = problem.likelihood.df[:1]
    if posterior.mixed_design.has_free_q_per_pool:
        first_groups = np.unique(problem.cluster_index, return_index=True)[1]
        value = problem.compute_z(fit.coef, fit.re_mode)[0, first_groups]
        df = problem.likelihood.df[first_groups]
        nominal_se = np.sqrt(moments.propagated.nominal_fe_cov)
        full_se = np.sqrt(moments.propagated.fe_cov)
    else:
        value, nominal_se, full_se = _average_fixed_effects(posterior)
    if (variances := posterior.variance_components) is not None and posterior.converged:
        satterthwaite_df = np.array(
            [variances.satterthwaite_df(problem, fit, contrast) for contrast in basis.to_original]
        )
        df = 1 / (1 / df + 1 / expand_by_mask(satterthwaite_df, basis.is_kept))
    reported_se = nominal_se if problem.likelihood.reports_nominal_se else full_se
    table = CoefficientTable.with_wald_ci(
        problem.design, value, (reported_se, full_se), df, conf_level
    )

    for factor, value, se, _ in _summarise_factor_levels(posterior):
        if not factor.is_random:
            identified = se < _UNIDENTIFIED_SE
            value, se = np.where(identified, value, np.nan), np.where(identified, se, np.nan)
            table = table.insert_rows(
                factor.formula_name,
                "fixed",
                factor.levels,
                ParamEstimate.with_wald_ci(value, se, t_critical(conf_level, residual_df)),
                t_two_sided_p_value(value / se, residual_df),
            )
    for factor, sd in _summarise_random_sds(posterior, conf_level):
        unscaled = map_arrays(lambda values, scale=factor.scale: values / scale, sd)
        table = table.insert_rows(factor.formula_name, "sd", [factor.name], unscaled)
    return table if posterior.converged else map_arrays(lambda values: values * np.nan, table)


def extract_random_effects(posterior: MixedPosterior) -> list[RandomEffects]:
    """Return the random effects of each term, for the levels that have data. Those of q lead."""
    problem = posterior.problem
    terms = [
        RandomEffects.from_factor(factor, value[observed], se[observed], np.flatnonzero(observed))
        for factor, value, se, observed in _summarise_factor_levels(posterior)
        if factor.is_random
    ]
    if (factor := posterior.mixed_design.random_intercept) is not None:
        cluster_sizes = problem.sum_by_cluster(np.ones(len(problem.cluster_index)))
        means, variances = [], []
        for _, fit, moments in posterior.weighted_fits:
            mean = dot(fit.nodes, fit.node_weights)
            # A random intercept absorbs part of the error of the fixed effects: the part by which
            # its cluster's catches reduce the error of eta.
            propagated = moments.propagated
            absorbed_sd = np.sqrt(propagated.unshrunk_eta_var[0]) - np.sqrt(propagated.eta_var[0])
            absorbed_var = problem.sum_by_cluster(absorbed_sd**2) / cluster_sizes
            means.append(mean)
            variances.append(dot((fit.nodes - mean) ** 2, fit.node_weights) + absorbed_var)
        value, se = _average_over_tau(posterior, means, variances)
        first_groups = np.unique(problem.cluster_index, return_index=True)[1]
        codes = factor.sampled[0, first_groups].astype(int)
        terms.append(RandomEffects.from_factor(factor, value, se, codes))
    nan_if_failed = 0.0 if posterior.converged else np.nan
    terms = [
        replace(term, value=term.value + nan_if_failed, se=term.se + nan_if_failed)
        for term in terms
    ]
    return sorted(terms, key=lambda term: term.formula_name != "q")


def score_test_omitted_terms(posterior: MixedPosterior) -> tuple[ArrayDict, list[tuple[str, str]]]:
    """Run the score test on each of `MixedDesign.omitted_factors`, at the most probable τ.

    Returns
    -------
    test : dict of arrays of shape (G,)
        The ``statistic`` and the corrected ``p_value`` of the most significant term, repeated for
        every group. The dict is empty if no term could be tested.
    significant : list of (str, str)
        The formula and the text of each significant term, with the most significant first.
    """
    if not posterior.mixed_design.omitted_factors:
        return {}, []
    problem, design = posterior.problem, posterior.problem.design
    fit, _ = posterior.modal_fit
    z = problem.compute_z(fit.coef, fit.nodes)
    node_weights = problem.expand_to_groups(fit.node_weights)

    def mean_score(weight: Array) -> Array:
        return (problem.likelihood.loglik_and_score(z, weight)[1] * node_weights).sum(axis=1)

    # A weight of zero leaves only the distribution of the total catch. Terms of q are tested
    # without that part, so that variation in abundance is not mistaken for variation in q.
    full_score, total_catch_score = mean_score(problem.weight), mean_score(problem.weight * 0)
    scores = {"q": design.re_design @ (full_score - total_catch_score)}
    if design.abundance_design is not None:
        scores["abundance"] = design.abundance_design @ full_score

    tests = {}
    for term in posterior.mixed_design.omitted_factors:
        codes = term.sampled[0].astype(int)
        score = scores[term.formula_name] * term.sampled[1]
        level_variances = np.bincount(codes, score**2)
        # The test needs two levels, and some level with more than one group.
        if 1 < np.count_nonzero(level_variances) < np.count_nonzero(score):
            statistic = (np.bincount(codes, score) ** 2).sum() / level_variances.sum()
            df = level_variances.sum() ** 2 / (level_variances**2).sum()
            p_value = scipy.special.chdtrc(df, df * statistic)
            tests[term.formula_name, term.formula_text] = p_value, statistic
    if not tests:
        return {}, []
    p_value, statistic = min(tests.values())
    strongest = {"statistic": statistic, "p_value": min(p_value * len(tests), 1)}
    significant = [
        label
        for label in sorted(tests, key=tests.__getitem__)
        if tests[label][0] * len(tests) < _OMITTED_TERM_ALPHA
    ]
    return {name: np.full(z.shape[-1], value) for name, value in strongest.items()}, significant


def predict_unsampled(posterior: MixedPosterior, cov_root: Array, z: Array) -> ErrorComponents:
    """Predict the abundance of the U unsampled groups from the formula for abundance.

    Parameters
    ----------
    posterior : MixedPosterior
        A fit whose design has unsampled groups.
    cov_root : array of shape (E, U)
        The loadings of the groups' log abundance on E independent errors.
    z : array of shape (Z, G)
        The fitted parameters of the sampled groups, which include the negative binomial's size.

    Returns
    -------
    ErrorComponents
        The predictions, with the same sources of error as the sampled groups have.
    """
    problem, terms = posterior.problem, posterior.mixed_design.unsampled
    assert terms is not None
    coef = np.asarray(sum(weight * fit.coef for weight, fit, _ in posterior.weighted_fits))
    variance = np.minimum((cov_root**2).sum(axis=0), problem.total_re_variance)
    components = posterior.variance_components
    log_mean, blocks = problem.predict_unvisited(
        posterior.basis.transform_abundance_rows(terms)[1],
        coef,
        variance,
        None if components is None else components.mean_minus_mode,
    )
    mean = np.exp(log_mean)
    size_design = problem.design.nb_size_design
    inverse_size = 0.0  # for a Poisson distribution
    if size_design is not None:
        inverse_size = np.exp(-size_design @ z[:, 0]) * size_design.any()
    independent_var = mean + mean**2 * (np.exp(variance) * (1 + inverse_size) - 1 - variance)
    zeros = np.zeros(len(mean))
    # The first common source of error is τ, which has almost no effect on these predictions.
    common_se = np.vstack([zeros, mean * cov_root])
    errors = ErrorComponents(mean, np.sqrt(independent_var), zeros, zeros, common_se)
    return errors.split_block_sources(blocks, problem.block_width)


def _average_fixed_effects(posterior: MixedPosterior) -> tuple[Array, Array, Array]:
    """Return the dense fixed effects averaged over τ, and their nominal and full standard errors.

    The arrays have a value for each column of the formulas. An aliased or confounded coefficient
    is NaN.
    """
    problem, basis, weighted_fits = posterior.problem, posterior.basis, posterior.weighted_fits
    to_original = basis.to_original
    weights = np.array([weight for weight, _, _ in weighted_fits])
    values = np.array(
        [
            basis.start_coef + to_original @ fit.coef[: len(to_original)]
            for _, fit, _ in weighted_fits
        ]
    )
    mean = weights @ values

    def total_variance(covariances: list[Array]) -> Array:
        within = np.array([(to_original @ cov * to_original).sum(axis=1) for cov in covariances])
        return weights @ (within + (values - mean) ** 2)

    nominal_var = total_variance([problem.fe_covariance(fit) for _, fit, _ in weighted_fits])
    propagated = [moments.propagated for _, _, moments in weighted_fits]
    sandwich_var = total_variance([at_tau.fe_cov for at_tau in propagated])
    inflation = sandwich_var / total_variance([at_tau.nominal_fe_cov for at_tau in propagated])
    value, nominal_se, full_se = (
        expand_by_mask(kept, basis.is_kept)
        for kept in (mean, np.sqrt(nominal_var), np.sqrt(nominal_var * inflation))
    )
    confounded = basis.confounded & basis.is_kept
    return np.where(confounded, np.nan, value), np.where(confounded, np.inf, nominal_se), full_se


def _average_over_tau(
    posterior: MixedPosterior, means: list[Array], variances: list[Array]
) -> tuple[Array, Array]:
    """Return the posterior mean and the square root of (1), given the moments at each τ."""
    weights = np.array([weight for weight, _, _ in posterior.weighted_fits])
    mean = weights @ np.array(means)
    return mean, np.sqrt(weights @ (np.array(variances) + (means - mean) ** 2))


def _summarise_factor_levels(
    posterior: MixedPosterior,
) -> list[tuple[GroupingFactor, Array, Array, Array]]:
    """Return each sparse factor, its levels' estimates and standard errors, and which have data."""
    if not (factors := posterior.problem.factor_levels):
        return []
    n_dense = len(posterior.basis.to_original)
    means = [posterior.problem.uncentred(fit.coef) for _, fit, _ in posterior.weighted_fits]
    variances = [
        np.pad(moments.propagated.factor_level_var, (n_dense, 0))
        for _, _, moments in posterior.weighted_fits
    ]
    value, se = _average_over_tau(posterior, means, variances)
    return [
        (factor, value[columns], se[columns], observed) for factor, columns, observed in factors
    ]


def _summarise_random_sds(
    posterior: MixedPosterior, conf_level: float
) -> list[tuple[GroupingFactor, ParamEstimate]]:
    """Return each random term, renamed for the coefficient table, with its standard deviation.

    The name is "sd[term]", or just "sd" if the only random term of q is an intercept.
    """
    design, terms = posterior.mixed_design, []
    if posterior.variance_components is not None:
        sds = posterior.variance_components.sd_estimates(conf_level)
        random_factors = [factor for factor in design.factors if factor.is_random]
        terms = [
            (factor, select_groups(sds, slice(position, position + 1)))
            for position, factor in enumerate(random_factors)
        ]
    if design.random_intercept is not None and posterior.tau_posterior is not None:
        terms.append((design.random_intercept, posterior.tau_posterior.sd_estimate(conf_level)))
    q_factors = [factor for factor, _ in terms if factor.formula_name == "q"]
    lone_intercept = q_factors[0] if len(q_factors) == 1 and not q_factors[0].is_slope else None
    return [
        (replace(factor, name="sd" if factor is lone_intercept else f"sd[{factor.name}]"), sd)
        for factor, sd in terms
    ]
