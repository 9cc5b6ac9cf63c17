"""Passes as they are written down: absent, labelled, out of order, or pivoted."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
import depletion_formula.dask
import depletion_formula.xarray
from tests.support import ANY_DECLINE, LESLIE, NUMBERS, UNEQUAL_PASSES, bare, logbook

REMOVAL = "~ removal(n)"


def survey(name="pass", **sites):
    rows = [(site, time, n) for site, passes in sites.items() for time, n in passes.items()]
    return pd.DataFrame(rows, columns=["site", name, "n"])


def fit(table, **options):
    return table.depletion.fit(REMOVAL, by="site", **{"time": table.columns[1]} | options)


def in_order(*catches):
    return pd.concat([pd.DataFrame({"n": n}).depletion.fit(REMOVAL) for n in catches])[NUMBERS]


@pytest.mark.parametrize("name", ["pass", "EFPass", "run", "k"])
@ANY_DECLINE
def test_an_absent_pass_before_the_last_is_a_zero(name):
    table = survey(name, a={1: 30, 3: 5}, b={2: 9, 3: 2}, c={1: 8, 2: 3, 3: 1})
    assert_allclose(fit(table)[NUMBERS], in_order([30, 0, 5], [0, 9, 2], [8, 3, 1]))
    model = table.assign(pool=0).depletion.model(REMOVAL, by="site", time=name)
    assert model.augment()[name].tolist() == [1, 2, 3] * 3
    assert len(model.diagnose(grounds="pool")) == 15


def test_dask_knows_where_other_partitions_start():
    table = survey(**{f"s{i}": {2: 9, 3: 2} if i else {1: 9, 2: 4, 3: 0} for i in range(6)})
    lazy = dd.from_pandas(table, npartitions=6).depletion.fit(REMOVAL, by="site", time="pass")
    assert_allclose(lazy.compute()[NUMBERS], in_order([9, 4, 0], *[[0, 9, 2]] * 5))


@pytest.mark.parametrize(
    ("name", "a", "b"),
    [
        ("day", (1, 3, 5), (2, 4, 6)),
        ("year", (2011, 2012, 2013), (2012, 2013, 2015)),
        ("t", (150, 152, 155), (151, 152, 153)),
        ("run", (1, 2, 3), (4, 5, 6)),
        ("pass", (2, 3, 4), (2, 3, 4)),
        ("pass", (0, 1, 2), (0, 1, 2)),
        ("when", ("Day 1", "Day 3", "Day 5"), ("Day 1", "Day 2", "Day 3")),
    ],
)
def test_other_numbers_only_order_the_passes(name, a, b):
    table = survey(
        name, a=dict(zip(a, [30, 12, 5], strict=True)), b=dict(zip(b, [9, 4, 1], strict=True))
    )
    assert_allclose(fit(table)[NUMBERS], in_order([30, 12, 5], [9, 4, 1]))


@pytest.mark.parametrize(
    ("b", "message"),
    [
        ({1: 5, 2: 1}, r"earlier pass than others \(site 'b'\).*tally"),
        ({0: 4, 1: 20, 2: 9, 3: 0}, "starts at 0 in site 'b'"),
        ({1: 20, 2: 0, 99: 3}, "does not count passes from 1 in site 'b'"),
    ],
)
@ANY_DECLINE
def test_what_cannot_be_known_draws_a_warning(b, message):
    with pytest.warns(dpl.DepletionWarning, match=message):
        found = fit(survey(a={1: 30, 2: 12, 3: 5}, b=b))
    assert_allclose(found[NUMBERS], in_order([30, 12, 5], list(b.values())))


@pytest.mark.parametrize("b", [{1: 20, 2: 0}, {1: 20, 2: 15, 3: None}])
def test_a_zero_or_a_blank_shows_that_nothing_was_left_out(b):
    assert fit(survey(a={1: 30, 2: 12, 3: 5}, b=b)).n_obs.tolist() == [3, 2]


@pytest.mark.parametrize(
    "labels",
    [
        ("Pass 1", "pass 2", "PASS_3"),
        ("P1", "P2", "P3"),
        ("Run #1", "Run No. 2", "3"),
        ("I", "II", "III"),
        ("Pass I", "Pass II", "Pass III"),
        ("1st", "2nd", "3rd pass"),
        ("First", "Second", "Third"),
        ("Set 9", "Set 10", "Set 11"),
    ],
)
def test_labels_are_ordered(labels):
    table = survey("when", a=dict(zip(labels, [30, 12, 5], strict=True))).iloc[[2, 0, 1]]
    assert_allclose(fit(table)[NUMBERS], in_order([30, 12, 5]))
    assert table.depletion.tally("site", "when", count="n").catch.tolist() == [30, 12, 5]


@pytest.mark.parametrize("labels", [("Pass 1", "Net 1"), ("P1", "P1b"), ("P1", "extra")])
def test_labels_that_count_different_things_are_refused(labels):
    with pytest.raises(dpl.DataError, match="cannot order the rows"):
        fit(survey(a=dict.fromkeys(labels, 5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", [LESLIE, "~ gould_pollock(catch, effort)", "~ removal(floor(catch))"]
)
@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("pass", lambda day: day),
        ("Run No", lambda day: "Run " + day.astype(str)),
        ("day", lambda day: day),
        ("hauled", lambda day: pd.Timestamp("2020") + pd.to_timedelta(day, "D")),
        ("date", lambda day: day.astype(str) + "/06/2020"),
    ],
)
@ANY_DECLINE
def test_rows_out_of_order_draw_a_warning(formula, name, spell):
    log = logbook((6, 6))
    log[name] = spell(log.pop("day"))
    log.depletion.fit(formula, by="bank")
    for rows, by in ((log[::-1], "bank"), (log, None)):
        with pytest.warns(dpl.DepletionWarning, match=f"out of order.*time='{name}'"):
            rows.depletion.fit(formula, by=by, errors="ignore")


def test_columns_that_say_nothing_of_the_order_draw_none():
    dates = pd.date_range("2020-12-28", periods=8)
    log = logbook((8,)).assign(year=dates.year, month=dates.month, day=dates.day, n_passes=3)
    assert log.depletion.fit(LESLIE).n_obs[0] == 8
    log = log.assign(date=dates, date_entered=dates[::-1], day_length=range(8, 0, -1))
    assert log.depletion.fit(LESLIE).n_obs[0] == 8


@pytest.mark.parametrize(("numbers", "message"), [([1, 1, 2], "repeats"), ([1, 2, 4], "skips")])
def test_passes_that_do_not_follow_on_need_time(numbers, message):
    with pytest.warns(dpl.DepletionWarning, match=f"'pass' {message}.*time='pass'"):
        pd.DataFrame({"pass": numbers, "n": [9, 4, 1]}).depletion.fit(REMOVAL)


def test_a_row_a_fish_needs_a_time_or_a_tally():
    fish = pd.DataFrame({"pass": [1] * 9 + [2] * 4 + [3]})
    with pytest.raises(dpl.FormulaError, match="tally"):
        fish.depletion.fit("~ removal(1)")
    assert_allclose(fish.depletion.fit("~ removal(1)", time="pass")[NUMBERS], in_order([9, 4, 1]))


@pytest.mark.parametrize("kind", [int, float, str])
def test_numbers_in_passes_are_columns(kind):
    table = survey(a={1: 30, 2: 12, 3: 5}, b={1: 9, 2: 4, 3: 0})
    wide = table.astype({"pass": kind}).pivot(index="site", columns="pass", values="n")
    formula = "~ removal(passes(1, 2, 3))"
    assert_frame_equal(wide.depletion.fit(formula), fit(table))
    with pytest.warns(dpl.DepletionWarning, match="tally"):
        wide.replace(0, np.nan).depletion.fit(formula)


@pytest.mark.parametrize(
    ("passes", "message"),
    [
        ("a, 2", "no column '2'"),
        ("a, 1.5", "must be a column"),
        ("a, k", "must be a column"),
        ("a, a", "twice"),
    ],
)
def test_a_constant_is_never_a_pass(passes, message):
    with pytest.raises(dpl.FormulaError, match=message):
        pd.DataFrame({"a": [9]}).depletion.fit(f"~ removal(passes({passes}))", env={"k": 3})


def test_a_site_fished_without_a_catch_holds_nothing():
    found = fit(survey(a={1: 0, 2: 0}, b={1: 9, 2: 0}), errors="raise")
    empty = found.iloc[0]
    assert (empty.n0, empty.n0_low, empty.n0_high, empty.status) == (0, 0, np.inf, "no_removals")
    assert found.depletion.density(3).density.mean() == 1.5
    assert np.isnan(fit(survey(a={1: None, 2: None}), errors="ignore").n0[0])


@ANY_DECLINE
def test_sites_with_different_numbers_of_passes_are_not_added_up_unremarked():
    table = survey(a={1: 10, 2: 5, 3: 2}, b={1: 200, 2: 120}).assign(k=[3, 3, 3, 2, 2])
    assert fit(table).n_obs.tolist() == [3, 2]
    with pytest.warns(dpl.DepletionWarning, match="add the site to by="):
        table.depletion.fit(REMOVAL, time="pass")


def test_subset_says_to_filter():
    with pytest.raises(dpl.FormulaError, match="filter the table"):
        fit(survey(a={1: 9, 2: 4}), subset="n > 0")


@pytest.mark.slow
@UNEQUAL_PASSES
@ANY_DECLINE
def test_keep_reaches_every_front_and_a_pickle():
    log = logbook((6, 5)).assign(catch=lambda d: d.catch.round(), other=lambda d: d.catch + 1)
    log = log.assign(
        area=(log.bank + 2).where(log.day != 1), river=np.array(["Dee", "Tay"])[log.bank]
    )
    options = {"keep": ["area", "river"], "units": {"area": "ha"}}
    expected = {"area [ha]": [2, 3], "river": ["Dee", "Tay"]}

    def kept(found):
        return found.depletion.strip_units().iloc[:, -2:].to_dict("list")

    model = log.depletion.model(LESLIE, by="bank", **options)
    assert list(model.estimates())[-3] == "status"
    assert kept(pickle.loads(pickle.dumps(model)).estimates()) == expected
    lazy = dd.from_pandas(log, npartitions=3).depletion.fit(
        LESLIE, by="bank", time="day", **options
    )
    assert kept(lazy.compute()) == expected
    wide = log.query("day == 2").depletion.fit(
        "~ removal(passes(other, catch))", errors="ignore", **options
    )
    assert kept(wide) == expected
    listed = log.depletion.fit(["~ removal([catch, other])"] * 2, by="bank", **options)
    assert bare(listed).area.tolist() == [2, 2, 3, 3] * 2
    cube = log.set_index(["bank", "day"]).to_xarray().depletion.fit(LESLIE, "day", **options)
    assert (cube.area.values.tolist(), cube.area.attrs) == ([2, 3], {"units": "ha"})


@pytest.mark.parametrize(
    ("keep", "message"), [("day", r"'day' is both \d .* in 0"), ("status", "Rename")]
)
def test_keep_refuses_two_values_and_a_results_name(keep, message):
    with pytest.raises(dpl.DataError, match=message):
        logbook().assign(status="dry").depletion.fit(LESLIE, by="bank", keep=keep)


def stacked(name, values):
    """Two series of three passes at one site, told apart by the column `name`."""
    table = pd.concat([survey(a={1: 30, 2: 12, 3: 5}), survey(a={1: 50, 2: 22, 3: 9})])
    table[name] = values if len(values) == 6 else pd.Series(values).repeat(3).array
    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", [2019, 2020]),
        ("x", ["2019", "2020"]),
        ("x", pd.array([2019, 2020], "UInt16")),
        ("yr", [19, 20]),
        ("x", pd.to_datetime(["2020-05-01", "2020-09-01"])),
        ("x", pd.to_datetime([f"2020-{month}-0{day}" for month in (5, 9) for day in (1, 2, 3)])),
        ("x", ["01/05/2020", "01/09/2020"]),
        ("x", ["2019/20", "2020/21"]),
        ("x", ["spring", "autumn"]),
        ("x", ["Visit 1", "Visit 2"]),
        ("survey_id", [7, 8]),
        ("season", ["wet", "dry"]),
        ("Reach", ["upper", "lower"]),
    ],
)
def test_separate_visits_are_not_added_up_unremarked(name, values):
    table = stacked(name, values)
    fish = table.reset_index(drop=True).pipe(lambda t: t.loc[t.index.repeat(t.n)]).assign(n=1)
    for rows in (table, table[::-1], fish):
        with pytest.warns(
            dpl.DepletionWarning, match=f"values of '{name}' were added up.* in site 'a'"
        ):
            assert fit(rows).removed[0] == 128
    with pytest.warns(dpl.DepletionWarning, match=f"add '{name}' to visit="):
        table.depletion.tally("site", "pass", count="n")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("species", ["trout", "eel"]),
        ("Art", ["Forelle", "Aal"]),
        ("size_class", ["0-5", "6-10"]),
        ("age", ["0+", "1+"]),
        ("year_class", [2019, 2020]),
        ("date_tagged", pd.to_datetime(["2020-05-01", "2020-09-01"])),
        ("boat", [2001, 2002]),
        ("seconds", [1950, 2010]),
        ("date", pd.to_datetime([f"2020-05-0{day}" for day in (1, 2, 3, 2, 3, 4)])),
        ("caught", pd.to_datetime([f"2020-05-01 {hour}:00" for hour in (10, 12, 14, 11, 13, 15)])),
        ("location", [3, 8, 21, 40, 55, 72]),
    ],
)
def test_the_parts_of_one_catch_are_added_up_quietly(name, values):
    assert_allclose(fit(stacked(name, values))[NUMBERS], in_order([80, 34, 14]))


def test_a_logbook_may_add_up_its_grounds_but_not_its_years():
    log = logbook((8, 8), noise=0.02)
    date = pd.Timestamp("2020-12-28") + pd.to_timedelta(log.day + 3 * log.bank, "D")
    assert (
        log.assign(landed=date, built=1990 + log.bank).depletion.fit(LESLIE, time="day").n_obs[0]
        == 8
    )
    for other in (2020 + log.bank, date + pd.to_timedelta(365 * log.bank, "D")):
        with pytest.warns(dpl.DepletionWarning, match="add 'x' to by="):
            log.assign(x=other).depletion.fit(LESLIE, time="day")


@pytest.mark.parametrize("name", ["run", "removal", "Tag"])
@ANY_DECLINE
def test_zeros_that_rest_on_a_guess_are_announced(name):
    table = survey(name, a={1: 30, 3: 12, 5: 5}, b={2: 20, 4: 9, 5: 3})
    with pytest.warns(
        dpl.DepletionWarning, match=f"'{name}' was taken to number the passes.*'a', 'b'"
    ):
        fit(table, errors="ignore")
    with pytest.warns(dpl.DepletionWarning, match="taken to number the passes.*fished="):
        table[:3].depletion.tally("site", name, count="n")
    assert len(table[:3].depletion.tally("site", name, count="n", fished=5)) == 5


@ANY_DECLINE
def test_zeros_need_no_warning_where_the_numbers_are_called_passes():
    for table in (survey(a={1: 30, 3: 5}), survey("x", a={"Pass 1": 30, "Pass 3": 5})):
        assert_allclose(fit(table)[NUMBERS], in_order([30, 0, 5]))


def test_labels_of_two_kinds_are_not_merged_unremarked():
    with pytest.warns(dpl.DepletionWarning, match="both 'P1' and 'R1'"):
        fit(survey(a={"P1": 30, "P2": 12, "R1": 9, "R2": 4}))
    assert fit(survey(a={"P1": 30, "P2": 12}, b={"Pass 1": 9, "Pass 2": 4})).n_obs.sum() == 4


@pytest.mark.parametrize("name", ["net_length", "LineLength"])
def test_a_length_of_gear_is_carried_to_the_days_without_a_catch(name):
    log = pd.DataFrame({"lake": "x", "day": [1, 2, 3], "species": list("aba"), "kg": [9, 2, 7]})
    found = log.assign(**{name: [50, 60, 70]}).depletion.tally(
        "lake", "day", by="species", count="kg"
    )
    assert found[name].tolist() == [50, 60, 70] * 2


def test_effort_in_a_removal_formula_points_to_a_model_that_takes_it():
    passes = pd.DataFrame({"catch": [120, 29, 19], "seconds": [1200, 600, 600]})
    with pytest.raises(dpl.FormulaError, match="gould_pollock"):
        passes.depletion.fit("~ removal(catch, effort=seconds)")
