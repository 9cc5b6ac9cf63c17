"""Comparisons between kinds, and arithmetic on percents and temperatures."""

import numpy as np
import pandas as pd
import patsy
import pint
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.support import LESLIE, NUMBERS, bare, logbook

DATES = pd.Series(pd.date_range("2023-06-05", periods=12))


def left_out(subset, env=None, **columns):
    log = logbook().assign(**columns)
    used = log.depletion.model(LESLIE, subset=subset, env=env, errors="ignore").augment().used
    return np.flatnonzero(~used).tolist()


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.dt.date,
        DATES.astype("timestamp[us][pyarrow]"),
        DATES.dt.tz_localize("Pacific/Honolulu"),
        DATES.dt.to_period("D"),
        DATES.astype("category"),
        DATES.dt.strftime("%d %B %Y"),
    ],
    ids=lambda dates: str(dates.dtype),
)
@pytest.mark.parametrize(
    "subset", ["x != '2023-06-05'", "x not in ['2023-06-05']", "x > '5 June 2023'"]
)
def test_dates_of_any_kind_meet_text(dates, subset):
    assert left_out(subset, x=dates) == [0]


@pytest.mark.parametrize(
    ("subset", "first", "rest"),
    [
        ("x != '2023-06-05'", DATES[0] + pd.Timedelta(hours=9), DATES[1]),
        ("x != '2023-06'", DATES[9], pd.Timestamp("2023-07-01")),
        ("x > '2023'", DATES[9], pd.Timestamp("2024-01-01")),
        ("x != '2023-06-05'", pd.Period("2023-06-05 09:00", "h"), pd.Period("2023-06-06", "h")),
        ("x >= '2021-05-29'", "2021-05-28 19:00:00-10:00", "2021-05-29 09:00:00-10:00"),
        ("x != 'June'", "Jun", "Jul"),
        ("x != '1-Jun'", "01-Jun", "02-Jun"),
        ("x != '2021-02'", "Feb-21", "Mar-21"),
        ("x != True", "TRUE", "FALSE"),
        ("x != 'yes'", True, False),
        ("x not in ('full')", "full", "new"),
        ("x not in 7", 7, 8),
        ("x != '2020'", 2020, 2021),
        ("x not in ['7', 9]", 7, 8),
        ("x != 7", "007", "12b"),
        ("x > 1", "Pass 1", "Pass 10"),
        ("x > 'Feb'", "Feb", "Apr"),
        ("x > '9:30'", "9:00", "10:00"),
        ("x != '1:30'", pd.Timedelta(minutes=90), pd.Timedelta(hours=2)),
    ],
)
def test_one_side_is_converted(subset, first, rest):
    assert left_out(subset, x=[first] + [rest] * 11) == [0]


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("date <= '12/06/2023'", "ambiguous"),
        ("date > 2023-6-5", "cannot be compared"),
        ("date != 'June'", "not a full date"),
        ("day != 'first day x'", "cannot be compared"),
        ("moon != 3", "cannot be compared"),
        ("moon != True", "cannot be compared"),
        ("moon != None", "isna"),
        ("'full' in moon", "column first"),
    ],
)
def test_what_can_never_be_equal_is_an_error(subset, message):
    with pytest.raises(dpl.DepletionError, match=message):
        left_out(subset, date=DATES)


def test_a_boundary_survives_conversion_and_single_precision():
    depth = pd.DataFrame({"x": [0.7] + [0.8] * 11}).depletion.with_units(x="m")
    assert left_out("x != '70 cm'", **depth) == [0]
    sea = pd.DataFrame({"x": [10] + [11] * 11}).depletion.with_units(x="degC")
    assert left_out("x > '50 degF'", **sea) == [0]
    assert left_out("x != 0.3", x=np.float32([0.3] + [0.4] * 11)) == [0]


def test_a_label_that_misses_by_its_case_draws_a_warning():
    with pytest.warns(dpl.DepletionWarning, match="'Full' does not match 'full'"):
        left_out("moon != 'Full'")


@pytest.mark.parametrize(
    "subset",
    ["air > sea", "air - sea > 0", "sea + 1 < air", "air > lim", "maximum(sea, air) > 20.5"],
)
def test_temperatures_meet_on_one_scale(subset):
    both = pd.DataFrame({"sea": 20.0, "air": [60.0] + [75.0] * 11}).depletion.with_units(
        sea="degC", air="degF"
    )
    assert left_out(subset, {"lim": pint.Quantity(20, "degC")}, **both) == [0]


@pytest.mark.parametrize("catch_unit", [{}, {"catch": "kg"}])
@pytest.mark.parametrize(
    ("removals", "factor"),
    [
        ("catch * (1 + discard)", 1.2),
        ("catch * (1 + discard / 100)", 1.2),
        ("catch + catch * discard", 1.2),
        ("catch + 0.01 * discard * catch", 1.2),
        ("catch * (100 + discard) / 100", 1.2),
        ("catch / (1 - discard)", 1.25),
        ("catch * 100 / (100 - discard)", 1.25),
        ("catch * exp(discard)", np.exp(0.2)),
    ],
)
def test_a_percent_is_a_share(removals, factor, catch_unit):
    log = logbook().assign(discard=20).depletion.with_units(discard="%", **catch_unit)
    found = log.depletion.fit(
        f"~ leslie(catch, effort, removals={removals})", subset="discard > 15"
    )
    assert_allclose(bare(found).n0, factor * logbook().depletion.fit(LESLIE).n0)


def test_a_given_catch_rate_is_put_in_the_catchs_unit():
    formula, log = "cpue ~ delury(catch, effort)", logbook()
    rated = log.assign(cpue=log.catch / log.effort / 0.45359237)
    for more in ({}, {"effort": "trap"}):
        found = rated.depletion.fit(formula, units={"catch": "kg", "cpue": "lb/trap"} | more)
        assert_allclose(bare(found)[NUMBERS], log.depletion.fit(formula)[NUMBERS])
    with pytest.raises(dpl.UnitError, match="shrimp/trap"):
        rated.depletion.fit(formula, units={"catch": "kg", "cpue": "shrimp/trap"})
    with pytest.warns(dpl.DepletionWarning, match="2.2 times catch over effort"):
        rated.depletion.fit(formula)


@pytest.mark.parametrize("name", ["weight", "cumulative", "response", "Intercept", "q"])
def test_a_covariate_may_have_any_name(name):
    fit, other = (
        logbook().rename(columns={"temp": n}).depletion.model(f"{LESLIE} + {n}")
        for n in ("temp", name)
    )
    assert_allclose(other.to_statsmodels().params, fit.to_statsmodels().params)
    assert_allclose(other.tidy().p_value, fit.tidy().p_value)


def test_codings_and_bases_are_fitted_or_explained():
    log = logbook()
    assert log.depletion.fit(f"{LESLIE} + C(moon, Treatment)").n0.equals(
        log.depletion.fit(f"{LESLIE} + moon").n0
    )
    for term, message in (("C(moon, 'new')", "Treatment"), ("bs(temp, df=3)", "several columns")):
        with pytest.raises(dpl.FormulaError, match=message):
            log.depletion.fit(f"{LESLIE} + {term}", env={"bs": patsy.bs})
