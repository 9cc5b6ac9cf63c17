"""Advice names only what a fit allows, and following it gives limits that hold."""

import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest

import depletion_formula as dpl
import depletion_formula.dask
import depletion_formula.xarray
from depletion_formula._diagnostics import advice
from tests.benchmarks.logbooks import Season
from tests.support import (
    ANY_DECLINE,
    ANY_EFFECT,
    ANY_Q,
    FORMULAS,
    LESLIE,
    UNEQUAL_PASSES,
    logbook,
    series,
)

pytestmark = ANY_EFFECT
GENERALIZED = "~ generalized(catch, effort)"


def advised(log, formula, check, **options):
    """Give the commonest advice of a check that a good many stocks fail."""
    fit = log.depletion.model(formula, by="stock", errors="ignore", **options)
    rows = fit.diagnose().query("check == @check")
    failed = rows[~rows.passed.fillna(True)]
    assert len(failed) > 0.3 * len(rows)
    return failed.advice.mode()[0]


def coverage(log, formula, truth=10_000, **options):
    found = log.depletion.fit(formula, by="stock", errors="ignore", **options)
    return ((found.n0_low <= truth) & (truth <= found.n0_high)).mean()


def simulated(periods=20, q=0.06, **faults):
    log = dpl.simulate(10_000, q, 1, periods=periods, replicates=1000, sigma=0.1, seed=0, **faults)
    return log.rename(columns={"replicate": "stock"})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out of the fit")
@pytest.mark.parametrize(
    ("check", "model", "terms", "season"),
    [
        ("durbin_watson", "leslie(catch, effort)", "", Season("Laysan", rho=0.5)),
        ("runs", "gould_pollock(catch, effort)", "", Season("Laysan", rho=0.6)),
        ("goldfeld_quandt", "leslie(catch, effort)", "", Season("Laysan", removed=0.95)),
        ("spearman", "leslie(catch, effort)", "", Season("Laysan", removed=0.95)),
        ("covariate_effect", "leslie(catch, effort)", " + x", Season("Laysan", covariate="late")),
        ("covariate_effect", "delury(catch, effort)", " + x", Season("Necker", covariate="hump")),
        ("even_effort", "allen(catch, effort, ratio=1)", "", Season("Necker")),
        ("zero_catches", "delury(catch, effort)", "", Season("Laysan", size=60)),
    ],
)
def test_generalized_cures_what_it_is_advised_for(check, model, terms, season):
    log = season.fish(1000)[0]
    assert "use generalized()" in advised(log, f"~ {model}{terms}", check)
    assert coverage(log, GENERALIZED + terms, season.size) >= 0.91


def test_weights_mend_most_of_allens_shortfall_on_uneven_effort():
    log = Season("Necker").fish(1000)[0]
    assert "weights=1/effort^2" in advised(log, "~ allen(catch, effort, ratio=1)", "even_effort")
    weighted = "~ allen(catch, effort, ratio=1, weights=1/effort^2)"
    plain = coverage(log, "~ allen(catch, effort, ratio=1)")
    assert 0.95 - coverage(log, weighted) < (0.95 - plain) / 4
    assert "even_effort" not in log.depletion.fit(weighted, by="stock", checks=True).failed.sum()


def test_a_covariate_cures_a_bend():
    log = Season("Laysan", covariate="hump").fish(1000)[0]
    assert "give generalized() the covariate" in advised(log, LESLIE, "curvature")
    assert coverage(log, f"{GENERALIZED} + x") >= 0.93


def test_a_subset_cures_an_outlier():
    log = simulated()
    log["effort"] = log.effort.mask(log.period == 19, 0.4)
    assert re.search("period 19 .* subset=", advised(log, LESLIE, "influence"))
    assert coverage(log, LESLIE, subset="period != 19") >= 0.93


@pytest.mark.slow
def test_the_cures_for_a_late_moult():
    log = simulated(recruits={12: 0.4})
    assert re.search("period 13, .*pulses=.*subset=", advised(log, LESLIE, "recruitment"))
    assert coverage(log, "~ generalized(catch, effort, pulses=[13])") >= 0.93
    assert coverage(log, LESLIE, subset="period < 13") >= 0.93
    assert coverage(log, "~ allen(catch, effort, recruits=0.4 * (period == 12))") >= 0.92


def test_an_early_moult_is_cured_by_starting_after_it():
    log = simulated(recruits={3: 0.4})
    assert re.search("period 4, .*drop the rows before", advised(log, LESLIE, "recruitment"))
    truth = log.query("period == 4").true_stock.to_numpy()
    assert coverage(log.query("period >= 4"), LESLIE, truth) >= 0.92


def test_a_shared_q_cures_a_faint_decline():
    log = simulated(periods=6, q=0.03).eval("pool = stock // 10")
    assert "share_q=" in advised(log, LESLIE, "decline")
    found = log.depletion.fit(LESLIE, by=["pool", "stock"], share_q="pool", errors="ignore")
    assert (found.status == "ok").mean() > 0.8
    assert found.eval("n0_low <= 10_000 <= n0_high").mean() >= 0.9  # of only 100 pools


@ANY_DECLINE
def test_schnute_cures_a_first_pass_of_its_own():
    log = dpl.simulate(500, 0.5, [2, 1, 1, 1, 1], replicates=1000, seed=0)
    log = log.rename(columns={"replicate": "stock"})
    assert "method='schnute'" in advised(log, "~ removal(catch)", "first_pass")
    assert coverage(log, "~ removal(catch, method='schnute')", 500) >= 0.93
    assert "gould_pollock()" in advised(log, "~ removal(catch)", "goodness_of_fit")
    assert coverage(log, "~ gould_pollock(catch, effort)", 500) >= 0.93


@pytest.mark.slow
@UNEQUAL_PASSES
@pytest.mark.parametrize("formula", [*FORMULAS, "~ removal(catch)"])
@ANY_Q
@ANY_DECLINE
def test_no_advice_names_an_option_that_the_model_refuses(formula):
    log = logbook([5, 12, 25] * 40, noise=0.5).round({"catch": 0}).query("catch > 0")
    advice = " ".join(
        set(log.depletion.model(formula, by="bank", errors="ignore").diagnose().advice)
    )
    tried = {
        "share_q=": (formula, {"share_q": True}),
        "subset=": (formula, {"subset": "day > 1"}),
        "weights=": (formula.replace("effort", "effort, weights=1/effort^2"), {}),
    }
    assert "quote only n0_low" in advice
    for text, options in (call for named, call in tried.items() if named in advice):
        assert len(log.depletion.fit(text, by="bank", errors="ignore", **options)) == 120


@pytest.mark.filterwarnings("error::depletion_formula.DepletionWarning")
def test_a_large_covariate_effect_warns_at_the_fit():
    log = Season("Laysan", covariate="hump").fish(1)[0]
    with pytest.warns(dpl.DepletionWarning, match="large effect.*use generalized"):
        fit = log.depletion.model(f"{LESLIE} + x")
    assert "Failed covariate_effect" in fit.summary()


def test_checks_name_the_failures_on_every_front():
    log, formulas = logbook([15] * 12, noise=0.3), [LESLIE, GENERALIZED]
    options = {"errors": "ignore", "checks": True}
    found = log.assign(area=1).depletion.fit(formulas, by="bank", keep="area", **options)
    expected = []
    for formula in formulas:
        checks = log.depletion.model(formula, by="bank", errors="ignore").diagnose()
        names = checks[~checks.passed.fillna(True)].groupby("bank").check.agg(",".join)
        expected += names.reindex(range(12), fill_value="").tolist()
    assert list(found)[-3:] == ["status", "area", "failed"]
    assert found.failed.tolist() == expected
    assert "" in expected
    assert any("," in names for names in expected)
    lazy = dd.from_pandas(log, 3).depletion.fit(LESLIE, by="bank", time="day", **options)
    cube = log.set_index(["bank", "day"]).to_xarray().chunk(bank=5)
    for other in (lazy.compute(), cube.depletion.fit(LESLIE, "day", **options)):
        assert np.asarray(other["failed"]).tolist() == expected[:12]
    assert series([]).depletion.fit(LESLIE, **options).columns[-1] == "failed"


def test_every_finding_can_be_printed_in_a_western_code_page():
    assert Path(advice.__file__).read_text("utf-8").encode("cp1252")


def test_every_check_has_a_finding_and_a_remedy():
    state = logbook().depletion.model(LESLIE)._state
    for failure in [*advice.CHECK_ASSUMPTIONS, "overdrawn", "early_jump"]:
        assert re.fullmatch(
            r"[A-Z].*\. To address this, [a-z].*\.", advice.format_advice(failure, state)
        )
