"""The checks: against their peers, on clean experiments, and on faulty ones."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.sandbox.stats.runs import runstest_1samp
from statsmodels.stats.diagnostic import het_goldfeldquandt
from statsmodels.stats.stattools import durbin_watson

import depletion_formula as dpl
from tests.support import ANY_DECLINE, LESLIE, logbook, midpoint, series


def checks_and_peer(log, covariate=False):
    x = np.column_stack(
        [np.ones(len(log)), midpoint(log.catch), *[log.temp - log.temp.mean()] * covariate]
    )
    checks = log.depletion.model(LESLIE + " + temp" * covariate, time="day").diagnose()
    return checks.set_index("check"), sm.OLS((log.catch / log.effort).to_numpy(), x).fit()


def pair(checks, name):
    return checks.loc[name, ["statistic", "p_value"]].astype(float)


@pytest.mark.filterwarnings("ignore:het_goldfeldquandt")
@pytest.mark.parametrize(("n", "covariate"), [(15, False), (30, True), (60, False)])
def test_statistics_match_statsmodels_and_scipy(n, covariate):
    checks, peer = checks_and_peer(logbook((n,), seed=n), covariate)
    y, x, end = peer.model.endog, peer.model.exog, round(0.4 * n)
    assert_allclose(checks.statistic["durbin_watson"], durbin_watson(peer.resid))
    expected = het_goldfeldquandt(y, x, split=end, drop=n - 2 * end, alternative="two-sided")
    assert_allclose(pair(checks, "goldfeld_quandt"), expected[:2])
    assert_allclose(pair(checks, "spearman"), stats.spearmanr(np.abs(peer.resid), x[:, 1]))
    assert_allclose(checks.statistic["runs"], runstest_1samp(peer.resid, 0, correction=False)[0])
    bent = sm.OLS(y, np.column_stack([x, (x[:, 1] / 1000) ** 2])).fit()
    assert_allclose(pair(checks, "curvature"), [bent.tvalues[-1], bent.pvalues[-1]])
    steps = {
        day: sm.OLS(y, np.column_stack([x, np.arange(1, n + 1) >= day])).fit().tvalues[-1]
        for day in range(3, n)
    }
    assert_allclose(checks.statistic["recruitment"], max(steps.values()))
    refits = [sm.OLS(np.delete(y, i), np.delete(x, i, axis=0)).fit().params for i in range(n)]
    changes = np.array([a / b for a, b, *_ in refits]) / (peer.params[0] / peer.params[1]) - 1
    worst = np.abs(changes).argmax()
    assert_allclose(pair(checks, "influence"), [changes[worst], peer.outlier_test()[worst, 2]])
    assert f"day {worst + 1} " in checks.advice["influence"]


def test_p_values_that_no_peer_has_match_simulation():
    checks, peer = checks_and_peer(logbook((16,), seed=7))
    x = peer.model.exog
    project = np.eye(16) - x @ np.linalg.pinv(x)
    errors = project @ np.random.default_rng(0).normal(size=(16, 200_000))
    assert_allclose(
        checks.p_value["durbin_watson"],
        (durbin_watson(errors) < checks.statistic["durbin_watson"]).mean(),
        atol=0.01,
    )
    steps = project @ (np.arange(16)[:, None] >= np.arange(2, 15))
    best = ((steps / np.linalg.norm(steps, axis=0)).T @ errors).max(axis=0) / np.linalg.norm(
        errors, axis=0
    )
    chance = (best * np.sqrt(13 / (1 - best**2)) > checks.statistic["recruitment"]).mean()
    assert chance <= checks.p_value["recruitment"] <= 1.5 * chance  # an upper bound


def test_runs_are_exact_for_a_short_series():
    checks, peer = checks_and_peer(logbook((11,), seed=2))
    signs = peer.resid >= 0
    orders = [np.isin(np.arange(11), chosen) for chosen in combinations(range(11), signs.sum())]
    counts, seen = (np.array([np.diff(order).sum() for order in orders]), np.diff(signs).sum())
    assert_allclose(
        checks.p_value["runs"], min(1, 2 * min((counts <= seen).mean(), (counts >= seen).mean()))
    )


def experiments(periods=20, removed=0.5, **faults):
    q = -np.log(1 - removed) / periods
    options = {"noise": "lognormal", "sigma": 0.1, "replicates": 2000, "seed": 0} | faults
    return dpl.simulate(10_000, options.pop("q", q), 1, periods=periods, **options)


def alarms(log, formula="~ delury(catch, effort)", **options):
    checks = log.depletion.model(formula, by="replicate", errors="ignore").diagnose(**options)
    return 1 - checks.groupby("check").passed.mean().astype(float).dropna()


@pytest.mark.slow
@pytest.mark.parametrize("periods", [6, 8, 10, 12, 20, 40])
@pytest.mark.parametrize(
    ("formula", "noise"),
    [
        ("~ delury(catch, effort)", {}),
        ("~ gould_pollock(catch, effort)", {"noise": "binomial", "sigma": None}),
        (LESLIE, {"noise": "none", "sigma": None}),
    ],
)
def test_false_alarms_stay_under_eight_percent(formula, noise, periods):
    log = experiments(periods, **noise)
    if formula == LESLIE:  # errors of one variance about its line
        log["cpue"] = log.catch + np.random.default_rng(1).normal(0, 500 / periods, len(log))
    assert alarms(log, formula).max() <= 0.08


@pytest.mark.parametrize("passes", [3, 5])
def test_false_alarms_of_the_removal_checks(passes):
    log = dpl.simulate(200, 0.6, 1, periods=passes, replicates=2000, seed=0)
    assert alarms(log, "~ removal(catch)").max() <= 0.08


@ANY_DECLINE
def test_each_check_finds_its_fault():
    rng = np.random.default_rng(0)
    assert alarms(experiments(removed=0.02))[["decline", "exploitation"]].min() > 0.8
    assert alarms(experiments(40, rho=0.85))[["durbin_watson", "runs"]].min() > 0.8
    fanning = experiments(40, sigma=0.01).assign(
        catch=lambda d: d.catch * rng.lognormal(0, d.period**2 / 5000)
    )
    assert alarms(fanning)[["goldfeld_quandt", "spearman"]].min() > 0.8
    learning = experiments(q=0.035 * np.exp(-0.8 * np.exp(-np.arange(20) / 4)))
    assert alarms(learning)["curvature"] > 0.8
    assert alarms(experiments(reporting={19: 0.4}))["influence"] > 0.8
    first_pass = dpl.simulate(1000, [0.9, 0.4, 0.4, 0.4], 1, periods=4, replicates=500, seed=0)
    assert alarms(first_pass, "~ removal(catch)")[["first_pass", "goodness_of_fit"]].min() > 0.8


@pytest.mark.parametrize(
    "formula",
    [LESLIE, "~ leslie(catch, effort, ar1='prais-winsten')", "~ gould_pollock(catch, effort)"],
)
def test_a_moult_is_found_and_named(formula):
    log = experiments(removed=0.7, sigma=0.03, recruits={12: 0.35}, replicates=50)
    found = log.depletion.model(formula, by="replicate").diagnose().query("check == 'recruitment'")
    assert not found.passed.any()
    assert found.advice.str.contains("jumps at period 13,").all()


@pytest.mark.parametrize("trips", [1, 6])
def test_grounds(trips):
    rng = np.random.default_rng(0)
    log = experiments(replicates=1000)
    log = log.loc[log.index.repeat(trips)].assign(effort=lambda d: rng.uniform(1, 9, len(d)))

    def rate(offshore):
        squares = rng.integers(3, size=len(log)) + 3 * (rng.random(len(log)) < offshore)
        fit = log.assign(square=squares).depletion.model(
            LESLIE, by="replicate", time="period", errors="ignore"
        )
        return 1 - fit.diagnose(grounds="square").query("check == 'grounds'").passed.mean()

    assert rate(0.3) <= 0.08
    assert rate(np.where(log.period > 10, 0.95, 0.05)) > 0.8


def test_the_grounds_statistic_is_the_share_of_effort_that_moved():
    log = series([9, 8, 8, 7, 5, 4], [2, 2, 2, 2, 2, 2], square=list("aaabbb"), stay="a")
    fit = log.depletion.model(LESLIE)
    assert fit.diagnose("square").iloc[-1].statistic == 1
    assert fit.diagnose("stay").iloc[-1][["statistic", "passed"]].tolist() == [0, True]


def test_what_cannot_be_checked_says_why():
    parts = {
        "short": series([9, 7, 2]),
        "none": series([0, 0, 0]),
        "exact": series(100 * 0.8 ** np.arange(12)),
    }
    fit = pd.concat(parts, names=["bank", None]).depletion.model(LESLIE, by="bank", errors="ignore")
    found = fit.diagnose().query("check == 'durbin_watson'").set_index("bank")
    assert found.passed.isna().all()
    for bank, reason in {"short": "too short", "none": "no estimate", "exact": "exact"}.items():
        assert reason in found.advice[bank]


def test_summary_lists_the_failed_checks(laysan):
    text = laysan.depletion.model("~ leslie(legal, effort)").summary()
    assert "Failed durbin_watson" in text
    assert "ar1=True" in text
    assert "Failed runs" not in text
