"""Work for Dask that a worker does as the user's own process would."""

import contextlib
import functools
import io
import pickle
import re
from collections.abc import Callable, Iterable
from typing import Any

import pint
from pint_pandas import PintType

from .. import _units as units
from .._messages import UnitError, attribute_warnings_to, find_caller_location
from .pipeline import FitRequest


class WorkerTask:
    """A function that Dask does not look inside, with what its units mean and who asked for it.

    The units that it holds as text are among `texts`, alone or in quotes.
    """

    def __init__(self, function: Callable[..., Any], texts: Iterable[Any]) -> None:
        self._function, self._caller_line = function, find_caller_location()
        written = [text for text in texts if isinstance(text, str)]
        written += re.findall(r"""(?<=["'])[^"']+(?=["'])""", " ".join(written))
        with units.use_vocabulary({}) as self._unit_vocabulary:
            for text in written:
                with contextlib.suppress(UnitError):
                    units.parse_unit(text)

    def __call__(self, *arguments: Any) -> Any:
        """Do the work."""
        with units.use_vocabulary(self._unit_vocabulary), attribute_warnings_to(self._caller_line):
            return self._function(*arguments)

    def __getstate__(self) -> bytes:
        import cloudpickle  # which Dask brings, and the user's lambdas need

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def reducer_override(self, value: Any) -> Any:
                if isinstance(value, pint.Quantity):
                    return _rebuild_quantity, (value.magnitude, value.units)
                if isinstance(value, pint.Unit):
                    return _rebuild_unit, _serialize_unit(value)
                return super().reducer_override(value)

        Pickler(file := io.BytesIO()).dump(vars(self))
        return file.getvalue()

    def __setstate__(self, pickled: bytes) -> None:
        vars(self).update(pickle.loads(pickled))


def collect_unit_strings(request: FitRequest) -> list[Any]:
    """List whatever in a request may name a unit."""
    formulas = [
        *(spec.text for spec in request.formulas),
        *(f.text for f in request.mixed_formulas.values()),
    ]
    return [*formulas, request.subset, *request.units.values(), *request.env.values()]


def _serialize_unit(unit: units.Unit) -> tuple[dict[str, str], dict[str, float]]:
    return units.export_definitions([unit]), dict(units.get_unit_powers(unit))


def _rebuild_unit(definitions: dict[str, str], powers: dict[str, float]) -> units.Unit:
    return units.rebuild_unit(powers, units.import_definitions(definitions))


def _rebuild_quantity(magnitude: Any, unit: units.Unit) -> Any:
    return units.get_registry().Quantity(magnitude, unit)


def reduce_dtype(dtype: PintType) -> Any:
    """Pickle a pint dtype as pandas would, but with the definition of a unit that is not pint's."""
    if all(
        _is_builtin_unit(name, units.get_registry())
        for name, _ in units.get_unit_powers(dtype.units)
    ):
        return dtype.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    return restore_dtype, (*_serialize_unit(dtype.units), dtype.subdtype)


def restore_dtype(definitions: dict[str, str], powers: dict[str, float], subdtype: Any) -> PintType:
    """Undo `reduce_dtype`. Pickles name this module and this function, so both must stay."""
    return PintType(_rebuild_unit(definitions, powers), subdtype)


@functools.cache
def _get_default_registry() -> Any:
    return pint.UnitRegistry()


def _is_builtin_unit(name: str, ours: Any) -> bool:
    if not _get_default_registry().parse_unit_name(name):
        return False
    mine, pints = (known.get_root_units(name) for known in (ours, _get_default_registry()))
    return bool(
        mine[0] == pints[0] and units.get_unit_powers(mine[1]) == units.get_unit_powers(pints[1])
    )
