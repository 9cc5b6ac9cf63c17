"""The published studies, from table to conclusion.

Expected figures were computed with statsmodels or SciPy from the papers' tables;
docs/methods/validation.md sets them beside the printed ones.
"""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy import stats

import depletion_formula as dpl
from tests.support import LESLIE, SHRIMP, bare, only

CORRECTED = "cpue ~ leslie(legal, effort, ar1='durbin-watson')"


def check(fit, name):
    return fit.diagnose().set_index("check").loc[name]


def test_alamagan_fit(alamagan):
    fit = alamagan.depletion.model(SHRIMP)
    row = only(fit.estimates())
    assert [row.n0, row.n0_low, row.n0_high] == approx([1712.5496, 1148.7667, 6004.3372], abs=5e-5)
    assert [row.q, row.q_low, row.q_high] == approx([0.00194643, 0.00044220, 0.00345066], abs=5e-9)
    assert [row.cpue0, row.exploitation] == approx([3.333358, 0.453201], abs=5e-7)
    assert row.p_value == approx(0.0075805, abs=5e-8)
    assert only(fit.glance())[["mse", "df_resid"]].tolist() == approx([0.375507, 13], abs=5e-7)
    assert only(fit.predict()).cpue == approx(1.822675, abs=5e-7)


def test_alamagan_diagnostics(alamagan):
    fit = alamagan.depletion.model(SHRIMP)
    assert check(fit, "decline").statistic == approx(-2.79545, abs=5e-6)
    assert check(fit, "spearman").statistic == approx(-0.189286, abs=5e-7)
    assert check(fit, "spearman").p_value == approx(0.49926, abs=5e-6)
    assert check(fit, "runs").p_value > 0.40
    assert 2 * stats.norm.sf(check(fit, "runs").statistic) == approx(0.409, abs=5e-4)
    assert fit.diagnose()["passed"].all()


def test_alamagan_density_and_recovery(alamagan):
    fit = alamagan.depletion.model(SHRIMP)
    weight = fit.estimates().depletion.density("312 ha")["density"].iloc[0]
    assert weight.m_as("kg/ha") == approx(5.48894, abs=5e-6)
    number = fit.estimates().depletion.density("312 ha", mean_weight="28 g")["density"].iloc[0]
    assert (1 / number).m_as("m**2/shrimp") == approx(51.01, abs=5e-3)
    later = only(fit.recovery(1.91, 1.33, 42))
    assert later.p_value > 0.05
    assert not later.recovered


def test_alamagan_pyramid_trap():
    log = dpl.datasets.load("alamagan")
    sets = pd.concat(
        [
            pd.DataFrame({"gear": "standard", "catch": log.standard, "effort": log.effort}),
            pd.DataFrame({"gear": "pyramid", "catch": log.pyramid[log.pyramid > 0], "effort": 1}),
        ]
    )
    power = sets.depletion.fishing_power("catch", "effort", "gear", "standard")
    assert power.set_index("gear")["power"].to_dict() == approx(
        {"pyramid": 5.7587, "standard": 1}, abs=5e-5
    )


def test_laysan_ordinary_fit(laysan):
    fit = laysan.depletion.model("cpue ~ leslie(legal, effort)")
    row = only(fit.estimates())
    assert [row.n0, row.n0_low, row.n0_high] == approx([285020.40, 174863.13, 1483319.66], abs=5e-3)
    assert row.q == approx(9.858841e-6, abs=5e-13)
    assert check(fit, "decline").statistic == approx(-2.44538, abs=5e-6)
    assert check(fit, "durbin_watson").statistic == approx(1.120024, abs=5e-7)
    assert not check(fit, "durbin_watson").passed
    assert check(fit, "goldfeld_quandt").statistic == approx(0.09666 / 0.38192, rel=1e-4)
    assert check(fit, "goldfeld_quandt").p_value == approx(0.024, abs=5e-4)
    assert check(fit, "runs").p_value == approx(0.15, abs=5e-3)


def test_laysan_corrected_fit(laysan):
    fit = laysan.depletion.model(CORRECTED)
    row = only(fit.estimates())
    assert [row.n0, row.n0_low, row.n0_high] == approx([203551.32, 128014.26, 1736422.03], abs=5e-3)
    assert [row.q, row.q_se] == approx([1.521988e-5, 6.77534e-6], abs=5e-12)
    assert row.cpue0 == approx(3.098027, abs=5e-7)
    assert fit.tidy().set_index("term").std_error["cpue0"] == approx(0.364, abs=5e-4)
    assert only(fit.glance()).df_resid == 31
    assert check(fit, "decline").statistic == approx(-2.24636, abs=5e-6)
    assert check(fit, "durbin_watson").statistic == approx(2.03973, abs=5e-6)


def test_laysan_iterated(laysan):
    terms = laysan.depletion.model("~ leslie(legal, effort, ar1='cochrane-orcutt')").tidy()
    found = terms.set_index("term")["estimate"]
    assert found["rho"] == approx(0.404438, abs=5e-7)
    assert found["n0"] == approx(208055.75, abs=5e-3)


def test_laysan_to_the_whole_fishery():
    density = (
        dpl.datasets.load("laysan", units=True)
        .depletion.fit(CORRECTED)
        .depletion.density("482.2 km²")
    )
    assert only(density).density == approx(422.13, abs=5e-3)
    islands = density.depletion.extrapolate(pd.DataFrame({"name": ["all"]}), area="8876 km2")
    assert only(islands).stock == approx(203_551.32 / 482.2 * 8876, abs=0.1)
    table = dpl.datasets.load("nwhi_banks", units=True)
    stocks = bare(density.depletion.extrapolate(table, cpue="cpue"))
    assert len(stocks) == 21
    np.testing.assert_allclose(stocks.stock, stocks.printed_stock, rtol=0.002)
    legal = bare(density.depletion.extrapolate(table, cpue="cpue", fraction=84_647 / 126_127))
    assert legal.query("year == 1986").stock.sum() == approx(1.16e6, abs=1e4)


@pytest.mark.parametrize(
    ("ratio", "freq", "n0", "q", "fitted_ratio", "sse"),
    [
        (", ratio=1.0116", None, 129_708.4, 4.00826e-5, 1.0116, None),
        ("", None, 113_899.4, 4.56031e-5, 1.020155, 10_650_456),
        (", ratio=1.0116", "M", 124_045.6, 4.09231e-5, 1.0116, None),
        ("", "M", 270_202, 2.01306e-5, 0.982007, 10_709_753),
    ],
)
def test_necker_allen(necker, ratio, freq, n0, q, fitted_ratio, sse):
    fit = necker.depletion.model(
        f"catch ~ allen(catch, effort{ratio})", time=freq and "month", freq=freq
    )
    row, glance = only(fit.estimates()), only(fit.glance())
    assert row.n0 == approx(n0, abs=0.5 if isinstance(n0, int) else 0.05)
    assert row.q == approx(q, abs=5e-11)
    assert glance.ratio == approx(fitted_ratio, abs=5e-7)
    if sse:
        assert glance.mse * glance.df_resid == approx(sse, abs=0.5)


def test_necker_stock_in_may_and_surplus(necker):
    fit = necker.depletion.model("~ allen(catch, effort, ratio=1.0116)")
    assert fit.augment().stock[3] == approx(122_484, abs=0.5)
    row = only(fit.surplus(12))
    assert 67_766 * row.surplus / row.stock == approx(10_059, abs=0.5)


def test_necker_trends():
    region = (
        dpl.datasets.load("necker").query("region == 'I'").assign(year=lambda d: d.month.dt.year)
    )
    trends = region.depletion.trend("catch", "effort", "month", by="year").set_index("year")
    assert trends.slope[[1977, 1978]].tolist() == approx([-0.28344, -0.12225], abs=5e-6)
    assert trends.p_value[1977] == approx(0.000688, abs=5e-7)
    assert trends.p_value[1978] == approx(0.352, abs=5e-4)


def test_necker_models_compared(necker):
    summer = necker.query("'1977-05' <= month <= '1977-08'")
    formulas = [
        f"~ {model}(catch, effort, cumulative={when!r})"
        for model in ("leslie", "delury")
        for when in ("midpoint", "start")
    ]
    found = summer.depletion.fit([*formulas, "~ allen(catch, effort, ratio=1.0116)"])
    assert found.model.tolist() == ["leslie", "leslie", "delury", "delury", "allen"]
    assert found.n0[:4].tolist() == approx([102_466.2, 107_876.7, 97_229.3, 97_198.0], abs=0.05)
    assert found.q[:4].tolist() == approx(
        [4.71230e-5, 4.18239e-5, 5.03472e-5, 4.66550e-5], abs=5e-11
    )


def test_lobster_banks(banks):
    found = banks.depletion.fit(LESLIE, by="bank")
    assert found.n0.tolist() == approx([285_020.40, 167_680.29, 4_024.76], abs=5e-3)
    assert found.status.tolist() == ["ok", "ok", "weak"]


def test_tables_have_the_printed_totals():
    assert dpl.datasets.load("laysan")[
        ["legal", "sublegal", "berried", "effort"]
    ].sum().tolist() == [84_647, 23_932, 17_548, 36_170]
    assert dpl.datasets.load("alamagan").iloc[:, 1:].sum().tolist() == approx([663.36, 112.77, 271])
    for entry in dpl.datasets.catalog().itertuples():
        stripped = dpl.datasets.load(entry.name, units=True).depletion.strip_units()
        assert sum("[" in name for name in stripped) == entry.units.count(":")


def test_mack_creek_has_every_trout_and_its_credit():
    trout = dpl.datasets.load("mack_creek")
    assert len(trout) == 20_433
    assert (trout.year.min(), trout.year.max(), set(trout["pass"])) == (1987, 2019, {1, 2})
    assert trout.groupby(["section", "reach"]).ngroups == 6
    assert "Gregory" in dpl.datasets.catalog().set_index("name").source["mack_creek"]
