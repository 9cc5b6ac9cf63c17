"""What the command reads, and where it may write without losing anything."""

import contextlib
import os
import stat
import sys
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import pandas as pd

from .. import datasets
from .._errors import DataError, suggest_choice
from .._files.reading import read_with_locations
from .._files.stacking import expand_sources
from .._files.tables import LocatedTable
from .._table.columns import normalize_name
from .._table.labelling import attach_header_units
from .._units.headers import is_header_unambiguous, strip_brackets

_READ_OPTIONS = ["encoding", "sep", "decimal", "thousands", "dayfirst", "missing"]
# These describe the main file's layout, and say nothing of an effort table beside it.
_LAYOUT_DEFAULTS = {"sheet": None, "header": None, "footer": None, "text": (), "fill": None}


def load_input(
    name: str, options: Namespace, keys: Mapping[str, bool], main: bool = True
) -> LocatedTable:
    """Read a file, a pattern, a bundled dataset or standard input."""
    bundled = datasets.catalog()["name"].tolist()
    if name in bundled and not os.path.isfile(name):
        return LocatedTable(datasets.load(name, units=True), lambda row: f"row {row}")
    if (
        name != "-"
        and not os.path.exists(os.path.expanduser(name))
        and expand_sources(name) is None
    ):
        hint = "Check the path." if Path(name).suffix else suggest_choice(name, bundled)
        raise DataError(f"There is no file or dataset {name!r}. {hint}")
    reading = {key: getattr(options, key) for key in _READ_OPTIONS}
    reading |= {
        key: getattr(options, key) if main else usual for key, usual in _LAYOUT_DEFAULTS.items()
    }
    if reading["sheet"] is not None and len(reading["sheet"]) == 1:
        (reading["sheet"],) = reading["sheet"]
    given = dict(options.units or ())
    if name == "-" and sys.stdin is None:
        raise DataError("Standard input is closed. Name a file instead of -.")
    source = sys.stdin.buffer if name == "-" else name
    table = read_with_locations(
        source, lambda frame: _attach_header_units(frame, given), keys=keys, **reading
    )
    if not len(table.frame):
        raise DataError(f"{name} has a header, but no rows. Check that it is the right file.")
    return table


def _attach_header_units(frame: pd.DataFrame, given: Mapping[str, str]) -> pd.DataFrame:
    """Let --units settle a header's unit that cannot be read; one that can, it converts."""
    unread = {
        normalize_name(strip_brackets(name)) for name in frame if not is_header_unambiguous(name)
    }
    return attach_header_units(
        frame, {name: u for name, u in given.items() if normalize_name(name) in unread}
    )


PathOrStream = str | IO[Any] | None  # a name, or a standard stream, which may be closed


def _try_stat(file: PathOrStream) -> os.stat_result | None:
    if file is not None:
        with contextlib.suppress(OSError, ValueError):
            return os.stat(os.path.expanduser(file) if isinstance(file, str) else file.fileno())
    return None


def _is_same_file(one: PathOrStream, other: PathOrStream) -> bool:
    """Tell whether two names, links or streams are known to lead to the same file."""
    first, second = _try_stat(one), _try_stat(other)
    # Some network drives, and pipes on Windows, give every file the number 0.
    if first and second and first.st_ino and second.st_ino:
        return os.path.samestat(first, second)
    if isinstance(one, str) and isinstance(other, str):
        return _full_path(one) == _full_path(other)
    return False


def _full_path(name: str) -> str:
    return os.path.normcase(os.path.realpath(os.path.expanduser(name)))


def _would_overwrite(output: PathOrStream, other: PathOrStream) -> bool:
    written, kept = _try_stat(output), _try_stat(other)
    if written and not stat.S_ISREG(written.st_mode):
        return False  # a terminal is rightly both read and written
    has_names = isinstance(output, str) and isinstance(other, str)
    if written and kept and not (written.st_ino or kept.st_ino or has_names):
        # A redirected stream has no name to compare. It is safer to refuse a file that looks alike.
        return written.st_size == kept.st_size > 0 and written.st_mtime == kept.st_mtime
    return _is_same_file(output, other)


def is_standard_output(name: str | None) -> bool:
    """Tell whether writing to a name is printing, which must not replace what is there."""
    return not name or name in ("-", "/dev/stdout") or _is_same_file(name, sys.stdout)


def check_no_overwrite(options: Namespace) -> None:
    """Never write over the input, or one output over another."""
    read = (getattr(options, name, None) for name in ("file", "fished", "complete_from"))
    names = [name for name in read if name]
    inputs = [str(each) for name in names for each in (expand_sources(name) or {"": name}).values()]
    in_use: list[tuple[str, PathOrStream]] = [
        ("the input", sys.stdin) if name == "-" else (name, name) for name in inputs
    ]
    for name in filter(None, (options.output or "-", options.plot)):
        output = sys.stdout if name == "-" else name
        for title, other in in_use:
            if _would_overwrite(output, other):
                raise DataError(f"Writing {name} would overwrite {title}. Choose another name.")
        in_use.append(("the printed result" if name == "-" else name, output))
