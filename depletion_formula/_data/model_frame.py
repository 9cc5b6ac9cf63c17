"""The columns that `keep=` carries from the rows into the estimates.

Add rows up into periods, and put the model's options beside them.

Build the `Panel` for a formula, with the labels that lead back to the frame.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.abilities import has_own_forecast
from .._core.model import require_support
from .._core.panel import ModelInputs, Panel
from .._formula.design_matrix import build_design_matrix, evaluate_offset
from .._formula.evaluate import Scope
from .._formula.model_formula import CatchCategory, ModelFormula
from .._formula.operators import strip_unit
from .._formula.parser import Expression
from .._frames.columns import Columns
from .._frames.group_values import GroupValues, take_rows
from .._frames.groups import By, Groups, as_key_list, format_group_labels, format_label, match_keys
from .._frames.periods import Periods, build_periods, warn_if_rows_out_of_order
from .._messages import DataError, FormulaError
from .._numerics.arrays import Array, map_arrays, safe_divide
from .animal_records import build_panel_from_animals
from .mean_weight import convert_catch_to_numbers
from .merged_visits import warn_if_years_merged
from .missing_passes import PassSummary, fill_missing_passes
from .options import OptionReader, exclude_zero_catch_fleets, split_periods_by_fleet
from .passes import (
    add_mark_recapture,
    build_panel_from_wide,
    check_catch_not_constant,
    trim_to_fished_passes,
)
from .pulses import RowTimes, locate_pulses
from .rows import (
    DataUnits,
    RowData,
    add_cpue_variable,
    evaluate_rows,
    report_excluded_rows,
    warn_if_catches_heaped,
    warn_if_rows_not_time_steps,
    warn_if_time_uneven,
)


def list_kept_names(keep: By, names: Sequence[Hashable]) -> list[Any]:
    """List what `keep` asks for, out of a frame's `names`.

    The ``n_weighed`` of `tally` goes with its ``mean_weight_se``. It says how much of a biomass
    was on the scales, and so is certain.
    """
    asked = as_key_list(keep)
    spelled = [name for name in asked if isinstance(name, str)]
    goes_too = "mean_weight_se" in spelled and "n_weighed" in names and "n_weighed" not in spelled
    return [*asked, *["n_weighed"] * goes_too]


def collect_kept_columns(
    columns: Columns, keep: By, keys: pd.DataFrame, codes: Array
) -> pd.DataFrame:
    """Give each group's value of each column, given each row's group."""
    kept = {}
    for column in map(columns.get_series, list_kept_names(keep, columns.names)):
        found = GroupValues.from_column(column, codes, len(keys))
        if len(found.conflict_rows):
            row = found.conflict_rows[:1]
            one, other = take_rows(column, row).iloc[0], found.values.iloc[codes[row[0]]]
            (group,) = format_group_labels(keys, codes[row])
            raise DataError(
                f"keep= needs one value in each group, but {column.name!r} is both {format_label(one)} "
                f"(row {columns.format_row_label(row[0])}) and {format_label(other)} in {group}. "
                "Correct it, or add to by= the key that tells them apart."
            )
        if column.name not in keys.columns:
            kept[column.name] = found.values
        elif match_keys(found.values.to_frame(), keys[[column.name]]).min(initial=0) < 0:
            raise DataError(
                f"keep= names {column.name!r}, and so is a key called. Rename the column."
            )
    return pd.DataFrame(kept, index=keys.index)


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


@dataclass(frozen=True)
class SourceRows:
    """The frame's own rows, for checks that need a column outside the formula."""

    frame: pd.DataFrame
    period_index: Array  # of each row, among the first category's periods
    effort: Array | None  # None if each row holds all of its group's passes
    n_periods: int  # in one category
    excluded: dict[str, Array] | None = None  # the rows' positions, by what they have
    is_animal: Array | None = None  # marks the rows that are one, where a row is an animal


@dataclass(frozen=True)
class ModelFrame:
    """A panel and its labels."""

    panel: Panel
    keys: pd.DataFrame  # a row a group
    units: DataUnits
    covariate_names: list[str]
    time_name: Hashable = "period"
    times: pd.Index | None = None
    time_ranks: Array | None = None
    source_rows: SourceRows | None = None
    kept_columns: pd.DataFrame | None = None  # a row a group
    fleets: pd.Series | None = None  # a row a period, of one category
    # A row for each unit that a formula for abundance predicts, or why it cannot.
    unsampled: pd.DataFrame | str | None = None

    def get_times(self, rows: Array, group_index: Array) -> pd.Index:
        """Give the times of periods, by their position in the panel and their group."""
        if self.times is None or self.time_ranks is None:
            return pd.Index(rows - self.panel.starts[group_index] + 1)
        return self.times.take(self.time_ranks[rows % max(len(self.time_ranks), 1)])

    def get_fleets(self, rows: Array) -> pd.Series:
        """Give the fleets of periods, by their position in the panel."""
        assert self.fleets is not None
        return self.fleets.take(rows % max(len(self.fleets), 1)).reset_index(drop=True)

    @property
    def group_index(self) -> Array:
        """The group of every period of the panel, even one after its last pass."""
        order = np.argsort(self.panel.starts)
        ends = np.append(self.panel.starts[order], len(self.panel.used))
        return np.repeat(order, np.diff(ends))

    def has_column(self, name: Hashable) -> bool:
        """Tell whether a name is that of a key, of a kept column, or of a column of the rows."""
        tables = (
            self.keys,
            self.kept_columns,
            None if self.source_rows is None else self.source_rows.frame,
        )
        return any(t is not None and Columns(t).find(name) is not None for t in tables)

    def get_group_values(self, name: Hashable) -> GroupValues:
        """Give each group's value of a key, of a kept column, or of a column of the rows."""
        exact = self.source_rows is not None and name in self.source_rows.frame.columns
        for table in (self.keys, self.kept_columns):
            if table is not None and (
                name in table if exact else Columns(table).find(name) is not None
            ):
                return GroupValues.from_column(
                    Columns(table).get_series(name), np.arange(len(table)), len(table)
                )
        origin, size = self.source_rows, len(self.keys)
        columns = Columns(self.keys if origin is None else origin.frame)
        column = columns.get_series(name)
        assert origin is not None
        # Categories are the last key, and share their rows.
        count = len(self.panel.used) // max(origin.n_periods, 1) or 1
        found = GroupValues.from_column(
            column, self.group_index[origin.period_index] // count, size // count
        )
        return replace(found, values=take_rows(found.values, np.arange(size) // count))


def build_model_frame(
    frame: pd.DataFrame,
    spec: ModelFormula,
    *,
    by: By,
    time: Hashable | None = None,
    freq: str | None = None,
    subset: str | None = None,
    env: Mapping[str, Any] | None = None,
    keep: By = None,
    keep_rows: bool = False,
    partial: bool = False,
    survey: PassSummary | None = None,
) -> ModelFrame:
    """Check, sort and aggregate a frame's rows as a formula asks.

    If the frame is `partial`, some groups of a table, any `survey` is of the whole.
    """
    scope, model = Scope(Columns(frame), env or {}, is_partition=partial, by=by), spec.model
    condition = None
    if subset is not None:
        require_support(model, "subset")
        condition = Expression.from_text(subset, "subset")
    if spec.pass_columns or model.data_needs.individuals:
        if time is not None or freq is not None:
            named = "passes" if spec.pass_columns else model.name
            raise FormulaError(f"{named}() gives the order of the passes; drop time= and freq=.")
        if model.data_needs.individuals:
            groups, panel, place, animals = build_panel_from_animals(spec, scope, by)
            found, given = DataUnits(), SourceRows(frame, place, None, len(panel.used), {}, animals)
        else:
            groups, panel, found = build_panel_from_wide(spec, scope, by)
            given = SourceRows(frame, panel.starts[groups.codes], None, len(panel.used), {})
            panel = add_mark_recapture(
                panel, spec.categories[0], scope, given.period_index, groups.keys
            )
        keys, kept = groups.keys, _collect_kept_or_none(scope.columns, keep, groups)
        panel = trim_to_fished_passes(panel, model, keys)
        name = spec.categories[0].name if model.data_needs.individuals else "period"
        return ModelFrame(
            panel,
            keys,
            found,
            [],
            name,
            source_rows=given if keep_rows else None,
            kept_columns=kept,
        )
    if model.data_needs.passes and time is None:
        check_catch_not_constant(spec, scope)

    measured: list[RowData] = []
    for category in spec.categories:
        like = measured[0].units if measured else None
        measured.append(evaluate_rows(spec, category, scope, condition, like))
    names, covariates = build_design_matrix(spec.covariates, scope)
    if spec.offsets:  # it is aggregated as a covariate is, and goes with them until then
        unit = measured[0].units.rate if model.scale == "rate" else None
        covariates = np.vstack([covariates, evaluate_offset(spec.offsets, scope, unit)])
        covariates[:, np.isnan(covariates).any(axis=0)] = np.nan
    fished = _find_fished_rows(measured)
    periods = build_periods(scope.columns, by, time, freq, fished, shuffled=partial)
    whole, fleets = periods, None
    fleet, marks = None, ModelInputs()
    if any(domain.is_rate for domain in model.syntax.numeric_options.values()) and time is not None:
        periods = periods.with_step_days(freq, units.get_unit(scope.columns.get_series(time)))
    if "fleet" in spec.options:
        periods, fleets, fleet = split_periods_by_fleet(
            spec.options["fleet"], scope, periods, fished
        )
        for rows in measured:
            exclude_zero_catch_fleets(rows, periods, fleet)
    if "pulses" in spec.options:
        marks = locate_pulses(spec.options["pulses"], scope, periods, time, measured[0].effort)
    clock = functools.partial(
        RowTimes.from_columns, scope.columns, periods, time, measured[0].effort
    )
    if "recruits" in spec.options and has_own_forecast(model) and periods.n_periods:
        marks = replace(marks, recruit_accrual=clock().compute_accrual())
    if "mean_weight" in spec.options:
        last, later = convert_catch_to_numbers(
            measured[0], spec.options["mean_weight"], scope, clock(), fleet
        )
        marks = replace(marks, mean_weight=last, weight_lookahead=later)
    if fleet is not None:
        marks = replace(marks, fleet=fleet, n_fleets=int(fleet.max(initial=0)) + 1)
    panels = [
        aggregate_to_panel(spec, category, scope, rows, covariates, periods, marks)
        for category, rows in zip(spec.categories, measured, strict=True)
    ]
    keys, kept = periods.groups.keys, _collect_kept_or_none(scope.columns, keep, periods.groups)
    period = periods.groups.unsort(periods.period_index) if keep_rows else None
    left_out = report_excluded_rows(measured, scope.columns)
    if time is None:
        amounts = {
            name for part in spec.expressions(covariates=False) for name in part.variable_names
        }
        warn_if_rows_out_of_order(scope.columns, periods.groups, amounts, model.data_needs.passes)
        if has_own_forecast(model) and {"m", "ratio", "recruits"} & set(spec.options):
            warn_if_rows_not_time_steps(scope.columns, by)
    if model.data_needs.regular_times:
        warn_if_time_uneven(whole)
    if model.data_needs.passes:
        catches = [rows.removals for rows in measured]
        if completed := fill_missing_passes(scope.columns, time, periods, catches, survey):
            periods, panels = completed.periods, list(map(completed.insert_zero_catches, panels))
            period = None if period is None else completed.recorded_index[period]
        if period is not None:
            each = zip(panels, spec.categories, strict=True)
            panels = [add_mark_recapture(*pair, scope, period, keys) for pair in each]
    panel = panels[0]
    if spec.has_catch_list:
        keys, panel = _stack_categories(
            keys, panels, [category.name for category in spec.categories]
        )
        kept = None if kept is None else _repeat_rows(kept, len(panels))
    if model.data_needs.passes:
        panel = trim_to_fished_passes(panel, model, keys)
    origin = None
    if period is not None:
        origin = SourceRows(frame, period, measured[0].effort, periods.n_periods, left_out)
    labels = periods.time_name, periods.times, periods.time_ranks
    return ModelFrame(panel, keys, measured[0].units, names, *labels, origin, kept, fleets)


def _collect_kept_or_none(columns: Columns, keep: By, groups: Groups) -> pd.DataFrame | None:
    return (
        collect_kept_columns(columns, keep, groups.keys, groups.codes)
        if as_key_list(keep)
        else None
    )


def _repeat_rows(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.take(np.repeat(np.arange(len(frame)), count)).reset_index(drop=True)


def _find_fished_rows(measured: list[RowData]) -> Array | None:
    """Mark the rows that record any fishing, or give None if they all do."""
    if all(rows.usable is None for rows in measured):
        return None
    signs = [(rows.effort > 0) | (rows.catch > 0) | (rows.removals > 0) for rows in measured]
    return np.any(signs, axis=0)


def _stack_categories(
    keys: pd.DataFrame, panels: list[Panel], names: list[str]
) -> tuple[pd.DataFrame, Panel]:
    """Lay the categories' periods end to end, with categories as the last key."""
    if "category" in keys.columns:
        raise DataError("A list of catches adds the key 'category'. Rename your own column.")
    first, count = panels[0], len(panels)
    panel = replace(
        map_arrays(lambda *parts: np.concatenate(parts, axis=-1), *panels),
        starts=(first.starts[:, None] + len(first.used) * np.arange(count)).ravel(),
        lengths=np.repeat(first.lengths, count),
    )
    category = pd.Categorical.from_codes(np.tile(np.arange(count), len(keys)), names)
    return _repeat_rows(keys, count).assign(category=category), panel
