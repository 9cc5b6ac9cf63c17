"""The ar1 options, against generalised least squares with the full covariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import depletion_formula as dpl
from tests.support import logbook, midpoint, only


def gls(y, x, rho, steps, weights=1.0):
    scale = np.ones(len(y)) / np.sqrt(weights)
    sigma = rho ** np.abs(steps[:, None] - steps) * scale * scale[:, None]
    return sm.GLS(np.asarray(y), np.asarray(x), sigma=sigma).fit(), sigma


@pytest.fixture
def gappy():
    log = logbook((24,), seed=5).drop(index=[4, 11, 12, 13]).reset_index(drop=True)
    return log.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(log.day, "D"))


def test_prais_winsten_with_weights_a_covariate_and_gaps(gappy):
    formula = "~ leslie(catch, effort, ar1='prais-winsten', weights=effort) + temp"
    fit = gappy.depletion.model(formula, time="date", freq="D")
    terms = fit.tidy().set_index("term")
    temp = gappy.temp - np.average(gappy.temp, weights=gappy.effort)
    x = np.column_stack([np.ones(20), -midpoint(gappy.catch), temp])
    peer, _ = gls(
        gappy.catch / gappy.effort,
        x,
        terms.estimate["rho"],
        gappy.day.to_numpy(),
        gappy.effort.to_numpy(),
    )
    assert_allclose(terms.estimate[["cpue0", "q", "temp"]], peer.params, rtol=1e-8)
    assert_allclose(terms.std_error[["cpue0", "q", "temp"]], peer.bse, rtol=1e-8)
    assert_allclose(only(fit.glance()).log_likelihood, peer.llf)
    assert_allclose(fit.to_statsmodels().bse, peer.bse)
    errors, adjacent = (peer.resid * np.sqrt(gappy.effort.to_numpy()), np.diff(gappy.day) == 1)
    before, after = errors[:-1][adjacent], errors[1:][adjacent]
    assert_allclose(terms.estimate["rho"], before @ after / (before @ before), rtol=1e-7)


def test_cochrane_orcutt_matches_glsar():
    log = logbook((25,), seed=2)
    fit = log.depletion.model("~ delury(catch, effort, ar1='cochrane-orcutt')")
    rho = only(fit.glance()).rho
    peer = sm.GLSAR(
        np.log(log.catch / log.effort), sm.add_constant(midpoint(log.effort)), rho=np.array([rho])
    ).fit()
    assert_allclose(
        only(fit.estimates())[["q", "q_se"]].astype(float), [-peer.params.iloc[1], peer.bse.iloc[1]]
    )
    assert fit.augment().used.tolist() == [False] + [True] * 24


@pytest.mark.parametrize("model", ["leslie", "delury"])
def test_the_average_over_rho_follows_its_definition(gappy, model):
    row = only(gappy.depletion.fit(f"~ {model}(catch, effort, ar1=True)", time="date", freq="D"))
    rate = (gappy.catch / gappy.effort).to_numpy()
    y, x = (rate, gappy.catch) if model == "leslie" else (np.log(rate), gappy.effort)
    x = sm.add_constant(midpoint(x))
    fits, weights = [], []
    for rho in np.linspace(-0.95, 0.95, 20):
        peer, sigma = gls(y, x, rho, gappy.day.to_numpy())
        information = np.linalg.det(x.T @ np.linalg.solve(sigma, x))
        fits.append(peer)
        weights.append((np.linalg.det(sigma) * information) ** -0.5 * peer.ssr**-9)

    def statistic(peer, n0):
        if model == "leslie":
            return peer.t_test([1, n0]).tvalue.item()

        def distance(log_q):
            miss = peer.params - [log_q + np.log(n0), -np.exp(log_q)]
            return miss @ np.linalg.solve(peer.cov_params(), miss)

        least = optimize.minimize_scalar(distance, bounds=(-14, -6), options={"xatol": 1e-10}).fun
        return np.sign(np.exp(peer.params[0]) + peer.params[1] * n0) * np.sqrt(least)

    chances = [
        np.average([stats.t.cdf(statistic(peer, n0), 18) for peer in fits], weights=weights)
        for n0 in (row.n0_low, row.n0, row.n0_high)
    ]
    assert_allclose(chances, [0.975, 0.5, 0.025], atol=1e-6)


def test_a_period_left_out_is_a_gap(gappy):
    full = logbook((24,), seed=5)
    full.loc[~full.day.isin(gappy.day), ["catch", "effort"]] = np.nan
    formula = "~ leslie(catch, effort, ar1=True)"
    assert_allclose(
        full.depletion.fit(formula).n0_low,
        gappy.depletion.fit(formula, time="date", freq="D").n0_low,
    )


def test_uneven_time_without_freq_draws_a_warning(gappy):
    with pytest.warns(dpl.DepletionWarning, match="unevenly spaced.*freq="):
        gappy.depletion.fit("~ leslie(catch, effort, ar1=True)", time="day")
