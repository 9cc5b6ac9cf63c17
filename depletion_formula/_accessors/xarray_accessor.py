"""Between a Dataset's arrays and the long frame that a fit takes.

``Dataset.depletion``: the same formula on a labelled array.
"""

import contextlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pint
import xarray as xr

from .. import _units as units
from .._data.missing_passes import warn_if_missing_means_zero
from .._frames.columns import Columns, normalize_name
from .._frames.groups import as_key_list
from .._frames.periods import build_periods
from .._frames.time_column import rank_time_values
from .._messages import DataError, FormulaError, UnitError, format_list, suggest_choice, warn
from .._results.convert import to_netcdf_variable
from .fit import with_fit_options
from .pipeline import FitRequest
from .portable import WorkerTask, collect_unit_strings


@dataclass(frozen=True)
class DatasetFitter:
    """How to fit the blocks of one Dataset.

    A block holds plain arrays: what the formula reads, coordinates among it, under
    names that no dimension has; and for each dimension, the positions along it.
    """

    request: FitRequest
    dim: Hashable
    dim_labels: dict[Hashable, pd.Index]  # along each dimension
    variable_names: dict[str, Hashable]  # the user's, for each variable of a block
    fleet_dims: list[Hashable]  # the dimensions whose series fish one stock

    @classmethod
    def from_dataset(
        cls, dataset: xr.Dataset, request: FitRequest, dim: Hashable
    ) -> tuple[Self, xr.Dataset]:
        """Keep what the formula reads, and move its units into the request."""
        wanted = request.select_used_columns(
            list(dict.fromkeys([*dataset.variables, *dataset.dims]))
        )
        variables, found = {}, {}
        for name in wanted:
            variables[name], unit = _split_off_unit(dataset[name].variable)
            if unit is not None and name != dim:
                found[name] = unit
        used = {along for variable in variables.values() for along in variable.dims}
        if dim not in used:
            raise DataError(
                f"Nothing in the formula varies along {dim!r}. Name the periods' dimension."
            )
        if isinstance(getattr(dataset.xindexes.get(dim), "index", None), pd.MultiIndex):
            raise DataError(f"{dim!r} is stacked, so it has no one order. Unstack it first.")
        known = Columns(pd.DataFrame(columns=list(dataset.variables)))
        given = {known.find(name) or name: unit for name, unit in request.units.items()}
        for name, unit in list(found.items()):
            try:
                factor, own = units.parse_unit(unit, name)
            except UnitError:
                # A covariate's unit never reaches a result, so it need not be one we know.
                if (
                    name in request.select_used_columns(wanted, covariates=False)
                    and name not in given
                ):
                    raise
                del found[name]
                continue
            if name in given:  # as on a frame, a variable that has a unit is converted
                given[name] = target = units.parse_unit(given[name], name)[1]
                amount = units.convert(factor, own, target, f"Variable {name!r}")
                variables[name] = variables[name] * amount
        found |= {n: unit for n, unit in given.items() if n in wanted or n not in known.names}
        order = [along for variable in variables.values() for along in variable.dims]
        dims = [along for along in dict.fromkeys([*order, *dataset.dims]) if along in used]
        labels = {along: _get_dim_labels(dataset, along) for along in dims}
        names = {f" variable {number}": name for number, name in enumerate(variables)}
        data = xr.Dataset(
            {own: variables[name] for own, name in names.items()},
            {along: np.arange(dataset.sizes[along]) for along in dims},
        )
        fleets = _find_fleet_dims(dataset, request, [along for along in dims if along != dim], dim)
        keys = [_group_column_name(along) for along in dims if along not in (dim, *fleets)]
        if dim not in wanted:
            found |= _find_time_unit(dataset, dim, given)
        time = dim if fleets or dim in dataset.coords else None
        request = replace(request, by=keys, units=found, time=time)
        if not isinstance(request.share_q, bool | np.bool_ | None):
            shared = {normalize_name(name): name for name in as_key_list(request.share_q)}
            shared |= {normalize_name(key): key for key in keys if normalize_name(key) in shared}
            request = replace(request, share_q=list(shared.values()))
        return cls(request, dim, labels, names, fleets), data

    def warn_if_times_restart(self) -> None:
        """Warn, as a fit of the whole would, if the times seem to start again."""
        if self.request.time is not None:
            times = Columns(self.dim_labels[self.dim].to_frame(index=False, name=self.dim))
            build_periods(times, None, self.dim, None, np.zeros(len(times.frame), dtype=bool))

    @property
    def group_dims(self) -> list[Hashable]:
        """The dimensions that make the groups."""
        return [along for along in self.dim_labels if along not in (self.dim, *self.fleet_dims)]

    def fit_block(self, block: xr.Dataset) -> xr.Dataset:
        """Fit one block."""
        return self.reshape_estimates(self.compute_estimates(block), block, lazy=False)

    def compute_estimates(self, block: xr.Dataset, unread: Iterable[Hashable] = ()) -> pd.DataFrame:
        """Lay the arrays out as a long frame, already in order, and fit that.

        A block of no rows may bring the names of `unread` variables, for an error to suggest.
        """
        sizes = {
            along: block.sizes[along] for along in (*self.group_dims, *self.fleet_dims, self.dim)
        }

        def flat(variable: Any) -> Any:
            return variable.set_dims(sizes).transpose(*sizes).to_numpy().ravel()

        columns = {name: flat(block.variables[own]) for own, name in self.variable_names.items()}
        for along, labels in self.dim_labels.items():
            codes = flat(block.variables[along].to_base_variable())
            if along not in self.group_dims:
                columns[along] = labels.take(codes)
            elif labels.is_unique and not labels.hasnans:
                # Categories sort as they stand, so results come back in the array's order.
                columns[_group_column_name(along)] = pd.Categorical.from_codes(
                    codes, labels, ordered=True
                )
            else:
                columns[_group_column_name(along)] = codes
        frame = pd.DataFrame({name: np.empty(0) for name in unread} | columns, copy=False)
        return self.request.compute_estimates(
            self._drop_padding(frame, block) if len(frame) else frame
        )

    def _drop_padding(self, frame: pd.DataFrame, block: xr.Dataset) -> pd.DataFrame:
        """Start each series at its first record, and end a shared effort with its catch."""
        spec, times = self.request.formulas[0], self.dim_labels[self.dim].to_series(name=self.dim)
        ranks = {normalize_name(name): block[own].ndim for own, name in self.variable_names.items()}
        written = {
            normalize_name(name)
            for category in spec.categories
            for name in category.catch.variable_names
        }
        catches = [name for name in self.variable_names.values() if normalize_name(name) in written]
        if not catches:
            return frame
        order = np.argsort(rank_time_values(times)[0], kind="stable")
        recorded = frame[catches].notna().any(axis="columns").to_numpy().reshape(-1, len(order))
        ahead = np.empty_like(recorded)
        ahead[:, order[::-1]] = np.logical_or.accumulate(recorded[:, order[::-1]], axis=1)
        if spec.effort is None:
            # An array made from a table has NaN wherever that table had no row.
            passes = (
                Columns(frame).read_amounts(catches[0]).values.reshape(-1, len(order))[:, order]
            )
            warn_if_missing_means_zero(
                passes, frame[as_key_list(self.request.by)].iloc[:: len(order)]
            )
            return frame
        efforts = {normalize_name(name) for name in spec.effort.variable_names}
        widest = max(ranks[normalize_name(name)] for name in catches)
        for name in self.variable_names.values():
            if normalize_name(name) in efforts and ranks[normalize_name(name)] < widest:
                frame[name] = frame[name].where(ahead.ravel())
        parts = (part for c in spec.categories for part in (c.catch, c.removals) if part)
        fishing = efforts | {normalize_name(name) for part in parts for name in part.variable_names}
        amounts = frame[
            [name for name in self.variable_names.values() if normalize_name(name) in fishing]
        ]
        begun = amounts.notna().any(axis="columns").to_numpy().reshape(ahead.shape).copy()
        begun[:, order] = np.logical_or.accumulate(begun[:, order], axis=1)
        begun[:, order[-1]] = True  # a series of nothing still gets its status
        per_row = any(np.ndim(getattr(value, "m", value)) for value in self.request.env.values())
        return frame if begun.all() or per_row else frame[begun.ravel()]

    def reshape_estimates(
        self, estimates: pd.DataFrame, block: xr.Dataset, lazy: bool
    ) -> xr.Dataset:
        """Shape the estimates like the data; if `lazy`, only promise them in its chunks."""
        spec, sizes = (
            self.request.formulas[0],
            {along: block.sizes[along] for along in self.group_dims},
        )
        coords: dict[Hashable, Any] = {along: block[along] for along in self.group_dims}
        if spec.has_catch_list:
            sizes["category"] = len(spec.categories)
            coords["category"] = [category.name for category in spec.categories]
        variables = {}
        for name in estimates.columns[len(sizes) :].difference(list(sizes), sort=False):
            values, attrs = to_netcdf_variable(estimates[name])
            if lazy:
                import dask.array

                chunks = [block.chunksizes.get(key, size) for key, size in sizes.items()]
                values = dask.array.empty(
                    tuple(sizes.values()), dtype=values.dtype, chunks=tuple(chunks)
                )
            elif len(values) != np.prod(list(sizes.values())):
                raise DataError(f"The dimension {self.dim!r} is empty, so there is nothing to fit.")
            variables[name] = (list(sizes), values.reshape(tuple(sizes.values())), attrs)
        return xr.Dataset(variables, coords, attrs={"formula": spec.text})


def _find_fleet_dims(
    dataset: xr.Dataset, request: FitRequest, dims: list[Hashable], dim: Hashable
) -> list[Hashable]:
    """Pick the dimensions that fleet= names, and warn of terms that no stock can tell apart."""
    spec = request.formulas[0]
    fleet = spec.options.get("fleet")
    fleets = [
        d for d in dims if fleet and normalize_name(d) in map(normalize_name, fleet.variable_names)
    ]
    # In a term such as depth:tide, one factor that varies in time is enough.
    for term in [*spec.covariates, *([[fleet]] if fleet and not fleets else [])]:
        read = {normalize_name(name) for factor in term for name in factor.variable_names}
        names = [
            name for name in (*dataset.variables, *dataset.dims) if normalize_name(name) in read
        ]
        along = {d for name in names for d in dataset[name].dims}
        if along and along.isdisjoint([dim, *fleets]):
            apart = format_list([repr(d) for d in dims if d in along])
            warn(
                f"{term[0].text} has no effect: it varies only along {apart}, and each place on "
                "such a dimension is a stock of its own. If they fish one stock, name the "
                "dimension in fleet= of generalized(), or fit the long frame."
            )
    return fleets


def _find_time_unit(
    dataset: xr.Dataset, dim: Hashable, given: dict[Any, Any]
) -> dict[Hashable, Any]:
    """Give the unit of the times, if they count days or the like."""
    if dim in dataset.coords and dataset[dim].dtype.kind in "iuf":
        with contextlib.suppress(UnitError):
            factor, unit = units.parse_quantity(
                _split_off_unit(dataset[dim].variable)[1] or given.get(dim)
            )
            if factor == 1 and unit.is_compatible_with("day"):
                return {dim: unit}
    return {}


def _group_column_name(dim: Hashable) -> str:
    """Name a dimension's groups apart from its coordinate, which a formula may read."""
    return f"{dim} "


def _split_off_unit(variable: xr.Variable) -> tuple[xr.Variable, Any]:
    """Separate a variable from its unit, in whichever way it has one."""
    unit, values = variable.attrs.get("units"), variable.data
    if isinstance(values, pint.Quantity):
        unit, values = values.units, values.magnitude
    plain = xr.Variable(variable.dims, values)
    return plain, None if str(unit) in ("None", "", "1") or plain.dtype.kind not in "iuf" else unit


def _get_dim_labels(dataset: xr.Dataset, dim: Hashable) -> pd.Index:
    if dim not in dataset.coords:
        return pd.RangeIndex(dataset.sizes[dim])
    variable = dataset.variables[dim]
    if isinstance(variable, xr.IndexVariable):
        return variable.to_index().to_flat_index()
    return pd.Index(_split_off_unit(variable)[0].to_numpy())


class DatasetAccessor:
    """The verbs of ``Dataset.depletion``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @with_fit_options(but=("by", "time"))
    def fit(self, formula: str, dim: Hashable, **options: Any) -> xr.Dataset:
        """Fit along one dimension, with every other as a grouping, but one named in ``fleet=``.

        Variables are broadcast against each other, and NaN pads the shorter series.
        Units come from ``attrs["units"]`` or from pint-xarray. Chunked input gives a
        lazy result.

        Parameters
        ----------
        formula : str
            Such as ``"cpue ~ leslie(catch, effort)"``.
        dim : str
            The dimension of the periods. Its coordinate, if any, is their time.
        freq, subset, units, level, ci, n_boot, seed, env, errors, keep, checks
            As for `depletion_formula.fit`.
        share_q, q, abundance
            Likewise, with dimensions for keys.

        Returns
        -------
        xarray.Dataset
            A variable for each column of the estimates, with ``attrs["units"]``.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> import depletion_formula.xarray
        >>> laysan = dpl.datasets.load("laysan").set_index("day").to_xarray()
        >>> round(float(laysan.depletion.fit("~ leslie(legal, effort)", dim="day").n0))
        285020
        """
        if dim not in self._dataset.dims:
            raise DataError(
                f"There is no dimension {dim!r}. {suggest_choice(dim, self._dataset.dims)}"
            )
        request = FitRequest.from_arguments(formula, **options)
        if request.formulas[0].model.data_needs.individuals:
            raise FormulaError(
                "huggins() needs a row an animal. Fit a frame, then call to_xarray()."
            )
        if request.is_formula_list or request.formulas[0].pass_columns:
            raise FormulaError(
                "A Dataset takes one formula, with its periods or passes along dim. To "
                "compare formulas, fit each and join them with xarray.concat."
            )
        kinds = {n: bool if v.dtype == bool else float for n, v in self._dataset.variables.items()}
        request = request.bind_to_frame(
            pd.DataFrame({n: np.empty(0, kind) for n, kind in kinds.items()})
        )
        if request.by is not None:
            raise FormulaError(
                "Every dimension but dim is a grouping already. Leave out the | and its keys."
            )
        cube, data = DatasetFitter.from_dataset(self._dataset, request, dim)
        # A fit of no rows shows the result's variables, and meets any mistake at once.
        nothing = data.isel({dim: slice(0)})
        lazy = {name: array for name, array in nothing.data_vars.items() if array.chunks}
        nothing = nothing.assign({n: (v.dims, np.empty(v.shape, v.dtype)) for n, v in lazy.items()})
        empty = cube.compute_estimates(nothing, self._dataset.variables)
        coords = self._select_result_coords(cube, empty)
        if all(variable.chunks is None for variable in data.variables.values()):
            found = cube.fit_block(data)
        else:
            # Groups that share a q, like the periods of one group, must be in one chunk.
            shared = {normalize_name(name) for name in as_key_list(request.share_q)}
            apart = [
                key
                for key in cube.group_dims
                if not request.share_q or normalize_name(key) in shared
            ]
            apart = [] if request.is_mixed else apart
            whole = {name: -1 for name in data.dims if name not in apart}
            data = data.unify_chunks()
            data = data.chunk(dict(data.chunksizes) | whole)
            cube.warn_if_times_restart()
            template = cube.reshape_estimates(empty, data, lazy=True)
            each = replace(cube, request=replace(cube.request, is_partitioned=not request.is_mixed))
            task = WorkerTask(each.fit_block, collect_unit_strings(cube.request))
            found = xr.map_blocks(_fit_block, data, args=[task], template=template)
        found = found.drop_vars([*cube.group_dims, *coords], errors="ignore")
        return found.assign_coords(coords).unify_chunks()

    def _select_result_coords(self, cube: DatasetFitter, estimates: pd.DataFrame) -> xr.Coordinates:
        """Give the coordinates that the result keeps."""
        others = [name for name in self._dataset.dims if name not in cube.group_dims]
        coords = self._dataset.drop_dims(others).coords
        own = estimates.columns[len(cube.group_dims) : list(estimates).index("status") + 1]
        if taken := [name for name in (*coords, *cube.group_dims) if name in own]:
            raise DataError(
                f"{taken[0]!r} has the name of a variable of the result. Rename it, as with "
                f".rename({taken[0]}='{taken[0]}_id')."
            )
        return coords


def _fit_block(block: xr.Dataset, task: WorkerTask) -> xr.Dataset:
    return task(block)
