"""Hand a fit over to statsmodels or xarray."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import Estimate
from .._core.panel import Batch
from .._core.run import LinearisedFit
from .._fitting import FitState
from .._frames.groups import format_group_labels, format_label, locate_groups
from .._messages import DataError, DepletionError, format_count
from .._models.leslie_delury import DepletionRegression
from .._numerics.arrays import Array
from .tables import estimates

_MAX_GROUP_DUMMIES = 1000


def to_statsmodels(state: FitState, group: object) -> Any:
    """Refit one group's regression, or under share_q its pool's, with statsmodels."""
    from statsmodels.regression.linear_model import OLS, WLS

    if not isinstance(state.model, DepletionRegression):
        raise DepletionError(
            f"{state.model.name}() is not a linear regression, so statsmodels has no "
            "twin of it. Use tidy(), glance() and augment()."
        )
    if state.mixed is not None:
        raise DepletionError(
            "A formula for q is no linear regression, so statsmodels has no twin of it. Use "
            "coefficients()."
        )
    keys = state.keys
    chosen = np.arange(len(keys)) if group is None else locate_groups(keys, group)
    if len(chosen) != 1:
        example = tuple(keys.iloc[0].tolist()) if len(keys) else ()
        raise DataError(
            f"This matches {format_count(len(chosen), 'group')}. Name one by its keys, such "
            f"as {example[0] if len(example) == 1 else example!r}."
        )
    if not state.is_fitted[chosen[0]]:
        raise DataError(f"That group has no regression: it is {state.status_labels[chosen[0]]}.")
    if state.pools is not None:
        chosen = np.flatnonzero((state.pools == state.pools[chosen[0]]) & state.is_fitted)
    rows, response, weights = _build_regression_data(state.select(chosen))
    log = state.model.scale == "log"
    response = response.rename("log(cpue)" if log else "cpue")
    if state.model.assumptions.autocorrelated or (
        state.model_frame.panel.weights is None and (weights == 1).all()
    ):
        return OLS(response, rows, hasconst=True).fit()
    return WLS(response, rows, weights=weights, hasconst=True).fit()


def _build_regression_data(state: FitState) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Give the design, response and weights of the periods used.

    With ar1 they are already weighted and whitened.
    """
    model, panel = state.model, state.model_frame.panel
    if panel.n_groups > _MAX_GROUP_DUMMIES:
        raise DataError(
            f"statsmodels would need a dummy for each of {panel.n_groups:,} groups. Use "
            "tidy() and glance(), or share q among fewer."
        )
    ours = ["Intercept", "cumulative"]
    names = [f"Q({n!r})" if n in ours else n for n in state.model_frame.covariate_names]

    def kernel(batch: Batch, estimate: Estimate) -> tuple[Array, ...]:
        local = LinearisedFit.from_estimate(model, batch, estimate)
        columns = [
            *local.fitted_values.jacobian,
            local.fitted_values.observed - batch.centred_offset,
        ]
        if model.assumptions.autocorrelated:
            columns = [local.unpack(local.weight_and_whiten(column)) for column in columns]
        root = batch.sqrt_weights / (estimate.shared_q.error_scale if estimate.shared_q else 1)
        return *columns, root**2, local.fitted_values.used

    *design, response, weight, used = panel.map_batches(kernel, state.estimate, by_period=True)
    rows = pd.DataFrame(dict(zip([*names, *ours], design, strict=True)))
    shared = rows[["cumulative"]]
    own, group_index = [], panel.group_index
    for position, label in enumerate(format_group_labels(state.keys, np.arange(panel.n_groups))):
        kept = [np.isfinite(coef[position]) for coef in state.estimate.coef]
        terms = ["Intercept", *(name for name, k in zip(names, kept, strict=False) if k)]
        part = rows[terms].mul(group_index == position, axis=0)
        own.append(part if state.pools is None else part.add_suffix(f"[{label}]"))
    if state.pools is None:
        own = [own[0].iloc[:, :1], shared, own[0].iloc[:, 1:]]
    table = pd.concat(own if state.pools is None else [*own, shared], axis="columns")
    return table[used], pd.Series(response)[used], pd.Series(weight)[used]


def to_netcdf_variable(column: pd.Series) -> tuple[Any, dict[str, str]]:
    """Give a column's values in a form that NetCDF can hold, and its attributes."""
    unit = units.get_unit(column)
    if unit is not None:
        return units.get_magnitudes(column), {"units": units.format_unit(unit)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if column.dtype.kind in "iufmM":
        return (units.get_magnitudes(column) if column.dtype.kind in "iuf" else column.array), {}
    if column.dtype == bool:
        return column.to_numpy(), {}
    codes, seen = pd.factorize(column, use_na_sentinel=False)
    return np.array([format_label(value) for value in seen], dtype=object)[codes], {}


def to_xarray(state: FitState) -> Any:
    """Spread the estimates over a dimension for each key."""
    import xarray as xr

    table, keys = estimates(state), list(state.keys.columns)
    coords, codes = {}, []
    for key in keys:
        code, seen = pd.factorize(table[key], sort=True, use_na_sentinel=False)
        coords[key] = (key, *to_netcdf_variable(pd.Series(seen)))
        codes.append(code)
    shape = tuple(len(coords[key][1]) for key in keys)
    variables = {}
    for name in table.columns.drop(keys):
        values, attrs = to_netcdf_variable(table[name])
        blank = {"O": "", "i": 0}.get(values.dtype.kind, np.nan)
        cube = np.full(shape, blank, dtype=values.dtype)
        if len(values):
            cube[tuple(codes)] = values if keys else values[0]
        variables[name] = (keys, cube, attrs)
    return xr.Dataset(variables, coords, attrs={"formula": state.formula})
