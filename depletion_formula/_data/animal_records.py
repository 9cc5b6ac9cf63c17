"""Checks on a table with a row for each animal, shared by ``tally()`` and ``huggins()``.

Throughout, `period` numbers each row's visit and pass, and is -1 for a row that has no pass.

Passes from a row an animal: count them, and keep track of which row is which.
"""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from .. import _units as units
from .._core.panel import Panel
from .._formula.evaluate import Scope
from .._formula.model_formula import ModelFormula
from .._formula.parser import Expression
from .._frames.columns import Columns, normalize_name
from .._frames.group_values import GroupValues
from .._frames.groups import By, Groups, format_group_list, group_rows
from .._frames.groups import factorize_groups as number_groups
from .._frames.name_heuristics import (
    is_amount_name,
    is_category_name,
    is_count_name,
    is_pass_count_name,
    is_place_name,
    is_trait_name,
)
from .._frames.parse_dates import parse_ordinal, warn_if_pass_labels_mixed
from .._messages import DataError, format_count, format_list, warn
from .._numerics.arrays import Array
from .merged_visits import find_merged_visits, warn_merged_as_one_stock

# The first kind of label says that nothing was caught. The second may just as well be a fish
# without a tag, or the code of a site.
_EXPLICIT_NO_FISH = re.compile(r"no[ _-]?(fish|catch)([ _]caught)?", re.IGNORECASE)
NO_FISH_PATTERN = re.compile(rf"{_EXPLICIT_NO_FISH.pattern}|nfc|none|nil|nothing", re.IGNORECASE)
_MAX_LABELS = 10_000  # a column with more holds tags or free text, and is slow to search


def _is_only_row_in_period(period: Array) -> Array:
    """Mark the rows that are the only one of their period."""
    return (np.bincount(period + 1)[period + 1] == 1) & (period >= 0)


def _iter_no_fish_labels(columns: Columns, animals: Array) -> Iterator[tuple[Hashable, str, Array]]:
    """Yield each column and label that may mean "no fish", with the `animals` that have it."""
    for name, column in columns.frame.items():
        if column.dtype.kind not in "OU" or units.get_unit(column) is not None:
            continue
        try:
            if len(column.head(2 * _MAX_LABELS).unique()) > _MAX_LABELS:
                continue
            labels = column.unique()
        except TypeError, NotImplementedError:  # cells that hold lists
            continue
        for label in labels[:_MAX_LABELS]:
            if isinstance(label, str) and NO_FISH_PATTERN.fullmatch(label.strip()):
                rows = column.isin([label]).to_numpy(dtype=bool) & animals
                if rows.any():
                    yield name, label.strip(), rows


def find_no_fish_rows(columns: Columns, period: Array, animals: Array) -> Array:
    """Mark the rows that only record an empty pass, and say which labels were read that way.

    Every row with the label must be alone in its pass. Otherwise "No fish" may describe the
    place, as it does the fishless ponds in a study of crayfish.
    """
    empty, labels = np.zeros(len(period), dtype=bool), []
    for _, label, rows in _iter_no_fish_labels(columns, animals):
        if _EXPLICIT_NO_FISH.fullmatch(label) and _is_only_row_in_period(period)[rows].all():
            empty |= rows
            labels.append(label)
    if labels:
        warn_no_fish_labels(pd.Series(labels), "Give an empty site one row with a blank pass")
    return empty


def warn_no_fish_labels(labels: pd.Series, remedy: str = "Make them blank") -> None:
    """Say which labels were taken to record an empty period."""
    warn(
        f"Rows marked {format_list([repr(label) for label in labels.unique()])} were taken to mean "
        f"that nothing was caught. {remedy} to say so, or rename a real category."
    )


def warn_if_no_fish_counted(columns: Columns, period: Array, animals: Array, remedy: str) -> bool:
    """Warn of rows that were counted although a label may say "no fish". Tell if there are any."""
    for name, label, rows in _iter_no_fish_labels(columns, animals & (period >= 0)):
        if _EXPLICIT_NO_FISH.fullmatch(label) or _is_only_row_in_period(period)[rows].all():
            _warn_counted_as_animals(
                columns, np.flatnonzero(rows), f"with {label!r} in {name!r}", remedy
            )
            return True
    return False


def warn_if_empty_rows_counted(
    columns: Columns, traits: list[Hashable], period: Array, animals: Array, remedy: str
) -> None:
    """Warn of a period's only row if it is blank in all the `traits`, which describe an animal."""
    if not (traits and (alone := _is_only_row_in_period(period)).any()):
        return
    bare = np.all([columns.get_series(name).isna().to_numpy() for name in traits], axis=0)
    rows = np.flatnonzero(alone & bare & animals)
    # Where only a sample is measured, bare rows stand among the others too.
    if len(rows) and bare[~alone].sum() <= 0.1 * (~alone).sum():
        _warn_counted_as_animals(
            columns, rows, f"alone in a period and with no {traits[0]!r}", remedy
        )


def _warn_counted_as_animals(columns: Columns, rows: Array, sign: str, remedy: str) -> None:
    warn(
        f"Counted as one animal each: {format_count(len(rows), 'row')} {sign}, such as row "
        f"{columns.format_row_label(rows[0])}. If they only record that nothing was caught, the catch is too "
        f"high and n0 is wrong: {remedy}."
    )


def find_possible_counts(column: pd.Series, rows: Array) -> Array | None:
    """Mark the `rows` that have a value, if the column could count the animals of each row."""
    if not units.is_numeric(column):
        return None
    values = units.get_magnitudes(column).astype(float)
    known = rows & ~np.isnan(values)
    values = values[known]
    serial_numbers = len(values) > 5 and np.mean(np.diff(values) == 1) > 0.5
    return known if not serial_numbers and ((values != 1) & (values % 1 == 0)).any() else None


def warn_count_column_ignored(name: Hashable, remedy: str) -> None:
    """Warn that rows were taken for single animals, although a column seems to count them."""
    warn(
        f"Each row was counted as one animal, though there is a column {name!r}. If it counts "
        f"the animals, the catches are too low: {remedy}. If it is something else, drop it."
    )


def warn_if_pass_count_differs(
    name: Hashable,
    stated: pd.Series,
    fished: Array,
    group_index: Array,
    keys: pd.DataFrame,
    remedy: str,
) -> None:
    """Warn if a column of numbers of passes contradicts the numbers that were used."""
    if (
        units.is_numeric(stated)
        and (other := np.abs(units.get_magnitudes(stated) - fished) > 0).any()
    ):
        warn(
            f"{name!r} is not the number of passes that were taken as fished in "
            f"{format_group_list(keys, np.unique(group_index[other]))}. To go by it, give {remedy}."
        )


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
    animals &= ~find_no_fish_rows(columns, numbered, animals)
    catch = np.bincount(period, animals, fished.sum()).astype(float)
    used, none = np.ones(len(catch), dtype=bool), np.empty((0, len(catch)))
    read = [*groups.keys, *map(columns.find, written.variable_names)]
    _warn_if_repeat_visits(columns, read, number, groups)
    _warn_if_not_single_animals(columns, read, numbered, animals, groups)
    for name in filter(is_pass_count_name, columns.names):
        column, remedy = columns.get_series(name), f"fished={name}"
        warn_if_pass_count_differs(name, column, fished[codes], codes, groups.keys, remedy)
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
    for column in map(columns.get_series, filter(is_trait_name, columns.names)):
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
    places = [name for name in others if is_place_name(name)]
    codes, keys = groups.codes, groups.keys
    if sites := [name for name in places if not is_amount_name(name)]:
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

    for name in filter(varies, filter(is_count_name, columns.names)):
        if find_possible_counts(columns.get_series(name), animals) is not None:
            repeat = f"repeat the rows, as with df.loc[df.index.repeat(df[{name!r}])]"
            warn_count_column_ignored(name, repeat)
    of_animals = [name for name in columns.names if name not in read and is_category_name(name)]
    remedy = "drop them, and give an empty site one row with a blank pass"
    if not warn_if_no_fish_counted(columns, period, animals, remedy):
        warn_if_empty_rows_counted(columns, of_animals, period, animals, remedy)
