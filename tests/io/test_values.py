"""The reader converts only what it can convert without loss."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.io.making import read, rewritten, workbook
from tests.support import LESLIE, bare, series

CATCH = [90, 70, 52, 41]
N0 = series(CATCH, 10).depletion.fit(LESLIE).n0[0]


def column(name, cells, repeat=1):
    rows = "".join(
        f"{n},{cell}\n" for n, cell in enumerate(c for c in cells for _ in range(repeat))
    )
    return f"n,{name}\n{rows}"


@pytest.mark.parametrize("repeat", [3, 150])  # the longer is read in bulk
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("site", ["1.1", "1.10"]),
        ("unit", ["1.1", "1.2", "1.10"]),
        ("station_no", ["2.50", "3.25"]),
        ("ices", ["37E5", "38E4"]),
        ("ices", ["1E1", "2E3"]),
        ("area", ["37E5", "38E5"]),
        ("stat_area", ["4.1", "4.10", "4.2"]),
        ("division", ["NF", "NR"]),
        ("station", ["3", "ND", "5", "NF"]),
        ("plot", ["10-1-12", "10-01-12"]),
        ("start", ["08:05:12", "10:10:13"]),
        ("season", ["2008/09", "2009/10"]),
        ("season", ["2008-09", "2009-10"]),
        ("date", ["30.6", "1.7", "1.10"]),
    ],
)
def test_labels_and_clock_times_stay_as_written(name, cells, repeat):
    assert read(column(name, cells, repeat))[name].unique().tolist() == cells


def test_amounts_are_numbers_however_they_are_typed():
    assert read(column("catch", ["2.5", "2.50", "09"], 2)).catch.unique().tolist() == [2.5, 9]
    assert read(column("x", ["2.5", "3.1", "2.50", "7"])).x.tolist() == [2.5, 3.1, 2.5, 7]


def test_marks_for_no_value_warn_only_where_they_may_be_codes():
    with pytest.warns(dpl.DepletionWarning, match=r"ND, NF.*text=\['division'\]"):
        read(column("division", ["ND", "NF", "12", "14"], 3))
    for name in ("catch", "p3"):
        assert read(column(name, ["NF", "NA"]))[name].isna().all()
    assert read(column("tide", ["1.5", "NA", "2", "ND"])).tide.count() == 2


def test_true_and_false_are_booleans():
    assert read(column("storm", ["TRUE", "false"])).storm.dtype == bool
    assert read(column("storm", ["True", "NA", "False"])).storm.tolist() == [True, pd.NA, False]
    assert read(workbook([["n", "storm"], [1, True], [0, False]])).storm.tolist() == [True, False]


@pytest.mark.parametrize("header", ["legal", "legal (%)"])
def test_a_percent_is_what_it_shows(header):
    def as_percents(sheet):
        sheet["B2"].number_format, sheet["B3"].number_format = "0%", "0.000%"

    book = workbook([["n", header], [1, 0.8], [2, 0.12125]], edit=as_percents)
    for content in (book, column(header, ["80%", "12.125 %"])):
        assert read(content).depletion.strip_units()["legal [percent]"].tolist() == [80, 12.125]


def test_a_year_first_is_not_taken_for_a_day():
    text = column("date", ["21-06-21", "21-06-22", "21-06-28"])
    with pytest.warns(dpl.DepletionWarning, match="stays text.*year first"):
        read(text)
    assert read(text, dayfirst=False).date.dt.day.tolist() == [21, 22, 28]
    assert read(column("date", ["21/06/21", "22/06/21"])).date.dt.day.tolist() == [21, 22]


def test_dates_that_a_spreadsheet_half_swapped():
    rows = [["date", "n"], [datetime.datetime(2021, 12, 6), 1], ["13/06/2021", 2]]
    with pytest.warns(dpl.DepletionWarning, match="06 December 2021.*swapped"):
        read(workbook(rows))


def test_durations_are_effort_in_hours():
    spans = [datetime.timedelta(hours=26, minutes=30)] * 4
    found = read(workbook([["catch", "effort"], *zip(CATCH, spans, strict=True)])).depletion.fit(
        LESLIE
    )
    assert_allclose(found.q[0].m_as("1/hour"), series(CATCH, 26.5).depletion.fit(LESLIE).q[0])
    text = "catch,effort\n" + "".join(f"{n},1:30\n" for n in CATCH)
    with pytest.raises(dpl.DataError, match=r"hours and minutes, or minutes and seconds.*units="):
        read(text).depletion.fit(LESLIE)
    for log in (read(text, units={"effort": "min"}), read(text.replace("effort", "effort (min)"))):
        assert log.effort[0].m_as("s") == 90


@pytest.mark.parametrize("saved", [b"<v></v>", b"<v>0</v>"])
def test_a_formula_that_was_never_worked_out_is_no_blank(saved):
    book = workbook([["catch", "effort"], [90, 10], ["=40+30", "=5+5"], [52, 10], [41, 10]])
    book = rewritten(book, lambda xml: re.sub(rb"<v ?/>|<v></v>", saved, xml))
    with pytest.warns(dpl.DepletionWarning, match=r"stays text|without a saved value, as in A3"):
        log = read(book)
    with pytest.raises(dpl.DataError, match="formula without a saved value"):
        log.depletion.fit(LESLIE)


@pytest.mark.parametrize(
    "unit",
    [
        "000 kg",
        "'000 kg",
        "10³ kg",
        "10^3 kg",
        "x1000 kg",
        "kg x 1000",
        "kg ×10³",
        "1.000 kg",
        "1 000 kg",
        "1000s of kg",
        "000's kg",
        "in thousands of kg",
        "kg, '000",
    ],
)
def test_multipliers_in_headers(unit):
    log = read(f"catch ({unit});effort\n" + "".join(f"{n};10\n" for n in CATCH))
    assert_allclose(bare(log.depletion.fit(LESLIE)).n0, 1000 * N0)


@pytest.mark.parametrize(
    "note", ["1998 t", "30 min", "50 mm", "100 m", "2 nets", "1/2 kg", "m lbs"]
)
def test_a_note_in_a_header_is_no_multiplier(note):
    assert read(f"day,catch ({note})\n1,5").to_dict("list")[f"catch ({note})"] == [5]


def test_a_no_break_space_is_a_space():
    assert read("bank,n\nNecker\xa0I,1\nNecker I,2").bank.nunique() == 1


def passes_at(codes, name):
    rows = [(code, n + 1, 80 * (i + 1) >> n) for i, code in enumerate(codes) for n in range(3)]
    return pd.DataFrame(rows, columns=[name, "pass", "catch"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["division", "area", "Gebiet"])
@pytest.mark.parametrize("codes", [["NA", "1", "2"], ["1", "2", "NA"], ["27", "ND", "4"]])
def test_na_in_a_column_that_tells_the_records_apart_is_a_code(name, codes):
    table = passes_at(codes, name)
    for order in ([name, "pass", "catch"], ["pass", "catch", name], [name, "catch"]):
        for content in (
            table[order].to_csv(index=False),
            workbook([order, *table[order].to_numpy().tolist()]),
        ):
            assert read(content)[name].tolist() == table[name].tolist()


def test_na_is_a_code_in_a_table_with_a_row_for_each_group():
    text = "division,p1,p2\n1,30,12\n2,9,4\nNA,20,7\n"
    assert read(text).division.tolist() == ["1", "2", "NA"]
    assert read(text, missing=["NA"], footer=0).division.count() == 2


def test_na_in_a_covariate_is_still_missing():
    table = passes_at(["Ford", "Weir", "Mill"], "site").assign(area=np.repeat([80, "NA", 95], 3))
    assert read(table.to_csv(index=False)).area.sum() == 3 * (80 + 95)
    assert read("Fang,Reusen\n90,10\nNA,10\n52,NA\n41,11").sum().tolist() == [183, 31]


def test_na_that_may_be_a_code_draws_a_warning():
    twice = pd.concat([passes_at(["NA", "1", "2"], "division")] * 2)
    with pytest.warns(dpl.DepletionWarning, match=r"NA, which.*text=\['division'\]"):
        read(twice.to_csv(index=False))


def test_a_catch_to_date_is_no_date():
    assert read("day,catch to date\n1,20000\n2,35000")["catch to date"].tolist() == [20000, 35000]


def test_a_multiplier_that_may_be_a_note_is_announced():
    with pytest.warns(dpl.DepletionWarning, match="'length .5 mm.' were multiplied by 5"):
        assert read("day,length (5 mm)\n1,20").length[0].m_as("mm") == 100
    assert read("day,length [5 mm]\n1,20").length[0].m_as("mm") == 100


def written_by_pandas(table, kind):
    buffer = io.BytesIO()
    getattr(table, f"to_{kind}")(buffer, index=False)
    return buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "repeat"), [("csv", 1), ("csv", 50), ("excel", 1)])
@pytest.mark.parametrize(
    "unit",
    ["kg", "1/trap_night", "kg/hook/hour", "hook*hour", "fish/m**2", "fish/x100_meter2", "degC"],
)
# pandas' own writer warns so, once another test has imported pint-xarray.
@pytest.mark.filterwarnings("ignore::pint.UnitStrippedWarning")
def test_pint_columns_that_pandas_wrote(kind, repeat, unit):
    values = np.tile([98623.8, np.nan, np.inf, -2.5e-7, 3e20, 0], repeat)
    table = pd.DataFrame({"x": pd.array(values, dtype=f"pint[{unit}][float64]"), "status": "ok"})
    found = read(written_by_pandas(table, kind))
    assert found.x.dtype == table.x.dtype
    np.testing.assert_array_equal(found.x.pint.m, values)


def test_quantities_in_cells_stack_and_can_be_left_as_text():
    kg, grams = "day,catch\n1,2.5 kilogram", "day,catch (g)\n2,500"
    stacked = dpl.read([io.StringIO(kg), io.StringIO(grams)])
    assert stacked.catch.pint.m_as("kg").tolist() == [2.5, 0.5]
    assert read("day,catch\n1,12 fish").catch[0].m_as("fish") == 12
    assert read(kg, text=["catch"]).catch[0] == read(kg, units=False).catch[0] == "2.5 kilogram"


@pytest.mark.parametrize(
    "cells",
    [
        ["3 pots", "4 pots"],
        ["1 m", "2 m", "Weir"],
        ["1.5 m", "2.5 m"],
        ["1 year", "2 year"],
        ["1.5 meter", "2.5 foot"],
        ["1.5 meter", "deep"],
        ["1.5 upstream", "2.5 upstream"],
        ["1.5 nan", "2.5 nan"],
    ],
)
def test_labels_that_resemble_quantities_stay_text(cells):
    assert read(column("kind", cells)).kind.tolist() == cells
