"""What every method of a `Fit` works from."""

from typing import NoReturn

from ..._errors import warn
from ..._fitting import FitState


class FitBase:
    """A solved logbook that cannot be changed."""

    __slots__ = ("_pending_warnings", "_stored_state")
    _stored_state: FitState
    _pending_warnings: list[str]  # warnings from opening a stored fit, for its first use

    def __init__(self, state: FitState) -> None:
        object.__setattr__(self, "_stored_state", state)
        object.__setattr__(self, "_pending_warnings", [])

    @property
    def _state(self) -> FitState:
        while self._pending_warnings:
            warn(self._pending_warnings.pop())
        return self._stored_state

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Fit cannot be changed. Fit again with other arguments.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)
