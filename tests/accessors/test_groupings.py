"""Groups as pandas and R users name them, and tables of other kinds."""

import dask.dataframe as dd
import pandas as pd
import pint
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
import depletion_formula.xarray
from tests.support import LESLIE, NUMBERS, logbook

LOG = logbook([8] * 4).assign(
    date=lambda d: pd.to_datetime((2020 + d.bank % 2).astype(str)) + pd.to_timedelta(d.day, "D"),
    bank=lambda d: (d.bank // 2).map({0: "Maro", 1: "Necker"}),
)
SHUFFLED = LOG.sample(frac=1, random_state=0)
EXPECTED = LOG.assign(year=LOG.date.dt.year).depletion.fit(LESLIE, by=["bank", "year"])


@pytest.mark.parametrize(
    ("keys", "by"),
    [
        (" | bank + year(date)", None),
        (" | factor(bank):year(date)", None),
        ("", ["bank", "year(date)"]),
        ("", [LOG.bank, LOG.date.dt.year]),
    ],
)
def test_bank_by_year(keys, by):
    fit = SHUFFLED.depletion.model(LESLIE + keys, by=by, time="date")
    assert_frame_equal(fit.estimates(), EXPECTED, check_dtype=False)
    assert list(fit.augment())[:3] == ["bank", "year", "date"]


@pytest.mark.parametrize("freq", ["YS", "YE", "6MS", "20D"])
def test_a_grouper_has_pandas_bins(freq):
    by = ["bank", pd.Grouper(key="date", freq=freq)]
    sums = LOG.groupby(by).catch.sum().reset_index()
    fit = SHUFFLED.depletion.model(LESLIE, by=by, time="date", errors="ignore")
    found = fit.estimates()[["bank", "date", "removed"]].set_axis(sums.columns, axis="columns")
    assert_frame_equal(found, sums, check_dtype=False)
    assert list(fit.augment())[:3] == ["bank", "date", "period"]


def test_a_groupby_brings_its_keys():
    indexed = LOG.set_index(["bank", "date"])
    for grouped in (
        LOG.groupby(["bank", LOG.date.dt.year]),
        LOG.set_index("date").groupby(["bank", pd.Grouper(freq="YS")]),
        LOG.set_index("date").groupby(["bank", lambda date: date.year]),
        LOG.set_index(["bank", LOG.date.dt.year]).groupby(level=[0, 1]),
        indexed.groupby(["bank", pd.Grouper(level="date", freq="YS")]),
    ):
        assert_allclose(dpl.fit(grouped, LESLIE)[NUMBERS], EXPECTED[NUMBERS])


def test_dicts_arrow_and_polars():
    polars = pytest.importorskip("polars")
    columns = {name: column.to_numpy() for name, column in LOG.items()}
    frame = polars.from_arrow(pa.Table.from_pandas(LOG))
    for table in (columns, LOG.to_dict(), pa.Table.from_pandas(LOG), frame, frame.lazy()):
        found = dpl.model(table, f"{LESLIE} | bank + year(date)").estimates()
        assert_frame_equal(found, EXPECTED, check_dtype=False)
    with pytest.raises(dpl.DataError, match="no Polars"):
        dpl.fit(frame, LESLIE, by=[polars.col("bank"), "day"])
    weighed = {"catch": pint.Quantity(LOG.catch[:8].to_numpy(), "kg"), "effort": LOG.effort[:8]}
    assert_allclose(dpl.fit(weighed, LESLIE).n0[0].m_as("kg"), EXPECTED.n0[0])


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        (" | bank + year(date)", {}),
        (" | bank + year(date)", {"share_q": "year"}),
        ("", {"by": ["bank", pd.Grouper(key="date", freq="YS")]}),
    ],
)
def test_dask_follows_derived_keys(keys, options):
    lazy = dd.from_pandas(SHUFFLED, 5, sort=False).depletion.fit(
        LESLIE + keys, time="day", **options
    )
    assert_frame_equal(
        lazy.compute(), LOG.depletion.fit(LESLIE + keys, **options), check_dtype=False
    )


def test_the_other_verbs_take_the_same_keys():
    by = ["bank", "year(date)"]
    assert LOG.depletion.trend("catch", "effort", "date", by).year.tolist() == [2020, 2021] * 2
    assert len(LOG.depletion.tally(by, "date", count="catch")) == len(LOG)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LOG.depletion.fit(f"{LESLIE} | bank", by="moon"), "Name the groups once"),
        (lambda: LOG.depletion.fit([f"{LESLIE} | bank", LESLIE]), "Name the groups once"),
        (lambda: dpl.fit(LOG.groupby("bank"), LESLIE, by="moon"), "grouped already"),
        (lambda: LOG.depletion.fit(LESLIE, by=LOG.bank[:5]), "frame's index"),
        (lambda: LOG.depletion.fit(LESLIE, by="year(day)"), r"year\(\) needs dates"),
        (lambda: dpl.fit({"catch": [3, 2], "effort": [1]}, LESLIE), "lengths"),
        (lambda: dpl.fit(dd.from_pandas(LOG, 1), LESLIE), "depletion_formula.dask"),
        (lambda: LOG.to_xarray().depletion.fit(f"{LESLIE} | bank", "index"), "Leave out the"),
        (
            lambda: dd.from_pandas(LOG, 2).depletion.fit(LESLIE, by=LOG.bank, time="day"),
            "column first",
        ),
        (
            lambda: dd.from_pandas(LOG, 2).depletion.fit(
                LESLIE, by=pd.Grouper(key="date", freq="9D"), time="day"
            ),
            "column first",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(dpl.DepletionError, match=message):
        call()
