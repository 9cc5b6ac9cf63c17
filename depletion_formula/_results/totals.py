"""Divide totals by the area of the places that they cover, counting each place once.

The sum of the stocks, or the total of the streams that they are a sample of.

The trend that a formula for abundance has, and how to say it.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import CheckedEstimate, ParamEstimate, Status
from .._data.options import Amount
from .._data.unsampled import is_time_column
from .._fitting import FitState
from .._frames.columns import Columns, normalize_name
from .._frames.group_values import GroupValues
from .._frames.groups import (
    By,
    as_key_list,
    build_keyed_frame,
    factorize_groups,
    find_row_per_code,
    format_group_labels,
    format_group_list,
)
from .._frames.name_heuristics import infer_calendar_part, is_category_name, is_place_name
from .._messages import DataError, DepletionError, format_count, format_list, warn
from .._mixed.totals import (
    ErrorComponents,
    StratifiedSample,
    estimate_totals,
    fill_zero_catch_groups,
)
from .._numerics.arrays import Array, select_groups
from .._tools.arguments import build_estimate_columns
from .._tools.density import check_area, rescale_area
from .arguments import add_new_columns, get_group_constants, parse_group_amounts
from .biomass import BodyWeights
from .sampling_frame import (
    TotalScope,
    append_unsampled_abundance,
    bound_ci_low_by_predictions,
    parse_unsampled_amounts,
)
from .summary import format_rounded
from .tables import coefficients, get_coefficient_kinds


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


@np.errstate(all="ignore")
def total(
    state: FitState,
    by: By,
    strata: By = None,
    size: Any = None,
    extent: Any = None,
    complete: bool | pd.DataFrame | TotalScope = False,
    weight: Any = None,
    weight_se: Any = None,
    ground: DensityOptions | None = None,
) -> pd.DataFrame:
    """Give a row for each level of `by`."""
    level, unit = state.inference.conf_level, state.model_frame.units.catch
    if (size is None) != (extent is None) or (strata is not None and size is None):
        raise DepletionError(
            "To expand a sample, give both size= and extent=: each site's length or area, and "
            "its stream's. For a plain sum, give neither, and no strata=."
        )
    included = TotalScope.from_argument(
        state, complete, by, [weight, weight_se, ground and ground.area]
    )
    if included.predicted_units is not None and size is not None:
        raise DepletionError(
            "complete= counts every unit, and size= expands a sample of sites to a stream. Give "
            "one or the other."
        )
    state, fished = included.state, included.is_sampled
    levels, parts = (
        get_group_constants(state, as_key_list(names), "total()") for names in (by, strata)
    )
    labels, sized = (
        add_new_columns(levels, parts),
        (("size", size), ("extent", extent)) * (size is not None),
    )
    sizes = [
        select_groups(parse_group_amounts(state, v, name, labels, fished), fished)
        for name, v in sized
    ]
    weights = select_groups(BodyWeights.from_fit(state, weight, weight_se, labels), fished)
    named = (("weight", weight), ("weight_se", weight_se))
    later_weight, later_se = (
        parse_unsampled_amounts(included, v, name, labels) for name, v in named
    )
    areas = PlaceAreas.from_options(included, ground or DensityOptions(), labels)
    levels, predicts = included.expand_table(levels), included.predicted_units is not None
    state = state if fished.all() else state.select(fished)
    parts, labels = (table[fished].reset_index(drop=True) for table in (parts, labels))
    factorize_groups(Columns(parts), list(parts))  # to warn of strata that look alike
    sums, keys = factorize_groups(Columns(levels), list(levels))
    visited = sums[: len(state.keys)]
    found, sample = (
        state.estimate,
        _build_stratified_sample(state, labels, *sizes) if sizes else None,
    )
    if parts.shape[1] and sizes[1].is_scalar:
        _warn_if_single_extent(state.keys, labels.drop_duplicates())
    if state.pools is not None:
        found = fill_zero_catch_groups(found, state.model_frame.panel, state.pools, level)
    components = state.get_error_components(found)
    if state.model.scale == "log" and state.model_frame.panel.weights is None:
        components = components.correct_lognormal_bias(found.fit_statistics.mse)
    unknown = np.isnan(found.n0.value) | (found.status == Status.no_decline)
    exempt = np.isin(visited, visited[unknown]) & (
        not state.model.reporting.time_effect_in_lower_bound
    )
    weather = state.estimate_time_effect(state.is_fitted & ~exempt)
    if len(sums) > len(visited):
        found, components = append_unsampled_abundance(included, found, components)
        weather = weather and replace(weather, pools=0 * sums)

    def added(
        estimate: CheckedEstimate, components: ErrorComponents
    ) -> tuple[ParamEstimate, Array]:
        whole, status = estimate_totals(
            estimate, components, sums, sample, weather, state.inference
        )
        if len(sums) > len(visited):
            whole = bound_ci_low_by_predictions(
                whole, estimate, components, sums, len(visited), level
            )
        return whole, status

    n0, status = added(found, components)
    if len(lacking := np.flatnonzero(unknown)):
        could_pool = state.pools is None and state.model.syntax.mixed_formulas
        warn(
            f"The total is only a lower limit where it holds a group without an estimate "
            f"({format_group_list(state.keys, lacking)}). Mend those groups"
            f"{', or pool them with q=' if could_pool else ''}."
        )
    columns = {
        "n_groups": np.bincount(visited, minlength=len(keys)),
        **(
            {"n_predicted": np.bincount(sums[len(visited) :], minlength=len(keys))}
            if predicts
            else {}
        ),
        **build_estimate_columns("n0", n0.as_tuple, unit),
        "removed": units.attach_unit(np.bincount(sums, found.removed).astype(float), unit),
        "status": pd.Index([each.name for each in Status]).take(status),
    }
    share = np.ones(1) if sample is None else sample.sampling_fraction
    if weights is not None:
        # Weighed in average animals, stocks still vary between sites at least as counts do.
        weights = weights.append_unsampled(
            len(sums) - len(visited), later_weight, later_se, unit
        ).impute_missing(found, sums, sums if sample is None else sample.strata, state.keys)
        per = np.bincount(sums, weights.mean) / np.bincount(sums)
        mass = added(*weights.convert_to_biomass(found, components, per[sums]))[0]
        mass = ParamEstimate(*(np.where(part == 0, 0, part * per) for part in mass.as_tuple))
        mass = weights.add_weight_uncertainty(
            mass, np.fmax(found.n0.value, found.n0.low), sums, share, level
        )
        columns |= build_estimate_columns("biomass", mass.as_tuple, weights.unit)
    if areas is not None:
        stocks = {"density": (n0, unit)}
        stocks |= {} if weights is None else {"biomass_density": (mass, weights.unit)}
        columns |= areas.compute_densities(stocks, sums, share)
    return build_keyed_frame(keys, columns)


@np.errstate(all="ignore")
def compute_group_biomass(state: FitState, weight: Any, weight_se: Any = None) -> ParamEstimate:
    """Give each group's own biomass, which is blank where nothing was weighed."""
    weights, each = (
        BodyWeights.from_fit(state, weight, weight_se, state.keys),
        np.arange(len(state.keys)),
    )
    assert weights is not None
    found = weights.convert_to_biomass(
        state.estimate, state.get_error_components(state.estimate), np.ones(1)
    )[0].n0
    found = ParamEstimate(
        *(np.where(np.isnan(weights.mean) & (part != 0), np.nan, part) for part in found.as_tuple)
    )
    return weights.add_weight_uncertainty(
        found, state.estimate.n0.value, each, np.ones(1), state.inference.conf_level
    )


def _build_stratified_sample(
    state: FitState, table: pd.DataFrame, sizes: Amount, whole: Amount
) -> StratifiedSample:
    """Check the sizes of the sites, and of the strata that the columns of `table` make."""
    strata, names = factorize_groups(Columns(table), list(table), quiet=True)
    extents = units.convert(whole.values, whole.unit, sizes.unit, "extent")
    if len(bad := np.flatnonzero(~((sizes.values > 0) & (extents > 0)))):
        raise DataError(
            f"size or extent is blank or zero in {format_group_list(state.keys, bad)}. Fill it in."
        )
    if len(
        odd := np.flatnonzero(extents != extents[find_row_per_code(strata, len(names))][strata])
    ):
        raise DataError(
            f"extent has several values in {format_group_labels(names, strata[odd[:1]])[0]}. It is the size "
            "of a whole stratum, so name the column that makes those in strata=."
        )
    _check_repeated_sites(state.keys, strata, sizes.values)
    if state.model.data_needs.individuals:
        _warn_if_species_rows_missing(state.keys)
    sampled = np.bincount(strata, sizes.values)[strata]
    if len(over := np.unique(strata[sampled > extents * (1 + 1e-9)])):
        raise DataError(
            f"The sites add up to more than the extent in {format_group_list(names, over)}. Give both in "
            "one unit, and put any species or year in by=."
        )
    sample = StratifiedSample.from_extents(
        strata, sizes.values, extents, state.model.data_needs.passes
    )
    if len(
        lone := np.unique(
            strata[(np.bincount(strata)[strata] == 1) & (sample.sampling_fraction < 1)]
        )
    ):
        warn(
            f"Only one site was fished in {format_count(len(lone), 'stratum').replace('ums', 'a')} "
            f"({format_group_list(names, lone)}), so the total has no upper limit. Merge strata."
        )
    return sample


def _check_repeated_sites(keys: pd.DataFrame, strata: Array, sizes: Array) -> None:
    """Stop a stratum from having each site several times, as for each species or year."""

    def kinds(names: list[Hashable]) -> Array:
        return factorize_groups(Columns(keys), [*names, strata], quiet=True)[0]

    varying = [name for name in keys if kinds([name]).max(initial=0) > strata.max(initial=0)]
    sites = [name for name in varying if keys[name].dtype.kind != "M"]
    if len(varying) < 2 or any(kinds([name]).max() + 1 == len(keys) for name in sites):
        return None
    # A date, or the key with the fewest values, is the least likely to name a site.
    for name in sorted(varying, key=lambda n: (is_place_name(n), n in sites, keys[n].nunique())):
        others = kinds([other for other in varying if other != name])
        if others.max() + 1 < len(keys):
            message = (
                f"Groups that differ only in {name!r} seem to be one site, which would be counted "
                f"several times. Put {name!r} in by=, or in strata= to add them up. If they are "
                "different sites, fit with one key that names each."
            )
            if len(GroupValues.from_column(pd.Series(sizes), others, len(keys)).conflict_rows):
                return warn(message)
            raise DataError(message)


def _warn_if_species_rows_missing(keys: pd.DataFrame) -> None:
    """Warn if a species has no group where it was not caught, which leaves those sites out."""
    kinds = [name for name in keys if is_category_name(name)]
    counts = [
        len(keys[names].drop_duplicates()) for names in (kinds, keys.columns.difference(kinds))
    ]
    if 0 < len(kinds) < keys.shape[1] and len(keys) < counts[0] * counts[1]:
        warn(
            f"Some sites have no row for some {kinds[0]!r}, so its total rests on the sites where "
            "it was caught, and is too high. Give it a row with a blank pass at each of the others."
        )


def _warn_if_single_extent(keys: pd.DataFrame, names: pd.DataFrame) -> None:
    """Warn if strata of different sites are each given what may be the extent of them all."""
    sites = keys.drop(columns=names.columns, errors="ignore")
    kinds = sites.shape[1] and sites.duplicated().any() and not any(map(is_place_name, names))
    if len(names) > 1 and not kinds:
        warn(
            f"Each of {len(names)} strata is taken to have the whole of extent=. If that is the "
            "size of them all together, give each its own, in a column or a dict."
        )


def find_trend_coefficient(state: FitState, key: Any) -> Array | None:
    """Find the coefficient of a key and its limits, if no other plain term reads that key."""
    if "abundance" not in state.mixed_formulas:
        return None
    table, name = coefficients(state), re.escape(normalize_name(key))
    table = table[(table["part"] == "abundance") & np.equal(get_coefficient_kinds(state), "fixed")]
    reads = table[table["term"].map(normalize_name).astype(str).str.contains(rf"\b{name}\b")]
    linear = rf"{name}|i\({name} *[-+] *[\d.]+\)"
    if len(reads) != 1 or not re.fullmatch(linear, normalize_name(reads["term"].iloc[0])):
        return None
    found = reads[["estimate", "conf_low", "conf_high"]].to_numpy()[0]
    return found if np.isfinite(found).all() else None


def describe_trend(found: Array, key: Any) -> str:
    """Say what a stock does, as in "falls 4% a year (1 to 7%)"."""
    value, low, high = 100 * np.expm1(found)
    step = (
        f"a {infer_calendar_part(key)}" if infer_calendar_part(key) else f"for each unit of {key}"
    )
    middle, least, most = (
        format_rounded(abs(each), (high - low) / 2, 1) for each in (value, low, high)
    )
    if low <= 0 <= high:
        return f"has no clear trend (from a fall of {least}% to a rise of {most}% {step})"
    if value < 0:
        return f"falls {middle}% {step} ({most} to {least}%)"
    return f"rises {middle}% {step} ({least} to {most}%)"
