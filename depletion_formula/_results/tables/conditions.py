"""Work out what the formulas' terms would be if some columns had other values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._engine.panel import Block
from ..._engine.projection import Conditions
from ..._errors import DataError, DepletionError, FormulaError, listing, suggestion, warn
from ..._fitting import Solved
from ..._formula.across import Across
from ..._formula.evaluation.design import covariate_columns, offset_of
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import parse
from ..._logbook.across import PeriodRows
from ..._numerics.arrays import Array, ratio
from ..._numerics.least_squares import orthonormalised
from ..._table.columns import Columns
from ..._table.keys import name_some


def conditions(solved: Solved, values: pd.DataFrame) -> Conditions:
    """Give the change from each group's mean terms, for a row of `values` a group.

    The other columns keep their values row by row, so a term that has both is averaged over them.
    """
    rows, found = PeriodRows.of(solved.logbook, False), Conditions.usual(solved.logbook.panel)
    try:
        formulas = _formulas(solved)
        frames = {name: rows.frame(formula, solved.env) for name, formula in formulas.items()}
        read = [*dict.fromkeys(name for frame in frames.values() for name in frame)]
        changes = {n: _change(solved, rows, formulas[n], frames[n], values, n) for n in formulas}
    except FormulaError as error:
        raise DepletionError(
            f"The formula cannot be worked out again for at=. Check its values; and if the fit was "
            f"stored, which does not keep env=, fit again. {error}"
        ) from None
    if unused := [name for name in values if name not in read]:
        raise DataError(
            f"No covariate of this fit reads {unused[0]!r}. {suggestion(unused[0], read)}"
        )
    own = changes["own"][1]
    found = replace(found, covariates=own[:-1], offset=own[-1])
    if "q" in changes and solved.pooled is not None:
        (names, change), known = changes["q"], solved.pooled.coefficients
        at = [known.labels.index(("q", name)) for name in names]
        coef, se = (
            np.where(change[:-1], v[at, None] * change[:-1], 0) for v in known.terms.parts[:2]
        )
        level = change[-1] + coef.sum(axis=0)
        found = replace(found, level=level, level_se=np.linalg.norm(se, axis=0))
    seen = solved.logbook.panel.map(_estimable, found.covariates) & ~np.isnan(
        found.offset + found.level
    )
    if len(unseen := np.flatnonzero(~seen & solved.fitted)):
        warn(
            f"The rows of {name_some(solved.keys, unseen)} do not show the effect of "
            f"{listing([str(name) for name in values])}, so there is no figure for it. To borrow "
            "it from other groups, put the term in q=."
        )
    return replace(found, offset=np.where(seen, found.offset, np.nan))


def _formulas(solved: Solved) -> dict[str, Across]:
    assert solved.logbook.origin is not None
    spec = parse(solved.formula, solved.env, Columns(solved.logbook.origin.frame))
    if spec.unbarred is not None and not set(spec.keys) <= set(solved.keys):
        spec = spec.unbarred
    own = {"own": Across(spec.text, spec.covariates, spec.offsets, True)}
    text = solved.formulas.get("q")
    return own | ({"q": replace(Across.parse("q", text, solved.env), random=())} if text else {})


def _change(
    solved: Solved,
    rows: PeriodRows,
    formula: Across,
    frame: pd.DataFrame,
    values: pd.DataFrame,
    kind: str,
) -> tuple[list[str], Array]:
    """Give the columns' names, and each group's mean change in them and in the offset."""
    size, owners, count = len(frame), solved.logbook.owners[rows.period], len(solved.keys)
    changed = frame.reset_index(drop=True)
    for name in frame.columns.intersection(values.columns):
        changed[name] = values[name].take(owners).reset_index(drop=True)
    both = pd.concat([frame, changed], ignore_index=True)
    scope = Scope(Columns(both), solved.env, lenient=True, shaping=np.arange(2 * size) < size)
    if kind == "q":
        scope = replace(scope, owners=np.append(owners, owners + count))
    else:
        scope = replace(scope, by=[np.tile(owners, 2)])
    names, terms = covariate_columns(formula.terms, scope, formula.intercept)
    unit = solved.logbook.units.rate if solved.model.scale == "rate" and kind != "q" else None
    before, after = np.split(np.vstack([terms, offset_of(formula.offsets, scope, unit)]), 2, axis=1)
    weights = _weights(solved, rows, ~np.isnan(before).any(axis=0))
    change = np.where(weights > 0, after - before, 0) * weights
    means = np.array([np.bincount(owners, row, count) for row in change])
    return names, ratio(means, np.bincount(owners, weights, count))


def _weights(solved: Solved, rows: PeriodRows, known: Array) -> Array:
    """Weight each row as the fit did when it centred the terms: by effort within a period."""
    panel, left_out = solved.logbook.panel, (rows.origin.left_out or {}).values()
    effort = rows.weight * known * ~np.isin(rows.source, np.concatenate([[-1], *left_out]))
    periods = panel.used * (1.0 if panel.weights is None else panel.weights)
    return effort * ratio(periods, np.bincount(rows.period, effort, len(periods)))[rows.period]


def _estimable(block: Block, change: Array) -> Array:
    """Mark the groups whose own rows span a change in the covariates."""
    centred = np.reshape(block.centred_covariates(), block.covariates.shape)
    _, forth, back = orthonormalised(centred, block.used)
    again = np.einsum("ig,ijg,jkg->kg", change, back, forth)
    scale = np.abs(np.nan_to_num(block.covariates)).max(axis=1) + np.abs(change)
    return np.asarray((np.abs(again - change) <= 1e-6 * scale).all(axis=0))
