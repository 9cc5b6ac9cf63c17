"""The commands that give a table from a fit."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from .._accessors.functions import fit, model
from .._errors import DepletionError, collect_warnings
from .._logbook.options.amounts import find_referenced_columns
from .._results.fit import Fit
from .._stock.areas import density
from .._stock.weights import biomass
from .._table.columns import Columns
from .._table.time.composite import combine_time_columns
from .commas import parse_efforts
from .options import parse_number_or_text, split_names
from .validation import check_amount_option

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
