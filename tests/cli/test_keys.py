"""A column that is named as a key comes out as it was typed, and still serves as values."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl

REMOVAL = "~ removal(catch)"


def survey(codes, name="unit"):
    """Three passes for each code; the catches of the nth add up to 105 + 10 n."""
    rows = [
        (code, number, catch)
        for n, code in enumerate(codes)
        for number, catch in enumerate((60 + 7 * n, 31 + n, 14 + 2 * n), 1)
    ]
    table = pd.DataFrame(rows, columns=[name, "pass", "catch"])
    table[["pass", name, "catch"]].to_csv("x.csv", index=False)
    return table


@pytest.fixture
def table(run):
    def table(*arguments):
        status, out, err = run(*arguments, "--format", "csv")
        assert status == 0, err
        return pd.read_csv(io.StringIO(out), dtype=str, keep_default_na=False)

    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    "codes",
    [
        ["4.1", "4.10", "4.2"],
        ["2", "10", "NA", "ND"],
        ["2", "10", ""],
        ["-1.5", "2.50", "10"],
        ["1950-2", "1950-10", "1951-1"],
        ["30/06/2021", "01/07/2021"],
        ["false", "TRUE"],
    ],
)
def test_keys_are_as_typed_and_in_their_natural_order(table, codes):
    survey(codes[::-1])
    removed = [105 + 10 * n for n in range(len(codes))][::-1]
    for call in ([REMOVAL, "--by", "unit"], [f"{REMOVAL} | factor(unit)"]):
        found = table("fit", "x.csv", *call, "--time", "pass")
        assert (found.unit.tolist(), found.removed.astype(float).tolist()) == (codes, removed)
    tallied = table("tally", "x.csv", "--visit", "unit", "--time", "pass", "--count", "catch")
    assert tallied.unit.unique().tolist() == codes


def test_keys_are_kept_across_files(table):
    for file, codes in (("a.csv", ["4.1", "4.2"]), ("b.csv", ["4.10", "5"])):
        survey(codes)
        Path("x.csv").rename(file)
    found = table("fit", "[ab].csv", REMOVAL, "--by", "unit")
    assert found.unit.tolist() == ["4.1", "4.10", "4.2", "5"]


@pytest.mark.parametrize("codes", [["2019", "2020", "2021", "2023"], ["0.50", "1.50", "2.50", "9"]])
def test_a_key_is_still_a_number_in_subset_and_q(table, codes):
    frame = survey(codes, "x").astype({"x": float})
    found = table("fit", "x.csv", REMOVAL, "--by=x", "--q=~ x")
    assert found.x.tolist() == codes
    assert_allclose(found.n0.astype(float), dpl.fit(frame, REMOVAL, by="x", q="~ x").n0)
    found = table("fit", "x.csv", "~ leslie(catch, 1)", "--by=x", f"--subset=x > {codes[0]}")
    assert found.x[found.n0 != ""].tolist() == codes[1:]


def test_whole_numbers_stay_numbers_in_json(run):
    survey([10, 2])
    out = run("fit", "x.csv", REMOVAL, "--by", "unit", "--format", "json")[1]
    assert [record["unit"] for record in json.loads(out)] == [2, 10]


def test_two_spellings_of_one_value_draw_a_warning(run):
    survey(["2021-06-30", "30/06/2021"])
    assert "kept apart" in run("fit", "x.csv", REMOVAL, "--by", "unit")[2]


def test_a_date_serves_as_key_time_and_year(table):
    dates = ["30/06/2020", "01/07/2020", "01/07/2021"]
    survey(dates, "date")
    assert table("fit", "x.csv", REMOVAL, "--by=date", "--time=date").date.tolist() == dates
    found = table("fit", "x.csv", REMOVAL, "--by=year(date)", "--time=pass")
    assert found.year.tolist() == ["2020", "2021"]


@pytest.mark.parametrize("option", ["~ (1 | unit)", "~ factor(unit)"])
def test_codes_stay_apart_in_a_pool(table, option):
    frame = survey(["ND", "NF", "NA", "12"]).assign(site=lambda t: t.index // 3)
    frame.to_csv("x.csv", index=False)
    found = table("fit", "x.csv", REMOVAL, "--by=site" + ",unit" * ("f" in option), "--q", option)
    assert_allclose(found.q.astype(float), dpl.fit(frame, REMOVAL, by="site", q=option).q, 1e-6)


def test_fleets_are_keys(table):
    effort = {"ND": [40, 80, 60] * 4, "NF": [30, 10, 20] * 4, "7": [5, 9, 7] * 4}
    log = dpl.simulate(20000, {"ND": 5e-4, "NF": 1e-3, "7": 2e-3}, effort, sigma=0.05, seed=1)
    log.rename(columns={"fleet": "kind"}).to_csv("x.csv", index=False)
    found = table("fit", "x.csv", "~ generalized(catch, effort, fleet=kind)", "--time=period")
    assert_allclose(float(found.n0[0]), 20000, rtol=0.1)


@pytest.mark.parametrize(
    ("caught", "listed"),
    [
        ("4.10", ["4.1", "4.10"]),
        ("1", ["01", "1"]),
        ("2", ["1", "2"]),
        ("2021-06-30", ["29/06/2021", "30/06/2021"]),
    ],
)
def test_an_effort_table_has_the_same_keys(table, caught, listed):
    survey(listed).drop(columns="catch").to_csv("effort.csv", index=False)
    survey([caught])
    found = table(
        "tally", "x.csv", "--visit=unit", "--time=pass", "--count=catch", "--fished=effort.csv"
    )
    assert found.unit.unique().tolist() == listed
    assert found.catch.tolist() == ["0", "0", "0", "60", "31", "14"]


@pytest.mark.parametrize(
    ("name", "time"), [("unit", ["year", "month"]), ("year,month", "year,month")]
)
def test_a_time_is_a_list_unless_a_column_has_its_whole_name(run, monkeypatch, name, time):
    def refuse(*_, time, **__):
        raise dpl.DepletionError(repr(time))

    survey([1], name)
    monkeypatch.setattr("depletion_formula._cli.commands.fit", refuse)
    assert run("fit", "x.csv", REMOVAL, "--time=year,month")[2] == f"depletion: {time!r}\n"
