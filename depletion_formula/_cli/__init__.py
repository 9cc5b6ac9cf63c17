"""The ``depletion`` command: read, fit, and print or save."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from .._accessors.functions import model
from .._errors import DataError, DepletionError, DepletionWarning, noting
from .._files.numerals import is_number
from .._files.tables import Table
from .._results.fit import Fit
from .._saving import is_stream, save
from .._survey.tally import tally
from .._table.columns import Columns
from .._table.labelling import with_units
from .._trips.standardize import standardize
from .commas import read_missing
from .console import command_line, escape_unprintable, write
from .keys import Spellings, matched, named_keys, respelled, settle
from .messages import reworded, say
from .options import parser
from .rendering import render
from .streams import is_standard_output, load, protect
from .tables import TARGET, fitting, given, table_of, time_of, with_joined_time_in_order
from .validation import check_amounts, check_options, exit_status

_TALLYING = ["visit", "time", "by", "count", "fished", "weight", "batch_weight"]
_EXTENSIONS = {".csv": "csv", ".tsv": "tsv", ".json": "json", ".xlsx": "xlsx", ".txt": "table"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    escape_unprintable()
    options = parser().parse_args(argv)
    locate, status = None, 0
    with warnings.catch_warnings(record=True) as caught, noting():
        warnings.simplefilter("always", DepletionWarning)
        try:
            kind = _format(options)
            check_options(options)
            options.missing = read_missing(options.missing)
            protect(options)
            keys = named_keys(options)
            table = load(options.file, options, keys)
            locate = table.locate
            check_amounts(options, table.frame)
            if options.command == "tally":
                printed = _deliver(_tally(table, keys, options), None, kind, options)
            else:
                used = [key for key in keys if keys[key]]
                if getattr(options, "complete_from", None):
                    table, options.complete = _units_to_count(table, keys, used, options)
                table, spellings = settle(table, used)
                table = replace(table, frame=with_joined_time_in_order(table.frame, options.time))
                if options.command == "report":
                    printed = _report(table, options, sys.argv[1:] if argv is None else argv)
                elif options.command == "standardize":
                    result = respelled(_standardize(table.frame, options), spellings)
                    printed = _deliver(result, None, kind, options)
                else:
                    result, fitted = table_of(table.frame, options)
                    printed = _deliver(respelled(result, spellings), fitted, kind, options)
        except DepletionError as error:
            status, printed = exit_status(error), str(error)
        except OSError as error:
            file = error.filename or options.file
            status, printed = 1, f"{file}: {error.strerror}. Check the path."
        except KeyboardInterrupt:
            return 130
    # What the reader doubted is often why the fit failed.
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say(f"warning: {message}", locate)
    if status:
        say(str(printed), locate)
    return status or _print(printed, kind)


def _print(content: str | bytes, kind: str) -> int:
    """Print, and give the exit status."""
    # Data are UTF-8 anywhere; a table is for the terminal, whatever that can show.
    if kind != "table" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if error := write(sys.stdout, content):
        say(f"Cannot print the result: {error.strerror}. Send it elsewhere, as with --output.")
        return 1
    return 0


def _deliver(
    result: pd.DataFrame, fitted: Fit | None, kind: str, options: Namespace
) -> str | bytes:
    """Write the files, and give what is to be printed."""
    files = {}
    if fitted is not None and options.plot:
        files[Path(options.plot)] = _picture(fitted, options)
    kept = [Columns(result).find(name) for name in getattr(options, "keep", None) or ()]
    content = render(result, kind, options.command, kept)
    if not (printing := is_standard_output(options.output)):
        files[Path(options.output)] = (
            content if isinstance(content, bytes) else content.encode(errors="backslashreplace")
        )
    save(files)
    return content if printing else ""


def _units_to_count(
    table: Table, keys: dict[str, bool], used: list[str], options: Namespace
) -> tuple[Table, pd.DataFrame]:
    """Read the table of --complete-from, with its keys spelled as those of the data are.

    Any key that the two spell differently is added to those that are `used`.
    """
    listed = load(options.complete_from, options, keys, main=False)
    table, unlike = matched(table, listed, keys)
    used += unlike
    frame = settle(listed, used)[0].frame
    own = {name: unit for name, unit in options.units or () if Columns(frame).find(name)}
    return table, with_units(frame, own)


def _report(table: Table, options: Namespace, argv: Sequence[str]) -> str | bytes:
    """Write the page, with the file's own lines for rows."""
    from .._results.report import page
    from .._results.report.provenance import Command

    solved = model(table.frame, options.formula[0], **fitting(table.frame, options))._solved
    line = command_line(["depletion", *argv])
    command = Command(line, table.locate, lambda text: reworded(text, table.locate))
    declared = given(options, "area", "place", "weight", "weight_se")
    # Without either flag, the report itself decides whether its totals can be complete.
    declared["complete"] = None if options.complete is False else options.complete
    wishes = page.Wishes(
        options.title, options.total_by, given(options, *TARGET), command, **declared
    )
    if is_standard_output(options.output):
        return page.page(solved, wishes)
    return f"Wrote {page.write(solved, options.output, wishes)}\n"


def _standardize(frame: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    frame, time = with_units(frame, dict(options.units or ())), time_of(frame, options.time)
    return standardize(
        frame, options.terms, options.effort, time, **given(options, "by", "freq", "limit")
    )


def _tally(table: Table, keys: dict[str, bool], options: Namespace) -> pd.DataFrame:
    fished, stated, columns = options.fished, dict(options.units or ()), Columns(table.frame)
    used = [key for key in keys if keys[key]]
    listed: Spellings = {}
    if fished is not None and fished.isdecimal():
        fished = int(fished)
    elif fished is not None and columns.find(fished) is None:
        if not os.path.exists(os.path.expanduser(fished)):
            if is_number(fished):
                raise DepletionError(f"--fished must be a whole number of passes, not {fished}.")
            raise DataError(f"--fished names no number or file. {columns.absent(fished)}")
        effort = load(fished, options, keys, main=False)
        table, unlike = matched(table, effort, keys)
        used += unlike
        effort, listed = settle(effort, used)
        own = {name: unit for name, unit in stated.items() if Columns(effort.frame).find(name)}
        fished = with_units(effort.frame, own)
        stated = {n: unit for n, unit in stated.items() if n not in own or columns.find(n)}
    table, spellings = settle(table, used)
    arguments = given(options, *_TALLYING) | {"fished": fished}
    result = tally(with_units(table.frame, stated), **arguments)
    return respelled(result, spellings | listed)


def _format(options: Namespace) -> str:
    if options.command == "report":
        return "table"
    implied = _EXTENSIONS.get(Path(options.output or "").suffix.lower())
    if not implied and (is_standard_output(options.output) or is_stream(Path(options.output))):
        return str(options.format or options.usual_format)
    if implied == "xlsx" and options.format:
        raise DepletionError("An .xlsx file is a workbook. Leave out --format.")
    if not (options.format or implied):
        raise DepletionError(
            f"Cannot tell the format of {options.output}. End it in "
            f"{', '.join(_EXTENSIONS)}, or give --format."
        )
    return str(options.format or implied)


def _picture(fitted: Fit, options: Namespace) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    by = options.total_by if options.command == "total" and options.plot_kind == "totals" else None
    lone = options.command == "total" and options.plot_kind == "totals" and not by
    figure = np.ravel(fitted.plot("estimates" if lone else options.plot_kind, by=by))[0].figure
    kind, buffer = Path(options.plot).suffix[1:].lower(), io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=200)
    return buffer.getvalue()
