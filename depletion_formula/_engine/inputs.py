"""What a formula gives a model beyond the catch, the effort and the covariates."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._numerics.arrays import Array


@dataclass(frozen=True)
class NumericOption:
    """A numeric option: one number, or one for each period."""

    value: Array | float  # NaN where it is unknown
    sd: Array | float | None = None  # None for a value that is exact, and so is no parameter

    @property
    def is_estimated(self) -> bool:
        """Whether it is a parameter of the fit."""
        return self.sd is not None

    @property
    def has_prior(self) -> bool:
        """Whether it is a parameter of which something is known from outside, in any block."""
        return self.sd is not None and (np.ndim(self.sd) > 0 or not np.isnan(self.sd))


@dataclass(frozen=True)
class ModelInputs:
    """Each array has a value for each period. What was not given is None."""

    m: NumericOption | None = None
    ratio: NumericOption | None = None
    recruits: NumericOption | None = None
    alpha: NumericOption | None = None
    beta: NumericOption | None = None
    n0: NumericOption | None = None
    offset: Array | None = None
    within_period_var: Array | None = None  # each covariate's variance among the rows of a period
    fleet: Array | None = None  # numbered from 0
    n_fleets: int = 1
    max_pulses: int = 0  # the most in any group
    pulse_marks: Array | None = None  # the marks of `mark_pulses`; None if searched for
    effort_before_pulse: Array | None = (
        None  # the share of a period's effort that came before its pulse
    )
    # Where a step holds several dates: the steps' worth of recruits by which each period's last
    # date is further into it than the one before's, and of those that its effort came before.
    recruit_accrual: Array | None = None
    mean_weight: Array | None = None  # the group's last, where catches were weights
    # Where mean weights were interpolated, three rows: how many periods later the next sample came,
    # and the factors that turn the catch and the removals into what they were taken for until then.
    weight_lookahead: Array | None = None
    n_marked: Array | None = None  # the group's, before its first pass
    n_recaptured: Array | None = None  # the marked animals in the period's catch
    legacy_delury_predictor: bool = False  # DeLury's predictor is that of stored format 1

    @property
    def options(self) -> dict[str, NumericOption]:
        """The numeric options that were given, by name."""
        return {
            name: value for name, value in vars(self).items() if isinstance(value, NumericOption)
        }

    def with_option(self, name: str, option: NumericOption) -> Self:
        """Change a numeric option."""
        changes: dict[str, Any] = {name: option}
        return replace(self, **changes)

    @property
    def searches_pulse_dates(self) -> bool:
        """Whether the dates of pulses are to be found."""
        return self.max_pulses > 0 and self.pulse_marks is None
