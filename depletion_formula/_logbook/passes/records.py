"""Checks on a table with a row for each animal, shared by ``tally()`` and ``huggins()``.

Throughout, `period` numbers each row's visit and pass, and is -1 for a row that has no pass.
"""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from ... import _units as units
from ..._errors import format_count, format_list, warn
from ..._numerics.arrays import Array
from ..._table.columns import Columns
from ..._table.keys import format_group_list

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
