"""Spellings whose meaning in R is not the one that Python's libraries would give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.formula.test_r_spelling import evaluate
from tests.support import LESLIE, logbook

LOG = logbook([24]).assign(bait=["fish", "squid"] * 12, ground=["mud"] * 3 * 4 + ["rock"] * 12)
SITES = pd.DataFrame({"p1": [40, 31], "p2": [18, 12], "p3": [7, 5], "p4": [3, 1]})


def terms(text, log=LOG, **options):
    return log.depletion.model(f"{LESLIE} + {text}", **options).tidy()


@pytest.mark.parametrize(
    ("text", "same", "env"),
    [
        ("ground + bait %in% ground", "ground + bait:ground", {}),
        ("temp %in% bait %in% ground", "temp:bait:ground", {}),
        ("temp %in% factor(bait) + temp:factor(bait)", "temp:factor(bait)", {}),
        ("temp %in% w", "temp:bait", {"w": LOG.bait.tolist()}),
        ("moon %in% c('new')", "I(moon == 'new')", {}),
        ("moon %in% dark", "I(moon == 'new')", {"dark": ["new"]}),
    ],
)
def test_in_nests_columns_and_tests_lists(text, same, env):
    assert_allclose(terms(text, env=env).estimate, terms(same).estimate)


def test_round_takes_the_nearer_neighbour():
    rows = pd.DataFrame({"x": [0.15, 0.25, 0.35, 0.65, -0.15, 2.5, 1250, 1e300, np.nan]})
    for digits in (1, 0, -2):
        expected = [round(x, digits) for x in rows.x.tolist()]
        np.testing.assert_array_equal(evaluate(f"round(x, {digits})", rows), expected)
    assert evaluate("round(x, 1)", rows.depletion.with_units(x="kg")).m_as("kg")[0] == 0.1


@pytest.mark.parametrize(
    ("levels", "ref", "others"),
    [([1, 5, 9], "2", "19"), ([2, 3, 4], "'2'", "34"), ([5, 6, 7], "6", "57")],
)
def test_relevel_counts_places(levels, ref, others):
    found = terms(f"relevel(factor(hooks), ref={ref})", LOG.assign(hooks=levels * 8))
    assert "".join(found.term.str.extract(r"\[T\.(\d)")[0].dropna()) == others


def test_a_place_that_is_also_a_level_draws_a_warning():
    log = LOG.assign(hooks=[2, 3, 4] * 8)
    with pytest.warns(dpl.DepletionWarning, match="reference level is '3'"):
        terms("relevel(factor(hooks), ref=2)", log)
    with pytest.raises(dpl.FormulaError, match="neither a level nor the position"):
        terms("relevel(factor(hooks), ref=0)", log)


def test_a_number_that_matches_two_codes_draws_a_warning():
    with pytest.warns(dpl.DepletionWarning, match="'4.1', '4.10' are equal"):
        evaluate("site == 4.1", pd.DataFrame({"site": ["4.1", "4.10", "5"]}))


@pytest.mark.parametrize(
    ("ranged", "listed"),
    [
        ("removal(cbind(p1:p4))", "removal(cbind(p1, p2, p3, p4))"),
        ("removal(passes(p1, p2:p3))", "removal(cbind(p1, p2, p3))"),
        ("leslie(c(p1:p2), 1, removals=c(p3:p4))", "leslie(c(p1, p2), 1, removals=c(p3, p4))"),
    ],
)
def test_a_range_of_columns(ranged, listed):
    assert_frame_equal(*(dpl.fit(SITES, f"~ {f}", errors="ignore") for f in (ranged, listed)))


@pytest.mark.parametrize("names", [("p1", "sec1", "p2", "p3"), ("p1", "p10", "p2", "p3")])
def test_a_range_takes_in_no_stranger(names):
    with pytest.raises(dpl.FormulaError, match="not one series"):
        dpl.fit(SITES.set_axis(names, axis="columns"), "~ removal(cbind(p1:p3))")


def test_fleets_in_columns_are_shown_their_long_form():
    with pytest.raises(dpl.FormulaError, match=r"\('p1', 'p3'\), \('p2', 'p4'\).*fleet=gear"):
        dpl.fit(SITES, "~ generalized(cbind(p1, p2), cbind(p3, p4))")
