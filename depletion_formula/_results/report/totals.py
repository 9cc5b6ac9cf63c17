"""The density and the biomass of a report, from the area and the weight that it is given.

Without them, a column is taken only if it is the one candidate, and the page says which it was.

The part of a report that adds the groups up, and follows their total over the years.
"""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ... import _units as units
from ..._core.estimate import Status
from ..._data.options import Amount
from ..._data.unsampled import is_time_column
from ..._fitting import FitState
from ..._frames.columns import Columns, normalize_name
from ..._frames.groups import By, as_key_list, factorize_groups, format_label, match_keys
from ..._frames.name_heuristics import infer_calendar_part, is_place_name
from ..._messages import DepletionError, DepletionWarning, collect_warnings, format_list
from ..._numerics.arrays import Array
from ..._tools.arguments import ESTIMATE_SUFFIXES
from ..._tools.density import check_area
from ..arguments import get_group_constants, parse_group_amounts
from ..biomass import BodyWeights
from ..sampling_frame import TotalScope, find_sampling_grid
from ..summary import DisplayEstimate, format_exact
from ..totals import (
    DensityOptions,
    PlaceAreas,
    compute_group_biomass,
    describe_trend,
    find_trend_coefficient,
    total,
)
from .html import (
    Markup,
    dash_if_missing,
    format_abundance_cells,
    format_abundance_headers,
    format_estimate_cell,
    format_header,
    html_list,
    html_note,
    html_section,
    html_table,
    html_tag,
    render_plot,
)
from .reliability import GRADES, Verdicts, render_badge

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


_MIN_DOUBTFUL_FRACTION = 0.2  # of a total; among many groups, some always fail a check by chance


def choose_total_keys(
    state: FitState, by: By, place: By, complete: object
) -> list[Hashable] | None:
    """Name what the totals go by: unless told, all but places. None if nothing is added up."""
    grid = find_sampling_grid(state)
    timed = grid is not None and grid.has_time_axis
    known = grid.visits if grid is not None and timed else state.keys
    names, places = as_key_list(by), set(map(normalize_name, as_key_list(place)))
    if by is None:
        # In a grid of sites and periods, whatever is no time and no kind of animal is a place.
        names = [
            name
            for name in known
            if is_time_column(known[name])
            or not (normalize_name(name) in places if places else _is_place_key(state, name, timed))
        ]
        names.sort(key=lambda name: is_time_column(Columns(known).get_series(name)))
    fished = state.estimate.status != Status.not_fished
    levels = get_group_constants(state, names, "total_by=")
    each_alone = all(key in levels for key in state.keys) or (
        names and not levels.duplicated().any()
    )
    asked = isinstance(complete, pd.DataFrame) or complete
    return None if (fished.sum() < 2 or each_alone) and not asked else names


def _is_place_key(state: FitState, name: Hashable, timed: bool) -> bool:
    """Guess that a key names separate stocks, as the only key of a pool mostly does."""
    if is_place_name(name) or state.pools is None or (state.keys.shape[1] > 1 and not timed):
        return is_place_name(name)
    column = state.model_frame.get_group_values(name).values
    years = column.astype(str).str.contains(r"(?:^|\D)(?:19|20)\d\d(?:\D|$)").all()
    kinds = re.search(r"categ|spec|spp|tax|stage|season|visit|survey|name", str(name).casefold())
    return not (years or kinds or infer_calendar_part(name))


def render_totals(
    state: FitState,
    verdicts: Verdicts,
    measures: AreaAndWeight,
    names: list[Hashable],
    place: By,
    complete: bool | pd.DataFrame | None,
) -> Markup:
    """Give the totals and, if they go by a time, their plot and any trend."""
    area_notes: list[str] = []
    with (
        collect_warnings() as warned,
        warnings.catch_warnings(action="ignore", category=DepletionWarning),
    ):
        counted = _choose_total_scope(state, names, complete)
        state, fished = counted.state, counted.is_sampled
        levels = get_group_constants(state, names, "total_by=")
        timed, completed = _is_time_series(levels), counted.predicted_units is not None
        found = total(state, names, complete=counted, **measures.weight_kwargs)
        drawn = render_plot(state, "totals", (7.0, 3.4), names, counted) if timed else None
        areas = (
            None
            if measures.group_areas is None
            else _compute_total_areas(counted, measures, levels, place, area_notes)
        )
    labels = found.iloc[:, : len(names)]
    sums = match_keys(labels, levels[fished]) if names else np.zeros(fished.sum(), dtype=int)
    n0, low, high, removed = (
        units.get_magnitudes(found[n]) for n in ("n0", "n0_low", "n0_high", "removed")
    )
    figures = [
        DisplayEstimate.from_abundance(*each) for each in zip(n0, low, high, removed, strict=True)
    ]
    stock, limits = zip(*map(format_abundance_cells, figures), strict=True)
    columns = {"Groups": found["n_groups"].tolist()}
    columns |= {"Predicted": found["n_predicted"].tolist()} if completed else {}
    columns |= dict(
        zip(format_abundance_headers(state, "Total stock"), map(list, (stock, limits)), strict=True)
    )
    columns[format_header("Removed", state.model_frame.units.catch)] = [
        dash_if_missing(format_exact(each)) for each in removed
    ]
    if areas is not None:
        columns |= measures.format_density_column(state, figures, areas)
    if measures.weight_kwargs:
        parts = [units.get_magnitudes(found[f"biomass{part}"]) for part in ESTIMATE_SUFFIXES]
        columns |= measures.format_biomass_column(np.array(parts), figures)
    worst = _grade_totals(
        verdicts.grades[fished], state.estimate.n0.value[fished], sums, len(found)
    )
    rows = [
        [*map(format_label, key), *cells, render_badge(grade)]
        for key, grade, *cells in zip(
            labels.astype(object).to_numpy(), worst, *columns.values(), strict=True
        )
    ]
    notes = [*map(str, warned), *area_notes]
    notes += verdicts.failed_checks.query("grave and shared")["finding"].tolist()
    slope = find_trend_coefficient(state, names[-1]) if timed else None
    summed = " and ".join(str(name) for name in state.keys if name not in levels)
    predicted = " Units that were not sampled are predicted from the others." * completed
    skew = " Estimates tend to err upward, so a total is a little under their plain sum."
    return html_section(
        "Totals",
        None
        if slope is None
        else html_tag("p", f"The stock {describe_trend(slope, names[-1])}.", class_="lead"),
        html_tag("p", f"Added up over {summed}, each taken as a separate stock.{predicted}"),
        html_list(dict.fromkeys(notes)) if notes else None,
        drawn,
        html_table(
            [*labels, *columns, "Verdict"], rows, range(len(names), len(names) + len(columns))
        ),
        html_note(
            "A total has the worst verdict of its groups. The verdict 'Use with care' is passed on "
            "only if such groups hold a fifth of it. If one group has no upper limit, the total "
            "has none."
            + " Groups that were not fished are left out." * (not (fished.all() or completed))
            + " Times at which different places were visited do not compare."
            * (timed and not completed)
            + skew * (state.pools is None and not state.model.data_needs.passes)
        ),
    )


def _is_time_series(levels: pd.DataFrame) -> bool:
    return (
        bool(levels.shape[1])
        and is_time_column(levels.iloc[:, -1])
        and levels.iloc[:, -1].nunique() > 2
    )


def _choose_total_scope(
    state: FitState, names: list[Hashable], complete: bool | pd.DataFrame | None
) -> TotalScope:
    """Unless told, make totals over time complete wherever that is possible."""
    if complete is not None:
        return TotalScope.from_argument(state, complete, names)
    if _is_time_series(get_group_constants(state, names, "total_by=")):
        return TotalScope.complete_if_possible(state, names)
    return TotalScope.from_argument(state, False, names)


def _compute_total_areas(
    counted: TotalScope, measures: AreaAndWeight, levels: pd.DataFrame, place: By, notes: list[str]
) -> Array | None:
    """Give the area of each total or, if that is not known, add the reason to the `notes`."""
    keys = list(counted.state.keys)
    summed = [key for key in keys if key not in levels]
    if place is None and all(map(is_place_name, summed)):
        place = summed  # as the page says, each is taken as a separate stock
    try:
        areas = PlaceAreas.from_options(counted, DensityOptions(measures.area, place), levels)
        assert areas is not None
        every = counted.expand_table(levels)
        return areas.sum_by_total(
            factorize_groups(Columns(every), list(every), quiet=True)[0], np.ones(1)
        )
    except DepletionError as error:
        notes.append(f"The totals have no density. {error}")
        return None


def _grade_totals(grades: Array, n0: Array, sums: Array, size: int) -> list[str]:
    order, care, n0 = list(GRADES), grades == "care", np.nan_to_num(n0)
    few = np.bincount(sums, n0 * care, size) < _MIN_DOUBTFUL_FRACTION * np.bincount(sums, n0, size)
    worst = np.zeros(size, dtype=int)
    np.maximum.at(worst, sums, np.where(care & few[sums], 0, [*map(order.index, grades)]))
    return [order[grade] for grade in worst]
