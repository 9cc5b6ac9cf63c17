"""What the verbs share: checking a unit, adding columns, and grouped sums."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, UnitError, format_count, warn
from .._logbook.options.amounts import Amount
from .._numerics.arrays import Array

ESTIMATE_SUFFIXES = ("", "_se", "_low", "_high")


def check_dimension(given: Amount, dimension: str, example: str) -> None:
    """Refuse a unit of the wrong kind."""
    if given.unit is not None and not units.get_registry().Quantity(1, given.unit).check(dimension):
        raise UnitError(
            f"{given.name} is in {units.format_unit(given.unit)}. Give it like {example!r}."
        )


def add_columns(frame: pd.DataFrame, added: Mapping[str, Any]) -> pd.DataFrame:
    """Add columns to a copy of the frame, never over one of the user's."""
    if taken := [name for name in added if name in frame.columns]:
        raise DataError(f"The frame already has a column {taken[0]!r}. Rename or drop it.")
    return frame.assign(**added)


def warn_if_rows_dropped(rows: Array, why: str) -> None:
    """Say how many rows could not be used."""
    if rows.any():
        warn(f"Left out: {format_count(int(rows.sum()), 'row')} {why}. Complete or drop them.")


@dataclass(frozen=True)
class GroupedStats:
    """Sums and moments of values that each belong to one of `size` cells."""

    codes: Array
    n_groups: int

    @property
    def count(self) -> Array:
        """The number of values in each cell."""
        return np.bincount(self.codes, minlength=self.n_groups)

    def sum(self, values: Array) -> Array:
        """Sum each cell."""
        return np.bincount(self.codes, values, minlength=self.n_groups).astype(float)

    def mean(self, values: Array) -> Array:
        """Average each cell."""
        return self.sum(values) / self.count

    def variance(self, values: Array) -> Array:
        """Give each cell's sample variance."""
        spread = self.sum((values - self.mean(values)[self.codes]) ** 2)
        return np.where(self.count > 1, spread / (self.count - 1), np.nan)


def build_estimate_columns(
    name: str, parts: tuple[Array, Array, Array, Array], unit: units.Unit | None = None
) -> dict[str, Any]:
    """Name an estimate, its standard error and its two limits."""
    return {
        name + s: units.attach_unit(v, unit) for s, v in zip(ESTIMATE_SUFFIXES, parts, strict=True)
    }
