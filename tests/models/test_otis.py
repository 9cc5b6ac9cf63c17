"""Otis's method, against fishmethods and a likelihood that is searched on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import depletion_formula as dpl
from tests.benchmarks.unequal import Fishery, cell
from tests.support import ANY_DECLINE, KINDS, NUMBERS, UNEQUAL_PASSES, only, series

CATCH = [120, 58, 37, 26, 15]
CASES = [CATCH, [300, 90, 40, 30, 21, 16], [40, 70, 30, 14], [90, 45, 22, 12, 5], [50, 20, 12]]


def otis(free=None):
    return f"~ removal(catch, method='otis'{'' if free is None else f', free={free}'})"


def model(catch, free=None, **options):
    return series(catch).depletion.model(otis(free), errors="ignore", **options)


def log_likelihood(catch, free, n):
    """Multiply each pass's binomial chance, at the best probabilities for each stock."""
    catch = np.array(catch)[:, None]
    left = n - (np.cumsum(catch, axis=0) - catch)
    p = catch / left
    p[free:] = catch[free:].sum() / left[free:].sum(axis=0)
    ways = (
        special.gammaln(left + 1) - special.gammaln(catch + 1) - special.gammaln(left - catch + 1)
    )
    return (ways + special.xlogy(catch, p) + special.xlog1py(left - catch, -p)).sum(axis=0)


@pytest.mark.parametrize(("free", "n0"), [(0, 274.54), (1, 282.61), (2, 280.11)])
def test_it_gives_the_stocks_of_fishmethods(free, n0):
    # For free=2 that package stops at a false optimum, 256.03; this is the true one.
    fit = model(CATCH, free)
    assert round(only(fit.estimates()).n0, 2) == n0
    assert only(fit.glance())[["free", "df_resid"]].tolist() == [free, 3 - free]


@pytest.mark.slow
@pytest.mark.parametrize("ci", ["profile", "wald", "bootstrap"])
@pytest.mark.parametrize(("free", "method"), [(0, "moran"), (1, "schnute")])
def test_its_first_cases_are_morans_and_schnutes(free, method, ci):
    log = Fishery(cv=0.5).fish(30, 4, 0.6, 100)[0]
    options = {"by": "site", "errors": "ignore", "ci": ci, "n_boot": 50, "seed": 0}
    ours, named = (
        log.depletion.model(formula, **options)
        for formula in (otis(free), f"~ removal(catch, method={method!r})")
    )
    for table in ("estimates", "tidy", "augment"):
        assert_frame_equal(getattr(ours, table)(), getattr(named, table)())


@pytest.mark.slow
@pytest.mark.parametrize("catch", CASES)
def test_the_choice_and_its_limits_are_the_profile_of_aic(catch):
    n = sum(catch) * np.geomspace(1, 1000, 100_000)
    aic = np.array([2 * (2 + f - log_likelihood(catch, f, n)) for f in range(len(catch) - 1)])
    free, best = np.unravel_index(aic.argmin(), aic.shape)
    inside = n[aic.min(axis=0) <= aic.min() + stats.chi2.ppf(0.95, 1)]
    high = np.inf if inside[-1] == n[-1] else inside[-1]
    fit = model(catch)
    found, glance = only(fit.estimates()), only(fit.glance())
    assert_allclose([found.n0, found.n0_low, found.n0_high], [n[best], inside[0], high], rtol=1e-4)
    assert_allclose([glance.free, glance.aic], [free, aic.min()], rtol=1e-6)
    assert_allclose(fit.augment().fitted[:free], catch[:free])
    assert_allclose(fit.augment().leverage.sum(), 2 + free)


def test_the_error_of_a_choice_is_bucklands():
    fits = pd.DataFrame(
        only(fit.estimates().assign(aic=fit.glance().aic))
        for fit in (model(CATCH, free) for free in range(4))
    )[["n0", "n0_se", "aic"]]
    errors = np.hypot(fits.n0_se, fits.n0 - fits.n0.iloc[fits.aic.argmin()])
    expected = np.average(errors, weights=np.exp(-fits.aic / 2))
    assert_allclose(only(model(CATCH).estimates()).n0_se, expected)


@pytest.mark.slow
@UNEQUAL_PASSES
@pytest.mark.parametrize("ci", ["profile", "bootstrap"])
def test_each_group_chooses_alone(ci):
    cases = [
        *CASES,
        [9, 3],
        [500, 90, 80, 20, 15, 9, 7, 5, 4],
        [200, 150, 20, 19, 9, 5, 3, 1, 1, 0],
    ]
    log = pd.concat(series(catch, site=site) for site, catch in enumerate(cases))
    options = {"ci": ci, "n_boot": 50, "seed": 0}
    together = log.depletion.model(otis(), by="site", **options)
    alone = pd.concat(model(catch, **options).estimates() for catch in cases)
    assert_allclose(together.estimates()[NUMBERS], alone[NUMBERS])
    assert together.glance().free.nunique() > 2
    for kind in KINDS:
        assert np.ravel(together.plot(kind))[0].has_data()


@pytest.mark.parametrize(
    ("catch", "free", "status"),
    [
        ([50, 20, 12], 2, "too_few_periods"),
        (CATCH, 1e100, "too_few_periods"),
        ([10, 20, 30, 40], None, "no_decline"),
        ([900, 300, 100, 120, 140], 2, "no_decline"),
        ([90, 40, 20, 18], 2, "weak"),
    ],
)
def test_a_case_without_an_answer_gets_a_status(catch, free, status):
    assert only(model(catch, free).estimates()).status == status


@pytest.mark.parametrize("free", ["1.5", "-1", "'2'", "TRUE", "catch"])
def test_free_is_a_whole_number(free):
    with pytest.raises(dpl.FormulaError, match="free must be a number of whole passes"):
        model(CATCH, free)


def test_free_belongs_to_otis():
    with pytest.raises(dpl.FormulaError, match="method='otis' alone"):
        series(CATCH).depletion.fit("~ removal(catch, free=1)")


@ANY_DECLINE
def test_the_checks_test_the_passes_that_share_q_and_advise_on_free():
    catch = [900, 200, 300, 150, 80, 35]
    fit = model(catch, 2)
    shares = (1 - only(fit.estimates()).q) ** np.arange(4)
    peer = stats.chisquare(catch[2:], sum(catch[2:]) * shares / shares.sum(), ddof=1)
    checks = {free: model(catch, free).diagnose().set_index("check") for free in (0, 1, 2, None)}
    assert_allclose(checks[2].loc["goodness_of_fit", ["statistic", "p_value"]].astype(float), peer)
    assert "raise free=" in checks[1].advice["goodness_of_fit"]
    assert checks[None].passed["goodness_of_fit"]
    assert "give free=1" in checks[0].advice["first_pass"]
    assert all("allows for that" in checks[free].advice["first_pass"] for free in (1, 2, None))


@pytest.mark.parametrize("fishery", ["alike", "first pass doubled"])
def test_limits_hold_after_the_choice(fishery):
    assert cell("otis", fishery, 2000, 6, 0.85, 2000)["coverage"] >= 0.93
