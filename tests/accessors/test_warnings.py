"""Every warning points at the caller's line, whatever stands between."""

import contextlib
import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import depletion_formula as dpl
import depletion_formula.xarray
from tests.support import LESLIE

dd = pytest.importorskip("dask.dataframe")
pytest.importorskip("depletion_formula.dask")

# Site b has too few periods, and site c no decline.
LOG = pd.DataFrame(
    {
        "site": [*"aaaab", *"cccc"],
        "day": [1, 2, 3, 4, 1, 1, 2, 3, 4],
        "catch": [90, 61, 40, 29, 5, 7, 9, 8, 12],
        "effort": 1.0,
    }
)
BY = {"by": "site", "time": "day"}
CUBE = LOG.set_index(["site", "day"]).to_xarray()
FIT = dpl.model(LOG, LESLIE, errors="ignore", **BY)
MANY = dpl.model(
    dpl.simulate(900, 0.1, 1, periods=5, replicates=61, noise="none"),
    LESLIE,
    by="replicate",
    errors="ignore",
)
LAZY = dd.from_pandas(LOG.assign(a=True, b=False), 2)
CALLS = {
    "accessor": lambda: LOG.depletion.fit(LESLIE, **BY),
    "function": lambda: dpl.model(LOG, LESLIE, **BY),
    "pipe": lambda: LOG.pipe(dpl.fit, LESLIE, **BY),
    "apply": lambda: LOG.groupby("site").apply(dpl.fit, LESLIE),
    "errstate": lambda: np.errstate(all="ignore")(dpl.fit)(LOG, LESLIE, **BY),
    "contextlib": lambda: contextlib.contextmanager(lambda: (yield))()(dpl.fit)(LOG, LESLIE, **BY),
    "cached": lambda: Survey().total,
    "xarray": lambda: CUBE.depletion.fit(LESLIE, "day"),
    "chunks": lambda: CUBE.chunk(site=1).depletion.fit(LESLIE, "day").compute(),
    "sync": lambda: LAZY.depletion.fit(LESLIE, **BY).compute(scheduler="sync"),
    "threads": lambda: LAZY.depletion.fit(LESLIE, **BY).compute(scheduler="threads"),
    "graph": lambda: LAZY.depletion.fit(f"{LESLIE} + a | b", **BY),
    "total": lambda: FIT.total(),
    "quota": lambda: FIT.quota(pd.Series([3, 2, 1])),
    "forecast": lambda: FIT.forecast(pd.Series([3, 2, 1])),
    "density": lambda: FIT.estimates().depletion.density([1, 0, 1]),
    "plot": lambda: MANY.plot("estimates", ax=Figure().subplots()),
}


class Survey:
    _state = FIT._state
    total = functools.cached_property(dpl.Fit.total)


@pytest.mark.slow
@pytest.mark.parametrize("front", CALLS)
def test_a_warning_points_at_the_call(front):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        CALLS[front]()
    lines = {(w.filename, w.lineno) for w in caught if issubclass(w.category, dpl.DepletionWarning)}
    assert lines == {(__file__, CALLS[front].__code__.co_firstlineno)}


@pytest.mark.slow
def test_a_report_warns_from_nowhere_else(tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        page = FIT.report(tmp_path / "page.html", total_by=[])
    assert page.exists()
    assert {w.filename for w in caught if issubclass(w.category, dpl.DepletionWarning)} <= {
        __file__
    }
