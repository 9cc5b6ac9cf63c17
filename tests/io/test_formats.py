"""Kinds of file, choices among sheets, stacks of both, and limits on size."""

import bz2
import gzip
import io
import lzma
import tracemalloc
from decimal import Decimal

import pandas as pd
import pyarrow.parquet
import pytest
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.io.making import read, rewritten, workbook, xls, xlsb, zipped
from tests.support import ROOT

LOG = pd.DataFrame({"day": [1, 2, 3, 4], "catch": [90, 70, 52, 41], "effort": 10})
CSV, ROWS = LOG.to_csv(index=False).encode(), [list(LOG), *LOG.to_numpy().tolist()]
CELLS = {(r, c): cell for r, row in enumerate(ROWS) for c, cell in enumerate(row)}
ODS = (ROOT / "tests" / "reference" / "logbook.ods").read_bytes()
FORMATS = {
    "gzip": gzip.compress(CSV),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zip": zipped({"logs/": "", "logs/a.csv": CSV, "__MACOSX/logs/._a.csv": "x"}),
    "zipped workbook": zipped({"a.xlsx": workbook(ROWS)}),
    "parquet": LOG.to_parquet(),
    "ods": ODS,
    "xlsb": xlsb(CELLS),
    "xls": xls(CELLS),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_known_by_its_content(name):
    assert_frame_equal(read(FORMATS[name]), LOG)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\2\2"), "R's own data"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\3"), "R's own data"),
        (b"<table><tr><td>1</td></tr></table>", "HTML"),
        ("<html><body>".encode("utf-16"), "HTML"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "one file, and has a.csv, b.csv"),
        (LOG.to_parquet()[:-20] + b"PAR1", "cannot be opened"),
    ],
    ids=range(6),
)
def test_other_formats_are_named(content, message):
    with pytest.raises(dpl.DataError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["gzip", "zip", "parquet"])
def test_a_packed_file_has_the_limit_of_a_plain_one(name, monkeypatch):
    log = pd.concat([LOG] * 2000, ignore_index=True)  # under the limit only while it is packed
    text = log.to_csv(index=False).encode()
    archive = io.BytesIO()
    log.to_csv(archive, index=False, compression="zip")
    packed = {"gzip": gzip.compress(text), "zip": archive.getvalue(), "parquet": log.to_parquet()}
    for module in ("text", "parquet"):
        monkeypatch.setattr(f"depletion_formula._io.{module}.MAX_BYTES", 20_000)
    with pytest.raises(dpl.DataError, match="unpacks to over"):
        read(packed[name])


def test_too_many_columns_in_a_long_file():
    with pytest.raises(dpl.DataError, match="2,000 columns"):
        read(pd.DataFrame(1, range(250), [f"c{n}" for n in range(2001)]).to_csv(index=False))


FAR_ROW = (
    b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell/></table:table-row>'
)
FAR_ROW += b'<table:table-row><table:table-cell office:value-type="float" '
FAR_ROW += b'office:value="1"/></table:table-row>'
FAR = {
    "xlsx": workbook(ROWS, edit=lambda sheet: sheet.cell(1_048_576, 47, "x")),
    "xlsb": xlsb(CELLS | {(1_048_575, 46): "x"}),
    "ods": rewritten(ODS, lambda xml: xml.replace(b"</table:table>", FAR_ROW + b"</table:table>")),
}


@pytest.mark.parametrize("name", FAR)
def test_one_far_cell_is_refused_before_it_is_laid_out(name):
    tracemalloc.start()
    with pytest.raises(dpl.DataError, match=r"reaches to (AU1048576|C100000\d)"):
        read(FAR[name])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_never_wins(state):
    book = workbook(ROWS[:2], ROWS, edit=lambda sheet: setattr(sheet, "sheet_state", state))
    assert (len(read(book)), len(read(book, sheet="*")), len(read(book, sheet="s1"))) == (1, 1, 4)


def test_a_choice_among_sheets_is_never_silent():
    with pytest.raises(dpl.DataError, match="sheet="):
        read(workbook([["bank", "catch"], ["A", 9], ["A", 5]], ROWS))
    with pytest.warns(dpl.DepletionWarning, match="skipped 's0'"):
        read(workbook([["code", "name"], ["A", "Laysan"]], ROWS))


def test_sheets_are_stacked_in_the_first_ones_units():
    book = workbook(
        [["Site", "catch (kg)"], [1, 9], [2, 5]], [["catch (t)", "site"], [2, "1.10"], [1, "x"]]
    )
    for sheet in ("*", ["s0", 1]):
        assert read(book, sheet=sheet).depletion.strip_units().to_dict("list") == {
            "sheet": ["s0", "s0", "s1", "s1"],
            "Site": ["1", "2", "1.10", "x"],
            "catch [kg]": [9, 5, 2000, 1000],
        }


def test_files_are_stacked_by_list_or_pattern(tmp_path):
    (tmp_path / "2021.csv").write_bytes(CSV)
    (tmp_path / "2022.csv").write_text("day;catch;effort\n1;2,5;3\n")
    for files in (tmp_path / "*.csv", [str(tmp_path / "2021.csv"), tmp_path / "2022.*"]):
        found = dpl.read(files)
        assert found.file.tolist() == ["2021.csv"] * 4 + ["2022.csv"]
        assert found.catch.tolist() == [90, 70, 52, 41, 2.5]
    for files, message in (
        (tmp_path / "*.tsv", "No file matches"),
        ([tmp_path / "*", tmp_path / "2021.csv"], "once"),
    ):
        with pytest.raises(dpl.DataError, match=message):
            dpl.read(files)


def test_parts_that_do_not_fit_together_are_named():
    with pytest.warns(dpl.DepletionWarning, match="no column 'effort' in file '2'"):
        dpl.read([io.BytesIO(CSV), io.StringIO("day,catch\n1,5")])
    with pytest.raises(dpl.UnitError, match="'catch' of file '2' is in kg"):
        dpl.read([io.BytesIO(CSV), io.StringIO("day,catch (kg),effort\n1,5,2")])
    with pytest.raises(dpl.DataError, match="In file '2': The file is empty"):
        dpl.read([io.BytesIO(CSV), io.StringIO("")])


def parquet(**columns):
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


def test_parquet_keeps_long_keys_and_gives_decimals_their_unit():
    trips, catch = [2**60 + 1, 2**60 + 2, None], [Decimal("2.50"), None, Decimal("1.25")]
    content = parquet(trip=trips, site=[7, None, 12], **{"catch (kg)": catch})
    found = read(content)
    assert found.trip.dropna().tolist() == trips[:2]
    assert found.catch.pint.m_as("g").dropna().tolist() == [2500, 1250]
    found = read(content, text=["trip", "site"])
    assert found.trip.dropna().tolist() == list(map(str, trips[:2]))
    assert found.site.dropna().tolist() == ["7", "12"]
    with pytest.warns(dpl.DepletionWarning, match="no column"):
        found = dpl.read([io.BytesIO(parquet(trip=trips[:2])), io.BytesIO(parquet(n=[1]))])
    assert found.trip.dropna().tolist() == trips[:2]


@pytest.mark.parametrize("index", [["day"], ["day", "effort"]])
@pytest.mark.parametrize("drop", [True, False])
def test_a_stack_keeps_the_index_of_parquet(index, drop):
    content = LOG.set_index(index, drop=drop).to_parquet()
    found = dpl.read([io.BytesIO(content), io.BytesIO(CSV)])
    assert_frame_equal(found[list(LOG)], pd.concat([LOG, LOG], ignore_index=True))


def test_a_folder_of_parquet_keeps_its_keys_and_its_order(tmp_path):
    log = LOG.assign(site=["01", "01", "1", "1"], year=2020)
    log.to_parquet(tmp_path / "keyed", partition_cols=["site", "year"])
    assert dpl.read(tmp_path / "keyed").to_dict("list") == log.to_dict("list")
    (tmp_path / "parts").mkdir()
    with pytest.raises(dpl.DataError, match="is a directory"):
        dpl.read(tmp_path / "parts")
    for row in range(4):
        LOG[row : row + 1].to_parquet(tmp_path / "parts" / f"part.{8 + row}.parquet")
    assert_frame_equal(dpl.read(tmp_path / "parts"), LOG)


@pytest.mark.slow
@pytest.mark.parametrize("extra", [",7", ",,7"])
def test_an_extra_cell_is_found_where_the_parser_starts_a_chunk(extra):
    text = "day,catch,effort\n" + "1,5,3\n" * 2**18 + f"1,5,3{extra}\n1,5,3\n"
    with pytest.raises(dpl.DataError, match="Line 262146 has more cells"):
        read(text, footer=0)


@pytest.mark.parametrize("repeat", [1, 100])
def test_a_file_without_a_header(repeat):
    log = pd.concat([LOG] * repeat, ignore_index=True).add_prefix("_")
    log.columns = ["column_1", "column_2", "column_3"]
    for content in (log.to_csv(index=False, header=False), workbook(log.to_numpy().tolist())):
        with pytest.raises(dpl.DataError, match="header=False"):
            read(content)
        assert_frame_equal(read(content, header=False), log)
