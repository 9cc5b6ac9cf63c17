"""Read the verbs' arguments, and the results of the verbs before them."""

import contextlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, FormulaError, counted, warn
from .._formula.evaluate import Scope
from .._formula.expression import Expression
from .._formula.source import Source
from .._numerics.arrays import Array
from .._table.alignment import as_series, by_key, warn_of_position
from .._table.columns import Columns, Numbers
from .._table.keys import name_some


def result(columns: Columns, name: str, made_by: str) -> tuple[Array, units.Unit | None]:
    """Read a column of an earlier verb's result."""
    if columns.find(name) is None:
        raise DataError(f"This needs the result of {made_by}. {columns.absent(name)}")
    return columns.numeric(columns.series(name), f"Column {name!r}")


def keys_of(columns: Columns) -> list[Hashable]:
    """Name the keys of an estimates frame, or the labels of any other."""
    frame = columns.frame
    names = list(frame.columns)
    if "model" in names and "n0" in names:
        return [*columns.names[len(names) :], *names[: names.index("model")]]
    return [name for name in columns.names if _is_label(columns.series(name))]


def _is_label(column: pd.Series) -> bool:
    return column.dtype.kind in "OM" and units.unit_of(column) is None


def name_rows(columns: Columns, rows: Array) -> str:
    """Name some of the rows that are marked."""
    keys = {name: columns.series(name) for name in keys_of(columns)[:4]}
    labels = pd.DataFrame(keys or {"row": [f"row {label}" for label in columns.frame.index]})
    return f"{counted(int(rows.sum()), 'row')} ({name_some(labels, np.flatnonzero(rows))})"


def warn_of_no_decline(columns: Columns, used: Array | None = None) -> None:
    """Warn of stocks that the data do not support, among those `used`."""
    if "status" in columns.names:
        rising = columns.series("status").isin(["no_decline"]).to_numpy()
        if (rising := rising if used is None else rising & used).any():
            warn(
                f"The status is no_decline in {name_rows(columns, rising)}, where only the lower "
                "limit means anything: any n0 is the prior's, and can be wild. Quote that "
                "limit, or set them aside with .query(\"status != 'no_decline'\")."
            )


def amount(columns: Columns, value: Any, name: str, keys: Sequence[Hashable] = ()) -> Numbers:
    """Read a column, an expression, a number, a quantity, a Series or text such as "312 ha".

    A Series may be indexed by `keys`, or else by those that the frame seems to have.
    """
    if isinstance(value, str):
        if columns.find(value) is not None:
            return columns.amounts(value)
        if (numbers := _evaluated(columns, value, name)) is not None:
            return numbers
        value = units.registry().Quantity(*units.parse(value))
    elif isinstance(value, pd.Series | dict):
        value = _aligned(columns, as_series(value), name, keys)
    return columns.numbers(value, name)


def columns_in(columns: Columns, text: str) -> list[str]:
    """Name the columns that an amount given as text would read."""
    written = _expression(text) if columns.find(text) is None else None
    names = sorted(written.names) if written else [text]
    return [name for name in names if columns.find(name) is not None]


def _expression(text: str) -> Expression | None:
    with contextlib.suppress(FormulaError):
        return Expression.parse(Source.of(text, "expression"))
    return None


def _evaluated(columns: Columns, text: str, name: str) -> Numbers | None:
    """Work out an expression in the columns; None if the text is an amount."""
    written = _expression(text)
    names = sorted(written.names) if written else [text]
    absent = [part for part in names if columns.find(part) is None]
    if written is None or absent or not names:
        if any(character.isdigit() for character in text[:2]) and absent == names:
            return None
        raise DataError(f"For {name}: {columns.absent(absent[0] if absent else text)}")
    bare = [part for part in names if units.unit_of(columns.series(part)) is None]
    if 0 < len(bare) < len(names):
        warn(
            f"In {text!r}, {bare[0]!r} has no unit, and only scales the rest. "
            "If it is a size, give it one."
        )
    return Scope(columns, {}).numbers(written)


def _aligned(columns: Columns, values: pd.Series, name: str, keys: Sequence[Hashable]) -> pd.Series:
    frame = columns.frame
    same = values.index.equals(frame.index) and values.index.names == frame.index.names
    if same and any(values.equals(column) for _, column in frame.items()):
        return values
    estimates = "n0" in columns.names
    if same and (not estimates or set(values.index.names) <= set(columns.names)):
        return values
    found = by_key(values, columns, keys or keys_of(columns), name)
    if found is not None:
        return found
    problem = (
        f"{name} has neither the frame's keys nor its rows in its index. Merge it in as a column."
    )
    found = columns.aligned(values, problem)
    if estimates and not any(found.equals(column) for _, column in frame.items()):
        warn_of_position(found, name, ", or carry the column through the fit with keep=")
    return found


def above_zero(columns: Columns, numbers: Numbers, value: Any, name: str, needed: Array) -> Array:
    """Blank the zeros of a size, and warn of the rows that lack one where it is `needed`."""
    zero = numbers.values == 0
    one_value = (
        np.ndim(value) == 0
        and not isinstance(value, dict)
        and (not isinstance(value, str) or columns.find(value) is None)
    )
    if one_value and len(zero) and zero.all():
        columns.refuse(name, numbers.values, zero, "it must be above zero.")
    values = np.where(zero, np.nan, numbers.values)
    if (lacking := np.isnan(values) & needed).any():
        warn(
            f"{name} is blank or zero in {name_rows(columns, lacking)}, so the result is "
            "NaN there. Fill it in."
        )
    return values
