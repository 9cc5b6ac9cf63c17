"""The density and the biomass of a report, from the area and the weight that it is given.

Without them, a column is taken only if it is the one candidate, and the page says which it was.
"""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._errors import listing, noting
from ..._fitting import Solved
from ..._logbook.options.amounts import Amount
from ..._numerics.arrays import Array
from ..._stock.areas import check_area
from ..._table.columns import folded
from ..arguments import for_groups
from ..figures import Figure
from ..tables.biomass import Weights
from ..tables.totals import each_biomass
from .tables import in_one_cell, with_unit

# A name without a unit must consist of these words alone, and have one of the first kind.
_AREA = {"area", "m2", "ha", "km2", "hectare", "hectares"}, {"wetted", "fished", "site", "surface"}
_WEIGHT = {"weight", "mass", "gram", "grams"}, {"mean", "fish", "body", "wet", "g", "kg"}
_NAMED_UNITS = {"m2": "m²", "km2": "km²", "ha": "ha", "g": "g", "grams": "g", "kg": "kg"}


def _words(name: Hashable) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def _candidates(
    frame: pd.DataFrame | None, dimension: str, words: tuple[set[str], set[str]]
) -> list[str]:
    """Name the columns that are an area or a weight, by their unit or else by their whole name."""
    names = []
    for name, column in () if frame is None else frame.items():
        unit, own = units.unit_of(column), set(_words(name))
        if unit is None:
            suits = units.is_numeric(column) and own & words[0] and own <= words[0] | words[1]
        else:
            of_one = not {"se", "sd", "batch", "bulk", "total"} & own
            suits = of_one and units.registry().Quantity(1, unit).check(dimension)
        names += [str(name)] * bool(suits)
    return names


def _unit(unit: units.Unit | None, given: Any) -> str:
    """Label an amount by its unit, or else by one that ends the name of its column."""
    if unit is not None:
        return units.label(unit).replace("^2", "²")
    plain = isinstance(given, str) and given.isidentifier()
    return _NAMED_UNITS.get(_words(given)[-1], "") if plain and _words(given) else ""


def _chosen(use: str, argument: str, given: Any, candidates: list[str]) -> tuple[Any, str]:
    """Give an argument or, without it, the only candidate; and say which that was."""
    if given is not None:
        return given, f"{use} is from {argument}={given!r}." if isinstance(given, str) else ""
    if len(candidates) > 1:
        names = listing([repr(name) for name in candidates])
        return None, f"{use} is not shown, since it could be from any of {names}. Give {argument}=."
    if not candidates:
        return None, ""
    return candidates[0], f"{use} is from the column {candidates[0]!r}."


@dataclass(frozen=True)
class Measures:
    """How large each group is, and what its animals weigh."""

    area: Any  # as `total` takes it
    areas: Amount | None  # each group's
    weighing: dict[str, Any]  # the arguments of `total`; empty if there is no weight
    weight_unit: str
    note: str  # says where the figures come from

    @classmethod
    def of(cls, solved: Solved, area: Any, weight: Any, weight_se: Any) -> Self:
        """Read the arguments, or else look among the kept columns or the animals' own rows."""
        logbook = solved.logbook
        rows = (
            logbook.origin.frame
            if logbook.origin and solved.model.data_needs.individuals
            else logbook.kept
        )
        weights = (
            [] if units.is_weight(logbook.units.catch) else _candidates(rows, "[mass]", _WEIGHT)
        )
        area, area_note = _chosen(
            "Density", "area", area, _candidates(logbook.kept, "[area]", _AREA)
        )
        weight, weight_note = _chosen("Biomass", "weight", weight, weights)
        if (
            weight_se is None
            and isinstance(weight, str)
            and not solved.model.data_needs.individuals
        ):
            se = f"{folded(weight)}_se"
            if logbook.has(se) and logbook.constant(se).values.notna().any():
                weight_se, weight_note = se, f"{weight_note} Its standard error is from {se!r}."
        areas = None if area is None else check_area(for_groups(solved, area, "area", needed=False))
        with warnings.catch_warnings(action="ignore"), noting():  # the totals will say it all
            known = Weights.of(solved, weight, weight_se, solved.keys)
        weighing = {} if known is None else {"weight": weight, "weight_se": weight_se}
        unit = "" if known is None else _unit(known.unit, weight)
        return cls(area, areas, weighing, unit, f"{area_note} {weight_note}".strip())

    def density(self, solved: Solved, figures: list[Figure], areas: Array) -> dict[str, list[str]]:
        """Give the column for stocks on these areas."""
        assert self.areas is not None
        name = self.area if isinstance(self.area, str) else "area"
        ground = _unit(self.areas.unit, self.area) or f"unit of {name}"
        per = 100 if ground in ("m²", "m") else 1
        unit = f"{units.label(solved.logbook.units.catch)} per {'100 ' * (per > 1)}{ground}".strip()
        factors = per / np.where(areas > 0, areas, np.nan)
        cells = [in_one_cell(each.times(f)) for each, f in zip(figures, factors, strict=True)]
        return {with_unit("Density", unit): cells}

    def biomass(self, parts: Array, figures: list[Figure]) -> dict[str, list[str]]:
        """Give the column for a biomass and its limits. It is unbounded where the stock is."""
        value, _, low, high = parts
        unit, high = self.weight_unit, np.where([np.isinf(f.high) for f in figures], np.inf, high)
        factor = 1e-3 if unit == "g" and np.nanmedian([*low, 0]) > 1e4 else 1
        cells = [
            in_one_cell(Figure(*each, 0).times(factor))
            for each in zip(value, low, high, strict=True)
        ]
        return {with_unit("Biomass", "kg" if factor < 1 else unit): cells}

    def of_groups(self, solved: Solved, figures: list[Figure]) -> dict[str, list[str]]:
        """Give the groups' columns."""
        found: dict[str, list[str]] = {}
        if self.areas is not None:
            found |= self.density(solved, figures, np.broadcast_to(self.areas.values, len(figures)))
        if self.weighing:
            found |= self.biomass(np.array(each_biomass(solved, **self.weighing).parts), figures)
        return found
