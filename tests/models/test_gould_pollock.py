"""Maximum likelihood with varying effort, against the multinomial written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import depletion_formula as dpl
from tests.support import NUMBERS, bare, logbook, only, series

FORMULA = "catch ~ gould_pollock(catch, effort)"
TIGHT = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-11}}


def chances(log, q, beta=0.0):
    hazard = q * log.effort.to_numpy() * np.exp(beta * (log.temp - log.temp.mean()).to_numpy())
    return -np.diff(np.exp(-np.cumsum(hazard)), prepend=1)


def deviance(log, n0, q, beta):
    pi = chances(log, q, beta)
    cells = np.append(log.catch, n0 - log.catch.sum())
    return 2 * special.rel_entr(cells, n0 * np.append(pi, 1 - pi.sum())).sum()


@pytest.fixture
def log():
    return logbook((15,), seed=1, noise=0.15)


def test_estimates_maximise_the_conditional_likelihood(log):
    fit = log.depletion.model(f"{FORMULA} + temp")
    terms = fit.tidy().set_index("term").estimate

    def cost(x):
        pi = chances(log, np.exp(x[0]), x[1])
        return -(log.catch * np.log(pi / pi.sum())).sum()

    log_q, beta = optimize.minimize(cost, [-7, 0], **TIGHT).x
    pi = chances(log, np.exp(log_q), beta)
    n0 = log.catch.sum() / pi.sum()
    assert_allclose(terms[["n0", "q", "temp"]], [n0, np.exp(log_q), beta], rtol=1e-5)
    assert_allclose(fit.augment().fitted, n0 * pi, rtol=1e-5)
    assert_allclose(
        only(fit.glance()).dispersion, stats.chisquare(log.catch, n0 * pi).statistic / 12, rtol=1e-5
    )


def test_limits_are_those_of_mixed_noise_and_the_deviance_is_the_multinomials(log):
    fit = log.depletion.model(f"{FORMULA} + temp")
    mixed = log.depletion.fit("~ generalized(catch, effort, ar1=False) + temp")
    limits = ["n0_low", "n0_high", "q_low", "q_high", "p_value"]
    assert_allclose(fit.estimates()[limits], mixed[limits])
    terms = fit.tidy().set_index("term").estimate
    assert_allclose(only(fit.glance()).deviance, deviance(log, *terms[["n0", "q", "temp"]]))


def test_counts_that_fit_by_luck_are_no_surer_than_binomial():
    row = only(series([9, 6, 4]).depletion.fit(FORMULA))
    assert_allclose(row.n0, 27)
    assert (row.status, row.n0_high) == ("weak", np.inf)


def test_animals_put_back_leave_q_its_limits(laysan):
    row = only(laysan.depletion.fit("~ gould_pollock(legal + berried, effort, removals=legal)"))
    assert np.isfinite([row.q_low, row.q_high]).all()
    assert row.q_low < row.q < row.q_high


def test_standard_errors_are_the_spread_of_binomial_experiments():
    log = dpl.simulate(20_000, 0.1, 1, periods=12, replicates=1000, seed=0)
    # As a weight, so that no error is raised to the binomial's.
    found = bare(log.depletion.fit(FORMULA, by="replicate", ci="wald", units={"catch": "kg"}))
    assert_allclose(
        np.sqrt((found[["n0_se", "q_se"]] ** 2).mean()), found[["n0", "q"]].std(), rtol=0.07
    )


def test_kilograms_and_tonnes_give_one_interval(log):
    found = log.depletion.fit([FORMULA, "~ gould_pollock(catch / 1000, effort)"])[
        NUMBERS
    ].to_numpy()
    assert_allclose(found[1], found[0] / ([1000] * 4 + [1] * 4), rtol=1e-6)


def test_periods_outside_the_subset_are_removed_as_counted(log):
    whole = only(log.depletion.fit(FORMULA, subset="day > 3"))
    rest = only(log.query("day > 3").depletion.fit(FORMULA))
    limits = ["n0", "n0_low", "n0_high"]
    assert_allclose(
        whole[limits].astype(float), rest[limits].astype(float) + log.catch[:3].sum(), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("catch", "status"),
    [
        ([9, 4, 0, 2, 0, 0], "ok"),
        ([1000, 1, 0, 0, 0, 0, 0], "ok"),
        ([5, 5, 5, 5], "no_decline"),
        ([1, 5, 9, 30], "no_decline"),
        ([0, 0, 0, 7], "no_decline"),
        ([7, 0, 0, 0], "no_convergence"),
    ],
)
def test_sparse_series(catch, status):
    row = only(series(catch).depletion.fit(FORMULA, errors="ignore"))
    assert row.status == status
    assert row.n0_low >= sum(catch) or status == "no_convergence"


def test_a_covariate_that_follows_effort_leaves_no_estimate(log):
    found = log.assign(effort=1).depletion.fit(f"{FORMULA} + day", errors="ignore")
    assert only(found).status == "too_few_periods"
