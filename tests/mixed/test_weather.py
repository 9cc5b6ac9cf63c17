"""Totals of groups that were fished on the same days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.benchmarks.weather import Banks, covers, unaware
from tests.mixed.surveys import REMOVAL, pool, sites
from tests.support import LESLIE

pytestmark = pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")

N0, KEYS = ["n0", "n0_low", "n0_high"], ["survey", "bank"]
POOLS = [{}, {"share_q": True}, {"q": "~ (1 | .)"}]


def model(log, formula=LESLIE, **options):
    return log.depletion.model(formula, **{"by": KEYS, "time": "day"} | options)


@pytest.fixture
def log():
    return Banks().fish(1)[0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"share_q": "survey"}])
@pytest.mark.parametrize(
    "banks",
    [Banks(), Banks("leslie(catch, effort)", unequal=0.8), Banks("delury(catch, effort)", 40)],
)
def test_totals_hold_in_shared_weather(banks, options):
    log, stock = banks.fish(400)
    fit, truth = model(log, f"~ {banks.model}", **options), stock.sum(axis=1)
    assert covers(fit.total("survey"), truth) >= 0.92


@pytest.mark.slow
def test_a_random_intercept_holds_in_all_and_year_by_year():
    whole, years = [], []
    for seed in range(30):
        log, stock = Banks(banks=6, tau=0.2).fish(3, seed)
        fit = model(log.eval("day = day + 365 * survey"), q="~ (1 | .)")
        whole.append(covers(fit.total(), stock.sum()))
        years.append(covers(fit.total("survey"), stock.sum(axis=1)))
    assert min(np.mean(whole), np.mean(years)) >= 0.9


def test_a_part_of_a_pool_feels_the_weather_of_the_rest():
    log, stock = Banks().fish(400)
    fit = model(log, share_q="survey")
    assert covers(fit.total(KEYS), stock.ravel()) >= 0.92
    assert covers(fit.estimates(), stock.ravel()) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"share_q": "survey"}])
@pytest.mark.parametrize("banks", [2, 8, 40])
def test_calm_weather_costs_next_to_no_width(banks, options):
    fit = model(Banks(banks=banks, weather=0, own=0.15).fish(400)[0], **options)
    found, plain = (t.n0_high - t.n0_low for t in (fit.total("survey"), unaware(fit, "survey")))
    assert (found >= plain).all()
    assert (found == plain).mean() > 0.9
    assert (found / plain).mean() < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"share_q": "survey"}])
@pytest.mark.parametrize("formula", [LESLIE, "~ generalized(catch, effort, m=0.01, fleet=gear)"])
def test_copies_of_a_bank_know_no_more_than_one(formula, options):
    one = Banks(banks=1, days=40, weather=0, own=0.1, fleets=2).fish(25)[0]
    copies = pd.concat([one.assign(bank=bank) for bank in range(10)])
    found, alone = (model(table, formula, **options).total("survey") for table in (copies, one))
    for limit in N0[1:]:
        ratio = (found[limit] - found.n0) / (alone[limit] - alone.n0)
        assert_allclose(ratio.median(), 10, rtol=0.15)


def test_categories_share_their_hauls():
    one = Banks(banks=1, days=40, weather=0).fish(1)[0].eval("other = catch")
    fit = model(one, "~ leslie([catch, other], effort)")
    assert_allclose(fit.total().n0_se, fit.total("category").n0_se.sum(), rtol=0.05)


@pytest.mark.parametrize("options", POOLS)
def test_different_years_share_nothing(log, options):
    fit = model(log.eval("day = day + 365 * bank"), **options)
    assert_frame_equal(fit.total(), unaware(fit))


@pytest.mark.slow
@pytest.mark.parametrize("options", POOLS)
def test_dates_numbers_and_no_time_agree(log, options):
    dated = log.assign(day=pd.Timestamp("2020-06-01") + pd.to_timedelta(log.day, "D"))
    fit = model(log, **options)
    assert fit.total().n0_se[0] > 1.5 * unaware(fit).n0_se[0]
    assert_frame_equal(model(dated.sample(frac=1, random_state=0), **options).total(), fit.total())
    assert_frame_equal(model(log, time=None, **options).total(), fit.total())


@pytest.mark.parametrize("options", [{}, {"share_q": "survey"}])
def test_a_sum_does_not_depend_on_its_neighbours(options):
    log = Banks().fish(3)[0]
    alone = model(log.query("survey == 1"), **options).total()
    assert_allclose(model(log, **options).total("survey")[N0][1:2], alone[N0])


def test_a_sample_keeps_the_weather_that_its_scatter_cannot_show():
    log, stock = Banks(banks=40, unequal=0.1).fish(300)
    fit, sample = model(log.query("bank < 8")), {"size": 1, "extent": 40}
    assert covers(fit.total("survey", **sample), stock.sum(axis=1)) >= 0.92
    assert covers(unaware(fit, "survey", **sample), stock.sum(axis=1)) < 0.8


def test_a_pool_without_an_upper_limit_lowers_its_lower_one():
    fit = model(Banks(hazard=0.2).fish(100)[0], share_q="survey")
    found, plain = fit.total("survey"), unaware(fit, "survey")
    weak = plain.status == "weak"
    assert weak.any()
    assert (found.n0_low < plain.n0_low)[weak].all()
    assert ((plain.status == "ok") & (found.status == "weak")).any()


def test_passes_share_weather_only_by_date():
    table = sites(size=400, later=-0.6, passes=6)
    fit = pool(table, q="~ species + z")
    assert_frame_equal(fit.total(), unaware(fit))
    table["pass"] = pd.Timestamp("2020-06-01") + pd.to_timedelta(table["pass"], "D")
    assert pool(table, REMOVAL, q="~ species + z").total().n0_se[0] > fit.total().n0_se[0]


@pytest.mark.parametrize("options", POOLS)
def test_awkward_groups_leave_the_weather_of_the_rest(log, options):
    odd = pd.concat(
        [
            log.query("bank == 0").assign(bank=-1, catch=0, effort=0),
            log.query("bank == 1").assign(bank=-2, catch=0),
            log.query("bank == 2 and day == 3").assign(bank=-3),
            log.query("bank == 3").assign(bank=-4, catch=np.nan),
        ]
    )
    fit = model(pd.concat([odd, log]), errors="ignore", **options)
    assert 0 < fit.total().n0_low[0] < unaware(fit).n0_low[0]


@pytest.mark.slow
@pytest.mark.parametrize("options", POOLS)
def test_an_exact_fit_has_no_weather(options):
    log = pd.concat(dpl.simulate(1e4, 0.1, 1, periods=8, seed=0).assign(bank=b) for b in range(3))
    log["catch"] = 1000 * 0.9**log.period
    fit = log.depletion.model(LESLIE, by="bank", **options)
    assert_frame_equal(fit.total(), unaware(fit))


@pytest.mark.slow
@pytest.mark.parametrize(("weather", "least", "most"), [(0.2, 0.95, 1), (0, 0, 0.03)])
def test_a_pools_quota_says_that_it_shares_its_weather(weather, least, most):
    fit = model(Banks(weather=weather).fish(200)[0], share_q="survey")
    assert least <= fit.quota(0).failed.str.contains("weather").mean() <= most
    if weather:
        with pytest.warns(dpl.DepletionWarning, match="errors move together"):
            fit.forecast(1)
