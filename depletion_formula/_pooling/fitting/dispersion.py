"""How much the catches vary beyond a pooled fit: within groups, and between them.

With U a group's score for its own level and I the information about it, Pearson's X² splits as::

    between = I (U / I - its cluster's mean step)²        on 1 df, less what the fit spent
    within  = X² - U² / I                                 on the rest

``Σ (between / dispersion) / Σ df`` is an F test that the groups differ beyond the formula. The
split is the score test's, and its use here is our own. Every array has a value for each group.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from ..._numerics.arrays import Array, ArrayDict, safe_divide
from ..terms import sum_within_pools
from .marginal import ConditionalFit, MarginalProblem


@dataclass(frozen=True)
class PearsonDecomposition:
    """Each group's Pearson statistic, split at its own best level."""

    within: Array
    within_df: Array
    between: Array
    between_df: Array
    information: Array  # about its own level
    score_step: Array  # the first step from the fit's level to its own

    @classmethod
    def from_fit(cls, problem: MarginalProblem, fit: ConditionalFit, pools: Array) -> Self:
        """Split it. What a cluster's level, or else the coefficients, explain is left out."""
        likelihood, moved = problem.likelihood, problem.design.re_design
        z, ones = problem.compute_z(fit.coef, fit.re_mode), np.ones(len(pools))
        score = moved @ (
            likelihood.loglik_and_score(z, ones)[1] - likelihood.loglik_and_score(z, 0 * ones)[1]
        )
        own = likelihood.information(z, ones) - likelihood.information(z, 0 * ones)
        information = moved @ np.tensordot(moved, own, 1)
        statistic, df = likelihood.pearson_statistic(z)
        informative = (information > 0) & (df > 0)
        information = information * informative
        departure = step = safe_divide(score, information)
        within = np.maximum(statistic - information * departure**2, 0)
        if fit.tau:
            whole = problem.expand_to_groups(problem.sum_by_cluster(information))
            departure = departure - safe_divide(
                problem.expand_to_groups(problem.sum_by_cluster(score * informative)), whole
            )
            spent = safe_divide(information, whole)
        else:
            spent = problem.spent_df(fit, own, informative, pools)
        return cls(
            within,
            df - informative,
            information * departure**2,
            informative - spent,
            information,
            step,
        )

    @property
    def total(self) -> tuple[Array, Array]:
        """The statistic and its degrees of freedom."""
        return self.within + self.between, self.within_df + self.between_df

    def test_no_decline(self, fall: Array, dispersion: Array) -> Array:
        """Give a p-value against the formula's q for groups that show no decline of their own.

        `fall` is the change in level that would leave no decline.
        """
        se = np.sqrt(dispersion / self.information)
        return np.where(
            fall + self.score_step < se, scipy.special.ndtr(self.score_step / se), np.nan
        )

    def test_heterogeneity(self, problem: MarginalProblem, pools: Array) -> ArrayDict:
        """Test whether groups differ by more than the scatter within them allows."""
        likelihood = problem.likelihood
        df = sum_within_pools(self.between_df, pools)
        df = np.where(df > 0.5, df, np.nan)
        between = self.between / likelihood.estimate_dispersion(self.within, self.within_df)
        statistic = sum_within_pools(between, pools) / df
        p_value = scipy.special.fdtrc(df, np.minimum(likelihood.df, 1e6), statistic)
        return {"statistic": statistic, "p_value": p_value}
