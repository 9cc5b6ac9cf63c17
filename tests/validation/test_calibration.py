"""A quick, seeded slice of the benchmarks of coverage, and how they write the docs."""

import pandas as pd
import pytest

from tests.benchmarks import figure, logbooks, running
from tests.benchmarks.calibration import cell
from tests.benchmarks.logbooks import Season


@pytest.mark.parametrize("noise", ["binomial", "lognormal"])
@pytest.mark.parametrize(("periods", "removed"), [(5, 0.2), (15, 0.45), (30, 0.7)])
def test_leslie(noise, periods, removed):
    assert 0.93 <= cell("leslie", noise, periods, removed, 4000)["profile_coverage"] <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "noise", "periods", "removed"),
    [
        ("delury", "lognormal", 15, 0.45),
        ("gould_pollock", "binomial", 8, 0.45),
        ("allen, ratio known, weighted", "binomial", 15, 0.7),
        ("allen, ratio estimated, weighted", "binomial", 15, 0.45),
        ("leslie, ar1=True", "lognormal", 8, 0.2),
        ("leslie, ar1=True", "autocorrelated", 8, 0.7),
        ("leslie, ar1=True", "autocorrelated", 30, 0.2),
        ("carle-strub", "binomial", 2, 0.2),
        ("carle-strub", "binomial", 3, 0.7),
        ("schnute", "binomial", 5, 0.7),
    ],
)
def test_other_models_where_their_assumptions_hold(model, noise, periods, removed):
    assert cell(model, noise, periods, removed, 3000)["profile_coverage"] >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize(
    "season",
    [
        Season("Necker", removed=0.8),
        Season("taper", size=30, removed=0.8),
        Season("Laysan", removed=0.8, covariate="hump"),
        Season("even", removed=0.8, other_gear=0.9),
    ],
)
def test_mixed_noise_on_real_logbooks(season):
    for model, least in (("generalized", 0.93), ("gould_pollock", 0.92)):
        found = logbooks.cell(model, season, 1500)
        assert found["n0"] >= least
        assert found["q"] >= 0.9
        assert abs(found["bias"]) < 0.03 or season.size == 30


@pytest.mark.slow
def test_generalized_allows_for_autocorrelation():
    assert logbooks.cell("generalized", Season("Laysan", rho=0.5), 1500)["n0"] >= 0.91


def test_a_shared_q_holds_for_stocks_of_unequal_size():
    season = Season("Laysan", size=1000, removed=0.5, largest=10)
    assert logbooks.cell("leslie", season, 15_000, share_q="pool")["n0"] >= 0.92


def test_delury_holds_beside_a_gear_that_fishes_in_bursts():
    assert logbooks.cell("delury", Season("Laysan", other_gear=0.9), 2000)["n0"] >= 0.92


@pytest.mark.parametrize(
    ("arguments", "written"), [([], True), (["a"], False), (["--replicates", "5"], False)]
)
def test_only_a_full_run_writes_its_table(arguments, written, tmp_path, monkeypatch, capsys):
    def study(kinds, replicates):
        return pd.DataFrame({"kind": kinds, "n0": 0.95})

    old, new = "| old |\n| --- |", "| kind | n0 |\n| --- | --- |\n| a | 95.0 |\n| b | 95.0 |"
    page = tmp_path / "trial.md"
    page.write_text(f"# Trial\n\n{old}\n\nA note.\n")
    monkeypatch.setattr(running, "PAGES", tmp_path)
    monkeypatch.setattr("sys.argv", ["trial", *arguments])
    running.run("trial", "", study, running.ranges, ["a", "b"], replicates=10)
    assert "| a | 95.0 |" in capsys.readouterr().out
    assert page.read_text() == f"# Trial\n\n{new if written else old}\n\nA note.\n"


def test_the_figure_shows_the_current_tables():
    current = figure.ends().to_json().encode() in figure.PICTURE.read_bytes()
    assert current, "Run: python -m tests.benchmarks.figure"
