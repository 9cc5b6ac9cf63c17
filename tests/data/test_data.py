"""Keys, times, subsets, blanks and statuses."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.support import FORMULAS, LESLIE, NUMBERS, TABLES, bare, logbook, only, series

COLUMNS = [
    "model",
    *NUMBERS,
    "cpue0",
    "removed",
    "exploitation",
    "n_obs",
    "r_squared",
    "p_value",
    "status",
]


def assert_same(a, b):
    assert_allclose(
        bare(a)[[*NUMBERS, "removed", "n_obs"]], bare(b)[[*NUMBERS, "removed", "n_obs"]]
    )


def test_the_result_is_a_plain_frame(banks):
    found = banks.depletion.fit(LESLIE, by="bank")
    assert type(found) is pd.DataFrame
    assert found.columns.tolist() == ["bank", *COLUMNS]
    assert isinstance(found.index, pd.RangeIndex)
    assert not found.attrs
    assert (found[NUMBERS].dtypes == "float64").all()
    assert_frame_equal(found, banks.pipe(dpl.fit, LESLIE, by="bank"))
    assert_frame_equal(found, dpl.model(banks, LESLIE, by="bank").estimates())


@pytest.mark.parametrize(
    "dtype",
    [
        "Int64",
        "Float64",
        "int32",
        "uint16",
        "float32",
        "object",
        "category",
        "int64[pyarrow]",
        "double[pyarrow]",
        "pint[kg]",
    ],
)
def test_any_numeric_dtype(banks, dtype):
    other = banks.astype({"catch": dtype, "effort": dtype})
    assert_same(other.depletion.fit(LESLIE, by="bank"), banks.depletion.fit(LESLIE, by="bank"))


@pytest.mark.parametrize("dtype", ["object", "string", "string[pyarrow]", "category"])
def test_keys_keep_their_dtype_and_a_missing_one_is_a_group(banks, dtype):
    other = banks.assign(bank=banks.bank.mask(banks.bank == "Laysan").astype(dtype))
    found = other.depletion.fit(LESLIE, by="bank")
    assert found.bank.dtype == other.bank.dtype
    assert found.bank.isna().tolist() == [False, False, True]
    assert found.n_obs.tolist() == [8, 6, 34]


@pytest.mark.parametrize(
    "keys",
    [
        [-5, 3, 2**40],
        [0.5, 1.5, np.nan],
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.array([1, 2, None], "Int64"),
        pd.Categorical(list("zay"), list("zqay")),
        [1, "a", "b"],
    ],
)
def test_groups_come_out_sorted(keys):
    log = logbook((9, 10, 11))
    log = log.assign(bank=pd.Series(keys).take(log.bank).array).sample(frac=1, random_state=0)
    assert log.depletion.fit(LESLIE, by="bank", time="day").n_obs.tolist() == [9, 10, 11]


def test_index_levels_and_duplicate_labels(banks):
    expected = banks.depletion.fit(LESLIE, by="bank")
    assert_frame_equal(
        banks.set_index(["bank", "date"]).depletion.fit(LESLIE, by="bank", time="date"), expected
    )
    assert_frame_equal(
        banks.set_axis([0] * len(banks)).depletion.fit(LESLIE, by=" Bank", subset="effort > 0"),
        expected,
    )


def test_lookalike_keys_draw_a_warning(banks):
    with pytest.warns(dpl.DepletionWarning, match="'Laysan', 'laysan '"):
        found = banks.assign(bank=banks.bank.replace("Necker I", "laysan ")).depletion.fit(
            LESLIE, by="bank"
        )
    assert len(found) == 3


@pytest.mark.parametrize("method", ["fit", "model"])
def test_a_key_cannot_take_a_results_name(banks, method):
    with pytest.raises(dpl.DataError, match="key 'status'"):
        getattr(banks.rename(columns={"bank": "status"}).depletion, method)(LESLIE, by="status")


def test_a_key_may_take_a_name_that_only_another_result_has(banks):
    fit = banks.rename(columns={"bank": "stock"}).depletion.model(LESLIE, by="stock")
    assert "Laysan" in fit.summary()
    assert len(fit.plot("stock")) == 3
    with pytest.raises(dpl.DataError, match="key 'stock'"):
        fit.augment()


@pytest.mark.slow
@pytest.mark.parametrize("formula", [*FORMULAS, "~ removal(catch)", f"{LESLIE} + C(bank)"])
@pytest.mark.parametrize("options", [{}, {"by": "bank", "time": "date", "freq": "W"}])
def test_an_empty_frame(banks, formula, options):
    fit = banks.iloc[:0].depletion.model(formula, **options)
    assert fit.estimates().columns[-16:].tolist() == COLUMNS
    for method in TABLES:
        assert getattr(fit, method)().empty
    assert "0 groups" in repr(fit)


@pytest.mark.parametrize(
    "options", ["", ", weights=effort", ", weights=effort**2", ", weights=sets"]
)
def test_trips_are_added_up_into_days(options):
    days = logbook((10, 12)).assign(sets=lambda d: 1.0 + d.day % 3)
    share = np.random.default_rng(0).uniform(0.1, 0.9, len(days))
    first = days.assign(
        catch=days.catch * 0.3,
        effort=days.effort * share,
        sets=days.sets / 2,
        temp=days.temp + 1 - share,
    )
    second = days.assign(
        catch=days.catch * 0.7,
        effort=days.effort * (1 - share),
        sets=days.sets / 2,
        temp=days.temp - share,
    )
    trips = pd.concat([first, second]).sample(frac=1, random_state=0)
    formula = f"cpue ~ leslie(catch, effort{options}) + temp"
    expected = days.depletion.model(formula, by="bank")
    for frame in (trips, trips.assign(cpue=trips.catch / trips.effort)):
        found = frame.depletion.model(formula, by="bank", time="day")
        assert_same(found.estimates(), expected.estimates())
        assert_allclose(found.glance().mse, expected.glance().mse)


@pytest.mark.parametrize(
    ("freq", "alias"), [("W", "W"), ("M", "MS"), ("ME", "MS"), ("MS", "MS"), ("10D", "10D")]
)
def test_freq_aggregates_as_resample_does(freq, alias):
    log = logbook((150,)).assign(date=pd.date_range("2021-03-10", periods=150))
    expected = log.resample(alias, on="date")[["catch", "effort"]].sum().depletion.fit(LESLIE)
    assert_same(log.depletion.fit(LESLIE, time="date", freq=freq), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spell",
    [
        lambda d: d.dt.strftime("%d/%m/%Y"),
        lambda d: d.dt.strftime("%m/%d/%y").astype("category"),
        lambda d: d.dt.strftime("%d %b %Y"),
        lambda d: d.astype(str),
        lambda d: d.dt.date,
        lambda d: d.dt.to_period("D"),
        lambda d: d.dt.tz_localize("Pacific/Honolulu"),
        lambda d: d.astype("timestamp[s][pyarrow]"),
        lambda d: (d - d.min()).dt.days.astype(str),
        lambda d: d - d.min(),
        lambda d: (d - d.min()).dt.days.map(lambda i: f"{i // 2 + 1}:{i % 2 * 30:02}"),
    ],
)
def test_times_in_any_form(laysan, spell):
    shuffled = laysan.assign(when=spell(laysan.date)).sample(frac=1, random_state=0)
    formula = "~ leslie(legal, effort, ar1='durbin-watson')"
    fit = shuffled.depletion.model(formula, time="when")
    assert_same(fit.estimates(), laysan.depletion.fit(formula))
    assert len(fit.plot("catch").lines[0].get_xdata()) == 34


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["1/2/84", "1/3/84", "1/4/84"], "ambiguous"),
        (["13/2/84", "2/14/84", "1/4/84"], "same way"),
        (["early", "mid", "late"], "'early' in row 0"),
        (["1984-01-01", "1984-02-30", "1984-03-01"], "'1984-02-30' in row 1"),
        ([1, None, 3], "no place in time"),
        ([1, np.inf, 3], "must be finite"),
    ],
)
def test_times_that_cannot_order_rows(times, message):
    with pytest.raises(dpl.DataError, match=message):
        series([9, 7, 4], when=times).depletion.fit(LESLIE, time="when")


def test_a_blank_row_needs_no_time():
    log = series([9, 7, None, 4], [1, 1, None, 1], day=[1, 2, None, 3])
    assert_same(log.depletion.fit(LESLIE, time="day"), log.dropna().depletion.fit(LESLIE))


@pytest.mark.parametrize(
    "subset",
    [
        "day > 2",
        "not day in [1, 2]",
        "(day > 1) & ~(day == 2)",
        "2 < day <= 34 or day > 99",
        "date >= '1986-06-13'",
        "text > '1986-06-12'",
    ],
)
def test_a_subset_still_counts_what_it_leaves_out(laysan, subset):
    log = laysan.assign(catch=laysan.legal, text=laysan.date.dt.strftime("%d/%m/%Y"))
    row, rest = (
        only(log.depletion.fit(LESLIE, subset=subset)),
        only(log[2:].depletion.fit(LESLIE)),
    )
    assert_allclose(
        [row.n0, row.q, row.n_obs, row.removed], [rest.n0 + 2133 + 1675, rest.q, 32, 84_647]
    )


def test_a_subset_must_be_a_condition(laysan):
    with pytest.raises(dpl.FormulaError, match="true or false"):
        laysan.depletion.fit("~ leslie(legal, effort)", subset="day + 2")


CASES = {
    "missing_catch": series([9, None, 5, 4]),
    "no_removals": series([0, 0, 0]),
    "too_few_periods": series([9]),
    "no_decline": series([4, 6, 7, 9]),
    "below_catch": series([100, 10, 1, 30], [1, 1, 1, 100]),
    "weak": series([9, 5, 8, 6]),
    "ok": series([90, 61, 40, 27, 18]),
}


def test_every_status_and_one_warning_at_the_callers_line():
    log = pd.concat(CASES, names=["case", None])
    with pytest.warns(dpl.DepletionWarning, match=r"4 groups.*fillna\(column, 0\)") as caught:
        found = log.pipe(dpl.fit, LESLIE, by="case").set_index("case")
    assert [warning.filename for warning in caught] == [__file__]
    assert (found.status == found.index).all()
    assert found.n0.isna().sum() == 4
    rising = found.loc["no_decline"]
    assert (rising.q < 0, rising.n0_low, rising.n0_high) == (True, 26, np.inf)
    with pytest.raises(dpl.DataError, match="too_few_periods"):
        log.depletion.fit(LESLIE, by="case", errors="raise")


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_constant_catch_rate_is_no_decline(formula):
    effort = np.array([3, 7, 11, 5, 13, 2, 9])
    with warnings.catch_warnings(action="error"):
        row = only(series(0.1 * effort, effort).depletion.fit(formula, errors="ignore"))
    if (
        "ratio=" not in formula and formula != "~ allen(catch, effort)"
    ):  # growth can offset the catch
        assert (row.status, row.n0_high) == ("no_decline", np.inf)
        assert abs(row.q) < 1e-9


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_an_unfished_period_changes_nothing(blank):
    log = logbook()
    padded = pd.concat([log[:5], series([blank], blank), log[5:]])
    assert_same(padded.depletion.fit(f"{LESLIE} + temp"), log.depletion.fit(f"{LESLIE} + temp"))


@pytest.mark.parametrize(
    ("formula", "column", "value", "reason"),
    [
        (LESLIE, "effort", np.nan, "missing or zero effort"),
        ("catch / effort ~ leslie(catch, effort)", "effort", 0, "missing or zero effort"),
        (f"{LESLIE} + temp", "temp", np.nan, "missing covariate"),
        (f"{LESLIE} + I(temp > 20)", "temp", np.nan, "missing covariate"),
        (f"{LESLIE} + moon", "moon", None, "missing covariate"),
        ("~ leslie(catch, effort, weights=temp)", "temp", np.nan, "missing weight"),
        ("~ delury(catch, effort)", "catch", 0, "zero catch"),
    ],
)
def test_a_row_that_cannot_be_fitted_is_reported_and_still_removed(formula, column, value, reason):
    log = logbook()
    log.loc[4, column] = value
    with pytest.warns(dpl.DepletionWarning, match=f"1 row with .*{reason}.*row 4"):
        fit = log.depletion.model(formula)
    assert_same(fit.estimates(), log.depletion.fit(formula, subset="day != 5"))
    assert_allclose(fit.estimates().removed, log.catch.sum())
    assert fit.augment().used.tolist() == [day != 5 for day in log.day]


def test_another_gears_catch_is_never_lost_to_a_blank():
    log = series([9, None, 5, 4], [1, None, 1, 1], other=[0, 3, 0, 0])
    formulas = [
        f"~ leslie(catch, effort, removals={first} + other)"
        for first in ("catch", "fillna(catch, 0)")
    ]
    found = log.depletion.fit(formulas, errors="ignore")
    assert (found.status[0], found.removed[1]) == ("missing_catch", 21)


@pytest.mark.parametrize("column", ["catch", "effort"])
@pytest.mark.parametrize(
    ("value", "shown"), [(-3, "-3"), (np.inf, "inf"), ("12 kg", "'12 kg'"), ("2,133", "'2,133'")]
)
def test_bad_values_are_named(column, value, shown):
    log = series([9, 7, 4]).assign(**{column: [9, value, 4]}).set_axis(list("abc"))
    with pytest.raises(dpl.DataError, match=f"'{column}' is {shown}.* in row 'b'"):
        log.depletion.fit(LESLIE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "bnk"}, "Did you mean 'bank'"),
        ({"by": ["bank", "bank"]}, "twice"),
        ({"freq": "W"}, "needs time="),
        ({"time": "effort", "freq": "W"}, "needs dates"),
        ({"time": "date", "freq": "fortnight"}, "period alias"),
        ({"level": 95}, "0.95"),
        ({"ci": "boot"}, "'bootstrap'"),
        ({"errors": "coerce"}, "'warn'"),
        ({"units": "kg"}, "must be a dict"),
    ],
)
def test_bad_arguments_are_named(banks, options, message):
    with pytest.raises(dpl.DepletionError, match=message):
        banks.depletion.fit(LESLIE, **options)
