"""The parameters that a pool's groups share.

Over the posterior of τ, a coefficient has the mean θ̄ = Σ p(τ) θ(τ), and the variance::

    Σ p(τ) (var θ(τ) + (θ(τ) - θ̄)²)

That is its nominal variance, with var θ from the observed information. The full one is larger by
the ratio of the sandwich of `moments` to its bread. Limits are θ̄ ± t times the full error.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._engine.estimate import ParamEstimate
from ..._numerics.arrays import Array, expand_by_mask
from ..._numerics.distributions import t_critical, t_two_sided_p_value
from ..._numerics.records import map_arrays
from ..fitting.basis import CoefficientBasis
from ..fitting.marginal import ConditionalFit, MarginalProblem
from ..likelihood import LinearPredictor
from .moments import PosteriorMoments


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
