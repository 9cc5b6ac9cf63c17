"""The cells under a header, on their way to becoming a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._numerics.arrays import Array
from .._table import names as naming
from .._units import Unit
from .cells import SAMPLE, Cells, Column, Kind, as_text, column_kind
from .numerals import to_number


@dataclass(frozen=True)
class Grid:
    """Named columns, and where in the file each row came from."""

    names: list[str]
    columns: list[Column]
    missing: frozenset[str]
    records: Array | None = None  # each row's place among those read; None while all are kept
    units: Mapping[int, Unit] = field(default_factory=dict)  # that were written in the cells

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def without(self, rows: Array) -> Self:
        """Drop the rows that a mask marks."""
        if not rows.any():
            return self
        records = np.flatnonzero(~rows) if self.records is None else self.records[~rows]
        return replace(self, columns=[column[~rows] for column in self.columns], records=records)

    @cached_property
    def kinds(self) -> list[Kind]:
        """What most of each column's cells are."""
        return [column_kind(column, self.missing) for column in self.columns]

    @cached_property
    def keys(self) -> list[int]:
        """The columns that say which record a row is: its labels and its times."""
        keys: list[int] = []
        leading = True  # past the first column of amounts, text is a remark
        for i, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            if kind is Kind.NUMBER:
                named = naming.calendar_part(name) or naming.names_passes(name)
                # A result's `stock` is an amount, although a logbook's would name the stock.
                is_amount = i in self.units or f"{name}_low" in self.names
                label = naming.names_labels(name) and not is_amount
                key = named or label or (leading and self._counts_on(i))
                keys += [i] * bool(key)
                leading &= bool(key)
            elif kind is Kind.DATE or (
                kind is Kind.TEXT and (leading or naming.names_labels(name))
            ):
                keys.append(i)
        return keys

    @property
    def timed(self) -> bool:
        """Whether its records have days, passes or other numbers to tell them apart."""
        return any(self.kinds[position] is not Kind.TEXT for position in self.keys)

    def _counts_on(self, position: int) -> bool:
        """Tell whether a column counts as days and years do, and is not named as an amount."""
        if position in self.units or naming.names_amounts(self.names[position]):
            return False
        return self.steps_by_one(position)

    def steps_by_one(self, position: int) -> bool:
        """Tell whether a column mostly stands still or goes up by one."""
        head = self.numbers(position, ".", SAMPLE)
        steps = np.diff(head[~np.isnan(head)])
        return bool(len(steps) and np.isin(steps, (0, 1)).mean() >= 0.6)

    def numbers(self, position: int, decimal: str, rows: int | None = None) -> Array:
        """Read a column's first `rows` with a decimal mark; NaN for what is no number."""
        column = self.columns[position]
        if not isinstance(column, Cells):
            return column[:rows]
        column = column if rows is None else column[:rows]
        values = [
            c if isinstance(c, float) else to_number(as_text(c), decimal) for c in column.distinct
        ]
        return np.array(values, dtype=float)[column.codes]
