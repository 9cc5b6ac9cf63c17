"""The terms that a pool has without being written: those of `share_q`, fleets and passes.

Evaluate the formula for q on each animal, where a row is one.

An animal that lacks a term still counts. The measured ones of its group and pass stand for it, in
equal shares. Where there are none, a few of its group stand in, or else a few of the whole table.

Evaluate the formulas across groups on a logbook's periods.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.model import Model
from .._core.panel import Panel
from .._formula.design_matrix import build_design_matrix, evaluate_factor, evaluate_offset
from .._formula.evaluate import Scope
from .._formula.functions import CONTRASTS, R_CONSTANTS
from .._formula.mixed_formula import MixedFormula
from .._formula.operators import strip_unit
from .._formula.parser import Expression
from .._frames.columns import Columns, normalize_name
from .._frames.group_values import GroupValues, append_rows, take_rows
from .._frames.groups import format_group_list, format_label
from .._messages import (
    DataError,
    DepletionError,
    FormulaError,
    collect_warnings,
    format_count,
    silence_warnings,
    warn,
)
from .._mixed.likelihood import (
    MAX_AUTO_TERMS,
    AnimalCovariates,
    FixedEffects,
    GroupingFactor,
    MixedDesign,
)
from .._numerics.arrays import Array, safe_divide
from .model_frame import ModelFrame, SourceRows
from .random_effects import (
    build_fixed_factor,
    build_group_covariates,
    build_random_factor,
    drop_confounded_terms,
    find_sparse_factors,
    list_omitted_random_terms,
)
from .unsampled import SiteTimeGrid, build_unsampled_covariates


def build_shared_q_design(model_frame: ModelFrame, model: Model, pools: Array) -> MixedDesign:
    """Give the pool of `share_q`. It has a formula only if its groups share more than one q."""
    panel, options = model_frame.panel, model_frame.panel.inputs.options
    estimated = any(
        each.is_estimated and not model.syntax.numeric_options[n].in_catch_units
        for n, each in options.items()
    )
    if model_frame.fleets is None and not estimated:
        return MixedDesign(
            FixedEffects.from_period_values([], np.zeros((1, len(panel.used))), panel),
            share_q_pools=pools,
        )
    if (count := pools.max(initial=-1) + 1) > MAX_AUTO_TERMS:
        raise FormulaError(
            f"With fleet= or estimate(), share_q= takes up to {MAX_AUTO_TERMS} pools, and this makes "
            f"{count}. Split the table by those keys, and fit each part."
        )
    names = make_pool_labels(model_frame.keys, pools, np.unique(pools, return_index=True)[1])
    each, values = (
        np.array(names, dtype=object)[pools],
        np.eye(count + 1)[:, pools[model_frame.group_index]],
    )
    terms = add_fleet_terms(model_frame, names, values, panel.used, each if count > 1 else None)
    return MixedDesign(
        FixedEffects.from_period_values(*terms, panel),
        share_q_pools=pools,
        pool_names=each,
        fleet_names=get_fleet_names(model_frame),
    )


def make_pool_labels(keys: pd.DataFrame, pools: Array, firsts: Array) -> list[str]:
    """Name the pools of some groups as patsy would, by the keys that have one value in each."""
    count = pools.max(initial=0) + 1
    parts = [
        [f"{name}[{format_label(value)}]" for value in column.iloc[firsts]]
        for name, column in keys.items()
        if count > 1
        and column.nunique() > 1
        and not len(GroupValues.from_column(column, pools, count).conflict_rows)
    ]
    return [":".join(each) for each in zip(*parts, strict=True)] or ["Intercept"] * len(firsts)


def get_fleet_names(model_frame: ModelFrame) -> Array | None:
    """Name each period's fleet."""
    if model_frame.fleets is None:
        return None
    codes, names = pd.factorize(model_frame.get_fleets(np.arange(len(model_frame.panel.used))))
    return np.array([format_label(name) for name in names], dtype=object)[codes]


def add_fleet_terms(
    model_frame: ModelFrame,
    names: list[str],
    values: Array,
    used: Array,
    pools: Array | None = None,
) -> tuple[list[str], Array]:
    """Add a term for each fleet after a pool's first, unless the formula has it already."""
    if model_frame.fleets is None:
        return names, values
    prefix = "" if pools is None else pools[model_frame.group_index] + ":"
    rows = pd.DataFrame({"pool": prefix, "fleet": model_frame.get_fleets(np.arange(len(used)))})
    cells = rows.groupby(["pool", "fleet"], observed=True).ngroup()
    seen = rows[used].set_index(cells[used]).drop_duplicates().sort_index()
    later, known = seen[seen.duplicated("pool")], values[:-1, used].T
    terms = 1.0 * (cells.to_numpy()[:, None] == later.index.to_numpy())
    spanned = known @ np.linalg.lstsq(known, terms[used], rcond=None)[0]
    new = ~np.isclose(spanned, terms[used]).all(axis=0)
    added = [
        f"{pool}{model_frame.fleets.name}[T.{format_label(name)}]"
        for pool, name in later[new].to_numpy()
    ]
    return names + added, np.vstack([values[:-1], terms.T[new], values[-1]])


def add_pass_terms(
    model_frame: ModelFrame, names: list[str], values: Array
) -> tuple[list[str], Array]:
    """Add a term for each pass after the first, unless the formula has it already."""
    panel = model_frame.panel
    number = np.arange(len(panel.used)) - panel.starts[model_frame.group_index] + 1
    for later in range(2, number[panel.used].max(initial=1) + 1):
        term, known = 1.0 * (number == later), values[:-1, panel.used].T
        spanned = known @ np.linalg.lstsq(known, term[panel.used], rcond=None)[0]
        if not np.allclose(spanned, term[panel.used]):
            names, values = [*names, f"pass[T.{later}]"], np.insert(values, -1, term, axis=0)
    return names, values


_N_IMPUTATION_DONORS = 100  # evenly spaced in the order of their terms
_MIN_MATCHING_ANIMALS = 8  # animals that match another of their pass, before a column is the pass's

DesignBuilder = Callable[[MixedFormula, Scope], tuple[list[str], Array]]


@dataclass(frozen=True)
class AnimalRows:
    """The columns that a formula reads, by what they describe."""

    model_frame: ModelFrame
    group_covariates: dict[str, pd.Series]
    animal_covariates: dict[str, pd.Series]
    pass_variables: list[str]  # the names that stand for the number of the pass

    @classmethod
    def from_model_frame(
        cls, model_frame: ModelFrame, formula: MixedFormula, env: Mapping[str, Any]
    ) -> Self:
        """Sort the columns."""
        found = cls(model_frame, {}, {}, [])
        origin = found.source_rows
        columns, keys = Columns(origin.frame), Columns(model_frame.keys)
        for part in (p for written in formula.expressions() for p in written.walk() if p.name):
            name = str(part.name)
            if normalize_name(name) in ("pass", normalize_name(model_frame.time_name)):
                found.pass_variables.append(name)
            elif keys.find(name) is not None or columns.find(name) is not None:
                if not len((constant := model_frame.get_group_values(name)).conflict_rows):
                    found.group_covariates[name] = constant.values
                    continue
                column = found.animal_covariates[name] = columns.get_series(name)
                known = np.asarray(origin.is_animal) & column.notna().to_numpy()
                period = origin.period_index[known]
                alike = len(period) - len(np.unique(period)) >= _MIN_MATCHING_ANIMALS
                by_pass = GroupValues.values_if_constant(column[known], period, origin.n_periods)
                if alike and by_pass is not None:
                    part.fail(
                        "This has one value in each pass, so it describes the fishing, and would "
                        "give away when an animal was caught. Write it in terms of the pass, as "
                        "in I(pass > 1); or tally() the animals and use removal()."
                    )
            elif name not in (*env, *R_CONSTANTS, *CONTRASTS):
                part.fail(columns.format_not_found(name))
        return found

    @property
    def source_rows(self) -> SourceRows:
        """The frame's rows."""
        assert self.model_frame.source_rows is not None
        return self.model_frame.source_rows

    def _build_frame(self, rows: Array, period: Array) -> pd.DataFrame:
        """Give the columns of some rows in some periods, once for each pass if a term reads it."""
        stages = int(self.model_frame.panel.lengths.max(initial=1)) if self.pass_variables else 1
        each, groups = np.tile(rows, stages), np.tile(self.model_frame.group_index[period], stages)
        table: dict[str, Any] = {
            name: take_rows(v, groups) for name, v in self.group_covariates.items()
        }
        table |= {name: take_rows(v, each) for name, v in self.animal_covariates.items()}
        table |= dict.fromkeys(self.pass_variables, np.arange(stages).repeat(len(rows)) + 1)
        frame = pd.DataFrame(table, index=pd.RangeIndex(len(each)))
        return frame.set_axis(self.source_rows.frame.index.to_flat_index().take(each).rename(None))

    def evaluate(
        self, formula: MixedFormula, env: Mapping[str, Any], columns: DesignBuilder
    ) -> tuple[list[str], Array, AnimalCovariates | None]:
        """Give the columns' names, each period's means of them, and what varies about those."""
        origin, panel, group_index = (
            self.source_rows,
            self.model_frame.panel,
            self.model_frame.group_index,
        )

        def values_of(rows: Array, period: Array) -> tuple[list[str], Array]:
            scope = Scope(Columns(self._build_frame(rows, period)), env, inf_as_missing=True)
            names, values = columns(formula, scope)
            return names, values.reshape(len(values), -1, len(rows))

        row = np.flatnonzero(np.asarray(origin.is_animal))
        if not len(row):
            raise DataError("No animal was caught, so q= cannot be fitted. Fit without it.")
        row = row[np.argsort(origin.period_index[row], kind="stable")]
        names, values = values_of(row, origin.period_index[row])
        if not (measured := ~np.isnan(values).any(axis=(0, 1))).any():
            raise DataError(
                f"No animal has a value for every term of q={formula.text!r}. Fill them in, or "
                "drop the term."
            )
        lacking, row, values = row[~measured], row[measured], values[..., measured]
        period = origin.period_index[row]
        counts = np.bincount(period, minlength=origin.n_periods)
        empty = np.isin(np.arange(origin.n_periods), panel.starts[panel.compute_totals()[0] == 0])
        if len(bare := np.flatnonzero(((counts == 0) & (panel.catch > 0)) | empty)):
            row = np.append(
                row, row[_select_donors(values[:, 0], group_index[period], group_index[bare])]
            )
            order = np.argsort(
                period := np.append(period, bare.repeat(_N_IMPUTATION_DONORS)), kind="stable"
            )
            row, period = row[order], period[order]
            with (
                warnings.catch_warnings(action="ignore"),
                collect_warnings(),
            ):  # it has all been said
                names, values = values_of(row, period)

        groups, count = group_index[period], panel.catch[period] / np.bincount(period)[period]
        weight = np.where(empty[period], 1, count)
        means = np.array([np.bincount(groups, v[0] * weight) for v in values]) / np.bincount(
            groups, weight
        )
        means[:, groups[np.isnan(values).any(axis=(0, 1))]] = np.nan
        self._warn_if_imputed(
            lacking[~np.isnan(means[0, group_index[origin.period_index[lacking]]])]
        )
        changes = np.nan_to_num(values - means[:, None, groups])
        varying = np.flatnonzero((np.abs(changes) > 1e-10 * np.abs(values)).any(axis=(1, 2)))
        animals = AnimalCovariates(
            period, row, counts[period] == 0, count, varying, changes[varying]
        )
        return names, means[:, group_index], animals if len(varying) else None

    def _warn_if_imputed(self, rows: Array) -> None:
        model_frame, origin = self.model_frame, self.source_rows
        if len(rows):
            groups = format_group_list(
                model_frame.keys, np.unique(model_frame.group_index[origin.period_index[rows]])
            )
            warn(
                f"A term of q= is blank or infinite for {format_count(len(rows), 'animal')} in "
                f"{groups}. They are counted, and taken to be like the measured ones of their "
                "group and pass. If they were the small ones, n0 is too low: give them a typical "
                "value."
            )


def _select_donors(values: Array, groups: Array, wanted: Array) -> Array:
    """Pick animals that span each `wanted` group's, or those of all groups if it has none."""
    overall = np.lexsort(values)
    within = overall[np.argsort(groups[overall], kind="stable")]
    first, last = (np.searchsorted(groups, wanted, side)[:, None] for side in ("left", "right"))
    places = (np.arange(_N_IMPUTATION_DONORS) + 0.5) / _N_IMPUTATION_DONORS
    own = within.take((first + (last - first) * places).astype(int), mode="clip")
    return np.where(last > first, own, overall[(len(groups) * places).astype(int)]).ravel()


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
    with silence_warnings():  # the fit has said it all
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
