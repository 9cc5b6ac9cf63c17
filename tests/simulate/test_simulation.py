import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests import plain_season
from tests.support import LESLIE


def test_a_seed_repeats_the_logbook():
    a, b, c = (dpl.simulate(500, 0.01, [10, 20, 30], replicates=4, seed=s) for s in (1, 1, 2))
    pd.testing.assert_frame_equal(a, b)
    assert not a.equals(c)
    assert a.columns.tolist() == ["replicate", "period", "catch", "effort", "true_stock"]


def test_binomial_catches_have_the_binomials_moments():
    first = dpl.simulate(1000, 0.5, 1, periods=1, replicates=20_000, seed=0).catch
    p = 1 - np.exp(-0.5)
    assert_allclose([first.mean(), first.var()], [1000 * p, 1000 * p * (1 - p)], rtol=0.03)


def test_lognormal_noise_has_its_sigma_and_rho():
    log = dpl.simulate(
        1e6, 0.01, 1, periods=2, replicates=20_000, noise="lognormal", sigma=0.3, rho=0.6, seed=0
    )
    errors = np.log(-np.log1p(-log.catch / log.true_stock)).to_numpy().reshape(-1, 2)
    assert_allclose([*errors.std(axis=0), np.corrcoef(errors.T)[0, 1]], [0.3, 0.3, 0.6], rtol=0.03)


def test_faults_act_as_stated():
    log = dpl.simulate(
        1000,
        np.log(2),
        1,
        periods=3,
        noise="none",
        m=np.log(1.25),
        recruits={1: 0.5},
        reporting={2: 0.5},
    )
    assert_allclose(log[["true_stock", "catch"]].T, [[1000, 800, 320], [500, 200, 160]])
    drifting = dpl.simulate(1000, np.log(2), 1, periods=2, noise="none", q_trend=np.log(2))
    assert_allclose(drifting.catch, [500, 375])


def test_units_go_through_to_the_fit():
    log = dpl.simulate("2 tonne", 0.001, "100 trap-nights", periods=6, noise="none")
    assert_allclose(log.depletion.fit(LESLIE).n0.iloc[0].m_as("kg"), 2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": None}, "how long"),
        ({"n0": 10.5}, "whole animals"),
        ({"q": -1}, "not negative"),
        ({"rho": 0.5}, "lognormal"),
        ({"recruits": {9: 0.1}}, "outside 1 to 5"),
        ({"effort": [1, 2]}, "5 of them"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(dpl.DepletionError, match=message):
        dpl.simulate(**{"n0": 100, "q": 0.1, "effort": 1, "periods": 5} | options)


def test_a_plan_summarises_fits_of_each_duration():
    plan = dpl.plan(5000, 0.002, 20, periods=20, seed=0).set_index("periods")
    assert plan.index.tolist() == list(range(3, 21))
    assert_allclose(plan.exploitation, 1 - np.exp(-0.04 * plan.index), rtol=0.02)
    log = dpl.simulate(5000, 0.002, 20, periods=15, replicates=4000, sigma=0.2, seed=1)
    found = log.depletion.fit(LESLIE, by="replicate", errors="ignore")
    assert_allclose(plan.p_bounded[15], np.isfinite(found.n0_high).mean(), atol=0.04)
    held = found.eval("n0_low <= 5000 <= n0_high")
    assert_allclose(plan.coverage[15], held.mean(), atol=0.02)
    width = ((found.n0_high - found.n0_low) / 10_000).where(held, np.inf)
    assert_allclose(plan.precision[15], width.median(), rtol=0.1)


def test_a_plan_counts_sampling_noise_unless_the_stock_is_a_weight():
    fish, weight = (dpl.plan(n0, 0.08, 1, periods=[12], seed=0) for n0 in (60, "60 kg"))
    assert fish.p_bounded[0] < 0.55 < 0.9 < weight.p_bounded[0]


def test_autocorrelation_is_no_gain_in_a_plan():
    calm, correlated = (dpl.plan(5000, 0.06, 1, periods=[20], rho=rho, seed=0) for rho in (0, 0.6))
    assert correlated.coverage[0] < 0.85
    assert correlated.p_precise[0] < calm.p_precise[0]


def test_a_plan_for_passes():
    plan = dpl.plan(200, 0.5, 1, periods=4, formula="~ removal(catch)", noise="binomial", seed=0)
    assert plan.periods.tolist() == [2, 3, 4]
    assert plan.precision.is_monotonic_decreasing


def test_an_open_season_follows_its_equations():
    effort, options = np.array([50.0, 100, 150, 100]), {"m": 0.1, "alpha": 0.8, "beta": 1.3}
    log = dpl.simulate(
        1000, 1e-3, effort, noise="none", timing="midpoint", pulses={3: 400}, **options
    )
    known = plain_season.expected(log.catch, effort, 1000, 1e-3, pulses={2: 400}, **options)[0]
    assert_allclose(log.catch, known)


def test_fleets_share_the_catch_by_their_hazards():
    efforts, qs = {"pot": 100, "net": 50}, {"pot": 1e-3, "net": 4e-3}
    log = dpl.simulate(1000, qs, efforts, periods=1, replicates=2000, seed=0)
    means = log.groupby("fleet").catch.mean()[["pot", "net"]]
    assert_allclose(means, -1000 * np.expm1(-0.3) * np.array([1, 2]) / 3, rtol=0.01)


def test_normal_noise_has_one_size():
    log = dpl.simulate(1000, 1e-4, [50, 150], noise="normal", sigma=0.1, replicates=4000, seed=0)
    assert_allclose(log.groupby("period").catch.std(), -100 * np.expm1(-0.01), rtol=0.04)


def test_what_would_be_misread_is_refused():
    for message, call in {
        "one fleet": lambda: dpl.plan(1000, 0.001, {"a": 10, "b": 10}),
        "would be 0": lambda: dpl.simulate(1000, {2: 0.001}, 10, periods=3),
        "above zero": lambda: dpl.simulate(1000, 0.001, 10, periods=3, ratio=0),
    }.items():
        with pytest.raises(dpl.DepletionError, match=message):
            call()


PASSES = {"periods": [2, 3], "formula": "~ removal(catch)", "noise": "binomial", "seed": 0}


@pytest.mark.parametrize(
    ("q", "effort"), [(0.45, 1), ("45%", 1), ([0.45] * 3, [1] * 3), (0.45, "1 hour"), ("45%", 600)]
)
def test_a_plan_for_passes_takes_the_capture_probability(q, effort):
    plan = dpl.plan(500, q, effort, **PASSES)
    assert_allclose(plan.exploitation, [1 - 0.55**2, 1 - 0.55**3], atol=0.003)


def test_a_plan_for_passes_still_takes_a_catchability_with_its_effort():
    expected = 1 - np.exp(-0.6 * np.array([2, 3]))
    plan = dpl.plan(500, "0.06/minute", "10 minute", **PASSES)
    assert_allclose(plan.exploitation, expected, atol=0.003)
    with pytest.warns(dpl.DepletionWarning, match=r"a pass catches 45\.1%.*effort=1"):
        assert_allclose(dpl.plan(500, 0.06, 10, **PASSES).exploitation, expected, atol=0.003)
    effort_model = dpl.plan(500, 0.6, 1, periods=[3], noise="binomial", seed=0)
    assert_allclose(effort_model.exploitation, expected[1], atol=0.003)


def test_a_capture_probability_must_be_under_one():
    with pytest.raises(dpl.DepletionError, match="capture probability of one pass"):
        dpl.plan(500, 60, 1, **PASSES)
