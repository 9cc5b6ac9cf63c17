"""Add rows up into periods, and put the model's options beside them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.inputs import ModelInputs
from .._engine.panel import Panel
from .._formula.evaluation.arithmetic import strip_unit
from .._formula.evaluation.evaluate import Scope
from .._formula.spec import CatchCategory, ModelFormula
from .._formula.syntax.expression import Expression
from .._numerics.arrays import Array, safe_divide
from .._table.columns import Columns
from .._table.time.periods import Periods
from .options.numeric import OptionReader
from .passes.visits import warn_if_years_merged
from .piles import warn_if_catches_heaped
from .rows import RowData, add_cpue_variable

_TRIP_LIMIT_REMEDY = "If so, fit the result of .depletion.standardize(..., limit=)."


def aggregate_to_panel(
    spec: ModelFormula,
    category: CatchCategory,
    scope: Scope,
    rows: RowData,
    covariates: Array,
    periods: Periods,
    marks: ModelInputs,
) -> Panel:
    """Give one category's periods. Rows that it leaves out are noted in `rows`."""
    sort, total = periods.groups.sort, periods.sum_by_period
    merged = periods.first_rows is not None
    if len(covariates):
        rows.keep_only(~np.isnan(covariates[0]), "a missing covariate")
    written = spec.options.get("weights")
    of_totals = written is not None and merged and _is_function_of_totals(written, spec, category)
    weights = None
    if written is not None and not of_totals:
        weights = add_cpue_variable(scope, spec, category).evaluate_numbers(written).values
        rows.keep_only(~np.isnan(weights), "a missing weight")

    catch, effort = sort(rows.catch), sort(rows.effort)
    removals = catch if rows.removals is rows.catch else sort(rows.removals)
    rate = None if rows.rate is None else sort(rows.rate)
    covariates = sort(covariates)
    used = np.ones(len(catch), dtype=bool) if rows.usable is None else sort(rows.usable)
    counts: Any = 1.0
    within = np.zeros(0)
    if merged:
        if spec.effort is not None:
            warn_if_catches_heaped(category.catch.text, catch, periods.groups, _TRIP_LIMIT_REMEDY)
            if category is spec.categories[0]:
                amounts = {
                    n for part in spec.expressions(covariates=False) for n in part.variable_names
                }
                warn_if_years_merged(scope.columns, amounts, periods)
        counts = _select_cpue_rows(used, effort, periods)
        shares = effort * counts
        catch, effort, removals = total(catch * counts), total(shares), total(removals)
        rate = None if rate is None else safe_divide(total(rate * shares), effort)
        covariates, within = _average_covariates(
            spec, np.where(counts, covariates, 0), shares, periods
        )
        used = total(used) > 0
    if written is not None:
        if weights is None:
            weights = _evaluate_period_weights(written, scope, periods, counts, used)
        else:
            weights = total(np.nan_to_num(sort(weights)) * counts)
        used = used & (weights > 0)
    if spec.model.data_needs.drops_zero_catches:
        empty = used & ((catch if rate is None else rate) == 0)
        if empty.any():
            zero = periods.groups.unsort(empty[periods.period_index])
            rows.keep_only(~zero, "a zero catch, which has no logarithm")
            used = used & ~empty
    rest = scope, periods, rows.units, marks.fleet
    options: dict[str, Any] = {
        name: OptionReader(name, spec.model.syntax.numeric_options[name], *rest).read(written)
        for name, written in spec.options.items()
        if name in spec.model.syntax.numeric_options and name != "weights"
    }
    covariates, offset = (covariates[:-1], covariates[-1]) if spec.offsets else (covariates, None)
    return Panel(
        starts=periods.starts,
        lengths=periods.lengths,
        catch=catch,
        effort=effort,
        removals=removals,
        used=used,
        covariates=covariates,
        rate=rate,
        weights=weights,
        step=periods.step,
        inputs=replace(
            marks, **options, offset=offset, within_period_var=within if within.any() else None
        ),
        catch_is_weight=units.is_weight(rows.units.catch),
    )


def _average_covariates(
    spec: ModelFormula, terms: Array, effort: Array, periods: Periods
) -> tuple[Array, Array]:
    """Average the terms by effort, and give the covariates' variance within each period."""

    def mean(values: Array) -> Array:
        return safe_divide(periods.sum_by_period(values * effort), periods.sum_by_period(effort))

    means = mean(terms)
    if spec.model.scale == "rate":  # they add to the catch rate, so their mean is exact
        return means, np.zeros(0)
    apart = np.nan_to_num(terms - means[:, periods.period_index]) * (effort > 0)
    apart[np.abs(apart) < 1e-12 * np.abs(terms)] = 0
    if spec.offsets:  # it multiplies each row's effort
        means[-1] += np.log1p(mean(np.expm1(apart[-1])))
        apart = apart[:-1]
    return means, mean(apart**2)


def _select_cpue_rows(usable: Array, effort: Array, periods: Periods) -> Array:
    """Mark the rows behind each period's catch rate: the best kind that it has."""
    kind = usable.astype(np.int8) + (effort > 0)
    assert periods.first_rows is not None
    return kind == np.maximum.reduceat(kind, periods.first_rows)[periods.period_index]


def _is_function_of_totals(
    weights: Expression, spec: ModelFormula, category: CatchCategory
) -> bool:
    """Tell whether weights depend on catch and effort alone, as ``effort**2`` does."""
    amounts = [category.catch, spec.effort]
    known = {name.casefold() for amount in amounts if amount for name in amount.variable_names}
    return {name.casefold() for name in weights.variable_names} <= known


def _evaluate_period_weights(
    weights: Expression, scope: Scope, periods: Periods, counts: Array, used: Array
) -> Array:
    """Evaluate weights on each period's totals."""
    totals = {}
    for part in weights.walk():
        if part.name is not None and np.ndim(strip_unit(scope.evaluate(part))):
            values = periods.groups.sort(np.nan_to_num(scope.evaluate_numbers(part).values))
            totals[part.name] = np.where(used, periods.sum_by_period(values * counts), np.nan)
    frame = pd.DataFrame(totals, index=pd.RangeIndex(periods.n_periods))
    of_periods = replace(scope, columns=Columns(frame), by=[periods.group_index])
    return np.nan_to_num(of_periods.evaluate_numbers(weights).values)
