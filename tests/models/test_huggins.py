"""A row an animal, against VGAM, a direct maximisation and known truths."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize
from scipy.special import expit

import depletion_formula as dpl
from tests.benchmarks.capture import BY_SITE, HUGGINS
from tests.support import KINDS, NUMBERS, only, reference

LENGTH = {"by": "site", "q": "~ log(length)"}


@pytest.fixture
def fish():
    return reference("measured_fish")


def test_it_matches_vgam(fish):
    fit = fish.depletion.model(HUGGINS, **LENGTH)
    assert_allclose(fit.coefficients().estimate, [-11.72371, 2.419264], rtol=1e-5)
    total = only(fit.total(weight="grams"))
    assert_allclose([total.n0, total.biomass], [714.629, 15_037.9], rtol=1e-5)
    # Our error of the uncaught is a negative binomial's, read off its quantiles.
    assert total.n0_se == pytest.approx(75.536, 2e-3)


def test_the_error_of_biomass_is_huggins_own(fish):
    x, passes = np.column_stack([np.ones(len(fish)), np.log(fish.length)]), np.arange(1, 4)[:, None]
    p = expit(x @ [-11.72371, 2.419264])
    caught = 1 - (1 - p) ** 3
    shares, scores = p * (1 - p) ** (passes - 1) / caught, 1 - passes * p
    information = (shares * scores**2).sum(axis=0) - (shares * scores).sum(axis=0) ** 2
    slope = (fish.grams * 3 * p * (1 - caught) / caught**2) @ x
    variance = slope @ np.linalg.solve(x.T * information @ x, slope)
    variance += (fish.grams**2 * (1 - caught) / caught**2).sum()
    found = only(fish.depletion.model(HUGGINS, **LENGTH).total(weight="grams"))
    assert found.biomass_se == pytest.approx(variance**0.5, 0.01)


def test_species_passes_and_avoidance_match_a_direct_maximisation(fish):
    fish = fish.assign(eel=fish.index % 3 == 0, n=np.where(fish.site < 2, 4, 3))
    number, size = np.arange(1, 5)[:, None], np.log(fish.length / 100).to_numpy()

    def shares(b):
        logit = b[0] + b[1] * fish.eel.to_numpy() + b[2] * (number > 1) + b[3] * size
        p = expit(logit - 0.1 * (number - 1)) * (number <= fish.n.to_numpy())
        return p * np.cumprod(1 - p, axis=0) / (1 - p)

    def loss(b):
        pi = shares(b)
        return -np.log(pi[fish["pass"] - 1, fish.index] / pi.sum(axis=0)).sum()

    best = optimize.minimize(loss, np.zeros(4), tol=1e-9).x
    q = "~ eel + I(pass > 1) + log(length / 100)"
    fit = fish.depletion.model("~ huggins(pass, fished=n, avoidance=0.1)", by="site", q=q)
    assert_allclose(fit.coefficients().estimate, best, atol=1e-4)
    stands = pd.Series(1 / shares(best).sum(axis=0))
    assert_allclose(fit.estimates().n0, stands.groupby(fish.site).sum(), rtol=1e-4)
    first = (stands * shares(best)[0]).groupby(fish.site).sum() / stands.groupby(fish.site).sum()
    assert_allclose(fit.estimates().q, first, rtol=1e-4)


@pytest.mark.parametrize("q", ["~ 1", "~ (1 | .)", "~ site"])
def test_animals_that_are_alike_are_a_pool_of_removal(fish, q):
    counts = fish.depletion.tally("site", "pass", fished=3)
    expected = counts.depletion.fit("~ removal(catch)", by="site", time="pass", q=q)
    found = fish.depletion.fit(HUGGINS, by="site", q=q)
    assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("q", ["~ log(length) + (1 | .)", "~ log(length) + (1 | crew) + (1 | .)"])
def test_random_terms_hold_a_known_stock_and_its_weight(q):
    every = BY_SITE.fished(1)
    table = BY_SITE.table(every).eval("crew = site % 6")
    fit = table.depletion.model(HUGGINS, by="site", q=q)
    total = only(fit.total(weight="grams"))
    assert total.n0_low < len(every) < total.n0_high < 1.1 * len(every)
    assert total.biomass_low < every.grams.sum() < total.biomass_high < 1.04 * every.grams.sum()


def test_order_labels_units_and_batches_change_nothing(fish, monkeypatch):
    fish = pd.concat([fish, pd.DataFrame({"site": [8]})], ignore_index=True)
    expected = fish.depletion.model(HUGGINS, **LENGTH)
    assert expected.estimates().iloc[-1][["n0", "status"]].tolist() == [0, "ok"]
    monkeypatch.setattr("depletion_formula._models.removal.huggins._ANIMALS_PER_CHUNK", 50)
    labels = fish["pass"].map({1: "Run I", 2: "Run II", 3: "Run III"})
    other = fish.assign(**{"pass": labels}).sample(frac=1, random_state=0)
    fit = other.depletion.model(HUGGINS, **LENGTH, units={"grams": "g"})
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.estimates()[NUMBERS], expected.estimates()[NUMBERS], rtol=1e-6)
    totals = fit.total(weight="grams").depletion.strip_units()
    assert "biomass [g]" in totals
    assert_frame_equal(
        totals.set_axis(list(found := expected.total(weight="grams")), axis=1), found
    )


@pytest.mark.slow
@pytest.mark.parametrize("blank", [np.nan, 0])
def test_unmeasured_fish_are_counted_even_if_they_came_late(blank):
    survey = replace(BY_SITE, sd_site=0, sites=100)
    every = survey.fished(0)
    table = survey.table(every)
    late = table.sort_values("pass").groupby("site").cumcount() >= 50
    table.loc[late, "length"] = blank
    with pytest.warns(dpl.DepletionWarning, match=f"{late.sum():,} animals .* They are counted"):
        total = only(table.depletion.model(HUGGINS, **LENGTH).total())
    assert total.removed == len(table.dropna(subset="pass"))
    assert total.n0 == pytest.approx(len(every), 0.04)


def test_a_site_without_its_own_term_stays_out(fish):
    fish["width"] = (fish.site + 3).where(fish.site != 2)
    with pytest.warns(dpl.DepletionWarning, match="left out of the mixed model") as seen:
        found = fish.depletion.fit(HUGGINS, by="site", q="~ length + width", errors="ignore")
    assert len(seen) == 1
    assert found.n0.isna().tolist() == [site == 2 for site in range(8)]


def test_unweighed_fish_are_weighed_as_the_rest_with_wider_limits(fish):
    whole = only(fish.depletion.model(HUGGINS, **LENGTH).total(weight="grams"))
    fit = fish.assign(grams=fish.grams.where(fish.index % 2 == 0)).depletion.model(
        HUGGINS, **LENGTH
    )
    with pytest.warns(dpl.DepletionWarning, match="Not weighed: 259 animals"):
        half = only(fit.total(weight="grams"))
    assert half.biomass_low < whole.biomass_low < whole.biomass_high < half.biomass_high


def test_a_fish_that_is_hardly_catchable_draws_a_warning(fish):
    fish.loc[fish["pass"].idxmax(), "length"] = 8
    with pytest.warns(dpl.DepletionWarning, match="rests on a few animals"):
        found = fish.depletion.fit(HUGGINS, **LENGTH, checks=True)
    assert "tiny_capture" in found.failed[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(**{"pass": f["pass"].where(f.index > 0)}), "Not counted: 1 row"),
        (lambda f: f.assign(count=1 + f.index % 7 // 6), "counted as one animal"),
    ],
)
def test_rows_that_may_be_other_animals_draw_a_warning(fish, change, message):
    with pytest.warns(dpl.DepletionWarning, match=message):
        change(fish).depletion.fit(HUGGINS, **LENGTH)


def test_a_species_without_its_empty_sites_draws_a_warning_when_expanded(fish):
    fish["species"] = np.where((fish.site < 4) & (fish.index % 2 == 0), "eel", "trout")
    fit = fish.depletion.model(HUGGINS, by=["site", "species"], q="~ log(length) + (1 | .)")
    with pytest.warns(dpl.DepletionWarning, match="sites where it was caught"):
        fit.total("species", size=100, extent=5000)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ huggins(pass)", {}, "how many passes"),
        ("~ huggins(pass, fished=2)", {}, "more than fished="),
        ("~ huggins(pass - 1, fished=3)", {}, "count from 1"),
        ("~ huggins(note, fished=3)", {}, "no pass"),
        ("~ huggins(1, fished=3)", {}, "each animal's pass"),
        ("~ huggins(pass, fished=pass + 2)", {}, "several values"),
        ("~ huggins(pass, fished=2.5)", {}, "whole number"),
        (f"{HUGGINS} + length", {}, "put them in q="),
        (HUGGINS, {"by": ["site", "pass"]}, "out of by="),
        (HUGGINS, {"q": "~ seconds"}, "describes the fishing"),
        (HUGGINS, {"q": "~ lenght"}, "Did you mean"),
        (HUGGINS, {"q": "~ log(0 * length)"}, "No animal has a value"),
    ],
)
def test_mistakes_are_named(fish, formula, options, message):
    fish = fish.assign(note="late", seconds=300 - 20 * fish["pass"] + fish.site)
    with pytest.raises(dpl.DepletionError, match=message):
        fish.depletion.fit(formula, **{"by": "site"} | options)


@pytest.mark.slow
def test_the_plot_has_each_fishs_chance_of_capture(fish):
    fit = fish.depletion.model(HUGGINS, **LENGTH)
    length, chance = fit.plot("capture").lines[0].get_data()
    assert_allclose(chance, 1 - expit(11.72371 - 2.419264 * np.log(length)) ** 3, rtol=1e-4)
    assert len(fit.plot("capture", groups=1, by="grams").lines[0].get_xdata()) == 17
    for kind in {*KINDS, "pooling"} - {"retrospective"}:
        assert all(axes.has_data() for axes in np.ravel(fit.plot(kind)))
    with pytest.raises(dpl.DepletionError, match="needs animals that differ"):
        fish.depletion.model(HUGGINS).plot("capture")


def test_simulated_animals_are_caught_by_their_length():
    lengths = [50, 100, 200]
    log = dpl.simulate(
        3, 0.7, 1, periods=2, replicates=5000, lengths=lengths, selectivity=2, seed=0
    )
    p = expit(np.log(np.expm1(0.7)) + 2 * np.log([0.5, 1, 2]))
    assert_allclose(pd.crosstab(log.period, log.length) / 5000, [p, p * (1 - p)], atol=0.02)


@pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")
def test_a_slope_that_few_fish_cannot_pin_leaves_only_the_catch_as_sure():
    few = pd.DataFrame({"length": [121, 163, 116, 115, 226], "pass": [1, 3, 1, 1, 1]})
    found = only(few.depletion.model(HUGGINS, q="~ log(length)").total(weight="length / 10"))
    assert_allclose([found.n0_low, found.biomass_low], [5, 74.1])


@pytest.mark.slow
def test_passes_that_were_not_fished_draw_a_warning():
    table = BY_SITE.table(BY_SITE.fished(0)).eval("n = 2 + site % 2").query("not `pass` > n")
    options = {"by": "site", "q": BY_SITE.q}
    assert (table.depletion.fit("~ huggins(pass, fished=n)", **options).status == "ok").all()
    with pytest.warns(dpl.DepletionWarning, match="and then nothing"):
        table.depletion.fit(HUGGINS, **options)
    few = table.query("site < 2").rename(columns={"n": "n_passes"})
    with pytest.warns(dpl.DepletionWarning, match="give fished=n_passes"):
        few.depletion.fit(HUGGINS, **options)


def test_a_sites_own_length_does_not_make_its_empty_row_a_fish(fish):
    table = pd.concat([fish, pd.DataFrame({"site": [8]})]).assign(length_m=50)
    assert table.depletion.fit(HUGGINS, **LENGTH).n0.iloc[-1] == 0


def test_a_length_weight_formula_takes_columns_with_units(fish):
    fish["grams"] = fish.grams.where(fish.length > 100)
    plain, with_units = (
        only(
            fish.depletion.model(HUGGINS, **LENGTH, units=units).total(
                weight="fillna(grams, 1e-5 * length^3)"
            )
        )
        for units in (None, {"length": "mm", "grams": "g"})
    )
    assert with_units.biomass == plain.biomass


def test_a_table_without_a_fish(fish):
    assert fish.head(0).depletion.fit(HUGGINS, by="site").empty
    with pytest.raises(dpl.DataError, match="No animal was caught"):
        fish.head(1).assign(**{"pass": np.nan, "length": np.nan}).depletion.fit(HUGGINS, **LENGTH)


def two_sites(*extra, label="trout"):
    rows = [(site, n, label) for site in "ab" for n in [1] * 40 + [2] * 18 + [3] * 6]
    return pd.DataFrame([*rows, *extra], columns=["site", "pass", "note"])


def by_site(rows):
    return rows.depletion.fit("~ huggins(pass, fished=3)", by="site", errors="ignore")


@pytest.mark.slow
@pytest.mark.parametrize("label", ["No fish", " NO CATCH", "no_fish_caught"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_rows_marked_no_fish_are_empty_passes(label, dtype):
    fish = [("c", 1, "trout")] * 3
    marked = two_sites(*fish, ("c", 2, label), ("d", 1, label), ("d", 3, label))
    with pytest.warns(dpl.DepletionWarning, match="taken to mean that nothing was caught"):
        found = by_site(marked.astype({"note": dtype}))
    assert found.removed.tolist() == [64, 64, 3, 0]
    pd.testing.assert_frame_equal(found, by_site(two_sites(*fish, ("d", None, None))))


@pytest.mark.parametrize(("extra", "label"), [([("c", 1, "none")], "trout"), ([], "No fish")])
def test_a_label_that_may_mean_something_else_only_draws_a_warning(extra, label):
    rows = two_sites(*extra, label=label)
    with pytest.warns(dpl.DepletionWarning, match="Counted as one animal each.* in 'note'"):
        assert by_site(rows).removed.sum() == len(rows)
    with pytest.warns(dpl.DepletionWarning, match="Counted as one animal each.* in 'note'"):
        assert rows.depletion.tally("site", "pass", fished=3).catch.sum() == len(rows)


def test_fish_whose_tag_is_none_are_fish():
    assert by_site(two_sites(label="none")).removed.tolist() == [64, 64]


def test_a_lone_row_without_a_species_may_be_an_empty_pass():
    with pytest.warns(dpl.DepletionWarning, match="alone in a period and with no 'species'"):
        by_site(two_sites(("c", 1, None)).rename(columns={"note": "species"}))


def test_years_of_one_site_are_not_added_up_unremarked():
    rows = two_sites().assign(year=lambda d: 2020 + (d.site == "b"), site="Ford")
    with pytest.warns(dpl.DepletionWarning, match="add 'year' to by="):
        by_site(rows)


def test_sites_that_were_fished_on_different_dates_add_up_to_a_total():
    rows = two_sites().assign(date=lambda d: d.site.map({"a": "2020-06-01", "b": "2020-06-09"}))
    assert rows.depletion.fit("~ huggins(pass, fished=3)").removed[0] == 128
    with pytest.warns(dpl.DepletionWarning, match="add 'date' to by="):
        rows.assign(site="a").depletion.fit("~ huggins(pass, fished=3)")
