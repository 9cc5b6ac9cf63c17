"""The numbers of `standardize`, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import depletion_formula as dpl
from tests.benchmarks.trips import KINDS, Fleet, cell


def logbook(seed=0, boats=5, days=8, zeros=0.15):
    rng, size = np.random.default_rng(seed), boats * days * 2
    boat, day = rng.integers(0, boats, size), rng.integers(0, days, size)
    pots, depth, soak = rng.uniform([20, 30, 1], [200, 90, 3], (size, 3)).T
    rate = rng.lognormal(0, 0.3, boats)[boat] * np.exp(depth / 100 - day / days)
    catch = pots * rate * rng.gamma(6, 1 / 6, size) * (rng.random(size) >= zeros)
    names = {"boat": [f"b{n}" for n in boat], "bait": rng.choice(["squid", "cod"], size)}
    return pd.DataFrame(names).assign(day=day, pots=pots, depth=depth, soak=soak, catch=catch)


def standardize(trips, formula="catch ~ boat", **options):
    return trips.depletion.standardize(formula, "pots", "day", **options)


def glm(trips, terms="boat", offset=0):
    """Give cpue and its error, by a dense fit and the delta method."""
    x, days = np.asarray(patsy.dmatrix(f"C(day) + {terms} - 1", trips)), trips.day.nunique()
    model = sm.GLM(trips.catch, x, sm.families.Poisson(), offset=offset + np.log(trips.pots))
    fit = model.fit(tol=1e-12)
    gamma = fit.params.to_numpy()[days:]
    worth = (trips.pots * np.exp(x[:, days:] @ gamma + offset)).to_numpy()
    cpue = np.exp(fit.params.to_numpy()[:days]) * worth.sum() / trips.pots.sum()
    gradient = np.hstack([np.eye(days), np.tile(worth @ x[:, days:] / worth.sum(), (days, 1))])
    covariance = fit.cov_params().to_numpy() * fit.pearson_chi2 / fit.df_resid
    return cpue, cpue * np.sqrt(np.diag(gradient @ covariance @ gradient.T))


@pytest.mark.parametrize(
    "terms",
    ["1", "boat", "boat + depth", "boat * bait", "boat + bait:depth", "bait + depth * soak"],
)
def test_without_limits_it_is_the_quasi_poisson_glm(terms):
    trips = logbook(days=12)
    found, (cpue, se) = standardize(trips, f"catch ~ {terms}"), glm(trips, terms)
    assert_allclose(found.cpue, cpue, rtol=1e-7)
    assert_allclose(found.cpue_se, se, rtol=1e-6)
    assert_allclose(found.catch, trips.groupby("day").catch.sum())
    assert_allclose(found.catch / found.effort, cpue, rtol=1e-7)
    assert found.effort.sum() == pytest.approx(trips.pots.sum())


def test_offsets_bases_and_terms_that_repeat_the_boat():
    trips = logbook().assign(length=lambda d: d.boat.str[1].astype(int) ** 2 + 0.5)
    found = standardize(trips, "catch ~ boat + length + poly(depth, 2) + offset(log(soak))")
    expected = glm(trips, "boat + depth + I(depth**2)", np.log(trips.soak))
    assert_allclose([found.cpue, found.cpue_se], expected, rtol=1e-6)


def test_neither_the_unit_nor_the_origin_of_a_term_matters():
    trips = logbook()
    found = standardize(trips.assign(depth=57 + trips.depth * 1e-6), "catch ~ boat + depth")
    assert_allclose(found.cpue, glm(trips, "boat + depth")[0], rtol=1e-6)


def test_five_hundred_boats():
    trips = logbook(boats=500, days=20, zeros=0)
    power = trips.boat.str[1:].astype(int) % 7 + 1
    found = standardize(trips.assign(catch=trips.pots * power * 0.9**trips.day))
    assert_allclose(found.cpue, np.average(power, weights=trips.pots) * 0.9 ** np.arange(20))


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
def test_with_limits_it_completes_catches_by_the_censored_likelihood(whole):
    trips = logbook(boats=4, days=5).round({"catch": 0 if whole else 9})
    trips = trips.assign(most=np.where(trips.bait == "cod", 150, 190))
    trips = trips.assign(catch=np.minimum(trips.catch, trips.most))
    some = trips[trips.catch > 0]
    x = np.asarray(patsy.dmatrix("0 + C(day) + boat", some))
    capped = (some.catch == some.most).to_numpy()
    y = some.catch.to_numpy() - 0.5 * whole * capped

    def law(p):
        return np.exp(p[0]), some.pots.to_numpy() * np.exp(x @ p[1:] - p[0])

    def loss(p):
        k, scale = law(p)
        each = np.where(
            capped, stats.gamma.logsf(y, k, 0, scale), stats.gamma.logpdf(y, k, 0, scale)
        )
        return x.shape[1] / 2 * p[0] - each.sum()

    k, scale = law(optimize.minimize(loss, np.zeros(x.shape[1] + 1), jac="3-point").x)
    filled = trips.copy()
    filled.loc[some.index[capped], "catch"] = [
        stats.gamma(k, 0, s).expect(lb=low, conditional=True)
        for s, low in zip(scale[capped], y[capped], strict=True)
    ]
    found = standardize(trips, limit="most")
    assert capped.sum() > 5
    assert_allclose(found.cpue, glm(filled)[0], rtol=1e-5)
    assert_allclose(found.catch, trips.groupby("day").catch.sum())
    assert_allclose(found.catch / found.effort, found.cpue)
    assert found.n_capped.tolist() == (trips.catch == trips.most).groupby(trips.day).sum().tolist()


def test_a_limit_that_no_trip_reaches_changes_nothing():
    trips = logbook()
    found = standardize(trips, limit=1e6)
    assert_allclose([found.cpue, found.cpue_se], glm(trips), rtol=1e-6)


def test_catches_without_noise_are_recovered_from_under_the_limit():
    trips = logbook(days=12)
    power = trips.boat.str[1].astype(int) + 3
    catch = trips.pots * power * 0.9**trips.day
    found = standardize(trips.assign(catch=np.minimum(catch, 600)), limit=600)
    assert found.n_capped.sum() > 10
    assert_allclose(found.cpue, np.average(power, weights=trips.pots) * 0.9**found.day, rtol=1e-3)


def test_errors_under_a_limit_match_the_spread_between_replicates():
    rng, (season, day, boat) = np.random.default_rng(0), np.indices((300, 2, 40)).reshape(3, -1)
    catch = np.minimum(rng.gamma(6, 100 / 6, len(day)), 95)
    trips = pd.DataFrame({"season": season, "day": day, "boat": boat, "catch": catch, "pots": 1})
    found = standardize(trips, "catch ~ 1", by="season", limit=95)
    assert found.cpue.median() == pytest.approx(100, rel=0.02)
    assert found.cpue_se.mean() == pytest.approx(found.cpue.std(), rel=0.15)


@pytest.mark.slow
def test_each_group_is_fitted_as_if_alone():
    parts = {n: logbook(n, *size) for n, size in enumerate([(5, 8), (6, 7), (30, 4), (4, 30)])}
    parts[1] = parts[1].assign(catch=parts[1].catch * 1e-6, bait="cod")
    trips = pd.concat(parts, names=["season", None]).sample(frac=1, random_state=0)
    found = standardize(trips, "catch ~ boat + bait:depth", by="season")
    for season, part in parts.items():
        ours = found[found.season == season]
        assert_allclose([ours.cpue, ours.cpue_se], glm(part, "boat + bait:depth"), rtol=1e-5)
    trips = trips.assign(catch=np.minimum(trips.catch, 250))
    together = standardize(trips, by="season", limit=250)
    apart = [standardize(part, limit=250) for _, part in trips.groupby("season")]
    pd.testing.assert_frame_equal(together.iloc[:, 1:], pd.concat(apart, ignore_index=True))


def test_a_period_and_a_boat_that_caught_nothing():
    trips = logbook()
    trips.loc[(trips.day == 6) | (trips.boat == "b2"), "catch"] = 0
    found = standardize(trips)
    assert_allclose(found.cpue, glm(trips)[0], atol=1e-7)
    assert found.cpue[6] == 0
    assert found.effort[6] > 0
    assert found.cpue_se.isna().tolist() == [day == 6 for day in range(8)]
    assert found.effort.sum() == pytest.approx(trips.pots.sum())


def test_a_boat_that_was_always_capped_adds_only_its_catch():
    trips = logbook()
    best = pd.DataFrame({"boat": "best", "day": range(8), "pots": 100, "catch": 5000})
    found = standardize(pd.concat([trips, best]), limit=5000)
    assert_allclose(found.cpue, glm(trips)[0], rtol=1e-6)
    assert_allclose(found.catch, trips.groupby("day").catch.sum() + 5000)


def test_a_period_that_was_all_capped_is_blank_and_still_removed():
    trips = logbook(days=12)
    trips.loc[trips.day == 1, "catch"] = 1000
    with pytest.warns(dpl.DepletionWarning, match=r"blank in 1 period \(1\).* was capped"):
        found = standardize(trips, limit=1000)
    assert found.loc[1, ["effort", "cpue", "cpue_se"]].isna().all()
    assert_allclose(found.cpue.drop(1), glm(trips[trips.day != 1])[0], rtol=1e-6)
    formula = "~ generalized(catch, effort)"
    with pytest.warns(dpl.DepletionWarning, match="still counted as removed: 1 row"):
        fit = found.depletion.model(formula, time="day", errors="ignore")
    assert fit.estimates().removed[0] == pytest.approx(trips.catch.sum())
    assert fit.estimates().n_obs[0] == 11
    found.depletion.fit(formula, time="day", subset="effort > 0", errors="ignore")


@pytest.mark.parametrize("link", [None, 0, 1000], ids=["no trip", "a zero", "a capped trip"])
def test_periods_that_share_no_boat_with_the_rest_are_blank(link):
    trips = logbook(zeros=0)
    trips.loc[trips.day < 2, "boat"] += " early"
    if link is not None:
        trips.loc[len(trips)] = {"boat": "b0 early", "day": 4, "pots": 1e-9, "catch": link}
    both = pd.concat([trips.assign(bank="split"), logbook(1).assign(bank="whole")])
    with pytest.warns(dpl.DepletionWarning, match=r"2 periods \(split / 0, split / 1\).* no boat"):
        found = standardize(both, by="bank", limit=1000)
    assert found[["effort", "cpue"]][:2].isna().all(axis=None)
    assert_allclose(found.cpue[2:8], glm(trips[~trips.boat.str.contains("early")])[0], rtol=1e-6)
    assert_allclose(found.cpue[8:], glm(logbook(1))[0], rtol=1e-6)


def test_blank_periods_still_tell_of_a_boat_that_was_capped_in_the_rest():
    trips = logbook(days=12, zeros=0).assign(moon=lambda d: d.day > 8)
    power = trips.boat.map({"b0": 50}).fillna(2)
    catch = np.where(trips.moon, 0.001, 1) * 100 * power * 0.9**trips.day
    trips = trips.assign(pots=100, catch=np.minimum(catch, 1000))
    with pytest.warns(dpl.DepletionWarning, match=r"blank in 3 periods \(9, 10, 11\).* no boat"):
        found = standardize(trips, "catch ~ boat + moon", limit=1000)
    assert_allclose(found.cpue[:9], power[~trips.moon].mean() * 0.9 ** np.arange(9), rtol=1e-3)


def test_a_long_chain_of_boats_links_its_ends():
    day = np.repeat(np.arange(300), 2)
    boat = day + np.tile([0, 1], 300)
    trips = pd.DataFrame({"day": day, "boat": boat, "pots": 1, "catch": (1 + boat % 3) * 0.99**day})
    found = standardize(trips, "catch ~ factor(boat)")
    assert_allclose(found.cpue, np.mean(1 + boat % 3) * 0.99**found.day, rtol=1e-6)


def test_too_few_exact_trips_give_no_rate():
    trips = pd.DataFrame({"day": [1, 1, 2], "catch": [50, 40, 20], "pots": 1})
    with pytest.warns(dpl.DepletionWarning, match="too few trips below the limit"):
        found = standardize(trips, "catch ~ 1", limit=50)
    assert found[["effort", "cpue", "cpue_se"]].isna().all(axis=None)


@pytest.mark.slow
def test_limits_for_the_stock_hold_when_a_third_of_trips_are_capped():
    found = cell(Fleet(capped=0.35), 100)
    assert found["raw coverage"] < 0.3
    assert found["standardised coverage"] >= 0.93
    assert abs(found["standardised bias"]) < 0.04


def anglers(size=2.0, extra_zeros=0.25, seed=0):
    rng, (day, boat, _) = np.random.default_rng(seed), np.indices((4, 3, 40)).reshape(3, -1)
    pots = rng.uniform(0.5, 2, len(day))
    mean = 5 * pots * 0.8**day * 1.2**boat
    catch = rng.negative_binomial(size, size / (size + mean)) * (rng.random(len(day)) > extra_zeros)
    most = rng.choice([6, 9], len(day))
    columns = {"day": day, "boat": [f"b{n}" for n in boat], "pots": pots, "most": most}
    return pd.DataFrame(columns).assign(catch=np.minimum(catch, most))


@pytest.mark.slow
def test_small_counts_are_completed_by_a_censored_negative_binomial():
    trips = anglers()
    x = np.asarray(patsy.dmatrix("0 + C(day) + boat", trips))
    y, capped = trips.catch.to_numpy(), (trips.catch == trips.most).to_numpy()

    def law(p):
        size, mean = np.exp(p[0]), trips.pots.to_numpy() * np.exp(x @ p[2:])
        return stats.nbinom(size, size / (size + mean))

    def loss(p):
        extra, each = stats.logistic.cdf(p[1]), np.where(capped, law(p).sf(y - 1), law(p).pmf(y))
        return -np.log(extra * (y == 0) + (1 - extra) * each).sum()

    best = law(optimize.minimize(loss, np.zeros(x.shape[1] + 2), jac="3-point").x)
    counts = np.arange(1000)[:, None]
    tail = best.pmf(counts) * (counts >= y)
    filled = trips.assign(catch=np.where(capped, (counts * tail).sum(0) / tail.sum(0), y))
    assert_allclose(standardize(trips, limit="most").cpue, glm(filled)[0], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "extra_zeros"), [(1e6, 0), (3, 0), (1e6, 0.3)])
def test_rates_and_errors_of_capped_counts_match_the_truth(size, extra_zeros):
    rng, (season, day, _) = np.random.default_rng(1), np.indices((80, 4, 240)).reshape(3, -1)
    means = np.array([6, 4.5, 3, 1.5])
    catch = rng.negative_binomial(size, size / (size + means[day]))
    catch = np.minimum(catch * (rng.random(len(day)) >= extra_zeros), 5)
    trips = pd.DataFrame({"season": season, "day": day, "catch": catch, "pots": 1})
    days = standardize(trips, "catch ~ 1", by="season", limit=5).groupby("day")
    assert_allclose(days.cpue.median(), means * (1 - extra_zeros), rtol=0.04)
    assert_allclose(days.cpue_se.mean(), days.cpue.std(), rtol=0.3)


def test_rounded_weights_are_not_taken_for_poisson_counts():
    rng, (day, _) = np.random.default_rng(0), np.indices((3, 2000)).reshape(2, -1)
    means = np.array([10, 7, 4])
    catch = np.minimum((means[day] * rng.gamma(30, 1 / 30, len(day))).round(), 10)
    trips = pd.DataFrame({"day": day, "catch": catch, "pots": 1})
    assert_allclose(standardize(trips, "catch ~ 1", limit=10).cpue, means, rtol=0.015)


@pytest.mark.slow
def test_each_group_chooses_between_counts_and_weights_as_if_alone():
    weights = logbook().assign(most=200, catch=lambda d: np.minimum(d.catch, 200))
    parts = [anglers(), weights, anglers(1e6, 0), weights.round(), anglers(seed=1)]
    together = standardize(
        pd.concat(parts, keys=range(5), names=["season"]), by="season", limit="most"
    )
    apart = pd.concat([standardize(part, limit="most") for part in parts])
    assert_allclose(together[["cpue", "cpue_se"]], apart[["cpue", "cpue_se"]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts, with a bag limit of 5", "Poisson counts, limit 20"])
def test_limits_for_the_stock_hold_under_a_bag_limit(kind):
    found = cell(KINDS[kind], 100)
    assert found["standardised coverage"] >= 0.9  # 95%, less two standard errors
    assert abs(found["standardised bias"]) < 0.04
