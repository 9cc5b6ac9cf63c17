"""Divide totals by the area of the places that they cover, counting each place once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import Term
from ..._errors import DataError, DepletionError, listing, warn
from ..._logbook.options.amounts import Amount
from ..._logbook.unvisited import is_time
from ..._numerics.arrays import Array
from ..._stock.areas import check_area, counted_in
from ..._stock.common import with_limits
from ..._table.columns import Columns
from ..._table.constants import Constant
from ..._table.groups import By, any_row, key_names, number
from ..._table.keys import name_some
from ..arguments import constants
from .complete import Counted


@dataclass(frozen=True)
class Ground:
    """The arguments of a total that give its density."""

    area: Any = None
    place: By = None
    per: Any = None


@dataclass(frozen=True)
class Areas:
    """The area and the place of each unit that is counted."""

    area: Amount
    places: pd.DataFrame
    per: Any
    times: pd.DataFrame  # the keys that are times

    @classmethod
    def of(cls, counted: Counted, ground: Ground, labels: pd.DataFrame) -> Self | None:
        """Read the arguments, or give None if no density is asked for."""
        keys = list(counted.solved.keys)
        if ground.area is None:
            if ground.place is not None or ground.per is not None:
                raise DepletionError("place= and per= are for a density. Give area= as well.")
            return None
        if not key_names(ground.place) and len(keys) > 1:
            raise DepletionError(
                f"This fit has several keys ({listing([repr(key) for key in keys], most=6)}), so "
                f"say which of them identify a piece of water, as in place={keys[0]!r}. Its area "
                "then counts once, however many species or visits it has."
            )
        places = constants(counted.solved, key_names(ground.place) or keys, "place=")
        area = check_area(counted.amounts(ground.area, "area", labels))
        times = {key: column for key, column in counted.solved.keys.items() if is_time(column)}
        sampled = pd.DataFrame(times, index=places.index)[counted.sampled].reset_index(drop=True)
        places = counted.columns(places)
        return cls(area, places, ground.per, sampled.reindex(places.index))

    def of_totals(self, sums: Array, share: Array) -> Array:
        """Add up the distinct places of each total. They are this `share` of what it stands for."""
        cells, distinct = number(Columns(self.places), [*self.places, sums], quiet=True)
        given = pd.Series(np.where(self.area.values > 0, self.area.values, np.nan)).groupby(cells)
        least, most = given.min().to_numpy(), given.max().to_numpy()
        first = any_row(cells, len(distinct))
        if len(differ := np.flatnonzero(most > least * (1 + 1e-9))):
            raise DataError(
                f"The area has several values for {self._named(first[differ])} within "
                "one total. If those are different pieces of water, add the key that tells them "
                "apart to place=. If they are different visits, add it to the total's by=."
            )
        if len(blank := np.flatnonzero(np.isnan(most))):
            warn(
                f"The area is blank or zero for {self._named(first[blank])}, so a total "
                "that includes it has no density. Fill it in."
            )
        for name, times in self.times.items():
            if len(Constant.of(times, cells, len(distinct)).clashes):
                warn(
                    f"A total adds up the stocks of several values of {name!r} at the same place, "
                    f"but counts its area once, so the density is too high. Add {name!r} to the "
                    "total's by=, or to place= for the mean density over them."
                )
                break
        return np.bincount(sums[first], most / np.broadcast_to(share, sums.shape)[first])

    def _named(self, rows: Array) -> str:
        places = self.places.iloc[rows].drop_duplicates()
        return name_some(places, np.arange(len(places)))

    def densities(
        self, stocks: Mapping[str, tuple[Term, units.Unit | None]], sums: Array, share: Array
    ) -> dict[str, Any]:
        """Give the columns of the density of each kind of total, from its value and its unit."""
        extent, extent_unit = self.of_totals(sums, share), self.area.unit
        if self.per is not None:
            extent, extent_unit = counted_in(self.per, extent, extent_unit)
        columns: dict[str, Any] = {}
        for name, (stock, unit) in stocks.items():
            if extent_unit is None:  # a stock with a unit needs an area with one
                units.convert(extent, None, unit, "The area")
            value, se, low, high = (part / extent for part in stock.parts)
            columns |= with_limits(name, (value, se, low, high), units.quotient(unit, extent_unit))
        return columns
