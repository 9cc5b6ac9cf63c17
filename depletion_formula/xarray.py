"""Importing this module registers ``Dataset.depletion``."""

import xarray as _xr

from ._accessors.xarray_accessor import DatasetAccessor as _DatasetAccessor

__all__: list[str] = []

_xr.register_dataset_accessor("depletion")(_DatasetAccessor)  # type: ignore[no-untyped-call]
