"""Between a stock in numbers and a stock in weight."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import UnitError, check_level, warn
from .._logbook.options.amounts import Amount
from .._numerics.arrays import Array
from .._numerics.distributions import widening, z_critical
from .._table.columns import Columns
from .arguments import above_zero, amount, name_rows, result, warn_of_no_decline
from .common import SUFFIXES, check_kind, extended, with_limits


def biomass(
    data: pd.DataFrame, mean_weight: Any, se: Any = None, *, level: float = 0.95
) -> pd.DataFrame:
    """Multiply each estimate of n0, in numbers, by the mean weight of its animals.

    Parameters
    ----------
    data : pandas.DataFrame
        The result of `fit` or `density`.
    mean_weight : column name, quantity, str, float or pandas.Series
        The weight of one animal, such as ``"28 g"``. It needs a unit if n0 has one. A
        Series is matched by the keys in its index.
    se : column name, quantity, str, float or pandas.Series, optional
        Its standard error. Without it, the mean weight is taken as exact.
    level : float, default 0.95
        The confidence level of the fit, at which `se` widens its limits.

    Returns
    -------
    pandas.DataFrame
        The estimates, with ``biomass``, ``biomass_se``, ``biomass_low`` and
        ``biomass_high``, and ``biomass_density`` if they have a density. A stock of
        zero weighs nothing, though without a mean weight its upper limit is infinite. With
        the ``mean_weight`` of `tally`, the lower limit is at least the weight of the
        ``n_weighed`` animals that were on the scales.

    Examples
    --------
    >>> import pandas as pd
    >>> import depletion_formula as dpl
    >>> found = pd.DataFrame({"catch": [115, 56, 34]}).depletion.fit("~ removal(catch)")
    >>> found.depletion.biomass("20 g")[["n0", "biomass"]].depletion.strip_units()
          n0  biomass [g]
    0  239.0       4780.0
    """
    check_level(level)
    columns = Columns(data)
    stocks = (result(columns, f"n0{part}", "fit()") for part in SUFFIXES)
    n0, n0_se, low, high = (as_animals(*stock, "biomass()") for stock in stocks)
    weight = weight_of(columns, mean_weight)
    each, stock_unit = weight.values, result(columns, "n0", "fit()")[1]
    if weight.unit is None:
        units.convert(each, None, stock_unit, "mean_weight")
    spread = np.zeros(len(data))
    if se is not None:
        given = amount(columns, se, "se")
        spread = units.convert(given.values, _mass(given.unit), weight.unit, "se")
        needed = ~np.isnan(each) & (high != 0) & ((n0 != 0) | (high < np.inf))
        if (blank := np.isnan(spread) & needed).any():
            warn(
                f"se is blank in {name_rows(columns, blank)}, as it is if one animal was "
                "weighed, so the biomass has no limits there. Fill it in, or leave out se=."
            )
    on_scales = np.zeros(len(data))
    if is_tallied(mean_weight) and "n_weighed" in columns.names:
        weighed = columns.amounts("n_weighed").values
        on_scales = np.nan_to_num(np.minimum(weighed, low) * each)
        if se is None and (one := (weighed == 1) & (low > 1)).any():
            warn(
                f"Only one animal was weighed in {name_rows(columns, one)}, but its weight is "
                "taken as the exact mean, so the limits of the biomass are too narrow. Give se=."
            )
    # An empty site may hold a few animals, and nothing says how heavy they are.
    unbounded = _nothing_caught(columns) & (high > 0) & np.isnan(each)
    with np.errstate(all="ignore"):
        reach = z_critical(level) * spread / each
        parts = (
            _times(n0, each),
            np.hypot(_times(n0_se, each), _times(n0, spread)),
            np.maximum(_times(low, each / widening(n0 / low, reach)), on_scales),
            np.where(unbounded, np.inf, _times(high, each * widening(high / n0, reach))),
        )
    added = with_limits("biomass", parts, weight.unit)
    if "density" in columns.names:
        added["biomass_density"] = _per_area(columns, weight)
    found = extended(data, added)
    warn_of_no_decline(columns)
    return found


def is_tallied(mean_weight: Any) -> bool:
    """Tell whether an argument names the mean weights of `tally`, which go with ``n_weighed``."""
    return isinstance(mean_weight, str) and mean_weight == "mean_weight"


def as_animals(values: Array, unit: units.Unit | None, need: str) -> Array:
    """Give a stock as a plain number of animals."""
    if unit is None:
        return values
    if not unit.is_compatible_with(one := units.registry().individual):
        raise UnitError(
            f"{need} needs a stock in numbers, and n0 is in {units.label(unit)}. A stock in "
            "weight is its own biomass."
        )
    return units.convert(values, unit, one, "n0")


def _times(animals: Array, weight: Array) -> Array:
    """Multiply. None, and no end of them, are the same at any weight, even an unknown one."""
    return np.where((animals == 0) | np.isinf(animals), animals, animals * weight)


def _per_area(columns: Columns, weight: Amount) -> Any:
    density, unit = result(columns, "density", "density()")
    if unit is None and weight.unit is None:
        return _times(density, weight.values)
    top, ground = split_density(unit)
    if ground is None:
        raise UnitError(
            "The density has no unit of area, so a weight over it would have a wrong one. "
            "Give the area a unit, as with units={'area': 'm2'} in the fit."
        )
    if units.is_weight(top):  # weighed already
        return units.attach(density, unit)
    return units.attach(_times(density, weight.values), units.quotient(weight.unit, ground))


def split_density(unit: units.Unit | None) -> tuple[units.Unit | None, units.Unit | None]:
    """Separate a density's unit into those of the stock and of the ground."""
    top = ground = None
    for name, power in units.powers(unit) if unit is not None else ():
        part = units.registry().Unit(name)
        if set(part.dimensionality) == {"[length]"}:
            ground = units.quotient(ground, part**power)
        else:
            top = units.quotient(top, part**-power)
    return top, ground


def _mass(unit: units.Unit | None) -> units.Unit | None:
    """Take the animal out of a unit such as g/shrimp."""
    if unit is None or "[individual]" not in unit.dimensionality:
        return unit
    return units.registry().Quantity(1, unit * units.registry().individual).to_reduced_units().units


def each_weight(given: Amount) -> Amount:
    """Check the unit of a mean weight."""
    weight = replace(given, unit=_mass(given.unit))
    check_kind(weight, "[mass]", "28 g")
    return weight


def _nothing_caught(columns: Columns) -> Array:
    if "removed" not in columns.names:
        return np.zeros(len(columns.frame), dtype=bool)
    return np.asarray(result(columns, "removed", "fit()")[0] == 0)


def weight_of(columns: Columns, mean_weight: Any) -> Amount:
    """Read the mean weight of each row, which a stock that is surely zero does without."""
    weight = each_weight(amount(columns, mean_weight, "mean_weight"))
    stocks = np.array([result(columns, f"n0{part}", "fit()")[0] for part in SUFFIXES])
    needed, empty = np.logical_or.reduce((stocks > 0) & (stocks < np.inf)), _nothing_caught(columns)
    if (expected := empty & (stocks[0] > 0) & np.isnan(weight.values)).any():
        warn(
            f"Nothing was caught in {name_rows(columns, expected)}, so the animals that the model "
            "expects there have no mean weight, and the result is NaN. Use that of other sites."
        )
    return replace(weight, values=above_zero(columns, weight, needed & ~empty))


def reweigh(stock: Array, unit: units.Unit | None, weight: Amount) -> tuple[Array, units.Unit]:
    """Turn weight into numbers, or numbers into weight."""
    one = units.registry().individual
    if unit is None or weight.unit is None:
        raise UnitError(
            "mean_weight needs a stock with a unit, and a weight with one too. Fit with "
            "units={'catch': 'kg'}, and give it like '28 g'; or for counts, use biomass()."
        )
    if unit.is_compatible_with(one):
        return _times(units.convert(stock, unit, one, "n0"), weight.values), weight.unit
    return _times(units.convert(stock, unit, weight.unit, "n0"), 1 / weight.values), one
