"""Find a frame's columns by name, and turn them into checked numbers."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pint
from pandas.api.types import infer_dtype, is_complex_dtype, is_numeric_dtype

from .. import _units as units
from .._errors import DataError, format_count, suggest_choice
from .._units.headers import strip_brackets
from .time.calendar import parse_clock_hours

# Why a column of amounts may be text, from the most telling sign to the least.
_NON_NUMERIC_CAUSES = (
    (
        r"\d+:[0-5]\d",
        "that may be hours and minutes, or minutes and seconds. Give the unit of its first "
        "part, 'hour' or 'min', in units=.",
    ),
    (r"=.*", "that is a formula without a saved value. Open the workbook, and save it again."),
    (
        r"(?s).*[^-\d.,\s].*|[-.,\s]*",
        "that is not a number. Correct it or, if it stands for none, list it in missing= in "
        "dpl.read().",
    ),
    (r"0\d+", "its leading zero makes the column one of codes. Write it without."),
    (
        r".*[.,].*",
        "that is text, not a number. Name the decimal mark with decimal= in dpl.read(), and "
        "write every number one way. If it holds codes, put it in factor().",
    ),
    (r"(?s).*", "that is text, not a number. Convert the column with pd.to_numeric()."),
)


@dataclass(frozen=True)
class NumericColumn:
    """A number for each row."""

    values: Any
    unit: units.Unit | None
    min_value: float  # NaN if any is missing


def normalize_name(name: object) -> str:
    """Give the form in which names that differ by case or outer space are equal."""
    if isinstance(name, float) and name.is_integer():  # as a pivot names its columns
        name = int(name)
    return str(name).replace("\xa0", " ").strip().casefold()


def _describe_type(value: object) -> str:
    library = type(value).__module__.partition(".")[0]
    return f"{library} {type(value).__name__}".removeprefix("builtins ")


def _is_number(value: object) -> bool:
    return not isinstance(value, str | complex) and hasattr(value, "__float__")


def parse_durations(column: pd.Series, fields: int = 2) -> Any:
    """Read text such as ``1:30`` in the unit of its first field; None if any is not that."""
    pattern = rf"\d+(:[0-5]\d){{{fields - 1},2}}(\.\d+)?"
    if column.dtype.kind != "O" or not re.fullmatch(pattern, str(next(iter(column.dropna()), ""))):
        return None
    codes, texts = pd.factorize(column)
    if not all(re.fullmatch(pattern, str(text)) for text in texts):
        return None
    return np.array([*(parse_clock_hours(str(text)) for text in texts), np.nan], dtype=float)[codes]


@dataclass(frozen=True)
class Columns:
    """The columns and named index levels of a frame."""

    frame: pd.DataFrame

    def __post_init__(self) -> None:
        if not isinstance(self.frame, pd.DataFrame):
            raise DataError(
                f"Expected a pandas DataFrame, not a {_describe_type(self.frame)}. "
                "To read a file, use dpl.read(path)."
            )

    @property
    def names(self) -> list[Hashable]:
        """Every name that `series` accepts as it stands."""
        levels = [name for name in self.frame.index.names if name is not None]
        return list(dict.fromkeys([*self.frame.columns, *levels]))

    def find(self, name: Hashable) -> Hashable | None:
        """Give the name itself, or the only one that differs by case or outer space."""
        names = self.names
        if name is pd.NA or (hasattr(name, "__array__") and not np.isscalar(name)):
            return None
        if name in names:
            return name
        alike = [known for known in names if normalize_name(known) == normalize_name(name)]
        return alike[0] if len(alike) == 1 else None

    def format_not_found(self, name: object) -> str:
        """Say that a column is not there, and what might have been meant."""
        hint = suggest_choice(name, self.names)
        if any(
            normalize_name(known).startswith(f"{normalize_name(name)} [") for known in self.names
        ):
            hint = "Call .depletion.with_units() first, to read the units in the headers."
        for known, dtype in self.frame.dtypes.items():
            text = dtype.kind == "O" and units.get_unit(self.frame[known]) is None
            if text and normalize_name(strip_brackets(known)) == normalize_name(name):
                hint = f"{known!r} holds text, so it keeps its header. Make it all numbers."
        return f"There is no column {name!r}. {hint}"

    def get_series(self, name: Hashable) -> pd.Series:
        """Give a column or an index level, under its own name and a default index."""
        if not isinstance(name, Hashable):
            raise DataError(f"Expected a column's name, not a {type(name).__name__}.")
        found: Any = self.find(name)
        if found is None:
            raise DataError(self.format_not_found(name))
        if found in self.frame.columns:
            column = self.frame[found]
        else:
            column = self.frame.index.get_level_values(found)
        if isinstance(column, pd.DataFrame):
            raise DataError(f"Several columns are named {found!r}. Rename all but one.")
        values = column.to_numpy() if column.dtype == object else column.array
        return pd.Series(values, name=found, dtype=column.dtype, copy=False)

    def align_series(self, values: pd.Series, problem: str) -> pd.Series:
        """Put a Series in the order of the rows, or raise `problem` if it lacks any."""
        index = self.frame.index
        if values.index.equals(index):
            return values
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise DataError(problem)
        return values.reindex(index)

    def check_rows(self, what: str, values: Any, bad: Any, problem: str) -> None:
        """Raise if any row is marked `bad`."""
        if bad.any():
            self.raise_for_rows(what, values, bad, problem)

    def raise_for_rows(self, what: str, values: Any, bad: Any, problem: str) -> NoReturn:
        """Raise for the first of the rows marked `bad`."""
        rows = np.flatnonzero(bad)
        value = values.iloc[rows[0]] if isinstance(values, pd.Series) else values[rows[0]]
        shown = repr(value) if isinstance(value, str) else str(value)
        more = f" (and in {format_count(len(rows) - 1, 'other row')})" if len(rows) > 1 else ""
        raise DataError(
            f"{what} is {shown} in row {self.format_row_label(rows[0])}{more}: {problem}"
        )

    def format_row_label(self, position: int) -> str:
        """Name a row by its label in the index."""
        return repr(self.frame.index[position : position + 1].tolist()[0])

    def to_numeric(self, value: Any, what: str) -> tuple[Any, units.Unit | None]:
        """Give a column, a quantity or a number as magnitudes and a unit."""
        if isinstance(value, pint.Quantity):
            return units.parse_quantity(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
            return value, None
        if isinstance(value, list) and not all(map(pd.api.types.is_scalar, value)):
            raise DataError(f"{what} is a list of columns, where one is needed.")
        if np.ndim(value) == 0:
            if not _is_number(value):
                raise DataError(f"{what} is {value!r}, where a number is needed.")
            return np.float64(value), None
        column: Any = value if isinstance(value, pd.Series) else pd.Series(value)
        if units.get_unit(column) is not None or (
            is_numeric_dtype(column.dtype) and not is_complex_dtype(column.dtype)
        ):
            values = units.get_magnitudes(column)
            return values * 1.0 if values.dtype == bool else values, units.get_unit(column)
        if column.dtype == object and infer_dtype(column) == "timedelta":
            column = pd.to_timedelta(column)
        if column.dtype.kind == "m":
            return units.get_magnitudes(column / pd.Timedelta(hours=1)), units.get_registry().hour
        cells = column.astype(object)
        if (hours := parse_durations(cells, fields=3)) is not None:
            return hours, units.get_registry().hour
        if infer_dtype(cells) not in ("integer", "floating", "mixed-integer-float", "empty"):
            self._check_cells(cells, what)
        return cells.where(cells.notna(), np.nan).to_numpy(dtype=float), None

    def _check_cells(self, cells: pd.Series, what: str) -> None:
        if any(isinstance(cell, pint.Quantity) for cell in cells):
            raise DataError(
                f"{what} holds separate quantities. Make it a column of numbers, and "
                "give its unit with .depletion.with_units()."
            )
        bad = cells.notna() & ~cells.map(_is_number).astype(bool)
        if bad.any():
            # Point at the cell that made the column text, if there is one.
            texts = cells.map(str)
            for pattern, problem in _NON_NUMERIC_CAUSES:
                self.check_rows(what, cells, bad & texts.str.fullmatch(pattern), problem)

    def validate_numbers(self, value: Any, what: str, *, signed: bool = False) -> NumericColumn:
        """Give a finite or missing number for each row, not negative unless `signed`."""
        values, unit = self.to_numeric(value, what)
        size = len(self.frame)
        if np.ndim(values) == 0:
            values = np.full(size, float(values))
        elif np.shape(values) != (size,):
            raise DataError(
                f"{what} has {np.size(values):,} values for {format_count(size, 'row')}. "
                "Give one for each row."
            )
        lowest, highest = (values.min(), values.max()) if size else (np.inf, 0)
        if not (lowest >= 0 and highest < np.inf):
            bad = np.isinf(values) if signed else np.isinf(values) | (values < 0)
            need = "finite" if signed else "finite and not negative"
            cure = "Correct it, or leave it empty if it is unknown."
            self.check_rows(what, values, bad, f"it must be {need}. {cure}")
        return NumericColumn(values, unit, float(lowest))

    def read_amounts(self, name: Hashable) -> NumericColumn:
        """Give a column of amounts, such as catch, effort or area."""
        return self.validate_numbers(self.get_series(name), f"Column {name!r}")
