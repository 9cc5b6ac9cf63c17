"""One file into frames: open it, find its layout, and read its values."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from .._errors import DataError, check_count, suggest_choice, warn
from .._table.columns import normalize_name
from .._units.headers import strip_brackets
from .cells import MISSING_MARKERS, SAMPLE_ROWS, FactorizedColumn, Row, is_empty_cell
from .formats.containers import check_supported_format, decompress
from .formats.decoding import FileSource, Utf8Text, read_source, to_utf8
from .formats.delimited import DelimitedText, check_column_count, rows_to_columns
from .formats.parquet import cast_columns_to_text, is_parquet, move_index_to_columns, read_parquet
from .formats.workbook import SheetSelector, is_workbook, read_sheets
from .grid import Grid
from .layout.blocks import fill_block_labels, fill_dittos_and_merged
from .layout.footing import drop_blank_rows, drop_footer_rows
from .layout.heading import find_header
from .quantities import read_quantities
from .values import ValueFormat, grid_to_frame

# A text file, a sheet's rows, or a frame that came with its types.
type RawTable = DelimitedText | list[Row] | pd.DataFrame


@dataclass(frozen=True)
class ReadOptions:
    """What the caller has settled about a table."""

    decimal: str | None = None
    header: int | None = None
    footer: int | None = None
    dayfirst: bool | None = None
    missing: frozenset[str] = MISSING_MARKERS
    text: Collection[str] = ()
    fill: Collection[str] | None = None
    quantities: bool = True  # whether cells such as "2.5 kilogram" are read as quantities
    # Columns that are wanted as typed too, if they are there; true if their values are used.
    keys: Mapping[str, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.header is not None and self.header is not False:
            check_count("header", self.header, 0)
        if self.footer is not None:
            check_count("footer", self.footer, 0)


@dataclass(frozen=True)
class LocatedTable:
    """A frame, and a way to say where in its file each row stands."""

    frame: pd.DataFrame
    locate_row: Callable[[int], str]
    key_text: Mapping[Hashable, pd.Series] = field(default_factory=dict)  # the text of its keys

    def apply_units(self, label: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        """Give the columns their units, which may shorten their names."""
        frame = label(self.frame)
        names: dict[Hashable, str] = dict(zip(self.frame.columns, frame.columns, strict=True))
        return replace(self, frame=frame, key_text={names[n]: t for n, t in self.key_text.items()})


def open_tables(
    source: FileSource, sheet: SheetSelector, encoding: str | None, sep: str | None
) -> Mapping[str | None, RawTable]:
    """Give a workbook's sheets by name, and any other file's table under None."""
    folder = Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else None
    if folder is not None and folder.is_dir():
        if sheet is not None:
            raise DataError(f"sheet= is for workbooks, and {folder} is a directory. Name a file.")
        return {None: read_parquet(folder)}
    text = None if encoding else Utf8Text.from_utf8_file(source)
    if text is None:
        content = read_source(source)
        if isinstance(content, bytes):
            content = decompress(content)
            check_supported_format(content[:200])
            if is_workbook(content):
                return dict(read_sheets(content, sheet).items())
            if is_parquet(content) and sheet is None:
                return {None: read_parquet(content)}
        text = to_utf8(content, encoding)
    with text.open() as file:
        check_supported_format(file.read(200))
    if sheet is not None:
        raise DataError("sheet= is for workbooks, and this is a text file. Leave it out.")
    return {None: DelimitedText(text, sep)}


def read_table(opened: RawTable, options: ReadOptions) -> LocatedTable:
    """Find the records, and read them."""
    if isinstance(opened, pd.DataFrame):
        if replace(options, text=(), keys={}, quantities=True) != ReadOptions():
            raise DataError(
                "A Parquet file has its own layout and types. Give only units= or text=."
            )
        frame = move_index_to_columns(opened) if options.text else opened
        texts = _find_column_positions(list(map(str, frame.columns)), "text", options.text)
        return LocatedTable(cast_columns_to_text(frame, texts), lambda row: f"row {row}")
    text = opened if isinstance(opened, DelimitedText) else None
    sample = opened.sample if isinstance(opened, DelimitedText) else opened[:SAMPLE_ROWS]
    check_column_count(max(map(len, sample), default=0))
    names, start = find_header(sample, options.header, options.missing)
    if text and text.has_row_names(start, len(names)):
        names = ["", *names]
    width, verbatim = len(names), _find_column_positions(names, "text", options.text)
    filled = None if options.fill is None else _find_column_positions(names, "fill", options.fill)
    keys = {
        position: used
        for used in (False, True)
        for position in _find_column_positions(
            names, None, [n for n, u in options.keys.items() if u == used]
        )
    }
    texts = verbatim | set(keys)
    if isinstance(opened, DelimitedText):
        natural = options.decimal != "," and options.missing is MISSING_MARKERS
        plain = [name if natural and i not in texts else None for i, name in enumerate(names)]
        columns = opened.read_columns(start, plain)
    else:
        columns = rows_to_columns(opened[start:])
    size = len(columns[0]) if columns else 0
    columns += [FactorizedColumn.from_values([""] * size) for _ in range(width - len(columns))]
    grid = Grid(names + [""] * (len(columns) - width), columns, options.missing)
    grid = fill_dittos_and_merged(drop_blank_rows(grid), {*(filled or ()), *texts})
    if options.quantities:
        grid = read_quantities(grid, texts)
    grid = fill_block_labels(drop_footer_rows(grid, options.footer), filled)
    if text and not all(is_empty_cell(c).all() for c in grid.columns[width:]):
        raise DataError(
            f"Line {text.find_overlong_line(start, width)} has more cells than the header's {width}. "
            f"Put quotes round any number or text that holds a {text.sep!r}, give every "
            "column a name, or name the header's row with header=."
        )
    records = grid.source_rows

    def locate(row: int) -> str:
        record = row if records is None else int(records[row])
        return (
            f"line {text.find_record_line(start, record)}" if text else f"row {start + record + 1}"
        )

    if text and text.sep == " " and (short := is_empty_cell(grid.columns[-1])).any():
        warn(
            f"{locate(int(short.argmax())).capitalize()} has fewer cells than the header. With "
            "spaces between them, a blank moves the later cells left: write NA in its place."
        )
    commas = text is not None and text.sep == ","
    frame, typed = grid_to_frame(
        grid, verbatim, keys, ValueFormat(options.decimal, commas, options.dayfirst)
    )
    return LocatedTable(frame, locate, typed)


def _find_column_positions(
    names: list[str], option: str | None, wanted: Collection[Any]
) -> set[int]:
    """Find columns by their headers, with or without a unit. Those of an `option` must exist."""
    found: set[int] = set()
    names = [name or f"column_{position + 1}" for position, name in enumerate(names)]
    for name in wanted:
        spellings = (
            names,
            list(map(normalize_name, names)),
            [normalize_name(strip_brackets(n)) for n in names],
        )
        for known, key in zip(
            spellings, (name, normalize_name(name), normalize_name(name)), strict=True
        ):
            if key in known:
                found |= {position for position, each in enumerate(known) if each == key}
                break
        else:
            if option is not None:
                raise DataError(
                    f"{option}= names no column: {name!r}. {suggest_choice(name, names)}"
                )
    return found
