"""What a formula gives a model beyond the catch, the effort and the covariates."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array


@dataclass(frozen=True)
class Option:
    """A numeric option: one number, or one for each period."""

    value: Array | float  # NaN where it is unknown
    sd: Array | float | None = None  # None for a value that is exact, and so is no parameter

    @property
    def estimated(self) -> bool:
        """Whether it is a parameter of the fit."""
        return self.sd is not None

    @property
    def informed(self) -> bool:
        """Whether it is a parameter of which something is known from outside, in any block."""
        return self.sd is not None and (np.ndim(self.sd) > 0 or not np.isnan(self.sd))


@dataclass(frozen=True)
class Inputs:
    """Each array has a value for each period. What was not given is None."""

    m: Option | None = None
    ratio: Option | None = None
    recruits: Option | None = None
    alpha: Option | None = None
    beta: Option | None = None
    n0: Option | None = None
    offset: Array | None = None
    within: Array | None = None  # each covariate's variance among the rows of a period
    fleet: Array | None = None  # numbered from 0
    fleets: int = 1
    pulses: int = 0  # the most in any group
    arrivals: Array | None = None  # the marks of `mark_pulses`; None if searched for
    early: Array | None = None  # the share of a period's effort that came before its pulse
    # Where a step holds several dates: the steps' worth of recruits by which each period's last
    # date is further into it than the one before's, and of those that its effort came before.
    accrual: Array | None = None
    mean_weight: Array | None = None  # the group's last, where catches were weights
    # Where mean weights were interpolated, three rows: how many periods later the next sample came,
    # and the factors that turn the catch and the removals into what they were taken for until then.
    later_weights: Array | None = None
    marked: Array | None = None  # the group's, before its first pass
    recaptured: Array | None = None  # the marked animals in the period's catch
    at_latest_rate: bool = False  # DeLury's predictor is that of stored format 1

    @property
    def options(self) -> dict[str, Option]:
        """The numeric options that were given, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Option)}

    def with_option(self, name: str, option: Option) -> Self:
        """Change a numeric option."""
        changes: dict[str, Any] = {name: option}
        return replace(self, **changes)

    @property
    def searches(self) -> bool:
        """Whether the dates of pulses are to be found."""
        return self.pulses > 0 and self.arrivals is None
