"""``DataFrame.depletion``."""

import functools
import re
from collections.abc import Callable
from typing import Any, Concatenate

import pandas as pd

from .._frames.column_units import attach_header_units, strip_units, with_units
from .._standardize.standardize import standardize
from .._tools.density import biomass, density, extrapolate
from .._tools.field_checks import fishing_power, petersen, size_shift, trend, z_over_k
from .._tools.tally import tally
from .fit import fit, model


def _as_accessor_method[**Arguments, Result](
    function: Callable[Concatenate[pd.DataFrame, Arguments], Result],
) -> Callable[Concatenate[FrameAccessor, Arguments], Result]:
    """Make a method of a function, with its signature and docstring less the frame."""

    @functools.wraps(function)
    def method(self: FrameAccessor, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(self._frame, *args, **kwargs)

    method.__doc__ = re.sub(r" *data : .*\n.*\n", "", function.__doc__ or "", count=1)
    return method


class FrameAccessor:
    """The verbs of ``DataFrame.depletion``. None of them changes the frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    fit = _as_accessor_method(fit)
    model = _as_accessor_method(model)

    def with_units(self, /, **columns: Any) -> pd.DataFrame:
        """Give columns their units.

        Parameters
        ----------
        **columns : str, pint unit or pandas.Series
            A unit for each column named. A column that has one is converted. A Series
            gives each row's own unit, and the column is converted to the commonest.
            A multiple such as ``"1000 hooks"`` is multiplied out. With no arguments,
            units are read from headers such as ``catch [kg]``.

            In a table of results, an estimate's standard error and confidence limits follow
            it: ``n0="t"`` also converts ``n0_se``, ``n0_low`` and ``n0_high``, except for any
            that you name with a unit of its own.

        Returns
        -------
        pandas.DataFrame
            A copy, with pint columns.

        Examples
        --------
        >>> import pandas as pd
        >>> import depletion_formula as dpl
        >>> log = pd.DataFrame({"catch": [10, 22.0462], "unit": ["kg", "lb"]})
        >>> log.depletion.with_units(catch=log["unit"]).depletion.strip_units().round(2)
           catch [kg] unit
        0        10.0   kg
        1        10.0   lb
        """
        if not columns:
            return attach_header_units(self._frame)
        return with_units(self._frame, columns)

    def strip_units(self) -> pd.DataFrame:
        """Turn pint columns into floats, under headers such as ``n0 [kg]``.

        pandas does not print the units of pint columns, and ``to_parquet``,
        ``describe`` and ``query("n0 > 1")`` fail on them. All work after this, and
        ``with_units()`` undoes it.

        Returns
        -------
        pandas.DataFrame
            A copy, without pint columns.

        Examples
        --------
        >>> import depletion_formula as dpl
        >>> shrimp = dpl.datasets.load("alamagan", units=True)
        >>> list(shrimp.depletion.strip_units().columns)
        ['date', 'standard [kg]', 'pyramid [kg]', 'effort [trap_night]']
        """
        return strip_units(self._frame)

    tally = _as_accessor_method(tally)
    standardize = _as_accessor_method(standardize)
    standardise = standardize
    density = _as_accessor_method(density)
    biomass = _as_accessor_method(biomass)
    extrapolate = _as_accessor_method(extrapolate)
    trend = _as_accessor_method(trend)
    fishing_power = _as_accessor_method(fishing_power)
    size_shift = _as_accessor_method(size_shift)
    z_over_k = _as_accessor_method(z_over_k)
    petersen = _as_accessor_method(petersen)
