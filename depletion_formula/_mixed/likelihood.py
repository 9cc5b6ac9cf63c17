"""The formulas across groups, as arrays.

A column x of a formula, with a value for each period, is split as::

    x[t] = mean[g] + contrast[f, g] + change[t]

for the period's group g and fleet f. The mean is over the periods used of the group's first
fleet, and sets the group's q. Without fleets there are no contrasts.

What a model supplies so that its groups can be pooled.

A group's log-likelihood ℓ(z) depends on a few numbers z, with::

    z = matrix θ + offset + moved ξ

for the shared coefficients θ and its cluster's random intercept ξ. A *level* of catchability is a
function of z on the scale of the formula, such as ln q or logit p. There are two: one gives q,
and the other the stock.

======  ======  =====================================================================
z       Z×G     for G groups; points of a quadrature put an axis between
matrix  Z×K×G   for K coefficients
moved   Z       1 for the numbers that a cluster's level moves
weight  G       1 over the dispersion: the group's variance over the nominal one
======  ======  =====================================================================
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._core.estimate import Estimate, ParamEstimate
from .._core.model import Model
from .._core.panel import Batch, Panel, PeriodEffects
from .._numerics.arrays import Array, ArrayDict, safe_divide
from .._numerics.linalg import orthonormalise

MAX_AUTO_TERMS = 200  # of those that a pool adds by itself; its design is dense


@dataclass(frozen=True)
class FixedEffects:
    """One formula's columns, a row each, and then its offset."""

    names: list[str]
    group_means: Array  # a value a group; NaN if it is unknown
    fleet_contrasts: Array  # by fleet, column and group
    varying_columns: Array  # the columns that have changes
    deviations: Array  # a value a period of the panel

    @classmethod
    def from_period_values(cls, names: list[str], values: Array, panel: Panel) -> Self:
        """Split values for each period."""
        rows, fleet, shape = (
            panel.period_index,
            panel.inputs.fleet,
            (panel.inputs.n_fleets, panel.n_groups),
        )
        used = panel.used[rows]
        cells = panel.group_index + (0 if fleet is None else fleet[rows]) * panel.n_groups

        def total(values: Array) -> Array:
            return np.bincount(cells, values, shape[0] * shape[1])

        known = np.where(used, values[:, rows], 0)
        means = safe_divide(np.array([total(row) for row in known]), total(used))
        apart = np.nan_to_num(known - means[:, cells]) * used
        varying = np.flatnonzero((np.abs(apart) > 1e-12 * np.abs(known)).any(axis=1))
        changes = np.zeros((len(varying), len(panel.used)))
        changes[:, rows] = apart[varying]
        means = means.reshape(len(values), *shape)
        caught = total(panel.catch[rows] * used).reshape(shape) > 0
        first = means[:, caught.argmax(axis=0), np.arange(panel.n_groups)]
        contrasts = (means.swapaxes(0, 1) - first) * caught[:, None]
        return cls(names, first, contrasts[: shape[0] * (shape[0] > 1)], varying, changes)

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        return replace(
            self,
            group_means=self.group_means[:, groups],
            fleet_contrasts=self.fleet_contrasts[..., groups],
        )

    @cached_property
    def orthonormal_deviations(self) -> tuple[Array, Array]:
        """The terms' changes made orthonormal, and each one's coefficient from the terms'."""
        terms = self.varying_columns < len(self.names)
        every = np.ones((self.deviations.shape[1], 1), dtype=bool)
        changes, forth, _ = orthonormalise(self.deviations[terms, :, None], every)
        return changes[..., 0], forth[..., 0] @ np.eye(len(self.names))[self.varying_columns[terms]]


@dataclass(frozen=True)
class GroupingFactor:
    """A term with a coefficient for each of many levels, of which a group has one."""

    formula_name: str  # its formula
    name: str
    levels: list[str]
    sampled: Array  # each group's level, or -1; and what multiplies it, or NaN if that is unknown
    unsampled: Array | None = None  # the same, for the groups that the pool predicts
    is_random: bool = True
    scale: float = 1.0  # by which the covariate of a slope was divided

    @property
    def is_slope(self) -> bool:
        """Whether a covariate multiplies it, as in ``year | site``."""
        return " | " in self.name

    @property
    def formula_text(self) -> str:
        """A random term as a formula has it, without the brackets."""
        return f"0 + {self.name}" if self.is_slope else f"1 | {self.name}"

    @property
    def is_per_group_intercept(self) -> bool:
        """Whether it is a random intercept that no two groups share."""
        codes = self.sampled[0]
        return self.is_random and not self.is_slope and len(np.unique(codes)) == len(codes)

    def select(self, groups: Array) -> Self:
        """Keep some groups."""
        return replace(self, sampled=self.sampled[:, groups])


@dataclass(frozen=True)
class AnimalCovariates:
    """The columns of q that vary between the animals of a group. They lie in the groups' order."""

    period: Array  # in the panel
    row: Array  # in the frame; another period's for a stand-in, where no animal was measured
    is_imputed: Array
    count: Array  # the animals caught that each stands for
    varying_columns: Array  # the columns
    deviations: (
        Array  # from the group's mean: by column, by pass unless all are alike, and by animal
    )

    def select(self, chosen: Array) -> Self:
        """Keep some animals."""
        parts = {k: v if k == "varying_columns" else v[..., chosen] for k, v in vars(self).items()}
        return self if chosen.all() else type(self)(**parts)


@dataclass(frozen=True)
class MixedDesign:
    """How the groups are joined."""

    q: FixedEffects
    abundance: FixedEffects | None = None
    random_intercept: GroupingFactor | None = (
        None  # the random one of q that is integrated by quadrature
    )
    share_q_pools: Array | None = None  # the pools of `share_q`, which have nothing in common
    # These name the coefficients that a model adds: each group's pool, and each period's fleet.
    pool_names: Array | None = None
    fleet_names: Array | None = None
    factors: tuple[GroupingFactor, ...] = ()  # the other random terms, and the widest plain ones
    unsampled: Array | None = None  # the columns and the offset of `abundance`, for those groups
    omitted_factors: tuple[
        GroupingFactor, ...
    ] = ()  # random terms that the formulas lack, to be tested
    animals: AnimalCovariates | None = None

    @property
    def cluster_index(self) -> Array:
        """The number of each group's level of the `intercept`, or else of its pool."""
        if self.factors:
            return np.arange(len(self.pools))
        return (
            self.pools
            if self.random_intercept is None
            else _renumber_codes(self.random_intercept.sampled[0])
        )

    @property
    def has_random_intercept(self) -> bool:
        """Whether it has an `intercept`."""
        return self.random_intercept is not None

    @property
    def has_free_q_per_pool(self) -> bool:
        """Whether it has no formula, but a level for each pool."""
        return self.share_q_pools is not None and not self.q.names

    @property
    def pools(self) -> Array:
        """The number of the pool in which each group is fitted."""
        return (
            np.zeros(self.q.group_means.shape[1], dtype=np.intp)
            if self.share_q_pools is None
            else self.share_q_pools
        )

    @property
    def has_all_covariates(self) -> Array:
        """Which groups have a value for every term."""
        parts = [terms.group_means for terms in (self.q, self.abundance) if terms]
        parts += [factor.sampled for factor in (*self.factors, self.random_intercept) if factor]
        return ~np.isnan(np.concatenate(parts)).any(axis=0)

    def select(self, groups: Array) -> Self:
        """Keep some groups, and number their pools anew."""
        return replace(
            self,
            q=self.q.select(groups),
            abundance=self.abundance and self.abundance.select(groups),
            random_intercept=self.random_intercept and self.random_intercept.select(groups),
            share_q_pools=None
            if self.share_q_pools is None
            else _renumber_codes(self.share_q_pools[groups]),
            pool_names=None if self.pool_names is None else self.pool_names[groups],
            factors=tuple(factor.select(groups) for factor in self.factors),
            omitted_factors=tuple(factor.select(groups) for factor in self.omitted_factors),
        )


def _renumber_codes(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


def sum_within_pools(values: Array, pools: Array) -> Array:
    """Give each group the total of its pool."""
    return np.bincount(pools, values)[pools]


@dataclass(frozen=True)
class LinearPredictor:
    """``z = matrix @ coefficients + offset + moved * u``, for a cluster's own level ξ."""

    labels: list[tuple[str, str]]  # each coefficient's formula and term
    matrix: Array  # [z, coefficient, group]
    offset: Array
    re_design: Array
    start: Array  # a z at which a good part of each stock is caught
    log_scale_coefs: frozenset[int] = (
        frozenset()
    )  # the positions of those that are fitted as logarithms
    abundance_design: Array | None = None  # 1 for the number that the formula for abundance moves
    nb_size_design: Array | None = (
        None  # 1 for one that is the logarithm of a negative binomial's size
    )
    # The kind of each coefficient that is no fixed effect, by position: see `CoefficientTable`.
    coef_kinds: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class AnimalCaptures:
    """What was found for each of a pool's `AnimalCovariates`."""

    period: Array
    row: Array
    count: Array
    first_pass_prob: Array  # its capture probability in the first pass
    inverse_capture_prob: Array  # 1 over that in all the passes
    expansion_gradient: Array  # of that, by z
    cov_root: Array  # of each z but the first, with a row for each common source


@dataclass(frozen=True)
class ModelDetails:
    """What only the model can say of a pooled fit."""

    coef: tuple[Array, ...] = ()
    coef_se: tuple[Array, ...] = ()
    extra_params: dict[str, ParamEstimate] = field(default_factory=dict)
    extra_statistics: ArrayDict = field(default_factory=dict)
    model_state: ArrayDict = field(default_factory=dict)  # as in `Estimate`
    converged: Array | bool = True
    abundance_bounds: ArrayDict = field(
        default_factory=dict
    )  # `floor` and `least`, if not the removals
    period_effects: PeriodEffects = field(default_factory=PeriodEffects)  # in the order of `rows`
    tests: dict[str, ArrayDict] = field(default_factory=dict)  # of the whole pool, by check
    captures: AnimalCaptures | None = None


class GroupLikelihood(ABC):
    """The likelihoods of many groups, and the stock of each given its catchability.

    A `weight` multiplies the part that extra variation between periods makes less telling.
    """

    # Its standard errors are those of its nominal variance, and only limits allow for more.
    reports_nominal_se: ClassVar[bool] = False

    design: LinearPredictor
    df: Array  # behind the variance of each group's pool

    @abstractmethod
    def loglik_and_score(self, z: Array, weight: Array) -> tuple[Array, Array]:
        """Give the log-likelihood, and its derivatives by z."""

    @abstractmethod
    def information(self, z: Array, weight: Array) -> Array:
        """Give the expected information about z."""

    @abstractmethod
    def pearson_statistic(self, z: Array) -> tuple[Array, Array]:
        """Give Pearson's statistic, and its degrees of freedom if z were known."""

    @abstractmethod
    def estimate_dispersion(self, statistic: Array, df: Array) -> Array:
        """Give each group's variance over the nominal, from its scatter and its pool's."""

    @abstractmethod
    def compute_eta(self, z: Array) -> Array:
        """Give two levels of catchability: the one behind q, and the one behind the stock."""

    @abstractmethod
    def shift_eta(self, level: Array, change: Array) -> Array:
        """Move a level on the scale on which its sampling error is normal.

        For a small `change` that is their sum. It is minus infinity where nothing is caught.
        """

    @abstractmethod
    def distance_to_zero_q(self, level: Array) -> Array:
        """Give the fall that `shifted` takes to minus infinity."""

    @abstractmethod
    def q_from_eta(self, level: Array) -> Array:
        """Give the catchability at a level."""

    @abstractmethod
    def expected_abundance(self, level: Array) -> Array:
        """Give the stock at a level."""

    @abstractmethod
    def abundance_quantile(self, level: Array, normal: Array, z: Array) -> Array:
        """Give the stock's quantile at a level, for a standard normal score."""

    @abstractmethod
    def full_log_likelihood(self, value: Array) -> tuple[Array, Array]:
        """Give each pool's whole log-likelihood from its `value`, and the parameters left out."""

    @abstractmethod
    def compute_details(
        self, z: Array, dispersion: Array, covariance: Callable[[], Array]
    ) -> ModelDetails:
        """Describe the fit. The `covariance` of z is worked out only if it is asked for."""

    def information_power(self, dispersion: Array) -> Array | float:
        """Give the power of a group's catch that its information grows with."""
        return 0.0

    @property
    def models_abundance(self) -> bool:
        """Whether the stocks have a distribution of their own."""
        return False

    @property
    def can_bound_abundance(self) -> bool:
        """Whether the data are of a kind that could give a stock at all."""
        return True

    def round_ci(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Put a stock's limits on the values that it can take."""
        return low, high

    def relinearise(self, z: Array, levels: Array) -> Self | None:
        """Approximate the model again about a better z, or give None if there is no need.

        `levels` are the part of z that the groups' clusters add.
        """
        return None


class Poolable(Model):
    """A model that can be fitted to many groups at once, as a mixed model.

    Its `syntax.mixed_formulas` lists the formulas that it accepts.
    """

    @abstractmethod
    def mixed_likelihood(self, panel: Panel, pool: MixedDesign) -> GroupLikelihood:
        """Return the likelihood of the groups in `panel`, all of which can be fitted.

        `pool` is the design of the fixed and random effects for those groups.
        """

    def finish_mixed_estimate(
        self, batch: Batch, estimate: Estimate, conf_level: float
    ) -> Estimate:
        """Return the mixed model's estimate with any further parameters and their intervals."""
        return estimate

    def default_q_formula(self, n_groups: int) -> str | None:
        """Return the default for q= if the model is always a mixed model, and otherwise None."""
        return None


def implied_q_formula(model: Model, n_groups: int = 1) -> str | None:
    """Return the formula for q that a model uses if none is given, or None if it needs none."""
    return model.default_q_formula(n_groups) if isinstance(model, Poolable) else None
