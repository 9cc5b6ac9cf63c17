"""Evaluate the formulas across groups on a logbook's periods."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._engine.panel import Panel
from .._engine.protocol import Model
from .._errors import DataError, DepletionError, FormulaError, collect_warnings, format_count, warn
from .._formula.across import MixedFormula
from .._formula.evaluation.arithmetic import strip_unit
from .._formula.evaluation.design import build_design_matrix, evaluate_factor, evaluate_offset
from .._formula.evaluation.evaluate import Scope
from .._formula.evaluation.functions import CONTRASTS, R_CONSTANTS
from .._formula.syntax.expression import Expression
from .._numerics.arrays import Array, safe_divide
from .._pooling.terms import FixedEffects, GroupingFactor, MixedDesign
from .._table.columns import Columns, normalize_name
from .._table.constants import GroupValues, append_rows, take_rows
from .._table.keys import format_group_list, format_label
from .factors import (
    build_fixed_factor,
    build_group_covariates,
    build_random_factor,
    drop_confounded_terms,
    find_sparse_factors,
    list_omitted_random_terms,
)
from .implied import add_fleet_terms, add_pass_terms, get_fleet_names
from .individuals import AnimalRows
from .tabulate import ModelFrame, SourceRows
from .unvisited import SiteTimeGrid, build_unsampled_covariates


def build_mixed_design(
    model_frame: ModelFrame,
    model: Model,
    formulas: Mapping[str, MixedFormula],
    env: Mapping[str, Any],
) -> tuple[ModelFrame, MixedDesign]:
    """Give the pool, and the logbook less any periods that lack a term."""
    animals, marked = None, model_frame.panel.inputs.n_marked
    if marked is not None and len(marked) and not marked.any():
        raise DataError("marked= is blank or 0 in every group. Give the marks, or fit without it.")
    # A lone intercept that groups share keeps its quadrature for as long as it can.
    lone = sum(len(f.random_terms) for f in formulas.values()) == 1 and any(
        r.keys for r in formulas["q"].random_terms
    )
    split = {
        n: _SplitFormula(f, find_sparse_factors(model_frame, f, env, not lone))
        for n, f in formulas.items()
    }
    if model.data_needs.individuals:
        each_animal = AnimalRows.from_model_frame(model_frame, split["q"].dense_formula, env)
        names, values, animals = each_animal.evaluate(
            split["q"].dense_formula, env, _build_fixed_effects
        )
        found = {"q": (names, values)}
    else:
        rows = PeriodRows.from_model_frame(model_frame, model.data_needs.passes)
        if model.data_needs.passes:
            model_frame = replace(
                model_frame, panel=_drop_zero_effort_passes(rows, formulas["q"], env)
            )
        found = {name: rows.evaluate(each.dense_formula, env) for name, each in split.items()}
    factors, later = [], None
    for name, each in split.items():
        scope = None
        if name == "abundance":
            model_frame, scope = _add_unsampled_units(model_frame, each.formula, env)
        if scope is not None:
            with (
                warnings.catch_warnings(action="ignore"),
                collect_warnings(),
            ):  # the fit has said it all
                later = _build_fixed_effects(each.dense_formula, scope)[1][
                    :, len(model_frame.keys) :
                ]
        scope = scope or Scope(
            Columns(build_group_covariates(model_frame, each.sparse_expressions, env)),
            env,
            inf_as_missing=True,
        )
        factors += each.build_factors(name, scope, model_frame.keys)
    factors = drop_confounded_terms(factors, not model.data_needs.abundance_formula)
    panel, group_index, intercept = (
        model_frame.panel,
        model_frame.group_index,
        _pick_quadrature_intercept(factors),
    )
    unplaced = np.isnan(sum((f.sampled[1] for f in factors), np.zeros(panel.n_groups)))
    blank = unplaced[group_index] | np.isnan(np.vstack([v for _, v in found.values()])).any(axis=0)
    if len(lacking := np.unique(group_index[blank & panel.used])):
        warn(
            f"A term of {' or '.join(f'{name}=' for name in formulas)} is blank or infinite in "
            f"{format_count(len(lacking), 'group')} ({format_group_list(model_frame.keys, lacking)}), so "
            f"those {'groups' if model.data_needs.passes else 'periods'} "
            "are left out of the pool. Fill it in."
        )
    if not model.data_needs.passes:
        panel = replace(panel, used=panel.used & ~blank)
    terms = {}
    for name, (names, values) in found.items():
        if name == "q":
            names, values = add_fleet_terms(
                model_frame, names, np.where(blank, 0, values), panel.used
            )
            names, values = (
                add_pass_terms(model_frame, names, values)
                if model.assumptions.q_by_pass
                else (names, values)
            )
        terms[name] = FixedEffects.from_period_values(names, np.where(blank, np.nan, values), panel)
        if len(terms[name].varying_columns) and not model.syntax.mixed_formulas[name]:
            cure = "use generalized()" if name == "q" else "put it in q="
            raise FormulaError(
                f"{[*names, 'The offset'][terms[name].varying_columns[0]]} varies within a group, and "
                f"{model.name}() needs one value of each term of {name}= for a group. Add it to "
                f"by=, give its mean, or {cure}."
            )
    others = tuple(factor for factor in factors if factor is not intercept)
    pool = MixedDesign(
        terms["q"],
        terms.get("abundance"),
        intercept,
        fleet_names=get_fleet_names(model_frame),
        factors=others,
        unsampled=later,
        omitted_factors=list_omitted_random_terms(model_frame, formulas, env),
        animals=animals,
    )
    return replace(model_frame, panel=panel), pool


def _drop_zero_effort_passes(
    rows: PeriodRows, formula: MixedFormula, env: Mapping[str, Any]
) -> Panel:
    """End each group before any last passes that caught nothing and have a log(0) in q=.

    Such a term is the logarithm of an effort of zero, which means that the pass was not fished.
    """
    panel, parts = (
        rows.model_frame.panel,
        (p for each in formula.expressions() for p in each.walk()),
    )
    efforts = [
        part.arguments[0] for part in parts if part.function_name == "log" and part.arguments
    ]
    if not efforts:
        return panel
    scope = Scope(Columns(rows.build_frame(formula, env)), env, inf_as_missing=True)
    zero = np.any(
        [scope.broadcast_to_rows(strip_unit(scope.evaluate(each))).isin([0]) for each in efforts],
        axis=0,
    )
    idle = (np.bincount(rows.period_index, ~zero, len(panel.used)) == 0) & (panel.catch == 0)
    number, lengths = (
        panel.period_index - panel.starts[panel.group_index] + 1,
        np.zeros(panel.n_groups, dtype=int),
    )
    np.maximum.at(lengths, panel.group_index, number * (panel.used & ~idle)[panel.period_index])
    used = panel.used.copy()
    used[panel.period_index[number > lengths[panel.group_index]]] = False
    return replace(panel, lengths=np.maximum(lengths, 1), used=used, effort=1.0 * used)


@dataclass(frozen=True)
class _SplitFormula:
    """A formula, with the plain factors that are too wide for its dense design taken out."""

    formula: MixedFormula
    sparse_factors: list[Expression]

    @property
    def dense_formula(self) -> MixedFormula:
        """The other terms. Without an intercept, the first wide factor stands for it."""
        terms = tuple(term for term in self.formula.terms if term[0] not in self.sparse_factors)
        return replace(
            self.formula, terms=terms, random_terms=(), intercept_absorbed=bool(self.sparse_factors)
        )

    @property
    def sparse_expressions(self) -> list[Expression]:
        """What its factors read."""
        return [
            *self.sparse_factors,
            *(part for term in self.formula.random_terms for part in term.expressions),
        ]

    def build_factors(self, part: str, scope: Scope, keys: pd.DataFrame) -> list[GroupingFactor]:
        """Give the wide factors and the random terms."""
        full = [at == 0 and not self.formula.intercept for at in range(len(self.sparse_factors))]
        plain = [
            build_fixed_factor(part, f, scope, len(keys), is_full)
            for f, is_full in zip(self.sparse_factors, full, strict=True)
        ]
        return plain + [
            build_random_factor(part, term, scope, keys) for term in self.formula.random_terms
        ]


def _add_unsampled_units(
    model_frame: ModelFrame, formula: MixedFormula, env: Mapping[str, Any]
) -> tuple[ModelFrame, Scope | None]:
    """Note the units to predict, and give a formula's columns for the groups and then for them.

    They are those that the logbook lists already, or else the visits that were not made. If they
    cannot be predicted, the reason is kept until a total asks for them.
    """
    later, size = model_frame.unsampled, len(model_frame.keys)
    try:
        table = build_group_covariates(model_frame, formula.expressions(), env)
        if not isinstance(later, pd.DataFrame):
            removed, n_used = model_frame.panel.compute_totals()
            later = SiteTimeGrid.from_model_frame(model_frame, formula).list_unsampled(
                (n_used > 0) & ~np.isnan(removed)
            )
        if not len(later):
            return replace(model_frame, unsampled=later), None
        table = append_rows(table, build_unsampled_covariates(model_frame, later, table))
        # As in the fit, a basis is built on the groups themselves.
        scope = Scope(
            Columns(table), env, inf_as_missing=True, basis_rows=np.arange(len(table)) < size
        )
        _check_predictable(formula, scope, later)
    except DepletionError as error:
        return replace(model_frame, unsampled=str(error)), None
    return replace(model_frame, unsampled=later), scope


def _check_predictable(formula: MixedFormula, scope: Scope, later: pd.DataFrame) -> None:
    """Refuse units, the scope's last rows, that have a blank term or a new level of a factor."""
    size = len(scope.columns.frame) - len(later)
    keys = [key for term in formula.random_terms for key in term.keys]
    with warnings.catch_warnings(action="ignore"), collect_warnings():  # the fit has said it all
        for written in formula.expressions():
            if any(written is key for key in keys):  # it may be any label, and may be a new one
                values, blank = None, scope.evaluate_labels(written).isna().to_numpy()
            else:
                values, _, blank = evaluate_factor(written, scope)
            if len(rows := np.flatnonzero(blank[size:])):
                raise DataError(
                    f"{written.text} is blank or infinite for {format_group_list(later, rows)}. Fill it in."
                )
            if isinstance(values, pd.Categorical):
                new = np.flatnonzero(~np.isin(values.codes[size:], values.codes[:size]))
                if len(new):
                    raise DataError(
                        f"{written.text} is {format_label(values[size + new[0]])!r} in some units, but in "
                        "no sampled one, so its effect is unknown. Leave those units out, or make "
                        "it a random effect."
                    )


def _build_fixed_effects(formula: MixedFormula, scope: Scope) -> tuple[list[str], Array]:
    """Give the names of the columns, and each row's value of them and of the offset."""
    names, values = build_design_matrix(
        formula.terms, scope, formula.intercept or formula.intercept_absorbed
    )
    ones = np.ones((int(formula.intercept), len(scope.columns.frame)))
    offset = evaluate_offset(formula.offsets, scope, None)
    return ["Intercept"] * formula.intercept + names, np.vstack([ones, values, offset])


def _pick_quadrature_intercept(factors: list[GroupingFactor]) -> GroupingFactor | None:
    """Choose the random intercept of q that quadrature can serve: a lone one, or each group's."""
    of_q = [f for f in factors if f.formula_name == "q" and f.is_random and not f.is_slope]
    return next((f for f in of_q if len(factors) == 1 or f.is_per_group_intercept), None)


@dataclass(frozen=True)
class PeriodRows:
    """The frame's rows once for each category, and a stand-in for each period without any."""

    model_frame: ModelFrame
    source_rows: SourceRows
    has_passes: bool
    row_index: Array  # in the frame; -1 for a stand-in
    period_index: Array
    weight: Array

    @classmethod
    def from_model_frame(cls, model_frame: ModelFrame, passes: bool) -> Self:
        """Lay the rows out."""
        origin, size = model_frame.source_rows, len(model_frame.panel.used)
        assert origin is not None
        firsts = np.arange(0, size, max(origin.n_periods, 1))
        period = (firsts[:, None] + origin.period_index).ravel()
        absent = np.flatnonzero(np.bincount(period, minlength=size) == 0)
        source = np.append(
            np.tile(np.arange(len(origin.period_index)), len(firsts)), 0 * absent - 1
        )
        weight = np.ones(len(source))
        if origin.effort is not None and not passes:
            weight = np.nan_to_num(origin.effort)[source]
        return cls(model_frame, origin, passes, source, np.append(period, absent), weight)

    def build_frame(self, formula: MixedFormula, env: Mapping[str, Any]) -> pd.DataFrame:
        """Give the columns that a formula reads."""
        columns, given = Columns(self.source_rows.frame), {}
        for part in (p for written in formula.expressions() for p in written.walk() if p.name):
            if (column := self._get_column(str(part.name))) is not None:
                given[column.name] = column
            elif part.name not in (*env, *R_CONSTANTS, *CONTRASTS):
                part.fail(columns.format_not_found(part.name))
        frame = pd.DataFrame(given, index=pd.RangeIndex(len(self.row_index)))
        frame.index = self.source_rows.frame.index.to_flat_index().take(self.row_index).rename(None)
        return frame

    def evaluate(self, formula: MixedFormula, env: Mapping[str, Any]) -> tuple[list[str], Array]:
        """Give the columns' names, and each period's mean of them and of the offset."""
        frame = self.build_frame(formula, env)
        scope = Scope(
            Columns(frame),
            env,
            inf_as_missing=True,
            group_index=self.model_frame.group_index[self.period_index],
        )
        names, values = _build_fixed_effects(formula, scope)
        size, values = len(self.model_frame.panel.used), np.where(self.weight > 0, values, 0)
        totals = [np.bincount(self.period_index, row * self.weight, size) for row in values]
        means = safe_divide(np.array(totals), np.bincount(self.period_index, self.weight, size))
        return names, means

    def _get_column(self, name: str) -> pd.Series | None:
        model_frame, columns = self.model_frame, Columns(self.source_rows.frame)
        group_index, keys = model_frame.group_index[self.period_index], Columns(model_frame.keys)
        if keys.find(name) is not None and (name in model_frame.keys or columns.find(name) is None):
            return take_rows(keys.get_series(name), group_index)
        timed = model_frame.times is not None and normalize_name(name) == normalize_name(
            model_frame.time_name
        )
        if self.has_passes and (timed or (name == "pass" and columns.find(name) is None)):
            numbers = self.period_index - model_frame.panel.starts[group_index] + 1
            if timed and model_frame.times.dtype.kind in "iuf":  # type: ignore[union-attr]
                numbers = model_frame.get_times(self.period_index, group_index).to_numpy()
            return pd.Series(numbers, name=name)
        if columns.find(name) is None:
            return None
        # A site's width is often written on its first row alone.
        column, codes = (
            columns.get_series(name),
            model_frame.group_index[self.source_rows.period_index],
        )
        constant = GroupValues.from_column(column, codes, len(model_frame.keys))
        steady = ~np.isin(np.arange(len(model_frame.keys)), codes[constant.conflict_rows])
        first = model_frame.group_index[self.period_index % max(self.source_rows.n_periods, 1)]
        return take_rows(
            column, np.where(steady[first], constant.value_rows[first], self.row_index)
        )
