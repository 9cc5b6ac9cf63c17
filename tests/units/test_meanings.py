"""A unit means in another process what it meant in the one that used it."""

import pickle

import pandas as pd
import pint
import pytest
from numpy.testing import assert_allclose

import depletion_formula as dpl
from depletion_formula import _units as units
from depletion_formula._accessors.portable import WorkerTask, reduce_dtype
from depletion_formula._frames.column_units import get_unit_labels
from tests.support import bare

EXACT = "~ leslie(catch, effort, cumulative='start')"  # which finds 100 in LOG
LOG = pd.DataFrame({"catch": [50, 25, 12.5], "effort": 1, "leave": 0.1, "sea": 12})
pytestmark = pytest.mark.filterwarnings("ignore:.*(clearly fails|exact|no scatter)")


@pytest.fixture
def process():
    """Start afresh, as a new process does, with some units of the user's."""
    before = pint.get_application_registry().get()

    def start(*definitions):
        pint.set_application_registry(pint.UnitRegistry())
        for definition in definitions:
            pint.get_application_registry().define(definition)
        return units.get_registry()

    yield start
    pint.set_application_registry(before)
    units.get_registry()


def stored(version="now", **options):
    """Give a function that opens a fit, with only what that version wrote."""
    fit = dpl.model(LOG, EXACT, **options)
    (restore, (kind, state)), logbook = fit.__reduce__(), fit._state.model_frame
    if version != "now":  # they had labels, where it now has powers
        state["logbook"]["units"] = {
            n: units.format_unit(u) for n, u in vars(logbook.units).items()
        }
        if logbook.kept_columns is not None:
            state["logbook"]["kept"]["units"] = get_unit_labels(logbook.kept_columns)
    absent = {"now": (), "0.2.0": ("powers",), "format 1": ("powers", "definitions")}[version]
    state = {name: part for name, part in state.items() if name not in absent}
    pickled = pickle.dumps(state | ({"format": 1} if version == "format 1" else {}))
    return lambda: restore(kind, pickle.loads(pickled))


@pytest.mark.slow
@pytest.mark.parametrize("version", ["now", "0.2.0"])
@pytest.mark.parametrize("symbol", ["cs", "bsk", "s"])
def test_a_symbol_of_ones_own_comes_back(process, version, symbol):
    process(f"case = 20 * kilogram = {symbol}", "string = 30 * trap_hour = str")
    given = {"catch": "case", "effort": "string", "sea": "degC"}
    load = stored(version, units=given, keep="sea")
    process()
    found = load().estimates()
    assert str(found.n0.pint.units) == "case"
    assert_allclose(found.n0[0].m_as("kg"), 2000)
    assert_allclose(found.cpue0[0].m_as("kg / trap_hour"), 50 * 20 / 30)
    assert_allclose(found.sea[0].m_as("K"), 285.15)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["now", "0.2.0"])
@pytest.mark.parametrize("here", ["tote = 10 * kg", "tote = [tote]", "bin = 3 * kg = tote"])
def test_a_name_that_means_something_else_here_keeps_its_meaning(process, version, here):
    process("tote = 40 * kg")
    load = stored(version, units={"catch": "tote"})
    ours = process(here).get_root_units("tote")
    with pytest.warns(dpl.DepletionWarning, match="'tote_stored'"):
        fit = load()
    assert_allclose(fit.estimates().n0[0].m_as("kg"), 4000)
    assert units.get_registry().get_root_units("tote") == ours
    again = pickle.dumps(fit)
    process("tote = 40 * kg")
    assert str(pickle.loads(again).estimates().n0.pint.units) == "tote"


def test_the_columns_of_the_rows_keep_their_units():
    given = {"catch": "kg", "leave": "t"}
    # 0.1 t is the whole of the extent, so the total is the one stock.
    assert_allclose(bare(stored(units=given)().total(size="leave", extent="100 kg")).n0, 100)
    with pytest.warns(dpl.DepletionWarning, match="without any unit that column 'leave' had"):
        stored("0.2.0", units=given)().total(size="leave", extent=0.1)


@pytest.mark.slow
def test_format_1_says_what_it_cannot_know(process):
    process("case = 20 * kg = cs", "basket = 30 * kg = bsk")
    loads = [stored("format 1", units={"catch": name}) for name in ("case", "basket", "kg")]
    process()
    with pytest.warns(dpl.DepletionWarning, match="'cs' as centisecond"):
        loads[0]()
    with pytest.warns(dpl.DepletionWarning, match="what its unit 'bsk' meant"):
        assert_allclose(bare(loads[1]().estimates()).n0, 100)
    assert_allclose(loads[2]().estimates().n0[0].m_as("t"), 0.1)


@pytest.mark.slow
def test_a_worker_reads_units_as_the_caller_does(process):
    pytest.importorskip("cloudpickle")
    two = process("tote = 40 * kg = tt", "mat = 100 * kg").Quantity(2, "tote")
    formula = "~ generalized(catch, effort, n0='5 tt')"

    def work(text):
        return two.m_as("kg"), units.get_registry().Quantity(*units.parse_quantity(text)).m_as("kg")

    task = pickle.dumps(WorkerTask(work, [formula]))
    dtypes = [reduce_dtype(pd.array([1.0], f"pint[{name}]").dtype) for name in ("tote", "mat")]
    process("tote = 10 * kg = tt")
    assert_allclose(pickle.loads(task)("5 tt"), (80, 200))
    assert_allclose([(1 * make(*parts).units).m_as("kg") for make, parts in dtypes], [40, 100])


@pytest.mark.slow
def test_a_warning_that_pandas_swallows_comes_at_first_use(process, tmp_path):
    process("tote = 40 * kg")
    pd.to_pickle(dpl.model(LOG, EXACT, units={"catch": "tote"}), tmp_path / "fit.pickle")
    process("tote = 10 * kg")
    fit = pd.read_pickle(tmp_path / "fit.pickle")
    with pytest.warns(dpl.DepletionWarning, match="'tote_stored'"):
        fit.estimates()
    assert_allclose(fit.estimates().n0[0].m_as("kg"), 4000)
