"""``Dataset.depletion``: the same formula on a labelled array."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import DataError, FormulaError, suggest_choice
from .._table.columns import normalize_name
from .._table.groups import as_key_list
from .cubes import DatasetFitter
from .functions import with_fit_options
from .portable import WorkerTask, collect_unit_strings
from .request import FitRequest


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
