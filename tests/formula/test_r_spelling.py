"""Formulas as R users write them, against what R itself gives."""

import contextlib

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
from depletion_formula._formula.evaluate import Scope
from depletion_formula._formula.parser import Expression, FormulaSource
from depletion_formula._frames.columns import Columns
from tests.support import ANY_DECLINE, ANY_EFFECT, LESLIE, NUMBERS, logbook, only, reference, series

ROWS = reference("r_rows").astype({"date": "datetime64[ns]", "y": "boolean"})
VALUES = reference("r_expressions").set_index("expression")


def evaluate(text, rows=ROWS, by=None):
    return Scope(Columns(rows), {}, by=by).evaluate(
        Expression.parse(FormulaSource.from_text(text, "subset"))
    )


def as_table(value):
    if isinstance(value, pd.Series):
        value = value.astype("Float64").to_numpy(float, na_value=np.nan)
    return np.atleast_2d(getattr(value, "columns", value))


@pytest.mark.slow
@pytest.mark.parametrize("text", VALUES.index.unique())
def test_an_expression_has_rs_value(text):
    assert_allclose(as_table(evaluate(text)), VALUES.loc[[text]], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("text", ["scale(x)", "poly(z, 3)", "bs(x, df = 5)", "ns(x, df = 3)"])
def test_a_basis_is_built_from_its_own_group(text):
    others = [ROWS.head(n).assign(x=ROWS.x**2, z=-ROWS.z, g=n) for n in (1, 2, 9)]
    mixed = pd.concat([ROWS.assign(g=0), *others]).sort_index(kind="stable")
    found = as_table(evaluate(text, mixed, by="g"))[:, mixed.g == 0]
    assert_allclose(found, VALUES.loc[[text]], rtol=1e-10, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", list(reference("r_fits").itertuples()), ids=lambda c: f"{c.model} {c.terms}"
)
def test_covariates_are_fitted_as_lm_fits_them(case):
    fit = ROWS.depletion.model(f"~ {case.model}(catch.kg, effort) + {case.terms}")
    found = only(fit.estimates())
    assert_allclose([found.n0, found.q_se], [case.n0, case.q_se], rtol=1e-8)
    assert_allclose(-fit.to_statsmodels().params["cumulative"], found.q)
    if not np.isnan(case.first):  # patsy puts factors before numbers, so look among them all
        assert np.isclose(fit.tidy().estimate, case.first, rtol=1e-7).any()


def test_an_offset_multiplies_gould_pollocks_catchability():
    power = np.exp([0.3, -0.2, 0.1, -0.4, 0.2, 0.0])
    log = series(-np.diff(1000 * np.exp(-np.cumsum(0.2 * power)), prepend=1000), power=power)
    fit = log.depletion.model("~ gould_pollock(catch, effort) + offset(log(power))")
    assert_allclose(only(fit.estimates())[["n0", "q"]].astype(float), [1000, 0.2], rtol=1e-6)
    assert_allclose(fit.augment().fitted, log.catch, rtol=1e-6)


@ANY_EFFECT
def test_bases_do_not_depend_on_dasks_partitions():
    log, formula = logbook([14] * 5), f"{LESLIE} + bs(temp, df = 4) + scale(day):I(temp > 20)"
    alone = pd.concat(
        [rows.depletion.fit(formula, errors="ignore") for _, rows in log.groupby("bank")]
    )
    lazy = dd.from_pandas(log, 3).depletion.fit(f"{formula} | bank", time="day", errors="ignore")
    assert_allclose(lazy.compute()[NUMBERS], alone[NUMBERS], rtol=1e-7)


@ANY_DECLINE
def test_rs_spelling_of_options_lists_and_passes(laysan):
    for r, python in [
        ("leslie(legal, effort, ar1 = TRUE)", "leslie(legal, effort, ar1=True)"),
        (
            "leslie(legal, effort, ar1 = F, weights = effort^2)",
            "leslie(legal, effort, weights=effort**2)",
        ),
        (
            "leslie(cbind(legal, berried), effort, removals = c(legal, legal))",
            "leslie([legal, berried], effort, removals=[legal, legal])",
        ),
        ("removal(cbind(legal, sublegal, berried))", "removal(passes(legal, sublegal, berried))"),
    ]:
        assert_frame_equal(
            *(laysan.depletion.fit(f"~ {text}", errors="ignore") for text in (r, python))
        )


@pytest.mark.parametrize(
    "name", ["T", "TRUE", "year", "c", "pi", "NA", "in", "not", "is", "if", "x.1"]
)
def test_a_column_beats_a_constant_a_function_and_a_keyword(name):
    rows = ROWS.rename(columns={"z": name})
    assert_allclose(evaluate(f"year(date) + 2 * {name}", rows), ROWS.date.dt.year + 2 * ROWS.z)


def test_what_had_a_meaning_in_pythons_precedence_keeps_it():
    rows = pd.DataFrame({"storm": [True, True, False], "calm": [True, False, False]})
    with pytest.warns(dpl.DepletionWarning, match="R would compare first"):
        assert evaluate("storm & calm == False", rows).tolist() == [False, True, True]
    assert evaluate("storm & calm == FALSE", rows).tolist() == [False, True, False]
    assert evaluate("~storm | calm", rows).tolist() == [True, False, True]
    assert evaluate("not storm & calm", rows).tolist() == [False, True, True]
    log = logbook().assign(storm=lambda d: d.day < 3, calm=lambda d: d.day > 9)
    with pytest.warns(dpl.DepletionWarning, match="one covariate"):
        found = log.depletion.fit(f"{LESLIE} + storm | calm")
    assert_frame_equal(found, log.depletion.fit(f"{LESLIE} + I(storm | calm)"))


def test_a_power_among_terms_draws_a_warning():
    with pytest.warns(dpl.DepletionWarning, match=r"write I\(temp\^2\)"):
        logbook().depletion.fit(f"{LESLIE} + temp^2")


ATOMS = (
    "x a y z moon date kg pass catch.kg T NA Inf None True 0 1 2.5 1e400 3L 'new' '2020-01-01' `a`"
)
CALLS = (
    "c cbind factor relevel ifelse is.na pmin pmax scale poly bs ns offset year week log round "
    "I C Treatment where fillna Q as.numeric abs"
)
INFIXES = "+ - * / ^ ** %% %/% // % : %in% in == != < >= & | && || and or"
SIGNS = "( ) [ ] , = ! ~ not . df= ref= levels= na.rm= knots= {"
soup = st.lists(st.sampled_from(f"{ATOMS} {CALLS} {INFIXES} {SIGNS}".split()), max_size=9).map(
    " ".join
)
trees = st.recursive(
    st.sampled_from(ATOMS.split()),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(INFIXES.split()), inner),
        st.builds(
            "{}({})".format,
            st.sampled_from(["", "!", "-", *CALLS.split()]),
            st.lists(inner, max_size=3).map(", ".join),
        ),
    ),
    max_leaves=6,
)


@pytest.mark.slow
@settings(max_examples=400)
@given(soup | trees)
@example("() < x")
@example("2.5:3 * 1")
@example("relevel(moon, moon)")
@example("fillna(date, a)")
@pytest.mark.filterwarnings("ignore::depletion_formula.DepletionWarning")
def test_any_text_evaluates_or_raises_a_formula_error(text):
    rows = ROWS.assign(kg=ROWS.z).depletion.with_units(kg="kg")
    with contextlib.suppress(dpl.FormulaError):
        evaluate(text, rows)
    model = "~ leslie(catch.kg, effort)"
    for formula, subset in (
        (model, text),
        (f"{model} + {text}", None),
        (f"~ leslie({text}, effort)", None),
    ):
        try:
            found = rows.depletion.fit(formula, subset=subset, errors="ignore")
        except dpl.DepletionError as error:
            found = str(error)
        assert len(found)


@pytest.mark.parametrize("zone", [None, "Pacific/Honolulu"])
@pytest.mark.parametrize("text", [False, True])
def test_as_date_drops_the_time_of_day(zone, text):
    hauled = pd.Series(pd.date_range("2020-06-01 19:00", periods=4, tz=zone))
    rows = pd.DataFrame({"hauled": hauled, "set": hauled - pd.Timedelta("5h")})
    rows = rows.astype(str) if text else rows
    early = evaluate("as.Date(hauled) <= as.Date('2020-06-02 08:00')", rows)
    assert early.tolist() == [True, True, False, False]
    assert evaluate("as.Date(hauled) == as.Date(set)", rows).all()


def test_a_package_may_be_named():
    assert_allclose(as_table(evaluate("splines::ns(x, df = 3)")), VALUES.loc[["ns(x, df = 3)"]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (f"{LESLIE} + I(day * T)", "taken as the column 't'.*write TRUE"),
        ("log(cpue + 1) ~ delury(catch, effort)", "in proportion"),
        ("log((catch + 0.5) / effort) ~ delury(catch, effort)", "in proportion"),
        ("sqrt(cpue) ~ leslie(catch, effort)", "in proportion"),
        ("I(2 * cpue^0.5) ~ leslie(catch, effort)", "in proportion"),
        (f"{LESLIE} - offset(temp)", "not there"),
        (f"{LESLIE} + temp - tmep", "not there"),
        (f"{LESLIE} + ifelse(day %% 2 == 0, 'pot', 'Pot ')", "only by case"),
        (f"{LESLIE} + ifelse(day %% 2 == 0, 'pot', ' ')", "blank text"),
    ],
)
def test_habits_that_would_bias_a_fit_draw_a_warning(formula, message):
    with pytest.warns(dpl.DepletionWarning, match=message):
        logbook(noise=0.01).assign(t=1).depletion.fit(formula, errors="ignore")
