"""The columns that `keep=` carries from the rows into the estimates."""

import pandas as pd

from .._errors import DataError
from .._numerics.arrays import Array
from .._table.columns import Columns
from .._table.constants import Constant, taken
from .._table.groups import By, key_names
from .._table.keys import describe, show


def kept_columns(columns: Columns, keep: By, keys: pd.DataFrame, codes: Array) -> pd.DataFrame:
    """Give each group's value of each column, given each row's group."""
    kept = {}
    for column in map(columns.series, key_names(keep)):
        if column.name in keys.columns:
            continue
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
        kept[column.name] = found.values
    return pd.DataFrame(kept, index=keys.index)
