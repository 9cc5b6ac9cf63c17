"""Between a stock in numbers and a stock in weight.

A stock over its area, and from there the stocks of other grounds.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _units as units
from .._data.options import Amount
from .._frames.columns import Columns
from .._frames.groups import (
    By,
    as_key_list,
    factorize_groups,
    find_row_per_code,
    format_group_list,
    match_keys,
)
from .._messages import DataError, UnitError, check_conf_level, format_count, warn
from .._numerics.arrays import Array
from .._numerics.stats import ci_widening_factor, z_critical
from .arguments import (
    ESTIMATE_SUFFIXES,
    add_columns,
    build_estimate_columns,
    check_dimension,
    describe_rows,
    mask_zero_amounts,
    read_result_column,
    read_row_amount,
    warn_if_no_decline,
)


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


def _read_area(columns: Columns, area: Any) -> Amount:
    return check_area(read_row_amount(columns, area, "area"))


def check_area(size: Amount) -> Amount:
    """Refuse an amount whose unit is neither an area nor a length."""
    if size.unit is None or dict(size.unit.dimensionality) != {"[length]": 1}:
        check_dimension(size, "[area]", "312 ha")
    return size


def density(
    data: pd.DataFrame, area: Any, mean_weight: Any = None, *, per: Any = None
) -> pd.DataFrame:
    """Divide each estimate of n0 by the area fished.

    Parameters
    ----------
    data : pandas.DataFrame
        The result of `fit`.
    area : column name, expression, quantity, str, float or pandas.Series
        The area or the length fished, such as ``"312 ha"`` or ``"length * width"``. It
        needs a unit if n0 has one. A Series is matched by the keys in its index.
    mean_weight : column name, quantity or str, optional
        The weight of one animal, such as ``"28 g"``. It turns a stock in weight
        into numbers, and one in numbers into weight.
    per : str or quantity, optional
        The area or length that the density is for, such as ``"100 m2"`` or ``"km"``.

    Returns
    -------
    pandas.DataFrame
        The estimates, with ``area``, ``density``, ``density_se``, ``density_low`` and
        ``density_high``. The area and the mean weight are taken as exact. A row
        whose area is blank or zero is NaN, with a warning.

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
    size = _read_area(columns, area)
    _, stock_unit = read_result_column(columns, "n0", "fit()")
    if stock_unit is not None and size.unit is None:
        units.convert(size.values, None, stock_unit, "The area")
    extent, extent_unit = (
        mask_zero_amounts(columns, size, np.ones(len(data), dtype=bool)),
        size.unit,
    )
    if per is not None:
        extent, extent_unit = rescale_area(per, extent, extent_unit)
    added = (
        {}
        if _has_same_area_column(columns, size)
        else {"area": units.attach_unit(1.0 * size.values, size.unit)}
    )
    weight = None if mean_weight is None else read_mean_weight(columns, mean_weight)
    for part in ESTIMATE_SUFFIXES:
        stock, unit = read_result_column(columns, f"n0{part}", "fit()")
        if weight is not None:
            stock, unit = convert_by_mean_weight(stock, unit, weight)
        added[f"density{part}"] = units.attach_unit(
            stock / extent, units.divide_units(unit, extent_unit)
        )
    if {"biomass", "biomass_se", "biomass_low", "biomass_high"} <= set(columns.names):
        mass, unit = read_result_column(columns, "biomass", "biomass()")
        if (unit is None or extent_unit is not None) and "biomass_density" not in columns.names:
            per_area = units.divide_units(unit, extent_unit)
            added["biomass_density"] = units.attach_unit(mass / extent, per_area)
    found = add_columns(data, added)
    warn_if_no_decline(columns)
    return found


def _has_same_area_column(columns: Columns, size: Amount) -> bool:
    """Tell whether the frame's own column ``area`` is this area."""
    if "area" not in columns.frame.columns:
        return False
    column = columns.get_series("area")
    unit = units.get_unit(column)
    if units.is_numeric(column):
        same = np.array_equal(units.get_magnitudes(column), size.values, equal_nan=True)
        if same and units.format_unit(unit) == units.format_unit(size.unit):
            return True
    raise (UnitError if unit is None and size.unit is not None else DataError)(
        "density() adds a column 'area', and the frame's own has no unit, or another area. "
        "Give it this one's unit with .depletion.with_units(), or rename it."
    )


def rescale_area(per: Any, extent: Array, unit: units.Unit | None) -> tuple[Array, units.Unit]:
    """Express areas as so many of `per`."""
    factor, base = units.parse_quantity(per)
    if np.ndim(factor):
        raise UnitError("per is one area or length for every row, such as '100 m2'.")
    if unit is None:
        raise UnitError(
            f"per={per!r} needs an area with a unit. Give its column one, as with "
            "units={'COLUMN': 'm2'} in the fit."
        )
    if not base.is_compatible_with(unit) or not 0 < factor < np.inf:
        raise UnitError(
            f"The area is in {units.format_unit(unit)}, which is no multiple of per={per!r}. Give "
            "an area with an area, as 'length * width', and a length with a length."
        )
    lot = units.make_multiple_unit(factor, base)
    return units.convert(extent, unit, lot, "The area"), lot


def extrapolate(
    data: pd.DataFrame,
    targets: pd.DataFrame,
    area: Any = "area",
    cpue: Any = None,
    fraction: Any = 1,
    on: By = None,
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
    fished, area_unit = read_result_column(sources, "area", "density()")
    source = _match_targets_to_sources(sources, columns, on)
    size, shares = (
        _read_area(columns, area),
        read_row_amount(columns, fraction, "fraction").as_fraction(),
    )
    scale = units.convert(size.values, size.unit, area_unit, "The targets' area")
    columns.check_rows("fraction", shares, shares > 1, "it is a share, from 0 to 1.")
    scale = scale * shares
    if (blank := np.isnan(scale)).any():
        warn(
            f"The area or fraction is blank in {describe_rows(columns, blank)}, so no stock is given. "
            "Fill it in."
        )
    warn_if_no_decline(sources, np.isin(np.arange(len(data)), source))
    fished = np.where(fished == 0, np.nan, fished)
    if cpue is not None:
        given, expected = (
            read_row_amount(columns, cpue, "cpue"),
            read_result_column(sources, "cpue0", "fit()")[1],
        )
        rate = units.convert(given.values, given.unit, expected, "The targets' cpue")
        unit = read_result_column(sources, "n0", "fit()")[1]
    added = {}
    with np.errstate(all="ignore"):
        for part, opposite in (("", ""), ("_low", "_high"), ("_high", "_low")):
            if cpue is None:
                per_area, unit = read_result_column(sources, f"density{part}", "density()")
                unit, ground = (None, None) if area_unit is None else split_density_unit(unit)
                stock = per_area[source] * units.convert(scale, area_unit, ground, "The area")
            else:
                q, _ = read_result_column(sources, f"q{opposite}", "fit()")
                stock = rate / q[source] * scale / fished[source]
                stock = np.where(q[source] <= 0, np.inf if part == "_high" else np.nan, stock)
            added[f"stock{part}"] = units.attach_unit(
                stock, unit if unit and unit.dimensionality else None
            )
    return add_columns(targets, added)


def _match_targets_to_sources(sources: Columns, targets: Columns, on: Any) -> Array:
    """Give the row of the source for each target."""
    count, names = len(sources.frame), as_key_list(on)
    if not names:
        if count != 1:
            raise DataError(
                f"There are {format_count(count, 'fitted stock')}. Keep one, or name in on= the "
                "columns that match each target to its source."
            )
        return np.zeros(len(targets.frame), dtype=int)
    own, keys = factorize_groups(sources, names)
    asked = pd.DataFrame({name: targets.get_series(name) for name in names})
    wanted = match_keys(keys, asked)
    matches = np.append(np.bincount(own, minlength=len(keys)), 0)[wanted]
    for bad, problem in (
        (matches == 0, "No fitted stock matches {}. Fit one, or drop those targets."),
        (matches > 1, "Several fitted stocks match {}. Keep one, or add keys to on=."),
    ):
        if bad.any():
            odd = asked[bad].drop_duplicates()
            raise DataError(problem.format(format_group_list(odd, np.arange(len(odd)))))
    return find_row_per_code(own, len(keys))[wanted]
