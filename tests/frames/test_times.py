"""Times as people write them."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.io.making import read
from tests.support import LESLIE, NUMBERS, logbook, series

CATCH = [90, 70, 52, 41]
DAYS = ["8", "9", "10", "11"]


@pytest.mark.parametrize(
    "times",
    [
        ["2021-06-13 9:00 AM", "2021-06-13 11:00 AM", "2021-06-13 1:00 PM", "2021-06-14 12:05 am"],
        ["9:00 AM", "11:30 am", "12:15 PM", "3 pm"],
        [datetime.time(hour) for hour in (8, 9, 10, 14)],
        ["2020-W52", "2020-W53", "2021-W01", "2021W2"],
        ["2020 Q3", "2020Q4", "Q1 2021", "2021-Q2"],
        ["Nov-20", "Dec-20", "Jan-21", "Feb-21"],
        ["Nov-99", "Dec-99", "Jan-00", "Feb-00"],
        ["28-Jun", "29-Jun", "30-Jun", "1-Jul"],
        ["Jun-29", "Jun-30", "Jul-01", "Jul-02"],
        ["Week 8", "Week 9", "Week 10", "week 11"],
        ["1998/99", "1999/00", "2000/2001", "2001-02"],
        ["Summer 2020", "Fall 2020", "Winter 2020/21", "Spring 2021"],
        ["spring", "summer", "autumn", "winter"],
        ["Jan", "February", "mars", "Apr."],
        ["29.6", "30.6", "1.7", "1.10"],
        [text.encode() for text in DAYS],
        pd.arrays.ArrowExtensionArray(pa.array(DAYS).dictionary_encode()),
        pd.arrays.ArrowExtensionArray(pa.array([datetime.date(2020, 1, d) for d in (1, 2, 3, 4)])),
    ],
    ids=lambda times: str(times[0]),
)
def test_times_order_the_rows(times):
    log = series(CATCH, date=times)
    found = log.iloc[[2, 0, 3, 1]].depletion.fit(LESLIE, time="date")
    assert_allclose(found[NUMBERS], series(CATCH).depletion.fit(LESLIE)[NUMBERS])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["Spring 2020", "Winter 2020", "Spring 2021", "Winter 2021"], "before or after"),
        (["Jun-20", "Sep-19", "Jun-19", "Sep-20"], "a day or a year"),
        (["1.1", "1.2", "1.9", "1.10"], "cannot order"),
        (["2020.9", "2020.10", "2020.11", "2021.2"], "cannot order"),
    ],
)
def test_times_with_two_orders_are_refused(times, message):
    with pytest.raises(dpl.DataError, match=message):
        series(CATCH, t=times).depletion.fit(LESLIE, time="t")


@pytest.mark.parametrize(
    ("times", "rows"),
    [
        (["21:00", "22:00", "23:00", "00:00"], [0, 1, 2, 3]),
        (["21:00", "22:00", "23:00", "00:00"], [2, 0, 3, 1]),
        ([29.6, 30.6, 1.7, 2.7], [0, 1, 2, 3]),
        ([51, 52, 1, 2], [0, 1, 2, 3]),
        (["Week 51", "Week 52", "Week 1", "Week 2"], [2, 3, 0, 1]),
        (["Nov", "Dec", "Jan", "Feb"], [2, 3, 0, 1]),
        (["2020-12-30", "2020-12-31", "2020-01-01", "2020-01-02"], [0, 1, 2, 3]),
    ],
)
def test_a_wrap_draws_a_warning(times, rows):
    with pytest.warns(dpl.DepletionWarning, match="'t' seems to start again"):
        series(CATCH, t=times).iloc[rows].depletion.fit(LESLIE, time="t", errors="ignore")


@pytest.mark.parametrize(
    "times", [["15-Apr", "15-May", "14-Jun", "16-Jul"], ["Jun-19", "Sep-19", "Jun-20", "Sep-20"]]
)
def test_the_rows_order_tells_a_day_from_a_year(times):
    found = series(CATCH, t=times).depletion.fit(LESLIE, time="t")
    assert_allclose(found[NUMBERS], series(CATCH).depletion.fit(LESLIE)[NUMBERS])


def test_categories_left_in_alphabetical_order_draw_a_warning():
    months = pd.Categorical(["Apr", "May", "Jun", "Jul"], ordered=True)
    with pytest.warns(dpl.DepletionWarning, match="alphabetical"):
        series(CATCH, t=months).depletion.fit(LESLIE, time="t")


def test_days_are_local_across_a_change_of_clocks():
    nights = pd.date_range("2023-03-20 00:30", periods=12, tz="Europe/Oslo")
    log = pd.concat([logbook().assign(date=nights + pd.Timedelta(hours=h)) for h in (0, 6)])
    expected = log.depletion.fit(LESLIE, time="day")[NUMBERS]
    objects = [datetime.datetime.fromisoformat(str(time)) for time in log.date]
    for frame in (
        read(log.to_csv(index=False)),
        log.astype({"date": str}),
        log.assign(date=objects),
    ):
        assert_allclose(frame.depletion.fit(LESLIE, time="date", freq="D")[NUMBERS], expected)


@pytest.mark.parametrize("freq", ["1.5D", "1D12h"])
def test_a_frequency_may_be_any_length(freq):
    log = logbook().assign(
        date=pd.date_range("2023-06-05", periods=12), step=np.arange(12) * 2 // 3
    )
    found = log.depletion.fit(LESLIE, time="date", freq=freq)
    assert_allclose(found[NUMBERS], log.depletion.fit(LESLIE, time="step")[NUMBERS])


def test_hours_on_the_first_of_a_month_are_no_months():
    log = series([9, 7, 5], date=pd.date_range("2023-06-01 06:00", periods=3, freq="h"))
    found = log.depletion.trend("catch", "effort", "date")
    assert (found.slope[0], found.per[0]) == (pytest.approx(-2), "hour")


@pytest.mark.parametrize(
    "parts",
    [
        {"year": 2021, "month": [6, 6, 7, 7], "date": [29, 30, 1, 2]},
        {"date": [29, 30, 1, 2], "month": [6, 6, 7, 7]},
        {"year": [2020, 2020, 2021, 2021], "date": ["30.12", "31.12", "1.1", "2.1"]},
        {"date": pd.to_datetime(["2021-06-01"] * 2 + ["2021-06-02"] * 2), "hour": [930, 1500] * 2},
        {
            "day": np.uint8([30, 31, 1, 2]),
            "month": np.uint8([12, 12, 1, 1]),
            "year": np.uint16([2020, 2020, 2021, 2021]),
        },
    ],
    ids=lambda parts: "-".join(parts),
)
def test_the_name_of_a_part_does_not_override_its_values(parts):
    found = series(CATCH, **parts).iloc[[2, 0, 3, 1]].depletion.fit(LESLIE, time=list(parts))
    assert_allclose(found[NUMBERS], series(CATCH).depletion.fit(LESLIE)[NUMBERS])
