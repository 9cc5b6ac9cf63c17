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
from .._errors import DataError, DepletionError, DepletionWarning, collect_warnings
from .._files.numerals import is_number
from .._files.tables import LocatedTable
from .._results.fit import Fit
from .._saving import is_stream, write_files_atomically
from .._survey.tally import tally
from .._table.columns import Columns
from .._table.labelling import with_units
from .._trips.standardize import standardize
from .commas import parse_missing_markers
from .console import escape_unprintable, quote_command_line, write_stream
from .keys import (
    KeySpellings,
    find_key_columns,
    keep_keys_as_text,
    match_keys_by_text,
    restore_key_spellings,
)
from .messages import print_message, reword_for_cli
from .options import build_parser
from .rendering import render_result
from .streams import check_no_overwrite, is_standard_output, load_input
from .tables import (
    QUOTA_OPTIONS,
    build_fit_kwargs,
    parse_time_option,
    restore_joined_time_order,
    run_table_command,
    select_options,
)
from .validation import check_amount_options, check_options, exit_status

_TALLY_OPTIONS = ["visit", "time", "by", "count", "fished", "weight", "batch_weight"]
_FORMAT_BY_EXTENSION = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".json": "json",
    ".xlsx": "xlsx",
    ".txt": "table",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    escape_unprintable()
    options = build_parser().parse_args(argv)
    locate, status = None, 0
    with warnings.catch_warnings(record=True) as caught, collect_warnings():
        warnings.simplefilter("always", DepletionWarning)
        try:
            kind = _choose_output_format(options)
            check_options(options)
            options.missing = parse_missing_markers(options.missing)
            check_no_overwrite(options)
            keys = find_key_columns(options)
            table = load_input(options.file, options, keys)
            locate = table.locate_row
            check_amount_options(options, table.frame)
            if options.command == "tally":
                printed = _write_outputs(_run_tally(table, keys, options), None, kind, options)
            else:
                used = [key for key in keys if keys[key]]
                if getattr(options, "complete_from", None):
                    table, options.complete = _load_complete_from(table, keys, used, options)
                table, spellings = keep_keys_as_text(table, used)
                table = replace(table, frame=restore_joined_time_order(table.frame, options.time))
                if options.command == "report":
                    printed = _run_report(table, options, sys.argv[1:] if argv is None else argv)
                elif options.command == "standardize":
                    result = restore_key_spellings(
                        _run_standardize(table.frame, options), spellings
                    )
                    printed = _write_outputs(result, None, kind, options)
                else:
                    result, fitted = run_table_command(table.frame, options)
                    printed = _write_outputs(
                        restore_key_spellings(result, spellings), fitted, kind, options
                    )
        except DepletionError as error:
            status, printed = exit_status(error), str(error)
        except OSError as error:
            file = error.filename or options.file
            status, printed = 1, f"{file}: {error.strerror}. Check the path."
        except KeyboardInterrupt:
            return 130
    # What the reader doubted is often why the fit failed.
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print_message(f"warning: {message}", locate)
    if status:
        print_message(str(printed), locate)
    return status or _print_result(printed, kind)


def _print_result(content: str | bytes, kind: str) -> int:
    """Print, and give the exit status."""
    # Data are UTF-8 anywhere; a table is for the terminal, whatever that can show.
    if kind != "table" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if error := write_stream(sys.stdout, content):
        print_message(
            f"Cannot print the result: {error.strerror}. Send it elsewhere, as with --output."
        )
        return 1
    return 0


def _write_outputs(
    result: pd.DataFrame, fitted: Fit | None, kind: str, options: Namespace
) -> str | bytes:
    """Write the files, and give what is to be printed."""
    files = {}
    if fitted is not None and options.plot:
        files[Path(options.plot)] = _render_plot(fitted, options)
    kept = [Columns(result).find(name) for name in getattr(options, "keep", None) or ()]
    content = render_result(result, kind, options.command, kept)
    if not (printing := is_standard_output(options.output)):
        files[Path(options.output)] = (
            content if isinstance(content, bytes) else content.encode(errors="backslashreplace")
        )
    write_files_atomically(files)
    return content if printing else ""


def _load_complete_from(
    table: LocatedTable, keys: dict[str, bool], used: list[str], options: Namespace
) -> tuple[LocatedTable, pd.DataFrame]:
    """Read the table of --complete-from, with its keys spelled as those of the data are.

    Any key that the two spell differently is added to those that are `used`.
    """
    listed = load_input(options.complete_from, options, keys, main=False)
    table, unlike = match_keys_by_text(table, listed, keys)
    used += unlike
    frame = keep_keys_as_text(listed, used)[0].frame
    own = {name: unit for name, unit in options.units or () if Columns(frame).find(name)}
    return table, with_units(frame, own)


def _run_report(table: LocatedTable, options: Namespace, argv: Sequence[str]) -> str | bytes:
    """Write the page, with the file's own lines for rows."""
    from .._results.report import page
    from .._results.report.provenance import CliInvocation

    state = model(table.frame, options.formula[0], **build_fit_kwargs(table.frame, options))._state
    line = quote_command_line(["depletion", *argv])
    command = CliInvocation(
        line, table.locate_row, lambda text: reword_for_cli(text, table.locate_row)
    )
    declared = select_options(options, "area", "place", "weight", "weight_se")
    # Without either flag, the report itself decides whether its totals can be complete.
    declared["complete"] = None if options.complete is False else options.complete
    wishes = page.ReportOptions(
        options.title,
        options.total_by,
        select_options(options, *QUOTA_OPTIONS),
        command,
        **declared,
    )
    if is_standard_output(options.output):
        return page.render_report(state, wishes)
    return f"Wrote {page.write_report(state, options.output, wishes)}\n"


def _run_standardize(frame: pd.DataFrame, options: Namespace) -> pd.DataFrame:
    frame, time = (
        with_units(frame, dict(options.units or ())),
        parse_time_option(frame, options.time),
    )
    return standardize(
        frame, options.terms, options.effort, time, **select_options(options, "by", "freq", "limit")
    )


def _run_tally(table: LocatedTable, keys: dict[str, bool], options: Namespace) -> pd.DataFrame:
    fished, stated, columns = options.fished, dict(options.units or ()), Columns(table.frame)
    used = [key for key in keys if keys[key]]
    listed: KeySpellings = {}
    if fished is not None and fished.isdecimal():
        fished = int(fished)
    elif fished is not None and columns.find(fished) is None:
        if not os.path.exists(os.path.expanduser(fished)):
            if is_number(fished):
                raise DepletionError(f"--fished must be a whole number of passes, not {fished}.")
            raise DataError(f"--fished names no number or file. {columns.format_not_found(fished)}")
        effort = load_input(fished, options, keys, main=False)
        table, unlike = match_keys_by_text(table, effort, keys)
        used += unlike
        effort, listed = keep_keys_as_text(effort, used)
        own = {name: unit for name, unit in stated.items() if Columns(effort.frame).find(name)}
        fished = with_units(effort.frame, own)
        stated = {n: unit for n, unit in stated.items() if n not in own or columns.find(n)}
    table, spellings = keep_keys_as_text(table, used)
    arguments = select_options(options, *_TALLY_OPTIONS) | {"fished": fished}
    result = tally(with_units(table.frame, stated), **arguments)
    return restore_key_spellings(result, spellings | listed)


def _choose_output_format(options: Namespace) -> str:
    if options.command == "report":
        return "table"
    implied = _FORMAT_BY_EXTENSION.get(Path(options.output or "").suffix.lower())
    if not implied and (is_standard_output(options.output) or is_stream(Path(options.output))):
        return str(options.format or options.usual_format)
    if implied == "xlsx" and options.format:
        raise DepletionError("An .xlsx file is a workbook. Leave out --format.")
    if not (options.format or implied):
        raise DepletionError(
            f"Cannot tell the format of {options.output}. End it in "
            f"{', '.join(_FORMAT_BY_EXTENSION)}, or give --format."
        )
    return str(options.format or implied)


def _render_plot(fitted: Fit, options: Namespace) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    by = options.total_by if options.command == "total" and options.plot_kind == "totals" else None
    lone = options.command == "total" and options.plot_kind == "totals" and not by
    figure = np.ravel(fitted.plot("estimates" if lone else options.plot_kind, by=by))[0].figure
    kind, buffer = Path(options.plot).suffix[1:].lower(), io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=200)
    return buffer.getvalue()
