"""Read `at=`, and move a closed model's catch rate to those conditions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.estimate import Estimate
from ..._engine.linearised import LinearisedFit
from ..._engine.panel import Batch
from ..._engine.projection import PredictionConditions
from ..._errors import DataError, DepletionError, format_list, warn
from ..._fitting import FitState
from ..._logbook.options.amounts import parse_amount
from ..._numerics.arrays import Array, dot, safe_divide
from ..._table.alignment import coerce_to_series
from ..._table.columns import Columns
from ..._table.keys import format_label
from ..arguments import get_group_constants
from .conditions import evaluate_conditions


def parse_at_argument(state: FitState, at: Any) -> PredictionConditions:
    """Give the conditions that it names; without it, the usual ones."""
    origin = state.model_frame.source_rows
    if not isinstance(at, Mapping | None):
        raise DepletionError(f"at= must be a dict, such as {{'temperature': 14}}, not {at!r:.60}.")
    if not at:
        return PredictionConditions.at_means(state.model_frame.panel)
    if state.model.data_needs.passes or origin is None:
        raise DepletionError(
            f"{state.model.name}() has one capture probability for a group here, so it cannot "
            "honour at=. Use generalized(), with the covariate."
        )
    columns = [Columns(origin.frame).get_series(name) for name in at]
    values = {
        c.name: _coerce_to_column_type(c, state, v)
        for c, v in zip(columns, at.values(), strict=True)
    }
    return evaluate_conditions(state, pd.DataFrame(values))


def _coerce_to_column_type(column: pd.Series, state: FitState, value: Any) -> pd.Series:
    """Give each group a value of the column's own kind."""
    name, unit = f"at[{column.name!r}]", units.get_unit(column)
    if coerce_to_series(value, name, keyed=True) is not None:
        cells = get_group_constants(state, [value], name).iloc[:, 0]
    elif pd.api.types.is_list_like(value):
        raise DataError(f"{name} takes one value, or a Series indexed by the groups' keys.")
    else:
        cells = pd.Series([value] * len(state.keys))
    if column.dtype.kind == "M":
        return pd.to_datetime(cells)
    if not units.is_numeric(column) or column.dtype.kind == "b":
        if len(new := cells[~cells.isin(column.dropna())]):
            levels = format_list(
                [repr(level) for level in column.dropna().unique().tolist()], most=8
            )
            raise DataError(
                f"{name} is {format_label(new.iloc[0])}, which no row has. They have {levels}."
            )
        return cells.astype(column.dtype)
    numbers, seen = parse_amount(cells, name).to(unit), pd.Series(units.get_magnitudes(column))
    if not np.isfinite(numbers).all():
        raise DataError(f"{name} must be a finite number.")
    if numbers.min() < seen.min() or numbers.max() > seen.max():
        warn(
            f"{name} lies outside the data, which run from {seen.min():.4g} to {seen.max():.4g}. "
            "Check its unit; its effect there is an extrapolation."
        )
    whole = seen.dtype.kind == "i" and not (numbers % 1).any()  # a factor's levels keep their names
    return pd.Series(units.attach_unit(numbers.astype(int) if whole else numbers, unit))


def adjust_cpue_to_conditions(
    state: FitState, at: PredictionConditions, removed: Array, rate: Array, se: Array
) -> tuple[Array, Array]:
    """Give a catch rate and its standard error under other conditions than the mean ones."""
    found, added = state.estimate, state.model.scale == "rate"
    if at.is_at_means:
        return rate, se
    coef, coef_se = (
        np.nan_to_num(v).reshape(at.covariates.shape) for v in (found.coef, found.coef_se)
    )
    effect, slope = dot(at.covariates, coef) + at.offset, 1.0 if added else rate
    x = np.log(found.cpue0.value / rate) / found.q.value if state.model.scale == "log" else removed

    def correlated(batch: Batch, known: tuple[Estimate, Array, Array]) -> Array:
        """Add errors up with the correlations of the linearised fit."""
        fit, (_, x, errors) = (
            LinearisedFit.from_estimate(state.model, batch, known[0]).solution,
            known,
        )
        rows = safe_divide(fit.r_inverse, np.sqrt(fit.squared_norms))
        rows = np.array([*rows[: len(errors) - 1], rows[-2] + np.nan_to_num(x) * rows[-1]])
        unit = safe_divide(rows, np.linalg.norm(rows, axis=1, keepdims=True))
        return np.asarray(np.linalg.norm(dot(unit, errors[:, None]), axis=0))

    errors = np.array([*(at.covariates * coef_se * slope), se])
    se = state.map_fitted_groups(correlated, "projecting", (found, x, errors))
    rate, factor = (rate + effect, 1.0) if added else (rate, np.exp(effect))
    factor = factor * np.exp(at.log_q_shift)
    return rate * factor, np.hypot(se, rate * at.log_q_shift_se) * factor
