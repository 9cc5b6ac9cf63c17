"""The part of a report that adds the groups up, and follows their total over the years."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.status import Status
from ..._errors import DepletionError, DepletionWarning, collect_warnings
from ..._fitting import FitState
from ..._logbook.unvisited import is_time_column
from ..._numerics.arrays import Array
from ..._stock.common import ESTIMATE_SUFFIXES
from ..._table.columns import Columns, normalize_name
from ..._table.groups import By, as_key_list, factorize_groups
from ..._table.keys import format_label, match_keys
from ..._table.names import infer_calendar_part, is_place_name
from ..arguments import get_group_constants
from ..figures import DisplayEstimate, format_exact
from ..tables import trends
from ..tables.complete import TotalScope, find_sampling_grid
from ..tables.densities import DensityOptions, PlaceAreas
from ..tables.totals import total
from .markup import Markup, html_list, html_note, html_section, html_table, html_tag
from .measures import AreaAndWeight
from .pictures import render_plot
from .tables import dash_if_missing, format_abundance_cells, format_abundance_headers, format_header
from .verdicts import GRADES, Verdicts, render_badge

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
    with (
        collect_warnings() as notes,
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
            else _compute_total_areas(counted, measures, levels, place, notes)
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
    notes += verdicts.failed_checks.query("grave and shared")["finding"].tolist()
    slope = trends.find_trend_coefficient(state, names[-1]) if timed else None
    summed = " and ".join(str(name) for name in state.keys if name not in levels)
    predicted = " Units that were not sampled are predicted from the others." * completed
    skew = " Estimates tend to err upward, so a total is a little under their plain sum."
    return html_section(
        "Totals",
        None
        if slope is None
        else html_tag("p", f"The stock {trends.describe_trend(slope, names[-1])}.", class_="lead"),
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
