"""The open stock, against known truths and SciPy's least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import depletion_formula as dpl
from tests.support import NUMBERS, allen_catch, logbook, only, open_stock

FREE = "catch ~ allen(catch, effort)"
EFFORT = np.random.default_rng(0).uniform(20, 180, 18)


def test_a_ratio_of_one_is_weighted_leslie(banks):
    found = [
        banks.depletion.fit(f, by="bank")
        for f in ("~ allen(catch, effort, ratio=1)", "~ leslie(catch, effort, weights=effort**2)")
    ]
    assert_allclose(found[0][[*NUMBERS, "p_value"]], found[1][[*NUMBERS, "p_value"]], rtol=1e-9)
    assert found[0].status.tolist() == found[1].status.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0.6, 0.9, 1.0, 1.03, 1.2, 1.5])
@pytest.mark.parametrize("q", [2e-4, 2e-3])
def test_exact_catches_give_back_the_truth(ratio, q):
    terms = open_stock(5e4, q, ratio, EFFORT).depletion.model(FREE).tidy().set_index("term")
    assert_allclose(terms.estimate[["n0", "q", "ratio"]], [5e4, q, ratio], rtol=1e-5)


def test_a_moult_is_entered_in_its_period():
    moult = np.where(np.arange(18) == 7, 0.3, 0)
    log = open_stock(5e4, 1e-3, np.exp(-0.02) / (1 - moult), EFFORT).assign(moult=moult)
    fit = log.depletion.model("~ allen(catch, effort, m=0.02, recruits=moult)")
    assert_allclose(only(fit.estimates()).n0, 5e4)
    stock = fit.augment().stock
    assert_allclose(stock[8], (stock[7] - log.catch[7]) * np.exp(-0.02) / 0.7)
    with pytest.raises(dpl.DepletionError, match="ratio changes"):
        fit.surplus(12)


def test_across_a_gap_mortality_goes_on_but_a_moult_happens_once():
    effort, moult = (
        np.where(np.isin(np.arange(18), [8, 9]), 0, EFFORT),
        np.where(np.arange(18) == 7, 0.3, 0),
    )
    log = open_stock(5e4, 1e-3, np.exp(-0.02) / (1 - moult), effort)
    log = log.assign(moult=moult, month=pd.date_range("2020", periods=18, freq="MS")).query(
        "effort > 0"
    )
    found = log.depletion.fit(
        "~ allen(catch, effort, m=0.02, recruits=moult)", time="month", freq="M"
    )
    assert_allclose(found.n0, 5e4)


def least_sse(log, parameters, starts):
    def misses(x):
        return (
            allen_catch(*parameters(x), log.catch.to_numpy(), log.effort.to_numpy())[0] - log.catch
        )

    options = {"x_scale": "jac", "xtol": 1e-14, "ftol": 1e-14}
    return min(2 * optimize.least_squares(misses, start, **options).cost for start in starts)


@pytest.mark.slow
def test_no_start_of_scipy_finds_a_lower_minimum():
    log = logbook([15] * 6, seed=4, noise=0.05)
    fit = log.depletion.model(FREE, by="bank", errors="ignore")
    found = fit.glance().dropna()
    assert len(found) >= 4
    starts = [[np.log(n0), -8, r] for n0 in (6e3, 3e4) for r in (0.9, 1, 1.1)]
    for row in found.itertuples():
        peer = least_sse(log.query("bank == @row.bank"), lambda x: (*np.exp(x[:2]), x[2]), starts)
        assert row.mse * row.df_resid <= peer * (1 + 1e-9)


def test_limits_are_where_the_profile_reaches_t(necker):
    fit = necker.depletion.model(FREE)
    terms, glance = fit.tidy().set_index("term"), only(fit.glance())
    bound = glance.mse * (21 + stats.t.ppf(0.975, 21) ** 2)
    best = terms.estimate[["n0", "q", "ratio"]].to_numpy()
    for position, name in enumerate(["n0", "q", "ratio"]):
        for limit in terms.loc[name, ["conf_low", "conf_high"]]:
            sse = least_sse(
                necker,
                lambda x, p=position, v=limit: np.insert(x, p, v),
                [np.delete(best, position)],
            )
            assert_allclose(sse, bound, rtol=1e-6)


def test_surplus_limits_are_where_the_profile_reaches_t(necker):
    fit = necker.depletion.model(FREE)
    row, glance = only(fit.surplus(12)), only(fit.glance())
    bound = glance.mse * (21 + stats.t.ppf(0.975, 21) ** 2)

    def with_surplus(x, surplus):
        q, r = x
        offset = allen_catch(0, q, r, necker.catch, necker.effort)[1]
        return (surplus / (r**12 - 1) - offset) / r**24, q, r

    for limit, r in ((row.surplus_low, 0.97), (row.surplus_high, 1.06)):
        assert_allclose(
            least_sse(necker, lambda x, s=limit: with_surplus(x, s), [[4e-5, r]]), bound, rtol=1e-6
        )


def test_standard_errors_match_curve_fit(necker):
    terms = necker.depletion.model(FREE).tidy().set_index("term").loc[["n0", "q", "ratio"]]
    _, covariance = optimize.curve_fit(
        lambda _, *x: allen_catch(*x, necker.catch, necker.effort)[0],
        necker.effort,
        necker.catch,
        terms.estimate,
    )
    assert_allclose(terms.std_error, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_constant_effort_cannot_tell_the_ratio_from_q():
    log = open_stock(5e4, 1e-3, 1.02, np.full(12, 100.0))
    assert only(log.depletion.fit(FREE, errors="ignore")).status != "ok"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("ratio=1, m=0.1", "not both"),
        ("ratio=0", "above zero"),
        ("recruits=1", "under 1"),
        ("m=-temp", "zero or more"),
    ],
)
def test_impossible_growth_is_refused(options, message):
    with pytest.raises(dpl.DepletionError, match=message):
        logbook().depletion.fit(f"~ allen(catch, effort, {options})")


def test_recruits_compound_within_a_pooled_interval():
    days = pd.date_range("2024-01-01", periods=56)
    log = pd.DataFrame({"date": days, "effort": 1, "catch": np.linspace(90, 40, 56), "r": 0.0})
    log.loc[[15, 18, 30], "r"] = 0.4, 0.2, 0.3
    weeks = log.resample("W", on="date").sum().assign(r=[0, 0, 1 - 0.6 * 0.8, 0, 0.3, 0, 0, 0])
    boats = pd.concat([log, log]).assign(catch=lambda d: d.catch / 2, effort=0.5)
    formula = "~ allen(catch, effort, recruits=r)"
    expected = weeks.depletion.fit(formula).n0
    for rows in (log, boats):
        assert_allclose(rows.depletion.fit(formula, time="date", freq="W").n0, expected)
    filled = log.assign(r=weeks.r.to_numpy().repeat(7))
    with pytest.warns(dpl.DepletionWarning, match="taken to act once"):
        assert_allclose(filled.depletion.fit(formula, time="date", freq="W").n0, expected)
    boats.iloc[56:, boats.columns.get_loc("r")] = 0
    with pytest.warns(dpl.DepletionWarning, match="the largest is taken"):
        assert_allclose(boats.depletion.fit(formula, time="date", freq="W").n0, expected)
