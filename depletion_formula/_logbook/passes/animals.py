"""Passes from a row an animal: count them, and keep track of which row is which."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.panel import Panel
from ..._errors import DataError, counted, warn
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import Spec
from ..._formula.syntax.expression import Expression
from ..._numerics.arrays import Array
from ..._table import names
from ..._table.columns import Columns, folded
from ..._table.constants import Constant
from ..._table.groups import By, Groups, group
from ..._table.groups import number as number_groups
from ..._table.keys import name_some
from ..._table.time.ordinals import read_ordinal, warn_of_mixed_labels
from . import records
from .visits import find_merged_visits, warn_of_one_stock

_MOST_PASSES = 100


def from_animals(spec: Spec, scope: Scope, by: By) -> tuple[Groups, Panel, Array, Array]:
    """Give the groups, their passes, each row's period, and which rows are animals."""
    written, columns, groups = spec.categories[0].catch, scope.columns, group(scope.columns, by)
    if not written.names:
        written.fail("This must be the column that holds each animal's pass.")
    if passes := [key for key in groups.keys if folded(key) in map(folded, written.names)]:
        raise DataError(f"Every group needs all of its passes. Take {passes[0]!r} out of by=.")
    codes, number = groups.codes, _numbers(written, scope)
    fished = _fished(spec.options["fished"], scope, groups)
    animals, what = ~np.isnan(number), f"Column {written.label!r}"
    first = "passes count from 1. Renumber them, or leave it blank where nothing was caught."
    columns.forbid(what, number, animals & ((number < 1) | (number % 1 > 0)), first)
    beyond = "that is more than fished= has for its group. Correct one of them."
    columns.forbid(what, number, number > fished[codes], beyond)

    starts = np.cumsum(fished) - fished
    period = starts[codes] + np.where(animals, number - 1, 0).astype(np.intp)
    _doubt_blanks(columns, written, ~animals, groups)
    numbered = np.where(animals, period, -1)
    animals &= ~records.no_fish_rows(columns, numbered, animals)
    catch = np.bincount(period, animals, fished.sum()).astype(float)
    used, none = np.ones(len(catch), dtype=bool), np.empty((0, len(catch)))
    read = [*groups.keys, *map(columns.find, written.names)]
    _doubt_visits(columns, read, number, groups)
    _doubt_rows(columns, read, numbered, animals, groups)
    for name in filter(names.names_pass_count, columns.names):
        column, remedy = columns.series(name), f"fished={name}"
        records.warn_of_other_passes(name, column, fished[codes], codes, groups.keys, remedy)
    return groups, Panel(starts, fished, catch, 1.0 * used, catch, used, none), period, animals


def _numbers(written: Expression, scope: Scope) -> Array:
    """Read the passes, which may be labels such as ``Pass 2``."""
    labels = scope.labels(written)
    if units.is_numeric(labels):
        return scope.numbers(written).values * 1.0
    codes, seen = pd.factorize(labels)
    texts = [str(label).strip().removesuffix(".0") for label in seen]
    found = [read_ordinal(text) or (text, -1 if text else np.nan) for text in texts]
    warn_of_mixed_labels(texts, written.label)
    numbers = np.array([*(number for _, number in found), np.nan])[codes]
    problem = "that is no pass. Number them from 1, and leave it blank where nothing was caught."
    scope.columns.forbid(f"Column {written.label!r}", labels, numbers < 0, problem)
    return numbers


def _fished(written: Expression, scope: Scope, groups: Groups) -> Array:
    values, codes = scope.numbers(written).values, groups.codes
    odd = (values < 1) | (values > _MOST_PASSES) | (values % 1 > 0)
    problem = f"it must be a whole number of passes, from 1 to {_MOST_PASSES}. Drop what was not."
    scope.columns.forbid("fished=", values, odd, problem)
    found = Constant.of(pd.Series(values), codes, len(groups.keys))
    for fault, bad in (("several values", codes[found.clashes]), ("no value", found.rows < 0)):
        if len(at := np.unique(np.arange(len(groups.keys))[bad])):
            raise DataError(
                f"fished= has {fault} in {name_some(groups.keys, at)}. Give each group its number "
                "of passes, and add to by= any key that tells visits apart."
            )
    return found.values.to_numpy().astype(np.intp)


def _doubt_blanks(columns: Columns, written: Expression, blank: Array, groups: Groups) -> None:
    """Warn of rows without a pass that look more like animals than like empty sites."""
    if not blank.any():
        return
    stocked = np.bincount(codes := groups.codes, ~blank)[codes] > 0
    for column in map(columns.series, filter(names.names_traits, columns.names)):
        # A site has a length too, but only one.
        if units.is_numeric(column) and Constant.if_any(column, codes, len(groups.keys)) is None:
            stocked = stocked | (units.magnitudes(column) > 0)
    if len(rows := np.flatnonzero(blank & stocked)):
        warn(
            f"Not counted: {counted(len(rows), 'row')} with a blank {written.text}, such as row "
            f"{columns.row(rows[0])}. That records an empty site, but these were measured or lie "
            "among animals. If they are animals, fill in their pass."
        )


def _doubt_visits(columns: Columns, read: list[Hashable], passes: Array, groups: Groups) -> None:
    """Warn of several visits to one site within a group.

    Different sites give a valid total, since fished= has shown that they had the same passes.
    """
    others = [name for name in columns.names if name not in read]
    places = [name for name in others if names.names_places(name)]
    codes, keys = groups.codes, groups.keys
    if sites := [name for name in places if not names.names_amounts(name)]:
        rows = pd.concat(
            [keys.take(codes).reset_index(drop=True), *map(columns.series, sites)], axis=1
        )
        codes, keys = number_groups(Columns(rows), list(rows.columns), quiet=True)
    most = int(np.nanmax(passes, initial=1))
    period = np.nan_to_num(codes.astype(np.intp) * most + passes - 1, nan=-1).astype(np.intp)
    owners = np.repeat(np.arange(len(keys)), most)
    candidates = (name for name in others if name not in places)
    while found := find_merged_visits(columns, candidates, period, owners):
        # A value that no two animals of a site share belongs to the animal, and not to a visit.
        if pd.DataFrame({"site": codes, "value": columns.series(found[0])}).duplicated().any():
            warn_of_one_stock(found[0], keys, found[1])
            return


def _doubt_rows(
    columns: Columns, read: list[Hashable], period: Array, animals: Array, groups: Groups
) -> None:
    """Warn of rows that were counted as one animal, but may be a batch or an empty pass."""
    codes, size = groups.codes, len(groups.keys)

    def varies(name: Hashable) -> bool:
        return Constant.if_any(columns.series(name), codes, size) is None

    for name in filter(varies, filter(names.names_counts, columns.names)):
        if records.possible_counts(columns.series(name), animals) is not None:
            repeat = f"repeat the rows, as with df.loc[df.index.repeat(df[{name!r}])]"
            records.warn_of_batches(name, repeat)
    of_animals = [name for name in columns.names if name not in read and names.names_kinds(name)]
    remedy = "drop them, and give an empty site one row with a blank pass"
    if not records.warn_of_counted_labels(columns, period, animals, remedy):
        records.warn_of_blank_animals(columns, of_animals, period, animals, remedy)
