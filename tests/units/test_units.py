import subprocess
import sys

import numpy as np
import pandas as pd
import pint
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.support import LESLIE, SHRIMP, bare, only, series

Q = pint.get_application_registry().Quantity


def one(text):
    return pd.DataFrame({"x": [1]}).depletion.with_units(x=text).x.iloc[0]


@pytest.mark.parametrize(
    ("text", "amount", "unit"),
    [
        ("kg/trap-night", 1, "kg / trap_night"),
        ("Kg per trap night", 1, "kg / trap_night"),
        ("trap nights", 24, "trap_hour"),
        ("pot-hauls", 1, "trap_haul"),
        ("1000 hooks", 1000, "hook"),
        ("fish/1,000 hooks", 0.001, "individual / hook"),
        ("km2", 100, "ha"),
        ("km²", 100, "ha"),
        ("sq km", 100, "ha"),
        ("kg ha-1", 100, "kg / km**2"),
        ("mt", 1000, "kg"),
        ("MT", 1000, "kg"),
        ("metric tons", 1000, "kg"),
        ("nautical miles", 1852, "m"),
        ("No.", 1, "lobster"),
        ("tows", 1, "set"),
    ],
)
def test_unit_text(text, amount, unit):
    assert_allclose(one(text).m_as(unit), amount)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ton", "ambiguous"),
        ("kg/nm", "ambiguous"),
        ("lobstr", "'lobster'"),
        ("9**9**9", "Cannot read"),
        ("kg/", "incomplete"),
        ("1000s", "Cannot read"),
        (3, "not a unit"),
    ],
)
def test_bad_unit_text(text, message):
    with pytest.raises(dpl.UnitError, match=message):
        one(text)


def test_pints_own_meanings_stay():
    one("mt")
    assert_allclose(Q(1, "mt").m_as("kg"), 1)


@pytest.mark.parametrize(
    ("unit", "target"), [("trap_haul", "trap_night"), ("hook", "trap"), ("lobster", "kg")]
)
def test_what_must_not_convert(unit, target):
    with pytest.raises(dpl.UnitError, match="does not convert"):
        series([1]).depletion.with_units(catch=unit).depletion.with_units(catch=target)


def test_units_in_units_out(alamagan):
    fit = alamagan.depletion.model(SHRIMP)
    headers = fit.estimates().depletion.strip_units().columns
    assert {
        "n0_high [kg]",
        "q_se [1/trap_night]",
        "cpue0 [kg/trap_night]",
        "removed [kg]",
        "exploitation",
    } <= set(headers)
    assert {"cumulative [kg]", "residual [kg/trap_night]", "leverage"} <= set(
        fit.augment().depletion.strip_units()
    )
    assert "1,700 kg" in fit.summary()
    assert "n0 [kg]" in repr(fit)
    assert_frame_equal(bare(fit.predict("0.5 tonne")), bare(fit.predict(500)))
    assert_frame_equal(bare(fit.predict([Q(500_000, "g")])), bare(fit.predict(500)))


def test_a_result_survives_query_merge_concat_and_files(banks, tmp_path):
    found = banks.depletion.fit(
        LESLIE, by="bank", units={"catch": "short ton", "effort": "trap-nights"}
    )
    areas = pd.DataFrame({"bank": found.bank, "area": 2}).depletion.with_units(area="km2")
    joined = (
        pd.concat([found, found]).query("status == 'weak'").merge(areas).depletion.density("area")
    )
    assert joined.density_high.iloc[0] == Q(np.inf, "short_ton / km**2")
    joined.depletion.strip_units().to_parquet(tmp_path / "x.parquet")
    assert_frame_equal(
        bare(pd.read_parquet(tmp_path / "x.parquet").depletion.with_units()), bare(joined)
    )
    joined.depletion.strip_units().to_csv(tmp_path / "x.csv", index=False)
    assert dpl.read(tmp_path / "x.csv").dtypes["density"] == joined.dtypes["density"]


def test_removals_convert(alamagan):
    pounds = alamagan.depletion.with_units(pyramid="lb")
    expected = only(alamagan.depletion.fit(SHRIMP)).n0
    assert_allclose(only(pounds.depletion.fit(SHRIMP)).n0, expected)
    assert_allclose(
        only(
            pounds.depletion.fit(
                SHRIMP.replace("standard + pyramid", "fillna(pyramid, 0) + standard")
            )
        ).n0,
        expected,
    )
    for unit in ({"pyramid": "shrimp"}, {}):
        with pytest.raises(dpl.UnitError, match=r"do not fit together[^^]*\^"):
            bare(alamagan).depletion.fit(SHRIMP, units={"standard": "kg"} | unit)


def test_a_given_response_is_converted(alamagan):
    given = alamagan.assign(cpue=(alamagan.standard / alamagan.effort).pint.to("lb/trap_hour"))
    assert_allclose(only(given.depletion.fit(SHRIMP)).q, only(alamagan.depletion.fit(SHRIMP)).q)


@pytest.mark.filterwarnings(r"ignore:.*\[transformed-catch-rate\]")
def test_covariates_subsets_and_weights_take_pint_columns(alamagan):
    log = alamagan.assign(temp=np.arange(15) % 4 + 20.0)
    formula = "log(cpue + 1) ~ delury(standard, effort, weights=effort) + I(temp**2) + log(effort)"
    found = log.depletion.fit(
        formula,
        units={"temp": "degC"},
        subset="standard > least and effort > 14",
        env={"least": Q(30_000, "g")},
    )
    assert_allclose(
        only(found).n0,
        only(bare(log).depletion.fit(formula, subset="standard > 30 and effort > 14")).n0,
    )


def test_units_by_row():
    log = series([1, 2, 3, np.nan], unit=["kg", "lb", "lbs", None])
    found = log.depletion.with_units(catch=log.unit).depletion.strip_units()
    assert_allclose(found["catch [lb]"], [1 / 0.45359237, 2, 3, np.nan])
    with pytest.raises(dpl.DataError, match=r"row 0.*no unit"):
        log.depletion.with_units(catch=log.unit.shift())


def test_formulas_stack_in_the_first_ones_units(alamagan):
    log = alamagan.assign(pounds=alamagan.standard.pint.to("lb"))
    found = bare(log.depletion.fit(["~ leslie(standard, effort)", "~ leslie(pounds, effort)"]))
    assert_allclose(found.n0[0], found.n0[1])
    with pytest.raises(dpl.UnitError, match=r"stack their tidy\(\)"):
        log.depletion.fit(["~ leslie(standard, effort)", "~ leslie(standard, 1)"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        "import depletion_formula, pint; assert pint.Quantity(1, 'night').m_as('hour') == 24",
        """
import pint, depletion_formula as dpl
old = dpl.datasets.load('lobster_banks', units=True)
mine = pint.UnitRegistry()
mine.define('basket = 20 kg')
pint.set_application_registry(mine)
found = old.depletion.fit('~ leslie(catch, effort)', by='bank')
assert (found.removed.iloc[0] + mine.Quantity(1, 'fish')).m_as('fish') == 84648
assert old.assign(x=1).depletion.with_units(x='baskets').x.iloc[0] == mine.Quantity(20, 'kg')
""",
        """
import sys, depletion_formula as dpl
dpl.datasets.load('lobster_banks').depletion.fit('~ leslie(catch, effort)', by='bank')
assert not {'statsmodels', 'xarray', 'matplotlib', 'scipy.stats', 'tqdm.auto'} & set(sys.modules)
""",
    ],
    ids=["units exist after import", "a new registry", "heavy imports wait"],
)
def test_in_a_fresh_interpreter(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_table_with_a_unit_in_each_row_cannot_be_relabelled(alamagan):
    tidy = alamagan.depletion.model("~ leslie(standard, effort)").tidy()
    with pytest.raises(dpl.UnitError, match="each row has its own unit"):
        tidy.depletion.with_units(estimate="t")
