"""Between a stock in numbers and a stock in weight."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._errors import UnitError, check_conf_level, warn
from .._logbook.options.amounts import Amount
from .._numerics.arrays import Array
from .._numerics.distributions import ci_widening_factor, z_critical
from .._table.columns import Columns
from .arguments import (
    describe_rows,
    mask_zero_amounts,
    read_result_column,
    read_row_amount,
    warn_if_no_decline,
)
from .common import ESTIMATE_SUFFIXES, add_columns, build_estimate_columns, check_dimension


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
    check_conf_level(level)
    columns = Columns(data)
    stocks = (read_result_column(columns, f"n0{part}", "fit()") for part in ESTIMATE_SUFFIXES)
    n0, n0_se, low, high = (convert_to_individuals(*stock, "biomass()") for stock in stocks)
    weight = read_mean_weight(columns, mean_weight)
    each, stock_unit = weight.values, read_result_column(columns, "n0", "fit()")[1]
    if weight.unit is None:
        units.convert(each, None, stock_unit, "mean_weight")
    spread = np.zeros(len(data))
    if se is not None:
        given = read_row_amount(columns, se, "se")
        spread = units.convert(given.values, _to_mass_unit(given.unit), weight.unit, "se")
        needed = ~np.isnan(each) & (high != 0) & ((n0 != 0) | (high < np.inf))
        if (blank := np.isnan(spread) & needed).any():
            warn(
                f"se is blank in {describe_rows(columns, blank)}, as it is if one animal was "
                "weighed, so the biomass has no limits there. Fill it in, or leave out se=."
            )
    on_scales = np.zeros(len(data))
    if is_tally_mean_weight(mean_weight) and "n_weighed" in columns.names:
        weighed = columns.read_amounts("n_weighed").values
        on_scales = np.nan_to_num(np.minimum(weighed, low) * each)
        if se is None and (one := (weighed == 1) & (low > 1)).any():
            warn(
                f"Only one animal was weighed in {describe_rows(columns, one)}, but its weight is "
                "taken as the exact mean, so the limits of the biomass are too narrow. Give se=."
            )
    # An empty site may hold a few animals, and nothing says how heavy they are.
    unbounded = _is_zero_catch(columns) & (high > 0) & np.isnan(each)
    with np.errstate(all="ignore"):
        reach = z_critical(level) * spread / each
        parts = (
            _multiply_by_weight(n0, each),
            np.hypot(_multiply_by_weight(n0_se, each), _multiply_by_weight(n0, spread)),
            np.maximum(
                _multiply_by_weight(low, each / ci_widening_factor(n0 / low, reach)), on_scales
            ),
            np.where(
                unbounded,
                np.inf,
                _multiply_by_weight(high, each * ci_widening_factor(high / n0, reach)),
            ),
        )
    added = build_estimate_columns("biomass", parts, weight.unit)
    if "density" in columns.names:
        added["biomass_density"] = _compute_biomass_density(columns, weight)
    found = add_columns(data, added)
    warn_if_no_decline(columns)
    return found


def is_tally_mean_weight(mean_weight: Any) -> bool:
    """Tell whether an argument names the mean weights of `tally`, which go with ``n_weighed``."""
    return isinstance(mean_weight, str) and mean_weight == "mean_weight"


def convert_to_individuals(values: Array, unit: units.Unit | None, need: str) -> Array:
    """Give a stock as a plain number of animals."""
    if unit is None:
        return values
    if not unit.is_compatible_with(one := units.get_registry().individual):
        raise UnitError(
            f"{need} needs a stock in numbers, and n0 is in {units.format_unit(unit)}. A stock in "
            "weight is its own biomass."
        )
    return units.convert(values, unit, one, "n0")


def _multiply_by_weight(animals: Array, weight: Array) -> Array:
    """Multiply. None, and no end of them, are the same at any weight, even an unknown one."""
    return np.where((animals == 0) | np.isinf(animals), animals, animals * weight)


def _compute_biomass_density(columns: Columns, weight: Amount) -> Any:
    density, unit = read_result_column(columns, "density", "density()")
    if unit is None and weight.unit is None:
        return _multiply_by_weight(density, weight.values)
    top, ground = split_density_unit(unit)
    if ground is None:
        raise UnitError(
            "The density has no unit of area, so a weight over it would have a wrong one. "
            "Give the area a unit, as with units={'area': 'm2'} in the fit."
        )
    if units.is_weight(top):  # weighed already
        return units.attach_unit(density, unit)
    return units.attach_unit(
        _multiply_by_weight(density, weight.values), units.divide_units(weight.unit, ground)
    )


def split_density_unit(unit: units.Unit | None) -> tuple[units.Unit | None, units.Unit | None]:
    """Separate a density's unit into those of the stock and of the ground."""
    top = ground = None
    for name, power in units.get_unit_powers(unit) if unit is not None else ():
        part = units.get_registry().Unit(name)
        if set(part.dimensionality) == {"[length]"}:
            ground = units.divide_units(ground, part**power)
        else:
            top = units.divide_units(top, part**-power)
    return top, ground


def _to_mass_unit(unit: units.Unit | None) -> units.Unit | None:
    """Take the animal out of a unit such as g/shrimp."""
    if unit is None or "[individual]" not in unit.dimensionality:
        return unit
    return (
        units.get_registry()
        .Quantity(1, unit * units.get_registry().individual)
        .to_reduced_units()
        .units
    )


def normalize_weight_unit(given: Amount) -> Amount:
    """Check the unit of a mean weight."""
    weight = replace(given, unit=_to_mass_unit(given.unit))
    check_dimension(weight, "[mass]", "28 g")
    return weight


def _is_zero_catch(columns: Columns) -> Array:
    if "removed" not in columns.names:
        return np.zeros(len(columns.frame), dtype=bool)
    return np.asarray(read_result_column(columns, "removed", "fit()")[0] == 0)


def read_mean_weight(columns: Columns, mean_weight: Any) -> Amount:
    """Read the mean weight of each row, which a stock that is surely zero does without."""
    weight = normalize_weight_unit(read_row_amount(columns, mean_weight, "mean_weight"))
    stocks = np.array(
        [read_result_column(columns, f"n0{part}", "fit()")[0] for part in ESTIMATE_SUFFIXES]
    )
    needed, empty = np.logical_or.reduce((stocks > 0) & (stocks < np.inf)), _is_zero_catch(columns)
    if (expected := empty & (stocks[0] > 0) & np.isnan(weight.values)).any():
        warn(
            f"Nothing was caught in {describe_rows(columns, expected)}, so the animals that the model "
            "expects there have no mean weight, and the result is NaN. Use that of other sites."
        )
    return replace(weight, values=mask_zero_amounts(columns, weight, needed & ~empty))


def convert_by_mean_weight(
    stock: Array, unit: units.Unit | None, weight: Amount
) -> tuple[Array, units.Unit]:
    """Turn weight into numbers, or numbers into weight."""
    one = units.get_registry().individual
    if unit is None or weight.unit is None:
        raise UnitError(
            "mean_weight needs a stock with a unit, and a weight with one too. Fit with "
            "units={'catch': 'kg'}, and give it like '28 g'; or for counts, use biomass()."
        )
    if unit.is_compatible_with(one):
        return _multiply_by_weight(
            units.convert(stock, unit, one, "n0"), weight.values
        ), weight.unit
    return _multiply_by_weight(
        units.convert(stock, unit, weight.unit, "n0"), 1 / weight.values
    ), one
