"""Groups that were empty, never fished or tiny, and fits that are exact by chance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import depletion_formula as dpl
from tests.support import ANY_Q, logbook, only, series

POOLS = [
    ("generalized", {"q": "~ 1"}),
    ("generalized", {"q": "~ (1 | .)"}),
    ("leslie", {"share_q": True}),
    ("delury", {"q": "~ (1 | .)"}),
]
WIDE = "~ removal(cbind(p1, p2, p3))"


def banks():
    return logbook((8,) * 5, noise=0.05).round({"catch": 0})


@pytest.mark.slow
@ANY_Q
@pytest.mark.filterwarnings("ignore:Left out of the fit")
@pytest.mark.parametrize(("model", "options"), POOLS)
def test_an_empty_bank_adds_next_to_nothing_to_a_pool(model, options):
    log, formula = banks(), f"~ {model}(catch, effort)"
    both = pd.concat([log, log[:8].assign(bank=9, catch=0)])
    without, fit = (
        dpl.model(t, formula, by="bank", errors="ignore", **options) for t in (log, both)
    )
    columns = ["n0", "n0_low", "n0_high"]
    assert_allclose(fit.total()[columns], without.total()[columns], rtol=1e-3)
    alone = fit.total("bank").iloc[-1]
    # Half of each stock is caught, and six animals all escape once in 64 times.
    assert (alone.n0, alone.status) == (0, "ok")
    assert 4 < alone.n0_high < 9


@pytest.mark.slow
@ANY_Q
@pytest.mark.parametrize(("model", "options"), [*POOLS, ("leslie", {})])
@pytest.mark.parametrize("blank", [np.nan, 0])
def test_a_bank_that_was_not_fished_is_named_and_left_out_of_the_total(model, options, blank):
    log, formula = banks(), f"~ {model}(catch, effort)"
    both = pd.concat([log, log[:8].assign(bank=9, catch=blank, effort=blank)])
    without, fit = (
        dpl.model(t, formula, by="bank", errors="ignore", **options) for t in (log, both)
    )
    assert fit.estimates().status.iloc[-1] == "not_fished"
    with pytest.warns(dpl.DepletionWarning, match=r"not fished \(.*9"):
        pd.testing.assert_frame_equal(fit.total(), without.total())


@pytest.mark.slow
def test_an_unvisited_site_is_no_part_of_a_sample(tmp_path):
    rows = [(50, 20, 8, 80), (0, 0, 0, 60), (31, 14, 7, 90), (np.nan,) * 4]
    sites = pd.DataFrame(rows, columns=["p1", "p2", "p3", "metres"]).assign(site=list("abcd"))
    found = dpl.fit(sites, WIDE, errors="ignore")
    assert found.status.tolist() == ["ok", "no_removals", "ok", "not_fished"]
    assert np.isnan(found.n0[3])
    without, fit = (
        dpl.model(t, WIDE, by="site", q="~ 1", errors="ignore") for t in (sites[:3], sites)
    )
    with pytest.warns(dpl.DepletionWarning, match="not fished"):
        whole = fit.total(size="metres", extent=2000)
    pd.testing.assert_frame_equal(whole, without.total(size="metres", extent=2000))
    assert "not fished are left out" in fit.report(tmp_path / "page.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_pool_of_a_few_fish_a_site_finds_the_multinomial_q(seed):
    rng = np.random.default_rng(seed)
    catch = rng.multinomial(rng.integers(1, 6, 80), [0.85, 0.1275, 0.019, 0.003, 0.0005])[:, :4]
    log = series(catch.ravel(), site=np.repeat(range(80), 4))
    step = np.arange(4)
    right = minimize_scalar(
        lambda q: catch.sum(axis=0) @ (q * step + np.log(np.exp(-q * step).sum())), (0.1, 3)
    )
    found = dpl.fit(log, "~ generalized(catch, effort)", by="site", q="~ 1", errors="ignore")
    assert_allclose(found.q.median(), right.x, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "leslie(catch, effort)",
        "leslie(catch, effort, ar1=True)",
        "delury(catch, effort)",
        "allen(catch, effort, ratio=1)",
        "generalized(catch, effort, noise='normal')",
    ],
)
def test_counts_on_a_line_keep_the_limits_of_sampling(call):
    found = only(series([80, 40, 20], 10).depletion.fit(f"~ {call}"))
    binomial = only(series([80, 40, 20]).depletion.fit("~ removal(catch, method='moran')"))
    assert_allclose([found.n0_low, found.n0_high], [binomial.n0_low, binomial.n0_high], rtol=0.08)
    assert found.q_low < 0.9 * found.q < 1.1 * found.q < found.q_high


def test_other_limits_without_width_draw_a_warning():
    with pytest.warns(dpl.DepletionWarning, match="fit exactly"):
        series([44.4, 22.2, 11.1]).depletion.fit("~ leslie(catch, effort)")
    with pytest.warns(dpl.DepletionWarning, match="fit exactly"):
        series([7, 0, 0]).depletion.fit("~ removal(catch)", ci="wald")


def test_a_pooled_site_may_always_hold_one_more():
    sites = pd.DataFrame({"p1": [90, 0, 4, 300], "p2": [5, 0, 0, 14], "p3": [0, 0, 0, 1]})
    found = dpl.fit(sites, WIDE, q="~ 1")
    assert (found.n0_high > found.n0).all()


@ANY_Q
@pytest.mark.parametrize("options", [{}, {"share_q": True}])
def test_a_total_is_never_under_its_catch(options):
    log = series([100, 10, 1, 30] * 2, [1, 1, 1, 100] * 2, bank=np.repeat([0, 1], 4))
    found = only(dpl.model(log, "~ leslie(catch, effort)", by="bank", **options).total())
    assert (found.status, found.removed) == ("below_catch", 282)
    assert found.removed <= found.n0_low <= found.n0 < found.n0_high


def test_boats_that_come_and_go_seldom_draw_a_warning():
    rng, rows, power = np.random.default_rng(0), [], np.array([0.7, 1, 1.4])
    for bank in range(40):
        stock = 20_000
        for day in range(20):
            effort = rng.integers(10, 30, 3) * (rng.random(3) > 0.4)
            effort[day % 3] += 5
            catch = rng.poisson(stock * 1e-3 * effort * power * np.exp(-5e-4 * effort @ power))
            stock -= catch.sum()
            rows += [(bank, day, i, catch[i], effort[i]) for i in np.flatnonzero(effort)]
    log = pd.DataFrame(rows, columns=["bank", "day", "boat", "catch", "effort"])
    formula = "~ generalized(catch, effort) + factor(boat)"
    found = dpl.fit(log, formula, by="bank", time="day", checks=True)
    assert_allclose(found.n0.median(), 20_000, rtol=0.02)
    assert found.failed.str.contains("mixed_rows").mean() <= 0.1
