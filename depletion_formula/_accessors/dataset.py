"""``Dataset.depletion``: the same formula on a labelled array."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pint
import xarray as xr

from .. import _units as units
from .._errors import DataError, FormulaError, UnitError, suggestion
from .._results.export import as_variable
from .._table.groups import By, key_names
from .request import Request, arguments


class DatasetAccessor:
    """The verbs of ``Dataset.depletion``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def fit(
        self,
        formula: str,
        dim: Hashable,
        *,
        freq: str | None = None,
        subset: str | None = None,
        units: Mapping[Any, Any] | None = None,
        share_q: By = False,
        level: float = 0.95,
        ci: str = "profile",
        n_boot: int = 2000,
        seed: int | None = None,
        env: Mapping[str, Any] | None = None,
        errors: str = "warn",
        keep: By = None,
    ) -> xr.Dataset:
        """Fit along one dimension, with every other as a grouping.

        Variables are broadcast against each other, and NaN pads the shorter series.
        Units come from ``attrs["units"]`` or from pint-xarray. Chunked input gives a
        lazy result.

        Parameters
        ----------
        formula : str
            Such as ``"cpue ~ leslie(catch, effort)"``.
        dim : str
            The dimension of the periods. Its coordinate, if any, is their time.
        freq, subset, units, share_q, level, ci, n_boot, seed, env, errors, keep
            As for `depletion_formula.fit`; `share_q` names dimensions.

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
            raise DataError(f"There is no dimension {dim!r}. {suggestion(dim, self._dataset.dims)}")
        time = dim if dim in self._dataset.coords else None
        request = Request.of(by=None, **arguments(locals(), "dim"))
        if request.listed or request.specs[0].passes:
            raise FormulaError(
                "A Dataset takes one formula, with its periods or passes along dim. To "
                "compare formulas, fit each and join them with xarray.concat."
            )
        data, found = _select(self._dataset, request, dim)
        keys = [name for name in data.dims if name != dim]
        request = replace(request, by=keys, units=found)
        empty = _rehearse(self._dataset, request)
        if not data.chunks:
            return _fit_block(data, request, dim)

        # Groups that share a q, like the periods of one group, must be in one chunk.
        apart = [] if share_q is True else key_names(share_q) if share_q else keys
        data = data.chunk({name: -1 for name in data.dims if name not in apart}).unify_chunks()
        template = _as_dataset(empty, data, request, dim, lazy=True)
        return xr.map_blocks(_fit_block, data, args=[request, dim], template=template)


def _select(
    dataset: xr.Dataset, request: Request, dim: Hashable
) -> tuple[xr.Dataset, dict[Any, Any]]:
    """Keep the variables that the formula reads, as plain arrays and their units."""
    wanted = request.reads(list(dataset.variables))
    found, variables = {}, {}
    for name in wanted:
        variable = dataset.variables[name].to_base_variable()
        unit = variable.attrs.get("units")
        if isinstance(variable.data, pint.Quantity):
            unit, variable = (variable.data.units, variable.copy(data=variable.data.magnitude))
        if name not in dataset.coords:
            variables[name] = variable
            if unit not in (None, "", "1") and variable.dtype.kind in "iuf":
                found[name] = unit
    for name, unit in list(found.items()):
        try:
            units.parse(unit)
        except UnitError:
            # A covariate's unit never reaches a result, so it need not be one we know.
            if name in request.reads(wanted, covariates=False) and name not in request.units:
                raise
            del found[name]
    data = xr.Dataset(variables, dataset.coords)
    dims = {dim, *(d for name in wanted for d in dataset.variables[name].dims)}
    if dim not in data.dims:
        raise DataError(
            f"Nothing in the formula varies along {dim!r}. Name the periods' dimension."
        )
    data = data.drop_dims([name for name in data.dims if name not in dims])
    for name, unit in request.units.items():
        if name in found:  # as on a frame, a variable that has a unit is converted
            (factor, own), (_, target) = units.parse(found[name]), units.parse(unit)
            data[name] = data[name] * units.convert(factor, own, target, f"Variable {name!r}")
            unit = target
        if name in wanted or name not in dataset.variables:
            found[name] = unit
    return data, {name: _portable(unit) for name, unit in found.items()}


def _portable(unit: Any) -> str:
    """Write a unit as text, which a worker can read without our registry at hand."""
    factor, unit = units.parse(unit)
    return f"{factor!r} {units.label(unit)}" if factor != 1 else units.label(unit)


def _rehearse(dataset: xr.Dataset, request: Request) -> pd.DataFrame:
    """Fit no rows, to learn the result's variables and meet any mistake at once."""
    dtypes = dict.fromkeys(dataset.dims, int) | {k: v.dtype for k, v in dataset.variables.items()}
    return request.estimates(pd.DataFrame({k: pd.Series(dtype=v) for k, v in dtypes.items()}))


def _fit_block(data: xr.Dataset, request: Request, dim: Hashable) -> xr.Dataset:
    return _as_dataset(_estimates(data, request, dim), data, request, dim, lazy=False)


def _estimates(data: xr.Dataset, request: Request, dim: Hashable) -> pd.DataFrame:
    """Lay the arrays out as a long frame, already in order, and fit that."""
    keys = key_names(request.by)
    sizes = {name: data.sizes[name] for name in (*keys, dim)}

    def flat(variable: Any) -> Any:
        return variable.set_dims(sizes).transpose(*sizes).to_numpy().ravel()

    names = request.reads(list(data.variables))
    columns = {name: flat(data.variables[name]) for name in names if name not in sizes}
    for name in sizes:
        index, codes = (data.get_index(name), flat(xr.Variable([name], np.arange(sizes[name]))))
        if name == dim:
            columns[name] = index.take(codes)
        elif index.is_unique and not index.hasnans and not isinstance(index, pd.MultiIndex):
            # Categories sort as they stand, so results come back in the array's order.
            columns[name] = pd.Categorical.from_codes(codes, index, ordered=True)
        else:
            columns[name] = codes
    _extend_padding(columns, data, request, sizes[dim])
    return request.estimates(pd.DataFrame(columns, copy=False))


def _extend_padding(
    columns: dict[Any, Any], data: xr.Dataset, request: Request, length: int
) -> None:
    """End an effort that several series share where each one's catch ends."""
    spec, known = request.specs[0], list(data.data_vars)
    catches = [name for name in known if any(name in c.catch.names for c in spec.categories)]
    for name in known:
        shared = any(data[name].ndim < data[catch].ndim for catch in catches)
        if shared and length and spec.effort and name in spec.effort.names:
            recorded = np.any([pd.notna(columns[catch]) for catch in catches], axis=0)
            ahead = np.logical_or.accumulate(recorded.reshape(-1, length)[:, ::-1], axis=1)
            columns[name] = np.where(ahead[:, ::-1].ravel(), columns[name], np.nan)


def _as_dataset(
    estimates: pd.DataFrame, data: xr.Dataset, request: Request, dim: Hashable, lazy: bool
) -> xr.Dataset:
    """Shape the estimates like the data; if `lazy`, only promise them in its chunks."""
    spec, keys = request.specs[0], key_names(request.by)
    sizes = {name: data.sizes[name] for name in keys}
    coords = dict(data.drop_dims([dim]).coords)
    if spec.listed:
        sizes["category"] = len(spec.categories)
        coords["category"] = xr.DataArray([c.name for c in spec.categories], dims="category")
    variables = {}
    for name in estimates.columns.drop([*sizes, *coords], errors="ignore"):
        values, attrs = as_variable(estimates[name])
        if lazy:
            import dask.array

            chunks = [data.chunksizes.get(key, size) for key, size in sizes.items()]
            values = dask.array.empty(
                tuple(sizes.values()), dtype=values.dtype, chunks=tuple(chunks)
            )
        elif len(values) != np.prod(list(sizes.values())):
            raise DataError(f"The dimension {dim!r} is empty, so there is nothing to fit.")
        variables[name] = (list(sizes), values.reshape(tuple(sizes.values())), attrs)
    return xr.Dataset(variables, coords, attrs={"formula": spec.text})
