"""Work out what the formulas' terms would be if some columns had other values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.panel import Batch
from ..._engine.projection import PredictionConditions
from ..._errors import DataError, DepletionError, FormulaError, format_list, suggest_choice, warn
from ..._fitting import FitState
from ..._formula.across import MixedFormula
from ..._formula.evaluation.design import build_design_matrix, evaluate_offset
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import parse_formula
from ..._logbook.across import PeriodRows
from ..._numerics.arrays import Array, safe_divide
from ..._numerics.least_squares import orthonormalise
from ..._table.columns import Columns
from ..._table.keys import format_group_list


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
