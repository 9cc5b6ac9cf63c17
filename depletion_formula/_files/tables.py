"""One file into frames: open it, find its layout, and read its values."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from .._errors import DataError, check_count, suggestion, warn
from .._table.columns import folded
from .._units.headers import without_brackets
from .cells import MISSING, SAMPLE, Cells, Row, is_blank
from .formats.containers import refuse_foreign, unpack
from .formats.decoding import Source, Text, load, to_utf8
from .formats.delimited import Delimited, check_width, transpose
from .formats.parquet import is_parquet, read_parquet, with_index_as_columns, with_text
from .formats.workbook import Sheets, is_workbook, read_sheets
from .grid import Grid
from .layout.blocks import fill_blocks, fill_marked
from .layout.footing import drop_blank_rows, drop_footing
from .layout.heading import find_heading
from .quantities import read_quantities
from .values import Style, to_frame

# A text file, a sheet's rows, or a frame that came with its types.
type Opened = Delimited | list[Row] | pd.DataFrame


@dataclass(frozen=True)
class Options:
    """What the caller has settled about a table."""

    decimal: str | None = None
    header: int | None = None
    footer: int | None = None
    dayfirst: bool | None = None
    missing: frozenset[str] = MISSING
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
class Table:
    """A frame, and a way to say where in its file each row stands."""

    frame: pd.DataFrame
    locate: Callable[[int], str]
    typed: Mapping[Hashable, pd.Series] = field(default_factory=dict)  # the text of its keys

    def labelled(self, label: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        """Give the columns their units, which may shorten their names."""
        frame = label(self.frame)
        names: dict[Hashable, str] = dict(zip(self.frame.columns, frame.columns, strict=True))
        return replace(self, frame=frame, typed={names[n]: t for n, t in self.typed.items()})


def open_tables(
    source: Source, sheet: Sheets, encoding: str | None, sep: str | None
) -> Mapping[str | None, Opened]:
    """Give a workbook's sheets by name, and any other file's table under None."""
    folder = Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else None
    if folder is not None and folder.is_dir():
        if sheet is not None:
            raise DataError(f"sheet= is for workbooks, and {folder} is a directory. Name a file.")
        return {None: read_parquet(folder)}
    text = None if encoding else Text.of_plain_file(source)
    if text is None:
        content = load(source)
        if isinstance(content, bytes):
            content = unpack(content)
            refuse_foreign(content[:200])
            if is_workbook(content):
                return dict(read_sheets(content, sheet).items())
            if is_parquet(content) and sheet is None:
                return {None: read_parquet(content)}
        text = to_utf8(content, encoding)
    with text.open() as file:
        refuse_foreign(file.read(200))
    if sheet is not None:
        raise DataError("sheet= is for workbooks, and this is a text file. Leave it out.")
    return {None: Delimited(text, sep)}


def read_table(opened: Opened, options: Options) -> Table:
    """Find the records, and read them."""
    if isinstance(opened, pd.DataFrame):
        if replace(options, text=(), keys={}, quantities=True) != Options():
            raise DataError(
                "A Parquet file has its own layout and types. Give only units= or text=."
            )
        frame = with_index_as_columns(opened) if options.text else opened
        texts = _positions(list(map(str, frame.columns)), "text", options.text)
        return Table(with_text(frame, texts), lambda row: f"row {row}")
    text = opened if isinstance(opened, Delimited) else None
    sample = opened.sample if isinstance(opened, Delimited) else opened[:SAMPLE]
    check_width(max(map(len, sample), default=0))
    names, start = find_heading(sample, options.header, options.missing)
    if text and text.has_row_names(start, len(names)):
        names = ["", *names]
    width, verbatim = len(names), _positions(names, "text", options.text)
    filled = None if options.fill is None else _positions(names, "fill", options.fill)
    keys = {
        position: used
        for used in (False, True)
        for position in _positions(names, None, [n for n, u in options.keys.items() if u == used])
    }
    texts = verbatim | set(keys)
    if isinstance(opened, Delimited):
        natural = options.decimal != "," and options.missing is MISSING
        plain = [name if natural and i not in texts else None for i, name in enumerate(names)]
        columns = opened.columns(start, plain)
    else:
        columns = transpose(opened[start:])
    size = len(columns[0]) if columns else 0
    columns += [Cells.of([""] * size) for _ in range(width - len(columns))]
    grid = Grid(names + [""] * (len(columns) - width), columns, options.missing)
    grid = fill_marked(drop_blank_rows(grid), {*(filled or ()), *texts})
    if options.quantities:
        grid = read_quantities(grid, texts)
    grid = fill_blocks(drop_footing(grid, options.footer), filled)
    if text and not all(is_blank(c).all() for c in grid.columns[width:]):
        raise DataError(
            f"Line {text.line_of(start, width)} has more cells than the header's {width}. "
            f"Put quotes round any number or text that holds a {text.sep!r}, give every "
            "column a name, or name the header's row with header=."
        )
    records = grid.records

    def locate(row: int) -> str:
        record = row if records is None else int(records[row])
        return f"line {text.line_of_record(start, record)}" if text else f"row {start + record + 1}"

    if text and text.sep == " " and (short := is_blank(grid.columns[-1])).any():
        warn(
            f"{locate(int(short.argmax())).capitalize()} has fewer cells than the header. With "
            "spaces between them, a blank moves the later cells left: write NA in its place."
        )
    commas = text is not None and text.sep == ","
    frame, typed = to_frame(grid, verbatim, keys, Style(options.decimal, commas, options.dayfirst))
    return Table(frame, locate, typed)


def _positions(names: list[str], option: str | None, wanted: Collection[Any]) -> set[int]:
    """Find columns by their headers, with or without a unit. Those of an `option` must exist."""
    found: set[int] = set()
    names = [name or f"column_{position + 1}" for position, name in enumerate(names)]
    for name in wanted:
        spellings = names, list(map(folded, names)), [folded(without_brackets(n)) for n in names]
        for known, key in zip(spellings, (name, folded(name), folded(name)), strict=True):
            if key in known:
                found |= {position for position, each in enumerate(known) if each == key}
                break
        else:
            if option is not None:
                raise DataError(f"{option}= names no column: {name!r}. {suggestion(name, names)}")
    return found
