"""A line under several candidate models of its errors, averaged by restricted likelihood.

A short series says little about its errors. Limits that take one estimate of their
autocorrelation or their variance as known are too narrow, and these are not.

Candidate k maps the errors by W to independent ones. Its regression of W y on W X, with
``df = n - rank`` and the mean square s², has the weight::

    weight[k] ∝ prior[k] |W| |X'W'W X|^(-1/2) (s²)^(-df/2)                        (1)

Its line ``a - b K`` gives the t statistic of a stock N, as in Fieller's interval::

    T[k](N) = (a - b N) / sqrt(var a - 2 N cov(a, b) + N² var b)                   (2)

The limits of n0 are the N at which::

    Σ weight[k] F_df(T[k](N)) = 1 - p, p                                           (3)

for the tail area p and Student's F_df, and the estimate is the N at which the sum is 1/2. The upper
limit is infinite if the sum never falls to p. One candidate gives Fieller's limits exactly. The
same sum over ``(b - estimate) / se`` gives the limits of the slope, and the test of a decline.
`limits` then raises the lower limit of n0 to the removals.

Where sampling sets a floor under s², the floor is used in (2), (1) has the likelihood at the
floor, and `TMixture` takes the less extreme of t on the s² seen and the normal on the floor. That
is our own. Weights are candidates×G, for G groups; DeLury has a T of its own.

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
    """The part of a regression model that turns lines into stocks."""

    @abstractmethod
    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Read the stock off the line, with profile limits unless `t` is None."""

    @abstractmethod
    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Give the t statistic for a stock larger than `n0`."""

    @abstractmethod
    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Give the smallest stock that a search for limits should try."""

    def to_scale(self, rate: Array) -> Array:
        """Put a catch rate on the scale fitted."""
        return rate

    def to_rate(self, value: Array) -> Array:
        """Turn a value on the scale fitted into a catch rate."""
        return value


class XInterceptModel(LineModel):
    """The `LineModel` of catch rate on removals: the stock is where the line reaches zero."""

    def estimate_from_line(self, line: FittedLine, t: Array | None, df: Array) -> LineEstimate:
        """Read the stock off the line, with Fieller's limits."""
        return estimate_from_line(line, t, df)

    def abundance_t_statistic(self, line: FittedLine, n0: Array) -> Array:
        """Give the height of the line at `n0`, in standard errors."""
        return line.predict(n0) / line.predict_se(n0)

    def min_search_abundance(self, line: FittedLine, removed: Array) -> Array:
        """Stop at the centre of the data, where the band is at its narrowest."""
        return np.maximum(line.centre, removed / 1000)  # a centre of 0 would be no stock at all


@dataclass(frozen=True)
class ErrorModelFit:
    """The regression under one model of its errors."""

    line: FittedLine
    coef: Array
    coef_var: Array
    df: Array
    scale_inflation: Array  # the factor by which the errors' scale was raised to its least
    log_weight: Array

    @classmethod
    def from_solution(
        cls,
        solution: LeastSquaresFit,
        n: Array,
        log_scale: Array,
        response: Array,
        least_mse: Array | float = 0.0,
    ) -> Self:
        """Summarise a fit to `n` rows that were scaled by ``exp(log_scale)``."""
        df = n - solution.rank
        # An exact fit still needs a finite likelihood, and a band with a width.
        seen = np.maximum(solution.sse, ROUNDING_TOL * (response**2).sum(axis=0) + 1e-300) / df
        mse = np.maximum(seen, least_mse)
        coef, coef_var = extract_covariate_coefs(solution)
        return cls(
            line=FittedLine.from_solution(solution).scale_variance(mse),
            coef=coef,
            coef_var=coef_var * mse,
            df=df,
            scale_inflation=np.sqrt(mse / seen),
            log_weight=log_scale - (solution.log_det + df * (np.log(mse) + seen / mse)) / 2,
        )


@dataclass(frozen=True)
class ModelAverage:
    """The candidates, a row each, with their weights."""

    mixture: TMixture
    lines: FittedLine
    coef: Array
    coef_var: Array

    @classmethod
    def from_fits(cls, candidates: Sequence[ErrorModelFit], prior: Array | None = None) -> Self:
        """Weight each by its restricted likelihood, and its prior if there is one."""
        every = stack_records(candidates)
        log_prior = 0 if prior is None else np.log(prior)[:, None]
        weights = scipy.special.softmax(every.log_weight + log_prior, axis=0)
        raised = every.scale_inflation if (every.scale_inflation > 1).any() else None
        mixture = TMixture(weights, every.df.min(axis=0), raised)
        return cls(mixture, every.line, every.coef, every.coef_var)

    def average_estimate(self, estimate: Estimate, model: LineModel, conf_level: float) -> Estimate:
        """Give each quantity's median and limits under the averaged distribution."""
        mixture, lines, df = self.mixture, self.lines, self.mixture.df
        t, tail = t_critical(conf_level, df), (1 - conf_level) / 2
        q, q_se = -lines.slope, np.sqrt(lines.slope_var)
        start, start_se = lines.predict(0), lines.predict_se(0)
        slope_var = mixture.covariance(q, q, q_se**2)
        centre = mixture.covariance(start, q, lines.centre * q_se**2) / slope_var
        level_var = mixture.covariance(
            lines.predict(centre), lines.predict(centre), lines.predict_se(centre) ** 2
        )
        median_q = mixture.quantile(q, q_se, 0.5, np.zeros(1))
        summary = FittedLine(
            centre, mixture.mean(lines.predict(centre)), -median_q, level_var, slope_var
        )
        rough = model.estimate_from_line(summary, t, df).n0

        # The search is over removed / n0, in which an unbounded stock is just zero.
        removed = estimate.min_abundance
        nothing = np.full(len(removed), 1e-12)
        most = removed / model.min_search_abundance(summary, removed)

        def stock(probability: float, near: Array) -> Array:
            share = mixture.solve_for_probability(
                lambda x, at: model.abundance_t_statistic(lines.take(at), removed[at] / x),
                probability,
                nothing,
                most,
                removed / near,
            )
            return np.where(share == nothing, np.inf, removed / share)

        n0 = stock(0.5, rough.value)
        declined = np.isfinite(n0) & (median_q > 0)
        # The line that is reported passes through the stock that is reported.
        intercept = np.where(declined, model.to_scale(median_q * n0), summary.predict(0))
        on_line = model.estimate_from_line(
            summary.with_coefficients(intercept, -median_q), None, df
        )
        limits = stock(1 - tail, rough.low), stock(tail, rough.high)

        sides = (tail, -t), (1 - tail, t)
        rates = (model.to_rate(mixture.quantile(start, start_se, *side)) for side in sides)
        each = TMixture(mixture.weights[:, None], df)
        return replace(
            estimate,
            n0=on_line.n0.keep_value_where(declined).with_ci(*limits),
            q=on_line.q.with_ci(*(mixture.quantile(q, q_se, *side) for side in sides)),
            cpue0=on_line.cpue0.with_ci(*rates),
            covariance=on_line.covariance,
            p_value=np.minimum(mixture.upper_tail(lines.decline_t_statistic), 1),
            declined=declined,
            coef=tuple(each.mean(self.coef)),
            coef_se=tuple(np.sqrt(each.covariance(self.coef, self.coef, self.coef_var))),
        )


def summarise_error_param(mixture: TMixture, values: Array, conf_level: float) -> ParamEstimate:
    """Describe a parameter of the errors, given its value in each candidate."""
    tail = (1 - conf_level) / 2
    # A value that is held at zero can miss it by rounding, which must not pass for a spread.
    values = np.broadcast_to(np.where(np.abs(values) < 1e-12, 0, values), mixture.weights.shape)
    order = np.argsort(values, axis=0, kind="stable")
    reached = reorder_rows(mixture.weights, order).cumsum(axis=0)
    limits = (
        pick_rows(reorder_rows(values, order), (reached >= p).argmax(0)) for p in (tail, 1 - tail)
    )
    return ParamEstimate(
        mixture.mean(values), np.sqrt(mixture.covariance(values, values, 0)), *limits
    )
