import io
import json
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from tests.support import LESLIE

BANKS = ["fit", "lobster_banks", LESLIE, "--by", "bank"]


@pytest.mark.slow
def test_the_module_reads_standard_input(banks):
    command = [sys.executable, "-m", "depletion_formula", "fit", "-", LESLIE, "--by", "bank"]
    done = subprocess.run(
        command, input=banks.to_csv(index=False), capture_output=True, text=True, check=True
    )
    assert "285,020" in done.stdout


def test_the_table_has_units_and_sensible_digits(run):
    status, out, err = run(*BANKS, "--time", "date")
    assert (status, err) == (0, "")
    assert "n0 [lobster]" in out
    assert out.splitlines()[1].split() == [
        "Laysan",
        "285,020",
        "174,863",
        "1,483,320",
        "9.859e-06",
        "0.297",
        "34",
        "ok",
    ]


def test_options_reach_the_fit(run, banks):
    formula = "~ leslie(catch * k, effort)"
    flags = [
        "--by=bank",
        "--time=date",
        "--freq=2D",
        "--subset=effort>60",
        "--units=catch=kg",
        "--share-q",
        "--level=0.8",
        "--ci=wald",
        "--env=k=2",
    ]
    _, out, _ = run("fit", "log.csv", formula, *flags, "--format=csv")
    options = {
        "time": "date",
        "freq": "2D",
        "subset": "effort>60",
        "share_q": True,
        "level": 0.8,
        "ci": "wald",
        "env": {"k": 2},
    }
    expected = banks.depletion.fit(formula, by="bank", **options)
    assert_allclose(sorted(pd.read_csv(io.StringIO(out))["n0_low [kg]"]), sorted(expected.n0_low))


def test_json_is_valid_with_unbounded_and_missing_values(run):
    _, out, err = run(
        *BANKS,
        "--subset",
        "effort < 1200 and date > '1977-11-15' or effort < 600",
        "--format",
        "json",
    )
    assert "too_few_periods" in err
    records = json.loads(out, parse_constant=pytest.fail)
    assert (records[1]["n0"], records[2]["n0_high"]) == (None, "Infinity")
    assert records[0]["units"]["q"] == "1/trap_night"


def test_diagnose_gives_advice_for_what_failed(run):
    status, out, _ = run("diagnose", *BANKS[1:], "--grounds", "bank")
    assert status == 0
    assert "Laysan / durbin_watson: The residuals are autocorrelated" in out


def test_labels_stay_text_in_spreadsheets(run):
    for name in ("out.csv", "out.xlsx"):
        assert run("fit", "log.csv", LESLIE, "--by", "bank", "--output", name) == (0, "", "")
        back = dpl.read(name)
        assert back.bank.tolist() == ["-x", "=1+1", "Necker II"]
        assert (back.n0_high[2], back.q_low[2] < 0) == (np.inf, True)
    assert pd.read_csv("out.csv").bank.tolist() == ["'-x", "'=1+1", "Necker II"]
    assert openpyxl.load_workbook("out.xlsx").active["A3"].data_type == "s"


def test_a_plot(run, tmp_path):
    assert run(*BANKS, "--plot", "fit.png", "--plot-kind", "estimates")[0] == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "log.csv", "~ leslie(cach, effort)"], ">>cach<<"),
        (["fit", "nothing.csv", LESLIE], "no file or dataset"),
        (["fit", "lobster_bank", LESLIE], "Did you mean 'lobster_banks'"),
        (["fit", ".", LESLIE], "directory"),
        (["fit", "log.csv"], "formula"),
        (["fit", "log.csv", LESLIE, "--freq", "W"], "--time"),
        (["fit", "dates.csv", LESLIE, "--time", "date"], "--dayfirst or --monthfirst"),
        (["fit", "log.csv", LESLIE, "--output", "./log.csv"], "overwrite"),
        (["fit", "log.csv", LESLIE, "--output", "link.csv"], "overwrite"),
        ([*BANKS, "--output", "out.doc"], "format"),
        ([*BANKS, "--output", "kept.csv", "--plot", "absent/fit.png"], "Cannot write"),
        ([*BANKS, "--output", "kept.csv", "--plot", "fit.doc"], ".png"),
    ],
)
def test_an_error_is_short_and_writes_nothing(run, tmp_path, arguments, message):
    (tmp_path / "link.csv").symlink_to("log.csv")
    (tmp_path / "kept.csv").write_text("earlier results")
    (tmp_path / "dates.csv").write_text("date,catch,effort\n1/2/84,1,1")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(*arguments)
    assert (status != 0, out) == (True, "")
    assert message in err
    assert len(err.splitlines()) <= 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_csv_is_utf8_in_any_locale(run, banks):
    banks.assign(bank="Île").to_csv("log.csv", index=False)
    command = [
        sys.executable,
        "-m",
        "depletion_formula",
        "fit",
        "log.csv",
        *BANKS[2:],
        "--format=csv",
    ]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert "Île".encode() in done.stdout


def test_a_tally_pipes_into_a_fit(run, monkeypatch):
    passes = ["Pass 1"] * 20 + ["Pass 2"] * 15
    pd.DataFrame({"site": "x", "pass": passes, "weight (g)": 10}).to_csv("fish.csv", index=False)
    effort = pd.DataFrame({"site": list("xxxyy"), "pass": [1, 2, 3, 1, 2], "area": 50, "crew": "A"})
    effort.to_csv("effort.csv", index=False)
    options = "--visit site --time pass --fished effort.csv --weight weight --units area=m2"
    status, tallied, err = run("tally", "fish.csv", *options.split())
    assert (status, err) == (0, "")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(tallied.encode())))
    options = "--by site --time pass --keep crew --area area --mean-weight mean_weight --format csv"
    status, out, err = run("fit", "-", "~ removal(catch)", *options.split(), "--per", "100 m2")
    assert (status, err) == (0, "")
    found = pd.read_csv(io.StringIO(out))
    assert found["density [1/100 m^2]"].tolist() == [72, 0]
    assert found["biomass_density [g/100 m^2]"].tolist() == [720, 0]
    assert found["crew"].tolist() == ["A", "A"]


def test_version_and_a_dash_for_standard_output(run, tmp_path):
    assert run("--version")[:2] == (0, f"depletion {dpl.__version__}\n")
    assert run(*BANKS, "-o", "-") == run(*BANKS)
    assert not (tmp_path / "-").exists()


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs /dev")
@pytest.mark.parametrize(
    ("line", "status", "kept"),
    [
        ("log.csv -o /dev/stdout --format csv >> old.txt", 0, "old.txt"),
        ("log.csv -o old.txt >> old.txt", 0, "old.txt"),
        ("log.csv -o /dev/fd/3 3>> old.txt", 0, "old.txt"),
        ("- -o log.csv < log.csv", 1, "log.csv"),
        ("log.csv >> log.csv", 1, "log.csv"),
    ],
)
def test_a_redirection_loses_nothing(run, tmp_path, line, status, kept):
    (tmp_path / "old.txt").write_text("earlier results\n")
    before, (file, rest) = (tmp_path / kept).read_text(), line.split(" ", 1)
    command = f"'{sys.executable}' -m depletion_formula fit {file} '{LESLIE}' --by bank {rest}"
    assert subprocess.run(command, shell=True, capture_output=True).returncode == status
    after = (tmp_path / kept).read_text()
    assert after == before if status else after.startswith(before) and "Necker II" in after


@pytest.mark.parametrize("records", [3, 400])
def test_errors_give_the_line_and_the_option(run, tmp_path, records):
    rows = "".join(f"{day},{900 - day},10\n" for day in range(records))
    (tmp_path / "x.csv").write_text(f"Title\nday,catch,effort\n\n{rows}\n500,tr,10\n501,5,\n")
    status, _, err = run("fit", "x.csv", LESLIE)
    warning, error = err.splitlines()
    assert (status, "stays text" in warning) == (1, True)
    assert f"'tr' in line {records + 5}" in error
    assert "--missing" in error
    assert "dpl." not in err
    assert f"(line {records + 6})" in run("fit", "x.csv", LESLIE, "--missing", "tr")[2]


def test_a_header_without_rows_is_an_error(run, tmp_path):
    (tmp_path / "x.csv").write_text("day,catch,effort\n")
    status, _, err = run("fit", "x.csv", LESLIE)
    assert (status, "no rows" in err) == (1, True)


@pytest.mark.parametrize(("header", "n0"), [("tons", "285,020"), ("kg", " 285 ")])
def test_units_settle_a_header_or_convert_it(run, banks, header, n0):
    banks.rename(columns={"catch": f"catch ({header})"}).to_csv("x.csv", index=False)
    assert n0 in run("fit", "x.csv", *BANKS[2:], "--units", "catch=tonne")[1]


def test_a_pattern_stacks_files(run, banks):
    for bank, rows in banks.groupby("bank"):
        rows.to_csv(f"bank {bank}.csv", index=False)
    assert "bank Laysan.csv 285,020" in " ".join(
        run("fit", "bank *.csv", LESLIE, "--by", "file")[1].split()
    )


def test_checks_name_the_failures(run):
    status, out, _ = run(*BANKS, "--checks", "--format", "csv")
    assert status == 0
    assert "durbin_watson" in pd.read_csv(io.StringIO(out)).failed[0]


@pytest.mark.slow
def test_quota_gives_the_fits_own(run, laysan):
    formula = "~ generalized(legal, effort, m=0.001)"
    target = ["--escapement", "20 t", "--mean-weight", "0.5 kg", "--risk", "0.1", "--periods", "9"]
    status, out, _ = run("quota", "laysan", formula, *target, "--format", "csv")
    with pytest.warns(dpl.DepletionWarning, match="weak"):
        known = laysan.depletion.model(formula).quota("20 t", None, 0.1, 9, "0.5 kg")
    assert status == 0
    assert_allclose(pd.read_csv(io.StringIO(out))["quota [t]"], known.quota.pint.m)
    assert "escapement" in run("quota", "laysan", formula)[2]


@pytest.mark.slow
def test_report_writes_a_page_in_the_commands_own_terms(run, tmp_path):
    rows = ["day,catch,effort", "1,90,10", "2,70,", "3,52,10", "4,41,10", "5,30,10"]
    (tmp_path / "days.csv").write_text("\n".join(rows))
    status, out, err = run("report", "days.csv", LESLIE, "--title", "Days")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (status, out) == (0, "Wrote report.html\n")
    assert "<h1>Days</h1>" in page
    assert err.removeprefix("depletion: warning: ").strip() in page
    assert "<span>line 3</span>" in page
    assert "<pre>depletion report days.csv" in page
    assert run("report", "days.csv", LESLIE, "-o", "-")[1].startswith("<!doctype html>")
    assert "overwrite" in run("report", "days.csv", LESLIE, "-o", "days.csv")[2]


def test_a_bad_area_is_named_by_its_line_and_no_key_is_lost(run, tmp_path):
    rows = [
        f"{site},{catch},{area}" for site, area in (("a", 5), ("b", -5)) for catch in (40, 19, 9)
    ]
    (tmp_path / "sites.csv").write_text("\n".join(["units,catch,area", *rows]))
    fit = ["fit", "sites.csv", "~ removal(catch)", "--by", "units"]
    assert "line 5" in run(*fit, "--area", "area")[2]
    assert "Rename" in run(*fit, "--units", "catch=fish", "--format", "json")[2]


def test_two_dashes_are_a_value_and_a_header_may_be_absent(run, tmp_path):
    (tmp_path / "x.csv").write_text("80,1\n40,1\n20,1\n--,--\n")
    fit = ["fit", "x.csv", "~ leslie(column_1, column_2)", "--missing=--", "--format=json"]
    assert "--no-header" in run(*fit)[2]
    assert_allclose(json.loads(run(*fit, "--no-header")[1])[0]["removed"], 140)


@pytest.mark.parametrize(
    ("keys", "shown"),
    [
        (pd.to_datetime(["1887-06-01", "1900-02-28"]), ["1887-06-01", "1900-02-28"]),
        (pd.PeriodIndex(["2020-01", "2020-02"], freq="M"), ["2020-01", "2020-02"]),
        (pd.Index([2**60 + 1, 2**60 + 2]), [str(2**60 + 1), str(2**60 + 2)]),
        (pd.Index(["=A", "B"], dtype=pd.ArrowDtype(pyarrow.large_string())), ["=A", "B"]),
    ],
)
def test_keys_that_a_spreadsheet_would_change_are_text(run, keys, shown):
    pd.DataFrame({"key": keys.repeat(3), "catch": [40, 19, 9] * 2}).to_parquet("x.parquet")
    for name in ("out.xlsx", "out.csv"):
        assert run("fit", "x.parquet", "~ removal(catch)", "--by", "key", "-o", name)[0] == 0
    assert [cell.value for cell in openpyxl.load_workbook("out.xlsx").active["A"][1:]] == shown
    assert pd.read_csv("out.csv", dtype=str).key.tolist() == [s.replace("=", "'=") for s in shown]


def test_a_file_that_cannot_be_replaced_is_named_and_kept(run, tmp_path, monkeypatch):
    def in_use(draft, target):
        raise PermissionError(13, "Access is denied", str(draft))

    (kept := tmp_path / "kept.csv").write_text("signed")
    kept.chmod(0o444)
    assert "kept.csv is write-protected" in run(*BANKS, "-o", "kept.csv")[2]
    kept.chmod(0o644)
    monkeypatch.setattr("os.replace", in_use)
    assert "Cannot write kept.csv: Access is denied" in run(*BANKS, "-o", "kept.csv")[2]
    assert (kept.read_text(), len(list(tmp_path.iterdir()))) == ("signed", 2)


def test_a_failed_print_is_an_error(run, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("sys.stdout", Full())
    status, _, err = run(*BANKS)
    assert (status, "No space left" in err) == (1, True)


def test_quota_takes_a_share_and_shows_every_column(run, laysan):
    formula = "~ leslie(legal, effort)"
    low = laysan.depletion.fit(formula, level=0.9).n0_low[0]
    out = run("quota", "laysan", formula, "--escapement", "40%")[1].split()
    assert {"failed", f"{0.6 * low - laysan.legal.sum():,.0f}"} <= set(out)
    assert "40%" in run("quota", "--help")[1]
