"""Find the mistakes in the options, which have the exit status 2.

The package raises a plain `DepletionError` for an argument that it cannot accept, and a subclass
when the data, the formula or a unit is at fault. Some mistakes in an option would surface later
as one of those subclasses, so they are looked for here first.
"""

import contextlib
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from .. import _units as units
from .._errors import DepletionError, collect_warnings, warn
from .._files.reading import check_separator, resolve_decimal_mark
from .._files.tables import ReadOptions
from .._formula.across import MixedFormula
from .._formula.syntax.expression import Expression
from .._logbook.options.amounts import find_referenced_columns, resolve_row_amounts
from .._table.columns import Columns
from .._table.time.periods import build_periods

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
_WEIGHT_OPTIONS = ("mean_weight", "mean_weight_se", "weight", "weight_se")
_POSITIVE_OPTIONS = ("area", "size", "extent", "limit", "mean_weight", "weight")
_AMOUNT_OPTIONS = dict.fromkeys(
    (*_POSITIVE_OPTIONS, *_WEIGHT_OPTIONS, "escapement", "exploitation")
)


def exit_status(error: DepletionError) -> int:
    """Return 2 for an error in the options, and 1 for an error in the data or the formula."""
    return 2 if type(error) is DepletionError else 1


@contextlib.contextmanager
def _as_option_error(option: str) -> Iterator[None]:
    """Report any error as a mistake in an option. Warnings are left for the real run to give."""
    try:
        with collect_warnings(), warnings.catch_warnings(action="ignore"):
            yield
    except DepletionError as error:
        raise DepletionError(f"In --{option.replace('_', '-')}: {error}") from None


def check_options(options: Namespace) -> None:
    """Refuse the options that would be wrong whatever the file holds."""
    given = vars(options)
    _check_reading_options(options)
    for column, unit in options.units or ():
        with _as_option_error("units"):
            units.parse_unit(unit, column)
    if given.get("freq") is not None:
        with _as_option_error("freq"):
            one_date = pd.DataFrame({"date": [pd.Timestamp("2001-01-01")]})
            build_periods(Columns(one_date), None, "date", options.freq, None)
    if given.get("subset") is not None:
        with _as_option_error("subset"):
            Expression.from_text(options.subset, "subset")
    for name in (name for name in ("q", "abundance") if given.get(name) is not None):
        with _as_option_error(name):
            MixedFormula.parse(name, given[name], dict(options.env or ()))
    if given.get("q") and options.share_q:
        raise DepletionError("--share-q is short for a formula in --q. Give only one of them.")
    if options.plot and Path(options.plot).suffix.lower() not in _PLOT_SUFFIXES:
        raise DepletionError(f"Cannot draw to {options.plot}. End it in .png, .pdf or .svg.")
    if given.get("per"):
        with _as_option_error("per"):
            _check_area_or_length(units.parse_unit(options.per)[1])


def _check_reading_options(options: Namespace) -> None:
    check_separator(options.sep)
    resolve_decimal_mark(options.decimal, options.thousands)
    ReadOptions(header=options.header, footer=options.footer)
    try:
        "text".encode(options.encoding or "utf-8")
    except LookupError, ValueError:
        raise DepletionError(
            f"--encoding {options.encoding} is not a known encoding. Name one such as cp1250."
        ) from None


def _check_area_or_length(unit: units.Unit | None) -> None:
    if unit is not None and not (unit.is_compatible_with("m") or unit.is_compatible_with("ha")):
        raise DepletionError(
            f"{units.format_unit(unit)} is not an area or a length. Write it like '2 ha'."
        )


def check_amount_options(options: Namespace, frame: pd.DataFrame) -> None:
    """Check the options that give an amount. The table is needed since they may name columns."""
    has_decimal_comma = resolve_decimal_mark(options.decimal, options.thousands) == ","
    for name in _AMOUNT_OPTIONS:
        value = getattr(options, name, None)
        check_amount_option(name, value, frame)
        if has_decimal_comma and _is_literal_amount(value, frame) and "," in str(value):
            warn(
                f"The comma in --{name.replace('_', '-')} {value} was read as a mark between "
                "thousands, since --decimal describes only the file. Write the number without a "
                "comma, and any fraction after a point."
            )


def _is_literal_amount(value: object, frame: pd.DataFrame) -> bool:
    """Tell an amount such as 5 or "2 ha" from a column or an expression in the columns."""
    if not isinstance(value, str):
        return value is not None
    return bool(re.match(r" *[-+.]*\d", value)) and not find_referenced_columns(
        Columns(frame), value
    )


def check_amount_option(name: str, value: object, frame: pd.DataFrame) -> None:
    """Refuse an option's amount if it is unreadable, negative or of the wrong kind."""
    if not _is_literal_amount(value, frame):
        return
    with _as_option_error(name):
        # A blank means "none" for a limit or a target, but an effort must be known.
        is_unknown = name == "effort" and value != value
        if str(value).lstrip().startswith("-") or value == float("inf") or is_unknown:
            raise DepletionError(f"it must be finite and not negative, and it is {value}.")
        found = resolve_row_amounts(Columns(pd.DataFrame(index=[0])), value, name, [])
        if name in _POSITIVE_OPTIONS and found.values[0] == 0:
            raise DepletionError("it must be above zero.")
        if name == "area":
            _check_area_or_length(found.unit)
        if name in _WEIGHT_OPTIONS and found.unit is not None and not units.is_weight(found.unit):
            raise DepletionError(
                f"{units.format_unit(found.unit)} is not a weight. Write it like '28 g'."
            )
