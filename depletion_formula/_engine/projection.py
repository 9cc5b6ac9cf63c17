"""Stocks after n0, for the models in which n0 and q alone do not give them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._numerics.arrays import Array
from .panel import Panel

_MAX_PROFILED_ROWS = 10  # each costs a profile, and the limits are smooth between pulses
_INFINITY_PROXY = 1e100  # stands for infinity, which cannot be interpolated


@dataclass(frozen=True)
class QuotaTarget:
    """What a quota must keep to, for each group. What is not asked for is NaN."""

    escapement: Array
    is_relative: bool  # the escapement is a share of n0 and the pulses
    exploitation: Array
    periods: float

    @property
    def has_escapement(self) -> bool:
        """Whether a stock must be left."""
        return not np.isnan(self.escapement).all()

    @property
    def has_exploitation_cap(self) -> bool:
        """Whether the share taken is limited."""
        return not np.isnan(self.exploitation).all()


@dataclass(frozen=True)
class PredictionConditions:
    """How far each group's terms are to be from their means."""

    covariates: Array
    offset: Array  # NaN if the group does not show the effect of its terms
    log_q_shift: Array  # the change in ln q that a pool's terms make
    log_q_shift_se: Array

    @classmethod
    def at_means(cls, panel: Panel) -> Self:
        """Leave them at their means."""
        return cls(
            np.zeros((len(panel.covariates), panel.n_groups)), *np.zeros((3, panel.n_groups))
        )

    @property
    def is_at_means(self) -> bool:
        """Whether nothing is changed."""
        return not (self.covariates.any() or self.offset.any() or self.log_q_shift.any())


@dataclass(frozen=True)
class ForecastInputs:
    """The fishing of a forecast."""

    effort: Array  # by step, fleet and group
    conditions: PredictionConditions


def interpolate_stock_ci(
    stock: Array, jumps: Array, limits: Callable[[int], tuple[Array, Array]]
) -> Array:
    """Find one group's limits at a few rows and about its `jumps`, and draw them between."""
    every = np.arange(len(stock))
    rows = np.concatenate([np.linspace(0, every[-1], _MAX_PROFILED_ROWS).round(), jumps - 1, jumps])
    rows = np.intersect1d(every, rows).astype(int)
    found = np.clip([limits(row) for row in rows], 0, _INFINITY_PROXY)[..., 0]
    base = np.nan_to_num(stock[:, 0])
    drawn = np.array([base + np.interp(every, rows, side - base[rows]) for side in found.T])
    return np.where(drawn > _INFINITY_PROXY / len(stock) / 2, np.inf, np.maximum(drawn, 0))
