"""Turn catches in weight into numbers of animals, by their mean weight."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._formula.evaluate import Scope
from .._formula.parser import Expression
from .._frames.groups import Groups, format_group_list
from .._frames.periods import Periods
from .._messages import UnitError, format_count, warn
from .._numerics.arrays import Array, map_arrays, safe_divide
from .options import MAX_FLEETS, Amount, parse_amount
from .pulses import RowTimes
from .rows import DataUnits, RowData

_MAX_UNSAMPLED_LOG_GROWTH = (
    0.1  # growth, as a logarithm, that may go unsampled at either end; a week's, at most
)
_WEIGHT_OUTLIER_RATIO = (
    30  # times a group's median: more than any stock grows, and less than g for kg
)


def convert_catch_to_numbers(
    rows: RowData, written: Expression, scope: Scope, clock: RowTimes, fleet: Array | None
) -> tuple[Array, Array | None]:
    """Put `rows` in numbers of animals. `fleet` numbers each period's fleet, if there are any.

    Gives each period its group's last mean weight, and `Inputs.later_weights`.
    """
    given, known, groups = (
        parse_amount(scope.evaluate(written), written.text, scope.columns),
        rows.units,
        clock.periods.groups,
    )
    each, animal = _convert_mean_weight_units(given, known)
    each = scope.columns.validate_numbers(each, written.text).values
    if (zero := (each == 0) & (rows.removals > 0)).any():
        warn(
            f"{written.text} is zero in {format_count(int(zero.sum()), 'row')} with a catch (index "
            f"{scope.columns.format_row_label(int(zero.argmax()))}), and is taken as blank. Make it so, or "
            "give the weight."
        )
    each = groups.sort(np.where(each > 0, each, np.nan))
    _warn_if_weight_outliers(each, groups, written)
    # A row without a time, such as a blank last line, goes with its neighbours.
    carried = pd.Series(groups.sort(clock.numeric_times)).groupby(groups.group_index).ffill()
    times = carried.groupby(groups.group_index).bfill().fillna(0).to_numpy()
    samples = whole = _InterpolatedWeights.from_samples(each, times, groups.group_index)
    _warn_if_weight_extrapolated(each, times, groups, written)
    series = groups.group_index
    if fleet is not None:
        # Gears may take animals of different sizes, so each fleet goes by its own samples.
        series = groups.group_index * MAX_FLEETS + fleet[clock.periods.period_index]
        samples = _InterpolatedWeights.from_samples(each, times, series)
        borrows = np.isnan(samples.weight) & ~np.isnan(whole.weight)
        _warn_if_weight_borrowed(borrows & (groups.sort(rows.removals) > 0), groups, written)
        samples = map_arrays(partial(np.where, borrows), whole, samples)
        samples = replace(
            samples,
            last_sampled=np.where(
                np.isnan(samples.last_sampled), whole.last_sampled, samples.last_sampled
            ),
        )
    last = _compute_final_mean_weight(samples.weight, groups.sort(rows.removals), series, groups)
    if len(unweighed := np.flatnonzero(np.isnan(last) & _has_catch(rows, groups))):
        warn(
            f"{written.text} is blank throughout {format_group_list(groups.keys, unweighed)}, so the "
            "number caught there is unknown. Give at least one mean weight."
        )
    each, same = (
        groups.unsort(np.where(np.isnan(each), samples.weight, each)),
        rows.removals is rows.catch,
    )
    removals = np.where(rows.removals == 0, 0, rows.removals / each)
    rows.catch = np.nan_to_num(rows.catch / each)
    rows.removals = rows.catch if same and not np.isnan(removals).any() else removals
    rows.units = DataUnits(
        animal, known.effort, units.divide_units(animal, known.effort), known.catch
    )
    return np.repeat(last, clock.periods.lengths), _compute_later_weights(
        rows, samples, clock.periods
    )


def _convert_mean_weight_units(given: Amount, known: DataUnits) -> tuple[Array, units.Unit | None]:
    """Give the weights in the unit of the catch, and the unit in which animals are counted."""
    if known.catch is None:
        return units.convert(given.values, given.unit, None, given.name), None
    if not units.is_weight(known.catch):
        raise UnitError(
            f"mean_weight= is for a catch in weight, and this is in {units.format_unit(known.catch)}. "
            "Drop it; quota() and forecast() have a mean_weight of their own."
        )
    named = [
        units.get_registry().Unit(n) for n, _ in units.get_unit_powers(given.unit or known.catch)
    ]
    animal = next((u for u in named if "[individual]" in u.dimensionality), None)
    given = replace(given, unit=given.unit * animal) if animal else given
    weights = units.convert(given.values, given.unit, known.catch, given.name)
    return weights, animal or units.get_registry().individual


def _has_catch(rows: RowData, groups: Groups) -> Array:
    return np.bincount(groups.codes, rows.removals > 0, len(groups.starts)) > 0


@dataclass(frozen=True)
class _InterpolatedWeights:
    """What the sampled mean weights say of each sorted row."""

    weight: Array  # interpolated between the samples, and level beyond the first and the last
    last_sampled: Array  # the latest sample up to the row's time; NaN before the first
    next_sample_row: (
        Array  # the row of the later sample that `weight` draws on; -1 if there is none
    )

    @classmethod
    def from_samples(cls, weights: Array, times: Array, series: Array) -> Self:
        """Draw lines through each time's mean weight, within each of some `series` of rows."""
        means = pd.Series(weights).groupby([series, times]).transform("mean")
        points = pd.DataFrame({"weight": means, "time": times, "row": np.arange(len(times))})
        points = points.where(means.notna(), axis=0)
        before, after = points.groupby(series).ffill(), points.groupby(series).bfill()
        a, start, _ = before.fillna(after).to_numpy().T
        b, end, _ = after.fillna(before).to_numpy().T
        next_row = after["row"].where(means.isna()).fillna(-1).to_numpy(dtype=int)
        weight = a + (b - a) * safe_divide(times - start, end - start)
        return cls(weight, before["weight"].to_numpy(), next_row)


def _compute_final_mean_weight(
    weights: Array, removals: Array, series: Array, groups: Groups
) -> Array:
    """Average the fleets' last weights by the number of animals that each took in the season."""
    fleets = pd.DataFrame({"group": groups.group_index, "weight": weights, "n": removals / weights})
    each = fleets.groupby(series).agg({"group": "first", "weight": "last", "n": "sum"})
    total = partial(np.bincount, each["group"], minlength=len(groups.starts))
    shares = each["n"].where(total(each["n"])[each["group"]] > 0, 1)
    with np.errstate(invalid="ignore"):
        return total(each["weight"] * shares) / total(shares)


def _compute_later_weights(
    rows: RowData, samples: _InterpolatedWeights, periods: Periods
) -> Array | None:
    """Record how each period's numbers depend on a mean weight that was sampled later."""
    period = periods.period_index
    waits = np.where(samples.next_sample_row < 0, 0, period[samples.next_sample_row] - period)
    if not (waits > 0).any():
        return None
    wait = np.zeros(periods.n_periods)
    np.maximum.at(wait, period, waits)
    factor, parts = np.where(waits > 0, samples.weight / samples.last_sampled, 1), [wait]
    for numbers in map(periods.groups.sort, (rows.catch, rows.removals)):
        then = np.where(numbers == 0, 0, numbers * factor)
        parts.append(safe_divide(periods.sum_by_period(then), periods.sum_by_period(numbers)))
    return np.array(parts)


def _warn_if_weight_borrowed(borrows: Array, groups: Groups, written: Expression) -> None:
    if borrows.any():
        warn(
            f"In {format_group_list(groups.keys, np.unique(groups.group_index[borrows]))}, a fleet has no "
            f"{written.text} of its own, so it takes that of the other fleets. If it catches "
            "larger or smaller animals, the number caught is wrong. Give each fleet a mean weight."
        )


def _warn_if_weight_extrapolated(
    weights: Array, times: Array, groups: Groups, written: Expression
) -> None:
    """Warn where weights that were changing are held level for long."""
    group_index, sampled = groups.group_index, np.where(np.isnan(weights), np.nan, times)
    rows = pd.DataFrame({"time": times, "sampled": sampled, "log": np.log(weights)}).groupby(
        group_index
    )
    x, y = (
        v - rows[name].transform("mean")
        for name, v in (("sampled", sampled), ("log", np.log(weights)))
    )
    growth = ((x * y).groupby(group_index).sum() / (x * x).groupby(group_index).sum()).abs()
    early, late = (
        rows["sampled"].min() - rows["time"].min(),
        rows["time"].max() - rows["sampled"].max(),
    )
    if len(bare := np.flatnonzero(growth * np.maximum(early, late) > _MAX_UNSAMPLED_LOG_GROWTH)):
        warn(
            f"In {format_group_list(groups.keys, bare)}, {written.text} changes, but is blank for long at "
            "an end of the season, and is held level there. That can make the stock far too "
            "large. Fill it in, from a growth curve if need be."
        )


def _warn_if_weight_outliers(weights: Array, groups: Groups, written: Expression) -> None:
    group_index = groups.group_index
    relative = weights / pd.Series(weights).groupby(group_index).transform("median").to_numpy()
    if len(
        odd := np.unique(
            group_index[(relative > _WEIGHT_OUTLIER_RATIO) | (relative < 1 / _WEIGHT_OUTLIER_RATIO)]
        )
    ):
        warn(
            f"In {format_group_list(groups.keys, odd)}, some of {written.text} is over {_WEIGHT_OUTLIER_RATIO} times the "
            "rest, or under that share of it. Check that all of it is in one unit."
        )
