"""`read`: a logbook as people save it."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from .._errors import DataError, DepletionError, check_count, suggestion
from .._table import labelling
from .._table.columns import Columns
from .cells import MISSING, SAMPLE, Cells, column_kind, is_blank
from .decoding import Source, Text, load, to_utf8
from .delimited import Delimited, transpose
from .footing import drop_blank_rows, drop_footing
from .heading import find_heading
from .values import Style, to_frame
from .workbook import is_workbook, read_sheet


def read(
    path_or_buffer: Source,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str] | None = None,
    text: Collection[str] = (),
    units: bool | Mapping[str, Any] = True,
) -> pd.DataFrame:
    r"""Read a logbook from a CSV, TSV or Excel file.

    Whatever is not given is worked out from the file. Where the file could mean two
    things, the error names the argument that settles it.

    Parameters
    ----------
    path_or_buffer : path or open file
        Up to 1 GiB; a workbook may unpack to 512 MiB.
    sheet : str or int, optional
        The sheet of a workbook, by name or counting from 0.
    encoding : str, optional
        Such as ``"cp1250"``.
    sep : str, optional
        The character between cells.
    decimal, thousands : {".", ","}, optional
        The decimal mark, or the mark between thousands; each implies the other.
    header : int, optional
        The row of the column names, counting from 0.
    footer : int, optional
        How many rows to drop from the end, in place of looking for totals and
        footnotes. 0 keeps every row.
    dayfirst : bool, optional
        Whether ``1/9/84`` is the first of September.
    missing : list of str, optional
        What stands for no value among numbers and dates, in place of ``--``, ``NF``,
        ``n/a`` and the like. An empty cell always does.
    text : list of str, optional
        Columns to keep as they are written.
    units : bool or dict, default True
        Whether headers such as ``catch (kg)`` make pint columns. A dict gives the
        units of some columns itself.

    Returns
    -------
    pandas.DataFrame
        The records, with numbers, dates and units read.

    Raises
    ------
    DataError
        If the file is ambiguous, damaged or too large.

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
    decimal = _check(sep, decimal, thousands, header, footer)
    blanks = MISSING if missing is None else frozenset(str(m).casefold() for m in _listed(missing))
    table = _open(path_or_buffer, sheet, encoding, sep)
    delimited = isinstance(table, Delimited)
    heading = find_heading(table.sample if delimited else table[:SAMPLE], header, blanks)
    width, verbatim = len(heading.names), _positions(heading.names, _listed(text))
    if delimited:
        natural = decimal != "," and missing is None
        plain = [natural and position not in verbatim for position in range(width)]
        columns = table.columns(heading.start, width, plain)
    else:
        columns = transpose(table[heading.start :])
    size = len(columns[0]) if columns else 0
    columns += [Cells.of([""] * size) for _ in range(width - len(columns))]
    names = heading.names + [""] * (len(columns) - width)

    columns = drop_blank_rows(columns, names)
    columns = drop_footing(columns, [column_kind(c, blanks) for c in columns], footer, blanks)
    if delimited and not all(is_blank(column).all() for column in columns[width:]):
        raise DataError(
            f"Line {table.line_of(heading.start, width)} has more cells than the header's "
            f"{width}. Put quotes round any number or text that holds a {table.sep!r}, "
            "or name the header's row with header=."
        )
    style = Style(decimal, delimited and table.sep == ",", dayfirst, blanks)
    frame = to_frame(columns, names, verbatim, style)
    if not units:
        return frame
    return labelling.from_headers(frame, units if isinstance(units, Mapping) else {})


def _open(source: Source, sheet: str | int | None, encoding: str | None, sep: str | None) -> Any:
    """Give a text file as `Delimited`, and a workbook's sheet as its rows."""
    text = None if encoding else Text.of_plain_file(source)
    if text is None:
        content = load(source)
        if isinstance(content, bytes) and is_workbook(content):
            return read_sheet(content, sheet)
        text = to_utf8(content, encoding)
    if sheet is not None:
        raise DataError("sheet= is for workbooks, and this is a text file. Leave it out.")
    return Delimited(text, sep)


def _listed(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check(
    sep: str | None,
    decimal: str | None,
    thousands: str | None,
    header: int | None,
    footer: int | None,
) -> str | None:
    """Check the arguments, and give the decimal mark that they imply."""
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise DepletionError(f"sep must be one character, such as ';', not {sep!r}.")
    if (
        decimal not in (None, ".", ",")
        or thousands not in (None, ".", ",", " ", "'")
        or (decimal is not None and decimal == thousands)
    ):
        raise DepletionError("decimal and thousands must each be '.' or ',', and differ.")
    for name, value in (("header", header), ("footer", footer)):
        if value is not None:
            check_count(name, value, 0)
    return decimal or {".": ",", ",": "."}.get(thousands or "")


def _positions(names: list[str], wanted: list[str]) -> set[int]:
    known = Columns(pd.DataFrame(columns=names))
    for name in wanted:
        if known.find(name) is None:
            raise DataError(f"text= names no column: {name!r}. {suggestion(name, names)}")
    found = {known.find(name) for name in wanted}
    return {position for position, name in enumerate(names) if name in found}
