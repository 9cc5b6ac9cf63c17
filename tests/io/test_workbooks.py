"""Every kind of workbook gives what its cells show."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_equal

import depletion_formula as dpl
from tests.io.making import ods, ods_cell, placed, read, rewritten, workbook, xls, xlsb

WRITERS = {
    "xlsx": workbook,
    "ods": ods,
    "xlsb": lambda rows: xlsb(placed(rows)),
    "xls": lambda rows: xls(placed(rows)),
    "short xls": lambda rows: xls(placed(rows), short=True),
    "csv": lambda rows: "\n".join(",".join(str(c or "") for c in row) for row in rows),
}
each_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
COVERED = "<table:covered-table-cell/>"


@each_format
@pytest.mark.parametrize("place", [1, 3])
def test_a_row_of_errors_is_a_row_of_unknowns(write, place):
    rows, expected = [[70, 30], [25, 11], [9, 4]], [70, 25, 9]
    rows.insert(place, ["#REF!", "#DIV/0!"])
    expected.insert(place, np.nan)
    with pytest.warns(dpl.DepletionWarning, match="'eel' .* error #REF!|'dace' .* error #DIV/0!"):
        assert_equal(read(write([["eel", "dace"], *rows])).eel.tolist(), expected)


@each_format
def test_an_error_among_labels_is_not_filled_from_above(write):
    sites = ["Ford", None, "#N/A", None, "Weir", None]
    rows = [["site", "day", "catch"], *([s, day, 90 - day] for day, s in enumerate(sites, 1))]
    found = read(write(rows), fill=["site"]).site.tolist()
    assert found == ["Ford", "Ford", "#N/A", "#N/A", "Weir", "Weir"]


@each_format
def test_text_keeps_every_code(write):
    codes = ["NA", "ND", "4.10", 4.1, 1234567890123456, 1234567890123457, "1950-1", "--"]
    rows = [["catch", "unit"], *([50 - n, code] for n, code in enumerate(codes))]
    assert read(write(rows), text="unit").unit.tolist() == list(map(str, codes))


def merged_books(value):
    rows = [["day", "catch", "x"], [1, 60, value], [2, 45, None], [3, 31, value]]
    spanning = [[1, 60, ods_cell(value, 'table:number-rows-spanned="2"')], [2, 45, COVERED]]
    return [
        workbook(rows, merge="C2:C3"),
        ods([rows[0], *spanning, rows[3]]),
        xlsb(placed(rows), merge=(1, 2, 2, 2)),
    ]


@pytest.mark.parametrize("number", range(3))
def test_merged_labels_fill_and_merged_amounts_warn(number):
    assert read(merged_books("pot")[number]).x.tolist() == ["pot"] * 3
    assert read(merged_books(7)[number], text="x").x.tolist() == ["7"] * 3
    with pytest.warns(dpl.DepletionWarning, match="merged over"):
        assert_equal(read(merged_books(7)[number]).x.tolist(), [7, np.nan, 7])


def test_an_ods_formula_is_blank_only_if_that_is_its_value():
    def book(inside):
        formula = f'<table:table-cell table:formula="of:=[.Z1]">{inside}</table:table-cell>'
        return ods([["day", "catch"], [1, 60], [2, formula], [3, 31]])

    assert_equal(read(book("<text:p/>")).catch.tolist(), [60, np.nan, 31])
    with pytest.warns(dpl.DepletionWarning, match="stays text|without a saved value, as in B3"):
        assert read(book("")).catch[1] == "=(B3)"


def test_ods_durations_of_any_length():
    cell = '<table:table-cell office:value-type="time" office:time-value="{}"/>'
    spans = {"PT05H30M00S": 5.5, "PT24H00M00S": 24, "PT120H15M00S": 120.25, "P1DT2H0M0S": 26}
    rows = [[day, cell.format(span)] for day, span in enumerate(spans)]
    assert read(ods([["day", "soak (h)"], *rows])).soak.pint.m.tolist() == list(spans.values())


@pytest.mark.parametrize("write", [xls, xlsb])
@pytest.mark.parametrize("header", ["legal", "legal (%)"])
@pytest.mark.parametrize("shown", [9, 10, "0.0%", "0.0\u202f%;[Red]-0.0%"])
def test_a_percentage_in_a_binary_workbook_is_what_it_shows(write, header, shown):
    cells = placed([["day", header, "depth"], [1, 0.8, 0.5], [2, 1.25, 0.75]])
    found = read(write(cells, formats={(1, 1): shown, (2, 1): shown})).depletion.strip_units()
    assert found.to_dict("list") == {
        "day": [1, 2],
        "legal [percent]": [80, 125],
        "depth": [0.5, 0.75],
    }


@pytest.mark.parametrize("write", [xls, xlsb])
@pytest.mark.parametrize("shown", ['0" %"', r"0\%", "0_%", 2])
def test_a_percent_sign_that_is_only_printed_scales_nothing(write, shown):
    book = write(placed([["day", "legal"], [1, 80]]), formats={(1, 1): shown})
    assert read(book).legal.tolist() == [80]


def test_percentages_in_each_kind_of_xls_record():
    def record(kind, layout, *fields):
        return struct.pack(f"<2H{layout}", kind, struct.calcsize(f"<{layout}"), *fields)

    def hundredths(number):
        return number << 2 | 3

    side_by_side = record(0xBD, "2HHIHIH", 2, 0, 0, hundredths(200), 1, hundredths(45), 1)
    compact = record(0x27E, "3HI", 3, 1, 1, hundredths(30))
    formula = record(6, "3Hd6xHBH", 4, 1, 1, 0.25, 3, 0x1E, 1)
    cells = placed([["day", "legal"], [1, 0.8], [], [3], [4]])
    book = xls(cells, formats={(1, 1): 9}, more=side_by_side + compact + formula)
    found = read(book, footer=0).depletion.strip_units()
    assert found.to_dict("list") == {"day": [1, 2, 3, 4], "legal [percent]": [80, 45, 30, 25]}


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!"])
def test_the_errors_of_newer_versions_of_excel_are_read_as_they_show(error):
    book = workbook([["day", "catch"], [1, 60], [2, "#NUM!"], [3, 31]])
    book = rewritten(book, lambda xml: xml.replace(b"#NUM!", error.encode()))
    with pytest.warns(dpl.DepletionWarning, match="stays text"):
        assert read(book).catch.tolist() == ["60", error, "31"]


def test_xlsb_cells_that_leave_out_their_column():
    def shortened(part):
        for value, style in ((0.8, 1), (0.5, 2)):
            body = struct.pack("<Id", style, value)
            # Both the row's record and the cell's column go, as where SheetJS writes a row.
            start = part.find(b"\5\x10\1\0\0\0" + body)
            if start >= 0:
                part = part[: start - 19] + b"\x10\x0c" + part[start + 6 :]
        return part

    cells = placed([["day", "legal"], [1, 0.8], [2, 0.5]])
    book = rewritten(xlsb(cells, formats={(1, 1): 9, (2, 1): 9}), shortened)
    assert read(book).legal.pint.m_as("percent").tolist() == [80, 50]
