"""Passes from a row an animal: count them, and keep track of which row is which."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ... import _units as units
from ..._engine.panel import Panel
from ..._errors import DataError, format_count, warn
from ..._formula.evaluation.evaluate import Scope
from ..._formula.spec import ModelFormula
from ..._formula.syntax.expression import Expression
from ..._numerics.arrays import Array
from ..._table import names
from ..._table.columns import Columns, normalize_name
from ..._table.constants import GroupValues
from ..._table.groups import By, Groups, group_rows
from ..._table.groups import factorize_groups as number_groups
from ..._table.keys import format_group_list
from ..._table.time.ordinals import parse_ordinal, warn_if_pass_labels_mixed
from . import records
from .visits import find_merged_visits, warn_merged_as_one_stock

_MAX_FISHED_PASSES = 100


def build_panel_from_animals(
    spec: ModelFormula, scope: Scope, by: By
) -> tuple[Groups, Panel, Array, Array]:
    """Give the groups, their passes, each row's period, and which rows are animals."""
    written, columns, groups = (
        spec.categories[0].catch,
        scope.columns,
        group_rows(scope.columns, by),
    )
    if not written.variable_names:
        written.fail("This must be the column that holds each animal's pass.")
    if passes := [
        key
        for key in groups.keys
        if normalize_name(key) in map(normalize_name, written.variable_names)
    ]:
        raise DataError(f"Every group needs all of its passes. Take {passes[0]!r} out of by=.")
    codes, number = groups.codes, _read_pass_numbers(written, scope)
    fished = _read_passes_fished(spec.options["fished"], scope, groups)
    animals, what = ~np.isnan(number), f"Column {written.label!r}"
    first = "passes count from 1. Renumber them, or leave it blank where nothing was caught."
    columns.check_rows(what, number, animals & ((number < 1) | (number % 1 > 0)), first)
    beyond = "that is more than fished= has for its group. Correct one of them."
    columns.check_rows(what, number, number > fished[codes], beyond)

    starts = np.cumsum(fished) - fished
    period = starts[codes] + np.where(animals, number - 1, 0).astype(np.intp)
    _warn_if_pass_missing(columns, written, ~animals, groups)
    numbered = np.where(animals, period, -1)
    animals &= ~records.find_no_fish_rows(columns, numbered, animals)
    catch = np.bincount(period, animals, fished.sum()).astype(float)
    used, none = np.ones(len(catch), dtype=bool), np.empty((0, len(catch)))
    read = [*groups.keys, *map(columns.find, written.variable_names)]
    _warn_if_repeat_visits(columns, read, number, groups)
    _warn_if_not_single_animals(columns, read, numbered, animals, groups)
    for name in filter(names.is_pass_count_name, columns.names):
        column, remedy = columns.get_series(name), f"fished={name}"
        records.warn_if_pass_count_differs(name, column, fished[codes], codes, groups.keys, remedy)
    return groups, Panel(starts, fished, catch, 1.0 * used, catch, used, none), period, animals


def _read_pass_numbers(written: Expression, scope: Scope) -> Array:
    """Read the passes, which may be labels such as ``Pass 2``."""
    labels = scope.evaluate_labels(written)
    if units.is_numeric(labels):
        return scope.evaluate_numbers(written).values * 1.0
    codes, seen = pd.factorize(labels)
    texts = [str(label).strip().removesuffix(".0") for label in seen]
    found = [parse_ordinal(text) or (text, -1 if text else np.nan) for text in texts]
    warn_if_pass_labels_mixed(texts, written.label)
    numbers = np.array([*(number for _, number in found), np.nan])[codes]
    problem = "that is no pass. Number them from 1, and leave it blank where nothing was caught."
    scope.columns.check_rows(f"Column {written.label!r}", labels, numbers < 0, problem)
    return numbers


def _read_passes_fished(written: Expression, scope: Scope, groups: Groups) -> Array:
    values, codes = scope.evaluate_numbers(written).values, groups.codes
    odd = (values < 1) | (values > _MAX_FISHED_PASSES) | (values % 1 > 0)
    problem = (
        f"it must be a whole number of passes, from 1 to {_MAX_FISHED_PASSES}. Drop what was not."
    )
    scope.columns.check_rows("fished=", values, odd, problem)
    found = GroupValues.from_column(pd.Series(values), codes, len(groups.keys))
    for fault, bad in (
        ("several values", codes[found.conflict_rows]),
        ("no value", found.value_rows < 0),
    ):
        if len(at := np.unique(np.arange(len(groups.keys))[bad])):
            raise DataError(
                f"fished= has {fault} in {format_group_list(groups.keys, at)}. Give each group its number "
                "of passes, and add to by= any key that tells visits apart."
            )
    return found.values.to_numpy().astype(np.intp)


def _warn_if_pass_missing(
    columns: Columns, written: Expression, blank: Array, groups: Groups
) -> None:
    """Warn of rows without a pass that look more like animals than like empty sites."""
    if not blank.any():
        return
    stocked = np.bincount(codes := groups.codes, ~blank)[codes] > 0
    for column in map(columns.get_series, filter(names.is_trait_name, columns.names)):
        # A site has a length too, but only one.
        if (
            units.is_numeric(column)
            and GroupValues.values_if_constant(column, codes, len(groups.keys)) is None
        ):
            stocked = stocked | (units.get_magnitudes(column) > 0)
    if len(rows := np.flatnonzero(blank & stocked)):
        warn(
            f"Not counted: {format_count(len(rows), 'row')} with a blank {written.text}, such as row "
            f"{columns.format_row_label(rows[0])}. That records an empty site, but these were measured or lie "
            "among animals. If they are animals, fill in their pass."
        )


def _warn_if_repeat_visits(
    columns: Columns, read: list[Hashable], passes: Array, groups: Groups
) -> None:
    """Warn of several visits to one site within a group.

    Different sites give a valid total, since fished= has shown that they had the same passes.
    """
    others = [name for name in columns.names if name not in read]
    places = [name for name in others if names.is_place_name(name)]
    codes, keys = groups.codes, groups.keys
    if sites := [name for name in places if not names.is_amount_name(name)]:
        rows = pd.concat(
            [keys.take(codes).reset_index(drop=True), *map(columns.get_series, sites)], axis=1
        )
        codes, keys = number_groups(Columns(rows), list(rows.columns), quiet=True)
    most = int(np.nanmax(passes, initial=1))
    period = np.nan_to_num(codes.astype(np.intp) * most + passes - 1, nan=-1).astype(np.intp)
    group_index = np.repeat(np.arange(len(keys)), most)
    candidates = (name for name in others if name not in places)
    while found := find_merged_visits(columns, candidates, period, group_index):
        # A value that no two animals of a site share belongs to the animal, and not to a visit.
        if pd.DataFrame({"site": codes, "value": columns.get_series(found[0])}).duplicated().any():
            warn_merged_as_one_stock(found[0], keys, found[1])
            return


def _warn_if_not_single_animals(
    columns: Columns, read: list[Hashable], period: Array, animals: Array, groups: Groups
) -> None:
    """Warn of rows that were counted as one animal, but may be a batch or an empty pass."""
    codes, size = groups.codes, len(groups.keys)

    def varies(name: Hashable) -> bool:
        return GroupValues.values_if_constant(columns.get_series(name), codes, size) is None

    for name in filter(varies, filter(names.is_count_name, columns.names)):
        if records.find_possible_counts(columns.get_series(name), animals) is not None:
            repeat = f"repeat the rows, as with df.loc[df.index.repeat(df[{name!r}])]"
            records.warn_count_column_ignored(name, repeat)
    of_animals = [
        name for name in columns.names if name not in read and names.is_category_name(name)
    ]
    remedy = "drop them, and give an empty site one row with a blank pass"
    if not records.warn_if_no_fish_counted(columns, period, animals, remedy):
        records.warn_if_empty_rows_counted(columns, of_animals, period, animals, remedy)
