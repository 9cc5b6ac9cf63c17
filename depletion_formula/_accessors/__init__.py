"""The entry points: `fit` and `model`, and ``.depletion`` on pandas, xarray and Dask objects.

Each entry point checks its arguments in a `pipeline.FitRequest`, and runs that request on pandas
DataFrames, so that all of them give the same estimates.
"""
