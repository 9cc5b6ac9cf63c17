"""`standardize`: a row a trip into a row a period."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, format_count, format_list, warn
from .._formula.evaluation.design import evaluate_offset
from .._formula.evaluation.evaluate import Scope
from .._formula.evaluation.sparse import evaluate_sparse_terms
from .._formula.keys import evaluate_keys
from .._logbook.options.amounts import Amount, find_referenced_columns, resolve_row_amounts
from .._logbook.piles import warn_if_catches_heaped
from .._numerics.arrays import Array
from .._table.columns import Columns, NumericColumn
from .._table.groups import By
from .._table.keys import build_keyed_frame, format_group_labels, format_label
from .._table.time.composite import TimeSpec, combine_time_columns, list_time_columns
from .._table.time.periods import Periods, build_periods
from .formula import CpueFormula, build_trip_design
from .rates import fit_standardized_cpue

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
