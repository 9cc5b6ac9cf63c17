"""A catch in weight, of animals that grow."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.support import NUMBERS, bare, only

DAYS = np.array([0, 1, 2, 3, 7, 8, 9, 10, 14, 15, 16, 20, 21, 22])
LOG = dpl.simulate(1e5, 1e-3, 60, periods=len(DAYS), noise="lognormal", sigma=0.05, seed=1).assign(
    date=pd.Timestamp("2024-03-04") + pd.to_timedelta(DAYS, "D"),
    each=0.4 + 0.01 * DAYS.clip(1, 21),
    kg=lambda d: d.catch * d.each,
)
WEIGHED, COUNTED = "~ generalized(kg, effort, mean_weight=each)", "~ generalized(catch, effort)"


@pytest.mark.parametrize("freq", [None, "W"])
def test_blanks_are_interpolated_in_time_and_level_at_the_ends(freq):
    log = LOG.assign(each=LOG.each.where(np.isin(DAYS, [1, 9, 21]))).sample(frac=1, random_state=0)
    found, known = (log.depletion.fit(f, time="date", freq=freq) for f in (WEIGHED, COUNTED))
    assert_allclose(found[NUMBERS], known[NUMBERS], rtol=1e-6)


def test_a_boat_that_was_not_sampled_has_its_days_weight():
    halves = LOG.assign(kg=LOG.kg / 2, effort=30)
    log = pd.concat([halves, halves.assign(each=np.nan)])
    found, known = log.depletion.fit(WEIGHED, time="date"), LOG.depletion.fit(COUNTED)
    assert_allclose(found[NUMBERS], known[NUMBERS], rtol=1e-6)


def test_the_stock_is_in_animals_and_its_quota_in_weight():
    log = LOG.eval("t = kg / 1000").eval("g = each * 1000")
    units = {"t": "t", "g": "g/crab"}
    fit = log.depletion.model("~ generalized(t, effort, mean_weight=g)", units=units)
    fit, counted = pickle.loads(pickle.dumps(fit)), LOG.depletion.model(COUNTED)
    assert_allclose(fit.estimates().depletion.strip_units()["n0 [crab]"], counted.estimates().n0)
    left = only(counted.quota(0)).quota
    assert_allclose(fit.quota(5).depletion.strip_units()["quota [t]"], left * 0.61e-3 - 5)
    assert_allclose(fit.quota("500 kg").depletion.strip_units()["quota [kg]"], left * 0.61 - 500)
    assert_allclose(only(fit.quota("0 kg", mean_weight="1 kg")).quota, left)
    assert_allclose(bare(fit.forecast(60)).catch, counted.forecast(60).catch * 0.61e-3)


def test_a_group_without_weights_leaves_the_others_alone():
    log = pd.concat([LOG.assign(bank="a"), LOG.assign(bank="b", each=np.nan)])
    with pytest.warns(dpl.DepletionWarning, match="each is blank throughout bank 'b'"):
        fit = log.depletion.model(WEIGHED, by="bank", errors="ignore")
    assert fit.estimates().status.tolist() == ["ok", "missing_catch"]
    alone = LOG.assign(bank="a").depletion.model(WEIGHED, by="bank")
    assert_frame_equal(fit.quota(100).head(1), alone.quota(100))


@pytest.mark.parametrize(("factor", "message"), [(0, "zero in 1 row"), (1000, "in one unit")])
def test_an_odd_weight_warns(factor, message):
    log = LOG.assign(each=LOG.each * np.where(DAYS == 8, factor, 1))
    with pytest.warns(dpl.DepletionWarning, match=message):
        found = log.depletion.fit(WEIGHED, time="date", errors="ignore")
    if not factor:
        assert_allclose(found.n0, LOG.depletion.fit(COUNTED).n0)


@pytest.mark.parametrize(
    ("formula", "units", "message"),
    [
        (WEIGHED, {"kg": "kg"}, "each has no unit"),
        (WEIGHED, {"each": "g"}, "each is in g"),
        (WEIGHED, {"kg": "crab", "each": "g"}, "is for a catch in weight"),
        ("~ generalized(kg, effort, mean_weight=-each)", {}, "negative"),
        ("~ generalized([kg, catch], effort, mean_weight=each)", {}, "several catches"),
    ],
)
def test_errors_name_the_cure(formula, units, message):
    with pytest.raises(dpl.DepletionError, match=message):
        LOG.depletion.fit(formula, units=units)


@pytest.mark.parametrize("sampled", [DAYS < 9, DAYS > 9])
def test_weights_that_change_and_then_run_out_warn(sampled):
    with pytest.warns(dpl.DepletionWarning, match="where it was held constant"):
        LOG.assign(each=LOG.each.where(sampled)).depletion.fit(
            WEIGHED, time="date", errors="ignore"
        )


def two_gears(sampled):
    """Make a season in which nets take animals of 0.2 kg, and pots animals that grow from 0.6."""
    log = dpl.simulate(
        1e5, {"net": 3e-4, "pot": 4e-4}, {"net": 40, "pot": 40}, periods=20, sigma=0.05, seed=0
    )
    weight = np.where(log.fleet == "net", 0.2, 0.6 + 0.005 * log.period)
    return log.assign(kg=log.catch * weight, w=np.where(log.eval(sampled), weight, np.nan))


GEARS = "~ generalized(kg, effort, mean_weight=w, fleet=fleet)"


@pytest.mark.slow
def test_each_fleet_goes_by_its_own_samples():
    log = two_gears("(fleet == 'net' and period == 5) or (fleet == 'pot' and period % 19 == 1)")
    assert log.depletion.fit(GEARS, time="period").removed[0] == pytest.approx(log.catch.sum())
    with pytest.warns(dpl.DepletionWarning, match="mean weight of the other fleets was used"):
        two_gears("fleet == 'pot'").depletion.fit(GEARS, time="period")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")
@pytest.mark.parametrize("fleets", [True, False])
def test_a_retrospective_knows_only_the_samples_up_to_each_period(fleets):
    log, formula = (
        two_gears("period % 7 == 4"),
        GEARS if fleets else GEARS.replace(", fleet=fleet", ""),
    )
    found = log.depletion.model(formula, time="period").retrospective().set_index("period")
    assert found.status[3] == "missing_catch"
    for last in (8, 11, 15, 20):
        then = log.query("period <= @last").depletion.fit(formula, time="period").iloc[0]
        assert found.removed[last] == pytest.approx(then.removed)
        assert found.n0[last] == pytest.approx(then.n0, rel=1e-4)


def test_a_blank_last_row_changes_no_quota():
    log = two_gears("period > 0").query("fleet == 'pot'").reset_index(drop=True)
    formula = "~ generalized(kg, effort, mean_weight=w)"
    found, known = (
        table.depletion.model(formula, time="period").quota("10%").quota[0]
        for table in (log.reindex(range(21)), log)
    )
    assert found == pytest.approx(known)


@pytest.mark.slow
def test_a_quota_in_weight_does_not_depend_on_which_fleet_fished_last():
    log = two_gears("period > 0")
    pots = log.catch[log.fleet == "pot"].sum() / log.catch.sum()
    for table in (log, log.drop(38), log.drop(39), log.reindex(range(43))):
        fit = table.depletion.model(GEARS, time="period")
        weight = fit.quota("10%").stock[0] / fit.predict().stock[0]
        assert weight == pytest.approx(0.7 * pots + 0.2 * (1 - pots), rel=0.02)


def test_an_escapement_in_animals_is_refused_where_quotas_are_weights():
    log = dpl.simulate(100_000, 6e-4, 60, periods=20, sigma=0.1, seed=1).assign(grams=300.0)
    fit = log.assign(t=log.catch * 3e-4).depletion.model(
        "~ generalized(t, effort, mean_weight=grams)", units={"t": "t", "grams": "g"}
    )
    with pytest.raises(dpl.UnitError, match="Give the escapement as a weight"):
        fit.quota("2000 individual")
