"""Confidence intervals for a regression line, averaged over several models of its errors.

A short series says little about the autocorrelation or the variance of its errors, so an interval
that treats one estimate of them as known is too narrow. This module fits the line under each of
several candidate error models, and weights the candidates by restricted likelihood (REML).

Candidate k has a transformation W that makes the errors independent. Its regression of W y on W X,
with ``df = n - rank`` and the residual mean square s², has the weight::

    weight[k] ∝ prior[k] |W| |X'W'W X|^(-1/2) (s²)^(-df/2)                        (1)

Its line ``a - b K``, for cumulative removals K, gives the t statistic of an abundance N, as in
Fieller's interval (DeLury's model defines a different statistic)::

    T[k](N) = (a - b N) / sqrt(var a - 2 N cov(a, b) + N² var b)                   (2)

The confidence limits of n0 are the values of N at which::

    Σ weight[k] F_df(T[k](N)) = 1 - p, p                                           (3)

for the tail area p and Student's distribution function F_df. The estimate is the N at which the
sum is 1/2, and the upper limit is infinite if the sum never falls to p. A single candidate gives
Fieller's interval exactly. The same sum over ``(b - estimate) / se`` gives the limits of the slope
and the test of a decline. `intervals` later raises the lower limit of n0 to the removals.

Sampling error can set a minimum for s². That minimum is then used in (2), the likelihood in (1) is
evaluated at the minimum, and `TMixture` takes the less extreme of two tail areas: Student's t with
the observed s², and the normal with the minimum. This treatment is the package's own.

=========  ==============================================================
Symbol     Name in the code
=========  ==============================================================
weight     ``ModelAverage.mixture.weights``, with shape (candidates, G)
ln det W   ``log_scale``
s²         ``observed_mse``, or ``mse`` after the minimum is applied
a, b       ``line.predict(0)``, ``-line.slope``
T          `LineModel.abundance_t_statistic`
p          ``tail``
=========  ==============================================================

References
----------
Fieller (1954), Some problems in interval estimation, Journal of the Royal Statistical Society B
16, 175-185, doi:10.1111/j.2517-6161.1954.tb00159.x.

Harville (1974), Biometrika 61, 383-385, doi:10.1093/biomet/61.2.383, for (1).

Turek and Fletcher (2012), Model-averaged Wald confidence intervals, Computational Statistics &
Data Analysis 56, 2809-2815, doi:10.1016/j.csda.2012.03.002, for (3).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from .._numerics.arrays import Array, pick_rows, reorder_rows, stack_records
from .._numerics.linalg import ROUNDING_TOL, FittedLine, LeastSquaresFit
from .._numerics.stats import TMixture, t_critical
from .estimate import (
    Estimate,
    LineEstimate,
    ParamEstimate,
    estimate_from_line,
    extract_covariate_coefs,
)


class LineModel(ABC):
    """The part of a regression model that converts a fitted line to an abundance."""

    @abstractmethod
    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Estimate n0, q and cpue0, with limits at the critical value `t` unless `t` is None."""

    @abstractmethod
    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Return the t statistic of `n0`, which is positive if the data favour a larger value."""

    @abstractmethod
    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Return the smallest abundance that the search for confidence limits should try."""

    def to_scale(self, rate: Array) -> Array:
        """Convert a catch rate to the scale of the regression."""
        return rate

    def to_rate(self, value: Array) -> Array:
        """Convert a value on the scale of the regression to a catch rate."""
        return value


class XInterceptModel(LineModel):
    """A line of catch rate on cumulative removals, which reaches zero at n0."""

    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Estimate n0 as the x-intercept, with Fieller's interval."""
        return estimate_from_line(line, t, df)

    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Return the height of the line at `n0`, in standard errors."""
        return line.predict(n0) / line.predict_se(n0)

    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Return the centre of the data, where the confidence band is narrowest."""
        return np.maximum(line.centre, removed / 1000)  # the result must be positive


@dataclass(frozen=True)
class ErrorModelFit:
    """The regression under one candidate error model. The last axis of each array is the group.

    Attributes
    ----------
    line
        The fitted line, with its sampling variances.
    coef, coef_var
        The covariates' coefficients and their variances.
    df
        The residual degrees of freedom.
    scale_inflation
        The factor by which the errors' standard deviation was raised to reach its minimum.
    log_weight
        The restricted log-likelihood, up to a constant: the log of (1) without the prior.
    """

    line: FittedLine
    coef: Array
    coef_var: Array
    df: Array
    scale_inflation: Array
    log_weight: Array

    @classmethod
    def from_solution(
        cls,
        solution: LeastSquaresFit,
        n: Array,
        log_scale: Array,
        response: Array,
        min_mse: Array | float = 0.0,
    ) -> Self:
        """Summarise the least-squares fit of a transformed regression.

        Parameters
        ----------
        solution
            The regression of W y on W X, whose last columns are the constant and the predictor.
        n, log_scale
            The number of observations and the log determinant of W, with shape (G,).
        response
            The response, with shape (T, G). It only sets the size of rounding error.
        min_mse
            The minimum residual mean square that sampling error implies.
        """
        df = n - solution.rank
        # An exact fit still needs a finite likelihood, and a confidence band of non-zero width.
        observed_mse = (
            np.maximum(solution.sse, ROUNDING_TOL * (response**2).sum(axis=0) + 1e-300) / df
        )
        mse = np.maximum(observed_mse, min_mse)
        coef, coef_var = extract_covariate_coefs(solution)
        return cls(
            line=FittedLine.from_solution(solution).scale_variance(mse),
            coef=coef,
            coef_var=coef_var * mse,
            df=df,
            scale_inflation=np.sqrt(mse / observed_mse),
            log_weight=log_scale - (solution.log_det + df * (np.log(mse) + observed_mse / mse)) / 2,
        )


@dataclass(frozen=True)
class ModelAverage:
    """The fits of all candidate error models, stacked on a first axis, and their weights."""

    mixture: TMixture
    lines: FittedLine
    coef: Array
    coef_var: Array

    @classmethod
    def from_fits(cls, candidates: Sequence[ErrorModelFit], prior: Array | None = None) -> Self:
        """Weight the candidates by equation (1). The default prior is uniform."""
        stacked = stack_records(candidates)
        log_prior = 0 if prior is None else np.log(prior)[:, None]
        weights = scipy.special.softmax(stacked.log_weight + log_prior, axis=0)
        inflation = stacked.scale_inflation if (stacked.scale_inflation > 1).any() else None
        mixture = TMixture(weights, stacked.df.min(axis=0), inflation)
        return cls(mixture, stacked.line, stacked.coef, stacked.coef_var)

    def average_estimate(self, estimate: Estimate, model: LineModel, conf_level: float) -> Estimate:
        """Return `estimate` with model-averaged parameters, confidence limits and p-value.

        `estimate` supplies the fit statistics and the removals, and `model` converts lines to
        abundances. n0 and q are medians of the averaged distribution, as in equation (3).
        """
        mixture, lines = self.mixture, self.lines
        df = mixture.df
        t = t_critical(conf_level, df)
        tail = (1 - conf_level) / 2

        # One line with the mixture's variances gives starting values and standard errors.
        q, q_se = -lines.slope, np.sqrt(lines.slope_var)
        intercepts, intercept_se = lines.predict(0), lines.predict_se(0)
        slope_var = mixture.covariance(q, q, q_se**2)
        centre = mixture.covariance(intercepts, q, lines.centre * q_se**2) / slope_var
        height_var = mixture.covariance(
            lines.predict(centre), lines.predict(centre), lines.predict_se(centre) ** 2
        )
        median_q = mixture.quantile(q, q_se, 0.5, np.zeros(1))
        average_line = FittedLine(
            centre, mixture.mean(lines.predict(centre)), -median_q, height_var, slope_var
        )
        initial = model.estimate_from_line(average_line, t, df).n0

        # The search is over removed / n0, so that an infinite abundance is simply zero.
        removed = estimate.min_abundance
        min_fraction = np.full(len(removed), 1e-12)
        max_fraction = removed / model.min_search_abundance(average_line, removed)

        def solve_abundance(probability: float, start: Array) -> Array:
            fraction = mixture.solve_for_probability(
                lambda x, at: model.abundance_t_statistic(lines.take(at), removed[at] / x),
                probability,
                min_fraction,
                max_fraction,
                removed / start,
            )
            return np.where(fraction == min_fraction, np.inf, removed / fraction)

        n0 = solve_abundance(0.5, initial.value)
        declined = np.isfinite(n0) & (median_q > 0)
        # Choose the intercept so that the reported line implies the reported abundance.
        intercept = np.where(declined, model.to_scale(median_q * n0), average_line.predict(0))
        line_estimate = model.estimate_from_line(
            average_line.with_coefficients(intercept, -median_q), None, df
        )
        limits = solve_abundance(1 - tail, initial.low), solve_abundance(tail, initial.high)

        sides = (tail, -t), (1 - tail, t)
        rates = (model.to_rate(mixture.quantile(intercepts, intercept_se, *side)) for side in sides)
        coef_mixture = TMixture(mixture.weights[:, None], df)
        return replace(
            estimate,
            n0=line_estimate.n0.keep_value_where(declined).with_ci(*limits),
            q=line_estimate.q.with_ci(*(mixture.quantile(q, q_se, *side) for side in sides)),
            cpue0=line_estimate.cpue0.with_ci(*rates),
            covariance=line_estimate.covariance,
            p_value=np.minimum(mixture.upper_tail(lines.decline_t_statistic), 1),
            declined=declined,
            coef=tuple(coef_mixture.mean(self.coef)),
            coef_se=tuple(np.sqrt(coef_mixture.covariance(self.coef, self.coef, self.coef_var))),
        )


def summarise_error_param(mixture: TMixture, values: Array, conf_level: float) -> ParamEstimate:
    """Return the weighted mean, standard deviation and quantiles of an error parameter such as ρ.

    `values` holds the parameter in each candidate, and broadcasts to shape (candidates, G).
    """
    tail = (1 - conf_level) / 2
    # Rounding error in a parameter that is fixed at zero must not be reported as uncertainty.
    values = np.broadcast_to(np.where(np.abs(values) < 1e-12, 0, values), mixture.weights.shape)
    order = np.argsort(values, axis=0, kind="stable")
    cumulative_weight = reorder_rows(mixture.weights, order).cumsum(axis=0)
    limits = (
        pick_rows(reorder_rows(values, order), (cumulative_weight >= p).argmax(0))
        for p in (tail, 1 - tail)
    )
    return ParamEstimate(
        mixture.mean(values), np.sqrt(mixture.covariance(values, values, 0)), *limits
    )
