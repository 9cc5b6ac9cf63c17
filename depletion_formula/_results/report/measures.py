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
from ..._errors import collect_warnings, format_list
from ..._fitting import FitState
from ..._logbook.options.amounts import Amount
from ..._numerics.arrays import Array
from ..._stock.areas import check_area
from ..._table.columns import normalize_name
from ..arguments import parse_group_amounts
from ..figures import DisplayEstimate
from ..tables.biomass import BodyWeights
from ..tables.totals import compute_group_biomass
from .tables import format_estimate_cell, format_header

# A name without a unit must consist of these words alone, and have one of the first kind.
_AREA_WORDS = (
    {"area", "m2", "ha", "km2", "hectare", "hectares"},
    {"wetted", "fished", "site", "surface"},
)
_WEIGHT_WORDS = {"weight", "mass", "gram", "grams"}, {"mean", "fish", "body", "wet", "g", "kg"}
_UNIT_SUFFIXES = {"m2": "m²", "km2": "km²", "ha": "ha", "g": "g", "grams": "g", "kg": "kg"}


def _split_column_name(name: Hashable) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def _find_candidate_columns(
    frame: pd.DataFrame | None, dimension: str, words: tuple[set[str], set[str]]
) -> list[str]:
    """Name the columns that are an area or a weight, by their unit or else by their whole name."""
    names = []
    for name, column in () if frame is None else frame.items():
        unit, own = units.get_unit(column), set(_split_column_name(name))
        if unit is None:
            suits = units.is_numeric(column) and own & words[0] and own <= words[0] | words[1]
        else:
            of_one = not {"se", "sd", "batch", "bulk", "total"} & own
            suits = of_one and units.get_registry().Quantity(1, unit).check(dimension)
        names += [str(name)] * bool(suits)
    return names


def _infer_unit_label(unit: units.Unit | None, given: Any) -> str:
    """Label an amount by its unit, or else by one that ends the name of its column."""
    if unit is not None:
        return units.format_unit(unit).replace("^2", "²")
    plain = isinstance(given, str) and given.isidentifier()
    return (
        _UNIT_SUFFIXES.get(_split_column_name(given)[-1], "")
        if plain and _split_column_name(given)
        else ""
    )


def _choose_column(use: str, argument: str, given: Any, candidates: list[str]) -> tuple[Any, str]:
    """Give an argument or, without it, the only candidate; and say which that was."""
    if given is not None:
        return given, f"{use} is from {argument}={given!r}." if isinstance(given, str) else ""
    if len(candidates) > 1:
        names = format_list([repr(name) for name in candidates])
        return None, f"{use} is not shown, since it could be from any of {names}. Give {argument}=."
    if not candidates:
        return None, ""
    return candidates[0], f"{use} is from the column {candidates[0]!r}."


@dataclass(frozen=True)
class AreaAndWeight:
    """How large each group is, and what its animals weigh."""

    area: Any  # as `total` takes it
    group_areas: Amount | None  # each group's
    weight_kwargs: dict[str, Any]  # the arguments of `total`; empty if there is no weight
    weight_unit: str
    source_note: str  # says where the figures come from

    @classmethod
    def from_fit(cls, state: FitState, area: Any, weight: Any, weight_se: Any) -> Self:
        """Read the arguments, or else look among the kept columns or the animals' own rows."""
        model_frame = state.model_frame
        rows = (
            model_frame.source_rows.frame
            if model_frame.source_rows and state.model.data_needs.individuals
            else model_frame.kept_columns
        )
        weights = (
            []
            if units.is_weight(model_frame.units.catch)
            else _find_candidate_columns(rows, "[mass]", _WEIGHT_WORDS)
        )
        area, area_note = _choose_column(
            "Density",
            "area",
            area,
            _find_candidate_columns(model_frame.kept_columns, "[area]", _AREA_WORDS),
        )
        weight, weight_note = _choose_column("Biomass", "weight", weight, weights)
        if weight_se is None and isinstance(weight, str) and not state.model.data_needs.individuals:
            se = f"{normalize_name(weight)}_se"
            if model_frame.has_column(se) and model_frame.get_group_values(se).values.notna().any():
                weight_se, weight_note = se, f"{weight_note} Its standard error is from {se!r}."
        areas = (
            None
            if area is None
            else check_area(parse_group_amounts(state, area, "area", needed=False))
        )
        with (
            warnings.catch_warnings(action="ignore"),
            collect_warnings(),
        ):  # the totals will say it all
            known = BodyWeights.from_fit(state, weight, weight_se, state.keys)
        weighing = {} if known is None else {"weight": weight, "weight_se": weight_se}
        unit = "" if known is None else _infer_unit_label(known.unit, weight)
        return cls(area, areas, weighing, unit, f"{area_note} {weight_note}".strip())

    def format_density_column(
        self, state: FitState, figures: list[DisplayEstimate], areas: Array
    ) -> dict[str, list[str]]:
        """Give the column for stocks on these areas."""
        assert self.group_areas is not None
        name = self.area if isinstance(self.area, str) else "area"
        ground = _infer_unit_label(self.group_areas.unit, self.area) or f"unit of {name}"
        per = 100 if ground in ("m²", "m") else 1
        unit = f"{units.format_unit(state.model_frame.units.catch)} per {'100 ' * (per > 1)}{ground}".strip()
        factors = per / np.where(areas > 0, areas, np.nan)
        cells = [
            format_estimate_cell(each.scale_by(f)) for each, f in zip(figures, factors, strict=True)
        ]
        return {format_header("Density", unit): cells}

    def format_biomass_column(
        self, parts: Array, figures: list[DisplayEstimate]
    ) -> dict[str, list[str]]:
        """Give the column for a biomass and its limits. It is unbounded where the stock is."""
        value, _, low, high = parts
        unit, high = self.weight_unit, np.where([np.isinf(f.high) for f in figures], np.inf, high)
        factor = 1e-3 if unit == "g" and np.nanmedian([*low, 0]) > 1e4 else 1
        cells = [
            format_estimate_cell(DisplayEstimate(*each, 0).scale_by(factor))
            for each in zip(value, low, high, strict=True)
        ]
        return {format_header("Biomass", "kg" if factor < 1 else unit): cells}

    def format_group_columns(
        self, state: FitState, figures: list[DisplayEstimate]
    ) -> dict[str, list[str]]:
        """Give the groups' columns."""
        found: dict[str, list[str]] = {}
        if self.group_areas is not None:
            found |= self.format_density_column(
                state, figures, np.broadcast_to(self.group_areas.values, len(figures))
            )
        if self.weight_kwargs:
            found |= self.format_biomass_column(
                np.array(compute_group_biomass(state, **self.weight_kwargs).as_tuple), figures
            )
        return found
