"""Rows that are not records, labels written once, and headers of several rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from tests.io.making import read, workbook

A, B = (
    [(1, 90, 10), (2, 70, 12), (3, 52, 9), (4, 41, 10)],
    [(1, 200, 10), (2, 150, 11), (3, 115, 8)],
)
CLEAN = pd.DataFrame(
    [("A", *row) for row in A] + [("B", *row) for row in B],
    columns=["bank", "day", "catch", "effort"],
)
HEAD = "bank,day,catch,effort\n"
OF_A, OF_B = (CLEAN[CLEAN.bank == bank].to_csv(index=False, header=False) for bank in "AB")


def assert_same(found, expected=CLEAN):
    assert_frame_equal(found, expected.reset_index(drop=True), check_dtype=False)


@pytest.mark.parametrize(
    "rows",
    [
        f"{OF_A}A,,253,41\n{OF_B}B,,465,29\n",
        f"{OF_A},,253,41\n{OF_B},,465,29\n,,718,70\n",
        f"{OF_A}A,-,253,\n{OF_B}Yhteensä,,718,70\n",
        f"A,,253,41\n{OF_A}B,,465,29\n{OF_B}",
        f"Both,,718,70\n{OF_A}{OF_B}",
        f"{OF_A}A,sum,253,41\n{OF_B}",
    ],
)
def test_totals_are_known_by_their_arithmetic(rows):
    with pytest.warns(dpl.DepletionWarning, match="Left out as totals"):
        assert_same(read(HEAD + rows))


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("catch,effort\n90,10\n70,10\n52,10\n41,10\n253,40", 4),
        ("catch,effort\n253,40\n90,10\n70,10\n52,10\n41,10", 4),
        ("catch\n90\n70\n52\n212", 3),
        ("year,day,catch,effort\n2021,1,90,10\n2021,2,70,10\n2021,,160,20", 2),
        ("bank;kg;h\nA;9,5;1\nA;7,25;2\nA;5;3\nA;21,75;6\nB;4;1\nB;3;1", 5),
        ("site,p1,p2\nA,30,12\nB,9,4\nC,20,7\nRiver,59,23", 3),
        ("day,boat,kg\n1,A,90\n1,B,81\n1,Fleet,171\n2,A,70\n2,B,60\n2,Fleet,130", 4),
        ("river,site,n,m\nDee,a,30,12\nDee,b,9,4\nDee,,39,16\nTay,a,5,1\nTay,b,4,2", 4),
        ("day,species,n\n1,eel,5\n1,trout,9\n1,All,14\n2,eel,4\n2,trout,6\n2,All,10", 4),
    ],
)
def test_totals_that_look_like_records(text, kept):
    with pytest.warns(dpl.DepletionWarning, match="Left out as totals"):
        assert len(read(text)) == kept


def test_subtotals_all_down_a_long_file():
    block = "".join(f"{{0}},{day},{90 - day},10\n" for day in range(1, 11)) + "{0},,845,100\n"
    with pytest.warns(dpl.DepletionWarning, match="700 rows"):
        assert len(read(HEAD + "".join(block.format(f"b{n}") for n in range(700)))) == 7000
    with pytest.warns(dpl.DepletionWarning, match="1 row"):
        assert len(read("catch,effort\n" + "7,2\n" * 6000 + "42000,12000")) == 6000


@pytest.mark.parametrize("last", ["A,5,253,41", "A,,63.25,10.25", "A,,212,31"])
def test_a_row_that_only_may_be_a_total_is_kept_with_a_warning(last):
    with pytest.warns(dpl.DepletionWarning, match="Kept, though it looks like a total"):
        assert len(read(f"{HEAD}{OF_A}{last}\n")) == 5


@pytest.mark.slow
@given(st.integers(0, 999), st.sampled_from(["site,pass,a,b", "site,x,a,b"]))
def test_small_counts_that_add_up_by_chance_are_records(seed, header):
    rng = np.random.default_rng(seed)
    rows = [f"s{n // 3},{n % 3 + 1},{rng.poisson(4)},{rng.poisson(2)}" for n in range(300)]
    assert len(read("\n".join([header, *rows]))) == 300


def measured_fish(rng):
    """A row for each fish, from visits at which the small fish are often absent."""
    rows = [
        (f"S{site}", year, size, number, 60.0 + site, round(rng.gamma(4, grams), 1))
        for site in range(20)
        for year in (2019, 2020)
        for size, count, grams in (("small", 1, 1), ("tall", 9, 9))
        for number in rng.geometric(0.5, rng.poisson(count))
        if number <= 3
    ]
    return pd.DataFrame(rows, columns=["site", "year", "size", "pass", "area", "grams"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_our_own_results_read_back_without_a_warning(seed):
    fish = measured_fish(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        counts = fish.depletion.tally(
            visit=["site", "year"], time="pass", by="size", fished=3, weight="grams"
        )
        fit = dpl.model(counts, "~ removal(catch)", by=["site", "year", "size"], time="pass")
        tables = [counts, fit.estimates(), fit.tidy(), fit.augment()]
    for table in tables:
        assert len(read(table.to_csv(index=False))) == len(table)


@pytest.mark.slow
def test_daily_landings_seldom_look_like_totals():
    alarms = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        day, boat = np.indices((40, 5)).reshape(2, -1)
        pots = rng.choice([10, 20, 30, 60], len(day))
        catch = rng.poisson(pots * rng.lognormal(0, 0.7, len(day)))
        log = {"day": day, "boat": boat, "catch": catch, "kg": catch / 2, "pots": pots}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert len(read(pd.DataFrame(log).to_csv(index=False))) == 200
        alarms += bool(caught)
    assert alarms <= 5


@pytest.mark.parametrize(
    "rows",
    [
        f"{OF_A}A,5,253,41\n{OF_B}B,4,465,29\n",
        f"{OF_A}A,5,253,41\nA,6,30,9\nA,7,22,10\n",
    ],
)
def test_totals_with_a_day_of_their_own_are_questioned_within_the_table(rows):
    with pytest.warns(dpl.DepletionWarning, match="Kept, though.*A 5 253 41"):
        read(HEAD + rows)


def test_a_blank_label_makes_no_total_of_a_fish_or_a_site():
    fish = "site,pass,species,mm,g\nW,1,eel,87,22\nW,1,,173,31\nW,1,trout,90,12\nW,1,eel,83,19"
    sites = "site,crew,p1,p2\n" + "".join(f"s{n},A,{10 + n},{20 + n}\n" for n in range(2))
    assert len(read(fish)) == 4
    assert len(read(sites + "Falls,,21,41\nz,B,3,1")) == 4


def test_cells_that_have_slipped_are_not_read_unremarked():
    with pytest.warns(dpl.DepletionWarning, match="Line 3 has fewer cells"):
        read("day  catch  effort\n1    90     10\n2           11\n3    55     10\n4    5     9")
    with pytest.raises(dpl.DataError, match="leading zero"):
        read("day,catch,effort,notes\n1,1,090,10\n2,870,11\n3,655,10").depletion.fit(
            "~ leslie(catch, effort)"
        )


def test_a_unit_in_the_upper_row_reaches_the_columns_under_it():
    found = read(",Catch (1000 kg),,\nday,legal,short,traps\n1,90,3,10").depletion.strip_units()
    assert found.iloc[0].to_dict() == {"day": 1, "legal [kg]": 9e4, "short [kg]": 3e3, "traps": 10}
    assert list(read("Site,Pass,Pass\nName,1,2\nFord,30,12")) == ["Site Name", "Pass 1", "Pass 2"]


@pytest.mark.parametrize("word", ["all", "Total", "mean", "total loss"])
def test_a_full_record_is_never_dropped_for_a_word(word):
    noted = CLEAN.assign(note=["ok", word, *["ok"] * 5])
    for order in (list(noted), ["note", *CLEAN], ["bank", "note", "day", "catch", "effort"]):
        assert_same(read(noted[order].to_csv(index=False)), noted[order])


ONCE = CLEAN.assign(bank=CLEAN.bank.mask(CLEAN.bank.duplicated()))


@pytest.mark.parametrize("name", ["bank", "Gebiet"])
def test_a_label_written_once_fills_its_block(name):
    text = ONCE.to_csv(index=False).replace("bank", name)
    with pytest.warns(dpl.DepletionWarning, match="filled from above.*fill="):
        assert_same(read(text).set_axis(CLEAN.columns, axis="columns"))
    assert read(text, fill=False)[name].count() == 2


def test_a_label_on_a_row_of_its_own_is_no_record():
    text = f"{HEAD}A,,,\n{OF_A.replace('A', '')}B,,,\n{OF_B.replace('B', '')}"
    assert_same(read(text, fill=["bank"]))


def test_a_label_that_is_only_likely_gets_an_option():
    text = ONCE.assign(day=range(1, 8)).to_csv(index=False).replace("bank", "Gebiet")
    with pytest.warns(dpl.DepletionWarning, match=r"may be a label.*fill=\['Gebiet'\]"):
        assert read(text).Gebiet.count() == 2
    assert read(text, fill=["Gebiet"]).Gebiet.tolist() == CLEAN.bank.tolist()


def test_merged_years_and_dittos_fill_down_but_a_merged_catch_does_not():
    years = CLEAN.assign(bank=CLEAN.bank.map({"A": 2020, "B": 2021})).rename(
        columns={"bank": "year"}
    )
    rows = [list(years), *years.to_numpy().tolist()]
    assert_same(read(workbook(rows, merge="A2:A5 A6:A8")), years)
    assert_same(read(ONCE.fillna('"').to_csv(index=False)))
    with pytest.warns(dpl.DepletionWarning, match=r"merged.*fill=\['catch'\]"):
        assert read(workbook(rows, merge="C2:C3")).catch.sum() == 718 - 70


BODY = "A,50,20,8,30,12,5\nB,40,18,6,22,9,4\n"
SPANNED = [
    ["site", "Trout", None, None, "Salmon"],
    [None, 1, 2, 3, 1, 2, 3],
    ["A", 50, 20, 8, 30, 12, 5],
]


@pytest.mark.parametrize(
    ("content", "stem"),
    [
        ("site,Trout,,,Salmon,,\n,1,2,3,1,2,3\n" + BODY, ""),
        (",Trout,,,Salmon,,\nsite,1,2,3,1,2,3\n" + BODY, ""),
        (",Trout,,,Salmon,,\nsite,p1,p2,p3,p1,p2,p3\n" + BODY, "p"),
        ("site,Trout,,,Salmon,,\n,p1,p2,p3,p1,p2,p3\n" + BODY, "p"),
        ("site,Trout,Trout,Trout,Salmon,Salmon,Salmon\nsite,p1,p2,p3,p1,p2,p3\n" + BODY, "p"),
        (workbook(SPANNED, merge="A1:A2 B1:D1 E1:G1"), ""),
    ],
    ids=range(6),
)
def test_species_over_passes(content, stem):
    names = [f"{species} {stem}{n}" for species in ("Trout", "Salmon") for n in (1, 2, 3)]
    assert read(content).iloc[0].to_dict() == dict(
        zip(["site", *names], ["A", 50, 20, 8, 30, 12, 5], strict=True)
    )


def drawn(rule, sep=",", edge="", rows=CLEAN, below=False):
    lines = [edge + sep.join(map(str, row)) + edge for row in [rows, *rows.to_numpy()]]
    return "\n".join([*[rule] * below, lines[0], rule, *lines[1:], *[rule] * below])


@pytest.mark.parametrize("repeat", [1, 40])  # the longer is read in bulk
@pytest.mark.parametrize(
    "style",
    [
        {"rule": "-,-,-,-"},
        {"rule": ",-,-,-"},
        {"rule": "---,---,---,---"},
        {"rule": "----,---,-----,------"},
        {"rule": "====\t===\t=====\t======", "sep": "\t"},
        {"rule": "---- --- ----- ------", "sep": " "},
        {"rule": "|---|---|---|---|", "sep": " | ", "edge": "|"},
        {"rule": "|:---|---:|:--:|---:|", "sep": " | ", "edge": "|"},
        {"rule": "------+-----+-------+--------", "sep": " | "},
        {"rule": "+------+-----+-------+--------+", "sep": " | ", "edge": "|", "below": True},
    ],
    ids=lambda style: style["rule"],
)
def test_a_line_drawn_under_the_header_is_no_record(style, repeat):
    rows = pd.concat([CLEAN] * repeat)
    assert_same(read(drawn(rows=rows, **style)), rows)


def test_drawn_lines_in_a_workbook_and_between_blocks():
    rows = CLEAN.to_numpy().tolist()
    assert_same(read(workbook([list(CLEAN), ["---"] * 4, *rows[:4], ["--"] * 4, *rows[4:]])))
    assert read("catch,effort\n---,---\n9,1\n5,1").catch.tolist() == [9, 5]


def test_dashes_that_stand_for_unknown_values_keep_their_row():
    assert read("catch,effort\n--,--\n9,1\n-,-\n5,1").catch.isna().tolist() == [True, False] * 2
    found = read("site,catch\nFord,40\n,--\n,9", fill=["site"])
    assert found.catch.isna().tolist() == [False, True, False]


def test_a_multiplier_that_spreads_to_the_last_column_is_announced():
    with pytest.warns(dpl.DepletionWarning, match="given to 'short', 'Reusen'.* by 1,000"):
        read(",Catch (1000 kg),,\nday,legal,short,Reusen\n1,90,3,10")


def test_rows_under_the_header():
    units = read("date,catch,effort\ndd/mm/yyyy,kg,hours\n13/06/2021,90,10").depletion.strip_units()
    assert list(units) == ["date", "catch [kg]", "effort [h]"]
    assert list(read("day,catch (kg)\n,(kg)\n1,5")) == ["day", "catch"]
    described = "Name of the bank,Day of the trip,Weight of the catch,Traps that were set\n"
    with pytest.warns(dpl.DepletionWarning, match="description"):
        assert_same(read(HEAD + described + OF_A + OF_B))
    assert_same(read(described + HEAD + OF_A + OF_B))
    closed = read("bank,month,catch,effort\nA,Jan,closed,closed\nA,Feb,70,10", missing=["closed"])
    assert closed.month.tolist() == ["Jan", "Feb"]
    with pytest.warns(dpl.DepletionWarning, match="stays text"):
        assert (
            len(read("bank,month,catch,effort\nA,Jan,closed,closed\nA,Feb,70,10\nA,Mar,5,9")) == 3
        )


@pytest.mark.parametrize("sep", [" ", "\t", ","])
def test_r_writes_row_names_without_a_header(sep):
    lines = [[f'"{name}"' for name in CLEAN]]
    lines += [[f'"{n + 1}"', f'"{bank}"', *map(str, rest)] for n, bank, *rest in CLEAN.itertuples()]
    assert_same(read("\n".join(map(sep.join, lines))).drop(columns="column_1"))


RIVERS = "river,p1,p2\nSeine,40,14\nOise,28,13\nEure,30,11\n"


@pytest.mark.parametrize("name", ["Somme", "Suma", "Soma"])
def test_a_record_named_like_a_sum_is_kept(name):
    assert read(f"{RIVERS}{name},12,5\n").river.tolist() == ["Seine", "Oise", "Eure", name]


@pytest.mark.parametrize("row", ["Somme,98,38", "Mean,32.7,12.7", "Average,33,13"])
def test_a_complete_row_that_sums_up_is_left_out(row):
    with pytest.warns(dpl.DepletionWarning, match="Left out"):
        assert len(read(RIVERS + row)) == 3


@pytest.mark.parametrize("row", ["Somme,90,35", "Total,20,9", "Mean,25,9"])
def test_a_complete_row_that_may_be_stale_is_kept_with_a_warning(row):
    with pytest.warns(dpl.DepletionWarning, match="Kept, though"):
        assert len(read(RIVERS + row)) == 4
