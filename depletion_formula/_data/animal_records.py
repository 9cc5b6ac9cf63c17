"""Count the catch of each pass in a table that has one row per animal.

`build_panel_from_animals` does the counting for ``huggins()``. The rest of the module looks for
rows that may not be one animal each, such as a batch of animals or a "No fish" note for an empty
pass. ``tally()`` uses the same checks.

Two arrays recur, each with one value per row of the table:

============  ==========================================================================
``period``    The position of the row's visit and pass, or -1 if the row has no pass.
``animals``   True where the row is counted as an animal.
============  ==========================================================================

Where a function takes a ``remedy``, that is the advice for its warning. The advice differs between
``huggins()`` and ``tally()``.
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
from .._frames.groups import By, Groups, factorize_groups, format_group_list, group_rows
from .._frames.name_heuristics import (
    is_amount_name,
    is_category_name,
    is_count_name,
    is_pass_count_name,
    is_place_name,
    is_trait_name,
)
from .._frames.parse_dates import parse_ordinal, warn_if_pass_labels_mixed
from .._messages import DataError, arg, by_interface, format_count, format_list, warn
from .._numerics.arrays import Array
from .merged_visits import find_merged_visits, warn_merged_as_one_stock

# Labels such as "No fish" clearly say that nothing was caught. The further labels of
# NO_FISH_PATTERN are ambiguous: "none" could be a fish without a tag, and "NFC" a site code.
_EXPLICIT_NO_FISH = re.compile(r"no[ _-]?(fish|catch)([ _]caught)?", re.IGNORECASE)
NO_FISH_PATTERN = re.compile(rf"{_EXPLICIT_NO_FISH.pattern}|nfc|none|nil|nothing", re.IGNORECASE)
# A column with more distinct labels holds tag numbers or free text, and is slow to search.
_MAX_LABELS = 10_000
_MAX_FISHED_PASSES = 100


def build_panel_from_animals(
    spec: ModelFormula, scope: Scope, by: By
) -> tuple[Groups, Panel, Array, Array]:
    """Count the animals that were caught in each pass of each group.

    Returns
    -------
    groups : Groups
        The groups that `by` defines.
    panel : Panel
        The catches, with a period for every pass that the formula's ``fished=`` declares.
    period : ndarray of int, shape (n_rows,)
        Each row's position in the panel. A row without a pass gets its group's first period.
    animals : ndarray of bool, shape (n_rows,)
        True for the rows that were counted.
    """
    pass_column = spec.categories[0].catch
    columns = scope.columns
    groups = group_rows(columns, by)
    if not pass_column.variable_names:
        pass_column.fail("This must be the column that holds each animal's pass.")
    pass_names = set(map(normalize_name, pass_column.variable_names))
    for key in groups.keys:
        if normalize_name(key) in pass_names:
            raise DataError(
                f"Every group needs all of its passes. Take {key!r} out of {arg('by')}."
            )

    codes = groups.codes
    pass_number = _read_pass_numbers(pass_column, scope)
    n_passes = _read_passes_fished(spec.options["fished"], scope, groups)
    animals = ~np.isnan(pass_number)
    subject = f"Column {pass_column.label!r}"
    columns.check_rows(
        subject,
        pass_number,
        animals & ((pass_number < 1) | (pass_number % 1 > 0)),
        "passes are whole numbers that count from 1. Renumber them, or leave the pass blank "
        "where nothing was caught.",
    )
    columns.check_rows(
        subject,
        pass_number,
        pass_number > n_passes[codes],
        "that is more than fished= gives for the row's group. Correct the pass or fished=.",
    )

    starts = np.cumsum(n_passes) - n_passes
    period = starts[codes] + np.where(animals, pass_number - 1, 0).astype(np.intp)
    _warn_if_pass_missing(columns, pass_column, ~animals, groups)
    period_if_any = np.where(animals, period, -1)
    animals &= ~_find_no_fish_rows(columns, period_if_any, animals)
    catch = np.bincount(period, animals, n_passes.sum()).astype(float)

    used_names = [*groups.keys, *map(columns.find, pass_column.variable_names)]
    _warn_if_repeat_visits(columns, used_names, pass_number, groups)
    _warn_if_not_single_animals(columns, used_names, period_if_any, animals, groups)
    for name in filter(is_pass_count_name, columns.names):
        warn_if_pass_count_differs(
            name, columns.get_series(name), n_passes[codes], codes, groups.keys, f"fished={name}"
        )

    used = np.ones(len(catch), dtype=bool)
    panel = Panel(
        starts=starts,
        lengths=n_passes,
        catch=catch,
        effort=1.0 * used,
        removals=catch,
        used=used,
        covariates=np.empty((0, len(catch))),
    )
    return groups, panel, period, animals


def _read_pass_numbers(pass_column: Expression, scope: Scope) -> Array:
    """Return each row's pass number, or NaN. The column may hold labels such as ``Pass 2``."""
    labels = scope.evaluate_labels(pass_column)
    if units.is_numeric(labels):
        return scope.evaluate_numbers(pass_column).values * 1.0
    codes, distinct_labels = pd.factorize(labels)
    texts = [str(label).strip().removesuffix(".0") for label in distinct_labels]
    # A label that cannot be read becomes -1, and an empty label becomes a missing value.
    parsed = [parse_ordinal(text) or (text, -1 if text else np.nan) for text in texts]
    warn_if_pass_labels_mixed(texts, pass_column.label)
    numbers = np.array([*(number for _, number in parsed), np.nan])[codes]
    scope.columns.check_rows(
        f"Column {pass_column.label!r}",
        labels,
        numbers < 0,
        "that label has no pass number. Number the passes from 1, and leave the pass blank where "
        "nothing was caught.",
    )
    return numbers


def _read_passes_fished(expression: Expression, scope: Scope, groups: Groups) -> Array:
    """Return each group's number of passes, from the formula's ``fished=``."""
    values = scope.evaluate_numbers(expression).values
    scope.columns.check_rows(
        "fished=",
        values,
        (values < 1) | (values > _MAX_FISHED_PASSES) | (values % 1 > 0),
        f"it must be a whole number of passes, from 1 to {_MAX_FISHED_PASSES}. Drop the rows of "
        "any site that was not fished.",
    )
    by_group = GroupValues.from_column(pd.Series(values), groups.codes, len(groups.keys))
    for problem, selector in (
        ("several values", groups.codes[by_group.conflict_rows]),
        ("no value", by_group.value_rows < 0),
    ):
        if len(bad_groups := np.unique(np.arange(len(groups.keys))[selector])):
            raise DataError(
                f"fished= has {problem} in {format_group_list(groups.keys, bad_groups)}. Give each "
                f"group one number of passes, and add to {arg('by')} any column that tells visits "
                "apart."
            )
    return by_group.values.to_numpy().astype(np.intp)


def _warn_if_pass_missing(
    columns: Columns, pass_column: Expression, no_pass: Array, groups: Groups
) -> None:
    """Warn about rows without a pass that look more like animals than like empty sites."""
    if not no_pass.any():
        return
    codes = groups.codes
    # A site at which other animals were caught is not empty.
    looks_like_animal = np.bincount(codes, ~no_pass)[codes] > 0
    for column in map(columns.get_series, filter(is_trait_name, columns.names)):
        # A length that is constant within each group is the length of the site, not of an animal.
        if units.is_numeric(column) and _varies_within_groups(column, groups):
            looks_like_animal = looks_like_animal | (units.get_magnitudes(column) > 0)
    if len(rows := np.flatnonzero(no_pass & looks_like_animal)):
        warn(
            "animal-without-pass",
            count=format_count(len(rows), "row"),
            column=pass_column.text,
            row=columns.describe_row(rows[0]),
        )


def _warn_if_repeat_visits(
    columns: Columns, used_names: list[Hashable], pass_number: Array, groups: Groups
) -> None:
    """Warn if a group contains several visits to one site.

    A group of different sites draws no warning. ``fished=`` has shown that the sites had the same
    number of passes, so their total is valid.
    """
    other_names = [name for name in columns.names if name not in used_names]
    place_names = [name for name in other_names if is_place_name(name)]
    site_codes, site_keys = groups.codes, groups.keys
    if site_names := [name for name in place_names if not is_amount_name(name)]:
        row_keys = groups.keys.take(groups.codes).reset_index(drop=True)
        table = pd.concat([row_keys, *map(columns.get_series, site_names)], axis=1)
        site_codes, site_keys = factorize_groups(Columns(table), list(table.columns), quiet=True)
    max_pass = int(np.nanmax(pass_number, initial=1))
    position = site_codes.astype(np.intp) * max_pass + pass_number - 1
    period = np.nan_to_num(position, nan=-1).astype(np.intp)
    site_index = np.repeat(np.arange(len(site_keys)), max_pass)
    # This is a generator, so that each search resumes after the column that was last returned.
    candidates = (name for name in other_names if name not in place_names)
    while merged := find_merged_visits(columns, candidates, period, site_index):
        name, merged_sites = merged
        # A value that no two animals of a site share describes the animal, and not a visit.
        if pd.DataFrame({"site": site_codes, "value": columns.get_series(name)}).duplicated().any():
            warn_merged_as_one_stock(name, site_keys, merged_sites)
            return


def _warn_if_not_single_animals(
    columns: Columns, used_names: list[Hashable], period: Array, animals: Array, groups: Groups
) -> None:
    """Warn about rows that were counted as one animal but may be a batch or an empty pass."""
    for name in filter(is_count_name, columns.names):
        column = columns.get_series(name)
        if (
            _varies_within_groups(column, groups)
            and find_possible_counts(column, animals) is not None
        ):
            remedy = by_interface(
                f"repeat the rows, as with df.loc[df.index.repeat(df[{name!r}])]",
                "repeat each row once for every animal",
            )
            warn_count_column_ignored(name, remedy)
    traits = [name for name in columns.names if name not in used_names and is_category_name(name)]
    remedy = "drop those rows, and give an empty site one row with a blank pass"
    if not warn_if_no_fish_counted(columns, period, animals, remedy):
        warn_if_empty_rows_counted(columns, traits, period, animals, remedy)


def _find_no_fish_rows(columns: Columns, period: Array, animals: Array) -> Array:
    """Return a mask of the rows that only record an empty pass, and warn about their labels.

    A label counts only if every row that has it is alone in its pass. Otherwise "No fish" may
    describe the place, as it would describe the fishless ponds in a study of crayfish.
    """
    is_empty_pass = np.zeros(len(period), dtype=bool)
    labels = []
    for _, label, rows in _iter_no_fish_labels(columns, animals):
        if _EXPLICIT_NO_FISH.fullmatch(label) and _is_only_row_in_period(period)[rows].all():
            is_empty_pass |= rows
            labels.append(label)
    if labels:
        warn_no_fish_labels(pd.Series(labels), "Give an empty site one row with a blank pass")
    return is_empty_pass


# Checks that tally() also uses.


def warn_no_fish_labels(labels: pd.Series, remedy: str = "Make them blank") -> None:
    """Warn that rows with these labels were read as empty periods."""
    quoted = [repr(label) for label in labels.unique()]
    warn("no-fish-label", labels=format_list(quoted), remedy=remedy)


def warn_if_no_fish_counted(columns: Columns, period: Array, animals: Array, remedy: str) -> bool:
    """Warn if counted rows have a label that may mean "no fish". Return whether any do."""
    for name, label, rows in _iter_no_fish_labels(columns, animals & (period >= 0)):
        if _EXPLICIT_NO_FISH.fullmatch(label) or _is_only_row_in_period(period)[rows].all():
            positions = np.flatnonzero(rows)
            warn(
                "no-fish-counted",
                count=format_count(len(positions), "row"),
                label=label,
                column=name,
                row=columns.describe_row(positions[0]),
                remedy=remedy,
            )
            return True
    return False


def warn_if_empty_rows_counted(
    columns: Columns, traits: list[Hashable], period: Array, animals: Array, remedy: str
) -> None:
    """Warn if the only row of a period was counted although all of its `traits` are missing.

    `traits` names the columns that describe an animal, such as its species.
    """
    if not traits:
        return
    alone = _is_only_row_in_period(period)
    if not alone.any():
        return
    no_traits = np.all([columns.get_series(name).isna().to_numpy() for name in traits], axis=0)
    rows = np.flatnonzero(alone & no_traits & animals)
    # If only a subsample of the catch was measured, such rows are common in other periods too.
    if len(rows) and no_traits[~alone].sum() <= 0.1 * (~alone).sum():
        warn(
            "empty-row-counted",
            count=format_count(len(rows), "row"),
            column=traits[0],
            row=columns.describe_row(rows[0]),
            remedy=remedy,
        )


def find_possible_counts(column: pd.Series, rows: Array) -> Array | None:
    """Test whether a column could hold the number of animals in each of the selected `rows`.

    Return a mask of the selected rows that have a value. Return None if the column is not numeric,
    looks like a serial number, or has no whole number other than 1.
    """
    if not units.is_numeric(column):
        return None
    values = units.get_magnitudes(column).astype(float)
    has_value = rows & ~np.isnan(values)
    values = values[has_value]
    if len(values) > 5 and np.mean(np.diff(values) == 1) > 0.5:  # serial numbers
        return None
    return has_value if ((values != 1) & (values % 1 == 0)).any() else None


def warn_count_column_ignored(name: Hashable, remedy: str) -> None:
    """Warn that each row was counted as one animal, although a column seems to hold counts."""
    warn("count-column-ignored", column=name, remedy=remedy)


def warn_if_pass_count_differs(
    name: Hashable,
    stated: pd.Series,
    fished: Array,
    group_index: Array,
    keys: pd.DataFrame,
    remedy: str,
) -> None:
    """Warn if the numbers of passes `stated` in column `name` differ from those taken as `fished`.

    `stated`, `fished` and `group_index` have the same length. `keys` has one row per group.
    """
    if not units.is_numeric(stated):
        return
    differs = np.abs(units.get_magnitudes(stated) - fished) > 0
    if differs.any():
        groups = format_group_list(keys, np.unique(group_index[differs]))
        warn("pass-count-differs", column=name, groups=groups, remedy=remedy)


def _varies_within_groups(column: pd.Series, groups: Groups) -> bool:
    return GroupValues.values_if_constant(column, groups.codes, len(groups.keys)) is None


def _is_only_row_in_period(period: Array) -> Array:
    return (np.bincount(period + 1)[period + 1] == 1) & (period >= 0)


def _iter_no_fish_labels(columns: Columns, animals: Array) -> Iterator[tuple[Hashable, str, Array]]:
    """Yield each label that may mean "no fish", as (column name, label, mask of counted rows)."""
    for name, column in columns.frame.items():
        if column.dtype.kind not in "OU" or units.get_unit(column) is not None:
            continue
        try:
            if len(column.head(2 * _MAX_LABELS).unique()) > _MAX_LABELS:
                continue
            labels = column.unique()
        except TypeError, NotImplementedError:  # the cells hold lists
            continue
        for label in labels[:_MAX_LABELS]:
            if isinstance(label, str) and NO_FISH_PATTERN.fullmatch(label.strip()):
                rows = column.isin([label]).to_numpy(dtype=bool) & animals
                if rows.any():
                    yield name, label.strip(), rows
