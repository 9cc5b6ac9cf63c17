"""Send work to Dask's workers so that it behaves as it would in the user's own process.

Units such as ``lobster`` are defined when they are first used, so a worker's unit registry may lack
them or give them another meaning. Tasks and pint dtypes are therefore pickled together with the
definitions of their units. A task also records the user's line of code, for its warnings.
"""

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

_QUOTED_TEXT_PATTERN = re.compile(r"""(?<=["'])[^"']+(?=["'])""")


class WorkerTask:
    """A function that carries the meanings of its units, and the location of the user's call.

    Dask treats the task as opaque, and does not search its arguments for other tasks.

    Parameters
    ----------
    function
        The work to do.
    texts
        Everything that may name a unit that the function will parse. A string may be a unit, or
        contain units in quotes as a formula does. Items that are not strings are ignored.
    """

    def __init__(self, function: Callable[..., Any], texts: Iterable[Any]) -> None:
        self._function = function
        self._caller_line = find_caller_location()
        candidates = [text for text in texts if isinstance(text, str)]
        candidates += _QUOTED_TEXT_PATTERN.findall(" ".join(candidates))
        # Parsing a unit records its meaning in the vocabulary.
        with units.use_vocabulary({}) as self._unit_vocabulary:
            for text in candidates:
                with contextlib.suppress(UnitError):
                    units.parse_unit(text)

    def __call__(self, *arguments: Any) -> Any:
        with units.use_vocabulary(self._unit_vocabulary), attribute_warnings_to(self._caller_line):
            return self._function(*arguments)

    def __getstate__(self) -> bytes:
        import cloudpickle  # installed with Dask; unlike pickle, it can handle the user's lambdas

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def reducer_override(self, value: Any) -> Any:
                if isinstance(value, pint.Quantity):
                    return _rebuild_quantity, (value.magnitude, value.units)
                if isinstance(value, pint.Unit):
                    return _rebuild_unit, _serialize_unit(value)
                return super().reducer_override(value)

        buffer = io.BytesIO()
        Pickler(buffer).dump(vars(self))
        return buffer.getvalue()

    def __setstate__(self, pickled: bytes) -> None:
        vars(self).update(pickle.loads(pickled))


def collect_unit_strings(request: FitRequest) -> list[Any]:
    """List the parts of a request that may name a unit, as the `texts` of a `WorkerTask`."""
    return [
        *(formula.text for formula in request.formulas),
        *(formula.text for formula in request.mixed_formulas.values()),
        request.subset,
        *request.units.values(),
        *request.env.values(),
    ]


def reduce_dtype(dtype: PintType) -> Any:
    """Pickle a pint dtype, together with the definitions of any units that pint itself lacks."""
    if all(_is_builtin_unit(name) for name, _ in units.get_unit_powers(dtype.units)):
        return dtype.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    return restore_dtype, (*_serialize_unit(dtype.units), dtype.subdtype)


def restore_dtype(definitions: dict[str, str], powers: dict[str, float], subdtype: Any) -> PintType:
    """Unpickle a pint dtype. Users' pickles refer to this function, so do not move or rename it."""
    return PintType(_rebuild_unit(definitions, powers), subdtype)


def _serialize_unit(unit: units.Unit) -> tuple[dict[str, str], dict[str, float]]:
    return units.export_definitions([unit]), dict(units.get_unit_powers(unit))


def _rebuild_unit(definitions: dict[str, str], powers: dict[str, float]) -> units.Unit:
    return units.rebuild_unit(powers, units.import_definitions(definitions))


def _rebuild_quantity(magnitude: Any, unit: units.Unit) -> Any:
    return units.get_registry().Quantity(magnitude, unit)


@functools.cache
def _get_default_registry() -> Any:
    return pint.UnitRegistry()


def _is_builtin_unit(name: str) -> bool:
    """Return whether pint's default registry gives a unit the same meaning as the package does."""
    if not _get_default_registry().parse_unit_name(name):
        return False
    registry: Any = units.get_registry()
    factor, root = registry.get_root_units(name)
    default_factor, default_root = _get_default_registry().get_root_units(name)
    same_root = units.get_unit_powers(root) == units.get_unit_powers(default_root)
    return bool(factor == default_factor and same_root)
