"""xarray and Dask give what pandas gives, in any order, chunks and coordinates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
import depletion_formula.xarray
from tests.support import ANY_DECLINE, LESLIE, NUMBERS, bare, logbook

pytestmark = pytest.mark.filterwarnings("ignore:.*seems to start again")

LOG = logbook([9] * 4, noise=0.03).assign(
    catch=lambda d: d.catch.round(), year=lambda d: d.bank + 2001
)
LOG["moon"] = np.where(LOG.bank < 2, list("abc") * 12, list("bcd") * 12)
YEARS = {
    "numbers": lambda y: y,
    "text": lambda y: "y" + y.astype(str),
    "dates": lambda y: pd.to_datetime(y.astype(str)),
}
DAYS = {
    "numbers": lambda d: d,
    "labels": lambda d: "Day " + (d + 5).astype(str),
    "dates": lambda d: pd.to_datetime(d, unit="D"),
}
CALLS = [
    (LESLIE, {}),
    (f"{LESLIE} + C(moon, Treatment('a')) + temp", {}),
    (
        "~ delury(Catch, Effort)",
        {"units": {"CATCH": "kilotonne"}, "subset": "bank > 1 or temp > 18"},
    ),
    ("~ gould_pollock(catch, effort)", {"keep": "bank"}),
    ("~ removal(catch)", {}),
]
tables = st.builds(
    lambda year, day: LOG.assign(year=YEARS[year](LOG.year), day=DAYS[day](LOG.day)),
    st.sampled_from(list(YEARS)),
    st.sampled_from(list(DAYS)),
)
chunks = st.dictionaries(st.sampled_from(["year", "day"]), st.integers(1, 5))


@pytest.mark.slow
@given(
    tables,
    st.sampled_from(CALLS),
    st.permutations(range(4)),
    st.permutations(range(9)),
    chunks,
    chunks,
    st.booleans(),
)
@ANY_DECLINE
def test_xarray(log, call, years, days, catch_chunks, effort_chunks, flipped):
    formula, options = call
    expected = bare(log.depletion.fit(formula, by="year", time="day", **options))
    cube = log.set_index(["year", "day"]).to_xarray().isel(year=list(years), day=list(days))
    cube = cube.assign_coords(bank=cube.bank.isel(day=0, drop=True))
    cube = cube.transpose("day", "year") if flipped else cube.set_coords("effort")
    for name, sizes in (("catch", catch_chunks), ("effort", effort_chunks)):
        cube[name] = cube[name].variable.chunk(sizes) if sizes else cube[name].variable
    found = cube.depletion.fit(formula, "day", **options).compute()
    assert found.year.equals(cube.year.compute())
    assert_allclose(found.sortby("year").to_dataframe()[NUMBERS], expected[NUMBERS], rtol=1e-5)


@pytest.mark.slow
@settings(max_examples=12)
@given(tables, st.sampled_from(CALLS), st.integers(0, 99), st.integers(1, 7))
@ANY_DECLINE
def test_dask(log, call, seed, partitions):
    formula, options = call
    lazy = dd.from_pandas(log.sample(frac=1, random_state=seed), partitions, sort=False)
    found = lazy.depletion.fit(formula, by="year", time="day", **options).compute()
    expected = log.depletion.fit(formula, by="year", time="day", **options)
    assert_frame_equal(
        found.depletion.strip_units(),
        expected.depletion.strip_units(),
        check_dtype=False,
        rtol=1e-5,
    )


@pytest.fixture
def cube():
    return LOG.set_index(["year", "day"])[["catch", "effort"]].to_xarray()


def n0(cube, **options):
    return cube.depletion.fit(LESLIE, "day", **options).n0.compute()


def test_a_subset_reads_the_coordinates_own_values(cube):
    subset = "year > 2002 or day > 2"
    expected = LOG.depletion.fit(LESLIE, by="year", subset=subset).n0
    assert_allclose(n0(cube.isel(year=[3, 2, 1, 0]).chunk(year=3), subset=subset)[::-1], expected)


def test_units_on_a_coordinate_and_in_another_case(cube):
    cube.effort.attrs["units"], cube.catch.attrs["units"] = "1000 hooks", "kg"
    found = cube.set_coords("effort").depletion.fit(LESLIE, "day", units={"Catch": "g"})
    expected = LOG.depletion.fit(LESLIE, by="year")
    assert_allclose([found.n0, found.q], [expected.n0 * 1e3, expected.q / 1e3])


def test_padding_is_at_the_end_of_time_not_of_the_array(cube):
    shared = cube.assign(
        effort=cube.effort.isel(year=0, drop=True), catch=cube.catch.where(cube.day < 9)
    )
    assert_allclose(n0(shared.isel(day=slice(None, None, -1))), n0(shared.isel(day=slice(8))))


def test_a_series_that_starts_late_and_has_pandas_own_types():
    log = LOG.drop(index=[9, 10]).assign(day=lambda d: pd.to_datetime(d.day, unit="D"))
    log = log.astype({"moon": "category"})
    formula = "~ leslie(catch, effort) + I(moon == 'b')"
    expected = log.depletion.fit(formula, by="year", time="day", freq="2D")
    cube = log.set_index(["year", "day"]).to_xarray()
    assert_allclose(cube.depletion.fit(formula, "day", freq="2D").n0, expected.n0)
    one = log.query("bank == 0").to_xarray().depletion.fit(f"{LESLIE} + moon", "index")
    assert_allclose(one.n0, log.query("bank == 0").depletion.fit(f"{LESLIE} + moon").n0[0])


def test_stacked_and_quantified_datasets(cube):
    stacked = n0(cube.expand_dims(bank=["a", "b"]).stack(both=["bank", "year"]).chunk(both=3))
    assert_allclose(stacked.unstack().sel(bank="b"), n0(cube))
    pytest.importorskip("pint_xarray")
    assert_allclose(n0(cube.pint.quantify(year="m", day="s", catch="kg")), n0(cube))


def test_a_coordinate_with_a_results_name_is_refused(cube):
    with pytest.raises(dpl.DataError, match="rename"):
        n0(cube.assign_coords(model="ROMS"))


def test_lazy_amounts_add_up_and_a_single_one_may_be_in_env():
    env, units = {"least": pint.Quantity(np.array(1.0), "m")}, {"catch": "kg", "temp": "km"}
    lazy = dd.from_pandas(LOG, 3).depletion.fit(
        LESLIE, by="year", time="day", subset="temp > least", env=env, units=units
    )
    assert_allclose(
        lazy.n0.sum().compute().m_as("kg"), LOG.depletion.fit(LESLIE, by="year").n0.sum()
    )
