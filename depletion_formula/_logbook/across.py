"""Evaluate the formulas across groups on a logbook's periods."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._engine.panel import Panel
from .._engine.protocol import Model
from .._errors import DataError, DepletionError, FormulaError, counted, noting, warn
from .._formula.across import Across
from .._formula.evaluation.arithmetic import bare
from .._formula.evaluation.design import covariate_columns, offset_of, read_factor
from .._formula.evaluation.evaluate import Scope
from .._formula.evaluation.functions import CONSTANTS, CONTRASTS
from .._formula.syntax.expression import Expression
from .._numerics.arrays import Array, ratio
from .._pooling.terms import Factor, Pool, Terms
from .._table.columns import Columns, folded
from .._table.constants import Constant, stacked_rows, taken
from .._table.keys import name_some, show
from .factors import absent_terms, distinct, of_groups, plain_factor, random_factor, wide_terms
from .implied import fleet_names, with_fleets, with_passes
from .individuals import AnimalRows
from .tabulate import Logbook, Origin
from .unvisited import Grid, columns_of_unvisited


def join(
    logbook: Logbook, model: Model, formulas: Mapping[str, Across], env: Mapping[str, Any]
) -> tuple[Logbook, Pool]:
    """Give the pool, and the logbook less any periods that lack a term."""
    animals, marked = None, logbook.panel.inputs.marked
    if marked is not None and len(marked) and not marked.any():
        raise DataError("marked= is blank or 0 in every group. Give the marks, or fit without it.")
    # A lone intercept that groups share keeps its quadrature for as long as it can.
    lone = sum(len(f.random) for f in formulas.values()) == 1 and any(
        r.keys for r in formulas["q"].random
    )
    split = {n: _Split(f, wide_terms(logbook, f, env, not lone)) for n, f in formulas.items()}
    if model.data_needs.individuals:
        each_animal = AnimalRows.of(logbook, split["q"].dense, env)
        names, values, animals = each_animal.evaluate(split["q"].dense, env, _columns)
        found = {"q": (names, values)}
    else:
        rows = PeriodRows.of(logbook, model.data_needs.passes)
        if model.data_needs.passes:
            logbook = replace(logbook, panel=_without_idle_passes(rows, formulas["q"], env))
        found = {name: rows.evaluate(each.dense, env) for name, each in split.items()}
    factors, later = [], None
    for name, each in split.items():
        scope = None
        if name == "abundance":
            logbook, scope = _with_unvisited(logbook, each.whole, env)
        if scope is not None:
            with warnings.catch_warnings(action="ignore"), noting():  # the fit has said it all
                later = _columns(each.dense, scope)[1][:, len(logbook.keys) :]
        scope = scope or Scope(Columns(of_groups(logbook, each.sparse, env)), env, lenient=True)
        factors += each.factors(name, scope, logbook.keys)
    factors = distinct(factors, not model.data_needs.abundance_formula)
    panel, owners, intercept = logbook.panel, logbook.owners, _intercept(factors)
    unplaced = np.isnan(sum((f.visited[1] for f in factors), np.zeros(panel.size)))
    blank = unplaced[owners] | np.isnan(np.vstack([v for _, v in found.values()])).any(axis=0)
    if len(lacking := np.unique(owners[blank & panel.used])):
        warn(
            f"A term of {' or '.join(f'{name}=' for name in formulas)} is blank or infinite in "
            f"{counted(len(lacking), 'group')} ({name_some(logbook.keys, lacking)}), so "
            f"those {'groups' if model.data_needs.passes else 'periods'} "
            "are left out of the pool. Fill it in."
        )
    if not model.data_needs.passes:
        panel = replace(panel, used=panel.used & ~blank)
    terms = {}
    for name, (names, values) in found.items():
        if name == "q":
            names, values = with_fleets(logbook, names, np.where(blank, 0, values), panel.used)
            names, values = (
                with_passes(logbook, names, values)
                if model.assumptions.q_by_pass
                else (names, values)
            )
        terms[name] = Terms.of(names, np.where(blank, np.nan, values), panel)
        if len(terms[name].varying) and not model.syntax.mixed_formulas[name]:
            cure = "use generalized()" if name == "q" else "put it in q="
            raise FormulaError(
                f"{[*names, 'The offset'][terms[name].varying[0]]} varies within a group, and "
                f"{model.name}() needs one value of each term of {name}= for a group. Add it to "
                f"by=, give its mean, or {cure}."
            )
    others = tuple(factor for factor in factors if factor is not intercept)
    pool = Pool(
        terms["q"],
        terms.get("abundance"),
        intercept,
        fleets=fleet_names(logbook),
        factors=others,
        unvisited=later,
        absent=absent_terms(logbook, formulas, env),
        animals=animals,
    )
    return replace(logbook, panel=panel), pool


def _without_idle_passes(rows: PeriodRows, formula: Across, env: Mapping[str, Any]) -> Panel:
    """End each group before any last passes that caught nothing and have a log(0) in q=.

    Such a term is the logarithm of an effort of zero, which means that the pass was not fished.
    """
    panel, parts = rows.logbook.panel, (p for each in formula.expressions() for p in each.walk())
    efforts = [part.arguments[0] for part in parts if part.function == "log" and part.arguments]
    if not efforts:
        return panel
    scope = Scope(Columns(rows.frame(formula, env)), env, lenient=True)
    zero = np.any([scope.per_row(bare(scope.value(each))).isin([0]) for each in efforts], axis=0)
    idle = (np.bincount(rows.period, ~zero, len(panel.used)) == 0) & (panel.catch == 0)
    number, lengths = panel.rows - panel.starts[panel.owners] + 1, np.zeros(panel.size, dtype=int)
    np.maximum.at(lengths, panel.owners, number * (panel.used & ~idle)[panel.rows])
    used = panel.used.copy()
    used[panel.rows[number > lengths[panel.owners]]] = False
    return replace(panel, lengths=np.maximum(lengths, 1), used=used, effort=1.0 * used)


@dataclass(frozen=True)
class _Split:
    """A formula, with the plain factors that are too wide for its dense design taken out."""

    whole: Across
    wide: list[Expression]

    @property
    def dense(self) -> Across:
        """The other terms. Without an intercept, the first wide factor stands for it."""
        terms = tuple(term for term in self.whole.terms if term[0] not in self.wide)
        return replace(self.whole, terms=terms, random=(), spanned=bool(self.wide))

    @property
    def sparse(self) -> list[Expression]:
        """What its factors read."""
        return [*self.wide, *(part for term in self.whole.random for part in term.expressions)]

    def factors(self, part: str, scope: Scope, keys: pd.DataFrame) -> list[Factor]:
        """Give the wide factors and the random terms."""
        full = [at == 0 and not self.whole.intercept for at in range(len(self.wide))]
        plain = [
            plain_factor(part, f, scope, len(keys), is_full)
            for f, is_full in zip(self.wide, full, strict=True)
        ]
        return plain + [random_factor(part, term, scope, keys) for term in self.whole.random]


def _with_unvisited(
    logbook: Logbook, formula: Across, env: Mapping[str, Any]
) -> tuple[Logbook, Scope | None]:
    """Note the units to predict, and give a formula's columns for the groups and then for them.

    They are those that the logbook lists already, or else the visits that were not made. If they
    cannot be predicted, the reason is kept until a total asks for them.
    """
    later, size = logbook.unvisited, len(logbook.keys)
    try:
        table = of_groups(logbook, formula.expressions(), env)
        if not isinstance(later, pd.DataFrame):
            removed, n_used = logbook.panel.totals()
            later = Grid.of(logbook, formula).missed((n_used > 0) & ~np.isnan(removed))
        if not len(later):
            return replace(logbook, unvisited=later), None
        table = stacked_rows(table, columns_of_unvisited(logbook, later, table))
        # As in the fit, a basis is built on the groups themselves.
        scope = Scope(Columns(table), env, lenient=True, shaping=np.arange(len(table)) < size)
        _check_predictable(formula, scope, later)
    except DepletionError as error:
        return replace(logbook, unvisited=str(error)), None
    return replace(logbook, unvisited=later), scope


def _check_predictable(formula: Across, scope: Scope, later: pd.DataFrame) -> None:
    """Refuse units, the scope's last rows, that have a blank term or a new level of a factor."""
    size = len(scope.columns.frame) - len(later)
    keys = [key for term in formula.random for key in term.keys]
    with warnings.catch_warnings(action="ignore"), noting():  # the fit has said it all
        for written in formula.expressions():
            if any(written is key for key in keys):  # it may be any label, and may be a new one
                values, blank = None, scope.labels(written).isna().to_numpy()
            else:
                values, _, blank = read_factor(written, scope)
            if len(rows := np.flatnonzero(blank[size:])):
                raise DataError(
                    f"{written.text} is blank or infinite for {name_some(later, rows)}. Fill it in."
                )
            if isinstance(values, pd.Categorical):
                new = np.flatnonzero(~np.isin(values.codes[size:], values.codes[:size]))
                if len(new):
                    raise DataError(
                        f"{written.text} is {show(values[size + new[0]])!r} in some units, but in "
                        "no sampled one, so its effect is unknown. Leave those units out, or make "
                        "it a random effect."
                    )


def _columns(formula: Across, scope: Scope) -> tuple[list[str], Array]:
    """Give the names of the columns, and each row's value of them and of the offset."""
    names, values = covariate_columns(formula.terms, scope, formula.intercept or formula.spanned)
    ones = np.ones((int(formula.intercept), len(scope.columns.frame)))
    offset = offset_of(formula.offsets, scope, None)
    return ["Intercept"] * formula.intercept + names, np.vstack([ones, values, offset])


def _intercept(factors: list[Factor]) -> Factor | None:
    """Choose the random intercept of q that quadrature can serve: a lone one, or each group's."""
    of_q = [f for f in factors if f.part == "q" and f.random and not f.is_slope]
    return next((f for f in of_q if len(factors) == 1 or f.is_each_groups), None)


@dataclass(frozen=True)
class PeriodRows:
    """The frame's rows once for each category, and a stand-in for each period without any."""

    logbook: Logbook
    origin: Origin
    passes: bool
    source: Array  # in the frame; -1 for a stand-in
    period: Array
    weight: Array

    @classmethod
    def of(cls, logbook: Logbook, passes: bool) -> Self:
        """Lay the rows out."""
        origin, size = logbook.origin, len(logbook.panel.used)
        assert origin is not None
        firsts = np.arange(0, size, max(origin.periods, 1))
        period = (firsts[:, None] + origin.period).ravel()
        absent = np.flatnonzero(np.bincount(period, minlength=size) == 0)
        source = np.append(np.tile(np.arange(len(origin.period)), len(firsts)), 0 * absent - 1)
        weight = np.ones(len(source))
        if origin.effort is not None and not passes:
            weight = np.nan_to_num(origin.effort)[source]
        return cls(logbook, origin, passes, source, np.append(period, absent), weight)

    def frame(self, formula: Across, env: Mapping[str, Any]) -> pd.DataFrame:
        """Give the columns that a formula reads."""
        columns, given = Columns(self.origin.frame), {}
        for part in (p for written in formula.expressions() for p in written.walk() if p.name):
            if (column := self._column(str(part.name))) is not None:
                given[column.name] = column
            elif part.name not in (*env, *CONSTANTS, *CONTRASTS):
                part.fail(columns.absent(part.name))
        frame = pd.DataFrame(given, index=pd.RangeIndex(len(self.source)))
        frame.index = self.origin.frame.index.to_flat_index().take(self.source).rename(None)
        return frame

    def evaluate(self, formula: Across, env: Mapping[str, Any]) -> tuple[list[str], Array]:
        """Give the columns' names, and each period's mean of them and of the offset."""
        frame = self.frame(formula, env)
        scope = Scope(Columns(frame), env, lenient=True, owners=self.logbook.owners[self.period])
        names, values = _columns(formula, scope)
        size, values = len(self.logbook.panel.used), np.where(self.weight > 0, values, 0)
        totals = [np.bincount(self.period, row * self.weight, size) for row in values]
        means = ratio(np.array(totals), np.bincount(self.period, self.weight, size))
        return names, means

    def _column(self, name: str) -> pd.Series | None:
        logbook, columns = self.logbook, Columns(self.origin.frame)
        owners, keys = logbook.owners[self.period], Columns(logbook.keys)
        if keys.find(name) is not None and (name in logbook.keys or columns.find(name) is None):
            return taken(keys.series(name), owners)
        timed = logbook.times is not None and folded(name) == folded(logbook.time_name)
        if self.passes and (timed or (name == "pass" and columns.find(name) is None)):
            numbers = self.period - logbook.panel.starts[owners] + 1
            if timed and logbook.times.dtype.kind in "iuf":  # type: ignore[union-attr]
                numbers = logbook.time_of(self.period, owners).to_numpy()
            return pd.Series(numbers, name=name)
        if columns.find(name) is None:
            return None
        # A site's width is often written on its first row alone.
        column, codes = columns.series(name), logbook.owners[self.origin.period]
        constant = Constant.of(column, codes, len(logbook.keys))
        steady = ~np.isin(np.arange(len(logbook.keys)), codes[constant.clashes])
        first = logbook.owners[self.period % max(self.origin.periods, 1)]
        return taken(column, np.where(steady[first], constant.rows[first], self.source))
