"""Chao and Chang's estimators, against fishmethods, their formulas and known stocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.benchmarks.unequal import Fishery, cell
from tests.support import ANY_DECLINE, NUMBERS, logbook, only, series

METHODS = ["homogeneous", "heterogeneous", "quasi-likelihood"]
CATCH = [120, 58, 37, 26, 15]
UNEVEN = [90, 95, 30, 41, 22, 0, 9], [2, 3, 1.5, 2.5, 2, 1, 2]
FORMULA = "~ chao_chang(catch, effort)"
EACH = pytest.mark.parametrize("method", METHODS)


def model(log, method="heterogeneous", **options):
    formula = f"~ chao_chang(catch, effort, method={method!r})"
    return log.depletion.model(formula, errors="ignore", **options)


def fit(catch, effort=1.0, method="heterogeneous", **options):
    return only(model(series(catch, effort), method, **options).estimates())


@pytest.mark.parametrize(
    ("catch", "effort", "stocks"),
    [
        (CATCH, [1] * 5, [275.428571, 297.520907, 295.228866]),
        (*UNEVEN, [308.888889, 308.888889, 321.609478]),
    ],
)
def test_it_gives_the_stocks_of_fishmethods(catch, effort, stocks):
    found = pd.DataFrame(fit(catch, effort, method) for method in METHODS)
    assert_allclose(found.n0, stocks, rtol=0, atol=5e-7)
    assert_allclose(found.q, catch[0] / effort[0] / np.array(stocks))


def test_the_error_is_the_delta_method_on_multinomial_catches():
    def stock(c):
        covered = 1 - c[-1] / c[0]
        spread = c[:-1].sum() / covered * (c[0] - c[1]) / c[0] ** 2 - 1
        return (c[:-1].sum() + 4 * c[-2] * spread) / covered

    catch = np.array(CATCH, dtype=float)
    slopes = np.array([stock(catch + 1e-20j * step).imag * 1e20 for step in np.eye(5)])
    covariance = np.diag(catch) - np.outer(catch, catch) / stock(catch)
    found = model(series(CATCH))
    assert only(found.glance()).dispersion == 1
    assert_allclose(only(found.estimates()).n0_se ** 2, slopes @ covariance @ slopes)
    assert_allclose(only(found.glance()).cv ** 2, 241 / 0.875 * 62 / 120**2 - 1)


@EACH
def test_unfished_periods_and_trailing_zeros_change_nothing(method):
    padded = fit([0, 120, 0, 58, 37, 26, 15, 0, 0], [0, 1, 0, 1, 1, 1, 1, 1, 1], method)
    assert_allclose(padded[NUMBERS].astype(float), fit(CATCH, 1, method)[NUMBERS].astype(float))


@EACH
@pytest.mark.parametrize("blank", range(5))
def test_a_catch_without_effort_is_still_removed(method, blank):
    effort = np.where(np.arange(5) == blank, np.nan, 1)
    with pytest.warns(dpl.DepletionWarning, match="still counted as removed"):
        found = fit([512, 256, 128, 64, 32], effort, method)
    assert_allclose([found.n0, found.q], [1024, 0.5])


@EACH
def test_weights_scale_with_their_unit_and_need_four_periods(method):
    kg, g = (
        fit(np.array(CATCH) * factor, 1, method, units={"catch": unit})[NUMBERS[:4]].astype(float)
        for factor, unit in ((1, "kg"), (1000, "g"))
    )
    assert_allclose(g, 1000 * kg)
    assert_allclose(kg.n0, fit(CATCH, 1, method).n0)
    assert fit([9.5, 4.2, 2.1], 1, method).status == "too_few_periods"


@EACH
@pytest.mark.parametrize(
    ("catch", "status"),
    [
        ([9, 0, 0, 0], "too_few_periods"),
        ([0, 9, 4, 2], "no_decline"),
        ([20, 10, 5, 20], "no_decline"),
        ([100, 60, 70, 99], "weak"),
    ],
)
def test_a_case_without_an_answer_gets_a_status(catch, status, method):
    found = fit(catch, 1, method)
    assert found.status == status
    assert not np.isfinite(found.n0_high)


def test_an_estimate_that_is_mostly_noise_is_not_ok():
    found = fit([100, 80, 95, 90, 85, 80, 75, 70])
    assert found.p_value < 0.025
    assert found.status == "weak"


def test_an_estimate_that_uneven_effort_leads_astray_is_not_ok():
    effort = np.array([0.2, 3, 1, 1, 3, 1, 3, 1])
    found = fit(-np.diff(1e6 * np.exp(-0.1 * np.cumsum(effort)), prepend=1e6).round(), effort)
    assert found.n0 > 2e6
    assert found.n0_low < 1e6
    assert found.status == "weak"


@pytest.mark.slow
@EACH
@ANY_DECLINE
def test_limits_are_repeatable_ordered_and_never_under_the_catch(method):
    rng = np.random.default_rng(0)
    catch = rng.poisson(rng.lognormal(2, 2, (3000, 1)) * 0.5 ** np.arange(6))
    log = series(catch.ravel(), rng.lognormal(0, 1, catch.size), site=np.arange(catch.size) // 6)
    found = model(log, method, by="site").estimates()
    assert_frame_equal(found, model(log, method, by="site").estimates())
    found = found.dropna(subset="n0")
    assert found.eval("removed <= n0_low <= n0 <= n0_high and q_low <= q <= q_high").all()


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        (f"{FORMULA} + effort", {}, "covariates: each animal"),
        (FORMULA, {"subset": "catch > 20"}, "subset: the model needs every period"),
        (FORMULA, {"ci": "bootstrap"}, "use ci='profile'"),
        (FORMULA, {"share_q": True}, "share_q"),
        (
            "~ chao_chang(catch, effort, removals=2 * catch)",
            {},
            "removals=: the model needs the catch of a single gear",
        ),
        ("~ chao_chang(catch, effort, weights=effort)", {}, "weights=: each method"),
    ],
)
def test_what_it_cannot_honour_is_refused(formula, options, reason):
    with pytest.raises(dpl.FormulaError, match=reason):
        series(CATCH).depletion.fit(formula, **options)


def test_no_advice_names_subset():
    log = logbook([5, 12, 25] * 100, noise=0.5)
    checks = model(log, by="bank").diagnose()
    assert {"curvature", "influence", "recruitment"} <= set(checks.query("passed == False").check)
    assert not checks.advice.str.contains("subset=").any()


def test_it_mends_most_of_the_bias_from_unlike_animals():
    log = Fishery(cv=0.5).fish(10**8, 20, 0.85, 1)[0]
    alike, unlike = (only(model(log, method).estimates()).n0 / 1e8 - 1 for method in METHODS[:2])
    assert abs(unlike) < abs(alike) / 2


@pytest.mark.parametrize(
    ("method", "fishery"),
    [("homogeneous", "alike"), ("heterogeneous", "CV 0.5"), ("quasi-likelihood", "CV 0.5")],
)
def test_limits_hold(method, fishery):
    assert cell(method, fishery, 500, 6, 0.7, 2000)["coverage"] >= 0.93


def test_no_later_catch_rate_is_predicted_for_animals_that_differ():
    fit = series([120, 58, 37, 26, 15]).depletion.model("~ chao_chang(catch, effort)")
    start, end = fit.predict([0, 256]).itertuples()
    assert_allclose([start.cpue, end.stock], [120, 297.520907 - 256], rtol=1e-6)
    assert np.isnan(end.cpue)
