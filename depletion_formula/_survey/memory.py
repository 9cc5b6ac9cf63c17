"""How much more memory this process can have, as far as the system says."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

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
