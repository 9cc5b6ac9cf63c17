"""What every method of a `Fit` works from."""

from typing import NoReturn

from ..._errors import warn
from ..._fitting import Solved


class State:
    """A solved logbook that cannot be changed."""

    __slots__ = ("_kept", "_unheard")
    _kept: Solved
    _unheard: list[str]  # warnings from opening a stored fit, for its first use

    def __init__(self, solved: Solved) -> None:
        object.__setattr__(self, "_kept", solved)
        object.__setattr__(self, "_unheard", [])

    @property
    def _solved(self) -> Solved:
        while self._unheard:
            warn(self._unheard.pop())
        return self._kept

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Fit cannot be changed. Fit again with other arguments.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)
