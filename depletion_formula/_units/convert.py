"""Numbers with an optional unit: taken off columns, converted, and put back.

Units that mean the same in a process that lacks their names, or defines them otherwise.
"""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pint
from pint_pandas import PintArray, PintType

from .._messages import UnitError, format_list, warn
from .parse import (
    Unit,
    format_unit,
    get_unit_powers,
    is_fisheries_unit,
    parse_per_multiple_label,
    parse_quantity,
    to_application_registry,
    use_vocabulary,
)
from .registry import decode_multiple_name, get_registry


def get_unit(column: Any) -> Unit | None:
    """Give a column's unit, if it has one."""
    dtype = getattr(column, "dtype", None)
    return to_application_registry(dtype.units) if isinstance(dtype, PintType) else None


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column holds numbers, with a unit or without."""
    return column.dtype.kind in "iuf" or get_unit(column) is not None


def get_magnitudes(column: pd.Series) -> Any:
    """Give a numeric column as a NumPy array, with NaN for what is missing."""
    values = column.array.data if isinstance(column.dtype, PintType) else column.array
    if isinstance(values, pd.arrays.NumpyExtensionArray | np.ndarray):
        return np.asarray(values)
    return values.to_numpy(dtype=float, na_value=np.nan)


def attach_unit(values: Any, unit: Unit | None) -> Any:
    """Make a column of numbers: a pint one if there is a unit."""
    if unit is None:
        return values
    # NumPy's floats, unlike pandas' nullable ones, keep NaN and infinity as they are.
    return PintArray(
        np.array(values, dtype=float), PintType(to_application_registry(unit), "float64")
    )


def convert(values: Any, unit: Unit | None, target: Unit | None, what: str) -> Any:
    """Express values in another unit. A unit on one side alone is an error."""
    if unit is None and target is None:
        return values
    if (
        unit is not None
        and get_unit_powers(unit)
        and not unit.dimensionality
        and (target is None or target.dimensionality)
    ):
        raise UnitError(
            f"{what} is in {format_unit(unit)}, which is a share, where an amount is needed. Work out "
            "the amount, and give that."
        )
    if unit is None or target is None:
        has, needs = (f"is in {format_unit(unit)}", "plain numbers")
        if unit is None:
            has, needs = "has no unit", f"amounts in {format_unit(target)}"
        raise UnitError(
            f"{what} {has}, but is used with {needs}. Give both a unit, as in "
            f".depletion.with_units(column={format_unit(unit or target)!r}), or neither."
        )
    if unit == target:
        return values
    try:
        return get_registry().Quantity(values, unit).m_as(target)
    except pint.PintError:
        raise UnitError(
            f"{what} is in {format_unit(unit)}, which does not convert to {format_unit(target)}. "
            "Check its unit; numbers become weight only through a mean weight."
        ) from None


def is_weight(unit: Unit | None) -> bool:
    """Tell whether a unit, which may be absent, holds a weight."""
    return unit is not None and "[mass]" in unit.dimensionality


def divide_units(top: Unit | None, bottom: Unit | None) -> Unit | None:
    """Divide two units, either of which may be absent."""
    if bottom is None:
        return top
    return bottom**-1 if top is None else top / bottom


_STORED_SUFFIX = "_stored"  # ends a name that has another meaning here


def export_definitions(units: Iterable[Unit | None]) -> dict[str, str]:
    """Define each name in some units by base units, and those by their dimensions."""
    known, bases, derived = get_registry(), {}, {}
    for name in [name for unit in units if unit is not None for name, _ in get_unit_powers(unit)]:
        factor, root = known.get_root_units(name)
        for base, _ in get_unit_powers(root):
            bases[base] = str(known.Unit(base).dimensionality).replace("dimensionless", "[]")
        if name not in bases and factor is not None:
            parts = (f"{base} ** {power!r}" for base, power in get_unit_powers(root))
            derived[name] = " * ".join([repr(factor), *parts])
    return bases | derived


def import_definitions(wanted: Mapping[str, str]) -> dict[str, str]:
    """Give each of `definitions` a name that has its meaning here: its own, if that can be."""
    known, names = get_registry(), dict[str, str]()
    for name, definition in wanted.items():
        if "[" not in definition:
            definition = re.sub(r"\S+(?= \*\* )", lambda m: names.get(m[0], m[0]), definition)
        local = re.sub(f"({_STORED_SUFFIX})+$", "", name)
        while known.parse_unit_name(local) and not _matches_definition(local, definition):
            local += _STORED_SUFFIX
        if not known.parse_unit_name(local):
            known.define(f"{local} = {definition}")
        names[name] = known.get_name(local)
    return names


def _matches_definition(name: str, definition: str) -> bool:
    known = get_registry()
    try:
        factor, root = known.get_root_units(name)
    except pint.PintError:
        return False
    if "[" in definition:
        return factor == 1 and (
            str(root.dimensionality) == definition.replace("[]", "dimensionless")
        )
    size, *parts = definition.split(" * ")
    bases = {base: float(power) for base, power in (part.split(" ** ") for part in parts)}
    theirs, their_root = known.get_root_units(rebuild_unit(bases, {}))
    # Releases of pint differ in the last digits of a measured constant.
    return root == their_root and math.isclose(factor, float(size) * theirs, rel_tol=1e-7)


def rebuild_unit(parts: Mapping[str, float], names: Mapping[str, str]) -> Unit:
    """Make a unit from its `powers`, under the `names` that `define` gave."""
    unit = get_registry().dimensionless
    for name, power in parts.items():
        unit = unit * get_registry().Unit(names.get(name, name)) ** power
    return unit


def import_stored_definitions(wanted: Mapping[str, str]) -> dict[str, str]:
    """Do as `define` does, and say which units had to take another name."""
    names = import_definitions(wanted)
    for name, local in names.items():
        if local.endswith(_STORED_SUFFIX) and local != name:
            warn(
                f"{name!r} meant {wanted[name].replace(' ** 1', '')} when this fit was stored, "
                f"and means something else here. The fit keeps its meaning, as {local!r}."
            )
    return names


def parse_legacy_labels(labels: list[str], wanted: Mapping[str, str] | None) -> list[Unit | None]:
    """Read the symbols in which older fits were stored, by any `definitions` that they have."""
    words = list(dict.fromkeys(re.findall(r"[^\s*/^\d.][^\s*/^]*", " ".join(labels))))
    here = {word: _resolve_local_name(word) for word in words}
    if wanted is None:
        meant = {word: name for word, name in here.items() if name is not None}
        if odd := [f"{w!r} as {n}" for w, n in meant.items() if not is_fisheries_unit(n)]:
            warn(
                f"This fit was stored with only the symbols of its units, and reads {format_list(odd)}."
                " If that was a unit of your own, define it as it was before opening the fit."
            )
    else:
        names = import_stored_definitions(wanted)
        meant = {word: names[name] for word, name in _match_symbols_to_names(here, wanted).items()}
    for word in words:
        if word not in meant:
            name = re.sub(r"\W", "_", word) + "_unknown"
            meant[word] = import_definitions({name: f"[{name}]"})[name]
            warn(
                f"This fit does not record what its unit {word!r} meant. Its numbers are intact, "
                f"in {meant[word]!r}, which converts to nothing. Fit again to restore it."
            )
    with use_vocabulary({word: get_registry().Unit(name) for word, name in meant.items()}):
        return [
            (parse_per_multiple_label(text) or parse_quantity(text)[1]) if text else None
            for text in labels
        ]


def _resolve_local_name(word: str) -> str | None:
    with contextlib.suppress(UnitError):
        return next((name for name, _ in get_unit_powers(parse_quantity(word)[1])), None)
    return None


def _match_symbols_to_names(
    here: Mapping[str, str | None], wanted: Mapping[str, str]
) -> dict[str, str]:
    """Tell which name each word of the labels stood for, given what it names `here`."""
    found = {word: word if word in wanted else name for word, name in here.items()}
    # A base unit may be listed only because another is defined by it.
    implied = set(re.findall(r"\S+(?= \*\* )", " ".join(wanted.values())))
    listed = {*wanted, *(parts[1] for name in wanted if (parts := decode_multiple_name(name)))}
    if "kelvin" in wanted:  # a scale with a zero of its own may have no definition
        implied.add("kelvin")
        listed |= {"degree_Celsius", "degree_Fahrenheit"}
    free = [
        n
        for n in wanted
        if n not in {*implied, *found.values()} and decode_multiple_name(n) is None
    ]
    lost = [word for word, name in found.items() if name not in listed]
    if len(free) > len(lost):  # a symbol of the user's is a base unit's too, as g may be
        lost = [w for w, n in found.items() if w in lost or (n in implied and w != n)]
    # Symbols and definitions are both in the order of use, but base units come first.
    in_order = len(free) == len(lost) and len({"[" in wanted[name] for name in free}) < 2
    paired = dict(zip(lost, free, strict=True)) if in_order else {}
    return {w: n for w, n in found.items() if n is not None and w not in lost} | paired
