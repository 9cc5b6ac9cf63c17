"""The generalized model, against known truths and the same method written out with SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import depletion_formula as dpl
from tests.support import NUMBERS, logbook, only, series

FORMULA = "catch ~ generalized(catch, effort)"
EFFORT = np.array([5.0, 1, 9, 3, 0.5, 7, 2, 4])
X = np.array([-1.0, 0.5, 1, 0, -0.5, 1, -1, 0])


def fished(hazard, n0=1000.5):
    return -np.diff(n0 * np.exp(-np.cumsum(hazard)), prepend=n0)


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.002, 0.03, 0.15])
@pytest.mark.parametrize("term", ["x", "offset(0.7 * x)"])
def test_catches_without_noise_give_the_truth(q, term):
    log = series(fished(q * EFFORT * np.exp(0.7 * X)), EFFORT, x=X)
    fit = log.depletion.model(f"{FORMULA} + {term}")
    row = only(fit.estimates())
    assert_allclose([row.n0, row.q, row.cpue0], [1000.5, q, 1000.5 * q], rtol=1e-6)
    assert_allclose(fit.tidy().query("term == 'x'").estimate, 0.7, rtol=1e-6)
    assert_allclose(fit.augment().fitted, log.catch, rtol=1e-6)


def test_start_ignores_a_periods_own_depletion():
    stock = 1000.5 * np.cumprod([1, *(1 - 0.03 * EFFORT[:-1])])
    log = series(0.03 * EFFORT * stock, EFFORT)
    row = only(log.depletion.fit("~ generalised(catch, effort, cumulative='start')"))
    assert_allclose([row.n0, row.q], [1000.5, 0.03])
    assert row.model == "generalized"


def test_catch_outside_the_subset_is_still_removed():
    log = series(fished(0.03 * EFFORT), EFFORT * np.where(X == 1, 5, 1), x=X)
    assert_allclose(only(log.depletion.fit(FORMULA, subset="x < 1")).n0, 1000.5, rtol=1e-6)


def written_out(catch, rhos):
    """Follow docs/methods/single-stocks.md for equal efforts, under which the model is a line."""
    n, gone = len(catch), np.cumsum(catch) - catch
    x, fits, weights = np.column_stack([np.ones(n), gone]), [], []
    for mix in (0, 0.25, 0.5, 0.75, 1):
        line = sm.OLS(catch, x).fit()
        for _ in range(50):
            mean = line.fittedvalues - line.params[1] * catch.sum() / 500
            variance = (1 - mix) * mean / stats.gmean(mean) + mix * mean**2 / stats.gmean(mean**2)
            line = sm.WLS(catch, x, 1 / variance).fit()
        share = 1 / variance / np.sum(1 / variance)
        centred = gone - share @ gone
        bias = line.scale * (1 - share.cumsum()).sum() / (centred**2 / variance).sum()
        for rho, prior in rhos.items():
            lags = np.abs(np.subtract.outer(range(n), range(n)))
            sigma = rho**lags * np.sqrt(np.outer(variance, variance))
            fits.append(sm.GLS(catch + bias * centred, x, sigma).fit())
            spread = np.linalg.det(sigma) * np.linalg.det(x.T @ np.linalg.solve(sigma, x))
            weights.append(prior * spread**-0.5 * fits[-1].ssr ** (1 - n / 2))

    def larger(n0):
        heights = [
            fit.params @ [1, n0] / np.sqrt([1, n0] @ fit.cov_params() @ [1, n0]) for fit in fits
        ]
        return np.average(stats.t.cdf(heights, n - 2), weights=weights)

    return [
        optimize.brentq(lambda n0, p=p: larger(n0) - p, gone.mean(), 1e7)
        for p in (0.5, 0.975, 0.025)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ar1", "rhos"),
    [
        (False, {0: 1}),
        (True, {-0.3: 0.12, 0: 0.3, 0.2: 0.14, 0.4: 0.14, 0.55: 0.1, 0.7: 0.1, 0.85: 0.1}),
    ],
)
def test_limits_are_those_of_averaged_statsmodels_fits(ar1, rhos):
    catch = fished(0.1 * np.random.default_rng(3).lognormal(0, 0.15, 14))
    row = only(series(catch).depletion.fit(f"~ generalized(catch, effort, ar1={ar1})"))
    assert_allclose([row.n0, row.n0_low, row.n0_high], written_out(catch, rhos), rtol=1e-4)


def test_leverage_is_that_of_the_models_derivatives():
    log = series(fished(0.05 * EFFORT), EFFORT)
    log["catch"] *= 1 + 0.02 * X
    fit = log.depletion.model("~ generalized(catch, effort, ar1=False)")
    row, gone, mix = only(fit.estimates()), log.catch.cumsum() - log.catch, only(fit.glance()).mix
    hazard = row.q * EFFORT
    caught = -np.expm1(-hazard)
    mean = (row.n0 - gone + log.catch.sum() / 500) * caught
    sampling, luck = mean * np.exp(-hazard), (mean * hazard / np.expm1(hazard)) ** 2
    root = ((1 - mix) * sampling / stats.gmean(sampling) + mix * luck / stats.gmean(luck)) ** -0.5
    x = np.column_stack([caught * root, (row.n0 - gone) * EFFORT * np.exp(-hazard) * root])
    assert_allclose(fit.augment().leverage, np.diag(x @ np.linalg.pinv(x)), rtol=1e-6)


def test_units_change_no_figure():
    log = logbook((15,)).round({"catch": 0})
    kg = log.depletion.fit(FORMULA, units={"catch": "kg"}).depletion.strip_units()
    tonnes = log.assign(catch=log.catch / 1000, effort=log.effort * 24).depletion.fit(FORMULA)
    assert_allclose(tonnes[NUMBERS] * ([1000] * 4 + [24] * 4), kg.iloc[:, 1:9], rtol=1e-6)


def test_counts_that_fit_by_luck_get_binomial_limits():
    log = series([1024, 512, 256, 128, 64, 32])
    row = only(log.depletion.fit("~ generalized(catch, effort, ar1=False)"))
    binomial = only(log.depletion.fit("~ removal(catch, method='moran')"))
    assert_allclose(row.n0_high - row.n0_low, binomial.n0_high - binomial.n0_low, rtol=0.1)


@pytest.mark.parametrize(
    ("catch", "status"),
    [
        ([19, 8, 0, 3, 0, 1, 0, 0], "ok"),
        ([5, 5, 5, 5], "no_decline"),
        ([1, 5, 9, 30], "no_decline"),
        ([0, 0, 0, 7], "no_decline"),
        ([7, 0, 0, 0], "no_convergence"),
    ],
)
def test_sparse_series(catch, status):
    assert only(series(catch).depletion.fit(FORMULA, errors="ignore")).status == status


def test_a_gap_is_an_unfished_period():
    log = logbook((12,))
    log["date"] = np.datetime64("2020-01-01") + log.day.to_numpy().astype("timedelta64[D]")
    idle = log.day.isin([4, 5])
    blank = log.assign(catch=log.catch.mask(idle), effort=log.effort.mask(idle))
    assert_frame_equal(
        log[~idle].depletion.fit(FORMULA, time="date", freq="D"), blank.depletion.fit(FORMULA)
    )


def test_the_bootstrap_is_refused(laysan):
    with pytest.raises(dpl.FormulaError, match="use ci='profile'"):
        laysan.depletion.fit("~ generalized(legal, effort)", ci="bootstrap")


def two_boats():
    """Fish with a small boat, and for half of the season with one of five times its power."""
    log = series(0.0, [80.0] * 5 + [100] * 5 + [20] * 5, day=[*range(10), *range(5)])
    log["power"] = [1] * 10 + [5] * 5
    own = 0.0005 * log.power * log.effort
    whole = own.groupby(log.day).sum().to_numpy()
    return log.assign(catch=(fished(whole) / whole)[log.day] * own)


@pytest.mark.parametrize("model", ["generalized", "gould_pollock"])
def test_an_offset_multiplies_each_pooled_rows_effort(model):
    found = two_boats().depletion.fit(f"~ {model}(catch, effort) + offset(log(power))", time="day")
    assert_allclose(found.n0, 1000.5, rtol=1e-5)


def test_pooling_rows_of_very_different_power_warns():
    with pytest.warns(dpl.DepletionWarning, match="Dissimilar rows were added up"):
        found = two_boats().depletion.fit(f"{FORMULA} + log(power)", time="day", checks=True)
    assert "mixed_rows" in found.failed[0]


def test_the_weights_of_a_few_fish_get_the_limits_of_their_count():
    counts = series([14, 6, 1, 0, 1, 0]).depletion.fit(FORMULA)
    weights = series(2.37 * np.array([14, 6, 1, 0, 1, 0])).depletion.fit(FORMULA)
    assert_allclose(weights[NUMBERS[:4]], 2.37 * counts[NUMBERS[:4]], rtol=1e-6)


def test_removals_that_leave_out_the_catch_warn():
    log = series(fished(0.03 * EFFORT), EFFORT)
    with pytest.warns(dpl.DepletionWarning, match=r"removals=catch \+ other"):
        log.depletion.fit("~ generalized(catch, effort, removals=catch / 4)")
