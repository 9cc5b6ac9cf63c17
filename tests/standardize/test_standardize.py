"""`standardize` as it is called: its inputs, its warnings, Dask, and the warning in `fit`."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
from tests.benchmarks.trips import Fleet
from tests.standardize.test_rates import glm, logbook, standardize

TRIPS = logbook()
CAPPED = TRIPS.assign(catch=np.minimum(TRIPS.catch, 200))
MEANS = [0.3, 1, 2, 4, 10, 300]
COLUMNS = ["catch", "effort", "cpue", "cpue_se", "n_rows", "n_capped"]


def warns(match):
    return pytest.warns(dpl.DepletionWarning, match=match)


def test_columns_the_other_spelling_and_an_untouched_frame():
    trips = TRIPS.assign(bank="A")
    before = trips.copy()
    found = trips.depletion.standardise("catch ~ boat", effort="pots", time="day", by="bank")
    assert list(found) == ["bank", "day", *COLUMNS]
    assert found.n_rows.tolist() == trips.groupby("day").size().tolist()
    assert_frame_equal(trips, before)
    assert list(standardize(trips[:0], by="bank", limit=5)) == list(found)


def test_dates_by_week_and_by_year():
    date = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * TRIPS.day + TRIPS.index % 7, "D")
    found = TRIPS.assign(date=date).depletion.standardize(
        "catch ~ boat", "pots", "date", by="year(date)", freq="W"
    )
    assert found.date.tolist() == pd.date_range("2024-01-01", periods=8, freq="7D").tolist()
    assert_allclose(found.cpue, glm(TRIPS)[0], rtol=1e-6)


def test_ordered_labels_keep_their_order_for_the_fit():
    labels = list("hgfedcba")
    found = standardize(TRIPS.assign(day=pd.Categorical.from_codes(TRIPS.day, labels, True)))
    assert found.sort_values("day").day.tolist() == labels


@pytest.mark.slow
def test_units_go_through_to_the_fit():
    trips = CAPPED.assign(most=0.2).depletion.with_units(catch="kg", pots="trap", most="tonne")
    plain = standardize(CAPPED, limit=200)
    for limit in (200, "200 kg", "0.2 tonne", "most"):
        found = standardize(trips, limit=limit)
        bare = found.depletion.strip_units()
        assert list(bare)[1:4] == ["catch [kg]", "effort [trap]", "cpue [kg/trap]"]
        assert_allclose(bare, plain)
    assert (
        "n0 [kg]"
        in found.depletion.fit(
            "~ generalized(catch, effort)", time="day", errors="ignore"
        ).depletion.strip_units()
    )
    with pytest.raises(dpl.UnitError, match="limit is in kg"):
        standardize(CAPPED, limit="200 kg")


def test_a_blank_limit_is_none_and_effort_may_be_an_expression():
    trips = TRIPS.assign(most=pd.array([None] * len(TRIPS), "Float64"), half=TRIPS.pots / 2)
    found = trips.depletion.standardize("catch ~ boat", "half * 2", "day", limit="most")
    assert_allclose(found.cpue, glm(TRIPS)[0], rtol=1e-6)


def test_an_overage_is_capped_and_removed():
    over = CAPPED.assign(catch=CAPPED.catch.replace(200, 204))
    with warns(r"above its limit in \d+ trips .* by up to 2.0%"):
        found = standardize(over, limit=200)
    assert_allclose(found.cpue, standardize(CAPPED, limit=200).cpue)
    assert found.catch.sum() == pytest.approx(over.catch.sum())


@pytest.mark.parametrize(("column", "reason"), [("pots", "zero effort"), ("boat", "missing term")])
def test_a_trip_that_cannot_be_fitted_is_still_removed(column, reason):
    row = TRIPS.catch.idxmax()
    with warns(rf"1 trip \(row {row}\) with .*{reason}"):
        found = standardize(TRIPS.assign(**{column: TRIPS[column].drop(row)}))
    assert_allclose(found.cpue, glm(TRIPS.drop(row))[0], rtol=1e-6)
    assert_allclose(found.effort * found.cpue, TRIPS.groupby("day").catch.sum())


def test_rates_that_rest_on_a_long_tail_are_doubted():
    trips = Fleet(capped=0.35, noise="gamma", sigma=2).fish(5)
    with warns(None) as seen:
        standardize(trips, "catch ~ factor(boat)", by="season", limit="limit")
    assert any("less than its own standard error" in str(warning.message) for warning in seen)


def test_a_blank_catch_is_not_taken_for_none():
    with warns("missing_catch"):
        found = standardize(TRIPS.assign(catch=TRIPS.catch.where(TRIPS.day != 3)))
    fit = found.depletion.fit("~ generalized(catch, effort)", time="day", errors="ignore")
    assert fit.status[0] == "missing_catch"


def test_days_in_port_and_groups_without_a_catch_need_no_warning():
    idle = pd.DataFrame({"day": [8, 9], "pots": [0, None], "catch": [0, None], "bank": "A"})
    trips = pd.concat([TRIPS.assign(bank="A"), idle, TRIPS.assign(bank="B", catch=0)])
    found = standardize(trips, by="bank")
    assert_allclose(found.cpue[:8], glm(TRIPS)[0], rtol=1e-6)
    assert (found[["catch", "effort"]][8:10] == 0).all(axis=None)
    assert (found.cpue[10:] == 0).all()
    assert_allclose(found.effort[10:], TRIPS.groupby("day").pots.sum())


def test_numbered_boats():
    numbered = TRIPS.assign(boat=100 + TRIPS.boat.str[1].astype(int))
    with warns(r"write factor\(boat\)"):
        standardize(numbered)
    standardize(numbered, "catch ~ I(boat)")
    standardize(numbered.round({"depth": 0}), "catch ~ factor(boat) + depth")
    assert_allclose(standardize(numbered, "catch ~ factor(boat)").cpue, glm(TRIPS)[0], rtol=1e-6)
    assert_allclose(standardize(numbered.astype({"boat": str})).cpue, glm(TRIPS)[0], rtol=1e-6)
    with warns(r"write factor\(barco\)"):
        standardize(Fleet().fish(1).rename(columns={"boat": "barco"}), "catch ~ barco")


def test_a_term_that_changes_only_between_periods_is_left_out():
    with warns("wind is the same for all trips of a period"):
        found = standardize(TRIPS.assign(wind=np.sin(TRIPS.day)), "catch ~ boat + wind")
    assert_allclose(found.cpue, glm(TRIPS)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "~ boat"}, "Put the catch left"),
        ({"formula": None}, "must be text"),
        ({"formula": "log(catch) ~ boat"}, "the catch itself"),
        ({"formula": "catch / pots ~ boat"}, "the catch itself"),
        ({"formula": "catch ~ boat | bait"}, "by="),
        ({"formula": "catch ~ (1 | boat)"}, "does not fit random effects"),
        ({"formula": "catch ~ leslie(catch, pots)"}, "fit this depletion model to the result"),
        ({"formula": "catch ~ baot"}, "Did you mean 'boat'"),
        ({"effort": "pot"}, "Did you mean 'pots'"),
        ({"effort": None}, "must name a column"),
        ({"time": None}, "time= must name"),
        ({"by": "day"}, "both a key and the time"),
        ({"limit": 0}, "For no limit leave it blank"),
        ({"limit": -1}, "not negative"),
        ({"limit": "most"}, "no column 'most'"),
    ],
)
def test_errors_name_the_cure(options, message):
    given = {"formula": "catch ~ boat", "effort": "pots", "time": "day"} | options
    with pytest.raises(dpl.DepletionError, match=message):
        TRIPS.depletion.standardize(**given)


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "season", ["year(date)", "bank"]])
def test_dask_gives_what_pandas_does(by):
    trips = Fleet(capped=0.13, days=8).fish(4).sample(frac=1, random_state=0)
    date = pd.to_datetime({"year": 2020 + trips.season, "month": 5, "day": trips.day})
    trips = trips.assign(date=date, bank=trips.season % 2, boat="b" + trips.boat.astype(str))
    trips = trips.depletion.with_units(catch="crab", pots="trap", limit="crab")
    limit = "limit" if by else trips.catch.max()
    arguments, options = ("catch ~ boat", "pots", "date"), {"by": by, "limit": limit}
    lazy = dd.from_pandas(trips, 5).depletion.standardise(*arguments, **options)
    expected = trips.depletion.standardize(*arguments, **options)
    assert lazy.dtypes.equals(expected.dtypes)
    assert_frame_equal(lazy.compute().depletion.strip_units(), expected.depletion.strip_units())
    if by == "season":
        fit = lazy.depletion.fit("~ leslie(catch, effort)", by=by, time="date")
        assert len(fit.compute()) == 4


def test_dask_refuses_what_a_shuffle_cannot_follow():
    with pytest.raises(dpl.DepletionError, match="Make any other key a column"):
        standardize(dd.from_pandas(TRIPS, 2), by="depth > 50")
    with pytest.raises(dpl.DepletionError, match="Make them a column"):
        standardize(dd.from_pandas(TRIPS, 2), limit=TRIPS.catch + 1)


def piles_up(trips, **options):
    with warnings.catch_warnings(record=True, action="always") as seen:
        trips.depletion.fit("~ leslie(catch, pots)", time="day", errors="ignore", **options)
    return any("standardize" in str(warning.message) for warning in seen)


@pytest.mark.slow
def test_fit_names_standardize_where_catches_pile_up():
    trips = Fleet(capped=0.13).fish(20)
    over = trips.catch * np.where(trips.catch == trips.limit, 1 + trips.index % 4 / 100, 1)
    for table in (trips, trips.assign(catch=over)):
        assert np.mean([piles_up(season) for _, season in table.groupby("season")]) >= 0.9
    assert piles_up(trips, by="season")
    assert piles_up(Fleet(boats=40, stock=6000, bag=5).fish(1))
    with warns("give it as limit="):
        standardize(trips, "catch ~ 1", by="season")


def false_alarms(record, mean):
    trips = Fleet(sigma=0.2, spread=0.1).fish(25)
    trips = trips.assign(catch=record(mean * trips.catch / trips.catch.mean()))
    return np.mean([piles_up(season) for _, season in trips.groupby("season")])


@pytest.mark.slow
@pytest.mark.parametrize("mean", MEANS)
def test_counts_and_boxes_seldom_pile_up(mean):
    assert false_alarms(np.random.default_rng(0).poisson, mean) < 0.05
    assert false_alarms(lambda catch: 25 * np.ceil(catch), mean) < 0.05


@pytest.mark.slow
def test_catches_that_some_round_to_fives_seldom_pile_up():
    def heaped(catch):
        step = np.random.default_rng(0).choice([1, 5], len(catch))
        return step * np.round(catch / step)

    # Taken over all sizes: about a mean of 2, some tables are just as under a limit of 5.
    assert np.mean([false_alarms(heaped, mean) for mean in MEANS]) < 0.05


@pytest.mark.slow
def test_an_overage_or_a_second_limit_does_not_hide_a_pile():
    trips = Fleet(capped=0.35).fish(10)
    once = trips.catch.where(trips.groupby("season").cumcount() > 0, 1.2 * trips.limit)
    twice = trips.catch * np.where(trips.boat.isin(trips.boat.unique()[:3]), 3, 1)
    for catch in (once, twice):
        seasons = trips.assign(catch=catch).groupby("season")
        assert np.mean([piles_up(season) for _, season in seasons]) >= 0.9
