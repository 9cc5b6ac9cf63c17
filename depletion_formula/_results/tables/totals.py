"""The sum of the stocks, or the total of the streams that they are a sample of."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import Outcome, Term
from ..._engine.status import Status
from ..._errors import DataError, DepletionError, counted, warn
from ..._fitting import Solved
from ..._logbook.options.amounts import Amount
from ..._numerics.arrays import Array
from ..._numerics.records import select
from ..._pooling.sums.components import Components
from ..._pooling.sums.summation import Sample, add_up, with_empty_groups
from ..._stock.common import with_limits
from ..._table.columns import Columns
from ..._table.constants import Constant
from ..._table.groups import By, any_row, key_names, number
from ..._table.keys import describe, keyed, name_some
from ..._table.names import names_kinds, names_places
from ..arguments import beside, constants, for_groups
from .biomass import Weights
from .complete import Counted, predicted_amounts, with_floor_of_predictions, with_unvisited
from .densities import Areas, Ground


@np.errstate(all="ignore")
def total(
    solved: Solved,
    by: By,
    strata: By = None,
    size: Any = None,
    extent: Any = None,
    complete: bool | pd.DataFrame | Counted = False,
    weight: Any = None,
    weight_se: Any = None,
    ground: Ground | None = None,
) -> pd.DataFrame:
    """Give a row for each level of `by`."""
    level, unit = solved.inference.level, solved.logbook.units.catch
    if (size is None) != (extent is None) or (strata is not None and size is None):
        raise DepletionError(
            "To expand a sample, give both size= and extent=: each site's length or area, and "
            "its stream's. For a plain sum, give neither, and no strata=."
        )
    included = Counted.of(solved, complete, by, [weight, weight_se, ground and ground.area])
    if included.predicted is not None and size is not None:
        raise DepletionError(
            "complete= counts every unit, and size= expands a sample of sites to a stream. Give "
            "one or the other."
        )
    solved, fished = included.solved, included.sampled
    levels, parts = (constants(solved, key_names(names), "total()") for names in (by, strata))
    labels, sized = beside(levels, parts), (("size", size), ("extent", extent)) * (size is not None)
    sizes = [select(for_groups(solved, v, name, labels, fished), fished) for name, v in sized]
    weights = select(Weights.of(solved, weight, weight_se, labels), fished)
    named = (("weight", weight), ("weight_se", weight_se))
    later_weight, later_se = (predicted_amounts(included, v, name, labels) for name, v in named)
    areas = Areas.of(included, ground or Ground(), labels)
    levels, predicts = included.columns(levels), included.predicted is not None
    solved = solved if fished.all() else solved.select(fished)
    parts, labels = (table[fished].reset_index(drop=True) for table in (parts, labels))
    number(Columns(parts), list(parts))  # to warn of strata that look alike
    sums, keys = number(Columns(levels), list(levels))
    visited = sums[: len(solved.keys)]
    found, sample = solved.found, _sample(solved, labels, *sizes) if sizes else None
    if parts.shape[1] and sizes[1].single:
        _doubt_one_extent(solved.keys, labels.drop_duplicates())
    if solved.pools is not None:
        found = with_empty_groups(found, solved.logbook.panel, solved.pools, level)
    components = solved.components(found)
    if solved.model.scale == "log" and solved.logbook.panel.weights is None:
        components = components.of_means(found.goodness.mse)
    unknown = np.isnan(found.n0.value) | (found.status == Status.no_decline)
    exempt = np.isin(visited, visited[unknown]) & (
        not solved.model.reporting.time_effect_in_lower_bound
    )
    weather = solved.weather(solved.fitted & ~exempt)
    if len(sums) > len(visited):
        found, components = with_unvisited(included, found, components)
        weather = weather and replace(weather, pools=0 * sums)

    def added(found: Outcome, components: Components) -> tuple[Term, Array]:
        whole, status = add_up(found, components, sums, sample, weather, solved.inference)
        if len(sums) > len(visited):
            whole = with_floor_of_predictions(whole, found, components, sums, len(visited), level)
        return whole, status

    n0, status = added(found, components)
    if len(lacking := np.flatnonzero(unknown)):
        could_pool = solved.pools is None and solved.model.syntax.mixed_formulas
        warn(
            f"The total is only a lower limit where it holds a group without an estimate "
            f"({name_some(solved.keys, lacking)}). Mend those groups"
            f"{', or pool them with q=' if could_pool else ''}."
        )
    columns = {
        "n_groups": np.bincount(visited, minlength=len(keys)),
        **(
            {"n_predicted": np.bincount(sums[len(visited) :], minlength=len(keys))}
            if predicts
            else {}
        ),
        **with_limits("n0", n0.parts, unit),
        "removed": units.attach(np.bincount(sums, found.removed).astype(float), unit),
        "status": pd.Index([each.name for each in Status]).take(status),
    }
    share = np.ones(1) if sample is None else sample.share
    if weights is not None:
        # Weighed in average animals, stocks still vary between sites at least as counts do.
        weights = weights.extended(len(sums) - len(visited), later_weight, later_se, unit).filled(
            found, sums, sums if sample is None else sample.strata, solved.keys
        )
        per = np.bincount(sums, weights.mean) / np.bincount(sums)
        mass = added(*weights.weigh(found, components, per[sums]))[0]
        mass = Term(*(np.where(part == 0, 0, part * per) for part in mass.parts))
        mass = weights.widen(mass, np.fmax(found.n0.value, found.n0.low), sums, share, level)
        columns |= with_limits("biomass", mass.parts, weights.unit)
    if areas is not None:
        stocks = {"density": (n0, unit)}
        stocks |= {} if weights is None else {"biomass_density": (mass, weights.unit)}
        columns |= areas.densities(stocks, sums, share)
    return keyed(keys, columns)


@np.errstate(all="ignore")
def each_biomass(solved: Solved, weight: Any, weight_se: Any = None) -> Term:
    """Give each group's own biomass, which is blank where nothing was weighed."""
    weights, each = Weights.of(solved, weight, weight_se, solved.keys), np.arange(len(solved.keys))
    assert weights is not None
    found = weights.weigh(solved.found, solved.components(solved.found), np.ones(1))[0].n0
    found = Term(
        *(np.where(np.isnan(weights.mean) & (part != 0), np.nan, part) for part in found.parts)
    )
    return weights.widen(found, solved.found.n0.value, each, np.ones(1), solved.inference.level)


def _sample(solved: Solved, table: pd.DataFrame, sizes: Amount, whole: Amount) -> Sample:
    """Check the sizes of the sites, and of the strata that the columns of `table` make."""
    strata, names = number(Columns(table), list(table), quiet=True)
    extents = units.convert(whole.values, whole.unit, sizes.unit, "extent")
    if len(bad := np.flatnonzero(~((sizes.values > 0) & (extents > 0)))):
        raise DataError(
            f"size or extent is blank or zero in {name_some(solved.keys, bad)}. Fill it in."
        )
    if len(odd := np.flatnonzero(extents != extents[any_row(strata, len(names))][strata])):
        raise DataError(
            f"extent has several values in {describe(names, strata[odd[:1]])[0]}. It is the size "
            "of a whole stratum, so name the column that makes those in strata=."
        )
    _doubt_repeated_sites(solved.keys, strata, sizes.values)
    if solved.model.data_needs.individuals:
        _doubt_absent_kinds(solved.keys)
    sampled = np.bincount(strata, sizes.values)[strata]
    if len(over := np.unique(strata[sampled > extents * (1 + 1e-9)])):
        raise DataError(
            f"The sites add up to more than the extent in {name_some(names, over)}. Give both in "
            "one unit, and put any species or year in by=."
        )
    sample = Sample.of(strata, sizes.values, extents, solved.model.data_needs.passes)
    if len(lone := np.unique(strata[(np.bincount(strata)[strata] == 1) & (sample.share < 1)])):
        warn(
            f"Only one site was fished in {counted(len(lone), 'stratum').replace('ums', 'a')} "
            f"({name_some(names, lone)}), so the total has no upper limit. Merge strata."
        )
    return sample


def _doubt_repeated_sites(keys: pd.DataFrame, strata: Array, sizes: Array) -> None:
    """Stop a stratum from having each site several times, as for each species or year."""

    def kinds(names: list[Hashable]) -> Array:
        return number(Columns(keys), [*names, strata], quiet=True)[0]

    varying = [name for name in keys if kinds([name]).max(initial=0) > strata.max(initial=0)]
    sites = [name for name in varying if keys[name].dtype.kind != "M"]
    if len(varying) < 2 or any(kinds([name]).max() + 1 == len(keys) for name in sites):
        return None
    # A date, or the key with the fewest values, is the least likely to name a site.
    for name in sorted(varying, key=lambda n: (names_places(n), n in sites, keys[n].nunique())):
        others = kinds([other for other in varying if other != name])
        if others.max() + 1 < len(keys):
            message = (
                f"Groups that differ only in {name!r} seem to be one site, which would be counted "
                f"several times. Put {name!r} in by=, or in strata= to add them up. If they are "
                "different sites, fit with one key that names each."
            )
            if len(Constant.of(pd.Series(sizes), others, len(keys)).clashes):
                return warn(message)
            raise DataError(message)


def _doubt_absent_kinds(keys: pd.DataFrame) -> None:
    """Warn if a species has no group where it was not caught, which leaves those sites out."""
    kinds = [name for name in keys if names_kinds(name)]
    counts = [
        len(keys[names].drop_duplicates()) for names in (kinds, keys.columns.difference(kinds))
    ]
    if 0 < len(kinds) < keys.shape[1] and len(keys) < counts[0] * counts[1]:
        warn(
            f"Some sites have no row for some {kinds[0]!r}, so its total rests on the sites where "
            "it was caught, and is too high. Give it a row with a blank pass at each of the others."
        )


def _doubt_one_extent(keys: pd.DataFrame, names: pd.DataFrame) -> None:
    """Warn if strata of different sites are each given what may be the extent of them all."""
    sites = keys.drop(columns=names.columns, errors="ignore")
    kinds = sites.shape[1] and sites.duplicated().any() and not any(map(names_places, names))
    if len(names) > 1 and not kinds:
        warn(
            f"Each of {len(names)} strata is taken to have the whole of extent=. If that is the "
            "size of them all together, give each its own, in a column or a dict."
        )
