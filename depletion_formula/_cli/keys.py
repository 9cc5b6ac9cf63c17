"""The columns that the command's options name as keys, which stay as they were typed."""

import contextlib
import warnings
from argparse import Namespace
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace

import pandas as pd

from .. import _units as units
from .._errors import DepletionError, collect_warnings, format_list, warn
from .._files.numerals import are_plain_integers
from .._files.tables import LocatedTable
from .._formula.across import MixedFormula
from .._formula.spec import parse_formula
from .._formula.syntax.expression import Expression
from .._table.columns import Columns, normalize_name
from .._table.keys import format_label
from .options import split_names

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
