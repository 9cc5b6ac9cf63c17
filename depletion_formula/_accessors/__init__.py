"""The thin fronts: functions, and ``.depletion`` on pandas, xarray and Dask objects."""
