"""`Fit`: the public face of a fitted model. Pickles name it here, so it must stay."""

from typing import Any

from . import storage
from .methods.outlook import ProjectionMethods
from .methods.presentation import PresentationMethods
from .methods.tables import TableMethods


class Fit(TableMethods, ProjectionMethods, PresentationMethods):
    """A depletion model, fitted to every group. `model` makes one.

    It is immutable and can be pickled. Every frame that it gives is a new one, and
    starts with the key columns.

    Examples
    --------
    >>> import depletion_formula as dpl
    >>> banks = dpl.datasets.load("lobster_banks")
    >>> banks.depletion.model("cpue ~ leslie(catch, effort)", by="bank")
    Leslie fit: cpue ~ leslie(catch, effort)
    3 groups; 95% profile limits
         bank      n0  n0_low   n0_high         q n_obs status
       Laysan 285,020 174,863 1,483,320 9.859e-06    34     ok
     Necker I 167,680 115,459   408,127  2.66e-05     8     ok
    Necker II   4,025   1,581       inf 0.0004912     6   weak
    """

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.restore, (Fit, storage.dump(self._state))
