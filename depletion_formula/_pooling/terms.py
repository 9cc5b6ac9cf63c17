"""The formulas across groups, as arrays.

A column x of a formula, with a value for each period, is split as::

    x[t] = mean[g] + contrast[f, g] + change[t]

for the period's group g and fleet f. The mean is over the periods used of the group's first
fleet, and sets the group's q. Without fleets there are no contrasts.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._engine.panel import Panel
from .._numerics.arrays import Array, safe_divide
from .._numerics.least_squares import orthonormalise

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
