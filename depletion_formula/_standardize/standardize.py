"""Read the formula of `standardize`, and turn its terms into a design.

`standardize`: a row a trip into a row a period.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount, find_referenced_columns, resolve_row_amounts
from .._data.rows import warn_if_catches_heaped
from .._formula.design_matrix import (
    SparseTerm,
    build_sparse_design,
    evaluate_offset,
    evaluate_sparse_terms,
)
from .._formula.evaluate import Scope, evaluate_keys
from .._formula.model_formula import split_offsets
from .._formula.parser import Expression, FormulaSource
from .._formula.terms import Term, find_grouping_bar, parse_terms
from .._frames.columns import Columns, NumericColumn
from .._frames.groups import (
    By,
    build_keyed_frame,
    find_run_starts,
    format_group_labels,
    format_group_list,
    format_label,
)
from .._frames.periods import (
    Periods,
    TimeSpec,
    build_periods,
    combine_time_columns,
    list_time_columns,
)
from .._messages import DataError, FormulaError, format_count, format_list, warn
from .._models import MODELS_BY_SPELLING
from .._numerics.arrays import Array, safe_divide
from .absorbed_design import AbsorbedDesign
from .glm import fit_standardized_cpue

_EXAMPLE_FORMULA = "'catch ~ boat + depth'"
_ID_COLUMN_PATTERN = re.compile(
    r"(boat|vessel|ship|skipper|captain|fisher|angler|diver|gear|port|zone|area|licen[cs]e|permit)"
    r"|(.*[\W_])?(id|code|no|nr|mmsi|imo|cfr)|(boat|vessel|ship|skipper)[\W_]?(id|num|number|key)",
    re.IGNORECASE,
)
_MAX_DENSE_CELLS = 50_000_000  # in one group's dense equations, which take 400 MB a copy


@dataclass(frozen=True)
class CpueFormula:
    """Everything that it says."""

    catch: Expression
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]

    @classmethod
    def parse(cls, text: object) -> Self:
        """Read and check it. Nothing in it is evaluated."""
        if not isinstance(text, str) or not text.strip():
            raise FormulaError(
                f"The formula must be text, such as {_EXAMPLE_FORMULA}, not {text!r:.60}."
            )
        source = FormulaSource.from_text(text)
        if not source.tilde_position:
            source.fail(f"Put the catch left of a ~, as in {_EXAMPLE_FORMULA} or 'catch ~ 1'.", 0)
        if (bar := find_grouping_bar(source, source.tilde_position + 1)) is not None:
            source.fail("Name the groups in by=, and put an 'or' in I().", bar)
        if random := re.search(r"\(\s*1\s*\|", source.text):
            source.fail("No term is random here. Write it plainly, as in + boat.", *random.span())
        catch = Expression.parse(source, 0, source.tilde_position)
        terms = parse_terms(source, source.tilde_position + 1, len(source.text), "Terms, or 1,")
        for factor in (factor for term in terms for factor in term):
            if factor.function_name in MODELS_BY_SPELLING:
                factor.fail(
                    f"Give only terms here, as in {_EXAMPLE_FORMULA}, and fit this to the result."
                )
        return cls(catch, *split_offsets(tuple(terms), {}))

    @property
    def names(self) -> set[str]:
        """Every name that it reads."""
        parts = self.catch, *self.offsets, *(factor for term in self.terms for factor in term)
        return {name for part in parts for name in part.variable_names}

    def cast_ids_to_category(self, columns: Columns) -> Columns:
        """Take text such as "101" as categories, where the column's name says that it is a code."""
        named = [columns.find(f.name) for term in self.terms for f in term if f.name]
        codes = [
            n for n in named if n in columns.frame.columns and _ID_COLUMN_PATTERN.fullmatch(str(n))
        ]
        text = [name for name in codes if pd.api.types.is_string_dtype(columns.get_series(name))]
        return Columns(columns.frame.astype(dict.fromkeys(text, "category"))) if text else columns

    def warn_if_ids_numeric(self, scope: Scope, periods: Periods) -> None:
        """Warn of whole numbers that seem to name boats, and would be fitted as a slope."""
        names = [f.name for term in self.terms for f in term if f.name and scope.is_column(f.name)]
        for name in dict.fromkeys(names):
            column = scope.columns.get_series(name)
            if column.dtype.kind not in "iuf" or units.get_unit(column) is not None:
                continue
            values = periods.groups.sort(units.get_magnitudes(column))
            seen = pd.unique(values[~np.isnan(values)])
            if len(seen) < 3 or (seen % 1).any():  # with two, a slope is the same fit
                continue
            # Like a boat, each value comes back period after period, and seldom twice in one.
            if not _ID_COLUMN_PATTERN.fullmatch(name):
                pairs = pd.DataFrame({"period": periods.period_index, "value": values})
                if len(values) < max(5 * len(seen), 3 * periods.n_periods):
                    continue
                if pairs.duplicated().mean() > 0.01:
                    continue
            warn(
                f"{name!r} holds numbers, so it is fitted as one slope. If they are codes, as of "
                f"boats, write factor({name}). If a slope is meant, write I({name})."
            )


def build_trip_design(entries: list[SparseTerm], periods: Periods, rows: Array) -> AbsorbedDesign:
    """Lay out the terms of some rows, which are given in the periods' order."""
    period, size = periods.period_index[periods.groups.sort(rows)], len(periods.starts)
    group_index, first = periods.group_index[period], find_run_starts(period)
    order = periods.groups.sort(np.arange(len(rows)))[periods.groups.sort(rows)]

    def mean(values: Array) -> Array:
        return safe_divide(
            np.bincount(group_index, values, size), np.bincount(group_index, minlength=size)
        )[group_index]

    laid, idle = [], {}
    for entry in entries:
        values = entry.values[order]
        if entry.level_codes is None and len(values):
            differs = np.maximum.reduceat(values, first) > np.minimum.reduceat(values, first)
            within = np.bincount(group_index[first], differs, size) > 0
            changes = (np.diff(values) != 0) & (np.diff(group_index) == 0)
            lost = ~within & (np.bincount(group_index[1:], changes, size) > 0)
            idle[entry.name] = np.flatnonzero(lost)
            values = (values - mean(values)) * within[group_index]
        # Aliasing is judged against a fixed tolerance, so a term's unit must not matter.
        values = safe_divide(values, np.sqrt(mean(values**2)))
        levels = None if entry.level_codes is None else entry.level_codes[order]
        laid.append(replace(entry, level_codes=levels, values=values))
    for name, groups in idle.items():
        if len(groups):
            warn(
                f"{name} is the same for all trips of a period in "
                f"{format_group_list(periods.groups.keys, groups)}, so it cannot be told from the stock, "
                "and is left out. Merge it into the result, and make it a covariate of the model."
            )
    terms, widths = build_sparse_design(laid, group_index, size)
    cells = widths * np.maximum(widths, periods.lengths)
    if cells.max(initial=0) > _MAX_DENSE_CELLS:
        worst = cells.argmax()
        raise DataError(
            f"One group has {widths[worst]:,} coefficients and {periods.lengths[worst]:,} periods, "
            "which is too many. Use fewer levels, longer periods with freq=, or groups with by=."
        )
    return AbsorbedDesign(terms, period, periods.lengths, widths)


_TRIP_LIMIT_RTOL = 1e-6  # of a limit, as after a change of unit or in 32 bits


def standardize(
    data: pd.DataFrame,
    formula: str,
    effort: Hashable,
    time: TimeSpec,
    *,
    by: By = None,
    freq: str | None = None,
    limit: Any = None,
) -> pd.DataFrame:
    """Take boats, depths and trip limits out of a catch rate.

    The fit is quasi-Poisson, with an effect for each period. A trip at its limit counts
    for what a right-censored gamma likelihood expects that it would have caught. Any model
    then fits the result. ``standardise`` is the same verb.

    Parameters
    ----------
    data : pandas.DataFrame
        A row a trip, with those that caught nothing.
    formula : str
        The catch, and the terms that multiply its rate: ``"catch ~ boat + depth"``, or
        ``"catch ~ 1"`` for limits alone. Write ``factor(boat)`` if boats are numbered.
    effort : column name
        Each trip's effort, or an expression such as ``"pots * nights"``.
    time : column name or list of them
        Trips with the same time make a period.
    by : key or list of keys, optional
        The groups, as for `depletion_formula.fit`. Each has its own coefficients, and its
        own average boat.
    freq : str, optional
        A pandas period alias, such as ``"W"``: aggregate dates into regular intervals.
    limit : number, amount or column name, optional
        The most that a trip may land, such as ``500`` or ``"500 kg"``. A blank is no limit.

    Returns
    -------
    pandas.DataFrame
        A row a group and period: the keys, the time, ``catch`` (all that was landed),
        ``effort`` (of the average boat, so that ``catch / effort`` is ``cpue``), ``cpue``,
        ``cpue_se``, ``n_rows`` and ``n_capped``. A period whose trips were all capped, or
        that shares no boat with the rest, has a blank ``cpue`` and ``effort``, and a warning.
        A time in several columns, such as ``["leg", "haul"]``, becomes one column
        ``leg_haul``. Unless `freq` aggregates it, the original columns follow at the end.

    Examples
    --------
    The better boat leaves, and the raw catch rate falls from 3 to 1. The stock only halved:

    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> trips = pd.DataFrame(
    ...     {"day": [1, 1, 2], "boat": ["Ada", "Bea", "Bea"], "kg": [40, 20, 10], "pots": 10}
    ... )
    >>> found = trips.depletion.standardize("kg ~ boat", effort="pots", time="day")
    >>> found[["day", "catch", "effort", "cpue"]].round(2)
       day  catch  effort  cpue
    0    1   60.0    22.5  2.67
    1    2   10.0     7.5  1.33
    """
    return standardize_frame(data, CpueFormula.parse(formula), effort, time, by, freq, limit)


def standardize_frame(
    data: pd.DataFrame,
    formula: CpueFormula,
    effort: Hashable,
    time: TimeSpec,
    by: By,
    freq: str | None,
    limit: Any,
    partial: bool = False,
) -> pd.DataFrame:
    """Do the work on a frame, which if `partial` is some shuffled groups of a table."""
    time_columns = list_time_columns(Columns(data), time)
    data, time = combine_time_columns(data, time)
    if time is None:
        raise DataError("time= must name the column that tells which trips share a period.")
    columns = formula.cast_ids_to_category(Columns(data))
    by = by if by is None else evaluate_keys(columns, by, {})
    scope = Scope(columns, {}, is_partition=partial, by=by)
    spent, caught = _read_effort(columns, effort, formula), scope.evaluate_numbers(formula.catch)
    fished, landed = spent.values > 0, caught.values > 0
    periods = build_periods(columns, by, time, freq, fished | landed, shuffled=partial)
    keys, sort = periods.groups.keys, periods.groups.sort
    if periods.time_name in keys.columns:
        raise DataError(f"{periods.time_name!r} is both a key and the time. Take it out of by=.")
    limits = _read_trip_limits(columns, limit, caught, list(keys.columns))
    capped = caught.values >= limits * (1 - _TRIP_LIMIT_RTOL)

    entries, unknown = evaluate_sparse_terms(formula.terms, scope)
    offset = evaluate_offset(formula.offsets, scope, None)
    unknown |= np.isnan(offset)
    formula.warn_if_ids_numeric(scope, periods)
    unweighed = fished & np.isnan(caught.values)
    _warn_if_trips_incomplete(columns, landed & ~fished, fished & ~unweighed & unknown, unweighed)
    usable, catch = fished & ~unweighed & ~unknown, np.nan_to_num(caught.values).astype(float)
    cure = "If so, give it as limit=, unless those trips stopped early and record less effort."
    warn_if_catches_heaped(
        formula.catch.text, sort(np.where(capped, 0, catch)), periods.groups, cure
    )

    design, rows = build_trip_design(entries, periods, usable), sort(usable)
    amounts = np.where(capped, limits, catch), spent.values.astype(float), offset, capped
    rates = fit_standardized_cpue(design, *(sort(values)[rows] for values in amounts))

    def total(values: Array) -> Array:
        return periods.sum_by_period(sort(values).astype(float))

    removed, nominal = total(catch), total(np.nan_to_num(spent.values))
    idle, incomplete = total(fished | landed) == 0, total(unweighed) > 0
    # Trips that were not fitted caught nothing that is known, or else contradict a rate of 0.
    cpue = np.where((rates.cpue == 0) & (removed > 0), np.nan, rates.cpue)
    standard = np.where(cpue == 0, rates.effort, removed / np.where(cpue == 0, 1, cpue))
    # With neither a catch nor an effort, a model would take the period as unfished.
    standard = np.where(idle | incomplete, nominal, standard)
    blank = np.isnan(cpue) & (total(usable & landed) + (removed == 0) * total(usable) > 0)
    all_capped = (total(usable & capped) > 0) & (total(usable & landed & ~capped) == 0)
    _warn_if_cpue_missing(periods, blank, all_capped, rates.fit_failed)
    if (vague := (rates.se > cpue) & (total(usable & capped) > 0)).any():
        warn(
            f"cpue is less than its own error in {_describe_periods(periods, vague)}, since little "
            "tells how far their capped trips would have gone. It may be far too high, which a "
            "fit cannot see. Use longer periods, by freq=."
        )

    rate = units.divide_units(caught.unit, spent.unit)
    found: dict[Hashable, Any] = {
        "catch": units.attach_unit(np.where(incomplete, np.nan, removed), caught.unit),
        "effort": units.attach_unit(standard, spent.unit),
        "cpue": units.attach_unit(cpue, rate),
        "cpue_se": units.attach_unit(rates.se, rate),
        "n_rows": total(np.ones(len(catch))).astype(int),
        "n_capped": total(capped).astype(int),
    }
    labels = keys.take(periods.group_index).reset_index(drop=True)
    labels[periods.time_name] = _get_period_times(periods)
    if len(time_columns) > 1 and freq is None:
        # A file cannot record the order of the joined labels, but these columns give it again.
        first_rows = sort(np.arange(len(catch)))
        if periods.first_rows is not None:
            first_rows = first_rows[periods.first_rows]
        for part in map(Columns(data).get_series, time_columns):
            if part.name not in labels.columns:
                found.setdefault(part.name, part.take(first_rows).reset_index(drop=True))
    return build_keyed_frame(labels, found)


def _get_period_times(periods: Periods) -> pd.Index:
    assert periods.times is not None
    assert periods.time_ranks is not None
    return periods.times.take(periods.time_ranks)


def _read_effort(columns: Columns, effort: Any, formula: CpueFormula) -> NumericColumn | Amount:
    """Read the effort, and refuse a left side that is already a rate."""
    left = formula.catch
    if columns.find(effort) is None and not isinstance(effort, str):
        raise DataError(
            f"effort= must name a column, not {effort!r:.60}. If every trip counts alike, add a "
            "column of ones."
        )
    reads = find_referenced_columns(columns, effort) if isinstance(effort, str) else [effort]
    shared = set(map(columns.find, reads)) & set(map(columns.find, left.variable_names))
    bent = left.function_name in ("log", "log2", "log10", "log1p", "sqrt")
    if bent or left.label.casefold() == "cpue" or (shared and "/" in left.text):
        left.fail("The left side is the catch itself, not its rate or its logarithm. Name that.")
    if columns.find(effort) is not None:
        return columns.read_amounts(effort)
    return resolve_row_amounts(columns, effort, "effort", [])


def _read_trip_limits(
    columns: Columns, limit: Any, catch: NumericColumn, keys: list[Hashable]
) -> Array:
    """Give each row's limit in the unit of the catch, or NaN."""
    if limit is None:
        return np.full(len(columns.frame), np.nan)
    limits = resolve_row_amounts(columns, limit, "limit", keys).to(catch.unit)
    problem = "such a trip says nothing of the stock. For no limit leave it blank, or drop the row."
    columns.check_rows("limit", limits, limits == 0, problem)
    if (over := catch.values > limits * (1 + _TRIP_LIMIT_RTOL)).any():
        most = (catch.values[over] / limits[over]).max() - 1
        warn(
            f"The catch is above its limit in {_describe_rows(columns, over)}, by up to {most:.1%}. Such "
            "trips are taken as capped, and all their catch as removed. If no limit held for "
            "them, leave theirs blank; if they are far over, check the limit and its unit."
        )
    return limits


def _describe_rows(columns: Columns, marked: Array) -> str:
    rows = np.flatnonzero(marked)
    labels = format_list([columns.format_row_label(row) for row in rows[:3]], len(rows))
    return f"{format_count(len(rows), 'row')} (index {labels})"


def _warn_if_trips_incomplete(
    columns: Columns, no_effort: Array, no_term: Array, no_catch: Array
) -> None:
    reasons = {"a catch with missing or zero effort": no_effort, "a missing term": no_term}
    if parts := [
        f"{_describe_rows(columns, rows)} with {why}" for why, rows in reasons.items() if rows.any()
    ]:
        warn(
            f"Left out of the catch rates, with any catch still counted as removed: "
            f"{'; '.join(parts)}. Fill them in if you can."
        )
    if no_catch.any():
        warn(
            f"The catch is blank in {_describe_rows(columns, no_catch)} with some effort. So is their "
            "periods' catch, and a fit will say missing_catch. Write 0 if nothing was caught, or "
            "else an estimate."
        )


def _warn_if_cpue_missing(
    periods: Periods, blank: Array, all_capped: Array, unsettled: Array
) -> None:
    causes = {
        "every trip that caught anything was capped. Longer periods, by freq=, may take in some "
        "that were not": all_capped,
        "the group has too few trips below the limit for its terms, or the limit is so low that "
        "they do not show what the others would have caught. Use fewer terms, or longer "
        "periods by freq=": ~all_capped & unsettled,
        "no boat, or other level of a term, links them to the rest by catches above zero and "
        "below any limit. Use fewer terms, or longer periods by freq=. A term that is the same "
        "for all trips of a period belongs in the model's formula": ~all_capped & ~unsettled,
    }
    for cause, marked in causes.items():
        if (blank & marked).any():
            warn(
                f"cpue and effort are blank in {_describe_periods(periods, blank & marked)}, whose "
                f"catch still counts as removed: {cause}."
            )


def _describe_periods(periods: Periods, marked: Array) -> str:
    found, keys = np.flatnonzero(marked), periods.groups.keys
    names = [format_label(time) for time in _get_period_times(periods)[found[:3]]]
    if len(keys.columns):
        groups = format_group_labels(keys, periods.group_index[found[:3]])
        names = [f"{group} / {name}" for group, name in zip(groups, names, strict=True)]
    return f"{format_count(len(found), 'period')} ({format_list(names, len(found))})"
