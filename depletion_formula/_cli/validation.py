"""Options in which a comma could either separate a list or be part of a number.

Find the mistakes in the options, which have the exit status 2.

The package raises a plain `DepletionError` for an argument that it cannot accept, and a subclass
when the data, the formula or a unit is at fault. Some mistakes in an option would surface later
as one of those subclasses, so they are looked for here first.
"""

import contextlib
import re
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from .. import _units as units
from .._data.options import find_referenced_columns, is_amount, resolve_row_amounts
from .._formula.mixed_formula import MixedFormula
from .._formula.parser import Expression
from .._frames.columns import Columns
from .._frames.periods import build_periods
from .._io.cells import is_number
from .._io.read import ReadOptions, check_separator, resolve_decimal_mark
from .._messages import DepletionError, format_list, silence_warnings, warn
from .arguments import parse_number_or_text, split_names

_GROUPED_NUMBER_PATTERN = re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?(?P<unit> *[^\d,.][^,]*)?")


def parse_efforts(text: str, periods: int) -> float | str | list[float | str]:
    """Read ``--effort`` as one effort, or as a list with one for each coming period."""
    parts = split_names(text)
    # Nobody writes an effort of 0 as 000, so such a part continues the number before it.
    has_padding = any(re.match(r"0\d", part) for part in parts[1:])
    one_number = _GROUPED_NUMBER_PATTERN.fullmatch(text.strip())
    if one_number and (has_padding or one_number["unit"]):
        return parse_number_or_text(text.replace(",", ""))
    if has_padding:
        raise DepletionError(
            f"--effort {text} mixes commas between periods with commas between thousands. Write "
            "the thousands without a mark, as in --effort 1000,1500."
        )
    if one_number and periods != len(parts):
        warn(
            f"--effort {text} was read as the efforts of {len(parts)} periods. If it is one "
            f"number, write {text.replace(',', '')}. To confirm the list, add "
            f"--periods {len(parts)}."
        )
    efforts = [parse_number_or_text(part) for part in parts]
    if len(efforts) > 1 and not all(isinstance(e, float) or is_amount(e) for e in efforts):
        raise DepletionError(f"--effort {text} must list an amount for each period, as in 80,80,0.")
    return efforts[0] if len(efforts) == 1 else efforts


def parse_missing_markers(given: list[str] | None) -> list[str] | None:
    """Split each ``--missing`` at its commas, unless it is in square brackets."""
    if given is None:
        return None
    marks = []
    for text in given:
        if text.startswith("[") and text.endswith("]") and is_number(text[1:-1]):
            marks += [text, text[1:-1]]
            continue
        marks += (parts := split_names(text))
        if len(parts) > 1 and is_number(text):
            warn(
                f"--missing {text} was read as the separate values {format_list(parts)}, so cells "
                f"with any of them are missing. If it is one number, write --missing '[{text}]'. "
                "To confirm the list, give --missing once for each value."
            )
    return marks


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
        with silence_warnings():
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
