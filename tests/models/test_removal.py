"""Removal estimators, against their definitions in exact arithmetic."""

from fractions import Fraction
from itertools import count, product
from math import prod

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import depletion_formula as dpl
from tests.support import ANY_DECLINE, only

METHODS = ["carle-strub", "zippin", "moran", "schnute", "burnham", "seber3"]
WIDE = "~ removal(passes(a, b, c), method={!r})"


def fit(catch, method="carle-strub", **options):
    frame = pd.DataFrame({"catch": catch})
    return only(
        frame.depletion.fit(f"~ removal(catch, method={method!r})", errors="ignore", **options)
    )


def sums(catch):
    k = len(catch)
    return k, sum(catch), sum((k - i) * c for i, c in enumerate(catch, start=1))


def carle_strub(catch, alpha=1, beta=1):
    k, t, x = sums(catch)
    for n in count(t):
        terms = (
            Fraction(k * n - x - t + beta + k - i, k * n - x + alpha + beta + k - i)
            for i in range(1, k + 1)
        )
        if Fraction(n + 1, n - t + 1) * prod(terms) < 1:
            return n


def zippin(catch):
    k, t, x = sums(catch)
    if 2 * x <= (k - 1) * t:
        return np.nan
    return next(
        n
        for n in count(t)
        if (2 * n + 1) * (k * n - x - t) ** k < (2 * (n - t) + 1) * (k * n - x) ** k
    )


def log_likelihood(catch, n, p=None):
    k, t, x = sums(catch)
    p = t / (k * n - x) if p is None else p
    return (
        special.gammaln(n + 1)
        - special.gammaln(n - t + 1)
        + t * np.log(p)
        + special.xlog1py(k * n - x - t, -p)
    )


@pytest.mark.parametrize(("method", "exact"), [("carle-strub", carle_strub), ("zippin", zippin)])
def test_every_small_experiment_ties_included(method, exact):
    rows = list(product(range(8), repeat=3))[1:]
    found = pd.DataFrame(rows, columns=list("abc")).depletion.fit(
        WIDE.format(method), errors="ignore"
    )
    np.testing.assert_array_equal(found.n0, [exact(row) for row in rows])
    assert (found.n0_low >= found.removed).all()
    assert not ((found.n0 < found.n0_low) | (found.n0 > found.n0_high)).any()


def test_the_prior_is_honoured():
    found = pd.DataFrame({"catch": [9, 7, 6]}).depletion.fit("~ removal(catch, alpha=3, beta=2)")
    assert only(found).n0 == carle_strub([9, 7, 6], 3, 2) != carle_strub([9, 7, 6])


@pytest.mark.parametrize("catch", [[40, 22, 9], [300, 140], [12, 0, 3, 1]])
def test_limits_of_q_are_where_its_profile_drops(catch):
    row = fit(catch, "moran")
    bounds = (sum(catch), 1e4)
    for p in (row.q_low, row.q_high):
        best = optimize.minimize_scalar(
            lambda n, p=p: -log_likelihood(catch, n, p), bounds=bounds, options={"xatol": 1e-9}
        )
        assert_allclose(
            2 * (log_likelihood(catch, row.n0) + best.fun), stats.chi2.ppf(0.95, 1), rtol=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@ANY_DECLINE
def test_sparse_rows(method):
    assert fit([0, 0, 0], method).status == "no_removals"
    for catch in ([1, 0, 0], [25, 0, 0]):
        row = fit(catch, method)
        assert row.n0 == row.n0_low == catch[0]
        assert row.status in ("ok", "weak")
    gap = fit([20, 0, 3], method)
    assert gap.n_obs == 3
    assert gap.n0_low >= 23
    rising = fit([90, 70, 210], method)
    assert (rising.status, rising.n0_high) == ("no_decline", np.inf)
    assert rising.n0_low >= 370
    np.testing.assert_equal(
        rising.n0, carle_strub([90, 70, 210]) if method == "carle-strub" else np.nan
    )


@pytest.mark.parametrize("method", METHODS)
def test_counts_in_the_millions(method):
    row = fit([40_000_000, 24_000_000, 14_400_000], method)
    assert_allclose([row.n0, row.q], [1e8, 0.4], rtol=1e-6)
    # So much data makes the profile a parabola.
    assert_allclose(row.n0_high - row.n0_low, 2 * 1.959964 * row.n0_se, rtol=1e-3)


def test_two_passes():
    assert [fit([60, 20], m).status for m in ("carle-strub", "seber2", "schnute", "seber3")] == [
        "ok",
        "ok",
        "too_few_periods",
        "too_few_periods",
    ]
    with pytest.warns(dpl.DepletionWarning, match="first 2 passes"):
        row = fit([60, 20, 7], "seber2")
    assert (row.n0, row.n_obs, row.removed) == (90, 2, 87)


def test_wide_form_is_the_long_form():
    wide = pd.DataFrame(
        {
            "site": list("zyxw"),
            "a": [50, 30, 9, None],
            "b": [21, 12, None, None],
            "c": [8, None, 2, None],
        }
    )
    formula = WIDE.format("carle-strub")
    found = wide.depletion.fit(formula, by="site", errors="ignore")
    long = wide.melt("site", value_name="catch").depletion.fit(
        "~ removal(catch)", by="site", errors="ignore"
    )
    pd.testing.assert_frame_equal(found, long)
    assert found.status.tolist() == ["not_fished", "missing_catch", "ok", "ok"]
    assert found.n_obs.tolist()[2:] == [2, 3]
    assert wide.depletion.fit(formula, errors="ignore").row.tolist() == [0, 1, 2, 3]
    assert wide.set_index("site").depletion.fit(formula, errors="ignore").site.tolist() == list(
        "zyxw"
    )
    with pytest.raises(dpl.DataError, match="each row is one experiment"):
        wide.assign(site="x").depletion.fit(formula, by="site")


def test_fractions_and_weights_point_to_gould_pollock():
    with pytest.raises(dpl.DataError, match=r"7\.5 in row 1.*gould_pollock"):
        fit([20, 7.5, 3])
    with pytest.raises(dpl.UnitError, match="gould_pollock"):
        fit([20, 7, 3], units={"catch": "kg"})


@ANY_DECLINE
def test_checks_match_scipy():
    catch = [129, 30, 24, 14]
    model = pd.DataFrame({"catch": catch}).depletion.model("~ removal(catch, method='moran')")
    checks, row = model.diagnose().set_index("check"), only(model.estimates())
    shares = (1 - row.q) ** np.arange(4)
    peer = stats.chisquare(catch, sum(catch) * shares / shares.sum(), ddof=1)
    assert_allclose(checks.loc["goodness_of_fit", ["statistic", "p_value"]].astype(float), peer)

    def schnute(n):
        first = (
            special.gammaln(n + 1)
            - special.gammaln(n - 128)
            + 129 * np.log(129 / n)
            + (n - 129) * np.log1p(-129 / n)
        )
        return -first - log_likelihood(catch[1:], n - 129)

    gain = -optimize.minimize_scalar(schnute, bounds=(197, 2000)).fun - log_likelihood(
        catch, row.n0
    )
    assert_allclose(checks.statistic["first_pass"], 2 * gain, rtol=1e-6)
    assert not checks.passed["first_pass"]
