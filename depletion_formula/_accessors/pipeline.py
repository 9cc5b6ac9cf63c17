"""Other tables as pandas frames.

Make columns of what `env` has for each row, so that nothing later can tell them apart.

The checked arguments of one call, ready to be run on any frame.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
import pint
from pandas.api.types import is_list_like, is_scalar
from pandas.api.typing import DataFrameGroupBy

from .. import _units as units
from .._core.intervals import IntervalSettings
from .._core.model import Model, require_support
from .._data.missing_passes import PassSummary
from .._data.model_frame import ModelFrame, build_model_frame, list_kept_names
from .._diagnostics.alarms import warn_if_fit_unreliable
from .._diagnostics.run import list_failed_checks
from .._fitting import FitState, assign_q_pools, fit_model
from .._formula.evaluate import Scope, evaluate_keys, parse_key_expression
from .._formula.mixed_formula import MixedFormula
from .._formula.model_formula import ModelFormula, parse_formula
from .._formula.parser import Expression, FormulaSource
from .._formula.terms import find_grouping_bar
from .._frames.column_units import with_units
from .._frames.columns import Columns, is_arrow_or_polars, normalize_name, to_pandas
from .._frames.groups import By, as_key_list, resolve_keys
from .._frames.name_heuristics import is_pass_count_name
from .._frames.periods import TimeSpec, build_periods, combine_time_columns, list_time_columns
from .._messages import (
    DataError,
    DepletionError,
    FormulaError,
    check_choice,
    check_conf_level,
    check_count,
    warn,
)
from .._mixed.likelihood import implied_q_formula
from .._results.summary import report_failed_groups
from .._results.tables import estimates, stack_estimates
from .._simulate.simulate import make_rng


def as_frame(data: Any, by: By) -> tuple[pd.DataFrame, By]:
    """Give the frame, and the keys: those asked for, or those that it was grouped by."""
    if isinstance(data, DataFrameGroupBy):
        if by is not None:
            raise DataError("The frame is grouped already. Put every key in groupby(), or in by=.")
        levels = [pd.Grouper(level=level) for level in as_key_list(data.level)]
        return data.obj, levels if data.keys is None else data.keys
    if any(type(key).__module__.startswith(("polars", "pyarrow")) for key in as_key_list(by)):
        raise DataError("by= takes no Polars or Arrow object. Add it as a column, and name that.")
    library = type(data).__module__.partition(".")[0]
    if is_arrow_or_polars(data):
        data = to_pandas(data)
    elif isinstance(data, Mapping) and library != "xarray":
        data = _frame_from_columns(data)
    elif library in ("dask", "dask_expr", "xarray"):
        front = library.partition("_")[0]
        raise DataError(f"For {front}, import depletion_formula.{front} and call .depletion.fit().")
    return Columns(data).frame, by


def _frame_from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {k: pd.Series(v) if isinstance(v, Mapping) else v for k, v in columns.items()}
    sizes = {
        name: len(values)
        for name, values in columns.items()
        if np.ndim(getattr(values, "m", values))
    }
    if len(set(sizes.values())) != 1:
        raise DataError(f"Give each column a value for each row; their lengths are {sizes}.")
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.sort_values().equals(indexes[0].sort_values()) for index in indexes):
        raise DataError(
            "The columns are Series with different indexes. Align them, or give arrays."
        )
    size, plain = max(sizes.values()), dict(columns)
    for name, values in columns.items():
        if isinstance(values, pint.Quantity):
            plain[name] = units.attach_unit(np.broadcast_to(values.magnitude, size), values.units)
    return pd.DataFrame(plain)


_LIST_VALUED_KEYWORDS = ("levels", "knots", "Boundary.knots")  # lists whose length says nothing


def collect_variable_names(expressions: Iterable[Expression]) -> set[str]:
    """List the names that stand where a column could."""
    names = set()
    for written in expressions:
        keywords = (k for part in written.walk() for k in getattr(part.node, "keywords", ()))
        lists = [keyword.value for keyword in keywords if keyword.arg in _LIST_VALUED_KEYWORDS]
        names |= {part.name for part in written.walk() if part.name and part.node not in lists}
    return names


def add_env_columns(frame: pd.DataFrame, env: Mapping[str, Any], names: set[Any]) -> pd.DataFrame:
    """Add those of `names` for which `env` has a value a row."""
    columns = Columns(frame)
    wanted = [name for name in env if name in names and name not in columns.names]
    found = {name: _env_value_to_column(columns, name, env[name]) for name in wanted}
    added = {name: column for name, column in found.items() if column is not None}
    return frame.assign(**added) if added else frame


def _env_value_to_column(columns: Columns, name: str, value: Any) -> pd.Series | None:
    index = columns.frame.index
    if isinstance(value, pd.Series):
        problem = (
            f"{name!r} in env does not have the frame's index. Align it, or "
            "pass its values as an array."
        )
        return columns.align_series(value, problem)
    plain = value.magnitude if isinstance(value, pint.Quantity) else value
    if isinstance(plain, Mapping) or not is_list_like(plain, allow_sets=False):
        return None
    if not hasattr(plain, "__len__") or len(plain) != len(index):
        return None
    if isinstance(plain, list | tuple):
        # A list of one is one value, even beside a frame of one row.
        return pd.Series(plain, index) if len(plain) > 1 and all(map(is_scalar, plain)) else None
    if np.ndim(plain) != 1:
        return None
    if isinstance(value, pint.Quantity):
        value = units.attach_unit(*units.parse_quantity(value))
    known = isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(value if known else np.asarray(value)).set_axis(index)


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
        result = stack_estimates(fits) if self.is_formula_list else estimates(fits[0])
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
