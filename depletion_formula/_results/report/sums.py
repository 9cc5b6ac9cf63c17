"""The part of a report that adds the groups up, and follows their total over the years."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.status import Status
from ..._errors import DepletionError, DepletionWarning, noting
from ..._fitting import Solved
from ..._logbook.unvisited import is_time
from ..._numerics.arrays import Array
from ..._stock.common import SUFFIXES
from ..._table.columns import Columns, folded
from ..._table.groups import By, key_names, number
from ..._table.keys import match, show
from ..._table.names import calendar_part, names_places
from ..arguments import constants
from ..figures import Figure, exact
from ..tables import trends
from ..tables.complete import Counted, grid_of
from ..tables.densities import Areas, Ground
from ..tables.totals import total
from .markup import Markup, aside, bullets, section, table, tag
from .measures import Measures
from .pictures import picture
from .tables import dashed, headers, stock_cells, with_unit
from .verdicts import GRADES, Verdicts, badge

_FEW = 0.2  # of a total; among many groups, some always fail a check by chance


def kept_apart(solved: Solved, by: By, place: By, complete: object) -> list[Hashable] | None:
    """Name what the totals go by: unless told, all but places. None if nothing is added up."""
    grid = grid_of(solved)
    timed = grid is not None and grid.timed
    known = grid.visits if grid is not None and timed else solved.keys
    names, places = key_names(by), set(map(folded, key_names(place)))
    if by is None:
        # In a grid of sites and periods, whatever is no time and no kind of animal is a place.
        names = [
            name
            for name in known
            if is_time(known[name])
            or not (folded(name) in places if places else _is_place(solved, name, timed))
        ]
        names.sort(key=lambda name: is_time(Columns(known).series(name)))
    fished = solved.found.status != Status.not_fished
    levels = constants(solved, names, "total_by=")
    each_alone = all(key in levels for key in solved.keys) or (
        names and not levels.duplicated().any()
    )
    asked = isinstance(complete, pd.DataFrame) or complete
    return None if (fished.sum() < 2 or each_alone) and not asked else names


def _is_place(solved: Solved, name: Hashable, timed: bool) -> bool:
    """Guess that a key names separate stocks, as the only key of a pool mostly does."""
    if names_places(name) or solved.pools is None or (solved.keys.shape[1] > 1 and not timed):
        return names_places(name)
    column = solved.logbook.constant(name).values
    years = column.astype(str).str.contains(r"(?:^|\D)(?:19|20)\d\d(?:\D|$)").all()
    kinds = re.search(r"categ|spec|spp|tax|stage|season|visit|survey|name", str(name).casefold())
    return not (years or kinds or calendar_part(name))


def totals(
    solved: Solved,
    verdicts: Verdicts,
    measures: Measures,
    names: list[Hashable],
    place: By,
    complete: bool | pd.DataFrame | None,
) -> Markup:
    """Give the totals and, if they go by a time, their plot and any trend."""
    with noting() as notes, warnings.catch_warnings(action="ignore", category=DepletionWarning):
        counted = _counted(solved, names, complete)
        solved, fished = counted.solved, counted.sampled
        levels = constants(solved, names, "total_by=")
        timed, completed = _is_timed(levels), counted.predicted is not None
        found = total(solved, names, complete=counted, **measures.weighing)
        drawn = picture(solved, "totals", (7.0, 3.4), names, counted) if timed else None
        areas = None if measures.areas is None else _areas(counted, measures, levels, place, notes)
    labels = found.iloc[:, : len(names)]
    sums = match(labels, levels[fished]) if names else np.zeros(fished.sum(), dtype=int)
    n0, low, high, removed = (
        units.magnitudes(found[n]) for n in ("n0", "n0_low", "n0_high", "removed")
    )
    figures = [Figure.of_total(*each) for each in zip(n0, low, high, removed, strict=True)]
    stock, limits = zip(*map(stock_cells, figures), strict=True)
    columns = {"Groups": found["n_groups"].tolist()}
    columns |= {"Predicted": found["n_predicted"].tolist()} if completed else {}
    columns |= dict(zip(headers(solved, "Total stock"), map(list, (stock, limits)), strict=True))
    columns[with_unit("Removed", solved.logbook.units.catch)] = [
        dashed(exact(each)) for each in removed
    ]
    if areas is not None:
        columns |= measures.density(solved, figures, areas)
    if measures.weighing:
        parts = [units.magnitudes(found[f"biomass{part}"]) for part in SUFFIXES]
        columns |= measures.biomass(np.array(parts), figures)
    worst = _verdicts(verdicts.grades[fished], solved.found.n0.value[fished], sums, len(found))
    rows = [
        [*map(show, key), *cells, badge(grade)]
        for key, grade, *cells in zip(
            labels.astype(object).to_numpy(), worst, *columns.values(), strict=True
        )
    ]
    notes += verdicts.failed.query("grave and shared")["finding"].tolist()
    slope = trends.slope(solved, names[-1]) if timed else None
    summed = " and ".join(str(name) for name in solved.keys if name not in levels)
    predicted = " Units that were not sampled are predicted from the others." * completed
    skew = " Estimates tend to err upward, so a total is a little under their plain sum."
    return section(
        "Totals",
        None
        if slope is None
        else tag("p", f"The stock {trends.in_words(slope, names[-1])}.", class_="lead"),
        tag("p", f"Added up over {summed}, each taken as a separate stock.{predicted}"),
        bullets(dict.fromkeys(notes)) if notes else None,
        drawn,
        table([*labels, *columns, "Verdict"], rows, range(len(names), len(names) + len(columns))),
        aside(
            "A total has the worst verdict of its groups. The verdict 'Use with care' is passed on "
            "only if such groups hold a fifth of it. If one group has no upper limit, the total "
            "has none."
            + " Groups that were not fished are left out." * (not (fished.all() or completed))
            + " Times at which different places were visited do not compare."
            * (timed and not completed)
            + skew * (solved.pools is None and not solved.model.data_needs.passes)
        ),
    )


def _is_timed(levels: pd.DataFrame) -> bool:
    return (
        bool(levels.shape[1]) and is_time(levels.iloc[:, -1]) and levels.iloc[:, -1].nunique() > 2
    )


def _counted(
    solved: Solved, names: list[Hashable], complete: bool | pd.DataFrame | None
) -> Counted:
    """Unless told, make totals over time complete wherever that is possible."""
    if complete is not None:
        return Counted.of(solved, complete, names)
    if _is_timed(constants(solved, names, "total_by=")):
        return Counted.if_possible(solved, names)
    return Counted.of(solved, False, names)


def _areas(
    counted: Counted, measures: Measures, levels: pd.DataFrame, place: By, notes: list[str]
) -> Array | None:
    """Give the area of each total or, if that is not known, add the reason to the `notes`."""
    keys = list(counted.solved.keys)
    summed = [key for key in keys if key not in levels]
    if place is None and all(map(names_places, summed)):
        place = summed  # as the page says, each is taken as a separate stock
    try:
        areas = Areas.of(counted, Ground(measures.area, place), levels)
        assert areas is not None
        every = counted.columns(levels)
        return areas.of_totals(number(Columns(every), list(every), quiet=True)[0], np.ones(1))
    except DepletionError as error:
        notes.append(f"The totals have no density. {error}")
        return None


def _verdicts(grades: Array, n0: Array, sums: Array, size: int) -> list[str]:
    order, care, n0 = list(GRADES), grades == "care", np.nan_to_num(n0)
    few = np.bincount(sums, n0 * care, size) < _FEW * np.bincount(sums, n0, size)
    worst = np.zeros(size, dtype=int)
    np.maximum.at(worst, sums, np.where(care & few[sums], 0, [*map(order.index, grades)]))
    return [order[grade] for grade in worst]
