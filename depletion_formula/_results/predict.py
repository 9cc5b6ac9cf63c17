"""Work out what the formulas' terms would be if some columns had other values.

Read `at=`, and move a closed model's catch rate to those conditions.

What a fit says about later on: the stock left, its recovery and its surplus.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.abilities import PredictionConditions, SupportsProjection, has_own_forecast
from .._core.estimate import Estimate, compute_cpue_se
from .._core.panel import Batch
from .._core.run import LinearisedFit
from .._data.mixed_design import PeriodRows
from .._data.options import parse_amount
from .._fitting import FitState
from .._formula.design_matrix import build_design_matrix, evaluate_offset
from .._formula.evaluate import Scope
from .._formula.mixed_formula import MixedFormula
from .._formula.model_formula import parse_formula
from .._frames.columns import Columns
from .._frames.group_values import coerce_to_series
from .._frames.groups import build_keyed_frame, format_group_list, format_label
from .._messages import DataError, DepletionError, FormulaError, format_list, suggest_choice, warn
from .._numerics.arrays import Array, ArrayDict, dot, safe_divide, select_groups
from .._numerics.linalg import orthonormalise
from .._numerics.stats import t_critical, t_two_sided_p_value, welch_df
from .._tools.arguments import build_estimate_columns
from .arguments import get_group_constants, is_number, parse_amounts, parse_group_amounts


def evaluate_conditions(state: FitState, values: pd.DataFrame) -> PredictionConditions:
    """Give the change from each group's mean terms, for a row of `values` a group.

    The other columns keep their values row by row, so a term that has both is averaged over them.
    """
    rows, found = (
        PeriodRows.from_model_frame(state.model_frame, False),
        PredictionConditions.at_means(state.model_frame.panel),
    )
    try:
        formulas = _reparse_formulas(state)
        frames = {name: rows.build_frame(formula, state.env) for name, formula in formulas.items()}
        read = [*dict.fromkeys(name for frame in frames.values() for name in frame)]
        changes = {
            n: _compute_covariate_shift(state, rows, formulas[n], frames[n], values, n)
            for n in formulas
        }
    except FormulaError as error:
        raise DepletionError(
            f"The formula cannot be worked out again for at=. Check its values; and if the fit was "
            f"stored, which does not keep env=, fit again. {error}"
        ) from None
    if unused := [name for name in values if name not in read]:
        raise DataError(
            f"No covariate of this fit reads {unused[0]!r}. {suggest_choice(unused[0], read)}"
        )
    own = changes["own"][1]
    found = replace(found, covariates=own[:-1], offset=own[-1])
    if "q" in changes and state.mixed is not None:
        (names, change), known = changes["q"], state.mixed.coefficients
        at = [known.labels.index(("q", name)) for name in names]
        coef, se = (
            np.where(change[:-1], v[at, None] * change[:-1], 0)
            for v in known.estimates.as_tuple[:2]
        )
        level = change[-1] + coef.sum(axis=0)
        found = replace(found, log_q_shift=level, log_q_shift_se=np.linalg.norm(se, axis=0))
    seen = state.model_frame.panel.map_batches(_is_estimable, found.covariates) & ~np.isnan(
        found.offset + found.log_q_shift
    )
    if len(unseen := np.flatnonzero(~seen & state.is_fitted)):
        warn(
            f"The rows of {format_group_list(state.keys, unseen)} do not show the effect of "
            f"{format_list([str(name) for name in values])}, so there is no figure for it. To borrow "
            "it from other groups, put the term in q=."
        )
    return replace(found, offset=np.where(seen, found.offset, np.nan))


def _reparse_formulas(state: FitState) -> dict[str, MixedFormula]:
    assert state.model_frame.source_rows is not None
    spec = parse_formula(state.formula, state.env, Columns(state.model_frame.source_rows.frame))
    if spec.bar_as_or is not None and not set(spec.group_keys) <= set(state.keys):
        spec = spec.bar_as_or
    own = {"own": MixedFormula(spec.text, spec.covariates, spec.offsets, True)}
    text = state.mixed_formulas.get("q")
    return own | (
        {"q": replace(MixedFormula.parse("q", text, state.env), random_terms=())} if text else {}
    )


def _compute_covariate_shift(
    state: FitState,
    rows: PeriodRows,
    formula: MixedFormula,
    frame: pd.DataFrame,
    values: pd.DataFrame,
    kind: str,
) -> tuple[list[str], Array]:
    """Give the columns' names, and each group's mean change in them and in the offset."""
    size, group_index, count = (
        len(frame),
        state.model_frame.group_index[rows.period_index],
        len(state.keys),
    )
    changed = frame.reset_index(drop=True)
    for name in frame.columns.intersection(values.columns):
        changed[name] = values[name].take(group_index).reset_index(drop=True)
    both = pd.concat([frame, changed], ignore_index=True)
    scope = Scope(
        Columns(both), state.env, inf_as_missing=True, basis_rows=np.arange(2 * size) < size
    )
    if kind == "q":
        scope = replace(scope, group_index=np.append(group_index, group_index + count))
    else:
        scope = replace(scope, by=[np.tile(group_index, 2)])
    names, terms = build_design_matrix(formula.terms, scope, formula.intercept)
    unit = state.model_frame.units.rate if state.model.scale == "rate" and kind != "q" else None
    before, after = np.split(
        np.vstack([terms, evaluate_offset(formula.offsets, scope, unit)]), 2, axis=1
    )
    weights = _compute_centring_weights(state, rows, ~np.isnan(before).any(axis=0))
    change = np.where(weights > 0, after - before, 0) * weights
    means = np.array([np.bincount(group_index, row, count) for row in change])
    return names, safe_divide(means, np.bincount(group_index, weights, count))


def _compute_centring_weights(state: FitState, rows: PeriodRows, known: Array) -> Array:
    """Weight each row as the fit did when it centred the terms: by effort within a period."""
    panel, left_out = state.model_frame.panel, (rows.source_rows.excluded or {}).values()
    effort = rows.weight * known * ~np.isin(rows.row_index, np.concatenate([[-1], *left_out]))
    periods = panel.used * (1.0 if panel.weights is None else panel.weights)
    return (
        effort
        * safe_divide(periods, np.bincount(rows.period_index, effort, len(periods)))[
            rows.period_index
        ]
    )


def _is_estimable(batch: Batch, change: Array) -> Array:
    """Mark the groups whose own rows span a change in the covariates."""
    centred = np.reshape(batch.centred_covariates(), batch.covariates.shape)
    _, forth, back = orthonormalise(centred, batch.used)
    again = np.einsum("ig,ijg,jkg->kg", change, back, forth)
    scale = np.abs(np.nan_to_num(batch.covariates)).max(axis=1) + np.abs(change)
    return np.asarray((np.abs(again - change) <= 1e-6 * scale).all(axis=0))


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


_CI_SUFFIXES = ("", "_low", "_high")


@np.errstate(all="ignore")
def _predict_closed_stock(
    state: FitState, removed: Array, at: PredictionConditions | None = None
) -> ArrayDict:
    found, n0 = state.estimate, state.estimate.n0
    rate = found.cpue0.value - found.q.value * removed
    rate = np.where(state.model.is_cpue_proportional(found) | (removed == 0), rate, np.nan)
    t = t_critical(state.inference.conf_level, state.model.wald_df(found))
    se = compute_cpue_se(found, removed)
    rate, se = (rate, se) if at is None else adjust_cpue_to_conditions(state, at, removed, rate, se)
    margin = t * se
    rates = {"cpue": rate, "cpue_low": rate - margin, "cpue_high": rate + margin}
    starts = {"stock": n0.value, "stock_low": n0.low, "stock_high": n0.high}
    stocks = {name: start - removed for name, start in starts.items()}
    return {name: np.maximum(values, 0) for name, values in (rates | stocks).items()}


def _project_open_stock(state: FitState, periods: float = 0) -> ArrayDict:
    assert isinstance(state.model, SupportsProjection)  # as every model of an open stock does
    return state.project(state.model.projection, state.inference.conf_level, periods)


def predict_at_end(state: FitState, at: PredictionConditions | None = None) -> ArrayDict:
    """Give the stock and the catch rate after the last period, with their limits."""
    model = state.model
    if model.assumptions.closed and not has_own_forecast(model):
        return _predict_closed_stock(state, state.estimate.removed, at)
    if at is None or at.is_at_means or not has_own_forecast(model):
        return _project_open_stock(state)
    return _project_open_stock(state) | state.project(
        model.projected_cpue, state.inference.conf_level, at
    )


def predict(state: FitState, removed: Any, at: Any = None) -> pd.DataFrame:
    """Give the catch rate and the stock after each removal."""
    known, group_index, at = state.model_frame.units, None, parse_at_argument(state, at)
    if removed is None:
        found = predict_at_end(state, at) | {"removed": state.estimate.removed.copy()}
    elif not state.model.assumptions.closed:
        raise DepletionError(
            "An open stock depends on when it is fished, not only on how much. Call "
            "predict() without removed=, for the end of the data."
        )
    else:
        each = parse_amounts(removed, known.catch, "removed")
        group_index = np.repeat(np.arange(len(state.keys)), len(each))
        each = np.tile(each, len(state.keys))
        found = _predict_closed_stock(
            state.select(group_index), each, select_groups(at, group_index)
        ) | {"removed": each}
    unit_of = {"removed": known.catch}
    unit_of |= {f"cpue{part}": known.rate for part in _CI_SUFFIXES}
    unit_of |= {f"stock{part}": known.catch for part in _CI_SUFFIXES}
    columns = {name: units.attach_unit(found[name], unit) for name, unit in unit_of.items()}
    return build_keyed_frame(state.keys, columns, group_index)


def check_constant_growth(state: FitState) -> None:
    """Refuse to look ahead with a ratio that was given period by period."""
    options, own = state.model_frame.panel.inputs.options, state.estimate.extra_params
    for name in {"m", "ratio"} & set(own):
        estimated = name in options and options[name].is_estimated
        if not estimated and np.isnan(own[name].value[state.is_fitted]).any():
            raise DepletionError(
                "The ratio changes between periods, so the coming ones are unknown. Give "
                "ratio=, m= and recruits= as numbers, or leave the ratio to be estimated."
            )


def surplus(state: FitState, periods: float) -> pd.DataFrame:
    """Give what an open stock adds to itself over some periods."""
    if state.model.assumptions.closed:
        raise DepletionError(
            f"This {state.model.name}() fits a closed stock, which has no surplus. Use allen(), "
            "or generalized() with ratio=."
        )
    if not is_number(periods) or not 0 < periods < np.inf:
        raise DepletionError(f"periods must be a number above zero, not {periods!r}.")
    check_constant_growth(state)
    found, unit = _project_open_stock(state, periods), state.model_frame.units.catch
    columns = {
        "periods": np.full(len(state.keys), periods),
        "ratio": found["ratio"],
        "stock": units.attach_unit(found["stock"], unit),
        **{f"surplus{p}": units.attach_unit(found[f"surplus{p}"], unit) for p in _CI_SUFFIXES},
    }
    return build_keyed_frame(state.keys, columns)


def recovery(state: FitState, cpue: Any, sd: Any, n: Any) -> pd.DataFrame:
    """Compare a later survey with the catch rate at the end, by Welch's t test."""
    unit, level = state.model_frame.units.rate, state.inference.conf_level
    later, spread = (
        parse_group_amounts(state, v, k).to(unit) for k, v in (("cpue", cpue), ("sd", sd))
    )
    size = parse_group_amounts(state, n, "n").to(None)
    if (size < 2).any():
        raise DataError("n must be at least 2: the number of sets behind the survey's sd.")
    end, fit_df = predict_at_end(state), state.model.wald_df(state.estimate)
    with np.errstate(all="ignore"):
        end_var = ((end["cpue_high"] - end["cpue"]) / t_critical(level, fit_df)) ** 2
        later_var = spread**2 / size
        se = np.sqrt(end_var + later_var)
        df = welch_df(end_var, fit_df, later_var, size - 1)
        change, margin = later - end["cpue"], t_critical(level, df) * se
        statistic = change / se
    columns = {
        "cpue_end": units.attach_unit(end["cpue"], unit),
        "cpue_later": units.attach_unit(later, unit),
        **build_estimate_columns("change", (change, se, change - margin, change + margin), unit),
    }
    columns |= {"statistic": statistic, "df": df, "p_value": t_two_sided_p_value(statistic, df)}
    columns["recovered"] = pd.arrays.BooleanArray(change > margin, np.isnan(margin))
    return build_keyed_frame(state.keys, columns)


def check_growth_projectable(state: FitState) -> None:
    check_constant_growth(state)
    if "ratio" in state.model.extra_ci_parameters(state.model_frame.panel):
        raise DepletionError(
            "allen()'s estimated ratio is too unreliable to look ahead with. Give ratio=, or use "
            "generalized(catch, effort, ratio=estimate())."
        )


def get_growth_ratio(state: FitState) -> Array | float:
    return 1.0 if state.model.assumptions.closed else state.estimate.extra_params["ratio"].value
