"""The cells under a header, on their way to becoming a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._numerics.arrays import Array
from .._table import names as naming
from .._units import Unit
from .cells import (
    SAMPLE_ROWS,
    CellKind,
    FactorizedColumn,
    RawColumn,
    format_cell,
    infer_column_kind,
)
from .numerals import parse_number


@dataclass(frozen=True)
class Grid:
    """Named columns, and where in the file each row came from."""

    names: list[str]
    columns: list[RawColumn]
    missing_markers: frozenset[str]
    source_rows: Array | None = None  # each row's place among those read; None while all are kept
    units: Mapping[int, Unit] = field(default_factory=dict)  # that were written in the cells

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def drop_rows(self, rows: Array) -> Self:
        """Drop the rows that a mask marks."""
        if not rows.any():
            return self
        records = np.flatnonzero(~rows) if self.source_rows is None else self.source_rows[~rows]
        return replace(
            self, columns=[column[~rows] for column in self.columns], source_rows=records
        )

    @cached_property
    def kinds(self) -> list[CellKind]:
        """What most of each column's cells are."""
        return [infer_column_kind(column, self.missing_markers) for column in self.columns]

    @cached_property
    def key_positions(self) -> list[int]:
        """The columns that say which record a row is: its labels and its times."""
        keys: list[int] = []
        leading = True  # past the first column of amounts, text is a remark
        for i, (name, kind) in enumerate(zip(self.names, self.kinds, strict=True)):
            if kind is CellKind.NUMBER:
                named = naming.infer_calendar_part(name) or naming.is_pass_name(name)
                # A result's `stock` is an amount, although a logbook's would name the stock.
                is_amount = i in self.units or f"{name}_low" in self.names
                label = naming.is_label_name(name) and not is_amount
                key = named or label or (leading and self._is_counter_column(i))
                keys += [i] * bool(key)
                leading &= bool(key)
            elif kind is CellKind.DATE or (
                kind is CellKind.TEXT and (leading or naming.is_label_name(name))
            ):
                keys.append(i)
        return keys

    @property
    def has_time_key(self) -> bool:
        """Whether its records have days, passes or other numbers to tell them apart."""
        return any(self.kinds[position] is not CellKind.TEXT for position in self.key_positions)

    def _is_counter_column(self, position: int) -> bool:
        """Tell whether a column counts as days and years do, and is not named as an amount."""
        if position in self.units or naming.is_amount_name(self.names[position]):
            return False
        return self.steps_by_one(position)

    def steps_by_one(self, position: int) -> bool:
        """Tell whether a column mostly stands still or goes up by one."""
        head = self.parse_numbers(position, ".", SAMPLE_ROWS)
        steps = np.diff(head[~np.isnan(head)])
        return bool(len(steps) and np.isin(steps, (0, 1)).mean() >= 0.6)

    def parse_numbers(self, position: int, decimal: str, rows: int | None = None) -> Array:
        """Read a column's first `rows` with a decimal mark; NaN for what is no number."""
        column = self.columns[position]
        if not isinstance(column, FactorizedColumn):
            return column[:rows]
        column = column if rows is None else column[:rows]
        values = [
            c if isinstance(c, float) else parse_number(format_cell(c), decimal)
            for c in column.distinct
        ]
        return np.array(values, dtype=float)[column.codes]
