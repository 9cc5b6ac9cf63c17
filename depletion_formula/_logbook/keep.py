"""The columns that `keep=` carries from the rows into the estimates."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from .._errors import DataError
from .._numerics.arrays import Array
from .._table.columns import Columns
from .._table.constants import GroupValues, take_rows
from .._table.groups import By, as_key_list
from .._table.keys import format_group_labels, format_label, match_keys


def list_kept_names(keep: By, names: Sequence[Hashable]) -> list[Any]:
    """List what `keep` asks for, out of a frame's `names`.

    The ``n_weighed`` of `tally` goes with its ``mean_weight_se``. It says how much of a biomass
    was on the scales, and so is certain.
    """
    asked = as_key_list(keep)
    spelled = [name for name in asked if isinstance(name, str)]
    goes_too = "mean_weight_se" in spelled and "n_weighed" in names and "n_weighed" not in spelled
    return [*asked, *["n_weighed"] * goes_too]


def collect_kept_columns(
    columns: Columns, keep: By, keys: pd.DataFrame, codes: Array
) -> pd.DataFrame:
    """Give each group's value of each column, given each row's group."""
    kept = {}
    for column in map(columns.get_series, list_kept_names(keep, columns.names)):
        found = GroupValues.from_column(column, codes, len(keys))
        if len(found.conflict_rows):
            row = found.conflict_rows[:1]
            one, other = take_rows(column, row).iloc[0], found.values.iloc[codes[row[0]]]
            (group,) = format_group_labels(keys, codes[row])
            raise DataError(
                f"keep= needs one value in each group, but {column.name!r} is both {format_label(one)} "
                f"(row {columns.format_row_label(row[0])}) and {format_label(other)} in {group}. "
                "Correct it, or add to by= the key that tells them apart."
            )
        if column.name not in keys.columns:
            kept[column.name] = found.values
        elif match_keys(found.values.to_frame(), keys[[column.name]]).min(initial=0) < 0:
            raise DataError(
                f"keep= names {column.name!r}, and so is a key called. Rename the column."
            )
    return pd.DataFrame(kept, index=keys.index)
