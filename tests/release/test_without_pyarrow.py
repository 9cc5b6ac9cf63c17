"""A stored fit opens where pyarrow is not installed, and comes back unchanged where it is."""

import pickle
import subprocess
import sys

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.support import logbook

pytest.importorskip("pyarrow")

LOG = logbook((9, 9)).assign(
    bank=lambda d: d.bank.map({0: "north", 1: "south"}),
    date=lambda d: pd.Timestamp("2020-06-01") + pd.to_timedelta(d.day, "D"),
    note=[None, "calm"] * 9,
)
TABLES = {
    "text": LOG,
    "string": LOG.astype({"bank": "string[pyarrow]", "note": "string[pyarrow]"}),
    "arrow": LOG.convert_dtypes(dtype_backend="pyarrow"),
    "categories": LOG.astype({"bank": "string[pyarrow]"}).astype({"bank": "category"}),
    "index": LOG.set_index(["bank", "moon"]),
}
OPEN_EACH = """
import pickle, sys
sys.modules["pyarrow"] = None
for fit in pickle.load(sys.stdin.buffer):
    fit.augment(), fit.summary(), fit.total("bank"), fit.diagnose(grounds="moon")
    print(fit.estimates().bank.tolist(), round(fit.estimates().n0[0]))
"""


def model(table):
    return table.depletion.model("~ leslie(catch, effort)", by="bank", time="date", q="~ (1 | .)")


@pytest.mark.slow
def test_every_kind_of_table_opens_without_pyarrow():
    fits = [model(table) for table in TABLES.values()]
    done = subprocess.run(
        [sys.executable, "-c", OPEN_EACH], input=pickle.dumps(fits), capture_output=True
    )
    expected = f"['north', 'south'] {round(fits[0].estimates().n0[0])}"
    assert done.stdout.decode().splitlines() == [expected] * len(fits), done.stderr.decode()


@pytest.mark.slow
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_with_pyarrow_the_types_come_back(table):
    fit = model(table)
    again = pickle.loads(pickle.dumps(fit))
    assert_frame_equal(again.augment(), fit.augment())
    assert_frame_equal(
        again._state.model_frame.source_rows.frame, fit._state.model_frame.source_rows.frame
    )
