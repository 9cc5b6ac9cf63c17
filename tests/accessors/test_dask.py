"""Dask frames, on a real cluster of two processes."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
from tests.support import ANY_EFFECT, ANY_Q, LESLIE, logbook, refuse_to_compute

UNITS = {"catch": "kg", "effort": "trap-nights"}


@pytest.fixture(scope="module")
def client():
    options = {
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def log():
    log = logbook([12, 1, 9] * 10).assign(
        region=lambda d: d.bank % 4, bank=lambda d: "b" + d.bank.astype(str)
    )
    log.loc[log.bank == "b3", "moon"] = "eclipse"  # a level that most partitions lack
    log.loc[log.bank == "b6", "bank"] = None
    return log.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.fixture(scope="module")
def stored(log, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(log, npartitions=5).to_parquet(folder)
    return dd.read_parquet(folder)


@pytest.fixture
def here():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


def assert_same(found, expected):
    found, expected = (f.depletion.strip_units() for f in (found, expected))
    texts = [name for name, dtype in expected.dtypes.items() if dtype.kind == "O"]
    assert_frame_equal(
        *(f.astype(dict.fromkeys(texts, "string")) for f in (found, expected)), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (LESLIE, {"by": "bank", "units": UNITS}),
        (
            [f"{LESLIE} + C(moon)", "~ gould_pollock(catch, effort)"],
            {"by": "bank", "subset": "temp > 17"},
        ),
        ("~ delury([catch, temp], effort)", {"by": ["region", "bank"], "share_q": "region"}),
        (LESLIE, {"by": "bank", "ci": "bootstrap", "n_boot": 100, "seed": 3}),
        (LESLIE, {}),
        ("~ generalized(catch, effort, m=0.01, fleet=temp > 20)", {"by": "bank"}),
    ],
)
@ANY_Q
@ANY_EFFECT
def test_results_equal_pandas(client, log, stored, formula, options):
    lazy = stored.depletion.fit(formula, time="day", errors="ignore", **options)
    assert_same(lazy.compute(), log.depletion.fit(formula, time="day", errors="ignore", **options))


@pytest.mark.slow
def test_pint_columns_in_and_parquet_out(client, log, stored, tmp_path):
    lazy = stored.depletion.with_units(**UNITS).depletion.fit(
        LESLIE, by="bank", time="day", errors="ignore"
    )
    lazy.depletion.strip_units().to_parquet(tmp_path)
    expected = log.depletion.fit(LESLIE, by="bank", time="day", units=UNITS, errors="ignore")
    assert_same(dd.read_parquet(tmp_path).depletion.with_units().compute(), expected)


def test_it_is_lazy_and_reports_failures_once_computed(stored, here):
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = stored.depletion.fit(LESLIE, by="bank", time="day")
    with pytest.warns(dpl.DepletionWarning, match="10 groups") as caught:
        lazy.compute()
    assert [warning.category for warning in caught].count(dpl.ConvergenceWarning) == 1


def test_a_list_of_formulas_keeps_its_order(log, stored, here):
    formulas = ["~ leslie(catch, effort)", "~ delury(catch, effort)"]
    options = {"by": "bank", "time": "day", "errors": "ignore"}
    found = stored.depletion.fit(formulas, **options).compute()
    assert_same(found, log.depletion.fit(formulas, **options))


def test_passes_in_wide_form(here):
    wide = pd.DataFrame({"site": [3, 1, 2], "a": [50, 40, 30], "b": [20, 10, 12]})
    formula = "~ removal(passes(a, b))"
    found = dd.from_pandas(wide, npartitions=2).depletion.fit(formula, by="site").compute()
    assert_same(found, wide.depletion.fit(formula, by="site"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "needs time="),
        ({"share_q": True}, "one place"),
        ({"env": {"w": np.ones(3)}}, "each row"),
        ({"by": "bnk"}, "Did you mean 'bank'"),
    ],
)
def test_refusals_come_before_any_work(stored, options, message):
    with pytest.raises(dpl.DepletionError, match=message):
        stored.depletion.fit(LESLIE, **{"by": "bank", "time": "day"} | options)


def test_a_pandas_frame_with_pint_columns(log, here):
    labelled, options = (
        log.depletion.with_units(**UNITS),
        {"by": "bank", "time": "day", "errors": "ignore"},
    )
    lazy = dd.from_pandas(labelled, npartitions=3).depletion.fit(LESLIE, **options)
    assert_same(lazy.compute(), labelled.depletion.fit(LESLIE, **options))


@pytest.mark.slow
def test_a_key_is_spelled_alike_in_every_partition():
    start = pd.Timestamp("2020-01-01")
    log = pd.DataFrame({"catch": [64, 32, 16, 8, 4, 2, 1, 0.5] * 2, "effort": 1})
    log["when"] = start + pd.to_timedelta([*range(8), *range(60, 68)], "min")
    by = pd.Grouper(key="when", freq="h")
    lazy = dd.from_pandas(log, 3).depletion.fit(LESLIE, by=by, time="when")
    assert lazy.compute().n_obs.tolist() == [8, 8]
    since = dd.from_pandas(log.assign(when=log.when - start), 3)
    with pytest.raises(dpl.DepletionError, match="Grouper of dates"):
        since.depletion.fit(LESLIE, by=by, time="when")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the catches fit exactly")
@pytest.mark.parametrize("effort", ["soak", "soak * traps"])
def test_durations_as_text_give_the_results_their_units_lazily(effort):
    log = pd.DataFrame({"day": [1, 2, 3], "catch": [50, 25, 12.5], "soak": "2:00:00", "traps": 1})
    formula = f"~ leslie(catch, {effort}, cumulative='start')"
    lazy = dd.from_pandas(log.assign(site="a"), 3).depletion.fit(formula, by="site", time="day")
    plain = lazy.depletion.strip_units()
    assert plain["q [1/h]"].compute().tolist() == pytest.approx([0.25])
