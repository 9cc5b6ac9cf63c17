"""A partitioned folder gives back the table that was written, whichever library wrote it."""

import datetime

import pandas as pd
import pytest

import depletion_formula as dpl

pytest.importorskip("pyarrow")

CATCH = [90, 70, 52, 41]
DAYS = [datetime.date(2021, 6, 30), datetime.date(2021, 7, 1)]
KEYS = {
    "integer": pd.Series([9, 10]),
    "nullable integer": pd.Series([9, 10], dtype="Int64"),
    "missing integer": pd.Series([9, None], dtype="Int64"),
    "float": pd.Series([0.5, 1.5]),
    "nullable float": pd.Series([0.5, None], dtype="Float64"),
    "boolean": pd.Series([False, True]),
    "nullable boolean": pd.Series([False, None], dtype="boolean"),
    "text": pd.Series(["Île / 2", "a=b 5%"]),
    "codes": pd.Series(["01", "1"], dtype="string"),
    "missing text": pd.Series(["NA", None]),
    "category": pd.Series(["Ford", "Weir"], dtype="category"),
    "numbered category": pd.Series([9, 10], dtype="category"),
    "date": pd.Series(DAYS),
    "timestamp": pd.Series(pd.to_datetime(["2021-06-30 08:30", "2021-07-01 00:00"])),
}


def by_pandas(table, folder, key="key"):
    table.to_parquet(folder, partition_cols=[key])


def by_polars(table, folder, key="key"):
    pytest.importorskip("polars").from_pandas(table).write_parquet(folder, partition_by=key)


def plain(values):
    dated = (pd.Timestamp(v) if isinstance(v, datetime.date) else v for v in values)
    return [None if pd.isna(value) else value for value in dated]


@pytest.mark.parametrize("write", [by_pandas, by_polars])
@pytest.mark.parametrize("kind", KEYS)
def test_keys_come_back_as_they_were(tmp_path, write, kind):
    table = pd.DataFrame({"key": KEYS[kind].repeat(2).reset_index(drop=True), "catch": CATCH})
    write(table, tmp_path / "log")
    found = dpl.read(tmp_path / "log").sort_values("catch", ascending=False)
    assert sorted(found.columns) == ["catch", "key"]
    assert (plain(found.key), found.catch.tolist()) == (plain(table.key), CATCH)


def test_a_folder_that_both_libraries_added_to(tmp_path):
    table = pd.DataFrame({"key": [1, 1, 2, 2], "catch": CATCH})
    by_pandas(table[:2], tmp_path)
    by_polars(table[2:], tmp_path)
    assert dpl.read(tmp_path).to_dict("list") == table.to_dict("list")


def test_a_key_may_start_with_an_underscore_or_have_only_missing_values(tmp_path):
    table = pd.DataFrame({"_key": pd.array([None] * 4, dtype="Int64"), "catch": CATCH})
    by_pandas(table, tmp_path, "_key")
    found = dpl.read(tmp_path)
    assert (found["_key"].count(), found.catch.tolist()) == (0, CATCH)


def test_a_relative_path_with_notes_and_empty_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    by_pandas(pd.DataFrame({"key": [1, 1, 2, 2], "catch": CATCH}), "log")
    (tmp_path / "log" / "key=3").mkdir()
    for name in ("_SUCCESS", ".DS_Store", "key=1/._part.parquet", "key=1/.part.parquet.crc"):
        (tmp_path / "log" / name).write_text("x")
    assert dpl.read("./log").catch.tolist() == CATCH
    monkeypatch.chdir("log")
    assert dpl.read(".").key.tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize("name", ["_old.parquet", "_temporary/0.parquet", "2019.csv"])
def test_a_skipped_file_that_may_hold_records_is_named(tmp_path, name):
    pd.DataFrame({"catch": CATCH}).to_parquet(tmp_path / "0.parquet")
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("catch\n5\n")
    with pytest.warns(dpl.DepletionWarning, match=f"were not read.*{name}"):
        assert dpl.read(tmp_path).catch.tolist() == CATCH


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "directory with no Parquet files"),
        ({"_a.parquet": [1], ".b.parquet": [2]}, "names that start with _ or . are skipped"),
        ({"a.parquet": [1], "b.parquet": b""}, "b.parquet cannot be opened"),
        ({"a.parquet": [1], "b.parquet": b"PAR1 cut short"}, "b.parquet cannot be opened"),
        ({"a.parquet": [1], "b.parquet": ["many"]}, "cannot be joined.*catch"),
        ({"a.parquet": [1], "_delta_log/0.json": b"{}"}, "Delta Lake"),
    ],
)
def test_a_folder_that_cannot_be_read_says_why(tmp_path, files, message):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        if isinstance(content, bytes):
            (tmp_path / name).write_bytes(content)
        else:
            pd.DataFrame({"catch": content}).to_parquet(tmp_path / name)
    with pytest.raises(dpl.DataError, match=message):
        dpl.read(tmp_path)


def test_a_type_that_arrow_cannot_read_is_refused_with_its_remedy(tmp_path):
    pl = pytest.importorskip("polars", "1.20")
    pl.DataFrame({"catch": pl.Series(CATCH, dtype=pl.Int128)}).write_parquet(tmp_path / "a.parquet")
    for source in (tmp_path, tmp_path / "a.parquet"):
        with pytest.raises(dpl.DataError, match="ordinary types"):
            dpl.read(source)


@pytest.mark.parametrize("index", ["key", "day"])
def test_a_folder_written_with_an_index(tmp_path, index):
    table = pd.DataFrame({"key": [1, 1, 2, 2], "day": [3, 5, 6, 9], "catch": CATCH})
    by_pandas(table.set_index(index), tmp_path)
    assert dpl.read(tmp_path).reset_index()[list(table)].to_dict("list") == table.to_dict("list")
