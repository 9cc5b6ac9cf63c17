"""Densities and biomass of many sites, each with its own size."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import depletion_formula as dpl
from depletion_formula import _units as units
from tests.support import LESLIE, bare, logbook

REMOVAL = "~ removal(passes(a, b, c))"


@pytest.fixture
def sites():
    """Three sites, not in sorted order. Sorted, their stocks are 0, 239 and 25."""
    table = pd.DataFrame(
        [("z", 25, 0, 0, 50, 2, 10), ("x", 0, 0, 0, 40, 5, None), ("y", 115, 56, 34, 100, 4, 20)],
        columns=["site", "a", "b", "c", "length", "width", "g"],
    )
    return table.assign(area=table.length * table.width)


@pytest.fixture
def found(sites):
    units = {"length": "m", "width": "m", "g": "g"}
    return sites.depletion.fit(REMOVAL, by="site", keep=list(units), units=units)


PER_M2 = np.array([0, 239 / 400, 25 / 100])


def test_per_scales_the_density_and_shows_in_its_label(found):
    by_area = found.depletion.density("length * width", per="100 m2")
    plain = by_area.depletion.strip_units()
    assert_allclose(plain["density [1/100 m^2]"], 100 * PER_M2)
    assert_allclose(plain["area [m^2]"], [200, 400, 100])
    assert_frame_equal(plain.depletion.with_units().depletion.strip_units(), plain)
    assert_allclose(bare(by_area.assign(d=by_area.density.pint.to("1/ha"))).d, 1e4 * PER_M2)
    by_length = found.depletion.density("length", per="km").depletion.strip_units()
    assert_allclose(by_length["density [1/km]"], [0, 2390, 500])
    rest = by_area.iloc[[1]].depletion.extrapolate(pd.DataFrame(index=[0]), "1 ha")
    assert_allclose(rest.stock, 1e4 * PER_M2[1])


@pytest.mark.slow
def test_a_scaled_density_opens_in_a_new_process(found, tmp_path):
    found.depletion.density("length * width", per="250 m2").to_pickle(tmp_path / "x.pickle")
    code = "import depletion_formula, pandas; found = pandas.read_pickle('x.pickle');"
    code += "print(found.density[2].m_as('1/m**2'))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert float(done.stdout) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("area", "message"),
    [("length", "cannot be expressed as a multiple"), (5, "needs an area with a unit")],
)
def test_per_must_suit_the_area(found, area, message):
    with pytest.raises(dpl.UnitError, match=message):
        found.depletion.density(area, per="100 m2")


def test_a_series_is_matched_by_its_keys(sites, found):
    named = sites.set_index("site").area
    for area in (named, named.rename_axis(None), named.rename_axis("reach"), named.to_dict()):
        assert_allclose(found.depletion.density(area).density, PER_M2)
    both = pd.concat([found.assign(species=name) for name in "ab"], ignore_index=True)
    assert_allclose(both.depletion.density(named).density, np.tile(PER_M2, 2))
    assert_allclose(
        bare(found.depletion.biomass(sites.set_index("site").g)).biomass, [0, 4780, 250]
    )
    tags = found.depletion.petersen(sites.set_index("site").length, 9, 4)
    assert_allclose(tags.petersen, [81, 201, 101])


def test_numbered_sites_are_matched_by_number(sites):
    sites = sites.assign(site=[2, 0, 1])
    found = sites.depletion.fit(REMOVAL, by="site")
    for area in (sites.set_index("site").area, pd.Series({2: 100, 1: 400, 0: 200})):
        assert_allclose(found.depletion.density(area).density, PER_M2)


def test_a_dict_is_never_matched_by_position(sites):
    found = sites.assign(site=[3, 1, 2]).depletion.fit(REMOVAL, by="site")
    assert_allclose(found.depletion.density({0: 9, 1: 200, 2: 400, 3: 100}).density, PER_M2)


def test_a_series_without_keys_draws_a_warning_unless_it_is_a_column(sites, found):
    with pytest.warns(dpl.DepletionWarning, match="by position.*keep="):
        found.depletion.density(sites.area)
    assert_allclose(bare(found.depletion.density(found.length)).density, [0, 2.39, 0.5])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["X", "Y", "Z"], "matches no value"),
        (["x", "y", "y"], "several values for (group|site) 'y'"),
    ],
)
def test_keys_that_do_not_fit_are_refused(found, labels, message):
    with pytest.raises(dpl.DataError, match=message):
        found.depletion.density(pd.Series([1, 2, 3], pd.Index(labels, name="site")))


def test_recovery_and_z_over_k_match_by_key_too():
    log = logbook((8, 8, 8)).assign(bank=lambda d: d.bank + 2019)
    fit = log.depletion.model(LESLIE, by="bank")
    later = pd.Series([3.0, 2.0, 1.0], index=pd.RangeIndex(2021, 2018, -1))
    assert fit.recovery(later, 1, 9).cpue_later.tolist() == [1, 2, 3]
    with pytest.warns(dpl.DepletionWarning, match="by position"):
        fit.recovery(later.reset_index(drop=True), 1, 9)
    fish = pd.DataFrame({"species": list("bbaa"), "mm": [32, 38, 34, 36]})
    found = fish.depletion.z_over_k("mm", 30, pd.Series({"b": 50, "a": 45}), by="species")
    assert_allclose(found.z_over_k, [2, 3])


@pytest.mark.parametrize(
    "area", [{"x": 200, "y": 0, "z": 100}, {"x": 200, "y": None, "z": 100}, {"x": 200, "z": 100}]
)
def test_one_site_without_an_area_stops_no_other(found, area):
    with pytest.warns(dpl.DepletionWarning, match=r"area is blank or zero in 1 row \(site 'y'\)"):
        assert_allclose(found.depletion.density(area).density, [0, np.nan, 0.25])


def test_every_verb_warns_of_a_stock_without_a_decline():
    found = pd.DataFrame({"a": [100], "b": 120, "c": 300}).depletion.fit(REMOVAL)
    with pytest.warns(dpl.DepletionWarning, match="no_decline"):
        density = found.depletion.density(5)
    with pytest.warns(dpl.DepletionWarning, match="no_decline"):
        found.depletion.biomass(5)
    with pytest.warns(dpl.DepletionWarning, match="no_decline"):
        density.depletion.extrapolate(pd.DataFrame({"area": [9]}))


def test_biomass_and_its_density_in_either_order(found):
    first = found.depletion.density("length * width", per="100 m2").depletion.biomass("g")
    second = found.depletion.biomass("g").depletion.density("length * width", per="100 m2")
    for plain in (first.depletion.strip_units(), second.depletion.strip_units()):
        assert_allclose(plain["biomass [g]"], [0, 4780, 250])
        assert_allclose(plain["biomass_density [g/100 m^2]"], [0, 1195, 250])
        assert_allclose(plain["biomass_high [g]"][1:], found.n0_high[1:] * [20, 10])


def test_biomass_limits_allow_for_the_weights_error():
    rng, size = np.random.default_rng(0), 2000
    catch = rng.multinomial(200, [0.5, 0.25, 0.125, 0.125], size)[:, :3]
    weights = rng.lognormal(3, 0.4, (size, 30))
    found = pd.DataFrame(catch, columns=list("abc")).depletion.fit(REMOVAL)
    found = found.assign(w=weights.mean(axis=1), se=weights.std(axis=1, ddof=1) / 30**0.5)
    mass, truth = found.depletion.biomass("w", "se"), 200 * np.exp(3 + 0.4**2 / 2)
    assert 0.93 < ((mass.biomass_low < truth) & (truth < mass.biomass_high)).mean() < 0.97
    assert mass.biomass_se.mean() == pytest.approx(mass.biomass.std(), rel=0.05)


def test_a_stock_in_weight_has_no_other_biomass():
    found = logbook().depletion.fit(LESLIE, units={"catch": "kg"})
    with pytest.raises(dpl.UnitError, match="in numbers"):
        found.depletion.biomass("20 g")


def test_the_limit_of_an_empty_site_stands_or_is_named():
    found = pd.DataFrame({"n0": 0.0, "n0_se": 0.0, "n0_low": 0.0, "n0_high": [0, np.inf, 3, 3]})
    with pytest.warns(dpl.DepletionWarning, match=r"mean_weight is blank or zero in row 2"):
        weighed = found.depletion.biomass([np.nan, np.nan, np.nan, 20])
    assert weighed.biomass.tolist() == [0] * 4
    np.testing.assert_array_equal(weighed.biomass_high, [0, np.inf, np.nan, 60])
    kilos = found[:2].depletion.with_units(**dict.fromkeys(found, "kg"))
    counted = kilos.depletion.density("1 ha", units.get_registry().Quantity(np.nan, "g"))
    assert counted.density_high.pint.m.tolist() == [0, np.inf]
