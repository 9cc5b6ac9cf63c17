"""Build the `Panel` for a formula, with the labels that lead back to the frame."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._engine.abilities import has_own_forecast
from .._engine.inputs import Inputs
from .._engine.panel import Panel
from .._engine.protocol import require_support
from .._errors import DataError, FormulaError
from .._formula.evaluation.design import covariate_columns, offset_of
from .._formula.evaluation.evaluate import Scope
from .._formula.spec import Spec
from .._formula.syntax.expression import Expression
from .._numerics.arrays import Array
from .._numerics.records import map_arrays
from .._table.columns import Columns
from .._table.constants import Constant, taken
from .._table.groups import By, Groups, key_names
from .._table.time.order import warn_of_disorder
from .._table.time.periods import arrange
from .aggregation import aggregate
from .doubts import doubt_steps, rows_left_out, warn_of_uneven_time
from .keep import kept_columns
from .options.fleets import leave_idle_fleets, split_fleets
from .options.pulses import Clock, mark_pulses
from .passes.absent import Survey, complete
from .passes.animals import from_animals
from .passes.marks import with_marks
from .passes.wide import as_passes, from_wide, refuse_constant_catch
from .rows import Rows, Units, measure
from .weighing import count_animals


@dataclass(frozen=True)
class Origin:
    """The frame's own rows, for checks that need a column outside the formula."""

    frame: pd.DataFrame
    period: Array  # of each row, among the first category's periods
    effort: Array | None  # None if each row holds all of its group's passes
    periods: int  # in one category
    left_out: dict[str, Array] | None = None  # the rows' positions, by what they have
    animals: Array | None = None  # marks the rows that are one, where a row is an animal


@dataclass(frozen=True)
class Logbook:
    """A panel and its labels."""

    panel: Panel
    keys: pd.DataFrame  # a row a group
    units: Units
    covariates: list[str]
    time_name: Hashable = "period"
    times: pd.Index | None = None
    time_ranks: Array | None = None
    origin: Origin | None = None
    kept: pd.DataFrame | None = None  # a row a group
    fleets: pd.Series | None = None  # a row a period, of one category
    # A row for each unit that a formula for abundance predicts, or why it cannot.
    unvisited: pd.DataFrame | str | None = None

    def time_of(self, rows: Array, owners: Array) -> pd.Index:
        """Give the times of periods, by their position in the panel and their group."""
        if self.times is None or self.time_ranks is None:
            return pd.Index(rows - self.panel.starts[owners] + 1)
        return self.times.take(self.time_ranks[rows % max(len(self.time_ranks), 1)])

    def fleet_of(self, rows: Array) -> pd.Series:
        """Give the fleets of periods, by their position in the panel."""
        assert self.fleets is not None
        return self.fleets.take(rows % max(len(self.fleets), 1)).reset_index(drop=True)

    @property
    def owners(self) -> Array:
        """The group of every period of the panel, even one after its last pass."""
        order = np.argsort(self.panel.starts)
        ends = np.append(self.panel.starts[order], len(self.panel.used))
        return np.repeat(order, np.diff(ends))

    def has(self, name: Hashable) -> bool:
        """Tell whether a name is that of a key, of a kept column, or of a column of the rows."""
        tables = self.keys, self.kept, None if self.origin is None else self.origin.frame
        return any(t is not None and Columns(t).find(name) is not None for t in tables)

    def constant(self, name: Hashable) -> Constant:
        """Give each group's value of a key, of a kept column, or of a column of the rows."""
        exact = self.origin is not None and name in self.origin.frame.columns
        for table in (self.keys, self.kept):
            if table is not None and (
                name in table if exact else Columns(table).find(name) is not None
            ):
                return Constant.of(Columns(table).series(name), np.arange(len(table)), len(table))
        origin, size = self.origin, len(self.keys)
        columns = Columns(self.keys if origin is None else origin.frame)
        column = columns.series(name)
        assert origin is not None
        # Categories are the last key, and share their rows.
        count = len(self.panel.used) // max(origin.periods, 1) or 1
        found = Constant.of(column, self.owners[origin.period] // count, size // count)
        return replace(found, values=taken(found.values, np.arange(size) // count))


def tabulate(
    frame: pd.DataFrame,
    spec: Spec,
    *,
    by: By,
    time: Hashable | None = None,
    freq: str | None = None,
    subset: str | None = None,
    env: Mapping[str, Any] | None = None,
    keep: By = None,
    keep_rows: bool = False,
    partial: bool = False,
    survey: Survey | None = None,
) -> Logbook:
    """Check, sort and aggregate a frame's rows as a formula asks.

    If the frame is `partial`, some groups of a table, any `survey` is of the whole.
    """
    scope, model = Scope(Columns(frame), env or {}, partial=partial, by=by), spec.model
    condition = None
    if subset is not None:
        require_support(model, "subset")
        condition = Expression.of(subset, "subset")
    if spec.passes or model.data_needs.individuals:
        if time is not None or freq is not None:
            named = "passes" if spec.passes else model.name
            raise FormulaError(f"{named}() gives the order of the passes; drop time= and freq=.")
        if model.data_needs.individuals:
            groups, panel, place, animals = from_animals(spec, scope, by)
            found, given = Units(), Origin(frame, place, None, len(panel.used), {}, animals)
        else:
            groups, panel, found = from_wide(spec, scope, by)
            given = Origin(frame, panel.starts[groups.codes], None, len(panel.used), {})
            panel = with_marks(panel, spec.categories[0], scope, given.period, groups.keys)
        keys, kept = groups.keys, _kept(scope.columns, keep, groups)
        panel = as_passes(panel, model, keys)
        name = spec.categories[0].name if model.data_needs.individuals else "period"
        return Logbook(panel, keys, found, [], name, origin=given if keep_rows else None, kept=kept)
    if model.data_needs.passes and time is None:
        refuse_constant_catch(spec, scope)

    measured: list[Rows] = []
    for category in spec.categories:
        like = measured[0].units if measured else None
        measured.append(measure(spec, category, scope, condition, like))
    names, covariates = covariate_columns(spec.covariates, scope)
    if spec.offsets:  # it is aggregated as a covariate is, and goes with them until then
        unit = measured[0].units.rate if model.scale == "rate" else None
        covariates = np.vstack([covariates, offset_of(spec.offsets, scope, unit)])
        covariates[:, np.isnan(covariates).any(axis=0)] = np.nan
    fished = _fished(measured)
    periods = arrange(scope.columns, by, time, freq, fished, shuffled=partial)
    whole, fleets = periods, None
    fleet, marks = None, Inputs()
    if (
        any(domain.per_step for domain in model.syntax.numeric_options.values())
        and time is not None
    ):
        periods = periods.measured(freq, units.unit_of(scope.columns.series(time)))
    if "fleet" in spec.options:
        periods, fleets, fleet = split_fleets(spec.options["fleet"], scope, periods, fished)
        for rows in measured:
            leave_idle_fleets(rows, periods, fleet)
    if "pulses" in spec.options:
        marks = mark_pulses(spec.options["pulses"], scope, periods, time, measured[0].effort)
    clock = functools.partial(Clock.of, scope.columns, periods, time, measured[0].effort)
    if "recruits" in spec.options and has_own_forecast(model) and periods.size:
        marks = replace(marks, accrual=clock().accrual())
    if "mean_weight" in spec.options:
        last, later = count_animals(measured[0], spec.options["mean_weight"], scope, clock(), fleet)
        marks = replace(marks, mean_weight=last, later_weights=later)
    if fleet is not None:
        marks = replace(marks, fleet=fleet, fleets=int(fleet.max(initial=0)) + 1)
    panels = [
        aggregate(spec, category, scope, rows, covariates, periods, marks)
        for category, rows in zip(spec.categories, measured, strict=True)
    ]
    keys, kept = periods.groups.keys, _kept(scope.columns, keep, periods.groups)
    period = periods.groups.unsort(periods.of_rows) if keep_rows else None
    left_out = rows_left_out(measured, scope.columns)
    if time is None:
        amounts = {name for part in spec.expressions(covariates=False) for name in part.names}
        warn_of_disorder(scope.columns, periods.groups, amounts, model.data_needs.passes)
        if has_own_forecast(model) and {"m", "ratio", "recruits"} & set(spec.options):
            doubt_steps(scope.columns, by)
    if model.data_needs.regular_times:
        warn_of_uneven_time(whole)
    if model.data_needs.passes:
        catches = [rows.removals for rows in measured]
        if completed := complete(scope.columns, time, periods, catches, survey):
            periods, panels = completed.periods, list(map(completed.spread, panels))
            period = None if period is None else completed.places[period]
        if period is not None:
            each = zip(panels, spec.categories, strict=True)
            panels = [with_marks(*pair, scope, period, keys) for pair in each]
    panel = panels[0]
    if spec.listed:
        keys, panel = _stack(keys, panels, [category.name for category in spec.categories])
        kept = None if kept is None else _repeated(kept, len(panels))
    if model.data_needs.passes:
        panel = as_passes(panel, model, keys)
    origin = None
    if period is not None:
        origin = Origin(frame, period, measured[0].effort, periods.size, left_out)
    labels = periods.name, periods.times, periods.ranks
    return Logbook(panel, keys, measured[0].units, names, *labels, origin, kept, fleets)


def _kept(columns: Columns, keep: By, groups: Groups) -> pd.DataFrame | None:
    return kept_columns(columns, keep, groups.keys, groups.codes) if key_names(keep) else None


def _repeated(frame: pd.DataFrame, count: int) -> pd.DataFrame:
    return frame.take(np.repeat(np.arange(len(frame)), count)).reset_index(drop=True)


def _fished(measured: list[Rows]) -> Array | None:
    """Mark the rows that record any fishing, or give None if they all do."""
    if all(rows.usable is None for rows in measured):
        return None
    signs = [(rows.effort > 0) | (rows.catch > 0) | (rows.removals > 0) for rows in measured]
    return np.any(signs, axis=0)


def _stack(keys: pd.DataFrame, panels: list[Panel], names: list[str]) -> tuple[pd.DataFrame, Panel]:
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
    return _repeated(keys, count).assign(category=category), panel
