"""Importing this module registers ``.depletion`` on Dask DataFrames."""

try:
    from ._accessors.dask_accessor import register_dask_accessor as _register
except ImportError as error:
    raise ImportError(
        "Dask frames need the extra 'dask': install depletion-formula[dask]."
    ) from error

__all__: list[str] = []

_register()
