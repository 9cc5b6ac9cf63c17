"""The part of a report that adds the groups up, and follows their total over the years."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.status import Status
from ..._errors import DepletionWarning, noting
from ..._logbook.solved import Solved
from ..._logbook.unvisited import is_time
from ..._numerics.arrays import Array
from ..._stock.common import SUFFIXES
from ..._table.columns import Columns
from ..._table.groups import By, key_names
from ..._table.keys import match, show
from ..._table.names import calendar_part, names_places
from ..arguments import constants
from ..figures import Figure, exact
from ..tables import trends
from ..tables.totals import total
from .markup import Markup, aside, bullets, section, table, tag
from .measures import Measures
from .pictures import picture
from .tables import dashed, headers, stock_cells, with_unit
from .verdicts import GRADES, Verdicts, badge

_FEW = 0.2  # of a total; among many groups, some always fail a check by chance


def kept_apart(solved: Solved, by: By) -> list[Hashable] | None:
    """Name what the totals go by: unless told, all but places. None if nothing is added up."""
    visits = solved.logbook.unvisited
    known = visits if isinstance(visits, pd.DataFrame) and visits.shape[1] > 1 else solved.keys
    names = key_names(by)
    if by is None:
        # Where abundance= reads a time, the rest of what makes a visit is its place.
        timed = [name for name in known if is_time(known[name])] if known is visits else []
        names = [n for n in known if n in timed or not (_is_place(solved, n, bool(timed)))]
        names.sort(key=lambda name: is_time(Columns(known).series(name)))
    fished = solved.found.status != Status.not_fished
    levels = constants(solved, names, "total_by=")
    each_alone = all(key in levels for key in solved.keys) or (
        names and not levels.duplicated().any()
    )
    return None if fished.sum() < 2 or each_alone else names


def _is_place(solved: Solved, name: Hashable, timed: bool) -> bool:
    """Guess that a key names separate stocks, as the only key of a pool mostly does."""
    if names_places(name) or solved.pools is None or (solved.keys.shape[1] > 1 and not timed):
        return names_places(name)
    column = solved.logbook.constant(name).values
    years = column.astype(str).str.contains(r"(?:^|\D)(?:19|20)\d\d(?:\D|$)").all()
    kinds = re.search(r"categ|spec|spp|tax|stage|season|visit|survey|name", str(name).casefold())
    return not (years or kinds or calendar_part(name))


def totals(solved: Solved, verdicts: Verdicts, measures: Measures, names: list[Hashable]) -> Markup:
    """Give the totals and, if they go by a time, their plot and any trend."""
    levels, fished = constants(solved, names, "total_by="), solved.found.status != Status.not_fished
    timed = bool(names) and is_time(levels.iloc[:, -1]) and levels.iloc[:, -1].nunique() > 2
    complete = timed and isinstance(solved.logbook.unvisited, pd.DataFrame)
    with noting() as notes, warnings.catch_warnings(action="ignore", category=DepletionWarning):
        found = total(solved, names, complete=complete, **measures.weighing)
        drawn = picture(solved, "totals", (7.0, 3.4), names, complete) if timed else None
    labels = found.iloc[:, : len(names)]
    sums = match(labels, levels[fished])
    n0, low, high, removed = (
        units.magnitudes(found[n]) for n in ("n0", "n0_low", "n0_high", "removed")
    )
    figures = [Figure.of_total(*each) for each in zip(n0, low, high, removed, strict=True)]
    stock, limits = zip(*map(stock_cells, figures), strict=True)
    columns = {"Groups": found["n_groups"].tolist()}
    columns |= {"Predicted": found["n_predicted"].tolist()} if complete else {}
    columns |= dict(zip(headers(solved, "Total stock"), map(list, (stock, limits)), strict=True))
    columns[with_unit("Removed", solved.logbook.units.catch)] = [
        dashed(exact(each)) for each in removed
    ]
    if measures.area is not None and not complete:
        areas = np.bincount(sums, units.magnitudes(measures.area)[fished], len(found))
        columns |= measures.density(solved, figures, areas)
    if measures.weight is not None:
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
    predicted = " Places that were not visited are predicted, so that the times compare." * complete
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
            "A total has the worst verdict of its groups, unless a few small ones alone call for "
            "care. If one has no upper limit, nor has the total."
            + " A density needs every group's area."
            * (measures.area is not None and measures.area.hasnans)
            + " Groups that were not fished are left out." * (not (fished.all() or complete))
            + " Times at which different places were visited do not compare."
            * (timed and not complete)
            + skew * (solved.pools is None and not solved.model.passes)
        ),
    )


def _verdicts(grades: Array, n0: Array, sums: Array, size: int) -> list[str]:
    order, care, n0 = list(GRADES), grades == "care", np.nan_to_num(n0)
    few = np.bincount(sums, n0 * care, size) < _FEW * np.bincount(sums, n0, size)
    worst = np.zeros(size, dtype=int)
    np.maximum.at(worst, sums, np.where(care & few[sums], 0, [*map(order.index, grades)]))
    return [order[grade] for grade in worst]
