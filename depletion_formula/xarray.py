"""Import this module to add the ``.depletion`` accessor to xarray Datasets.

``Dataset.depletion.fit`` fits a model along one dimension, for every combination of the others.
"""

import xarray as _xr

from ._accessors.xarray_accessor import DatasetAccessor as _DatasetAccessor

__all__: list[str] = []

_xr.register_dataset_accessor("depletion")(_DatasetAccessor)  # type: ignore[no-untyped-call]
