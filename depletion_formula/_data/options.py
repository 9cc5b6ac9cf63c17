"""The one reader of amounts, in every form that an argument or an option may take.

Rows of one time that fish one stock, each with its own gear.

A model's numeric options: one number, one for each period, or something to estimate.
"""

import ast
import contextlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import pint

from .. import _units as units
from .._core.model import OptionDomain
from .._core.panel import NumericOption
from .._formula.evaluate import Scope
from .._formula.parser import Expression
from .._frames.columns import Columns
from .._frames.group_values import align_to_rows, coerce_to_series
from .._frames.groups import factorize_groups, format_group_list
from .._frames.periods import Periods
from .._messages import DataError, FormulaError, UnitError, warn
from .._models.generalized.dynamics import DYNAMICS_OPTIONS
from .._numerics.arrays import Array
from .rows import DataUnits, RowData

UNIT_TYPES = (pint.Quantity, pint.Unit, timedelta, np.timedelta64)
_TEXT_OR_UNIT_TYPES = (str, *UNIT_TYPES)


@dataclass(frozen=True)
class Amount:
    """One number or a row of them, with any unit."""

    name: str
    values: Array
    unit: units.Unit | None
    is_scalar: bool  # it was given as one value for all

    @property
    def is_percent(self) -> bool:
        """Whether it is a part of something, as a percent or a permille is."""
        return self.unit is not None and not self.unit.dimensionality

    def to(self, unit: units.Unit | None) -> Array:
        """Give the numbers in a unit. Bare ones are in it already, and a percent never is."""
        if self.unit is None:
            return self.values
        return units.convert(self.values, self.unit, unit, self.name)

    def as_fraction(self) -> Array:
        """Give plain numbers, of which 40% is 0.4."""
        return self.to(units.get_registry().dimensionless if self.is_percent else None)


def parse_amount(value: Any, name: str, rows: Columns | None = None) -> Amount:
    """Read a number, text such as "312 ha", a quantity, a unit, a duration, or several of them.

    A fault among several is named by its place in `rows`, if they are as many.
    """
    values: Any
    if isinstance(value, Mapping):
        raise DataError(f"{name} takes no dict. Give one amount, or a list of them.")
    if isinstance(value, timedelta | np.timedelta64):
        values, unit = pd.Timedelta(value) / pd.Timedelta(hours=1), units.get_registry().hour
    elif isinstance(value, _TEXT_OR_UNIT_TYPES):
        values, unit = units.parse_quantity(value)
    elif (cells := coerce_to_series(value, name)) is None:
        values, unit = Columns(pd.DataFrame()).to_numeric(value, name)
    else:
        if rows is None or len(rows.frame) != len(cells):
            rows = Columns(pd.DataFrame(index=cells.index))
        values, unit = _parse_cells_with_units(cells, name) or rows.to_numeric(cells, name)
    if np.ndim(values) > 1 or np.iscomplexobj(values):
        raise DataError(f"{name} must be one amount or a row of them, not {value!r:.60}.")
    if unit is not None and not unit.dimensionality and (1 * unit).m_as("") == 1:
        unit = None
    return Amount(name, np.asarray(values, dtype=float), unit, np.ndim(values) == 0)


def _parse_cells_with_units(cells: pd.Series, name: str) -> tuple[Array, units.Unit] | None:
    """Put cells that each have a unit in that of the first; None if they do not read so."""
    if cells.dtype.kind != "O" or units.get_unit(cells) is not None:
        return None
    if not any(isinstance(cell, _TEXT_OR_UNIT_TYPES) for cell in cells):
        return None
    if not all(is_amount(cell) for cell in cells if isinstance(cell, str)):
        return None
    parts = [
        parse_amount(np.nan if blank else c, name)
        for c, blank in zip(cells, cells.isna(), strict=True)
    ]
    unit = next((part.unit for part in parts if part.unit is not None), None)
    if unit is None or not all(part.is_scalar for part in parts):
        return None
    # Nothing, and a blank, are the same in every unit.
    if any(part.unit is None and abs(part.values) > 0 for part in parts):
        raise UnitError(f"Only some values of {name} have a unit. Give each one, or none.")
    return np.array([part.to(unit) for part in parts]), unit


def is_amount(text: str) -> bool:
    """Tell so much of a unit from a name, which pint may well know as a unit too."""
    with contextlib.suppress(UnitError):
        return units.parse_quantity(text)[0] != 1 or text.lstrip(" ([")[:1].isdigit()
    return False


def resolve_row_amounts(
    columns: Columns, value: Any, name: str, keys: Sequence[Hashable], *, groups: bool = False
) -> Amount:
    """Give each row an amount that is not negative, or a blank.

    Besides what `read` takes, it may be a column's name, an expression in the columns, or
    values by some of the `keys`. The rows may be a fit's `groups`, and not the user's own.
    """
    if isinstance(value, str):
        value = _resolve_amount_text(columns, value, name)
    elif (values := coerce_to_series(value, name, keyed=True)) is not None:
        value = align_to_rows(values, columns, keys, name, groups)
    given = parse_amount(value, name, columns)
    each = given.values.item() if given.values.size == 1 else given.values
    if groups and np.ndim(each) and len(each) != len(columns.frame):
        raise DataError(
            f"{name} has {len(each)} values, and the groups number {len(columns.frame)}. Give "
            "one, or one for each."
        )
    return replace(given, values=columns.validate_numbers(each, name).values)


def find_referenced_columns(columns: Columns, text: str) -> list[str]:
    """Name the columns that an amount given as text would read."""
    return [
        name for name in _try_parse_expression(columns, text)[1] if columns.find(name) is not None
    ]


def _try_parse_expression(columns: Columns, text: str) -> tuple[Expression | None, list[str]]:
    if columns.find(text) is None:
        with contextlib.suppress(FormulaError):
            written = Expression.from_text(text)
            return written, sorted(written.variable_names)
    return None, [text]


def _resolve_amount_text(columns: Columns, text: str, name: str) -> Any:
    """Work out a column or an expression in the columns; leave text that is an amount."""
    written, names = _try_parse_expression(columns, text)
    absent = [part for part in names if columns.find(part) is None]
    if absent == names and (any(map(str.isdigit, text.strip()[:2])) or is_amount(text)):
        return text
    if absent or not names:
        raise DataError(f"For {name}: {columns.format_not_found(absent[0] if absent else text)}")
    bare = [part for part in names if units.get_unit(columns.get_series(part)) is None]
    if 0 < len(bare) < len(names):
        warn(
            f"In {text!r}, {bare[0]!r} has no unit, and only scales the rest. "
            "If it is a size, give it one."
        )
    found = (
        columns.read_amounts(text)
        if written is None
        else Scope(columns, {}).evaluate_numbers(written)
    )
    return units.attach_unit(found.values, found.unit)


MAX_FLEETS = 20  # in a group


def split_periods_by_fleet(
    written: Expression, scope: Scope, periods: Periods, fished: Array | None
) -> tuple[Periods, pd.Series, Array]:
    """Split each time by fleet. Also gives each period's fleet, by name and by number."""
    if periods.times is None:
        written.fail("Fleets need time=, to say which rows fished at the same time.")
    labels = scope.evaluate_labels(written).rename(written.name or "fleet")
    if not written.variable_names:
        written.fail("fleet is the column that names each row's fleet. Give it without quotes.")
    if (blank := labels.isna().to_numpy()).any():
        if (lost := blank if fished is None else blank & fished).any():
            scope.columns.raise_for_rows(f"Column {labels.name!r}", labels, lost, "name its fleet.")
        labels = labels.ffill().bfill()
    codes, names = factorize_groups(Columns(labels.to_frame()), labels.name)
    periods = periods.split(codes)
    codes = periods.groups.sort(codes)[periods.first_rows]
    # Each group numbers its own fleets, so that it carries no parameters for the others'.
    group_index = periods.group_index
    pairs, local = np.unique(group_index * len(names) + codes, return_inverse=True)
    local = local - np.searchsorted(pairs, group_index * len(names))
    if (most := local.max(initial=0) + 1) > MAX_FLEETS:
        written.fail(
            f"A group has {most} fleets, and {MAX_FLEETS} is the most. Merge those that fish "
            "alike, or give their power as an offset(), as from fishing_power()."
        )
    named = names.iloc[:, 0].take(codes).reset_index(drop=True)
    return periods, named, local


def exclude_zero_catch_fleets(rows: RowData, periods: Periods, fleet: Array) -> None:
    """Leave out a fleet that caught nothing in a group, where others did: it has no q."""
    by_period = periods.group_index * MAX_FLEETS + fleet
    pairs = periods.groups.unsort(by_period[periods.period_index])
    caught = rows.catch * (rows.effort > 0) * (True if rows.usable is None else rows.usable)
    own, whole = (np.bincount(codes, caught)[codes] for codes in (pairs, pairs // MAX_FLEETS))
    rows.keep_only((own > 0) | (whole == 0), "a fleet that caught nothing")


_ESTIMATE_USAGE = (
    "Write estimate(), or estimate(value, sd=...) for a value that is known that well."
)
_TIME_UNITS = ("hour", "day", "week", "month", "year")


@dataclass(frozen=True)
class OptionReader:
    """One option, and the rows that it is read on."""

    name: str
    domain: OptionDomain
    scope: Scope
    periods: Periods
    units: DataUnits
    fleet_index: Array | None  # of each period

    def read(self, written: Expression) -> NumericOption:
        """Read it. One that is estimated has a value and an sd, NaN where unknown."""
        name, domain = self.name, self.domain
        if not domain.estimable or written.function_name != "estimate":
            value = self._evaluate(written, name, domain, blanks=domain.is_per_group)
            return NumericOption(value, 0.0 if domain.is_per_group else None)
        assert isinstance(written.node, ast.Call)
        given = dict(zip(("value", "sd"), written.arguments, strict=False))
        given |= {str(k.arg): written.with_node(k.value) for k in written.node.keywords}
        count = len(written.arguments) + len(written.node.keywords)
        if not count:
            return NumericOption(np.nan, np.nan)
        if count != 2 or set(given) != {"value", "sd"}:
            written.fail(f"{_ESTIMATE_USAGE} No starting value is needed.")
        if len({self._read_amount(part, name).unit is None for part in given.values()}) > 1:
            written.fail("Give the value and its sd each a unit, or neither.")
        value = self._evaluate(given["value"], name, domain, blanks=True)
        above_zero = OptionDomain(
            lambda x: x > 0, "above zero; for an exact value, drop estimate()"
        )
        sd = self._evaluate(given["sd"], f"The sd of {name}", above_zero, blanks=True)
        if np.any(np.isnan(sd) & ~np.isnan(value)):
            given["sd"].fail(f"This is blank where {name} has a value. Fill it in.")
        self._warn_if_not_constant(given["value"], value)
        self._warn_if_not_constant(given["sd"], sd)
        return NumericOption(value, sd)

    @property
    def _is_fleet_specific(self) -> bool:
        """Whether each fleet may have its own value. The other options describe the stock."""
        return self.name in DYNAMICS_OPTIONS and DYNAMICS_OPTIONS[self.name].by_fleet

    def _warn_if_not_constant(self, written: Expression, values: Array | float) -> None:
        """Warn if what is estimated as one number is given as several."""
        periods = self.periods
        if not np.ndim(values) or not periods.n_periods:
            return
        sets = [periods.group_index]
        if self.fleet_index is not None and self._is_fleet_specific:
            sets.append(self.fleet_index)
        each = pd.Series(values).groupby(sets)
        low, high = each.min(), each.max()
        if len(varying := low.index[high - low > 1e-9 * high.abs()].unique(0)):
            warn(
                f"{written.text} varies within {format_group_list(periods.groups.keys, varying)}, but "
                f"estimate() finds one {self.name}, so its mean is taken. Give one value there; "
                "or, if it changes and is known, drop estimate()."
            )

    def _read_amount(self, written: Expression, what: str) -> Amount:
        match written.node:
            case ast.BinOp(ast.Constant(), ast.Div(), ast.Name(length)) if (
                self.domain.is_rate and length.casefold().rstrip("s") in _TIME_UNITS
            ):
                written.fail(f'A rate with its unit goes in quotes: "{written.text}".')
        value, columns = self.scope.evaluate(written), self.scope.columns
        # A Series has been put in line with the rows already.
        keyed = None if isinstance(value, pd.Series) else coerce_to_series(value, what, keyed=True)
        if keyed is not None:
            keys = [key for key in self.periods.groups.keys if key in columns.names]
            value = align_to_rows(keyed, columns, keys, what, groups=False)
        return parse_amount(value, what, columns)

    def _evaluate(
        self, written: Expression, what: str, domain: OptionDomain, blanks: bool
    ) -> Array | float:
        scope, periods = self.scope, self.periods
        values, factor = self._convert_units(written, what)
        if np.ndim(values) == 0:
            if not (np.isfinite(values) and domain.contains(values)):
                written.fail(f"{what} must be {domain.description}.")
            return float(values) * factor
        values = scope.columns.validate_numbers(values, what, signed=True).values
        if (bad := ~domain.contains(values) & ~(np.isnan(values) & blanks)).any():
            cure = "" if blanks else f" For blanks, write {what}=fillna({written.text}, ...)."
            scope.columns.raise_for_rows(
                what, values, bad, f"it must be {domain.description}.{cure}"
            )
        sort = periods.groups.sort
        if domain.compounds_over_time and periods.first_rows is not None:
            text = f"{what}={written.text}"
            return _compound_fractions(
                text, sort(values), periods.first_rows, periods.time_first_rows
            )
        if self.domain.is_per_group:
            return self._collapse_by_group(sort(values), written) * factor
        if periods.first_rows is None or self._is_fleet_specific:
            values = sort(values)
            return (
                _mean_or_nan(
                    periods.sum_by_period(np.nan_to_num(values)),
                    periods.sum_by_period(~np.isnan(values)),
                )
                * factor
            )
        steps = periods.before_split or periods
        several = steps.time_first_rows is not None and len(steps.time_first_rows) > steps.n_periods
        if (
            domain.in_catch_units
            and several
            and not self._is_rate(self._read_amount(written, what))
        ):
            warn(
                f"{written.text} is taken as what arrives in a whole step of freq=, and is "
                "averaged over its dates. If it is what arrives on each, give it a unit "
                "such as kg/day, or multiply it."
            )
        # All the fleets of a step fish one stock, so they all get that step's value.
        step = steps.period_index[periods.first_rows]
        return self._average_by_step(values, written, steps)[step] * factor

    def _average_by_step(self, values: Array, written: Expression, steps: Periods) -> Array:
        """Average an option of the stock over the rows of each time, and then over a step's times.

        A date counts once however many boats fished on it, since it passes once for the stock.
        """
        values = steps.groups.sort(values)
        if steps.first_rows is None:
            return values
        times = steps.first_rows if steps.time_first_rows is None else steps.time_first_rows
        low, high = (f.reduceat(values, times) for f in (np.fmin, np.fmax))
        if (differs := high - low > 1e-9 * np.abs(high)).any():
            groups = np.unique(steps.groups.group_index[times[differs]])
            warn(
                f"{written.text} has different values on rows of the same time in "
                f"{format_group_list(steps.groups.keys, groups)}, but {self.name}= describes the whole "
                "stock and not one fleet or boat. The mean of those rows was used, and n0 depends "
                "on it. Give the stock's value on every row of each time."
            )
        for starts in (times, np.searchsorted(times, steps.first_rows)):
            parts = np.nan_to_num(values), ~np.isnan(values)
            values = _mean_or_nan(*(np.add.reduceat(part, starts, dtype=float) for part in parts))
        return values

    def _convert_units(self, written: Expression, what: str) -> tuple[Any, Array | float]:
        """Give the numbers, and what to multiply each period's by."""
        domain, given = self.domain, self._read_amount(written, what)
        unit = self.units.catch if domain.in_catch_units else None
        daily = units.divide_units(unit, units.get_registry().day)
        if self._is_rate(given):
            if (
                given.unit is not None
                and given.unit.is_compatible_with("1/day")
                and not units.is_weight(unit)
            ):
                daily = units.divide_units(
                    None, units.get_registry().day
                )  # of animals, whatever they are called
            return given.to(daily), self._get_step_days(written)
        if domain.in_catch_units:
            return given.to(unit), 1.0
        if not (given.unit is None or given.is_percent):
            rate = ', or a rate such as "0.01/day"' if domain.is_rate else "; remove its unit"
            raise UnitError(f"{what} is a plain number for one period{rate}.")
        return given.as_fraction(), 1.0

    def _is_rate(self, given: Amount) -> bool:
        return self.domain.is_rate and "[time]" in getattr(given.unit, "dimensionality", ())

    def _get_step_days(self, written: Expression) -> Array | float:
        if self.periods.step_days is None:
            written.fail(
                "A rate with a unit needs the length of a step. Give dates in time=, and freq='D' "
                f"if any are left out; or give {self.name} as a plain number a step."
            )
        return self.periods.step_days

    def _collapse_by_group(self, values: Array, written: Expression) -> Array:
        starts = self.periods.groups.starts
        if not len(values):
            return values
        low, high = (f.reduceat(values, starts) for f in (np.fmin, np.fmax))
        if (low < high).any():
            written.fail(
                f"{self.name} has several values in a group. It is the stock at the start."
            )
        return np.repeat(1.0 * low, self.periods.lengths)


def _mean_or_nan(total: Array, count: Array) -> Array:
    """Divide totals by counts, with NaN where nothing was counted."""
    return total / np.where(count > 0, count, np.nan)


def _compound_fractions(
    what: str, values: Array, first_rows: Array, moments: Array | None
) -> Array:
    """Give the share that each period adds, from those of its times."""
    moments = first_rows if moments is None else moments
    shares = np.maximum.reduceat(values, moments)
    if not np.allclose(shares, np.minimum.reduceat(values, moments)):
        warn(
            f"{what} differs between rows of the same time, and the largest is taken. It is a "
            "share of the whole stock, so give it on each of those rows."
        )
    firsts = np.searchsorted(moments, first_rows)
    lowest, highest = (f.reduceat(shares, firsts) for f in (np.minimum, np.maximum))
    repeated = (
        np.isclose(lowest, highest) & (lowest > 0) & (np.diff(firsts, append=len(shares)) > 1)
    )
    if repeated.any():
        warn(
            f"{what} is the same on every date of an interval, and is taken to act "
            "once in it. If it acts on each date, fit without freq=. To be rid of this warning, "
            "give it on one date and 0 on the others."
        )
    return np.where(repeated, highest, -np.expm1(np.add.reduceat(np.log1p(-shares), firsts)))
