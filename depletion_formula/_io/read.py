"""One file into frames: open it, find its layout, and read its values.

Several sheets or files as one frame, with columns that say where each row is from.

`read`: a logbook as people save it.
"""

import contextlib
import glob
import os
import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from .. import _units as units
from .._frames.column_units import attach_header_units
from .._frames.columns import normalize_name
from .._messages import (
    DataError,
    DepletionError,
    DepletionWarning,
    check_count,
    format_list,
    suggest_choice,
    warn,
)
from .._units.parse import strip_brackets
from .cells import MISSING_MARKERS, SAMPLE_ROWS, FactorizedColumn, Row, is_empty_cell
from .excel import SheetSelector, is_workbook, read_sheets
from .footer import drop_blank_rows, drop_footer_rows
from .header import fill_block_labels, fill_dittos_and_merged, find_header
from .infer_types import Grid, ValueFormat, grid_to_frame, read_quantities
from .parquet import cast_columns_to_text, is_parquet, move_index_to_columns, read_parquet
from .text import (
    DelimitedText,
    FileSource,
    Utf8Text,
    check_column_count,
    check_supported_format,
    decompress,
    read_source,
    rows_to_columns,
    to_utf8,
)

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


@dataclass(frozen=True)
class TablePart:
    """A table, and the file or sheet that it is, or both."""

    origin: dict[str, str]
    raw_table: RawTable

    @property
    def title(self) -> str:
        """Its name in a message."""
        return ", ".join(f"{kind} {name!r}" for kind, name in self.origin.items())


def expand_sources(sources: Any) -> dict[str, FileSource] | None:
    """Name the files of a list or a pattern; None for a single file."""
    if not isinstance(sources, list | tuple) and not _is_glob_pattern(sources):
        return None
    found: list[Any] = []
    source: Any
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if not _is_glob_pattern(source):
            found.append(source)
            continue
        matches = sorted(glob.glob(os.path.expanduser(source), recursive=True))
        # Excel keeps a lock file beside a workbook that is open.
        matches = [match for match in matches if not os.path.basename(match).startswith("~$")]
        if not matches:
            raise DataError(
                f"No file matches {os.fspath(source)!r}. Check the folder and the pattern."
            )
        found += matches
    paths = [
        os.path.realpath(s) if isinstance(s, str | os.PathLike) else str(getattr(s, "name", number))
        for number, s in enumerate(found, start=1)
    ]
    if not found or len(set(paths)) < len(paths):
        raise DataError("List each file once, and at least one; a catch read twice counts twice.")
    names = list(map(os.path.basename, paths))
    names = names if len(set(names)) == len(names) else list(map(str, found))
    return dict(zip(names, found, strict=True))


def _is_glob_pattern(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike) or os.path.exists(os.path.expanduser(source)):
        return False
    return any(mark in os.fspath(source) for mark in "*?[")


@contextlib.contextmanager
def prefix_messages(title: str) -> Iterator[None]:
    """Start each error and warning with the part that it is about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DepletionWarning)
            yield
    except DepletionError as error:
        raise type(error)(f"In {title}: {error}") from None
    finally:
        for warning in caught:
            if warning.category is DepletionWarning:
                warn(f"In {title}: {warning.message}")


def stack_tables(
    parts: list[TablePart], options: ReadOptions, label: Callable[[pd.DataFrame], pd.DataFrame]
) -> LocatedTable:
    """Read the parts, `label` each with its units, and put them under the first one's names."""
    tables = []
    for part in parts:
        with prefix_messages(part.title):
            tables.append(read_table(part.raw_table, options))
    tables = _reread_labels_as_text(parts, tables, options)
    columns: dict[str, dict[int, pd.Series]] = {}
    texts: dict[str, dict[int, pd.Series]] = {}
    for number, (part, table) in enumerate(zip(parts, tables, strict=True)):
        with prefix_messages(part.title):
            table = table.apply_units(label)
            for name, column in table.frame.items():
                if number in columns.setdefault(normalize_name(name), {}):
                    raise DataError(f"Several columns are named {name!r}. Rename all but one.")
                columns[normalize_name(name)][number] = column
            for name, column in table.key_text.items():
                texts.setdefault(normalize_name(name), {})[number] = column
    sizes = [len(table.frame) for table in tables]
    owner, starts = np.repeat(np.arange(len(parts)), sizes), np.cumsum([0, *sizes])
    stacked: dict[Any, Any] = {}
    for kind in parts[0].origin:
        origins = pd.Index([part.origin[kind] for part in parts])
        stacked[f"source_{kind}" if kind in columns else kind] = origins.take(owner)
    typed = {}
    for key, pieces in columns.items():
        name = next(iter(pieces.values())).name
        if lacking := [part.title for n, part in enumerate(parts) if n not in pieces]:
            warn(
                f"There is no column {name!r} in {format_list(lacking)}, so it is blank there. "
                "Check the headers."
            )
        stacked[name] = _concat_column(pieces, parts, starts)
        if len(texts.get(key, ())) == len(pieces):
            typed[name] = _concat_column(texts[key], parts, starts)

    def locate(row: int) -> str:
        return f"{tables[owner[row]].locate_row(row - starts[owner[row]])} of {parts[owner[row]].title}"

    return LocatedTable(pd.DataFrame(stacked), locate, typed)


def _reread_labels_as_text(
    parts: list[TablePart], tables: list[LocatedTable], options: ReadOptions
) -> list[LocatedTable]:
    """Read a column again as it was written, wherever another part has it as text."""

    def is_text(column: pd.Series) -> bool:
        return column.dtype.kind in "OU" and units.get_unit(column) is None and column.count() > 0

    def key(name: object) -> str:
        return normalize_name(strip_brackets(name))

    texts = {key(n) for table in tables for n, column in table.frame.items() if is_text(column)}
    again = []
    for part, table in zip(parts, tables, strict=True):
        names = [n for n, c in table.frame.items() if key(n) in texts and c.dtype.kind in "iuf"]
        if names:
            with warnings.catch_warnings(action="ignore", category=DepletionWarning):  # said once
                text = [*options.text, *(strip_brackets(name) for name in names)]
                table = read_table(part.raw_table, replace(options, text=list(map(str, text))))
        again.append(table)
    return again


def _concat_column(pieces: dict[int, pd.Series], parts: list[TablePart], starts: Any) -> Any:
    """Join one column's pieces in the first one's unit, with blanks where there is none."""
    known = {n: piece for n, piece in pieces.items() if piece.notna().any()} or pieces
    unit, placed = units.get_unit(next(iter(known.values()))), []
    for number, piece in known.items():
        if unit is not None or units.get_unit(piece) is not None:
            what = f"Column {piece.name!r} of {parts[number].title}"
            piece = pd.Series(
                units.convert(units.get_magnitudes(piece), units.get_unit(piece), unit, what)
            )
        placed.append(piece.set_axis(range(starts[number], starts[number + 1])))
    # Beside a blank, or a part that has one, long integers would be rounded to floats.
    if any(p.dtype.kind in "iu" and len(p) and p.abs().max() >= 2**53 for p in placed):
        placed = [p.convert_dtypes() for p in placed]
    column = pd.concat(placed).reindex(range(starts[-1]))
    return column if unit is None else units.attach_unit(column.to_numpy(), unit)


def read(
    path_or_buffer: FileSource | Sequence[FileSource],
    *,
    sheet: SheetSelector = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | Literal[False] | None = None,
    footer: int | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str] | None = None,
    text: Collection[str] = (),
    units: bool | Mapping[str, Any] = True,
    fill: Collection[str] | bool | None = None,
) -> pd.DataFrame:
    r"""Read a logbook from text files, workbooks or Parquet.

    Whatever is not given is worked out from the file. A column that could mean two
    things stays text, and a warning names the argument that settles it.

    Parameters
    ----------
    path_or_buffer : path, open file, pattern or a list of them
        Each up to 1 GiB; a workbook may unpack to 512 MiB. A list, or a pattern such as
        ``"logs/*.csv"``, is stacked, with a column ``file``. A folder is read as
        partitioned Parquet.
    sheet : str, int or a list of them, optional
        The sheet of a workbook, by name or counting from 0. A list, or ``"*"`` for
        every visible table, is stacked, with a column ``sheet``.
    encoding : str, optional
        Such as ``"cp1250"``.
    sep : str, optional
        The character between cells.
    decimal, thousands : {".", ","}, optional
        The decimal mark, or the mark between thousands; each implies the other.
        `thousands` may also be a space or an apostrophe.
    header : int or False, optional
        The row of the column names, counting from 0. False if there is none: the
        columns are then ``column_1``, ``column_2`` and so on.
    footer : int, optional
        How many rows to drop from the end, in place of looking for totals and
        footnotes. 0 keeps every row.
    dayfirst : bool, optional
        Whether ``1/9/84`` is the first of September.
    missing : list of str, optional
        What stands for no value among numbers and dates, in place of ``--``, ``NF``,
        ``n/a`` and the like. An empty cell always does.
    text : list of str, optional
        Columns to keep as they are written, such as those that will be keys: no cell of
        theirs becomes a number, a date or a blank.
    units : bool or dict, default True
        Whether headers such as ``catch (kg)``, and cells such as ``2.5 kilogram``, make
        pint columns. A dict gives the units of some columns itself.
    fill : list of str or False, optional
        The columns whose blanks take the value above, in place of looking for labels
        that are written once for a block. False fills none.

    Returns
    -------
    pandas.DataFrame
        The records, with numbers, dates and units read.

    Raises
    ------
    DataError
        If the file is damaged or too large, or its header or sheet cannot be told.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> import io
    >>> file = io.StringIO("Laysan, 1986\nday;catch (kg)\n1;2.133,5\n2;--\n")
    >>> dpl.read(file).depletion.strip_units()
       day  catch [kg]
    0    1      2133.5
    1    2         NaN
    """

    def label(frame: pd.DataFrame) -> pd.DataFrame:
        given = units if isinstance(units, Mapping) else {}
        return attach_header_units(frame, given) if units else frame

    reading = sheet, encoding, sep, decimal, thousands, missing, text, fill
    layout: dict[str, Any] = {"header": header, "footer": footer, "dayfirst": dayfirst}
    return read_with_locations(
        path_or_buffer, label, *reading, quantities=bool(units), **layout
    ).frame


def read_with_locations(
    source: Any,
    label: Callable[[pd.DataFrame], pd.DataFrame],
    sheet: SheetSelector,
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    thousands: str | None,
    missing: Collection[str] | None,
    text: Collection[str],
    fill: Collection[str] | bool | None,
    **settled: Any,
) -> LocatedTable:
    """Do as `read` does, with a function to `label` units, and remember where each row stood.

    What is `settled` goes into `ReadOptions` as it is.
    """
    check_separator(sep)
    decimal = resolve_decimal_mark(decimal, thousands)
    blanks = (
        MISSING_MARKERS
        if missing is None
        else frozenset(str(m).casefold() for m in _as_list(missing))
    )
    fill = None if fill is None or fill is True else _as_list(fill or ())
    options = ReadOptions(decimal, missing=blanks, text=tuple(_as_list(text)), fill=fill, **settled)
    files, sheets = expand_sources(source), sheet == "*" or isinstance(sheet, list | tuple)
    if files is None and not sheets:
        (opened,) = open_tables(source, sheet, encoding, sep).values()
        return read_table(opened, options).apply_units(label)
    if sheets and not sheet:
        raise DepletionError("sheet= lists no sheet. Name at least one, or give '*'.")
    parts = []
    for file, each in (files or {"": source}).items():
        with prefix_messages(f"file {file!r}") if files else contextlib.nullcontext():
            tables = open_tables(each, sheet, encoding, sep)
        for title, opened in tables.items():
            origin = ({"file": file} if files else {}) | ({"sheet": str(title)} if sheets else {})
            if isinstance(opened, pd.DataFrame):
                opened = move_index_to_columns(opened)
            parts.append(TablePart(origin, opened))
    return stack_tables(parts, options, label)


def _as_list(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def check_separator(sep: str | None) -> None:
    """Refuse a separator that cannot stand between cells."""
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise DepletionError(f"sep must be one character, such as ';', not {sep!r}.")


def resolve_decimal_mark(decimal: str | None, thousands: str | None) -> str | None:
    """Check the two marks, and give the decimal one that they imply."""
    known = decimal in (None, ".", ",") and thousands in (None, ".", ",", " ", "'")
    if not known or (decimal is not None and decimal == thousands):
        raise DepletionError(
            "decimal must be '.' or ',', and thousands the other, a space or \"'\"."
        )
    return decimal or {".": ",", ",": "."}.get(thousands or "")
