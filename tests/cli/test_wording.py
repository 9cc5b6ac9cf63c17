"""Messages refer to options, commands and lines of the file when the command runs."""

from pathlib import Path

import pandas as pd
import pytest

from depletion_formula._cli.arguments import build_parser
from depletion_formula._cli.wording import CommandWording
from depletion_formula._io.read import LocatedTable
from depletion_formula._messages import arg


def make_wording(*options):
    parser = build_parser()
    return CommandWording(parser, parser.parse_args(["total", "x.csv", "~ removal(n)", *options]))


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("by", ..., "--by"),
        ("n_boot", 500, "--n-boot 500"),
        ("by", ["site", "year"], "--by site,year"),
        ("dayfirst", True, "--dayfirst"),
        ("dayfirst", False, "--monthfirst"),
        ("fill", False, "--no-fill"),
        ("header", False, "--no-header"),
        ("header", 0, "--header 0"),
        ("complete", True, "--complete"),
        ("share_q", True, "--share-q"),
        ("units", {"catch": "kg"}, "--units catch=kg"),
        ("q", "~ depth", "--q '~ depth'"),
        ("decimal", ",", '--decimal ","'),
        ("missing", ["-99"], "--missing=-99"),
        ("units", False, "units=False"),
        ("dim", "day", "dim='day'"),
    ],
)
def test_an_argument_is_an_option_if_the_command_has_one(monkeypatch, name, value, expected):
    wording = make_wording()
    monkeypatch.setattr("sys.platform", "linux")
    assert wording.argument(name, value) == expected


def test_complete_is_the_option_that_was_given():
    assert make_wording().argument("complete", ...) == "--complete"
    assert make_wording("--complete-from=a.csv").argument("complete", ...) == "--complete-from"


def test_a_method_is_a_command_if_there_is_one():
    methods = map(make_wording().method, ["tally", "with_units", "trend"])
    assert list(methods) == ["'depletion tally'", "--units", ".depletion.trend()"]


def test_only_rows_of_the_main_table_are_lines():
    wording, frame = make_wording(), pd.DataFrame({"catch": [9, 5, 2]})
    assert wording.rows([1]) == "row 1"
    wording.set_main_table(LocatedTable(frame, lambda row: f"line {row + 2}"))
    assert wording.rows([0, 2]) == "line 2, line 4"
    assert wording.rows(wording.mark_side_table(frame).index[:2].tolist()) == "rows 0, 1"
    assert (wording.rows([7]), wording.rows(["a"])) == ("row 7", "row 'a'")


def test_a_row_of_the_effort_table_is_not_a_line_of_the_records(run):
    Path("fish.csv").write_text("site,pass\na,1\na,1\na,2\n")
    Path("effort.csv").write_text("site,pass\na,1\na,\na,2\na,3\n")
    options = ["--visit=site", "--time=pass", "--fished=effort.csv"]
    status, _, err = run("tally", "fish.csv", *options)
    assert (status, "in row 1" in err) == (1, True)


def test_the_users_own_text_is_never_reworded(run):
    Path("x.csv").write_text("day,catch\n1,9\n2,by=hand\n3,4\n")
    err = run("fit", "x.csv", "~ removal(catch)")[2]
    assert "'by=hand', which is not a number" in err
    assert "--text catch" in err
    assert arg("by") == "by="  # the command's wording ends with the command
