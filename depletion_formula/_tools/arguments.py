"""What the verbs share: checking a unit, adding columns, and grouped sums.

Read the verbs' arguments, and the results of the verbs before them.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount, resolve_row_amounts
from .._frames.columns import Columns
from .._frames.groups import format_group_list
from .._messages import DataError, UnitError, format_count, warn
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


def read_result_column(
    columns: Columns, name: str, made_by: str
) -> tuple[Array, units.Unit | None]:
    """Read a column of an earlier verb's result."""
    if columns.find(name) is None:
        raise DataError(f"This needs the result of {made_by}. {columns.format_not_found(name)}")
    return columns.to_numeric(columns.get_series(name), f"Column {name!r}")


def infer_key_columns(columns: Columns) -> list[Hashable]:
    """Name the keys of an estimates frame, or the labels of any other."""
    frame = columns.frame
    names = list(frame.columns)
    if "model" in names and "n0" in names:
        return [*columns.names[len(names) :], *names[: names.index("model")]]
    return [name for name in columns.names if _is_label_column(columns.get_series(name))]


def _is_label_column(column: pd.Series) -> bool:
    return column.dtype.kind in "OM" and units.get_unit(column) is None


def describe_rows(columns: Columns, rows: Array) -> str:
    """Name some of the rows that are marked."""
    keys: dict[Hashable, Any] = {
        name: columns.get_series(name) for name in infer_key_columns(columns)[:4]
    }
    labels = pd.DataFrame(keys or {"row": [f"row {label}" for label in columns.frame.index]})
    return f"{format_count(int(rows.sum()), 'row')} ({format_group_list(labels, np.flatnonzero(rows))})"


def warn_if_no_decline(columns: Columns, used: Array | None = None) -> None:
    """Warn of stocks that the data do not support, among those `used`."""
    if "status" in columns.names:
        rising = columns.get_series("status").isin(["no_decline"]).to_numpy()
        if (rising := rising if used is None else rising & used).any():
            warn(
                f"The status is no_decline in {describe_rows(columns, rising)}, where only the lower "
                "limit means anything: any n0 is the prior's, and can be wild. Quote that "
                "limit, or set them aside with .query(\"status != 'no_decline'\")."
            )


def read_row_amount(
    columns: Columns, value: Any, name: str, keys: Sequence[Hashable] = ()
) -> Amount:
    """Give each row an amount, matched by `keys`, or else by those that the frame seems to have."""
    return resolve_row_amounts(columns, value, name, keys or infer_key_columns(columns))


def mask_zero_amounts(columns: Columns, size: Amount, needed: Array) -> Array:
    """Blank the zeros of a size, and warn of the rows that lack one where it is `needed`."""
    zero = size.values == 0
    columns.check_rows(size.name, size.values, zero & size.is_scalar, "it must be above zero.")
    values = np.where(zero, np.nan, size.values)
    if (lacking := np.isnan(values) & needed).any():
        warn(
            f"{size.name} is blank or zero in {describe_rows(columns, lacking)}, so the result is "
            "NaN there. Fill it in."
        )
    return values
