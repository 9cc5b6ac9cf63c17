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

from ... import _units as units
from ..._engine.estimate import Outcome, Term
from ..._engine.status import Status
from ..._errors import DataError, DepletionError, FormulaError, listing, noting, warn
from ..._fitting import Solved, refit
from ..._formula.across import Across
from ..._logbook.options.amounts import Amount, for_rows
from ..._logbook.unvisited import Grid, columns_of_unvisited
from ..._numerics.arrays import Array, ratio, scatter
from ..._numerics.distributions import z_critical
from ..._numerics.records import map_arrays
from ..._pooling.sums.components import Components
from ..._table.columns import Columns
from ..._table.constants import Constant, stacked_rows, taken
from ..._table.groups import By, key_names, number
from ..._table.keys import match, name_some
from ..arguments import beside, columns_named, constants

_DECLARE = (
    "Or list what to count yourself, as in complete=sites.merge(years, how='cross'): a DataFrame "
    "with a row for each unit, the fit's keys, and the columns that abundance= reads."
)


@dataclass(frozen=True)
class Counted:
    """What a total counts: some of a fit's groups, and any units that it predicts."""

    solved: Solved  # of all groups; refitted if it had not predicted these units
    sampled: Array  # marks the groups whose estimates count
    predicted: pd.DataFrame | None = None  # a row for each unit; None unless the total is complete

    @classmethod
    def of(cls, solved: Solved, complete: Any, by: By, amounts: Sequence[Any] = ()) -> Self:
        """Read the `complete` argument of a total that goes `by` some columns.

        `amounts` are its other arguments that may name columns, such as the area.
        """
        if isinstance(complete, cls):  # a report reads it once, for its table and its plot
            return complete
        if isinstance(complete, pd.DataFrame):
            return cls._listed(solved, complete, amounts)
        if not isinstance(complete, bool | np.bool_):
            raise DepletionError(
                f"complete must be True or False, or a DataFrame of units, not {complete!r:.60}."
            )
        if complete:
            return cls._every_visit(solved, by)
        fished = solved.found.status != Status.not_fished
        if not fished.all():
            warn(
                "The total leaves out what was not fished "
                f"({name_some(solved.keys, np.flatnonzero(~fished))}), and n_groups counts the "
                "rest. Where a group was fished and empty, write its catch as 0; with abundance=, "
                "complete=True predicts it."
            )
        return cls(solved, fished)

    @classmethod
    def if_possible(cls, solved: Solved, by: By) -> Self:
        """Count every site in every period if the fit allows, and else only the sampled groups."""
        if "abundance" in solved.formulas:
            try:
                return cls._every_visit(solved, by)
            except DataError as error:
                reason = str(error).removesuffix(_DECLARE).strip()
                warn(
                    "These totals count only the sites that were visited, so they cannot be "
                    f"compared if different sites were visited at different times. {reason}"
                )
        return cls.of(solved, False, by)

    @classmethod
    def _every_visit(cls, solved: Solved, by: By) -> Self:
        formula, labels = _formula(solved), constants(solved, key_names(by), "total()")
        sampled = _sampled(solved, np.ones(len(solved.keys), dtype=bool))
        try:
            grid = Grid.of(solved.logbook, formula)
            missed = grid.missed(sampled)
            grid.check_totals(labels, len(missed) > 0)
            if _same_rows(known := solved.logbook.unvisited, missed):
                return cls(solved, sampled, known)  # the fit has predicted just these
            return cls(_predicting(solved, missed), sampled, missed)
        except DataError as error:
            raise DataError(
                f"complete=True cannot predict what was not visited. {error} {_DECLARE}"
            ) from None

    @classmethod
    def _listed(cls, solved: Solved, table: pd.DataFrame, amounts: Sequence[Any]) -> Self:
        table = _with_keys(table, solved.keys)
        rows = match(table.drop_duplicates(list(solved.keys))[list(solved.keys)], solved.keys)
        rows = np.append(np.flatnonzero(~table.duplicated(list(solved.keys))), -1)[rows]
        sampled = _sampled(solved, rows >= 0)
        predicted = table[~np.isin(np.arange(len(table)), rows[sampled])].reset_index(drop=True)
        logbook = solved.logbook
        of_groups = {
            name: taken(column, np.where(sampled, rows, -1)) for name, column in table.items()
        }
        read = {name for value in amounts for name in columns_named(solved, value)}
        if len(predicted):
            read |= {name for part in _formula(solved).expressions() for name in part.names}
        _warn_of_other_values(solved, of_groups, read)
        if len(predicted):
            try:
                solved = _predicting(solved, predicted)
            except DataError as error:
                raise DataError(f"The units in complete= cannot be predicted. {error}") from None
        # The table's further columns, such as a habitat or an area, serve the groups too.
        further = {n: taken(table[n], rows) for n in table if not logbook.has(n)}
        kept = beside(pd.DataFrame(further, index=solved.keys.index), logbook.kept)
        return cls(replace(solved, logbook=replace(solved.logbook, kept=kept)), sampled, predicted)

    def columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn a table of the groups into one of all that is counted, the sampled groups first."""
        sampled = table[self.sampled].reset_index(drop=True)
        if self.predicted is None or not len(self.predicted):
            return sampled
        try:
            more = columns_of_unvisited(self.solved.logbook, self.predicted, table)
        except DataError as error:
            raise DataError(f"{error} {_DECLARE}") from None
        return stacked_rows(sampled, more)

    def amounts(self, value: Any, name: str, labels: pd.DataFrame) -> Amount:
        """Give each unit that is counted an amount, such as its area."""
        solved = self.solved
        named = columns_named(solved, value)
        known = [key for key in solved.keys if self.predicted is None or key in self.predicted]
        table = beside(beside(solved.keys[known], labels), constants(solved, named, f"{name}="))
        keys = [column for column in table if column in known or column in labels]
        return for_rows(Columns(self.columns(table)), value, name, keys, groups=True)


def predicted_amounts(
    counted: Counted, value: Any, name: str, labels: pd.DataFrame
) -> Amount | None:
    """Give the predicted units an amount, or None unless it is known for every one of them."""
    if value is None or counted.predicted is None or not len(counted.predicted):
        return None
    try:
        every = counted.amounts(value, name, labels)
    except DataError:
        return None
    size = counted.sampled.sum() + len(counted.predicted)
    return replace(every, values=np.broadcast_to(every.values, size)[counted.sampled.sum() :])


def grid_of(solved: Solved) -> Grid | None:
    """Give a fit's sites and periods, if it has a formula for abundance and they are clear."""
    try:
        return Grid.of(solved.logbook, _formula(solved))
    except DepletionError:
        return None


def _formula(solved: Solved) -> Across:
    if "abundance" not in solved.formulas:
        raise DepletionError(
            "complete= predicts what was not visited from abundance=. Fit with one, such as "
            "abundance='~ year + (1 | site) + (1 | year)'."
        )
    with warnings.catch_warnings(action="ignore"), noting():  # the fit has said it all
        return Across.parse("abundance", solved.formulas["abundance"], solved.env)


def _sampled(solved: Solved, wanted: Array) -> Array:
    """Mark the wanted groups that have catches to go by. The others are predicted."""
    status = solved.found.status
    if len(spoilt := np.flatnonzero(wanted & (status == Status.missing_catch))):
        warn(
            f"A catch is missing in {name_some(solved.keys, spoilt)}, so those visits are "
            "predicted as if they had not been made. Fill it in to use them."
        )
    return np.asarray(wanted & (status > Status.not_fished))


def _with_keys(table: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """Check a table of units, and put the fit's keys first, under the fit's own names."""
    columns = Columns(table)
    if not keys.shape[1] or not len(table):
        raise DataError("complete= needs a table with rows, and a fit with keys in by=.")
    if absent := [key for key in keys if columns.find(key) is None]:
        raise DataError(
            f"The table in complete= has no column {listing([repr(key) for key in absent])}. It "
            "needs every key of the fit, to tell which units were sampled."
        )
    own = pd.DataFrame({key: columns.series(key).reset_index(drop=True) for key in keys})
    found = {columns.find(key) for key in keys}
    table = beside(own, table[[n for n in table if n not in found]].reset_index(drop=True))
    # Units that were not sampled may lack a key, such as a date, and differ in other columns.
    twice = np.where(own.isna().any(axis=1), table.astype(str).duplicated(), own.duplicated())
    if twice.any():
        raise DataError(
            f"The table in complete= has {name_some(own, np.flatnonzero(twice))} more than once, "
            "which would be counted twice. Keep one row for each unit."
        )
    # A key that is spelled a little differently would pass for a new unit, and this warns of it.
    text = [key for key in keys if keys[key].dtype.kind == own[key].dtype.kind == "O"]
    number(Columns(pd.concat([keys[text], own[text]]).astype(object).dropna()), text)
    return table


def _warn_of_other_values(solved: Solved, listed: dict[Any, pd.Series], read: set[str]) -> None:
    """Warn where the table describes a sampled unit differently from the fitted data."""
    table, size = Columns(pd.DataFrame(listed)), len(solved.keys)
    for name in sorted(read):
        if table.find(name) is None or not solved.logbook.has(name) or name in solved.keys:
            continue
        pair = solved.logbook.constant(name).values, table.series(name)
        both = stacked_rows(*(column.to_frame(name) for column in pair))[name]
        if units.is_numeric(both):
            ours, theirs = np.split(1.0 * units.magnitudes(both), 2)
            differ = np.flatnonzero(np.abs(ours - theirs) > 1e-3 * np.abs(ours))
        else:
            differ = np.unique(Constant.of(both, np.arange(2 * size) % size, size).clashes % size)
        if len(differ):
            warn(
                f"The table in complete= has another {name!r} than the fitted data for "
                f"{name_some(solved.keys, differ)}. Sampled units go by the fitted data. "
                "If part of it was not fished, list that part as a further unit."
            )


def _same_rows(known: object, wanted: pd.DataFrame) -> TypeGuard[pd.DataFrame]:
    """Tell whether two tables of distinct units are the same but for their order."""
    if not isinstance(known, pd.DataFrame) or known.shape != wanted.shape:
        return False
    return set(known) == set(wanted) and bool((match(known[list(wanted)], wanted) >= 0).all())


def _predicting(solved: Solved, wanted: pd.DataFrame) -> Solved:
    """Refit, so as to predict these units."""
    if not len(wanted):
        return solved
    asked = replace(solved, logbook=replace(solved.logbook, unvisited=wanted))
    try:
        with warnings.catch_warnings(action="ignore"), noting():  # the fit has said it all
            refitted = refit(asked, solved.model, solved.logbook.panel)
    except FormulaError as error:
        raise DepletionError(
            f"The pool cannot be refitted. A stored fit does not keep env=, so fit anew. {error}"
        ) from None
    if isinstance(problem := refitted.logbook.unvisited, str):
        raise DataError(problem)
    return refitted


def with_unvisited(
    counted: Counted, found: Outcome, components: Components
) -> tuple[Outcome, Components]:
    """Add the predicted stocks after the sampled ones, with the limits of a gamma distribution."""
    solved, keys = counted.solved, counted.predicted
    later = solved.pooled and solved.pooled.unvisited
    assert keys is not None
    visited = np.arange(len(found.status) + len(keys)) < len(found.status)
    found, components = map_arrays(lambda values: scatter(values, visited), (found, components))
    status = np.where(visited, found.status, Status.no_convergence)
    if later and (solved.found.status >= Status.weak).any():
        mean, level = later.value, solved.inference.level
        limits = mean * _gamma_limits(later.se / mean, level)
        n0 = Term(
            mean, later.se, np.minimum(limits[0], mean), np.maximum(limits[1], mean + later.se)
        )
        map_arrays(partial(_fill, ~visited), (found.n0, components), (n0, later))
        status[~visited] = np.where(np.isnan(mean), Status.too_few_periods, Status.ok)
        if len(unknown := np.flatnonzero(np.isnan(mean))):
            warn(
                f"abundance= does not tell the stock of {name_some(keys, unknown)}, "
                "so the total there is only a lower limit. Make its factors random terms."
            )
    removed, least = np.where(visited, [found.removed, found.least], 0)
    return replace(found, status=status.astype(np.int8), removed=removed, least=least), components


def _fill(where: Array, whole: Array, part: Array) -> None:
    whole[..., where] = part


def _gamma_limits(cv: Array, level: float) -> Array:
    """Give the lower and the upper limit of a gamma distribution whose mean is 1."""
    tails = np.array([[1 - level], [1 + level]]) / 2
    return scipy.special.gammaincinv(cv**-2, tails) * cv**2


def with_floor_of_predictions(
    total: Term, found: Outcome, components: Components, sums: Array, sampled: int, level: float
) -> Term:
    """Keep totals' lower limits above their predicted part's. The first units are `sampled`."""
    predicted = np.arange(len(sums)) >= sampled

    def add(values: Array, which: Array) -> Array:
        return np.bincount(sums, np.where(which, np.nan_to_num(values), 0))

    mean = add(components.value, predicted)
    errors = np.where(predicted, np.nan_to_num(components.se), 0)
    shared = ratio(add(components.covariances(sums, errors, 0), predicted), mean**2)
    own = _gamma_limits(np.sqrt(add(components.own**2, predicted)) / mean, level)[0]
    floor = mean * np.exp(-shared / 2 - z_critical(level) * np.sqrt(shared)) * own
    return total.within(np.fmax(total.low, add(found.least, ~predicted) + floor), total.high)
