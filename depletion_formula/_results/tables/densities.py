"""Divide totals by the area of the places that they cover, counting each place once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import ParamEstimate
from ..._errors import DataError, DepletionError, format_list, warn
from ..._logbook.options.amounts import Amount
from ..._logbook.unvisited import is_time_column
from ..._numerics.arrays import Array
from ..._stock.areas import check_area, rescale_area
from ..._stock.common import build_estimate_columns
from ..._table.columns import Columns
from ..._table.constants import GroupValues
from ..._table.groups import By, as_key_list, factorize_groups, find_row_per_code
from ..._table.keys import format_group_list
from ..arguments import get_group_constants
from .complete import TotalScope


@dataclass(frozen=True)
class DensityOptions:
    """The arguments of a total that give its density."""

    area: Any = None
    place: By = None
    per: Any = None


@dataclass(frozen=True)
class PlaceAreas:
    """The area and the place of each unit that is counted."""

    area: Amount
    places: pd.DataFrame
    per: Any
    time_keys: pd.DataFrame  # the keys that are times

    @classmethod
    def from_options(
        cls, counted: TotalScope, ground: DensityOptions, labels: pd.DataFrame
    ) -> Self | None:
        """Read the arguments, or give None if no density is asked for."""
        keys = list(counted.state.keys)
        if ground.area is None:
            if ground.place is not None or ground.per is not None:
                raise DepletionError("place= and per= are for a density. Give area= as well.")
            return None
        if not as_key_list(ground.place) and len(keys) > 1:
            raise DepletionError(
                f"This fit has several keys ({format_list([repr(key) for key in keys], most=6)}), so "
                f"say which of them identify a piece of water, as in place={keys[0]!r}. Its area "
                "then counts once, however many species or visits it has."
            )
        places = get_group_constants(counted.state, as_key_list(ground.place) or keys, "place=")
        area = check_area(counted.parse_unit_amounts(ground.area, "area", labels))
        times = {
            key: column for key, column in counted.state.keys.items() if is_time_column(column)
        }
        sampled = pd.DataFrame(times, index=places.index)[counted.is_sampled].reset_index(drop=True)
        places = counted.expand_table(places)
        return cls(area, places, ground.per, sampled.reindex(places.index))

    def sum_by_total(self, sums: Array, share: Array) -> Array:
        """Add up the distinct places of each total. They are this `share` of what it stands for."""
        cells, distinct = factorize_groups(Columns(self.places), [*self.places, sums], quiet=True)
        given = pd.Series(np.where(self.area.values > 0, self.area.values, np.nan)).groupby(cells)
        least, most = given.min().to_numpy(), given.max().to_numpy()
        first = find_row_per_code(cells, len(distinct))
        if len(differ := np.flatnonzero(most > least * (1 + 1e-9))):
            raise DataError(
                f"The area has several values for {self._describe_places(first[differ])} within "
                "one total. If those are different pieces of water, add the key that tells them "
                "apart to place=. If they are different visits, add it to the total's by=."
            )
        if len(blank := np.flatnonzero(np.isnan(most))):
            warn(
                f"The area is blank or zero for {self._describe_places(first[blank])}, so a total "
                "that includes it has no density. Fill it in."
            )
        for name, times in self.time_keys.items():
            if len(GroupValues.from_column(times, cells, len(distinct)).conflict_rows):
                warn(
                    f"A total adds up the stocks of several values of {name!r} at the same place, "
                    f"but counts its area once, so the density is too high. Add {name!r} to the "
                    "total's by=, or to place= for the mean density over them."
                )
                break
        return np.bincount(sums[first], most / np.broadcast_to(share, sums.shape)[first])

    def _describe_places(self, rows: Array) -> str:
        places = self.places.iloc[rows].drop_duplicates()
        return format_group_list(places, np.arange(len(places)))

    def compute_densities(
        self,
        stocks: Mapping[str, tuple[ParamEstimate, units.Unit | None]],
        sums: Array,
        share: Array,
    ) -> dict[str, Any]:
        """Give the columns of the density of each kind of total, from its value and its unit."""
        extent, extent_unit = self.sum_by_total(sums, share), self.area.unit
        if self.per is not None:
            extent, extent_unit = rescale_area(self.per, extent, extent_unit)
        columns: dict[str, Any] = {}
        for name, (stock, unit) in stocks.items():
            if extent_unit is None:  # a stock with a unit needs an area with one
                units.convert(extent, None, unit, "The area")
            value, se, low, high = (part / extent for part in stock.as_tuple)
            columns |= build_estimate_columns(
                name, (value, se, low, high), units.divide_units(unit, extent_unit)
            )
        return columns
