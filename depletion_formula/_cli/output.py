"""Standard output and standard error, and the way that a shell quotes a command.

The package's errors and warnings, in the command's own terms.

A result in the format that was asked for.

What the command reads, and where it may write without losing anything.
"""

import contextlib
import io
import os
import re
import shlex
import stat
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, TextIO

import pandas as pd

from .. import datasets
from .._frames.column_units import attach_header_units
from .._frames.columns import normalize_name
from .._io.read import LocatedTable, expand_sources, read_with_locations
from .._io.write import to_csv, to_json, to_xlsx
from .._messages import DataError, suggest_choice
from .._results.summary import format_cells, format_table
from .._units.parse import is_header_unambiguous, strip_brackets
from .._utils import is_closed_pipe


def escape_unprintable() -> None:
    """Print a character that the terminal's encoding lacks as its code, instead of failing."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def write_stream(stream: TextIO | None, content: str | bytes) -> OSError | None:
    """Write and flush. Return the error if that fails, unless the reader merely stopped early."""
    if stream is None:  # the command was started with this stream closed
        return None
    try:
        if isinstance(content, str):
            stream.write(content)
        elif hasattr(stream, "buffer"):
            stream.buffer.write(content)
        else:
            stream.write(content.decode())
        stream.flush()
    except OSError as error:
        # Python flushes the stream again as it exits, and would report the same failure.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return None if is_closed_pipe(error) else error
    return None


def quote_command_line(words: Sequence[str]) -> str:
    """Join a command's words so that this platform's shell would split them in the same way."""
    on_windows = sys.platform == "win32"
    return " ".join(map(_quote_for_windows if on_windows else shlex.quote, words))


def _quote_for_windows(word: str) -> str:
    r"""Quote a word for cmd.exe.

    ``subprocess.list2cmdline`` quotes only words with spaces, so the shell would act on the
    ``|`` in ``~(1|site)``. It also writes a quote as ``\"``, where cmd.exe ends the quoted text.
    """
    if re.fullmatch(r"[\w./\\:=,+-]+", word):
        return word
    # Backslashes are special only just before a quote, including the closing one.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'


_OPTION_NAME_PATTERN = (
    "sheet|encoding|sep|decimal|thousands|header|footer|missing|text|fill|units|by|time|freq"
    "|subset|share_q|q|abundance|level|ci|n_boot|seed|errors|keep|per|visit|count|fished|weight"
    "|escapement|exploitation|grounds|total_by|batch_weight"
    "|area|place|strata|size|extent|weight_se|limit|at|arrivals|losses|drift"
)
_CLI_REWORDINGS = {
    r" in dpl\.read\(\)( or pd\.to_datetime\(\))?": "",
    r"\.depletion\.tally\(\)": "'depletion tally'",
    r"\.depletion\.with_units\((\w+)='(\w+)'\)": r"--units \1=\2",
    r"\.depletion\.with_units\(\)": "--units",
    r"units=\{'([^']+)': '?([^'}]+)'?\}": r"--units \1=\2",
    r"\.depletion\.standardize\(\.\.\., limit=\)": "'depletion standardize --limit'",
    "complete=True": "--complete",
    r"complete=sites\.merge\(.*?\): a DataFrame": "--complete-from FILE: a table",
    r"complete=(?= )": "--complete-from",
    r"plot\('totals', by='year'\)": "--total-by year",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "leave out se=": "leave out --mean-weight-se",
    "fill=False": "--no-fill",
    "header=False": "--no-header",
}


def print_message(message: str, locate: Callable[[int], str] | None = None) -> None:
    """Put a message on standard error."""
    write_stream(sys.stderr, f"depletion: {reword_for_cli(message, locate)}\n")


def reword_for_cli(message: str, locate: Callable[[int], str] | None) -> str:
    """Give a message with options for arguments, and lines for rows."""
    message, *pointer = message.split("\n    ")
    for phrase, ours in _CLI_REWORDINGS.items():
        message = re.sub(phrase, ours, message)
    message = re.sub(
        rf"""\b({_OPTION_NAME_PATTERN})=(?:\[(.*?)\]|(?=(['"\w]?)))""", _keyword_to_flag, message
    )
    if locate is not None and not message.startswith("In --fished"):
        message = re.sub(r"( in | as |\()row (\d+)", lambda m: m[1] + locate(int(m[2])), message)
        message = re.sub(
            r"\(index (\d+(?:, \d+)*)",
            lambda m: "(" + ", ".join(locate(int(row)) for row in m[1].split(", ")),
            message,
        )
    if len(pointer) == 2:  # one line in place of the text and its caret
        shown, start, end = pointer[0], pointer[1].find("^"), len(pointer[1])
        message += f"\n  {shown[:start]}>>{shown[start:end]}<<{shown[end:]}"
    return message


def _keyword_to_flag(match: re.Match[str]) -> str:
    values = (match[2] or "").replace("', '", ",")
    return f"--{match[1].replace('_', '-')}{' ' if values or match[3] else ''}{values}"


_BRIEF_COLUMNS = ["formula", "n0", "n0_low", "n0_high", "q", "exploitation", "n_obs", "status"]
# The columns before it are labels, which are not rounded.
_FIRST_RESULT_COLUMN = {
    "tally": "catch",
    "standardize": "catch",
    "quota": "stock",
    "total": "n_groups",
}
_FIRST_RESULT_COLUMN |= {"coefficients": "estimate", "forecast": "step", "sensitivity": "scenario"}
_DERIVED_COLUMNS = ["density", "density_low", "density_high", "biomass", "biomass_density"]


def render_result(
    result: pd.DataFrame, kind: str, command: str, kept: Sequence[object]
) -> str | bytes:
    """Write a command's result. A table has the main columns, and those `kept`."""
    match kind:
        case "csv" | "tsv":
            return to_csv(result, "," if kind == "csv" else "\t")
        case "json":
            return to_json(result)
        case "xlsx":
            return to_xlsx(result)
    if command == "standardize":  # the parts of a joined time follow, and its label shows them
        result = result.iloc[:, : list(result.columns).index("n_capped") + 1]
    columns = list(result.columns)
    if command in _FIRST_RESULT_COLUMN:
        return (
            format_table(format_cells(result, columns.index(_FIRST_RESULT_COLUMN[command]))) + "\n"
        )
    if command == "fit":
        keys = columns[: columns.index("model")]
        wanted = dict.fromkeys([*keys, *_BRIEF_COLUMNS, *kept, "failed", *_DERIVED_COLUMNS])
        brief = result[[name for name in wanted if name in columns]]
        return format_table(format_cells(brief, len(keys))) + "\n"
    # Advice is too long for a column, and matters only where a check failed.
    keys = columns[: columns.index("check")]
    shown = format_cells(result.drop(columns=["assumption", "advice"]), len(keys))
    shown["passed"] = shown["passed"].map({"True": "yes", "False": "NO"}).fillna("not run")
    advice = [
        f"{' / '.join(shown.iloc[row, : len(keys) + 1])}: {result['advice'].iloc[row]}"
        for row in shown.index[shown["passed"] == "NO"]
    ]
    return "\n".join([format_table(shown), *[""] * bool(advice), *advice]) + "\n"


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
