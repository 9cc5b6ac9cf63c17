"""Leslie and DeLury, against statsmodels and direct minimisation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import depletion_formula as dpl
from tests.support import ANY_Q, LESLIE, NUMBERS, logbook, midpoint, only, series


def regression_frame(log, model):
    rate = log.catch / log.effort
    running = log.groupby("bank")["catch" if model == "leslie" else "effort"].transform(midpoint)
    return log.assign(y=rate if model == "leslie" else np.log(rate), x=running)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["leslie", "delury"])
@pytest.mark.parametrize("weighted", [False, True])
def test_weights_and_covariates_match_statsmodels(model, weighted):
    log = logbook((14, 9, 33, 37))
    option = ", weights=effort" * weighted
    fit = log.depletion.model(
        f"~ {model}(catch, effort{option}) + C(moon) + temp", by="bank", ci="wald"
    )
    for bank, part in regression_frame(log, model).groupby("bank"):
        weights = part.effort if weighted else np.ones(len(part))
        extra = pd.get_dummies(part.moon, drop_first=True, dtype=float).assign(temp=part.temp)
        extra -= np.average(extra, axis=0, weights=weights)
        peer = sm.WLS(part.y, sm.add_constant(part[["x"]].join(extra)), weights).fit()
        terms = fit.tidy().query("bank == @bank").set_index("term")
        names = ["C(moon)[T.half]", "C(moon)[T.new]", "temp"]
        assert_allclose(terms.estimate[names], peer.params[2:], rtol=1e-8)
        assert_allclose(terms.std_error[["q", *names]], peer.bse[1:], rtol=1e-8)
        assert_allclose(terms.p_value[names], peer.pvalues[2:], rtol=1e-8)
        start = peer.params["const"] if model == "leslie" else np.exp(peer.params["const"])
        assert_allclose(terms.estimate["n0"], -start / peer.params["x"], rtol=1e-8)
        glance = only(fit.glance().query("bank == @bank"))
        assert_allclose(
            glance[["df_resid", "mse", "r_squared", "log_likelihood", "aic"]].astype(float),
            [peer.df_resid, peer.scale, peer.rsquared, peer.llf, peer.aic],
            rtol=1e-8,
        )
        periods = fit.augment().query("bank == @bank")
        assert_allclose(periods.fitted, peer.fittedvalues, rtol=1e-8)
        assert_allclose(periods.residual, peer.resid, atol=1e-10)
        hat = sm.OLS(peer.model.wendog, peer.model.wexog).fit().get_influence().hat_matrix_diag
        assert_allclose(periods.leverage, hat, rtol=1e-8)
        assert_allclose(fit.to_statsmodels(bank).params, peer.params, rtol=1e-8)


@pytest.mark.parametrize("model", ["leslie", "delury"])
@pytest.mark.parametrize(("length", "level"), [(4, 0.8), (12, 0.95), (30, 0.99)])
def test_limits_are_where_the_profile_reaches_t(model, length, level):
    part = regression_frame(logbook((length,), seed=3), model)
    row = only(part.depletion.fit(f"~ {model}(catch, effort)", level=level))
    peer = smf.ols("y ~ x", part).fit()

    def rise(n0):
        def sse(log_q):
            q = np.exp(log_q)
            start = q * n0 if model == "leslie" else np.log(q * n0)
            return ((part.y - start + q * part.x) ** 2).sum()

        best = optimize.minimize_scalar(sse, bounds=(-14, -4), options={"xatol": 1e-10})
        return (best.fun - peer.ssr) / peer.scale

    t = stats.t.ppf((1 + level) / 2, length - 2)
    assert_allclose([rise(row.n0_low), rise(row.n0_high)], t**2, rtol=1e-6)


def test_predicted_rate_has_the_regressions_band():
    part = regression_frame(logbook(), "leslie")
    found = part.depletion.model(LESLIE).predict([0, 3000])
    peer = smf.ols("y ~ x", part).fit().get_prediction(pd.DataFrame({"x": [0, 3000]}))
    assert_allclose(found[["cpue_low", "cpue_high"]], peer.conf_int())
    assert_allclose(found.stock[0] - found.stock[1], 3000)


def test_a_prediction_is_never_negative():
    row = only(logbook().depletion.model(LESLIE).predict(1e9))
    assert row[["cpue", "cpue_low", "stock", "stock_low", "stock_high"]].tolist() == [0] * 5


def test_n0_ignores_the_coding_and_origin_of_covariates():
    log = logbook((20,))
    terms = [
        "C(moon) + temp",
        "C(moon, Sum) + I(temp * 1.8 + 32)",
        "C(moon, Treatment('new')) + temp",
    ]
    found = log.depletion.fit([f"{LESLIE} + {term}" for term in terms])
    assert_allclose(found[NUMBERS], found[NUMBERS].iloc[[0, 0, 0]])


def test_a_constant_covariate_drops_out_of_its_group_alone():
    log = logbook((12, 12))
    log.loc[log.bank == 0, "temp"] = 20.1
    with_it, without = (log.depletion.model(f, by="bank") for f in (f"{LESLIE} + temp", LESLIE))
    assert_allclose(with_it.estimates()[NUMBERS].iloc[0], without.estimates()[NUMBERS].iloc[0])
    assert with_it.glance().df_resid.tolist() == [10, 9]
    assert with_it.tidy().query("term == 'temp'").estimate.isna().tolist() == [True, False]


def test_delury_counts_other_removals_as_effort():
    # Two identical gears, of which only one gives the index.
    effort, other = np.array([[3, 1, 2, 2, 4, 1], [0, 9, 0, 0, 14, 0]])
    rate = 20 * np.exp(-0.02 * (np.cumsum(effort + other) - (effort + other) / 2))
    log = series(rate * effort, effort, both=rate * (effort + other))
    found = only(log.depletion.fit("~ delury(catch, effort, removals=both)"))
    assert_allclose([found.n0, found.q], [1000, 0.02])


def test_delury_takes_off_the_effort_of_what_was_put_back():
    log = logbook().assign(half=lambda d: d.effort / 2, kept=lambda d: d.catch / 2)
    found = log.depletion.fit(["~ delury(catch, effort, removals=kept)", "~ delury(kept, half)"])
    assert_allclose(found.n0[0], found.n0[1])


def test_huge_catches_keep_their_precision():
    log = logbook((20,))
    plain, huge = log.depletion.fit(
        ["~ leslie(catch, effort)", "~ leslie(catch * 1e9, effort * 1e9)"]
    ).n0
    assert_allclose(huge, plain * 1e9, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["leslie", "delury"])
@pytest.mark.parametrize("covariate", [False, True])
@ANY_Q
def test_shared_q_is_the_regression_with_dummies(model, covariate):
    log = logbook((12, 20, 7, 9))
    fit = log.depletion.model(
        f"~ {model}(catch, effort, weights=effort)" + " + temp" * covariate, by="bank", share_q=True
    )
    data = regression_frame(log, model)
    data["temp"] -= (data.temp * data.effort).groupby(data.bank).transform("sum") / data.groupby(
        "bank"
    ).effort.transform("sum")
    extra = " + C(bank):temp" * covariate
    sums = (
        data.assign(total=data.y * data.effort)
        .groupby("bank")[["total", "effort"]]
        .transform("sum")
    )
    weights = data.effort / (sums.total / sums.effort if model == "leslie" else 1) ** 2
    peer = smf.wls(f"y ~ 0 + C(bank) + x{extra}", data, weights=weights).fit()
    found = fit.estimates()
    start = peer.params[:4] if model == "leslie" else np.exp(peer.params[:4])
    assert_allclose(found.n0, -start / peer.params["x"], rtol=1e-8)
    assert_allclose(found.q_se, peer.bse["x"], rtol=1e-8)
    assert_allclose(
        fit.glance()[["df_resid", "r_squared", "aic"]].iloc[0],
        [peer.df_resid, peer.rsquared, peer.aic],
    )
    assert_allclose(
        fit.augment().leverage,
        sm.OLS(peer.model.wendog, peer.model.wexog).fit().get_influence().hat_matrix_diag,
    )
    assert_allclose(fit.to_statsmodels(2).bse["cumulative"], peer.bse["x"])
    if covariate:
        terms = fit.tidy().query("term == 'temp'")
        assert_allclose(terms[["estimate", "std_error"]].T, [peer.params[5:], peer.bse[5:]])
    separate = smf.wls(f"y ~ 0 + C(bank) + C(bank):x{extra}", data, weights=weights).fit()
    test = fit.diagnose().query("check == 'shared_q'").iloc[0]
    assert_allclose([test.statistic, test.p_value], separate.compare_f_test(peer)[:2])


def test_q_is_shared_within_a_key_and_lent_to_a_short_series():
    log = logbook((12, 1, 12, 12)).assign(region=lambda d: d.bank // 2)
    found = log.depletion.fit(LESLIE, by=["region", "bank"], share_q="region")
    assert found.q[0] == found.q[1] != found.q[2] == found.q[3]
    alone = only(log.query("bank == 0").depletion.fit(LESLIE))
    day = only(log.query("bank == 1"))
    assert_allclose(found.n0[1], day.catch / day.effort / alone.q + day.catch / 2)


def test_share_q_must_name_a_key():
    with pytest.raises(dpl.DataError, match="among the keys"):
        logbook().depletion.fit(LESLIE, by="bank", share_q="moon")


def test_a_perfect_line():
    row = only(
        series([400, 240, 144, 86.4]).depletion.fit("~ leslie(catch, effort, cumulative='start')")
    )
    assert_allclose(
        row[["n0", "n0_low", "n0_high", "q", "r_squared"]].astype(float), [1000, 1000, 1000, 0.4, 1]
    )
    assert (row.n0_se, row.p_value, row.status) == (0, 0, "ok")
