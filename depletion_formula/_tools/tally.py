"""The mean weight of a catch, from animals that were weighed singly or in batches.

A batch of n animals has a mean weight w with the variance σ² / n. So k weighings give::

    mean = Σ n w / Σ n        var(mean) = Σ n (w - mean)² / (k - 1) / Σ n

The other columns of a table: which describe the fishing, and which only what was caught.

Count the catch of every visit, category and period.
"""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.animal_records import NO_FISH_PATTERN, warn_no_fish_labels
from .._formula.evaluate import evaluate_keys
from .._frames.columns import Columns, NumericColumn, normalize_name
from .._frames.group_values import GroupValues, take_rows
from .._frames.groups import (
    By,
    build_keyed_frame,
    compress_codes,
    factorize_groups,
    format_group_labels,
    format_label,
    is_column_name,
)
from .._frames.name_heuristics import is_site_condition_name, is_trait_name
from .._frames.periods import TimeSpec, combine_time_columns, list_time_columns
from .._messages import DataError, UnitError, format_count, warn
from .._numerics.arrays import Array, concat_ranges
from .tally_checks import (
    warn_if_category_missing,
    warn_if_count_column_unused,
    warn_if_counts_missing,
    warn_if_effort_not_summed,
    warn_if_passes_lack_effort,
    warn_if_schedule_conflicts,
    warn_if_tally_counts_empty_rows,
    warn_if_visits_end_early,
    warn_if_visits_merged,
)
from .tally_schedule import Schedule, VisitTimes, build_schedule
from .tally_size import TallySize


def read_individual_weights(
    columns: Columns, single: Hashable | None, batch: Hashable | None, caught: NumericColumn
) -> tuple[NumericColumn | None, Array]:
    """Give the weight of one of each row's animals, and the number of weighings behind it."""
    one = None if single is None else _read_weight_column(columns, single, caught)
    if batch is None:
        return one, caught.values
    whole = _read_weight_column(columns, batch, caught)
    each = whole.values / np.where(caught.values > 0, caught.values, np.nan)
    others = np.nan if one is None else units.convert(one.values, one.unit, whole.unit, "weight")
    singly = np.isnan(each)
    return NumericColumn(np.where(singly, others, each), whole.unit, 0), np.where(
        singly, caught.values, 1
    )


def _read_weight_column(columns: Columns, name: Hashable, caught: NumericColumn) -> NumericColumn:
    """Read weights. No animal weighs nothing, so a zero stands for a blank."""
    if units.is_weight(caught.unit):
        raise UnitError("weight= is for counts of animals, and count= is a weight. Drop one.")
    weights = columns.read_amounts(name)
    if (zero := (weights.values == 0) & (caught.values > 0)).any():
        warn(
            f"Taken as not weighed: {format_count(int(zero.sum()), 'row')} where {name!r} is 0, such "
            f"as row {columns.format_row_label(int(zero.argmax()))}. Make them blank."
        )
    return NumericColumn(np.where(weights.values > 0, weights.values, np.nan), weights.unit, 0)


def compute_mean_weights(
    weights: Array, amounts: Array, weighings: Array, owner: Array, size: int
) -> tuple[Array, Array, Array]:
    """Give the mean weight, its standard error, and the number of animals that were weighed.

    A row stands for as many animals as it counts.
    """
    weighed = np.flatnonzero((amounts > 0) & ~np.isnan(weights))
    weights, amounts, owner = weights[weighed], amounts[weighed], owner[weighed]
    with np.errstate(all="ignore"):
        n, k = (np.bincount(owner, each, size) for each in (amounts, weighings[weighed]))
        mean = np.bincount(owner, amounts * weights, size) / n
        spread = np.bincount(owner, amounts * (weights - mean[owner]) ** 2, size)
        return mean, np.where(k > 1, np.sqrt(spread / (k - 1) / n), np.nan), n


@dataclass(frozen=True)
class CarriedColumn:
    """A value for each period."""

    values: pd.Series
    record_mask: Array | None = None  # the records whose cells alone have it; None for every cell


@dataclass(frozen=True)
class CatchRecords:
    """The rows that lie within the schedule."""

    schedule: Schedule
    period: Array
    category: Array
    amounts: Array
    are_daily_landings: (
        bool  # each is a day's catch, beside which a logbook notes the day's fishing
    )

    def carry_column(self, every: pd.Series, always: bool) -> CarriedColumn | None:
        """Carry a column that has one value in each period."""
        plan, inside = self.schedule, self.schedule.period_of_row >= 0
        column = every if inside.all() else every[inside].reset_index(drop=True)
        values = GroupValues.values_if_constant(column, self.period, len(plan.visit_index))
        if values is None:
            return None
        whole = GroupValues.values_if_constant(values, plan.visit_index, len(plan.visit_keys))
        known = column.notna().to_numpy()
        owner = self.period if whole is None else plan.visit_index[self.period]
        if not (always or self._describes_fishing(column.name, column[known], known, owner[known])):
            return CarriedColumn(values, known)
        if whole is not None and not (always or inside.all()):  # an empty site's row has no pass
            wider = GroupValues.values_if_constant(every, plan.visit_of_row, len(plan.visit_keys))
            whole = whole if wider is None else wider
        # What holds throughout each visit, as its area does, holds in its empty passes.
        return CarriedColumn(values if whole is None else take_rows(whole, plan.visit_index))

    def _describes_fishing(
        self, name: Hashable, column: pd.Series, known: Array, owner: Array
    ) -> bool:
        """Tell a column of the fishing from one of the animals, of which each period had one."""
        if not is_trait_name(name) and (
            self.are_daily_landings
            or is_site_condition_name(name)
            or (self.amounts[known] == 0).any()
        ):
            return True
        category, group_index = self.category[known], int(np.count_nonzero(np.bincount(owner)))
        kinds = category.max(initial=0) + 1
        of_kind = GroupValues.values_if_constant(column, category, kinds)
        if of_kind is not None and of_kind.nunique() > 1:  # it may be a Latin name
            return len(np.unique(owner * kinds + category)) > group_index
        return len(owner) - group_index > 1  # two fish may well be of one length


def tally(
    data: pd.DataFrame,
    visit: By,
    time: TimeSpec,
    *,
    by: By = None,
    count: Hashable | None = None,
    fished: int | str | pd.DataFrame | None = None,
    weight: Hashable | None = None,
    batch_weight: Hashable | None = None,
) -> pd.DataFrame:
    """Give the catch of each visit, category and period fished, zeros included.

    Parameters
    ----------
    data : pandas.DataFrame
        A row an animal, or a row for each catch that was not zero.
    visit : column name or list of them
        The keys of one occasion, whose categories were all fished in the same periods.
    time : column name or list of them
        The pass or the date. Labels such as ``"Pass 2"`` and ``"II"`` become numbers.
    by : column name or list of them, optional
        The categories. Each combination that occurs anywhere gets rows at every visit.
        A row without a category or a catch only records that its period was fished.
    count : column name, optional
        The amount to add up. Without it each row is one animal.
    fished : int, column name or pandas.DataFrame, optional
        A number of passes, a column that holds it, or the effort table: a row for each
        visit and period, whose other columns are joined. A catch outside it is an
        error. By default, the periods that a visit has rows for and, for numbered
        passes, every lower one.
    weight : column name, optional
        The weight of one animal, blank if it was not weighed.
    batch_weight : column name, optional
        With `count`: the weight of a row's animals together. A row that has none takes `weight`.

    Returns
    -------
    pandas.DataFrame
        The keys, the time, ``catch``, and every other column that is constant within
        a visit's period. With weights, each visit and category's ``mean_weight``,
        ``mean_weight_se`` and ``n_weighed``. Where visits end at different passes, ``n_passes``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> fish = pd.DataFrame(
    ...     {"site": "Ford", "pass": [1, 1, 1, 2], "species": ["trout", "eel", "trout", "trout"]}
    ... )
    >>> fish.depletion.tally("site", "pass", by="species")
       site species  pass  catch
    0  Ford     eel     1      1
    1  Ford     eel     2      0
    2  Ford   trout     1      2
    3  Ford   trout     2      1
    """
    with contextlib.suppress(MemoryError):  # not every system says beforehand how much there is
        return _build_tally(data, visit, time, by, count, fished, weight, batch_weight)
    raise DataError(
        "The tally does not fit in memory. Drop columns that need not be carried, or tally a "
        "part of the survey at a time."
    )


def _build_tally(
    data: pd.DataFrame,
    visit: By,
    time: TimeSpec,
    by: By,
    count: Any,
    fished: Any,
    weight: Any,
    batch: Any,
) -> pd.DataFrame:
    if batch is not None and count is None:
        raise DataError(
            "batch_weight= is the weight of the animals that count= counts. Give that too or, "
            "where a row is one animal, use weight=."
        )
    columns = Columns(data)
    visit, by = evaluate_keys(columns, visit, {}), evaluate_keys(columns, by, {})
    parts = [columns.get_series(name).name for name in list_time_columns(columns, time) or [None]]
    measures = [name for name in (count, weight, batch) if name is not None]
    named = [key for key in (*visit, *by) if is_column_name(columns, key)]
    named = [columns.get_series(name).name for name in (*named, *parts, *measures)]
    if twice := [name for name in named if named.count(name) > 1]:
        raise DataError(f"Column {twice[0]!r} is named twice. Give it one part to play.")
    others = [name for name in columns.names if name not in named]
    data, time = combine_time_columns(data, parts)
    if len(parts) > 1 and isinstance(fished, pd.DataFrame):
        fished, own = combine_time_columns(fished, parts)
        spelled = {Columns(fished).find(name): name for name in parts}
        fished = fished.rename(columns=spelled | {own: time})
    columns, parts = Columns(data), parts if len(parts) > 1 else []
    recorded = VisitTimes.from_columns(columns, visit, time)
    caught = (
        NumericColumn(np.ones(len(data)), None, 1) if count is None else columns.read_amounts(count)
    )
    weights, weighings = read_individual_weights(columns, weight, batch, caught)
    category, categories, marker = _index_categories(columns, by, caught, count is None, weights)
    amounts = np.where(marker, 0, caught.values) if marker.any() else caught.values
    asked = not isinstance(fished, pd.DataFrame | None)
    size = TallySize(
        recorded.visit_keys, categories, recorded.time, asked, 1 if weights is None else 3
    )
    plan = build_schedule(recorded, fished, size)
    if (outside := (plan.period_of_row < 0) & (amounts > 0)).any():
        _raise_unscheduled_catch(recorded, outside)

    inside: Any = slice(None) if (plan.period_of_row >= 0).all() else plan.period_of_row >= 0
    landings = count is not None and not plan.has_numbered_passes
    records = CatchRecords(
        plan, plan.period_of_row[inside], category[inside], amounts[inside], landings
    )
    carried, joined = {}, set(map(normalize_name, plan.effort_columns))
    for name in (name for name in (*parts, *others) if normalize_name(name) not in joined):
        column = columns.get_series(name).reset_index(drop=True)
        if (found := records.carry_column(column, always=name in parts)) is not None:
            carried[name] = found
    carried |= {name: CarriedColumn(values) for name, values in plan.effort_columns.items()}
    shared = {name: found.values for name, found in carried.items() if found.record_mask is None}
    periods, kinds, visits = len(plan.visit_index), len(categories), len(plan.visit_keys)
    lengths = np.bincount(plan.visit_index, minlength=visits)
    if plan.has_numbered_passes and _needs_n_passes_column(lengths[plan.visit_index], shared):
        carried.setdefault("n_passes", CarriedColumn(pd.Series(lengths[plan.visit_index])))
    replace(size, visits=plan.visit_keys).check(
        periods, [found.values for found in carried.values()]
    )

    # Rows go by visit, category and period.
    starts, owner = np.cumsum(lengths) - lengths, plan.visit_index[records.period]
    cells = starts[owner] * (kinds - 1) + records.category * lengths[owner] + records.period
    catch = np.bincount(cells, records.amounts, kinds * periods)
    if count is None or (caught.values.dtype.kind in "iu" and caught.unit is None):
        catch = catch.astype(np.int64)

    total = np.bincount(records.period, np.nan_to_num(records.amounts), periods)
    varying = [name for name in (*measures, *others) if name not in carried]
    warn_if_visits_merged(columns, varying, plan)
    if count is None:
        warn_if_count_column_unused(columns, others, catch, plan)
        warn_if_category_missing(columns, marker, plan, total)
        warn_if_tally_counts_empty_rows(
            columns, [n for n in categories.columns[:1] if n in named] or varying, plan, amounts
        )
    elif not plan.has_numbered_passes:
        warn_if_effort_not_summed(shared, plan, cells[records.amounts > 0])
    if plan.has_numbered_passes:
        if fished is None:
            warn_if_visits_end_early(plan, total, shared)
        blank = np.bincount(records.period, np.isnan(records.amounts), periods) > 0
        warn_if_counts_missing(plan, blank & ((total > 0) | (fished is not None)))
        warn_if_passes_lack_effort(plan, shared, total)
        warn_if_schedule_conflicts(plan, shared, total)

    runs = np.repeat(lengths, kinds)
    period = concat_ranges(np.repeat(starts, kinds), runs)
    front = [
        _repeat_key(key, np.arange(visits), lengths * kinds) for _, key in plan.visit_keys.items()
    ]
    front += [
        _repeat_key(key, np.tile(np.arange(kinds), visits), runs) for _, key in categories.items()
    ]
    times = [carried.pop(name).values for name in parts] or [plan.time]
    front += [take_rows(column, period) for column in times]
    added = {"catch": units.attach_unit(catch, caught.unit)}
    if weights is not None:
        groups = plan.visit_of_row * kinds + category
        *means, n_weighed = compute_mean_weights(
            weights.values, amounts, weighings, groups, visits * kinds
        )
        for name, values in zip(("mean_weight", "mean_weight_se"), means, strict=True):
            added[name] = units.attach_unit(np.repeat(values, runs), weights.unit)
        added["n_weighed"] = np.repeat(n_weighed, runs)
    table = {column.name: column for column in front}
    if len(table) < len(front):
        raise DataError("Two keys have one name. Add one of them as a column, under another.")
    build_keyed_frame(
        pd.DataFrame(columns=list(table)), dict.fromkeys(added, ())
    )  # refuses a result's name
    taken_names = set(map(normalize_name, (*added, *table)))
    table["catch"] = added.pop("catch")
    for name, found in carried.items():
        if normalize_name(name) not in taken_names:
            rows = period
            if found.record_mask is not None:
                rows = np.full(len(period), -1)
                rows[cells[found.record_mask]] = records.period[found.record_mask]
            table[name] = take_rows(found.values, rows)
    return pd.DataFrame(table | added, copy=False)


def _repeat_key(key: pd.Series, rows: Array, counts: Array) -> pd.Series:
    values = key.array.take(np.repeat(rows, counts))
    return pd.Series(values, name=key.name, dtype=key.dtype, copy=False)


def _needs_n_passes_column(lengths: Array, shared: dict[Hashable, pd.Series]) -> bool:
    """Tell whether visits end at different passes, with no column to tell `fit` that they did."""
    numeric = (units.get_magnitudes(v) for v in shared.values() if units.is_numeric(v))
    return bool((lengths != lengths[:1]).any()) and not any((v == lengths).all() for v in numeric)


def _index_categories(
    columns: Columns, by: By, caught: NumericColumn, single: bool, weights: NumericColumn | None
) -> tuple[Array, pd.DataFrame, Array]:
    """Give each row's category, the categories, and the rows that only record fishing."""
    codes, keys = factorize_groups(columns, by)
    if not len(keys.columns):
        return codes, pd.DataFrame(index=range(1)), np.zeros(len(codes), dtype=bool)
    texts = keys.astype(object).map(lambda label: "" if pd.isna(label) else str(label).strip())
    nothing = texts.map(lambda text: bool(NO_FISH_PATTERN.fullmatch(text))).to_numpy(dtype=bool)
    blank = texts.eq("").to_numpy(dtype=bool)
    marker = ((blank | nothing).all(axis=1) | nothing[:, 0])[codes]
    if not marker.any():
        return codes, keys, marker
    if not single:
        marker &= ~(caught.values > 0)
    elif weights is not None:
        marker &= np.isnan(weights.values)
    if single and (said := nothing & np.isin(np.arange(len(keys)), codes[marker])[:, None]).any():
        warn_no_fish_labels(pd.Series(texts.to_numpy()[said]))
    kept = np.zeros(len(codes), dtype=np.intp)  # a marker adds nothing to the first
    kept[~marker], seen = compress_codes(codes[~marker], len(keys))
    if not len(seen):  # nothing was caught anywhere, but the periods still get their rows
        seen = np.arange(1)
    return kept, keys.take(seen).reset_index(drop=True), marker


def _raise_unscheduled_catch(recorded: VisitTimes, outside: Array) -> NoReturn:
    row, name = int(outside.argmax()), recorded.time.name
    (visit,) = format_group_labels(recorded.visit_keys, recorded.visit_index[[row]])
    problem = (
        f"{visit} has a catch at {name} {format_label(recorded.time.iloc[row])}, which is not among the "
        "periods fished. Correct the row, or fished=; its keys must be spelled alike."
    )
    if recorded.time_rank[row] < 0:
        problem = "its catch has no place in time. Fill it in, or drop the row."
    recorded.columns.raise_for_rows(f"Column {name!r}", recorded.time, outside, problem)
