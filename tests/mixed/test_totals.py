"""Sums of stocks, and totals for a whole stream."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import depletion_formula as dpl
from tests.mixed.surveys import REMOVAL, banks, pool, sites
from tests.support import LESLIE, bare

N0 = ["n0", "n0_low", "n0_high"]


@pytest.mark.parametrize("q", [None, "~ species + z", "~ species + z + (1 | site)"])
def test_a_total_of_one_group_is_that_group(q):
    fit = pool(sites(size=400), q=q)
    assert_allclose(fit.total(["site", "species"])[N0], fit.estimates()[N0])
    each, whole = fit.total("species"), fit.total()
    assert list(each) == ["species", "n_groups", *N0[:1], "n0_se", *N0[1:], "removed", "status"]
    assert_allclose(
        whole[["n0", "removed", "n_groups"]].iloc[0], each[["n0", "removed", "n_groups"]].sum()
    )
    assert_allclose(whole.n0, fit.estimates().n0.sum())


def test_a_shared_error_is_that_of_the_delta_method():
    table = pd.DataFrame({"a": [4000, 800, 2400], "b": [2000, 400, 1200]})
    found = table.depletion.model("~ removal(passes(a, b))", share_q=True).total()
    # Sites with one q add up to one site, whose two-pass variance is Seber and Le Cren's.
    one, two = 7200, 3600
    assert_allclose(found.n0, one**2 / (one - two))
    assert_allclose(found.n0_se, one * two * np.sqrt(one + two) / (one - two) ** 2, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [(LESLIE, {}), ("~ delury(catch, effort)", {}), (LESLIE, {"share_q": "region"})],
)
def test_totals_of_forty_banks_hold(formula, options):
    log = banks(n=8000, periods=15, noise=0.1).eval("effort = effort / area")
    log["region"] = log.bank // 40
    found = log.depletion.model(formula, by=["region", "bank"], **options).total("region")
    truth = log.query("day == 0").groupby("region").stock.sum()
    assert ((found.n0_low <= truth) & (truth <= found.n0_high)).mean() > 0.91
    assert_allclose(found.n0.sum(), truth.sum(), rtol=0.01)


def test_a_group_without_an_estimate_leaves_only_a_lower_limit():
    table = sites(n=3, size=400).astype({"catch": float})
    table.loc[:2, "catch"] = 50, np.nan, 9
    fit = pool(table, errors="ignore")
    with pytest.warns(dpl.DepletionWarning, match="only a lower limit"):
        eel, trout = fit.total("species").itertuples()
    assert (eel.n_groups, eel.status, eel.n0_high, trout.status) == (
        3,
        "missing_catch",
        np.inf,
        "ok",
    )
    assert np.isnan(eel.n0)
    assert eel.n0_low > table.query("species == 'eel' and site > 0").catch.sum()


def test_wild_estimates_do_not_raise_the_lower_limit():
    table = pd.DataFrame({"a": [101] * 5, "b": [100] * 5})
    fit = table.depletion.model("~ removal(passes(a, b), method='seber2')")
    found = fit.total().iloc[0]
    assert (found.status, found.n0_low) == ("weak", pytest.approx(fit.estimates().n0_low.sum()))


@pytest.fixture
def river():
    table = sites(n=20, size=400).query("species == 'trout'")
    upper = table.site < 8
    return table.assign(
        reach=np.where(upper, "upper", "lower"), km=np.where(upper, 3, 7), metres=80 + table.site
    )


def test_a_stream_has_bohlins_variance(river):
    fit = pool(river, keep=["reach", "km", "metres"])
    wanted = []
    for _, part in fit.estimates().groupby("reach"):
        n, share = len(part), part.metres.sum() / (1000 * part.km.iloc[0])
        miss = part.n0 - part.metres * part.n0.sum() / part.metres.sum()
        within = (
            4 / (1 / (part.n0 - part.n0_low) + 1 / (part.n0_high - part.n0)) ** 2
        ).sum() / 1.959964**2
        wanted.append(
            [part.n0.sum() / share, (1 - share) * n * miss.var() / share**2 + within / share]
        )
    found = fit.total("reach", size="metres", extent="1000 * km")
    assert_allclose(np.column_stack([found.n0, found.n0_se**2]), wanted, rtol=1e-6)
    whole = fit.total(strata="reach", size="metres", extent="1000 * km")
    assert_allclose([whole.n0[0], whole.n0_se[0] ** 2], np.sum(wanted, axis=0), rtol=1e-6)


def test_units_convert_and_columns_need_no_keep(river):
    fit = pool(river, units={"metres": "m", "km": "km", "catch": "fish"})
    found = fit.total(strata="reach", size="metres", extent="km")
    assert str(found.n0.pint.units) == "fish"
    assert_allclose(
        bare(found)[N0], pool(river).total(strata="reach", size="metres", extent="1000 * km")[N0]
    )


def test_a_whole_stream_that_was_fished_is_a_plain_sum(river):
    fit = pool(river)
    assert_allclose(fit.total(size=100, extent=2000)[N0], fit.total()[N0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 100}, "both size= and extent="),
        ({"strata": "reach"}, "both size= and extent="),
        ({"size": "metres", "extent": "km"}, "several values"),
        ({"size": "metres", "extent": "km", "strata": "reach"}, "more than the extent"),
        ({"size": "site", "extent": 1000}, "blank or zero"),
        ({"by": "catch"}, "one value of 'catch'"),
        ({"by": "raech"}, "Did you mean 'reach'"),
    ],
)
def test_mistakes_are_named(river, options, message):
    with pytest.raises(dpl.DepletionError, match=message):
        pool(river).total(**options)


def test_a_site_is_never_counted_once_for_each_species():
    fit = pool(sites(size=400))
    with pytest.raises(dpl.DataError, match="Put 'species' in by="):
        fit.total(size=100, extent=1e5)
    each = fit.total("species", size=100, extent=1e5)
    assert_allclose(fit.total(strata="species", size=100, extent=1e5).n0, each.n0.sum())


def test_one_site_in_a_stratum_has_no_upper_limit(river):
    with pytest.warns(dpl.DepletionWarning, match="Only one site"):
        found = pool(river.query("site > 6")).total("reach", size=100, extent=1e4)
    assert found.status.tolist() == ["ok", "weak"]


def test_no_rows_give_no_totals():
    assert sites().head(0).depletion.model(REMOVAL, by="site", q="~ z").total("site").empty


def test_a_rare_species_is_not_ruled_out_by_a_few_sites():
    table, sample = sites(n=4, size=100), {"size": 1, "extent": 4000}
    none = table.assign(catch=table.catch * (table.species == "trout"))
    assert pool(none, q="~ 1").total("species", **sample).status.tolist() == ["weak", "ok"]
    none.loc[(none.species == "eel") & (none["pass"] == 1), "catch"] = 1
    eel = pool(none, q="~ 1").total("species", **sample).iloc[0]
    assert eel.n0_high > 1000 * stats.gamma.ppf(0.975, 5)
    halves = none.eval("catch = catch * (site < 2)").eval("half = site // 2")
    found = pool(halves, q="~ 1").total("species", strata="half", size=1, extent={0: 2, 1: 2000})
    assert found.n0_high[0] > 1000 * stats.gamma.ppf(0.975, 1)


def test_doubtful_samples_warn(river):
    years = sites(size=400).rename(columns={"species": "year"}).assign(area=lambda d: 50 + d.stock)
    fit = years.depletion.model(REMOVAL, by=["site", "year"], time="pass")
    with pytest.warns(dpl.DepletionWarning, match="differ only in 'year'"):
        fit.total(size="area", extent=1e6)
    with pytest.warns(dpl.DepletionWarning, match="the whole of extent="):
        pool(river).total(strata="reach", size=100, extent=1e4)
