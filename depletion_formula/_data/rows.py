"""Notice catches that pile up at their largest, as they do under a trip limit.

Without a limit, catches thin out towards the largest. So a band at the top holds no more of
them than one further down: of the rows in both, the top's share is at most binomial with a
probability of a half. Each band hangs from a catch that occurs, so all span as many
possible values when catches are whole numbers or boxes.

An overage, or a second and higher limit, hides the top. So a group's commonest catch is tried as
its top too, if few lie just above it.

Evaluate a formula on the rows, and decide what each row is good for.

Warn of rows that were left out, and of steps that may not be what the user means.
"""

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .. import _units as units
from .._formula.evaluate import Scope
from .._formula.model_formula import CatchCategory, ModelFormula
from .._formula.parser import Expression
from .._frames.columns import Columns, NumericColumn
from .._frames.groups import By, Groups, format_group_list
from .._frames.name_heuristics import infer_calendar_part
from .._frames.periods import Periods, build_periods
from .._messages import DepletionError, UnitError, format_count, format_list, warn
from .._numerics.arrays import Array

_HEAP_BAND_WIDTH = 0.05  # of the largest catch, so that small overages do not hide the pile
_OVERAGE_RATIO = 1.3  # times a limit, up to which at most a third as many lie as at it, or under it
_HEAPING_ALPHA = 0.01  # of a false alarm in a whole table
_MIN_HEAP_SIZE = 10  # fewer cannot reach that risk


def warn_if_catches_heaped(name: str, catch: Array, groups: Groups, cure: str) -> None:
    """Warn of the groups whose catches, in sorted rows, seem to stop at a limit."""
    starts, lengths = groups.starts, groups.lengths
    if lengths.max(initial=0) <= _MIN_HEAP_SIZE:
        return None
    for top in (
        np.maximum.reduceat(catch, starts),
        _find_modal_catch(catch, groups.group_index, len(starts)),
    ):
        if len(piled := np.flatnonzero(count := _count_heaped_catches(catch, top, groups))):
            first = piled[0]
            where = (
                f" in {format_group_list(groups.keys, piled)}" if len(groups.keys.columns) else ""
            )
            return warn(
                f"{name} piles up at its largest values{where}: {count[first]:,} of "
                f"{format_count(lengths[first], 'row')}{' in the first' * (len(piled) > 1)} are at "
                f"about {top[first]:g}. That looks like a trip limit, which hides the fall in "
                f"catch rate and makes the stock seem larger. {cure}"
            )


def _find_modal_catch(catch: Array, group_index: Array, size: int) -> Array:
    codes, values = pd.factorize(catch)
    pairs, found = np.zeros(0, dtype=int), np.zeros(size)
    if len(
        shared := np.flatnonzero(
            (np.bincount(codes + 1)[codes + 1] >= _MIN_HEAP_SIZE) & (catch > 0)
        )
    ):
        pairs, counts = np.unique(
            group_index[shared] * len(values) + codes[shared], return_counts=True
        )
        pairs = pairs[np.argsort(counts, kind="stable")]
    found[pairs // max(len(values), 1)] = values[pairs % max(len(values), 1)]
    # Among a few small values, one that people round to looks just like a limit.
    return found * (
        found
        > np.partition(np.append(values, [np.inf] * (_MIN_HEAP_SIZE + 1)), _MIN_HEAP_SIZE)[
            _MIN_HEAP_SIZE
        ]
    )


def _count_heaped_catches(catch: Array, largest: Array, groups: Groups) -> Array:
    """Count the catches that pile up at each group's `largest`, or give 0 if they do not."""
    starts, lengths = groups.starts, groups.lengths
    beyond = catch > (tops := np.repeat(largest, lengths))
    above = np.add.reduceat(beyond & (catch < _OVERAGE_RATIO * tops), starts, dtype=int)
    under = np.add.reduceat(
        (catch < tops) & (catch > (2 - _OVERAGE_RATIO) * tops), starts, dtype=int
    )
    catch = np.where(beyond, 0, catch)

    def band(highest: Array) -> tuple[Array, Array]:
        """Mark and count the rows in the band below a catch, and those above it."""
        within = catch > np.repeat(highest - _HEAP_BAND_WIDTH * largest, lengths)
        return within, np.add.reduceat(within, starts, dtype=int)

    at_top, top = band(largest)
    if top.max() < _MIN_HEAP_SIZE:
        return 0 * top
    second = np.maximum.reduceat(np.where(at_top, 0, catch), starts)
    in_two, two = band(second)
    three = band(np.maximum.reduceat(np.where(in_two, 0, catch), starts))[1]
    # A round number draws from its neighbour, so the band beyond that has its say too.
    below = np.maximum(two - top, three - two)
    rare = scipy.special.bdtrc(top - 1, top + below, 0.5) < _HEAPING_ALPHA / 2 / len(starts)
    # Among very many rows, a slight excess is rare too. And where catches are of one, two or
    # three boxes, the largest may well be the commonest.
    cliff = 3 * above <= np.minimum(top, under)
    return top * (rare & cliff & (top > 2 * below) & (second > 0.7 * largest))


@dataclass(frozen=True)
class DataUnits:
    """The units of the catch, the effort and the catch rate."""

    catch: units.Unit | None = None
    effort: units.Unit | None = None
    rate: units.Unit | None = None
    weight: units.Unit | None = None  # of catches that a mean weight has turned into numbers

    @property
    def q(self) -> units.Unit | None:
        """The unit of catchability."""
        unit = units.divide_units(self.rate, self.catch)
        return None if unit is None or not unit.dimensionality else unit


@dataclass
class RowData:
    """One category's numbers, a value a row, in the frame's order."""

    catch: Array
    effort: Array
    removals: Array  # NaN where unknown
    units: DataUnits
    rate: Array | None = None
    usable: Array | None = None  # None if every row is
    excluded: dict[str, Array] = field(default_factory=dict)  # by reason
    silent_reasons: set[str] = field(default_factory=set)  # the reasons that need no warning

    def keep_only(self, rows: Array, reason: str, quiet: bool = False) -> None:
        """Leave the other rows out of the fit. The user is told, unless it is `quiet`."""
        self.silent_reasons |= {reason} if quiet else set()
        usable = np.ones(len(rows), dtype=bool) if self.usable is None else self.usable
        if (dropped := usable & ~rows).any():
            self.excluded[reason] = dropped
        self.usable = usable & rows


def add_cpue_variable(scope: Scope, spec: ModelFormula, category: CatchCategory) -> Scope:
    """Let ``cpue`` mean catch over effort, unless the user has defined it."""

    def cpue() -> Any:
        catch = scope.evaluate_numbers(category.catch)
        effort = scope.evaluate_numbers(spec.effort) if spec.effort else NumericColumn(1.0, None, 1)
        rate = catch.values / np.where(effort.values > 0, effort.values, np.nan)
        unit = units.divide_units(catch.unit, effort.unit)
        return rate if unit is None else units.get_registry().Quantity(rate, unit)

    return replace(scope, derived={"cpue": cpue})


def evaluate_rows(
    spec: ModelFormula,
    category: CatchCategory,
    scope: Scope,
    subset: Expression | None,
    like: DataUnits | None,
) -> RowData:
    """Evaluate one category, in the units of those before it if there are any."""
    scope = add_cpue_variable(scope, spec, category)
    catch = scope.evaluate_numbers(category.catch)
    if like is not None:
        catch = convert_to_unit(catch, like.catch, category.catch)
    if spec.effort is None:
        check_counts(catch, category.catch, scope)
        known = ~np.isnan(catch.values)
        found = DataUnits(catch.unit, None, catch.unit)
        rows = RowData(np.nan_to_num(catch.values), 1.0 * known, catch.values, found)
        rows.keep_only(known, "a blank catch", quiet=True)
        return rows

    effort = scope.evaluate_numbers(spec.effort)
    removals = catch
    if category.removals is not None:
        removals = convert_to_unit(
            scope.evaluate_numbers(category.removals), catch.unit, category.removals
        )
    found = DataUnits(catch.unit, effort.unit, units.divide_units(catch.unit, effort.unit))
    rows = RowData(catch.values, effort.values, removals.values, found)
    if subset is not None:
        rows.keep_only(scope.evaluate_mask(subset), "outside the subset", quiet=True)
    if not (effort.min_value > 0 and catch.min_value >= 0 and removals.min_value >= 0):
        _handle_missing_values(rows, scope, category)
    if spec.response is not None and _is_user_response(spec.response, scope):
        _apply_response(rows, spec, scope)
    return rows


def convert_to_unit(
    numbers: NumericColumn, unit: units.Unit | None, written: Expression
) -> NumericColumn:
    """Convert; nothing at all is the same in any unit."""
    if numbers.unit is None and not written.variable_names and not numbers.values.any():
        return numbers
    values = units.convert(numbers.values, numbers.unit, unit, written.text)
    return NumericColumn(values, unit, numbers.min_value)


def check_counts(catch: NumericColumn, written: Expression, scope: Scope, cure: str = "") -> None:
    """Refuse weights and fractions where a likelihood needs animals."""
    cure = cure or "For weights, or unequal effort, use gould_pollock(catch, effort)."
    if units.is_weight(catch.unit):
        unit = units.format_unit(catch.unit)
        raise UnitError(f"removal() needs counts, and {written.text} is in {unit}. {cure}")
    if catch.values.dtype.kind == "f" and (broken := np.floor(catch.values) < catch.values).any():
        problem = f"removal() needs whole counts. {cure}"
        scope.columns.raise_for_rows(written.text, catch.values, broken, problem)


def _handle_missing_values(rows: RowData, scope: Scope, category: CatchCategory) -> None:
    """Apply the rules for rows that lack a catch or an effort."""
    fished, counted = rows.effort > 0, ~np.isnan(rows.catch)
    # An unknown removal is none only if the row shows no sign of fishing by any gear.
    active = fished | (rows.catch > 0)
    for part in category.removals.walk() if category.removals else ():
        if part.name is not None and scope.columns.find(part.name) is not None:
            column = scope.columns.get_series(part.name)
            if units.is_numeric(column):
                active |= units.get_magnitudes(column) > 0
    rows.removals = np.where(np.isnan(rows.removals) & ~active, 0, rows.removals)
    rows.keep_only(fished | ~(rows.catch > 0), "a catch with missing or zero effort")
    rows.keep_only(fished, "no effort", quiet=True)
    rows.keep_only(~np.isnan(rows.removals), "a blank catch", quiet=True)
    rows.keep_only(counted, "removals but no catch")
    rows.catch, rows.effort = np.nan_to_num(rows.catch), np.nan_to_num(rows.effort)


def _is_user_response(response: Expression, scope: Scope) -> bool:
    name = response.name
    return name is None or name.casefold() != "cpue" or scope.is_defined(name)


def _apply_response(rows: RowData, spec: ModelFormula, scope: Scope) -> None:
    assert spec.response is not None
    if spec.has_catch_list and any(scope.is_defined(name) for name in spec.response.variable_names):
        spec.response.fail(
            "One catch rate cannot serve several categories. Leave the left side empty."
        )
    # Catch over no effort is infinite, on rows that are left out already.
    values, unit = scope.columns.to_numeric(scope.evaluate(spec.response), spec.response.text)
    if rows.usable is not None and np.shape(values) == rows.usable.shape:
        values = np.where(np.isinf(values) & ~rows.usable, np.nan, values)
    rate = scope.columns.validate_numbers(values, f"The response {spec.response.text}").values
    if unit is not None:
        target = _resolve_rate_unit(unit, rows.units, spec)
        rate = units.convert(rate, unit, target, spec.response.text)
        rows.units = replace(rows.units, rate=target)
    if spec.model.scale == "log":
        _warn_if_rate_scale_differs(rate, rows, spec.response)
    rows.keep_only(~np.isnan(rate), "a missing response")
    rows.rate = np.nan_to_num(rate.astype(float))


def _resolve_rate_unit(given: units.Unit, known: DataUnits, spec: ModelFormula) -> units.Unit:
    """Give a catch rate the catch's and the effort's own units, as far as they have any."""
    if known.rate is not None and given.is_compatible_with(known.rate):
        return known.rate
    parts = [
        units.get_registry().Unit(name) ** power for name, power in units.get_unit_powers(given)
    ]
    top = next(
        (p for p in parts if units.get_unit_powers(p)[0][1] > 0), units.get_registry().dimensionless
    )
    catch, effort = known.catch or top, known.effort or top / given
    if given.is_compatible_with(catch / effort):
        return catch / effort
    if spec.model.scale == "log":  # Leslie's stock needs only an index; DeLury's is rate over q
        raise UnitError(
            f"The response is in {units.format_unit(given)}, and catch over effort in "
            f"{units.format_unit(catch / effort)}. {spec.model.name}() needs them to convert; leave "
            "the left side empty, or use leslie()."
        )
    return given


def _warn_if_rate_scale_differs(rate: Array, rows: RowData, response: Expression) -> None:
    """Warn of a rate that is not catch over effort, where the stock scales with it."""
    both = (rate > 0) & (rows.catch > 0) & (rows.effort > 0)
    factor = np.median(rate[both] * rows.effort[both] / rows.catch[both]) if both.any() else 1
    if not 2 / 3 < factor < 3 / 2:
        warn(
            f"{response.text} is about {factor:.3g} times catch over effort, and n0 scales with "
            "it. If it is in another unit, give it that unit, or leave the left side empty."
        )


def report_excluded_rows(measured: list[RowData], columns: Columns) -> dict[str, Array]:
    """List them by reason, and warn of those that the user may not expect."""
    marked: dict[str, Array] = {}
    for rows in measured:
        for reason, mask in rows.excluded.items():
            marked[reason] = marked.get(reason, False) | mask
    parts, left_out = [], {reason: np.flatnonzero(mask) for reason, mask in marked.items()}
    for reason, found in left_out.items():
        if any(reason in rows.silent_reasons for rows in measured):
            continue
        labels = format_list([columns.format_row_label(row) for row in found[:3]], len(found))
        parts.append(f"{format_count(len(found), 'row')} with {reason} (index {labels})")
    if parts:
        warn(
            f"Left out of the fit, with any catch still counted as removed: "
            f"{'; '.join(parts)}. Correct such rows, or exclude them with subset=."
        )
    return left_out


def warn_if_time_uneven(periods: Periods) -> None:
    if len(uneven := periods.uneven_groups):
        names = format_group_list(periods.groups.keys, uneven)
        warn(
            f"{periods.time_name!r} is unevenly spaced in {names}, yet each period counts as "
            "one step. To count the time between them, aggregate dates with freq=, or add an "
            "empty row for each unfished period."
        )


def warn_if_rows_not_time_steps(columns: Columns, by: By) -> None:
    """Warn where each row is taken as a step of mortality, and a column of times says otherwise."""
    for name in columns.frame.columns:
        if columns.get_series(name).dtype.kind == "M" or infer_calendar_part(name) in (
            "date",
            "day",
            "week",
        ):
            with contextlib.suppress(DepletionError):
                periods = build_periods(columns, by, name, None, None, quiet=True)
                if periods.n_periods > len(periods.starts) and (
                    periods.first_rows is not None or len(periods.uneven_groups)
                ):
                    warn(
                        f"Each row counts as one step of m, ratio or recruits, but {name!r} "
                        f"repeats or has gaps. Give time={name!r}, and for dates freq='D'."
                    )
                return
