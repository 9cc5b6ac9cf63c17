"""Pools of Leslie, DeLury and generalized fits."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize

import depletion_formula as dpl
from tests.mixed.surveys import banks
from tests.support import ANY_EFFECT, LESLIE, NUMBERS, midpoint

AREA = "~ offset(-log(area))"
GENERALIZED = "~ generalized(catch, effort)"
each_model = pytest.mark.parametrize("model", ["leslie", "delury", "generalized"])


def fitted(log, formula, q, **options):
    return log.depletion.model(formula, by="bank", q=q, keep="stock", **options)


@pytest.mark.slow
@pytest.mark.parametrize("random", ["", " + (1 | bank)"])
def test_catches_without_noise_give_the_truth(random):
    log = banks(warmth=0.3).query("bank > 2 or day <= bank")
    fit = fitted(log, GENERALIZED, f"{AREA} + temp{random}")
    found = fit.estimates()
    assert_allclose(found.n0, found.stock, rtol=1e-4)
    assert_allclose(fit.coefficients().estimate[:2], [np.log(0.05), 0.3], atol=1e-4)
    assert_allclose(fit.augment().fitted, log.catch, rtol=1e-4)


def test_a_groups_own_covariate_and_an_offset_by_row():
    log = banks(warmth=0.3, tau=0.3)
    for formula, q in (
        (f"{GENERALIZED} + temp", AREA),
        (GENERALIZED, f"{AREA} + offset(0.3 * temp)"),
    ):
        fit = fitted(log, formula, f"{q} + (1 | .)")
        assert_allclose(fit.estimates().n0, fit.estimates().stock, rtol=1e-4)
        assert_allclose(fit.tidy().query("term == 'temp'").estimate, 0.3, rtol=1e-4)
        assert_allclose(fit.augment().fitted, log.catch, rtol=1e-4)


def test_leslie_is_the_weighted_regression_with_that_formula():
    log = banks(noise=0.1)
    rate = (log.catch / log.effort).to_numpy().reshape(12, 10)
    gone = np.apply_along_axis(midpoint, 1, log.catch.to_numpy().reshape(12, 10))
    size, mean = np.log(log.area.to_numpy()[::10, None]), rate.mean(1, keepdims=True)

    def misses(beta):
        q = np.exp(beta[0] + beta[1] * size)
        return ((rate - mean + q * (gone - gone.mean(1, keepdims=True))) / mean).ravel()

    beta = optimize.least_squares(misses, [-3, 0], xtol=1e-14, ftol=1e-14).x
    fit = fitted(log, "~ leslie(catch, effort)", "~ log(area)")
    assert_allclose(fit.coefficients().estimate, beta, rtol=1e-6)
    stocks = gone.mean(1) + (mean / np.exp(beta[0] + beta[1] * size)).ravel()
    assert_allclose(fit.estimates().n0, stocks, rtol=1e-6)


@ANY_EFFECT
@pytest.mark.parametrize("term", ["", " + temp"])
@pytest.mark.parametrize("model", ["leslie", "delury"])
def test_one_q_agrees_with_its_closed_form(model, term):
    log, formula = banks(n=1, noise=0.1, periods=20), f"~ {model}(catch, effort){term}"
    exact, general = (fitted(log, formula, q) for q in ("~ 1", "~ offset(0)"))
    shared = log.depletion.model(formula, by="bank", share_q=True, keep="stock")
    assert_frame_equal(exact.estimates(), shared.estimates())
    # The sphere of errors is searched on a grid, to 0.5% of a limit's reach.
    assert_allclose(general.estimates()[NUMBERS], exact.estimates()[NUMBERS], rtol=2e-3)
    assert_allclose(general.glance().aic, exact.glance().aic)
    assert_allclose(
        general.coefficients().iloc[:, 2:4], exact.coefficients().iloc[:, 2:4], rtol=1e-4
    )
    assert_allclose(general.predict().iloc[:, 2:], exact.predict().iloc[:, 2:], rtol=5e-3)
    assert_allclose(general.tidy().estimate, exact.tidy().estimate, rtol=1e-6)


@pytest.mark.slow
@each_model
def test_limits_hold_and_pooling_helps(model):
    log = banks(n=400, periods=6, noise=0.2, tau=0.4).query("bank % 10 > 0 or day == 0")
    formula = f"~ {model}(catch, effort)"
    found = fitted(log, formula, f"{AREA} + (1 | bank)").estimates()
    alone = fitted(log, formula, None, errors="ignore").estimates()
    assert (found.status == "ok").all()
    assert (alone.status == "ok").mean() < 0.4
    assert found.eval("n0_low <= stock <= n0_high").mean() > 0.92
    errors = [(f.n0.fillna(np.inf) / f.stock - 1).abs().median() for f in (found, alone)]
    assert errors[0] < 0.8 * errors[1]


@each_model
def test_a_forgotten_area_warns(model):
    with pytest.warns(dpl.DepletionWarning, match="differ in q"):
        fitted(banks(noise=0.1), f"~ {model}(catch, effort)", "~ 1")


@each_model
@pytest.mark.parametrize("q", ["~ 1", "~ log(area)", "~ (1 | .)"])
def test_rising_catch_rates_are_never_ok(model, q):
    log = banks(noise=0.1).eval("catch = effort * (50 + day + temp)")
    with pytest.warns(dpl.DepletionWarning):
        found = fitted(log, f"~ {model}(catch, effort)", q).estimates()
    assert set(found.status) <= {"weak", "no_decline"}


@each_model
def test_groups_of_two_periods_are_enough(model):
    log = banks(n=60, periods=2, noise=0.005)
    for q in (AREA, f"{AREA} + (1 | .)"):
        found = fitted(log, f"~ {model}(catch, effort)", q).estimates()
        assert_allclose(found.n0, found.stock, rtol=0.15)
        assert (found.status == "ok").all()


def test_each_pool_of_a_shared_q_stands_alone():
    log = banks(n=8, noise=0.1).eval("effort = effort / area").assign(coast=lambda d: d.bank // 4)
    both = log.depletion.fit(GENERALIZED, by=["coast", "bank"], share_q="coast")
    one = log.query("coast == 1").depletion.fit(GENERALIZED, by="bank", share_q=True)
    assert_allclose(both[NUMBERS][4:], one[NUMBERS], rtol=1e-5)


def test_units_change_no_figure():
    log, q = banks(noise=0.1, tau=0.2), f"{AREA} + (1 | .)"
    units = {"catch": "kg", "effort": "hook", "area": "ha"}
    kg = fitted(log, GENERALIZED, q, units=units).estimates().depletion.strip_units()
    tonnes = fitted(log.eval("catch = catch / 1000"), GENERALIZED, q).estimates()
    assert_allclose(tonnes[NUMBERS] * ([1000] * 4 + [1] * 4), kg.iloc[:, 2:10], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("q", ["~ 1", "~ (1 | .)", "~ 0 + offset(log(0.2))"])
def test_many_tiny_stocks_add_up_without_bias(q):
    log = dpl.simulate(15, 0.2, 1, periods=5, replicates=2000, seed=0)
    log = log[log.groupby("replicate").catch.transform("sum") > 0]
    total = log.depletion.model(GENERALIZED, by="replicate", q=q).total().iloc[0]
    assert total.n0_low < 30_000 < total.n0_high
    assert_allclose(total.n0, 30_000, rtol=0.05)


@pytest.mark.parametrize("day", [1, 7])
def test_a_bank_with_one_animal_does_not_move_its_pool(day):
    log = banks(n=8, noise=0.05).eval("effort = effort / area")
    log["catch"] = log.catch.where(log.bank > 0, 1 * (log.day == day))
    with warnings.catch_warnings(action="ignore"):
        both, rest = (fitted(rows, LESLIE, "~ 1").estimates() for rows in (log, log[10:]))
    assert_allclose(both.n0[1:], rest.n0, rtol=0.02)


def test_a_wrong_known_q_and_an_idle_offset_warn():
    with pytest.warns(dpl.DepletionWarning, match="as the given q would"):
        fitted(banks(noise=0.1), GENERALIZED, "~ 0 + offset(log(0.1 / area))", errors="ignore")
    with pytest.warns(dpl.DepletionWarning, match="does nothing"):
        fitted(banks(noise=0.1), GENERALIZED, f"{AREA} + offset(log(0.05))")
