"""Forecasts and catch rates under conditions of the user's choice."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.support import ANY_EFFECT, logbook, midpoint, only

pytestmark = [ANY_EFFECT, pytest.mark.filterwarnings("ignore:The forecast may be far off")]
MOON = {"new": 0.0, "half": 0.1, "full": -0.3}


def catchability(temp, moon):
    return 1e-3 * np.exp(0.05 * (temp - 14) - 0.004 * (temp - 14) ** 2 + pd.Series(moon).map(MOON))


def fishery(m=0.0):
    parts = []
    for bank, n0 in enumerate([1e5, 2e5]):
        rng = np.random.default_rng(bank)
        temp, moon = rng.uniform(10, 20, 24) + bank, np.resize([*MOON], 24)
        q, effort = catchability(temp, moon).to_numpy(), rng.uniform(20, 60, 24)
        log = dpl.simulate(
            n0, q, effort, m=m, noise="lognormal", sigma=1e-6, timing="midpoint", seed=0
        )
        parts.append(log.assign(bank=bank, temp=temp, moon=moon))
    log = pd.concat(parts, ignore_index=True)
    last = log.groupby("bank").last()
    return log, (last.true_stock * np.exp(-m) - last.catch * np.exp(-m / 2)).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "q"),
    [
        ("generalized(catch, effort) + temp + I(temp^2) + moon", None),
        ("generalized(catch, effort) + poly(temp, 2) + factor(moon)", None),
        ("gould_pollock(catch, effort) + bs(temp, 4) + moon", None),
        ("generalized(catch, effort, m=0.02) + scale(temp) + I(temp^2) + moon", None),
        ("generalized(catch, effort)", "~ poly(temp, 2) + moon"),
        ("generalized(catch, effort, m=0.02) + moon", "~ temp + I(temp^2)"),
    ],
)
def test_the_truth_under_other_conditions(formula, q):
    m = 0.02 * ("m=" in formula)
    log, left = fishery(m)
    fit, at = log.depletion.model(f"~ {formula}", by="bank", q=q), {"temp": 18, "moon": "full"}
    rate = catchability(18, ["full"])[0]
    assert_allclose(fit.predict(at=at).cpue, rate * left, rtol=2e-3)
    caught = left * np.exp(-m / 2) * -np.expm1(-50 * rate)
    assert_allclose(fit.forecast(50, at=at).catch, caught, rtol=2e-3)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(at=at), fit.predict(at=at))


def test_leslies_rate_and_limits_are_statsmodels():
    log = logbook((20,)).assign(temp=lambda d: d.temp + d.day / 2, k=lambda d: midpoint(d.catch))
    fit = log.depletion.model("~ leslie(catch, effort) + temp")
    peer = smf.ols("I(catch / effort) ~ k + temp", log).fit()
    known = peer.get_prediction(pd.DataFrame({"k": [0, 3000], "temp": 23})).summary_frame()
    found = fit.predict([0, 3000], at={"temp": 23})
    assert_allclose(found[["cpue", "cpue_low", "cpue_high"]], known.iloc[:, [0, 2, 3]])


def test_terms_that_are_not_named_stay_at_their_means():
    log = logbook((20, 20))
    fit = log.depletion.model("~ delury(catch, effort) + temp + moon", by="bank")
    means = log.groupby("bank").temp.mean()
    assert_frame_equal(fit.predict(at={"temp": means}), fit.predict())
    effect = fit.tidy().query("term == 'temp'").estimate.to_numpy()
    assert_allclose(fit.predict(at={"temp": means + 1}).cpue, fit.predict().cpue * np.exp(effect))


def test_an_offset_and_a_unit():
    log = logbook((20,)).assign(soak=np.resize([12.0, 24, 48], 20))
    formula = "~ generalized(catch, effort) + temp + offset(log(soak))"
    fit = log.depletion.model(formula, units={"temp": "degC"})
    long, short = (only(fit.predict(at={"soak": s, "temp": "68 degF"})).cpue for s in (48, 12))
    assert_allclose(long, 4 * short)
    assert_allclose(only(fit.predict(at={"soak": 12, "temp": 20})).cpue, short)


def test_a_group_that_never_saw_a_level_gets_no_figure():
    log = logbook((20, 20)).query("bank == 0 or moon != 'full'")
    fit = log.depletion.model("~ generalized(catch, effort) + moon", by="bank")
    assert fit.forecast(50, at={"moon": "new"}).catch.notna().all()
    with pytest.warns(dpl.DepletionWarning, match="do not show the effect of 'moon'"):
        assert fit.forecast(50, at={"moon": "full"}).catch.isna().tolist() == [False, True]


def test_a_value_beyond_the_data_warns():
    fit = logbook((20,)).depletion.model("~ generalized(catch, effort) + temp")
    with pytest.warns(dpl.DepletionWarning, match="outside the data"):
        fit.predict(at={"temp": 68})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("at", "message"),
    [
        (14, "must be a dict"),
        ({"tmep": 20}, "temp"),
        ({"day": 3}, "No covariate of this fit reads 'day'"),
        ({"moon": "blue"}, "which no row has"),
        ({"temp": [19, 20]}, "takes one value"),
        ({"temp": np.nan}, "finite"),
    ],
)
def test_errors_name_the_cure(at, message):
    fit = logbook((20,)).depletion.model("~ generalized(catch, effort) + temp + moon")
    with pytest.raises(dpl.DepletionError, match=message):
        fit.forecast(50, at=at)


def test_a_function_of_ones_own_serves_until_the_fit_is_stored():
    log, env = logbook((20,)), {"warmth": lambda temp: temp / 10}
    fit = log.depletion.model("~ generalized(catch, effort) + warmth(temp)", env=env)
    plain = log.depletion.model("~ generalized(catch, effort) + temp")
    assert_frame_equal(fit.predict(at={"temp": 21}), plain.predict(at={"temp": 21}))
    with pytest.raises(dpl.DepletionError, match="does not keep env="):
        pickle.loads(pickle.dumps(fit)).predict(at={"temp": 21})
