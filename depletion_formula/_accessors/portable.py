"""Work for Dask that a worker can open, whatever units the user has defined."""

import functools
import pickle
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import pint
from pint_pandas import PintType

from .. import _units as units

Content = TypeVar("Content")


class Portable(Generic[Content]):
    """Anything, wrapped so that Dask does not look inside it, and its units go first."""

    def __init__(self, content: Content, used: Iterable[Any]) -> None:
        self.content = content
        self._used = list(used)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # which Dask brings, and the user's lambdas need

        return _open, (
            type(self),
            units.definitions(self._used),
            cloudpickle.dumps((self.content, self._used)),
        )


def _open(kind: type, definitions: dict[str, str], pickled: bytes) -> Portable[Any]:
    units.define(definitions)
    return kind(*pickle.loads(pickled))


def reduce_dtype(dtype: PintType) -> Any:
    """Pickle a pint dtype as pandas would, but with the definition of a unit that pint lacks."""
    if all(_is_pints_own(name) for name, _ in units.powers(dtype.units)):
        return dtype.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    powers = dict(units.powers(dtype.units))
    return restore_dtype, (units.definitions([dtype.units]), powers, dtype.subdtype)


def restore_dtype(definitions: dict[str, str], powers: dict[str, float], subdtype: Any) -> PintType:
    """Undo `reduce_dtype`. Pickles name this module and this function, so both must stay."""
    units.define(definitions)
    return PintType(units.registry().Unit(pint.util.UnitsContainer(powers)), subdtype)


@functools.cache
def _untouched() -> Any:
    return pint.UnitRegistry()


@functools.cache
def _is_pints_own(name: str) -> bool:
    return bool(_untouched().parse_unit_name(name))
