"""How much more memory this process can have, as far as the system says.

Refuse a tally that cannot fit, before any of it is built.
"""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from .._messages import DataError

_FILESYSTEM_ROOT = Path("/")
# For each version of control groups: the folder, its limit, its use, and the cache in that use.
_CGROUP_FILES = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


def get_available_memory() -> float:
    """Give the bytes that are left under the tightest limit; infinity if none is known."""
    return max(
        min(
            room
            for room in (
                np.inf,
                *_iter_system_headroom(),
                *_iter_rlimit_headroom(),
                *_iter_cgroup_headroom(),
            )
            if room == room
        ),
        0,
    )


def _read_text_or_empty(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _read_labelled_number(path: Path, label: str = "") -> float:
    """Read the number that follows a label; NaN if there is none, as for "unlimited"."""
    match = re.search(rf"^{label}:?\s*(\d+)( kB)?", _read_text_or_empty(path), re.MULTILINE)
    return int(match[1]) * (1024 if match[2] else 1) if match else np.nan


def _iter_system_headroom() -> Iterator[float]:
    yield _read_labelled_number(_FILESYSTEM_ROOT / "proc/meminfo", "MemAvailable")
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _iter_rlimit_headroom() -> Iterator[float]:
    for limit, used in (("Max address space", "VmSize"), ("Max data size", "VmData")):
        yield _read_labelled_number(
            _FILESYSTEM_ROOT / "proc/self/limits", limit
        ) - _read_labelled_number(_FILESYSTEM_ROOT / "proc/self/status", used)


def _iter_cgroup_headroom() -> Iterator[float]:
    for kind, own in re.findall(
        r"^\d+:(|memory):/(.*)", _read_text_or_empty(_FILESYSTEM_ROOT / "proc/self/cgroup"), re.M
    ):
        top, limit, used, cache = _CGROUP_FILES[kind]
        for group in (Path(own), *Path(own).parents):  # the limit may be set further up
            folder = _FILESYSTEM_ROOT / top / group
            spare = np.nan_to_num(_read_labelled_number(folder / "memory.stat", cache))
            yield (
                _read_labelled_number(folder / limit) - _read_labelled_number(folder / used) + spare
            )


MAX_TALLY_ROWS = 100_000_000
# Bytes of working arrays, beside the result: for a row, a period, and a visit's category.
_BYTES_PER_ROW, _BYTES_PER_PERIOD, _BYTES_PER_GROUP = 24, 64, 64
_MIN_BYTES_TO_CHECK = 2**24  # bytes, for which the system is not worth asking


def estimate_row_bytes(columns: Iterable[pd.Series]) -> float:
    """Give the bytes that a row of these columns takes."""
    return sum(max(column.array.nbytes / max(len(column), 1), 8) for column in columns)


@dataclass(frozen=True)
class TallySize:
    """What a tally's size depends on, but for its periods."""

    visits: pd.DataFrame  # their keys
    categories: pd.DataFrame
    time: pd.Series
    has_pass_counts: bool  # fished= gives numbers of passes
    n_computed_columns: int  # the columns that are worked out

    def check(self, periods: float, carried: Iterable[pd.Series] = ()) -> None:
        """Refuse so many periods if they make too many rows, or too many bytes."""
        rows = float(periods) * len(self.categories)
        if rows > MAX_TALLY_ROWS:
            self._raise_too_large(periods, f"and the limit is {MAX_TALLY_ROWS:,}")
        keys = [key for table in (self.visits, self.categories) for _, key in table.items()]
        each = (
            estimate_row_bytes([*keys, self.time, *carried])
            + 8 * self.n_computed_columns
            + _BYTES_PER_ROW
        )
        need = (
            rows * each
            + periods * _BYTES_PER_PERIOD
            + len(self.visits) * len(self.categories) * _BYTES_PER_GROUP
        )
        if need > _MIN_BYTES_TO_CHECK and need > (room := get_available_memory()):
            self._raise_too_large(
                periods, f"which need {need / 1e9:.2f} GB of memory where {room / 1e9:.2f} are free"
            )

    def _raise_too_large(self, periods: float, problem: str) -> NoReturn:
        sizes = {f"visit={n!r} has": key.nunique() for n, key in self.visits.items()}
        sizes |= {f"by={n!r} has": key.nunique() for n, key in self.categories.items()}
        sizes[f"time={self.time.name!r} has"] = self.time.nunique()
        if self.has_pass_counts:
            sizes["fished= asks for"] = int(periods / len(self.visits))
        blamed = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"The tally would have {periods * len(self.categories):,.0f} rows, {problem}: {blamed} "
            f"{sizes[blamed]:,} values. Leave out a key that tells single animals apart, drop "
            "columns that need not be carried, or tally a part of the survey at a time."
        )
