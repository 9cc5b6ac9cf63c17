"""Every unit comes back from its label, a pickle and a cluster."""

import io
import pickle
import subprocess
import sys

import pandas as pd
import pint
import pytest

import depletion_formula as dpl
from depletion_formula import _units as units
from depletion_formula._units.registry import decode_multiple_name
from tests.support import LESLIE, logbook


def every_unit():
    known = units.get_registry()
    names = {known.get_name(name) for name in known if known.parse_unit_name(name)} - {""}
    # A density's multiple is read back only under a density's header.
    for name in sorted(name for name in names if decode_multiple_name(name) is None):
        yield known.Unit(name)
        if known.Quantity(0.0, name).to_root_units().magnitude == 0:  # it takes a prefix
            for prefix in ("kilo", "mega", "milli", "centi", "nano", "femto", "hecto"):
                if known.parse_unit_name(prefix + name):
                    yield known.Unit(prefix + name)


@pytest.mark.slow
def test_every_label_reads_back_as_its_unit():
    every = list(every_unit())
    assert len(every) > 3000
    assert [
        str(unit) for unit in every if units.parse_quantity(units.format_unit(unit)) != (1, unit)
    ] == []
    for unit in (every[0] ** 0.5 / every[99] ** 12, units.parse_quantity("kg")[1] ** -1.5):
        assert units.parse_quantity(units.format_unit(unit)) == (1, unit)


def test_a_definition_makes_its_unit_in_a_bare_registry():
    known = units.get_registry()
    for name in ("trap_night", "lobster", "kilometric_ton", "percent", "angler_hour"):
        bare = pint.UnitRegistry(None)
        for defined, definition in units.export_definitions([known.Unit(name)]).items():
            bare.define(f"{defined} = {definition}")
        assert bare.get_root_units(name)[0] == pytest.approx(known.get_root_units(name)[0])


def test_kilotonnes_are_not_knots():
    fit = logbook().depletion.model(LESLIE, units={"catch": "kilotonne"})
    restore, (kind, state) = fit.__reduce__()
    state["logbook"]["units"] = {"catch": "kt", "effort": "", "rate": "kt"}  # as format 1 wrote it
    del state["powers"], state["definitions"]
    old = restore(kind, state | {"format": 1})
    for found in (
        pickle.loads(pickle.dumps(fit)).estimates(),
        old.estimates(),
        fit.estimates().depletion.strip_units().depletion.with_units(),
    ):
        assert found.n0[0].m_as("t") == pytest.approx(1000 * fit.estimates().n0[0].magnitude)
    read = dpl.read(io.StringIO("catch (kt),wind [kt]\n1,2"))
    assert (read.catch[0].m_as("t"), read.wind[0].m_as("knot")) == (1000, 2)


def test_a_header_with_an_ambiguous_unit_can_be_given_one():
    log = pd.DataFrame({"catch (tons)": [1]}).depletion.with_units(**{"catch (tons)": "tonne"})
    assert list(log.depletion.strip_units()) == ["catch [t]"]


OWN_UNIT = """
import pickle, dask.dataframe as dd, distributed, pint
import depletion_formula as dpl, depletion_formula.dask, depletion_formula.xarray

if __name__ == "__main__":
    pint.get_application_registry().define("basket = 30 kg")
    log, formula = dpl.datasets.load("lobster_banks"), "~ leslie(catch, effort)"
    own = {"catch": "basket", "effort": "trap_night"}
    with open("fit.pickle", "wb") as file:
        pickle.dump(log.depletion.model(formula, by="bank", units=own), file)
    with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
        lazy = dd.from_pandas(log, 2)
        labelled = dd.from_pandas(log.depletion.with_units(**own), 2)
        cube = log.set_index(["bank", "date"]).to_xarray().chunk(bank=1)
        for fit in (
            lazy.depletion.fit(formula, by="bank", time="date", units=own),
            lazy.depletion.with_units(**own).depletion.fit(formula, by="bank", time="date"),
            labelled.depletion.fit(formula, by="bank", time="date"),
        ):
            print(round(client.compute(fit).result(timeout=60).n0[0].m_as("t")))
        n0 = client.compute(cube.depletion.fit(formula, "date", units=own).n0).result(timeout=60)
        print(round(float(n0[0]) * 0.03), n0.units)
"""


@pytest.mark.slow
def test_a_users_own_unit_reaches_a_cluster_and_a_new_process(tmp_path):
    def run(code):
        (tmp_path / "script.py").write_text(code)
        done = subprocess.run(
            [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    tonnes = str(round(285_020.4 * 0.03))
    assert run(OWN_UNIT) == [tonnes] * 4 + ["basket"]
    opened = (
        "import pandas; print(round(pandas.read_pickle('fit.pickle').estimates().n0[0].m_as('t')))"
    )
    assert run(opened) == [tonnes]
