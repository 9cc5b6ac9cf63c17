"""Turn a table of trips into a standardized catch rate (CPUE) for each period.

This module reads the formula and the columns of `standardize`, builds the design matrix, warns of
problems in the data, and lays out the result. The model is described in `glm`, and the treatment
of capped trips, which are those that reached their limit, in `censoring`.

Arrays come in two orders. They are read in the order of the table's rows, and
``periods.groups.sort`` puts them in order of group and period, which the design needs.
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
from .._messages import (
    DataError,
    FormulaError,
    arg,
    format_count,
    format_list,
    format_rows,
    warn,
)
from .._models import MODELS_BY_SPELLING
from .._numerics.arrays import Array, safe_divide
from .absorbed_design import AbsorbedDesign
from .glm import fit_standardized_cpue

_EXAMPLE_FORMULA = "'catch ~ boat + depth'"
# Names of columns that usually hold identifiers, even when their values look like numbers.
_ID_COLUMN_PATTERN = re.compile(
    r"(boat|vessel|ship|skipper|captain|fisher|angler|diver|gear|port|zone|area|licen[cs]e|permit)"
    r"|(.*[\W_])?(id|code|no|nr|mmsi|imo|cfr)|(boat|vessel|ship|skipper)[\W_]?(id|num|number|key)",
    re.IGNORECASE,
)
_MAX_DENSE_CELLS = 50_000_000  # in one group's normal equations, which then take 400 MB a copy
_TRIP_LIMIT_RTOL = 1e-6  # allows for rounding after a change of unit, or in 32-bit floats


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
    """Standardize catch rates for differences between boats, depths and so on, and trip limits.

    The model is a quasi-Poisson GLM with an effect for each period. A trip that reached its limit
    enters the GLM with the catch that a right-censored regression expects it would have had
    without the limit. Any depletion model can then be fitted to the result. This method is also
    available as ``standardise``.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each trip, including the trips that caught nothing.
    formula : str
        The catch, and the terms that multiply the catch rate, such as
        ``"catch ~ boat + depth"``. Use ``"catch ~ 1"`` to correct only for trip limits. Write
        ``factor(boat)`` if boats are identified by numbers. The terms may be factors, slopes,
        interactions, splines and ``offset()``. A factor may have thousands of levels, but the
        computing time grows with the cube of their number.
    effort : column name
        The effort of each trip. This may be an expression, such as ``"pots * nights"``.
    time : column name or list of column names
        The time of each trip. Trips with the same time form a period.
    by : key or list of keys, optional
        The groups, as for `depletion_formula.fit`. Each group has its own coefficients and its
        own average boat.
    freq : str, optional
        A pandas period alias, such as ``"W"``, by which to aggregate dates into regular periods.
    limit : number, amount or column name, optional
        The most that a trip may land, such as ``500`` or ``"500 kg"``. A missing value means
        that the trip had no limit. A limit of 0 is an error.

    Returns
    -------
    pandas.DataFrame
        A row for each group and period, with the keys, the time and these columns:

        - ``catch``: everything that was landed.
        - ``effort``: the effort that the average boat would need for that catch, so that
          ``catch / effort`` equals ``cpue``.
        - ``cpue`` and ``cpue_se``: the standardized catch rate and its standard error.
        - ``n_rows`` and ``n_capped``: the number of trips, and of those that reached their limit.

    Notes
    -----
    If all of a period's trips reached their limit, or if it shares no boat with the other
    periods, its ``cpue`` and ``effort`` are missing and there is a warning.

    A time in several columns, such as ``["leg", "haul"]``, becomes one column ``leg_haul``.
    Unless `freq` is given, the original columns are also added at the end.

    **Fitting the result.** Give the depletion model the same `by` and `freq`. Units carry over to
    the result. The depletion models do not use ``cpue_se``. A fit warns about periods with a
    missing effort, and counts their catch as removed; ``subset="effort > 0"`` gives the same fit
    without the warning.

    **The average boat.** The average boat has the mean fishing power of the group's trips, weighted
    by effort. This choice scales the effort and q, but not the ``n0`` of a group that is fitted
    alone. To give several seasons the same average boat, standardize them together without `by`.
    That needs boats in common, and assumes that their fishing power is constant. A boat that always
    reached its limit counts in the catch, but not in the average boat.

    **Periods.** A period with no catch has a ``cpue`` of 0 and no ``cpue_se``. Periods are linked
    by catches above zero and below the limit, and only the largest linked set gets catch rates. A
    group with too few trips below the limit gets missing catch rates, which is common with a bag
    limit of 2. With a limit of 1, the rate is missing in every period with a catch.

    **Trip limits.** A trip is capped only if it reaches the limit, so if boats stop a little short,
    give the catch at which they stop. If boats stop at the limit and record only the effort that
    they spent, leave out `limit`. The estimate of ``n0`` then tends to be somewhat high, so use a
    smaller risk in `Fit.quota`.

    Both this function and `fit` warn of a possible trip limit if ten or more rows pile up within 5%
    of a group's largest catch, or at its commonest catch with few rows just above. They cannot
    detect a limit of three animals or fewer, and rounding of small catches can look like a limit.

    If catches vary between trips by a constant percentage, ``cpue_se`` is too small at high catch
    rates and too large at low catch rates.

    Examples
    --------
    Here the better boat leaves, so the raw catch rate falls from 3 to 1. The standardized catch
    rate shows that the stock only halved:

    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> trips = pd.DataFrame(
    ...     {"day": [1, 1, 2], "boat": ["Ada", "Bea", "Bea"], "kg": [40, 20, 10], "pots": 10}
    ... )
    >>> daily = trips.depletion.standardize("kg ~ boat", effort="pots", time="day")
    >>> daily[["day", "catch", "effort", "cpue"]].round(2)
       day  catch  effort  cpue
    0    1   60.0    22.5  2.67
    1    2   10.0     7.5  1.33
    """
    return standardize_frame(data, CpueFormula.parse(formula), effort, time, by, freq, limit)


@dataclass(frozen=True)
class CpueFormula:
    """A parsed formula of `standardize`, such as ``catch ~ boat + offset(log(power))``."""

    catch: Expression  # the left side
    terms: tuple[Term, ...]  # the terms that have coefficients
    offsets: tuple[Expression, ...]  # added to the log catch rate with a coefficient of 1

    @classmethod
    def parse(cls, text: object) -> Self:
        """Parse the formula and check its form, without evaluating anything."""
        if not isinstance(text, str) or not text.strip():
            raise FormulaError(
                f"The formula must be text, such as {_EXAMPLE_FORMULA}, not {text!r:.60}."
            )
        source = FormulaSource.from_text(text)
        if not source.tilde_position:
            source.fail(f"Put the catch left of a ~, as in {_EXAMPLE_FORMULA} or 'catch ~ 1'.", 0)
        right_start = source.tilde_position + 1
        if (bar := find_grouping_bar(source, right_start)) is not None:
            source.fail(
                f"This formula cannot have a |. Name the groups in {arg('by')}, or wrap a "
                "logical 'or' in I().",
                bar,
            )
        if random_term := re.search(r"\(\s*1\s*\|", source.text):
            source.fail(
                "Standardization does not fit random effects. Write the term as a fixed effect, "
                "as in + boat.",
                *random_term.span(),
            )
        catch = Expression.parse(source, 0, source.tilde_position)
        terms = parse_terms(source, right_start, len(source.text), "Terms, or 1,")
        for factor in (factor for term in terms for factor in term):
            if factor.function_name in MODELS_BY_SPELLING:
                factor.fail(
                    f"This formula takes only terms, as in {_EXAMPLE_FORMULA}. Standardize "
                    "first, and then fit this depletion model to the result."
                )
        return cls(catch, *split_offsets(tuple(terms), {}))

    @property
    def names(self) -> set[str]:
        """The names of all the variables in the formula."""
        parts = self.catch, *self.offsets, *(factor for term in self.terms for factor in term)
        return {name for part in parts for name in part.variable_names}

    @property
    def bare_names(self) -> list[str]:
        """The variables that appear in the terms by name alone, outside any function."""
        return [factor.name for term in self.terms for factor in term if factor.name]


def standardize_frame(
    data: pd.DataFrame,
    formula: CpueFormula,
    effort: Hashable,
    time: TimeSpec,
    by: By,
    freq: str | None,
    limit: Any,
    is_partition: bool = False,
) -> pd.DataFrame:
    """Run `standardize` with a formula that is already parsed.

    `is_partition` means that `data` is one partition of a larger table. It holds whole groups, but
    their rows may have been shuffled.
    """
    time_names = list_time_columns(Columns(data), time)
    data, time = combine_time_columns(data, time)
    if time is None:
        raise DataError(f"{arg('time')} must name the column that assigns the trips to periods.")
    columns = _cast_ids_to_category(Columns(data), formula)
    by = by if by is None else evaluate_keys(columns, by, {})
    scope = Scope(columns, {}, is_partition=is_partition, by=by)
    efforts = _read_effort(columns, effort, formula)
    catches = scope.evaluate_numbers(formula.catch)
    has_effort, has_catch = efforts.values > 0, catches.values > 0
    periods = build_periods(columns, by, time, freq, has_effort | has_catch, shuffled=is_partition)
    keys, sort = periods.groups.keys, periods.groups.sort
    if periods.time_name in keys.columns:
        raise DataError(
            f"Column {periods.time_name!r} is both a key and the time. Remove it from {arg('by')}."
        )
    limits = _read_trip_limits(columns, limit, catches, list(keys.columns))
    is_capped = catches.values >= limits * (1 - _TRIP_LIMIT_RTOL)

    # Find the trips that can be fitted.
    terms, term_missing = evaluate_sparse_terms(formula.terms, scope)
    offset = evaluate_offset(formula.offsets, scope, None)
    term_missing |= np.isnan(offset)
    _warn_if_ids_numeric(formula, scope, periods)
    catch_missing = has_effort & np.isnan(catches.values)
    has_rate = has_effort & ~catch_missing
    _warn_if_trips_incomplete(
        columns, has_catch & ~has_effort, has_rate & term_missing, catch_missing
    )
    is_usable = has_rate & ~term_missing
    catch = np.nan_to_num(catches.values).astype(float)
    remedy = (
        f"If there was a limit, give it as {arg('limit')}, unless those trips stopped early and "
        "recorded less effort."
    )
    warn_if_catches_heaped(
        formula.catch.text, sort(np.where(is_capped, 0, catch)), periods.groups, remedy
    )

    design = _build_trip_design(terms, periods, is_usable)
    usable_sorted = sort(is_usable)
    rates = fit_standardized_cpue(
        design,
        catch=sort(np.where(is_capped, limits, catch))[usable_sorted],
        effort=sort(efforts.values.astype(float))[usable_sorted],
        offset=sort(offset)[usable_sorted],
        is_capped=sort(is_capped)[usable_sorted],
    )

    def period_sum(values: Array) -> Array:
        return periods.sum_by_period(sort(values).astype(float))

    removed = period_sum(catch)
    nominal_effort = period_sum(np.nan_to_num(efforts.values))
    is_unfished = period_sum(has_effort | has_catch) == 0
    is_incomplete = period_sum(catch_missing) > 0
    # A fitted rate of 0 is contradicted if trips that were left out of the fit caught something.
    cpue = np.where((rates.cpue == 0) & (removed > 0), np.nan, rates.cpue)
    standard_effort = np.where(cpue == 0, rates.effort, removed / np.where(cpue == 0, 1, cpue))
    # A period with a missing catch keeps its effort, or a model would treat it as unfished.
    standard_effort = np.where(is_unfished | is_incomplete, nominal_effort, standard_effort)

    # Trips that were left out have had their own warning, so these warnings cover the others.
    expects_rate = period_sum(is_usable & has_catch) + (removed == 0) * period_sum(is_usable) > 0
    any_capped = period_sum(is_usable & is_capped) > 0
    all_capped = any_capped & (period_sum(is_usable & has_catch & ~is_capped) == 0)
    _warn_if_cpue_missing(periods, np.isnan(cpue) & expects_rate, all_capped, rates.fit_failed)
    if (is_imprecise := (rates.se > cpue) & any_capped).any():
        warn("capped-cpue-imprecise", periods=_describe_periods(periods, is_imprecise))

    rate_unit = units.divide_units(catches.unit, efforts.unit)
    result: dict[Hashable, Any] = {
        "catch": units.attach_unit(np.where(is_incomplete, np.nan, removed), catches.unit),
        "effort": units.attach_unit(standard_effort, efforts.unit),
        "cpue": units.attach_unit(cpue, rate_unit),
        "cpue_se": units.attach_unit(rates.se, rate_unit),
        "n_rows": period_sum(np.ones(len(catch))).astype(int),
        "n_capped": period_sum(is_capped).astype(int),
    }
    labels = keys.take(periods.group_index).reset_index(drop=True)
    labels[periods.time_name] = _get_period_times(periods)
    if len(time_names) > 1 and freq is None:
        # A file cannot store the order of the joined labels, but these columns can restore it.
        first_rows = sort(np.arange(len(catch)))
        if periods.first_rows is not None:
            first_rows = first_rows[periods.first_rows]
        for column in map(Columns(data).get_series, time_names):
            if column.name not in labels.columns:
                result.setdefault(column.name, column.take(first_rows).reset_index(drop=True))
    return build_keyed_frame(labels, result)


def _cast_ids_to_category(columns: Columns, formula: CpueFormula) -> Columns:
    """Treat text such as "101" as a category if its column is named like an identifier."""
    id_names = [
        name
        for name in map(columns.find, formula.bare_names)
        if name in columns.frame.columns
        and _ID_COLUMN_PATTERN.fullmatch(str(name))
        and pd.api.types.is_string_dtype(columns.get_series(name))
    ]
    if not id_names:
        return columns
    return Columns(columns.frame.astype(dict.fromkeys(id_names, "category")))


def _read_effort(columns: Columns, effort: Any, formula: CpueFormula) -> NumericColumn | Amount:
    """Read the effort. Raise if the formula's left side is already a rate or a transformation."""
    left = formula.catch
    if columns.find(effort) is None and not isinstance(effort, str):
        raise DataError(
            f"{arg('effort')} must name a column, not {effort!r:.60}. If every trip has the same "
            "effort, add a column of ones."
        )
    effort_names = find_referenced_columns(columns, effort) if isinstance(effort, str) else [effort]
    common = set(map(columns.find, effort_names)) & set(map(columns.find, left.variable_names))
    is_transformed = left.function_name in ("log", "log2", "log10", "log1p", "sqrt")
    if is_transformed or left.label.casefold() == "cpue" or (common and "/" in left.text):
        left.fail(
            "The left side must be the catch itself, not a catch rate or a transformed catch. "
            "Name the column of catches."
        )
    if columns.find(effort) is not None:
        return columns.read_amounts(effort)
    return resolve_row_amounts(columns, effort, "effort", [])


def _read_trip_limits(
    columns: Columns, limit: Any, catches: NumericColumn, keys: list[Hashable]
) -> Array:
    """Return each trip's limit in the unit of the catch, or NaN if it has none."""
    if limit is None:
        return np.full(len(columns.frame), np.nan)
    limits = resolve_row_amounts(columns, limit, "limit", keys).to(catches.unit)
    problem = (
        "a trip that may land nothing says nothing about the stock. For no limit leave it blank, "
        "or else drop the row."
    )
    columns.check_rows("limit", limits, limits == 0, problem)
    if (is_over := catches.values > limits * (1 + _TRIP_LIMIT_RTOL)).any():
        max_excess = (catches.values[is_over] / limits[is_over]).max() - 1
        warn("catch-above-limit", rows=_describe_rows(columns, is_over), excess=f"{max_excess:.1%}")
    return limits


def _build_trip_design(
    terms: list[SparseTerm], periods: Periods, is_usable: Array
) -> AbsorbedDesign:
    """Build the design matrix of the usable trips, in order of group and period.

    `terms` and `is_usable` are in the order of the table's rows. Within each group, a numeric
    term is centred, and every term is scaled to a root mean square of 1.
    """
    n_groups = len(periods.starts)
    usable_sorted = periods.groups.sort(is_usable)
    rows = periods.groups.sort(np.arange(len(is_usable)))[usable_sorted]
    period_index = periods.period_index[usable_sorted]
    group_index = periods.group_index[period_index]
    period_starts = find_run_starts(period_index)

    def group_mean(values: Array) -> Array:
        sums = np.bincount(group_index, values, n_groups)
        return safe_divide(sums, np.bincount(group_index, minlength=n_groups))[group_index]

    scaled_terms = []
    confounded_groups = {}
    for term in terms:
        values = term.values[rows]
        if term.level_codes is None and len(values):
            # A covariate that varies only between periods is confounded with the period effects.
            period_max = np.maximum.reduceat(values, period_starts)
            period_varies = period_max > np.minimum.reduceat(values, period_starts)
            varies_within = np.bincount(group_index[period_starts], period_varies, n_groups) > 0
            changes = (np.diff(values) != 0) & (np.diff(group_index) == 0)
            varies_at_all = np.bincount(group_index[1:], changes, n_groups) > 0
            confounded_groups[term.name] = np.flatnonzero(~varies_within & varies_at_all)
            values = (values - group_mean(values)) * varies_within[group_index]
        # Aliasing is judged against a fixed tolerance, so a term's unit must not matter.
        values = safe_divide(values, np.sqrt(group_mean(values**2)))
        level_codes = None if term.level_codes is None else term.level_codes[rows]
        scaled_terms.append(replace(term, level_codes=level_codes, values=values))
    for name, groups in confounded_groups.items():
        if len(groups):
            warn(
                "trip-term-confounded",
                term=name,
                groups=format_group_list(periods.groups.keys, groups),
            )

    matrix, n_columns = build_sparse_design(scaled_terms, group_index, n_groups)
    n_cells = n_columns * np.maximum(n_columns, periods.lengths)
    if n_cells.max(initial=0) > _MAX_DENSE_CELLS:
        largest = n_cells.argmax()
        raise DataError(
            f"One group has {n_columns[largest]:,} coefficients and {periods.lengths[largest]:,} "
            "periods, which is too many to fit. Use factors with fewer levels, make the periods "
            f"longer with {arg('freq')}, or split the data with {arg('by')}."
        )
    return AbsorbedDesign(matrix, period_index, periods.lengths, n_columns)


def _get_period_times(periods: Periods) -> pd.Index:
    assert periods.times is not None
    assert periods.time_ranks is not None
    return periods.times.take(periods.time_ranks)


# Warnings


def _warn_if_ids_numeric(formula: CpueFormula, scope: Scope, periods: Periods) -> None:
    """Warn of whole numbers that seem to identify boats but would be fitted as a slope."""
    for name in dict.fromkeys(filter(scope.is_column, formula.bare_names)):
        column = scope.columns.get_series(name)
        if column.dtype.kind not in "iuf" or units.get_unit(column) is not None:
            continue
        values = periods.groups.sort(units.get_magnitudes(column))
        distinct = pd.unique(values[~np.isnan(values)])
        # With only two values, a slope and a factor give the same fit.
        if len(distinct) < 3 or (distinct % 1).any():
            continue
        if not _ID_COLUMN_PATTERN.fullmatch(name):
            # A boat's number recurs in period after period, but seldom twice in the same one.
            if len(values) < max(5 * len(distinct), 3 * periods.n_periods):
                continue
            pairs = pd.DataFrame({"period": periods.period_index, "value": values})
            if pairs.duplicated().mean() > 0.01:
                continue
        warn("trip-id-numeric", column=name)


def _warn_if_trips_incomplete(
    columns: Columns, effort_missing: Array, term_missing: Array, catch_missing: Array
) -> None:
    problems = {
        "a catch but missing or zero effort": effort_missing,
        "a missing term": term_missing,
    }
    descriptions = [
        f"{_describe_rows(columns, mask)} with {problem}"
        for problem, mask in problems.items()
        if mask.any()
    ]
    if descriptions:
        warn("trips-left-out", rows="; ".join(descriptions))
    if catch_missing.any():
        warn("trip-catch-missing", rows=_describe_rows(columns, catch_missing))


def _warn_if_cpue_missing(
    periods: Periods, is_missing: Array, all_capped: Array, fit_failed: Array
) -> None:
    """Warn of the periods that have no catch rate, separately for each cause."""
    if (mask := is_missing & all_capped).any():
        warn("all-trips-capped", periods=_describe_periods(periods, mask))
    if (mask := is_missing & ~all_capped & fit_failed).any():
        warn("too-few-uncapped-trips", periods=_describe_periods(periods, mask))
    if (mask := is_missing & ~all_capped & ~fit_failed).any():
        warn("periods-not-linked", periods=_describe_periods(periods, mask))


def _describe_rows(columns: Columns, mask: Array) -> str:
    rows = np.flatnonzero(mask)
    listed = format_rows([columns.row_label(row) for row in rows[:3]], len(rows))
    return f"{format_count(len(rows), 'trip')} ({listed})"


def _describe_periods(periods: Periods, mask: Array) -> str:
    positions, keys = np.flatnonzero(mask), periods.groups.keys
    names = [format_label(time) for time in _get_period_times(periods)[positions[:3]]]
    if len(keys.columns):
        groups = format_group_labels(keys, periods.group_index[positions[:3]])
        names = [f"{group} / {name}" for group, name in zip(groups, names, strict=True)]
    return f"{format_count(len(positions), 'period')} ({format_list(names, len(positions))})"
