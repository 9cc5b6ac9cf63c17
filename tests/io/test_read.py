"""Files as people save them: the clean table's result, or a message."""

import csv
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.io.making import read, workbook
from tests.support import SHRIMP, only

BANKS = dpl.datasets.load("lobster_banks").replace({"Laysan": "Île Laysan"})


def written(frame=BANKS, sep=",", date="%Y-%m-%d", number=str, end="\n", **options):
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=sep, lineterminator=end, **options)
    writer.writerow(frame.columns)
    writer.writerows([b, d.strftime(date), number(c), number(e)] for b, d, c, e in frame.to_numpy())
    return buffer.getvalue()


def assert_clean(frame, expected=BANKS):
    assert_frame_equal(frame, expected, check_dtype=False)
    assert frame.date.dtype.kind == "M"


def european(value):
    return f"{value:,.1f}".translate(str.maketrans(",.", ".,"))


ROWS = [list(BANKS), *BANKS.astype(object).to_numpy().tolist()]
VARIANTS = {
    **{
        name: written().encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "one decomposed accent": written().replace("Î", "I\u0302", 1),
    "wide digits and letters": written()
    .replace("2133", "２１３３")
    .replace("Necker", "Ｎecker", 1),
    "windows lines": written(end="\r\n"),
    "mac lines": written(end="\r"),
    "doubled lines": written(end="\r\r\n"),
    "tabs": written(sep="\t"),
    "pipes": written(sep="|"),
    "excel's hint": "sep=;\r\n" + written(sep=";"),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "quoted thousands": written(number="{:,}".format),
    "thousands in tabs": written(sep="\t", number="{:,}".format),
    "dots for thousands": written(sep=";", number=lambda v: f"{v:,}".replace(",", ".")),
    "decimal commas": written(sep=";", number=european),
    "quoted decimal commas": written(number=european),
    "spaces for thousands": written(sep=";", number=lambda v: f"{v:,}".replace(",", "\u202f")),
    "apostrophes": written(number=lambda v: f"{v:,}".replace(",", "'")),
    "exponents": written(number="{:.6E}".format),
    "stray spaces": written().replace(",", " ,\xa0"),
    "titles": "Table 1, lobster, by bank\nYear,1986\n\n# checked\n" + written(),
    "padded title": "Lobster;;;\n;;;\n" + written(sep=";"),
    "empty rows and columns": ",,,,,\n"
    + "".join(f",{line},\n\n" for line in written().splitlines()),
    "a row of no units": written().replace("\n", "\n,,-,-\n", 1),
    "repeated header": written(BANKS[:20]) + written(BANKS[20:]),
    **{
        form: written(date=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%a %d %b %Y",
            "%m/%d/%Y 12:00:00 AM",
            "%Y-%m-%dT00:00:00",
        )
    },
    "workbook": workbook(ROWS),
    "workbook with a cover and a title": workbook(
        [["Notes"], ["Made", 1986]], [["Lobster"], [], *([None, *row] for row in ROWS)]
    ),
    "workbook with thousands as text": workbook(
        [[f"{c:,}" if isinstance(c, int) and c > 999 else c for c in row] for row in ROWS]
    ),
    "workbook of text": workbook([[str(cell) for cell in row] for row in ROWS]),
    "workbook of serial dates": workbook(
        [
            ROWS[0],
            *([b, (d - datetime.datetime(1899, 12, 30)).days, c, e] for b, d, c, e in ROWS[1:]),
        ]
    ),
    "workbook with merged cells": workbook(ROWS, merge="A2:A35"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_file_gives_the_clean_table(name):
    assert_clean(read(VARIANTS[name]))


def test_paths_and_text_buffers(tmp_path):
    (tmp_path / "log.xls").write_text(written(sep="\t"), encoding="utf-8")  # the extension lies
    assert_clean(dpl.read(tmp_path / "log.xls"))
    assert_clean(dpl.read(io.StringIO(written())))


def test_laysan_as_printed(laysan):
    table = laysan.drop(columns="date")
    lines = [
        "Table 1.—Catch and effort at Laysan bank, Hawaii, 11 June through 14 July 1986.",
        "",
        "\t".join(table.columns.str.title()),
    ]
    lines += ["\t".join(f"{cell:,}" for cell in row) for row in table.to_numpy()]
    with pytest.warns(dpl.DepletionWarning, match="1 row, 'Total 84,647"):
        found = read("\n".join([*lines, "Total\t84,647\t23,932\t17,548\t36,170"]))
    assert_allclose(
        only(found.depletion.fit("~ leslie(legal, effort)", time="day")).n0, 285_020.40, atol=0.005
    )


def test_alamagan_as_printed():
    lines = ["Date (mo/d/yr),Standard (kg),Pyramid (kg),Effort [trap-nights]"]
    lines += [
        f"1/{d.day}/84,{s},{p or '—'},{e}"
        for d, s, p, e in dpl.datasets.load("alamagan").to_numpy()
    ]
    found = read("\n".join(lines))
    assert found["Date (mo/d/yr)"][0] == pd.Timestamp("1984-01-09")
    with pytest.warns(dpl.DepletionWarning, match=r"missing_catch.*fillna\("):
        found.depletion.fit(SHRIMP)
    n0 = found.depletion.fit(SHRIMP.replace("pyramid", "fillna(pyramid, 0)")).n0.iloc[0]
    assert_allclose(n0.m_as("kg"), 1712.5496)


@pytest.mark.parametrize(
    "footing",
    [
        "Total,,141874,52173",
        ",Grand total:,141874,52173",
        ",,141874,52173",
        "Σύνολο,,141874,52173",
        "Total,,141874,52173\nMean,,2955.7,1086.9\n\n¹Two stations with no positions.",
        "Source: Clarke, Yoshimoto, 1990, Table 1, page 32",
        "Counted by the skipper, in 1986",
    ],
)
def test_totals_and_footnotes_are_left_out_with_a_warning(footing):
    with pytest.warns(dpl.DepletionWarning, match="totals or footnotes"):
        assert_clean(read(written() + footing))
    assert_clean(read(written() + footing, footer=len(footing.replace("\n\n", "\n").splitlines())))


def test_subtotals_are_left_out_but_a_bank_called_total_is_not():
    rest = written(BANKS[34:]).split("\n", 1)[1]
    with pytest.warns(dpl.DepletionWarning, match="Laysan total"):
        assert_clean(read(written(BANKS[:34]) + "Laysan total,,84647,36170\n" + rest))
    renamed = BANKS.replace({"Necker II": "Total Bay"})
    assert_clean(read(written(renamed)), renamed)
    assert len(read("day,catch,note\n1,5,\n2,4,total loss\n3,2,")) == 3


def test_blanks_among_numbers_but_codes_keep_their_names():
    found = read("bank,site,catch,note\nNA,007,--,n/a\nNA,12,NF,\nLAY,12,n/a,ok\nLAY,12,5,—")
    assert found.bank.tolist() == ["NA", "NA", "LAY", "LAY"]
    assert found.site.tolist() == ["007", "12", "12", "12"]
    assert_allclose(found.catch, [np.nan] * 3 + [5])
    assert found.note.isna().tolist() == [False, True, False, False]
    assert read("bank,catch\nNA,1\n12,2\n13,3").bank.tolist() == ["NA", "12", "13"]
    assert read("a,b\n1,-99\n2,3", missing=["-99"], text=["A"]).to_dict("list")["a"] == ["1", "2"]
    assert np.isnan(read("a,b\n1,-99\n2,3", missing=["-99"]).b[0])


def test_units_in_headers():
    text = "catch (kg),effort [1000 hooks],size (a),depth (est),n (total),w (kg),w (lb),"
    text += "gear (trap)\n1,2,3,4,5,6,7,x"
    found = read(text)
    assert found.columns.tolist() == [
        "catch",
        "effort",
        "size (a)",
        "depth (est)",
        "n (total)",
        "w (kg)",
        "w (lb)",
        "gear (trap)",
    ]
    assert found.effort.iloc[0].m_as("hook") == 2000
    assert read(text, units=False).columns[0] == "catch (kg)"
    below = read("day,catch,effort\n,kg,(trap-nights)\n1,2,3").depletion.strip_units()
    assert below.columns.tolist() == ["day", "catch [kg]", "effort [trap_night]"]


def test_a_header_of_numbers():
    assert read("site,1,2,3\nA,30,12,5\nB,9,4,1").columns.tolist() == ["site", "1", "2", "3"]


@pytest.mark.parametrize(
    ("text", "message", "cure", "column", "value"),
    [
        ("day;catch\n1;2,133\n2;1,675", "decimal=", {"decimal": ","}, "catch", 2.133),
        ("day\tcatch\n1\t2.133\n2\t1.675", "decimal=", {"thousands": "."}, "catch", 2133),
        ("day,catch\n1,2.130\n2,805", "decimal=", {"decimal": ","}, "catch", 2130),
        ("a;b;catch\n0.5;0,5;2,133", "decimal=", {"text": ["b"]}, "catch", 2133),
        ("day;catch\n1;2.5\n2;1,5", "one decimal mark", {"text": ["catch"]}, "catch", "2.5"),
        (
            "date,catch\n1/9/84,5\n1/10/84,4",
            "dayfirst=",
            {"dayfirst": True},
            "date",
            pd.Timestamp("1984-09-01"),
        ),
        ("day,catch (ton)\n1,5", "units=", {"units": False}, "catch (ton)", 5),
        ("1,5,2\n2,4,2", "header=", {"header": 0}, "5", 4),
        (
            workbook([["a", "b"], [1, 2], [3, 4]], [["a", "b"], [5, 6], [7, 8]]),
            "sheet=",
            {"sheet": "s1"},
            "a",
            5,
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(text, message, cure, column, value):
    if message in ("units=", "header=", "sheet="):
        with pytest.raises(dpl.DepletionError, match=message):
            read(text)
    else:  # one column's doubt blocks no other
        with pytest.warns(dpl.DepletionWarning, match=f"stays text.*{message}"):
            assert isinstance(read(text)[column][0], str)
    assert read(text, **cure)[column][0] == value


def test_a_unit_can_be_given_in_place_of_the_headers():
    assert read("day,catch (ton)\n1,5", units={"catch": "tonne"}).catch.iloc[0].m_as("kg") == 5000


def test_another_code_page_is_a_guess_that_says_so():
    text = "банка,улов\nСеверная банка,5\nЮжная отмель,4\nВосточный склон,3"
    with pytest.warns(dpl.DepletionWarning, match="encoding="):
        read(text.encode("cp1251"))
    assert read(text.encode("cp1251"), encoding="cp1251")["банка"][0] == "Северная банка"


def test_a_stray_word_keeps_a_column_as_text_and_says_so():
    with pytest.warns(dpl.DepletionWarning, match="'catch' stays text.*'5 kg'"):
        assert read("day,catch\n1,9\n2,5 kg\n3,4").catch.tolist() == ["9", "5 kg", "4"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("day,catch,effort\n1,805,3\n2,2,133,4\n3,7,5", "Line 3 has more cells"),
        ('bank,catch,effort\nA,1,2\n"A,3,4\nA,5,6\nA,7,8', "Line 3.*quote"),
        (b"\x1f\x8b\x08\0\0\0" + bytes(range(1, 255)), "cannot be unpacked"),
        (b"\x01\0\0" + bytes(range(1, 255)), "not a text file"),
        (written().encode().replace(b"2976", b"\xff2976", 1), "line 4 has a stray byte"),
        (workbook(ROWS)[:-50], "cannot be opened"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "cannot be opened"),
    ],
    ids=[
        "empty",
        "unquoted comma",
        "open quote",
        "gzip",
        "binary",
        "stray byte",
        "cut short",
        "old and broken",
    ],
)
def test_a_damaged_file(text, message):
    with pytest.raises(dpl.DataError, match=message):
        read(text)


def test_limits_on_size(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(dpl.DataError, match="1 GiB"):
        dpl.read(tmp_path / "huge.csv")
    buffer = io.BytesIO(workbook(ROWS))
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr("xl/padding.xml", "")
        archive.getinfo("xl/padding.xml").file_size = 2**31
    with pytest.raises(dpl.DataError, match="512 MiB"):
        read(buffer.getvalue())
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(dpl.DataError, match="XFD1048576"):
        dpl.read(tmp_path / "far.xlsx")


LONG = "site;catch;effort\n" + "".join(f"{10 + i % 7};{i % 900};{i % 13},5\n" for i in range(1000))


@pytest.mark.parametrize(
    ("last", "column", "value"),
    [
        ("007;1;1,5", "site", "007"),
        ("12;2.000;1,5", "catch", 2000),
        ("12;--;1,5", "catch", np.nan),
        ("12;7", "effort", np.nan),
    ],
)
def test_a_surprise_far_down_a_long_file(last, column, value):
    found = read(LONG + last)
    assert len(found) == 1001
    np.testing.assert_equal(found[column].iloc[-1], value)


def test_a_long_file_with_a_total_or_a_broken_line():
    with pytest.warns(dpl.DepletionWarning, match="2 rows"):
        assert (
            read(LONG + "Total;409500;6494\nSee; for example; the log; page 2").catch.sum()
            == 409_500
        )
    with pytest.raises(dpl.DataError, match="Line 1002"):
        read(LONG + "12;2;133;4\n12;3;4")


@pytest.mark.slow
@pytest.mark.parametrize("pad", ["", " "])
@pytest.mark.parametrize("above", ["", "Survey of 1986\n\n"])
def test_a_long_file_reads_as_a_short_one(tmp_path, pad, above):
    rows = [f"b{i // 40},{pad}{i % 28 + 1}/2/84,{pad}{i},{pad}{i / 8}" for i in range(30_000)]
    rows += [' "b, late" ,1/3/84,5,', ",1/3/84,6,1.5", "b1 ,2/3/84,7,1"]
    header = "bank,date,catch,effort\n"
    for last in (-3, None):
        (tmp_path / "log.csv").write_text(above + header + "\n".join(rows[:last]))
        found = dpl.read(tmp_path / "log.csv")
        short = read(header + "\n".join(rows[-50:last]), dayfirst=True)
        assert_frame_equal(found.iloc[29_953:].reset_index(drop=True), short)
        assert found.bank.nunique() == (750 if last else 751)


@pytest.mark.parametrize("unit", ["", " kilogram"])
def test_a_quota_without_a_stock_reads_back_as_a_record(tmp_path, unit):
    rows = [
        f"A,240.5{unit},60.5{unit},ok",
        f"B,660.5{unit},80.5{unit},weak",
        f"C,,140.5{unit},no_decline",
    ]
    (tmp_path / "quota.csv").write_text("\n".join(["bank,stock,stock_low,status", *rows]))
    assert dpl.read(tmp_path / "quota.csv").stock.isna().tolist() == [False, False, True]
