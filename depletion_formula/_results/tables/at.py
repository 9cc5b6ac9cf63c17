"""Read `at=`, and move a closed model's catch rate to those conditions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import Estimate
from ..._engine.linearised import Linearised
from ..._engine.panel import Block
from ..._engine.projection import Conditions
from ..._errors import DataError, DepletionError, listing, warn
from ..._fitting import Solved
from ..._logbook.options.amounts import read
from ..._numerics.arrays import Array, dot, ratio
from ..._table.alignment import as_series
from ..._table.columns import Columns
from ..._table.keys import show
from ..arguments import constants
from .conditions import conditions


def read_at(solved: Solved, at: Any) -> Conditions:
    """Give the conditions that it names; without it, the usual ones."""
    origin = solved.logbook.origin
    if not isinstance(at, Mapping | None):
        raise DepletionError(f"at= must be a dict, such as {{'temperature': 14}}, not {at!r:.60}.")
    if not at:
        return Conditions.usual(solved.logbook.panel)
    if solved.model.data_needs.passes or origin is None:
        raise DepletionError(
            f"{solved.model.name}() has one capture probability for a group here, so it cannot "
            "honour at=. Use generalized(), with the covariate."
        )
    columns = [Columns(origin.frame).series(name) for name in at]
    values = {c.name: _like(c, solved, v) for c, v in zip(columns, at.values(), strict=True)}
    return conditions(solved, pd.DataFrame(values))


def _like(column: pd.Series, solved: Solved, value: Any) -> pd.Series:
    """Give each group a value of the column's own kind."""
    name, unit = f"at[{column.name!r}]", units.unit_of(column)
    if as_series(value, name, keyed=True) is not None:
        cells = constants(solved, [value], name).iloc[:, 0]
    elif pd.api.types.is_list_like(value):
        raise DataError(f"{name} takes one value, or a Series indexed by the groups' keys.")
    else:
        cells = pd.Series([value] * len(solved.keys))
    if column.dtype.kind == "M":
        return pd.to_datetime(cells)
    if not units.is_numeric(column) or column.dtype.kind == "b":
        if len(new := cells[~cells.isin(column.dropna())]):
            levels = listing([repr(level) for level in column.dropna().unique().tolist()], most=8)
            raise DataError(f"{name} is {show(new.iloc[0])}, which no row has. They have {levels}.")
        return cells.astype(column.dtype)
    numbers, seen = read(cells, name).to(unit), pd.Series(units.magnitudes(column))
    if not np.isfinite(numbers).all():
        raise DataError(f"{name} must be a finite number.")
    if numbers.min() < seen.min() or numbers.max() > seen.max():
        warn(
            f"{name} lies outside the data, which run from {seen.min():.4g} to {seen.max():.4g}. "
            "Check its unit; its effect there is an extrapolation."
        )
    whole = seen.dtype.kind == "i" and not (numbers % 1).any()  # a factor's levels keep their names
    return pd.Series(units.attach(numbers.astype(int) if whole else numbers, unit))


def moved_rate(
    solved: Solved, at: Conditions, removed: Array, rate: Array, se: Array
) -> tuple[Array, Array]:
    """Give a catch rate and its standard error under other conditions than the mean ones."""
    found, added = solved.found, solved.model.scale == "rate"
    if at.are_usual:
        return rate, se
    coef, coef_se = (
        np.nan_to_num(v).reshape(at.covariates.shape) for v in (found.coef, found.coef_se)
    )
    effect, slope = dot(at.covariates, coef) + at.offset, 1.0 if added else rate
    x = np.log(found.cpue0.value / rate) / found.q.value if solved.model.scale == "log" else removed

    def correlated(block: Block, known: tuple[Estimate, Array, Array]) -> Array:
        """Add errors up with the correlations of the linearised fit."""
        fit, (_, x, errors) = Linearised.of(solved.model, block, known[0]).solution, known
        rows = ratio(fit.inverse, np.sqrt(fit.norms))
        rows = np.array([*rows[: len(errors) - 1], rows[-2] + np.nan_to_num(x) * rows[-1]])
        unit = ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True))
        return np.asarray(np.linalg.norm(dot(unit, errors[:, None]), axis=0))

    errors = np.array([*(at.covariates * coef_se * slope), se])
    se = solved.over_fits(correlated, "projecting", (found, x, errors))
    rate, factor = (rate + effect, 1.0) if added else (rate, np.exp(effect))
    factor = factor * np.exp(at.level)
    return rate * factor, np.hypot(se, rate * at.level_se) * factor
