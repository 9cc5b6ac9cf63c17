import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.support import LESLIE, NUMBERS, logbook, only


@pytest.fixture
def log():
    return logbook((15,))


@pytest.mark.parametrize(
    "formula",
    [
        "~ leslie(catch, effort)",
        "leslie(catch, effort)",
        "  cpue ~\n leslie(effort=effort, catch=catch) + 1",
        "catch / effort ~ leslie(catch, effort)",
        "I(cpue * 1) ~ leslie(Q('catch'), `effort`, removals=catch, weights=2)",
        "CPUE ~ leslie(Catch, ` EFFORT `)",
        "~ leslie(np.maximum(fillna(catch, 0), 0), where(effort > 0, effort, 1))",
        "~ leslie(catch, effort) + temp - temp",
        "~ leslie(catch" + " + 0" * 300 + ", effort)",
    ],
)
def test_ways_to_write_one_fit(log, formula):
    assert_allclose(log.depletion.fit(formula)[NUMBERS], log.depletion.fit(LESLIE)[NUMBERS])


@pytest.mark.parametrize("left", ["log(cpue)", "np.log(cpue)", "log(catch / effort)", "cpue"])
def test_ways_to_write_delury(log, left):
    found = log.depletion.fit([f"{left} ~ delury(catch, effort)", "~ delury(catch, effort)"])
    assert_allclose(found.n0[0], found.n0[1])


def test_a_cpue_column_is_the_response(log):
    found = log.assign(cpue=2 * log.catch / log.effort).depletion.fit(
        [LESLIE, "~ leslie(catch, effort)"]
    )
    assert_allclose(found.q[0], 2 * found.q[1])


def test_awkward_names(log):
    odd = log.rename(
        columns={"catch": "fångst (kg)", "effort": "µ~#", "temp": "a b", "moon": "c d"}
    )
    fit = odd.depletion.model("~ leslie(`fångst (kg)`, Q('µ~#')) + `a b` + `c d`")
    assert_allclose(fit.estimates().n0, log.depletion.fit(f"{LESLIE} + temp + moon").n0)
    assert "a b" in fit.tidy().term.tolist()


def test_interactions_are_patsys(log):
    terms = log.depletion.model(f"{LESLIE} + moon * temp").tidy().term.tolist()
    assert terms[3:] == [
        "moon[T.half]",
        "moon[T.new]",
        "temp",
        "moon[T.half]:temp",
        "moon[T.new]:temp",
    ]


def test_env_adds_names_and_the_callers_frame_does_not(log):
    factor = 2
    env = {"factor": factor, "twice": lambda x: 2 * x, "when": "midpoint", "extra": log.catch[::-1]}
    formulas = [
        "~ leslie(catch * factor, effort, cumulative=when)",
        "~ leslie(twice(catch), effort)",
        "~ leslie(catch + extra, effort)",
    ]
    assert_allclose(log.depletion.fit(formulas, env=env).n0, 2 * only(log.depletion.fit(LESLIE)).n0)
    with pytest.raises(dpl.FormulaError, match="no column 'factor'"):
        log.depletion.fit("~ leslie(catch * factor, effort)")


def test_categories_in_wide_form_are_those_in_long_form(laysan):
    names = ["legal", "sublegal", "berried"]
    wide = laysan.depletion.fit("cpue ~ leslie([legal, sublegal, berried], effort)", time="day")
    long = laysan.melt(["day", "effort"], names, "category", "catch").depletion.fit(
        LESLIE, by="category"
    )
    assert wide.category.tolist() == names
    assert_allclose(wide[NUMBERS], long.set_index("category").loc[names, NUMBERS])
    with pytest.warns(dpl.DepletionWarning, match="'sublegal', 'berried' .no_removals"):
        kept = laysan.depletion.fit(
            "~ leslie([legal, sublegal, berried], effort, removals=[legal, 0, 0])"
        )
    assert kept.status.tolist() == ["ok", "no_removals", "no_removals"]


def test_a_list_of_formulas_is_stacked(banks):
    found = banks.depletion.fit([LESLIE, "~ delury([catch], effort)"], by="bank")
    assert found.columns[:4].tolist() == ["bank", "category", "model", "formula"]
    assert found.model.tolist() == ["leslie"] * 3 + ["delury"] * 3
    with pytest.raises(dpl.FormulaError, match="one formula"):
        banks.depletion.model([LESLIE])


@pytest.mark.parametrize(
    ("formula", "message", "culprit"),
    [
        ("cpue ~ leslie(cach, effort)", "Did you mean 'catch'", "cach"),
        ("cpue ~ leslie(`é`, efort)", "no column 'é'", "`é`"),
        ("cpue ~ leslie(catch + 0 * (moon == 'é'), efort)", "Did you mean 'effort'", "efort"),
        ("cpue ~ lesley(catch, effort)", "Did you mean 'leslie'", "lesley"),
        ("cpue ~ leslie(catch, effort, wieghts=effort)", "Did you mean 'weights'", "wieghts"),
        ("cpue ~ leslie(catch, effort, cumulative='strat')", "Did you mean 'start'", "'strat'"),
        ("cpue ~ leslie(catch, effort, ar1=true)", "Did you mean True", "true"),
        ("cpue ~ leslie(catch, effort) + lg(temp)", "Did you mean 'log'", "lg"),
        ("cpue ~ leslie(catch)", "effort is missing", "leslie(catch)"),
        ("cpue ~ leslie(catch, effort, temp)", "one too many", "temp"),
        ("cpue ~ leslie(catch, effort", "never closed", "("),
        ("cpue ~ leslie(catch, effort) - 1", "intercept", "- 1"),
        ("cpue ~ leslie(catch, effort) + 0", "intercept", "0"),
        ("cpue ~ leslie(catch, effort) ~ temp", "one ~", "~"),
        ("cpue ~ leslie(catch, effort) * temp", "crossed", "leslie(catch, effort)"),
        ("~ leslie(catch, effort) + delury(catch, effort)", "one model", "delury(catch, effort)"),
        ("cpue ~ leslie(catch.kg^2, effort) | bank", "no column 'catch.kg'", "catch.kg"),
        ("cpue ~ leslie(catch * (!é %in% 1:2), effort)", "no column 'é'", "é"),
        ("cpue ~ leslie(log$catch, effort)", "without its frame", "$"),
        ("cpue ~ leslie(catch, effort) + I(day = 2 = 3)", "write ==", "="),
        ("cpue ~ leslie(catch, effort) + temp:offset(day)", "stands alone", "temp"),
        ("cpue ~ leslie(catch, effort) + poly(temp, 500)", "from 1 to 30", "poly(temp, 500)"),
        ("cpue ~ leslie(catch, effort) | log(day)", "A key is a column", "log(day)"),
        ("log(cpue) ~ leslie(catch, effort)", "logarithm", "log(cpue)"),
        ("log10(cpue) ~ delury(catch, effort)", "logarithm", "log10(cpue)"),
        ("temp ~ allen(catch, effort)", "fitted to the catch", "temp"),
        ("~ allen(catch, effort) + temp", "cannot take covariates", "temp"),
        ("~ gould_pollock(catch, effort, ar1=True)", "no option 'ar1'", "ar1"),
        (
            "~ removal(catch, method='moran', alpha=2)",
            "prior",
            "removal(catch, method='moran', alpha=2)",
        ),
        ("~ leslie([catch, temp], effort, removals=0)", "one entry for each", "0"),
        ("~ leslie(catch.sum(), effort)", "none of them", "catch.sum()"),
        ("~ leslie(catch[0], effort)", "none of them", "catch[0]"),
        ("~ leslie((lambda: 1)(), effort)", "none of them", "(lambda: 1)()"),
        ("~ leslie(open('x'), effort)", "no function 'open'", "open"),
        ("~ leslie(np.load('x'), effort)", "no function 'load'", "np.load"),
    ],
)
def test_errors_point_at_their_cause(log, formula, message, culprit):
    with pytest.raises(dpl.FormulaError, match=message) as caught:
        log.depletion.fit(formula)
    _, text, caret = str(caught.value).split("\n")
    assert text[caret.index("^") : len(caret)] == culprit


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (LESLIE + " " * 10_000, "10,000"),
        ("~ leslie(" + "(" * 60 + "catch" + ")" * 60 + ", effort)", "50 deep"),
        ("~ leslie(" + "-" * 5000 + "catch, effort)", "50 deep"),
        ("~ leslie(catch" + "**1" * 60 + ", effort)", "50 deep"),
        (LESLIE + "".join(f" + I(temp + {i})" for i in range(300)), "200 columns"),
        (LESLIE + " + " + "*".join(f"I(temp + {i})" for i in range(40)), "200 columns"),
        (LESLIE + " + (" + "+".join(f"I(temp + {i})" for i in range(40)) + ")**40", "200 columns"),
        (
            LESLIE + " + " + ":".join(f"C(temp > {i})" for i in np.linspace(19, 21, 40)),
            "200 columns",
        ),
        (LESLIE + " + C(day):C(temp)", "200 columns"),
        ("~ leslie(catch * 9**9**9, effort)", "must be finite"),
        ("~ leslie('a' * 10**12, effort)", "number is needed"),
        ("~ leslie(catch * (" + "!" * 3000 + "day), effort)", "50 deep"),
        ("~ leslie(catch" + "^1" * 60 + ", effort)", "50 deep"),
        ("~ leslie(catch * day" + " %in% 1" * 60 + ", effort)", "50 deep"),
        ("~ leslie(catch * (day %in% 1:1e12), effort)", "10,000"),
        (LESLIE + " + bs(temp, 30):bs(day, 30)", "200 columns"),
        ("", "must be text"),
        (None, "must be text"),
        ("cpue ~", "model must follow"),
        ("cpue ~ temp", "model must follow"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_limits_are_refused_at_once(log, formula, message):
    with pytest.raises(dpl.DepletionError, match=message):
        log.depletion.fit(formula)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")
def test_mangled_formulas_raise_only_our_errors(log):
    rng = np.random.default_rng(0)
    text = (
        "cpue ~ leslie([catch, `temp`], effort, ar1=False) + C(moon):I(day > 2 and not day in [3])"
    )
    refused = 0
    for _ in range(600):
        letters = list(
            text if rng.random() < 0.5 else "catch/effort ~ delury(catch, effort) + (temp + day)**2"
        )
        for position in rng.integers(len(letters), size=rng.integers(1, 3)):
            letters[position] = rng.choice([*"()[]{}~`'\",.:;*+-/=<&|!$%@?0 é\0", ""])
        try:
            log.depletion.fit("".join(letters), errors="ignore")
        except dpl.DepletionError:
            refused += 1
    assert refused > 400


def test_a_measurement_with_a_typo_does_not_become_categories(log):
    temp = pd.Series([*log.temp[:-1].astype(str), "2O.1"])
    with pytest.raises(dpl.DataError, match=r"'2O\.1' in row 14"):
        log.assign(temp=temp).depletion.fit(f"{LESLIE} + temp")
