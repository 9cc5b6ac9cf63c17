"""A stock over its area, and from there the stocks of other grounds."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import DataError, UnitError, counted
from .._numerics.arrays import Array
from .._table.columns import Columns, Numbers
from .._table.groups import group, key_names
from .._table.keys import name_some
from .common import amount, check_kind, extended


def _result(columns: Columns, name: str, made_by: str) -> tuple[Array, units.Unit | None]:
    """Read a column of an earlier verb's result."""
    if columns.find(name) is None:
        raise DataError(f"This needs the result of {made_by}. {columns.absent(name)}")
    return columns.numeric(columns.series(name), f"Column {name!r}")


def _area(columns: Columns, area: Any) -> Numbers:
    size = amount(columns, area, "area")
    check_kind(size, "[area]", "area", "312 ha")
    return size


def density(data: pd.DataFrame, area: Any, mean_weight: Any = None) -> pd.DataFrame:
    """Divide each estimate of n0 by the area fished.

    Parameters
    ----------
    data : pandas.DataFrame
        The result of `fit`.
    area : column name, quantity, str or float
        The area fished, such as ``"312 ha"``. It needs a unit if n0 has one.
    mean_weight : column name, quantity or str, optional
        The weight of one animal, such as ``"28 g"``. It turns a stock in weight
        into numbers, and one in numbers into weight.

    Returns
    -------
    pandas.DataFrame
        The estimates, with ``area``, ``density``, ``density_se``, ``density_low`` and
        ``density_high``. The area and the mean weight are taken as exact.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> shrimp = dpl.datasets.load("alamagan", units=True)
    >>> formula = "cpue ~ leslie(standard, effort, removals=standard + pyramid)"
    >>> found = shrimp.depletion.fit(formula).depletion.density("312 ha")
    >>> found[["density"]].depletion.strip_units().round(2)
       density [kg/ha]
    0             5.49
    """
    columns = Columns(data)
    size = _area(columns, area)
    if (size.values == 0).any():
        columns.refuse("area", size.values, size.values == 0, "it must be above zero.")
    added = {"area": units.attach(size.values.astype(float), size.unit)}
    if "area" in data.columns:
        if isinstance(area, str) and columns.find(area) == "area":
            added = {}
        elif data["area"].dtype.kind in "iuf":
            units.convert(0, units.unit_of(data["area"]), size.unit, "Column 'area'")
    weight = None if mean_weight is None else amount(columns, mean_weight, "mean_weight")
    for part in ("", "_se", "_low", "_high"):
        stock, unit = _result(columns, f"n0{part}", "fit()")
        if unit is not None and size.unit is None:
            units.convert(size.values, None, unit, "The area")
        if weight is not None:
            stock, unit = _reweigh(stock, unit, weight)
        added[f"density{part}"] = units.attach(stock / size.values, units.quotient(unit, size.unit))
    return extended(data, added)


def _reweigh(stock: Array, unit: units.Unit | None, weight: Numbers) -> tuple[Array, units.Unit]:
    """Turn weight into numbers, or numbers into weight."""
    one = units.registry().individual
    if unit is None or weight.unit is None or (weight.values == 0).any():
        raise UnitError(
            "mean_weight needs a stock with a unit, and a weight above zero with one too. "
            "Fit with units={'catch': 'kg'}, and give it like '28 g'."
        )
    each = weight.unit
    if "[individual]" in each.dimensionality:  # such as g/shrimp
        each = units.registry().Quantity(1, each * one).to_reduced_units().units
    check_kind(Numbers(weight.values, each, 0), "[mass]", "mean_weight", "28 g")
    if unit.is_compatible_with(one):
        return units.convert(stock, unit, one, "n0") * weight.values, each
    return units.convert(stock, unit, each, "n0") / weight.values, one


def extrapolate(
    data: pd.DataFrame,
    targets: pd.DataFrame,
    area: Any = "area",
    cpue: Any = None,
    fraction: Any = 1,
    on: Hashable | Sequence[Hashable] | None = None,
) -> pd.DataFrame:
    """Estimate the stock of other grounds from a fitted one.

    Without `cpue` a target has the fitted density. With it, its stock is
    ``cpue / q * area / area fished``. Targets of one source share its error, so
    their limits add up to the limits of their total.

    Parameters
    ----------
    data : pandas.DataFrame
        The result of `density`.
    targets : pandas.DataFrame
        A row for each ground.
    area : column name, quantity, str or float, default "area"
        Each target's area.
    cpue : column name, quantity, str or float, optional
        Each target's catch rate, with the gear of the fit. It is taken as exact.
    fraction : column name or float, default 1
        The share to count, such as the legal part of the catch.
    on : column name or list of them, optional
        Columns of both frames that match each target to one fitted stock.

    Returns
    -------
    pandas.DataFrame
        `targets`, with ``stock``, ``stock_low`` and ``stock_high``.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> laysan = dpl.datasets.load("laysan")
    >>> found = laysan.depletion.fit("~ leslie(legal, effort, ar1='durbin-watson')")
    >>> islands = pd.DataFrame({"area": [8876]})
    >>> found.depletion.density(482.2).depletion.extrapolate(islands)["stock"].round()
    0    3746830.0
    Name: stock, dtype: float64
    """
    sources, columns = Columns(data), Columns(targets)
    fished, area_unit = _result(sources, "area", "density()")
    source = _match(sources, columns, on)
    size, share = _area(columns, area), amount(columns, fraction, "fraction")
    scale = units.convert(size.values, size.unit, area_unit, "The targets' area")
    plain = None if share.unit is None else units.registry().dimensionless
    shares = units.convert(share.values, share.unit, plain, "fraction")
    if (shares > 1).any():
        columns.refuse("fraction", shares, shares > 1, "it is a share, from 0 to 1.")
    scale = scale * shares
    if cpue is not None:
        rate, unit = _rate(sources, amount(columns, cpue, "cpue"))
    added = {}
    with np.errstate(all="ignore"):
        for part, opposite in (("", ""), ("_low", "_high"), ("_high", "_low")):
            if cpue is None:
                per_area, unit = _result(sources, f"density{part}", "density()")
                stock = per_area[source] * scale
                unit = unit and area_unit and unit * area_unit
            else:
                q, _ = _result(sources, f"q{opposite}", "fit()")
                stock = rate / q[source] * scale / fished[source]
                stock = np.where(q[source] <= 0, np.inf if part == "_high" else np.nan, stock)
            added[f"stock{part}"] = units.attach(
                stock, unit if unit and unit.dimensionality else None
            )
    return extended(targets, added)


def _rate(sources: Columns, cpue: Numbers) -> tuple[Array, units.Unit | None]:
    """Put the targets' catch rate in the fit's units; also give the stock's unit."""
    _, expected = _result(sources, "cpue0", "fit()")
    rate = units.convert(cpue.values, cpue.unit, expected, "The targets' cpue")
    return rate, _result(sources, "n0", "fit()")[1]


def _match(sources: Columns, targets: Columns, on: Any) -> Array:
    """Give the row of the source for each target."""
    count, names = len(sources.frame), key_names(on)
    if not names:
        if count != 1:
            raise DataError(
                f"There are {counted(count, 'fitted stock')}. Keep one, or name in on= the "
                "columns that match each target to its source."
            )
        return np.zeros(len(targets.frame), dtype=int)
    both = pd.DataFrame(
        {n: pd.concat([c.series(n).astype(object) for c in (sources, targets)]) for n in names}
    )
    groups = group(Columns(both), names)
    own, wanted = np.split(groups.codes, [count])
    matches = np.bincount(own, minlength=len(groups.keys))
    for bad, problem in (
        (matches[wanted] == 0, "No fitted stock matches {}. Fit one, or drop those targets."),
        (matches[wanted] > 1, "Several fitted stocks match {}. Keep one, or add keys to on=."),
    ):
        if bad.any():
            raise DataError(problem.format(name_some(groups.keys, np.unique(wanted[bad]))))
    rows = np.zeros(len(matches), dtype=int)
    rows[own] = np.arange(count)
    return rows[wanted]
