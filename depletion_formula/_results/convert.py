"""Export a fit to statsmodels or xarray. Each library is imported only when it is needed."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.estimate import Estimate
from .._core.panel import Batch
from .._core.run import LinearisedFit
from .._fitting import FitState
from .._frames.groups import format_group_labels, format_group_list, format_label, locate_groups
from .._messages import DataError, DepletionError, format_count
from .._models.leslie_delury import DepletionRegression
from .._numerics.arrays import Array
from .tables import estimates

# Under a shared q, the design matrix is dense and has an intercept column for every group.
_MAX_GROUP_DUMMIES = 1000
_REGRESSION_TERMS = ("Intercept", "cumulative")


def to_statsmodels(state: FitState, group: object) -> Any:
    """Refit one group's regression with statsmodels, jointly with any groups that share its q."""
    from statsmodels.regression.linear_model import OLS, WLS

    if not isinstance(state.model, DepletionRegression):
        raise DepletionError(
            f"{state.model.name}() is not a linear regression, so statsmodels has no equivalent. "
            "Use tidy(), glance() and augment()."
        )
    if state.mixed is not None:
        raise DepletionError(
            "A fit with a formula for q is not a linear regression, so statsmodels has no "
            "equivalent. Use coefficients()."
        )
    keys = state.keys
    selected = np.arange(len(keys)) if group is None else locate_groups(keys, group)
    if len(selected) != 1:
        example = tuple(keys.iloc[0].tolist()) if len(keys) else ()
        raise DataError(
            f"to_statsmodels() needs one group, but this call matches "
            f"{format_count(len(selected), 'group')}. Name one by its keys, such as "
            f"{example[0] if len(example) == 1 else example!r}."
        )
    if not state.is_fitted[selected[0]]:
        raise DataError(
            f"There is no regression for {format_group_list(keys, selected)}, because the status "
            f"is {state.status_labels[selected[0]]}. See summary() for the reason."
        )
    if state.pools is not None:
        selected = np.flatnonzero((state.pools == state.pools[selected[0]]) & state.is_fitted)

    design, response, weights = _build_regression_data(state.select(selected))
    response = response.rename("log(cpue)" if state.model.scale == "log" else "cpue")
    is_unweighted = state.model_frame.panel.weights is None and (weights == 1).all()
    if state.model.assumptions.autocorrelated or is_unweighted:
        return OLS(response, design, hasconst=True).fit()
    return WLS(response, design, weights=weights, hasconst=True).fit()


def _build_regression_data(state: FitState) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Return the design matrix, the response and the weights of the periods that were fitted.

    With AR(1) errors, the design matrix and the response are already weighted and whitened.
    """
    model, panel = state.model, state.model_frame.panel
    if panel.n_groups > _MAX_GROUP_DUMMIES:
        raise DataError(
            f"statsmodels would need a dummy variable for each of {panel.n_groups:,} groups. Use "
            "tidy() and glance(), or share q among fewer groups."
        )
    covariate_names = [
        f"Q({name!r})" if name in _REGRESSION_TERMS else name
        for name in state.model_frame.covariate_names
    ]

    def regression_columns(batch: Batch, estimate: Estimate) -> tuple[Array, ...]:
        linearised = LinearisedFit.from_estimate(model, batch, estimate)
        fitted_values = linearised.fitted_values
        columns = [*fitted_values.jacobian, fitted_values.observed - batch.centred_offset]
        if model.assumptions.autocorrelated:
            columns = [linearised.unpack(linearised.weight_and_whiten(c)) for c in columns]
        error_scale = estimate.shared_q.error_scale if estimate.shared_q else 1
        return *columns, (batch.sqrt_weights / error_scale) ** 2, fitted_values.used

    *jacobian, response, weights, used = panel.map_batches(
        regression_columns, state.estimate, by_period=True
    )
    predictors = pd.DataFrame(
        dict(zip([*covariate_names, *_REGRESSION_TERMS], jacobian, strict=True))
    )

    # Each group has its own intercept and covariates, and all groups share the slope.
    slope = predictors[["cumulative"]]
    group_blocks = []
    group_index = panel.group_index
    for group, label in enumerate(format_group_labels(state.keys, np.arange(panel.n_groups))):
        estimable = [
            name
            for name, coef in zip(covariate_names, state.estimate.coef, strict=False)
            if np.isfinite(coef[group])
        ]
        block = predictors[["Intercept", *estimable]].mul(group_index == group, axis=0)
        group_blocks.append(block if state.pools is None else block.add_suffix(f"[{label}]"))
    if state.pools is None:
        blocks = [group_blocks[0].iloc[:, :1], slope, group_blocks[0].iloc[:, 1:]]
    else:
        blocks = [*group_blocks, slope]
    design = pd.concat(blocks, axis="columns")
    return design[used], pd.Series(response)[used], pd.Series(weights)[used]


def to_xarray(state: FitState) -> Any:
    """Return the estimates as a Dataset with one dimension per key."""
    import xarray as xr

    table = estimates(state)
    keys = list(state.keys.columns)
    coords, positions = {}, []
    for key in keys:
        codes, levels = pd.factorize(table[key], sort=True, use_na_sentinel=False)
        coords[key] = (key, *to_netcdf_variable(pd.Series(levels)))
        positions.append(codes)
    shape = tuple(len(coords[key][1]) for key in keys)
    variables = {}
    for name in table.columns.drop(keys):
        values, attrs = to_netcdf_variable(table[name])
        fill_value = {"O": "", "i": 0}.get(values.dtype.kind, np.nan)
        cube = np.full(shape, fill_value, dtype=values.dtype)
        if len(values):
            cube[tuple(positions)] = values if keys else values[0]
        variables[name] = (keys, cube, attrs)
    return xr.Dataset(variables, coords, attrs={"formula": state.formula})


def to_netcdf_variable(column: pd.Series) -> tuple[Any, dict[str, str]]:
    """Return a column's values in a type that NetCDF can store, and the variable's attributes."""
    unit = units.get_unit(column)
    if unit is not None:
        return units.get_magnitudes(column), {"units": units.format_unit(unit)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if column.dtype.kind in "iuf":
        return units.get_magnitudes(column), {}
    if column.dtype.kind in "mM":
        return column.array, {}
    if column.dtype == bool:
        return column.to_numpy(), {}
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return np.array([format_label(label) for label in labels], dtype=object)[codes], {}
