"""Import this module to add the ``.depletion`` accessor to Dask DataFrames.

The accessor has lazy versions of ``fit``, ``standardize``, ``with_units`` and ``strip_units``.
"""

try:
    from ._accessors.dask_accessor import register_dask_accessor as _register
except ImportError as error:
    raise ImportError(
        "Dask support needs the optional extra 'dask'. Please install depletion-formula[dask]."
    ) from error

__all__: list[str] = []

_register()
