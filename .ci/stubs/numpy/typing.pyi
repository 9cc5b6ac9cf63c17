from collections.abc import Sequence
from typing import Any

from numpy import dtype, generic, ndarray

type NDArray[Scalar] = ndarray[Any, dtype[Scalar]]
type ArrayLike = ndarray | generic | Sequence[Any] | complex
type DTypeLike = dtype | type | str
