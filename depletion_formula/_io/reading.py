"""`read`: a logbook as people save it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, DepletionError, check_count, suggestion
from . import labelling, values
from .cells import MISSING, Cells, Column, Kind, is_blank, kind_of, usual_kind
from .columns import Columns
from .decoding import Source, load, path_of, to_utf8
from .delimited import Delimited, transpose
from .footing import drop_blank_rows, drop_footing
from .heading import SAMPLE, find_heading
from .numerals import decimal_marks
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
    blanks = MISSING if missing is None else {str(m).casefold() for m in _listed(missing)}
    content, table = load(path_or_buffer), None
    if is_workbook(content):
        assert isinstance(content, bytes)
        rows = read_sheet(content, sheet)
    elif sheet is not None:
        raise DataError("sheet= is for workbooks, and this is a text file. Leave it out.")
    else:
        recoded = to_utf8(content, encoding)
        table = Delimited(recoded, sep, path_of(path_or_buffer) if recoded is content else None)
        rows = list(table.sample)
    heading = find_heading(rows[:SAMPLE], header, blanks)
    names, width = heading.names, len(heading.names)
    verbatim = _positions(names, _listed(text))
    if table is None:
        columns = transpose(rows[heading.start :])
    else:
        natural = decimal != "," and missing is None
        plain = [natural and position not in verbatim for position in range(width)]
        columns = table.columns(heading.start, width, plain)
    size = len(columns[0]) if columns else 0
    columns += [Cells.of([""] * size) for _ in range(width - len(columns))]
    names = names + [""] * (len(columns) - width)

    columns = drop_blank_rows(columns, names)
    columns = drop_footing(columns, [_kind(c, blanks) for c in columns], footer, blanks)
    if table is not None and not all(is_blank(column).all() for column in columns[width:]):
        raise DataError(
            f"Line {table.line_of(heading.start, width)} has more cells than the header's "
            f"{width}. Put quotes round any number or text that holds a {table.sep!r}, "
            "or name the header's row with header=."
        )
    found = {}
    for position, (column, name) in enumerate(zip(columns, names, strict=True)):
        if name or not is_blank(column).all():
            kind = Kind.TEXT if position in verbatim else _kind(column, blanks)
            if kind in (Kind.NUMBER, Kind.EMPTY) and values.is_code(column, name):
                kind = Kind.TEXT
            found[position] = column, name or f"column_{position + 1}", kind
    numeric = {
        i: (name, values.spelling(c)) for i, (c, name, k) in found.items() if k is Kind.NUMBER
    }
    commas = table is not None and table.sep == ","
    marks = dict(zip(numeric, decimal_marks(list(numeric.values()), decimal, commas), strict=True))
    frame = pd.DataFrame(
        {
            i: values.convert(*part, marks.get(i, "."), dayfirst, blanks)
            for i, part in found.items()
        },
        copy=False,
    )
    frame.columns = pd.Index([name for _, name, _ in found.values()])
    return (
        labelling.from_headers(frame, units if isinstance(units, Mapping) else {})
        if units
        else frame
    )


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


def _kind(column: Column, missing: Collection[str]) -> Kind:
    """Judge a column by rows from all along it."""
    if not isinstance(column, Cells):
        return Kind.NUMBER
    codes = column.codes[:: len(column) // SAMPLE + 1]
    kinds = {code: kind_of(column.distinct[code], missing) for code in np.unique(codes)}
    kind = usual_kind(kinds[code] for code in codes)
    if kind is Kind.EMPTY:  # a sparse column, whose few values those rows missed
        return usual_kind(kind_of(cell, missing) for cell in column.distinct[:SAMPLE])
    return kind
