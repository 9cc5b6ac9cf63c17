"""`read`: a logbook as people save it."""

import contextlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from .._errors import DepletionError
from .._table import labelling
from .cells import MISSING_MARKERS
from .formats.decoding import FileSource
from .formats.parquet import move_index_to_columns
from .formats.workbook import SheetSelector
from .stacking import TablePart, expand_sources, prefix_messages, stack_tables
from .tables import LocatedTable, ReadOptions, open_tables, read_table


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
        return labelling.attach_header_units(frame, given) if units else frame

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
