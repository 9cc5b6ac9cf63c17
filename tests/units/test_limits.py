"""An estimate's standard error and confidence limits keep the estimate's unit."""

import pandas as pd
import pint
import pytest

import depletion_formula as dpl
from tests.support import LESLIE


def with_limits(name, unit=None):
    names = [name, f"{name}_se", f"{name}_low", f"{name}_high"]
    if name == "estimate":
        names[1:] = "std_error", "conf_low", "conf_high"
    table = pd.DataFrame([[4000.0, 500.0, 3000.0, 6000.0]], columns=names)
    return table.astype(f"pint[{unit}]") if unit else table


def shown(table):
    return table.depletion.strip_units().iloc[0].to_dict()


@pytest.mark.parametrize(
    "name", ["n0", "q", "stock", "cpue", "biomass", "density", "biomass_density", "estimate"]
)
def test_converting_an_estimate_converts_its_limits(name):
    found = shown(with_limits(name, "kg").depletion.with_units(**{name: "t"}))
    assert all(header.endswith(" [t]") for header in found)
    assert list(found.values()) == pytest.approx([4, 0.5, 3, 6])


def test_every_estimate_in_real_results_takes_its_limits_along():
    banks = dpl.datasets.load("lobster_banks", units=True).query("bank == 'Necker I'")
    fit = banks.depletion.model(LESLIE, time="date")
    weighed = fit.estimates().depletion.biomass("0.5 kg").depletion.density("3 ha")
    checked = set()
    for table in (weighed, fit.predict(), fit.forecast(100), fit.total(weight="0.5 kg")):
        for name in (name for name in table if f"{name}_low" in table):
            unit = table[name].pint.units * pint.get_application_registry().percent
            found = table.depletion.with_units(**{name: unit})
            assert found[f"{name}_low"].pint.m[0] == pytest.approx(
                100 * table[f"{name}_low"].pint.m[0]
            )
            checked.add(name)
    assert checked >= {"n0", "q", "stock", "cpue", "biomass", "density"}


def test_a_unit_that_is_named_for_a_limit_wins():
    table = with_limits("n0", "kg")
    for found in (
        table.depletion.with_units(N0_low="g", n0="t"),
        table.depletion.with_units(n0_low="g").depletion.with_units(n0="t"),
    ):
        assert (shown(found)["n0_low [g]"], shown(found)["n0_high [t]"]) == pytest.approx((3e6, 6))


@pytest.mark.parametrize("name", ["n0", "estimate"])
def test_a_first_unit_and_its_multiplier_reach_the_limits(name):
    found = shown(with_limits(name).depletion.with_units(**{name: "1000 fish"}))
    assert list(found.values()) == [4e6, 5e5, 3e6, 6e6]


def test_a_users_own_columns_are_left_alone():
    tides = with_limits("catch", "kg")
    assert shown(tides.depletion.with_units(catch="t"))["catch_low [kg]"] == 3000
    treatments = pd.DataFrame({"density": [2.0], "density_low": [1], "density_high": [0]})
    assert shown(treatments.depletion.with_units(density="kg/ha"))["density_low"] == 1
    gauge = pd.DataFrame({"q": [2.0], "q_low": [1.0]}).astype({"q": "pint[kg]", "q_low": "pint[m]"})
    assert shown(gauge.depletion.with_units(q="g"))["q_low [m]"] == 1


def test_the_standard_error_of_a_temperature_gets_no_offset():
    found = with_limits("estimate", "degC").depletion.with_units(estimate="degF")
    assert found["std_error"].pint.m[0] == 500
