"""A tally that cannot fit is refused before it is built."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import depletion_formula as dpl
from depletion_formula._tools import tally
from depletion_formula._tools import tally_size as memory

FISH = pd.DataFrame({"site": np.arange(2000), "species": np.arange(2000) % 200, "pass": 1})


def grid(fish, **options):
    return fish.depletion.tally("site", "pass", by="species", **{"fished": 3} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "options"),
    [
        ({}, {}),
        ({}, {"fished": 1}),
        ({"g": 2.0}, {"weight": "g"}),
        ({"river": "a river with a long name", "area": 5.0, "length": 100.0}, {}),
    ],
)
def test_the_size_worked_out_is_near_the_peak(monkeypatch, more, options):
    fish = FISH.assign(**more)
    tracemalloc.start()
    found = grid(fish, **options)
    peak = max(tracemalloc.get_traced_memory()[1], found.memory_usage().sum())
    tracemalloc.stop()
    monkeypatch.setattr(memory, "get_available_memory", lambda: 2.5 * peak)
    assert grid(fish, **options).catch.sum() == 2000
    monkeypatch.setattr(memory, "get_available_memory", lambda: peak)
    with pytest.raises(dpl.DataError, match=r"GB of memory.*visit='site' has 2,000"):
        grid(fish, **options)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current"),
        ("4:memory:/job", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_a_containers_limit_counts(monkeypatch, tmp_path, line, folder, limit, used):
    files = {"proc/meminfo": "MemAvailable:  8000 kB", "proc/self/cgroup": line}
    own = {limit: "5000", used: "3000", "memory.stat": "inactive_file 40\ntotal_inactive_file 40"}
    files |= {f"sys/fs/cgroup/{folder}/{name}": text for name, text in own.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_FILESYSTEM_ROOT", tmp_path)
    assert memory.get_available_memory() == 2040


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read from /proc")
def test_a_limit_on_the_address_space_counts():
    code = """
import resource, pandas as pd, depletion_formula
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 400_000_000,) * 2)
fish = pd.DataFrame({"site": range(3000), "tag": range(3000), "pass": 1})
fish.depletion.tally("site", "pass", by="tag", fished=3)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "DataError: The tally would have 27,000,000 rows, which need" in done.stderr


def test_running_out_all_the_same_is_explained(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(tally, "concat_ranges", exhausted)
    with pytest.raises(dpl.DataError, match="does not fit in memory"):
        grid(FISH)
