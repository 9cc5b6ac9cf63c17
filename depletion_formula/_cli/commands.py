"""The columns that the command's options name as keys, which stay as they were typed.

The commands that give a table from a fit.

The ``depletion`` command: read, fit, and print or save.
"""

import contextlib
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._accessors.fit import fit, model
from .._data.options import find_referenced_columns
from .._formula.mixed_formula import MixedFormula
from .._formula.model_formula import parse_formula
from .._formula.parser import Expression
from .._frames.column_units import with_units
from .._frames.columns import Columns, normalize_name
from .._frames.groups import format_label
from .._frames.periods import combine_time_columns
from .._io.cells import are_plain_integers, is_number
from .._io.read import LocatedTable
from .._messages import (
    DataError,
    DepletionError,
    DepletionWarning,
    collect_warnings,
    format_list,
    warn,
)
from .._results.fit import Fit
from .._standardize.standardize import standardize
from .._tools.density import biomass, density
from .._tools.tally import tally
from .._utils import is_stream, write_files_atomically
from .arguments import build_parser, parse_number_or_text, split_names
from .output import (
    check_no_overwrite,
    escape_unprintable,
    is_standard_output,
    load_input,
    print_message,
    quote_command_line,
    render_result,
    reword_for_cli,
    write_stream,
)
from .validation import (
    check_amount_option,
    check_amount_options,
    check_options,
    exit_status,
    parse_efforts,
    parse_missing_markers,
)

# For each key that the fit has as values, the text of each value.
KeySpellings = dict[Hashable, dict[str, str]]

_KEY_OPTIONS = ("by", "visit", "share_q", "total_by", "strata", "grounds", "place")
_VALUE_OPTIONS = [
    "time",
    "subset",
    "area",
    "mean_weight",
    "mean_weight_se",
    "escapement",
    "exploitation",
]
_VALUE_OPTIONS += ["size", "extent", "weight_se", "effort", "limit"]
_FACTOR_FUNCTIONS = ("factor", "as.factor", "C")


def find_key_columns(options: Namespace) -> dict[str, bool]:
    """Name the keys, each with whether something is also worked out from its values."""
    given = vars(options)
    keys = [text for option in _KEY_OPTIONS for text in _option_strings(given.get(option))]
    values = [text for option in _VALUE_OPTIONS for text in _option_strings(given.get(option))]
    values += [
        *split_names(options.time or ""),
        *dict(options.units or ()),
        *dict(given.get("at") or ()),
    ]
    labels, terms = [], [term for text in values for term in _try_parse_expression(text)]
    env = dict(given.get("env") or ())
    # What is wrong with a formula is said once, by the fit.
    with (
        contextlib.suppress(DepletionError),
        collect_warnings(),
        warnings.catch_warnings(action="ignore"),
    ):
        for formula in given.get("formula", ()):
            spec = replace(parse_formula(formula, env), bar_as_or=None)
            fleets = [part for name, part in spec.options.items() if name == "fleet"]
            keys += spec.group_keys
            labels += fleets
            terms += [part for part in spec.expressions() if part not in fleets]
        for across in (
            MixedFormula.parse(n, given[n], env) for n in ("q", "abundance") if given.get(n)
        ):
            labels += [key for term in across.random_terms for key in term.keys]
            terms += [term.slope for term in across.random_terms if term.slope]
            terms += replace(across, random_terms=()).expressions()
    labels += [label for text in keys for label in _try_parse_expression(text)]
    for label in labels:
        if name := _unwrap_factor(label).name:
            keys.append(name)
        else:  # such as year(date)
            terms.append(label)
    # A factor of a column takes its labels, and not their values.
    terms = [term for term in terms if term.name or not _unwrap_factor(term).name]
    used = {
        normalize_name(name)
        for name in (*values, *(name for t in terms for name in t.variable_names))
    }
    return {key: normalize_name(key) in used for key in keys}


def _option_strings(option: object) -> list[str]:
    return [t for t in (option if isinstance(option, list) else [option]) if isinstance(t, str)]


def _try_parse_expression(text: str) -> Iterator[Expression]:
    with contextlib.suppress(DepletionError):
        yield Expression.from_text(text)


def _unwrap_factor(written: Expression) -> Expression:
    while written.function_name in _FACTOR_FUNCTIONS and len(written.arguments) == 1:
        (written,) = written.arguments
    return written


def match_keys_by_text(
    records: LocatedTable, effort: LocatedTable, keys: Mapping[str, bool]
) -> tuple[LocatedTable, list[str]]:
    """Match keys by their text where two files spell them alike, and name the others.

    Those can only be matched by their values, as 04/08/2011 is with 2011-08-04.
    """
    frame, typed, unlike = records.frame.assign(), dict(records.key_text), []
    for key in (key for key, used in keys.items() if not used):
        ours, theirs = Columns(frame).find(key), Columns(effort.frame).find(key)
        if (
            ours is None
            or theirs is None
            or units.get_unit(Columns(frame).get_series(ours)) is not None
        ):
            continue
        if ours in typed and typed[ours].dropna().isin(effort.key_text.get(theirs, ())).all():
            frame[ours] = typed.pop(ours)
        else:
            unlike.append(key)
    return replace(records, frame=frame, key_text=typed), unlike


def keep_keys_as_text(
    table: LocatedTable, used: Collection[str]
) -> tuple[LocatedTable, KeySpellings]:
    """Put each key's text in place of its values, but in their order.

    A key whose values are `used` keeps them, so long as each has one spelling.
    """
    frame, spellings = table.frame.assign(), {}
    wanted = {Columns(frame).find(name) for name in used}
    for name, typed in table.key_text.items():
        column = Columns(frame).get_series(name)
        measured = units.get_unit(column) is not None
        values = pd.Series(units.get_magnitudes(column)) if measured else column
        pairs = pd.DataFrame({"value": values, "text": typed})
        pairs = pairs.drop_duplicates(None if name in wanted or measured else "text")
        if values.dtype.kind == "O":
            pairs["value"] = pd.to_numeric(pairs.text.str.extract(r"^(\d+(?:\.\d+)?)$")[0])
            frame[name] = typed if name in wanted else _order_text_by_value(typed, pairs)
            continue
        twins = pairs[pairs.value.duplicated(keep=False)]
        needed = name in wanted or measured or values.dtype.kind == "b"
        if len(twins := twins if needed else twins.dropna()):
            first = twins.sort_values("value", kind="stable").text.fillna("")[:2]
            warn(
                f"Key {name!r} is text as it was typed, so {format_list(list(map(repr, first)))} are "
                "kept apart. If they are one, write them alike."
            )
            frame[name] = typed if needed else _order_text_by_value(typed, pairs)
        elif (
            not measured and values.dtype.kind in "iuf" and are_plain_integers(pairs.text.dropna())
        ):
            # These are written back as they were typed.
            frame[name] = column.astype("Int64") if column.hasnans else column
        elif not needed:
            frame[name] = _order_text_by_value(typed, pairs)
        elif not measured:
            spellings[name] = dict(zip(map(format_label, pairs.value), pairs.text, strict=True))
    return replace(table, frame=frame), spellings


def _order_text_by_value(typed: pd.Series, pairs: pd.DataFrame) -> pd.Series:
    """Make text sort as its values do, with any that has none last."""
    if pairs.value.isna().all():
        return typed
    order = pairs.sort_values(["value", "text"]).text.dropna().unique()
    return typed.astype(pd.CategoricalDtype(order))


def restore_key_spellings(
    result: pd.DataFrame, spellings: Mapping[Hashable, dict[str, str]]
) -> pd.DataFrame:
    """Give the keys of a result as they were typed."""
    result = result.assign()
    for name, texts in spellings.items():
        if (own := Columns(result).find(name)) is not None:
            result[own] = [texts.get(format_label(value), value) for value in result[own]]
    return result


QUOTA_OPTIONS = ("escapement", "exploitation", "risk", "periods", "mean_weight")
_FIT_OPTIONS = ["by", "time", "freq", "subset", "share_q", "q", "abundance", "keep"]
_FIT_OPTIONS += ["level", "ci", "n_boot", "seed", "errors"]


def select_options(options: Namespace, *wanted: str) -> dict[str, Any]:
    """Give some options as keywords."""
    return {name: getattr(options, name, None) for name in wanted}


def parse_time_option(frame: pd.DataFrame, time: str | None) -> str | list[str] | None:
    """Read --time as a column's name if it is one, and else as a list."""
    return (
        split_names(time)
        if time and Columns(frame).find(time) is None and split_names(time)[1:]
        else time
    )


def restore_joined_time_order(frame: pd.DataFrame, time: str | None) -> pd.DataFrame:
    """Restore the order of a time such as ``leg_haul``, which `standardize` joined from columns.

    A file keeps only the labels, such as ``1 / 12``. The order is restored only if joining the
    table's own columns again gives those very labels.
    """
    name = Columns(frame).find(time) if time else None
    if not isinstance(name, str) or name not in frame.columns:
        return frame
    for parts in _split_into_columns(name.rstrip("_"), frame.columns.drop(name)):
        try:
            with (
                collect_warnings(),
                warnings.catch_warnings(action="ignore"),
            ):  # it may be no time at all
                joined, joined_name = combine_time_columns(frame[parts], parts)
        except DepletionError:
            continue
        ordered, written = joined[joined_name], frame[name]
        if len(parts) > 1 and isinstance(ordered.dtype, pd.CategoricalDtype):
            # Labels with three parts, such as 1 / 2 / 20, may have been read as dates.
            misread = len(parts) == 3 and written.dtype.kind == "M"
            if misread or ordered.astype(object).equals(written.astype(object)):
                return frame.assign(**{name: ordered})
    return frame


def _split_into_columns(name: str, columns: pd.Index) -> Iterator[list[str]]:
    """Yield each list of columns whose names, joined by underscores, make `name`."""
    for column in columns:
        if name == column:
            yield [column]
        elif name.startswith(f"{column}_"):
            for rest in _split_into_columns(name.removeprefix(f"{column}_"), columns.drop(column)):
                yield [column, *rest]


def build_fit_kwargs(frame: pd.DataFrame, options: Namespace) -> dict[str, Any]:
    """Give the arguments of a fit."""
    pairs = {"units": dict(options.units or ()), "env": dict(options.env or ())}
    return (
        select_options(options, *_FIT_OPTIONS)
        | pairs
        | {"time": parse_time_option(frame, options.time)}
    )


def _run_coefficients(fitted: Fit, options: Namespace) -> pd.DataFrame:
    if options.random:
        return fitted.random_effects()
    return fitted.tidy() if fitted._state.pools is None else fitted.coefficients()


def _run_forecast(fitted: Fit, options: Namespace) -> pd.DataFrame:
    origin = fitted._state.model_frame.source_rows
    frame = pd.DataFrame() if origin is None else origin.frame

    def steps(text: str) -> Any:
        efforts = parse_efforts(text, options.periods)
        for each in efforts if isinstance(efforts, list) else [efforts]:
            check_amount_option("effort", each, frame)
        return efforts

    efforts = {fleet: steps(text) for fleet, _, text in (e.rpartition("=") for e in options.effort)}
    if len(efforts) < len(options.effort) or ("" in efforts and len(efforts) > 1):
        raise DepletionError("Give --effort once, or once for each fleet as in --effort pots=100.")
    known = fitted._state.model_frame.fleets
    spelled = {} if known is None else {str(fleet): fleet for fleet in known.unique().tolist()}
    effort = efforts.get("", {spelled.get(fleet, fleet): v for fleet, v in efforts.items()})
    at = {name: parse_number_or_text(value) for name, value in options.at or ()}
    return fitted.forecast(effort, options.periods, options.mean_weight, at=at)


_TOTAL_OPTIONS = (
    "strata",
    "size",
    "extent",
    "complete",
    "weight",
    "weight_se",
    "area",
    "place",
    "per",
)
_FIT_COMMANDS: dict[str, Callable[[Fit, Namespace], pd.DataFrame]] = {
    "diagnose": lambda fitted, o: fitted.diagnose(o.grounds),
    "quota": lambda fitted, o: fitted.quota(**select_options(o, *QUOTA_OPTIONS)),
    "total": lambda fitted, o: fitted.total(o.total_by, **select_options(o, *_TOTAL_OPTIONS)),
    "coefficients": _run_coefficients,
    "forecast": _run_forecast,
    "sensitivity": lambda f, o: f.sensitivity(o.arrivals, o.losses, o.drift, o.avoidance),
}


def run_table_command(frame: pd.DataFrame, options: Namespace) -> tuple[pd.DataFrame, Fit | None]:
    """Give the command's table, and the fit if more than estimates are wanted."""
    arguments = build_fit_kwargs(frame, options)
    formula = options.formula[0] if len(options.formula) == 1 else options.formula
    if options.command in _FIT_COMMANDS:
        fitted = model(frame, formula, **arguments)
        return _FIT_COMMANDS[options.command](fitted, options), fitted
    if options.per and not options.area:
        raise DepletionError("--per scales a density. Give --area as well.")
    if options.mean_weight_se and not options.mean_weight:
        raise DepletionError("--mean-weight-se needs --mean-weight.")
    sizes = [text for text in (options.area, options.mean_weight, options.mean_weight_se) if text]
    needed = [name for text in sizes for name in find_referenced_columns(Columns(frame), text)]
    for name in needed:  # a fault is named by its line here, and not by a row of the estimates
        Columns(frame).read_amounts(name)
    arguments["keep"] = [*(options.keep or ()), *needed]
    if options.plot and isinstance(formula, list):
        raise DepletionError("--plot draws one formula. Run each on its own.")
    drawn = model(frame, formula, **arguments) if options.plot else None
    if drawn is None or options.checks:
        result = fit(frame, formula, checks=options.checks, **arguments)
    else:
        result = drawn.estimates()
    if options.area:
        result = density(result, options.area, per=options.per)
    if options.mean_weight:
        result = biomass(result, options.mean_weight, options.mean_weight_se, level=options.level)
    return result, drawn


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
    from .._results.report.page import CliInvocation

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
