"""Stock size and catchability from falling catch rates, as a pandas plugin.

Importing the package registers ``DataFrame.depletion``:

>>> import depletion_formula as dpl
>>> banks = dpl.datasets.load("lobster_banks")
>>> banks.depletion.fit("cpue ~ leslie(catch, effort)", by="bank")["status"].tolist()
['ok', 'ok', 'weak']
"""

from importlib import import_module as _import
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

import pandas as _pd

from . import _units
from ._errors import DataError, DepletionError, DepletionWarning, FormulaError, UnitError

if _TYPE_CHECKING:
    from . import datasets
    from ._accessors.functions import fit, model
    from ._files.reading import read
    from ._results.fit import Fit
    from ._simulation.logbooks import simulate
    from ._simulation.planning import plan

from ._version import __version__ as __version__

__all__ = [
    "DataError",
    "DepletionError",
    "DepletionWarning",
    "Fit",
    "FormulaError",
    "UnitError",
    "datasets",
    "fit",
    "model",
    "plan",
    "read",
    "simulate",
]

# pint alone takes half as long again as pandas to import, so the rest waits for use.
_HOMES = {
    "Fit": "_results.fit",
    "fit": "_accessors.functions",
    "model": "_accessors.functions",
    "plan": "_simulation.planning",
    "read": "_files.reading",
    "simulate": "_simulation.logbooks",
}


def __getattr__(name: str) -> _Any:
    if name == "datasets":
        return _import(".datasets", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__


@_pd.api.extensions.register_dataframe_accessor("depletion")  # type: ignore[type-var]
def _accessor(frame: _pd.DataFrame) -> _Any:
    """Give the verbs of depletion_formula: ``fit``, ``model``, ``with_units`` and more."""
    return _import("._accessors.frame", __name__).FrameAccessor(frame)


_units.install_units()
