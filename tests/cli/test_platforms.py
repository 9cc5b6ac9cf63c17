"""The command on Windows, on network drives and in terminals with few characters.

Windows is imitated by patching the behaviour that Python documents for it.
"""

import errno
import html
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from depletion_formula._cli.output import quote_command_line
from tests.support import LESLIE

FIT = ["fit", "log.csv", LESLIE, "--by", "bank"]


@pytest.fixture
def _no_file_numbers(run, monkeypatch):
    real = os.stat

    def stat(*arguments, **options):
        mode, _, *rest = real(*arguments, **options)
        return os.stat_result((mode, 0, *rest))

    monkeypatch.setattr("os.stat", stat)


@pytest.mark.slow
@pytest.mark.usefixtures("_no_file_numbers")
def test_files_without_numbers_are_told_apart_by_name(run, monkeypatch):
    for _ in range(2):
        assert run(*FIT, "-o", "out.csv", "--plot", "out.png")[0] == 0
    assert "would overwrite log.csv" in run(*FIT, "-o", "./log.csv")[2]
    Path("out.csv").write_text("old")
    with open("printed.txt", "w") as printed, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", printed)
        assert run(*FIT, "-o", "out.csv")[0] == 0
    assert (Path("printed.txt").read_text(), "Necker" in Path("out.csv").read_text()) == ("", True)


@pytest.mark.usefixtures("_no_file_numbers")
def test_redirected_input_without_a_number_is_still_protected(run, monkeypatch):
    Path("out.csv").write_text("old")
    with open("log.csv") as log:
        monkeypatch.setattr("sys.stdin", log)
        assert "would overwrite the input" in run("fit", "-", *FIT[2:], "-o", "log.csv")[2]
        assert run("fit", "-", *FIT[2:], "-o", "out.csv")[0] == 0


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\data\log.csv", r"C:\data\log.csv"),
        ("--by=site,year", "--by=site,year"),
        ("~ leslie(catch, effort)", '"~ leslie(catch, effort)"'),
        ("~(1|site)", '"~(1|site)"'),
        ("day>2&day<9", '"day>2&day<9"'),
        ("site == 'A'", "\"site == 'A'\""),
        ('site == "A&B"', '"site == ""A&B"""'),
        ("my logs\\", '"my logs\\\\"'),
        ("", '""'),
    ],
)
def test_a_command_is_quoted_for_its_platform(monkeypatch, word, quoted):
    monkeypatch.setattr("sys.platform", "linux")
    assert shlex.split(quote_command_line(["depletion", word])) == ["depletion", word]
    monkeypatch.setattr("sys.platform", "win32")
    assert quote_command_line(["depletion", word]) == f"depletion {quoted}"


@pytest.mark.slow
def test_the_report_shows_the_command_as_windows_needs_it(run, monkeypatch):
    run("report", *FIT[1:])  # loads the plotting modules for the real platform
    monkeypatch.setattr("sys.platform", "win32")
    page = run("report", *FIT[1:], "-o", "-")[1]
    line = html.unescape(re.findall("<pre>(.*?)</pre>", page)[-1])
    assert line == f'depletion report log.csv "{LESLIE}" --by bank -o -'


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 1)])
def test_an_invalid_argument_is_a_closed_pipe_only_on_windows(run, monkeypatch, platform, status):
    class Closed(io.StringIO):
        def flush(self):
            raise OSError(errno.EINVAL, "Invalid argument")

    run(*FIT)
    monkeypatch.setattr("sys.platform", platform)
    monkeypatch.setattr("sys.stdout", Closed())
    monkeypatch.setattr("sys.stderr", Closed())
    assert run(*FIT, "--subset", "effort > 1000")[0] == status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), ([*FIT, "--subset", "effort > 1000"], 0), ([*FIT, "--level", "95"], 2)],
)
def test_a_reader_that_has_gone_does_not_change_the_status(run, arguments, status):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        command = [sys.executable, "-m", "depletion_formula", *arguments]
        assert subprocess.run(command, stdout=pipe, stderr=pipe).returncode == status


def test_the_command_runs_without_standard_streams(run, monkeypatch):
    for name in ("stdin", "stdout", "stderr"):
        monkeypatch.setattr(sys, name, None)
    assert run(*FIT, "-o", "out.csv")[0] == 0
    assert run("fit", "-", LESLIE)[0] == 1


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (FIT, 0),
        (["diagnose", *FIT[1:]], 0),
        (["report", *FIT[1:], "-o", "Łódź.html"], 0),
        (["fit", "--help"], 0),
        ([*FIT, "--time", "dzień"], 1),
        ([*FIT, "--ci", "żaden"], 2),
    ],
)
def test_a_narrow_encoding_stops_nothing(run, banks, monkeypatch, encoding, arguments, status):
    banks.replace({"Laysan": "Łeba"}).to_csv("log.csv", index=False)
    streams = [io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2)]
    monkeypatch.setattr("sys.stdout", streams[0])
    monkeypatch.setattr("sys.stderr", streams[1])
    assert run(*arguments)[0] == status
    assert streams[bool(status)].buffer.getvalue()


@pytest.mark.slow
def test_a_tilde_is_the_home_folder_in_every_path(run, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    Path("log.csv").rename(home / "log.csv")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    given = ["~/log.csv", *FIT[2:]]
    assert run("fit", *given, "--output=~/out.xlsx", "--plot=~/fit.svg")[0] == 0
    assert run("report", *given, "--output=~/page.html")[0] == 0
    assert {path.name for path in home.iterdir()} == {"log.csv", "out.xlsx", "fit.svg", "page.html"}
    assert "would overwrite" in run("fit", *given, "--output=~/log.csv")[2]


def test_a_name_that_merely_starts_with_a_tilde_is_a_file(run):
    Path("log.csv").rename("~draft.csv")
    assert run("fit", "~draft.csv", *FIT[2:], "-o", "~result.csv")[0] == 0
    assert Path("~result.csv").exists()
