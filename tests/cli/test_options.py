"""Mistakes in the options, and commas in them that could be read in two ways."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

LESLIE = "~ leslie(catch, effort, cumulative='start')"
FORMULAS = {"tally": [], "standardize": ["catch ~ 1"]}


@pytest.fixture
def on_days(run):
    """Run a command on a stock of 160,000, of which each day's effort takes half."""
    days = {"date": pd.date_range("2021-06-01", periods=4), "day": [1, 2, 3, 4], "site": "a"}
    table = pd.DataFrame(days | {"catch": [80000, 40001, 19999, 10000], "effort": 5000})
    table.to_csv("days.csv", index=False)

    def on_days(line):
        command, *options = shlex.split(line)
        return run(command, "days.csv", *FORMULAS.get(command, [LESLIE]), *options)

    return on_days


TRIPS = "standardize --effort effort --time date"
WRONG = {
    "fit": [
        *("--level 95", "--level nan", "--n-boot 0", "--ci bootstrap --n-boot 5", "--ci exact"),
        *("--ci bootstrap --seed -1", "--freq W", "--time date --freq often", "--subset 'day >'"),
        *("--units catch=heaps", "--units catch=ton", "--units catch", "--env k=1,000"),
        *(
            "--q '~ ('",
            "--abundance '~ ('",
            "--q '~ 1' --share-q",
            "--per km",
            "--mean-weight-se 1",
        ),
        *("--area '2 ha' --per kg", "--area '2 kg'", "--area 0", "--area=-2", "--area '2,5 ha'"),
        *("--mean-weight '2 m'", "--mean-weight '0,250 kg'", "--mean-weight 0"),
        *("-o out.foo", "-o out.xlsx --format csv", "--plot a.doc", "--plot a.png --plot-kind pie"),
        *("--sep ab", "--decimal x", "--decimal , --thousands ,", "--encoding none"),
        *("--encoding hex", "--header -1", "--footer -1"),
    ],
    "quota": [
        *("", "--escapement -5", "--escapement '5 heaps'", "--escapement 140%", "--escapement inf"),
        *("--exploitation 40", "--exploitation 0,4", "--exploitation 0,400"),
        *("--escapement 9000 --risk 5", "--escapement 9000 --periods -1"),
    ],
    "forecast": [
        *("--effort=-5", "--effort 5,-5", "--effort 5 --periods 0", "--effort 5,6 --periods 3"),
        *("--effort 1,000,1,500", "--effort '5 heaps'", "--effort 5 --effort 6", "--effort 5,"),
        "--effort nan",
    ],
    "total": ["--size 5", "--size 0 --extent 5", "--size 5 --extent=-1", "--weight-se 1"],
    "sensitivity": ["--arrivals 2", "--drift=-1", "--losses many"],
    "report": ["-o page.txt", "--exploitation 40", "--exploitation 0.9 --risk 2"],
    "tally --time day": ["--fished 0", "--fished 2.5", "--fished=-1", "--units catch=heaps"],
    TRIPS: ["--limit 0", "--limit=-5", "--limit '5 heaps'", "--freq often"],
}


@pytest.mark.slow
@pytest.mark.parametrize("line", [f"{start} {rest}" for start in WRONG for rest in WRONG[start]])
def test_a_mistake_in_an_option_has_the_status_2(on_days, line):
    status, out, err = on_days(line)
    assert (status, out) == (2, ""), err
    assert err.startswith("depletion: ")


@pytest.mark.parametrize(
    "line",
    [
        "fit --by river",
        "fit --time site",
        "fit --area width",
        "fit --subset 'depth > 2'",
        "fit --sheet 2021",
        "fit -o absent/out.csv",
        "tally --time day --fished absent.csv",
    ],
)
def test_an_option_that_does_not_suit_the_file_has_the_status_1(on_days, line):
    assert on_days(line)[0] == 1


def test_a_mistake_in_the_formula_has_the_status_1(run):
    assert run("fit", "laysan", "~ leslie(legal,")[0] == 1


@pytest.mark.parametrize(
    ("options", "efforts"),
    [
        ("--effort 1,000", [1000]),
        ("--effort 2,050.5 --periods 2", [2050.5, 2050.5]),
        ("--effort '1,500 pots' --units effort=pots", [1500]),
        ("--effort 800,800,0", [800, 800, 0]),
        ("--effort 1000,500", [1000, 500]),
        ("--effort 800,500 --periods 2", [800, 500]),
        ("--effort effort", [5000]),
    ],
)
def test_efforts_with_one_reading(on_days, options, efforts):
    status, out, err = on_days(f"forecast {options} --format csv")
    assert (status, "--effort" in err) == (0, False)
    assert pd.read_csv(io.StringIO(out)).iloc[:, 1].tolist() == efforts


def test_an_effort_with_two_readings_is_a_list_with_a_warning(on_days):
    _, out, err = on_days("forecast --effort 1,500 --format csv")
    assert pd.read_csv(io.StringIO(out)).effort.tolist() == [1, 500]
    assert "efforts of 2 periods. If it is one number, write 1500" in err


def test_thousands_in_other_options(on_days):
    def result(line):
        status, out, err = on_days(f"{line} --format csv")
        assert status == 0, err
        return pd.read_csv(io.StringIO(out)).iloc[0]

    assert result("fit --area 1,000").density == pytest.approx(160, rel=1e-3)
    assert result("fit --units 'catch=1,000 kg,effort=pots'")["removed [kg]"] == 1.5e8
    assert result("quota --escapement 4,000").quota == pytest.approx(6000, rel=0.01)
    assert result(f"{TRIPS} --limit 90,000").n_capped == 0
    assert "mark between thousands" in on_days("fit --mean-weight '1,250 kg' --decimal ,")[2]


def test_a_missing_value_with_a_decimal_comma(run):
    Path("x.csv").write_text("day;catch;effort\n1;36;1,5\n2;18;1,5\n3;9;1,5\n4;-99,9;-99,9\n")
    fit = ["fit", "x.csv", LESLIE, "--format=csv"]
    assert "separate values -99, 9" in run(*fit, "--missing=-99,9")[2]
    status, out, err = run(*fit, "--missing=[-99,9]")
    assert (status, "--missing" in err) == (0, False)
    assert pd.read_csv(io.StringIO(out)).n0[0] == pytest.approx(72)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"leg": [1] * 11 + [2] * 2, "haul": [*range(1, 12), 1, 2]},
        {"trip_no": ["T9"] * 11 + ["T10"] * 2, "haul": [*range(1, 12), 1, 2]},
        {"leg": [1] * 11 + [2] * 2, "day": 13, "haul": [*range(10, 21), 10, 11]},
        {"year": [2020] * 11 + [2021] * 2, "month": [*range(2, 13), 1, 2]},
    ],
    ids="_".join,
)
def test_a_standardized_time_in_several_columns_goes_on_to_a_fit(run, parts):
    hauls = pd.DataFrame(parts).assign(kg=100 * 0.9 ** np.arange(13), pots=10)
    trips = pd.concat([hauls.assign(boat="a"), hauls.assign(boat="b")]).sample(
        frac=1, random_state=0
    )
    trips.to_csv("trips.csv", index=False)
    listed, joined = ",".join(parts), "_".join(parts)
    line = ["standardize", "trips.csv", "kg ~ boat", "--effort=pots", f"--time={listed}"]
    assert run(*line, "-o", "daily.csv")[0] == 0
    daily = pd.read_csv("daily.csv")
    released = [joined, "catch", "effort", "cpue", "cpue_se", "n_rows", "n_capped"]
    assert list(daily) == [*released, *parts]
    assert daily[list(parts)].equals(hauls[list(parts)])
    assert run(*line, "--format=table")[1].split("\n")[0].split() == released
    daily[::-1].to_csv("daily.csv", index=False)
    for time in (listed, joined):
        status, out, err = run("fit", "daily.csv", LESLIE, "--time", time, "--format=csv")
        assert status == 0, err
        assert pd.read_csv(io.StringIO(out)).n0[0] == pytest.approx(2000)


def test_dask_also_adds_the_parts_of_a_time():
    dd = pytest.importorskip("dask.dataframe")
    pytest.importorskip("depletion_formula.dask")
    trips = pd.DataFrame({"leg": [2, 1, 1] * 2, "haul": [1, 10, 9] * 2, "kg": [5, 7, 9] * 2})
    trips = trips.assign(pots=1, bank=[*"bbbaaa"])
    call = {"formula": "kg ~ 1", "effort": "pots", "time": ["leg", "haul"], "by": "bank"}
    for found in (
        trips.depletion.standardize(**call),
        dd.from_pandas(trips, 2).depletion.standardize(**call).compute(),
    ):
        assert (
            found[["leg", "haul", "catch"]].to_numpy().tolist()
            == [[1, 9, 9], [1, 10, 7], [2, 1, 5]] * 2
        )
