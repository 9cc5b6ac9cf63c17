"""Several sheets or files as one frame, with columns that say where each row is from."""

import contextlib
import glob
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, DepletionError, DepletionWarning, format_list, warn
from .._table.columns import normalize_name
from .._units.headers import strip_brackets
from .formats.decoding import FileSource
from .tables import LocatedTable, RawTable, ReadOptions, read_table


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
