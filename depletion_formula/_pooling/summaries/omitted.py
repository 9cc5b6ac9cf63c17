"""Test whether the groups of a key vary together, beyond what the formulas allow for.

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
"""

import numpy as np
import scipy

from ..._numerics.arrays import ArrayDict
from ..fitting.posterior import MixedPosterior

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
