"""The columns that `keep=` carries from the rows into the estimates."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from .._errors import DataError
from .._numerics.arrays import Array
from .._table.columns import Columns
from .._table.constants import Constant, taken
from .._table.groups import By, key_names
from .._table.keys import describe, match, show


def names_to_keep(keep: By, names: Sequence[Hashable]) -> list[Any]:
    """List what `keep` asks for, out of a frame's `names`.

    The ``n_weighed`` of `tally` goes with its ``mean_weight_se``. It says how much of a biomass
    was on the scales, and so is certain.
    """
    asked = key_names(keep)
    spelled = [name for name in asked if isinstance(name, str)]
    goes_too = "mean_weight_se" in spelled and "n_weighed" in names and "n_weighed" not in spelled
    return [*asked, *["n_weighed"] * goes_too]


def kept_columns(columns: Columns, keep: By, keys: pd.DataFrame, codes: Array) -> pd.DataFrame:
    """Give each group's value of each column, given each row's group."""
    kept = {}
    for column in map(columns.series, names_to_keep(keep, columns.names)):
        found = Constant.of(column, codes, len(keys))
        if len(found.clashes):
            row = found.clashes[:1]
            one, other = taken(column, row).iloc[0], found.values.iloc[codes[row[0]]]
            (group,) = describe(keys, codes[row])
            raise DataError(
                f"keep= needs one value in each group, but {column.name!r} is both {show(one)} "
                f"(row {columns.row(row[0])}) and {show(other)} in {group}. "
                "Correct it, or add to by= the key that tells them apart."
            )
        if column.name not in keys.columns:
            kept[column.name] = found.values
        elif match(found.values.to_frame(), keys[[column.name]]).min(initial=0) < 0:
            raise DataError(
                f"keep= names {column.name!r}, and so is a key called. Rename the column."
            )
    return pd.DataFrame(kept, index=keys.index)
