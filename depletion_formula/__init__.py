"""Stock size and catchability from falling catch rates, as a pandas plugin.

Importing the package registers ``DataFrame.depletion``:

>>> import depletion_formula as dpl
>>> banks = dpl.datasets.load("lobster_banks")
>>> banks.depletion.fit("cpue ~ leslie(catch, effort)", by="bank")["status"].tolist()
['ok', 'ok', 'weak']
"""

from typing import Any as _Any

import pandas as _pd

from . import _units
from ._messages import (
    AssumptionWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DepletionError,
    DepletionWarning,
    FormulaError,
    UnitError,
)
from ._version import __version__ as __version__

# pint alone takes half as long again as pandas to import, so the rest is imported on first use.
lazy from . import datasets, models
lazy from ._accessors.fit import fit, model
lazy from ._accessors.pandas_accessor import FrameAccessor as _FrameAccessor
lazy from ._io.read import read
lazy from ._results.fit import Fit
lazy from ._simulate.plan import plan
lazy from ._simulate.simulate import simulate

__all__ = [
    "AssumptionWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DepletionError",
    "DepletionWarning",
    "Fit",
    "FormulaError",
    "UnitError",
    "datasets",
    "fit",
    "model",
    "models",
    "plan",
    "read",
    "simulate",
]


def __dir__() -> list[str]:
    return __all__


@_pd.api.extensions.register_dataframe_accessor("depletion")  # type: ignore[type-var]
def _accessor(frame: _pd.DataFrame) -> _Any:
    """Give access to ``fit``, ``model``, ``with_units`` and the other depletion methods."""
    return _FrameAccessor(frame)


_units.install_units()
