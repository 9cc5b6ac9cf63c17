"""Values in env, keys as expressions, and times in several columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pint
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
from tests.support import ANY_DECLINE, LESLIE, NUMBERS, logbook

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.poisson([60, 28, 12], (8, 3)), columns=["p1", "p2", "p3"])
WIDE = WIDE.assign(site=range(8, 0, -1), x=RNG.uniform(1, 3, 8), crew=list("ab") * 4)
LONG = WIDE.melt(["site", "x", "crew"], var_name="pass", value_name="n").drop(index=9)
LONG = LONG.assign(other=LONG.n + 3).set_axis([0] * len(LONG))
LOG = logbook([14, 14])
DATES = pd.Series([*pd.date_range("2020-12-25", periods=14)] * 2)
KINDS = {
    "series": lambda column: column,
    "array": lambda column: column.to_numpy(),
    "list": lambda column: column.tolist(),
    "pandas array": lambda column: column.array,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("frame", "formula", "options"),
    [
        (WIDE, "~ removal(cbind(p1:p3))", {"q": "~ x + (1 | crew)"}),
        (WIDE, "~ removal(cbind(p1:p3))", {"abundance": "~ crew + offset(log(x))"}),
        (LONG, "~ removal([n, other])", {"by": "site", "time": "pass", "q": "~ scale(x)"}),
        (LONG, "~ removal(n)", {"by": ["site", "x > 2"], "time": "pass", "keep": "crew"}),
    ],
)
@ANY_DECLINE
def test_env_acts_as_columns(kind, frame, formula, options):
    env = {name: KINDS[kind](frame[name]) for name in ("x", "crew")}
    found = dpl.fit(frame.drop(columns=list(env)), formula, env=env, **options)
    assert_frame_equal(found, dpl.fit(frame, formula, **options))


def test_env_keeps_its_unit_and_is_aligned():
    env = {"w": pint.Quantity(LOG.temp.to_numpy(), "m"), "d": LOG.day[::-1]}
    found = dpl.fit(LOG, LESLIE, by="bank", subset="w > '1900 cm' & d > 1", env=env)
    assert found.n_obs.tolist() == LOG.query("temp > 19 & day > 1").groupby("bank").size().tolist()
    with pytest.raises(dpl.DataError, match="3 values for 28 rows"):
        dpl.fit(LOG, f"{LESLIE} + w", env={"w": np.ones(3)})


@pytest.mark.parametrize("argument", ["q", "abundance"])
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [("scale(x)", "z"), ("poly(x, 1)", "I(z / sqrt(7))"), ("ns(x, 2)", "ns(x, knots=middle)")],
)
def test_a_basis_across_groups_counts_each_once(argument, term, by_hand):
    extra = LONG.query("`pass` == 'p3' & x > 2").assign(n=5, **{"pass": "p4"})
    rows = pd.concat([LONG, extra]).assign(n_passes=lambda d: 3 + (d.x > 2))
    rows = rows.assign(z=(rows.x - WIDE.x.mean()) / WIDE.x.std())
    options = {"by": "site", "time": "pass", "env": {"middle": WIDE.x.median()}}
    found, expected = (
        dpl.model(rows, "~ removal(n)", **options, **{argument: f"~ {text}"}).coefficients()
        for text in (term, by_hand)
    )
    assert_allclose(found.estimate, expected.estimate, rtol=1e-5)


@pytest.mark.parametrize(
    "by",
    [
        "factor(bank)",
        "bank > 0",
        ["ifelse(bank == 0, 'a', 'b')"],
        "bank %in% c(1)",
        LOG.bank.tolist(),
        LOG.bank.array,
        pd.Categorical(LOG.bank),
    ],
)
def test_keys_that_make_the_same_groups(by):
    expected = dpl.fit(LOG, LESLIE, by="bank")[NUMBERS]
    assert_frame_equal(dpl.fit(LOG, LESLIE, by=by)[NUMBERS], expected)
    assert_allclose(LOG.depletion.tally(by, "day", count="catch").catch, LOG.catch)
    text = f"{LESLIE} | {by}" if isinstance(by, str) else None
    data = LOG if text else LOG.groupby(by) if len(by) > 1 else LOG.groupby("bank")
    assert_frame_equal(dpl.fit(data, text or LESLIE)[NUMBERS], expected)


@pytest.mark.parametrize(
    ("by", "message"),
    [("bank + day", "as a list"), ("bank:day", "as a list"), ("bnak-id", "no column 'bnak-id'")],
)
def test_keys_are_never_added_up(by, message):
    with pytest.raises(dpl.DepletionError, match=message):
        dpl.fit(LOG, LESLIE, by=by)


PARTS = {
    "ymd": {"day": DATES.dt.day, "month": DATES.dt.strftime("%b"), "year": DATES.dt.year},
    "yday": {"year": DATES.dt.year, "doy": DATES.dt.day_of_year},
    "clock": {"date": DATES.astype(str), "time": "09:30"},
}


@pytest.mark.slow
@pytest.mark.parametrize("freq", [None, "2D"])
@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_columns_that_spell_a_date(parts, freq):
    expected = dpl.fit(LOG.assign(date=DATES), LESLIE, by="bank", time="date", freq=freq)
    mixed = LOG.assign(**parts).sample(frac=1, random_state=0)
    options = {"by": "bank", "time": list(parts), "freq": freq}
    assert_frame_equal(dpl.model(mixed, LESLIE, **options).estimates(), expected)
    lazy = dd.from_pandas(mixed, 3).depletion.fit(LESLIE, **options)
    assert_allclose(lazy.compute()[NUMBERS], expected[NUMBERS])


@pytest.mark.slow
@pytest.mark.parametrize("formula", [LESLIE, "~ removal(round(catch))"])
@pytest.mark.parametrize("time", [["trip", "haul"], ["year", "week"], ["year", "month"]])
@ANY_DECLINE
def test_columns_that_give_an_order(formula, time):
    log = LOG.assign(**{time[0]: 2009 + LOG.day // 12, time[1]: LOG.day % 12 + 1})
    mixed = log.sample(frac=1, random_state=0)
    expected = dpl.fit(LOG, formula, by="bank")
    assert_frame_equal(dpl.fit(mixed, formula, by="bank", time=time), expected)
    lazy = dd.from_pandas(mixed, 3).depletion.fit(formula, by="bank", time=time)
    assert_allclose(lazy.compute()[NUMBERS], expected[NUMBERS])
    for fished in (None, log[["bank", *time]].astype({time[1]: float})):
        found = mixed.depletion.tally("bank", time, count="catch", fished=fished)
        assert_frame_equal(found.iloc[:, :4], log[["bank", *time, "catch"]], check_dtype=False)


def test_a_date_that_there_is_not():
    log = LOG.assign(year=2021, month=2, day=LOG.day + 15)
    with pytest.raises(dpl.DataError, match=r"'2021 / 2 / 29' in row 13.*no such date"):
        dpl.fit(log, LESLIE, by="bank", time=["year", "month", "day"])


CODES = [["4.1", "4.10"], ["007", "7"], ["1-2", "NA"], [2**53, 2**53 + 1], [1, "1"]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Key .* differ only by case")
@pytest.mark.parametrize("codes", CODES, ids=str)
def test_keys_stay_as_typed(codes):
    code = pd.Series(codes, dtype="Int64" if codes[1] == 2**53 + 1 else object)
    log = LOG.assign(code=code.take(LOG.bank).array)
    assert dpl.fit(log, LESLIE, by="code").code.tolist() == codes
    for fished in (None, log[["code", "day"]]):
        found = log.depletion.tally("code", "day", count="catch", fished=fished)
        assert found.code.tolist() == log.code.tolist()
    idle = log.head(1).assign(catch=0, effort=0, code=pd.array([None], dtype=code.dtype))
    fit = dpl.model(pd.concat([log, idle]), "~ generalized(catch, effort, fleet=code)", time="day")
    assert fit.augment().code.tolist() == codes * 14
