"""Marks and avoidance, against direct maximisations and known truths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import depletion_formula as dpl
import depletion_formula.xarray
from tests.benchmarks.capture import MARKS, Survey
from tests.support import NUMBERS, only

LONG = "~ removal(catch, marked=m, recaptured=r)"
LEARNING = Survey((0.55, 0.42, 0.35), marked_sites=8)


def one_site(catch=(60, 30, 20), m=25, r=(7, 3, 2)):
    return pd.DataFrame({"catch": catch, "m": m, "r": r})


def long_form(table):
    rows = pd.wide_to_long(table, ["p", "r"], "site", "pass").reset_index()
    return rows.assign(catch=rows.p, m=rows.marked.where((rows["pass"] == 1) & (rows.marked > 0)))


@pytest.fixture(scope="module")
def fish():
    return LEARNING.fished(0)


@pytest.fixture(scope="module")
def table(fish):
    return LEARNING.table(fish)


def test_one_site_gets_petersens_estimate_and_about_the_exact_limits():
    found = only(one_site().depletion.fit(LONG))
    assert found.n0 == pytest.approx(25 * 110 / 12)
    stocks = np.arange(123, 2000)
    tail = stats.hypergeom(stocks, 25, 110)
    mid_p = tail.cdf(12) - tail.pmf(12) / 2
    held = stocks[(mid_p > 0.025) & (mid_p < 0.975)]
    assert_allclose([found.n0_low, found.n0_high], held[[0, -1]], rtol=0.03)


def test_a_pool_maximises_the_likelihood_of_the_marked_and_the_rest(table):
    caught, again = (table.filter(regex=f"^{name}\\d").to_numpy() for name in "pr")

    def shares(logits):
        p = expit(logits[0] + np.r_[0, logits[1:]])
        return p * np.r_[1, np.cumprod(1 - p)[:-1]]

    def loss(logits):
        pi, others = shares(logits), caught - again
        cells = np.column_stack([again, table.marked - again.sum(axis=1)])
        marks = stats.multinomial.logpmf(cells[:8], 25, [*pi, 1 - pi.sum()])
        return -marks.sum() - stats.multinomial.logpmf(others, others.sum(1), pi / pi.sum()).sum()

    best = optimize.minimize(loss, np.zeros(3), method="Nelder-Mead", tol=1e-10)
    fit = table.depletion.model(MARKS, by="site", share_q=True)
    assert fit.coefficients().term.tolist() == ["Intercept", "pass[T.2]", "pass[T.3]"]
    assert_allclose(fit.coefficients().estimate, best.x, atol=1e-5)
    assert_allclose(fit.glance().log_likelihood, -best.fun)
    stocks = table.marked + (caught - again).sum(axis=1) / shares(best.x).sum()
    assert_allclose(fit.estimates().n0, stocks, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"abundance": "~ 1"}, {"q": "~ I(pass > 1) + (1 | .)"}, {"q": "~ (1 | crew) + (1 | .)"}],
)
def test_a_few_marked_sites_correct_the_rest(fish, table, options):
    table = table.assign(crew=table.site % 5)
    fit = table.depletion.model(MARKS, by="site", **options)
    total = only(fit.total())
    assert total.n0_low < len(fish) < total.n0_high < 1.25 * len(fish)
    assert fit.coefficients().estimate.notna().all()
    known = (
        table.filter(regex=r"^p\d").sum(axis=1)
        + table.marked
        - table.filter(regex=r"^r\d").sum(axis=1)
    )
    assert (fit.estimates().n0_low >= known).all()


@pytest.mark.filterwarnings("ignore:Capture falls")
def test_without_them_the_total_misses(fish, table):
    plain = table.depletion.model("~ removal(cbind(p1, p2, p3))", by="site", q="~ (1 | .)")
    assert only(plain.total()).n0_high < len(fish)


@pytest.mark.slow
def test_every_way_of_keeping_the_marks_gives_the_same(table):
    expected = table.depletion.fit(MARKS, by="site")[NUMBERS]
    rows = long_form(table).sample(frac=1, random_state=0)
    by_pass = {"by": "site", "time": "pass"}
    each = [
        rows.depletion.fit(LONG, **by_pass),
        rows.assign(m=rows.marked, r=rows.r.where(rows.marked > 0)).depletion.fit(LONG, **by_pass),
        rows.depletion.fit("~ removal([catch], marked=[m], recaptured=[r])", **by_pass),
        rows.set_index(["site", "pass"])[["catch", "m", "r"]]
        .to_xarray()
        .depletion.fit(LONG, dim="pass")
        .to_dataframe(),
        *(
            table.depletion.fit(f"~ removal(cbind(p1:p3), {marks})", by="site")
            for marks in (
                "marked=marked, recaptured=r1 + r2 + r3",
                "marked=cbind(marked, 0, 0), recaptured=cbind(r1:r3)",
            )
        ),
    ]
    for found in each:
        assert_allclose(found[NUMBERS], expected, rtol=1e-6)


def test_a_row_a_fish_needs_only_its_mark():
    rows = pd.DataFrame(
        {"pass": np.repeat([1, 2, 3], [60, 30, 20]), "tag": np.arange(110) % 10 == 0}
    )
    found = rows.depletion.fit("~ removal(1, marked=25, recaptured=tag)", time="pass")
    assert only(found).n0 == pytest.approx(25 * 110 / 11)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (one_site(m=10), "More were recaptured than marked"),
        (one_site(catch=(60, 2, 20)), "More were recaptured than caught"),
        (one_site(m=(25, 20, 25)), "several values"),
        (one_site(r=(7, None, 2)), "blank beside a catch"),
        (one_site(m=0, r=0), "blank or 0 in every group"),
        (one_site(m=25.5), "whole counts"),
        (one_site(r=(7, -1, 2)), "not negative"),
    ],
)
def test_impossible_marks_are_named(rows, message):
    with pytest.raises(dpl.DataError, match=message):
        rows.depletion.fit(LONG)


def test_without_a_recapture_there_is_only_a_lower_limit():
    with pytest.warns(dpl.DepletionWarning, match="No marked animal was recaptured"):
        found = only(one_site(r=0).depletion.fit(LONG, errors="ignore"))
    assert (found.status, found.n0_high) == ("no_decline", np.inf)
    assert np.isnan(found.n0)
    assert 0.01 < stats.hypergeom.pmf(0, found.n0_low, 25, 110) < 0.06


def test_recapturing_every_mark_does_not_make_the_catch_certain():
    found = only(one_site(r=(15, 7, 3)).depletion.fit(LONG))
    assert found.status == "ok"
    assert stats.hypergeom.pmf(25, found.n0_high, 25, 110) < 0.06


@pytest.mark.filterwarnings("ignore:The groups differ")
def test_marks_that_were_not_looked_for_or_are_unlike_the_rest_draw_a_warning(table):
    lost = table.copy()
    lost.loc[0, ["r1", "r2", "r3"]] = 0
    with pytest.warns(dpl.DepletionWarning, match="None of the marked .* in site 0"):
        lost.depletion.fit(MARKS, by="site")
    early = table.assign(r1=np.minimum(table.r1 + table.r2 + table.r3, table.p1), r2=0, r3=0)
    with pytest.warns(dpl.DepletionWarning, match="caught in different passes"):
        early.depletion.fit(MARKS, by="site")


@pytest.mark.parametrize(
    ("catch", "steady", "n0", "p"),
    [
        ((62, 26, 17), 120.000, 142.861, 0.42440),
        ((120, 58, 37, 26), 271.871, 361.134, 0.32255),
        ((40, 11), 55.172, 57.494, 0.69573),
    ],
)
def test_avoidance_matches_the_reference(catch, steady, n0, p):
    passes = pd.DataFrame({"catch": catch})
    assert only(passes.depletion.fit("~ removal(catch, avoidance=0)")).n0 == pytest.approx(
        steady, 1e-4
    )
    for options in ({}, {"q": "~ 1"}):
        fit = passes.depletion.model("~ removal(catch, avoidance=0.3)", **options)
        assert_allclose(fit.estimates()[["n0", "q"]], [[n0, p]], rtol=1e-4)
        assert fit.augment().fitted.sum() == pytest.approx(sum(catch))
        assert fit.augment().fitted[0] == pytest.approx(n0 * p, 1e-4)


@pytest.mark.parametrize("n0", [30, 300])
def test_limits_under_a_known_avoidance_hold(n0):
    rng, left, passes = np.random.default_rng(0), np.full(1000, n0), {}
    for number in range(3):
        passes[f"p{number}"] = rng.binomial(left, expit(0.3 - 0.4 * number))
        left = left - passes[f"p{number}"]
    found = dpl.fit(passes, "~ removal(cbind(p0, p1, p2), avoidance=0.4)", errors="ignore")
    assert 0.93 < ((found.n0_low <= n0) & (n0 <= found.n0_high)).mean() < 0.995


def test_simulated_marks_are_caught_as_the_rest_are():
    log = dpl.simulate(200, 0.7, 1, periods=3, replicates=4000, avoidance=0.5, marked=20, seed=0)
    p = expit(np.log(np.expm1(0.7)) - 0.5 * np.arange(3))
    shares = p * np.r_[1, np.cumprod(1 - p)[:-1]]
    means = log.groupby("period")[["catch", "recaptured"]].mean()
    assert_allclose(means, np.outer(shares, [200, 20]), rtol=0.04)
    with pytest.raises(dpl.DepletionError, match="closed stock"):
        dpl.simulate(200, 0.7, 1, periods=3, marked=20, m=0.1)


def flagged_fish(marked, again, others):
    kinds = np.repeat(["missed", "again", "other"], [marked - again, again, others])
    fish = pd.DataFrame({"m": kinds != "other", "catch": kinds != "missed", "r": kinds == "again"})
    return fish.astype(int).assign(**{"pass": 1})


@pytest.mark.parametrize("counts", [(50, 20, 60), (20, 20, 60), (50, 1, 60), (50, 20, 0)])
@pytest.mark.parametrize("dtype", [int, bool])
def test_marks_as_zero_or_one_on_each_fish_must_be_added_up(counts, dtype):
    with pytest.raises(dpl.DataError, match="add them up first"):
        flagged_fish(*counts).astype({"m": dtype}).depletion.fit(
            "~ removal(catch, marked=m, recaptured=r)", time="pass"
        )


def test_marks_that_were_added_up_give_petersens_estimate():
    fish = flagged_fish(50, 20, 60).assign(m=lambda d: d.groupby("pass").m.transform("sum"))
    found = fish.depletion.fit("~ removal(catch, marked=m, recaptured=r)", time="pass")
    assert only(found).n0 == pytest.approx(50 * 80 / 20)
