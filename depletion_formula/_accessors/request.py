"""The checked arguments of one call, ready to be run on any frame."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from .._diagnostics.alarms import warn_if_fit_unreliable
from .._diagnostics.checks import list_failed_checks
from .._engine.intervals.limits import IntervalSettings
from .._engine.protocol import Model, require_support
from .._errors import (
    DataError,
    DepletionError,
    FormulaError,
    check_choice,
    check_conf_level,
    check_count,
    warn,
)
from .._fitting import FitState, assign_q_pools, fit_model
from .._formula.across import MixedFormula
from .._formula.evaluation.evaluate import Scope
from .._formula.keys import evaluate_keys, parse_key_expression
from .._formula.spec import ModelFormula, parse_formula
from .._formula.syntax.expression import Expression
from .._formula.syntax.source import FormulaSource
from .._formula.terms import find_grouping_bar
from .._logbook.keep import list_kept_names
from .._logbook.passes.absent import PassSummary
from .._logbook.tabulate import ModelFrame, build_model_frame
from .._pooling.likelihood import implied_q_formula
from .._results.tables import frames
from .._results.text import report_failed_groups
from .._simulation.logbooks import make_rng
from .._table.columns import Columns, normalize_name
from .._table.groupings import resolve_keys
from .._table.groups import By, as_key_list
from .._table.labelling import with_units
from .._table.names import is_pass_count_name
from .._table.time.composite import TimeSpec, combine_time_columns, list_time_columns
from .._table.time.periods import build_periods
from .supplied import add_env_columns, collect_variable_names

_MAX_N_BOOT = 10_000_000


@dataclass(frozen=True)
class FitRequest:
    """Everything about a fit but the data."""

    formulas: tuple[ModelFormula, ...]
    is_formula_list: bool
    inference: IntervalSettings
    mixed_formulas: Mapping[str, MixedFormula]  # by argument
    units: Mapping[Any, Any]
    env: Mapping[str, Any]
    freq: str | None
    subset: str | None
    share_q: By
    errors: str
    keep: By
    by: By = None
    time: TimeSpec = None
    checks: bool = False
    is_partitioned: bool = False  # it will be run on a table part by part

    @classmethod
    def from_arguments(
        cls,
        formula: str | Sequence[str],
        *,
        units: Mapping[Any, Any] | None,
        q: str | None,
        abundance: str | None,
        level: float,
        ci: str,
        n_boot: int,
        seed: int | None,
        env: Mapping[str, Any] | None,
        **fields: Any,
    ) -> Self:
        """Check the arguments, and read the formulas. The other `fields` stay as given."""
        check_conf_level(level)
        check_choice("ci", ci, ("profile", "wald", "bootstrap"))
        check_choice("errors", fields["errors"], ("warn", "raise", "ignore"))
        # With fewer, the tails hold no replicate and the limits are too narrow.
        needed = int(np.ceil(2 / (1 - level) - 1.001)) if ci == "bootstrap" else 1
        check_count("n_boot", n_boot, needed)
        if n_boot > _MAX_N_BOOT:
            raise DepletionError(
                f"n_boot can be at most {_MAX_N_BOOT:,}, and a few thousand are enough."
            )
        for name, value in (("units", units), ("env", env)):
            if not isinstance(value, Mapping | None):
                raise DepletionError(f"{name} must be a dict by name, not {value!r:.60}.")
        listed = isinstance(formula, list | tuple)
        specs = tuple(parse_formula(text, env or {}) for text in (formula if listed else [formula]))
        if not specs:
            raise FormulaError("The list of formulas is empty. Give at least one.")
        texts = {n: text for n, text in (("q", q), ("abundance", abundance)) if text is not None}
        share_q, implied = fields["share_q"], any(implied_q_formula(spec.model) for spec in specs)
        if (texts or implied) and _is_q_shared(share_q) and (q is not None or share_q is not True):
            raise FormulaError(
                "share_q= is short for a formula. Drop it, and put its keys in q=, as in "
                "q='~ region'."
            )
        across = {name: MixedFormula.parse(name, text, env or {}) for name, text in texts.items()}
        for spec, name in product(specs, across):
            require_support(spec.model, name)
        if "abundance" not in across and any(
            spec.model.data_needs.abundance_formula for spec in specs
        ):
            raise FormulaError(
                "mixture= is how stocks vary about abundance=. Give abundance='~ 1'."
            )
        # One seed for the call, so that every partition of a Dask frame has the same.
        entropy = int(make_rng(seed).integers(2**63)) if ci == "bootstrap" else 0
        inference = IntervalSettings(level, ci, int(n_boot), entropy)
        return cls(specs, listed, inference, across, units or {}, env or {}, **fields)

    def bind_to_frame(self, frame: pd.DataFrame) -> Self:
        """Settle what a range, a ``|`` and each key mean on this frame's columns."""
        columns, by = Columns(frame), self.by
        specs = tuple(
            parse_formula(s.text, self.env, columns) if s.has_unexpanded_range else s
            for s in self.formulas
        )
        specs = tuple(_resolve_ambiguous_bar(spec, Scope(columns, self.env)) for spec in specs)
        keys = {tuple(map(normalize_name, spec.group_keys)): spec.group_keys for spec in specs}
        if any(keys):
            if len(keys) > 1 or by is not None:
                raise FormulaError(
                    "Name the groups once: after the | of every formula alike, or in by= or "
                    "groupby()."
                )
            specs, by = (
                tuple(replace(spec, group_keys=()) for spec in specs),
                [*specs[0].group_keys],
            )
        return replace(
            self, formulas=specs, by=by if by is None else evaluate_keys(columns, by, self.env)
        )

    def _collect_expressions(self, covariates: bool = True) -> list[Expression]:
        read = [part for spec in self.formulas for part in spec.expressions(covariates)]
        if self.subset is not None and covariates:
            read.append(Expression.from_text(self.subset, "subset"))
        return read + [
            part for f in self.mixed_formulas.values() if covariates for part in f.expressions()
        ]

    def select_used_columns(
        self, names: Sequence[Hashable], covariates: bool = True
    ) -> list[Hashable]:
        """Pick the names that the formulas, the subset or the time may read, and those to keep."""
        wanted = {
            normalize_name(name)
            for part in self._collect_expressions(covariates)
            for name in part.variable_names
        }
        if covariates:
            wanted |= set(
                map(normalize_name, (*list_kept_names(self.keep, names), *as_key_list(self.time)))
            )
            if any(spec.model.data_needs.passes for spec in self.formulas):
                wanted |= set(map(normalize_name, filter(is_pass_count_name, names)))
        return [name for name in names if normalize_name(name) in wanted]

    def _add_env_and_units(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give the frame the columns that are in `env`, and its units."""
        if self.env:
            columns, names = Columns(frame), collect_variable_names(self._collect_expressions())
            keys = [
                *resolve_keys(columns, self.by),
                *(key for spec in self.formulas for key in spec.group_keys),
            ]
            keys += [*list_time_columns(columns, self.time), *as_key_list(self.keep)]
            names |= collect_variable_names(
                filter(None, (parse_key_expression(columns, key) for key in keys))
            )
            frame = add_env_columns(frame, self.env, names)
        return with_units(frame, self.units) if self.units else frame

    def summarize_passes(self, frame: pd.DataFrame) -> PassSummary:
        """See how a frame's passes were recorded, without a fit or a warning."""
        frame, time = combine_time_columns(frame, self.time)
        scope, undated = Scope(Columns(frame), self.env, by=self.by), np.zeros(len(frame), bool)
        periods = build_periods(scope.columns, self.by, time, self.freq, undated, quiet=True)
        written = [
            c.catch
            for spec in self.formulas
            if spec.model.data_needs.passes
            for c in spec.categories
        ]
        return PassSummary.from_table(
            scope.columns, time, periods, [scope.evaluate_numbers(c).values for c in written]
        )

    @property
    def is_mixed(self) -> bool:
        """Whether a formula, written or not, joins the groups."""
        return bool(self.mixed_formulas) or any(
            implied_q_formula(spec.model) for spec in self.formulas
        )

    def _resolve_mixed_formulas(
        self, model: Model, logbook: ModelFrame
    ) -> Mapping[str, MixedFormula]:
        """Give the formulas across groups. Modelled stocks have one q unless the model says."""
        usual = implied_q_formula(model, len(logbook.keys))
        if "q" in self.mixed_formulas or not (usual or self.mixed_formulas):
            return self.mixed_formulas
        text = usual if usual and not _is_q_shared(self.share_q) else "~ 1"
        return {"q": MixedFormula.parse("q", text, {}), **self.mixed_formulas}

    def fit_formulas(
        self, frame: pd.DataFrame, keep_rows: bool = False, survey: PassSummary | None = None
    ) -> list[FitState]:
        """Fit each formula."""
        frame = self._add_env_and_units(frame)
        fits, bound = [], self.bind_to_frame(frame)
        frame, time = combine_time_columns(frame, self.time)
        for spec in bound.formulas:
            logbook = build_model_frame(
                frame,
                spec,
                by=bound.by,
                time=time,
                freq=self.freq,
                subset=self.subset,
                env=self.env,
                keep=self.keep,
                keep_rows=keep_rows or self.is_mixed,
                partial=self.is_partitioned,
                survey=survey,
            )
            pools, across = (
                assign_q_pools(logbook.keys, self.share_q),
                self._resolve_mixed_formulas(spec.model, logbook),
            )
            fits.append(
                fit_model(spec.text, spec.model, logbook, self.inference, pools, across, self.env)
            )
            warn_if_fit_unreliable(fits[-1])
        return fits

    def compute_estimates(
        self, frame: pd.DataFrame, survey: PassSummary | None = None
    ) -> pd.DataFrame:
        """Give the estimates frame, and report the groups that have none."""
        fits = self.fit_formulas(frame, survey=survey)
        result = frames.stack_estimates(fits) if self.is_formula_list else frames.estimates(fits[0])
        if self.checks:
            if "failed" in result.columns:
                raise DataError("checks=True adds the column 'failed'. Rename your own.")
            result["failed"] = (
                fits[0].status_labels[:0].append([list_failed_checks(fit) for fit in fits])
            )
        report_failed_groups(result, self.errors)
        return result


def _is_q_shared(share_q: By) -> bool:
    return bool(share_q) if isinstance(share_q, bool | np.bool_) else share_q is not None


def _resolve_ambiguous_bar(spec: ModelFormula, scope: Scope) -> ModelFormula:
    """Read ``+ storm | calm`` as one covariate if both sides are true or false."""
    if spec.bar_as_or is None:
        return spec
    bar = find_grouping_bar(FormulaSource.from_text(spec.text), 0) or 0
    factors = [f for term in spec.bar_as_or.covariates for f in term if f.span[0] < bar < f.span[1]]
    if factors and scope.try_python_precedence(factors[0]) is not None:
        warn(
            f"{factors[0].text} is taken as one covariate, true if either is. Say so with "
            f"I({factors[0].text}), or name the groups in by=."
        )
        return spec.bar_as_or
    return replace(spec, bar_as_or=None)
