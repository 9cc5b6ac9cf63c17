"""Choose the units that a total counts, and add the stocks of those that were not sampled.

The predicted part of a total is a sum of lognormal stocks. With M its mean, s² the variance of its
logarithm from the errors that its units share, and g the lower quantile of a gamma distribution for
the rest of their scatter, relative to the mean, it is almost surely above::

    M exp(-s² / 2 - z s) g

The lower limit of a total is never under that. The usual limit, which assumes that errors are
about normal, would fall to zero for a period with no visits.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeGuard

import numpy as np
import pandas as pd
import scipy

from .. import _units as units
from .._core.estimate import CheckedEstimate, ParamEstimate, Status
from .._data.options import Amount, resolve_row_amounts
from .._data.unsampled import SiteTimeGrid, build_unsampled_covariates
from .._fitting import FitState, refit
from .._formula.mixed_formula import MixedFormula
from .._frames.columns import Columns
from .._frames.group_values import GroupValues, append_rows, take_rows
from .._frames.groups import By, as_key_list, factorize_groups, format_group_list, match_keys
from .._messages import (
    DataError,
    DepletionError,
    FormulaError,
    collect_warnings,
    format_list,
    silence_warnings,
    warn,
)
from .._mixed.totals import ErrorComponents
from .._numerics.arrays import Array, expand_by_mask, map_arrays, safe_divide
from .._numerics.stats import z_critical
from .arguments import add_new_columns, find_named_columns, get_group_constants

_LIST_UNITS_HINT = (
    "Or list what to count yourself, as in complete=sites.merge(years, how='cross'): a DataFrame "
    "with a row for each unit, the fit's keys, and the columns that abundance= reads."
)


@dataclass(frozen=True)
class TotalScope:
    """What a total counts: some of a fit's groups, and any units that it predicts."""

    state: FitState  # of all groups; refitted if it had not predicted these units
    is_sampled: Array  # marks the groups whose estimates count
    predicted_units: pd.DataFrame | None = (
        None  # a row for each unit; None unless the total is complete
    )

    @classmethod
    def from_argument(
        cls, state: FitState, complete: Any, by: By, amounts: Sequence[Any] = ()
    ) -> Self:
        """Read the `complete` argument of a total that goes `by` some columns.

        `amounts` are its other arguments that may name columns, such as the area.
        """
        if isinstance(complete, cls):  # a report reads it once, for its table and its plot
            return complete
        if isinstance(complete, pd.DataFrame):
            return cls._from_unit_table(state, complete, amounts)
        if not isinstance(complete, bool | np.bool_):
            raise DepletionError(
                f"complete must be True or False, or a DataFrame of units, not {complete!r:.60}."
            )
        if complete:
            return cls._from_full_grid(state, by)
        fished = state.estimate.status != Status.not_fished
        if not fished.all():
            warn(
                "The total leaves out what was not fished "
                f"({format_group_list(state.keys, np.flatnonzero(~fished))}), and n_groups counts the "
                "rest. Where a group was fished and empty, write its catch as 0; with abundance=, "
                "complete=True predicts it."
            )
        return cls(state, fished)

    @classmethod
    def complete_if_possible(cls, state: FitState, by: By) -> Self:
        """Count every site in every period if the fit allows, and else only the sampled groups."""
        if "abundance" in state.mixed_formulas:
            try:
                return cls._from_full_grid(state, by)
            except DataError as error:
                reason = str(error).removesuffix(_LIST_UNITS_HINT).strip()
                warn(
                    "These totals count only the sites that were visited, so they cannot be "
                    f"compared if different sites were visited at different times. {reason}"
                )
        return cls.from_argument(state, False, by)

    @classmethod
    def _from_full_grid(cls, state: FitState, by: By) -> Self:
        formula, labels = (
            _parse_abundance_formula(state),
            get_group_constants(state, as_key_list(by), "total()"),
        )
        sampled = _find_sampled_groups(state, np.ones(len(state.keys), dtype=bool))
        try:
            grid = SiteTimeGrid.from_model_frame(state.model_frame, formula)
            missed = grid.list_unsampled(sampled)
            grid.check_totals(labels, len(missed) > 0)
            if _has_same_rows(known := state.model_frame.unsampled, missed):
                return cls(state, sampled, known)  # the fit has predicted just these
            return cls(_refit_with_unsampled(state, missed), sampled, missed)
        except DataError as error:
            raise DataError(
                f"complete=True cannot predict what was not visited. {error} {_LIST_UNITS_HINT}"
            ) from None

    @classmethod
    def _from_unit_table(cls, state: FitState, table: pd.DataFrame, amounts: Sequence[Any]) -> Self:
        table = _prepare_unit_table(table, state.keys)
        rows = match_keys(table.drop_duplicates(list(state.keys))[list(state.keys)], state.keys)
        rows = np.append(np.flatnonzero(~table.duplicated(list(state.keys))), -1)[rows]
        sampled = _find_sampled_groups(state, rows >= 0)
        predicted = table[~np.isin(np.arange(len(table)), rows[sampled])].reset_index(drop=True)
        model_frame = state.model_frame
        of_groups = {
            name: take_rows(column, np.where(sampled, rows, -1)) for name, column in table.items()
        }
        read = {name for value in amounts for name in find_named_columns(state, value)}
        if len(predicted):
            read |= {
                name
                for part in _parse_abundance_formula(state).expressions()
                for name in part.variable_names
            }
        _warn_if_unit_table_differs(state, of_groups, read)
        if len(predicted):
            try:
                state = _refit_with_unsampled(state, predicted)
            except DataError as error:
                raise DataError(f"The units in complete= cannot be predicted. {error}") from None
        # The table's further columns, such as a habitat or an area, serve the groups too.
        further = {n: take_rows(table[n], rows) for n in table if not model_frame.has_column(n)}
        kept = add_new_columns(
            pd.DataFrame(further, index=state.keys.index), model_frame.kept_columns
        )
        return cls(
            replace(state, model_frame=replace(state.model_frame, kept_columns=kept)),
            sampled,
            predicted,
        )

    def expand_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn a table of the groups into one of all that is counted, the sampled groups first."""
        sampled = table[self.is_sampled].reset_index(drop=True)
        if self.predicted_units is None or not len(self.predicted_units):
            return sampled
        try:
            more = build_unsampled_covariates(self.state.model_frame, self.predicted_units, table)
        except DataError as error:
            raise DataError(f"{error} {_LIST_UNITS_HINT}") from None
        return append_rows(sampled, more)

    def parse_unit_amounts(self, value: Any, name: str, labels: pd.DataFrame) -> Amount:
        """Give each unit that is counted an amount, such as its area."""
        state = self.state
        named = find_named_columns(state, value)
        known = [
            key for key in state.keys if self.predicted_units is None or key in self.predicted_units
        ]
        table = add_new_columns(
            add_new_columns(state.keys[known], labels),
            get_group_constants(state, named, f"{name}="),
        )
        keys = [column for column in table if column in known or column in labels]
        return resolve_row_amounts(
            Columns(self.expand_table(table)), value, name, keys, groups=True
        )


def parse_unsampled_amounts(
    counted: TotalScope, value: Any, name: str, labels: pd.DataFrame
) -> Amount | None:
    """Give the predicted units an amount, or None unless it is known for every one of them."""
    if value is None or counted.predicted_units is None or not len(counted.predicted_units):
        return None
    try:
        every = counted.parse_unit_amounts(value, name, labels)
    except DataError:
        return None
    size = counted.is_sampled.sum() + len(counted.predicted_units)
    return replace(every, values=np.broadcast_to(every.values, size)[counted.is_sampled.sum() :])


def find_sampling_grid(state: FitState) -> SiteTimeGrid | None:
    """Give a fit's sites and periods, if it has a formula for abundance and they are clear."""
    try:
        return SiteTimeGrid.from_model_frame(state.model_frame, _parse_abundance_formula(state))
    except DepletionError:
        return None


def _parse_abundance_formula(state: FitState) -> MixedFormula:
    if "abundance" not in state.mixed_formulas:
        raise DepletionError(
            "complete= predicts what was not visited from abundance=. Fit with one, such as "
            "abundance='~ year + (1 | site) + (1 | year)'."
        )
    with silence_warnings():  # the fit has said it all
        return MixedFormula.parse("abundance", state.mixed_formulas["abundance"], state.env)


def _find_sampled_groups(state: FitState, wanted: Array) -> Array:
    """Mark the wanted groups that have catches to go by. The others are predicted."""
    status = state.estimate.status
    if len(spoilt := np.flatnonzero(wanted & (status == Status.missing_catch))):
        warn(
            f"A catch is missing in {format_group_list(state.keys, spoilt)}, so those visits are "
            "predicted as if they had not been made. Fill it in to use them."
        )
    return np.asarray(wanted & (status > Status.not_fished))


def _prepare_unit_table(table: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """Check a table of units, and put the fit's keys first, under the fit's own names."""
    columns = Columns(table)
    if not keys.shape[1] or not len(table):
        raise DataError("complete= needs a table with rows, and a fit with keys in by=.")
    if absent := [key for key in keys if columns.find(key) is None]:
        raise DataError(
            f"The table in complete= has no column {format_list([repr(key) for key in absent])}. It "
            "needs every key of the fit, to tell which units were sampled."
        )
    own = pd.DataFrame({key: columns.get_series(key).reset_index(drop=True) for key in keys})
    found = {columns.find(key) for key in keys}
    table = add_new_columns(own, table[[n for n in table if n not in found]].reset_index(drop=True))
    # Units that were not sampled may lack a key, such as a date, and differ in other columns.
    twice = np.where(own.isna().any(axis=1), table.astype(str).duplicated(), own.duplicated())
    if twice.any():
        raise DataError(
            f"The table in complete= has {format_group_list(own, np.flatnonzero(twice))} more than once, "
            "which would be counted twice. Keep one row for each unit."
        )
    # A key that is spelled a little differently would pass for a new unit, and this warns of it.
    text = [key for key in keys if keys[key].dtype.kind == own[key].dtype.kind == "O"]
    factorize_groups(Columns(pd.concat([keys[text], own[text]]).astype(object).dropna()), text)
    return table


def _warn_if_unit_table_differs(
    state: FitState, listed: dict[Any, pd.Series], read: set[str]
) -> None:
    """Warn where the table describes a sampled unit differently from the fitted data."""
    table, size = Columns(pd.DataFrame(listed)), len(state.keys)
    for name in sorted(read):
        if table.find(name) is None or not state.model_frame.has_column(name) or name in state.keys:
            continue
        pair = state.model_frame.get_group_values(name).values, table.get_series(name)
        both = append_rows(*(column.to_frame(name) for column in pair))[name]
        if units.is_numeric(both):
            ours, theirs = np.split(1.0 * units.get_magnitudes(both), 2)
            differ = np.flatnonzero(np.abs(ours - theirs) > 1e-3 * np.abs(ours))
        else:
            differ = np.unique(
                GroupValues.from_column(both, np.arange(2 * size) % size, size).conflict_rows % size
            )
        if len(differ):
            warn(
                f"The table in complete= has another {name!r} than the fitted data for "
                f"{format_group_list(state.keys, differ)}. Sampled units go by the fitted data. "
                "If part of it was not fished, list that part as a further unit."
            )


def _has_same_rows(known: object, wanted: pd.DataFrame) -> TypeGuard[pd.DataFrame]:
    """Tell whether two tables of distinct units are the same but for their order."""
    if not isinstance(known, pd.DataFrame) or known.shape != wanted.shape:
        return False
    return set(known) == set(wanted) and bool((match_keys(known[list(wanted)], wanted) >= 0).all())


def _refit_with_unsampled(state: FitState, wanted: pd.DataFrame) -> FitState:
    """Refit, so as to predict these units."""
    if not len(wanted):
        return state
    asked = replace(state, model_frame=replace(state.model_frame, unsampled=wanted))
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            collect_warnings(),
        ):  # the fit has said it all
            refitted = refit(asked, state.model, state.model_frame.panel)
    except FormulaError as error:
        raise DepletionError(
            f"The pool cannot be refitted. A stored fit does not keep env=, so fit anew. {error}"
        ) from None
    if isinstance(problem := refitted.model_frame.unsampled, str):
        raise DataError(problem)
    return refitted


def append_unsampled_abundance(
    counted: TotalScope, estimate: CheckedEstimate, components: ErrorComponents
) -> tuple[CheckedEstimate, ErrorComponents]:
    """Add the predicted stocks after the sampled ones, with the limits of a gamma distribution."""
    state, keys = counted.state, counted.predicted_units
    later = state.mixed and state.mixed.unsampled
    assert keys is not None
    visited = np.arange(len(estimate.status) + len(keys)) < len(estimate.status)
    estimate, components = map_arrays(
        lambda values: expand_by_mask(values, visited), (estimate, components)
    )
    status = np.where(visited, estimate.status, Status.no_convergence)
    if later and (state.estimate.status >= Status.weak).any():
        mean, level = later.value, state.inference.conf_level
        limits = mean * _compute_gamma_interval(later.se / mean, level)
        n0 = ParamEstimate(
            mean, later.se, np.minimum(limits[0], mean), np.maximum(limits[1], mean + later.se)
        )
        map_arrays(partial(_assign_where, ~visited), (estimate.n0, components), (n0, later))
        status[~visited] = np.where(np.isnan(mean), Status.too_few_periods, Status.ok)
        if len(unknown := np.flatnonzero(np.isnan(mean))):
            warn(
                f"abundance= does not tell the stock of {format_group_list(keys, unknown)}, "
                "so the total there is only a lower limit. Make its factors random terms."
            )
    removed, least = np.where(visited, [estimate.removed, estimate.min_ci_low], 0)
    return replace(
        estimate, status=status.astype(np.int8), removed=removed, min_ci_low=least
    ), components


def _assign_where(where: Array, whole: Array, part: Array) -> None:
    whole[..., where] = part


def _compute_gamma_interval(cv: Array, conf_level: float) -> Array:
    """Give the lower and the upper limit of a gamma distribution whose mean is 1."""
    tails = np.array([[1 - conf_level], [1 + conf_level]]) / 2
    return scipy.special.gammaincinv(cv**-2, tails) * cv**2


def bound_ci_low_by_predictions(
    total: ParamEstimate,
    estimate: CheckedEstimate,
    components: ErrorComponents,
    sums: Array,
    sampled: int,
    conf_level: float,
) -> ParamEstimate:
    """Keep totals' lower limits above their predicted part's. The first units are `sampled`."""
    predicted = np.arange(len(sums)) >= sampled

    def add(values: Array, which: Array) -> Array:
        return np.bincount(sums, np.where(which, np.nan_to_num(values), 0))

    mean = add(components.value, predicted)
    errors = np.where(predicted, np.nan_to_num(components.se), 0)
    shared = safe_divide(add(components.covariance_with_total(sums, errors, 0), predicted), mean**2)
    own = _compute_gamma_interval(
        np.sqrt(add(components.independent_se**2, predicted)) / mean, conf_level
    )[0]
    floor = mean * np.exp(-shared / 2 - z_critical(conf_level) * np.sqrt(shared)) * own
    return total.with_ci(
        np.fmax(total.low, add(estimate.min_ci_low, ~predicted) + floor), total.high
    )
