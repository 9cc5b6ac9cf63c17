"""Hand a fit over to statsmodels or xarray."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.estimate import Estimate
from .._engine.linearised import Linearised
from .._engine.panel import Block
from .._errors import DataError, DepletionError, counted
from .._fitting import Solved
from .._models.regression.base import Regression
from .._numerics.arrays import Array
from .._table.keys import describe, locate, show
from .tables import frames

_MOST_DUMMIES = 1000


def to_statsmodels(solved: Solved, group: object) -> Any:
    """Refit one group's regression, or under share_q its pool's, with statsmodels."""
    from statsmodels.regression.linear_model import OLS, WLS

    if not isinstance(solved.model, Regression):
        raise DepletionError(
            f"{solved.model.name}() is not a linear regression, so statsmodels has no "
            "twin of it. Use tidy(), glance() and augment()."
        )
    if solved.pooled is not None:
        raise DepletionError(
            "A formula for q is no linear regression, so statsmodels has no twin of it. Use "
            "coefficients()."
        )
    keys = solved.keys
    chosen = np.arange(len(keys)) if group is None else locate(keys, group)
    if len(chosen) != 1:
        example = tuple(keys.iloc[0].tolist()) if len(keys) else ()
        raise DataError(
            f"This matches {counted(len(chosen), 'group')}. Name one by its keys, such "
            f"as {example[0] if len(example) == 1 else example!r}."
        )
    if not solved.fitted[chosen[0]]:
        raise DataError(f"That group has no regression: it is {solved.statuses[chosen[0]]}.")
    if solved.pools is not None:
        chosen = np.flatnonzero((solved.pools == solved.pools[chosen[0]]) & solved.fitted)
    rows, response, weights = _regression_rows(solved.select(chosen))
    log = solved.model.scale == "log"
    response = response.rename("log(cpue)" if log else "cpue")
    if solved.model.assumptions.autocorrelated or (
        solved.logbook.panel.weights is None and (weights == 1).all()
    ):
        return OLS(response, rows, hasconst=True).fit()
    return WLS(response, rows, weights=weights, hasconst=True).fit()


def _regression_rows(solved: Solved) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Give the design, response and weights of the periods used.

    With ar1 they are already weighted and whitened.
    """
    model, panel = solved.model, solved.logbook.panel
    if panel.size > _MOST_DUMMIES:
        raise DataError(
            f"statsmodels would need a dummy for each of {panel.size:,} groups. Use "
            "tidy() and glance(), or share q among fewer."
        )
    ours = ["Intercept", "cumulative"]
    names = [f"Q({n!r})" if n in ours else n for n in solved.logbook.covariates]

    def kernel(block: Block, found: Estimate) -> tuple[Array, ...]:
        local = Linearised.of(model, block, found)
        columns = [*local.trace.design, local.trace.observed - block.offset]
        if model.assumptions.autocorrelated:
            columns = [local.unpack(local.prepare(column)) for column in columns]
        root = block.root_weights / (found.sharing.scale if found.sharing else 1)
        return *columns, root**2, local.trace.used

    *design, response, weight, used = panel.map(kernel, solved.found, by_period=True)
    rows = pd.DataFrame(dict(zip([*names, *ours], design, strict=True)))
    shared = rows[["cumulative"]]
    own, owners = [], panel.owners
    for position, label in enumerate(describe(solved.keys, np.arange(panel.size))):
        kept = [np.isfinite(coef[position]) for coef in solved.found.coef]
        terms = ["Intercept", *(name for name, k in zip(names, kept, strict=False) if k)]
        part = rows[terms].mul(owners == position, axis=0)
        own.append(part if solved.pools is None else part.add_suffix(f"[{label}]"))
    if solved.pools is None:
        own = [own[0].iloc[:, :1], shared, own[0].iloc[:, 1:]]
    table = pd.concat(own if solved.pools is None else [*own, shared], axis="columns")
    return table[used], pd.Series(response)[used], pd.Series(weight)[used]


def as_variable(column: pd.Series) -> tuple[Any, dict[str, str]]:
    """Give a column's values in a form that NetCDF can hold, and its attributes."""
    unit = units.unit_of(column)
    if unit is not None:
        return units.magnitudes(column), {"units": units.label(unit)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if column.dtype.kind in "iufmM":
        return (units.magnitudes(column) if column.dtype.kind in "iuf" else column.array), {}
    if column.dtype == bool:
        return column.to_numpy(), {}
    codes, seen = pd.factorize(column, use_na_sentinel=False)
    return np.array([show(value) for value in seen], dtype=object)[codes], {}


def to_xarray(solved: Solved) -> Any:
    """Spread the estimates over a dimension for each key."""
    import xarray as xr

    estimates, keys = frames.estimates(solved), list(solved.keys.columns)
    coords, codes = {}, []
    for key in keys:
        code, seen = pd.factorize(estimates[key], sort=True, use_na_sentinel=False)
        coords[key] = (key, *as_variable(pd.Series(seen)))
        codes.append(code)
    shape = tuple(len(coords[key][1]) for key in keys)
    variables = {}
    for name in estimates.columns.drop(keys):
        values, attrs = as_variable(estimates[name])
        blank = {"O": "", "i": 0}.get(values.dtype.kind, np.nan)
        cube = np.full(shape, blank, dtype=values.dtype)
        if len(values):
            cube[tuple(codes)] = values if keys else values[0]
        variables[name] = (keys, cube, attrs)
    return xr.Dataset(variables, coords, attrs={"formula": solved.formula})
